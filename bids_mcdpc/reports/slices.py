"""Figures of slices, whatever an image's storage order and tilt: rows of maps, and fibres."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from matplotlib.image import BboxImage
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox, Transform, TransformedBbox
from nibabel.orientations import apply_orientation, io_orientation
from PIL import Image

from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.reports.style import MUTED, WIDTH, Plot, plotting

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


# --- Figures of slices: rows of maps, and fibres as sticks or cones.

_BAR = 0.8  # inches beside the slices
_PAGE = WIDTH - _BAR  # inches for the slices, in a figure as wide as the page
_HALF_PAGE = WIDTH / 2 - _BAR - 0.05
_PIXELS_PER_VOXEL = 15


class Scale(NamedTuple):
    label: str
    limits: tuple[float, float]
    colours: str | Colormap = "gray"
    whole: bool = False

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """RGB (..., 3); black for NaN."""
        low, high = self.limits
        return mpl.colormaps.get_cmap(self.colours)((values - low) / (high - low))[..., :3]


Key = Scale | dict[str, str]
"""What colours mean: a scale, or the colour of each of a few words."""

DIRECTIONS = {"L–R": "#ff5050", "P–A": "#40e040", "I–S": "#6f8cff"}


def draw_key(figure: Plot, key: Key, left: float, bottom: float, height: float) -> None:
    place = figure.place(left, bottom)
    write = partial(figure.text, va="center", transform=place)
    if isinstance(key, dict):
        for row, (word, colour) in enumerate(key.items()):
            write(0, height / 2 + 0.2 * ((len(key) - 1) / 2 - row), word, c=colour, weight="bold")
        return
    ramp, (low, high) = np.linspace(*key.limits, 128), key.limits
    _draw_image(figure, place, (0.1, height), key(np.round(ramp) if key.whole else ramp)[None])
    ticks = MaxNLocator(4, integer=key.whole).tick_values(low, high)
    heights = {tick: height * (tick - low) / (high - low) for tick in ticks if low <= tick <= high}
    for tick, y in heights.items():
        write(0.155, y, f"{tick:g}", size=7.5, va="center_baseline")
    marks = [((0.1, y), (0.128, y)) for y in heights.values()]
    figure.add_artist(LineCollection(marks, colors=MUTED, linewidths=0.8, transform=place))
    write(0.6, height / 2, key.label, rotation=90, ha="center")


def _draw_image(figure: Plot, place: Transform, size: Any, rgb: np.ndarray) -> None:
    """Colours (across, up, 3), from the place's origin."""
    box = TransformedBbox(Bbox.from_bounds(0, 0, *size), place)
    image = BboxImage(box, origin="lower", interpolation="nearest")
    image.set_data((255 * np.clip(np.nan_to_num(rgb), 0, 1)).astype(np.uint8).swapaxes(0, 1))
    figure.add_artist(image)


def draw_slice(figure: Plot, place: Transform, view: View, rgb: np.ndarray) -> None:
    """With the marks of the sides. The place's unit is the millimetre."""
    _draw_image(figure, place, view.size, rgb)
    view.mark_sides(figure, place)


def map_row(
    views: Sequence[View], image: np.ndarray, key: Key, outline: np.ndarray | None = None
) -> Plot:
    """An image (x, y, z) on a scale, or colours (x, y, z, 3), with the edge of a mask."""
    widths, heights = np.array([view.size for view in views]).T
    lefts = np.append(0, np.cumsum(widths + 0.03 * widths.max()))
    room = _PAGE if len(views) > 2 else _HALF_PAGE
    tallest = 3.2 if views[0].cells.max() > 20 else 1.4
    inches = min(room / lefts[-1], tallest / heights.max())
    width, height = inches * lefts[-1], max(inches * heights.max(), 1.2)
    with plotting(width + _BAR + 0.05, height + 0.1, dark=True) as figure:
        for view, left in zip(views, lefts, strict=False):
            corner = 0.05 + inches * left, 0.05 + (height - inches * view.size[1]) / 2
            values, place = view.cut(image), figure.place(*corner, inches)
            draw_slice(figure, place, view, key(values) if callable(key) else values)
            if outline is not None:
                edges = list(_edges(view.cut(outline)) * view.spacing)
                figure.add_artist(LineCollection(edges, colors="#ff5a5a", lw=0.9, transform=place))
        draw_key(figure, key, width + 0.1, 0.15, height - 0.2)
    return figure


def _edges(inside: np.ndarray) -> np.ndarray:
    """The sides (n, 2, 2), in voxels, between what is inside and what is not."""
    padded = np.pad(inside, 1)
    upright = np.argwhere(padded[1:, 1:-1] != padded[:-1, 1:-1])[:, None]
    level = np.argwhere(padded[1:-1, 1:] != padded[1:-1, :-1])[:, None]
    return np.concatenate(
        [upright + np.array([(0, 0), (0, 1)]), level + np.array([(0, 0), (1, 0)])]
    )


class Glyphs(NamedTuple):
    """Fibres to draw on a grey image (x, y, z) from 0 to 1. The rest are (x, y, z, fibres, ...)."""

    background: np.ndarray
    directions: np.ndarray
    lengths: np.ndarray  # in voxels; 0 for an absent fibre
    cones: np.ndarray | None = None  # half-angles in degrees


