"""A voxel's linearised likelihood, against dense algebra on the plain signal."""

import numpy as np
import pytest

from bids_mcdpc import Settings
from bids_mcdpc.method.pooling import hierarchy
from bids_mcdpc.method.pooling.evidence import Batch, Sharing, likelihood, theta_in
from bids_mcdpc.method.pooling.hierarchy import make_hierarchy
from bids_mcdpc.method.tissue.compartments import (
    AMPLITUDE,
    INNER,
    LOG_R2,
    LOG_SPREAD,
    Compartments,
    frame_of,
)
from bids_mcdpc.method.tissue.optimiser import SIGNED, LikelihoodRows
from bids_mcdpc.method.tissue.signal import constituent_signal, signal_and_jacobian
from bids_mcdpc.method.tissue.voxel import Workspace
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.physics.relaxation import Dimensions
from bids_mcdpc.simulate.protocols import linear_shells

NOMINAL = Protocol(linear_shells({0: 1, 1000: 12, 2500: 18}, (0.06, 0.1)), Dimensions(True, False))
HIERARCHY, AXIS = make_hierarchy(1, True, NOMINAL.dimensions, False), np.array([1, 2, 2]) / 3
TERMS, ROWS, SIGMA, SIZE = hierarchy.smooth_terms(NOMINAL), 62, 0.02, 0.004


def typical_voxel():
    mu = HIERARCHY.mean.copy()
    mu[-2:] = 0.1, 0.2
    values = HIERARCHY.expected_values(mu[None])[0]
    values[:, AMPLITUDE] = 0.7, 0.1, 0.2
    return mu, Compartments(values, np.array([frame_of(AXIS), np.eye(3), np.eye(3)]))


def found_for(signal, lift, count):
    (mu, compartments), space = typical_voxel(), Workspace(NOMINAL, Settings())
    target, weights, lift = np.pad([signal, 0 * signal + 1 / SIGMA, lift], ((0, 0), (0, 2)))
    rows = LikelihoodRows(np.float32([target]), np.float32([weights]), np.array([SIGNED]), 1.0)
    batch = Batch(HIERARCHY, None, rows, np.float32([lift]), [space.blocks(NOMINAL)], space.scratch)
    sharing = Sharing(*np.reshape([count, SIZE, 1.0], (3, 1, 1)))
    start = Compartments(compartments.values[None], compartments.frames[None])
    information, score = likelihood(batch, start, mu[None], sharing, TERMS)
    return information[0], score[0]


def shared_covariance(compartments, jacobian, lift):
    """Of all that a neighbourhood's mean signal may have, but for θ and the noise."""
    prior, fan = HIERARCHY.voxel, jacobian[HIERARCHY.voxel.rows[0, AMPLITUDE]]
    others = np.setdiff1d(np.arange(len(jacobian)), theta_in(prior.rows, HIERARCHY))
    precision = prior.precision[np.ix_(others, others)]
    covariance = jacobian[others].T @ np.linalg.solve(precision, jacobian[others])
    values, frames = hierarchy.with_named_errors(
        Compartments(compartments.values[None], compartments.frames[None])
    )
    with np.errstate(all="ignore"):
        *fans, still = (
            constituent_signal(*part, NOMINAL)
            for part in zip(values[0, 3:], frames[0, 3:], *hierarchy.named_kinds(1, 2), strict=True)
        )
    wider = jacobian[prior.rows[0, LOG_SPREAD]]
    fans = [own - fan - (own - fan) @ wider / (wider @ wider) * wider for own in fans]
    sizes = *[hierarchy.TAILS] * 2, hierarchy.MINOR_FIBRES, hierarchy.STILL_WATER
    named = np.array([*fans, still]).T * sizes
    acquisition = NOMINAL.acquisition
    decay = SIZE * np.exp(-np.exp(compartments.values[0, INNER + LOG_R2]) * (acquisition.te - 0.06))
    legendre = 1.5 * (acquisition.axes @ AXIS) ** 2 - 0.5
    smooth = np.vstack([TERMS.isotropic[:, :ROWS], TERMS.directed[:, :ROWS] * legendre]) * decay
    of_tissue = named @ named.T + smooth.T @ smooth + np.diag(decay**2)
    return covariance + 0.7**2 * of_tissue + hierarchy.FLOOR_SD**2 * np.outer(lift, lift)


@pytest.mark.parametrize("count", [1, 150])
def test_like_voxels_together_give_the_likelihood_of_their_mean_signal(count):
    compartments, rng = typical_voxel()[1], np.random.default_rng(0)
    signal, jacobian = signal_and_jacobian(compartments, HIERARCHY.voxel, NOMINAL)
    residual, lift = rng.normal(0, 1e-3, ROWS), SIGMA**2 / signal
    information, score = found_for(signal + residual, lift, count)

    noise = shared_covariance(compartments, jacobian, lift) + SIGMA**2 / count * np.eye(ROWS)
    of_theta = jacobian[theta_in(HIERARCHY.voxel.rows, HIERARCHY)]
    weighed = np.linalg.solve(noise, of_theta.T).T
    sd = np.sqrt(np.diag(weighed @ of_theta.T))
    scaled = (count * information - weighed @ of_theta.T) / np.outer(sd, sd)
    np.testing.assert_allclose(scaled, 0, atol=0.03)
    np.testing.assert_allclose(count * score / sd, weighed @ residual / sd, atol=0.03)


@pytest.mark.parametrize("true", [0.5, 1, 4])
def test_the_size_of_a_shared_error_comes_back(true):
    """Three hundred weights, of which the data show shares from none to all."""
    rng, shown = np.random.default_rng(0), np.linspace(0.01, 0.99, 300)
    weights = shown * rng.normal(0, true, (40, 300))
    weights += rng.normal(0, np.sqrt(shown * (1 - shown)), weights.shape)
    covariances = np.tile(np.diag(1 - shown), (40, 1, 1))
    terms = hierarchy.ErrorTerms(np.zeros((200, 1)), np.zeros((100, 1)), None, None)
    evidence = hierarchy.size_evidence((weights, covariances), terms, np.ones((40, 1)))
    found = hierarchy.shared_size(evidence).mean() / hierarchy.USUAL_SIZE
    assert found == pytest.approx(true, rel=0.1)


@pytest.mark.parametrize("together", [1, 4, 20])
def test_residuals_show_how_many_voxels_share_their_noise(together):
    noise = np.repeat(np.random.default_rng(0).normal(size=(20, 200 // together, 96)), together, 1)
    means = np.apply_along_axis(hierarchy.probed, 2, noise).mean(axis=1)
    assert hierarchy.noise_sharing(means, 200).mean() == pytest.approx(together, rel=0.2)
