"""The whole method on arrays, for scripts and notebooks."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bids_mcdpc.checks.calibration import calibration_from_arrays
from bids_mcdpc.core.auxiliary import IMAGES
from bids_mcdpc.core.codes import NOTE
from bids_mcdpc.core.findings import Finding
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.derivatives.record import Record
from bids_mcdpc.derivatives.result import Fit
from bids_mcdpc.method.dwi import Dwi, VolumeArray
from bids_mcdpc.method.voxels import Maps, Voxels, joined
from bids_mcdpc.numerics.parallel import at_work, thread_count
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.relaxation import choose_dimensions
from bids_mcdpc.pipeline.driver import run, stages_for
from bids_mcdpc.pipeline.job import Job, Product
from bids_mcdpc.pipeline.plan import check_plan, with_frequencies, with_possible_pulses
from bids_mcdpc.pipeline.selection import chunk_in_memory


@at_work()
def fit(
    data: ArrayLike,
    acquisition: Acquisition,
    mask: ArrayLike | None = None,
    settings: Settings | None = None,
    *,
    n_threads: int | None = None,
    voxel_size: ArrayLike = 2.0,
    affine: ArrayLike | None = None,
    noise_map: ArrayLike | None = None,
    b1: ArrayLike | None = None,
    grad_dev: ArrayLike | None = None,
    **changes: Any,
) -> Fit:
    """Find the fibres in each voxel of data that are corrected already.

    It makes every check of the command that arrays allow, and issues what it finds as warnings of
    the class ``Finding``. The first call on a machine compiles, which takes a minute or two.

    Parameters
    ----------
    data : (..., n) array of real numbers
        The signals of n volumes. One voxel or a list of voxels will do. With three spatial axes,
        there are ``pooled`` maps too. Values that are not finite are left out.
    acquisition : Acquisition
        Of the n volumes. Directions come out in the frame of its b-tensors.
    mask : (...) array, optional
        Positive in the voxels to fit. All of them by default.
    settings : Settings, optional
        The constants of the method.
    n_threads : int, optional
        The cores to use: all by default or with -1, and all but one with -2. The maps do not
        depend on it.
    voxel_size : number or (3,) array
        In mm, for pooling.
    affine : (4, 4) array, optional
        From voxel indices to mm, in the frame of the b-tensors. It takes the place of
        ``voxel_size``, and allows the check of the gradients' axes.
    noise_map : number or (...) array, optional
        The noise SD before other software denoised the data, in their units.
    b1 : number or (...) array, optional
        The transmit field, with 1 as nominal.
    grad_dev : (3, 3) or (..., 3, 3) array, optional
        The gradients' deviation L in the frame of the b-tensors, with 0 for linear gradients.
    **changes
        Fields of ``settings`` to change, such as ``method="published"``.

    Returns
    -------
    Fit

    Raises
    ------
    ValueError
        For wrong shapes or units, and for so many zero volumes that the rest cannot carry the fit.

    Examples
    --------
    One voxel of sticks along x, with a T2 of 80 ms:

    >>> import warnings
    >>> import numpy as np
    >>> from bids_mcdpc import Acquisition, fit
    >>> rng = np.random.default_rng(0)
    >>> b, te = np.tile([0, 1000, 3000], 80), np.repeat([0.06, 0.12], 120)
    >>> acquisition = Acquisition.from_gradients(b, rng.normal(size=(240, 3)), te=te)
    >>> signal = np.exp(-acquisition.btensors[:, 0, 0] * 1.8 - acquisition.b * 0.2 - te / 0.08)
    >>> with warnings.catch_warnings(action="ignore"):
    ...     result = fit(signal + rng.normal(0, 0.002, 240), acquisition)
    >>> int(result.count), round(float(result.fibres("t2")[0]), 2)
    (1, 0.08)
    >>> "one-shape" in [finding.code for finding in result.findings]
    True
    """
    changes |= {"noise_map": noise_map, "b1": b1, "grad_dev": grad_dev}
    job, asked = plan_arrays(data, acquisition, mask, settings, changes, voxel_size, affine)
    job, told = replace(job, threads=thread_count(n_threads)), 0
    for target in ("select", "gather"):  # a filter can then stop a long fit before it starts
        job = run(job, [target])
        told = warn_of(job.record.findings, told)
    dwi, shape = job.dwi, np.shape(data)[:-1]
    places = np.asarray(np.ravel_multi_index(dwi.positions(), dwi.shape))
    found = job.made("gather"), places, dwi.mask.reshape(shape)
    return Fit(*found, asked, job.record.findings, acquisition, dwi.affine)


def warn_of(findings: list[Finding], told: int = 0) -> int:
    """Issue all but the first so many, from the caller of a public function. Returns how many."""
    for finding in findings[told:]:
        if finding.level != NOTE:
            warnings.warn(finding.reworded(finding.text), stacklevel=4)  # a filter may raise it
    return len(findings)


def plan_arrays(
    data: ArrayLike,
    acquisition: Acquisition,
    mask: ArrayLike | None,
    settings: Settings | None,
    keywords: dict[str, Any],
    voxel_size: ArrayLike = 2.0,
    affine: ArrayLike | None = None,
) -> tuple[Job, Settings]:
    """The job, and the settings as asked for. ``keywords`` hold auxiliary maps and settings."""
    changes = {name: value for name, value in keywords.items() if name not in IMAGES}
    asked = replace(settings or Settings(), **changes)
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
    world, size = _placement(affine, voxel_size, is_image := chosen.ndim == 3)
    grid = chosen.shape if is_image else (chosen.size, 1, 1)
    given = calibration_from_arrays(signals, chosen, {name: keywords.get(name) for name in IMAGES})
    maps = {name: own.reshape(grid + IMAGES[name].shape) for name, own in given.arrays.items()}
    volumes, whole = VolumeArray(signals.reshape(*grid, -1)), (("", len(acquisition)),)
    dwi = Dwi(volumes, acquisition, whole, world, size, chosen.reshape(grid))
    job = _job(replace(dwi, calibration=replace(given, **maps)), asked)
    findings = check_plan(job, [IMAGES[name].name for name in maps], job.settings.real_pulses)
    if "b1" in maps and job.dimensions.r1 and not job.settings.real_pulses:
        findings.append(Finding("option-unused", "b1 has no effect with ideal pulses."))
    return job.noting(findings), replace(asked, frequencies=job.settings.frequencies)


def _placement(
    affine: ArrayLike | None, voxel_size: ArrayLike, is_image: bool
) -> tuple[np.ndarray | None, np.ndarray | None]:
    world = None if affine is None else np.array(affine, float)
    if world is not None:
        sound = world.shape == (4, 4) and np.isfinite(world).all()
        if not (is_image and sound and np.linalg.det(world[:3, :3])):
            raise ValueError("affine must be an invertible (4, 4), for data of three spatial axes")
        voxel_size = np.linalg.norm(world[:3, :3], axis=0)
    size = np.asarray(voxel_size, float).ravel()
    if len(size) not in (1, 3) or not np.all((size > 0) & np.isfinite(size)):
        raise ValueError(f"voxel_size is {voxel_size!r}; give one or three sizes in mm")
    return world, size if is_image else None


def _job(dwi: Dwi, settings: Settings) -> Job:
    record = Record(subject="", prefix="the data", folder="", software_commit=None)
    dimensions = choose_dimensions(
        dwi.acquisition, settings.dimensions, settings.frequency_dependence
    )[0]
    settings = with_frequencies(dwi.acquisition, dimensions, settings)
    return Job(dwi, with_possible_pulses(dwi.acquisition, settings), dimensions, record)


def listed_job(dwi: Dwi, settings: Settings, **fields: Any) -> Job:
    """For the voxels of ``Dwi.listing``, which start where selection ends."""
    job = replace(_job(dwi, settings), **fields)
    with job.store.making("select") as (_, made):
        made.append(Product(dwi, []))
    return replace(job, passed=frozenset(stage.name for stage in stages_for(job, ["select"])))


def fit_voxels(
    voxels: Voxels, acquisition: Acquisition, settings: Settings, n_threads: int | None = None
) -> Maps:
    """For simulations: each voxel's own maps and its state for pooling, without any check."""
    cores = thread_count(n_threads)
    dwi = Dwi.listing(voxels, acquisition, chunk_in_memory(len(voxels), cores))
    store = run(listed_job(dwi, settings, threads=cores), ["fibres"]).store
    return joined([store.get("odf", chunk) | store.get("fibres", chunk) for chunk in dwi.chunks])
