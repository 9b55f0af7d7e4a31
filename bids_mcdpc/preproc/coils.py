"""The noise floor of a root sum of squares over many coils, and how it varies in space.

The floor adds a power of 2Nσ² to every squared magnitude, for N effective channels. Two things
show it. Air holds nothing else. In tissue, magnitudes scatter less the nearer they come to it, down
to half the variance. Each block of voxels gives a χ² for every N, and borrows from its neighbours.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bids_mcdpc.numerics.parallel import in_order
from bids_mcdpc.physics.noise_floor import combined_variance
from bids_mcdpc.preproc.mppca import LEAST_VOLUMES, LEAST_VOXELS, patch_shape, principal_components

CHANNELS = np.geomspace(1, 128, 400)
_VARIANCES = np.geomspace(0.4, 3, 48)  # tried for one channel, over that of the darkest values
_ROUGH_BLOCKS, _MOST_BLOCKS = 5, 8  # along an axis: for a first look, and for the maps
_BINS, _RANGE = 10, 4.0  # up to this multiple of the darkest signal; above it, tissue adds noise
_ERROR = 0.05  # of any variance or power here, however many values it rests on
_PRECISION = 0.02  # of the floor's power, as the variances place it
_BORROWED = 0.25  # the weight of all other blocks in a block's own floor
_CRITICAL_CHI2 = 9.0  # which rejects a number of channels
_CONFLICT = 25.0  # the largest χ² that one block counts for
_FLAT = 1.2  # air is less than this much brighter in the brightest volumes than in the dimmest


class FloorMaps(NamedTuple):
    """Maps (x, y, z) of the effective number of channels, and of the mean square of pure noise."""

    channels: np.ndarray
    power: np.ndarray


class _ChannelFits(NamedTuple):
    """For each of ``CHANNELS``, a block's χ² and the floor's power that goes with it."""

    misfit: np.ndarray
    power: np.ndarray
    kept: float  # the share of the noise's variance that interpolation left


_BlockFits = dict[tuple[int, ...], _ChannelFits]


def estimate_floor(data: np.ndarray, threads: int = 1) -> FloorMaps | None:
    """The floor of raw magnitudes (x, y, z, volumes); None unless it is surely above Rician."""
    survey = _Air(data)
    centres, found = survey.blocks(_ROUGH_BLOCKS, threads)
    if not found:
        return None
    misfits = _pooled(found)
    if np.mean(misfits[..., 0] - misfits.min(axis=-1) > _CRITICAL_CHI2) < 1 / 3:
        return None
    # Where the floor slopes, a block shows that of its lowest corner. So it is levelled.
    rough = _maps(centres, found, data.shape)
    channels, power = _maps(*survey.blocks(_MOST_BLOCKS, threads, rough), data.shape)
    power = np.maximum(power, survey.least_floor())
    # Where the dimmest volumes reach the floor, they show it better, and in every voxel.
    gap = np.log(np.maximum(survey.dimmest / power, 1))
    return FloorMaps(channels, survey.dimmest * np.exp(-(gap**3) / (gap**2 + _PRECISION**2)))


def _maps(centres: list[np.ndarray], found: _BlockFits, shape: tuple[int, ...]) -> FloorMaps:
    best = dict(zip(found, _pooled(found, _BORROWED).argmin(axis=-1), strict=True))
    channels = _spread({at: CHANNELS[best[at]] for at in found}, centres, shape)
    power = _spread({at: found[at].power[best[at]] for at in found}, centres, shape)
    return FloorMaps(np.maximum(channels, 1), power)


def apparent_channels(data: np.ndarray) -> tuple[float, float, float] | None:
    """The fewest, the likeliest and the most channels of magnitudes that may be interpolated."""
    found = _Air(data).blocks(_MOST_BLOCKS, 1)[1]
    shares = [block.kept for block in found.values()]
    if not shares:
        return None
    misfits = _pooled(found)
    fits = misfits <= misfits.min(axis=-1, keepdims=True) + _CRITICAL_CHI2
    places = [fits.argmax(axis=-1), misfits.argmin(axis=-1), -1 - fits[:, ::-1].argmax(axis=-1)]
    fewest, best, most = np.median(CHANNELS[places], axis=1)
    return float(fewest * np.median(shares)), float(best * np.median(shares)), float(most)


class _Air:
    """Where the air is, and the local mean square ``dimmest`` of the dimmest volumes."""

    def __init__(self, data: np.ndarray) -> None:
        self.data, count = data, data.shape[3]
        totals = np.array([self._squares([v]).sum() for v in range(count)])
        order = np.argsort(totals)[np.count_nonzero(totals == 0) :]
        self.dim = np.sort(order[: max(count // 10, min(count // 2, 8))])
        dim, bright = self._squares(self.dim), self._squares(order[-max(count // 20, 1) :])
        seen = np.maximum(ndimage.gaussian_filter((dim > 0).astype(float), 1), 1e-9)
        self.dimmest, typical, brightest = (
            ndimage.gaussian_filter(x, 1) / seen for x in (dim, self._squares(order), bright)
        )
        self.air = np.zeros(dim.shape, bool)
        if (decays := brightest > _FLAT**2 * self.dimmest).any():
            flat = ~decays & (
                np.maximum(self.dimmest, typical) < _FLAT**2 * np.minimum(brightest, typical)
            )
            self.air = flat & (dim > 0) & (self.dimmest < 2 * np.median(self.dimmest[decays]))

    def least_floor(self) -> float:
        """That of the quietest air, unless tissue gets darker.

        With correlated coils, a signal can scatter less than its floor implies.
        """
        if self.air.sum() < LEAST_VOXELS:
            return 0.0
        tissue = self.dimmest[~self.air & (self.dimmest > 0)]
        air = float(np.quantile(self.dimmest[self.air], 0.1))
        return air if np.quantile(tissue, 0.02) > (1 - _ERROR) * air else 0.0

    def _squares(self, volumes: np.ndarray | list[int]) -> np.ndarray:
        total = np.zeros(self.data.shape[:3])
        for v in volumes:
            total += np.nan_to_num(self.data[..., v].astype(float), posinf=0, neginf=0) ** 2
        return total / max(len(volumes), 1)

    def blocks(
        self, most: int, threads: int, rough: FloorMaps | None = None
    ) -> tuple[list[np.ndarray], _BlockFits]:
        """The blocks' centres along each axis, and the evidence of those that have any."""
        shape, sides = self.data.shape[:3], patch_shape((*self.data.shape[:3], 1))
        counts = np.minimum(2 * np.array(shape) // sides - 1, most).astype(int)
        starts = [
            np.rint(np.linspace(0, n - side, count)).astype(int)
            if count > 1
            else np.array([(n - side) // 2])
            for n, side, count in zip(shape, sides, counts, strict=True)
        ]

        def examine(at: tuple[int, ...]) -> _ChannelFits | None:
            box = tuple(slice(s[i], s[i] + n) for s, i, n in zip(starts, at, sides, strict=True))
            values, level, noise = np.array(self.data[box], float), *np.ones((2, *sides, 1))
            if rough:
                maps = rough.power[box], rough.power[box] / rough.channels[box]
                level, noise = (np.sqrt(m / m.mean())[..., None] for m in maps)
            dim = values[..., self.dim] / level
            air = self.air[box] & np.isfinite(dim).all(axis=3)
            return (
                _of_air(dim, air) if air.sum() >= LEAST_VOXELS else _of_tissue(values, level, noise)
            )

        places = list(product(*(range(len(s)) for s in starts)))
        found = zip(places, in_order(examine, places, threads), strict=True)
        centres = [s + (side - 1) / 2 for s, side in zip(starts, sides, strict=True)]
        return centres, {at: evidence for at, evidence in found if evidence is not None}


def _of_air(block: np.ndarray, air: np.ndarray) -> _ChannelFits | None:
    """The squares of pure noise follow a gamma distribution of shape N."""
    values = block[air]
    squares = values**2
    means = squares.mean(axis=1, keepdims=True)
    scatter = float(np.var(squares / means, axis=1, ddof=1).mean())
    if not scatter > 0.5 / CHANNELS[-1]:
        return None
    channels = max(1 / scatter - 1 / values.shape[1], 1)
    misfit = np.log(CHANNELS / channels) ** 2 / (_ERROR**2 + 4 / values.size)
    noise = np.full(block.shape, np.nan)
    noise[air] = values - values.mean(axis=1, keepdims=True)
    return _ChannelFits(misfit, np.full(len(CHANNELS), means.mean()), _kept_variance(noise))


def _of_tissue(block: np.ndarray, level: np.ndarray, noise: np.ndarray) -> _ChannelFits | None:
    """``level`` and ``noise`` (x, y, z, 1) are the floor and its SD, relative to the block's."""
    used = np.mean(np.isfinite(block) & (block != 0), axis=3) > 0.5
    values, level, noise = block[used], level[used], noise[used]
    values = values[:, np.isfinite(values).all(axis=0) & values.any(axis=0)]
    if len(values) < LEAST_VOXELS or values.shape[1] < LEAST_VOLUMES:
        return None
    gains = 1 / noise
    for _ in range(2):
        if (split := _split(values, gains, np.argwhere(used))) is None:
            return None
        means, residuals = split[0] / level, split[1] / noise
        if (binned := _binned(means, residuals)) is None:
            return None
        powers, variances, counts = binned
        expected = np.interp(means**2 + variances[0], powers, variances)
        gains = np.outer(expected.mean(axis=1), expected.mean(axis=0)) ** -0.5 / noise
    whitened = np.full((*used.shape, values.shape[1]), np.nan)
    whitened[used] = residuals * noise * gains
    return _ChannelFits(*_profile(powers, variances, counts), _kept_variance(whitened))


def _split(
    values: np.ndarray, gains: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The signal, and the residuals made up for the noise that it took.

    The signal is a quadratic in space plus principal components. With those alone, the residuals of
    bright volumes would keep enough of it to pass for a higher floor.
    """
    terms = np.column_stack([np.ones(len(places)), places - places.mean(axis=0)])
    trends = (terms[:, :, None] * terms[:, None]).reshape(len(places), -1)
    ways, sizes, _ = np.linalg.svd(trends * gains[:, :1])
    others = ways[:, np.count_nonzero(sizes > 1e-8 * sizes[0]) :]
    matrix = others.T @ (values * gains)
    turned = matrix.shape[0] > matrix.shape[1]
    wide = matrix.T if turned else matrix
    spread, eigenvalues, short = principal_components(wide)
    if 2 * len(eigenvalues) > len(wide) or spread < 1e-5 * np.abs(values * gains).mean():
        return None
    long = wide.T @ short / np.sqrt(eigenvalues)
    rows, columns = (long, short) if turned else (short, long)
    residuals = others @ (matrix - rows @ (rows.T @ matrix)) / gains
    free = np.outer(
        np.sum(others**2, axis=1) - np.sum((others @ rows) ** 2, axis=1),
        1 - np.sum(columns**2, axis=1),
    )
    return values - residuals, residuals / np.sqrt(np.where(free > 0.25, free, np.nan))


def _binned(means: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """The mean square, the variance and the count of values, by rising signal."""
    darkest = np.quantile(means, 0.02)
    chosen = np.isfinite(residuals) & (means < _RANGE * darkest)
    if darkest <= 0 or not chosen.any():
        return None
    means, squares = means[chosen], residuals[chosen] ** 2
    steps = np.log(np.maximum(means / darkest, 1)) / np.log(_RANGE)
    bins = (_BINS * np.sqrt(steps)).astype(int)
    counts = np.bincount(bins)
    full = counts >= 20
    levels, variances = (np.bincount(bins, x)[full] / counts[full] for x in (means, squares))
    return (levels**2 + variances, variances, counts[full]) if full.any() else None


def _profile(
    powers: np.ndarray, variances: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    # Single precision is ample for a χ², and thrice as fast over this grid.
    unit = variances[0]
    powers, variances, counts = np.array([powers / unit, variances / unit, counts], np.float32)
    tried, channels = _VARIANCES[:, None].astype("f4"), CHANNELS[:, None, None].astype("f4")
    expected = tried * combined_variance(np.maximum(powers / tried, 2 * channels), channels)
    # Pulsation and motion add a variance that grows with the signal's square.
    weights, growth = 1 / (_ERROR**2 + 2 / counts), powers / variances
    excess = (1 - expected / variances) @ (weights * growth) / (weights @ growth**2)
    pulsating = expected + np.maximum(excess, 0)[..., None] * powers
    plain, other = (np.log(variances / model) ** 2 @ weights for model in (expected, pulsating))
    misfit = np.minimum(plain, other + 2)  # Akaike's price for one more value
    floors = 2 * channels[..., 0] * tried[:, 0]
    # The floor is no higher than the darkest values. One bin of them would be a biased sample.
    misfit += (
        np.log(np.maximum(floors / np.average(powers[:3], weights=counts[:3]), 1)) ** 2 / _ERROR**2
    )
    # A parabola through the best three variances finds the least between them.
    rows, best = np.arange(len(CHANNELS)), misfit[:, 1:-1].argmin(axis=1) + 1
    low, middle, high = (misfit[rows, best + step] for step in (-1, 0, 1))
    step = np.clip((low - high) / np.maximum(low - 2 * middle + high, 1e-9) / 2, -1, 1)
    least = middle + step * (high - low) / 2 + step**2 * (low - 2 * middle + high) / 2
    power = unit * floors[rows, best] * (_VARIANCES[1] / _VARIANCES[0]) ** step
    return least - least.min(), power


def _kept_variance(noise: np.ndarray) -> float:
    """A filter of unit gain divides the variance by the sum of the correlations that it brings."""
    kept = 1.0
    for axis in np.flatnonzero(np.array(noise.shape[:3]) > 2):
        lined = np.moveaxis(noise, axis, 0)
        if np.isfinite(products := lined[1:] * lined[:-1]).any():
            kept /= 1 + 2 * max(np.nanmean(products) / np.nanmean(lined**2), 0)
    return kept


def _pooled(found: _BlockFits, trust: float = 1.0) -> np.ndarray:
    """Each block's χ² (blocks, channels), plus by ``trust`` that of the others, nearest first."""
    places = np.array(list(found))
    weights = (1 + np.sum((places[:, None] - places) ** 2, axis=-1)) ** -2.0
    np.fill_diagonal(weights, 0)
    weights = np.eye(len(found)) + trust * weights / (weights.sum(axis=1, keepdims=True) + 1e-9)
    misfits = np.array([evidence.misfit for evidence in found.values()])
    return weights @ (_CONFLICT * np.log1p(misfits / _CONFLICT))


def _spread(
    values: dict[tuple[int, ...], float], centres: list[np.ndarray], shape: tuple[int, ...]
) -> np.ndarray:
    """A map from the blocks' values, by local straight lines through their roots."""
    grid = np.full([len(c) for c in centres], np.nan)
    grid[tuple(np.transpose(list(values)))] = np.sqrt(list(values.values()))
    grid = grid[tuple(ndimage.distance_transform_edt(np.isnan(grid), None, False, True))]
    least = grid.min() / 2
    for axis, along in enumerate(centres):
        apart = (along - np.arange(shape[axis])[:, None]) / np.diff(along).max(initial=1)
        near = (1 + apart**2 / 4) ** -3
        near /= near.sum(axis=1, keepdims=True)
        offset = np.sum(near * apart, axis=1, keepdims=True)
        scatter = np.sum(near * (apart - offset) ** 2, axis=1, keepdims=True)
        weights = near * (1 - offset * (apart - offset) / (scatter + 1e-9))
        grid = np.moveaxis(np.tensordot(weights, grid, (1, axis)), 0, axis)
    return np.maximum(grid, least) ** 2
