"""When each volume of a scan was acquired, as far as its sidecars tell."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from bids_mcdpc.io.bids.sidecars import saturation_recovery
from bids_mcdpc.io.text import parse_number
from bids_mcdpc.physics.acquisition import B_ZERO, Acquisition
from bids_mcdpc.preproc.drift import Timing

_DAY = 86400.0
_TIME = re.compile(r"(?:^|T)(\d\d?):(\d\d?):(\d\d?(?:\.\d*)?)")
_USUAL_TR = 4.0  # s
_MOST_TR = 100  # for a volume; a longer duration is in ms
_OVERLAP = 0.1  # of a series: what its length and the clock may disagree by

Fields = Mapping[str, Any]


def timelines(sidecars: Sequence[Fields], repetitions: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Seconds from the first volume under each reading of the sidecars, the plainest first.

    ``repetitions`` are each series' TR by volume, or NaN. Without their AcquisitionTime, the
    series follow each other by SeriesNumber. If neither tells their order there is no timeline;
    their names do not.
    """
    steps = [np.where(np.isfinite(tr), tr, _USUAL_TR) for tr in repetitions]
    clock = _clock_starts(sidecars)
    leaders, follows = np.unique(_leaders(sidecars, steps, clock), return_inverse=True)
    own = [sidecars[leader] for leader in leaders]
    shortest = np.array([steps[leader].sum() for leader in leaders])
    unknown = bool(np.isnan(np.concatenate(repetitions)).all())
    clock = None if clock is None else clock[leaders]
    lengths, starts = _placed(own, shortest, clock, unknown)
    counts = [len(steps[leader]) for leader in leaders]
    # Without a clock that tells them apart, series of one length may be echoes of one excitation.
    echoes = len({stated_number(sidecar, "EchoNumber") or 1 for sidecar in own}) > 1
    if starts and (echoes if clock is None else not np.ptp(clock)) and len(set(counts)) < len(own):
        starts.append(np.zeros(len(own)))
    within = [(np.cumsum(step) - step) / step.sum() for step in steps]
    return [
        np.concatenate([begun[i] + lengths[i] * t for i, t in zip(follows, within, strict=True)])
        for begun in starts
    ]


def stated_number(sidecar: Fields, key: str) -> float | None:
    number = parse_number(str(sidecar.get(key)))
    return number if number is not None and 0 <= number < 1e9 else None


