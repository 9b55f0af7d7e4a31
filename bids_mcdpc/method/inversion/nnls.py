"""Non-negative least squares (Lawson and Hanson) over columns that change from round to round.

Columns and gradients are float32, for speed. Products that enter the factor are float64, since
neighbouring components have nearly equal columns. This solver serves ``published`` and the search
for signs; the default search uses ``quick_nnls`` on the same ``Problem``.
"""

from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.numerics.simd import aligned_zeros, dot32
from bids_mcdpc.physics.components import N_FIELDS

# --- The active set: the columns in use, their Cholesky factor and their weights.
#
# With G = L Lᵀ the Gram matrix of those columns and c their products with the target, the set holds
# L and L⁻¹c, and updates both as columns come and go. It sees products only, never the columns.

CAPACITY = 128

# A column that depends on those in use gets this pivot, relative to its norm. It then enters with
# a large step, which pushes one of them out.
_SMALLEST_PIVOT = 1e-14

# Relative to the column and the fit. Once the fit is exact, gradients are rounding errors, and a
# column admitted on one would send the weights to infinity.
_SMALLEST_GRADIENT = 1e-9


class ActiveSet(NamedTuple):
    size: np.ndarray  # (1,)
    members: np.ndarray  # the column at each position
    weights: np.ndarray
    factor: np.ndarray  # L, with the reciprocals of its diagonal in ``inverse``
    inverse: np.ndarray
    projected: np.ndarray  # L⁻¹c
    cross: np.ndarray  # the caller puts a new column's products with the members here
    trial: np.ndarray


def new_active_set() -> ActiveSet:
    room = CAPACITY + 8  # rows of 128 doubles would all fall into the same few cache sets
    size, members = np.zeros(1, np.int64), np.zeros(room, np.int64)
    weights, *vectors = aligned_zeros((5, room), np.float64)
    return ActiveSet(size, members, weights, aligned_zeros((CAPACITY, room), np.float64), *vectors)


@leaf
def admit(active: ActiveSet, column: int, square: float, product: float) -> bool:
    """Add a column, given its squared norm and its product with the target, if it helps the fit."""
    k = active.size[0]
    if k == CAPACITY:
        return False
    factor, row = active.factor, active.factor[k]
    pivot, fitted = square, 0.0
    for i in range(k):
        value = active.cross[i]
        for j in range(i):
            value -= factor[i, j] * row[j]
        value *= active.inverse[i]
        row[i] = value
        pivot -= value * value
        product -= value * active.projected[i]
        fitted += active.projected[i] ** 2
    if not product > _SMALLEST_GRADIENT * np.sqrt(square * fitted):
        return False
    row[k] = np.sqrt(max(pivot, _SMALLEST_PIVOT * square))
    active.inverse[k] = 1 / row[k]
    active.projected[k] = product / row[k]
    active.members[k], active.weights[k], active.size[0] = column, 0.0, k + 1
    return True


@leaf
def remove(active: ActiveSet, position: int) -> None:
    """Take a member out, and make the factor triangular again by Givens rotations."""
    factor, projected, k = active.factor, active.projected, active.size[0] - 1
    for i in range(position, k):
        active.members[i], active.weights[i] = active.members[i + 1], active.weights[i + 1]
        for j in range(i + 2):
            factor[i, j] = factor[i + 1, j]
    for j in range(position, k):
        inverse = 1 / np.sqrt(factor[j, j] ** 2 + factor[j, j + 1] ** 2)
        cos, sin = factor[j, j] * inverse, factor[j, j + 1] * inverse
        active.inverse[j] = inverse
        for i in range(j, k):
            a, b = factor[i, j], factor[i, j + 1]
            factor[i, j], factor[i, j + 1] = cos * a + sin * b, cos * b - sin * a
        a, b = projected[j], projected[j + 1]
        projected[j], projected[j + 1] = cos * a + sin * b, cos * b - sin * a
    active.size[0] = k


@leaf
def settle(active: ActiveSet) -> None:
    """Move the weights to their least-squares values, dropping each member that reaches zero."""
    weights, trial = active.weights, active.trial
    while True:
        k = active.size[0]
        for i in range(k):
            trial[i] = active.projected[i]
        step, blocking = 1.0, -1
        for i in range(k - 1, -1, -1):
            value = trial[i] * active.inverse[i]
            trial[i] = value
            for j in range(i):
                trial[j] -= value * active.factor[i, j]
            if value <= 0 and weights[i] <= step * (weights[i] - value):
                step, blocking = weights[i] / (weights[i] - value + 1e-300), i
        for i in range(k):
            weights[i] = max(weights[i] + step * (trial[i] - weights[i]), 0.0)
        if blocking < 0:
            return
        remove(active, blocking)


@leaf
def retarget(active: ActiveSet) -> None:
    """Refit the members to another target, whose products with them are in ``cross``."""
    for i in range(active.size[0]):
        value = active.cross[i]
        for j in range(i):
            value -= active.factor[i, j] * active.projected[j]
        active.projected[i] = value * active.inverse[i]
    settle(active)


@leaf
def lightest(active: ActiveSet) -> int:
    position = 0
    for i in range(active.size[0]):
        if active.weights[i] < active.weights[position]:
            position = i
    return position


# --- The problem: candidates in slots, and sweeps over them.

EXACT = 1e-6
"""A tolerance at which ``solve`` reaches the optimum, as far as float32 can tell."""


class Problem(NamedTuple):
    """Candidates sit in slots. A member of the active set keeps its slot from round to round."""

    active: ActiveSet
    components: np.ndarray  # (slots, fields)
    columns: np.ndarray  # (slots, rows)
    inverse_norms: np.ndarray  # (slots,)
    live: np.ndarray  # the slots that take part in this round
    shortlist: np.ndarray
    gradients: np.ndarray  # of the shortlist, for ``quick_nnls``
    in_use: np.ndarray  # (slots,) scratch
    target: np.ndarray  # (rows,)
    residual: np.ndarray  # (rows,)
    wide: np.ndarray  # (rows,) float64 scratch


