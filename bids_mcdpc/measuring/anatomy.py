"""The user's own anatomy over a scan: a T1w, and masks and images along its bundles."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bids_mcdpc.core.codes import NOTE
from bids_mcdpc.core.findings import Finding, InputError, Problems, distinct
from bids_mcdpc.derivatives import outputs
from bids_mcdpc.derivatives.atlas import own_space
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.derivatives.spaces import OVERLAY, T1W, Spaces, t1w_endings, write_t1w
from bids_mcdpc.derivatives.tables import (
    MAPS,
    MASKS,
    PART_OF,
    Bundles,
    atlases_of,
    changed_files,
    fibre_field,
    fingerprints,
    is_our_column,
    plain_name,
    read_bundles,
    source_of,
    staging,
    update_bundles,
)
from bids_mcdpc.io.atomic import locked, remove
from bids_mcdpc.io.bids.companions import (
    Owner,
    find_t1w,
    is_subject_space,
    mask_doubts,
    read_companion_image,
)
from bids_mcdpc.io.images import iter_volumes
from bids_mcdpc.io.text import number
from bids_mcdpc.io.tractograms import Tractogram, open_tractogram
from bids_mcdpc.measuring.bundles import (
    CHECK_SPACE,
    in_batches,
    open_bundle,
    replacement,
    short_name,
)
from bids_mcdpc.tracts import rigid
from bids_mcdpc.tracts.registration import Anatomy, Image, anatomy_of, sample
from bids_mcdpc.tracts.tractometry import FibreField, Overlay, Tract, measure_overlays

# --- The T1w.


def t1w_candidates(scan: SavedFit, datasets: Sequence[Path] = ()) -> list[Path]:
    """The subject's T1w, the scan's own first. A scan in T1w or template space needs none.

    Of a scan that another pipeline has moved, the raw T1w may lie in further ``datasets``.
    """
    record = scan.record
    if own_space(scan).lower() == T1W.lower() or not is_subject_space(record.space):
        return []
    searched = [Path(record.bids_dir), *(datasets if record.space else ())]
    each = (find_t1w(own, scan.owner, record.sources, record.group) for own in searched)
    return next(filter(None, each), [])


def add_t1w(scan: SavedFit, given: Path | None) -> tuple[Path, list[Finding]]:
    """To a finished scan; by default the dataset's. A refusal replaces no earlier transform."""
    if own_space(scan).lower() == T1W.lower():
        raise InputError(f"{scan.record.prefix} lies in {T1W} space already. Leave --t1w out.")
    if not (found := [given] if given else t1w_candidates(scan)):
        raise InputError(
            f"{scan.record.bids_dir} has no T1w for {scan.record.prefix}, in an anat folder and "
            "without space- in its name. Give it as --t1w FILE."
        )
    with staging(scan) as stage:
        accepted, findings = register_t1w(scan, found, stage)
        with locked(scan.output_dir / f".sub-{scan.record.subject}.lock"):
            if accepted or not scan.path(t1w_endings(scan)[0]).exists():
                for target in map(scan.path, t1w_endings(scan)):
                    remove(target)
                    if (stage / target.name).exists():
                        (stage / target.name).replace(target)
    if not accepted:
        raise InputError([str(finding) for finding in findings])
    return scan.path(t1w_endings(scan)[1]), findings


def register_t1w(scan: SavedFit, found: Sequence[Path], folder: Path) -> tuple[bool, list[Finding]]:
    """The first of them. Writes into ``folder``, and returns whether there are transforms."""
    from bids_mcdpc.reports.atlas import t1w_figure

    path, stem = found[0], str(folder / scan.record.prefix)
    values, affine, findings = read_companion_image(path, Owner(""), volumes=1)
    t1w = Image(np.nan_to_num(values, copy=False, posinf=0, neginf=0), affine)
    series = iter_volumes(scan.path(f"{outputs.PREPROCESSED}.nii.gz"))
    anatomy = anatomy_of(series, scan.acquisition, scan.affine)
    verdict: dict[str, Any] = {"file": path, "others": found[1:], "files": fingerprints([path])}
    verdict |= {"shape": values.shape, "affine": affine}
    if not (reason := _why_hopeless(anatomy, t1w)):
        pose = rigid.fit_rigid(anatomy, t1w)
        match = rigid.check_rigid(anatomy, t1w, pose)
        reason = _why_doubted(match, anatomy)
        verdict |= {
            k: value if np.isfinite(value) else None for k, value in match._asdict().items()
        }
        verdict |= {"pose": None if reason else pose}
        Path(f"{stem}_{OVERLAY}").write_bytes(t1w_figure(anatomy, t1w, pose).encoded())
    write_t1w(stem, scan, verdict | {"accepted": not reason, "reason": reason})
    if reason:
        findings.append(Finding("t1w-unregistered", f"{path} is not registered, as {reason}."))
    elif len(found) > 1:
        text = f"Of the subject's {len(found)} T1w, {path.name} is the one of space-{T1W}."
        findings.append(Finding("file-unused", text, level=NOTE))
    return not reason, findings


