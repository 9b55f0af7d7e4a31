"""Laying the subject's own T1w over a scan: a search over all places and poses, and a rigid fit.

The fit sees only the scan's unweighted and mean weighted images, so that its anisotropy is left
for a check. All lengths are shares of the brain's radius. A pose (4, 4) leads from the scan's mm
to the T1w's.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.linalg import orth
from scipy.spatial.transform import Rotation

from bids_mcdpc.preproc.mask import SHADING, mask_radius
from bids_mcdpc.tracts.registration import Anatomy, Image, moved, sample

_TURNS, _TRIED = 400, 8
_CELL, _MOST_CELLS = 0.16, 48  # of the search: 9 mm in an adult; along a side of the T1w
_MARGIN = 0.12  # around the brain: fluid and bone, which are dark in both images
_DETAIL = 0.1  # the SD of the Gaussian whose blur the check takes off: 6 mm in an adult
_LEAST_VOXELS = 1000

LEAST_CORRELATION = 0.4
MOST_SHIFT = 1.0
"""In the scan's voxels."""


class Match(NamedTuple):
    """What anisotropy says of a pose. Both are NaN if the two images share too little.

    ``correlation`` is that of its detail with the T1w's, and ``shift`` the RMS distance in mm by
    which a fit to it alone would move the brain.
    """

    correlation: float
    shift: float


def fit_rigid(anatomy: Anatomy, t1w: Image) -> np.ndarray:
    """The pose, whatever the headers say. The T1w may have its skull and neck."""
    brain, sizes = anatomy.brain, anatomy.weighted.sizes
    radius, t1w = mask_radius(brain, sizes), _reduced(t1w, sizes.min() / 2)
    shading = np.maximum(_nearby(anatomy.weighted, brain, SHADING * radius), 1e-30)
    unweighted, weighted = (
        Image(np.minimum(even, np.quantile(even[brain], 0.99)), own.affine)
        for own in (anatomy.unweighted, anatomy.weighted)
        for even in [own.values / shading]
    )
    distances = ndimage.distance_transform_edt(~brain, sizes) / radius
    around = _shuffled(weighted.centres()[distances < _MARGIN])

    def level(points: np.ndarray, blur: float) -> _Contrasts:
        both = [sample(own.smoothed(blur), points) for own in (unweighted, weighted)]
        return _Contrasts(points, _powers(np.column_stack(both), 3), _as_scanned(t1w, sizes, blur))

    coarse = level(around[:1500], 0.05 * radius)
    starts = _search(Image(weighted.values * brain, weighted.affine), around, t1w, radius)
    found = [coarse.improved(pose, 15) for pose in (np.eye(4), *starts)]
    medium = level(around[:5000], 0.025 * radius)
    found = [medium.improved(pose, 15) for pose in sorted(found, key=coarse.misfit)[:3]]
    inside = _shuffled(weighted.centres()[brain])
    return level(inside[:30_000], 0).improved(min(found, key=medium.misfit), 40)


def check_rigid(anatomy: Anatomy, t1w: Image, pose: np.ndarray) -> Match:
    """White matter differs from grey in both images, and folds unlike that of any other brain."""
    anisotropy, sizes = anatomy.anisotropy, anatomy.anisotropy.sizes
    radius, t1w = mask_radius(anatomy.brain, sizes), _reduced(t1w, sizes.min() / 2)
    t1w, centres = _as_scanned(t1w, sizes, 0), anisotropy.centres()
    seen = Image(sample(t1w, moved(pose, centres), outside=np.nan), anisotropy.affine)
    deep = ndimage.binary_erosion(anatomy.brain, border_value=1) & np.isfinite(seen.values)
    if deep.sum() < _LEAST_VOXELS:
        return Match(np.nan, np.nan)
    ours, theirs = (
        (own.values - _nearby(own, deep, _DETAIL * radius))[deep] for own in (anisotropy, seen)
    )
    norms = float(np.linalg.norm(ours) * np.linalg.norm(theirs))
    points = _shuffled(centres[deep])[:30_000]
    level = _Contrasts(points, _powers(sample(anisotropy, points)[:, None], 3), t1w)
    apart = moved(level.improved(pose, 40) - pose, points)
    shift = float(np.sqrt(np.mean(np.sum(apart**2, axis=1))))
    return Match(abs(float(ours @ theirs)) / norms if norms else 0.0, shift)


def can_register(anatomy: Anatomy) -> bool:
    """A few slices do not fix a pose."""
    return ndimage.binary_erosion(anatomy.brain).sum() >= _LEAST_VOXELS


def _reduced(image: Image, mm: float) -> Image:
    """In blocks of voxels of up to about this size, and without its brightest specks."""
    steps = np.clip(np.rint(mm / image.sizes), 1, image.values.shape).astype(int)
    counts = image.values.shape // steps
    blocks = image.values[tuple(map(slice, counts * steps))]
    values = blocks.reshape(np.column_stack([counts, steps]).ravel()).mean(axis=(1, 3, 5))
    to_voxels = np.diag([*steps, 1.0])
    to_voxels[:3, 3] = (steps - 1) / 2
    return Image(np.minimum(values, np.quantile(values, 0.999)), image.affine @ to_voxels)


def _as_scanned(t1w: Image, sizes: np.ndarray, blur: float) -> Image:
    """With the resolution of a scan that has such voxels, and was smoothed by ``blur``."""
    return t1w.smoothed(np.sqrt(blur**2 + 0.16 * max(sizes.mean() ** 2 - t1w.sizes.mean() ** 2, 0)))


