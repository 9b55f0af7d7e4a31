"""Data that MRtrix denoised, with and without its noise map."""

import shutil

import nibabel as nib
import numpy as np
import pytest

from benchmarks.other_pipelines import dwidenoise, moved, slab, upsampled, without_floor
from bids_mcdpc import Finding, fit
from bids_mcdpc.checks.calibration import with_floor
from bids_mcdpc.checks.noise import looks_denoised
from bids_mcdpc.io.bids.dataset import read_scan
from bids_mcdpc.method.dwi import Dwi, VolumeArray
from bids_mcdpc.physics.protocol import Calibration
from bids_mcdpc.simulate.planning import Score
from bids_mcdpc.simulate.protocols import protocol
from tests.checks.fits import fitted
from tests.findings import found

ACQUISITION = protocol("designed")


@pytest.fixture(scope="module")
def phantom():
    return slab((8, 8, 7), 1, seed=0)


@pytest.fixture(scope="module")
def raw(phantom):
    return phantom.image(ACQUISITION, 40)


@pytest.fixture(scope="module")
def denoised(raw):
    if not shutil.which("dwidenoise"):
        pytest.skip("MRtrix is not installed")
    return dwidenoise(raw)


def real_scan(shared, name):
    paths = sorted((shared / "data" / name).glob("sub-01/dwi/*_dwi.nii*"))
    scan = read_scan(paths, preprocessed=True)
    images = [nib.load(series.path).get_fdata(dtype="f4") for series in scan.series]
    return np.concatenate(images, axis=3), scan.acquisition


def test_noise_that_was_only_interpolated_is_not_taken_for_denoised(phantom, raw):
    gains = np.where(ACQUISITION.te > 0.08, np.float32(4), 1)
    clean = phantom.image(ACQUISITION, np.inf)
    for image in (raw, moved(raw), moved(raw, order=3), upsampled(raw), gains * raw, clean):
        assert not looks_denoised(image, ACQUISITION)


@pytest.mark.parametrize("name", ["brain-two-echo", "liquid-crystal", "water"])
def test_nor_are_real_scans(shared, name):
    assert not looks_denoised(*real_scan(shared, name))


def test_denoising_is_noticed_also_after_interpolation(denoised):
    for image in (denoised[0], moved(denoised[0], order=3), upsampled(denoised[0])):
        assert looks_denoised(image, ACQUISITION)


def test_regression_on_the_other_volumes_is_noticed(raw):
    rows = raw.reshape(-1, len(ACQUISITION)).astype(float)
    precision = np.linalg.inv(rows.T @ rows)
    predicted = rows - rows @ precision / np.diag(precision)
    assert looks_denoised(predicted.reshape(raw.shape), ACQUISITION)


def test_the_noise_map_mends_t2_and_its_lack_is_told(phantom, denoised):
    (data, noise), mask = denoised, np.zeros(phantom.shape, bool)
    mask.flat[::19] = True
    tissues = phantom.tissues[::19]
    (before, told), (after, silent) = (
        fitted(data, ACQUISITION, mask, noise_map=given) for given in (None, noise)
    )
    assert found(told, "denoised", "noise_map") and not silent
    before, after = Score(before, tissues), Score(after, tissues)
    assert after.right_count > 0.9 and after.coverage("t2axon") >= 0.85
    assert abs(after.bias("t2axon")) < min(0.06, abs(before.bias("t2axon")))


@pytest.mark.parametrize("how", ["kept", "squares"])
def test_the_data_tell_what_became_of_their_floor(denoised, how):
    data, noise = denoised
    volumes, doubts = VolumeArray(without_floor(data, noise, how)), []
    dwi = Dwi(volumes, ACQUISITION, (), calibration=Calibration(noise_map=noise), channels=1)
    calibration = with_floor(dwi, doubts).calibration
    assert (calibration.floor == "kept") == (how == "kept") and not doubts


@pytest.mark.parametrize(
    ("factor", "said"), [(15, "too high"), (4, "too high"), (1 / 4, "too low")]
)
def test_a_map_on_another_scale_is_named(denoised, factor, said):
    data, noise = denoised
    calibration, doubts = Calibration(noise_map=factor * noise), []
    dwi = Dwi(VolumeArray(data), ACQUISITION, (), calibration=calibration, channels=1)
    with_floor(dwi, doubts, "sigma.nii")
    found(doubts, "noise-map", "sigma.nii", said)


def test_no_axon_beside_real_ventricles_outruns_free_water(shared):
    data, acquisition = real_scan(shared, "callosum")
    mask = np.zeros(data.shape[:3], bool)
    mask[:, 3:9:2, 2:8] = True
    with pytest.warns(Finding.category("denoised")):
        result = fit(data, acquisition, mask, n_bootstraps=12, founders=4, n_threads=1)
    daxon = result.map("sm", "daxon")[result.count > 0, 0]
    assert np.mean(daxon > 3.2) < 0.01 and np.mean(daxon > 2.95) < 0.1
    assert np.mean(result.count[result.map("dtd", "fthin") > 0.4] > 0) > 0.97
