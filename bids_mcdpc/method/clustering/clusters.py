"""From one voxel's solutions to clusters of components, and to each solution's mean in each."""

from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.clustering.density_peaks import (
    OUTLIER,
    DecisionGraph,
    assign,
    decision_graph,
    entropy_cutoff,
)
from bids_mcdpc.method.encoding.components import (
    AXIS,
    N_FIELDS,
    N_SUMS,
    WEIGHT,
    X,
    add_quantities,
    ddelta,
    mean_quantities,
    quantities,
)
from bids_mcdpc.method.encoding.dimensions import Dimensions
from bids_mcdpc.method.numerics.quantiles import ratio
from bids_mcdpc.method.settings import Settings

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


def gather_points(solutions: np.ndarray, least_ddelta: float) -> Points:
    """Every component with a DΔ above this, whatever its Diso."""
    room = solutions.size // N_FIELDS
    components, solution = np.empty((room, N_FIELDS)), np.empty(room, np.int64)
    count = _gather(components, solution, solutions, np.float32(least_ddelta))
    return Points(components[:count], solution[:count], len(solutions))


@leaf
def _gather(points: np.ndarray, solution: np.ndarray, solutions: np.ndarray, least: float) -> int:
    count = 0
    for s in range(len(solutions)):
        s0 = 0.0
        for component in solutions[s]:
            s0 += component[WEIGHT]
        for component in solutions[s]:
            for field in range(N_FIELDS):
                points[count, field] = component[field]
            points[count, WEIGHT], solution[count] = component[WEIGHT] / s0, s
            count += (component[WEIGHT] > 0) & (ddelta(component) > least)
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


def cluster_means(points: Points, clusters: Clusters, dimensions: Dimensions) -> ClusterMeans:
    """The weighted mean of each solution's components in each cluster."""
    sums = np.zeros((len(clusters.centres), points.solutions, N_SUMS + 3))
    centres = np.ascontiguousarray(clusters.centres)
    _sum_clusters(sums, points.components, points.solution, clusters.labels, centres)
    weights, axes = np.where(sums[..., 0] > 0, sums[..., 0], np.nan), sums[..., N_SUMS:]
    values = np.stack([weights, *mean_quantities(sums, dimensions).values()], axis=1)
    return ClusterMeans(ratio(axes, np.sqrt(np.sum(axes * axes, axis=-1, keepdims=True))), values)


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
