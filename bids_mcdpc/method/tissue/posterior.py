"""The posterior of a voxel's fibres, averaged over the model's variants, and its statistics."""

import math
import statistics
from collections.abc import Sequence
from functools import cache
from itertools import accumulate, combinations
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from bids_mcdpc._jit import kernel, leaf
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
    Matrices,
    Slots,
    held,
    matrices,
)
from bids_mcdpc.method.tissue.priors import (
    DISPERSED,
    FREE_DIFFUSIVITY,
    FULL,
    TWO_COMPARTMENT,
    VARIANTS,
    Prior,
    PriorTable,
    make_prior,
    prior_in,
)
from bids_mcdpc.method.tissue.voxel import Workspace
from bids_mcdpc.method.voxels import Measurement, continuation
from bids_mcdpc.numerics.probability import factorise, median_and_iqr
from bids_mcdpc.numerics.simd import LINE64, LOG2_E, dot32, exp2
from bids_mcdpc.numerics.sphere import make_mesh, sh_basis

PAIRS = 256
_MOST_FREE = 150  # values of a voxel, which eight fibres reach only if D depends on frequency
_F = np.float32

_CRITICAL_Z = 1.645  # one-sided, for a probability of 95%
_THINNED = 31  # every so many draws show the orientational order well enough
_KEPT = len(range(0, 2 * PAIRS, _THINNED))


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


class Draws(NamedTuple):
    """In antithetic pairs. The variants follow each other, each with as many as it is probable."""

    values: np.ndarray  # (20, constituents, draws)
    axes: np.ndarray  # (fibres, 3, draws)
    sides: np.ndarray  # (fibres, 3): which end of each axis is drawn


class Posterior(NamedTuple):
    draws: Draws
    mean_axes: np.ndarray  # (fibres, 3)
    best: Mode  # of the likeliest variant
    two_compartment: float  # the probability that its fibres have two compartments


def posterior_of(
    space: Workspace, measurement: Measurement, work: Fitting, noise: Noise, full: Mode
) -> Posterior | None:
    """From the fits of the variants. None unless they have fibres that surely show an order."""
    if not full.compartments.n_fibres:
        return None
    evidence, errors = work.slots.numbers[:, LOG_EVIDENCE].tolist(), work.slots.jacobians[0, :0]
    odds = [math.exp(own - max(evidence)) for own in evidence]
    shares = [own / sum(odds) for own in odds]
    if len(work.voxel.scatter):
        shapes = len(full.prior.of_shape)
        errors = denoising_errors(work.voxel, work.likelihood, shapes, measurement.foreign)
    ends = np.array([2 * round(PAIRS * upto) for upto in accumulate(shares[::-1], initial=0)])
    normals = _normals(_MOST_FREE if (n := len(full.prior.free)) <= _MOST_FREE else PAIRS)
    spare = np.empty((3, n * (n + LINE64)))
    draws, frames = new_draws(full.compartments), np.empty((_KEPT, *full.compartments.frames.shape))
    _draw_variants(
        draws, frames, work.slots, work.priors, ends, errors, noise.residual_share, normals, spare
    )
    order = orientational_order(draws.values[..., ::_THINNED].T, frames).tolist()
    if not _is_ordered(order, measurement, work, space.settings.min_order):
        return None
    mean = draws.axes.sum(axis=2)
    mean /= np.sqrt((mean * mean).sum(axis=1, keepdims=True))
    likeliest = max(reversed(range(FULL + 1)), key=shares.__getitem__)
    best = full if likeliest == FULL else mode_in(space, work, likeliest)
    return Posterior(draws, mean, best, sum(shares[TWO_COMPARTMENT:]))


