"""QSIPrep's derivatives as input: their conventions, and what they lose of the raw series."""

import os
import re
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import dropwhile
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from bids_mcdpc.checks.gains import lacks_relaxation, unweighted_volumes
from bids_mcdpc.core.axes import AXES
from bids_mcdpc.core.findings import Finding, InputError
from bids_mcdpc.io.bids import consistency
from bids_mcdpc.io.bids.encoding import (
    drop_spectra,
    is_axisymmetric,
    read_acquisition,
    read_btensor,
    read_bvecs,
    refuse_unstated_shape,
    tensors_along,
)
from bids_mcdpc.io.bids.layout import read_description
from bids_mcdpc.io.bids.scan import Scan, iter_joined
from bids_mcdpc.io.bids.sidecars import MAIN_FIELD, SHAPES, TIMES, Name, Sidecar, Tree
from bids_mcdpc.io.images import (
    EXTENSIONS,
    Header,
    bvec_to_scanner,
    iter_volumes,
    read_header,
    read_mask,
    voxel_to_scanner,
)
from bids_mcdpc.io.text import (
    MAX_CONFOUNDS_BYTES,
    MAX_JSON_BYTES,
    parse_number,
    read_table,
    read_text,
)
from bids_mcdpc.physics.acquisition import B_ZERO, Acquisition

_USUAL_PLACES = ("sourcedata", "sourcedata/raw", "sourcedata/rawdata", "rawdata", "../rawdata")
_IDENTITY = ("EchoTime", "RepetitionTime", "SeriesNumber", "AcquisitionTime")
_TURNED = np.cos(np.radians(5))  # motion turns most vectors by less than this


class RawSeries(NamedTuple):
    name: Name
    sidecar: Sidecar
    tree: Tree


def raw_datasets(root: Path, given: Sequence[Path]) -> list[Path]:
    """The folders that may hold it: those given, those that the description links, those nearby."""
    links: list[Any] = []
    with suppress(InputError):
        description = read_description(root)
        if isinstance(linked := description.get("DatasetLinks"), dict):
            links += linked.values()
        if isinstance(sources := description.get("SourceDatasets"), list):
            links += [source.get("URL") for source in sources if isinstance(source, dict)]
    local = (unquote(link).removeprefix("file://") for link in links if isinstance(link, str))
    above = [folder.parent for folder in (root, *root.parents) if folder.name == "derivatives"]
    nearby = [*above, *(folder / "rawdata" for folder in above), *map(root.joinpath, _USUAL_PLACES)]
    return [*given, *(root / link for link in local if "://" not in link), *nearby]


def find_raw(stem: str, stated: dict[str, Any], datasets: Sequence[Path]) -> RawSeries | None:
    """The series of that name whose sidecars agree with what QSIPrep kept of them."""
    entities = Name.of(Path(stem)).entities
    levels = [f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities]
    kept = Sidecar(Path(stem), stated)
    for dataset in datasets:
        tree, names = Tree(dataset), []
        with suppress(InputError, ValueError):  # a link may be any text
            names = tree.names(dataset.joinpath(*levels, "dwi"))
        own = [n for n in names if n.stem == stem and n.extension in (*EXTENSIONS, ".json")]
        if own:
            sidecar = Sidecar.inherited(own[-1], tree)
            if sidecar.files and all(_agree(kept, sidecar, key) for key in _IDENTITY):
                return RawSeries(own[-1], sidecar, tree)
    return None


def _agree(kept: Sidecar, raw: Sidecar, key: str) -> bool:
    if not kept.has(key) or kept.words(key) == raw.words(key):
        return True
    try:
        return raw.has(key) and np.allclose(kept.array(key), raw.array(key))
    except (InputError, ValueError):
        return False


