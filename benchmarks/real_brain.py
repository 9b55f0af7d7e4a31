"""Real tissue, by checks that need no truth, and against MRtrix's CSD.

    python -m benchmarks.real_brain ../shared/data figure.png [--tables NAME ...]

The brain has two slices, linear encoding and two echo times. CSD is multi-tissue, on the
multi-shell series, with peaks above an amplitude of 0.1. The figure shows part of the upper slice.
"""

import argparse
import subprocess
import tempfile
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from benchmarks.real_data import Brain, agreement, fit_halves, matched, read_voxel_table, sample
from benchmarks.tables import percent, print_header, print_row
from bids_mcdpc import Fit, Settings, fit
from bids_mcdpc.method.inversion.invert import invert
from bids_mcdpc.method.voxels import Voxels
from bids_mcdpc.numerics.sphere import angle_between
from bids_mcdpc.physics.components import predict

VOXEL = ("s0", "diso", "r2", "ddelta2", "fthin")
FIBRE = [("mcdpc", "t2"), ("sm", "t2axon"), ("sm", "t2extra"), ("sm", "faxon"), ("sm", "odi")]
CHANGE = 3.0  # of R2, in 1/s
SHOWN = np.s_[22:54, 36:76, 1]


def csd_peaks(folder: Path, mask: np.ndarray) -> np.ndarray:
    """The peaks (x, y, z, 4, 3) in a mask; the responses come from the whole brain."""
    stem, brain = "brain-two-echo/sub-01/dwi/sub-01_acq-te091_dwi", "masks/brain-two-echo.nii.gz"
    image, bvec, bval = (str(folder / f"{stem}.{end}") for end in ("nii.gz", "bvec", "bval"))
    with tempfile.TemporaryDirectory() as work:
        nib.save(nib.Nifti1Image(np.uint8(mask), nib.load(image).affine), f"{work}/mask.nii")
        for words, *paths in [
            ("mrconvert -fslgrad", bvec, bval, image, "d.mif"),
            ("dwi2response dhollander d.mif wm gm csf -erode 0 -mask", str(folder / brain)),
            ("dwi2fod msmt_csd d.mif wm wm.mif gm gm.mif csf csf.mif -mask mask.nii",),
            ("sh2peaks wm.mif peaks.nii -num 4 -threshold 0.1 -mask mask.nii",),
        ]:
            subprocess.run([*words.split(), *paths, "-quiet"], cwd=work, check=True)
        return np.nan_to_num(nib.load(f"{work}/peaks.nii").get_fdata()).reshape(*mask.shape, 4, 3)


