"""The group level: one row for each scan, and a page of their distributions."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bids_mcdpc.core.codes import UNCODED
from bids_mcdpc.core.findings import Finding, InputError, distinct
from bids_mcdpc.derivatives.maps import caveat_fields
from bids_mcdpc.derivatives.outputs import report_name
from bids_mcdpc.derivatives.record import Record
from bids_mcdpc.derivatives.result import BIASED, SavedFit
from bids_mcdpc.derivatives.tables import (
    Regions,
    Rows,
    read_bundles,
    read_regions,
    source_findings,
    stale_warning,
)
from bids_mcdpc.io.bids.participants import Participants
from bids_mcdpc.io.bids.sidecars import SCANNER
from bids_mcdpc.io.text import MISSING, column, write_described
from bids_mcdpc.reports.comparability import (
    by_scans,
    field_strength,
    keep_names_apart,
    listing,
    traits_of,
    unlike,
)
from bids_mcdpc.reports.page import write_page
from bids_mcdpc.reports.summary import (
    BUNDLES,
    ERRORS,
    FIBRES,
    QUALITY,
    REGIONS,
    TISSUE,
    Statistic,
    summarise,
    summarise_regions,
)

FEWEST_FOR_OUTLIERS = 5
_FAR, _LEAST_DEVIATION = 3.5, 0.05
_TOPICS = (QUALITY, TISSUE, FIBRES, BUNDLES, REGIONS, ERRORS)
_LEADING = {
    "participant_id": column("The subject"),
    "session_id": column("The session"),
    "acq": column("The group of series, where a session has several"),
    "status": column("Whether the scan has maps")
    | {
        "Levels": {
            "complete": "The latest run succeeded",
            "earlier": "The latest run failed; the values are those of an earlier one",
            "failed": "There are no maps, or they cannot be read",
            "missing": "The dataset has this subject or session, but no run has left a record",
        }
    },
    "why_empty": column("Why the scan lacks values"),
    "unlike_in": column("In what the scan was acquired or processed unlike most"),
    "release": column("The version of bids-mcdpc that made the maps, and its commit if known"),
    "method": column("The value of --method"),
    "distribution": column("What was fitted"),
    "warnings": column("Number of warnings in the subject's report"),
    "outlying": column("The columns in which the scan lies far from the others"),
}
_SCANNER = {name: column(f"{key} in the sidecars") for key, name in SCANNER.items()}
_SCANNER["field_strength"] |= {"Units": "T"}


@dataclass
class Member:
    """One scan of the group."""

    record: Record
    status: str
    problems: list[str]
    link: str | None
    warnings: list[Finding] = field(default_factory=list)
    biased: bool = False  # which is told once for all scans
    figures: dict[str, Statistic] = field(default_factory=dict)
    outlying: list[str] = field(default_factory=list)
    regions: Regions = field(default_factory=lambda: Regions([], {}, [], {}))
    measured: list[str] = field(default_factory=list)  # its bundles and atlases
    traits: dict[str, Any] = field(default_factory=dict)
    unlike: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class Dot(NamedTuple):
    member: Member
    value: float
    place: float  # from 0 to 1
    outlying: bool


class Strip(NamedTuple):
    """One column's distribution. ``quartiles`` are placed like the dots."""

    figure: Statistic
    dots: list[Dot]
    low: float
    median: float
    high: float
    quartiles: list[float]


def write_group(
    output_dir: Path, records: Sequence[Record], participants: Participants, notes: list[Finding]
) -> tuple[list[Member], list[Finding]]:
    """Write group.tsv, group.json and group.html. Returns the scans, and all warnings."""
    members = [_member(output_dir, record) for record in records]
    warnings = [*notes, *_compare(members)]
    warnings += [w.reworded(f"{m.record.prefix}: {w}") for m in members for w in m.warnings]
    for member in members:
        member.figures |= {figure.name: figure for figure in summarise_regions(member.regions)}
    figures = {name: figure for member in members for name, figure in member.figures.items()}
    ordered = sorted(figures.values(), key=lambda figure: _TOPICS.index(figure.topic))
    drawn = (_strip(figure, members) for figure in ordered if figure.topic != ERRORS)
    strips = [strip for strip in drawn if strip]

    scans = {member.record.prefix: member.figures for member in members if member.figures}
    ours = _LEADING | {
        figure.name: with_group_caveats(column(figure.text, figure.units), figure.name, scans)
        for figure in ordered
    }
    ours |= {name: entry for name, entry in _SCANNER.items() if name not in participants.columns}
    joined = {name: _free_name(name, ours, participants) for name in participants.columns}
    theirs = {joined[name]: entry for name, entry in participants.columns.items()}
    identity = {name: ours[name] for name in ("participant_id", "session_id", "acq")}
    rows = []
    for member in members:
        given = participants.cells(member.record.subject, member.record.session)
        row = {name: cell for name, cell in _row(member).items() if name in ours}
        rows.append(row | {joined[name]: cell for name, cell in given.items()})
    write_described(output_dir / "group.tsv", identity | theirs | ours, rows)

    write_page(
        output_dir / "group.html",
        "group.html",
        title="Group",
        members=list(zip(members, rows, strict=True)),
        joined=list(joined.values()),
        topics={t: own for t in _TOPICS if (own := [s for s in strips if s.figure.topic == t])},
        warnings=warnings,
        caveats=gather_caveats(scans),
        with_values=len(scans),
        fewest=FEWEST_FOR_OUTLIERS,
    )
    return members, warnings


