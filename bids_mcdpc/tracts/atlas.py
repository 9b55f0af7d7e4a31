"""An atlas in one scan: whether it fits, its bundles along the scan's fibres, and its fixels.

Only places and directions decide here, and never the values that are then measured.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from bids_mcdpc.preproc.mask import mask_radius
from bids_mcdpc.tracts.registration import Anatomy, Image, Warp, moved, sample, unit
from bids_mcdpc.tracts.streamlines import Streamlines, centre_line, evenly, model_lines
from bids_mcdpc.tracts.tractometry import FibreField

_CORE = 0.9  # the quantile of the template's anisotropy above which one direction prevails
_STEP = 0.05  # of the template's radius: 3 mm in an adult


@dataclass(frozen=True, eq=False)
class Atlas:
    """All in the template's mm.

    Attributes
    ----------
    name, space : its labels in file names.
    template : anisotropy, and 0 outside the brain.
    peaks : (x, y, z, k, 3) on the template's grid, its fixels, the strongest first; 0 for none.
    """

    name: str
    space: str
    template: Image
    peaks: np.ndarray
    bundles: dict[str, Streamlines]

    @cached_property
    def radius(self) -> float:
        return mask_radius(self.template.values > 0, self.template.sizes)

    @cached_property
    def core(self) -> Image:
        """The fixel (x, y, z, 3) of each voxel of its deep white matter, and 0 elsewhere."""
        values = self.template.values
        deep = values >= np.quantile(values[values > 0], _CORE)
        return Image(unit(self.peaks[..., 0, :]) * deep[..., None], self.template.affine)

    def streamlines(self, name: str) -> Streamlines:
        """In even steps."""
        return Streamlines.of([evenly(line, _STEP * self.radius) for line in self.bundles[name]])

    def nodes(self, name: str, count: int) -> np.ndarray:
        """(count, 3) along a bundle's centre line. They are the same for all scans."""
        lines = list(self.bundles[name])
        model = [lines[index] for index in model_lines(self.bundles[name].lengths())]
        return centre_line(Streamlines.of(model), count)


def volume_of(mask: np.ndarray, affine: np.ndarray) -> float:
    return float(mask.sum() * abs(np.linalg.det(affine[:3, :3])))


def peaks_of(bundles: Iterable[Streamlines], template: Image) -> np.ndarray:
    """Fixels for an atlas that has none: up to three a voxel, from the bundles through it."""
    shape = template.values.shape
    peaks = np.zeros((template.values.size, 3, 3), np.float32)
    for lines in sorted(bundles, key=len, reverse=True):
        dense = Streamlines.of([evenly(line, template.sizes.min() / 2) for line in lines])
        _, middles, steps = dense.segments()
        places = np.rint(moved(np.linalg.inv(template.affine), middles)).astype(int)
        flat = np.ravel_multi_index(tuple(places.T), shape, mode="clip")
        voxels, member = np.unique(flat, return_inverse=True)
        scatter = np.zeros((len(voxels), 3, 3))
        np.add.at(scatter, member, steps[:, :, None] * steps[:, None, :])
        axes = np.linalg.eigh(scatter)[1][..., 2]
        taken = peaks[voxels].any(axis=2).sum(axis=1)
        new = (taken < 3) & (_cosines(peaks[voxels], axes).max(axis=1) < np.cos(np.radians(36)))
        peaks[voxels[new], taken[new]] = axes[new]
    return peaks.reshape(*shape, 3, 3)