def _nearby(image: Image, mask: np.ndarray, mm: float) -> np.ndarray:
    """The mean of a mask's voxels around each voxel."""
    total, count = (
        Image(np.where(mask, own, np.float32(0)), image.affine).smoothed(mm).values
        for own in (image.values, np.float32(1))
    )
    return np.asarray(total / np.maximum(count, 1e-30))


def _shuffled(points: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).permutation(points.astype(float))


def _powers(columns: np.ndarray, degree: int) -> np.ndarray:
    """All products (n, terms) of up to so many of some columns (n, k)."""
    scaled = (columns - columns.mean(axis=0)) / np.maximum(columns.std(axis=0), 1e-30)
    factors = np.column_stack([np.ones(len(scaled)), scaled])
    terms = combinations_with_replacement(range(factors.shape[1]), degree)
    return np.column_stack([factors[:, term].prod(axis=1) for term in terms])


def _search(weighted: Image, points: np.ndarray, t1w: Image, radius: float) -> list[np.ndarray]:
    """The best few poses. Each turn is tried at all places at once, by Fourier transforms.

    The weighted image looks like a T1w from afar: tissue is bright, and fluid and bone are dark.
    """
    corners = np.indices((2, 2, 2)).reshape(3, -1).T * (np.array(t1w.values.shape) - 1.0)
    ends = moved(t1w.affine, corners)
    cell = max(_CELL * radius, np.ptp(ends, axis=0).max() / _MOST_CELLS)
    shape = tuple(fft.next_fast_len(int(n) + 4, True) for n in np.ptp(ends, axis=0) / cell)
    grid = np.diag([cell, cell, cell, 1.0])
    grid[:3, 3] = ends.min(axis=0)
    seen = sample(t1w.smoothed(cell / 3), Image(np.empty(shape), grid).centres())
    seen = (seen / max(np.abs(seen).max(), 1e-30)).astype(np.float32)
    spectra, least = fft.rfftn([seen, seen**2], axes=(1, 2, 3)), seen.var() / 100 + 1e-12
    points, middle = points[:20_000], points.mean(axis=0)
    values = sample(weighted, points)
    values -= values.mean()
    found = []
    for turn in (np.eye(3), *Rotation.random(_TURNS, rng=0).as_matrix()):
        places = np.rint(turn @ (points - middle).T / cell).astype(int)
        cells = np.ravel_multi_index(tuple(places), shape, mode="wrap")
        sums = np.array([np.bincount(cells, own, seen.size) for own in (None, values)], np.float32)
        window, ours = fft.rfftn(sums.reshape(2, *shape) / len(points), axes=(1, 2, 3)).conj()
        mean, square, product = fft.irfftn([*spectra * window, spectra[0] * ours], shape)
        scores = product / np.sqrt(np.maximum(square - mean**2, least))
        pose = np.eye(4)
        place = moved(grid, np.array(np.unravel_index(scores.argmax(), shape), float))
        pose[:3] = np.column_stack([turn, place - turn @ middle])
        found.append((scores.max(), pose))
    return [found[0][1], *(pose for _, pose in sorted(found, key=lambda own: -own[0])[:_TRIED])]


class _Contrasts:
    """How much of the T1w at some points a linear mixture of ``contrasts`` (n, k) leaves over.

    That is one less the correlation ratio (Roche et al., 1998). A quadratic in space is taken off
    first, for the coils' shading.
    """

    def __init__(self, points: np.ndarray, contrasts: np.ndarray, t1w: Image) -> None:
        self.points, self.t1w = points, t1w
        self.shading = orth(_powers(points, 2), 1e-6)
        self.contrasts = orth(np.column_stack([self.shading, contrasts]), 1e-6)
        slopes = np.stack(np.gradient(t1w.values), axis=-1)
        self.slopes = Image(slopes @ np.linalg.inv(t1w.affine[:3, :3]).astype("f4"), t1w.affine)

    def _left_over(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The columns' products with each other after the contrasts, and after shading alone."""
        whole = (1 + 1e-9) * columns.T @ columns + 1e-30  # so that a blank image fits nothing
        full, smooth = self.contrasts.T @ columns, self.shading.T @ columns
        return whole - full.T @ full, whole - smooth.T @ smooth

    def misfit(self, pose: np.ndarray) -> float:
        seen = sample(self.t1w, moved(pose, self.points), outside=None).astype(float)
        left, varying = self._left_over(seen[:, None])
        return float(left[0, 0] / varying[0, 0])

    def improved(self, pose: np.ndarray, steps: int) -> np.ndarray:
        """Steps of Gauss and Newton, until they are under a hundredth of the T1w's voxel.

        Detail that the contrasts lack makes such a step too short, so it is doubled while it gains.
        """
        misfit = self.misfit(pose)
        for _ in range(steps):
            places = moved(pose, self.points)
            middle, slopes = places.mean(axis=0), sample(self.slopes, places)
            seen, arms = sample(self.t1w, places, outside=None), places - middle
            left, varying = self._left_over(np.column_stack([seen, np.cross(arms, slopes), slopes]))
            uphill = left[1:, 0] - varying[1:, 0] * left[0, 0] / varying[0, 0]
            turn, shift = -np.linalg.lstsq(left[1:, 1:], uphill, rcond=1e-10)[0].reshape(2, 3)
            step = np.eye(4)
            step[:3, :3] = Rotation.from_rotvec(turn).as_matrix()
            step[:3, 3] = middle + shift - step[:3, :3] @ middle
            while (tried := self.misfit(step @ pose)) < misfit:
                pose, misfit, step = step @ pose, tried, step @ step
            if np.abs(moved(pose, self.points) - places).max() < self.t1w.sizes.min() / 100:
                break
        return pose
