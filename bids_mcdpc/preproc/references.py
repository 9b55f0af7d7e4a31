"""What a volume should look like, extrapolated from others, and the slices that lost signal.

Nilsson et al. (2015) register strongly weighted volumes to images that they extrapolate from
weakly weighted ones. Here the extrapolation is the best linear predictor over a population of
plausible voxels, so it follows each volume's encoding and times, and respects partial volume.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from scipy import ndimage

from bids_mcdpc.numerics.probability import MAD_TO_SD
from bids_mcdpc.physics.acquisition import B_ZERO, Acquisition
from bids_mcdpc.physics.components import (
    AXIAL,
    AXIS,
    N_FIELDS,
    R1,
    R2,
    RADIAL,
    WEIGHT,
    with_random_rises,
)
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.physics.relaxation import Dimensions, Pulses, can_be_spin_echo
from bids_mcdpc.preproc.mask import brain_mask
from bids_mcdpc.preproc.registration import Level
from bids_mcdpc.preproc.resampling import Group, Spline, Stack, depth, moved

WEAK = 0.15
"""Up to this b-value, in ms/µm², direction and eddy currents hardly change an image."""

_VOXELS = 3000
_FAINT = 0.03  # of the noise: a weaker pattern enters a prediction by under a thousandth
_PATTERNS = 400  # of 7,000 volumes, about 90 stand out of the noise
# The ranges of axial and radial diffusivity (None if isotropic), T2 and T1; and how common it is.
_COMPARTMENTS = (
    ((1.5, 2.5), (0.02, 0.7), (0.05, 0.11), (0.6, 1.2), 0.35),
    ((1.5, 2.5), (0.02, 0.7), (0.05, 0.11), (0.6, 1.2), 0.35),
    ((0.3, 1.4), None, (0.05, 0.13), (1.0, 1.8), 0.5),
    ((2.0, 3.5), None, (0.3, 2.0), (2.5, 4.5), 0.2),
)
_B1, _EFFICIENCY, _SCANNERS = (0.7, 1.3), (0.7, 1.0), 30  # each plays a share of the voxels
_NOISE = 0.02  # of the mean signal of the brightest volume
_MISFIT = 0.04  # of each volume's own signal


class Extrapolator:
    """Weights that predict some volumes, or means of shells, from others."""

    def __init__(self, acquisition: Acquisition) -> None:
        self.acquisition = acquisition
        signals = plausible_signals(acquisition)
        self.signals = signals / signals.mean(axis=0).max()
        self.shells = shell_members(acquisition)
        self._means = np.column_stack([self.signals[:, s].mean(axis=1) for s in self.shells])
        moments, counts = self._means.T @ self._means / _VOXELS, list(map(len, self.shells))
        self._of_shells = moments + np.diag(_variances(np.diag(moments), np.array(counts)))

    @property
    def anchor(self) -> int:
        """The shell that the others are aligned to: the clearest of the least weighted ones.

        It must be bright and tell tissues apart. At a long TI, fluid is as bright as the brain,
        and nothing in the image says where the signal will fade.
        """
        b = np.array([self.acquisition.b[shell].mean() for shell in self.shells])
        counts = np.array([len(shell) for shell in self.shells])
        clarity = np.median(self._means, axis=0) * self._means.std(axis=0) * np.sqrt(counts)
        return int(np.argmax(np.where(b <= b.min() + B_ZERO, clarity, -1)))

    @cached_property
    def _patterns(self) -> np.ndarray:
        """(n, k), whose rows' products are the volumes' second moments, to far below the noise."""
        some = self.signals[: min(_PATTERNS, len(self.acquisition))]
        basis = np.linalg.qr(self.signals @ some.T)[0]
        return self.signals.T @ basis / np.sqrt(len(self.signals))

    def from_others(self, images: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """Predict each of the images (n, points) from the other usable ones.

        It is their smoothed value less their own share in it, which needs no (n, n) matrix.
        """
        errors = np.sqrt(_variances(np.sum(self._patterns**2, axis=1), np.where(usable, 1, 1e-6)))
        ways, sizes, _ = np.linalg.svd(self._patterns / errors[:, None], full_matrices=False)
        ways = (ways * (sizes / np.hypot(1, sizes)))[:, sizes > _FAINT]
        own = np.sum(ways**2, axis=1)
        amounts = (ways.T / errors).astype(np.float32) @ images
        predictions = (ways * (errors / (1 - own))[:, None]).astype(np.float32) @ amounts
        for prediction, image, share in zip(predictions, images, own / (1 - own), strict=True):
            prediction -= np.float32(share) * image
        return predictions

    def from_other_shells(self) -> np.ndarray:
        """Weights (shells, shells) whose rows predict each shell's mean from the others'."""
        precision = np.linalg.inv(self._of_shells)
        return (np.eye(len(precision)) - precision / np.diag(precision)[:, None]).astype(np.float32)

    def outwards(self) -> Iterator[tuple[int, list[int], np.ndarray, float]]:
        """Go from the anchor through the shells, always to the one that is easiest to predict.

        Yields a shell, those before it, the weights of their means, and the relative error that
        is to be expected of this prediction.
        """
        covariance = self._of_shells
        left, done = covariance.copy(), [self.anchor]
        while len(done) < len(self.shells):
            left -= np.outer(left[done[-1]], left[done[-1]]) / left[done[-1], done[-1]]
            errors = np.diag(left) / np.diag(covariance)
            errors[done] = np.inf
            shell = int(np.argmin(errors))
            weights = np.linalg.solve(covariance[np.ix_(done, done)], covariance[done, shell])
            yield shell, list(done), weights.astype(np.float32), float(np.sqrt(errors[shell]))
            done.append(shell)

    def inheritance(self) -> np.ndarray:
        """The share (shells, shells) of each column's misplacement that a row takes over.

        A shell is placed where those that predict it are, by their share of its prediction.
        """
        shares = np.eye(len(self.shells))
        for shell, done, weights, _ in self.outwards():
            parts = np.abs(weights) * self._means[:, done].mean(axis=0)
            shares[shell] += parts / parts.sum() @ shares[done]
        return shares


def shell_members(acquisition: Acquisition) -> list[np.ndarray]:
    """The volumes of each shell."""
    return [np.flatnonzero(acquisition.shells == s) for s in np.unique(acquisition.shells)]


def anisotropic_parts(acquisition: Acquisition) -> np.ndarray:
    """B - b I / 3 of each volume, (n, 3, 3): all that its signal can tell of direction."""
    return acquisition.btensors - np.multiply.outer(acquisition.b / 3, np.eye(3))


def plausible_signals(acquisition: Acquisition) -> np.ndarray:
    """The magnitudes (voxels, n) of random mixtures of fibres, grey matter and fluid.

    Their protocols differ in B1 and in the efficiency of the inversion, as those in a head do.
    """
    rng = np.random.default_rng(0)

    def draw(limits: tuple[float, float]) -> np.ndarray:
        return np.exp(rng.uniform(np.log(limits[0]), np.log(limits[1]), _VOXELS))

    components = np.zeros((_VOXELS, len(_COMPARTMENTS), N_FIELDS))
    for k, (axial, radial, t2, t1, _) in enumerate(_COMPARTMENTS):
        part = components[:, k]
        part[:, AXIAL] = draw(axial)
        part[:, RADIAL] = draw(radial) if radial else part[:, AXIAL]
        part[:, R2], part[:, R1] = 1 / draw(t2), 1 / draw(t1)
    axes = rng.normal(size=(*components.shape[:2], 3))
    components[..., AXIS] = axes / np.linalg.norm(axes, axis=-1, keepdims=True)
    components[..., WEIGHT] = rng.dirichlet([row[-1] for row in _COMPARTMENTS], _VOXELS)
    components = with_random_rises(components, acquisition, rng)
    signals = np.empty((_VOXELS, len(acquisition)))
    for first in range(_SCANNERS):
        pulses = Pulses(can_be_spin_echo(acquisition), rng.uniform(*_B1), rng.uniform(*_EFFICIENCY))
        own = components[first::_SCANNERS]
        decays = Protocol(acquisition, Dimensions(r2=True, r1=True), pulses).decays(own)
        signals[first::_SCANNERS] = np.einsum("vk,vkn->vn", own[..., WEIGHT], decays)
    return np.abs(signals)


def _variances(squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Of the means of so many volumes, whose signals have these mean squares."""
    return _NOISE**2 / counts + _MISFIT**2 * squares


