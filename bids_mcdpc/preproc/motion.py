"""Motion and eddy currents of volumes that are distorted alike.

Volumes are first aligned within their shell. The shells' means are then aligned outwards from the
unweighted one, each to an extrapolation from those before it. Then each volume, and each shell,
is registered to its prediction from all the others. Last, each pose is weighed against its error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs, dtbtrs, dtrtri

from bids_mcdpc.numerics.parallel import in_order
from bids_mcdpc.physics.acquisition import B_ZERO, Acquisition
from bids_mcdpc.preproc.references import (
    WEAK,
    Extrapolator,
    Slices,
    anisotropic_parts,
    find_dropout,
    interior,
    no_dropout,
)
from bids_mcdpc.preproc.registration import (
    LEAST_MATCH,
    Level,
    Registered,
    Sampler,
    change_of,
    contrasts,
    levels,
    outline,
    register,
    sampler,
    tissue_classes,
    transform_of,
)
from bids_mcdpc.preproc.resampling import Group, Spline

_NEGLIGIBLE = 0.05  # voxels: a volume that moved less is left as it is


@dataclass(frozen=True, eq=False)
class Motion:
    """What happened to each of n volumes.

    Attributes
    ----------
    transforms : (n, 4, 4), from the pose of the first volume to where each shows the head.
    dropout : for each volume, which of its slices lost signal.
    guessed : (n,), the volumes with too little signal, whose pose comes from their neighbours'.
    """

    transforms: np.ndarray
    dropout: list[np.ndarray]
    guessed: np.ndarray

    @classmethod
    def none(cls, group: Group) -> "Motion":
        still = np.tile(np.eye(4), (len(group), 1, 1))
        return cls(still, no_dropout(group), np.zeros(len(group), bool))


def estimate_motion(group: Group, threads: int = 1) -> tuple[Motion, str | None]:
    """The motion of a group's volumes; or none, and the reason why it cannot be estimated."""
    extrapolator = Extrapolator(group.acquisition)
    stack, _ = group.locate(extrapolator.shells[extrapolator.anchor][0])
    mask, obstacle = outline(stack)
    if obstacle or len(group) == 1:
        return Motion.none(group), obstacle
    coarse, fine = levels(stack, mask)
    alignment = Alignment(group, extrapolator, threads)
    alignment.move_to(coarse)
    alignment.within_shells(eddy=False)
    alignment.within_shells(eddy=False)
    alignment.between_shells(eddy=False)
    alignment.centre_on(np.flatnonzero([group.locate(v)[0] is stack for v in range(len(group))]))
    alignment.move_to(fine)
    alignment.between_shells(eddy=True)
    alignment.flag_dropout()
    alignment.within_shells(eddy=True)
    alignment.between_shells(eddy=True)
    for last in (False, True):
        alignment.to_predictions(last)
        alignment.among_shells()
        alignment.flag_dropout()
    return _settled(alignment), None


def _settled(alignment: "Alignment") -> Motion:
    """The likeliest transforms, referred to the first volume."""
    freedom, group, guessed = alignment.level.freedom, alignment.group, alignment.guessed
    if guessed.all():
        return Motion.none(group)
    generators = freedom.generators(np.eye(4), eddy=True)
    registered = change_of(alignment.transforms)
    amounts = freedom.amounts(registered, generators)
    found = Registrations(amounts.T, *alignment.errors(), *freedom.causes(generators))
    changes = likeliest(found, group.acquisition, alignment.level.zoom).T - amounts
    transforms = transform_of(registered + np.tensordot(changes, generators, 1))
    transforms = transforms @ np.linalg.inv(freedom.rigid(transforms[0]))
    sizes = freedom.size(transforms - np.eye(4)) / group.stacks[0].zooms.min()
    transforms[sizes < _NEGLIGIBLE] = np.eye(4)
    return Motion(transforms, alignment.dropout, guessed)


# --- The passes, over volumes that are held on a working grid.

