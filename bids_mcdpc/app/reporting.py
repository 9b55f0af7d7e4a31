"""What is made from finished outputs: the subjects' reports and the group level.

Matplotlib is slow to load, so the reports are imported only when one is drawn.
"""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from bids_mcdpc.core.findings import Finding, InputError, Problems
from bids_mcdpc.derivatives.outputs import BIDSIGNORE, RECORD, report_name
from bids_mcdpc.derivatives.record import (
    Record,
    describe_dataset,
    read_record,
    read_records,
    subject_record,
)
from bids_mcdpc.execution.failure import explain
from bids_mcdpc.execution.options import Options
from bids_mcdpc.execution.progress import Progress, doing, tell
from bids_mcdpc.io.atomic import remove
from bids_mcdpc.io.bids.companions import series_in
from bids_mcdpc.io.bids.dataset import Found, find_scans
from bids_mcdpc.io.bids.layout import choose_labels, labels_in
from bids_mcdpc.io.bids.participants import Participants, read_participants
from bids_mcdpc.io.bids.qsiprep import raw_datasets
from bids_mcdpc.io.bids.sidecars import Sidecar, scanner_fields

LOG = logging.getLogger("bids_mcdpc")


def report_subject(subject: str, options: Options) -> bool:
    """Whether all went well. A figure that fails after a fit is only a warning."""
    path = options.output_dir / report_name(subject)
    try:
        remove(path)  # it would describe maps that are gone
        if not options.reports:
            return True
        LOG.info("sub-%s: drawing the report", subject)
        from bids_mcdpc.reports.subject import write_subject_report

        cores = options.nprocs if options.mem_gb >= 2 else 1  # two processes may take a GB each
        with doing(f"sub-{subject}: drawing the report"):
            problems = write_subject_report(options.output_dir, subject, cores)
    except Exception as error:
        LOG.debug("The report failed", exc_info=True)
        for message in explain(error, options):
            LOG.error("%s could not be written; any maps are unharmed. %s", path, message)
        return False
    for problem in problems:
        LOG.warning("%s", problem)
    LOG.info("sub-%s: the report is %s", subject, path)
    return not (problems and options.reports_only)


def chosen_records(options: Options) -> list[Record]:
    """The records that the labels choose. Raises InputError if the call is at fault."""
    root, records = options.output_dir, read_records(options.output_dir)
    if not records:
        raise InputError(f"{root} holds no results. Run the participant level into it first.")
    if options.level == "group":
        records += [*_without_results(options.bids_dir, records), *_other_groups(options, records)]
        records.sort(key=lambda record: (record.subject, record.session or "", record.prefix))
    subjects = choose_labels(
        options.participants, sorted({r.subject for r in records}), "sub", root
    )
    records = [record for record in records if record.subject in subjects]
    if not options.sessions:
        return records
    existing = sorted({record.session for record in records if record.session})
    sessions = choose_labels(options.sessions, existing, "ses", root)
    return [r for r in records if r.session in sessions or not (r.session or r.sources)]


def _without_results(bids_dir: Path, records: list[Record]) -> list[Record]:
    """An empty record for each subject, and each session with a dwi folder, that has none."""
    done = {(record.subject, record.session) for record in records}
    subjects, absent = {subject for subject, _ in done}, []
    for subject in labels_in(bids_dir, "sub"):
        top = bids_dir / f"sub-{subject}"
        sessions = [s for s in labels_in(top, "ses") if (top / f"ses-{s}" / "dwi").is_dir()]
        if not sessions and subject not in subjects:
            absent.append(subject_record(subject))
        for session in (s for s in sessions if (subject, s) not in done):
            names = top.name, f"ses-{session}"
            prefix, folder = "_".join(names), "/".join(names)
            absent.append(Record(subject=subject, session=session, prefix=prefix, folder=folder))
    return absent


def _other_groups(options: Options, records: list[Record]) -> Iterator[Record]:
    """An empty record for each scan without one, in sessions that have several scans."""
    grouped = {(record.subject, record.session) for record in records if record.group}
    subjects = {subject for subject, _ in grouped} & set(labels_in(options.bids_dir, "sub"))
    if not subjects:
        return
    try:
        found = find_scans(
            options.bids_dir,
            participants=sorted(subjects),
            derivatives=options.derivatives,
            preprocessed=any(record.preprocessed for record in records),
            fieldmaps=False,
            validate=False,
        )
    except InputError as error:
        found = Found(errors={subject: list(error.messages) for subject in sorted(subjects)})
    for subject, messages in found.errors.items():
        LOG.warning(
            "sub-%s may have scans without a row, as it is refused: %s", subject, messages[0]
        )
    done = {record.prefix for record in records}
    for scan in found.scans:
        if (scan.subject, scan.session) in grouped and scan.prefix not in done:
            yield Record(
                subject=scan.subject,
                session=scan.session,
                group=scan.group,
                prefix=scan.prefix,
                folder=scan.folder.as_posix(),
            )


