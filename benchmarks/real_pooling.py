"""Pooled values of real scans, by checks that need no truth.

    python -m benchmarks.real_pooling ../shared/data [--tables NAME ...]

The two slices of the brain with two echo times lie far apart, so each is fitted alone.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage, optimize

from benchmarks.crossing_bundles import SETTINGS
from benchmarks.real_data import Brain, agreement, fit_halves, matched
from benchmarks.tables import percent, print_chosen, print_header, print_row
from bids_mcdpc import Acquisition, Fit, fit
from bids_mcdpc.numerics.sphere import angle_between, sh_basis

NAMES = ("t2axon", "faxon", "t2extra")
RISE = 3.0  # of R2, in 1/s
NOISE = 0.026  # of that brain's white matter, as a share of its unweighted signal
MIDLINE = 53  # of its upper slice
SCANS = {"brain-ap-pa": [], "callosum": ["--preprocessed"], "brain-two-echo": ["--preprocessed"]}


def at_limit(pooled: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[float, float]:
    """The shares of fibres whose pooled daxon is above 2.95, and outside their own interval."""
    there = pooled > 0
    return np.mean(pooled[there] > 2.95), np.mean(((pooled < lower) | (pooled > upper))[there])


def limits(parsed: argparse.Namespace) -> None:
    """Through the command, with all that it does by default but for fewer solutions."""
    titles = "`daxon`: `sm`", "`pooled`", "On the limit, %", "Outside its own interval, %"
    print_header("Scan", *titles, "`faxon`: `sm`", "`pooled`")
    for name, options in SCANS.items():
        with tempfile.TemporaryDirectory() as work:
            words = parsed.data / name, "out", "participant", "--no-reports", "--n-bootstraps", "8"
            command = [sys.executable, "-m", "bids_mcdpc", *words, *options]
            subprocess.run(command, cwd=work, check=True, capture_output=True)

            def read(model: str, param: str, desc: str = "median") -> np.ndarray:
                (path,) = Path(work).glob(f"out/*/dwi/*-{model}_param-{param}_desc-{desc}_*.gz")
                return nib.load(path).get_fdata()

            pooled = read("pooled", "daxon")
            shares = at_limit(pooled, *(read("sm", "daxon", end) for end in ("lower", "upper")))
            daxon, faxon = (
                [f"{np.median(read(model, param)[pooled > 0]):.2f}" for model in ("sm", "pooled")]
                for param in ("daxon", "faxon")
            )
            print_row([f"`{name}`", *daxon, *map(percent, shares), *faxon])


def ratio_of_means(one: Fit, other: Fit, name: str) -> float:
    """Over the fibres that both have."""
    ours, theirs = matched(one, other)
    return other.map("pooled", name)[theirs].mean() / one.map("pooled", name)[ours].mean()


def with_more_noise(brain: Brain, mask: np.ndarray) -> np.ndarray:
    """With twice the variance. The data are real-valued, and have no floor."""
    unweighted = brain.data[mask][:, np.argmin(brain.acquisition.b + brain.acquisition.te)]
    sigma = NOISE * np.median(unweighted)
    return brain.data + np.random.default_rng(0).normal(0, sigma, brain.data.shape)


def changes(parsed: argparse.Namespace) -> None:
    """What is done to the data, and how the means over the white matter of the upper slice move."""
    brain, names = Brain(parsed.data), ("daxon", *NAMES)
    mask, acquisition = brain.white_matter() & (np.arange(2) == 1), brain.acquisition
    whole = fit(brain.data, acquisition, mask, SETTINGS)
    print_header("Data", *(f"`{name}`: mean moves, within the intervals, %" for name in names))
    cases = {
        "Twice the noise's variance": (with_more_noise(brain, mask), acquisition.b < np.inf),
        "Only b up to 3000": (brain.data, acquisition.b < 3.1),
        "Without b = 1000": (brain.data, np.abs(acquisition.b - 1) > 0.1),
    }
    for title, (data, used) in cases.items():
        other = fit(data[..., used], acquisition.select(used), mask, SETTINGS)
        moves = [ratio_of_means(whole, other, name) - 1 for name in names]
        within = [agreement(whole, other, "pooled", name)[2] for name in names]
        cells = (f"{100 * a:+.1f}, {percent(b, 0)}" for a, b in zip(moves, within, strict=True))
        print_row([title, *cells])
    first = whole.count > 0
    left = (np.indices(mask.shape)[0] > MIDLINE)[first]  # the image is stored from right to left
    sides = (whole.map("pooled", name)[first, 0] for name in names)
    print_row(
        [
            "Left over right",
            *(f"{100 * (v[left].mean() / v[~left].mean() - 1):+.1f}" for v in sides),
        ]
    )
    faster = fit(brain.data * np.exp(-RISE * acquisition.te), acquisition, mask, SETTINGS)
    shares = (share_of_rise(whole, faster, name) for name in ("t2axon", "t2extra"))
    print(
        "\nShare of a rise in R2 that shows in t2axon and t2extra:", *(f"{x:.2f}" for x in shares)
    )


def share_of_rise(before: Fit, after: Fit, name: str) -> float:
    old, new = matched(before, after)
    rises = 1 / after.map("pooled", name)[new] - 1 / before.map("pooled", name)[old]
    return float(np.median(rises) / RISE)


def alignment(parsed: argparse.Namespace) -> None:
    """The upper slice as it is, and with its second series moved onto the first.

    Where t2axon is short, the T2 of the signal at b = 2000 is given without any model: that of its
    mean over directions, and that of its anisotropic part.
    """
    brain = Brain(parsed.data)
    acquisition, mask = brain.acquisition, brain.mask & (np.arange(2) == 1)
    late, data = acquisition.te > 0.08, brain.data.copy()
    first, second = (data[:, :, 1, (acquisition.b < 0.06) & own].mean(-1) for own in (~late, late))

    def moved(images: np.ndarray, shift: np.ndarray) -> np.ndarray:
        shift = [*shift, *[0] * (images.ndim - 2)]
        spectra = ndimage.fourier_shift(np.fft.fft2(images, axes=(0, 1)), shift)
        return np.fft.ifft2(spectra, axes=(0, 1)).real

    def unlike(shift: np.ndarray) -> float:
        return -np.corrcoef(first[mask[..., 1]], moved(second, shift)[mask[..., 1]])[0, 1]

    shift = optimize.minimize(unlike, [0.1, 0.1], method="Powell").x
    data[..., late] = moved(data[..., late], shift)
    titles = "`t2axon` under 47 ms, %", "And `t2extra` over 100, %", "There: `t2axon`, ms"
    print_header(
        "Second series", *titles, "T2 of the mean", "Of the anisotropy", "SD of log `sm` `t2axon`"
    )
    for title, own in (("As given", brain.data), (f"Moved by {shift.round(2)} voxels", data)):
        result = fit(own, acquisition, mask, SETTINGS)
        there = result.count > 0
        axon, extra = (result.map("pooled", name)[there, 0] for name in ("t2axon", "t2extra"))
        short, spread = axon < 0.047, np.log(result.map("sm", "t2axon")[there, 0]).std()
        times = np.median(axon[short]), *_plain_times(own[there][short], acquisition)
        shares = (percent(np.mean(x)) for x in (short, short & (extra > 0.1)))
        print_row([title, *shares, *(f"{1000 * t:.0f}" for t in times), f"{spread:.2f}"])


def _plain_times(signals: np.ndarray, acquisition: Acquisition) -> list[float]:
    """From harmonics of degree 0 and 2. The late echo has b = 1500 and 2250 in place of 2000."""
    early, low, high = (
        signals[:, own] @ np.linalg.pinv(sh_basis(acquisition.axes[own], 2)).T
        for own in (np.abs(acquisition.b - b) < 0.1 for b in (2, 1.5, 2.25))
    )
    ratios = (
        np.sum(early[:, part] * low[:, part]) ** (1 / 3)
        * np.sum(early[:, part] * high[:, part]) ** (2 / 3)
        / np.sum(early[:, part] ** 2)
        for part in (slice(1), slice(1, 6))
    )
    return [-np.ptp(acquisition.te) / np.log(ratio) for ratio in ratios]


def halves(parsed: argparse.Namespace) -> None:
    brain = Brain(parsed.data)
    print_header("Slice", "Map", "Halves differ by, %", "Correlation", "Within their intervals, %")
    for z in (1, 0):  # the two slices lie far apart, and must not be pooled
        mask = brain.white_matter() & (np.arange(2) == z)
        both = fit_halves(brain.data, brain.acquisition, SETTINGS, mask)
        for key in [(model, name) for name in NAMES for model in ("sm", "pooled")]:
            difference, correlation, agreeing = agreement(*both, *key)
            cells = percent(difference), f"{correlation:.2f}", percent(agreeing, 0)
            print_row([str(z), "`{}` `{}`".format(*key), *cells])


def patches(parsed: argparse.Namespace) -> None:
    """Two real patches are added to make a crossing, and R2 is raised in one of them."""
    brain = Brain(parsed.data)
    alone = fit(brain.data, brain.acquisition, brain.white_matter(), SETTINGS, pool_reach=0)
    light = (alone.count > 0) & (alone.fibres("weight")[..., 1] < 0.1)
    cases = {"3 × 3, one fibre": (3, alone.count == 1), "4 × 4, others under 0.1": (4, light)}
    print_header("Patches", "Crossings", "`t2axon`", "Found in its bundle", "In the other")
    for title, (size, clean) in cases.items():
        corners = ndimage.minimum_filter(clean, (size, size, 1), origin=(*[-(size // 2)] * 2, 0))
        found = []
        for x, y, z in np.argwhere(corners):
            own = alone.directions[patch := np.s_[x : x + size, y : y + size, z]][..., 0, :]
            axis = np.linalg.eigh(np.einsum("xyi,xyj->ij", own, own))[1][:, 2]
            if angle_between(own, axis).max() < 25:
                found.append((brain.data[patch][:, :, None], axis))
        shares = _crossed(found, brain.acquisition)
        for model, row in zip(("sm", "pooled"), np.mean(shares, axis=0), strict=True):
            print_row([title, str(len(shares)), f"`{model}`", *(f"{x:.2f}" for x in row)])


def _crossed(found: list[tuple[np.ndarray, np.ndarray]], acquisition: Acquisition) -> list:
    """(pairs, models, 2): the share of the rise that each side of a crossing shows."""
    axes, shares = np.array([axis for _, axis in found]), []
    pairs = np.argwhere(angle_between(axes[:, None], axes) > 60)
    for pair in np.random.default_rng(0).permutation(pairs)[:24]:
        (first, _), (second, _) = (found[index] for index in pair)
        decays = 1, np.exp(-RISE * acquisition.te)
        before, after = (fit(first * by + second, acquisition, None, SETTINGS) for by in decays)
        old, new = matched(before, after)
        sides = [angle_between(before.directions[old], axis) < 25 for axis in axes[pair]]
        if all(side.any() for side in sides):
            keys = [(model, "t2axon") for model in ("sm", "pooled")]
            rises = [1 / after.map(*key)[new] - 1 / before.map(*key)[old] for key in keys]
            shares.append([[rise[side].mean() / RISE for side in sides] for rise in rises])
    return shares


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=lambda name: Path(name).resolve())
    warnings.simplefilter("ignore")
    print_chosen(parser, limits, halves, changes, patches, alignment)


if __name__ == "__main__":
    main()
