"""A scan that is ready to fit, as the work folder holds it.

``data.npy`` has the joined volumes, ``arrays.npz`` the acquisition and the 3D maps, ``qc.npz``
arrays for the report, ``notes.json`` the rest, and ``outputs/`` files that join the derivatives.
"""

import json
import shutil
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcdpc.io.atomic import replacing, write_json
from bids_mcdpc.io.work.volumes import VolumeFile
from bids_mcdpc.physics.acquisition import Acquisition

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Prepared:
    """Corrected data on the grid of the first series.

    Attributes
    ----------
    data : (x, y, z, volumes). NaN marks a measurement to leave out.
    acquisition : in scanner space, after any rotation for motion.
    mask : (x, y, z), the brain, if preprocessing found it.
    sigma, rank : (x, y, z), only if MP-PCA ran; see ``Voxels``.
    steps : what ran, in order: each step's name, and facts about it for the methods paragraph.
    """

    folder: Path
    data: VolumeFile
    affine: np.ndarray
    acquisition: Acquisition
    mask: np.ndarray | None
    sigma: np.ndarray | None
    rank: np.ndarray | None
    warnings: list[str]
    steps: dict[str, dict[str, Any]]

    @property
    def outputs(self) -> list[Path]:
        """Files for the derivatives, each named by what follows the scan's prefix."""
        return sorted(self.folder.glob("outputs/*"))

    @property
    def spacing(self) -> np.ndarray | None:
        """As ``read_neighbours`` takes it."""
        with np.load(self.folder / "qc.npz") as arrays:
            return arrays.get("spacing")

    def read_qc(self) -> dict[str, np.ndarray]:
        with np.load(self.folder / "qc.npz") as arrays:
            return dict(arrays)


def write_prepared(
    folder: Path,
    volumes: Iterable[np.ndarray],
    affine: np.ndarray,
    acquisition: Acquisition,
    *,
    mask: np.ndarray | None = None,
    sigma: np.ndarray | None = None,
    rank: np.ndarray | None = None,
    warnings: Sequence[str] = (),
    steps: Mapping[str, Mapping[str, Any]] | None = None,
    outputs: Mapping[str, Path] | None = None,
    qc: Mapping[str, np.ndarray] | None = None,
) -> None:
    """Write the folder, whole or not at all, holding one of ``volumes`` (x, y, z) at a time.

    ``outputs`` maps the end of a name, such as ``desc-confounds_timeseries.tsv``, to a file.
    """
    with replacing(Path(folder)) as partial:
        (partial / "outputs").mkdir(parents=True)
        _write_data(partial / "data.npy", volumes, len(acquisition))
        arrays: dict[str, Any] = {"affine": affine, "mask": mask, "sigma": sigma, "rank": rank}
        arrays = {name: array for name, array in arrays.items() if array is not None}
        np.savez(partial / "arrays.npz", **arrays, **acquisition_arrays(acquisition))
        np.savez(partial / "qc.npz", **dict[str, Any](qc or {}))
        for name, source in (outputs or {}).items():
            shutil.copyfile(source, partial / "outputs" / name)
        notes = {"version": FORMAT_VERSION, "warnings": list(warnings), "steps": steps or {}}
        write_json(partial / "notes.json", notes)


def _write_data(path: Path, volumes: Iterable[np.ndarray], expected: int) -> None:
    count = 0
    for count, volume in enumerate(volumes, start=1):
        if count == 1:
            data = VolumeFile.create(path, (*volume.shape, expected))
        data.write(count - 1, volume)
    if count != expected:
        raise ValueError(f"{count} volumes came for an acquisition of {expected}")


def read_prepared(folder: Path | str) -> Prepared:
    folder = Path(folder)
    notes = json.loads((folder / "notes.json").read_text())
    with np.load(folder / "arrays.npz") as arrays:
        return Prepared(
            folder,
            VolumeFile.open(folder / "data.npy"),
            arrays["affine"],
            acquisition_from(arrays),
            arrays.get("mask"),
            arrays.get("sigma"),
            arrays.get("rank"),
            notes["warnings"],
            notes["steps"],
        )


def acquisition_arrays(acquisition: Acquisition) -> dict[str, Any]:
    """The arrays that hold an acquisition exactly, by name."""
    arrays = {item.name: getattr(acquisition, item.name) for item in fields(acquisition)}
    return {name: array for name, array in arrays.items() if array is not None}


def acquisition_from(arrays: Mapping[str, np.ndarray]) -> Acquisition:
    return Acquisition(arrays["btensors"], arrays.get("te"), arrays.get("tr"), arrays.get("ti"))
