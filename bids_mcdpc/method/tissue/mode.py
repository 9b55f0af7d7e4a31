"""Step 4: the most probable values of a set of parts, and the noise that their residuals show."""

from typing import NamedTuple

import numpy as np

from bids_mcdpc.method.signal.channels import combined_moments, floor_sigma
from bids_mcdpc.method.tissue.likelihood import Likelihood, make_likelihood
from bids_mcdpc.method.tissue.noise import denoising_variance, fit_variances
from bids_mcdpc.method.tissue.optimiser import minimise, new_fits
from bids_mcdpc.method.tissue.parts import Parts, Variant
from bids_mcdpc.method.tissue.priors import Prior, make_prior

_NOISE_ROUNDS, _SETTLED = 8, 0.15  # of the log variance; a further round changes far less


class Mode(NamedTuple):
    """The posterior's maximum, and its shape there. Vectors have a row for each free value."""

    likelihood: Likelihood
    parts: Parts
    variant: Variant
    prior: Prior
    cost: float  # -2 log posterior
    gradient: np.ndarray  # of half the cost, downhill; not 0 at a limit
    information: np.ndarray  # JᵀJ
    covariance: np.ndarray  # the inverse of the Hessian of half the cost, JᵀJ + P
    log_determinant: float  # of the Hessian
    freedom: float  # how many values the data determine: the trace of (JᵀJ + P)⁻¹ JᵀJ
    row_signal: np.ndarray
    row_residual: np.ndarray  # weighted
    row_slope: np.ndarray  # of the weighted, expected measurement in the signal
    row_jacobian: np.ndarray  # J (free, rows), weighted; empty unless the noise needs it

    @property
    def signal(self) -> np.ndarray:
        return self.row_signal[self.likelihood.merged.rows]

    @property
    def residual(self) -> np.ndarray:
        merged = self.likelihood.merged
        return merged.deviations + merged.by_volume(self.row_residual)

    @property
    def shape_slopes(self) -> np.ndarray:
        """The Jacobian (k, volumes) of the bundles' axes and spreads."""
        return self.likelihood.merged.by_volume(self.row_jacobian[self.prior.of_shape])

    @property
    def spare(self) -> float:
        """The residuals' degrees of freedom."""
        return max(self.likelihood.voxel.measurement.volumes - self.freedom, 1)

    @property
    def misfit(self) -> float:
        """The χ² by which the model would predict a new scan worse than the distribution.

        As in Mallows' Cp, each one's χ² gains twice the noise that it fitted.
        """
        likelihood = self.likelihood
        squares = likelihood.merged.scatter + float(self.row_residual @ self.row_residual)
        error = squares * (2 * likelihood.voxel.measurement.volumes / self.spare - 1)
        return error - likelihood.distribution_error

    @property
    def dispersion(self) -> float:
        """The factor 1 + misfit / freedom, by which the model's own errors raise each variance.

        The misfit is what they amount to in the ways in which the distribution can move. They are
        taken to be as large in each way in which the model can.
        """
        return 1 + max(self.misfit, 0) / max(self.likelihood.distribution_freedom, self.freedom, 1)


def find_mode(likelihood: Likelihood, start: Parts, variant: Variant, goal: float = np.inf) -> Mode:
    """With a ``goal``, a fit whose cost stays far above that is left unfinished."""
    voxel = likelihood.voxel
    protocol, scratch = voxel.measurement.protocol, voxel.space.scratch
    prior = make_prior(start.bundles, variant, protocol.dimensions, protocol.fits_efficiency)
    fits, count = (
        new_fits(start.values[None], start.frames[None], prior.mean[None]),
        len(prior.free),
    )
    minimise(fits, prior, likelihood.rows, voxel.blocks, scratch, goal)
    freedom = count - float(np.vdot(fits.covariances, prior.precision))
    kept = count if len(voxel.scatter) or voxel.measurement.channels > 1 else 0
    return Mode(
        likelihood, Parts(fits.values[0], fits.frames[0]), variant, prior, fits.costs.item(),
        fits.gradients[0], scratch.information[:count, :count].copy(), fits.covariances[0],
        fits.log_determinants.item(), freedom, scratch.signal.copy(), scratch.residual.copy(),
        scratch.slope.copy(), scratch.weighted[:kept].copy(),
    )  # fmt: skip


def with_own_noise(mode: Mode) -> Mode:
    """Take the noise from a fit's residuals and fit again, until the two agree."""
    for _ in range(_NOISE_ROUNDS):
        old, new = mode.likelihood, _own_likelihood(mode)
        mode = find_mode(new, mode.parts, mode.variant)
        lifted = abs(new.floor - old.floor) * (2 * new.rows.channels - 2) ** 0.5
        settled = abs(np.log(new.noise.thermal / old.noise.thermal)) < _SETTLED
        if settled and lifted <= _SETTLED * old.floor:
            break
    return mode


def _own_likelihood(mode: Mode) -> Likelihood:
    voxel, noise = mode.likelihood.voxel, mode.likelihood.noise
    own = voxel.measurement
    squares = mode.residual**2 * (noise.variances + noise.denoising) * (own.volumes / mode.spare)
    noise = fit_variances(voxel, noise, mode.signal, squares)
    if len(voxel.scatter):
        variance = denoising_variance(voxel, mode.shape_slopes, len(mode.gradient))
        noise = noise._replace(denoising=variance)
    floor = own.known_floor / voxel.unit or noise.thermal**0.5 * own.floored
    if own.floored and own.channels > 1 and not own.known_floor:
        floor = _floor_of_channels(mode, floor)
    return make_likelihood(voxel, noise, floor)


def _floor_of_channels(mode: Mode, scatter: float) -> float:
    """The noise SD of many channels, from the floor's level and from the residuals' ``scatter``.

    The level counts as far as the model's own values cannot mimic it.
    """
    voxel, sigma = mode.likelihood.voxel, mode.likelihood.floor
    own = voxel.measurement
    if not sigma:
        return floor_sigma(own, voxel.unit * mode.signal) / voxel.unit
    mean, _ = combined_moments(mode.signal / sigma, own.channels)
    slope = mode.likelihood.weights * (2 * own.channels - 0.5) / mean
    shared = mode.row_jacobian @ mode.likelihood.merged.by_row(slope[None].astype(float))[0]
    spread = 2 * own.volumes / sigma**2
    level = max(slope @ slope - shared @ mode.covariance @ shared, 0)
    step = (slope @ mode.residual + spread * (scatter - sigma)) / (level + spread)
    return float(np.clip(sigma + step, sigma / 2, 2 * sigma))
