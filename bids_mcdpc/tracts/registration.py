"""Laying a template over a scan: a search over all poses, an affine fit, and DIPY's SyN.

Both images show anisotropy. All lengths are shares of the template's own radius, so that a
rodent's template is treated as a human's.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from bids_mcdpc.physics.acquisition import B_ZERO, Acquisition
from bids_mcdpc.preproc.mask import brain_mask, mask_radius


class Image(NamedTuple):
    """``values`` are (x, y, z, ...), and ``affine`` leads from their indices to mm."""

    values: np.ndarray
    affine: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.asarray(np.linalg.norm(self.affine[:3, :3], axis=0))

    def centres(self) -> np.ndarray:
        """Of all voxels, (x, y, z, 3) in mm."""
        return moved(self.affine, np.moveaxis(np.indices(self.values.shape[:3], np.float32), 0, -1))

    def smoothed(self, mm: float) -> "Image":
        return Image(
            ndimage.gaussian_filter(self.values, mm / self.sizes, mode="nearest"), self.affine
        )


def moved(affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.asarray(
        points @ affine[:3, :3].T.astype(points.dtype) + affine[:3, 3].astype(points.dtype)
    )


def sample(
    image: Image, points: np.ndarray, order: int = 1, outside: float | None = 0
) -> np.ndarray:
    """The values at points (..., 3) in mm. Beyond the image: ``outside``, or the nearest."""
    places = moved(np.linalg.inv(image.affine), points.reshape(-1, 3))
    within = (
        np.abs(places - (np.array(image.values.shape[:3]) - 1) / 2)
        <= np.array(image.values.shape[:3]) / 2
    ).all(axis=1)
    if order:
        volumes = np.moveaxis(image.values.reshape(*image.values.shape[:3], -1), 3, 0)
        found = np.stack(
            [ndimage.map_coordinates(v, places.T, order=1, mode="nearest") for v in volumes], 1
        )
    else:
        nearest = np.clip(np.rint(places), 0, np.array(image.values.shape[:3]) - 1).astype(int)
        found = image.values[tuple(nearest.T)]
    if outside is not None:
        found[~within] = outside
    return found.reshape(*points.shape[:-1], *image.values.shape[3:])


def unit(vectors: np.ndarray) -> np.ndarray:
    """0 stays 0."""
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30))


# --- What a scan shows of its anatomy, whatever its protocol and whichever voxels were fitted.

_TENSOR_B = 2.6  # ms/µm²: stronger weighting is left out of the tensor, if there is weaker


class Anatomy(NamedTuple):
    """On the scan's grid. ``anisotropy`` is FA, dimmed where the weighted signal is weak, as in
    fluid and at the brain's edge. ``axes`` (x, y, z, 3) are the tensors' principal ones.
    """

    anisotropy: Image
    axes: Image
    brain: np.ndarray
    unweighted: Image
    weighted: Image


def anatomy_of(
    volumes: Iterable[np.ndarray], acquisition: Acquisition, affine: np.ndarray
) -> Anatomy:
    """From one pass over the volumes: a tensor fit, with an S0 for each set of times."""
    b, tensors = acquisition.b, acquisition.btensors
    directed = (b > B_ZERO) & (np.abs(acquisition.bdelta) > 0.3)
    most = max(_TENSOR_B, 1.1 * np.sort(b[directed])[:12].max(initial=0))
    rows, columns = np.triu_indices(3)
    design = np.column_stack([
        -tensors[:, rows, columns] * np.where(rows == columns, 1, 2),
        acquisition.time_sets[:, None] == np.unique(acquisition.time_sets),
    ])  # fmt: skip
    weights = (b <= most) * np.exp(-0.5 * b / max(most / _TENSOR_B, 1))
    solver = (np.linalg.pinv(design * weights[:, None], rcond=1e-4) * weights)[:6].astype(
        np.float32
    )
    weak, strong = b <= b.min() + B_ZERO, (b <= most) & (b >= b[b <= most].max() / 2)
    sums = np.zeros(0, np.float32)
    for index, volume in enumerate(volumes):
        volume = np.abs(np.nan_to_num(volume, posinf=0, neginf=0))
        sums = sums if index else np.zeros((8, *volume.shape), np.float32)
        if b[index] <= most:
            logs = np.log(np.maximum(volume, 1e-3 * volume.max() + 1e-30))
            sums[:6] += solver[:, index, None, None, None] * logs
            sums[6] += volume * (weak[index] / weak.sum())
            sums[7] += volume * (strong[index] / strong.sum())
    unweighted, weighted = Image(sums[6], affine), Image(sums[7], affine)
    brain = brain_mask(np.stack([sums[6], *[sums[7]] * 4], axis=3), unweighted.sizes)
    fitted = np.zeros((brain.sum(), 3, 3))
    fitted[:, rows, columns] = sums[:6, brain].T
    values, vectors = np.linalg.eigh(fitted, "U")
    fa = np.sqrt(4.5 * values.var(axis=1) / np.maximum(np.sum(values**2, axis=1), 1e-30))
    anisotropy, axes = np.zeros(brain.shape, np.float32), np.zeros((*brain.shape, 3), np.float32)
    nearby = Image(np.stack([sums[7] * brain, brain], 3, dtype=np.float32), affine)
    reach = mask_radius(brain, nearby.sizes) / 4 / nearby.sizes
    total, count = (ndimage.gaussian_filter(nearby.values[..., k], reach)[brain] for k in range(2))
    dimming = np.minimum(sums[7][brain] * count / np.maximum(total, 1e-30), 1) ** 2
    anisotropy[brain], axes[brain] = np.minimum(fa, 1) * dimming, vectors[..., 2]
    return Anatomy(Image(anisotropy, affine), Image(axes, affine), brain, unweighted, weighted)


# --- The affine transform, from any pose.

_POSES, _TRIED = 1500, 8
_OUTLINE = 0.25  # is added within the brain, so that its outline counts as its white matter does


def fit_affine(scan: Image, brain: np.ndarray, template: Image) -> np.ndarray:
    """From the scan's mm to the template's. It never mirrors.

    The correlation is taken over the scan's own field of view, so what it cuts off does not pull.
    """
    inside = template.values > 0
    radius = mask_radius(inside, template.sizes)
    ours, theirs = scan.centres(), template.centres()[inside].astype(float)
    scale = float(np.prod(_spreads(theirs)[1:] / _spreads(ours[brain])[1:])) ** 0.5
    margin = ndimage.distance_transform_edt(~brain, scan.sizes) * scale < radius / 5
    middle = ours[brain].mean(axis=0, dtype=float)
    points = np.random.default_rng(0).permutation(_in_order_of_place(ours[margin])) - middle

    def level(share: float, count: int) -> _Level:
        own = Image(scan.values + np.float32(_OUTLINE) * brain, scan.affine)
        other = Image(
            template.values / _bright(template.values) * _bright(scan.values), template.affine
        )
        other = Image(other.values + np.float32(_OUTLINE) * inside, other.affine)
        values = sample(own.smoothed(share * radius / scale), points[:count] + middle)
        return _Level(points[:count], values, other.smoothed(share * radius))

    coarse, centre = level(0.08, 1500), theirs.mean(axis=0)
    turns = Rotation.random(_POSES, rng=0).as_matrix()
    poses = [np.column_stack([scale * turn, centre]) for turn in (np.eye(3), *turns)]
    best = np.argsort([-coarse.correlation(pose) for pose in poses])[:_TRIED]
    found = [coarse.improved(poses[index], 12, rigid=True) for index in {0, *best.tolist()}]
    medium = level(0.04, 5000)
    found = sorted(found, key=medium.correlation)[-3:]
    pose = max((medium.improved(pose, 10) for pose in found), key=medium.correlation)
    affine = np.vstack([level(0.025, 20_000).improved(pose, 8), [0, 0, 0, 1]])
    affine[:3, 3] -= affine[:3, :3] @ middle
    return affine


def _spreads(points: np.ndarray) -> np.ndarray:
    """The SD along each principal axis, the smallest first."""
    return np.asarray(np.sqrt(np.maximum(np.linalg.eigvalsh(np.cov(points.T)), 1e-12)))


def _in_order_of_place(points: np.ndarray) -> np.ndarray:
    """So that the order in which an image is stored does not choose among them."""
    return np.asarray(
        points[np.lexsort(np.round(points.astype(float) / np.ptp(points) + 0.123456, 4).T)], float
    )


def _bright(values: np.ndarray) -> np.float32:
    return np.float32(np.quantile(values[values > 0], 0.95) if values.any() else 1)


class _Level:
    """The scan's values at some points, and the template, smoothed alike. A pose is (3, 4)."""

    def __init__(self, points: np.ndarray, values: np.ndarray, template: Image) -> None:
        self.points, self.template = points, template
        self.values = (values - values.mean()) / max(values.std(), 1e-30)
        slopes = np.stack(np.gradient(template.values), axis=-1) @ np.linalg.inv(
            template.affine[:3, :3]
        )
        self.slopes = Image(slopes.astype(np.float32), template.affine)

    def correlation(self, pose: np.ndarray) -> float:
        seen = sample(self.template, moved(pose, self.points))
        return float(np.mean(self.values * seen) / max(seen.std(), 1e-30))

    def improved(self, pose: np.ndarray, steps: int, rigid: bool = False) -> np.ndarray:
        """Steps of Gauss and Newton on ‖a T(pose x) + c − S(x)‖². ``rigid`` may scale evenly."""
        for _ in range(steps):
            places = moved(pose, self.points)
            seen, slopes, arms = (
                sample(self.template, places),
                sample(self.slopes, places),
                places - pose[:, 3],
            )
            gain = max(np.mean(self.values * seen), 1e-6) / max(seen.var(), 1e-12)
            outer = (slopes[:, :, None] * arms[:, None, :]).reshape(-1, 9)
            ways = _SIMILAR if rigid else np.eye(9)
            design = np.column_stack([gain * outer @ ways, gain * slopes, seen, np.ones(len(seen))])
            step = np.linalg.lstsq(design, self.values, rcond=1e-8)[0]
            change = (ways @ step[:-5]).reshape(3, 3)
            damping = min(1, 0.2 / max(np.abs(change).max(), 1e-30))
            pose = np.column_stack(
                [expm(damping * change) @ pose[:, :3], pose[:, 3] + damping * step[-5:-2]]
            )
        return pose


