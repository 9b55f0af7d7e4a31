"""One progress bar for a long task; where the output goes to a file, a line now and then."""

import logging
import shutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from tqdm import tqdm

from bids_mcdpc.core.codes import NOTE
from bids_mcdpc.core.findings import Finding

LOG = logging.getLogger("bids_mcdpc")
_LINE_SECONDS = 15


class _Bar(tqdm):
    monitor_interval = 0  # a process that forks must have no other thread


class Progress:
    """Counts voxels, or another ``unit``. What an earlier run did does not enter the time left.

    No line is logged before ``at_once`` batches have ended, since the first of them to end says
    nothing of the others that run beside it.
    """

    def __init__(
        self,
        name: str,
        total: int,
        finished: int,
        at_once: int = 1,
        unit: str = "voxels",
        shown: bool = True,
    ) -> None:
        self._awaited, self._unit, self._shown = at_once, unit, shown
        self._name, self._total = name, total
        self._first = self._done = self._told = finished
        self._started = time.monotonic()
        self._logged = -float("inf")
        size = shutil.get_terminal_size()  # tqdm shows nothing on a terminal that reports no size
        self._bar = _Bar(
            desc=name,
            total=total,
            initial=finished,
            ncols=min(size.columns - 1, 100),
            nrows=size.lines,
            smoothing=0,
            mininterval=0,
            disable=not (shown and sys.stderr.isatty()),
            bar_format="{l_bar}{bar}| {n_fmt}/{total_fmt} {unit}, {remaining} left",
            unit=unit,
        )

    def advance(self, voxels: int) -> None:
        self._bar.update(voxels)
        self._done += voxels
        self._awaited -= 1
        due = self._awaited <= 0 and time.monotonic() - self._logged >= _LINE_SECONDS
        if self._shown and self._bar.disable and self._done < self._total and due:
            LOG.info("%s", self.line())

    def line(self, done: int = 0) -> str:
        """``done`` may count batches that are under way. No later line falls behind it."""
        self._told, self._logged = max(done, self._done, self._told), time.monotonic()
        taken, left = time.monotonic() - self._started, None
        if self._awaited <= 0 and self._first < self._told < self._total:
            left = taken * (self._total - self._told) / (self._told - self._first)
        return progress_line(self._name, taken, (self._told, self._total, self._unit), left)

    def close(self) -> None:
        self._bar.close()


def progress_line(
    task: str, taken: float, count: tuple[int, int, str] | None = None, left: float | None = None
) -> str:
    """The one form of progress: the task, how much is done of how much, and the time in seconds."""
    if count:
        done, total, unit = count
        task += f", {done}/{total} {unit} ({done / max(total, 1):.0%})"
    return (
        f"{task}, {duration(taken)} so far"
        if left is None
        else f"{task}, about {duration(left)} left"
    )


def tell(prefix: str, finding: Finding) -> None:
    """Log a finding, of the scan that has this prefix if there is one."""
    level = logging.INFO if finding.level == NOTE else logging.WARNING
    LOG.log(level, "%s%s [%s]", f"{prefix}: " * bool(prefix), finding, finding.code)


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


# --- Says what the command is doing whenever it has been silent for a while.
#
# A timer signal drives it, since a process that forks must have no other thread. Children do not
# inherit the timer.

_TICKS = 10  # in the longest silence
_activities: list[Callable[[], str]] = []


@contextmanager
def telling(line: Callable[[], str]) -> Iterator[None]:
    """Within this, and outside any inner one, a silence ends with this line."""
    _activities.append(line)
    try:
        yield
    finally:
        _activities.pop()


def doing(task: str) -> AbstractContextManager[None]:
    """The same for a task that has nothing to count."""
    started = time.monotonic()
    return telling(lambda: progress_line(task, time.monotonic() - started))


class _Listener(logging.Handler):
    def __init__(self, silence: float) -> None:
        super().__init__(logging.INFO)
        self._silence, self._heard = silence, time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        self._heard = time.monotonic()

    def tick(self, *_: object) -> None:
        if (now := time.monotonic()) - self._heard >= self._silence:
            self._heard = now
            LOG.info("%s", _activities[-1]())


@contextmanager
def heartbeat(task: str, silence: float = 25.0) -> Iterator[None]:
    """Does nothing in a program that has its own use for the timer, or outside its main thread."""
    free = signal.getsignal(signal.SIGALRM) is signal.SIG_DFL
    if not free or threading.current_thread() is not threading.main_thread():
        yield
        return
    listener = _Listener(silence)
    with doing(task):
        LOG.addHandler(listener)
        signal.signal(signal.SIGALRM, listener.tick)
        signal.siginterrupt(signal.SIGALRM, False)  # compiled libraries may not retry a system call
        signal.setitimer(signal.ITIMER_REAL, silence / _TICKS, silence / _TICKS)
        try:
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            LOG.removeHandler(listener)
