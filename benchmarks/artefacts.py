"""What the noise floor of many coils, drift and ringing do to the fibres, and what is left of it.

    python benchmarks/artefacts.py head [CASE ...]   # a raw simulated head through the command
    python benchmarks/artefacts.py coils             # 1 to 32 channels, with and without air
    python benchmarks/artefacts.py ringing [IMAGE]   # beside MRtrix's mrdegibbs and DIPY

Further options go to the command.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage
from tables import percent, print_header, print_row

from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.voxels import CENTRE, Voxels, read_neighbours
from bids_mcdpc.pipeline.arrays import fit_voxels
from bids_mcdpc.preproc.denoise import denoise
from bids_mcdpc.preproc.mask import brain_mask
from bids_mcdpc.preproc.ringing import PROBED_SLICES, examine, unring
from bids_mcdpc.simulate.brain import TRACTS, Brain, Scanner
from bids_mcdpc.simulate.datasets import write_brain
from bids_mcdpc.simulate.phantoms import smooth
from bids_mcdpc.simulate.planning import Score
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import add_noise, white_matter

REALISTIC = Scanner(
    channels=8,
    motion=2.0,
    eddy=0.02,
    readout=0.03,
    drift=0.08,
    truncated=True,
    partial_fourier=0.75,
)
"""Every artefact at once."""

RINGING = Scanner(truncated=True, partial_fourier=0.75)
CASES: dict[str, tuple[Scanner, list[str]]] = {
    "clean": (Scanner(), []),
    "all": (REALISTIC, []),
    "all-ignored": (REALISTIC, ["--ignore", "rician", "gibbs", "drift"]),
    "drift": (Scanner(drift=0.08), ["--ignore", "motion"]),
    "drift-ignored": (Scanner(drift=0.08), ["--ignore", "motion", "drift"]),
    "ringing": (RINGING, ["--ignore", "motion"]),
    "ringing-ignored": (RINGING, ["--ignore", "motion", "gibbs"]),
}
PARAMS = ("t2", "diso", "ddelta2")
KEYS = [("count", None), ("direction", None), ("cone", "upper")] + [
    (param, desc) for param in PARAMS for desc in ("median", "lower", "upper")
]


def scores(score: Score) -> list[str]:
    """Each value's bias, median error and coverage."""
    cells = [f"{score.error('axis'):.1f}° / {percent(score.coverage('axis'), 0)}"]
    for name in PARAMS:
        bias, error = percent(score.bias(name), sign="+"), percent(score.error(name))
        cells.append(f"{bias} / {error} / {percent(score.coverage(name), 0)}")
    return [percent(score.right_count, 0), *cells]


def sample(brain: Brain, count: int) -> np.ndarray:
    """White matter in which each tract is absent or has a fifth, off the end slices."""
    tracts = brain.regions.tracts
    clear = (tracts.sum(axis=3) > 0.95) & np.all((tracts == 0) | (tracts > 0.2), axis=3)
    clear[:, :, [0, 1, -2, -1]] = False
    mask = np.zeros(brain.shape, bool)
    mask.flat[np.random.default_rng(0).permutation(np.flatnonzero(clear))[:count]] = True
    return mask


def head(names: list[str], options: list[str], count: int, keep: Path | None) -> None:
    """The paper's protocol, one echo time after another, and shuffled within each."""
    brain, paper = Brain(), protocol()
    shuffle = np.random.default_rng(0).random(len(paper)) * (np.arange(len(paper)) > 0)
    acquisition = paper.select(np.lexsort((shuffle, paper.time_sets)))
    mask = sample(brain, count)
    tissues = [brain.tissue(tuple(voxel)) for voxel in np.argwhere(mask)]
    print_header(
        "Case", "Right count", "Axis / held", *(f"{p}: bias / error / held" for p in PARAMS)
    )
    for name in names:
        scanner, flags = CASES[name]
        with tempfile.TemporaryDirectory() as temporary:
            folder = keep / name if keep else Path(temporary)
            bids, out, mask_file = folder / "bids", folder / "out", folder / "mask.nii"
            if not bids.exists():
                write_brain(bids, "01", brain, scanner, acquisition)
            nib.Nifti1Image(mask.astype(np.uint8), brain.affine).to_filename(mask_file)
            words = [bids, out, "participant", "-w", folder / "work", "--mask", mask_file]
            command = [sys.executable, "-m", "bids_mcdpc", *words, *flags, *options]
            subprocess.run(command, check=True, capture_output=True)
            maps = {}
            for param, desc in KEYS:
                ending = f"model-mcdpc_param-{param}{f'_desc-{desc}' if desc else ''}_dwimap.nii.gz"
                image = nib.load(next(out.rglob(f"*{ending}")))
                maps[MapKey("mcdpc", param, desc)] = image.get_fdata()[mask]
        print_row([name, *scores(Score(maps, tissues))])


