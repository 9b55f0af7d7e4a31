"""From one voxel's solutions to clusters of components, and to each solution's mean in each."""

from typing import NamedTuple

import numpy as np

from bids_mcdpc.method.clustering.density_peaks import (
    OUTLIER,
    DecisionGraph,
    assign,
    decision_graph,
    entropy_cutoff,
)
from bids_mcdpc.method.encoding.components import AXIS, WEIGHT, ddelta, quantities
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
    weights = solutions[..., WEIGHT]
    solution, place = np.nonzero((weights > 0) & (ddelta(solutions) > least_ddelta))
    components = solutions[solution, place].astype(float)
    components[:, WEIGHT] /= weights.sum(axis=1, dtype=float)[solution]
    return Points(components, solution, len(solutions))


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
    inside = clusters.labels != OUTLIER
    components, labels = points.components[inside], clusters.labels[inside]
    side = np.where(np.sum(components[:, AXIS] * clusters.centres[labels], axis=1) < 0, -1, 1)
    terms = [np.ones(len(labels)), *quantities(components, dimensions).T]
    terms += [*(side * components[:, AXIS].T)]
    shape = (len(clusters.centres), points.solutions)
    cells, weights = labels * points.solutions + points.solution[inside], components[:, WEIGHT]
    sums = np.array([np.bincount(cells, weights * term, shape[0] * shape[1]) for term in terms])
    sums = sums.reshape(len(terms), *shape).swapaxes(0, 1)
    values = ratio(sums[:, :-3], sums[:, :1])
    values[:, 0] *= sums[:, 0]
    axes = np.swapaxes(sums[:, -3:], 1, 2)
    return ClusterMeans(ratio(axes, np.linalg.norm(axes, axis=-1, keepdims=True)), values)
