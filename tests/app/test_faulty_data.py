"""Data that contradict their protocol give the right maps, a refusal or a warning, on any path."""

import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest

from benchmarks.head import Head
from bids_mcdpc.core.findings import InputError
from bids_mcdpc.derivatives.maps import read_residuals
from bids_mcdpc.interfaces import ClusterFibres, MonteCarloInversion
from bids_mcdpc.io.bids.dataset import find_scans
from bids_mcdpc.io.bids.scan import iter_joined
from bids_mcdpc.io.importing import write_description, write_raw_series
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.pipeline.driver import run
from bids_mcdpc.simulate.phantoms import crossings
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import Tissue, component, free_water
from tests.command import AFFINE, angles
from tests.findings import codes, found
from tests.preparing import planned, prepare

SHORT = protocol("short")


def series(te, t2=0.07, gain=1000, seed=0):
    tissue = Tissue((component(0.95, 0.8, 0.7, t2),), free_water(0.05))
    both = Acquisition(np.tile(SHORT.btensors, (2, 1, 1)), np.repeat([te, 0.5], len(SHORT)))
    return gain * crossings((2, 2, 2), tissue=tissue).image(both, 200, seed)[..., : len(SHORT)]


def write(study, name, data, te, **metadata):
    write_description(study.bids, "Test")
    acquisition = Acquisition(SHORT.btensors, te)
    return write_raw_series(study.bids, f"sub-01_{name}_dwi", data, AFFINE, acquisition, metadata)


def read(study):
    job = run(planned(study.bids), ["inspect"])
    return np.stack(list(iter_joined(job.scan)), axis=-1), job.record.findings


def t2_of(study):
    return np.median(study.map("mcdpc", "t2", "median")[..., 0])


@pytest.mark.parametrize("preprocessed", [True, False])
def test_blank_wrapped_and_clipped_values_give_the_true_t2(study, preprocessed):
    blank = series(0.13, seed=2)
    blank[..., 8:50] = 0
    write(study, "run-1", series(0.06, gain=1e5).astype(np.int32).astype(np.int16), 0.06)
    write(study, "run-2", np.minimum(series(0.09, gain=1e5, seed=1), 20000), 0.09)
    write(study, "run-3", 100 * blank, 0.13)
    assert study.run("--save-solutions", preprocessed=preprocessed) == 0
    findings = study.record().findings
    found(findings, "wrapped-values", "run-1_dwi.nii.gz", 32767)
    found(findings, "clipped-values", "run-2_dwi.nii.gz", 20000)
    found(findings, "blank-volumes", "run-3_dwi.nii.gz", "8–49")
    assert not {"residuals", "gain"} & set(codes(findings))
    assert t2_of(study) == pytest.approx(0.07, abs=0.004)
    again = {"out": study.root / "again", "preprocessed": preprocessed}
    assert study.run("--solutions", study.out, **again) == 0


def test_a_blank_volume_disturbs_no_correction(study):
    head, acquisition = Head((24, 28, 10), 7), SHORT.select(np.r_[:2, 8:18, 30:40])
    acquisition = Acquisition(acquisition.btensors, 0.08, 4)
    data = head.scan(acquisition, 60)
    data[..., [0, 5]] = 0
    write_description(study.bids, "Test")
    write_raw_series(study.bids, "sub-01_dwi", data, head.affine, acquisition)
    values = prepare(study.bids, study.work).dwi.data.mapped()[head.brain]
    truth = np.delete(head.scan(acquisition, np.inf)[head.brain], [0, 5], axis=1)
    assert np.isnan(values[:, [0, 5]]).all()
    errors = np.delete(values, [0, 5], axis=1) - truth
    assert np.nanmedian(np.abs(errors)) < 1 / 60 and np.isnan(errors).mean() < 0.02


def test_overflow_is_undone_in_a_scaled_file(study):
    true = np.rint(series(0.06, gain=1.3e5))
    path = write(study, "run-1", true, 0.06)
    image = nib.Nifti1Image(true.astype(np.int32).astype(np.int16), AFFINE)
    image.header.set_slope_inter(0.37, 0)
    image.to_filename(path)
    assert true.max() > 50000 and np.allclose(read(study)[0], 0.37 * true, 1e-5)


def test_real_valued_integers_are_left_alone(study):
    noise = np.random.default_rng(0).normal(0, 2500, (2, 2, 2, len(SHORT)))
    data = (series(0.06, gain=5e4) + noise).astype(np.int16)
    write(study, "run-1", data, 0.06)
    values, findings = read(study)
    assert data.min() < -1000 and np.array_equal(values, data)
    assert not codes(findings, "error", "warning")


def test_twelve_bits_that_saturate_are_left_out(study):
    true = np.rint(series(0.06, gain=1.05e4))
    write(study, "run-1", np.minimum(true, 4095).astype(np.int16), 0.06)
    values, findings = read(study)
    found(findings, "clipped-values", "run-1_dwi.nii.gz", 4095)
    assert np.array_equal(np.isnan(values), true >= 4095)


