"""Writes a scan's images and tables with their sidecars, after BEP016."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, chain, islice
from math import prod
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bids_mcdpc._commit import generated_by
from bids_mcdpc.checks.missing import filled
from bids_mcdpc.checks.residuals import Misfit, Residuals
from bids_mcdpc.core.findings import Finding
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.derivatives import outputs
from bids_mcdpc.derivatives.record import Record
from bids_mcdpc.io.atomic import remove, write_json, write_text
from bids_mcdpc.io.bids.encoding import gradient_files, sidecar_text
from bids_mcdpc.io.bids.scan import SCANNER_Z
from bids_mcdpc.io.bids.sidecars import IMPUTED, MAIN_FIELD, SPACE
from bids_mcdpc.io.images import VolumeFile, write_nifti
from bids_mcdpc.io.text import column, number, read_tsv
from bids_mcdpc.method.dwi import Dwi, SeriesNames
from bids_mcdpc.method.pooling.rounds import POOLED_DESCS
from bids_mcdpc.method.voxels import Maps
from bids_mcdpc.numerics.parallel import in_order
from bids_mcdpc.preproc.corrected_scan import COLUMNS

_ANGLE, _COUNT, _DIRECTION = (MapKey("mcdpc", name) for name in ("b0angle", "count", "direction"))
_BLOCK = 4096  # voxels that are turned from rows to columns at a time

POOLED_VERSION = 2
BIASED_VERSION = 1
"""That of release 0.3.0. It has only the first three rows, and its values are biased."""


def write_maps(
    folder: Path, dwi: Dwi, chunks: Iterable[Maps], record: Record, threads: int = 1
) -> None:
    """Write the maps of each chunk in turn as images with sidecars, and as MRtrix's fixels.

    Chunks hold rows of voxels and images need columns. They are turned in a scratch file, so that
    the memory in use is that of one volume for each thread.
    """
    first = next(chunks := iter(chunks))
    layout = {key: rows.shape[1:] for key, rows in first.items() if key in outputs.ROWS}
    *firsts, width = accumulate(map(prod, layout.values()), initial=0)
    scratch = VolumeFile.create(folder / "columns.npy", (len(dwi.indices), width))
    tables = (_table(maps, layout, record.main_field) for maps in chain([first], chunks))
    for chunk in dwi.chunks[:: (step := max(1, _BLOCK // dwi.chunk_size))]:
        scratch.write_voxels(dwi.rows(chunk).start, np.concatenate(list(islice(tables, step))))

    def columns(key: MapKey) -> Iterator[np.ndarray]:
        for index in range(starts[key], starts[key] + prod(layout[key])):
            yield np.where(np.isfinite(own := scratch.read(index)), own, outputs.ROWS[key].fill)

    def write(key: MapKey) -> None:
        row, stem = outputs.ROWS[key], outputs.map_stem(record.prefix, key)
        volumes = (_placed(own, dwi, row.fill) for own in columns(key))
        kind = np.uint8 if row.integer else np.float32
        write_nifti(folder / f"{stem}.nii.gz", volumes, dwi.shape + layout[key], dwi.world, kind)
        write_json(folder / f"{stem}.json", sidecar(key, record))

    starts = dict(zip(layout, firsts, strict=True))
    list(in_order(write, layout, threads))
    if _COUNT in layout:
        fixels = folder / f"{record.prefix}_{outputs.FIXELS}"
        _write_fixels(fixels, dwi, layout, lambda key: np.column_stack([*columns(key)]))
    remove(scratch.path)


def _table(maps: Maps, keys: Iterable[MapKey], main_field: list[float] | None) -> np.ndarray:
    """Maps side by side, as float32 (voxels, volumes of all maps)."""
    if _ANGLE in maps and main_field and tuple(main_field) != SCANNER_Z:
        maps = maps | {_ANGLE: _angles(maps[_DIRECTION], np.array(main_field))}
    return np.column_stack([maps[key] for key in keys]).astype(np.float32)


def _angles(directions: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """In degrees, of axes (voxels, 3 per fibre); 0 for absent ones."""
    axes = directions.reshape(len(directions), -1, 3)
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(axes, axis), axis=-1), abs(axes @ axis)))


def _placed(column: np.ndarray, dwi: Dwi, fill: float) -> np.ndarray:
    flat = np.full(int(np.prod(dwi.shape)), fill, np.float32)
    flat[dwi.indices] = column
    return flat.reshape(dwi.shape, order="F")


def caveat_fields(findings: Sequence[Finding]) -> dict[str, list[str]]:
    """For a sidecar, or for a column's entry in a table's dictionary."""
    texts, codes = [own.text for own in findings], [own.code for own in findings]
    return {"Caveats": texts, "CaveatCodes": codes} if findings else {}


def sidecar(key: MapKey, record: Record) -> dict[str, Any]:
    row = outputs.ROWS[key]
    content: dict[str, Any] = {
        "Description": outputs.description(key),
        "Units": outputs.units(key),
        **caveat_fields([own for own in record.findings if own.concerns(key.model, key.param)]),
        "Volumes": row.layout.encoding and row.layout.text,
        "OrientationEncoding": _orientation_encoding(row, record),
        "Model": {
            "Description": outputs.MODELS[key.model],
            "Distribution": record.dimensions,
            **({"Frequencies": record.frequencies} if record.frequencies else {}),
            "Parameters": record.settings,
            "BootstrapParameters": {"Iterations": record.settings["n_bootstraps"]},
            **({"Solutions": record.solutions} if record.solutions else {}),
        },
        **_provenance(record),
    }
    return {name: value for name, value in content.items() if value}


def _orientation_encoding(row: outputs.Row, record: Record) -> dict[str, Any] | None:
    kind = row.layout.encoding
    if kind in (None, "scalar"):
        return {"Type": kind, "FillValue": row.fill} if kind else None
    common = {"Type": kind, "EncodingAxis": 3, "Reference": "xyz", "AntipodalSymmetry": True}
    if kind != "sh":
        return {**common, "FillValue": row.fill}
    order = record.settings["sh_order"]
    return {**common, "SphericalHarmonicBasis": "mrtrix3", "SphericalHarmonicDegree": order}


def _provenance(record: Record) -> dict[str, Any]:
    """Files that were given without a dataset are named by their own URI."""
    sources = [f"bids:raw:{s}" if record.bids_dir else Path(s).as_uri() for s in record.sources]
    return {
        "Sources": sources,
        "GeneratedBy": [generated_by(record.software_version, record.software_commit)],
        **({"SpatialReference": sources[0]} if record.space else {}),
    }


def write_mask(folder: Path, dwi: Dwi, record: Record) -> None:
    stem = f"{record.prefix}_{outputs.MASK}"
    write_nifti(folder / f"{stem}.nii.gz", [dwi.mask], dwi.shape, dwi.world, "u1")
    text = f"The voxels to fit, from {record.mask}" if record.mask else "The voxels to fit"
    content = {"Description": text, "Type": "Brain", **_provenance(record)}
    write_json(folder / f"{stem}.json", content)


def write_preprocessed(folder: Path, dwi: Dwi, record: Record) -> None:
    """The data as fitted, with a prediction for each measurement that was left out."""
    stem = f"{record.prefix}_{outputs.PREPROCESSED}"
    volumes = filled(dwi.data, dwi.acquisition)
    imputed = [not np.isfinite(volume).any() for volume in dwi.data]
    write_nifti(folder / f"{stem}.nii.gz", volumes, dwi.data.shape, dwi.world)
    bval, bvec, encoding = gradient_files(dwi.acquisition, dwi.world)
    write_text(folder / f"{stem}.bval", bval)
    write_text(folder / f"{stem}.bvec", bvec)
    content = {
        "Description": "The series as they were fitted, joined in file-name order",
        "SkullStripped": False,
        "PreprocessingSteps": list(dwi.steps),
        **({"IgnoredSteps": record.ignore} if record.ignore else {}),
        **({IMPUTED: imputed} if any(imputed) else {}),
        **record.scanner,
        MAIN_FIELD: record.main_field,
        **({SPACE: record.space} if record.space else {}),
    }
    content |= _provenance(record) | encoding | record.sequence
    write_text(folder / f"{stem}.json", sidecar_text(content))


def write_pooled(path: Path, dwi: Dwi, maps: Maps) -> None:
    """Every fibre's pooled values with the parts of their errors, from which tables are made.

    ``places`` (4, fibres) holds each fibre's x, y, z and place in its voxel, in ascending order.
    Each quantity is an array (5, fibres) of the ``POOLED_DESCS``.
    """
    rows, fibres = np.nonzero(maps[MapKey("pooled", "diso", "median")])
    places = np.array([*np.array(dwi.positions())[:, rows], fibres])
    order = np.lexsort(places[::-1])
    arrays: dict[str, Any] = {
        name: np.array(
            [maps[MapKey("pooled", name, part)][rows, fibres][order] for part in POOLED_DESCS]
        )
        for name in dict.fromkeys(key.param for key in maps)
    }
    np.savez(path, version=POOLED_VERSION, places=places[:, order].astype(np.int32), **arrays)


# --- MRtrix's fixel folder, made from a scan's per-fibre maps.


def _write_fixels(
    folder: Path, dwi: Dwi, keys: Collection[MapKey], read: Callable[[MapKey], np.ndarray]
) -> None:
    """``read`` gives a map as (voxels, volumes). Without any fibre there is only the index."""
    folder.mkdir(exist_ok=True)
    count, order = read(_COUNT).astype(int), np.lexsort(dwi.positions()[::-1])
    directions = read(_DIRECTION).reshape(len(count), -1, 3)
    places, fibres = np.nonzero(np.arange(directions.shape[1]) < count[order])
    present, on_grid = (order[places], fibres), _placed(count[:, 0], dwi, 0).astype(int)
    write_fixel_index(folder, on_grid, directions[present], dwi.world.astype("f4").astype(float))
    if not count.any():
        return
    described = {}
    for key, row in outputs.ROWS.items():
        if row.layout is outputs.PER_FIBRE and key in keys:
            name = key.param + (f"_{key.desc}" if key.desc not in (None, "median") else "") + ".nii"
            name = name if key == outputs.fibre_key(key.param, key.desc) else f"{key.model}_{name}"
            write_fixel_list(folder / name, read(key)[present])
            described[name] = column(outputs.description(key), outputs.units(key))
    write_json(folder / "contents.json", described)


def write_fixel_index(
    folder: Path, count: np.ndarray, axes: np.ndarray, affine: np.ndarray
) -> None:
    """``axes`` (fixels, 3) follow the voxels of ``count`` in C order."""
    first = (np.cumsum(count).reshape(count.shape) - count) * (count > 0)
    _write(folder / "index.nii", np.stack([count, first], axis=-1).astype(np.uint32), affine)
    if count.any():
        write_fixel_list(folder / "directions.nii", axes)


def write_fixel_list(path: Path, values: np.ndarray) -> None:
    """MRtrix reorders the axes of any image by its affine, so a list needs the identity."""
    _write(path, values.astype(np.float32).reshape(len(values), -1, 1), np.eye(4))


def _write(path: Path, values: np.ndarray, affine: np.ndarray) -> None:
    """As NIfTI-2, whose axes can be as long as the list of fixels."""
    image = nib.Nifti2Image(values, affine)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    path.write_bytes(image.to_bytes())


# --- The table of each volume's residuals, averaged over voxels.

RESIDUALS = "desc-residuals_timeseries"

_COLUMNS = {
    "signal": column("Mean of the fitted signal, over a sample of voxels", "arbitrary"),
    "residual": column("Mean of the measured less the fitted signal", "arbitrary"),
    "scatter": column("SD of the residual across the voxels", "arbitrary"),
    "flagged": column("1 if the volume contradicts the protocol, as the warning says"),
    "original_file": column("The series that the volume came from"),
}


def write_residuals(
    folder: Path, prefix: str, found: Residuals, misfits: Sequence[Misfit], series: SeriesNames
) -> None:
    flagged = np.zeros(len(found.mean))
    for misfit in misfits:
        flagged[misfit.volumes] = 1
    table = np.column_stack([found.signal, found.mean, found.scatter, flagged])
    files = [" ".join(name.split()) for name, count in series for _ in range(count)]
    rows = [
        [*("n/a" if np.isnan(value) else f"{value:.5g}" for value in values), file]
        for values, file in zip(table, files, strict=True)
    ]
    text = "".join("\t".join(row) + "\n" for row in [list(_COLUMNS), *rows])
    write_text(folder / f"{prefix}_{RESIDUALS}.tsv", text)
    write_json(folder / f"{prefix}_{RESIDUALS}.json", _COLUMNS)


def read_residuals(path: Path) -> dict[str, np.ndarray]:
    """The columns; ``original_file`` as text and the others as numbers."""
    rows = read_tsv(path)
    return {
        name: np.array(
            [row[name] if name == "original_file" else number(row[name]) for row in rows]
        )
        for name in _COLUMNS
    }


# --- What preprocessing adds to the derivatives: the noise map, the fields and the confounds.

NOISE = "model-mppca_param-noise_dwimap"
CONFOUNDS = "desc-confounds_timeseries"


def write_noise(folder: Path, noise: np.ndarray, affine: np.ndarray) -> None:
    write_nifti(folder / f"{NOISE}.nii.gz", [noise], noise.shape, affine)
    content = {
        "Description": "The noise level of the raw data, as MRtrix's dwidenoise defines it",
        "Units": "arbitrary",
        "Model": {"Description": "Marchenko-Pastur principal component analysis"},
    }
    write_json(folder / f"{NOISE}.json", content)


def write_fields(folder: Path, fields: Sequence[np.ndarray], affine: np.ndarray) -> None:
    for count, field in enumerate(fields, start=1):
        stem = f"desc-preproc{count if count > 1 else ''}_fieldmap"
        write_nifti(folder / f"{stem}.nii.gz", [field], field.shape, affine)
        text = "The off-resonance field, from images of opposite phase encoding"
        write_json(folder / f"{stem}.json", {"Description": text, "Units": "Hz"})


def write_confounds(folder: Path, table: Mapping[str, np.ndarray], files: Sequence[str]) -> None:
    """One row for each volume; ``files`` names the series that each came from."""
    cells = [
        [
            "n/a" if np.isnan(value) else f"{round(value, 6) + 0:.6g}"
            for value in column.astype(float)
        ]
        for column in table.values()
    ]
    rows = [[*table, "original_file"], *zip(*cells, files, strict=True)]
    write_text(folder / f"{CONFOUNDS}.tsv", "".join("\t".join(row) + "\n" for row in rows))
    sidecar = {
        name: {"Description": text, **({"Units": units} if units else {})}
        for name, (text, units) in COLUMNS.items()
    }
    sidecar["drift_gain"] = {"Description": "The gain by which the volume was divided"}
    sidecar["original_file"] = {"Description": "The series that the volume came from"}
    write_json(folder / f"{CONFOUNDS}.json", sidecar)
