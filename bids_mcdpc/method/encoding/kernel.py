"""The signal of one component in every volume: a column of the inversion's matrix.

``forward.decays`` is the plain twin.
"""

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.encoding.acquisition import Acquisition
from bids_mcdpc.method.encoding.components import AXIAL, R1, R2, RADIAL, WEIGHT, X, Y, Z
from bids_mcdpc.method.encoding.dimensions import Dimensions
from bids_mcdpc.method.encoding.memory import Memory, new_memory, recall
from bids_mcdpc.method.encoding.pulses import IDEAL, Pulses, steady_state
from bids_mcdpc.method.numerics.lines import LINE32, load, store
from bids_mcdpc.method.numerics.simd import LOG2_E, aligned_zeros, exp2, padded

# Rows of a design. The tensor terms and times carry the factor -log2(e). From TI to KEPT they are
# the fields of ``SteadyState``. SCALE weights a volume; it is 0 in the padding.
BXX, BYY, BZZ, BXY, BXZ, BYZ, TE = range(7)
TI, SINCE_ECHO, TR, INVERTED, REFOCUSED, RESTED, KEPT, SCALE = range(7, 15)
N_TERMS = 15

_F = np.float32


def make_design(
    acquisition: Acquisition, dimensions: Dimensions, pulses: Pulses = IDEAL
) -> np.ndarray:
    """The acquisition as float32 rows (terms, padded volumes)."""
    n = len(acquisition)
    design = aligned_zeros((N_TERMS, padded(n)))
    terms = design[:, :n]
    tensor_terms = acquisition.btensors[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    terms[BXX : BYZ + 1] = -LOG2_E * (tensor_terms * [1, 1, 1, 2, 2, 2]).T
    if dimensions.r2 and acquisition.te is not None:
        terms[TE] = -LOG2_E * acquisition.te
    if dimensions.r1:
        state = np.array(steady_state(acquisition, pulses))
        terms[TI:INVERTED], terms[INVERTED:SCALE] = -LOG2_E * state[:3], state[3:]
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
    if r1 > 0 and design[REFOCUSED, 0] != 0:
        square = _F(0)
        for i in range(n):
            rest = exp2(design[TR, i] * r1)
            total = (
                _F(1) + design[INVERTED, i] * exp2(design[TI, i] * r1) + design[RESTED, i] * rest
            )
            total += design[REFOCUSED, i] * exp2(design[SINCE_ECHO, i] * r1)
            column[i] *= total / (_F(1) + design[KEPT, i] * rest)
            square += column[i] * column[i]
    elif r1 > 0:  # ideal pulses need fewer terms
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
                for i in range(0, n, LINE32):
                    store(prediction, i, load(prediction, i) + weight * load(column, i))


def predictions(solutions: np.ndarray, design: np.ndarray) -> np.ndarray:
    """The signed signals (solutions, padded volumes) of one voxel's solutions."""
    rows = aligned_zeros((len(solutions), design.shape[1]))
    fill_predictions(rows, design, solutions, new_memory(design.shape[1], solutions.dtype))
    return rows