_SIMILAR = np.array([np.eye(3), *(np.cross(np.eye(3), axis) for axis in np.eye(3))]).reshape(4, 9).T
"""The changes of a matrix that scale it or turn it."""


# --- The warp.

_CELLS = 32  # of the working grid, in the template's radius: 2 mm in an adult
_STILL = Image(np.zeros((1, 1, 1, 3), np.float32), np.eye(4))
_ITERATIONS = (60, 25, 6)  # on grids of 4, 2 and 1 such cells


@dataclass(frozen=True, eq=False)
class Warp:
    """Between the template's mm and the scan's. Both fields are displacements in the template's mm.

    Attributes
    ----------
    affine : from the scan to the template.
    outward, inward : what is added on the way to the scan, before undoing ``affine``; and back.
    """

    affine: np.ndarray
    outward: Image = _STILL
    inward: Image = _STILL

    def to_scan(self, points: np.ndarray) -> np.ndarray:
        return moved(
            np.linalg.inv(self.affine), points + sample(self.outward, points, outside=None)
        )

    def to_template(self, points: np.ndarray) -> np.ndarray:
        points = moved(self.affine, points)
        return np.asarray(points + sample(self.inward, points, outside=None))

    def turned(self, points: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """The unit vectors in the scan, of axes at some points of the template."""
        step = unit(axes) * self.outward.sizes.mean()
        return unit(self.to_scan(points + step) - self.to_scan(points - step))


def fit_warp(scan: Image, template: Image, affine: np.ndarray) -> Warp:
    """Symmetric normalisation by local correlation (Avants et al., 2008), after ``affine``."""
    from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
    from dipy.align.metrics import CCMetric

    inside = template.centres()[template.values > 0]
    cell = mask_radius(template.values > 0, template.sizes) / _CELLS
    grid = np.diag([cell, cell, cell, 1.0])
    shape = np.maximum(np.ptp(inside, axis=0) // cell + 7, 40).astype(int)
    grid[:3, 3] = (inside.min(axis=0) + inside.max(axis=0) - cell * (shape - 1)) / 2
    places = Image(np.empty(shape), grid).centres()
    scale = abs(np.linalg.det(affine)) ** (1 / 3)
    blur = max(scan.sizes.mean() * scale, cell) ** 2  # both get the coarser one's resolution
    static = sample(
        template.smoothed(0.4 * max(blur - template.sizes.mean() ** 2, 0) ** 0.5), places
    )
    own = scan.smoothed(0.4 * (blur / scale**2 - scan.sizes.mean() ** 2 + 1e-9) ** 0.5)
    moving = sample(own, moved(np.linalg.inv(affine), places), outside=np.nan)
    static, unseen = static / _bright(static), np.isnan(moving)
    moving = np.where(unseen, static, moving / _bright(np.nan_to_num(moving)))  # no pull there
    solver: Any = SymmetricDiffeomorphicRegistration(
        CCMetric(3, sigma_diff=2.0, radius=3), level_iters=list(_ITERATIONS)
    )
    solver.verbosity = 0
    mapping = solver.optimize(static.astype(np.float32), moving.astype(np.float32))
    fields = mapping.get_forward_field(), mapping.get_backward_field()
    return Warp(affine, *(Image(np.asarray(field) * np.float32(cell), grid) for field in fields))