def main_field(raw: RawSeries, turned: np.ndarray) -> np.ndarray | None:
    """The scanner's z among a raw series' vectors (n, 3) as QSIPrep turned them with the head."""
    try:
        header, bvec = read_header(raw.name.path, False), raw.tree.nearest(raw.name, ".bvec")
        if bvec is None:
            return None
        vectors = read_bvecs(bvec.path, len(turned), raw.name.path)[0]
    except InputError:  # as when the image is annexed
        return None
    pairs = np.stack([np.clip(vectors, -9, 9) @ bvec_to_scanner(header.affine).T, turned])
    lengths = np.linalg.norm(pairs, axis=2, keepdims=True)
    aimed = np.all(lengths[..., 0] > 0.5, axis=0)
    before, after = pairs[:, aimed] / lengths[:, aimed]
    left, spread, right = np.linalg.svd(after.T @ before)
    rotation = left @ right
    if spread[2] <= 0.1 * spread[0] or np.median(np.sum(before @ rotation.T * after, 1)) < _TURNED:
        return None
    return rotation[:, 2] * np.sign(rotation[2, 2] or 1)


# --- The times and shapes of the series that QSIPrep merged into one image.
#
# Its sidecar keeps the fields that all sources share, and lists each source's under SourceMetadata.
# Releases 1.0 to 26.0 strip the first source's entry of every field that is not shared.

_UNBIASED = "--dwi-biascorrect none (before its release 26.1, --b1-biascorrect-stage none)"
RERUN = (
    "Run QSIPrep again with --separate-all-dwis --no-b0-harmonization --denoise-method none "
    f"{_UNBIASED}, or give bids-mcdpc the raw dataset as its input, which it corrects "
    "itself."
)
GIVE_RAW = "Give the raw dataset with -d, and they are read from there."

_FIELDS = (*TIMES[:-1], *SHAPES)
_LISTS = {axis.list_field: axis.field for axis in AXES.values() if axis.list_field != axis.field}


@dataclass
class Sources:
    """``entries`` and ``raw`` are by the sources' stems; ``stems`` gives each volume's, if known.

    ``stripped`` is the source whose entry may lack fields that no raw dataset gave back.
    """

    stems: np.ndarray
    entries: dict[str, Sidecar] = field(default_factory=dict)
    raw: dict[str, RawSeries] = field(default_factory=dict)
    stripped: str | None = None


def read_sources(sidecar: Sidecar, originals: Sequence[str], datasets: Sequence[Path]) -> Sources:
    sources = Sources(np.array([_stem(file) for file in originals]))
    listed = sidecar.values.get("SourceMetadata")
    for file, values in listed.items() if isinstance(listed, dict) else ():
        if isinstance(values, dict) and (stem := _stem(file)):
            entry = sources.entries[stem] = Sidecar(sidecar.path.parent / f"{stem}.json")
            entry.update(values, f"{sidecar.path}, SourceMetadata of {stem}")
    for stem in dict.fromkeys([*sources.entries, *sources.stems.tolist()]):
        stated = sources.entries[stem].values if stem in sources.entries else {}
        if raw := find_raw(stem, stated, datasets):
            sources.raw[stem] = raw
    for stem in _bare_entries(sidecar, sources):
        if stem in sources.raw:
            sources.entries[stem] = sources.raw[stem].sidecar
        else:
            sources.stripped = sources.stripped or stem
    return sources


def _bare_entries(sidecar: Sidecar, sources: Sources) -> list[str]:
    """Those that hold nothing but shared fields, the earliest in the image first."""
    entries = {stem: entry.values for stem, entry in sources.entries.items()}

    def is_shared(key: str, value: Any) -> bool:
        everywhere = all(key in other and other[key] == value for other in entries.values())
        return everywhere or (key in sidecar.values and sidecar.values[key] == value)

    order = [stem for stem in dict.fromkeys([*sources.stems.tolist(), *entries]) if stem in entries]
    bare = [stem for stem in order if all(is_shared(*item) for item in entries[stem].items())]
    return bare if len(entries) > 1 else []


