"""The log: brief on the terminal, and in full in a file among the outputs."""

import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from logging.handlers import MemoryHandler
from pathlib import Path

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
