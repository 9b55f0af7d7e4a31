"""How well motion, eddy currents and susceptibility are corrected.

    python benchmarks/motion.py phantom [--still] [--protocol inversion] [--sitk]
    python benchmarks/motion.py real ../shared/data/brain-ap-pa
    python benchmarks/motion.py still [../shared/data/water]

`phantom` denoises and registers a simulated head at SNR 30 that moves by up to 3° and 3 mm, with
eddy currents. `real` runs the command on a scan with opposite phase encoding, as it is and with
such rigid motion added to each weighted volume. `still` shows what motion is found in uniform
objects that have none, or in a scan of a phantom.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.head import Head, displacement
from benchmarks.objects import uniform_object
from bids_mcdpc.preproc.denoise import denoise
from bids_mcdpc.preproc.mask import brain_mask
from bids_mcdpc.preproc.motion import estimate_motion
from bids_mcdpc.preproc.references import shell_members
from bids_mcdpc.preproc.resampling import Group, Stack
from bids_mcdpc.simulate.brain import random_motion
from bids_mcdpc.simulate.protocols import PROTOCOLS, protocol
from bids_mcdpc.simulate.tissue import add_noise


def phantom(arguments: argparse.Namespace) -> None:
    head, acquisition = Head(tuple(arguments.shape), arguments.zoom), protocol(arguments.protocol)
    amounts = (0, 0, 0) if arguments.still else (3, 3, 0.02)
    poses, truth = random_motion(acquisition, *amounts, seed=arguments.seed)
    data = head.scan(acquisition, 30, (poses, truth))
    started = time.process_time()
    data = np.asfortranarray(denoise(np.ascontiguousarray(data), acquisition).data)
    motion, _ = estimate_motion(Group([Stack(data, head.affine, pe_axis=1)], acquisition))
    seconds = time.process_time() - started
    before, after = (
        displacement(t, truth, head.brain, head.affine) for t in (np.eye(4), motion.transforms)
    )
    shells = shell_members(acquisition)
    medians = [np.median(after[shell]) for shell in shells]
    worst = shells[np.argmax(medians)][0]
    print(f"{seconds:.0f} s of CPU; median displacement in voxels:")
    print(f"before {np.median(before):.2f}, after {np.median(after):.2f}, in the worst of", end=" ")
    print(f"{len(shells)} shells {max(medians):.2f} (b {acquisition.b[worst]:.1f},", end=" ")
    print(f"TE {acquisition.te[worst]:g}); {sum(map(np.sum, motion.dropout))} slices flagged")
    if arguments.sitk:
        some = np.flatnonzero(acquisition.b > 1.95)[::20]
        started = time.process_time()
        found = np.array([by_simpleitk(data[..., 0], data[..., v], head.affine) for v in some])
        each = (time.process_time() - started) / len(some)
        theirs = np.median(displacement(found, truth[some], head.brain, head.affine))
        print(f"{len(some)} volumes with b ≥ 2: ours {np.median(after[some]):.2f};", end=" ")
        print(f"SimpleITK {theirs:.2f}, at {each * len(acquisition) / seconds:.1f} times the CPU")


def still_objects(arguments: argparse.Namespace) -> None:
    paper, affine = protocol("paper"), np.diag([3.0, 3, 3, 1])
    acquisition = paper.select(np.flatnonzero(np.isclose(paper.te, 0.08))[::10])
    for name, slices in (("bottle", 1), ("bottle", 8), ("box", 8), ("tubes", 1), ("ball", 22)):
        density, moved = uniform_object(name, slices), []
        for seed, snr in enumerate(3 * [15, 30, 60], 9 * arguments.seed):
            clean = density[..., None] * np.exp(-acquisition.b)
            data = add_noise(clean, 1 / snr, np.random.default_rng(seed))
            motion, _ = estimate_motion(Group([Stack(data, affine, pe_axis=1)], acquisition))
            moved.append(displacement(motion.transforms, np.eye(4), density > 0, affine))
        print(f"{name}, {slices} slices: {np.mean(np.array(moved) > 0):.1%} of", end=" ")
        print(f"{np.size(moved)} volumes moved, by at most {np.max(moved):.2f} voxel")


def still_scan(dataset: Path, folder: Path) -> None:
    image = nib.load(min(dataset.rglob("*_dwi.nii.gz")))
    mask = one_voxel(brain_mask(image.get_fdata(), image.header.get_zooms()), image.affine, folder)
    _, table = corrected(dataset, folder, mask)
    shifts = np.abs(np.linalg.solve(image.affine[:3, :3], table[:, :3].T)).max(axis=1)
    turn = np.degrees(np.linalg.norm(table[:, 3:], axis=1).max())
    print(f"Largest shifts along i, j and k: {shifts.round(2)} voxel; largest turn: {turn:.2f}°")


def by_simpleitk(fixed: np.ndarray, moving: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """The usual way: affine registration to the first volume by mutual information."""
    import SimpleITK as sitk

    images = [sitk.GetImageFromArray(np.ascontiguousarray(array.T)) for array in (fixed, moving)]
    for image in images:
        image.SetSpacing(np.diag(affine)[:3].tolist())
        image.SetOrigin(affine[:3, 3].tolist())
    method, transform = sitk.ImageRegistrationMethod(), sitk.AffineTransform(3)
    method.SetMetricAsMattesMutualInformation(32)
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(0.5, 1e-3, 100)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetShrinkFactorsPerLevel([2, 1])
    method.SetSmoothingSigmasPerLevel([3, 0])
    method.SetInitialTransform(transform, inPlace=True)
    method.Execute(*images)
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = (
        np.reshape(transform.GetMatrix(), (3, 3)),
        transform.GetTranslation(),
    )
    return matrix


def about(centre: np.ndarray, shifts: np.ndarray, turns: np.ndarray) -> np.ndarray:
    poses = np.tile(np.eye(4), (len(shifts), 1, 1))
    poses[:, :3, :3] = Rotation.from_rotvec(turns).as_matrix()
    poses[:, :3, 3] = shifts + centre - poses[:, :3, :3] @ centre
    return poses


def one_voxel(brain: np.ndarray, affine: np.ndarray, folder: Path) -> Path:
    """A mask that keeps the command's fit short."""
    voxel = np.zeros(brain.shape, np.uint8)
    voxel[tuple(np.median(np.argwhere(brain), axis=0).astype(int))] = 1
    nib.Nifti1Image(voxel, affine).to_filename(folder / "mask.nii")
    return folder / "mask.nii"


