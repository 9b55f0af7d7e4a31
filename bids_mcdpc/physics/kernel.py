"""The signal of a component in every volume, compiled: a column of the inversion's matrix.

A *design* holds the terms of a protocol as float32 rows. ``components.decays`` is the plain twin.
"""

from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import kernel, leaf
from bids_mcdpc.numerics.simd import (
    LINE32,
    LOG2_E,
    add_rows,
    aligned_rows,
    aligned_zeros,
    exp2,
    load,
    padded,
    store,
    zeros,
)
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.components import (
    AXIAL,
    AXIAL_RATE,
    D0,
    N_FIELDS,
    R1,
    R2,
    RADIAL,
    SLOTS,
    WEIGHT,
    X,
    Y,
    Z,
    alike,
    slot_of,
)
from bids_mcdpc.physics.relaxation import IDEAL, Dimensions, Pulses, steady_state
from bids_mcdpc.physics.spectra import lorentzian, passed

# Rows of a design. The tensor terms and times carry the factor -log2(e). From TI to KEPT they are
# the fields of ``SteadyState``. SCALE weights a volume; it is 0 in the padding.
BXX, BYY, BZZ, BXY, BXZ, BYZ, TE = range(7)
TI, SINCE_ECHO, TR, INVERTED, REFOCUSED, RESTED, KEPT, SCALE = range(7, 15)
N_TERMS = 15
# Where D depends on frequency, the six tensor terms of H(Γ) = Σ b(ω) ω² / (Γ² + ω²) follow for each
# of these Γ, in rad/s. Between two of them H is interpolated, and beyond them it falls as 1 / Γ².
_KNEE, _PER_OCTAVE = 8.0, 3
_RATES = _KNEE * (2 ** (np.arange(34) / _PER_OCTAVE) - 1)
_FACTORS = -LOG2_E * np.array([1, 1, 1, 2, 2, 2])

_F = np.float32