def _cosines(fibres: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Between fibres (n, k, 3) and an axis (n, 3) for each row."""
    return np.abs(np.einsum("nki,ni->nk", fibres, axes))


def _median_angle(a: np.ndarray, b: np.ndarray) -> float:
    cosines = np.minimum(np.abs(np.sum(a * b, axis=-1)), 1)
    return float(np.degrees(np.arccos(np.median(cosines)))) if len(cosines) else np.nan


# --- Whether a registration holds. It saw only anisotropy, so directions are an independent check.

MOST_ANGLE = 25.0
"""Degrees. Sound registrations of real brains give 13 to 16, and unrelated directions give 60."""
MOST_BUNDLE_ANGLE = 35.0
LEAST_SEEN = 0.6
_ANISOTROPIC = 0.2  # in a lesion or in fluid, a tensor's axis says nothing
_FEWEST_POINTS = 30


class Agreement(NamedTuple):
    """Of the template's deep white matter: the share that lies in the scan's brain, and the median
    angle there between its fixels and the scan's tensors.
    """

    seen: float
    angle: float


def agreement(atlas: Atlas, warp: Warp, anatomy: Anatomy) -> Agreement:
    deep = atlas.core.values.any(axis=-1)
    points = atlas.core.centres()[deep]
    theirs, ours = (
        warp.turned(points, atlas.core.values[deep]),
        sample(anatomy.axes, warp.to_scan(points), 0),
    )
    seen = ours.any(axis=1)
    return Agreement(float(seen.mean()), _median_angle(theirs[seen], ours[seen]))


def bundle_angle(atlas: Atlas, lines: Streamlines, warp: Warp, anatomy: Anatomy) -> float:
    """The same for one warped bundle, where it prevails in the template; NaN if nowhere."""
    _, middles, steps = lines.segments()
    prevails = np.abs(np.sum(sample(atlas.core, middles, 0) * unit(steps), axis=1)) > 0.9
    places = warp.to_scan(middles[prevails])
    telling = sample(anatomy.anisotropy, places, 0) > _ANISOTROPIC
    if telling.sum() < max(_FEWEST_POINTS, len(middles) / 10):
        return np.nan
    theirs = warp.turned(middles[prevails][telling], steps[prevails][telling])
    return _median_angle(theirs, sample(anatomy.axes, places[telling], 0))


# --- Bending the warped streamlines along the scan's own fibres.
#
# With x the points of a streamline, x₀ where the warp put them, and Δ the step to the next, each
# round minimises
#
#     Σ c |Δx − h f|² + STIFF |Δx − Δx₀|² + PULL |x − y|² + HOME |x − x₀|².
#
# f is the mean of the nearby fibres that run along the step, h its length, and c the share of the
# nearby voxels that have such a fibre. y is the middle of those voxels, moved across the step only.

_ROUNDS = 4
_STIFF, _PULL, _HOME = 0.3, 0.1, 0.03
_WIDTH = np.radians(20)  # of the angle within which a fibre runs along a step
_AROUND = np.array(list(product((-1, 0, 1), repeat=3)))


class Guide:
    """The scan's fibres, as refinement reads them."""

    def __init__(self, field: FibreField) -> None:
        most = max(int(field.counts.max()), 1)
        padded = np.pad(field.directions[..., :most, :], [(2, 2)] * 3 + [(0, 0)] * 2)
        self._shape, self._affine = np.array(padded.shape[:3]), field.affine
        self._fibres = padded.reshape(-1, most, 3).astype(np.float32)
        self._strides = np.array([self._shape[1] * self._shape[2], self._shape[2], 1])

    def refined(self, lines: Streamlines) -> Streamlines:
        home, now = lines.points.astype(float), lines
        firsts, _, given = lines.segments()
        lengths, n = np.linalg.norm(given, axis=1, keepdims=True), len(home)
        for _ in range(_ROUNDS * bool(n)):
            _, middles, steps = now.segments()
            share, along, shift = self._nearby(middles, unit(steps))
            ties, wanted = np.zeros(n), np.zeros((n, 3))
            ties[firsts] = share + _STIFF
            wanted[firsts] = share[:, None] * lengths * along + _STIFF * given
            goals = now.points.astype(float)
            goals[firsts] += shift / 2
            goals[firsts + 1] += shift / 2
            bands = [-np.roll(ties, 1), ties + np.roll(ties, 1) + _PULL + _HOME]
            right = np.roll(wanted, 1, axis=0) - wanted + _PULL * goals + _HOME * home
            now = lines.moved(solveh_banded(np.array(bands), right))
        return now

    def _nearby(self, points: np.ndarray, tangents: np.ndarray) -> tuple[np.ndarray, ...]:
        """c, f and the shift towards y, from the 27 voxels around each point."""
        places = moved(np.linalg.inv(self._affine), points) + 2
        voxels = np.clip(np.rint(places), 1, self._shape - 2).astype(int)
        offsets = (_AROUND + (voxels - places)[:, None]).astype(np.float32)
        near = np.exp(-np.einsum("nvi,nvi->nv", offsets, offsets)) + 1e-30
        fibres = self._fibres[(voxels @ self._strides)[:, None] + _AROUND @ self._strides]
        cosines = (fibres.reshape(len(points), -1, 3) @ tangents[..., None]).reshape(
            fibres.shape[:3]
        )
        fits = (
            np.exp((cosines**2 - 1) / np.float32(2 * _WIDTH**2)) * (cosines != 0) * near[..., None]
        )
        along = unit(np.einsum("nvk,nvki->ni", fits * np.sign(cosines), fibres))
        weights, total = reduce(np.maximum, np.moveaxis(fits, 2, 0)), near.sum(axis=1)
        share = weights.sum(axis=1) / total
        shift = np.einsum("nv,nvi->ni", weights - share[:, None] * near, offsets)
        shift = shift / (weights.sum(axis=1) + 0.1 * total)[:, None] @ self._affine[:3, :3].T
        return share, along, shift - tangents * np.sum(shift * tangents, axis=1, keepdims=True)


def nodes_in_scan(nodes: np.ndarray, before: Streamlines, after: Streamlines) -> np.ndarray:
    """Warped nodes, moved as refinement moved the points within a tenth of the bundle's length."""
    if not len(before):
        return nodes
    squares, reach = cdist(nodes, before.points, "sqeuclidean"), before.lengths().mean() / 10
    weights = np.exp((squares.min(axis=1, keepdims=True) - squares) / (2 * reach**2))
    return np.asarray(
        nodes + weights @ (after.points - before.points) / weights.sum(axis=1)[:, None]
    )


# --- What bundles share, and the template's fixels.


def overlaps(fibres: Sequence[tuple[np.ndarray, np.ndarray]], count: int) -> np.ndarray:
    """Entry (a, b) is the share of a's followed length whose fibres b follows too, and (a, a) the
    share that any other follows. ``fibres`` has each bundle's, of so many, with their lengths.
    """
    used, lengths = (np.concatenate(own) for own in zip(*fibres, strict=True))
    rows = np.repeat(np.arange(len(fibres)), [len(own) for own, _ in fibres])
    mm = csr_array((lengths, (rows, used)), (len(fibres), count))
    holds = csr_array((np.ones(len(used)), (rows, used)), mm.shape)
    shared = (mm @ holds.T).toarray()
    np.fill_diagonal(shared, mm @ (holds.sum(axis=0) > 1))
    with np.errstate(invalid="ignore"):
        return np.asarray(shared / mm.sum(axis=1)[:, None])


def matching_fibres(atlas: Atlas, warp: Warp, field: FibreField, max_angle: float) -> np.ndarray:
    """For each of the template's fixels, as ``np.nonzero`` lists them, the scan's fibre or -1.

    It is the closest in direction in the voxel on which the fixel falls. Two fixels of a voxel
    never get the same one.
    """
    present = atlas.peaks.any(axis=-1)
    voxels = np.nonzero(present)[:3]
    points = atlas.template.centres()[voxels]
    axes, places = warp.turned(points, atlas.peaks[present]), warp.to_scan(points)
    cosines = _cosines(sample(Image(field.directions, field.affine), places, 0), axes)
    firsts = (np.cumsum(field.counts) - field.counts.ravel()).reshape(field.counts.shape)
    fibres = sample(Image(firsts, field.affine), places, 0) + cosines.argmax(axis=1)
    closeness = cosines.max(axis=1)
    pairs = np.ravel_multi_index(voxels, present.shape[:3]) * (firsts.max() + 9) + fibres
    order = np.argsort(-closeness, kind="stable")
    kept = np.zeros(len(fibres), bool)
    kept[order[np.unique(pairs[order], return_index=True)[1]]] = True
    return np.where(kept & (closeness >= max(np.cos(np.radians(max_angle)), 1e-6)), fibres, -1)
