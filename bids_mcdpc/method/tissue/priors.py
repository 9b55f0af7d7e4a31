"""The prior of the tissue model: Gaussian in its parameters, and cut at physical limits.

docs/tissue-model.md gives each number's source. Diffusivities and rates vary together far more than
apart, from a newborn to a fixed brain, so each kind has a factor that all the tissue of a voxel
shares. The data fix those factors, and the prior mostly speaks of ratios.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.tissue.compartments import (
    AMPLITUDE,
    ANISOTROPY_1,
    ANISOTROPY_2,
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
    SHARP,
    TILT_1,
    TILT_2,
    WATER,
    WIDTH,
    Variant,
)
from bids_mcdpc.physics.relaxation import (
    EFFICIENCY_RANGE,
    EFFICIENCY_SD,
    USUAL_EFFICIENCY,
    Dimensions,
)
from bids_mcdpc.physics.spectra import WIDTHS


class Normal(NamedTuple):
    mean: float
    sd: float  # 0 fixes the value
    low: float = -np.inf
    high: float = np.inf


def _log(median: float, sd: float) -> Normal:
    """Within a factor of 10,000 of the median, which only keeps the arithmetic finite."""
    return Normal(np.log(median), sd, np.log(median / 1e4), np.log(median * 1e4))


def _tensor(first: int, diso: Normal, ddelta: Normal, r2: Normal, r1: Normal) -> dict[int, Normal]:
    return {first + LOG_DISO: diso, first + DDELTA: ddelta, first + LOG_R2: r2, first + LOG_R1: r1}


SHARED_SD = {LOG_DISO: 0.5, LOG_R2: 0.8, LOG_R1: 0.6}
"""Of the logarithm of each factor that a voxel's tissue shares."""
FIBRE_SD = {LOG_DISO: 0.1, LOG_R2: 0.4, LOG_R1: 0.4}
"""Likewise of those that a constituent's two tensors share."""
SWELLING = {
    LOGIT: -0.8, OUTER + LOG_DISO: 0.15, OUTER + DDELTA: -0.05, OUTER + LOG_R2: -0.42,
    OUTER + LOG_R1: -0.25,
}  # fmt: skip
"""One SD of a fibre's way towards a lesion, which lies at two: more and freer water around."""
CHANCES = {(True, True): 0.7, (False, False): 0.2, (True, False): 0.05, (False, True): 0.05}
"""Of fibres that are (two-compartment, dispersed): tissue is both, and phantoms mostly neither."""
GREY_CHANCE = 0.25
"""That a voxel with fibres holds grey matter too."""

FREE_DIFFUSIVITY = 3.0
"""Of water at 37 °C, in µm²/ms. Water is no faster along an axon."""

