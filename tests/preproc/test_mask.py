import nibabel as nib
import numpy as np
import pytest

from bids_mcdpc.preproc.mask import brain_mask
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import add_noise, paper_crossing

SIGNAL = paper_crossing().signal(protocol("short-t2"))


def noisy(density, snr=30):
    return add_noise(density[..., None] * SIGNAL, 1 / snr, np.random.default_rng(0))


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 2, 2), (8, 1, 1), (5, 5, 5), (30, 30, 1)])
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_an_image_of_tissue_throughout_is_kept_whole(shape, scale):
    density = np.random.default_rng(1).uniform(0.4, 1.5, shape)
    assert brain_mask(scale * noisy(density)).all()
    assert brain_mask(scale * np.ones(shape)[..., None] * SIGNAL).all()


@pytest.mark.parametrize("width", [10, 40])
@pytest.mark.parametrize("snr", [15, 1000])
def test_background_is_left_out(width, snr):
    x, y, _ = np.indices((width, width, 3)) - (width - 1) / 2
    disc = np.hypot(x, y) < 0.35 * width
    assert np.array_equal(brain_mask(noisy(1.0 * disc, snr)), disc)


def test_voxels_without_a_measurement_are_left_out():
    data = noisy(np.ones((3, 3, 3)))
    data[0, 0, 0], data[1, 1, 1], data[2, 2, 2, 5] = 0, np.nan, np.inf
    assert np.array_equal(np.argwhere(~brain_mask(data)), [[0, 0, 0], [1, 1, 1]])
    assert not brain_mask(np.zeros((4, 4, 4, 3))).any()


@pytest.mark.parametrize("name", ["brain-two-echo", "liquid-crystal", "water"])
def test_real_masks_are_covered_without_much_else(shared, name):
    image = nib.load(sorted((shared / "data" / name).glob("sub-01/dwi/*.nii.gz"))[0])
    given = nib.load(shared / "data" / "masks" / f"{name}.nii.gz").get_fdata() > 0
    mask = brain_mask(image.get_fdata(), image.header.get_zooms())
    assert mask[given].mean() > 0.93  # the given brain mask takes in the dura
    assert mask.mean() < 0.4
