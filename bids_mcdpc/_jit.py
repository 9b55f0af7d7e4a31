"""The decorator of every compiled kernel.

numba refreshes a cached function only when that function's own file changes, not when a kernel
that it calls from another file does. So each module caches in a folder named after its source,
the source of all that it imports from this package, and the CPU. Stale code is then never loaded,
and nodes with different CPUs can share one cache.
"""

import hashlib
import re
import threading
from collections.abc import Callable
from functools import cache, cached_property, update_wrapper
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import llvmlite.binding as llvm
import numba
import numba.extending
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.core.registry import cpu_target

from bids_mcdpc._cache import cache_root
from bids_mcdpc._prebuilt import adopt_prebuilt, choose_level

# Sums may be reordered and fused, which lets them vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_OPTIONS: dict[str, Any] = {
    "no_cfunc_wrapper": True,
    "nogil": True,
    "fastmath": _FAST_MATH,
    "error_model": "numpy",
    # A kernel that is not inlined exists in copies that order their sums differently, and the run
    # that compiles calls another copy than later runs do.
    "forceinline": True,
}
P = ParamSpec("P")
R = TypeVar("R")
config: Any = numba.config
_njit: Any = numba.njit
_CONFIGURING = threading.Lock()
choose_level()
_IMPORT = re.compile(r"^from bids_mcdpc\.([\w.]+) import (.*)", re.MULTILINE)


@cache
def _sources(path: Path) -> frozenset[bytes]:
    """The text of a module and of all the modules of this package that it imports."""
    if not path.is_file():
        return frozenset()
    text = path.read_bytes()
    imports = _IMPORT.findall(text.decode()) if path != Path(__file__) else []
    names = [name for name, _ in imports]
    names += [f"{name}.{item}" for name, items in imports for item in re.findall(r"\w+", items)]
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
    folder = cache_root() / "numba" / f"{path.stem}-{digest.hexdigest()[:16]}"
    adopt_prebuilt(folder)
    return str(folder)


class Kernel:
    """A compiled function. Python calls ``entry``, which is cached on disk.

    Other kernels call a twin that lacks the code to take Python's objects apart. That code is
    about half of what there is to compile.
    """

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        update_wrapper(self, function)
        self._function, self._options = function, _OPTIONS | options
        self._address = 0
        EVERY_KERNEL.append(self)

    @cached_property
    def entry(self) -> Any:
        with _CONFIGURING:
            configured = config.CACHE_DIR
            config.CACHE_DIR = _cache_folder(Path(self._function.__code__.co_filename))
            try:
                return _njit(cache=True, **self._options)(self._function)
            finally:
                config.CACHE_DIR = configured

    @cached_property
    def _numba_type_(self) -> Any:
        twin = _njit(no_cpython_wrapper=True, **self._options)(self._function)
        self._twin = twin  # its type holds it only weakly
        return twin._numba_type_

    def __call__(self, *arguments: Any) -> Any:
        return self.entry(*arguments)

    def address(self, *examples: Any) -> int:
        """Where its code lies in this process, for ``call_at``. The first call fixes the types."""
        if not self._address:
            self.entry.compile(kinds := tuple(map(numba.typeof, examples)))
            compiled = self.entry.overloads[kinds]
            self._address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        return self._address


EVERY_KERNEL: list[Kernel] = []


def start_compiler() -> None:
    """The first kernel of a process takes 0.2 s to load. After this, its forks are spared that."""
    cpu_target.target_context.refresh()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, cache on disk, and release the GIL so that threads can share it."""
    return Kernel(function, _nrt=True)


def leaf(function: Callable[..., Any]) -> Any:
    """A kernel that allocates no array, and so is spared numba's reference counting.

    One that returns an array may be called only by leaves: any other caller would free it.
    """
    return Kernel(function, _nrt=False)


def also_compiled(function: Callable[P, R]) -> Callable[P, R]:
    """Plain NumPy code that kernels may call too, on one item. It rounds alike in both."""
    numba.extending.register_jitable(fastmath=False, error_model="numpy", _nrt=False)(function)
    return function


def intrinsic(function: Callable[..., Any]) -> Any:
    """A function that emits LLVM instructions. Its callers leave out the typing context."""
    return numba.extending.intrinsic(function)


@intrinsic
def call_at(_context: Any, address: Any, arguments: Any) -> Any:
    """Call a kernel that returns nothing, by its ``address`` and with a tuple of its arguments.

    A call by name would compile a copy of it into the caller, which for a large one takes long.
    """
    kinds, void = list(arguments), numba.types.void

    def emit(context: Any, builder: Any, _: Any, given: Any) -> None:
        kind = context.call_conv.get_function_type(void, kinds).as_pointer()
        code, values = builder.inttoptr(given[0], kind), cgutils.unpack_tuple(builder, given[1])
        context.call_conv.call_function(builder, code, void, kinds, values)

    return void(address, arguments), emit