def restore_fields(image: Path, n: int, sidecar: Sidecar, sources: Sources) -> None:
    """Give per volume the times and shapes that merging moved into SourceMetadata."""
    entries = sources.entries.values()
    open_keys = [key for key in _FIELDS if not _is_per_volume(sidecar, key, n)]
    for entry in entries:
        entry.check_spelling(TIMES)
    _refuse_lost(image, sidecar, sources, open_keys)
    for many, one in _LISTS.items():
        if any(entry.has(many) for entry in entries):  # it would win for all volumes
            for entry in (entry for entry in entries if entry.has(one) and not entry.has(many)):
                entry.update({many: entry.values[one]}, entry.origins[one])
    for key in open_keys:
        given = [entry.values.get(key) for entry in entries]
        if all(value is None for value in given):
            continue
        if all(value == given[0] and not isinstance(value, list) for value in given):
            sidecar.update({key: given[0]}, sidecar.path)
        elif len(sources.stems) and set(sources.stems) <= sources.entries.keys():
            _restore(key, sources, sidecar)
        elif len(entries) == 1:
            sidecar.update({key: given[0]}, sidecar.path)
        else:
            raise InputError(
                f"{image}: QSIPrep merged series that differ in {key}, and no table of "
                f"confounds says which volume came from which (original_file). {RERUN}"
            )
    if not sidecar.has("EchoTime"):
        raise sidecar.error(
            "EchoTime",
            "is missing, as when QSIPrep has merged series of different echo times. If all had "
            f"the same, add it. Otherwise: {RERUN}",
        )


def check_shapes_stated(sources: Sources, weighted: np.ndarray) -> None:
    """A source of free waveforms must state its shape, as it would in the raw dataset."""
    for stem, entry in sources.entries.items():
        own = weighted[sources.stems == stem] if len(sources.stems) else weighted
        if any(map(entry.has, SHAPES)):
            entry.check_spelling(SHAPES)
        elif own.any():
            try:
                refuse_unstated_shape(entry)
            except InputError as error:
                lost = f" QSIPrep may have dropped it. {GIVE_RAW}" * (stem == sources.stripped)
                raise InputError(f"{error}{lost}") from error


def differ_in_display_scale(sources: Sources) -> bool:
    entries = [entry.values for entry in sources.entries.values()]
    if len(entries) < 2 or not any(map(consistency.is_displayed, entries)):
        return False
    factors = [consistency.display_factor(entry) for entry in entries]
    if None in factors:  # a slope that only some state is one that was stripped
        return (
            len({tuple(str(entry.get(key)) for key in consistency.FIELDS) for entry in entries}) > 1
        )
    return bool(np.ptp(np.log(np.array(factors, float))) > consistency.SAME)


def shapes_of_btensor(sidecar: Sidecar, n: int) -> list[float]:
    """QSIPrep copies BTensor without turning it with the image, so only its shapes still hold."""
    original = Acquisition(read_btensor(sidecar, n))
    if not is_axisymmetric(original, 0.02):
        raise sidecar.error(
            "BTensor",
            "is not axially symmetric, and QSIPrep has turned the image without it. Give "
            "bids-mcdpc the raw dataset, which it corrects itself.",
        )
    return np.clip(original.bdelta, -0.5, 1).tolist()


def _is_per_volume(sidecar: Sidecar, key: str, n: int) -> bool:
    return isinstance(value := sidecar.values.get(key), list) and len(value) == n


def _refuse_lost(image: Path, sidecar: Sidecar, sources: Sources, keys: list[str]) -> None:
    """That another source states a field of its own shows that the stripped one differed in it."""
    if sources.stripped is None:
        return
    bare = sources.entries[sources.stripped].values
    lost = [
        key
        for key in keys
        if key not in bare
        and any(
            entry.has(key) and entry.values[key] != sidecar.values.get(key)
            for entry in sources.entries.values()
        )
    ]
    if lost:
        raise InputError(
            f"{image}: QSIPrep merged series that differ in {' and '.join(lost)}, and left the "
            f"values of {sources.stripped} out of SourceMetadata. {GIVE_RAW} Or add them to its "
            f"entry in {sidecar.path.name}, with null for a field that it lacked."
        )


