"""The most probable values of the tissue model, by Levenberg's method within limits.

With r the weighted residuals, and a prior of the mean m and the precision P, it minimises the cost

    rᵀr + (x - m)ᵀ P (x - m) = -2 log posterior
"""

from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.tissue.compartments import N_VALUES, TILT_1, TILT_2, Compartments
from bids_mcdpc.method.tissue.derivatives import Blocks, add_constituent
from bids_mcdpc.method.tissue.priors import Prior
from bids_mcdpc.numerics.probability import factorise, invert_sum
from bids_mcdpc.numerics.simd import LINE64, aligned_zeros, upper_gram
from bids_mcdpc.physics.noise_floor import combined_mean, rice_mean

SIGNED = -1.0
"""The floor of a signal that is no magnitude."""
_ITERATIONS = 60
_CONVERGED = 0.05  # the χ² that a further step may still promise: a fifth of a standard error


class LikelihoodRows(NamedTuple):
    """The likelihoods of some voxels. Each row is Gaussian about the signal, or its magnitude."""

    targets: np.ndarray  # float32 (voxels, rows)
    weights: np.ndarray  # 1 / SD, or 0 for a row that is missing
    floors: np.ndarray  # (voxels,): the noise SD that lifts magnitudes, or SIGNED
    channels: float


class Fits(NamedTuple):
    """A row for each voxel. Vectors and matrices have one for each free value."""

    values: np.ndarray  # as in ``Compartments``: the start, and then the result
    frames: np.ndarray
    means: np.ndarray  # of the prior
    costs: np.ndarray  # -2 log posterior
    gradients: np.ndarray  # of half the cost, downhill; not 0 at a limit
    covariances: np.ndarray  # the inverse of its Hessian, JᵀJ + P
    log_determinants: np.ndarray  # of the Hessian


def new_fits(values: np.ndarray, frames: np.ndarray, means: np.ndarray) -> Fits:
    (n, free), starts = means.shape, (values.astype(float), frames.astype(float))
    results = np.empty(n), np.empty((n, free)), np.empty((n, free, free)), np.empty(n)
    return Fits(*starts, means, *results)


class LevenbergScratch(NamedTuple):
    trial: Compartments
    signal: np.ndarray
    residual: np.ndarray  # weighted
    slope: np.ndarray  # of the weighted, expected measurement in the signal
    jacobian: np.ndarray  # (free, rows)
    weighted: np.ndarray  # the same times the slope, as float64
    information: np.ndarray  # JᵀJ; the upper triangle
    factors: np.ndarray
    prior_gradient: np.ndarray  # P (values - mean)
    gradient: np.ndarray  # downhill
    step: np.ndarray
    pivots: np.ndarray
    moving: np.ndarray


def new_scratch(constituents: int, rows: int) -> LevenbergScratch:
    most = constituents * N_VALUES + LINE64
    trial = Compartments(np.zeros((constituents, N_VALUES)), np.zeros((constituents, 3, 3)))
    jacobians = aligned_zeros((most, rows)), aligned_zeros((most, rows), np.float64)
    signal, residual, slope = aligned_zeros((3, rows))
    matrices = aligned_zeros((most, most), np.float64), aligned_zeros((2, most, most), np.float64)
    prior_gradient, gradient, step, pivots = np.zeros((4, most))
    vectors = prior_gradient, gradient, step, pivots, np.zeros(most, np.bool_)
    return LevenbergScratch(trial, signal, residual, slope, *jacobians, *matrices, *vectors)


@leaf
def _evaluate(
    fits: Fits,
    v: int,
    prior: Prior,
    data: LikelihoodRows,
    blocks: Blocks,
    scratch: LevenbergScratch,
) -> float:
    """Update the signal, the residual and the Jacobian for the trial. Returns its cost."""
    trial, target, weights, floor = scratch.trial, data.targets[v], data.weights[v], data.floors[v]
    signal = scratch.signal
    for i in range(len(signal)):
        signal[i] = 0
    for p in range(len(prior.kinds)):
        if prior.tensors[p]:
            add_constituent(
                signal, scratch.jacobian, blocks, trial.values[p], trial.frames[p],
                prior.kinds[p], prior.tensors[p], prior.rows[p],
            )  # fmt: skip
    cost = 0.0
    for i in range(len(signal)):
        expected, slope = np.float64(signal[i]), 1.0
        if data.channels > 1 and floor > 0:
            expected, slope = combined_mean(expected, floor, data.channels)
        elif floor != SIGNED:
            expected, slope = rice_mean(expected, floor)
        scratch.residual[i] = residual = weights[i] * (target[i] - expected)
        scratch.slope[i] = weights[i] * slope
        cost += residual * residual
    offsets = scratch.step
    for i in range(len(prior.free)):
        offsets[i] = trial.values[divmod(prior.free[i], N_VALUES)] - fits.means[v, i]
    for i in range(len(prior.free)):
        prior_gradient = 0.0
        for j in range(len(prior.free)):
            prior_gradient += prior.precision[i, j] * offsets[j]
        scratch.prior_gradient[i], cost = prior_gradient, cost + offsets[i] * prior_gradient
    return cost


