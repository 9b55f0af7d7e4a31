"""What the stages of the method hand to each other: voxels, their solutions, and maps."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import kernel
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.numerics.simd import aligned_zeros, padded
from bids_mcdpc.physics.acquisition import B_ZERO, Acquisition
from bids_mcdpc.physics.components import WEIGHT, at_frequency
from bids_mcdpc.physics.kernel import SCALE
from bids_mcdpc.physics.protocol import Calibration, Protocol
from bids_mcdpc.physics.relaxation import Dimensions

Maps = dict[MapKey, np.ndarray]
"""One row per voxel: (voxels,) for a 3D map, (voxels, volumes) for a 4D one."""


@dataclass(frozen=True, eq=False)
class Voxels:
    """The measurements of some voxels.

    Attributes
    ----------
    signals : (voxels, volumes). A value that is not finite is left out of its voxel's fit.
    ids : (voxels,) non-negative integers. With the seed, they fix each voxel's random numbers.
    sigma, rank : (voxels,), only after our own MP-PCA: the noise SD before it,
        and the number of principal components that it kept. Denoising hides noise from the
        residuals without removing its effect on the fit, and the intervals allow for that.
    neighbours : (voxels, 27, volumes) from ``read_neighbours``, to measure how much of that
        noise is left. Without them the intervals assume that all of it is. They also show
        whether a doubtful fibre goes on.
    calibration : what maps tell of their measurement. The inversion hands it on with its solutions.
    """

    signals: np.ndarray
    ids: np.ndarray
    sigma: np.ndarray | None = None
    rank: np.ndarray | None = None
    neighbours: np.ndarray | None = None
    calibration: Calibration = field(default_factory=Calibration)

    def __len__(self) -> int:
        return len(self.signals)

    def __getitem__(self, rows: slice | np.ndarray) -> "Voxels":
        return Voxels(**{name: own[rows] for name, own in vars(self).items() if own is not None})


@dataclass(frozen=True, eq=False)
class Solutions:
    """The bootstrap solutions of some voxels.

    Attributes
    ----------
    components : float32 (voxels, solutions, most components, 8 or 11), as in ``components``.
        Those in use come first and the padding is all 0; so is a voxel that was not fitted, and a
        rate that was not. Weights are in the units of the signal, and add up to S0.
    dimensions : what was fitted.
    calibration : what they were fitted under, which holds for all that follows from them.
    """

    components: np.ndarray
    dimensions: Dimensions
    calibration: Calibration = field(default_factory=Calibration)

    def __len__(self) -> int:
        return len(self.components)

    def __getitem__(self, rows: slice | np.ndarray) -> "Solutions":
        return Solutions(self.components[rows], self.dimensions, self.calibration[rows])

    def at(self, frequencies: Sequence[float] | np.ndarray) -> "Solutions":
        """With plain components, as at the first of some frequencies in Hz."""
        if not self.dimensions.frequency:
            return self
        plain = self.dimensions._replace(frequency=False)
        return Solutions(at_frequency(self.components, frequencies[0]), plain, self.calibration)

    @cached_property
    def rows(self) -> np.ndarray:
        """The components as the kernels take them."""
        return np.require(self.components, np.float32, ["C", "W"])

    @cached_property
    def fitted(self) -> np.ndarray:
        """Which voxels have any component."""
        return np.asarray((self.components[:, :, 0, WEIGHT] > 0).any(axis=1))


def joined(parts: Sequence[Maps]) -> Maps:
    """The maps of consecutive groups of voxels as one."""
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def in_blocks(compute: Callable[[slice], Maps], count: int, size: int = 64) -> Maps:
    """Compute maps a few voxels at a time, so that NumPy's temporaries stay in the cache."""
    return joined([compute(slice(start, start + size)) for start in range(0, max(count, 1), size)])


def grouped(keys: Iterable[Hashable]) -> list[list[int]]:
    """The places of equal keys. Voxels that are alike share NumPy's calls, which cost most."""
    groups: dict[Hashable, list[int]] = {}
    for place, key in enumerate(keys):
        groups.setdefault(key, []).append(place)
    return list(groups.values())


# --- One voxel's signal as the kernels take it: padded, scaled to 1, without its missing values.

FEWEST_VALUES = 7
"""A voxel is fitted if it has this many finite values, half its volumes, and a positive one."""

_SURELY_SIGNED = -0.2  # of the largest signal: noise does not reach so far below zero


