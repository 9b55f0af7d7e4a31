"""The public interfaces, one at a time and in other people's graphs."""

import shutil
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nipype import MapNode, Node, Workflow
from nipype.interfaces.base import traits

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.interfaces import ClusterFibres, MonteCarloInversion, OdfPeaks, Preprocess
from bids_mcdpc.io.bids.dataset import companions, find_scans, output_prefix, read_scan
from bids_mcdpc.io.importing import write_raw_series
from tests.command import AFFINE, signals, two_echoes
from tests.graphs import by_entities, command_maps, run, write_echoes, write_mask, write_series

SAVED = "sub-01/dwi/sub-01_model-dtd_solutions.npz"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_packages_load_nothing_heavy_until_a_name_is_used():
    code = "import sys, bids_mcdpc.interfaces, bids_mcdpc.workflows; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[2])
    assert b"bids_mcdpc.workflows" in loaded and not {b"numpy", b"nipype"} & set(loaded.split())


def test_the_commands_solutions_give_its_maps(clean, inversions):
    inputs = {"dwi_files": next(clean.bids.rglob("*.nii.gz")), "solutions_file": clean.out / SAVED}
    odf, fibres = (stage(**inputs).run().outputs for stage in (OdfPeaks, ClusterFibres))
    assert by_entities(odf.maps + fibres.maps) == command_maps(clean)
    assert {Path(path).name for path in odf.maps + fibres.maps} == clean.maps().keys()
    assert Path(fibres.fixels_dir, "index.nii").is_file() and inversions.count == 0


def test_the_command_reads_the_interfaces_solutions(study, clean, tmp_path):
    inversion = MonteCarloInversion(dwi_files=write_echoes(tmp_path), n_bootstraps=8)
    study.add()
    assert study.run("--solutions", inversion.run().outputs.solutions_file) == 0
    assert study.maps() == clean.maps()


def test_files_beside_a_corrected_image_outlive_nipypes_tidying(tmp_path):
    mask = write_mask(tmp_path / "mask.nii.gz")
    correct = Preprocess(dwi_files=write_echoes(tmp_path), mask_file=mask, ignore=["motion"])
    invert = MonteCarloInversion(n_bootstraps=2)
    workflow = Workflow("theirs")
    workflow.connect(Node(correct, "correct"), "dwi_file", Node(invert, "invert"), "dwi_files")
    found = run(workflow, tmp_path)["invert"]
    with np.load(found.solutions_file) as file:
        assert len(file["ids"]) == 2
    assert "qc-missing" not in found.codes


def test_a_map_node_takes_a_scan_at_a_time_and_follows_the_gradients(tmp_path, inversions):
    scans = [write_echoes(tmp_path / name) for name in "ab"]
    mask = write_mask(tmp_path / "mask.nii.gz", (1, 1, 0))

    def invert():
        interface = MonteCarloInversion(mask_file=mask, n_bootstraps=2)
        node = MapNode(interface, ["dwi_files"], "invert", base_dir=str(tmp_path))
        node.inputs.dwi_files = scans
        return [Path(path).read_bytes() for path in node.run().outputs.solutions_file]

    first = invert()
    assert first[0] == first[1] and invert() == first and inversions.count == 2
    bval = tmp_path / "b/scan_te.a.bval"
    np.savetxt(bval, 1.1 * np.loadtxt(bval)[None])
    assert [a == b for a, b in zip(invert(), first, strict=True)] == [True, False]
    assert inversions.count == 3


def test_a_second_run_in_one_folder_leaves_the_first_alone(tmp_path):
    inputs = {"dwi_files": write_echoes(tmp_path), "mask_file": write_mask(tmp_path / "m.nii.gz")}
    runs = [MonteCarloInversion(**inputs, n_bootstraps=n).run().outputs for n in (2, 3)]
    for count, found in zip((2, 3), runs, strict=True):
        with np.load(found.solutions_file) as file:
            assert file["counts_0"].shape == (2, count)


