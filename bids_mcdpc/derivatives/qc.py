"""Arrays for figures, and all else that it takes to repeat a voxel's fit from the outputs."""

import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bids_mcdpc.core.findings import Finding
from bids_mcdpc.derivatives import outputs
from bids_mcdpc.derivatives.outputs import PREPROCESSED, QC
from bids_mcdpc.derivatives.record import Record
from bids_mcdpc.io.bids.scan import Scan, Series, iter_series
from bids_mcdpc.io.images import iter_volumes, voxel_ids
from bids_mcdpc.method.dwi import Dwi
from bids_mcdpc.method.voxels import CENTRE, Voxels, read_neighbours
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.protocol import Calibration

FORMAT_VERSION = 1


def write_qc(path: Path, dwi: Dwi, figures: Mapping[str, np.ndarray]) -> None:
    """Preprocessing's own ``figures``, and these.

    The ``arrays`` of the acquisition, exactly. ``sigma``, ``rank``: as in ``Dwi``. ``reference``:
    the mean (x, y, z) of the brightest shell, to draw on. ``missing``: a bit for each measurement
    that was left out, (volumes, voxels / 8) in Fortran order of the voxels. ``b1``, ``grad_dev``,
    ``noise_map``, ``floor``: as in ``Calibration``, on the whole grid, if maps were given.
    """
    noise = {"sigma": dwi.sigma, "rank": dwi.rank, "spacing": dwi.spacing}
    arrays: dict[str, Any] = {
        **figures,
        **dwi.acquisition.arrays,
        **{name: value for name, value in dwi.calibration.stored.items() if name != "real_pulses"},
        **{name: value for name, value in noise.items() if value is not None},
        "version": FORMAT_VERSION,
        "reference": reference_image(lambda: dwi.data, dwi.acquisition),
        "missing": np.array([np.packbits(~np.isfinite(volume).ravel("F")) for volume in dwi.data]),
    }
    np.savez_compressed(path, **arrays)


def reference_image(
    volumes: Callable[[], Iterable[np.ndarray]], acquisition: Acquisition
) -> np.ndarray:
    """The mean of the brightest shell, in two passes. It also tells whose arrays a file holds."""
    shells = acquisition.shells
    sums = [volume.sum(where=np.isfinite(volume), dtype=np.float64) for volume in volumes()]
    brightest = shells == np.argmax(np.bincount(shells, sums) / np.bincount(shells))
    chosen = (volume for volume, use in zip(volumes(), brightest, strict=True) if use)
    count = int(brightest.sum())
    return np.asarray(sum(np.where(np.isfinite(volume), volume, 0) / count for volume in chosen))


def read_qc(output_dir: Path, record: Record) -> dict[str, np.ndarray]:
    with np.load(record.path(output_dir, QC)) as arrays:
        return dict(arrays)


