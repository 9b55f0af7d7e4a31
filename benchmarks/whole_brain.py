"""Runs the command on a simulated image, by default 78×78×20×686; reports its time and memory.

    python -m benchmarks.whole_brain                          # 35,000 voxels on two cores
    python -m benchmarks.whole_brain --voxels 3500 35000      # two masks of one image
    python -m benchmarks.whole_brain --voxels 7000 --nprocs 1 2
    python -m benchmarks.whole_brain --voxels 4 --shape 2 2 1 # the fixed cost
    python -m benchmarks.whole_brain --raw                    # with preprocessing
    python -m benchmarks.whole_brain --raw --protocol designed --zoom 2 \\
        --shape 96 96 60 --voxels 150000
    python -m benchmarks.whole_brain --raw --voxels 2000 --shape 24 24 12 --repeats 10

Other arguments go to the command. Every voxel of the head holds two realistic bundles. Memory
is the largest sum of resident sets over all processes, which counts shared pages in each of them.
"""

import argparse
import itertools
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
import psutil
from scipy.spatial.transform import Rotation

from benchmarks.tables import print_header, print_row
from bids_mcdpc import Acquisition
from bids_mcdpc.io.importing import write_description, write_raw_scan
from bids_mcdpc.simulate.phantoms import smooth
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import add_noise, white_matter

HEAD_VOXELS = 35_000
TILE = (12, 12, 6)
SNR = 100
SAMPLE_SECONDS = 0.2


class Cost(NamedTuple):
    wall: float
    before_fit: float
    report: float
    cpu: float
    gb: float
    silence: float  # the longest
    estimate: str  # of --dry-run


def innermost(shape: tuple[int, ...], count: int) -> np.ndarray:
    """An ellipsoid of exactly ``count`` voxels."""
    places = (np.argwhere(np.ones(shape)) + 0.5) / shape - 0.5
    mask = np.zeros(shape, bool)
    mask.flat[np.argsort((places**2).sum(axis=1), kind="stable")[:count]] = True
    return mask


def turned_copies(once: Acquisition, count: int) -> Acquisition:
    """Each copy has its own directions, as the fit merges volumes of the same encoding."""
    turns = Rotation.from_rotvec(np.outer(np.arange(count), [0.3, 0.5, 0.7])).as_matrix()
    btensors = np.concatenate([once.rotated(turn).btensors for turn in turns])
    return replace(once.select(np.tile(np.arange(len(once)), count)), btensors=btensors)


def simulate(
    bids_dir: Path,
    shape: tuple[int, ...],
    head_voxels: int,
    acquisition: Acquisition,
    affine: np.ndarray,
) -> None:
    """A head filled with mirrored copies of a smooth tile, and noise of its own everywhere."""
    rng = np.random.default_rng(0)
    tile = smooth(TILE, tissue=white_matter(rng, 2)).image(acquisition, np.inf)
    padding = [(0, max(0, size - own)) for size, own in zip(shape, TILE, strict=True)]
    head, window = innermost(shape, head_voxels), tuple(map(slice, shape))
    data = np.empty((*shape, len(acquisition)), np.float32, order="F")
    for index in range(len(acquisition)):
        clean = np.pad(tile[..., index], padding, "symmetric")[window] * head
        data[..., index] = 1000 * add_noise(clean, 1 / SNR, rng)
    write_description(bids_dir, "Benchmark")
    metadata = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.03}
    write_raw_scan(bids_dir, "sub-01", data, affine, acquisition, metadata)


