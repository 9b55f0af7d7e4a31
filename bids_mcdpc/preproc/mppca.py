"""Marchenko-Pastur PCA (Veraart et al. 2016) on overlapping patches.

In a patch's matrix (voxels, volumes), noise gives eigenvalues of a known distribution. The
components above those are the signal, and the width of the rest is the noise.
"""

import ctypes
from functools import cache, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numba.extending import get_cython_function_address
from scipy import ndimage
from scipy.special import chdtri

from bids_mcdpc.numerics.parallel import in_order
from bids_mcdpc.physics import noise_floor
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.relaxation import recovery
from bids_mcdpc.preproc.references import anisotropic_parts

LEAST_VOXELS, LEAST_VOLUMES = 27, 10
_PATCH_VOXELS = 216, 343  # as many as there are volumes, within these limits
_MANY_VOLUMES = 50  # from here on, uneven noise would be taken for signal
_ROUNDING = 1e-5  # of the signal: less scatter than this is no noise
_GOLDEN = np.arange(1000) * (5**0.5 - 1) / 2 % 1

Box = tuple[slice, ...]


class LowRank(NamedTuple):
    """The signal (..., volumes), and for each voxel the noise and the components that were kept.

    ``spread`` is the noise level as MRtrix's dwidenoise defines it. ``sigma`` is the SD of one
    channel: it also allows for the noise in the kept components, and for the lower variance of
    magnitudes near the floor. All three are 0 where no noise could be told from the signal.
    """

    signal: np.ndarray
    spread: np.ndarray
    sigma: np.ndarray
    rank: np.ndarray


def mppca(
    data: np.ndarray,
    magnitudes: bool,
    threads: int = 1,
    out: np.ndarray | None = None,
    floor: np.ndarray | None = None,
) -> LowRank:
    """Separate signal from noise in ``data`` (x, y, z, volumes), into ``out`` if that is given.

    Beside its principal components a patch keeps its linear trends, such as a slow turn of the
    fibres, which may be too weak to stand out of the noise yet cost next to none of it.
    Each voxel gets the mean over the patches that hold it, weighted towards those that have it
    near their centre. Values that are not finite stay so, and empty voxels stay empty.
    ``floor`` (x, y, z) is the mean square of pure noise, if that is not Rician.
    """
    patch = patch_shape(data.shape)
    window = reduce(np.multiply.outer, [np.hanning(side + 2)[1:-1] for side in patch]).ravel()
    trends = _orthonormal(np.argwhere(np.ones(patch)))
    signal = np.empty(data.shape, np.float32) if out is None else out
    signal[:] = 0
    weights, noise = np.zeros(data.shape[:3]), np.zeros((*data.shape[:3], 3))

    def weighted(box: Box) -> tuple[Box, np.ndarray, np.ndarray, tuple] | None:
        floors = None if floor is None else floor[box].ravel()
        found = _patch(np.reshape(data[box], (len(window), -1)), trends, magnitudes, floors)
        if found is None:
            return None
        used, estimate, numbers = found
        part = np.zeros((len(window), data.shape[3]), np.float32)
        part[used] = estimate * window[used, None]
        return box, (window * used).reshape(patch), part.reshape(*patch, -1), numbers

    for result in in_order(weighted, _boxes(data.shape[:3], patch), threads):
        if result is not None:
            box, weight, part, numbers = result
            signal[box] += part
            weights[box] += weight
            noise[box] += weight[..., None] * numbers
    covered = weights[..., None] > 0
    weights = np.where(covered, weights[..., None], 1)
    for x, plane in enumerate(data):
        signal[x] = np.where(covered[x] & np.isfinite(plane), signal[x] / weights[x], plane)
    return LowRank(signal, *np.moveaxis(noise / weights, -1, 0).astype(np.float32))


def patch_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """A cube for an image (x, y, z, volumes), widened where the image is too thin for it."""
    wanted = min(np.clip(shape[3], *_PATCH_VOXELS), np.prod(shape[:3]))
    side = 1
    while np.prod(np.minimum(shape[:3], side)) < wanted:
        side += 1
    return tuple(min(size, side) for size in shape[:3])


