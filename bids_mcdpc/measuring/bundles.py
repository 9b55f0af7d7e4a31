"""From tractograms and label images to a scan's tables of bundle and region values."""

import filecmp
import logging
import os
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcdpc.core.findings import Finding, InputError, Problems, distinct
from bids_mcdpc.derivatives.outputs import BUNDLES, REGIONS
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.derivatives.spaces import Space, Spaces
from bids_mcdpc.derivatives.tables import (
    CONNECTOMES,
    PART_OF,
    PLOT,
    Rows,
    connectome_folder,
    fibre_field,
    fingerprints,
    plain_name,
    read_bundles,
    read_regions,
    source_findings,
    source_of,
    staging,
    write_bundles,
    write_connectome,
    write_regions,
    write_streamlines,
)
from bids_mcdpc.execution.progress import Progress
from bids_mcdpc.io.atomic import locked, replacing
from bids_mcdpc.io.images import describe_grid
from bids_mcdpc.io.labels import MOST_REGIONS, Labels, image_stem, read_labels
from bids_mcdpc.io.tractograms import Tractogram, open_tractogram, tractogram_stem
from bids_mcdpc.tracts.registration import Image, sample
from bids_mcdpc.tracts.streamlines import Streamlines, batches, centre_line, model_lines
from bids_mcdpc.tracts.tractometry import (
    Connectome,
    FibreField,
    Follower,
    Tract,
    average,
    labels_on_grid,
    measure_regions,
)

LEAST_SHARE = 0.5
"""Of a bundle or an atlas that lies in fitted voxels, below which its space is doubted."""
CHECK_SPACE = "Check that it is in the scanner space of the maps, or in the space that it states."


def name_of(given: str | None, stem: str, default: str = "bundle") -> str:
    """The given name, or the file's without what differs between subjects."""
    return plain_name(given or re.sub(r"(^|_)(sub|ses)-[0-9A-Za-z]+", "", stem), default)


def short_name(given: str | None, path: Path, default: str) -> str:
    """The same for an image whose name is added to a bundle's, without its space either."""
    return name_of(given, re.sub(r"(^|_)(space|tpl)-[0-9A-Za-z]+", "", image_stem(path)), default)


def replacement(name: str, named: bool, path: Path, earlier: str | None) -> list[Finding]:
    """The values of another file that still exists are replaced only if the user ``named`` it."""
    if earlier in (None, str(path)) or _same_content(str(earlier), path):
        return []
    if os.path.exists(str(earlier)) and not named:
        raise InputError(
            f"{path} gives the name {name}, which the values of {earlier} have. Give it "
            f"as NAME=FILE to keep both, or as {name}=FILE to replace those."
        )
    return [Finding("replaced-item", f"{name} is now {path}, in the place of {earlier}.")]


class Ledger(Problems):
    """The items of one call, beside the ``stored`` ones of earlier calls.

    ``sources`` holds each item's file and options, and the warnings that stay with its values.
    """

    def __init__(self, scan: SavedFit, stored: dict[str, Any]) -> None:
        super().__init__()
        self._scan, self._stored = scan, stored
        self.sources: dict[str, dict[str, Any]] = {}
        self._empty: set[str] = set()
        self._files: dict[str, list[Any]] = {}

    def enter(
        self,
        name: str,
        named: bool,
        path: Path,
        space: Space,
        doubts: list[Finding],
        **options: Any,
    ) -> None:
        if twin := next((n for n in self.sources if n.lower() == name.lower()), None):
            raise InputError(
                f"{path} and {self.sources[twin]['file']} both give the name {name}. "
                "Name them as NAME=FILE."
            )
        if whole := self._stored.get(name, {}).get(PART_OF):
            raise InputError(
                f"{path} gives the name {name}, which a part of {whole} has. Give another as "
                "NAME=FILE."
            )
        self.warnings += replacement(name, named, path, self._stored.get(name, {}).get("file"))
        read = [path, *space.files, *(Path(options[key]) for key in ("names",) if options.get(key))]
        self._files |= fingerprints(own for own in read if str(own) not in self._files)
        files = {os.path.abspath(own): self._files[str(own)] for own in read if own.is_file()}
        self.sources[name] = source_of(path, doubts, files) | options | {"moved": bool(space.files)}
        self.warnings += doubts

    def leave_empty(self, name: str, reason: str) -> None:
        """Note an item without values. The reason is a clause that begins with "it"."""
        self._empty.add(name)
        text = f"{self.sources[name]['file']}: {name} has no values, as {reason}."
        self._keep(name, Finding("empty-item", text))

    def _keep(self, name: str, finding: Finding) -> None:
        self.sources[name]["warnings"].append(finding.text)
        self.sources[name]["codes"].append(finding.code)
        self.warnings.append(finding)

    def to_write(self) -> dict[str, dict[str, Any]]:
        """The sources. A call without any values adds its rows, but replaces none."""
        self.raise_errors()
        kept = self._stored if self._is_void() else {}
        return {name: source for name, source in self.sources.items() if name not in kept}

    def conclude(self) -> list[Finding]:
        """The warnings. Raises InputError if the call gave no values at all."""
        if self._is_void():
            header, prefix = self._scan.header, self._scan.record.prefix
            fix = (
                f"Nothing was measured. Give files that lie in the scanner space of the maps of "
                f"{prefix} ({describe_grid(header.shape, header.affine)})."
            )
            raise InputError([*map(str, self.warnings), fix])
        return distinct(self._scan.bias, self.warnings)

    def note_removed(self, stale: list[str]) -> None:
        if lost := [name for name in stale if name not in self.sources]:
            self.warn("stale-table", f"Removed the values of earlier maps for {', '.join(lost)}.")

    def _is_void(self) -> bool:
        return self._empty == self.sources.keys()


