"""A whole brain built on the atlas, in which each named bundle has a tissue of its own.

Each subject has its own size, pose and deformation. Its fibres are the template's fixels, and each
takes the tissue of the bundle that runs most densely along it.
"""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.io.atlas import HUMAN, PACKAGED, read_atlas
from bids_mcdpc.io.images import read_volumes
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.components import AXIS, R1, R2, WEIGHT
from bids_mcdpc.physics.relaxation import choose_dimensions
from bids_mcdpc.simulate.phantoms import CASES, Shape
from bids_mcdpc.simulate.tissue import SPIN_ECHO, Bundle, PulseSequence, add_noise
from bids_mcdpc.tracts.atlas import Atlas
from bids_mcdpc.tracts.registration import Image, moved, sample, unit
from bids_mcdpc.tracts.streamlines import Streamlines, evenly

SHAPE = (56, 68, 52)
FIELD_OF_VIEW = np.array([168.0, 204.0, 156.0])  # mm
_MIDDLE = np.array([0.0, -18.0, 8.0])  # of the template's brain
_BENDING, _BENDING_WIDTH = 2.0, 12.0  # mm: the SD of the deformation along an axis; its smoothness
_REACH = 3.0  # mm from a bundle's streamlines, within which a fixel may be its own
_WHITE = (0.05, 0.35)  # the summed QA of a voxel without fibres, and of one without grey matter
_LEAST_SHARE = 0.15  # of a voxel's QA, for a fibre
TRUE_VALUES = ("t2axon", "t2extra", "faxon", "daxon")
_BLOCK = 512  # fibres at a time


@cache
def _atlas() -> Atlas:
    return read_atlas(PACKAGED / HUMAN)


def bundle_names() -> list[str]:
    return list(_atlas().bundles)


def tissue_of(name: str) -> Bundle:
    """The same in every subject. Axonal T2 lies between 72 and 92 ms."""
    draws = np.random.default_rng(zlib.crc32(name.encode())).uniform(-1, 1, 4)
    t2axon, t2extra, faxon, daxon = [0.082, 0.058, 0.52, 2.1] + draws * [0.01, 0.005, 0.06, 0.2]
    return Bundle(faxon=faxon, daxon=daxon, t2axon=t2axon, t2extra=t2extra)


@cache
def _owners() -> np.ndarray:
    """(x, y, z, 3): the place of each fixel's bundle among the atlas's, or -1 for none."""
    atlas = _atlas()
    present = atlas.peaks.any(axis=-1)
    points, axes = atlas.template.centres()[np.nonzero(present)[:3]], unit(atlas.peaks[present])
    tree, densities = KDTree(points), np.zeros((len(atlas.bundles) + 1, len(points)))
    densities[0] = 1e-9
    for row, lines in zip(densities[1:], atlas.bundles.values(), strict=True):
        _, middles, steps = lines.segments()
        pairs = tree.sparse_distance_matrix(KDTree(middles), _REACH, output_type="ndarray")
        along = np.abs(np.sum(axes[pairs["i"]] * unit(steps)[pairs["j"]], axis=1)) > np.cos(
            np.pi / 6
        )
        row += (
            np.bincount(pairs["i"], along * (_REACH - pairs["v"]), len(points)) / len(lines) ** 0.5
        )
    owners = np.full(present.shape, -1)
    owners[present] = densities.argmax(axis=0) - 1
    return owners


def _fan() -> np.ndarray:
    """Axes about z on two rings, 13° and 27° off it. They are no Bingham distribution."""
    around, off = np.arange(12) * np.pi / 6, np.radians(np.tile([13, 27], 6))
    return np.column_stack(
        [np.sin(off) * np.cos(around), np.sin(off) * np.sin(around), np.cos(off)]
    )


