"""The whole command on a raw head, against an earlier release; and ``fit`` on one and two cores.

    git worktree add ../release 1c0a19d
    python -m benchmarks.against_release ../release

The head is that of ``make demo``. Both commands have warm caches, and write their maps and their
report. They share one core at the same time, so that both meet the same changes in its speed: this
tree runs again and again for as long as the release takes.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.speed import realistic
from benchmarks.tables import print_header, print_row
from bids_mcdpc import fit
from bids_mcdpc.cli import simulate
from bids_mcdpc.simulate.protocols import protocol

HEAD = ["--phantom", "head", "--protocol", "designed", "--snr", "150"]


def command_seconds(source: Path, bids: Path) -> float:
    """CPU time on the first core, from an empty work folder."""
    environment = os.environ | {"PYTHONPATH": str(source.resolve())}
    command = ["taskset", "-c", str(min(os.sched_getaffinity(0))), sys.executable]
    command += ["-m", "bids_mcdpc", str(bids), "out", "participant", "-w", "work", "--nprocs", "1"]
    with tempfile.TemporaryDirectory() as folder:
        process = subprocess.Popen(command, cwd=folder, env=environment, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), command)
    return usage.ru_utime + usage.ru_stime


def against(release: Path, turns: int) -> None:
    print_header("Release, CPU s", "This tree", "Ratio")
    ours = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(1) as beside:
        simulate.main([str(small := Path(folder, "small")), *HEAD, "--shape", "16", "16", "2"])
        simulate.main([str(head := Path(folder, "head")), *HEAD])
        for source in (release, ours):
            command_seconds(source, small)
        for _ in range(turns):
            theirs, runs = beside.submit(command_seconds, release, head), []
            while not theirs.done():
                runs.append(command_seconds(ours, head))
            then, now = theirs.result(), statistics.mean(runs[:-1] or runs)  # the last ends alone
            print_row([f"{then:.0f}", f"{now:.0f}", f"{then / now:.2f}"])


def cores(turns: int) -> None:
    acquisition = protocol("designed")
    data = realistic((10, 10, 10)).image(acquisition, 100)
    warnings.simplefilter("ignore")
    fit(data[:2, :2, :2], acquisition)
    print_header("`fit` of 1,000 voxels, s on one core", "On two", "Ratio", "Cores at work")
    for _ in range(turns):
        seconds = []
        for count in (1, 2):
            start, used = time.perf_counter(), sum(os.times()[:4])
            fit(data, acquisition, n_threads=count)
            seconds.append(time.perf_counter() - start)
        ratios = seconds[0] / seconds[1], (sum(os.times()[:4]) - used) / seconds[1]
        print_row([*(f"{each:.1f}" for each in seconds), *(f"{each:.2f}" for each in ratios)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path, nargs="?", help="a checkout of it")
    parser.add_argument("--turns", type=int, default=2)
    parsed = parser.parse_args()
    cores(parsed.turns)
    if parsed.release:
        against(parsed.release, parsed.turns)


if __name__ == "__main__":
    main()
