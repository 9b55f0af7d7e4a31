from functools import cache

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, signal

from benchmarks.objects import Reconstructor
from bids_mcdpc.preproc.denoise import denoise, interleaved
from bids_mcdpc.preproc.zero_filling import Lattice, find_sampling, sort_by_matrix
from bids_mcdpc.simulate.brain import Brain, Scanner
from bids_mcdpc.simulate.protocols import protocol

SHAPE, SIGMA, FEW = (30, 35), 0.02, protocol("designed").select(np.s_[::4])


@cache
def clean():
    return Scanner(snr=np.inf, truncated=True).scan(Brain((*SHAPE, 4), 4.0), FEW)


def acquired():
    return Reconstructor(SHAPE).scan(clean(), SIGMA)


@pytest.mark.parametrize(
    "scanner",
    [
        Reconstructor((60, 70)),
        Reconstructor((45, 93)),
        Reconstructor((30, 64), partial_fourier=0.75),
        Reconstructor((55, 53), "fermi"),
        Reconstructor((60, 70), "hamming"),
    ],
)
def test_the_acquired_matrix_is_found_and_has_its_own_noise_and_floor(scanner):
    images, truth = scanner.images(acquired()), scanner.images(clean())
    (lattice, strides, raw), data = find_sampling(np.abs(images))
    assert raw and lattice.shape == pytest.approx(
        (*SHAPE, 4), rel=0.12 * (scanner.window != "none")
    )
    found, sigma = interleaved(denoise, data, strides), (images - truth).real.std()
    truth = np.stack([np.abs(lattice.sample(v)) for v in np.moveaxis(truth, 3, 0)], axis=3)
    tissue = truth.max(axis=3) > 10 * sigma
    assert np.median(found.sigma[tissue]) == pytest.approx(sigma, rel=0.1)
    weak = tissue[..., None] & (truth < 2 * sigma)
    assert abs((found.data - truth)[weak].mean()) < 0.3 * (data - truth)[weak].mean()


def test_magnitudes_that_scipy_resampled_count_too():
    data = signal.resample(signal.resample(np.abs(acquired()), 60, axis=0), 56, axis=1)
    assert find_sampling(data)[0].lattice.shape == pytest.approx((*SHAPE, 4), abs=1)


@pytest.mark.parametrize(
    ("treat", "raw"),
    [
        (np.abs, True),
        (lambda z: np.abs(Reconstructor(SHAPE, partial_fourier=0.625).images(z)), True),
        (lambda z: np.abs(Reconstructor(SHAPE, "hann").images(z)), True),
        (lambda z: np.abs(ndimage.gaussian_filter(z, (1.2, 1.2, 0, 0))), True),
        (lambda z: ndimage.gaussian_filter(np.abs(z), (1, 1, 0, 0)), False),
        (lambda z: np.stack([ndimage.zoom(v, (1, 2, 2)) for v in np.abs(z).T]).T, False),
    ],
)
def test_smooth_images_are_not_taken_for_zero_filled(treat, raw):
    sampling, _ = find_sampling(treat(acquired()))
    assert not sampling.lattice.zero_filled and sampling.raw == raw


def test_series_of_different_matrices_are_kept_apart():
    fine, coarse = np.abs(acquired()), np.abs(Reconstructor(SHAPE).images(acquired()[::2, ::2]))
    assert sort_by_matrix([fine[..., :9], coarse, fine, fine[..., :2]]) in (
        [[0, 2], [1, 3]],
        [[0, 2, 3], [1]],
    )


@pytest.mark.parametrize("stored", [(24, 20), (32, 17), (48, 30)])
def test_a_lattice_samples_the_same_points_in_any_order_of_axes(stored):
    lattice = Lattice.of((*stored, 2), (12, 10, None))

    def waves(x, y, z):
        return 3 + np.sin(9 * x / stored[0]) + np.cos(7 * y / stored[1]) + z

    volume, places = (
        waves(*np.indices(lattice.stored)),
        np.moveaxis(np.indices(lattice.shape), 0, 3),
    )
    expected = waves(*np.moveaxis(nib.affines.apply_affine(lattice.to_stored, places), 3, 0))
    np.testing.assert_allclose(lattice.sample(volume), expected, atol=0.03)
    turned = lattice.turned(np.array([[0, -1, 0], [0, 0, 1], [1, 0, 0]]))
    found = turned.sample(volume.transpose(1, 2, 0)[::-1])
    np.testing.assert_allclose(found, expected.transpose(1, 2, 0)[::-1], atol=0.03)
    volume[:9], volume[12:20, 5:10] = 0, np.nan
    gaps = lattice.sample(volume)
    assert not gaps[0].any() and 0 < np.isnan(gaps).mean() < 0.2


def test_real_scans_are_as_acquired_until_they_are_zero_filled(shared):
    for name in ("brain-ap-pa", "liquid-crystal", "water"):
        data = nib.load(max((shared / "data" / name).rglob("*_dwi.nii.gz"))).get_fdata()
        (lattice, strides, raw), _ = find_sampling(data)
        assert raw and not lattice.zero_filled and strides == (1, 1, 1)
        filled = Reconstructor((128, 140)).images(data[:, :, data.shape[2] // 2 :][:, :, :3]).real
        assert find_sampling(filled)[0].lattice.shape[:2] == pytest.approx(data.shape[:2], rel=0.06)
