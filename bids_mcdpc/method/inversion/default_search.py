"""The default search: a few founders search afresh, and each hands its components to some heirs.

A founder is an independent restart of the search, and an heir is a bootstrap replicate. An heir's
resample, with counts c, enters as the target y + (c - 1) r, where r is its founder's residual. To
first order that gives the weights of a fit to the resample itself (Hu and Kalbfleisch 2000), yet
all heirs share one Gram matrix, and none lacks a volume. With a single founder all solutions would
share its accidents, and maps would follow the seed.
"""

from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.inversion.candidates import (
    Ranges,
    clipped,
    draw_component,
    set_axis,
    write_solution,
)
from bids_mcdpc.method.inversion.nnls import CAPACITY, Problem, open_round
from bids_mcdpc.method.inversion.quick_nnls import (
    Inheritance,
    add_members,
    close,
    keep_most_missed,
    new_inheritance,
    refit_members,
    refit_target,
    solve,
    solve_inherited,
    update_residual,
)
from bids_mcdpc.method.voxels import Measurement
from bids_mcdpc.numerics.probability import add_resample, new_state, normal, uniform
from bids_mcdpc.numerics.simd import LOG2_E, aligned_zeros, dot32, exp2
from bids_mcdpc.physics.components import (
    AXIAL,
    AXIAL_RATE,
    D0,
    N_FIELDS,
    R1,
    R2,
    RADIAL,
    WEIGHT,
    X,
    Y,
    Z,
)
from bids_mcdpc.physics.kernel import (
    BXX,
    BXY,
    BXZ,
    BYY,
    BYZ,
    BZZ,
    SCALE,
    TE,
    Repeats,
    fill_column,
    table_of,
)

_F = np.float32

_GAIN = 20.0  # in χ², about one for each component; a round that gains more is not counted
_MOST_ROUNDS = 8  # times those that were asked for
_LEAST_GRADIENT = 0.03  # of the noise SD


class FounderSchedule(NamedTuple):
    founders: int
    idle_rounds: int
    heir_rounds: int
    kept: int


class SearchScratch(NamedTuple):
    problem: Problem
    inheritance: Inheritance
    directions: np.ndarray
    fitted: np.ndarray  # the founder's y - r, by row
    residual: np.ndarray  # the founder's r: what each measured volume adds to its row


class SearchData(NamedTuple):
    """A voxel's ``Merged`` signal, as the search takes it. Missing volumes are left out."""

    design: np.ndarray  # with each row's weight as its SCALE
    signal: np.ndarray  # weighted
    rows: np.ndarray
    shares: np.ndarray
    deviations: np.ndarray
    scatter: float
    raw_variance: float  # of the noise before denoising


