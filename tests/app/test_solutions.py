"""--save-solutions and --solutions."""

import json

import nibabel as nib
import numpy as np
import pytest
from nibabel.orientations import axcodes2ornt

from tests.command import AFFINE, SHAPE, signals
from tests.findings import found

SAVED = "sub-01/dwi/sub-01_model-dtd_solutions.npz"


@pytest.mark.parametrize("path", [SAVED, "sub-01", "."])
def test_saved_solutions_give_the_same_maps(study, clean, inversions, path):
    study.add()
    assert study.run("--solutions", clean.out / path, "--n-bootstraps", 96) == 0
    assert inversions.count == 0
    assert study.maps() == clean.maps()
    assert study.record().settings == clean.record().settings


def test_the_file_reads_as_the_manual_says(clean):
    with np.load(clean.out / SAVED, allow_pickle=False) as file:
        header = json.loads(file["header"].item())
        row = list(file["ids"]).index(np.ravel_multi_index((1, 2, 0), SHAPE))
        block, place = divmod(row, header["block_size"])
        start, counts = file[f"counts_{block}"][:place].sum(), file[f"counts_{block}"][place]
        components = file[f"components_{block}"][start : start + counts.sum()]
    weights = np.split(components[:, header["fields"].index("weight")], np.cumsum(counts)[:-1])
    assert header["version"] == 3
    s0 = np.median([solution.sum() for solution in weights])
    assert s0 == pytest.approx(clean.map("dtd", "s0", "median")[1, 2, 0], rel=1e-5)


def test_solutions_follow_their_voxels_into_another_storage_order(study, clean):
    image = nib.Nifti1Image(signals(), AFFINE).as_reoriented(axcodes2ornt("PSL"))
    study.add(data=image.get_fdata(), affine=image.affine)
    assert study.run("--solutions", clean.out) == 0
    key = ("dtd", "diso", "median")
    turned = nib.as_closest_canonical(nib.load(study.path(*key)))
    assert np.array_equal(turned.get_fdata(), clean.map(*key))


def test_solutions_stay_while_the_maps_come_from_them(study):
    study.add()
    mask = np.zeros(SHAPE, bool)
    mask[1] = True
    assert study.run("--save-solutions", "--mask", study.mask(mask)) == 0
    saved = (study.out / SAVED).read_bytes()
    assert study.run("--kappa", 10, "--mask", study.mask(mask)) == 0
    assert study.run("--solutions", study.out, "--min-cluster-weight", 0.2) == 0
    assert study.record().counts["mask"] == 8
    assert study.run("--solutions", study.out, "--mask", study.mask(np.ones(SHAPE))) == 0
    found(study.record().findings, "voxels-left-out", "24 of 32", "24 have no saved solution")
    assert (study.out / SAVED).read_bytes() == saved


@pytest.mark.parametrize(
    ("data", "message"),
    [(signals(seed=1), "was fitted to other signals"), (signals()[:3], "lies on another grid")],
)
def test_solutions_of_another_scan_are_refused(study, clean, capfd, data, message):
    study.add(data=data)
    assert study.run("--solutions", clean.out) == 1
    assert f"{clean.out / SAVED} {message}" in capfd.readouterr().err
    assert not study.maps()


def test_a_newer_or_cut_off_file_is_refused(study, clean, capfd):
    study.add()
    path = study.root / "solutions.npz"
    with np.load(clean.out / SAVED) as file:
        header = json.dumps(json.loads(file["header"].item()) | {"version": 99})
        np.savez(path, **dict(file, header=header))
    assert study.run("--solutions", path) == 1
    assert "format version 99" in capfd.readouterr().err
    with open(path, "r+b") as file:
        file.truncate(3000)
    assert study.run("--solutions", path) == 1
    assert "is not a whole file" in capfd.readouterr().err


def test_one_file_cannot_serve_two_scans(study, clean, capfd):
    study.add()
    study.add("sub-02")
    assert study.run("--solutions", clean.out / SAVED) == 2
    assert "--participant-label" in capfd.readouterr().err


def test_a_dry_run_counts_the_saved_voxels(study, capfd):
    study.add()
    mask = study.mask(np.arange(32).reshape(4, 4, 2) < 3)
    assert study.run("--mask", mask, "--save-solutions") == 0
    assert study.run("--solutions", study.out, "--dry-run", out=study.root / "other") == 0
    assert "saved solutions, 3 voxels" in capfd.readouterr().out