@leaf
def _linearise(prior: Prior, scratch: LevenbergScratch) -> None:
    """Straight after ``_evaluate``: the gradient, and the information JᵀJ."""
    count = len(prior.free)
    for row in range(count):
        plain, weighted, total = scratch.jacobian[row], scratch.weighted[row], 0.0
        for i in range(len(plain)):
            weighted[i] = plain[i] * scratch.slope[i]
            total += weighted[i] * scratch.residual[i]
        scratch.gradient[row] = total - scratch.prior_gradient[row]
    upper_gram(scratch.information, scratch.weighted, count)


@leaf
def _solve(prior: Prior, scratch: LevenbergScratch, damping: float) -> float:
    """(JᵀJ + (1 + damping) P) step = gradient, for the moving values. Returns the promised gain.

    The damping is in units of the prior's precision P, which suits every value.
    """
    table, step, count, promise = scratch.factors[0], scratch.step, len(prior.free), 0.0
    for i in range(count):
        for j in range(count):
            table[i, j] = scratch.information[i, j] + (1 + damping) * prior.precision[i, j]
        table[i, count] = scratch.gradient[i]
        scratch.pivots[i] = 1e-3 * prior.precision[i, i] if scratch.moving[i] else np.inf
    factorise(table, scratch.pivots, count, count + 1)
    for i in range(count):
        step[i] = table[i, count]
        promise += step[i] ** 2
    for i in range(count - 1, -1, -1):
        step[i] = own = step[i] * scratch.pivots[i]
        for j in range(i):
            step[j] -= own * table[j, i]
    return promise


@leaf
def _find_step(
    current: Compartments, prior: Prior, scratch: LevenbergScratch, damping: float
) -> float:
    """As ``_solve``, holding each value that lies at a limit and would leave it outwards."""
    promise = 0.0
    for i in range(len(prior.free)):
        scratch.moving[i], scratch.step[i] = True, scratch.gradient[i]
    for attempt in range(3):
        held = False
        for i in range(len(prior.free)):
            limit = prior.low[i] if scratch.step[i] < 0 else prior.high[i]
            if scratch.moving[i] and current.values[divmod(prior.free[i], N_VALUES)] == limit:
                scratch.moving[i], held = False, True
        if held or attempt == 0:
            promise = _solve(prior, scratch, damping)
    return promise


@leaf
def copy_compartments(copy: Compartments, source: Compartments) -> None:
    for p in range(min(len(copy.values), len(source.values))):
        copy_constituent(copy, p, source, p)


@leaf
def copy_constituent(copy: Compartments, place: int, source: Compartments, which: int) -> None:
    for value in range(N_VALUES):
        copy.values[place, value] = source.values[which, value]
    for k in range(9):
        copy.frames[place, k // 3, k % 3] = source.frames[which, k // 3, k % 3]


@leaf
def _advance(trial: Compartments, prior: Prior, step: np.ndarray) -> None:
    """Take a step. Tilts turn the frames and return to 0."""
    for i in range(len(prior.free)):
        place = divmod(prior.free[i], N_VALUES)
        trial.values[place] = min(max(trial.values[place] + step[i], prior.low[i]), prior.high[i])
    for p in range(len(prior.kinds)):
        frame = trial.frames[p]
        for tangent, tilt in enumerate((TILT_1, TILT_2)):
            cos, sin = np.cos(trial.values[p, tilt]), np.sin(trial.values[p, tilt])
            trial.values[p, tilt] = 0
            for k in range(3):
                across, along = frame[tangent, k], frame[2, k]
                frame[tangent, k], frame[2, k] = (
                    cos * across - sin * along,
                    cos * along + sin * across,
                )


@leaf
def minimise(
    fits: Fits,
    prior: Prior,
    data: LikelihoodRows,
    blocks: Blocks,
    scratch: LevenbergScratch,
    goal: float,
) -> None:
    """Fill in the fits, and leave the scratch at the last one's result.

    It gives one up once its cost plainly cannot come down to ``goal``.
    """
    trial, count = scratch.trial, len(prior.free)
    for v in range(len(fits.costs)):
        current, cost, damping, last = (
            Compartments(fits.values[v], fits.frames[v]),
            np.inf,
            0.0,
            False,
        )
        for i in range(count):
            scratch.step[i] = 0  # the first step only moves values into their limits
        for steps in range(_ITERATIONS + 1):
            copy_compartments(trial, current)
            _advance(trial, prior, scratch.step)
            found = _evaluate(fits, v, prior, data, blocks, scratch)
            gain, accepted = cost - found, found < cost or steps == 0 or last
            if accepted:
                cost, damping = found, damping / 6 if steps else 0.1 * found / count
                copy_compartments(current, trial)
                _linearise(prior, scratch)
            else:
                damping = 10 * damping + 3
            promise = _find_step(current, prior, scratch, damping)
            hopeless = accepted and 10 * max(gain, promise) < cost - goal
            done = promise * min(1 + damping, 10) < _CONVERGED or steps >= _ITERATIONS - 1
            if last or hopeless or (done and accepted):
                break
            last = done
            for i in range(count * last):
                scratch.step[i] = 0  # the scratch must return from a step that failed
        fits.costs[v] = cost
        for i in range(count):
            fits.gradients[v, i] = scratch.gradient[i]
        fits.log_determinants[v] = invert_sum(
            fits.covariances[v], scratch.information, prior.precision, scratch.factors
        )
