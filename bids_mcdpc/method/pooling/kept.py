"""What the fibre stage keeps of each voxel, so that pooling can fit it again.

It travels with the voxel's maps, under the model ``KEPT``, and is never written as an image.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bids_mcdpc.method.encoding.acquisition import Acquisition
from bids_mcdpc.method.encoding.dimensions import Dimensions
from bids_mcdpc.method.encoding.played import Played
from bids_mcdpc.method.encoding.protocol import Protocol
from bids_mcdpc.method.pooling.shared_error import PROBES, probed
from bids_mcdpc.method.results import MapKey, Maps, Solutions
from bids_mcdpc.method.settings import Settings
from bids_mcdpc.method.tissue.mode import Mode
from bids_mcdpc.method.tissue.optimiser import SIGNED, Rows
from bids_mcdpc.method.tissue.parts import AMPLITUDE, GREY, N_VALUES, WATER, Parts
from bids_mcdpc.method.tissue.posterior import Posterior
from bids_mcdpc.method.tissue.voxel import Workspace

KEPT = "kept"
DIRECTION = MapKey("mcdpc", "direction")
_BY_ROW = "target", "weights", "lift"
_FLAT = 1e-3  # a row whose magnitude has a smaller slope says nothing


class Kept(NamedTuple):
    """The rows are signed, and without the noise floor."""

    parts: Parts  # the mode of the fullest variant
    target: np.ndarray  # as in ``Rows``
    weights: np.ndarray  # with the dispersion factor
    lift: np.ndarray  # how the target would fall with the logarithm of the floor's σ
    residual: np.ndarray  # as ``probed``, with the length that the weights expect of it
    paired: float  # as in ``Posterior``
    sharing: float  # how many voxels denoising has made to share their noise


Reader = Callable[[slice], Maps]
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


class Scan(NamedTuple):
    """All that was kept of a scan, which is read a block at a time."""

    read: Reader
    spans: list[slice]  # the rows of each block
    nominal: Protocol
    settings: Settings
    each: Mapper  # works through blocks


def keep(full: Mode, posterior: Posterior | None) -> Kept:
    """A voxel without fibres has no posterior. All its tissue then counts as grey matter.

    The expected magnitude E is linearised at the voxel's own signal S, which follows its fan more
    closely than any that a bundle shares. A measurement y then stands for S + (y - E) / E'.
    """
    noise, rows = full.likelihood.noise, full.likelihood.rows
    best, paired = (posterior.best, posterior.paired) if posterior else (full, 0)
    parts = full.parts if posterior else full.parts.take([])
    if not posterior:
        parts.values[GREY, AMPLITUDE] += full.parts.values[:WATER, AMPLITUDE].sum()
    used = np.abs(full.row_slope) > _FLAT * rows.weights[0]
    inverse = used / np.where(used, full.row_slope, 1)
    target = full.row_signal + full.row_residual * inverse
    lift = rows.targets[0] * rows.weights[0] * inverse - target
    weights = used * np.abs(full.row_slope) / best.dispersion**0.5
    sharing = max(full.likelihood.voxel.raw_variance / (noise.thermal + noise.denoising), 1)
    residual = probed(full.row_residual) * full.likelihood.residual_share**0.5
    return Kept(parts, target, weights, lift, residual, paired, sharing)


def as_maps(kept: Mapping[int, Kept], solutions: Solutions, space: Workspace) -> Maps:
    """From those of some voxels, by their row. Parts are padded at the end."""
    size, rows, parts = len(solutions), len(space.repeats.design[0]), space.settings.max_fibres + 2
    widths = {"values": parts * N_VALUES, "frames": parts * 9}
    widths |= dict.fromkeys(_BY_ROW, rows) | {"residual": PROBES}
    tables: dict[str, np.ndarray] = {
        name: np.zeros((size, width)) for name, width in widths.items()
    }
    tables |= {name: np.zeros(size) for name in ("paired", "sharing")}
    for v, own in kept.items():
        for name, array in own.parts._asdict().items():
            tables[name][v, : array.size] = array.ravel()
        for name in Kept._fields[1:]:
            tables[name][v] = getattr(own, name)
    tables["fitted"] = np.tile([*solutions.dimensions, solutions.played.real_pulses], (size, 1))
    tables |= {name: array.reshape(size, -1) for name, array in solutions.played.arrays.items()}
    return {MapKey(KEPT, name): table for name, table in tables.items()}


def needed(maps: Maps) -> Maps:
    """Those of the fibre stage's maps that pooling reads."""
    return {key: rows for key, rows in maps.items() if key.model == KEPT or key == DIRECTION}


def nominal_protocol(maps: Maps, acquisition: Acquisition) -> Protocol:
    r2, r1, real_pulses = map(bool, maps[MapKey(KEPT, "fitted")][0])
    return Protocol.nominal(acquisition, Dimensions(r2, r1), real_pulses)


def played_in(maps: Maps, rows: np.ndarray) -> Played:
    """As far as it changes the voxels' protocols."""
    found = {
        name: maps[MapKey(KEPT, name)][rows].reshape(len(rows), *shape)
        for name, shape in (("b1", ()), ("efficiency", ()), ("grad_dev", (3, 3)))
        if MapKey(KEPT, name) in maps
    }
    return Played.from_stored(found | {"real_pulses": maps[MapKey(KEPT, "fitted")][0, 2] > 0})


def parts_in(maps: Maps, rows: np.ndarray, bundles: int) -> Parts:
    """Those of voxels with so many bundles, along a first axis."""
    values, frames = (maps[MapKey(KEPT, name)][rows].astype(float) for name in Parts._fields)
    values, frames = values.reshape(len(rows), -1, N_VALUES), frames.reshape(len(rows), -1, 3, 3)
    return Parts(values[:, : bundles + 2], frames[:, : bundles + 2])


def rows_in(maps: Maps, rows: np.ndarray) -> tuple[Rows, np.ndarray]:
    """The voxels' likelihoods, and their ``lift``."""
    targets, weights, lift = (maps[MapKey(KEPT, name)][rows] for name in _BY_ROW)
    return Rows(targets, weights, np.full(len(rows), SIGNED), 1.0), lift
