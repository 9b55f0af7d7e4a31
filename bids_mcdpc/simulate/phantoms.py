"""Small images of known tissue, and named voxels of known kinds."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from bids_mcdpc.core.quantities import MapKey, fibre_model
from bids_mcdpc.method.voxels import Maps
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.components import AXIAL, AXIS, R1, R2, RADIAL, WEIGHT
from bids_mcdpc.simulate.protocols import spread_axes
from bids_mcdpc.simulate.tissue import (
    SPIN_ECHO,
    Bundle,
    PulseSequence,
    Tissue,
    add_noise,
    component,
    free_water,
    paper_crossing,
    round_cells,
    voxel_of,
    white_matter,
)

Shape = tuple[int, int, int]
BUNDLE_T2 = (0.07, 0.1)
"""The T2 in s of the bundles along x and along y."""
AXON_RADII, CELL_RADIUS = (0.5, 3.0), 6.0
"""In µm, where there are walls."""


@dataclass(frozen=True)
class RandomTissues:
    """Voxels of one, two and three fibres in turn. They are large, so each is made when needed."""

    count: int
    seed: int

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, voxel: int) -> Tissue:
        return white_matter(np.random.default_rng([self.seed, voxel]), 1 + voxel % 3)

    def __iter__(self) -> Iterator[Tissue]:
        return map(self.__getitem__, range(self.count))


@dataclass(frozen=True)
class Phantom:
    """The tissue of each voxel of a grid, in C order. Directions are along the grid's axes."""

    shape: Shape
    tissues: Sequence[Tissue] | RandomTissues

    def image(
        self,
        acquisition: Acquisition,
        snr: float,
        seed: int = 0,
        sequence: PulseSequence = SPIN_ECHO,
    ) -> np.ndarray:
        """Magnitudes (x, y, z, volumes) with S0 = 1 and Rician noise. ``snr`` may be infinite."""
        rng = np.random.default_rng(seed)
        signals = np.empty((len(self.tissues), len(acquisition)), np.float32)
        for v, tissue in enumerate(self.tissues):
            signals[v] = add_noise(tissue.signal(acquisition, sequence), 1 / snr, rng)
        return signals.reshape(*self.shape, -1)

    def truth(self, most: int = 4, frequencies: tuple[float, ...] = ()) -> Maps:
        """The true ``mcdpc`` maps, and ``sm`` with axons: a row a voxel, heaviest fibre first."""
        truths = [tissue.truth(frequencies) for tissue in self.tissues]
        maps = {MapKey("mcdpc", "count"): np.array([len(t["weight"]) for t in truths], np.float32)}
        for name, first in truths[0].items():
            table = np.zeros((len(truths), most, *first.shape[1:]), np.float32)
            for row, truth in zip(table, truths, strict=True):
                order = np.argsort(-truth["weight"], kind="stable")
                row[: len(order)] = truth[name][order]
            model = fibre_model(name)
            if model == "mcdpc" or (table.any() and np.isfinite(table).all()):
                key = MapKey(model, name, None if name == "direction" else "median")
                maps[key] = table.reshape(len(truths), -1)
        return maps


def crossings(shape: Shape, seed: int = 0, tissue: Tissue | None = None) -> Phantom:
    """One tissue, by default the paper's three fibres, turned at random in each voxel."""
    turns = Rotation.random(int(np.prod(shape)), rng=np.random.default_rng(seed)).as_matrix()
    return Phantom(shape, list(map((tissue or paper_crossing()).rotated, turns)))


def smooth(
    shape: Shape,
    seed: int = 0,
    tissue: Tissue | None = None,
    turn: float = 2.0,
    drift: float = 0.1,
    texture: float = 0.0,
) -> Phantom:
    """One tissue whose fibres turn by some degrees a voxel, and whose rates drift by a share.

    With ``texture``, each fibre's weight, diffusivities and rates also scatter by that share from
    one voxel to the next.
    """
    rng, tissue = np.random.default_rng(seed), tissue or paper_crossing()
    start, twist = Rotation.random(rng=rng), np.radians(turn) * Rotation.random(rng=rng).as_matrix()
    waves, phases = rng.normal(0, 0.15, (len(tissue.fibres), 3)), rng.uniform(0, 2 * np.pi, 4)
    tissues = []
    for place in np.argwhere(np.ones(shape)) - (np.array(shape) - 1) / 2:
        fibres = tuple(fibre.copy() for fibre in tissue.fibres)
        for fibre, wave, phase in zip(fibres, waves, phases, strict=False):
            fibre[:, [R2, R1]] *= 1 + drift * np.sin(wave @ place + phase)
            for fields in ([WEIGHT], [AXIAL, RADIAL], [R2], [R1]):
                fibre[:, fields] *= rng.lognormal(0, texture)
        rotation = Rotation.from_rotvec(twist @ place) * start
        tissues.append(replace(tissue, fibres=fibres).rotated(rotation.as_matrix()))
    return Phantom(shape, tissues)


