"""The panels of the single-voxel figure."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import NullLocator
from scipy.spatial import ConvexHull

from bids_mcdpc.core.quantities import QUANTITIES, MapKey
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.derivatives.outputs import MISFIT
from bids_mcdpc.method.fibres import VoxelFibres
from bids_mcdpc.method.odf import median_odf, odf_metrics, thin_part
from bids_mcdpc.method.voxels import Maps, Solutions
from bids_mcdpc.numerics.sphere import make_mesh
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.components import (
    AVERAGED,
    AXIS,
    WEIGHT,
    ddelta,
    quantities,
    quantity_names,
)
from bids_mcdpc.reports.slices import Scale, draw_key
from bids_mcdpc.reports.style import (
    ACCENT,
    ALERT,
    INK,
    MUTED,
    WIDTH,
    Plot,
    direction_colours,
    plotting,
    shown_measures,
    span,
)

_MOST_DOTS = 3000
_FAINT = 0.2  # of the opacity
_FULL_SIZE = 0.04  # of S0; a lower ODF is drawn smaller, so that noise does not look like a fibre
_TICKS = np.array([0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000, 3000, 10000, 30000])


class Explained(NamedTuple):
    """All that is known of one voxel. ``note`` says if it does not agree with the stored maps."""

    signal: np.ndarray
    fit: np.ndarray
    acquisition: Acquisition
    settings: Settings
    solutions: Solutions
    odf: Maps
    fibres: VoxelFibres
    title: str
    note: str = ""


def voxel_figure(voxel: Explained) -> Plot:
    names = shown_measures(quantity_names(voxel.solutions.dimensions))
    directions = voxel.fibres.estimates.direction
    count, view = len(directions), camera(directions)
    colours = 0.8 * direction_colours(directions)
    base = 2.15 if count else 0
    with plotting(WIDTH, base + 5.45) as figure:
        found = {0: "no fibre", 1: "1 fibre"}.get(count, f"{count} fibres")
        if count and (mode := voxel.fibres.mode):
            fits = "fits" if mode.misfit <= MISFIT else "misfits"
            found += f"; the tissue model {fits} (Δχ² {round(mode.misfit):+d})"
        top: Any = {"y": 1 - 0.08 / (base + 5.45), "va": "top"}
        figure.text(0.01, s=f"{voxel.title}: {found}", size=11, weight="bold", **top)
        figure.text(0.99, 0.003, voxel.note, color=ALERT, ha="right", va="bottom")

        wide = WIDTH - 0.75 - 2.3 * (len(names) - 1)
        _signal(figure.panel(0.7, base + 3.2, wide, 1.7), voxel)
        for place, name in enumerate(names[1:]):
            axes = figure.panel(wide + 1.35 + 2.3 * place, base + 3.2, 1.6, 1.7)
            _distribution(axes, voxel, name)
            axes.set_title("" if place else "Distribution")

        _odfs(figure, base + 0.2, voxel, view, names[2] if len(names) > 2 else "diso")
        _clusters(figure.panel(5.5, base + 0.2, 2.25, 2.25), voxel, view, colours)
        _decision_graph(figure.panel(8.55, base + 0.6, 2.1, 1.85), voxel, colours)

        step = WIDTH / (len(names) + 1)
        for place, name in enumerate(["weight", *names] if count else []):
            axes = figure.panel(place * step + 0.7, 0.4, step - 0.85, 1.55)
            _values(axes, voxel, name, colours)
            axes.set_title("" if place else "Each fibre across solutions")
    return figure


def _signal(axes: Axes, voxel: Explained) -> None:
    order = np.lexsort((-voxel.fit, voxel.acquisition.shells))
    signal = np.where(np.isfinite(voxel.signal), voxel.signal, np.nan)[order]
    axes.plot(voxel.fit[order], color=ACCENT, linewidth=0.8, label="fit", zorder=3)
    axes.plot(signal, ".", color=INK, markersize=2, label="measured")
    axes.plot(signal - voxel.fit[order], color=ALERT, linewidth=0.5, label="residual", zorder=1)
    axes.set(
        title="Signal and fit", xlabel="Volume, sorted by shell and by the fit", ylabel="Signal"
    )
    axes.locator_params(nbins=5)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=3, handlelength=1,
                columnspacing=0.8, handletextpad=0.4, borderpad=0)  # fmt: skip


def _log_axis(axis: Any, values: np.ndarray) -> None:
    """Ticks for values that were drawn as their log10; Matplotlib's log scale is slow."""
    low, high = values.min() / 1.3, values.max() * 1.3
    ticks = _TICKS[(low <= _TICKS) & (high >= _TICKS)]
    ticks = ticks if len(ticks) > 1 else np.array([float(f"{end:.2g}") for end in (low, high)])
    axis.set_ticks(np.log10(ticks), [f"{tick:g}" for tick in ticks])
    axis.set_minor_locator(NullLocator())


