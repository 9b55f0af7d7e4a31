"""The noise of a voxel, and the likelihood of the tissue model under it.

The residual of a volume with the signal S has the variance

    v = σ² h(S) + g S²

σ² is thermal noise, h is what taking the magnitude does to it, and g stands for pulsation and
drift. Denoising leaves further errors, which no residual shows. Each volume is Gaussian, with v
plus their variance. Costs compare only under one and the same likelihood.
"""

from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.magnitude import floor_sigma
from bids_mcdpc.method.tissue.optimiser import SIGNED, LikelihoodRows
from bids_mcdpc.method.tissue.voxel import Voxel
from bids_mcdpc.physics.kernel import Repeats, by_row, merge_volumes
from bids_mcdpc.physics.noise_floor import combined_mean, variance_and_slope

LEAST_VARIANCE = 3e-4**2
"""Relative to the unweighted signal. Below it, rounding outweighs noise."""
_ROUNDS = 3


class Noise(NamedTuple):
    """The numbers of a likelihood."""

    thermal: float  # σ², in one channel
    denoising: float  # the variance of white noise that would disturb a fit as denoising does
    floor: float  # the noise SD that lifts magnitudes, or 0
    scatter: float  # as in ``Merged``
    residual_share: float  # of the variance, on average: the share that residuals show
    distribution_freedom: float  # how many values the distribution fitted
    distribution_error: float  # Mallows' Cp: its χ² plus twice the noise that it fitted


class Likelihood(NamedTuple):
    """Its arrays, which each new estimate of the noise fills in again. They run over volumes."""

    merged: LikelihoodRows  # of the rows that stand for volumes of equal encoding
    rows: np.ndarray  # this and the next two as in ``Merged``
    shares: np.ndarray
    deviations: np.ndarray
    variances: np.ndarray  # v
    weights: np.ndarray  # 1 / SD, or 0 for a volume that is missing
    fitted: np.ndarray  # the signal of the fit from which the noise is taken
    residual: np.ndarray  # of that fit, weighted
    shapes: np.ndarray  # (k, volumes): a basis of the ways in which its axes and spreads change it
    spare: np.ndarray  # (2, volumes)


def new_likelihood(repeats: Repeats, shapes: int, channels: float) -> Likelihood:
    n, rows = len(repeats.rows), np.zeros((2, 1, repeats.design.shape[1]), np.float32)
    shares, deviations, weights, fitted, residual = np.zeros((5, n), np.float32)
    return Likelihood(
        LikelihoodRows(rows[0], rows[1], np.zeros(1), float(channels)), repeats.rows, shares,
        deviations, np.zeros(n), weights, fitted, residual, np.zeros((shapes, n)), np.zeros((2, n)),
    )  # fmt: skip


@leaf
def first_noise(voxel: Voxel, own: Likelihood) -> Noise:
    """From the distribution's residuals, for the restored signal."""
    total, denoising = 0.0, voxel.raw_variance
    for i in range(len(own.fitted)):
        own.fitted[i], own.spare[0, i] = voxel.restored[i], voxel.distribution[0, i]
        total += voxel.distribution[0, i]
    variance = max(total / voxel.volumes, LEAST_VARIANCE)
    for i in range(len(own.fitted)):
        own.variances[i] = variance
    if len(voxel.scatter):
        denoising = min(_squares(voxel.scatter) / len(voxel.scatter), denoising)
    return _weigh(voxel, own, _thermal(voxel, own, variance), denoising, SIGNED)


class Linearised(NamedTuple):
    """A fit at its mode. Vectors and matrices have a row for each free value."""

    signal: np.ndarray  # of the rows
    residual: np.ndarray  # of the rows, weighted
    jacobian: np.ndarray  # (free, rows), weighted
    covariance: np.ndarray
    of_shape: np.ndarray  # as in ``Prior``
    residual_freedom: float


