"""The scans of a group: their figures of quality, the wide table, and the long ones."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bids_mcdpc.core.codes import UNCODED
from bids_mcdpc.core.findings import Finding, InputError, distinct
from bids_mcdpc.derivatives import cohort
from bids_mcdpc.derivatives.atlas import read_registration
from bids_mcdpc.derivatives.cohort import OWN, Item, LongTable, Source, TemplateFixels
from bids_mcdpc.derivatives.maps import caveat_fields
from bids_mcdpc.derivatives.outputs import report_name
from bids_mcdpc.derivatives.record import Record
from bids_mcdpc.derivatives.result import BIASED, SavedFit
from bids_mcdpc.derivatives.tables import (
    SHARED_ERRORS,
    Bundles,
    Caveats,
    Regions,
    Rows,
    atlases_of,
    quantity_of,
    read_bundles,
    read_regions,
    source_findings,
    stale_warning,
)
from bids_mcdpc.io.atomic import remove
from bids_mcdpc.io.bids.participants import Participants
from bids_mcdpc.io.bids.sidecars import SCANNER
from bids_mcdpc.io.text import MISSING, cell_text, column, number, write_described
from bids_mcdpc.numerics.parallel import in_order
from bids_mcdpc.reports.comparability import (
    by_scans,
    field_strength,
    keep_names_apart,
    listing,
    traits_of,
    unlike,
)
from bids_mcdpc.reports.slices import shrunk, thumbnail
from bids_mcdpc.reports.summary import (
    BUNDLES,
    ERRORS,
    FIBRES,
    QUALITY,
    REGIONS,
    TISSUE,
    Statistic,
    summarise,
)
from bids_mcdpc.stats.formula import tidy

_READERS = 2  # each holds one scan's maps in memory
FEWEST_FOR_OUTLIERS = 5
_FAR, _LEAST_DEVIATION, _LEAST_RATIO = 3.5, 0.05, 1.25
ANGLE = "registration_angle"
JUDGED = {"snr": -1, "fd_mean": 1, "residual": 1, ANGLE: 1}
"""The figures by which a scan may be outlying, each with the sign of what is worse."""
TOPICS = (QUALITY, TISSUE, FIBRES)
_IDENTITY = ("participant_id", "session_id", "acq")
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
    "outlying": column("The figures of quality in which the scan is far worse than the others"),
}
_SCANNER = {name: column(f"{key} in the sidecars") for key, name in SCANNER.items()}
_SCANNER["field_strength"] |= {"Units": "T"}


@dataclass
class Member:
    """One scan of the group.

    Beside its own, ``figures`` has one without a value for each column of its bundles and regions,
    which bears that column's caveats.
    """

    record: Record
    status: str
    problems: list[str]
    link: str | None
    warnings: list[Finding] = field(default_factory=list)
    atlas_warnings: list[Finding] = field(default_factory=list)  # too many to tell for all scans
    biased: bool = False  # which is told once for all scans
    figures: dict[str, Statistic] = field(default_factory=dict)
    outlying: list[str] = field(default_factory=list)
    measured: list[str] = field(default_factory=list)  # its bundles and atlases
    courses: dict[Item, tuple[int, np.ndarray]] = field(default_factory=dict)
    fixels: dict[str, Path] = field(default_factory=dict)  # by space
    registration: dict[str, Any] = field(default_factory=dict)
    pictures: list[bytes] = field(default_factory=list)  # JPEG: its fibres, and its registration
    traits: dict[str, Any] = field(default_factory=dict)
    unlike: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass
class Sample:
    """``cells`` hold, as tidy text, what each member's rows in the long tables start with.

    ``columns`` describes those, and ``joined`` gives the name that each of the user's has there.
    """

    members: list[Member]
    participants: Participants
    tables: dict[str, LongTable]
    warnings: list[Finding]
    fixels: list[TemplateFixels] = field(default_factory=list)
    columns: dict[str, Any] = field(default_factory=dict)
    joined: dict[str, str] = field(default_factory=dict)
    cells: list[dict[str, str]] = field(default_factory=list)

    @property
    def sources(self) -> list[Source]:
        return [*(table for table in self.tables.values() if table.items), *self.fixels]

    @property
    def scans(self) -> "Scans":
        return {member.record.prefix: member.figures for member in self.members if member.figures}

    def described(self, table: LongTable, title: str, scans: "Scans | None" = None) -> dict:
        """A column's entry, with the caveats of these scans or of all."""
        topic = REGIONS if table.kind == cohort.REGIONS else BUNDLES
        return with_group_caveats(table.describe(title), f"{topic} {title}", scans or self.scans)


