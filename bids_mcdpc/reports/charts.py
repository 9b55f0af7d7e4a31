"""Charts of a scan: its protocol, residuals, fibre values and bundle profiles."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bids_mcdpc.core.axes import AXES
from bids_mcdpc.core.quantities import QUANTITIES
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.derivatives.tables import Rows
from bids_mcdpc.io.text import number
from bids_mcdpc.physics.acquisition import B_ZERO, Acquisition
from bids_mcdpc.reports.style import (
    ACCENT,
    ALERT,
    INK,
    MUTED,
    SERIES,
    WIDTH,
    Plot,
    main_tissue_measures,
    plotting,
    shown_measures,
    span,
)

_FEWEST_IN_BIN = 10


def _times(acquisition: Acquisition) -> dict[str, np.ndarray]:
    """The times that vary, in ms; or else TE, if known."""
    known = sorted(acquisition.times.items())
    times = {f"{AXES[name].label} (ms)": 1000 * np.nan_to_num(own) for name, own in known}
    return {k: t for k, t in times.items() if np.ptp(t) > 0} or dict(list(times.items())[:1])


def stacked(figure: Plot, labels: Sequence[str], left: float, x_label: str) -> list[Axes]:
    """Strips above each other that fill the figure from ``left`` on and share their x."""
    width, height = figure.get_size_inches()
    step, strips = (height - 0.55) / len(labels), []
    for row, label in enumerate(labels, start=1):
        axes = figure.panel(left, height - 0.08 - row * step, width - left - 0.15, step - 0.1)
        axes.set_ylabel(label)
        axes.yaxis.set_label_coords(-0.5 / (width - left), 0.5)
        axes.yaxis.set_major_locator(MaxNLocator(3 if step < 1 else 5))
        if row < len(labels):
            axes.set_xticks([])
        strips.append(axes)
    strips[-1].set_xlabel(x_label)
    return strips


def protocol_chart(acquisition: Acquisition) -> Plot:
    """The paper's acquisition figure: the grid of shells, and each volume's parameters."""
    order, times = np.argsort(acquisition.shells, kind="stable"), _times(acquisition)
    weighted = acquisition.b > B_ZERO
    shape = acquisition.bdelta * weighted
    axis = acquisition.axes * np.where(acquisition.axes[:, 2:] < 0, -1, 1)
    axis[np.abs(shape) < 0.05] = np.nan
    tracks = {
        "b (s/mm²)": 1000 * acquisition.b,
        "bΔ": np.where(weighted, shape.round(3), np.nan),
        "Θ (°)": np.degrees(np.arccos(np.minimum(axis[:, 2], 1))),
        "Φ (°)": np.degrees(np.arctan2(axis[:, 1], axis[:, 0])),
        **times,
    }
    if acquisition.spectra is not None:
        tracks["f (Hz)"] = np.where(weighted, acquisition.rms_frequency, np.nan)
    with plotting(WIDTH, 0.6 + 0.72 * max(len(tracks), 5)) as figure:
        strips = stacked(figure, list(tracks), 5.1, "Volume, sorted by times, shape and b")
        for axes, values in zip(strips, tracks.values(), strict=True):
            axes.plot(values[order], ".", markersize=2.5)
            axes.set_xlim(-1, len(order))
            axes.yaxis.label.set_fontsize(7.5)
        strips[1].set(ylim=(-0.7, 1.2), yticks=(-0.5, 0, 1))

        _, first, counts = np.unique(acquisition.shells, return_index=True, return_counts=True)
        name, time = next(iter(times.items()), ("", np.zeros(len(order))))
        grid: Any = figure.panel(0, 0.2, 4.0, 4.0, projection="3d")
        colours = [SERIES[i % len(SERIES)] for i in np.unique(time[first], return_inverse=True)[1]]
        places = 1000 * acquisition.b[first], shape[first], time[first]
        grid.scatter(*places, s=6 + 160 * counts / counts.max(), c=colours, depthshade=False)
        grid.set(xlabel="b (s/mm²)", ylabel="bΔ", zlabel=name, ylim=(-0.6, 1.1))
        levels = np.unique(time.round())
        grid.set(yticks=(-0.5, 0, 0.5, 1), zticks=levels[:: -(-len(levels) // 6)] if name else [])
        grid.xaxis.set_major_locator(MaxNLocator(4))
        grid.view_init(16, -62)
    return figure


def residual_chart(table: dict[str, np.ndarray]) -> Plot:
    """From the table of residuals."""
    percent = 100 / np.nanmax(table["signal"])
    mean, sd, files = (
        percent * table["residual"],
        percent * table["scatter"],
        table["original_file"],
    )
    volumes, flagged = np.arange(len(mean)), table["flagged"] > 0
    with plotting(WIDTH, 2.1) as figure:
        label = "Residual (% of brightest)"
        (axes,) = stacked(figure, [label], 0.7, "Volume, from 0 in file-name order")
        axes.vlines(volumes, mean - sd, mean + sd, color="#b9d3ea", linewidth=1)
        axes.axhline(0, color=MUTED, linewidth=0.6)
        axes.plot(volumes, mean, ".", markersize=3)
        axes.plot(volumes[flagged], mean[flagged], ".", markersize=6, color=ALERT)
        for start in np.flatnonzero(files[1:] != files[:-1]):
            axes.axvline(start + 0.5, color=MUTED, linewidth=0.5)
        axes.set_xlim(-1, len(mean))
    return figure


def _side_by_side(figure: Plot, count: int) -> list[Axes]:
    width, height = figure.get_size_inches()
    step = width / count
    return [figure.panel(i * step + 0.62, 0.48, step - 0.8, height - 0.6) for i in range(count)]


def _bulk(values: np.ndarray) -> tuple[float, float]:
    """The span of the values within Tukey's outer fences."""
    low, high = np.percentile(values, (25, 75))
    reach = 3 * (high - low)
    return span(values[(values >= low - reach) & (values <= high + reach)], 0, 100)


