"""What each voxel tells of the population mean μ of its bundles, and μ from a neighbourhood.

A voxel is fitted around μ, and its likelihood is linearised there. That makes its evidence a
quadratic in μ, and the quadratics of neighbours add up. ``hierarchy`` defines θ, ν and μ.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.pooling.hierarchy import (
    FLOOR_SD,
    MINOR_FIBRES,
    NAMED_ODFS,
    STILL_WATER,
    TAILS,
    ErrorTerms,
    Gaussians,
    Hierarchy,
    named_kinds,
    with_named_errors,
)
from bids_mcdpc.method.pooling.neighbourhood import Quadratics
from bids_mcdpc.method.tissue.compartments import (
    AMPLITUDE,
    GREY,
    INNER,
    LOG_R2,
    LOG_SPREAD,
    N_VALUES,
    TENSORS,
    WATER,
    Compartments,
)
from bids_mcdpc.method.tissue.derivatives import Blocks, add_constituent
from bids_mcdpc.method.tissue.optimiser import (
    Fits,
    LevenbergScratch,
    LikelihoodRows,
    minimise,
    new_fits,
)
from bids_mcdpc.method.tissue.priors import Prior
from bids_mcdpc.numerics.probability import cut_at_limits, factorise
from bids_mcdpc.numerics.simd import LINE64, aligned_zeros, upper_gram

# --- Fits of voxels around μ.


class Batch(NamedTuple):
    """Voxels with the same number of fibres. Their compartments have a first axis of voxels."""

    hierarchy: Hierarchy
    grey: np.ndarray | None  # the values of grey matter, if the scan has taught them
    rows: LikelihoodRows
    lift: np.ndarray  # as in ``FitState``
    blocks: list[Blocks]  # the protocol of all of them, or each one's own
    scratch: LevenbergScratch

    def by_protocol(self) -> Iterator[tuple[slice, LikelihoodRows, Blocks]]:
        size, (*arrays, channels) = len(self.rows.floors) // len(self.blocks), self.rows
        for index, blocks in enumerate(self.blocks):
            own = slice(index * size, (index + 1) * size)
            targets, weights, floors = (array[own] for array in arrays)
            yield own, LikelihoodRows(targets, weights, floors, channels), blocks

    def expected_values(self, mu: np.ndarray, compartments: Compartments) -> np.ndarray:
        """The prior's means (voxels, constituents, 20) given μ, for fibres with these shares."""
        values, around = self.hierarchy.expected_values(mu), self.hierarchy.by_fibre(mu)
        values[:, WATER:, AMPLITUDE] = (fibre_shares(compartments)[:, None] @ around[..., WATER:])[
            :, 0
        ]
        if self.grey is not None:
            values[:, GREY, TENSORS] = self.grey[TENSORS]
        return values


def fibre_shares(compartments: Compartments) -> np.ndarray:
    """Each fibre's share (voxels, fibres) of all fibres' signal."""
    amplitudes = compartments.values[:, :WATER, AMPLITUDE] + 1e-6
    return np.asarray(amplitudes / amplitudes.sum(axis=1, keepdims=True))


def theta_in(table: np.ndarray, hierarchy: Hierarchy) -> np.ndarray:
    """From a table (..., constituents, 20) to θ. Each fibre has the voxel's water and grey."""
    around = np.repeat(table[..., None, WATER:, AMPLITUDE], hierarchy.n_fibres, axis=-2)
    theta = np.concatenate([table[..., :WATER, hierarchy.fields], around], axis=-1)
    return theta.reshape(*theta.shape[:-2], -1)


def fit_freely(
    batch: Batch, start: Compartments, mu: np.ndarray | None
) -> tuple[Compartments, Gaussians]:
    """Each voxel's mode and its posterior of θ: given μ, or else under the tissue model's prior.

    No limit cuts the posterior. One that the truth lies on, as in a voxel without free water,
    would push every voxel the same way.
    """
    hierarchy, values = batch.hierarchy, start.values.copy()
    own = theta_in(values, hierarchy) if mu is None else mu
    expected = batch.expected_values(own, start)
    values[..., TENSORS] = expected[..., TENSORS]
    prior = hierarchy.alone if mu is None else hierarchy.given
    means = np.tile(prior.mean, (len(own), 1)) if mu is None else _free(expected, prior)
    fits = _fit(batch, Compartments(values, start.frames), prior, means)
    means = _free(fits.values, prior) + (fits.covariances @ fits.gradients[..., None])[..., 0]
    rows = theta_in(prior.rows, hierarchy)
    posterior = Gaussians(means[:, rows], fits.covariances[:, rows[:, None], rows])
    return Compartments(fits.values, fits.frames), posterior


