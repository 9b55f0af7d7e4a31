"""Zero-filled raw images through the preprocessing and the command."""

import json

import nibabel as nib
import numpy as np
import pytest

from benchmarks.head import Head
from benchmarks.objects import Reconstructor
from bids_mcdpc.cli.run import main
from bids_mcdpc.io.importing import write_description, write_raw_series
from bids_mcdpc.preproc.resampling import grid_points
from bids_mcdpc.simulate.brain import frontal_field
from bids_mcdpc.simulate.phantoms import smooth
from bids_mcdpc.simulate.protocols import protocol
from tests.preparing import READOUT, encoding, output, prepare

TWO_ECHOES = protocol("short-t2").select(np.s_[::2])
AFFINE = np.diag([1, 1.25, 2, 1])


@pytest.fixture
def bids(tmp_path):
    write_description(tmp_path / "bids", "Test")
    return tmp_path / "bids"


def block(window="none"):
    """Complex images in units of their noise, and the truth."""
    scanner = Reconstructor((30, 24), window)
    clean = 30 * smooth((15, 15, 3)).image(TWO_ECHOES, np.inf)
    images, truth = scanner.scan(clean, 1), scanner.images(clean)
    sigma = (images - truth).real.std()
    return images / sigma, np.abs(truth) / sigma


@pytest.mark.parametrize(("window", "phase"), [("none", False), ("none", True), ("tukey", True)])
def test_noise_and_floor_go_whatever_the_sidecar_and_the_order_of_axes(
    bids, tmp_path, window, phase
):
    images, truth = block(window)
    half, stated = len(TWO_ECHOES) // 2, {"AcquisitionMatrixPE": 24, "ReconMatrixPE": 24}
    for run, part in enumerate((np.s_[:half], np.s_[half:])):
        image = nib.Nifti1Image(images[..., part], AFFINE)
        image = image.as_reoriented([[1, -1], [0, -1], [2, 1]]) if run else image
        for name, kind in {"mag": np.abs, "phase": np.angle}.items():
            if name == "mag" or phase:
                stem, data = f"sub-01_run-{run}_part-{name}_dwi", kind(np.asarray(image.dataobj))
                write_raw_series(bids, stem, data, image.affine, TWO_ECHOES.select(part), stated)
    prepared = prepare(bids, tmp_path / "w", "motion", "drift")
    assert prepared.dwi.steps["zero_filling"]["acquired"] == pytest.approx([15, 15, 3], abs=2)
    assert (prepared.dwi.steps["rician"]["method"] == "phase") == phase and not prepared.findings
    errors = prepared.dwi.data.mapped() - truth
    assert np.isfinite(errors).all() and errors[2:-2, 2:-2].std() < 0.4
    assert abs(errors[truth < 2].mean()) < 0.12
    assert np.median(prepared.dwi.sigma) == pytest.approx(1, abs=0.1)
    assert prepared.dwi.spacing[0] >= 2 and prepared.dwi.spacing[2] == 1


def test_the_field_keeps_its_hertz_and_the_head_its_place(bids, tmp_path):
    head, scanner = Head((30, 38, 10), 5.5), Reconstructor((45, 76))
    few = TWO_ECHOES.select(np.s_[:40:5])
    affine = head.affine @ np.diag([30 / 45, 1 / 2, 1, 1])
    for seed, (label, way, sign) in enumerate((("AP", "j-", -1), ("PA", "j", 1))):
        data = np.abs(scanner.scan(head.scan(few, np.inf, readout=sign * READOUT), 0.01, seed))
        stated = encoding(way) | {"TotalReadoutTime": 2 * READOUT}  # it counts the stored lines
        write_raw_series(bids, f"sub-01_dir-{label}_dwi", data, affine, few, stated)
    prepared = prepare(bids, tmp_path / "w")
    assert {"zero_filling", "gibbs", "fieldmaps"} <= prepared.dwi.steps.keys()
    points = grid_points((45, 76, 10), affine).reshape(3, 45, 76, 10)
    missed = np.abs(output(prepared, "fieldmap.nii.gz") - frontal_field(points))[prepared.dwi.brain]
    assert np.quantile(missed, 0.9) * READOUT < 0.2
    truth = np.abs(scanner.images(head.scan(few, np.inf)))
    corrected = prepared.dwi.data.mapped()[..., 8:]
    left, raw = (np.abs(x - truth)[prepared.dwi.brain] for x in (corrected, data))
    assert np.nanmean(left) < 0.7 * raw.mean()
    assert {q.shape[-3:] for q in prepared.figures.values() if q.ndim > 2} == {(45, 76, 10)}


def test_it_is_reported_and_our_own_output_gives_the_same_intervals(bids, tmp_path):
    write_raw_series(bids, "sub-01_dwi", np.abs(block()[0]), AFFINE, TWO_ECHOES)
    mask = np.zeros((30, 24, 3), np.uint8)
    mask[14:16, 12, 1] = 1
    nib.Nifti1Image(mask, AFFINE).to_filename(tmp_path / "mask.nii")

    def run(source, name, *options):
        words = [source, tmp_path / name, "participant", "-w", tmp_path / "w", *options]
        words += ["--mask", tmp_path / "mask.nii", "--nprocs", 1, "--n-bootstraps", 8]
        assert not main([str(word) for word in words])
        path = next((tmp_path / name).rglob("*mcdpc_param-t2_desc-upper_dwimap.nii.gz"))
        return nib.load(path).get_fdata()

    first = run(bids, "a")
    page = (tmp_path / "a/sub-01.html").read_text()
    assert "Zero filling" in page and "zero-filled from about 15×15×3 to 30×24×3" in page
    again = run(tmp_path / "a", "b", "--preprocessed", "--no-reports")
    assert first.any() and again == pytest.approx(first, rel=1e-4)
    assert not json.loads(next((tmp_path / "b").rglob("*record.json")).read_text())["steps"]
