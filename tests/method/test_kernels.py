"""Each compiled kernel against a plain NumPy or SciPy twin."""

import numpy as np
from scipy import stats

from bids_mcdpc import Settings
from bids_mcdpc.method.clustering import kruskal_wallis
from bids_mcdpc.method.inversion.candidates import draw_component, make_ranges
from bids_mcdpc.method.inversion.published_search import draw_counts, resample
from bids_mcdpc.method.magnitude import restore
from bids_mcdpc.numerics.probability import (
    new_state,
)
from bids_mcdpc.physics.components import AXIAL, AXIS, R1, R2
from bids_mcdpc.physics.kernel import SCALE, make_design
from bids_mcdpc.physics.relaxation import Dimensions
from bids_mcdpc.simulate.protocols import protocol

R2_ONLY = Dimensions(r2=True, r1=False)


def random_components(count, dimensions, seed=0):
    state, ranges = new_state(np.random.default_rng(seed)), make_ranges(Settings(), dimensions)
    components = np.zeros((count, 8))
    for row in components:
        draw_component(row, ranges, state)
    return components


def test_random_components_are_log_uniform_and_isotropic():
    drawn = random_components(3000, R2_ONLY)
    assert stats.kstest(np.log(drawn[:, AXIAL] / 0.05) / np.log(100), "uniform").pvalue > 0.01
    assert stats.kstest(np.log(drawn[:, R2]) / np.log(30), "uniform").pvalue > 0.01
    assert stats.kstest(np.abs(drawn[:, AXIS][:, 2]), "uniform").pvalue > 0.01
    assert not drawn[:, R1].any()


def test_resample_has_the_same_normal_equations_as_repeated_rows():
    design = make_design(protocol("short"), Dimensions(False, False))
    design[SCALE, 5] = 0
    signal = np.random.default_rng(0).random(design.shape[1]).astype(np.float32)
    counts = draw_counts(design, 3, np.random.default_rng(1))
    assert (counts.sum(axis=1) == 105).all() and not counts[:, 5].any()
    drawn, target = np.zeros_like(design), np.zeros_like(signal)
    n = resample(drawn, target, design, signal, counts[0])
    rows = np.repeat(np.arange(len(signal)), counts[0])
    weighted = drawn[:6, :n] * drawn[SCALE, :n]
    np.testing.assert_allclose(weighted @ target[:n], design[:6, rows] @ signal[rows], atol=1e-4)


def test_restore_removes_the_floor_and_returns_the_sign():
    rng = np.random.default_rng(0)
    truth = np.repeat(np.float32([-0.5, -0.05, 0.02, 0.1, 1]), 4000)
    signal = np.abs(truth + 0.03 * (rng.normal(size=(len(truth), 2)) @ [1, 1j])).astype(np.float32)
    target = np.empty_like(signal)
    restore(target, signal, truth, np.ones_like(truth), True, True, 0.0)
    np.testing.assert_allclose((target - truth).reshape(5, -1).mean(axis=1), 0, atol=1.5e-3)


def test_rank_tests():
    samples = np.random.default_rng(0).normal(size=(3, 4, 40)).round(1)
    samples[0, :, :6], samples[1] = np.nan, samples[1] + 0.5
    theirs = stats.kruskal(*samples, axis=1, nan_policy="omit").pvalue
    np.testing.assert_allclose(kruskal_wallis(samples.astype(np.float32)), theirs, rtol=0.05)
    samples = samples.astype(np.float32)
    options = {"axis": 1, "nan_policy": "omit", "use_continuity": False, "method": "asymptotic"}
    theirs = stats.mannwhitneyu(*samples[:2], **options).pvalue
    np.testing.assert_allclose(kruskal_wallis(samples[:2]), theirs, rtol=1e-4)
    assert (kruskal_wallis(np.ones((2, 1, 9))) == 1).all()
