"""Text, JSON and tables, as editors, spreadsheets and scripts save them."""

import codecs
import csv
import io
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcdpc.core.findings import Finding, InputError
from bids_mcdpc.io.atomic import replacing, write_json

MAX_VOLUMES = 20_000
"""Volumes of one acquisition."""

MAX_VOXELS = 100_000_000
"""Voxels of one volume. A brain at 0.5 mm has about 60 million."""

MAX_VALUES = 20_000_000_000
"""Voxels times volumes of one acquisition: 80 GB as float32."""

MAX_JSON_BYTES = 8_000_000
"""One sidecar or filter file. A full b-tensor for each of MAX_VOLUMES takes about 3 MB."""

MAX_TABLE_BYTES = 4_000_000
"""One .bval, .bvec or .b file."""

MAX_CONFOUNDS_BYTES = 50_000_000
"""One of QSIPrep's tables of confounds."""


# --- The cells of a table of numbers, whatever marks its columns, decimals and comments.

SPREADSHEET_ERROR = re.compile(
    r"#(?:[¡¿]?[^\W\d_][\w/]*[!?]|[^\W\d_]/[^\W\d_]\b|(?:NV|NA|YOK|BRAK)\b)", re.IGNORECASE
)
"""#N/A, #DIV/0!, #NAME? and their translations."""

_COMMENT = re.compile(rf"(?!{SPREADSHEET_ERROR.pattern})#.*", re.IGNORECASE)
_INNER_COMMA = re.compile(r"\d,\d")
_COMMA_NUMBER = re.compile(r"[+−-]?\d+(,\d+([eE][+-]?\d+)?)?")
_THOUSANDS = re.compile(r"[+−-]?[1-9]\d{0,2}(,\d{3})+")
_POINT_THOUSANDS = re.compile(r"[+−-]?[1-9]\d?\.\d{3}")
_BELOW_THOUSAND = re.compile(r"[+−-]?\d{1,3}")
_UNIT_PAIR = re.compile(r"-?[01],-?[01]")

Line = tuple[int, list[str]]
"""The number of a line, and its cells."""


def words_of(line: str) -> list[str]:
    return re.findall(r"[^\s,;\"']+", line)


def split_cells(path: Path, lines: Sequence[str], first: int = 1) -> list[Line]:
    """The lines that hold cells, numbered from ``first``, with points for decimal commas."""
    bare = [_COMMENT.sub("", line) for line in lines]
    if _has_decimal_commas(path, bare, first):
        bare = [line.replace(",", ".") for line in bare]
    return [(n, words) for n, words in enumerate(map(words_of, bare), first) if words]


def refuse_thousands(path: Path, b_values: Iterable[str]) -> None:
    """In 0 700 1.400, the last is hardly a b-value of 1.4. Any other decimal settles the doubt."""
    others = [word for word in b_values if not _BELOW_THOUSAND.fullmatch(word)]
    if others and all(map(_POINT_THOUSANDS.fullmatch, others)):
        raise InputError(
            f"{path}: the point in {others[0]!r} could mark decimals or thousands. Write b-values "
            f"in s/mm², not ms/µm², and without a thousands sign: {others[0].replace('.', '')}."
        )


def _has_decimal_commas(path: Path, lines: list[str], first: int) -> bool:
    """Whether commas stand within numbers, which something else then sets apart."""
    split = [re.findall(r'"[^"]*"|[^\s;]+', line) if '","' not in line else [] for line in lines]
    rows = [(n, [word.strip('"') for word in row]) for n, row in enumerate(split, first) if row]
    if not _is_column([row for _, row in rows]):
        rows = [(n, row) for n, row in rows if len(row) > 1]
    marked = [(n, word) for n, row in rows for word in row if _INNER_COMMA.search(word)]
    grouped = [bool(_THOUSANDS.fullmatch(word)) for _, word in marked]
    lists = (word.count(",") > 1 and not _THOUSANDS.fullmatch(word) for _, word in marked)
    if not marked or any(lists):
        return False
    if all(grouped) or any("." in word for _, row in rows for word in row):
        raise InputError(
            f"{path}: line {marked[0][0]}: the comma in {marked[0][1][:30]!r} could mark decimals "
            "or thousands. Write numbers with a decimal point and without a thousands sign."
        )
    return True


