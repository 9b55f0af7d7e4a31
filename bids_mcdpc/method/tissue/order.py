"""How well a voxel's bundles are aligned, singly and all together."""

from functools import cache

import numpy as np
from scipy.special import expit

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
    WATER,
)

_MESH_POINTS, _NARROWEST = 600, 0.02  # the least spread that this mesh resolves


def alignment(values: np.ndarray) -> np.ndarray:
    """Roughly a fan's order parameter, the mean of P₂ about its axis: 1 if it is sharp."""
    return 1 / (1 + 2 * np.exp(values[..., LOG_SPREAD]))


@cache
def _harmonics() -> tuple[np.ndarray, np.ndarray]:
    axes = make_mesh(_MESH_POINTS).axes
    return axes.T.astype(np.float32, order="C"), sh_basis(axes, 4)[:, 1:] * np.sqrt(4 * np.pi / 5)


def orientational_order(values: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """How far the anisotropic tissue is from a powder, for draws (draws, parts, ...) of the model.

    It is the RMS departure of its ODF from a sphere in degrees 2 and 4, on the scale of the order
    parameter. Three bundles at right angles have nothing in degree 2.
    """
    inner, bundles = expit(values[..., LOGIT]), values[:, :WATER, :, None]
    shapes = inner * values[..., INNER + DDELTA] + (1 - inner) * values[..., OUTER + DDELTA]
    weights = values[..., AMPLITUDE] * shapes
    shares = weights[:, :WATER] / (weights.sum(axis=1, keepdims=True) + 1e-30)

    nodes, basis = _harmonics()
    across = frames[:, :WATER, :2].astype(np.float32) @ nodes
    x, y, bundles = across[:, :, 0], across[:, :, 1], bundles.astype(np.float32)
    p, q = bundles[:, :, UNEVEN_1], bundles[:, :, UNEVEN_2]
    root = np.sqrt(1 + p * p + q * q)
    sharpness = root / np.maximum(np.exp(bundles[:, :, LOG_SPREAD]), _NARROWEST)
    exponents = (((root - p) * x - 2 * q * y) * x + (root + p) * y * y) * sharpness
    fans = np.exp(np.maximum(exponents.min(axis=-1, keepdims=True) - exponents, -30))
    odf = ((shares / fans.sum(axis=-1))[:, None] @ fans)[:, 0]
    return np.linalg.norm(odf @ basis, axis=1)
