"""The participant level: check the whole dataset first, then fit its scans one by one."""

import logging
from contextlib import suppress
from dataclasses import dataclass

from bids_mcdpc.app.reporting import report_subject
from bids_mcdpc.app.scan_run import run_scan
from bids_mcdpc.core.findings import InputError
from bids_mcdpc.derivatives.outputs import BIDSIGNORE
from bids_mcdpc.derivatives.record import Record, describe_dataset, note_failure, subject_record
from bids_mcdpc.execution.failure import explain
from bids_mcdpc.execution.options import Options
from bids_mcdpc.interfaces.plan import Plan, make_plan
from bids_mcdpc.io.atomic import remove
from bids_mcdpc.io.bids.dataset import find_scans
from bids_mcdpc.io.bids.scan import PlayedFiles, Scan
from bids_mcdpc.io.mddmri import is_mddmri_folder

LOG = logging.getLogger("bids_mcdpc")


@dataclass(frozen=True)
class Survey:
    """The scans that can be fitted, and by subject the problems of those that cannot."""

    plans: list[Plan]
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
        validate=options.validate,
    )
    path = options.solutions
    if path and len(found.scans) > 1 and (path.is_file() or is_mddmri_folder(path)):
        raise InputError(
            f"{path} holds the solutions of one scan, but {len(found.scans)} were found "
            f"({', '.join(scan.prefix for scan in found.scans)}). Choose one with "
            "--participant-label, --session-label or --bids-filter-file."
        )
    sessions = {(scan.subject, scan.session) for scan in found.scans}
    found.warnings += [
        f"{shared} is used for several subjects or sessions. Give each its own with -d."
        for shared in (options.noise_map, options.b1_map, options.grad_dev)
        if shared and len(sessions) > 1
    ]
    plans, errors = [], {subject: list(texts) for subject, texts in found.errors.items()}
    for scan in found.scans:
        try:
            plans.append(_plan(scan, options))
        except InputError as error:
            errors.setdefault(scan.subject, []).extend(error.messages)
    for warning in found.warnings:
        LOG.warning("%s", warning)
    for record in (plan.record for plan in plans):
        LOG.info("%s: %s", record.prefix, record.reason)
        for name, reason in record.skipped.items():
            LOG.info("%s: %s is not used: %s", record.prefix, name, reason)
        for warning in (*record.warnings, *record.caveats):
            LOG.warning("%s: %s", record.prefix, warning)
    for subject, messages in errors.items():
        for message in messages:
            LOG.error("sub-%s: %s", subject, message)
    return Survey(plans, errors)


def _plan(scan: Scan, options: Options) -> Plan:
    return make_plan(
        scan,
        options.settings,
        solutions=options.solutions,
        ignore=options.ignore,
        calibration=PlayedFiles.among(vars(options)),
        datasets=[*options.derivatives, options.bids_dir],
        bids_dir=options.bids_dir,
        command=options.command,
    )


def run_participants(survey: Survey, options: Options) -> list[str]:
    """Fit every scan, whatever happens to the others. Returns the names of those that failed."""
    describe_dataset(options.output_dir, options.bids_dir, BIDSIGNORE)
    failed = []
    for subject in sorted({*survey.errors, *(plan.scan.subject for plan in survey.plans)}):
        refusal = subject_record(subject)
        if subject in survey.errors:
            failed.append(refusal.prefix)
            _note_failure(refusal, survey.errors[subject], options)
        else:
            remove(refusal.path(options.output_dir))
        for plan in survey.plans:
            if plan.scan.subject == subject and not _try_scan(plan, options):
                failed.append(plan.scan.prefix)
        if not report_subject(subject, options):
            failed.append(f"the report of sub-{subject}")
    return failed


def _try_scan(plan: Plan, options: Options) -> bool:
    try:
        run_scan(plan, options)
    except Exception as error:
        LOG.debug("%s failed", plan.scan.prefix, exc_info=True)
        messages = explain(error, options)
        for message in messages:
            LOG.error("%s: %s", plan.scan.prefix, message)
        _note_failure(plan.record, messages, options)
        return False
    return True


def _note_failure(record: Record, messages: list[str], options: Options) -> None:
    with suppress(OSError, InputError):  # the disk may be full; the log has said it all
        note_failure(options.output_dir, record, messages)
