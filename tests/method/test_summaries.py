"""The kernels that sum over a voxel's components, each against its twin in plain NumPy."""

import numpy as np
import pytest

from bids_mcdpc import Settings
from bids_mcdpc.method.clustering import (
    OUTLIER,
    Clusters,
    cluster_means,
    gather_points,
    memberships,
    propose,
)
from bids_mcdpc.method.descriptors import _descriptors
from bids_mcdpc.method.odf import odf_metrics, thin_part
from bids_mcdpc.method.voxels import Solutions
from bids_mcdpc.physics.components import AXIS, WEIGHT
from bids_mcdpc.physics.relaxation import Dimensions

BOTH, SETTINGS = Dimensions(True, True), Settings()


@pytest.fixture
def solutions():
    """Thirty that share 80 components, and have up to 12 of them."""
    rng = np.random.default_rng(0)
    shared = np.exp(rng.uniform(-3, 1.6, (80, 8)))
    axes = rng.normal(size=(80, 3))
    shared[:, AXIS] = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    drawn = shared[[rng.permutation(80)[:12] for _ in range(30)]]
    drawn[..., WEIGHT] = rng.uniform(0.1, 1, (30, 12))
    drawn[np.arange(12) >= rng.integers(8, 13, (30, 1))] = 0
    return drawn.astype(np.float32)


def plain(components):
    axial, radial, _, _, _, r2, r1, _ = np.moveaxis(components + 1e-30, -1, 0).astype(float)
    diso = (axial + 2 * radial) / 3
    shape = (axial - radial) / (3 * diso)
    values = {"diso": diso, "ddelta2": shape**2, "r2": r2, "t2": 1 / r2, "r1": r1, "t1": 1 / r1}
    return values, shape


def mean(values, weights):
    with np.errstate(invalid="ignore"):
        return np.sum(values * weights, axis=-1) / np.sum(weights, axis=-1)


def test_descriptors(solutions):
    ours = _descriptors(Solutions(solutions[None], BOTH), SETTINGS)
    (values, shape), weights = plain(solutions), solutions[..., WEIGHT]
    big, thin = values["diso"] > 2.5, shape >= 0.5
    for label, inside in {"": 1, "big": big, "thin": thin & ~big, "thick": ~thin & ~big}.items():
        if label:
            np.testing.assert_allclose(ours["f" + label][0], mean(inside, weights), 1e-5)
        for name, value in values.items():
            np.testing.assert_allclose(ours[name + label][0], mean(value, weights * inside), 1e-4)
    for s in range(len(solutions)):
        theirs = np.cov(values["diso"][s], values["r1"][s], aweights=weights[s], ddof=0)
        found = [ours[name][0, s] for name in ("vardiso", "covdisor1", "varr1")]
        np.testing.assert_allclose(found, theirs[np.triu_indices(2)], atol=1e-5)


def test_metrics_of_the_odf(solutions):
    axes, (values, shape) = np.array([[1, 0, 0], [0, 0.6, 0.8], [0, 0, 0]]), plain(solutions)
    ours = odf_metrics(thin_part(Solutions(solutions[None], BOTH), SETTINGS), axes[None])
    weights = solutions[..., WEIGHT] * (shape >= 0.5) * (values["diso"] <= 2.5)
    pulls = weights * np.exp(14.9 * (np.moveaxis(solutions[..., AXIS] @ axes.T, -1, 0) ** 2 - 1))
    for name, value in values.items():
        theirs = np.nanmedian(mean(value, pulls), axis=1) * [1, 1, 0]
        np.testing.assert_allclose(ours[name][0], theirs, 1e-4)


def test_points_and_the_nodes_of_their_graph(solutions):
    points, (values, shape) = gather_points(solutions, 0.2), plain(solutions)
    chosen = (shape > 0.2) & (solutions[..., WEIGHT] > 0)
    shares = solutions[..., WEIGHT] / solutions[..., WEIGHT].sum(axis=1, keepdims=True)
    np.testing.assert_array_equal(points.solution, np.nonzero(chosen)[0])
    np.testing.assert_array_equal(points.axes, solutions[chosen][:, AXIS])
    np.testing.assert_allclose(points.weights, shares[chosen], 1e-5)

    proposals, weights = propose(points, SETTINGS), (shares * values["ddelta2"])[chosen]
    graph, nearest = proposals.graph, np.abs(points.axes @ proposals.axes.T).argmax(axis=1)
    angles = np.arccos(np.minimum(np.abs(points.axes[graph.order] @ points.axes.T), 1))
    assert len(graph.order) < len(weights) / 2
    kernels = np.exp(-(angles**2) / (2 * graph.cutoff**2))
    np.testing.assert_allclose(graph.density, kernels @ weights, 1e-3)
    np.testing.assert_allclose(proposals.weights, np.bincount(nearest, weights) / 30, 1e-4)


@pytest.mark.parametrize("thin_ddelta", [0.5, 0.9])
def test_memberships_and_the_means_of_clusters(solutions, thin_ddelta):
    points, axes = gather_points(solutions, 0), np.eye(3)[:2]
    labels = memberships(points, axes, Settings(thin_ddelta=thin_ddelta, cluster_radius=60))
    (values, shape), cosines = plain(points.components), points.axes @ axes.T
    means = cluster_means([points], [Clusters(labels, axes, None)], BOTH).take(0)
    assert set(labels) == {OUTLIER, 0, 1}
    for f in range(2):
        near = (np.abs(cosines).argmax(axis=1) == f) & (np.abs(cosines[:, f]) > 0.5)
        thin = near & (shape > thin_ddelta)
        own = thin if len(set(points.solution[thin])) >= 15 else near
        np.testing.assert_array_equal(labels == f, own)
        weights = (np.arange(30)[:, None] == points.solution) * own * points.weights
        totals = np.where(weights.any(axis=1), weights.sum(axis=1), np.nan)
        theirs = [totals, *(mean(value, weights) for value in values.values())]
        np.testing.assert_allclose(means.values[f], theirs, 1e-6)
        summed = mean((points.axes.T * np.sign(cosines[:, f]))[:, None], weights).T
        np.testing.assert_allclose(means.axes[f], summed / np.linalg.norm(summed, axis=1)[:, None])