class DefaultSearch:
    """The search's working memory, reused from voxel to voxel.

    The first founder starts from the components that ``problem`` holds, if any.
    """

    def __init__(
        self, settings: Settings, ranges: Ranges, problem: Problem, repeats: Repeats
    ) -> None:
        self.ranges, self.repeats = ranges, repeats
        self.design, rows = aligned_zeros(repeats.design.shape), repeats.design.shape[1]
        founders, kept = min(settings.founders, settings.n_bootstraps), settings.max_components
        # A founder may hold more components than its heirs, who then choose among them.
        self.schedule = FounderSchedule(
            founders, settings.founder_rounds, settings.heir_rounds, 2 * kept
        )
        self.scratch = SearchScratch(
            problem,
            new_inheritance(settings.inherited, rows, len(ranges.low)),
            np.zeros((CAPACITY, len(ranges.low))),
            aligned_zeros((rows,)),
            aligned_zeros(repeats.rows.shape),
        )

    def run(
        self,
        solutions: np.ndarray,
        voxel: Measurement,
        signal: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """Fill a voxel's solutions, from its restored signal."""
        merged, measured = self.repeats.merge(signal, voxel.measured), voxel.measured > 0
        self.design[:, : len(self.repeats.firsts)] = voxel.design[:, self.repeats.firsts]
        self.design[SCALE] = merged.weights
        by_volume = merged.rows[measured], merged.shares[measured], merged.deviations[measured]
        weighted = merged.weights * merged.means
        data = SearchData(self.design, weighted, *by_volume, merged.scatter, voxel.raw_variance)
        _search(solutions, self.scratch, data, self.ranges, self.schedule, new_state(rng))


@leaf
def _search(
    solutions: np.ndarray,
    scratch: SearchScratch,
    data: SearchData,
    ranges: Ranges,
    schedule: FounderSchedule,
    state: np.ndarray,
) -> None:
    """Each founder fits the signal and then some resamples, and collects components for its heirs.

    A round's gain is judged against the noise, of which denoising leaves little in the residuals.
    """
    problem, inheritance, volumes, n = (
        scratch.problem,
        scratch.inheritance,
        len(data.rows),
        len(data.signal),
    )
    for founder in range(schedule.founders):
        for i in range(n):
            problem.target[i] = data.signal[i]
        inheritance.size[0], given = 0, open_round(problem, 0)
        if given > 0:  # only the first founder is handed any
            refit_members(problem, given, data.design)
        squares, sigma, idle, rounds, resamples = np.inf, 0.0, 0, 0, 0
        while True:
            before, rounds = squares, rounds + 1
            norm = guided_round(
                problem, data.design, ranges, schedule.kept, scratch.directions, state
            )
            if resamples == 0:
                squares = norm**2 + data.scatter
                idle += before - squares < _GAIN * max(squares / volumes, data.raw_variance)
                if idle < schedule.idle_rounds and rounds < _MOST_ROUNDS * schedule.idle_rounds:
                    continue
                # Residuals lack the noise that the components fitted.
                freedom = max(volumes - problem.active.size[0], 1)
                sigma = np.sqrt(squares / freedom)
                _keep_residual(scratch, data, np.sqrt(volumes / freedom))
            add_members(inheritance, problem)
            if resamples == schedule.heir_rounds:
                break
            draw_target(problem.target, scratch.fitted, scratch.residual, data.rows, state)
            refit_target(problem, n)
            resamples += 1
        close(inheritance)
        problem.active.size[0], first = 0, founder * len(solutions) // schedule.founders
        for heir in solutions[first : (founder + 1) * len(solutions) // schedule.founders]:
            draw_target(problem.target, scratch.fitted, scratch.residual, data.rows, state)
            solve_inherited(inheritance, problem.target, _LEAST_GRADIENT * sigma, len(heir))
            write_solution(heir, inheritance.pruned, inheritance.components)


@leaf
def _keep_residual(scratch: SearchScratch, data: SearchData, factor: float) -> None:
    of_rows = scratch.problem.residual
    for i in range(len(data.signal)):
        scratch.fitted[i] = data.signal[i] - factor * of_rows[i]
    for v in range(len(data.rows)):
        own = data.deviations[v] + data.shares[v] * of_rows[data.rows[v]]
        scratch.residual[v] = factor * data.shares[v] * own


@leaf
def draw_target(
    target: np.ndarray,
    fitted: np.ndarray,
    residual: np.ndarray,
    rows: np.ndarray,
    state: np.ndarray,
) -> None:
    """y + (c - 1) r by row, for the counts c of one resample of the volumes."""
    for i in range(len(fitted)):
        target[i] = fitted[i]
    add_resample(target, rows, residual, state)


# --- One round of a founder: its survivors, and candidates that step along their gradients.

RANDOM, MUTANTS, JUMPS = 8, 32, 32
"""A round's candidates: new ones, ones near a survivor, and survivors on a distant axis."""
CANDIDATES = RANDOM + MUTANTS + JUMPS
# A step is a change in the logarithm of a diffusivity or rate. A stick turns by half as many rad.
_LONGEST_STEP, _STEP_OCTAVES, _BLUR = 0.8, 2.5, 0.2
_JUMP_STEP, _JUMP_TURN = 0.1, 1.6
_NUDGE = 0.02


@leaf
def _reaches(parent: np.ndarray) -> tuple[float, float, float]:
    """How far a step takes D∥, D⊥ and the axis: further where that hardly affects the signal."""
    axial, radial = parent[AXIAL], parent[RADIAL]
    turn = 0.5 * (axial + radial) / (abs(axial - radial) + 0.1 * (axial + radial))
    return 2.0 if 3 * axial < radial else 1.0, 2.0 if 3 * radial < axial else 1.0, turn


@leaf
def steepest_step(
    direction: np.ndarray,
    problem: Problem,
    slot: int,
    free_slot: int,
    design: np.ndarray,
    ranges: Ranges,
) -> None:
    """The unit step of a member that most raises its column's product with the residual."""
    parent, column, n = problem.components[slot], problem.columns[slot], design.shape[1]
    xx = yy = zz = xy = xz = yz = echo = plain = _F(0)
    for i in range(n):
        w = column[i] * problem.residual[i]
        xx, yy, zz = xx + w * design[BXX, i], yy + w * design[BYY, i], zz + w * design[BZZ, i]
        xy, xz, yz = xy + w * design[BXY, i], xz + w * design[BXZ, i], yz + w * design[BYZ, i]
        echo, plain = echo + w * design[TE, i], plain + w
    x, y, z = parent[X], parent[Y], parent[Z]
    by_x, by_y = 2 * xx * x + xy * y + xz * z, xy * x + 2 * yy * y + yz * z
    by_z = xz * x + yz * y + 2 * zz * z
    along = (by_x * x + by_y * y + by_z * z) / 2
    axial, radial, turn = _reaches(parent)
    turn *= parent[AXIAL] - parent[RADIAL]
    direction[X], direction[Y] = turn * (by_x - 2 * along * x), turn * (by_y - 2 * along * y)
    direction[Z] = turn * (by_z - 2 * along * z)
    direction[AXIAL] = axial * parent[AXIAL] * along
    direction[RADIAL] = radial * parent[RADIAL] * (xx + yy + zz - along)
    if len(parent) > N_FIELDS:
        _add_rises(direction, parent, column, problem.residual, design)
    direction[R2], direction[R1], rate = parent[R2] * echo, 0, parent[R1]
    if rate > 0:
        parent[R1] = rate * (1 + _NUDGE)
        fill_column(problem.columns[free_slot], design, n, parent)
        parent[R1] = rate
        direction[R1] = (
            (dot32(problem.columns[free_slot], problem.residual, n) - plain) * LOG2_E / _NUDGE
        )
    for field in ranges.scalars:
        if parent[field] == (ranges.low[field] if direction[field] < 0 else ranges.high[field]):
            direction[field] = 0
    square = 1e-60
    for field in range(WEIGHT):
        square += direction[field] ** 2
    for field in range(N_FIELDS, len(parent)):
        square += direction[field] ** 2
    for field in range(len(parent)):
        direction[field] /= np.sqrt(square)


@leaf
def _add_rises(
    direction: np.ndarray, parent: np.ndarray, column: np.ndarray, residual: np.ndarray,
    design: np.ndarray,
) -> None:  # fmt: skip
    """What the terms (D0 - D) H(Γ) add to the gradient, and that for D0 and each Γ."""
    x, y, z, direction[D0] = parent[X], parent[Y], parent[Z], 0
    reaches = _reaches(parent)
    for across in range(2):
        own, rate = parent[AXIAL + across], parent[AXIAL_RATE + across]
        row, lower, upper = table_of(rate)
        _, next_lower, next_upper = table_of(rate * (1 + 1e-6))
        direction[AXIAL_RATE + across] = 0
        for share, nudged in ((lower, next_lower), (upper, next_upper)):
            xx = yy = zz = xy = xz = yz = _F(0)
            table, row = design[row : row + 6], row + 6
            for i in range(design.shape[1] * (share != 0)):
                w = column[i] * residual[i]
                xx, yy, zz = xx + w * table[BXX, i], yy + w * table[BYY, i], zz + w * table[BZZ, i]
                xy, xz, yz = xy + w * table[BXY, i], xz + w * table[BXZ, i], yz + w * table[BYZ, i]
            by_x, by_y = 2 * xx * x + xy * y + xz * z, xy * x + 2 * yy * y + yz * z
            by_z = xz * x + yz * y + 2 * zz * z
            along = (by_x * x + by_y * y + by_z * z) / 2
            seen, rise = xx + yy + zz - along if across else along, parent[D0] - own
            direction[AXIAL + across] -= reaches[across] * own * share * seen
            direction[D0] += parent[D0] * share * seen
            direction[AXIAL_RATE + across] += 1e6 * (nudged - share) * rise * seen
            turn = reaches[2] * (1 - 2 * across) * share * rise
            direction[X] += turn * (by_x - 2 * along * x)
            direction[Y] += turn * (by_y - 2 * along * y)
            direction[Z] += turn * (by_z - 2 * along * z)


@leaf
def _move(
    mutant: np.ndarray,
    parent: np.ndarray,
    direction: np.ndarray,
    steps: tuple[float, float, float],
    ranges: Ranges,
    state: np.ndarray,
) -> None:
    """``steps`` is the one along ``direction``, then the SD of random ones in size and in axis."""
    drift, blur, wobble = steps
    axial, radial, turn = _reaches(parent)
    for field in ranges.scalars:
        mutant[field] = 0
        if ranges.low[field] > 0:
            reach = axial if field == AXIAL else radial if field == RADIAL else 1.0
            change = reach * (drift * direction[field] + blur * normal(state))
            mutant[field] = clipped(parent[field] * exp2(_F(LOG2_E * change)), ranges, field)
    x = parent[X] + turn * (drift * direction[X] + wobble * normal(state))
    y = parent[Y] + turn * (drift * direction[Y] + wobble * normal(state))
    set_axis(mutant, x, y, parent[Z] + turn * (drift * direction[Z] + wobble * normal(state)))


@leaf
def guided_round(
    problem: Problem,
    design: np.ndarray,
    ranges: Ranges,
    kept: int,
    directions: np.ndarray,
    state: np.ndarray,
) -> float:
    """Keep so many members at most, add candidates, and solve. Returns the residual's norm."""
    n = design.shape[1]
    keep_most_missed(problem.active, kept)
    k, norm = open_round(problem, CANDIDATES), update_residual(problem, n)
    for rank in range(k):
        steepest_step(
            directions[rank], problem, problem.live[rank], problem.live[k], design, ranges
        )
    for m in range(CANDIDATES):
        candidate, rank = problem.components[problem.live[k + m]], int(k * uniform(state) ** 2)
        if m < RANDOM or k == 0:
            draw_component(candidate, ranges, state)
        else:
            parent, steps = problem.components[problem.live[rank]], (0.0, _JUMP_STEP, _JUMP_TURN)
            if m < RANDOM + MUTANTS:
                drift = _LONGEST_STEP * exp2(_F(-_STEP_OCTAVES * uniform(state)))
                steps = drift, _BLUR * drift, _BLUR * drift
            _move(candidate, parent, directions[rank], steps, ranges, state)
    return solve(problem, k, k + CANDIDATES, design, norm)
