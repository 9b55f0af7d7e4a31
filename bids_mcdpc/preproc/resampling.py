"""Series of volumes in scanner space, and their interpolation through motion and distortion.

One cubic B-spline takes a volume through all its corrections, so it is blurred only once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from llvmlite import ir
from scipy import ndimage

from bids_mcdpc._jit import intrinsic, kernel
from bids_mcdpc.physics.acquisition import Acquisition


@dataclass(frozen=True, eq=False)
class Stack:
    """The volumes of one series.

    Attributes
    ----------
    data : (x, y, z, volumes), which may be mapped from disk.
    affine : (4, 4), from voxels to scanner space in mm.
    pe_axis : the voxel axis of phase encoding, or None if unknown.
    readout : the shift along that axis in voxels per Hz: the total readout time, with its sign.
    slice_axis : the voxel axis across the slices.
    """

    data: np.ndarray
    affine: np.ndarray
    pe_axis: int | None = None
    readout: float = 0.0
    slice_axis: int = 2

    def __len__(self) -> int:
        return self.data.shape[3]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape[:3]

    @property
    def zooms(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def directions(self) -> np.ndarray:
        """The unit vectors (3, 3) of the voxel axes, one per row."""
        return (self.affine[:3, :3] / self.zooms).T

    @property
    def eddy_directions(self) -> np.ndarray:
        """Where eddy currents can move the image: along the phase encoding, or in the slice."""
        if self.pe_axis is None:
            return np.delete(self.directions, self.slice_axis, axis=0)
        return self.directions[[self.pe_axis]]

    @property
    def shift_per_hz(self) -> np.ndarray:
        """How far off-resonance moves the image (3,), in mm per Hz."""
        return self.readout * self.affine[:3, self.pe_axis or 0]


@dataclass(frozen=True, eq=False)
class Group:
    """Series that are distorted alike, with the acquisition of all their volumes in order."""

    stacks: Sequence[Stack]
    acquisition: Acquisition

    def __len__(self) -> int:
        return len(self.acquisition)

    def locate(self, volume: int) -> tuple[Stack, int]:
        """The series that holds a volume, and its index there."""
        for stack in self.stacks:
            if volume < len(stack):
                return stack, volume
            volume -= len(stack)
        raise IndexError(volume)

    def read(self, volume: int) -> tuple[np.ndarray, Stack]:
        stack, index = self.locate(volume)
        return np.asarray(stack.data[..., index], np.float32), stack


# --- Cubic B-splines.

_BATCH = 256
_ZERO, _ONE, _HALF, _SIXTH, _TWO_THIRDS = np.array([0, 1, 1 / 2, 1 / 6, 2 / 3], np.float32)
_NEXT = tuple(np.arange(1, 4, dtype=np.uint64))  # unsigned indices need no test of their sign
_LANES = [ir.IntType(32)(k) for k in range(4)]


@intrinsic
def _add_scaled(_context: Any, sums: Any, weight: Any, values: Any) -> Any:
    """sums + weight * values, for tuples of four, in one instruction. numba would take four."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        a = b = c = ir.VectorType(ir.FloatType(), 4)(None)
        for k, lane in enumerate(_LANES):
            a = builder.insert_element(a, builder.extract_value(args[0], k), lane)
            b = builder.insert_element(b, args[1], lane)
            c = builder.insert_element(c, builder.extract_value(args[2], k), lane)
        total = builder.fadd(a, builder.fmul(b, c, flags=["fast"]), flags=["fast"])
        return context.make_tuple(
            builder, sums, [builder.extract_element(total, k) for k in _LANES]
        )

    return sums(sums, weight, values), emit


