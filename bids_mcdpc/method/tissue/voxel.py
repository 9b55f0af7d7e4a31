"""One voxel as the tissue model takes it: its signal, its noise and their likelihood.

Its bootstrap solutions give the starts and the first noise. From here on, signals are in units of
the unweighted one at the shortest echo time.
"""

from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.magnitude import (
    restored,
    trust_in,
)
from bids_mcdpc.method.tissue.compartments import (
    AMPLITUDE,
    GREY,
    INEFFICIENCY,
    LOG_DISO,
    LOG_R1,
    LOG_R2,
    WATER,
    Compartments,
    frame_of,
    of_both,
)
from bids_mcdpc.method.tissue.derivatives import Blocks, make_blocks
from bids_mcdpc.method.tissue.optimiser import SIGNED, LikelihoodRows, new_scratch
from bids_mcdpc.method.tissue.priors import prior_means
from bids_mcdpc.method.tissue.signal import shortest_echo
from bids_mcdpc.method.voxels import Measurement, neighbour_scatter
from bids_mcdpc.physics.components import AXIAL, R1, R2, RADIAL, WEIGHT, at_frequency
from bids_mcdpc.physics.kernel import Merged, Repeats, predictions
from bids_mcdpc.physics.noise_floor import variance_and_slope
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.physics.relaxation import stated_frequencies

_PRIOR_MEANS = prior_means(1)


class Workspace:
    """What the voxels of one scan share, and one thread's working memory."""

    def __init__(self, nominal: Protocol, settings: Settings) -> None:
        self.nominal, self.dimensions, self.settings = nominal, nominal.dimensions, settings
        self.echo_time = shortest_echo(nominal.acquisition, nominal.dimensions)
        self.frequencies = stated_frequencies(nominal.acquisition, settings)
        self.repeats = Repeats(nominal.design)
        self.scratch = new_scratch(settings.max_fibres + 2, self.repeats.design.shape[1])
        self._latest: tuple[Protocol, Blocks] | None = None

    def blocks(self, protocol: Protocol) -> Blocks:
        if self._latest is None or self._latest[0] is not protocol:
            self._latest = protocol, make_blocks(protocol.select(self.repeats.firsts))
        return self._latest[1]


class Voxel(NamedTuple):
    """Arrays have a value for each padded volume. "The distribution" is the solutions' mean."""

    space: Workspace
    measurement: Measurement
    blocks: Blocks  # its protocol, as the kernels take it
    unit: float  # on the measurement's scale
    signal: np.ndarray  # as measured
    restored: np.ndarray  # with the distribution's signs, and without its floor
    distribution: np.ndarray  # (2, volumes): its squared residual, and the solutions' variance
    components: float  # of a solution, on average
    start_values: np.ndarray  # the prior's means for one fibre, at the distribution's scales
    scatter: np.ndarray  # of a denoised voxel's neighbours; see ``neighbour_scatter``

    @property
    def raw_variance(self) -> float:
        """Of the noise before denoising; 0 if there was none."""
        return self.measurement.raw_variance / self.unit**2

    def start(self, axes: np.ndarray, shares: np.ndarray) -> Compartments:
        """Typical fibres along these axes. Grey matter has the share that they leave."""
        values = self.start_values[[0] * len(axes) + [WATER, GREY]]
        tissue = 1 - values[WATER, AMPLITUDE]
        values[:WATER, AMPLITUDE] = tissue * shares
        values[GREY, AMPLITUDE] = tissue * (1 - shares.sum())
        return Compartments(values, np.array([*map(frame_of, axes), np.eye(3), np.eye(3)]))


def make_voxel(space: Workspace, measurement: Measurement, solutions: np.ndarray) -> Voxel:
    """``solutions`` (solutions, components, 8) are on the measurement's scale."""
    fits = predictions(solutions, measurement.design)
    trust = trust_in(fits, measurement)
    fitted = trust @ fits
    plain = at_frequency(solutions, space.frequencies[0])
    count, unit, fluid, *means = _means(plain, trust, space.echo_time, space.settings.big_diso)
    start_values = _PRIOR_MEANS.copy()
    for field, mean in zip((LOG_DISO, LOG_R2, LOG_R1), means, strict=True):
        both = of_both(field)  # a rate that is not fitted has the mean 0, and stays as it is
        start_values[::2, both] += np.log(mean) - start_values[0, both].mean() if mean else 0
    start_values[WATER, AMPLITUDE] = fluid
    start_values[:, INEFFICIENCY] = 1 - measurement.protocol.pulses.efficiency
    target, inverse = restored(measurement, fitted), np.float32(1 / unit)
    fits -= fitted
    distribution = np.array([np.square(target - fitted), trust @ np.square(fits)]) * inverse**2
    scatter = neighbour_scatter(measurement) * inverse
    return Voxel(
        space, measurement, space.blocks(measurement.protocol), unit, measurement.signal * inverse,
        target * inverse, distribution, count, start_values, scatter,
    )  # fmt: skip


