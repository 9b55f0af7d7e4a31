"""Values that were not measured: telling their zeros from real ones, and filling them in.

Both rest on what a voxel's other volumes predict. The prediction is a cumulant expansion,

    ln S = ln S₀ − B : D + b² (k₀ + k₁ bΔ²) − TE (R₂ + k₂ b) + Σ aᵢ ln |recovery at the i-th T1|,

under wide priors, which carry it over a missing shell or echo time. The fit itself never uses it.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy import ndimage
from scipy.special import log_ndtr, xlogy

from bids_mcdpc.method.dwi import Volumes
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.relaxation import recovery

_BLOCK = 4096  # voxels at a time
_AIR, _DARK = 0.1, 0.5  # of the brightest voxels' mean signal
_PATCH = 8  # zeros, in one voxel or in several that touch
_ODDS = 7.0  # nats, by which a gap must explain a voxel's zeros better than noise does
_CUTS = (0, 1.5, 3, 4.5, 6)  # SDs of the other values, which a floor and a cut make small


def predict(signals: np.ndarray, acquisition: Acquisition) -> tuple[np.ndarray, np.ndarray]:
    """The magnitudes (voxels, n) that the finite ``signals`` predict, and their scatter."""
    terms, means, widths = _terms(acquisition)
    products = (terms[:, :, None] * terms[:, None, :]).reshape(len(terms), -1)
    known = np.isfinite(signals)
    values = np.abs(np.where(known, signals, 0), dtype=float)
    top = np.maximum(values.max(axis=1, keepdims=True), 1e-300)
    values /= top
    spare = np.maximum(known.sum(axis=1, keepdims=True) - terms.shape[1], 1)
    expected, scatter = np.maximum(values, 1e-3), np.full_like(top, 0.05)
    for _ in range(3):  # steps of Gauss and Newton
        weights = known * (expected / scatter) ** 2
        logs = np.log(expected) + np.minimum(values / expected - 1, 2)
        normal = (weights @ products).reshape(len(values), len(means), -1) + np.diag(widths**-2.0)
        right = (weights * logs) @ terms + means / widths**2
        found = np.linalg.solve(normal, right[..., None])[..., 0]
        expected = np.exp(np.clip(found @ terms.T, -12, 4))
        squares = np.sum(known * (values - expected) ** 2, axis=1, keepdims=True)
        scatter = np.sqrt((squares + 0.05**2) / (spare + 1))
    return expected * top, scatter * top


def _terms(acquisition: Acquisition) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The terms (n, p) of ln S, and the mean and the SD of each one's prior."""
    unit = max(float(acquisition.b.max()), 1e-6)
    b, tensors = acquisition.b / unit, acquisition.btensors / unit
    decay = min(0.7 * unit, 3.0)  # at the largest b
    shape = tensors - b[:, None, None] * np.eye(3) / 3
    rows = [(np.ones_like(b), 0, 3), (b, -decay, decay), (b**2, 0, decay / 4)]
    rows += [((b * acquisition.bdelta) ** 2, 0, decay / 4)]
    rows += [(shape[:, i, j], 0, decay) for i, j in zip(*np.triu_indices(3), strict=True)]
    if acquisition.spectra is not None:
        rise = np.log1p(acquisition.rms_frequency)
        rows += [(b * (rise - np.average(rise, weights=b + 1e-9)), 0, decay / 2)]
    if acquisition.te is not None and np.ptp(acquisition.te):
        te = acquisition.te - acquisition.te.min()
        rows += [(te, -14, 10), (te * b, 0, 3)]
    for rate in (0.4, 1.0, 2.0):
        logs = np.log(np.abs(recovery(acquisition, rate)) + 0.03)
        rows += [(logs - logs.max(), 1 / 3, 0.5)] if np.ptp(logs) else []
    terms, means, widths = map(np.array, zip(*rows, strict=True))
    return terms.T, means, widths


