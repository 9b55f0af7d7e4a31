import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest

from bids_mcdpc.cli.importer import main
from bids_mcdpc.io.bids.scan import iter_joined
from bids_mcdpc.io.mddmri import read_xps
from tests.io.datasets import LAS, SHAPE, VECTORS, B, only_scan, tensors, write_image, write_json
from tests.io.matlab_files import bt, write_mat

STORED = tensors(frame=np.eye(3))


@pytest.fixture(autouse=True)
def images(tmp_path, monkeypatch):
    """a.nii and b.nii.gz with their gradients, in the current folder."""
    monkeypatch.chdir(tmp_path)
    data = np.random.default_rng(0).random((2, *SHAPE, 8), np.float32)
    for name, values in zip(("a.nii", "b.nii.gz"), data, strict=True):
        write_image(tmp_path / name, values)
        np.savetxt(f"{name[0]}.bval", B)
        np.savetxt(f"{name[0]}.bvec", VECTORS)
    return data


def run(arguments):
    return main(["bids", "--participant-label", "sub-01", *arguments.split()])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_each_file_gets_its_shape_and_echo_time(tmp_path, images):
    np.savetxt("b.echotime", [0.06] * 4 + [0.1] * 4)
    write_json(tmp_path / "a.json", {"PhaseEncodingDirection": "j-", "EchoTime": 0.5})
    assert run("--nifti a.nii b.nii.gz --bdelta -0.5,1 --echo_time 0.08 b.echotime") == 0
    scan = only_scan(tmp_path / "bids")
    expected = np.concatenate([tensors(bdelta=-0.5), tensors()])
    np.testing.assert_allclose(scan.acquisition.btensors, expected, atol=1e-7)
    assert scan.acquisition.te[::4].tolist() == [0.08, 0.08, 0.06, 0.1]
    assert scan.series[0].pe_sign == -1 and not scan.warnings
    np.testing.assert_array_equal(np.stack(list(iter_joined(scan)), -1), np.concatenate(images, -1))


def test_scaled_integers_keep_their_values(tmp_path, images):
    nib.Nifti1Image(images[0], LAS, dtype="i2").to_filename("a.nii")
    assert run("--nifti a.nii --echo-time 0.08") == 0
    written = nib.load(only_scan(tmp_path / "bids").series[0].path)
    np.testing.assert_allclose(written.get_fdata(), nib.load("a.nii").get_fdata(), atol=1e-7)


def test_the_authors_data_keep_their_protocol(tmp_path, shared):
    folder = shared / "data" / "published" / "t1-crossing" / "0_data"
    assert run(f"--session-label x --nifti {folder}/data.nii.gz") == 0
    scan, stored = only_scan(tmp_path / "bids"), read_xps(folder / "data_xps.mat")[0]
    mirrored = stored.rotated(np.diag([-1, 1, 1]))  # the image is stored RAS
    np.testing.assert_allclose(scan.acquisition.btensors, mirrored.btensors, atol=5e-5)
    assert scan.prefix == "sub-01_ses-x" and set(scan.acquisition.tr) == {1, 2, 5}


def test_an_xps_without_echo_times_can_be_fitted(tmp_path, capsys):
    write_mat(tmp_path / "x.mat", "xps", {"bt": bt(STORED)})
    assert run("--nifti a.nii --xps x.mat") == 0
    (warning,) = capsys.readouterr().err.splitlines()
    assert "x.mat" in warning and warning.endswith("[protocol-source]")
    assert only_scan(tmp_path / "bids").acquisition.te is None


def test_images_whose_one_echo_time_is_unknown_can_be_fitted(tmp_path, capsys):
    write_json(tmp_path / "b.json", {"SameEchoTime": True})
    assert run("--nifti a.nii b.nii.gz --bdelta 1 0") == 0
    (warning,) = capsys.readouterr().err.splitlines()
    assert "a.nii" in warning and warning.endswith("[protocol-source]")
    assert only_scan(tmp_path / "bids").acquisition.te is None


@pytest.mark.skipif(not shutil.which("bids-validator-deno"), reason="no BIDS validator")
def test_the_hardest_protocol_gives_valid_bids(tmp_path):
    lopsided = STORED + np.diag([0.3, 0.1, 0])
    times = {"te": np.linspace(0.05, 0.12, 8), "tr": np.arange(2, 10), "ti": [0.3] * 4 + [0] * 4}
    write_mat(tmp_path / "x.mat", "xps", {"bt": bt(lopsided)} | times, "7.3")
    assert (
        run("--nifti a.nii --xps x.mat") == run("--nifti b.nii.gz --bdelta 0 --echo-time .1") == 0
    )
    result = subprocess.run(["bids-validator-deno", "bids"], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout
    path = write_json(tmp_path / "filter.json", {"dwi": {"run": [1, 2]}})
    acquisition = only_scan(tmp_path / "bids", filter_file=path).acquisition
    np.testing.assert_allclose(acquisition.btensors, tensors() + np.diag([0.3, 0.1, 0]), atol=1e-8)
    np.testing.assert_array_equal(acquisition.ti, [0.3] * 4 + [np.nan] * 4)


def test_it_adds_without_overwriting_and_never_twice(tmp_path, capsys):
    assert run("--nifti a.nii --echo-time 0.06") == 0
    before = contents(tmp_path / "bids")
    assert run("--nifti b.nii.gz a.nii --echo-time 0.1") == 1
    assert "in the dataset already" in capsys.readouterr().err
    assert contents(tmp_path / "bids") == before
    assert run("--nifti b.nii.gz --echo-time 0.1") == 0
    assert before.items() < contents(tmp_path / "bids").items()
    assert only_scan(tmp_path / "bids").acquisition.te[::8].tolist() == [0.06, 0.1]


def test_a_field_that_the_series_would_inherit_stops_it(tmp_path, capsys):
    (tmp_path / "bids").mkdir()
    write_json(tmp_path / "bids" / "dwi.json", {"InversionTime": 1})
    assert run("--nifti a.nii --echo-time 0.06") == 1
    assert "InversionTime would hold" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--nifti a.nii b.nii.gz", "a.nii has no echo time, but other images have"),
        ("--nifti a.nii b.nii.gz --echo-time 0.06 80", "b.nii.gz: EchoTime is 80"),
        ("--nifti a.nii --echo-time 0.06 --bdelta 2", "--bdelta of a.nii: BDelta is 2"),
        ("--nifti a.nii --xps short.mat", "describes 5 volumes"),
        ("--nifti a.nii --xps a.bval", "no MATLAB file"),
        ("--nifti c.nii", "c.nii does not exist"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, capsys, arguments, cause):
    write_mat(tmp_path / "short.mat", "xps", {"bt": bt(STORED[:5])})
    write_json(tmp_path / "b.json", {"EchoTime": 0.1})
    assert run(arguments) == 1
    assert cause in capsys.readouterr().err and not (tmp_path / "bids").exists()


@pytest.mark.parametrize(
    "arguments", ["--session-label ../x", "--bdelta 1 0", "--bdelta flat", "--xps x --bval a.bval"]
)
def test_bad_arguments_exit_with_2(arguments):
    with pytest.raises(SystemExit, match="2"):
        run(f"--nifti a.nii {arguments}")