def _restore(key: str, sources: Sources, sidecar: Sidecar) -> None:
    target, stems = "BDelta" if key == "BTensor" else key, sources.stems
    known = sidecar.per_volume(target, len(stems)) if key == "BTensor" else None
    values = np.full(len(stems), 1.0 if target == "BDelta" else np.nan) if known is None else known
    for stem in set(stems):
        source, count = sources.entries[stem], int(np.sum(stems == stem))
        if key not in source.values and key != "BTensor":
            source = sidecar
        if source.has(key):
            values[stems == stem] = (
                shapes_of_btensor(source, count)
                if key == "BTensor"
                else source.per_volume(key, count, gaps=key.startswith("Inversion"))
            )
        elif key in ("EchoTime", "RepetitionTime"):
            raise sidecar.error(key, f"is missing from the SourceMetadata of {stem}. Add it.")
    sidecar.update({target: [None if np.isnan(v) else v for v in values.tolist()]}, sidecar.path)
    if key == "BTensor":  # one that all sources share fits none but a source's volumes
        sidecar.values.pop(key, None)


def _stem(file: str) -> str:
    return file.replace("\\", "/").rpartition("/")[2].partition(".")[0].strip()


# --- Signs that QSIPrep has changed the contrast between series, or hidden why they differ.

_SAME_PROTOCOL = 0.2  # the b=0 signals of series with equal times differ by less than this
_RESCALED = 0.005
_LOW_B = 0.1001  # ms/µm²
_PROBED = 20_000  # voxels
_REPEATABLE = 0.8  # the correlation from which two halves of the data show the same anisotropy
_SAME_SHAPE = 0.3  # of the others' anisotropy; spherical encoding has 0, and planar -0.5
_LIKE_B = 1.5  # the ratio of b-values within which tissue looks about equally anisotropic


def check_relaxation_kept(scan: Scan) -> None:
    """Refuse series whose unweighted signal was made equal, whichever step did it."""
    volumes = unweighted_volumes(scan.acquisition)
    if not volumes.any():
        return
    mask = read_mask(scan.mask, scan.shape, scan.affine) if scan.mask else np.ones(scan.shape, bool)
    pairs = zip(iter_joined(scan), volumes, strict=True)
    means = [
        np.nan_to_num(v[mask], posinf=0, neginf=0).mean(dtype=float) for v, use in pairs if use
    ]
    if lacks_relaxation(np.array(means), scan.acquisition.select(volumes)):
        raise _harmonised(scan.series[0].path, "the b=0 signal is the same at all of them")


def check_corrections(
    image: Path, acquisition: Acquisition, column: list[str], sources: Sources
) -> None:
    """QSIPrep notes the factor by which it scaled each series."""
    numbers = (parse_number(cell.replace(",", ".")) for cell in column)
    factors = [factor for factor in numbers if factor and 1e-9 < factor < 1e9]
    spread = float(np.ptp(np.log(factors))) if factors else 0.0
    evidence = f"series_b0_correction shows them rescaled by {np.expm1(spread):.0%}"
    if spread > _RESCALED and unweighted_volumes(acquisition).any():
        raise _harmonised(image, evidence)
    if spread > _SAME_PROTOCOL and not sources.entries:
        raise InputError(
            f"{image}: QSIPrep merged series that may differ in echo time. Its sidecar gives "
            f"one EchoTime, but {evidence}. {RERUN}"
        )
    if spread > _SAME_PROTOCOL and sources.stripped:
        raise _unlike(image, sources.stripped, evidence, "InversionTime")
    if spread <= _RESCALED and differ_in_display_scale(sources):
        raise InputError(
            f"{image}: QSIPrep merged series in Philips' display scaling, whose slopes "
            f"(PhilipsRescaleSlope, PhilipsScaleSlope) differ. {RERUN}"
        )


