"""A simulated brain, and its raw images.

Curved and crossing tracts of realistic white matter lie in grey matter and fluid, with a lesion.
The head is drawn on a grid three times as fine as the image's, as a code for each point. A code
stands for grey matter, for fluid, or for some tracts, each at its angle there.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from bids_mcdpc.method.voxels import Maps
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.components import WEIGHT
from bids_mcdpc.simulate.phantoms import Phantom
from bids_mcdpc.simulate.tissue import (
    SPIN_ECHO,
    Bundle,
    PulseSequence,
    Tissue,
    component,
    draw_bundle,
)

FINE = 3
_MARGIN = 4  # voxels that are drawn beyond the image, for the head to move in from
_STEP = np.radians(3)  # between the angles that a tract takes
_FILL = 0.42  # the head's radii, of the field of view


_SEEDS = 150
_WATER = 0.05  # the share of free water in white matter
_FLUID = component(1.4, 3.0, t2=1.0, t1=3.5)
_GREY = np.vstack(
    [component(0.85, 0.95, t2=0.08, t1=1.4), component(0.25, 0.35, t2=0.07, t1=1.3), _FLUID]
)
_GREY[-1, WEIGHT] = _WATER
_FORCEPS, _LONG, _ACROSS, _UP, _THIN, _LESION = range(6)
TRACTS = ("forceps", "longitudinal", "transverse", "projection", "thin", "lesion")
"""The thin tract is one voxel wide. The lesion is a stretch of the longitudinal tract."""


class TissueShares(NamedTuple):
    """Each voxel's share (x, y, z) of fluid and grey matter, and (..., tracts) of each tract."""

    fluid: np.ndarray
    grey: np.ndarray
    tracts: np.ndarray