class Measurement(NamedTuple):
    protocol: Protocol
    design: np.ndarray  # the protocol's, with SCALE 0 where a value is missing
    signal: np.ndarray  # float32, divided by ``scale``
    scale: float
    volumes: int  # how many were measured
    floored: bool  # whether to allow for the noise floor
    unsigned: bool  # whether inversion recovery lost its sign to the magnitude
    raw_variance: float = 0.0  # of the noise before denoising, scaled; 0 if there was none
    neighbours: np.ndarray | None = None  # as in ``Voxels``, not scaled
    channels: float = 1.0  # whose root sum of squares the magnitudes are, or were
    known_floor: float = 0.0  # the noise SD, scaled, that sets the floor; 0 if residuals show it
    foreign: bool = False  # whether other software denoised it

    @property
    def measured(self) -> np.ndarray:
        """1 for each volume that has a value."""
        return self.design[SCALE]

    def under(self, protocol: Protocol) -> "Measurement":
        return self._replace(protocol=protocol, design=_weighted(protocol, self.measured))


def _weighted(protocol: Protocol, measured: np.ndarray) -> np.ndarray:
    design = aligned_zeros(protocol.design.shape)
    design[:] = protocol.design
    design[SCALE, : len(measured)] = measured
    return design


def measurements(
    voxels: Voxels, acquisition: Acquisition, solutions: Solutions, settings: Settings
) -> Iterator[tuple[int, Measurement]]:
    """The row and measurement of each voxel that can be fitted, under its solutions' protocol."""
    n = len(acquisition)
    if voxels.signals.shape[1:] != (n,):
        raise ValueError(f"The signals have shape {voxels.signals.shape}; expected (voxels, {n})")
    calibration = solutions.calibration
    protocols = calibration.protocols(acquisition, solutions.dimensions)
    inverted = solutions.dimensions.r1 and acquisition.ti is not None
    may_floor = settings.method == "default" and settings.noise_floor == "auto"
    finite = np.isfinite(voxels.signals)
    values, counts = np.where(finite, voxels.signals, 0).astype(float), finite.sum(axis=1)
    usable = (counts >= max(FEWEST_VALUES, n / 2)) & (values.max(axis=1) > 0)
    scales = np.where(usable, np.abs(values).max(axis=1), 1)
    values /= scales[:, None]
    # Magnitudes are never negative, and only rounding makes a few of them zero.
    least, zeros = values.min(axis=1), np.sum(finite & (values == 0), axis=1)
    floored = (least >= 0) & (100 * zeros < counts) & (may_floor and voxels.sigma is None)
    unsigned = (least > _SURELY_SIGNED) & inverted
    values[unsigned[:, None] & (values < _SURELY_SIGNED / 4)] *= -1  # in case they have their sign
    signals = aligned_zeros((len(values), padded(n)))
    signals[:, :n] = values
    each = zip(*(a.tolist() for a in (scales, counts, floored, unsigned)), strict=True)
    for v, ((scale, count, *flags), protocol) in enumerate(zip(each, protocols, strict=False)):
        if not usable[v]:
            continue
        design = protocol.design if count == n else _weighted(protocol, finite[v])
        voxel = Measurement(protocol, design, signals[v], scale, count, *flags)
        voxel = voxel._replace(channels=settings.noise_channels)
        if voxels.sigma is not None and voxels.rank is not None:
            voxel = voxel._replace(raw_variance=float(voxels.sigma[v] / scale) ** 2)
        elif calibration.noise_map is not None and calibration.noise_map[v] > 0:
            voxel = _denoised(
                voxel, float(calibration.noise_map[v]) / scale, calibration.floor, may_floor
            )
        if voxels.neighbours is not None:
            voxel = voxel._replace(neighbours=voxels.neighbours[v])
        yield v, voxel


def _denoised(voxel: Measurement, sigma: float, floor: str, may_floor: bool) -> Measurement:
    """As other software left it. What √(S² - σ²) took off is put back, and the fit lifts it all."""
    floored = may_floor and floor != "removed"
    if floored and floor == "squares":
        voxel.signal[:] = voxel.measured * np.hypot(voxel.signal, sigma)
    return voxel._replace(
        foreign=True, floored=floored, known_floor=sigma * floored, raw_variance=sigma**2
    )


# --- How a denoised signal scatters between neighbouring voxels.
#
# MP-PCA projects each voxel onto a few principal components. The noise along them survives in full,
# but looks like signal to the fit, and so is missing from its residuals. It still differs from
# voxel to voxel, which is how it is measured here.

_OFFSETS = np.argwhere(np.ones((3, 3, 3))) - 1
_TREND = np.column_stack([np.ones(len(_OFFSETS)), _OFFSETS])
_FEWEST = 8
CENTRE = len(_OFFSETS) // 2
"""The place of a voxel among its own neighbours."""


