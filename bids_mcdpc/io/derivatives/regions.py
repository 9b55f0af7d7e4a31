"""A scan's folder of region values, which knows the maps that they were taken from."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from bids_mcdpc.io.derivatives import outputs
from bids_mcdpc.io.derivatives.bundles import (
    B0SIN4,
    SHARED_ERRORS,
    Rows,
    read_sources,
    write_sources,
)
from bids_mcdpc.io.derivatives.column_caveats import Caveats, column_caveats, with_caveats
from bids_mcdpc.io.derivatives.finished_scan import Finished
from bids_mcdpc.io.derivatives.outputs import column
from bids_mcdpc.io.files.tables import read_tsv, write_described

_PLAIN = {
    "atlas": column("The label image's name"),
    "index": column("The region's label"),
    "name": column("The region's name"),
    "note": column("Why the region has no values"),
    "voxels": column("Number of fitted voxels"),
    "fitted": column("Share of the region's voxels within the image that were fitted"),
    "fibres": column("Number of fibres"),
    "crossing": column("Share of the fitted voxels that have several fibres"),
    "b0sin4": B0SIN4,
}
_STATISTICS = {
    "mean": "Mean of the fibres' {}, by their weight",
    "voxel": "Mean of the whole voxels' {}",
    **SHARED_ERRORS,
}


class Regions(NamedTuple):
    """The stored table, as text. It is empty if ``stale`` names atlases of earlier maps."""

    rows: Rows
    sources: dict[str, Any]
    stale: list[str]
    caveats: Caveats


def describe_column(name: str) -> dict[str, str]:
    return _PLAIN[name] if name in _PLAIN else outputs.statistic_column(name, _STATISTICS)


def read_regions(scan: Finished) -> Regions:
    folder = scan.path(outputs.REGIONS)
    sources, stale = read_sources(scan, folder, outputs.REGIONS)
    rows = read_tsv(folder / "regions.tsv") if sources else []
    return Regions(rows, sources, stale, column_caveats(scan, rows[0]) if rows else {})


def write_regions(scan: Finished, rows: Rows, sources: Mapping[str, Any]) -> None:
    """Add atlases to the scan's table, in the place of namesakes and of any from earlier maps."""
    folder, old = scan.path(outputs.REGIONS), read_regions(scan)
    every = [row for row in old.rows if row["atlas"] not in sources] + rows
    caveats = column_caveats(scan, rows[-1])
    columns = {title: with_caveats(describe_column(title), own) for title, own in caveats.items()}
    write_described(folder / "regions.tsv", columns, sorted(every, key=lambda row: row["atlas"]))
    write_sources(scan, folder, outputs.REGIONS, {**old.sources, **sources})
