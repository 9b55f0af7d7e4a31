"""The command ``bids-mcdpc-bundles``."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bids_mcdpc.cli.parser import ATLASES, atlas_choice, existing_path
from bids_mcdpc.cli.run import logging_run, run_on_scan, scan_parser
from bids_mcdpc.core.codes import NOTE
from bids_mcdpc.core.findings import Finding, InputError, Problems, distinct

if TYPE_CHECKING:
    from bids_mcdpc.derivatives.result import SavedFit

_MOST_NODES = 1000


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    parser = scan_parser(
        "bids-mcdpc-bundles",
        "Measure bundles through crossings, taking in each voxel the fibre that a streamline "
        "follows. Writes values per bundle, along it and per streamline beside the scan's maps. "
        "With --regions, also or instead the values of each region of a label image. Files lie in "
        "the scanner space of the maps, or in the T1w's or template's space if space- in their "
        "names says so.",
    )
    add = parser.add_argument
    add("files", type=_named_file, nargs="*", metavar="[NAME=]FILE",
        help="A .tck, .trk or .trx bundle")  # fmt: skip
    add("--atlas", type=atlas_choice, metavar=ATLASES,
        help="Register an atlas to the scan, and measure its named bundles: HCP1065, or a folder "
        "with your own template and bundles")  # fmt: skip
    add("--t1w", type=_t1w_choice, metavar="{auto,FILE}",
        help="Register a T1w to the scan: the dataset's, or this one")  # fmt: skip
    repeated: dict[str, Any] = {"type": _named_file, "action": "append", "default": []}
    add("--within", **repeated, metavar="[NAME=]MASK",
        help="Also measure each bundle inside and outside a mask, such as a lesion. "
        "May be repeated")  # fmt: skip
    add("--map", **repeated, metavar="[NAME=]IMAGE",
        help="Also sample an image along each bundle. May be repeated")  # fmt: skip
    add("--connectome", **repeated, metavar="[NAME=]LABELS",
        help="Also write each tractogram's matrices of counts and fibre values between the regions "
        "of a label image. May be repeated")  # fmt: skip
    add("--search-radius", type=float, default=4.0, metavar="MM",
        help="From a streamline's end to its region (default: %(default)s)")  # fmt: skip
    add("--regions", **repeated, metavar="[NAME=]FILE",
        help="A label image, such as a dseg. May be repeated")  # fmt: skip
    add("--region-names", type=existing_path, action="append", default=[], metavar="FILE",
        help="Its table with the columns index and name, or a colour table; one for each "
        "--regions and then each --connectome (default: as BIDS finds it)")  # fmt: skip
    add("--nodes", type=int, default=50, metavar="N",
        help="Sections of a profile (default: %(default)s)")  # fmt: skip
    add("--max-angle", type=float, default=30.0, metavar="DEGREES",
        help="A streamline follows no fibre further off (default: %(default)s)")  # fmt: skip
    with logging_run(0):
        return run_on_scan(parser, arguments, _measure)


def _named_file(text: str) -> tuple[str | None, Path]:
    named = None if os.path.exists(text) else re.fullmatch(r"([\w-]+)=(.+)", text)
    return (named[1], existing_path(named[2])) if named else (None, existing_path(text))


def _t1w_choice(text: str) -> Path | str:
    return text if text == "auto" else existing_path(text)


def _check(parsed: argparse.Namespace) -> None:
    labels = len(parsed.regions) + len(parsed.connectome)
    tasks = parsed.files, labels, parsed.t1w, parsed.within, parsed.map
    faults = {
        f"--nodes must be from 2 to {_MOST_NODES}": not 2 <= parsed.nodes <= _MOST_NODES,
        "--max-angle must be above 0 and at most 90": not 0 < parsed.max_angle <= 90,
        "--search-radius must be from 0 to 100": not 0 <= parsed.search_radius <= 100,
        "give a tractogram, --atlas, --t1w, --within, --map, or --regions with a label image": (
            not any(tasks) and parsed.atlas in (None, "none")
        ),
        "give a tractogram with --connectome": parsed.connectome and not parsed.files,
        "give --region-names once for each --regions and --connectome, or never": (
            len(parsed.region_names) not in (0, labels)
        ),
    }
    if fault := next((text for text, holds in faults.items() if holds), None):
        raise argparse.ArgumentTypeError(fault)


def _measure(scan: "SavedFit", parsed: argparse.Namespace) -> None:
    """Transforms come first, as the files may need them, and masks and images last."""
    from bids_mcdpc.derivatives.tables import MAPS, MASKS
    from bids_mcdpc.measuring.anatomy import Overlays, add_t1w
    from bids_mcdpc.measuring.atlas import AtlasRequest, add_atlas
    from bids_mcdpc.measuring.bundles import measure_atlases, measure_bundles, read_parcellations

    _check(parsed)
    problems, told, atlas = Problems(), set[Finding | Path](), parsed.atlas or "none"
    of_bundles = parsed.files or parsed.within or parsed.map or atlas != "none"
    overlays = Overlays(scan) if of_bundles else None
    if parsed.t1w:  # if it is refused, no file must go through the transform of another
        _tell(*add_t1w(scan, None if parsed.t1w == "auto" else parsed.t1w), told)
    if atlas != "none":
        with problems.gather():
            folder, findings = add_atlas(scan, AtlasRequest(atlas, parsed.nodes, parsed.max_angle))
            if folder is None:
                raise InputError([str(finding) for finding in findings])
            _tell(folder, distinct(scan.bias, findings), told)
    names, count = parsed.region_names, len(parsed.regions)
    if parsed.files:
        with problems.gather():
            nodes = read_parcellations(scan, parsed.connectome, names[count:], parsed.search_radius)
            _tell(*measure_bundles(scan, parsed.files, parsed.nodes, parsed.max_angle, nodes), told)
    if parsed.regions:
        with problems.gather():
            _tell(*measure_atlases(scan, parsed.regions, names[:count]), told)
    if overlays:
        with problems.gather():
            overlays.give(MASKS, parsed.within)
            overlays.give(MAPS, parsed.map)
            folders, findings = overlays.measure()
            _tell(None, findings, told)
            for folder in folders:
                _tell(folder, [], told)
    problems.raise_errors()


def _tell(folder: Path | None, warnings: list[Finding], told: set[Finding | Path]) -> None:
    for warning in warnings:
        if warning not in told:
            print(
                f"{'NOTE' if warning.level == NOTE else 'WARNING'}: {warning} [{warning.code}]",
                file=sys.stderr,
            )
    told.update(warnings)
    if folder and folder not in told:
        told.add(folder)
        print(f"Wrote {folder}")
