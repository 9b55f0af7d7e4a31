"""Denoising and removal of the noise floor, where the data allow each.

MP-PCA needs noise that is independent from voxel to voxel, so data that were interpolated are left
alone. The floor is taken off the denoised signal, which estimates the mean of the magnitudes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.special import ndtr

from bids_mcdpc.physics import noise_floor
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.preproc.coils import estimate_floor
from bids_mcdpc.preproc.mask import brain_mask
from bids_mcdpc.preproc.mppca import (
    LEAST_VOLUMES,
    LEAST_VOXELS,
    VOLUMES_FOR_DETAILS,
    LowRank,
    mppca,
    restore_details,
)

# Correlation of the noise between neighbours. Raw scans reach 0.2 along the phase encoding.
_CORRELATED, _CORRELATED_EVERY_WAY = 0.4, 0.1
_PROBED_VOLUMES = 48


@dataclass(frozen=True, eq=False)
class Denoised:
    """The result of ``denoise``.

    Attributes
    ----------
    data : float32 (x, y, z, volumes).
    sigma, noise : (x, y, z), or None if no noise could be measured. ``sigma`` is the SD of the
        noise in one channel; ``noise`` is the level as MRtrix's dwidenoise defines it.
    rank : (x, y, z), the principal components kept; None unless the data were denoised.
    unbiased : whether the data are now free of the noise floor.
    notes : why a step that was asked for did not run.
    channels : (x, y, z), the effective number of coils; None if the floor is Rician.
    buried : with ``channels``, the share of the signals that are under half as high as the floor.
    interpolated : whether the data were left alone as they are not raw.
    """

    data: np.ndarray
    sigma: np.ndarray | None = None
    noise: np.ndarray | None = None
    rank: np.ndarray | None = None
    unbiased: bool = False
    notes: tuple[str, ...] = ()
    channels: np.ndarray | None = None
    buried: float = 0.0
    interpolated: bool = False


def denoise(
    data: np.ndarray,
    acquisition: Acquisition | None = None,
    *,
    smooth: bool = True,
    debias: bool = True,
    real: bool = False,
    threads: int = 1,
    out: np.ndarray | None = None,
) -> Denoised:
    """Denoise ``data`` (x, y, z, volumes) by MP-PCA, and remove the bias of magnitudes.

    Given the ``acquisition``, small structures that the PCA would lose are restored.
    Without ``smooth`` the noise stays, and only its bias is subtracted, so values near the floor
    may turn negative. ``real`` says that the data are real-valued, which negative values also
    show. ``out`` is where the result may be put; data that are left alone are returned as given.
    """
    if data.shape[3] < LEAST_VOLUMES or np.prod(data.shape[:3]) < LEAST_VOXELS:
        return _left(data, f"it takes {LEAST_VOXELS} voxels and {LEAST_VOLUMES} volumes", real)
    signed = real or is_signed(data)
    floor = None if signed else estimate_floor(data, threads)
    found = mppca(data, not signed, threads, out, floor.power if floor else None)
    mask = brain_mask(data)
    if not mask.any() or np.mean(found.sigma[mask] > 0) < 0.5:
        return _left(data, "no noise could be told from the signal", real)
    mask &= found.sigma > 0
    probe = _Probe(data, found, mask)
    if not real and (sign := probe.interpolation(signed)):
        return not_raw(data, sign)

    notes = []
    if debias and signed and not real:
        notes.append("No Rician bias was removed: the data are real-valued.")
    elif debias and not signed and probe.lacks_floor():
        notes.append("No Rician bias was removed: the data have no noise floor.")
    debias = debias and not signed and not notes
    result = found.signal
    if acquisition and len(acquisition) >= VOLUMES_FOR_DETAILS:
        restore_details(result, data, found.sigma, acquisition)
    for x, plane in enumerate(data):
        mean = result[x]
        power = floor.power[x][..., None] if floor else None
        wanted = noise_floor.amplitude(mean, found.sigma[x][..., None], power) if debias else mean
        done = (found.sigma[x][..., None] > 0) & np.isfinite(plane)
        with np.errstate(invalid="ignore"):
            result[x] = np.where(done, wanted if smooth else plane - (mean - wanted), plane)
    rank = found.rank if smooth else None
    unbiased = debias or signed or bool(notes)
    denoised = Denoised(result, found.sigma, found.spread, rank, unbiased, tuple(notes))
    if not (floor and debias):
        return denoised
    squares = probe.signal[mask] ** 2 * (found.sigma[mask] ** 2 / floor.power[mask])[:, None]
    buried = float(np.mean(squares < 1 + 0.5**2))
    return replace(denoised, channels=floor.channels, buried=buried)


def is_signed(data: np.ndarray) -> bool:
    """Whether more values are negative than a few damaged ones among magnitudes would explain."""
    negative = sum(np.count_nonzero((plane < 0) & np.isfinite(plane)) for plane in data)
    return bool(negative > max(10, 1e-4 * data.size))


def not_raw(data: np.ndarray, sign: str) -> Denoised:
    """Data that are left alone, for this sign of interpolation."""
    reason = f"the data seem to be interpolated or corrected already ({sign})"
    return replace(_left(data, reason, real=False), interpolated=True)


def _left(data: np.ndarray, reason: str, real: bool) -> Denoised:
    note = f"Neither noise nor its bias was removed: {reason}."
    return Denoised(data, unbiased=real, notes=(note,))


class _Probe:
    """Some of the volumes, in units of the noise, to tell what was done to the data before."""

    def __init__(self, data: np.ndarray, found: LowRank, mask: np.ndarray) -> None:
        volumes = np.unique(np.linspace(0, data.shape[3] - 1, _PROBED_VOLUMES).astype(int))
        sigma = np.where(found.sigma > 0, found.sigma, np.inf)[..., None]
        self.values, self.signal = (
            data[..., volumes].astype(np.float32, copy=False),
            found.signal[..., volumes],
        )
        for array in (self.values, self.signal):  # in place, as memory is at its peak here
            array[~np.isfinite(array)] = 0
            array /= sigma
        self.mask = mask

    def interpolation(self, signed: bool) -> str | None:
        """The sign of interpolation that the data show, if any."""
        if signed:
            expected = ndtr(-self.signal[self.values != 0]).sum()
            if expected > 50 and np.sum(self.values < 0) < 0.4 * expected:
                return "some values are negative, but too few for real-valued data"
        axes, power = np.flatnonzero(np.array(self.mask.shape) > 2), 0.0
        products = np.zeros(len(axes))
        for v in range(self.values.shape[3]):
            residuals = np.clip(self.values[..., v] - self.signal[..., v], -3, 3) * self.mask
            lined = [np.moveaxis(residuals, axis, 0) for axis in axes]
            power += np.sum(residuals**2, dtype=float)
            products += [np.sum(own[1:] * own[:-1], dtype=float) for own in lined]
        # Negative where the PCA took the smooth part of the noise for signal.
        correlations = np.abs(products / power).tolist()
        every_way = len(correlations) == 3 and min(correlations) > _CORRELATED_EVERY_WAY
        if every_way or max(correlations) > _CORRELATED:
            return f"the noise of neighbours correlates by {max(correlations):.2f}"
        return None

    def lacks_floor(self) -> bool:
        """Whether values were clipped at 0, or the signal lies far below the floor."""
        values = self.values[self.mask[..., None] & (self.signal != 0)]
        if np.mean(values == 0) > 0.02 and np.any((values > 0) & (values < 0.1)):
            return True
        signal = self.signal[self.mask[..., None] & (self.values != 0)]
        below = np.mean(signal < 0.5 * noise_floor.FLOOR)
        return bool(below > max(0.02, np.mean(signal < 1.5 * noise_floor.FLOOR) / 4))


# --- Real-valued data from magnitude and phase, which has no Rician floor (Eichner et al. 2015).

_WIDTHS = (0.7, 1.2, 2.0, 3.5)  # voxels
_LEAST_KEPT = 0.98  # of the brightest voxels' magnitude
_CRITICAL_Z = 3.0  # of a volume's imaginary power
_FEW = 0.1  # the share of volumes that may lose more


def real_part(magnitude: np.ndarray, phase: np.ndarray, slice_axis: int = 2) -> np.ndarray:
    """A volume (x, y, z) along its smooth phase.

    Each voxel's phase is taken from its neighbours in the slice, so that its own noise stays
    Gaussian. Each slice gets the width of neighbourhood that keeps most of its signal.
    """
    signal = np.moveaxis(np.nan_to_num(magnitude, posinf=0) * np.exp(1j * phase), slice_axis, 0)
    for axis in (1, 2):
        lined = np.moveaxis(signal, axis, -1)
        ramp = np.angle(np.sum(lined[..., 1:] * lined[..., :-1].conj(), axis=(1, 2), keepdims=True))
        lined *= np.exp(-1j * ramp * np.arange(lined.shape[-1]))
    tries = []
    for width in _WIDTHS:
        reach = np.arange(-int(3 * width), int(3 * width) + 1)
        kernel = np.exp(-0.5 * (reach / width) ** 2)
        around = ndimage.correlate1d(signal, kernel, 1, mode="constant")
        around = ndimage.correlate1d(around, kernel, 2, mode="constant") - signal
        tries.append(np.real(signal * np.exp(-1j * np.angle(around))))
    best = np.sum(tries, axis=(2, 3)).argmax(axis=0)
    real = np.moveaxis(np.array(tries)[best, np.arange(len(best))], 0, slice_axis)
    return np.where(np.isfinite(magnitude), real, magnitude).astype(np.float32)


def brightest_voxels(magnitudes: np.ndarray) -> np.ndarray:
    """The tenth of the voxels (x, y, z) of a series in which ``keeps_signal`` can judge best."""
    total = sum(np.nan_to_num(v, posinf=0, neginf=0) for v in np.moveaxis(magnitudes, 3, 0))
    return np.asarray(total >= np.quantile(total, 0.9))


def keeps_signal(magnitudes: np.ndarray, real: np.ndarray) -> bool:
    """Whether the phase of a series was smooth enough to be removed, from (voxels, volumes).

    Then the imaginary part holds the same noise in every volume, and no signal. Motion makes the
    phase of weighted volumes rougher than that of the brightest, so all are judged.
    """
    whole, kept = (np.nan_to_num(x, posinf=0, neginf=0).astype(float) for x in (magnitudes, real))
    brightest = np.argmax(whole.sum(axis=0))
    if not kept[:, brightest].sum() >= _LEAST_KEPT * whole[:, brightest].sum() > 0:
        return False
    imaginary = whole**2 - kept**2
    powers, errors = imaginary.mean(axis=0), imaginary.std(axis=0) / np.sqrt(len(whole))
    noise = np.min((powers + _CRITICAL_Z * errors)[whole.any(axis=0)])
    lost = powers - _CRITICAL_Z * errors - noise > (1 - _LEAST_KEPT**2) * np.mean(whole**2, axis=0)
    return bool(lost.mean() <= _FEW)


# --- Subsets, where a window over k-space makes even the acquired voxels share their noise.
#
# Every second or third voxel does not share it, so each such subset is denoised by itself.

_PROBE, _LEAST_VOXELS, _WIDEST = 10, 125, 4  # voxels
_FEWER = 0.8


def choose_strides(data: np.ndarray, axes: Sequence[int]) -> tuple[int, ...]:
    """How far apart along these axes of (x, y, z, volumes) the voxels of a patch should lie.

    Spread over more anatomy, a patch can only need more components. So if it needs clearly
    fewer, the others were noise.
    """
    best, fewest = (1, 1, 1), np.inf
    if not axes:
        return best
    level = np.maximum(np.nan_to_num(data[..., :: data.shape[3] // 8 + 1], posinf=0).sum(axis=3), 0)
    centre = np.median(np.argwhere(level >= min(level.mean(), level.max())), axis=0)
    for stride in range(1, _WIDEST + 1):
        strides = np.where(np.isin(range(3), axes), stride, 1)
        starts = np.minimum(centre - strides * _PROBE // 2, data.shape[:3] - strides * _PROBE)
        box = zip(starts.clip(0).astype(int), strides, strict=True)
        probe = data[tuple(slice(start, start + _PROBE * step, step) for start, step in box)]
        if np.prod(probe.shape[:3]) < _LEAST_VOXELS:
            break
        rank = mppca(probe, magnitudes=False).rank
        needed = np.where(rank > 0, rank, data.shape[3]).mean()
        if needed < _FEWER * fewest:
            best, fewest = tuple(strides.tolist()), needed
    return best


def subsets(strides: tuple[int, ...]) -> list[tuple[slice, ...]]:
    """The indices of each subset of an image's voxels."""
    return [
        tuple(slice(start, None, step) for start, step in zip(corner, strides, strict=True))
        for corner in np.ndindex(strides)
    ]


def interleaved(
    denoiser: Callable[[np.ndarray], Denoised], data: np.ndarray, strides: tuple[int, ...]
) -> Denoised:
    """The denoiser's results for all subsets, as one. If it leaves any alone, all are left."""
    parts = []
    for subset in subsets(strides):
        parts.append(denoiser(data[subset]))
        if parts[-1].sigma is None:
            return replace(parts[-1], data=data)
    if len(parts) == 1:
        return parts[0]
    joined = {}
    for name in ("data", "sigma", "noise", "rank", "channels"):
        if any(getattr(part, name) is not None for part in parts):
            joined[name] = np.ones(data.shape if name == "data" else data.shape[:3], np.float32)
            for subset, part in zip(subsets(strides), parts, strict=True):
                if (values := getattr(part, name)) is not None:
                    joined[name][subset] = values
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    return replace(parts[0], notes=notes, **joined)  # type: ignore[arg-type]
