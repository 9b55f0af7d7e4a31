"""Images of one bundle or of two that cross, and their pooled means as the tables take them."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.denoised import denoised_voxels
from bids_mcdpc import Acquisition, Settings
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.method.pooling.fit_state import pooling_inputs
from bids_mcdpc.method.pooling.rounds import POOLED_DESCS, pooled_maps
from bids_mcdpc.method.voxels import Voxels
from bids_mcdpc.numerics.parallel import in_order, usable_cores
from bids_mcdpc.physics.components import WEIGHT
from bids_mcdpc.pipeline.arrays import fit_voxels
from bids_mcdpc.simulate.phantoms import Phantom
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import Bundle, Tissue, component, free_water, voxel_of
from bids_mcdpc.tracts.tractometry import (
    FibreErrors,
    FibreField,
    block_numbers,
    mean_columns,
)

A = Bundle(0.5, 2.2, 1.7, 0.7, 0.075, 0.055, 0.8, 0.95, 0.08)
B = Bundle(0.55, 2.0, 1.6, 0.8, 0.095, 0.062, 1.0, 1.1, 0.10)
SETTINGS = Settings(n_bootstraps=24)
GREY = component(1, 0.85, t2=0.09, t1=1.4)


def scaled(bundle: Bundle, **factors: float) -> Bundle:
    return replace(bundle, **{name: getattr(bundle, name) * by for name, by in factors.items()})


def weighted(components: np.ndarray, factor: float | np.ndarray) -> np.ndarray:
    copy = components.copy()
    copy[:, WEIGHT] *= factor
    return copy


def pool(maps, positions, voxel_size, acquisition, settings, n_threads=None):
    """The ``pooled`` maps, from those of ``fit_voxels``, in the order of the command's work."""
    order, inputs = np.lexsort(positions.T), pooling_inputs(maps)

    def read(rows):
        return {key: values[order[rows]] for key, values in inputs.items()}

    each = partial(in_order, threads=n_threads or usable_cores())
    found, _ = pooled_maps(read, positions[order], voxel_size, acquisition, settings, each)
    return {key: rows[np.argsort(order)] for key, rows in found.items()}


@dataclass(frozen=True)
class Crossing:
    """One or two bundles, ``width`` voxels wide, that each run on for ``arms`` voxels a side.

    Every value scatters by 5% from voxel to voxel. ``lesion`` gives the factors on the first
    bundle's values at a place, and ``altered`` changes each voxel's tissue. The corners hold
    ``grey`` matter, and ``cortex`` slices of it lie on top. Only with those is it in the mask.
    """

    bundles: tuple[Bundle, ...] = (A, B)
    width: int = 8
    arms: int = 3
    depth: int = 4
    angle: float = 80
    seed: int = 0
    lesion: Callable[[np.ndarray], dict[str, float]] = lambda place: {}
    altered: Callable[[Tissue, np.random.Generator], Tissue] = lambda tissue, rng: tissue
    grey: np.ndarray = field(default_factory=GREY.copy)
    cortex: int = 0

    @property
    def shape(self) -> tuple[int, int, int]:
        return (side := self.width + 2 * self.arms), side, self.depth + self.cortex

    @property
    def places(self) -> np.ndarray:
        return np.argwhere(np.ones(self.shape))

    @property
    def holds(self) -> np.ndarray:
        """Whether each voxel holds each bundle."""
        within = np.abs(self.places[:, 1::-1] - (self.shape[0] - 1) / 2) < self.width / 2
        return within[:, : len(self.bundles)] & (self.places[:, 2:] < self.depth)

    @property
    def frames(self) -> np.ndarray:
        turns = [[90, 0], [90, self.angle]][: len(self.bundles)]
        return Rotation.from_euler("yz", turns, degrees=True).as_matrix()

    def phantom(self) -> Phantom:
        rng, tissues, names = np.random.default_rng(self.seed), [], [f.name for f in fields(A)][:9]
        grey = Tissue((), np.vstack([weighted(self.grey, 0.9), free_water(0.1)]))
        for place, holds in zip(self.places, self.holds, strict=True):
            pair = scaled(self.bundles[0], **self.lesion(place)), *self.bundles[1:]
            pair = [scaled(b, **{name: rng.lognormal(0, 0.05) for name in names}) for b in pair]
            weights, water, own = rng.uniform(1, 1.5, 2), rng.uniform(0, 0.1), np.flatnonzero(holds)
            if len(own):
                voxel = voxel_of([pair[b] for b in own], weights[own], self.frames[own], water)
            tissues.append(self.altered(voxel, rng) if len(own) else grey)
        return Phantom(self.shape, tissues)


