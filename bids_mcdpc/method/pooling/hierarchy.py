"""The priors of the hierarchical model, which docs/pooling.md states.

A voxel's values θ are, for each of its fibres, the tissue values and then the shares of free
water and of grey matter around it. They scatter about μ, the population mean of that fibre's bundle
nearby:

    μ ~ p(μ)      θ | μ ~ N(μ, Σ)

All its other values are ν: amplitudes, axes, the dispersion's anisotropy, the inversion's
efficiency, the axons' walls, and what the water and the grey matter are like.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_ndtr, logit

from bids_mcdpc.method.tissue.compartments import (
    AMPLITUDE,
    BALL,
    BINGHAM,
    DDELTA,
    GREY,
    INEFFICIENCY,
    INNER,
    LOG_DISO,
    LOG_R1,
    LOG_R2,
    LOG_SPREAD,
    LOGIT,
    N_VALUES,
    OUTER,
    POWDER,
    RISE,
    WATER,
    WIDTH,
    Compartments,
    Variant,
)
from bids_mcdpc.method.tissue.priors import GREY_CHANCE, Prior, make_prior
from bids_mcdpc.physics.kernel import ROW_BLOCK
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.physics.relaxation import Dimensions, frequency_band

SCATTER = {
    LOGIT: 0.55,
    INNER + LOG_DISO: 0.05, INNER + DDELTA: 0.02, INNER + LOG_R2: 0.05, INNER + LOG_R1: 0.05,
    OUTER + LOG_DISO: 0.15, OUTER + DDELTA: 0.1, OUTER + LOG_R2: 0.2, OUTER + LOG_R1: 0.2,
    LOG_SPREAD: 0.3,
    INNER + WIDTH: 0.03, INNER + RISE: 0.1, OUTER + WIDTH: 0.1, OUTER + RISE: 0.1,
}  # fmt: skip
"""The SD of each tissue value from voxel to voxel of a bundle: the roots of Σ's diagonal."""
SHARE_SCATTER = 0.2, 0.15
"""Likewise of the shares of water and of grey matter in the unweighted signal."""
SHARE_CHANCE, SHARE_SD = (0.5, GREY_CHANCE), (0.2, 0.5)
"""That a bundle has any of them, and the scale of the mean share, which is then half-normal."""
WALLS = 0.015
"""The SD of the axons' DΔ about 1. It is no tissue value, but an error that a bundle shares."""
_ALIKE = 0.96  # the correlation of those shares between the fibres of a voxel
_LEAST = 1e-3  # of a variance, which keeps a covariance invertible


class Gaussians(NamedTuple):
    means: np.ndarray  # (voxels, values)
    covariances: np.ndarray


class Hierarchy(NamedTuple):
    """For voxels of so many fibres. Vectors of θ or μ hold one fibre's values after another."""

    voxel: Prior  # the tissue model's own, over θ and ν
    alone: Prior  # of a voxel by itself, if it is known what water and grey matter are like
    given: Prior  # the same given μ, but for its mean
    held: Prior  # of the amplitudes, which alone move in a fit that holds the tissue at μ
    fields: np.ndarray  # the place in a fibre's row of each of its tissue values
    is_tissue: np.ndarray  # which values of θ are tissue values, and no shares
    scatter: np.ndarray  # the diagonal of Σ
    mean: np.ndarray  # of p(μ)
    covariance: np.ndarray
    precision: np.ndarray
    low: np.ndarray
    high: np.ndarray
    regression: np.ndarray  # (θ, free): how the mean of all values of ``voxel`` follows θ

    @property
    def width(self) -> int:
        """The number of each fibre's values in θ."""
        return len(self.fields) + len(SHARE_SD)

    @property
    def n_fibres(self) -> int:
        return len(self.mean) // self.width

    def by_fibre(self, vectors: np.ndarray) -> np.ndarray:
        """(..., fibres, width), whose last two places are those of ``WATER`` and ``GREY``."""
        return vectors.reshape(*vectors.shape[:-1], -1, self.width)

    def with_share(self, posterior: Gaussians, constituent: int) -> Gaussians:
        """Give the share of ``WATER`` or ``GREY`` its own prior for the Gaussian one of SD S.

        The share is 0, or by some chance half-normal. If the posterior has it at z times its SD s,
        the odds that it is there rise by 2 Φ(z) exp(z² / 2) s / S. The result has the moments of
        that mixture.
        """
        (means, covariances), share = posterior, np.zeros(len(self.mean))
        self.by_fibre(share)[:, constituent] = 1 / self.n_fibres
        sd, widest = (np.sqrt(c @ share @ share) for c in (covariances, self.covariance))
        z, way = means @ share / sd, covariances @ share / sd[:, None]
        log_ratio = log_ndtr(z) + z * z / 2
        there = expit(logit(SHARE_CHANCE[constituent]) + log_ratio + np.log(2 * sd / widest))
        mean = z + np.exp(-log_ratio) / np.sqrt(2 * np.pi)  # of the part above 0, in SD
        variance = np.maximum(there * (1 + z * mean) - (there * mean) ** 2, _LEAST)
        return Gaussians(
            means + (there * mean - z)[:, None] * way,
            covariances + (variance - 1)[:, None, None] * way[:, None] * way[..., None],
        )

    def expected_values(self, mu: np.ndarray) -> np.ndarray:
        """The values (voxels, constituents, 20) that the tissue model's prior expects, given μ."""
        values = np.zeros((len(mu), self.voxel.rows.size))
        values[:, self.voxel.free] = self.voxel.mean + (mu - self.mean) @ self.regression
        return values.reshape(len(mu), -1, N_VALUES)


