"""Density-peak clustering of the axes of one voxel's components (Rodriguez and Laio 2014).

As the paper adapts it, each axis has a density ρ = Σ w exp(-angle² / 2 cutoff²), and a distance δ
to the nearest denser one. The centres are those with the largest ρ δ. The published method takes
their clusters for fibres; the default takes them for proposals, which the tissue model then tests.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from bids_mcdpc._jit import kernel, leaf
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.numerics.probability import quantiles, ratio
from bids_mcdpc.numerics.simd import LINE32, LOG2_E, exp2, load_two, log2, padded, store
from bids_mcdpc.numerics.sphere import angle_between, geometric_median
from bids_mcdpc.physics.components import (
    AXIS,
    N_FIELDS,
    N_SUMS,
    WEIGHT,
    X,
    add_quantities,
    ddelta,
    distinct,
    mean_quantities,
    quantities,
)
from bids_mcdpc.physics.relaxation import Dimensions

# --- The decision graph.
#
# Distances are computed a row at a time, so memory grows with the points and not with the pairs.

OUTLIER = -1
_F = np.float32

# The squared angle as a power series in the squared chord, highest term first. Unlike the
# arccosine of a dot product, it stays accurate for very small angles.
_SERIES = tuple(_F(2 / (k * k * math.comb(2 * k, k))) for k in range(14, 0, -1))

# The entropy needs each point's potential at every σ. Its neighbours are first binned by log
# distance, from 1e-9 rad up; the potentials are then one matrix product.
_BINS_PER_OCTAVE, _LOWEST_OCTAVE, _BINS = 4, -60, 248  # octaves of the squared angle


class DecisionGraph(NamedTuple):
    """Points by falling density, with what the choice of centres rests on."""

    order: np.ndarray  # the index of each point in the input
    axes: np.ndarray  # float32 (3, points)
    weights: np.ndarray
    cutoff: float  # rad
    density: np.ndarray  # ρ
    distance: np.ndarray  # δ, in rad, to the nearest denser point
    parent: np.ndarray  # that point

    def centres(self, count: int) -> np.ndarray:
        """The points with the largest γ = ρ δ."""
        return np.argsort(-self.density * self.distance, kind="stable")[:count]


def entropy_cutoff(axes: np.ndarray, weights: np.ndarray) -> float:
    """3 σ0 in rad, where σ0 gives the weighted data field of axes (n, 3) its least entropy."""
    sigmas, kernels = _entropy_grid()
    potentials = _bin_neighbours(*_packed(axes, weights)) @ kernels + _F(1e-30)
    shares = potentials / potentials.sum(axis=0, dtype=float).astype(_F)
    return 3 * float(sigmas[np.argmax(np.sum(shares * np.log(shares), axis=0, dtype=float))])


@cache
def _entropy_grid() -> tuple[np.ndarray, np.ndarray]:
    sigmas = np.logspace(-11, -0.5, 300)
    squares = 2.0 ** (_LOWEST_OCTAVE + np.arange(_BINS) / _BINS_PER_OCTAVE)
    squares[0] = 0
    kernels = np.exp(-squares[:, None] / (2 * sigmas**2))
    return sigmas, np.where(kernels > 1e-20, kernels, 0).astype(_F)


def decision_graph(axes: np.ndarray, weights: np.ndarray, cutoff: float) -> DecisionGraph:
    """The density and the distance to denser points of weighted axes (n, 3)."""
    points, weights = _packed(axes, weights)
    order = np.argsort(-(density := _densities(points, weights, cutoff)), kind="stable")
    points = points.take(order, axis=1)
    return DecisionGraph(
        order, points, weights[order], cutoff, density[order], *_nearest_denser(points)
    )


def assign(graph: DecisionGraph, count: int) -> np.ndarray:
    """Each point's cluster, or OUTLIER if it is less dense than its cluster's border."""
    labels = np.full(len(graph.order), OUTLIER)
    centres = graph.centres(count)
    labels[centres] = np.arange(len(centres))
    _inherit(labels, graph.parent)
    border = _border_densities(graph.axes, graph.weights, graph.density, labels, graph.cutoff)
    return np.where(graph.density < border[labels], OUTLIER, labels)


def _packed(axes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.ascontiguousarray(axes.T, _F), np.ascontiguousarray(weights, _F)


@leaf
def _squared_chords(squares: np.ndarray, axes: np.ndarray, point: int, count: int) -> None:
    """From one axis to the nearer end of each of the first ``count``."""
    x, y, z = axes[0, point], axes[1, point], axes[2, point]
    for j in range(count):
        side = _F(-1) if x * axes[0, j] + y * axes[1, j] + z * axes[2, j] < 0 else _F(1)
        dx, dy, dz = x - side * axes[0, j], y - side * axes[1, j], z - side * axes[2, j]
        squares[j] = dx * dx + dy * dy + dz * dz


@leaf
def _squared_angle(chord: Any) -> Any:
    """From a squared chord, or from lines of them."""
    total = _SERIES[0] * chord
    for term in range(1, len(_SERIES)):
        total = (_SERIES[term] + total) * chord
    return total


@leaf
def _squared_angles(squares: np.ndarray, axes: np.ndarray, point: int, count: int) -> None:
    """The same as angles. ``squares`` is padded, and what lies beyond them is spoilt."""
    _squared_chords(squares, axes, point, count)
    for j in range(0, count, 2 * LINE32):
        store(squares, j, _squared_angle(load_two(squares, j)))


@kernel
def _bin_neighbours(axes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Share the weight of each neighbour between the two nearest bins, (points, bins)."""
    n = len(weights)
    binned, places = np.zeros((n, _BINS), _F), np.zeros(padded(n), _F)
    for i in range(n):
        _squared_angles(places, axes, i, n)
        for j in range(n):
            octave = log2(places[j] + _F(2.0**_LOWEST_OCTAVE)) - _F(_LOWEST_OCTAVE)
            places[j] = octave * _F(_BINS_PER_OCTAVE)
        for j in range(n):
            below = np.uint32(places[j])
            above = weights[j] * (places[j] - _F(below))
            binned[i, below] += weights[j] - above
            binned[i, below + np.uint32(1)] += above
    return binned