@contextmanager
def gathered(
    output_dir: Path,
    records: Sequence[Record],
    participants: Participants,
    notes: list[Finding],
    advance: Callable[[int], None],
    cores: int,
) -> Iterator[Sample]:
    """Read each scan once. The records are in the order of their subjects."""
    with ExitStack() as stack:
        made = (closing(LongTable(kind, len(records), output_dir)) for kind in cohort.KEYS)
        tables = {table.kind: table for table in map(stack.enter_context, made)}
        group = Sample([], participants, tables, [*notes])
        read = in_order(partial(_member, output_dir), records, min(cores, _READERS))
        for scan, (member, bundles, regions) in enumerate(read):
            group.members.append(member)
            for atlas, own in bundles.items():
                tables[cohort.BUNDLES].add(scan, own.whole, atlas)
                tables[cohort.PROFILES].add(scan, own.profiles, atlas)
            tables[cohort.REGIONS].add(scan, regions)
            advance(1)
        group.warnings += _compare(group.members)
        group.warnings += [*_withhold_unlike_profiles(group), *_gather_fixels(group)]
        for member in group.members:
            group.warnings += [w.reworded(f"{member.record.prefix}: {w}") for w in member.warnings]
        _mark_outliers(group.members)
        _join(group)
        yield group


def _member(output_dir: Path, record: Record) -> tuple[Member, dict[str, Bundles], Rows]:
    """With its bundles, by atlas, and its regions."""
    report = report_name(record.subject)
    link = report if (output_dir / report).is_file() else None
    member = Member(record, "failed", list(record.failure), link)
    if not record.complete:
        if not record.failure:
            member.status, member.notes = "missing", ["The participant level has left no results."]
        return member, {}, []
    try:
        scan = SavedFit(output_dir, record)
        bundles = {atlas: read_bundles(scan, atlas) for atlas in atlases_of(scan)}
        bundles[OWN], regions = read_bundles(scan), read_regions(scan)
        read = replace(member, status="earlier" if record.failure else "complete")
        _read(read, scan, bundles, regions)
    except Exception as error:  # one damaged folder must not cost the group its table
        said = isinstance(error, InputError)
        member.problems.append(str(error) if said else f"Its outputs cannot be read: {error}")
        return member, {}, []
    return read, bundles, regions.rows


def _read(member: Member, scan: SavedFit, bundles: Mapping[str, Bundles], regions: Regions) -> None:
    member.registration, own = read_registration(scan), bundles[OWN]
    figures = summarise(scan)
    figures += [figure for some in bundles.values() for figure in _bearers(BUNDLES, some.caveats)]
    figures += _bearers(REGIONS, regions.caveats)
    if (angle := member.registration.get("angle")) is not None:
        text = "Median angle between the atlas's fibres and the scan's"
        figures.append(Statistic(QUALITY, ANGLE, angle, text, "deg"))
    member.figures = {figure.name: figure for figure in figures}
    member.traits, member.biased = traits_of(scan, own.sources), bool(scan.bias)
    member.notes = list(_empty_items(own.whole, regions.rows))
    member.pictures = [thumbnail(scan)]
    if (picture := member.registration.get("picture")) and picture.is_file():
        member.pictures.append(shrunk(picture))
    member.courses = {(a, n): c for a, some in bundles.items() for n, c in _courses(some.profiles)}
    if not any(some.stale for some in bundles.values() if some is not own):
        member.fixels = dict(cohort.template_folders(scan))

    warnings = [w for some in bundles.values() for w in stale_warning(some.stale)]
    warnings += stale_warning(regions.stale, "regions")
    for kind, sources in (("bundle", own.sources), ("atlas", regions.sources)):
        member.measured = [*member.measured, *(f"{kind} {name}" for name in sources)]
        warnings += [w for source in sources.values() for w in source_findings(source)]
    named = {atlas: some.sources for atlas, some in bundles.items() if some is not own}
    member.measured += [f"the bundles of {atlas}" for atlas, sources in named.items() if sources]
    member.atlas_warnings = distinct(
        *(source_findings(s) for a in named for s in named[a].values())
    )
    stale = [own for own in member.atlas_warnings if own.code == "stale-table"]
    member.warnings = distinct(warnings, stale)


def _bearers(topic: str, caveats: Caveats) -> Iterator[Statistic]:
    for title, own in caveats.items():
        shown = ERRORS if title.partition("_")[2] in SHARED_ERRORS else topic
        yield Statistic(shown, f"{topic} {title}", np.nan, "", None, own, quantity_of(title))


