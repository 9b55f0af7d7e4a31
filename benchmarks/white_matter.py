"""The default method on realistic white matter, against the truth.

    python -m benchmarks.white_matter [--tables NAME ...] [--voxels N]

Each cell of a value is its median absolute error in per cent, then the per cent of 90% intervals
that hold the truth.
"""

import argparse
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.denoised import denoised_voxels
from benchmarks.tables import percent, print_header, print_row
from bids_mcdpc import Acquisition, Settings
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.method.voxels import Voxels
from bids_mcdpc.pipeline.arrays import fit_voxels
from bids_mcdpc.simulate.phantoms import CASES, along, smooth
from bids_mcdpc.simulate.planning import Score, score_tissue, sm_error_bounds
from bids_mcdpc.simulate.protocols import one_shell, protocol
from bids_mcdpc.simulate.tissue import (
    Tissue,
    component,
    crossing_frames,
    draw_bundle,
    voxel_of,
    white_matter,
)

SETTINGS = Settings(random_seed=4051)
VALUES = ("t2", "diso", "weight", "t2axon", "t2extra", "daxon", "faxon", "odi")
PAPER = protocol()
PER_IMAGE = 5  # neighbours share their errors, so many images are sampled sparsely
OUTSIDE = ("bending", "cylinders", "three-compartments")  # kinds beyond the fit's model


def tangle(rng: np.random.Generator, sticks: int = 80) -> Tissue:
    """Sticks on random axes. A finite number of them is slightly anisotropic by chance."""
    axes = Rotation.random(sticks, rng=rng).apply([0, 0, 1])
    return Tissue((), along(component(1, 0.75, rng.uniform(0.8, 1)), axes))


def equal_but_for_shape(rng: np.random.Generator) -> Tissue:
    """Two fibres of the same tissue. One is narrow, and either may be up to twice as heavy."""
    bundle = draw_bundle(rng)
    pair = [replace(bundle, odi=rng.uniform(*span)) for span in ((0.03, 0.07), (0.12, 0.2))]
    weights, water = rng.permutation([1, rng.uniform(1, 2)]), rng.uniform(0, 0.1)
    return voxel_of(pair, weights, crossing_frames(rng, 2), water)


def scored(tissue: Callable, snr: float, count: int, acquisition: Acquisition = PAPER) -> Score:
    return score_tissue(tissue, acquisition, snr, count, SETTINGS)


def cells(score: Score, names: Iterable[str] = VALUES) -> list[str]:
    row = [percent(score.right_count, 0), percent(score.invented, 0)]
    row.append(f"{score.error('axis'):.1f}° / {percent(score.coverage('axis'), 0)}")
    for name in names:
        error = score.error(name)
        row.append(
            "" if np.isnan(error) else f"{percent(error)} / {percent(score.coverage(name), 0)}"
        )
    return row


def header(*first: str, names: Iterable[str] = VALUES) -> None:
    print_header(*first, "Right count", "Too many", "Axis", *(f"`{name}`" for name in names))


def adult(count: int) -> None:
    header("Bundles", "SNR")
    for bundles in (1, 2, 3):
        for snr in (30, 100, 300):
            print_row(
                [bundles, snr, *cells(scored(partial(white_matter, count=bundles), snr, count))]
            )


def counts(count: int) -> None:
    print_header("Voxel", "SNR", "Right count", "Too many")
    widest = [(1, 0.2, 100), (1, 0.2, 300), (2, 0.2, 100), (2, 0.2, 300), (3, 0.15, 300)]
    rows = [
        (
            f"{bundles} of ODI {odi}",
            snr,
            partial(white_matter, count=bundles, odi=(odi, odi), anisotropy=(1, 2.5)),
        )
        for bundles, odi, snr in widest
    ]
    empty = {name: CASES[name] for name in ("water", "grey", "sticks")}
    empty |= {f"{n} random sticks": partial(tangle, sticks=n) for n in (80, 200)}
    rows += [(name, snr, tissue) for name, tissue in empty.items() for snr in (30, 300)]
    for name, snr, tissue in rows:
        print_row([name, snr, *cells(scored(tissue, snr, count // 2), ())[:2]])


def shell(count: int) -> None:
    print_header("Directions", "b", "Bundles", "0, 1, 2, 3 fibres, %", "`rmse` over the noise SD")
    for directions, b in ((30, 1000), (60, 2000)):
        for bundles in (1, 2):
            maps = scored(
                partial(white_matter, count=bundles), 30, count, one_shell(directions, b)
            ).maps
            shares = [percent(np.mean(maps[MapKey("mcdpc", "count")] == n), 0) for n in range(4)]
            rmse = 30 * np.median(maps[MapKey("dtd", "rmse", "median")])
            print_row([directions, b, bundles, ", ".join(shares), f"{rmse:.2f}"])


def denoised(count: int) -> None:
    header("Tissue", "SNR")
    for texture in (0, 0.05):
        for snr in (30, 100, 300):
            parts, tissues = [], []
            for image in range(count // PER_IMAGE):
                seed = 1000 * snr + image
                tissue = white_matter(np.random.default_rng(seed), 1 + image % 3)
                phantom = smooth((7, 7, 7), seed, tissue, texture=texture)
                voxels, truths = denoised_voxels(phantom, PAPER, snr, PER_IMAGE, seed)
                parts.append(voxels)
                tissues += truths
            names = "signals", "ids", "sigma", "rank", "neighbours"
            voxels = Voxels(*(np.concatenate([getattr(p, name) for p in parts]) for name in names))
            score = Score(fit_voxels(voxels, PAPER, SETTINGS), tissues)
            print_row(["Textured" if texture else "Smooth", snr, *cells(score)])


def differences(count: int) -> None:
    keys = [("mcdpc", "t2"), ("mcdpc", "diso")] + [("sm", name) for name in VALUES[3:]]
    print_header("SNR", *(f"`{name}`" for _, name in keys))
    for snr in (100, 300):
        maps = scored(equal_but_for_shape, snr, count).maps
        print_row(
            [snr, *(percent(np.mean(maps[MapKey(*k, "pdiff")][:, 0] < 0.05), 0) for k in keys)]
        )


def other(count: int) -> None:
    header("Tissue", "Bundles", "SNR")
    for kind in ("lesion", "newborn", "fixed", *OUTSIDE):
        acquisition = Acquisition(4 * PAPER.btensors, PAPER.te / 3) if kind == "fixed" else PAPER
        for bundles, snr in ((1, 100), (2, 300)):
            score = scored(
                partial(white_matter, count=bundles, kind=kind), snr, count // bundles, acquisition
            )
            print_row([kind, bundles, snr, *cells(score)])


def t1(count: int) -> None:
    print_header(
        "Protocol", "Bundles", "Right count", "`t1axon`", "Its Cramér-Rao bound", "`t1extra`"
    )
    for name in ("saturation", "inversion", "inversion-t2"):
        for bundles in (1, 2):
            score = scored(partial(white_matter, count=bundles), 100, count // 2, protocol(name))
            bounds = [sm_error_bounds(t, protocol(name), 100)["t1axon"] for t in score.tissues[:20]]
            right, _, _, axon, extra = cells(score, ("t1axon", "t1extra"))
            print_row([name, bundles, right, axon, percent(np.median(bounds)), extra])


def main() -> None:
    tables = {t.__name__: t for t in (adult, counts, shell, denoised, differences, other, t1)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--voxels", type=int, default=150, help="for each row; some take half")
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parsed = parser.parse_args()
    for name in parsed.tables:
        tables[name](parsed.voxels)


if __name__ == "__main__":
    main()
