"""What denoising gains, what it blurs, and how it compares with MRtrix and DIPY.

    python benchmarks/denoising.py errors      # a smooth crossing image at SNR 30
    python benchmarks/denoising.py edges       # a sharp border, and a lesion three voxels wide
    python benchmarks/denoising.py peers [IMAGE ...] [--dipy]

`errors` and `edges` run the command on raw input. `peers` needs MRtrix's dwidenoise, runs all on
one thread, and simulates a head under the paper's protocol if no image is given.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.head import Head
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.io.importing import write_description, write_raw_scan
from bids_mcdpc.physics.components import R2
from bids_mcdpc.preproc.denoise import denoise
from bids_mcdpc.preproc.mask import brain_mask
from bids_mcdpc.simulate.phantoms import Phantom, smooth
from bids_mcdpc.simulate.planning import Score
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import Tissue, component, free_water

AFFINE = np.diag([2.0, 2.0, 2.0, 1.0])
SNR = 30
KEYS = [("count", None), ("direction", None), ("t2", "median"), ("diso", "median")]


def scored(phantom: Phantom, mask: np.ndarray, options: list[str]) -> Score:
    """The command's maps of some voxels of a phantom, beside their truth."""
    with tempfile.TemporaryDirectory() as name:
        bids, out, work, mask_file = (Path(name, part) for part in ("bids", "out", "w", "m.nii"))
        write_description(bids, "Benchmark")
        write_raw_scan(bids, "sub-01", 1000 * phantom.image(protocol(), SNR), AFFINE, protocol())
        nib.Nifti1Image(mask.astype(np.uint8), AFFINE).to_filename(mask_file)
        command = [bids, out, "participant", "-w", work, "--mask", mask_file, *options]
        subprocess.run(
            [sys.executable, "-m", "bids_mcdpc", *command], check=True, capture_output=True
        )
        maps = {}
        for param, desc in KEYS:
            ending = f"model-mcdpc_param-{param}{f'_desc-{desc}' if desc else ''}_dwimap.nii.gz"
            maps[MapKey("mcdpc", param, desc)] = nib.load(
                next(out.rglob(f"*{ending}"))
            ).get_fdata()[mask]
    return Score(maps, [phantom.tissues[v] for v in np.flatnonzero(mask)])


def errors(options: list[str]) -> None:
    print("image      steps    three fibres  T2     Diso   axis")
    for side in (10, 5):
        phantom, mask = smooth(3 * (side,)), np.zeros(3 * (side,), bool)
        mask[:: side // 5, :: side // 5, :: side // 5] = True
        for steps, flags in (("all", []), ("none", ["--ignore", "denoise", "rician"])):
            score = scored(phantom, mask, [*flags, *options])
            t2, diso, axis = (score.error(name) for name in ("t2", "diso", "axis"))
            label = f"{side:2}³        {steps:8} {score.right_count:<13.0%}"
            print(f"{label} {t2:<6.1%} {diso:<6.1%} {axis:.1f}°")


def edges(options: list[str]) -> None:
    """Two bundles meet at x = 7. The first holds a cube whose T2 is longer by a fifth."""
    shape = (14, 9, 9)
    first, second, lesion = (
        Tissue((component(0.9, 0.8, 0.75, t2, axis=axis),), free_water(0.1))
        for t2, axis in ((0.07, (0, 1, 0)), (0.1, (0, 0, 1)), (0.084, (0, 1, 0)))
    )
    names = ["far from both", "first side of border", "second side", "lesion", "around lesion"]
    regions = np.full(shape, -1)
    regions[0, :3], regions[6, 2:7, 2:7], regions[7, 2:7, 2:7] = 0, 1, 2
    regions[1:6:4, 3:6, 3:6] = regions[2:5, 2:7:4, 3:6] = 4
    regions[2:5, 3:6, 3:6] = 3
    tissues = [
        lesion if regions[x, y, z] == 3 else first if x < 7 else second
        for x, y, z in np.ndindex(shape)
    ]
    score = scored(Phantom(shape, tissues), regions >= 0, options)
    counts, labels = score.maps[MapKey("mcdpc", "count")], regions[regions >= 0]
    print("region                true T2  median T2  one fibre  axis")
    for label, name in enumerate(names):
        found = labels[score.voxel] == label
        true = 1000 / tissues[np.flatnonzero(regions == label)[0]].fibres[0][0, R2]
        t2, angle = 1000 * np.median(score.fitted("t2")[found]), np.median(score.angles[found])
        single = np.mean(counts[labels == label] == 1)
        print(f"{name:21} {true:<8.0f} {t2:<10.1f} {single:<10.0%} {angle:.1f}°")


def peers(images: list[Path], dipy: bool) -> None:
    if images:
        data = np.concatenate([nib.load(path).get_fdata(dtype=np.float32) for path in images], -1)
    else:
        data = Head((44, 52, 9), 4.0).scan(protocol(), SNR)[4:16, 20:32]
    data = np.ascontiguousarray(data)
    mask, started = brain_mask(data), time.process_time()
    stand_in = protocol().select(np.linspace(0, 685, data.shape[3]).astype(int))  # costs the same
    ours = denoise(data, stand_in).noise
    seconds = time.process_time() - started
    print(f"{data.shape}: ours takes {seconds:.1f} s")
    with tempfile.TemporaryDirectory() as folder:
        nib.Nifti1Image(data, AFFINE).to_filename(Path(folder, "in.nii"))
        command = "dwidenoise in.nii out.nii -noise noise.nii -nthreads 0 -quiet"
        subprocess.run(command.split(), cwd=folder, check=True)
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        results = {
            "dwidenoise": (nib.load(Path(folder, "noise.nii")).get_fdata().copy(), usage.ru_utime)
        }
    if dipy:
        from dipy.denoise.localpca import mppca

        started = time.process_time()
        results["DIPY"] = mppca(data, return_sigma=True)[1], time.process_time() - started
    for name, (noise, theirs) in results.items():
        ratio = np.nanmedian(ours[mask] / np.where(noise > 0, noise, np.nan)[mask])
        print(f"{name}: {theirs / seconds:.1f} times our CPU; our noise map is {ratio:.3f} of its")


def main() -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("what", choices=("errors", "edges", "peers"))
    parser.add_argument("images", type=Path, nargs="*", help="series on one grid, to be joined")
    parser.add_argument("--dipy", action="store_true", help="time DIPY's mppca too")
    arguments, options = parser.parse_known_args()
    if arguments.what == "peers":
        peers(arguments.images, arguments.dipy)
    else:
        {"errors": errors, "edges": edges}[arguments.what](options)


if __name__ == "__main__":
    main()
