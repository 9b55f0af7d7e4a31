"""A voxel's likelihood of θ, linearised at μ, with ν and the shared error integrated out.

Whatever the N voxels of a neighbourhood may share must have its prior counted once, and not N
times. So each voxel takes the Nth root of that prior, which for a Gaussian is N times its
covariance. For voxels that are alike, the product of their likelihoods is then exact.

The slopes are those of the typical voxel, with its amplitudes and an even fan. Slopes at a place
that a voxel's own noise chose would go with its residuals, and that bias would add up over voxels.

The linear model has these columns: ν, the named errors, the floor, the smooth terms, and θ. All but
the last are scaled to their prior's SD, and eliminated from the Gram matrix.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.numerics.gaussian import factorise
from bids_mcdpc.method.numerics.lines import LINE64
from bids_mcdpc.method.numerics.simd import aligned_zeros, upper_gram
from bids_mcdpc.method.pooling import shared_error
from bids_mcdpc.method.pooling.hierarchy import Gaussians, Hierarchy
from bids_mcdpc.method.pooling.refit import Batch, bundle_shares, fit_held, theta_in
from bids_mcdpc.method.pooling.shared_error import FANS, Terms
from bids_mcdpc.method.tissue.derivatives import Blocks, add_part
from bids_mcdpc.method.tissue.parts import (
    AMPLITUDE,
    GREY,
    INNER,
    LOG_R2,
    LOG_SPREAD,
    N_VALUES,
    TENSORS,
    WATER,
    Parts,
)

_LEARNT = 0.1  # the error of the grey matter that a scan taught, as a share of the prior's SD
_LEAST_TISSUE = 0.1


class Sharing(NamedTuple):
    """What each fibre (voxels, bundles) has in common with its neighbourhood."""

    voxels: np.ndarray  # N, the sum of the neighbours' weights
    size: np.ndarray  # τ of the shared error
    noise: np.ndarray  # (voxels, 1): how many voxels share their noise


class Linear(NamedTuple):
    """The log likelihood fᵀx - xᵀF x / 2 of each voxel, for a departure x of θ from μ."""

    information: np.ndarray  # F
    score: np.ndarray  # f

    def posterior(self, precision: np.ndarray) -> Gaussians:
        """Of x, under a prior of the mean 0."""
        covariances = np.linalg.inv(self.information + precision)
        return Gaussians((covariances @ self.score[..., None])[..., 0], covariances)


class _Columns(NamedTuple):
    kinds: np.ndarray  # as in ``Prior``: typical parts, the named errors', and the voxel's own fans
    tensors: np.ndarray
    rows: np.ndarray  # each value's column
    floor: int  # the floor's column
    precision: np.ndarray  # of the columns before θ


class _Voxels(NamedTuple):
    """A row for each."""

    values: np.ndarray  # of the parts of ``_Columns``
    frames: np.ndarray
    around: np.ndarray  # the amplitudes of its water and grey matter
    targets: np.ndarray
    weights: np.ndarray  # with the error e'
    lift: np.ndarray
    factors: np.ndarray  # (1 + bundles, rows): those of e₀, and of each bundle's e₂
    scales: np.ndarray  # of the columns


class _Scratch(NamedTuple):
    signals: np.ndarray  # of the voxel's own fans, and one that is not used
    jacobian: np.ndarray
    weighted: np.ndarray
    table: np.ndarray
    pivots: np.ndarray


def likelihood(
    batch: Batch, start: Parts, typical: np.ndarray, sharing: Sharing, terms: Terms,
    with_terms: bool = False,
) -> Linear:  # fmt: skip
    """``with_terms``, x begins with the smooth terms' weights, and F holds their prior."""
    hierarchy, parts = batch.hierarchy, fit_held(batch, start, typical)
    smooth = len(terms.isotropic) + hierarchy.bundles * len(terms.directed)
    columns = _columns(hierarchy, smooth)
    voxels = _voxels(batch, columns, parts, typical, sharing, terms)
    first = len(columns.precision) - smooth * with_terms
    size = voxels.scales.shape[1] - first + 1
    found, scratch = np.empty((len(typical), size, size)), _new_scratch(voxels)
    for own, _, blocks in batch.by_protocol():
        some = _Voxels(*(table[own] for table in voxels))
        _reduce(found[own], some, columns, terms, blocks, scratch)

    # The voxel has each of its bundles' water and grey matter, by that bundle's share.
    theta = theta_in(columns.rows[: hierarchy.bundles + 2], hierarchy)
    place = np.append(np.arange(first, len(columns.precision)), theta) - first
    shares = np.where(hierarchy.is_tissue, 1, np.repeat(bundle_shares(parts), hierarchy.width, 1))
    shares = np.hstack([np.ones((len(shares), len(place) - len(theta))), shares])
    information = found[:, place[:, None], place] * shares[:, None] * shares[..., None]
    fitted = theta_in(parts.values, hierarchy) - typical
    moved = information[..., -len(theta) :] @ fitted[..., None]
    return Linear(information, found[:, place, -1] * shares + moved[..., 0])


