"""A founder's components, and NNLS over them for its heirs' targets, from their Gram matrix."""

from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.encoding.components import AXIAL, N_FIELDS, X
from bids_mcdpc.method.inversion.active_set import ActiveSet, new_active_set
from bids_mcdpc.method.inversion.bordering import admit, keep_most_missed, retarget, settle
from bids_mcdpc.method.inversion.nnls import Problem, open_round
from bids_mcdpc.method.numerics.lines import LINE32, LINE64, load, store
from bids_mcdpc.method.numerics.simd import aligned_zeros, fill_products


class Pool(NamedTuple):
    size: np.ndarray  # (1,)
    active: ActiveSet
    components: np.ndarray  # (room, 8)
    columns: np.ndarray  # (room, rows)
    places: np.ndarray  # 0, 1, 2, ...
    gram: np.ndarray
    inverse_norms: np.ndarray
    products: np.ndarray  # with the target
    slopes: np.ndarray  # with the residual, for columns of norm 1


def new_pool(room: int, rows: int) -> Pool:
    wider = (room // LINE64 + 2) * LINE64
    gram, vectors = (aligned_zeros((count, wider), np.float64) for count in (room, 3))
    held = np.zeros((room, N_FIELDS)), aligned_zeros((room, rows)), np.arange(room)
    return Pool(np.zeros(1, np.int64), new_active_set(), *held, gram, *vectors)


@leaf
def add_members(pool: Pool, problem: Problem) -> None:
    """Take in a solution's components that are new, heaviest first, while there is room."""
    for rank in range(open_round(problem, 0)):
        slot, size = problem.live[rank], pool.size[0]
        component, new = problem.components[slot], size < len(pool.components)
        for known in pool.components[:size]:
            new &= known[X] != component[X] or known[AXIAL] != component[AXIAL]
        if new:
            for field in range(N_FIELDS):
                pool.components[size, field] = component[field]
            for i in range(0, pool.columns.shape[1], LINE32):
                store(pool.columns, (size, i), load(problem.columns, (slot, i)))
            pool.size[0] = size + 1


@leaf
def close(pool: Pool) -> None:
    """Call this once all components are in."""
    columns, gram, pool.active.size[0] = pool.columns, pool.gram, 0
    for i in range(pool.size[0]):
        fill_products(gram[i], columns, pool.places, i + 1, columns[i], columns.shape[1])
        pool.inverse_norms[i] = 1 / np.sqrt(gram[i, i] + 1e-20)
        for j in range(i):
            gram[j, i] = gram[i, j]


@leaf
def solve_in_pool(pool: Pool, target: np.ndarray, least: float, most: int) -> None:
    """Fit a target, from the last members, until no other component's slope is above ``least``.

    Then drop members until ``most`` are left, each time the one that the fit misses least.
    """
    active, size = pool.active, pool.size[0]
    fill_products(pool.products, pool.columns, pool.places, size, target, pool.columns.shape[1])
    for m in range(active.size[0]):
        active.cross[m] = pool.products[active.members[m]]
    retarget(active)
    for left in range(4 * size, -1, -1):  # a guard against cycling on rounding errors
        settle(active, -1)
        best, k = _steepest(pool, least), active.size[0]
        if best < 0 or not left:
            break
        active.members[k] = best
        for m in range(k + 1):
            active.cross[m] = pool.gram[best, active.members[m]]
        admit(active, best, pool.slopes[best] / pool.inverse_norms[best])
    keep_most_missed(active, most)


@leaf
def _steepest(pool: Pool, least: float) -> int:
    """Update the slopes. Returns the place of the highest above ``least``, or -1."""
    active, best = pool.active, -1
    for start in range(0, pool.size[0], LINE64):
        line = load(pool.products, start)
        for m in range(active.size[0]):
            line -= active.weights[m] * load(pool.gram, (active.members[m], start))
        store(pool.slopes, start, line * load(pool.inverse_norms, start))
    for m in range(active.size[0]):
        pool.slopes[active.members[m]] = 0
    for i in range(pool.size[0]):
        best, least = i if pool.slopes[i] > least else best, max(least, pool.slopes[i])
    return best
