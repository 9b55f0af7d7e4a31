"""Images that the scanner reconstructed on a larger matrix than it acquired.

    python benchmarks/zero_filling.py fibres [CASE ...]   # a raw crossing through the command
    python benchmarks/zero_filling.py matrices [IMAGE]    # which matrix the noise reveals

Further options go to the command.
"""

import argparse
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage
from tables import percent, print_header, print_row

from benchmarks.objects import WINDOWS, Reconstructor
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.io.importing import write_description, write_raw_series
from bids_mcdpc.preproc.zero_filling import find_sampling
from bids_mcdpc.simulate.brain import Brain, Scanner
from bids_mcdpc.simulate.phantoms import smooth
from bids_mcdpc.simulate.planning import Score
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import white_matter

SHAPE, SNR = (18, 21, 6), 35
CASES = {
    "acquired": Reconstructor(SHAPE[:2]),
    "2": Reconstructor((36, 42)),
    "1.5": Reconstructor((27, 32)),
    "2.67x1.83": Reconstructor((48, 38)),
    "1x1.25": Reconstructor((18, 26)),
    "fermi": Reconstructor((36, 42), "fermi"),
    "hamming": Reconstructor((36, 42), "hamming"),
    "partial": Reconstructor((36, 42), partial_fourier=0.75),
    "phase": Reconstructor((33, 38)),
    "hamming-1": Reconstructor(SHAPE[:2], "hamming"),
}
VALUES = {"t2axon": "sm", "t2": "mcdpc", "diso": "mcdpc"}
KEYS = [MapKey("mcdpc", *key) for key in (("count",), ("direction",), ("cone", "upper"))]
KEYS += [MapKey(m, p, d) for p, m in VALUES.items() for d in ("median", "lower", "upper")]


def fitted(name: str, seed: int, count: int, options: list[str]) -> tuple[dict, list]:
    """The maps of some stored voxels, and the tissue of the nearest acquired ones."""
    case, acquisition, rng = CASES[name], protocol("designed"), np.random.default_rng(seed)
    phantom = smooth(SHAPE, seed, white_matter(rng, 2))
    images = 1000 * case.scan(phantom.image(acquisition, np.inf), 1 / SNR, seed)
    steps = np.divide(images.shape[:3], SHAPE)
    affine, mask = np.diag([*2 / steps, 1]), np.zeros(images.shape[:3], bool)
    places = rng.uniform((2, 2, 0), np.subtract(SHAPE, (3, 3, 1)), (count, 3))
    mask[tuple(np.rint(places * steps).astype(int).T)] = True
    nearest = np.ravel_multi_index(np.rint(np.argwhere(mask) / steps).astype(int).T, SHAPE)
    with tempfile.TemporaryDirectory() as folder:
        bids, out, work, mask_file = (Path(folder, part) for part in ("bids", "out", "w", "m.nii"))
        write_description(bids, "Benchmark")
        write_raw_series(bids, "sub-01_part-mag_dwi", np.abs(images), affine, acquisition)
        if name == "phase":
            write_raw_series(bids, "sub-01_part-phase_dwi", np.angle(images), affine, acquisition)
        nib.Nifti1Image(mask.astype(np.uint8), affine).to_filename(mask_file)
        words = [bids, out, "participant", "-w", work, "--mask", mask_file, "--no-reports"]
        command = [sys.executable, "-m", "bids_mcdpc", *words, *options]
        subprocess.run(command, check=True, capture_output=True)
        maps = {}
        for key in KEYS:
            ending = f"model-{key[0]}_param-{key[1]}{f'_desc-{key[2]}' if key[2] else ''}_dwimap"
            maps[key] = nib.load(next(out.rglob(f"*{ending}.nii.gz"))).get_fdata()[mask]
    return maps, [phantom.tissues[v] for v in nearest]


def fibres(names: list[str], images: int, count: int, options: list[str]) -> None:
    print_header("Case", "Right count", "Axis", *(f"{p}: bias / error / held" for p in VALUES))
    for name in names:
        runs = [fitted(name, seed, count, options) for seed in range(images)]
        maps = {key: np.concatenate([run[0][key] for run in runs]) for key in KEYS}
        score = Score(maps, [tissue for run in runs for tissue in run[1]])
        cells = [f"{score.error('axis'):.1f}° / {percent(score.coverage('axis'), 0)}"]
        for value in VALUES:
            bias, error = percent(score.bias(value), sign="+"), percent(score.error(value))
            cells.append(f"{bias} / {error} / {percent(score.coverage(value), 0)}")
        print_row([name, percent(score.right_count, 0), *cells])


def matrices(path: Path | None) -> None:
    """A real image's air gets a random phase, as complex noise has."""
    if path:
        data = nib.load(path).get_fdata(dtype=np.float32)
        data = data[:, :, max(data.shape[2] // 2 - 4, 0) :][:, :, :8]
        phase = np.random.default_rng(0).uniform(-np.pi, np.pi, data.shape)
        acquired = data * np.exp(
            1j * phase * (data < 4 * np.median(data[:8, :8][data[:8, :8] > 0]))
        )
    else:
        acquisition = protocol("designed").select(np.s_[::3])
        clean = Scanner(snr=np.inf, truncated=True).scan(Brain((48, 55, 4)), acquisition)
        acquired = Reconstructor(clean.shape[:2]).scan(clean, 1 / 50)

    def found(images: np.ndarray) -> str:
        lattice = find_sampling(np.abs(images))[0].lattice
        return "{}×{}".format(*lattice.shape) if lattice.zero_filled else "no"

    print_header("{}×{} zero-filled by".format(*acquired.shape), *WINDOWS)
    for factor in (1, 1.15, 1.5, 256 / 140, 2, 256 / 96):
        matrix = tuple(round(factor * n) for n in acquired.shape[:2])
        cells = [found(Reconstructor(matrix, window).images(acquired)) for window in WINDOWS]
        print_row([f"{factor:.3g}", *cells])
    print_header("Only smooth", "Taken as zero-filled")
    for width, (kind, data) in product((0.6, 1, 1.5), {"": abs(acquired), "un": acquired}.items()):
        smoothed = ndimage.gaussian_filter(data, (width, width, 0, 0))
        print_row(
            [f"Gaussian of {width}, {'before' if kind else 'after'} magnitudes", found(smoothed)]
        )
    for order in (0, 1, 3):
        volumes = [
            ndimage.zoom(abs(v), (2, 2, 1), order=order) for v in np.moveaxis(acquired, 3, 0)
        ]
        print_row([f"Upsampled by splines of order {order}", found(np.stack(volumes, axis=3))])


def main() -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("what", choices=("fibres", "matrices"))
    parser.add_argument("names", nargs="*", help=f"cases ({', '.join(CASES)}), or an image")
    parser.add_argument("--images", type=int, default=3, help="each of other tissue")
    parser.add_argument("--voxels", type=int, default=30, help="of each image")
    args, options = parser.parse_known_args()
    if args.what == "fibres":
        fibres(args.names or list(CASES), args.images, args.voxels, options)
    else:
        matrices(Path(args.names[0]) if args.names else None)


if __name__ == "__main__":
    main()
