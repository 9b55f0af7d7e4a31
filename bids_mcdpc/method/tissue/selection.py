"""Which of a voxel's proposed fibres are real, and their most probable values.

The search drops or adds one fibre at a time. A fibre stays if the cost, -2 log posterior, rises
without it by more than an F-test allows. After each change the noise is estimated again.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtri

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.clustering import Proposals
from bids_mcdpc.method.tissue.compartments import (
    AMPLITUDE,
    ANISOTROPY_1,
    ANISOTROPY_2,
    GREY,
    LOG_SPREAD,
    N_VALUES,
    WATER,
    Compartments,
    set_frame,
)
from bids_mcdpc.method.tissue.likelihood import Noise, fill_shapes, first_noise, new_likelihood
from bids_mcdpc.method.tissue.modes import (
    COST,
    LOG_EVIDENCE,
    OVERDISPERSION,
    RESIDUAL_FREEDOM,
    Fitting,
    Slots,
    find_mode,
    fit_variants,
    held,
    matrices,
    new_slots,
    room_for,
    with_own_noise,
)
from bids_mcdpc.method.tissue.optimiser import copy_constituent, minimise, new_fits
from bids_mcdpc.method.tissue.priors import FULL, VARIANTS, Prior, make_prior, prior_in, prior_table
from bids_mcdpc.method.tissue.voxel import Voxel, Workspace
from bids_mcdpc.numerics.sphere import diagonalise
from bids_mcdpc.physics.protocol import Protocol

_FIBRE_FREEDOM = 6  # of a faint fibre: its axis, amplitude, spread, size and rate
_SEED = 0.1  # the share of the signal with which a constituent starts whose size is unknown
_TRIAL, _SPLIT, _NONE = 0, 1, -1  # slots, before the variants need them


class Criteria(NamedTuple):
    """The settings of the search."""

    most: int
    least_weight: float  # of all fibres
    least_fraction: float  # of the voxel
    separation: float  # rad
    evidence: float  # a χ²
    allowing: np.ndarray  # from ``_f_test``


@cache
def _f_test(evidence: float) -> np.ndarray:
    """The logarithm of the F-test's χ² at the level of this one, for 1 / freedom from 0 to 1."""
    level = max(chdtrc(_FIBRE_FREEDOM, evidence), 1e-12)
    allowing = _FIBRE_FREEDOM * fdtri(_FIBRE_FREEDOM, 1 / np.linspace(1e-6, 1, 1025), 1 - level)
    return np.asarray(np.log(allowing + 1e-30))


class Selector:
    """The search's working memory. What it returns holds until its next voxel."""

    def __init__(self, space: Workspace) -> None:
        settings, nominal, most = space.settings, space.nominal, space.settings.max_fibres
        self.space, fitted = space, (nominal.dimensions, nominal.fits_efficiency)
        self._criteria = Criteria(
            most, float(settings.min_cluster_weight), float(settings.min_fibre_fraction),
            math.radians(settings.min_separation), float(settings.fibre_evidence),
            _f_test(settings.fibre_evidence),
        )  # fmt: skip
        prior = make_prior(most, VARIANTS[FULL], *fitted)
        likelihood = new_likelihood(space.repeats, len(prior.of_shape), settings.noise_channels)
        slots = new_slots(most + 2, len(prior.free), space.repeats.design.shape[1])
        self._shared = likelihood, slots, prior_table(most, *fitted)
        fits = new_fits(slots.values[:1], slots.frames[:1], prior.mean[None])
        rest = likelihood.merged, space.blocks(nominal), space.scratch
        self._minimise = minimise.address(fits, prior, *rest, np.inf)

    def run(self, voxel: Voxel, protocol: Protocol, proposals: Proposals) -> tuple[Fitting, Noise]:
        """The fits of the fibres that the signal confirms: of each variant, if there are any."""
        space = self.space
        work = Fitting(voxel, *self._shared, space.blocks(protocol), space.scratch, self._minimise)
        return work, _search(work, self._criteria, proposals.axes, proposals.weights)


