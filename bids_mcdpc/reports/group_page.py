"""The group's page, which knows the design. Its charts are drawn by the templates, as SVG."""

import base64
import warnings
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bids_mcdpc._commit import commit, release_name
from bids_mcdpc._version import __version__
from bids_mcdpc.core.codes import NOTE
from bids_mcdpc.derivatives import cohort
from bids_mcdpc.derivatives.cohort import OWN, Item, LongTable, TemplateFixels, title_of
from bids_mcdpc.derivatives.effects import ALPHA, PAGE, Analysis, Tested, units_of
from bids_mcdpc.io.text import MISSING
from bids_mcdpc.reports.group import (
    FEWEST_FOR_OUTLIERS,
    JUDGED,
    Group,
    Member,
    gather_caveats,
    own_figures,
)
from bids_mcdpc.reports.methods import Methods
from bids_mcdpc.reports.page import write_page
from bids_mcdpc.reports.slices import projections
from bids_mcdpc.reports.style import SERIES
from bids_mcdpc.reports.summary import QUALITY, Statistic
from bids_mcdpc.stats.formula import factor
from bids_mcdpc.stats.linear import Subjects

_MOST_ROWS = 100  # of bundles or regions, in one chart
_MOST_DOTS = 200  # of scans; with more, a strip of tissue shows only their quartiles
_MOST_LEVELS = 30
_SPLITS = ("group", "site", "scanner", "session_id")

Cells = dict[str, list[int]]
"""The scans that are drawn as one group, by its name."""


def write_group_pages(
    output_dir: Path, group: Group, quantities: Sequence[str], analysis: Analysis | None
) -> None:
    """group.html; and of any tests, a page beside their tables that a later model leaves alone."""
    cells, results = _cells(group, analysis), analysis.results if analysis else []
    charts: dict[str, list[Any]] = {}
    for source in group.sources:
        for quantity in (name for name in quantities if title_of(name, source)):
            own = [r for r in results if r.source is source and r.quantity == quantity]
            if isinstance(source, TemplateFixels):
                made: list[Any] = [_fixel_chart(source, tested) for tested in own]
            else:
                means = _means(group, source, quantity, cells)
                draw = _profile_chart if source.kind == cohort.PROFILES else _forest
                made = list(draw(source, means, own))
            charts.setdefault(source.kind.title(), []).extend(made)
    shared = {
        "analysis": analysis,
        "cells": list(zip(cells, map(len, cells.values()), SERIES, strict=False)),
        "charts": {kind: own for kind, own in charts.items() if own},
        "methods": analysis and describe_tests(analysis),
        "alpha": ALPHA,
    }
    if analysis:
        write_page(analysis.folder / PAGE, "effects.html", title="Tests", caveats=[], **shared)
    colours = {s: colour for own, colour in zip(cells.values(), SERIES, strict=False) for s in own}
    figures = own_figures(group.members)
    strips = list(filter(None, (_strip(figure, group.members, colours) for figure in figures)))
    write_page(
        output_dir / "group.html",
        "group.html",
        title="Group",
        members=[(m, row, _told(m)) for m, row in zip(group.members, group.cells, strict=True)],
        joined=list(group.joined.values()),
        tables=[kind for kind, table in group.tables.items() if table.items],
        topics={t: list(some) for t, some in groupby(strips, lambda strip: strip.figure.topic)},
        judged=[strip for name in JUDGED for strip in strips if strip.figure.name == name],
        splits=dict(_splits(group, analysis)),
        warnings=group.warnings,
        caveats=gather_caveats(group.scans),
        with_values=len(group.scans),
        fewest=FEWEST_FOR_OUTLIERS,
        embedded=_embedded,
        **shared,
    )


def _embedded(jpeg: bytes) -> str:
    return f"data:image/jpeg;base64,{base64.b64encode(jpeg).decode()}"


def _told(member: Member) -> list[Any]:
    findings = [*member.record.findings, *member.warnings, *member.atlas_warnings]
    return [finding for finding in findings if finding.level != NOTE]


def _split(group: Group, names: Sequence[str], scans: Sequence[int]) -> Cells:
    labels = [", ".join(group.cells[scan].get(name, MISSING) for name in names) for scan in scans]
    values, levels = factor(labels)
    return {own: np.compress(values[0] == n, scans).tolist() for n, own in enumerate(levels)}


def _cells(group: Group, analysis: Analysis | None) -> Cells:
    """By the tested factors, or else by the column ``group``, if there are colours enough."""
    scans = analysis.scans if analysis else [s for s, m in enumerate(group.members) if m.figures]
    tested = analysis.factors[: analysis.telling] if analysis else []
    for names in filter(None, (tested, ["group"])):
        if 1 < len(cells := _split(group, names, scans)) <= len(SERIES):
            return cells
    return {"All": scans}


# --- The scans' own figures.


