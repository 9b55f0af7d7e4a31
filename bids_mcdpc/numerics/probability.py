"""Probability as the kernels and the maps need it: quantiles, Gaussians and random numbers."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from bids_mcdpc._jit import leaf
from bids_mcdpc.numerics.simd import LINE64, load, store, zeros

QUARTILE = 0.6745
"""Of a Gaussian, in SD. It is also the median of its absolute value."""
MAD_TO_SD = 1.48
"""The factor from a median absolute deviation to the SD of a Gaussian."""

# --- Statistics across bootstrap solutions, some of which may lack the quantity (NaN).


def quantiles(values: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """As ``np.nanquantile`` over the last axis but far faster, and 0 where all is NaN."""
    ordered, length = np.sort(values, axis=-1).ravel(), values.shape[-1]
    last = np.maximum(length - 1 - np.isnan(values).sum(axis=-1), 0)
    places = np.multiply.outer(np.asarray(levels), last)
    below, starts = places.astype(int), length * np.arange(last.size).reshape(last.shape)
    low, high = ordered[starts + below], ordered[starts + np.minimum(below + 1, last)]
    return np.where(np.isnan(low), 0, low + (high - low) * (places - below))


def median_and_iqr(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, median, high = quantiles(values, (0.25, 0.5, 0.75))
    return median, high - low


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The quotient, or NaN where the denominator is 0."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


# --- Gaussians: their covariances, their limits and a change of their variables.

_FAR = 3.0  # a limit this many SD from the mean is left alone


@leaf
def factorise(table: np.ndarray, pivots: np.ndarray, n: int, width: int) -> None:
    """Cholesky's A = UᵀU in place: n rows [A B] become [U U⁻ᵀB]. Only the upper triangle counts.

    ``pivots`` gives the least U_ii², and is left with 1 / U_ii. Rows must end in a whole line.
    """
    for i in range(n):
        first = i - i % LINE64
        for start in range(first, width, LINE64):
            line = load(table, (i, start))
            for k in range(i):
                line -= table[k, i] * load(table, (k, start))
            store(table, (i, start), line)
        pivots[i] = 1 / np.sqrt(max(table[i, i], pivots[i]))
        for start in range(first, width, LINE64):
            store(table, (i, start), pivots[i] * load(table, (i, start)))


@leaf
def invert_sum(
    covariance: np.ndarray, information: np.ndarray, precision: np.ndarray, scratch: np.ndarray
) -> float:
    """Write the inverse of information + precision. Returns the log det of that sum.

    It fills in the lower triangle of the information. ``scratch`` holds two larger matrices.
    """
    n, log_determinant, table, inverse = len(covariance), 0.0, scratch[0], scratch[1]
    pivots = inverse[n]
    for i in range(n):
        for j in range(i + 1):
            information[i, j] = information[j, i]
            table[j, i] = information[j, i] + precision[i, j]
        pivots[i] = 1e-14 * table[i, i]
    factorise(table, pivots, n, n)
    for i in range(n):  # U⁻ᵀ
        for start in range(0, i + 1, LINE64):
            line = zeros(inverse)
            for k in range(start, i):
                line -= table[k, i] * load(inverse, (k, start))
            store(inverse, (i, start), pivots[i] * line)
        inverse[i, i] = pivots[i]
        log_determinant -= 2 * np.log(pivots[i])
    for i in range(n):
        for start in range(0, i + 1, LINE64):
            line = zeros(inverse)
            for k in range(i, n):
                line += inverse[k, i] * load(inverse, (k, start))
            store(table, (i, start), line)
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = table[i, j]
    return log_determinant


@leaf
def cut_at_limits(
    mean: np.ndarray, covariance: np.ndarray, low: np.ndarray, high: np.ndarray, way: np.ndarray
) -> float:
    """Cut a Gaussian at each limit in turn, and keep in its place one of the same moments.

    Returns the logarithm of the mass that is left. ``way`` is scratch.
    """
    n, log_mass = len(mean), 0.0
    for row in range(n):
        sd, above, below = (
            np.sqrt(covariance[row, row]),
            mean[row] - low[row],
            high[row] - mean[row],
        )
        z = min(above, below) / sd
        if z > _FAR:
            continue
        if z > -20:
            own = np.log(math.erfc(-z / np.sqrt(2)) / 2)
        else:
            own = -z * z / 2 - np.log((-z - 1 / z) * np.sqrt(2 * np.pi))
        hazard = np.exp(-z * z / 2 - own) / np.sqrt(2 * np.pi)
        shrink, shift = min(hazard * (hazard + z), 0.999), hazard if above < below else -hazard
        for i in range(n):
            way[i] = covariance[row, i] / sd
        for i in range(n):
            mean[i] += shift * way[i]
            for j in range(n):
                covariance[i, j] -= shrink * way[i] * way[j]
        log_mass += own
    return log_mass


@leaf
def shear(mean: np.ndarray, covariance: np.ndarray, moved: int, by: int, factor: float) -> None:
    """Change a Gaussian's variables: x[moved] += factor x[by]."""
    mean[moved] += factor * mean[by]
    for i in range(len(mean)):
        covariance[moved, i] += factor * covariance[by, i]
    for i in range(len(mean)):
        covariance[i, moved] += factor * covariance[i, by]


# --- Random numbers for the kernels, from a state that is passed in (Steele's SplitMix64).

_U = np.uint64
_STEP = _U(0x9E3779B97F4A7C15)
_NORMAL_QUANTILES = ndtri((np.arange(4096) + 0.5) / 4096).astype(np.float32)


def new_state(rng: np.random.Generator) -> np.ndarray:
    return rng.bit_generator.random_raw(1)


@leaf
def _mixed(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> _U(30))) * _U(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> _U(27))) * _U(0x94D049BB133111EB)
    return z ^ (z >> _U(31))


@leaf
def _bits(state: np.ndarray) -> np.uint64:
    state[0] += _STEP
    return _mixed(state[0])


@leaf
def _fraction(bits: np.uint64) -> float:
    return np.int64(bits >> _U(11)) * 2.0**-53


@leaf
def uniform(state: np.ndarray) -> float:
    """In [0, 1)."""
    return _fraction(_bits(state))


@leaf
def add_resample(
    sums: np.ndarray, places: np.ndarray, values: np.ndarray, state: np.ndarray
) -> None:
    """Draw as many values as there are places, with replacement, and add each at its place."""
    z, count = state[0], len(places)
    for _ in range(count):  # a local state and unsigned indices keep this loop short
        z += _STEP
        drawn = _U(np.int64(count * _fraction(_mixed(z))))
        sums[_U(places[drawn])] += values[drawn]
    state[0] = z


@leaf
def normal(state: np.ndarray) -> float:
    """One of 4,096 equally likely quantiles of N(0, 1), which is ample for a search."""
    return _NORMAL_QUANTILES[_bits(state) >> _U(52)]
