"""A scan's folder of bundle values, which knows the maps that they were taken from."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bids_mcdpc.io.bids.scan import SCANNER_Z
from bids_mcdpc.io.derivatives import outputs
from bids_mcdpc.io.derivatives.column_caveats import Caveats, column_caveats, with_caveats
from bids_mcdpc.io.derivatives.finished_scan import Finished
from bids_mcdpc.io.derivatives.outputs import column
from bids_mcdpc.io.derivatives.pooled import read_pooled
from bids_mcdpc.io.files.atomic import partial_name, remove, write_json
from bids_mcdpc.io.files.errors import InputError
from bids_mcdpc.io.files.tables import MISSING, read_tsv, write_described
from bids_mcdpc.io.work.keys import content_key
from bids_mcdpc.method.pooling.pooled_values import Z90
from bids_mcdpc.tracts.error_bars import FibreErrors
from bids_mcdpc.tracts.field import Columns, FibreField
from bids_mcdpc.tracts.tractometry import Tract

FORMAT_VERSION = 1
PLOT = "profiles.png"
_SOURCES = "sources.json"
_ENDS = ("median", "lower", "upper")
_PER_STREAMLINE = {*outputs.FIBRE_QUANTITIES, *outputs.POOLED_QUANTITIES}

B0SIN4 = column("Mean of sin⁴ of the fibres' angle to the main field")
_GEOMETRY = {
    "bundle": column("The bundle's name"),
    "note": column("Why the bundle has no values"),
    "streamlines": column("Number of streamlines"),
    "length": column("Mean length of the streamlines", "mm"),
    "fitted": column("Share of the streamlines' length that lies in fitted voxels"),
    "coverage": column("Share of the length in fitted voxels that follows a fibre"),
    "crossing": column("Share of the followed length in voxels with several fibres"),
    "b0sin4": B0SIN4,
    "node": column("Section of the centre line, from its left, back or lower end"),
    "distance": column("Distance along the centre line from the first node", "mm"),
    **{axis: column(f"The node's {axis} in scanner space", "mm") for axis in "xyz"},
}
SHARED_ERRORS = {
    "lower": "Lower end of the 90% interval of the fibres' mean {}, with their shared errors",
    "upper": "Upper end of the 90% interval of the fibres' mean {}, with their shared errors",
    "se": "Standard error from scan to scan of the fibres' mean {}, from blocks of voxels",
    "data": "How much of the fibres' mean {} is data: the share of a change that it would show",
    "voxelse": "Standard error from scan to scan of the voxels' mean {}, from blocks of voxels",
}
_STATISTICS = {
    **SHARED_ERRORS,
    "mean": "Mean of the followed fibres' {}, weighted by length",
    "sd": "Standard deviation of the followed fibres' {}; a spread, not an uncertainty",
    "median": "Median of the followed fibres' {}, weighted by length",
    "crossing": "Mean of the followed fibres' {} in voxels with several fibres",
    "voxel": "Mean of the whole voxel's {} along the same path, blind to crossings",
}

Rows = list[dict[str, Any]]


class Bundles(NamedTuple):
    """The stored tables, as text. They are empty if ``stale`` names bundles of earlier maps."""

    whole: Rows
    profiles: Rows
    sources: dict[str, Any]
    stale: list[str]
    caveats: Caveats


def plain_name(name: str, default: str = "bundle") -> str:
    """A name that is safe in a file name and in a column's title."""
    return re.sub(r"[^\w-]+", "_", name).strip("_-")[:80] or default


def describe_column(name: str) -> dict[str, str]:
    return _GEOMETRY[name] if name in _GEOMETRY else outputs.statistic_column(name, _STATISTICS)


def fibre_field(scan: Finished) -> FibreField:
    """With pooling's values where there are any. Nothing says that the others' errors average."""
    present = np.asarray(scan.directions.any(axis=-1))
    stored = read_pooled(scan.path(outputs.POOLED), present) if scan.has(outputs.POOLED) else {}
    values, errors = {}, {}
    for name in dict.fromkeys(("weight", *scan.measures, *scan.tissue_measures, *stored)):
        if name in stored:
            median, voxel, typical, *more = stored[name]
            errors[name] = FibreErrors(voxel, typical, *(more or [typical]))
        else:
            median, lower, upper = (scan.fibres(name, end)[present] for end in _ENDS)
            errors[name] = FibreErrors(0 * median, (upper - lower) / (2 * Z90))
        values[name] = median.astype(float)
    per_voxel = {name: scan.volume("dtd", name) for name in (*scan.measures, *scan.moments)}
    cosines = scan.directions[present] @ np.array(scan.record.main_field or SCANNER_Z)
    grid = scan.header.affine, scan.directions, scan.fitted
    return FibreField(*grid, values, errors, per_voxel, (1 - cosines**2) ** 2)


