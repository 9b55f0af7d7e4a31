"""The off-resonance field under which images of opposite phase encoding agree, and their poses.

The model is that of Chang and Fitzpatrick (1992) and Andersson et al. (2003). The field is free in
each voxel, held smooth by a penalty, and found by Gauss-Newton steps from coarse grids to fine.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from bids_mcdpc.physics.acquisition import B_ZERO
from bids_mcdpc.preproc.mask import mask_radius
from bids_mcdpc.preproc.motion import Motion
from bids_mcdpc.preproc.references import WEAK, plausible_signals, shell_members
from bids_mcdpc.preproc.registration import (
    LEAST_MATCH,
    Level,
    contrasts,
    levels,
    outline,
    register,
    sampler,
)
from bids_mcdpc.preproc.resampling import (
    Distortion,
    Group,
    Resampler,
    Spline,
    Stack,
    depth,
    filled,
    grid_points,
    moved,
)

_VOXEL_SIZES = (
    0.3,
    0.18,
    0.11,
    0.07,
    0.035,
)  # of the object's radius, where the images are that fine
_STEPS = 6
_MARGIN = 0.3  # of its radius, around the object
# The weight of the displacement's squared gradient, for images that average 1, is the first number
# plus the second times their mean squared difference: noisy images get smoother fields.
_SMOOTHNESS, _PER_MISFIT = 0.02, 3.0
_OUTLIER = 0.5  # a difference beyond this counts ever less
_FOLD, _FOLD_WEIGHT = 0.85, 3.0  # compression beyond this is penalised, as 1 would fold the image


@dataclass(frozen=True, eq=False)
class Opposed:
    """The mean images of a series, and those of the leading series with the same contrasts.

    Both hold one volume per contrast.
    """

    lead: Stack
    other: Stack


def estimate_field(
    pairs: Sequence[Opposed], poses: np.ndarray, grid: Stack, mask: np.ndarray, motion: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The field in Hz on the grid of a series, whose object is ``mask``, and the improved poses.

    ``poses`` (1 + pairs, 4, 4) place the leading images and then the others. With ``motion`` the
    others are refined, except along the phase encoding, where a shift is the same as a field.
    """
    poses, finest = poses.copy(), grid.zooms.min()
    radius = mask_radius(mask, grid.zooms)
    sizes = [share * radius if share * radius > 1.2 * finest else finest for share in _VOXEL_SIZES]
    field = Spline(np.zeros((1, 1, 1)), grid.affine)
    ways = levels(grid, mask)[1].freedom.ways
    whole = Level(grid, mask, 1, max(_MARGIN * radius / finest, 2))
    pairs = [_levelled(p, poses[[0, 1 + k]], whole) for k, p in enumerate(pairs)]
    for size in dict.fromkeys(sizes):
        level = Level(grid, mask, size / finest, max(_MARGIN * radius / size, 2))
        level.freedom.ways = ways
        problem = _FieldProblem(pairs, level, sharp=size == finest)
        values = field.at(level.points).astype(float)
        for step in range(_STEPS):
            values = problem.improved(values, poses)
            if motion and step % 2 and size <= sizes[1]:
                poses[1:] = problem.aligned(values, poses)
        field = Spline(values.reshape(level.shape), level.affine)
    return field.at(grid_points(grid.shape, grid.affine)).reshape(grid.shape), poses


def _levelled(pair: Opposed, poses: np.ndarray, level: Level) -> Opposed:
    """A pair whose images average 1 in the object, and have the same noise floor around it.

    One may have lost its floor to the Rician correction, which the field must not try to explain.
    Distortion keeps the total signal, so the gains are found before any field: it could feed an
    error of theirs by pushing signal out of view.
    """
    stacks, inside = (pair.lead, pair.other), level.mask.ravel()
    voxels = [
        moved(np.linalg.solve(stack.affine, pose), level.points)
        for stack, pose in zip(stacks, poses, strict=True)
    ]
    seen = _in_view(voxels[0], stacks[0].shape) * _in_view(voxels[1], stacks[1].shape)
    around = ~inside & (seen > 0)
    means, floors = np.zeros((2, 2, len(pair.lead)), np.float32)
    for side, index in np.ndindex(means.shape):
        stack = stacks[side]
        image = Spline(stack.data[..., index], stack.affine, 0).at_voxels(voxels[side])
        if around.any():
            floors[side, index] = max(min(np.median(image[around]), image[around].mean()), 0)
        total = (image - floors[side, index] * around) @ seen
        means[side, index] = max(total / (inside @ seen + 1e-30), 1e-30)
    floors /= means
    lacking = np.sqrt(floors.max(axis=0) ** 2 - floors**2)
    levelled = []
    for stack, mean, floor in zip(stacks, means, lacking, strict=True):
        data = stack.data / mean
        data = np.minimum(data, 0) + np.hypot(np.maximum(data, 0), floor)
        levelled.append(replace(stack, data=data))
    return Opposed(*levelled)


