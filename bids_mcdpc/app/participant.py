"""The participant level: check the whole dataset first, then fit its scans one by one."""

import logging
import os
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from bids_mcdpc.app.reporting import report_subject
from bids_mcdpc.core.auxiliary import AUXILIARY
from bids_mcdpc.core.findings import Finding, InputError
from bids_mcdpc.derivatives.outputs import BIDSIGNORE, SOLUTIONS
from bids_mcdpc.derivatives.record import (
    Record,
    add_twins,
    describe_dataset,
    note_failure,
    publish,
    read_record,
    subject_record,
)
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.derivatives.solutions import SavedSolutions
from bids_mcdpc.execution.failure import explain
from bids_mcdpc.execution.graph import GraphExecutor, write_graph
from bids_mcdpc.execution.options import Options
from bids_mcdpc.execution.progress import doing, duration, tell
from bids_mcdpc.io.atlas import read_atlas
from bids_mcdpc.io.atomic import locked, remove
from bids_mcdpc.io.bids.dataset import find_scans
from bids_mcdpc.io.bids.scan import Scan
from bids_mcdpc.io.mddmri import is_mddmri_folder
from bids_mcdpc.measuring.anatomy import register_t1w, t1w_candidates
from bids_mcdpc.measuring.atlas import AtlasRequest, measure_atlas
from bids_mcdpc.pipeline.driver import name_product, run
from bids_mcdpc.pipeline.job import Job
from bids_mcdpc.pipeline.plan import plan_scan
from bids_mcdpc.pipeline.stages import STAGES
from bids_mcdpc.pipeline.store import FolderStore

LOG = logging.getLogger("bids_mcdpc")

_OWN = "Give each its own with -d."


@dataclass(frozen=True)
class Survey:
    """The scans that can be fitted, and by subject the problems of those that cannot."""

    jobs: list[Job]
    errors: dict[str, list[str]]


def survey_dataset(options: Options) -> Survey:
    """Log all that was understood and every problem. Raises InputError if the call is at fault."""
    found = find_scans(
        options.bids_dir,
        participants=options.participants,
        sessions=options.sessions,
        filter_file=options.filter_file,
        mask=options.mask,
        derivatives=options.derivatives,
        preprocessed=options.preprocessed,
        fieldmaps="fieldmaps" not in options.ignore,
        masks="mask" not in options.ignore,
        validate=options.validate,
    )
    if os.path.isabs(options.atlas):
        read_atlas(Path(options.atlas))
    path = options.solutions
    if path and len(found.scans) > 1 and (path.is_file() or is_mddmri_folder(path)):
        raise InputError(
            f"{path} holds the solutions of one scan, but {len(found.scans)} were found "
            f"({', '.join(scan.prefix for scan in found.scans)}). Choose one with "
            "--participant-label, --session-label or --bids-filter-file."
        )
    sessions = {(scan.subject, scan.session) for scan in found.scans}
    found.warnings += [
        Finding("shared-file", f"{path} is used for several subjects or sessions. {_OWN}")
        for kind, path in options.auxiliary.items()
        if AUXILIARY[kind].array and len(sessions) > 1
    ]
    jobs, errors = [], {subject: list(texts) for subject, texts in found.errors.items()}
    for scan in found.scans:
        try:
            jobs.append(_plan(scan, options))
        except InputError as error:
            errors.setdefault(scan.subject, []).extend(error.messages)
    for warning in found.warnings:
        tell("", warning)
    for record in (job.record for job in jobs):
        LOG.info("%s: %s", record.prefix, record.reason)
        for name, reason in record.skipped.items():
            LOG.info("%s: %s is not used: %s", record.prefix, name, reason)
        for finding in record.findings:
            tell(record.prefix, finding)
    for subject, messages in errors.items():
        for message in messages:
            LOG.error("sub-%s: %s", subject, message)
    return Survey(jobs, errors)


def _plan(scan: Scan, options: Options) -> Job:
    job = plan_scan(
        scan,
        options.settings,
        solutions=options.solutions,
        ignore=options.ignore,
        auxiliary=options.auxiliary,
        datasets=[*options.derivatives, options.bids_dir],
        bids_dir=options.bids_dir,
        command=options.command,
    )
    return replace(job, atlas=options.atlas)


def run_participants(survey: Survey, options: Options) -> list[str]:
    """Fit every scan, whatever happens to the others. Returns the names of those that failed."""
    describe_dataset(options.output_dir, options.bids_dir, BIDSIGNORE)
    failed = []
    for subject in sorted({*survey.errors, *(job.scan.subject for job in survey.jobs)}):
        refusal = subject_record(subject)
        if subject in survey.errors:
            failed.append(refusal.prefix)
            _note_failure(refusal, survey.errors[subject], options)
        else:
            remove(refusal.path(options.output_dir))
        for job in survey.jobs:
            if job.scan.subject == subject and not _try_scan(job, options):
                failed.append(job.scan.prefix)
        if not report_subject(subject, options):
            failed.append(f"the report of sub-{subject}")
    return failed


def _try_scan(job: Job, options: Options) -> bool:
    try:
        run_scan(job, options)
    except Exception as error:
        LOG.debug("%s failed", job.scan.prefix, exc_info=True)
        messages = explain(error, options)
        for message in messages:
            LOG.error("%s: %s", job.scan.prefix, message)
        _note_failure(job.record, messages, options)
        return False
    return True