def run(folder: Path, shape: tuple[int, ...], voxels: int, options: list[str]) -> Cost:
    """One run from an empty work folder."""
    mask, log = folder / "mask.nii.gz", folder / "log.txt"
    affine = nib.load(next(folder.glob("bids/sub-01/dwi/*.nii.gz"))).affine
    nib.Nifti1Image(innermost(shape, voxels).astype(np.uint8), affine).to_filename(mask)
    for name in ("out", "work"):
        shutil.rmtree(folder / name, ignore_errors=True)
    paths = [folder / "bids", folder / "out", "participant", "-w", folder / "work", "--mask", mask]
    command = [sys.executable, "-m", "bids_mcdpc", *map(str, paths), *options]
    plan = subprocess.run([*command, "--dry-run"], capture_output=True, text=True, check=True)
    estimate = plan.stdout.partition("time: about ")[2].partition(" on ")[0]
    peak, cpu, started = 0, children_cpu(), time.perf_counter()
    heard = {"": 0.0}  # when each state of the log was first seen
    with log.open("w") as file, psutil.Popen(command, stderr=file) as process:
        while process.poll() is None:
            peak = max(peak, resident_bytes(process))
            heard.setdefault(log.read_text(), time.perf_counter() - started)
            time.sleep(SAMPLE_SECONDS)
    if process.returncode:
        raise SystemExit(log.read_text())
    wall = time.perf_counter() - started
    fit, report = (
        next((when for text, when in heard.items() if words in text), wall)
        for words in ("voxels to fit", "drawing the report")
    )
    silence = np.diff([*heard.values(), wall]).max()
    return Cost(wall, fit, wall - report, children_cpu() - cpu, peak / 2**30, silence, estimate)


def children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def resident_bytes(parent: psutil.Process) -> int:
    total = 0
    with suppress(psutil.Error):
        for process in (parent, *parent.children(recursive=True)):
            with suppress(psutil.Error):
                total += process.memory_info().rss
    return total


def main() -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("--voxels", type=int, nargs="+", default=[HEAD_VOXELS], help="in the mask")
    parser.add_argument("--nprocs", type=int, nargs="+", default=[2])
    parser.add_argument("--shape", type=int, nargs=3, default=(78, 78, 20))
    parser.add_argument("--protocol", default="paper")
    parser.add_argument("--repeats", type=int, default=1, help="of the protocol")
    parser.add_argument("--zoom", type=float, default=3.0, help="the voxel size in mm")
    parser.add_argument("--raw", action="store_true", help="do not pass --preprocessed")
    parser.add_argument("--keep", type=Path, help="a folder for the data and the last run")
    parser.allow_abbrev = False
    arguments, options = parser.parse_known_args()
    shape = tuple(arguments.shape)
    if max(arguments.voxels) > np.prod(shape):
        parser.error("--shape has fewer voxels than --voxels")
    head = max(*arguments.voxels, HEAD_VOXELS * int(np.prod(shape)) // (78 * 78 * 20))
    options += [] if arguments.raw else ["--preprocessed"]
    once, affine = protocol(arguments.protocol), np.diag([arguments.zoom] * 3 + [1.0])
    acquisition = turned_copies(once, arguments.repeats)

    with tempfile.TemporaryDirectory() as temporary:
        small = (12, 12, 8) if arguments.raw else (2, 2, 1)
        simulate(Path(temporary, "warm-up", "bids"), small, int(np.prod(small)) // 2, once, affine)
        run(Path(temporary, "warm-up"), small, 1, options)  # compiles, if need be
        folder = arguments.keep or Path(temporary)
        folder = folder / f"{'x'.join(map(str, shape))}-{head}-{len(acquisition)}"
        if not (folder / "bids").is_dir():
            simulate(folder / "bids", shape, head, acquisition, affine)
        seconds = "Wall, s", "Before the fit", "Report", "CPU", "Longest silence"
        print_header("Voxels", "Volumes", "Cores", *seconds, "GB", "--dry-run")
        for voxels, nprocs in itertools.product(arguments.voxels, arguments.nprocs):
            cost = run(folder, shape, voxels, [*options, "--nprocs", str(nprocs)])
            counts = voxels, len(acquisition), nprocs, *cost[:4], cost.silence
            print_row([*(f"{count:,.0f}" for count in counts), f"{cost.gb:.2f}", cost.estimate])


if __name__ == "__main__":
    main()
