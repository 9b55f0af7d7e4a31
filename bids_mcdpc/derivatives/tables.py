"""A scan's folders of bundle and region values, which know the maps that they were taken from."""

import json
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.derivatives import outputs
from bids_mcdpc.derivatives.outputs import column
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.io.atomic import partial_name, remove, write_json
from bids_mcdpc.io.bids.scan import SCANNER_Z
from bids_mcdpc.io.text import MISSING, read_tsv, write_described
from bids_mcdpc.io.work.chunks import ChunkStore
from bids_mcdpc.io.work.keys import content_key
from bids_mcdpc.io.work.voxels import Selection
from bids_mcdpc.method.pooling.rounds import PARTS, Z90
from bids_mcdpc.method.voxels import MapKey
from bids_mcdpc.tracts.tractometry import Columns, FibreErrors, FibreField, Tract

# --- Every fibre's pooled values with the parts of their errors, from which the tables are made.
#
# ``places`` (4, fibres) holds each fibre's x, y, z and place in its voxel, in ascending order. Each
# quantity is an array (5, fibres) of the ``PARTS`` of ``pooled_values``.

POOLED_VERSION = 2
BIASED_VERSION = 1
"""That of release 0.3.0. It has only the first three rows, and its values are biased."""
_AGAIN = "Run bids-mcdpc on this scan again."


def write_pooled(path: Path, selection: Selection, store: ChunkStore) -> dict[str, float]:
    """Returns the data's share in each quantity, at the median of any fibres."""
    places, tables = [], []
    for chunk in selection.chunks:
        maps = store.read_maps(chunk)
        names = list(dict.fromkeys(key.param for key in maps))
        rows, fibres = np.nonzero(maps[MapKey("pooled", "diso", "median")])
        places.append([*np.array(selection.positions_of(chunk))[:, rows], fibres])
        table = np.array([[maps[MapKey("pooled", name, part)] for part in PARTS] for name in names])
        tables.append(table[..., rows, fibres])
    order = np.lexsort((every := np.hstack(places))[::-1])
    arrays: dict[str, Any] = dict(zip(names, np.dstack(tables)[..., order], strict=True))
    np.savez(path, version=POOLED_VERSION, places=every[:, order].astype(np.int32), **arrays)
    data = PARTS.index("data")
    return {name: float(np.median(rows[data])) for name, rows in arrays.items() if len(order)}


def read_pooled(path: Path, present: np.ndarray) -> dict[str, np.ndarray]:
    """The arrays of the quantities, for the fibres that are ``present`` (x, y, z, fibres)."""
    with _opened(path) as (stored, names):
        places, arrays = stored.get("places"), {name: stored[name] for name in names}
    if places is None or not np.array_equal(places, np.nonzero(present)):
        raise InputError(f"{path} holds other fibres than the maps beside it. {_AGAIN}")
    return arrays


def pooled_contents(path: Path) -> tuple[int, list[str]]:
    """The file's version and its quantities, whose arrays are not read."""
    with _opened(path) as (stored, names):
        return int(stored["version"]), names


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Mapping[str, np.ndarray], list[str]]]:
    try:
        with path.open("rb") as file, np.load(file) as stored:
            if known := stored["version"] in range(1, POOLED_VERSION + 1):
                yield stored, [name for name in stored if name not in ("version", "places")]
    except (OSError, zipfile.BadZipFile, ValueError, EOFError, KeyError):
        raise InputError(f"{path} is missing or damaged. {_AGAIN}") from None
    if not known:
        raise InputError(f"{path} was written by a newer release. Update bids-mcdpc.")


# --- The caveats of the columns of bundles and regions: those of the maps that each was taken from.
#
# They are read from the maps' sidecars, so the tables of any release have them.

BIASED = (
    "The pooled values were made by release 0.3.0, whose pooling was biased and too sure, most of "
    "all with linear shells: daxon, faxon, t2extra and diso can be off by 40% or more, and t2axon "
    "by little in deep white matter. Run bids-mcdpc on the scan again, and do not mix the old "
    "values with new ones in one study."
)
_OF_VOXELS = ("voxel", "voxelse")  # any other statistic is of the fibres
_FROM_MCDPC = {"coverage": "direction", "crossing": "count", "fibres": "count", "b0sin4": "b0angle"}

Caveats = dict[str, tuple[str, ...]]


def bias_warning(scan: SavedFit) -> list[str]:
    return _bias_of(_pooled(scan)[0])