def _note_failure(record: Record, messages: list[str], options: Options) -> None:
    with suppress(OSError, InputError):  # the disk may be full; the log has said it all
        note_failure(options.output_dir, record, messages)


def work_folder(job: Job, options: Options) -> Path:
    return options.work_dir / "mcdpc_wf" / job.record.prefix


def _targets(save_solutions: bool) -> list[str]:
    return ["write_data", "register", "write_maps", *["write_solutions"] * save_solutions]


def show_graph(job: Job, options: Options) -> None:
    if options.write_graph:
        path = write_graph(job, _targets(options.save_solutions), work_folder(job, options))
        LOG.info("%s: the graph is %s", job.record.prefix, path)


def run_scan(job: Job, options: Options) -> Record:
    """Take one scan from its plan to its published outputs."""
    prefix, started, root = job.record.prefix, time.monotonic(), work_folder(job, options)
    busy = "%s: another run is working on a scan of this name in %s; waiting for it."
    with ExitStack() as stack:
        with doing(f"{prefix}: waiting for another run"):
            lock = root.with_name(f"{prefix}.lock")
            stack.enter_context(locked(lock, lambda: LOG.warning(busy, prefix, root)))
        stack.enter_context(doing(f"{prefix}: checking the images"))
        if options.clean_workdir:
            remove(root)
        show_graph(job, options)
        store = FolderStore(root, resumes=True)
        store.tidy()
        job = replace(job, store=store, threads=options.threads, out=store.scratch / "outputs")
        job.out.mkdir(parents=True)
        stack.callback(remove, job.out)
        how = GraphExecutor(options, store.scratch), partial(tell, prefix)
        job = run(job, ["select"], *how)
        job = job.noting(inversion_key=name_product(job, STAGES["invert"]))
        keep = _standing_solutions(job, options)
        record = run(job, _targets(options.save_solutions and not keep), *how).record
        _log_counts(record)
        stack.enter_context(doing(f"{prefix}: writing the outputs"))
        add_twins(job.out, record)
        record = _with_anatomy(job, record, options)
        record = publish(job.out, options.output_dir, record, keep)
        store.tidy()
    took, folder = duration(time.monotonic() - started), options.output_dir / record.folder
    LOG.info("%s: finished in %s; the maps are in %s", prefix, took, folder)
    return record


def _with_anatomy(job: Job, record: Record, options: Options) -> Record:
    """Add named bundles and the T1w's transforms to the maps that wait to be published."""
    files = [path.name for path in job.out.iterdir()]
    scan, findings = SavedFit(job.out, replace(record, folder="", files=files)), []

    def t1w(stage: Path) -> tuple[bool, list[Finding]]:
        found = t1w_candidates(scan, options.derivatives)
        return register_t1w(scan, found, stage) if found else (False, [])

    if options.atlas != "none":
        failure = Finding("no-named-bundles", "There are no named bundles:")
        request = AtlasRequest(options.atlas, threads=job.threads)
        atlas = partial(measure_atlas, scan, request, registered=job.made("register"))
        findings += _attempt(scan, "placing the atlas", atlas, failure, options)
    if "t1w" not in options.ignore:
        failure = Finding("t1w-unregistered", "The T1w is not registered:")
        findings += _attempt(scan, "registering the T1w", t1w, failure, options)
    return record.finding(findings)


def _attempt(
    scan: SavedFit,
    task: str,
    work: Callable[[Path], tuple[bool, list[Finding]]],
    failure: Finding,
    options: Options,
) -> list[Finding]:
    """``work`` writes into a folder of its own. If it fails, the maps are still written."""
    (stage := scan.output_dir / ".anatomy").mkdir()
    prefix = scan.record.prefix
    try:
        with doing(f"{prefix}: {task}"):
            accepted, findings = work(stage)
        for path in stage.iterdir():
            path.replace(scan.output_dir / path.name)
    except Exception as error:
        LOG.debug("%s: %s failed", prefix, task, exc_info=True)
        text = " ".join([failure.text, *explain(error, options)])
        accepted, findings = False, [failure.reworded(text)]
    remove(stage)
    for finding in findings:
        tell(prefix, finding)
    if accepted:
        LOG.info("%s: %s succeeded", prefix, task)
    return findings


def _standing_solutions(job: Job, options: Options) -> list[str]:
    """The name of saved solutions among the outputs, if the new maps come from those too."""
    path = job.record.path(options.output_dir, SOLUTIONS)
    if not path.is_file():
        return []
    old = read_record(job.record.path(options.output_dir))
    same = old and old.complete and old.inversion_key == job.record.inversion_key
    if same or (isinstance(job.source, SavedSolutions) and job.source.path.samefile(path)):
        return [path.name]
    LOG.warning(
        "%s is from another inversion, and goes with the old maps when this run ends.", path
    )
    return []


def _log_counts(record: Record) -> None:
    counts = record.counts
    LOG.info("%s: fitted %d of %d voxels", record.prefix, counts["fitted"], counts["mask"])
    LOG.debug(
        "%(prefix)s: %(when)s%(with_negative_values)d voxels have negative values and "
        "%(with_zeros)d have zeros, which are fitted as they are",
        counts | {"prefix": record.prefix, "when": "after correction, " * bool(record.steps)},
    )
