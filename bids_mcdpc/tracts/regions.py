"""The values of labelled regions: of their voxels, and of the fibres in them."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from bids_mcdpc.tracts.error_bars import block_numbers, standard_error
from bids_mcdpc.tracts.field import FibreField
from bids_mcdpc.tracts.tractometry import mean_columns, share, weighted_mean


def labels_on_grid(labels: np.ndarray, affine: np.ndarray, field: FibreField) -> np.ndarray:
    """The label at the centre of each of the field's voxels, and 0 beyond the label image."""
    onto = np.linalg.solve(affine, field.affine)
    return ndimage.affine_transform(
        labels, onto, output_shape=field.fitted.shape, order=0, mode="grid-constant"
    )


def measure_regions(
    labels: np.ndarray, field: FibreField, listed: Iterable[int] = ()
) -> dict[int, dict[str, float]]:
    """A row for each label above 0 and any ``listed``. Fibres count by weight, and voxels alike."""
    values, counts = field.values, field.counts
    owners, rows = labels[field.places[:3]], {}
    found = ndimage.value_indices(labels, ignore_value=0)
    for label in sorted({*map(int, found), *listed}):
        every = found.get(label, (np.zeros(0, int),) * 3)
        voxels = tuple(axis[field.fitted[every]] for axis in every)
        used, ones = np.flatnonzero(owners == label), np.ones(len(voxels[0]))
        row = {"voxels": len(ones), "fitted": share(len(ones), len(every[0])), "fibres": len(used)}
        row["crossing"] = weighted_mean(counts[voxels] > 1, ones)
        weights = values["weight"][used]
        row["b0sin4"] = weighted_mean(field.b0sin4[used], weights)
        for name in values:
            row |= mean_columns(field, name, used, weights)
        for name, volume in field.per_voxel.items():
            own = volume[voxels].astype(float)
            row[f"{name}_voxel"] = weighted_mean(own, ones)
            row[f"{name}_voxelse"] = standard_error(own, ones, block_numbers(voxels, labels.shape))
        rows[label] = row
    return rows