def _truncate(matrix: np.ndarray) -> tuple[np.ndarray, int, float]:
    wide = matrix if matrix.shape[0] <= matrix.shape[1] else matrix.T
    spread, _, kept = principal_components(wide, least=1)
    signal = kept @ (kept.T @ wide)
    return signal if wide is matrix else signal.T, kept.shape[1], spread


def _patch(
    values: np.ndarray, trends: np.ndarray, magnitudes: bool, floors: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, tuple] | None:
    """Which voxels of a patch (voxels, volumes) were used, their signal, and the patch's noise."""
    finite = np.isfinite(values)
    used = (finite & (values != 0)).any(axis=1)
    if used.sum() < LEAST_VOXELS:
        return None
    signal, finite = values[used].astype(float), finite[used]
    if not finite.all():
        means = np.sum(signal, axis=0, where=finite) / np.maximum(finite.sum(axis=0), 1)
        signal = np.where(finite, signal, means)
    live = signal.any(axis=0)
    if live.sum() < LEAST_VOLUMES:
        return None
    matrix = signal if live.all() else signal[:, live]
    smooth, rank, sigma = _truncate(matrix)
    # The spectrum of noise-free data falls all the way; only its last few values look like noise.
    too_few = min(matrix.shape) - rank < max(3, 0.1 * min(matrix.shape))
    if too_few or sigma < _ROUNDING * np.abs(smooth).mean():
        return None
    spread = sigma * np.sqrt(1 - rank / max(matrix.shape))
    if magnitudes:
        floor = None if floors is None else float(floors[used].mean())
        sigma = noise_floor.channel_sigma(_sample(smooth), sigma, floor=floor)
        if matrix.shape[1] >= _MANY_VOLUMES:
            smooth, rank, sigma = _evened(matrix, smooth, rank, sigma, floor)
    if not used.all():
        trends = _orthonormal(trends[used])
    signal[:, live] = smooth + trends @ (trends.T @ (matrix - smooth))
    return used, signal, (spread, sigma, min(rank + trends.shape[1], min(matrix.shape)))


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    vectors, sizes, _ = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    return vectors[:, sizes > 1e-6]


def _sample(matrix: np.ndarray) -> np.ndarray:
    """Some entries, spread over all rows and columns by the golden ratio."""
    return matrix.flat[(_GOLDEN * matrix.size).astype(int)]


def _evened(
    matrix: np.ndarray, smooth: np.ndarray, rank: int, sigma: float, floor: float | None
) -> tuple[np.ndarray, int, float]:
    """Truncate again with equal noise in all voxels and volumes; near the floor it is lower."""
    variances = np.maximum(noise_floor.variance(smooth, sigma, floor), 0.3)
    rows, columns = variances.mean(axis=1), variances.mean(axis=0)
    if max(rows.std(), columns.std()) < 0.1 * rows.mean():
        return smooth, rank, sigma
    gains = np.outer(rows**-0.5, (columns / columns.mean()) ** -0.5)
    smooth, rank, spread = _truncate(matrix * gains)
    smooth /= gains
    return smooth, rank, noise_floor.channel_sigma(_sample(smooth), spread, _sample(gains), floor)