class Scan:
    """A crossing as fitted. Arrays are (voxels, bundles), for the voxels in the mask."""

    def __init__(
        self, crossing: Crossing, acquisition: str | Acquisition = "designed", raw: bool = False,
        noise: int = 0, snr: float = 100, settings: Settings = SETTINGS,
    ) -> None:  # fmt: skip
        if isinstance(acquisition, str):
            acquisition = protocol(acquisition)
        phantom, seed = crossing.phantom(), crossing.seed + noise
        inside = crossing.holds.any(axis=1) | bool(crossing.cortex)
        if raw:
            voxels, _ = denoised_voxels(phantom, acquisition, snr, len(inside), seed)
            voxels = voxels[np.argsort(voxels.ids)]
        else:
            signals = phantom.image(acquisition, snr, seed).reshape(len(inside), -1)
            voxels = Voxels(signals, np.arange(len(inside)))
        self.places, holds = crossing.places[inside], crossing.holds[inside]
        self.acquisition, self.maps = acquisition, fit_voxels(voxels[inside], acquisition, settings)
        self.pool(settings)
        axes = self.maps[MapKey("mcdpc", "direction")].reshape(len(holds), -1, 3)
        cosines = np.abs(axes @ crossing.frames[:, :, 2].T)
        self.fibres, self.found = cosines.argmax(axis=1), holds & (cosines.max(axis=1) > 0.87)
        self.crossed = holds.all(axis=1)
        self.truths = [phantom.tissues[v].truth() for v in np.flatnonzero(inside)]
        self.holds, self.blocks = holds, block_numbers(tuple(self.places.T), crossing.shape)

    def pool(self, settings: Settings = SETTINGS, threads: int | None = None) -> None:
        size = np.full(3, 2.0)
        self.maps |= pool(self.maps, self.places, size, self.acquisition, settings, threads)

    def values(self, name: str, desc: str = "median", model: str = "pooled") -> np.ndarray:
        return np.take_along_axis(self.maps[MapKey(model, name, desc)], self.fibres, axis=1)

    def truth(self, name: str) -> np.ndarray:
        table = np.zeros(self.holds.shape)
        table[self.holds] = np.concatenate([own[name] for own in self.truths])
        return table

    def means(self, table: np.ndarray, where: np.ndarray | None = None) -> np.ndarray:
        """Of each bundle, by default where they cross."""
        used = self.found & (self.crossed if where is None else where)[:, None]
        return np.sum(table * used, axis=0) / used.sum(axis=0)

    def intervals(self, name: str) -> np.ndarray:
        """(2, bundles): the lower ends of the means where they cross, and the upper ones."""
        rows = (self._mean(name, b, self.crossed) for b in range(self.found.shape[1]))
        return np.transpose([[row["lower"][0], row["upper"][0]] for row in rows])

    def _mean(self, name: str, bundle: int, where: np.ndarray) -> dict[str, np.ndarray]:
        """As the tables give it."""
        median, *sds = (self.values(name, part)[:, bundle] for part in POOLED_DESCS)
        grid = np.eye(4), np.zeros((1, 1, 1, 1, 3)), np.zeros((1, 1, 1), bool)
        field = FibreField(*grid, {name: median}, {name: FibreErrors(*sds)}, {}, median)
        vars(field)["blocks"], used = self.blocks, np.flatnonzero(self.found[:, bundle] & where)
        return mean_columns(field, used, np.ones(len(used)))

    def errors(self, name: str, model: str = "pooled") -> np.ndarray:
        """(4, bundles): the mean's bias, its interval's half-width and whether that holds, both
        of ``pooled``, and the share of the fibres whose own interval holds.
        """
        truth, (lower, upper) = self.truth(name), self.intervals(name)
        median, low, high = (self.values(name, d, model) for d in ("median", "lower", "upper"))
        true, mean, each = (self.means(t) for t in (truth, median, (low < truth) & (truth < high)))
        held = (lower < true) & (true < upper)
        return np.array([mean / true - 1, (upper - lower) / 2 / mean, held, each])

    def whole_bundle(self, name: str) -> tuple[float, float]:
        """The mean of the first bundle, and its standard error."""
        row = self._mean(name, 0, np.ones(len(self.found), bool))
        return row["mean"][0], row["se"][0]