def _is_column(rows: list[list[str]]) -> bool:
    """One number a line. The only table of two whole numbers a line is a .bvec of two volumes."""
    if len(rows) < 2 or any(len(row) > 1 for row in rows):
        return False
    words = [word for (word,) in rows]
    is_bvec = len(words) == 3 and all(map(_UNIT_PAIR.fullmatch, words))
    numbers = [word for word in words if not SPREADSHEET_ERROR.fullmatch(word)]
    return not is_bvec and all(map(_COMMA_NUMBER.fullmatch, numbers))


# --- Text, JSON and tables of numbers, as editors, spreadsheets and scripts save them.

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan)", re.IGNORECASE | re.ASCII)
_POINTERS = (b"/annex/objects/", b"version https://git-lfs")


def require_file(path: Path) -> int:
    """The size of a file whose content is present and may be read."""
    fetch = "Fetch it with `datalad get`, `git annex get` or `git lfs pull`."
    if path.is_symlink() and not path.exists():
        raise InputError(f"{path}: the link's target is missing, as for an annexed file. {fetch}")
    if not path.is_file():
        what = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"{path} {what}. Check the path.")
    try:
        with path.open("rb") as file:
            start = file.read(64)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Make the file readable.") from error
    if start.startswith(_POINTERS):
        raise InputError(f"{path} only points to annexed content that is missing. {fetch}")
    if not start:
        raise InputError(f"{path} is empty. Copy or convert it again.")
    return path.stat().st_size


def read_text(path: Path, limit: int) -> str:
    """The text of a file of at most ``limit`` bytes, in any Unicode or Western encoding."""
    return read_marked_text(path, limit)[0]


def read_marked_text(path: Path, limit: int) -> tuple[str, bool]:
    """The text, and whether it is sure: a file that is not Unicode does not name its code page."""
    size = require_file(path)
    if size > limit:
        raise InputError(
            f"{path} has {size / 1e6:.1f} MB, past the limit of {limit / 1e6:g} MB for such a "
            "file. Check that it is the right one, and remove what is not needed from it."
        )
    content = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text, sure = content.decode(encoding), True
    except UnicodeDecodeError:
        # Only free text can differ between code pages, and nothing is computed from that.
        text, sure = content.decode("cp1252", errors="replace"), False
    return re.sub(r"\r\n?", "\n", text).replace("\ufeff", "").rstrip("\0\x1a"), sure


def read_wording(path: Path, limit: int) -> tuple[str, list[Finding]]:
    """A text whose words reach the outputs, with a warning if its code page had to be assumed."""
    text, sure = read_marked_text(path, limit)
    if sure or not (odd := re.search(r"\w{0,15}[^\0-\x7f]\w{0,15}", text)):
        return text, []
    line = text.count("\n", 0, odd.start()) + 1
    return text, [
        Finding(
            "text-encoding",
            f"{path} is not UTF-8, and is read in the Western code page of Windows: line {line} "
            f"then has {odd[0]!r}. If that is garbled, save the file as UTF-8.",
        )
    ]


def read_json(path: Path) -> dict[str, Any]:
    """A JSON object. A key that stands twice with two values is refused."""

    def without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for key, value in pairs:
            if values.setdefault(key.strip(), value) not in (value,):
                raise InputError(f"{path}: {key} stands twice, with different values. Keep one.")
        return values

    text = read_text(path, MAX_JSON_BYTES)
    try:
        content = json.loads(text, object_pairs_hook=without_conflicts, strict=False)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path} is not valid JSON at line {error.lineno}, column {error.colno} ({error.msg}). "
            "Mend it there: JSON takes straight double quotes, and no comments or trailing commas."
        ) from error
    except (RecursionError, ValueError) as error:
        raise InputError(
            f"{path} is nested too deeply or holds an endless number. Check that it is the right "
            "file."
        ) from error
    if not isinstance(content, dict):
        raise InputError(f'{path} holds no JSON object. Write it as {{"Key": value, ...}}.')
    return content