def test_bad_input_is_refused_and_leaves_nothing(clean, tmp_path):
    image = write_series(tmp_path, "other", signals(seed=1), two_echoes())
    before = set(tmp_path.iterdir())
    with pytest.raises(InputError, match="fitted to other signals"):
        OdfPeaks(dwi_files=image, solutions_file=clean.out / SAVED).run()
    with pytest.raises(InputError, match="are the same file"):
        MonteCarloInversion(dwi_files=[image, image]).run()
    with pytest.raises(traits.TraitError, match="give a whole number from 2"):
        MonteCarloInversion(n_bootstraps=1)
    assert set(tmp_path.iterdir()) == before
    (tmp_path / "other.bval").rename(tmp_path / "dwi.bval")
    with pytest.raises(InputError, match=r"other\.nii\.gz.*bval"):
        MonteCarloInversion(dwi_files=image).run()


@pytest.mark.parametrize(
    ("stems", "prefix"),
    [
        (("a/dwi", "b/dwi"), "dwi"),
        (("x.1_ADC-free", "x.2"), "x_1_ADC_free"),
        (("sub-01_ses-2_lte", "sub-01_ses-2_ste"), "sub-01_ses-2"),
        (("sub-01_acq-a_dwi", "sub-01_acq-b_dwi"), "sub-01"),
    ],
)
def test_names_are_free(tmp_path, stems, prefix):
    for folder in "ab":
        (tmp_path / folder).mkdir()
    scan = read_scan(write_echoes(tmp_path, stems), preprocessed=True)
    assert np.allclose(scan.acquisition.te, two_echoes().te)
    assert output_prefix(scan) == prefix and not scan.warnings


def test_a_link_has_the_files_beside_it_and_not_those_of_its_target(tmp_path):
    image = write_series(tmp_path, "dwi", signals(), two_echoes())
    (tmp_path / "annex").mkdir()
    image.symlink_to(shutil.move(image, tmp_path / "annex/key.nii.gz"))
    assert Preprocess(dwi_files="dwi.nii.gz").inputs.dwi_files == [str(image)]


def test_in_a_dataset_the_scan_is_the_commands_and_all_its_files_are_hashed(study):
    data, linked = signals(), {"B0FieldIdentifier": "field", "TotalReadoutTime": 0.02}
    image = study.add("sub-01_part-mag", PhaseEncodingDirection="j", **linked)
    phase = image.with_name(image.name.replace("mag", "phase"))
    nib.Nifti1Image(0 * data, AFFINE).to_filename(phase)
    opposite = {"PhaseEncodingDirection": "j-", **linked}
    write_raw_series(study.bids, "sub-01_dir-AP_epi", data[..., :1], AFFINE, None, opposite)
    for extension in ("json", "bval", "bvec"):
        image.with_name(f"sub-01_part-mag_dwi.{extension}").rename(study.bids / f"dwi.{extension}")
    (theirs,), ours = find_scans(study.bids).scans, read_scan([image], preprocessed=False)
    assert ours.fields and ours.series[0].phase
    np.testing.assert_equal(asdict(ours), asdict(theirs))
    assert ours.sources and set(ours.sources) <= {image, *companions(image)}


def test_a_given_fieldmap_is_used_or_refused(tmp_path):
    def series(stem, direction, volumes=slice(None)):
        data, acquisition = signals()[..., volumes], two_echoes().select(volumes)
        return write_series(tmp_path, stem, data, acquisition, PhaseEncodingDirection=direction)

    image, fieldmap = series("dwi", "j"), series("back", "j-", slice(1))
    (field,) = read_scan([image], preprocessed=False, fieldmaps=[fieldmap]).fields
    assert (field.sources, field.targets) == ((image, fieldmap), (image,))
    with pytest.raises(InputError, match=r"same\.nii\.gz corrects no series"):
        read_scan([image], preprocessed=False, fieldmaps=[series("same", "j", slice(1))])