def _in_view(voxels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.clip(2 * depth(voxels, shape) + 1, 0, 1)


def _along(matrix: sparse.sparray, axis: int, shape: tuple[int, ...]) -> sparse.csr_array:
    factors = [matrix if a == axis else sparse.eye_array(n) for a, n in enumerate(shape)]
    return sparse.csr_array(reduce(sparse.kron, factors))


def _slope(level: Level, direction: np.ndarray) -> sparse.csr_array:
    """The derivative of a flat image along a vector of scanner space, as by ``np.gradient``."""
    voxels = np.linalg.solve(level.affine[:3, :3], direction)
    total = sparse.csr_array(2 * (level.points.shape[1],))
    for axis, size in enumerate(level.shape):
        if size > 1 and abs(voxels[axis]) > 1e-4 * np.abs(voxels).max():
            central = sparse.csr_array(np.gradient(np.eye(size), axis=0))
            total += voxels[axis] * _along(central, axis, level.shape)
    return total


class _Unwarped:
    """One mean image on a level, as it looks once a field is undone."""

    def __init__(self, stack: Stack, index: int, level: Level, sharp: bool) -> None:
        self.spline = Spline(stack.data[..., index], stack.affine, None if sharp else level.blur)
        self.level, self.shift = level, stack.shift_per_hz
        self.slope = _slope(level, self.shift)

    def undone(self, field: np.ndarray, pose: np.ndarray) -> tuple[np.ndarray, ...]:
        """The values, their derivative by the field, the density, and whether each is in view."""
        voxels = moved(self.spline.to_voxels @ pose, self.level.points)
        in_view = _in_view(voxels, self.spline.shape)
        along = (self.spline.to_voxels[:3, :3] @ self.shift)[:, None]
        voxels = voxels + along * field
        reach = 0.5 / np.linalg.norm(along)
        before, values, after = (
            self.spline.at_voxels(voxels + side * reach * along) for side in (-1, 0, 1)
        )
        return values, (after - before) / (2 * reach), 1 + self.slope @ field, in_view


class _FieldProblem:
    """The differences between opposed images on one level, and the penalties on the field."""

    def __init__(self, pairs: Sequence[Opposed], level: Level, sharp: bool) -> None:
        self.level = level
        self.views = [
            (1 + p, _Unwarped(pair.lead, i, level, sharp), _Unwarped(pair.other, i, level, sharp))
            for p, pair in enumerate(pairs)
            for i in range(len(pair.lead))
        ]
        self.mm_per_hz = float(np.linalg.norm(pairs[0].lead.shift_per_hz))
        self.roughness = sparse.csr_array(2 * (level.points.shape[1],))
        for axis, zoom in enumerate(np.linalg.norm(level.affine[:3, :3], axis=0)):
            forward = sparse.csr_array(np.diff(np.eye(level.shape[axis]), axis=0))
            self.roughness += _along(forward.T @ forward, axis, level.shape) / zoom**2
        self.roughness *= self.mm_per_hz**2

    def _misfit(self, field: np.ndarray, poses: np.ndarray) -> float:
        """The mean squared difference of opposed images in the object, from its median."""
        inside, misfits = self.level.mask.ravel(), []
        for pose, *views in self.views:
            images = []
            for view, place in zip(views, poses[[0, pose]], strict=True):
                values, _, density, _ = view.undone(field, place)
                images.append(values * density)
            misfits.append(np.median((images[0] - images[1])[inside] ** 2))
        return 2.2 * float(np.mean(misfits))

    def _terms(
        self, field: np.ndarray, poses: np.ndarray, linearise: bool
    ) -> tuple[float, list[tuple[sparse.csr_array, np.ndarray]]]:
        """The cost of the differences and of folding, and their weighted Jacobians and values."""
        cost, terms = 0.0, []
        for pose, lead, other in self.views:
            a, slope_a, density_a, seen_a = lead.undone(field, poses[0])
            b, slope_b, density_b, seen_b = other.undone(field, poses[pose])
            share = seen_a * seen_b / len(self.views)
            differences = a * density_a - b * density_b
            softness = np.sqrt(1 + (differences / _OUTLIER) ** 2)
            cost += 2 * _OUTLIER**2 * share @ (softness - 1)
            if linearise:
                root = np.sqrt(share / softness)
                jacobian = sparse.diags_array(root * (slope_a * density_a - slope_b * density_b))
                jacobian += sparse.diags_array(root * a) @ lead.slope
                jacobian -= sparse.diags_array(root * b) @ other.slope
                terms.append((sparse.csr_array(jacobian), root * differences))
        slope = self.views[0][1].slope
        squeeze = slope @ field
        excess = _FOLD_WEIGHT * (squeeze - np.clip(squeeze, -_FOLD, _FOLD))
        if linearise:
            terms.append((sparse.diags_array(_FOLD_WEIGHT * (excess != 0)) @ slope, excess))
        return cost + excess @ excess, terms

    def improved(self, field: np.ndarray, poses: np.ndarray) -> np.ndarray:
        """The field after one Gauss-Newton step."""
        penalty = (_SMOOTHNESS + _PER_MISFIT * self._misfit(field, poses)) * self.roughness
        cost, terms = self._terms(field, poses, linearise=True)
        cost += field @ (penalty @ field)
        hessian = sparse.csr_array(sum((j.T @ j for j, _ in terms), penalty))
        gradient = sum((j.T @ values for j, values in terms), penalty @ field)
        scaling = sparse.diags_array(1 / hessian.diagonal())
        step, _ = cg(hessian, -gradient, rtol=0.02, maxiter=40, M=scaling)
        for length in (1, 0.5, 0.2):
            tried = field + length * step
            if self._terms(tried, poses, linearise=False)[0] + tried @ (penalty @ tried) < cost:
                return tried
        return field

    def aligned(self, field: np.ndarray, poses: np.ndarray) -> np.ndarray:
        """The poses of the other series, registered to the lead with the field undone."""
        level, found = self.level, poses.copy()
        for pose, lead, other in {entry[0]: entry for entry in self.views}.values():
            values, _, density, seen = lead.undone(field, poses[0])
            generators = level.freedom.generators(poses[pose], eddy=False, fixed=lead.shift[None])
            distortion = Distortion(field.reshape(level.shape), level.affine, other.shift)
            sample = sampler(level, other.spline, distortion=distortion)
            reference = level.reference((values * density).astype(np.float32))
            found[pose] = register(
                level, sample, [reference], poses[pose], generators, seen
            ).transform
        return found[1:]


# --- Groups of series that are distorted differently: their poses and their fields.

_SAME_CONTRAST = 0.06  # the RMS difference of plausible signals, each scaled to an RMS of 1
_MOST_AVERAGED = 60  # volumes


@dataclass(frozen=True)
class FieldLink:
    """The indices of the groups that estimate a field, and of those that it corrects."""

    sources: tuple[int, ...]
    targets: tuple[int, ...]


@dataclass(eq=False)
class Placement:
    """The pose (groups, 4, 4) of each group, and each link's field on the first series' grid.

    A field is None if it could not be estimated. ``qc`` holds the first field, and its weakly
    weighted images (k, x, y, z) before and after the correction.
    """

    poses: np.ndarray
    fields: list[np.ndarray | None]
    warnings: list[str] = field(default_factory=list)
    qc: dict[str, np.ndarray] = field(default_factory=dict)


def place_groups(
    groups: Sequence[Group], motions: Sequence[Motion], links: Sequence[FieldLink], align: bool
) -> Placement:
    """Estimate the fields and, with ``align``, each group's pose relative to the first."""
    result = Placement(np.tile(np.eye(4), (len(groups), 1, 1)), [None] * len(links))
    if len(groups) == 1:
        return result
    placer = _Placer(groups, motions, result)
    if placer.obstacle:
        result.warnings += [f"No field was estimated: {placer.obstacle}."] * bool(links)
        return result
    others = list(range(1, len(groups))) if align else []
    for group in others:
        placer.align(group, {})
    if not links:
        return result
    found = [placer.field(link, align) for link in links]
    fields = {group: f for link, f in zip(links, found, strict=True) for group in link.targets}
    settled = {0} | {group for link in links if 0 in link.targets for group in link.sources}
    for index, link in enumerate(links):
        if align and settled.isdisjoint(link.sources):
            found[index] = placer.align_with_field(link, found[index], fields)
            fields |= dict.fromkeys(link.targets, found[index])
            settled.update(link.sources)
    result.fields = list(found)
    for group in others:
        if group in fields and group not in settled:
            placer.align(group, fields)
    return result


def _match(first: Group, second: Group) -> tuple[list[tuple[np.ndarray, np.ndarray]], float]:
    """Volumes of each group whose means look alike, and how far the best pair differs.

    The first pair is weakly weighted. A second holds all weighted shells that the groups share.
    """
    shells, signals, b = [], [], []
    for acquisition in (first.acquisition, second.acquisition):
        members = shell_members(acquisition)
        plausible = plausible_signals(acquisition)
        shells.append(members)
        signals.append(np.array([plausible[:, volumes].mean(axis=1) for volumes in members]))
        b.append(np.array([acquisition.b[volumes].mean() for volumes in members]))
    a, c = (s / np.linalg.norm(s, axis=1, keepdims=True) for s in signals)
    apart = np.sqrt(np.maximum(2 - 2 * a @ c.T, 0))
    weak = np.outer(*(values <= max(values.min() + B_ZERO, WEAK) for values in b))
    brightness = np.median(signals[0], axis=1, keepdims=True)
    ranking = np.where(weak, apart - _SAME_CONTRAST * brightness / brightness.max(), np.inf)
    i, j = np.unravel_index(np.argmin(ranking), apart.shape)
    pairs = [(shells[0][i], shells[1][j])]
    shared = [
        (shells[0][k], shells[1][m])
        for k, m in enumerate(apart.argmin(axis=1))
        if apart[k, m] < _SAME_CONTRAST and b[0][k] > WEAK and not weak[k, m]
    ]
    if shared:
        # As many of each shell from both, and whole shells, so that the means stay alike.
        shared = [(x[: len(y)], y[: len(x)]) for x, y in sorted(shared, key=lambda p: -len(p[0]))]
        count = 1 + np.searchsorted(np.cumsum([len(x) for x, _ in shared]), _MOST_AVERAGED)
        x, y = map(np.concatenate, zip(*shared[:count], strict=True))
        pairs.append((x, y))
    return pairs, float(apart[i, j])


class _Placer:
    def __init__(
        self, groups: Sequence[Group], motions: Sequence[Motion], result: Placement
    ) -> None:
        self.groups, self.motions, self.result = groups, motions, result
        self.grid = groups[0].stacks[0]
        self.mask, self.obstacle = outline(self.grid)

    def _means(self, index: int, sets: Sequence[np.ndarray]) -> Stack:
        """The mean of each set of a group's volumes, without their motion within the group."""
        group, motion = self.groups[index], self.motions[index]
        grid = group.stacks[0]
        resamplers = {s: Resampler(s, grid.shape, grid.affine, None) for s in group.stacks}
        means = np.zeros((*grid.shape, len(sets)), np.float32)
        for k, volumes in enumerate(sets):
            total, count = np.zeros((2, *grid.shape))
            for v in volumes:
                stack, own = group.locate(v)
                volume = resamplers[stack].volume(own, motion.transforms[v], motion.dropout[v])
                total += np.nan_to_num(volume, posinf=0, neginf=0)
                count += np.isfinite(volume)
            means[..., k] = filled(total / np.where(count > 0, count, np.nan))
        return replace(grid, data=means)

    def _opposed(self, lead: int, other: int) -> tuple[Opposed, float]:
        pairs, apart = _match(self.groups[lead], self.groups[other])
        first, second = zip(*pairs, strict=True)
        return Opposed(self._means(lead, first), self._means(other, second)), apart

    def align(self, group: int, fields: dict[int, np.ndarray]) -> None:
        """Register a group to the first, each with its field undone if it has one."""
        images, _ = self._opposed(0, group)
        pose = self.result.poses[group]
        for level in levels(self.grid, self.mask):
            samplers = []
            for index, stack in ((0, images.lead), (group, images.other)):
                distortion = None
                if index in fields:
                    values = Spline(fields[index], self.grid.affine).at(level.points)
                    distortion = Distortion(
                        values.reshape(level.shape), level.affine, stack.shift_per_hz
                    )
                spline = Spline(stack.data[..., 0], stack.affine, level.blur)
                samplers.append(sampler(level, spline, distortion=distortion))
            fixed, trust = samplers[0](np.eye(4), True)
            generators = level.freedom.generators(pose, eddy=False)
            references = contrasts(fixed, fixed, level)[1::3]
            found = register(level, samplers[1], references, pose, generators, trust, rounds=30)
            pose = found.transform
        if found.match < LEAST_MATCH:
            self.result.warnings.append(
                "Series of different phase encoding look too unlike to be aligned, so their "
                "headers were trusted. Check that they show the same head."
            )
        else:
            covariance = found.covariance(samplers[1](pose, True)[0])
            self.result.poses[group] = level.freedom.significant(pose, generators, covariance)

    def align_with_field(
        self, link: FieldLink, field: np.ndarray, fields: dict[int, np.ndarray]
    ) -> np.ndarray:
        """Move a link's sources and their field, as one, onto the first group. Returns the field.

        They were placed while still distorted, and the field was found in that pose.
        """
        poses, sources = self.result.poses, list(link.sources)
        group = min(sources, key=lambda g: (g not in link.targets, g))
        spline, start = Spline(field, self.grid.affine), poses[sources]
        points = grid_points(self.grid.shape, self.grid.affine)
        for _ in range(2):  # a registration holds the field where it is
            self.align(group, fields | {group: field})
            change = np.linalg.solve(start[sources.index(group)], poses[group])
            field = spline.at(moved(change, points)).reshape(field.shape)
        poses[sources] = start @ change
        return field

    def field(self, link: FieldLink, align: bool) -> np.ndarray:
        """Estimate a link's field, and refine the poses of its sources."""

        def direction(group: int) -> np.ndarray:
            shift = self.groups[group].stacks[0].shift_per_hz
            return shift / (np.linalg.norm(shift) + 1e-30)

        lead = max(link.sources, key=lambda g: (round(direction(g) @ direction(0), 1), -g))
        others = [group for group in link.sources if group != lead]
        pairs, distances = zip(*(self._opposed(lead, other) for other in others), strict=True)
        if max(distances) > 2 * _SAME_CONTRAST:
            self.result.warnings.append(
                "The images of opposite phase encoding differ in b, TE, TR or TI, so the field is "
                "less sure. Check the corrected images, most of all the frontal lobes."
            )
        poses = self.result.poses[[lead, *others]]
        centre = self.grid.affine @ [*np.argwhere(self.mask).mean(axis=0), 1]
        for pose, other in zip(poses[1:], others, strict=True):
            if direction(other) @ direction(lead) < -0.5:
                # That offset is the mean distortion, which is for the field to explain.
                offset = ((pose - poses[0]) @ centre)[:3] @ direction(lead)
                pose[:3, 3] -= offset * direction(lead)
        found, poses = estimate_field(pairs, poses, self.grid, self.mask, align)
        self.result.poses[others] = poses[1:]
        if not self.result.qc:
            images = list(zip([pairs[0].lead, *(pair.other for pair in pairs)], poses, strict=True))
            self.result.qc = {
                "distortion_before": np.array([self._shown(s, np.eye(4), None) for s, _ in images]),
                "distortion_after": np.array([self._shown(s, pose, found) for s, pose in images]),
                "field": found,
            }
        return found

    def _shown(self, stack: Stack, pose: np.ndarray, field: np.ndarray | None) -> np.ndarray:
        resampler = Resampler(stack, self.grid.shape, self.grid.affine, field)
        return np.nan_to_num(resampler.volume(0, pose))
