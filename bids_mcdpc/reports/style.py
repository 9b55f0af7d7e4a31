"""The look that all figures share."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.transforms import Affine2D, Transform

from bids_mcdpc.core.quantities import QUANTITIES, RAINBOW

WIDTH = 10.8
"""The inches of a figure that fills the page."""

INK, MUTED, ACCENT, ALERT = "#1c2733", "#8b97a3", "#1f6fb2", "#d1495b"
SERIES = (ACCENT, "#e08a1e", "#2a9d6f", ALERT, "#7b5ea7", "#8c6d46", "#d46fb3", "#5a6b7b")

_STYLE: Any = {
    "font.size": 8.5,
    "text.parse_math": False,
    "text.usetex": False,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": MUTED,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # a fixed place saves measuring every label
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(color=SERIES),
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "legend.frameon": False,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
}


# Turbo's ends would vanish on the dark background of white matter.
_RAINBOW = ListedColormap(mpl.colormaps["turbo"](np.linspace(0.1, 0.88, 256)), RAINBOW)
if RAINBOW not in mpl.colormaps:
    mpl.colormaps.register(_RAINBOW)


class Plot(Figure):
    """A figure that keeps its look whenever it is drawn, and shows itself in a notebook."""

    def draw(self, renderer: Any) -> None:
        with mpl.rc_context(_STYLE):
            super().draw(renderer)

    def encoded(self, kind: str = "png") -> bytes:
        """The content of a "png" or "jpeg" file."""
        options = {"quality": 72, "subsampling": 0} if kind == "jpeg" else {"compress_level": 4}
        file = io.BytesIO()
        self.savefig(file, format=kind, dpi=self.dpi, pil_kwargs=options)
        return file.getvalue()

    def _repr_png_(self) -> bytes:
        return self.encoded()

    def panel(self, left: float, bottom: float, width: float, height: float, **more: Any) -> Axes:
        """Axes at a place given in inches."""
        across, up = self.get_size_inches()
        return self.add_axes((left / across, bottom / up, width / across, height / up), **more)

    def place(self, left: float, bottom: float, unit: float = 1) -> Transform:
        """Coordinates with this origin and unit in inches. Axes take far longer to build."""
        return Affine2D().scale(unit).translate(left, bottom) + self.dpi_scale_trans


@contextmanager
def plotting(width: float, height: float, dpi: float = 130, dark: bool = False) -> Iterator[Plot]:
    """A new figure of this many inches. All is placed by hand, which halves the time to draw."""
    light = ("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor")
    with mpl.rc_context(_STYLE | dict.fromkeys(light * dark, "white")):
        yield Plot((width, height), dpi, facecolor="black" if dark else "white")


def direction_colours(axes: np.ndarray) -> np.ndarray:
    """Red, green and blue for scanner x, y and z, as in the paper."""
    size = np.abs(axes)
    return size / np.maximum(size.max(axis=-1, keepdims=True), 1e-12)


def span(
    values: np.ndarray, low: float = 2, high: float = 98, medians: float | None = None
) -> tuple[float, float]:
    """Limits of a scale: two percentiles, kept far enough apart that rounding does not show.

    It ends at no more than so many ``medians``, where a long tail would hide the bulk.
    """
    finite = values[np.isfinite(values)]
    if not finite.any():
        return 0.0, 1.0
    first, last = np.percentile(finite, (low, high))
    if medians and (median := np.median(finite)) > 0:
        last = min(last, medians * median)
    slack = max(0.1 * max(abs(first), abs(last), 1e-6) - (last - first), 0) / 2
    return float(first - slack), float(last + slack)


def main_tissue_measures(measures: Sequence[str]) -> list[str]:
    """Those of the tissue model's values that get maps and profiles."""
    return [name for name in measures if QUANTITIES[name].main]


def shown_measures(measures: Sequence[str]) -> list[str]:
    """Figures give times, and leave out the rates that mirror them."""
    return [name for name in measures if QUANTITIES[name].label]
