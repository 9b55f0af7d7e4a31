"""Makes the fit's compiled code ready, in a cache that other runs and nodes may share."""

import logging
import multiprocessing
from collections.abc import Callable

from bids_mcdpc._cache import cache_root
from bids_mcdpc._jit import target
from bids_mcdpc._prebuilt import is_prebuilt
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.io.atomic import locked
from bids_mcdpc.io.work.keys import code_key, key_of
from bids_mcdpc.method.warm_up import compile_kernels, warm_fibres, warm_search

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
            wait = _beside(warm_fibres, settings) if cores > 1 else None
            warm_search(settings)
            if wait:
                wait()
            warm_fibres(settings)
            compiled.touch()
    _loaded.add(method)


def _beside(work: Callable[[Settings], None], settings: Settings) -> Callable[[], None]:
    process = multiprocessing.get_context("fork").Process(target=work, args=(settings,))
    process.start()
    return process.join
