"""What the fit leaves unexplained in each volume, averaged over voxels: a test for any fault."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from bids_mcdpc.checks.ranges import Advice, advise, piled_up
from bids_mcdpc.checks.stored_values import numbered
from bids_mcdpc.core.findings import Finding
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.dwi import SeriesNames
from bids_mcdpc.method.magnitude import restored
from bids_mcdpc.method.voxels import Solutions, Voxels, measurements
from bids_mcdpc.numerics.simd import aligned_zeros
from bids_mcdpc.physics.acquisition import B_ZERO, Acquisition
from bids_mcdpc.physics.kernel import predictions
from bids_mcdpc.physics.protocol import Calibration
from bids_mcdpc.physics.relaxation import frequency_band

# A residual counts if it passes the sum of three allowances.
_DRIFT, _SERIES_DRIFT = 0.05, 0.03  # of the signal, in a volume or shell and in a series
_BIAS = 0.4  # noise SDs, for the fit's own bias
_ERRORS = 5  # standard errors
_SHARING = 4  # neighbours that interpolation may have given the same noise in a volume
# Beside noise, a living voxel has errors of its own, from pulsation and motion. As shares of its
# signal, in one volume and throughout a shell or series:
_PULSATION, _DISPLACEMENT = 0.08, 0.02

_FLOOR, _FLOOR_BIAS = 4, 2  # noise SDs: a shell below the first may miss by the second
_SCATTER, _SCATTER_SHARE = 2.0, 0.1  # times that of the shell, and of the signal
_NOISIER, _ALIKE = 1.4, 1.4  # the ratio of two series' noise, at signals within this ratio
# Scatter is misfit, not noise, below this share of the brightest signal, or if it grows so much.
_LEAST_NOISE, _UNEVEN = 0.002, 2.0
_TRANSFER = 0.3  # s after an inversion, by which water and macromolecules have evened out
_MOST_NAMED = 6
_FEWEST_FOR_A_LINE = 15  # volumes, so that the median of a third withstands two odd ones


def expected_signals(
    solutions: Solutions, voxels: Voxels, acquisition: Acquisition, settings: Settings
) -> np.ndarray:
    """The solutions' median signal (voxels, volumes) as it would be measured, with any floor."""
    expected, n = np.full(voxels.signals.shape, np.nan), len(acquisition)
    for v, voxel in measurements(voxels, acquisition, solutions, settings):
        fits = predictions(solutions.rows[v], voxel.design, voxel.scale)
        if fits.any():
            fitted = aligned_zeros(voxel.signal.shape)
            ordered = np.sort(fits.T.copy())  # several times faster than np.median
            fitted[:] = (ordered[:, (len(fits) - 1) // 2] + ordered[:, len(fits) // 2]) / 2
            sign = np.where(voxel.unsigned & (fitted < 0), -1, 1)
            residual = sign * (restored(voxel, fitted) - fitted)
            expected[v] = voxels.signals[v] - voxel.scale * residual[:n]
    return expected


@dataclass(frozen=True, eq=False)
class Residuals:
    """For each of n volumes, over ``voxels`` (n,); NaN where none was measured.

    ``signal`` is the mean of the fit. ``mean`` is that of measured less fitted, and ``scatter``
    the SD about it, as the mean absolute deviation gives it. ``noise`` is the typical scatter.
    ``each`` and ``fits`` (voxels, n) are the voxels' own residuals and fits, 0 where unknown.
    """

    voxels: np.ndarray
    signal: np.ndarray
    mean: np.ndarray
    scatter: np.ndarray
    noise: float
    each: np.ndarray
    fits: np.ndarray

    @classmethod
    def of(cls, voxels: Voxels, expected: np.ndarray) -> Self:
        known = np.isfinite(expected)
        count = known.sum(axis=0)

        def average(values: np.ndarray) -> np.ndarray:
            return np.where(known, values, 0).sum(axis=0) / np.where(count > 0, count, np.nan)

        residuals = np.where(known, voxels.signals, 0) - np.where(known, expected, 0)
        residuals *= np.where(expected < 0, -1, 1)
        mean, spare = average(residuals), np.maximum(count - 1, 1)
        scatter = average(np.abs(residuals - mean)) * np.sqrt(np.pi / 2 * count / spare)
        if count.max() < 4:  # too few to tell scatter from a common error
            scatter = 0 * mean + np.sqrt(np.pi / 2) * np.abs(residuals).sum() / max(count.sum(), 1)
        noise = float(np.median(scatter[count > 0])) if count.any() else 0.0
        for raw in (voxels.sigma, voxels.calibration.noise_map):
            noise = noise if raw is None else max(noise, float(np.median(raw)))
        fits = np.where(known, np.abs(expected), 0)
        return cls(count, average(fits), mean, scatter, noise, residuals, fits)


class Misfit(NamedTuple):
    """Volumes that the fit misses, and how: a clause that follows their name."""

    volumes: np.ndarray
    how: str


def find_misfits(found: Residuals, acquisition: Acquisition, series: SeriesNames) -> list[Misfit]:
    """The worst first. What a series' or shell's error explains is not told again."""
    owner = np.repeat(np.arange(len(series)), [count for _, count in series])
    seen = found.voxels > found.voxels.max() / 2
    shells = list(_groups(seen, owner, acquisition.shells))
    lone = [misfit for shell in shells for misfit in _odd_volumes(found, shell)]
    for _, misfit in lone:
        seen[misfit.volumes] = False
    broad = []
    for block in _groups(seen, owner, acquisition.time_sets):
        within = (shell[seen[shell]] for shell in shells if np.isin(shell, block).any())
        broad += _odd_series(found, block) or [m for s in within for m in _odd_shell(found, s)]
    broad.sort(key=lambda scored: -scored[0])
    return _merged(lone, owner) + [_with_transfer(misfit, acquisition) for _, misfit in broad]


def _with_transfer(misfit: Misfit, acquisition: Acquisition) -> Misfit:
    """Sound white matter leaves the model's recovery where the inversion time is short."""
    if acquisition.ti is None or not np.all(acquisition.ti[misfit.volumes] < _TRANSFER):
        return misfit
    cause = "which so soon after an inversion may be magnetisation transfer and no fault"
    return misfit._replace(how=f"{misfit.how}, {cause}")


def _groups(chosen: np.ndarray, *labels: np.ndarray) -> Iterator[np.ndarray]:
    joint = np.unique(np.column_stack(labels), axis=0, return_inverse=True)[1].ravel()
    return (np.flatnonzero(chosen & (joint == label)) for label in np.unique(joint[chosen]))


def _error(found: Residuals, volumes: np.ndarray) -> float:
    """The standard error of the mean residual of one of these volumes."""
    scatter = max(found.noise, float(np.median(found.scatter[volumes])))
    return scatter / float(np.sqrt(np.median(found.voxels[volumes])))


def _joint_error(found: Residuals, volumes: np.ndarray, weights: np.ndarray) -> float:
    """That of a weighted sum of volumes' residuals, which within a voxel may err together."""
    sums, fits = (table[:, volumes] @ weights for table in (found.each, found.fits))
    unshared = sums - fits * sums.sum() / max(fits.sum(), 1e-30)
    between = float(np.linalg.norm(unshared)) / max(int(np.count_nonzero(fits)) - 1, 1)
    local = _DISPLACEMENT * (found.signal[volumes] @ weights) / np.sqrt(found.voxels.max())
    return float(max(between, local, _error(found, volumes) * np.linalg.norm(weights)))


def _odd_volumes(found: Residuals, shell: np.ndarray) -> Iterator[tuple[float, Misfit]]:
    """Against the others of their shell, which share the fit's bias. Of two, either may be odd."""
    if len(shell) < 2:
        return
    error, usual = _error(found, shell), np.quantile(found.scatter[shell], 0.5, method="lower")
    error *= np.sqrt(min(found.voxels.max(), _SHARING))
    usual, offsets = (
        max(float(usual), found.noise),
        _offsets(found.signal[shell], found.mean[shell]),
    )
    for v, signal, off in zip(shell, found.signal[shell], offsets, strict=True):
        excess = float(found.scatter[v]) - usual * (_SCATTER + _ERRORS / np.sqrt(found.voxels[v]))
        own = max(error, _PULSATION * signal / np.sqrt(found.voxels[v]))
        if abs(off) > _DRIFT * signal + _BIAS * found.noise + _ERRORS * own:
            yield abs(off), Misfit(np.array([v]), "brighter" if off > 0 else "darker")
        elif excess > 0 and found.scatter[v] - usual > _SCATTER_SHARE * signal:
            yield excess, Misfit(np.array([v]), "further from the fit")


def _offsets(signal: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """How far each of a shell's mean residuals lies from the bias that the others show.

    Where all fibres run one way, the signal varies over a shell, and the fit's bias with it. So
    the bias lies between their median and a robust line in the signal, through the medians of the
    darkest and the brightest third (Tukey's).
    """
    flat = mean - np.median(mean)
    if len(mean) < _FEWEST_FOR_A_LINE:
        return flat
    dark, _, bright = np.array_split(np.argsort(signal), 3)
    rise, run = (np.median(own[bright]) - np.median(own[dark]) for own in (mean, signal))
    sloped = mean - signal * rise / max(run, 1e-30)
    sloped -= np.median(sloped)
    return np.asarray(np.median([flat, sloped, 0 * flat], axis=0))


def _merged(lone: list[tuple[float, Misfit]], owner: np.ndarray) -> list[Misfit]:
    kinds: dict[tuple[int, str], list[int]] = {}
    for _, (volumes, how) in sorted(lone, key=lambda misfit: -misfit[0]):
        kinds.setdefault((owner[volumes[0]], how), []).extend(volumes)
    return [
        Misfit(np.sort(v), f"{how} than the rest of the shell") for (_, how), v in kinds.items()
    ]


def _odd_shell(found: Residuals, shell: np.ndarray) -> list[tuple[float, Misfit]]:
    if not len(shell):
        return []
    signal, mean = float(found.signal[shell].mean()), float(found.mean[shell].mean())
    bias = _FLOOR_BIAS if min(signal, signal + mean) < _FLOOR * found.noise else _BIAS
    error = _joint_error(found, shell, np.full(len(shell), 1 / len(shell)))
    if abs(mean) <= _DRIFT * signal + bias * found.noise + _ERRORS * error:
        return []
    return [(abs(mean) * len(shell) ** 0.5, _off_by(shell, mean / max(signal, found.noise)))]


def _odd_series(found: Residuals, block: np.ndarray) -> list[tuple[float, Misfit]]:
    """A common factor of the volumes of a series that have the same times."""
    bright = block[found.signal[block] > _FLOOR * found.noise]
    if not len(bright):
        return []
    size = float(np.linalg.norm(found.signal[bright]))
    weights = found.signal[bright] / size**2
    gain = float(found.mean[bright] @ weights)
    if abs(gain) <= _SERIES_DRIFT + _ERRORS * _joint_error(found, bright, weights):
        return []
    return [(abs(gain) * size, _off_by(block, gain))]


def _off_by(volumes: np.ndarray, share: float) -> Misfit:
    return Misfit(volumes, f"{abs(share):.0%} {'brighter' if share > 0 else 'darker'} than the fit")


def check_misfits(misfits: Sequence[Misfit], series: SeriesNames) -> list[Finding]:
    if not misfits:
        return []
    starts, clauses = np.cumsum([0, *(count for _, count in series)]), []
    for volumes, how in misfits[:_MOST_NAMED]:
        own = int(np.searchsorted(starts, volumes[0], "right")) - 1
        name = f" of {series[own][0]}" if series[own][0] else ""
        clauses.append(f"{numbered(volumes - starts[own])}{name}: {how}")
    if more := len(misfits[_MOST_NAMED:]):
        clauses.append(f"and {more} more")
    return [
        Finding(
            "residuals",
            f"The residuals show data that contradict the protocol ({'; '.join(clauses)}; volumes "
            "count from 0), which biases all maps. Look at these volumes for artefacts, and check "
            "their b-values, directions, shapes, times and gain. One fault can make sound volumes "
            "seem odd, and so can tissue outside a range. --exclude leaves out those that are "
            "faulty.",
        )
    ]


def check_scatter(found: Residuals, acquisition: Acquisition, series: SeriesNames) -> list[Finding]:
    """A gain that passes for relaxation still shows in the noise.

    The floor and earlier denoising make the scatter depend on signal and shape, so volumes are
    compared with those of other series that are alike in both.
    """
    owner = np.repeat(np.arange(len(series)), [count for _, count in series])
    usable = (acquisition.b > B_ZERO) & (found.signal > 0)
    for part in list(_groups(usable, owner)):
        dim, *_, bright = np.array_split(found.scatter[part[np.argsort(found.signal[part])]], 3)
        least = _LEAST_NOISE * np.nanmax(found.signal)
        usable[part] = len(part) >= 6 and max(least, np.median(bright) / _UNEVEN) < np.median(dim)
    ratios: dict[tuple[int, int], list[float]] = {}
    for v in np.flatnonzero(usable & (len(series) > 1))[:: len(owner) // 1000 + 1]:
        alike = usable & (np.abs(acquisition.bdelta - acquisition.bdelta[v]) < 0.1)
        alike &= (found.signal < _ALIKE * found.signal[v]) & (
            _ALIKE * found.signal > found.signal[v]
        )
        for other in np.unique(owner[alike & (owner != owner[v])]):
            theirs = found.scatter[alike & (owner == other)].mean()
            ratios.setdefault((owner[v], other), []).append(found.scatter[v] / theirs)
    worst, text = 0.0, []
    for (one, other), own in ratios.items():
        fewest = min(len(own), len(ratios.get((other, one), ())))
        error = 1 / np.sqrt(max(fewest * (found.voxels.max() - 1), 1))
        if fewest >= 6 and (excess := np.log(np.median(own) / _NOISIER) - 3 * error) > worst:
            worst = excess
            text = [
                Finding(
                    "gain",
                    f"The residuals of {series[one][0]} are {np.median(own):.1f} times as noisy as "
                    f"those of {series[other][0]}. Unless they were recorded or denoised "
                    "differently, their gains or intensity scales differ, which falsifies T2 and "
                    "T1.",
                )
            ]
    return text


class Evidence(NamedTuple):
    """What the checks need of some voxels' solutions, which are too large to keep."""

    voxels: Voxels
    expected: np.ndarray
    piled: np.ndarray


class Review(NamedTuple):
    residuals: Residuals
    misfits: list[Misfit]
    advice: Advice


def gather_evidence(
    solutions: Solutions, voxels: Voxels, acquisition: Acquisition, settings: Settings
) -> Evidence:
    expected = expected_signals(solutions, voxels, acquisition, settings)
    own = replace(voxels, calibration=solutions.calibration, neighbours=None)
    return Evidence(own, expected, piled_up(solutions.at(frequency_band(acquisition)), settings))


def review(
    parts: Sequence[Evidence], acquisition: Acquisition, settings: Settings, series: SeriesNames
) -> Review:
    """The checks that follow a fit, made on a sample of its voxels."""

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(part.voxels, name) for part in parts])

    sigma, rank = (None if parts[0].voxels.rank is None else joined(n) for n in ("sigma", "rank"))
    expected = np.concatenate([part.expected for part in parts])
    fitted = np.isfinite(expected).any(axis=1)
    calibration = Calibration.joined([part.voxels.calibration for part in parts])
    voxels = Voxels(joined("signals"), joined("ids"), sigma, rank, calibration=calibration)
    residuals = Residuals.of(voxels, expected)
    piled = np.concatenate([part.piled for part in parts])[fitted]
    return Review(
        residuals,
        find_misfits(residuals, acquisition, series),
        advise(voxels[fitted], piled, acquisition, settings),
    )
