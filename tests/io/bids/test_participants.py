import pytest

from bids_mcdpc.io.bids.participants import Participants, read_participants
from tests.findings import codes, found

TABLE = "participant_id\tage\nsub-01\t30\nsub-02\tn/a\n"
VISITS = "participant_id\tsession_id\tage\nsub-01\tses-a\t31\nsub-01\tses-b\tn/a\n"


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
    assert read_participants(tmp_path) == Participants({"age": {"Units": "years"}}, rows)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252", "mac_roman"])
def test_a_code_page_is_not_guessed_in_silence(tmp_path, encoding):
    (tmp_path / "participants.tsv").write_bytes(TABLE.replace("30", "Malmö").encode(encoding))
    study = read_participants(tmp_path)
    rows, warnings = study.rows, study.warnings
    assert (rows["01"]["age"] == "Malmö") == (encoding != "mac_roman")
    assert codes(warnings) == ["text-encoding"] * (not encoding.startswith("utf"))
    assert not warnings or found(warnings, "text-encoding", "participants.tsv", "line 2")


def test_a_row_that_lacks_a_cell_is_named(tmp_path):
    (tmp_path / "participants.tsv").write_text(
        "participant_id\tage\tscore\t\nsub-01\t30\t\nsub-02\t4\n"
    )
    study = read_participants(tmp_path)
    assert "sub-01" not in str(found(study.warnings, "participants", "participants.tsv", "sub-02"))
    assert study.rows["02"] == {"age": "4", "score": "n/a"}


def test_a_table_in_another_format_is_told(tmp_path):
    (tmp_path / "participants.csv").write_text(TABLE)
    found(read_participants(tmp_path).warnings, "participants", "participants.csv")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("sub-01/sub-01_sessions.tsv", "session_id\tage\nses-a\t31\nses-b\tn/a\n"),
        ("sub-01/sub-01_Sessions.tsv", "Visits\n\nage;Session ID\n31;a\n;b\n"),
        ("sub-01/sub-01_sessions.tsv", f"{VISITS}sub-02\tses-a\t70\n"),
        ("sessions.tsv", VISITS),
    ],
)
def test_a_sessions_value_holds_over_its_subjects(tmp_path, name, text):
    (tmp_path / "raw/sub-01").mkdir(parents=True)
    (tmp_path / "raw/participants.tsv").write_text(TABLE)
    (tmp_path / "raw" / name).write_text(text)
    study = read_participants(tmp_path, tmp_path / "raw", subjects=["01"])
    assert [study.cells("01", session) for session in "ab"] == [{"age": "31"}, {"age": "30"}]
    assert list(study.columns) == ["age"] and not study.warnings


def test_tables_that_disagree_or_are_broken_are_named(tmp_path):
    (tmp_path / "raw/sub-01").mkdir(parents=True)
    (tmp_path / "participants.tsv").write_text(TABLE)
    (tmp_path / "raw/participants.tsv").write_text(TABLE.replace("30", "3").replace("n/a", "9"))
    (tmp_path / "raw/sub-01/sub-01_sessions.tsv").write_text("visit\tage\na\t31\n")
    study = read_participants(tmp_path, tmp_path / "raw", subjects=["01"])
    assert study.rows == {"01": {"age": "30"}, "02": {"age": "9"}}
    found(study.warnings, "participants", "raw/participants.tsv", "age 3,")
    found(study.warnings, "participants", "sub-01_sessions.tsv", "session_id")
