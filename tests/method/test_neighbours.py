"""What a voxel takes from its neighbours' signals, against plain NumPy."""

import numpy as np
import pytest

from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.voxels import (
    CENTRE,
    Solutions,
    Voxels,
    continuation,
    measurements,
    neighbour_scatters,
)
from bids_mcdpc.physics.relaxation import Dimensions
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import white_matter

SHORT = protocol("short")
N, SIGNAL = len(SHORT), white_matter(np.random.default_rng(0), 1).signal(SHORT)


def measured(neighbours, sigma):
    size = len(neighbours)
    voxels = Voxels(neighbours[:, CENTRE], np.arange(size), sigma, np.ones(size), neighbours)
    solutions = Solutions(np.zeros((size, 1, 1, 8)), Dimensions(r2=False, r1=False))
    return [own for _, own in measurements(voxels, SHORT, solutions, Settings())]


def test_the_scatter_is_that_about_a_trend_up_to_the_raw_noise():
    neighbours = SIGNAL + np.random.default_rng(0).normal(0, 0.01, (4, 27, N))
    neighbours[1, :9], neighbours[2, :CENTRE], neighbours[2, CENTRE + 3 :] = np.nan, np.nan, np.nan
    voxels = measured(neighbours, np.array([1, 1, 1, 0.02]))
    found, places = neighbour_scatters(voxels), np.argwhere(np.ones((3, 3, 3)))
    assert [len(rows) for rows in found] == [23, 14, 0, 23]
    for v in (0, 1, 3):
        there = np.isfinite(neighbours[v, :, 0])
        trend, signals = np.c_[np.ones(27), places][there], neighbours[v, there] / voxels[v].scale
        left = signals - trend @ np.linalg.lstsq(trend, signals)[0]
        variances, ways = np.linalg.eigh(left.T @ left / (there.sum() - 4))
        assert (variances[-1] > voxels[v].raw_variance) == (v == 3)
        theirs = ways * np.minimum(variances, voxels[v].raw_variance) @ ways.T
        np.testing.assert_allclose((found[v].T @ found[v])[:N, :N], theirs, atol=1e-10)


@pytest.mark.parametrize(("shares", "expected"), [((0.9, 0.6, 0.3), 0.6), ((0.9,), 0), ((), 0)])
def test_a_pattern_goes_on_as_strongly_as_the_second_neighbour_shows_it(shares, expected):
    powder = np.array([SIGNAL[SHORT.shells == shell].mean() for shell in SHORT.shells])
    neighbours = np.tile(powder + np.random.default_rng(0).normal(0, 1e-3, N), (27, 1))
    neighbours[-5:], neighbours[CENTRE] = np.nan, SIGNAL
    for row, share in zip(neighbours, shares, strict=False):
        row[:] = 3 * (powder + share * (SIGNAL - powder))
    (voxel,) = measured(neighbours[None], np.ones(1))
    assert continuation(voxel, SIGNAL) == pytest.approx(expected, abs=1e-6)
