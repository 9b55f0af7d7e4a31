"""The decorator of every compiled kernel.

numba refreshes a cached function only when that function's own file changes, not when a kernel
that it calls from another file does. So each module caches in a folder named after its source,
the source of all that it imports from this package, and the CPU. Stale code is then never loaded,
and nodes with different CPUs can share one cache.
"""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
import numba.extending
from numba.core.codegen import get_host_cpu_features

from bids_mcdpc._cache import cache_root

# Sums may be reordered and fused, which lets them vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_OPTIONS: dict[str, Any] = {
    "cache": True,
    "nogil": True,
    "fastmath": _FAST_MATH,
    "error_model": "numpy",
    # A kernel that is not inlined exists in copies that order their sums differently, and the run
    # that compiles calls another copy than later runs do.
    "forceinline": True,
}
config: Any = numba.config
_IMPORT = re.compile(r"^from bids_mcdpc\.([\w.]+) import", re.MULTILINE)


@cache
def _sources(path: Path) -> frozenset[bytes]:
    """The text of a module and of all the modules of this package that it imports."""
    if not path.is_file():
        return frozenset()
    text = path.read_bytes()
    names = _IMPORT.findall(text.decode()) if path != Path(__file__) else []
    paths = [Path(__file__).parent.joinpath(*name.split(".")).with_suffix(".py") for name in names]
    return frozenset({text}).union(*map(_sources, paths))


@cache
def target() -> str:
    """What the code is compiled by and for. CPUs of one name can differ in their instructions."""
    features = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return f"{numba.__version__} {config.CPU_NAME or llvm.get_host_cpu_name()} {features}"


@cache
def _cache_folder(path: Path) -> str:
    digest = hashlib.sha256(target().encode() + b"".join(sorted(_sources(path))))
    return str(cache_root() / "numba" / f"{path.stem}-{digest.hexdigest()[:16]}")


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    configured = config.CACHE_DIR
    config.CACHE_DIR = _cache_folder(Path(function.__code__.co_filename))
    try:
        return numba.njit(**_OPTIONS, **options)(function)
    finally:
        config.CACHE_DIR = configured


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, cache on disk, and release the GIL so that threads can share it."""
    return _compile(function)


def leaf(function: Callable[..., Any]) -> Any:
    """A kernel that allocates no array, and so is spared numba's reference counting."""
    return _compile(function, _nrt=False)


def intrinsic(function: Callable[..., Any]) -> Any:
    """A function that emits LLVM instructions. Its callers leave out the typing context."""
    return numba.extending.intrinsic(function)
