"""Nipype interfaces for other people's graphs.

The names in ``__all__`` are public, and take ordinary files; see docs/nipype.md. They load on
first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bids_mcdpc.interfaces.bundles import NamedBundles
    from bids_mcdpc.interfaces.stages import (
        ClusterFibres,
        MonteCarloInversion,
        OdfPeaks,
        Preprocess,
    )

__all__ = ["ClusterFibres", "MonteCarloInversion", "NamedBundles", "OdfPeaks", "Preprocess"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "bundles" if name == "NamedBundles" else "stages"
    return getattr(import_module(f"{__name__}.{module}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