@cache
def make_hierarchy(
    n_fibres: int, two_compartment: bool, dimensions: Dimensions, efficiency: bool
) -> Hierarchy:
    """Fibres are dispersed. They are sticks and a tensor around them, or else a single tensor."""
    voxel = make_prior(n_fibres, Variant(two_compartment), dimensions, efficiency)
    walls = voxel.rows[: n_fibres * two_compartment, INNER + DDELTA]
    whole = np.linalg.inv(voxel.precision)
    whole[walls, walls] = WALLS**2
    voxel = voxel._replace(precision=np.linalg.inv(whole))
    fields = np.array([field for field in SCATTER if voxel.rows[0, field] not in (-1, *walls)])
    tissue = voxel.rows[:WATER, fields].ravel()
    is_tissue = np.tile(np.arange(len(fields) + len(SHARE_SD)) < len(fields), n_fibres)
    scatter = np.tile([*(SCATTER[field] for field in fields), *SHARE_SCATTER], n_fibres) ** 2

    alike = _ALIKE + (1 - _ALIKE) * np.eye(n_fibres)
    covariance = np.kron(alike, np.diag([*np.zeros(len(fields)), *SHARE_SD]) ** 2)
    covariance[np.ix_(is_tissue, is_tissue)] = own = whole[np.ix_(tissue, tissue)]
    mean, low, high = np.outer([0, -np.inf, np.inf], np.ones(len(is_tissue)))
    for vector, given in ((mean, voxel.mean), (low, voxel.low), (high, voxel.high)):
        vector[is_tissue] = given[tissue]
    regression = np.zeros((len(is_tissue), len(whole)))
    regression[is_tissue] = np.linalg.solve(own, whole[tissue])
    of_mu = mean, covariance, np.linalg.inv(covariance), low, high, regression
    of_fits = _priors_of_fits(voxel, walls, tissue, scatter[is_tissue])
    return Hierarchy(voxel, *of_fits, fields, is_tissue, scatter, *of_mu)


def _priors_of_fits(
    voxel: Prior, walls: np.ndarray, tissue: np.ndarray, scatter: np.ndarray
) -> tuple[Prior, Prior, Prior]:
    """``alone``, ``given`` and ``held``. Given μ, noise may take a share below 0."""
    covariance, every = np.linalg.inv(voxel.precision), np.arange(len(voxel.free))
    (constituent, value), shares = np.divmod(voxel.free, N_VALUES), voxel.rows[WATER:, AMPLITUDE]
    amplitudes = np.isin(value, (AMPLITUDE, INEFFICIENCY))
    moving = amplitudes | (constituent < len(voxel.rows) + WATER) & ~np.isin(every, walls)
    alone = _restricted(voxel, moving, covariance)
    theta = np.append(tissue, shares)
    covariance[np.ix_(theta, theta)] = np.diag(np.append(scatter, np.square(SHARE_SCATTER)))
    signed = voxel._replace(low=np.where(np.isin(every, shares), -np.inf, voxel.low))
    held = _restricted(signed, amplitudes & (every != shares[GREY]), covariance)
    return alone, _restricted(signed, moving, covariance), held


