"""A protocol without its images, from wherever a user has it written down, and as our table."""

import csv
import re
from pathlib import Path

import numpy as np

from bids_mcdpc.checks.protocol import check_frequencies
from bids_mcdpc.core.axes import AXES
from bids_mcdpc.core.findings import Finding, InputError
from bids_mcdpc.io.atomic import write_text
from bids_mcdpc.io.bids.dataset import find_scans, list_subjects
from bids_mcdpc.io.bids.encoding import read_acquisition
from bids_mcdpc.io.bids.sidecars import Sidecar, encoding_frequencies
from bids_mcdpc.io.mddmri import read_xps
from bids_mcdpc.io.text import (
    MAX_TABLE_BYTES,
    parse_number,
    read_json,
    read_table,
    read_text,
    refuse_thousands,
    split_cells,
    words_of,
)
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.simulate.protocols import PROTOCOLS, protocol, whole_sphere

TENSOR = [f"b{''.join(sorted(i + j))}" for i in "xyz" for j in "xyz"]
AXIAL = ["bval", "x", "y", "z"]
TIMES = list(AXES)
_OPTIONAL = [name for name, axis in AXES.items() if axis.optional]
COLUMNS = "bval, x, y, z and bdelta, or bxx, byy, bzz, bxy, bxz and byz; then te, tr and ti"

_NAMES = {
    **{name: name for name in (*TENSOR, *AXIAL, *TIMES, "bdelta")},
    **dict.fromkeys(("b", "bvals", "bvalue"), "bval"),
    **{f"{start}{axis}": axis for start in ("g", "bvec") for axis in "xyz"},
    **{axis.field.lower(): name for name, axis in AXES.items()},
}
_B_UNITS = {"s/mm2": 1.0, "ms/um2": 1e3, "s/m2": 1e-6}
_TIME_UNITS = {"s": 1.0, "ms": 1e-3}
_NO_UNIT = ("", "-", "–")
_HEADING = re.compile(r"""([^\s,;"'(\[]+)(?: *[(\[]([^)\]]*)[)\]])?""")
_DECORATION = re.compile(r"\s*(```.*|\|[-:| ]+)")  # of Markdown


def read_columns(path: Path) -> dict[str, np.ndarray]:
    """By our names, in s/mm² and s. A ``ti`` that is left empty is 0."""
    text = read_text(path, MAX_TABLE_BYTES)
    if "\0" in text:
        raise InputError(f"{path} is not text. Save a spreadsheet's table as CSV.")
    lines = ["" if _DECORATION.fullmatch(line) else _unpiped(line) for line in text.split("\n")]
    start = _find_header(lines)
    headings = _headings(lines[start - 1])
    names = [_NAMES.get(re.sub("[_-]", "", name), name) for name, _ in headings]
    # A misspelt time or shape would otherwise be dropped, and another protocol simulated.
    strange = [name for name in names if name not in _NAMES]
    twice = [name for name in names if names.count(name) > 1]
    if not start or strange or twice:
        found = f"has a column {strange[0][:30]!r}" if start and strange else "has no header"
        found = f"has two columns for {twice[0]}" if start and not strange else found
        raise InputError(f"{path} {found}. Its first line must name, once each, {COLUMNS}.")
    rows = split_cells(path, _filled(path, lines, start, names), start + 1)
    units = [unit for _, unit in headings]
    if rows and len(rows[0][1]) == len(names) and all(map(_is_unit, rows[0][1])):
        units = [own or unit.strip("()[]") for own, unit in zip(units, rows.pop(0)[1], strict=True)]
    if not rows:
        raise InputError(f"{path} has no rows below its header. Give one for each volume or shell.")
    table = np.array([_numbers(path, number, words, names) for number, words in rows])
    factors = [_factor(path, name, unit) for name, unit in zip(names, units, strict=True)]
    for group in (["bval"], TENSOR):
        places = [i for i, name in enumerate(names) if name in group and factors[i] == 1]
        refuse_thousands(path, (words[place] for _, words in rows for place in places))
    return dict(zip(names, (table * factors).T, strict=True))


