"""A component is one axially symmetric diffusion tensor D, with its rates and its weight w.

It is a row of eight numbers. A volume with the b-tensor B sees a set of them as

    S = Σ w exp(-B:D) exp(-TE R2) M(R1)

with M from ``relaxation``. ``decays`` states that in plain NumPy, for simulations, figures and
tests, and ``kernel`` has it compiled.

Where diffusion depends on frequency, three more numbers follow, and B:D becomes Σ b(ω) : D(ω) with

    D∥(ω) = D∥ + (D0 - D∥) ω² / (Γ∥² + ω²)

and likewise D⊥(ω) (Narvaez et al., Front Phys 2022). ``at_frequency`` makes them plain ones again.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bids_mcdpc._jit import also_compiled, kernel, leaf
from bids_mcdpc.core.quantities import of_kind
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.numerics.probability import ratio
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.relaxation import IDEAL, Dimensions, Pulses, recovery
from bids_mcdpc.physics.spectra import lorentzian

AXIAL, RADIAL, X, Y, Z, R2, R1, WEIGHT, D0, AXIAL_RATE, RADIAL_RATE = range(11)
FIELDS: tuple[str, ...] = ("axial", "radial", "x", "y", "z", "r2", "r1", "weight")
FIELDS += ("d0", "gamma_axial", "gamma_radial")
N_FIELDS = WEIGHT + 1
"""Of a plain component."""
AXIS = slice(X, Z + 1)

AVERAGED = of_kind("mean")
"""What is averaged over components."""
N_SUMS = 1 + len(AVERAGED)
THIN, THICK, BIG = range(3)
"""The places of ``BINS``."""

_TWO, _THREE, _TINY = np.array([2, 3, 1e-12], np.float32)  # which keep float32 as it is


def field_count(dimensions: Dimensions) -> int:
    return len(FIELDS) if dimensions.frequency else N_FIELDS


def eigenvalues(components: np.ndarray, rises: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """D∥ and D⊥ (..., 2, k) of components (..., 11). ``rises`` takes Γ (...) to Λ (..., k)."""
    still = components[..., [AXIAL, RADIAL], None]
    return still + (components[..., [D0], None] - still) * rises(components[..., AXIAL_RATE:])


def with_random_rises(
    components: np.ndarray, acquisition: Acquisition, rng: np.random.Generator
) -> np.ndarray:
    """Plain components (..., 8) with the rises that tissue may have, if spectra would show them."""
    if acquisition.spectra is None:
        return components
    fastest = components[..., [AXIAL, RADIAL]].max(axis=-1, keepdims=True)
    rates = 10 ** rng.uniform(2, 5, (*components.shape[:-1], 2))
    return np.concatenate([components, fastest * rng.uniform(1, 2, fastest.shape), rates], axis=-1)


def at_frequency(components: np.ndarray, hertz: float) -> np.ndarray:
    """Components (..., 8) with their diffusivities at a frequency. Plain ones stay as they are."""
    if components.shape[-1] == N_FIELDS:
        return components
    plain = components[..., :N_FIELDS].copy()
    omega = np.full(1, 2 * np.pi * hertz, components.dtype)
    plain[..., [AXIAL, RADIAL]] = eigenvalues(components, partial(lorentzian, omega=omega))[..., 0]
    return plain


@also_compiled
def diso(components: np.ndarray) -> np.ndarray:
    """The isotropic diffusivity of components (..., 8)."""
    return (components[..., AXIAL] + _TWO * components[..., RADIAL]) / _THREE


@also_compiled
def ddelta(components: np.ndarray) -> np.ndarray:
    """The normalised anisotropy of components (..., 8), from -0.5 to 1; 0 for padding."""
    difference = components[..., AXIAL] - components[..., RADIAL]
    return difference / np.maximum(_THREE * diso(components), _TINY)


def decays(components: np.ndarray, acquisition: Acquisition, pulses: Pulses = IDEAL) -> np.ndarray:
    """exp(-B:D) exp(-TE R2) recovery(R1), (..., n), of components (..., 8). A rate of 0 is off."""
    components = np.asarray(components, float)
    axis = components[..., AXIS]
    outer = (axis[..., :, None] * axis[..., None, :]).reshape(*axis.shape[:-1], 9)
    along = outer @ acquisition.btensors.reshape(-1, 9).T
    axial, radial = components[..., AXIAL, None], components[..., RADIAL, None]
    exponent = radial * acquisition.b + (axial - radial) * along
    if components.shape[-1] > N_FIELDS:
        rise = eigenvalues(components, lorentzian) - components[..., [AXIAL, RADIAL], None]
        exponent += spectral_exponent(axis, rise[..., 0, :], rise[..., 1, :], acquisition)
    if acquisition.te is not None:
        exponent += components[..., R2, None] * acquisition.te
    r1 = components[..., R1]
    if not r1.any():
        return np.exp(-exponent)
    return np.exp(-exponent) * np.where(r1[..., None] > 0, recovery(acquisition, r1, pulses), 1)


def spectral_exponent(
    axis: np.ndarray, axial: np.ndarray, radial: np.ndarray, acquisition: Acquisition
) -> np.ndarray:
    """Σ b(ω) : D(ω), (..., n), for axes (..., 3) and eigenvalues (..., frequencies)."""
    assert acquisition.spectra is not None
    outer = (axis[..., :, None] * axis[..., None, :])[..., None, :, :]
    tensors = radial[..., None, None] * np.eye(3) + (axial - radial)[..., None, None] * outer
    return np.tensordot(tensors, acquisition.spectra, ([-3, -2, -1], [1, 2, 3]))


def predict(components: np.ndarray, acquisition: Acquisition) -> np.ndarray:
    """The signed signal (..., n) of sets of components (..., k, 8)."""
    return np.einsum("...k,...kn->...n", components[..., WEIGHT], decays(components, acquisition))


@also_compiled
def quantities(components: np.ndarray) -> tuple[Any, ...]:
    """Those of ``AVERAGED``, in its order. A rate that was not fitted is 0, and so is its time."""
    shape, r2, r1 = ddelta(components), np.abs(components[..., R2]), np.abs(components[..., R1])
    t2, t1 = np.sign(r2) / np.maximum(r2, _TINY), np.sign(r1) / np.maximum(r1, _TINY)
    return diso(components), shape * shape, r2, t2, r1, t1


def quantity_names(dimensions: Dimensions) -> tuple[str, ...]:
    """Those that were fitted."""
    return of_kind("mean", fitted=dimensions.names)


@leaf
def add_quantities(sums: np.ndarray, values: tuple[float, ...], weight: float) -> None:
    """Add a component to Σ w, and to Σ w q for each of its ``quantities``."""
    sums[0] += weight
    for q in range(len(values)):
        sums[1 + q] += weight * values[q]


def mean_quantities(sums: np.ndarray, dimensions: Dimensions) -> dict[str, np.ndarray]:
    """From sums (..., N_SUMS), the mean of each that was fitted; NaN without any weight."""
    means = ratio(sums[..., 1:N_SUMS], sums[..., :1])
    return {name: means[..., AVERAGED.index(name)] for name in quantity_names(dimensions)}


class BinLimits(NamedTuple):
    big_diso: np.float32
    thin_ddelta: np.float32


def bin_limits(settings: Settings) -> BinLimits:
    return BinLimits(np.float32(settings.big_diso), np.float32(settings.thin_ddelta))


@leaf
def bin_of(component: np.ndarray, limits: BinLimits) -> int:
    thin = ddelta(component) >= limits.thin_ddelta
    return BIG if diso(component) > limits.big_diso else THIN if thin else THICK


# --- The solutions of one founder share their components, and differ only in the weights.

SLOTS = 4096


@leaf
def slot_of(component: np.ndarray) -> int:
    """Its place in a hash table."""
    return int(abs(component[X] + np.pi * component[Y]) * 2**20) & (SLOTS - 1)


@leaf
def alike(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two components differ in nothing but their weight."""
    differences = 0
    for field in range(WEIGHT):
        differences += one[field] != other[field]
    for field in range(N_FIELDS, len(one)):
        differences += one[field] != other[field]
    return differences == 0


@kernel
def distinct(components: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of components (n, fields): the first of each kind, and each one's place among those.

    A kind that the hash table has forgotten is listed again, to no harm.
    """
    firsts, places = np.empty(len(components), np.int64), np.empty(len(components), np.int64)
    latest, count = np.zeros(SLOTS, np.int32), 0
    for p in range(len(components)):
        slot = slot_of(components[p])
        place = latest[slot]
        if count == 0 or not alike(components[firsts[place]], components[p]):
            place = latest[slot] = count
            firsts[count], count = p, count + 1
        places[p] = place
    return firsts[:count], places
