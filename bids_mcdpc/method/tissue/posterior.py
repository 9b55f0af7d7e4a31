"""Step 6: draws from the posterior of a voxel's bundles, averaged over the variants of the model.

Around each variant's mode the posterior is taken as Gaussian (Laplace's method), and cut at the
limits of its values. The same approximation gives each variant's probability.
"""

import math
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from bids_mcdpc.method.numerics.gaussian import cut_at_limits, shear
from bids_mcdpc.method.tissue.draws import PAIRS, draw, new_draws
from bids_mcdpc.method.tissue.mode import Mode, find_mode
from bids_mcdpc.method.tissue.noise import denoising_errors
from bids_mcdpc.method.tissue.order import orientational_order
from bids_mcdpc.method.tissue.parts import (
    AMPLITUDE,
    DDELTA,
    GREY,
    INNER,
    LOG_DISO,
    LOGIT,
    OUTER,
    WATER,
    Parts,
    Variant,
)
from bids_mcdpc.method.tissue.priors import FREE_DIFFUSIVITY
from bids_mcdpc.method.tissue.values import bundle_values

_SURE = 1.645  # SD, for a probability of 95%
_THINNED = 31  # every so many draws show the orientational order well enough
_HOPELESS = 60  # a variant whose cost stays this far above the best one's is left unfinished


class Gaussian(NamedTuple):
    mode: Mode
    mean: np.ndarray
    covariance: np.ndarray
    log_evidence: float


class Posterior(NamedTuple):
    values: dict[str, np.ndarray]  # (bundles, draws), as from ``bundle_values``
    axes: np.ndarray  # (bundles, 3, draws)
    mean_axes: np.ndarray  # (bundles, 3)
    best: Mode  # of the likeliest variant
    paired: float  # the probability that its bundles have two tensors


def posterior_of(full: Mode) -> Posterior | None:
    """From the fullest variant's mode. None unless it has bundles that surely show an order."""
    if not full.parts.bundles:
        return None
    space, found = full.likelihood.voxel.space, _variants(full)
    best, settings = max(found, key=lambda one: one.log_evidence), space.settings
    odds = [math.exp(one.log_evidence - best.log_evidence) for one in found]
    shares = [own / sum(odds) for own in odds]
    ends = [2 * round(PAIRS * upto) for upto in accumulate(shares, initial=0)]
    draws, errors = new_draws(full.parts), _denoising_errors(full)
    for one, start, end in zip(found, ends, ends[1:], strict=False):
        if end > start:
            draw(draws, range(start, end), one.mode, one.mean, _sandwich(one, errors))
    frames = np.array([one.mode.parts.frames for one in found])
    frames = frames[np.searchsorted(ends, range(0, 2 * PAIRS, _THINNED), "right") - 1]
    order = orientational_order(draws.values[..., ::_THINNED].T, frames)
    if order.mean() - _SURE * order.std() < settings.min_order:
        return None
    mean = draws.axes.sum(axis=2)
    mean /= np.sqrt(np.sum(mean * mean, axis=1, keepdims=True))
    values = bundle_values(draws.values, space.echo_time, space.dimensions, settings.thin_ddelta)
    paired = sum(share for share, one in zip(shares, found, strict=True) if one.mode.variant.paired)
    return Posterior(values, draws.axes, mean, best.mode, float(paired))


def _variants(full: Mode) -> list[Gaussian]:
    """From the fullest variant, switch one piece at a time in each that is the best so far."""
    found = {full.variant: _gaussian(full)}
    best = None
    while best is not (best := max(found.values(), key=lambda one: one.log_evidence)):
        for piece in ("grey", "paired", "fanned"):
            variant = best.mode.variant._replace(**{piece: not getattr(best.mode.variant, piece)})
            if variant not in found:
                start, goal = _adapted(best.mode, variant, full), best.mode.cost + _HOPELESS
                found[variant] = _gaussian(find_mode(full.likelihood, start, variant, goal))
                if found[variant].log_evidence > best.log_evidence:
                    break
    return list(found.values())


