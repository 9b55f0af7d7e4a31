"""A protocol of a given length, from shells that a scanner can do.

Each shell tells a known amount about typical voxels: its Fisher information under the tissue
model. Some volumes are set aside for the distribution and for preprocessing. The others go, one
step at a time, where they shrink the errors of the fibres' values most.
"""

from typing import NamedTuple

import numpy as np

from bids_mcdpc.method.tissue.compartments import (
    AMPLITUDE,
    INNER,
    LOG_R2,
    OUTER,
    TILT_1,
    TILT_2,
    Compartments,
    Variant,
)
from bids_mcdpc.method.tissue.priors import make_prior, prior_means
from bids_mcdpc.method.tissue.signal import FIELDS, shortest_echo, signal_and_jacobian
from bids_mcdpc.physics.acquisition import B_ZERO, Acquisition
from bids_mcdpc.physics.noise_floor import rice_derivative, rice_variance
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.physics.relaxation import Dimensions, choose_dimensions, recovery
from bids_mcdpc.simulate.protocols import scan_order, spread_axes, spread_shells
from bids_mcdpc.simulate.tissue import crossing_frames

MOST_SHELLS = 500
FEWEST_DIRECTIONS = 6
"""A shell with a direction has at least so many volumes, or none."""
_IMPORTANCE = {"t2axon": 6.0, "t1axon": 6.0}  # every other value, and the axis, counts 1
_VOXELS = (1, 2, 2, 3) * 3  # their fibres
_PROBES = 24  # directions over which a shell's information is averaged
_MOST_ANCHORS = 4
_SHORTEST_TIME = 0.001  # s


class OfferedShells(NamedTuple):
    one_each: Acquisition
    directed: np.ndarray
    times: np.ndarray  # the label of each one's set of times
    brightness: np.ndarray  # of unweighted tissue at those times


class TypicalVoxel(NamedTuple):
    """A typical voxel."""

    information: np.ndarray  # (shells, free, free), of one volume
    prior: np.ndarray  # the precision
    rows: np.ndarray  # of the values that matter
    importance: np.ndarray


def design_protocol(offered: Acquisition, volumes: int, snr: float) -> Acquisition:
    """Raises ValueError if the shells or the volumes are too few, or the shells too many.

    Likewise if the times of some shell cannot be played.
    """
    _require_playable(offered)
    shells = _shells_of(offered)
    if len(shells.times) > MOST_SHELLS or not shells.directed.any():
        raise ValueError(
            f"it has {len(shells.times)} shells, {shells.directed.sum()} of them with a direction. "
            f"Give up to {MOST_SHELLS}, with a direction in some"
        )
    counts = _reserved(shells, volumes)
    if volumes < (least := counts.sum() + 4 * FEWEST_DIRECTIONS):
        raise ValueError(f"a design from it takes at least {least} volumes. Raise --volumes")
    rng, dimensions = np.random.default_rng(0), choose_dimensions(offered)[0]
    voxels = [
        _typical_voxel(shells, dimensions, n_fibres, min(snr, 1e4), rng) for n_fibres in _VOXELS
    ]
    counts = _allotted(counts, volumes, shells, voxels)
    used = np.flatnonzero(counts)
    used = used[np.argsort(-counts[used] * shells.directed[used], kind="stable")]
    designed = _along(shells.one_each, used, spread_shells(counts[used].tolist()))
    return designed.select(scan_order(designed))


def _require_playable(offered: Acquisition) -> None:
    """The inversion, the excitation and the echo must follow each other within one TR."""
    unknown = {"te": _SHORTEST_TIME, "tr": np.inf, "ti": np.nan}
    te, tr, ti = (offered.times.get(name, np.full(len(offered), unknown[name])) for name in unknown)
    faults = {
        "te and ti must be at least 1 ms": (te < _SHORTEST_TIME) | (ti < _SHORTEST_TIME),
        "tr must be longer than te, and than ti + te": np.nan_to_num(ti) + te >= tr,
    }
    for rule, broken in faults.items():
        if broken.any():
            first = int(np.argmax(broken))
            times = ", ".join(f"{name} {own[first]:g}" for name, own in offered.times.items())
            raise ValueError(
                f"the times of volume {first + 1} ({times}) cannot be played, as {rule}. Mend "
                "them, in seconds, or leave that shell out"
            )


