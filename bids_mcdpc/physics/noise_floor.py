"""The distribution of a magnitude in noise: Rician for one coil, noncentral χ for several."""

from typing import Any

import numpy as np
from scipy.special import i0e, i1e

FLOOR = float(np.sqrt(np.pi / 2))
"""The mean magnitude of pure noise, in units of the noise SD of one channel."""


def expected_magnitude(amplitude: np.ndarray) -> np.ndarray:
    """The mean of the Rice distribution, in units of σ like the amplitude."""
    half = np.square(amplitude) / 4
    return FLOOR * ((1 + 2 * half) * i0e(half) + 2 * half * i1e(half))


def combined_variance(power: Any, channels: Any) -> Any:
    """The variance of a root sum of squares over channels, given its mean square; both in σ².

    That mean square is the amplitude's square plus twice the channels. This is the expansion of
    the root in the cumulants of the noncentral χ², and is right to 0.03 even for one channel.
    """
    share = channels / power
    return 1 - share + (3.5 * (1 - share) ** 2 - 3 + 4 * share) / power


# --- The mean and variance of magnitudes, and their inverse (Koay and Basser 2006).
#
# A ``floor`` is the mean square of pure noise from many coils. Without one, the noise is Rician.

_STEP, _TOP = 0.002, 40.0

Channels = np.ndarray | float


def _tables() -> tuple[np.ndarray, np.ndarray]:
    """The bias and the variance at even steps of the mean magnitude."""
    amplitudes = np.arange(0, _TOP + 1, _STEP)
    means, steps = expected_magnitude(amplitudes), np.arange(0, _TOP, _STEP)
    bias = steps - np.interp(steps, means, amplitudes)
    bias[-1] = 0
    variances = np.interp(steps, means, 2 + amplitudes**2 - means**2)
    # Estimated means scatter to both sides of the floor; following the tangent keeps that fair.
    variances -= (4 / FLOOR - 2 * FLOOR) * np.clip(FLOOR - steps, 0, 0.4)
    return bias.astype(np.float32), variances


_BIAS, _VARIANCE = _tables()


def _look_up(table: np.ndarray, mean: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
    with np.errstate(all="ignore"):
        steps = np.fmax(np.fmin(mean / sigma / _STEP + 0.5, len(table) - 1), 0)
    return table[steps.astype(np.intp)]


def amplitude(mean: np.ndarray, sigma: Channels, floor: Channels | None = None) -> np.ndarray:
    """The signal whose magnitudes have this mean; 0 at and below the noise floor."""
    if floor is not None:
        return np.sqrt(np.maximum(mean**2 + sigma**2 * variance(mean, sigma, floor) - floor, 0))
    corrected = mean - sigma * _look_up(_BIAS, mean, sigma)
    return np.where(mean <= FLOOR * sigma, 0, np.maximum(corrected, 0))


def variance(mean: np.ndarray, sigma: Channels, floor: Channels | None = None) -> np.ndarray:
    """The variance of magnitudes with this mean, in units of σ²: from 0.43 at the floor to 1."""
    if floor is None:
        return _look_up(_VARIANCE, mean, sigma)
    with np.errstate(all="ignore"):
        channels, squares, found = np.maximum(floor / sigma**2 / 2, 1), (mean / sigma) ** 2, 0.6
        for _ in range(2):
            found = combined_variance(np.maximum(squares + found, 2 * channels), channels)
    return np.asarray(found)


def channel_sigma(
    means: np.ndarray, spread: float, gains: Channels = 1.0, floor: float | None = None
) -> float:
    """The σ at which magnitudes with these means, times ``gains``, scatter by ``spread``."""
    squares = np.square(gains)
    least = (2 - FLOOR**2) * np.mean(squares)
    sigma = spread / least**0.5  # right for pure noise, where the iteration is slowest
    for _ in range(8):
        previous, sigma = (
            sigma,
            spread / max((variance(means, sigma, floor) * squares).mean(), least) ** 0.5,
        )
        if abs(sigma - previous) < 0.005 * sigma:
            break
    return float(sigma)
