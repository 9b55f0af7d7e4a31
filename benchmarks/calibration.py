"""Whether pooled values hold, over protocols, SNR, tissues and departures from the model.

    python -m benchmarks.calibration [--tables NAME ...] [--draws 12]

The SNR is that of the unweighted image at the shortest echo time. Each bundle has about 200 voxels.
"""

import argparse
from dataclasses import replace
from itertools import product

import numpy as np

from benchmarks.crossing_bundles import A, Crossing, Scan
from benchmarks.departures import DEPARTURES
from benchmarks.tables import percent, print_chosen, print_header, print_row
from bids_mcdpc import Acquisition, Settings
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.simulate.protocols import linear_shells, protocol
from bids_mcdpc.simulate.tissue import Bundle, draw_bundle

LINEAR = {
    "One shell, b = 1000": linear_shells({0: 1, 1000: 20}),
    "One shell, b = 2000": linear_shells({0: 4, 2000: 60}),
    "Two shells": linear_shells({0: 6, 1000: 30, 2000: 60}),
    "Three shells": linear_shells({0: 9, 1000: 30, 2000: 30, 3000: 30}),
    "Three shells, two TE": linear_shells({0: 6, 1000: 20, 2000: 30, 3000: 30}, (0.06, 0.1)),
    "Two shells, three TE": linear_shells({0: 4, 1000: 20, 2500: 40}, (0.06, 0.09, 0.12)),
}
PROTOCOLS = LINEAR | {f"`{name}`": protocol(name) for name in ("designed", "paper", "inversion-t2")}
NAMES = ("daxon", "faxon", "t2axon", "t2extra", "t1axon")
MILD = ("None", "Long tails", "A minor fibre", "Still water")
SNRS = (25, 50, 100)
KINDS = ("adult", "adult", "lesion", "adult", "newborn")
REFERENCE = replace(A, faxon=0.55, daxon=2.1)
SETTINGS = Settings(n_bootstraps=8)


def scan_of(
    bundles: tuple[Bundle, ...], acquisition: Acquisition, snr: float, departure: str = "None",
    seed: int = 0, width: int = 6,
) -> Scan:  # fmt: skip
    """One bundle fills a cube. Two cross at 60° to 90°, and run on for two voxels."""
    arms, depth = (0, width) if len(bundles) == 1 else (2, 4)
    angle, altered = np.random.default_rng(seed).uniform(60, 90), DEPARTURES[departure]
    crossing = Crossing(bundles, width, arms, depth, angle, seed, altered=altered)
    first = acquisition.te.min() * (np.ptp(acquisition.te) > 0)
    left = np.mean([np.exp(-first / t2) for b in bundles for t2 in (b.t2axon, b.t2extra)])
    return Scan(crossing, acquisition, snr=snr / left, settings=SETTINGS)


def names_in(scan: Scan) -> list[str]:
    return [name for name in NAMES if MapKey("pooled", name, "median") in scan.maps]


def reference(_: argparse.Namespace) -> None:
    """An adult tissue at SNR 50. A cell: the bias of daxon and faxon, and how often each holds."""
    print_header("Protocol", *MILD)
    every = {"sm": [], "pooled": []}
    for title, acquisition in LINEAR.items():
        cells = []
        for departure in MILD:
            tissue = replace(REFERENCE, odi=0.03) if departure == "Long tails" else REFERENCE
            scan = scan_of((tissue,), acquisition, 50, departure)
            for model, rows in every.items():
                rows += [scan.errors(name, model)[:, 0] for name in names_in(scan)]
            both = (scan.errors(name)[:, 0] for name in NAMES[:2])
            cells.append("; ".join(f"{100 * e[0]:+.0f}, {percent(e[3], 0)}" for e in both))
        print_row([title, *cells])
    for model, rows in every.items():
        bias, _, _, each = np.transpose(rows)
        print(
            f"\n{model}: most fibres' intervals hold in {np.sum(each > 0.5)} of {len(each)} "
            f"combinations. The largest bias is {np.abs(bias).max():.0%}."
        )


def drawn_scan(acquisition: Acquisition, bundles: int, draw: int, width: int = 6) -> Scan:
    """The draws go through the kinds of tissue, the SNR and the departures in turn."""
    rng, kind = np.random.default_rng([bundles, draw]), KINDS[draw % len(KINDS)]
    tissues = tuple(draw_bundle(rng, kind) for _ in range(bundles))
    return scan_of(tissues, acquisition, SNRS[draw % 3], MILD[draw % 4], draw, width)


def drawn(parsed: argparse.Namespace) -> None:
    """A cell: the RMS error of a bundle's mean, its interval's half-width, how often that holds,
    and the data's share, in per cent. Last, how often single fibres' intervals hold.
    """
    print_header("Protocol", "Bundles", *(f"`{name}`" for name in NAMES), "Fibres: `pooled`, `sm`")
    for (title, acquisition), bundles in product(PROTOCOLS.items(), (1, 2)):
        found, own = {name: [] for name in NAMES}, []
        for draw in range(parsed.draws):
            scan = drawn_scan(acquisition, bundles, draw)
            seen = np.sum(scan.found & scan.crossed[:, None], axis=0) >= 10
            for name in names_in(scan):
                with np.errstate(invalid="ignore"):
                    data = scan.means(scan.values(name, "data"))
                    found[name] += list(np.vstack([scan.errors(name), data]).T[seen])
                    own += list(scan.errors(name, "sm")[3, seen])
        cells = [_cell(*np.transpose(rows)) if rows else "" for rows in found.values()]
        each = np.mean([row[3] for rows in found.values() for row in rows]), np.mean(own)
        print_row([title, bundles, *cells, ", ".join(percent(share, 0) for share in each)])


def _cell(bias, width, held, _, data) -> str:
    error, *rest = (np.mean(bias**2) ** 0.5, np.median(width), np.mean(held), np.mean(data))
    return "{}, ±{}, {}, {}".format(*(percent(share, 0) for share in (error, *rest)))


def noise(parsed: argparse.Namespace) -> None:
    """By how many per cent the means at SNR 25 and at 50 differ from those at 200."""
    print_header("Protocol", *(f"`{name}`" for name in NAMES[:4]))
    for title, acquisition in list(PROTOCOLS.items())[:7]:
        means = []
        for draw, snr in product(range(parsed.draws // 2), (25, 50, 200)):
            scan = scan_of((draw_bundle(np.random.default_rng(draw)),), acquisition, snr, seed=draw)
            means.append([scan.means(scan.values(name))[0] for name in names_in(scan)])
        means = np.reshape(means, (-1, 3, len(means[0])))
        moves = np.mean(means[:, :2] / means[:, 2:] - 1, axis=0).T
        cells = [", ".join(percent(move, sign="+") for move in pair) for pair in moves]
        print_row([title, *cells, *[""] * (4 - len(cells))])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=12)
    print_chosen(parser, reference, noise, drawn)


if __name__ == "__main__":
    main()
