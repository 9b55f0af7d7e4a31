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
    def axes(self) -> np.ndarray:
        """(fibres, 3)."""
        return np.ascontiguousarray(self.directions[self.places], np.float32)

    @cached_property
    def table(self) -> np.ndarray:
        """(5, quantities, fibres): the values, and their ``FibreErrors``; NaN for None."""
        blank = np.full(len(self.b0sin4), np.nan)
        rows = [
            [own, *(blank if part is None else part for part in self.errors[name])]
            for name, own in self.values.items()
        ]
        return np.array(rows, float).reshape(len(rows), 5, len(blank)).swapaxes(0, 1)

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
    return float(weighted_medians(values[None], weights)[0])


def weighted_medians(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of each row, the lowest value up to which half of the weight lies; NaN if there is none."""
    if not weights.any():
        return np.full(len(rows), np.nan)
    order = np.argsort(rows, axis=1)
    sums = np.cumsum(weights[order], axis=1, dtype=float)
    each = np.arange(len(rows))
    return np.asarray(rows[each, order[each, np.argmax(sums >= sums[:, -1:] / 2, axis=1)]])


def block_numbers(places: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> np.ndarray:
    blocks = tuple(size // BLOCK + 1 for size in shape[:3])
    return np.ravel_multi_index(tuple(place // BLOCK for place in places[:3]), blocks)


def _by_block(rows: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """The sums (..., blocks that occur) of values (..., n)."""
    order = np.argsort(blocks, kind="stable")
    firsts = np.flatnonzero(np.diff(blocks[order], prepend=-1))
    return np.add.reduceat(rows[..., order], firsts, axis=-1) if len(order) else rows


def standard_error(values: np.ndarray, weights: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Of the weighted means of values (..., n), by the jackknife over blocks of voxels.

    Real differences between blocks count as noise, and an error common to all does not count. It is
    NaN if there are too few blocks.
    """
    totals, sums = _by_block(weights, blocks), _by_block(weights * values, blocks)
    if np.count_nonzero(totals) < FEWEST_BLOCKS:
        return np.full(values.shape[:-1], np.nan)
    without = ((sums.sum(axis=-1, keepdims=True) - sums) / (totals.sum() - totals))[..., totals > 0]
    return np.asarray(np.sqrt((without.shape[-1] - 1) * without.var(axis=-1)))


def mean_columns(field: FibreField, used: np.ndarray, weights: np.ndarray) -> Columns:
    """Each quantity's weighted mean over the fibres ``used``, its errors, and the data's share.

    With shares w, the variance of the 90% interval is Σ (w voxel)² + (Σ w shared)². Pooling smooths
    the noise of the population mean, and so hides it from the jackknife. That is added to ``se`` as
    independent from block to block.
    """
    values, voxel, shared, smoothed, data = field.table[..., used]
    total, blocks = weights.sum() or np.nan, field.blocks[used]
    mean = values @ weights / total
    reach = Z90 * np.sqrt(voxel**2 @ weights**2 + (shared @ weights) ** 2) / total
    hidden = _by_block(np.nan_to_num(smoothed) * weights, blocks) / total
    limits = np.reshape([limits_of(name) for name in field.values], (-1, 2)).T
    return {
        "mean": mean,
        "lower": np.clip(mean - reach, *limits),
        "upper": np.clip(mean + reach, *limits),
        "se": np.sqrt(standard_error(values, weights, blocks) ** 2 + np.sum(hidden**2, axis=-1)),
        "data": data @ weights / total,
    }


def _of_quantity(field: FibreField, statistics: Columns, name: str, index: int) -> dict[str, float]:
    return {
        f"{name}_{statistic}": float(values[index])
        for statistic, values in statistics.items()
        if statistic != "data" or field.errors[name].data is not None
    }


# --- Which fibres a bundle holds, with what weight, at which node.

_SHORTEST_PIECE = 0.05  # voxels


class Membership(NamedTuple):
    """Lengths of a bundle's streamlines in mm, by the nearest node of its centre line."""

    centres: np.ndarray  # (nodes, 3) in scanner space; NaN if no streamline has a length
    weights: csr_array  # (nodes, fibres): along each fibre of the field
    passed: csr_array  # (nodes, voxels in C order): in fitted ones, whether along a fibre or not

    @property
    def fitted(self) -> np.ndarray:
        return np.asarray(self.passed.sum(axis=1))

    def whole(self) -> tuple[np.ndarray, np.ndarray]:
        """The fibres of all nodes together, and their weights."""
        return _entries(self.weights)


def _entries(table: csr_array, row: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The columns that one row fills, and its values there; or the same of the rows' sum."""
    if row is not None:
        own = slice(*table.indptr[row : row + 2])
        return table.indices[own], table.data[own]
    columns, places = np.unique(table.indices, return_inverse=True)
    return columns, np.bincount(places, table.data, len(columns)).astype(float)


class Follower:
    """Gathers a bundle's membership from its streamlines, batch by batch.

    Streamlines are cut at the voxel faces, and into pieces of at most half a section. A piece
    follows the fibre of its voxel that is closest in direction, if within ``max_angle`` degrees.
    ``box`` (2, 3), if known, holds the lowest and highest voxel indices that the streamlines reach.
    """

    def __init__(
        self,
        field: FibreField,
        centres: np.ndarray,
        max_angle: float,
        box: np.ndarray | None = None,
    ) -> None:
        self._field, self._grid = field, _grid(field, box)
        self._nodes = _nodes(field, centres, self._grid.fitted)
        self._cosine = float(np.cos(np.radians(max_angle)))
        section = np.nan_to_num(np.linalg.norm(np.diff(centres, axis=0), axis=1).mean())
        voxel_size = np.linalg.norm(field.affine[:3, :3], axis=0).max()
        self._longest = float(np.clip(section / voxel_size / 2, _SHORTEST_PIECE, 1))
        self._cuts = np.empty(int(sum(self._grid.shape) * (1 + 1 / self._longest)) + 8)

        # A fibre has a place in the tally only for the nodes that can be nearest in its voxel.
        voxels = np.ravel_multi_index(field.places[:3], self._grid.shape)
        first, end = self._nodes.first[voxels], self._nodes.end[voxels]
        self._ends = np.cumsum(end - first, dtype=np.int64)
        self._voxel_ends = np.cumsum(self._nodes.end - self._nodes.first, dtype=np.int64)
        passed, followed = (np.zeros(own.max(initial=0)) for own in (self._voxel_ends, self._ends))
        self._tally = Tally(passed, self._voxel_ends - self._nodes.end, followed, self._ends - end)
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
        passed, voxel_slots, followed, slots = self._tally

        def by_node(lengths: np.ndarray, ends: np.ndarray, starts: np.ndarray) -> csr_array:
            used = np.flatnonzero(lengths)
            owners = np.searchsorted(ends, used, "right")
            shape = len(self._nodes.centres), len(starts)
            return csr_array((lengths[used], (used - starts[owners], owners)), shape)

        weights = by_node(followed, self._ends, slots)
        return Membership(
            self._nodes.centres, weights, by_node(passed, self._voxel_ends, voxel_slots)
        )


def box_of(lines: Streamlines, field: FibreField) -> np.ndarray:
    """As ``Follower`` takes it."""
    inverse = np.linalg.inv(field.affine)
    places = np.floor(lines.points @ inverse[:3, :3].T + inverse[:3, 3]).astype(int)
    return np.array([places.min(axis=0, initial=2**30), places.max(axis=0, initial=-2) + 1])


def _grid(field: FibreField, box: np.ndarray | None) -> Grid:
    to_voxels = np.ascontiguousarray(np.linalg.inv(field.affine))
    to_voxels[:3, 3] += 0.5
    x, y, z = field.fitted.shape
    first_fibre = np.append(0, np.cumsum(field.counts))
    reached = np.full((x, y, z), box is None)
    if box is not None:
        reached[tuple(slice(max(low, 0), max(high + 1, 0)) for low, high in box.T)] = True
    return Grid((x, y, z), to_voxels, (field.fitted & reached).flatten(), first_fibre, field.axes)


def _nodes(field: FibreField, centres: np.ndarray, fitted: np.ndarray | None = None) -> Nodes:
    first, end = np.zeros((2, field.fitted.size), np.int32)
    nodes, edges = Nodes(np.array(centres, order="C"), first, end), field.affine[:3, :3].T.copy()
    voxels = np.flatnonzero(field.fitted if fitted is None else fitted)
    middles = (
        np.transpose(np.unravel_index(voxels, field.fitted.shape)) @ edges + field.affine[:3, 3]
    )
    bound_nodes(voxels, np.ascontiguousarray(middles), edges, nodes)
    return nodes


def compile_walk() -> None:
    """Compiles the kernels, or loads them from the cache, on one streamline through one voxel."""
    grid = np.eye(4), np.ones((1, 1, 1, 1, 3)), np.ones((1, 1, 1), bool)
    field = FibreField(*grid, {}, {}, {}, np.zeros(1))
    line = Streamlines.of([np.eye(3)])
    line.lengths()
    Follower(field, np.eye(3), 30).follow(line)


# --- A bundle's values.

_ALONG_THE_PATH = ("fa", "ufa")
"""Taken whether a fibre is followed or not, since a lesion lowers them and removes fibres too."""


class Tract(NamedTuple):
    """A bundle's tables. Averages are weighted by length, and NaN where nothing was followed."""

    whole: dict[str, Any]
    profile: Columns


def average(membership: Membership, lengths: np.ndarray, field: FibreField) -> Tract:
    """The values of the fibres that a bundle holds. ``lengths`` are those of its streamlines."""
    centres, weights, passed = membership

    def summary(node: int | None) -> dict[str, float]:
        return _summary(field, *_entries(weights, node), *_entries(passed, node))

    sections = list(map(summary, range(len(centres))))
    steps = np.linalg.norm(np.diff(centres, axis=0, prepend=centres[:1]), axis=1)
    profile = {"node": np.arange(1, len(centres) + 1), "distance": np.cumsum(steps)}
    profile |= dict(zip("xyz", centres.T, strict=True))
    profile |= {name: np.array([row[name] for row in sections]) for name in sections[0]}
    whole = {"streamlines": len(lengths), "length": share(lengths.sum(), len(lengths))}
    whole["fitted"] = share(passed.sum(), lengths.sum())
    return Tract(whole | summary(None), profile)


def _summary(
    field: FibreField, used: np.ndarray, mm: np.ndarray, passed: np.ndarray, fitted: np.ndarray
) -> dict[str, float]:
    """Of the fibres ``used`` for ``mm`` each, and the voxels ``passed`` for ``fitted`` mm."""
    voxels, blocks = tuple(axis[used] for axis in field.places[:3]), field.blocks[used]
    crossed, values = field.counts[voxels] > 1, field.table[0][:, used]
    row = {"coverage": share(mm.sum(), fitted.sum()), "crossing": weighted_mean(crossed, mm)}
    row["b0sin4"] = weighted_mean(field.b0sin4[used], mm)
    found = mean_columns(field, used, mm)
    found["sd"] = np.sqrt((values - found["mean"][:, None]) ** 2 @ mm / (mm.sum() or np.nan))
    found["median"] = weighted_medians(values, mm)
    found["crossing"] = values @ (mm * crossed) / (mm @ crossed or np.nan)
    for index, name in enumerate(field.values):
        row |= _of_quantity(field, found, name, index)
        if name in field.per_voxel:
            row |= _of_voxels(name, field.per_voxel[name][voxels], mm, blocks)
    voxels = np.unravel_index(passed, field.fitted.shape)
    for name in (name for name in _ALONG_THE_PATH if name in field.per_voxel):
        blocks = block_numbers(voxels, field.fitted.shape)
        row |= _of_voxels(name, field.per_voxel[name][voxels], fitted, blocks)
    return row


def _of_voxels(
    name: str, values: np.ndarray, weights: np.ndarray, blocks: np.ndarray
) -> dict[str, float]:
    error = float(standard_error(values, weights, blocks))
    return {f"{name}_voxel": weighted_mean(values, weights), f"{name}_voxelse": error}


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
        means = mean_columns(field, used, weights)
        for index, name in enumerate(values):
            row |= _of_quantity(field, means, name, index)
        for name, volume in field.per_voxel.items():
            blocks = block_numbers(voxels, labels.shape)
            row |= _of_voxels(name, volume[voxels].astype(float), ones, blocks)
        rows[label] = row
    return rows
