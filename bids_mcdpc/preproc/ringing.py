"""Gibbs ringing is removed by local subvoxel shifts (Kellner et al. 2016).

Beside an edge, some shift of the image by a part of a voxel samples the ringing where it crosses
zero. Each voxel takes the shift that leaves the least variation to one side of it, and is
interpolated back linearly.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.preproc.mppca import LowRank, mppca
from bids_mcdpc.preproc.resampling import filled

_SHIFTS = tuple(sorted((k / 16 for k in range(-8, 9)), key=abs))  # in a tie the least wins
_AT_ONCE = 6000  # voxels, whose shifted copies stay in the cache
_REACH = 4  # voxels to either side; the variation is that of the three steps after the first


class ZeroFilling(NamedTuple):
    """A partial k-space along an ``axis`` of the slice, whose missing side was filled with zeros.

    That halves the frequencies of a real image from an ``edge`` on, over a ``width``; both are in
    cycles per voxel. A sharp step rings with a longer period, which no shift removes.
    """

    axis: int
    edge: float
    width: float = 0.0

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        return 1 - np.clip((frequencies - self.edge) / max(self.width, 1e-6) + 0.5, 0, 1) / 2

    def smoothed(self, slices: np.ndarray) -> np.ndarray:
        """Slices (z, x, y) with a gentle slope in place of the step. A point keeps its peak."""
        lined = np.moveaxis(slices, 1 + self.axis, -1)
        frequencies = np.fft.rfftfreq(lined.shape[-1])
        slope = 1 - (1 - 2 * self.edge) * np.sin(np.pi * frequencies) ** 2
        spectrum = np.fft.rfft(lined) * (slope / self.response(frequencies)).astype(np.float32)
        return np.moveaxis(np.fft.irfft(spectrum, lined.shape[-1]), -1, 1 + self.axis)


def unring(
    volume: np.ndarray, slice_axis: int = 2, zero_filling: ZeroFilling | None = None
) -> np.ndarray:
    """A volume (x, y, z) without its ringing. Values that are 0 or not finite stay so."""
    finite = np.isfinite(volume)
    if not finite.any():
        return volume
    slices = np.moveaxis(filled(np.asarray(volume, np.float32)), slice_axis, 0)
    if zero_filling:
        slices = zero_filling.smoothed(slices)
    rows, columns = (1 + np.cos(2 * np.pi * np.fft.fftfreq(n)) + 1e-9 for n in slices.shape[1:])
    share = (columns / (columns + rows[:, None]))[:, : len(columns) // 2 + 1].astype(np.float32)
    # Each axis treats the part of the image that oscillates more along it than across.
    down = np.fft.irfft2(np.fft.rfft2(slices) * share, slices.shape[1:])
    done = _along(down, 1) + _along(slices - down, 2)
    result = np.moveaxis(done, 0, slice_axis)
    if not (volume < 0).any():
        np.maximum(result, 0, out=result)
    return np.where(finite & (volume != 0), result, volume).astype(np.float32)


def variation(lines: np.ndarray, shift: float) -> np.ndarray:
    """How much lines (n, m), moved by a part of a voxel, vary on each voxel's calmer side."""
    steps = np.abs(np.diff(_shifting(len(lines), (shift,))[0] @ lines, axis=0))
    sums = steps[:-2] + steps[1:-1] + steps[2:]
    return np.minimum(sums[: -_REACH - 1], sums[_REACH + 1 :])


@cache
def _shifting(n: int, shifts: tuple[float, ...]) -> np.ndarray:
    """Matrices (shifts, n + margins, n) that sample a periodic line a little further on."""
    ramps = np.exp(2j * np.pi * np.outer(shifts, np.fft.rfftfreq(n)))
    kernels = np.fft.irfft(ramps, n).astype(np.float32)
    return kernels.take((np.arange(-_REACH, n + _REACH)[:, None] - np.arange(n)) % n, axis=1)