def draw_fibres(
    figure: Plot, place: Transform, view: View, glyphs: Glyphs, colours: Any, line_width: float
) -> None:
    """``colours`` are (across, up, fibres, 3). Light fibres are drawn last, so that they show."""
    draw_slice(
        figure, place, view, 0.42 * view.cut(glyphs.background)[..., None].repeat(3, axis=-1)
    )
    lengths = view.cut(glyphs.lengths)
    fibre, across, up = np.nonzero(np.moveaxis(lengths, -1, 0))
    shown = across, up, fibre
    centres = (np.column_stack([across, up]) + 0.5) * view.spacing
    reach = lengths[shown][:, None] * view.spacing.min() / 2
    arms = view.projected(view.cut(glyphs.directions)[shown]) * reach
    if glyphs.cones is None:
        arms[:, 0] += 0.03 * reach[:, 0] * (np.hypot(*arms.T) < 0.03 * reach[:, 0])  # end-on: a dot
        sticks: Any = centres[:, None] + np.stack([-arms, arms], axis=1)
        drawn: Any = LineCollection(sticks, colors=colours[shown], lw=line_width, capstyle="round")
    else:
        half, turn = np.radians(view.cut(glyphs.cones)[shown])[:, None], np.arctan2(*arms.T[::-1])
        tips = arms * np.cos(half)
        sides = np.column_stack([-np.sin(turn), np.cos(turn)]) * reach * np.sin(half)
        corners = np.stack([tips + sides, tips - sides, sides - tips, -sides - tips], axis=1)
        ties: Any = centres[:, None] + corners
        drawn = PolyCollection(ties, color=colours[shown], linewidths=line_width / 4)
    drawn.set_transform(place)
    figure.add_artist(drawn)


def fibre_slice(view: View, glyphs: Glyphs, image: np.ndarray, key: Key) -> Plot:
    """Fibres coloured by values (x, y, z, fibres) on a scale, or by their own colours."""
    side = float(np.clip(0.45 * view.cells.max(), 1.7, 6))
    inches = min(side / view.size.max(), _HALF_PAGE / view.size[0])
    width, height = inches * view.size[0], max(inches * view.size[1], 1.2)
    voxel = inches * view.spacing.min()
    dpi = float(np.clip(_PIXELS_PER_VOXEL / voxel, 130, 260))
    with plotting(width + _BAR + 0.05, height + 0.1, dpi, dark=True) as figure:
        values = view.cut(image)
        colours = key(values) if callable(key) else values
        line_width = min(72 * 0.27 * voxel, 3)
        place = figure.place(0.05, 0.05 + (height - inches * view.size[1]) / 2, inches)
        draw_fibres(figure, place, view, glyphs, colours, line_width)
        bar = min(height - 0.2, 2.2)
        draw_key(figure, key, width + 0.13, (height + 0.1 - bar) / 2, bar)
    return figure


# --- Small pictures, of which a page holds one for every scan.

_THUMBNAIL = 96  # pixels


def thumbnail(scan: SavedFit) -> bytes:
    """One slice of the fibres, coloured by direction, as a JPEG file's content."""
    view = choose_views(scan.fitted, scan.header.affine, axial=1)[0]
    axes, weights = view.cut(scan.directions), view.cut(scan.map("mcdpc", "weight"))
    rgb = 0.15 * view.cut(scan.fitted)[..., None] + np.einsum("xyf,xyfc->xyc", weights, abs(axes))
    image = Image.fromarray((255 * np.clip(rgb, 0, 1)).astype(np.uint8).swapaxes(0, 1)[::-1])
    width, height = np.ceil(_THUMBNAIL * view.size / view.size.max()).astype(int)
    return _jpeg(image.resize((width, height), Image.Resampling.BOX))


def shrunk(path: Path) -> bytes:
    """The same of a picture's file, at no more than that height."""
    with Image.open(path) as image:
        image.thumbnail((3 * _THUMBNAIL, _THUMBNAIL))
        return _jpeg(image.convert("RGB"))


def _jpeg(image: Image.Image) -> bytes:
    image.save(file := io.BytesIO(), "jpeg", quality=80, optimize=True)
    return file.getvalue()


def projections(voxels: np.ndarray, signs: np.ndarray, affine: np.ndarray) -> bytes:
    """Voxels (n, 3) from the side, the back and above: red if positive, and blue if negative."""
    size = np.linalg.norm(affine[:3, :3], axis=0).max()
    cells = np.rint(voxels @ affine[:3, :3].T / size).astype(int)
    cells -= cells.min(axis=0) - 2
    side = cells.max() + 3
    rgb = np.zeros((3, side, side, 3))
    for panel, axes in zip(rgb, ([2, 1], [2, 0], [1, 0]), strict=True):
        np.add.at(panel, tuple(cells[:, axes].T), 1)
        panel[:] = 0.6 * np.sqrt(panel / panel.max())
        for sign, colour in ((1, (1, 0.3, 0.25)), (-1, (0.3, 0.6, 1))):
            panel[tuple(cells[signs == sign][:, axes].T)] = colour
    image = Image.fromarray((255 * np.hstack(list(rgb))[::-1]).astype(np.uint8))
    return _jpeg(image.resize((900, 300), Image.Resampling.NEAREST))
