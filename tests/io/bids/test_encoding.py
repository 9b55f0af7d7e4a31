import numpy as np
import pytest

from tests.findings import codes, found
from tests.io.datasets import (
    SHAPE,
    VECTORS,
    B,
    only_scan,
    refusal,
    six,
    tensors,
    write_series,
)

FULL = six(tensors(frame=np.eye(3)))
ZEROED = VECTORS * (np.arange(8) != 3)[:, None]


def test_columns_and_strings_read_as_rows_and_numbers(tmp_path):
    base = write_series(tmp_path, EchoTime=["0.06"] * 4 + [" 1.1e-1"] * 4, BDelta="0.5")
    np.savetxt(base.with_suffix(".bval"), B)
    np.savetxt(base.with_suffix(".bvec"), VECTORS, delimiter=",")
    acquisition = only_scan(tmp_path).acquisition
    np.testing.assert_allclose(acquisition.btensors, tensors(bdelta=0.5), atol=1e-8)
    assert acquisition.te.tolist() == [0.06] * 4 + [0.11] * 4


@pytest.mark.parametrize("by_columns", [False, True])
def test_series_of_one_two_and_three_volumes(tmp_path, by_columns):
    for run, part in enumerate((slice(0, 1), slice(1, 3), slice(3, 6), slice(6, 8))):
        data = np.ones(SHAPE) if run == 0 else None
        base = write_series(tmp_path, f"sub-01_run-{run}_dwi", B[part], VECTORS[part], data=data)
        if by_columns:
            np.savetxt(base.with_suffix(".bvec"), VECTORS[part])
    scan = only_scan(tmp_path)
    np.testing.assert_allclose(scan.acquisition.btensors, tensors(), atol=1e-8)
    assert not scan.warnings


def test_three_vectors_that_read_both_ways_follow_bids_with_a_warning(tmp_path):
    write_series(tmp_path, "sub-01_run-1_dwi")
    write_series(tmp_path, "sub-01_run-2_dwi", B[1:4], np.eye(3)[[1, 2, 0]])
    scan = only_scan(tmp_path)
    np.testing.assert_allclose(np.abs(scan.acquisition.axes[8:]), np.eye(3)[[1, 2, 0]])
    found(scan.warnings, "gradient-table", "sub-01_run-2_dwi.bvec")


@pytest.mark.parametrize("low", [5, 50])
@pytest.mark.parametrize("vector", [(0, 0, 0), (np.nan,) * 3, (1, 0, 0), (0.1, 0.1, 0.1)])
def test_a_low_b_needs_no_direction_even_in_a_run_of_its_own(tmp_path, low, vector):
    write_series(tmp_path, "sub-01_run-1_dwi", [low] * 4, [vector] * 4)
    write_series(tmp_path, "sub-01_run-2_dwi", B[1:] + np.arange(7), VECTORS[1:])
    acquisition = only_scan(tmp_path).acquisition
    np.testing.assert_allclose(1000 * acquisition.b, [low] * 4 + list(B[1:] + np.arange(7)))
    assert len(set(acquisition.shells)) == 3


@pytest.mark.parametrize("vector", [(0, 0, 0), (1, 0, 0), (1, 1, 1), (np.nan,) * 3])
def test_the_vector_of_spherical_encoding_is_ignored(tmp_path, vector):
    write_series(tmp_path, vectors=[vector] * 8, BDelta=0)
    np.testing.assert_allclose(only_scan(tmp_path).acquisition.btensors, tensors(bdelta=0))


def test_the_full_tensor_wins_and_a_conflict_is_told(tmp_path):
    write_series(tmp_path, b=2 * B, vectors=VECTORS[::-1], BDelta=0, BTensor=FULL)
    scan = only_scan(tmp_path)
    np.testing.assert_allclose(scan.acquisition.btensors, tensors(), atol=1e-9)
    found(scan.warnings, "gradient-table", "sub-01_dwi.bval", "BTensor")


def test_times_come_by_any_of_their_names(tmp_path):
    write_series(tmp_path, "sub-01_run-1_dwi", RepetitionTimePreparation=[1] * 4 + [2] * 4)
    write_series(tmp_path, "sub-01_run-2_dwi", InversionTime=0.5)
    write_series(tmp_path, "sub-01_run-3_dwi", InversionTime=0)
    acquisition = only_scan(tmp_path).acquisition
    np.testing.assert_array_equal(acquisition.tr[::4], [1, 2, 4, 4, 4, 4])
    np.testing.assert_array_equal(acquisition.ti[::8], [np.nan, 0.5, np.nan])


