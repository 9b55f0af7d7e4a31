"""What ``--dry-run`` prints: a scan as it was understood, and what its run would cost."""

import logging
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
from nibabel.affines import voxel_sizes

from bids_mcdpc._cache import cache_root
from bids_mcdpc.app.participant import show_graph
from bids_mcdpc.checks.stored_values import numbered
from bids_mcdpc.core.auxiliary import AUXILIARY
from bids_mcdpc.core.findings import InputError
from bids_mcdpc.core.settings import CORRECTIONS
from bids_mcdpc.derivatives.solutions import SavedSolutions
from bids_mcdpc.execution.options import Options
from bids_mcdpc.execution.progress import doing, duration, tell
from bids_mcdpc.io.atlas import atlas_folder, atlas_labels
from bids_mcdpc.io.images import iter_volumes, read_mask, same_grid_in_any_unit
from bids_mcdpc.physics.acquisition import outline_shells
from bids_mcdpc.pipeline.alignment import planned_corrections, preprocessing_seconds
from bids_mcdpc.pipeline.driver import run, stages_for
from bids_mcdpc.pipeline.job import PROCESS_GB, Job
from bids_mcdpc.pipeline.store import FolderStore
from bids_mcdpc.preproc.mask import brain_mask

LOG = logging.getLogger("bids_mcdpc")
_VOLUMES_FOR_MASK = 12
_ATLAS_SECONDS, _FEWEST_OF_A_BRAIN = 30, 15_000
_MOST_LINES = 16  # of a section
_MOST_READ_GB = 1.0  # a cohort's images would take hours
_UNREAD = "not checked, to save time; --participant-label chooses whose are"


def dry_run(jobs: Sequence[Job], options: Options) -> bool:
    """Describe each scan, and check the images of the first. Returns whether none is refused."""
    read_gb, usable = 0.0, True
    for job in jobs:
        prefix, images = job.scan.prefix, _UNREAD
        if read_gb < _MOST_READ_GB:
            read_gb += job.image_gb
            try:
                with doing(f"{prefix}: checking the images"):
                    images = _check_images(job)
            except InputError as error:
                usable = False
                for message in error.messages:
                    LOG.error("%s: %s", prefix, message)
                continue
        print(describe_plan(job, options, images), flush=True)
        show_graph(job, options)
    return usable


def _check_images(job: Job) -> str:
    """The run's own checks, of the images as they are stored. Raises InputError as it would."""
    scan = job.scan
    # Series on different grids can be compared only once they are aligned.
    joins = all(
        same_grid_in_any_unit(s.shape, s.affine, scan.shape, scan.affine) for s in scan.series
    )
    try:
        with tempfile.TemporaryDirectory(prefix="dry-run-", dir=cache_root()) as folder:
            stored = replace(job, as_stored=True, store=FolderStore(Path(folder)))
            run(stored, ["select" if joins else "inspect"], tell=partial(tell, scan.prefix))
    except OSError as error:
        return f"not checked in full: {error}"
    later = "the fit" if scan.preprocessed else "the corrections and the fit"
    return f"checked as stored; {later} can find further faults"


def _abridged(lines: list[str]) -> list[str]:
    if len(lines) <= _MOST_LINES:
        return lines
    return [*lines[: _MOST_LINES - 1], f"and {len(lines) - _MOST_LINES + 1} more"]


def describe_plan(job: Job, options: Options, images: str) -> str:
    scan, record, settings = job.scan, job.record, job.settings
    voxels, mask = _count_voxels(job)
    grid = " x ".join(map(str, scan.shape))
    size = " x ".join(f"{zoom:.3g}" for zoom in voxel_sizes(scan.affine))
    inversion = f"solutions from {record.solutions}" if job.source else "inversion"
    steps = [CORRECTIONS[name].title for name in planned_corrections(job)]
    sections = {
        "Series": [
            f"{source} ({series.n_volumes} volumes)"
            for source, series in zip(record.sources, scan.series, strict=True)
        ],
        "Fieldmaps": [fieldmap.path.name for fieldmap in scan.fieldmaps],
        "Left out": [f"{left.path.name}: {left.reason}" for left in scan.skipped],
        "Grid": [f"{grid} voxels of {size} mm, {len(scan.acquisition)} volumes"],
        "Shells": outline_shells(scan.acquisition, _MOST_LINES),
        "Dimensions": [record.reason],
        "Images": [images],
        "Mask": [mask],
        "Also read": [f"{AUXILIARY[kind].flag} {path}" for kind, path in record.played.items()],
        "Excluded": [f"{numbered(own)} of {name}" for name, own in record.excluded.items()],
        "Steps": [", ".join([*steps, inversion, "ODF peaks", "MC-DPC"])],
        "Atlas": _atlas_plan(options),
        "Method": [f"{settings.method}, {settings.n_bootstraps} bootstrap solutions"],
        "Estimates": _estimates(job, options, voxels),
    }
    lines = [
        f"  {'' if index else title:<12}{line}"
        for title, section in sections.items()
        for index, line in enumerate(_abridged(section))
    ]
    return "\n".join([scan.prefix, *lines])


def _atlas_plan(options: Options) -> list[str]:
    if options.atlas == "none":
        return []
    name = atlas_labels(atlas_folder(options.atlas))[0]
    return [f"the named bundles of {name}, if the scan is such a brain and registers"]


def _count_voxels(job: Job) -> tuple[int, str]:
    """The voxels to fit, and where they come from in words."""
    scan = job.scan
    if scan.mask:
        count = int(read_mask(scan.mask, scan.shape, scan.affine).sum())
        return count, f"{scan.mask}, {count} voxels"
    if isinstance(job.source, SavedSolutions):
        return len(job.source.ids), f"that of the saved solutions, {len(job.source.ids)} voxels"
    first = np.stack(list(islice(iter_volumes(scan.series[0].path), _VOLUMES_FOR_MASK)), axis=-1)
    count = int(brain_mask(first, voxel_sizes(scan.affine)).sum())
    return count, f"computed, ~{count} voxels"


def _estimates(job: Job, options: Options, voxels: int) -> list[str]:
    workers = max(1, min(options.nprocs, int((options.mem_gb - PROCESS_GB) / job.chunk_gb)))
    before = 0 if job.scan.preprocessed else preprocessing_seconds(job)
    fit, fixed = voxels * job.voxel_seconds, 5 + 40 * job.image_gb
    fixed += _ATLAS_SECONDS * (options.atlas != "none" and voxels > _FEWEST_OF_A_BRAIN)
    needs = (stage.mem_gb(job) for stage in stages_for(job, ["select"]))
    memory = PROCESS_GB + max(workers * job.chunk_gb, *needs)
    disk = (2 if job.scan.preprocessed else 4) * job.image_gb + job.solutions_gb(voxels)
    return [
        f"time: about {duration(fixed + before / options.threads + fit / workers)} "
        f"on {workers} core{'s' * (workers > 1)} ({duration(fixed + before + fit)} of CPU)",
        f"memory: about {memory:.1f} GB, of {options.mem_gb:.1f} GB allowed",
        f"work folder: up to {max(disk, 0.1):.1f} GB in {options.work_dir}",
    ]