_ISOTROPIC = Normal(0, 0)
_AXONS = _log(0.7, 0.12)._replace(high=np.log(FREE_DIFFUSIVITY / 3))
_AROUND = _log(1.2, 0.2)._replace(high=np.log(2.5))  # what diffuses faster is free water
_CELLS = _log(0.9, 0.6)._replace(high=np.log(2))  # likewise
_TILTS = dict.fromkeys((TILT_1, TILT_2), Normal(0, 1))
# All share the pulse's own efficiency, and differ a little by magnetisation transfer.
_INVERSION = {INEFFICIENCY: Normal(1 - USUAL_EFFICIENCY, 0.01, *(1 - np.flip(EFFICIENCY_RANGE)))}
# Each dependence on frequency may have either sign, so that an interval can hold 0.
_WIDTH = Normal(0, 0.3, -0.5, WIDTHS[-1])
_RISE = Normal(0, 0.4, -0.9)
_BINGHAM = {
    LOG_SPREAD: Normal(np.log(0.15), 0.8, np.log(1e-4), np.log(10)),
    **dict.fromkeys((ANISOTROPY_1, ANISOTROPY_2), Normal(0, 0.4, -20, 20)),
}
_TWO_COMPARTMENT = {
    AMPLITUDE: Normal(0, 1, low=0),
    LOGIT: Normal(0, 0.8, -12, 12),
    **_tensor(INNER, _AXONS, Normal(1, 0.03, 0, 1.1), _log(12, 0.1), _log(1, 0.1)),
    **_tensor(OUTER, _AROUND, Normal(0.26, 0.13, 0, 1), _log(13, 0.35), _log(1, 0.3)),
    **{INNER + WIDTH: _WIDTH, INNER + RISE: _RISE, OUTER + WIDTH: _WIDTH, OUTER + RISE: _RISE},
}
_SINGLE = {
    AMPLITUDE: Normal(0, 1, low=0),
    **_tensor(INNER, _log(0.8, 0.2), Normal(0.8, 0.3, 0, 0.95), _log(12, 0.1), _log(1, 0.1)),
    **{INNER + WIDTH: _WIDTH, INNER + RISE: _RISE},
}
_WATER = {
    AMPLITUDE: Normal(0, 1, low=0),  # as a fibre's, or else one would gain by posing as fluid
    **_tensor(INNER, _log(FREE_DIFFUSIVITY, 0.2), _ISOTROPIC, _log(1, 0.8), _log(0.3, 0.4)),
}
_GREY = {
    AMPLITUDE: Normal(0, 0.5, low=0),
    LOGIT: Normal(-0.5, 2, -12, 12),
    **_tensor(INNER, _log(0.7, 0.15), Normal(0.9, 0.1, 0, 1), _log(12, 0.1), _log(0.7, 0.1)),
    **_tensor(OUTER, _CELLS, _ISOTROPIC, _log(12, 0.3), _log(0.7, 0.3)),
    **{INNER + WIDTH: _WIDTH, INNER + RISE: _RISE},
    **{OUTER + WIDTH: Normal(0.55, 0.25, 0, WIDTHS[-1]), OUTER + RISE: Normal(0.5, 0.5, -0.5, 1)},
}
_WITHIN_CELLS = {OUTER + LOG_DISO: _log(1.5, 0.6)._replace(high=np.log(FREE_DIFFUSIVITY))}
"""Where diffusion depends on frequency: at frequencies so high that walls do not slow it."""


class Prior(NamedTuple):
    """A variant with some fibres, as the kernels take it. Vectors have a row per free value."""

    kinds: np.ndarray  # (constituents,)
    tensors: np.ndarray  # (constituents,): 1 or 2, or 0 for a constituent that is absent
    rows: np.ndarray  # (constituents, 20): each value's row, or -1 if it is not free
    free: np.ndarray  # each row's index in the flattened values
    mean: np.ndarray
    precision: np.ndarray
    low: np.ndarray
    high: np.ndarray
    of_shape: np.ndarray  # the rows that are a fibre's axis or spread
    log_density: float  # at the mean, times the variant's odds, up to a constant


def prior_means(n_fibres: int, two_compartment: bool = True) -> np.ndarray:
    """The prior's means (fibres + 2, 20)."""
    values = np.zeros((n_fibres + 2, N_VALUES))
    fibre_table = _TWO_COMPARTMENT | _BINGHAM | ({} if two_compartment else _SINGLE)
    for row, table in zip(values, [fibre_table] * n_fibres + [_WATER, _GREY], strict=True):
        row[list(table)] = [normal.mean for normal in table.values()]
    return values