def _same_content(earlier: str, path: Path) -> bool:
    return os.path.isfile(earlier) and filecmp.cmp(earlier, path, shallow=False)


# --- From tractograms to a scan's tables of bundle values, and their plot.

LOG = logging.getLogger("bids_mcdpc")
_MANY = 100_000  # streamlines, from which progress is shown
_LARGE = 10**8  # bytes, likewise
_SETTLING = 20  # batches, before which the loading of code would distort the time left


def measure_bundles(
    scan: SavedFit,
    files: Sequence[tuple[str | None, Path]],
    nodes: int,
    max_angle: float,
    parcellations: Sequence["Parcellation"] = (),
) -> tuple[Path, list[Finding]]:
    """Returns the folder and any warnings. Nothing is written if a file cannot be read.

    Each file gets a connectome of each of the ``parcellations``.
    """
    from bids_mcdpc.reports.charts import profile_chart  # Matplotlib is slow to load

    stored, spaces = read_bundles(scan).sources, Spaces(scan)
    field, ledger = fibre_field(scan), Ledger(scan, stored)
    tracts: dict[str, Tract] = {}
    with staging(scan) as stage:
        for given, path in files:
            if path.stat().st_size > _LARGE:
                LOG.info("Reading %s", path)
            with ledger.gather(), open_bundle(path, scan, spaces, stage) as (file, space):
                whole = name_of(given, tractogram_stem(path))
                for name, members in _bundles(whole, file):
                    options = {"nodes": nodes, "max_angle": max_angle}
                    ledger.enter(name, bool(given), path, space, file.warnings, **options)
                    graphs = {own: own.connectome() for own in parcellations if name == whole}
                    tract = _measure_bundle(
                        name, file, members, field, nodes, max_angle, stage, graphs.values()
                    )
                    tracts[name] = _judge(name, tract, max_angle, ledger)
                    _enter_connectomes(name, graphs, stored.get(name, {}), ledger)
                    for own, graph in graphs.items():
                        folder = stage / name / connectome_folder(own.name)
                        write_connectome(folder, scan, graph, own.nodes, field.values)
        if sources := ledger.to_write():
            with locked(scan.output_dir / f".sub-{scan.record.subject}.lock"):
                ledger.note_removed(read_bundles(scan).stale)
                write_bundles(scan, {name: tracts[name] for name in sources}, sources, stage)
                with replacing(scan.path(BUNDLES) / PLOT) as partial:
                    partial.write_bytes(profile_chart(read_bundles(scan).profiles, scan).encoded())
    return scan.path(BUNDLES), ledger.conclude()


@contextmanager
def open_bundle(
    path: Path, scan: SavedFit, spaces: Spaces | None, scratch: Path
) -> Iterator[tuple[Tractogram, Space]]:
    """In the scan's space, and the space that it came from. Without ``spaces``, as it lies."""
    space, owner, doubts = spaces.of(path, False, True) if spaces else (Space(), scan.owner, [])
    with open_tractogram(path, owner, scratch) as file:
        file.transform, file.warnings = space.to_scan, file.warnings + doubts
        yield file, space