def parse_number(text: str) -> float | None:
    """The number that a text spells, or None."""
    text = text.strip().replace("−", "-")
    return float(text) if _NUMBER.fullmatch(text) else None


def read_table(path: Path, b_values: bool = False) -> np.ndarray:
    """Numbers (rows, columns), set apart by blanks, commas or semicolons. # starts a comment."""
    rows = split_cells(path, read_text(path, MAX_TABLE_BYTES).split("\n"))
    if not rows:
        raise InputError(f"{path} holds no numbers. Copy or convert it again.")
    table, width = [], len(rows[0][1])
    for line, words in rows:
        table.append([_cell(path, line, word) for word in words])
        if len(words) != width:
            raise InputError(
                f"{path}: line {line} has {len(words)} numbers, but the first has {width}. "
                "Give every line as many, with a point as the decimal sign."
            )
    if b_values:
        refuse_thousands(path, (word for _, words in rows for word in words))
    return np.array(table)


def _cell(path: Path, line: int, word: str) -> float:
    value = parse_number(word)
    if value is None:
        raise InputError(
            f"{path}: line {line} has {word[:30]!r}, which is not a number. Leave only numbers in "
            "the file, without titles or units."
        )
    return value


# --- Tab-separated tables, each with its JSON dictionary.

MISSING = "n/a"
MOST_BYTES = 200_000_000
_CONTROLS = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029]+")


def write_tsv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    with (
        replacing(path) as partial,
        partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(map(cell_text, columns))
        writer.writerows([cell_text(row.get(name)) for name in columns] for row in rows)


def tsv_line(values: Iterable[Any]) -> str:
    """Some cells as ``write_tsv`` writes them, without the line's end."""
    csv.writer(text := io.StringIO(), delimiter="\t").writerow(map(cell_text, values))
    return text.getvalue().removesuffix("\r\n")


def column(text: str, unit: str | None = None) -> dict[str, str]:
    """An entry of a table's JSON dictionary."""
    return {"Description": text, **({"Units": unit} if unit else {})}


def write_described(
    path: Path, columns: Mapping[str, Any], rows: Iterable[Mapping[str, Any]]
) -> None:
    """A table and its dictionary; ``columns`` holds the entry of each column."""
    write_tsv(path, list(columns), rows)
    write_json(path.with_suffix(".json"), columns)


def cell_text(value: Any) -> str:
    """Text stays on its line, and gets an apostrophe where a spreadsheet would run it."""
    if isinstance(value, str):
        text = _CONTROLS.sub(" ", value).strip()
        is_formula = text.startswith(("=", "+", "-", "@")) and parse_number(text) is None
        return f"'{text}" if is_formula and len(text) > 1 else text or MISSING
    if value is None or not math.isfinite(value):
        return MISSING
    return str(value) if isinstance(value, int) else f"{value:.6g}"


def read_tsv(path: Path) -> list[dict[str, str]]:
    """The rows, as text. A short row is filled with n/a."""
    return parse_rows(path, read_text(path, MOST_BYTES))


def parse_rows(
    path: Path, text: str, delimiter: str = "\t", short: list[str] | None = None
) -> list[dict[str, str]]:
    """The same for a file's text, whose first line that is not blank names the columns.

    ``short`` gains the first cell of each row that ends before the last named column.
    """
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, strict=True)
    try:
        lines = [own for line in reader if any(own := list(map(str.strip, line)))]
    except csv.Error as error:
        raise InputError(f"{path}: line {reader.line_num}: {error}. Mend its quotes.") from error
    names, *rows = lines or [[]]
    named = [name for name in names if name]
    if len(set(named)) < len(named) or any("".join(row[len(names) :]) for row in rows):
        raise InputError(f"{path} has columns without a name of their own. Give each one.")
    if short is not None:
        short += [row[0] for row in rows if any(names[len(row) :])]
    found = [dict(zip_longest(names, row[: len(names)], fillvalue=MISSING)) for row in rows]
    for row in found:
        row.pop("", None)
    return found


def number(cell: str) -> float:
    """NaN for n/a and for text."""
    value = parse_number(cell)
    return math.nan if value is None else value
