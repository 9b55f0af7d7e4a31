"""The voxels of a prepared scan that are fitted, in chunks."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.orientations import io_orientation

from bids_mcdpc.io.atomic import replacing, write_json
from bids_mcdpc.io.work.prepared import Prepared, read_prepared
from bids_mcdpc.method.voxels import Voxels, read_neighbours
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.protocol import Calibration

_FEWEST_CHUNKS = 32  # so that a small mask still fills many cores
_SMALLEST_CHUNK = 8


@dataclass(frozen=True, eq=False)
class Selection:
    """Attributes
    ----------
    indices : the voxels, as ascending flat indices in Fortran order.
    counts : of the mask's voxels, by what is wrong with them.
    absent : the volumes that have no value in any voxel.
    series : the name of each series, with its number of volumes.
    played : its arrays cover the whole grid.
    """

    folder: Path
    prepared: Prepared
    indices: np.ndarray
    chunk_size: int
    counts: dict[str, int]
    warnings: list[str]
    absent: list[int]
    series: list[tuple[str, int]]
    calibration: Calibration

    @property
    def measured(self) -> Acquisition:
        """The acquisition without the absent volumes."""
        acquisition = self.prepared.acquisition
        return acquisition.select(np.delete(np.arange(len(acquisition)), self.absent))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.prepared.data.shape[:3]

    @property
    def chunks(self) -> range:
        return range(-(-len(self.indices) // self.chunk_size))

    def indices_of(self, chunk: int) -> np.ndarray:
        return np.array(self.indices[chunk * self.chunk_size : (chunk + 1) * self.chunk_size])

    def positions_of(self, chunk: int) -> tuple[np.ndarray, ...]:
        """The x, y and z of a chunk's voxels."""
        return np.unravel_index(self.indices_of(chunk), self.shape, order="F")

    def ids_of(self, chunk: int) -> np.ndarray:
        return voxel_ids(self.positions_of(chunk), self.shape, self.prepared.affine)

    def read_voxels(self, chunk: int, neighbours: bool = False) -> Voxels:
        prepared, where = self.prepared, self.positions_of(chunk)
        sigma, rank = (
            None if own is None else own[where] for own in (prepared.sigma, prepared.rank)
        )
        signals = prepared.data.read_voxels(self.indices_of(chunk))
        around = None
        if neighbours:
            read, places = prepared.data.read_voxels, np.transpose(where)
            around = read_neighbours(read, places, self.shape, prepared.spacing)
        return Voxels(signals, self.ids_of(chunk), sigma, rank, around, self.calibration[where])

    def read_mask(self) -> np.ndarray:
        """The voxels that were asked for, with those that cannot be fitted."""
        return np.load(self.folder / "mask.npy")


def voxel_ids(
    positions: tuple[np.ndarray, ...], shape: tuple[int, ...], affine: np.ndarray
) -> np.ndarray:
    """The flat index of voxels in the grid turned to RAS, which no order of storage changes."""
    orientation = io_orientation(affine)
    axes = np.argsort(orientation[:, 0])
    turned = [positions[a] if orientation[a, 1] > 0 else shape[a] - 1 - positions[a] for a in axes]
    return np.asarray(np.ravel_multi_index(turned, [shape[axis] for axis in axes]), np.int64)


def survey(prepared: Prepared, mask: np.ndarray) -> tuple[np.ndarray, dict[str, int], list[int]]:
    """The mask's voxels that have any signal, counts of the odd ones, and the absent volumes."""
    positive, negative, zero, missing = np.zeros((4, *mask.shape), bool, order="F")
    absent = []
    for index, volume in enumerate(prepared.data):
        finite = np.isfinite(volume)
        if not finite.any():
            absent.append(index)
            continue
        positive |= finite & (volume > 0)
        negative |= finite & (volume < 0)
        zero |= volume == 0
        missing |= ~finite
    usable = mask & positive
    kinds = {
        "mask": mask,
        "no_signal": mask & ~positive,
        "with_missing_values": usable & missing,
        "with_negative_values": usable & negative,
        "with_zeros": usable & zero,
    }
    return usable, {name: int(voxels.sum()) for name, voxels in kinds.items()}, absent


def write_selection(
    folder: Path,
    prepared: Prepared,
    mask: np.ndarray,
    usable: np.ndarray,
    *,
    largest_chunk: int,
    counts: dict[str, int],
    warnings: list[str],
    absent: list[int],
    series: list[tuple[str, int]],
    calibration: Calibration,
) -> None:
    """The chunks do not depend on the number of processes, so a run resumes with any."""
    indices = np.flatnonzero(usable.ravel("F"))
    size = min(max(len(indices) // _FEWEST_CHUNKS, _SMALLEST_CHUNK), largest_chunk)
    with replacing(folder) as partial:
        partial.mkdir()
        np.save(partial / "indices.npy", indices)
        np.save(partial / "mask.npy", mask)
        for name, value in calibration.stored.items():
            np.save(partial / f"played-{name}.npy", value)
        notes = {"chunk_size": size, "counts": counts, "warnings": warnings}
        notes |= {"absent": absent, "series": series}
        write_json(partial / "notes.json", {"prepared": prepared.folder.name, **notes})


def read_selection(folder: Path | str) -> Selection:
    folder = Path(folder)
    notes = json.loads((folder / "notes.json").read_text())
    prepared = read_prepared(folder.parent / notes.pop("prepared"))
    stored = {
        path.stem.removeprefix("played-"): np.load(path, "r") for path in folder.glob("played-*")
    }
    indices = np.load(folder / "indices.npy", mmap_mode="r")
    return Selection(
        folder, prepared, indices, calibration=Calibration.from_stored(stored), **notes
    )