def bundles(shape: Shape, seed: int = 0) -> Phantom:
    """Straight bundles along x and y that cross in the middle, in isotropic tissue and water."""
    along_x = component(1.0, 0.85, 0.75, BUNDLE_T2[0], 0.8, (1, 0, 0))
    along_y = component(1.0, 0.75, 0.8, BUNDLE_T2[1], 1.1, (0, 1, 0))
    grey = np.vstack([component(0.9, 0.85, t2=0.09, t1=1.4), free_water(0.1)])
    tissues = []
    for x, y, _ in (np.argwhere(np.ones(shape)) + 0.5) / shape - 0.5:
        present = [fibre.copy() for fibre, off in ((along_x, y), (along_y, x)) if abs(off) <= 0.25]
        for fibre in present:
            fibre[:, WEIGHT] = 0.9 / len(present)
        outside = component(1.0, 3.0, t2=0.8, t1=3.5) if x > 0 and y > 0 else grey
        tissues.append(Tissue(tuple(present), free_water(0.1) if present else outside))
    return Phantom(shape, tissues)


def walls(shape: Shape, seed: int = 0) -> Phantom:
    """The same cross, of thin axons along x and wide ones along y, among round cells."""
    frames = Rotation.from_rotvec([[0, 90, 0], [90, 0, 0]], degrees=True).as_matrix()
    kinds: dict[tuple[Any, ...], Tissue] = {(): round_cells(CELL_RADIUS)}
    for own in ((0,), (1,), (0, 1)):
        tissue = voxel_of([Bundle()] * len(own), np.ones(len(own)), frames[list(own)])
        kinds[own] = replace(tissue, radius=tuple(AXON_RADII[fibre] for fibre in own))
    places = (np.argwhere(np.ones(shape)) + 0.5) / shape - 0.5
    return Phantom(shape, [kinds[tuple(np.flatnonzero(abs(p[[1, 0]]) <= 0.25))] for p in places])


PHANTOMS: dict[str, Callable[[Shape, int], Phantom]] = {
    "bundles": bundles,
    "crossings": crossings,
    "smooth": smooth,
    "walls": walls,
    "white-matter": lambda shape, seed: Phantom(shape, RandomTissues(int(np.prod(shape)), seed)),
}


# --- Named voxels of the paper's kind, whose fibres are single tensors, and voxels without fibres.


def _in_plane(degrees: float) -> tuple[float, float, float]:
    return np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0.0


def pair(
    angle: float, t2: tuple[float, float] = (0.07, 0.1), minor: float = 0.5, water: float = 0.1
) -> Tissue:
    """Two fibres at an angle in degrees; the second has the share ``minor`` of their weight."""
    first = component((1 - water) * (1 - minor), 0.85, 0.72, t2[0], 0.8, _in_plane(0))
    second = component((1 - water) * minor, 0.75, 0.8, t2[1], 1.1, _in_plane(angle))
    return Tissue((first, second), free_water(water))


def along(fibre: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """A fibre's components shared equally between axes (n, 3)."""
    spread = np.repeat(fibre, len(axes), axis=0)
    spread[:, AXIS] = np.tile(axes, (len(fibre), 1))
    spread[:, WEIGHT] /= len(axes)
    return spread


def dispersed(fibre: np.ndarray, degrees: float, flat: bool) -> np.ndarray:
    """Axes about z, Gaussian with this SD in one plane (``flat``) or in each of two."""
    turns = np.radians(degrees) * np.random.default_rng(0).standard_normal((12, 2))
    turns *= np.radians(degrees) / np.sqrt(np.mean(turns**2, axis=0)) * [1, not flat]
    x, y = np.vstack([turns * sign for sign in ([1, 1], [-1, 1], [1, -1], [-1, -1])]).T
    polar = np.hypot(x, y)
    sinc = np.sinc(polar / np.pi)
    return along(fibre, np.column_stack([x * sinc, y * sinc, np.cos(polar)]))


def _two_compartments(weight: float, angle: float, t2: tuple[float, float]) -> np.ndarray:
    inside = component(0.5 * weight, 0.75, 0.85, t2[0], 1.0, _in_plane(angle))
    return np.vstack([inside, component(0.5 * weight, 0.9, 0.4, t2[1], 0.9, _in_plane(angle))])


def _cases() -> dict[str, Tissue]:
    fibre, water = component(0.9, 0.8, 0.75), free_water(0.1)
    sticks = along(component(1.0, 0.75, 0.85), spread_axes(120))
    somas = component(0.5, 0.9, t2=0.09, t1=1.4)
    neurites = along(component(0.4, 0.7, 0.8, t1=1.3), spread_axes(120))
    compartments = (
        _two_compartments(0.45, 0, (0.08, 0.06)),
        _two_compartments(0.45, 80, (0.1, 0.08)),
    )
    return {
        "water": Tissue((), component(1.0, 3.0, t2=0.8, t1=3.5)),
        "isotropic": Tissue((), np.vstack([component(0.9, 0.8), water])),
        "sticks": Tissue((), sticks),
        "grey": Tissue((), np.vstack([somas, neurites, water])),
        "one": Tissue((fibre,), water),
        "flat-fan": Tissue((dispersed(fibre, 15, flat=True),), water),
        "round-fan": Tissue((dispersed(fibre, 15, flat=False),), water),
        **{f"two-{angle}": pair(angle) for angle in (45, 60, 90)},
        "minor": pair(70, (0.08, 0.08), minor=0.2),
        "wet": pair(90, water=0.4),
        "compartments": Tissue(compartments, water),
        "three": paper_crossing(),
    }


CASES = _cases()
