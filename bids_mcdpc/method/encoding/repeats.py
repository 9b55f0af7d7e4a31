"""Volumes of the same encoding, such as a shell of spherical tensors, taken as one row.

Least squares over the volumes has the same solution as over those rows' weighted means. The
protocol's signal is then computed once for each row.
"""

from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.encoding.kernel import SCALE
from bids_mcdpc.method.numerics.simd import aligned_zeros

ROW_BLOCK = 32
"""Rows are padded to a multiple of this."""
_DECIMALS = 6  # of a design's terms; a turned sphere differs from itself by rounding


class Merged(NamedTuple):
    """Weighted values of the volumes, by row."""

    means: np.ndarray  # of each row
    weights: np.ndarray  # of each row: the root sum of squares of its volumes' weights
    rows: np.ndarray  # of each volume
    shares: np.ndarray  # of each volume: its weight over its row's
    deviations: np.ndarray  # of each volume from its row's mean, weighted
    scatter: float  # what the volumes' sum of squared residuals has more than the rows'

    def by_volume(self, weighted: np.ndarray) -> np.ndarray:
        """Weighted signals of the rows (..., rows) as those of the volumes."""
        return self.shares * weighted.take(self.rows, axis=-1)

    def by_row(self, weighted: np.ndarray) -> np.ndarray:
        """The transpose of ``by_volume``, for (k, volumes)."""
        sums = np.zeros((len(weighted), len(self.means)))
        _add_to_rows(sums, self.rows, self.shares, weighted)
        return sums


class Repeats:
    """``design`` has each encoding once, and ``rows`` the place in it of each padded volume."""

    def __init__(self, design: np.ndarray) -> None:
        volumes = np.count_nonzero(design[SCALE])
        terms = design[:, :volumes].T.round(_DECIMALS) + np.float32(0)  # -0 becomes 0
        places: dict[bytes, int] = {}
        self.rows = np.zeros(design.shape[1], np.int64)
        self.rows[:volumes] = [places.setdefault(own.tobytes(), len(places)) for own in terms]
        self.firsts = np.unique(self.rows, return_index=True)[1]
        self.design = aligned_zeros((len(design), -(-len(places) // ROW_BLOCK) * ROW_BLOCK))
        self.design[:, : len(places)] = design[:, self.firsts]

    def merge(self, values: np.ndarray, weights: np.ndarray) -> Merged:
        """Both are given for each padded volume. A missing one has the weight 0."""
        means, roots = np.zeros((2, self.design.shape[1]), np.float32)
        shares, deviations = np.empty((2, len(self.rows)), np.float32)
        scatter = _merge(means, roots, shares, deviations, self.rows, values, weights)
        return Merged(means, roots, self.rows, shares, deviations, scatter)


@leaf
def _merge(
    means: np.ndarray,
    roots: np.ndarray,
    shares: np.ndarray,
    deviations: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
) -> float:
    for v in range(len(rows)):  # a running mean is exact where the values are equal
        if weights[v] > 0:
            roots[rows[v]] += weights[v] ** 2
            means[rows[v]] += weights[v] ** 2 / roots[rows[v]] * (values[v] - means[rows[v]])
    for row in range(len(roots)):
        roots[row] = np.sqrt(roots[row])
    scatter = 0.0
    for v in range(len(rows)):
        shares[v] = weights[v] / (roots[rows[v]] + np.float32(1e-30))
        deviations[v] = weights[v] * (values[v] - means[rows[v]])
        scatter += deviations[v] ** 2
    return scatter


@leaf
def _add_to_rows(
    sums: np.ndarray, rows: np.ndarray, shares: np.ndarray, values: np.ndarray
) -> None:
    for v in range(len(rows)):
        for k in range(len(values)):
            sums[k, np.uint64(rows[v])] += shares[v] * values[k, v]
