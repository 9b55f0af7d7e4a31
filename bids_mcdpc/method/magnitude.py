"""What taking the magnitude did to one voxel's signal, and undoing that given a fit of it."""

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.voxels import Measurement
from bids_mcdpc.numerics.simd import aligned_zeros, padded
from bids_mcdpc.physics.noise_floor import combined_variance, expected_magnitude
from bids_mcdpc.physics.protocol import Protocol

# --- The floor of a root sum of squares over several channels, within one voxel.
#
# It lies many noise SDs high, so the scatter of the residuals places it too roughly. The level of
# the weakest signals has to do that.

_DARKEST = 0.05  # of the volumes: the floor is no higher than their mean
_ROUNDS = 4

combined_spread = leaf(combined_variance)


@leaf
def combined_mean(signal: float, sigma: float, channels: float) -> tuple[float, float]:
    """The expected magnitude of a signal, and its derivative."""
    power = (signal / sigma) ** 2 + 2 * channels
    variance = combined_spread(power, channels)
    rise = (combined_spread(1.001 * power, channels) - variance) / (0.001 * power)
    mean = sigma * np.sqrt(power - variance)
    return mean, signal * (1 - rise) / mean


def combined_moments(snr: np.ndarray, channels: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of magnitudes, in units of the noise SD of one channel."""
    power = np.square(snr, dtype=float) + 2 * channels
    variance = combined_variance(power, channels)
    return np.sqrt(power - variance), variance


def floor_sigma(voxel: Measurement, fitted: np.ndarray) -> float:
    """The noise SD whose floor makes up the power that a fit without a floor leaves."""
    power = np.square(fitted, dtype=float)
    excess, weights = np.square(voxel.signal) - power, voxel.measured
    for _ in range(_ROUNDS):
        floor = max(float(weights @ excess / weights.sum()), 1e-12)
        weights = voxel.measured / (power + floor / 2)
    return float(np.sqrt(floor / (2 * voxel.channels)))


def first_amplitudes(voxel: Measurement, fitted: np.ndarray) -> np.ndarray:
    """A noisy signal without the floor, from a fit that took the floor for signal."""
    measured = voxel.measured > 0
    signal, level = voxel.signal[measured].astype(float), np.abs(fitted[measured])
    darkest = np.mean(signal[level <= np.quantile(level, _DARKEST)] ** 2)
    floor = 0.0
    for _ in range(_ROUNDS):
        variances = 1 - floor / 2 / np.maximum(level**2, floor + 1e-12)
        floor = min(2 * voxel.channels * np.mean((signal - level) ** 2) / variances.mean(), darkest)
    excess = np.square(voxel.signal) - floor
    sign = np.where(voxel.unsigned & (fitted < 0), -1, 1)
    return voxel.measured * sign * np.sign(excess) * np.sqrt(np.abs(excess))


# --- Undoing what taking the magnitude did to a signal, given a fit of it.
#
# The magnitude lifts weak signals onto the Rician floor, and hides the sign of inversion recovery.

_STEPS_PER_SIGMA, _TABLE_END = 32, 8
_TRIED_RATES = 24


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
    return size + sigma * (_BIAS[step] + (place - step) * rise), sign * (
        1 + rise * _STEPS_PER_SIGMA
    )


def rice_variance(snr: np.ndarray) -> np.ndarray:
    """The variance of magnitudes, in units of that of the noise."""
    return np.interp(np.abs(snr) * _STEPS_PER_SIGMA, np.arange(len(_VARIANCE)), _VARIANCE, right=1)


def rice_derivative(snr: np.ndarray) -> np.ndarray:
    """The derivative of the expected magnitude for a positive signal."""
    middles = np.arange(len(_BIAS) - 1) + 0.5
    return (
        1 + np.interp(snr * _STEPS_PER_SIGMA, middles, np.diff(_BIAS), right=0) * _STEPS_PER_SIGMA
    )


@leaf
def _noise_sd(signal: np.ndarray, fitted: np.ndarray, measured: np.ndarray, sigma: float) -> float:
    """Improve an estimate of the noise SD.

    Weak signals count most, since they meet the floor, and strong ones also carry errors that
    grow with the signal, such as pulsation.
    """
    squares, expected = 0.0, 1e-30
    for i in range(len(signal)):
        level = abs(fitted[i])
        bias, variance = rice_moments(level / sigma)
        weight = measured[i] / (1 + (level / (10 * sigma)) ** 2)
        squares += weight * (signal[i] - level - sigma * bias) ** 2
        expected += weight * variance
    return np.sqrt(squares / expected) + 1e-12


@leaf
def restore(
    target: np.ndarray,
    signal: np.ndarray,
    fitted: np.ndarray,
    measured: np.ndarray,
    floored: bool,
    unsigned: bool,
    sigma: float,
) -> None:
    """Write the signal without the floor that the fit implies, and with the fit's sign.

    A ``sigma`` of 0 is estimated from the residuals.
    """
    if floored and sigma == 0:
        for i in range(len(signal)):
            sigma += (signal[i] - abs(fitted[i])) ** 2 / len(signal)
        sigma = np.sqrt(sigma) + 1e-12
        for _ in range(2):
            sigma = _noise_sd(signal, fitted, measured, sigma)
    for i in range(len(signal)):
        floor = sigma * rice_moments(abs(fitted[i]) / sigma)[0] if floored else 0.0
        sign = -1 if unsigned and fitted[i] < 0 else 1
        target[i] = sign * measured[i] * (signal[i] - floor)


def restored(voxel: Measurement, fitted: np.ndarray) -> np.ndarray:
    """The signal that solutions which predict ``fitted`` (scaled like the signal) were fitting."""
    target = aligned_zeros(voxel.signal.shape)
    signal, rician = voxel.signal, voxel.floored and voxel.channels == 1
    if voxel.floored and not rician:
        sigma = voxel.known_floor or floor_sigma(voxel, fitted)
        lift = sigma * combined_moments(fitted / sigma, voxel.channels)[0] - np.abs(fitted)
        signal = (signal - lift).astype(np.float32)
    restore(target, signal, fitted, voxel.measured, rician, voxel.unsigned, voxel.known_floor)
    return target


def trust_in(fits: np.ndarray, voxel: Measurement) -> np.ndarray:
    """Shares (solutions,) for a mean of solutions' signals: inverse to their squared residuals.

    A solution whose resample lacked the only b=0 can miss that volume by any amount.
    """
    residuals = (np.abs(fits) if voxel.unsigned else fits) - voxel.signal
    inverse = 1 / (np.einsum("si,si->s", residuals, residuals) + np.float32(1e-12))
    return inverse / inverse.sum()


def polarities(protocol: Protocol, settings: Settings) -> np.ndarray:
    """The patterns of signs (patterns, padded volumes) that a single R1 in range can give."""
    n = len(protocol.acquisition)
    signs = np.ones((_TRIED_RATES, padded(n)), np.float32)
    rates = np.geomspace(*settings.r1_range, _TRIED_RATES)
    signs[:, :n] = np.where(protocol.recovery(rates) < 0, -1, 1)
    return signs[np.append(True, np.diff(signs, axis=0).any(axis=1))]