def read_neighbours(
    read: Callable[[np.ndarray], np.ndarray],
    positions: np.ndarray,
    shape: tuple[int, ...],
    spacing: np.ndarray | None = None,
) -> np.ndarray:
    """The signals (voxels, 27, volumes) around ``positions`` (voxels, 3); NaN beyond the image.

    ``read`` gives the signals at ascending flat indices in Fortran order. ``spacing`` (3,) is how
    many voxels apart the noise is independent, if further than one, as after zero filling.
    """
    near = positions[:, None] + _OFFSETS * (1 if spacing is None else spacing)
    flat = np.ravel_multi_index(tuple(np.moveaxis(near, -1, 0)), shape, mode="clip", order="F")
    distinct, place = np.unique(flat, return_inverse=True)
    signals = read(distinct)[place.reshape(flat.shape)]
    signals[np.any((near < 0) | (near >= shape), axis=-1)] = np.nan
    return signals


def continuation(voxel: Measurement, fitted: np.ndarray) -> float:
    """How many times as strongly two neighbours or more show a fit's pattern over directions.

    A pattern is a signal less the means of its shells, over its mean. It must be most of theirs.
    """
    if voxel.neighbours is None:
        return 0.0
    acquisition, signals = voxel.protocol.acquisition, voxel.neighbours.astype(float)
    signals[CENTRE] = fitted[: len(acquisition)]
    used = np.flatnonzero((voxel.measured[: len(acquisition)] > 0) & (acquisition.b > B_ZERO))
    shells = acquisition.shells
    return float(_shown_again(signals.take(used, axis=1), shells[used], shells.max() + 1))


@kernel
def _shown_again(signals: np.ndarray, shells: np.ndarray, n_shells: int) -> float:
    """It leaves the patterns in their signals' places, and 0 where one is missing."""
    counts, sums = np.zeros(n_shells), np.empty(n_shells)
    for shell in shells:
        counts[shell] += 1
    for place in range(len(signals)):
        row, mean, sums[:] = signals[place], 0.0, 0
        for i in range(len(row)):
            mean, sums[shells[i]] = mean + abs(row[i]) / len(row), sums[shells[i]] + abs(row[i])
        for i in range(len(row)):
            row[i] = (abs(row[i]) - sums[shells[i]] / counts[shells[i]]) / mean if mean > 0 else 0
    own, best, second = signals[CENTRE], 0.0, 0.0
    for other in range(len(signals)):
        shared = square = own_square = 0.0
        for i in range(len(own)):
            shared, square = shared + signals[other, i] * own[i], square + signals[other, i] ** 2
            own_square += own[i] ** 2
        if other != CENTRE and 2 * shared**2 > square * own_square:
            best, second = (
                max(best, shared / own_square),
                max(second, min(best, shared / own_square)),
            )
    return second


def neighbour_scatters(voxels: Sequence[Measurement]) -> list[np.ndarray]:
    """For each, rows D (k, padded volumes): DᵀD is the covariance of the noise that denoising kept.

    That is the neighbours' scatter about a linear trend, up to the raw noise in any direction:
    more is anatomy. There are no rows if too few neighbours have all of the voxel's volumes.
    """
    found = [np.zeros((0, len(own.signal))) for own in voxels]
    places = [p for p, own in enumerate(voxels) if own.neighbours is not None and own.raw_variance]
    if not places:
        return found
    each = [(v.neighbours, v.measured, v.scale, v.raw_variance, v.foreign) for v in voxels]
    signals, measured, scales, raw, foreign = map(
        np.array, zip(*(each[p] for p in places), strict=True)
    )
    n = signals.shape[2]
    signals = np.where(measured[:, None, :n] > 0, signals, 0)
    whole = np.isfinite(signals.sum(axis=2))
    for rows in grouped(map(bytes, whole)):
        if (detrend := _detrending(bytes(whole[rows[0]]))) is None:
            continue
        scatter = np.zeros((len(rows), len(detrend), measured.shape[1]))
        scatter[..., :n] = (
            detrend / scales[rows, None, None] @ signals[np.ix_(rows, whole[rows[0]])]
        )
        variances, ways = np.linalg.eigh(scatter @ scatter.swapaxes(1, 2))
        limits = raw[rows, None] / np.maximum(variances, 1e-300)
        smoothed = foreign[rows, None] & (variances[:, -1:] > 0)  # as by interpolation
        factors = np.sqrt(np.minimum(np.maximum(limits[:, -1:] * smoothed, 1), limits))
        for row, own in zip(rows, (ways * factors[:, None]).swapaxes(1, 2) @ scatter, strict=True):
            found[places[row]] = own
    return found


@lru_cache(256)
def _detrending(present: bytes) -> np.ndarray | None:
    """Orthogonal contrasts between these neighbours that no trend shows, over √(their number)."""
    trend = _TREND[np.frombuffer(present, bool)]
    if len(trend) < _FEWEST:
        return None
    contrasts = np.linalg.svd(trend)[0][:, np.linalg.matrix_rank(trend) :].T
    return np.asarray(contrasts / np.sqrt(len(contrasts)))
