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
from bids_mcdpc.method.encoding.repeats import Repeats
from bids_mcdpc.method.inversion.active_set import CAPACITY
from bids_mcdpc.method.inversion.candidates import Ranges, write_solution
from bids_mcdpc.method.inversion.guided import guided_round
from bids_mcdpc.method.inversion.nnls import Problem, open_round
from bids_mcdpc.method.inversion.pool import Pool, add_members, close, new_pool, solve_in_pool
from bids_mcdpc.method.inversion.quick_nnls import refit_members, refit_target
from bids_mcdpc.method.numerics.random import add_resample, new_state
from bids_mcdpc.method.numerics.simd import aligned_zeros
from bids_mcdpc.method.settings import Settings
from bids_mcdpc.method.signal.measurement import Measurement

_GAIN = 20.0  # in χ², about one for each component; a round that gains more is not counted
_MOST_ROUNDS = 8  # times those that were asked for
_LEAST_SLOPE = 0.03  # of the noise SD


class Schedule(NamedTuple):
    founders: int
    idle_rounds: int
    heir_rounds: int
    kept: int


class Scratch(NamedTuple):
    problem: Problem
    pool: Pool
    pulls: np.ndarray
    fitted: np.ndarray  # the founder's y - r, by row
    residual: np.ndarray  # the founder's r: what each measured volume adds to its row


class Data(NamedTuple):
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
        self.schedule = Schedule(founders, settings.founder_rounds, settings.heir_rounds, 2 * kept)
        self.scratch = Scratch(
            problem,
            new_pool(settings.inherited, rows),
            np.zeros((CAPACITY, N_FIELDS)),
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
        data = Data(self.design, weighted, *by_volume, merged.scatter, voxel.raw_variance)
        _search(solutions, self.scratch, data, self.ranges, self.schedule, new_state(rng))


@leaf
def _search(
    solutions: np.ndarray,
    scratch: Scratch,
    data: Data,
    ranges: Ranges,
    schedule: Schedule,
    state: np.ndarray,
) -> None:
    """Each founder fits the signal and then some resamples, and pools the components for its heirs.

    A round's gain is judged against the noise, of which denoising leaves little in the residuals.
    """
    problem, pool, volumes, n = scratch.problem, scratch.pool, len(data.rows), len(data.signal)
    for founder in range(schedule.founders):
        for i in range(n):
            problem.target[i] = data.signal[i]
        pool.size[0], given = 0, open_round(problem, 0)
        if given > 0:  # only the first founder is handed any
            refit_members(problem, given, data.design)
        squares, sigma, idle, rounds, resamples = np.inf, 0.0, 0, 0, 0
        while True:
            before, rounds = squares, rounds + 1
            norm = guided_round(problem, data.design, ranges, schedule.kept, scratch.pulls, state)
            if resamples == 0:
                squares = norm**2 + data.scatter
                idle += before - squares < _GAIN * max(squares / volumes, data.raw_variance)
                if idle < schedule.idle_rounds and rounds < _MOST_ROUNDS * schedule.idle_rounds:
                    continue
                # Residuals lack the noise that the components fitted.
                spare = max(volumes - problem.active.size[0], 1)
                sigma = np.sqrt(squares / spare)
                _keep_residual(scratch, data, np.sqrt(volumes / spare))
            add_members(pool, problem)
            if resamples == schedule.heir_rounds:
                break
            draw_target(problem.target, scratch.fitted, scratch.residual, data.rows, state)
            refit_target(problem, n)
            resamples += 1
        close(pool)
        problem.active.size[0], first = 0, founder * len(solutions) // schedule.founders
        for heir in solutions[first : (founder + 1) * len(solutions) // schedule.founders]:
            draw_target(problem.target, scratch.fitted, scratch.residual, data.rows, state)
            solve_in_pool(pool, problem.target, _LEAST_SLOPE * sigma, len(heir))
            write_solution(heir, pool.active, pool.components)


@leaf
def _keep_residual(scratch: Scratch, data: Data, factor: float) -> None:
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
