"""Per-fibre diffusion and relaxation from tensor-valued MRI.

The names in ``__all__`` are the public API, and keep working from release to release. All else
is internal. They load on first use, so that the commands start at once.
"""

import os
from importlib import import_module
from typing import Any

from bids_mcdpc._version import __version__

# Nipype asks a server for its latest version unless these are set before it loads.
os.environ["NIPYPE_NO_ET"] = os.environ["NO_ET"] = "1"

_HOMES = {
    "Acquisition": "physics.acquisition",
    "Finding": "core.findings",
    "Fit": "derivatives.result",
    "Settings": "core.settings",
    "fit": "pipeline.arrays",
    "open_fit": "derivatives.result",
    "plot_bundles": "reports.figures",
    "plot_fibres": "reports.figures",
    "plot_voxel": "reports.voxel",
}
__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
