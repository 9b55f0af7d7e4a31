"""The paper's search: each solution resamples the volumes, then proliferates and mutates afresh."""

from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.inversion.candidates import (
    Ranges,
    clipped,
    draw_component,
    fill_slots,
    keep_heaviest,
    write_solution,
)
from bids_mcdpc.method.inversion.nnls import EXACT, Problem, new_problem, open_round, solve
from bids_mcdpc.method.voxels import Measurement
from bids_mcdpc.numerics.probability import new_state, normal
from bids_mcdpc.numerics.simd import aligned_zeros, padded
from bids_mcdpc.physics.components import X, Y, Z
from bids_mcdpc.physics.kernel import SCALE

_SWEEPS = 30  # a guard against cycling on rounding errors; the optimum takes about four


class PublishedSchedule(NamedTuple):
    proliferation_rounds: int
    mutation_rounds: int
    candidates: int
    kept: int
    step: float
    angle: float  # rad


class PublishedSearch:
    """The search's working memory, reused from voxel to voxel, for designs of a shape."""

    def __init__(self, settings: Settings, ranges: Ranges, shape: tuple[int, ...]) -> None:
        self.ranges = ranges
        self.schedule = PublishedSchedule(
            settings.proliferation_rounds,
            settings.mutation_rounds,
            settings.candidates,
            settings.max_components,
            settings.mutation_step,
            float(np.radians(settings.mutation_angle)),
        )
        self.problem = new_problem(settings.candidates, shape[1], len(ranges.low))
        self.resampled = aligned_zeros(shape)

    def run(
        self,
        solutions: np.ndarray,
        voxel: Measurement,
        signal: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Fill a voxel's solutions. Returns the RMS residual of each on its own resample."""
        design, residuals = voxel.design, np.empty(len(solutions))
        for s, counts in enumerate(draw_counts(design, len(solutions), rng)):
            n = resample(self.resampled, self.problem.target, design, signal, counts)
            residuals[s] = _search(
                self.problem, self.resampled, n, self.ranges, self.schedule, new_state(rng)
            )
            write_solution(solutions[s], self.problem.active, self.problem.components)
        return residuals / np.sqrt(design[SCALE].sum())


def draw_counts(design: np.ndarray, solutions: int, rng: np.random.Generator) -> np.ndarray:
    """How often each volume is drawn, with replacement, for each solution: (solutions, rows)."""
    measured, rows = np.flatnonzero(design[SCALE]), design.shape[1]
    drawn = measured[rng.integers(len(measured), size=(solutions, len(measured)))]
    cells = drawn + rows * np.arange(solutions)[:, None]
    return np.bincount(cells.ravel(), minlength=solutions * rows).reshape(solutions, rows)


@leaf
def resample(
    resampled: np.ndarray,
    target: np.ndarray,
    design: np.ndarray,
    signal: np.ndarray,
    counts: np.ndarray,
) -> int:
    """Keep each drawn volume once, weighted by the root of its count. Returns the padded length."""
    n = 0
    for i in range(len(counts)):
        for term in range(len(design)):
            resampled[term, n] = design[term, i]
        resampled[SCALE, n] = np.sqrt(np.float32(counts[i]))
        target[n] = signal[i] * resampled[SCALE, n]
        n += counts[i] > 0
    for i in range(n, padded(n)):
        resampled[SCALE, i] = target[i] = 0
    return padded(n)


@leaf
def _search(
    problem: Problem,
    design: np.ndarray,
    n: int,
    ranges: Ranges,
    schedule: PublishedSchedule,
    state: np.ndarray,
) -> float:
    problem.active.size[0] = 0
    norm = 0.0
    last = schedule.proliferation_rounds + schedule.mutation_rounds
    for round_ in range(last + 1):
        fresh = schedule.candidates if round_ < last else 0  # the last round only refits
        k = open_round(problem, fresh)
        if round_ < schedule.proliferation_rounds or k == 0:
            for place in range(k, k + fresh):
                draw_component(problem.components[problem.live[place]], ranges, state)
        else:
            k = keep_heaviest(problem, k, schedule.kept, fresh)
            _mutate(problem, k, fresh, ranges, schedule, state)
        fill_slots(problem, k, k + fresh, design, n)
        norm = solve(problem, k + fresh, n, EXACT, _SWEEPS)
    return norm


@leaf
def _mutate(
    problem: Problem,
    k: int,
    count: int,
    ranges: Ranges,
    schedule: PublishedSchedule,
    state: np.ndarray,
) -> None:
    """Fill the free slots with mutants; mutant t in [0, 1] has the parent of rank (k - 1) t³."""
    previous, theta, phi = -1, 0.0, 0.0
    for m in range(count):
        rank = int((k - 1) * (m / (count - 1)) ** 3)
        parent = problem.components[problem.live[rank]]
        mutant = problem.components[problem.live[k + m]]
        if rank != previous:
            previous, phi = rank, np.arctan2(parent[Y], parent[X])
            theta = np.arccos(min(max(parent[Z], -1.0), 1.0))
        for field in ranges.scalars:
            change = schedule.step * normal(state) if ranges.low[field] > 0 else 0.0
            mutant[field] = clipped(parent[field] * (1 + change), ranges, field)
        polar = np.float32(theta + schedule.angle * normal(state))
        azimuth = np.float32(phi + schedule.angle * normal(state))
        mutant[X], mutant[Y] = np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth)
        mutant[Z] = np.cos(polar)
