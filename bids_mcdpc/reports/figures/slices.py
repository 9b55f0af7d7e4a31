"""Figures of slices: rows of maps, and fibres as sticks or cones."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Colormap
from matplotlib.image import BboxImage
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox, Transform, TransformedBbox

from bids_mcdpc.reports.figures.style import MUTED, WIDTH, Plot, plotting
from bids_mcdpc.reports.figures.views import View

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
