"""The warm-started NNLS against SciPy's."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls

from bids_mcdpc.method.inversion.nnls import EXACT, new_problem, open_round, refit_target, solve
from bids_mcdpc.numerics.simd import padded
from bids_mcdpc.physics.components import decays
from bids_mcdpc.simulate.protocols import protocol
from tests.method.test_kernels import R2_ONLY, random_components


def solve_in_rounds(blocks, target):
    """Each round's weights and residual, with the columns that the round had."""
    rows, n = len(target), padded(len(target))
    problem = new_problem(max(map(len, blocks)), n)
    problem.target[:rows] = target
    for block in blocks:
        k = open_round(problem, len(block))
        live = problem.live[: k + len(block)].copy()
        problem.columns[live[k:], :rows] = block
        norms = np.linalg.norm(problem.columns[live[k:]].astype(float), axis=1)
        problem.inverse_norms[live[k:]] = 1 / (norms + 1e-10)
        norm = solve(problem, len(live), n, EXACT, 30)
        weights, size = np.zeros(len(problem.columns)), problem.active.size[0]
        weights[problem.active.members[:size]] = problem.active.weights[:size]
        yield problem, problem.columns[live, :rows].T.astype(float), weights[live], norm


def assert_optimal(blocks, target):
    target = target.astype(np.float32)
    for _, matrix, weights, norm in solve_in_rounds(blocks, target):
        best, least = nnls(matrix, target, maxiter=100 * matrix.shape[1])
        slack = 2e-5 * float(np.linalg.norm(target))
        assert weights.min() >= 0
        assert np.linalg.norm(matrix @ weights - target) <= least * (1 + 1e-4) + slack
        assert norm == pytest.approx(least, rel=1e-4, abs=slack)
    return weights, best


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.integers(0, 2**32), st.integers(1, 90), st.integers(1, 60), st.booleans())
def test_random_problems(seed, rows, columns, signed):
    rng = np.random.default_rng(seed)
    draw = rng.standard_normal if signed else rng.random
    assert_optimal([draw((columns, rows)) for _ in range(3)], draw(rows))


def test_weights_equal_scipys_where_they_are_unique():
    rng = np.random.default_rng(0)
    ours, theirs = assert_optimal([rng.normal(size=(30, 100))], rng.normal(size=100))
    np.testing.assert_allclose(ours, theirs, atol=1e-7)


@pytest.mark.parametrize("difference", [1e-2, 1e-4, 1e-6, 0])
def test_nearly_equal_columns(difference):
    rng, parents = np.random.default_rng(0), random_components(12, R2_ONLY)
    copies = np.tile(parents, (15, 1)) * (1 + difference * rng.normal(size=(3, 180, 8)))
    target = decays(parents, protocol()).mean(axis=0) + rng.normal(0, 1e-3, 686)
    assert_optimal(decays(copies, protocol()), target)


def test_zero_columns_and_a_target_that_none_can_fit():
    weights, _ = assert_optimal([np.vstack([np.zeros((2, 9)), np.ones((2, 9))])], -np.ones(9))
    assert not weights.any()


def test_a_new_target_refits_the_members():
    rng = np.random.default_rng(0)
    problem, matrix, weights, _ = next(solve_in_rounds([rng.random((20, 64))], rng.random(64)))
    problem.target[:] += rng.normal(0, 0.01, 64)
    least = nnls(matrix[:, weights > 0], problem.target)[1]
    assert refit_target(problem, 64) == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize(("seed", "rows"), [(2, 10), (20, 20)])
def test_an_exact_fit_admits_no_more_columns(seed, rows):
    draw = np.random.default_rng(seed).standard_normal
    weights, _ = assert_optimal([draw((29 + (rows > 10), rows)) for _ in range(3)], draw(rows))
    assert np.count_nonzero(weights) <= rows
