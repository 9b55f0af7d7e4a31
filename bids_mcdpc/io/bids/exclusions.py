"""The user's lists of volumes to leave out, in the words of our warnings or as a table."""

import csv
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bids_mcdpc.checks.stored_values import can_do_without, numbered
from bids_mcdpc.core.findings import InputError, Problems
from bids_mcdpc.io.bids.companions import claims, measurement, series_in
from bids_mcdpc.io.bids.scan import Scan
from bids_mcdpc.io.bids.sidecars import Name, Tree
from bids_mcdpc.io.images import EXTENSIONS, read_header
from bids_mcdpc.io.text import MAX_TABLE_BYTES, read_text

_EXAMPLE = (
    "Write lines such as 'volumes 3, 8-11 of sub-01_dwi.nii.gz', counting from 0. Titles take the "
    "first line, and remarks follow a #."
)
_SERIES = re.compile(r"""[^\s,;:"'()]*(\.nii(\.gz)?|_dwi)(?![\w.]*\w)""")
_VERDICT = re.compile(r":\s*(\d+% )?(brighter|darker|further)\b.*")
_RANGE = re.compile(r"(\d{1,9})(?:\.0\b|\s*[-–—−]\s*(\d{1,9}))?", re.ASCII)
_SLICE = re.compile(r"\d\s*:\s*\d")  # with its end in MRtrix and MATLAB, but without it in Python
_THOUSANDS = re.compile(r"(?<!\d)(?=([1-9]\d{0,2}(?:[,'’]\d|[^\S\t]0)\d\d)(?!\d))")
_FILLERS = re.compile(r"""\b(volumes?|of|in|and)\b|[\s,;:"'()]""", re.IGNORECASE)
_CLAUSE_END = re.compile(r";(?=\s*volume)")
_REMARKS = re.compile(
    r"remark|comment|note|reason|why|descr|cause|arte?i?fact|issue|problem|rater", re.IGNORECASE
)


class Entry(NamedTuple):
    """One clause of a list: its place in words, its series if named, its first and last volumes.

    ``grouped`` are its pairs of numbers that may be one with a separator of thousands.
    """

    place: str
    series: str | None
    runs: list[tuple[int, int]]
    grouped: list[str]


def with_exclusions(
    scan: Scan, lists: Sequence[Path], datasets: Collection[Path], problems: Problems, asked: bool
) -> Scan:
    """A list may hold other scans' series too, if one of ``datasets`` has them.

    What a list leaves out is told, unless the user ``asked`` for it.
    """
    excluded: list[set[int]] = [set() for _ in scan.series]
    for path in lists:
        own: dict[int, set[int]] = {}
        for entry in _entries(path):
            if (index := _series_of(entry, path, scan, datasets, problems)) is not None:
                own.setdefault(index, set()).update(_volumes(entry, scan, index))
        for index, volumes in own.items():
            excluded[index] |= volumes
        if own and not asked:
            places = (f"{numbered(own[i])} of {scan.series[i].path.name}" for i in sorted(own))
            text = f"{path} was found, and leaves out {'; '.join(places)}."
            problems.warn("excluded-volumes", f"{text} To keep them, give --ignore exclude.")
    pairs = zip(scan.series, excluded, strict=True)
    series = tuple(replace(one, excluded=tuple(sorted(volumes))) for one, volumes in pairs)
    scan = replace(scan, series=series, exclusion_lists=tuple(lists))
    if not can_do_without(np.isin(range(len(scan.acquisition)), scan.excluded), scan.acquisition):
        raise InputError(
            f"{' with '.join(map(str, lists))} leaves under half of the volumes of {scan.prefix}, "
            "or too few to resolve the same relaxation. Exclude fewer, or leave out whole series "
            "with --bids-filter-file."
        )
    return scan


def _volumes(entry: Entry, scan: Scan, index: int) -> Iterator[int]:
    series = scan.series[index]
    for pair in entry.grouped:
        if pair[-3] == "0" or int(pair[:-4] + pair[-3:]) <= len(scan.acquisition):
            raise InputError(
                f"{entry.place} has {pair}, which may be one number or two. Write numbers "
                "without separators, and put a blank after each comma between them."
            )
    for first, last in entry.runs:
        if not first <= last < series.n_volumes:
            raise InputError(
                f"{entry.place} names {first}{f'-{last}' * (last != first)}, but "
                f"{series.path.name} has the volumes 0-{series.n_volumes - 1}. {_EXAMPLE}"
            )
        yield from range(first, last + 1)


def _series_of(
    entry: Entry, path: Path, scan: Scan, datasets: Collection[Path], problems: Problems
) -> int | None:
    """Its place in the scan, or None if it is another scan's. Else the list's own name tells."""
    if entry.series is None:
        own = claims(Name.of(path), scan)
        if own.count(max(own)) > 1:
            raise InputError(
                f"{entry.place} names no series, and {scan.prefix} has several. {_EXAMPLE}"
            )
        ours = scan.series[index := own.index(max(own))].path
        beside = [
            name
            for name in Tree(path.parent).names(path.parent)
            if name.suffix == "dwi" and name.extension in EXTENSIONS
            if measurement(name) == measurement(Name.of(ours))
        ]
        counts = {read_header(name.path, whole=False).n_volumes for name in beside}
        if counts and scan.series[index].n_volumes not in counts:
            return _copy_of(beside[0], entry, scan, problems)
        return index
    stem = _stem(entry.series)
    for index, series in enumerate(scan.series):
        if stem in (_stem(own.name) for own in (series.path, *series.twins)):
            return index
    name = Name.of(Path(stem))
    session = Path(
        *(f"{key}-{name.entities[key]}" for key in ("sub", "ses") if key in name.entities)
    )
    found = [n for dataset in datasets for n in series_in(dataset, session) if n.stem == stem]
    if not found:
        raise InputError(
            f"{entry.place} names {entry.series}, which is no series of the input. "
            f"Those of {scan.prefix} are {', '.join(s.path.name for s in scan.series)}."
        )
    if session != scan.folder.parent:
        return None
    return _copy_of(found[0], entry, scan, problems)