def _columns(hierarchy: Hierarchy, smooth: int) -> _Columns:
    prior, bundles = hierarchy.voxel, hierarchy.bundles
    theta = np.unique(theta_in(prior.rows, hierarchy))
    others = np.setdiff1d(np.arange(len(prior.free)), theta)
    kinds, tensors = shared_error.named_kinds(bundles, prior.tensors[0])
    floor = len(others) + len(kinds)
    rows = np.full((2 * bundles + 2 + len(kinds), N_VALUES), -1)
    rows.flat[prior.free[others]] = np.arange(len(others))
    rows[bundles + 2 : -bundles, AMPLITUDE] = np.arange(len(others), floor)
    rows.flat[prior.free[theta]] = floor + 1 + smooth + np.arange(len(theta))
    precision = block_diag(prior.precision[np.ix_(others, others)], np.eye(len(kinds) + 1 + smooth))
    kinds = [*prior.kinds, *kinds, *prior.kinds[:WATER]]
    tensors = [*prior.tensors, *tensors, *prior.tensors[:WATER]]
    return _Columns(np.array(kinds), np.array(tensors), rows, floor, precision)


def _voxels(
    batch: Batch, columns: _Columns, parts: Parts, typical: np.ndarray, sharing: Sharing,
    terms: Terms,
) -> _Voxels:  # fmt: skip
    k, shares, values = batch.hierarchy.bundles, bundle_shares(parts), parts.values.copy()
    expected = batch.expected_values(typical, parts)
    values[..., LOG_SPREAD:], around = expected[..., LOG_SPREAD:], expected[:, WATER:, AMPLITUDE]
    values[..., AMPLITUDE] = 1
    tissue = np.maximum(1 - around.sum(axis=1, keepdims=True), _LEAST_TISSUE)
    count, size, rate = (
        np.sum(shares * each, axis=1, keepdims=True)
        for each in (sharing.voxels, sharing.size, np.exp(values[:, :k, INNER + LOG_R2]))
    )
    each, whole = np.sqrt(sharing.voxels) * shares * tissue, np.sqrt(count) * tissue
    errors = [
        shared_error.TAILS * np.tile(each, 2),
        shared_error.MINOR_FIBRES * each,
        shared_error.STILL_WATER * whole,
        shared_error.FLOOR * np.sqrt(count),
        np.repeat(size * whole, len(terms.isotropic), axis=1),
        np.repeat(sharing.size * each, len(terms.directed), axis=1),
    ]
    scales = _scales(columns, np.hstack([shares * tissue, around]), count, np.hstack(errors))
    if batch.grey is not None:
        rows = columns.rows[k + 2 + GREY, TENSORS]
        scales[:, rows[rows >= 0]] *= _LEARNT

    decay, axes = np.exp(-rate * terms.echoes), parts.frames[:, :k, 2]
    legendre = (axes[..., None] * axes[..., None, :]).reshape(-1, k, 9) @ terms.shapes
    factors = np.hstack([decay[:, None], decay[:, None] * legendre]).astype(np.float32)
    targets, weights, *_ = batch.rows
    weights = weights / np.sqrt(sharing.noise + (weights * size * whole * decay) ** 2)
    named = shared_error.with_named_parts(Parts(values, parts.frames))
    values, frames = (
        np.hstack([first, own[:, :k]]) for first, own in zip(named, parts, strict=True)
    )
    around = parts.values[:, WATER:, AMPLITUDE].copy()
    return _Voxels(values, frames, around, targets, weights, batch.lift, factors, scales)


