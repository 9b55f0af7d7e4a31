"""The command ``bids-mcdpc-figure``."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from bids_mcdpc.cli.run import run_on_scan, scan_parser
from bids_mcdpc.cli.voxel import check_new_figure, save_figure
from bids_mcdpc.core.findings import InputError

if TYPE_CHECKING:
    from bids_mcdpc.derivatives.result import SavedFit

_OF_A_SLICE = ("plane", "index", "mm", "width", "cones")
_DPI = (50, 1200)


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    parser = scan_parser(
        "bids-mcdpc-figure", "Draw a slice of fibres, or bundles in 3D, coloured by any value."
    )
    # fmt: off
    add = parser.add_argument
    add("-o", "--output", type=Path, metavar="FILE", required=True,
        help="A new .png, .pdf or .svg file")
    add("--dpi", type=int, default=300,
        help="Of a PNG, and of images in a PDF or SVG (default: 300)")
    add = parser.add_argument_group("Colours").add_argument
    add("--value", default="direction", metavar="NAME",
        help="direction (default), or a quantity such as t2axon, faxon or fa")
    add("--range", dest="limits", type=float, nargs=2, metavar=("LOW", "HIGH"),
        help="The ends of the colour bar, in its units: times are in ms")
    add("--cmap", metavar="NAME", help="A colour map of Matplotlib")
    add("--model", help="pooled, sm, mcdpc, or dtd for the whole voxel's value (default: the first "
        "of these that has it)")
    add = parser.add_argument_group("A slice").add_argument
    add("--plane", choices=("axial", "coronal", "sagittal"), help="Default: axial, or a slab's own")
    add("--slice", dest="index", type=int, metavar="N", help="Its index in the maps, from 0")
    add("--mm", type=float, nargs=3, metavar=("X", "Y", "Z"), help="Or a point in scanner space")
    add("--width", type=float, metavar="MM",
        help="Show only a square, about --mm or else where most fibres cross")
    add("--cones", action="store_true", default=None, help="Draw the cones of uncertainty")
    add = parser.add_argument_group("Bundles in 3D, in the place of a slice").add_argument
    add("--bundles", nargs="*", metavar="NAME",
        help="Named bundles, with * for anything, or .tck, .trk and .trx files; alone, all named")
    add("--view", dest="views", action="extend", nargs="+", type=_view, metavar="SIDE",
        help="A panel for each: left, right, front, back, top, bottom, or AZIMUTH,ELEVATION in "
        "degrees, where 90,0 is left and 270,0 right (default: left top)")
    # fmt: on
    return run_on_scan(parser, arguments, _draw)


def _view(word: str) -> str | tuple[float, ...]:
    try:
        return tuple(map(float, word.split(",")))
    except ValueError:
        return word


def _draw(scan: "SavedFit", parsed: argparse.Namespace) -> None:
    from bids_mcdpc.reports.figures import DIRECTION, plot_bundles, plot_fibres, value_keys

    check_new_figure(parsed.output)
    if not _DPI[0] <= parsed.dpi <= _DPI[1]:
        raise argparse.ArgumentTypeError("give --dpi from {} to {}".format(*_DPI))
    names = (*_OF_A_SLICE, "views", "value", "limits", "cmap", "model")
    given = {name: own for name in names if (own := getattr(parsed, name)) is not None}
    if in_3d := bool(parsed.bundles is not None or parsed.views):
        if given.keys() & _OF_A_SLICE:
            raise argparse.ArgumentTypeError("give the options of a slice or of bundles, not both")
        given["bundles"] = parsed.bundles or ["*"]
    try:
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always", UserWarning)
            figure = plot_bundles(scan, **given) if in_3d else plot_fibres(scan, **given)
    except ValueError as error:
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        raise argparse.ArgumentTypeError(str(error)) from None
    key = value_keys(scan, parsed.model).get(parsed.value, ("mcdpc", DIRECTION))
    texts = [str(own.message) for own in warned] + [str(own) for own in scan.caveats(*key[:2])]
    for text in dict.fromkeys(texts):
        print(f"CAVEAT: {text}", file=sys.stderr)
    save_figure(figure, parsed.output, parsed.dpi)
