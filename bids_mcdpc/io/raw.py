"""Writing series into a raw BIDS dataset. No file that exists is ever replaced."""

import json
import os
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bids_mcdpc._version import __version__
from bids_mcdpc.io.errors import InputError
from bids_mcdpc.io.gradients import gradient_files
from bids_mcdpc.io.names import Name
from bids_mcdpc.method.acquisition import Acquisition

SERIES_EXTENSIONS = (".nii.gz", ".nii", ".json", ".bval", ".bvec")

_MOST_RUNS = 32  # with more inversion times than this, one series lists them all


def write_description(bids_dir: Path, name: str) -> None:
    """Start a dataset. One that has its description already is left as it is."""
    path = bids_dir / "dataset_description.json"
    if not os.path.lexists(path):
        bids_dir.mkdir(parents=True, exist_ok=True)
        content = {"Name": name, "BIDSVersion": "1.10.0", "DatasetType": "raw"}
        made_by = {"GeneratedBy": [{"Name": "bids-mcdpc", "Version": __version__}]}
        path.write_text(json.dumps(content | made_by, indent=2) + "\n", encoding="utf-8")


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
    texts, fields = {}, {}
    if acquisition is not None:
        data = data.reshape(*data.shape[:3], len(acquisition))
        texts[".bval"], texts[".bvec"], fields = gradient_files(acquisition, affine)
    texts[".json"] = json.dumps((metadata or {}) | fields, indent=2) + "\n"
    folder.mkdir(parents=True, exist_ok=True)
    partial = folder / f".{os.getpid()}.{stem}.nii.gz"
    written = [partial]
    try:
        _image(data, affine).to_filename(partial)
        for extension, text in texts.items():
            with (folder / f"{stem}{extension}").open("x", encoding="utf-8") as file:
                written.append(Path(file.name))
                file.write(text)
        return partial.rename(folder / f"{stem}.nii.gz")
    except BaseException:
        for path in written:
            path.unlink(missing_ok=True)
        raise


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


def _image(data: np.ndarray, affine: np.ndarray) -> nib.Nifti1Image:
    kind = nib.Nifti1Image if max(data.shape) < 2**15 else nib.Nifti2Image
    image = kind(data, affine, dtype=data.dtype)
    image.set_sform(affine, "scanner")
    image.set_qform(affine, "scanner")
    image.header.set_xyzt_units("mm", "sec")
    return image