@kernel
def _sample(padded: np.ndarray, voxels: np.ndarray, out: np.ndarray) -> None:
    """Sum 4 × 4 × 4 coefficients per point. The weights come first, in a loop that vectorises."""
    flat = padded.ravel()
    strides = (padded.shape[1] * padded.shape[2], padded.shape[2], 1)
    weights, corners = np.empty((3, 4, _BATCH), np.float32), np.empty(_BATCH, np.int32)
    for start in range(0, len(out), _BATCH):
        count = min(_BATCH, len(out) - start)
        for p in range(count):
            corners[p] = 0
        for axis in range(3):
            last, stride = np.float32(padded.shape[axis] - 4), np.int32(strides[axis])
            along = voxels[axis, start:]
            for p in range(count):
                position = min(along[p], last) if along[p] > 0 else _ZERO
                first = np.int32(position)
                t = position - np.float32(first)
                u = _ONE - t
                corners[p] += first * stride
                weights[axis, 0, p] = u * u * u * _SIXTH
                weights[axis, 1, p] = _TWO_THIRDS - t * t * (_ONE - t * _HALF)
                weights[axis, 2, p] = _TWO_THIRDS - u * u * (_ONE - u * _HALF)
                weights[axis, 3, p] = t * t * t * _SIXTH
        for p in range(count):
            line = (_ZERO, _ZERO, _ZERO, _ZERO)  # along z, once x and y are interpolated
            for i in range(4):
                part = (_ZERO, _ZERO, _ZERO, _ZERO)
                for j in range(4):
                    at = np.uint64(corners[p] + i * strides[0] + j * strides[1])
                    row = flat[at], flat[at + _NEXT[0]], flat[at + _NEXT[1]], flat[at + _NEXT[2]]
                    part = _add_scaled(part, weights[1, j, p], row)
                line = _add_scaled(line, weights[0, i, p], part)
            near = line[0] * weights[2, 0, p] + line[1] * weights[2, 1, p]
            out[start + p] = near + line[2] * weights[2, 2, p] + line[3] * weights[2, 3, p]