def _boxes(shape: tuple[int, ...], patch: tuple[int, ...]) -> list[Box]:
    """Patches that overlap by nearly half, placed alike from either end of each axis."""
    spans = []
    for size, side in zip(shape, patch, strict=True):
        count = 1 + int(np.ceil((size - side) / (side // 2 + 1)))
        starts = np.rint(np.linspace(0, size - side, count)).astype(int)
        spans.append([slice(start, start + side) for start in starts])
    return list(product(*spans))


# --- The principal components of one matrix.

_FEW_ROWS = 50  # up to here, the calls to LAPACK would cost more than they save


class PrincipalComponents(NamedTuple):
    """The noise SD; the rising ``eigenvalues`` above it, and their ``vectors`` (rows, rank)."""

    spread: float
    eigenvalues: np.ndarray
    vectors: np.ndarray


def principal_components(wide: np.ndarray, least: int = 0) -> PrincipalComponents:
    """At ``least`` so many of a matrix (rows, columns ≥ rows), from its Gram matrix."""
    if len(wide) > _FEW_ROWS and (found := _by_inverse_iteration(wide, least)):
        return found
    eigenvalues, vectors = np.linalg.eigh(wide @ wide.T)
    rank, spread = split_spectrum(eigenvalues, wide.shape[1])
    first = len(wide) - max(rank, least)
    return PrincipalComponents(spread, eigenvalues[first:], vectors[:, first:])


def _by_inverse_iteration(wide: np.ndarray, least: int) -> PrincipalComponents | None:
    """All eigenvalues, but only the vectors that are kept: a third of the work of ``eigh``.

    Without noise, it may fail.
    """
    n, gram = len(wide), np.asarray(wide @ wide.T, float)
    gram /= (unit := gram.trace() or 1.0)
    (diagonal, beside, factors), work = np.zeros((3, n)), np.empty(64 * n)
    _lapack("dsytrd", b"L", n, gram, n, diagonal, beside, factors, work, len(work))
    eigenvalues = diagonal.copy()
    _lapack("dsterf", n, eigenvalues, beside.copy())
    rank, spread = split_spectrum(unit * eigenvalues, wide.shape[1])
    rank = max(rank, least)
    kept, vectors = eigenvalues[n - rank :], np.zeros((rank, n))
    tables = np.repeat(np.array([[1], [n], [0], [0]], np.int32), n, axis=1)  # one block; and room
    failed = _lapack(
        "dstein", n, diagonal, beside, rank, kept, *tables[:2], vectors, n, work, *tables[2:]
    )
    _lapack("dormtr", b"L", b"L", b"N", n, rank, gram, n, factors, vectors, n, work, len(work))
    sound = not failed and np.isfinite(vectors).all()
    return PrincipalComponents(spread, unit * kept, vectors.T) if sound else None


def split_spectrum(eigenvalues: np.ndarray, longer: int) -> tuple[int, float]:
    """The rank and the noise SD, from the rising eigenvalues of a matrix's smaller Gram matrix.

    The noise is the largest set of low eigenvalues that is no wider than the Marchenko-Pastur
    law allows for its mean, with the aspect ratio of Cordero-Grande et al. (2019).
    """
    count = np.arange(1, len(eigenvalues) + 1)
    columns = longer - (len(eigenvalues) - count)
    values = np.maximum(eigenvalues, 0)
    mean = np.cumsum(values) / count
    fits = (values - values[0]) / (4 * np.sqrt(count / columns)) <= mean
    last = int(np.flatnonzero(fits)[-1])
    return len(values) - 1 - last, float(np.sqrt(mean[last] / columns[last]))


def _lapack(name: str, *arguments: np.ndarray | int | bytes) -> int:
    """The status of a routine of SciPy's LAPACK, whose own wrappers keep other threads waiting."""
    arrays = [np.array(a, np.int32) if isinstance(a, int) else np.asarray(a) for a in arguments]
    status = np.zeros(1, np.int32)
    _routine(name, len(arrays) + 1)(*(array.ctypes.data for array in (*arrays, status)))
    return int(status[0])


@cache
def _routine(name: str, count: int) -> Any:
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    return ctypes.CFUNCTYPE(None, *count * [ctypes.c_void_p])(address)


# --- Giving back the small structures that PCA takes for noise.
#
# A lesion of a few voxels changes a patch too little to earn a principal component, although each
# of its voxels shows it clearly along a known direction: the signal times TE, say. So what was
# removed is projected on such directions, and returned where neighbouring voxels agree on it.

VOLUMES_FOR_DETAILS = 50
_WIDTH = 3  # voxels
_BY_CHANCE = 1e-4


def restore_details(
    signal: np.ndarray, data: np.ndarray, sigma: np.ndarray, acquisition: Acquisition
) -> None:
    """Mend ``signal`` (x, y, z, volumes), the denoised ``data`` with noise ``sigma``, in place."""
    factors = _factors(acquisition)
    lost = np.array(
        [_project(*planes, factors)[0] for planes in zip(signal, data, sigma, strict=True)]
    )
    lost = _agreed(lost)
    for x, plane in enumerate(signal):
        some = lost[x].any(axis=-1)
        level = sigma[x][some]
        _, triangle = _project(plane[some], data[x][some], level, factors)
        amounts = np.linalg.solve(np.swapaxes(triangle, -1, -2), lost[x][some][..., None])[..., 0]
        plane[some] *= 1 + amounts @ factors


def _agreed(lost: np.ndarray) -> np.ndarray:
    """Of each voxel's vector (x, y, z, k), the part along the clearest neighbourhood's mean."""
    shape, around = lost.shape[:3], (_WIDTH, _WIDTH, _WIDTH, 1)
    shares = ndimage.uniform_filter(np.ones((*shape, 1)), around, mode="constant")
    sums = ndimage.uniform_filter(lost, around, mode="constant") * np.sqrt(_WIDTH**3 / shares)
    sums = np.pad(sums, [(_WIDTH // 2,) * 2] * 3 + [(0, 0)])
    energies, best, way = np.sum(sums**2, axis=-1), np.zeros(shape), np.zeros(lost.shape)
    for corner in np.ndindex(around[:3]):
        window = tuple(
            slice(start, start + size) for start, size in zip(corner, shape, strict=True)
        )
        better = energies[window] > np.maximum(best, chdtri(lost.shape[3], _BY_CHANCE))
        best[better], way[better] = energies[window][better], sums[window][better]
    return way * (np.sum(way * lost, axis=-1) / np.maximum(best, 1))[..., None]


def _factors(acquisition: Acquisition) -> np.ndarray:
    """Orthonormal ways (k, volumes) in which tissue changes the log signal, the commonest first."""
    b, ones = acquisition.b, np.ones(len(acquisition))
    shape = anisotropic_parts(acquisition)
    directions = list(shape[:, [0, 1, 0, 0, 1], [0, 1, 1, 2, 2]].T)
    recovered = np.log(np.abs(recovery(acquisition, np.array([0.9, 1.1]))) + 0.1)
    times = [acquisition.times.get("te", 0 * ones), recovered[1] - recovered[0]]
    times = [time - time.mean() for time in times if np.ptp(time) > 0.004]
    ways = [ones, *times, b, *directions, b**2, (b * acquisition.bdelta) ** 2]
    if acquisition.spectra is not None:
        ways.append(b * acquisition.rms_frequency)
    ways += [time * way for time in times for way in (b, *directions)]
    basis: list[np.ndarray] = []
    for way in ways:
        new = way - sum(known * (known @ way) for known in basis)
        if np.linalg.norm(new) > 0.02 * np.linalg.norm(way) + 1e-9:
            basis.append(new / np.linalg.norm(new))
    return np.array(basis)


def _project(
    signal: np.ndarray, data: np.ndarray, sigma: np.ndarray, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The residual along each voxel's orthonormalised directions, and their Cholesky factor."""
    usable, count = np.isfinite(data) & (sigma[..., None] > 0), len(factors)
    unit = np.where(sigma > 0, sigma, 1).astype(float)[..., None]
    signal, data = (np.where(usable, values, 0) / unit for values in (signal, data))
    products = (factors[:, None] * factors).reshape(count**2, -1)
    gram = (signal**2 @ products.T).reshape(*sigma.shape, count, count)
    ridge = 1e-9 * (1 + gram[..., :1, :1]) * np.eye(count)
    triangle = np.linalg.cholesky(gram + ridge)
    along = (signal * (data - signal)) @ factors.T
    return np.linalg.solve(triangle, along[..., None])[..., 0].astype(np.float32), triangle
