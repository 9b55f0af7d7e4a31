"""The output folder, as other tools and later runs meet it."""

import json
import re
import shutil
import subprocess
from dataclasses import asdict
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bids_mcdpc.core.settings import Settings
from bids_mcdpc.derivatives import outputs
from bids_mcdpc.derivatives.record import read_records
from bids_mcdpc.io.bids.dataset import find_scans
from bids_mcdpc.io.importing import write_description, write_raw_scan
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.simulate.phantoms import bundles
from bids_mcdpc.simulate.tissue import add_noise
from tests.command import AFFINE, SHAPE, signals, two_echoes
from tests.findings import found

NAME = re.compile(r"sub-01_model-[a-z]+_param-[a-z0-9]+(_desc-[a-z]+)?_dwimap\.nii\.gz")


def sidecar(path):
    return json.loads(Path(str(path).replace(".nii.gz", ".json")).read_text("utf-8"))


def test_every_map_is_finite_on_the_grid_and_described(clean):
    settings = json.loads(json.dumps(asdict(Settings(n_bootstraps=8))))
    paths = list(clean.out.rglob("*_dwimap.nii.gz"))
    assert len(paths) > 100
    for path in paths:
        image, described = nib.load(path), sidecar(path)
        assert NAME.fullmatch(path.name)
        assert image.shape[:3] == SHAPE and np.isfinite(image.get_fdata()).all()
        assert np.array_equal(image.get_sform(), AFFINE) and np.allclose(image.get_qform(), AFFINE)
        assert described["Model"]["Parameters"] == settings
        assert ("OrientationEncoding" in described) == (image.ndim == 4)
        assert described["Sources"] == ["bids:raw:sub-01/dwi/sub-01_dwi.nii.gz"]


@pytest.mark.parametrize(
    ("key", "volumes", "units", "encoding"),
    [
        (("dtd", "diso", "median"), (), "um^2/ms", None),
        (("dtd", "fthin", "iqr"), (), None, None),
        (("odf", "sh"), (45,), None, "sh"),
        (("odf", "peaks"), (12,), None, "3vector"),
        (("mcdpc", "count"), (), None, None),
        (("mcdpc", "direction"), (12,), None, "unit3vector"),
        (("mcdpc", "cone"), (4,), "deg", "scalar"),
        (("mcdpc", "t2", "lower"), (4,), "s", "scalar"),
        (("mcdpc", "r2", "pdiff"), (6,), None, "scalar"),
    ],
)
def test_volumes_and_units(clean, key, volumes, units, encoding):
    described = sidecar(clean.path(*key))
    assert clean.map(*key).shape[3:] == volumes
    assert described.get("Units") == units
    assert described.get("OrientationEncoding", {}).get("Type") == encoding


def test_the_table_is_exactly_what_a_fit_of_both_rates_writes(study):
    tensors, count = np.tile(two_echoes().btensors, (3, 1, 1)), len(two_echoes())
    inverted = np.repeat([0.2, 1.5, 3.0], count)  # three times give the map of the efficiency
    both = Acquisition(tensors, np.tile(two_echoes().te, 3), np.full(3 * count, 6.0), inverted)
    write_description(study.bids, "Test")
    write_raw_scan(study.bids, "sub-01", bundles((2, 2, 1)).image(both, 100), AFFINE, both, {})
    assert study.run() == 0
    keys = (key for key in outputs.ROWS if not key.param.endswith(("slope", "dperp")))
    assert set(study.maps()) == {outputs.map_stem("sub-01", key) + ".nii.gz" for key in keys}


