"""Each fibre's pooled values, their errors, and how much of them the data give."""

from typing import NamedTuple

import numpy as np

from bids_mcdpc.method.encoding.dimensions import Dimensions
from bids_mcdpc.method.encoding.protocol import Protocol
from bids_mcdpc.method.pooling.hierarchy import Hierarchy
from bids_mcdpc.method.pooling.refit import bundle_shares
from bids_mcdpc.method.results import MapKey
from bids_mcdpc.method.tissue.forward import shortest_echo
from bids_mcdpc.method.tissue.parts import (
    AMPLITUDE,
    DDELTA,
    GREY,
    INNER,
    LOGIT,
    OUTER,
    WATER,
    Parts,
)
from bids_mcdpc.method.tissue.priors import FREE_DIFFUSIVITY
from bids_mcdpc.method.tissue.values import (
    SHARES,
    bundle_values,
    mcdpc_names,
    sm_names,
    tensor_weights,
)

Z90 = 1.6449
"""Half the width of a 90% interval, in SD."""
PARTS = ("median", "voxelsd", "typicalsd", "noisesd", "data")
"""A value; the SD of its voxel's own error, of its bundle's, and of the part of that which changes
from scan to scan; and the share of a change in the truth that it shows."""
_NUDGE = 1e-4


def pooled_names(dimensions: Dimensions) -> tuple[str, ...]:
    return (*mcdpc_names(dimensions)[1:], *sm_names(dimensions), "fgrey")


def pooled_keys(dimensions: Dimensions) -> list[MapKey]:
    descs = *PARTS, "lower", "upper"
    return [MapKey("pooled", name, desc) for name in pooled_names(dimensions) for desc in descs]


def limits_of(name: str) -> tuple[float, float]:
    """Those of a quantity's interval. Noise can take ``fgrey`` below 0, and its means need that."""
    highest = FREE_DIFFUSIVITY if name == "daxon" else 1 if name in SHARES else np.inf
    return (-np.inf, 1) if name == "fgrey" else (0, highest)


def interval(name: str, median: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The two ends of the 90% interval: by a difference for shares, and else by a ratio."""
    reach = Z90 * np.multiply.outer((-1, 1), sd)
    ends = median + reach if name in (*SHARES, "fgrey") else median * np.exp(reach / median)
    return np.asarray(np.clip(ends, *limits_of(name)))


class Quantity(NamedTuple):
    values: np.ndarray  # (voxels, bundles)
    slopes: np.ndarray  # (voxels, bundles, values of θ)

    def sd(self, covariances: np.ndarray) -> np.ndarray:
        return np.sqrt(np.abs(np.sum(self.slopes @ covariances * self.slopes, axis=2)))

    def share_shown(self, resolution: np.ndarray, scatter: np.ndarray) -> np.ndarray:
        """Of a change in it, along the way in which it differs most easily between voxels."""
        way = self.slopes * scatter
        shown, true = (np.sum(s * way, axis=2) for s in (self.slopes @ resolution, self.slopes))
        return np.asarray(np.clip(shown / (true + 1e-30), 0, 1))


def quantities_at(
    theta: np.ndarray, parts: Parts, hierarchy: Hierarchy, nominal: Protocol, thin_ddelta: float
) -> dict[str, Quantity]:
    """For voxels whose other values are those of ``parts``. Slopes are taken by differences."""
    fields, tissue = hierarchy.fields, hierarchy.is_tissue
    theta = np.clip(theta, hierarchy.low, hierarchy.high)
    # Values jump where a tensor becomes thin, so no nudge may cross that limit.
    shapes = np.zeros(len(tissue), bool)
    shapes[tissue] = np.tile(np.isin(fields, (INNER + DDELTA, OUTER + DDELTA)), hierarchy.bundles)
    nudges = np.where(shapes & (theta <= thin_ddelta), -_NUDGE, _NUDGE)
    nudged = hierarchy.by_bundle(theta[:, None] + nudges[:, None] * np.eye(len(tissue) + 1)[:, 1:])
    nudged, shares = nudged.transpose(3, 2, 0, 1), bundle_shares(parts).T[..., None]
    points = np.repeat(parts.values.T[..., None], len(tissue) + 1, axis=3)
    points[fields, :WATER] = nudged[:WATER]
    points[AMPLITUDE, WATER:] = np.sum(shares * nudged[WATER:], axis=1)
    points[AMPLITUDE, :WATER] = shares * np.maximum(1 - points[AMPLITUDE, WATER:].sum(0), 0.01)
    points[LOGIT, hierarchy.voxel.tensors == 1] = np.inf
    if LOGIT not in fields:
        points[OUTER : OUTER + 4, :WATER] = points[INNER:OUTER, :WATER]
    echo_time = shortest_echo(nominal.acquisition, nominal.dimensions)
    found = bundle_values(points, echo_time, nominal.dimensions, thin_ddelta)
    grey = tensor_weights(points, echo_time)[:, GREY].sum(axis=0)
    found["fgrey"] = np.broadcast_to(grey, found.pop("weight").shape)
    tables = {name: table.swapaxes(0, 1) for name, table in found.items()}
    return {
        name: Quantity(table[..., 0], (table[..., 1:] - table[..., :1]) / nudges[:, None])
        for name, table in tables.items()
    }