def fit_held(batch: Batch, start: Compartments, mu: np.ndarray) -> Compartments:
    """The mode of the fibres' and water's amplitudes, with its own dispersion and all else at μ."""
    prior, values = batch.hierarchy.held, batch.expected_values(mu, start)
    means = _free(values, prior)
    values.reshape(len(values), -1)[:, prior.free] = _free(start.values, prior)
    values[:, :WATER, LOG_SPREAD:] = start.values[:, :WATER, LOG_SPREAD:]
    return Compartments(*_fit(batch, Compartments(values, start.frames), prior, means)[:2])


def _free(values: np.ndarray, prior: Prior) -> np.ndarray:
    return values.reshape(len(values), -1).take(prior.free, axis=1)


def _fit(batch: Batch, start: Compartments, prior: Prior, means: np.ndarray) -> Fits:
    fits = new_fits(*start, means)
    for own, rows, blocks in batch.by_protocol():
        minimise(Fits(*(field[own] for field in fits)), prior, rows, blocks, batch.scratch, np.inf)
    return fits


# --- A voxel's likelihood of θ, linearised at μ, with ν and the shared error integrated out.
#
# Whatever the N voxels of a neighbourhood may share must have its prior counted once, and not N
# times. So each voxel takes the Nth root of that prior, which for a Gaussian is N times its
# covariance. For voxels that are alike, the product of their likelihoods is then exact.
#
# The Jacobian is that of the mean voxel, with its amplitudes and an isotropic dispersion. One at a
# place that a voxel's own noise chose would go with its residuals, and that bias would add up over
# voxels.
#
# The linear model has these columns: ν, the named errors, the floor, the smooth terms, and θ. All
# but the last are scaled to their prior's SD, and eliminated from the Gram matrix.

_LEARNT = 0.1  # the error of the grey matter that a scan taught, as a share of the prior's SD
_LEAST_TISSUE = 0.1


class Sharing(NamedTuple):
    """What each fibre (voxels, fibres) has in common with its neighbourhood."""

    voxels: np.ndarray  # N, the sum of the neighbours' weights
    size: np.ndarray  # τ of the shared error
    noise: np.ndarray  # (voxels, 1): how many voxels share their noise


class LinearLikelihood(NamedTuple):
    """The log likelihood fᵀx - xᵀF x / 2 of each voxel, for a departure x of θ from μ."""

    information: np.ndarray  # F
    score: np.ndarray  # f

    def posterior(self, precision: np.ndarray) -> Gaussians:
        """Of x, under a prior of the mean 0."""
        covariances = np.linalg.inv(self.information + precision)
        return Gaussians((covariances @ self.score[..., None])[..., 0], covariances)


class _LinearModel(NamedTuple):
    kinds: np.ndarray  # as in ``Prior``: the mean voxel's, the named errors', and its own fibres'
    tensors: np.ndarray
    rows: np.ndarray  # each value's column
    floor: int  # the floor's column
    precision: np.ndarray  # of the columns before θ


class _VoxelRows(NamedTuple):
    """A row for each."""

    values: np.ndarray  # of the constituents of ``_LinearModel``
    frames: np.ndarray
    around: np.ndarray  # the amplitudes of its water and grey matter
    targets: np.ndarray
    weights: np.ndarray  # with the error e'
    lift: np.ndarray
    factors: np.ndarray  # (1 + fibres, rows): those of e₀, and of each fibre's e₂
    scales: np.ndarray  # of the columns


class _LinearScratch(NamedTuple):
    signals: np.ndarray  # of the voxel's own fibres, and one that is not used
    jacobian: np.ndarray
    weighted: np.ndarray
    table: np.ndarray
    pivots: np.ndarray


