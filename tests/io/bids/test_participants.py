import pytest

from bids_mcdpc.io.bids.participants import read_participants
from tests.findings import codes, found

TABLE = "participant_id\tage\nsub-01\t30\nsub-02\tn/a\n"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("Participants.TSV", TABLE),
        ("participants.tsv", f'My "study\n\t\n{TABLE}'),
        ("participants.tsv", f"# {TABLE}"),
        ("participants.tsv", TABLE.replace("participant_id", "Participant_ID")),
        ("participants.tsv", TABLE.replace("n/a", "#N/A").replace("sub", "Sub")),
        ("participants.tsv", "sep=;\n" + TABLE.replace("\t", ";")),
    ],
)
def test_the_table_reads_the_same_however_it_is_saved(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    (tmp_path / "participants.json").write_text('{"Age": {"Units": "years"}}')
    rows = {"01": {"age": "30"}, "02": {"age": "n/a"}}
    assert read_participants(tmp_path) == ({"age": {"Units": "years"}}, rows, ())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252", "mac_roman"])
def test_a_code_page_is_not_guessed_in_silence(tmp_path, encoding):
    (tmp_path / "participants.tsv").write_bytes(TABLE.replace("30", "Malmö").encode(encoding))
    _, rows, warnings = read_participants(tmp_path)
    assert (rows["01"]["age"] == "Malmö") == (encoding != "mac_roman")
    assert codes(warnings) == ["text-encoding"] * (not encoding.startswith("utf"))
    assert not warnings or found(warnings, "text-encoding", "participants.tsv", "line 2")


def test_a_table_in_another_format_is_told(tmp_path):
    (tmp_path / "participants.csv").write_text(TABLE)
    found(read_participants(tmp_path).warnings, "participants", "participants.csv")