def _scales(
    columns: _Columns, amplitudes: np.ndarray, count: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """The columns' factors, for parts of these typical amplitudes and errors of these SD."""
    scales, last = np.ones((len(count), columns.rows.max() + 1)), len(columns.precision)
    scales[:, :last] = np.sqrt(count)
    scales[:, last - errors.shape[1] : last] = errors
    for rows, amplitude in zip(columns.rows[:, AMPLITUDE + 1 :], amplitudes.T, strict=False):
        scales[:, rows[rows >= 0]] *= amplitude[:, None]
    return scales


def _new_scratch(voxels: _Voxels) -> _Scratch:
    most, rows = (voxels.scales.shape[1] // LINE64 + 2) * LINE64, voxels.targets.shape[1]
    tables = aligned_zeros((most, rows), np.float64), aligned_zeros((most, most), np.float64)
    return _Scratch(aligned_zeros((2, rows)), aligned_zeros((most, rows)), *tables, np.zeros(most))


@leaf
def _reduce(
    found: np.ndarray, voxels: _Voxels, columns: _Columns, terms: Terms, blocks: Blocks,
    scratch: _Scratch,
) -> None:  # fmt: skip
    """For each voxel, the Schur complement of the last columns and the residual."""
    count, bundles, jacobian = voxels.scales.shape[1], voxels.factors.shape[1] - 1, scratch.jacobian
    water = jacobian[columns.rows[bundles, AMPLITUDE]]
    grey = jacobian[columns.rows[bundles + 1, AMPLITUDE]]
    for v in range(len(found)):
        weights = voxels.weights[v]
        for i in range(len(weights)):
            scratch.signals[0, i] = scratch.signals[1, i] = 0
        for p in range(len(columns.kinds)):
            signal = scratch.signals[int(p < len(columns.kinds) - bundles)]
            add_part(
                signal, jacobian, blocks, voxels.values[v, p], voxels.frames[v, p],
                columns.kinds[p], columns.tensors[p], columns.rows[p],
            )  # fmt: skip
        for named in range(FANS * bundles):
            own, row = columns.rows[named % bundles], columns.rows[bundles + 2 + named, AMPLITUDE]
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
def _beyond(other: np.ndarray, fan: np.ndarray, wider: np.ndarray, weights: np.ndarray) -> None:
    """Leave of another fan's signal what no change of this one's width gives.

    The spread then stays that of the Bingham fan that fits best.
    """
    product, square = 0.0, 1e-30
    for i in range(len(other)):
        product += (other[i] - fan[i]) * wider[i] * weights[i] ** 2
        square += (wider[i] * weights[i]) ** 2
    for i in range(len(other)):
        other[i] -= fan[i] + product / square * wider[i]


@leaf
def _fill_terms(jacobian: np.ndarray, first: int, terms: Terms, factors: np.ndarray) -> None:
    for index, factor in enumerate(factors):
        for term in terms.directed if index else terms.isotropic:
            for i in range(len(term)):
                jacobian[first, i] = term[i] * factor[i]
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
