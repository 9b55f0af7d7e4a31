import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from bids_mcdpc.checks.noise import check_channels
from bids_mcdpc.preproc.coils import estimate_floor
from bids_mcdpc.preproc.denoise import denoise
from bids_mcdpc.simulate.phantoms import smooth
from bids_mcdpc.simulate.protocols import one_shell, protocol
from bids_mcdpc.simulate.tissue import add_noise
from tests.findings import codes, found

SIGMA = 1 / 50
CLEAN = smooth((15, 9, 6)).image(protocol("short-t2"), np.inf)
ALONG = np.linspace(0, 1, 15)[:, None, None, None]


def noisy(clean, channels, sigma=SIGMA):
    return add_noise(clean, sigma, np.random.default_rng(0), channels)


def in_air(clean):
    return np.pad(clean, [(0, 0), (0, 6), (0, 0), (0, 0)])


@pytest.mark.parametrize("air", [False, True])
@pytest.mark.parametrize("channels", [3, 32])
def test_the_floor_of_many_coils_goes(channels, air):
    clean = in_air(CLEAN) if air else CLEAN
    denoised, tissue = denoise(noisy(clean, channels)), clean[..., 0] > 0
    assert np.median(denoised.channels[tissue]) == pytest.approx(channels, rel=0.12)
    assert np.median(denoised.sigma[tissue]) == pytest.approx(SIGMA, rel=0.05)
    weak = (clean > SIGMA) & (clean < 4 * SIGMA)
    before = np.mean((noisy(clean, channels) - clean)[weak])
    assert abs(np.mean((denoised.data - clean)[weak])) < 0.12 * before


@pytest.mark.parametrize(("sigma", "channels"), [(SIGMA, 6 + 10 * ALONG), (SIGMA * (1 + ALONG), 8)])
def test_a_floor_that_varies_is_followed(sigma, channels):
    ratios = estimate_floor(noisy(CLEAN, channels, sigma)).power / (2 * channels * sigma**2)[..., 0]
    np.testing.assert_allclose(ratios.mean(axis=(1, 2))[2:-2], 1, atol=0.1)


def test_air_shows_a_floor_that_the_tissue_never_reaches():
    clean = in_air(smooth((12, 9, 6)).image(one_shell(30, 1000), np.inf))
    assert np.median(estimate_floor(noisy(clean, 8, 0.005)).channels) == pytest.approx(8, rel=0.15)


def test_correlated_coils_count_as_fewer():
    rng = np.random.default_rng(1)
    mixing = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(*2 * [np.arange(8)])))
    clean = in_air(CLEAN)[..., ::2]
    coils = SIGMA * rng.normal(size=(*clean.shape, 2, 8)) @ mixing.T
    sensitivities = mixing @ rng.normal(size=8)
    coils[..., 0, :] += clean[..., None] * sensitivities / np.linalg.norm(sensitivities)
    floor = estimate_floor(np.sqrt(np.sum(coils**2, axis=(4, 5))))
    assert 3 < np.median(floor.channels) < 6
    assert np.median(floor.power) == pytest.approx(16 * SIGMA**2, rel=0.12)


@pytest.mark.parametrize("sigma", [0.05, 0.002])
def test_rician_noise_stays_rician_even_if_the_signal_pulsates(sigma):
    pulsating = CLEAN * np.random.default_rng(2).normal(1, 0.01, CLEAN.shape)
    for clean in (CLEAN, pulsating, in_air(pulsating)):
        assert estimate_floor(noisy(clean, 1, sigma)) is None


def test_a_floor_other_than_the_stated_one_is_warned_of():
    rician, eight = (noisy(CLEAN, channels) for channels in (1, 8))
    found(check_channels(eight, 1), "noise-floor", "--noise-channels 8")
    found(check_channels(rician, 16), "noise-floor", "--noise-channels 16")
    assert check_channels(eight, 8) == [] and check_channels(rician, 1) == []


def test_interpolation_is_not_taken_for_coils():
    moved = [ndimage.shift(noisy(in_air(CLEAN), n), (0.5, 0.5, 0.5, 0), order=1) for n in (1, 8)]
    rician, eight = (data[1:, 1:, 1:] for data in moved)
    assert check_channels(rician, 1) == [] and codes(check_channels(eight, 1)) == ["noise-floor"]


@pytest.mark.parametrize("name", ["brain-ap-pa", "brain-two-echo", "liquid-crystal", "water"])
def test_real_scans_are_rician_until_channels_are_added(shared, name):
    path = min((shared / "data" / name).rglob("*_dwi.nii.gz"))
    data = nib.load(path).get_fdata(dtype=np.float32)
    data = data[:, :, max(data.shape[2] // 2 - 3, 0) :][:, :, :6, :40]
    assert check_channels(data, 1) == []
    if name == "brain-ap-pa":
        assert estimate_floor(data) is None
        sigma = 3 * np.median(denoise(data[24:48, 24:48]).sigma)
        floor = estimate_floor(noisy(data, 8, sigma))
        assert np.median(floor.power) == pytest.approx(16 * sigma**2, rel=0.1)