def run_reports(records: list[Record], options: Options) -> list[str]:
    """Draw the reports again. Returns the subjects for which that failed."""
    subjects = dict.fromkeys(record.subject for record in records)
    return [f"sub-{subject}" for subject in subjects if not report_subject(subject, options)]


def run_group(records: list[Record], options: Options) -> list[str]:
    """Write the tables, any tests and the page. Returns the scans whose latest run left no values.

    Raises ModelError, before it writes anything, if the model cannot be tested.
    """
    from bids_mcdpc.app.inference import Inference, choose_quantities
    from bids_mcdpc.reports.group import gathered, write_long_tables, write_wide_table
    from bids_mcdpc.reports.group_page import write_group_pages

    datasets = [options.bids_dir, *options.derivatives]
    if any(record.preprocessed for record in records):
        datasets += filter(os.path.isdir, raw_datasets(options.bids_dir, ()))
    participants = read_participants(*datasets, subjects={record.subject for record in records})
    records = [_with_scanner(record, datasets) for record in records]
    notes = [*participants.warnings, *_left_out(records, participants, options)]
    root, reading = options.output_dir, Progress("Reading", len(records), 0, unit="scans")
    gathering = gathered(root, records, participants, notes, reading.advance, options.nprocs)
    with closing(reading), gathering as group:
        reading.close()
        told, members = len(group.warnings), group.members
        for warning in group.warnings:
            tell("", warning)
        quantities = choose_quantities(options.quantities, group)
        testing = options.model is not None or options.tests
        analysis = Inference(group, options).run(quantities) if testing else None
        inside = analysis and analysis.folder.is_relative_to(root)
        more = [f"/{analysis.folder.relative_to(root)}"] if analysis and inside else []
        describe_dataset(root, options.bids_dir, list(dict.fromkeys([*BIDSIGNORE, *more])))
        with doing("Writing the tables"):
            write_wide_table(root, group)
            write_long_tables(root, group)
            write_group_pages(root, group, quantities, analysis)
    for warning in group.warnings[told:]:
        tell("", warning)
    for member in members:
        for problem in member.problems:
            LOG.error("%s: %s", member.record.prefix, problem)
    LOG.info("Wrote the tables and group.html of %d scans in %s", len(members), root)
    return [member.record.prefix for member in members if member.problems]


def _with_scanner(record: Record, datasets: Sequence[Path]) -> Record:
    """Records of 0.3.0 and before name no scanner, and some pipelines drop it from the sidecars."""
    for dataset in datasets if record.complete and not record.scanner else ():
        with Problems().gather():
            for name in series_in(dataset, Path(record.folder).parent)[:1]:
                stated = scanner_fields([Sidecar.of_file(name.path).values])
                record = replace(record, scanner=record.scanner or stated)
    return record


def _left_out(
    records: list[Record], participants: Participants, options: Options
) -> Iterator[Finding]:
    """Warnings of what has no row in one of the two tables."""
    subjects, listed = {record.subject for record in records}, set(participants.rows)
    if listed and (unlisted := sorted(subjects - listed)):
        yield Finding(
            "participants", f"participants.tsv has no row for sub-{', sub-'.join(unlisted)}."
        )
    if (absent := sorted(listed - subjects)) and not options.participants and not options.sessions:
        yield Finding(
            "participants",
            f"Only participants.tsv knows sub-{', sub-'.join(absent)}: no data, and so no rows.",
        )
    tabled = {subject for subject, _ in participants.sessions}
    if rowless := [
        record.prefix
        for record in records
        if record.session and record.subject in tabled
        if (record.subject, record.session) not in participants.sessions
    ]:
        yield Finding("participants", f"sessions.tsv has no row for {', '.join(rowless)}.")
    for subject in sorted(subjects):
        for path in sorted((options.output_dir / f"sub-{subject}").rglob(f"sub-*_{RECORD}")):
            if read_record(path) is None:
                yield Finding(
                    "missing-results",
                    f"{path} is damaged, so its scan has no values. Run that scan again.",
                )
