"""One voxel as the tissue model takes it: its signal, and what its bootstrap solutions tell of it.

They give the starts and the first noise. From here on, signals are in units of the unweighted one
at the shortest echo time.
"""

from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.magnitude import mean_fit, restored
from bids_mcdpc.method.tissue.compartments import (
    AMPLITUDE,
    GREY,
    INEFFICIENCY,
    INNER,
    LOG_DISO,
    LOG_R1,
    LOG_R2,
    OUTER,
    WATER,
)
from bids_mcdpc.method.tissue.derivatives import Blocks, make_blocks
from bids_mcdpc.method.tissue.optimiser import new_scratch
from bids_mcdpc.method.tissue.priors import prior_means
from bids_mcdpc.method.tissue.signal import shortest_echo
from bids_mcdpc.method.voxels import Measurement
from bids_mcdpc.numerics.simd import LOG2_E, exp2
from bids_mcdpc.physics.components import AXIAL, R1, R2, RADIAL, WEIGHT, at_frequency
from bids_mcdpc.physics.kernel import Repeats, predictions
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.physics.relaxation import frequency_band, stated_frequencies

_PRIOR_MEANS = prior_means(1)


class Workspace:
    """What the voxels of one scan share, and one thread's working memory."""

    def __init__(self, nominal: Protocol, settings: Settings) -> None:
        self.nominal, self.dimensions, self.settings = nominal, nominal.dimensions, settings
        self.echo_time = shortest_echo(nominal.acquisition, nominal.dimensions)
        self.frequencies = stated_frequencies(nominal.acquisition, settings)
        self.lowest_frequency = float(frequency_band(nominal.acquisition)[0])  # axons are thinnest
        self.repeats = Repeats(nominal.design)
        self.scratch = new_scratch(settings.max_fibres + 2, self.repeats.design.shape[1])
        self._latest: tuple[Protocol, Blocks] | None = None

    def blocks(self, protocol: Protocol) -> Blocks:
        if self._latest is None or self._latest[0] is not protocol:
            self._latest = protocol, make_blocks(protocol.select(self.repeats.firsts))
        return self._latest[1]


class Voxel(NamedTuple):
    """Arrays have a value for each padded volume. "The distribution" is the solutions' mean."""

    signal: np.ndarray  # as measured
    restored: np.ndarray  # with the distribution's signs, and without its floor
    measured: np.ndarray  # 1 or 0
    distribution: np.ndarray  # (2, volumes): its squared residual, and the solutions' variance
    typical: np.ndarray  # the prior's means for one fibre, at the distribution's scales
    scatter: np.ndarray  # of a denoised voxel's neighbours; see ``neighbour_scatters``
    unit: float  # on the measurement's scale
    components: float  # of a solution, on average
    raw_variance: float  # this and those below as in ``Measurement``
    known_floor: float
    channels: float
    volumes: int
    floored: bool
    unsigned: bool


def make_voxel(
    space: Workspace, own: Measurement, solutions: np.ndarray, scatter: np.ndarray
) -> Voxel:
    """From its solutions (solutions, components, 8), and its rows of ``neighbour_scatters``."""
    fits = predictions(solutions, own.design, own.scale)
    trust, fitted, variance = mean_fit(fits, own.signal, own.unsigned)
    plain, typical = at_frequency(solutions, space.lowest_frequency), _PRIOR_MEANS.copy()
    count, unit = _scale_typical(typical, plain, trust, space.echo_time, space.settings.big_diso)
    typical[:, INEFFICIENCY], unit = 1 - own.protocol.pulses.efficiency, unit / own.scale
    target, inverse = restored(own, fitted), np.float32(1 / unit)
    distribution = np.array([np.square(target - fitted), variance]) * inverse**2
    return Voxel(
        own.signal * inverse, target * inverse, own.measured, distribution, typical,
        scatter * inverse, unit, count, own.raw_variance / unit**2,
        own.known_floor / unit, float(own.channels), own.volumes, own.floored, own.unsigned,
    )  # fmt: skip


@leaf
def _scale_typical(
    typical: np.ndarray, solutions: np.ndarray, trust: np.ndarray, echo_time: float, big_diso: float
) -> tuple[float, float]:
    """Give it the solutions' share of fluid, and the Diso, R2 and R1 of the rest.

    Returns their mean number of components, and their signal at TE₀.
    """
    count = total = fluid = tissue = size = r2 = r1 = 0.0
    for s in range(len(solutions)):
        for component in solutions[s]:
            if component[WEIGHT] > 0:
                decay = exp2(np.float32(-LOG2_E * echo_time) * component[R2])
                signal = np.float64(trust[s]) * component[WEIGHT] * decay
                diso = (component[AXIAL] + 2 * component[RADIAL]) / 3
                count, total = count + 1, total + signal
                if diso > big_diso:
                    fluid, signal = fluid + signal, signal / 1000  # in case all is fluid
                tissue, size = tissue + signal, size + signal * diso
                r2, r1 = r2 + signal * component[R2], r1 + signal * component[R1]
    for field, weighted in ((LOG_DISO, size), (LOG_R2, r2), (LOG_R1, r1)):
        if weighted:  # a rate that is not fitted is 0, and stays as it is
            usual = (typical[0, INNER + field] + typical[0, OUTER + field]) / 2
            for constituent in (0, GREY):
                typical[constituent, INNER + field] += np.log(weighted / tissue) - usual
                typical[constituent, OUTER + field] += np.log(weighted / tissue) - usual
    typical[WATER, AMPLITUDE] = fluid / total
    return count / len(solutions), total
