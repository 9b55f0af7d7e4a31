"""The atlas's bundles in real repeats and in the simulated brain.

python -m benchmarks.named_bundles repeats OUTPUT_DIR   # a fit of brain-five-repeats; needs MRtrix
python -m benchmarks.named_bundles simulated FOLDER     # simulates and fits two brains there
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from benchmarks.tables import percent, print_header, print_row
from bids_mcdpc.cli.run import main as command
from bids_mcdpc.derivatives.record import read_records
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.derivatives.tables import fibre_field
from bids_mcdpc.io.atlas import atlas_folder, read_atlas
from bids_mcdpc.simulate.datasets import write_whole_brain
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.whole_brain import WholeBrain
from bids_mcdpc.tracts.registration import Image, sample, unit
from bids_mcdpc.tracts.streamlines import Streamlines, evenly
from bids_mcdpc.tracts.tractometry import Follower, average

_PAIRED = (
    "CorticospinalTract",
    "ArcuateFasciculus",
    "InferiorFrontoOccipitalFasciculus",
    "InferiorLongitudinalFasciculus",
)
MAJOR = [*(name + side for name in _PAIRED for side in "LR"), "ForcepsMajor", "ForcepsMinor"]
CHANGED, BUNDLES = "CorticospinalTractL", "atlas-HCP1065_bundles"


def table(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, sep="\t", index_col="bundle")


def image(path: Path) -> Image:
    loaded = nib.load(path)
    return Image(np.nan_to_num(loaded.get_fdata()), loaded.affine)


def mrtrix_tensor(scan: SavedFit) -> tuple[Image, Image]:
    """FA and the principal axes."""
    dwi, bvec, bval = (scan.path(f"desc-preproc_dwi.{end}") for end in ("nii.gz", "bvec", "bval"))
    with tempfile.TemporaryDirectory() as folder:
        for words in (
            ["dwi2tensor", dwi, "-fslgrad", bvec, bval, "dt.mif"],
            ["tensor2metric", "dt.mif", "-fa", "fa.nii", "-vector", "v.nii", "-modulate", "none"],
        ):
            subprocess.run([*words, "-quiet"], cwd=folder, check=True)
        return image(Path(folder, "fa.nii")), image(Path(folder, "v.nii"))


def against_tensor(scan: SavedFit, bundles: Iterable[Streamlines]) -> np.ndarray:
    """The medians over bundles of the angle, the share at FA > 0.3, and the coverage."""
    (fa, axes), field, rows = mrtrix_tensor(scan), fibre_field(scan), []
    for lines in bundles:
        _, middles, steps = Streamlines.of([evenly(line, 1.0) for line in lines]).segments()
        white = sample(fa, middles, 0) > 0.3
        cosines = np.abs(np.sum(sample(axes, middles, 0) * unit(steps), axis=1))[white]
        follower = Follower(field, middles[:2], 30)
        follower.follow(lines)
        coverage = average(follower.membership(), lines.lengths(), field).whole["coverage"]
        rows.append([np.degrees(np.arccos(np.median(cosines))), white.mean(), coverage])
    return np.median(rows, axis=0)


def repeats(out: Path) -> None:
    atlas = read_atlas(atlas_folder("auto"))
    scans = [SavedFit(out, record) for record in read_records(out, "01")]
    print_header("Scan", "Bundles", "Angle (°)", "Where FA > 0.3 (%)", "Coverage")
    for scan in scans:
        warp = image(scan.path(f"from-dwi_to-{atlas.space}_mode-image_xfm.nii.gz"))
        plain = [atlas.streamlines(name) for name in MAJOR]
        files = [nib.streamlines.load(scan.path(BUNDLES) / f"{name}.tck") for name in MAJOR]
        for how, bundles in (
            ("warped", [lines.moved(sample(warp, lines.points, outside=None)) for lines in plain]),
            ("refined", [Streamlines.of(list(file.streamlines)) for file in files]),
        ):
            angle, white, coverage = against_tensor(scan, bundles)
            print_row([scan.record.prefix, how, f"{angle:.1f}", percent(white), f"{coverage:.2f}"])
    if len(scans) > 1:
        rows = pd.concat(table(scan.path(BUNDLES) / "bundles.tsv") for scan in scans)
        print_header("Value", "In all scans", "Median CV (%)", "Largest", "Of the major", "Largest")
        for title in ("fa_voxel", "weight_mean", "odi_mean"):
            each = rows[title].groupby("bundle")
            varies, whole = each.std() / each.mean(), (each.count() == len(scans)).sum()
            cells = (pick(own) for own in (varies, varies[MAJOR]) for pick in (np.nanmedian, max))
            print_row([title, whole, *map(percent, cells)])


def simulated(folder: Path) -> None:
    """One brain at SNR 150, and the same with a tenth more T2 in one bundle and the same noise."""
    found, truths = [], []
    for subject, changes in (("01", {}), ("02", {CHANGED: 1.1})):
        bids, out, own = folder / "bids", folder / "out", f"sub-{subject}/dwi/sub-{subject}"
        if not (bids / f"sub-{subject}").exists():
            brain = WholeBrain(changes=changes)
            write_whole_brain(bids, subject, brain, protocol("designed"), 150, 0)
        if not (path := out / f"{own}_{BUNDLES}/bundles.tsv").exists():
            options = ["--preprocessed", "--participant-label", subject, "-w", folder / "work"]
            command([str(word) for word in (bids, out, "participant", *options, "--nprocs", 1)])
        found.append(table(path))
        truths.append(table(bids / f"derivatives/truth/{own}_bundles.tsv"))
    (before, after), (true, later) = (own["t2axon_mean"] for own in found), truths
    columns = {
        "Error (%)": before / true["t2axon"] - 1,
        "Against its own tissue": before / true["t2axon_own"] - 1,
        "Change found (%)": after / before - 1,
        "True change": later["t2axon"] / true["t2axon"] - 1,
    }
    print_header("Bundle", *columns, "Coverage")
    for name in [*MAJOR, *before.index.difference(MAJOR)]:
        cells = (percent(values[name], sign="+") for values in columns.values())
        print_row([name, *cells, f"{found[0]['coverage'][name]:.2f}"])


if __name__ == "__main__":
    {"repeats": repeats, "simulated": simulated}[sys.argv[1]](Path(sys.argv[2]).absolute())