def test_unsigned_overflow_is_refused(study):
    write(study, "run-1", series(0.06, gain=1.7e5).astype(np.int32).astype(np.uint16), 0.06)
    with pytest.raises(InputError, match=r"run-1_dwi\S+ .* wrapped around at 65536.* Convert"):
        read(study)


def test_a_lost_echo_is_refused(study, capfd):
    write(study, "run-1", series(0.06), 0.06)
    write(study, "run-2", 0 * series(0.12), 0.12)
    assert study.run() == 1
    assert "run-2_dwi.nii.gz (volumes 0–105): these volumes are blank" in capfd.readouterr().err


@pytest.mark.parametrize("preprocessed", [True, False])
@pytest.mark.parametrize(
    ("te", "gain", "status"), [(0.06, 1.12, 0), (0.06, 1.4, 1), (0.09, 2.4, 1)]
)
def test_gains_that_no_tissue_explains(study, capfd, preprocessed, te, gain, status):
    write(study, "run-1", series(0.06), 0.06)
    write(study, "run-2", gain * series(te, seed=1), te)
    assert study.run("--n-bootstraps", 2, preprocessed=preprocessed) == status
    log, names = capfd.readouterr().err, ("sub-01_run-1_dwi.nii.gz", "sub-01_run-2_dwi.nii.gz")
    if status:
        assert f"% brighter than {names[0]}" in log and names[1] in study.record().failure[0]
    else:
        assert f"{found(study.record().findings, 'gain', *names, '%')} [gain]" in log


def test_the_command_and_the_interfaces_tell_of_volumes_and_ranges(study, monkeypatch):
    late = series(0.04, 0.028, seed=1)
    late[..., 4] *= 0.5
    paths = [write(study, "run-1", series(0.015, 0.028), 0.015), write(study, "run-2", late, 0.04)]
    assert study.run() == 0
    edge = found(study.record().findings, "out-of-range", "--r2-range 1 ")
    named = "volume 4 of sub-01_run-2_dwi.nii.gz: darker"
    residuals = found(study.record().findings, "residuals", named)
    table = read_residuals(study.out / "sub-01/dwi/sub-01_desc-residuals_timeseries.tsv")
    assert table["flagged"][110] and np.argmin(table["residual"] / table["signal"]) == 110
    for key, concerned in ((("dtd", "t2", "median"), True), (("dtd", "diso", "median"), False)):
        assert (edge.code in study.caveat_codes(*key)) == concerned

    monkeypatch.chdir(study.root)
    solved = MonteCarloInversion(dwi_files=paths, n_bootstraps=8).run().outputs
    fibres = ClusterFibres(dwi_files=paths, solutions_file=solved.solutions_file).run().outputs
    for outputs in (solved, fibres):
        told = set(zip(outputs.codes, outputs.warnings, strict=True))
        assert {(own.code, own.text) for own in (edge, residuals)} <= told


def test_outputs_keep_the_space_and_the_main_field(study):
    field = [0, 0.6, 0.8]
    write(study, "space-ACPC_desc-preproc", series(0.06), 0.06, MainFieldDirection=field)
    assert study.run() == 0
    axes = study.map("mcdpc", "direction")[..., :3]
    expected = angles(axes, np.array(field))
    assert np.allclose(study.map("mcdpc", "b0angle")[..., 0], expected, atol=0.05)
    record, folder = study.record(), study.out / "sub-01/dwi"
    plain = [name for name in record.files if name.endswith(".gz") and "space-" not in name]
    assert len(plain) > 50
    for name in plain:
        twin = name.replace("sub-01_", "sub-01_space-ACPC_")
        assert twin in record.files and (folder / twin).read_bytes() == (folder / name).read_bytes()
    (scan,) = find_scans(study.out).scans
    assert len(scan.series) == 1 and scan.space == "ACPC" and scan.mask and not scan.warnings
    assert np.allclose(scan.b0_direction, field)
    if shutil.which("bids-validator-deno"):
        result = subprocess.run(["bids-validator-deno", study.out], capture_output=True, text=True)
        assert result.returncode == 0, result.stdout


def test_an_unknown_main_field_and_unused_files_are_told(study, capfd):
    path = write(study, "space-T1w_desc-preproc", series(0.06), 0.06)
    path.with_name("notes<b>.txt").touch()
    study.reports = True
    assert study.run() == 0
    record, page = study.record(), (study.out / "sub-01.html").read_text()
    assert study.caveat_codes("mcdpc", "b0angle") == ["main-field"]
    assert found(record.findings, "main-field").text in record.warnings
    assert "Angle to B0" not in page
    assert "NIfTI" in record.skipped["sub-01/dwi/notes<b>.txt"] and "notes&lt;b&gt;.txt" in page
    assert "notes<b>.txt is not used" in capfd.readouterr().err
    assert find_scans(study.out).scans[0].b0_direction is None
