"""The mask holds the brain and no scalp, however the coils light the head."""

from functools import cache

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from bids_mcdpc.preproc.mask import brain_mask
from bids_mcdpc.simulate.tissue import add_noise

DECAY = np.array([1, 0.5, 0.4, 0.4, 0.4])
FIELDS = {
    "across": lambda x, y, z: x,
    "upwards": lambda x, y, z: z,
    "bowl": lambda x, y, z: x**2 + y**2,
    "spot": lambda x, y, z: np.exp(-2 * ((x - 0.5) ** 2 + (y + 0.6) ** 2 + z**2)),
}


@cache
def first_series(folder):
    image = nib.load(min(folder.rglob("*_dwi.nii.gz")))
    data, zooms = image.get_fdata(dtype=np.float32), image.header.get_zooms()
    return data, zooms, brain_mask(data, zooms)


def noisy(density):
    return add_noise(density[..., None] * DECAY, 0.01, np.random.default_rng(0))


@pytest.mark.parametrize("kind", FIELDS)
@pytest.mark.parametrize("name", ["brain-ap-pa", "brain-five-repeats", "brain-two-echo", "water"])
def test_a_fivefold_bias_hardly_changes_a_real_mask(shared, name, kind):
    data, zooms, plain = first_series(shared / "data" / name)
    field = FIELDS[kind](*np.meshgrid(*(np.linspace(-1, 1, n) for n in plain.shape), indexing="ij"))
    field = 5 ** ((field - field[plain].min()) / np.ptp(field[plain])).clip(0, 1)
    biased = brain_mask(data * field[..., None].astype(np.float32), zooms)
    assert np.sum(biased ^ plain) < 0.04 * plain.sum()


def test_a_real_mask_is_dipys_at_the_top_of_the_head(shared):
    """Lower down, median_otsu keeps the eyes and loses the dim middle of the brain."""
    median_otsu = pytest.importorskip("dipy.segment.mask").median_otsu
    data, _, mask = first_series(shared / "data" / "brain-ap-pa")
    peer = median_otsu(data[:, :, 24:, 0], median_radius=2, numpass=2)[1]
    assert np.sum(mask[:, :, 24:] & ~ndimage.binary_dilation(peer, iterations=2)) < 20
    assert mask[:, :, 24:][ndimage.binary_erosion(peer, iterations=2)].mean() > 0.995


@pytest.mark.parametrize("width", [48, 80])
def test_a_bright_scalp_that_touches_the_brain_is_cut_off_at_any_resolution(width):
    x, y, z = (np.indices(3 * [width]) - (width - 1) / 2) / (0.38 * width)
    radius = np.sqrt(x**2 + y**2 + z**2)
    scalp, link = (radius > 1.14) & (radius < 1.26), (np.hypot(x, y) < 0.05) & (radius < 1.2)
    mask = brain_mask(noisy(1.0 * ((radius < 1) | scalp | link)))
    assert mask[radius < 1].all() and not mask[scalp].any()


def test_a_dim_half_of_a_phantom_stays():
    x, y, _ = np.indices((64, 64, 6)) - 31.5
    disc = np.hypot(x, y) < 25
    assert np.array_equal(brain_mask(noisy(disc * np.where(x > 0, 1, 0.4))), disc)


@pytest.mark.parametrize("real", [False, True])
def test_of_separate_slices_a_dim_one_is_kept_and_an_empty_one_is_not(real):
    x, y, z = np.indices((40, 40, 3))
    density = (np.hypot(x - 19.5, y - 19.5) < 14) * np.array([1, 0.25, 0])[z]
    noise = np.random.default_rng(0).normal(0, 0.01, (*density.shape, len(DECAY)))
    data = density[..., None] * DECAY + noise if real else noisy(density)
    assert np.array_equal(brain_mask(data), density > 0)
