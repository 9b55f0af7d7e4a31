"""Compiles the kernels, or loads them from the cache, by running each on one small crossing."""

from dataclasses import replace

import numpy as np

from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.descriptors import voxel_maps
from bids_mcdpc.method.fibres import fibre_maps
from bids_mcdpc.method.inversion.invert import invert
from bids_mcdpc.method.odf import odf_maps
from bids_mcdpc.method.pooling.rounds import pooled_maps
from bids_mcdpc.method.voxels import Solutions, Voxels
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.components import predict
from bids_mcdpc.physics.relaxation import Dimensions


def _crossing() -> tuple[Solutions, Voxels, Acquisition]:
    rng = np.random.default_rng(0)
    acquisition = Acquisition.from_gradients(np.tile([0, 1000, 3000], 30), rng.normal(size=(90, 3)))
    fibres = np.array([[2, 0.1, 1, 0, 0, 0, 0, 1], [2, 0.1, 0, 1, 0, 0, 0, 1]], np.float32)
    signal = np.abs(predict(fibres, acquisition) + rng.normal(0, 0.02, 90))
    solutions = Solutions(np.tile(fibres, (1, 4, 1, 1)), Dimensions(r2=False, r1=False))
    return solutions, Voxels(signal[None], np.zeros(1, int)), acquisition


def warm_search(settings: Settings) -> None:
    _, voxels, acquisition = _crossing()
    invert(voxels, acquisition, replace(settings, n_bootstraps=2))


def warm_fibres(settings: Settings) -> None:
    """All that follows the search, for a denoised voxel, which needs the most."""
    solutions, voxels, acquisition = _crossing()
    around = voxels.signals + np.random.default_rng(0).normal(0, 0.005, (1, 27, len(acquisition)))
    voxels = replace(voxels, sigma=np.full(1, 0.02), rank=np.ones(1), neighbours=around)
    voxel_maps(solutions, voxels, acquisition, settings)
    maps = fibre_maps(solutions, odf_maps(solutions, settings), voxels, acquisition, settings)
    if settings.method == "default":
        pooled_maps(lambda _: maps, np.zeros((1, 3), int), np.ones(3), acquisition, settings)


def compile_kernels(settings: Settings) -> None:
    warm_search(settings)
    warm_fibres(settings)
