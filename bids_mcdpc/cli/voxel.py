"""The command ``bids-mcdpc-voxel``."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from bids_mcdpc.cli.run import run_on_scan, scan_parser

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bids_mcdpc.derivatives.result import SavedFit

_KINDS = (".png", ".pdf", ".svg")


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    parser = scan_parser(
        "bids-mcdpc-voxel",
        "Draw one voxel's signal and fit, distribution, ODF, clusters, decision graph and fibres.",
    )
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--voxel", type=int, nargs=3, metavar=("I", "J", "K"), help="Its index in the maps, from 0")
    add("--mm", type=float, nargs=3, metavar=("X", "Y", "Z"), help="Its place in scanner space")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE",
        help="A new .png, .pdf or .svg file (default: in OUTPUT_DIR/sub-X/figures)",
    )  # fmt: skip
    return run_on_scan(parser, arguments, _draw)


def _draw(scan: "SavedFit", parsed: argparse.Namespace) -> None:
    import numpy as np

    from bids_mcdpc.reports.voxel import explain_stored, fitted_index
    from bids_mcdpc.reports.voxel_figure import voxel_figure

    path, shape = parsed.output, scan.header.shape
    if path:
        check_new_figure(path)
    voxel = (
        parsed.voxel or np.linalg.solve(scan.header.affine, [*parsed.mm, 1])[:3].round().tolist()
    )
    try:
        index = fitted_index(scan, voxel)
    except ValueError as error:
        text = str(error)
        if parsed.mm and not all(0 <= i < n for i, n in zip(voxel, shape, strict=True)):
            middle = (scan.header.affine @ [*(np.array(shape) - 1) / 2, 1])[:3].round().tolist()
            text = f"--mm {parsed.mm} lies outside the image, whose middle is at {middle} mm"
        raise argparse.ArgumentTypeError(text) from None
    name = f"{scan.record.prefix}_voxel-{'x'.join(map(str, index))}.png"
    path = path or scan.output_dir / f"sub-{scan.record.subject}" / "figures" / name
    explained = explain_stored(scan, index)
    if explained.note:
        print(f"WARNING: {explained.note}", file=sys.stderr)
    save_figure(voxel_figure(explained), path, 160)


def check_new_figure(path: Path) -> None:
    if path.suffix.lower() not in _KINDS or path.exists():
        fault = "exists" if path.exists() else "is of another kind"
        raise argparse.ArgumentTypeError(f"{path} {fault}: give -o a new {', '.join(_KINDS)} file")


def save_figure(figure: "Figure", path: Path, dpi: int) -> None:
    """A PDF gets TrueType fonts, since journals refuse Matplotlib's default of Type 3."""
    import matplotlib as mpl

    from bids_mcdpc.io.atomic import replacing

    with replacing(path) as partial, mpl.rc_context({"pdf.fonttype": 42}):
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=dpi)
    print(f"Wrote {path}")
