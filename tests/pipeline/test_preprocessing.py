"""Raw BIDS datasets through the stages of preprocessing, without the fit."""

import shutil
import subprocess
from functools import cache

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.head import Head
from bids_mcdpc.io.importing import write_description, write_raw_series
from bids_mcdpc.preproc.mask import brain_mask
from bids_mcdpc.preproc.resampling import grid_points
from bids_mcdpc.simulate.brain import frontal_field
from bids_mcdpc.simulate.phantoms import smooth
from bids_mcdpc.simulate.protocols import protocol
from tests.findings import codes, found
from tests.preparing import READOUT, SIX, encoding, output, prepare

HEAD = Head((30, 38, 14), 5.5)


@pytest.fixture
def bids(tmp_path):
    write_description(tmp_path / "bids", "Test")
    return tmp_path / "bids"


def held(shift=(0, 0, 0), degrees=(0, 0, 0), count=7):
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix(), shift
    return 2 * (np.tile(pose, (count, 1, 1)),)


@cache
def scanned(readout=0.0, snr=100):
    return HEAD.scan(SIX, snr, readout=readout, seed=int(readout > 0))


def error(data):
    truth = scanned(snr=np.inf)
    return np.sqrt(np.nanmean((data - truth)[HEAD.brain] ** 2)) / truth[HEAD.brain].mean()


def test_opposite_series_give_the_true_field_and_the_undistorted_head(bids, tmp_path):
    moved = HEAD.scan(SIX, 100, held((2, 0, 1), (0, 0, 2)), READOUT)
    write_raw_series(bids, "sub-01_dir-AP_dwi", scanned(-READOUT), HEAD.affine, SIX, encoding("j-"))
    write_raw_series(bids, "sub-01_dir-PA_dwi", moved, HEAD.affine, SIX, encoding("j"))
    prepared = prepare(bids, tmp_path / "w", "denoise", "rician", "gibbs")
    truth = frontal_field(grid_points(HEAD.shape, HEAD.affine)).reshape(HEAD.shape)
    missed = np.abs(output(prepared, "fieldmap.nii.gz") - truth)[HEAD.brain] * READOUT
    assert np.abs(truth).max() * READOUT > 1.5 and np.quantile(missed, 0.95) < 0.15
    data = prepared.dwi.data.mapped()
    assert max(error(data[..., :7]), error(data[..., 7:])) < 0.6 * error(scanned(-READOUT))
    assert list(prepared.dwi.steps) == ["motion", "fieldmaps"] and prepared.dwi.sigma is None

    ignored = prepare(bids, tmp_path / "x", "denoise", "rician", "gibbs", "motion", "fieldmaps")
    assert np.array_equal(ignored.dwi.data.mapped(), np.concatenate([scanned(-READOUT), moved], 3))
    assert not ignored.dwi.steps
    found(ignored.findings, "mixed-distortion", "sub-01_dir-AP_dwi", "sub-01_dir-PA_dwi")


def test_one_reversed_image_in_fmap_is_enough_whatever_its_axis_order(bids, tmp_path):
    write_raw_series(bids, "sub-01_dwi", scanned(-READOUT), HEAD.affine, SIX, encoding("j-"))
    turned = nib.Nifti1Image(3 * scanned(READOUT)[..., 0], HEAD.affine)
    turned = turned.as_reoriented([[1, 1], [0, -1], [2, 1]])
    metadata = encoding("i-", IntendedFor="dwi/sub-01_dwi.nii.gz")
    write_raw_series(bids, "sub-01_dir-PA_epi", turned.get_fdata(), turned.affine, None, metadata)
    prepared = prepare(bids, tmp_path / "w", "denoise", "rician")
    assert error(prepared.dwi.data.mapped()) < 0.6 * error(scanned(-READOUT))
    assert not prepared.findings and prepared.figures["distortion_after"].shape[0] == 2


def test_a_series_on_another_grid_is_aligned_with_its_tensors_and_not_rescaled(bids, tmp_path):
    other, pose = Head((36, 44, 22), 4.5), held((7, -9, 3), (0, 0, 8))
    write_raw_series(bids, "sub-01_run-1_dwi", scanned(), HEAD.affine, SIX, encoding("j"))
    brighter = 1.3 * other.scan(SIX, 100, pose)
    write_raw_series(bids, "sub-01_run-2_dwi", brighter, other.affine, SIX, encoding("j"))
    prepared = prepare(bids, tmp_path / "w", "denoise", "rician")
    data, table = prepared.dwi.data.mapped()[HEAD.brain], output(prepared, ".tsv")
    assert np.nanmean(data[:, 7]) / data[:, 0].mean() == pytest.approx(1.3, abs=0.02)
    shifts = [table[f"trans_{axis}"][7:] for axis in "xyz"]
    missed = np.linalg.norm(np.transpose(shifts) - (7, -9, 3), axis=1) / HEAD.zoom
    assert missed[0] < 0.1 and missed.max() < 0.25
    assert table["framewise_displacement"][7] == pytest.approx(19 + 50 * np.radians(8), abs=1.5)
    # The head turned by 8°, so it met each gradient 8° the other way round.
    met = Rotation.from_euler("z", -8, degrees=True).apply(SIX.axes[1:])
    cosines = np.abs(np.sum(prepared.dwi.acquisition.axes[8:] * met, axis=1))
    assert np.degrees(np.arccos(cosines.min())) < 1.5


