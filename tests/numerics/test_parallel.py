"""Calls spread over processes where a fork is safe, and over threads elsewhere."""

import multiprocessing
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from bids_mcdpc import fit
from bids_mcdpc.numerics import parallel
from bids_mcdpc.numerics.parallel import at_work, spread
from tests.command import signals, two_echoes

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks only on Linux")


def forks(count=40):
    prepared = []
    found = spread(lambda i: (i, os.getpid()), range(count), 2, lambda: prepared.append(1))
    order, processes = zip(*found, strict=True)
    assert order == tuple(range(count)) and bool(prepared) == (os.getpid() not in processes)
    return bool(prepared)


def test_only_much_work_from_the_main_thread_is_forked():
    assert forks() and not forks(3)
    with ThreadPoolExecutor(1) as other:
        assert not other.submit(forks).result()


def test_nothing_is_forked_while_another_thread_is_at_work():
    turns = threading.Barrier(2, timeout=60)

    @at_work()
    def work():
        turns.wait()
        turns.wait()

    with ThreadPoolExecutor(1) as other:
        other.submit(work)
        turns.wait()
        forked = forks()
        turns.wait()
    assert not forked and forks()


def test_a_worker_of_the_user_s_own_pool_takes_threads():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert not pool.apply(forks)


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        spread(lambda i: 1 / (i - 20), range(40), 2, lambda: None)
    assert forks()


def test_processes_give_the_maps_of_one_thread():
    data = signals(shape=(8, 6, 3))
    one, two = (fit(data, two_echoes(), n_bootstraps=4, n_threads=n) for n in (1, 2))
    assert one.names == two.names and one.count.any()
    for name in one.names:
        np.testing.assert_array_equal(two.map(*name), one.map(*name))


def test_negative_counts_of_threads_go_down_from_all_cores(monkeypatch):
    monkeypatch.setattr(parallel, "usable_cores", lambda: 8)
    assert [parallel.thread_count(n) for n in (None, -1, -2, -20, 3)] == [8, 8, 7, 1, 3]
