"""A label image, such as a dseg, and the table that names its regions."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from bids_mcdpc.core.findings import Finding, InputError
from bids_mcdpc.io.bids.companions import Owner, companion_header, read_companion_image
from bids_mcdpc.io.text import MAX_JSON_BYTES, MISSING, parse_number, parse_rows, read_wording

_OF = ("", "label", "region", "roi", "parcel", "structure", "struct", "seg", "node", "area")
_NUMBERS = ("index", "id", "idx", "value", "number", "num", "no", "nr", "code", "intensity", "key")
_INDEX_TITLES = (*(of + word for word in _NUMBERS for of in _OF), *_OF[1:])
_NAME_TITLES = (
    *(of + "name" for of in _OF), "names", "fullname", *_OF[1:], "labels", "regionlabel",
    "roilabel", "description", "abbreviation", "abbr", "acronym",
)  # fmt: skip
"""Titles of columns in lower case and without separators, the likeliest first."""

_COLOUR_TABLES = (
    r'(\d+)(?:\s+[\d.]+){6}\s+"(.*)"',  # ITK-SNAP
    r"(\d+)\s+(.+?)(?:\s+\d{1,3}){4}",  # FreeSurfer
)
_MRTRIX_TABLE = r"(\d+)\s+\S+\s+(.+?)(?:\s+\d{1,3}){4}"  # with a short name, such as L.TH, first
_PLAIN_LISTS = (r"(\d+) *\t([^\t]+).*", r'(\d+)\s*[;,]\s*("[^"]*"|[^;,]+).*', r"(\d+) +(.+)")
_BACKGROUND = re.compile(
    r"back|unknown|unlabel|unassigned|unclassified|undefined|clear label|outside|medial.?wall|"
    r"^(bg|none|null|void|empty|air|0|\W*)$",
    re.IGNORECASE,
)
_COMMENT = re.compile(r'[\s"]*#(?!N/A|[0-9a-f]{6,8}"?[\t;,])', re.IGNORECASE)  # but no colour
_MOST_ABSENT = 200
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{3}|\ufffd")


class LabelNames(NamedTuple):
    """``own``: the table lists the regions of this atlas, not of many as a colour table does."""

    by_label: dict[int, str]
    own: bool
    warnings: list[Finding]


def read_names(path: Path, labels: set[int]) -> LabelNames:
    """The names of the labels above 0. ``labels``, the image's, show how the table counts."""
    text, warnings = read_wording(path, MAX_JSON_BYTES)
    if warnings and _NOT_WESTERN.search(text):
        raise InputError(
            f"{path} is neither Unicode nor in a Western code page, so its names would be misread. "
            "Save it as UTF-8."
        )
    lines = text.split("\n")
    abbreviated = re.search(r"^\s*\d+\s+\S*[.?]\S+\s", text, re.MULTILINE)
    of_mrtrix = _untitled(lines, (_MRTRIX_TABLE,)) if abbreviated else []
    coloured = of_mrtrix or _untitled(lines, _COLOUR_TABLES)
    pairs = coloured or _titled(path, lines, labels) or _untitled(lines, _PLAIN_LISTS)
    if not pairs:
        raise InputError(
            f"{path} lacks the columns index and name, or rows below them. Add them, set apart by "
            "tabs."
        )
    names: dict[int, str] = {}
    for cell, written in pairs:
        name = " ".join(normalize("NFC", written).split())
        if (index := _whole(cell)) is None:
            raise InputError(f"{path}: {cell!r} is no whole number. Give the label of {name!r}.")
        # MRtrix merges parcels into one node by giving them one index.
        if names.setdefault(index, name) != name and not of_mrtrix:
            raise InputError(f"{path} has two names for the index {index}. Keep one.")
    shift = _first_label(path, names, labels, warnings)
    names = {n + shift: name for n, name in names.items() if name not in ("", MISSING)}
    names = {label: name for label, name in names.items() if label > 0}
    return LabelNames(names, not coloured and len(names.keys() - labels) <= _MOST_ABSENT, warnings)


def _first_label(
    path: Path, names: dict[int, str], labels: set[int], warnings: list[Finding]
) -> int:
    """The label of the table's index 0: the background, unless it counts labels 1 to N from 0."""
    first, count = names.get(0, MISSING), len(names)
    if first == MISSING or _BACKGROUND.search(first) or names.keys() != set(range(count)):
        return 0
    if max(labels, default=0) == count:
        warnings.append(
            Finding(
                "label-names",
                f"{path} counts its {count} regions from 0, but the image's labels run to {count}. "
                f"Names are shifted by one, so {first!r} is label 1. Number the table as the "
                "image.",
            )
        )
        return 1
    warnings.append(
        Finding(
            "label-names",
            f"{path} gives the index 0 to {first!r}, but 0 is the background and is not measured. "
            "If that region is label 1, each name is its neighbour's: number the table as the "
            "image.",
        )
    )
    return 0


def _whole(cell: str) -> int | None:
    number = parse_number(cell.replace(",", "."))
    return int(number) if number is not None and number.is_integer() else None