def _copy_of(named: Name, entry: Entry, scan: Scan, problems: Problems) -> int | None:
    """The place of the series that is the same measurement, before or after its correction."""
    count = read_header(named.path, whole=False).n_volumes
    copies = [
        index
        for index, series in enumerate(scan.series)
        if measurement(Name.of(series.path)) == measurement(named) and series.n_volumes == count
    ]
    if len(copies) == 1:
        problems.warn(
            "excluded-volumes",
            f"{entry.place} names {named.path.name}. The same volumes are left out of "
            f"{scan.series[copies[0]].path.name}, which has its entities and as many volumes.",
        )
        return copies[0]
    ours = {series.path for series in scan.series}
    beside = (Name.of(path) for path in scan.series[0].path.parent.glob("*_dwi.nii*"))
    if not any(measurement(n) == measurement(named) and n.path not in ours for n in beside):
        problems.warn(
            "file-unused",
            f"{entry.place} is for {named.path.name}, whose volumes cannot be found among those of "
            f"{scan.prefix}, so they are not left out. If they are still there, name them by "
            f"their place in {scan.series[0].path.name}.",
        )
    return None


def _stem(name: str) -> str:
    return re.split(r"[/\\]", name)[-1].removesuffix(".gz").removesuffix(".nii")


def _entries(path: Path) -> Iterator[Entry]:
    lines = enumerate(read_text(path, MAX_TABLE_BYTES).splitlines(), start=1)
    filled = [(number, text) for number, line in lines if (text := line.partition("#")[0]).strip()]
    titles = []
    if filled and not re.search(r"\d", filled[0][1]) and not _SERIES.search(filled[0][1]):
        head = filled.pop(0)[1]
        head, *rows = _without_remarks(head, [line for _, line in filled])
        filled = [(number, row) for (number, _), row in zip(filled, rows, strict=True)]
        titles = re.findall(r"[^\t,;]*\w[^\t,;]*", head)
    else:
        filled = [(number, _without_last_words(line)) for number, line in filled]
    if re.fullmatch(r"[01](\W+[01]){3,}", " ".join(line.strip() for _, line in filled)):
        raise InputError(f"{path} marks volumes with 0 and 1, but must number them. {_EXAMPLE}")
    for number, line in filled:
        for clause in _CLAUSE_END.split(line):
            place, text = f"{path}, line {number},", _VERDICT.sub("", clause)
            names = [found[0] for found in _SERIES.finditer(text)]
            text = _SERIES.sub(" ", text).strip().strip(",;").removesuffix(".")
            runs = [(int(first), int(last or first)) for first, last in _RANGE.findall(text)]
            rest = _FILLERS.sub("", _RANGE.sub(" ", text))
            if rest or _SLICE.search(text) or len(names) > 1 or (names and not runs):
                raise InputError(f"{place} is unclear: {clause.strip()[:80]!r}. {_EXAMPLE}")
            if len(runs) > 1 and len(titles) > 1 + len(names):
                raise InputError(
                    f"{place} has numbers under the titles {', '.join(titles)[:80]}, and not all "
                    "may be volumes. Keep only a column of series and one of volumes."
                )
            if runs:
                yield Entry(place, names[0] if names else None, runs, _THOUSANDS.findall(text))


def _without_remarks(head: str, lines: list[str]) -> list[str]:
    """The titles and the lines, less the columns under titles such as 'reason'.

    A column of series stays under any title, and so does one of numbers that may be the volumes.
    """
    mark = next((mark for mark in "\t;," if mark in head), "\t")
    titles = head.split(mark)
    rows = [next(csv.reader([line], delimiter=mark, skipinitialspace=True), []) for line in lines]
    counting = ["vol" in title.lower() for title in titles]

    def holds_remarks(n: int) -> bool:
        cells = [row[n] for row in rows if len(row) > n]
        if counting[n] or not _REMARKS.search(titles[n]):
            return False
        named = all(map(_SERIES.search, cells))
        return any(map(_is_remark, cells)) or (any(counting) and not named)

    remarks = set(filter(holds_remarks, range(len(titles))))

    def rest(cells: list[str], line: str) -> str:
        if len(cells) <= len(titles) or mark == "\t":
            return "\t".join(cell for n, cell in enumerate(cells) if n not in remarks)
        # A list of volumes or a remark has commas.
        words = [n for n in range(len(titles) - 1, len(cells)) if _is_remark(cells[n])]
        return mark.join(cells[: words[0]]) if words and _REMARKS.search(titles[-1]) else line

    return [rest(titles, head), *map(rest, rows, lines)]


def _without_last_words(line: str) -> str:
    """Less a last cell, after a tab, that holds words and no number."""
    rest, _, last = line.rstrip().rpartition("\t")
    return rest if _is_remark(last) and not re.search(r"\d", last) and rest.strip() else line


def _is_remark(cell: str) -> bool:
    return bool(_FILLERS.sub("", _RANGE.sub(" ", _SERIES.sub(" ", cell))))
