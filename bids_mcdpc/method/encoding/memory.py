"""Rows that were computed for recent components. A voxel's solutions share most of theirs."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.encoding.components import WEIGHT, X
from bids_mcdpc.method.numerics.simd import aligned_zeros

_ROOM = 64


class Memory(NamedTuple):
    rows: np.ndarray
    owners: np.ndarray  # (fields, rows): the component of each row, without its weight
    taken: np.ndarray  # (1,): how many rows were handed out


def new_memory(length: int, dtype: DTypeLike) -> Memory:
    """For rows of this padded length, and components of this type."""
    owners = np.full((WEIGHT, _ROOM), np.nan, dtype)
    return Memory(aligned_zeros((_ROOM, length)), owners, np.zeros(1, np.int64))


@leaf
def recall(memory: Memory, component: np.ndarray) -> tuple[int, bool]:
    """The place of the component's row, and whether it is new. The caller fills a new one."""
    owners, x, found = memory.owners, component[X], np.int32(0)
    for row in range(_ROOM):  # without a branch, so that it vectorises
        found = max(found, np.int32(row) if owners[X, row] == x else np.int32(0))
    new = False
    for field in range(WEIGHT):
        new |= owners[field, found] != component[field]
    if not new:
        return int(found), False
    oldest = memory.taken[0] % _ROOM
    memory.taken[0] += 1
    for field in range(WEIGHT):
        owners[field, oldest] = component[field]
    return oldest, True
