"""The default search's NNLS, which keeps the inverse H of its members' Gram matrix.

A column comes or goes by one update of rank 1, with no triangular system to wait for. That is
less exact than the Cholesky factor of ``nnls``, whose ``ActiveSet`` it uses: ``factor`` holds H,
and ``trial`` the least-squares weights. What lies beyond the members is never used.
"""

from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.inversion.candidates import fill_slots
from bids_mcdpc.method.inversion.nnls import (
    CAPACITY,
    ActiveSet,
    Problem,
    new_active_set,
    open_round,
)
from bids_mcdpc.numerics.simd import (
    LINE32,
    LINE64,
    add_rows,
    aligned_zeros,
    fill_products,
    load,
    store,
    total,
    zeros,
)
from bids_mcdpc.physics.components import AXIAL, N_FIELDS, X

# --- The active set.

RIDGE = 3e-7
"""Relative to a column's squared norm. It outweighs the rounding of ``fill_products``."""


@leaf
def _times_cross(product: np.ndarray, active: ActiveSet) -> None:
    k = active.size[0]
    for start in range(0, k, LINE64):
        line = zeros(product)
        for i in range(k):
            line += active.cross[i] * load(active.factor, (i, start))
        store(product, start, line)


@leaf
def _update(active: ActiveSet, k: int, u: np.ndarray, scale: float, step: float) -> None:
    """H += scale u uᵀ, and trial -= step u."""
    for start in range(0, k, LINE64):
        store(active.trial, start, load(active.trial, start) - step * load(u, start))
        scaled = scale * load(u, start)
        for i in range(k):
            store(active.factor, (i, start), load(active.factor, (i, start)) + u[i] * scaled)


@leaf
def admit(active: ActiveSet, column: int, gradient: float) -> None:
    """Add a column, given its product with the residual. Then ``settle``.

    ``cross`` has its products g with the members, and then its squared norm a. With u = H g, the
    members leave d = a - g·u of it unexplained. It gets the weight gradient / d, and they lose u
    times as much.
    """
    k, u = active.size[0], active.projected
    if k == CAPACITY - 1:
        return
    _times_cross(u, active)
    left = active.cross[k]
    for i in range(k):
        left -= active.cross[i] * u[i]
    inverse = 1 / (max(left, -RIDGE / 2 * active.cross[k]) + RIDGE * active.cross[k])
    _update(active, k, u, inverse, gradient * inverse)
    for i in range(k):
        active.factor[i, k] = active.factor[k, i] = -inverse * u[i]
    active.factor[k, k], active.trial[k] = inverse, gradient * inverse
    active.members[k], active.weights[k], active.size[0] = column, 0.0, k + 1


@leaf
def settle(active: ActiveSet, leaving: int) -> None:
    """Move the weights to their least-squares values, dropping each member that reaches zero.

    The member at the position ``leaving`` goes first, unless that is -1.
    """
    weights, trial = active.weights, active.trial
    while True:
        if leaving >= 0:
            _remove(active, leaving)
        step, leaving = 1.0, -1
        for i in range(active.size[0]):
            if trial[i] <= 0 and weights[i] <= step * (weights[i] - trial[i]):
                step, leaving = max(weights[i] / (weights[i] - trial[i] + 1e-300), 0.0), i
        for start in range(0, active.size[0], LINE64):
            store(weights, start, (1 - step) * load(weights, start) + step * load(trial, start))
        if leaving < 0:
            return


@leaf
def _remove(active: ActiveSet, position: int) -> None:
    """H loses h hᵀ / H_ii, with h its row i. The last member takes the position."""
    inverse, row, last = active.factor, active.projected, active.size[0] - 1
    for start in range(0, last + 1, LINE64):
        store(row, start, load(inverse, (position, start)))
    scale = 1 / row[position]
    _update(active, last + 1, row, -scale, scale * active.trial[position])
    inverse[last, position] = inverse[last, last]
    for i in range(last):
        inverse[i, position] = inverse[position, i] = inverse[last, i]
    active.members[position], active.weights[position] = active.members[last], active.weights[last]
    active.trial[position], active.size[0] = active.trial[last], last


@leaf
def retarget(active: ActiveSet) -> None:
    """Take another target, whose products with the members are in ``cross``. Then ``settle``."""
    _times_cross(active.trial, active)


@leaf
def keep_most_missed(active: ActiveSet, most: int) -> None:
    """Drop members until so many are left. Without one, the squares grow by its w² / H_ii."""
    while active.size[0] > most:
        spared, least = 0, np.inf
        for i in range(active.size[0]):
            loss = active.weights[i] ** 2 / active.factor[i, i]
            if loss < least:
                spared, least = i, loss
        settle(active, spared)


# --- A founder's round: one sweep over a shortlist, with all long sums in float32.
#
# Each function leaves the problem's residual up to date, and returns its norm.

TOLERANCE = 1e-3
"""The least gradient of a column of norm 1, over the residual's norm. The next round matters more
than the end of this one, but thrice as much widens the solutions' IQR well beyond their error."""


@leaf
def update_residual(problem: Problem, n: int) -> float:
    active, residual = problem.active, problem.residual
    for i in range(0, n, LINE32):
        store(residual, i, load(problem.target, i))
    add_rows(residual, problem.columns, active.members, active.weights, active.size[0], n, -1.0)
    squares = zeros(residual)
    for i in range(0, n, LINE32):
        squares += load(residual, i) * load(residual, i)
    return np.sqrt(total(squares))


