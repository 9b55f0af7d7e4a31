import shutil
import subprocess
from functools import cache

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from bids_mcdpc.preproc.mask import brain_mask
from bids_mcdpc.preproc.ringing import _unring_lines, examine, unring, variation
from bids_mcdpc.simulate.brain import Brain, Scanner
from bids_mcdpc.simulate.protocols import protocol

BRAIN, FEW = Brain((40, 48, 3)), protocol("short-t2").select(np.s_[::10])


@cache
def scanned(**artefacts):
    return Scanner(**artefacts).scan(BRAIN, FEW)


@pytest.mark.parametrize("share", [1.0, 0.75])
@pytest.mark.parametrize("snr", [300, np.inf])
def test_half_of_the_ringing_goes(share, snr):
    truth = scanned(snr=np.inf)[..., 0]
    high, low = (f(truth, (3, 3, 1)) for f in (ndimage.maximum_filter, ndimage.minimum_filter))
    flat = (high - low < 0.02 * truth) & (truth > 0)
    found = examine(scanned(snr=snr, truncated=True, partial_fourier=share), 1, share)
    assert found.rings and bool(found.zero_filling) == (share < 1)
    raw = scanned(snr=np.inf, truncated=True, partial_fourier=share)[..., 0]
    left = unring(raw, 2, found.zero_filling)
    assert np.linalg.norm((left - truth)[flat]) < 0.5 * np.linalg.norm((raw - truth)[flat])
    assert left[truth > 0].mean() == pytest.approx(raw[truth > 0].mean(), rel=0.015)


def test_the_noise_tells_of_zero_filling_whatever_the_sidecar_says():
    assert examine(scanned(snr=300, truncated=True), 1, 0.75).zero_filling is None
    turned = scanned(snr=300, truncated=True, partial_fourier=0.75).swapaxes(0, 1)
    filling = examine(turned, None).zero_filling
    assert filling.axis == 0 and filling.edge == pytest.approx(0.25, abs=0.03)


def test_a_line_one_voxel_wide_keeps_its_contrast():
    for offset in (0, 0.25, 0.5):
        waves = np.fft.rfftfreq(32)
        line = np.fft.irfft(np.sinc(waves) * np.exp(-2j * np.pi * waves * (16 + offset)))
        volume = 1 + np.tile(line[:, None, None], (1, 16, 1))
        assert unring(volume).max() - 1 > 0.85 * line.max()


@pytest.mark.parametrize(
    "treat",
    [
        lambda data: ndimage.gaussian_filter(data, (0.6, 0.6, 0, 0)),
        lambda data: ndimage.shift(data, (0.4, 0.4, 0, 0), order=1),
        lambda data: ndimage.zoom(data, (1, 1.5, 1, 1), order=1),
    ],
)
def test_filtered_and_interpolated_images_are_left_alone(treat):
    found = examine(treat(scanned(snr=300, truncated=True)), 1)
    assert not found.rings and "filtered or interpolated" in found.filtered


def test_images_that_do_not_ring_are_left_alone():
    for data in (scanned(snr=np.inf), scanned(snr=300, truncated=True)[:12]):
        assert examine(data, 1) == (False, None, None)


def test_any_slice_axis_and_gaps():
    volume = scanned(snr=300, truncated=True)[..., 0].copy()
    volume[:3], volume[20, 20, 1] = 0, np.nan
    result = unring(volume)
    assert np.array_equal(np.isnan(result), np.isnan(volume)) and not result[:3].any()
    turned = np.moveaxis(unring(np.moveaxis(volume, 2, 0), slice_axis=0), 0, 2)
    assert np.nanmean(np.abs(turned - result)) < 1e-3


def test_a_real_brain_changes_as_with_mrtrix(shared, tmp_path):
    if not shutil.which("mrdegibbs"):
        pytest.skip("MRtrix's mrdegibbs is not installed")
    path = min((shared / "data" / "brain-ap-pa").rglob("*_dwi.nii.gz"))
    data = nib.load(path).get_fdata(dtype=np.float32)[:, :, 18:22]
    found, raw, brain = examine(data, 1), data[..., 0], brain_mask(data)
    assert found.rings and found.zero_filling.edge == pytest.approx(0.25, abs=0.05)
    nib.Nifti1Image(raw, np.eye(4)).to_filename(tmp_path / "a.nii")
    subprocess.run(["mrdegibbs", "a.nii", "b.nii", "-quiet"], cwd=tmp_path, check=True)
    theirs = (nib.load(tmp_path / "b.nii").get_fdata() - raw)[brain]
    for filling, least in ((None, 0.9), (found.zero_filling, 0.8)):
        assert np.corrcoef((unring(raw, 2, filling) - raw)[brain], theirs)[0, 1] > least


def test_the_compiled_choice_of_shifts_is_numpys():
    lines, shifts = np.random.default_rng(0).random((21, 37), np.float32), np.arange(-8, 9) / 16
    values = []
    for shift in shifts:
        ramp = np.exp(2j * np.pi * shift * np.fft.rfftfreq(21))[:, None]
        moved = np.fft.irfft(np.fft.rfft(lines, axis=0) * ramp, 21, axis=0)
        values.append(moved + abs(shift) * (np.roll(moved, int(np.sign(shift)), axis=0) - moved))
    variations = np.array([variation(lines, shift) for shift in shifts])
    calmest = variations < variations.min(axis=0) + 1e-5
    assert np.all(np.any(calmest & np.isclose(values, _unring_lines(lines), atol=1e-5), axis=0))
