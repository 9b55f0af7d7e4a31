"""Merged series as QSIPrep's releases describe them, with and without the raw dataset."""

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.findings import codes, found
from tests.io.bids.test_corrected_input import LPS, describe, qsiprep
from tests.io.datasets import SHAPE, only_scan, refusal, write_json, write_series

B = np.repeat([0.0, 1000, 2000], [2, 16, 16])
TURN = Rotation.from_euler("xz", [20, 8], degrees=True).as_matrix()
OBLIQUE = np.eye(4)
OBLIQUE[:3, :3] = 2 * Rotation.from_euler("y", 15, degrees=True).as_matrix()
COMMON = {"EchoTime": 0.08, "RepetitionTime": 6.0}


def merge(root, raw, *series, stripped=True, noise=2, ddelta=0.6):
    """Write the raw series, and their merger in a space that is turned by TURN."""
    rng, entries, signals, directions = np.random.default_rng(0), {}, [], []
    for run, fields in enumerate(series, 1):
        stem = f"sub-01_run-{run}_dwi"
        world = Rotation.random(len(B), rng=rng).apply([0, 0, 1]) * (B > 0)[:, None]
        bvec = world @ OBLIQUE[:3, :3] / 2 * [-1, 1, 1]
        write_series(raw, stem, B, bvec, OBLIQUE, **COMMON | fields)
        entries[f"{stem}.nii.gz"] = COMMON | fields
        shaped = ddelta * fields.get("BDelta", 1) * (3 * world[:, 0] ** 2 - 1)
        weight = abs(1 - 2 * np.exp(-fields.get("InversionTime", 99)))
        weight *= np.exp(-10 * fields.get("EchoTime", 0.08))
        signals.append(900 * weight * np.exp(-0.8e-3 * B * (1 + shaped)))
        directions.append(world @ TURN.T)
    first, *others = entries.values()
    shared = {k: v for k, v in first.items() if all(other.get(k) == v for other in others)}
    if stripped:
        entries[next(iter(entries))] = shared
    b, vectors = np.tile(B, len(series)), np.vstack(directions)
    data = np.abs(np.concatenate(signals) + rng.normal(0, noise, (*SHAPE, len(b))))
    sidecar = {"EchoTime": None} | shared | {"SourceMetadata": entries}
    stem = "sub-01_space-ACPC_desc-preproc_dwi"
    base = write_series(root, stem, b, vectors * [-1, -1, 1], LPS, data, **sidecar)
    np.savetxt(base.with_suffix(".b"), np.column_stack([vectors, b]))
    lines = ["original_file", *np.repeat([f"/data/{name}" for name in entries], len(B))]
    base.with_name("sub-01_desc-confounds_timeseries.tsv").write_text("\n".join(lines))
    describe(root, "qsiprep")
    return base


@pytest.fixture
def folders(tmp_path):
    return tmp_path / "qsiprep", tmp_path / "somewhere"


@pytest.mark.parametrize(
    ("series", "field", "expected"),
    [
        (({"BDelta": 0}, {"BDelta": 1}), "bdelta", [0, 1]),
        (({"BDelta": 0}, {}), "bdelta", [0, 1]),
        (({"BDelta": -0.5}, {}), "bdelta", [-0.5, 1]),
        (({}, {"BDelta": 0}), "bdelta", [1, 0]),
        (({"InversionTime": 0.5}, {"InversionTime": 2}), "ti", [0.5, 2]),
        (({"InversionTime": 0.5}, {}), "ti", [0.5, np.nan]),
        (({"EchoTime": 0.06}, {"EchoTime": 0.11}), "te", [0.06, 0.11]),
    ],
)
def test_the_first_sources_fields_come_from_the_raw_data_or_are_missed(
    folders, series, field, expected
):
    root, raw = folders
    merge(root, raw, *series)
    text = refusal(root)
    assert "raw dataset with -d" in text and next(iter(series[0] | series[1])) in text
    values = getattr(only_scan(root, derivatives=[raw]).acquisition, field)
    np.testing.assert_allclose(values[[5, -1]], expected, atol=1e-6)