def _member(output_dir: Path, record: Record) -> Member:
    report = report_name(record.subject)
    link = report if (output_dir / report).is_file() else None
    member = Member(record, "failed", list(record.failure), link)
    if not record.complete:
        if not record.failure:
            member.status, member.notes = "missing", ["The participant level has left no results."]
        return member
    try:
        scan = SavedFit(output_dir, record)
        bundles, regions = read_bundles(scan), read_regions(scan)
        figures, traits = summarise(scan, bundles), traits_of(scan, bundles.sources)
        list(summarise_regions(regions))  # they are added once the scans' names are compared
        member.notes = list(_empty_items(bundles.whole, regions.rows))
        member.biased = bool(scan.bias)
    except Exception as error:  # one damaged folder must not cost the group its table
        said = isinstance(error, InputError)
        member.problems.append(str(error) if said else f"Its outputs cannot be read: {error}")
        return member
    member.status = "earlier" if record.failure else "complete"
    member.figures = {figure.name: figure for figure in figures}
    member.regions, member.traits = regions, traits
    member.warnings = stale_warning(bundles.stale) + stale_warning(regions.stale, "regions")
    for kind, sources in (("bundle", bundles.sources), ("atlas", regions.sources)):
        member.measured += [f"{kind} {name}" for name in sources]
        member.warnings += [w for own in sources.values() for w in source_findings(own)]
    member.warnings = list(dict.fromkeys(member.warnings))
    return member


def _empty_items(bundles: Rows, regions: Rows) -> Iterator[str]:
    """The reasons that a scan's own tables give, each once."""
    named = [(f"bundle {row['bundle']}", row) for row in bundles]
    named += [(f"{row['name']} of {row['atlas']}", row) for row in regions]
    for reason in dict.fromkeys(row.get("note", MISSING) for _, row in named):
        if reason != MISSING:
            yield f"{reason}: {listing([n for n, row in named if row.get('note') == reason])}."


def _compare(members: list[Member]) -> Iterator[Finding]:
    """Warnings of scans that are absent, or whose values cannot simply join the others'."""
    if missing := [member.record.prefix for member in members if member.status == "missing"]:
        yield Finding(
            "missing-results", f"There are no results for {listing(missing)}, whose rows hold n/a."
        )
    fitted = {member.record.prefix: member for member in members if member.traits}
    for member, odd in zip(
        fitted.values(), unlike([m.traits for m in fitted.values()]), strict=True
    ):
        member.unlike = odd
    for scans, names in by_scans({prefix: member.unlike for prefix, member in fitted.items()}):
        odd_in = listing(names)
        yield Finding(
            "unlike-scans",
            f"{scans}: not like the other scans in {odd_in}, so the values may not compare.",
        )
    if biased := [prefix for prefix, member in fitted.items() if member.biased]:
        yield BIASED.reworded(f"{listing(biased)}: {BIASED}")
    every = dict.fromkeys(name for member in members for name in member.measured)
    lacking = {p: [name for name in every if name not in m.measured] for p, m in fitted.items()}
    for prefix, names in lacking.items():
        fitted[prefix].notes += [f"Not measured: {listing(names)}."] * bool(names)
    for scans, names in by_scans(lacking):
        yield Finding(
            "missing-results",
            f"{scans}: no values for {listing(names)}, which others have. Run bids-mcdpc-bundles.",
        )
    yield from keep_names_apart([member.regions.rows for member in members])


def _row(member: Member) -> dict[str, Any]:
    record = member.record
    return {
        "participant_id": f"sub-{record.subject}",
        "session_id": record.session and f"ses-{record.session}",
        "acq": record.group,
        "status": member.status,
        "why_empty": " ".join([*member.problems, *member.notes]),
        "unlike_in": ", ".join(name.removeprefix("--") for name in member.unlike),
        "release": record.release if record.complete else None,
        "method": record.settings.get("method"),
        "distribution": record.dimensions,
        "warnings": len([*record.warnings, *record.caveats, *member.warnings]) + member.biased,
        **{name: record.scanner.get(key) for key, name in SCANNER.items()},
        "field_strength": field_strength(record.scanner),
        "outlying": ",".join(member.outlying),
        **{name: figure.value for name, figure in member.figures.items()},
    }


def _free_name(name: str, ours: dict[str, Any], participants: Participants) -> str:
    free = name
    while free in ours or (free != name and free in participants.columns):
        free = f"participants_{free}"
    return free


