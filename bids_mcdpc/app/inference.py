"""The tests of the group level: from ``--model`` and the long tables to the folder of results."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from difflib import get_close_matches

import numpy as np

from bids_mcdpc.core.findings import Finding, distinct
from bids_mcdpc.derivatives.cohort import FIXELS, PROFILES, LongTable, Source, title_of
from bids_mcdpc.derivatives.effects import ALPHA, Analysis, Tested, earlier_files, write_analysis
from bids_mcdpc.execution.options import Options
from bids_mcdpc.execution.progress import Progress, doing, tell
from bids_mcdpc.io.text import MISSING, number
from bids_mcdpc.reports.comparability import listing
from bids_mcdpc.reports.group import Group
from bids_mcdpc.stats.familywise import correct, sign_flips
from bids_mcdpc.stats.formula import Design, ModelError, Variable, factor, parse, variable
from bids_mcdpc.stats.linear import Effects, Subjects, fit, orthonormal

LOG = logging.getLogger("bids_mcdpc")
_SUBJECT = "participant_id"
_ALIASES = {"session": "session_id", "subject": _SUBJECT, "participant": _SUBJECT}
_LABELS = ("acq", "scanner", "scanner_model", "scanner_serial", "scanner_software")
_USUAL = (("t2axon", "faxon"), ("t2", "diso"))
_CONFOUNDS = {"snr": "the SNR", "fd_mean": "motion", "scanner": "the scanner", "site": "the site"}


def choose_quantities(asked: Sequence[str], group: Group) -> list[str]:
    """Those that were asked for, or the usual ones that the scans have."""

    def exists(name: str) -> bool:
        return any(title_of(name, source) for source in group.sources)

    if asked and not group.sources:
        raise _nothing_measured()
    for name in asked:
        if not exists(name):
            titles = dict.fromkeys(title for source in group.sources for title in source.titles)
            known = [t.removesuffix("_mean") for t in titles if t.endswith(("_mean", "_voxel"))]
            raise ModelError(
                f"No table has the quantity {name}. Give --quantities some of {', '.join(known)}."
            )
    usual = (own for names in _USUAL if (own := list(filter(exists, names))))
    return list(dict.fromkeys(asked)) or next(usual, [])


def _nothing_measured() -> ModelError:
    return ModelError("No scan has bundles or regions to test. Run bids-mcdpc-bundles first.")


class Inference:
    """A model, checked against the group's scans. Raises ModelError."""

    def __init__(self, group: Group, options: Options) -> None:
        if not group.sources:
            raise _nothing_measured()
        self.group, self.options, self.findings = group, options, list[Finding]()
        self.folder = options.stats_dir or options.output_dir / "stats"
        earlier_files(self.folder)
        self.text = options.model or " + ".join(options.tests)
        self.formula = parse(self.text, self._column)
        self.terms = [term for term in self.formula.terms if term != {_SUBJECT}]
        self.fixed = len(self.terms) < len(self.formula.terms)
        asked = (term for text in options.tests for term in parse(text, self._column).terms)
        self.tested = list(dict.fromkeys(asked)) or self.terms[:1]
        self._check_terms()

        names = [name for name in self.formula.names if name != _SUBJECT]
        self.of_items = [name for name in names if name not in group.columns]
        of_scans = [name for name in names if name in group.columns]
        self.scans = self._complete(of_scans)
        self.subjects = self._subjects(self.scans, self.fixed)
        self.variables = {
            name: self._variable(name, self.scans, self.findings) for name in of_scans
        }
        self._check_design()

    def _warn(self, code: str, text: str) -> None:
        self.findings.append(Finding(code, text))

    def _column(self, name: str) -> str:
        columns, sources = self.group.columns, self.group.sources
        if (free := self.group.joined.get(name, name)) != name:
            self._warn("typed-column", f"The term {name} is our column. Yours is named {free}.")
        if name in columns or any(title_of(name, source) for source in sources):
            return name
        alike = [own for own in columns if own.casefold() == name.casefold()]
        if len(alike) == 1 or name in _ALIASES:
            return alike[0] if len(alike) == 1 else _ALIASES[name]
        if any(name in source.keys for source in sources):
            raise ModelError(f"Each {name} is tested by itself. Take {name} out of the formula.")
        close = get_close_matches(name, [*columns, *(t for s in sources for t in s.titles)], 1)
        theirs = ", ".join(self.group.joined.values()) or "no other column"
        raise ModelError(
            f"The long tables have no column {name}. "
            f"{f'Did you mean {close[0]}? ' if close else ''}Add it to participants.tsv or "
            f"sessions.tsv, which now give {theirs}."
        )

    def _check_terms(self) -> None:
        if not self.tested or any(_SUBJECT in term for term in (*self.terms, *self.tested)):
            raise ModelError(
                f"{_SUBJECT} can only stand alone in --model, beside a term to test: it then gives "
                "each subject an intercept."
            )
        for term in self.tested:
            if term not in self.terms:
                raise ModelError(
                    f"{':'.join(sorted(term))} is no term of the model. Add it to --model, or give "
                    f"--test one of {', '.join(map(self.formula.label, self.terms))}."
                )

    def _complete(self, names: Sequence[str]) -> list[int]:
        """The scans that have results, and a value in each of these columns."""
        members, cells = self.group.members, self.group.cells
        scans = [scan for scan, member in enumerate(members) if member.figures]
        for name in names:
            lacking = [members[s].record.prefix for s in scans if cells[s][name] == MISSING]
            if not (scans := [scan for scan in scans if cells[scan][name] != MISSING]):
                raise ModelError(
                    f"The column {name} is n/a in every scan that could be used. Fill it in, or "
                    "take it out of --model."
                )
            if lacking:
                self._warn("left-out-of-test", f"{listing(lacking)}: no {name}, and so in no test.")
        return scans

    def _subjects(self, scans: Iterable[int], fixed: bool = False) -> Subjects:
        return Subjects(np.array([self.group.cells[scan][_SUBJECT] for scan in scans]), fixed)

    def _variable(self, name: str, scans: Iterable[int], notes: list[Finding]) -> Variable:
        entry = self.group.columns[name]
        is_factor = name in (*self.formula.factors, *_LABELS) or (
            isinstance(entry, dict) and len(entry.get("Levels") or ()) > 1
        )
        return variable(name, [self.group.cells[scan][name] for scan in scans], is_factor, notes)

    def _check_design(self) -> None:
        """Noise stands in for the values, and for the columns that differ from item to item."""
        noise = np.random.default_rng(0).normal(size=(1 + len(self.of_items), 1, len(self.scans)))
        stand_ins = dict(zip(self.of_items, map(Variable, noise[1:]), strict=True))
        design = Design(self.formula, self.terms, self.variables | stand_ins)
        matrix, label = design.matrix(), self.formula.label
        if len(self.scans) <= len(matrix) + self.fixed * (len(self.subjects) - 1):
            widest = max(self.terms, key=lambda term: len(design.of(term)))
            raise ModelError(
                f"{len(self.scans)} scans are too few for the model {self.text!r}, whose term "
                f"{label(widest)} alone has {len(design.of(widest))} of its coefficients. Add "
                "scans, or take terms or levels out."
            )
        for k in np.flatnonzero(~orthonormal(matrix).any(axis=(1, 2))).tolist():
            unit = matrix[: k + 1, 0].T / np.maximum(
                np.linalg.norm(matrix[: k + 1, 0], axis=1), 1e-99
            )
            shares = np.linalg.lstsq(unit[:, :k], unit[:, k])[0]
            own, others = design.columns[k].term, np.flatnonzero(abs(shares) > 1e-6)
            terms = dict.fromkeys(design.columns[other].term for other in others)
            names = " and ".join(label(term) for term in terms if term and term != own)
            why = f"follows from {names}" if names else "lacks scans in some combination of levels"
            raise ModelError(
                f"The model cannot be estimated: in these scans, {label(own)} {why}. Take a term "
                "out of --model, or add scans that tell them apart. For an interaction, write a * "
                "b."
            )
        for term in self.tested:
            for k in design.of(term):
                effects, scores = fit(noise[0], matrix, k, self.subjects)
                if np.isnan(effects.effect[0]):
                    raise ModelError(
                        f"{label(term)} does not vary within subjects beyond the other terms, so "
                        f"it cannot be told from {_SUBJECT}. Take {_SUBJECT} out of --model."
                    )
                if np.isnan(scores.freedom[0]):
                    raise ModelError(
                        f"There are too few subjects to test {label(term)}: {design.contrast(k)} "
                        "rests on a single one. Each level needs two, so add scans or merge levels."
                    )
            for name in design.held(term):
                if not (design.variables[name].levels or name in self.formula.centred):
                    self._warn(
                        "weak-test",
                        f"As it interacts with {name}, {label(term)} is tested where {name} is 0. "
                        f"Write center({name}) to test it at the mean.",
                    )
        if (least := 2.0 ** (1 - len(self.subjects))) > ALPHA:
            self._warn(
                "weak-test",
                f"With {len(self.subjects)} subjects, p_fwe cannot fall below {least:g}. It takes "
                f"six to reach {ALPHA}.",
            )

    def run(self, quantities: Sequence[str]) -> Analysis:
        """Test, and write the folder."""
        seed, group = self.options.settings.random_seed, self.group
        signs = sign_flips(len(self.subjects), self.options.permutations, seed)
        for name, (values, levels) in self.variables.items():
            counts = Counter(levels[int(level)] for level in values[0]) if levels else {}
            kind = listing([f"{n} × {level}" for level, n in sorted(counts.items())]) or "a number"
            LOG.info("%s: %s", name, kind)
        self._find_confounds(quantities)
        results = [own for source in group.sources for own in self._test(source, quantities, signs)]
        for finding in (findings := distinct(self.findings)):
            tell("", finding)
        if not any(np.isfinite(own.p_fwe).any() for own in results):
            raise ModelError(
                f"No bundle or region has values of {', '.join([*quantities, *self.of_items])} in "
                f"enough scans for the model {self.text!r}. Measure all scans, or take terms out."
            )
        factors = [name for name, own in self.variables.items() if own.levels]
        telling = [name for name in factors if any(name in term for term in self.tested)]
        analysis = Analysis(
            self.folder, self.text, self.scans, len(self.subjects), self.fixed, signs.shape[1], seed,
            list(dict.fromkeys(telling + factors)), len(telling), results, findings,
        )  # fmt: skip
        caveats = {
            kind: {q: group.described(table, t) for q in quantities if (t := title_of(q, table))}
            for kind, table in group.tables.items()
        }
        with doing("Writing the results"):
            write_analysis(analysis, [member.record.prefix for member in group.members], caveats)
        for own in results:
            LOG.info(
                "%s, %s (%s): p_fwe is under %g in %d of %d rows of the %s",
                own.quantity, own.term, own.contrast, ALPHA, np.sum(own.p_fwe < ALPHA),
                np.isfinite(own.p_fwe).sum(), own.source.kind,
            )  # fmt: skip
        LOG.info("The results of the tests are in %s", self.folder)
        return analysis

    def _test(
        self, source: Source, quantities: Sequence[str], signs: np.ndarray
    ) -> Iterator[Tested]:
        """A family is one quantity and one term, in all items of the source."""
        titles = {name: title_of(name, source) for name in self.of_items}
        if lacking := [name for name, title in titles.items() if not title]:
            text = f"The {source.kind} have no {listing(lacking)}, and are not tested."
            self._warn("left-out-of-test", text)
            return
        order: slice | np.ndarray = slice(None)
        lengths = None
        if isinstance(source, LongTable) and source.kind == PROFILES:
            nodes = source.by_bundle().values()
            order, lengths = np.concatenate(list(nodes)), list(map(len, nodes))
        back = order if isinstance(order, slice) else np.argsort(order)
        covariates = {
            n: Variable(source.numbers(str(t), self.scans)[order]) for n, t in titles.items()
        }
        design = Design(self.formula, self.terms, self.variables | covariates)
        for quantity in quantities:
            if not (title := title_of(quantity, source)):
                continue
            if title in titles.values():
                raise ModelError(f"{quantity} is in both --model and --quantities. Keep one.")
            values = source.numbers(title, self.scans)[order]
            for term in self.tested:
                label, columns = self.formula.label(term), design.of(term)
                task = f"Testing {label} in {quantity} of the {source.kind}"
                with closing(Progress(task, len(values), 0, unit="tests")) as progress:
                    found = correct(
                        values, design.matrix, self.subjects, columns, signs, lengths,
                        progress.advance,
                    )  # fmt: skip
                count = np.isfinite([p for _, p in found]).any(axis=0).sum()
                family = f"{quantity}, {label}: {_family(source, count, lengths, len(columns))}"
                for k, (effects, p) in zip(columns, found, strict=True):
                    effects = Effects(*(own[back] for own in effects))
                    yield Tested(
                        source, quantity, label, design.contrast(k), effects, p[back], family
                    )

    def _find_confounds(self, quantities: Sequence[str]) -> None:
        """Each is tested against the term alone, also in the scans that lack results."""
        cells = self.group.cells
        for term in (own for own in self.tested if own <= self.variables.keys()):
            scans = [s for s, own in enumerate(cells) if all(own[name] != MISSING for name in term)]
            try:
                variables = {name: self._variable(name, scans, []) for name in term}
            except ModelError:  # a cell of a scan without results cannot be read
                scans, variables = self.scans, {name: self.variables[name] for name in term}
            design = Design(self.formula, [t for t in self.terms if t <= term], variables)
            matrix, subjects, label = (
                design.matrix(),
                self._subjects(scans),
                self.formula.label(term),
            )
            for name, what, values in self._suspects(scans, quantities):
                least = 1.0
                for k in design.of(term) if name not in term else ():
                    effects, _ = fit(values, matrix, k, subjects)
                    real = abs(effects.effect) * np.ptp(matrix[k]) > 1e-6
                    least = np.fmin.reduce(effects.p[real], initial=least)
                if (p := least * len(values) * len(design.of(term))) < ALPHA:
                    advice = f"Add {name} to --model to see whether an effect stays."
                    if name in self.formula.names:
                        advice = "The model allows for it only as far as its effect adds linearly."
                    elif not name:
                        advice = "The scans that are left may not stand for the others: compare n."
                    self._warn(
                        "confounded",
                        f"The tested term {label} goes with {what} (p = {max(p, 1e-9):.2g}). "
                        f"{advice}",
                    )

    def _suspects(
        self, scans: Sequence[int], quantities: Sequence[str]
    ) -> Iterator[tuple[str, str, np.ndarray]]:
        """Each one's column, its name in words, and values (some, scans)."""
        for name in (own for own in _CONFOUNDS if own in self.group.columns):
            cells = [self.group.cells[scan][name] for scan in scans]
            values, levels = factor(cells)
            if name in ("snr", "fd_mean"):
                yield name, f"{_CONFOUNDS[name]}, {name}", np.array([list(map(number, cells))])
            elif len(levels) > 1:
                each = values == np.arange(len(levels) == 2, len(levels))[:, None]
                yield name, _CONFOUNDS[name], np.where(np.isnan(values), np.nan, each)
        unused = ~np.isin(scans, self.scans)
        for source in self.group.sources:
            if title := next(filter(None, (title_of(q, source) for q in quantities)), None):
                gaps = np.isnan(source.numbers(title, scans)) | unused
                rows = gaps.mean(axis=0, keepdims=True)
                if source.kind not in (PROFILES, FIXELS):  # whose items are too many to single out
                    rows = np.unique([*rows, *gaps[gaps.any(axis=1) & ~gaps.all(axis=1)]], axis=0)
                yield "", f"missing values in the {source.kind}", rows


def _family(source: Source, count: int, lengths: Sequence[int] | None, contrasts: int) -> str:
    if lengths:
        items = f"all {count:,} nodes of {len(lengths)} bundles, with TFCE along each"
    elif isinstance(source, LongTable):
        items = f"all {count:,} {source.kind}"
    else:
        items = f"all {count:,} fixels of space {source.space}"
    return items + f", and the term's {contrasts} contrasts" * (contrasts > 1)
