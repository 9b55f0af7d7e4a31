"""Tissue beyond a range of the search, whose solutions pile up at the edge."""

import math
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtrc

from bids_mcdpc.core.findings import Finding
from bids_mcdpc.core.quantities import BINS, MapKey
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.inversion.invert import invert
from bids_mcdpc.method.voxels import Maps, Solutions, Voxels
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.components import AXIAL, R1, R2, RADIAL, WEIGHT, ddelta, diso
from bids_mcdpc.physics.relaxation import frequency_band

_TOUCHING = 1.05  # a value within this factor of an edge lies at it
_FREE = 1.5  # µm²/ms: from this Diso, an isotropic component is water, which relaxes slowly
_THIN = 0.5  # DΔ, whichever bins the maps are given
_STICK = 15  # a stick has no radial diffusivity; from this ratio of the two, the edge will do
_PILED, _LEAST_TISSUE = 0.85, 0.25  # of a voxel's tissue or thin tissue; and that of its S0
_COMMON, _BY_CHANCE = 0.05, 1e-3  # noise can put this share of sound voxels at an edge
_FLOWING = 0.25  # and the flow of CSF this share at the highest diffusivity
_TRIAL_VOXELS, _TRIAL_SOLUTIONS, _TRIAL_WIDENING = 12, 4, 10
_ROOM = 2.5  # the advised edge lies this factor beyond the tissue
# For tissue below the first Diso in µm²/ms, the defaults are advised as scaled from the second.
_SLOW, _USUAL_DISO = 0.4, 0.8

_WIDEST: dict[str, Any] = {item.name: item.metadata.get("within") for item in fields(Settings)}
_FIELDS = {"r2": [R2], "r1": [R1], "diffusivity": [AXIAL, RADIAL]}
_AFFECTED = {"r2": ["T2"], "r1": ["T1"], "diffusivity": ["Diso", "shape", *BINS]}


class Edge(NamedTuple):
    quantity: str
    upper: bool

    @property
    def setting(self) -> str:
        return f"{self.quantity}_range"

    def values(self, components: np.ndarray) -> np.ndarray:
        """Of components (..., 8), the field that is nearest to this edge."""
        own = components[..., _FIELDS[self.quantity]]
        return own.max(axis=-1) if self.upper else own.min(axis=-1)

    def place(self, settings: Settings) -> float:
        return float(getattr(settings, self.setting)[self.upper])


EDGES = tuple(Edge(quantity, upper) for quantity in _FIELDS for upper in (True, False))
_SLOWEST = Edge("diffusivity", False)


def piled_up(solutions: Solutions, settings: Settings) -> np.ndarray:
    """Whether nearly all of each voxel's tissue, or thin tissue, lies at each of ``EDGES``."""
    components, shares = solutions.components, []
    for edge in EDGES:
        at_edge = _touching(edge.values(components), edge.place(settings))
        shares.append(_share(components, at_edge, edge, settings))
    return np.column_stack(shares) > [_needed(edge) for edge in EDGES]


def _needed(edge: Edge) -> float:
    """Only axons have no radial diffusivity, and they are about half of white matter."""
    return 0.5 if edge == _SLOWEST else _PILED


def _touching(values: np.ndarray, place: float) -> np.ndarray:
    return (values > place / _TOUCHING) & (values < place * _TOUCHING)


def _share(components: np.ndarray, there: np.ndarray, edge: Edge, settings: Settings) -> np.ndarray:
    """The largest share (voxels,) of any kind of content that is ``there``, where it is a fault."""
    weights = components[..., WEIGHT]
    shares = weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-30) / weights.shape[1]
    thin = ddelta(components) >= _THIN
    tissue = thin | (diso(components) < _FREE)
    if edge == _SLOWEST:
        there = there & (components[..., [AXIAL, RADIAL]].max(-1) < _STICK * edge.place(settings))
    found = []
    for kind in (True if edge.upper else tissue, tissue, thin):
        whole = np.sum(shares * kind, axis=(1, 2))
        part = np.sum(shares * (kind & there), axis=(1, 2))
        found.append(np.where(whole > _LEAST_TISSUE, part / np.maximum(whole, 1e-30), 0))
    return np.max(found, axis=0)


class Advice(NamedTuple):
    """The share of voxels at each edge that binds, and the settings that would hold the tissue."""

    shares: dict[Edge, float]
    changes: dict[str, tuple[float, ...]]


