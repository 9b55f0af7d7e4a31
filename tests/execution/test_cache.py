"""The work folder serves all that is unchanged, and nothing else."""

import json
import os
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from bids_mcdpc.io.work import keys

from tests.command import AFFINE, SHAPE, signals

ALL = int(np.prod(SHAPE))


@pytest.fixture
def done(study, inversions):
    """A finished run, of an uncompressed image."""
    packed = study.add()
    nib.load(packed).to_filename(packed.with_suffix(""))
    packed.unlink()
    assert study.run() == 0
    assert inversions.count == ALL
    return study


def test_later_settings_do_not_repeat_the_inversion(done, inversions):
    before = done.maps()
    assert done.run("--min-cluster-weight", 0.7) == 0
    assert done.map("mcdpc", "count").max() == 1
    assert done.run("--kappa", 5) == 0
    assert done.maps() != before
    os.utime(done.bids / "sub-01/dwi/sub-01_dwi.nii")
    shutil.rmtree(done.out)
    assert done.run() == 0
    assert done.maps() == before
    assert inversions.count == ALL


def change_image(study, monkeypatch):
    """Under the same name, size and date."""
    path = study.bids / "sub-01/dwi/sub-01_dwi.nii"
    status = path.stat()
    nib.Nifti1Image(signals(seed=1), AFFINE, nib.load(path).header).to_filename(path)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert path.stat().st_size == status.st_size
    return []


def change_sidecar(study, monkeypatch):
    path = study.bids / "sub-01/dwi/sub-01_dwi.json"
    described = json.loads(path.read_text())
    path.write_text(json.dumps(described | {"EchoTime": [1.1 * t for t in described["EchoTime"]]}))
    return []


def change_gradients(study, monkeypatch):
    path = study.bids / "sub-01/dwi/sub-01_dwi.bval"
    np.savetxt(path, 1.1 * np.loadtxt(path)[None])
    return []


def change_setting(study, monkeypatch):
    return ["--r2-range", 2, 20]


@pytest.mark.parametrize("change", [change_image, change_sidecar, change_gradients, change_setting])
def test_a_change_is_never_served_from_the_cache(done, inversions, monkeypatch, change):
    before = done.maps()
    assert done.run(*change(done, monkeypatch)) == 0
    assert inversions.count == 2 * ALL
    assert done.maps() != before


def test_a_changed_mask_under_the_same_name(study):
    study.add()
    for index in (0, 1):
        mask = np.zeros(SHAPE, bool)
        mask[index, 0] = True
        assert study.run("--mask", study.mask(mask)) == 0
        assert np.array_equal(study.map("dtd", "s0", "median") > 0, mask)


def test_changed_code_is_run_afresh(done, inversions, monkeypatch, tmp_path):
    copy = shutil.copytree(Path(keys.__file__).parents[2], tmp_path / "package")
    monkeypatch.setattr(keys, "__file__", str(copy / "io/work/keys.py"))
    monkeypatch.setattr(keys, "code_key", keys.code_key.__wrapped__)
    with (copy / "method/inversion/invert.py").open("a") as file:
        file.write("# changed\n")
    assert done.run() == 0
    assert inversions.count == 2 * ALL


def test_cleaning_the_work_folder_spares_what_is_not_this_scans(done, inversions):
    theirs = done.work / "notes.txt"
    theirs.write_text("mine")
    assert done.run("--clean-workdir") == 0
    assert inversions.count == 2 * ALL
    assert theirs.read_text() == "mine"


def test_a_work_folder_purged_of_old_files_is_made_whole(done, inversions):
    before = done.maps()
    for pattern in ("prepared-*/data.npy", "voxels-*/mask.npy"):
        (path,) = done.work.rglob(pattern)
        path.unlink()
    assert done.run() == 0
    assert done.maps() == before
    assert inversions.count == ALL


def test_damaged_chunks_are_made_again(done, inversions, capfd):
    before = done.maps()
    (short,) = done.work.rglob("solutions-*/chunk-000001.npz")
    short.write_bytes(short.read_bytes()[:100])
    (rotten,) = done.work.rglob("fibres-*/chunk-000002.npz")
    content = bytearray(rotten.read_bytes())
    content[-1000] ^= 0xFF
    rotten.write_bytes(content)

    assert done.run() == 1
    assert f"{rotten} was damaged" in capfd.readouterr().err
    assert done.run() == 0
    assert done.maps() == before
    assert inversions.count == ALL + 8