def fibre_histograms(scan: SavedFit, names: Sequence[str]) -> Plot:
    """The values of all fibres, those alone in their voxel apart from those in crossings."""
    present = scan.present
    crossed = np.broadcast_to(present.sum(axis=-1, keepdims=True) > 1, present.shape)[present]
    with plotting(min(3.2 * len(names), WIDTH), 2.2) as figure:
        for axes, name in zip(_side_by_side(figure, len(names)), names, strict=True):
            values = QUANTITIES[name].factor * scan.fibres(name)[present]
            limits = _bulk(values)
            edges = np.linspace(*limits, int(np.clip(2 * len(values) ** 0.5, 10, 50)))
            for label, chosen in (("alone", ~crossed), ("crossing", crossed)):
                counts = np.histogram(values[chosen], edges)[0]
                axes.stairs(counts, edges, fill=True, alpha=0.55, label=label)
            axes.set(xlabel=QUANTITIES[name].axis_label, ylabel="Fibres")
            axes.locator_params(nbins=4)
        axes.legend(handlelength=1)
    return figure


def angle_chart(scan: SavedFit, names: Sequence[str]) -> Plot:
    """Relaxation times against each fibre's angle to the main field."""
    angles = scan.map("mcdpc", "b0angle")[scan.present]
    bins, few = np.minimum(angles // 10, 8), slice(None, None, -(-len(angles) // 4000))
    with plotting(4.4 * len(names), 2.2) as figure:
        for axes, name in zip(_side_by_side(figure, len(names)), names, strict=True):
            values = QUANTITIES[name].factor * scan.map("mcdpc", name)[scan.present]
            many = len(values) > 500
            dots: Any = {"markersize": 2 if many else 5, "markeredgewidth": 0, "alpha": 0.5}
            axes.plot(angles[few], values[few], "o", color=MUTED if many else ACCENT, **dots)
            for index in range(9):
                if len(own := values[bins == index]) >= _FEWEST_IN_BIN:
                    low, median, high = np.percentile(own, (25, 50, 75))
                    middle = np.median(angles[bins == index])
                    axes.plot([middle] * 3, (low, median, high), "o-", c=INK, markevery=[1])
            axes.set(xlabel=QUANTITIES["b0angle"].axis_label, ylabel=QUANTITIES[name].axis_label)
            axes.set(xlim=(-2, 92), xticks=range(0, 91, 30))
            low, high = _bulk(values)
            axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    return figure


def profile_chart(profiles: Rows, scan: SavedFit) -> Plot:
    """For up to a hundred bundles with values, a row of those and one of the tissue model's."""
    kinds = shown_measures(scan.measures), main_tissue_measures(scan.tissue_measures)
    followed = [row for row in profiles if number(row["coverage"]) > 0] or profiles[:1]
    bundles = list(dict.fromkeys(row["bundle"] for row in followed))[:100]
    lines = [(bundle, names) for bundle in bundles for names in kinds if names]
    height, step = 1.85 * len(lines) + 0.3, WIDTH / max(map(len, kinds))
    with plotting(WIDTH, height, 130 if len(lines) < 20 else 90) as figure:
        for place, (bundle, names) in enumerate(lines, start=1):
            rows = [row for row in profiles if row["bundle"] == bundle]
            table = {title: np.array([number(row[title]) for row in rows]) for title in rows[0]}
            for column, name in enumerate(names):
                axes = figure.panel(
                    column * step + 0.7, height + 0.15 - 1.85 * place, step - 0.85, 1.2
                )
                _draw_profile(axes, table, name)
                axes.set_title(bundle if column == 0 else "")
        handles = figure.axes[0].get_legend_handles_labels()
        figure.legend(*handles, loc="upper right", ncols=3, borderaxespad=0.2)
    return figure


def _draw_profile(axes: Axes, table: dict[str, np.ndarray], name: str) -> None:
    x = table["distance"]
    mean, sd = (QUANTITIES[name].factor * table[f"{name}_{s}"] for s in ("mean", "sd"))
    band, label = [mean - sd, mean + sd], "followed fibre, mean ± SD"
    if np.isfinite(table.get(f"{name}_lower", np.nan)).any():  # older tables have none
        band = [QUANTITIES[name].factor * table[f"{name}_{end}"] for end in ("lower", "upper")]
        label = "followed fibre, mean and 90% interval"
    axes.plot(x, mean, ".-", markersize=3, label=label)
    axes.fill_between(x, band[0], band[1], alpha=0.2, linewidth=0)
    if (voxel := table.get(f"{name}_voxel")) is not None:
        axes.plot(x, QUANTITIES[name].factor * voxel, "--", color=MUTED, label="whole voxel")
    crossed: Any = table["crossing"] > 0.5
    shade: Any = {"color": "#f3ead7", "zorder": 0, "transform": axes.get_xaxis_transform()}
    axes.fill_between(x, 0, 1, where=crossed, label="mostly crossing", **shade)
    axes.set(xlabel="Distance (mm)", ylabel=QUANTITIES[name].axis_label)
    axes.locator_params(nbins=4)
