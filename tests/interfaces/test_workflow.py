"""The public workflow against the command, under Nipype's own plugins."""

import gc
import json
import os
import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nipype import config

from benchmarks.head import Head
from bids_mcdpc.interfaces import ClusterFibres
from bids_mcdpc.io.importing import write_raw_series
from bids_mcdpc.simulate.phantoms import BUNDLE_T2
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.workflows import init_mcdpc_wf
from tests.command import Study
from tests.findings import codes, found
from tests.graphs import by_entities, command_maps, run, write_echoes, write_mask

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def little_to_collect():
    """MultiProc collects garbage at every poll, which in this large process takes seconds."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.mark.parametrize(
    ("plugin", "arguments"),
    [
        ("MultiProc", {"n_procs": 2, "mp_context": "spawn"}),
        ("LegacyMultiProc", {"n_procs": 2, "non_daemon": False}),
    ],
)
def test_plain_files_give_the_commands_maps(clean, tmp_path, monkeypatch, plugin, arguments):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    workflow = init_mcdpc_wf(preprocessed=True, n_bootstraps=8, num_threads=2)
    workflow.inputs.inputnode.dwi_files = write_echoes(tmp_path / "my scans")[::-1]
    outputs = run(workflow, tmp_path, plugin, **arguments)["outputnode"]
    assert by_entities(outputs.maps) == command_maps(clean)
    name = "scan_te_a_model-mcdpc_param-t2_desc-median_dwimap"
    assert Path(outputs.mcdpc_t2_median).name == f"{name}.nii.gz"
    assert outputs.warnings == clean.record().warnings + clean.record().caveats
    assert outputs.codes == codes(clean.record().findings) and outputs.codes
    assert described(outputs.sidecars) == described(clean.out.rglob("*_dwimap.json"))


def described(sidecars):
    """All that they say, but for where the input lay."""
    read = {name: json.loads(content) for name, content in by_entities(sidecars).items()}
    for sidecar in read.values():
        sidecar["Sources"] = sidecar["Model"]["Solutions"] = None
    return read


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    """The command's run on a raw scan with a fieldmap and a lost measurement."""
    study, head = Study(tmp_path_factory.mktemp("raw")), Head((22, 28, 10), 7.5)
    acquisition = protocol("short").select(slice(0, None, 2))
    data, back = (head.scan(acquisition, 100, readout=sign * 0.02) for sign in (1, -1))
    data[11, 14, 5, 30] = np.nan
    encoding = {"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.02}
    study.image = study.add("sub-01", data, head.affine, acquisition, **encoding)
    opposite = encoding | {"PhaseEncodingDirection": "j-", "IntendedFor": "dwi/sub-01_dwi.nii.gz"}
    write_raw_series(study.bids, "sub-01_dir-AP_epi", back[..., :1], head.affine, None, opposite)
    mask = np.zeros(head.shape)
    mask[6:16, 14, 5] = 1
    study.mask_file = study.mask(mask, head.affine)
    assert study.run("--mask", study.mask_file, "--save-solutions", preprocessed=False) == 0
    assert {"denoise", "rician", "motion", "fieldmaps"} <= study.record().steps.keys()
    return study


def test_a_hole_in_the_input_is_told_apart_from_what_motion_takes_out_of_view(raw):
    findings = raw.record().findings
    found(findings, "missing-values", "sub-01_dwi.nii.gz: 1 voxels")
    assert codes(findings).count("missing-values") == 1


def test_raw_input_gives_the_commands_maps(raw, tmp_path):
    workflow = init_mcdpc_wf(n_bootstraps=8)
    workflow.inputs.inputnode.trait_set(dwi_files=[raw.image], mask_file=raw.mask_file)
    outputs = run(workflow, tmp_path)["outputnode"]
    assert by_entities(outputs.maps) == command_maps(raw) and raw.map("mcdpc", "count").any()
    written = {
        Path(path).name for path in (*outputs.maps, *outputs.sidecars, *outputs.preproc_files)
    }
    written |= {path.name for path in Path(outputs.residuals_file).parent.glob("*residuals*")}
    others = {name for name in raw.record().files if not re.search("fixels|solu|fibres", name)}
    assert written == others and "sub-01_desc-preproc_fieldmap.nii.gz" in written
    assert set(outputs.warnings) == {*raw.record().warnings, *raw.record().caveats}
    assert sorted(outputs.codes) == sorted(codes(raw.record().findings))
    saved = raw.out / "sub-01/dwi" / Path(outputs.solutions_file).name
    assert Path(outputs.solutions_file).read_bytes() == saved.read_bytes()


def test_the_command_fits_its_own_corrected_data_as_it_did(raw, study):
    assert study.run(bids=raw.out) == 0
    assert command_maps(study) == command_maps(raw)


@pytest.mark.parametrize("fault", ["absent", "of other data"])
def test_denoised_data_without_their_noise_maps_get_a_warning(raw, tmp_path, fault):
    folder = shutil.copytree(raw.out / "sub-01/dwi", tmp_path / "copy")
    if fault == "of other data":
        with np.load(folder / "sub-01_qc.npz") as file:
            arrays = dict(file, reference=file["reference"][::-1])
        np.savez(folder / "sub-01_qc.npz", **arrays)
    else:
        (folder / "sub-01_qc.npz").unlink()
    fibres = ClusterFibres(
        dwi_files=folder / "sub-01_desc-preproc_dwi.nii.gz",
        solutions_file=folder / "sub-01_model-dtd_solutions.npz",
    )
    outputs = fibres.run(cwd=tmp_path).outputs
    warning = outputs.warnings[outputs.codes.index("qc-missing")]
    assert "sub-01_desc-preproc_dwi.nii.gz" in warning and "qc.npz" in warning
    assert ("sub-01_qc.npz" in warning) == (fault == "of other data")


def test_only_what_a_change_affects_runs_again(tmp_path, inversions):
    images, mask = write_echoes(tmp_path), write_mask(tmp_path / "mask.nii.gz", (1, 1, 0))

    def t2(**changes):
        workflow = init_mcdpc_wf(preprocessed=True, n_bootstraps=8, **changes)
        workflow.inputs.inputnode.trait_set(dwi_files=images, mask_file=mask)
        outputs = run(workflow, tmp_path)["outputnode"]
        return nib.load(outputs.dtd_t2thin_median).get_fdata()[1, 1, 0]

    before = t2()
    assert t2(kappa=10, num_threads=2) == before and inversions.count == 1
    sidecar = images[1].with_name("scan_te.b.json")
    stat = sidecar.stat()
    sidecar.write_text(sidecar.read_text().replace("0.12", "0.18"))
    os.utime(sidecar, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    assert t2() > 1.5 * before and inversions.count == 2


def test_the_manuals_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(config._sections["execution"], "poll_sleep_duration", "0.05")
    write_echoes(tmp_path, ("te60", "te120"))
    write_mask(tmp_path / "mask.nii.gz", (0, 1, 0))
    names = {}
    for code in re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs/nipype.md").read_text()):
        exec(code, names)
    (t2,) = tmp_path.glob("results/t2/*")
    assert nib.load(t2).get_fdata()[0, 1, 0, 0] == pytest.approx(BUNDLE_T2[0], rel=0.25)
    assert (tmp_path / "results/maps" / t2.name.replace(".nii.gz", ".json")).is_file()
    assert nib.load(names["fibres"].mcdpc_count).get_fdata()[0, 1, 0] == 1
    unconnected = names["outputnode"].result.outputs
    assert "two-times" in unconnected.codes
    assert Path(unconnected.solutions_file).is_file()


def test_bad_arguments_are_refused_at_once():
    with pytest.raises(ValueError, match="n_bootstraps is 1"):
        init_mcdpc_wf(n_bootstraps=1)
    with pytest.raises(ValueError, match="for raw input"):
        init_mcdpc_wf(preprocessed=True, ignore=["motion"])
