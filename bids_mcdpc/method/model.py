"""The whole method in one call, for scripts and notebooks."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from bids_mcdpc.checks.calibration import played_from_arrays, with_floor
from bids_mcdpc.checks.noise import DENOISED, looks_denoised
from bids_mcdpc.checks.protocol import b1_caveats, protocol_caveats
from bids_mcdpc.checks.ranges import edge_warning, with_open_ends
from bids_mcdpc.checks.residuals import Evidence, gather_evidence, misfit_warnings, review, sampled
from bids_mcdpc.checks.stored_values import blank_volumes, can_do_without, numbered
from bids_mcdpc.core.quantities import fibre_model
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.descriptors import voxel_maps
from bids_mcdpc.method.fibres import fibre_maps
from bids_mcdpc.method.inversion.invert import invert
from bids_mcdpc.method.odf import odf_maps
from bids_mcdpc.method.pooling.fit_state import STATE, pooling_inputs
from bids_mcdpc.method.pooling.rounds import pooled_maps
from bids_mcdpc.method.voxels import MapKey, Maps, Solutions, Voxels, joined, read_neighbours
from bids_mcdpc.method.warm_up import compile_kernels
from bids_mcdpc.numerics.parallel import at_work, spread, usable_cores
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.protocol import Calibration, Protocol
from bids_mcdpc.physics.relaxation import can_be_spin_echo, choose_dimensions

_BATCH = 16


class Fit:
    """The maps of a fit, shaped like the data, with 0 for absent fibres and unfitted voxels.

    Diffusivities are in µm²/ms, rates in 1/s, times in s and angles in degrees.
    """

    def __init__(self, maps: Maps, mask: np.ndarray, settings: Settings) -> None:
        self._maps, self._mask = maps, mask
        self.settings = settings

    @property
    def names(self) -> list[tuple[str, str, str | None]]:
        """The (model, param, desc) of every map. The command writes most of them as files."""
        return [(model, param, desc) for model, param, desc in self._maps]

    def map(self, model: str, param: str, desc: str | None = None) -> np.ndarray:
        """Any map, as its file would hold it. Without ``desc``, the median if there is one."""
        key = MapKey(model, param, desc)
        if desc is None and key not in self._maps:
            key = key._replace(desc="median")
        if key not in self._maps:
            raise KeyError(
                f"This fit has no map {model, param, desc}; its `names` lists them, in lower case. "
                "T2 needs several echo times, and T1 several repetition or inversion times"
            )
        values = self._maps[key]
        absent = 1 if key.desc and key.desc.startswith("p") else 0
        image = np.full(self._mask.shape + values.shape[1:], absent, np.float32)
        image[self._mask] = values
        return image

    @property
    def count(self) -> np.ndarray:
        """The number of fibres in each voxel."""
        return self.map("mcdpc", "count").astype(int)

    @property
    def directions(self) -> np.ndarray:
        """Unit axes (..., fibres, 3), heaviest first, in the frame of the b-tensors."""
        return self.map("mcdpc", "direction").reshape(*self._mask.shape, -1, 3)

    def fibres(self, param: str, desc: str | None = None) -> np.ndarray:
        """Each fibre's own value (..., fibres), as in ``fibres("t2axon")``.

        It is that of ``mcdpc`` or of ``sm``, whichever has it. ``map`` gives the ``pooled`` ones.
        """
        return self.map(fibre_model(param), param, desc)


@at_work()
def fit(
    data: ArrayLike,
    acquisition: Acquisition,
    mask: ArrayLike | None = None,
    settings: Settings | None = None,
    *,
    n_threads: int | None = None,
    voxel_size: ArrayLike = 2.0,
    noise_map: ArrayLike | None = None,
    b1: ArrayLike | None = None,
    grad_dev: ArrayLike | None = None,
    **changes: Any,
) -> Fit:
    """Find the fibres of corrected data (..., volumes), on all cores unless ``n_threads`` is set.

    ``mask`` (...) picks the voxels. Further keywords change fields of ``settings``, as in
    ``fit(data, acquisition, method="published")``. Values that are not finite are left out.
    Data with three spatial axes also get ``pooled`` maps, for voxels of ``voxel_size`` mm.
    ``noise_map`` (...) is the noise SD before other software denoised the data, ``b1`` (...) the
    transmit field with 1 as nominal, and ``grad_dev`` (..., 3, 3) the gradients' deviation L in the
    frame of the b-tensors. Warns of faults in the data, and of maps that they cannot give.
    """
    settings = replace(settings or Settings(), **changes)
    if hasattr(data, "get_fdata") or hasattr(mask, "get_fdata"):
        raise ValueError("data and mask must be arrays; of an image, give image.get_fdata()")
    signals = np.asarray(data)
    if signals.shape[-1:] != (len(acquisition),) or np.iscomplexobj(signals):
        raise ValueError(
            f"data is {signals.dtype} of shape {signals.shape}; give real numbers with the "
            f"acquisition's {len(acquisition)} volumes on the last axis"
        )
    chosen = np.ones(signals.shape[:-1], bool) if mask is None else np.asarray(mask) > 0
    if chosen.shape != signals.shape[:-1]:
        raise ValueError(f"mask has the shape {chosen.shape}; give it {signals.shape[:-1]}")
    if not chosen.any():
        raise ValueError("There is nothing to fit; data and mask must hold a voxel")
    size = np.asarray(voxel_size, float).ravel()
    if len(size) not in (1, 3) or not np.all((size > 0) & np.isfinite(size)):
        raise ValueError(f"voxel_size is {voxel_size!r}; give one or three sizes in mm")
    calibration = played_from_arrays(signals, chosen, noise_map, b1, grad_dev)
    voxels = Voxels(signals[chosen], np.flatnonzero(chosen))
    blank = blank_volumes(voxels.signals[sampled(len(voxels))], acquisition)
    notes = []
    if blank.any():
        signals = np.where(blank, np.float32(np.nan), signals)
        notes.append(_blank_warning(blank, acquisition))
    with threadpool_limits(1):
        calibration, more = with_floor(calibration, signals, acquisition, settings)
        if (
            calibration.noise_map is None
            and signals.ndim == 4
            and looks_denoised(signals, acquisition)
        ):
            notes.append(DENOISED)
        notes += more + _protocol_warnings(acquisition.select(~blank), calibration, settings)
    voxels = replace(voxels, signals=signals[chosen], calibration=calibration[chosen])
    maps, evidence = _fit_batches(
        voxels, sampled(len(voxels)), acquisition, settings, n_threads, signals
    )
    if chosen.ndim == 3 and settings.method == "default":
        maps |= pool(maps, np.argwhere(chosen), size, acquisition, settings, n_threads)
    whole = [("", len(acquisition))]
    found = review(evidence, acquisition, settings, whole)
    notes += misfit_warnings(found.misfits, whole)
    notes += [edge_warning(found.advice, settings, options=False)] if found.advice.shares else []
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return Fit({key: rows for key, rows in maps.items() if key.model != STATE}, chosen, settings)


def _protocol_warnings(
    acquisition: Acquisition, calibration: Calibration, settings: Settings
) -> list[str]:
    real = settings.real_pulses and can_be_spin_echo(acquisition)
    nominal = Protocol.nominal(
        acquisition, choose_dimensions(acquisition, settings.dimensions)[0], real
    )
    caveats = protocol_caveats(acquisition, nominal.dimensions)
    caveats += b1_caveats(nominal, "b1") if calibration.b1 is None else []
    idle = calibration.b1 is not None and nominal.dimensions.r1 and not real
    return [caveat.text for caveat in caveats] + ["b1 has no effect with ideal pulses."] * idle


def _blank_warning(blank: np.ndarray, acquisition: Acquisition) -> str:
    """Raises ValueError if the other volumes cannot carry the fit."""
    text = f"The data are blank (zero or constant) in {numbered(np.flatnonzero(blank))}"
    if not can_do_without(blank, acquisition):
        raise ValueError(f"{text}, and the rest cannot stand in; remove those volumes")
    return f"{text}, counted from 0. The fit leaves that out."


def fit_voxels(
    voxels: Voxels, acquisition: Acquisition, settings: Settings, n_threads: int | None = None
) -> Maps:
    """All maps, without any check."""
    return _fit_batches(voxels, np.zeros(len(voxels), bool), acquisition, settings, n_threads)[0]


def pool(
    maps: Maps,
    positions: np.ndarray,
    voxel_size: np.ndarray,
    acquisition: Acquisition,
    settings: Settings,
    n_threads: int | None = None,
) -> Maps:
    """The ``pooled`` maps, from those of ``fit_voxels``. Their order is the command's."""
    order, inputs = np.lexsort(positions.T), pooling_inputs(maps)

    def read(rows: slice) -> Maps:
        return {key: values[order[rows]] for key, values in inputs.items()}

    with threadpool_limits(1), ThreadPoolExecutor(n_threads or usable_cores()) as threads:
        found, _ = pooled_maps(
            read, positions[order], voxel_size, acquisition, settings, threads.map
        )
    as_given = np.argsort(order)
    return {key: rows[as_given] for key, rows in found.items()}


