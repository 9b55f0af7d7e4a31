"""The table of stages, with those of the fit and of its outputs.

The table gives the order of the work, the names in the work folder, and the nodes of the graph.
"""

import pickle
import shutil
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from bids_mcdpc.checks.protocol import check_inversion, pooling_notes, prior_notes, pulse_notes
from bids_mcdpc.checks.ranges import check_ranges, with_open_ends
from bids_mcdpc.checks.residuals import (
    Evidence,
    Review,
    check_misfits,
    check_scatter,
    gather_evidence,
    review,
)
from bids_mcdpc.core.findings import Finding
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.derivatives import maps as files
from bids_mcdpc.derivatives import outputs
from bids_mcdpc.derivatives.qc import write_qc
from bids_mcdpc.derivatives.solutions import SavedSolutions, save_solutions
from bids_mcdpc.io.atomic import content_key
from bids_mcdpc.io.bids.scan import Scan
from bids_mcdpc.io.bids.sidecars import SATURATION
from bids_mcdpc.io.mddmri import MdDmriSolutions, read_unpacked
from bids_mcdpc.method.descriptors import voxel_maps
from bids_mcdpc.method.fibres import fibre_maps
from bids_mcdpc.method.inversion.invert import invert
from bids_mcdpc.method.odf import odf_maps
from bids_mcdpc.method.pooling.fit_state import pooling_inputs
from bids_mcdpc.method.pooling.rounds import pooled_maps
from bids_mcdpc.method.voxels import Maps, Solutions, joined
from bids_mcdpc.numerics.parallel import in_order
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.pipeline import alignment, denoising, selection, template
from bids_mcdpc.pipeline.job import GB, PROCESS_GB, Job, Stage
from bids_mcdpc.pipeline.kernels import load_kernels

_S0 = MapKey("dtd", "s0", "median")
_WORKING_GRID_GB = 150_000 * 10 / GB  # per volume, at most, while motion is estimated
_UNSOLVED = (
    "too few finite values, or a signal that scatters as much as noise alone, as in air or at an "
    "edge that moved"
)
_POOLED_BYTES, _POOLING_THREAD_GB = 5500, 0.06  # of a voxel with a crossing; of a block's fits


class Inverted(NamedTuple):
    """A chunk's solutions, and the evidence of those of its voxels that are reviewed."""

    solutions: Solutions
    evidence: Evidence | None


class PooledScan(NamedTuple):
    maps: Maps
    grey_matter: dict[str, Any]


def _unpack(job: Job, folder: Path, _: list[Finding]) -> Path:
    """md-dmri keeps a file for each solution; sort their content by voxel."""
    assert isinstance(job.source, MdDmriSolutions)
    job.source.unpack(job.dwi.mask, folder)
    return folder


def _invert(job: Job, chunk: int) -> Inverted:
    """The Monte-Carlo inversion, unless the user brings its solutions."""
    dwi, voxels = job.dwi, job.dwi.voxels(chunk)
    if isinstance(job.source, SavedSolutions):
        unmarked = any(finding.code == "qc-missing" for finding in job.record.findings)
        solutions = job.source.read(voxels, imputed=unmarked)
    elif job.source:
        places = np.ravel_multi_index(dwi.positions(dwi.rows(chunk)), dwi.mask.shape)
        solutions = read_unpacked(job.made("unpack"), np.asarray(places))
    else:
        solutions = invert(voxels, dwi.acquisition, job.settings)
    if not (rows := dwi.reviewed[dwi.rows(chunk)]).any():
        return Inverted(solutions, None)
    evidence = gather_evidence(solutions[rows], voxels[rows], dwi.acquisition, job.settings)
    return Inverted(solutions, evidence)


def _odf(job: Job, chunk: int) -> Maps:
    """The voxel descriptors, the ODF and its peaks."""
    solutions, voxels = job.store.get("invert", chunk).solutions, job.dwi.voxels(chunk)
    described = voxel_maps(solutions, voxels, job.dwi.acquisition, job.settings)
    return described | odf_maps(solutions, job.settings)


