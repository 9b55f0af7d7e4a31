"""The posterior's kernels, each against its twin in plain NumPy."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import eval_legendre, expit

from bids_mcdpc.method.tissue import compartments as P
from bids_mcdpc.method.tissue.posterior import Draws, _normals, draw, orientational_order
from bids_mcdpc.method.tissue.priors import VARIANTS, make_prior, prior_means
from bids_mcdpc.numerics.probability import shear
from bids_mcdpc.numerics.sphere import make_mesh
from bids_mcdpc.physics.relaxation import Dimensions


@pytest.mark.parametrize("variant", [P.Variant(), P.Variant(False, False, False)])
def test_draws_come_in_opposite_pairs_within_their_limits(variant):
    prior, frames = make_prior(2, variant, Dimensions(True, True)), Rotation.random(4, rng=0)
    compartments, covariance = (
        P.Compartments(prior_means(2), frames.as_matrix()),
        np.linalg.inv(prior.precision),
    )
    draws, axes = np.zeros((P.N_VALUES, 4, 100), np.float32), np.zeros((2, 3, 100))
    given = compartments, VARIANTS.index(variant), prior, prior.mean, covariance, _normals()
    draw(Draws(draws, axes, compartments.axes * [[1], [-1]]), 20, 100, *given, np.empty((2, 9999)))

    offsets = np.linalg.cholesky(covariance) @ _normals()[: len(covariance), 10:50]
    theirs = np.clip(prior.mean + np.hstack([offsets, -offsets]).T, prior.low, prior.high)
    np.testing.assert_allclose(draws.T.reshape(100, -1)[20:, prior.free], theirs, atol=1e-4)
    assert not draws[..., :20].any() and not axes[..., :20].any()
    for bundle, side in enumerate((1, -1)):
        tilted = (
            np.vstack([draws[P.TILT_1 :, bundle, 20:], np.ones(80)]).T @ compartments.frames[bundle]
        )
        tilted *= side / np.linalg.norm(tilted, axis=1, keepdims=True)
        np.testing.assert_allclose(axes[bundle, :, 20:].T, tilted, atol=1e-12)
    inner, outer = (draws[first : first + 4, :2] for first in (P.INNER, P.OUTER))
    assert np.array_equal(inner, outer) != variant.two_compartment
    assert draws[P.AMPLITUDE, P.GREY].any() == variant.grey


def test_a_shear_is_a_change_of_variables():
    rows, matrix = np.random.default_rng(0).normal(size=(7, 6)), np.eye(6)
    moved, by, slopes = np.array([0, 3]), np.array([1, 5]), np.array([0.7, -2])
    matrix[moved, by] = slopes
    mean, covariance = rows[0].copy(), rows.T @ rows
    for each in zip(moved, by, slopes, strict=True):
        shear(mean, covariance, *each)
    np.testing.assert_allclose(mean, matrix @ rows[0])
    np.testing.assert_allclose(covariance, matrix @ rows.T @ rows @ matrix.T, atol=1e-12)


def test_order_is_the_size_of_the_odfs_degrees_two_and_four():
    values, frames = prior_means(2), Rotation.random(4, rng=1).as_matrix()
    values[:, P.AMPLITUDE], values[:2, P.ANISOTROPY_1 : P.TILT_1] = (
        (0.4, 0.3, 0.1, 0.2),
        (0.5, -0.8),
    )
    inner, nodes = expit(values[:, P.LOGIT]), make_mesh(3000).axes
    shapes = inner * values[:, P.INNER + P.DDELTA] + (1 - inner) * values[:, P.OUTER + P.DDELTA]
    weights, odf = values[:, P.AMPLITUDE] * shapes, 0
    for own, frame, weight in zip(values[:2], frames, weights / weights.sum(), strict=False):
        across = nodes @ frame[:2].T
        fan = np.exp(-np.sum(across @ np.linalg.inv(P.spread_matrix(own)) * across, axis=1))
        odf += weight * fan / fan.sum()
    cosines = nodes @ nodes.T
    square = odf @ (eval_legendre(2, cosines) + 9 / 5 * eval_legendre(4, cosines)) @ odf
    assert orientational_order(values[None], frames[None])[0] == pytest.approx(square**0.5, 0.01)