@leaf
def _means(
    solutions: np.ndarray, trust: np.ndarray, echo_time: float, big_diso: float
) -> tuple[float, float, float, float, float, float]:
    """The number of components, the signal at TE₀, its fluid share, and the rest's Diso, R2, R1."""
    count = total = fluid = tissue = size = r2 = r1 = 0.0
    for s in range(len(solutions)):
        for component in solutions[s]:
            if component[WEIGHT] > 0:
                signal = trust[s] * component[WEIGHT] * np.exp(-component[R2] * echo_time)
                diso = (component[AXIAL] + 2 * component[RADIAL]) / 3
                count, total = count + 1, total + signal
                if diso > big_diso:
                    fluid, signal = fluid + signal, signal / 1000  # in case all is fluid
                tissue, size = tissue + signal, size + signal * diso
                r2, r1 = r2 + signal * component[R2], r1 + signal * component[R1]
    return count / len(solutions), total, fluid / total, size / tissue, r2 / tissue, r1 / tissue


# --- The noise.
#
# The residual of a volume with the signal S has the variance
#
#     v = σ² h(S) + g S²
#
# σ² is thermal noise, h is what taking the magnitude does to it, and g stands for pulsation and
# drift. Denoising leaves further errors, which no residual shows.

LEAST_VARIANCE = 3e-4**2
"""Relative to the unweighted signal. Below it, rounding outweighs noise."""
_ROUNDS = 3


class Noise(NamedTuple):
    thermal: float  # σ², in one channel
    variances: np.ndarray  # v, for each volume
    denoising: float  # the variance of white noise that would disturb a fit as denoising does


def first_noise(voxel: Voxel) -> Noise:
    """From the distribution's residuals."""
    variance = max(float(voxel.distribution[0].sum()) / voxel.measurement.volumes, LEAST_VARIANCE)
    scatter, denoising = voxel.scatter, voxel.raw_variance
    if len(scatter):
        denoising = min(float(np.vdot(scatter, scatter)) / len(scatter), denoising)
    even = Noise(variance, np.full(len(voxel.signal), variance), denoising)
    return fit_variances(voxel, even, voxel.restored, voxel.distribution[0].astype(float))


def fit_variances(voxel: Voxel, noise: Noise, signal: np.ndarray, squares: np.ndarray) -> Noise:
    """σ² and g for a fitted signal and its squared residuals, starting from ``noise``."""
    own, variances = voxel.measurement, noise.variances.copy()
    floor = own.floored, own.known_floor / voxel.unit, voxel.raw_variance, own.channels
    thermal = _fit_variances(variances, noise.thermal, signal, squares, own.measured, *floor)
    return Noise(thermal, variances, noise.denoising)


@leaf
def _fit_variances(
    variances: np.ndarray,
    thermal: float,
    signal: np.ndarray,
    squares: np.ndarray,
    measured: np.ndarray,
    floored: bool,
    known_floor: float,
    raw_variance: float,
    channels: float,
) -> float:
    """Least squares with the weights 1/v², which here is maximum likelihood. Returns σ²."""
    for _ in range(_ROUNDS):
        sd = known_floor if known_floor > 0 else np.sqrt(thermal)
        blur = 2 * np.sqrt(thermal / raw_variance) if raw_variance > 0 else 0.0
        hh = hs = ss = h_squares = s_squares = 0.0
        for i in range(len(signal)):
            power, weight, h = signal[i] ** 2, measured[i] / variances[i] ** 2, 1.0
            if floored:
                h = variance_and_slope(abs(signal[i]) / sd, channels)[0]
            elif raw_variance > 0:  # the floor was taken off, at an SNR known only so well
                h, slope = variance_and_slope(np.sqrt(power / raw_variance + blur), channels)
                h /= slope**2
            hh, hs, ss = hh + weight * h * h, hs + weight * h * power, ss + weight * power**2
            h_squares += weight * h * squares[i]
            s_squares += weight * power * squares[i]
            variances[i] = h
        growth = (hh * s_squares - hs * h_squares) / (hh * ss * (1 + 1e-9) - hs * hs + 1e-30)
        # Without weak signals the two cannot be told apart, and neither may vanish.
        growth = min(max(growth, 0.0), 0.9 * h_squares / (hs + 1e-30))
        thermal = max((h_squares - growth * hs) / hh, LEAST_VARIANCE)
        for i in range(len(signal)):
            variances[i] = thermal * variances[i] + growth * signal[i] ** 2
    return thermal


