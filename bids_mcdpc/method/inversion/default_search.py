"""The default search: a few founders search afresh, and each hands its components to some heirs.

An heir is a bootstrap solution. Its resample, with counts c, enters as the target y + (c - 1) r,
where r is its founder's residual. To first order that gives the weights of a fit to the resample
itself (Hu and Kalbfleisch 2000), yet all heirs share one Gram matrix, and none lacks a volume.
With a single founder all solutions would share its accidents, and maps would follow the seed.
"""

from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.encoding.components import N_FIELDS
from bids_mcdpc.method.encoding.kernel import SCALE
from bids_mcdpc.method.inversion.active_set import CAPACITY
from bids_mcdpc.method.inversion.candidates import Ranges
from bids_mcdpc.method.inversion.guided import guided_round
from bids_mcdpc.method.inversion.nnls import Problem, refit_target
from bids_mcdpc.method.inversion.pool import (
    Pool,
    add_members,
    close,
    new_pool,
    solve_in_pool,
    write_heir,
)
from bids_mcdpc.method.numerics.random import new_state, uniform
from bids_mcdpc.method.numerics.simd import aligned_zeros
from bids_mcdpc.method.settings import Settings

_GAIN = 20.0  # in χ², about one for each component; a round that gains more is not counted
_MOST_ROUNDS = 8  # times those that were asked for
_LEAST_SLOPE = 0.03  # of the noise SD


class Schedule(NamedTuple):
    founders: int
    founder_rounds: int
    heir_rounds: int
    kept: int


class Scratch(NamedTuple):
    problem: Problem
    pool: Pool
    pulls: np.ndarray
    residual: np.ndarray  # the founder's
    target: np.ndarray  # an heir's, as float64


class DefaultSearch:
    """The search's working memory, reused from voxel to voxel.

    The first founder goes on from what ``problem`` holds: a fit of the same signal, or nothing.
    """

    def __init__(self, settings: Settings, ranges: Ranges, problem: Problem) -> None:
        self.ranges, rows = ranges, len(problem.target)
        founders, kept = min(settings.founders, settings.n_bootstraps), settings.max_components
        # A founder may hold more components than its heirs, who then choose among them.
        self.schedule = Schedule(founders, settings.founder_rounds, settings.heir_rounds, 2 * kept)
        self.scratch = Scratch(
            problem,
            new_pool(settings.inherited, rows),
            np.zeros((CAPACITY, N_FIELDS)),
            aligned_zeros((rows,)),
            aligned_zeros((rows,), np.float64),
        )

    def run(
        self,
        solutions: np.ndarray,
        design: np.ndarray,
        signal: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """Fill a voxel's solutions."""
        measured, state = np.flatnonzero(design[SCALE]), new_state(rng)
        _search(
            solutions, self.scratch, design, signal, measured, self.ranges, self.schedule, state
        )


@leaf
def _search(
    solutions: np.ndarray,
    scratch: Scratch,
    design: np.ndarray,
    signal: np.ndarray,
    measured: np.ndarray,
    ranges: Ranges,
    schedule: Schedule,
    state: np.ndarray,
) -> None:
    for founder in range(schedule.founders):
        first = founder * len(solutions) // schedule.founders
        last = (founder + 1) * len(solutions) // schedule.founders
        sigma = _found(scratch, design, signal, measured, ranges, schedule, state)
        for heir in range(first, last):
            draw_target(scratch.target, signal, scratch.residual, measured, state)
            solve_in_pool(scratch.pool, scratch.target, _LEAST_SLOPE * sigma, solutions.shape[1])
            write_heir(solutions[heir], scratch.pool)


@leaf
def _found(
    scratch: Scratch,
    design: np.ndarray,
    signal: np.ndarray,
    measured: np.ndarray,
    ranges: Ranges,
    schedule: Schedule,
    state: np.ndarray,
) -> float:
    """Fit the signal, then some heirs' targets, and pool the components. Returns the noise SD."""
    problem, pool, volumes = scratch.problem, scratch.pool, len(measured)
    pool.size[0] = 0
    for i in range(len(signal)):
        problem.target[i] = signal[i]
    norm, sigma, idle, rounds, heirs = np.inf, 0.0, 0, 0, 0
    while True:
        before, rounds = norm, rounds + 1
        norm = guided_round(problem, design, ranges, schedule.kept, scratch.pulls, state)
        if heirs == 0:
            idle += before**2 - norm**2 < _GAIN * norm**2 / volumes
            if idle < schedule.founder_rounds and rounds < _MOST_ROUNDS * schedule.founder_rounds:
                continue
            # Residuals lack the noise that the components fitted.
            spare = max(volumes - problem.active.size[0], 1)
            sigma = norm / np.sqrt(spare)
            for i in range(len(signal)):
                scratch.residual[i] = problem.residual[i] * np.sqrt(volumes / spare)
        add_members(pool, problem)
        if heirs == schedule.heir_rounds:
            close(pool)
            problem.active.size[0] = 0
            return sigma
        draw_target(problem.target, signal, scratch.residual, measured, state)
        refit_target(problem, len(signal))
        heirs += 1


@leaf
def draw_target(
    target: np.ndarray,
    signal: np.ndarray,
    residual: np.ndarray,
    measured: np.ndarray,
    state: np.ndarray,
) -> None:
    """y + (c - 1) r, for the counts c of one resample of the measured volumes."""
    for i in range(len(target)):
        target[i] = signal[i] - residual[i]
    for _ in range(len(measured)):
        drawn = measured[int(len(measured) * uniform(state))]
        target[drawn] += residual[drawn]
