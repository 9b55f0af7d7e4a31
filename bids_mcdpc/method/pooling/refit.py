"""Voxels fitted again: by themselves, or around what is typical of their bundles."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bids_mcdpc.method.pooling.hierarchy import Gaussians, Hierarchy
from bids_mcdpc.method.tissue.derivatives import Blocks
from bids_mcdpc.method.tissue.optimiser import Fits, Rows, Scratch, minimise, new_fits
from bids_mcdpc.method.tissue.parts import AMPLITUDE, GREY, LOG_SPREAD, TENSORS, WATER, Parts
from bids_mcdpc.method.tissue.priors import Prior


class Batch(NamedTuple):
    """Voxels with the same number of bundles. Their ``Parts`` have a first axis of voxels."""

    hierarchy: Hierarchy
    grey: np.ndarray | None  # the values of grey matter, if the scan has taught them
    rows: Rows
    lift: np.ndarray  # as in ``Kept``
    blocks: list[Blocks]  # the protocol of all of them, or each one's own
    scratch: Scratch

    def by_protocol(self) -> Iterator[tuple[slice, Rows, Blocks]]:
        size, (*arrays, channels) = len(self.rows.floors) // len(self.blocks), self.rows
        for index, blocks in enumerate(self.blocks):
            own = slice(index * size, (index + 1) * size)
            targets, weights, floors = (array[own] for array in arrays)
            yield own, Rows(targets, weights, floors, channels), blocks

    def expected_values(self, typical: np.ndarray, parts: Parts) -> np.ndarray:
        """The prior's means (voxels, parts, 16) given μ, for bundles with the shares of these."""
        values, around = self.hierarchy.expected_values(typical), self.hierarchy.by_bundle(typical)
        values[:, WATER:, AMPLITUDE] = (bundle_shares(parts)[:, None] @ around[..., WATER:])[:, 0]
        if self.grey is not None:
            values[:, GREY, TENSORS] = self.grey[TENSORS]
        return values


def bundle_shares(parts: Parts) -> np.ndarray:
    """Each bundle's share (voxels, bundles) of all bundles' signal."""
    amplitudes = parts.values[:, :WATER, AMPLITUDE] + 1e-6
    return np.asarray(amplitudes / amplitudes.sum(axis=1, keepdims=True))


def theta_in(table: np.ndarray, hierarchy: Hierarchy) -> np.ndarray:
    """From a table (..., parts, 16) to θ, in which each bundle has the voxel's water and grey."""
    around = np.repeat(table[..., None, WATER:, AMPLITUDE], hierarchy.bundles, axis=-2)
    theta = np.concatenate([table[..., :WATER, hierarchy.fields], around], axis=-1)
    return theta.reshape(*theta.shape[:-2], -1)


def fit_freely(batch: Batch, start: Parts, typical: np.ndarray | None) -> tuple[Parts, Gaussians]:
    """Each voxel's mode and its posterior of θ: given μ, or else under the tissue model's prior.

    No limit cuts the posterior. One that the truth lies on, as in a voxel without free water,
    would push every voxel the same way.
    """
    hierarchy, values = batch.hierarchy, start.values.copy()
    own = theta_in(values, hierarchy) if typical is None else typical
    expected = batch.expected_values(own, start)
    values[..., TENSORS] = expected[..., TENSORS]
    prior = hierarchy.alone if typical is None else hierarchy.given
    means = np.tile(prior.mean, (len(own), 1)) if typical is None else _free(expected, prior)
    fits = _fit(batch, Parts(values, start.frames), prior, means)
    means = _free(fits.values, prior) + (fits.covariances @ fits.gradients[..., None])[..., 0]
    rows = theta_in(prior.rows, hierarchy)
    posterior = Gaussians(means[:, rows], fits.covariances[:, rows[:, None], rows])
    return Parts(fits.values, fits.frames), posterior


def fit_held(batch: Batch, start: Parts, typical: np.ndarray) -> Parts:
    """The mode of the bundles' and the water's amplitudes, with its own fans and all else at μ."""
    prior, values = batch.hierarchy.held, batch.expected_values(typical, start)
    means = _free(values, prior)
    values.reshape(len(values), -1)[:, prior.free] = _free(start.values, prior)
    values[:, :WATER, LOG_SPREAD:] = start.values[:, :WATER, LOG_SPREAD:]
    return Parts(*_fit(batch, Parts(values, start.frames), prior, means)[:2])


def _free(values: np.ndarray, prior: Prior) -> np.ndarray:
    return values.reshape(len(values), -1).take(prior.free, axis=1)


def _fit(batch: Batch, start: Parts, prior: Prior, means: np.ndarray) -> Fits:
    fits = new_fits(*start, means)
    for own, rows, blocks in batch.by_protocol():
        minimise(Fits(*(field[own] for field in fits)), prior, rows, blocks, batch.scratch, np.inf)
    return fits
