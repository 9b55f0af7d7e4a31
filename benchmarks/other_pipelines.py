"""Slabs of white matter, and what other software makes of their images."""

import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_mcdpc.physics.noise_floor import amplitude
from bids_mcdpc.simulate.phantoms import Phantom
from bids_mcdpc.simulate.tissue import ADULT, crossing_frames, draw_bundle, voxel_of


def slab(shape, bundles, seed, texture=0.0):
    """Bundles that turn slowly. With ``texture``, each value scatters so much between voxels."""
    rng = np.random.default_rng([seed, bundles])
    drawn, frames = [draw_bundle(rng) for _ in range(bundles)], crossing_frames(rng, bundles)
    twist, tissues = rng.normal(0, 0.02, (3, 3)), []
    for place in np.argwhere(np.ones(shape)):
        own = [
            replace(one, **{name: getattr(one, name) * rng.lognormal(0, texture) for name in ADULT})
            for one in drawn
        ]
        turn = Rotation.from_rotvec(twist @ place).as_matrix()
        tissues.append(voxel_of(own, [1, 1.2][:bundles], turn @ frames))
    return Phantom(shape, tissues)


def dwidenoise(data):
    """MRtrix's denoised image and noise map."""
    with tempfile.TemporaryDirectory() as folder:
        raw, denoised, noise = (Path(folder, f"{name}.nii") for name in ("raw", "out", "noise"))
        nib.Nifti1Image(data, np.eye(4)).to_filename(raw)
        command = ["dwidenoise", "-quiet", "-nthreads", "0", raw, denoised, "-noise", noise]
        subprocess.run(command, check=True)
        return tuple(nib.load(path).get_fdata(dtype="f4").copy() for path in (denoised, noise))


def without_floor(data, noise, how):
    """As DESIGNER takes it off, in squares, or by the inverse of the Rice distribution's mean."""
    if how == "squares":
        return np.sqrt(np.abs(data**2 - noise[..., None] ** 2))
    return amplitude(data, noise[..., None]).astype("f4") if how == "removed" else data


def moved(data, seed=0, order=1):
    """Each volume shifted by up to half a voxel, as motion correction interpolates it."""
    shifts = np.random.default_rng(seed).uniform(-0.5, 0.5, (data.shape[3], 3))
    pairs = zip(np.moveaxis(data, 3, 0), shifts, strict=True)
    return np.stack([ndimage.shift(v, s, order=order, mode="nearest") for v, s in pairs], axis=-1)


def upsampled(data):
    """On a grid twice as fine in its slices, whose even voxels are the old ones."""
    for axis in (0, 1):
        data = np.moveaxis(data, axis, 0)
        fine = np.repeat(data, 2, axis=0)[:-1]
        fine[1::2] = (data[1:] + data[:-1]) / 2
        data = np.moveaxis(fine, 0, axis)
    return data
