"""A diffusion-weighted image with all that is known of it, and its voxels to fit, in chunks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any
from typing import Protocol as Interface

import numpy as np

from bids_mcdpc.method.voxels import Voxels, read_neighbours
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.protocol import Calibration

SeriesNames = tuple[tuple[str, int], ...]
"""The name of each series, with its number of volumes."""

_MOST_REVIEWED, _MOST_CHUNKS_REVIEWED = 1000, 100


class Volumes(Interface):
    """An image (x, y, z, volumes), in a file or in memory. Indices are flat, in Fortran order."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __iter__(self) -> Iterator[np.ndarray]:
        """Each volume."""

    def at(self, indices: np.ndarray) -> Iterator[np.ndarray]:
        """Each volume's values in some voxels, however many."""

    def read_voxels(self, indices: np.ndarray) -> np.ndarray:
        """A copy of the values (voxels, volumes) of a few voxels."""

    def mapped(self) -> np.ndarray:
        """The whole image, which must not be written to."""


@dataclass(frozen=True)
class VolumeArray:
    """``Volumes`` in memory."""

    array: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter(np.moveaxis(self.array, 3, 0))

    def at(self, indices: np.ndarray) -> Iterator[np.ndarray]:
        return iter(self.read_voxels(indices).T)

    def read_voxels(self, indices: np.ndarray) -> np.ndarray:
        return self.array[np.unravel_index(indices, self.shape[:3], order="F")]

    def mapped(self) -> np.ndarray:
        return self.array


def _none() -> np.ndarray:
    return np.zeros(0, int)


@dataclass(frozen=True, eq=False)
class Dwi:
    """Data that are ready to fit. The attributes from ``indices`` on are set by ``choosing``.

    Attributes
    ----------
    data : NaN marks a measurement to leave out.
    acquisition : in the space of ``affine``, after any rotation for motion.
    affine : None if the frame of the b-tensors is unknown.
    voxel_size : (3,) in mm. None for voxels that have no neighbours, as in a list.
    mask : (x, y, z), the voxels that were asked for, with any that cannot be fitted.
    brain : (x, y, z), if preprocessing found it.
    calibration : its arrays cover the whole grid.
    steps : the preprocessing of this run, in order, with facts about each step.
    denoised : whether our own MP-PCA has run, now or before.
    sigma, rank, spacing : (x, y, z) and (3,) of that MP-PCA; see ``Voxels``, ``read_neighbours``.
    channels : whose noise floor the fit allows for, unless ``steps`` removed it; 0 for none.
    raw : gives a block of the data as they came, with its acquisition, if they were raw.
    indices, ids : of the voxels to fit: where they are, ascending, and as in ``Voxels``.
    reviewed : which of them the checks of the fit look at.
    absent : the volumes that have no value in any of them.
    counts : of the mask's voxels, by what is wrong with them.
    listed : the voxels to fit, if they have been read already.
    """

    data: Volumes
    acquisition: Acquisition
    names: SeriesNames
    affine: np.ndarray | None = None
    voxel_size: np.ndarray | None = None
    mask: np.ndarray = field(default_factory=_none)
    brain: np.ndarray | None = None
    calibration: Calibration = field(default_factory=Calibration)
    steps: dict[str, dict[str, Any]] = field(default_factory=dict)
    denoised: bool = False
    sigma: np.ndarray | None = None
    rank: np.ndarray | None = None
    spacing: np.ndarray | None = None
    channels: float = 0
    raw: Callable[[tuple[slice, ...]], tuple[np.ndarray, Acquisition]] | None = None
    indices: np.ndarray = field(default_factory=_none)
    ids: np.ndarray = field(default_factory=_none)
    chunk_size: int = 1
    reviewed: np.ndarray = field(default_factory=_none)
    absent: tuple[int, ...] = ()
    counts: dict[str, int] = field(default_factory=dict)
    listed: Voxels | None = None

    @classmethod
    def listing(cls, voxels: Voxels, acquisition: Acquisition, chunk_size: int) -> "Dwi":
        """Of voxels that have been read already, and that no check is to look at."""
        count, data = len(voxels), VolumeArray(voxels.signals[:, None, None])
        chosen: dict[str, Any] = {"indices": np.arange(count), "reviewed": np.zeros(count, bool)}
        whole = (("", len(acquisition)),)
        return cls(data, acquisition, whole, chunk_size=chunk_size, listed=voxels, **chosen)

    def choosing(self, indices: np.ndarray, ids: np.ndarray, chunk_size: int) -> "Dwi":
        """With the voxels to fit. The reviewed ones are spread evenly over some of the chunks."""
        chunk = np.arange(len(indices)) // chunk_size
        offered = np.flatnonzero(chunk % (chunk[-1] // _MOST_CHUNKS_REVIEWED + 1) == 0)
        places = np.linspace(0, len(offered) - 1, min(len(offered), _MOST_REVIEWED))
        reviewed = np.zeros(len(indices), bool)
        reviewed[offered[places.round().astype(int)]] = True
        return replace(self, indices=indices, ids=ids, chunk_size=chunk_size, reviewed=reviewed)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape[:3]

    @property
    def world(self) -> np.ndarray:
        """The affine of data that came from files, which always have one."""
        assert self.affine is not None
        return self.affine

    @property
    def series(self) -> np.ndarray:
        """The place in ``names`` of each volume's series."""
        return np.repeat(np.arange(len(self.names)), [count for _, count in self.names])

    @property
    def measured(self) -> Acquisition:
        """The acquisition without the absent volumes."""
        return self.acquisition.select(~np.isin(range(len(self.acquisition)), self.absent))

    @property
    def chunks(self) -> range:
        return range(-(-len(self.indices) // self.chunk_size))

    def rows(self, chunk: int) -> slice:
        """A chunk's place among the voxels to fit."""
        return slice(chunk * self.chunk_size, min((chunk + 1) * self.chunk_size, len(self.indices)))

    def positions(self, rows: slice = slice(None)) -> tuple[np.ndarray, ...]:
        """The x, y and z of voxels to fit."""
        return np.unravel_index(self.indices[rows], self.mask.shape, order="F")

    def voxels(self, chunk: int, neighbours: bool = False) -> Voxels:
        rows = self.rows(chunk)
        if self.listed is not None:
            return self.listed[rows]
        where, around = self.positions(rows), None
        sigma, rank = (None if own is None else own[where] for own in (self.sigma, self.rank))
        if neighbours and self.voxel_size is not None:
            around = read_neighbours(self._floats, np.transpose(where), self.shape, self.spacing)
        signals = self.data.read_voxels(self.indices[rows])
        return Voxels(signals, self.ids[rows], sigma, rank, around, self.calibration[where])

    def _floats(self, indices: np.ndarray) -> np.ndarray:
        return self.data.read_voxels(indices).astype(np.float32, copy=False)
