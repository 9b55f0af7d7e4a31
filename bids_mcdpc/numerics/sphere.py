"""Axes on the sphere: an even mesh, spherical harmonics, angles and medians."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull
from scipy.special import sph_harm_y

from bids_mcdpc._jit import kernel, leaf

_NEXT, _LAST = np.array([[1, 2, 0], [2, 0, 1]])


class Mesh(NamedTuple):
    """Half of an antipodal mesh, since an axis and its opposite are one."""

    axes: np.ndarray  # (nodes, 3)
    neighbours: np.ndarray  # (nodes, most neighbours), padded with the node itself


@cache
def make_mesh(points: int) -> Mesh:
    """A Fibonacci spiral with this many points on the whole sphere."""
    count = points // 2
    z = 1 - (np.arange(count) + 0.5) / count
    azimuth = np.arange(count) * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - z**2)
    axes = np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z])
    touching: list[set[int]] = [set() for _ in range(count)]
    for triangle in (ConvexHull(np.vstack([axes, -axes])).simplices % count).tolist():
        for node in triangle:
            touching[node].update(triangle)
    most = max(map(len, touching))
    padded = [sorted(near) + [node] * (most - len(near)) for node, near in enumerate(touching)]
    return Mesh(axes, np.array(padded))


def sh_basis(axes: np.ndarray, order: int) -> np.ndarray:
    """MRtrix's real, even, orthonormal harmonics, (axes, coefficients)."""
    polar = np.arccos(np.clip(axes[:, 2], -1, 1))
    azimuth = np.arctan2(axes[:, 1], axes[:, 0]) % (2 * np.pi)
    columns = []
    for degree in range(0, order + 1, 2):
        for m in range(-degree, degree + 1):
            value = sph_harm_y(degree, abs(m), polar, azimuth)
            columns.append(
                value.real if m == 0 else np.sqrt(2) * (value.imag if m < 0 else value.real)
            )
    return np.column_stack(columns)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """As ``np.cross``, whose checks cost far more than a few products."""
    return a[..., _NEXT] * b[..., _LAST] - a[..., _LAST] * b[..., _NEXT]


def angle_between(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The angle in degrees, from 0 to 90, between axes (..., 3) of any length."""
    a, b = np.asarray(a), np.asarray(b)
    sine = np.linalg.norm(_cross(a, b), axis=-1)
    return np.degrees(np.arctan2(sine, np.abs(np.sum(a * b, axis=-1))))


def tangents(axes: np.ndarray) -> np.ndarray:
    """Two unit vectors (..., 2, 3) at right angles to each axis and to each other."""
    first = _cross(axes, np.eye(3)[np.abs(axes).argmin(axis=-1)])
    first /= np.linalg.norm(first, axis=-1, keepdims=True)
    return np.stack([first, _cross(axes, first)], axis=-2)


@leaf
def diagonalise(matrix: np.ndarray, vectors: np.ndarray) -> None:
    """Jacobi's rotations of a symmetric (3, 3), in place, until its diagonal has the eigenvalues.

    They rise, and the rows of ``vectors`` get their eigenvectors.
    """
    for k in range(9):
        vectors[k // 3, k % 3] = k % 4 == 0
    for turn in range(18):
        a, b = ((0, 1), (0, 2), (1, 2))[turn % 3]
        angle = np.arctan2(2 * matrix[a, b], matrix[b, b] - matrix[a, a]) / 2
        cos, sin = np.cos(angle), np.sin(angle)
        _turn_rows(matrix, a, b, cos, sin)
        _turn_rows(matrix.T, a, b, cos, sin)
        _turn_rows(vectors, a, b, cos, sin)


@leaf
def _turn_rows(rows: np.ndarray, a: int, b: int, cos: float, sin: float) -> None:
    for k in range(3):
        first, second = rows[a, k], rows[b, k]
        rows[a, k], rows[b, k] = cos * first - sin * second, sin * first + cos * second


@kernel
def geometric_median(axes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The axis with the least weighted sum of angles to unit axes that point to one side.

    Weiszfeld's iteration; on the sphere each axis pulls with its weight over its angle's sine. One
    whose weight is NaN does not count.
    """
    x = y = z = 0.0
    for _ in range(200):
        next_x = next_y = next_z = 0.0
        for i in range(len(axes)):
            if not weights[i] > 0:
                continue
            cos = axes[i, 0] * x + axes[i, 1] * y + axes[i, 2] * z
            pull = weights[i] / np.sqrt(max(1 - cos * cos, 1e-12)) * (-1 if cos < 0 else 1)
            next_x += pull * axes[i, 0]
            next_y += pull * axes[i, 1]
            next_z += pull * axes[i, 2]
        length = np.sqrt(next_x**2 + next_y**2 + next_z**2)
        moved = abs(next_x / length - x) + abs(next_y / length - y) + abs(next_z / length - z)
        x, y, z = next_x / length, next_y / length, next_z / length
        if moved < 1e-6:
            break
    median = np.empty(3)
    median[0], median[1], median[2] = x, y, z
    return median