def _bundles(name: str, file: Tractogram) -> Iterator[tuple[str, np.ndarray]]:
    """The whole file, and each of its groups."""
    yield name, np.arange(len(file.counts))
    for group, members in file.groups.items():
        yield f"{name}_{plain_name(group)}", members


def _measure_bundle(
    name: str,
    file: Tractogram,
    members: np.ndarray,
    field: FibreField,
    nodes: int,
    max_angle: float,
    stage: Path,
    graphs: Collection[Connectome],
) -> Tract:
    """In two passes over the file: the lengths choose the centre line, which the second needs."""
    lengths = np.zeros(len(members))
    for span, lines in in_batches(f"{name}: measuring lengths", file, members):
        lengths[span] = lines.lengths()
    centres = centre_line(file.select(members[model_lines(lengths)]), nodes)
    follower = Follower(field, centres, max_angle)

    def each() -> Iterator[dict[str, np.ndarray]]:
        for span, lines in in_batches(f"{name}: following fibres", file, members):
            values = {"length": lengths[span], **follower.follow(lines)}
            for graph in graphs:
                graph.add(lines, values)
            yield values

    write_streamlines(stage / name, ["length", "followed", *field.values], each())
    return average(follower.membership(), lengths, field)


def in_batches(
    task: str, file: Tractogram, members: np.ndarray
) -> Iterator[tuple[slice, Streamlines]]:
    """The members in batches, with progress if they are many."""
    shown = len(members) >= _MANY
    with closing(Progress(task, len(members), 0, _SETTLING, "streamlines", shown)) as progress:
        for span in batches(file.counts[members]):
            yield span, file.select(members[span])
            progress.advance(span.stop - span.start)


def _judge(name: str, tract: Tract, max_angle: float, ledger: Ledger) -> Tract:
    """Enter the doubts about a bundle, and give its row the reason why it has no values."""
    whole, note = tract.whole, None
    if not whole["streamlines"]:
        note = "it holds no streamline"
    elif not whole["length"]:
        note = "none of its streamlines has two distinct points"
    elif not whole["fitted"]:
        note = "it passes through no fitted voxel"
    if note:
        ledger.leave_empty(name, note)
    elif (fitted := whole["fitted"]) < LEAST_SHARE:
        ledger.warn(
            "little-overlap",
            f"Only {fitted:.0%} of {name} lies in fitted voxels. {CHECK_SPACE}",
        )
    if (coverage := whole["coverage"]) < LEAST_SHARE:
        ledger.warn(
            "little-overlap",
            f"Only {coverage:.0%} of {name} runs within {max_angle:g}° of a fibre. {CHECK_SPACE}",
        )
        note = None if coverage else "it follows no fibre"
    return tract._replace(whole=whole | {"note": note and note.capitalize()})


# --- Label images as the nodes of connectomes.


@dataclass(frozen=True, eq=False)
class Parcellation:
    """``named``: the user gave its name. ``nodes`` names the label of each row."""

    name: str
    named: bool
    labels: Image
    space: Space
    nodes: dict[int, str]
    source: dict[str, Any]

    def connectome(self) -> Connectome:
        rows, radius = np.array(list(self.nodes)), self.source["radius"]
        return Connectome(self.labels, rows, radius, self.space.from_scan)


def read_parcellations(
    scan: SavedFit, files: Sequence[tuple[str | None, Path]], tables: Sequence[Path], radius: float
) -> list[Parcellation]:
    """Row n is the label n, as in MRtrix, unless the labels run too high for that."""
    found: dict[str, Parcellation] = {}
    for (given, path), table in zip_longest(files, tables):
        space, owner, doubts = Spaces(scan).of(path)
        labels, name = read_labels(path, owner, table), short_name(given, path, "atlas")
        if not labels.image.any():
            raise InputError(f"{path} has no label above 0. Give an image of the nodes.")
        if twin := found.get(name.lower()):
            raise InputError(
                f"{path} and {twin.source['file']} both give the name {name}. Name them as "
                "NAME=FILE."
            )
        highest, names = max(labels.regions), labels.regions
        rows = range(1, highest + 1) if highest <= MOST_REGIONS else names
        read = fingerprints(filter(None, [path, labels.table, *space.files]))
        source = source_of(path, labels.warnings + doubts, read) | {"radius": radius}
        image, nodes = Image(labels.image, labels.affine), {n: names.get(n, str(n)) for n in rows}
        found[name.lower()] = Parcellation(name, bool(given), image, space, nodes, source)
    return list(found.values())