# --- Slices that lost signal, as when the head moves during the diffusion encoding.

_LEAST_LOSS = 0.15
_CRITICAL_Z = 5.0
_LEAST_VOXELS, _MOST_VOXELS = 50, 150_000  # of a slice; and of a volume, that are looked at
_LEAST_PEERS = 5


def no_dropout(group: Group) -> list[np.ndarray]:
    """For each volume, a flag for each of its slices."""
    return [np.zeros(s.shape[s.slice_axis], bool) for s in group.stacks for _ in range(len(s))]


def interior(mean: np.ndarray, level: Level) -> np.ndarray:
    """The points of a level that have tissue on all sides, by the flat mean of all volumes.

    Elsewhere a reference says little. It is blurred, so it lends signal to an empty slice beside
    the object, and at the surface a small error of the pose changes the signal by much.
    """
    tissue = brain_mask(mean.reshape(level.shape), np.linalg.norm(level.affine[:3, :3], axis=0))
    return ndimage.binary_erosion(tissue & level.mask, border_value=1).ravel()


class Slices:
    """The slices of a series, as far as they show the points of a level that are ``inside``."""

    def __init__(self, stack: Stack, level: Level, inside: np.ndarray) -> None:
        stride = int(np.ceil(np.sqrt(np.prod(stack.shape) / _MOST_VOXELS)))
        strides = np.where(np.arange(3) == stack.slice_axis, 1, stride)
        self._some = tuple(slice(None, None, step) for step in strides)
        voxels = np.indices(stack.shape)[:, *self._some].reshape(3, -1)
        self._points = moved(stack.affine, voxels.astype(np.float32))
        self._slices, self._count = voxels[stack.slice_axis], stack.shape[stack.slice_axis]
        self._level, self._inside = level, inside

    def sums(self, volume: np.ndarray, transform: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """(3, slices): the number of voxels, their signal, and that of the flat ``reference``."""
        level, values = self._level, volume[self._some].ravel()
        voxels = moved(np.linalg.inv(transform @ level.affine), self._points)
        strides = np.array([level.shape[1] * level.shape[2], level.shape[2], 1], np.float32)
        inside = self._inside.take((strides @ np.rint(voxels)).astype(int), mode="clip")
        seen = np.flatnonzero(inside & (depth(voxels, level.shape) > -0.5) & np.isfinite(values))
        spline = Spline(reference.reshape(level.shape), level.affine, 0)
        signals = None, values[seen], spline.at_voxels(voxels.take(seen, axis=1))
        return np.array([np.bincount(self._slices[seen], of, self._count) for of in signals])


def find_dropout(sums: np.ndarray, shells: np.ndarray) -> np.ndarray:
    """Which slices (volumes, slices) of a series are much darker than predicted, by their ``sums``.

    A slice's peers are the same slice in the other volumes of its shell, or in a shell of few
    volumes the rest of its volume. They tell how the prediction errs. Its errors and the noise do
    not shrink where a signal fades, as along a bundle, so a loss is measured by the peers' signal.
    """
    lost = np.zeros(sums[:, 0].shape, bool)
    for shell in np.unique(shells):
        sizes, measured, predicted = np.swapaxes(sums[shells == shell], 0, 1)
        least = np.maximum(_LEAST_VOXELS, 0.15 * sizes.max(axis=1, keepdims=True))
        sizes = np.ma.masked_where((sizes < least) | (predicted <= 0), sizes)
        if sizes.count() < _LEAST_PEERS:
            continue
        axis = 0 if len(sizes) >= _LEAST_PEERS else 1
        typical = partial(np.ma.median, axis=axis, keepdims=True)
        measured, predicted = measured / sizes, predicted / sizes
        expected = predicted * typical(measured / predicted)
        loss = expected - measured
        large = loss > (1 + axis) * _LEAST_LOSS * np.ma.maximum(expected, typical(expected))
        errors, count = np.abs(loss) * np.ma.sqrt(sizes), sizes.shape[axis]
        scatter = MAD_TO_SD * np.ma.maximum(typical(errors), np.ma.median(errors))
        sure = errors * (count - 1) / count > _CRITICAL_Z * scatter  # one peer is the median itself
        lost[shells == shell] = np.ma.filled(large & sure, False)
    return lost
