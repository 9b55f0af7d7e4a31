"""Images that are stored on a larger matrix than was acquired, and the way back to that one.

Stored voxels share their noise with their neighbours, and MP-PCA takes what is shared for signal.
At the acquired spacing, wherever it starts, each voxel has its own noise and its own Rician floor.
The spectrum of the noise shows that spacing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from bids_mcdpc.preproc.denoise import choose_strides
from bids_mcdpc.preproc.resampling import filled

_SAME = 0.12  # matrices that differ by a smaller share are taken as one


@dataclass(frozen=True)
class Lattice:
    """The ``shape`` of acquired voxels in a ``stored`` grid. The first is at ``start``."""

    stored: tuple[int, ...]
    shape: tuple[int, ...]
    start: tuple[float, ...] = (0, 0, 0)

    @classmethod
    def of(cls, stored: Sequence[int], acquired: Sequence[int | None]) -> Self:
        """It starts at a stored voxel, and leaves none more than half a step beyond its ends."""
        shape = tuple(n or size for n, size in zip(acquired, stored, strict=True))
        start = np.ceil(np.divide(stored, shape) / 2 - 1).clip(0)
        return cls(tuple(stored), shape, tuple(start.tolist()))

    @property
    def zero_filled(self) -> bool:
        return self.shape != self.stored

    @property
    def steps(self) -> np.ndarray:
        return np.divide(self.stored, self.shape)

    @property
    def to_stored(self) -> np.ndarray:
        """The transform (4, 4) from its voxels to the stored ones."""
        matrix = np.diag([*self.steps, 1])
        matrix[:3, 3] = self.start
        return matrix

    def turned(self, axes: np.ndarray) -> "Lattice":
        """For the same grid in another order, each of whose axes is a row of 0 and ±1."""
        order, flipped = np.abs(axes).argmax(axis=1), axes.sum(axis=1) < 0
        start = np.where(flipped, (self.steps - 1 - self.start)[order], np.take(self.start, order))
        parts = np.take(self.stored, order), np.take(self.shape, order), start
        return Lattice(*(tuple(part.tolist()) for part in parts))

    def sample(self, volume: np.ndarray) -> np.ndarray:
        """A stored volume, real or complex, at these voxels. Zeros and gaps stay where they are.

        The interpolation is by sinc, which keeps the mean and the variance of the noise.
        """
        if not self.zero_filled:
            return volume
        places = [
            s + np.arange(n) * d for s, n, d in zip(self.start, self.shape, self.steps, strict=True)
        ]
        nearest = volume[np.ix_(*(np.rint(along).astype(int) for along in places))]
        if not (self.steps % 1).any():
            return nearest
        values = filled(np.where(volume == 0, np.nan, volume))
        for axis in np.flatnonzero(self.steps > 1):
            kernel = _interpolator(self.stored[axis], tuple(places[axis]))
            values = np.moveaxis(np.tensordot(kernel, values, (1, axis)), 0, axis)
        if np.isrealobj(volume) and not (volume < 0).any():
            values = np.abs(values)
        return np.where(np.isfinite(nearest) & (nearest != 0), values, nearest)


@lru_cache(3)
def _interpolator(size: int, places: tuple[float, ...]) -> np.ndarray:
    """Through the cosine transform, since an image that was cropped is not periodic."""

    def waves(at: np.ndarray) -> np.ndarray:
        return np.cos(np.pi * np.outer(at + 0.5, np.arange(size)) / size)

    return (waves(np.array(places)) @ np.linalg.inv(waves(np.arange(size)))).astype(np.float32)


class Sampling(NamedTuple):
    """How to get at voxels with noise of their own: every ``strides``-th of the ``lattice``.

    Unless the data are ``raw``, they may have been smoothed after the magnitude was taken.
    """

    lattice: Lattice
    strides: tuple[int, ...] = (1, 1, 1)
    raw: bool = True


def find_sampling(data: np.ndarray) -> tuple[Sampling, np.ndarray]:
    """That of ``data`` (x, y, z, volumes), and the data on its lattice."""
    bands = [band(data, axis) for axis in range(3)]
    lattice = Lattice.of(data.shape[:3], [found.acquired for found in bands])
    if lattice.zero_filled:
        data = np.stack([lattice.sample(volume) for volume in np.moveaxis(data, 3, 0)], axis=3)
    strides = choose_strides(data, [axis for axis in range(3) if bands[axis].depleted])
    raw = lattice.zero_filled or max(strides) == 1 or all(found.raw for found in bands)
    return Sampling(lattice, strides, raw), data


def sort_by_matrix(series: Sequence[np.ndarray]) -> list[list[int]]:
    """The indices of series (x, y, z, volumes) on one grid that were acquired alike.

    Series that do not tell go with the largest that does.
    """
    if len(series) == 1:
        return [[0]]
    pools: list[tuple[np.ndarray, list[int]]] = []
    for index in np.argsort([-data.shape[3] for data in series], kind="stable").tolist():
        own = np.array([band(series[index], axis).acquired or np.nan for axis in range(3)])
        for matrix, members in pools:
            if not np.any(np.abs(np.log(own / matrix)) > _SAME):
                matrix[:] = np.where(np.isnan(matrix), own, matrix)
                members.append(index)
                break
        else:
            pools.append((own, [index]))
    return sorted(sorted(members) for _, members in pools)


# --- The spectrum of the noise along an axis.

_LEAST_WIDTH, _LEAST_VOLUMES = 10, 6
_VOLUMES, _LINES = 16, 800  # in a spectrum


class Spectrum(NamedTuple):
    """Of the noise in some volumes, under a taper that keeps it off the edges."""

    power: np.ndarray  # at the frequencies of ``rfft``, with a mean of 1
    taper: np.ndarray  # the taper's autocorrelation
    lines: float  # how many were averaged
    near_floor: float  # σ²/(2S² + σ²): at least this share of the noise is of second order

    @property
    def top(self) -> float:
        """The power at the finest scale, over that at a middle one."""
        frequencies = np.fft.rfftfreq(len(self.taper))
        middle = self.power[(frequencies > 0.07) & (frequencies < 0.2)].mean()
        return float(self.power[frequencies > 0.45].mean() / middle)


def noise_spectrum(data: np.ndarray, axis: int, bright: bool) -> Spectrum | None:
    """In the tissue of the brightest volumes of (x, y, z, volumes), or all over the dimmest.

    None if the image is too small for that, or has no noise.
    """
    if data.shape[axis] < _LEAST_WIDTH or data.shape[3] < _LEAST_VOLUMES:
        return None
    lined = np.moveaxis(data, axis, 2)
    step = max(int(np.sqrt(lined.shape[0] * lined.shape[1] / _LINES)), 1)
    lined = lined[tuple(slice(min(step, n) // 2, None, step) for n in lined.shape[:2])]
    levels = np.nan_to_num(lined[:, :, ::8], posinf=0, neginf=0).sum(axis=(0, 1, 2), dtype=float)
    order = np.argsort(levels)[np.count_nonzero(levels == 0) :]
    if len(order) < _LEAST_VOLUMES:
        return None

    def lines(volumes: np.ndarray) -> np.ndarray:
        return np.array(lined[..., volumes], float, order="C").reshape(-1, size, len(volumes))

    size = data.shape[axis]
    brightest = lines(order[-_VOLUMES:])
    level = np.nan_to_num(brightest, posinf=0, neginf=0).mean(axis=2)
    if bright:
        return _spectrum(brightest, level > 0.7 * level.mean())
    return _spectrum(lines(order[:_VOLUMES]), level != 0)


def _spectrum(lines: np.ndarray, inside: np.ndarray) -> Spectrum | None:
    """The weakest principal components hold the noise. They mix volumes, but never voxels."""
    size, count = lines.shape[1], lines.shape[2] // 2
    inside = inside & np.isfinite(lines).all(axis=2)
    near = ndimage.gaussian_filter1d(inside.astype(float), size / 16, axis=1, mode="constant")
    taper = np.maximum(2 * near - 1, 0) ** 2 * inside
    sizes = np.sum(taper**2, axis=1)
    if sizes.sum() < 4 * lines.shape[2]:
        return None
    lines, inside, taper, sizes = (part[sizes > 0] for part in (lines, inside, taper, sizes))
    tapered = np.where(inside[..., None], lines, 0) * taper[..., None]
    strengths, ways = np.linalg.eigh(np.tensordot(tapered, tapered, ((0, 1), (0, 1))))
    if not strengths[count - 1] > 1e-10 * strengths[-1]:
        return None
    noise = tapered @ ways[:, :count]
    variances = np.mean(noise**2, axis=2)
    # Lines count alike, or the few that cross a pulsating ventricle would count alone.
    weights = sizes / (variances.sum(axis=1) + 1e-200)
    power = weights @ np.sum(np.abs(np.fft.rfft(noise, axis=1)) ** 2, axis=2)
    overlap = np.fft.irfft(np.sum(np.abs(np.fft.rfft(taper, 2 * size)) ** 2, axis=0))[:size]
    shares = variances / (2 * tapered.mean(axis=2) ** 2 + variances + 1e-200)
    near_floor = float(np.average(shares, weights=variances * weights[:, None]))
    averaged = count * sizes.sum() / size
    return Spectrum(power / power.mean(), overlap / overlap[0], averaged, near_floor)


# --- How much of k-space was acquired along it.
#
# Noise is white in the N lines that were acquired. A window W weights them, and zeros fill them up
# to the M voxels that are stored. The noise of the complex image then correlates between voxels by
# ρ, the Fourier transform of W². That of its magnitude has the covariance
#
#     a Re ρ + b (|ρ|² + |ρ|⁴/16 + |ρ|⁶/64) + c δ + d α.
#
# The first term prevails in bright voxels, and the second near the noise floor, where it reaches to
# twice the frequency. The third is rounding, and α is anatomy that was taken for noise. A filter
# that came after the magnitude leaves no second term. Every N and W is fitted to two spectra.

_DEPLETED = 0.06  # noise with less of its power at the finest scale is examined
_LOWEST, _ANATOMY = 0.03, 0.08  # cycles per voxel: where the fit begins, and α has fallen by half
_FACTORS = 1.1, 4.5  # the least and the most zero filling
_MODEL_ERROR, _DEPTH = 0.08, 2e-3  # of any power; and of the mean one
_PRICE = 6.0  # the χ² that a window or partial Fourier must gain
_CRITICAL_CHI2 = 15.0  # and that zero filling must
_SHARP = 0.2  # the least weight of the outermost lines that makes an edge
_LEAK = 0.06  # of a bright voxel's noise may lie beyond the acquired lines, besides its second term
# A window is flat up to some share of k-space, then falls to a pedestal as a power of the cosine.
_WINDOWS: list[tuple[float, float, float]] = [(0, 1, 1), (0, 0, 0.25), (0, 0, 1), (0, 0.08, 2)]
_WINDOWS += [(flat / 4, foot / 4, 2) for flat in range(4) for foot in range(4)]
# Partial Fourier leaves zeros beyond an edge. A homodyne reconstruction doubles the opposite lines.
_PARTIAL = [(1.0, 1), *product((0.25, 0.5, 0.75), (1, 4))]


class Band(NamedTuple):
    """What the noise tells of one axis."""

    acquired: int | None  # the lines of k-space, if it tells them
    depleted: bool = False  # whether it lacks the finest scales
    raw: bool = True  # whether, if so, they were surely lost before the magnitude was taken


def band(data: np.ndarray, axis: int) -> Band:
    """Of the volumes (x, y, z, volumes) of one reconstruction."""
    size = data.shape[axis]
    if (bright := noise_spectrum(data, axis, bright=True)) is None:
        return Band(None)
    if bright.top > _DEPLETED + bright.near_floor:
        return Band(size if bright.near_floor < _LEAK / 2 else None)
    if (dim := noise_spectrum(data, axis, bright=False)) is None:
        return Band(None)
    found = bright, dim
    rough = np.rint(size / np.geomspace(*_FACTORS, 36))
    best, plain = _best(found, size, tuple(np.unique(rough[rough >= 6])))
    near = np.arange(int(0.96 * best.acquired), min(1.04 * best.acquired + 1, size / _FACTORS[0]))
    if best.acquired < size:
        best, _ = _best(found, size, tuple(np.unique([*near, best.acquired])))
    empty = best.shares[0, 1:3].sum() < _LEAK + 4 * bright.near_floor
    raw = bool(empty and best.shares[1, 1] > 0.8 * dim.near_floor)
    gain = (plain - best.misfit) / max(best.misfit / size, 1)
    # Real-valued data have no second term, and only a sharp edge tells them from interpolated ones.
    sure = gain > _CRITICAL_CHI2 and (raw or (empty and best.foot > _SHARP and gain > size))
    return Band(best.acquired if sure else None, True, raw or sure)


class _BandFit(NamedTuple):
    acquired: int
    foot: float  # the weight of the outermost lines
    misfit: float
    shares: np.ndarray  # (spectra, 4), of the four terms in the variance


def _best(found: tuple[Spectrum, ...], size: int, matrices: tuple) -> tuple[_BandFit, float]:
    """The best of these matrices and the stored one; and the χ² of that, which may be smoothed."""
    (acquired, feet, partial), terms = _candidates(size, matrices)
    misfits, shares = zip(*(_fit(spectrum, terms) for spectrum in found), strict=True)
    total = sum(misfits) + _PRICE * ((feet < 1) + partial)
    at = np.argmin(total)
    best = _BandFit(int(acquired[at]), feet[at], total[at], np.array(shares)[:, at])
    return best, float(total[acquired == size].min())


@lru_cache(2)
def _candidates(size: int, matrices: tuple) -> tuple[np.ndarray, np.ndarray]:
    """Each one's N, pedestal and whether it is partial; and its terms (candidates, 4, lags)."""
    frequencies, counts = np.fft.fftfreq(size), np.append(matrices, size)
    u = 2 * np.rint(frequencies * size) / counts[:, None]
    rows, powers = [], []
    for (flat, foot, exponent), (edge, gain) in product(_WINDOWS, _PARTIAL):
        fall = np.cos(np.pi / 2 * np.clip((np.abs(u) - flat) / (1 - flat), 0, 1)) ** exponent
        held = (u >= -edge) * (u < 1) * np.where(u > edge, gain, 1)
        powers.append(held * (foot + (1 - foot) * fall) ** 2)
        rows += [(count, foot, edge < 1) for count in counts]
    for width in np.geomspace(0.4, 3, 100):  # of a Gaussian, in voxels
        aliases = frequencies + np.array([[-1], [0], [1]])
        powers.append(np.exp(-2 * (np.pi * width * aliases) ** 2).sum(axis=0, keepdims=True) ** 2)
        rows.append((size, 1, False))
    table = np.concatenate(powers, dtype=np.float32)
    first, anatomy = (
        np.fft.ifft(table / np.float32(fall)) for fall in (1, 1 + (frequencies / _ANATOMY) ** 2)
    )
    squares = np.abs(first / first[:, :1]) ** 2
    second = squares * (1 + squares / 16 + squares**2 / 64)
    terms = np.stack([first.real, second, 0 * second + (frequencies == 0), anatomy.real], axis=1)
    return np.transpose(rows), terms / terms[..., :1]


