"""From voxels' likelihoods to their evidence of μ, and from a neighbourhood's evidence to μ."""

from typing import NamedTuple

import numpy as np

from bids_mcdpc.method.numerics.gaussian import cut_at_limits
from bids_mcdpc.method.pooling.hierarchy import Gaussians, Hierarchy
from bids_mcdpc.method.pooling.linearised import Linear
from bids_mcdpc.method.pooling.neighbourhood import Quadratics
from bids_mcdpc.method.tissue.parts import GREY, WATER

_LONGEST_STEP = 0.7  # in SD of p(μ); the evidence is quadratic only nearby


class Pooled(NamedTuple):
    """What a neighbourhood says of the bundles of each voxel."""

    typical: np.ndarray  # μ
    mean: Gaussians  # of the mean of its voxels' θ
    resolution: np.ndarray  # (voxels, values, values): how that follows a change in the truth
    influence: np.ndarray  # (voxels, values): N times what the voxel's own evidence moves it


def evidence_of(
    likelihood: Linear, typical: np.ndarray, hierarchy: Hierarchy, counts: np.ndarray
) -> Quadratics:
    """Each voxel's log likelihood of μ, to second order about the μ that it was fitted with.

    With θ's scatter integrated out, its curvature is H = (F⁻¹ + Σ)⁻¹ and its gradient H F⁻¹ f.
    For a single fibre the others' μ is integrated out too, under the Nth root of p(μ).
    """
    inverse, d = 1 / hierarchy.scatter, hierarchy.width
    given = likelihood.posterior(np.diag(inverse))
    gradient = inverse * given.means
    curvature = np.diag(inverse) - inverse[:, None] * given.covariances * inverse
    joint = _blocks(curvature, gradient + _times(curvature, typical), d)
    if hierarchy.bundles == 1:
        return Quadratics(joint, joint)
    roots = np.repeat(np.sqrt(counts), d, axis=1)
    covariance = np.linalg.inv(curvature + hierarchy.precision / roots[:, None] / roots[..., None])
    precision = np.linalg.inv(_diagonal_blocks(covariance, d))
    gradient = _times(precision, _times(covariance, gradient).reshape(-1, d))
    curvature = precision - np.linalg.inv(hierarchy.covariance[:d, :d]) / counts.reshape(-1, 1, 1)
    single = _blocks(curvature, gradient + _times(curvature, typical.reshape(-1, d)), d)
    return Quadratics(joint, single)


def widest_prior(hierarchy: Hierarchy, counts: np.ndarray) -> np.ndarray:
    """The covariance (voxels, values, values) of θ under the Nth root of p(μ)."""
    roots = np.repeat(np.sqrt(counts), hierarchy.width, axis=1)
    return hierarchy.covariance * roots[:, None] * roots[..., None] + np.diag(hierarchy.scatter)


def pooled_from(
    sums: np.ndarray, own: np.ndarray, last: np.ndarray, hierarchy: Hierarchy, counts: np.ndarray
) -> Pooled:
    """From the sums of the evidence, and the voxel's own: one Newton step from the ``last`` μ.

    The mean of N voxels' θ differs from μ by Σ / N, and the evidence shows part of that.
    """
    k, d = hierarchy.bundles, hierarchy.width
    (curvature, linear), counts = _unpacked(sums, k, d), np.repeat(counts, d, axis=1)
    covariances = np.linalg.inv(curvature + hierarchy.precision)
    means = _times(covariances, linear + hierarchy.precision @ hierarchy.mean)
    means, bounded = _within_limits(Gaussians(means, covariances), hierarchy)
    step = (means - last) * hierarchy.is_tissue  # the signal is linear in the shares
    length = np.sqrt(np.sum(step * (step @ hierarchy.precision), axis=1, keepdims=True) / k)
    typical = last + (means - last) * np.minimum(_LONGEST_STEP / (length + 1e-30), 1)

    scatter = hierarchy.scatter / counts
    follows = np.eye(k * d) - scatter[..., None] * curvature
    mean = Gaussians(
        typical + scatter * (linear - _times(curvature, means)),
        follows * scatter[:, None] + follows @ bounded @ follows.swapaxes(1, 2),
    )
    resolution = np.eye(k * d) - follows @ covariances @ hierarchy.precision
    own, linear = _unpacked(own, k, d)
    gradient = linear - _times(own, means)
    influence = counts * (scatter * gradient + _times(follows @ bounded, gradient))
    return Pooled(typical, mean, resolution, influence)


def _within_limits(unbounded: Gaussians, hierarchy: Hierarchy) -> Gaussians:
    """With the shares' own priors, and the tissue's mean within its limits.

    Those leave the covariance as it is: evidence that presses on a limit is no reason to be sure.
    """
    means, covariances = hierarchy.with_share(hierarchy.with_share(unbounded, GREY), WATER)
    low, way = hierarchy.low, np.zeros(means.shape[1])
    for mean, covariance in zip(means, covariances.copy(), strict=True):
        cut_at_limits(mean, covariance, low, hierarchy.high, way)
    return Gaussians(np.clip(means, low, hierarchy.high), covariances)


def _diagonal_blocks(matrices: np.ndarray, d: int) -> np.ndarray:
    """Of (voxels, k d, k d), those of each fibre: (voxels × k, d, d)."""
    k = matrices.shape[1] // d
    return np.einsum("vaiaj->vaij", matrices.reshape(-1, k, d, k, d)).reshape(-1, d, d)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def _blocks(matrices: np.ndarray, vectors: np.ndarray, d: int) -> np.ndarray:
    """As in ``Quadratics``."""
    n, k = len(matrices), matrices.shape[1] // d
    blocks = np.zeros((n, k, k, d + 1, d), np.float32)
    blocks[..., :d, :] = matrices.reshape(n, k, d, k, d).swapaxes(2, 3)
    blocks[:, range(k), range(k), d] = vectors.reshape(n, k, d)
    return blocks.reshape(-1, (d + 1) * d)


def _unpacked(blocks: np.ndarray, k: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """The reverse of ``_blocks``."""
    blocks = blocks.reshape(-1, k, k, d + 1, d).astype(float)
    matrices = blocks[..., :d, :].swapaxes(2, 3).reshape(-1, k * d, k * d)
    return matrices, blocks[:, range(k), range(k), d].reshape(-1, k * d)