def _enter_connectomes(
    name: str, graphs: dict[Parcellation, Connectome], earlier: dict[str, Any], ledger: Ledger
) -> None:
    """Those of earlier calls stay if they are of the same streamlines, followed alike."""
    source, standing = ledger.sources[name], earlier.get(CONNECTOMES, {})
    contents = [[state[-1] for state in own.get("files", {}).values()] for own in (source, earlier)]
    if contents[0] != contents[1] or source["max_angle"] != earlier.get("max_angle"):
        if lost := ", ".join(sorted(standing.keys() - {own.name for own in graphs})):
            ledger.warn("stale-table", f"Removed the connectomes of the earlier {name}: {lost}.")
        standing = {}
    for own, graph in graphs.items():
        path, before = Path(own.source["file"]), standing.get(own.name, {}).get("file")
        ledger.warnings += replacement(own.name, own.named, path, before)
        ledger.warnings += source_findings(own.source)
        if not graph.count("length").any():
            text = f"No streamline of {name} has both ends at labels of {path}. {CHECK_SPACE}"
            ledger.warn("little-overlap", text)
    source[CONNECTOMES] = standing | {own.name: own.source for own in graphs}


# --- From label images to a scan's table of region values.


def measure_atlases(
    scan: SavedFit, files: Sequence[tuple[str | None, Path]], tables: Sequence[Path]
) -> tuple[Path, list[Finding]]:
    """Returns the folder and any warnings. Nothing is written if a file cannot be read."""
    field, ledger = fibre_field(scan), Ledger(scan, read_regions(scan).sources)
    rows: Rows = []
    spaces = Spaces(scan)
    for (given, path), table in zip_longest(files, tables):
        with ledger.gather():
            space, owner, doubts = spaces.of(path, lenient=True)
            labels = read_labels(path, owner, table)
            atlas = name_of(given, image_stem(path), "atlas")
            names = labels.table and str(labels.table)
            ledger.enter(atlas, bool(given), path, space, labels.warnings + doubts, names=names)
            rows += _measure_atlas(atlas, labels, space, field, ledger)
    if sources := ledger.to_write():
        with locked(scan.output_dir / f".sub-{scan.record.subject}.lock"):
            ledger.note_removed(read_regions(scan).stale)
            write_regions(scan, [row for row in rows if row["atlas"] in sources], sources)
    return scan.path(REGIONS), ledger.conclude()


def _measure_atlas(
    atlas: str, labels: Labels, space: Space, field: FibreField, ledger: Ledger
) -> Rows:
    """A row for each region. An atlas without any has one for the label 1."""
    if space.files:
        places = space.from_scan(Image(field.fitted, field.affine).centres())
        on_grid = sample(Image(labels.image, labels.affine), places, 0)
    else:
        on_grid = labels_on_grid(labels.image, labels.affine, field)
    present = np.unique(labels.image)
    regions, rows = labels.regions or {1: "1"}, []
    for index, row in measure_regions(on_grid, field, regions).items():
        note = _why_empty(row, index in present)
        rows.append({"atlas": atlas, "index": index, "name": regions[index], **row, "note": note})
    if not any(row["voxels"] for row in rows):
        reason = "it labels no fitted voxel" if present.any() else "it has 0 labels above 0"
        ledger.leave_empty(atlas, reason)
        return rows
    if (share := field.fitted[on_grid > 0].mean()) < LEAST_SHARE:
        ledger.warn(
            "little-overlap",
            f"Only {share:.0%} of the voxels of {atlas} were fitted. {CHECK_SPACE}",
        )
    if empty := [str(r["name"]) for r in rows if not r["voxels"] and r["index"] in present]:
        listed = ", ".join(empty[:10]) + (", ..." if len(empty) > 10 else "")
        ledger.warn(
            "empty-item",
            f"{len(empty)} of the regions of {atlas} have no values: {listed}. The column note "
            "says why.",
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