def _shells_of(offered: Acquisition) -> OfferedShells:
    members = [np.flatnonzero(offered.shells == s) for s in range(offered.shells.max() + 1)]
    one_each = offered.select(np.array([m[np.argsort(offered.b[m])[len(m) // 2]] for m in members]))
    decay = 1 if one_each.te is None else np.exp(-one_each.te / 0.08)
    directed = (one_each.b > B_ZERO) & (np.abs(one_each.bdelta) > 0.1)
    return OfferedShells(one_each, directed, one_each.time_sets, decay * recovery(one_each, 1.0))


def _along(one_each: Acquisition, shells: np.ndarray, axes: list[np.ndarray]) -> Acquisition:
    each = one_each.select(np.repeat(shells, [len(own) for own in axes]))
    return Acquisition.from_gradients(
        1000 * each.b, np.concatenate(axes), each.bdelta, **each.times
    )


def _anchor(shells: OfferedShells, times: int) -> int:
    """The least weighted shell of a set of times."""
    return int(np.argmin(np.where(shells.times == times, shells.one_each.b, np.inf)))


def _reserved(shells: OfferedShells, volumes: int) -> np.ndarray:
    """What the fibres' values alone would not ask for.

    The distribution needs S0 at several times, and a second shape. The drift needs repeats of a
    bright volume, and motion correction a ladder of b-values to extrapolate along.
    """
    b, shape = shells.one_each.b, shells.one_each.bdelta
    anchors = np.unique([_anchor(shells, times) for times in shells.times])
    anchors = anchors[np.argsort(shells.brightness[anchors])]
    counts = np.zeros(len(b), int)
    counts[anchors[np.rint(np.linspace(0, len(anchors) - 1, _MOST_ANCHORS)).astype(int)]] = 2
    counts[anchors[-1]] = max(4, volumes // 40)
    dimness = 1 - shells.brightness / shells.brightness.max()
    for rung in (0.1, 0.7):
        misses = np.abs(np.log((b + 1e-3) / rung)) + dimness + 1 - shape
        ladder = np.argmin(np.where(shells.directed, misses, np.inf))
        counts[ladder] = max(counts[ladder], FEWEST_DIRECTIONS)
    if (other := (b > 1) & (np.abs(shape - shape[ladder]) > 0.3)).any():
        second = np.argmax(
            np.where(other, b * np.abs(shape - shape[ladder]) * (1 - dimness), -np.inf)
        )
        counts[second] = max(counts[second], FEWEST_DIRECTIONS)
    return counts


def _typical_voxel(
    shells: OfferedShells,
    dimensions: Dimensions,
    n_fibres: int,
    snr: float,
    rng: np.random.Generator,
) -> TypicalVoxel:
    """Tissue is drawn from a third of the prior's spread, and fitted under twice that spread.

    So the design suits most tissue, and does not lean on the prior.
    """
    prior, values = make_prior(n_fibres, Variant(grey=False), dimensions), prior_means(n_fibres)
    spread = np.linalg.cholesky(np.linalg.inv(prior.precision)) @ rng.standard_normal(
        len(prior.mean)
    )
    values.flat[prior.free] = np.clip(prior.mean + spread / 3, prior.low, prior.high)
    rates = np.exp(values[:, [INNER + LOG_R2, OUTER + LOG_R2]].mean(axis=1))
    values[:, AMPLITUDE], values[:, TILT_1:] = [*[0.95 / n_fibres] * n_fibres, 0.05, 0], 0
    values[:, AMPLITUDE] *= np.exp(-rates * shortest_echo(shells.one_each, dimensions))
    frames = np.concatenate([crossing_frames(rng, n_fibres).transpose(0, 2, 1), [np.eye(3)] * 2])
    count = len(shells.times)
    probes = _along(shells.one_each, np.arange(count), [spread_axes(_PROBES)] * count)
    signal, jacobian = signal_and_jacobian(
        Compartments(values, frames), prior, Protocol.nominal(probes, dimensions, real=True)
    )
    jacobian *= (
        snr * rice_derivative(snr * np.abs(signal)) / np.sqrt(rice_variance(snr * signal) * _PROBES)
    )
    by_shell = jacobian.reshape(len(jacobian), count, _PROBES).transpose(1, 0, 2)

    fields = {field: _IMPORTANCE.get(name, 1.0) for name, field in FIELDS.items()}
    fields |= {TILT_1: 0.5, TILT_2: 0.5}
    rows = prior.rows[:n_fibres, list(fields)]
    importance = np.broadcast_to(list(fields.values()), rows.shape)[rows >= 0] / n_fibres
    information = by_shell @ by_shell.transpose(0, 2, 1)
    return TypicalVoxel(information, prior.precision / 4, rows[rows >= 0], importance)


def _gains(counts: np.ndarray, voxels: list[TypicalVoxel]) -> np.ndarray:
    """For each shell, how fast its volumes lower the weighted sum of the log variances."""
    gains = np.zeros(len(counts))
    for voxel in voxels:
        covariance = np.linalg.inv(voxel.prior + np.tensordot(counts, voxel.information, 1))
        own = covariance[voxel.rows]
        weights = voxel.importance / covariance[voxel.rows, voxel.rows]
        gains += np.tensordot(voxel.information, (own.T * weights) @ own)
    return gains


def _allotted(
    reserved: np.ndarray, volumes: int, shells: OfferedShells, voxels: list[TypicalVoxel]
) -> np.ndarray:
    """The best shares by multiplicative steps, then whole volumes, in shells that are not tiny."""
    least = np.where(shells.directed, FEWEST_DIRECTIONS, 2)
    shares = np.ones(len(reserved))
    while True:
        spare = volumes - reserved.sum()
        for _ in range(40):
            shares *= _gains(reserved + spare * shares / shares.sum(), voxels)
            shares *= spare / shares.sum()
        tiny = (shares > 0) & (reserved + shares < least)
        if tiny.any() and np.count_nonzero(shares) > 1:
            shares[tiny & (shares <= np.median(shares[tiny])) & (shares < shares.max())] = 0
            continue
        anchors = [_anchor(shells, times) for times in np.unique(shells.times[shares > 0])]
        lacking = [anchor for anchor in anchors if not reserved[anchor]]
        if not lacking or spare - len(lacking) < FEWEST_DIRECTIONS:
            break
        reserved = reserved + np.isin(np.arange(len(reserved)), lacking)
    whole = np.floor(shares).astype(int)
    whole[np.argsort(whole - shares)[: spare - whole.sum()]] += 1
    return reserved + whole
