"""Each compiled kernel against a plain NumPy or SciPy twin."""

import numpy as np
import pytest
from scipy import optimize, stats

from bids_mcdpc import Settings
from bids_mcdpc.method.clustering import kruskal_wallis
from bids_mcdpc.method.inversion.candidates import draw_component, make_ranges
from bids_mcdpc.method.inversion.published_search import draw_counts, resample
from bids_mcdpc.method.magnitude import restore
from bids_mcdpc.numerics import simd
from bids_mcdpc.numerics.probability import (
    cut_at_limits,
    invert_sum,
    new_state,
    normal,
    quantiles,
    uniform,
)
from bids_mcdpc.numerics.sphere import angle_between, geometric_median
from bids_mcdpc.physics.components import AXIAL, AXIS, R1, R2, WEIGHT, predict
from bids_mcdpc.physics.kernel import SCALE, make_design, new_row_cache, predictions, recall
from bids_mcdpc.physics.noise_floor import rice_moments
from bids_mcdpc.physics.relaxation import Dimensions, choose_dimensions
from bids_mcdpc.simulate.protocols import PROTOCOLS, protocol

R2_ONLY = Dimensions(r2=True, r1=False)


def random_components(count, dimensions, seed=0):
    state, ranges = new_state(np.random.default_rng(seed)), make_ranges(Settings(), dimensions)
    components = np.zeros((count, 8))
    for row in components:
        draw_component(row, ranges, state)
    return components


def test_exp2_and_log2():
    x = np.linspace(-49, 20, 2001, dtype=np.float32)
    np.testing.assert_allclose([simd.exp2(v) for v in x], np.exp2(x.astype(float)), rtol=4e-7)
    np.testing.assert_allclose([simd.log2(v) for v in np.exp2(x)], x, atol=1e-5)
    assert 0 < simd.exp2(np.float32(-1e6)) < 1e-14


def test_random_numbers_have_their_distributions():
    state = new_state(np.random.default_rng(0))
    assert stats.kstest([uniform(state) for _ in range(5000)], "uniform").pvalue > 0.01
    assert stats.kstest([normal(state) for _ in range(5000)], "norm").pvalue > 0.01


def test_random_components_are_log_uniform_and_isotropic():
    drawn = random_components(3000, R2_ONLY)
    assert stats.kstest(np.log(drawn[:, AXIAL] / 0.05) / np.log(100), "uniform").pvalue > 0.01
    assert stats.kstest(np.log(drawn[:, R2]) / np.log(30), "uniform").pvalue > 0.01
    assert stats.kstest(np.abs(drawn[:, AXIS][:, 2]), "uniform").pvalue > 0.01
    assert not drawn[:, R1].any()


@pytest.mark.parametrize("name", PROTOCOLS)
def test_signal_matches_the_equation(name):
    acquisition = protocol(name)
    dimensions, _ = choose_dimensions(acquisition)
    solutions = random_components(30, dimensions).reshape(10, 3, 8).astype(np.float32)
    solutions[..., WEIGHT] = 1 / 3
    fast = predictions(solutions, make_design(acquisition, dimensions))
    np.testing.assert_allclose(
        fast[:, : len(acquisition)], predict(solutions, acquisition), atol=1e-6
    )
    assert not fast[:, len(acquisition) :].any()


def test_predictions_of_solutions_that_share_more_components_than_are_remembered():
    acquisition, shared = protocol("short-t2"), random_components(150, R2_ONLY).astype(np.float32)
    rng = np.random.default_rng(0)
    solutions = shared[rng.integers(0, 150, (96, 10))]
    solutions[..., WEIGHT] = np.maximum(rng.uniform(-0.1, 0.2, (96, 10)), 0)
    fast = predictions(solutions, make_design(acquisition, R2_ONLY))[:, : len(acquisition)]
    np.testing.assert_allclose(fast, predict(solutions, acquisition), atol=1e-6)


