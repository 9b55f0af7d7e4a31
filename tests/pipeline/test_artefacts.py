"""A raw simulated head with many coils, drift and ringing, through the command."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from bids_mcdpc.cli.run import main
from bids_mcdpc.derivatives.record import read_records
from bids_mcdpc.simulate.brain import Brain, Scanner
from bids_mcdpc.simulate.datasets import S0, write_brain
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import SPIN_ECHO
from tests.findings import codes, found
from tests.preparing import output, prepare

BRAIN, HALF = Brain((28, 32, 4), 4.0), protocol("short-t2").select(np.s_[::2])
SHUFFLED = HALF.select(np.lexsort((np.random.default_rng(0).random(len(HALF)), HALF.te)))
WHITE = BRAIN.regions.tracts.sum(axis=3) == 1
SCANNER = Scanner(snr=200, channels=8, drift=0.08, truncated=True, partial_fourier=0.75)


@pytest.fixture
def bids(tmp_path):
    write_brain(tmp_path / "bids", "01", BRAIN, SCANNER, SHUFFLED)
    return tmp_path / "bids"


def test_the_truth_of_a_voxel_is_what_the_scanner_sees():
    image = Scanner(snr=np.inf).scan(BRAIN, HALF)
    voxels = np.argwhere(BRAIN.regions.tracts.sum(axis=3) > 0)[::150]
    assert len(voxels) > 1
    for voxel in map(tuple, voxels):
        signals = SPIN_ECHO.signals(BRAIN.tissue(voxel).components, HALF)
        np.testing.assert_allclose(signals.sum(axis=0), image[voxel], atol=1e-4)


def run(source, folder, name, *options, reports=False):
    """The record of a few voxels' fit."""
    mask = np.zeros(BRAIN.shape, np.uint8)
    mask.flat[np.flatnonzero(WHITE)[::100]] = 1
    nib.Nifti1Image(mask, BRAIN.affine).to_filename(folder / "mask.nii")
    words = [
        source,
        folder / name,
        "participant",
        "-w",
        folder / "w",
        "--mask",
        folder / "mask.nii",
    ]
    words += [*options, "--nprocs", 1, "--n-bootstraps", 8, *["--no-reports"] * (not reports)]
    if main([str(word) for word in words]):
        return None
    (record,) = read_records(folder / name)
    return record


def test_solutions_saved_without_the_new_steps_stay_usable(bids, tmp_path, capfd):
    quick, old = ("--ignore", "motion", "denoise", "rician"), tmp_path / "old"
    assert run(bids, tmp_path, "old", *quick, "gibbs", "drift", "--save-solutions")
    assert run(bids, tmp_path, "new", *quick, "--solutions", old) is None
    assert "that run's output folder as the input, with --preprocessed" in capfd.readouterr().err
    assert run(old, tmp_path, "again", "--preprocessed", "--solutions", old).solutions


def test_all_three_are_corrected_and_reported(bids, tmp_path):
    record, out = run(bids, tmp_path, "out", "--ignore", "motion", reports=True), tmp_path / "out"
    assert list(record.steps) == ["denoise", "rician", "gibbs", "drift"]
    assert "noise-floor" not in codes(record.findings)
    assert record.steps["rician"]["channels"] == pytest.approx(8, rel=0.2)
    assert record.steps["drift"]["largest_change"] == pytest.approx(-0.08, abs=0.015)
    data = nib.load(out / "sub-01/dwi/sub-01_desc-preproc_dwi.nii.gz").get_fdata()[WHITE] / S0
    truth = replace(SCANNER, snr=np.inf, drift=0).scan(BRAIN, SHUFFLED)[WHITE]
    ratios = data.mean(axis=0) / truth.mean(axis=0)
    late, weighted = SHUFFLED.te > 0.1, SHUFFLED.b > 1.5
    assert ratios[late & weighted].mean() == pytest.approx(
        ratios[~late & weighted].mean(), abs=0.02
    )
    page = (out / "sub-01.html").read_text()
    assert "could not be shown" not in page
    for text in ("Noise floor", "effective channels", "Kellner", "Removed", "Signal drift"):
        assert text in page


def test_corrected_data_of_many_coils_are_warned_of_until_they_are_stated(bids, tmp_path):
    found(run(bids, tmp_path, "a", "--preprocessed").findings, "noise-floor", "--noise-channels")
    stated = run(bids, tmp_path, "b", "--preprocessed", "--noise-channels", 8)
    assert "noise-floor" not in codes(stated.findings) and stated.settings["noise_channels"] == 8


def test_a_floor_that_buries_the_signal_is_warned_of(tmp_path):
    write_brain(tmp_path / "bids", "01", BRAIN, Scanner(snr=30, channels=32), SHUFFLED)
    prepared = prepare(tmp_path / "bids", tmp_path / "w", "motion", "gibbs", "drift")
    found(prepared.findings, "noise-floor", "%")


def test_ignored_or_undated_nothing_changes(bids, tmp_path):
    raw = np.concatenate([nib.load(p).get_fdata() for p in sorted(bids.rglob("*.nii.gz"))], axis=3)
    others = "denoise", "rician", "motion", "gibbs"
    ignored = prepare(bids, tmp_path / "a", *others, "drift")
    assert np.array_equal(ignored.dwi.data.mapped(), raw) and not ignored.findings
    sidecars = list(bids.rglob("*_dwi.json"))
    assert sidecars
    for path in sidecars:
        assert "AcquisitionTime" in path.read_text()
        path.write_text(path.read_text().replace("AcquisitionTime", "Comment"))
    undated = prepare(bids, tmp_path / "b", *others)
    assert np.array_equal(undated.dwi.data.mapped(), raw)
    found(undated.findings, "drift-uncorrected", "AcquisitionTime")
    assert (output(undated, ".tsv")["drift_gain"] == 1).all()
