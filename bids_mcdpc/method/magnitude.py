"""What taking the magnitude did to one voxel's signal, and undoing that given a fit of it.

The magnitude lifts weak signals onto the noise floor, and hides the sign of inversion recovery.
``physics.noise_floor`` has the distribution; this module finds a voxel's σ and applies it.
"""

import numpy as np

from bids_mcdpc._jit import kernel, leaf
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.voxels import Measurement
from bids_mcdpc.numerics.simd import aligned_zeros, padded
from bids_mcdpc.physics.noise_floor import combined_moments, rice_moments
from bids_mcdpc.physics.protocol import Protocol

_DARKEST = 0.05  # of the volumes: the floor is no higher than their mean
_ROUNDS = 4
_TRIED_RATES = 24


def restored(voxel: Measurement, fitted: np.ndarray) -> np.ndarray:
    """The signal that solutions which predict ``fitted`` (scaled like the signal) were fitting."""
    target = aligned_zeros(voxel.signal.shape)
    signal, rician = voxel.signal, voxel.floored and voxel.channels == 1
    if voxel.floored and not rician:
        sigma = voxel.known_floor or floor_sigma(signal, fitted, voxel.measured, voxel.channels)
        lift = sigma * combined_moments(fitted / sigma, voxel.channels)[0] - np.abs(fitted)
        signal = (signal - lift).astype(np.float32)
    restore(target, signal, fitted, voxel.measured, rician, voxel.unsigned, voxel.known_floor)
    return target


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


@kernel
def squared_residuals(fits: np.ndarray, signal: np.ndarray, unsigned: bool) -> np.ndarray:
    """Their sum for each of some solutions' signals, or for their magnitudes if ``unsigned``."""
    squares = np.empty(len(fits), np.float32)
    for s in range(len(fits)):
        fit, square = fits[s], np.float32(0)
        for i in range(len(signal)):
            residual = (abs(fit[i]) if unsigned else fit[i]) - signal[i]
            square += residual * residual
        squares[s] = square
    return squares


@kernel
def mean_fit(fits: np.ndarray, signal: np.ndarray, unsigned: bool) -> tuple[np.ndarray, ...]:
    """The solutions' shares, and the mean and variance of their signals under those.

    A share is inverse to the squared residuals: a solution whose resample lacked the only b=0 can
    miss that volume by any amount.
    """
    trust, whole = squared_residuals(fits, signal, unsigned), 0.0
    mean, variance = np.zeros(len(signal), np.float32), np.zeros(len(signal), np.float32)
    for s in range(len(fits)):
        trust[s] = 1 / (trust[s] + 1e-12)
        whole += trust[s]
    for s in range(len(fits)):
        trust[s] = share = np.float32(trust[s] / whole)
        for i in range(len(signal)):
            mean[i] += share * fits[s, i]
    for s in range(len(fits)):
        share = trust[s]
        for i in range(len(signal)):
            variance[i] += share * (fits[s, i] - mean[i]) * (fits[s, i] - mean[i])
    return trust, mean, variance


def polarities(protocol: Protocol, settings: Settings) -> np.ndarray:
    """The patterns of signs (patterns, padded volumes) that a single R1 in range can give."""
    n = len(protocol.acquisition)
    signs = np.ones((_TRIED_RATES, padded(n)), np.float32)
    rates = np.geomspace(*settings.r1_range, _TRIED_RATES)
    signs[:, :n] = np.where(protocol.recovery(rates) < 0, -1, 1)
    return signs[np.append(True, np.diff(signs, axis=0).any(axis=1))]


# --- The floor of a root sum of squares over several channels.
#
# It lies many noise SDs high, so the scatter of the residuals places it too roughly. The level of
# the weakest signals has to do that.


@leaf
def floor_sigma(
    signal: np.ndarray, fitted: np.ndarray, measured: np.ndarray, channels: float
) -> float:
    """The noise SD whose floor makes up the power that a fit without a floor leaves."""
    floor = 0.0
    for done in range(_ROUNDS):
        excess = total = 0.0
        for i in range(len(signal)):
            power = np.float64(fitted[i]) ** 2
            weight = measured[i] / (power + floor / 2 if done else 1.0)
            excess, total = excess + weight * (signal[i] ** 2 - power), total + weight
        floor = max(excess / total, 1e-12)
    return np.sqrt(floor / (2 * channels))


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
