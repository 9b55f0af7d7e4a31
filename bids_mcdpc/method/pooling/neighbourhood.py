"""Which nearby fibres belong to a fibre's bundle, how much each counts, and sums over them.

A neighbour counts if a chain of like directions leads to it. Its weight falls with its distance,
and with the difference of its tissue, so that pooling stops at the border of a lesion.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import chdtri

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.pooling.hierarchy import Gaussians, Hierarchy

MOST_NEIGHBOURS = 400
"""The reach shrinks until it holds no more voxels, which bounds the time."""
MEAN, VARIANCE, BIAS, WEIGHT = range(4)
"""The rows of a fibre's summary (4, values). See the section on borders."""
_WIDEST = 12  # voxels; in a single slice, this reach holds that many
_AT_ONCE = 4096  # voxels
_SAME, _OTHER = 3.0, 10.0  # squared differences in SD: full weight up to one, none from the other


class FibreLattice(NamedTuple):
    """The voxels that have fibres. Their fibres, and pairs of fibres, are numbered in turn."""

    grid: np.ndarray  # flat, with a margin: each cell's voxel, or -1
    cells: np.ndarray  # (voxels,)
    pieces: np.ndarray  # (voxels,): a label that all have which hang together
    steps: np.ndarray  # between cells, nearest first, so the first is the voxel itself
    distances: np.ndarray  # of the steps, as shares of the reach
    before: np.ndarray  # (steps, 13): the nearer ones that touch each
    first_fibre: np.ndarray  # (voxels + 1,)
    first_pair: np.ndarray  # (voxels + 1,); pair (a, b) of k fibres is the (a k + b)th
    axes: np.ndarray  # (fibres, 3)
    cosine: float  # of the widest angle within a bundle

    def nearest(self, count: int) -> "FibreLattice":
        """With the reach that holds at most so many voxels."""
        reach = self.distances[count] if count < len(self.steps) else 1.0
        near = self.distances < reach
        return self._replace(steps=self.steps[near], distances=self.distances[near] / reach)


def make_lattice(
    directions: np.ndarray, positions: np.ndarray, size: np.ndarray, reach: float, angle: float
) -> FibreLattice:
    """For voxels of ``size`` mm at ``positions``, with ``directions`` (voxels, most, 3) or 0."""
    margin = np.minimum(reach / size, np.minimum(np.ptp(positions, axis=0), _WIDEST)).astype(int)
    steps = np.argwhere(np.ones(2 * margin + 1)) - margin
    distances = np.linalg.norm(steps * size, axis=1).round(4) / max(reach, 1e-9)
    near = np.argsort(distances, kind="stable")[: min(np.sum(distances < 1), MOST_NEIGHBOURS + 1)]
    steps, distances = steps[near], distances[near]
    places = positions - positions.min(axis=0) + margin
    x, y, z = places.max(axis=0) + margin + 1
    grid, cells = np.full(x * y * z, -1, np.int32), places @ [1, x, x * y]
    grid[cells] = np.arange(len(cells))
    pieces = ndimage.label(grid.reshape(z, y, x) >= 0, np.ones((3, 3, 3)))[0].ravel()[cells]
    present = directions.any(axis=-1)
    fibres, pairs = (np.append(0, np.cumsum(present.sum(axis=1) ** power)) for power in (1, 2))
    axes, cosine = directions[present].astype(np.float32), float(np.cos(np.radians(angle)))
    around = steps @ [1, x, x * y], distances, _nearer_steps(steps, distances)
    lattice = FibreLattice(grid, cells, pieces, *around, fibres, pairs, axes, cosine)
    return lattice.nearest(MOST_NEIGHBOURS)


