"""For linear Gaussian voxels, the pooled evidence must give the mixed model's closed form."""

import numpy as np
import pytest
from scipy import stats

from bids_mcdpc.method.pooling import evidence
from bids_mcdpc.method.pooling.evidence import LinearLikelihood
from bids_mcdpc.method.pooling.hierarchy import SHARE_CHANCE, SHARE_SD, Gaussians, make_hierarchy
from bids_mcdpc.method.pooling.rounds import interval, quantities_at
from bids_mcdpc.method.tissue.compartments import DDELTA, GREY, OUTER, Compartments
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.physics.relaxation import Dimensions
from bids_mcdpc.simulate.protocols import protocol

NOMINAL = Protocol(protocol("short-t2"), Dimensions(True, False))
SINGLE = make_hierarchy(1, True, NOMINAL.dimensions, False)


@pytest.mark.parametrize("n_fibres", [1, 2])
def test_typical_values_are_those_of_generalised_least_squares(n_fibres, monkeypatch):
    monkeypatch.setattr(evidence, "_within_limits", lambda unbounded, _: unbounded)
    model = make_hierarchy(n_fibres, True, NOMINAL.dimensions, False)
    rng, d, scatter = np.random.default_rng(0), len(model.mean), np.diag(model.scatter)
    designs = rng.normal(0, 5, (30, d - 3, d))  # no voxel determines all of its values
    start, transposed = model.mean - 0.01, designs.swapaxes(1, 2)
    data = designs @ start + rng.normal(0, 0.05, designs.shape[:2])

    scores = (transposed @ (data - designs @ start)[..., None])[..., 0]
    counts, starts = np.full((30, n_fibres), 30.0), np.tile(start, (30, 1))
    blocks = evidence.evidence_of(
        LinearLikelihood(transposed @ designs, scores), starts, model, counts
    ).joint
    blocks = blocks.reshape(30, n_fibres, n_fibres, -1)
    found = evidence.pooled_from(blocks.sum(axis=0), blocks[0], start[None], model, counts[:1])

    weighed = transposed @ np.linalg.inv(np.eye(d - 3) + designs @ scatter @ transposed)
    covariance = np.linalg.inv(model.precision + np.sum(weighed @ designs, axis=0))
    linear = model.precision @ model.mean + np.sum(weighed @ data[..., None], axis=0)[:, 0]
    mu = covariance @ linear
    np.testing.assert_allclose(found.mu[0], mu, atol=1e-3)

    gains = scatter @ weighed  # of each voxel's θ, given μ
    means = mu + (gains @ (data - designs @ mu)[..., None])[..., 0]
    follows = np.eye(d) - np.mean(gains @ designs, axis=0)
    np.testing.assert_allclose(found.mean.means[0], means.mean(axis=0), atol=1e-3)
    of_mean = follows @ scatter / 30 + follows @ covariance @ follows.T
    np.testing.assert_allclose(found.mean.covariances[0], of_mean, atol=1e-5)


@pytest.mark.parametrize(("measured", "error"), [(0.3, 0.05), (0.1, 0.1), (-0.2, 0.1), (0, 9)])
def test_a_share_has_the_moments_of_its_mixed_prior(measured, error):
    shares = np.linspace(0, 4, 400_001)
    prior = SHARE_CHANCE[GREY] * stats.halfnorm.pdf(shares, 0, SHARE_SD[GREY]) * shares[1]
    prior[0] = 1 - SHARE_CHANCE[GREY]
    weights = prior * stats.norm.pdf(measured, shares, error)
    mean, square = (np.average(shares**power, weights=weights) for power in (1, 2))

    variance = 1 / (error**-2 + SHARE_SD[GREY] ** -2)
    means, covariances = SINGLE.mean.copy(), SINGLE.covariance.copy()
    means[GREY], covariances[GREY, GREY] = variance * measured / error**2, variance
    found = SINGLE.with_share(Gaussians(means[None], covariances[None]), GREY)
    assert found.means[0, GREY] == pytest.approx(mean, abs=1e-4)
    assert found.covariances[0, GREY, GREY] == pytest.approx(square - mean**2, abs=1e-4)


@pytest.mark.parametrize("below", [0, 1e-6, 5e-5])
def test_a_tensor_that_is_just_not_thin_has_the_errors_of_a_thicker_one(below):
    theta = np.tile(SINGLE.mean, (2, 1))
    theta[:, np.flatnonzero(SINGLE.fields == OUTER + DDELTA)] = [[0.5 - below], [0.49]]
    compartments = Compartments(SINGLE.expected_values(theta), None)
    quantities = quantities_at(theta, compartments, SINGLE, NOMINAL, 0.5)
    assert {"t2", "t2axon", "faxon"} <= quantities.keys()
    for name, quantity in quantities.items():
        near, far = quantity.sd(np.diag(SINGLE.scatter))
        assert near == pytest.approx(far, rel=0.05), name


def test_no_interval_passes_a_limit():
    assert interval("daxon", np.array(2.9), np.array(0.5))[1] == 3
    assert interval("faxon", np.array(0.5), np.array(0.5)).tolist() == [0, 1]