@pytest.mark.skipif(not shutil.which("bids-validator-deno"), reason="needs the BIDS validator")
def test_the_validator_accepts_the_output(clean):
    result = subprocess.run(["bids-validator-deno", clean.out], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


@pytest.mark.skipif(not shutil.which("mrstats"), reason="needs MRtrix")
def test_mrtrix_reads_the_images(clean):
    key = ("dtd", "s0", "median")
    mean = subprocess.check_output(["mrstats", clean.path(*key), "-output", "mean", "-quiet"])
    assert float(mean) == pytest.approx(clean.map(*key).mean(), rel=1e-5)


def test_the_preprocessed_series_is_the_input_and_reads_back(clean):
    (scan,) = find_scans(clean.out).scans
    assert np.array_equal(nib.load(scan.series[0].path).get_fdata(), signals())
    assert np.allclose(scan.acquisition.btensors, two_echoes().btensors, atol=1e-4)
    assert np.allclose(scan.acquisition.te, two_echoes().te)


def test_the_record_lists_the_files_and_nothing_else_is_left(clean):
    record = clean.record()
    folder = clean.out / "sub-01/dwi"
    present = {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}
    assert record.complete and not record.failure
    assert present == {*record.files, "sub-01_record.json"}
    assert [path.name for path in clean.out.rglob(".*")] == [".bidsignore"]
    (log,) = (clean.out / "logs").glob("*.log")
    assert record.reason in log.read_text("utf-8")


def test_a_poor_protocol_is_noted_in_the_log_and_the_sidecars(study, capfd):
    linear = np.flatnonzero(two_echoes().bdelta > 0.9)
    study.add(data=signals()[:2, :2, :1, linear], acquisition=two_echoes().select(linear))
    assert study.run() == 0
    described, log = study.sidecar("dtd", "ddelta2", "median"), capfd.readouterr().err
    assert "one-shape" in described["CaveatCodes"]
    for text, code in zip(described["Caveats"], described["CaveatCodes"], strict=True):
        assert f"{text} [{code}]\n" in log


def test_odd_voxels_are_left_out_and_counted(study, clean, capfd):
    data = signals()
    data[0, 0, 0], data[0, 1, 0], data[0, 2, 0], data[0, 3, 0] = 0, np.nan, np.inf, -5
    data[1, 0, 0, 2:] = np.nan
    data[1, 1, 0, 7], data[1, 2, 0, 100] = -np.inf, -1
    study.add(data=data)
    assert study.run("--mask", study.mask(np.ones(SHAPE))) == 0

    counts, s0 = study.record().counts, study.map("dtd", "s0", "median")
    assert (counts["mask"], counts["fitted"], counts["no_signal"]) == (32, 27, 4)
    assert (counts["with_missing_values"], counts["with_negative_values"]) == (2, 1)
    found(study.record().findings, "voxels-left-out", "5 of 32")
    assert "[voxels-left-out]" in capfd.readouterr().err
    assert not s0[0, :, 0].any() and s0[1, 0, 0] == 0 and s0[1, 1:3, 0].all()
    assert np.array_equal(s0[..., 1], clean.map("dtd", "s0", "median")[..., 1])
    images = list(study.out.rglob("*.nii.gz"))
    assert len(images) > 100 and all(np.isfinite(nib.load(p).get_fdata()).all() for p in images)


def test_an_image_without_signal_fails_clearly(study, capfd):
    study.add(data=0 * signals())
    assert study.run() == 1
    assert "sub-01_dwi.nii.gz has no voxel with a positive" in capfd.readouterr().err
    assert not study.maps() and "no voxel" in study.record().failure[0]


def test_without_a_mask_one_is_computed(study):
    data = np.zeros((12, 12, 6, len(two_echoes())), np.float32)
    data[4:8, 4:8, 2:4] = signals()
    study.add(data=add_noise(data, 10, np.random.default_rng(0)))
    assert study.run("--n-bootstraps", 2) == 0
    mask = nib.load(study.out / "sub-01/dwi/sub-01_desc-brain_mask.nii.gz").get_fdata() > 0
    assert mask[5:7, 5:7, 2:4].all() and not mask[:2].any()
    assert np.array_equal(study.map("dtd", "s0", "median") > 0, mask)


def test_stale_maps_go_and_a_users_files_stay(study):
    study.add()
    assert study.run("--save-solutions") == 0
    folder = study.out / "sub-01/dwi"
    theirs = [folder / "notes.txt", study.path("mcdpc", "t2", "smoothed")]
    for path in theirs:
        path.write_text("mine")
    with (study.out / ".bidsignore").open("a") as file:
        file.write("notes.txt\n")

    assert study.run("--dimensions", "none", "--max-fibres", 1) == 0
    present = set(folder.iterdir())
    assert {path.read_text() for path in theirs} == {"mine"}
    assert not [p for p in present - set(theirs) if re.search("t2|r2|solutions", p.name)]
    assert study.map("mcdpc", "diso", "median").shape == (*SHAPE, 1)
    assert "notes.txt" in (study.out / ".bidsignore").read_text()


def test_maps_of_an_earlier_grouping_go(study):
    small = signals()[:2, :2, :1]
    paths = [study.add(f"sub-01_run-{run}", small) for run in (1, 2)]
    assert study.run() == 0
    for path, group in zip(paths, "ab", strict=True):
        described = sidecar(path) | {"MultipartID": group}
        Path(str(path).replace(".nii.gz", ".json")).write_text(json.dumps(described))
    assert study.run() == 0
    assert [record.prefix for record in read_records(study.out)] == ["sub-01_acq-a", "sub-01_acq-b"]
    assert {path.name.split("_")[1] for path in study.out.glob("sub-01/dwi/*")} == {
        "acq-a",
        "acq-b",
    }
