"""The values of bundles and regions, from the fibres that each holds, with their errors.

A bundle takes from each voxel the fibre that its streamlines follow, so its values hold through
crossings. A region takes all its fibres, by their weights.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.sparse import csr_array

from bids_mcdpc.method.pooling.rounds import Z90, limits_of
from bids_mcdpc.tracts.streamlines import Grid, Nodes, Streamlines, Tally, bound_nodes, walk

BLOCK = 4
"""Voxels along a side of the blocks that are taken as independent."""
FEWEST_BLOCKS = 4


Columns = dict[str, np.ndarray]


class FibreErrors(NamedTuple):
    """The SD of each fibre's errors, as ``np.nonzero`` lists an image's fibres."""

    voxel: np.ndarray  # which averaging reduces
    shared: np.ndarray  # which its whole bundle may share
    smoothed: np.ndarray | None = None  # the noise in that, if pooling has spread it
    data: np.ndarray | None = None  # no SD: how much of a pooled value the data give


@dataclass(frozen=True, eq=False)
class FibreField:
    """Fibres are numbered as ``np.nonzero`` lists them, so those of a voxel follow each other.

    Attributes
    ----------
    directions : (x, y, z, fibres, 3), in scanner space; 0 for an absent fibre.
    fitted : (x, y, z).
    values, errors : of each fibre, (fibres,), by name.
    per_voxel : values (x, y, z), by name.
    b0sin4 : (fibres,), sin⁴ of each one's angle to the main field.
    """

    affine: np.ndarray
    directions: np.ndarray
    fitted: np.ndarray
    values: Columns
    errors: dict[str, FibreErrors]
    per_voxel: Columns
    b0sin4: np.ndarray

    @cached_property
    def present(self) -> np.ndarray:
        """Which fibres (x, y, z, fibres) exist."""
        return np.asarray(self.directions.any(axis=-1))

    @cached_property
    def places(self) -> tuple[np.ndarray, ...]:
        """Each fibre's x, y, z and place in its voxel."""
        return np.nonzero(self.present)

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of fibres (x, y, z)."""
        return np.count_nonzero(self.present, axis=-1)

    @cached_property
    def blocks(self) -> np.ndarray:
        """Each fibre's block of voxels."""
        return block_numbers(self.places, self.fitted.shape)


# --- Weighted means of fibres, and their errors.


def share(part: float, whole: float) -> float:
    return float(part / whole) if whole > 0 else np.nan


def weighted_mean(values: np.ndarray, weights: np.ndarray) -> float:
    return share(np.sum(values * weights), weights.sum())


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    """NaN if nothing has a weight."""
    if not weights.any():
        return np.nan
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def mean_interval(
    name: str, mean: float, errors: FibreErrors, used: np.ndarray, weights: np.ndarray
) -> tuple[float, float]:
    """The 90% interval of a weighted mean of some fibres; NaN of none.

    With shares w, its variance is Σ (w voxel)² + (Σ w shared)².
    """
    shares = weights / weights.sum() if len(used) else weights
    voxel, shared = shares * errors.voxel[used], shares * errors.shared[used]
    reach = Z90 * np.sqrt(voxel @ voxel + shared.sum() ** 2)
    lower, upper = np.clip([mean - reach, mean + reach], *limits_of(name))
    return float(lower), float(upper)


