"""The default search's NNLS: one sweep over a shortlist, with all long sums in float32.

Each function leaves the problem's residual up to date, and returns its norm.
"""

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.inversion.bordering import admit, retarget, settle
from bids_mcdpc.method.inversion.candidates import fill_slots
from bids_mcdpc.method.inversion.nnls import Problem
from bids_mcdpc.method.numerics.lines import LINE32, load, store, total, zeros
from bids_mcdpc.method.numerics.simd import fill_products

TOLERANCE = 1e-3
"""The least slope of a column of norm 1, over the residual's norm. The next round matters more than
the end of this one, but three times as much widens the solutions' IQR well beyond their error."""


@leaf
def update_residual(problem: Problem, n: int) -> float:
    members, weights, columns = problem.active.members, problem.active.weights, problem.columns
    k, residual = problem.active.size[0], problem.residual
    for i in range(0, n, LINE32):
        store(residual, i, load(problem.target, i))
    for m in range(k, k + 3):  # members are taken four at a time
        members[m], weights[m] = members[0], 0.0
    for m in range(0, k, 4):
        a, b, c, d = members[m], members[m + 1], members[m + 2], members[m + 3]
        of_a, of_b, of_c, of_d = weights[m], weights[m + 1], weights[m + 2], weights[m + 3]
        for i in range(0, n, LINE32):
            line = load(residual, i) - of_a * load(columns, (a, i)) - of_b * load(columns, (b, i))
            store(residual, i, line - of_c * load(columns, (c, i)) - of_d * load(columns, (d, i)))
    squares = zeros(residual)
    for i in range(0, n, LINE32):
        squares += load(residual, i) * load(residual, i)
    return np.sqrt(total(squares))


@leaf
def solve(problem: Problem, first: int, last: int, design: np.ndarray, norm: float) -> float:
    """Of the components in ``live[first:last]``, admit the steepest again and again.

    One that would not help is not looked at again. ``norm`` is that of the present residual.
    """
    active, shortlist, slopes = problem.active, problem.shortlist, problem.slopes
    count, n = last - first, design.shape[1]
    fill_slots(problem, first, last, design, n)
    for place in range(count):
        shortlist[place] = problem.live[first + place]
    while True:
        fill_products(slopes, problem.columns, shortlist, count, problem.residual, n)
        kept, best, least = 0, -1, TOLERANCE * norm
        steepest = least
        for place in range(count):
            slot = shortlist[kept] = shortlist[place]
            slope = slopes[place] * problem.inverse_norms[slot]
            best, steepest = kept if slope > steepest else best, max(steepest, slope)
            kept += slope > least
        if best < 0:
            return norm
        slot, count, k = shortlist[best], kept - 1, active.size[0]
        shortlist[best], active.members[k] = shortlist[count], slot
        fill_products(
            active.cross, problem.columns, active.members, k + 1, problem.columns[slot], n
        )
        admit(active, slot, steepest / problem.inverse_norms[slot])
        settle(active, -1)
        norm = update_residual(problem, n)


@leaf
def refit_target(problem: Problem, n: int) -> float:
    """Refit the members after the target has changed."""
    active = problem.active
    fill_products(active.cross, problem.columns, active.members, active.size[0], problem.target, n)
    retarget(active)
    settle(active, -1)
    return update_residual(problem, n)


@leaf
def refit_members(problem: Problem, k: int, design: np.ndarray) -> float:
    """After ``open_round``, fit its k members afresh under a design."""
    problem.active.size[0] = 0
    return solve(problem, 0, k, design, update_residual(problem, design.shape[1]))