def coils(count: int) -> None:
    """A crossing of white matter at SNR 100, denoised and fitted as the command does."""
    acquisition, shape = protocol(), (14, 10, 7)
    phantom = smooth(shape, tissue=white_matter(np.random.default_rng(1), 2))
    tissue, rng = phantom.image(acquisition, np.inf), np.random.default_rng(0)
    chosen = np.sort(rng.permutation(len(phantom.tissues))[:count])
    positions = np.transpose(np.unravel_index(chosen, shape))
    print_header("Channels", "Air", "Found", "Right count", "Axis", *PARAMS)
    for air in (0, 5):
        clean = np.pad(tissue, [(0, 0), (0, air), (0, 0), (0, 0)])
        along = np.linspace(0, 1, shape[0])[:, None, None, None]
        cases = {str(n): (0.01, n) for n in (1, 2, 4, 8, 32)}
        cases["4 to 16"], cases["8, noise +50%"] = (0.01, 4 + 12 * along), (0.01 + along / 200, 8)
        for name, (sigma, channels) in cases.items():
            found = denoise(add_noise(clean, sigma, rng, channels), acquisition)
            rows = found.data.reshape(-1, len(acquisition), order="F")
            around, at = (
                read_neighbours(rows.__getitem__, positions, clean.shape[:3]),
                (*positions.T,),
            )
            voxels = Voxels(around[:, CENTRE], chosen, found.sigma[at], found.rank[at], around)
            seen = np.ones(1) if found.channels is None else found.channels[at]
            settings = Settings(n_bootstraps=16, founders=4)
            maps = fit_voxels(voxels, acquisition, settings, 1)
            score = Score(maps, [phantom.tissues[v] for v in chosen])
            span = "{:.1f} to {:.1f}".format(*np.quantile(seen, [0.05, 0.95]))
            print_row([name, "yes" if air else "no", span, *scores(score)])


def ours(data: np.ndarray) -> np.ndarray:
    middle = (data.shape[2] - PROBED_SLICES) // 2
    filling = examine(data[:, :, middle : middle + PROBED_SLICES], 1).zero_filling
    return np.stack([unring(data[..., v], 2, filling) for v in range(data.shape[3])], axis=3)


def mrdegibbs(data: np.ndarray) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        nib.Nifti1Image(data, np.eye(4)).to_filename(Path(folder, "a.nii"))
        subprocess.run(
            ["mrdegibbs", "a.nii", "b.nii", "-nthreads", "0", "-quiet"], cwd=folder, check=True
        )
        return nib.load(Path(folder, "b.nii")).get_fdata()


def dipy(data: np.ndarray) -> np.ndarray:
    from dipy.denoise.gibbs import gibbs_removal

    return gibbs_removal(data.copy())


def timed(method: Callable, data: np.ndarray) -> tuple[np.ndarray, float]:
    def seconds() -> float:
        return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    start = seconds()
    return method(data), seconds() - start


def ringing_phantom(with_dipy: bool) -> None:
    """Against the means over each voxel. Ringing is the error where 3×3 voxels are the same."""
    brain, acquisition = Brain(), protocol("short-t2").select(np.s_[::10])
    truth = Scanner(snr=np.inf).scan(brain, acquisition)
    spread = [f(truth, (3, 3, 1, 1)) for f in (ndimage.maximum_filter, ndimage.minimum_filter)]
    flat = (spread[0] - spread[1] < 0.02 * truth) & (truth > 0)
    thin = brain.regions.tracts[..., TRACTS.index("thin")] > 0.6
    beside = (np.roll(thin, 2, 0) | np.roll(thin, -2, 0)) & (brain.regions.grey == 1)

    def contrast(data: np.ndarray) -> np.ndarray:
        """How the thin tract's signal differs from the grey matter's, between directions."""
        step = (data[thin].mean(axis=0) - data[beside].mean(axis=0))[acquisition.b > 1.5]
        return step - step.mean()

    print_header("k-space", "Method", "Ringing left", "Error everywhere", "Thin tract", "CPU s")
    for share in (1, 0.875, 0.75, 0.625):
        raw = Scanner(snr=2000, truncated=True, partial_fourier=share).scan(brain, acquisition)
        for method in (np.copy, ours, mrdegibbs, *[dipy] * with_dipy):
            data, seconds = timed(method, raw)
            left = [
                np.linalg.norm((data - truth)[m]) / np.linalg.norm((raw - truth)[m])
                for m in (flat, truth > 0)
            ]
            kept = contrast(data) @ contrast(truth) / np.sum(contrast(truth) ** 2)
            print_row(
                [share, method.__name__, *(percent(x, 0) for x in (*left, kept)), f"{seconds:.2f}"]
            )


def ringing_real(path: Path) -> None:
    """In the brain of the first volume. Stripes are the power at the top fifth of frequencies."""
    raw = nib.load(path).get_fdata(dtype=np.float32)
    inside = ndimage.binary_erosion(brain_mask(raw, (3, 3, 3)), iterations=2)
    window = ndimage.gaussian_filter(inside.astype(float), 1)
    results = {method.__name__: timed(method, raw) for method in (ours, mrdegibbs)}
    theirs = (raw - results["mrdegibbs"][0])[..., 0][inside]

    def stripes(data: np.ndarray, axis: int) -> float:
        power = np.abs(np.fft.rfft(data[..., 0] * window, axis=axis)) ** 2
        return power.compress(np.fft.rfftfreq(raw.shape[axis]) > 0.4, axis).sum()

    print_header("Method", "Stripes left along i", "along j", "Correlation of changes", "CPU s")
    for name, (data, seconds) in results.items():
        left = [percent(stripes(data, axis) / stripes(raw, axis), 0) for axis in (0, 1)]
        alike = np.corrcoef((raw - data)[..., 0][inside], theirs)[0, 1]
        print_row([name, *left, f"{alike:.2f}", f"{seconds:.1f}"])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=("head", "coils", "ringing"))
    parser.add_argument("names", nargs="*", help=f"cases ({', '.join(CASES)}), or an image")
    parser.add_argument("--voxels", type=int, default=300)
    parser.add_argument("--keep", type=Path, help="a folder for the heads and their outputs")
    parser.add_argument("--dipy", action="store_true", help="also run its slow gibbs_removal")
    args, options = parser.parse_known_args()
    if args.what == "head":
        head(args.names or list(CASES), options, args.voxels, args.keep)
    elif args.what == "coils":
        coils(args.voxels)
    elif args.names:
        ringing_real(Path(args.names[0]))
    else:
        ringing_phantom(args.dipy)


if __name__ == "__main__":
    main()
