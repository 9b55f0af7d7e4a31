"""The geometry of streamlines: their lengths, a centre line, and their walk through voxels."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import leaf

_MODEL_LINES, _MODEL_POINTS = 1000, 100
_BATCH = 200_000  # points


@dataclass(frozen=True, eq=False)
class Streamlines:
    """Streamline s is ``points[offsets[s]:offsets[s + 1]]``, in scanner mm as float32."""

    points: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of(cls, lines: Sequence[np.ndarray]) -> "Streamlines":
        return cls(np.vstack(lines, dtype=np.float32), np.cumsum([0, *map(len, lines)]))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self.points[first:end] for first, end in pairwise(self.offsets))

    def moved(self, points: np.ndarray) -> "Streamlines":
        """With other places for the same points."""
        return Streamlines(np.ascontiguousarray(points, np.float32), self.offsets)

    def segments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each step's first point, as an index; its middle; and the step."""
        firsts = np.delete(
            np.arange(len(self.points)), self.offsets[1:][np.diff(self.offsets) > 0] - 1
        )
        steps = self.points[firsts + 1] - self.points[firsts]
        return firsts, self.points[firsts] + steps / 2, steps

    def lengths(self) -> np.ndarray:
        lengths = np.zeros(len(self))
        add_lengths(self.points, self.offsets, lengths)
        return lengths


def batches(counts: np.ndarray) -> Iterator[slice]:
    """Runs of streamlines, given their numbers of points, that are small enough to hold at once."""
    ends = np.cumsum(counts + 1)
    marks = np.searchsorted(ends, np.arange(0, ends.max(initial=0), _BATCH))
    for first, end in pairwise(np.unique(np.append(marks, len(counts))).tolist()):
        yield slice(first, end)