def _nearer_steps(steps: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """At most half of the 26 that touch a step are nearer. The first repeats to fill its row."""
    nearer = (np.abs(steps[:, None] - steps).max(axis=2) == 1) & (distances[:, None] > distances)
    numbers = np.where(nearer, np.arange(len(steps)), nearer.argmax(axis=1)[:, None])
    return np.take_along_axis(numbers, np.argsort(~nearer, kind="stable")[:, :13].copy(), axis=1)


class Quadratics(NamedTuple):
    """Functions hᵀx - xᵀH x / 2 of the values x of each voxel's fibres, together and singly.

    Each block is float32 (d + 1, d), flattened: a part of H, and then one of h.
    """

    joint: np.ndarray  # (pairs, block); h is in the blocks on the diagonal
    single: np.ndarray  # (fibres, block)


class Links(NamedTuple):
    """From each fibre of a voxel to those of one neighbour."""

    partners: np.ndarray  # its place there, or -1
    weights: np.ndarray
    reached: np.ndarray  # (steps, fibres): whether its bundle runs unbroken to each earlier step


def new_links(lattice: FibreLattice, fibres: int) -> Links:
    reached = np.zeros((len(lattice.steps), fibres), bool)
    return Links(np.zeros(fibres, np.int64), np.zeros(fibres, np.float32), reached)


@leaf
def _link(links: Links, lattice: FibreLattice, summaries: np.ndarray, own: int, step: int) -> int:
    """Fill in the links to the voxel a step away. Returns that voxel, or -1 if there is none.

    Two fibres are partners if each is the other's nearest in direction, and near enough, and if a
    chain of partners leads from one to the other. So the steps must be taken in their order. The
    weight falls as 1 - distance⁴, and with the largest squared difference of their summaries.
    """
    other = lattice.grid[lattice.cells[own] + lattice.steps[step]]
    if other < 0:
        for a in range(len(links.partners)):
            links.reached[step, a] = False
        return -1
    ours, theirs = lattice.first_fibre[own], lattice.first_fibre[other]
    for a in range(len(links.partners)):
        partner, best, touches = -1, lattice.cosine, False
        for side in range(lattice.before.shape[1]):
            if links.reached[lattice.before[step, side], a]:
                touches = True
                break
        for b in range((lattice.first_fibre[other + 1] - theirs) * touches):
            cosine = _cosine(lattice.axes, ours + a, theirs + b)
            if cosine > best:
                partner, best = b, cosine
        for rival in range(len(links.partners) * (partner >= 0)):
            if rival != a and _cosine(lattice.axes, ours + rival, theirs + max(partner, 0)) >= best:
                partner = -1
        links.partners[a], links.weights[a] = partner if step else a, 0
        links.reached[step, a] = links.partners[a] >= 0
        if links.partners[a] >= 0:
            one, two, apart = summaries[ours + a], summaries[theirs + links.partners[a]], _SAME
            for i in range(summaries.shape[2]):
                variance = one[VARIANCE, i] + two[VARIANCE, i] + abs(one[BIAS, i] - two[BIAS, i])
                apart = max(apart, (one[MEAN, i] - two[MEAN, i]) ** 2 / variance)
            alike = max(_OTHER - apart, 0) / (_OTHER - _SAME)
            links.weights[a] = alike * (1 - lattice.distances[step] ** 4)
    return other


@leaf
def _cosine(axes: np.ndarray, a: int, b: int) -> float:
    return abs(axes[a, 0] * axes[b, 0] + axes[a, 1] * axes[b, 1] + axes[a, 2] * axes[b, 2])


def neighbours_mean(
    table: np.ndarray, lattice: FibreLattice, summaries: np.ndarray, voxels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted means (voxels, fibres, columns) of a table of all fibres, and their weights.

    The voxels have equally many fibres.
    """
    fibres = int(np.diff(lattice.first_fibre[voxels[0] :][:2])[0])
    sums = np.zeros((len(voxels), fibres, table.shape[1] + 1))
    _sum_rows(sums, voxels, table, summaries, lattice, new_links(lattice, fibres))
    return sums[..., :-1] / sums[..., -1:], sums[..., -1]


def around_heaviest(table: np.ndarray, lattice: FibreLattice) -> tuple[np.ndarray, np.ndarray]:
    """The same for a table of voxels, along each one's heaviest fibre and across any borders."""
    counts = np.diff(lattice.first_fibre)
    means, weights = np.zeros(table.shape, np.float32), np.zeros(len(table))
    table = np.repeat(table.astype(np.float32), counts, axis=0)
    alike = np.zeros((len(table), 4, 0), np.float32)
    for fibres in np.unique(counts):
        same = np.flatnonzero(counts == fibres)
        for voxels in np.split(same, range(_AT_ONCE, len(same), _AT_ONCE)):
            found = neighbours_mean(table, lattice, alike, voxels)
            means[voxels], weights[voxels] = (each[:, 0] for each in found)
    return means, weights


@leaf
def _sum_rows(
    sums: np.ndarray, voxels: np.ndarray, table: np.ndarray, summaries: np.ndarray,
    lattice: FibreLattice, links: Links,
) -> None:  # fmt: skip
    for n, own in enumerate(voxels):
        for step in range(len(lattice.steps)):
            other = _link(links, lattice, summaries, own, step)
            for a in range(len(links.partners) * (other >= 0)):
                if links.weights[a] > 0:
                    row, total = table[lattice.first_fibre[other] + links.partners[a]], sums[n, a]
                    for i in range(len(row)):
                        total[i] += links.weights[a] * row[i]
                    total[len(row)] += links.weights[a]


@leaf
def sum_estimates(
    sums: np.ndarray, voxels: np.ndarray, singles: np.ndarray, summaries: np.ndarray,
    lattice: FibreLattice, links: Links,
) -> None:  # fmt: skip
    """Weighted sums (voxels, fibres, 4, values) of the neighbours' own summaries, ``singles``.

    Each weight is also divided by the two fibres' whole variances, which ``WEIGHT`` holds there.
    """
    for n, own in enumerate(voxels):
        for step in range(len(lattice.steps)):
            other = _link(links, lattice, summaries, own, step)
            for a in range(len(links.partners) * (other >= 0)):
                if links.weights[a] > 0:
                    one, total = singles[lattice.first_fibre[own] + a], sums[n, a]
                    two = singles[lattice.first_fibre[other] + links.partners[a]]
                    for i in range(singles.shape[2]):
                        weight = links.weights[a] / (one[WEIGHT, i] + two[WEIGHT, i])
                        total[MEAN, i] += weight * two[MEAN, i]
                        total[VARIANCE, i] += weight * weight * two[VARIANCE, i]
                        total[BIAS, i] += weight * two[BIAS, i]
                        total[WEIGHT, i] += weight


@leaf
def sum_evidence(
    sums: np.ndarray, voxels: np.ndarray, evidence: Quadratics, summaries: np.ndarray,
    lattice: FibreLattice, links: Links,
) -> None:  # fmt: skip
    """Weighted sums (voxels, fibres, fibres, block) of the evidence.

    A neighbour whose fibres all have partners gives its joint evidence, with the least of their
    weights. What is left of each weight goes to that fibre's single evidence.
    """
    partners, weights, _ = links
    for n, own in enumerate(voxels):
        for step in range(len(lattice.steps)):
            other = _link(links, lattice, summaries, own, step)
            if other < 0:
                continue
            theirs, matched, together = lattice.first_fibre[other], 0, np.float32(1)
            size = lattice.first_fibre[other + 1] - theirs
            for a in range(len(partners)):
                if partners[a] >= 0:
                    matched, together = matched + 1, min(together, weights[a])
            together *= np.float32(matched == size)
            for a in range(len(partners)):
                if weights[a] > together:
                    _add(
                        sums[n, a, a], weights[a] - together, evidence.single[theirs + partners[a]]
                    )
                for b in range(len(partners) * (together > 0)):
                    if min(partners[a], partners[b]) >= 0:
                        pair = lattice.first_pair[other] + partners[a] * size + partners[b]
                        _add(sums[n, a, b], together, evidence.joint[pair])


@leaf
def _add(total: np.ndarray, weight: float, block: np.ndarray) -> None:
    for i in range(len(total)):
        total[i] += weight * block[i]


# --- Borders, where a bundle's tissue changes: by propagation and separation.
#
# After Polzehl and Spokoiny (2006). The fibres' own estimates are averaged over a reach that grows
# step by step, and a neighbour counts less the more its average so far differs from the fibre's.
#
# A fibre's summary holds, for each tissue value, its ``MEAN``, the ``VARIANCE`` that noise gives
# that, and its ``BIAS``: the variance of the error that the prior leaves. Fibres of the same tissue
# share that error as far as both have it, so only what one has more can set them apart.

STAGES = tuple(MOST_NEIGHBOURS // 2**halvings for halvings in range(5, -1, -1))
"""The number of voxels in reach at each step."""
_LAG = 3  # voxels between those whose difference shows texture; nearer ones may share their noise
_FINEST = 0.3  # of the SD within a bundle


def own_summaries(posterior: Gaussians, hierarchy: Hierarchy, sharing: np.ndarray) -> np.ndarray:
    """(fibres, 4, values), from posteriors under the tissue model's own prior.

    With P its precision, C P C of the posterior's covariance C is the bias, and the rest is noise.
    Denoising biases too: it trades all but 1 / ``sharing`` of the noise for a shared error.
    """
    tissue = np.flatnonzero(hierarchy.is_tissue)
    covariances = posterior.covariances[:, tissue[:, None], tissue]
    whole = np.einsum("vii->vi", covariances)
    bias = np.sum(covariances @ hierarchy.precision[np.ix_(tissue, tissue)] * covariances, axis=2)
    noise = np.maximum(whole - bias, 1e-12)
    rows = posterior.means[:, tissue], noise, whole - noise / sharing[:, None], whole
    return np.stack([row.reshape(-1, len(hierarchy.fields)) for row in rows], axis=1)


def texture(
    singles: np.ndarray, lattice: FibreLattice, scatter: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The variance that tissue adds to each value: a part that averages out, and one that stays.

    Up to Σ, the ``scatter``, it is taken to differ from voxel to voxel. Any more is a drift of μ
    along the bundle, which is no border. Nor is a step that is small beside Σ.
    """
    excess = _excess_variance(singles, lattice)
    averaging = np.minimum(excess, scatter)
    return averaging, excess - averaging + _FINEST**2 * scatter


def _excess_variance(singles: np.ndarray, lattice: FibreLattice) -> np.ndarray:
    """By how much each value (fibres, values) varies more within a bundle than its noise explains.

    It is the median over voxels' heaviest fibres, which the few pairs across a border do not move.
    Each connected piece of the tissue has its own.
    """
    lags, pairs = lattice.distances / (lattice.distances[:2].max() or 1), [np.zeros((2, 0), int)]
    pieces = np.repeat(lattice.pieces, np.diff(lattice.first_fibre))
    for step in lattice.steps[(lattice.steps > 0) & (np.abs(lags - _LAG) < 0.1)]:
        other = lattice.grid[lattice.cells + step]
        a, b = lattice.first_fibre[np.array([np.flatnonzero(other >= 0), other[other >= 0]])]
        alike = np.abs(np.sum(lattice.axes[a] * lattice.axes[b], axis=1)) > lattice.cosine
        pairs.append(np.array([a, b])[:, alike & (pieces[a] == pieces[b])])
    (a, b), excess = np.hstack(pairs), np.zeros((pieces.max() + 1, singles.shape[2]), np.float32)
    order = np.argsort(pieces[a], kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(pieces[a][order])) + 1) if len(a) else ():
        for i in range(singles.shape[2]):
            mean, variance = singles[:, MEAN, i], singles[:, VARIANCE, i]
            sums = variance[a[own]] + variance[b[own]]
            ratio = np.median((mean[a[own]] - mean[b[own]]) ** 2 / sums) / chdtri(1, 0.5)
            excess[pieces[a[own[0]]], i] = max(ratio - 1, 0) * np.median(sums) / 2
    return np.asarray(excess[pieces])


def averaged(
    voxels: np.ndarray, n_fibres: int, singles: np.ndarray, last: np.ndarray, lattice: FibreLattice
) -> np.ndarray:
    """The next summaries of some voxels' fibres, with weights from the ``last`` ones."""
    sums = np.zeros((len(voxels), n_fibres, *singles.shape[1:]), np.float32)
    sum_estimates(sums, voxels, singles, last, lattice, new_links(lattice, n_fibres))
    sums[:, :, VARIANCE] /= sums[:, :, WEIGHT]
    return np.reshape(sums / sums[:, :, [WEIGHT]], (-1, *singles.shape[1:]))