def _restricted(prior: Prior, chosen: np.ndarray, covariance: np.ndarray) -> Prior:
    """A prior of this covariance over some of the free values. A fit leaves the others alone."""
    rows = np.full(prior.rows.shape, -1)
    rows.flat[prior.free[chosen]] = np.arange(chosen.sum())
    vectors = {name: getattr(prior, name)[chosen] for name in ("free", "mean", "low", "high")}
    precision = np.linalg.inv(covariance[np.ix_(chosen, chosen)])
    return prior._replace(rows=rows, precision=precision, **vectors)


# --- The errors that all voxels of a bundle may share.
#
# Some are known by name: an ODF with a sharper core and longer tails, minor fibres, still water,
# and another noise floor. Any other is a Gaussian process over the protocol, for a bundle along n:
#
#     e(volume) = e₀(shell) + e₂(shell) (3 nᵀB n / b - 1) / 2 + e'(volume)
#
# e₀ and e₂ vary smoothly from shell to shell, and e' is independent from volume to volume. Each has
# the SD τ, as a share of the tissue's unweighted signal at that echo time. docs/pooling.md gives
# the reasons for the sizes.

TAILS, MINOR_FIBRES, STILL_WATER = 0.2, 0.1, 0.015
"""The SD of the share of each."""
FLOOR_SD = 0.1
"""The relative SD of the noise floor."""
USUAL_SIZE = 0.003
"""τ, where the residuals say nothing of it."""
PROBES = 64
"""The number of directions along which neighbours' residuals are compared."""
_USUAL_WEIGHT = 1  # the number of residual terms that this counts for
_CORE, _TAILS = 0.25, 4  # their spreads, as multiples of the fibre's
NAMED_ODFS = 3
"""The number of further ODFs of each fibre: its core, its tails, and minor fibres."""
# The changes over which e₀ and e₂ lose their correlation: in √(b / bmax), in √(b / bmax) bΔ, and
# in TE and the recovery, those two as shares of the protocol's range.
_BY_ROOT_B, _BY_SHAPE, _BY_ECHO, _BY_RECOVERY = 0.25, 0.75, 0.75, 0.5
_BY_FREQUENCY = 1.5  # likewise in the waveforms' frequency
_MOST_TERMS, _EXPLAINED = 12, 0.95


class ErrorTerms(NamedTuple):
    """e₀ and e₂ are sums of these rows (terms, padded rows), with independent weights of SD τ."""

    isotropic: np.ndarray
    directed: np.ndarray
    shapes: np.ndarray  # (9, padded rows): (3 B / b - I) / 2
    echoes: np.ndarray  # (1, padded rows): TE - TE₀ if R2 is fitted, and else 0


def smooth_terms(protocol: Protocol) -> ErrorTerms:
    """The leading eigenvectors of the covariance exp(-distance² / 2) between the shells."""
    acquisition, shells = protocol.acquisition, protocol.acquisition.shells
    root_b = np.sqrt(np.maximum(acquisition.b, 0) / acquisition.b.max())
    places = [root_b / _BY_ROOT_B, root_b * acquisition.bdelta / _BY_SHAPE]
    times = (acquisition.te, _BY_ECHO), (protocol.recovery(1.0), _BY_RECOVERY)
    for (time, length), fitted in zip(times, protocol.dimensions.rates, strict=True):
        if fitted and time is not None and np.ptp(time):
            places.append(time / np.ptp(time) / length)
    if protocol.dimensions.frequency:
        low, high = frequency_band(acquisition)
        places.append(
            np.clip(acquisition.rms_frequency, low, high) / (high - low or 1) / _BY_FREQUENCY
        )
    firsts = np.unique(shells, return_index=True)[1]
    apart = sum(np.subtract.outer(place[firsts], place[firsts]) ** 2 for place in places)
    directed = (root_b * (np.abs(acquisition.bdelta) > 0.05))[firsts]  # e₂ vanishes with b
    tables = [
        _leading(np.exp(-apart / 2) * np.outer(size, size))[:, shells]
        for size in (np.ones(len(firsts)), directed)
    ]
    shapes = 1.5 * acquisition.btensors / np.maximum(acquisition.b, 1e-9)[:, None, None]
    tables.append((shapes - np.eye(3) / 2).reshape(-1, 9).T)
    echoes = acquisition.te if protocol.dimensions.r2 and acquisition.te is not None else 0 * root_b
    tables.append((echoes - echoes.min())[None])
    padding = (0, 0), (0, -len(shells) % ROW_BLOCK)
    return ErrorTerms(*(np.pad(table, padding).astype(np.float32, order="C") for table in tables))


