"""The layout of a component: one axially symmetric tensor with its rates and weight."""

import numpy as np

AXIAL, RADIAL, X, Y, Z, R2, R1, WEIGHT = range(8)
FIELDS = ("axial", "radial", "x", "y", "z", "r2", "r1", "weight")
N_FIELDS = len(FIELDS)
AXIS = slice(X, Z + 1)


def diso(components: np.ndarray) -> np.ndarray:
    """The isotropic diffusivity of components (..., 8)."""
    return (components[..., AXIAL] + 2 * components[..., RADIAL]) / 3


def ddelta(components: np.ndarray) -> np.ndarray:
    """The normalised anisotropy of components (..., 8), from -0.5 to 1; 0 for padding."""
    difference = components[..., AXIAL] - components[..., RADIAL]
    return difference / np.maximum(3 * diso(components), 1e-12)
