"""The parts of the tissue model, and the layout of their parameters.

A part is one or two coaxial tensors, each with its rates, over one distribution of axes. A voxel
holds its bundles, then free water, then grey matter.
"""

import math
from typing import NamedTuple

import numpy as np

# How a part's axes are distributed: it has none, one, a Bingham fan, or all alike.
BALL, SHARP, FAN, POWDER = range(4)
WATER, GREY = -2, -1
"""The places of the two parts that are no bundle."""

# A row of values. AMPLITUDE is the signal at the shortest echo time and full recovery, and LOGIT
# gives the inner tensor's share of it. Each tensor has the four fields that follow, from INNER or
# from OUTER on. SHORTFALL is 1 less the efficiency of the inversion pulse. The tilts turn the axis
# towards the two tangents of the part's frame.
AMPLITUDE, LOGIT, INNER, OUTER = 0, 1, 2, 6
LOG_DISO, DDELTA, LOG_R2, LOG_R1 = range(4)
SHORTFALL, LOG_SPREAD, UNEVEN_1, UNEVEN_2, TILT_1, TILT_2 = range(10, 16)
N_VALUES = 16
TENSORS = slice(LOGIT, SHORTFALL)


class Variant(NamedTuple):
    """Which of the model's optional pieces a voxel has."""

    paired: bool = True  # bundles have axons and a tensor around them, not a single tensor
    fanned: bool = True
    grey: bool = True


class Parts(NamedTuple):
    """A value that the variant does not use is kept, for a variant that does."""

    values: np.ndarray  # (bundles + 2, 16)
    frames: np.ndarray  # (bundles + 2, 3, 3): two tangents, then the axis

    @property
    def bundles(self) -> int:
        return len(self.values) - 2

    @property
    def axes(self) -> np.ndarray:
        return self.frames[:WATER, 2]

    @property
    def efficiency(self) -> float:
        """That of the inversion pulse: the mean over the parts, by their signal."""
        amplitudes = self.values[:, AMPLITUDE] + 1e-9
        return 1 - float(amplitudes @ self.values[:, SHORTFALL] / amplitudes.sum())

    def copy(self) -> "Parts":
        return Parts(self.values.copy(), self.frames.copy())

    def take(self, bundles: list[int]) -> "Parts":
        """These bundles, which may repeat, over the same background."""
        rows = [*bundles, WATER, GREY]
        return Parts(self.values[rows], self.frames[rows])


def of_both(field: int) -> slice:
    """The places in a row of the inner and the outer tensor's field."""
    return slice(INNER + field, OUTER + field + 1, OUTER - INNER)


def frame_of(axis: np.ndarray) -> np.ndarray:
    """Two tangents of a unit axis, and the axis."""
    x, y, z = axis.tolist()
    k = math.copysign(1 / (1 + abs(z)), z)
    side = math.copysign(1, z)
    return np.array(
        [[side - k * x * x, -k * x * y, -x], [-k * x * y, side - k * y * y, -y], [x, y, z]]
    )


def spread_matrix(values: np.ndarray) -> np.ndarray:
    """V (2, 2) in a part's tangent plane. Its eigenvalues are 1/κ of the Bingham distribution."""
    p, q = values[UNEVEN_1], values[UNEVEN_2]
    uneven = np.array([[p, q], [q, -p]]) / np.sqrt(1 + p * p + q * q)
    return np.exp(values[LOG_SPREAD]) * (np.eye(2) + uneven)


def spread_axes(values: np.ndarray, frame: np.ndarray) -> tuple[tuple[float, float], np.ndarray]:
    """The eigenvalues of V, the wider first, and the frame turned to its eigenvectors."""
    log_spread, p, q = values[LOG_SPREAD:TILT_1].tolist()
    size, uneven = math.exp(log_spread), math.hypot(p, q) / math.hypot(1, p, q)
    cos, sin = math.cos(math.atan2(q, p) / 2), math.sin(math.atan2(q, p) / 2)
    turned = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) @ frame
    return (size * (1 + uneven), size * (1 - uneven)), turned


def odi(values: np.ndarray) -> np.ndarray:
    """(2/π) arctan(1/κ) for values (16, ...), with κ the geometric mean of both concentrations."""
    evenness = 1 / np.sqrt(1 + values[UNEVEN_1] ** 2 + values[UNEVEN_2] ** 2)
    return 2 / np.pi * np.arctan(np.exp(values[LOG_SPREAD]) * evenness)
