"""Maps of the noise, the transmit field and the gradients that cannot be what they are given as.

Each check takes the values in the voxels to fit, and raises ValueError with a clause.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bids_mcdpc.checks.noise import central_block, noise_structure
from bids_mcdpc.core.auxiliary import IMAGES, Auxiliary
from bids_mcdpc.core.findings import Finding
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.clustering import gather_points, propose
from bids_mcdpc.method.dwi import Dwi
from bids_mcdpc.method.inversion.invert import invert
from bids_mcdpc.method.tissue.selection import Selector
from bids_mcdpc.method.tissue.voxel import Workspace, make_voxel
from bids_mcdpc.method.voxels import Solutions, Voxels, measurements
from bids_mcdpc.physics.acquisition import B_ZERO, Acquisition
from bids_mcdpc.physics.components import at_frequency
from bids_mcdpc.physics.noise_floor import combined_moments
from bids_mcdpc.physics.protocol import FLOORS, Calibration, Protocol

Brightest = Callable[[], np.ndarray]
"""Gives each voxel's largest signal."""

_USUAL_B1 = (0.5, 1.5)
_LARGEST_DEVIATION = 0.35  # twice that of the least linear head coils


def calibration_from_arrays(
    signals: np.ndarray, chosen: np.ndarray, given: Mapping[str, ArrayLike | None]
) -> Calibration:
    """The maps that ``fit`` was given, checked. A single value or matrix stands for all voxels."""
    arrays: dict[str, Any] = {}
    for name, values in given.items():
        if values is None:
            continue
        kind = IMAGES[name]
        if np.shape(values) not in (shape := chosen.shape + kind.shape, kind.shape):
            raise ValueError(f"{name} has the shape {np.shape(values)}; give it {shape}")
        arrays[name] = np.broadcast_to(np.asarray(values, np.float32), shape)
        # A voxel without signal is not fitted, and its value does not count.
        brightest = np.nan_to_num(signals[chosen]).max(axis=-1)
        try:
            _check(kind, arrays[name][chosen][brightest > 0], brightest[brightest > 0])
        except ValueError as error:
            fix = f"give {kind.array_fix} in each voxel to fit"
            raise ValueError(f"{name} {error}; {fix}") from None
    return Calibration(**arrays)


def _check(kind: Auxiliary, values: np.ndarray, brightest: np.ndarray) -> None:
    if not (inside := (kind.limits[0] < values) & (values < kind.limits[1])).all():
        raise ValueError(f"holds {values[~inside][0]:.3g}")
    if len(values):
        PLAUSIBLE[kind.array](values, lambda: brightest)


def _check_b1(b1: np.ndarray, _: Brightest) -> None:
    median = float(np.median(b1))
    if not _USUAL_B1[0] <= median <= _USUAL_B1[1]:
        raise ValueError(f"has a median of {median:.3g} times the nominal field")


def _check_grad_dev(deviations: np.ndarray, _: Brightest) -> None:
    if np.median(np.trace(deviations, axis1=1, axis2=2)) > 1.5:
        raise ValueError("has a diagonal near 1 or more, as I + L or per cent would have")
    largest = float(np.quantile(np.abs(deviations).max(axis=(1, 2)), 0.95))
    if largest > _LARGEST_DEVIATION:
        raise ValueError(f"reaches {largest:.3g}, which is more than any gradient coil deviates")


def _check_noise_map(noise: np.ndarray, brightest: Brightest) -> None:
    """Even in air, the largest signal is above the noise SD."""
    snr = float(np.median(brightest() / noise))
    if not 0.7 < snr < 1e4:
        raise ValueError(f"implies an SNR of {snr:.2g} in the brightest volume")


PLAUSIBLE = {"noise_map": _check_noise_map, "b1": _check_b1, "grad_dev": _check_grad_dev}
"""The check of each of ``IMAGES``."""


# --- What other software did to the noise floor of the data that it denoised.
#
# No file tells, so the tissue model is fitted to a sample of voxels under each of ``FLOORS``. The
# floor bends the decay of weak signals in a way of its own, and the wrong one leaves more residual.

