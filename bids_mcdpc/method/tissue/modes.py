"""The fits of one voxel: each one's mode, the noise that it shows, and each variant's evidence.

Around a mode the posterior is taken as Gaussian (Laplace's method), and cut at the limits of its
values. The same approximation gives a variant's probability. All of it is compiled, and works in
*slots*, of which there is one for each variant.
"""

from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import also_compiled, call_at, leaf
from bids_mcdpc.method.tissue.compartments import (
    AMPLITUDE,
    DDELTA,
    GREY,
    INNER,
    LOG_DISO,
    LOGIT,
    N_VALUES,
    OUTER,
    Compartments,
)
from bids_mcdpc.method.tissue.derivatives import Blocks
from bids_mcdpc.method.tissue.likelihood import Likelihood, Linearised, Noise, own_noise
from bids_mcdpc.method.tissue.optimiser import Fits, LevenbergScratch, copy_compartments
from bids_mcdpc.method.tissue.priors import (
    DISPERSED,
    FREE_DIFFUSIVITY,
    FULL,
    TWO_COMPARTMENT,
    WITH_GREY,
    Prior,
    PriorTable,
    prior_in,
)
from bids_mcdpc.method.tissue.voxel import Voxel
from bids_mcdpc.numerics.probability import cut_at_limits, shear

# The numbers of a slot.
#
# COST is -2 log posterior, and LOG_DETERMINANT that of the Hessian of half of it, JᵀJ + P.
# RESIDUAL_FREEDOM is the volumes less the values that the data determine, tr (JᵀJ + P)⁻¹ JᵀJ.
# MISFIT is the χ² by which the model would predict a new scan worse than the distribution: as in
# Mallows' Cp, each one's χ² gains twice the noise that it fitted.
# OVERDISPERSION is 1 + misfit / freedom, the factor by which the model's own errors raise each
# variance. The misfit is what they amount to in the ways in which the distribution can move. They
# are taken to be as large in each way in which the model can.
FIBRES, COST, LOG_DETERMINANT, RESIDUAL_FREEDOM, MISFIT, OVERDISPERSION, LOG_EVIDENCE = range(7)
# Its vectors: the gradient of half the cost, downhill; the cut Gaussian's mean; and scratch.
GRADIENT, MEAN, _LOW, _HIGH, _WAY = range(5)
# Its rows: the signal, the weighted residual, and the slope of the weighted, expected measurement.
SIGNAL, RESIDUAL, SLOPE = range(3)

_NOISE_ROUNDS, _SETTLED = 8, 0.15  # of the log variance; a further round changes far less
_HOPELESS = 60  # a variant whose cost stays this far above the best one's is left unfinished


class Slots(NamedTuple):
    """Each has a first axis of slots, and room for the most fibres."""

    numbers: np.ndarray
    values: np.ndarray  # as in ``Compartments``
    frames: np.ndarray
    vectors: np.ndarray
    matrices: np.ndarray  # ``Matrices``, flattened
    rows: np.ndarray
    jacobians: np.ndarray  # J (free, rows), weighted; only where the noise needs it


def new_slots(constituents: int, free: int, rows: int) -> Slots:
    shapes = (LOG_EVIDENCE + 1,), (constituents, N_VALUES), (constituents, 3, 3), (5, free)
    numbers, values, frames, vectors = (np.zeros((FULL + 1, *shape)) for shape in shapes)
    squares, jacobians = np.zeros((FULL + 1, 3 * free**2)), np.zeros((FULL + 1, free, rows))
    signals = np.zeros((FULL + 1, 3, rows), np.float32)
    return Slots(numbers, values, frames, vectors, squares, signals, jacobians)


class Fitting(NamedTuple):
    """All that a voxel's fits work with."""

    voxel: Voxel
    likelihood: Likelihood
    slots: Slots
    priors: PriorTable
    blocks: Blocks
    scratch: LevenbergScratch
    minimise: int  # that kernel's address

    @property
    def signal(self) -> np.ndarray:
        """Of the fullest variant, in each volume."""
        return self.slots.rows[FULL, SIGNAL, self.likelihood.rows]


@leaf
def held(slots: Slots, slot: int) -> Compartments:
    count = int(slots.numbers[slot, FIBRES]) + 2
    return Compartments(slots.values[slot, :count], slots.frames[slot, :count])