@leaf
def _search(work: Fitting, criteria: Criteria, axes: np.ndarray, weights: np.ndarray) -> Noise:
    slots, total, heavy = work.slots, weights.sum(), 0
    for weight in weights[: criteria.most]:
        # About half of a fibre is thin. A lighter proposal is left for ``_grown`` to try.
        heavy += weight > max(criteria.least_weight * total, criteria.least_fraction / 2)
    _start(room_for(slots, FULL, heavy), work.voxel.typical, axes, weights, (1 - _SEED) / total)
    noise = first_noise(work.voxel, work.likelihood)
    find_mode(work, noise, FULL, FULL, np.inf)

    slot, pruning, room = FULL, True, 0
    while slot != _NONE:
        noise = with_own_noise(work, noise, slot)
        slot = _pruned(work, noise, criteria) if pruning else _NONE
        if slot == _NONE:
            room = criteria.most - (len(held(slots, FULL).values) - 2) if pruning else room - 1
            pruning = False
            if room > 0:
                slot = _grown(work, noise, criteria, axes)

    n_fibres = len(held(slots, FULL).values) - 2
    for variant in range(FULL + 1):
        slots.numbers[variant, LOG_EVIDENCE] = -np.inf
    if n_fibres and len(work.voxel.scatter):
        of_shape = prior_in(work.priors, n_fibres, FULL).of_shape
        fill_shapes(work.likelihood, slots.jacobians[FULL], of_shape)
    if n_fibres:
        fit_variants(work, noise)
    return noise


@leaf
def _pruned(work: Fitting, noise: Noise, criteria: Criteria) -> int:
    """The slot of the fit without its unfit fibres; or else without one, if it hardly suffers."""
    slots, source, goal = work.slots, held(work.slots, FULL), np.inf
    if len(source.values) == 2:
        return _NONE
    fibre = _unfit(source, criteria)
    if fibre < 0:
        fibre = _least_certain(slots, prior_in(work.priors, len(source.values) - 2, FULL))
        goal = slots.numbers[FULL, COST] + _evidence(slots.numbers[FULL], criteria)
    while fibre >= 0:
        smaller = room_for(slots, _TRIAL, len(source.values) - 3)
        _without_fibre(smaller, source, fibre, slots.frames[_SPLIT, 0])
        source, fibre = smaller, _unfit(smaller, criteria) if goal == np.inf else -1
    find_mode(work, noise, _TRIAL, FULL, goal)
    return _NONE if slots.numbers[_TRIAL, COST] > goal else _TRIAL


@leaf
def _grown(work: Fitting, noise: Noise, criteria: Criteria, axes: np.ndarray) -> int:
    """The slot of the fit with one more fibre, if the signal confirms a proposal or a split."""
    slots, source, best = work.slots, held(work.slots, FULL), _NONE
    cost = slots.numbers[FULL, COST]
    goal = least = cost - criteria.evidence
    for slot in (_TRIAL, _SPLIT):
        larger, numbers = room_for(slots, slot, len(source.values) - 1), slots.numbers[slot]
        if slot == _TRIAL:
            possible = _with_proposal(larger, source, work.voxel.typical, axes, criteria.separation)
        else:
            possible = _split_widest(larger, source, criteria.separation)
        if possible:
            find_mode(work, noise, slot, FULL, goal)
            sound = numbers[COST] < least and _unfit(larger, criteria) < 0
            if sound and cost - numbers[COST] > _evidence(numbers, criteria):
                best, least = slot, numbers[COST]
    return best


@leaf
def _evidence(numbers: np.ndarray, criteria: Criteria) -> float:
    """By how much the cost of a slot's fit must rise without one of its fibres.

    The noise is known only from the residual degrees of freedom. So the setting, which
    is a χ², becomes the F-test's value of the same level.
    """
    table = criteria.allowing
    place = (len(table) - 1) / numbers[RESIDUAL_FREEDOM]
    below = int(place) if place < len(table) - 1 else len(table) - 2
    allowing = np.exp(table[below] + (place - below) * (table[below + 1] - table[below]))
    return max(allowing, criteria.evidence) * numbers[OVERDISPERSION]


