"""The signal of one component in every volume: a column of the inversion's matrix.

``forward.decays`` is the plain twin.
"""

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.encoding.acquisition import Acquisition
from bids_mcdpc.method.encoding.components import AXIAL, R1, R2, RADIAL, WEIGHT, X, Y, Z
from bids_mcdpc.method.encoding.dimensions import Dimensions
from bids_mcdpc.method.numerics.simd import LOG2_E, aligned_zeros, exp2, padded

# Rows of a design. The tensor terms and times carry the factor -log2(e), and the recovery is
# 1 + INVERTED 2**(TI R1) + RESTED 2**(TR R1). SCALE weights a volume; it is 0 in the padding.
BXX, BYY, BZZ, BXY, BXZ, BYZ, TE, TR, TI, INVERTED, RESTED, SCALE = range(12)
N_TERMS = 12

_F = np.float32
_REMEMBERED = 64


def make_design(acquisition: Acquisition, dimensions: Dimensions) -> np.ndarray:
    """The acquisition as float32 rows (12, padded volumes)."""
    n = len(acquisition)
    design = aligned_zeros((N_TERMS, padded(n)))
    terms = design[:, :n]
    tensor_terms = acquisition.btensors[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    terms[BXX : BYZ + 1] = -LOG2_E * (tensor_terms * [1, 1, 1, 2, 2, 2]).T
    if dimensions.r2 and acquisition.te is not None:
        terms[TE] = -LOG2_E * acquisition.te
    if dimensions.r1:
        inverted = np.zeros(n, bool)
        if acquisition.ti is not None:
            inverted = ~np.isnan(acquisition.ti)
            terms[TI], terms[INVERTED] = -LOG2_E * np.nan_to_num(acquisition.ti), -2 * inverted
        if acquisition.tr is not None:
            terms[TR], terms[RESTED] = -LOG2_E * acquisition.tr, np.where(inverted, 1, -1)
    terms[SCALE] = 1
    return design


@leaf
def fill_column(column: np.ndarray, design: np.ndarray, n: int, component: np.ndarray) -> _F:
    """Write the scaled signal of a component of unit weight into the first n places.

    Returns its squared norm.
    """
    radial, excess = component[RADIAL], component[AXIAL] - component[RADIAL]
    x, y, z = component[X], component[Y], component[Z]
    xx, yy = _F(radial + excess * x * x), _F(radial + excess * y * y)
    zz, xy = _F(radial + excess * z * z), _F(excess * x * y)
    xz, yz = _F(excess * x * z), _F(excess * y * z)
    r2, r1 = _F(component[R2]), _F(component[R1])
    for i in range(n):
        diagonal = design[BXX, i] * xx + design[BYY, i] * yy + design[BZZ, i] * zz
        mixed = design[BXY, i] * xy + design[BXZ, i] * xz + design[BYZ, i] * yz
        column[i] = diagonal + mixed + design[TE, i] * r2
    square = _F(0)
    for i in range(n):  # in one loop with the above, the chain is too long for a core to overlap
        column[i] = design[SCALE, i] * exp2(column[i])
        square += column[i] * column[i]
    if r1 > 0:
        square = _F(0)
        for i in range(n):
            inverted = design[INVERTED, i] * exp2(design[TI, i] * r1)
            column[i] *= _F(1) + inverted + design[RESTED, i] * exp2(design[TR, i] * r1)
            square += column[i] * column[i]
    return square


@leaf
def fill_predictions(
    predictions: np.ndarray,
    design: np.ndarray,
    solutions: np.ndarray,
    columns: np.ndarray,
    owners: np.ndarray,
) -> None:
    """Add the signed signal of each of a voxel's solutions to its row.

    Solutions share components, so recent ``columns`` are kept, with their ``owners``.
    """
    n, filled = design.shape[1], 0
    for s in range(len(solutions)):
        prediction, place = predictions[s], 0
        for c in range(solutions.shape[1]):
            weight = _F(solutions[s, c, WEIGHT])
            if weight > 0:
                place = _place_of(solutions[s, c], owners, min(filled, len(owners)), place)
                if place < 0:
                    place, filled = filled % len(owners), filled + 1
                    fill_column(columns[place], design, n, solutions[s, c])
                    for field in range(WEIGHT):
                        owners[place, field] = solutions[s, c, field]
                column = columns[place]
                for i in range(n):
                    prediction[i] += weight * column[i]


@leaf
def _place_of(component: np.ndarray, owners: np.ndarray, count: int, start: int) -> int:
    """Its row among the first owners, or -1. Solutions list theirs in much the same order."""
    for step in range(start, start + count):
        place = step - count if step >= count else step
        if owners[place, X] == component[X]:
            same = True
            for field in range(WEIGHT):
                same &= owners[place, field] == component[field]
            if same:
                return place
    return -1


def predictions(solutions: np.ndarray, design: np.ndarray) -> np.ndarray:
    """The signed signals (solutions, padded volumes) of one voxel's solutions."""
    rows, count = aligned_zeros((len(solutions) + _REMEMBERED, design.shape[1])), len(solutions)
    owners = np.empty((_REMEMBERED, WEIGHT), solutions.dtype)
    fill_predictions(rows[:count], design, solutions, rows[count:], owners)
    return rows[:count]
