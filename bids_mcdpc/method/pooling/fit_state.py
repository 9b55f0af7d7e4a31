"""A voxel's fit state: what the fibre stage keeps of it, so that pooling can fit it again.

It travels with the voxel's maps, under the model ``STATE``, and is never written as an image.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from bids_mcdpc._jit import leaf
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.pooling.hierarchy import PROBES, probed
from bids_mcdpc.method.tissue.compartments import (
    AMPLITUDE,
    GREY,
    LOG_DISO,
    LOG_R1,
    LOG_R2,
    LOGIT,
    N_VALUES,
    WATER,
    Compartments,
    Variant,
    of_both,
)
from bids_mcdpc.method.tissue.likelihood import Noise
from bids_mcdpc.method.tissue.modes import RESIDUAL, SIGNAL, SLOPE, Fitting
from bids_mcdpc.method.tissue.optimiser import SIGNED, LikelihoodRows, minimise, new_fits
from bids_mcdpc.method.tissue.posterior import Mode, Posterior
from bids_mcdpc.method.tissue.priors import FULL, make_prior
from bids_mcdpc.method.tissue.voxel import Workspace
from bids_mcdpc.method.voxels import Maps, Solutions
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.protocol import Calibration, Protocol
from bids_mcdpc.physics.relaxation import Dimensions

STATE = "kept"
DIRECTION = MapKey("mcdpc", "direction")
_BY_ROW = "target", "weights", "lift"
_FLAT = 1e-3  # a row whose magnitude has a smaller slope says nothing


Reader = Callable[[slice], Maps]
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


class FitState(NamedTuple):
    """The rows are signed, and without the noise floor."""

    compartments: Compartments  # the mode of the fullest variant
    target: np.ndarray  # as in ``LikelihoodRows``
    weights: np.ndarray  # with the overdispersion
    lift: np.ndarray  # how the target would fall with the logarithm of the floor's σ
    residual: np.ndarray  # as ``probed``, with the length that the weights expect of it
    two_compartment: float  # as in ``Posterior``
    sharing: float  # how many voxels denoising has made to share their noise


class StoredStates(NamedTuple):
    """The fit states of a scan, which are read a block at a time."""

    read: Reader
    spans: list[slice]  # the rows of each block
    nominal: Protocol
    settings: Settings
    each: Mapper  # works through blocks


def fit_state_of(work: Fitting, noise: Noise, full: Mode, posterior: Posterior | None) -> FitState:
    """A voxel without fibres has no posterior. All its tissue then counts as grey matter.

    The expected magnitude E is linearised at the voxel's own signal S, which follows its dispersion
    more closely than any that a bundle shares. A measurement y then stands for S + (y - E) / E'.
    """
    rows, fit = work.likelihood.merged, work.slots.rows[FULL]
    best, two_compartment = (posterior.best, posterior.two_compartment) if posterior else (full, 0)
    compartments = full.compartments if posterior else full.compartments.take([])
    if not posterior:
        compartments.values[GREY, AMPLITUDE] += full.compartments.values[:WATER, AMPLITUDE].sum()
    _linearised(
        by_row := np.empty_like(fit), fit, rows.targets[0], rows.weights[0], best.overdispersion
    )
    sharing = max(work.voxel.raw_variance / (noise.thermal + noise.denoising), 1)
    residual = probed(fit[RESIDUAL]) * noise.residual_share**0.5
    return FitState(
        compartments, by_row[0], by_row[1], by_row[2], residual, two_compartment, sharing
    )


@leaf
def _linearised(
    found: np.ndarray,
    fit: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    overdispersion: float,
) -> None:
    """Write the state's target, weights and lift, from a slot's rows and their likelihood."""
    for i, slope in enumerate(fit[SLOPE]):
        used = abs(slope) > _FLAT * weights[i]
        inverse = 1 / slope if used else 0.0
        found[0, i] = target = fit[SIGNAL, i] + fit[RESIDUAL, i] * inverse
        found[1, i] = used * abs(slope) / np.sqrt(overdispersion)
        found[2, i] = targets[i] * weights[i] * inverse - target


def as_maps(states: Mapping[int, FitState], solutions: Solutions, space: Workspace) -> Maps:
    """From those of some voxels, by their row. Constituents are padded at the end."""
    size, rows, most = len(solutions), len(space.repeats.design[0]), space.settings.max_fibres + 2
    widths = {"values": most * N_VALUES, "frames": most * 9}
    widths |= dict.fromkeys(_BY_ROW, rows) | {"residual": PROBES}
    tables: dict[str, np.ndarray] = {
        name: np.zeros((size, width)) for name, width in widths.items()
    }
    tables |= {name: np.zeros(size) for name in ("paired", "sharing")}
    for v, own in states.items():
        for name, array in own.compartments._asdict().items():
            tables[name][v, : array.size] = array.ravel()
        for name in (*_BY_ROW, "residual", "sharing"):
            tables[name][v] = getattr(own, name)
        tables["paired"][v] = own.two_compartment
    tables["fitted"] = np.tile(
        [*solutions.dimensions, solutions.calibration.real_pulses], (size, 1)
    )
    tables |= {
        name: array.reshape(size, -1) for name, array in solutions.calibration.arrays.items()
    }
    return {MapKey(STATE, name): table for name, table in tables.items()}


def pooling_inputs(maps: Maps) -> Maps:
    """Those of the fibre stage's maps that pooling reads."""
    return {key: rows for key, rows in maps.items() if key.model == STATE or key == DIRECTION}


