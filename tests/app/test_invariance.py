"""What must not change a map: storage order, processes, chunks, the mask, intensity scale."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.orientations import axcodes2ornt
from scipy.spatial.transform import Rotation

from bids_mcdpc import fit
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.derivatives.qc import read_fitted_voxels
from bids_mcdpc.pipeline.arrays import fit_voxels
from bids_mcdpc.pipeline.job import Job
from bids_mcdpc.simulate.phantoms import crossings
from bids_mcdpc.simulate.protocols import protocol
from tests.command import AFFINE, SHAPE, Study, angles, signals, two_echoes
from tests.findings import codes, issued

GRID = (3, 2, 2)
TILT = np.eye(4)
TILT[:3, :3] = Rotation.from_euler("xyz", [20, -15, 25], degrees=True).as_matrix()


def fitted_in(folder, axes, affine):
    """Maps, turned to RAS, of one phantom stored in some order. The gradients are written here by
    the rule of BIDS, so that no fault of our own writer can cancel one of our reader."""
    study, acquisition = Study(folder), protocol("short")
    image = nib.Nifti1Image(crossings(GRID).image(acquisition, 300), affine)
    image = image.as_reoriented(
        nib.orientations.ornt_transform(axcodes2ornt("RAS"), axcodes2ornt(axes))
    )
    path = study.add(data=image.get_fdata(), affine=image.affine, acquisition=acquisition)
    turn = image.affine[:3, :3] / np.linalg.norm(image.affine[:3, :3], axis=0)
    bvecs = acquisition.axes @ turn * [-1 if np.linalg.det(turn) > 0 else 1, 1, 1]
    np.savetxt(str(path).replace(".nii.gz", ".bvec"), bvecs.T)
    assert study.run("--n-bootstraps", 24) == 0
    assert np.allclose(nib.load(study.path("mcdpc", "count")).affine, image.affine, atol=1e-5)
    names = ("count", "direction")
    return [nib.as_closest_canonical(nib.load(study.path("mcdpc", n))).get_fdata() for n in names]


@pytest.mark.parametrize(
    ("axes", "affine"),
    [("RAS", AFFINE), ("LAS", AFFINE), ("LPS", AFFINE), ("PSL", AFFINE), ("LAS", TILT @ AFFINE)],
    ids=["RAS", "LAS", "LPS", "sagittal", "oblique"],
)
def test_any_storage_order_gives_the_true_fibres_in_scanner_space(tmp_path, axes, affine):
    count, direction = fitted_in(tmp_path, axes, affine)
    true = np.array([tissue.truth()["direction"] for tissue in crossings(GRID).tissues])
    found = direction.reshape(-1, 4, 3)[:, :3]
    whole = count.ravel() == 3
    assert whole.mean() > 0.8
    errors = angles(true[whole, :, None], found[whole, None]).min(axis=2)
    assert np.median(errors) < 2.5
    assert errors.max() < 12


def test_storage_order_does_not_change_the_random_numbers(study, clean):
    flipped = nib.Nifti1Image(signals(), AFFINE).as_reoriented(axcodes2ornt("LAS"))
    study.add(data=flipped.get_fdata(), affine=flipped.affine)
    assert study.run() == 0
    key = ("mcdpc", "t2", "median")
    assert np.array_equal(study.map(*key)[::-1], clean.map(*key))
    key = ("pooled", "t2", "median")
    assert np.allclose(study.map(*key)[::-1], clean.map(*key), rtol=1e-5)


def test_python_pools_as_the_command_does(clean):
    settings = {"n_bootstraps": 8, "voxel_size": 2}
    with issued() as warned:
        found = fit(signals().astype("f4"), two_echoes(), **settings)
    assert codes(warned) == codes(clean.record().findings)
    ours, single = (clean.map(model, "t2", "median") for model in ("pooled", "mcdpc"))
    assert np.array_equal(ours > 0, single > 0) and not np.allclose(ours, single)
    first = ours[..., 0] > 0
    assert np.median(np.abs(found.map("pooled", "t2")[first, 0] / ours[first, 0] - 1)) < 0.03


def test_processes_and_chunks_change_nothing(study, clean, monkeypatch):
    monkeypatch.setattr(Job, "largest_chunk", 3)
    study.add()
    study.forks = True
    assert study.run("--nprocs", 3) == 0
    assert len(list(study.work.rglob("fibres-*/chunk-*"))) == 11
    assert study.maps() == clean.maps()


def test_a_mask_changes_nothing_inside_it_but_what_is_pooled(study, clean):
    study.add()
    mask = np.random.default_rng(0).random(SHAPE) < 0.3
    assert study.run("--mask", study.mask(mask)) == 0
    assert mask.any() and clean.maps() and study.maps().keys() == clean.maps().keys()
    for name in clean.maps():
        part, whole = (nib.load(s.out / "sub-01/dwi" / name).get_fdata() for s in (study, clean))
        assert "model-pooled" in name or np.array_equal(part[mask], whole[mask]), name
        assert np.all(part[~mask] == ("desc-p" in name)), name


def test_another_seed_gives_other_maps(study, clean):
    study.add()
    assert study.run("--random-seed", 1) == 0
    assert not np.array_equal(study.map("dtd", "diso", "iqr"), clean.map("dtd", "diso", "iqr"))


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
def test_any_intensity_scale(study, clean, scale):
    study.add(data=signals() * scale)
    assert study.run() == 0
    assert np.allclose(study.map("mcdpc", "t2", "median"), clean.map("mcdpc", "t2", "median"))
    assert np.allclose(study.map("dtd", "s0", "median") / scale, clean.map("dtd", "s0", "median"))


def test_the_outputs_repeat_the_fit_without_the_work_folder(study):
    data = signals()
    data[1, 2, 0, 5:9] = np.nan
    study.add(data=data[::-1], affine=np.diag([-2.0, 2, 2, 1]))
    assert study.run() == 0
    record, positions = study.record(), np.array([[2, 2, 0], [1, 1, 1]])
    voxels, acquisition = read_fitted_voxels(study.out, record, positions)
    assert np.array_equal(voxels.signals[0], data[1, 2, 0], equal_nan=True)
    maps = fit_voxels(voxels, acquisition, Settings(**record.settings), 1)
    written = {key: values for key, values in maps.items() if key.model != "kept"}
    assert {key.model for key in written} == {"dtd", "odf", "mcdpc", "sm"}
    for key, values in written.items():
        assert np.array_equal(study.map(*key)[tuple(positions.T)], values.astype("f4")), key