def test_an_unknown_echo_time_can_be_declared_constant(tmp_path):
    write_series(tmp_path, EchoTime=None, SameEchoTime=True)
    assert only_scan(tmp_path).acquisition.te is None


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"EchoTime": None}, "dwi.json: EchoTime is missing"),
        ({"EchoTime": 80}, "dwi.json: EchoTime is 80, which looks like ms"),
        ({"EchoTime": 0}, "dwi.json: EchoTime is 0"),
        ({"EchoTime": "80 ms"}, 'dwi.json: EchoTime holds "80 ms"'),
        ({"EchoTime": True}, "dwi.json: EchoTime holds"),
        ({"EchoTime": float("nan")}, "dwi.json: EchoTime holds"),
        ({"EchoTime": [0.08] * 7}, "dwi.json: EchoTime has 7 values"),
        ({"RepetitionTime": 4000}, "dwi.json: RepetitionTime is 4000, which looks like ms"),
        ({"RepetitionTime": 0.004}, "is not shorter than RepetitionTime"),
        ({"InversionTime": 500}, "dwi.json: InversionTime is 500, which looks like ms"),
        ({"InversionTime": 5}, "InversionTime is not shorter than RepetitionTime"),
        ({"BDelta": -1}, "dwi.json: BDelta is -1"),
        ({"BDelta": [1, 0]}, "dwi.json: BDelta has 2 values"),
        ({"BTensor": FULL[:5]}, "dwi.json: BTensor has the shape 5×6"),
        ({"BTensor": FULL / 1000}, "ms/µm²"),
        ({"BTensor": FULL[:, [0, 3, 5, 1, 2, 4]]}, "dwi.json: BTensor"),
        ({"FWF_adFree[0]": 1}, "BDelta is missing, but the field FWF_adFree[0]"),
        ({"b_delta": 0}, "BDelta is missing, but the field b_delta"),
        ({"PulseSequenceDetails": "%CustomerSeq%\\ep2d_diff_fwf"}, "BDelta is missing"),
        ({"stem": "sub-01_acq-pte_dwi"}, "BDelta is missing, but the file's name"),
        ({"PhaseEncodingDirection": "AP"}, "dwi.json: PhaseEncodingDirection is 'ap'"),
        ({"PhaseEncodingDirection": "j", "TotalReadoutTime": 40}, "looks like ms"),
        ({"b": B / 1000}, "dwi.bval: the b-value reaches only 2, which looks like ms/µm²"),
        ({"b": B * 1e6}, "dwi.bval: the b-value reaches 2e+09, which looks like s/m²"),
        ({"b": -B}, "dwi.bval has a b-value that is negative"),
        ({"b": 0 * B}, "no diffusion weighting"),
        ({"b": B[:3], "vectors": VECTORS[:3]}, "only 3 volumes"),
        ({"data": np.ones((*SHAPE, 9))}, "dwi.bval has 8 b-values, but sub-01_dwi.nii.gz has 9"),
        ({"vectors": VECTORS[:7]}, "dwi.bvec has 7 vectors"),
        ({"vectors": VECTORS / 2}, "has the length 0.5"),
        ({"vectors": ZEROED}, "dwi.bvec: the vector of volume 4 (b = 1000) is zero"),
    ],
)
def test_a_fault_is_refused_with_its_file_and_field(tmp_path, fault, cause):
    write_series(tmp_path, **fault)
    assert cause in refusal(tmp_path)


@pytest.mark.parametrize("name", ["echo planar DWI", "Stejskal-Tanner STEAM", "MASTER step 2"])
def test_ordinary_words_are_no_hint_at_free_waveforms(tmp_path, name):
    write_series(tmp_path, "sub-STE01_acq-test_dwi", SeriesDescription=name)
    assert only_scan(tmp_path).acquisition.bdelta[1] == pytest.approx(1)


def test_a_missing_repetition_time_matters_only_beside_t1_weighting(tmp_path):
    write_series(tmp_path, "sub-01_run-1_dwi")
    write_series(tmp_path, "sub-01_run-2_dwi", RepetitionTime=None)
    found(only_scan(tmp_path).warnings, "timing", "run-2_dwi", "RepetitionTime")
    write_series(tmp_path, "sub-01_run-3_dwi", RepetitionTime=1)
    assert "run-2_dwi.nii.gz: RepetitionTime is missing" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("terms", "stated", "warned"),
    [
        ({54: 2000}, {"BDelta": -0.5}, True),
        ({55: 1000, 56: 1000}, {"BDelta": 1}, True),
        ({54: 667, 55: 660, 56: 670, 57: -3}, {"BTensor": FULL}, True),
        ({54: 1000, 55: 1000, 57: -1000}, {"BDelta": 1}, False),
        ({54: 4, 55: 1000, 56: 980}, {"BDelta": -0.5}, False),
        ({54: 2000}, {"BDelta": [1] * 4 + [0] * 4}, False),
        ({54: 1, 21: 4}, {"BDelta": 0}, False),
        ({54: 500, 57: 9000}, {"BDelta": 0}, False),
        ({54: "on"}, {"BDelta": 0}, False),
    ],
)
def test_a_shape_that_the_sequences_header_contradicts(tmp_path, terms, stated, warned):
    write_series(tmp_path, **stated, **{f"FWF_alFree[{i}]": term for i, term in terms.items()})
    told = [own for own in only_scan(tmp_path).warnings if "FWF_alFree" in own.text]
    assert codes(told) == ["gradient-table"] * warned
