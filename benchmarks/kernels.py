"""How near the default search's kernels come to the core's arithmetic peak.

    python -m benchmarks.kernels

The peak is taken from a large matrix product in BLAS, in the same run. The kernels work on a
typical round: 448 rows, 72 candidates and about 20 components in use.
"""

import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.tables import print_header, print_row
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.inversion.candidates import fill_slots, make_ranges
from bids_mcdpc.method.inversion.default_search import CANDIDATES, guided_round
from bids_mcdpc.method.inversion.nnls import new_problem, open_round
from bids_mcdpc.method.inversion.quick_nnls import update_residual
from bids_mcdpc.numerics.simd import fill_products
from bids_mcdpc.physics.kernel import make_design
from bids_mcdpc.physics.relaxation import Dimensions
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import noisy_voxels, paper_crossing

ROWS, REPEATS = 448, 20_000
COLUMN_FLOPS = 30  # 13 for the exponent, 14 for its power of two, 1 for the scale, 2 for the norm


@numba.njit(_nrt=False)
def repeat(kernel: int, problem: Any, design: np.ndarray) -> float:
    k, total = problem.active.size[0], 0.0
    for _ in range(REPEATS):
        if kernel == 0:
            fill_slots(problem, k, k + CANDIDATES, design, ROWS)
        elif kernel == 1:
            chosen = problem.live[k:]
            fill_products(
                problem.gradients, problem.columns, chosen, CANDIDATES, problem.residual, ROWS
            )
        else:
            total += update_residual(problem, ROWS)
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
    pulls, state = np.zeros((40, 8)), np.ones(1, np.uint64)
    for _ in range(8):
        guided_round(problem, design, ranges, len(pulls), pulls, state)
    k = open_round(problem, CANDIDATES)
    with threadpool_limits(1):
        square = np.ones((2000, 2000), np.float32)
        peak = 2 * len(square) ** 3 / seconds(np.matmul, square, square)
    print(f"Peak: {peak / 1e9:.0f} GFLOP/s in float32")
    print_header("Kernel", "GFLOP/s", "Share of the peak")
    work = {"Columns": COLUMN_FLOPS * CANDIDATES, "Products": 2 * CANDIDATES, "Residual": 2 * k + 2}
    for kernel, (name, flops) in enumerate(work.items()):
        rate = flops * ROWS * REPEATS / seconds(repeat, kernel, problem, design)
        print_row([name, f"{rate / 1e9:.0f}", f"{rate / peak:.0%}"])


if __name__ == "__main__":
    main()
