"""What the drift step does to T2, however a scan was timed, stored and described.

    python -m benchmarks.drift

Each scan draws its protocol, tissue, scatter and drift at random. The step gets each volume's mean
signal and the sidecars. T2 is then fitted by SciPy to another voxel, with and without the gains.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from benchmarks.tables import percent, print_header, print_row
from bids_mcdpc.io.bids.timeline import read_schedule
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.preproc.drift import LEAST_DRIFT, estimate_drift, mimics_relaxation
from bids_mcdpc.simulate.protocols import protocol, scan_order
from bids_mcdpc.simulate.tissue import white_matter

SIEMENS = {"Manufacturer": "Siemens"}
OLD_PHILIPS = {"Manufacturer": "Philips", "SoftwareVersions": "5.4.1"}


@dataclass(frozen=True)
class Case:
    """How the series, one for each echo time, are played and saved.

    pace : the range of the TRs that a volume takes, drawn for each series if ``uneven``.
    pause : the range of the rest between series, in lengths of a series.
    gain : "clock" drifts all the time, "busy" only while scanning, "restored" starts afresh.
    played, stored : the order of a series' volumes, in time and in its file.
    merged : None, or whether the one file that holds all series marks them.
    """

    pace: tuple[int, int] = (1, 1)
    uneven: bool = False
    pause: tuple[float, float] = (0.01, 0.1)
    gain: str = "clock"
    calibration: str = "shuffled"
    stored: str = "played"
    echoes: bool = False
    merged: bool | None = None
    stated: tuple[str, ...] = ("AcquisitionTime", "SeriesNumber")
    fields: dict[str, Any] = field(default_factory=dict)


CLOCK = "AcquisitionTime"
CASES = {
    "One series after another": Case(),
    "The same, by `SeriesNumber` alone": Case(stated=("SeriesNumber",)),
    "The same, shell after shell, from Siemens": Case(calibration="by b", fields=SIEMENS),
    "The same, shell after shell, from an unknown scanner": Case(calibration="by b"),
    "Echo times in four passes": Case(calibration="passes"),
    "The same, as one file": Case(calibration="passes", merged=False, stated=()),
    "Pauses of up to half a series": Case(pause=(0.1, 0.5)),
    "Long pauses, through which the gain drifts": Case(pause=(1, 3)),
    "Long pauses, in which it rests": Case(pause=(1, 3), gain="busy"),
    "2 to 6 TR a volume, with `AcquisitionDuration`": Case(
        pace=(2, 6), stated=(CLOCK, "AcquisitionDuration")
    ),
    "The same, unstated": Case(pace=(2, 6)),
    "1 to 4 TR a volume, unstated and unequal": Case(pace=(1, 4), uneven=True),
    "Sorted by b afterwards, from Philips": Case(stored="by b", fields=OLD_PHILIPS),
    "Sorted by b afterwards, 2 to 4 TR a volume": Case(stored="by b", pace=(2, 4)),
    "Unweighted volumes moved to the front": Case(stored="unweighted first"),
    "Stored at random": Case(stored="shuffled"),
    "Echoes of one excitation": Case(echoes=True, stated=(CLOCK, "SeriesNumber", "EchoNumber")),
    "The same, without `EchoNumber`": Case(echoes=True),
    "The same, without a clock": Case(echoes=True, stated=("SeriesNumber", "EchoNumber")),
    "Merged in any order, with `s_ind`": Case(merged=True, stated=()),
    "The same, unmarked": Case(merged=False, stated=(CLOCK,)),
    "Four passes, merged in any order": Case(calibration="passes", merged=True, stated=()),
    "Restored with each `ImagingFrequency`": Case(
        gain="restored", stated=(CLOCK, "ImagingFrequency")
    ),
    "Restored in four passes, unstated": Case(gain="restored", calibration="passes"),
    "Restored with each echo time, unstated": Case(gain="restored"),
}


@dataclass(frozen=True, eq=False)
class Played:
    """The volumes as stored, file after file, with their true gains."""

    acquisition: Acquisition
    gains: np.ndarray
    counts: list[int]
    sidecars: list[dict[str, Any]]


def _ordered(name: str, b: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    keys = {"shuffled": rng.random(len(b)), "by b": b.round(2), "unweighted first": b > 0.05}
    return np.argsort(keys.get(name, 0 * b), kind="stable")


def _series(case: Case, rng: np.random.Generator) -> list[Acquisition]:
    """In the order in which they are played."""
    if rng.random() < 0.25 and not case.echoes:
        whole = protocol("designed")
    else:
        short = protocol("short")
        drawn = np.sort(rng.permutation(len(short))[: rng.integers(60, 107)])
        short = short.select(np.append(np.zeros(rng.integers(12), int), drawn))  # more b=0
        echoes = np.linspace(0.06, rng.uniform(0.09, 0.15), rng.integers(2, 5))
        whole = Acquisition(
            np.tile(short.btensors, (len(echoes), 1, 1)), np.repeat(echoes, len(short)), 4.0
        )
    if case.calibration == "passes":
        whole = whole.select(scan_order(whole))
        ends = np.flatnonzero(np.diff(whole.te)) + 1
        return [whole.select(own) for own in np.split(np.arange(len(whole)), ends)]
    echoes = np.unique(whole.te) if case.echoes else rng.permutation(np.unique(whole.te))
    series, seed = [whole.select(whole.te == te) for te in echoes], rng.integers(2**32)
    rngs = [np.random.default_rng(seed) if case.echoes else rng for _ in series]
    return [s.select(_ordered(case.calibration, s.b, r)) for s, r in zip(series, rngs, strict=True)]


def play(case: Case, rng: np.random.Generator, drift: float) -> Played:
    """``drift`` is the share of the signal lost over the scan, at an even or a falling rate."""
    series = _series(case, rng)
    paces = rng.integers(case.pace[0], case.pace[1] + 1, len(series) if case.uneven else 1)
    counts = np.array([len(own) for own in series])
    lengths = 4.0 * paces * counts
    pauses = rng.uniform(*case.pause, len(series)) * lengths.mean()
    starts = (np.cumsum(lengths + pauses) - lengths - pauses) * (not case.echoes)
    origins = {"clock": starts, "busy": np.cumsum(lengths) - lengths, "restored": 0 * starts}
    ages = [
        t + np.arange(n) * length / n
        for t, length, n in zip(origins[case.gain], lengths, counts, strict=True)
    ]
    bend, oldest = rng.uniform(0.01, 1.5), max(age.max() for age in ages)
    files = []
    for number, (own, age) in enumerate(zip(series, ages, strict=True)):
        start = 36000 + starts[number]
        known = {
            CLOCK: f"{start // 3600:02.0f}:{start // 60 % 60:02.0f}:{start % 60:09.6f}",
            "SeriesNumber": number + 5,
            "EchoNumber": number + 1,
            "AcquisitionDuration": lengths[number],
            "ImagingFrequency": 123.2 + 1e-5 * number,
        }
        sidecar = case.fields | {"EchoTime": own.te[0]} | {key: known[key] for key in case.stated}
        order = _ordered(case.stored, own.b, rng)
        gains = 1 - drift * np.expm1(-bend * age / oldest) / np.expm1(-bend)
        files.append((own.select(order), gains[order], sidecar))
    if case.merged is not False or case.calibration != "passes":
        files = [files[index] for index in rng.permutation(len(files))]
    parts, gains, sidecars = zip(*files, strict=True)
    stored = Acquisition(
        np.concatenate([p.btensors for p in parts]), np.concatenate([p.te for p in parts]), 4.0
    )
    calibration = Played(
        stored, np.concatenate(gains), [len(part) for part in parts], list(sidecars)
    )
    if case.merged is None:
        return calibration
    sidecar = sidecars[0] | {"EchoTime": stored.te.tolist()}
    if case.merged:
        sidecar["SourceSeries"] = np.repeat(np.arange(len(parts)), calibration.counts).tolist()
    return replace(calibration, counts=[len(stored)], sidecars=[sidecar])


def step(calibration: Played, means: np.ndarray) -> tuple[np.ndarray, bool]:
    """The gains that the step applies, and whether it warns."""
    schedule = read_schedule(calibration.sidecars, calibration.counts, calibration.acquisition)
    if schedule is None:
        return np.ones(len(means)), True
    drift = estimate_drift(means, calibration.acquisition, schedule)
    blind = drift.outcome == "undetermined" and mimics_relaxation(
        calibration.acquisition, drift.times
    )
    return drift.gains, blind or drift.left > LEAST_DRIFT


def t2_error(signal: np.ndarray, acquisition: Acquisition, gains: np.ndarray) -> float:
    """Of tissue with a T2 of 70 ms, whose S0, R2 and diffusivity are fitted."""

    def misfit(x: np.ndarray) -> np.ndarray:
        return signal * (np.exp(x[0] - x[1] * acquisition.te - x[2] * acquisition.b) - gains)

    return abs(1 / (1 + 0.07 * least_squares(misfit, np.zeros(3), method="lm").x[1]) - 1)


def trial(
    case: Case, seed: int, correct: Callable[[Played, np.ndarray], tuple[np.ndarray, bool]] = step
) -> tuple[float, float, bool]:
    """The error of T2 without and with the step, and whether it warned. A fifth have no drift."""
    rng = np.random.default_rng(seed)
    calibration = play(case, rng, rng.choice([0, 1, 1, 1, -0.5]) * rng.uniform(0.01, 0.1))
    acquisition = calibration.acquisition
    voxels = [white_matter(rng, rng.integers(1, 4)).signal(acquisition) for _ in range(7)]
    means = np.mean(voxels[1 : rng.choice([2, 7])], axis=0) * calibration.gains
    means *= rng.normal(1, np.exp(rng.uniform(np.log(3e-4), np.log(5e-3))), len(means))
    gains, warned = correct(calibration, means)
    before, after = (t2_error(voxels[0], acquisition, calibration.gains / g) for g in (1, gains))
    return before, after, warned


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=100, help="of each case")
    parser.add_argument("--seed", type=int, default=0, help="of the first scan")
    parsed = parser.parse_args()
    print_header("Case", "Mean error without", "With the step", "Most added", "Warned")
    for title, case in CASES.items():
        seeds = range(parsed.seed, parsed.seed + parsed.scans)
        before, after, warned = np.array([trial(case, seed) for seed in seeds]).T
        errors = before.mean(), after.mean(), max(0, (after - before).max())
        print_row([title, *map(percent, errors), percent(warned.mean(), 0)])


if __name__ == "__main__":
    main()