TWO_ECHOES = protocol("short-t2")
CLEAN = smooth((12, 12, 2)).image(TWO_ECHOES, np.inf)


@pytest.mark.parametrize(
    ("ignore", "phase", "steps", "noise", "bias"),
    [
        ((), False, ["denoise", "rician"], (0, 0.35), (-0.06, 0.06)),
        ((), True, ["denoise", "rician"], (0, 0.35), (-0.1, 0.06)),
        (("denoise",), False, ["rician"], (0.8, 1.1), (-0.06, 0.06)),
        (("rician",), False, ["denoise"], (0, 0.4), (0.25, 1)),
    ],
)
def test_each_step_against_noise_can_be_ignored(bids, tmp_path, ignore, phase, steps, noise, bias):
    rng = np.random.default_rng(0)
    signal = 30 * CLEAN * np.exp(0.2j * np.arange(12))[:, None, None]
    signal = signal + rng.normal(size=CLEAN.shape) + 1j * rng.normal(size=CLEAN.shape)
    write_raw_series(bids, "sub-01_part-mag_dwi", np.abs(signal), np.eye(4), TWO_ECHOES)
    if phase:
        write_raw_series(bids, "sub-01_part-phase_dwi", np.angle(signal), np.eye(4), TWO_ECHOES)
    prepared = prepare(bids, tmp_path / "w", *ignore)
    errors = prepared.dwi.data.mapped() - 30 * CLEAN
    assert list(prepared.dwi.steps) == steps and prepared.dwi.brain.all()
    assert (prepared.dwi.steps.get("rician") == {"method": "phase"}) == phase
    assert noise[0] < errors.std() < noise[1]
    assert bias[0] < errors[30 * CLEAN < 2].mean() < bias[1]
    assert (prepared.dwi.sigma is None) == (prepared.dwi.rank is None) == ("denoise" in ignore)
    assert np.median(output(prepared, "noise_dwimap.nii.gz")) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 2, 2)])
def test_tiny_images_pass_unchanged_with_the_reasons(bids, tmp_path, shape):
    data = [smooth(shape).image(TWO_ECHOES, snr) for snr in (30, 40)]
    for label, direction, own in zip(("AP", "PA"), ("j-", "j"), data, strict=True):
        write_raw_series(
            bids, f"sub-01_dir-{label}_dwi", own, np.eye(4), TWO_ECHOES, encoding(direction)
        )
    prepared = prepare(bids, tmp_path / "w")
    assert np.array_equal(prepared.dwi.data.mapped(), np.concatenate(data, axis=3))
    assert not prepared.dwi.steps
    reasons = ["noise-uncorrected", "motion-uncorrected", "fieldmap", "mixed-distortion"]
    assert codes(prepared.findings) == reasons


@pytest.mark.parametrize(("second", "estimable"), [("j-", True), ("i", False)])
def test_only_opposite_series_are_advised_to_have_a_field(bids, tmp_path, second, estimable):
    for run, direction in enumerate(("j", second), start=1):
        data = smooth((2, 2, 2)).image(SIX, 30 * run)
        write_raw_series(bids, f"sub-01_run-{run}_dwi", data, np.eye(4), SIX, encoding(direction))
    findings = prepare(bids, tmp_path / "w", "fieldmaps").findings
    advice = found(findings, "mixed-distortion", "run-1_dwi", "run-2_dwi", "--bids-filter-file")
    assert ("--preprocessed" in advice.text) != estimable


def test_real_opposite_scans_agree_and_their_noise_is_mrtrixs(shared, tmp_path):
    paths = sorted((shared / "data" / "brain-ap-pa").rglob("*_dwi.nii.gz"))
    raw = [nib.load(path).get_fdata() for path in paths]
    brain = brain_mask(raw[0], (3, 3, 3)) | brain_mask(raw[1], (3, 3, 3))
    prepared = prepare(shared / "data" / "brain-ap-pa", tmp_path / "w")
    data = np.nan_to_num(prepared.dwi.data.mapped()[brain])
    before = (raw[0] - raw[1])[brain][:, 1:].mean(axis=1)
    after = (data[:, 1:21] - data[:, 22:]).mean(axis=1)
    assert np.linalg.norm(after) < 0.3 * np.linalg.norm(before)
    assert not output(prepared, ".tsv")["dropout"].any()
    if not shutil.which("dwidenoise"):
        pytest.skip("MRtrix's dwidenoise is not installed")
    block, inner = np.s_[20:52, 20:52, 16:28], np.s_[2:-2, 2:-2, 2:-2]
    nib.Nifti1Image(np.concatenate(raw, axis=3)[block], np.eye(4)).to_filename(tmp_path / "a.nii")
    command = "dwidenoise a.nii b.nii -noise noise.nii -nthreads 0 -quiet"
    subprocess.run(command.split(), cwd=tmp_path, check=True)
    ratios = (
        output(prepared, "noise_dwimap.nii.gz")[block]
        / nib.load(tmp_path / "noise.nii").get_fdata()
    )
    assert np.median(ratios[inner]) == pytest.approx(1, abs=0.1)


def test_a_real_bottle_stays_where_it_is(shared, tmp_path):
    table = output(prepare(shared / "data" / "water", tmp_path / "w"), ".tsv")
    assert max(np.abs(table[f"trans_{axis}"]).max() for axis in "xyz") < 1
    assert max(np.abs(table[f"rot_{axis}"]).max() for axis in "xyz") < np.radians(0.2)
    assert not table["dropout"].any()
