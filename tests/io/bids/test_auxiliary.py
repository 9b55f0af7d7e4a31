"""Maps of B1 and of the gradients' deviation as their makers write them, and whose a map is."""

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_mcdpc.core.auxiliary import AUXILIARY
from bids_mcdpc.core.findings import InputError, Problems
from bids_mcdpc.io.bids.auxiliary import find_map, on_grid, read_auxiliary
from bids_mcdpc.io.bids.dataset import find_scans
from tests.findings import codes, found
from tests.io.datasets import LAS, SHAPE, only_scan, write_image, write_json, write_series

TILT = Rotation.from_euler("xyz", [20, -35, 50], degrees=True).as_matrix()
AXES = {
    "RAS": np.eye(3),
    "LAS": np.diag([-1, 1, 1]),
    "LPS": np.diag([-1, -1, 1]),
    "ASL": np.array([[0, 0, -1], [1, 0, 0], [0, 1, 0]]),
    "oblique": TILT,
    "oblique, left-handed": TILT * [1, -1, 1],
}


def places(shape, affine):
    return nib.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


def coil(points):
    """Column c is the gradient of the error in coil c's field: solid harmonics of degree 3."""

    def errors(at):
        x, y, z = np.moveaxis(at, -1, 0)
        across = 4 * z**2 - x**2 - y**2
        return np.stack([x * across, 0.7 * y * across, z * (2 * z**2 - 3 * x**2 - 3 * y**2)], -1)

    rows = [(errors(points + step) - errors(points - step)) / 0.02 for step in 0.01 * np.eye(3)]
    return -2e-6 * np.stack(rows, axis=-2)


def write_deviation(path, axes, maker, transposed=False):
    affine = nib.affines.from_matvec(10.0 * axes, axes @ [-60, -60, -60])
    reversed_ = maker in ("FSL", "DESIGNER, FSL axes") and np.linalg.det(axes) > 0
    frame = axes * [-1 if reversed_ else 1, 1, 1]
    matrices = frame.T @ coil(places((13, 13, 13), affine)) @ frame + np.eye(3) * (maker != "FSL")
    volumes = (matrices if transposed else matrices.swapaxes(-1, -2)).reshape(13, 13, 13, 9)
    if maker == "QSIPrep":
        volumes[6, 6, 6] = np.nan
        write_json(path.with_suffix(".json"), {"GradientCoefficientFile": "coeff.grad"})
    image = nib.Nifti1Image(volumes.astype("f4"), affine)
    image.header["descrip"] = maker * maker.startswith("DESIGNER")
    image.to_filename(path)
    return path


@pytest.fixture(scope="module")
def tilted(tmp_path_factory):
    """A scan with a corner at the isocentre."""
    root = tmp_path_factory.mktemp("bids")
    turn = Rotation.from_euler("xz", [25, 10], degrees=True).as_matrix()
    write_series(root, affine=nib.affines.from_matvec(12 * turn))
    return only_scan(root)


@pytest.mark.parametrize("axes", AXES.values(), ids=AXES)
@pytest.mark.parametrize(
    "maker", ["FSL", "QSIPrep", "DESIGNER, FSL axes", "DESIGNER, TORTOISE axes", "unnamed"]
)
def test_each_makers_deviation_is_the_coils_own(tmp_path, tilted, axes, maker):
    path = write_deviation(tmp_path / "graddev.nii", axes, maker)
    image = read_auxiliary(AUXILIARY["grad_dev"], path, tilted)
    true = coil(places(SHAPE, tilted.affine))
    assert np.abs(on_grid(image, SHAPE, tilted.affine) - true).max() < 0.06 * np.abs(true).max()
    in_doubt = maker == "unnamed" and np.linalg.det(axes) > 0
    assert codes(image.warnings) == ["gradient-deviation"] * int(in_doubt)


@pytest.mark.parametrize("axes", AXES.values(), ids=AXES)
def test_a_deviation_by_rows_is_doubted(tmp_path, tilted, axes):
    path = write_deviation(tmp_path / "graddev.nii", axes, "QSIPrep", transposed=True)
    warnings = read_auxiliary(AUXILIARY["grad_dev"], path, tilted).warnings
    found(warnings, "gradient-deviation", path, "by rows")


