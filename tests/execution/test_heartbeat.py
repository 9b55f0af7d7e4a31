"""A silent step is reported."""

import logging
import re
import signal

from bids_mcdpc.execution.progress import doing, heartbeat
from tests.command import wait_for


def test_a_silence_ends_with_what_is_being_done(caplog):
    previous = signal.signal(signal.SIGALRM, signal.SIG_DFL)
    try:
        caplog.set_level(logging.INFO, "bids_mcdpc")
        with heartbeat("Checking", 0.05):
            wait_for(lambda: caplog.messages)
            with doing("sub-01: drawing"):
                wait_for(lambda: "drawing" in caplog.text)
        assert re.fullmatch(r"Checking, \d+ s so far", caplog.messages[0])
        assert re.search(r"sub-01: drawing, \d+ s so far", caplog.text)
        assert signal.getitimer(signal.ITIMER_REAL) == (0, 0)
        assert signal.getsignal(signal.SIGALRM) is signal.SIG_DFL
    finally:
        signal.signal(signal.SIGALRM, previous)


def test_a_program_keeps_its_own_handler():
    previous = signal.signal(signal.SIGALRM, print)
    try:
        with heartbeat("Checking", 0.05):
            assert signal.getsignal(signal.SIGALRM) is print
    finally:
        signal.signal(signal.SIGALRM, previous)
