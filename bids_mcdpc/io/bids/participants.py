"""What a study knows of its subjects and sessions: participants.tsv and the sessions.tsv files."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids_mcdpc.core.findings import Finding, InputError, Problems
from bids_mcdpc.io.bids.sidecars import Tree
from bids_mcdpc.io.text import (
    MAX_JSON_BYTES,
    MISSING,
    MOST_BYTES,
    SPREADSHEET_ERROR,
    column,
    parse_rows,
    read_json,
    read_wording,
)

_PREFIXES = {"participant": "sub-", "session": "ses-"}
_KEY_CELLS = {key: re.compile(rf'[\s"#]*{key}[ _-]?id[\s"]*', re.IGNORECASE) for key in _PREFIXES}
_UNKNOWN = ("", MISSING)


@dataclass
class Participants:
    """The dictionary's entry for each column, and each subject's and session's cells, as text."""

    columns: dict[str, Any] = field(default_factory=dict)
    rows: dict[str, dict[str, str]] = field(default_factory=dict)
    warnings: tuple[Finding, ...] = ()
    sessions: dict[tuple[str, str], dict[str, str]] = field(default_factory=dict)

    def cells(self, subject: str, session: str | None) -> dict[str, str]:
        """A session's value, such as its age, holds over the subject's."""
        own = self.sessions.get((subject, session or ""), {})
        known = {name: cell for name, cell in own.items() if cell not in _UNKNOWN}
        return own | self.rows.get(subject, {}) | known

    def warn(self, text: str) -> None:
        self.warnings += (Finding("participants", text),)


def read_participants(*datasets: Path, subjects: Iterable[str] = ()) -> Participants:
    """The tables of some datasets, with the sessions of these subjects. Earlier datasets hold.

    Raises InputError if the first one's participants.tsv is broken. Any other is named and left.
    """
    study, subjects, unread = Participants(), sorted(subjects), Problems()
    distinct = {os.path.realpath(path): path for path in reversed(datasets)}
    for dataset in (path for path in dict.fromkeys(datasets) if path in distinct.values()):
        with nullcontext() if dataset == datasets[0] else unread.gather():
            if path := _find(dataset, "participants", study):
                dictionaries = [_named(dataset, "participants", ".json")]
                for (subject,), cells in _read(path, ["participant"], dictionaries, study):
                    _join(study.rows.setdefault(subject, {}), cells, f"sub-{subject}", path, study)
        for own in (*subjects, None):
            with unread.gather():
                for path, key, cells in _sessions(dataset, own, study):
                    whose = "sub-{}_ses-{}".format(*key)
                    _join(study.sessions.setdefault(key, {}), cells, whose, path, study)
    for error in unread.errors:
        study.warn(f"{error} Until then its columns are not joined.")
    return study


def _sessions(
    dataset: Path, subject: str | None, study: Participants
) -> Iterator[tuple[Path, tuple[str, str], dict[str, str]]]:
    """The rows of a subject's table, or else of the one for all subjects at the dataset's top."""
    folder = dataset / f"sub-{subject}" if subject else dataset
    stem = f"sub-{subject}_sessions" if subject else "sessions"
    if path := _find(folder, stem, study):
        dictionaries = [_named(dataset, "sessions", ".json"), _named(folder, stem, ".json")]
        for (own, session), cells in _read(path, list(_PREFIXES), dictionaries, study, subject):
            yield path, (own, session), cells


def _join(
    row: dict[str, str], cells: dict[str, str], whose: str, path: Path, study: Participants
) -> None:
    for name, cell in cells.items():
        if row.get(name, MISSING) in _UNKNOWN:
            row[name] = cell
        elif cell not in (*_UNKNOWN, row[name]):
            study.warn(
                f"{path} gives {whose} the {name} {cell}, but {row[name]} of another table is used."
            )


def _find(folder: Path, stem: str, study: Participants) -> Path | None:
    """A table. If there is only one in another format, that is named."""
    path = _named(folder, stem, ".tsv")
    for name in () if path else Tree(folder).names(folder):
        if name.stem.lower() == stem.lower() and name.extension.lower() != ".json":
            study.warn(f"{name.path} is not read. Save it as {stem}.tsv, with tabs, in UTF-8.")
    return path


def _named(folder: Path, stem: str, extension: str) -> Path | None:
    """The file of the name that BIDS gives, or else of the same in another letter case."""
    name = stem + extension
    found = [n.path for n in Tree(folder).names(folder) if n.path.name.lower() == name.lower()]
    return max(found, key=lambda path: path.name == name, default=None)


def _read(
    path: Path,
    keys: Sequence[str],
    dictionaries: Sequence[Path | None],
    study: Participants,
    subject: str | None = None,
) -> Iterable[tuple[tuple[str, ...], dict[str, str]]]:
    """Each row's labels under the ``keys``, and its other cells. The study gains the columns.

    A row that names no participant is the ``subject``'s.
    """
    text, warnings = read_wording(path, MOST_BYTES)
    rows: dict[tuple[str, ...], dict[str, str]] = {}
    short: list[str] = []
    for row in parse_rows(path, *_from_header(path, text, keys[-1]), short):
        if subject and not any(map(_KEY_CELLS["participant"].fullmatch, row)):
            row["participant_id"] = subject
        labels = tuple(_take_label(path, row, key) for key in keys)
        labels = (labels[0] or subject or "", *labels[1:])
        cells = {
            name.removeprefix("# "): MISSING if SPREADSHEET_ERROR.fullmatch(cell) else cell
            for name, cell in row.items()
        }
        if all(labels) and rows.setdefault(labels, cells) != cells:
            whose = "_".join(_PREFIXES[key] + own for key, own in zip(keys, labels, strict=True))
            raise InputError(f"{path} has two different rows for {whose}. Keep one.")
    if short:
        study.warn(
            f"{path}: {len(short)} rows have fewer cells than there are columns, first that of "
            f"{short[0]}. Their last columns are taken as n/a; if another cell is missing, the "
            "rest lie in the wrong columns. Write n/a in each empty cell."
        )
    described: dict[str, Any] = {}
    for dictionary in (own for own in dictionaries if own and own.exists()):
        warnings += read_wording(dictionary, MAX_JSON_BYTES)[1]
        described |= read_json(dictionary)
    entries = {name.lower(): entry for name, entry in described.items()} | described
    plain = column(f"From {path.name.rpartition('_')[2]}")
    for name in next(iter(rows.values()), {}):
        study.columns.setdefault(name, entries.get(name, entries.get(name.lower(), plain)))
    study.warnings += tuple(warnings)
    return rows.items()


def _take_label(path: Path, row: dict[str, str], key: str) -> str:
    title = next(filter(_KEY_CELLS[key].fullmatch, row), None)
    if title is None:
        raise InputError(
            f"{path}: {key}_id is no column of its own. Mend the quotes around it, or add it."
        )
    return re.sub(f"(?i)^{_PREFIXES[key]}", "", row.pop(title))


def _from_header(path: Path, text: str, key: str) -> tuple[str, str]:
    """The text with all above the columns' names blanked, and what sets the columns apart."""
    lines = text.split("\n")
    for index, line in enumerate(lines):
        for delimiter in "\t;,":
            if any(map(_KEY_CELLS[key].fullmatch, line.split(delimiter))):
                return "\n" * index + "\n".join(lines[index:]), delimiter
    raise InputError(f"{path} has no column {key}_id. Add it, and set columns apart by tabs.")