def read_fitted_voxels(
    output_dir: Path, record: Record, positions: np.ndarray
) -> tuple[Voxels, Acquisition]:
    """What the fit was given for the voxels at ``positions`` (voxels, 3), from the outputs."""
    qc, where = read_qc(output_dir, record), tuple(np.asarray(positions).T)
    path = record.path(output_dir, f"{PREPROCESSED}.nii.gz")
    image: Any = nib.load(path, keep_file_open=True)
    shape, volumes = image.shape[:3], range(image.shape[3])

    def read(flat: np.ndarray) -> np.ndarray:
        values = [image.dataobj[..., index].ravel("F")[flat] for index in volumes]
        signals = np.array(values, np.float32).T.copy()
        signals[(qc["missing"][:, flat // 8] >> (7 - flat % 8) & 1).T > 0] = np.nan
        return signals

    around = read_neighbours(read, np.asarray(positions), shape, qc.get("spacing"))
    sigma, rank = (qc[name][where] if "rank" in qc else None for name in ("sigma", "rank"))
    ids, calibration = voxel_ids(where, shape, image.affine), Calibration.from_stored(qc)[where]
    return Voxels(
        around[:, CENTRE].copy(), ids, sigma, rank, around, calibration
    ), Acquisition.from_arrays(qc)


# --- Our own corrected image as input: what NIfTI cannot hold is read from the qc.npz beside it.

_DAMAGE = (OSError, EOFError, KeyError, ValueError, TypeError, zipfile.BadZipFile, zlib.error)


@dataclass(frozen=True, eq=False)
class Restored:
    """As in ``write_qc``."""

    acquisition: Acquisition
    missing: np.ndarray
    sigma: np.ndarray | None
    rank: np.ndarray | None
    spacing: np.ndarray | None

    def volumes(self, series: Series) -> Iterator[np.ndarray]:
        """The image's, with NaN again for each measurement that was left out."""
        return _with_holes(iter_series(series), self.missing)


def _with_holes(volumes: Iterable[np.ndarray], missing: np.ndarray) -> Iterator[np.ndarray]:
    for volume, bits in zip(volumes, missing, strict=True):
        holes = np.unpackbits(bits, count=volume.size).reshape(volume.shape, order="F")
        yield np.where(holes, np.float32(np.nan), volume)


def beside(image: Path, ending: str) -> Path | None:
    """The file with that ending which stands beside a corrected image of ours."""
    prefix, found, _ = image.name.rpartition(f"_{outputs.PREPROCESSED}.nii")
    prefix = re.sub(r"_space-[0-9A-Za-z+]+$", "", prefix)
    path = image.with_name(f"{prefix}_{ending}")
    return path if found and path.is_file() else None


def is_done_or_ignored(scan: Scan, step: str) -> bool:
    """Whether the run that corrected the series made this correction, or was told not to."""
    return scan.preprocessed and all(
        step in _listed(series, "PreprocessingSteps") + _listed(series, "IgnoredSteps")
        for series in scan.series
    )


def was_done(scan: Scan, step: str) -> bool:
    return all(step in _listed(series, "PreprocessingSteps") for series in scan.series)


def earlier_calibration(scan: Scan) -> tuple[Path | None, Calibration]:
    """The file and the maps (x, y, z, ...) under which our own corrected image was fitted."""
    path = beside(scan.series[0].path, outputs.QC) if len(scan.series) == 1 else None
    if path:
        with suppress(*_DAMAGE), path.open("rb") as file, np.load(file) as arrays:
            calibration = Calibration.from_stored(arrays)
            if all(array.shape[:3] == scan.shape for array in calibration.arrays.values()):
                return path, calibration
    return None, Calibration()


def restore(scan: Scan, warnings: list[Finding]) -> Restored | None:
    """None for other people's images, and with a warning where ours cannot be restored."""
    first = scan.series[0]
    path = beside(first.path, outputs.QC) if len(scan.series) == 1 else None
    if companion := path and _read(path, first):
        return companion
    if len(scan.series) > 1:
        cause, fix = "it is joined with other series", "Correct all raw series together."
    elif path:
        cause, fix = f"{path.name} is damaged or of other data", "Give the two as they were made."
    else:
        cause, fix = f"its {outputs.QC} is not beside it", "Keep both, under their names."
    warnings += [
        Finding(
            "qc-missing",
            f"{series.path} was corrected by bids-mcdpc, but {cause}. So measurements that were "
            "left out can count as measured, and after denoising the intervals are too narrow. "
            f"{fix}",
        )
        for series in scan.series
        if _listed(series, "PreprocessingSteps")
    ]
    return None


def _listed(series: Series, key: str) -> list[str]:
    """A list in a sidecar that we wrote."""
    ours = "bids-mcdpc" in str(series.metadata.get("GeneratedBy"))
    return list(series.metadata.get(key) or []) if ours else []


def _read(path: Path, series: Series) -> Restored | None:
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            exact, reference = Acquisition.from_arrays(arrays), arrays["reference"]
            stored = arrays["missing"], *map(arrays.get, ("sigma", "rank", "spacing"))
    except _DAMAGE:
        return None
    if reference.shape != series.shape or len(exact) != series.n_volumes:
        return None
    if stored[0].shape != (len(exact), -(-reference.size // 8)):
        return None
    found = reference_image(lambda: _with_holes(iter_volumes(series.path), stored[0]), exact)
    if not np.allclose(found, reference, rtol=1e-4, atol=1e-6 * np.abs(reference).max()):
        return None
    edited = not exact.agrees_with(series.acquisition)  # then the user's files hold
    return Restored(series.acquisition if edited else exact, *stored)
