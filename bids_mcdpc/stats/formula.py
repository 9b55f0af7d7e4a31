"""A model's formula, the columns that it names, and the design that follows from them.

A formula is parsed here and never evaluated. Factors are coded as R and statsmodels do: each level
against the first in the alphabet.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from math import prod
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from bids_mcdpc.core.findings import Finding, InputError

Term = frozenset[str]
"""The columns whose product it is."""

_TOKEN = re.compile(r"`[^`]+`|(?:C|cent(?:er|re))\s*\(|\w[\w.]*|\S")
_MOST_TOKENS, _MOST_COLUMNS = 200, 100
_GRAMMAR = (
    "A formula has names of columns, +, : and * for interactions, brackets, C(name) and "
    "center(name). Put a name with other signs between backticks, and add any derived value to "
    "participants.tsv. The values to test go to --quantities, and a subject's scans are tied "
    "together without a term."
)


class ModelError(InputError):
    """The model that was asked for cannot be tested."""


@dataclass
class Formula:
    """``names`` are in the order typed. ``factors`` and ``centred`` were marked as such."""

    terms: list[Term] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    factors: set[str] = field(default_factory=set)
    centred: set[str] = field(default_factory=set)

    def ordered(self, term: Term) -> list[str]:
        return sorted(term, key=self.names.index)

    def label(self, term: Term) -> str:
        return ":".join(self.ordered(term))


def parse(text: str, resolve: Callable[[str], str] = str) -> Formula:
    """``resolve`` gives the column that a name stands for."""
    tokens, formula = _TOKEN.findall(text.strip().removeprefix("~"))[::-1], Formula()
    if len(tokens) > _MOST_TOKENS:
        raise ModelError(f"The formula has over {_MOST_TOKENS} names and signs. Shorten it.")

    def refusal() -> ModelError:
        where = f"at {tokens[-1]!r}" if tokens else "at its end"
        return ModelError(f"The formula {text!r} cannot be read {where}. {_GRAMMAR}")

    def take(sign: str) -> bool:
        return tokens[-1:] == [sign] and bool(tokens.pop())

    def name() -> str:
        if not tokens or not re.fullmatch(r"`.+`|(?![\d.]+$)\w[\w.]*", tokens[-1], re.DOTALL):
            raise refusal()
        if tokens[-2:-1] == ["("]:
            raise refusal()
        if (own := resolve(tokens.pop().strip("`"))) not in formula.names:
            formula.names.append(own)
        return own

    def atom() -> list[Term]:
        if take("1"):
            return []
        if take("("):
            inner = joined("+*:")
        elif tokens and tokens[-1].endswith("("):
            marked = formula.factors if tokens.pop()[0] == "C" else formula.centred
            marked.add(own := name())
            inner = [Term([own])]
        else:
            return [Term([name()])]
        if not take(")"):
            raise refusal()
        return inner

    def joined(signs: str) -> list[Term]:
        """``signs`` are the operators, of which the first binds least."""
        terms = joined(signs[1:]) if signs else atom()
        while signs and take(signs[0]):
            others = joined(signs[1:])
            crossed = [a | b for a in terms for b in others] * (signs[0] != "+")
            if signs[0] != "+" and any(a & b for a in terms for b in others):
                raise ModelError(f"The formula {text!r} multiplies a column by itself. {_GRAMMAR}")
            terms = list(dict.fromkeys((terms + others) * (signs[0] != ":") + crossed))
            if len(terms) > _MOST_COLUMNS:
                raise ModelError(f"The formula has over {_MOST_COLUMNS} terms. Shorten it.")
        return terms

    formula.terms = joined("+*:")
    if tokens or not formula.terms:
        raise refusal()
    return formula


# --- Columns as people type them.

MISSING = "n/a"
_BLANK = re.compile(r"|n[/.]?a\.?|nan|null|missing|[-–—?.]+", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d\d?)?", re.IGNORECASE | re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_WITH_UNIT = re.compile(r"[+-]?\d[\d.,]* ?([^\W\d]|[%°/])+")
_PLACEHOLDER = re.compile(r"-99|-?9{3,}")


def tidy(name: str, cells: Sequence[str], notes: list[Finding]) -> list[str]:
    """With n/a for every kind of blank, decimal points, and one spelling of each word."""
    cells = [" ".join(cell.replace("−", "-").split()) for cell in cells]
    signs = {"-"} if "+" in cells else set()  # as for carriers of a gene
    cells = [MISSING if _BLANK.fullmatch(cell) and cell not in signs else cell for cell in cells]
    commas = [cell for cell in cells if "," in cell and _NUMBER.fullmatch(cell)]
    read = {}
    if not all(map(_THOUSANDS.fullmatch, commas)):
        read = {cell: cell.replace(",", ".") for cell in commas}
    usual: dict[str, str] = {}
    for cell, _ in Counter(cells).most_common():
        if usual.setdefault(folded := normalize("NFKC", cell).casefold(), cell) != cell:
            read[cell] = usual[folded]
    if read:
        some = ", ".join(f"{old!r} as {new!r}" for old, new in list(read.items())[:4])
        more = ", and so on" * (len(read) > 4)
        notes.append(Finding("typed-column", f"The column {name} is read with {some}{more}."))
    return [read.get(cell, cell) for cell in cells]


class Variable(NamedTuple):
    """Numbers (tests or 1, scans). Those of a factor count its ``levels``."""

    values: np.ndarray
    levels: tuple[str, ...] = ()


def factor(cells: Sequence[str]) -> Variable:
    levels = tuple(sorted(set(cells) - {MISSING}, key=lambda level: (level.casefold(), level)))
    places = {level: place for place, level in enumerate(levels)}
    return Variable(np.array([[places.get(cell, np.nan) for cell in cells]], float), levels)


def variable(name: str, cells: Sequence[str], is_factor: bool, notes: list[Finding]) -> Variable:
    """From tidy cells, none of which is missing. Numbers are a covariate, and words a factor."""

    def doubt(text: str) -> None:
        notes.append(Finding("typed-column", f"The column {name} {text}"))

    numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
    if is_factor or not numbers:
        found = factor(cells)
        if not is_factor and len(found.levels) > 2 and all(map(_WITH_UNIT.fullmatch, cells)):
            raise ModelError(
                f"The column {name} has numbers with units, such as {cells[0]!r}. Write plain "
                f"numbers; or write C({name}) if its values are categories."
            )
        for a, b in product(found.levels[:_MOST_COLUMNS], repeat=2):
            if a != b and a.isalpha() and b.casefold().startswith(a.casefold()):
                doubt(f"has the levels {a!r} and {b!r}. If they are one, spell them alike.")
    elif odd := [cell for cell in cells if "," in cell or not _NUMBER.fullmatch(cell)]:
        raise ModelError(
            f"The column {name} has numbers, and also {odd[0]!r}. Write a plain number with a "
            f"decimal point there, or n/a; or write C({name}) if its values are categories."
        )
    else:
        found = Variable(np.array([numbers], float))
        kinds = np.unique(found.values)
        if 2 < len(kinds) <= min(len(cells) / 2, 12) and set(kinds) <= set(range(len(kinds) + 1)):
            doubt(f"is taken as a number. If its values are categories, write C({name}).")
        for cell in dict.fromkeys(filter(_PLACEHOLDER.fullmatch, cells)):
            doubt(f"has {cell}, which is taken as a number. If it marks a gap, write n/a.")
    if np.ptp(found.values) == 0:
        raise ModelError(
            f"The column {name} is {cells[0]!r} in all {len(cells)} scans that can be used. Take "
            "it out of --model, or add scans that differ in it."
        )
    return found


# --- The design.


class Column(NamedTuple):
    """The product of some variables. Each factor stands as the indicator of one level."""

    term: Term
    parts: tuple[tuple[str, int | None], ...]


class Design:
    """An intercept, and the columns of some terms of a formula."""

    def __init__(
        self, formula: Formula, terms: Iterable[Term], variables: Mapping[str, Variable]
    ) -> None:
        self.formula, self.terms = formula, [Term(), *sorted(terms, key=len)]
        self.variables, self.columns = dict(variables), list[Column]()
        for name in formula.centred & variables.keys():
            if not (own := variables[name]).levels:
                count = np.maximum(np.isfinite(own.values).sum(axis=1, keepdims=True), 1)
                mean = np.nansum(own.values, axis=1, keepdims=True) / count
                self.variables[name] = Variable(own.values - mean)
        for term in self.terms:
            choices = [self._choices(term, name) for name in formula.ordered(term)]
            if len(self.columns) + prod(map(len, choices)) > _MOST_COLUMNS:
                raise ModelError(
                    f"With the levels of {formula.label(term)}, the model has over {_MOST_COLUMNS} "
                    "coefficients. Merge levels, or write plain numbers if it holds numbers."
                )
            self.columns += [Column(term, parts) for parts in product(*choices)]

    def _choices(self, term: Term, name: str) -> list[tuple[str, int | None]]:
        """A factor's first level is left out where the term without it stands for that."""
        levels = range(term - {name} in self.terms, len(self.variables[name].levels))
        return [(name, level) for level in levels] or [(name, None)]

    def of(self, term: Term) -> list[int]:
        return [k for k, column in enumerate(self.columns) if column.term == term]

    def matrix(self, tests: slice = slice(None)) -> np.ndarray:
        """(columns, tests or 1, scans)"""

        def values(name: str, level: int | None) -> np.ndarray:
            own = self.variables[name].values
            own = own[tests] if len(own) > 1 else own
            return own if level is None else np.where(np.isnan(own), np.nan, own == level)

        columns = (prod((values(*part) for part in c.parts), start=1.0) for c in self.columns)
        return np.array(np.broadcast_arrays(*columns))

    def held(self, term: Term) -> list[str]:
        """The variables that interact with a term, so that its effect is that at their origin."""
        others = Term().union(*(other for other in self.terms if other > term))
        return self.formula.ordered(others - term)

    def contrast(self, k: int) -> str:
        """What a coefficient means, such as "patient - control, at session_id = ses-1"."""
        term, parts = self.columns[k]
        words = []
        for name, level in parts:
            levels = self.variables[name].levels
            if level is None:
                words.append(f"per unit of {name}")
            elif term - {name} in self.terms:
                words.append(f"{levels[level]} - {levels[0]}")
            else:
                words.append(f"in {levels[level]}")
        text = " by ".join(f"({word})" for word in words) if len(words) > 1 else words[0]
        for name in self.held(term):
            origin = "its mean" if name in self.formula.centred else "0"
            text += f", at {name} = {(*self.variables[name].levels, origin)[0]}"
        return text