@leaf
def room_for(slots: Slots, slot: int, n_fibres: int) -> Compartments:
    """A slot's compartments, for the caller to fill in."""
    slots.numbers[slot, FIBRES] = n_fibres
    return held(slots, slot)


class Matrices(NamedTuple):
    information: np.ndarray  # JᵀJ
    covariance: np.ndarray  # the inverse of the Hessian
    cut: np.ndarray  # the covariance of the Gaussian that is cut at the limits


@also_compiled
def matrices(slots: Slots, slot: int, n: int) -> Matrices:
    """Those of a fit with n free values."""
    own = slots.matrices[slot, : 3 * n * n].reshape(3, n, n)
    return Matrices(own[0], own[1], own[2])


@leaf
def find_mode(work: Fitting, noise: Noise, slot: int, variant: int, goal: float) -> None:
    """From the slot's compartments. A fit that stays far above ``goal`` is left unfinished."""
    slots, scratch, voxel = work.slots, work.scratch, work.voxel
    values, frames = held(slots, slot)
    prior, numbers = prior_in(work.priors, len(values) - 2, variant), slots.numbers[slot]
    n, (information, covariance, _) = len(prior.free), matrices(slots, slot, len(prior.free))
    fits = Fits(
        values.reshape(1, -1, N_VALUES), frames.reshape(1, -1, 3, 3), prior.mean.reshape(1, n),
        numbers[COST : COST + 1], slots.vectors[slot, GRADIENT, :n].reshape(1, n),
        covariance.reshape(1, n, n), numbers[LOG_DETERMINANT : LOG_DETERMINANT + 1],
    )  # fmt: skip
    call_at(work.minimise, (fits, prior, work.likelihood.merged, work.blocks, scratch, goal))

    freedom, squares, rows = float(n), noise.scatter, slots.rows[slot]
    for i in range(n):
        for j in range(n):
            information[i, j] = scratch.information[i, j]
            freedom -= covariance[i, j] * prior.precision[i, j]
    for i in range(len(scratch.signal)):
        rows[SIGNAL, i], rows[RESIDUAL, i] = scratch.signal[i], scratch.residual[i]
        rows[SLOPE, i], squares = scratch.slope[i], squares + scratch.residual[i] ** 2
    for j in range(n if len(voxel.scatter) or voxel.channels > 1 else 0):
        for i in range(len(scratch.signal)):
            slots.jacobians[slot, j, i] = scratch.weighted[j, i]
    left = numbers[RESIDUAL_FREEDOM] = max(voxel.volumes - freedom, 1.0)
    numbers[MISFIT] = squares * (2 * voxel.volumes / left - 1) - noise.distribution_error
    ways = max(noise.distribution_freedom, freedom, 1.0)
    numbers[OVERDISPERSION] = 1 + max(numbers[MISFIT], 0.0) / ways


@leaf
def with_own_noise(work: Fitting, noise: Noise, slot: int) -> Noise:
    """Take the noise from a slot's residuals and fit again, in the slot FULL, until the two agree.

    So must the floor. The first fit has none, and its residuals say little of a fit that has one.
    """
    slots, start = work.slots, held(work.slots, slot)
    copy_compartments(room_for(slots, FULL, len(start.values) - 2), start)
    prior = prior_in(work.priors, len(start.values) - 2, FULL)
    for _ in range(_NOISE_ROUNDS):
        n, rows, old = len(prior.free), slots.rows[slot], noise
        fit = Linearised(
            rows[SIGNAL], rows[RESIDUAL], slots.jacobians[slot, :n],
            matrices(slots, slot, n).covariance, prior.of_shape,
            slots.numbers[slot, RESIDUAL_FREEDOM],
        )  # fmt: skip
        noise, slot = own_noise(work.voxel, work.likelihood, old, fit), FULL
        find_mode(work, noise, FULL, FULL, np.inf)
        lifted = abs(noise.floor - old.floor) * np.sqrt(2 * work.voxel.channels - 1)
        if abs(np.log(noise.thermal / old.thermal)) < _SETTLED and lifted <= _SETTLED * old.floor:
            break
    return noise


# --- The variants.


