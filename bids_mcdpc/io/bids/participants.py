"""The dataset's participants.tsv, with its dictionary."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from bids_mcdpc.core.findings import Finding, InputError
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

_KEY = "participant_id"
_KEY_CELL = re.compile(r'[\s"#]*participant[ _-]?id[\s"]*', re.IGNORECASE)


class Participants(NamedTuple):
    """The dictionary's entry for each column, and each subject's cells, as text."""

    columns: dict[str, Any]
    rows: dict[str, dict[str, str]]
    warnings: tuple[Finding, ...] = ()


def read_participants(bids_dir: Path) -> Participants:
    """Empty if the dataset has no such table."""
    named = [n.path for n in Tree(bids_dir).names(bids_dir) if n.stem.lower() == "participants"]
    path, dictionary = _choose(named, ".tsv"), _choose(named, ".json")
    if path is None:
        fix = "is not read. Save it as participants.tsv, with tabs, in UTF-8."
        return Participants(
            {}, {}, tuple(Finding("participants", f"{p} {fix}") for p in named if p != dictionary)
        )
    text, warnings = read_wording(path, MOST_BYTES)
    rows: dict[str, dict[str, str]] = {}
    for row in parse_rows(path, *_from_header(path, text)):
        key = next(filter(_KEY_CELL.fullmatch, row), None)
        if key is None:
            raise InputError(f"{path}: {_KEY} is no column of its own. Mend the quotes around it.")
        subject = re.sub("(?i)^sub-", "", row.pop(key))
        cells = {
            name.removeprefix("# "): MISSING if SPREADSHEET_ERROR.fullmatch(cell) else cell
            for name, cell in row.items()
        }
        if subject and rows.setdefault(subject, cells) != cells:
            raise InputError(f"{path} has two different rows for sub-{subject}. Keep one.")
    described = {}
    if dictionary and dictionary.exists():
        warnings += read_wording(dictionary, MAX_JSON_BYTES)[1]
        described = read_json(dictionary)
    entries = {name.lower(): entry for name, entry in described.items()} | described
    columns = {
        name: entries.get(name, entries.get(name.lower(), column(f"From {path.name}")))
        for name in next(iter(rows.values()), {})
    }
    return Participants(columns, rows, tuple(warnings))


def _choose(paths: list[Path], extension: str) -> Path | None:
    """The name that BIDS gives, or else the same in another letter case."""
    name = f"participants{extension}"
    found = [path for path in paths if path.name.lower() == name]
    return max(found, key=lambda path: path.name == name, default=None)


def _from_header(path: Path, text: str) -> tuple[str, str]:
    """The text with all above the columns' names blanked, and what sets the columns apart."""
    lines = text.split("\n")
    for index, line in enumerate(lines):
        for delimiter in "\t;,":
            if any(map(_KEY_CELL.fullmatch, line.split(delimiter))):
                return "\n" * index + "\n".join(lines[index:]), delimiter
    raise InputError(f"{path} has no column {_KEY}. Add it, and set columns apart by tabs.")