@dataclass(frozen=True, eq=False)
class WholeBrain:
    """``changes`` holds the factor on the axonal T2 of some bundles. ``seed`` shapes the brain."""

    shape: Shape = SHAPE
    seed: int = 0
    changes: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def affine(self) -> np.ndarray:
        sizes = FIELD_OF_VIEW / self.shape
        return np.vstack(
            [np.column_stack([np.diag(sizes), (sizes - FIELD_OF_VIEW) / 2]), [0, 0, 0, 1]]
        )

    @cached_property
    def _deformation(self) -> tuple[np.ndarray, Image]:
        """The affine transform to the template, and the displacement that follows it."""
        rng, template = np.random.default_rng([self.seed, 7]), _atlas().template
        turn = Rotation.from_rotvec(rng.normal(0, np.radians(4), 3)).as_matrix()
        affine = np.eye(4)
        affine[:3] = np.column_stack(
            [rng.uniform(1.04, 1.16, (3, 1)) * turn, _MIDDLE + rng.normal(0, 2, 3)]
        )
        width = (*_BENDING_WIDTH / template.sizes, 0)
        bends = ndimage.gaussian_filter(
            rng.normal(size=(*template.values.shape, 3)), width, mode="wrap"
        )
        return affine, Image(bends * _BENDING / bends.std(), template.affine)

    def to_template(self, points: np.ndarray) -> np.ndarray:
        affine, bends = self._deformation
        points = moved(affine, points.astype(float))
        return np.asarray(points + sample(bends, points, outside=None))

    def to_scan(self, points: np.ndarray) -> np.ndarray:
        (affine, bends), unbent = self._deformation, points.astype(float)
        for _ in range(8):
            unbent = points - sample(bends, unbent, outside=None)
        return moved(np.linalg.inv(affine), unbent)

    def streamlines(self, name: str) -> Streamlines:
        """A bundle's true course."""
        lines = _atlas().bundles[name]
        return lines.moved(self.to_scan(lines.points))

    @cached_property
    def _places(self) -> np.ndarray:
        return self.to_template(Image(np.empty(self.shape), self.affine).centres())

    @cached_property
    def fibres(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each one's share of its voxel (x, y, z, 3), its axis, and its place in ``tissues``."""
        atlas = _atlas()
        peaks = sample(Image(atlas.peaks, atlas.template.affine), self._places, 0)
        sizes = np.linalg.norm(peaks, axis=-1)
        sizes *= sizes > _LEAST_SHARE * sizes.sum(axis=-1, keepdims=True)
        total = sizes.sum(axis=-1, keepdims=True)
        shares = np.sqrt(sizes)  # a mean over many brains dims the lesser fibres of crossings
        shares *= np.interp(total, _WHITE, (0, 0.97)) / np.maximum(
            shares.sum(axis=-1, keepdims=True), 1e-9
        )
        starts = np.broadcast_to(self._places[..., None, :], peaks.shape)[shares > 0]
        axes, steps = np.zeros(peaks.shape), unit(peaks[shares > 0])
        axes[shares > 0] = unit(self.to_scan(starts + steps) - self.to_scan(starts - steps))
        return shares, axes, sample(Image(_owners(), atlas.template.affine), self._places, 0)

    @cached_property
    def tissues(self) -> list[Bundle]:
        """Those of the atlas's bundles, and last that of all other white matter."""
        own = [(tissue_of(name), self.changes.get(name, 1)) for name in _atlas().bundles]
        other = Bundle(t2axon=0.082, t2extra=0.058)
        return [*(replace(tissue, t2axon=factor * tissue.t2axon) for tissue, factor in own), other]

    def image(
        self,
        acquisition: Acquisition,
        snr: float,
        seed: int = 0,
        sequence: PulseSequence = SPIN_ECHO,
    ) -> np.ndarray:
        """Magnitudes (x, y, z, volumes) with S0 = 1 and Rician noise, without any artefact."""
        template, (shares, axes, owners) = _atlas().template, self.fibres
        ventricles = read_volumes(PACKAGED / HUMAN / "ventricles.nii.gz")[..., 0]
        brain = (template.values > 0).astype(np.float32)
        fluid = np.maximum(ventricles, brain - ndimage.binary_erosion(brain))
        rest = 1 - shares.sum(axis=-1)
        signals = np.zeros((*self.shape, len(acquisition)), np.float32)
        for name, share in (("water", fluid), ("grey", brain - fluid)):
            weights = rest * sample(Image(share, template.affine), self._places)
            signals += np.multiply.outer(
                weights, CASES[name].signal(acquisition, sequence), dtype=np.float32
            )
        for owner in np.unique(owners[shares > 0]):
            own = np.nonzero((shares > 0) & (owners == owner))
            each = _signals(self.tissues[owner], axes[own], acquisition, sequence)
            np.add.at(signals, own[:3], shares[own][:, None] * np.vstack(list(each)))
        return add_noise(signals, 1 / snr, np.random.default_rng(seed))

    def truth(self) -> dict[MapKey, np.ndarray]:
        """The fibres' count, axes and tissue: a row a voxel, the heaviest fibre first."""
        shares, axes, owners = (own.reshape(-1, *own.shape[3:]) for own in self.fibres)
        maps = {
            MapKey("mcdpc", "count"): np.count_nonzero(shares, axis=1).astype(np.float32),
            MapKey("mcdpc", "direction"): axes.reshape(len(axes), -1),
            MapKey("mcdpc", "weight", "median"): shares,
        }
        for name in TRUE_VALUES:
            values = np.array([getattr(tissue, name) for tissue in self.tissues])
            maps[MapKey("sm", name, "median")] = values[owners] * (shares > 0)
        return maps

    def bundle_truth(self) -> Iterator[dict[str, Any]]:
        """Each bundle's own tissue, and the mean of the fibres along its true course.

        The two differ where it runs within a denser bundle, whose tissue those fibres have.
        """
        _, axes, owners = (Image(values, self.affine) for values in self.fibres)
        for name, tissue in zip(_atlas().bundles, self.tissues, strict=False):
            dense = Streamlines.of([evenly(line, 1.0) for line in self.streamlines(name)])
            _, middles, steps = dense.segments()
            cosines = np.abs(np.einsum("nki,ni->nk", sample(axes, middles, 0), unit(steps)))
            met = sample(owners, middles, 0)[np.arange(len(steps)), cosines.argmax(axis=1)]
            met = met[cosines.max(axis=1) > np.cos(np.pi / 6)]
            row: dict[str, Any] = {"bundle": name}
            for quantity in TRUE_VALUES:
                values = np.array([getattr(own, quantity) for own in self.tissues])
                row[quantity] = float(values[met].mean()) if len(met) else np.nan
                row[f"{quantity}_own"] = float(getattr(tissue, quantity))
            yield row


def _signals(
    tissue: Bundle, axes: np.ndarray, acquisition: Acquisition, sequence: PulseSequence
) -> Iterator[np.ndarray]:
    """The signals (fibres, volumes) of one tissue along each of some axes, block by block."""
    dimensions, fan = choose_dimensions(acquisition)[0], _fan()
    whole = tissue.components(1, np.eye(3))
    pair = whole[[0, -1]]
    pair[:, WEIGHT] = np.array([tissue.faxon, 1 - tissue.faxon]) / len(fan)
    pair[:, R2] *= dimensions.r2
    pair[:, R1] *= dimensions.r1
    for block in np.split(axes, range(_BLOCK, len(axes), _BLOCK)):
        across = unit(np.cross(block, np.eye(3)[np.abs(block).argmin(axis=1)]))
        fans = fan @ np.stack([across, np.cross(block, across), block], axis=1)
        components = np.tile(pair, (len(block) * len(fan), 1))
        components[:, AXIS] = np.repeat(fans.reshape(-1, 3), 2, axis=0)
        yield (
            sequence.signals(components, acquisition)
            .reshape(len(block), -1, len(acquisition))
            .sum(axis=1)
        )