@leaf
def _draw_variants(
    draws: Draws, frames: np.ndarray, slots: Slots, priors: PriorTable, ends: np.ndarray,
    errors: np.ndarray, residual_share: float, normals: np.ndarray, spare: np.ndarray,
) -> None:  # fmt: skip
    """The fullest variant first, each up to its end. ``frames`` get those of the thinned draws."""
    for place in range(FULL + 1):
        slot, start, end = FULL - place, ends[place], ends[place + 1]
        if end > start:
            prior, mode = prior_in(priors, len(draws.axes), slot), held(slots, slot)
            n, share = len(prior.free), residual_share if len(errors) else 1
            covariance, own = spare[0, : n * n].reshape(n, n), matrices(slots, slot, n)
            factor = slots.numbers[slot, OVERDISPERSION] + share - 2
            _sandwich(covariance, own, slots.jacobians[slot, :n], errors, factor)
            mean = slots.vectors[slot, MEAN]
            draw(draws, start, end, mode, slot, prior, mean, covariance, normals, spare[1:])
            for thinned in range(-(-start // _THINNED), -(-end // _THINNED)):
                for k in range(mode.frames.size):
                    frames[thinned].reshape(-1)[k] = mode.frames.reshape(-1)[k]


@kernel
def _sandwich(
    found: np.ndarray, own: Matrices, jacobian: np.ndarray, errors: np.ndarray, factor: float
) -> None:
    """Write the covariance C with the errors that the likelihood leaves out: C + C M C.

    With φ the overdispersion, M is (φ - 1) JᵀJ. After denoising, the errors E that it leaves
    add Jᵀ Eᵀ E J in place of the share of JᵀJ that stood for them. JᵀJ is left with the ``factor``.
    As in ``denoising_errors``, a single row of ``errors`` is the diagonal of E.
    """
    n, scores = len(found), jacobian.copy() if len(errors) == 1 else np.dot(jacobian, errors.T)
    for i in range(n * (len(errors) == 1)):
        for row in range(errors.shape[1]):
            scores[i, row] *= errors[0, row]
    more = np.dot(scores, scores.T)
    for i in range(n):
        for j in range(n):
            more[i, j] += factor * own.information[i, j]
    more = np.dot(np.dot(own.cut, more), own.cut)
    for i in range(n):
        for j in range(n):
            found[i, j] = own.cut[i, j] + more[i, j]


# --- How well a voxel's fibres are aligned, all together.

_MESH_POINTS, _NARROWEST = 600, 0.02  # the least spread that this mesh resolves


def _is_ordered(order: list[float], voxel: Measurement, work: Fitting, least: float) -> bool:
    """Surely, by its draws; or probably, and surely in the neighbours that its fibres run through.

    Beside grey matter, a few shells cannot tell a sharp fibre in much of it from a wide one in
    little. But chance order does not go on in the next voxels, as the edge of a bundle does.
    """
    mean = statistics.fmean(order)
    needed = least + _CRITICAL_Z * math.dist(order, [mean] * len(order)) / len(order) ** 0.5
    if mean >= needed or statistics.median(order) < least:
        return mean >= needed
    return mean * continuation(voxel, work.signal) >= needed


@cache
def _harmonics() -> tuple[np.ndarray, np.ndarray]:
    axes = make_mesh(_MESH_POINTS).axes
    basis = sh_basis(axes, 4)[:, 1:] * np.sqrt(4 * np.pi / 5)
    return axes.T.astype(_F, order="C"), basis.T.astype(_F, order="C")


def orientational_order(values: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """How far the anisotropic tissue is from a powder, for values (draws, constituents, 20).

    It is the RMS departure of its ODF from a sphere in degrees 2 and 4, on the scale of the order
    parameter. Three fibres at right angles have nothing in degree 2.
    """
    return np.asarray(_order(np.ascontiguousarray(values, _F), frames, *_harmonics()))


@kernel
def _order(
    values: np.ndarray, frames: np.ndarray, nodes: np.ndarray, basis: np.ndarray
) -> np.ndarray:
    order, odf, density = (
        np.zeros(len(values)),
        np.empty(len(basis[0]), _F),
        np.empty(len(basis[0]), _F),
    )
    for d in range(len(values)):
        odf[:], whole = 0, 1e-30
        for p, own in enumerate(values[d]):
            inner = 1 / (1 + np.exp(-own[LOGIT]))
            shape = inner * own[INNER + DDELTA] + (1 - inner) * own[OUTER + DDELTA]
            whole += own[AMPLITUDE] * shape
            if p < values.shape[1] - 2:
                _add_fan(odf, density, nodes, own, frames[d, p], own[AMPLITUDE] * shape)
        for harmonic in range(len(basis)):
            order[d] += dot32(odf, basis[harmonic], len(odf)) ** 2
        order[d] = np.sqrt(order[d]) / whole
    return order


@leaf
def _add_fan(
    odf: np.ndarray, density: np.ndarray, nodes: np.ndarray, values: np.ndarray, frame: np.ndarray,
    weight: float,
) -> None:  # fmt: skip
    """Share out a fibre's weight over the nodes, by exp(-uᵀV⁻¹u) for u in its tangent plane."""
    p, q = values[ANISOTROPY_1], values[ANISOTROPY_2]
    root, total = np.sqrt(_F(1) + p * p + q * q), _F(0)
    rate = _F(LOG2_E * root / max(np.exp(values[LOG_SPREAD]), _NARROWEST))
    a, b, c = _F(frame[0, 0]), _F(frame[0, 1]), _F(frame[0, 2])
    d, e, f = _F(frame[1, 0]), _F(frame[1, 1]), _F(frame[1, 2])
    for i in range(len(density)):
        x = a * nodes[0, i] + b * nodes[1, i] + c * nodes[2, i]
        y = d * nodes[0, i] + e * nodes[1, i] + f * nodes[2, i]
        density[i] = abs(rate * (((root - p) * x - _F(2) * q * y) * x + (root + p) * y * y))
    bits = density.view(np.int32)  # positive floats sort as their bits do, and those vectorise
    lowest = bits[0]
    for i in range(len(bits)):
        lowest = bits[i] if bits[i] < lowest else lowest
    least = np.int32(lowest).view(_F)
    for i in range(len(density)):
        density[i] = exp2(least - density[i])
        total += density[i]
    share = _F(weight / total)
    for i in range(len(density)):
        odf[i] += share * density[i]


# --- Draws from one variant.


def new_draws(compartments: Compartments) -> Draws:
    values = np.empty((N_VALUES, len(compartments.values), 2 * PAIRS), _F)
    return Draws(values, np.empty((compartments.n_fibres, 3, 2 * PAIRS)), compartments.axes.copy())


@cache
def _normals(values: int = _MOST_FREE) -> np.ndarray:
    """Fixed standard normal numbers (values, pairs), with a covariance of exactly 1."""
    numbers = np.random.default_rng(0).standard_normal((PAIRS, values))
    return np.ascontiguousarray(np.linalg.qr(numbers)[0].T * np.sqrt(PAIRS), np.float32)


@leaf
def draw(
    draws: Draws, start: int, end: int, mode: Compartments, variant: int, prior: Prior,
    mean: np.ndarray, covariance: np.ndarray, normals: np.ndarray, spare: np.ndarray,
) -> None:  # fmt: skip
    """Fill these places from a Gaussian over the free values of a variant.

    A free value is its mean plus each offset, then minus each, within its limits. A fibre that is
    a single tensor has it in both places, with all the weight on the inner.
    """
    n, pairs = len(covariance), (end - start) // 2
    root, pivots = spare[0, : n * (n + LINE64)].reshape(n, n + LINE64), spare[1]
    for i in range(n):
        pivots[i] = 1e-14 * covariance[i, i]
        for j in range(n + LINE64):
            root[i, j] = covariance[i, j] if i <= j < n else 0
    factorise(root, pivots, n, n)
    for p in range(len(mode.values)):
        single = p < len(mode.values) - 2 and not variant & TWO_COMPARTMENT
        for value in range(N_VALUES):
            own, row = draws.values[value, p, start:end], prior.rows[p, value]
            if single and OUTER <= value < INEFFICIENCY:
                inner = draws.values[value - OUTER + INNER, p, start:end]
                for d in range(len(own)):
                    own[d] = inner[d]
            elif row < 0:
                own[:] = _fixed(mode, p, value, variant, prior.tensors[p])
            else:
                offsets = own[pairs:]
                offsets[:] = 0
                for k in range(row + 1):
                    factor, numbers = _F(root[k, row]), normals[k, start // 2 :]
                    for d in range(pairs):
                        offsets[d] += factor * numbers[d]
                centre, least, most = _F(mean[row]), _F(prior.low[row]), _F(prior.high[row])
                for half, sign in ((own[:pairs], _F(1)), (offsets, _F(-1))):
                    for d in range(pairs):
                        half[d] = min(max(centre + sign * offsets[d], least), most)
    _tilt(draws.axes, start, end, draws.values, mode.frames, draws.sides)


@leaf
def _fixed(mode: Compartments, constituent: int, value: int, variant: int, tensors: int) -> float:
    """A value that is not free: the mode's, unless the variant lacks its piece."""
    if value == LOGIT and tensors == 1:
        return np.inf
    if value == LOG_SPREAD and constituent < len(mode.values) - 2 and not variant & DISPERSED:
        return -np.inf
    return 0.0 if value == AMPLITUDE and tensors == 0 else mode.values[constituent, value]


@leaf
def _tilt(
    axes: np.ndarray, start: int, end: int, draws: np.ndarray, frames: np.ndarray, sides: np.ndarray
) -> None:
    """The unit vectors along n + a t₁ + b t₂ for the tilts a and b, on the side of ``sides``."""
    for fibre in range(len(axes)):
        frame, cosine = frames[fibre], 0.0
        for k in range(3):
            cosine += frame[2, k] * sides[fibre, k]
        first, second = draws[TILT_1, fibre, start:end], draws[TILT_2, fibre, start:end]
        for k in range(3):
            own, (t1, t2, axis) = axes[fibre, k, start:end], (frame[0, k], frame[1, k], frame[2, k])
            for d in range(len(own)):
                a, b = np.float64(first[d]), np.float64(second[d])
                own[d] = (axis + a * t1 + b * t2) / np.copysign(np.sqrt(1 + a * a + b * b), cosine)


# --- The posterior's statistics, and the clusters' estimates less the bias that it shows.


def corrected_estimates(
    space: Workspace, means: ClusterMeans, posteriors: Sequence[Posterior]
) -> Estimates:
    """Of voxels with equally many fibres, along a first axis. The clusters have the first values.

    Weights cannot be negative, so noise can only widen a fitted distribution. That biases every
    solution alike, and no percentile of them makes up for it. The model has no such bias, but errs
    as far as it misfits. So with φ its overdispersion, the estimate is

        model + (1 - correction / φ) (cluster - model)

    The interval reaches around both places, and the move counts against a difference.
    """
    settings, drawn = space.settings, [own.draws for own in posteriors]
    values = fibre_values(
        np.stack([own.values for own in drawn], axis=2), space.echo_time, space.dimensions,
        settings.thin_ddelta, space.frequencies,
    )  # fmt: skip
    values["daxon"] = np.minimum(values["daxon"], FREE_DIFFUSIVITY)  # as DΔ may pass 1
    draws = np.stack([own.swapaxes(0, 1) for own in values.values()], axis=2)
    theirs, iqr = median_and_iqr(means.values)
    lower, median, upper = _quantiles(draws, 0.05, 0.5, 0.95)
    overdispersion = np.array([own.best.overdispersion for own in posteriors])[:, None, None]
    retained, moved = (
        (1 - settings.bias_correction / overdispersion) * (theirs[..., :1] > 0),
        median.copy(),
    )
    moved[..., : theirs.shape[2]] += retained * (theirs - median[..., : theirs.shape[2]])
    ratios = np.array([QUANTITIES[name].by_ratio for name in values])
    factor = (moved + 1e-30) / (median + 1e-30)
    highest = np.where(ratios, upper * factor, np.minimum(upper + moved - median, 1))
    ends = np.minimum(lower, lower * factor), np.maximum(upper, highest)
    direction = np.array([own.mean_axes for own in posteriors])
    if (pulled := np.nonzero(retained[..., 0]))[0].size:
        axes, own = median_axes(means.take(pulled)), direction[pulled]
        axes *= np.where(np.sum(axes * own, axis=1, keepdims=True) < 0, -1, 1)
        own += retained[pulled] * (axes - own)
        direction[pulled] = own / np.linalg.norm(own, axis=1, keepdims=True)
    cosines = np.array(
        [(n[:, None] @ own.axes)[:, 0] for n, own in zip(direction, drawn, strict=True)]
    )
    cone, cone90 = np.degrees(np.arccos(_quantiles(np.minimum(np.abs(cosines), 1), 0.5, 0.1)))
    pdiff = _pdiff(draws, (median, moved), ratios)
    return Estimates(direction, cone, cone90, moved, iqr, *ends, pdiff)


def _quantiles(draws: np.ndarray, *levels: float) -> list[np.ndarray]:
    """Over the last axis, each between the two draws that lie nearest to it."""
    ordered, places = np.sort(draws), [round(level * draws.shape[-1]) for level in levels]
    return [(ordered[..., place - 1] + ordered[..., place]) / 2 for place in places]


def _pdiff(draws: np.ndarray, medians: Sequence[np.ndarray], ratios: np.ndarray) -> np.ndarray:
    """p = 2 Φ(-|mean d| / √(var d + move²)) for d between two fibres, (voxels, k, k, values).

    The draws are left as their logarithms where a value is compared by its ratio.
    """
    (size, k, count), places = draws.shape[:3], np.stack(medians, axis=-1)
    pdiff = np.ones((size, k, k, count))
    for value in np.flatnonzero(ratios & (k > 1)):
        for table in (draws, places):
            table[:, :, value] = np.log(table[:, :, value] + 1e-30)
    for a, b in combinations(range(k), 2):
        apart, move = draws[:, a] - draws[:, b], np.diff(places[:, a] - places[:, b])[..., 0]
        z = np.abs(apart.mean(axis=2)) / np.sqrt(apart.var(axis=2) + move**2 + 1e-30)
        pdiff[:, a, b] = pdiff[:, b, a] = 2 * ndtr(-z)
    return pdiff
