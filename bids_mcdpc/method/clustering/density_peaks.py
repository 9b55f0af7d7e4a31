"""Weighted density-peak clustering of axes (Rodriguez and Laio 2014, as the paper adapts it).

Distances are computed a row at a time, so memory grows with the points and not with the pairs.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import kernel, leaf
from bids_mcdpc.method.numerics.simd import LOG2_E, exp2, log2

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
    density = _densities(*_packed(axes, weights), cutoff)
    order = np.argsort(-density, kind="stable")
    points, ordered_weights = _packed(axes[order], weights[order])
    return DecisionGraph(
        order, points, ordered_weights, cutoff, density[order], *_nearest_denser(points)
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
def _squared_angles(squares: np.ndarray, axes: np.ndarray, point: int, count: int) -> None:
    """From one axis to each of the first ``count``."""
    x, y, z = axes[0, point], axes[1, point], axes[2, point]
    for j in range(count):
        side = _F(-1) if x * axes[0, j] + y * axes[1, j] + z * axes[2, j] < 0 else _F(1)
        dx, dy, dz = x - side * axes[0, j], y - side * axes[1, j], z - side * axes[2, j]
        chord = dx * dx + dy * dy + dz * dz
        total = _F(0)
        for term in range(len(_SERIES)):
            total = (total + _SERIES[term]) * chord
        squares[j] = total


@kernel
def _bin_neighbours(axes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Share the weight of each neighbour between the two nearest bins, (points, bins)."""
    n = len(weights)
    binned, places = np.zeros((n, _BINS), _F), np.empty(n, _F)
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
    density, squares = np.zeros(n), np.empty(n, _F)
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
        _squared_angles(squares, axes, i, i)
        least = np.int64(2**63 - 1)
        for j in range(i):
            least = min(least, np.int64(bits[j]) << 32 | j)
        parent[i] = least & 2**32 - 1
        distance[i] = np.sqrt(squares[parent[i]])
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
    border, squares = np.zeros(n), np.empty(n, _F)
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
