"""For linear Gaussian voxels, the pooled evidence must give the mixed model's closed form."""

import numpy as np
import pytest

from bids_mcdpc import Settings
from bids_mcdpc.method.encoding.dimensions import Dimensions
from bids_mcdpc.method.encoding.protocol import Protocol
from bids_mcdpc.method.pooling.evidence import evidence_of, typical_of
from bids_mcdpc.method.pooling.hierarchy import Gaussians, make_hierarchy
from bids_mcdpc.method.pooling.pooled_values import pooled_values
from bids_mcdpc.method.tissue.parts import DDELTA, OUTER, Variant
from bids_mcdpc.simulate.protocols import protocol


@pytest.mark.parametrize("bundles", [1, 2])
def test_typical_values_are_those_of_generalised_least_squares(bundles):
    model = make_hierarchy(
        bundles, Variant(True, True, False, True), Dimensions(True, False), False
    )
    rng, d, scatter = np.random.default_rng(0), len(model.tissue), np.diag(model.scatter)
    designs = rng.normal(0, 5, (30, d - 3, d))  # no voxel determines all of its values
    start = model.within_limits(model.mean - 0.01)
    data = designs @ start + rng.normal(0, 0.05, designs.shape[:2])
    transposed = designs.swapaxes(1, 2)

    covariances = np.linalg.inv(transposed @ designs + np.linalg.inv(scatter))
    means = start + (covariances @ transposed @ (data - designs @ start)[..., None])[..., 0]
    blocks = evidence_of(Gaussians(means, covariances), np.tile(start, (30, 1)), model).joint
    sums = blocks.reshape(30, 1, bundles, bundles, -1).sum(axis=0)
    found = typical_of(sums, start[None], model, np.ones((1, bundles)))

    weighed = transposed @ np.linalg.inv(np.eye(d - 3) + designs @ scatter @ transposed)
    covariance = np.linalg.inv(model.precision + np.sum(weighed @ designs, axis=0))
    linear = model.precision @ model.mean + np.sum(weighed @ data[..., None], axis=0)[:, 0]
    np.testing.assert_allclose(found.means[0], model.within_limits(covariance @ linear), atol=1e-3)
    np.testing.assert_allclose(found.covariances[0], covariance, atol=1e-5)


@pytest.mark.parametrize("below", [0, 1e-6, 5e-5])
def test_a_tensor_that_is_just_not_thin_has_the_errors_of_a_thicker_one(below):
    nominal = Protocol(protocol("short-t2"), Dimensions(True, False))
    hierarchy = make_hierarchy(1, Variant(sticks=True), nominal.dimensions, False)
    means = np.tile(hierarchy.mean, (2, 1))
    means[:, hierarchy.fields == OUTER + DDELTA] = [[0.5 - below], [0.49]]
    given = Gaussians(means, np.tile(np.diag(hierarchy.scatter / 2), (2, 1, 1)))
    for key, (near, far) in pooled_values(given, given, hierarchy, nominal, Settings()).items():
        assert near == pytest.approx(far, rel=0.05), key