def likelihood(
    batch: Batch, start: Compartments, mu: np.ndarray, sharing: Sharing, terms: ErrorTerms,
    with_terms: bool = False,
) -> LinearLikelihood:  # fmt: skip
    """``with_terms``, x begins with the smooth terms' weights, and F holds their prior."""
    hierarchy, compartments = batch.hierarchy, fit_held(batch, start, mu)
    smooth = len(terms.isotropic) + hierarchy.n_fibres * len(terms.directed)
    columns = _columns(hierarchy, smooth)
    voxels = _voxels(batch, columns, compartments, mu, sharing, terms)
    first = len(columns.precision) - smooth * with_terms
    size = voxels.scales.shape[1] - first + 1
    found, scratch = np.empty((len(mu), size, size)), _new_scratch(voxels)
    for own, _, blocks in batch.by_protocol():
        some = _VoxelRows(*(table[own] for table in voxels))
        _reduce(found[own], some, columns, terms, blocks, scratch)

    # The voxel has each of its bundles' water and grey matter, by that bundle's share.
    theta = theta_in(columns.rows[: hierarchy.n_fibres + 2], hierarchy)
    place = np.append(np.arange(first, len(columns.precision)), theta) - first
    shares = np.where(
        hierarchy.is_tissue, 1, np.repeat(fibre_shares(compartments), hierarchy.width, 1)
    )
    shares = np.hstack([np.ones((len(shares), len(place) - len(theta))), shares])
    information = found[:, place[:, None], place] * shares[:, None] * shares[..., None]
    fitted = theta_in(compartments.values, hierarchy) - mu
    moved = information[..., -len(theta) :] @ fitted[..., None]
    return LinearLikelihood(information, found[:, place, -1] * shares + moved[..., 0])


def _columns(hierarchy: Hierarchy, smooth: int) -> _LinearModel:
    prior, n_fibres = hierarchy.voxel, hierarchy.n_fibres
    theta = np.unique(theta_in(prior.rows, hierarchy))
    others = np.setdiff1d(np.arange(len(prior.free)), theta)
    kinds, tensors = named_kinds(n_fibres, prior.tensors[0])
    floor = len(others) + len(kinds)
    rows = np.full((2 * n_fibres + 2 + len(kinds), N_VALUES), -1)
    rows.flat[prior.free[others]] = np.arange(len(others))
    rows[n_fibres + 2 : -n_fibres, AMPLITUDE] = np.arange(len(others), floor)
    rows.flat[prior.free[theta]] = floor + 1 + smooth + np.arange(len(theta))
    precision = block_diag(prior.precision[np.ix_(others, others)], np.eye(len(kinds) + 1 + smooth))
    kinds = [*prior.kinds, *kinds, *prior.kinds[:WATER]]
    tensors = [*prior.tensors, *tensors, *prior.tensors[:WATER]]
    return _LinearModel(np.array(kinds), np.array(tensors), rows, floor, precision)


def _voxels(
    batch: Batch, columns: _LinearModel, compartments: Compartments, mu: np.ndarray,
    sharing: Sharing, terms: ErrorTerms,
) -> _VoxelRows:  # fmt: skip
    k, shares, values = (
        batch.hierarchy.n_fibres,
        fibre_shares(compartments),
        compartments.values.copy(),
    )
    expected = batch.expected_values(mu, compartments)
    values[..., LOG_SPREAD:], around = expected[..., LOG_SPREAD:], expected[:, WATER:, AMPLITUDE]
    values[..., AMPLITUDE] = 1
    tissue = np.maximum(1 - around.sum(axis=1, keepdims=True), _LEAST_TISSUE)
    count, size, rate = (
        np.sum(shares * each, axis=1, keepdims=True)
        for each in (sharing.voxels, sharing.size, np.exp(values[:, :k, INNER + LOG_R2]))
    )
    each, whole = np.sqrt(sharing.voxels) * shares * tissue, np.sqrt(count) * tissue
    errors = [
        TAILS * np.tile(each, 2),
        MINOR_FIBRES * each,
        STILL_WATER * whole,
        FLOOR_SD * np.sqrt(count),
        np.repeat(size * whole, len(terms.isotropic), axis=1),
        np.repeat(sharing.size * each, len(terms.directed), axis=1),
    ]
    scales = _scales(columns, np.hstack([shares * tissue, around]), count, np.hstack(errors))
    if batch.grey is not None:
        rows = columns.rows[k + 2 + GREY, TENSORS]
        scales[:, rows[rows >= 0]] *= _LEARNT

    decay, axes = np.exp(-rate * terms.echoes), compartments.frames[:, :k, 2]
    legendre = (axes[..., None] * axes[..., None, :]).reshape(-1, k, 9) @ terms.shapes
    factors = np.hstack([decay[:, None], decay[:, None] * legendre]).astype(np.float32)
    targets, weights, *_ = batch.rows
    weights = weights / np.sqrt(sharing.noise + (weights * size * whole * decay) ** 2)
    named = with_named_errors(Compartments(values, compartments.frames))
    values, frames = (
        np.hstack([first, own[:, :k]]) for first, own in zip(named, compartments, strict=True)
    )
    around = compartments.values[:, WATER:, AMPLITUDE].copy()
    return _VoxelRows(values, frames, around, targets, weights, batch.lift, factors, scales)


