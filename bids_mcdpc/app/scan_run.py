"""Takes one scan from its plan to its published outputs, doing only what is not yet done."""

import logging
import time
from contextlib import ExitStack, closing
from dataclasses import replace

from nipype import Node, Workflow
from nipype.utils.filemanip import loadpkl

from bids_mcdpc._jit import start_compiler
from bids_mcdpc.derivatives.outputs import SOLUTIONS
from bids_mcdpc.derivatives.record import Record, add_twins, publish, read_record
from bids_mcdpc.execution.engine import nodes_of, run_workflow
from bids_mcdpc.execution.heartbeat import doing, telling
from bids_mcdpc.execution.options import Options
from bids_mcdpc.execution.progress import Progress, duration, progress_line
from bids_mcdpc.execution.work import Work, scan_root
from bids_mcdpc.interfaces.derivatives import count_warnings
from bids_mcdpc.interfaces.fit import FibresBatch
from bids_mcdpc.interfaces.inspection import inspected
from bids_mcdpc.interfaces.kernels import load_kernels
from bids_mcdpc.interfaces.plan import Plan, after_preparing
from bids_mcdpc.interfaces.pooling import read_grey_matter
from bids_mcdpc.io.atomic import is_whole, locked, remove, write_text
from bids_mcdpc.io.work import costs
from bids_mcdpc.io.work.chunks import ChunkStore
from bids_mcdpc.io.work.voxels import Selection, read_selection
from bids_mcdpc.method.moments import estimator_for
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.workflows.fit import (
    init_fit_wf,
    init_select_wf,
    init_unpack_wf,
    split_batches,
    unfinished,
)
from bids_mcdpc.workflows.prepare import init_prepare_wf

LOG = logging.getLogger("bids_mcdpc")


def run_scan(plan: Plan, options: Options) -> Record:
    prefix, started = plan.scan.prefix, time.monotonic()
    root = scan_root(options.work_dir, prefix)
    busy = "%s: another run is working on a scan of this name in %s; waiting for it."
    with ExitStack() as stack:
        with doing(f"{prefix}: waiting for another run"):
            lock = root.with_name(f"{prefix}.lock")
            stack.enter_context(locked(lock, lambda: LOG.warning(busy, prefix, root)))
        stack.enter_context(doing(f"{prefix}: checking the images"))
        if options.clean_workdir:
            remove(root)
        known, plan = plan.record, inspected(plan)
        _warn(known, plan.record.warnings)
        work = Work.of(plan, options)
        work.tidy()
        work.stage.mkdir(parents=True)
        _store_scan(plan, work)
        selection = _prepare(plan, work, options)
        plan = after_preparing(plan, selection.prepared.steps)
        record = _warn(
            replace(plan.record, inversion_key=work.solutions.name),
            [*selection.prepared.warnings, *selection.warnings],
        )
        keep = _standing_solutions(plan, record, options)
        save = options.save_solutions and not keep
        try:
            counts, found = _fit(plan, work, record, selection, options, save)
            record = _warn(_counted(plan, record, selection.counts | counts), found)
            if plan.settings.method == "default":
                record = replace(record, grey_matter=read_grey_matter(work.pooled))
            stack.enter_context(doing(f"{prefix}: writing the outputs"))
            add_twins(work.stage, record)
            record = publish(work.stage, options.output_dir, record, keep)
        finally:
            remove(work.stage)
        work.tidy()
    took, folder = duration(time.monotonic() - started), options.output_dir / record.folder
    LOG.info("%s: finished in %s; the maps are in %s", prefix, took, folder)
    return record


def _store_scan(plan: Plan, work: Work) -> None:
    """Nipype's cache follows a file's date, so an unchanged one is left alone."""
    text = plan.scan.to_json()
    if not work.scan_file.is_file() or work.scan_file.read_text() != text:
        write_text(work.scan_file, text)


def _prepare(plan: Plan, work: Work, options: Options) -> Selection:
    scan = plan.scan
    if not is_whole(work.prepared):
        activity = f"{scan.prefix}: {'reading' if scan.preprocessed else 'preprocessing'}"
        LOG.info("%s", activity)
        workflow = init_prepare_wf(
            scan,
            scan_file=work.scan_file,
            prepared_dir=work.prepared,
            ignore=frozenset(plan.record.ignore),
            nprocs=options.threads,
        )
        _check_memory(workflow, options)
        start_compiler()
        _run_steps(activity, workflow, work, options)
    remove(work.preparing)
    if not is_whole(work.voxels):
        run_workflow(init_select_wf(plan, work), work.scratch, options)
    return read_selection(work.voxels)


