"""A slow change of the scanner's gain, told from the mean signal of each volume.

The data show the gain only between repeats of a shell. From one shell to another it is carried by
the volumes' times, which the sidecars may leave open. So every reading of them is fitted, and a
correction must do no harm under any reading that the data allow.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import ndimage

from bids_mcdpc.numerics.probability import MAD_TO_SD
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.relaxation import choose_dimensions, recovery
from bids_mcdpc.preproc.mask import brain_mask
from bids_mcdpc.preproc.motion import Motion
from bids_mcdpc.preproc.references import anisotropic_parts
from bids_mcdpc.preproc.resampling import Group, depth, moved

# --- The curves that the log gain may follow in time.

TERMS = (0.04, 0.015, 0.005, 0.002)
"""The prior SD of each Legendre term of the log gain in time."""

_MOST_STEPS = 100


@dataclass(frozen=True, eq=False)
class Timing:
    """Each array has a value for each volume.

    Attributes
    ----------
    timelines : the times in s under each reading of the sidecars, the plainest first.
    series : labels of what the scanner ran without a stop.
    blocks, anchors : labels. Nothing ties the gain of a block to that of the other blocks of its
        anchor, as in a file that was merged in any order. None if the gain carries on throughout.
    unlikely : further timelines, which count only where the data call for them.
    """

    timelines: tuple[np.ndarray, ...]
    series: np.ndarray
    blocks: np.ndarray | None = None
    anchors: np.ndarray | None = None
    unlikely: tuple[np.ndarray, ...] = ()


def smooth_curve(times: np.ndarray) -> np.ndarray:
    """Terms (volumes, k) of the log gain, each at its prior size."""
    scaled = 2 * (times - times.min()) / (np.ptp(times) or 1.0) - 1
    return np.asarray(legvander(scaled, len(TERMS))[:, 1:] * TERMS)


def restarting_curve(times: np.ndarray, series: np.ndarray) -> np.ndarray:
    """With a slope that starts afresh with each series."""
    slope = 2 * TERMS[0] * _ages(times, series) / (np.ptp(times) or 1.0)
    return np.column_stack([smooth_curve(times), slope])


def repeating_curve(times: np.ndarray, series: np.ndarray) -> np.ndarray:
    """The same from the start of each series, as where the scanner restores its gain."""
    return smooth_curve(_ages(times, series))


def stepping_curve(
    times: np.ndarray, blocks: np.ndarray, anchors: np.ndarray | None = None
) -> np.ndarray:
    """Smooth within each block, whose level within its anchor is free."""
    labels = np.unique(blocks, return_inverse=True)[1]
    labels = labels * min(labels.max() + 1, _MOST_STEPS) // (labels.max() + 1)
    anchors = 0 * labels if anchors is None else anchors
    smooth, steps = smooth_curve(times), TERMS[0] * np.eye(labels.max() + 1)[labels]
    within = smooth - _means(smooth, labels) + _means(smooth, anchors)
    return np.column_stack([within, steps - _means(steps, anchors)])


def _ages(times: np.ndarray, series: np.ndarray) -> np.ndarray:
    """The time since each volume's series began."""
    labels = np.unique(series, return_inverse=True)[1]
    starts = np.full(labels.max() + 1, np.inf)
    np.minimum.at(starts, labels, times)
    return np.asarray(times - starts[labels])


