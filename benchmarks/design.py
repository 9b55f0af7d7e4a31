"""A designed protocol against as many volumes drawn from the paper's, by full simulated fits.

    python -m benchmarks.design

Errors are medians over one, two and three bundles of adult tissue, in per cent.
"""

import argparse
from functools import partial

import numpy as np

from benchmarks.tables import percent, print_header, print_row
from bids_mcdpc import Settings
from bids_mcdpc.simulate.planning import design_protocol, score_tissue
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import white_matter

VALUES = ("t2axon", "t2extra", "daxon", "faxon", "odi")
DRAWS = 3  # of the volumes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--voxels", type=int, default=150, help="for each number of bundles")
    parser.add_argument("--snr", type=float, default=200)
    parsed = parser.parse_args()
    paper, rng = protocol(), np.random.default_rng(0)
    protocols = {
        "200 drawn from the paper's": [
            paper.select(rng.permutation(686)[:200]) for _ in range(DRAWS)
        ],
        "200 designed": [design_protocol(paper, 200, parsed.snr)] * DRAWS,
        "`designed`, 224": [protocol("designed")] * DRAWS,
        "`paper`, 686": [paper] * DRAWS,
    }
    print_header("Volumes", "Right count of 1, 2, 3", "Axis", *(f"`{name}`" for name in VALUES))
    for title, acquisitions in protocols.items():
        scores = [
            score_tissue(
                partial(white_matter, count=bundles), acquisition, parsed.snr,
                parsed.voxels // DRAWS, Settings(random_seed=seed),
            )
            for bundles in (1, 2, 3)
            for seed, acquisition in enumerate(acquisitions)
        ]  # fmt: skip
        right = np.reshape([score.right_count for score in scores], (3, DRAWS)).mean(axis=1)
        row = [title, ", ".join(percent(share, 0) for share in right)]
        row.append(f"{np.median(np.concatenate([score.angles for score in scores])):.1f}°")
        errors = [np.concatenate([score.errors(name) for score in scores]) for name in VALUES]
        print_row([*row, *(percent(np.median(np.abs(each))) for each in errors)])


if __name__ == "__main__":
    main()
