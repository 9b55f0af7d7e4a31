"""The orientation distribution of the thin components, its peaks, and the metrics at them.

Each component adds a Watson kernel w exp(κ (cos²β - 1)) at the angle β from its axis, and the ODF
is the median of that sum over the solutions.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import kernel, leaf
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.voxels import Maps, Solutions, in_blocks
from bids_mcdpc.numerics.probability import quantiles
from bids_mcdpc.numerics.simd import (
    LINE32,
    LOG2_E,
    add_rows,
    aligned_rows,
    aligned_zeros,
    exp2,
    lesser_and_greater,
    load_two,
    padded,
    store,
    zeros,
)
from bids_mcdpc.numerics.sphere import Mesh, make_mesh, sh_basis, tangents
from bids_mcdpc.physics.components import (
    N_SUMS,
    THIN,
    WEIGHT,
    BinLimits,
    X,
    Y,
    Z,
    add_quantities,
    bin_limits,
    bin_of,
    mean_quantities,
    quantities,
)
from bids_mcdpc.physics.kernel import new_row_cache, recall

_F = np.float32


def odf_maps(solutions: Solutions, settings: Settings) -> Maps:
    """The ODF's harmonics, its peaks with their metrics, and both counts of peaks."""
    solutions = solutions.at(settings.frequencies)
    return in_blocks(lambda rows: _block_maps(solutions[rows], settings), len(solutions))


def _block_maps(solutions: Solutions, settings: Settings) -> Maps:
    mesh, limits = make_mesh(settings.mesh_points), (settings.peak_threshold, settings.max_fibres)
    thin = thin_part(solutions, settings)
    odf = median_odf(thin, mesh.axes)
    basis, fit = _harmonics(settings.mesh_points, settings.sh_order)
    # Voxel by voxel, so that rounding does not depend on which voxels share a block.
    sh = (odf[:, None] @ fit.T)[:, 0]
    nodes = find_peaks(odf, mesh, *limits)
    found = nodes >= 0
    axes = refine_peaks(odf, nodes, mesh) * found[..., None]
    peaks = axes * np.take_along_axis(odf, nodes, axis=1)[..., None]
    maps = {
        "sh": sh,
        "peaks": peaks.reshape(len(odf), 3 * settings.max_fibres),
        "count": found.sum(axis=1),
        "shcount": (find_peaks((sh[:, None] @ basis.T)[:, 0], mesh, *limits) >= 0).sum(axis=1),
    }
    maps |= odf_metrics(thin, axes)
    return {MapKey("odf", name): values.astype(np.float32) for name, values in maps.items()}


