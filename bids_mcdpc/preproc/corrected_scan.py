"""A scan with all its corrections, and what they say about it.

Each volume is interpolated once. What was done to it is told in the terms of fMRIPrep's confounds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import call

import numpy as np
from scipy.spatial.transform import Rotation

from bids_mcdpc.numerics.parallel import in_order
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.preproc.mask import mask_radius
from bids_mcdpc.preproc.motion import Motion
from bids_mcdpc.preproc.registration import rigid_part
from bids_mcdpc.preproc.resampling import Resampler, Spline, Stack, grid_points

_LEAST_SEEN = 0.5  # of all volumes
_LEAST_SEEN_OF_EACH = 0.1  # of the volumes with the same TE, TR and TI
_LEAST_BLOCK = 0.1  # of all volumes: smaller sets of equal times are not checked

_HUMAN_RADIUS = 50.0  # mm (Power et al. 2012)
_SPHERE = "on a sphere of 50 mm for a human head, and of 5 mm for a rodent's"

COLUMNS = {
    **{f"trans_{a}": (f"Shift of the image's centre along the scanner's {a}", "mm") for a in "xyz"},
    **{f"rot_{a}": (f"The {a} component of the head's rotation vector", "rad") for a in "xyz"},
    "framewise_displacement": (f"Motion since the volume before, {_SPHERE}", "mm"),
    "eddy_displacement": (f"RMS scale and shear by eddy currents, {_SPHERE}", "mm"),
    "dropout": ("1 if any slice lost signal", None),
    "dropout_slices": ("Slices that lost signal and were left out of the fit", None),
    "motion_guessed": (
        "1 if the signal was too weak, and the pose comes from its neighbours",
        None,
    ),
}
"""The description and the units of each column."""


@dataclass(frozen=True, eq=False)
class CorrectedSeries:
    """A series, the motion of its volumes from the scan's first, and its field if it has one."""

    stack: Stack
    motion: Motion
    field: np.ndarray | None


class CorrectedScan:
    """Series that are joined on one grid. Their fields lie on that of the first stack."""

    def __init__(
        self, parts: Sequence[CorrectedSeries], shape: tuple[int, ...], affine: np.ndarray
    ) -> None:
        self.parts, self.shape, self.affine = parts, shape, affine
        self.centre = affine[:3] @ [*(np.array(shape) - 1) / 2, 1]
        self.rigid = np.concatenate(
            [rigid_part(p.motion.transforms, p.stack.eddy_directions, self.centre) for p in parts]
        )

    def on_grid(self, images: np.ndarray) -> np.ndarray:
        """Images (..., x, y, z) of the first stack, which is coarser if it was zero-filled."""
        if images.shape[-3:] == self.shape:
            return images
        if images.ndim > 3:
            return np.array([self.on_grid(image) for image in images])
        points = grid_points(self.shape, self.affine)
        return Spline(images, self.parts[0].stack.affine).at(points).reshape(self.shape)

    def _resampler(self, part: CorrectedSeries) -> Resampler:
        field = None if part.field is None else self.on_grid(part.field)
        return Resampler(part.stack, self.shape, self.affine, field)

    def volumes(self, threads: int = 1) -> Iterator[np.ndarray]:
        for part in self.parts:
            resampler, motion = self._resampler(part), part.motion
            jobs = zip(range(len(part.stack)), motion.transforms, motion.dropout, strict=True)
            yield from in_order(call, (partial(resampler.volume, *job) for job in jobs), threads)

    def rotated(self, acquisition: Acquisition) -> Acquisition:
        """The b-tensors as the head, turned back to its first pose, met them."""
        return acquisition.rotated(np.swapaxes(self.rigid[:, :3, :3], 1, 2))

    def pooled_map(self, maps: Sequence[np.ndarray | None]) -> np.ndarray | None:
        """The mean over the volumes of a smooth map that each series has on its own grid."""
        known = [(p, m) for p, m in zip(self.parts, maps, strict=True) if m is not None]
        total = np.zeros(self.shape, np.float32)
        for part, values in known:
            pose = part.motion.transforms.mean(axis=0)
            total += len(part.stack) * self._resampler(part).smooth_map(values, pose)
        return total / sum(len(part.stack) for part, _ in known) if known else None

    def uncorrected_mean(self) -> np.ndarray:
        """The mean of all volumes, placed by their headers alone."""
        total = np.zeros(self.shape, np.float32)
        for stack in (part.stack for part in self.parts):
            own = np.zeros(stack.shape, np.float32)
            for index in range(len(stack)):
                own += np.nan_to_num(stack.data[..., index], posinf=0, neginf=0)
            mean = replace(stack, data=own[..., None])
            total += np.nan_to_num(
                Resampler(mean, self.shape, self.affine, None).volume(0, np.eye(4))
            )
        return total / len(self.rigid)

    def spacing(self, strides: Sequence[np.ndarray]) -> np.ndarray:
        """How many voxels (3,) of the grid span these strides of each stack, at the most."""
        spans = [
            np.abs(np.linalg.solve(self.affine, part.stack.affine)[:3, :3] * own).max(axis=1)
            for part, own in zip(self.parts, strides, strict=True)
        ]
        return np.floor(np.max(spans, axis=0) + 0.6).clip(1).astype(int)

    def confounds(self, radius: float) -> dict[str, np.ndarray]:
        """The ``COLUMNS``, with displacements on a sphere of this radius in mm."""
        motions = [part.motion for part in self.parts]
        transforms = np.concatenate([motion.transforms for motion in motions])
        lost = np.array([slices.sum() for motion in motions for slices in motion.dropout])
        guessed = np.concatenate([motion.guessed for motion in motions])
        return confounds(transforms, self.rigid, self.centre, radius, lost, guessed)