def _unpiped(line: str) -> str:
    return line.strip().strip("|").replace("|", "\t") if line.lstrip().startswith("|") else line


def _headings(line: str) -> list[tuple[str, str]]:
    """Each name, and its unit in brackets. The line may begin with a #, as NumPy writes it."""
    return _HEADING.findall(line.lower().lstrip('#"\t ').partition("#")[0])


def _find_header(lines: list[str]) -> int:
    """The number of the line above the numbers that names the most of our columns, or 0."""
    best, most = 0, 0
    for number, line in enumerate(lines, 1):
        words = words_of(line.partition("#")[0])
        if words and all(parse_number(word) is not None for word in words):
            break
        count = len({_NAMES.get(re.sub("[_-]", "", name)) for name, _ in _headings(line)} - {None})
        best, most = (number, count) if count > most else (best, most)
    return best


def _filled(path: Path, lines: list[str], start: int, names: list[str]) -> list[str]:
    """The lines below the header. Where a sign parts the cells, each is held to one value.

    A first column without a name numbers the rows, as pandas and R write it, and is dropped.
    """
    sign = next((sign for sign in "\t;," if sign in lines[start - 1]), None)
    if sign is None:
        return lines[start:]

    def cells_of(line: str) -> list[str]:
        try:
            return [cell.strip() for cell in next(csv.reader([line], delimiter=sign), [])]
        except csv.Error:
            return []

    header, filled = cells_of(lines[start - 1]), []
    first = int(header[:1] in ([""], ["#"]))
    end = first + len(names)
    is_plain = len(header) >= end and all(header[first:end])
    for number, line in enumerate(lines[start:], start + 1):
        cells = cells_of(line)
        own = cells[first:end]
        aligned = is_plain and len(cells) == len(header) and not any(cells[end:])
        if not aligned or not any(own) or "#" in line:
            filled.append(line if any(cells) or not cells else "")
            continue
        is_units = all(map(_is_unit, own))
        for cell, name in zip(own, names, strict=True):
            if (not cell and name not in _OPTIONAL and not is_units) or len(cell.split()) > 1:
                raise _no_number(path, number, cell, name)
        filled.append("\t".join(cell or ("-" if is_units else "0") for cell in own))
    return filled


def _plain(unit: str) -> str:
    return re.sub(r"[\s^()\[\]]", "", unit.lower()).translate(str.maketrans("²µμ", "2uu"))


def _is_unit(cell: str) -> bool:
    return _plain(cell) in (*_NO_UNIT, *_B_UNITS, *_TIME_UNITS)


def _factor(path: Path, name: str, unit: str) -> float:
    known = _TIME_UNITS if name in TIMES else _B_UNITS if name in ("bval", *TENSOR) else {}
    if _plain(unit) not in (*_NO_UNIT, *known):
        fix = f"Give it in {' or '.join(known)}" if known else "Give it without one"
        raise InputError(f"{path}: {name} has the unit {unit[:30]!r}. {fix}.")
    return known.get(_plain(unit), 1.0)


def _numbers(path: Path, line: int, words: list[str], names: list[str]) -> list[float]:
    values = [parse_number(word) for word in words]
    if len(words) != len(names):
        odd = next((w for w, value in zip(words, values, strict=True) if value is None), None)
        cause = (
            "Fill each cell, with 0 for no inversion"
            if len(words) < len(names)
            else "Name every column, and write numbers with a decimal point and no thousands sign"
        )
        cause = f"Remove the text {odd[:30]!r}, or put a # before a comment" if odd else cause
        raise InputError(
            f"{path}: line {line} has {len(words)} values for {len(names)} columns. {cause}."
        )
    for word, value, name in zip(words, values, names, strict=True):
        may_lack = name in ("x", "y", "z", *_OPTIONAL)
        if value is None or np.isinf(value) or (np.isnan(value) and not may_lack):
            raise _no_number(path, line, word, name)
        if value < 0 and name in ("bval", *TIMES) and name not in _OPTIONAL:
            raise InputError(f"{path}: line {line} has {word} for {name}. Give 0 or more.")
    return [value or 0.0 for value in values]


