"""One study from raw heads to ``group.tsv``, and what a tilt and atrophy do to its means.

    python -m benchmarks.study [FOLDER] [--subjects 10] [--nprocs 2]

The nth head of each group has the same tissue but for the group's change, so what else differs
between the groups is the method's doing. The t-test knows nothing of that pairing.
"""

import argparse
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from nibabel.streamlines import TckFile, Tractogram
from scipy.spatial.transform import Rotation
from scipy.stats import ttest_ind

from benchmarks.tables import print_header, print_row
from bids_mcdpc.cli import bundles, run
from bids_mcdpc.io.importing import write_description, write_raw_scan
from bids_mcdpc.simulate.brain import TRACTS, Scanner, true_streamlines, turn
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.study import Subject

SHAPE, BUNDLES = (28, 32, 6), TRACTS[:4]
CHANGES = {("longitudinal", "t2axon"): 1.05, ("forceps", "faxon"): 0.8}
ACROSS_THE_FIELD = 2.3  # what axonal R2 gains there, in 1/s, as in the real brain
FEW = 3  # heads that are tilted, and heads with atrophy


@dataclass(frozen=True)
class Head(Subject):
    """``tilt`` is a nod in degrees, and ``atrophy`` the share of grey matter in its tracts."""

    changed: bool = False
    tilt: float = 0
    atrophy: float = 0

    @property
    def pose(self) -> np.ndarray:
        return Rotation.from_euler("x", self.tilt, degrees=True).as_matrix()

    def _fibre(self, tract: int, step: int, weight: float) -> np.ndarray:
        bundle, frame = self.bundles[tract], turn(tract, step)
        sin4 = (1 - (self.pose @ frame)[2, 2] ** 2) ** 2
        values = {
            "t2axon": 1 / (1 / bundle.t2axon + ACROSS_THE_FIELD * sin4),
            "faxon": bundle.faxon,
        }
        for name in values:
            values[name] *= CHANGES.get((TRACTS[tract], name), 1) ** self.changed
        return replace(bundle, **values).components(weight, frame)

    def _shares(self) -> np.ndarray:
        shares = super()._shares()
        shares[:, 1] += self.atrophy * shares[:, 2:].sum(axis=1)
        shares[:, 2:] *= 1 - self.atrophy
        return shares


STILL = Scanner(snr=100, motion=1, truncated=True)
RESTLESS = replace(STILL, snr=75, motion=2.5)
GROUPS = {
    "control": (STILL, {}),
    "patient": (RESTLESS, {"changed": True}),
    "tilt": (STILL, {"tilt": 15}),
    "atrophy": (STILL, {"atrophy": 0.2}),
}


def scan_and_fit(folder: Path, group: str, number: int, nprocs: int) -> None:
    (scanner, traits), label, acquisition = GROUPS[group], f"{group}{number}", protocol("designed")
    head, bids, out = Head(SHAPE, number=number, **traits), folder / "bids", str(folder / "out")
    if not (bids / f"sub-{label}").exists():
        data = 1000 * scanner.scan(head, acquisition, 100 * list(GROUPS).index(group) + number)
        placed = np.vstack([head.pose @ head.affine[:3], head.affine[3]])
        calibration, metadata = acquisition.rotated(head.pose), {"PhaseEncodingDirection": "j"}
        write_raw_scan(bids, f"sub-{label}", data, placed, calibration, metadata)
    paths = [str(folder / f"sub-{label}_{tract}.tck") for tract in BUNDLES]
    for tract, path in zip(BUNDLES, paths, strict=True):
        lines = [line @ head.pose.T for line in true_streamlines(head, tract)]
        TckFile(Tractogram(lines, affine_to_rasmm=np.eye(4))).save(path)
    subject, work = ["--participant-label", label], ["-w", str(folder / "work"), "--no-reports"]
    failed = run.main([str(bids), out, "participant", *subject, *work, "--nprocs", str(nprocs)])
    if failed or bundles.main([out, *subject, *paths]):
        raise SystemExit(f"sub-{label} failed")


def compare(table: pd.DataFrame, group: str) -> None:
    names = ("t2axon", "faxon", "t2extra")
    own, controls = (table[table.index.str.contains(key)] for key in (group, "control"))
    controls = controls.loc[own.index.str.replace(group, "control")]
    print_header(f"{len(own)} × {group}", *(f"`{name}`, % (p)" for name in names), "`b0sin4`")
    for bundle in BUNDLES:
        cells = []
        for name in names:
            a, b = (rows[f"bundle_{bundle}_{name}"] for rows in (own, controls))
            cells.append(f"{100 * (a.mean() / b.mean() - 1):+.1f} ({ttest_ind(a, b).pvalue:.1g})")
        a, b = (rows[f"bundle_{bundle}_b0sin4"].mean() for rows in (own, controls))
        print_row([bundle, *cells, f"{a - b:+.3f}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="to keep the study in")
    parser.add_argument("--subjects", type=int, default=10)
    parser.add_argument("--nprocs", type=int, default=2)
    parsed = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = parsed.folder or Path(temporary)
        write_description(folder / "bids", "A simulated study")
        for number in range(parsed.subjects):
            for group in list(GROUPS)[: None if number < FEW else 2]:
                scan_and_fit(folder, group, number, parsed.nprocs)
        run.main([str(folder / "bids"), str(folder / "out"), "group"])
        table = pd.read_csv(folder / "out/group.tsv", sep="\t", index_col="participant_id")
    for group in list(GROUPS)[1:]:
        compare(table, group)


if __name__ == "__main__":
    main()