def _adapted(mode: Mode, variant: Variant, full: Mode) -> Parts:
    """A start for a variant that differs from the mode's in one piece."""
    parts = mode.parts.copy()
    values, bundles = parts.values, parts.values[:WATER]
    if mode.variant.paired and not variant.paired:
        outer = expit(-bundles[:, [LOGIT]])
        bundles[:, INNER:OUTER] += outer * (bundles[:, OUTER : OUTER + 4] - bundles[:, INNER:OUTER])
    elif variant.paired and not mode.variant.paired:
        bundles[:, INNER:OUTER] = full.parts.values[:WATER, INNER:OUTER]
    if mode.variant.grey and not variant.grey:
        bundles[:, AMPLITUDE] += values[GREY, AMPLITUDE] / len(bundles)
        values[GREY, AMPLITUDE] = 0
    return parts


def _gaussian(mode: Mode) -> Gaussian:
    """log evidence = -(cost + log det H) / 2 + log prior density + log mass within the limits."""
    prior, covariance = mode.prior, mode.covariance.copy()
    shift = covariance @ mode.gradient
    mean = mode.parts.values.flat[prior.free] + shift
    log_evidence = (shift @ mode.gradient - mode.cost - mode.log_determinant) / 2
    log_evidence += cut_at_limits(mean, covariance, prior.low, prior.high, shift)
    if not mode.variant.paired:
        log_evidence += _cut_at_free_water(mode, mean, covariance)
    return Gaussian(mode, mean, covariance, float(log_evidence + prior.log_density))


def _cut_at_free_water(mode: Mode, mean: np.ndarray, covariance: np.ndarray) -> float:
    """As ``cut_at_limits``, for the D∥ = Diso (1 + 2 DΔ) of bundles that are single tensors.

    Its logarithm takes the place of log Diso for the cut, to first order in DΔ about the mode.
    """
    size, shape = (mode.prior.rows[:WATER, INNER + field].copy() for field in (LOG_DISO, DDELTA))
    ddelta = mode.parts.values[:WATER, INNER + DDELTA]
    slope, (low, high, scratch) = 2 / (1 + 2 * ddelta), np.full((3, len(mean)), -np.inf)
    high[:] = np.inf
    high[size] = np.log(FREE_DIFFUSIVITY / (1 + 2 * ddelta)) + slope * ddelta
    shear(mean, covariance, size, shape, slope)
    log_mass = cut_at_limits(mean, covariance, low, high, scratch)
    shear(mean, covariance, size, shape, -slope)
    return float(log_mass)


def _denoising_errors(full: Mode) -> np.ndarray | None:
    """Weighted, as columns (rows, k); or as an SD for each row, where they are independent.

    The errors of other software's denoising are unknown, and may be as large as the raw noise.
    """
    voxel, weights, merged = full.likelihood.voxel, full.likelihood.weights, full.likelihood.merged
    if not len(voxel.scatter):
        return None
    if voxel.measurement.foreign:
        squares = np.bincount(merged.rows, (merged.shares * weights) ** 2, len(merged.means))
        return np.sqrt(voxel.raw_variance * squares)
    return merged.by_row(denoising_errors(voxel, full.shape_slopes) * weights).T


def _sandwich(gaussian: Gaussian, errors: np.ndarray | None) -> np.ndarray:
    """The covariance C with the errors that the likelihood leaves out: C + C M C.

    With φ the dispersion factor, M is (φ - 1) JᵀJ. After denoising, the errors E that it leaves
    add Jᵀ E Eᵀ J in place of the share of JᵀJ that stood for them.
    """
    mode, covariance = gaussian.mode, gaussian.covariance
    information = mode.information
    more = (mode.dispersion - 1) * information
    if errors is not None:
        pulls = mode.row_jacobian @ errors if errors.ndim == 2 else mode.row_jacobian * errors
        more += pulls @ pulls.T - (1 - mode.likelihood.residual_share) * information
    return covariance + covariance @ more @ covariance
