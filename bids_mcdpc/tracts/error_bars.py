"""The uncertainty of a mean over many fibres or voxels, whose errors are not independent."""

from typing import NamedTuple

import numpy as np

from bids_mcdpc.method.pooling.pooled_values import Z90, limits_of

BLOCK = 4
"""Voxels along a side of the blocks that are taken as independent."""
FEWEST_BLOCKS = 4


class FibreErrors(NamedTuple):
    """The SD of each fibre's errors, as ``np.nonzero`` lists an image's fibres."""

    voxel: np.ndarray  # which averaging reduces
    typical: np.ndarray  # which its whole bundle may share
    smoothed: np.ndarray | None = None  # the noise in that, if pooling has spread it
    data: np.ndarray | None = None  # no SD: how much of a pooled value the data give


def mean_interval(
    name: str, mean: float, errors: FibreErrors, used: np.ndarray, weights: np.ndarray
) -> tuple[float, float]:
    """The 90% interval of a weighted mean of some fibres; NaN of none.

    With shares w, its variance is Σ (w voxel)² + (Σ w typical)².
    """
    shares = weights / weights.sum() if len(used) else weights
    voxel, typical = shares * errors.voxel[used], shares * errors.typical[used]
    reach = Z90 * np.sqrt(voxel @ voxel + typical.sum() ** 2)
    lower, upper = np.clip([mean - reach, mean + reach], *limits_of(name))
    return float(lower), float(upper)


def block_numbers(places: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> np.ndarray:
    blocks = tuple(size // BLOCK + 1 for size in shape[:3])
    return np.ravel_multi_index(tuple(place // BLOCK for place in places[:3]), blocks)


def standard_error(values: np.ndarray, weights: np.ndarray, blocks: np.ndarray) -> float:
    """Of a weighted mean, by the jackknife over blocks of voxels. NaN if there are too few.

    Real differences between blocks count as noise, and an error common to all does not count.
    """
    totals, sums = np.bincount(blocks, weights), np.bincount(blocks, weights * values)
    if np.count_nonzero(totals) < FEWEST_BLOCKS:
        return np.nan
    without = ((sums.sum() - sums) / (totals.sum() - totals))[totals > 0]
    return float(np.sqrt((len(without) - 1) * without.var()))


def fibres_standard_error(
    values: np.ndarray,
    errors: FibreErrors,
    used: np.ndarray,
    weights: np.ndarray,
    blocks: np.ndarray,
) -> float:
    """The same for the ``used`` fibres, which lie in ``blocks``.

    Pooling smooths the noise of what is typical, and so hides it from the jackknife. It is added
    as independent from block to block.
    """
    jackknife = standard_error(values[used], weights, blocks)
    if errors.smoothed is None or np.isnan(jackknife):
        return jackknife
    hidden = np.bincount(blocks, weights * errors.smoothed[used]) / weights.sum()
    return float(np.sqrt(jackknife**2 + hidden @ hidden))