def corrected(bids: Path, folder: Path, mask: Path) -> tuple[np.ndarray, np.ndarray]:
    """The command's corrected data, and the six motion columns of its confounds."""
    command = [bids, folder / "out", "participant", "-w", folder / "work", "--mask", mask]
    subprocess.run([sys.executable, "-m", "bids_mcdpc", *command], check=True, capture_output=True)
    table = np.loadtxt(next(folder.rglob("sub-*_timeseries.tsv")), skiprows=1, usecols=range(6))
    return nib.load(next(folder.rglob("sub-*_desc-preproc_dwi.nii.gz"))).get_fdata(), table


def real(arguments: argparse.Namespace, folder: Path) -> None:
    copy = shutil.copytree(arguments.dataset, folder / "bids", copy_function=shutil.copyfile)
    rng, raw, shaken, added, weighted = np.random.default_rng(arguments.seed), [], [], [], []
    for path in sorted(copy.rglob("*_dwi.nii.gz")):
        image = nib.load(path)
        data, affine = image.get_fdata(), image.affine
        centre = affine[:3] @ [*(np.array(data.shape[:3]) - 1) / 2, 1]
        strong = np.loadtxt(str(path).replace(".nii.gz", ".bval")) > 100
        shifts, degrees = rng.uniform(-3, 3, (2, len(strong), 3)) * strong[:, None]
        poses, moved = about(centre, shifts, np.radians(degrees)), np.empty_like(data)
        for v, pose in enumerate(poses):
            back = np.linalg.solve(pose @ affine, affine)
            moved[..., v] = ndimage.affine_transform(data[..., v], back, mode="nearest").clip(0)
        nib.Nifti1Image(moved.astype(np.float32), affine).to_filename(path)
        for values, value in ((raw, data), (shaken, moved), (added, poses), (weighted, strong)):
            values.append(value)
    brain = np.any([brain_mask(data, image.header.get_zooms()) for data in raw], axis=0)
    mask = one_voxel(brain, affine, folder)
    (still, before), (again, after) = (
        corrected(bids, folder / name, mask)
        for name, bids in (("a", arguments.dataset), ("b", copy))
    )

    def rms(values: np.ndarray) -> float:
        return float(np.sqrt(np.mean(values**2)))

    def opposed(series: list[np.ndarray]) -> float:
        one, other = (s[brain][:, w].mean(axis=1) for s, w in zip(series, weighted, strict=True))
        return rms(one - other)

    ratio = opposed(np.split(still, [raw[0].shape[3]], axis=3)) / opposed(raw)
    print(f"AP-PA difference of the mean weighted image: {ratio:.2f} of the raw one")
    strong, poses = np.concatenate(weighted), np.concatenate(added)
    first, second = (about(centre, table[:, :3], table[:, 3:]) for table in (before, after))
    left = displacement(second, poses @ first, brain, affine)[strong].mean()
    given = displacement(poses, np.eye(4), brain, affine)[strong].mean()
    print(f"Added motion: {given:.2f} voxels, of which {1 - left / given:.0%} is removed")
    seen = brain[..., None] & strong & (still != 0) & (again != 0)
    change = np.concatenate(shaken, axis=3) - np.concatenate(raw, axis=3)
    remaining = rms((again - still)[seen]) / rms(change[seen])
    print(f"The change that it makes to the images: {1 - remaining:.0%} removed")


def main() -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("what", choices=("phantom", "real", "still"))
    parser.add_argument("dataset", type=Path, nargs="?", help="a BIDS dataset of one subject")
    parser.add_argument("--protocol", choices=PROTOCOLS, default="paper")
    parser.add_argument("--shape", type=int, nargs=3, default=(56, 64, 20))
    parser.add_argument("--zoom", type=float, default=3.0, help="the voxel size in mm")
    parser.add_argument("--still", action="store_true", help="no motion and no eddy currents")
    parser.add_argument("--sitk", action="store_true", help="compare with SimpleITK")
    parser.add_argument("--seed", type=int, default=2)
    arguments = parser.parse_args()
    if arguments.what == "phantom":
        phantom(arguments)
    elif arguments.what == "still" and not arguments.dataset:
        still_objects(arguments)
    elif not arguments.dataset:
        parser.error("real needs a dataset")
    else:
        with tempfile.TemporaryDirectory() as folder:
            if arguments.what == "still":
                still_scan(arguments.dataset, Path(folder))
            else:
                real(arguments, Path(folder))


if __name__ == "__main__":
    main()
