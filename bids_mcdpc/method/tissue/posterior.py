"""The posterior of a voxel's fibres, averaged over the model's variants, and its statistics."""

import math
import statistics
from bisect import bisect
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
    ANISOTROPY_1,
    ANISOTROPY_2,
    DDELTA,
    INEFFICIENCY,
    INNER,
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
from bids_mcdpc.method.tissue.likelihood import Noise, denoising_errors
from bids_mcdpc.method.tissue.modes import (
    FIBRES,
    LOG_EVIDENCE,
    MEAN,
    MISFIT,
    OVERDISPERSION,
    Fitting,
    matrices,
)
from bids_mcdpc.method.tissue.priors import FREE_DIFFUSIVITY, FULL, VARIANTS, Prior, make_prior
from bids_mcdpc.method.tissue.voxel import Workspace
from bids_mcdpc.method.voxels import Measurement, continuation
from bids_mcdpc.numerics.probability import median_and_iqr
from bids_mcdpc.numerics.simd import LOG2_E, exp2
from bids_mcdpc.numerics.sphere import make_mesh, sh_basis

PAIRS = 256
_MOST_FREE = 150  # values of a voxel, which eight fibres reach only if D depends on frequency
_F = np.float32

_CRITICAL_Z = 1.645  # one-sided, for a probability of 95%
_THINNED = 31  # every so many draws show the orientational order well enough


class Mode(NamedTuple):
    """The most probable values of one variant. ``modes`` defines the last two."""

    compartments: Compartments
    variant: Variant
    prior: Prior
    misfit: float
    overdispersion: float


def mode_in(space: Workspace, work: Fitting, slot: int) -> Mode:
    slots, numbers, variant = work.slots, work.slots.numbers[slot].tolist(), VARIANTS[slot]
    count = int(numbers[FIBRES])
    own = slots.values[slot, : count + 2].copy(), slots.frames[slot, : count + 2].copy()
    prior = make_prior(count, variant, space.dimensions, space.nominal.fits_efficiency)
    return Mode(Compartments(*own), variant, prior, numbers[MISFIT], numbers[OVERDISPERSION])


class Posterior(NamedTuple):
    values: dict[str, np.ndarray]  # (fibres, draws), as from ``fibre_values``
    axes: np.ndarray  # (fibres, 3, draws)
    mean_axes: np.ndarray  # (fibres, 3)
    best: Mode  # of the likeliest variant
    two_compartment: float  # the probability that its fibres have two compartments


def posterior_of(
    space: Workspace, measurement: Measurement, work: Fitting, noise: Noise, full: Mode
) -> Posterior | None:
    """From the fits of the variants. None unless they have fibres that surely show an order."""
    if not full.compartments.n_fibres:
        return None
    evidence, settings = work.slots.numbers[::-1, LOG_EVIDENCE].tolist(), space.settings
    odds = [math.exp(own - max(evidence)) for own in evidence]
    shares = {FULL - place: own / sum(odds) for place, own in enumerate(odds)}
    ends = [2 * round(PAIRS * upto) for upto in accumulate(shares.values(), initial=0)]
    draws, errors, modes = new_draws(full.compartments), None, {}
    if len(work.voxel.scatter):
        shapes = len(full.prior.of_shape)
        errors = denoising_errors(work.voxel, work.likelihood, shapes, measurement.foreign)
    for slot, start, end in zip(shares, ends, ends[1:], strict=False):
        if end > start:
            mode = modes[slot] = full if slot == FULL else mode_in(space, work, slot)
            mean = work.slots.vectors[slot, MEAN, : len(mode.prior.free)]
            draw(draws, range(start, end), mode, mean, _sandwich(work, noise, slot, mode, errors))
    slots = [FULL + 1 - bisect(ends, place) for place in range(0, 2 * PAIRS, _THINNED)]
    frames = work.slots.frames[slots, : len(full.compartments.frames)]
    order = orientational_order(draws.values[..., ::_THINNED].T, frames).tolist()
    if not _is_ordered(order, measurement, work.signal, settings.min_order):
        return None
    mean = draws.axes.sum(axis=2)
    mean /= np.sqrt((mean * mean).sum(axis=1, keepdims=True))
    values = fibre_values(
        draws.values, space.echo_time, space.dimensions, settings.thin_ddelta, space.frequencies
    )
    values["daxon"] = np.minimum(values["daxon"], FREE_DIFFUSIVITY)  # as DΔ may pass 1
    two_compartment = sum(own for slot, own in shares.items() if VARIANTS[slot].two_compartment)
    return Posterior(
        values, draws.axes, mean, modes[max(shares, key=shares.__getitem__)], two_compartment
    )