@kernel
def _densities(axes: np.ndarray, weights: np.ndarray, cutoff: float) -> np.ndarray:
    """ρ = Σ w exp(-angle² / 2 cutoff²), with each pair taken once."""
    n = len(weights)
    density, squares = np.zeros(n), np.zeros(padded(n), _F)
    decay = _F(-LOG2_E / (2 * cutoff**2))
    for i in range(n):
        _squared_angles(squares, axes, i, i)
        own, total = weights[i], 0.0
        for j in range(i):
            nearness = exp2(decay * squares[j])
            total += weights[j] * nearness
            density[j] += own * nearness
        density[i] += total + own
    return density


@kernel
def _nearest_denser(axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For axes by falling density. The densest point gets the largest distance of the others."""
    n = axes.shape[1]
    distance, parent, squares = np.zeros(n), np.zeros(n, np.int64), np.empty(n, _F)
    bits = squares.view(np.int32)  # positive floats sort as their bits do, and those vectorise
    for i in range(1, n):
        _squared_chords(squares, axes, i, i)
        least = np.int64(2**63 - 1)
        for j in range(i):
            least = min(least, np.int64(bits[j]) << 32 | j)
        parent[i] = least & 2**32 - 1
        distance[i] = np.sqrt(_squared_angle(squares[parent[i]]))
        distance[0] = max(distance[0], distance[i])
    return distance, parent


@leaf
def _inherit(labels: np.ndarray, parent: np.ndarray) -> None:
    for i in range(len(labels)):
        if labels[i] == OUTLIER:
            labels[i] = labels[parent[i]]


@kernel
def _border_densities(
    axes: np.ndarray, weights: np.ndarray, density: np.ndarray, labels: np.ndarray, cutoff: float
) -> np.ndarray:
    """Per cluster, the highest weighted mean density of a close pair that straddles its border."""
    n = len(labels)
    border, squares = np.zeros(n), np.zeros(padded(n), _F)
    for i in range(1, n):
        _squared_angles(squares, axes, i, i)
        for j in range(i):
            if (squares[j] < cutoff**2) & (labels[i] != labels[j]):
                mean = (weights[i] * density[i] + weights[j] * density[j]) / (
                    weights[i] + weights[j]
                )
                border[labels[i]] = max(border[labels[i]], mean)
                border[labels[j]] = max(border[labels[j]], mean)
    return border


# --- The paper's clusters, and each solution's mean in a cluster.

_FEWEST_POINTS = 3


class Points(NamedTuple):
    """The fibre-like components of all of a voxel's solutions."""

    components: np.ndarray  # (points, 8), with weights as fractions of their solution's S0
    solution: np.ndarray  # (points,)
    solutions: int

    @property
    def axes(self) -> np.ndarray:
        return self.components[:, AXIS]

    @property
    def weights(self) -> np.ndarray:
        return self.components[:, WEIGHT]


class Clusters(NamedTuple):
    labels: np.ndarray  # (points,), or OUTLIER
    centres: np.ndarray  # (clusters, 3)
    graph: DecisionGraph | None


class ClusterMeans(NamedTuple):
    """The orientation-resolved means. A solution that has nothing in a cluster holds NaN."""

    axes: np.ndarray  # (clusters, solutions, 3)
    values: np.ndarray  # (clusters, 1 + quantities, solutions); the weight comes first

    def take(self, index: Any) -> "ClusterMeans":
        return ClusterMeans(self.axes[index], self.values[index])


def gather_points(
    solutions: np.ndarray, least_ddelta: float, judged: np.ndarray | None = None
) -> Points:
    """Every component with a DΔ above this, whatever its Diso.

    That DΔ may be ``judged`` in the same solutions at another frequency.
    """
    room = solutions.size // N_FIELDS
    components, solution = np.empty((room, N_FIELDS)), np.empty(room, np.int64)
    judged = solutions if judged is None else judged
    count = _gather(components, solution, solutions, judged, np.float32(least_ddelta))
    return Points(components[:count], solution[:count], len(solutions))


@leaf
def _gather(
    points: np.ndarray, solution: np.ndarray, solutions: np.ndarray, judged: np.ndarray,
    least: float,
) -> int:  # fmt: skip
    count = 0
    for s in range(len(solutions)):
        s0 = 0.0
        for component in solutions[s]:
            s0 += component[WEIGHT]
        for k, component in enumerate(solutions[s]):
            for field in range(N_FIELDS):
                points[count, field] = component[field]
            points[count, WEIGHT], solution[count] = component[WEIGHT] / s0, s
            count += (component[WEIGHT] > 0) & (ddelta(judged[s, k]) > least)
    return count


def no_clusters(points: Points, graph: DecisionGraph | None = None) -> Clusters:
    return Clusters(np.full(len(points.solution), OUTLIER), np.zeros((0, 3)), graph)


def published_clusters(points: Points, most: int, settings: Settings) -> Clusters:
    """The paper's clustering: start with ``most`` clusters, and drop one while any is light."""
    if most == 0 or len(points.solution) < points.solutions:
        return no_clusters(points)
    graph = decision_graph(points.axes, points.weights, entropy_cutoff(points.axes, points.weights))
    for count in range(most, 0, -1):
        ordered = assign(graph, count)
        inside = ordered != OUTLIER
        totals = np.bincount(ordered[inside], graph.weights[inside], count)
        sizes = np.bincount(ordered[inside], minlength=count)
        heavy = totals.min() > settings.min_cluster_weight * totals.sum()
        if heavy and sizes.min() >= _FEWEST_POINTS:
            labels = np.empty_like(ordered)
            labels[graph.order] = ordered
            return Clusters(labels, points.axes[graph.order[graph.centres(count)]], graph)
    return no_clusters(points, graph)


def cluster_means(
    points: Sequence[Points], clusters: Sequence[Clusters], dimensions: Dimensions
) -> ClusterMeans:
    """The weighted mean of each solution's components in each cluster.

    The voxels have equally many clusters, and the means a first axis of voxels.
    """
    sums = np.zeros((len(points), len(clusters[0].centres), points[0].solutions, N_SUMS + 3))
    for table, own, (labels, centres, _) in zip(sums, points, clusters, strict=True):
        _sum_clusters(table, own.components, own.solution, labels, np.ascontiguousarray(centres))
    weights, axes = np.where(sums[..., 0] > 0, sums[..., 0], np.nan), sums[..., N_SUMS:]
    values = np.stack([weights, *mean_quantities(sums, dimensions).values()], axis=2)
    lengths = np.sqrt(np.einsum("...i,...i->...", axes, axes))
    return ClusterMeans(ratio(axes, lengths[..., None]), values)


@leaf
def _sum_clusters(
    sums: np.ndarray, components: np.ndarray, solution: np.ndarray, labels: np.ndarray,
    centres: np.ndarray,
) -> None:  # fmt: skip
    """For each cluster and solution, the quantities' sums, and Σ w axis on the centre's side."""
    for p, label in enumerate(labels):
        if label != OUTLIER:
            own, weight, cosine = sums[label, solution[p]], components[p, WEIGHT], 0.0
            add_quantities(own, quantities(components[p]), weight)
            for i in range(3):
                cosine += components[p, X + i] * centres[label, i]
            for i in range(3):
                own[N_SUMS + i] += np.copysign(weight, cosine) * components[p, X + i]


# --- The default method's proposals, and the points of the fibres that pass.


class Proposals(NamedTuple):
    axes: np.ndarray  # (proposals, 3), heaviest first
    weights: np.ndarray  # Σ w DΔ² of the components nearest to each, as a share of S0
    graph: DecisionGraph | None


def propose(points: Points, settings: Settings) -> Proposals:
    """The density peaks of prolate components that lie ``min_separation`` apart.

    A component counts by its weight times DΔ², as its effect on the signal does. So thin ones
    lead where there are any, and tissue without them still gets its proposals. The cutoff is a
    fixed angle: that of least entropy can fall towards 0, where a point's density is just its
    own weight.
    """
    if not len(points.solution):
        return Proposals(np.zeros((0, 3)), np.zeros(0), None)
    first, axes, weights = _nodes(points.components)
    graph = decision_graph(axes.T, weights, cutoff := math.radians(settings.cutoff_angle))
    apart = math.cos(max(math.radians(settings.min_separation), 2 * cutoff))
    tried = graph.centres(4 * settings.max_fibres)
    peaks, totals = _peaks(graph.axes, graph.weights, tried, settings.max_fibres + 1, apart)
    order, graph = np.argsort(-totals, kind="stable"), graph._replace(order=first[graph.order])
    return Proposals(peaks[order], totals[order] / points.solutions, graph)


@kernel
def _nodes(components: np.ndarray) -> tuple[np.ndarray, ...]:
    """One for each distinct component: its first place, its axis (3, nodes), and its Σ w DΔ²."""
    first, places = distinct(components)
    axes, weights = np.empty((3, len(first)), _F), np.zeros(len(first))
    for p, place in enumerate(places):
        weights[place] += components[p, WEIGHT]
    for node, p in enumerate(first):
        weights[node] *= ddelta(components[p]) ** 2
        for k in range(3):
            axes[k, node] = components[p, X + k]
    return first, axes, weights


@kernel
def _peaks(
    axes: np.ndarray, weights: np.ndarray, tried: np.ndarray, most: int, apart: float
) -> tuple[np.ndarray, np.ndarray]:
    """The first tried axes that lie apart by this cosine, and the weight nearest to each."""
    peaks, totals, count = np.empty((most, 3)), np.zeros(most), 0
    for node in tried:
        if count < most and _nearest(peaks[:count], axes[:, node])[1] < apart:
            for k in range(3):
                peaks[count, k] = axes[k, node]
            count += 1
    for node, weight in enumerate(weights):
        totals[_nearest(peaks[:count], axes[:, node])[0]] += weight
    return peaks[:count], totals[:count]


@leaf
def _nearest(axes: np.ndarray, axis: np.ndarray) -> tuple[int, float]:
    """The place of the nearest of some axes, and the cosine to it."""
    nearest, highest = OUTLIER, -np.inf
    for f in range(len(axes)):
        cosine = abs(axes[f, 0] * axis[0] + axes[f, 1] * axis[1] + axes[f, 2] * axis[2])
        nearest, highest = f if cosine > highest else nearest, max(cosine, highest)
    return nearest, highest


def memberships(points: Points, axes: np.ndarray, settings: Settings) -> np.ndarray:
    """Each point's nearest fibre. Only thin points count, unless most solutions give it none."""
    labels, has_thin = np.empty_like(points.solution), np.zeros((len(axes), points.solutions), bool)
    limits = math.cos(math.radians(settings.cluster_radius)), float(settings.thin_ddelta)
    _label(labels, has_thin, points.components, points.solution, axes, *limits)
    return labels


@leaf
def _label(
    labels: np.ndarray, has_thin: np.ndarray, components: np.ndarray, solution: np.ndarray,
    axes: np.ndarray, least_cosine: float, thin_ddelta: float,
) -> None:  # fmt: skip
    for p, own in enumerate(components):
        nearest, cosine = _nearest(axes, own[X:])
        labels[p] = nearest = nearest if cosine > least_cosine else OUTLIER
        if nearest != OUTLIER:
            has_thin[nearest, solution[p]] |= ddelta(own) > thin_ddelta
    for f in range(len(axes)):
        if 2 * has_thin[f].sum() >= has_thin.shape[1]:
            for p, own in enumerate(components):
                thick = (labels[p] == f) & (ddelta(own) <= thin_ddelta)
                labels[p] = OUTLIER if thick else labels[p]


# --- Each fibre's values and their uncertainty, from its means across solutions.


class Estimates(NamedTuple):
    """One row per fibre. The values are the weight, the quantities, and any of ``sm``."""

    direction: np.ndarray  # (fibres, 3)
    cone: np.ndarray  # (fibres,), the half-angle in degrees that holds the axis with 50%
    cone90: np.ndarray  # and with 90%
    median: np.ndarray  # (fibres, values)
    iqr: np.ndarray  # without those of ``sm``
    lower: np.ndarray
    upper: np.ndarray
    pdiff: np.ndarray  # (fibres, fibres, values)

    def reordered(self, order: np.ndarray) -> "Estimates":
        ordered = Estimates(*(field[order] for field in self))
        return ordered._replace(pdiff=ordered.pdiff[:, order])


def median_axes(means: ClusterMeans) -> np.ndarray:
    """Each cluster's axis (clusters, 3); 0 if no solution has anything in it."""
    direction = np.zeros((len(means.axes), 3))
    for c in np.flatnonzero((means.values[:, 0] > 0).any(axis=1)):
        direction[c] = geometric_median(means.axes[c], means.values[c, 0])
    return direction


def bootstrap_estimates(means: ClusterMeans) -> Estimates:
    """The paper's statistics, with percentile intervals and a paired percentile test."""
    direction = median_axes(means)
    cone, cone90 = quantiles(angle_between(means.axes, direction[:, None]), (0.5, 0.9))
    lower, first, median, third, upper = quantiles(means.values, (0.05, 0.25, 0.5, 0.75, 0.95))
    differences = means.values[:, None] - means.values[None]
    above, below = np.sum(differences >= 0, axis=-1), np.sum(differences <= 0, axis=-1)
    paired = np.sum(~np.isnan(differences), axis=-1)
    pdiff = np.minimum(2 * (np.minimum(above, below) + 1) / (paired + 1), 1)
    return Estimates(direction, cone, cone90, median, third - first, lower, upper, pdiff)


# --- The paper's tests between clusters.
#
# They take bootstrap solutions for independent observations, which they are not: more solutions
# give smaller p-values for the same data. They say whether the solutions differ, not whether fibres
# do.


def kruskal_wallis(samples: np.ndarray) -> np.ndarray:
    """p-values (m,) for samples (groups, m, solutions), leaving out NaN.

    For two groups this is the two-sided Mann-Whitney U test without a continuity correction.
    """
    statistics = _statistics(np.ascontiguousarray(np.swapaxes(samples, 0, 1), np.float32))
    return chdtrc(len(samples) - 1, statistics)


@kernel
def _statistics(samples: np.ndarray) -> np.ndarray:
    """H for each of (m, groups, solutions), from centred mid-ranks, which allows for ties."""
    statistics = np.zeros(len(samples))
    for m in range(len(samples)):
        pooled = samples[m].reshape(-1)
        between, total, count = 0.0, 0.0, 0
        for group in samples[m]:
            ranks, size = 0.0, 0
            for value in group:
                rank = np.float32(0)
                for j in range(len(pooled)):
                    rank += np.float32(pooled[j] < value) - np.float32(pooled[j] > value)
                ranks, total = ranks + float(rank), total + float(rank) ** 2
                size += value == value
            between, count = between + ranks**2 / max(size, 1), count + size
        statistics[m] = (count - 1) * between / total if total > 0 else 0.0
    return statistics