def model_lines(lengths: np.ndarray) -> np.ndarray:
    """Which streamlines give a bundle its centre line: up to a thousand of the longer half."""
    if not lengths.any():
        return np.zeros(0, np.int64)
    longer = np.flatnonzero(lengths >= np.median(lengths[lengths > 0]))
    return longer[:: -(-len(longer) // _MODEL_LINES)]


def centre_line(model: Streamlines, nodes: int) -> np.ndarray:
    """The middles (nodes, 3) of equal sections of some streamlines' mean course; NaN of none.

    It runs to the right, front or top, whichever sets its ends furthest apart, so that profiles
    of different subjects run the same way.
    """
    if not len(model):
        return np.full((nodes, 3), np.nan)
    even = np.linspace(0, 1, _MODEL_POINTS)
    lines = np.array([_along(line, even) for line in model])
    mean = lines[np.argmax(model.lengths())]
    for _ in range(3):
        apart = [np.sum((way - mean) ** 2, axis=(1, 2)) for way in (lines, lines[:, ::-1])]
        mean = np.where((apart[1] < apart[0])[:, None, None], lines[:, ::-1], lines).mean(axis=0)
    course = mean[-1] - mean[0]
    mean = mean if course[np.argmax(np.abs(course))] >= 0 else mean[::-1]
    return _along(mean, (np.arange(nodes) + 0.5) / nodes)


def evenly(line: np.ndarray, step: float) -> np.ndarray:
    """A line in equal steps of about this length."""
    length = np.linalg.norm(np.diff(line, axis=0), axis=1).sum()
    return _along(line, np.linspace(0, 1, max(round(length / step), 1) + 1))


def _along(line: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The points at these shares of a line's length."""
    arc = np.append(0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1), dtype=float))
    return np.column_stack([np.interp(shares * arc[-1], arc, axis) for axis in line.T])


# --- The walk through voxels, compiled: each step is cut into pieces, and each follows a fibre.

Vector = tuple[float, float, float]
_SLIVER = 1e-9  # of a part: a piece this short is rounding


class Grid(NamedTuple):
    """An image's voxels, in C order, and their fibres."""

    shape: tuple[int, int, int]
    to_voxels: np.ndarray  # (4, 4) from mm to where voxel i spans i to i + 1
    fitted: np.ndarray  # (voxels,)
    first_fibre: np.ndarray  # (voxels + 1,): voxel v has those from [v] up to [v + 1]
    axes: np.ndarray  # (fibres, 3), unit vectors in scanner space


class Nodes(NamedTuple):
    """A centre line. Only the nodes from ``first`` up to ``end`` can be nearest within a voxel."""

    centres: np.ndarray  # (nodes, 3)
    first: np.ndarray  # (voxels,)
    end: np.ndarray  # (voxels,)


class Tally(NamedTuple):
    """Lengths in mm, to which each batch of streamlines adds."""

    passed: np.ndarray  # in fitted voxel v and nearest to node n, at ``voxel_slots[v] + n``
    voxel_slots: np.ndarray  # (voxels,)
    followed: np.ndarray  # along fibre f and nearest to node n, at ``slots[f] + n``
    slots: np.ndarray  # (fibres,)


@leaf
def _point(points: np.ndarray, row: int) -> Vector:
    return np.float64(points[row, 0]), np.float64(points[row, 1]), np.float64(points[row, 2])


@leaf
def _moved(start: Vector, share: float, step: Vector) -> Vector:
    return start[0] + share * step[0], start[1] + share * step[1], start[2] + share * step[2]


@leaf
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@leaf
def _turned(matrix: np.ndarray, a: Vector) -> Vector:
    return _dot(_point(matrix, 0), a), _dot(_point(matrix, 1), a), _dot(_point(matrix, 2), a)


@leaf
def add_lengths(points: np.ndarray, offsets: np.ndarray, lengths: np.ndarray) -> None:
    for line in range(len(lengths)):
        for row in range(offsets[line], offsets[line + 1] - 1):
            step = _moved(_point(points, row + 1), -1.0, _point(points, row))
            lengths[line] += math.sqrt(_dot(step, step))


@leaf
def _within(origin: Vector, move: Vector, shape: tuple[int, int, int]) -> tuple[float, float]:
    """The shares of a step at which it enters the grid and leaves it."""
    enter, leave = 0.0, 1.0
    for axis in range(3):
        start, size = origin[axis], shape[axis]
        if 0 < start < size and 0 < start + move[axis] < size:
            continue
        if move[axis] == 0:
            return 0.0, 0.0
        low, high = -start / move[axis], (size - start) / move[axis]
        enter, leave = max(enter, min(low, high)), min(leave, max(low, high))
    return enter, leave


@leaf
def _next_face(origin: float, move: float, share: float) -> float:
    """The share of a step at which it next meets a voxel face on one axis."""
    if move == 0:
        return math.inf
    return (np.floor(origin + share * move) + (move > 0) - origin) / move


@leaf
def cut_step(
    origin: Vector, move: Vector, shape: tuple[int, int, int], longest: float, cuts: np.ndarray
) -> int:
    """Cut a step, given in voxels, into equal parts of at most ``longest``, and at voxel faces.

    Returns the number of pieces in the grid. Piece i spans the shares ``cuts[i]`` to ``cuts[i+1]``.
    """
    enter, leave = _within(origin, move, shape)
    if leave <= enter:
        return 0
    span = (leave - enter) / np.ceil((leave - enter) * math.sqrt(_dot(move, move)) / longest)
    x = _next_face(origin[0], move[0], enter)
    y = _next_face(origin[1], move[1], enter)
    z = _next_face(origin[2], move[2], enter)
    part, count, cuts[0] = enter + span, 0, enter
    for _ in range(len(cuts) - 1):
        share = min(part, x, y, z, leave)
        if share - cuts[count] > _SLIVER * span:
            count += 1
            cuts[count] = share
        if leave - share <= _SLIVER * span:
            break
        if share == part:
            part += span
        elif share == x:
            x += 1 / abs(move[0])
        elif share == y:
            y += 1 / abs(move[1])
        else:
            z += 1 / abs(move[2])
    return count


@leaf
def _voxel_at(place: Vector, shape: tuple[int, int, int]) -> int:
    voxel = 0
    for axis in range(3):
        voxel = voxel * shape[axis] + min(max(int(place[axis]), 0), shape[axis] - 1)
    return voxel


@leaf
def _nearest_node(place: Vector, centres: np.ndarray, first: int, end: int) -> int:
    nearest, least = first, math.inf
    for node in range(first, end):
        apart = _moved(place, -1.0, _point(centres, node))
        if _dot(apart, apart) < least:
            nearest, least = node, _dot(apart, apart)
    return nearest


@leaf
def bound_nodes(voxels: np.ndarray, middles: np.ndarray, edges: np.ndarray, nodes: Nodes) -> None:
    """Set ``nodes.first`` and ``nodes.end`` of some voxels, whose three ``edges`` are rows in mm.

    Let k be the node nearest to a voxel's middle m. The excess |x - c_j|² - |x - c_k|² is linear
    in x, so in the voxel it is at least |m - c_j|² - |m - c_k|² - Σ |edge · (c_j - c_k)|. Where
    that is positive, node j is nowhere the nearest.
    """
    for row in range(len(voxels)):
        middle = _point(middles, row)
        first = last = _nearest_node(middle, nodes.centres, 0, len(nodes.centres))
        best = _moved(_point(nodes.centres, first), -1.0, middle)
        for node in range(len(nodes.centres)):
            other = _moved(_point(nodes.centres, node), -1.0, middle)
            x, y, z = _turned(edges, _moved(other, -1.0, best))
            if _dot(other, other) - _dot(best, best) <= abs(x) + abs(y) + abs(z):
                first, last = min(first, node), max(last, node)
        nodes.first[voxels[row]], nodes.end[voxels[row]] = first, last + 1


@leaf
def _closest_fibre(grid: Grid, voxel: int, step: Vector, least: float) -> int:
    """The fibre with the largest |axis · step|, or -1 if that is under ``least``."""
    closest, largest = -1, -1.0
    for fibre in range(grid.first_fibre[voxel], grid.first_fibre[voxel + 1]):
        along = abs(_dot(_point(grid.axes, fibre), step))
        if along > largest:
            closest, largest = fibre, along
    return closest if largest >= least else -1


@leaf
def _add_fibre(sums: np.ndarray, line: int, values: np.ndarray, fibre: int, mm: float) -> None:
    if fibre >= 0:
        for column in range(values.shape[1]):
            sums[line, column] += mm * values[fibre, column]


@leaf
def walk(
    points: np.ndarray,
    offsets: np.ndarray,
    grid: Grid,
    nodes: Nodes,
    cosine: float,
    longest: float,
    cuts: np.ndarray,
    tally: Tally,
    values: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each piece's length to the tally, at the node nearest its middle and the closest fibre.

    ``sums`` (streamlines, k) gain that length times the fibre's ``values`` (fibres, k). A fibre
    is followed within the angle whose ``cosine`` is given. ``cuts`` is room for ``cut_step``.
    """
    shift = (grid.to_voxels[0, 3], grid.to_voxels[1, 3], grid.to_voxels[2, 3])
    for line in range(len(offsets) - 1):
        followed, run = -1, 0.0  # the latest fibre, and the length along it
        for row in range(offsets[line], offsets[line + 1] - 1):
            start = _point(points, row)
            step = _moved(_point(points, row + 1), -1.0, start)
            length = math.sqrt(_dot(step, step))
            if length == 0:
                continue
            origin = _moved(shift, 1.0, _turned(grid.to_voxels, start))
            move = _turned(grid.to_voxels, step)
            for piece in range(cut_step(origin, move, grid.shape, longest, cuts)):
                middle, mm = (cuts[piece] + cuts[piece + 1]) / 2, cuts[piece + 1] - cuts[piece]
                voxel, mm = _voxel_at(_moved(origin, middle, move), grid.shape), mm * length
                if not grid.fitted[voxel]:
                    continue
                place = _moved(start, middle, step)
                node = _nearest_node(place, nodes.centres, nodes.first[voxel], nodes.end[voxel])
                tally.passed[tally.voxel_slots[voxel] + node] += mm
                fibre = _closest_fibre(grid, voxel, step, cosine * length)
                if fibre < 0:
                    continue
                tally.followed[tally.slots[fibre] + node] += mm
                if fibre != followed:
                    _add_fibre(sums, line, values, followed, run)
                    followed, run = fibre, 0.0
                run += mm
        _add_fibre(sums, line, values, followed, run)
