"""The posterior of a voxel's fibres, averaged over the model's variants, and its statistics.


Around each variant's mode the posterior is taken as Gaussian (Laplace's method), and cut at the
limits of its values. The same approximation gives each variant's probability.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import accumulate, combinations
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr

from bids_mcdpc._jit import leaf
from bids_mcdpc.core.quantities import QUANTITIES
from bids_mcdpc.method.clustering import ClusterMeans, Estimates, median_axes
from bids_mcdpc.method.tissue.compartments import (
    AMPLITUDE,
    DDELTA,
    GREY,
    INEFFICIENCY,
    INNER,
    LOG_DISO,
    LOG_SPREAD,
    LOGIT,
    N_VALUES,
    OUTER,
    TILT_1,
    TILT_2,
    WATER,
    Compartments,
    Variant,
    fibre_values,
)
from bids_mcdpc.method.tissue.priors import FREE_DIFFUSIVITY
from bids_mcdpc.method.tissue.selection import Mode, find_mode, orientational_order
from bids_mcdpc.method.tissue.voxel import denoising_errors
from bids_mcdpc.method.voxels import continuation
from bids_mcdpc.numerics.probability import cut_at_limits, median_and_iqr, shear

PAIRS = 256
_MOST_FREE = 150  # values of a voxel, which eight fibres reach only if D depends on frequency
_F = np.float32

_CRITICAL_Z = 1.645  # one-sided, for a probability of 95%
_THINNED = 31  # every so many draws show the orientational order well enough
_HOPELESS = 60  # a variant whose cost stays this far above the best one's is left unfinished


class Laplace(NamedTuple):
    mode: Mode
    mean: np.ndarray
    covariance: np.ndarray
    log_evidence: float


class Posterior(NamedTuple):
    values: dict[str, np.ndarray]  # (fibres, draws), as from ``fibre_values``
    axes: np.ndarray  # (fibres, 3, draws)
    mean_axes: np.ndarray  # (fibres, 3)
    best: Mode  # of the likeliest variant
    two_compartment: float  # the probability that its fibres have two compartments


def posterior_of(full: Mode) -> Posterior | None:
    """From the fullest variant's mode. None unless it has fibres that surely show an order."""
    if not full.compartments.n_fibres:
        return None
    space, found = full.likelihood.voxel.space, _variants(full)
    best, settings = max(found, key=lambda one: one.log_evidence), space.settings
    odds = [math.exp(one.log_evidence - best.log_evidence) for one in found]
    shares = [own / sum(odds) for own in odds]
    ends = [2 * round(PAIRS * upto) for upto in accumulate(shares, initial=0)]
    draws, errors = new_draws(full.compartments), _denoising_errors(full)
    for one, start, end in zip(found, ends, ends[1:], strict=False):
        if end > start:
            draw(draws, range(start, end), one.mode, one.mean, _sandwich(one, errors))
    frames = np.array([one.mode.compartments.frames for one in found])
    frames = frames[np.searchsorted(ends, range(0, 2 * PAIRS, _THINNED), "right") - 1]
    order = orientational_order(draws.values[..., ::_THINNED].T, frames)
    if not _is_ordered(order, full, settings.min_order):
        return None
    mean = draws.axes.sum(axis=2)
    mean /= np.sqrt(np.sum(mean * mean, axis=1, keepdims=True))
    values = fibre_values(
        draws.values, space.echo_time, space.dimensions, settings.thin_ddelta, space.frequencies
    )
    values["daxon"] = np.minimum(values["daxon"], FREE_DIFFUSIVITY)  # as DΔ may pass 1
    two_compartment = sum(
        share for share, one in zip(shares, found, strict=True) if one.mode.variant.two_compartment
    )
    return Posterior(values, draws.axes, mean, best.mode, float(two_compartment))


def _is_ordered(order: np.ndarray, mode: Mode, least: float) -> bool:
    """Surely, by its draws; or probably, and surely in the neighbours that its fibres run through.

    Beside grey matter, a few shells cannot tell a sharp fibre in much of it from a wide one in
    little. But chance order does not go on in the next voxels, as the edge of a bundle does.
    """
    needed = least + _CRITICAL_Z * order.std()
    if order.mean() >= needed or np.median(order) < least:
        return bool(order.mean() >= needed)
    return bool(
        order.mean() * continuation(mode.likelihood.voxel.measurement, mode.signal) >= needed
    )


def _variants(full: Mode) -> list[Laplace]:
    """From the fullest variant, switch one piece at a time in each that is the best so far."""
    found = {full.variant: _laplace(full)}
    best = None
    while best is not (best := max(found.values(), key=lambda one: one.log_evidence)):
        for piece in ("grey", "two_compartment", "dispersed"):
            variant = best.mode.variant._replace(**{piece: not getattr(best.mode.variant, piece)})
            if variant not in found:
                start, goal = _adapted(best.mode, variant, full), best.mode.cost + _HOPELESS
                found[variant] = _laplace(find_mode(full.likelihood, start, variant, goal))
                if found[variant].log_evidence > best.log_evidence:
                    break
    return list(found.values())


