import numpy as np
import pytest
from scipy import stats

from bids_mcdpc import Settings
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.method.voxels import Voxels
from bids_mcdpc.physics import noise_floor
from bids_mcdpc.physics.noise_floor import combined_mean, combined_moments, rice_moments
from bids_mcdpc.pipeline.arrays import fit_voxels
from bids_mcdpc.simulate.planning import Score
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import add_noise, white_matter


@pytest.mark.parametrize("channels", [1.5, 8, 32])
@pytest.mark.parametrize("snr", [0.01, 2.0, 9.0])
def test_moments_are_scipys(channels, snr):
    squares = stats.ncx2(2 * channels, snr**2)
    mean = squares.expect(np.sqrt)
    expected = mean, squares.mean() - mean**2
    assert combined_moments(np.array(snr), channels) == pytest.approx(expected, abs=0.015)
    (low, _), (middle, slope), (high, _) = (
        combined_mean(3 * snr + step, 3.0, channels) for step in (-1e-3, 0, 1e-3)
    )
    assert middle == pytest.approx(3 * mean, abs=0.02)
    assert slope == pytest.approx((high - low) / 2e-3, rel=0.01)


def test_stated_channels_take_the_floor_out_of_fibres_and_distribution():
    rng = np.random.default_rng(0)
    tissues = [white_matter(rng) for _ in range(40)]
    clean = np.array([tissue.signal(protocol()) for tissue in tissues])

    def fitted(channels, stated):
        voxels = Voxels(add_noise(clean, 0.01, rng, channels), np.arange(len(clean)))
        settings = Settings(n_bootstraps=16, founders=4, noise_channels=stated)
        return Score(fit_voxels(voxels, protocol(), settings, 1), tissues)

    rician, stated, unstated = fitted(1, 1), fitted(16, 16), fitted(16, 1)
    assert unstated.error("t2") > 0.1
    for name in ("t2", "diso"):
        assert abs(stated.bias(name)) < 0.04 and stated.coverage(name) > 0.7
    r2 = MapKey("dtd", "r2", "median")
    assert np.median(stated.maps[r2] / rician.maps[r2]) == pytest.approx(1, abs=0.07)


def test_rice_moments():
    for snr in (0, 0.5, 1, 3, 7.5, 12, 30):
        mean, variance = stats.rice.stats(snr)
        assert rice_moments(snr) == pytest.approx((mean - snr, variance), abs=2e-3)


def test_rice_moments_are_scipys():
    amplitudes = np.array([0.5, 1, 2, 5, 20])
    means, variances = stats.rice.stats(amplitudes)
    np.testing.assert_allclose(noise_floor.amplitude(3 * means, 3.0), 3 * amplitudes, atol=0.02)
    np.testing.assert_allclose(noise_floor.variance(3 * means, 3.0), variances, atol=0.002)