def _fit_batches(
    voxels: Voxels,
    checked: np.ndarray,
    acquisition: Acquisition,
    settings: Settings,
    n_threads: int | None,
    image: np.ndarray | None = None,
) -> tuple[Maps, list[Evidence]]:
    """The maps, and the evidence of the ``checked`` voxels, from batches on all cores."""
    cores = n_threads or usable_cores()
    size = min(_BATCH, -(-len(voxels) // cores))

    def batch(start: int) -> tuple[Maps, Evidence | None]:
        own, rows = voxels[start : start + size], checked[start : start + size]
        solutions = invert(own, acquisition, settings)
        maps = _all_maps(solutions, with_neighbours(own, image), acquisition, settings)
        if not rows.any():
            return maps, None
        return maps, gather_evidence(solutions[rows], own[rows], acquisition, settings)

    with threadpool_limits(1):
        starts, prepare = range(0, len(voxels), size), partial(compile_kernels, settings)
        maps, evidence = zip(*spread(batch, starts, cores, prepare), strict=True)
    return joined(maps), [part for part in evidence if part]


def with_neighbours(voxels: Voxels, image: np.ndarray | None) -> Voxels:
    """Those of an image (x, y, z, volumes) that was denoised. The ids are its flat indices."""
    if image is None or image.ndim != 4 or voxels.calibration.noise_map is None:
        return voxels
    shape = image.shape[:3]
    around = read_neighbours(
        lambda flat: image[np.unravel_index(flat, shape, order="F")].astype(np.float32),
        np.transpose(np.unravel_index(voxels.ids, shape)),
        shape,
    )
    return replace(voxels, neighbours=around)


def _all_maps(
    solutions: Solutions, voxels: Voxels, acquisition: Acquisition, settings: Settings
) -> Maps:
    odf = odf_maps(solutions, settings)
    fibres = fibre_maps(solutions, odf, voxels, acquisition, settings)
    fibres = with_open_ends(fibres, solutions, settings)
    return voxel_maps(solutions, voxels, acquisition, settings) | odf | fibres
