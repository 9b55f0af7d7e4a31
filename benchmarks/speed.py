"""CPU time per voxel on one core, against the baseline's inversion in the same run.

    python -m benchmarks.speed [--tables baseline tissues]
    NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES= python -m benchmarks.speed    # AVX2 alone

Both kinds of voxel have 686 volumes and 96 solutions. "Whole job" is the command, from reading to
written maps, with all its processes. Its start-up is in it too. It takes turns with the baseline,
so that both see the same changes in the machine's speed. Add OPENBLAS_CORETYPE=Haswell to keep
BLAS, and so the baseline, to AVX2 as well.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import plain_inversion
from benchmarks.moments import grey_matter
from benchmarks.tables import print_chosen, print_header, print_row
from benchmarks.whole_brain import children_cpu
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.io.importing import write_description, write_raw_scan
from bids_mcdpc.method.descriptors import voxel_maps
from bids_mcdpc.method.fibres import fibre_maps
from bids_mcdpc.method.inversion.invert import invert
from bids_mcdpc.method.odf import odf_maps
from bids_mcdpc.method.voxels import Voxels
from bids_mcdpc.pipeline.kernels import compile_kernels
from bids_mcdpc.simulate.phantoms import CASES as VOXELS
from bids_mcdpc.simulate.phantoms import Phantom, crossings
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import noisy_voxels, white_matter


def realistic(shape: tuple[int, int, int]) -> Phantom:
    rng = np.random.default_rng(0)
    return Phantom(shape, [white_matter(rng, 2 + v % 2) for v in range(np.prod(shape))])


CASES = {
    "Paper's crossing, SNR 90": (crossings, 90, "default"),
    "Realistic crossings, SNR 300": (realistic, 300, "default"),
    "Paper's crossing, `published`": (crossings, 90, "published"),
}
TISSUES = {
    "Two bundles": lambda rng: white_matter(rng, 2),
    "One bundle": lambda rng: white_matter(rng, 1),
    "Grey matter": grey_matter,
    "Fluid": VOXELS["water"],
}
STAGES = ("Inversion", "Descriptors", "ODF and peaks", "Fibres")
TURN_SECONDS = 2


def stage_seconds(signals: np.ndarray, settings: Settings, name: str = "paper") -> list[float]:
    acquisition, seconds, voxels = protocol(name), [], Voxels(signals, np.arange(len(signals)))

    def timed(stage: Callable[..., Any], *inputs: Any) -> Any:
        start = time.process_time()
        result = stage(*inputs, settings)
        seconds.append((time.process_time() - start) / len(voxels))
        return result

    compile_kernels(settings)
    solutions = timed(invert, voxels, acquisition)
    voxel_maps(solutions[:1], voxels[:1], acquisition, settings)  # builds its estimator
    timed(voxel_maps, solutions, voxels, acquisition)
    timed(fibre_maps, solutions, timed(odf_maps, solutions), voxels, acquisition)
    return seconds


def seconds_in_turns(command: list[str]) -> tuple[float, float]:
    """The CPU time of a command, and of a voxel by the baseline, which runs while it is paused."""
    start, solutions = children_cpu(), []
    with tempfile.TemporaryFile("w+") as log:
        with subprocess.Popen(command, stdout=log, stderr=log, process_group=0) as job:
            while job.poll() is None:
                try:
                    os.killpg(job.pid, signal.SIGSTOP)
                    solutions.append(plain_inversion.seconds_per_solution(2))
                finally:
                    os.killpg(job.pid, signal.SIGCONT)
                time.sleep(TURN_SECONDS)
        if job.returncode:
            log.seek(0)
            raise SystemExit(log.read())
    return children_cpu() - start, 96 * float(np.mean(solutions))


def whole_job_seconds(data: np.ndarray, method: str) -> tuple[float, float]:
    """For each voxel: the command's, and the baseline's."""
    with tempfile.TemporaryDirectory() as name:
        bids = Path(name, "bids")
        write_description(bids, "Benchmark")
        write_raw_scan(bids, "sub-01", 1000 * data, np.diag([2.0, 2, 2, 1]), protocol(), {})
        command = [sys.executable, "-m", "bids_mcdpc", str(bids), f"{name}/out", "participant"]
        command += ["--preprocessed", "--no-reports", "--nprocs", "1", "--method", method]
        used, baseline = seconds_in_turns([*command, "-w", f"{name}/work"])
    return used / int(np.prod(data.shape[:3])), baseline


def baseline(parsed: argparse.Namespace) -> None:
    print_header("ms a voxel", *STAGES, "Whole job", "Baseline", "Ratio")
    for title, (phantom, snr, method) in CASES.items():
        count = parsed.voxels if method == "default" else parsed.voxels // 30
        data = phantom((10, 10, max(count // 100, 1))).image(protocol(), snr)
        some = data.reshape(-1, data.shape[-1])[: max(count // 10, 8)]
        stages = stage_seconds(some, Settings(method=method))
        job, plain = whole_job_seconds(data, method)
        cells = [f"{1000 * seconds:.1f}" for seconds in (*stages, job)]
        print_row([title, *cells, f"{1000 * plain:,.0f}", f"{plain / job:,.0f}"])


def tissues(parsed: argparse.Namespace) -> None:
    """What each kind of voxel costs, with 224 volumes at SNR 100."""
    print_header("ms a voxel", *STAGES, "Together")
    for title, tissue in TISSUES.items():
        signals = noisy_voxels(tissue, protocol("designed"), 100, parsed.voxels // 10)[0].signals
        stages = stage_seconds(signals, Settings(), "designed")
        print_row([title, *(f"{1000 * seconds:.1f}" for seconds in (*stages, sum(stages)))])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--voxels", type=int, default=3000, help="for the default's whole job")
    with threadpool_limits(1):
        print_chosen(parser, baseline, tissues)