@dataclass(frozen=True)
class Brain:
    """A head that fills a grid of ``shape`` around the isocentre, with voxels of ``zoom`` mm.

    White matter has an S0 of 1. ``seed`` draws the tissue of each tract.
    """

    shape: tuple[int, int, int] = (40, 48, 12)
    zoom: float = 3.0
    seed: int = 0

    @property
    def affine(self) -> np.ndarray:
        return centred_affine(self.shape, self.zoom)

    @cached_property
    def bundles(self) -> list[Bundle]:
        """The tissue of each of ``TRACTS``."""
        rng = np.random.default_rng(self.seed)
        healthy = [draw_bundle(rng, odi=(0.04, 0.12)) for _ in TRACTS[:-1]]
        return [*healthy, replace(draw_bundle(rng, "lesion"), odi=healthy[_LONG].odi)]

    def lesion_at(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Where the longitudinal tract has the lesion's tissue. The head's radii are 1."""
        return (x - 0.54) ** 2 + (y - 0.25) ** 2 + z**2 < 0.15**2

    @cached_property
    def _drawing(self) -> tuple[np.ndarray, np.ndarray]:
        """The fine grid of codes, and a row for each: fluid, grey, and each tract's angle or 0."""
        radii = _FILL * np.array(self.shape)[[0, 1, 0]]
        axes = [
            (np.arange(FINE * (n + 2 * _MARGIN)) + 0.5) / FINE - n / 2 - _MARGIN for n in self.shape
        ]
        x, y, z = np.meshgrid(*(a / r for a, r in zip(axes, radii, strict=True)), indexing="ij")
        radius = np.sqrt(x**2 + y**2 + z**2) * (1 + 0.1 * y * x**2)
        folds = np.cos(11 * np.arctan2(y, x) + 9 * z)
        fluid = (radius > 0.93) | ((radius > 0.84) & (folds > 0.9))
        fluid |= ((np.abs(x) - 0.11 - 0.5 * y**2) / 0.085) ** 2 + (y / 0.27) ** 2 + (
            z / 0.3
        ) ** 2 < 1
        fluid |= (np.abs(x + 0.02 * y) < 0.025) & (np.abs(y) > 0.72)
        angles = _tracts(x, y, z, radii, self.lesion_at(x, y, z))
        steps = [
            np.where(inside & ~fluid & (radius < 0.84), np.rint(angle % np.pi / _STEP) + 1, 0)
            for inside, angle in angles
        ]
        parts = [fluid & (radius < 1), ~fluid & ~np.any(steps, axis=0), *steps]
        sizes = (int(np.pi / _STEP) + 3,) * len(parts)
        keys, codes = np.unique(
            np.ravel_multi_index(tuple(p.astype(int) for p in parts), sizes), return_inverse=True
        )
        return codes.reshape(x.shape), np.transpose(np.unravel_index(keys, sizes))

    def codes_at(self, points: np.ndarray) -> np.ndarray:
        """The codes at points (3, ...) of the resting head, in mm."""
        codes = self._drawing[0]
        index = [p * (FINE / self.zoom) + n / 2 for p, n in zip(points, codes.shape, strict=True)]
        flat = np.ravel_multi_index(tuple(i.astype(np.intp) for i in index), codes.shape, "clip")
        return np.asarray(codes.ravel()[flat])

    def axes_at(self, points: np.ndarray, tract: int) -> np.ndarray:
        """A tract's direction at points (n, 3), through the lesion too, and zero outside it."""
        rows = self._drawing[1][self.codes_at(points.T), 2:]
        steps = rows[:, tract] + rows[:, _LESION] * (tract == _LONG)
        return np.array([turn(tract, step)[:, 2] * (step > 0) for step in steps]).reshape(-1, 3)

    def _fibre(self, tract: int, step: int, weight: float) -> np.ndarray:
        return self.bundles[tract].components(weight, turn(tract, step))

    def _shares(self) -> np.ndarray:
        """For each code, the shares of fluid, grey matter and each tract."""
        present = self._drawing[1] > 0
        return present / np.maximum(present.sum(axis=1, keepdims=True), 1)

    def signals(self, acquisition: Acquisition, sequence: PulseSequence = SPIN_ECHO) -> np.ndarray:
        """The signed signal (codes, volumes)."""

        def signal_of(components: np.ndarray) -> np.ndarray:
            return sequence.signals(components, acquisition).sum(axis=0)

        rows, shares, fluid = self._drawing[1], self._shares(), signal_of(_FLUID)
        table = np.outer(shares[:, 0], fluid) + np.outer(shares[:, 1], signal_of(_GREY))
        for tract, (steps, share) in enumerate(zip(rows.T[2:], shares.T[2:], strict=True)):
            for step in np.unique(steps[steps > 0]):
                signal = signal_of(self._fibre(tract, step, 1 - _WATER))
                signal += _WATER / _FLUID[0, WEIGHT] * fluid
                table[steps == step] += np.outer(share[steps == step], signal)
        return table.astype(np.float32)

    @cached_property
    def _voxel_codes(self) -> np.ndarray:
        """(x, y, z, points)"""
        inner = self._drawing[0][(slice(FINE * _MARGIN, -FINE * _MARGIN),) * 3]
        split = inner.reshape([n for size in self.shape for n in (size, FINE)])
        return split.transpose(0, 2, 4, 1, 3, 5).reshape(*self.shape, -1)

    @cached_property
    def regions(self) -> TissueShares:
        shares = self._shares()[self._voxel_codes].mean(axis=3)
        return TissueShares(shares[..., 0], shares[..., 1], shares[..., 2:])

    def truth(self) -> Maps:
        """As a phantom's, in C order. Voxels that hold the same are worked out once."""
        codes = np.sort(self._voxel_codes, axis=3).reshape(-1, FINE**3)
        codes = codes * self.regions.tracts.any(axis=3).reshape(-1, 1)
        _, first, kind = np.unique(codes, axis=0, return_index=True, return_inverse=True)
        tissues = [self.tissue(np.unravel_index(voxel, self.shape)) for voxel in first]
        maps = Phantom((len(first), 1, 1), tissues).truth()
        return {key: values[kind.ravel()] for key, values in maps.items()}

    def tissue(self, voxel: tuple[int, ...]) -> Tissue:
        """All that a voxel of the resting head holds, with a fibre for each tract in it."""
        codes, counts = np.unique(self._voxel_codes[voxel], return_counts=True)
        steps = self._drawing[1][codes, 2:]
        shares = self._shares()[codes] * counts[:, None] / counts.sum()
        fibres: dict[int, list[np.ndarray]] = {}
        for row, tract in np.argwhere(steps):
            fibre = self._fibre(tract, steps[row, tract], (1 - _WATER) * shares[row, 2 + tract])
            fibres.setdefault(_LONG if tract == _LESION else tract, []).append(fibre)
        fluid, grey = _FLUID.copy(), _GREY.copy()
        fluid[:, WEIGHT] = fluid[:, WEIGHT] * shares[:, 0].sum() + _WATER * shares[:, 2:].sum()
        grey[:, WEIGHT] *= shares[:, 1].sum()
        odi = tuple(self.bundles[tract].odi for tract in fibres)
        return Tissue(tuple(map(np.vstack, fibres.values())), np.vstack([fluid, grey]), odi)


def centred_affine(shape: tuple[int, ...], zoom: float) -> np.ndarray:
    """Of a grid of cubic voxels around the isocentre."""
    affine = np.diag([zoom] * 3 + [1.0])
    affine[:3, 3] = -zoom * (np.array(shape) - 1) / 2
    return affine


@cache
def turn(tract: int, step: int) -> np.ndarray:
    """The frame of a tract at one of its angles; the last column runs along it."""
    angle = (step - 1) * _STEP
    return Rotation.from_euler("ZY", [0, angle] if tract == _UP else [angle, np.pi / 2]).as_matrix()


def _tracts(
    x: np.ndarray, y: np.ndarray, z: np.ndarray, radii: np.ndarray, lesion: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Where each of ``TRACTS`` runs, and its angle: from x in the slice, or from z towards x."""

    def heading(dx: np.ndarray, dy: np.ndarray | float) -> np.ndarray:
        return np.arctan2(dy * radii[1], dx * radii[0])

    side, pole = np.sign(x), np.sign(y)
    arch = np.abs(np.abs(y) - 0.47 - 0.45 * x**2) < 0.13
    long = np.abs(np.abs(x) - 0.56 + 0.3 * y**2) < 0.13
    along = heading(-0.6 * side * y, 1.0)
    return [
        (arch, heading(np.ones_like(x), 0.9 * pole * x)),
        (long & ~lesion, along),
        ((np.abs(y + 0.05) < 0.11) & (np.abs(x) > 0.22), 0 * x),
        ((np.abs(np.abs(x) - 0.38 - 0.2 * z**2) < 0.14) & (np.abs(y + 0.1) < 0.2), 0.4 * side * z),
        ((np.abs(x + 0.16 + 0.1 * y) < 0.5 / radii[0]) & (y > 0.64), heading(0 * x - 0.1, 1.0)),
        (long & lesion, along),
    ]


def true_streamlines(brain: Brain, tract: str) -> list[np.ndarray]:
    """Points in mm, traced both ways from the tract's voxels to its end, or the image's."""
    index, step = TRACTS.index(tract), brain.zoom / 3
    voxels = np.argwhere(brain.regions.tracts[..., index] > 0.3)
    voxels = voxels[np.random.default_rng(0).permutation(len(voxels))[:_SEEDS]]
    seeds = brain.zoom * voxels + brain.affine[:3, 3]
    halves = []
    for sense in (-1, 1):
        path, heading = [seeds], sense * brain.axes_at(seeds, index)
        for _ in range(3 * sum(brain.shape)):
            axes = brain.axes_at(path[-1], index)
            heading = axes * np.sign(np.sum(axes * heading, axis=1, keepdims=True))
            heading[np.any(np.abs(path[-1]) > -brain.affine[:3, 3], axis=1)] = 0
            path.append(path[-1] + step * heading)
        halves.append(path)
    lines = np.stack([*halves[0][:0:-1], *halves[1]], axis=1)
    moving = (line[np.append(True, np.diff(line, axis=0).any(axis=1))] for line in lines)
    return [line for line in moving if len(line) > 5]


# --- Raw images, with any of a scanner's artefacts. The phase encoding is along y.


@dataclass(frozen=True, kw_only=True)
class Scanner:
    """As it stands, one without artefacts, whose voxels are plain means of what they hold.

    Attributes
    ----------
    snr : white matter's S0 over the noise SD of one channel.
    channels : how many are combined by a root sum of squares.
    motion : the most that the head moves, in mm along and in degrees about each axis.
    eddy : the scale and shear by eddy currents at b = 4 ms/µm².
    readout : the total readout time in s, by which an off-resonance field distorts the image.
    drift : the share of the signal that is lost from the first volume to the last, ever slower.
    truncated : whether each slice comes from a finite k-space, and so rings.
    partial_fourier : the share of that k-space which is acquired; the rest is filled with zeros.
    """

    snr: float = 100.0
    channels: int = 1
    motion: float = 0.0
    eddy: float = 0.0
    readout: float = 0.0
    drift: float = 0.0
    truncated: bool = False
    partial_fourier: float = 1.0
    sequence: PulseSequence = SPIN_ECHO

    def gains(self, count: int) -> np.ndarray:
        return 1 - self.drift * np.expm1(-np.linspace(0, 1, count)) / np.expm1(-1)

    def scan(self, brain: Brain, acquisition: Acquisition, seed: int = 0) -> np.ndarray:
        """Magnitudes (x, y, z, volumes). The head rests in the first volume."""
        rng, count = np.random.default_rng(seed), len(acquisition)
        poses, warps = np.tile(np.eye(4), (2, count, 1, 1))
        if count > 1:
            poses, warps = random_motion(acquisition, self.motion, self.motion, self.eddy, seed)
        signals = brain.signals(
            acquisition.rotated(np.swapaxes(poses[:, :3, :3], 1, 2)), self.sequence
        )
        across, along = (self._sampling(n) for n in brain.shape[:2])
        kept = self._acquired(brain.shape[1])
        data = np.empty((*brain.shape, count), np.float32, order="F")
        for v, gain in enumerate(self.gains(count)):
            if v == 0 or not np.array_equal(warps[v], warps[v - 1]):
                codes, density = self._seen(brain, warps[v])
            fine = signals[:, v][codes] * density
            slices = sum(fine[..., k::FINE] for k in range(FINE)) * (gain / FINE)
            image = across @ np.moveaxis(slices, 2, 0) @ along.T
            noise = rng.standard_normal((self.channels, *image.shape, 2), np.float32)
            coils = noise.view(np.complex64)[..., 0] / np.float32(
                self.snr * self.partial_fourier**0.5
            )
            coils[0] += image  # any sensitivities give the same root sum of squares
            data[..., v] = np.moveaxis(np.linalg.norm(coils @ kept.T, axis=0), 0, 2)
        return data

    def _seen(self, brain: Brain, warp: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The codes on the fine grid, and their density. The warp is smooth between voxels."""
        axes = [np.arange(-1, n + 1) - (n - 1) / 2 for n in brain.shape]
        seen = brain.zoom * np.array(np.meshgrid(*axes, indexing="ij"))
        points, density = origins(seen, np.linalg.inv(warp), self.readout * brain.zoom)
        maps = np.array([*points, density + 0 * points[0]], np.float32)
        for n in brain.shape:
            places = (np.arange(FINE * n) + 0.5) / FINE + 0.5
            weights = np.maximum(1 - np.abs(places - np.arange(n + 2)[:, None]), 0)
            maps = np.tensordot(maps, weights.astype(np.float32), (1, 0))
        return brain.codes_at(maps[:3]), maps[3]

    def _sampling(self, n: int) -> np.ndarray:
        """What each of n voxels takes from the fine points along their axis."""
        apart = np.arange(n)[:, None] - ((np.arange(FINE * n) + 0.5) / FINE - 0.5)
        if not self.truncated:
            return (np.abs(apart) < 0.5) / FINE
        return np.cos(2 * np.pi * apart[..., None] * np.fft.fftfreq(n)).mean(axis=-1) / FINE

    def _acquired(self, n: int) -> np.ndarray:
        """The filter (n, n) that leaves only the acquired lines of k-space."""
        lines = np.fft.fftfreq(n) >= 0.5 - self.partial_fourier
        return np.fft.ifft(lines[:, None] * np.fft.fft(np.eye(n), axis=0), axis=0).astype("c8")


def random_motion(
    acquisition: Acquisition, degrees: float = 3, mm: float = 3, eddy: float = 0.02, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The rigid poses (n, 4, 4), and the same with eddy currents along y.

    The head starts at rest, and drifts, jumps and trembles by up to ``degrees`` about and ``mm``
    along each axis. Eddy currents scale and shear by about ``eddy`` at b = 4 ms/µm².
    """
    rng, n = np.random.default_rng(seed), len(acquisition)
    steps = rng.normal(size=(n, 6)) * np.where(rng.random((n, 1)) < 6 / n, n**0.5 / 2, 1)
    path = np.cumsum(steps, axis=0) + rng.normal(0, n**0.5 / 6, (n, 6))
    path -= path[0]
    path /= np.abs(path).max(axis=0) if n > 1 else 1
    poses = np.tile(np.eye(4), (n, 1, 1))
    poses[:, :3, :3] = Rotation.from_rotvec(degrees * path[:, :3], degrees=True).as_matrix()
    poses[:, :3, 3] = mm * path[:, 3:]
    gradients = acquisition.axes * np.sqrt(acquisition.b / 4)[:, None]
    coupling = np.column_stack([np.eye(3) + rng.normal(0, 0.2, (3, 3)), rng.normal(0, 40, 3)])
    currents = np.tile(np.eye(4), (n, 1, 1))
    currents[:, 1] += eddy * gradients @ coupling
    return poses, currents @ poses


def frontal_field(points: np.ndarray) -> np.ndarray:
    """An off-resonance field in Hz at points (3, ...) of the head: two sinuses and a slope."""
    x, y, z = points
    front = np.exp(-(x**2 + (y - 58) ** 2 + (z + 10) ** 2) / (2 * 24**2))
    side = np.exp(-((np.abs(x) - 58) ** 2 + (y + 10) ** 2 + (z + 20) ** 2) / (2 * 20**2))
    return 70 * front - 45 * side + 0.1 * z


def origins(seen: np.ndarray, back: np.ndarray, mm_per_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """The points of the head that appear at ``seen``, and how densely they are packed there."""
    start = points = np.tensordot(back[:3, :3], seen, 1) + back[:3, 3].reshape(3, 1, 1, 1)
    density = np.linalg.det(back)
    if mm_per_hz:
        for _ in range(8):
            shift = mm_per_hz * frontal_field(points)
            points = start - np.multiply.outer(back[:3, 1], shift)
        density = density * (1 - np.gradient(shift, seen[1, 0, :, 0], axis=1))
    return points, density