def _along(slices: np.ndarray, axis: int) -> np.ndarray:
    lined = np.moveaxis(slices, axis, 0)
    lines = lined.reshape(len(lined), -1).astype(np.float32, copy=False)
    parts = np.array_split(lines, -(-lines.size // _AT_ONCE), axis=1)
    return np.moveaxis(np.hstack([*map(_unring_lines, parts)]).reshape(lined.shape), 0, axis)


def _unring_lines(lines: np.ndarray) -> np.ndarray:
    n, m = lines.shape
    shifted = (_shifting(n, _SHIFTS).reshape(-1, n) @ lines).reshape(len(_SHIFTS), -1)
    found, least = np.zeros(n * m, np.float32), np.full(n * m, np.inf, np.float32)
    _take_calmest(shifted, np.array(_SHIFTS, np.float32), m, found, least)
    return found.reshape(n, m)


@leaf
def _take_calmest(
    shifted: np.ndarray, shifts: np.ndarray, step: int, found: np.ndarray, least: np.ndarray
) -> None:
    """Each voxel's value under the shift with the ``least`` variation, interpolated back.

    ``shifted`` (shifts, voxels and margins) holds flat images, whose lines advance by ``step``.
    """
    for s in range(len(shifts)):
        image, share, back = shifted[s], abs(shifts[s]), step if shifts[s] < 0 else -step
        for p in range(len(found)):
            at = p + _REACH * step
            before, after = _variation(image, at, -step), _variation(image, at, step)
            calmer = before if before < after else after
            here, beyond = image[np.uint64(at)], image[np.uint64(at + back)]
            found[p] = here + share * (beyond - here) if calmer < least[p] else found[p]
            least[p] = calmer if calmer < least[p] else least[p]


@leaf
def _variation(image: np.ndarray, at: int, step: int) -> np.float32:
    total = np.float32(0)
    for k in range(1, _REACH):
        total += abs(image[np.uint64(at + (k + 1) * step)] - image[np.uint64(at + k * step)])
    return total


# --- What the scanner did to k-space, as the spectrum of the noise shows it.
#
# Sidecars tell of no filter, nor whether a partial k-space was filled with zeros or by symmetry.

PROBED_VOLUMES, PROBED_SLICES = 48, 4
LEAST_WIDTH = 16  # voxels
_MIDDLE, _TOP = (0.05, 0.17), 0.425  # bands of frequency, in cycles per voxel
_UNFILTERED = 0.7  # the least power at the top, of that in the middle
_HALVED = 0.75  # a step in the power to less than this is zero filling, which leaves a half
# The widths of that step. The outline of the head blurs it by the second.
_WIDTHS = (0.0, 0.05, 0.1, 0.15, 0.2)
_SHARP = 1.5  # this much more variation between the samples than at them: edges do not ring


class Reconstruction(NamedTuple):
    """Whether there is ringing to remove. ``filtered`` is a clause, if that is why not."""

    rings: bool
    zero_filling: ZeroFilling | None = None
    filtered: str | None = None


def examine(slab: np.ndarray, pe_axis: int | None, stated: float | None = None) -> Reconstruction:
    """From raw slices (x, y, slices, volumes), and the share of k-space that a sidecar states.

    ``pe_axis`` is 0 or 1. The stated share is used only if there is no noise to judge by.
    """
    if min(slab.shape[:2]) < LEAST_WIDTH:
        return Reconstruction(False)
    slab = np.nan_to_num(slab, posinf=0, neginf=0)
    found = mppca(slab, magnitudes=False)
    brightest = np.argsort(slab.sum(axis=(0, 1, 2)))[-1 - slab.shape[3] // 10 :]
    image = found.signal[..., brightest].mean(axis=3)
    if min(_sharpness(image, axis) for axis in (0, 1)) > _SHARP:
        return Reconstruction(False)
    noise = _noise(slab, found)
    if noise is None:
        if pe_axis is None or stated is None or not 0.5 < stated < 1:
            return Reconstruction(True)
        return Reconstruction(True, _to_the_line(image, pe_axis, stated - 0.5))
    spectra = [_spectrum(noise, axis) for axis in (0, 1)]
    tops = [power[frequencies >= _TOP].mean() for frequencies, power in spectra]
    axis = int(np.argmin(tops)) if pe_axis is None else pe_axis
    filling = _step(axis, *spectra[axis])
    if filling:
        tops[axis] *= 2
    if min(tops) < _UNFILTERED:
        kept = f"the noise keeps {min(tops):.0%} of its power at the finest scale"
        return Reconstruction(False, None, f"it seems to be filtered or interpolated ({kept})")
    if filling and filling.width <= _WIDTHS[1]:
        filling = _to_the_line(image, axis, filling.edge)
    return Reconstruction(True, filling)


def _to_the_line(image: np.ndarray, axis: int, edge: float) -> ZeroFilling:
    """A sharp step must be undone at its very line: the one that leaves the image calmest."""
    n = image.shape[axis]

    def unrest(filling: ZeroFilling) -> float:
        lines = np.moveaxis(unring(image, 2, filling), axis, 0).reshape(n, -1)
        return float(variation(lines, 0.0)[lines >= lines.mean()].mean())

    near = round(edge * n) + np.array([-1.5, -0.5, 0.5, 1.5])
    return min((ZeroFilling(axis, float(line / n)) for line in near), key=unrest)


def _sharpness(image: np.ndarray, axis: int) -> float:
    """An image from k-space rings alike wherever it is sampled; means over voxels do not."""
    lines = np.moveaxis(image, axis, 0).reshape(image.shape[axis], -1)
    inside = lines >= lines.mean()
    at, between = (variation(lines, shift)[inside].sum(dtype=float) for shift in (0.0, 0.5))
    return between / at if at > 0 else np.inf


def _noise(slab: np.ndarray, found: LowRank) -> np.ndarray | None:
    """In units of its SD, where the signal is strong enough for magnitudes to keep its spectrum."""
    sigma = np.where(found.sigma > 0, found.sigma, np.inf)[..., None]
    level = found.signal.mean(axis=3)
    inside = (level >= level.mean()) & (found.sigma > 0)
    if inside.sum() < LEAST_WIDTH**2 / 2:
        return None
    strength = np.median(found.signal[inside], axis=0)
    noise = np.clip((slab - found.signal) / sigma, -3, 3) * inside[..., None]
    return noise[..., strength >= np.median(strength)]


def _spectrum(noise: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    frequencies = np.fft.rfftfreq(noise.shape[axis])
    power = np.mean(np.abs(np.fft.rfft(np.moveaxis(noise, axis, 0), axis=0)) ** 2, axis=(1, 2, 3))
    return frequencies, power / power[np.digitize(frequencies, _MIDDLE) == 1].mean()


def _step(axis: int, frequencies: np.ndarray, power: np.ndarray) -> ZeroFilling | None:
    """The step that fits the spectrum best, if it is deep enough."""
    band, spacing = (frequencies >= _MIDDLE[0]) & (frequencies < 0.48), frequencies[1]
    fits = []
    for edge in np.arange(spacing / 2, 0.42, spacing / 2):
        for width in _WIDTHS if edge > 0.1 else ():
            filling = ZeroFilling(axis, float(edge), width)
            lost = 2 - 2 * filling.response(frequencies[band])
            terms = np.column_stack([1 - lost, lost])
            levels = np.linalg.lstsq(terms, power[band])[0]
            fits.append(
                (np.sum((terms @ levels - power[band]) ** 2), levels[1] / levels[0], filling)
            )
    _, depth, filling = min(fits)
    return filling if depth < _HALVED else None