class Strip(NamedTuple):
    """One figure's distribution. ``dots`` hold each one's scan, value and colour."""

    figure: Statistic
    values: dict[int, float]
    dots: list[tuple[Member, float, str]]
    low: float
    high: float

    def place(self, value: float) -> float:
        """From 0 to 1."""
        return (value - self.low) / (self.high - self.low) if self.high > self.low else 0.5

    def quartiles(self, scans: Sequence[int] | None = None) -> list[float]:
        own = [
            self.values[s] for s in (self.values if scans is None else scans) if s in self.values
        ]
        return np.percentile(own, (25, 50, 75)).tolist() if own else []


def _strip(figure: Statistic, members: list[Member], colours: dict[int, str]) -> Strip | None:
    having = (
        (s, m.figures[figure.name]) for s, m in enumerate(members) if figure.name in m.figures
    )
    values = {scan: float(own.shown().value) for scan, own in having if np.isfinite(own.value)}
    if not values:
        return None
    dotted = len(values) <= _MOST_DOTS or (figure.topic == QUALITY and figure.name in JUDGED)
    dots = [(members[scan], value, colours.get(scan, "")) for scan, value in values.items()]
    return Strip(figure.shown(), values, dots * dotted, min(values.values()), max(values.values()))


def _splits(group: Group, analysis: Analysis | None) -> Iterator[tuple[str, Cells]]:
    """The factors by which quality is shown."""
    scans = [scan for scan, member in enumerate(group.members) if member.figures]
    for name in dict.fromkeys([*(analysis.factors if analysis else ()), *_SPLITS]):
        if 1 < len(cells := _split(group, [name], scans)) <= _MOST_LEVELS:
            yield name, cells


# --- Bundles, regions, profiles and fixels.


class Means(NamedTuple):
    """Each group's mean of its subjects and the reach of its 95% interval, (groups, items).

    They are in ``units``, as is an effect after it is multiplied by ``factor``.
    """

    quantity: str
    units: str | None
    factor: float
    mean: np.ndarray
    reach: np.ndarray


def _means(group: Group, table: LongTable, quantity: str, cells: Cells) -> Means:
    units, means, reaches = units_of(quantity), [], []
    for scans in cells.values():
        values = table.numbers(str(title_of(quantity, table)), scans)
        subjects = Subjects(np.array([group.members[scan].record.subject for scan in scans]))
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            values = subjects.sums(np.nan_to_num(values)) / subjects.sums(1 * np.isfinite(values))
            n = np.isfinite(values).sum(axis=1)
            means.append(np.nanmean(values, axis=1))
            reaches.append(special.stdtrit(n - 1, 0.975) * np.nanstd(values, 1, ddof=1) / n**0.5)
    factor, shown = (1000, "ms") if units == "s" else (1, units)
    return Means(quantity, shown, factor, factor * np.array(means), factor * np.array(reaches))


def _name(table: LongTable, item: Item) -> str:
    if table.kind == cohort.REGIONS:
        return f"{item[2]} of {item[0]}"
    return item[1] if item[0] == OWN else f"{item[1]} ({item[0]})"


def _forest(table: LongTable, means: Means, results: Sequence[Tested]) -> Iterator[dict[str, Any]]:
    """Each item's means; and for each test its effects, the most significant first."""
    names, each = [_name(table, item) for item in table.items], list[Tested | None](results)
    for tested in each or [None]:
        order = np.flatnonzero(np.isfinite(means.mean).any(axis=0))
        if tested:
            order = order[np.lexsort((tested.effects.p[order], tested.p_fwe[order]))]
        shown = order[:_MOST_ROWS]
        rows = [{"name": names[item], "means": means.mean[:, item].tolist()} for item in shown]
        if tested:
            own = {name: values[shown] for name, values in tested.numbers.items()}
            ends = means.factor * np.array([own["lower"], own["effect"], own["upper"]]).T
            sizes = np.abs(ends[np.isfinite(ends).all(axis=1)]).max(axis=1, initial=1e-30)
            reach = min(sizes.max(), 10 * np.median(sizes)) if sizes.size else 1
            for place, row in enumerate(rows):
                row |= {name: own[name][place].item() for name in ("n", "p", "p_fwe")}
                row["ends"] = ends[place].tolist()
                row["places"] = np.clip(ends[place] / reach / 2 + 0.5, 0, 1).tolist()
        yield {"means": means, "tested": tested, "rows": rows, "more": len(order) - len(shown)}


def _runs(chosen: np.ndarray) -> list[list[int]]:
    """The start and the end of each run of True."""
    return np.flatnonzero(np.diff(np.pad(chosen, 1))).reshape(-1, 2).tolist()


