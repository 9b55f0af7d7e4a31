"""The stages that turn the input into voxels to fit: inspect, join and select."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import partial, reduce
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nibabel.affines import voxel_sizes

from bids_mcdpc.checks.calibration import with_floor
from bids_mcdpc.checks.data import CHECKS, check_remaining, survey, volumes_by_series
from bids_mcdpc.checks.missing import find_gaps
from bids_mcdpc.checks.noise import MOST_VOLUMES
from bids_mcdpc.checks.protocol import check_protocol
from bids_mcdpc.checks.stored_values import (
    FEWEST_VOXELS,
    Repairs,
    StoredSeries,
    can_do_without,
    find_repairs,
    numbered,
)
from bids_mcdpc.core.auxiliary import IMAGES, Auxiliary
from bids_mcdpc.core.codes import WARNING
from bids_mcdpc.core.findings import Finding, InputError
from bids_mcdpc.derivatives.outputs import QC
from bids_mcdpc.derivatives.qc import (
    beside,
    earlier_calibration,
    is_done_or_ignored,
    restore,
    was_done,
)
from bids_mcdpc.derivatives.solutions import SavedSolutions
from bids_mcdpc.io.atomic import content_key
from bids_mcdpc.io.bids.auxiliary import on_grid, read_auxiliary, require_plausible
from bids_mcdpc.io.bids.scan import Scan, Series, iter_joined, iter_series
from bids_mcdpc.io.images import (
    VolumeFile,
    iter_volumes,
    read_header,
    read_mask,
    same_grid,
    to_grid,
    voxel_ids,
)
from bids_mcdpc.method.dwi import Dwi, VolumeArray
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.protocol import Calibration
from bids_mcdpc.pipeline.job import Job
from bids_mcdpc.pipeline.kernels import load_kernels
from bids_mcdpc.preproc.mask import brain_mask

_FEWEST_CHUNKS = 32  # so that a small mask still fills many cores
_SMALLEST_CHUNK = 8
_CHUNK_IN_MEMORY = 16
_INSPECTED = 1000  # voxels of an array, if its mask has too few


class Prepared(NamedTuple):
    """Data on the grid of the first series, with arrays for the report and files for the outputs.

    Each file is named by what follows the scan's prefix.
    """

    dwi: Dwi
    figures: dict[str, np.ndarray]
    outputs: list[Path]


def prepared(job: Job) -> Prepared:
    return job.made("resample" if job.is_corrected_here else "join")


def input_key(job: Job) -> Any:
    """The images' bytes and all that was read of them, without the mask and the auxiliary maps."""
    scan = job.scan
    images = [path for one in (*scan.series, *scan.fieldmaps) for path in (one.path, one.phase)]
    images += [beside(series.path, QC) for series in scan.series]
    bare = replace(
        scan, mask=None, auxiliary={}, exclusion_lists=(), warnings=(), sources=(), skipped=()
    )
    return content_key(filter(None, images)), asdict(bare)


def inspect(job: Job, _: Path, findings: list[Finding]) -> list[Repairs]:
    """Look at each series' own values, before denoising and interpolation hide what is wrong."""
    if isinstance(job.given, Dwi):
        return [_inspect_arrays(job.given, findings)]
    scan = job.scan
    if len(scan.series) == 1 and beside(scan.series[0].path, QC):
        return [Repairs()]  # the run that made it has looked
    stored = [
        StoredSeries(
            one.path.name,
            one.acquisition,
            partial(iter_volumes, one.path),
            abs(read_header(one.path, whole=False).slope),
        )
        for one in scan.series
    ]
    repairs, seen = find_repairs(stored, scan.acquisition, findings)
    findings += [  # later they mix with those of motion
        Finding("missing-values", f"{one.name}: {_holes(values.holes)}")
        for one, values in zip(stored, seen, strict=True)
        if values.holes and not scan.preprocessed
    ]
    series = [replace(one, repairs=own) for one, own in zip(scan.series, repairs, strict=True)]
    for index, one in enumerate(series):
        if seen[index].zeros and one.repairs.gaps is None:
            series = _with_gaps(scan, series, one)
    return [
        replace(
            one.repairs,
            blank=tuple(v for v in one.repairs.blank if v not in one.excluded),
            gaps=one.repairs.gaps if np.any(one.repairs.gaps) else None,
        )
        for one in series
    ]


