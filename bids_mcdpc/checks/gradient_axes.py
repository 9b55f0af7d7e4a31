"""Noticing gradients with flipped or swapped axes, by the continuity of fibres.

Fibres run along the edges of their bundle, and not out through them. So a voxel's anisotropy, which
depends on the gradient table, should be anticorrelated with the direction in which the strength of
anisotropy changes, which does not. The table as given competes with the other 23 ways to flip and
swap its axes. Fibres that merely curve or fan, as in many phantoms, favour none of them.
"""

from itertools import permutations, product

import numpy as np
from scipy.special import ndtr, stdtrit

from bids_mcdpc.core.findings import Finding
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.preproc.mask import brain_mask

_MIN_VOXELS = 500
_REGION = 20_000  # a smaller mask may be a region of interest, so the rest of the object is added
_MAX_VOXELS = 400_000
_ENOUGH_VOLUMES = 90
_MIN_EXTENT = 5  # voxels along an axis for its derivative to count
_BLOCK = 5  # voxels; blocks of this side count as independent evidence
_MIN_CORRELATION = 0.07
_MIN_GAIN = 1.3
_MIN_Z = 4.5  # with few blocks, Student's t must be as unlikely

_TRANSFORMS = np.array(
    [
        np.eye(3)[list(order)] * np.array(signs)[:, None]
        for order in permutations(range(3))
        for signs in ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))
    ]
)


def check_gradient_axes(
    data: np.ndarray, mask: np.ndarray, affine: np.ndarray, acquisition: Acquisition
) -> list[Finding]:
    """Whether another order or sign of the axes clearly suits the data (x, y, z, n) better.

    The acquisition is in scanner space. Too small or too plain an image gives no finding.
    """
    if mask.size >= _MIN_VOXELS and mask.sum() < min(_REGION, mask.size):
        mask = mask | brain_mask(data, np.linalg.norm(affine[:3, :3], axis=0))
    scores = continuity_scores(data, mask, affine, acquisition)
    if scores is None:
        return []
    totals = scores.sum(axis=1)
    best = int(np.argmax(totals >= 0.98 * totals.max()))  # of equals, the simplest change
    gains = scores[best] - scores[0]
    least_t = stdtrit(len(gains) - 1, ndtr(_MIN_Z))
    significant = gains.sum() > least_t * gains.std(ddof=1) * np.sqrt(len(gains))
    if totals[best] < max(_MIN_CORRELATION, _MIN_GAIN * totals[0]) or not significant:
        return []
    # A .bvec's first axis is reversed where the voxel axes are right-handed.
    flip = np.diag([-np.sign(np.linalg.det(affine[:3, :3])), 1, 1])
    rows = flip @ _TRANSFORMS[best] @ flip
    rows *= 1 if rows.sum() > 0 else -1
    order = ", ".join("-" * int(row.sum() < 0) + "xyz"[np.abs(row).argmax()] for row in rows)
    text = (
        "The gradient axes look flipped or swapped: fibres are more continuous with the .bvec rows "
        f"taken as ({order}), scoring {totals[best]:.2f} against {totals[0]:.2f} as given. Check "
        "the .bvec and BTensor, for instance with MRtrix's dwigradcheck; if they are wrong, so are "
        "all directions."
    )
    return [Finding("gradient-axes", text)]


