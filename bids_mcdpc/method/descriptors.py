"""Descriptors of the whole voxel: means, variances, covariances and bins of its distribution."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.core.quantities import BINS, QUANTITIES, MapKey
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.magnitude import restored, trust_in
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
    components = np.ascontiguousarray(solutions.components, np.float32)
    sums = np.zeros((*components.shape[:2], len(BINS), N_SUMS))
    scatter = np.zeros((*components.shape[:2], len(AVERAGED), N_SUMS))
    _sum_bins(sums, scatter, components, bin_limits(settings))
    whole = sums.sum(axis=2)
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
        for s, solution in enumerate(components[v]):
            own, products, total = sums[v, s], scatter[v, s], 0.0
            for component in solution:
                if component[WEIGHT] > 0:
                    values, weight = quantities(component), np.float64(component[WEIGHT])
                    add_quantities(own[bin_of(component, limits)], values, weight)
                    first, total = quantities(solution[0]), total + weight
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
    components, n = solutions.components, len(acquisition)
    rmse, best = np.zeros(components.shape[:2]), np.zeros_like(components[:, 0], np.float32)
    of_best, noise = np.zeros((len(components), n), np.float32), np.zeros(len(components))
    measured, tensor = np.ones((len(components), n), bool), np.zeros((len(components), 3))
    for v, voxel in measurements(voxels, acquisition, solutions, settings):
        own = solutions.scaled(v, voxel.scale)
        fitted = predictions(own, voxel.design)
        if not fitted.any():
            continue
        mean = trust_in(fitted, voxel) @ fitted if voxel.floored else fitted.mean(axis=0)
        fitted -= restored(voxel, mean)
        squares = np.einsum("si,si->s", fitted, fitted)
        rmse[v] = voxel.scale * np.sqrt(squares / voxel.volumes)
        least = squares.argmin()
        best[v], of_best[v] = own[least], -fitted[least, :n]
        freedom = max(voxel.volumes - np.count_nonzero(best[v, :, WEIGHT]), 1)
        noise[v] = np.sqrt(max(squares[least] / freedom, voxel.raw_variance))
        measured[v] = voxel.measured[:n] > 0
        if share := estimator.share_of_tensor(measured[v]):
            signal = voxel.signal[:n] * np.where(mean[:n] < 0, -1 + 2 * voxel.unsigned, 1)
            tensor[v] = share, *tensor_fa(signal, measured[v], noise[v], best[v], voxel.protocol)
    return _SolutionFits(rmse, best, of_best, noise, measured, tensor)
