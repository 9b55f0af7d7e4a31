"""Random components, and their entry into a round of the search."""

from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.inversion.nnls import ActiveSet, Problem, lightest, remove, settle
from bids_mcdpc.numerics.probability import normal, uniform
from bids_mcdpc.numerics.simd import exp2
from bids_mcdpc.physics.components import (
    AXIAL,
    AXIAL_RATE,
    D0,
    FIELDS,
    R1,
    R2,
    RADIAL,
    RADIAL_RATE,
    WEIGHT,
    X,
    Y,
    Z,
    field_count,
)
from bids_mcdpc.physics.kernel import fill_column
from bids_mcdpc.physics.relaxation import Dimensions

GAMMA_RANGE = (30.0, 1e5)
"""In rad/s: from cells of 20 µm radius, to walls that no waveform sees."""


class Ranges(NamedTuple):
    """The limits of each field of a component; both are 0 for a rate that is not fitted."""

    low: np.ndarray
    high: np.ndarray
    octaves: np.ndarray
    scalars: np.ndarray  # the fields that are neither axis nor weight


def make_ranges(settings: Settings, dimensions: Dimensions) -> Ranges:
    limits = np.zeros((len(FIELDS), 2))
    limits[[AXIAL, RADIAL, D0]] = settings.diffusivity_range
    limits[[AXIAL_RATE, RADIAL_RATE]] = GAMMA_RANGE
    limits[R2] = settings.r2_range if dimensions.r2 else 0
    limits[R1] = settings.r1_range if dimensions.r1 else 0
    low, high = limits[: field_count(dimensions)].T.copy()
    scalars = np.setdiff1d(range(len(low)), (X, Y, Z, WEIGHT))
    return Ranges(low, high, np.log2((high + 1e-30) / (low + 1e-30)), scalars)


@leaf
def draw_component(component: np.ndarray, ranges: Ranges, state: np.ndarray) -> None:
    """Log-uniform diffusivities and rates, and an axis that is uniform on the sphere."""
    for field in ranges.scalars:
        low = ranges.low[field]
        octaves = ranges.octaves[field] * uniform(state) if low > 0 else 0.0
        component[field] = low * exp2(np.float32(octaves))
    x, y, z = normal(state), normal(state), normal(state)
    set_axis(component, x, y, z)


@leaf
def set_axis(component: np.ndarray, x: float, y: float, z: float) -> None:
    inverse = 1 / np.sqrt(x * x + y * y + z * z)
    component[X], component[Y], component[Z] = x * inverse, y * inverse, z * inverse


@leaf
def clipped(value: float, ranges: Ranges, field: int) -> float:
    return min(max(value, ranges.low[field]), ranges.high[field])


@leaf
def fill_slots(problem: Problem, first: int, last: int, design: np.ndarray, n: int) -> None:
    """Compute the columns of the components in ``live[first:last]``, and their norms."""
    for slot in problem.live[first:last]:
        square = fill_column(problem.columns[slot], design, n, problem.components[slot])
        problem.inverse_norms[slot] = 1 / np.sqrt(square + 1e-20)


@leaf
def write_solution(solution: np.ndarray, active: ActiveSet, components: np.ndarray) -> None:
    """Copy the members, with their weights, into the rows of a solution."""
    for m in range(active.size[0]):
        for field in range(solution.shape[1]):
            solution[m, field] = components[active.members[m], field]
        solution[m, WEIGHT] = active.weights[m]


@leaf
def keep_heaviest(problem: Problem, k: int, kept: int, fresh: int) -> int:
    """After ``open_round``, drop all but the heaviest of its k members. Returns how many stay."""
    if k <= kept:
        return k
    while problem.active.size[0] > kept:
        remove(problem.active, lightest(problem.active))
    settle(problem.active)
    for place in range(fresh):
        problem.live[kept + place] = problem.live[k + place]
    return kept
