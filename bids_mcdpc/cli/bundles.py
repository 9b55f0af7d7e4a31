"""The command ``bids-mcdpc-bundles``."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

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
        "With --regions, also or instead the values of each region of a label image.",
    )
    add = parser.add_argument
    add("files", type=_named_file, nargs="*", metavar="[NAME=]FILE",
        help="A .tck, .trk or .trx bundle in the scanner space of the maps")  # fmt: skip
    add("--atlas", type=atlas_choice, metavar=ATLASES,
        help="Register an atlas to the scan, and measure its named bundles: HCP1065, or a folder "
        "with your own template and bundles")  # fmt: skip
    add("--regions", type=_named_file, action="append", default=[], metavar="[NAME=]FILE",
        help="A label image, such as a dseg, in the scanner space of the maps. "
        "May be repeated")  # fmt: skip
    add("--region-names", type=existing_path, action="append", default=[], metavar="FILE",
        help="Its table with the columns index and name, or a colour table; one for each "
        "--regions, in their order (default: as BIDS finds it)")  # fmt: skip
    add("--nodes", type=int, default=50, metavar="N",
        help="Sections of a profile (default: %(default)s)")  # fmt: skip
    add("--max-angle", type=float, default=30.0, metavar="DEGREES",
        help="A streamline follows no fibre further off (default: %(default)s)")  # fmt: skip
    with logging_run(0):
        return run_on_scan(parser, arguments, _measure)


def _named_file(text: str) -> tuple[str | None, Path]:
    named = None if os.path.exists(text) else re.fullmatch(r"([\w-]+)=(.+)", text)
    return (named[1], existing_path(named[2])) if named else (None, existing_path(text))


def _measure(scan: "SavedFit", parsed: argparse.Namespace) -> None:
    from bids_mcdpc.measuring.atlas import Request, add_atlas
    from bids_mcdpc.measuring.bundles import measure_atlases, measure_bundles

    if not 2 <= parsed.nodes <= _MOST_NODES:
        raise argparse.ArgumentTypeError(f"--nodes must be from 2 to {_MOST_NODES}")
    if not 0 < parsed.max_angle <= 90:
        raise argparse.ArgumentTypeError("--max-angle must be above 0 and at most 90")
    atlas = parsed.atlas or "none"
    if not (parsed.files or parsed.regions or atlas != "none") or (
        parsed.region_names and not parsed.regions
    ):
        raise argparse.ArgumentTypeError(
            "give a tractogram, --atlas, or --regions with a label image"
        )
    if len(parsed.region_names) not in (0, len(parsed.regions)):
        raise argparse.ArgumentTypeError("give --region-names once for each --regions, or never")
    problems, told = Problems(), set[Finding]()
    if atlas != "none":
        with problems.gather():
            folder, findings = add_atlas(scan, Request(atlas, parsed.nodes, parsed.max_angle))
            if folder is None:
                raise InputError([str(finding) for finding in findings])
            _tell(folder, distinct(scan.bias, findings), told)
    if parsed.files:
        with problems.gather():
            _tell(*measure_bundles(scan, parsed.files, parsed.nodes, parsed.max_angle), told)
    if parsed.regions:
        with problems.gather():
            _tell(*measure_atlases(scan, parsed.regions, parsed.region_names), told)
    problems.raise_errors()


def _tell(folder: Path, warnings: list[Finding], told: set[Finding]) -> None:
    for warning in warnings:
        if warning not in told:
            print(
                f"{'NOTE' if warning.level == NOTE else 'WARNING'}: {warning} [{warning.code}]",
                file=sys.stderr,
            )
    told.update(warnings)
    print(f"Wrote {folder}")
