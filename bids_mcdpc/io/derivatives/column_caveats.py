"""The caveats of the columns of bundles and regions: those of the maps that each was taken from.

They are read from the maps' sidecars, so the tables of any release have them.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bids_mcdpc.io.derivatives import outputs
from bids_mcdpc.io.derivatives.finished_scan import Finished
from bids_mcdpc.io.derivatives.pooled import BIASED_VERSION, pooled_contents

BIASED = (
    "The pooled values were made by release 0.3.0, whose pooling was biased and too sure, most of "
    "all with linear shells: daxon, faxon, t2extra and diso can be off by 40% or more, and t2axon "
    "by little in deep white matter. Run bids-mcdpc on the scan again, and do not mix the old "
    "values with new ones in one study."
)
_OF_VOXELS = ("voxel", "voxelse")  # any other statistic is of the fibres
_FROM_MCDPC = {"coverage": "direction", "crossing": "count", "fibres": "count", "b0sin4": "b0angle"}

Caveats = dict[str, tuple[str, ...]]


def bias_warning(scan: Finished) -> list[str]:
    return _bias_of(_pooled(scan)[0])


def column_caveats(scan: Finished, titles: Iterable[str]) -> Caveats:
    """By title, which is ``<quantity>_<statistic>`` for a value."""
    version, pooled = _pooled(scan)
    bias, found = _bias_of(version), {}
    for title in titles:
        name, _, statistic = title.partition("_")
        if not statistic:
            own = scan.caveats("mcdpc", _FROM_MCDPC[name]) if name in _FROM_MCDPC else ()
        elif statistic in _OF_VOXELS:
            own = scan.caveats("dtd", name)
        elif name in pooled:
            own = (*bias, *_pooled_caveats(scan, name))
        else:
            own = scan.caveats(outputs.fibre_key(name).model, name)
        found[title] = own
    return found


def quantity_of(title: str) -> str:
    """One name for the columns that come from one map, such as ``t2`` and ``t2_voxel``."""
    name, _, statistic = title.partition("_")
    return f"{name}_voxel" if statistic in _OF_VOXELS else name


def with_caveats(entry: Mapping[str, Any], caveats: Sequence[str]) -> dict[str, Any]:
    """A column's entry in its table's dictionary."""
    return {**entry, **({"Caveats": list(caveats)} if caveats else {})}


def _bias_of(version: int | None) -> list[str]:
    return [BIASED] if version == BIASED_VERSION else []


def _pooled(scan: Finished) -> tuple[int | None, list[str]]:
    return pooled_contents(scan.path(outputs.POOLED)) if scan.has(outputs.POOLED) else (None, [])


def _pooled_caveats(scan: Finished, name: str) -> tuple[str, ...]:
    """Without a pooled image, those of the fibre's own map, less any that spare pooled values.

    Such a caveat shows itself on a quantity that has both maps, by being on only one.
    """
    if name in scan.pooled_measures:
        return scan.caveats("pooled", name)
    spared = {
        text
        for twin in scan.pooled_measures
        for text in scan.caveats(outputs.fibre_key(twin).model, twin)
        if text not in scan.caveats("pooled", twin)
    }
    return tuple(t for t in scan.caveats(outputs.fibre_key(name).model, name) if t not in spared)
