"""Single voxels fitted again, to get at what the maps leave out."""

import os
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.derivatives import outputs
from bids_mcdpc.derivatives.qc import read_fitted_voxels
from bids_mcdpc.derivatives.result import Fit, SavedFit, open_fit
from bids_mcdpc.derivatives.solutions import find_saved, open_saved
from bids_mcdpc.io import mddmri
from bids_mcdpc.method.dwi import Dwi
from bids_mcdpc.method.fibres import voxel_fibres, workspace_for
from bids_mcdpc.numerics.parallel import at_work
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.relaxation import Dimensions
from bids_mcdpc.pipeline.arrays import listed_job, plan_arrays, warn_of
from bids_mcdpc.pipeline.driver import run, run_here
from bids_mcdpc.pipeline.job import Job
from bids_mcdpc.pipeline.plan import Inversion
from bids_mcdpc.pipeline.store import MemoryStore
from bids_mcdpc.reports.voxel_figure import Explained, voxel_figure

_KEEPING_SOLUTIONS = partial(run_here, slim=False)


@at_work()
def plot_voxel(
    source: Fit | str | os.PathLike | ArrayLike,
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

    Parameters
    ----------
    source : path, Fit or (..., n) array
        An output folder of the command, or what ``open_fit`` gave of one. Or data, which are
        checked and fitted as by ``fit``, with the same warnings.
    voxel : sequence of int
        The voxel's index, from 0. A single signal needs none.
    acquisition, settings, noise_map, b1, grad_dev, **changes
        For data, as in ``fit``. A folder has its own.
    participant, session, acq : str, optional
        For a folder, as in ``open_fit``.

    Returns
    -------
    matplotlib.figure.Figure
        It shows itself in a notebook.

    Raises
    ------
    ValueError
        For a voxel that was not, or cannot be, fitted.

    Examples
    --------
    >>> from bids_mcdpc import plot_voxel
    >>> plot_voxel("out", (17, 20, 4), participant="01").savefig("voxel.pdf")  # doctest: +SKIP
    """
    changes |= {"noise_map": noise_map, "b1": b1, "grad_dev": grad_dev}
    if isinstance(source, str | os.PathLike):
        source = open_fit(source, participant, session, acq)
    if isinstance(source, SavedFit):
        if any(given is not None for given in (acquisition, settings, *changes.values())):
            raise ValueError("An output folder has its own acquisition and settings; give none")
        return voxel_figure(explain_stored(source, voxel))
    data = np.asarray(source)
    if acquisition is None or data.shape[-1:] != (len(acquisition),) or np.iscomplexobj(data):
        raise ValueError("Give real data with its acquisition, whose volumes are the last axis")
    index, mask = _checked(voxel, data.shape[:-1]), np.zeros(data.shape[:-1], bool)
    mask[index] = True
    job = plan_arrays(data, acquisition, mask, settings, changes)[0]
    job = run(job, ["odf", "review"], _KEEPING_SOLUTIONS)
    explained = _explain(job, 0, f"Voxel {index or ''}".strip())
    warn_of(job.record.findings)
    return voxel_figure(explained)


def _explain(job: Job, chunk: int, title: str) -> Explained:
    """The one voxel of a chunk. Raises ValueError if it cannot be fitted."""
    (solutions, evidence), odf = (job.store.get(stage, chunk) for stage in ("invert", "odf"))
    voxel, acquisition = job.dwi.voxels(chunk, neighbours=True), job.dwi.acquisition
    space = workspace_for(solutions, acquisition, job.settings)
    if not (found := dict(voxel_fibres(solutions, odf, voxel, space))):
        raise ValueError(f"{title} cannot be fitted: it has too few finite, positive values")
    signals, plain = (voxel.signals[0], evidence.expected[0]), solutions.at(space.frequencies)
    return Explained(*signals, acquisition, job.settings, plain, odf, found[0], title)


def explain_stored(scan: SavedFit, voxel: Sequence[int]) -> Explained:
    return refit(scan, np.array([fitted_index(scan, voxel)]))[0]


def refit(scan: SavedFit, positions: np.ndarray) -> list[Explained]:
    """Voxels of a finished scan, at ``positions`` (voxels, 3), read in one pass over the image."""
    where, mask = tuple(positions.T), np.zeros(scan.header.shape, bool)
    mask[where] = True
    listed = Dwi.listing(*read_fitted_voxels(scan.output_dir, scan.record, positions), 1)
    indices = np.ravel_multi_index(where, mask.shape, order="F")
    dwi = replace(listed, mask=mask, indices=np.asarray(indices), reviewed=~listed.reviewed)
    with tempfile.TemporaryDirectory() as folder:
        job = listed_job(dwi, scan.settings, source=_source(scan), store=MemoryStore(Path(folder)))
        job = run(job, ["odf"], _KEEPING_SOLUTIONS)
    return [_compared(scan, job, row, tuple(place)) for row, place in enumerate(positions.tolist())]


def _compared(scan: SavedFit, job: Job, chunk: int, where: tuple[int, ...]) -> Explained:
    mm = ", ".join(f"{x:.1f}" for x in (scan.affine @ (*where, 1))[:3])
    found = _explain(job, chunk, f"{scan.record.prefix}, voxel {where} at ({mm}) mm")
    estimates = found.fibres.estimates
    mapped = [scan.fibres("weight", desc)[where][scan.present[where]] for desc in ("median", "iqr")]
    again = estimates.median[:, 0], estimates.iqr[:, 0]
    if len(again[0]) == len(mapped[0]) and np.allclose(again, mapped, 1e-3, 1e-6):
        return found
    note = "This repeat of the fit differs from the maps, as on another release or processor."
    return found._replace(note=note)


def _source(scan: SavedFit) -> Inversion | None:
    """None if the voxels must be inverted again, which gives the same solutions."""
    record = scan.record
    if scan.has(outputs.SOLUTIONS) and scan.path(outputs.SOLUTIONS).is_file():
        path = scan.path(outputs.SOLUTIONS)
    elif not record.solutions:
        return None
    elif not (path := Path(record.solutions)).exists():
        raise InputError(f"{path}, whose solutions gave these maps, is gone. Put it back.")
    if not mddmri.is_mddmri_folder(path):
        return open_saved(find_saved(path, record))
    dimensions = Dimensions("r2" in scan.measures, "r1" in scan.measures)
    return mddmri.open_solutions(path, scan.header, dimensions)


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


def typical_voxels(scan: SavedFit, most: int) -> np.ndarray:
    """For no, one, two and more fibres, the voxel nearest to the medians of its kind.

    The commonest kinds are taken, and a kind that is rare is not typical. Voxels with fibres come
    from the thinnest quarter of their kind, which in a brain is white matter.
    """
    kinds = np.where(scan.fitted, np.minimum(scan.map("mcdpc", "count"), 3), -1)
    sizes = [np.count_nonzero(kinds == kind) for kind in range(4)]
    common = sorted(range(4), key=lambda kind: (kind == 0, -sizes[kind]))
    common = [kind for kind in common if sizes[kind] > 0.002 * sum(sizes)][:most]
    chosen = []
    for kind in sorted(common, key=lambda kind: kind or 4):
        own, thin = kinds == kind, scan.map("dtd", "fthin")
        if kind:
            own &= thin >= np.percentile(thin[own], 75)
        traits = [scan.map("dtd", name) for name in ("fthin", "diso", "rmse", "s0")]
        traits.append(scan.map("mcdpc", "cone").max(axis=-1))
        table = np.column_stack([trait[own] for trait in traits])
        apart = np.abs(table - np.median(table, axis=0))
        distance = (apart / (apart.mean(axis=0) + 1e-12)).sum(axis=1)
        chosen.append(np.argwhere(own)[np.argmin(distance)])
    return np.array(chosen)
