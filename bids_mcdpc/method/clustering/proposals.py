"""The default clustering: density peaks propose fibres, which the tissue model then tests."""

import math
from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.clustering.clusters import Points
from bids_mcdpc.method.clustering.density_peaks import OUTLIER, DecisionGraph, decision_graph
from bids_mcdpc.method.encoding.components import WEIGHT, X, Y, Z, ddelta
from bids_mcdpc.method.settings import Settings

_SLOTS = 4096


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
    first, weights = np.empty_like(points.solution), np.empty(len(points.solution))
    count = _distinct_axes(first, weights, points.components, np.zeros(_SLOTS, np.int32))
    axes, weights = points.axes[first[:count]], weights[:count]
    graph = decision_graph(axes, weights, cutoff := math.radians(settings.cutoff_angle))
    graph = graph._replace(order=first[graph.order])

    apart = math.cos(max(math.radians(settings.min_separation), 2 * cutoff))
    peaks = points.axes[graph.order[graph.centres(4 * settings.max_fibres)]]
    close, kept = (np.abs(peaks @ peaks.T) >= apart).tolist(), [0]
    for peak in range(1, len(peaks)):
        if len(kept) <= settings.max_fibres and not any(close[peak][other] for other in kept):
            kept.append(peak)
    peaks = peaks[kept]
    totals = np.bincount(np.abs(axes @ peaks.T).argmax(axis=1), weights, len(kept))
    order = np.argsort(-totals, kind="stable")
    return Proposals(peaks[order], totals[order] / points.solutions, graph)


@leaf
def _distinct_axes(
    first: np.ndarray, weights: np.ndarray, components: np.ndarray, latest: np.ndarray
) -> int:
    """Solutions share components, so the graph needs only a node for each distinct axis.

    Writes each node's first point and its Σ w DΔ², and returns their number. ``latest`` is a hash
    table; an axis that it has forgotten gets a second node in the same place, which does no harm.
    """
    count = 0
    for p, own in enumerate(components):
        slot = int(abs(own[X] + np.pi * own[Y]) * 2**20) % _SLOTS
        node, new = latest[slot], count == 0
        for field in (X, Y, Z):
            new = new or components[first[node], field] != own[field]
        if new:
            node = latest[slot] = count
            first[node], weights[node], count = p, 0, count + 1
        weights[node] += own[WEIGHT] * ddelta(own) ** 2
    return count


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
        nearest, highest = OUTLIER, least_cosine
        for f in range(len(axes)):
            cosine = abs(axes[f, 0] * own[X] + axes[f, 1] * own[Y] + axes[f, 2] * own[Z])
            nearest, highest = f if cosine > highest else nearest, max(cosine, highest)
        labels[p] = nearest
        if nearest != OUTLIER:
            has_thin[nearest, solution[p]] |= ddelta(own) > thin_ddelta
    for f in range(len(axes)):
        if 2 * has_thin[f].sum() >= has_thin.shape[1]:
            for p, own in enumerate(components):
                thick = (labels[p] == f) & (ddelta(own) <= thin_ddelta)
                labels[p] = OUTLIER if thick else labels[p]
