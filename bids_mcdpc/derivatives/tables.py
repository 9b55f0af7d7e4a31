"""A scan's folders of bundle and region values, which know the maps that they were taken from."""

import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from glob import escape
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bids_mcdpc.core.codes import UNCODED, WARNING
from bids_mcdpc.core.findings import Finding, InputError
from bids_mcdpc.core.quantities import QUANTITIES, MapKey, fibre_model, of_kind
from bids_mcdpc.derivatives import outputs
from bids_mcdpc.derivatives.maps import caveat_fields
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.io.atomic import content_key, key_of, partial_name, remove, write_json
from bids_mcdpc.io.bids.scan import SCANNER_Z
from bids_mcdpc.io.text import MISSING, column, read_tsv, write_described, write_tsv
from bids_mcdpc.method.pooling.rounds import Z90
from bids_mcdpc.tracts.tractometry import Columns, Connectome, FibreErrors, FibreField, Tract

FORMAT_VERSION = 1
PLOT = "profiles.png"
MASKS, MAPS, CONNECTOMES, PART_OF = "masks", "maps", "connectomes", "part_of"
"""In a bundle's source: those of what was laid over it; and in that of a part, its bundle."""
_SOURCES = "sources.json"
_ENDS = ("median", "lower", "upper")
_PER_STREAMLINE = {*outputs.FIBRE_QUANTITIES, *outputs.POOLED_QUANTITIES}

