"""The compartments of the tissue model: their parameters, and the values that the maps give.

A voxel's *constituents* are its fibres, then free water, then grey matter. Each has one or two
compartments, an inner and an outer one: coaxial tensors, each with its rates, over one distribution
of axes. A constituent's parameters are a row of 20 values and a frame.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bids_mcdpc._jit import also_compiled
from bids_mcdpc.core.quantities import of_kind
from bids_mcdpc.physics.relaxation import Dimensions
from bids_mcdpc.physics.spectra import around_cells, cylinder_rise

# How a constituent's axes are distributed: it has none, one, a Bingham distribution, or all alike.
BALL, SHARP, BINGHAM, POWDER = range(4)
WATER, GREY = -2, -1
"""The places of the two constituents that are no fibre."""

# A row of values. AMPLITUDE is the signal at the shortest echo time and full recovery, and LOGIT
# gives the inner tensor's share of it. Each tensor has the six fields that follow, from INNER or
# from OUTER on. INEFFICIENCY is 1 less the efficiency of the inversion pulse. LOG_SPREAD is the
# size of the Bingham dispersion, and the two that follow its anisotropy. The tilts turn the axis
# towards the two tangents of the constituent's frame.
#
# Where diffusion depends on frequency, LOG_DISO and DDELTA hold at ω = 0, and from there on
#
#     D∥(ω) = D∥ [1 + RISE G(ω)]        D⊥(ω) = D⊥ [1 + RISE G(ω)] + (D∥ - D⊥) Λ(ω)
#
# with the G of ``around_cells``, and the Λ across a cylinder of this WIDTH. Grey matter's outer
# tensor is round cells instead. Its D holds at high frequency, and closed walls have a RISE of 1:
#
#     D(ω) = D [1 - RISE (1 - Λ(ω))]
AMPLITUDE, LOGIT, INNER, OUTER = 0, 1, 2, 8
LOG_DISO, DDELTA, LOG_R2, LOG_R1, WIDTH, RISE = range(6)
INEFFICIENCY, LOG_SPREAD, ANISOTROPY_1, ANISOTROPY_2, TILT_1, TILT_2 = range(14, 20)
N_VALUES = 20
TENSORS = slice(LOGIT, INEFFICIENCY)


class Variant(NamedTuple):
    """Which of the model's optional pieces a voxel has."""

    two_compartment: bool = True  # axons and a tensor around them, or else a single tensor
    dispersed: bool = True  # Bingham dispersion, or else one axis
    grey: bool = True


class Compartments(NamedTuple):
    """A value that the variant does not use is kept, for a variant that does."""

    values: np.ndarray  # (fibres + 2, 20)
    frames: np.ndarray  # (fibres + 2, 3, 3): two tangents, then the axis

    @property
    def n_fibres(self) -> int:
        return len(self.values) - 2

    @property
    def axes(self) -> np.ndarray:
        return self.frames[:WATER, 2]

    @property
    def efficiency(self) -> float:
        """That of the inversion pulse: the mean over the constituents, by their signal."""
        amplitudes = self.values[:, AMPLITUDE] + 1e-9
        return 1 - float(amplitudes @ self.values[:, INEFFICIENCY] / amplitudes.sum())

    def take(self, fibres: list[int]) -> "Compartments":
        """These fibres, which may repeat, over the same background."""
        rows = [*fibres, WATER, GREY]
        return Compartments(self.values[rows], self.frames[rows])


def of_both(field: int) -> slice:
    """The places in a row of the inner and the outer tensor's field."""
    return slice(INNER + field, OUTER + field + 1, OUTER - INNER)


def frame_of(axis: np.ndarray) -> np.ndarray:
    """Two tangents of a unit axis, and the axis."""
    set_frame(frame := np.empty((3, 3)), *axis)
    return frame


@also_compiled
def set_frame(frame: np.ndarray, x: float, y: float, z: float) -> None:
    k, side = math.copysign(1 / (1 + abs(z)), z), math.copysign(1, z)
    frame[0, 0], frame[0, 1], frame[0, 2] = side - k * x * x, -k * x * y, -x
    frame[1, 0], frame[1, 1], frame[1, 2] = -k * x * y, side - k * y * y, -y
    frame[2, 0], frame[2, 1], frame[2, 2] = x, y, z


def spread_matrix(values: np.ndarray) -> np.ndarray:
    """V (2, 2) in a fibre's tangent plane. Its eigenvalues are 1/κ of the Bingham distribution."""
    p, q = values[ANISOTROPY_1], values[ANISOTROPY_2]
    anisotropy = np.array([[p, q], [q, -p]]) / np.sqrt(1 + p * p + q * q)
    return np.exp(values[LOG_SPREAD]) * (np.eye(2) + anisotropy)


