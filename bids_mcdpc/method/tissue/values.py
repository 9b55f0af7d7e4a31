"""What the maps say of each bundle, for every draw from the posterior."""

import numpy as np

from bids_mcdpc.method.encoding.components import quantity_names
from bids_mcdpc.method.encoding.dimensions import Dimensions
from bids_mcdpc.method.tissue.parts import (
    AMPLITUDE,
    DDELTA,
    LOG_DISO,
    LOG_R1,
    LOG_R2,
    LOGIT,
    WATER,
    odi,
    of_both,
)

SM_NAMES = ("t2axon", "t2extra", "t1axon", "t1extra", "daxon", "faxon", "odi")
SHARES = ("weight", "ddelta2", "faxon", "odi")
"""These lie from 0 to 1. The other quantities are compared as ratios."""


def sm_names(dimensions: Dimensions) -> tuple[str, ...]:
    return SM_NAMES[:2] * dimensions.r2 + SM_NAMES[2:4] * dimensions.r1 + SM_NAMES[4:]


def mcdpc_names(dimensions: Dimensions) -> tuple[str, ...]:
    return ("weight", *quantity_names(dimensions))


def tensor_weights(draws: np.ndarray, echo_time: float) -> np.ndarray:
    """From values (16, parts, ...), the weights (2, parts, ...) of the inner and outer tensors.

    A tensor's weight is its signal at TE = 0, w = A f exp(TE₀ R2), as a share of the voxel's.
    """
    r2, inner = np.exp(draws[of_both(LOG_R2)]), 1 / (1 + np.exp(-draws[LOGIT]))
    weights = (draws[AMPLITUDE] + 1e-30) * np.exp(np.minimum(r2 * echo_time, 30))
    weights *= inner, 1 - inner
    return np.asarray(weights / weights.sum(axis=(0, 1)))


def bundle_values(
    draws: np.ndarray, echo_time: float, dimensions: Dimensions, thin_ddelta: float
) -> dict[str, np.ndarray]:
    """From values (16, parts, ...), each quantity (bundles, ...) of ``mcdpc`` and then of ``sm``.

    Those of ``mcdpc`` are means by weight over a bundle's thin tensors, or both if neither is.
    """
    weights, bundles = tensor_weights(draws, echo_time)[:, :WATER], draws[:, :WATER]
    shape = bundles[of_both(DDELTA)]
    each = {"diso": np.exp(bundles[of_both(LOG_DISO)]), "ddelta2": np.minimum(shape, 1) ** 2}
    if dimensions.r2:
        each |= {"r2": (r2 := np.exp(bundles[of_both(LOG_R2)])), "t2": 1 / r2}
    if dimensions.r1:
        each |= {"r1": (r1 := np.exp(bundles[of_both(LOG_R1)])), "t1": 1 / r1}
    thin = shape > thin_ddelta
    own = weights * (thin | ~thin[::-1])
    found = {"weight": own[0] + own[1]}
    share = own[0] / found["weight"]
    found |= {name: outer + share * (inner - outer) for name, (inner, outer) in each.items()}
    for time in (name for name in ("t2", "t1") if name in each):
        found[f"{time}axon"], found[f"{time}extra"] = each[time]
    found["daxon"] = each["diso"][0] * (1 + 2 * shape[0])
    found["faxon"] = thin[0] * weights[0] / (weights[0] + weights[1])
    return found | {"odi": odi(bundles)}