def _means(terms: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each volume, the mean over those with its label."""
    labels = np.unique(labels, return_inverse=True)[1]
    sums = np.column_stack([np.bincount(labels, term) for term in terms.T])
    return np.asarray((sums / np.bincount(labels)[:, None])[labels])


# --- The mean signal of the same tissue in each volume. A fixed mask would see motion as drift.

_MOST_POINTS, _FEWEST_POINTS = 10_000, 200
_IN_VIEW = -0.1  # voxels beyond the outermost centres
_MOST_LOST = 0.2  # of the points, beyond those that a typical volume lacks


def tissue_means(group: Group, motion: Motion) -> np.ndarray:
    """(volumes,), and NaN for a volume with dropout or one that lacks much of the tissue."""
    first = group.stacks[0]
    mask = brain_mask(first.data, first.zooms)
    inner = ndimage.binary_erosion(mask, border_value=1)
    voxels = np.argwhere(inner if inner.sum() >= _FEWEST_POINTS else mask)
    points = moved(first.affine, voxels[:: len(voxels) // _MOST_POINTS + 1].T.astype(np.float32))
    values = np.full((len(group), points.shape[1]), np.nan, np.float32)
    for index, transform in enumerate(motion.transforms):
        if not motion.dropout[index].any():
            volume, stack = group.read(index)
            places = moved(np.linalg.solve(stack.affine, transform), points)
            found = ndimage.map_coordinates(volume, places, order=1, mode="nearest")
            seen = depth(places, volume.shape) >= _IN_VIEW
            values[index, seen] = found[seen] * np.linalg.det(transform)
    counts = np.isfinite(values).sum(axis=1)
    whole = counts >= (1 - _MOST_LOST) * np.median(counts)
    common = np.isfinite(values[whole]).all(axis=0)
    means = np.full(len(group), np.nan)
    if common.any():
        means[whole] = values[np.ix_(whole, common)].mean(axis=1, dtype=float)
    return means


# --- What the volumes' mean signals tell of a gain that follows a given curve.
#
# Every shell has a level of its own, so nothing is assumed of relaxation or diffusion: only volumes
# that repeat a shell at another time say anything. Within a shell, the mean signal is a smooth
# random function of the direction, which its neighbours predict.

LEAST_SCATTER = 1e-4  # of the log signal


class CurveFit(NamedTuple):
    cost: float  # -2 log of the marginal likelihood
    values: np.ndarray
    covariance: np.ndarray


class ShellModel:
    """The log signals, in order of time, whitened and rid of the shells' levels.

    How much they depend on direction is found by restricted maximum likelihood, beside ``curve``.
    """

    def __init__(
        self, means: np.ndarray, acquisition: Acquisition, shells: np.ndarray, curve: np.ndarray
    ) -> None:
        self.logs = np.log(means)
        own = shells[:, None] == np.unique(shells)
        # Beside fluctuations of the gain, noise counts from a fifth of the brightest signal down.
        self.scatter = np.hypot(1, 0.2 * means.max() / (own @ (means @ own / own.sum(axis=0))))
        levels = np.column_stack([own, acquisition.b]) / self.scatter[:, None]
        ways, sizes, _ = np.linalg.svd(levels)
        contrasts = ways[:, np.count_nonzero(sizes > 1e-6 * sizes[0]) :].T / self.scatter
        best = np.inf
        for roughness in (0.1, 0.5):
            kernel = _direction_kernel(acquisition, shells, roughness)
            spectrum, vectors = np.linalg.eigh(contrasts @ kernel @ contrasts.T)
            turned = vectors.T @ contrasts
            both = turned @ np.column_stack([self.logs, curve])
            for ratio in np.geomspace(1e-3, 1e6, 28):
                variances = 1 + ratio * np.maximum(spectrum, 0)
                white = both / np.sqrt(variances)[:, None]
                gram = white[:, 1:].T @ white[:, 1:] + LEAST_SCATTER**2 * np.eye(curve.shape[1])
                left = white[:, 0] - white[:, 1:] @ np.linalg.solve(
                    gram, white[:, 0] @ white[:, 1:]
                )
                freedom = len(left) - len(gram)
                variance = max(left @ left / freedom, LEAST_SCATTER**2)
                cost = freedom * np.log(variance) + np.log(variances).sum()
                if (cost := cost + np.linalg.slogdet(gram)[1]) < best:
                    best, residuals, self.variance = cost, left, variance
                    self.whitening = turned / np.sqrt(variances)[:, None]
        precisions = np.maximum(np.sum(self.whitening**2, axis=0), 1e-9)
        self.surprises = each = residuals @ self.whitening / np.sqrt(precisions)
        # Successive volumes that share their errors say less.
        shared = np.clip(each[1:] @ each[:-1] / (each @ each + 1e-30), 0, 0.9)
        self.variance *= (1 + shared) / (1 - shared)

    def fit(self, curve: np.ndarray) -> CurveFit:
        terms, target = (self.whitening @ x / np.sqrt(self.variance) for x in (curve, self.logs))
        covariance = np.linalg.inv(terms.T @ terms + np.eye(curve.shape[1]))
        values = covariance @ terms.T @ target
        squares = np.sum((target - terms @ values) ** 2) + values @ values
        return CurveFit(float(squares - np.linalg.slogdet(covariance)[1]), values, covariance)

    def unexplained(self, logs: np.ndarray) -> np.ndarray:
        return self.whitening @ (self.logs - logs) @ self.whitening * self.scatter**2


def _direction_kernel(acquisition: Acquisition, shells: np.ndarray, roughness: float) -> np.ndarray:
    """The covariance of the log signals that anisotropy brings. Shells share half of it."""
    shapes = anisotropic_parts(acquisition).reshape(-1, 9)
    sizes = np.linalg.norm(shapes, axis=1) + 1e-9
    alike = (shapes @ shapes.T) / np.outer(sizes, sizes)
    return (
        np.outer(sizes, sizes) * alike / (1 - roughness * alike) * (1 + (shells[:, None] == shells))
    )


# --- The drift, and how much of it is safe to correct.

LEAST_DRIFT = 0.01
"""A smaller change is left alone, and a gain that is known less well than this is not applied."""

_WEAK = 0.05  # of the brightest volume: weaker ones say little, and much of the noise floor
_MOST_VOLUMES = 800
_EVIDENCE = 9.0  # the fall in χ² that shows a drift, or rules out a reading
_OUTLIER = 4.0  # SDs
_DISO, _T2, _T1 = 0.8, 0.08, 1.0  # of typical tissue, in µm²/ms and s
_HARM = 0.005  # what a correction may add to their relative errors


class Drift(NamedTuple):
    """The gain of each volume relative to the earliest, and the evidence for it.

    ``outcome`` is "corrected", "absent", "undetermined" if the data tell too little, or "withheld"
    if a correction could do harm; the gains are 1 unless it is the first.
    ``observed`` is each volume's signal over what its shell and direction predict, or NaN.
    ``times`` are those of the reading that was taken. ``left`` is the relative error of Diso, T2
    or T1 that may remain because caution held the correction back.
    """

    outcome: str
    gains: np.ndarray
    observed: np.ndarray
    times: np.ndarray
    left: float = 0.0


class _Reading(NamedTuple):
    times: np.ndarray
    curve: np.ndarray
    fit: CurveFit

    @property
    def logs(self) -> np.ndarray:
        return (self.curve - self.curve[np.argmin(self.times)]) @ self.fit.values

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """The SD of each of some sums (m, k) of the curve's terms."""
        return np.sqrt(np.maximum(np.sum(rows @ self.fit.covariance * rows, axis=1), 0))

    @property
    def is_determined(self) -> bool:
        return bool(self.spread(self.curve - self.curve.mean(axis=0)).max() <= LEAST_DRIFT)


def estimate_drift(
    means: np.ndarray,
    acquisition: Acquisition,
    times: np.ndarray | Timing,
    groups: np.ndarray | None = None,
    series: np.ndarray | None = None,
) -> Drift:
    """From each volume's mean signal in the same tissue, which is NaN to leave it out.

    Volumes of different ``groups`` are not compared. Times that are certain need no schedule,
    but only the labels of their ``series``.
    """
    count, zeros = len(means), np.zeros(len(means), int)
    groups, series = (zeros if labels is None else labels for labels in (groups, series))
    schedule = times if isinstance(times, Timing) else Timing((times,), series)
    nothing = Drift("undetermined", np.ones(count), np.full(count, np.nan), schedule.timelines[0])
    found = _robust_model(means, acquisition, acquisition.shells + count * groups, schedule)
    if found is None:
        return nothing
    model, kept = found
    steady = model.fit(np.zeros((len(kept), 0))).cost
    candidates, possible = _readings(model, kept, schedule)
    seen = any(np.ptp(r.logs) >= LEAST_DRIFT and r.fit.cost + _EVIDENCE <= steady for r in possible)
    effects = _effects(acquisition)

    def left_by(logs: np.ndarray) -> float:
        return max(float(np.abs(effects @ (r.logs - logs)).max()) for r in possible) * seen

    usable = [reading for reading in candidates if reading.is_determined]
    if not usable or not (seen or candidates[0].is_determined):
        return nothing._replace(left=0.0 if schedule.blocks is None else left_by(zeros))
    shares = [_safe_share(effects, reading.logs, possible) for reading in usable]
    chosen, share = usable[int(np.argmax(shares))], max(shares)
    logs, observed = chosen.logs, nothing.observed.copy()
    observed[kept] = np.exp(logs[kept] + model.unexplained(logs[kept]))
    cautious = share < 1 or chosen is not candidates[0]
    if seen and share >= 0.5 and np.ptp(logs) >= LEAST_DRIFT:
        left = left_by(share * logs) * cautious
        return Drift("corrected", np.exp(share * logs), observed, chosen.times, left)
    outcome = "withheld" if seen and cautious else "absent"
    left = left_by(zeros) * cautious
    return Drift(outcome, nothing.gains, observed / np.exp(logs.mean()), chosen.times, left)


def mimics_relaxation(acquisition: Acquisition, times: np.ndarray) -> bool:
    """Whether the sets of TE, TR and TI follow each other, more than they are interleaved."""
    sets = acquisition.time_sets
    typical = np.bincount(sets, times) / np.bincount(sets)
    return bool(np.var(typical[sets]) > np.var(times) / 4)


def _robust_model(
    means: np.ndarray, acquisition: Acquisition, shells: np.ndarray, schedule: Timing
) -> tuple[ShellModel, np.ndarray] | None:
    """The model of the volumes that are no outliers, and their indices. None if too few repeat.

    Scatter and outliers are judged under the reading that fits best.
    """
    times = schedule.timelines[0]
    used = np.flatnonzero(means > _WEAK * np.nanmax(means, initial=0))
    used = used[np.argsort(times[used], kind="stable")][:: len(used) // _MOST_VOLUMES + 1]
    curves = [restarting_curve(own, schedule.series) for own in schedule.timelines]
    curves += map(smooth_curve, schedule.unlikely)
    if schedule.blocks is not None:
        curves.append(stepping_curve(times, schedule.blocks, schedule.anchors))
    curve = curves[0]
    for _ in range(3):
        kept = used
        repeats = len(kept) - len(set(shells[kept]))
        if repeats < 2 * len(TERMS) or not np.ptp(times[kept]):
            return None
        model = ShellModel(means[kept], acquisition.select(kept), shells[kept], curve[kept])
        costs = [
            model.fit(own[kept]).cost - _EVIDENCE * (own is curve)
            if own is curve or 2 * own.shape[1] < repeats
            else np.inf
            for own in curves
        ]
        if (best := curves[int(np.argmin(costs))]) is not curve:
            curve = best
            model = ShellModel(means[kept], acquisition.select(kept), shells[kept], curve[kept])
        sizes = np.abs(model.surprises)
        used = kept[sizes <= _OUTLIER * max(MAD_TO_SD * np.median(sizes), LEAST_SCATTER)]
        if len(used) == len(kept):
            break
    return model, kept


def _readings(
    model: ShellModel, kept: np.ndarray, schedule: Timing
) -> tuple[list[_Reading], list[_Reading]]:
    """Those that may be applied, first the plainest that fits; and all that may be true.

    The data can rule out a kind of curve, but no timeline, as each is only near the true times.
    """

    def read(
        shape: Callable[..., np.ndarray],
        *labels: np.ndarray | None,
        timelines: Sequence[np.ndarray] = schedule.timelines,
    ) -> list[_Reading]:
        curves = [(times, shape(times, *labels)) for times in timelines]
        return [_Reading(times, curve, model.fit(curve[kept])) for times, curve in curves]

    def least(*kinds: list[_Reading]) -> float:
        return min((reading.fit.cost for kind in kinds for reading in kind), default=np.inf)

    blocks, series = schedule.blocks, schedule.series
    loose = [] if blocks is None else read(stepping_curve, blocks, schedule.anchors)
    kinds = [read(smooth_curve), loose]
    # Where no shell is repeated across series, a gain that carries on fits as well as one that
    # restarts or jumps. So those count only where the data call for them.
    restarts = [read(restarting_curve, series), read(repeating_curve, series)]
    for rivals in ([read(smooth_curve, timelines=schedule.unlikely)], restarts):
        kinds += [kind for kind in rivals if least(kind) < least(*kinds) - _EVIDENCE]
    jumps, best = read(stepping_curve, series), least(*kinds)
    allowed = [r for kind in kinds if least(kind) <= best + _EVIDENCE for r in kind]
    candidates = sorted(allowed, key=lambda reading: reading.fit.cost > best + _EVIDENCE)
    return candidates, allowed + loose + jumps * (least(jumps) < best - _EVIDENCE)


def _effects(acquisition: Acquisition) -> np.ndarray:
    """Rows (m, volumes) that turn log gains into the relative errors of Diso, T2 and T1.

    They come from a linear least-squares fit, weighted as in several tissues: with a short and a
    long T2, as a whole and across the fibres, where the signal hardly falls with b.
    """
    fitted = choose_dimensions(acquisition)[0]
    te = acquisition.times.get("te", np.zeros(len(acquisition)))
    recovered, nudged = recovery(acquisition, np.array([1, 1.001]) / _T1)
    jacobian = [recovered, recovered * acquisition.b * _DISO]
    jacobian += [recovered * te / _T2] * fitted.r2 + [(nudged - recovered) / 0.001] * fitted.r1
    rows = []
    for diso, t2 in product((_DISO, 0), (_T2 / 2, 2 * _T2)):
        decay = np.exp(-diso * acquisition.b - (te - te.min()) / t2)
        rows.append(np.linalg.pinv((jacobian * decay).T)[1:] * decay * recovered)
    return np.concatenate(rows)


def _safe_share(effects: np.ndarray, logs: np.ndarray, possible: Sequence[_Reading]) -> float:
    """How much of a correction adds no more than ``_HARM`` to any error.

    To take a away from a true error t leaves |t - a|, which is within |t| + h if a ≤ 2t + h. As a
    time is the inverse of a rate, 2t becomes 2t / (1 + t). The least t is that of any reading,
    less two SDs.
    """
    applied, share = effects @ logs, 1.0
    for reading in possible:
        least = np.sign(applied) * (effects @ reading.logs)
        least -= 2 * reading.spread(effects @ reading.curve)
        least = np.maximum(least, 0)
        room = 2 * least / (1 + least) + _HARM
        share = min(share, float(np.min(room / np.maximum(np.abs(applied), room))))
    return share