def _fibres(job: Job, chunk: int) -> Maps:
    """MC-DPC: the fibres of each voxel, with their values and uncertainties."""
    dwi, solutions = job.dwi, job.store.get("invert", chunk).solutions
    voxels, odf = dwi.voxels(chunk, neighbours=True), job.store.get("odf", chunk)
    maps = fibre_maps(solutions, odf, voxels, dwi.acquisition, job.settings)
    return with_open_ends(maps, solutions, job.settings)


def _fit_states(job: Job, rows: slice) -> Maps:
    size = job.dwi.chunk_size
    chunks, skipped = range(rows.start // size, -(-rows.stop // size)), rows.start % size
    maps = joined([pooling_inputs(job.store.get("fibres", chunk)) for chunk in chunks])
    return {key: own[skipped : skipped + rows.stop - rows.start] for key, own in maps.items()}


def _gathered_once(job: Job, folder: Path, rows: slice) -> Maps:
    """Pooling reads each block in every pass, and the chunks hold much that it does not need."""
    if (path := folder / f"{rows.start}-{rows.stop}").exists():
        return dict(pickle.loads(path.read_bytes()))
    path.write_bytes(pickle.dumps(maps := _fit_states(job, rows), pickle.HIGHEST_PROTOCOL))
    return maps


def _pool(job: Job, folder: Path, findings: list[Finding]) -> PooledScan:
    dwi, read = job.dwi, partial(_fit_states, job)
    assert dwi.voxel_size is not None
    places, each = np.transpose(dwi.positions()), partial(in_order, threads=job.threads)
    with ExitStack() as stack:
        if job.has_files:
            load_kernels(job.settings.method)
            blocks = stack.enter_context(TemporaryDirectory(dir=folder))
            read = partial(_gathered_once, job, Path(blocks))
        maps, grey = pooled_maps(read, places, dwi.voxel_size, dwi.acquisition, job.settings, each)
    present = maps[MapKey("pooled", "diso", "median")] != 0
    shares = (key for key in maps if key.desc == "data" and key in outputs.ROWS and present.any())
    findings += pooling_notes(
        {key.param: float(np.median(maps[key][present])) for key in shares}, grey
    )
    step = min(np.broadcast_to(dwi.voxel_size, 3)[np.ptp(places, axis=0) > 0], default=0)
    if 0 < (reach := job.settings.pool_reach) <= round(float(step), 4):
        option = "--pool-reach" if job.has_files else "pool_reach"
        text = (
            f"The voxels lie {step:g} mm apart or more, so none has a neighbour within {reach:g} "
            f"mm, and nothing is pooled along bundles. Check the voxel size, or raise {option}."
        )
        findings.append(Finding("no-neighbours", text))
    return PooledScan(maps, grey)


def _pools(job: Job) -> bool:
    on_a_grid = isinstance(job.given, Scan) or job.given.voxel_size is not None
    return on_a_grid and job.settings.method == "default" and "pooled" in job.models


def _review(job: Job, _: Path, findings: list[Finding]) -> Review:
    """The checks of the solutions, and the notes on what the protocol leaves open."""
    dwi, settings = job.dwi, job.settings
    chunks = np.unique(np.flatnonzero(dwi.reviewed) // dwi.chunk_size).tolist()
    parts = [job.store.get("invert", chunk).evidence for chunk in chunks]
    found = review(parts, dwi.acquisition, settings, dwi.names)
    findings += check_ranges(found.advice, settings, options=job.has_files)
    findings += check_misfits(found.misfits, dwi.names)
    if not found.misfits and not dwi.steps.keys() & {"denoise", "rician"}:  # those compare noise
        findings += check_scatter(found.residuals, dwi.acquisition, dwi.names)
    real = parts[0].voxels.calibration.real_pulses
    nominal = Protocol.nominal(dwi.measured, job.dimensions, real)
    if not job.record.sequence.get(SATURATION):
        findings += pulse_notes(nominal)
    if nominal.fits_efficiency and parts[0].voxels.calibration.efficiency is not None:
        signals = np.delete(
            np.vstack([part.voxels.signals for part in parts]), list(dwi.absent), axis=1
        )
        efficiency = np.concatenate([part.voxels.calibration.efficiency for part in parts])
        findings += check_inversion(nominal, signals, efficiency)
    if settings.method == "default":
        findings += prior_notes(nominal)
    return found


def chunk_maps(job: Job, counts: Counter[str]) -> Iterator[Maps]:
    """The wanted maps of each chunk in turn. ``counts`` gains the fitted and the faulty voxels."""
    pooled = job.made("pool").maps if _pools(job) else {}
    for chunk in job.dwi.chunks:
        maps = job.store.get("odf", chunk)
        counts["fitted"] += int(np.count_nonzero(maps[_S0] > 0))
        maps = maps | (job.store.get("fibres", chunk) if "mcdpc" in job.models else {})
        maps |= {key: rows[job.dwi.rows(chunk)] for key, rows in pooled.items()}
        maps = {key: rows for key, rows in maps.items() if key.model in job.models}
        table = np.column_stack([rows for key, rows in maps.items() if key in outputs.ROWS])
        counts["non_finite_maps"] += int(np.count_nonzero(~np.isfinite(table).all(axis=1)))
        yield maps


def _counted(job: Job, fit: Counter[str], findings: list[Finding]) -> dict[str, int]:
    """All counts of voxels, with a finding for what is odd in them."""
    counts = job.dwi.counts | fit | {"left_out": job.dwi.counts["mask"] - fit["fitted"]}
    solutions, unsolved = job.record.solutions, counts["left_out"] - counts["no_signal"]
    if not counts["fitted"]:
        cause = f"{solutions} has none" if solutions else _UNSOLVED
        text = f"No voxel of {job.record.prefix} has a solution ({cause})."
        findings += [Finding("no-signal", f"{text} Check the image and the mask.")] * bool(unsolved)
    elif counts["left_out"]:
        cause = "no saved solution" if solutions else _UNSOLVED
        text = "{left_out} of {mask} voxels were left out and hold 0: {no_signal} have no positive"
        text = f"{text.format(**counts)} signal, and {unsolved} have {cause}."
        findings.append(Finding("voxels-left-out", text))
    if count := counts["non_finite_maps"]:
        text = f"{count} voxels gave a value that is not finite in some map, which is written as"
        findings.append(Finding("non-finite-maps", f"{text} absent."))
    return counts


def _gather(job: Job, _: Path, findings: list[Finding]) -> Maps:
    """All maps in memory, a row for each voxel that was fitted."""
    maps = joined(list(chunk_maps(job, counts := Counter[str]())))
    _counted(job, counts, findings)
    return maps


def _write_data(job: Job, *_: Any) -> None:
    """All that does not wait for the fit: the data, the mask, and preprocessing's by-products."""
    (figures, byproducts), prefix = selection.prepared(job)[1:], job.record.prefix
    files.write_mask(job.out, job.dwi, job.record)
    files.write_preprocessed(job.out, job.dwi, job.record)
    write_qc(job.out / f"{prefix}_{outputs.QC}", job.dwi, figures)
    for path in byproducts:
        shutil.copyfile(path, job.out / f"{prefix}_{path.name}")


def _write_solutions(job: Job, *_: Any) -> None:
    # With solutions that the user brought, the method of this run says nothing of the inversion.
    names = job.settings.up_to("inversion").keys() - ({"method"} if job.source else set())
    settings = {name: value for name, value in job.record.settings.items() if name in names}
    chunks = (job.store.get("invert", chunk).solutions for chunk in job.dwi.chunks)
    path = job.out / f"{job.record.prefix}_{outputs.SOLUTIONS}"
    save_solutions(path, job.dwi, chunks, settings, job.record)


def _write_maps(job: Job, _: Path, findings: list[Finding]) -> dict[str, int]:
    """The images with their sidecars, MRtrix's fixel folder, and the table of residuals."""
    dwi, prefix, counts = job.dwi, job.record.prefix, Counter[str]()
    for stage in ("review", *["pool"] * _pools(job)):
        job = job.noting(job.store.get(stage).findings)
    files.write_maps(job.out, dwi, chunk_maps(job, counts), job.record, job.threads)
    if _pools(job):
        files.write_pooled(job.out / f"{prefix}_{outputs.POOLED}", dwi, job.made("pool").maps)
    found = job.made("review")
    files.write_residuals(job.out, prefix, found.residuals, found.misfits, dwi.names)
    return _counted(job, counts, findings)


def _written(job: Job) -> Job:
    grey = job.made("pool").grey_matter if _pools(job) else {}
    return job.noting(counts=job.made("write_maps"), grey_matter=grey)


def _correction(name: str, run: Any, needs: tuple[str, ...], **how: Any) -> Stage:
    usual: dict[str, Any] = {"applies": lambda job: job.is_corrected_here, "passing": True}
    return Stage(name, run, needs, **usual | how)


def _motion_gb(job: Job) -> float:
    aligned = min(2.5 * job.image_gb, _WORKING_GRID_GB * len(job.given.acquisition))
    return PROCESS_GB + job.image_gb + aligned


def _pooling_gb(job: Job) -> float:
    return PROCESS_GB + _POOLED_BYTES * len(job.dwi.indices) / GB + _POOLING_THREAD_GB * job.threads


_IMAGES, _FITTED = ("denoise", "gibbs"), ("odf", "fibres", "pool", "review")
_CHUNKS: dict[str, Any] = {"per_chunk": True, "mem_gb": lambda job: job.chunk_gb}
_OUTPUT: dict[str, Any] = {"key": None, "light": True}

# fmt: off
_TABLE = (
    Stage("inspect", selection.inspect, key=selection.input_key, then=selection.mended, light=True),

    _correction("denoise", denoising.denoise_images, ("inspect",), threaded=True,
                key=lambda job: (job.record.mended, job.record.ignore),
                mem_gb=lambda job: 0.35 + 2.3 * job.image_gb),
    _correction("gibbs", denoising.unring_images, ("denoise",), threaded=True,
                mem_gb=lambda job: 0.5),
    _correction("motion", alignment.find_motion, _IMAGES, threaded=True, mem_gb=_motion_gb),
    _correction("fields", alignment.find_fields, (*_IMAGES, "motion"),
                mem_gb=lambda job: 0.9 if job.scan.fields else PROCESS_GB),
    _correction("drift", alignment.find_drift, (*_IMAGES, "motion"),
                mem_gb=lambda job: 0.4 + job.image_gb),
    _correction("resample", alignment.resample, alignment.STEPS, threaded=True, passing=False,
                mem_gb=lambda job: PROCESS_GB + 2 * job.image_gb),
    Stage("join", selection.join, ("inspect",), lambda job: not job.is_corrected_here,
          key=lambda job: job.record.mended, light=True),

    Stage("select", selection.select, ("resample", "join"), key=selection.selection_key,
          then=selection.selected, mem_gb=lambda job: PROCESS_GB + job.image_gb, light=True),

    Stage("unpack", _unpack, ("select",), lambda job: isinstance(job.source, MdDmriSolutions),
          key=None, mem_gb=lambda job: 1, light=True, passing=True),
    Stage("invert", _invert, ("select", "unpack"), settings="inversion", **_CHUNKS,
          key=lambda job: content_key(job.source.files if job.source else []),
          lasting=lambda product: product._replace(solutions=None)),
    Stage("odf", _odf, ("invert",), settings="odf", **_CHUNKS),
    Stage("fibres", _fibres, ("invert", "odf"), lambda job: "mcdpc" in job.models, "fibres",
          **_CHUNKS),
    Stage("pool", _pool, ("fibres",), _pools, "pooling", mem_gb=_pooling_gb, threaded=True),
    Stage("review", _review, ("invert",), settings="odf", light=True),

    Stage("gather", _gather, _FITTED, **_OUTPUT),
    Stage("write_data", _write_data, ("select",), **_OUTPUT),
    Stage("register", template.register, ("write_data",), lambda job: job.atlas != "none",
          mem_gb=lambda job: 0.5, **_OUTPUT),
    Stage("write_solutions", _write_solutions, ("invert",), **_OUTPUT),
    Stage("write_maps", _write_maps, _FITTED, then=_written, threaded=True, **_OUTPUT),
)
# fmt: on
STAGES = {stage.name: stage for stage in _TABLE}
