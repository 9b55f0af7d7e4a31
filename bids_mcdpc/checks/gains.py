"""Signs that series were recorded with different gains, or were rescaled to a common b=0.

The data are never rescaled for either.
"""

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from bids_mcdpc.core.codes import ERROR
from bids_mcdpc.core.findings import Finding
from bids_mcdpc.physics.acquisition import B_ZERO, Acquisition
from bids_mcdpc.physics.relaxation import recovery
from bids_mcdpc.preproc.denoise import is_signed
from bids_mcdpc.preproc.mask import brain_mask
from bids_mcdpc.preproc.mppca import mppca
from bids_mcdpc.preproc.references import WEAK

_NOISE_RATIO = 1.25
_DRIFT, _BEYOND_DRIFT = 0.05, 0.2  # of the signal: from one a warning, from the other a refusal
_ERRORS = 4  # standard errors, by which a difference must pass those
_SAME_TIME, _LONGEST_T1 = 5e-4, 5.0  # s
_MOST_NAMED = 3
_DIRECTIONS = 12  # with fewer, the mean of a weighted shell depends on them
_PROBE = 14  # voxels
_ADVICE = (
    "Their receiver gains or intensity scales may differ, which would falsify the maps, T2 and T1 "
    "most of all. Nothing was rescaled: check the protocol and the conversion."
)
_REFUSAL = (
    "No tissue does that: the receiver gains or intensity scales differ, or a sidecar's times are "
    "wrong. Correct the times, bring the series to one scale, or leave some out with "
    "--bids-filter-file."
)


