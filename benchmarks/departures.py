"""Ways in which tissue departs from the model. Each changes one voxel, and keeps its truth."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.crossing_bundles import GREY, weighted
from bids_mcdpc.method.tissue.compartments import frame_of
from bids_mcdpc.physics.components import AXIS, RADIAL, WEIGHT
from bids_mcdpc.simulate.tissue import Bundle, Tissue, bingham_axes, component, with_glia

NEURITES = np.vstack([
    Bundle(1, 2.0, t2axon=0.075, t1axon=1.2, odi=0.99, anisotropy=1).components(0.35, np.eye(3)),
    component(0.65, 0.95, t2=0.1, t1=1.5),
])  # fmt: skip
NEURITES = NEURITES[NEURITES[:, WEIGHT] > 0]
"""Grey matter of tangled sticks among cells, where ``GREY`` is one isotropic tensor."""


def _with_fan(tissue: Tissue, share: float, odi: float, axes: np.ndarray) -> Tissue:
    """A share of each fibre's own tissue moves to a second fan."""
    fibres, (nodes, shares) = [], bingham_axes(odi, 1)
    for fibre, axis in zip(tissue.fibres, axes, strict=True):
        kinds = fibre[:, RADIAL] == 0, fibre[:, RADIAL] > 0
        fan = np.repeat([fibre[kind][0] for kind in kinds], len(nodes), axis=0)
        fan[:, AXIS] = np.tile(nodes @ frame_of(axis), (2, 1))
        fan[:, WEIGHT] = np.outer([fibre[kind, WEIGHT].sum() for kind in kinds], shares).ravel()
        fibres.append(np.vstack([weighted(fibre, 1 - share), weighted(fan, share)]))
    return replace(tissue, fibres=tuple(fibres))


def _with_share(tissue: Tissue, share: float, components: np.ndarray) -> Tissue:
    rest = np.vstack([weighted(tissue.rest, 1 - share), weighted(components, share)])
    return replace(tissue, fibres=tuple(weighted(f, 1 - share) for f in tissue.fibres), rest=rest)


def long_tails(tissue: Tissue, _: np.random.Generator) -> Tissue:
    return _with_fan(tissue, 0.35, 0.3, tissue.truth()["direction"])


def minor_fibre(tissue: Tissue, rng: np.random.Generator) -> Tissue:
    axes = Rotation.random(len(tissue.fibres), rng=rng).apply([0, 0, 1])
    return _with_fan(tissue, 0.1, 0.05, axes)


def still_water(tissue: Tissue, _: np.random.Generator) -> Tissue:
    return _with_share(tissue, 0.04, component(1, 1e-3, t2=0.07))


def glia(tissue: Tissue, rng: np.random.Generator) -> Tissue:
    return replace(tissue, fibres=tuple(with_glia(fibre, rng) for fibre in tissue.fibres))


def grey_matter(grey: np.ndarray = GREY, share: float = 0.3):
    return lambda tissue, _: _with_share(tissue, share, grey)


DEPARTURES = {
    "None": lambda tissue, _: tissue,
    "Long tails": long_tails,
    "A minor fibre": minor_fibre,
    "Still water": still_water,
    "Glia": glia,
    "Wide axons": lambda tissue, _: replace(tissue, radius=2.0),
}