def _fit(spectrum: Spectrum, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The χ² of each candidate, and the shares of its terms, none of which is negative."""
    size = len(spectrum.taper)
    used = np.fft.rfftfreq(size) >= _LOWEST
    lags, scale = np.arange(size)[:, None], spectrum.power[used] + _DEPTH
    waves = np.where(lags, 2, 1) * np.cos(2 * np.pi * lags * np.fft.rfftfreq(size)[used])
    design = np.tensordot(terms, np.float32(waves * spectrum.taper[:, None] / scale), 1)
    design = design.astype(float)
    gram, sums = design @ np.swapaxes(design, 1, 2), design @ (1 - _DEPTH / scale)
    free = np.ones(sums.shape, bool)
    for _ in range(3):
        system = gram * (
            (free[:, None] & free[..., None] | np.eye(4, dtype=bool)) + 1e-6 * np.eye(4)
        )
        amounts = np.linalg.solve(system + 1e-12 * np.eye(4), (sums * free)[..., None])[..., 0]
        free &= amounts > 0
    amounts = np.maximum(amounts, 1e-30)
    ratios = np.einsum("ck,ckf->cf", amounts, design) + _DEPTH / scale
    squares = np.log(np.maximum(ratios, 1e-9)) ** 2 / (_MODEL_ERROR**2 + 2 / spectrum.lines)
    return np.sum(4 * np.log1p(squares / 4), axis=1), amounts / amounts.sum(axis=1, keepdims=True)
