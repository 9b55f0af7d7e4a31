import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.io.text import read_json, read_table

SEEDED = settings(derandomize=True, database=None, max_examples=100, deadline=None)
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@SEEDED
@given(
    table=arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-1e4, 1e4)),
    separator=st.sampled_from([" ", "   ", "\t", ",", ", ", ";", "\xa0"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", " \n\n"]),
    encoding=st.sampled_from(ENCODINGS),
    form=st.sampled_from(["{!r}", "{:.17E}", '"{!r}"']),
)
def test_a_table_reads_the_same_however_it_is_saved(
    tmp_path_factory, table, separator, newline, encoding, form
):
    path = tmp_path_factory.getbasetemp() / "table"
    lines = [separator.join(map(form.format, row)) for row in table.tolist()]
    path.write_bytes(newline.join(["", *lines, ""]).encode(encoding))
    np.testing.assert_array_equal(read_table(path), table)


@SEEDED
@given(content=st.binary(max_size=40) | st.text('01.,;e- \n"{}[]:', max_size=30).map(str.encode))
def test_any_content_is_read_or_refused_by_name(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "anything"
    path.write_bytes(content)
    for reader, kind in ((read_table, np.ndarray), (read_json, dict)):
        try:
            assert isinstance(reader(path), kind)
        except InputError as error:
            assert str(path) in str(error)


@pytest.mark.parametrize("text", ["0,5 −0,25 1", "0,5;-0,25;1", "0,5\t-0,25\t1 # a comment"])
def test_decimal_commas_are_read_where_they_can_be_nothing_else(tmp_path, text):
    (tmp_path / "a").write_text(text, encoding="utf-8")
    assert read_table(tmp_path / "a").tolist() == [[0.5, -0.25, 1]]


@pytest.mark.parametrize(
    ("reader", "text", "cause"),
    [
        (read_table, "0 700 1,400", "decimals or thousands"),
        (read_table, "b\n0 700", "line 1 has 'b'"),
        (read_table, "1 2\n3", "line 2 has 1 numbers"),
        (read_table, "1 #N/A 2", "line 1 has '#N/A'"),
        (read_table, "", "empty"),
        (read_table, "/annex/objects/MD5E-s1--0.bval", "datalad get"),
        pytest.param(read_table, "0 " * 2_100_000, "limit of 4 MB", id="long table"),
        pytest.param(read_json, " " * 8_100_000, "limit of 8 MB", id="long json"),
        pytest.param(read_json, "[" * 100_000, "nested", id="deep json"),
        (read_json, '{"EchoTime": 1,\n}', "not valid JSON at line"),
        (read_json, '{"EchoTime": 1, "EchoTime": 2}', "EchoTime stands twice"),
        (read_json, "[]", "no JSON object"),
    ],
)
def test_a_broken_or_ambiguous_file_is_refused_by_cause(tmp_path, reader, text, cause):
    (tmp_path / "a").write_text(text)
    with pytest.raises(InputError, match=cause):
        reader(tmp_path / "a")


@pytest.mark.parametrize(
    "text", ["0,06\n0,11\n1", '"0,06"\r\n"0,11"\r\n"1"', "# te\n0,06\n0,11\n1,0"]
)
def test_a_column_may_have_decimal_commas(tmp_path, text):
    (tmp_path / "a").write_text(text)
    assert read_table(tmp_path / "a").tolist() == [[0.06], [0.11], [1]]


def test_a_bvec_of_two_volumes_is_no_such_column(tmp_path):
    (tmp_path / "a").write_text("0,1\n0,0\n1,0")
    assert read_table(tmp_path / "a").tolist() == [[0, 1], [0, 0], [1, 0]]


@pytest.mark.parametrize("cell", ["#N/A", "#n/a", "#NV", "#DIV/0!", "#¡VALOR!", "#Н/Д", "#NAME?"])
def test_a_spreadsheets_error_is_no_comment(tmp_path, cell):
    (tmp_path / "a").write_text(f"0,5\n{cell}\n1,5", "utf-8")
    with pytest.raises(InputError, match="line 2 has '#"):
        read_table(tmp_path / "a")


@pytest.mark.parametrize("text", ["0 700 1.400", "0\n1.000\n2.000", "0\n700\n1,400"])
def test_thousands_are_not_taken_for_decimals(tmp_path, text):
    (tmp_path / "a").write_text(text)
    with pytest.raises(InputError, match="decimals or thousands"):
        read_table(tmp_path / "a", b_values=True)


@pytest.mark.parametrize("text", ["0.000 5.000 700.000", "0 5.125 1000", "0 995.125 998.750"])
def test_three_decimals_are_read_where_they_can_be_nothing_else(tmp_path, text):
    (tmp_path / "a").write_text(text)
    assert read_table(tmp_path / "a", b_values=True).tolist() == [list(map(float, text.split()))]