def _no_number(path: Path, line: int, cell: str, name: str) -> InputError:
    found = repr(cell[:30]) if cell else "an empty cell"
    return InputError(
        f"{path}: line {line} has {found} for {name}. Give a finite number, without a unit or a "
        "thousands sign."
    )


# --- A protocol without its images, from wherever a user has it written down.


def read_protocol(source: str, warnings: list[Finding]) -> Acquisition:
    """A built-in name, a BIDS dataset, an xps.mat, a .bval with its siblings, or a table."""
    path = Path(source)
    if source in PROTOCOLS:
        return protocol(source)
    if not path.exists():
        raise InputError(f"{path} does not exist. Give a file, or one of {', '.join(PROTOCOLS)}.")
    if path.is_dir():
        return _from_dataset(path, warnings)
    if path.suffix.lower() == ".mat":
        acquisition, fields = read_xps(path)
        warnings += check_frequencies(acquisition, encoding_frequencies(fields, len(acquisition)))
        return acquisition
    if path.suffix in (".bval", ".bvec"):
        return _from_gradient_files(path.with_suffix(".bval"), warnings)
    return _from_table(path)


def _from_dataset(folder: Path, warnings: list[Finding]) -> Acquisition:
    """The first scan of the first subject that has one."""
    errors: list[str] = []
    for subject in list_subjects(folder):
        try:
            found = find_scans(folder, participants=[subject], fieldmaps=False, validate=False)
        except InputError as error:
            errors = errors or error.messages
            continue
        if found.scans:
            warnings.append(
                Finding(
                    "protocol-source",
                    f"The protocol is that of {found.scans[0].prefix} in {folder}.",
                )
            )
            return found.scans[0].acquisition
        errors = errors or found.errors.get(subject, [])
    raise InputError(errors or f"{folder} has no dwi. Give the top folder of a BIDS dataset.")


def _from_gradient_files(bval: Path, warnings: list[Finding]) -> Acquisition:
    sidecar = Sidecar(bval.with_suffix(".json"))
    if sidecar.path.exists():
        sidecar.update(read_json(sidecar.path), sidecar.path)
    count = read_table(bval).size
    return read_acquisition(bval, count, bval, bval.with_suffix(".bvec"), sidecar, warnings)


def _from_table(path: Path) -> Acquisition:
    columns = read_columns(path)
    times = [columns.get(name) for name in TIMES]
    if times[2] is not None:
        times[2] = np.where(times[2] > 0, times[2], np.nan)
    try:
        if columns.keys() >= set(TENSOR):
            tensors = np.column_stack([columns[name] for name in TENSOR]).reshape(-1, 3, 3)
            if np.abs(tensors).max() < 20:
                raise ValueError("Its b-tensors are below 20; give them in s/mm²")
            return Acquisition(tensors / 1000, *times)
        if columns.keys() >= set(AXIAL):
            vectors = np.column_stack([columns[name] for name in "xyz"])
            shapes = columns.get("bdelta", 1.0)
            return Acquisition.from_gradients(columns["bval"], vectors, shapes, *times)
    except ValueError as error:
        raise InputError(f"{path}: {error}.") from error
    wanted = TENSOR if columns.keys() & set(TENSOR) else AXIAL
    lacking = ", ".join(dict.fromkeys(name for name in wanted if name not in columns))
    raise InputError(f"{path} lacks columns: {lacking}. Its first line must name {COLUMNS}.")


# --- Writes a protocol as the table that ``--protocol`` reads.


def write_protocol_table(path: Path, acquisition: Acquisition) -> None:
    """b is in s/mm² and times are in s, with a ``ti`` of 0 for no inversion."""
    columns = {"bval": np.round(1000 * acquisition.b, 2)}
    columns |= dict(zip("xyz", np.round(whole_sphere(acquisition).T, 6), strict=True))
    columns["bdelta"] = np.round(acquisition.bdelta, 4)
    columns |= {name: np.nan_to_num(times) for name, times in acquisition.times.items()}
    rows = [[f"{value + 0:.6g}" for value in row] for row in np.column_stack([*columns.values()])]
    write_text(path, "".join("\t".join(row) + "\n" for row in [list(columns), *rows]))
