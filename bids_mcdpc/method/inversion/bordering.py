"""The default search's active set, which holds the inverse H of its members' Gram matrix.

A column comes or goes by one update of rank 1, with no triangular system to wait for. That is less
exact than the Cholesky factor of ``active_set``, whose arrays it uses: ``factor`` holds H, and
``trial`` the least-squares weights. What lies beyond the members is never used.
"""

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.inversion.active_set import CAPACITY, ActiveSet
from bids_mcdpc.method.numerics.lines import LINE64, load, store, zeros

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
def admit(active: ActiveSet, column: int, slope: float) -> None:
    """Add a column, given its product with the residual. Then ``settle``.

    ``cross`` has its products g with the members, and then its squared norm a. With u = H g, the
    members leave d = a - g·u of it unexplained. It gets the weight slope / d, and they lose u times
    as much.
    """
    k, u = active.size[0], active.projected
    if k == CAPACITY - 1:
        return
    _times_cross(u, active)
    left = active.cross[k]
    for i in range(k):
        left -= active.cross[i] * u[i]
    inverse = 1 / (max(left, -RIDGE / 2 * active.cross[k]) + RIDGE * active.cross[k])
    _update(active, k, u, inverse, slope * inverse)
    for i in range(k):
        active.factor[i, k] = active.factor[k, i] = -inverse * u[i]
    active.factor[k, k], active.trial[k] = inverse, slope * inverse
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