@pytest.mark.parametrize("field", range(WEIGHT))
def test_components_that_differ_in_one_field_are_remembered_apart(field):
    memory, one = new_row_cache(64, np.dtype(np.float32)), np.ones(8, np.float32)
    other, heavier = one + (np.arange(8) == field), one + (np.arange(8) == WEIGHT)
    found = [recall(memory, component) for component in (one, heavier, other, other)]
    assert found == [(0, True), (0, False), (1, True), (1, False)]


def test_dot_products():
    a, b = np.random.default_rng(0).random((2, 192), np.float32)
    exact = a[:128].astype(float) @ b[:128].astype(float)
    assert simd.dot32(a, b, 128) == pytest.approx(exact, rel=1e-5)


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


def test_rice_moments():
    for snr in (0, 0.5, 1, 3, 7.5, 12, 30):
        mean, variance = stats.rice.stats(snr)
        assert rice_moments(snr) == pytest.approx((mean - snr, variance), abs=2e-3)


def test_restore_removes_the_floor_and_returns_the_sign():
    rng = np.random.default_rng(0)
    truth = np.repeat(np.float32([-0.5, -0.05, 0.02, 0.1, 1]), 4000)
    signal = np.abs(truth + 0.03 * (rng.normal(size=(len(truth), 2)) @ [1, 1j])).astype(np.float32)
    target = np.empty_like(signal)
    restore(target, signal, truth, np.ones_like(truth), True, True, 0.0)
    np.testing.assert_allclose((target - truth).reshape(5, -1).mean(axis=1), 0, atol=1.5e-3)


def test_quantiles():
    values = np.random.default_rng(0).normal(size=(5, 31))
    values[values > 0.8] = np.nan
    levels = (0.05, 0.5, 0.75)
    np.testing.assert_allclose(quantiles(values, levels), np.nanquantile(values, levels, axis=1))
    assert not quantiles(np.full((2, 4), np.nan), levels).any()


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


def test_geometric_median():
    rng = np.random.default_rng(0)
    axes, weights = rng.normal([0, 0, 1], 0.3, (60, 3)), rng.random(60)
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    best = optimize.minimize(lambda xy: weights @ angle_between(axes, np.array([*xy, 1])), [0, 0])
    assert angle_between(geometric_median(axes, weights), np.array([*best.x, 1])) < 0.01


@pytest.mark.parametrize("n", [1, 8, 9, 21])
def test_the_inverse_of_a_precision_matrix(n):
    rows, prior = np.random.default_rng(0).normal(size=(24, 64)), np.eye(n) + 0.5
    gram, covariance = np.zeros((24, 24)), np.zeros((n, n))
    simd.upper_gram(gram, rows, n)
    log_determinant = invert_sum(covariance, gram, prior, np.full((2, 24, 24), np.nan))
    np.testing.assert_allclose(gram[:n, :n], rows[:n] @ rows[:n].T)
    np.testing.assert_allclose(covariance, np.linalg.inv(gram[:n, :n] + prior), atol=1e-12)
    assert log_determinant == pytest.approx(-np.linalg.slogdet(covariance)[1])


@pytest.mark.parametrize(("low", "high"), [(0.5, np.inf), (-np.inf, 2.0), (9.0, np.inf)])
def test_a_gaussian_cut_at_a_limit(low, high):
    mean, covariance = np.array([1.0, 0.0]), np.array([[4.0, 1.0], [1.0, 1.0]])
    limits = np.array([[low, -np.inf], [high, np.inf]])
    log_mass = cut_at_limits(mean, covariance, *limits, np.zeros(2))
    cut = stats.truncnorm((low - 1) / 2, (high - 1) / 2, 1, 2)
    np.testing.assert_allclose(mean, [cut.mean(), (cut.mean() - 1) / 4])
    np.testing.assert_allclose(np.diag(covariance), [cut.var(), 0.75 + cut.var() / 16])
    assert np.exp(log_mass) == pytest.approx(np.diff(stats.norm.cdf([low, high], 1, 2))[0])