# Voxels: a registration ends with a step shorter than this. Later passes refine a rough one.
_ROUGH, _FINE = 0.1, 0.025
_TISSUES = 2  # principal images that are mixed into a prediction
_DOUBT = 0.15  # voxels of error that contrast may cause, per relative error of a reference
# A shell's common scale and shear are easily confused with its contrast. They are taken as nil
# at weak weighting, and where the extrapolation has a larger relative error than this.
_MOST_ERROR = 0.15


class Alignment:
    """The present transforms, and the volumes that they give on a working grid."""

    def __init__(self, group: Group, extrapolator: Extrapolator, threads: int) -> None:
        self.group, self.extrapolator, self.threads = group, extrapolator, threads
        self.transforms = np.tile(np.eye(4), (len(group), 1, 1))
        self.dropout, self.guessed = no_dropout(group), np.zeros(len(group), bool)
        self.weighted = group.acquisition.b > B_ZERO
        # The variances of the last registration of each volume and of each shell, in mm².
        self._of_volumes: dict[int, np.ndarray] = {}
        self._of_shells = {extrapolator.anchor: np.zeros(1)}

    def move_to(self, level: Level) -> None:
        self.level = level
        self.images = np.empty((len(self.group), level.points.shape[1]), np.float32)
        self.weights = np.empty(self.images.shape, np.uint8)
        self._resample(np.arange(len(self.group)))

    def centre_on(self, volumes: np.ndarray) -> None:
        """Refer all transforms to the mean pose of some volumes, where the mask was drawn."""
        pose = self.level.freedom.rigid(self.transforms[volumes].mean(axis=0))
        self.transforms = self.transforms @ np.linalg.inv(pose)

    def _sampler(self, volume: int) -> Sampler:
        data, stack = self.group.read(volume)
        spline = Spline(data, stack.affine, self.level.blur)
        return sampler(self.level, spline, ~self.dropout[volume], stack.slice_axis)

    def _resample(self, volumes: np.ndarray) -> None:
        def sample(volume: int) -> tuple[np.ndarray, np.ndarray]:
            return self._sampler(volume)(self.transforms[volume], True)

        for v, (image, weights) in zip(
            volumes, in_order(sample, volumes, self.threads), strict=True
        ):
            self.images[v], self.weights[v] = image, 255 * weights

    def _mean(self, shell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A shell's mean image, and the share of its volumes that saw each voxel."""
        weights = self.weights[shell] + np.float32(0.01)
        total = weights.sum(axis=0)
        return np.einsum("vp,vp->p", weights, self.images[shell]) / total, total / (
            255 * len(shell)
        )

    def _register(
        self,
        volumes: np.ndarray,
        references: Callable[[int], list[np.ndarray]],
        trust: np.ndarray,
        eddy: bool,
        last: bool = False,
    ) -> None:
        tolerance = _FINE if last else _ROUGH

        def one(v: int) -> tuple | None:
            start, sample = self.transforms[v], self._sampler(v)
            generators = self.level.freedom.generators(start, eddy and self.weighted[v])
            found = register(self.level, sample, references(v), start, generators, trust, tolerance)
            if found.match < LEAST_MATCH:
                return None
            image, weights = sample(found.transform, True)
            return found.transform, image, 255 * weights, _variances(found, image) if last else None

        for v, found in zip(volumes, in_order(one, volumes, self.threads), strict=True):
            self.guessed[v] = found is None
            if found:
                self.transforms[v], self.images[v], self.weights[v], self._of_volumes[v] = found

    def _steadiness(self) -> np.ndarray:
        """Weights that favour isotropic voxels, where direction cannot pass for a shift."""
        scatter = np.zeros(self.images.shape[1], np.float32)
        for shell in self.extrapolator.shells:
            mean, _ = self._mean(shell)
            for v in shell[self.weighted[shell]]:
                scatter += (self.images[v] - mean) ** 2
        seen = self.weights.mean(axis=0, dtype=np.float32) * self.level.mask.ravel()
        floor = np.quantile(scatter[seen >= 0.9 * seen.max()], 0.1)
        return floor / (floor + scatter) if floor > 0 else np.ones_like(scatter)

    def within_shells(self, eddy: bool) -> None:
        """Register each volume to the mean of its shell."""
        steady = self._steadiness()
        for shell in self.extrapolator.shells:
            if len(shell) > 1:
                mean, seen = self._mean(shell)
                fixed = [self.level.reference(mean)]
                self._register(shell, dict.fromkeys(shell, fixed).__getitem__, seen * steady, eddy)

    def between_shells(self, eddy: bool) -> None:
        """Register each shell's mean to an extrapolation from the shells before it."""
        shells = self.extrapolator.shells
        means = np.zeros((len(shells), self.images.shape[1]), np.float32)
        anchor = self.extrapolator.anchor
        means[anchor], trust = self._mean(shells[anchor])
        for index, done, weights, error in self.extrapolator.outwards():
            prediction = weights @ means[done]
            self._of_shells[index] = self._move_shell(index, means, prediction, trust, error, eddy)

    def among_shells(self) -> None:
        """Register each shell's mean to its prediction from all other shells.

        This shares out the error of a long step outwards, which later shells can tell.
        """
        means, seen = map(np.array, zip(*map(self._mean, self.extrapolator.shells), strict=True))
        weights, trust = self.extrapolator.from_other_shells(), seen.mean(axis=0) ** 4
        for index, _, _, error in self.extrapolator.outwards():
            found = self._move_shell(index, means, weights[index] @ means, trust, error, eddy=True)
            self._of_shells[index] = np.maximum(self._of_shells[index], found)

    def _move_shell(
        self,
        index: int,
        means: np.ndarray,
        prediction: np.ndarray,
        trust: np.ndarray,
        error: float,
        eddy: bool,
    ) -> np.ndarray:
        """Register a shell and renew its row of ``means``. Returns the variances of its pose."""
        level, shell = self.level, self.extrapolator.shells[index]
        anchor = means[self.extrapolator.anchor]
        means[index], seen = self._mean(shell)
        free = eddy and error < _MOST_ERROR and self.group.acquisition.b[shell].min() > WEAK
        references = contrasts(prediction, anchor, level)
        if error >= _MOST_ERROR:
            references += tissue_classes(anchor, means[index], level)
        sample = _mean_sampler(level, means[index], seen)
        found = register(
            level,
            sample,
            references,
            np.eye(4),
            level.freedom.generators(np.eye(4), free),
            trust,
            _FINE,
            rounds=25,
        )
        if found.match < LEAST_MATCH:
            self.guessed[shell] = True
            means[index] = prediction
            return np.zeros(1)  # its prediction stands in for it, and adds no error
        change = found.transform
        if eddy and not free:
            middle = self.transforms[shell].mean(axis=0)
            change = np.linalg.solve(middle, level.freedom.rigid(middle) @ change)
        self.transforms[shell] = self.transforms[shell] @ change
        self._resample(shell)
        mean, seen = self._mean(shell)
        means[index] = prediction + np.minimum(4 * seen, 1) * (mean - prediction)
        misfit = error**2 + 1 / found.match**2 - 1  # the expected and the observed one, squared
        return (
            _variances(found, sample(found.transform, True)[0])
            + (_DOUBT * level.zoom) ** 2 * misfit
        )

    def errors(self) -> tuple[np.ndarray, np.ndarray]:
        """The ``variances`` and ``references`` of ``Registrations``, for all generators.

        A shell has the error of its own registration, and inherits those of the shells that
        predicted it.
        """
        count = len(self.level.freedom.generators(np.eye(4), eddy=True))

        def padded(variances: np.ndarray) -> np.ndarray:
            return np.r_[variances, np.full(count, variances.mean())][:count]

        variances = np.full((count, len(self.group)), np.inf)
        for v in np.flatnonzero(~self.guessed).tolist():
            variances[:, v] = padded(self._of_volumes[v])
        own = np.column_stack([padded(values) for _, values in sorted(self._of_shells.items())])
        effects = self.extrapolator.inheritance() * np.sqrt(own)[:, None]
        return variances, effects[:, self.group.acquisition.shells]

    def _predictions(self) -> tuple[np.ndarray, np.ndarray]:
        """Each volume as the others predict it, and how far each voxel can be trusted."""
        trust = np.zeros(self.images.shape[1], np.float32)
        for shell in self.extrapolator.shells:
            mean, seen = self._mean(shell)
            trust += seen * len(shell) / len(self.group)
            for v in shell:
                self.images[v] += (self.weights[v] == 0) * (mean - self.images[v])
        return self.extrapolator.from_others(self.images, ~self.guessed), trust**4

    def to_predictions(self, last: bool) -> None:
        """Register each volume to its prediction, helped by the shells' main contrasts.

        The ``last`` time, it is done finely, and its errors are kept.
        """
        predictions, trust = self._predictions()
        shells, level = self.extrapolator.shells, self.level
        means = np.array([self._mean(shell)[0] * np.float32(len(shell) ** 0.5) for shell in shells])
        mixtures = np.linalg.eigh(np.inner(*2 * [means[:, level.chosen].astype(float)]))[1].T[::-1]
        mixtures = mixtures[:_TISSUES].astype(np.float32)
        tissues = np.array([level.reference(image) for image in mixtures @ means])

        def references(v: int) -> list[np.ndarray]:
            # A reference that held the volume's own noise would confirm whatever pose it has.
            index = self.group.acquisition.shells[v]
            own = (self.images[v] - predictions[v]) / np.float32(len(shells[index]) ** 0.5)
            others = tissues - mixtures[:, index, None, None] * level.reference(own)
            return [level.reference(predictions[v]), *others]

        trust *= self._steadiness()
        self._register(np.arange(len(self.group)), references, trust, eddy=True, last=last)

    def flag_dropout(self) -> None:
        predictions, _ = self._predictions()
        level, inside = self.level, interior(self.images.mean(axis=0), self.level)

        def sums(slices: Slices, v: int) -> np.ndarray:
            return slices.sums(self.group.read(v)[0], self.transforms[v], predictions[v])

        first, changed = 0, []
        for stack in self.group.stacks:
            volumes = np.arange(first, first := first + len(stack))
            of_volume = partial(sums, Slices(stack, level, inside))
            table = np.array(list(in_order(of_volume, volumes.tolist(), self.threads)))
            for v, lost in zip(
                volumes, find_dropout(table, self.group.acquisition.shells[volumes]), strict=True
            ):
                changed += [v] * bool(np.any(lost != self.dropout[v]))
                self.dropout[v] = lost
        self._resample(np.array(changed, int))


def _variances(found: Registered, image: np.ndarray) -> np.ndarray:
    """A registration's errors grow without bound as its match sinks to what chance can give.

    So it hardly matters whether a faint volume just counts as registered or not.
    """
    beyond_chance = (found.match**2 - LEAST_MATCH**2) / (1 - LEAST_MATCH**2)
    return np.diag(found.covariance(image)) / (beyond_chance**2 + 1e-12)


def _mean_sampler(level: Level, mean: np.ndarray, seen: np.ndarray) -> Sampler:
    plain = sampler(level, Spline(mean.reshape(level.shape), level.affine))

    def sample(transform: np.ndarray, everywhere: bool) -> tuple[np.ndarray, np.ndarray]:
        values, weights = plain(transform, everywhere)
        return values, weights * (seen if everywhere else seen[level.chosen])

    return sample


# --- The likeliest poses, given registrations that err and a head that moves as heads do.
#
# Each way of moving is a series over the volumes, and its registered amounts are taken as a sum of
#
# - the head's path: a random walk with rare jumps, and a tremble about it;
# - eddy currents, which grow as the root of b: each volume's own, and those that it shares with its
#   shell or with its encoding axis;
# - errors: each volume's own, that of its shell's reference, and anisotropy that mimics motion.
#
# The size of each part is the one that makes the scan likeliest (empirical Bayes). So the path of
# an object that lay still shrinks to a point, and clear movements stay as they were registered.

_ROUNDS = 40
_TAILS = 3.0  # the degrees of freedom of the steps' Student distribution
_FAITH = 8.0  # the number of observations that a registration's own word on its error counts for
_MIMICRY = 0.05  # voxels per ms/µm²: the prior scale of anisotropy's error, as in a liquid crystal
_UNKNOWN, _EXACT = 1e3, 1e-9  # voxels²: the range of variances
_WALK, _TREMBLE, _EDDY, _SHELL_EDDY, _AXIS_EDDY, _NOISE, _ANISOTROPY = range(7)


@dataclass(frozen=True, eq=False)
class Registrations:
    """What the images say of k ways of moving in n volumes, in mm.

    Attributes
    ----------
    amounts : (k, n), as registered.
    variances : (k, n), of each volume against its reference; infinite if it was not registered.
    references : (k, n, m), what m independent errors of unit variance do to the references.
    by_head, by_eddy : (k,), the ways in which the head, and eddy currents, can move an image.
    """

    amounts: np.ndarray
    variances: np.ndarray
    references: np.ndarray
    by_head: np.ndarray
    by_eddy: np.ndarray


def likeliest(found: Registrations, acquisition: Acquisition, zoom: float) -> np.ndarray:
    """The posterior mean (k, n) of the amounts, for voxels of ``zoom`` mm."""
    found = replace(
        found,
        amounts=found.amounts / zoom,
        variances=found.variances / zoom**2,
        references=found.references / zoom,
    )
    ways = [_Way(found, index, acquisition) for index in range(len(found.amounts))]
    spread = np.mean(np.diff(found.amounts) ** 2, axis=1) + _EXACT
    head, eddy, mimicry = found.by_head, found.by_eddy, _MIMICRY**2
    sizes = spread[:, None] * np.column_stack([head, head, eddy, eddy, eddy, head, head])
    sizes[:, _NOISE], sizes[:, _ANISOTROPY] = 1, mimicry
    jumps = np.ones(len(acquisition) - 1)
    for _ in range(_ROUNDS):
        fits = [way.fit(own, jumps) for way, own in zip(ways, sizes, strict=True)]
        seen, expected, steps = (np.array([fit[part] for fit in fits]) for part in (1, 2, 3))
        # Errors are alike in all ways, and are told from eddy currents where those cannot act.
        spared = ~eddy if not eddy.all() else eddy
        shared = [_NOISE, _ANISOTROPY]
        for table in (seen, expected):
            table[:, shared] = table[spared][:, shared].sum(axis=0)
        # The priors of their sizes.
        seen[:, _NOISE] += _FAITH / sizes[0, _NOISE]
        expected[:, _NOISE] += _FAITH
        expected[:, _ANISOTROPY] += sizes[0, _ANISOTROPY] / mimicry
        sizes *= (seen + _EXACT) / (np.maximum(expected, 0) + _EXACT)
        jumps = (_TAILS + steps[head].sum(axis=0)) / (_TAILS + head.sum())
    return zoom * np.array([way.fit(own, jumps)[0] for way, own in zip(ways, sizes, strict=True)])


class _Way:
    """One way of moving, in voxels.

    Its changes from volume to volume have a covariance that is tridiagonal, but for a few patterns
    that many volumes share.
    """

    def __init__(self, found: Registrations, index: int, acquisition: Acquisition) -> None:
        self.amounts, self.by_head = found.amounts[index], found.by_head[index]
        self.unknown = np.where(found.variances[index] < _UNKNOWN, 0, _UNKNOWN)
        b = acquisition.b * (acquisition.b > B_ZERO)
        variances = np.where(self.unknown, 0, found.variances[index]) + _EXACT
        self.own = {_TREMBLE: np.ones(len(b)), _EDDY: b, _NOISE: variances}
        shapes = anisotropic_parts(acquisition).reshape(-1, 9)
        members = acquisition.shells[:, None] == np.unique(acquisition.shells)
        patterns = {
            _SHELL_EDDY: members * np.sqrt(b)[:, None],
            _AXIS_EDDY: shapes / np.sqrt(np.where(b > 0, b, np.inf))[:, None],
            _ANISOTROPY: shapes,
            -1: np.minimum(found.references[index], _UNKNOWN**0.5),  # their size is known
        }
        self.patterns = np.hstack(list(patterns.values()))
        self.kinds = np.repeat(list(patterns), [p.shape[1] for p in patterns.values()])
        self.changes, self.pattern_changes = np.diff(self.amounts), np.diff(self.patterns, axis=0)

    def fit(self, sizes: np.ndarray, jumps: np.ndarray) -> tuple[np.ndarray, ...]:
        """The posterior under these variances of the parts, and factors on those of the steps.

        Returns its mean (n,); how much of each part is seen and how much is expected, which are
        equal at the likeliest sizes; and the squared steps (n - 1,) over the walk's variance.
        """
        walk = sizes[_WALK] * jumps
        own = self.unknown + sum(sizes[part] * values for part, values in self.own.items())
        scales = np.sqrt(np.append(sizes, 1)[self.kinds])
        patterns = self.pattern_changes * scales
        pivots, ratios, _ = dpttrf(walk + own[:-1] + own[1:], -own[1 : max(len(walk), 2)])
        solved = dpttrs(pivots, ratios, patterns)[0]
        whitening = dtrtri(np.linalg.cholesky(np.eye(len(scales)) + patterns.T @ solved), True)[0]
        taken = whitening @ solved.T
        precise = dpttrs(pivots, ratios, self.changes)[0] - taken.T @ (taken @ self.changes)
        on_steps, between = inverse_bands(pivots, ratios[: len(walk) - 1])
        on_steps -= np.einsum("kv,kv->v", taken, taken)
        between -= np.einsum("kv,kv->v", taken[:, 1:], taken[:, :-1])
        on_volumes = np.convolve(on_steps, [1, 1])
        on_volumes[1:-1] -= 2 * between
        on_patterns = 1 - np.einsum("jk,jk->k", whitening, whitening)
        by_volume, loads = np.convolve(precise, [-1, 1]), patterns.T @ precise

        seen, expected = np.zeros((2, len(sizes)))
        seen[_WALK], expected[_WALK] = walk @ precise**2, walk @ on_steps
        for part, values in self.own.items():
            seen[part], expected[part] = sizes[part] * np.dot([by_volume**2, on_volumes], values)
        for part in (_SHELL_EDDY, _AXIS_EDDY, _ANISOTROPY):
            seen[part], expected[part] = np.dot([loads**2, on_patterns], self.kinds == part)

        eddy = (self.kinds == _SHELL_EDDY) | (self.kinds == _AXIS_EDDY)
        mean = sizes[_EDDY] * self.own[_EDDY] * by_volume + self.patterns @ (scales * loads * eddy)
        if self.by_head:
            errors = (self.unknown + sizes[_NOISE] * self.own[_NOISE]) * by_volume
            mean = self.amounts - errors - self.patterns @ (scales * loads * ~eddy)
        return mean, seen, expected, jumps * (1 + walk * (precise**2 - on_steps))


def inverse_bands(pivots: np.ndarray, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal of a tridiagonal matrix's inverse and the band beside it, without the rest.

    The matrix is L D Lᵀ, with ``pivots`` in D and ``ratios`` below the unit diagonal of L. The
    recurrence is Takahashi's.
    """
    bands = np.ones((2, len(pivots)))
    bands[0, 1:] = -(ratios**2)
    diagonal = dtbtrs(bands, 1 / pivots)[0]
    return diagonal, -ratios * diagonal[1:]
