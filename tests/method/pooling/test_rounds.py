"""Pooling from signals to maps, where two bundles cross."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.crossing_bundles import GREY, SETTINGS, A, B, Crossing, Scan, pool, scaled
from benchmarks.departures import NEURITES, grey_matter
from bids_mcdpc import Settings, fit
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import Tissue, add_noise, component, free_water

CROSSING = Crossing(width=5, arms=2, depth=3)


@pytest.fixture(scope="module")
def healthy():
    return Scan(CROSSING)


def pooled_again(scan, threads=1, **changes):
    settings = replace(SETTINGS, **changes)
    return pool(scan.maps, scan.places, np.full(3, 2.0), protocol("designed"), settings, threads)


def test_noise_falls_and_intervals_hold(healthy):
    for name in ("t2axon", "faxon", "t2extra"):
        truth, crossed = healthy.truth(name), healthy.found & healthy.crossed[:, None]
        own, pooled = (np.abs(healthy.values(name, model=m) - truth) for m in ("sm", "pooled"))
        assert pooled[crossed].mean() < 0.95 * own[crossed].mean()
        held = (healthy.values(name, "lower") < truth) & (truth < healthy.values(name, "upper"))
        assert held[crossed].mean() > 0.75


def test_a_loss_of_axons_comes_back_in_its_own_bundle(healthy):
    ill = Scan(replace(CROSSING, bundles=(scaled(A, faxon=0.7), B)))
    faxon, t2axon = (
        ill.means(ill.values(name)) / healthy.means(healthy.values(name))
        for name in ("faxon", "t2axon")
    )
    np.testing.assert_allclose(faxon, [0.7, 1], atol=0.06)
    np.testing.assert_allclose(t2axon, 1, atol=0.02)


def test_a_lesion_keeps_its_contrast_and_stays_in_its_bundle(healthy):
    def inside(places):
        return np.abs(places - [4, 4, 1]).max(axis=-1) < 2

    ill = Scan(replace(CROSSING, lesion=lambda place: {"t2axon": 1.45} if inside(place) else {}))
    ratios = ill.values("t2axon") / np.maximum(healthy.values("t2axon"), 1e-3)
    rises = ill.means(ratios, inside(ill.places)) - 1
    assert rises[0] > 0.8 * 0.45 and abs(rises[1]) < 0.05
    np.testing.assert_allclose(ill.means(ratios, ~inside(ill.places)), 1, atol=0.03)


@pytest.mark.parametrize("kind", [GREY, NEURITES], ids=["cells", "neurites"])
def test_atrophy_is_told_from_a_loss_of_axons_by_the_scans_own_grey_matter(kind):
    atrophied = Crossing((A,), 6, 1, 3, altered=grey_matter(kind), grey=kind, cortex=3)
    scan = Scan(atrophied, snr=150, settings=Settings(n_bootstraps=4, founders=2))
    assert scan.means(scan.values("fgrey")) == pytest.approx(0.3, abs=0.08)
    assert abs(scan.errors("faxon")[0]) < 0.08 and abs(scan.errors("t2extra")[0]) < 0.08


def test_what_lies_beyond_a_gap_changes_nothing():
    """There, most of the mask is single tensors along the same axis, with a longer T2."""
    acquisition, tissue = protocol("designed"), Crossing((A,), 3, 0, 3)
    tensor = Tissue((component(0.95, 0.8, 0.56, t2=0.12, axis=(1, 0, 0)),), free_water(0.05))
    data = np.zeros((8, 3, 3, len(acquisition)), np.float32)
    data[:3], data[4:] = tissue.phantom().image(acquisition, 100), tensor.signal(acquisition)
    data[4:] = add_noise(data[4:], 0.01, np.random.default_rng(0))
    x = np.indices(data.shape[:3])[0]
    alone, both = (fit(data, acquisition, m, SETTINGS, n_threads=1) for m in (x < 3, x != 3))
    for name in ("faxon", "t2axon"):
        own = alone.map("pooled", name)[:3]
        np.testing.assert_allclose(both.map("pooled", name)[:3], own, rtol=1e-3)
    assert np.median(both.map("pooled", "faxon")[4:, ..., 0]) == 1
    assert np.median(both.map("pooled", "t2")[4:, ..., 0]) == pytest.approx(0.12, rel=0.05)


def test_threads_change_nothing(healthy, monkeypatch):
    monkeypatch.setattr("bids_mcdpc.method.pooling.rounds._BLOCK", 64)
    one, three = (pooled_again(healthy, threads) for threads in (1, 3))
    assert one and one.keys() == three.keys()
    for key, values in one.items():
        np.testing.assert_array_equal(three[key], values)


def test_no_reach_leaves_each_fibre_about_as_it_was(healthy):
    own = healthy.maps[MapKey("sm", "t2axon", "median")]
    alone = pooled_again(healthy, pool_reach=0)[MapKey("pooled", "t2axon", "median")]
    assert np.median(np.abs(alone[own > 0] / own[own > 0] - 1)) < 0.025


def test_an_image_without_fibres_gets_empty_maps():
    acquisition = protocol("designed")
    water = np.tile(np.exp(-acquisition.b - 12 * acquisition.te), (2, 1, 1, 1))
    result = fit(water, acquisition, n_bootstraps=8)
    assert not result.count.any() and not result.map("pooled", "diso", "upper").any()
