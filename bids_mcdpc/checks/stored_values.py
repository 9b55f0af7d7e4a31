"""Values that are no measurement: blank volumes, and integers that wrapped or were clipped."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from bids_mcdpc.core.codes import ERROR
from bids_mcdpc.core.findings import Finding
from bids_mcdpc.physics.acquisition import B_ZERO, Acquisition
from bids_mcdpc.physics.relaxation import choose_dimensions

FEWEST_VOXELS = 4  # in fewer, rounding can make zeros of noise
_DECAY = 0.2  # ms/µm²: this much more weighting darkens any tissue
_BY_CHANCE = 1e-6  # that rounded noise is equal in all voxels


def blank_volumes(signals: np.ndarray, acquisition: Acquisition) -> np.ndarray:
    """Which volumes (n,) of ``signals`` (voxels, n) are blank. Zeros may be a masked background.

    Simulations without noise have whole shells that are constant. Such a shell is kept unless no
    tissue could give it.
    """
    columns = [column[np.isfinite(column) & (column != 0)] for column in signals.T]
    sizes = np.array([len(column) for column in columns])
    if sizes.max() < FEWEST_VOXELS:
        return np.zeros(len(sizes), bool)
    blank = (sizes == 0) & np.isfinite(signals).any(axis=0)
    varying = np.array([len(column) > 1 and np.ptp(column) > 0 for column in columns])
    if not varying.any():
        return blank
    b, shells = acquisition.b, acquisition.shells
    constant = ~varying & (sizes >= FEWEST_VOXELS)
    means = np.array([column.mean(dtype=float) if len(column) else 0 for column in columns])
    for v in np.flatnonzero(constant):
        if len(peers := np.flatnonzero(varying & (shells == shells[v]))):
            blank[v] = max(_chance_of_a_tie(columns[p]) for p in peers) ** sizes[v] < _BY_CHANCE
        else:
            alike = acquisition.time_sets == acquisition.time_sets[v]
            undecayed = alike & constant & (means == means[v]) & (np.abs(b - b[v]) > _DECAY)
            brighter = alike & (np.abs(means) > 2 * abs(means[v]))
            blank[v] = undecayed.any() or (b[v] <= B_ZERO and brighter.any())
    return blank


def _chance_of_a_tie(values: np.ndarray) -> float:
    """The share of the commonest value; 1 if they differ only by the rounding of floats."""
    if np.ptp(values) < 1e-5 * np.abs(values).max():
        return 1.0
    return float(np.unique(values, return_counts=True)[1].max() / len(values))


def can_do_without(blank: np.ndarray, acquisition: Acquisition) -> bool:
    """Whether the other volumes are at least half, and resolve the same relaxation."""
    if 2 * blank.sum() > len(blank):
        return False
    return choose_dimensions(acquisition.select(~blank))[0] == choose_dimensions(acquisition)[0]


def numbered(volumes: Iterable[int], most: int = 12) -> str:
    """As in 'volumes 3, 8–11'; past ``most`` runs of numbers, the rest is counted."""
    numbers = np.array(sorted(volumes))
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    words = [f"{run[0]}–{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs[:most]]
    rest = sum(map(len, runs[most:]))
    return f"volume{'s' * (len(numbers) > 1)} {', '.join(words)}" + f" and {rest} more" * (rest > 0)


# --- Integers that wrapped around or were clipped, as a series shows them before any correction.

PERIOD = 2**16
"""Past its limit, an int16 falls by this much."""

_LIMIT, _STEP = PERIOD // 2, 1024
_UNSIGNED = (2**8, 2**12, 2**16)
_DECAYED_B = 0.25  # ms/µm²; from here on, motion at an edge hardly makes a shell the brighter
_PILE = 8  # values, and times as many as the values just below have


@dataclass(frozen=True, eq=False)
class StoredValues:
    """What one pass over the n volumes of a series finds, in the units of the stored integers.

    Attributes
    ----------
    sample : (voxels, n), spread over the voxels that are not zero.
    highest, at_highest : (n,), each volume's largest value, and how many voxels have it.
    lowest : the smallest value of all.
    negatives : how many values lie in each step of 1024 below zero, from zero down.
    holes : how many voxels are NaN or infinite in some volumes, and not in all.
    zeros : whether any value is 0.
    """

    sample: np.ndarray
    highest: np.ndarray
    at_highest: np.ndarray
    lowest: float
    negatives: np.ndarray
    holes: int
    zeros: bool

    @classmethod
    def of(cls, volumes: Iterable[np.ndarray], voxels: int) -> Self:
        """With a sample of at most so many ``voxels``."""
        chosen, columns, tops = np.zeros(0, int), [], []
        lowest, negatives = 0.0, np.zeros(_LIMIT // _STEP, int)
        some, every, zeros = np.array(False), np.array(True), False
        for volume in volumes:
            if not (odd := ~np.isfinite(volume)).all():
                some, every = some | odd, every & odd
            zeros = zeros or not volume.all()
            flat = np.nan_to_num(volume.ravel("F"), posinf=0, neginf=0)
            if not len(chosen) and len(found := np.flatnonzero(flat)):
                chosen = found[np.linspace(0, len(found) - 1, min(len(found), voxels)).astype(int)]
            columns.append(flat[chosen])
            tops.append((flat.max(), np.count_nonzero(flat == flat.max())))
            lowest = min(lowest, float(flat.min()))
            steps = np.minimum(flat[flat < 0] / -_STEP, len(negatives) - 1).astype(int)
            negatives += np.bincount(steps, minlength=len(negatives))
        size = max(len(chosen), 1)
        sample = np.column_stack([np.pad(column, (0, size - len(column))) for column in columns])
        highest, at_highest = np.transpose(tops)
        holes = int(np.sum(some & ~every))
        return cls(sample, highest, at_highest, lowest, negatives, holes, zeros)

    @property
    def whole(self) -> bool:
        """Whether the values are integers, whatever type they were saved in."""
        return bool(np.abs(self.sample - np.rint(self.sample)).max() < 0.02)


def wrapped_below(values: StoredValues, acquisition: Acquisition) -> float | None:
    """If the series overflowed int16: the value below which a number is too low by ``PERIOD``.

    Negative noise is densest near zero, and overflow near the limit.
    """
    counts, top, sample = values.negatives, values.highest.max(), values.sample
    if not values.whole or values.lowest < -_LIMIT - 0.5 or not _LIMIT / 2 < top < _LIMIT:
        return None
    if counts.sum() > 1 and len(np.unique(sample[sample < 0])) == 1:
        return None  # a mark for missing values
    if acquisition.ti is not None:
        mostly_negative = np.sum(sample < 0) > np.sum(sample > 0) / 2
        may_be_signed = mostly_negative or len(np.unique(acquisition.ti)) > 1
        if may_be_signed and min(top, -values.lowest) < 0.95 * _LIMIT:
            return None
    half = len(counts) // 2
    if counts[0] < 0.1 * counts.sum():
        return 0.0
    return -_LIMIT / 2 if counts[half:].sum() > counts[half // 4 : half].sum() else None


def ceiling(values: StoredValues, acquisition: Acquisition, sound: np.ndarray) -> float | None:
    """The value at which the ``sound`` volumes (n,) were clipped, if they were."""
    if not sound.any() or (top := values.highest[sound].max()) <= 0:
        return None
    reached = sound & (values.highest == top)
    count, sample = values.at_highest[reached].sum(), values.sample[:, sound]
    below = np.unique(sample[(sample > 0.9 * top) & (sample < top)], return_counts=True)[1]
    usual = np.median(below[-_PILE:]) if len(below) else 0
    if values.whole and any(round(top) in (2**bits - 1, 2**bits) for bits in range(8, 17)):
        return float(top) if count > max(2, 3 * usual) else None
    # Without noise, equal tissue piles up too, but only at the lowest b and in all its volumes.
    at_top, shells = sample == top, acquisition.shells[sound]
    unweighted = [at_top[:, shells == s] for s in np.unique(shells[acquisition.b[sound] == 0])]
    noisy = any(np.any(own.any(axis=1) & ~own.all(axis=1)) for own in unweighted)
    cut = len(below) >= _PILE and (noisy or np.ptp(acquisition.b[reached]) > B_ZERO)
    distinct = np.any(np.abs(sample[:, reached[sound]] / top - 0.95) < 0.049) or not noisy
    return float(top) if cut and distinct and at_top.sum() >= _PILE * usual else None


def restarted_at(values: StoredValues, acquisition: Acquisition) -> int | None:
    """The limit of unsigned integers, if the brightest values passed it and began again at 0.

    Then voxels are darker at b=0 than with weighting: many bright ones, or any at all if the
    histogram ends at the limit without falling.
    """
    sample, top = values.sample, values.highest.max()
    limit = next((limit for limit in _UNSIGNED if limit / 2 < top < limit), None)
    if not limit or not values.whole or values.lowest < 0:
        return None
    edges = np.floor(limit * (1 - np.arange(4, -1, -1) / 64)) - 1.5
    *earlier, last = np.histogram(sample, edges)[0]
    cut = last >= max(20, 0.7 * np.mean(earlier)) and top >= limit - max(2, limit / 1024)
    least = limit / 32 if cut else limit / 4
    b, shells = acquisition.b, acquisition.shells
    bright, dark = np.zeros((2, len(sample)), bool)
    for shell in np.unique(shells[b > _DECAYED_B]):
        own = shells == shell
        weak = (
            (b <= b.min() + B_ZERO)
            & (acquisition.time_sets == acquisition.time_sets[own][0])
            & ~own
        )
        weak &= values.highest > 0
        if own.sum() >= 3 and weak.any():
            mean = sample[:, own].mean(axis=1)
            bright |= mean > least
            dark |= (mean > least) & (sample[:, weak].max(axis=1) < mean / 2)
    return limit if dark.sum() >= max(2, 0 if cut else 0.1 * bright.sum()) else None


# --- Finding these faults in a scan, and mending them as it is read.

_SAMPLE = 5_000_000  # values of a scan
_AGAIN = "Convert the series again, to floating point; or export it with a lower gain."


class StoredSeries(NamedTuple):
    """``read`` gives its volumes anew each time. ``unit`` is the step of the stored integers."""

    name: str
    acquisition: Acquisition
    read: Callable[[], Iterable[np.ndarray]]
    unit: float = 1.0


@dataclass(frozen=True, eq=False)
class Repairs:
    """What is mended in one series.

    Attributes
    ----------
    blank : the volumes that hold no measurement, and are left out.
    wrapped : after an overflow, values below the first number are too low by the second.
    clipped_from : values from this one up are saturated, and are left out.
    gaps : (x, y, z), the voxels whose zeros mean "not measured", and are left out.
    """

    blank: tuple[int, ...] = ()
    wrapped: tuple[float, float] | None = None
    clipped_from: float | None = None
    gaps: np.ndarray | None = None

    def __bool__(self) -> bool:
        return bool(self.blank or self.wrapped or self.clipped_from or self.gaps is not None)

    def apply(self, volume: np.ndarray, index: int) -> np.ndarray:
        """The volume of that index, mended in place, with NaN for what is left out."""
        if self.gaps is not None:
            volume[self.gaps & (volume == 0)] = np.nan
        if self.wrapped:
            volume[volume < self.wrapped[0]] += self.wrapped[1]
        if index in self.blank:
            volume[:] = np.nan
        elif self.clipped_from is not None:
            volume[volume >= self.clipped_from] = np.nan
        return volume

    def findings(self, name: str, instead: str = "") -> Iterator[Finding]:
        """Each fault of a series, and what is done about it; or else what is said ``instead``."""
        subject = f"{name} is" if name else "The data are"
        if self.blank:
            done = instead or "The fit leaves that out. Check the export and the conversion."
            yield Finding(
                "blank-volumes",
                f"{subject} blank (zero, constant or not finite) in {numbered(self.blank)}, "
                f"counted from 0. {done}",
            )
        if self.gaps is not None:
            yield Finding(
                "zeros",
                f"{subject} 0 in some volumes of {self.gaps.sum()} voxels that have a signal in "
                "the others, as where a voxel was out of view. "
                + (instead or "These zeros are no measurements, and the fit leaves them out."),
            )
        if self.wrapped:
            yield Finding(
                "wrapped-values",
                f"In {name or 'the data'}, integers above 32767 wrapped around and became "
                f"negative. {instead or 'They are read as the unsigned numbers that they were.'}",
            )
        if self.clipped_from:
            yield Finding(
                "clipped-values",
                f"{subject} clipped: the brightest values saturate at {self.clipped_from:.5g}. "
                + (instead or f"The fit leaves those out. {_AGAIN}"),
            )


def find_repairs(
    series: Sequence[StoredSeries], whole: Acquisition, findings: list[Finding]
) -> tuple[list[Repairs], list[StoredValues]]:
    """Those of each series of a scan, and what was seen of it. ``findings`` gains the rest."""
    surveys = [_survey(one, _SAMPLE // len(whole)) for one in series]
    rows = max(len(values.sample) for values, _ in surveys)
    samples = [np.pad(v.sample, ((0, rows - len(v.sample)), (0, 0))) for v, _ in surveys]
    ends = np.cumsum([len(one.acquisition) for one in series])
    blanks, repairs = np.split(blank_volumes(np.hstack(samples), whole), ends[:-1]), []
    for one, (values, own), blank in zip(series, surveys, blanks, strict=True):
        top = ceiling(values, one.acquisition, ~blank)
        if top is None and (limit := restarted_at(values, one.acquisition)):
            text = (
                f"{one.name or 'The data'}: the integers wrapped around at {limit}, so that the "
                f"brightest voxels are dark. {_AGAIN}"
            )
            findings.append(Finding("wrapped-values", text, ["all"], level=ERROR))
        # Just below, so that the rounding of the unit cannot hide a value.
        clipped = None if top is None else top * one.unit * (1 - 5e-7)
        lost = tuple(np.flatnonzero(blank).tolist())
        repairs.append(replace(own, blank=lost, clipped_from=clipped))
    return repairs, [values for values, _ in surveys]


def _survey(series: StoredSeries, voxels: int) -> tuple[StoredValues, Repairs]:
    """Its values without any overflow, and the repair of that."""

    def read(repairs: Repairs) -> StoredValues:
        volumes = (repairs.apply(volume, v) for v, volume in enumerate(series.read()))
        return StoredValues.of((volume / np.float32(series.unit) for volume in volumes), voxels)

    values = read(Repairs())
    if (below := wrapped_below(values, series.acquisition)) is None:
        return values, Repairs()
    repairs = Repairs(wrapped=(below * series.unit, PERIOD * series.unit))
    return read(repairs), repairs
