"""Judges what the main job made of the sample data that ``bids-mcdpc-simulate`` writes."""

from pathlib import Path

import nibabel as nib
import numpy as np

from tests.command import angles

EXPECTED = Path(__file__).with_name("expected_outputs.txt")
MAPS = "sub-*/dwi/*_dwimap.nii.gz"


def check_outputs(out):
    """More files may come in a later release, but none may go."""
    missing = [name for name in EXPECTED.read_text().split() if not any(out.glob(name))]
    assert not missing
    images = list(out.glob(MAPS))
    assert images
    for image in images:
        assert image.with_suffix("").with_suffix(".json").is_file()


def check_truth(out, bids):
    def both(ending):
        name = f"sub-01/dwi/sub-01_model-mcdpc_param-{ending}_dwimap.nii.gz"
        return [nib.load(folder / name).get_fdata() for folder in (out, bids / "derivatives/truth")]

    count, true_count = both("count")
    assert np.mean(count == true_count) > 0.9

    axes, true_axes = (image.reshape(count.size, -1, 3) for image in both("direction"))
    voxel, true_fibre = np.nonzero(true_axes.any(axis=-1))
    nearest = np.abs(np.einsum("vfi,vi->vf", axes[voxel], true_axes[voxel, true_fibre])).argmax(1)
    errors = angles(axes[voxel, nearest], true_axes[voxel, true_fibre])
    assert np.mean(errors < 5) > 0.9
    for param in ("t2", "diso", "ddelta2"):
        fitted, true = (image.reshape(count.size, -1) for image in both(f"{param}_desc-median"))
        assert np.median(np.abs(fitted[voxel, nearest] / true[voxel, true_fibre] - 1)) < 0.1, param


def contents(out):
    """The bytes of every map, by name."""
    maps = {path.name: path.read_bytes() for path in out.glob(MAPS)}
    assert maps
    return maps