def _placed(
    sidecars: Sequence[Fields], shortest: np.ndarray, clock: np.ndarray | None, unknown: bool
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The series' lengths, and their starts under each reading.

    ``shortest`` has one TR for each volume; if ``unknown``, a usual one.
    """
    if clock is not None and len(clock) > 1:
        order, room = np.argsort(clock), np.full(len(clock), np.inf)
        room[order[:-1]] = np.diff(clock[order])
        fill = np.min(room / shortest)
        if unknown and fill > 0:
            shortest, fill = shortest * fill, 1
        if fill >= 1 - _OVERLAP:
            lengths = np.array(list(map(_length, sidecars, shortest, room)))
            # The gain may rest during a pause, and what seems one may be volumes of several TR.
            return lengths, [clock, _in_turn(clock, np.minimum(lengths, room))]
    lengths = np.array([_length(*pair, np.inf) for pair in zip(sidecars, shortest, strict=True)])
    numbers = [stated_number(sidecar, "SeriesNumber") for sidecar in sidecars]
    if len(sidecars) == 1:
        return lengths, [np.zeros(1)]
    if None in numbers or len(set(numbers)) < len(numbers):
        return lengths, []
    overlapping = [clock] if clock is not None and np.ptp(clock) else []
    return lengths, [_in_turn(np.array(numbers), lengths), *overlapping]


def _in_turn(ranks: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    return np.array([lengths[ranks < rank].sum() for rank in ranks])


def _length(sidecar: Fields, shortest: float, room: float) -> float:
    """What the sidecar states, if that fits between one TR a volume and the next series' start."""
    shots, averages = (stated_number(sidecar, k) or 1 for k in ("NumberShots", "NumberOfAverages"))
    stated = [stated_number(sidecar, "AcquisitionDuration") or 0, shots * averages * shortest]
    longest = min((1 + _OVERLAP) * room, _MOST_TR * shortest)
    fitting = (t for t in stated if (1 - _OVERLAP) * shortest <= t <= longest)
    return min(next(fitting, shortest), max(room, shortest))


def _leaders(
    sidecars: Sequence[Fields], steps: Sequence[np.ndarray], clock: np.ndarray | None
) -> list[int]:
    """For each series, the first that was acquired along with it, as another echo is."""
    keys = "SeriesNumber", "EchoNumber", "EchoTime"
    marks = [[stated_number(sidecar, key) for key in keys] for sidecar in sidecars]

    def together(i: int, j: int) -> bool:
        (number, echo, te), (other_number, other_echo, other_te) = marks[i], marks[j]
        one_series = number is not None and number == other_number and te != other_te
        two_echoes = (echo or 1) != (other_echo or 1)
        if clock is None:
            return one_series and two_echoes
        apart = abs(clock[i] - clock[j])
        near = apart < max(_OVERLAP * steps[i].sum(), steps[i][0] / 2)
        return bool(near and (apart > 0 or one_series or two_echoes))

    leaders: list[int] = []
    for i, step in enumerate(steps):
        alike = (j for j in dict.fromkeys(leaders) if len(steps[j]) == len(step))
        leaders.append(next((j for j in alike if together(i, j)), i))
    return leaders


def _clock_starts(sidecars: Sequence[Fields]) -> np.ndarray | None:
    """Without dates, the scan begins after the clock's longest pause, so it may span midnight."""
    seconds = []
    for sidecar in sidecars:
        text = sidecar.get("AcquisitionTime") or sidecar.get("AcquisitionDateTime")
        if not (match := _TIME.search(str(text))):
            return None
        seconds.append(np.array(match.groups(), float) @ [3600, 60, 1])
    if not any(seconds):  # as anonymisers leave it
        return None
    if len(set(days := [_day(sidecar) for sidecar in sidecars])) > 1 and all(days):
        dated = _DAY * np.array(days) + seconds
        return np.asarray(dated - dated.min())
    clock = np.sort(seconds)
    first = clock[np.argmax(np.diff(clock, prepend=clock[-1] - _DAY))]
    return np.asarray((np.array(seconds) - first) % _DAY)


def _day(sidecar: Fields) -> int:
    try:
        return date.fromisoformat(str(sidecar.get("AcquisitionDateTime"))[:10]).toordinal()
    except ValueError:
        return 0


# --- The order in which a scan's volumes were acquired, which need not be that of its files.

SOURCE_IMAGE, SOURCE_VOLUME, SOURCE_SERIES = "SourceImage", "SourceVolume", "SourceSeries"
"""The import's fields: a name shared by the runs that it made of one image, each volume's place
in that image, and the series from which md-dmri merged each volume into it."""

_ADJUSTMENTS = ("ImagingFrequency", "ShimSetting", "TxRefAmp")
_BREAK = 1800.0  # s without a volume, after which the scanner is taken to start afresh
_SHORTEST_SERIES = 8  # volumes; times that change more often are interleaved by one sequence
_PHILIPS_IN_ORDER = (5, 6)  # the first release that tells dcm2niix the order of acquisition


def read_schedule(
    sidecars: Sequence[Fields], counts: Sequence[int], acquisition: Acquisition
) -> Timing | None:
    """From each series' sidecar and number of volumes. None if their order is unknown."""
    files = _source_files(sidecars, counts)
    own = [sidecar for sidecar, _ in files]
    recovering = np.concatenate(list(map(saturation_recovery, sidecars, counts)))
    tr = np.where(recovering, np.nan, np.nan if acquisition.tr is None else acquisition.tr)
    stored = np.argsort(np.concatenate([volumes for _, volumes in files]))
    readings = [times[stored] for times in timelines(own, [tr[volumes] for _, volumes in files])]
    if not readings:
        return None
    merged = np.concatenate(
        [_listed(s, SOURCE_SERIES, n) for s, n in zip(sidecars, counts, strict=True)]
    )
    sets = acquisition.time_sets
    file, series = np.zeros((2, len(acquisition)), int)
    for index, (sidecar, volumes) in enumerate(files):
        parts = _merged_parts(sidecar, merged[volumes], sets[volumes], tr[volumes])
        file[volumes], series[volumes] = index, series.max() + 1 + parts
    unsure = ~np.array([_is_stored_as_acquired(sidecar) for sidecar in own])[file]
    b_values = Acquisition(acquisition.b[:, None, None] * np.eye(3) / 3).shells
    by_shell = [_spread(t, series, unsure, b_values, acquisition.shells) for t in readings]
    gathered = [_spread(t, series, unsure, acquisition.b > B_ZERO) for t in readings]
    likely = _distinct(readings + by_shell)
    schedule = Timing(likely, series, unlikely=_distinct([*likely, *gathered])[len(likely) :])
    is_merged = len(np.unique(series)) > len(files)
    if np.ptp(runs := _unbroken_runs(own, file, readings[0])):
        return replace(schedule, blocks=series if is_merged else runs)
    return replace(schedule, blocks=series, anchors=file) if is_merged else schedule


def _listed(sidecar: Fields, key: str, n: int) -> np.ndarray:
    """A number for each volume, or NaN."""
    try:
        return np.broadcast_to(np.array(sidecar.get(key), float), n)
    except (TypeError, ValueError, OverflowError):
        return np.full(n, np.nan)


def _source_files(
    sidecars: Sequence[Fields], counts: Sequence[int]
) -> list[tuple[Fields, np.ndarray]]:
    """Each file as it was before any import: its sidecar, and its volumes in the scan."""
    places = [_listed(s, SOURCE_VOLUME, n) for s, n in zip(sidecars, counts, strict=True)]
    names = [
        str(sidecar.get(SOURCE_IMAGE, index)) if np.isfinite(places[index]).all() else index
        for index, sidecar in enumerate(sidecars)
    ]
    owners = np.repeat([names.index(name) for name in names], counts)
    order = np.argsort(np.concatenate(places), kind="stable")
    return [(sidecars[owner], order[owners[order] == owner]) for owner in np.unique(owners)]


def _merged_parts(
    sidecar: Fields, stated: np.ndarray, sets: np.ndarray, tr: np.ndarray
) -> np.ndarray:
    """Labels of the series that a file may have been merged from.

    A scanner mostly needs a series for each set of times, so long runs of those count as such,
    unless the sidecar gives a duration that holds them all.
    """
    if np.isfinite(stated).all():
        return np.unique(stated, return_inverse=True)[1]
    runs = np.cumsum(np.diff(sets, prepend=sets[0]) != 0)
    whole = (stated_number(sidecar, "AcquisitionDuration") or 0) >= 0.99 * tr.sum()
    return 0 * runs if whole or len(runs) < _SHORTEST_SERIES * (runs[-1] + 1) else runs


def _is_stored_as_acquired(sidecar: Fields) -> bool:
    """Only a scanner's own series is known to be. Older ones of Philips are sorted by b-value."""
    maker = str(sidecar.get("Manufacturer", "")).lower()
    if "philips" in maker:
        release = re.findall(r"\d{1,9}", str(sidecar.get("SoftwareVersions")))[:2]
        return tuple(map(int, release)) >= _PHILIPS_IN_ORDER
    return maker.startswith(("siemens", "ge")) and not isinstance(sidecar.get("EchoTime"), list)


def _spread(
    times: np.ndarray, series: np.ndarray, unsure: np.ndarray, *keys: np.ndarray
) -> np.ndarray:
    """As if any sorting by a key had come after the scan, and each group had spanned its series."""
    spread = times.copy()
    for label in np.unique(series[unsure]):
        own = np.flatnonzero(series == label)
        own = own[np.argsort(times[own], kind="stable")]
        for members in _sorted_groups(own, *keys):
            shares = (np.arange(len(members)) + 0.5) / len(members)
            spread[members] = times[own[0]] + shares * np.ptp(times[own])
    return spread


def _distinct(readings: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
    return tuple(
        t for i, t in enumerate(readings) if not any(np.allclose(t, u) for u in readings[:i])
    )


def _sorted_groups(volumes: np.ndarray, *keys: np.ndarray) -> list[np.ndarray]:
    """The volumes, parted by the first key that they are sorted by. Empty if there is none."""
    for key in keys:
        ends = np.flatnonzero(np.diff(key[volumes])) + 1
        if 0 < len(ends) < len(np.unique(key[volumes])):
            return np.split(volumes, ends)
    return []


def _unbroken_runs(sidecars: Sequence[Fields], file: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Labels that change when the scanner rests or is adjusted anew, which may restore its gain."""
    order = np.argsort(times, kind="stable")
    broken = np.diff(times[order]) > _BREAK
    for key in _ADJUSTMENTS:
        if all(sidecar.get(key) is not None for sidecar in sidecars):
            values = np.array([str(sidecar[key]) for sidecar in sidecars])[file[order]]
            broken |= values[1:] != values[:-1]
    return np.asarray(np.cumsum([0, *broken])[np.argsort(order)])
