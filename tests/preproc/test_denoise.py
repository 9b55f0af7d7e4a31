import numpy as np
import pytest
from scipy import ndimage

from bids_mcdpc.checks.gains import noise_levels
from bids_mcdpc.preproc.denoise import denoise, keeps_signal, real_part
from bids_mcdpc.preproc.mppca import principal_components
from bids_mcdpc.simulate.phantoms import smooth
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import add_noise

SIGMA = 1 / 30
CLEAN = smooth((9, 9, 6)).image(protocol("short-t2"), np.inf)
NOISY = add_noise(CLEAN, SIGMA, np.random.default_rng(0))


def rms(values):
    return np.sqrt(np.mean(values**2)) / SIGMA


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_noise_and_bias_go_at_any_scale(scale):
    found = denoise(NOISY * np.float32(scale))
    assert found.unbiased and not found.notes
    assert np.median(found.sigma) / scale == pytest.approx(SIGMA, rel=0.03)
    assert rms(found.data / scale - CLEAN) < 0.3
    weak = CLEAN < 2 * SIGMA
    assert np.mean((NOISY - CLEAN)[weak]) > 0.3 * SIGMA
    assert abs(np.mean((found.data / scale - CLEAN)[weak])) < 0.05 * SIGMA


@pytest.mark.parametrize("part", [np.s_[:, :, :1], np.s_[:4, :4, :4], np.s_[..., ::14]])
def test_one_slice_few_voxels_and_few_volumes(part):
    found = denoise(NOISY[part])
    assert np.median(found.sigma) == pytest.approx(SIGMA, rel=0.1)
    assert rms(found.data - CLEAN[part]) < 0.6


def test_without_denoising_the_floor_goes_and_the_noise_stays():
    water = np.ones((8, 8, 6, 1)) * 0.5 * np.exp(-2 * protocol("short-t2").b)
    found = denoise(add_noise(water, SIGMA, np.random.default_rng(1)), smooth=False)
    assert found.rank is None and rms(found.data - water) > 0.7
    for level in np.unique(water.round(6)):
        assert abs(np.mean((found.data - water)[water.round(6) == level])) < 0.12 * SIGMA


def test_tissue_next_to_air_is_denoised_as_well():
    clean = np.concatenate([CLEAN, 0 * CLEAN[:5]])
    found = denoise(add_noise(clean, SIGMA, np.random.default_rng(2)))
    assert rms((found.data - clean)[8]) < 0.35


def test_a_border_and_a_small_lesion_stay_sharp():
    clean, lesion = CLEAN.copy(), np.s_[1:4, 3:6, 1:4]
    clean[6:] = clean[6:, ..., ::-1]
    change = CLEAN[lesion] * (np.exp(4 * (protocol("short-t2").te - 0.09)) - 1)  # R2 falls by 4/s
    clean[lesion] += change
    result = denoise(add_noise(clean, SIGMA, np.random.default_rng(3)), protocol("short-t2")).data
    assert np.sum((result - CLEAN)[lesion] * change) / np.sum(change**2) > 0.9
    assert rms((result - clean)[5:7]) < 0.4


@pytest.mark.parametrize(
    "data",
    [
        CLEAN,
        NOISY[:2, :2, :2],
        NOISY[..., :5],
        np.zeros((5, 5, 5, 20), np.float32),
        np.ones((5, 5, 5, 20), np.float32),
        ndimage.zoom(NOISY[:5, :5], (2, 2, 1, 1), order=1),
        ndimage.gaussian_filter(NOISY[..., ::5], (0.6, 0.6, 0.6, 0)),
    ],
    ids=["no noise", "tiny", "few volumes", "empty", "constant", "upsampled", "smoothed"],
)
def test_unsuitable_data_are_left_alone_with_a_reason(data):
    found = denoise(data)
    assert np.array_equal(found.data, data)
    assert found.notes and found.sigma is None and found.rank is None


def test_real_valued_data_are_denoised_but_not_corrected():
    found = denoise(CLEAN + np.random.default_rng(4).normal(0, SIGMA, CLEAN.shape))
    assert "real-valued" in found.notes[0] and rms(found.data - CLEAN) < 0.3
    assert abs(np.mean((found.data - CLEAN)[CLEAN < 2 * SIGMA])) < 0.05 * SIGMA