def check_stripped(image: Path, acquisition: Acquisition, sources: Sources) -> Iterator[Finding]:
    """A field that only the stripped source had leaves no trace but in the image."""
    if sources.stripped is None:
        return
    own = sources.stems == sources.stripped
    if own.any() and not own.all():
        signals, low = _probe(image), acquisition.b <= _LOW_B
        if len(signals) and (low & own).any() and (low & ~own).any():
            ratio = signals[:, low & own].mean() / signals[:, low & ~own].mean()
            if abs(np.log(ratio)) > _SAME_PROTOCOL and not unweighted_volumes(acquisition).any():
                evidence = f"its b=0 signal is {ratio:.2f} times that of the others"
                raise _unlike(image, sources.stripped, evidence, "InversionTime")
        if (share := _anisotropy_share(signals, acquisition, own)) < _SAME_SHAPE:
            evidence = f"its signal varies with direction {share:.2f} times as much as the others'"
            raise _unlike(image, sources.stripped, evidence, "BDelta")
    yield (
        Finding(
            "qsiprep-fields",
            f"{image}: QSIPrep drops the fields that only its first source, {sources.stripped}, "
            "had. That series is taken to have had no BDelta or InversionTime of its own. "
            f"{GIVE_RAW}",
        )
    )


def bias_warnings(scan: Scan) -> Iterator[Finding]:
    """N4 finds another field in each contrast, and the fields' ratio passes for relaxation."""
    if not unweighted_volumes(scan.acquisition).any():
        return
    subject = _subject_folder(scan)
    applied = _was_bias_corrected(subject) if subject else None
    if applied is not False:
        when = "QSIPrep divided" if applied else "unless told not to, QSIPrep divides"
        yield (
            Finding(
                "qsiprep-bias-field",
                f"{scan.series[0].path}: {when} each series by a bias field of its own. That field "
                "differs with the echo time and T1 weighting, and can move T2 by a fifth. For maps "
                f"of relaxation, run QSIPrep with {_UNBIASED}.",
            )
        )


def was_denoised(scan: Scan) -> bool:
    """Whether the settings of QSIPrep's latest run for the subject say so."""
    return _setting(_subject_folder(scan), "denoise_method") not in (None, "none")


def _subject_folder(scan: Scan) -> Path | None:
    above = scan.series[0].path.parents[1:3]
    return next((folder for folder in above if folder.name == f"sub-{scan.subject}"), None)


def _setting(subject: Path | None, name: str) -> object:
    for path in sorted(subject.glob("log/*/qsiprep.toml") if subject else ())[-1:]:
        with suppress(InputError, tomllib.TOMLDecodeError, RecursionError, KeyError, TypeError):
            return tomllib.loads(read_text(path, MAX_JSON_BYTES))["workflow"][name]
    return None


def _was_bias_corrected(subject: Path) -> bool | None:
    """By the settings of the subject's latest run, or else by the figures of its report."""
    method = _setting(subject, "dwi_biascorrect") or _setting(subject, "b1_biascorrect_stage")
    if method not in (None, "auto"):
        return method != "none"
    return any(subject.glob("**/figures/*desc-biascorr*")) or None