@cache
def make_prior(
    n_fibres: int, variant: Variant, dimensions: Dimensions, efficiency: bool = False
) -> Prior:
    """With ``efficiency``, that of the inversion pulse is free."""
    fibre_table = (
        (_TWO_COMPARTMENT if variant.two_compartment else _SINGLE)
        | (_BINGHAM if variant.dispersed else {})
        | _TILTS
    )
    grey = _GREY | _WITHIN_CELLS if dimensions.frequency else _GREY
    tables = [fibre_table] * n_fibres + [_WATER, grey if variant.grey else {}]
    tables = [table | _INVERSION if efficiency and table else table for table in tables]
    idle = [LOG_R2] * (not dimensions.r2) + [LOG_R1] * (not dimensions.r1)
    idle += [WIDTH, RISE] * (not dimensions.frequency)
    unfitted = {first + field for first in (INNER, OUTER) for field in idle}
    entries = [
        (owner, value, *normal)
        for owner, table in enumerate(tables)
        for value, normal in sorted(table.items())
        if normal.sd > 0 and value not in unfitted
    ]
    *places, mean, sd, low, high = np.array(entries).T.copy()
    owner, value = np.array(places, np.int64)
    covariance, in_tissue = np.diag(sd**2), owner != len(tables) + WATER
    for field in SHARED_SD:
        linked = in_tissue & np.isin(value, (INNER + field, OUTER + field))
        shared = SHARED_SD[field] ** 2 + FIBRE_SD[field] ** 2 * (owner[:, None] == owner)
        covariance += np.outer(linked, linked) * shared
    covariance += np.outer(value == INEFFICIENCY, value == INEFFICIENCY) * EFFICIENCY_SD**2
    swelling = np.array([SWELLING.get(v, 0) for v in value]) * (owner < n_fibres)
    covariance += np.outer(swelling, swelling) * (owner[:, None] == owner)
    rows = np.full((len(tables), N_VALUES), -1)
    rows[owner, value] = np.arange(len(owner))
    kinds = np.full(len(tables), BINGHAM if variant.dispersed else SHARP)
    kinds[[WATER, GREY]] = BALL, POWDER
    tensors = np.array([bool(table) + (LOGIT in table) for table in tables])
    mass = ndtr((high - mean) / sd) - ndtr((low - mean) / sd)
    log_odds = np.log(CHANCES[variant[:2]] * (GREY_CHANCE if variant.grey else 1 - GREY_CHANCE))
    log_density = log_odds - np.linalg.slogdet(covariance)[1] / 2 - np.log(mass).sum()
    free, precision = owner * N_VALUES + value, np.linalg.inv(covariance)
    of_shape = np.flatnonzero(value >= LOG_SPREAD)
    return Prior(
        kinds, tensors, rows, free, mean, precision, low, high, of_shape, float(log_density)
    )


# --- The priors of all variants and numbers of fibres, for a kernel that chooses among them.

VARIANTS = tuple(Variant(*pieces) for pieces in product((False, True), repeat=3))
TWO_COMPARTMENT, DISPERSED, WITH_GREY, FULL = 4, 2, 1, 7
"""A variant's place is the sum of its pieces."""


class PriorTable(NamedTuple):
    """The fields of ``Prior``, padded, for each variant of no fibre, of one, and so on."""

    whole: np.ndarray  # (priors, 5, room): kinds, tensors, rows, free and of_shape
    real: np.ndarray  # (priors, 4, room): mean, precision, low and high
    sizes: np.ndarray  # (priors, 2): of free and of_shape
    log_densities: np.ndarray


@cache
def prior_table(most: int, dimensions: Dimensions, efficiency: bool) -> PriorTable:
    priors = [make_prior(n, v, dimensions, efficiency) for n in range(most + 1) for v in VARIANTS]
    whole = np.zeros((len(priors), 5, priors[-1].rows.size), np.int64)
    real = np.zeros((len(priors), 4, priors[-1].precision.size))
    for own, *tables in zip(priors, whole, real, strict=True):
        fields = *own[:4], own.of_shape, *own[4:8]
        for row, field in zip((*tables[0], *tables[1]), fields, strict=True):
            row[: field.size] = field.ravel()
    sizes = np.array([(len(own.free), len(own.of_shape)) for own in priors])
    return PriorTable(whole, real, sizes, np.array([own.log_density for own in priors]))


@leaf
def prior_in(table: PriorTable, n_fibres: int, variant: int) -> Prior:
    place, c = n_fibres * (FULL + 1) + variant, n_fibres + 2
    whole, real, n = table.whole[place], table.real[place], table.sizes[place, 0]
    return Prior(
        whole[0, :c], whole[1, :c], whole[2, : c * N_VALUES].reshape(c, N_VALUES), whole[3, :n],
        real[0, :n], real[1, : n * n].reshape(n, n), real[2, :n], real[3, :n],
        whole[4, : table.sizes[place, 1]], table.log_densities[place],
    )  # fmt: skip
