"""The public Nipype workflow, ``init_mcdpc_wf``, which loads on first use."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bids_mcdpc.workflows.mcdpc import init_mcdpc_wf

__all__ = ["init_mcdpc_wf"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.mcdpc"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