@leaf
def own_noise(voxel: Voxel, own: Likelihood, last: Noise, fit: Linearised) -> Noise:
    """From the residuals of a fit under the ``last`` noise, for the magnitudes."""
    for i in range(len(own.rows)):
        own.fitted[i] = fit.signal[own.rows[i]]
        own.residual[i] = own.deviations[i] + own.shares[i] * fit.residual[own.rows[i]]
        variance = (own.variances[i] + last.denoising) * voxel.volumes / fit.residual_freedom
        own.spare[0, i] = own.residual[i] ** 2 * variance
    thermal, denoising = _thermal(voxel, own, last.thermal), last.denoising
    if len(voxel.scatter):
        others = _squares(voxel.scatter)
        fill_shapes(own, fit.jacobian, fit.of_shape)
        for way in range(len(fit.of_shape)):
            for row in range(len(voxel.scatter)):
                others -= _dot(voxel.scatter[row], own.shapes[way]) ** 2
        denoising = min(max(others, 0.0) / len(fit.jacobian), voxel.raw_variance)
    floor = voxel.known_floor if voxel.known_floor else np.sqrt(thermal) * voxel.floored
    if voxel.floored and voxel.channels > 1 and not voxel.known_floor:
        floor = _floor_of_channels(voxel, own, fit, last.floor, floor)
    return _weigh(voxel, own, thermal, denoising, floor)


@leaf
def _thermal(voxel: Voxel, own: Likelihood, start: float) -> float:
    """σ² and the variances, for the fitted signal and the squared residuals in ``spare``."""
    return _fit_variances(
        own.variances, start, own.fitted, own.spare[0], voxel.measured, voxel.floored,
        voxel.known_floor, voxel.raw_variance, voxel.channels,
    )  # fmt: skip


@leaf
def _fit_variances(
    variances: np.ndarray,
    thermal: float,
    signal: np.ndarray,
    squares: np.ndarray,
    measured: np.ndarray,
    floored: bool,
    known_floor: float,
    raw_variance: float,
    channels: float,
) -> float:
    """Least squares with the weights 1/v², which here is maximum likelihood. Returns σ²."""
    for _ in range(_ROUNDS):
        sd = known_floor if known_floor > 0 else np.sqrt(thermal)
        blur = 2 * np.sqrt(thermal / raw_variance) if raw_variance > 0 else 0.0
        hh = hs = ss = h_squares = s_squares = 0.0
        for i in range(len(signal)):
            power, weight, h = signal[i] ** 2, measured[i] / variances[i] ** 2, 1.0
            if floored:
                h = variance_and_slope(abs(signal[i]) / sd, channels)[0]
            elif raw_variance > 0:  # the floor was taken off, at an SNR known only so well
                h, slope = variance_and_slope(np.sqrt(power / raw_variance + blur), channels)
                h /= slope**2
            hh, hs, ss = hh + weight * h * h, hs + weight * h * power, ss + weight * power**2
            h_squares += weight * h * squares[i]
            s_squares += weight * power * squares[i]
            variances[i] = h
        growth = (hh * s_squares - hs * h_squares) / (hh * ss * (1 + 1e-9) - hs * hs + 1e-30)
        # Without weak signals the two cannot be told apart, and neither may vanish.
        growth = min(max(growth, 0.0), 0.9 * h_squares / (hs + 1e-30))
        thermal = max((h_squares - growth * hs) / hh, LEAST_VARIANCE)
        for i in range(len(signal)):
            variances[i] = thermal * variances[i] + growth * signal[i] ** 2
    return thermal


@leaf
def _floor_of_channels(
    voxel: Voxel, own: Likelihood, fit: Linearised, sigma: float, scatter: float
) -> float:
    """The noise SD of many channels, from the floor's level and from the residuals' ``scatter``.

    ``sigma`` is the last one. The level counts as far as the model's own values cannot mimic it.
    """
    if not sigma:
        return floor_sigma(voxel.signal, own.fitted, voxel.measured, voxel.channels)
    slope, shared, level, pull = own.spare[0], own.shapes.reshape(-1), 0.0, 0.0
    for i in range(len(slope)):
        mean = combined_mean(own.fitted[i] / sigma, 1.0, voxel.channels)[0]
        slope[i] = own.weights[i] * (2 * voxel.channels - 0.5) / mean
        level, pull = level + slope[i] ** 2, pull + slope[i] * own.residual[i]
    by_row(own.spare[1:], own.spare[:1], own.rows, own.shares)
    for j in range(len(fit.jacobian)):
        shared[j] = _dot(fit.jacobian[j], own.spare[1])
    for j in range(len(fit.jacobian)):
        level -= shared[j] * _dot(fit.covariance[j], shared)
    spread = 2 * voxel.volumes / sigma**2
    step = (pull + spread * (scatter - sigma)) / (max(level, 0.0) + spread)
    return min(max(sigma + step, sigma / 2), 2 * sigma)


