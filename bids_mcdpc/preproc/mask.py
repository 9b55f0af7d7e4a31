"""A mask of the brain, or of whatever object was scanned, and the size of that object.

The brain is a bright body, and the scalp a sheet that the dark skull parts from it. Bright and dark
are judged by the tissue nearby, and thick and thin by the object's own radius.
"""

from functools import reduce

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

SHADING = 0.25
"""The SD of a Gaussian that keeps the coils' shading and not the anatomy, in ``mask_radius``."""

_EDGE, _CORE = 0.3, 0.5  # of the way from the background up to the tissue nearby
_DARK = 0.12  # of typical tissue: this is background even if ghosts give it contrast
_FLAT = 1.5  # noise is less than this much brighter in the bright volumes than in the dim ones
_BRIDGE = 0.08  # of the object's radius: that of the links to scalp and eyes that are cut
_LEAST_BODY = 0.05  # of the largest one's core: an eye is smaller
_CELLS, _ROUNDS = 32, 8  # the shading is found on this many cells a side, in so many turns
_LEAST_WIDTH = 24  # voxels: a narrower image holds no head to tidy
_LEAST_SLICES = 4  # fewer need not be neighbours


def brain_mask(data: np.ndarray, zooms: ArrayLike = (1.0, 1.0, 1.0)) -> np.ndarray:
    """The voxels (x, y, z) that hold the brain or the phantom.

    ``data`` is (x, y, z, volumes), which may be mapped from disk, or its mean (x, y, z);
    ``zooms`` are the voxel sizes, of which only the ratios count. An image without background is
    kept whole, except for voxels that are zero or not finite throughout.
    """
    mean, contrast = _mean_and_contrast(data if data.ndim == 4 else data[..., None])
    measured = mean > 0
    if not (levels := _levels(mean, contrast)):
        return measured
    background, tissue = levels
    if np.sort(mean.shape)[1] < _LEAST_WIDTH:
        noise = (contrast < _FLAT) & (mean < (background + tissue) / 2)
        return measured & ~noise
    sizes, axis = np.asarray(zooms, float)[:3], int(np.argmin(mean.shape))
    if mean.shape[axis] >= _LEAST_SLICES:
        return measured & _object(mean, levels, sizes)
    slices = []
    for plane, ratios in zip(*(np.moveaxis(i, axis, 0) for i in (mean, contrast)), strict=True):
        own = _levels(plane, ratios)
        own = own if own and own[1] - own[0] > _DARK * tissue else levels  # it may be empty
        slices.append(_object(plane, own, np.delete(sizes, axis)))
    return measured & np.stack(slices, axis)


def mask_radius(mask: np.ndarray, zooms: np.ndarray) -> float:
    """The RMS distance of an object's points from its centre, in the units of ``zooms``.

    Lengths that go with the anatomy are shares of this. It is a little over 50 mm for an adult's
    brain, and for a slab through its middle too.
    """
    voxels = np.argwhere(mask)
    return float(np.sqrt((voxels.var(axis=0) + 1 / 12) @ zooms**2)) if len(voxels) else 0.0