@leaf
def fit_variants(work: Fitting, noise: Noise) -> None:
    """From the fullest variant, switch one piece at a time in each that is the best so far.

    The evidence of one that is not tried stays as it is, which must be -inf.
    """
    slots, best, turn, variant = work.slots, FULL, 0, FULL
    evidence, n_fibres = slots.numbers[:, LOG_EVIDENCE], int(slots.numbers[FULL, FIBRES])
    while turn < 3:
        if evidence[variant] == -np.inf:
            if variant != FULL:
                _adapt(
                    room_for(slots, variant, n_fibres),
                    held(slots, best),
                    held(slots, FULL),
                    variant,
                    best,
                )
                find_mode(work, noise, variant, variant, slots.numbers[best, COST] + _HOPELESS)
            evidence[variant] = _laplace(slots, variant, prior_in(work.priors, n_fibres, variant))
        better = variant == best or evidence[variant] > evidence[best]
        best, turn = (variant, 0) if better else (best, turn + 1)
        variant = best ^ (WITH_GREY, TWO_COMPARTMENT, DISPERSED)[turn % 3]


@leaf
def _adapt(
    start: Compartments, source: Compartments, full: Compartments, variant: int, before: int
) -> None:
    """A start for a variant that differs in one piece from that of the source."""
    copy_compartments(start, source)
    values, lost, gained = start.values, before & ~variant, variant & ~before
    for fibre in range(len(values) - 2):
        own, outer = values[fibre], 1 / (1 + np.exp(values[fibre, LOGIT]))
        for field in range(OUTER - INNER):
            if lost == TWO_COMPARTMENT:
                own[INNER + field] += outer * (own[OUTER + field] - own[INNER + field])
            elif gained == TWO_COMPARTMENT:
                own[INNER + field] = full.values[fibre, INNER + field]
        if lost == WITH_GREY:
            own[AMPLITUDE] += values[GREY, AMPLITUDE] / (len(values) - 2)
    if lost == WITH_GREY:
        values[GREY, AMPLITUDE] = 0


@leaf
def _laplace(slots: Slots, variant: int, prior: Prior) -> float:
    """log evidence = -(cost + log det H) / 2 + log prior density + log mass within the limits."""
    n, values, vectors = len(prior.free), slots.values[variant], slots.vectors[variant]
    mean, (_, covariance, cut) = vectors[MEAN, :n], matrices(slots, variant, n)
    found = -(slots.numbers[variant, COST] + slots.numbers[variant, LOG_DETERMINANT]) / 2
    for i in range(n):
        shift = 0.0
        for j in range(n):
            cut[i, j], shift = covariance[i, j], shift + covariance[i, j] * vectors[GRADIENT, j]
        mean[i] = values[divmod(prior.free[i], N_VALUES)] + shift
        found += shift * vectors[GRADIENT, i] / 2
    found += cut_at_limits(mean, cut, prior.low, prior.high, vectors[_WAY])
    if not variant & TWO_COMPARTMENT:
        found += _cut_at_free_water(mean, cut, values, prior.rows, vectors)
    return found + prior.log_density


@leaf
def _cut_at_free_water(
    mean: np.ndarray, covariance: np.ndarray, values: np.ndarray, rows: np.ndarray,
    vectors: np.ndarray,
) -> float:  # fmt: skip
    """As ``cut_at_limits``, for the D∥ = Diso (1 + 2 DΔ) of fibres that are single tensors.

    Its logarithm takes the place of log Diso for the cut, to first order in DΔ about the mode.
    """
    low, high, log_mass = vectors[_LOW], vectors[_HIGH], 0.0
    for i in range(len(mean)):
        low[i], high[i] = -np.inf, np.inf
    for way in (1, -1):
        for fibre in range(len(rows) - 2):
            size, ddelta = rows[fibre, INNER + LOG_DISO], values[fibre, INNER + DDELTA]
            slope = 2 / (1 + 2 * ddelta)
            high[size] = np.log(FREE_DIFFUSIVITY / (1 + 2 * ddelta)) + slope * ddelta
            shear(mean, covariance, size, rows[fibre, INNER + DDELTA], way * slope)
        if way > 0:
            log_mass = cut_at_limits(mean, covariance, low, high, vectors[_WAY])
    return log_mass