def _profile_chart(
    table: LongTable, means: Means, results: Sequence[Tested]
) -> Iterator[dict[str, Any]]:
    """A panel of 300 by 100 for each bundle. Those with a significant stretch come first."""
    panels = []
    for bundle, nodes in table.by_bundle().items():
        mean, reach = means.mean[:, nodes], np.nan_to_num(means.reach[:, nodes])
        if not np.isfinite(mean).any():
            continue
        usual = np.minimum(reach, 2 * np.median(reach[np.isfinite(mean)]))
        low, high = np.nanmin(mean - usual).item(), np.nanmax(mean + usual).item()
        x = 300 * (np.arange(len(nodes)) + 0.5) / len(nodes)
        heights = np.array([mean, mean - reach, mean + reach])
        heights = 100 * np.clip((high - heights) / (high - low or 1), 0, 1)
        curves = [
            (colour, _points(x[run], middle[run]), _points(x[run], lower[run], upper[run]))
            for colour, middle, lower, upper in zip(SERIES, *heights, strict=False)
            for run in (slice(*ends) for ends in _runs(np.isfinite(middle)))
        ]
        stretches = [
            {"first": start + 1, "last": end, "tested": own}
            | {"effect": means.factor * own.effects.effect[nodes[start:end]].mean().item()}
            | {"p_fwe": own.p_fwe[nodes[start:end]].min().item()}
            for own in results
            for sign in (1, -1)
            for start, end in _runs(
                (own.p_fwe[nodes] < ALPHA) & (sign * own.effects.effect[nodes] > 0)
            )
        ]
        panel = {"name": _name(table, bundle), "nodes": len(nodes), "low": low, "high": high}
        panels.append(panel | {"curves": curves, "stretches": stretches})
    panels.sort(key=lambda panel: not panel["stretches"])
    more = max(len(panels) - _MOST_ROWS, 0)
    yield {"means": means, "results": results, "panels": panels[:_MOST_ROWS], "more": more}


def _points(x: np.ndarray, there: np.ndarray, back: np.ndarray | None = None) -> str:
    pairs = [
        *zip(x, there, strict=True),
        *(() if back is None else zip(x[::-1], back[::-1], strict=True)),
    ]
    return " ".join(f"{across:.0f},{down:.1f}" for across, down in pairs)


def _fixel_chart(fixels: TemplateFixels, tested: Tested) -> dict[str, Any]:
    signs = np.where(tested.p_fwe < ALPHA, np.sign(tested.effects.effect), 0)
    known = np.isfinite(tested.p_fwe)
    voxels, affine = fixels.voxels()
    picture = _embedded(projections(voxels[known], signs[known], affine)) if known.any() else None
    counts = {"higher": int(np.sum(signs > 0)), "lower": int(np.sum(signs < 0))}
    return {"tested": tested, "picture": picture, **counts}


# --- The methods paragraph.

_REFERENCES = {
    "Bell and McCaffrey 2002": "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors "
    "for linear regression with multi-stage samples. Survey Methodology 28(2):169–181.",
    "Cameron et al. 2008": "Cameron AC, Gelbach JB, Miller DL (2008). Bootstrap-based improvements "
    "for inference with clustered errors. Review of Economics and Statistics 90(3):414–427.",
    "Smith and Nichols 2009": "Smith SM, Nichols TE (2009). Threshold-free cluster enhancement: "
    "addressing problems of smoothing, threshold dependence and localisation in cluster inference. "
    "NeuroImage 44(1):83–98.",
}


def describe_tests(analysis: Analysis) -> Methods:
    results, scans = analysis.results, len(analysis.scans)
    quantities = ", ".join(dict.fromkeys(own.quantity for own in results))
    terms = "; ".join(dict.fromkeys(f"{own.term} ({own.contrast})" for own in results))
    fitting = (
        "by ordinary least squares, which gave effects, 95% intervals and uncorrected p-values"
    )
    if scans > analysis.subjects:
        fitting = (
            f"with a {'fixed' if analysis.fixed else 'random'} intercept for each subject. Its 95% "
            "intervals and uncorrected p-values came from a sandwich estimator over subjects, with "
            "Satterthwaite's degrees of freedom"
        )
    every = "all " * (analysis.flips == 2 ** (analysis.subjects - 1))
    along = (
        "Along profiles, the statistic was enhanced by TFCE (Smith and Nichols 2009) with E = 0.5 "
        "and H = 2. "
    ) * any(own.source.kind == cohort.PROFILES for own in results)
    text = (
        f"In {scans} scans of {analysis.subjects} subjects, {quantities} were analysed with "
        f"bids-mcdpc {release_name(__version__, commit())}. The linear model “{analysis.model}” "
        f"was fitted {fitting}. We tested {terms}, two-sided. A missing value left that scan out "
        "of that test alone. The family-wise error was controlled by the largest statistic under "
        f"{every}{analysis.flips:,} flips of the signs of whole subjects' residuals from the model "
        "without the tested coefficient (a wild bootstrap; Cameron et al. 2008). The statistic was "
        "a t that is robust to unequal variances (Bell and McCaffrey 2002), converted to z. "
        f"{along}Each of these was a family of its own: "
        f"{'; '.join(dict.fromkeys(own.family for own in results))}."
    )
    return Methods(text, [full for short, full in _REFERENCES.items() if short in text])