def _with_gaps(scan: Scan, series: list[Series], first: Series) -> list[Series]:
    """The series on the grid of one are judged together, as a voxel may lack one of them whole."""
    alike = [s for s in series if same_grid(s.shape, s.affine, first.shape, first.affine)]
    group = replace(scan, series=tuple(alike))
    gaps, found = find_gaps(partial(iter_joined, group), group.acquisition), {}
    for one in alike:
        own = to_grid(gaps, group.affine, one.affine)
        if own.any():
            own = own & reduce(np.logical_or, (volume == 0 for volume in iter_series(one)))
        found[one.path] = replace(one, repairs=replace(one.repairs, gaps=own))
    return [found.get(one.path, one) for one in series]


def _holes(count: int) -> str:
    return (
        f"{count} voxels have NaN or infinite values in some volumes, which their fit leaves out."
    )


def _inspect_arrays(dwi: Dwi, findings: list[Finding]) -> Repairs:
    """Raises ValueError if blank volumes leave too little. If all are NaN, they are told later."""
    indices = np.flatnonzero(dwi.mask.ravel("F"))
    if len(indices) < FEWEST_VOXELS:
        indices = np.union1d(indices, np.linspace(0, dwi.mask.size - 1, _INSPECTED).astype(int))
    values = dwi.data.read_voxels(indices).T
    stored = StoredSeries("", dwi.acquisition, lambda: (row.astype(np.float32) for row in values))
    (repairs,), (seen,) = find_repairs([stored], dwi.acquisition, findings)
    blank = tuple(v for v in repairs.blank if np.isfinite(values[v]).any())
    if not can_do_without(np.isin(range(len(values)), blank), dwi.acquisition):
        raise ValueError(
            f"The data are blank (zero or constant) in {numbered(blank)}, and the rest cannot "
            "stand in; remove those volumes"
        )
    if blank:
        blank = tuple(sorted({*blank, *np.flatnonzero(~np.isfinite(values).any(axis=1)).tolist()}))
    gaps = np.zeros(dwi.shape, bool)
    if seen.zeros:
        gaps[np.unravel_index(indices, dwi.shape, order="F")] = find_gaps(
            lambda: (repairs.apply(row, index) for index, row in enumerate(stored.read())),
            dwi.acquisition,
        )
    return replace(repairs, blank=blank, gaps=gaps if gaps.any() else None)


def mended(job: Job) -> Job:
    """With data that are mended as they are read, unless solutions were fitted to them unmended."""
    repairs: list[Repairs] = job.made("inspect")
    stale = job.source and not (isinstance(job.source, SavedSolutions) and job.source.mended)
    instead = "The solutions were fitted to these values: invert again, without --solutions."
    for (name, _), own in zip(job.given.names, repairs, strict=True):
        job = job.noting(own.findings(name, instead if stale else ""))
    if stale or not any(repairs):
        return job
    given = job.given
    if isinstance(given, Dwi):
        array = given.data.mapped().astype(np.result_type(given.data.mapped(), np.float32))
        for index in range(array.shape[3]):
            repairs[0].apply(array[..., index], index)
        given = replace(given, data=VolumeArray(array))
    else:
        pairs = zip(given.series, repairs, strict=True)
        given = replace(given, series=tuple(replace(one, repairs=own) for one, own in pairs))
    return replace(job.noting(mended=True), given=given)


