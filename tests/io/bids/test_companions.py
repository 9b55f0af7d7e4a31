"""Files that are laid over a scan: where they lie, and whose they are."""

import nibabel as nib
import numpy as np
import pytest

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.io.bids.companions import Owner, read_companion_image
from tests.findings import codes, found
from tests.io.datasets import LAS, SHAPE, only_scan, refusal, write_image, write_series

OURS = Owner("01", "pre")
VALUES = np.arange(24, dtype="f4").reshape(SHAPE)
TILTED = np.array([[0, 0.6, -2.4, 5], [1, 0, 0, -7], [0, -0.8, -1.8, 9], [0, 0, 0, 1]])


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.mgz", "a.mgh"])
@pytest.mark.parametrize("values", [VALUES, VALUES[..., None] * np.arange(9, dtype="f4")])
def test_an_image_comes_on_its_own_grid(tmp_path, name, values):
    kind = nib.MGHImage if ".mg" in name else nib.Nifti1Image
    kind(values, TILTED).to_filename(tmp_path / name)
    read, affine, warnings = read_companion_image(tmp_path / name, OURS)
    assert np.array_equal(read, values) and np.allclose(affine, TILTED, atol=1e-5) and not warnings
    with pytest.raises(InputError, match="Give an image of 3 volumes"):
        read_companion_image(tmp_path / name, OURS, volumes=3)
    for kept in (30, 95, 150):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-kept])
        with pytest.raises(InputError, match=r"cut off|empty"):
            read_companion_image(tmp_path / name, OURS)


@pytest.mark.parametrize(
    ("name", "owner", "said"),
    [
        ("sub-02_dseg", OURS, "name states sub-02, but the scan is sub-01"),
        ("aseg.sub-011", OURS, "sub-011"),
        ("sub-01_ses-post_mask", OURS, "ses-post"),
        ("sub-01_ses-post_mask", Owner("01"), "no session"),
        ("sub-02/mri/aseg", OURS, "folder states sub-02"),
        ("sub-01_ses-post/mri/aseg", OURS, "folder states ses-post"),
        ("sub-01_space-T1w_dseg", OURS, "T1w"),
        ("sub-01_space-orig_dseg", Owner("01", None, "ACPC"), "in ACPC space"),
        ("tpl-MNI152NLin6Asym_dseg", OURS, "MNI152NLin6Asym"),
        ("aal_MNI152_2mm", OURS, "MNI space"),
        ("sub-01_dseg", OURS, None),
        ("sub-02/sub-01_ses-pre_space-orig_dseg", OURS, None),
        ("sub-02/study/sub-01/aseg", OURS, None),
        ("sub-01_space-ACPC_dseg", Owner("01", None, "ACPC"), None),
        ("sub-01_space-dwi_atlas-MNI_dseg", Owner("01", None, "ACPC"), None),
        ("aal_mni_to_dwi", OURS, None),
        ("sub-02_ses-x_mask", Owner(""), None),
    ],
)
def test_a_name_that_states_another_scan_is_told(tmp_path, name, owner, said):
    warnings = read_companion_image(write_image(tmp_path / f"{name}.nii", VALUES), owner).warnings
    assert codes(warnings) == ["foreign-file"] * bool(said)
    assert not said or found(warnings, "foreign-file", f"{name}.nii: ", said)


def test_a_header_that_states_another_scan_or_no_orientation_is_told(tmp_path):
    image = nib.Nifti1Image(VALUES, LAS)
    image.set_sform(LAS, "mni")
    image.header["descrip"] = "lesion of sub-07"
    image.to_filename(path := tmp_path / "a.nii")
    (warning,) = read_companion_image(path, OURS).warnings
    found([warning], "foreign-file", path, "sub-07", "MNI152")
    assert not read_companion_image(path, Owner("07", None, "MNI152NLin6Asym")).warnings

    image = nib.MGHImage(VALUES, LAS)
    image.to_filename(path := tmp_path / "a.mgh")
    path.write_bytes(path.read_bytes()[:28] + bytes(2) + path.read_bytes()[30:])
    found(read_companion_image(path, OURS).warnings, "orientation", path)


def test_masks_come_the_same_way(tmp_path):
    centred = nib.affines.from_matvec(2 * np.eye(3), [-3, -2, -1])
    write_series(tmp_path / "bids", affine=centred)
    image = nib.Nifti1Image(VALUES, None)
    image.header.set_zooms((2, 2, 2))
    image.to_filename(mask := tmp_path / "sub-02_mask.nii")
    warnings = only_scan(tmp_path / "bids", mask=mask).warnings
    assert found(warnings, "orientation", mask) and found(warnings, "foreign-file", mask)
    write_series(tmp_path / "bids", affine=TILTED)
    assert "neither an sform nor a qform" in refusal(tmp_path / "bids", mask=mask)


def test_a_mask_may_state_the_template_that_its_series_state(tmp_path):
    series = write_series(tmp_path / "bids").with_suffix(".nii.gz")
    for path, values in ((series, nib.load(series).get_fdata()), (tmp_path / "m.nii", VALUES)):
        image = nib.Nifti1Image(values, LAS)
        image.set_sform(LAS, "mni")
        image.to_filename(path)
    assert not only_scan(tmp_path / "bids", mask=tmp_path / "m.nii").warnings