def _run_steps(activity: str, workflow: Workflow, work: Work, options: Options) -> None:
    started, states = time.monotonic(), dict[str, str]()

    def line() -> str:
        now = ", ".join(name for name, status in states.items() if status == "start")
        count = list(states.values()).count("end"), len(nodes_of(workflow)), "steps"
        return progress_line(activity + f" ({now})" * bool(now), time.monotonic() - started, count)

    with telling(line):
        run_workflow(workflow, work.preparing, options, lambda n, s: states.update({n.name: s}))


def _check_memory(workflow: Workflow, options: Options) -> None:
    largest = max(nodes_of(workflow), key=lambda node: node.mem_gb)
    need = costs.PROCESS_GB + largest.mem_gb
    if need > options.mem_gb and not options.plugin:
        LOG.warning(
            "Step %s may need %.1f GB, and the limit (--mem) is %.1f GB. It will run alone.",
            *(largest.name, need, options.mem_gb),
        )


def _fit(
    plan: Plan, work: Work, record: Record, selection: Selection, options: Options, save: bool
) -> tuple[dict[str, int], list[str]]:
    """Fit the unfinished chunks and stage the outputs. Returns counts of voxels, and warnings."""
    last_batch = time.monotonic()

    def voxels_in(chunks: list[int]) -> int:
        return sum(len(selection.indices_of(chunk)) for chunk in chunks)

    def on_status(node: Node, status: str) -> None:
        nonlocal last_batch
        if status == "end" and isinstance(node.interface, FibresBatch):
            progress.advance(voxels_in(node.inputs.chunks))
            last_batch = time.monotonic()

    def so_far() -> str:
        if left := voxels_in(unfinished(work, todo)):
            return progress.line(total - left)
        task = f"{record.prefix}: pooling and writing the maps"
        return progress_line(task, time.monotonic() - last_batch)

    total, todo = len(selection.indices), unfinished(work, selection.chunks)
    uninverted = [chunk for chunk in todo if chunk not in ChunkStore(work.solutions)]
    finished, inverted = total - voxels_in(todo), total - voxels_in(uninverted)
    earlier = f"; earlier runs inverted {inverted} and finished {finished}" if inverted else ""
    LOG.info("%s: %d voxels to fit%s", record.prefix, total, earlier)
    if uninverted and plan.source and not plan.saved_file and not is_whole(work.unpacked):
        with doing(f"{record.prefix}: reading md-dmri's solutions"):
            run_workflow(init_unpack_wf(plan, work), work.scratch, options)
    with doing("Compiling the fit"):
        load_kernels(plan.settings.method, 1 if options.plugin else options.nprocs)
    if todo:  # or each batch's process would build its own
        acquisition, real = selection.prepared.acquisition, plan.settings.real_pulses
        estimator_for(Protocol.nominal(acquisition, plan.dimensions, real))
    batches = split_batches(todo, plan.voxel_seconds * selection.chunk_size, options)
    workflow = init_fit_wf(
        plan, work, record, batches, save_solutions=save, threads=options.threads
    )
    _check_memory(workflow, options)
    progress = Progress(f"{record.prefix}: fitting", total, finished, options.nprocs)
    with closing(progress), telling(so_far):
        run_workflow(workflow, work.scratch, options, on_status)
    remove(work.unpacked)
    result = loadpkl(work.scratch / workflow.name / "write_maps" / "result_write_maps.pklz")
    return dict(result.outputs.counts), list(result.outputs.warnings)


def _standing_solutions(plan: Plan, record: Record, options: Options) -> list[str]:
    """The name of saved solutions among the outputs, if the new maps come from those too."""
    path = record.path(options.output_dir, SOLUTIONS)
    if not path.is_file():
        return []
    old = read_record(record.path(options.output_dir))
    same = old and old.complete and old.inversion_key == record.inversion_key
    if same or (plan.saved_file and plan.saved_file.samefile(path)):
        return [path.name]
    LOG.warning(
        "%s is from another inversion, and goes with the old maps when this run ends.", path
    )
    return []


def _counted(plan: Plan, record: Record, counts: dict[str, int]) -> Record:
    counts["left_out"] = counts["mask"] - counts["fitted"]
    LOG.info("%s: fitted %d of %d voxels", record.prefix, counts["fitted"], counts["mask"])
    LOG.debug(
        "%(prefix)s: %(when)s%(with_negative_values)d voxels have negative values and "
        "%(with_zeros)d have zeros, which are fitted as they are",
        counts | {"prefix": record.prefix, "when": "after correction, " * bool(record.steps)},
    )
    return _warn(replace(record, counts=counts), count_warnings(plan.scan, record, counts))


def _warn(record: Record, warnings: list[str]) -> Record:
    warnings = [warning for warning in warnings if warning not in record.warnings]
    for warning in warnings:
        LOG.warning("%s: %s", record.prefix, warning)
    return replace(record, warnings=[*record.warnings, *warnings])