@leaf
def _weigh(voxel: Voxel, own: Likelihood, thermal: float, denoising: float, floor: float) -> Noise:
    """For the magnitudes, which a noise SD of ``floor`` lifts; or if SIGNED, the restored signal.

    The solutions' scatter shows what their weights fitted, but not the search for the components
    that they share. That adds about one degree of freedom for each component.
    """
    share = squares = spread = 0.0
    for i in range(len(own.rows)):
        precision = 1 / (own.variances[i] + denoising)
        share += own.variances[i] * precision / len(own.rows)
        precision *= voxel.measured[i]
        own.weights[i] = np.sqrt(precision)
        squares += voxel.distribution[0, i] * precision
        spread += voxel.distribution[1, i] * precision
    merged, values = own.merged, voxel.restored if floor == SIGNED else voxel.signal
    scatter = merge_volumes(
        merged.targets[0], merged.weights[0], own.shares, own.deviations, own.rows, values,
        own.weights,
    )  # fmt: skip
    merged.floors[0] = floor if voxel.floored or voxel.unsigned else SIGNED
    freedom, lift = spread / share + voxel.components, max(merged.floors[0], 0.0)
    return Noise(thermal, denoising, lift, scatter, share, freedom, squares + 2 * freedom * share)


# --- The errors that denoising leaves.
#
# The likelihood counts the neighbours' scatter that does not just turn or widen a fibre, shared out
# over the values of the fit. The posterior then takes those errors as they are.


@leaf
def fill_shapes(own: Likelihood, jacobian: np.ndarray, of_shape: np.ndarray) -> None:
    """Those of a fit with this Jacobian."""
    shapes = own.shapes[: len(of_shape)]
    for k in range(len(shapes)):
        row = jacobian[of_shape[k]]
        for i in range(len(own.rows)):
            shapes[k, i] = own.shares[i] * row[np.uint64(own.rows[i])]
    _orthonormalise(shapes)


def denoising_errors(voxel: Voxel, own: Likelihood, shapes: int, foreign: bool) -> np.ndarray:
    """Weighted rows E (k, rows) whose EᵀE is their covariance; if ``foreign``, one of their SDs.

    Axes and spreads change from voxel to voxel, and are smoothed by about as much as they are
    denoised, so they keep the raw noise. In all other ways the neighbours' scatter counts twice:
    a component that just stands out of the noise loses about as much signal as it keeps noise.
    The errors of other software's denoising are unknown, and may be as large as the raw noise.
    """
    rows, weighted = own.merged.targets.shape[1], own.shares * own.weights
    if foreign:
        return np.sqrt(voxel.raw_variance * np.bincount(own.rows, weighted**2, rows))[None]
    errors = np.concatenate([voxel.scatter, own.shapes[:shapes]])
    _split_errors(errors[: len(voxel.scatter)], errors[len(voxel.scatter) :], voxel.raw_variance)
    by_row(sums := np.empty((len(errors), rows)), errors, own.rows, weighted)
    return sums


@leaf
def _split_errors(others: np.ndarray, ways: np.ndarray, raw_variance: float) -> None:
    """In place, from the scatter and from orthonormal shapes."""
    for k in range(len(others)):
        _take_out(others[k], ways)
        for i in range(others.shape[1]):
            others[k, i] *= 2**0.5
    for k in range(len(ways)):
        for i in range(ways.shape[1]):
            ways[k, i] *= raw_variance**0.5


@leaf
def _take_out(row: np.ndarray, ways: np.ndarray) -> None:
    """Leave what is orthogonal to some orthonormal rows."""
    for k in range(len(ways)):
        product = _dot(row, ways[k])
        for i in range(len(row)):
            row[i] -= product * ways[k, i]


@leaf
def _orthonormalise(rows: np.ndarray) -> None:
    """By Gram and Schmidt, in place. A row that adds no direction becomes 0."""
    for k in range(len(rows)):
        row = rows[k]
        _take_out(row, rows[:k])
        square = _dot(row, row)
        factor = 1 / np.sqrt(square) if square > 1e-20 else 0.0
        for i in range(len(row)):
            row[i] *= factor


@leaf
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    """Over the length of the first."""
    product = 0.0
    for i in range(len(a)):
        product += a[i] * b[i]
    return product


@leaf
def _squares(rows: np.ndarray) -> float:
    return _dot(rows.reshape(-1), rows.reshape(-1))
