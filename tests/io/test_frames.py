import shutil
import subprocess
from itertools import permutations

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_mcdpc.io.bids.scan import iter_joined
from bids_mcdpc.io.images import same_grid, to_grid
from bids_mcdpc.io.importing import write_raw_series
from bids_mcdpc.physics.acquisition import Acquisition
from tests.io.datasets import (
    LAS,
    SHAPE,
    VECTORS,
    B,
    only_scan,
    restored,
    six,
    tensors,
    write_series,
)

TILT = Rotation.from_euler("xyz", [20, -35, 10], degrees=True).as_matrix()
AXES = {
    "LAS": np.diag([-1.0, 1, 1]),
    "RAS": np.eye(3),
    "LPS": np.diag([-1.0, -1, 1]),
    "sagittal": np.array([[0.0, 0, 1], [-1, 0, 0], [0, 1, 0]]),
    "coronal": np.array([[-1.0, 0, 0], [0, 0, 1], [0, 1, 0]]),
    "oblique": TILT,
    "oblique, left-handed": TILT * [1, 1, -1],
}


def affine_of(axes):
    return np.block([[axes * [1.5, 2, 3], np.array([[5.0], [-7], [9]])], [np.eye(4)[3]]])


def as_bvec(world, axes):
    """The rule of BIDS, spelled out."""
    vectors = world @ axes
    return vectors * [-1, 1, 1] if np.linalg.det(axes) > 0 else vectors


@pytest.mark.parametrize("axes", AXES.values(), ids=AXES)
def test_every_storage_gives_the_same_tensors_in_scanner_space(tmp_path, axes):
    vectors, affine = as_bvec(VECTORS, axes), affine_of(axes)
    full = six(tensors(B, vectors, -0.5, np.eye(3)))
    write_series(tmp_path, "sub-01_run-1_dwi", vectors=vectors, affine=affine, BDelta=-0.5)
    write_series(tmp_path, "sub-01_run-2_dwi", vectors=0 * vectors, affine=affine, BTensor=full)
    first, second = only_scan(tmp_path).series
    for series in (first, second):
        expected = tensors(B, VECTORS, -0.5, np.eye(3))
        np.testing.assert_allclose(series.acquisition.btensors, expected, atol=1e-6)


@pytest.mark.skipif(not shutil.which("mrinfo"), reason="MRtrix is not installed")
@pytest.mark.parametrize("axes", AXES.values(), ids=AXES)
def test_mrtrix_agrees_on_what_is_read_and_written(tmp_path, axes):
    affine = affine_of(axes)
    by_hand = write_series(tmp_path, "sub-01_run-1_dwi", affine=affine)
    given = Acquisition.from_gradients(B, VECTORS, te=0.08, tr=4)
    write_raw_series(tmp_path, "sub-01_run-2_dwi", np.ones((*SHAPE, 8), "f4"), affine, given)
    read = only_scan(tmp_path).series[0].acquisition
    for base, ours in ((by_hand, read), (by_hand.with_name("sub-01_run-2_dwi"), given)):
        command = [
            "mrinfo",
            f"{base}.nii.gz",
            "-fslgrad",
            f"{base}.bvec",
            f"{base}.bval",
            "-dwgrad",
        ]
        table = np.loadtxt(subprocess.check_output(command, text=True).splitlines())
        theirs = tensors(table[:, 3], table[:, :3], 1, np.eye(3))
        np.testing.assert_allclose(ours.btensors, theirs, atol=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_any_acquisition_survives_writing_and_turns_with_its_image(tmp_path, seed):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(9, 3, rng.integers(1, 4)))
    ti = np.where(rng.random(9) < 0.5, np.nan, rng.uniform(0.1, 1, 9))
    given = Acquisition(
        roots @ roots.swapaxes(1, 2) / 4, *rng.uniform([0.05, 2], [0.1, 5], (9, 2)).T, ti
    )
    axes = Rotation.random(rng=rng).as_matrix() * rng.choice([-1, 1], 3)
    turn = Rotation.random(rng=rng).as_matrix()
    data = np.ones((*SHAPE, 9), "f4")
    write_raw_series(tmp_path, "sub-01_run-1_dwi", data, affine_of(axes), given)
    image = write_raw_series(tmp_path, "sub-01_run-2_dwi", data, affine_of(axes), given)
    turned = write_raw_series(tmp_path / "other", "sub-01_dwi", data, affine_of(turn @ axes), None)
    turned.replace(image)
    same, other = (series.acquisition for series in only_scan(tmp_path).series)
    np.testing.assert_allclose(same.btensors, given.btensors, atol=1e-5)
    np.testing.assert_allclose(other.btensors, turn @ given.btensors @ turn.T, atol=1e-5)
    np.testing.assert_allclose([same.te, same.tr, same.ti], [given.te, given.tr, ti], atol=1e-6)


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_reordered_axes_are_the_same_grid_and_a_shift_is_not(order):
    data, affine = np.arange(48.0).reshape(*SHAPE, 2), affine_of(TILT)
    for flips in np.ndindex(2, 2, 2):
        other, other_affine = restored(data, affine, order, 1 - 2 * np.array(flips))
        assert same_grid(other.shape, other_affine, SHAPE, affine)
        np.testing.assert_array_equal(to_grid(other, other_affine, affine), data)
        other_affine[0, 3] += 0.5
        assert not same_grid(other.shape, other_affine, SHAPE, affine)


def test_corrected_series_may_differ_in_axis_order(tmp_path):
    data = np.random.default_rng(0).random((*SHAPE, 8), np.float32)
    other, affine = restored(data, LAS, (2, 0, 1), (-1, 1, -1))
    write_series(tmp_path, "sub-01_run-1_dwi", data=data)
    write_series(tmp_path, "sub-01_run-2_dwi", data=other, affine=affine)
    joined = np.stack(list(iter_joined(only_scan(tmp_path, preprocessed=True))), axis=-1)
    np.testing.assert_array_equal(joined, np.concatenate([data, data], axis=-1))