def join(job: Job, folder: Path, findings: list[Finding]) -> Prepared:
    """Join series that are corrected already, and change nothing in them."""
    if isinstance(job.given, Dwi):
        return Prepared(job.given, {}, [])
    scan = job.scan
    ours = restore(scan, findings)
    volumes = ours.volumes(scan.series[0]) if ours else iter_joined(scan)
    data = VolumeFile.filled(folder / "data.npy", volumes, len(scan.acquisition))
    dwi = dwi_of(scan, data, ours.acquisition if ours else scan.acquisition)
    if ours:
        dwi = replace(dwi, sigma=ours.sigma, rank=ours.rank, spacing=ours.spacing)
    return Prepared(dwi, {}, [])


def dwi_of(scan: Scan, data: VolumeFile, acquisition: Acquisition) -> Dwi:
    raw = None if scan.preprocessed else partial(_raw_block, scan)
    place = scan.affine, voxel_sizes(scan.affine)
    return Dwi(data, acquisition, scan.names, *place, denoised=was_done(scan, "denoise"), raw=raw)


def _raw_block(scan: Scan, block: tuple[slice, ...]) -> tuple[np.ndarray, Acquisition]:
    """Of the series that share the first one's grid and distortion."""
    first = scan.series[0]
    alike = tuple(
        series
        for series in scan.series
        if same_grid(series.shape, series.affine, first.shape, first.affine)
        and (series.pe_axis, series.pe_sign) == (first.pe_axis, first.pe_sign)
    )
    raw = replace(scan, series=alike)
    volumes = [volume[block].copy() for volume in islice(iter_joined(raw), MOST_VOLUMES)]
    return np.stack(volumes, axis=3), raw.acquisition


def selection_key(job: Job) -> Any:
    scan, saved = job.scan, isinstance(job.source, SavedSolutions) and job.source.files
    files = {"mask": [scan.mask] if scan.mask else saved or []}
    files |= {kind: [path] for kind, path in scan.auxiliary.items()}
    contents = {name: content_key(paths) for name, paths in files.items()}
    return contents, job.largest_chunk, job.assumed_channels, job.dimensions


def select(job: Job, _: Path, findings: list[Finding]) -> Dwi:
    """Choose the voxels, give them their calibration, and run the checks of the data."""
    dwi = prepared(job).dwi
    dwi, indices = survey(replace(dwi, mask=_mask(job, dwi), channels=job.assumed_channels))
    if not len(indices):
        where = f"{job.scan.series[0].path} has" if job.has_files else "The data have"
        within = f" within {job.record.mask}" if job.record.mask else ""
        text = f"{where} no voxel with a positive, finite signal{within}."
        findings.append(Finding("no-signal", f"{text} Check the image and the mask."))
        job.refuse(findings)
        return _choosing(job, dwi, np.flatnonzero(dwi.mask.ravel("F"))[:1])
    dwi = _choosing(job, dwi, indices)
    findings += [*_missing(job, dwi), *check_remaining(dwi)]
    job.refuse(findings)
    if job.has_files:
        dwi = replace(dwi, calibration=_calibration(job.scan, dwi, findings))
        if job.as_stored and (not job.scan.preprocessed or dwi.calibration.noise_map is not None):
            dwi = replace(dwi, channels=0)  # its floor is measured later, or takes a fit
        if dwi.channels and dwi.calibration.noise_map is not None:
            load_kernels("default")
    dwi = with_floor(dwi, findings, job.record.played.get("noise_map", "noise_map"))
    for check in CHECKS:
        findings += check(dwi)
    if dwi.absent:
        planned = check_protocol(job.given.acquisition, job.dimensions)
        findings += [
            own.reworded(f"Without the volumes that were left out: {own}", WARNING)
            for own in check_protocol(dwi.measured, job.dimensions)
            if own not in planned
        ]
    return dwi


def selected(job: Job) -> Job:
    """With the steps that ran. The fit leaves the noise floor alone if it is gone or ignored."""
    job = job.noting(steps=job.dwi.steps)
    if job.source or not job.floor_is_settled:
        return job
    off: dict[str, Any] = {"noise_floor": "off", "noise_channels": 1.0}
    job = job.noting(settings=job.record.settings | off)
    return replace(job, settings=replace(job.settings, **off))