@pytest.mark.parametrize("way", ["DatasetLinks", "SourceDatasets", "derivatives", "sourcedata"])
def test_the_raw_dataset_is_found_from_the_derivative(tmp_path, way):
    raw = tmp_path / ("qsiprep/sourcedata/raw" if way == "sourcedata" else "my study")
    root = raw / "derivatives/qsiprep" if way == "derivatives" else tmp_path / "qsiprep"
    merge(root, raw, {"BDelta": 0}, {"BDelta": 1})
    links = {"DatasetLinks": {"raw": "../my study"}, "SourceDatasets": [{"URL": raw.as_uri()}]}
    path = root / "dataset_description.json"
    write_json(path, json.loads(path.read_text()) | {way: links.get(way)})
    assert only_scan(root).acquisition.bdelta[5] == pytest.approx(0, abs=1e-6)


def test_another_dataset_with_the_same_names_is_not_believed(folders):
    root, raw = folders
    merge(root, raw, {"BDelta": 0}, {"BDelta": 1})
    write_series(raw, "sub-01_run-1_dwi", EchoTime=0.05)
    assert "differ in BDelta" in refusal(root, derivatives=[raw])


@pytest.mark.parametrize(("noise", "ddelta"), [(2, 0.6), (30, 0.3), (2, 0), (0, 0)])
def test_like_series_are_read_without_the_raw_data_and_the_doubt_is_told(folders, noise, ddelta):
    root, raw = folders
    merge(root, raw, {"SeriesNumber": 1}, {"SeriesNumber": 2}, noise=noise, ddelta=ddelta)
    found(only_scan(root).warnings, "qsiprep-fields", "sub-01_run-1_dwi")
    assert "qsiprep-fields" not in codes(only_scan(root, derivatives=[raw]).warnings)


def test_whole_entries_need_no_raw_data(folders):
    merge(*folders, {"BDelta": 0}, {"SeriesNumber": 2}, stripped=False)
    np.testing.assert_allclose(only_scan(folders[0]).acquisition.bdelta[[5, -1]], [0, 1], atol=1e-6)


def test_sources_are_held_to_the_rules_of_raw_series(folders):
    root, raw = folders
    merge(root, raw, {}, {"PulseSequenceDetails": "ep2d_diff_fwf"})
    assert "hints at free waveforms" in refusal(root, derivatives=[raw])
    shown = {"UsePhilipsFloatNotDisplayScaling": 0, "PhilipsScaleSlope": 0.01}
    merge(root, raw, *(shown | {"PhilipsRescaleSlope": slope} for slope in (1.1, 1.2)))
    assert "display scaling" in refusal(root) and "display" in refusal(root, derivatives=[raw])


@pytest.mark.parametrize("table", [True, False])
def test_the_main_field_is_known_in_acpc_space_only_from_the_raw_data(folders, table):
    root, raw = folders
    base = merge(root, raw, {}, {})
    if not table:
        base.with_suffix(".b").unlink()
    scan = only_scan(root)
    assert (scan.space, scan.b0_direction) == ("ACPC", None)
    np.testing.assert_allclose(only_scan(root, derivatives=[raw]).b0_direction, TURN[:, 2], 0, 1e-6)
    assert (only_scan(raw).space, only_scan(raw).b0_direction.tolist()) == (None, [0, 0, 1])


def test_a_sidecar_may_state_the_main_field(tmp_path):
    qsiprep(tmp_path, MainFieldDirection=[0, 3, 4])
    np.testing.assert_allclose(only_scan(tmp_path).b0_direction, [0, 0.6, 0.8])
    qsiprep(tmp_path, MainFieldDirection=[0, 0])
    assert "MainFieldDirection is no direction" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("stage", "said"), [(None, "unless told not to"), ("final", "QSIPrep divided"), ("none", "")]
)
@pytest.mark.parametrize("key", ["b1_biascorrect_stage", "dwi_biascorrect"])
def test_bias_correction_is_told_where_it_moves_relaxation(tmp_path, stage, said, key):
    qsiprep(tmp_path, "sub-01_acq-a", EchoTime=0.06)
    if stage:
        (log := tmp_path / "sub-01/log/20250101-120000_a").mkdir(parents=True)
        (log / "qsiprep.toml").write_text(f'[workflow]\n{key} = "{stage}"\n')
    assert not only_scan(tmp_path).warnings
    qsiprep(tmp_path, "sub-01_acq-b", levels=(0.5,), EchoTime=0.11)
    warnings = only_scan(tmp_path).warnings
    assert codes(warnings) == ["qsiprep-bias-field"] * bool(said)
    assert not said or found(warnings, "qsiprep-bias-field", said, "--dwi-biascorrect none")