def nominal_protocol(maps: Maps, acquisition: Acquisition) -> Protocol:
    *fitted, real_pulses = map(bool, maps[MapKey(STATE, "fitted")][0])
    return Protocol.nominal(acquisition, Dimensions(*fitted), real_pulses)


def calibration_in(maps: Maps, rows: np.ndarray) -> Calibration:
    """As far as it changes the voxels' protocols."""
    found = {
        name: maps[MapKey(STATE, name)][rows].reshape(len(rows), *shape)
        for name, shape in (("b1", ()), ("efficiency", ()), ("grad_dev", (3, 3)))
        if MapKey(STATE, name) in maps
    }
    real = maps[MapKey(STATE, "fitted")][0, -1] > 0
    return Calibration.from_stored(found | {"real_pulses": real})


def compartments_in(maps: Maps, rows: np.ndarray, n_fibres: int) -> Compartments:
    """Those of voxels with so many fibres, along a first axis."""
    values, frames = (
        maps[MapKey(STATE, name)][rows].astype(float) for name in Compartments._fields
    )
    values, frames = values.reshape(len(rows), -1, N_VALUES), frames.reshape(len(rows), -1, 3, 3)
    return Compartments(values[:, : n_fibres + 2], frames[:, : n_fibres + 2])


def rows_in(maps: Maps, rows: np.ndarray) -> tuple[LikelihoodRows, np.ndarray]:
    """The voxels' likelihoods, and their ``lift``."""
    targets, weights, lift = (maps[MapKey(STATE, name)][rows] for name in _BY_ROW)
    return LikelihoodRows(targets, weights, np.full(len(rows), SIGNED), 1.0), lift


# --- The signal of grey matter, learnt from the voxels of a scan that hold nothing else.

FEWEST_GREY_VOXELS, MOST = 200, 2000
"""The voxels of grey matter that it takes, and those that are used."""
_FLUID = 0.25  # the most that they hold, as a share of the unweighted signal
_ALIKE = 0.001  # of the unweighted signal: the fit need not follow their mean more closely


class Response(NamedTuple):
    voxels: int  # of grey matter in the scan
    values: np.ndarray | None = None  # of ``GREY``; None leaves them to the prior

    def facts(self, nominal: Protocol) -> dict[str, Any]:
        """For the record. The values are means over its two tensors, by their signal."""
        facts = {"source": "prior" if self.values is None else "scan", "voxels": self.voxels}
        if self.values is None:
            return facts
        shares = expit(self.values[LOGIT] * np.array([1, -1]))
        diso, r2, r1 = (
            shares @ np.exp(self.values[of_both(f)]) for f in (LOG_DISO, LOG_R2, LOG_R1)
        )
        found = {"diso": diso, "t2": nominal.dimensions.r2 / r2, "t1": nominal.dimensions.r1 / r1}
        return facts | {name: float(f"{value:.3g}") for name, value in found.items() if value}


def is_grey(maps: Maps) -> np.ndarray:
    """Which voxels have no fibre, and little fluid."""
    amplitudes = compartments_in(maps, np.arange(len(maps[DIRECTION])), 0).values[..., AMPLITUDE]
    return np.asarray(
        ~maps[DIRECTION].any(axis=1) & (amplitudes[:, WATER] < _FLUID * amplitudes.sum(axis=1))
    )


def learn_response(maps: Maps, voxels: int, space: Workspace) -> Response:
    """Fit grey matter and water to the mean signal of these voxels, a sample of so many.

    Only the middle half by their signal counts. White matter in which no fibre was found lies
    above that, and the fluid at the surface of the brain below.
    """
    (rows, _), nominal = rows_in(maps, np.arange(len(maps[DIRECTION]))), space.nominal
    precisions = rows.weights.astype(float) ** 2
    order = np.argsort(np.average(rows.targets, 1, precisions), kind="stable")
    used = order[len(order) // 4 : -(len(order) // 4)]
    total = precisions[used].sum(axis=0, keepdims=True) + 1e-30
    target = np.sum(rows.targets[used] * precisions[used], axis=0) / total
    weights = (1 / total + _ALIKE**2) ** -0.5
    mean = LikelihoodRows(target.astype("f4"), weights.astype("f4"), rows.floors[:1], rows.channels)
    calibration = calibration_in(maps, used)
    calibration = replace(
        calibration, **{n: a.mean(axis=0, keepdims=True) for n, a in calibration.arrays.items()}
    )
    protocol = next(calibration.protocols(nominal.acquisition, nominal.dimensions))
    prior = make_prior(0, Variant(), nominal.dimensions, nominal.fits_efficiency)
    values, frames = compartments_in(maps, used, 0)
    fits = new_fits(np.median(values, axis=0, keepdims=True), frames[:1], prior.mean[None])
    minimise(fits, prior, mean, space.blocks(protocol), space.scratch, np.inf)
    return Response(voxels, fits.values[0, GREY])
