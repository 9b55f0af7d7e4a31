"""A bundle's values through crossings: in each voxel, those of the fibre that it follows."""

from typing import Any, NamedTuple

import numpy as np

from bids_mcdpc.tracts.error_bars import fibres_standard_error, mean_interval, standard_error
from bids_mcdpc.tracts.field import Columns, FibreField
from bids_mcdpc.tracts.membership import Membership


class Tract(NamedTuple):
    """A bundle's tables. Averages are weighted by length, and NaN where nothing was followed."""

    whole: dict[str, Any]
    profile: Columns


def average(membership: Membership, lengths: np.ndarray, field: FibreField) -> Tract:
    """The values of the fibres that a bundle holds. ``lengths`` are those of its streamlines."""
    centres, fitted = membership.centres, membership.fitted
    sections = [_summary(field, *membership.at(node), mm) for node, mm in enumerate(fitted)]
    steps = np.linalg.norm(np.diff(centres, axis=0, prepend=centres[:1]), axis=1)
    profile = {"node": np.arange(1, len(centres) + 1), "distance": np.cumsum(steps)}
    profile |= dict(zip("xyz", centres.T, strict=True))
    profile |= {name: np.array([row[name] for row in sections]) for name in sections[0]}
    whole = {"streamlines": len(lengths), "length": share(lengths.sum(), len(lengths))}
    whole["fitted"] = share(fitted.sum(), lengths.sum())
    return Tract(whole | _summary(field, *membership.whole(), fitted.sum()), profile)


def _summary(
    field: FibreField, used: np.ndarray, mm: np.ndarray, fitted: float
) -> dict[str, float]:
    """Of the fibres ``used``, which are followed for ``mm`` of a ``fitted`` length."""
    voxels, blocks = tuple(axis[used] for axis in field.places[:3]), field.blocks[used]
    crossed = field.counts[voxels] > 1
    row = {"coverage": share(mm.sum(), fitted), "crossing": weighted_mean(crossed, mm)}
    row["b0sin4"] = weighted_mean(field.b0sin4[used], mm)
    for name, column in field.values.items():
        own = column[used]
        row[f"{name}_mean"] = mean = weighted_mean(own, mm)
        ends = mean_interval(name, mean, field.errors[name], used, mm)
        row[f"{name}_lower"], row[f"{name}_upper"] = ends
        row[f"{name}_se"] = fibres_standard_error(column, field.errors[name], used, mm, blocks)
        if (data := field.errors[name].data) is not None:
            row[f"{name}_data"] = weighted_mean(data[used], mm)
        row[f"{name}_sd"] = weighted_mean((own - mean) ** 2, mm) ** 0.5
        row[f"{name}_median"] = weighted_median(own, mm)
        row[f"{name}_crossing"] = weighted_mean(own, mm * crossed)
        if name in field.per_voxel:
            own = field.per_voxel[name][voxels]
            row[f"{name}_voxel"] = weighted_mean(own, mm)
            row[f"{name}_voxelse"] = standard_error(own, mm, blocks)
    return row


def share(part: float, whole: float) -> float:
    return float(part / whole) if whole > 0 else np.nan


def weighted_mean(values: np.ndarray, weights: np.ndarray) -> float:
    return share(np.sum(values * weights), weights.sum())


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    """NaN if nothing has a weight."""
    if not weights.any():
        return np.nan
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))
