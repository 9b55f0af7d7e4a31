import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from bids_mcdpc.checks.gradient_axes import check_gradient_axes
from bids_mcdpc.io.bids.scan import iter_joined
from bids_mcdpc.io.images import bvec_to_scanner, read_mask
from bids_mcdpc.preproc.mask import brain_mask
from bids_mcdpc.simulate.phantoms import PHANTOMS
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import add_noise
from tests.findings import codes, found
from tests.io.datasets import only_scan

SHORT = protocol("short")
X, Y, Z = np.mgrid[-11.5:12, -11.5:12, -3.5:4]
RING = np.abs(np.hypot(X, Y) - 8) < 3
RANDOM = gaussian_filter(np.random.default_rng(0).normal(size=(3, *X.shape)), (0, 4, 4, 4))


def sticks(field, inside=True, snr=40):
    axes = np.stack(field, axis=-1).astype(float)
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
    along = np.einsum("...i,nij,...j->...n", axes, SHORT.btensors, axes, optimize=True)
    signal = np.exp(-0.2 * SHORT.b - 1.8 * along) * np.asarray(inside)[..., None]
    return add_noise(signal, 1 / snr, np.random.default_rng(0))


def check(data, acquisition=SHORT):
    return check_gradient_axes(data, np.ones(data.shape[:3], bool), np.eye(4), acquisition)


def load(folder):
    scan = only_scan(folder, preprocessed=True)
    data = np.stack(list(iter_joined(scan)), axis=-1)
    return scan, data, brain_mask(data, np.linalg.norm(scan.affine[:3, :3], axis=0))


@pytest.mark.parametrize("name", ["brain-ap-pa", "brain-two-echo", "liquid-crystal", "water"])
def test_real_scans_raise_no_alarm(shared, name):
    scan, data, mask = load(shared / "data" / name)
    assert check_gradient_axes(data, mask, scan.affine, scan.acquisition) == []


def test_the_fault_in_a_real_brain_is_named(shared):
    scan, data, mask = load(shared / "data" / "brain-ap-pa")
    frame = bvec_to_scanner(scan.affine)
    for fault, remedy in (
        (np.diag([-1, 1, 1]), "(-x, y, z)"),
        (np.diag([1, 1, -1]), "(x, y, -z)"),
        (np.eye(3)[[1, 0, 2]], "(y, x, z)"),
        (np.eye(3)[[1, 2, 0]], "(z, x, y)"),
    ):
        wrong = scan.acquisition.rotated(frame @ fault @ frame.T)
        found(check_gradient_axes(data, mask, scan.affine, wrong), "gradient-axes", remedy)


def test_a_small_mask_does_not_hide_a_flip_in_a_slab(shared):
    scan, data, _ = load(shared / "data" / "brain-two-echo")
    mask = read_mask(shared / "data/masks/brain-two-echo_high-fa.nii.gz", scan.shape, scan.affine)
    frame = bvec_to_scanner(scan.affine)
    wrong = scan.acquisition.rotated(frame @ np.diag([-1, 1, 1]) @ frame.T)
    found(check_gradient_axes(data, mask, scan.affine, wrong), "gradient-axes", "(-x, y, z)")
    assert check_gradient_axes(data, mask, scan.affine, scan.acquisition) == []


def test_a_curved_bundle_shows_a_flip_at_any_scale_and_with_gaps():
    data = 1e-20 * sticks((-Y, X, 0 * Z), RING)
    data[:, :, 3, 20] = np.nan
    assert check(data) == []
    assert codes(check(data, SHORT.rotated(np.diag([1, -1, 1])))) == ["gradient-axes"]


@pytest.mark.parametrize("field", [(-Y, X, 0 * Z), (X, Y, Z), (X > 0, X < 0, 0 * Z), RANDOM])
def test_fibres_that_only_turn_raise_no_alarm(field):
    assert check(sticks(field)) == []


def test_the_few_blocks_of_a_small_image_do_not_agree_by_chance():
    """Fibres turn evenly, and their anisotropy changes smoothly, without regard to each other."""
    places, alarms = np.moveaxis(np.indices((9, 9, 7)), 0, 3) - 4, 0
    for rng in map(np.random.default_rng, range(60)):
        field = rng.normal(size=3) + places @ rng.normal(0, 0.03, (3, 3))
        bend = np.einsum("...i,ij,...j", places, rng.normal(0, 0.002, (3, 3)), places)
        signal = sticks(field.T, snr=np.inf).transpose(2, 1, 0, 3)
        alarms += len(check(signal ** (1 + places @ rng.normal(0, 0.01, 3) + bend)[..., None]))
    assert not alarms


@pytest.mark.parametrize("name", PHANTOMS)
def test_our_phantoms_raise_no_alarm(name):
    assert check(PHANTOMS[name]((11, 11, 5), 0).image(SHORT, 50)) == []
