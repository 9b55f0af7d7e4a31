"""Zeros that mean "not measured", zeros that noise gives, and the values that fill a gap."""

import numpy as np
import pytest

from bids_mcdpc.checks.missing import filled, find_gaps
from bids_mcdpc.io.bids.dataset import find_scans
from bids_mcdpc.io.bids.scan import iter_joined
from bids_mcdpc.method.dwi import VolumeArray
from bids_mcdpc.simulate.protocols import linear_shells, protocol
from bids_mcdpc.simulate.tissue import Tissue, add_noise, component, free_water

PROTOCOLS = {
    "designed": protocol("designed"),
    "inversion": protocol("inversion"),
    "saturation": protocol("saturation"),
    "one shell": linear_shells({0: 1, 1000: 30}),
    "high b": linear_shells({0: 4, 1000: 20, 10000: 40}, (0.06, 0.14)),
}
TISSUES = (
    Tissue((component(0.95, 0.8, 0.7, 0.08, 0.9, np.array([2, 1, 2]) / 3),), free_water(0.05)),
    Tissue((component(0.8, 0.8, 0.0, 0.09, 1.4, np.array([0, 0, 1])),), free_water(0.2)),
    Tissue((component(0.9, 0.7, 0.3, 0.04, 0.8, np.array([1, 0, 0])),), free_water(0.1)),
    Tissue((component(0.1, 0.8, 0.0, 0.09, 1.4, np.array([0, 0, 1])),), free_water(0.9)),
)
each_protocol = pytest.mark.parametrize("acquisition", PROTOCOLS.values(), ids=PROTOCOLS)


def voxels(acquisition, snr, count=200):
    """White matter, grey matter, a short T2 and fluid in turn: clean, and with noise of SD 1."""
    clean = np.abs([tissue.signal(acquisition) for tissue in TISSUES])
    clean = np.tile(clean * snr / clean[0].max(), (count // len(TISSUES), 1))
    return clean, add_noise(clean, 1.0, np.random.default_rng(0))


def gaps(data, acquisition):
    return find_gaps(lambda: np.moveaxis(data, -1, 0), acquisition)


def lost(acquisition, pattern):
    numbers = np.arange(len(acquisition))
    times = acquisition.time_sets if np.ptp(acquisition.time_sets) else numbers // 16
    return {
        "first series": times == times[0],
        "last series": times == times[-1],
        "the end": numbers >= 0.8 * len(numbers),
        "scattered": numbers % 5 == 2,
        "unweighted": acquisition.b == acquisition.b.min(),
    }[pattern]


@each_protocol
@pytest.mark.parametrize(
    "pattern", ["first series", "last series", "the end", "scattered", "unweighted"]
)
def test_a_gap_is_found_in_any_volumes(acquisition, pattern):
    data = voxels(acquisition, 60)[1]
    cut = np.arange(len(data)) % 12 < 2
    data[np.ix_(cut, lost(acquisition, pattern))] = 0
    found = gaps(data, acquisition)
    assert found[cut].mean() > 0.9 and not found[~cut].any()


@each_protocol
@pytest.mark.parametrize("snr", [5, 20, 60])
@pytest.mark.parametrize(
    "store",
    [
        np.rint,
        lambda data: np.floor(data / 2),
        lambda data: np.sqrt(np.maximum(data**2 - 2, 0)),
        lambda data: np.maximum(data - 1.25, 0),
    ],
    ids=["rounded", "cut off", "less the floor", "less its mean"],
)
def test_zeros_of_weak_signals_stay(acquisition, snr, store):
    most = 0.05 if acquisition.b.max() > 5 else 0.01  # a shell that is nearly all 0 is extrapolated
    assert gaps(store(voxels(acquisition, snr)[1]), acquisition).mean() < most


def test_a_dark_voxel_has_a_gap_only_in_a_patch():
    acquisition = PROTOCOLS["one shell"]
    data = voxels(acquisition, 200, 400)[1][::4].reshape(10, 10, 1, -1)
    data[:5] /= 4
    cut = np.zeros((10, 10, 1), bool)
    cut[0], cut[8, 8] = True, True
    data[cut, 0] = data[3, 3, 0, 0] = 0
    assert np.array_equal(gaps(data, acquisition), cut)


def test_a_real_brain_has_none_until_a_slice_is_cut(shared):
    for scan in find_scans(shared / "data/brain-five-repeats").scans[2:4]:
        data = np.stack(list(iter_joined(scan)), axis=-1)
        assert not gaps(data, scan.acquisition).any()
    data[:, :, 25, 15:] = 0
    found = gaps(data, scan.acquisition)
    assert found[25:45, 25:45, 25].mean() > 0.9 and found[:, :, 25].sum() > 0.99 * found.sum()


@pytest.mark.parametrize("name", ["designed", "inversion", "one shell"])
def test_what_is_filled_in_is_near_the_true_signal(name):
    acquisition = PROTOCOLS[name]
    clean, data = voxels(acquisition, 100, 16)
    missing = np.random.default_rng(0).random(data.shape) < 0.1
    missing[:, 0], missing[:, 7] = False, True
    holed = np.where(missing, np.nan, data).astype("f4").reshape(4, 2, 2, -1)
    whole = np.stack(list(filled(VolumeArray(holed), acquisition)), axis=-1).reshape(data.shape)
    assert np.array_equal(whole[~missing], data.astype("f4")[~missing])
    errors = np.abs(whole - clean) / clean.max(axis=1, keepdims=True)
    assert whole.min() > 0 and np.mean(errors[missing]) < 0.03
