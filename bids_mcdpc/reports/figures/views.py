"""Slices of an image as figures show them, whatever its storage order and tilt."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import Transform
from nibabel.orientations import apply_orientation, io_orientation

PLANES = ("sagittal", "coronal", "axial")
_ENDS = ("LR", "PA", "IS")
_SLAB = 5  # a mask with fewer slices than this is not shown from the side
_MARGIN = 3  # voxels
_MARK = 9  # points


@dataclass(frozen=True, eq=False)
class View:
    """A slice of the grid turned to the nearest RAS, so that the subject's left is on the left.

    ``normal`` is the axis across it, ``index`` its place, and ``window`` its part on all axes.
    """

    affine: np.ndarray
    normal: int
    index: int
    window: tuple[slice, ...]

    @property
    def plane(self) -> str:
        return PLANES[self.normal]

    @property
    def _in_plane(self) -> list[int]:
        return [axis for axis in range(3) if axis != self.normal]

    @cached_property
    def steps(self) -> np.ndarray:
        """The scanner vectors (2, 3) from a voxel to its neighbours on the right and above."""
        order, signs = io_orientation(self.affine).T
        return (self.affine[:3, :3] * signs).T[np.argsort(order)][self._in_plane]

    @property
    def spacing(self) -> np.ndarray:
        return np.linalg.norm(self.steps, axis=1)

    @property
    def cells(self) -> np.ndarray:
        """The voxels across and up."""
        return np.array([self.window[a].stop - self.window[a].start for a in self._in_plane])

    @property
    def size(self) -> np.ndarray:
        """Width and height in mm."""
        return self.cells * self.spacing

    def cut(self, array: np.ndarray) -> np.ndarray:
        """The part (across, up, ...) of an array (x, y, z, ...) in storage order."""
        where = tuple(self.index if a == self.normal else self.window[a] for a in range(3))
        return upright(array, self.affine)[where]

    def projected(self, axes: np.ndarray) -> np.ndarray:
        """Scanner vectors (..., 3) as the page shows them (..., 2)."""
        return axes @ (self.steps / self.spacing[:, None]).T

    def zoomed(self, interest: np.ndarray, most: int) -> "View":
        """The square of at most this many voxels a side that holds most of an image's sum."""
        sums, window = self.cut(interest).astype(float), list(self.window)
        sides = np.minimum(self.cells, most)
        boxes = np.lib.stride_tricks.sliding_window_view(sums, tuple(sides)).sum(axis=(2, 3))
        corner = np.unravel_index(np.argmax(boxes), boxes.shape)
        for axis, start, side in zip(self._in_plane, corner, sides, strict=True):
            window[axis] = slice(window[axis].start + start, window[axis].start + start + side)
        return View(self.affine, self.normal, self.index, tuple(window))

    def mark_sides(self, figure: Figure, place: Transform) -> None:
        """Letters at the left, right and top of the slice, whose corner is the place's origin."""
        (width, height), (across, up) = self.size, (_ENDS[a] for a in self._in_plane)
        points = 72 / figure.dpi * np.ptp(place.transform([(0, 0), (1, 0)])[:, 0])  # in a mm
        inset = _MARK / 2 / points
        x, y = (inset, width - inset, width / 2), (height / 2, height / 2, height - inset)
        boxes: Any = {"marker": "s", "ms": _MARK, "mew": 0, "c": "black", "alpha": 0.55, "lw": 0}
        figure.add_artist(Line2D(x, y, transform=place, zorder=2.5, **boxes))
        style: Any = {"c": "white", "size": 7.5, "ha": "center", "va": "center_baseline"}
        for mark in zip(x, y, across + up[1], strict=True):
            figure.text(*mark, transform=place, **style)


def upright(array: np.ndarray, affine: np.ndarray) -> np.ndarray:
    return apply_orientation(array, io_orientation(affine))


def choose_views(
    mask: np.ndarray, affine: np.ndarray, axial: int, frame: np.ndarray | None = None
) -> list[View]:
    """Axial slices through a mask, with a coronal and a sagittal one; of a slab, just its own.

    They are cropped to the mask, or to the larger ``frame``.
    """
    turned = upright(mask if mask.any() else ~mask, affine)
    filled = [turned.sum(axis=tuple({0, 1, 2} - {axis})) for axis in range(3)]
    framed = np.nonzero(turned if frame is None else upright(frame, affine))
    window = tuple(
        slice(max(used.min() - _MARGIN, 0), min(used.max() + 1 + _MARGIN, size))
        for used, size in zip(framed, turned.shape, strict=True)
    )

    def views(normal: int, shares: "list[float] | np.ndarray") -> list[View]:
        places = np.searchsorted(np.cumsum(filled[normal]) / turned.sum(), shares)
        return [View(affine, normal, int(index), window) for index in np.unique(places)]

    thinnest = min((2, 1, 0), key=lambda axis: np.count_nonzero(filled[axis]))
    if np.count_nonzero(filled[thinnest]) < _SLAB:
        return views(thinnest, [0.2, 0.5, 0.8] if axial > 1 else [0.25, 0.75])
    heights = np.linspace(0.2, 0.88, axial) if axial > 1 else [0.62]
    return views(2, heights) + views(1, [0.5]) + views(0, [0.35])
