"""Descriptors of the whole voxel: means, variances, covariances and bins of its distribution."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.core.quantities import BINS, QUANTITIES, MapKey
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.magnitude import mean_fit, restored, squared_residuals
from bids_mcdpc.method.moments import NAMES, Estimator, estimator_for, tensor_fa
from bids_mcdpc.method.voxels import Maps, Solutions, Voxels, in_blocks, measurements
from bids_mcdpc.numerics.probability import median_and_iqr, ratio
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.components import (
    AVERAGED,
    N_SUMS,
    WEIGHT,
    BinLimits,
    add_quantities,
    bin_limits,
    bin_of,
    mean_quantities,
    quantities,
)
from bids_mcdpc.physics.kernel import predictions
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.physics.relaxation import stated_frequencies

_FA = NAMES.index("fa")


class _SolutionFits(NamedTuple):
    """How the solutions of some voxels fit their signals. All is 0 for an unfitted voxel."""

    rmse: np.ndarray  # (voxels, solutions), on all measured volumes and not on a resample
    best: np.ndarray  # (voxels, components, fields): that of least rmse, for a signal up to 1
    of_best: np.ndarray  # (voxels, volumes): what that leaves of the signal
    noise: np.ndarray  # (voxels,): its SD on that scale, before any denoising
    measured: np.ndarray  # (voxels, volumes): which have a value; all, in an unfitted voxel
    tensor: np.ndarray  # (voxels, 3): the share that one tensor has in FA, its FA and its IQR


def voxel_maps(
    solutions: Solutions, voxels: Voxels, acquisition: Acquisition, settings: Settings
) -> Maps:
    """The median and IQR of each descriptor across solutions, and of each moment's posterior.

    A solution with an empty bin is left out of that bin's means.
    """
    nominal = Protocol.nominal(acquisition, solutions.dimensions, solutions.calibration.real_pulses)
    frequencies = stated_frequencies(acquisition, settings)
    estimator = estimator_for(nominal, frequencies[0] if solutions.dimensions.frequency else 0)

    def block(rows: slice) -> Maps:
        residuals = _residuals(solutions[rows], voxels[rows], acquisition, settings, estimator)
        values = _descriptors(solutions[rows].at(frequencies), settings) | {"rmse": residuals.rmse}
        if solutions.dimensions.frequency:
            later = _descriptors(solutions[rows].at(frequencies[1:]), settings)
            for name in ("diso", "ddelta2"):
                values[f"{name}slope"] = (later[name] - values[name]) / np.ptp(frequencies)
        medians, iqrs = median_and_iqr(np.stack(list(values.values())))
        moments, spreads = estimator.estimate(
            residuals.best, residuals.of_best, residuals.noise, residuals.measured
        )
        share, *of_tensor = residuals.tensor.T
        for table, own in zip((moments, spreads), of_tensor, strict=True):
            table[:, _FA] += share * (own - table[:, _FA])
        fitted = residuals.rmse.any(axis=1)
        medians = np.vstack([medians, fitted * moments.T])
        iqrs = np.vstack([iqrs, fitted * spreads.T])
        return {
            MapKey("dtd", name, desc): statistic[i].astype(np.float32)
            for i, name in enumerate([*values, *NAMES])
            for desc, statistic in (("median", medians), ("iqr", iqrs))
        }

    return in_blocks(block, len(solutions))


def _descriptors(solutions: Solutions, settings: Settings) -> dict[str, np.ndarray]:
    """Each descriptor of each solution, (voxels, solutions)."""
    components = solutions.rows
    sums = np.zeros((*components.shape[:2], len(BINS), N_SUMS))
    scatter = np.zeros((*components.shape[:2], len(AVERAGED), N_SUMS))
    _sum_bins(sums, scatter, components, bin_limits(settings))
    whole = np.einsum("vsbq->vsq", sums)
    s0, means = whole[..., 0], mean_quantities(whole, solutions.dimensions)
    found = {"s0": s0} | means
    for b, bin_name in enumerate(BINS):
        found["f" + bin_name] = ratio(sums[..., b, 0], s0)
        own = mean_quantities(sums[:, :, b], solutions.dimensions)
        found |= {name + bin_name: mean for name, mean in own.items()}
    spread = [name for name in means if QUANTITIES[name].units != "s"]
    for p, q in combinations_with_replacement(spread, 2):
        products = scatter[..., AVERAGED.index(p), AVERAGED.index(q)]
        found["var" + p if p == q else f"cov{p}{q}"] = ratio(products, s0)
    return found


@leaf
def _sum_bins(
    sums: np.ndarray, scatter: np.ndarray, components: np.ndarray, limits: BinLimits
) -> None:
    """For each solution, the sums of each bin, and Σ w (p - p̄)(q - q̄) over all for p up to q."""
    for v in range(len(components)):
        for s in range(components.shape[1]):
            own, products, total = sums[v, s], scatter[v, s], 0.0
            first = quantities(components[v, s, 0])
            for k in range(components.shape[2]):
                component = components[v, s, k]
                if component[WEIGHT] > 0:
                    values, weight = quantities(component), np.float64(component[WEIGHT])
                    add_quantities(own[bin_of(component, limits)], values, weight)
                    total += weight
                    for p in range(len(values)):
                        apart = weight * (np.float64(values[p]) - first[p])
                        products[p, -1] += apart
                        for q in range(p, len(values)):
                            products[p, q] += apart * (np.float64(values[q]) - first[q])
            for p in range(len(AVERAGED)):  # so far about the first, which keeps rounding small
                for q in range(p, len(AVERAGED)):
                    products[p, q] -= products[p, -1] * products[q, -1] / (total + 1e-300)


def _residuals(
    solutions: Solutions, voxels: Voxels, acquisition: Acquisition, settings: Settings,
    estimator: Estimator,
) -> _SolutionFits:  # fmt: skip
    components, n, size = solutions.rows, len(acquisition), len(solutions)
    squares, scales, raw = np.zeros(components.shape[:2]), np.ones(size), np.zeros(size)
    of_best, measured = np.zeros((size, n), np.float32), np.ones((size, n), bool)
    tensor, of_tensors = np.zeros((size, 3)), []
    for v, voxel in measurements(voxels, acquisition, solutions, settings):
        if not solutions.fitted[v]:
            continue
        fits = predictions(components[v], voxel.design, voxel.scale)
        mean = mean_fit(fits, voxel.signal, voxel.unsigned)[1]
        squares[v] = own = squared_residuals(fits, target := restored(voxel, mean), False)
        of_best[v], measured[v] = (target - fits[own.argmin()])[:n], voxel.measured[:n]
        scales[v], raw[v] = voxel.scale, voxel.raw_variance
        if share := estimator.share_of_tensor(measured[v]):
            signal = voxel.signal if voxel.unsigned else voxel.signal * np.copysign(1, mean)
            tensor[v, 0] = share
            of_tensors.append((v, signal[:n], voxel.protocol))
    volumes, best = measured.sum(axis=1), components[np.arange(size), squares.argmin(axis=1)]
    best[..., WEIGHT] *= squares.any(axis=1, keepdims=True) / scales[:, None]
    freedom = np.maximum(volumes - np.count_nonzero(best[..., WEIGHT], axis=1), 1)
    noise = np.sqrt(np.maximum(squares.min(axis=1) / freedom, raw))
    if of_tensors:
        rows, signals, protocols = map(list, zip(*of_tensors, strict=True))
        tensor[rows, 1:] = tensor_fa(
            np.array(signals), measured[rows], noise[rows], best[rows], protocols
        )
    rmse = scales[:, None] * np.sqrt(squares / volumes[:, None])
    return _SolutionFits(rmse, best, of_best, noise, measured, tensor)