def continuity_scores(
    data: np.ndarray, mask: np.ndarray, affine: np.ndarray, acquisition: Acquisition
) -> np.ndarray | None:
    """Each block's share (24, blocks) of a correlation for each table, the given one first."""
    if mask.sum() < _MIN_VOXELS:
        return None
    box = _box(mask)
    mask = mask[box]
    zooms = np.linalg.norm(affine[:3, :3], axis=0)
    axes = [axis for axis in range(3) if mask.shape[axis] >= _MIN_EXTENT]
    if len(axes) < 2 or mask.sum() < _MIN_VOXELS:
        return None
    field = _anisotropy(data[box], mask, acquisition.rotated((affine[:3, :3] / zooms).T))
    if field is None:
        return None
    strength = np.linalg.norm(field, axis=-1)
    slopes = np.zeros((int(mask.sum()), 3, 1), np.float32)
    for axis in axes:
        slopes[:, axis, 0] = np.gradient(strength, zooms[axis], axis=axis)[mask]
    structure = slopes @ slopes.swapaxes(1, 2)
    size = np.trace(structure, axis1=1, axis2=2)[:, None, None]
    structure -= size * np.diag(np.isin(range(3), axes)) / len(axes)
    structure = (structure / np.sqrt(size + 1e-30)).reshape(-1, 9)
    # What all voxels share, as in a phantom of parallel fibres or flat layers, is no evidence.
    structure, tensors = structure - structure.mean(axis=0), field[mask] - field[mask].mean(axis=0)
    scale = np.linalg.norm(structure) * np.linalg.norm(tensors) + 1e-30
    blocks = np.unique(
        np.ravel_multi_index(np.argwhere(mask).T // _BLOCK, mask.shape), return_inverse=True
    )[1]
    products = [
        np.bincount(blocks, structure[:, i] * tensors[:, j]) for i, j in product(range(9), repeat=2)
    ]
    return np.array([np.kron(t, t).ravel() for t in _TRANSFORMS]) @ np.array(products) / -scale


def _box(mask: np.ndarray) -> tuple[slice, ...]:
    """The mask's surroundings, cut down to their middle if they are large."""
    voxels = np.argwhere(mask)
    low, high = (
        np.maximum(voxels.min(axis=0) - 1, 0),
        np.minimum(voxels.max(axis=0) + 2, mask.shape),
    )
    while np.prod(high - low) > _MAX_VOXELS:
        longest = np.argmax(high - low)
        low[longest], high[longest] = low[longest] + 1, high[longest] - 1
    return tuple(map(slice, low, high))


def _anisotropy(data: np.ndarray, mask: np.ndarray, acquisition: Acquisition) -> np.ndarray | None:
    """The diffusion tensor's traceless part (x, y, z, 9), to first order and up to a factor."""
    contrast = np.minimum(acquisition.b, 1.5) * np.abs(acquisition.bdelta)
    shells = [
        np.flatnonzero(acquisition.shells == label) for label in np.unique(acquisition.shells)
    ]
    shells = [shell for shell in shells if len(shell) > 2 and contrast[shell].mean() > 0.2]
    shells.sort(key=lambda shell: -np.sum(contrast[shell] ** 2))
    moments, normal = np.zeros((*mask.shape, 9), np.float32), np.zeros((9, 9))
    level, used = np.zeros(mask.shape, np.float32), 0
    for shell in shells:
        if used >= _ENOUGH_VOLUMES:
            break
        shell = shell[:: -(-len(shell) // _ENOUGH_VOLUMES)]
        signals = np.stack([data[..., index] for index in shell], axis=-1).astype(np.float32)
        valid = np.isfinite(signals)
        signals[~valid] = 0
        mean = signals.sum(axis=-1, dtype=float) / np.maximum(valid.sum(axis=-1), 1)
        typical = np.percentile(mean[mask], 75)
        if typical > 0:
            shapes = acquisition.btensors[shell] / acquisition.b[shell, None, None]
            design = (shapes - shapes.mean(axis=0)).reshape(-1, 9)
            moments -= ((signals - mean[..., None]) * valid / typical) @ design
            normal += design.T @ design
            level += len(shell) * mean / typical
            used += len(shell)
    if not used or np.linalg.matrix_rank(normal, rtol=0.02) < 5:
        return None
    # The floor keeps the noise of the background from passing for anisotropy.
    tensors = moments @ np.linalg.pinv(normal, rtol=0.02) / np.maximum(level / used, 0.7)[..., None]
    return tensors.astype(np.float32)
