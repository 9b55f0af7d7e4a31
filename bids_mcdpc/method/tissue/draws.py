"""Draws of a voxel's values and axes from Gaussians, in opposite pairs and within their limits."""

from functools import cache
from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.tissue.mode import Mode
from bids_mcdpc.method.tissue.parts import (
    AMPLITUDE,
    INNER,
    LOG_SPREAD,
    LOGIT,
    N_VALUES,
    OUTER,
    TILT_1,
    TILT_2,
    WATER,
    Parts,
)

PAIRS = 256
_MOST_FREE = 150  # values of a voxel, which eight bundles do not reach
_F = np.float32


class Draws(NamedTuple):
    values: np.ndarray  # (16, parts, draws)
    axes: np.ndarray  # (bundles, 3, draws)
    sides: np.ndarray  # (bundles, 3): which end of each axis is drawn


def new_draws(parts: Parts) -> Draws:
    values = np.empty((N_VALUES, len(parts.values), 2 * PAIRS), _F)
    return Draws(values, np.empty((parts.bundles, 3, 2 * PAIRS)), parts.axes.copy())


@cache
def _normals() -> np.ndarray:
    """Fixed standard normal numbers (values, pairs), with a covariance of exactly 1."""
    numbers = np.random.default_rng(0).standard_normal((PAIRS, _MOST_FREE))
    return np.ascontiguousarray(np.linalg.qr(numbers)[0].T * np.sqrt(PAIRS), np.float32)


def draw(draws: Draws, places: range, mode: Mode, mean: np.ndarray, covariance: np.ndarray) -> None:
    """Fill these places from a Gaussian over the free values of a mode's variant.

    A bundle that is a single tensor has it in both places, with all the weight on the inner.
    """
    prior, fixed, start, end = mode.prior, mode.parts.values.copy(), places.start, places.stop
    fixed[prior.tensors == 1, LOGIT], fixed[prior.tensors == 0, AMPLITUDE] = np.inf, 0
    if not mode.variant.fanned:
        fixed[:WATER, LOG_SPREAD] = -np.inf
    normals = _normals()[: len(mean), start // 2 : end // 2]
    offsets = np.linalg.cholesky(covariance).astype(_F) @ normals
    _fill_pairs(draws.values, start, fixed, offsets, prior.rows, mean, prior.low, prior.high)
    _tilt(draws.axes, start, end, draws.values, mode.parts.frames, draws.sides)
    if not mode.variant.paired:
        own = draws.values[:, :WATER, start:end]
        own[OUTER : OUTER + 4] = own[INNER:OUTER]


@leaf
def _fill_pairs(
    draws: np.ndarray, start: int, fixed: np.ndarray, offsets: np.ndarray, rows: np.ndarray,
    mean: np.ndarray, low: np.ndarray, high: np.ndarray,
) -> None:  # fmt: skip
    """A free value is its mean plus each offset, then minus each, within its limits."""
    pairs = offsets.shape[1]
    for part in range(len(fixed)):
        for value in range(N_VALUES):
            own, row = draws[value, part, start : start + 2 * pairs], rows[part, value]
            if row < 0:
                own[:] = fixed[part, value]
                continue
            centre, least, most = _F(mean[row]), _F(low[row]), _F(high[row])
            for half, sign in ((own[:pairs], _F(1)), (own[pairs:], _F(-1))):
                for d in range(pairs):
                    half[d] = min(max(centre + sign * offsets[row, d], least), most)


@leaf
def _tilt(
    axes: np.ndarray, start: int, end: int, draws: np.ndarray, frames: np.ndarray, sides: np.ndarray
) -> None:
    """The unit vectors along n + a t₁ + b t₂ for the tilts a and b, on the side of ``sides``."""
    for bundle in range(len(axes)):
        frame, cosine = frames[bundle], 0.0
        for k in range(3):
            cosine += frame[2, k] * sides[bundle, k]
        for d in range(start, end):
            a, b = np.float64(draws[TILT_1, bundle, d]), np.float64(draws[TILT_2, bundle, d])
            inverse = np.copysign(1.0, cosine) / np.sqrt(1 + a * a + b * b)
            for k in range(3):
                axes[bundle, k, d] = (frame[2, k] + a * frame[0, k] + b * frame[1, k]) * inverse