def _distribution(axes: Axes, voxel: Explained, name: str) -> None:
    """Components of all solutions: area by weight, and colour by axis as far as they have one."""
    components = voxel.solutions.components[0]
    shares = components[..., WEIGHT] / np.maximum(components[..., WEIGHT].sum(-1)[:, None], 1e-30)
    used, shares = components[shares > 0][:_MOST_DOTS], shares[shares > 0][:_MOST_DOTS]
    values = dict(zip(AVERAGED, quantities(used), strict=True))
    tint = np.minimum(2 * values["ddelta2"], 1)[:, None]
    colours = 0.85 * tint * direction_colours(used[:, AXIS]) + 0.5 * (1 - tint)
    y = QUANTITIES[name].factor * values[name]
    places = np.log10(values["diso"]), y if name == "ddelta2" else np.log10(y)
    axes.scatter(*places, s=1 + 120 * shares, c=colours, alpha=0.3, linewidths=0)
    axes.set(xlabel=QUANTITIES["diso"].axis_label, ylabel=QUANTITIES[name].axis_label)
    _log_axis(axes.xaxis, values["diso"])
    if name == "ddelta2":
        axes.set(ylim=(-0.05, 1.05), yticks=(0, 0.5, 1))
    else:
        _log_axis(axes.yaxis, y)


def _odfs(figure: Plot, bottom: float, voxel: Explained, view: np.ndarray, name: str) -> None:
    nodes, shown = surface()[0], QUANTITIES[name]
    odf = median_odf(thin := thin_part(voxel.solutions, voxel.settings), nodes)[0]
    plain, coloured = (figure.panel(left, bottom, 2.25, 2.25) for left in (0.15, 2.45))
    set_stage(plain, view, "ODF and its peaks")
    set_stage(coloured, view, f"ODF by {shown.label}")
    if not odf.max() > 1e-6:
        for axes in (plain, coloured):
            axes.text(0, 0, "no thin components", ha="center", color=MUTED)
        return
    radii = odf / max(odf.max(), _FULL_SIZE)
    draw_surface(plain, view, radii, 0.1 + 0.9 * direction_colours(nodes))
    plain.text(1.0, -1.28, f"highest: {odf.max():.2g} S0", ha="right", size=7.5)
    for peak in _peaks(voxel):
        x, y = 1.2 * radii.max() * view[:2] @ peak
        colour = 0.8 * direction_colours(peak)
        plain.plot((-x, x), (-y, y), color=colour, linewidth=1.2, zorder=0.5)
    values = shown.factor * odf_metrics(thin, nodes[None])[name][0]
    scale = Scale(shown.axis_label, span(values[odf > 0.2 * odf.max()]), shown.colours)
    draw_surface(coloured, view, radii, scale(values))
    draw_key(figure, scale, 4.7, bottom + 0.4, 1.45)


def _peaks(voxel: Explained) -> np.ndarray:
    peaks = voxel.odf[MapKey("odf", "peaks")].reshape(-1, 3)
    peaks = peaks[peaks.any(axis=1)].astype(float)
    return peaks / np.linalg.norm(peaks, axis=1, keepdims=True)