_CANDIDATES, _SAMPLE = 2000, 64  # voxels
_SIGNAL = 5  # noise SDs in the brightest volume: below that, a voxel may be air
_SURE = 3  # standard errors
_MATTERS = 4  # noise SDs: above that, the floor lifts a signal by under 3%
_SCALES = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 2, 4, 8)
_CLEAR_LEAD = 0.1  # in the logarithm of the squared residual
_LEAST_LEFT, _MOST_LEFT = 0.06, 0.5  # of the noise SD: local PCA and regridding leave 0.1 to 0.25
_FAR_TOO_LOW = 10  # noise SDs: artefacts reach 3 in real brains
_AIR = (0.7, 4.0)  # noise SDs: it is 1.25, or 1.9 in a map whose SD is that of magnitudes
_FLAT, _DECAYING = 0.15, 0.5  # any tissue loses more than that share over so many ms/µm²
_RAYLEIGH = 0.53  # the SD of a floor over its mean, before any denoising
_TEXTS = {"kept": "still there", "squares": "taken off as √(S² − σ²)", "removed": "taken off"}


def with_floor(dwi: Dwi, findings: list[Finding], name: str = "noise_map") -> Dwi:
    """With the ``floor`` of its calibration, if it has a noise map and the fit allows for one.

    The map, of that ``name``, is checked against the data on the way.
    """
    if dwi.calibration.noise_map is None or not dwi.channels:
        return dwi
    settings = Settings(n_bootstraps=4, founders=1, noise_channels=dwi.channels)
    voxels = _sample(dwi.data.mapped(), dwi.calibration)
    unmapped = replace(voxels.calibration, noise_map=None)  # or a wrong map would hide the fibres
    solutions = invert(replace(voxels, calibration=unmapped), dwi.acquisition, settings)
    readings = [*((floor, 1.0) for floor in FLOORS), *(("kept", scale) for scale in _SCALES)]
    costs = np.array([_costs(voxels, solutions, *r, dwi.acquisition, settings) for r in readings])
    costs = costs[:, np.isfinite(costs).all(axis=0)]
    best = int(np.argmin(costs[: len(FLOORS)].sum(axis=1)))
    if fault := _against_air(dwi) or _wrong_scale(dwi, costs[best], costs[len(FLOORS) :]):
        text = (
            f"The noise map {name} {fault}. It is used as it is, which biases T2, the fractions "
            "and which fibres are found. Give the SD, not the variance, from before denoising, "
            "and scale it as the series were scaled since."
        )
        findings.append(Finding("noise-map", text))
    else:
        findings += _unsure_floor(voxels, costs[: len(FLOORS)], best, dwi.channels)
    return replace(dwi, calibration=replace(dwi.calibration, floor=FLOORS[best]))


def _spread_over(noise_map: np.ndarray) -> tuple[np.ndarray, ...]:
    known = np.argwhere(noise_map > 0)
    return tuple(known[np.unique(np.linspace(0, len(known) - 1, _CANDIDATES).astype(int))].T)


def _sample(data: np.ndarray, calibration: Calibration) -> Voxels:
    """Voxels of ``data`` (..., volumes) that have a signal, evenly spread, whatever the mask."""
    assert calibration.noise_map is not None
    where = _spread_over(calibration.noise_map)
    voxels = Voxels(
        np.asarray(data[where]), np.arange(len(where[0])), calibration=calibration[where]
    )
    snr = np.nan_to_num(voxels.signals).max(axis=1) / calibration.noise_map[where]
    bright = np.flatnonzero(snr >= min(_SIGNAL, np.quantile(snr, 0.9)))
    return voxels[bright[np.unique(np.linspace(0, len(bright) - 1, _SAMPLE).astype(int))]]


def _is_sure(lead: np.ndarray) -> bool:
    """Whether the voxels' mean lead differs from 0."""
    return len(lead) > _SURE and abs(lead.sum()) > _SURE * lead.std(ddof=1) * len(lead) ** 0.5


def _unsure_floor(voxels: Voxels, costs: np.ndarray, best: int, channels: float) -> list[Finding]:
    """A warning if the best of ``FLOORS`` is unsure, and matters."""
    # The last two differ only within the noise, so the question is whether any floor is left.
    lead = costs[0] - costs[best or 1 + np.argmin(costs[1:].sum(axis=1))]
    assert voxels.calibration.noise_map is not None
    snr = voxels.signals / voxels.calibration.noise_map[:, None] / channels**0.5
    text = (
        "The denoised data do not show for sure whether their noise floor is "
        f"{_TEXTS['kept']}. It fits best as {_TEXTS[FLOORS[best]]}, and if that is wrong, T2 "
        "can be off by a few per cent. Raw data would leave no doubt."
    )
    return [] if _is_sure(lead) or np.mean(snr < _MATTERS) < 0.1 else [Finding("noise-floor", text)]


