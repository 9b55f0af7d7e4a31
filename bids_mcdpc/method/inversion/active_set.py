"""The core of Lawson and Hanson's NNLS: the columns in use, their Cholesky factor and weights.

With G = L Lᵀ the Gram matrix of those columns and c their products with the target, the set holds
L and L⁻¹c, and updates both as columns come and go. It sees products only, never the columns.
"""

from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.numerics.simd import aligned_zeros

CAPACITY = 128

# A column that depends on those in use gets this pivot, relative to its norm. It then enters with
# a large step, which pushes one of them out.
_SMALLEST_PIVOT = 1e-14

# Relative to the column and the fit. Once the fit is exact, slopes are rounding errors, and a
# column admitted on one would send the weights to infinity.
_SMALLEST_SLOPE = 1e-9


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
    if not product > _SMALLEST_SLOPE * np.sqrt(square * fitted):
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
