"""The command ``bids-mcdpc``."""

import atexit
import gc
import os
import shlex
import sys
from collections.abc import Sequence

from bids_mcdpc._cache import cache_root
from bids_mcdpc._commit import commit, release_name
from bids_mcdpc._version import __version__
from bids_mcdpc.cli.arguments import parse_options
from bids_mcdpc.cli.logs import LOG, Log, logging_run
from bids_mcdpc.cli.stopping import stopping_on_signals
from bids_mcdpc.core.findings import InputError
from bids_mcdpc.execution.failure import explain
from bids_mcdpc.execution.options import Options

SUCCESS, FAILURE, BAD_ARGUMENTS = 0, 1, 2
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    with stopping_on_signals():
        options = parse_options(list(sys.argv[1:] if arguments is None else arguments))
        set_environment()
        import nipype  # noqa: F401  It sets up its logging now, which ours then replaces.

        from bids_mcdpc.execution.heartbeat import heartbeat

        on_outputs = options.level == "group" or options.reports_only
        task = "Gathering the results" if on_outputs else "Checking the dataset"
        with logging_run(options.verbosity) as log, heartbeat(task):
            LOG.info("bids-mcdpc %s", release_name(__version__, commit()))
            LOG.debug("Command: bids-mcdpc %s", shlex.join(options.command))
            try:
                return (_run_on_outputs if on_outputs else _run_participants)(options, log)
            except Exception as error:
                LOG.debug("The run failed", exc_info=True)
                for message in explain(error, options):
                    LOG.error("%s", message)
                return FAILURE


def set_environment() -> None:
    """Before the libraries load. Processes are the unit of parallel work, so BLAS gets one core."""
    os.environ.update(dict.fromkeys(_THREADS, "1"))
    gc.set_threshold(100_000, 10, 10)  # or collecting takes a fifth of the time to import,
    atexit.register(gc.freeze)  # and half a second at the end
    os.environ["MPLCONFIGDIR"] = str(cache_root() / "matplotlib")
    os.environ["MPLBACKEND"] = "agg"  # Matplotlib will not load with the one that Jupyter exports
    if not os.access(os.path.expanduser("~"), os.X_OK):  # pybids cannot load without a home
        os.environ["HOME"] = str(cache_root())


def _run_participants(options: Options, log: Log) -> int:
    from bids_mcdpc.app.participant import run_participants, survey_dataset

    try:
        survey = survey_dataset(options)
    except InputError as error:
        return _refuse(error)
    if options.dry_run:
        from bids_mcdpc.app.dry_run import dry_run

        return SUCCESS if dry_run(survey.plans, options) and not survey.errors else FAILURE
    log.write_to(options.output_dir)
    if survey.plans:
        limits = options.nprocs, "s" * (options.nprocs > 1), options.mem_gb, options.work_dir
        LOG.info("Using up to %d core%s and %.1f GB; the work folder is %s", *limits)
    return _conclude(run_participants(survey, options))


def _run_on_outputs(options: Options, log: Log) -> int:
    from bids_mcdpc.app.reporting import chosen_records, run_group, run_reports

    try:
        records = chosen_records(options)
    except InputError as error:
        return _refuse(error)
    if options.dry_run:
        print("Would report on", ", ".join(record.prefix for record in records))
        return SUCCESS
    log.write_to(options.output_dir)
    return _conclude((run_group if options.level == "group" else run_reports)(records, options))


def _refuse(error: InputError) -> int:
    for message in error.messages:
        LOG.error("%s", message)
    return BAD_ARGUMENTS


def _conclude(failed: list[str]) -> int:
    if failed:
        LOG.error("Failed: %s. The reasons are above.", ", ".join(failed))
    return FAILURE if failed else SUCCESS