def make_design(
    acquisition: Acquisition, dimensions: Dimensions, pulses: Pulses = IDEAL
) -> np.ndarray:
    """The acquisition as float32 rows (terms, padded volumes)."""
    n = len(acquisition)
    design = aligned_zeros((N_TERMS + 6 * len(_RATES) * dimensions.frequency, padded(n)))
    terms = design[:, :n]
    tensor_terms = acquisition.btensors[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    terms[BXX : BYZ + 1] = -LOG2_E * (tensor_terms * [1, 1, 1, 2, 2, 2]).T
    if dimensions.r2 and acquisition.te is not None:
        terms[TE] = -LOG2_E * acquisition.te
    if dimensions.r1:
        state = np.array(steady_state(acquisition, pulses))
        terms[TI:INVERTED], terms[INVERTED:SCALE] = -LOG2_E * state[:3], state[3:]
    terms[SCALE] = 1
    if dimensions.frequency:
        assert acquisition.spectra is not None
        tables = passed(acquisition.spectra, lorentzian(_RATES))
        terms[N_TERMS:] = (_FACTORS[:, None] * tables).reshape(-1, n)
    return design


@leaf
def table_of(rate: float) -> tuple[int, float, float]:
    """The first row of two tables in a design, and their weights in H(Γ)."""
    if rate >= _RATES[-1]:
        return N_TERMS + 6 * (len(_RATES) - 2), 0.0, (_RATES[-1] / rate) ** 2
    node = min(int(_PER_OCTAVE * np.log2(1 + rate / _KNEE)), len(_RATES) - 2)
    upper = (1 - (_RATES[node] + _KNEE) / (rate + _KNEE)) / (1 - 2 ** (-1 / _PER_OCTAVE))
    return N_TERMS + 6 * node, 1 - upper, upper


@leaf
def _add_rises(column: np.ndarray, design: np.ndarray, n: int, component: np.ndarray) -> None:
    """Add (D0 - D∥) H(Γ∥) : u uᵀ + (D0 - D⊥) H(Γ⊥) : (I - u uᵀ) to the exponent."""
    x, y, z = component[X], component[Y], component[Z]
    for across in range(2):
        row, lower, upper = table_of(component[AXIAL_RATE + across])
        for share in (lower, upper):
            rise = share * (component[D0] - component[AXIAL + across])
            even, odd = across * rise, (1 - 2 * across) * rise
            xx, yy, zz = _F(even + odd * x * x), _F(even + odd * y * y), _F(even + odd * z * z)
            xy, xz, yz = _F(odd * x * y), _F(odd * x * z), _F(odd * y * z)
            for i in range(0, n * (share != 0), LINE32):
                line = load(column, i) + xx * load(design, (row + BXX, i))
                line += yy * load(design, (row + BYY, i)) + zz * load(design, (row + BZZ, i))
                line += xy * load(design, (row + BXY, i)) + xz * load(design, (row + BXZ, i))
                store(column, i, line + yz * load(design, (row + BYZ, i)))
            row += 6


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
    if len(component) > N_FIELDS:
        _add_rises(column, design, n, component)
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


# --- Solutions share components, so the rows of the latest ones are cached.

_ROOM = 128  # rows, besides those of one solution


class RowCache(NamedTuple):
    rows: np.ndarray
    owners: np.ndarray  # the component of each row
    latest: np.ndarray  # a hash table of their places
    taken: np.ndarray  # (1,): how many rows are in use
    chosen: np.ndarray  # the rows of the latest solution
    weights: np.ndarray  # of those


@kernel
def new_row_cache(length: int, most: int, fields: int) -> RowCache:
    """For rows of this padded length, and solutions of so many components."""
    rows, owners = aligned_rows(_ROOM + most, length), np.empty((_ROOM + most, fields), _F)
    latest, taken = np.zeros(SLOTS, np.int32), np.zeros(1, np.int32)
    return RowCache(
        rows, owners, latest, taken, np.zeros(most + 3, np.int64), np.empty(most + 3, _F)
    )


@leaf
def recall(recent: RowCache, solution: np.ndarray, weights: np.ndarray) -> tuple[int, int]:
    """Choose the rows of the components that have a weight. Returns their number, and the first
    new row. The caller fills that one and the others up to ``taken``.
    """
    count, first = 0, recent.taken[0] * (recent.taken[0] <= _ROOM)
    recent.taken[0] = first
    for c in range(len(solution)):
        if weights[c] > 0:
            component = solution[c]
            slot, free = slot_of(component), recent.taken[0]
            if recent.latest[slot] >= free or not alike(
                recent.owners[recent.latest[slot]], component
            ):
                recent.latest[slot], recent.taken[0] = free, free + 1
                for field in range(len(component)):
                    recent.owners[free, field] = component[field]
            recent.chosen[count], recent.weights[count] = recent.latest[slot], weights[c]
            count += 1
    return count, first


@kernel
def predictions(solutions: np.ndarray, design: np.ndarray, scale: float) -> np.ndarray:
    """The signed signals (solutions, padded volumes) of one voxel's solutions, over a scale."""
    n = design.shape[1]
    found, recent = aligned_rows(len(solutions), n), new_row_cache(n, *solutions.shape[1:])
    for s in range(len(solutions)):
        count, first = recall(recent, solutions[s], solutions[s, :, WEIGHT])
        for row in range(first, recent.taken[0]):
            fill_column(recent.rows[row], design, n, recent.owners[row])
        for i in range(0, n, LINE32):
            store(found, (s, i), zeros(found))
        add_rows(found[s], recent.rows, recent.chosen, recent.weights, count, n, 1 / scale)
    return found


# --- Volumes of the same encoding, such as a shell of spherical tensors, taken as one row.
#
# Least squares over the volumes has the same solution as over those rows' weighted means. The
# protocol's signal is then computed once for each row.

ROW_BLOCK = 32
"""Rows are padded to a multiple of this."""
_DECIMALS = 6  # of a design's terms; a turned sphere differs from itself by rounding


class Merged(NamedTuple):
    """Weighted values of the volumes, by row."""

    means: np.ndarray  # of each row
    weights: np.ndarray  # of each row: the root sum of squares of its volumes' weights
    rows: np.ndarray  # of each volume
    shares: np.ndarray  # of each volume: its weight over its row's
    deviations: np.ndarray  # of each volume from its row's mean, weighted
    scatter: float  # what the volumes' sum of squared residuals has more than the rows'


class Repeats:
    """``design`` has each encoding once, and ``rows`` the place in it of each padded volume."""

    def __init__(self, design: np.ndarray) -> None:
        volumes = np.count_nonzero(design[SCALE])
        terms = design[:, :volumes].T.round(_DECIMALS) + np.float32(0)  # -0 becomes 0
        places: dict[bytes, int] = {}
        self.rows = np.zeros(design.shape[1], np.int64)
        self.rows[:volumes] = [places.setdefault(own.tobytes(), len(places)) for own in terms]
        self.firsts = np.unique(self.rows, return_index=True)[1]
        self.design = aligned_zeros((len(design), -(-len(places) // ROW_BLOCK) * ROW_BLOCK))
        self.design[:, : len(places)] = design[:, self.firsts]

    def merge(self, values: np.ndarray, weights: np.ndarray) -> Merged:
        """Both are given for each padded volume. A missing one has the weight 0."""
        means, roots = np.empty((2, self.design.shape[1]), np.float32)
        shares, deviations = np.empty((2, len(self.rows)), np.float32)
        scatter = merge_volumes(means, roots, shares, deviations, self.rows, values, weights)
        return Merged(means, roots, self.rows, shares, deviations, scatter)


@leaf
def merge_volumes(
    means: np.ndarray,
    roots: np.ndarray,
    shares: np.ndarray,
    deviations: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
) -> float:
    """Fill in the arrays of ``Merged``, and return its scatter."""
    for row in range(len(roots)):
        means[row] = roots[row] = 0
    for v in range(len(rows)):  # a running mean is exact where the values are equal
        if weights[v] > 0:
            roots[rows[v]] += weights[v] ** 2
            means[rows[v]] += weights[v] ** 2 / roots[rows[v]] * (values[v] - means[rows[v]])
    for row in range(len(roots)):
        roots[row] = np.sqrt(roots[row])
    scatter = 0.0
    for v in range(len(rows)):
        shares[v] = weights[v] / (roots[rows[v]] + np.float32(1e-30))
        deviations[v] = weights[v] * (values[v] - means[rows[v]])
        scatter += deviations[v] ** 2
    return scatter


@leaf
def by_row(sums: np.ndarray, values: np.ndarray, rows: np.ndarray, shares: np.ndarray) -> None:
    """Write weighted values (k, volumes) as those of the rows (k, rows)."""
    for k in range(len(values)):
        for row in range(sums.shape[1]):
            sums[k, row] = 0
        for v in range(len(rows)):
            sums[k, np.uint64(rows[v])] += shares[v] * values[k, v]
