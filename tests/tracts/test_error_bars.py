"""A mean's error bars, on repeated images whose errors are drawn as each test says."""

import numpy as np
import pytest
from scipy import ndimage

from bids_mcdpc.tracts.tractometry import FibreErrors, FibreField, measure_regions

SHAPE = (16, 16, 8)


def region(errors, voxel, typical=0.0, pooled=False):
    """One straight bundle whose true value is 1, with errors of these two SD."""
    directions, ones = np.broadcast_to([1.0, 0, 0], (*SHAPE, 1, 3)), np.ones(errors.size)
    values = {"weight": ones, "t2": 1 + errors.ravel()}
    stated = dict.fromkeys(
        values, FibreErrors(voxel * ones, typical * ones, typical * ones if pooled else None)
    )
    field = FibreField(np.eye(4), directions, np.ones(SHAPE, bool), values, stated, {}, ones)
    return measure_regions(np.ones(SHAPE, int), field)[1]


@pytest.mark.parametrize("shared", [0, 0.05])
def test_only_the_voxels_own_errors_average_out(shared):
    row = region(np.zeros(SHAPE), 0.05, shared)
    sd = np.hypot(0.05 / np.prod(SHAPE) ** 0.5, shared)
    assert row["t2_upper"] - row["t2_lower"] == pytest.approx(3.29 * sd, rel=1e-3)


def test_the_standard_error_follows_noise_that_neighbours_share():
    rng = np.random.default_rng(0)
    noise = (ndimage.uniform_filter(rng.normal(0, 0.1, SHAPE), 2, mode="wrap") for _ in range(100))
    rows = [region(errors, 0.035) for errors in noise]
    scatter = np.std([row["t2_mean"] for row in rows])
    assert np.mean([row["t2_se"] for row in rows]) == pytest.approx(scatter, rel=0.4)
    assert scatter > 2 * 0.035 / np.prod(SHAPE) ** 0.5


def test_the_standard_error_counts_what_pooling_has_smoothed_away():
    smooth, plain = (region(np.zeros(SHAPE), 0.05, 0.02, pooled)["t2_se"] for pooled in (1, 0))
    assert smooth == pytest.approx(0.02 / 32**0.5) and plain == pytest.approx(0, abs=1e-9)