@cache
def _harmonics(points: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    basis = sh_basis(make_mesh(points).axes, order)
    return basis, np.linalg.pinv(basis)


class ThinPart(NamedTuple):
    solutions: Solutions
    weights: np.ndarray  # of the thin components as fitted, over the voxel's median S0; else 0
    kappa: float


def thin_part(solutions: Solutions, settings: Settings) -> ThinPart:
    weights, s0 = _keep_thin(solutions.rows, bin_limits(settings))
    s0 = quantiles(s0, [0.5])[0].astype(np.float32)
    weights /= np.where(s0 > 0, s0, 1)[:, None, None]
    return ThinPart(solutions, weights, float(settings.kappa))


@kernel
def _keep_thin(components: np.ndarray, limits: BinLimits) -> tuple[np.ndarray, np.ndarray]:
    """Also gives each solution's S0."""
    weights, s0 = np.zeros(components.shape[:3], np.float32), np.zeros(components.shape[:2])
    for v in range(len(components)):
        for s, solution in enumerate(components[v]):
            for k, own in enumerate(solution):
                if own[WEIGHT] > 0:
                    s0[v, s] += own[WEIGHT]
                    weights[v, s, k] = own[WEIGHT] * (bin_of(own, limits) == THIN)
    return weights, s0


def median_odf(thin: ThinPart, axes: np.ndarray) -> np.ndarray:
    """The median over solutions of Σ w exp(κ (cos²β - 1)) at axes (m, 3), as (voxels, m).

    This is the paper's ODF over S0 exp(κ), so a sharp fibre peaks at its fraction of S0.
    """
    (solutions, weights, _), nodes = thin, aligned_zeros((3, padded(len(axes))))
    nodes[:, : len(axes)], count = axes.T, weights.shape[1]
    odf, kappa = np.zeros((len(solutions), nodes.shape[1]), _F), _F(thin.kappa * LOG2_E)
    # Where most solutions have no thin component, the median is 0.
    for v in np.flatnonzero(2 * weights.any(axis=2).sum(axis=1) >= count):
        _median(
            odf[v], _spread(nodes, solutions.rows[v], weights[v], kappa), _median_network(count)
        )
    return odf[:, : len(axes)].astype(float)


@kernel
def _spread(nodes: np.ndarray, solutions: np.ndarray, weights: np.ndarray, kappa: _F) -> np.ndarray:
    """Each solution's sum of Watson kernels, (solutions, nodes)."""
    n = nodes.shape[1]
    rows, recent = aligned_rows(len(solutions), n), new_row_cache(n, *solutions.shape[1:])
    for s in range(len(rows)):
        count, first = recall(recent, solutions[s], weights[s])
        for row in range(first, recent.taken[0]):
            x, y, z = recent.owners[row, X], recent.owners[row, Y], recent.owners[row, Z]
            for i in range(0, n, 2 * LINE32):
                cos = x * load_two(nodes, (0, i)) + y * load_two(nodes, (1, i))
                cos += z * load_two(nodes, (2, i))
                store(recent.rows, (row, i), exp2(-kappa * (1 - cos * cos)))
        for i in range(0, n, LINE32):
            store(rows, (s, i), zeros(rows))
        add_rows(rows[s], recent.rows, recent.chosen, recent.weights, count, n, 1.0)
    return rows


@cache
def _median_network(count: int) -> np.ndarray:
    """Those pairs of Batcher's odd-even merge sort on which the middle places depend.

    It has no branches, so all nodes sort at once.
    """
    pairs = []
    for run in (2**level for level in range((count - 1).bit_length())):
        for gap in (run >> shift for shift in range(run.bit_length())):
            for start in range(gap % run, count - gap, 2 * gap):
                lows = range(start, min(start + gap, count - gap))
                pairs += [(i, i + gap) for i in lows if i // (2 * run) == (i + gap) // (2 * run)]
    places, needed = {(count - 1) // 2, count // 2}, []
    for pair in reversed(pairs):
        if places.intersection(pair):
            places.update(pair)
            needed.append(pair)
    return np.array(needed[::-1], np.int64).reshape(-1, 2)


@kernel
def _median(median: np.ndarray, rows: np.ndarray, network: np.ndarray) -> None:
    """Of each column, a strip at a time, which the nearest cache can hold."""
    count, strip = len(rows), aligned_rows(len(rows), 2 * LINE32)
    for i in range(0, len(median), 2 * LINE32):
        for s in range(count):
            store(strip, (s, 0), load_two(rows, (s, i)))
        for pair in range(len(network)):
            a, b = network[pair, 0], network[pair, 1]
            low, high = lesser_and_greater(load_two(strip, (a, 0)), load_two(strip, (b, 0)))
            store(strip, (a, 0), low)
            store(strip, (b, 0), high)
        middle = load_two(strip, ((count - 1) // 2, 0)) + load_two(strip, (count // 2, 0))
        store(median, i, 0.5 * middle)


def find_peaks(values: np.ndarray, mesh: Mesh, threshold: float, most: int) -> np.ndarray:
    """The nodes (voxels, most) of the highest local maxima, highest first, padded with -1."""
    highest_near = values[:, mesh.neighbours.T].max(axis=1)
    tall = (values > 0) & (values >= threshold * values.max(axis=1, keepdims=True))
    heights = np.where(tall & (values >= highest_near), values, 0)
    nodes = np.argsort(-heights, axis=1, kind="stable")[:, :most]
    return np.where(np.take_along_axis(heights, nodes, axis=1) > 0, nodes, -1)


def refine_peaks(values: np.ndarray, nodes: np.ndarray, mesh: Mesh) -> np.ndarray:
    """The peaks' axes (voxels, most, 3) between nodes: the top of a paraboloid through the logs."""
    centres, near = mesh.axes[nodes], mesh.neighbours[nodes]
    frames = tangents(centres)
    side = np.sign(mesh.axes[near] @ centres[..., None])
    offsets = side * mesh.axes[near] @ np.swapaxes(frames, -1, -2)
    squares = np.sum(offsets**2, axis=-1, keepdims=True)
    terms = np.concatenate([offsets, squares, np.ones_like(squares)], axis=-1)
    logs = np.log(values[np.arange(len(values))[:, None, None], near] + 1e-30)[..., None]
    transposed = np.swapaxes(terms, -1, -2)
    fit = np.linalg.solve(transposed @ terms, transposed @ logs)[..., 0]
    shift = -fit[..., :2] / (2 * np.minimum(fit[..., 2:3], -1e-9))
    reach = np.sqrt(squares.max(axis=-2)) / 2
    shift *= reach / np.maximum(np.linalg.norm(shift, axis=-1, keepdims=True), reach)
    axes = centres + (shift[..., None, :] @ frames)[..., 0, :]
    return axes / np.linalg.norm(axes, axis=-1, keepdims=True)


def odf_metrics(thin: ThinPart, axes: np.ndarray) -> dict[str, np.ndarray]:
    """The median over solutions of each ODF-weighted mean at axes (voxels, m, 3)."""
    components = thin.solutions.rows
    sums = np.zeros((*axes.shape[:2], components.shape[1], N_SUMS))
    _sum_along(sums, components, thin.weights, np.ascontiguousarray(axes, float), thin.kappa)
    means = mean_quantities(sums, thin.solutions.dimensions)
    return dict(zip(means, quantiles(np.array(list(means.values())), [0.5])[0], strict=True))


@leaf
def _sum_along(
    sums: np.ndarray, components: np.ndarray, weights: np.ndarray, axes: np.ndarray, kappa: float
) -> None:
    """Each component counts at each axis by its Watson kernel. An axis of 0 gets nothing."""
    for v in range(len(components)):
        for s, solution in enumerate(components[v]):
            for k, own in enumerate(solution):
                if weights[v, s, k] > 0:
                    values = quantities(own)
                    for m in range(axes.shape[1]):
                        x, y, z = axes[v, m, 0], axes[v, m, 1], axes[v, m, 2]
                        if x or y or z:
                            cos = x * own[X] + y * own[Y] + z * own[Z]
                            weight = weights[v, s, k] * np.exp(kappa * (cos * cos - 1))
                            add_quantities(sums[v, m, s], values, weight)
