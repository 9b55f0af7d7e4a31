"""What pooling makes of bundles that cross: changes, intervals, grey matter and lesions.

    python -m benchmarks.pooling [--tables NAME ...] [--tissues 18]

Simulations are under the designed protocol at SNR 100, as measured and after denoising ("raw").
"""

import argparse
from dataclasses import replace
from itertools import product

import numpy as np

from benchmarks.crossing_bundles import GREY, A, B, Crossing, Scan, scaled
from benchmarks.departures import DEPARTURES, NEURITES, grey_matter
from benchmarks.tables import percent, print_chosen, print_header, print_row
from bids_mcdpc.simulate.tissue import draw_bundle

CHANGES = {"t2axon": 1.1, "faxon": 0.7, "t2extra": 1.3, "odi": 1.5, "t1axon": 1.1}
NAMES = ("t2axon", "faxon", "t2extra")
LESIONS = {
    "`t2axon` +30%": ("t2axon", {"t2axon": 1.3}),
    "`faxon` −40%": ("faxon", {"faxon": 0.6}),
    "Swelling, in `faxon`": ("faxon", {"faxon": 0.5, "along": 1.3, "across": 1.9, "t2extra": 2.5}),
}


def shares_found(before: Scan, after: Scan, name: str) -> np.ndarray:
    """How much of the first bundle's relative change shows in it, and in the other."""
    true, found = (
        after.means(get(after, name)) / before.means(get(before, name)) - 1
        for get in (Scan.truth, Scan.values)
    )
    return found / true[0]


def changes(_: argparse.Namespace) -> None:
    print_header("Data", "Change in A", "Found in A", "In B", "`t2axon` moves in A, %", "In B")
    cases = {"Corrected": (3, False), "Raw": (3, True), "Never alone": (0, False)}
    for title, (arms, raw) in cases.items():
        scans = {}
        for name, factor in CHANGES.items():
            crossing, kind = Crossing(arms=arms), "inversion-t2" if name == "t1axon" else "designed"
            before = scans[kind] = scans.get(kind) or Scan(crossing, kind, raw=raw)
            after = Scan(replace(crossing, bundles=(scaled(A, **{name: factor}), B)), kind, raw=raw)
            old, new = (scan.means(scan.values("t2axon")) for scan in (before, after))
            cells = [f"{share:.2f}" for share in shares_found(before, after, name)]
            cells += ["" if name == "t2axon" else f"{100 * by:+.1f}" for by in new / old - 1]
            print_row([title, f"`{name}` {factor - 1:+.0%}", *cells])


FAMILIES = {
    "Adult": ("adult", False, None),
    "Adult, raw": ("adult", True, None),
    "Adult, never alone": ("adult", False, None),
    "Lesions": ("lesion", False, None),
    "Bending": ("bending", False, None),
    "Wide axons": ("adult", False, DEPARTURES["Wide axons"]),
    "Glia": ("adult", False, DEPARTURES["Glia"]),
}


def intervals(parsed: argparse.Namespace) -> None:
    """Each cell: the mean's bias, its interval's half-width, how often that holds; then voxels'."""
    print_header("Tissue", *(f"`{name}`: bias, ±, held, voxels held, %" for name in NAMES))
    for title, (kind, raw, altered) in FAMILIES.items():
        rows = []
        for seed in range(parsed.tissues if title.startswith("Adult") else parsed.tissues // 3):
            rng = np.random.default_rng(seed)
            bundles = draw_bundle(rng, kind), draw_bundle(rng, kind)
            crossing = Crossing(
                bundles, 7, 0 if "never" in title else 2, 4, rng.uniform(60, 90), seed
            )
            scan = Scan(replace(crossing, altered=altered or crossing.altered), raw=raw)
            rows.append([scan.errors(name) for name in NAMES])
        cells = [
            f"{100 * bias:+.1f}, {percent(width)}, {percent(held, 0)}, {percent(each, 0)}"
            for bias, width, held, each in np.mean(rows, axis=(0, 3))
        ]
        print_row([title, *cells])


def grey(parsed: argparse.Namespace) -> None:
    """Every voxel of a crossing holds some grey matter, with or without a cortex in the mask."""
    titles = (f"`{name}`: bias, ±, held, %" for name in NAMES)
    print_header("Grey matter", "Share", "Its signal from", *titles, "`fgrey`")
    kinds = {"Cells": GREY, "Cells and neurites": NEURITES}
    for (title, kind), (share, cortex) in product(kinds.items(), ((0.15, 3), (0.3, 3), (0.3, 0))):
        rows, shares, altered = [], [], grey_matter(kind, share)
        for seed in range(parsed.tissues // 6):
            rng = np.random.default_rng(seed)
            bundles = draw_bundle(rng), draw_bundle(rng)
            scan = Scan(
                Crossing(bundles, 7, 2, 4, seed=seed, altered=altered, grey=kind, cortex=cortex)
            )
            rows.append([scan.errors(name)[:3] for name in NAMES])
            shares.append(scan.means(scan.values("fgrey")))
        cells = [
            f"{100 * bias:+.1f}, {percent(width)}, {percent(held, 0)}"
            for bias, width, held in np.mean(rows, axis=(0, 3))
        ]
        print_row([title, share, "scan" if cortex else "prior", *cells, f"{np.mean(shares):.2f}"])


def repeats(_: argparse.Namespace) -> None:
    """Twelve scans of one tissue, and the mean over all of its first bundle."""
    print_header("Data", *(f"`{name}`: SD between scans, `se`, %" for name in NAMES))
    for title, raw in (("Corrected", False), ("Raw", True)):
        scans = [Scan(Crossing(arms=4), raw=raw, noise=seed) for seed in range(12)]
        found = (np.transpose([scan.whole_bundle(name) for scan in scans]) for name in NAMES)
        errors = (np.array([means.std(ddof=1), se.mean()]) / means.mean() for means, se in found)
        print_row([title, *(", ".join(map(percent, pair)) for pair in errors)])


def lesions(_: argparse.Namespace) -> None:
    """The share of its contrast that a lesion of 3³ voxels in the first bundle keeps."""
    print_header(
        "Lesion", "Data", "Lies in", "Each voxel's own", "Pooled", "Pooled, in the other bundle"
    )
    for (title, (name, factors)), raw in product(LESIONS.items(), (False, True)):

        def lesion(place, factors=factors):
            return factors if min(_away(place, x) for x in (1, 9)) < 2 else {}

        scan = Scan(Crossing(width=9, arms=5, depth=5, lesion=lesion), raw=raw)
        for where, x, around in (("one bundle", 1, ~scan.crossed), ("a crossing", 9, scan.crossed)):
            inside, outside = _away(scan.places, x) < 2, around & (_away(scan.places, x) > 2)
            outside &= _away(scan.places, 10 - x) > 2
            tables = scan.truth(name), scan.values(name, model="sm"), scan.values(name)
            with np.errstate(invalid="ignore"):
                true, own, pooled = (scan.means(t, inside) - scan.means(t, outside) for t in tables)
            cells = (f"{c / true[0]:.2f}".replace("nan", "") for c in (own[0], *pooled))
            print_row([title, "raw" if raw else "corrected", where, *cells])


def _away(places: np.ndarray, x: int) -> np.ndarray:
    return np.abs(places - [x, 9, 2]).max(axis=-1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tissues", type=int, default=18)
    print_chosen(parser, changes, intervals, grey, repeats, lesions)


if __name__ == "__main__":
    main()