def column_caveats(scan: SavedFit, titles: Iterable[str]) -> Caveats:
    """By title, which is ``<quantity>_<statistic>`` for a value."""
    version, pooled = _pooled(scan)
    bias, found = _bias_of(version), {}
    for title in titles:
        name, _, statistic = title.partition("_")
        if not statistic:
            own = scan.caveats("mcdpc", _FROM_MCDPC[name]) if name in _FROM_MCDPC else ()
        elif statistic in _OF_VOXELS:
            own = scan.caveats("dtd", name)
        elif name in pooled:
            own = (*bias, *_pooled_caveats(scan, name))
        else:
            own = scan.caveats(outputs.fibre_key(name).model, name)
        found[title] = own
    return found


def quantity_of(title: str) -> str:
    """One name for the columns that come from one map, such as ``t2`` and ``t2_voxel``."""
    name, _, statistic = title.partition("_")
    return f"{name}_voxel" if statistic in _OF_VOXELS else name


def with_caveats(entry: Mapping[str, Any], caveats: Sequence[str]) -> dict[str, Any]:
    """A column's entry in its table's dictionary."""
    return {**entry, **({"Caveats": list(caveats)} if caveats else {})}


def _bias_of(version: int | None) -> list[str]:
    return [BIASED] if version == BIASED_VERSION else []


def _pooled(scan: SavedFit) -> tuple[int | None, list[str]]:
    return pooled_contents(scan.path(outputs.POOLED)) if scan.has(outputs.POOLED) else (None, [])


def _pooled_caveats(scan: SavedFit, name: str) -> tuple[str, ...]:
    """Without a pooled image, those of the fibre's own map, less any that spare pooled values.

    Such a caveat shows itself on a quantity that has both maps, by being on only one.
    """
    if name in scan.pooled_measures:
        return scan.caveats("pooled", name)
    spared = {
        text
        for twin in scan.pooled_measures
        for text in scan.caveats(outputs.fibre_key(twin).model, twin)
        if text not in scan.caveats("pooled", twin)
    }
    return tuple(t for t in scan.caveats(outputs.fibre_key(name).model, name) if t not in spared)


# --- A scan's folder of bundle values, which knows the maps that they were taken from.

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


def fibre_field(scan: SavedFit) -> FibreField:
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


def maps_key(scan: SavedFit) -> str:
    names = ("peaks", *scan.measures, *scan.tissue_measures)
    paths = [scan.map_path(*outputs.fibre_key(name, None)) for name in names]
    if scan.has(outputs.POOLED):
        paths += [scan.map_path("pooled", name) for name in scan.pooled_measures]
    return content_key(paths)


def read_sources(scan: SavedFit, folder: Path, kind: str) -> tuple[dict[str, Any], list[str]]:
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


def write_sources(scan: SavedFit, folder: Path, kind: str, sources: Mapping[str, Any]) -> None:
    write_json(
        folder / _SOURCES, {"version": FORMAT_VERSION, "maps": maps_key(scan), kind: sources}
    )


def read_bundles(scan: SavedFit) -> Bundles:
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
def staging(scan: SavedFit) -> Iterator[Path]:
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
    scan: SavedFit, tracts: Mapping[str, Tract], sources: Mapping[str, Any], stage: Path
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


# --- A scan's folder of region values, which knows the maps that they were taken from.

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
_REGION_STATISTICS = {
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


def describe_region_column(name: str) -> dict[str, str]:
    return _PLAIN[name] if name in _PLAIN else outputs.statistic_column(name, _REGION_STATISTICS)


def read_regions(scan: SavedFit) -> Regions:
    folder = scan.path(outputs.REGIONS)
    sources, stale = read_sources(scan, folder, outputs.REGIONS)
    rows = read_tsv(folder / "regions.tsv") if sources else []
    return Regions(rows, sources, stale, column_caveats(scan, rows[0]) if rows else {})


def write_regions(scan: SavedFit, rows: Rows, sources: Mapping[str, Any]) -> None:
    """Add atlases to the scan's table, in the place of namesakes and of any from earlier maps."""
    folder, old = scan.path(outputs.REGIONS), read_regions(scan)
    every = [row for row in old.rows if row["atlas"] not in sources] + rows
    caveats = column_caveats(scan, rows[-1])
    columns = {
        title: with_caveats(describe_region_column(title), own) for title, own in caveats.items()
    }
    write_described(folder / "regions.tsv", columns, sorted(every, key=lambda row: row["atlas"]))
    write_sources(scan, folder, outputs.REGIONS, {**old.sources, **sources})