def maps_key(scan: Finished) -> str:
    names = ("peaks", *scan.measures, *scan.tissue_measures)
    paths = [scan.map_path(*outputs.fibre_key(name, None)) for name in names]
    if scan.has(outputs.POOLED):
        paths += [scan.map_path("pooled", name) for name in scan.pooled_measures]
    return content_key(paths)


def read_sources(scan: Finished, folder: Path, kind: str) -> tuple[dict[str, Any], list[str]]:
    """What a folder of bundles or regions holds; or nothing, and the names from earlier maps."""
    if not (path := folder / _SOURCES).is_file():
        return {}, []
    try:
        stored = json.loads(path.read_bytes())
        if stored["version"] != FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer release. Update bids-mcdpc.")
        key, sources = stored["maps"], dict(stored[kind])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged. Delete it, and measure the {kind} again.") from None
    return (sources, []) if key == maps_key(scan) else ({}, list(sources))


def write_sources(scan: Finished, folder: Path, kind: str, sources: Mapping[str, Any]) -> None:
    write_json(
        folder / _SOURCES, {"version": FORMAT_VERSION, "maps": maps_key(scan), kind: sources}
    )


def read_bundles(scan: Finished) -> Bundles:
    folder = scan.path(outputs.BUNDLES)
    sources, stale = read_sources(scan, folder, outputs.BUNDLES)
    if not sources:
        return Bundles([], [], {}, stale, {})
    whole, profiles = read_tsv(folder / "bundles.tsv"), read_tsv(folder / "profiles.tsv")
    return Bundles(whole, profiles, sources, [], column_caveats(scan, whole[0] if whole else ()))


def stale_warning(stale: list[str], kind: str = outputs.BUNDLES) -> list[str]:
    text = (
        f"The values of the {kind} {', '.join(stale)} were taken from earlier maps, and are left "
        "out. Run bids-mcdpc-bundles again."
    )
    return [text] if stale else []


@contextmanager
def staging(scan: Finished) -> Iterator[Path]:
    """A hidden folder beside the maps, for what waits until all files of a call are measured."""
    (stage := partial_name(scan.path(outputs.BUNDLES))).mkdir()
    try:
        yield stage
    finally:
        remove(stage)


def write_streamlines(folder: Path, titles: Sequence[str], batches: Iterable[Columns]) -> None:
    """A bundle's table of streamlines, and a file for each of its means, batch by batch."""
    folder.mkdir()
    with ExitStack() as stack:
        table = stack.enter_context((folder / "streamlines.tsv").open("w"))
        means = _PER_STREAMLINE.intersection(titles)
        files = {name: stack.enter_context((folder / f"{name}.txt").open("w")) for name in means}
        table.write("\t".join(titles) + "\n")
        for batch in batches:
            texts = {n: "%.6g\n" * len(batch[n]) % tuple(batch[n].tolist()) for n in titles}
            for name, file in files.items():
                file.write(texts[name])
            rows = map("\t".join, zip(*map(str.split, texts.values()), strict=True))
            table.write("\n".join(rows).replace("nan", MISSING) + "\n")


def write_bundles(
    scan: Finished, tracts: Mapping[str, Tract], sources: Mapping[str, Any], stage: Path
) -> None:
    """Add bundles to the scan's tables, in the place of namesakes and of any from earlier maps.

    ``stage`` holds, under each one's name, the folder of ``write_streamlines``.
    """
    folder, old = scan.path(outputs.BUNDLES), read_bundles(scan)
    titles = {title for tract in tracts.values() for title in (*tract.whole, *tract.profile)}
    caveats = column_caveats(scan, {"bundle", *titles})
    folder.mkdir(exist_ok=True)
    for name in old.stale:
        for ending in ("streamlines.tsv", *(f"{p}.txt" for p in _PER_STREAMLINE)):
            remove(folder / Path(f"{name}_{ending}").name)
    whole, profiles = ([r for r in rows if r["bundle"] not in tracts] for rows in old[:2])
    for name, tract in tracts.items():
        whole.append({"bundle": name, **tract.whole})
        profiles += [{"bundle": name, **row} for row in _rows(tract.profile)]
        for path in (stage / name).iterdir():
            path.replace(folder / f"{name}_{path.name}")
    for name, rows in (("bundles", whole), ("profiles", profiles)):
        columns = {t: with_caveats(describe_column(t), caveats[t]) for t in rows[-1]}
        write_described(folder / f"{name}.tsv", columns, sorted(rows, key=lambda r: r["bundle"]))
    write_sources(scan, folder, outputs.BUNDLES, {**old.sources, **sources})


def _rows(columns: Columns) -> Iterator[dict[str, Any]]:
    for values in zip(*columns.values(), strict=True):
        yield {name: value.item() for name, value in zip(columns, values, strict=True)}
