"""The paper's simulations over many noise draws, with both methods and the Cramér-Rao bound.

    python -m benchmarks.paper docs/images

Three configurations, SNR 30, 70 and 90, and 50, 75 and 100 solutions (the first so many of 100).
Each draw has its own random orientation. It prints a table and writes two figures.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from threadpoolctl import threadpool_limits

from benchmarks.tables import percent, print_header, print_row
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.fibres import fibre_maps
from bids_mcdpc.method.inversion.invert import invert
from bids_mcdpc.method.odf import odf_maps
from bids_mcdpc.method.voxels import Maps, Solutions
from bids_mcdpc.simulate.planning import Score, median_error_bounds
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import PAPER_T2, noisy_voxels, paper_crossing

SNRS, SOLUTIONS = (30, 70, 90), (50, 75, 100)
COLOURS = {"published": "#d55e00", "default": "#0072b2"}
KINDS = {"clusters": "o", "ODF peaks": "s"}
NAMES = {"axis": "Axis, °", "t2": "T2, %", "r2": "R2, %", "diso": "Diso, %", "ddelta2": "DΔ², %"}

Key = tuple[str, int, int, int, str]  # method, configuration, SNR, solutions, kind


def as_fibres(odf: Maps) -> Maps:
    """The ODF's peaks under the names of fibres, so that one scoring serves both."""
    maps = {MapKey("mcdpc", key.param, "median"): values for key, values in odf.items()}
    maps[MapKey("mcdpc", "count")] = odf[MapKey("odf", "count")]
    return maps | {MapKey("mcdpc", "direction"): odf[MapKey("odf", "peaks")]}


def simulate(method: str, configuration: int, snr: int, draws: int) -> dict[Key, Score]:
    acquisition, settings = protocol(), Settings(method=method, n_bootstraps=max(SOLUTIONS))
    seed = 1000 * configuration + snr
    voxels, tissues = noisy_voxels(paper_crossing(configuration), acquisition, snr, draws, seed)
    every, scores = invert(voxels, acquisition, settings), {}
    for count in SOLUTIONS:
        solutions = Solutions(every.components[:, :count], every.dimensions)
        odf = odf_maps(solutions, settings)
        found = fibre_maps(solutions, odf, voxels, acquisition, settings), as_fibres(odf)
        for kind, maps in zip(KINDS, found, strict=True):
            scores[method, configuration, snr, count, kind] = Score(maps, tissues)
    return scores


def pooled(scores: dict[Key, Score], name: str, method: str, *rest: int | str) -> np.ndarray:
    """The signed errors of all configurations, in degrees or %."""
    chosen = (scores[(method, configuration, *rest)] for configuration in PAPER_T2)
    return np.concatenate([s.angles if name == "axis" else 100 * s.errors(name) for s in chosen])


def bounds_at(snr: int) -> dict[str, float]:
    tissues = [noisy_voxels(paper_crossing(c), protocol(), snr, 7)[1] for c in PAPER_T2]
    bounds = [median_error_bounds(t, protocol(), snr) for turned in tissues for t in turned]
    return {n: (1 if n == "axis" else 100) * np.median([b[n] for b in bounds]) for n in NAMES}


def print_table(scores: dict[Key, Score], bounds: dict[int, dict[str, float]]) -> None:
    print_header("SNR", "Method", "Three found, %", *NAMES.values())
    for snr in SNRS:
        for method, kind in product(COLOURS, KINDS):
            right = np.mean([scores[method, c, snr, 100, kind].right_count for c in PAPER_T2])
            cells = []
            for name in NAMES:
                errors = pooled(scores, name, method, snr, 100, kind)
                bias = "" if name == "axis" else f" ({np.median(errors):+.1f})"
                cells.append(f"{np.median(np.abs(errors)):.1f}{bias}")
            print_row([snr, f"{method}, {kind}", percent(right, 0), *cells])
        print_row([snr, "Cramér-Rao bound", "", *(f"{b:.1f}" for b in bounds[snr].values())])