def _courses(profiles: Rows) -> Iterator[tuple[str, tuple[int, np.ndarray]]]:
    """Each bundle's number of nodes, and the way from its first to its last."""
    for name, rows in groupby(profiles, key=lambda row: row["bundle"]):
        nodes = list(rows)
        first, last = ([number(nodes[end].get(axis, "")) for axis in "xyz"] for end in (0, -1))
        yield name, (len(nodes), np.subtract(last, first))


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


def _withhold_unlike_profiles(group: Sample) -> Iterator[Finding]:
    """A node must be the same place in every scan. An atlas sees to their direction itself."""
    table, odd = group.tables[cohort.PROFILES], defaultdict(list)
    for bundle in table.by_bundle():
        own = {s: m.courses[bundle] for s, m in enumerate(group.members) if bundle in m.courses}
        ((usual, _),) = Counter(nodes for nodes, _ in own.values()).most_common(1)
        ways = np.nan_to_num([way for _, way in own.values()])
        along = ways @ np.linalg.eigh(ways.T @ ways)[1][:, -1] * (bundle[0] == OWN)
        along *= np.sign(along).sum() or 1
        for (scan, (nodes, _)), forwards in zip(own.items(), along, strict=True):
            if nodes != usual or forwards < 0:
                table.withheld[scan].append(bundle)
                odd[group.members[scan].record.prefix].append(bundle[1])
    for scans, names in by_scans(odd):
        yield Finding(
            "left-out-of-test",
            f"{scans}: the profiles of {listing(names)} have other --nodes than most, or run the "
            "other way, and enter no test or figure. Measure all scans alike.",
        )


def _gather_fixels(group: Sample) -> Iterator[Finding]:
    """The space of most scans comes first."""
    for space, _ in Counter(space for m in group.members for space in m.fixels).most_common():
        folders = {s: m.fixels[space] for s, m in enumerate(group.members) if space in m.fixels}
        group.fixels.append(own := TemplateFixels(space, folders))
        if own.strangers:
            yield Finding(
                "left-out-of-test",
                f"{listing([path.name for path in own.strangers])}: the template's fixels are not "
                "those of most scans, so these enter no test. Measure all scans with one atlas.",
            )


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
        **{name: figure.value for name, figure in member.figures.items() if figure.topic in TOPICS},
    }


def _free_name(name: str, ours: Container[str], participants: Participants) -> str:
    free = name
    while free in ours or (free != name and free in participants.columns):
        free = f"participants_{free}"
    return free


def own_figures(members: Iterable[Member]) -> list[Statistic]:
    """One of each that any scan has, by topic."""
    figures = {name: f for m in members for name, f in m.figures.items() if f.topic in TOPICS}
    return sorted(figures.values(), key=lambda figure: TOPICS.index(figure.topic))


def _join(group: Sample) -> None:
    """Fill in the columns that the long tables start with."""
    participants, rows = group.participants, [_row(member) for member in group.members]
    titles = {title for table in group.tables.values() for title in table.titles}
    quality = (figure for figure in own_figures(group.members) if figure.topic == QUALITY)
    ours: dict[str, Any] = {n: own for n, own in _SCANNER.items() if n not in participants.columns}
    if "scanner" not in participants.columns:
        ours["scanner"] = column("All that the sidecars state of the scanner, as one factor")
    for figure in quality:
        ours["scan_" * (figure.name == "voxels") + figure.name] = column(figure.text, figure.units)
    ours |= {name: _LEADING[name] for name in ("unlike_in", "warnings", "outlying")}
    taken = {*_IDENTITY, *ours, *titles}
    group.joined = {name: _free_name(name, taken, participants) for name in participants.columns}
    given = [participants.cells(m.record.subject, m.record.session) for m in group.members]
    theirs = {
        free: tidy(name, [cells.get(name, MISSING) for cells in given], group.warnings)
        for name, free in group.joined.items()
    }
    group.columns = {name: _LEADING[name] for name in _IDENTITY}
    group.columns |= {
        free: participants.columns[name] for name, free in group.joined.items()
    } | ours
    for scan, row in enumerate(rows):
        stated = (cell_text(row[name]) for name in _SCANNER if row[name])
        row |= {"scanner": " ".join(stated), "scan_voxels": row.get("voxels")}
        cells = {name: cell_text(row.get(name)) for name in (*_IDENTITY, *ours)}
        group.cells.append(cells | {name: own[scan] for name, own in theirs.items()})


def write_long_tables(output_dir: Path, group: Sample) -> None:
    for kind, table in group.tables.items():
        path = output_dir / f"group_{kind}.tsv"
        if table.items:
            own = {title: group.described(table, title) for title in table.titles}
            table.write(path, group.columns | own, group.cells)
        else:
            remove(path)
            remove(path.with_suffix(".json"))


