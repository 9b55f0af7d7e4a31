"""From raw heads to the stretch in which the patients' axonal T2 is 5% longer. They also move more.

    python -m benchmarks.stretch_study FOLDER [--subjects 8] [--nprocs 2]

A second call with the same folder uses the fits that it holds.
"""

import argparse
from pathlib import Path

import pandas as pd

from benchmarks.tables import print_header, print_row
from bids_mcdpc.cli import bundles, run, simulate
from bids_mcdpc.simulate.brain import TRACTS

HEADS = "--phantom head --shape 26 30 3 --protocol designed --change 5 --stretch --patient-motion 2"
MODELS = ("group", "group + fd_mean")


def fit_and_measure(folder: Path, subjects: int, nprocs: int) -> None:
    bids, out = str(folder / "bids"), str(folder / "out")
    if not (folder / "out").exists():
        simulate.main([bids, *HEADS.split(), "--snr", "100", "--groups", str(subjects)])
        work = "-w", str(folder / "work"), "--nprocs", str(nprocs), "--no-reports"
        if run.main([bids, out, "participant", *work]):
            raise SystemExit("A fit failed")
    for truth in sorted(folder.glob("bids/derivatives/truth/sub-*")):
        if not any(folder.glob(f"out/{truth.name}/dwi/*_bundles")):
            tracts = (str(truth / f"dwi/{truth.name}_{tract}.tck") for tract in TRACTS[:4])
            bundles.main([out, "--participant-label", truth.name, "--nodes", "20", *tracts])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--subjects", type=int, default=8, help="in each group")
    parser.add_argument("--nprocs", type=int, default=2)
    parsed = parser.parse_args()
    fit_and_measure(folder := parsed.folder, parsed.subjects, parsed.nprocs)
    for model in MODELS:
        run.main([str(folder / "bids"), str(folder / "out"), "group", "--model", model])
        results = pd.read_csv(folder / "out/stats/profiles.tsv", sep="\t")
        print_header(f"`{model}`", "Nodes with `p_fwe` < 0.05", "Their effects", "Least `p_fwe`")
        for names, own in results.groupby(["quantity", "bundle"]):
            found = own[own.p_fwe < 0.05]
            effects = ", ".join(f"{effect:+.2g}" for effect in found.effect)
            print_row([", ".join(names), found.node.tolist(), effects, own.p_fwe.min()])
    outlying = pd.read_csv(folder / "out/group.tsv", sep="\t").outlying
    print(f"\n{outlying.count()} of {len(outlying)} scans are marked as outlying")


if __name__ == "__main__":
    main()