def _adapted(mode: Mode, variant: Variant, full: Mode) -> Compartments:
    """A start for a variant that differs from the mode's in one piece."""
    compartments = mode.compartments.copy()
    values, fibres = compartments.values, compartments.values[:WATER]
    if mode.variant.two_compartment and not variant.two_compartment:
        outer = expit(-fibres[:, [LOGIT]])
        fibres[:, INNER:OUTER] += outer * (fibres[:, OUTER:INEFFICIENCY] - fibres[:, INNER:OUTER])
    elif variant.two_compartment and not mode.variant.two_compartment:
        fibres[:, INNER:OUTER] = full.compartments.values[:WATER, INNER:OUTER]
    if mode.variant.grey and not variant.grey:
        fibres[:, AMPLITUDE] += values[GREY, AMPLITUDE] / len(fibres)
        values[GREY, AMPLITUDE] = 0
    return compartments


def _laplace(mode: Mode) -> Laplace:
    """log evidence = -(cost + log det H) / 2 + log prior density + log mass within the limits."""
    prior, covariance = mode.prior, mode.covariance.copy()
    shift = covariance @ mode.gradient
    mean = mode.compartments.values.flat[prior.free] + shift
    log_evidence = (shift @ mode.gradient - mode.cost - mode.log_determinant) / 2
    log_evidence += cut_at_limits(mean, covariance, prior.low, prior.high, shift)
    if not mode.variant.two_compartment:
        log_evidence += _cut_at_free_water(mode, mean, covariance)
    return Laplace(mode, mean, covariance, float(log_evidence + prior.log_density))


def _cut_at_free_water(mode: Mode, mean: np.ndarray, covariance: np.ndarray) -> float:
    """As ``cut_at_limits``, for the D∥ = Diso (1 + 2 DΔ) of fibres that are single tensors.

    Its logarithm takes the place of log Diso for the cut, to first order in DΔ about the mode.
    """
    size, shape = (mode.prior.rows[:WATER, INNER + field].copy() for field in (LOG_DISO, DDELTA))
    ddelta = mode.compartments.values[:WATER, INNER + DDELTA]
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
    return merged.by_row(denoising_errors(voxel, full.shape_jacobian) * weights).T


def _sandwich(laplace: Laplace, errors: np.ndarray | None) -> np.ndarray:
    """The covariance C with the errors that the likelihood leaves out: C + C M C.

    With φ the overdispersion, M is (φ - 1) JᵀJ. After denoising, the errors E that it leaves
    add Jᵀ E Eᵀ J in place of the share of JᵀJ that stood for them.
    """
    mode, covariance = laplace.mode, laplace.covariance
    information = mode.information
    more = (mode.overdispersion - 1) * information
    if errors is not None:
        scores = mode.row_jacobian @ errors if errors.ndim == 2 else mode.row_jacobian * errors
        more += scores @ scores.T - (1 - mode.likelihood.residual_share) * information
    return covariance + covariance @ more @ covariance


# --- Draws from one variant, in antithetic pairs.


class Draws(NamedTuple):
    values: np.ndarray  # (20, constituents, draws)
    axes: np.ndarray  # (fibres, 3, draws)
    sides: np.ndarray  # (fibres, 3): which end of each axis is drawn


def new_draws(compartments: Compartments) -> Draws:
    values = np.empty((N_VALUES, len(compartments.values), 2 * PAIRS), _F)
    return Draws(values, np.empty((compartments.n_fibres, 3, 2 * PAIRS)), compartments.axes.copy())


@cache
def _normals(values: int = _MOST_FREE) -> np.ndarray:
    """Fixed standard normal numbers (values, pairs), with a covariance of exactly 1."""
    numbers = np.random.default_rng(0).standard_normal((PAIRS, values))
    return np.ascontiguousarray(np.linalg.qr(numbers)[0].T * np.sqrt(PAIRS), np.float32)