def outliers(values: np.ndarray) -> np.ndarray:
    """Which values lie over 3.5 robust standard deviations, and over 5%, from the median."""
    median = np.median(values)
    apart = np.abs(values - median)
    spread = 1.4826 * np.median(apart) or 1.2533 * apart.mean()
    far = apart > max(_FAR * spread, _LEAST_DEVIATION * abs(median))
    return far & (len(values) >= FEWEST_FOR_OUTLIERS)


def _strip(figure: Statistic, members: list[Member]) -> Strip | None:
    """Also notes the column in each member that is outlying in it."""
    name = figure.name
    having = [m for m in members if name in m.figures and np.isfinite(m.figures[name].value)]
    if not having:
        return None
    values = np.array([member.figures[name].shown().value for member in having], float)
    low, *quartiles, high = np.percentile(values, (0, 25, 50, 75, 100)).tolist()

    def place(value: float) -> float:
        return (value - low) / (high - low) if high > low else 0.5

    dots = []
    for member, value, far in zip(having, values.tolist(), outliers(values), strict=True):
        dots.append(Dot(member, value, place(value), bool(far)))
        member.outlying += [name] * bool(far)
    return Strip(figure.shown(), dots, low, quartiles[1], high, list(map(place, quartiles)))


# --- The caveats of a group's columns, each once, with the scans for which it holds.

_NUMBER = re.compile(r"(?<![\w.])([+-]?\d+(?:\.\d+)?)")

Scans = Mapping[str, Mapping[str, Statistic]]
"""The figures of each scan, by its prefix and their columns."""
Holder = tuple[str, Statistic]


class GroupCaveat(NamedTuple):
    finding: Finding
    scans: list[str]
    columns: set[str]
    quantities: dict[str, list[str]]  # by topic


def gather_caveats(scans: Scans) -> list[GroupCaveat]:
    """Those of the most scans first. Error bars are left out, as they have their means' caveats."""
    drawn = ((p, f) for p, own in scans.items() for f in own.values() if f.topic != ERRORS)
    found = []
    for caveat, holders in _by_caveat(drawn):
        quantities = defaultdict(list)
        for topic, quantity in dict.fromkeys((f.topic, f.quantity or f.name) for _, f in holders):
            quantities[topic].append(quantity)
        prefixes = list(dict.fromkeys(prefix for prefix, _ in holders))
        found.append(GroupCaveat(caveat, prefixes, {f.name for _, f in holders}, dict(quantities)))
    return sorted(found, key=lambda caveat: -len(caveat.scans))


def with_group_caveats(entry: Mapping[str, Any], column: str, scans: Scans) -> dict[str, Any]:
    """A column's entry, with its caveats and, in their order, the scans of each."""
    having = [(prefix, own[column]) for prefix, own in scans.items() if column in own]
    caveats, shares = [], []
    for caveat, holders in _by_caveat(having):
        prefixes = list(dict.fromkeys(prefix for prefix, _ in holders))
        named = f": {listing(prefixes)}" if len(prefixes) < len(having) else ""
        caveats.append(caveat)
        shares.append(f"{len(prefixes)} of {len(having)}{named}")
    return {**entry, **caveat_fields(caveats)} | ({"CaveatScans": shares} if shares else {})


def _by_caveat(figures: Iterable[Holder]) -> list[tuple[Finding, list[Holder]]]:
    """Findings of one code that affect the same maps are one caveat, whatever their figures.

    If one scan has such findings in different words, each wording is a caveat of its own.
    """
    borne = [(holder, own) for holder in figures for own in holder[1].caveats]
    wordings = defaultdict(set)
    for (prefix, _), own in borne:
        wordings[prefix, own.code, own.affects, own.models].add(_words(own.text))
    several = {key[1:] for key, texts in wordings.items() if len(texts) > 1}
    kinds, holders = defaultdict(list), defaultdict(list)
    for holder, own in borne:
        alike = own.code, own.affects, own.models
        kind = (own.code, _words(own.text)) if own.code == UNCODED or alike in several else alike
        kinds[kind].append(own)
        holders[kind].append(holder)
    return [(_as_one(tuple(distinct(kinds[kind]))), own) for kind, own in holders.items()]


@cache
def _as_one(findings: tuple[Finding, ...]) -> Finding:
    """One text, with the range of each number in which they differ."""
    first = findings[0]
    if any(_words(own.text) != _words(first.text) for own in findings):
        return first.reworded(f"{first} (That is one scan's case; each report has its own.)")
    pieces = zip(*(_NUMBER.split(own.text) for own in findings), strict=True)
    return first.reworded("".join(map(_range, pieces)))


@cache
def _words(text: str) -> tuple[str, ...]:
    return tuple(_NUMBER.split(text)[::2])


def _range(parts: Sequence[str]) -> str:
    if len(set(parts)) == 1:
        return parts[0]
    return f"[{min(parts, key=float)} to {max(parts, key=float)}]"
