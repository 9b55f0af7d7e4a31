"""From label images to a scan's table of region values."""

from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path

import numpy as np

from bids_mcdpc.app.ledger import CHECK_SPACE, LEAST_SHARE, Ledger, name_of
from bids_mcdpc.derivatives.outputs import REGIONS
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.derivatives.tables import Rows, fibre_field, read_regions, write_regions
from bids_mcdpc.io.atomic import locked
from bids_mcdpc.io.labels import Labels, image_stem, read_labels
from bids_mcdpc.tracts.tractometry import FibreField, labels_on_grid, measure_regions


def measure_atlases(
    scan: SavedFit, files: Sequence[tuple[str | None, Path]], tables: Sequence[Path]
) -> tuple[Path, list[str]]:
    """Returns the folder and any warnings. Nothing is written if a file cannot be read."""
    field, ledger = fibre_field(scan), Ledger(scan, read_regions(scan).sources)
    rows: Rows = []
    for (given, path), table in zip_longest(files, tables):
        with ledger.gather():
            labels = read_labels(path, scan.owner, table)
            atlas = name_of(given, image_stem(path), "atlas")
            names = labels.table and str(labels.table)
            ledger.enter(atlas, bool(given), path, labels.warnings, names=names)
            rows += _measure(atlas, labels, field, ledger)
    if sources := ledger.to_write():
        with locked(scan.output_dir / f".sub-{scan.record.subject}.lock"):
            ledger.note_removed(read_regions(scan).stale)
            write_regions(scan, [row for row in rows if row["atlas"] in sources], sources)
    return scan.path(REGIONS), ledger.conclude()


def _measure(atlas: str, labels: Labels, field: FibreField, ledger: Ledger) -> Rows:
    """A row for each region. An atlas without any has one for the label 1."""
    on_grid, present = labels_on_grid(labels.image, labels.affine, field), np.unique(labels.image)
    regions, rows = labels.regions or {1: "1"}, []
    for index, row in measure_regions(on_grid, field, regions).items():
        note = _why_empty(row, index in present)
        rows.append({"atlas": atlas, "index": index, "name": regions[index], **row, "note": note})
    if not any(row["voxels"] for row in rows):
        reason = "it labels no fitted voxel" if present.any() else "it has 0 labels above 0"
        ledger.leave_empty(atlas, reason)
        return rows
    if (share := field.fitted[on_grid > 0].mean()) < LEAST_SHARE:
        ledger.warnings.append(
            f"Only {share:.0%} of the voxels of {atlas} were fitted. {CHECK_SPACE}"
        )
    if empty := [str(r["name"]) for r in rows if not r["voxels"] and r["index"] in present]:
        listed = ", ".join(empty[:10]) + (", ..." if len(empty) > 10 else "")
        ledger.warnings.append(
            f"{len(empty)} of the regions of {atlas} have no values: {listed}. The column note "
            "says why."
        )
    return rows


def _why_empty(row: dict[str, float], in_image: bool) -> str | None:
    if not in_image:
        return "The label is not in the image"
    if np.isnan(row["fitted"]):
        return "The region lies beyond the maps, or holds the centre of none of their voxels"
    if not row["voxels"]:
        return "None of its voxels was fitted"
    return None if row["fibres"] else "Its voxels have no fibre"
