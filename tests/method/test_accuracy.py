"""The fibres of simulated voxels against their truth."""

from functools import partial

import numpy as np
import pytest

from benchmarks import plain_inversion
from benchmarks.denoised import denoised_voxels
from benchmarks.white_matter import tangle
from bids_mcdpc import Settings
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.method.inversion.candidates import make_ranges
from bids_mcdpc.method.inversion.published_search import PublishedSearch
from bids_mcdpc.method.voxels import Measurement
from bids_mcdpc.physics.kernel import N_TERMS, make_design
from bids_mcdpc.physics.relaxation import Dimensions
from bids_mcdpc.pipeline.arrays import fit_voxels
from bids_mcdpc.simulate.phantoms import CASES, pair, smooth
from bids_mcdpc.simulate.planning import Score
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import Tissue, component, free_water, noisy_voxels

VALUES = ("t2", "r2", "diso", "ddelta2")


def scored(tissue, snr, count, name="paper", **settings):
    voxels, tissues = noisy_voxels(tissue, protocol(name), snr, count, seed=7)
    return Score(fit_voxels(voxels, protocol(name), Settings(**settings), 1), tissues)


def equal_pair() -> Tissue:
    """Two fibres at right angles that differ in direction alone."""
    fibres = tuple(component(0.45, 0.8, 0.75, axis=axis) for axis in np.eye(3)[:2])
    return Tissue(fibres, free_water(0.1))


def test_both_methods_on_the_papers_crossing():
    published = scored(CASES["three"], 90, 100, method="published", n_bootstraps=32)
    default = scored(CASES["three"], 90, 100)
    for score in (published, default):
        assert score.right_count >= 0.9
        assert score.error("axis") <= 2
        assert max(score.error("t2"), score.error("diso")) <= 0.07
        assert score.error("ddelta2") <= 0.06

    rmse = MapKey("dtd", "rmse", "median")
    assert default.maps[rmse].mean() <= 1.01 * published.maps[rmse].mean()
    for name in ("axis", *VALUES):
        assert default.error(name) <= 1.15 * published.error(name)
        assert default.iqr_coverage(name) >= 0.8 * min(published.iqr_coverage(name), 0.5)
    assert abs(default.bias("r2")) < abs(published.bias("r2")) / 2


def test_published_search_fits_as_well_as_the_baseline(monkeypatch):
    """Both get the same resamples, which would otherwise differ by more than the searches do."""
    acquisition, dimensions, count = protocol(), Dimensions(True, False), 12
    rng = np.random.default_rng(0)
    signal = plain_inversion.three_way_crossing(acquisition.btensors, acquisition.te, 90, rng)
    theirs, counts = [], []
    for seed in range(count):
        inputs = acquisition.btensors, acquisition.te, signal, np.random.default_rng(seed)
        theirs.append(plain_inversion.solve_bootstrap(*inputs)[2])
        counts.append(np.bincount(np.random.default_rng(seed).integers(686, size=686), None, 704))
    monkeypatch.setattr(f"{PublishedSearch.__module__}.draw_counts", lambda *_: counts)
    search = PublishedSearch(Settings(), make_ranges(Settings(), dimensions), (N_TERMS, 704))
    solutions, padded = np.zeros((count, 20, 8), np.float32), np.pad(np.float32(signal), (0, 18))
    voxel = Measurement(None, make_design(acquisition, dimensions), padded, 1, 686, False, False)
    ours = search.run(solutions, voxel, padded, rng)
    assert ours.mean() == pytest.approx(np.mean(theirs), rel=0.01)


@pytest.mark.parametrize(
    "case",
    ["isotropic", "sticks", "one", "flat-fan", "round-fan", "two-45", "two-90", "minor", "three"],
)
def test_the_count_is_right_at_snr_50(case):
    assert scored(CASES[case], 50, 30).right_count >= 0.9


def test_a_random_tangle_of_sticks_has_no_fibre():
    assert scored(partial(tangle, sticks=200), 100, 30).right_count >= 0.9


@pytest.mark.parametrize("snr", [30, 90])
def test_intervals_hold(snr):
    score = scored(CASES["two-60"], snr, 120)
    for name in ("axis", *VALUES):
        assert 0.82 <= score.coverage(name) < 0.995, name


def test_intervals_hold_after_denoising():
    """Errors are shared within an image, so several are pooled."""
    held = []
    for seed, snr in enumerate((30, 30, 50, 50, 90, 90)):
        phantom = smooth((8, 8, 7), seed, CASES[("two-90", "three")[seed % 2]])
        voxels, tissues = denoised_voxels(phantom, protocol(), snr, 20, seed)
        score = Score(fit_voxels(voxels, protocol(), Settings(), 1), tissues)
        held.append([score.coverage(name) for name in ("axis", *VALUES)])
    assert np.all((np.mean(held, axis=0) >= 0.85) & (np.mean(held, axis=0) < 0.995)), held


def test_the_test_of_differences_is_valid_and_has_power():
    def rejected(score, desc):
        return np.mean(score.maps[MapKey("mcdpc", "t2", desc)][:, 0] < 0.05)

    equal = scored(equal_pair(), 70, 120)
    assert rejected(equal, "pdiff") <= 0.08
    assert rejected(equal, "pmannwhitney") > 0.5
    assert rejected(scored(pair(90), 70, 20), "pdiff") >= 0.8


@pytest.mark.parametrize("name", ["saturation", "inversion", "saturation-t2", "inversion-t2"])
def test_t1_of_crossing_fibres(name):
    score = scored(CASES["three"], 90, 20, name)
    assert score.right_count >= 0.9
    assert score.error("t1") <= 0.07
    assert not name.endswith("t2") or score.error("t2") <= 0.07


def test_published_method_takes_inversion_recovery():
    assert scored(CASES["two-90"], 90, 4, "inversion", method="published").error("t1") <= 0.07
