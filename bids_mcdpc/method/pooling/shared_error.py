"""The ways in which all voxels of a bundle may depart from the model alike.

Some are known by name: a fan with a sharper core and longer tails, minor fibres, still water, and
another noise floor. Any other is a Gaussian process over the protocol, for a bundle along n:

    e(volume) = e₀(shell) + e₂(shell) (3 nᵀB n / b - 1) / 2 + e'(volume)

e₀ and e₂ vary smoothly from shell to shell, and e' is independent from volume to volume. Each has
the SD τ, as a share of the tissue's unweighted signal at that echo time. docs/pooling.md gives the
reasons for the sizes.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from bids_mcdpc.method.encoding.protocol import Protocol
from bids_mcdpc.method.encoding.repeats import ROW_BLOCK
from bids_mcdpc.method.pooling.hierarchy import Gaussians
from bids_mcdpc.method.tissue.parts import (
    AMPLITUDE,
    BALL,
    DDELTA,
    FAN,
    INNER,
    LOG_DISO,
    LOG_SPREAD,
    POWDER,
    WATER,
    Parts,
)

TAILS, MINOR_FIBRES, STILL_WATER = 0.2, 0.1, 0.015
"""The SD of the share of each."""
FLOOR = 0.1
"""The relative SD of the noise floor."""
USUAL_SIZE = 0.003
"""τ, where the residuals say nothing of it."""
PROBES = 64
"""The number of directions along which neighbours' residuals are compared."""
_USUAL_WEIGHT = 1  # the number of residual terms that this counts for
_CORE, _TAILS = 0.25, 4  # their spreads, as multiples of the fan's
FANS = 3
"""The number of further fans of each bundle: its core, its tails, and minor fibres."""
# The changes over which e₀ and e₂ lose their correlation, as shares of the protocol's range.
_BY_ROOT_B, _BY_SHAPE, _BY_ECHO, _BY_RECOVERY = 0.25, 0.75, 0.75, 0.5
_MOST_TERMS, _EXPLAINED = 12, 0.95


class Terms(NamedTuple):
    """e₀ and e₂ are sums of these rows (terms, padded rows), with independent weights of SD τ."""

    isotropic: np.ndarray
    directed: np.ndarray
    shapes: np.ndarray  # (9, padded rows): (3 B / b - I) / 2
    echoes: np.ndarray  # (1, padded rows): TE - TE₀ if R2 is fitted, and else 0


def smooth_terms(protocol: Protocol) -> Terms:
    """The leading eigenvectors of the covariance exp(-distance² / 2) between the shells."""
    acquisition, shells = protocol.acquisition, protocol.acquisition.shells
    root_b = np.sqrt(np.maximum(acquisition.b, 0) / acquisition.b.max())
    places = [root_b / _BY_ROOT_B, root_b * acquisition.bdelta / _BY_SHAPE]
    times = (acquisition.te, _BY_ECHO), (protocol.recovery(1.0), _BY_RECOVERY)
    for (time, length), fitted in zip(times, protocol.dimensions, strict=True):
        if fitted and time is not None and np.ptp(time):
            places.append(time / np.ptp(time) / length)
    firsts = np.unique(shells, return_index=True)[1]
    apart = sum(np.subtract.outer(place[firsts], place[firsts]) ** 2 for place in places)
    directed = (root_b * (np.abs(acquisition.bdelta) > 0.05))[firsts]  # e₂ vanishes with b
    tables = [
        _leading(np.exp(-apart / 2) * np.outer(size, size))[:, shells]
        for size in (np.ones(len(firsts)), directed)
    ]
    shapes = 1.5 * acquisition.btensors / np.maximum(acquisition.b, 1e-9)[:, None, None]
    tables.append((shapes - np.eye(3) / 2).reshape(-1, 9).T)
    echoes = acquisition.te if protocol.dimensions.r2 and acquisition.te is not None else 0 * root_b
    tables.append((echoes - echoes.min())[None])
    padding = (0, 0), (0, -len(shells) % ROW_BLOCK)
    return Terms(*(np.pad(table, padding).astype(np.float32, order="C") for table in tables))


