"""The command ``bids-mcdpc``."""

import argparse
import atexit
import gc
import logging
import multiprocessing
import os
import shlex
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from logging.handlers import MemoryHandler
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING

from bids_mcdpc._cache import cache_root
from bids_mcdpc._commit import commit, release_name
from bids_mcdpc._version import __version__
from bids_mcdpc.cli.arguments import parse_options
from bids_mcdpc.cli.parser import existing_folder, with_dashes
from bids_mcdpc.core.findings import InputError
from bids_mcdpc.execution.failure import explain
from bids_mcdpc.execution.options import Options

if TYPE_CHECKING:
    from bids_mcdpc.derivatives.result import SavedFit

SUCCESS, FAILURE, BAD_ARGUMENTS = 0, 1, 2
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    with stopping_on_signals():
        options = parse_options(list(sys.argv[1:] if arguments is None else arguments))
        set_environment()
        import nipype  # noqa: F401  It sets up its logging now, which ours then replaces.

        from bids_mcdpc.execution.progress import heartbeat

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


def _run_participants(options: Options, log: "Log") -> int:
    from bids_mcdpc.app.participant import run_participants, survey_dataset

    try:
        survey = survey_dataset(options)
    except InputError as error:
        return _refuse(error)
    if options.dry_run:
        from bids_mcdpc.app.dry_run import dry_run

        return SUCCESS if dry_run(survey.jobs, options) and not survey.errors else FAILURE
    log.write_to(options.output_dir)
    if survey.jobs:
        limits = options.nprocs, "s" * (options.nprocs > 1), options.mem_gb, options.work_dir
        LOG.info("Using up to %d core%s and %.1f GB; the work folder is %s", *limits)
    return _conclude(run_participants(survey, options))


def _run_on_outputs(options: Options, log: "Log") -> int:
    from bids_mcdpc.app.reporting import chosen_records, run_group, run_reports
    from bids_mcdpc.stats.formula import ModelError, parse

    try:
        for formula in (options.model, *options.tests):
            if formula is not None:
                parse(formula)
        records = chosen_records(options)
    except InputError as error:
        return _refuse(error)
    if options.dry_run:
        print("Would report on", ", ".join(record.prefix for record in records))
        return SUCCESS
    log.write_to(options.output_dir)
    try:
        return _conclude((run_group if options.level == "group" else run_reports)(records, options))
    except ModelError as error:
        return _refuse(error)


def _refuse(error: InputError) -> int:
    for message in error.messages:
        LOG.error("%s", message)
    return BAD_ARGUMENTS


def _conclude(failed: list[str]) -> int:
    if failed:
        LOG.error("Failed: %s. The reasons are above.", ", ".join(failed))
    return FAILURE if failed else SUCCESS


# --- The log: brief on the terminal, and in full in a file among the outputs.

LOG = logging.getLogger("bids_mcdpc")


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname}: " if record.levelno >= logging.WARNING else ""
        return f"{self.formatTime(record, '%H:%M:%S')} {level}{super().format(record)}"


class _Terminal(logging.StreamHandler):
    def format(self, record: logging.LogRecord) -> str:
        over_the_bar = "\r\x1b[K" if self.stream.isatty() else ""
        return over_the_bar + super().format(record)


class Log:
    """Holds what is said until it is known that the output folder may be written to."""

    def __init__(self) -> None:
        self.held = MemoryHandler(capacity=1, flushOnClose=False)

    def write_to(self, output_dir: Path) -> None:
        path = output_dir / "logs" / f"{time.strftime('%Y%m%d-%H%M%S')}_{os.getpid()}.log"
        path.parent.mkdir(parents=True, exist_ok=True)
        file = logging.FileHandler(path, encoding="utf-8", errors="backslashreplace")
        file.setFormatter(_Formatter())
        self.held.setTarget(file)
        self.held.flush()


@contextmanager
def logging_run(verbosity: int) -> Iterator[Log]:
    """Nipype must be imported first, as it sets up its own logging then."""
    logging.raiseExceptions = False  # a full disk is reported once, and not for each line
    log, terminal = Log(), _Terminal(sys.stderr)
    terminal.setFormatter(_Formatter())
    terminal.setLevel(logging.DEBUG if verbosity else logging.INFO)
    nipype = logging.getLogger("nipype")
    nipype.handlers = [terminal if verbosity > 1 else logging.NullHandler()]
    nipype.propagate = False
    libraries = logging.getLogger("py.warnings")
    libraries.handlers, libraries.propagate = [log.held, *[terminal] * bool(verbosity)], False
    logging.captureWarnings(True)
    LOG.setLevel(logging.DEBUG)
    LOG.handlers = [terminal, log.held]
    try:
        yield log
    finally:
        logging.captureWarnings(False)
        LOG.handlers, libraries.handlers, nipype.handlers = [], [], [logging.NullHandler()]
        if log.held.target:
            with suppress(OSError):
                log.held.target.close()


# --- Ctrl-C and SIGTERM end a run at once.
#
# Nothing needs to be wound up, since the work folder is sound at every moment. An exception would
# be slower, and can be lost inside the compiler's callbacks.


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    owner = os.getpid()

    def stop(number: int, frame: FrameType | None) -> None:
        if os.getpid() == owner:
            for child in multiprocessing.active_children():
                child.kill()
            cluster = sys.modules.get("bids_mcdpc.execution.plugins")
            if cluster and hasattr(cluster, "cancel_jobs"):
                cluster.cancel_jobs()
            name = signal.Signals(number).name
            with suppress(OSError):
                os.write(2, f"\nStopped by {name}. The same command resumes the run.\n".encode())
        os._exit(1)

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


# --- What the commands that work on an output folder share.


def scan_parser(name: str, description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=name, description=description, allow_abbrev=False)
    add = parser.add_argument
    add("output_dir", type=existing_folder, metavar="OUTPUT_DIR", help="The output of bids-mcdpc")
    add("--version", action="version", version=f"%(prog)s {release_name(__version__, commit())}")
    group = parser.add_argument_group("Which scan, if the folder holds several")
    for kind in ("participant", "session", "acq"):
        group.add_argument(f"--{kind}-label", dest=kind, metavar="LABEL")
    return parser


def run_on_scan(
    parser: argparse.ArgumentParser,
    arguments: Sequence[str] | None,
    work: Callable[["SavedFit", argparse.Namespace], None],
) -> int:
    """Returns the exit status. ``work`` raises ArgumentTypeError for a bad argument."""
    words = with_dashes(list(sys.argv[1:] if arguments is None else arguments))
    parsed = parser.parse_intermixed_args(words)
    set_environment()
    from bids_mcdpc.derivatives.result import choose_scan

    try:
        scan = choose_scan(parsed.output_dir, parsed.participant, parsed.session, parsed.acq)
    except InputError as error:
        parser.error(str(error))
    try:
        work(scan, parsed)
    except argparse.ArgumentTypeError as error:
        parser.error(str(error))
    except InputError as error:
        messages = error.messages
    except OSError as error:
        messages = [f"{error.filename or parsed.output_dir}: {error.strerror or error}."]
    except KeyboardInterrupt:
        messages = ["Interrupted."]
    else:
        return SUCCESS
    for message in messages:
        print(f"ERROR: {message}", file=sys.stderr)
    return FAILURE
