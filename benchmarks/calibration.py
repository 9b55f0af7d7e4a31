"""The default method's counts, intervals and test of differences, against the truth.

    python -m benchmarks.calibration

The method was calibrated on ``random_tissue``. The named cases served as checks on the way, with
other noise than here.
"""

import argparse

import numpy as np

from benchmarks.tables import percent, print_header, print_row
from bids_mcdpc.method.model import fit_voxels
from bids_mcdpc.method.results import MapKey
from bids_mcdpc.method.settings import Settings
from bids_mcdpc.simulate.cases import CASES, equal_pair, pair
from bids_mcdpc.simulate.phantoms import smooth
from bids_mcdpc.simulate.planning import score_tissue
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.scoring import Score
from tests.method.denoised import denoised_voxels

SETTINGS = Settings(random_seed=4051)
HELD = {"t2": "T2", "r2": "R2", "diso": "Diso", "ddelta2": "DΔ²", "axis": "90% cone"}
PLAIN = ("one", "two-45", "two-90", "minor", "three")


def counts(count: int) -> None:
    print_header("Voxel", "Right count at SNR 50, %")
    for case, tissue in CASES.items():
        score = score_tissue(tissue, protocol(), 50, count, SETTINGS)
        print_row([case, percent(score.right_count, 0)])


def print_coverage(title: str, snr: int, scores: list[Score]) -> None:
    """Pooled over the fibres of all scores, with the range between scores."""
    sizes, cells = [len(score.voxel) for score in scores], []
    for name in HELD:
        shares = [score.coverage(name) for score in scores]
        span = f" ({percent(min(shares), 0)}–{percent(max(shares), 0)})" if len(shares) > 1 else ""
        cells.append(percent(np.average(shares, weights=sizes), 0) + span)
    print_row([title, snr, sum(sizes), *cells])


def intervals(count: int) -> None:
    print_header("Voxels", "SNR", "Fibres", *HELD.values())
    for title, cases in {
        "One to three fibres": PLAIN,
        "Fanning": ("flat-fan", "round-fan"),
        "Two compartments": ("compartments",),
    }.items():
        for snr in (30, 50, 90):
            scores = [score_tissue(CASES[c], protocol(), snr, count, SETTINGS) for c in cases]
            print_coverage(title, snr, scores)


def denoised(count: int) -> None:
    print_header("Voxels", "SNR", "Fibres", *HELD.values())
    for snr in (30, 50, 90):
        scores = []
        for seed, case in enumerate(2 * PLAIN, 101 * snr):
            phantom = smooth((10, 10, 7), seed, CASES[case])
            voxels, tissues = denoised_voxels(phantom, protocol(), snr, count // 4, seed)
            scores.append(Score(fit_voxels(voxels, protocol(), SETTINGS), tissues))
        print_coverage("One to three fibres, denoised", snr, scores)


def differences(count: int) -> None:
    def rejected(score: Score, name: str, desc: str = "pdiff") -> str:
        return percent(np.mean(score.maps[MapKey("mcdpc", name, desc)][:, 0] < 0.05), 0)

    equal = "Equal: T2", "Diso", "DΔ²", "T2, Mann-Whitney"
    print_header("SNR", "Angle", *equal, "Power: T2 of 70 and 100 ms")
    for snr, angle in ((30, 90), (50, 60), (70, 90), (90, 45)):
        same = score_tissue(equal_pair(angle), protocol(), snr, 2 * count, SETTINGS)
        unequal = score_tissue(pair(angle), protocol(), snr, count // 2, SETTINGS)
        cells = [rejected(same, name) for name in ("t2", "diso", "ddelta2")]
        print_row(
            [snr, angle, *cells, rejected(same, "t2", "pmannwhitney"), rejected(unequal, "t2")]
        )


def t1(count: int) -> None:
    print_header("Protocol", "Volumes", "Right count", "T1 error", "T1 held", "T2 error")
    for name in ("saturation", "inversion", "saturation-t2", "inversion-t2"):
        score = score_tissue(CASES["three"], protocol(name), 90, count // 2, SETTINGS)
        cells = percent(score.right_count, 0), percent(score.error("t1"))
        t2 = percent(score.error("t2")) if name.endswith("t2") else ""
        print_row([name, len(protocol(name)), *cells, percent(score.coverage("t1"), 0), t2])


def main() -> None:
    tables = {table.__name__: table for table in (counts, intervals, denoised, differences, t1)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--voxels", type=int, default=100, help="for each case")
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parsed = parser.parse_args()
    for name in parsed.tables:
        tables[name](parsed.voxels)


if __name__ == "__main__":
    main()