def write_wide_table(output_dir: Path, group: Sample) -> None:
    """group.tsv, a row at a time. Of the bundles it has only the user's own."""
    participants, scans = group.participants, group.scans
    ours = _LEADING | {
        figure.name: with_group_caveats(column(figure.text, figure.units), figure.name, scans)
        for figure in own_figures(group.members)
    }
    stems = _stems(group)
    wide = (own for table in stems for own in _wide_columns(group, table, stems[table]))
    ours |= {name: entry for name, entry, _ in sorted(wide, key=lambda own: own[2])}
    ours |= {name: entry for name, entry in _SCANNER.items() if name not in participants.columns}
    joined = {name: _free_name(name, ours, participants) for name in participants.columns}
    theirs = {joined[name]: entry for name, entry in participants.columns.items()}

    def rows() -> Iterator[dict[str, Any]]:
        for scan, member in enumerate(group.members):
            row = {name: cell for name, cell in _row(member).items() if name in ours}
            for table, named in stems.items():
                titles = _wide_titles(table)
                for item, cells in table.rows(scan):
                    for title in titles.keys() & cells.keys() if item in named else ():
                        row[f"{named[item][0]}_{titles[title]}"] = number(cells[title])
            given = participants.cells(member.record.subject, member.record.session)
            yield row | {joined[name]: cell for name, cell in given.items()}

    identity = {name: ours[name] for name in _IDENTITY}
    write_described(output_dir / "group.tsv", identity | theirs | ours, rows())


def _stems(group: Sample) -> dict[LongTable, dict[int, tuple[str, str]]]:
    """How each item's columns start, and its name. Only a region's number is surely plain."""
    bundles, regions = group.tables[cohort.BUNDLES], group.tables[cohort.REGIONS]
    rows = [dict(zip(regions.keys, item, strict=True)) for item in regions.items]
    group.warnings += keep_names_apart(rows)
    return {
        bundles: {
            i: (f"bundle_{name}", name) for (a, name), i in bundles.items.items() if a == OWN
        },
        regions: {
            i: ("region_{atlas}_{index}".format(**row), "{name} of {atlas}".format(**row))
            for i, row in enumerate(rows)
        },
    }


def _wide_titles(table: LongTable) -> dict[str, str]:
    """Those that group.tsv takes, each with the end of its columns' names."""
    if table.kind == cohort.REGIONS:
        kept = [title for title in table.titles if title in ("voxels", "b0sin4") or "_" in title]
    else:
        statistics = "mean", "lower", "upper", "se", "data"
        kept = [title for title in ("streamlines", "coverage", "b0sin4") if title in table.titles]
        kept += [title for title in table.titles if title.partition("_")[2] in statistics]
    return {title: title.removesuffix("_mean") for title in kept}


def _wide_columns(
    group: Sample, table: LongTable, stems: Mapping[int, tuple[str, str]]
) -> Iterator[tuple[str, dict[str, Any], bool]]:
    """Each one's name and entry, and whether it is an error bar."""

    @cache
    def entries(scans: tuple[int, ...]) -> dict[str, dict[str, Any]]:
        own = {group.members[scan].record.prefix: group.members[scan].figures for scan in scans}
        return {title: group.described(table, title, own) for title in titles}

    titles, held = _wide_titles(table), table.holds(range(len(group.members)))
    for item, (stem, name) in stems.items():
        for title, entry in entries(tuple(np.flatnonzero(held[item]).tolist())).items():
            named = entry | {"Description": f"{name}: {entry['Description']}"}
            yield f"{stem}_{titles[title]}", named, title.partition("_")[2] in SHARED_ERRORS


def outliers(values: np.ndarray) -> np.ndarray:
    """Which values lie over 3.5 robust standard deviations, and over 5%, from the median."""
    median = np.median(values)
    apart = np.abs(values - median)
    spread = 1.4826 * np.median(apart) or 1.2533 * apart.mean()
    far = apart > max(_FAR * spread, _LEAST_DEVIATION * abs(median))
    return far & (len(values) >= FEWEST_FOR_OUTLIERS)


def _mark_outliers(members: list[Member]) -> None:
    """A scan must also be a quarter worse than the median. Each figure is judged by its ratios."""
    for name, worse in JUDGED.items():
        having = [m for m in members if name in m.figures and 0 < m.figures[name].value < np.inf]
        if having:
            logs = worse * np.log([member.figures[name].value for member in having])
            logs -= np.median(logs)
            for place in np.flatnonzero(outliers(logs) & (logs > np.log(_LEAST_RATIO))):
                having[place].outlying.append(name)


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
