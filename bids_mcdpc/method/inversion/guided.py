"""The default search's rounds, whose mutants move the way that the residual pulls their parents."""

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.encoding.components import AXIAL, R1, R2, RADIAL, WEIGHT, X, Y, Z
from bids_mcdpc.method.encoding.kernel import BXX, BXY, BXZ, BYY, BYZ, BZZ, TE, fill_column
from bids_mcdpc.method.inversion.bordering import keep_most_missed
from bids_mcdpc.method.inversion.candidates import (
    SCALARS,
    Ranges,
    clipped,
    draw_component,
    set_axis,
)
from bids_mcdpc.method.inversion.nnls import Problem, open_round
from bids_mcdpc.method.inversion.quick_nnls import solve, update_residual
from bids_mcdpc.method.numerics.random import normal, uniform
from bids_mcdpc.method.numerics.simd import LOG2_E, dot32, exp2

_F = np.float32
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
def find_pull(
    pull: np.ndarray, problem: Problem, slot: int, spare: int, design: np.ndarray, ranges: Ranges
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
    pull[X], pull[Y] = turn * (by_x - 2 * along * x), turn * (by_y - 2 * along * y)
    pull[Z] = turn * (by_z - 2 * along * z)
    pull[AXIAL] = axial * parent[AXIAL] * along
    pull[RADIAL] = radial * parent[RADIAL] * (xx + yy + zz - along)
    pull[R2], pull[R1], rate = parent[R2] * echo, 0, parent[R1]
    if rate > 0:
        parent[R1] = rate * (1 + _NUDGE)
        fill_column(problem.columns[spare], design, n, parent)
        parent[R1] = rate
        pull[R1] = (dot32(problem.columns[spare], problem.residual, n) - plain) * LOG2_E / _NUDGE
    for field in SCALARS:
        if parent[field] == (ranges.low[field] if pull[field] < 0 else ranges.high[field]):
            pull[field] = 0
    square = 1e-60
    for field in range(WEIGHT):
        square += pull[field] ** 2
    for field in range(WEIGHT):
        pull[field] /= np.sqrt(square)


@leaf
def _move(
    mutant: np.ndarray,
    parent: np.ndarray,
    pull: np.ndarray,
    steps: tuple[float, float, float],
    ranges: Ranges,
    state: np.ndarray,
) -> None:
    """``steps`` is the one along the pull, then the SD of random ones in size and in axis."""
    drift, blur, wobble = steps
    axial, radial, turn = _reaches(parent)
    for field in SCALARS:
        mutant[field] = 0
        if ranges.low[field] > 0:
            reach = axial if field == AXIAL else radial if field == RADIAL else 1.0
            change = reach * (drift * pull[field] + blur * normal(state))
            mutant[field] = clipped(parent[field] * exp2(_F(LOG2_E * change)), ranges, field)
    x = parent[X] + turn * (drift * pull[X] + wobble * normal(state))
    y = parent[Y] + turn * (drift * pull[Y] + wobble * normal(state))
    set_axis(mutant, x, y, parent[Z] + turn * (drift * pull[Z] + wobble * normal(state)))


@leaf
def guided_round(
    problem: Problem,
    design: np.ndarray,
    ranges: Ranges,
    kept: int,
    pulls: np.ndarray,
    state: np.ndarray,
) -> float:
    """Keep so many members at most, add candidates, and solve. Returns the residual's norm."""
    n = design.shape[1]
    keep_most_missed(problem.active, kept)
    k, norm = open_round(problem, CANDIDATES), update_residual(problem, n)
    for rank in range(k):
        find_pull(pulls[rank], problem, problem.live[rank], problem.live[k], design, ranges)
    for m in range(CANDIDATES):
        candidate, rank = problem.components[problem.live[k + m]], int(k * uniform(state) ** 2)
        if m < RANDOM or k == 0:
            draw_component(candidate, ranges, state)
        else:
            parent, steps = problem.components[problem.live[rank]], (0.0, _JUMP_STEP, _JUMP_TURN)
            if m < RANDOM + MUTANTS:
                drift = _LONGEST_STEP * exp2(_F(-_STEP_OCTAVES * uniform(state)))
                steps = drift, _BLUR * drift, _BLUR * drift
            _move(candidate, parent, pulls[rank], steps, ranges, state)
    return solve(problem, k, k + CANDIDATES, design, norm)