def _leading(covariance: np.ndarray) -> np.ndarray:
    variances, vectors = np.linalg.eigh(covariance)
    variances, vectors = np.maximum(variances[::-1], 0), vectors.T[::-1]
    count = np.searchsorted(np.cumsum(variances), _EXPLAINED * variances.sum()) + 1
    return np.asarray((np.sqrt(variances)[:, None] * vectors)[: min(count, _MOST_TERMS)])


def named_kinds(n_fibres: int, tensors: int) -> tuple[list[int], list[int]]:
    """The kinds of what ``with_named_errors`` adds, and their numbers of tensors."""
    return [BINGHAM] * 2 * n_fibres + [POWDER] * n_fibres + [BALL], [
        tensors
    ] * NAMED_ODFS * n_fibres + [1]


def with_named_errors(compartments: Compartments) -> Compartments:
    """After the voxels' own: the fibres' cores, tails and minor fibres, and still water."""
    count = compartments.values.shape[1]
    fibres, still = list(range(count + WATER)), -1
    values, frames = (
        table.take([*range(count), *fibres * NAMED_ODFS, 0], 1) for table in compartments
    )
    values[:, count:still, LOG_SPREAD] += np.repeat(np.log([_CORE, _TAILS, 1]), len(fibres))
    values[:, still, INNER + LOG_DISO], values[:, still, INNER + DDELTA] = -np.inf, 0
    values[:, count:, AMPLITUDE] = 1
    return Compartments(values, frames)


def probed(residuals: np.ndarray) -> np.ndarray:
    """A voxel's weighted residuals along some fixed random directions, scaled to a length of 1."""
    found = _probes(len(residuals)) @ residuals
    return np.asarray(found / (np.linalg.norm(found) + 1e-30))


@cache
def _probes(rows: int) -> np.ndarray:
    normals = np.random.default_rng(0).standard_normal((max(rows, PROBES), PROBES))
    return np.linalg.qr(normals)[0][:rows].T.astype(np.float32, order="C")


def noise_sharing(means: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """How many voxels have the same noise, from neighbourhoods' means of ``probed`` residuals.

    It is the factor by which their mean is larger than that of so many independent ones.
    """
    return np.asarray(np.maximum(counts * np.sum(means**2, axis=-1), 1))


def size_evidence(weights: Gaussians, terms: ErrorTerms, counts: np.ndarray) -> np.ndarray:
    """From the posterior of the smooth terms' weights in units of √N τ, a row for each fibre.

    It holds the means of the weights of its e₀ and e₂ in units of τ. With Γ = I - covariance, the
    share of them that the data show, it ends with tr(Γ - Γ²) and tr(Γ²).
    """
    (means, covariances), rows = weights, []
    first, each = len(terms.isotropic), len(terms.directed)
    for fibre, count in enumerate(counts.T):
        own = np.r_[:first, first + fibre * each : first + (fibre + 1) * each]
        shown = np.eye(len(own)) - covariances[:, own[:, None], own]
        squares = np.sum(shown**2, axis=(1, 2))
        noise = np.einsum("vii->v", shown) - squares
        rows.append(np.column_stack([means[:, own] * count[:, None] ** 0.5, noise, squares]))
    return np.stack(rows, axis=1).reshape(counts.size, -1)


def shared_size(means: np.ndarray) -> np.ndarray:
    """τ (...), from neighbourhoods' means of ``size_evidence`` under the usual one.

    The squared weights are expected to sum to tr(Γ - Γ²) + tr(Γ²) (τ / usual)².
    """
    excess = np.maximum(np.sum(means[..., :-2] ** 2, axis=-1) - means[..., -2], 0)
    return USUAL_SIZE * np.sqrt((excess + _USUAL_WEIGHT) / (means[..., -1] + _USUAL_WEIGHT))
