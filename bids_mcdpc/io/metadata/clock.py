"""When each series of a scan was acquired, as far as its sidecars tell."""

import re
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np

from bids_mcdpc.io.files.text import parse_number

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
