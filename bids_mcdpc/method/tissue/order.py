"""How well a voxel's bundles are aligned, singly and all together."""

from functools import cache

import numpy as np
from scipy.special import expit

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.numerics.simd import LOG2_E, exp2
from bids_mcdpc.method.numerics.sphere import make_mesh, sh_basis
from bids_mcdpc.method.tissue.parts import (
    AMPLITUDE,
    DDELTA,
    INNER,
    LOG_SPREAD,
    LOGIT,
    OUTER,
    UNEVEN_1,
    UNEVEN_2,
)

_F = np.float32
_MESH_POINTS, _NARROWEST = 600, 0.02  # the least spread that this mesh resolves


def alignment(values: np.ndarray) -> np.ndarray:
    """Roughly a fan's order parameter, the mean of P₂ about its axis: 1 if it is sharp."""
    return 1 / (1 + 2 * np.exp(values[..., LOG_SPREAD]))


@cache
def _harmonics() -> tuple[np.ndarray, np.ndarray]:
    axes = make_mesh(_MESH_POINTS).axes
    basis = sh_basis(axes, 4)[:, 1:] * np.sqrt(4 * np.pi / 5)
    return axes.T.astype(_F, order="C"), basis.astype(_F)


def orientational_order(values: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """How far the anisotropic tissue is from a powder, for draws (draws, parts, ...) of the model.

    It is the RMS departure of its ODF from a sphere in degrees 2 and 4, on the scale of the order
    parameter. Three bundles at right angles have nothing in degree 2.
    """
    inner = expit(values[..., LOGIT])
    shapes = inner * values[..., INNER + DDELTA] + (1 - inner) * values[..., OUTER + DDELTA]
    weights = values[..., AMPLITUDE] * shapes
    (nodes, basis), values = _harmonics(), np.ascontiguousarray(values, np.float32)
    odfs = np.zeros((len(values) + 1, nodes.shape[1]), np.float32)
    _add_fans(odfs[1:], odfs[0], nodes, values, frames, np.ascontiguousarray(weights, np.float32))
    return np.linalg.norm(odfs[1:] @ basis, axis=1) / (weights.sum(axis=1) + 1e-30)


@leaf
def _add_fans(
    odfs: np.ndarray, fan: np.ndarray, nodes: np.ndarray, values: np.ndarray, frames: np.ndarray,
    weights: np.ndarray,
) -> None:  # fmt: skip
    """Share out each bundle's weight over the nodes, by exp(-uᵀV⁻¹u) for u in its tangent plane."""
    for d in range(len(odfs)):
        for b in range(values.shape[1] - 2):
            p, q, frame = values[d, b, UNEVEN_1], values[d, b, UNEVEN_2], frames[d, b]
            root = np.sqrt(_F(1) + p * p + q * q)
            rate = _F(LOG2_E * root / max(np.exp(values[d, b, LOG_SPREAD]), _NARROWEST))
            least, total = _F(np.inf), _F(0)
            for i in range(len(fan)):
                x = y = _F(0)
                for k in range(3):
                    x, y = x + _F(frame[0, k]) * nodes[k, i], y + _F(frame[1, k]) * nodes[k, i]
                fan[i] = rate * (((root - p) * x - _F(2) * q * y) * x + (root + p) * y * y)
            for i in range(len(fan)):
                least = min(least, fan[i])
            for i in range(len(fan)):
                fan[i] = exp2(least - fan[i])
                total += fan[i]
            for i in range(len(fan)):
                odfs[d, i] += weights[d, b] / total * fan[i]