def advise(
    voxels: Voxels, piled: np.ndarray, acquisition: Acquisition, settings: Settings
) -> Advice:
    """Fit some of the voxels that pile up again within far wider ranges, to see where they lie."""
    bound = {}
    for edge, count in zip(EDGES, piled.sum(axis=0).tolist(), strict=True):
        sound = _FLOWING if edge == Edge("diffusivity", True) else _COMMON
        if count and (count == len(piled) or bdtrc(count - 1, len(piled), sound) < _BY_CHANCE):
            bound[edge] = count / len(piled)
    if not bound:
        return Advice({}, {})
    wide = replace(settings, n_bootstraps=_TRIAL_SOLUTIONS)
    for edge in bound:
        factor = _TRIAL_WIDENING if edge.upper else 1 / _TRIAL_WIDENING
        wide = _moved(wide, edge, edge.place(settings) * factor)
    picks = [np.flatnonzero(piled[:, EDGES.index(edge)]) for edge in bound]
    rows = np.unique(np.concatenate([own[:: -(-len(own) // _TRIAL_VOXELS)] for own in picks]))
    trial = invert(voxels[rows], acquisition, wide).at(frequency_band(acquisition))
    found, advised = trial.components, settings
    for edge in list(bound):
        own = found[piled[rows, EDGES.index(edge)]]
        values, place = edge.values(own), edge.place(settings)
        beyond = _touching(values, place) | ((values > place) == edge.upper)
        confirmed = _share(own, beyond, edge, settings) > _needed(edge) / 2
        if confirmed.mean() < 0.5:  # another edge, or noise, had driven the solutions here
            del bound[edge]
            continue
        typical = np.median(_medians(values, own[..., WEIGHT] * beyond)[confirmed])
        roomy = typical * _ROOM if edge.upper else typical / _ROOM
        low, high = sorted((place, edge.place(wide)))
        advised = _moved(advised, edge, _rounded(min(max(float(roomy), low), high), edge.upper))
    tissue = np.median(_medians(diso(found), found[..., WEIGHT] * (diso(found) < _FREE)))
    if bound and 0 < tissue < _SLOW:
        slower, usual = float(tissue) / _USUAL_DISO, Settings()
        lowest = min(_rounded(slower * _SLOWEST.place(usual), False), _SLOWEST.place(advised))
        big = min(_rounded(slower * usual.big_diso, True), settings.big_diso)
        advised = replace(_moved(advised, _SLOWEST, lowest), big_diso=big)
    names = [*dict.fromkeys(edge.setting for edge in EDGES), "big_diso"]
    changed = (name for name in names if getattr(advised, name) != getattr(settings, name))
    changes = {name: tuple(np.ravel(getattr(advised, name)).tolist()) for name in changed}
    return Advice(bound if changes else {}, changes)


def _moved(settings: Settings, edge: Edge, place: float) -> Settings:
    ends = list(getattr(settings, edge.setting))
    ends[edge.upper] = float(np.clip(place, *_WIDEST[edge.setting]))
    return replace(settings, **dict[str, Any]({edge.setting: tuple(ends)}))


def _medians(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each voxel (voxels, ...), the weighted median."""
    values, weights = values.reshape(len(values), -1), weights.reshape(len(values), -1)
    order = np.argsort(values, axis=1)
    summed = np.cumsum(np.take_along_axis(weights, order, axis=1), axis=1)
    middle = np.argmax(summed >= summed[:, -1:] / 2, axis=1)
    return np.take_along_axis(values, order, axis=1)[np.arange(len(values)), middle]


def _rounded(value: float, up: bool) -> float:
    """To one digit."""
    unit = 10.0 ** math.floor(math.log10(max(value, 1e-9)))
    return float(f"{unit * (math.ceil if up else math.floor)(round(value / unit, 6)):.2g}")


def check_ranges(advice: Advice, settings: Settings, options: bool) -> list[Finding]:
    """With the settings as ``options`` of the command, or else as keywords of Python."""
    if not advice.shares:
        return []
    places = []
    for edge, share in advice.shares.items():
        end, place = "upper" if edge.upper else "lower", edge.place(settings)
        if edge.quantity == "diffusivity":
            what = f"diffusivity ({place:g} µm²/ms"
        else:
            index = edge.quantity[1]
            what = f"R{index} ({place:g} /s, a T{index} of {1000 / place:.4g} ms"
        places.append(f"the {end} edge of the range of {what}; {share:.0%} of the voxels)")
    if options:
        words = [
            f"--{name.replace('_', '-')} {' '.join(f'{end:g}' for end in value)}"
            for name, value in advice.changes.items()
        ]
    else:
        words = [f"{name}={v if len(v) > 1 else v[0]}" for name, v in advice.changes.items()]
    fibres = "" if settings.method == "published" else " where the tissue model misfits"
    text = (
        f"The solutions pile up at {' and at '.join(places)}. The tissue seems to lie beyond, so "
        f"the dtd and odf maps are wrong there, and so are the fibres' values{fibres}. Invert "
        f"again with {(' ' if options else ', ').join(words)}."
    )
    affected = [tag for edge in advice.shares for tag in _AFFECTED[edge.quantity]]
    return [Finding("out-of-range", text, [*affected, "s0", "rmse", "fractions", "weight"])]


def with_open_ends(maps: Maps, solutions: Solutions, settings: Settings) -> Maps:
    """The paper's intervals, each taken to the widest range that exists where it touches an edge.

    No solution can pass an edge, so their percentiles say nothing of what lies beyond it.
    """
    if settings.method != "published":
        return maps
    solutions = solutions.at(settings.frequencies)
    maps, used = dict(maps), solutions.components[..., WEIGHT] > 0
    for edge in EDGES:
        name = "diso" if edge.quantity == "diffusivity" else edge.quantity
        near, far = ("upper", "lower") if edge.upper else ("lower", "upper")
        if MapKey("mcdpc", name, near) not in maps:
            continue
        place, widest = edge.place(settings), _WIDEST[edge.setting][edge.upper]
        ratios = edge.values(solutions.components) / place
        passed = used & ((ratios > 1.001) if edge.upper else (ratios < 0.999))
        binds = ~passed.any(axis=(1, 2))[:, None]  # solutions from elsewhere have other ranges
        ends = [(MapKey("mcdpc", name, near), place, widest)]
        if name != "diso":
            ends.append((MapKey("mcdpc", f"t{name[1]}", far), 1 / place, 1 / widest))
        touches = [binds & _touching(maps[key], end) for key, end, _ in ends]
        for key, _, beyond in ends:
            maps[key] = np.where(np.any(touches, axis=0), np.float32(beyond), maps[key])
    return maps
