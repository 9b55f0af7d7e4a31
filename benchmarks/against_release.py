"""The whole command against an earlier release, on two cores against one, and on more voxels.

    git worktree add ../release 2b913d0
    python -m benchmarks.against_release ../release [--tables head real brain cores voxels]

A machine's speed can change by half within a minute. So two commands take turns of two seconds, in
which the other is stopped, and each one's time is the sum of its turns. Both have warm caches and
empty work folders, and do all that is on by default. Memory is as in ``whole_brain``.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import nibabel as nib
import numpy as np
import psutil

from benchmarks import whole_brain
from benchmarks.tables import print_chosen, print_header, print_row
from bids_mcdpc.cli import simulate
from bids_mcdpc.simulate.protocols import protocol

OURS = Path(__file__).parents[1]
HEAD = ["--phantom", "head", "--protocol", "designed", "--snr", "150"]
TURN, SAMPLE = 2.0, 0.1  # s


class Runner:
    """One command, which runs only in its turns."""

    def __init__(self, source: Path, bids: Path, *options: object, nprocs: int = 2) -> None:
        self.folder, self.seconds, self.peak = tempfile.TemporaryDirectory(), 0.0, 0
        words = [bids.resolve(), "out", "participant", "--nprocs", nprocs, *options]
        self.process = psutil.Popen(
            [sys.executable, "-m", "bids_mcdpc", *map(str, words)],
            cwd=self.folder.name,
            env=os.environ | {"PYTHONPATH": str(source.resolve()), "PYTHONDONTWRITEBYTECODE": ""},
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self.send(signal.SIGSTOP)

    def send(self, number: int) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, number)

    def take_turn(self) -> None:
        self.send(signal.SIGCONT)
        start = time.perf_counter()
        while time.perf_counter() < start + TURN and self.process.poll() is None:
            time.sleep(SAMPLE)
            self.peak = max(self.peak, whole_brain.resident_bytes(self.process))
        self.send(signal.SIGSTOP)
        self.seconds += time.perf_counter() - start


def race(*runners: Runner) -> None:
    try:
        while going := [own for own in runners if own.process.poll() is None]:
            for runner in going:
                runner.take_turn()
    finally:
        for runner in runners:
            runner.send(signal.SIGKILL)
            runner.folder.cleanup()
    if any(own.process.returncode for own in runners):
        raise SystemExit("A command failed")


def compare(titles: tuple[str, str], first: Runner, second: Runner) -> None:
    race(first, second)
    print_header(*(f"{title}, {unit}" for unit in ("s", "GB") for title in titles), "Ratio")
    cells = [f"{own.seconds:.0f}" for own in (first, second)]
    cells += [f"{own.peak / 2**30:.2f}" for own in (first, second)]
    print_row([*cells, f"{first.seconds / second.seconds:.2f}"])


def against(parsed: argparse.Namespace, bids: Path, *options: object) -> None:
    small = _head(parsed, "16", "16", "2")
    race(*(Runner(source, small) for source in (parsed.release, OURS)))  # compiles, if need be
    runners = (Runner(source, bids, *options) for source in (parsed.release, OURS))
    compare(("Release", "This tree"), *runners)


def _head(parsed: argparse.Namespace, *shape: str) -> Path:
    if not (bids := parsed.folder / "-".join(["head", *shape])).exists():
        simulate.main([str(bids), *HEAD, *["--shape"] * bool(shape), *shape])
    return bids


def _brain(parsed: argparse.Namespace, shape: tuple[int, ...], voxels: int) -> tuple[Path, ...]:
    folder, affine = parsed.folder / f"brain-{voxels}", np.diag([2, 2, 2, 1.0])
    if not folder.exists():
        whole_brain.simulate(folder / "bids", shape, voxels, protocol("designed"), affine)
        mask = whole_brain.innermost(shape, voxels).astype(np.uint8)
        nib.Nifti1Image(mask, affine).to_filename(folder / "mask.nii.gz")
    return folder / "bids", "--mask", folder / "mask.nii.gz"


def head(parsed: argparse.Namespace) -> None:
    """The raw head of ``make demo``."""
    against(parsed, _head(parsed))


def real(parsed: argparse.Namespace) -> None:
    """A real brain with opposite phase encodings."""
    against(parsed, parsed.data / "brain-ap-pa")


def brain(parsed: argparse.Namespace) -> None:
    """150,000 raw voxels of 2 mm with 224 volumes, and a crossing in each."""
    against(parsed, *_brain(parsed, (96, 96, 60), 150_000))


def cores(parsed: argparse.Namespace) -> None:
    """This tree, on a tenth of that brain."""
    given = _brain(parsed, (45, 45, 28), 15_000)
    compare(("One core", "Two"), *(Runner(OURS, *given, nprocs=count) for count in (1, 2)))


def voxels(parsed: argparse.Namespace) -> None:
    """This tree, on that tenth and on a hundredth."""
    sizes = ((45, 45, 28), 15_000), ((21, 21, 13), 1_500)
    compare(("15,000", "1,500"), *(Runner(OURS, *_brain(parsed, *size)) for size in sizes))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        parser = argparse.ArgumentParser(description=__doc__)
        parser.add_argument("release", type=Path, help="a checkout of it")
        parser.add_argument("--data", type=Path, default="../shared/data")
        parser.add_argument("--folder", type=Path, default=temporary, help="for the inputs")
        print_chosen(parser, head, real, brain, cores, voxels)
