"""The tissue model's noise settles whatever the start, and its values keep their limits."""

import numpy as np
import pytest

from benchmarks.real_data import read_voxel_table
from bids_mcdpc import fit
from bids_mcdpc.simulate.protocols import protocol, spread_axes

pytestmark = pytest.mark.filterwarnings("ignore::bids_mcdpc.Finding")


def test_every_seed_finds_the_same_tissue_near_the_noise_floor(shared):
    signals, acquisition = read_voxel_table(shared / "data/voxels/genu.tsv")
    result = fit(np.tile(signals[1], (24, 1)), acquisition, n_bootstraps=12, founders=4)
    for name in ("daxon", "faxon", "t2axon"):
        median, lower, upper = (
            result.map("sm", name, d)[:, 0] for d in ("median", "lower", "upper")
        )
        assert np.ptp(median) < np.median(upper - lower) / 4


def sticks(axial):
    """A block of fanning sticks, with water around them."""
    acquisition, axes = protocol("designed"), spread_axes(200)
    weights = np.exp(10 * axes[:, 0] ** 2)
    along = np.einsum("ki,nij,kj->nk", axes, acquisition.btensors, axes)
    around = np.exp(-0.8 * acquisition.b[:, None] - 0.8 * along)
    signal = (np.exp(-axial * along) + around) @ weights * np.exp(-acquisition.te / 0.07)
    noise = np.random.default_rng(0).normal(0, 0.01, (4, 4, 3, len(signal)))
    return fit(signal / signal.max() + noise, acquisition, n_bootstraps=4, n_threads=1)


def test_axons_are_no_faster_than_free_water():
    result = sticks(3.3)
    for model in ("sm", "pooled"):
        median, upper = (result.map(model, "daxon", desc)[..., 0] for desc in ("median", "upper"))
        assert np.median(median) > 2.6 and np.all(median <= upper) and upper.max() <= 3 + 1e-6