def grid_points(shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    """The centres (3, voxels) of a grid's voxels in scanner space, in C order."""
    return moved(affine, np.indices(shape, np.float32).reshape(3, -1))


def moved(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Points (3, n) after an affine transform (4, 4)."""
    matrix = matrix.astype(np.float32)
    found = matrix[:3, :3] @ points
    found += matrix[:3, 3:]
    return found


@lru_cache(64)
def _coefficients(size: int, width: float | None) -> np.ndarray:
    """The matrix (size + 3, size) that filters a line and pads it. BLAS beats a filter's loop."""
    matrix = np.eye(size)
    if width is None:
        matrix = ndimage.spline_filter1d(matrix, axis=0, mode="mirror")
    elif width:
        matrix = ndimage.gaussian_filter1d(matrix, width, 0, mode="nearest", truncate=3)
    matrix[np.abs(matrix) < 1e-9] = 0  # their products could be subnormal, which is slow
    padded = np.pad(matrix, ((1, 2), (0, 0)), "reflect" if width is None else "edge")
    return padded.astype(np.float32)


class Spline:
    """A volume as a function of position. Beyond its edge it keeps the value at the edge.

    With ``blur`` None it passes through the voxels' values. Otherwise it is smoothed by a Gaussian
    with that SD in mm, on top of the 0.58 voxels by which a plain B-spline smooths.
    """

    def __init__(self, volume: np.ndarray, affine: np.ndarray, blur: float | None = None) -> None:
        values = np.asarray(volume, np.float32)
        if not np.isfinite(values).all():
            values = np.nan_to_num(values, posinf=0, neginf=0)
        (x, y, z), zooms = values.shape, np.sqrt(np.sum(affine[:3, :3] ** 2, axis=0))
        along_x, along_y, along_z = (
            _coefficients(size, None if blur is None else blur / zoom)
            for size, zoom in zip(values.shape, zooms.tolist(), strict=True)
        )
        values = (along_x @ values.T.reshape(-1, x).T).reshape(-1, z, y)
        values = (along_y @ values.swapaxes(1, 2)).reshape(-1, z)
        self._padded = (values @ along_z.T).reshape(x + 3, y + 3, z + 3)
        self.shape, self.to_voxels = volume.shape, np.linalg.inv(affine)

    def at_voxels(self, voxels: np.ndarray) -> np.ndarray:
        out = np.empty(voxels.shape[1], np.float32)
        _sample(self._padded, np.ascontiguousarray(voxels, np.float32), out)
        return out

    def at(self, points: np.ndarray) -> np.ndarray:
        """The values (n,) at points (3, n) of scanner space."""
        return self.at_voxels(moved(self.to_voxels, points))


def depth(voxels: np.ndarray, shape: tuple[int, ...], least: int = 0) -> np.ndarray:
    """How many voxels inside the outermost centres each point is, along axes longer than least."""
    last = np.array(shape, np.float32)[:, None] - 1
    margins = last - voxels
    np.minimum(margins, voxels, out=margins)
    margins[last[:, 0] < least] = np.inf
    return margins.min(axis=0)


# --- Distortion by an off-resonance field, and the way to the output grid.

_LEAST_DENSITY = 0.05


_TAINTED = 0.15  # the share of a voxel that may come from missing data
_ON_GRID = 0.01  # voxels


class Distortion:
    """The effect of a field (x, y, z) in Hz, on the grid of ``affine``, on a series.

    The field moves with the head. It shifts the image by ``shift_per_hz`` (3,) in scanner space,
    and the signal of a voxel is found spread over ``density`` (flat) times its volume.
    """

    def __init__(self, field: np.ndarray, affine: np.ndarray, shift_per_hz: np.ndarray) -> None:
        self._field, self._shift = field.astype(np.float32).ravel(), shift_per_hz
        density = np.ones(field.shape, np.float32)
        for axis, voxels in enumerate(np.linalg.solve(affine[:3, :3], shift_per_hz)):
            if field.shape[axis] > 1:
                density += voxels * np.gradient(field, axis=axis)
        self.density = np.maximum(density.ravel(), _LEAST_DENSITY)

    def shifts(self, spline: Spline, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The displacements (3, points) in the voxels of a volume of the series."""
        along = spline.to_voxels[:3, :3] @ self._shift
        return np.outer(along.astype(np.float32), self._field[which])


class Resampler:
    """Brings the volumes of a series to a grid, undoing a field (x, y, z) on that grid if given."""

    def __init__(
        self, stack: Stack, shape: tuple[int, ...], affine: np.ndarray, field: np.ndarray | None
    ) -> None:
        self.stack, self.shape, self.points = stack, shape, grid_points(shape, affine)
        self.distortion = None if field is None else Distortion(field, affine, stack.shift_per_hz)

    def volume(
        self, index: int, transform: np.ndarray, dropout: np.ndarray | None = None
    ) -> np.ndarray:
        """A corrected volume, with NaN where it was out of view, not finite or in a lost slice."""
        volume = np.array(self.stack.data[..., index], np.float32)
        if dropout is not None:
            np.moveaxis(volume, self.stack.slice_axis, 0)[dropout] = np.nan
        voxels = moved(np.linalg.solve(self.stack.affine, transform), self.points)
        missing = ~np.isfinite(volume)
        if missing.all():
            return np.full(self.shape, np.nan, np.float32)
        if not self.distortion and np.abs(voxels - np.rint(voxels)).max() < _ON_GRID:
            values = _look_up(volume, voxels, order=0)
        else:
            spline = Spline(filled(volume), self.stack.affine)
            gain = np.linalg.det(transform).astype(np.float32)
            if self.distortion:
                voxels += self.distortion.shifts(spline)
                gain = gain * self.distortion.density
            values = spline.at_voxels(voxels) * gain
            if not (volume < 0).any():
                np.maximum(values, 0, out=values)  # splines ring at edges
            if missing.any():
                values[_look_up(missing, voxels, order=1) > _TAINTED] = np.nan
        values[depth(voxels, volume.shape) < -0.5 - _ON_GRID] = np.nan
        return values.reshape(self.shape)

    def smooth_map(self, values: np.ndarray, transform: np.ndarray) -> np.ndarray:
        """A slowly varying map of the series, such as its noise level, on the grid."""
        voxels = moved(np.linalg.solve(self.stack.affine, transform), self.points)
        if self.distortion:
            voxels += self.distortion.shifts(Spline(values, self.stack.affine, 0))
        return _look_up(values, voxels, order=0).reshape(self.shape)


def _look_up(volume: np.ndarray, voxels: np.ndarray, order: int) -> np.ndarray:
    return ndimage.map_coordinates(volume, voxels, np.float32, order, mode="nearest")


def filled(volume: np.ndarray) -> np.ndarray:
    """With the nearest value in each gap, so that the spline does not ring around it."""
    missing = ~np.isfinite(volume)
    if missing.all() or not missing.any():
        return volume
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return volume[tuple(nearest)]
