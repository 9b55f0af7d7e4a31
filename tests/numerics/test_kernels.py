"""Each numerical kernel against a plain NumPy or SciPy twin."""

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.spatial.transform import Rotation

from bids_mcdpc.numerics import simd
from bids_mcdpc.numerics.probability import (
    cut_at_limits,
    invert_sum,
    new_state,
    normal,
    quantiles,
    uniform,
)
from bids_mcdpc.numerics.sphere import angle_between, diagonalise, geometric_median


def test_exp2_and_log2():
    x = np.linspace(-49, 20, 2001, dtype=np.float32)
    np.testing.assert_allclose([simd.exp2(v) for v in x], np.exp2(x.astype(float)), rtol=4e-7)
    np.testing.assert_allclose([simd.log2(v) for v in np.exp2(x)], x, atol=1e-5)
    assert 0 < simd.exp2(np.float32(-1e6)) < 1e-14


def test_random_numbers_have_their_distributions():
    state = new_state(np.random.default_rng(0))
    assert stats.kstest([uniform(state) for _ in range(5000)], "uniform").pvalue > 0.01
    assert stats.kstest([normal(state) for _ in range(5000)], "norm").pvalue > 0.01


def test_dot_products():
    a, b = np.random.default_rng(0).random((2, 192), np.float32)
    exact = a[:128].astype(float) @ b[:128].astype(float)
    assert simd.dot32(a, b, 128) == pytest.approx(exact, rel=1e-5)


def test_quantiles():
    values = np.random.default_rng(0).normal(size=(5, 31))
    values[values > 0.8] = np.nan
    levels = (0.05, 0.5, 0.75)
    np.testing.assert_allclose(quantiles(values, levels), np.nanquantile(values, levels, axis=1))
    assert not quantiles(np.full((2, 4), np.nan), levels).any()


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


@pytest.mark.parametrize("values", [(3, 1, 2), (1, 1, 2), (5, 5, 5), (2, 1e-9, 0)])
def test_jacobis_rotations_give_the_rising_eigenvalues_and_their_vectors(values):
    for turn in (np.eye(3), *Rotation.random(20, rng=0).as_matrix()):
        matrix = turn @ np.diag(values) @ turn.T
        diagonalise(found := matrix.copy(), vectors := np.empty((3, 3)))
        np.testing.assert_allclose(found, np.diag(np.linalg.eigvalsh(matrix)), atol=1e-9)
        np.testing.assert_allclose(vectors.T @ found @ vectors, matrix, atol=1e-9)