def well_covered(data: np.ndarray, acquisition: Acquisition) -> np.ndarray:
    """The voxels (x, y, z) that enough volumes measured, also at each of the main TE, TR and TI."""
    total, enough = np.zeros(data.shape[:3]), np.ones(data.shape[:3], bool)
    for block in np.unique(acquisition.time_sets):
        volumes = np.flatnonzero(acquisition.time_sets == block)
        seen = sum(np.isfinite(data[..., v]).astype(np.int32) for v in volumes)
        total += seen
        if len(volumes) >= _LEAST_BLOCK * len(acquisition):
            enough &= seen >= _LEAST_SEEN_OF_EACH * len(volumes)
    return enough & (total >= _LEAST_SEEN * len(acquisition))


def nominal_radius(mask: np.ndarray, zooms: np.ndarray) -> float:
    """Of 50 mm and its multiples by powers of ten, the radius that is nearest to an object's.

    Its own would make the same motion count differently in each subject of a study.
    """
    radius = mask_radius(mask, zooms) or _HUMAN_RADIUS
    return float(_HUMAN_RADIUS * 10 ** np.rint(np.log10(radius / _HUMAN_RADIUS)))


def confounds(
    transforms: np.ndarray,
    rigid: np.ndarray,
    centre: np.ndarray,
    radius: float,
    lost: np.ndarray,
    guessed: np.ndarray,
) -> dict[str, np.ndarray]:
    """The ``COLUMNS`` (n,), from transforms (n, 4, 4), their rigid part and the lost slices."""
    shifts = rigid[:, :3] @ [*centre, 1] - centre
    turns = Rotation.from_matrix(rigid[:, :3, :3]).as_rotvec()
    steps = np.abs(np.diff(np.hstack([shifts, radius * turns]), axis=0)).sum(axis=1)
    strain = np.linalg.norm((transforms - rigid)[:, :3, :3], axis=(1, 2))
    values = [*shifts.T, *turns.T, np.r_[np.nan, steps], strain * radius / np.sqrt(3)]
    return dict(zip(COLUMNS, [*values, lost > 0, lost, guessed], strict=True))
