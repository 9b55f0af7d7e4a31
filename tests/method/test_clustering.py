"""Density-peak clustering and the ODF against the paper's equations in plain NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from bids_mcdpc import Settings
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.method.clustering import (
    OUTLIER,
    Points,
    assign,
    decision_graph,
    entropy_cutoff,
    published_clusters,
)
from bids_mcdpc.method.odf import median_odf, odf_maps, thin_part
from bids_mcdpc.method.voxels import Solutions
from bids_mcdpc.numerics.sphere import angle_between, make_mesh, sh_basis
from bids_mcdpc.physics.components import AXIS, WEIGHT
from bids_mcdpc.physics.relaxation import Dimensions
from bids_mcdpc.simulate.tissue import component

seeded = settings(derandomize=True, max_examples=12, deadline=None, database=None)


def clouds(seed, shares=(1, 1, 1), scatter=0.15, size=60):
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(len(shares)), size)
    axes = np.eye(3)[labels] + rng.normal(0, scatter, (len(labels), 3))
    axes *= rng.choice([-1, 1], (len(labels), 1)) / np.linalg.norm(axes, axis=1, keepdims=True)
    return axes, rng.uniform(0.2, 1, len(labels)) * np.take(shares, labels), labels


def distances(axes):
    return np.radians(angle_between(axes[:, None], axes[None]))


def plain_labels(axes, weights, cutoff, count):
    d = distances(axes)
    rho = np.exp(-(d**2) / (2 * cutoff**2)) @ weights
    to_denser = np.where(rho[None] > rho[:, None], d, np.inf)
    delta = to_denser.min(axis=1)
    delta[rho.argmax()] = delta[np.isfinite(delta)].max()
    labels = np.full(len(rho), -1)
    labels[np.argsort(-rho * delta)[:count]] = np.arange(count)
    for i in np.argsort(-rho):
        labels[i] = labels[i] if labels[i] >= 0 else labels[to_denser[i].argmin()]
    mean = np.add.outer(weights * rho, weights * rho) / np.add.outer(weights, weights)
    border = np.where((d < cutoff) & (labels[:, None] != labels), mean, 0).max(axis=1)
    limits = np.array([border[labels == label].max() for label in range(count)])
    return np.where(rho < limits[labels], OUTLIER, labels)


def labels_of(axes, weights, cutoff, count):
    graph = decision_graph(axes, weights, cutoff)
    return assign(graph, count)[np.argsort(graph.order)]


@seeded
@given(st.integers(0, 2**32), st.integers(1, 4))
def test_labels_match_the_equations(seed, count):
    axes, weights, _ = clouds(seed, scatter=0.3)
    ours = labels_of(axes, weights, 0.15, count)
    np.testing.assert_array_equal(ours, plain_labels(axes, weights, 0.15, count))


@seeded
@given(st.integers(0, 2**32))
def test_labels_survive_rotation_reversal_and_reordering(seed):
    axes, weights, _ = clouds(seed)
    order = np.random.default_rng(seed).permutation(len(axes))
    moved = -Rotation.random(rng=seed).apply(axes)[order]
    before = labels_of(axes, weights, 0.1, 3)
    np.testing.assert_array_equal(labels_of(moved, 7 * weights[order], 0.1, 3), before[order])


@pytest.mark.parametrize("scatter", [0.002, 0.03, 0.2])
def test_cutoff_has_the_least_entropy(scatter):
    axes, weights, _ = clouds(1, scatter=scatter)
    d, sigmas = distances(axes), np.logspace(-11, -0.5, 300)

    def entropy(sigma):
        potential = np.exp(-(d**2) / (2 * sigma**2)) @ weights
        return -np.sum(potential / potential.sum() * np.log(potential / potential.sum()))

    best = sigmas[np.argmin([entropy(sigma) for sigma in sigmas])]
    assert entropy_cutoff(axes, weights) == pytest.approx(3 * best, rel=0.09)


@pytest.mark.parametrize(("shares", "count"), [((1, 1, 1), 3), ((1, 1, 0.1), 2), ((1, 0.05), 1)])
def test_light_clusters_are_dropped(shares, count):
    axes, weights, _ = clouds(0, shares, scatter=0.03)
    components = np.zeros((len(axes), 8))
    components[:, AXIS], components[:, WEIGHT] = axes, weights
    points = Points(components, np.arange(len(axes)) % 20, 20)
    assert len(published_clusters(points, len(shares), Settings()).centres) == count
    assert not len(published_clusters(points._replace(solutions=999), 3, Settings()).centres)


def solutions_along(axes, weights):
    components = np.tile(component(1, 0.8, 0.8), (*weights.shape, 1))
    components[..., AXIS], components[..., WEIGHT] = axes, weights
    return Solutions(components[None].astype(np.float32), Dimensions(True, True))


@pytest.mark.parametrize("count", [2, 7, 45, 96])
def test_odf_is_the_median_of_watson_sums(count):
    axes, weights, _ = clouds(0, size=count)
    axes, weights, nodes = (
        axes.reshape(count, 3, 3),
        weights.reshape(count, 3),
        make_mesh(1000).axes,
    )
    sums = np.einsum("sk,skm->sm", weights, np.exp(14.9 * ((axes @ nodes.T) ** 2 - 1)))
    plain = np.median(sums, axis=0) / np.median(weights.sum(axis=1))
    ours = median_odf(thin_part(solutions_along(axes, weights), Settings()), nodes)[0]
    np.testing.assert_allclose(ours, plain, rtol=1e-4)


@seeded
@given(st.integers(0, 2**32))
def test_peaks_lie_on_the_fibres_between_nodes(seed):
    axes = Rotation.random(rng=seed).as_matrix()
    maps = odf_maps(solutions_along(axes, np.tile([0.6, 0.37, 0.03], (4, 1))), Settings())
    peaks = maps[MapKey("odf", "peaks")].reshape(4, 3)
    assert maps[MapKey("odf", "count")] == 2 and not peaks[2:].any()
    assert angle_between(peaks[:2], axes[:2]).max() < 0.2
    np.testing.assert_allclose(np.linalg.norm(peaks[:2], axis=1), [0.6, 0.37], rtol=0.1)
    np.testing.assert_allclose(maps[MapKey("odf", "t2")][0], [0.08, 0.08, 0, 0], rtol=1e-5)


def test_harmonics_are_mrtrixs():
    shm, axes = pytest.importorskip("dipy.reconst.shm"), make_mesh(200).axes
    polar, azimuth = np.arccos(axes[:, 2]), np.arctan2(axes[:, 1], axes[:, 0])
    theirs = shm.real_sh_tournier(8, polar, azimuth, legacy=False)[0]
    np.testing.assert_allclose(sh_basis(axes, 8), theirs, atol=1e-12)