def _probe(image: Path) -> np.ndarray:
    """The signals (voxels, volumes) of a sample of the bright voxels."""
    signals = np.column_stack(
        [v.ravel("F")[:: max(1, v.size // _PROBED) | 1].astype(float) for v in iter_volumes(image)]
    )
    signals = signals[np.all(np.isfinite(signals) & (signals > 0), axis=1)]
    level = signals.mean(axis=1)
    return signals[level >= np.median(level)] if len(level) else signals


def _anisotropy_share(signals: np.ndarray, acquisition: Acquisition, own: np.ndarray) -> float:
    """The anisotropy that some volumes show over that of the others; NaN if it cannot be told.

    Sizes are compared, which misalignment leaves alone, and only at like b-values. The ratio is
    negative if the two are opposed. The others' two halves must agree, or theirs is noise.
    """
    tensors = acquisition.btensors.reshape(-1, 9)
    directed = tensors - acquisition.b[:, None] * np.eye(3).ravel() / 3
    log_b = np.log(np.maximum(acquisition.b, _LOW_B))
    mine_like, theirs_like = (
        part & (np.abs(log_b[:, None] - np.unique(log_b[~part].round(2))) < np.log(_LIKE_B)).any(1)
        for part in (own, ~own)
    )
    odd, estimates = np.cumsum(theirs_like) % 2 == 1, []
    for volumes in (mine_like, theirs_like & odd, theirs_like & ~odd):
        shells = acquisition.shells[volumes]
        levels = shells[:, None] == np.unique(shells)
        design = np.column_stack([directed[volumes], levels])
        if not len(shells) or np.linalg.matrix_rank(design, 1e-3) < 5 + levels.shape[1]:
            return np.nan
        estimates.append(np.log(signals[:, volumes]) @ np.linalg.pinv(design, 1e-6)[:9].T)
    mine, one, other = estimates
    shared = np.sum(one * other)
    if shared <= _REPEATABLE * np.linalg.norm(one) * np.linalg.norm(other) + 1e-6 * len(signals):
        return np.nan
    opposed = np.sum(mine * one) < -0.5 * np.linalg.norm(mine) * np.linalg.norm(one)
    return float(np.linalg.norm(mine) / np.sqrt(shared)) * (-1 if opposed else 1)


def _unlike(image: Path, stem: str, evidence: str, key: str) -> InputError:
    return InputError(
        f"{image}: QSIPrep drops the fields that only its first source had, and {stem} seems to "
        f"have had one, such as {key}: {evidence}. {GIVE_RAW}"
    )


def _harmonised(path: Path, evidence: str) -> InputError:
    return InputError(
        f"{path}: the series differ in echo time (EchoTime) or T1 weighting, but {evidence}. "
        f"QSIPrep has harmonised them to a common b=0, which erases relaxation. {RERUN}"
    )


# --- Reading one of QSIPrep's images, whose gradients follow a convention of its own.

_OF_SOURCES = re.compile("original.file|series.b0.correction", re.IGNORECASE)


def is_derivative(name: Name, generator: str) -> bool:
    """By the dataset's description, or else by QSIPrep's way to name and accompany its images."""
    if name.entities.get("desc") != "preproc":
        return False
    if generator:
        return "qsiprep" in generator
    space = name.entities.get("space")
    return space == "ACPC" or (space == "T1w" and os.path.lexists(_mrtrix_table(name)))


def read_derivative(
    name: Name,
    header: Header,
    bval: Path | None,
    bvec: Path | None,
    sidecar: Sidecar,
    files: list[Path],
    warnings: list[Finding],
    raw_datasets: Sequence[Path] = (),
) -> Acquisition:
    """The acquisition in world space. Fills in the sidecar what only its sources tell."""
    n = header.n_volumes
    confounds = _read_confounds(name, n, files, warnings)
    sources = read_sources(sidecar, confounds.get("original_file", []), raw_datasets)
    files += [path for raw in sources.raw.values() for path in raw.sidecar.files]
    has_shapes = any(map(sidecar.has, SHAPES))
    restore_fields(name.path, n, sidecar, sources)
    if sidecar.has("BTensor"):
        sidecar.update({"BDelta": shapes_of_btensor(sidecar, n)}, sidecar.origins["BTensor"])
        del sidecar.values["BTensor"]
    warnings += drop_spectra(name.path, [sidecar, *sources.entries.values()])
    stored = read_acquisition(name.path, n, bval, bvec, sidecar, warnings)
    if not has_shapes:
        check_shapes_stated(sources, stored.b > B_ZERO)
    check_corrections(name.path, stored, confounds.get("series_b0_correction", []), sources)
    warnings += check_stripped(name.path, stored, sources)
    if np.any(stored.bdelta[stored.b > 0.1] < 0.9):
        warnings.append(
            Finding(
                "qsiprep-motion",
                f"{name.path}: QSIPrep's motion correction takes all encoding as linear, and may "
                "have misaligned or replaced other volumes. bids-mcdpc can correct the raw dataset "
                "itself.",
            )
        )
    if os.path.lexists(table := _mrtrix_table(name)):
        files.append(table)
        vectors = _read_directions(table, stored)
        stored = replace(stored, btensors=tensors_along(1000 * stored.b, vectors, stored.bdelta))
    else:
        # Its .bvec lies along the voxel axes, without the reversal that BIDS prescribes.
        assert bvec is not None
        vectors = read_bvecs(bvec, n, name.path)[0] @ voxel_to_scanner(header.affine).T
        stored = stored.rotated(voxel_to_scanner(header.affine))
    if not sidecar.has(MAIN_FIELD):
        sidecar.update({MAIN_FIELD: _main_field(sources, vectors)}, sidecar.path)
    return stored


def _read_directions(table: Path, stored: Acquisition) -> np.ndarray:
    rows = np.nan_to_num(read_table(table), posinf=0, neginf=0)
    aimed = (stored.b > 0.1) & (np.abs(stored.bdelta) > 0.02)
    vectors = np.clip(rows[:, :3], -1e9, 1e9)
    if rows.shape == (len(stored), 4) and np.all(np.linalg.norm(vectors[aimed], axis=1) > 1e-6):
        return vectors
    raise InputError(
        f"{table} does not give x y z b for each of {len(stored)} volumes. Copy it again from "
        "QSIPrep."
    )


def _main_field(sources: Sources, vectors: np.ndarray) -> list[float] | None:
    """The mean over the raw series that show it."""
    stems, found = sources.stems, []
    if not len(stems) and len(sources.entries) == 1:
        stems = np.repeat(list(sources.entries), len(vectors))
    for stem, raw in sources.raw.items():
        if len(stems) and (direction := main_field(raw, vectors[stems == stem])) is not None:
            found.append(direction)
    return np.mean(found, axis=0).tolist() if found else None


def _mrtrix_table(name: Name) -> Path:
    return name.path.with_name(f"{name.stem}.b")


def _read_confounds(
    name: Name, n: int, files: list[Path], warnings: list[Finding]
) -> dict[str, list[str]]:
    """The columns of the image's table of confounds, if it tells of each volume's source."""
    folder = name.path.parent
    for other in Tree(folder).names(folder):
        is_table = other.extension == ".tsv" and "confounds" in other.stem
        if not is_table or other.without("space", "desc") != name.without("space", "desc"):
            continue
        files.append(other.path)
        lines = read_text(other.path, MAX_CONFOUNDS_BYTES).split("\n")
        lines = list(dropwhile(lambda line: not _OF_SOURCES.search(line), lines))
        if not lines:
            continue
        delimiter = next((mark for mark in "\t;," if mark in lines[0]), "\t")
        cells = ([cell.strip(' "') for cell in line.split(delimiter)] for line in lines)
        titles, *rows = filter(any, cells)
        if len(rows) == n:
            keys = (re.sub(r"\W+", "_", title.lower()).strip("_") for title in titles)
            return dict(zip(keys, map(list, zip(*rows, strict=False)), strict=False))
        warnings.append(
            Finding(
                "qsiprep-fields",
                f"{other.path} has {len(rows)} rows for {n} volumes, and cannot tell how series "
                "were merged or rescaled. Copy it again from QSIPrep.",
            )
        )
    return {}