def denoising_variance(voxel: Voxel, shape_jacobian: np.ndarray, free_values: int) -> float:
    """The neighbours' scatter that does not just turn or widen a fibre, for each value of the fit.

    ``shape_jacobian`` (k, volumes) is the signal's Jacobian in the fibres' axes and spreads.
    """
    _orthonormalise(shape_jacobian)
    along = voxel.scatter @ shape_jacobian.T
    others = float(np.vdot(voxel.scatter, voxel.scatter) - np.vdot(along, along))
    return min(max(others, 0) / free_values, voxel.raw_variance)


def denoising_errors(voxel: Voxel, shape_jacobian: np.ndarray) -> np.ndarray:
    """Rows E (k, volumes) whose EᵀE is the covariance of the errors that denoising leaves.

    Axes and spreads change from voxel to voxel, and are smoothed by about as much as they are
    denoised, so they keep the raw noise. In all other ways the neighbours' scatter counts twice:
    a component that just stands out of the noise loses about as much signal as it keeps noise.
    """
    _orthonormalise(shape_jacobian)
    others = voxel.scatter - voxel.scatter @ shape_jacobian.T @ shape_jacobian
    return np.vstack([np.sqrt(2) * others, np.sqrt(voxel.raw_variance) * shape_jacobian])


@leaf
def _orthonormalise(rows: np.ndarray) -> None:
    """By Gram and Schmidt, in place. A row that adds no direction becomes 0."""
    for k in range(len(rows)):
        row, square = rows[k], 0.0
        for earlier in rows[:k]:
            product = 0.0
            for i in range(len(row)):
                product += row[i] * earlier[i]
            for i in range(len(row)):
                row[i] -= product * earlier[i]
        for i in range(len(row)):
            square += row[i] ** 2
        for i in range(len(row)):
            row[i] *= 1 / np.sqrt(square) if square > 1e-20 else 0.0


# --- The likelihood.
#
# Each volume is Gaussian, with the variance v of its residual plus that of denoising. Costs compare
# only under one and the same likelihood.


class Likelihood(NamedTuple):
    voxel: Voxel
    noise: Noise
    weights: np.ndarray  # 1 / SD of each volume, or 0 if it is missing
    merged: Merged  # leads from the volumes to the rows that stand for those of equal encoding
    rows: LikelihoodRows
    residual_share: float  # of the variance, on average: the share that residuals show
    distribution_freedom: float  # how many values the distribution fitted
    distribution_error: float  # Mallows' Cp: its χ² plus twice the noise that it fitted

    @property
    def floor(self) -> float:
        return max(float(self.rows.floors[0]), 0.0)


def make_likelihood(voxel: Voxel, noise: Noise, floor: float | None = None) -> Likelihood:
    """Of the magnitudes, which a noise SD of ``floor`` lifts; or else of the restored signal.

    The solutions' scatter shows what their weights fitted, but not the search for the components
    that they share. That adds about one degree of freedom for each component.
    """
    own, precisions = voxel.measurement, 1 / (noise.variances + noise.denoising)
    share = float(noise.variances @ precisions) / len(precisions)
    precisions *= own.measured
    weights = np.sqrt(precisions, dtype=np.float32)
    merged = voxel.space.repeats.merge(voxel.restored if floor is None else voxel.signal, weights)
    lift = floor if floor is not None and (own.floored or own.unsigned) else SIGNED
    rows = LikelihoodRows(merged.means[None], merged.weights[None], np.array([lift]), own.channels)
    squares, scatter = (voxel.distribution @ precisions).tolist()
    freedom = scatter / share + voxel.components
    error = squares + 2 * freedom * share
    return Likelihood(voxel, noise, weights, merged, rows, share, freedom, error)
