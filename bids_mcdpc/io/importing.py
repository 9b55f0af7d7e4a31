"""Adding images from outside BIDS to a raw dataset. No file that exists is ever replaced."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcdpc._version import __version__
from bids_mcdpc.checks.protocol import check_frequencies
from bids_mcdpc.core.axes import AXES
from bids_mcdpc.core.findings import Finding, InputError, Problems
from bids_mcdpc.io.atomic import replacing, write_json
from bids_mcdpc.io.bids import layout
from bids_mcdpc.io.bids.encoding import (
    SAME_TE,
    gradient_files,
    read_acquisition,
    read_times,
    shape_warnings,
    sidecar_text,
    with_stated_spectra,
)
from bids_mcdpc.io.bids.sidecars import (
    FREQUENCY,
    SATURATION,
    SPECTRA,
    Name,
    Sidecar,
    Tree,
    encoding_frequencies,
    joined_fields,
    meant_field,
    sequence_fields,
)
from bids_mcdpc.io.bids.timeline import SOURCE_IMAGE, SOURCE_SERIES, SOURCE_VOLUME
from bids_mcdpc.io.images import (
    EXTENSIONS,
    Header,
    bvec_to_scanner,
    iter_volumes,
    read_header,
    read_volumes,
    write_nifti,
)
from bids_mcdpc.io.mddmri import read_xps
from bids_mcdpc.io.text import MAX_JSON_BYTES, read_json
from bids_mcdpc.physics.acquisition import Acquisition

SERIES_EXTENSIONS = (".nii.gz", ".nii", ".json", ".bval", ".bvec")

_MOST_RUNS = 32  # with more inversion times than this, one series lists them all


def write_description(bids_dir: Path, name: str) -> None:
    """Start a dataset. One that has its description already is left as it is."""
    path = bids_dir / "dataset_description.json"
    if not os.path.lexists(path):
        content = {"Name": name, "BIDSVersion": "1.10.0", "DatasetType": "raw"}
        made_by = {"GeneratedBy": [{"Name": "bids-mcdpc", "Version": __version__}]}
        write_json(path, content | made_by)


def series_folder(bids_dir: Path, stem: str) -> Path:
    """Where a file with a stem such as sub-01_ses-1_dwi belongs."""
    name = Name.of(Path(stem))
    levels = [f"{key}-{name.entities[key]}" for key in ("sub", "ses") if key in name.entities]
    return bids_dir.joinpath(*levels, "fmap" if name.suffix == "epi" else "dwi")


def write_raw_series(
    bids_dir: Path,
    stem: str,
    data: np.ndarray,
    affine: np.ndarray,
    acquisition: Acquisition | None,
    metadata: dict[str, Any] | None = None,
) -> Path:
    """Write an image with its sidecar and, given an acquisition in scanner space, its gradients.

    Either all of the files are written or none. Returns the image's path.
    """
    folder = series_folder(bids_dir, stem)
    for extension in SERIES_EXTENSIONS:
        if os.path.lexists(path := folder / f"{stem}{extension}"):
            raise InputError(f"{path} exists already. Remove it, or choose another name.")
    texts: dict[str, str] = {}
    fields: dict[str, Any] = {}
    if acquisition is not None:
        data = data.reshape(*data.shape[:3], len(acquisition))
        texts[".bval"], texts[".bvec"], fields = gradient_files(acquisition, affine)
    texts[".json"] = sidecar_text((metadata or {}) | fields)
    if len(texts[".json"]) > MAX_JSON_BYTES:
        raise InputError(
            f"{folder / stem}.json would take more than the {MAX_JSON_BYTES // 10**6} MB that are "
            "read of a sidecar. Split the image into series of up to 1,500 volumes."
        )
    image, written = folder / f"{stem}.nii.gz", []
    volumes = [data] if data.ndim < 4 else np.moveaxis(data, 3, 0)
    try:
        with replacing(image) as partial:
            write_nifti(partial, volumes, data.shape, affine, data.dtype.newbyteorder("="))
            for extension, text in texts.items():
                with (folder / f"{stem}{extension}").open("x", encoding="utf-8") as file:
                    written.append(Path(file.name))
                    file.write(text)
    except BaseException:
        for path in written:
            path.unlink()
        raise
    return image


def write_raw_scan(
    bids_dir: Path,
    prefix: str,
    data: np.ndarray,
    affine: np.ndarray,
    acquisition: Acquisition,
    metadata: dict[str, Any] | None = None,
) -> list[Path]:
    """Write ``<prefix>_dwi``, or one run for each inversion time if there are several."""
    parts = split_by_inversion(acquisition)
    stems = [f"{prefix}_run-{run:02d}_dwi" for run in range(1, len(parts) + 1)]
    return [
        write_raw_series(
            bids_dir, stem, data[..., part], affine, acquisition.select(part), metadata
        )
        for stem, part in zip(stems if len(parts) > 1 else [f"{prefix}_dwi"], parts, strict=True)
    ]


def split_by_inversion(acquisition: Acquisition) -> list[np.ndarray | slice]:
    """The volumes of each series to write: BIDS allows a series only one InversionTime."""
    times = np.zeros(1) if acquisition.ti is None else np.nan_to_num(acquisition.ti)
    distinct = dict.fromkeys(times.tolist())
    if not 1 < len(distinct) <= _MOST_RUNS:
        return [slice(None)]
    return [np.flatnonzero(times == time) for time in distinct]


# --- Adding images from outside BIDS, with md-dmri's or FSL's description of them, to a dataset.

TIME_FIELDS = {name: axis.list_field for name, axis in AXES.items()}
"""The sidecar fields that hold a time per volume, and win over the others for that time."""

_ENCODING = (
    *("BDelta", "BTensor", "RepetitionTime", "InversionTime", *TIME_FIELDS.values()),
    *(SAME_TE, SATURATION, FREQUENCY, SOURCE_IMAGE, SOURCE_VOLUME, SOURCE_SERIES, *SPECTRA),
)


@dataclass(frozen=True)
class Source:
    """An image, and what the user said of it. Files that are not named are sought beside it.

    ``fields`` maps a sidecar field to its value and the option that gave it.
    """

    nifti: Path
    xps: Path | None = None
    bval: Path | None = None
    bvec: Path | None = None
    fields: dict[str, tuple[Any, str]] = field(default_factory=dict)

    def beside(self, ending: str) -> Path:
        stem = self.nifti.name.removesuffix(".gz").removesuffix(".nii")
        return self.nifti.with_name(stem + ending)

    def existing(self, ending: str) -> Path | None:
        return self.beside(ending) if os.path.lexists(self.beside(ending)) else None


@dataclass(frozen=True, eq=False)
class _Checked:
    path: Path
    header: Header
    acquisition: Acquisition
    metadata: dict[str, Any]
    per_volume: dict[str, list[Any]]

    def fields(self, part: np.ndarray | slice, first_run: str) -> dict[str, Any]:
        """The sidecar of some of the volumes, but for their b-tensors and times."""
        own = {
            key: np.array(values, object)[part].tolist() for key, values in self.per_volume.items()
        }
        places = np.arange(len(self.acquisition))[part]
        fields = self.metadata | own | joined_fields([(own, len(places))])
        if len(places) < len(self.acquisition):
            fields |= {SOURCE_IMAGE: first_run, SOURCE_VOLUME: places.tolist()}
        return fields


def import_series(
    bids_dir: Path, prefix: str, sources: Sequence[Source], warnings: list[Finding]
) -> list[Path]:
    """Add each source as the next runs of ``prefix``: all of them, or on any fault none."""
    problems, checked = Problems(warnings=warnings), []
    for source in sources:
        with problems.gather():
            checked.append(_check(source, warnings))
    with problems.gather():
        if layout.is_derivative(bids_dir):
            raise InputError(f"{bids_dir} holds derivatives. Import into a raw BIDS dataset.")
    problems.errors += _lacking_echo_times(checked)
    problems.raise_errors()
    stated = joined_fields([(one.per_volume, len(one.acquisition)) for one in checked])
    whole = Acquisition.joined([one.acquisition for one in checked])
    warnings += check_frequencies(whole, encoding_frequencies(stated, len(whole)))
    folder = series_folder(bids_dir, f"{prefix}_dwi")
    taken = [name.entities.get("run", "") for name in Tree(bids_dir).names(folder)]
    runs = count(1 + max((int(run) for run in taken if run.isdecimal()), default=0))
    written: list[Path] = []
    try:
        for one in checked:
            first_run = ""
            for data, part in _parts(one, bids_dir, folder):
                run = f"run-{next(runs):02d}"
                stem, first_run = f"{prefix}_{run}_dwi", first_run or run
                acquisition, fields = one.acquisition.select(part), one.fields(part, first_run)
                _refuse_inherited(bids_dir, folder / f"{stem}.nii.gz", acquisition, fields)
                affine = one.header.affine
                written.append(write_raw_series(bids_dir, stem, data, affine, acquisition, fields))
        write_description(bids_dir, bids_dir.absolute().name or "Imported series")
    except BaseException:
        for path in written:
            for extension in SERIES_EXTENSIONS:
                path.with_name(Name.of(path).stem + extension).unlink(missing_ok=True)
        raise
    return written


def _lacking_echo_times(checked: Sequence[_Checked]) -> list[str]:
    """Series that are fitted together have echo times that are all known, or all unknown."""
    groups = [one.metadata.get("MultipartID") for one in checked]
    known = [g for g, one in zip(groups, checked, strict=True) if one.acquisition.te is not None]
    return [
        f"{one.path} has no echo time, but other images have. Give --echo-time, in seconds."
        for group, one in zip(groups, checked, strict=True)
        if one.acquisition.te is None and group in known
    ]


def _check(source: Source, warnings: list[Finding]) -> _Checked:
    header = read_header(source.nifti)
    warnings += header.warnings
    n, sidecar = header.n_volumes, Sidecar(source.beside(".json"))
    if source.existing(".json"):
        sidecar.update(read_json(sidecar.path), sidecar.path)
    as_fsl = source.bval or source.bvec or "BDelta" in source.fields
    xps = source.xps or (None if as_fsl else source.existing("_xps.mat"))
    stored = _add_xps(xps, source.nifti, n, sidecar) if xps else None
    if TIME_FIELDS["tr"] in source.fields and sidecar.origins.get(SATURATION) == xps:
        sidecar.values.pop(SATURATION, None)  # the user's time is a TR, and replaces ts
    for key, (value, option) in source.fields.items():
        sidecar.update({key: value}, f"{option} of {source.nifti}")
    if stored is not None:
        stored = Acquisition(stored.btensors, spectra=stored.spectra, **read_times(sidecar, n))
        stored = with_stated_spectra(stored, sidecar) if stored.spectra is None else stored
        warnings += shape_warnings(sidecar, stored)
    else:
        stored = _from_gradients(source, n, sidecar, warnings)
    if stored.te is None and sidecar.values.get(SAME_TE) is not True:
        lack = f"{xps} has no te" if xps else f"{source.nifti} has no echo time"
        warnings.append(
            Finding(
                "protocol-source",
                f"{lack}, so all of the subject's series are taken to share one echo time. If they "
                "do not, import them with --echo-time.",
            )
        )
    metadata = {k: v for k, v in sidecar.values.items() if (meant_field(k) or k) not in _ENCODING}
    stored = stored.rotated(bvec_to_scanner(header.affine))
    per_volume = sequence_fields(sidecar, n)
    if (merged := sidecar.per_volume(SOURCE_SERIES, n)) is not None:
        per_volume[SOURCE_SERIES] = np.clip(merged, 0, 1e9).astype(int).tolist()
    return _Checked(source.nifti, header, stored, metadata, per_volume)


def _add_xps(xps: Path, nifti: Path, n: int, sidecar: Sidecar) -> Acquisition:
    stored, fields = read_xps(xps)
    if len(stored) != n:
        raise InputError(
            f"{xps} describes {len(stored)} volumes, but {nifti} has {n}. Give the xps.mat that "
            "belongs to the image."
        )
    for name, key in TIME_FIELDS.items():
        if (times := getattr(stored, name)) is not None:
            sidecar.update({key: np.nan_to_num(times).tolist()}, xps)
    sidecar.update(fields, xps)
    return stored


def _from_gradients(
    source: Source, n: int, sidecar: Sidecar, warnings: list[Finding]
) -> Acquisition:
    bval, bvec = source.bval or source.existing(".bval"), source.bvec or source.existing(".bvec")
    problems = Problems()
    if "BDelta" in source.fields:
        sidecar.values.pop("BTensor", None)
    if not (bval and bvec) and not sidecar.has("BTensor"):
        problems.errors.append(
            f"{source.nifti} has no gradients. Give --xps, or --bval and --bvec."
        )
    else:
        with problems.gather():
            stored = read_acquisition(source.nifti, n, bval, bvec, sidecar, warnings)
    if any("BDelta is missing" in error for error in problems.errors):
        problems.errors.append(f"{source.nifti}: give its shape with --bdelta.")
    problems.raise_errors()
    if not sidecar.has("BDelta") and not sidecar.has("BTensor"):
        warnings.append(
            Finding(
                "protocol-source",
                f"{source.nifti} is taken as linear encoding. If it is not, give --bdelta.",
            )
        )
    return stored


def _parts(
    one: _Checked, bids_dir: Path, folder: Path
) -> Iterator[tuple[np.ndarray, np.ndarray | slice]]:
    data = read_volumes(one.path, one.header.dtype)
    for part in split_by_inversion(one.acquisition):
        volumes = data[..., part]
        for name in Tree(bids_dir).names(folder):
            if name.extension in EXTENSIONS and _holds_the_same(name.path, volumes):
                raise InputError(
                    f"{one.path} is in the dataset already, as {name.path}, and would count twice. "
                    "To replace that series, delete its files first."
                )
        yield volumes, part


def _holds_the_same(path: Path, data: np.ndarray) -> bool:
    try:
        header = read_header(path)
        return (*header.shape, header.n_volumes) == data.shape and all(
            np.array_equal(volume, data[..., index], equal_nan=True)
            for index, volume in enumerate(iter_volumes(path, header.dtype))
        )
    except InputError:  # such as an annexed file that is not here
        return False


def _refuse_inherited(
    bids_dir: Path, image: Path, acquisition: Acquisition, fields: dict[str, Any]
) -> None:
    """A sidecar higher up may hold fields that would win over those written for the series."""
    inherited, tree = Sidecar(image), Tree(bids_dir)
    for level in tree.levels(Name.of(image), ".json"):
        for name in level:
            if not tree.is_borrowed(name, Name.of(image)):
                inherited.update(read_json(name.path), name.path)
    own = gradient_files(acquisition, np.eye(4))[2] | fields
    for key in (
        "BTensor",
        "RepetitionTimePreparation",
        "InversionTime",
        "InversionTimes",
        SATURATION,
        FREQUENCY,
        *SPECTRA,
    ):
        if inherited.has(key) and key not in own:
            raise inherited.error(
                key, "would hold for the new series too. Move it to the sidecars of its own series."
            )