def angles_to_nearest(axes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """From axes (v, 3) to each of others (v, k, 3), of which absent ones are at 90°."""
    return np.where(others.any(axis=-1), angle_between(axes[:, None], others), 90)


def halves(brain: Brain, _: argparse.Namespace) -> None:
    mask = brain.white_matter()
    mask[..., 0] = False  # the two slices lie far apart, and must not be pooled
    both = fit_halves(brain.data, brain.acquisition, Settings(), mask)
    seeds = [fit(brain.data, brain.acquisition, mask, random_seed=seed) for seed in (0, 1)]
    titles = "Halves differ by, %", "Correlation", "Within their intervals, %", "Seeds differ by, %"
    print_header(f"{mask.sum()} voxels", *titles)
    for key in FIBRE:
        difference, correlation, agreeing = agreement(*both, *key)
        cells = percent(difference), f"{correlation:.2f}", percent(agreeing, 0)
        print_row(["`{}` `{}`".format(*key), *cells, percent(agreement(*seeds, *key)[0], 2)])
    for name in VOXEL:
        pairs = [[one.map("dtd", name)[mask] for one in pair] for pair in (both, seeds)]
        apart = [percent(np.median(2 * np.abs(a - b) / (a + b + 1e-12))) for a, b in pairs]
        print_row([f"`dtd` `{name}`", apart[0], "", "", apart[1]])


def rates(result: Fit, key: tuple[str, str], fibres: tuple) -> np.ndarray:
    return 1 / result.map(*key)[fibres]


def changes(brain: Brain, _: argparse.Namespace) -> None:
    """R2 is raised in whole voxels, and in one of two single-fibre voxels that are then added."""
    acquisition = brain.acquisition
    decay, signals = np.exp(-CHANGE * acquisition.te), brain.data[brain.white_matter(600)]
    before, after = fit(signals, acquisition), fit(signals * decay, acquisition)
    single = np.flatnonzero((before.count == 1) & (before.map("sm", "odi")[:, 0] < 0.15))
    axes = before.directions[single, 0]
    pairs = np.argwhere(angle_between(axes[:, None], axes) > 60)
    first, second = np.random.default_rng(0).permutation(pairs)[:200].T
    plain, changed = (
        fit(signals[single[first]] * factor + signals[single[second]], acquisition)
        for factor in (1, decay)
    )
    print_header("Share of the change found", "Whole voxels", "Crossings: its fibre", "The other")
    for key in FIBRE[:2]:
        old, new = matched(before, after)
        cells = [np.median(rates(after, key, new) - rates(before, key, old))]
        old, new = matched(plain, changed)
        rise = rates(changed, key, new) - rates(plain, key, old)
        for source in (first, second):
            own = angle_between(plain.directions[old], axes[source][old[0]]) < 20
            cells.append(np.median(rise[own]))
        print_row(["`{}` `{}`".format(*key), *(f"{cell / CHANGE:.2f}" for cell in cells)])


def held_out(brain: Brain, _: argparse.Namespace) -> None:
    """Every fourth volume of each shell is predicted by the mean of the solutions for the rest."""
    acquisition, signals = brain.acquisition, brain.data[sample(brain.mask, 60)]
    left = np.isin(np.arange(len(acquisition)), np.argsort(acquisition.shells, kind="stable")[::4])
    print_header("Method", "RMS error of held-out volumes")
    for method in ("published", "default"):
        voxels = Voxels(signals[:, ~left], np.arange(len(signals)))
        settings = Settings(method=method, noise_floor="off")
        components = invert(voxels, acquisition.select(~left), settings).components
        errors = [predict(own, acquisition.select(left)).mean(0) for own in components] - signals[
            :, left
        ]
        print_row([method, f"{np.sqrt(np.mean(errors**2, axis=1)).mean():.2f}"])


def seeds(_: Brain, parsed: argparse.Namespace) -> None:
    print_header("Voxel", "Fibres, over 30 seeds", "Intervals that hold the seeds' median, %")
    for name in ("genu", "massive"):
        signals, acquisition = read_voxel_table(parsed.data / f"voxels/{name}.tsv")
        for v, signal in enumerate(signals):
            with warnings.catch_warnings(action="ignore"):  # copies share their noise, like a fault
                result, held = fit(np.tile(signal, (30, 1)), acquisition), []
            for key in [(model, param) for model, param, desc in result.names if desc == "lower"]:
                median, lower, upper = (
                    result.map(*key, d)[:, 0] for d in ("median", "lower", "upper")
                )
                held.append((lower <= np.median(median)) & (np.median(median) <= upper))
            counts = ", ".join(map(str, np.unique(result.count)))
            print_row([f"{name} `v{v}`", counts, percent(np.mean(held), 0)])


def csd(brain: Brain, parsed: argparse.Namespace) -> None:
    shown = np.zeros_like(brain.mask)
    shown[SHOWN] = brain.mask[SHOWN]
    masks = {"High FA": brain.high_fa, "White matter": brain.white_matter(400)}
    masks["Whole brain"] = sample(brain.mask, 400)
    every = np.any([shown, *masks.values()], axis=0)
    peaks, result = csd_peaks(parsed.data, every), fit(brain.data, brain.acquisition, every)
    counts = peaks.any(axis=-1).sum(axis=-1)
    titles = "Ours", "Same count, %", "Fibres 1, 2, 3 from a CSD peak", "T2 of fibre 1, ms"
    print_header("Voxels", "CSD: 0, 1, 2, 3, 4 fibres, %", *titles)
    for title, mask in masks.items():
        row, axes = [title], []
        for count in (counts, result.count):
            row.append(", ".join(percent(np.mean(count[mask] == n), 0) for n in range(5)))
        for k in range(3):
            both = mask & (result.count > k) & (counts > 0)
            angles = angles_to_nearest(result.directions[both][:, k], peaks[both]).min(axis=1)
            axes.append(f"{np.median(angles):.0f}°" if both.any() else "–")
        t2 = 1000 * np.median(result.fibres("t2")[mask & (result.count > 0)][:, 0])
        same = percent(np.mean((result.count == counts)[mask]), 0)
        print_row([*row, same, ", ".join(axes), f"{t2:.0f}"])
    draw(parsed.figure, result, peaks[SHOWN])


def draw(path: Path, result: Fit, csd_peaks: np.ndarray) -> None:
    ours = (result.directions * result.fibres("weight")[..., None])[SHOWN]
    panels = {"CSD": (csd_peaks, None), "bids-mcdpc": (ours, None)}
    for model in ("sm", "pooled"):
        panels[f"Axonal T2 of {model}, ms"] = ours, 1000 * result.map(model, "t2axon")[SHOWN]
    figure = Figure(figsize=(18, 6), layout="constrained")
    for axes, (title, (peaks, values)) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        *where, _ = index = np.nonzero(peaks.any(axis=-1))
        size = np.linalg.norm(peaks[index], axis=1, keepdims=True)
        # The image is stored LAS, so its first axis runs against the scanner's x.
        half = 0.6 * peaks[index][:, :2] * [-1, 1] / np.sqrt(size * size.max())
        ends = np.transpose(where)[:, None] + np.stack([-half, half], axis=1)
        axes.imshow(result.map("dtd", "diso")[SHOWN].T, origin="lower", cmap="gray", vmax=6)
        if values is None:
            axes.add_collection(LineCollection(ends, colors=np.abs(peaks[index]) / size))
        else:
            sticks = LineCollection(ends, array=values[index], cmap="turbo", clim=(45, 110))
            figure.colorbar(axes.add_collection(sticks), shrink=0.6)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=90)


def main() -> None:
    tables = {table.__name__: table for table in (halves, changes, held_out, seeds, csd)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=lambda name: Path(name).resolve())
    parser.add_argument("figure", type=Path)
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parsed = parser.parse_args()
    brain = Brain(parsed.data)
    for name in parsed.tables:
        tables[name](brain, parsed)


if __name__ == "__main__":
    main()