@leaf
def _unfit(compartments: Compartments, criteria: Criteria) -> int:
    """The lightest fibre that is too light, or too close to a heavier one, to count; or -1."""
    (values, frames), n_fibres = compartments, len(compartments.values) - 2
    voxel = fibres = 0.0
    for p in range(len(values)):
        voxel, fibres = voxel + values[p, AMPLITUDE], fibres + (p < n_fibres) * _aligned(values[p])
    least = max(criteria.least_fraction * voxel, criteria.least_weight * fibres)
    found, lightest, close = -1, np.inf, np.cos(criteria.separation)
    for fibre in range(n_fibres):
        own = _aligned(values[fibre])
        unfit = own <= least
        for other in range(n_fibres):
            near = _cosine(frames[fibre, 2], frames[other, 2]) > close
            unfit |= near and other != fibre and own < _aligned(values[other])
        if unfit and own < lightest:
            found, lightest = fibre, own
    return found


@leaf
def _aligned(values: np.ndarray) -> float:
    """A fibre's amplitude times, roughly, its order parameter: the mean of P₂ about its axis."""
    return values[AMPLITUDE] / (1 + 2 * np.exp(values[LOG_SPREAD]))


@leaf
def _cosine(a: np.ndarray, b: np.ndarray) -> float:
    return abs(a[0] * b[0] + a[1] * b[1] + a[2] * b[2])


@leaf
def _least_certain(slots: Slots, prior: Prior) -> int:
    """The fibre whose amplitude is the fewest standard errors from 0."""
    covariance, found, least = matrices(slots, FULL, len(prior.free)).covariance, 0, np.inf
    for fibre in range(len(prior.rows) - 2):
        row = prior.rows[fibre, AMPLITUDE]
        certainty = slots.values[FULL, fibre, AMPLITUDE] ** 2 / covariance[row, row]
        if certainty < least:
            found, least = fibre, certainty
    return found


# --- Starts, which are written into the first argument.
#
# A dispersed fibre is taken by the mean of n nᵀ over its axes. With λ an eigenvalue of its spread
# V, that has roughly λ / (λ + 1.5) across the axis for each 1 along it, which is enough to start a
# fit.


@leaf
def _start(
    start: Compartments, typical: np.ndarray, axes: np.ndarray, weights: np.ndarray, scale: float
) -> None:
    """Typical fibres along the first axes. Grey matter has the share that they leave."""
    n_fibres, tissue = len(start.values) - 2, 1 - typical[WATER, AMPLITUDE]
    _set_typical(start, n_fibres, typical[WATER], (0.0, 0.0, 1.0))
    _set_typical(start, n_fibres + 1, typical[GREY], (0.0, 0.0, 1.0))
    start.values[GREY, AMPLITUDE] = tissue
    for p in range(n_fibres):
        _set_typical(start, p, typical[0], (axes[p, 0], axes[p, 1], axes[p, 2]))
        start.values[p, AMPLITUDE] = tissue * scale * weights[p]
        start.values[GREY, AMPLITUDE] -= start.values[p, AMPLITUDE]


@leaf
def _set_typical(
    start: Compartments, place: int, values: np.ndarray, axis: tuple[float, float, float]
) -> None:
    for value in range(N_VALUES):
        start.values[place, value] = values[value]
    set_frame(start.frames[place], axis[0], axis[1], axis[2])


@leaf
def _with_proposal(
    larger: Compartments, source: Compartments, typical: np.ndarray, axes: np.ndarray,
    separation: float,
) -> bool:  # fmt: skip
    """With a first fibre along the heaviest proposal that has none yet. The others make room."""
    for axis in axes:
        unused, amplitude = True, (1 - typical[WATER, AMPLITUDE]) * _SEED
        for fibre in range(len(source.values) - 2):
            unused &= _cosine(axis, source.frames[fibre, 2]) < np.cos(separation)
        if unused:
            _set_typical(larger, 0, typical[0], (axis[0], axis[1], axis[2]))
            larger.values[0, AMPLITUDE] = amplitude
            for p in range(len(source.values)):
                copy_constituent(larger, p + 1, source, p)
                larger.values[p + 1, AMPLITUDE] *= 1 - amplitude
            return True
    return False


