"""The transforms that motion and eddy currents make.

A transform (4, 4) takes a point of the head at rest to where a volume shows it, in scanner space.
"""

import numpy as np
from scipy.linalg import eigh, expm, logm

_SIGNIFICANT = 3.0  # standard errors


def rigid_part(
    transforms: np.ndarray, eddy_directions: np.ndarray, centre: np.ndarray
) -> np.ndarray:
    """The motion (..., 4, 4) in transforms, judged by the directions that eddy currents spare."""
    trust = np.eye(3) - 0.999 * eddy_directions.T @ eddy_directions
    left, _, right = np.linalg.svd(trust @ transforms[..., :3, :3])
    rigid = transforms.copy()
    rigid[..., :3, :3] = left @ right
    rigid[..., :3, 3] += (transforms - rigid)[..., :3, :3] @ centre
    return rigid


class Freedom:
    """The ways in which an object may move, each scaled to shift it by 1 mm on average.

    ``points`` (3, n) fill the object. It shifts along ``directions`` (2 or 3, 3) and turns within
    their span; eddy currents scale and shear it along ``eddy_directions``.
    """

    def __init__(
        self, points: np.ndarray, directions: np.ndarray, eddy_directions: np.ndarray
    ) -> None:
        self.directions, self.eddy_directions = directions, eddy_directions
        self.centre = points.mean(axis=1, dtype=float)
        homogeneous = np.vstack([points, np.ones(points.shape[1])])
        self._moments = homogeneous @ homogeneous.T / points.shape[1]
        pairs = [(a, b) for i, a in enumerate(directions) for b in directions[:i]]
        self._rigid = [self._generator(np.zeros((3, 3)), along) for along in directions]
        self._rigid += [self._generator(np.outer(a, b) - np.outer(b, a)) for a, b in pairs]

    def _generator(self, linear: np.ndarray, shift: np.ndarray | float = 0.0) -> np.ndarray:
        generator = np.zeros((4, 4))
        generator[:3, :3], generator[:3, 3] = linear, shift - linear @ self.centre
        return generator / self.size(generator)

    def size(self, change: np.ndarray) -> np.ndarray:
        """The RMS displacement in mm that a difference (..., 4, 4) of transforms makes."""
        return np.sqrt(np.einsum("...ij,jk,...ik->...", change, self._moments, change))

    def generators(
        self, transform: np.ndarray, eddy: bool, fixed: np.ndarray | None = None
    ) -> np.ndarray:
        """The small changes (k, 4, 4) that may precede a transform; no shift along ``fixed``."""
        rigid, shears = list(self._rigid), []
        if fixed is not None:
            del rigid[np.abs(self.directions @ fixed).argmax()]
        if eddy:
            for along in self.eddy_directions @ np.linalg.inv(transform[:3, :3]).T:
                shears += [self._generator(np.outer(along, across)) for across in self.directions]
        # With two eddy directions, one of the shears within the slice repeats a rotation.
        if len(shears) > len(self.directions):
            del shears[1]
        return np.array(rigid + shears)

    def rigid(self, transforms: np.ndarray) -> np.ndarray:
        return rigid_part(transforms, self.eddy_directions, self.centre)

    def significant(
        self,
        transform: np.ndarray,
        generators: np.ndarray,
        covariance: np.ndarray,
        peers: np.ndarray,
    ) -> np.ndarray:
        """A transform without those of its parts that the error of its estimate can explain.

        Where the scan's transforms ``peers`` (n, 4, 4) scatter by far more than the
        error, even a small part is likely to be real.
        """
        weighted = generators @ self._moments
        metric = np.einsum("aij,bij->ab", weighted, generators)
        logarithm = logm(transform).real
        amounts = np.linalg.solve(metric, np.einsum("aij,ij->a", weighted, logarithm))
        variances, ways = eigh(metric @ covariance @ metric, metric)
        parts = ways.T @ metric @ amounts
        doubt = np.minimum((_SIGNIFICANT**2 * variances / (parts**2 + 1e-30)) ** 2, 1)
        others = np.einsum("aij,nij->na", weighted, peers) @ ways
        scatter = 1.48 * np.median(np.abs(others - np.median(others, axis=0)), axis=0)
        doubt *= np.minimum((_SIGNIFICANT**2 * variances / (scatter**2 + 1e-30)) ** 2, 1)
        return expm(logarithm - np.tensordot(ways @ (doubt * parts), generators, 1))
