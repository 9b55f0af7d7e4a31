"""The Monte-Carlo inversion: from each voxel's signal to its bootstrap solutions."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.inversion import quick_nnls
from bids_mcdpc.method.inversion.candidates import (
    Ranges,
    clipped,
    draw_component,
    fill_slots,
    keep_heaviest,
    make_ranges,
    set_axis,
)
from bids_mcdpc.method.inversion.default_search import CANDIDATES, DefaultSearch, guided_round
from bids_mcdpc.method.inversion.nnls import Problem, new_problem, open_round, refit_target, solve
from bids_mcdpc.method.inversion.published_search import PublishedSearch
from bids_mcdpc.method.magnitude import first_amplitudes, polarities, restored
from bids_mcdpc.method.voxels import Measurement, Solutions, Voxels, measurements
from bids_mcdpc.numerics.probability import new_state, normal, uniform
from bids_mcdpc.numerics.simd import LOG2_E, exp2
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.components import AXIAL, R1, RADIAL, WEIGHT, X, Y, Z
from bids_mcdpc.physics.kernel import Repeats
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.physics.relaxation import (
    EFFICIENCY_RANGE,
    EFFICIENCY_SD,
    USUAL_EFFICIENCY,
    can_be_spin_echo,
    choose_dimensions,
)


def invert(voxels: Voxels, acquisition: Acquisition, settings: Settings) -> Solutions:
    """Solve S = K w, w ≥ 0, for each voxel and each bootstrap replicate, on one thread."""
    dimensions, _ = choose_dimensions(
        acquisition, settings.dimensions, settings.frequency_dependence
    )
    real = settings.real_pulses and can_be_spin_echo(acquisition)
    nominal = Protocol.nominal(acquisition, dimensions, real)
    ranges = make_ranges(settings, dimensions)
    restoration = PolarityRestoration(settings, ranges, nominal)
    search: PublishedSearch | DefaultSearch
    if settings.method == "published":
        search = PublishedSearch(settings, ranges, nominal.design.shape)
    else:
        search = DefaultSearch(settings, ranges, restoration.problem, Repeats(nominal.design))
    shape = (len(voxels), settings.n_bootstraps, settings.max_components, len(ranges.low))
    components = np.zeros(shape, np.float32)
    real, efficiency = nominal.pulses.real, np.full(len(voxels), nominal.pulses.efficiency)
    calibration = replace(
        voxels.calibration, real_pulses=real, b1=voxels.calibration.b1 if real else None
    )
    given = Solutions(components, dimensions, calibration)
    # Python is slow just after a search has emptied the caches, so all that can wait does.
    measured = dict(measurements(voxels, acquisition, given, settings))
    scales = np.ones(len(voxels), np.float32)
    rngs = [np.random.default_rng([settings.random_seed, int(voxels.ids[v])]) for v in measured]
    for (v, voxel), rng in zip(measured.items(), rngs, strict=True):
        voxel, signal = restoration.restore(voxel, rng)
        search.run(components[v], voxel, signal, rng)
        scales[v], efficiency[v] = voxel.scale, voxel.protocol.pulses.efficiency
    components[..., WEIGHT] *= scales[:, None, None]
    if nominal.fits_efficiency:
        calibration = replace(calibration, efficiency=efficiency)
    return Solutions(components, dimensions, calibration)


# --- Polarity restoration: a voxel's signal with its sign and without its noise floor.
#
# Both follow from a fit, so the signal is fitted and restored in turn. The same fits give the
# efficiency of the inversion pulse. Both methods take their signs from here, so a change to its
# random numbers changes ``published``.

_TOLERANCE = 1e-4  # of the NNLS: the next round matters more than the end of this one
# A step is the SD of the log of a diffusivity or rate.
_LARGEST_STEP, _STEP_OCTAVES = 0.4, 3.5
_TURN = 0.5  # rad per unit of step, for a stick
_NUDGE = 1e-4  # of ε and of R1, for their derivatives
_RATE_SD = 0.3  # of the step in log R1, which keeps it where the signal is about linear
_ALL = 100  # keep every survivor
_RESTORATIONS = 4


class Rounds(NamedTuple):
    """Each round adds two kinds of candidate to the survivors, and solves."""

    rounds: int
    random: int
    mutants: int  # near a survivor, each at a scale of its own


_EXPLORE = Rounds(6, random=48, mutants=16)
_REFINE = Rounds(3, random=8, mutants=40)


class PolarityRestoration:
    """The working memory, reused from voxel to voxel."""

    def __init__(self, settings: Settings, ranges: Ranges, nominal: Protocol) -> None:
        self.ranges, self.polarities = ranges, polarities(nominal, settings)
        self.problem = new_problem(CANDIDATES, self.polarities.shape[1], len(ranges.low))
        self.directions = np.zeros((_ALL, len(ranges.low)))

    def restore(
        self, voxel: Measurement, rng: np.random.Generator
    ) -> tuple[Measurement, np.ndarray]:
        """The voxel with its inversion's efficiency, and its signal with a sign and no floor.

        ``problem`` is left with the last fit of it, or empty if none was needed.
        """
        problem, n = self.problem, len(voxel.signal)
        problem.active.size[0], problem.target[:] = 0, voxel.signal
        if not (voxel.floored or voxel.unsigned or voxel.protocol.fits_efficiency):
            return voxel, voxel.signal
        state, refit = new_state(rng), refit_target if voxel.unsigned else quick_nnls.refit_target

        def explore(signs: np.ndarray) -> float:
            problem.active.size[0] = 0
            problem.target[:] = signs * voxel.signal
            return run_rounds(problem, voxel.design, n, self.ranges, _EXPLORE, state)

        def refine() -> None:
            if voxel.unsigned:
                run_rounds(problem, voxel.design, n, self.ranges, _REFINE, state)
            else:
                guided_round(problem, voxel.design, self.ranges, _ALL, self.directions, state)

        if voxel.unsigned:
            explore(min(self.polarities, key=explore))
        else:
            for _ in range(_RESTORATIONS):
                refine()
        if voxel.floored and voxel.channels > 1:
            for _ in range(_RESTORATIONS):
                refine()
            problem.target[:] = first_amplitudes(voxel, problem.target - problem.residual)
            refit(problem, n)
            for _ in range(_RESTORATIONS):
                refine()
        for _ in range(_RESTORATIONS):
            refine()
            problem.target[:] = restored(voxel, problem.target - problem.residual)
            refit(problem, n)
            if voxel.protocol.fits_efficiency:
                voxel = self._with_better_efficiency(voxel)
        return voxel, problem.target.copy()

    def _with_better_efficiency(self, voxel: Measurement) -> Measurement:
        """Also moves the running fit to the new protocol."""
        problem, n = self.problem, len(voxel.protocol.acquisition)
        k = open_round(problem, 0)
        members = problem.active.members[:k]
        components = problem.components[members]
        components[:, WEIGHT] = problem.active.weights[:k]
        efficiency, factor = efficiency_step(
            components, problem.target[:n], voxel.measured[:n], voxel.protocol
        )
        voxel = voxel.under(voxel.protocol.with_pulses(efficiency=efficiency))
        limits = self.ranges.low[R1], self.ranges.high[R1]
        problem.components[members, R1] = np.clip(factor * components[:, R1], *limits)
        (_refit_members if voxel.unsigned else quick_nnls.refit_members)(problem, k, voxel.design)
        return voxel


@leaf
def run_rounds(
    problem: Problem, design: np.ndarray, n: int, ranges: Ranges, plan: Rounds, state: np.ndarray
) -> float:
    """Improve the running solution. Returns its residual norm."""
    norm, fresh = 0.0, plan.random + plan.mutants
    for _ in range(plan.rounds):
        k = keep_heaviest(problem, open_round(problem, fresh), _ALL, fresh)
        for m in range(fresh):
            candidate = problem.components[problem.live[k + m]]
            parent = problem.components[problem.live[int(k * uniform(state) ** 2)]]
            if m < plan.random or k == 0:
                draw_component(candidate, ranges, state)
            else:
                step = _LARGEST_STEP * exp2(np.float32(-_STEP_OCTAVES * uniform(state)))
                _mutate(candidate, parent, step, _TURN * step, ranges, state)
        fill_slots(problem, k, k + fresh, design, n)
        norm = solve(problem, k + fresh, n, _TOLERANCE, 1)
    return norm


@leaf
def _mutate(
    mutant: np.ndarray,
    parent: np.ndarray,
    step: float,
    turn: float,
    ranges: Ranges,
    state: np.ndarray,
) -> None:
    """A small diffusivity and a round tensor's axis hardly affect the signal, so move further."""
    axial, radial = parent[AXIAL], parent[RADIAL]
    for field in ranges.scalars:
        mutant[field] = 0
        if ranges.low[field] > 0:
            reach = 2 if field in (AXIAL, RADIAL) and 4 * parent[field] < axial + radial else 1
            factor = exp2(np.float32(LOG2_E * reach * step * normal(state)))
            mutant[field] = clipped(parent[field] * factor, ranges, field)
    turn *= (axial + radial) / (abs(axial - radial) + 0.1 * (axial + radial))
    x, y = parent[X] + turn * normal(state), parent[Y] + turn * normal(state)
    set_axis(mutant, x, y, parent[Z] + turn * normal(state))