def _mask(job: Job, dwi: Dwi) -> np.ndarray:
    if not job.has_files:
        return dwi.mask
    if job.scan.mask:
        return read_mask(job.scan.mask, dwi.shape, dwi.world)
    if isinstance(job.source, SavedSolutions):
        return job.source.mask(dwi.shape, dwi.world)
    return brain_mask(dwi.data.mapped(), voxel_sizes(dwi.world)) if dwi.brain is None else dwi.brain


def _choosing(job: Job, dwi: Dwi, indices: np.ndarray) -> Dwi:
    """A scan's chunks do not depend on the number of processes, so a run resumes with any."""
    where = np.unravel_index(indices, dwi.shape, order="F")
    ids = voxel_ids(where, dwi.shape, np.eye(4) if dwi.affine is None else dwi.affine)
    if job.has_files:
        size = min(max(len(indices) // _FEWEST_CHUNKS, _SMALLEST_CHUNK), job.largest_chunk)
    else:
        size = chunk_in_memory(len(indices), job.threads)
    return dwi.choosing(indices, ids, size)


def chunk_in_memory(voxels: int, cores: int) -> int:
    return min(_CHUNK_IN_MEMORY, -(-voxels // cores))


def _missing(job: Job, dwi: Dwi) -> Iterator[Finding]:
    """Raw series' own holes have been told, and any motion takes some values out of view."""
    if job.has_files and (not job.scan.preprocessed or is_done_or_ignored(job.scan, "motion")):
        return
    ends, told = np.cumsum([0, *(count for _, count in dwi.names)]), set[int]()
    for start, repairs in zip(ends, job.made("inspect"), strict=False):
        told |= {start + volume for volume in repairs.blank}
    told |= set(job.scan.excluded) if job.has_files else set()
    ours = job.has_files and beside(job.scan.series[0].path, QC)
    if (untold := sorted(set(dwi.absent) - told)) and not ours:
        text = f"The data are blank (not finite) in {volumes_by_series(dwi, untold)}"
        yield Finding("blank-volumes", f"{text}, counted from 0. The fit leaves that out.")
    gaps = any(repairs.gaps is not None for repairs in job.made("inspect"))
    if (count := dwi.counts["with_missing_values"]) and not gaps:
        yield Finding("missing-values", _holes(count))


def _calibration(scan: Scan, dwi: Dwi, findings: list[Finding]) -> Calibration:
    """The scan's auxiliary maps, on its whole grid."""
    arrays: dict[str, Any] = {}
    earlier_file, earlier = earlier_calibration(scan)
    for name, kind in IMAGES.items():
        if (path := scan.auxiliary.get(kind.name)) is not None:
            ours = path == earlier_file
            arrays[name] = (
                earlier.arrays[name] if ours else _placed(kind, path, scan, dwi, findings)
            )
    return Calibration(**arrays)


def _placed(kind: Auxiliary, path: Path, scan: Scan, dwi: Dwi, found: list[Finding]) -> np.ndarray:
    image = on_grid(read_auxiliary(kind, path, scan), scan.shape, scan.affine)
    values, total = image[dwi.positions()], len(dwi.indices)
    known = np.isfinite(values).reshape(total, -1).all(axis=-1)
    text = f"{path} has no value for {total - known.sum()} of the {total} voxels to fit."
    if 2 * known.sum() < total:
        raise InputError(
            f"{text} Give {kind.flag} a map that covers them, in the space of the scan, or fit "
            "fewer with --mask."
        )
    if not known.all():
        found.append(Finding("map-coverage", f"{text} There {kind.assumed}.", kind.affects))
    require_plausible(
        kind, path, values[known], lambda: reduce(np.fmax, dwi.data.at(dwi.indices))[known]
    )
    return np.nan_to_num(image, nan=kind.nominal)