def block_numbers(places: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> np.ndarray:
    blocks = tuple(size // BLOCK + 1 for size in shape[:3])
    return np.ravel_multi_index(tuple(place // BLOCK for place in places[:3]), blocks)


def standard_error(values: np.ndarray, weights: np.ndarray, blocks: np.ndarray) -> float:
    """Of a weighted mean, by the jackknife over blocks of voxels. NaN if there are too few.

    Real differences between blocks count as noise, and an error common to all does not count.
    """
    totals, sums = np.bincount(blocks, weights), np.bincount(blocks, weights * values)
    if np.count_nonzero(totals) < FEWEST_BLOCKS:
        return np.nan
    without = ((sums.sum() - sums) / (totals.sum() - totals))[totals > 0]
    return float(np.sqrt((len(without) - 1) * without.var()))


def fibres_standard_error(
    values: np.ndarray,
    errors: FibreErrors,
    used: np.ndarray,
    weights: np.ndarray,
    blocks: np.ndarray,
) -> float:
    """The same for the ``used`` fibres, which lie in ``blocks``.

    Pooling smooths the noise of the population mean, and so hides it from the jackknife. It is
    added as independent from block to block.
    """
    jackknife = standard_error(values[used], weights, blocks)
    if errors.smoothed is None or np.isnan(jackknife):
        return jackknife
    hidden = np.bincount(blocks, weights * errors.smoothed[used]) / weights.sum()
    return float(np.sqrt(jackknife**2 + hidden @ hidden))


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


# --- Which fibres a bundle holds, with what weight, at which node.

_SHORTEST_PIECE = 0.05  # voxels


class Membership(NamedTuple):
    """Lengths of a bundle's streamlines in mm, by the nearest node of its centre line."""

    centres: np.ndarray  # (nodes, 3) in scanner space; NaN if no streamline has a length
    weights: csr_array  # (nodes, fibres): along each fibre of the field
    fitted: np.ndarray  # (nodes,): in fitted voxels, whether along a fibre or not

    def at(self, node: int) -> tuple[np.ndarray, np.ndarray]:
        """The fibres of one node, and their weights."""
        own = slice(*self.weights.indptr[node : node + 2])
        return self.weights.indices[own], self.weights.data[own]

    def whole(self) -> tuple[np.ndarray, np.ndarray]:
        """The same for all nodes together."""
        totals = self.weights.sum(axis=0)
        return np.flatnonzero(totals), totals[totals > 0]


class Follower:
    """Gathers a bundle's membership from its streamlines, batch by batch.

    Streamlines are cut at the voxel faces, and into pieces of at most half a section. A piece
    follows the fibre of its voxel that is closest in direction, if within ``max_angle`` degrees.
    """

    def __init__(self, field: FibreField, centres: np.ndarray, max_angle: float) -> None:
        self._field, self._grid = field, _grid(field)
        self._nodes = _nodes(field, centres)
        self._cosine = float(np.cos(np.radians(max_angle)))
        section = np.nan_to_num(np.linalg.norm(np.diff(centres, axis=0), axis=1).mean())
        voxel_size = np.linalg.norm(field.affine[:3, :3], axis=0).max()
        self._longest = float(np.clip(section / voxel_size / 2, _SHORTEST_PIECE, 1))
        self._cuts = np.empty(int(sum(self._grid.shape) * (1 + 1 / self._longest)) + 8)

        # A fibre has a place in the tally only for the nodes that can be nearest in its voxel.
        voxels = np.ravel_multi_index(field.places[:3], self._grid.shape)
        first, end = self._nodes.first[voxels], self._nodes.end[voxels]
        self._ends = np.cumsum(end - first, dtype=np.int64)
        followed = np.zeros(self._ends.max(initial=0))
        self._tally = Tally(np.zeros(len(centres)), followed, self._ends - end)
        self._values = np.column_stack([np.ones(len(voxels)), *field.values.values()])

    def follow(self, lines: Streamlines) -> Columns:
        """Returns each streamline's ``followed`` length, and the field's means along that."""
        sums = np.zeros((len(lines), self._values.shape[1]))
        walk(
            lines.points, lines.offsets, self._grid, self._nodes, self._cosine, self._longest,
            self._cuts, self._tally, self._values, sums,
        )  # fmt: skip
        with np.errstate(invalid="ignore"):
            means = sums[:, 1:] / sums[:, :1]
        return {"followed": sums[:, 0], **dict(zip(self._field.values, means.T, strict=True))}

    def membership(self) -> Membership:
        """Of all streamlines so far."""
        fitted, followed, slots = self._tally
        used = np.flatnonzero(followed)
        fibres = np.searchsorted(self._ends, used, "right")
        shape = len(fitted), len(slots)
        weights = csr_array((followed[used], (used - slots[fibres], fibres)), shape)
        return Membership(self._nodes.centres, weights, fitted.copy())


def _grid(field: FibreField) -> Grid:
    to_voxels = np.ascontiguousarray(np.linalg.inv(field.affine))
    to_voxels[:3, 3] += 0.5
    x, y, z = field.fitted.shape
    first_fibre = np.append(0, np.cumsum(field.counts))
    axes = np.ascontiguousarray(field.directions[field.places], np.float32)
    return Grid((x, y, z), to_voxels, field.fitted.flatten(), first_fibre, axes)


def _nodes(field: FibreField, centres: np.ndarray) -> Nodes:
    first, end = np.zeros((2, field.fitted.size), np.int32)
    nodes, edges = Nodes(np.array(centres, order="C"), first, end), field.affine[:3, :3].T.copy()
    middles = np.argwhere(field.fitted) @ edges + field.affine[:3, 3]
    bound_nodes(np.flatnonzero(field.fitted), np.ascontiguousarray(middles), edges, nodes)
    return nodes


def compile_walk() -> None:
    """Compiles the kernels, or loads them from the cache, on one streamline through one voxel."""
    grid = np.eye(4), np.ones((1, 1, 1, 1, 3)), np.ones((1, 1, 1), bool)
    field = FibreField(*grid, {}, {}, {}, np.zeros(1))
    line = Streamlines.of([np.eye(3)])
    line.lengths()
    Follower(field, np.eye(3), 30).follow(line)


# --- A bundle's values.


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


# --- A region's values.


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
