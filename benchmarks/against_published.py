"""The default method against the published one, on the same noisy voxels.

    python -m benchmarks.against_published

Each cell is default / published. Errors and biases are medians over fibres, in % of the truth or
in degrees. "IQR" is how often the truth lies within half an IQR of the estimate, over the values
shown; 50 is ideal. The last lines pool the rows, and list every figure that is over 1.15 times
the published method's by more than its sampling error. T1 weighting follows the paper's equation,
which is all that the published method knows.
"""

import argparse

import numpy as np

from benchmarks.tables import percent, print_header, print_row
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.pipeline.arrays import fit_voxels
from bids_mcdpc.simulate.phantoms import CASES
from bids_mcdpc.simulate.planning import Score
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import PAPER, noisy_voxels

GRID = {
    "paper": ("one", "round-fan", "two-45", "two-90", "three", "compartments", "grey", "water"),
    "saturation": ("two-60", "three"),
    "short": ("one", "two-60", "three"),
}
METHODS = "default", "published"
RMSE = MapKey("dtd", "rmse", "median")
LIMIT = 1.15


def excess(pair: list[Score], name: str, signed: bool) -> tuple[float, float]:
    """How far the default's median error or bias is beyond the limit, and the SD of that."""
    rng, medians = np.random.default_rng(0), []
    for score in pair:
        errors = score.angles if name == "axis" else score.errors(name)
        errors = errors if signed else np.abs(errors)
        resampled = np.median(rng.choice(errors, (500, len(errors))), axis=1)
        medians.append((abs(np.median(errors)), resampled.std()))
    (ours, our_sd), (theirs, their_sd) = medians
    return ours - LIMIT * theirs, np.hypot(our_sd, LIMIT * their_sd)


def compare(name: str, case: str, snr: int, count: int, ratios: dict, worse: list) -> list[str]:
    voxels, tissues = noisy_voxels(CASES[case], protocol(name), snr, count, snr, PAPER)
    settings = (Settings(method=m, random_seed=snr, pulses="ideal") for m in METHODS)
    pair = [Score(fit_voxels(voxels, protocol(name), own), tissues) for own in settings]
    residual = pair[0].maps[RMSE].mean() / pair[1].maps[RMSE].mean()
    cells = [f"{residual:.3f}", " / ".join(percent(score.right_count, 0) for score in pair)]
    if not CASES[case].fibres:
        return cells + [""] * 5
    time = "t2" if name == "paper" else "t1"
    values = [v for v in (time, "diso", "ddelta2") if MapKey("mcdpc", v, "median") in pair[0].maps]
    cells.append(" / ".join(f"{score.error('axis'):.2f}" for score in pair))
    cells += [""] * (3 - len(values))
    for value in values:
        texts = (f"{percent(s.error(value))} ({percent(s.bias(value), sign='+')})" for s in pair)
        cells.append(" / ".join(texts))
    for value in ("axis", *values):
        ratios.setdefault(value, []).append(pair[0].error(value) / pair[1].error(value))
        for kind in ("error", "bias")[: 1 + (value != "axis")]:
            beyond, sd = excess(pair, value, kind == "bias")
            if beyond > 0:
                worse.append((beyond > 2 * sd, f"{name} {case} SNR {snr}: {value} {kind}"))
    held = (np.mean([score.iqr_coverage(value) for value in values]) for score in pair)
    return [*cells, " / ".join(percent(share, 0) for share in held)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--voxels", type=int, default=40, help="for each row")
    count, ratios, worse = parser.parse_args().voxels, {}, []
    values = (f"{name} error (bias)" for name in ("T2 or T1", "Diso", "DΔ²"))
    print_header("Volumes", "Voxel", "SNR", "Residual ratio", "Right count", "Axis", *values, "IQR")
    for name, cases in GRID.items():
        for case in cases:
            for snr in (30, 90, 300):
                size = count if CASES[case].fibres else count // 4
                cells = compare(name, case, snr, size, ratios, worse)
                print_row([len(protocol(name)), case, snr, *cells])
    pooled = (f"{name} {np.exp(np.mean(np.log(r))):.2f}" for name, r in ratios.items())
    print("\nError ratios, geometric mean over the rows:", ", ".join(pooled))
    print(f"Over {LIMIT} by more than two SD:", "; ".join(text for sure, text in worse if sure))
    print("Over it, within two SD:", "; ".join(text for sure, text in worse if not sure))


if __name__ == "__main__":
    main()