def noise_levels(data: np.ndarray, series: Sequence[slice]) -> np.ndarray:
    """Each series' noise SD over the typical one, or exactly 1 unless it clearly differs."""
    ones = np.ones(len(series))
    if len(series) == 1 or not len(inside := np.argwhere(brain_mask(data))):
        return ones
    starts = np.maximum(np.median(inside, axis=0).astype(int) - _PROBE // 2, 0)
    probe = data[tuple(slice(start, start + _PROBE) for start in starts)]
    magnitudes = not is_signed(data)
    sigmas = np.array([np.median(mppca(probe[..., part], magnitudes).sigma) for part in series])
    if np.count_nonzero(sigmas) < 2:
        return ones
    ratios = sigmas / np.quantile(sigmas[sigmas > 0], 0.5, method="lower")
    return np.where(
        (sigmas > 0) & (np.maximum(ratios, 1 / (ratios + 1e-30)) > _NOISE_RATIO), ratios, 1
    )


def unlike_noise(name: str, level: float) -> Finding:
    text = f"The noise of {name} is {level:.2f} times that of the other series. {_ADVICE}"
    return Finding("gain", text)


def check_gains(
    signals: np.ndarray, acquisition: Acquisition, series: np.ndarray, names: Sequence[str]
) -> list[Finding]:
    """Series that are brighter than tissue allows. More than a scanner drifts is an error.

    ``signals`` are (voxels, n); ``series`` (n,) indexes ``names``. With equal diffusion encoding,
    neither a longer TE nor a shorter TR can be brighter.
    """
    b, finite = acquisition.b, np.isfinite(signals)
    seen = finite.mean(axis=0) > 0.5
    signals = signals[finite[:, seen].all(axis=1)]
    if not len(signals):
        return []
    # At weak weighting, the shape of the encoding does not matter.
    weak = np.where(
        (b <= WEAK)[:, None, None], b[:, None, None] / 3 * np.eye(3), acquisition.btensors
    )
    encodings = Acquisition(weak).shells + len(b) * acquisition.waveforms * (b > WEAK)
    shells = acquisition.shells
    cells: dict[tuple[int, int], np.ndarray] = {}
    for v in np.argsort(b, kind="stable"):
        alike = (series == series[v]) & (shells == shells[v]) & seen
        directed = b[v] * abs(acquisition.bdelta[v]) > B_ZERO
        if alike.sum() >= (1 if not directed else 3 if b[v] <= WEAK else _DIRECTIONS):
            cells.setdefault((series[v], shells[v]), np.flatnonzero(alike))
    found: dict[frozenset[int], tuple[float, str]] = {}
    compared = set()
    for one, other in permutations(cells.values(), 2):
        i, j = one[0], other[0]
        if encodings[i] != encodings[j] or not (relation := _relation(acquisition, i, j)):
            continue
        limit, when, times = relation
        if (key := (series[i], series[j], times)) in compared:
            continue  # the lowest b that they share is the surest
        compared.add(key)
        ratio, error = _ratio(signals[:, one], signals[:, other])
        excess, pair = ratio / limit - 1 - _ERRORS * error, frozenset((series[i], series[j]))
        if excess > found.get(pair, (_DRIFT,))[0]:
            first, second = names[series[i]], names[series[j]]
            if len(pair) == 1:
                first, second = f"Part of {first}", "another part"
            found[pair] = excess, f"{first} is {ratio - 1:.0%} brighter than {second} {when}."
    if not found:
        return []
    ranked = sorted(found.values(), reverse=True)
    text = " ".join(text for _, text in ranked[:_MOST_NAMED])
    if ranked[0][0] > _BEYOND_DRIFT:
        return [Finding("gain", f"{text} {_REFUSAL}", level=ERROR)]
    return [Finding("gain", f"{text} {_ADVICE}")]


def _relation(acquisition: Acquisition, i: int, j: int) -> tuple[float, str, tuple] | None:
    """The most that tissue can make volume i brighter than j, if there is a limit."""
    te, tr, ti = (
        np.zeros(2) if times is None else np.nan_to_num(times[[i, j]])
        for times in (acquisition.te, acquisition.tr, acquisition.ti)
    )
    longer = te[0] > te[1] + _SAME_TIME
    if te[0] < te[1] - _SAME_TIME:
        return None
    # After an inversion, tissues of opposite sign cancel, and any change may brighten a voxel.
    if ti.any() and max(map(np.ptp, (te, tr, ti))) > _SAME_TIME:
        return None
    limit = (
        max(1, np.expm1(-tr[0] / _LONGEST_T1) / np.expm1(-tr[1] / _LONGEST_T1)) if tr.all() else 1
    )
    when = "at the same encoding"
    if longer:
        when = "although its echo time is longer"
    elif np.ptp(tr) > _SAME_TIME:
        when = "which its repetition time cannot explain"
    return float(limit), when, tuple(np.round([*te, *tr, *ti], 3))


def _ratio(one: np.ndarray, other: np.ndarray) -> tuple[float, float]:
    """Of two sets of signals (voxels, volumes); and its error, from the voxels or the volumes."""
    a, b = (np.median(own.mean(axis=0, dtype=float)) for own in (one, other))
    variances = [
        own.mean(axis=0, dtype=float).var(ddof=1) / own.shape[1]
        for own in (one, other)
        if own.shape[1] > 1
    ]
    if min(a, b) <= 0 or (len(one) < 4 and not variances):
        return 1.0, 0.0
    scatter = np.var(one.mean(axis=1) - a / b * other.mean(axis=1)) / max(len(one) - 1, 1)
    return float(a / b), float(np.sqrt(max(scatter, sum(variances))) / b)


# --- Noticing series that were rescaled to a common b=0, which erases T2 and T1 weighting.

_LOW_B = 0.1001  # ms/µm²
_TYPICAL_R2, _TYPICAL_R1, _TYPICAL_D = 10.0, 1.0, 1.0
_NOTICEABLE = 0.045  # of the log signal
_ERASED = 0.2  # the share of the expected contrast below which it counts as gone


def unweighted_volumes(acquisition: Acquisition) -> np.ndarray:
    """Which volumes (n,) can show relaxation; none if their times are all but equal."""
    low = acquisition.b <= _LOW_B
    return low & (low.any() and np.ptp(_expected(acquisition)[low]) > _NOTICEABLE)


def lacks_relaxation(means: np.ndarray, acquisition: Acquisition) -> bool:
    """Whether the mean signals (n,) of unweighted volumes vary far less than their times imply."""
    if not np.all(means > 0):
        return False
    expected = _expected(acquisition)
    centred = expected - expected.mean()
    observed = np.log(means) + _TYPICAL_D * acquisition.b
    # After an inversion, another T1 has its null elsewhere, and varies without following this.
    if acquisition.ti is not None and observed.std() > centred.std() / 2:
        return False
    return bool(abs(centred @ observed) < _ERASED * (centred @ centred))


def check_relaxation(data: np.ndarray, mask: np.ndarray, acquisition: Acquisition) -> list[Finding]:
    """Whether the data (x, y, z, n) within the mask seem to have lost their relaxation."""
    volumes = unweighted_volumes(acquisition)
    signals = (data[..., index][mask] for index in np.flatnonzero(volumes))
    means = [s[np.isfinite(s)].sum(dtype=float) / max(np.isfinite(s).sum(), 1) for s in signals]
    if not volumes.any() or not lacks_relaxation(np.array(means), acquisition.select(volumes)):
        return []
    text = (
        "The unweighted signal hardly changes with the echo, repetition or inversion time. Unless "
        "the sample is a pure liquid, the series were rescaled to a common b=0 (as MRtrix's dwicat "
        "and QSIPrep do) or their times are wrong: do not trust the relaxation maps."
    )
    return [Finding("rescaled-series", text)]


def _expected(acquisition: Acquisition) -> np.ndarray:
    """The log signal (n,) of typical tissue without diffusion weighting."""
    te = 0 if acquisition.te is None else acquisition.te
    return np.log(np.maximum(np.abs(recovery(acquisition, _TYPICAL_R1)), 0.2)) - _TYPICAL_R2 * te