def _point_colours(labels: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """Black for an outlier, whose label is -1."""
    return np.vstack([colours, (0, 0, 0)])[labels]


def _faint(voxel: Explained) -> np.ndarray:
    """The points that are outliers only because they are not thin."""
    points, clusters = voxel.fibres[:2]
    return (clusters.labels < 0) & (ddelta(points.components) <= voxel.settings.thin_ddelta)


def _clusters(axes: Axes, voxel: Explained, view: np.ndarray, colours: np.ndarray) -> None:
    points, clusters, estimates = voxel.fibres.points, voxel.fibres.clusters, voxel.fibres.estimates
    set_stage(axes, view, "Clusters (outliers black)")
    draw_globe(axes, view)
    if len(points.weights):
        opacity = 0.15 + 0.7 * points.weights / points.weights.max()
        opacity[_faint(voxel)] *= _FAINT
        shades = np.column_stack([_point_colours(clusters.labels, colours), opacity])
        x, y = facing(points.axes, view).T
        axes.scatter(x, y, s=6, c=shades, linewidths=0)
    for number, (x, y) in enumerate(facing(estimates.direction, view), start=1):
        axes.plot(x, y, "+", markersize=6, color="white")
        tag = {
            "boxstyle": "circle,pad=0.15",
            "facecolor": "white",
            "edgecolor": colours[number - 1],
        }
        axes.text(x + 0.18, y + 0.18, str(number), size=7.5, weight="bold", bbox=tag)


def _decision_graph(axes: Axes, voxel: Explained, colours: np.ndarray) -> None:
    clusters = voxel.fibres.clusters
    axes.set(title="Decision graph", xlabel="Density ρ / highest", ylabel="Distance δ (°)")
    axes.set(xlim=(-0.04, 1.06), ylim=(-4, 96), xticks=(0, 0.5, 1), yticks=range(0, 91, 30))
    if (graph := clusters.graph) is None:
        axes.text(0.5, 45, "nothing to cluster", ha="center", color=MUTED)
        return
    density, distance = graph.density / graph.density.max(), np.degrees(graph.distance)
    labels = clusters.labels[graph.order]
    opacity = np.where(_faint(voxel)[graph.order], _FAINT, 1)
    shades = np.column_stack([_point_colours(labels, colours), opacity])
    axes.scatter(density, distance, s=7, c=shades, linewidths=0)
    nearest = np.abs(voxel.fibres.points.axes[graph.order] @ clusters.centres.T)
    for cluster, colour in enumerate(colours):
        own = np.where(labels < 0, nearest.argmax(axis=1), labels) == cluster
        centre = np.argmax(density * distance * own)  # a peak need not be thin
        axes.plot(density[centre], distance[centre], "o", markersize=8, color=colour, mfc="none")


def _values(axes: Axes, voxel: Explained, name: str, colours: np.ndarray) -> None:
    """Dots for solutions, the reported value with its 90% interval, and a square for the ODF's."""
    means, estimates, shown = voxel.fibres.means, voxel.fibres.estimates, QUANTITIES[name]
    q = ("weight", *quantity_names(voxel.solutions.dimensions)).index(name)
    values = shown.factor * means.values[:, q]
    jitter = np.random.default_rng(0).uniform(-0.3, -0.05, values.shape[1])
    cosines = np.abs(estimates.direction @ _peaks(voxel).T)
    for f, colour in enumerate(colours):
        axes.plot(f + jitter, values[f], ".", color=colour, markersize=3, alpha=0.4, mew=0)
        ends = [shown.factor * end[f, q] for end in (estimates.lower, estimates.upper)]
        axes.plot((f + 0.08, f + 0.08), ends, color=colour, linewidth=1.5)
        axes.plot(f + 0.08, shown.factor * estimates.median[f, q], "o", color=colour, markersize=5)
        if name != "weight" and cosines[f].max(initial=0) > np.cos(np.radians(20)):
            at_peak = shown.factor * voxel.odf[MapKey("odf", name)][0, np.argmax(cosines[f])]
            axes.plot(f + 0.28, at_peak, "s", color=colour, markersize=4, mfc="none")
    axes.set(xlim=(-0.55, len(colours) - 0.45), ylabel=shown.axis_label)
    axes.set_xticks(range(len(colours)), [str(f + 1) for f in range(len(colours))])
    axes.locator_params(axis="y", nbins=4)


# --- Draws axes and functions on the sphere, seen from a side from which all fibres show.

_USUAL_EYE = np.array([0.6, 0.65, 0.47])
_POINTS = 2000


def camera(fibres: np.ndarray) -> np.ndarray:
    """Rows right, up and towards the eye. No fibre points at the eye or lies on the rim."""
    eyes = make_mesh(_POINTS).axes
    eyes = eyes[eyes[:, 2] < 0.9]
    cosines = np.abs(eyes @ fibres.T)
    clear = np.min(cosines * np.sqrt(np.maximum(1 - cosines**2, 0)), axis=1, initial=0.42)
    eye = eyes[np.argmax(clear + 0.02 * eyes @ _USUAL_EYE)]
    right = np.cross((0, 0, 1), eye) / np.hypot(*eye[:2])
    return np.array([right, np.cross(eye, right), eye])


def facing(axes: np.ndarray, view: np.ndarray) -> np.ndarray:
    """The ends of axes (n, 3) that face the eye, on the page (n, 2)."""
    turned = axes @ view.T
    return turned[:, :2] * np.where(turned[:, 2:] < 0, -1, 1)


def set_stage(axes: Axes, view: np.ndarray, title: str) -> None:
    """Square axes around the unit circle, with the scanner's directions in a corner."""
    axes.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal", title=title)
    axes.set_axis_off()
    for letter, (x, y) in zip("RAS", view[:2].T, strict=True):
        axes.plot((-1, -1 + 0.17 * x), (-1, -1 + 0.17 * y), color=MUTED, linewidth=0.8)
        axes.text(-1 + 0.26 * x, -1 + 0.26 * y, letter, size=6.5, ha="center", va="center")


def draw_globe(axes: Axes, view: np.ndarray) -> None:
    """The rim, and the near halves of the three great circles through the scanner's axes."""
    turn = np.linspace(0, 2 * np.pi, 121)
    circle = np.column_stack([np.cos(turn), np.sin(turn), 0 * turn])
    axes.fill(*circle.T[:2], facecolor="#f5f7f9", edgecolor=MUTED, linewidth=0.8, zorder=0)
    for shift in range(3):
        seen = np.roll(circle, shift, axis=1) @ view.T
        seen[seen[:, 2] < 0] = np.nan
        axes.plot(*seen.T[:2], color="#cfd6dd", linewidth=0.6, zorder=0.5)


@cache
def surface() -> tuple[np.ndarray, np.ndarray]:
    """Axes (n, 3), and the triangles that join them and their opposites (2n points)."""
    half = make_mesh(_POINTS).axes
    return half, ConvexHull(np.vstack([half, -half])).simplices


def draw_surface(axes: Axes, view: np.ndarray, radii: np.ndarray, colours: np.ndarray) -> None:
    """A lit surface, from radii (n,) up to 1 and colours (n, 3) at the axes of ``surface``."""
    half, triangles = surface()
    triangles = triangles[radii[triangles % len(half)].max(axis=1) > 0.015]
    points = half * radii[:, None]
    corners = (np.vstack([points, -points]) @ view.T)[triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    light = np.abs(normals @ (-0.3, 0.4, 0.866)) / (np.linalg.norm(normals, axis=1) + 1e-30)
    shades = colours[triangles % len(half)].mean(axis=1) * (0.5 + 0.48 * light[:, None])
    order = np.argsort(corners[..., 2].mean(axis=1))
    faces: Any = corners[order, :, :2]
    axes.add_collection(PolyCollection(faces, color=shades[order], linewidths=0.25), autolim=False)
