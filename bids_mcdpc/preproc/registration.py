"""Registration of one volume to a reference of similar contrast, on ever finer working grids.

A transform (4, 4) takes a point of the head at rest to where a volume shows it, in scanner space.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.linalg import eigh, null_space

from bids_mcdpc.numerics.probability import MAD_TO_SD
from bids_mcdpc.preproc.mask import SHADING, brain_mask, mask_radius
from bids_mcdpc.preproc.resampling import Distortion, Spline, Stack, depth, grid_points, moved

# --- The transforms that motion and eddy currents make.

_IDENTITY = np.eye(4)
_CRITICAL_Z = 3.0  # standard errors
_SYMMETRIC = 0.025  # the squared change of an image under a movement, relative to the largest
_LEAST_LEVER = 3.0  # voxels: over a shorter RMS extent, eddy currents shear by nothing that shows


def rigid_part(
    transforms: np.ndarray, eddy_directions: np.ndarray, centre: np.ndarray
) -> np.ndarray:
    """The motion (..., 4, 4) in transforms, judged by the directions that eddy currents spare."""
    trust = np.eye(3) - 0.999 * eddy_directions.T @ eddy_directions
    left, _, right = np.linalg.svd(trust @ transforms[..., :3, :3])
    rigid = transforms.copy()
    rigid[..., :3, :3] = left @ right
    rigid[..., :3, 3] += (transforms - rigid)[..., :3, :3] @ centre
    return rigid


def transform_of(change: np.ndarray) -> np.ndarray:
    """T = (I - C/2)⁻¹ (I + C/2) for a mixture C (..., 4, 4) of generators.

    This is Cayley's map. Like the exponential, it takes turns and shifts to a rigid transform.
    """
    return np.linalg.solve(_IDENTITY - change / 2, _IDENTITY + change / 2)


def change_of(transform: np.ndarray) -> np.ndarray:
    """The inverse of ``transform_of``."""
    return 2 * np.linalg.solve(transform + _IDENTITY, transform - _IDENTITY)


def flows(generators: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The displacements (k, 3, n) that small changes (k, 4, 4) give points (3, n)."""
    rows = generators[:, :3].reshape(-1, 4).astype(np.float32)
    return (rows[:, :3] @ points + rows[:, 3:]).reshape(len(generators), 3, -1)