def _scales(
    columns: _LinearModel, amplitudes: np.ndarray, count: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """The columns' factors, for constituents of these mean amplitudes and errors of these SD."""
    scales, last = np.ones((len(count), columns.rows.max() + 1)), len(columns.precision)
    scales[:, :last] = np.sqrt(count)
    scales[:, last - errors.shape[1] : last] = errors
    for rows, amplitude in zip(columns.rows[:, AMPLITUDE + 1 :], amplitudes.T, strict=False):
        scales[:, rows[rows >= 0]] *= amplitude[:, None]
    return scales


def _new_scratch(voxels: _VoxelRows) -> _LinearScratch:
    most, rows = (voxels.scales.shape[1] // LINE64 + 2) * LINE64, voxels.targets.shape[1]
    tables = aligned_zeros((most, rows), np.float64), aligned_zeros((most, most), np.float64)
    return _LinearScratch(
        aligned_zeros((2, rows)), aligned_zeros((most, rows)), *tables, np.zeros(most)
    )


@leaf
def _reduce(
    found: np.ndarray, voxels: _VoxelRows, columns: _LinearModel, terms: ErrorTerms, blocks: Blocks,
    scratch: _LinearScratch,
) -> None:  # fmt: skip
    """For each voxel, the Schur complement of the last columns and the residual."""
    count, n_fibres, jacobian = (
        voxels.scales.shape[1],
        voxels.factors.shape[1] - 1,
        scratch.jacobian,
    )
    water = jacobian[columns.rows[n_fibres, AMPLITUDE]]
    grey = jacobian[columns.rows[n_fibres + 1, AMPLITUDE]]
    for v in range(len(found)):
        weights = voxels.weights[v]
        for i in range(len(weights)):
            scratch.signals[0, i] = scratch.signals[1, i] = 0
        for p in range(len(columns.kinds)):
            signal = scratch.signals[int(p < len(columns.kinds) - n_fibres)]
            add_constituent(
                signal, jacobian, blocks, voxels.values[v, p], voxels.frames[v, p],
                columns.kinds[p], columns.tensors[p], columns.rows[p],
            )  # fmt: skip
        for named in range(NAMED_ODFS * n_fibres):
            own, row = columns.rows[named % n_fibres], columns.rows[n_fibres + 2 + named, AMPLITUDE]
            _beyond(jacobian[row], jacobian[own[AMPLITUDE]], jacobian[own[LOG_SPREAD]], weights)
        _fill_terms(jacobian, columns.floor + 1, terms, voxels.factors[v])
        for i in range(len(weights)):
            jacobian[columns.floor, i] = voxels.lift[v, i]
            around = voxels.around[v, 0] * water[i] + voxels.around[v, 1] * grey[i]
            residual = voxels.targets[v, i] - scratch.signals[0, i] - around
            scratch.weighted[count, i] = weights[i] * residual
        for row in range(count):
            plain, weighted, scale = jacobian[row], scratch.weighted[row], voxels.scales[v, row]
            for i in range(len(weights)):
                weighted[i] = scale * plain[i] * weights[i]
        upper_gram(scratch.table, scratch.weighted, count + 1)
        _eliminate(found[v], scratch.table, columns.precision, scratch.pivots, count + 1)


@leaf
def _beyond(
    other: np.ndarray, own_signal: np.ndarray, wider: np.ndarray, weights: np.ndarray
) -> None:
    """Leave of another ODF's signal what no change of this one's width gives.

    The spread then stays that of the Bingham distribution that fits best.
    """
    product, square = 0.0, 1e-30
    for i in range(len(other)):
        product += (other[i] - own_signal[i]) * wider[i] * weights[i] ** 2
        square += (wider[i] * weights[i]) ** 2
    for i in range(len(other)):
        other[i] -= own_signal[i] + product / square * wider[i]


@leaf
def _fill_terms(jacobian: np.ndarray, first: int, terms: ErrorTerms, factors: np.ndarray) -> None:
    for index in range(len(factors)):
        own = terms.directed if index else terms.isotropic
        for term in range(len(own)):
            for i in range(own.shape[1]):
                jacobian[first, i] = own[term, i] * factors[index, i]
            first += 1


@leaf
def _eliminate(
    found: np.ndarray, table: np.ndarray, precision: np.ndarray, pivots: np.ndarray, count: int
) -> None:
    first = count - len(found)
    for i in range(len(precision)):
        for j in range(i, len(precision)):
            table[i, j] += precision[i, j]
        pivots[i] = 1e-3 * precision[i, i]
    factorise(table, pivots, first, count)
    for i in range(len(found)):
        for j in range(i, len(found)):
            rest = table[first + i, first + j]
            for k in range(first):
                rest -= table[k, first + i] * table[k, first + j]
            found[i, j] = found[j, i] = rest


# --- From likelihoods to evidence, and from a neighbourhood's evidence to μ.

_LONGEST_STEP = 0.7  # in SD of p(μ); the evidence is quadratic only nearby


class Pooled(NamedTuple):
    """What a neighbourhood says of the bundles of each voxel."""

    mu: np.ndarray  # μ
    mean: Gaussians  # of the mean of its voxels' θ
    resolution: np.ndarray  # (voxels, values, values): how that follows a change in the truth
    influence: np.ndarray  # (voxels, values): N times what the voxel's own evidence moves it


def evidence_of(
    likelihood: LinearLikelihood, mu: np.ndarray, hierarchy: Hierarchy, counts: np.ndarray
) -> Quadratics:
    """Each voxel's log likelihood of μ, to second order about the μ that it was fitted with.

    With θ's scatter integrated out, its curvature is H = (F⁻¹ + Σ)⁻¹ and its gradient H F⁻¹ f.
    For a single fibre the others' μ is integrated out too, under the Nth root of p(μ).
    """
    inverse, d = 1 / hierarchy.scatter, hierarchy.width
    given = likelihood.posterior(np.diag(inverse))
    gradient = inverse * given.means
    curvature = np.diag(inverse) - inverse[:, None] * given.covariances * inverse
    joint = _blocks(curvature, gradient + _times(curvature, mu), d)
    if hierarchy.n_fibres == 1:
        return Quadratics(joint, joint)
    roots = np.repeat(np.sqrt(counts), d, axis=1)
    covariance = np.linalg.inv(curvature + hierarchy.precision / roots[:, None] / roots[..., None])
    precision = np.linalg.inv(_diagonal_blocks(covariance, d))
    gradient = _times(precision, _times(covariance, gradient).reshape(-1, d))
    curvature = precision - np.linalg.inv(hierarchy.covariance[:d, :d]) / counts.reshape(-1, 1, 1)
    single = _blocks(curvature, gradient + _times(curvature, mu.reshape(-1, d)), d)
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
    k, d = hierarchy.n_fibres, hierarchy.width
    (curvature, linear), counts = _unpacked(sums, k, d), np.repeat(counts, d, axis=1)
    covariances = np.linalg.inv(curvature + hierarchy.precision)
    means = _times(covariances, linear + hierarchy.precision @ hierarchy.mean)
    means, bounded = _within_limits(Gaussians(means, covariances), hierarchy)
    step = (means - last) * hierarchy.is_tissue  # the signal is linear in the shares
    length = np.sqrt(np.sum(step * (step @ hierarchy.precision), axis=1, keepdims=True) / k)
    mu = last + (means - last) * np.minimum(_LONGEST_STEP / (length + 1e-30), 1)

    scatter = hierarchy.scatter / counts
    follows = np.eye(k * d) - scatter[..., None] * curvature
    mean = Gaussians(
        mu + scatter * (linear - _times(curvature, means)),
        follows * scatter[:, None] + follows @ bounded @ follows.swapaxes(1, 2),
    )
    resolution = np.eye(k * d) - follows @ covariances @ hierarchy.precision
    own, linear = _unpacked(own, k, d)
    gradient = linear - _times(own, means)
    influence = counts * (scatter * gradient + _times(follows @ bounded, gradient))
    return Pooled(mu, mean, resolution, influence)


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
