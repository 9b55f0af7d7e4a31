"""Calls spread over the cores, whose results do not depend on their number.

Python runs one thread at a time, and much of a voxel's time is spent in it, so threads cannot fill
many cores. Forked processes can, and need no copy of the data and no guard in a script: that is
``spread``. Work on whole images spends its time in NumPy, so ``in_order`` needs only threads.
"""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Output = TypeVar("Output")

_FEW = 4  # the calls that are worth a process
_at_work: list[threading.Thread] = []
_GATE = threading.RLock()  # no thread starts to work while another forks
_adopted: list[Callable[[Any], Any]] = []

_libraries = cache(ThreadpoolController)  # finding them takes milliseconds


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def thread_count(asked: int | None) -> int:
    """All cores for None. As in scikit-learn, -1 is all of them too, and -2 all but one."""
    return asked if asked and asked > 0 else max(usable_cores() + 1 + (asked or -1), 1)


def in_order(
    function: Callable[[Item], Output], items: Iterable[Item], threads: int
) -> Iterator[Output]:
    """Like ``map``, on several threads, with few results waiting in memory at a time."""
    with _libraries().limit(limits=1):
        if threads <= 1:
            yield from map(function, items)
            return
        with ThreadPoolExecutor(threads) as pool:
            waiting: deque[Future[Output]] = deque()
            for item in items:
                waiting.append(pool.submit(function, item))
                if len(waiting) > 2 * threads:
                    yield waiting.popleft().result()
            for future in waiting:
                yield future.result()


@contextmanager
def at_work() -> Iterator[None]:
    """Marks a thread that may hold locks, such as the compiler's, which a fork would inherit."""
    with _GATE:
        _at_work.append(thread := threading.current_thread())
    try:
        yield
    finally:
        _at_work.remove(thread)


@at_work()
def spread(
    function: Callable[[Item], Output],
    items: Sequence[Item],
    cores: int,
    prepare: Callable[[], None] = lambda: None,
) -> list[Output]:
    """Like ``map``. ``prepare`` runs before a fork, for what each process would else repeat."""
    with ExitStack() as stack:
        if (count := min(cores, len(items) // _FEW)) > 1 and _can_fork():
            prepare()
        with _GATE:
            if count > 1 and _can_fork():
                context = multiprocessing.get_context("fork")
                processes = ProcessPoolExecutor(count, context, _adopt, (function,))
                stack.callback(processes.shutdown, cancel_futures=True)
                results = processes.map(_call, items)
            else:
                threads = ThreadPoolExecutor(cores)
                stack.callback(threads.shutdown, cancel_futures=True)
                results = threads.map(function, items)
        return list(results)


@contextmanager
def beside(function: Callable[[], Output], cores: int) -> Iterator[Callable[[], Output]]:
    """Yields what returns the function's result. A fork works it out meanwhile, if that is safe."""
    with ExitStack() as stack:
        with at_work(), _GATE:
            result = function
            if cores > 1 and _can_fork():
                context = multiprocessing.get_context("fork")
                process = ProcessPoolExecutor(1, context, _adopt, (lambda _: function(),))
                result = stack.enter_context(process).submit(_call, None).result
        yield result


def _can_fork() -> bool:
    """A fork is safe on Linux alone, from the main thread while no other is at work."""
    alone = set(_at_work) == {threading.main_thread()}
    return sys.platform == "linux" and alone and not multiprocessing.current_process().daemon


def _adopt(function: Callable[[Any], Any]) -> None:
    """A worker leaves an interrupt to its parent, and does not outlive it."""
    _adopted.append(function)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_follow_parent, daemon=True).start()


def _follow_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _call(item: Any) -> Any:
    return _adopted[-1](item)
