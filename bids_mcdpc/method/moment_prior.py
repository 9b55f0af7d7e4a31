"""The prior of FA, µFA and the kurtoses: a voxel holds up to four tensors, and free water.

Barriers can only slow water down. So each diffusivity is a share of the voxel's intrinsic one, and
thin tensors have a low Diso. Diffusivities are in µm²/ms and rates in 1/s.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

DRAWS = 2**15

# Values lie on grids, so that their signals are computed once.
DISO = np.geomspace(0.02, 3.4, 128)
DDELTA = np.linspace(-0.5, 1, 31)
R2_GRID = np.geomspace(0.2, 200, 128)
R1_GRID = np.geomspace(0.05, 10, 128)

# How often a voxel holds: sticks, a prolate tensor, a round one, one of any shape, and water.
_WITH_FIBRES, _WITHOUT = (0.85, 0.7, 0.3, 0.1, 0.25), (0, 0, 0.8, 0.6, 0.5)
_FIBROUS, _IN_VIVO = 0.8, 0.8  # shares of the voxels


class PriorDraws(NamedTuple):
    """Each field is (draws, tensors). Those from ``diso`` to ``r1`` are places on the grids."""

    shares: np.ndarray
    order: np.ndarray
    diso: np.ndarray
    ddelta: np.ndarray
    r2: np.ndarray
    r1: np.ndarray
    intrinsic: np.ndarray


@cache
def draw_voxels() -> PriorDraws:
    """Always the same ones, so the seed of a run does not move them."""
    rng, one = np.random.default_rng(0), (DRAWS, 1)
    fibrous, in_vivo = rng.random(one) < _FIBROUS, rng.random(one) < _IN_VIVO
    present = rng.random((DRAWS, 5)) < np.where(fibrous, _WITH_FIBRES, _WITHOUT)
    present[:, 2] |= ~present[:, :4].any(axis=1)
    tissue = rng.gamma(2, size=(DRAWS, 4)) * present[:, :4]
    water = rng.beta(0.5, 2, one) * present[:, 4:]
    shares = np.hstack([(1 - water) * tissue / tissue.sum(axis=1, keepdims=True), water])

    intrinsic = np.where(in_vivo, rng.uniform(2, 3, one), 0.3 * (2 / 0.3) ** rng.random(one))
    fluid = np.where(in_vivo, rng.normal(3, 0.1, one), rng.uniform(1.8, 3, one))
    fastest = intrinsic * rng.beta((16, 7, 2, 1), (4, 3, 2, 1), (DRAWS, 4))
    fastest = np.hstack([fastest, fluid])
    slowest = fastest * [0, 1, 1, 1, 1]
    slowest[:, 1] *= rng.beta(1.5, 1.5, DRAWS)
    slowest[:, 3] *= np.where(fibrous[:, 0], rng.random(DRAWS), 1)
    flat = (np.arange(5) == 3) & (rng.random(one) < 0.5)
    axial, radial = np.where(flat, slowest, fastest), np.where(flat, fastest, slowest)
    diso = (axial + 2 * radial) / 3

    def rates(median: float, of_voxel: float, of_tensor: float, of_water: float) -> np.ndarray:
        logs = rng.normal(0, of_voxel, one) + rng.normal(0, of_tensor, (DRAWS, 4))
        return np.hstack([median * np.exp(logs), of_water * np.exp(rng.normal(0, of_voxel, one))])

    order = np.maximum(rng.uniform(-0.2, 1, one), 0) * rng.normal(1, 0.25, (DRAWS, 5))
    return PriorDraws(
        shares.astype(np.float32),
        (np.minimum(order, 1) * np.where(flat, -1, 1)).astype(np.float32),
        _places(DISO, diso),
        _places(DDELTA, (axial - radial) / (3 * diso)),
        _places(R2_GRID, rates(13, 0.7, 0.3, of_water=1.5)),
        _places(R1_GRID, rates(0.9, 0.6, 0.25, of_water=0.3)),
        np.hstack([intrinsic.repeat(4, axis=1), fluid]),
    )


# Where diffusion depends on frequency, those are its values at ω = 0. From there a diffusivity may
# rise as a Lorentzian with Γ = D0 (2 / R)²: up to the intrinsic D0 between closed walls, and else
# some of the way. The sticks' walls are closed, and the round tensor may be closed cells. Sizes
# matter, as cylinders of all directions and of a cell's radius give the signal of round cells.

GAMMA = np.append(np.geomspace(8, 1e5, 127), 1e9)  # rad/s; the last one does not rise
_RESTRICTED, _CLOSED = 0.75, 0.5  # shares of the voxels, and of their round tensors
_AXONS, _CELLS = (0.5, 3), (2, 12)  # ranges of R in µm
_RADII = np.array([(_CELLS, _AXONS)] * 2 + [(_CELLS, _CELLS)] * 3)  # along and across each tensor
_RISING = (0.5, 0.5, 0.5, 0.5, 0)  # how often each tensor's diffusivities do


@cache
def draw_spectra() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """D∥ and D⊥ at ω = 0, by how much they rise, and their Γ's places: each (draws, tensors, 2)."""
    rng, draws = np.random.default_rng(1), draw_voxels()
    size, shape, d0 = DISO[draws.diso], DDELTA[draws.ddelta], draws.intrinsic[..., None]
    still = np.stack([size * (1 + 2 * shape), size * (1 - shape)], axis=-1)
    chance, extent, place = rng.random((3, *still.shape))
    for own in (chance, extent, place):
        own[..., 1] = np.where(np.abs(shape) < 1e-6, own[..., 0], own[..., 1])
    restricted = rng.random((DRAWS, 1, 1)) < _RESTRICTED
    rising = restricted & (chance < np.c_[list(_RISING)])
    closed = restricted[:, 0, 0] & (rng.random(DRAWS) < _CLOSED)
    still[closed, 2], rising[closed, 2], extent[closed, 2], extent[:, 0, 1] = DISO[0], True, 1, 1
    radii = _RADII[..., 0] * (_RADII[..., 1] / _RADII[..., 0]) ** place
    places = np.where(rising, _places(GAMMA, 1000 * d0 * (2 / radii) ** 2), len(GAMMA) - 1)
    return still.astype(np.float32), (extent * np.maximum(d0 - still, 0)).astype(np.float32), places


def _places(grid: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, values).astype(np.int16)
