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
        row |= mean_columns(field, name, used, mm)
        own, mean = column[used], row[f"{name}_mean"]
        row[f"{name}_sd"] = weighted_mean((own - mean) ** 2, mm) ** 0.5
        row[f"{name}_median"] = weighted_median(own, mm)
        row[f"{name}_crossing"] = weighted_mean(own, mm * crossed)
        if name in field.per_voxel:
            own = field.per_voxel[name][voxels]
            row[f"{name}_voxel"] = weighted_mean(own, mm)
            row[f"{name}_voxelse"] = standard_error(own, mm, blocks)
    return row


def mean_columns(
    field: FibreField, name: str, used: np.ndarray, weights: np.ndarray
) -> dict[str, float]:
    """A quantity's weighted mean over the fibres ``used``, its errors, and the data's share."""
    values, errors = field.values[name], field.errors[name]
    mean = weighted_mean(values[used], weights)
    lower, upper = mean_interval(name, mean, errors, used, weights)
    se = fibres_standard_error(values, errors, used, weights, field.blocks[used])
    found = {"mean": mean, "lower": lower, "upper": upper, "se": se}
    if errors.data is not None:
        found["data"] = weighted_mean(errors.data[used], weights)
    return {f"{name}_{statistic}": value for statistic, value in found.items()}


def share(part: float, whole: float) -> float:
    return float(part / whole) if whole > 0 else np.nan


def weighted_mean(values: np.ndarray, weights: np.ndarray) -> float:
    return share(np.sum(values * weights), weights.sum())


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    """NaN if nothing has a weight."""
    if not weights.any():
        return np.nan
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))
