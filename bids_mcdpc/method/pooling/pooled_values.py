"""Each fibre's pooled values, and their errors."""

import numpy as np

from bids_mcdpc.method.encoding.dimensions import Dimensions
from bids_mcdpc.method.encoding.protocol import Protocol
from bids_mcdpc.method.pooling.evidence import diagonal_blocks
from bids_mcdpc.method.pooling.hierarchy import Gaussians, Hierarchy
from bids_mcdpc.method.results import MapKey, Maps
from bids_mcdpc.method.settings import Settings
from bids_mcdpc.method.tissue.forward import shortest_echo
from bids_mcdpc.method.tissue.parts import AMPLITUDE, DDELTA, INNER, LOGIT, OUTER
from bids_mcdpc.method.tissue.priors import typical_values
from bids_mcdpc.method.tissue.values import SHARES, bundle_values, mcdpc_names, sm_names

Z90 = 1.6449
"""Half the width of a 90% interval, in SD."""
PARTS = ("median", "voxelsd", "typicalsd")
"""A value, the SD that it would have if μ were known, and the SD that μ's error adds."""
_DESCS = (*PARTS, "lower", "upper")
_NUDGE = 1e-4


def pooled_keys(dimensions: Dimensions) -> list[MapKey]:
    names = *mcdpc_names(dimensions)[1:], *sm_names(dimensions)
    return [MapKey("pooled", name, desc) for name in names for desc in _DESCS]


def pooled_values(
    given: Gaussians,
    typical: Gaussians,
    hierarchy: Hierarchy,
    nominal: Protocol,
    settings: Settings,
) -> Maps:
    """Maps (voxels, bundles), from the posteriors of θ given μ, and of μ.

    θ follows μ by C Σ⁻¹, so its covariance is C, and C Σ⁻¹ C_μ Σ⁻¹ C on top. Each passes to a
    quantity by that one's slopes in θ.
    """
    fields, d, shape = hierarchy.fields, len(hierarchy.fields), (len(given.means), -1)
    follows = given.covariances / hierarchy.scatter
    covariances = given.covariances, follows @ typical.covariances @ follows.swapaxes(1, 2)
    means = hierarchy.within_limits(given.means).reshape(-1, d).T
    points = np.tile(typical_values(1).T[..., None, None], (means.shape[1], d + 1))
    # Values jump where a tensor becomes thin, so no nudge may cross that limit.
    shapes = np.isin(fields, (INNER + DDELTA, OUTER + DDELTA))[:, None]
    nudges = np.where(shapes & (means <= settings.thin_ddelta), -_NUDGE, _NUDGE)
    points[fields, 0] = means[..., None] + nudges[..., None] * np.eye(d + 1)[1:, None]
    points[AMPLITUDE, 0] = 1
    if LOGIT not in fields:
        points[OUTER : OUTER + 4, 0], points[LOGIT, 0] = points[INNER:OUTER, 0], np.inf
    echo_time = shortest_echo(nominal.acquisition, nominal.dimensions)
    found = bundle_values(points, echo_time, nominal.dimensions, settings.thin_ddelta)
    del found["weight"]
    blocks, maps = [diagonal_blocks(covariance, d) for covariance in covariances], {}
    for name, (own,) in found.items():
        median, slopes = own[:, 0], (own[:, 1:] - own[:, :1]) / nudges.T
        sds = [np.abs(np.einsum("fi,fij,fj->f", slopes, block, slopes)) ** 0.5 for block in blocks]
        reach = Z90 * np.multiply.outer((-1, 1), np.hypot(*sds))
        ends = np.clip(median + reach, 0, 1) if name in SHARES else median * np.exp(reach / median)
        for desc, table in zip(_DESCS, (median, *sds, *ends), strict=True):
            maps[MapKey("pooled", name, desc)] = table.reshape(shape)
    return maps
