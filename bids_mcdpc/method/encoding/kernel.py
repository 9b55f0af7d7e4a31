"""The signal of one component in every volume: a column of the inversion's matrix.

``forward.decays`` is the plain twin.
"""

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.encoding.acquisition import Acquisition
from bids_mcdpc.method.encoding.components import AXIAL, R1, R2, RADIAL, WEIGHT, X, Y, Z
from bids_mcdpc.method.encoding.dimensions import Dimensions
from bids_mcdpc.method.encoding.memory import Memory, new_memory, recall
from bids_mcdpc.method.numerics.simd import LOG2_E, aligned_zeros, exp2, padded

# Rows of a design. The tensor terms and times carry the factor -log2(e), and the recovery is
# 1 + INVERTED 2**(TI R1) + RESTED 2**(TR R1). SCALE weights a volume; it is 0 in the padding.
BXX, BYY, BZZ, BXY, BXZ, BYZ, TE, TR, TI, INVERTED, RESTED, SCALE = range(12)
N_TERMS = 12

_F = np.float32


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
    # One loop would run out of registers, and its chain be too long for a core to overlap.
    for i in range(n):
        diagonal = design[BXX, i] * xx + design[BYY, i] * yy + design[BZZ, i] * zz
        column[i] = diagonal + design[BXY, i] * xy
    for i in range(n):
        column[i] = column[i] + design[BXZ, i] * xz + design[BYZ, i] * yz + design[TE, i] * r2
    square = _F(0)
    for i in range(n):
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
    predictions: np.ndarray, design: np.ndarray, solutions: np.ndarray, memory: Memory
) -> None:
    """Add the signed signal of each of a voxel's solutions to its row."""
    n = design.shape[1]
    for s in range(len(solutions)):
        prediction = predictions[s]
        for c in range(solutions.shape[1]):
            weight = _F(solutions[s, c, WEIGHT])
            if weight > 0:
                place, new = recall(memory, solutions[s, c])
                column = memory.rows[place]
                if new:
                    fill_column(column, design, n, solutions[s, c])
                for i in range(n):
                    prediction[i] += weight * column[i]


def predictions(solutions: np.ndarray, design: np.ndarray) -> np.ndarray:
    """The signed signals (solutions, padded volumes) of one voxel's solutions."""
    rows = aligned_zeros((len(solutions), design.shape[1]))
    fill_predictions(rows, design, solutions, new_memory(design.shape[1], solutions.dtype))
    return rows