B0SIN4 = column("Mean of sin⁴ of the fibres' angle to the main field")
_GEOMETRY = {
    "bundle": column("The bundle's name"),
    "note": column("Why the bundle has no values, or only those of a part"),
    "angle": column("Median angle between the warped atlas and the scan's tensors", "deg"),
    "shared": column("Share of the followed length whose fibres another bundle follows too"),
    "partner": column("The bundle with which it shares most"),
    "streamlines": column("Number of streamlines"),
    "share": column("Share of the whole bundle's length that lies on this side of the mask"),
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

_OF_AN_IMAGE = {
    "mean": "Mean of your image {} along the whole path, weighted by length, in its own units",
    "sd": "Standard deviation of your image {} along the whole path; a spread, not an uncertainty",
    "sampled": "Share of the length at which your image {} has a value",
}

_OF_VOXELS = ("voxel", "voxelse")  # any other statistic is of the fibres
_FROM_MCDPC = {"coverage": "direction", "crossing": "count", "fibres": "count", "b0sin4": "b0angle"}

Rows = list[dict[str, Any]]
Caveats = dict[str, tuple[Finding, ...]]
"""By the title of a column."""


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


def _statistic_column(name: str, statistics: dict[str, str]) -> dict[str, str]:
    """The entry of a column such as ``t2_mean``, given the text of each statistic."""
    param, statistic = name.split("_")
    quantity = QUANTITIES[param]
    unit = None if statistic == "data" else quantity.units
    return column(statistics[statistic].format(quantity.text), unit)


def is_our_column(name: str) -> bool:
    """Whether a name is taken, so that the user's image cannot have it."""
    return name in QUANTITIES or name in _GEOMETRY or name in _PLAIN


def describe_column(name: str) -> dict[str, Any]:
    image, _, statistic = name.partition("_")
    if not is_our_column(image):
        return column(_OF_AN_IMAGE[statistic].format(image))
    if name.partition("_")[0] in of_kind("moment") and name.endswith("_voxel"):
        return _statistic_column(name, {"voxel": "Mean of the voxels' {} along the whole path"})
    return _GEOMETRY[name] if name in _GEOMETRY else _statistic_column(name, _STATISTICS)


def column_caveats(scan: SavedFit, titles: Iterable[str]) -> Caveats:
    """Those of the map that each column was taken from. Values are ``quantity_statistic``."""
    found: Caveats = {}
    for title in titles:
        name, _, statistic = title.partition("_")
        if not statistic or name not in QUANTITIES:
            found[title] = scan.caveats("mcdpc", _FROM_MCDPC[name]) if name in _FROM_MCDPC else ()
        elif statistic in _OF_VOXELS:
            found[title] = scan.caveats("dtd", name)
        else:
            found[title] = scan.caveats(
                "pooled" if name in scan.pooled else fibre_model(name), name
            )
    return found


def quantity_of(title: str) -> str:
    """One name for the columns that come from one map, such as ``t2`` and ``t2_voxel``."""
    name, _, statistic = title.partition("_")
    return f"{name}_voxel" if statistic in _OF_VOXELS else name


def fibre_field(scan: SavedFit) -> FibreField:
    """With pooling's values where there are any. Nothing says that the others' errors average."""
    present = np.asarray(scan.directions.any(axis=-1))
    stored = scan.read_pooled()
    values, errors = {}, {}
    for name in dict.fromkeys(("weight", *scan.measures, *scan.tissue_measures, *stored)):
        if name in stored:
            median, voxel, typical, *more = stored[name]
            errors[name] = FibreErrors(voxel, typical, *(more or [typical]))
        else:
            median, lower, upper = (scan.fibres(name, end)[present] for end in _ENDS)
            errors[name] = FibreErrors(0 * median, (upper - lower) / (2 * Z90))
        values[name] = median.astype(float)
    per_voxel = {name: scan.map("dtd", name) for name in (*scan.measures, *scan.moments)}
    cosines = scan.directions[present] @ np.array(scan.record.main_field or SCANNER_Z)
    grid = scan.header.affine, scan.directions, scan.fitted
    return FibreField(*grid, values, errors, per_voxel, (1 - cosines**2) ** 2)


def maps_key(scan: SavedFit) -> str:
    """Of all that ``fibre_field`` reads."""
    keys = [MapKey("dtd", name, "median") for name in ("s0", *scan.measures, *scan.moments)]
    for name in ("weight", *scan.measures, *scan.tissue_measures):
        keys += [outputs.fibre_key(name, end) for end in _ENDS]
    paths = [scan.map_path(*key) for key in (outputs.fibre_key("direction", None), *keys)]
    paths += [scan.path(outputs.POOLED)] * scan.has(outputs.POOLED)
    return key_of(content_key(paths), scan.record.main_field)


def _is_current(scan: SavedFit, stored: Mapping[str, Any]) -> bool:
    """Releases up to 0.3.0 stored a key of the fibres alone, which any fit without fibres has."""
    if "inputs" in stored:
        return bool(stored["inputs"] == maps_key(scan))
    telling = not scan.record.coded or bool(scan.present.any())
    return telling and stored["maps"] == _fibres_key(scan)


def _fibres_key(scan: SavedFit) -> str:
    names = ("peaks", *scan.measures, *scan.tissue_measures)
    paths = [scan.map_path(*outputs.fibre_key(name, None)) for name in names]
    if scan.has(outputs.POOLED):
        in_order = sorted(scan.pooled_measures, key=lambda name: name not in ("t2", "t1"))
        paths += [scan.map_path("pooled", name) for name in in_order]  # as stored keys have them
    return content_key(paths)


def read_sources(scan: SavedFit, folder: Path, kind: str) -> tuple[dict[str, Any], list[str]]:
    """What a folder of bundles or regions holds; or nothing, and the names from earlier maps."""
    if not (path := folder / _SOURCES).is_file():
        return {}, []
    try:
        stored = json.loads(path.read_bytes())
        if stored["version"] != FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer release. Update bids-mcdpc.")
        sources, _ = dict(stored[kind]), stored["maps"]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged. Delete it, and measure the {kind} again.") from None
    return (sources, []) if _is_current(scan, stored) else ({}, list(sources))


def write_sources(scan: SavedFit, folder: Path, kind: str, sources: Mapping[str, Any]) -> None:
    keys = {"maps": _fibres_key(scan), "inputs": maps_key(scan)}
    write_json(folder / _SOURCES, {"version": FORMAT_VERSION, **keys, kind: sources})


def fingerprints(paths: Iterable[Path]) -> dict[str, list[Any]]:
    """Each file's size, time and content, by which a later change of it is noticed."""
    return {
        str(p): [p.stat().st_size, p.stat().st_mtime_ns, content_key([p])]
        for p in paths
        if p.is_file()
    }


def _has_changed(path: Path, size: int, time: int, content: str) -> bool:
    """A file that is gone has not, as folders move. One that was only touched is read to tell."""
    if not os.path.isfile(path) or (path.stat().st_size, path.stat().st_mtime_ns) == (size, time):
        return False
    return path.stat().st_size != size or content_key([path]) != content


def source_of(path: Path, doubts: Sequence[Finding], files: Mapping[str, Any]) -> dict[str, Any]:
    """What is stored of a file that was measured. ``files`` are fingerprints."""
    told = {"warnings": [own.text for own in doubts], "codes": [own.code for own in doubts]}
    return {"file": str(path), "files": dict(files), **told}


def changed_files(source: Mapping[str, Any]) -> list[str]:
    return [p for p, state in source.get("files", {}).items() if _has_changed(Path(p), *state)]


def source_findings(source: Mapping[str, Any]) -> list[Finding]:
    """Those that stay with a bundle or an atlas. Releases up to 0.3.0 stored no codes."""
    texts = source.get("warnings", [])
    codes = source.get("codes", [UNCODED] * len(texts))
    found = [Finding(code, text, (), (), WARNING) for code, text in zip(codes, texts, strict=True)]
    for kind in (MASKS, MAPS, CONNECTOMES):
        found += [f for own in source.get(kind, {}).values() for f in source_findings(own)]
    return found + [
        Finding(
            "stale-table",
            f"{path} has changed since it was measured, so the values are those of its earlier "
            "content. Run bids-mcdpc-bundles again.",
        )
        for path in changed_files(source)
    ]


def atlases_of(scan: SavedFit) -> list[str]:
    """Those whose bundles the scan has."""
    start, end = f"{scan.record.prefix}_atlas-", f"_{outputs.BUNDLES}"
    folders = scan.path(outputs.RECORD).parent.glob(f"{escape(start)}*{end}")
    return sorted(folder.name.removeprefix(start).removesuffix(end) for folder in folders)


def read_bundles(scan: SavedFit, atlas: str | None = None) -> Bundles:
    """Those of an atlas, or the user's own."""
    folder = scan.path(outputs.bundles_ending(atlas))
    sources, stale = read_sources(scan, folder, outputs.BUNDLES)
    if not sources:
        return Bundles([], [], {}, stale, {})
    whole, profiles = read_tsv(folder / "bundles.tsv"), read_tsv(folder / "profiles.tsv")
    return Bundles(whole, profiles, sources, [], column_caveats(scan, whole[0] if whole else ()))


def stale_warning(stale: list[str], kind: str = outputs.BUNDLES) -> list[Finding]:
    text = (
        f"The values of the {kind} {', '.join(stale)} were taken from earlier maps, and are left "
        "out. Run bids-mcdpc-bundles again."
    )
    return [Finding("stale-table", text)] if stale else []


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


def connectome_folder(labels: str) -> str:
    """Its name after the bundle's. No bundle's name has a dot."""
    return f"connectome.{labels}"


def write_connectome(
    folder: Path, scan: SavedFit, edges: Connectome, nodes: Mapping[int, str], names: Iterable[str]
) -> None:
    """Symmetric matrices without titles, as MRtrix reads them, and the table of their rows."""
    folder.mkdir()
    rows = ({"index": index, "name": name} for index, name in nodes.items())
    write_tsv(folder / "nodes.tsv", ["index", "name"], rows)
    described: dict[str, Any] = {}

    def write(name: str, matrix: np.ndarray, entry: dict[str, Any]) -> None:
        np.savetxt(folder / f"{name}.csv", matrix, "%.6g" if matrix.dtype == float else "%d", ",")
        described[f"{name}.csv"] = entry

    write("count", edges.count("length"), column("Number of streamlines"))
    write("followed", edges.count("weight"), column("Number of those that follow a fibre"))
    write("length", edges.mean("length"), _GEOMETRY["length"])
    for name in names:
        text = f"Mean of the {QUANTITIES[name].text} of the streamlines that have one; else nan"
        (caveats,) = column_caveats(scan, [f"{name}_mean"]).values()
        write(name, edges.mean(name), column(text, QUANTITIES[name].units) | caveat_fields(caveats))
    write_json(folder / "contents.json", described)


def write_bundles(
    scan: SavedFit, tracts: Mapping[str, Tract], sources: Mapping[str, Any], stage: Path
) -> None:
    """Add bundles to the scan's tables, in the place of namesakes and of any from earlier maps.

    ``stage`` holds, under each one's name, the folder of ``write_streamlines``, and in that its
    new connectomes. A namesake's parts go with it, as do connectomes that the source does not list.
    """
    folder, old = scan.path(outputs.BUNDLES), read_bundles(scan)
    column_caveats(scan, chain(*rows_of(tracts)[0]))  # a damaged sidecar must stop it here
    folder.mkdir(exist_ok=True)
    for name in old.stale:
        for ending in ("streamlines.tsv", *(f"{p}.txt" for p in _PER_STREAMLINE)):
            remove(folder / Path(f"{name}_{ending}").name)
    for name in (*old.stale, *tracts):
        listed = map(connectome_folder, sources.get(name, {}).get(CONNECTOMES, ()))
        standing = [f"{name}_{ending}" for ending in listed]
        for path in folder.glob(f"{escape(Path(name).name)}_{connectome_folder('*')}"):
            if path.name not in standing:
                remove(path)
    for name in tracts:
        for path in (stage / name).iterdir():
            remove(folder / f"{name}_{path.name}")
            path.replace(folder / f"{name}_{path.name}")
    others = {n: s for n, s in old.sources.items() if not {n, s.get(PART_OF)} & tracts.keys()}
    kept = ([row for row in rows if row["bundle"] in others] for rows in old[:2])
    write_tables(scan, folder, *(a + b for a, b in zip(kept, rows_of(tracts), strict=True)))
    write_sources(scan, folder, outputs.BUNDLES, {**others, **sources})


def update_bundles(
    scan: SavedFit, atlas: str | None, tracts: Mapping[str, Tract], sources: Mapping[str, Any]
) -> Path:
    """Add rows and columns to the tables of a folder. Other cells keep their values."""
    folder, old = scan.path(outputs.bundles_ending(atlas)), read_bundles(scan, atlas)
    tables = []
    for stored, new in zip(old[:2], rows_of(tracts), strict=True):
        rows: dict[tuple[str, str], dict[str, Any]] = {}
        for row in (*stored, *new):
            rows.setdefault((row["bundle"], str(row.get("node"))), {}).update(row)
        tables.append(list(rows.values()))
    write_tables(scan, folder, *tables)
    write_sources(scan, folder, outputs.BUNDLES, {**old.sources, **sources})
    return folder


def rows_of(tracts: Mapping[str, Tract]) -> tuple[Rows, Rows]:
    """Those of bundles.tsv, and of profiles.tsv."""
    profiles = [
        {"bundle": name, **dict(zip(own.profile, values, strict=True))}
        for name, own in tracts.items()
        for values in zip(*(column.tolist() for column in own.profile.values()), strict=True)
    ]
    return [{"bundle": name, **own.whole} for name, own in tracts.items()], profiles


def write_tables(scan: SavedFit, folder: Path, whole: Rows, profiles: Rows) -> None:
    for name, rows in (("bundles", whole), ("profiles", profiles)):
        caveats = column_caveats(scan, dict.fromkeys(chain(*rows)))
        columns = {t: describe_column(t) | caveat_fields(own) for t, own in caveats.items()}
        write_described(folder / f"{name}.tsv", columns, sorted(rows, key=lambda r: r["bundle"]))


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


def describe_region_column(name: str) -> dict[str, Any]:
    return _PLAIN[name] if name in _PLAIN else _statistic_column(name, _REGION_STATISTICS)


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
        title: describe_region_column(title) | caveat_fields(own) for title, own in caveats.items()
    }
    write_described(folder / "regions.tsv", columns, sorted(every, key=lambda row: row["atlas"]))
    write_sources(scan, folder, outputs.REGIONS, {**old.sources, **sources})
