"""The default search's kernels against plain NumPy and SciPy, and its bootstrap against theory."""

import numpy as np
import pytest
from scipy import optimize, stats

from bids_mcdpc import Settings
from bids_mcdpc.method.inversion import quick_nnls
from bids_mcdpc.method.inversion.candidates import (
    draw_component,
    fill_slots,
    make_ranges,
    write_solution,
)
from bids_mcdpc.method.inversion.default_search import (
    CANDIDATES,
    draw_target,
    guided_round,
    steepest_step,
)
from bids_mcdpc.method.inversion.invert import invert
from bids_mcdpc.method.inversion.nnls import new_problem, open_round
from bids_mcdpc.method.inversion.quick_nnls import (
    RIDGE,
    add_members,
    close,
    new_inheritance,
    solve_inherited,
)
from bids_mcdpc.method.voxels import Voxels
from bids_mcdpc.numerics.probability import new_state
from bids_mcdpc.numerics.simd import fill_products
from bids_mcdpc.physics.components import AXIAL, AXIS, R1, R2, RADIAL, WEIGHT, decays, predict
from bids_mcdpc.physics.kernel import make_design
from bids_mcdpc.physics.relaxation import Dimensions
from bids_mcdpc.simulate.phantoms import CASES
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import component, noisy_voxels

ACQUISITION, BOTH = protocol("inversion-t2"), Dimensions(True, True)
DESIGN, RANGES = make_design(ACQUISITION, BOTH), make_ranges(Settings(), BOTH)
N, ROWS = len(ACQUISITION), DESIGN.shape[1]


def test_the_pull_is_the_gradient_of_the_product_with_the_residual():
    problem, pull = new_problem(2, ROWS), np.zeros(8)
    problem.residual[:N] = np.random.default_rng(0).normal(size=N)
    problem.components[0] = parent = component(1, 1.0, 0.1, axis=(1, 2, 2))[0]
    open_round(problem, 1)
    fill_slots(problem, 0, 1, DESIGN, ROWS)
    steepest_step(pull, problem, 0, 1, DESIGN, RANGES)
    size = parent[AXIAL] + parent[RADIAL]
    turn = 0.5 * size / (parent[AXIAL] - parent[RADIAL] + 0.1 * size)

    def product(step):
        moved = parent.copy()
        moved[[AXIAL, RADIAL, R2, R1]] *= np.exp(step[[AXIAL, RADIAL, R2, R1]])
        moved[AXIS] += turn * step[AXIS]
        moved[AXIS] /= np.linalg.norm(moved[AXIS])
        return decays(moved, ACQUISITION) @ problem.residual[:N]

    gradient = optimize.approx_fprime(np.zeros(8), product, 1e-6)
    np.testing.assert_allclose(pull, gradient / np.linalg.norm(gradient), atol=0.02)


@pytest.fixture
def filled():
    problem, pool, rng = (
        new_problem(CANDIDATES, ROWS),
        new_inheritance(60, ROWS),
        np.random.default_rng(1),
    )
    problem.target[:N] = CASES["three"].signal(ACQUISITION) + rng.normal(0, 0.01, N)
    pulls, state = np.zeros((40, 8)), np.ones(1, np.uint64)
    for _ in range(5):
        guided_round(problem, DESIGN, RANGES, 40, pulls, state)
        add_members(pool, problem)
    close(pool)
    return pool, problem.target


def residual(pool, target, most):
    solution = np.zeros((most, 8), np.float32)
    solve_inherited(pool, target, 0.0, most)
    write_solution(solution, pool.pruned, pool.components)
    return np.linalg.norm(predict(solution, ACQUISITION) - target[:N]), solution


def test_the_pool_holds_each_component_once_and_solves_as_scipy_does(filled):
    pool, target = filled
    components = pool.components[: pool.size[0]]
    assert len(np.unique(components, axis=0)) == len(components) > 30
    theirs = optimize.nnls(decays(components, ACQUISITION).T, target[:N])[1]
    assert residual(pool, target, 60)[0] == pytest.approx(theirs, rel=1e-4)


def test_the_component_that_is_dropped_is_the_one_least_missed(filled):
    pool, target = filled
    whole = residual(pool, target, 60)[1]
    columns = decays(whole[whole[:, WEIGHT] > 0], ACQUISITION)
    others = [optimize.nnls(np.delete(columns, k, 0).T, target[:N])[1] for k in range(len(columns))]
    assert residual(pool, target, len(columns) - 1)[0] == pytest.approx(min(others), rel=2e-4)


def nearly_equal(apart, rng, rows):
    columns = np.repeat(rng.random((8, rows)), 5, axis=0) + apart * rng.random((40, rows))
    return (columns * rng.uniform(0.01, 1, (40, 1))).astype(np.float32)


def assert_solved(active, columns, target):
    k = active.size[0]
    ours = np.linalg.norm(active.weights[:k] @ columns[active.members[:k]] - target)
    assert active.weights[:k].min() > 0
    assert ours <= optimize.nnls(columns.T, target)[1] + 1e-4 * np.linalg.norm(target)