@leaf
def solve(problem: Problem, first: int, last: int, design: np.ndarray, norm: float) -> float:
    """Of the components in ``live[first:last]``, admit the steepest again and again.

    One that would not help is not looked at again. ``norm`` is that of the present residual.
    """
    active, shortlist, gradients = problem.active, problem.shortlist, problem.gradients
    count, n = last - first, design.shape[1]
    fill_slots(problem, first, last, design, n)
    for place in range(count):
        shortlist[place] = problem.live[first + place]
    while True:
        fill_products(gradients, problem.columns, shortlist, count, problem.residual, n)
        kept, best, least = 0, -1, TOLERANCE * norm
        steepest = least
        for place in range(count):
            slot = shortlist[kept] = shortlist[place]
            gradient = gradients[place] * problem.inverse_norms[slot]
            best, steepest = kept if gradient > steepest else best, max(steepest, gradient)
            kept += gradient > least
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


# --- The heirs: NNLS over their founder's components, from the Gram matrix of those.


class Inheritance(NamedTuple):
    size: np.ndarray  # (1,)
    active: ActiveSet
    pruned: ActiveSet  # a copy without the members that a solution has no room for
    components: np.ndarray  # (room, fields)
    columns: np.ndarray  # (room, rows)
    places: np.ndarray  # 0, 1, 2, ...
    gram: np.ndarray
    inverse_norms: np.ndarray
    products: np.ndarray  # with the target
    gradients: np.ndarray  # with the residual, for columns of norm 1


def new_inheritance(room: int, rows: int, fields: int = N_FIELDS) -> Inheritance:
    wider = (room // LINE64 + 2) * LINE64
    gram, vectors = (aligned_zeros((count, wider), np.float64) for count in (room, 3))
    held = np.zeros((room, fields)), aligned_zeros((room, rows)), np.arange(room)
    return Inheritance(
        np.zeros(1, np.int64), new_active_set(), new_active_set(), *held, gram, *vectors
    )


@leaf
def add_members(inherited: Inheritance, problem: Problem) -> None:
    """Take in a solution's components that are new, heaviest first, while there is room."""
    for rank in range(open_round(problem, 0)):
        slot, size = problem.live[rank], inherited.size[0]
        component, new = problem.components[slot], size < len(inherited.components)
        for known in inherited.components[:size]:
            new &= known[X] != component[X] or known[AXIAL] != component[AXIAL]
        if new:
            for field in range(len(component)):
                inherited.components[size, field] = component[field]
            for i in range(0, inherited.columns.shape[1], LINE32):
                store(inherited.columns, (size, i), load(problem.columns, (slot, i)))
            inherited.size[0] = size + 1


@leaf
def close(inherited: Inheritance) -> None:
    """Call this once all components are in."""
    columns, gram, inherited.active.size[0] = inherited.columns, inherited.gram, 0
    for i in range(inherited.size[0]):
        fill_products(gram[i], columns, inherited.places, i + 1, columns[i], columns.shape[1])
        inherited.inverse_norms[i] = 1 / np.sqrt(gram[i, i] + 1e-20)
        for j in range(i):
            gram[j, i] = gram[i, j]


@leaf
def solve_inherited(inherited: Inheritance, target: np.ndarray, least: float, most: int) -> None:
    """Fit a target, from the last members, until no other component's gradient is above ``least``.

    ``pruned`` then gets the ``most`` members that the fit would miss most. The next target starts
    from all of them, as it would only take most of the others back.
    """
    active, size, n = inherited.active, inherited.size[0], inherited.columns.shape[1]
    fill_products(inherited.products, inherited.columns, inherited.places, size, target, n)
    for m in range(active.size[0]):
        active.cross[m] = inherited.products[active.members[m]]
    retarget(active)
    for left in range(4 * size, -1, -1):  # a guard against cycling on rounding errors
        settle(active, -1)
        best, k = _steepest(inherited, least), active.size[0]
        if best < 0 or not left:
            break
        active.members[k] = best
        for m in range(k + 1):
            active.cross[m] = inherited.gram[best, active.members[m]]
        admit(active, best, inherited.gradients[best] / inherited.inverse_norms[best])
    _copy(inherited.pruned, active)
    keep_most_missed(inherited.pruned, most)


@leaf
def _copy(copy: ActiveSet, active: ActiveSet) -> None:
    k = copy.size[0] = active.size[0]
    for start in range(0, k, LINE64):
        store(copy.weights, start, load(active.weights, start))
        store(copy.trial, start, load(active.trial, start))
        for i in range(k):
            store(copy.factor, (i, start), load(active.factor, (i, start)))
    for i in range(k):
        copy.members[i] = active.members[i]


@leaf
def _steepest(inherited: Inheritance, least: float) -> int:
    """Update the gradients. Returns the place of the highest above ``least``, or -1."""
    active, best = inherited.active, -1
    for start in range(0, inherited.size[0], LINE64):
        line = load(inherited.products, start)
        for m in range(active.size[0]):
            line -= active.weights[m] * load(inherited.gram, (active.members[m], start))
        store(inherited.gradients, start, line * load(inherited.inverse_norms, start))
    for m in range(active.size[0]):
        inherited.gradients[active.members[m]] = 0
    for i in range(inherited.size[0]):
        best, least = (
            i if inherited.gradients[i] > least else best,
            max(least, inherited.gradients[i]),
        )
    return best