def _mean_and_contrast(data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean image, and the ratio of the brightest fifth of the volumes to the dimmest half."""

    def volume(i: int) -> np.ndarray:
        values = np.asarray(data[..., i], float)
        return values if np.isfinite(values).all() else np.nan_to_num(values, posinf=0, neginf=0)

    def average(volumes: np.ndarray) -> np.ndarray:
        return reduce(np.add, map(volume, volumes)) / len(volumes)

    n = data.shape[3]
    order = np.argsort([volume(i).sum() for i in range(n)])
    bright, dim = average(order[-max(n // 5, 1) :]), average(order[: max(n // 2, 1)])
    return average(order), bright / np.maximum(np.abs(dim), 1e-6 * np.abs(bright) + 1e-300)


def _typical_tissue(values: np.ndarray) -> float:
    """The median of the brighter of two classes, split so that a few hot voxels do not count."""
    roots = np.sqrt(np.minimum(values, np.quantile(values, 0.995)))
    split = roots.mean()
    for _ in range(20):
        if not roots.min() < split < roots.max():
            return float(np.median(values))
        split = (roots[roots < split].mean() + roots[roots >= split].mean()) / 2
    return float(np.median(values[roots >= split]))


def _levels(mean: np.ndarray, contrast: np.ndarray) -> tuple[float, float] | None:
    """The background and typical tissue, if the image shows both."""
    measured = mean > 0
    if not measured.any():
        return None
    tissue = _typical_tissue(mean[measured])
    darkest = measured & (mean <= np.quantile(mean[measured], 0.05))
    background = float(np.median(mean[darkest]))
    decays = np.median(contrast[measured & (mean >= tissue)]) > _FLAT
    is_noise = decays and np.median(contrast[darkest]) < _FLAT and background < 0.7 * tissue
    return (background, tissue) if is_noise or background < _DARK * tissue else None


def _object(mean: np.ndarray, levels: tuple[float, float], zooms: np.ndarray) -> np.ndarray:
    """The mask of a volume or of one slice, with its holes filled."""
    signal = (mean - levels[0]) / (levels[1] - levels[0])
    # Only the voxels' shape counts, and not how the header's numbers were rounded.
    zooms = np.round(zooms / zooms.min(), 3)
    mask = _without_scalp(signal / _shading(signal, zooms), zooms)
    if mask.ndim == 2:
        return ndimage.binary_fill_holes(mask)
    for axis in range(3):  # plane by plane, as a slab cuts the ventricles open
        plane = np.expand_dims(ndimage.generate_binary_structure(2, 1), axis)
        mask = ndimage.binary_fill_holes(mask, plane)
    return mask


def _shading(signal: np.ndarray, zooms: np.ndarray) -> np.ndarray:
    """The brightness of the tissue near each voxel, which the coils make uneven.

    It is a smooth geometric mean over solid tissue. That is told by this very brightness, so the
    two are found in turn, and spread from the bright side of the object to the dim one.
    """
    strides = np.maximum((zooms * signal.shape).max() / _CELLS // zooms, 1).astype(int)
    cells, sizes = signal[tuple(slice(None, None, step) for step in strides)], zooms * strides
    logs, solid = np.log(np.maximum(cells, 1e-30)), np.zeros(cells.shape, bool)
    shading = np.full(cells.shape, _EDGE / _CORE)  # at first, all that is bright counts as solid
    for _ in range(_ROUNDS):
        before, solid = solid, ndimage.binary_erosion(cells > _CORE * shading, border_value=1)
        if not solid.any() or np.array_equal(before, solid):
            break
        radii = np.minimum(mask_radius(solid, sizes) / sizes, np.array(cells.shape) / 2)  # in cells
        total, weight = (
            ndimage.gaussian_filter(image, SHADING * radii, mode="constant")
            for image in (logs * solid, 1.0 * solid)
        )
        shading = np.exp(total / (weight + 1e-6))  # out of any tissue's reach, the typical one
    return ndimage.affine_transform(shading, 1 / strides, 0, signal.shape, order=1, mode="nearest")


def _without_scalp(level: np.ndarray, zooms: np.ndarray) -> np.ndarray:
    """The bodies in an evenly lit image, without the sheets, strands and specks around them."""
    bright, solid = level > _EDGE, level > _CORE
    if bright.all() or not solid.any():
        return bright
    bridge = max(_BRIDGE * mask_radius(solid, zooms), 1.01)
    depths = ndimage.distance_transform_edt(solid, zooms)
    labels, count = ndimage.label(depths > bridge)
    if not count:
        return bright
    sizes = np.bincount(labels.ravel())[1:]
    large = 1 + np.flatnonzero(sizes >= _LEAST_BODY * sizes.max())
    thick = labels[depths >= min(2 * bridge, depths.max() / 2)]
    core = np.isin(labels, np.intersect1d(large, thick))
    # A dim part belongs to the object if it is thick, and so is its link.
    wide = ndimage.distance_transform_edt(bright, zooms) > 2 * bridge
    wide = ndimage.binary_propagation(core & wide, mask=wide)
    near = _within(core, bridge + 1, zooms) | _within(wide, 2 * bridge, zooms)
    return ndimage.binary_propagation(core, mask=bright & near)


def _within(mask: np.ndarray, distance: float, zooms: np.ndarray) -> np.ndarray:
    return ndimage.distance_transform_edt(~mask, zooms) <= distance if mask.any() else mask