@pytest.mark.parametrize("apart", [0.3, 1e-2, 1e-4, 1e-7])
@pytest.mark.parametrize(("noise", "rows"), [(0, 128), (0.01, 128), (0, 4096)])
def test_a_pool_of_nearly_equal_columns_solves_target_after_target(apart, noise, rows):
    rng, pool = np.random.default_rng(3), new_inheritance(40, rows)
    pool.columns[:], pool.size[0] = nearly_equal(apart, rng, rows), 40
    close(pool)
    for _ in range(20):
        target = np.maximum(rng.normal(size=40), 0) @ pool.columns + rng.normal(0, noise, rows)
        solve_inherited(pool, target.astype(np.float32), 1e-8, 40)
        assert_solved(pool.active, pool.columns, target)


@pytest.mark.parametrize("apart", [0.3, 1e-2, 1e-4, 1e-7])
def test_sweeps_leave_no_steep_column_and_keep_the_inverse_of_the_gram_matrix(apart):
    rng, problem = np.random.default_rng(5), new_problem(40, ROWS)
    components, active = problem.components[:40], problem.active
    for row in components[:8]:
        draw_component(row, RANGES, new_state(rng))
    components[:] = np.repeat(components[:8], 5, axis=0)
    components[:, [AXIAL, RADIAL, R2, R1]] *= 1 + apart * rng.random((40, 4))
    columns, target = decays(components, ACQUISITION), problem.target[:N]
    for _ in range(10):
        target[:] = np.maximum(rng.normal(size=40), 0) @ columns + rng.normal(0, 0.01, N)
        norm = quick_nnls.refit_target(problem, ROWS)
        for _ in range(20):
            k = open_round(problem, 40 - active.size[0])
            norm = quick_nnls.solve(problem, k, 40, DESIGN, norm)
        slopes = columns @ problem.residual[:N] / np.linalg.norm(columns, axis=1)
        assert slopes.max() < 1.5 * quick_nnls.TOLERANCE * norm
        assert norm < 1.1 * optimize.nnls(columns.T, target)[1]
    k = active.size[0]
    members = columns[active.members[:k]]
    assert norm == pytest.approx(np.linalg.norm(active.weights[:k] @ members - target), 1e-3)
    gram = members @ members.T
    np.testing.assert_allclose(np.linalg.inv(active.factor[:k, :k]), gram, atol=1e-5 * gram.max())


@pytest.mark.parametrize(("count", "n"), [(0, 16), (1, 16), (6, 272), (8, 8000)])
def test_products_summed_in_float32_are_right_to_far_less_than_the_ridge(count, n):
    rows, products = np.random.default_rng(6).random((9, n), np.float32), np.zeros(12)
    chosen = np.arange(9)[::-1].copy()
    fill_products(products, rows, chosen, count, rows[0], n)
    exact = rows[chosen[:count]].astype(float) @ rows[0]
    np.testing.assert_allclose(products[:count], exact, rtol=RIDGE / 3)


def test_an_heirs_target_holds_the_counts_of_a_resample_of_the_volumes():
    fitted, residuals = np.random.default_rng(4).uniform(1, 2, (2, 50))
    rows, state, targets = np.arange(0, 50, 2), np.ones(1, np.uint64), np.zeros((400, 50))
    for target in targets:
        draw_target(target, fitted, residuals, rows, state)
    assert (targets[:, 1::2] == fitted[1::2]).all()
    counts = (targets - fitted)[:, rows] / residuals[:25]
    np.testing.assert_allclose(counts, counts.round(), atol=1e-9)
    assert (counts.round().sum(axis=1) == 25).all()
    np.testing.assert_allclose(counts.mean(axis=0), 1, atol=0.3)
    assert counts.var() == pytest.approx(stats.binom.var(25, 1 / 25), rel=0.15)


@pytest.mark.parametrize("repeats", [1, 3])
def test_solutions_scatter_as_fits_to_repeated_scans_do(repeats):
    """S0 at the shortest echo is linear in the signal, so nothing biases it."""
    once, tissue = protocol("short-t2"), CASES["two-90"]
    acquisition = once.select(np.tile(np.arange(len(once)), repeats))
    noise = np.random.default_rng(2).normal(0, 0.01, (60, len(acquisition)))
    voxels = Voxels(tissue.signal(acquisition) + noise, np.arange(60))
    components = invert(voxels, acquisition, Settings(noise_floor="off")).components
    shell = acquisition.select((acquisition.te < 0.1) & (np.abs(acquisition.b - 0.7) < 0.01))
    means = predict(components, shell).mean(axis=-1)
    assert 0.65 < means.std(axis=1).mean() / means.mean(axis=1).std() < 1.35


def test_every_solution_is_its_own():
    voxels = noisy_voxels(CASES["one"], protocol(), 90, 1)[0]
    weights = invert(voxels, protocol(), Settings()).components[0, ..., WEIGHT]
    assert len(np.unique(weights.sum(axis=1))) == 96
