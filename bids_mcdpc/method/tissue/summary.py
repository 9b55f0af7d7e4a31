"""The default method's estimates: the clusters' and the tissue model's, as the maps report them."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from bids_mcdpc.method.clustering.clusters import ClusterMeans
from bids_mcdpc.method.clustering.estimates import Estimates, median_axes
from bids_mcdpc.method.numerics.quantiles import median_and_iqr
from bids_mcdpc.method.tissue.measure import Bundles

SHARES = ("weight", "ddelta2", "faxon", "odi")  # the other quantities are compared as ratios


class Summary(NamedTuple):
    """One row per fibre and one column per quantity; ``pdiff`` is (fibres, fibres, quantities)."""

    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    pdiff: np.ndarray

    def reordered(self, order: np.ndarray) -> "Summary":
        ordered = Summary(*(field[order] for field in self))
        return ordered._replace(pdiff=ordered.pdiff[:, order])


def _quantiles(draws: np.ndarray, *levels: float) -> list[np.ndarray]:
    """Over the last axis, each between the two draws that lie nearest to it."""
    ordered, places = np.sort(draws), [round(level * draws.shape[-1]) for level in levels]
    return [(ordered[..., place - 1] + ordered[..., place]) / 2 for place in places]


def mean_axes(bundles: Bundles) -> np.ndarray:
    axes = bundles.axes.mean(axis=0)
    return axes / np.linalg.norm(axes, axis=-1, keepdims=True)


def summarise(
    bundles: Bundles,
    names: Sequence[str],
    other: np.ndarray | None = None,
    share: np.ndarray | float = 0,
) -> Summary:
    """The posterior's quantiles, and its test of each difference between two fibres.

    With ``other`` estimates (fibres, quantities), the median moves that ``share`` of the way to
    them. The interval then reaches around both places, and the move counts against a difference.
    """
    draws = np.array([bundles.values[name].T for name in names]).swapaxes(0, 1)
    lower, median, upper = _quantiles(draws, 0.05, 0.5, 0.95)
    moved = median if other is None else median + share * (other - median)
    ratios = np.array([name not in SHARES for name in names])

    scaled = np.concatenate([draws, median[..., None], moved[..., None]], axis=-1)
    scaled[:, ratios] = np.log(scaled[:, ratios] + 1e-30)
    pdiff = np.ones((len(draws), *median.shape))
    for a, b in combinations(range(len(draws)), 2):
        apart = scaled[a] - scaled[b]
        mean = apart[:, :-2].sum(axis=1) / draws.shape[-1]
        centred = apart[:, :-2] - mean[:, None]
        variance = np.einsum("qd,qd->q", centred, centred) / draws.shape[-1]
        variance += (apart[:, -1] - apart[:, -2]) ** 2 + 1e-30
        pdiff[a, b] = pdiff[b, a] = 2 * ndtr(-np.abs(mean) / np.sqrt(variance))
    factor = (moved + 1e-30) / (median + 1e-30)
    highest = np.where(ratios, upper * factor, np.minimum(upper + moved - median, 1))
    return Summary(moved, np.minimum(lower, lower * factor), np.maximum(upper, highest), pdiff)


def corrected_estimates(
    means: ClusterMeans, bundles: Bundles, names: Sequence[str], correction: float
) -> Estimates:
    """The clusters' estimates, less the bias that the model shows them to have.

    Weights cannot be negative, so noise can only widen a fitted distribution. That biases every
    solution alike, and no percentile of them makes up for it. The model has no such bias, but errs
    as far as it misfits. So the clusters keep the share that the misfit has of the variance.
    """
    (median, iqr), theirs = median_and_iqr(means.values), median_axes(means)
    kept = (1 - correction / bundles.doubt) * (median[:, :1] > 0)
    values, axes = summarise(bundles, names, median, kept), mean_axes(bundles)
    side = np.where(np.sum(theirs * axes, axis=1, keepdims=True) < 0, -1, 1)
    direction = axes + kept * (side * theirs - axes)
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    cosines = np.minimum(np.abs(np.swapaxes(bundles.axes, 0, 1) @ direction[..., None]), 1)
    cone, cone90 = _quantiles(np.degrees(np.arccos(cosines[..., 0])), 0.5, 0.9)
    return Estimates(direction, cone, cone90, values.median, iqr, *values[1:])