def draw(draws: Draws, places: range, mode: Mode, mean: np.ndarray, covariance: np.ndarray) -> None:
    """Fill these places from a Gaussian over the free values of a mode's variant.

    A fibre that is a single tensor has it in both places, with all the weight on the inner.
    """
    prior, fixed, start, end = (
        mode.prior,
        mode.compartments.values.copy(),
        places.start,
        places.stop,
    )
    fixed[prior.tensors == 1, LOGIT], fixed[prior.tensors == 0, AMPLITUDE] = np.inf, 0
    if not mode.variant.dispersed:
        fixed[:WATER, LOG_SPREAD] = -np.inf
    room = _MOST_FREE if len(mean) <= _MOST_FREE else PAIRS
    normals = _normals(room)[: len(mean), start // 2 : end // 2]
    offsets = np.linalg.cholesky(covariance).astype(_F) @ normals
    _fill_pairs(draws.values, start, fixed, offsets, prior.rows, mean, prior.low, prior.high)
    _tilt(draws.axes, start, end, draws.values, mode.compartments.frames, draws.sides)
    if not mode.variant.two_compartment:
        own = draws.values[:, :WATER, start:end]
        own[OUTER:INEFFICIENCY] = own[INNER:OUTER]


@leaf
def _fill_pairs(
    draws: np.ndarray, start: int, fixed: np.ndarray, offsets: np.ndarray, rows: np.ndarray,
    mean: np.ndarray, low: np.ndarray, high: np.ndarray,
) -> None:  # fmt: skip
    """A free value is its mean plus each offset, then minus each, within its limits."""
    pairs = offsets.shape[1]
    for constituent in range(len(fixed)):
        for value in range(N_VALUES):
            own, row = (
                draws[value, constituent, start : start + 2 * pairs],
                rows[constituent, value],
            )
            if row < 0:
                own[:] = fixed[constituent, value]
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
    for fibre in range(len(axes)):
        frame, cosine = frames[fibre], 0.0
        for k in range(3):
            cosine += frame[2, k] * sides[fibre, k]
        for d in range(start, end):
            a, b = np.float64(draws[TILT_1, fibre, d]), np.float64(draws[TILT_2, fibre, d])
            inverse = np.copysign(1.0, cosine) / np.sqrt(1 + a * a + b * b)
            for k in range(3):
                axes[fibre, k, d] = (frame[2, k] + a * frame[0, k] + b * frame[1, k]) * inverse


# --- The posterior's statistics, and the clusters' estimates less the bias that it shows.


def corrected_estimates(means: ClusterMeans, posterior: Posterior, correction: float) -> Estimates:
    """With a column for each of the posterior's values, of which the clusters have the first ones.

    Weights cannot be negative, so noise can only widen a fitted distribution. That biases every
    solution alike, and no percentile of them makes up for it. The model has no such bias, but errs
    as far as it misfits. So with φ its overdispersion, the estimate is

        model + (1 - correction / φ) (cluster - model)

    The interval reaches around both places, and the move counts against a difference.
    """
    draws = np.stack(list(posterior.values.values()), axis=1)
    (theirs, iqr), (lower, median, upper) = (
        median_and_iqr(means.values),
        _quantiles(draws, 0.05, 0.5, 0.95),
    )
    retained, moved = (
        (1 - correction / posterior.best.overdispersion) * (theirs[:, :1] > 0),
        median.copy(),
    )
    moved[:, : theirs.shape[1]] += retained * (theirs - median[:, : theirs.shape[1]])
    ratios = np.array([QUANTITIES[name].by_ratio for name in posterior.values])
    factor = (moved + 1e-30) / (median + 1e-30)
    highest = np.where(ratios, upper * factor, np.minimum(upper + moved - median, 1))
    ends = np.minimum(lower, lower * factor), np.maximum(upper, highest)
    direction = posterior.mean_axes
    if retained.any():
        axes = median_axes(means)
        axes *= np.where(np.sum(axes * direction, axis=1, keepdims=True) < 0, -1, 1)
        direction = direction + retained * (axes - direction)
        direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    cosines = np.minimum(np.abs(direction[:, None] @ posterior.axes)[:, 0], 1)
    cone, cone90 = np.degrees(np.arccos(_quantiles(cosines, 0.5, 0.1)))
    pdiff = _pdiff(draws, (median, moved), ratios)
    return Estimates(direction, cone, cone90, moved, iqr, *ends, pdiff)


def _quantiles(draws: np.ndarray, *levels: float) -> list[np.ndarray]:
    """Over the last axis, each between the two draws that lie nearest to it."""
    ordered, places = np.sort(draws), [round(level * draws.shape[-1]) for level in levels]
    return [(ordered[..., place - 1] + ordered[..., place]) / 2 for place in places]


def _pdiff(draws: np.ndarray, medians: Sequence[np.ndarray], ratios: np.ndarray) -> np.ndarray:
    """(fibres, fibres, values): p = 2 Φ(-|mean d| / √(var d + move²)), for d between two fibres."""
    pdiff = np.ones((len(draws), *draws.shape[:2]))
    if len(draws) > 1:
        scaled = np.dstack([draws, *medians])
        scaled[:, ratios] = np.log(scaled[:, ratios] + 1e-30)
        for a, b in combinations(range(len(draws)), 2):
            apart = scaled[a] - scaled[b]
            variance = apart[:, :-2].var(axis=1) + (apart[:, -1] - apart[:, -2]) ** 2 + 1e-30
            z = np.abs(apart[:, :-2].mean(axis=1)) / np.sqrt(variance)
            pdiff[a, b] = pdiff[b, a] = 2 * ndtr(-z)
    return pdiff