def new_problem(candidates: int, rows: int, fields: int = N_FIELDS) -> Problem:
    """Room for the survivors and this many candidates; ``rows`` is a padded length."""
    slots = candidates + CAPACITY
    live, shortlist = np.zeros((2, slots), np.int64)
    target, residual = aligned_zeros((2, rows))
    return Problem(
        new_active_set(),
        np.zeros((slots, fields)),
        aligned_zeros((slots, rows)),
        np.zeros(slots, np.float32),
        live,
        shortlist,
        np.zeros(slots),
        np.zeros(slots, np.bool_),
        target,
        residual,
        aligned_zeros((rows,), np.float64),
    )


@leaf
def _mark_members(problem: Problem) -> None:
    for slot in range(len(problem.in_use)):
        problem.in_use[slot] = False
    for i in range(problem.active.size[0]):
        problem.in_use[problem.active.members[i]] = True


@leaf
def open_round(problem: Problem, candidates: int) -> int:
    """List the members in ``live``, heaviest first, then free slots. Returns the members' count."""
    active, k = problem.active, problem.active.size[0]
    for i in range(k):
        rank = 0
        for j in range(k):
            tied = active.weights[j] == active.weights[i] and j < i
            rank += active.weights[j] > active.weights[i] or tied
        problem.live[rank] = active.members[i]
    _mark_members(problem)
    slot = 0
    for place in range(k, k + candidates):
        while problem.in_use[slot]:
            slot += 1
        problem.live[place] = slot
        slot += 1
    return k


@leaf
def update_residual(problem: Problem, n: int) -> float:
    """Recompute the residual, and return its norm."""
    active, residual, k = problem.active, problem.residual, problem.active.size[0]
    for i in range(n):
        residual[i] = problem.target[i]
    for m in range(0, k, 2):  # two at a time halves the stores
        other = min(m + 1, k - 1)
        a, b = problem.columns[active.members[m]], problem.columns[active.members[other]]
        weight_a = np.float32(active.weights[m])
        weight_b = np.float32(active.weights[other] if other > m else 0.0)
        for i in range(n):
            residual[i] -= weight_a * a[i] + weight_b * b[i]
    return np.sqrt(dot32(residual, residual, n))


@leaf
def fill_cross(problem: Problem, vector: np.ndarray, n: int) -> None:
    """Put the members' products with a vector in ``cross``, four at a time to share its loads."""
    columns, members, cross = problem.columns, problem.active.members, problem.active.cross
    last = problem.active.size[0] - 1
    for m in range(0, last + 1, 4):
        a, b = columns[members[m]], columns[members[min(m + 1, last)]]
        c, d = columns[members[min(m + 2, last)]], columns[members[min(m + 3, last)]]
        by_a = by_b = by_c = by_d = 0.0
        for i in range(n):
            wide = np.float64(vector[i])
            by_a, by_b = by_a + wide * a[i], by_b + wide * b[i]
            by_c, by_d = by_c + wide * c[i], by_d + wide * d[i]
        cross[m], cross[m + 1], cross[m + 2], cross[m + 3] = by_a, by_b, by_c, by_d


@leaf
def _try_column(problem: Problem, slot: int, n: int) -> bool:
    active, column, square, product = problem.active, problem.columns[slot], 0.0, 0.0
    for i in range(n):
        problem.wide[i] = wide = np.float64(column[i])
        square, product = square + wide * wide, product + wide * problem.target[i]
    fill_cross(problem, problem.wide, n)
    if not admit(active, slot, square, product):
        return False
    settle(active)
    return True


@leaf
def _take_steepest(problem: Problem, count: int, n: int, least: float) -> tuple[int, int]:
    """Pop the shortlist's steepest slot (-1 if none) and drop those that would not help."""
    shortlist = problem.shortlist
    kept, best, steepest = 0, -1, least
    for place in range(count):
        slot = shortlist[place]
        gradient = dot32(problem.columns[slot], problem.residual, n) * problem.inverse_norms[slot]
        if gradient > steepest:
            best, steepest = kept, gradient
        shortlist[kept] = slot
        kept += gradient > least
    if best < 0:
        return -1, 0
    slot, shortlist[best] = shortlist[best], shortlist[kept - 1]
    return slot, kept - 1


@leaf
def solve(problem: Problem, n_live: int, n: int, tolerance: float, sweeps: int) -> float:
    """Fit the target with the live slots, starting from the active set. Returns the residual norm.

    A sweep admits the steepest column again and again, and stops watching a column once its
    gradient is below ``tolerance`` times the residual norm. The result is optimal when a sweep
    admits none.
    """
    norm = update_residual(problem, n)
    rounding = 1e-7 * np.sqrt(dot32(problem.target, problem.target, n) / n)
    for _ in range(sweeps):
        _mark_members(problem)
        count = 0
        for place in range(n_live):
            problem.shortlist[count] = problem.live[place]
            count += not problem.in_use[problem.live[place]]
        admitted = False
        while count:
            slot, count = _take_steepest(problem, count, n, tolerance * norm + rounding)
            if slot >= 0 and _try_column(problem, slot, n):
                norm, admitted = update_residual(problem, n), True
        if not admitted:
            break
    return norm


@leaf
def refit_target(problem: Problem, n: int) -> float:
    """Refit the members after the target has changed. Returns the residual norm."""
    fill_cross(problem, problem.target, n)
    retarget(problem.active)
    return update_residual(problem, n)