class Freedom:
    """The ways in which an object may move, each scaled to shift it by 1 mm on average.

    ``points`` (3, n) fill the object. It shifts along ``directions`` (2 or 3, 3) and turns within
    their span; eddy currents scale and shear it along ``eddy_directions``. The rows of ``ways``
    mix those shifts and turns into the ones that are estimated. Its voxels measure ``zoom`` mm.
    """

    def __init__(
        self, points: np.ndarray, directions: np.ndarray, eddy_directions: np.ndarray, zoom: float
    ) -> None:
        self.directions, self.eddy_directions = directions, eddy_directions
        self._least_lever = _LEAST_LEVER * zoom
        self.centre = points.mean(axis=1, dtype=float)
        homogeneous = np.vstack([points, np.ones(points.shape[1])])
        self._moments = homogeneous @ homogeneous.T / points.shape[1]
        pairs = [(a, b) for i, a in enumerate(directions) for b in directions[:i]]
        turns = [np.outer(a, b) - np.outer(b, a) for a, b in pairs]
        self._rigid = np.concatenate(
            [
                self._generators(np.zeros((len(directions), 3, 3)), directions),
                self._generators(np.reshape(turns, (-1, 3, 3))),
            ]
        )
        self.ways = np.eye(len(self._rigid))

    def _generators(self, linear: np.ndarray, shifts: np.ndarray | float = 0.0) -> np.ndarray:
        generators = np.zeros((len(linear), 4, 4))
        generators[:, :3, :3], generators[:, :3, 3] = linear, shifts - linear @ self.centre
        return generators / self.size(generators)[:, None, None]

    def size(self, change: np.ndarray) -> np.ndarray:
        """The RMS displacement in mm that a difference (..., 4, 4) of transforms makes."""
        return np.sqrt(np.einsum("...ij,jk,...ik->...", change, self._moments, change))

    def generators(
        self, transform: np.ndarray, eddy: bool, fixed: np.ndarray | None = None
    ) -> np.ndarray:
        """The small changes (k, 4, 4) that may precede a transform; none along ``fixed`` (m, 3)."""
        ways = self.ways
        if fixed is not None:
            shifts = ways[:, : len(self.directions)] @ self.directions
            ways = null_space(fixed @ shifts.T, rcond=1e-3).T @ ways
        rigid = (ways @ self._rigid.reshape(-1, 16)).reshape(-1, 4, 4)
        if not eddy:
            return rigid
        turned = self.eddy_directions @ np.linalg.inv(transform[:3, :3]).T
        linear = np.einsum("ai,bj->abij", turned, self.directions).reshape(-1, 3, 3)
        # With two eddy directions, one of the shears within the slice repeats a rotation.
        shears = self._generators(np.delete(linear, 1, axis=0) if len(turned) > 1 else linear)
        long_enough = np.sum(shears[:, :3, :3] ** 2, axis=(1, 2)) < self._least_lever**-2
        return np.concatenate([rigid, shears[long_enough]])

    def causes(self, generators: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of these ``generators`` the head can bring about, and which eddy currents can."""
        by_head = np.arange(len(generators)) < len(self.ways)
        shifts = generators[:, :3] @ [*self.centre, 1]
        along = np.linalg.norm(shifts @ self.eddy_directions.T, axis=1)
        return by_head, ~by_head | (along > 0.5)

    def _products(self, changes: np.ndarray, generators: np.ndarray) -> np.ndarray:
        return np.einsum("...ij,aij->...a", changes, generators @ self._moments)

    def amounts(self, changes: np.ndarray, generators: np.ndarray) -> np.ndarray:
        """The mixtures (..., k) of generators that come closest to changes (..., 4, 4)."""
        return self._products(changes, generators) @ np.linalg.inv(
            self._products(generators, generators)
        )

    def drop_symmetries(self, points: np.ndarray, gradients: np.ndarray, noise: np.ndarray) -> None:
        """Give up the movements that an image, with these gradients (3, n), does not show.

        A bottle looks the same when it turns about its axis or slides along it. Its noise does
        not, so the variance that this gives the gradients along each direction is taken off.
        """
        motions = flows(self._rigid, points).astype(float)
        changes = np.einsum("kip,ip->kp", motions, gradients)
        by_noise = (np.sqrt(noise)[:, None] * self.directions @ motions).reshape(len(motions), -1)
        strengths, ways = np.linalg.eigh(changes @ changes.T - by_noise @ by_noise.T)
        if strengths[0] < _SYMMETRIC * strengths[-1] > 0:
            kept = ways.T[strengths >= _SYMMETRIC * strengths[-1]]
            # Equal strengths leave the mixtures to chance, so take those nearest to the plain ways.
            self.ways = np.linalg.eigh(kept * np.arange(len(ways)) @ kept.T)[1].T @ kept

    def rigid(self, transforms: np.ndarray) -> np.ndarray:
        return rigid_part(transforms, self.eddy_directions, self.centre)

    def significant(
        self, transform: np.ndarray, generators: np.ndarray, covariance: np.ndarray
    ) -> np.ndarray:
        """A lone transform without those of its parts that its error can explain."""
        metric, change = self._products(generators, generators), change_of(transform)
        variances, ways = eigh(metric @ covariance @ metric, metric)
        parts = self._products(change, generators) @ ways
        doubt = np.minimum((_CRITICAL_Z**2 * variances / (parts**2 + 1e-30)) ** 2, 1)
        return transform_of(change - np.tensordot(ways @ (doubt * parts), generators, 1))


# --- The working grids on which images are compared.

THIN = 3
"""With at most this many slices, an image moves only within their plane."""

_LEAST_WIDTH = 16  # voxels
_MOST_VOXELS = 150_000  # of the fine grid
_MOST_POINTS = 20_000  # that a registration looks at
_BAND = 0.35  # of the mean intensity
_OFFSETS, _STENCIL = np.array([-2, -1, 1, 2]), np.array([1, -8, 8, -1], np.float32) / 12
_IN_AIR = 2 - np.pi / 2  # the variance of a magnitude without signal, over that with it
_BLOCK = 4  # voxels: errors are taken as independent between cubes of this side


class Level:
    """A working grid around an object: a crop of a series' grid, ``step`` times as coarse.

    Images on it are flat, in the order of ``points``. ``chosen`` are those within ``margin`` voxels
    of the object that a registration uses, sorted into cubes that begin at ``block_starts``.
    """

    def __init__(self, stack: Stack, mask: np.ndarray, step: float, margin: float = 2) -> None:
        shape, inside = np.array(stack.shape), np.argwhere(mask)
        finest = stack.zooms.min()
        self.zoom, self.radius = step * finest, mask_radius(mask, stack.zooms)
        # Rounded, or the last digit of a header could shift the grid by half a step.
        steps = np.clip((self.zoom / stack.zooms).round(3), 1, np.maximum((shape - 1) / 5, 1))
        reach = np.ceil((margin + 1) * steps)
        first = np.maximum(inside.min(axis=0) - reach, 0)
        span = np.minimum(inside.max(axis=0) + reach, shape - 1) - first
        crop = np.diag([*steps, 1])
        crop[:3, 3] = first + span % steps / 2
        self.shape = tuple((span // steps).astype(int) + 1)
        self.affine = stack.affine @ crop
        self.blur = 0.5 * float(np.sqrt(step**2 - 1)) * finest
        self.points = grid_points(self.shape, self.affine)
        share = Spline(mask, stack.affine, 0).at(self.points).reshape(self.shape)
        self.mask = share > 0.5 * share.max()
        self.freedom = Freedom(
            self.points[:, self.mask.ravel()],
            stack.directions[shape > THIN],
            stack.eddy_directions,
            finest,
        )
        region = ndimage.distance_transform_edt(~self.mask) <= margin
        chosen = np.flatnonzero(region)
        chosen = np.sort(np.random.default_rng(0).permutation(chosen)[:_MOST_POINTS])
        cells = np.array(np.unravel_index(chosen, self.shape)) // _BLOCK
        blocks = np.ravel_multi_index(tuple(cells), self.shape)
        self.chosen = chosen[np.argsort(blocks, kind="stable")]
        self.block_starts = np.unique(np.sort(blocks), return_index=True)[1]
        self.chosen_points = np.ascontiguousarray(self.points[:, self.chosen])
        offsets = self.chosen_points - self.freedom.centre[:, None].astype(np.float32)
        self.ramps = offsets / (offsets.std(axis=1, keepdims=True) + np.float32(self.zoom))
        self._per_mm = np.linalg.inv(self.affine[:3, :3]).T.astype(np.float32)

    @cached_property
    def _differences(self) -> sparse.csr_array:
        """Takes a flat image to its derivatives along each axis, at the chosen points."""
        voxels = np.array(np.unravel_index(self.chosen, self.shape))
        around = voxels[:, None, :, None] + np.eye(3, dtype=int)[:, :, None, None] * _OFFSETS
        columns = np.ravel_multi_index(tuple(around), self.shape, "clip").ravel().astype(np.int32)
        starts = np.arange(0, len(columns) + 1, len(_STENCIL), dtype=np.int32)
        shape = voxels.size, self.points.shape[1]
        return sparse.csr_array((np.tile(_STENCIL, voxels.size), columns, starts), shape)

    def gradients(self, image: np.ndarray) -> np.ndarray:
        """The gradient (3, chosen points) of a flat image on this grid, per mm."""
        return self._per_mm @ (self._differences @ image).reshape(3, -1)

    def reference(self, image: np.ndarray) -> np.ndarray:
        """The value and the gradient (4, chosen points) of a flat image."""
        return np.concatenate([image[None, self.chosen], self.gradients(image)], dtype=np.float32)


def outline(stack: Stack) -> tuple[np.ndarray, str | None]:
    """The object in a series, and the reason if it cannot be registered."""
    mask = brain_mask(stack.data, stack.zooms)
    if np.sort(stack.shape)[1] < _LEAST_WIDTH:
        return mask, f"the image is less than {_LEAST_WIDTH} voxels wide"
    if mask.sum() < 100 or mask.mean() > 0.95:
        return mask, "the image shows no outline of a head or phantom"
    return mask, None


def levels(stack: Stack, mask: np.ndarray) -> tuple[Level, Level]:
    """A coarse working grid, which finds large movements, and a fine one."""
    fine = Level(stack, mask, 1)
    step = max((np.prod(fine.shape) / _MOST_VOXELS) ** (1 / 3), 1)
    coarse = Level(stack, mask, max(np.sort(fine.shape)[1] / 20, 1.5))
    fine = fine if step < 1.1 else Level(stack, mask, step)
    volumes = sorted(np.moveaxis(stack.data, 3, 0), key=lambda volume: np.nansum(volume[mask]))
    images = [
        Spline(v, stack.affine, fine.blur).at(fine.points) for v in volumes[:1] + volumes[-2:]
    ]
    gradients = [fine.gradients(image / (np.abs(images[-1]).mean() + 1e-30)) for image in images]
    dim, second, bright = gradients[0], gradients[-2], gradients[-1]
    # Two bounds on the noise, as structure only adds to either.
    noise = np.minimum(
        _gradient_noise(fine, bright - second) / 2, _gradient_noise(fine, dim) / _IN_AIR
    )
    fine.freedom.drop_symmetries(fine.chosen_points, bright, noise)
    coarse.freedom.ways = fine.freedom.ways
    return coarse, fine


def _gradient_noise(level: Level, gradients: np.ndarray) -> np.ndarray:
    """The robust variance of gradients along each direction of motion, away from the outline."""
    depths = ndimage.distance_transform_edt(level.mask).ravel()[level.chosen]
    along = level.freedom.directions @ gradients[:, depths >= np.median(depths[depths > 0])]
    return (MAD_TO_SD * np.median(np.abs(along), axis=1)) ** 2


def contrasts(prediction: np.ndarray, anchor: np.ndarray, level: Level) -> list[np.ndarray]:
    """References whose mixtures take up the errors of contrast in a prediction.

    The edges are among them, since a rim of fluid that fades would pass for a shrinking brain.
    """
    a, b = (i / (np.abs(i[level.chosen]).mean() + 1e-30) for i in (prediction, anchor))
    images = [a, b, np.tanh(a), np.tanh(b), np.tanh(2 * b)]
    for image in (b.reshape(level.shape), images[-1].reshape(level.shape)):
        gradients = [
            ndimage.correlate1d(image, [-1, 0, 1], axis, mode="nearest") for axis in range(3)
        ]
        images += [
            np.linalg.norm(gradients, axis=0),
            ndimage.gaussian_filter(image, 1, mode="nearest"),
        ]
    return [level.reference(image.ravel()) for image in images]


def tissue_classes(anchor: np.ndarray, target: np.ndarray, level: Level) -> list[np.ndarray]:
    """References that can turn the anchor's contrast into a target's that is far from it.

    Each is one band of the anchor's intensity, under the shading that the coils give the target.
    """
    inside, width = level.mask.astype(np.float32), SHADING * level.radius / level.zoom
    local, share = (
        ndimage.gaussian_filter(i, width) for i in (target.reshape(level.shape) * inside, inside)
    )
    shading = np.abs(local / (share + 1e-3)).ravel()
    shading += 0.05 * shading[level.chosen].mean() + 1e-30
    even = anchor / shading
    even /= np.abs(even[level.mask.ravel()]).mean() + 1e-30
    centres = np.arange(_BAND, 2.5, _BAND, dtype=np.float32)
    return [level.reference(shading * np.exp(-(((even - c) / _BAND) ** 2))) for c in centres]


# --- The registration, by Gauss and Newton's method.

LEAST_MATCH = 0.5
"""A volume that correlates less with its reference holds too little signal to be registered."""

_AT_EDGE = 0.01  # the weight of a voxel in view that is blurred with what lies beyond
_LONGEST_STEP = 2.0  # voxels
_EXPECTED = 0.5  # voxels: the SD of the prior
_RAMP_RIDGE = 1e4  # per squared misfit: a noisy volume cannot afford to fit ramps
_MOST_STRAIN = 0.15  # no eddy current scales or shears by more

Sampler = Callable[[np.ndarray, bool], tuple[np.ndarray, np.ndarray]]
"""(transform, at all points of a level or the chosen?) -> values, and weights from 0 to 1."""


def sampler(
    level: Level,
    spline: Spline,
    good_slices: np.ndarray | None = None,
    slice_axis: int = 2,
    distortion: Distortion | None = None,
) -> Sampler:
    """Sample a volume. Its edge has next to no weight, and slices that are not good have none."""

    def sample(transform: np.ndarray, everywhere: bool) -> tuple[np.ndarray, np.ndarray]:
        points = level.points if everywhere else level.chosen_points
        voxels = moved(spline.to_voxels @ transform, points)
        gain = np.linalg.det(transform).astype(np.float32)
        if distortion:
            which = slice(None) if everywhere else level.chosen
            voxels += distortion.shifts(spline, which)
            gain = gain * distortion.density[which]
        inside = depth(voxels, spline.shape, THIN)
        weights = (1.25 * inside).clip(_AT_EDGE, 1) * (inside > -0.5)
        if good_slices is not None and not good_slices.all():
            good = np.interp(voxels[slice_axis], np.arange(len(good_slices)), good_slices)
            weights *= np.clip(3 * good - 2, 0, 1)
        return spline.at_voxels(voxels) * gain, weights

    return sample


class Registered(NamedTuple):
    """A transform, and the ``covariance`` of the amounts of the generators in it.

    ``match`` is the correlation of the volume with the fitted reference, or 0 if the transform is
    absurd. The covariance needs the volume that the transform gives on the level's grid.
    """

    transform: np.ndarray
    match: float
    covariance: Callable[[np.ndarray], np.ndarray]


class _Contrast:
    """Mixtures of references (k, 4, points), of three ramps across the first, and of a constant.

    A ramp of intensity, from the coils or from turning fibres, must not pass for a shift.
    """

    def __init__(self, level: Level, references: Sequence[np.ndarray]) -> None:
        self._ramps, self._count = level.ramps, len(references)
        self.basis = np.ones((self._count + 4, len(level.chosen)), np.float32)
        self._gradients = np.empty((self._count, *level.ramps.shape), np.float32)
        for k, reference in enumerate(references):
            scale = 1 / _mean_size(reference[0])
            self.basis[k], self._gradients[k] = reference[0] * scale, reference[1:] * scale
        self.basis[-4:-1] = self.basis[0] * level.ramps

    def fit(self, images: np.ndarray, weights: np.ndarray, misfit: float) -> np.ndarray:
        """The mixtures (..., k + 4) that come closest to images (..., points)."""
        weighted = self.basis * weights
        gram = (weighted @ self.basis.T).astype(float)
        gram[-4:-1, -4:-1] += _RAMP_RIDGE * misfit * np.eye(3)
        return _solve(gram, weighted @ images.T, 1e-5).T.astype(np.float32)

    def gradient(self, mixture: np.ndarray) -> np.ndarray:
        """The gradient (3, points) of a mixture."""
        plain = mixture[: self._count] @ self._gradients.reshape(self._count, -1)
        return plain.reshape(3, -1) + mixture[-4:-1] @ self._ramps * self._gradients[0]


def register(
    level: Level,
    sample: Sampler,
    references: Sequence[np.ndarray],
    start: np.ndarray,
    generators: np.ndarray,
    trust: np.ndarray | None = None,
    tolerance: float = 0.01,
    rounds: int = 12,
) -> Registered:
    """Find the transform under which a volume is most like some mixture of the references.

    The references come from ``Level.reference``, and ``trust`` weighs its voxels. Steps
    follow the references' gradient, so that the volume's noise does not draw it off the grid.
    They end with one that is shorter than ``tolerance``, in voxels.
    """
    contrast, trusted = _Contrast(level, references), 1 if trust is None else trust[level.chosen]
    transform, gone, mixture = start, np.zeros(len(generators)), None
    for _ in range(rounds):
        values, weights = sample(transform, False)
        weights *= trusted
        if mixture is None:
            unit = _mean_size(values)
            mixture = contrast.fit(values / unit, weights, 0)
        values /= unit
        # Cauchy's weights, on the scale of the residuals at the edges that place the volume.
        gradient, squares = contrast.gradient(mixture), (values - mixture @ contrast.basis) ** 2
        edges = weights * np.einsum("ip,ip->p", gradient, gradient)
        misfit = edges @ squares / (edges.sum() + 1e-30)
        weights /= 1 + squares / (4 * misfit + 1e-12)
        # What a change of contrast can explain is taken from the volume and from its Jacobian.
        rows = np.concatenate([values[None], _jacobian(level, generators, gradient)])
        mixtures = contrast.fit(rows, weights, misfit)
        rows -= mixtures @ contrast.basis
        mixture, residuals, jacobian = mixtures[0], rows[0], rows[1:]
        weighted = jacobian * weights
        hessian = (weighted @ jacobian.T).astype(float)
        scores = np.add.reduceat(weighted * residuals, level.block_starts, 1)
        # A prior around the start holds the directions in which noise outweighs the evidence.
        prior = np.vdot(scores, scores) / (hessian.trace() + 1e-30) / (_EXPECTED * level.zoom) ** 2
        step = -_solve(hessian + prior * np.eye(len(gone)), scores.sum(axis=1) + prior * gone, 1e-3)
        length = np.sqrt(step @ step) / level.zoom
        step /= max(length / _LONGEST_STEP, 1)
        transform, gone = transform @ transform_of((generators.T @ step).T), gone + step
        if length < tolerance:
            break

    def covariance(image: np.ndarray) -> np.ndarray:
        # The volume's own gradient tells real structure from noise that only the reference has.
        response = (
            weighted @ _jacobian(level, generators, level.gradients(image / unit)).T
        ).astype(float)
        sizes, ways = np.linalg.eigh((response + response.T) / 2)
        errors = ways / np.maximum(sizes, 1e-6 * np.abs(sizes).mean() + 1e-12) @ ways.T @ scores
        return errors @ errors.T

    total = weights @ (values - weights @ values / (weights.sum() + 1e-30)) ** 2
    match = np.sqrt(max(1 - weights @ residuals**2 / total, 0)) if total > 1e-6 else 0.0
    if np.abs(np.linalg.svd(transform[:3, :3], compute_uv=False) - 1).max() > _MOST_STRAIN:
        match = 0.0
    return Registered(transform, float(match), covariance)


def _jacobian(level: Level, generators: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The change (k, points) that each generator G makes to an image: gradient · G (x, y, z, 1)."""
    products = np.empty((3, 4, gradient.shape[1]), np.float32)
    np.multiply(gradient[:, None], level.chosen_points, out=products[:, :3])
    products[:, 3] = gradient
    return generators[:, :3].reshape(-1, 12).astype(np.float32) @ products.reshape(12, -1)


def _mean_size(values: np.ndarray) -> np.float32:
    return np.float32(np.abs(values).sum() / len(values) + 1e-30)


def _solve(matrix: np.ndarray, right: np.ndarray, ridge: float) -> np.ndarray:
    """Solve a symmetric system whose eigenvalues are raised by a share of their mean."""
    size = len(matrix)
    return np.linalg.solve(matrix + (ridge * matrix.trace() / size + 1e-12) * np.eye(size), right)
