"""The work folder serves all that is unchanged, and nothing else."""

import json
import os
import shutil
import signal
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bids_mcdpc.execution import graph
from bids_mcdpc.pipeline import driver, store
from tests.command import AFFINE, SHAPE, Study, finish, signals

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


@pytest.fixture
def source(monkeypatch, tmp_path):
    """A copy of the package, which ``code_key`` takes for its own."""
    package, caches = Path(store.__file__).parents[1], shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(package, tmp_path / "package", ignore=caches)
    monkeypatch.setattr(store, "__file__", str(copy / "pipeline/store.py"))
    monkeypatch.setattr(store, "code_key", store.code_key.__wrapped__)
    return copy


def test_changed_code_is_run_afresh(done, inversions, source):
    with (source / "method/inversion/invert.py").open("a") as file:
        file.write("# changed\n")
    assert done.run() == 0
    assert inversions.count == 2 * ALL


def test_the_key_of_the_code_follows_a_new_folder_of_source(source):
    keys = [store.code_key()]
    (module := source / "new/deeper/module.py").parent.mkdir(parents=True)
    for text in ("A = 1\n", "A = 2\n"):
        module.write_text(text)
        keys.append(store.code_key())
    module.unlink()
    assert len(set(keys)) == 3 and store.code_key() == keys[0]


def test_cleaning_the_work_folder_spares_what_is_not_this_scans(done, inversions):
    theirs = done.work / "notes.txt"
    theirs.write_text("mine")
    assert done.run("--clean-workdir") == 0
    assert inversions.count == 2 * ALL
    assert theirs.read_text() == "mine"


def test_a_work_folder_purged_of_old_files_is_made_whole(done, inversions):
    before = done.maps()
    for pattern in ("join-*/data.npy", "select-*/product.zip"):
        (path,) = done.work.rglob(pattern)
        path.unlink()
    assert done.run() == 0
    assert done.maps() == before
    assert inversions.count == ALL


def test_damaged_chunks_are_made_again(done, inversions, capfd):
    before = done.maps()
    (short,) = done.work.rglob("invert-*/chunk-000001.zip")
    short.write_bytes(short.read_bytes()[:100])
    (rotten,) = done.work.rglob("fibres-*/chunk-000002.zip")
    content = bytearray(rotten.read_bytes())
    content[-1000] ^= 0xFF
    rotten.write_bytes(content)

    assert done.run() == 1
    assert f"{rotten} was damaged" in capfd.readouterr().err
    assert done.run() == 0
    assert done.maps() == before
    assert inversions.count == ALL + 8


class Stages:
    """Notes each stage that any process finishes, and calls ``hook`` before it."""

    def __init__(self, path):
        self.path = path
        self.hook = lambda name: None
        path.touch()

    def take(self):
        """Their names since the last call."""
        names = self.path.read_text().split()
        self.path.write_text("")
        return sorted(names)


@pytest.fixture
def stages(tmp_path, monkeypatch):
    spy = Stages(tmp_path / "stages")

    def noting(job, stage, chunks):
        spy.hook(stage.name)
        driver.run_stage(job, stage, chunks)
        with spy.path.open("a") as file:
            file.write(f"{stage.name}\n")

    monkeypatch.setattr(graph, "run_stage", noting)
    return spy


def add_raw(study):
    """A scan that is large enough to be denoised. Returns the options that fit a row of it."""
    study.add(data=signals(shape=(8, 8, 2)))
    return "--mask", study.mask(np.arange(128).reshape(8, 8, 2) % 16 == 6)


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    """An undisturbed run of that scan, and its options."""
    study = Study(tmp_path_factory.mktemp("raw"))
    options = add_raw(study)
    assert study.run(*options, preprocessed=False) == 0
    assert "denoise" in study.record().steps and study.maps()
    return study, options


def test_a_run_killed_between_stages_of_preprocessing_repeats_none(study, raw, stages):
    def die_before_motion(name):
        if name == "motion":
            os.killpg(0, signal.SIGKILL)  # the run, which has a process group of its own

    options = add_raw(study)
    killed = study.start(
        *options, before=lambda: setattr(stages, "hook", die_before_motion), preprocessed=False
    )
    assert finish(killed) == -signal.SIGKILL
    first = stages.take()
    assert first == ["denoise", "gibbs", "inspect"]

    assert study.run(*options, preprocessed=False) == 0
    second = stages.take()
    assert {"motion", "fields", "drift", "resample"} <= set(second) - set(first)
    assert not set(first) & set(second)
    undisturbed = raw[0]
    assert study.maps() == undisturbed.maps()
    assert study.record().findings == undisturbed.record().findings
    assert not list(study.work.rglob("denoise-*"))


def test_a_moved_work_folder_still_serves(study, raw, stages):
    undisturbed, options = raw
    undisturbed.work.rename(study.work)
    assert study.run(*options, bids=undisturbed.bids, preprocessed=False) == 0
    assert stages.take() == ["register", "write_data", "write_maps"]
    assert study.maps() == undisturbed.maps()
    assert study.record().findings == undisturbed.record().findings