@leaf
def _refit_members(problem: Problem, k: int, design: np.ndarray) -> None:
    fill_slots(problem, 0, k, design, design.shape[1])
    problem.active.size[0] = 0
    solve(problem, k, design.shape[1], _TOLERANCE, 1)


def efficiency_step(
    components: np.ndarray, target: np.ndarray, measured: np.ndarray, protocol: Protocol
) -> tuple[float, float]:
    """A better ε, and the factor of every R1 that goes with it: one step of Gauss and Newton.

    A lower ε and a faster recovery both move the null to an earlier TI, so they move together.
    The weights of the components (k, 8) are free as well, and ε has its prior.
    """
    efficiency, weights = protocol.pulses.efficiency, components[:, WEIGHT]
    faster = components.copy()
    faster[:, R1] *= 1 + _NUDGE
    columns = protocol.decays(components)
    nudged = protocol.with_pulses(efficiency=efficiency + _NUDGE).decays(components)
    derivatives = weights @ (np.array([nudged, protocol.decays(faster)]) - columns) / _NUDGE
    jacobian, residual = np.vstack([derivatives, columns]) * measured, target - weights @ columns
    variance = residual**2 @ measured / max(measured.sum() - len(jacobian), 1) + 1e-12
    precision = np.append([EFFICIENCY_SD**-2, _RATE_SD**-2], np.ones(len(columns)))
    gradient = jacobian @ residual / variance
    gradient[0] += precision[0] * (USUAL_EFFICIENCY - efficiency)
    step = np.linalg.solve(jacobian @ jacobian.T / variance + np.diag(precision), gradient)
    return float(np.clip(efficiency + step[0], *EFFICIENCY_RANGE)), float(np.exp(step[1]))