def _untitled(lines: list[str], patterns: tuple[str, ...]) -> list[tuple[str, str]]:
    """Index and name, by the first pattern that all lines but comments follow."""
    bare = [text for line in lines if (text := re.sub(r"^#.*|\s#\s.*", "", line.strip()).strip())]
    for pattern in patterns:
        found = [match for line in bare if (match := re.fullmatch(pattern, line))]
        if len(found) == len(bare):
            return [(match[1], match[2].strip(' "')) for match in found]
    return []


def _titled(path: Path, lines: list[str], labels: set[int]) -> list[tuple[str, str]]:
    """Index and name. Of several columns of numbers, the one that has all labels is the index."""
    rows = next(_tables(path, lines), [])
    columns = {_title(title): [row[title] for row in rows] for title in next(iter(rows), {})}
    numbers = {title: set(map(_whole, cells)) for title, cells in columns.items()}
    worded = [t for t in _NAME_TITLES if t in columns and ("name" in t or None in numbers[t])]
    counted = [t for t in _INDEX_TITLES if t in columns and t not in worded[:1]]
    if not worded or not counted:
        return []
    index = max(counted, key=lambda title: labels <= numbers[title])
    return list(zip(columns[index], columns[worded[0]], strict=True))


def _tables(path: Path, lines: list[str]) -> Iterator[list[dict[str, str]]]:
    """The rows below each line that has the titles of an index and a name."""
    for first, line in enumerate(lines):
        for delimiter in "\t;,| ":
            cells = line.strip("# ").split(delimiter if delimiter != " " else None)
            titles = set(map(_title, cells))
            indices, names = titles.intersection(_INDEX_TITLES), titles.intersection(_NAME_TITLES)
            if not (indices and names and len(indices | names) > 1):
                continue
            body = ["" if _COMMENT.match(row) else row for row in lines[first + 1 :]]
            if delimiter != " ":
                yield parse_rows(path, "\n" * first + "\n".join([line, *body]), delimiter)
            elif len(indices | names) == len(cells):  # else it is a sentence above the table
                words = (row.split(None, len(cells) - 1) for row in body)
                yield parse_rows(path, "\n".join(map("\t".join, [cells, *words])))


def _title(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell.lower())


# --- A label image, such as a dseg, with the names of its regions.

MOST_REGIONS = 2000
_LEVELS = 4  # from sub-X/ses-Y/anat up to the dataset
_ROUNDING = 1e-3


class Labels(NamedTuple):
    """``regions`` names each label above 0: the image's, and those that only its table lists."""

    image: np.ndarray
    affine: np.ndarray
    regions: dict[int, str]
    table: Path | None
    warnings: list[Finding]


def read_labels(path: Path, owner: Owner, table: Path | None = None) -> Labels:
    """Without a ``table``, the one beside the image is taken, or one that BIDS lets it inherit."""
    values, affine, warnings = read_companion_image(path, owner, volumes=1, dtype=np.float64)
    values = np.nan_to_num(values)
    present = _whole_labels(path, np.unique(values), abs(companion_header(path).slope)) - {0}
    if len(present) > MOST_REGIONS:
        raise InputError(f"{path} has {len(present)} labels above 0. Give up to {MOST_REGIONS:,}.")
    table = table or _find_table(path)
    names = read_names(table, present) if table else LabelNames({}, False, [])
    warnings += names.warnings
    if unnamed := [str(label) for label in sorted(present - names.by_label.keys())]:
        where = f"{table} does not name" if table else "No table names"
        warnings.append(
            Finding(
                "label-names",
                f"{where} the labels {', '.join(unnamed[:10])}, which go by their numbers.",
            )
        )
    listed = present.union(names.by_label) if names.own else present
    regions = {label: names.by_label.get(label, str(label)) for label in sorted(listed)}
    return Labels(np.rint(values).astype(np.int32), affine, regions, table, warnings)


def _whole_labels(path: Path, values: np.ndarray, step: float) -> set[int]:
    """Storing with a scale factor moves each label by up to half of that ``step``.

    That can be undone if the step is under 1, and then no two values are the same label.
    """
    labels = np.rint(values)
    errors = np.abs(values - labels)
    scaled = step < 1 and errors.max() <= step / 2 + _ROUNDING and np.diff(labels).all()
    if (errors.max() <= _ROUNDING or scaled) and 0 <= labels[0] <= labels[-1] < 2**31:
        return set(labels.astype(int).tolist())
    if step > 1:
        raise InputError(
            f"{path} is stored in steps of {step:.3g} (its scale factor, scl_slope), so its labels "
            "are lost. Save them again as int32, without scaling."
        )
    raise InputError(
        f"{path} holds values that are negative or not whole, so they are no labels. Resample "
        "labels with nearest-neighbour interpolation, and threshold a probability map."
    )


def image_stem(path: Path) -> str:
    return re.sub(r"\.(nii(\.gz)?|mg[hz])$", "", path.name)


def _find_table(path: Path) -> Path | None:
    *entities, suffix = image_stem(path).split("_")
    for folder in path.parents[:_LEVELS]:
        fitting = [
            table
            for table in sorted(folder.glob("*.tsv"))
            if table.stem.split("_")[-1] == suffix and {*table.stem.split("_")[:-1]} <= {*entities}
        ]
        if fitting:
            return max(fitting, key=lambda table: len(table.name))
        if (folder / "dataset_description.json").exists():
            break
    return None
