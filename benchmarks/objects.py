"""Images for the tests and benchmarks of preprocessing, which the simulator does not offer."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

WINDOWS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "none": lambda u, v: np.ones_like(u * v),
    "fermi": lambda u, v: 1 / (1 + np.exp((np.hypot(u, v) - 1) / 0.08)),
    "tukey": lambda u, v: np.prod(
        np.sin(np.pi * (1 - np.maximum(np.abs(np.broadcast_arrays(u, v)), 0.5))) ** 2, axis=0
    ),
    "hamming": lambda u, v: (0.54 + 0.46 * np.cos(np.pi * u)) * (0.54 + 0.46 * np.cos(np.pi * v)),
    "hann": lambda u, v: (np.cos(np.pi * u / 2) * np.cos(np.pi * v / 2)) ** 2,
}
"""Weights of k-space, whose axes run from -1 to 1."""


@dataclass(frozen=True)
class Reconstructor:
    """Attributes
    ----------
    matrix : the size of the stored slices. Beyond the acquired one, k-space is filled with zeros.
    window : one of ``WINDOWS``.
    partial_fourier : the share of the lines along y that is acquired; the rest are zeros too.
    """

    matrix: tuple[int, int]
    window: str = "none"
    partial_fourier: float = 1.0

    def images(self, acquired: np.ndarray) -> np.ndarray:
        """Complex images from those (x, y, ...) on the acquired matrix. Both start at one point."""
        shape = acquired.shape[:2]
        x, y = np.ix_(*(np.rint(np.fft.fftfreq(n) * n).astype(int) for n in shape))
        weights = WINDOWS[self.window](2 * x / shape[0], 2 * y / shape[1])
        weights = weights * (y >= (0.5 - self.partial_fourier) * shape[1])
        slices = np.moveaxis(acquired, (0, 1), (-2, -1)).astype(np.complex64)
        filled = np.zeros((*slices.shape[:-2], *self.matrix), np.complex64)
        filled[..., x, y] = np.fft.fft2(slices, norm="forward") * weights
        return np.moveaxis(np.fft.ifft2(filled, norm="forward"), (-2, -1), (0, 1))

    def scan(self, clean: np.ndarray, sigma: float, seed: int = 0) -> np.ndarray:
        """The same, with noise of this SD on the acquired matrix."""
        noise = np.random.default_rng(seed).standard_normal((*clean.shape, 2), np.float32)
        return self.images(clean + np.float32(sigma) * noise.view(np.complex64)[..., 0])


# --- Uniform objects, whose outline is all that a registration can go by.


def uniform_object(name: str, slices: int) -> np.ndarray:
    """The density (28, 28, slices) of a "bottle", a "box", two "tubes" or a "ball"."""
    x, y, z = np.indices((28, 28, slices)) - np.reshape([13.5, 13.5, slices / 2], (3, 1, 1, 1))
    depths = {
        "bottle": 10.5 - np.hypot(x, y),
        "box": np.minimum(9.3 - np.abs(x - 0.4), 7.6 - np.abs(y)),
        "tubes": np.maximum(5 - np.hypot(x - 6, y - 2), 4 - np.hypot(x + 6, y + 3)),
        "ball": 9 - np.sqrt(x**2 + y**2 + z**2),
    }
    return np.clip(depths[name], 0, 1)
