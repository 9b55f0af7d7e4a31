"""The orientation distribution of the thin components, its peaks, and the metrics at them.

Each component adds a Watson kernel w exp(κ (cos²β - 1)) at the angle β from its axis, and the ODF
is the median of that sum over the solutions.
"""

from functools import cache

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.voxels import Maps, Solutions, in_blocks
from bids_mcdpc.numerics.probability import quantiles
from bids_mcdpc.numerics.simd import LINE32, LOG2_E, aligned_zeros, exp2, load, padded, store
from bids_mcdpc.numerics.sphere import Mesh, make_mesh, sh_basis, tangents
from bids_mcdpc.physics.components import (
    N_FIELDS,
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
from bids_mcdpc.physics.kernel import RowCache, new_row_cache, recall


def odf_maps(solutions: Solutions, settings: Settings) -> Maps:
    """The ODF's harmonics, its peaks with their metrics, and both counts of peaks."""
    solutions = solutions.at(settings.frequencies)
    return in_blocks(lambda rows: _block_maps(solutions[rows], settings), len(solutions))


def _block_maps(solutions: Solutions, settings: Settings) -> Maps:
    mesh, limits = make_mesh(settings.mesh_points), (settings.peak_threshold, settings.max_fibres)
    odf = median_odf(solutions, mesh.axes, settings)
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
    maps |= odf_metrics(solutions, axes, settings)
    return {MapKey("odf", name): values.astype(np.float32) for name, values in maps.items()}


@cache
def _harmonics(points: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    basis = sh_basis(make_mesh(points).axes, order)
    return basis, np.linalg.pinv(basis)


def _thin_weights(components: np.ndarray, settings: Settings) -> np.ndarray:
    """The thin components' weights as fitted, over the voxel's median S0."""
    weights = components[..., WEIGHT].copy()
    s0 = np.median(weights.sum(axis=-1), axis=-1)[:, None, None]
    _keep_thin(weights.reshape(-1), components.reshape(-1, N_FIELDS), bin_limits(settings))
    return weights / np.where(s0 > 0, s0, 1)


@leaf
def _keep_thin(weights: np.ndarray, components: np.ndarray, limits: BinLimits) -> None:
    for c in range(len(weights)):
        weights[c] = weights[c] if bin_of(components[c], limits) == THIN else 0


def median_odf(solutions: Solutions, axes: np.ndarray, settings: Settings) -> np.ndarray:
    """The median over solutions of Σ w exp(κ (cos²β - 1)) at axes (m, 3), as (voxels, m).

    This is the paper's ODF over S0 exp(κ), so a sharp fibre peaks at its fraction of S0.
    """
    count = solutions.components.shape[1]
    nodes = aligned_zeros((3, padded(len(axes))))
    nodes[:, : len(axes)] = axes.T
    rows = aligned_zeros((count, nodes.shape[1]))
    odf, kappa = np.zeros((len(solutions), len(axes))), np.float32(settings.kappa * LOG2_E)
    components = np.ascontiguousarray(solutions.components, np.float32)
    weights, recent = _thin_weights(components, settings), new_row_cache(nodes.shape[1], components)
    # Where most solutions have no thin component, the median is 0.
    for v in np.flatnonzero(2 * weights.any(axis=2).sum(axis=1) >= count):
        _spread(rows, nodes, components[v], weights[v], kappa, recent)
        # Positive floats sort as their bits do, and whole numbers are compared faster.
        _sort_columns(rows.view(np.int32), _median_network(count))
        odf[v] = (rows[(count - 1) // 2, : len(axes)] + rows[count // 2, : len(axes)]) / 2
    return odf


@leaf
def _spread(
    rows: np.ndarray,
    nodes: np.ndarray,
    solutions: np.ndarray,
    weights: np.ndarray,
    kappa: np.float32,
    recent: RowCache,
) -> None:
    """Write each solution's sum of Watson kernels into its row."""
    for s in range(len(rows)):
        row = rows[s]
        for i in range(len(row)):
            row[i] = 0
        for k in range(weights.shape[1]):
            weight = weights[s, k]
            if weight > 0:
                place, new = recall(recent, solutions[s, k])
                watson = recent.rows[place]
                if new:
                    x, y, z = solutions[s, k, X], solutions[s, k, Y], solutions[s, k, Z]
                    for i in range(len(row)):
                        cos = x * nodes[0, i] + y * nodes[1, i] + z * nodes[2, i]
                        watson[i] = exp2(kappa * (cos * cos - np.float32(1)))
                for i in range(0, len(row), LINE32):
                    store(row, i, load(row, i) + weight * load(watson, i))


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


@leaf
def _sort_columns(rows: np.ndarray, network: np.ndarray) -> None:
    for pair in range(len(network)):
        low, high = rows[network[pair, 0]], rows[network[pair, 1]]
        for i in range(len(low)):
            low[i], high[i] = min(low[i], high[i]), max(low[i], high[i])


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


def odf_metrics(
    solutions: Solutions, axes: np.ndarray, settings: Settings
) -> dict[str, np.ndarray]:
    """The median over solutions of each ODF-weighted mean at axes (voxels, m, 3)."""
    components = np.ascontiguousarray(solutions.components, np.float32)
    sums = np.zeros((*axes.shape[:2], components.shape[1], N_SUMS))
    axes, weights = np.ascontiguousarray(axes, float), _thin_weights(components, settings)
    _sum_along(sums, components, weights, axes, float(settings.kappa))
    means = mean_quantities(sums, solutions.dimensions)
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