def _why_hopeless(anatomy: Anatomy, t1w: Image) -> str | None:
    if min(t1w.values.shape) < 8 or not np.ptp(t1w.values):
        return "it is blank, or has under 8 slices"
    return None if rigid.can_register(anatomy) else "the scan is too small or thin to fix a pose"


def _why_doubted(match: rigid.Match, anatomy: Anatomy) -> str | None:
    if np.isnan(match.correlation):
        return "it holds too little of the scanned brain"
    if match.correlation < rigid.LEAST_CORRELATION:
        return (
            f"its detail correlates with the scan's anisotropy by only {match.correlation:.2f}, "
            f"where {rigid.LEAST_CORRELATION} is needed. It is another brain's or mirrored, the "
            "scan is distorted or too noisy, or the fit failed"
        )
    if not match.shift <= (most := anatomy.anisotropy.sizes.mean() * rigid.MOST_SHIFT):
        return (
            f"the scan's anisotropy would place it {match.shift:.1f} mm away, where up to "
            f"{most:.1f} mm is sound. The scan is distorted, or the fit failed"
        )
    return None


# --- Masks and images along the bundles that a scan has.

Sources = dict[tuple[str, str], dict[str, Any]]
"""Of masks and images, by their kind and name."""


class _Loaded(NamedTuple):
    overlay: Overlay
    source: dict[str, Any]


def _folders(scan: SavedFit) -> Iterator[tuple[str | None, Bundles]]:
    return ((atlas, read_bundles(scan, atlas)) for atlas in (*atlases_of(scan), None))


def _overlays_of(source: dict[str, Any]) -> Sources:
    return {(kind, n): own for kind in (MASKS, MAPS) for n, own in source.get(kind, {}).items()}


