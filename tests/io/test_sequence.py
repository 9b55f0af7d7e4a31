import json

import numpy as np
import pytest

from bids_mcdpc.cli import importer
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.io.bids.sidecars import encoding_frequencies, saturation_recovery
from bids_mcdpc.io.mddmri import read_struct, read_xps
from bids_mcdpc.pipeline.plan import plan_scan
from bids_mcdpc.simulate.protocol_files import read_protocol
from bids_mcdpc.workflows import init_mcdpc_wf
from tests.findings import codes, found
from tests.io.datasets import SHAPE, only_scan, refusal, tensors, write_image, write_series
from tests.io.matlab_files import bt, write_mat

BT = bt(tensors(frame=np.eye(3)))
HERTZ = np.tile([20.0, 100.0], 4)
MIXED = "mixed-frequencies"


def imported(folder, *options, **fields):
    write_image(folder / "a.nii", 1 + np.random.default_rng(0).random((*SHAPE, 8), np.float32))
    write_mat(folder / "a_xps.mat", "xps", {"bt": BT, "te": 0.08} | fields)
    words = [folder / "bids", "--participant-label", "01", "--nifti", folder / "a.nii", *options]
    assert importer.main(list(map(str, words))) == 0
    return only_scan(folder / "bids")


def spectra(hertz):
    """All of each b-tensor at one frequency, on a grid of 10 Hz."""
    lines = np.arange(12) * 10 == hertz[:, None]
    return {"btomega": (BT[:, :, None] * lines[:, None]).reshape(8, -1), "domega": 20 * np.pi}


STATEMENTS = [
    lambda hertz: {"rmsomega": 2 * np.pi * hertz},
    lambda hertz: {"mt": BT * (2 * np.pi * hertz[:, None]) ** 2},
    spectra,
]


@pytest.mark.parametrize(
    ("fields", "options", "tr", "marked"),
    [
        ({"ts": 2}, [], 2, True),
        ({"ts": 2, "tr": np.arange(3, 11)}, [], 2, True),
        ({"tr": 3}, [], 3, False),
        ({"ts": 2}, ["--repetition-time", 4], 4, False),
    ],
)
def test_only_a_time_since_saturation_is_marked(tmp_path, fields, options, tr, marked):
    (series,) = imported(tmp_path, *options, **fields).series
    assert set(series.acquisition.tr) == {tr}
    assert saturation_recovery(series.metadata, 8).tolist() == [marked] * 8
    sidecar = json.loads(series.path.with_name("sub-01_run-01_dwi.json").read_text())
    assert sidecar.get("SaturationRecovery", False) is marked


@pytest.mark.parametrize("stated", STATEMENTS)
@pytest.mark.parametrize(("hertz", "warned"), [(HERTZ, True), (np.tile([100, 110], 4), False)])
def test_waveforms_that_differ_in_frequency_are_named(tmp_path, capsys, stated, hertz, warned):
    scan = imported(tmp_path, ti=[0.5] * 4 + [1] * 4, tr=4, **stated(hertz))
    record = plan_scan(scan, Settings()).record
    weighted = scan.acquisition.b > 0
    np.testing.assert_allclose(encoding_frequencies(record.sequence, 8)[weighted], hertz[weighted])
    fitted = warned and stated is spectra
    assert ("ω" in record.dimensions) == fitted
    warned &= not fitted
    assert (f"[{MIXED}]" in capsys.readouterr().err) == (MIXED in codes(record.findings)) == warned
    assert not warned or found(record.findings, MIXED, "20 to 100 Hz").level == "caveat"


def test_the_corrected_image_and_the_maps_keep_what_was_played(tmp_path):
    (series,) = imported(tmp_path, ts=2, rmsomega=2 * np.pi * HERTZ).series
    workflow = init_mcdpc_wf(ignore=["denoise", "motion", "gibbs"], n_bootstraps=2)
    workflow.base_dir = str(tmp_path / "work")
    workflow.inputs.inputnode.dwi_files = [str(series.path)]
    (made,) = (node.result.outputs for node in workflow.run() if node.name == "outputnode")
    with open(made.dwi_file.replace(".nii.gz", ".json")) as file:
        assert json.load(file)["SaturationRecovery"] is True
    with open(made.sidecars[0]) as file:
        assert MIXED in json.load(file)["CaveatCodes"]


@pytest.mark.parametrize("field", [{"SaturationRecovery": "maybe"}, {"EncodingFrequency": [1, 2]}])
def test_unclear_fields_are_refused(tmp_path, field):
    write_series(tmp_path, **field)
    assert next(iter(field)) in refusal(tmp_path)


def test_real_protocols(shared, tmp_path):
    varied, warnings = shared / "protocols" / "frequency_809_xps.mat", []
    read_protocol(str(shared / "data/published/t1-crossing/0_data/data_xps.mat"), warnings)
    assert codes(warnings) == ["confounded-shape"]  # linear at 5 Hz, and spherical at 12
    assert read_protocol(str(varied), warnings).spectra is not None and len(warnings) == 1
    xps = read_struct(varied, "xps")
    path = write_mat(tmp_path / "x.mat", "xps", {k: xps[k] for k in ("bt", "btomega", "domega")})
    ratios = read_xps(path)[1]["EncodingFrequency"] / (xps["rmsomega"] / 2 / np.pi)
    assert np.median(ratios) == pytest.approx(1, abs=0.05)
