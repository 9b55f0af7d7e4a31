import pytest
from bidsschematools.schema import load_schema

from bids_mcdpc.io.bids.sidecars import meant_field
from tests.io.datasets import only_scan, refusal, write_json, write_series


@pytest.mark.parametrize("key", ["Inversiontime", "inversion_time", "INVERSION TIME"])
def test_letter_case_and_separators_do_not_matter(tmp_path, key):
    fields = {key: 0.5, "echotime": 0.07, "phase_encoding_direction": "j-", "EchoTime": None}
    write_series(tmp_path, **fields)
    write_json(tmp_path / "dwi.json", {"EchoTime": 0.1, "InversionTime": 2})
    (series,) = only_scan(tmp_path).series
    assert (series.acquisition.ti[0], series.acquisition.te[0], series.pe_sign) == (0.5, 0.07, -1)


@pytest.mark.parametrize(
    ("fields", "meant"),
    [
        ({"InversionTme": 0.5}, "InversionTime"),
        ({"TI": 500}, "InversionTime"),
        ({"inversion_time_ms": 500}, "InversionTime"),
        ({"EchoTimes": [0.06] * 4 + [0.1] * 4}, "EchoTime"),
        ({"echotime": 0.06}, "EchoTime"),
        ({"RepetitionTimePreperation": 1}, "RepetitionTimePreparation"),
        ({"BDelta": 1, "bdelta": 0}, "BDelta"),
        ({"Bdetla": 0}, "BDelta"),
        ({"PhaseEncodingDirecton": "j"}, "PhaseEncodingDirection"),
        ({"MultipartIDs": "a"}, "MultipartID"),
    ],
)
def test_a_misspelt_field_is_refused(tmp_path, fields, meant):
    write_series(tmp_path, **fields)
    text = refusal(tmp_path)
    assert list(fields)[-1] in text and meant in text


def test_a_field_that_repeats_ours_does_no_harm(tmp_path):
    write_series(tmp_path, TE=80, echo_time=0.08, TR="4000", TI=0, BDelta=1, b_shape="linear")
    assert only_scan(tmp_path).acquisition.te[0] == 0.08


def test_no_field_of_bids_is_taken_for_a_slip():
    names = [field.name for field in load_schema().objects.metadata.values()]
    assert len(names) > 300 and not list(filter(meant_field, names))