def find_gaps(read: Callable[[], Iterable[np.ndarray]], acquisition: Acquisition) -> np.ndarray:
    """The voxels whose zeros mean "not measured". ``read`` gives the volumes anew each time.

    Ringing that was clipped leaves stray zeros in dark voxels, such as bone. There a gap counts
    only if it is a patch, as one at the edge of the view is.
    """
    total = usual = zeros = np.zeros(())
    for volume in read():
        measured = np.isfinite(volume) & (volume != 0)
        values = np.abs(np.where(measured, volume, 0))
        total, zeros = total + values, zeros + (volume == 0)
        usual = usual + measured * (values.sum(dtype=float) / max(measured.sum(), 1))
    levels = _relative(total / np.maximum(usual, 1e-300))
    gaps = (zeros > 0) & (levels > _AIR)
    if gaps.any():
        signals = np.column_stack([volume[gaps] for volume in read()])
        blocks = np.split(signals, range(_BLOCK, len(signals), _BLOCK))
        gaps[gaps] = np.concatenate([_gap_odds(block, acquisition) > _ODDS for block in blocks])
        patches = ndimage.label(gaps)[0]
        sizes = np.bincount(patches.ravel(), zeros.ravel())[patches]
        gaps &= (levels > _DARK) | (sizes >= _PATCH)
    return np.asarray(gaps)


def _relative(levels: np.ndarray) -> np.ndarray:
    """As shares of the brightest voxels'."""
    return np.asarray(levels / np.quantile(levels[levels > 0], 0.9)) if levels.any() else levels


def _gap_odds(signals: np.ndarray, acquisition: Acquisition) -> np.ndarray:
    """The log odds that a voxel's zeros fell regardless of its signal, and not where that is weak.

    Rounding and clipping give 0 with a chance of q Φ((c σ − S) / σ): to some share q of the values
    under some cut c. A gap falls on any volumes, one by one or in runs.
    """
    zero, finite = signals == 0, np.isfinite(signals)
    expected, scatter = predict(np.where(zero, np.nan, signals), acquisition)
    step = np.diff(np.unique(signals[finite])).min()  # of integers, in which weak values all tie
    scatter = np.maximum(scatter, step / 2)

    def of_noise(cut: float) -> np.ndarray:
        weak = np.where(finite, log_ndtr(cut - expected / scatter), -np.inf)
        share = zero.sum(axis=1) / np.maximum(np.exp(weak).sum(axis=1), 1e-9)
        logs = weak + np.log(np.clip(share, 1e-9, 1 - 1e-9))[:, None]
        return np.asarray(np.where(zero, logs, np.log1p(-np.exp(logs))).sum(axis=1))

    n = finite.sum(axis=1)

    def of_any(count: np.ndarray) -> np.ndarray:
        share = np.minimum(count / n, 1)
        return np.asarray(xlogy(count, share) + xlogy(np.maximum(n - count, 0), 1 - share))

    gap = np.maximum(of_any(zero.sum(axis=1)), of_any(np.diff(zero, axis=1).sum(axis=1)))
    return np.asarray(gap - np.max([of_noise(cut) for cut in _CUTS], axis=0))


def filled(data: Volumes, acquisition: Acquisition) -> Iterator[np.ndarray]:
    """Each volume, with a prediction for each missing value. In air that is the voxel's mean."""
    total = count = np.zeros(())
    for volume in data:
        known = np.isfinite(volume)
        total, count = total + np.abs(np.where(known, volume, 0)), count + known
    means = np.asarray(total / np.maximum(count, 1), np.float32)
    indices = np.flatnonzero(((count < len(acquisition)) & (_relative(means) > _AIR)).ravel("F"))
    places: list[list[np.ndarray]] = [[] for _ in range(len(acquisition))]
    values: list[list[np.ndarray]] = [[] for _ in range(len(acquisition))]
    for start in range(0, len(indices), _BLOCK):
        block = indices[start : start + _BLOCK]
        signals = data.read_voxels(block)
        expected, missing = predict(signals, acquisition)[0], ~np.isfinite(signals)
        for index in np.flatnonzero(missing.any(axis=0)):
            places[index].append(block[missing[:, index]])
            values[index].append(expected[missing[:, index], index].astype(np.float32))
    for volume, where, own in zip(data, places, values, strict=True):
        flat = np.where(np.isfinite(volume), volume, means).ravel("F")
        if where:
            flat[np.concatenate(where)] = np.concatenate(own)
        yield flat.reshape(volume.shape, order="F")