def _sandwich(
    work: Fitting, noise: Noise, slot: int, mode: Mode, errors: np.ndarray | None
) -> np.ndarray:
    """The covariance C with the errors that the likelihood leaves out: C + C M C.

    With φ the overdispersion, M is (φ - 1) JᵀJ. After denoising, the errors E that it leaves
    add Jᵀ Eᵀ E J in place of the share of JᵀJ that stood for them.
    """
    n = len(mode.prior.free)
    information, _, covariance = matrices(work.slots, slot, n)
    if errors is None:
        more = (mode.overdispersion - 1) * information
    else:
        jacobian = work.slots.jacobians[slot, :n]
        scores = jacobian @ errors.T if errors.ndim == 2 else jacobian * errors
        more = scores @ scores.T + (mode.overdispersion + noise.residual_share - 2) * information
    return covariance + covariance @ more @ covariance


# --- How well a voxel's fibres are aligned, all together.

_MESH_POINTS, _NARROWEST = 600, 0.02  # the least spread that this mesh resolves


def _is_ordered(order: list[float], voxel: Measurement, signal: np.ndarray, least: float) -> bool:
    """Surely, by its draws; or probably, and surely in the neighbours that its fibres run through.

    Beside grey matter, a few shells cannot tell a sharp fibre in much of it from a wide one in
    little. But chance order does not go on in the next voxels, as the edge of a bundle does.
    """
    mean = statistics.fmean(order)
    needed = least + _CRITICAL_Z * math.dist(order, [mean] * len(order)) / len(order) ** 0.5
    if mean >= needed or statistics.median(order) < least:
        return mean >= needed
    return mean * continuation(voxel, signal) >= needed


@cache
def _harmonics() -> tuple[np.ndarray, np.ndarray]:
    axes = make_mesh(_MESH_POINTS).axes
    basis = sh_basis(axes, 4)[:, 1:] * np.sqrt(4 * np.pi / 5)
    return axes.T.astype(_F, order="C"), basis.astype(_F)


def orientational_order(values: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """How far the anisotropic tissue is from a powder, for values (draws, constituents, 20).

    It is the RMS departure of its ODF from a sphere in degrees 2 and 4, on the scale of the order
    parameter. Three fibres at right angles have nothing in degree 2.
    """
    inner = expit(values[..., LOGIT])
    shapes = inner * values[..., INNER + DDELTA] + (1 - inner) * values[..., OUTER + DDELTA]
    weights = values[..., AMPLITUDE] * shapes
    (nodes, basis), values = _harmonics(), np.ascontiguousarray(values, np.float32)
    odfs = np.zeros((len(values) + 1, nodes.shape[1]), np.float32)
    _add_odfs(odfs[1:], odfs[0], nodes, values, frames, np.ascontiguousarray(weights, np.float32))
    return np.linalg.norm(odfs[1:] @ basis, axis=1) / (weights.sum(axis=1) + 1e-30)


@leaf
def _add_odfs(
    odfs: np.ndarray, density: np.ndarray, nodes: np.ndarray, values: np.ndarray,
    frames: np.ndarray, weights: np.ndarray,
) -> None:  # fmt: skip
    """Share out each fibre's weight over the nodes, by exp(-uᵀV⁻¹u) for u in its tangent plane."""
    for d in range(len(odfs)):
        for b in range(values.shape[1] - 2):
            p, q, frame = values[d, b, ANISOTROPY_1], values[d, b, ANISOTROPY_2], frames[d, b]
            root = np.sqrt(_F(1) + p * p + q * q)
            rate = _F(LOG2_E * root / max(np.exp(values[d, b, LOG_SPREAD]), _NARROWEST))
            least, total = _F(np.inf), _F(0)
            for i in range(len(density)):
                x = y = _F(0)
                for k in range(3):
                    x, y = x + _F(frame[0, k]) * nodes[k, i], y + _F(frame[1, k]) * nodes[k, i]
                density[i] = rate * (((root - p) * x - _F(2) * q * y) * x + (root + p) * y * y)
            for i in range(len(density)):
                least = min(least, density[i])
            for i in range(len(density)):
                density[i] = exp2(least - density[i])
                total += density[i]
            for i in range(len(density)):
                odfs[d, i] += weights[d, b] / total * density[i]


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