def _against_air(dwi: Dwi) -> str | None:
    """Where the signal does not fall with b there is only the floor, which shows the noise.

    A floor that was taken off leaves a wide scatter around a low level, which tells nothing.
    """
    assert dwi.calibration.noise_map is not None
    where, b = _spread_over(dwi.calibration.noise_map), dwi.acquisition.b
    snr = np.asarray(dwi.data.mapped()[where]) / dwi.calibration.noise_map[where][:, None]
    snr = np.delete(snr, dwi.absent, axis=1) / dwi.channels**0.5
    snr, b = snr[np.isfinite(snr).all(axis=1)], np.delete(b, dwi.absent)
    weak, strong = (snr[:, own].mean(axis=1) for own in (b <= b.min() + B_ZERO, b >= b.mean()))
    air = snr[(strong > 0) & (np.abs(weak - strong) < _FLAT * strong)]
    if len(air) < _SAMPLE or np.ptp(b) < _DECAYING:
        return None
    level = float(np.median(air))
    said = f"the air around the head lies at {level:.2g} times its noise, where 1 to 2 is usual"
    if level > _AIR[1]:
        return f"seems too low: {said}, unless there are many coils (--noise-channels)"
    is_floor = np.median(air.std(axis=1) / air.mean(axis=1)) < _RAYLEIGH
    return f"seems too high: {said}" if is_floor and level < _AIR[0] else None


def _wrong_scale(dwi: Dwi, costs: np.ndarray, scaled: np.ndarray) -> str | None:
    """What contradicts the map, given the costs under it and under each of its ``_SCALES``.

    A floor that was kept shows the noise directly. Otherwise only what denoising left bounds it.
    """
    if len(costs) <= _SURE:
        return None
    other = int(np.argmin(scaled.sum(axis=1)))
    if (lead := costs - scaled[other]).mean() > _CLEAR_LEAD and _is_sure(lead):
        scale = _SCALES[other]
        coils = ", unless it is that of many coils (--noise-channels)" * (scale > 1)
        return (
            f"seems too {'low' if scale > 1 else 'high'}: the floor of the data is that of about "
            f"{scale:.2g} times its noise{coils}"
        )
    residual = float(np.exp(np.median(costs) / 2))
    if residual < _LEAST_LEFT:
        return f"seems too high: it is {1 / residual:.0f} times the noise that is left in the data"
    if dwi.voxel_size is None or dwi.calibration.noise_map is None:
        return None
    block = central_block(dwi.data.mapped()[..., 0])
    sigma = dwi.calibration.noise_map[block][..., None]
    left = noise_structure(
        dwi.data.mapped()[block] / np.where(sigma > 0, sigma, np.nan), dwi.acquisition
    )
    scatter = min(residual, left.scatter)
    # Motion and pulsation leave as much in real brains, but in all directions alike.
    if left.spread > _FAR_TOO_LOW or (scatter > _MOST_LEFT and left.spread < scatter / 2):
        return f"seems too low: the denoised data still scatter by {scatter:.2g} times its noise"
    return None


def describe_floor(floor: str) -> str:
    return _TEXTS[floor]


def _costs(
    voxels: Voxels,
    solutions: Solutions,
    floor: str,
    scale: float,
    acquisition: Acquisition,
    settings: Settings,
) -> np.ndarray:
    """The logarithm of each voxel's mean squared residual over the map's variance.

    The noise is taken as ``scale`` times the map. The residuals are those of the data as given.
    """
    assert voxels.calibration.noise_map is not None
    noise, costs = voxels.calibration.noise_map * np.float32(scale), np.full(len(voxels), np.nan)
    calibration = replace(solutions.calibration, floor=floor, noise_map=noise)
    space = Workspace(
        Protocol.nominal(acquisition, solutions.dimensions, calibration.real_pulses), settings
    )
    selector = Selector(space)
    for v, voxel in measurements(
        voxels, acquisition, replace(solutions, calibration=calibration), settings
    ):
        if not solutions.fitted[v]:
            continue
        own = solutions.rows[v]
        # Without the noise that denoising hides, the fit follows the data and not its prior.
        fit = make_voxel(
            space, voxel._replace(raw_variance=0), own, np.zeros((0, len(voxel.signal)))
        )
        proposals = propose(gather_points(at_frequency(own, space.lowest_frequency), 0), settings)
        work, _ = selector.run(fit, voxel.protocol, proposals)
        sigma = np.sqrt(voxel.raw_variance)
        expected = fit.unit * work.signal[: len(acquisition)] / sigma
        if floor != "removed":
            squares = combined_moments(expected, voxel.channels)[0] ** 2
            expected = np.sqrt(squares - (floor == "squares"))
        residuals = np.abs(voxels.signals[v]) / (voxel.scale * sigma) - np.abs(expected)
        costs[v] = np.log(np.mean((scale * residuals[np.isfinite(residuals)]) ** 2))
    return costs