def _leading(covariance: np.ndarray) -> np.ndarray:
    variances, vectors = np.linalg.eigh(covariance)
    variances, vectors = np.maximum(variances[::-1], 0), vectors.T[::-1]
    count = np.searchsorted(np.cumsum(variances), _EXPLAINED * variances.sum()) + 1
    return np.asarray((np.sqrt(variances)[:, None] * vectors)[: min(count, _MOST_TERMS)])


def named_kinds(bundles: int, tensors: int) -> tuple[list[int], list[int]]:
    """The kinds of the parts of ``with_named_parts``, and their numbers of tensors."""
    return [FAN] * 2 * bundles + [POWDER] * bundles + [BALL], [tensors] * FANS * bundles + [1]


def with_named_parts(parts: Parts) -> Parts:
    """After the voxels' own parts: the bundles' cores, tails and minor fibres, and still water."""
    count = parts.values.shape[1]
    bundles, still = list(range(count + WATER)), -1
    values, frames = (table.take([*range(count), *bundles * FANS, 0], 1) for table in parts)
    values[:, count:still, LOG_SPREAD] += np.repeat(np.log([_CORE, _TAILS, 1]), len(bundles))
    values[:, still, INNER + LOG_DISO], values[:, still, INNER + DDELTA] = -np.inf, 0
    values[:, count:, AMPLITUDE] = 1
    return Parts(values, frames)


def probed(residuals: np.ndarray) -> np.ndarray:
    """A voxel's weighted residuals along some fixed random directions, scaled to a length of 1."""
    found = _probes(len(residuals)) @ residuals
    return np.asarray(found / (np.linalg.norm(found) + 1e-30))


@cache
def _probes(rows: int) -> np.ndarray:
    normals = np.random.default_rng(0).standard_normal((max(rows, PROBES), PROBES))
    return np.linalg.qr(normals)[0][:rows].T.astype(np.float32, order="C")


def noise_sharing(means: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """How many voxels have the same noise, from neighbourhoods' means of ``probed`` residuals.

    It is the factor by which their mean is larger than that of so many independent ones.
    """
    return np.asarray(np.maximum(counts * np.sum(means**2, axis=-1), 1))


def size_evidence(weights: Gaussians, terms: Terms, counts: np.ndarray) -> np.ndarray:
    """From the posterior of the smooth terms' weights in units of √N τ, a row for each fibre.

    It holds the means of the weights of its e₀ and e₂ in units of τ. With Γ = I - covariance, the
    share of them that the data show, it ends with tr(Γ - Γ²) and tr(Γ²).
    """
    (means, covariances), rows = weights, []
    first, each = len(terms.isotropic), len(terms.directed)
    for bundle, count in enumerate(counts.T):
        own = np.r_[:first, first + bundle * each : first + (bundle + 1) * each]
        shown = np.eye(len(own)) - covariances[:, own[:, None], own]
        squares = np.sum(shown**2, axis=(1, 2))
        noise = np.einsum("vii->v", shown) - squares
        rows.append(np.column_stack([means[:, own] * count[:, None] ** 0.5, noise, squares]))
    return np.stack(rows, axis=1).reshape(counts.size, -1)


def shared_size(means: np.ndarray) -> np.ndarray:
    """τ (...), from neighbourhoods' means of ``size_evidence`` under the usual one.

    The squared weights are expected to sum to tr(Γ - Γ²) + tr(Γ²) (τ / usual)².
    """
    excess = np.maximum(np.sum(means[..., :-2] ** 2, axis=-1) - means[..., -2], 0)
    return USUAL_SIZE * np.sqrt((excess + _USUAL_WEIGHT) / (means[..., -1] + _USUAL_WEIGHT))
