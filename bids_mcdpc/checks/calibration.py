"""Maps of the noise, the transmit field and the gradients that cannot be what they are given as.

Each check takes the values in the voxels to fit, and raises ValueError with a clause.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bids_mcdpc.core.auxiliary import IMAGES, Auxiliary
from bids_mcdpc.core.findings import Finding
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.clustering import gather_points, propose
from bids_mcdpc.method.dwi import Dwi
from bids_mcdpc.method.inversion.invert import invert
from bids_mcdpc.method.tissue.selection import select_fibres
from bids_mcdpc.method.tissue.voxel import Workspace, make_voxel
from bids_mcdpc.method.voxels import Solutions, Voxels, measurements
from bids_mcdpc.physics.acquisition import Acquisition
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
_TEXTS = {"kept": "still there", "squares": "taken off as √(S² − σ²)", "removed": "taken off"}


def with_floor(dwi: Dwi, findings: list[Finding]) -> Dwi:
    """With the ``floor`` of its calibration, if it has a noise map and the fit allows for one."""
    if dwi.calibration.noise_map is None or not dwi.channels:
        return dwi
    sample = _sample(dwi.data.mapped(), dwi.calibration)
    floor, doubts = _best_floor(sample, dwi.acquisition, dwi.channels)
    findings += doubts
    return replace(dwi, calibration=replace(dwi.calibration, floor=floor))


def _sample(data: np.ndarray, calibration: Calibration) -> Voxels:
    """Voxels of ``data`` (..., volumes) that have a signal, evenly spread, whatever the mask."""
    assert calibration.noise_map is not None
    known = np.argwhere(calibration.noise_map > 0)
    known = known[np.unique(np.linspace(0, len(known) - 1, _CANDIDATES).astype(int))]
    where = tuple(known.T)
    voxels = Voxels(np.asarray(data[where]), np.arange(len(known)), calibration=calibration[where])
    snr = np.nan_to_num(voxels.signals).max(axis=1) / calibration.noise_map[where]
    bright = np.flatnonzero(snr >= min(_SIGNAL, snr.max()))
    return voxels[bright[np.unique(np.linspace(0, len(bright) - 1, _SAMPLE).astype(int))]]


def _best_floor(
    voxels: Voxels, acquisition: Acquisition, channels: float
) -> tuple[str, list[Finding]]:
    """The one of ``FLOORS`` that fits best, and a warning if that is unsure and matters."""
    settings = Settings(n_bootstraps=4, founders=1, noise_channels=channels)
    solutions = invert(voxels, acquisition, settings)
    costs = np.array([_costs(voxels, solutions, floor, acquisition, settings) for floor in FLOORS])
    costs = costs[:, np.isfinite(costs).all(axis=0)]
    best = int(np.argmin(costs.sum(axis=1)))
    # The last two differ only within the noise, so the question is whether any floor is left.
    lead = costs[0] - costs[best or 1 + np.argmin(costs[1:].sum(axis=1))]
    sure = len(lead) > _SURE and abs(lead.sum()) > _SURE * lead.std(ddof=1) * len(lead) ** 0.5
    assert voxels.calibration.noise_map is not None
    snr = voxels.signals / voxels.calibration.noise_map[:, None] / channels**0.5
    if sure or np.mean(snr < _MATTERS) < 0.1:
        return FLOORS[best], []
    return FLOORS[best], [
        Finding(
            "noise-floor",
            "The denoised data do not show for sure whether their noise floor is "
            f"{_TEXTS['kept']}. It fits best as {_TEXTS[FLOORS[best]]}, and if that is wrong, T2 "
            "can be off by a few per cent. Raw data would leave no doubt.",
        )
    ]


def describe_floor(floor: str) -> str:
    return _TEXTS[floor]


def _costs(
    voxels: Voxels, solutions: Solutions, floor: str, acquisition: Acquisition, settings: Settings
) -> np.ndarray:
    """The logarithm of each voxel's mean squared residual, in the data as they were given."""
    calibration, costs = replace(solutions.calibration, floor=floor), np.full(len(voxels), np.nan)
    space = Workspace(
        Protocol.nominal(acquisition, solutions.dimensions, calibration.real_pulses), settings
    )
    for v, voxel in measurements(
        voxels, acquisition, replace(solutions, calibration=calibration), settings
    ):
        if not (own := solutions.scaled(v, voxel.scale)).any():
            continue
        # Without the noise that denoising hides, the fit follows the data and not its prior.
        fit = make_voxel(space, voxel._replace(raw_variance=0), own)
        mode = select_fibres(fit, propose(gather_points(own, 0), settings))
        sigma = np.sqrt(voxel.raw_variance)
        expected = fit.unit * mode.signal[: len(acquisition)] / sigma
        if floor != "removed":
            squares = combined_moments(expected, voxel.channels)[0] ** 2
            expected = np.sqrt(squares - (floor == "squares"))
        residuals = np.abs(voxels.signals[v]) / (voxel.scale * sigma) - np.abs(expected)
        costs[v] = np.log(np.mean(residuals[np.isfinite(residuals)] ** 2))
    return costs
