"""The distribution of a magnitude in noise: Rician for one channel, noncentral χ for several.

With N channels, each with complex noise of the SD σ, a signal S gives magnitudes of the mean square

    ⟨M²⟩ = S² + 2 N σ²

so weak signals lie on a floor, where they also scatter less. The fits go from a signal to its
magnitudes, and preprocessing goes back.
"""

from typing import Any

import numpy as np
from scipy.special import i0e, i1e

from bids_mcdpc._jit import leaf

FLOOR = float(np.sqrt(np.pi / 2))
"""The mean magnitude of pure noise, in units of the noise SD of one channel."""


def expected_magnitude(amplitude: np.ndarray) -> np.ndarray:
    """The mean of the Rice distribution, in units of σ like the amplitude."""
    half = np.square(amplitude) / 4
    return FLOOR * ((1 + 2 * half) * i0e(half) + 2 * half * i1e(half))


# --- From a signal to its magnitudes, for one channel.

_STEPS_PER_SIGMA, _TABLE_END = 32, 8


def _rice_tables() -> tuple[np.ndarray, np.ndarray]:
    snr = np.arange(_STEPS_PER_SIGMA * _TABLE_END + 1) / _STEPS_PER_SIGMA
    mean = expected_magnitude(snr)
    return mean - snr, 2 + snr**2 - mean**2


_BIAS, _VARIANCE = _rice_tables()


@leaf
def rice_moments(snr: float) -> tuple[float, float]:
    """The bias and the variance of a magnitude, in units of the noise SD."""
    if not snr < _TABLE_END:
        return 0.5 / snr, 1 - 0.5 / snr**2
    step = int(snr * _STEPS_PER_SIGMA + 0.5)
    return _BIAS[step], _VARIANCE[step]


@leaf
def rice_mean(signal: float, sigma: float) -> tuple[float, float]:
    """The expected magnitude of a signal, smoothly, and its derivative. ``sigma`` may be 0."""
    size, sign = abs(signal), -1.0 if signal < 0 else 1.0
    if not size < _TABLE_END * sigma:
        lift = 0.5 * sigma * sigma / (size + 1e-30)
        return size + lift, sign * (1 - lift / (size + 1e-30))
    place = size / sigma * _STEPS_PER_SIGMA
    step = min(int(place), len(_BIAS) - 2)
    rise = _BIAS[step + 1] - _BIAS[step]
    mean = size + sigma * (_BIAS[step] + (place - step) * rise)
    return mean, sign * (1 + rise * _STEPS_PER_SIGMA)


def rice_variance(snr: np.ndarray) -> np.ndarray:
    """The variance of magnitudes, in units of that of the noise."""
    return np.interp(np.abs(snr) * _STEPS_PER_SIGMA, np.arange(len(_VARIANCE)), _VARIANCE, right=1)


def rice_derivative(snr: np.ndarray) -> np.ndarray:
    """The derivative of the expected magnitude for a positive signal."""
    middles = np.arange(len(_BIAS) - 1) + 0.5
    return (
        1 + np.interp(snr * _STEPS_PER_SIGMA, middles, np.diff(_BIAS), right=0) * _STEPS_PER_SIGMA
    )


# --- The same for a root sum of squares over several.


def combined_variance(power: Any, channels: Any) -> Any:
    """The variance of a root sum of squares over channels, given its mean square; both in σ².

    That mean square is the amplitude's square plus twice the channels. This is the expansion of
    the root in the cumulants of the noncentral χ², and is right to 0.03 even for one channel.
    """
    share = channels / power
    return 1 - share + (3.5 * (1 - share) ** 2 - 3 + 4 * share) / power


_combined_variance = leaf(combined_variance)


def combined_moments(snr: np.ndarray, channels: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of magnitudes, in units of the noise SD of one channel."""
    power = np.square(snr, dtype=float) + 2 * channels
    variance = combined_variance(power, channels)
    return np.sqrt(power - variance), variance


@leaf
def combined_mean(signal: float, sigma: float, channels: float) -> tuple[float, float]:
    """The expected magnitude of a signal, and its derivative."""
    power = (signal / sigma) ** 2 + 2 * channels
    variance = _combined_variance(power, channels)
    rise = (_combined_variance(1.001 * power, channels) - variance) / (0.001 * power)
    mean = sigma * np.sqrt(power - variance)
    return mean, signal * (1 - rise) / mean


@leaf
def variance_and_slope(snr: float, channels: float) -> tuple[float, float]:
    """The variance of a magnitude in units of σ², and the slope of its mean in the signal."""
    if channels > 1:
        variance = _combined_variance(snr**2 + 2 * channels, channels)
        return variance, snr / combined_mean(snr, 1.0, channels)[0]
    return rice_moments(snr)[1], rice_mean(snr, 1.0)[1]


# --- From the mean of magnitudes back to their signal (Koay and Basser 2006).
#
# A ``floor`` is the mean square of pure noise from many coils. Without one, the noise is Rician.

_STEP, _TOP = 0.002, 40.0

Channels = np.ndarray | float


def _tables_by_mean() -> tuple[np.ndarray, np.ndarray]:
    """The bias and the variance at even steps of the mean magnitude."""
    amplitudes = np.arange(0, _TOP + 1, _STEP)
    means, steps = expected_magnitude(amplitudes), np.arange(0, _TOP, _STEP)
    bias = steps - np.interp(steps, means, amplitudes)
    bias[-1] = 0
    variances = np.interp(steps, means, 2 + amplitudes**2 - means**2)
    # Estimated means scatter to both sides of the floor; following the tangent keeps that fair.
    variances -= (4 / FLOOR - 2 * FLOOR) * np.clip(FLOOR - steps, 0, 0.4)
    return bias.astype(np.float32), variances


_BIAS_BY_MEAN, _VARIANCE_BY_MEAN = _tables_by_mean()


def _look_up(table: np.ndarray, mean: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
    with np.errstate(all="ignore"):
        steps = np.fmax(np.fmin(mean / sigma / _STEP + 0.5, len(table) - 1), 0)
    return table[steps.astype(np.intp)]


def amplitude(mean: np.ndarray, sigma: Channels, floor: Channels | None = None) -> np.ndarray:
    """The signal whose magnitudes have this mean; 0 at and below the noise floor."""
    if floor is not None:
        return np.sqrt(np.maximum(mean**2 + sigma**2 * variance(mean, sigma, floor) - floor, 0))
    corrected = mean - sigma * _look_up(_BIAS_BY_MEAN, mean, sigma)
    return np.where(mean <= FLOOR * sigma, 0, np.maximum(corrected, 0))


def variance(mean: np.ndarray, sigma: Channels, floor: Channels | None = None) -> np.ndarray:
    """The variance of magnitudes with this mean, in units of σ²: from 0.43 at the floor to 1."""
    if floor is None:
        return _look_up(_VARIANCE_BY_MEAN, mean, sigma)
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
