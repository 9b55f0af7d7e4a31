"""Random numbers for the kernels, from a state that is passed in (Steele's SplitMix64)."""

import numpy as np
from scipy.special import ndtri

from bids_mcdpc._jit import leaf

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
