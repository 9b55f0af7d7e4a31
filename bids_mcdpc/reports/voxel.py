"""One voxel, explained: the paper's single-voxel figures on one page."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from bids_mcdpc.checks.calibration import played_from_arrays, with_floor
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.derivatives.result import SavedFit, choose_scan
from bids_mcdpc.method.model import with_neighbours
from bids_mcdpc.method.voxels import Voxels
from bids_mcdpc.numerics.parallel import at_work
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.reports.refit import Explained, Refit, explain
from bids_mcdpc.reports.voxel_figure import voxel_figure


@at_work()
def plot_voxel(
    source: str | os.PathLike | ArrayLike,
    voxel: Sequence[int] = (),
    acquisition: Acquisition | None = None,
    settings: Settings | None = None,
    *,
    participant: str | None = None,
    session: str | None = None,
    acq: str | None = None,
    noise_map: ArrayLike | None = None,
    b1: ArrayLike | None = None,
    grad_dev: ArrayLike | None = None,
    **changes: Any,
) -> Figure:
    """Draw a voxel's signal and fit, distribution, ODF, clusters, decision graph and fibre values.

    ``source`` is an output folder, in which the labels choose a scan if there are several. Or it
    is data (..., volumes) with its ``acquisition``, which is fitted as by ``fit``, with the same
    ``settings`` and keywords. ``voxel`` is the index, from 0; a single signal needs none.
    Returns a Matplotlib figure. Raises ValueError for a voxel that was not, or cannot be, fitted.
    """
    if isinstance(source, str | os.PathLike):
        if changes or any(x is not None for x in (acquisition, settings, noise_map, b1, grad_dev)):
            raise ValueError("An output folder has its own acquisition and settings; give none")
        scan = choose_scan(Path(source), participant, session, acq)
        return voxel_figure(explain_stored(scan, voxel))
    data = np.asarray(source)
    if acquisition is None or data.shape[-1:] != (len(acquisition),) or np.iscomplexobj(data):
        raise ValueError("Give real data with its acquisition, whose volumes are the last axis")
    index = _checked(voxel, data.shape[:-1])
    settings, mask = replace(settings or Settings(), **changes), np.zeros(data.shape[:-1], bool)
    mask[index] = True
    calibration = played_from_arrays(data, mask, noise_map, b1, grad_dev)
    calibration = with_floor(calibration, data, acquisition, settings)[0]
    chosen = with_neighbours(
        Voxels(data[mask], np.flatnonzero(mask), calibration=calibration[mask]), data
    )
    return voxel_figure(explain(chosen, acquisition, settings, f"Voxel {index or ''}".strip()))


def explain_stored(scan: SavedFit, voxel: Sequence[int]) -> Explained:
    return Refit(scan, np.array([fitted_index(scan, voxel)])).explained(0)


def fitted_index(scan: SavedFit, voxel: Sequence[int]) -> tuple[int, ...]:
    index = _checked(voxel, scan.header.shape)
    if not scan.fitted[index]:
        fitted = np.argwhere(scan.fitted)
        nearest = tuple(fitted[np.argmin(np.sum((fitted - index) ** 2, axis=1))].tolist())
        raise ValueError(
            f"Voxel {index} of {scan.record.prefix} was not fitted; the nearest is {nearest}"
        )
    return index


def _checked(voxel: Sequence[int], shape: tuple[int, ...]) -> tuple[int, ...]:
    index = np.atleast_1d(voxel)
    if len(index) != len(shape) or np.any((index < 0) | (index >= shape) | (index % 1 != 0)):
        raise ValueError(
            f"Voxel {tuple(index.tolist())} is not in an image of shape {shape}; give "
            f"{len(shape)} whole numbers, counted from 0"
        )
    return tuple(index.astype(int).tolist())