HEAD = np.zeros((10, 10, 6), bool)
HEAD[3:7, 3:7, 1:5] = True


def read_b1(root, nominal, fields, name="sub-01_TB1map"):
    """B1 is 0.9 in the head, and the air holds noise. The sidecar is at the dataset's top."""
    random = np.random.default_rng(0)
    write_series(root, data=(1 + 50 * HEAD[..., None]) * random.uniform(1, 2, (*HEAD.shape, 8)))
    values = nominal * np.where(
        HEAD, 0.9, random.uniform(0, 30 if nominal < 2 else 0.1, HEAD.shape)
    )
    path = write_image(root / f"sub-01/fmap/{name}.nii.gz", values)
    write_json(root / "TB1map.json", fields)
    return read_auxiliary(AUXILIARY["b1_map"], path, only_scan(root))


@pytest.mark.parametrize(
    ("nominal", "fields", "angles"),
    [
        (1, {}, False),
        (100, {}, False),
        (100, {"Units": "percent", "ImageComments": "flip angle map", "FlipAngle": 8}, False),
        (1, {"Description": "From flip angles of 60° and 120°"}, False),
        (60, {"Units": "degree", "FlipAngle": 60}, True),
        (np.pi / 3, {"Units": "rad", "FlipAngle": 60}, True),
    ],
)
def test_the_units_of_b1_are_judged_in_the_head(tmp_path, nominal, fields, angles):
    image = read_b1(tmp_path, nominal, fields)
    assert image.values[HEAD] == pytest.approx(0.9, rel=1e-4)
    assert codes(image.warnings) == ["flip-angle"] * angles


@pytest.mark.parametrize(
    ("fields", "name"),
    [
        ({"Units": "deg"}, "sub-01_TB1map"),
        ({"ImageType": ["DERIVED", "FLIP ANGLE MAP"], "FlipAngle": 8}, "sub-01_TB1map"),
        ({"Description": "Flip angle map, after registration"}, "sub-01_TB1map"),
        ({}, "sub-01_acq-famp_TB1map"),
    ],
)
def test_angles_without_their_nominal_one_are_refused(tmp_path, fields, name):
    with pytest.raises(InputError, match=f"{name}.nii.gz holds flip angles"):
        read_b1(tmp_path, 80, fields, name)


def two_scans(root):
    for acq in "ab":
        write_series(root, f"sub-01_acq-{acq}_dwi", MultipartID=acq)


@pytest.mark.parametrize(
    ("labels", "taken", "warned"),
    [
        ([""], ["", ""], False),
        (["_acq-a"], ["_acq-a", None], False),
        (["_acq-a", "_acq-b"], ["_acq-a", "_acq-b"], False),
        (["", "_acq-b"], ["", "_acq-b"], True),
        (["_acq-c"], [None, None], True),
    ],
)
def test_a_map_goes_to_the_scan_that_it_is_named_for(tmp_path, labels, taken, warned):
    two_scans(tmp_path)
    paths = {
        label: write_image(tmp_path / f"sub-01/dwi/sub-01{label}_noise.nii", np.full(SHAPE, n + 1))
        for n, label in enumerate(labels)
    }
    problems, scans = Problems(), find_scans(tmp_path).scans
    chosen = [find_map(AUXILIARY["noise_map"], scan, [tmp_path], problems) for scan in scans]
    assert chosen == [paths.get(label) for label in taken] and not problems.errors
    assert set(codes(problems.warnings)) == ({"file-unused"} if warned else set())


@pytest.mark.parametrize("labels", [["_acq-a"], ["_acq-a", "_acq-b"], ["", "_acq-a"]])
def test_so_does_a_mask_unless_none_is_sought(tmp_path, labels):
    two_scans(bids := tmp_path / "bids")
    derived = tmp_path / "masks"
    paths = {
        label: write_image(
            derived / f"sub-01/dwi/sub-01{label}_desc-brain_mask.nii", np.ones(SHAPE), LAS
        )
        for label in labels
    }
    masks = [scan.mask for scan in find_scans(bids, derivatives=[derived]).scans]
    assert masks == [paths["_acq-a"], paths.get("_acq-b", paths.get(""))]
    assert not any(scan.mask for scan in find_scans(bids, derivatives=[derived], masks=False).scans)