@leaf
def _without_fibre(
    smaller: Compartments, source: Compartments, fibre: int, scatter: np.ndarray
) -> None:
    """The nearest other fibre widens to take the lost one in; the last goes to grey matter.

    The two may share their memory. ``scatter`` (3, 3) is scratch.
    """
    (values, frames), n_fibres = source, len(source.values) - 2
    nearest, closest, amplitude = n_fibres + 1, -1.0, values[fibre, AMPLITUDE] + 1e-9
    for other in range(n_fibres):
        cosine = _cosine(frames[other, 2], frames[fibre, 2])
        if other != fibre and cosine > closest:
            nearest, closest = other, cosine
    for k in range(9):
        scatter[k // 3, k % 3] = 0
    for p in (nearest, fibre):
        _add_moments(scatter, values[p], frames[p])
    for p in range(len(smaller.values)):
        copy_constituent(smaller, p, source, p + (p >= fibre))
    nearest -= nearest > fibre
    smaller.values[nearest, AMPLITUDE] += amplitude
    if n_fibres > 1:
        diagonalise(scatter, smaller.frames[nearest])
        first = min(max(scatter[0, 0] / scatter[2, 2], 1e-4), 0.6)
        second = min(max(scatter[1, 1] / scatter[2, 2], 1e-4), 0.6)
        _set_spread(smaller.values[nearest], 1.5 * first / (1 - first), 1.5 * second / (1 - second))


@leaf
def _split_widest(larger: Compartments, source: Compartments, least_angle: float) -> bool:
    """The most dispersed fibre as two, if they would lie so far apart."""
    n_fibres, fibre = len(source.values) - 2, 0
    for other in range(n_fibres):
        if (
            _principal_spreads(source.values[other])[0]
            > _principal_spreads(source.values[fibre])[0]
        ):
            fibre = other
    wide, narrow, cos, sin = _principal_spreads(source.values[fibre])
    turn, frame = np.arcsin(np.sqrt(_moments(wide, narrow)[0])), source.frames[fibre]
    if not n_fibres or 2 * turn < least_angle:
        return False
    for p in range(len(larger.values)):
        copy_constituent(larger, p, source, fibre if p == n_fibres else p - (p > n_fibres))
    for half, side in ((fibre, np.sin(turn)), (n_fibres, -np.sin(turn))):
        a, b, c = side * cos, side * sin, np.cos(turn)
        set_frame(
            larger.frames[half],
            _along(frame, 0, a, b, c),
            _along(frame, 1, a, b, c),
            _along(frame, 2, a, b, c),
        )
        larger.values[half, AMPLITUDE] /= 2
        _set_spread(larger.values[half], narrow, narrow)
    return True


@leaf
def _along(frame: np.ndarray, k: int, a: float, b: float, c: float) -> float:
    """Coordinate k of the vector (a, b, c) of a frame."""
    return a * frame[0, k] + b * frame[1, k] + c * frame[2, k]


@leaf
def _principal_spreads(values: np.ndarray) -> tuple[float, float, float, float]:
    """The eigenvalues of V, the wider first, and the cosine and sine of its way in the frame."""
    p, q, size = values[ANISOTROPY_1], values[ANISOTROPY_2], np.exp(values[LOG_SPREAD])
    anisotropy, angle = np.sqrt((p * p + q * q) / (1 + p * p + q * q)), np.arctan2(q, p) / 2
    return size * (1 + anisotropy), size * (1 - anisotropy), np.cos(angle), np.sin(angle)


@leaf
def _moments(first: float, second: float) -> tuple[float, float, float]:
    """The eigenvalues of the mean of n nᵀ: across the axis for these two spreads, and along it."""
    a, b = first / (first + 1.5), second / (second + 1.5)
    return a / (a + b + 1), b / (a + b + 1), 1 / (a + b + 1)


@leaf
def _add_moments(scatter: np.ndarray, values: np.ndarray, frame: np.ndarray) -> None:
    """A fibre's mean of n nᵀ, times its amplitude."""
    wide, narrow, cos, sin = _principal_spreads(values)
    ways, moments = ((cos, sin, 0.0), (-sin, cos, 0.0), (0.0, 0.0, 1.0)), _moments(wide, narrow)
    for way in range(3):
        (a, b, c), weight = ways[way], (values[AMPLITUDE] + 1e-9) * moments[way]
        for k in range(9):
            scatter[k // 3, k % 3] += (
                weight * _along(frame, k // 3, a, b, c) * _along(frame, k % 3, a, b, c)
            )


@leaf
def _set_spread(values: np.ndarray, first: float, second: float) -> None:
    """Along the two tangents of the constituent's frame."""
    values[LOG_SPREAD] = np.log((first + second) / 2)
    values[ANISOTROPY_1], values[ANISOTROPY_2] = (first - second) / (2 * (first * second) ** 0.5), 0