def odi(values: np.ndarray) -> np.ndarray:
    """(2/π) arctan(1/κ) for values (20, ...), with κ the geometric mean of both concentrations."""
    evenness = 1 / np.sqrt(1 + values[ANISOTROPY_1] ** 2 + values[ANISOTROPY_2] ** 2)
    return 2 / np.pi * np.arctan(np.exp(values[LOG_SPREAD]) * evenness)


# --- What the maps say of each fibre.


def sm_names(dimensions: Dimensions) -> tuple[str, ...]:
    return of_kind("tissue", fitted=dimensions.names)


def mcdpc_names(dimensions: Dimensions) -> tuple[str, ...]:
    return of_kind("weight", "mean", fitted=dimensions.names)


def tensor_weights(draws: np.ndarray, echo_time: float) -> np.ndarray:
    """From values (20, constituents, ...), the inner and outer tensors' weights (2, ...).

    A tensor's weight is its signal at TE = 0, w = A f exp(TE₀ R2), as a share of the voxel's.
    """
    r2, inner = np.exp(draws[of_both(LOG_R2)]), 1 / (1 + np.exp(-draws[LOGIT]))
    weights = (draws[AMPLITUDE] + 1e-30) * np.exp(np.minimum(r2 * echo_time, 30))
    weights *= inner, 1 - inner
    return np.asarray(weights / weights.sum(axis=(0, 1)))


def eigenvalues_at(values: np.ndarray, hertz: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """From values (20, ...), D∥ and D⊥ (2, ...) of both tensors, at one or more frequencies."""
    size, shape = np.exp(values[of_both(LOG_DISO)]), values[of_both(DDELTA)]
    omega = 2 * np.pi * np.asarray(hertz)
    across = np.array([cylinder_rise(width, omega) for width in values[of_both(WIDTH)]])
    grown = 1 + values[of_both(RISE)] * around_cells(omega)
    return size * (1 + 2 * shape) * grown, size * ((1 - shape) * grown + 3 * shape * across)


def cell_diffusivity_at(values: np.ndarray, hertz: np.ndarray) -> np.ndarray:
    """From grey matter's values (20,), the D of its outer tensor at some frequencies."""
    held = 1 - cylinder_rise(values[OUTER + WIDTH], 2 * np.pi * hertz)
    return np.asarray(np.exp(values[OUTER + LOG_DISO]) * (1 - values[OUTER + RISE] * held))


def fibre_values(
    draws: np.ndarray,
    echo_time: float,
    dimensions: Dimensions,
    thin_ddelta: float,
    frequencies: tuple[float, ...] = (),
) -> dict[str, np.ndarray]:
    """From values (20, constituents, ...), each quantity (fibres, ...) of ``mcdpc`` and ``sm``.

    Those of ``mcdpc`` are means by weight over a fibre's thin tensors, or both if neither is.
    Where diffusion depends on frequency, they hold at the first of two ``frequencies``.
    """
    weights, fibres = tensor_weights(draws, echo_time)[:, :WATER], draws[:, :WATER]
    size, shape, walls = np.exp(fibres[of_both(LOG_DISO)]), fibres[of_both(DDELTA)], {}
    axons = shape[0] > thin_ddelta
    if dimensions.frequency:
        (axial, radial), (_, later) = (eigenvalues_at(fibres, hertz) for hertz in frequencies)
        size, shape = (axial + 2 * radial) / 3, (axial - radial) / (axial + 2 * radial)
        walls = {"dperp": radial[0], "dperpslope": (later[0] - radial[0]) / np.ptp(frequencies)}
    each = {"diso": size, "ddelta2": np.minimum(shape, 1) ** 2}
    if dimensions.r2:
        each |= {"r2": (r2 := np.exp(fibres[of_both(LOG_R2)])), "t2": 1 / r2}
    if dimensions.r1:
        each |= {"r1": (r1 := np.exp(fibres[of_both(LOG_R1)])), "t1": 1 / r1}
    thin = (shape > thin_ddelta) & (weights > 0)
    own = weights * (thin | ~thin[::-1])
    found = {"weight": own[0] + own[1]}
    share = own[0] / found["weight"]
    found |= {name: outer + share * (inner - outer) for name, (inner, outer) in each.items()}
    for time in (name for name in ("t2", "t1") if name in each):
        found[f"{time}axon"], found[f"{time}extra"] = each[time]
    found["daxon"] = each["diso"][0] * (1 + 2 * shape[0])
    found["faxon"] = axons * weights[0] / (weights[0] + weights[1])
    return found | {"odi": odi(fibres)} | walls
