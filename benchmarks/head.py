"""A raw scan of a brain-shaped phantom that moves, with eddy currents and an off-resonance field.

The tissues have gamma-distributed diffusivities, which neither the fit nor the references of the
motion correction assume. Each volume is drawn at twice the resolution and then averaged.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.simulate.brain import centred_affine, origins
from bids_mcdpc.simulate.tissue import SPIN_ECHO, add_noise

_RADII = np.array([66.0, 82.0, 58.0])  # mm
_WHITE, _GREY, _FLUID, _SCALP = 1, 2, 3, 4
# Proton density, mean diffusivity, its squared coefficient of variation, T2 and T1.
_TISSUES = {
    _WHITE: (1.0, 0.8, 0.3, 0.068, 0.85),
    _GREY: (1.15, 0.9, 0.2, 0.088, 1.4),
    _FLUID: (1.4, 3.1, 0.01, 1.2, 4.0),
    _SCALP: (0.4, 1.2, 0.6, 0.045, 0.6),
}


@dataclass(frozen=True)
class Head:
    """The phantom, as seen on a grid of ``shape`` around the isocentre with voxels of ``zoom``."""

    shape: tuple[int, int, int] = (78, 78, 20)
    zoom: float = 3.0
    seed: int = 0

    @property
    def affine(self) -> np.ndarray:
        return centred_affine(self.shape, self.zoom)

    @cached_property
    def _anatomy(self) -> tuple[np.ndarray, np.ndarray]:
        """Tissue labels and fibre axes, on a 2 mm grid that is the same for all scans of it."""
        rng = np.random.default_rng(self.seed)
        x, y, z = points = 2.0 * (
            np.indices((91, 111, 81)) - np.reshape([45, 55, 40], (3, 1, 1, 1))
        )

        def waves(width: float) -> np.ndarray:
            smooth = ndimage.gaussian_filter(rng.standard_normal(x.shape, np.float32), width / 2)
            return smooth / smooth.std()

        radius = np.linalg.norm(points.T / _RADII, axis=-1).T * (1 + 0.08 * y / 82 * (x / 66) ** 2)
        folds = np.abs(waves(6))
        labels = np.where((radius > 1.1) & (radius < 1.17), _SCALP, 0)
        labels[radius < 1] = _FLUID
        labels[radius < 0.95 - 0.01 * y / 82 + 0.01 * waves(8)] = _GREY
        labels[(radius < 0.87) & ((folds > 0.5) | (radius < 0.6))] = _WHITE
        labels[(radius < 1) & (radius > 0.68) & (folds < 0.14)] = _FLUID
        labels[((np.abs(x) - 24) / 9) ** 2 + ((y - 4) / 16) ** 2 + ((z + 8) / 11) ** 2 < 1] = _GREY
        bend = np.abs(x) - 7 - (y / 14) ** 2
        labels[(bend / 6) ** 2 + ((y + 4) / 34) ** 2 + ((z - 8 + (y / 12) ** 2) / 9) ** 2 < 1] = (
            _FLUID
        )
        axes = np.stack([waves(10) for _ in range(3)], axis=-1)[labels == _WHITE]
        return labels, axes / np.linalg.norm(axes, axis=1, keepdims=True)

    @property
    def brain(self) -> np.ndarray:
        """The voxels (x, y, z) inside the skull, at rest."""
        points = np.moveaxis(np.indices(self.shape), 0, -1) * self.zoom + self.affine[:3, 3]
        return np.linalg.norm(points / _RADII, axis=-1) < 0.97

    def _signal(self, acquisition: Acquisition, rotation: np.ndarray) -> np.ndarray:
        """The signed signal of one volume on the grid of the anatomy."""
        labels, axes = self._anatomy
        b, tensor = acquisition.b[0], rotation.T @ acquisition.btensors[0] @ rotation
        te = 0 if acquisition.te is None else acquisition.te[0]
        levels, white = np.zeros(len(_TISSUES) + 1, np.float32), np.zeros(0)
        for label, (density, diffusivity, spread, t2, t1) in _TISSUES.items():
            relaxed = (
                density
                * np.exp(-te / t2)
                * SPIN_ECHO.magnetisation(acquisition, np.array([1 / t1]))[0, 0]
            )
            levels[label] = relaxed * (1 + b * diffusivity * spread) ** (-1 / spread)
            if label == _WHITE:
                along = np.einsum("vi,vi->v", axes @ tensor, axes)
                exponent = diffusivity * (0.35 * b + 1.95 * along)
                white = relaxed * (1 + exponent * spread) ** (-1 / spread)
        signal = levels[labels]
        signal[labels == _WHITE] = white
        return signal

    def scan(
        self,
        acquisition: Acquisition,
        snr: float = 30,
        motion: tuple[np.ndarray, np.ndarray] | None = None,
        readout: float = 0.0,
        seed: int = 0,
    ) -> np.ndarray:
        """Magnitudes (x, y, z, volumes), in which white matter has an S0 of about 1.

        ``motion`` is as from ``random_motion``. The field moves the image along y by ``readout``
        voxels per Hz: the total readout time, negative for phase encoding "j-".
        """
        rng = np.random.default_rng(seed)
        poses, warps = motion or 2 * (np.tile(np.eye(4), (len(acquisition), 1, 1)),)
        fine = np.indices(2 * np.array(self.shape), np.float32)
        seen = ((fine.T - 0.5) * self.zoom / 2 + self.affine[:3, 3]).T
        coil = 1 + 0.2 * (seen[0] ** 2 + seen[1] ** 2 - 2500) / 6400 + 0.001 * seen[1]
        centre = (np.reshape(self._anatomy[0].shape, (3, 1, 1, 1)) - 1) / 2
        data = np.empty((*self.shape, len(acquisition)), np.float32, order="F")
        for v, (pose, warp) in enumerate(zip(poses, warps, strict=True)):
            if v == 0 or not np.array_equal(warp, warps[v - 1]):
                points, density = origins(seen, np.linalg.inv(warp), readout * self.zoom)
            signal = self._signal(acquisition.select(slice(v, v + 1)), pose[:3, :3])
            image = ndimage.map_coordinates(signal, points / 2 + centre, order=1) * density * coil
            image = image.reshape([n for size in self.shape for n in (size, 2)]).mean((1, 3, 5))
            data[..., v] = add_noise(image, 1 / snr, rng)
        return data


def displacement(
    transforms: np.ndarray, others: np.ndarray, mask: np.ndarray, affine: np.ndarray
) -> np.ndarray:
    """The mean distance in voxels between where two sets of transforms (n, 4, 4) put a mask."""
    voxels = np.argwhere(mask)[::7]
    points = affine @ np.vstack([voxels.T, np.ones(len(voxels))])
    apart = np.linalg.inv(affine) @ (transforms - others)
    return np.array([np.linalg.norm(matrix @ points, axis=0).mean() for matrix in apart])