def add_legend(figure: Figure, *more: Line2D) -> None:
    entries = [
        Line2D([], [], label=f"{method}, {kind}", **style(method, kind))
        for method, kind in product(COLOURS, KINDS)
    ]
    figure.legend(handles=[*entries, *more], loc="outside upper center", ncols=5, frameon=False)


def style(method: str, kind: str) -> dict:
    fill = COLOURS[method] if kind == "clusters" else "white"
    return {"color": COLOURS[method], "marker": KINDS[kind], "mfc": fill, "ms": 4, "lw": 1}


def errors_figure(scores: dict[Key, Score], bounds: dict[int, dict[str, float]]) -> Figure:
    figure = Figure(figsize=(11, 6), layout="constrained")
    grid = figure.subplots(len(SNRS), len(NAMES), sharex=True)
    for (row, snr), (column, name) in product(enumerate(SNRS), enumerate(NAMES)):
        axes = grid[row, column]
        for method, kind in product(COLOURS, KINDS):
            errors = (pooled(scores, name, method, snr, count, kind) for count in SOLUTIONS)
            axes.plot(SOLUTIONS, [np.median(np.abs(e)) for e in errors], **style(method, kind))
        axes.axhline(bounds[snr][name], color="black", ls=":")
        axes.set(ylim=(0, 1.1 * axes.get_ylim()[1]), xticks=SOLUTIONS)
        grid[0, column].set_title(NAMES[name])
        grid[-1, column].set_xlabel("Solutions")
        grid[row, 0].set_ylabel(f"SNR {snr}\nmedian error")
    add_legend(figure, Line2D([], [], color="black", ls=":", label="Cramér-Rao bound"))
    return figure


def t2_figure(scores: dict[Key, Score]) -> Figure:
    figure = Figure(figsize=(11, 6), layout="constrained")
    grid = figure.subplots(len(SNRS), len(PAPER_T2), sharex=True, sharey="row")
    for (row, snr), (column, configuration) in product(enumerate(SNRS), enumerate(PAPER_T2)):
        axes = grid[row, column]
        for fibre, truth in enumerate(PAPER_T2[configuration]):
            axes.hlines(1000 * truth, fibre - 0.4, fibre + 0.4, color="black", lw=1)
            for place, (method, kind) in enumerate(product(COLOURS, KINDS)):
                score = scores[method, configuration, snr, 100, kind]
                values = 1000 * score.fitted("t2")[score.true_fibre == fibre]
                low, median, high = np.percentile(values, [25, 50, 75])
                x, whiskers = fibre + 0.18 * (place - 1.5), [[median - low], [high - median]]
                axes.errorbar(x, median, whiskers, **style(method, kind))
        axes.set_xticks(range(3), ["fibre 1", "fibre 2", "fibre 3"])
        grid[0, column].set_title(f"Configuration {configuration}")
        grid[row, 0].set_ylabel(f"SNR {snr}\nT2, ms")
    add_legend(figure, Line2D([], [], color="black", lw=1, label="truth"))
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the figures go")
    parser.add_argument("--draws", type=int, default=50, help="for each configuration and SNR")
    parsed = parser.parse_args()
    with threadpool_limits(1), ThreadPoolExecutor() as pool:
        runs = product(COLOURS, PAPER_T2, SNRS)
        parts = pool.map(lambda run: simulate(*run, parsed.draws), runs)
        scores = {key: score for part in parts for key, score in part.items()}
    bounds = {snr: bounds_at(snr) for snr in SNRS}
    print_table(scores, bounds)
    parsed.folder.mkdir(parents=True, exist_ok=True)
    errors_figure(scores, bounds).savefig(parsed.folder / "paper-errors.png", dpi=90)
    t2_figure(scores).savefig(parsed.folder / "paper-t2.png", dpi=90)


if __name__ == "__main__":
    main()
