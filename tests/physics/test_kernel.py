"""The compiled signal against its equation, and merged rows against their volumes."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_mcdpc import Acquisition
from bids_mcdpc.physics.components import WEIGHT, distinct, predict, with_random_rises
from bids_mcdpc.physics.kernel import (
    SCALE,
    Repeats,
    by_row,
    make_design,
    new_row_cache,
    predictions,
    recall,
)
from bids_mcdpc.physics.relaxation import Dimensions, choose_dimensions
from bids_mcdpc.simulate.protocols import PROTOCOLS, protocol
from tests.method.test_kernels import R2_ONLY, random_components


@pytest.mark.parametrize("name", PROTOCOLS)
def test_each_volume_has_the_terms_of_its_row(name):
    acquisition = protocol(name)
    design, n = make_design(acquisition, choose_dimensions(acquisition)[0]), len(acquisition)
    repeats = Repeats(design)
    np.testing.assert_allclose(repeats.design[:, repeats.rows[:n]], design[:, :n], atol=2e-6)
    assert repeats.design[SCALE].sum() == len(set(repeats.rows)) < n


def test_turned_spheres_are_one_row_and_nearby_sticks_are_not():
    turns = Rotation.random(20, random_state=0).as_matrix()
    nudges = Rotation.from_rotvec([[0, 0, 0], [0, 1e-3, 0]]).as_matrix()
    spheres = turns @ (0.5 * np.eye(3)) @ turns.swapaxes(1, 2)
    sticks = nudges @ np.diag([0, 0, 1.0]) @ nudges.swapaxes(1, 2)
    design = make_design(Acquisition(np.concatenate([spheres, sticks])), Dimensions(False, False))
    assert list(Repeats(design).rows[:22]) == [0] * 20 + [1, 2]


def test_the_rows_give_the_residuals_and_normal_equations_of_the_volumes():
    rng, design = np.random.default_rng(0), make_design(protocol(), Dimensions(True, False))
    repeats = Repeats(design)
    values, weights = rng.random((2, design.shape[1]), np.float32)
    weights *= design[SCALE] * (rng.random(len(weights)) > 0.2)
    merged = repeats.merge(values, weights)
    signals = rng.random((3, repeats.design.shape[1]))

    columns, of_rows = weights * signals[:, repeats.rows], merged.weights * signals
    residual = weights * values - columns[0]
    row_residual = merged.weights * merged.means - of_rows[0]
    np.testing.assert_allclose(merged.shares * of_rows[:, merged.rows], columns, atol=1e-6)
    by_row(sums := np.empty_like(of_rows), columns, merged.rows, merged.shares)
    np.testing.assert_allclose(sums, of_rows, atol=1e-5)
    np.testing.assert_allclose(
        merged.deviations + merged.shares * row_residual[merged.rows], residual, atol=1e-6
    )
    np.testing.assert_allclose(of_rows @ row_residual, columns @ residual, atol=1e-4)
    assert row_residual @ row_residual + merged.scatter == pytest.approx(residual @ residual, 1e-5)


@pytest.mark.parametrize("name", PROTOCOLS)
def test_signal_matches_the_equation(name):
    acquisition = protocol(name)
    dimensions, _ = choose_dimensions(acquisition)
    plain = random_components(30, dimensions._replace(frequency=False)).reshape(10, 3, 8)
    solutions = with_random_rises(plain, acquisition, np.random.default_rng(0)).astype(np.float32)
    solutions[..., WEIGHT] = 1 / 3
    fast = predictions(solutions, make_design(acquisition, dimensions), 1.0)
    rounding = 2e-3 if dimensions.frequency else 1e-6  # each Γ lies between two tables
    np.testing.assert_allclose(
        fast[:, : len(acquisition)], predict(solutions, acquisition), atol=rounding
    )
    assert not fast[:, len(acquisition) :].any()


def test_predictions_of_solutions_that_share_more_components_than_are_remembered():
    acquisition, shared = protocol("short-t2"), random_components(400, R2_ONLY).astype(np.float32)
    rng = np.random.default_rng(0)
    solutions = shared[rng.integers(0, 400, (96, 10))]
    solutions[..., WEIGHT] = np.maximum(rng.uniform(-0.1, 0.2, (96, 10)), 0)
    fast = predictions(solutions, make_design(acquisition, R2_ONLY), 1.0)[:, : len(acquisition)]
    np.testing.assert_allclose(fast, predict(solutions, acquisition), atol=1e-6)


@pytest.mark.parametrize("field", range(WEIGHT))
def test_components_that_differ_in_one_field_are_remembered_apart(field):
    memory, one = new_row_cache(64, 4, 8), np.ones(8, np.float32)
    other, heavier = one + (np.arange(8) == field), one + (np.arange(8) == WEIGHT)
    solution = np.array([one, heavier, other, other])
    assert recall(memory, solution, solution[:, WEIGHT]) == (4, 0)
    assert memory.chosen[:4].tolist() == [0, 0, 1, 1] and memory.taken[0] == 2
    assert recall(memory, solution[2:], np.array([0, 1], np.float32)) == (1, 2)
    assert memory.chosen[0] == 1 and memory.taken[0] == 2


def test_components_that_differ_only_in_weight_are_one_kind():
    rng, kinds = np.random.default_rng(0), random_components(20, R2_ONLY).astype(np.float32)
    kinds[1, 1:] = kinds[0, 1:]  # the same axis
    components = kinds[rng.integers(20, size=500)]
    components[:, WEIGHT] = rng.random(500)
    firsts, places = distinct(components)
    assert np.array_equal(components[firsts[places], :WEIGHT], components[:, :WEIGHT])
    assert 20 <= len(firsts) < 100
