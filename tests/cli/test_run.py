"""The command as a whole: dry runs, exit statuses and what it needs of its surroundings."""

import os
import pty
import re
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from bids_mcdpc._cache import cache_root
from bids_mcdpc.cli.run import main
from tests.command import SHAPE, Study, signals, two_echoes


@pytest.fixture
def study(tmp_path):
    study = Study(tmp_path)
    study.add()
    return study


def snapshot(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def test_a_dry_run_says_what_was_understood_and_writes_nothing(study, capfd):
    mask, before = study.mask(np.ones(SHAPE)), snapshot(study.root)
    assert study.run("--dry-run", "--mask", mask) == 0
    printed = capfd.readouterr().out
    series = f"sub-01/dwi/sub-01_dwi.nii.gz ({len(two_echoes())} volumes)"
    for fact in (series, "planar", "120 ms", "P(D,R2)", "32 voxels", "time:", "memory:"):
        assert fact in printed
    assert snapshot(study.root) == before


def test_a_dry_run_of_raw_data_lists_the_steps(study, capfd):
    arguments = [str(study.bids), str(study.out), "participant", "--dry-run", "--ignore", "motion"]
    assert main(arguments) == 0
    (steps,) = [line for line in capfd.readouterr().out.splitlines() if "Steps" in line]
    assert "denois" in steps and "motion" not in steps


def test_a_dry_run_gives_the_warnings_of_the_run(study, capfd):
    data = signals()
    data[..., 7] = 0
    half = len(two_echoes()) // 2
    data[..., half:] = 1.12 * signals(1)[..., :half]  # the later echo is the brighter
    study.add("sub-02", data)
    said = []
    for options in (["--dry-run"], []):
        assert study.run("--participant-label", "02", *options) == 0
        said.append(set(re.findall("WARNING: .*", capfd.readouterr().err)))
    assert "[blank-volumes]" in str(said[0]) and "[gain]" in str(said[0]) and said[0] <= said[1]


def test_a_dry_run_of_hundreds_of_shells_fits_on_a_screen(study, capfd):
    rng, count = np.random.default_rng(0), len(two_echoes())
    times = two_echoes().te + rng.uniform(0, 0.01, count)
    study.add("sub-02", acquisition=replace(two_echoes(), te=times))
    assert study.run("--dry-run", "--participant-label", "02") == 0
    printed = capfd.readouterr().out
    assert len(printed.splitlines()) < 20 and f"b = 0 to 2000, {count} volumes" in printed


def test_a_dry_run_fails_for_a_bad_subject_and_describes_the_others(study, capfd):
    study.add("sub-02").with_name("sub-02_dwi.bvec").unlink()
    assert study.run("--dry-run") == 1
    printed = capfd.readouterr()
    assert printed.out.startswith("sub-01\n") and "ERROR: sub-02" in printed.err
    assert not study.out.exists()


def test_a_label_that_matches_nothing_is_a_bad_argument(study, capfd):
    assert study.run("--participant-label", "07") == 2
    assert "01" in capfd.readouterr().err.split("07")[-1]
    assert not study.out.exists() and not study.work.exists()


def test_a_rate_that_the_protocol_lacks_is_refused_before_any_work(study, capfd):
    assert study.run("--dimensions", "r1") == 1
    assert "Cannot fit P(D,R1)" in capfd.readouterr().err
    assert not study.work.exists()


GUARDED = """
import os, pwd, sys

def no_network(event, arguments):
    if event.startswith("socket.") and event not in ("socket.gethostname", "socket.__new__"):
        os.write(2, f"network: {event}".encode())
        os._exit(3)

def unknown(uid):
    raise KeyError(uid)

from bids_mcdpc.cli.run import main
import urllib3  # which tries to bind a local socket as it loads
sys.addaudithook(no_network)
pwd.getpwuid = unknown
sys.exit(main())
"""


def test_a_fresh_process_needs_no_home_user_or_network_and_compiles_in_no_worker(study):
    assert study.run() == 0
    expected, inputs = study.maps(), snapshot(study.bids)
    kept = {
        k: v for k, v in os.environ.items() if k.startswith(("PYTHON", "NUMBA", "LD_", "OPENBLAS"))
    }
    environment = kept | {"NUMBA_CACHE_DIR": str(cache_root().parent), "NUMBA_DEBUG_CACHE": "1"}
    terminal, its_end = pty.openpty()
    study.forks = True
    run = subprocess.Popen(
        [sys.executable, "-u", "-c", GUARDED, *study.arguments("--clean-workdir", "--nprocs", 2)],
        env=environment,
        cwd=Path(__file__).parents[2],
        stdout=its_end,
        stderr=its_end,
    )
    os.close(its_end)
    shown = b""
    with suppress(OSError), open(terminal, "rb", buffering=0) as screen:
        while text := screen.read(4096):
            shown += text
    assert run.wait() == 0, shown.decode()
    before_workers, _, after = shown.decode().partition("0/32 voxels")
    assert "[cache]" in before_workers and "[cache]" not in after
    assert "32/32 voxels" in after
    assert study.maps() == expected
    assert snapshot(study.bids) == inputs
