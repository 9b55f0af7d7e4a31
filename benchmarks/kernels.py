"""How near the inversion's kernels come to the core's arithmetic peak.

    python -m benchmarks.kernels

The peak is taken from a large matrix product in BLAS, in the same run. The kernels work on a
typical round: 448 rows, 64 candidates and about 20 components in use.
"""

import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.tables import print_header, print_row
from bids_mcdpc.method.encoding.dimensions import Dimensions
from bids_mcdpc.method.encoding.kernel import make_design
from bids_mcdpc.method.inversion.candidates import fill_slots, make_ranges
from bids_mcdpc.method.inversion.nnls import fill_cross, new_problem, open_round, update_residual
from bids_mcdpc.method.inversion.restoration import Rounds, run_rounds
from bids_mcdpc.method.numerics.simd import dot32
from bids_mcdpc.method.settings import Settings
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import noisy_voxels, paper_crossing

ROWS, CANDIDATES, REPEATS = 448, 64, 20_000
COLUMN_FLOPS = 30  # 13 for the exponent, 14 for its power of two, 1 for the scale, 2 for the norm


@numba.njit(_nrt=False)
def repeat(kernel: int, problem: Any, design: np.ndarray) -> float:
    k, total = problem.active.size[0], 0.0
    for _ in range(REPEATS):
        if kernel == 0:
            fill_slots(problem, k, k + CANDIDATES, design, ROWS)
        elif kernel == 1:
            for slot in problem.live[k : k + CANDIDATES]:
                total += dot32(problem.columns[slot], problem.residual, ROWS)
        elif kernel == 2:
            total += update_residual(problem, ROWS)
        else:
            fill_cross(problem, problem.wide, ROWS)
    return total


def seconds(work: Callable[..., Any], *inputs: Any) -> float:
    work(*inputs)
    start = time.process_time()
    work(*inputs)
    return time.process_time() - start


def main() -> None:
    dimensions, problem = Dimensions(r2=True, r1=False), new_problem(CANDIDATES, 704)
    design, ranges = make_design(protocol(), dimensions), make_ranges(Settings(), dimensions)
    problem.target[:686] = noisy_voxels(paper_crossing(), protocol(), 90, 1)[0].signals[0]
    run_rounds(problem, design, ROWS, ranges, Rounds(8, 32, 32), np.ones(1, np.uint64))
    k = open_round(problem, CANDIDATES)
    with threadpool_limits(1):
        squares = {bits: np.ones((2000, 2000), f"float{bits}") for bits in (32, 64)}
        peak = {bits: 2 * len(a) ** 3 / seconds(np.matmul, a, a) for bits, a in squares.items()}
    print(f"Peak: {peak[32] / 1e9:.0f} GFLOP/s in float32, {peak[64] / 1e9:.0f} in float64")
    print_header("Kernel", "Bits", "GFLOP/s", "Share of the peak")
    for kernel, (name, bits, flops) in enumerate(
        [
            ("Candidates' columns", 32, COLUMN_FLOPS * CANDIDATES),
            ("Gradients", 32, 2 * CANDIDATES),
            ("Residual", 32, 2 * k + 2),
            ("Gram products", 64, 2 * k),
        ]
    ):
        rate = flops * ROWS * REPEATS / seconds(repeat, kernel, problem, design)
        print_row([name, bits, f"{rate / 1e9:.0f}", f"{rate / peak[bits]:.0%}"])


if __name__ == "__main__":
    main()