class Overlays(Problems):
    """The masks and images of one call, and those of earlier calls, which new bundles get too.

    It is made before the call's bundles are measured, as these take the place of older ones.
    """

    def __init__(self, scan: SavedFit) -> None:
        super().__init__()
        self._scan = scan
        self._stored: Sources = {}
        self._loaded: dict[tuple[str, str], _Loaded] = {}
        for _, bundles in _folders(scan):
            for source in bundles.sources.values():
                self._stored |= _overlays_of(source)

    def give(self, kind: str, files: Iterable[tuple[str | None, Path]]) -> None:
        for given, path in files:
            with self.gather():
                name = _map_name(given, path) if kind == MAPS else short_name(given, path, "mask")
                if twin := self._loaded.get((kind, name)):
                    raise InputError(
                        f"{path} and {twin.source['file']} both give the name {name}. Name them "
                        "as NAME=FILE."
                    )
                earlier = self._stored.get((kind, name), {}).get("file")
                self.warnings += replacement(name, bool(given), path, earlier)
                self._loaded[kind, name] = self._load(kind, path)

    def _load(self, kind: str, path: Path) -> _Loaded:
        space, owner, doubts = Spaces(self._scan).of(path)
        values, affine, warnings = read_companion_image(path, owner, volumes=1)
        known, doubts = np.isfinite(values), doubts + warnings
        if kind == MASKS:
            doubts += mask_doubts(path, values)
            image = Image(known & (values > 0), affine)
            read = partial(sample, image, order=0)
        else:
            image = Image(np.where(known, values, np.nan), affine)
            read = partial(sample, image, outside=np.nan)
        overlay = Overlay(lambda points: read(space.from_scan(points)), image.sizes.min())
        seen = overlay.at(Image(self._scan.fitted, self._scan.affine).centres()[self._scan.fitted])
        if kind == MASKS and not image.values.any():  # as a control's is
            text = f"{path} is empty, so each bundle lies outside it."
            self.warnings.append(Finding("mask", text, level=NOTE))
        elif not np.nan_to_num(seen).any():
            text = f"{path} is 0 or absent at the centre of every fitted voxel. {CHECK_SPACE}"
            doubts.append(Finding("little-overlap", text))
        self.warnings += doubts
        return _Loaded(overlay, source_of(path, doubts, fingerprints([path, *space.files])))

    def measure(self) -> tuple[list[Path], list[Finding]]:
        """Returns the folders that changed, and any warnings."""
        self.raise_errors()
        scan, new = self._scan, set(self._loaded)
        every, work = new | self._stored.keys(), []
        for atlas, bundles in _folders(scan):
            whole = {name: own for name, own in bundles.sources.items() if PART_OF not in own}
            due = [name for name, own in whole.items() if new or every - _overlays_of(own).keys()]
            work += [(atlas, bundles, due)] * bool(due)
        if new and not work:
            raise InputError(
                f"{scan.record.prefix} has no bundles of its present maps. Give a tractogram or "
                "--atlas with --within and --map."
            )
        for key in sorted(self._stored.keys() - new) if work else ():
            self._reload(key)
        if not (work and self._loaded):
            return [], self.warnings
        field = fibre_field(scan)
        found = [(atlas, *self._in_folder(atlas, own, due, field)) for atlas, own, due in work]
        if not any(tracts for _, tracts, _ in found):
            raise InputError([str(warning) for warning in self.warnings])
        with locked(scan.output_dir / f".sub-{scan.record.subject}.lock"):
            written = [update_bundles(scan, *own) for own in found if own[1]]
        return written, distinct(scan.bias, self.warnings)

    def _reload(self, key: tuple[str, str]) -> None:
        source, problems = self._stored[key], Problems()
        if not changed_files(source):
            with problems.gather():
                self._loaded[key] = self._load(key[0], Path(source["file"]))
        if key not in self._loaded:
            self.warn(
                "stale-table",
                f"{source['file']} or its transform is gone or has changed, so the new rows and "
                f"columns lack {key[1]}. Give it again.",
            )

    def _in_folder(
        self, atlas: str | None, bundles: Bundles, due: list[str], field: FibreField
    ) -> tuple[dict[str, Tract], dict[str, Any]]:
        """The cells that are new, and the sources of their rows."""
        masks, maps = (
            {name: own for (of, name), own in self._loaded.items() if of == kind}
            for kind in (MASKS, MAPS)
        )
        overlays = [{name: own.overlay for name, own in some.items()} for some in (masks, maps)]
        nodes, tracts, sources = defaultdict(list), {}, {}
        for row in bundles.profiles:
            nodes[row["bundle"]].append([number(row[axis]) for axis in "xyz"])
        for name in due:
            source, problems = bundles.sources[name], Problems()
            with problems.gather(), self._opened(atlas, name, bundles) as (file, members):
                read = partial(in_batches, f"{name}: masks and images", file, members)
                whole, parts = measure_overlays(
                    (lines for _, lines in read()),
                    field, np.array(nodes[name]), source["max_angle"], *overlays,
                )  # fmt: skip
            if problems.errors:
                self.warn("stale-table", f"{name} is left as it was. {problems.errors[0]}")
                continue
            tracts[name], sources[name] = whole, dict(source)
            for kind, some in ((MASKS, masks), (MAPS, maps)):
                sources[name][kind] = source.get(kind, {}) | {n: o.source for n, o in some.items()}
            for (mask, side), tract in parts.items():
                row_name = f"{name}_{mask}_{side}"
                earlier = bundles.sources.get(row_name, {PART_OF: name})
                if row_name in tracts or earlier.get(PART_OF) != name:
                    raise InputError(
                        f"{masks[mask].source['file']} gives the row {row_name}, which is another "
                        "bundle's. Give the mask another name, as NAME=FILE."
                    )
                tracts[row_name] = tract
                sources[row_name] = {PART_OF: name, "file": source["file"], "mask": mask}
        return tracts, sources

    @contextmanager
    def _opened(
        self, atlas: str | None, name: str, bundles: Bundles
    ) -> Iterator[tuple[Tractogram, np.ndarray]]:
        """A bundle's file, and which of its streamlines are the bundle's."""
        scan = self._scan
        if atlas:
            path = scan.path(outputs.bundles_ending(atlas)) / f"{name}.tck"
            with open_tractogram(path, Owner("")) as file:
                yield file, np.arange(len(file.counts))
            return
        path = Path((source := bundles.sources[name])["file"])
        if changed := changed_files(source):
            raise InputError(f"{changed[0]} has changed since it was measured. Give {path} again.")
        spaces = Spaces(scan) if source.get("moved") else None
        with staging(scan) as stage, open_bundle(path, scan, spaces, stage) as (file, _):
            namesakes = [n for n, own in bundles.sources.items() if own["file"] == source["file"]]
            groups = {
                f"{n}_{plain_name(g)}": own for n in namesakes for g, own in file.groups.items()
            }
            members = groups.get(name, np.arange(len(file.counts)))
            (row,) = (row for row in bundles.whole if row["bundle"] == name)
            if len(members) != number(row["streamlines"]):
                raise InputError(f"{path} has other streamlines than were measured. Give it again.")
            yield file, members


def _map_name(given: str | None, path: Path) -> str:
    """It starts the titles of columns, in which an underscore ends the name of the quantity."""
    name = given or re.sub("[^0-9A-Za-z]", "", short_name(None, path, "map")) or "map"
    if not re.fullmatch("[0-9A-Za-z]+", name) or is_our_column(name):
        raise InputError(
            f"{path} cannot have the name {name}, which must be of letters and digits, and not "
            "that of a column of ours. Give another as NAME=FILE."
        )
    return name
