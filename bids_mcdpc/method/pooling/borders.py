"""Where a bundle's tissue changes, as at a lesion: by propagation and separation.

After Polzehl and Spokoiny (2006). The fibres' own estimates are averaged over a reach that grows
step by step, and a neighbour counts less the more its average so far differs from the fibre's.

A fibre's summary holds, for each tissue value, its ``MEAN``, the ``VARIANCE`` that noise gives
that, and its ``PULL``: the variance of the error that the prior leaves. Fibres of the same tissue
share that error as far as both have it, so only what one has more can set them apart.
"""

import numpy as np
from scipy.special import chdtri

from bids_mcdpc.method.pooling.hierarchy import Gaussians, Hierarchy
from bids_mcdpc.method.pooling.neighbourhood import (
    MEAN,
    MOST_NEIGHBOURS,
    VARIANCE,
    WEIGHT,
    Lattice,
    new_links,
    sum_estimates,
)

STAGES = tuple(MOST_NEIGHBOURS // 2**halvings for halvings in range(5, -1, -1))
"""The number of voxels in reach at each step."""
_LAG = 3  # voxels between those whose difference shows texture; nearer ones may share their noise
_FINEST = 0.3  # of the SD within a bundle


def own_summaries(posterior: Gaussians, hierarchy: Hierarchy, sharing: np.ndarray) -> np.ndarray:
    """(fibres, 4, values), from posteriors under the tissue model's own prior.

    With P its precision, C P C of the posterior's covariance C is the pull, and the rest is noise.
    Denoising pulls too: it trades all but 1 / ``sharing`` of the noise for a shared error.
    """
    tissue = np.flatnonzero(hierarchy.is_tissue)
    covariances = posterior.covariances[:, tissue[:, None], tissue]
    whole = np.einsum("vii->vi", covariances)
    pull = np.sum(covariances @ hierarchy.precision[np.ix_(tissue, tissue)] * covariances, axis=2)
    noise = np.maximum(whole - pull, 1e-12)
    rows = posterior.means[:, tissue], noise, whole - noise / sharing[:, None], whole
    return np.stack([row.reshape(-1, len(hierarchy.fields)) for row in rows], axis=1)


def texture(
    singles: np.ndarray, lattice: Lattice, scatter: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The variance that tissue adds to each value: a part that averages out, and one that stays.

    Up to Σ, the ``scatter``, it is taken to differ from voxel to voxel. Any more is a drift of μ
    along the bundle, which is no border. Nor is a step that is small beside Σ.
    """
    excess = _excess_variance(singles, lattice)
    averaging = np.minimum(excess, scatter)
    return averaging, excess - averaging + _FINEST**2 * scatter


def _excess_variance(singles: np.ndarray, lattice: Lattice) -> np.ndarray:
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
    voxels: np.ndarray, bundles: int, singles: np.ndarray, last: np.ndarray, lattice: Lattice
) -> np.ndarray:
    """The next summaries of some voxels' fibres, with weights from the ``last`` ones."""
    sums = np.zeros((len(voxels), bundles, *singles.shape[1:]), np.float32)
    sum_estimates(sums, voxels, singles, last, lattice, new_links(lattice, bundles))
    sums[:, :, VARIANCE] /= sums[:, :, WEIGHT]
    return np.reshape(sums / sums[:, :, [WEIGHT]], (-1, *singles.shape[1:]))
