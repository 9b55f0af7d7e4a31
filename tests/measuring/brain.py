"""The simulated brain that these tests share, its T1w, and readers of its outputs."""

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_mcdpc.io.atlas import atlas_folder, read_atlas
from bids_mcdpc.simulate.whole_brain import WholeBrain
from bids_mcdpc.tracts.registration import Image, sample

LEFT, RIGHT, SPACE = "CorticospinalTractL", "CorticospinalTractR", "MNI152NLin2009aAsym"
BRAIN = WholeBrain((37, 45, 35), seed=3, changes={LEFT: 1.5})
ATLAS = read_atlas(atlas_folder("auto"))
T1W = "sub-01/anat/sub-01_T1w.nii"
POSE = nib.affines.from_matvec(Rotation.from_rotvec([1.2, -0.7, 0.5]).as_matrix(), [90, -140, 60])
"""From the scan's mm to the T1w's."""


def t1w_of(brain):
    """With a skull, a scalp, a neck and uneven shading, and a header far off."""
    affine = nib.affines.from_matvec(3.5 * np.eye(3), [-105, -120, -150])
    centres = Image(np.empty((60, 70, 72)), affine).centres()
    places = brain.to_template(centres)
    inside = sample(ATLAS.template, places) > 0
    ventricles = nib.load(atlas_folder("auto") / "ventricles.nii.gz").get_fdata()
    white = np.interp(np.linalg.norm(ATLAS.peaks, axis=-1).sum(axis=-1), (0.05, 0.35), (0, 1))
    tissue = (
        ndimage.binary_erosion(ATLAS.template.values > 0) * (1 - ventricles) * (60 + 40 * white)
    )
    away = ndimage.distance_transform_edt(~inside, 3.5)
    neck = (np.linalg.norm(centres[..., :2], axis=-1) < 55) & (centres[..., 2] < 0)
    values = sample(Image(tissue, ATLAS.template.affine), places)
    values += (away > 8) * np.where(away < 16, 150, 70 * neck)
    noise = np.random.default_rng(0).normal(0, 3, values.shape)
    return Image(np.abs(values * np.exp(centres[..., 1] / 400) + noise), POSE @ affine)


def save_image(path, image):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(image.values.astype(np.float32), image.affine).to_filename(path)
    return path


def output(study, ending):
    return study.out / f"sub-01/dwi/sub-01_{ending}"


def rows(folder):
    return pd.read_csv(folder / "bundles.tsv", sep="\t", index_col="bundle")


def points(path):
    return nib.streamlines.load(path).streamlines.get_data()
