"""What ``--dry-run`` prints: a scan as it was understood, and what its run would cost."""

import logging
from collections.abc import Sequence
from itertools import islice

import numpy as np
from nibabel.affines import voxel_sizes

from bids_mcdpc.app.preview import image_warnings
from bids_mcdpc.checks.stored_values import numbered
from bids_mcdpc.core.findings import InputError
from bids_mcdpc.derivatives.solutions import SavedSolutions
from bids_mcdpc.execution.engine import nodes_of
from bids_mcdpc.execution.heartbeat import doing
from bids_mcdpc.execution.options import Options
from bids_mcdpc.execution.progress import duration
from bids_mcdpc.interfaces.plan import Plan
from bids_mcdpc.io.bids.companions import option
from bids_mcdpc.io.images import iter_volumes, read_mask
from bids_mcdpc.io.metadata.caveats import outline_shells
from bids_mcdpc.io.work import costs
from bids_mcdpc.preproc.mask import brain_mask
from bids_mcdpc.workflows.prepare import estimated_seconds, init_prepare_wf, planned_steps

LOG = logging.getLogger("bids_mcdpc")
_VOLUMES_FOR_MASK = 12
_MOST_LINES = 16  # of a section
_MOST_READ_GB = 1.0  # a cohort's images would take hours
_UNREAD = "not checked, to save time; --participant-label chooses whose are"


def dry_run(plans: Sequence[Plan], options: Options) -> bool:
    """Describe each scan, and check the images of the first. Returns whether none is refused."""
    read_gb, usable = 0.0, True
    for plan in plans:
        prefix, images = plan.scan.prefix, _UNREAD
        if read_gb < _MOST_READ_GB:
            read_gb += costs.image_gb(plan.scan)
            try:
                with doing(f"{prefix}: checking the images"):
                    images = _check_images(plan)
            except InputError as error:
                usable = False
                for message in error.messages:
                    LOG.error("%s: %s", prefix, message)
                continue
        print(describe_plan(plan, options, images), flush=True)
    return usable


def _check_images(plan: Plan) -> str:
    try:
        for warning in image_warnings(plan):
            if warning not in plan.record.warnings:
                LOG.warning("%s: %s", plan.scan.prefix, warning)
    except OSError as error:
        return f"not checked in full: {error}"
    later = "the fit" if plan.scan.preprocessed else "the corrections and the fit"
    return f"checked as stored; {later} can find further faults"


def _abridged(lines: list[str]) -> list[str]:
    if len(lines) <= _MOST_LINES:
        return lines
    return [*lines[: _MOST_LINES - 1], f"and {len(lines) - _MOST_LINES + 1} more"]


def describe_plan(plan: Plan, options: Options, images: str) -> str:
    scan, record, settings = plan.scan, plan.record, plan.settings
    voxels, mask = _count_voxels(plan)
    grid = " x ".join(map(str, scan.shape))
    size = " x ".join(f"{zoom:.3g}" for zoom in voxel_sizes(scan.affine))
    inversion = f"solutions from {record.solutions}" if plan.source else "inversion"
    steps = [] if scan.preprocessed else planned_steps(scan, frozenset(plan.record.ignore))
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
        "Also read": [f"{option(kind)} {path}" for kind, path in record.played.items()],
        "Excluded": [f"{numbered(own)} of {name}" for name, own in record.excluded.items()],
        "Steps": [", ".join([*steps, inversion, "ODF peaks", "MC-DPC"])],
        "Method": [f"{settings.method}, {settings.n_bootstraps} bootstrap solutions"],
        "Estimates": _estimates(plan, options, voxels),
    }
    lines = [
        f"  {'' if index else title:<12}{line}"
        for title, section in sections.items()
        for index, line in enumerate(_abridged(section))
    ]
    return "\n".join([scan.prefix, *lines])


def _count_voxels(plan: Plan) -> tuple[int, str]:
    """The voxels to fit, and where they come from in words."""
    scan = plan.scan
    if scan.mask:
        count = int(read_mask(scan.mask, scan.shape, scan.affine).sum())
        return count, f"{scan.mask}, {count} voxels"
    if isinstance(plan.source, SavedSolutions):
        return len(plan.source.ids), f"that of the saved solutions, {len(plan.source.ids)} voxels"
    first = np.stack(list(islice(iter_volumes(scan.series[0].path), _VOLUMES_FOR_MASK)), axis=-1)
    count = int(brain_mask(first, voxel_sizes(scan.affine)).sum())
    return count, f"computed, ~{count} voxels"


def _estimates(plan: Plan, options: Options, voxels: int) -> list[str]:
    scan, nowhere = plan.scan, options.bids_dir
    worker_gb = costs.chunk_gb(plan.settings, plan.largest_chunk)
    workers = max(1, min(options.nprocs, int((options.mem_gb - costs.PROCESS_GB) / worker_gb)))
    before = 0 if scan.preprocessed else estimated_seconds(scan, frozenset(plan.record.ignore))
    fit = voxels * plan.voxel_seconds
    fixed = 5 + 40 * costs.image_gb(scan)
    prepare_wf = init_prepare_wf(
        scan,
        scan_file=scan.series[0].path,  # any file will do, as the workflow is not run
        prepared_dir=nowhere,
        ignore=frozenset(plan.record.ignore),
        nprocs=options.threads,
    )
    needs = [workers * worker_gb, costs.PROCESS_GB + costs.image_gb(scan)]
    memory = costs.PROCESS_GB + max(*needs, *(node.mem_gb for node in nodes_of(prepare_wf)))
    copies = 2 if scan.preprocessed else 4
    disk = copies * costs.image_gb(scan) + costs.solutions_gb(plan.settings, voxels)
    return [
        f"time: about {duration(fixed + before / options.threads + fit / workers)} "
        f"on {workers} core{'s' * (workers > 1)} ({duration(fixed + before + fit)} of CPU)",
        f"memory: about {memory:.1f} GB, of {options.mem_gb:.1f} GB allowed",
        f"work folder: up to {max(disk, 0.1):.1f} GB in {options.work_dir}",
    ]