def test_data_without_a_floor_are_not_corrected_twice():
    found = denoise(np.sqrt(np.maximum(NOISY**2 - 2 * SIGMA**2, 0)))
    assert "no noise floor" in found.notes[0]


def test_gaps_stay_gaps_and_spoil_nothing_else():
    data = NOISY.copy()
    data[0], data[4, 4, 4], data[5, 5, 2, 7], data[..., 9] = 0, np.nan, np.inf, 0
    data[6, 6, 3, 8] = -0.01
    found = denoise(data, protocol("short-t2"))
    result = found.data
    assert not found.notes
    assert np.array_equal(np.isfinite(result), np.isfinite(data))
    assert not result[0].any() and not result[..., 9][np.isfinite(data[..., 9])].any()
    assert rms((result - CLEAN)[np.isfinite(data) & (data > 0)]) < 0.3


def test_threads_change_nothing():
    assert np.array_equal(denoise(NOISY, threads=3).data, denoise(NOISY).data)


def test_a_series_with_other_noise_is_noticed():
    halves = [slice(0, 106), slice(106, 212)]
    assert noise_levels(NOISY, halves).tolist() == [1, 1]
    louder = NOISY * np.repeat([1, 2], 106)
    np.testing.assert_allclose(noise_levels(louder, halves), [1, 2], rtol=0.08)


@pytest.mark.parametrize("amplitude", [0, 1, 20])
def test_a_smooth_phase_gives_unbiased_real_values(amplitude):
    rng, (x, y, z) = np.random.default_rng(5), np.indices((40, 40, 32))
    signal = amplitude * np.exp(1j * (0.9 * x + 0.004 * y**2 + 2 * z))
    signal += rng.normal(size=x.shape) + 1j * rng.normal(size=x.shape)
    real = real_part(np.abs(signal), np.angle(signal))
    assert real.mean() == pytest.approx(amplitude, abs=0.08)
    assert real.std() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize(("unweighted", "weighted"), [(0, 0), (0, 1), (1, 0)])
def test_a_rough_phase_is_noticed_in_whichever_volumes(unweighted, weighted):
    rng, shape = np.random.default_rng(6), (20, 20, 2, 6)
    roughness, level = np.repeat([[unweighted, weighted], [30, 4]], [1, 5], axis=1)
    signal = level * np.exp(1j * roughness * rng.uniform(-1, 1, shape))
    signal += rng.normal(size=(*shape, 2)) @ [1, 1j]
    real = np.stack([real_part(abs(v), np.angle(v)) for v in np.moveaxis(signal, 3, 0)], axis=3)
    smooth = keeps_signal(abs(signal).reshape(-1, 6), real.reshape(-1, 6))
    assert smooth == (not roughness.any())


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize(("rows", "rank"), [(10, 1), (60, 12), (200, 40)])
def test_components_are_those_of_numpys_svd(rows, rank, scale):
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(rows, rank)) * np.geomspace(1e4, 3, rank)
    wide = scale * (signal @ rng.normal(size=(rank, 300)) + rng.normal(size=(rows, 300)))
    spread, eigenvalues, vectors = principal_components(wide)
    assert spread == pytest.approx(scale, rel=0.08) and rank <= len(eigenvalues) <= rank + 2
    ways, sizes, _ = np.linalg.svd(wide, full_matrices=False)
    ways, sizes = ways[:, : len(eigenvalues)], sizes[: len(eigenvalues)]
    np.testing.assert_allclose(eigenvalues[::-1], sizes**2, rtol=1e-4)
    np.testing.assert_allclose(vectors @ vectors.T, ways @ ways.T, atol=1e-4)


@pytest.mark.parametrize("wide", [np.ones((60, 90)), np.eye(60, 90), np.zeros((60, 90))])
def test_a_matrix_without_noise_is_survived(wide):
    vectors = principal_components(wide, least=1).vectors
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(vectors.shape[1]), atol=1e-9)
