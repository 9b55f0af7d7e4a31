"""Makes the fit's compiled code ready, in a cache that other runs and nodes may share."""

import logging
import multiprocessing
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bids_mcdpc._cache import cache_root
from bids_mcdpc._jit import target
from bids_mcdpc._prebuilt import is_prebuilt
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.io.atomic import key_of, locked
from bids_mcdpc.method.descriptors import voxel_maps
from bids_mcdpc.method.fibres import fibre_maps
from bids_mcdpc.method.inversion.invert import invert
from bids_mcdpc.method.odf import odf_maps
from bids_mcdpc.method.pooling.rounds import pooled_maps
from bids_mcdpc.method.voxels import Solutions, Voxels, continuation, measurements
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.components import distinct, predict
from bids_mcdpc.physics.relaxation import Dimensions
from bids_mcdpc.pipeline.store import code_key

LOG = logging.getLogger("bids_mcdpc")
_loaded: set[str] = set()


def load_kernels(method: str, cores: int = 1) -> None:
    """Forked workers inherit the code. First runs and jobs take turns, so only one compiles.

    With several cores, a second process compiles one half into the cache.
    """
    if method in _loaded:
        return
    settings = Settings(method=method)
    compiled = cache_root() / "compiled" / f"{method}-{key_of(code_key(), target(), __file__)}"
    if compiled.exists() or is_prebuilt():
        compile_kernels(settings)
    else:
        LOG.info("Compiling the fit; later runs load it from %s", cache_root())
        with locked(compiled.with_suffix(".lock")):
            wait = _beside(_warm_fibres, settings) if cores > 1 else None
            _warm_search(settings)
            if wait:
                wait()
            _warm_fibres(settings)
            compiled.touch()
    _loaded.add(method)


def _beside(work: Callable[[Settings], None], settings: Settings) -> Callable[[], None]:
    process = multiprocessing.get_context("fork").Process(target=work, args=(settings,))
    process.start()
    return process.join


def _crossing() -> tuple[Solutions, Voxels, Acquisition]:
    rng = np.random.default_rng(0)
    acquisition = Acquisition.from_gradients(np.tile([0, 1000, 3000], 30), rng.normal(size=(90, 3)))
    fibres = np.array([[2, 0.1, 1, 0, 0, 0, 0, 1], [2, 0.1, 0, 1, 0, 0, 0, 1]], np.float32)
    signal = np.abs(predict(fibres, acquisition) + rng.normal(0, 0.02, 90))
    solutions = Solutions(np.tile(fibres, (1, 4, 1, 1)), Dimensions(r2=False, r1=False))
    return solutions, Voxels(signal[None], np.zeros(1, int)), acquisition


def _warm_search(settings: Settings) -> None:
    _, voxels, acquisition = _crossing()
    distinct(invert(voxels, acquisition, replace(settings, n_bootstraps=2)).components[0, 0])


def _warm_fibres(settings: Settings) -> None:
    """All that follows the search, for a denoised voxel, which needs the most."""
    solutions, voxels, acquisition = _crossing()
    around = voxels.signals + np.random.default_rng(0).normal(0, 0.005, (1, 27, len(acquisition)))
    voxels = replace(voxels, sigma=np.full(1, 0.02), rank=np.ones(1), neighbours=around)
    voxel_maps(solutions, voxels, acquisition, settings)
    _, voxel = next(measurements(voxels, acquisition, solutions, settings))
    continuation(voxel, voxel.signal)
    maps = fibre_maps(solutions, odf_maps(solutions, settings), voxels, acquisition, settings)
    if settings.method == "default":
        pooled_maps(lambda _: maps, np.zeros((1, 3), int), np.ones(3), acquisition, settings)


def compile_kernels(settings: Settings) -> None:
    """Compile them, or load them from the cache, by running each on one small crossing."""
    _warm_search(settings)
    _warm_fibres(settings)
