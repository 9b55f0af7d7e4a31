"""The caveats of a group's columns, each once, with the scans for which it holds."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

from bids_mcdpc.io.derivatives.column_caveats import with_caveats
from bids_mcdpc.reports.comparability import listing
from bids_mcdpc.reports.summary import ERRORS, Figure

_NUMBER = re.compile(r"(?<![\w.])([+-]?\d+(?:\.\d+)?)")

Scans = Mapping[str, Mapping[str, Figure]]
"""The figures of each scan, by its prefix and their columns."""


class GroupCaveat(NamedTuple):
    text: str
    scans: list[str]
    columns: set[str]
    quantities: dict[str, list[str]]  # by topic


def gather_caveats(scans: Scans) -> list[GroupCaveat]:
    """Those of the most scans first. Error bars are left out, as they have their means' caveats."""
    drawn = ((p, f) for p, own in scans.items() for f in own.values() if f.topic != ERRORS)
    found = []
    for text, holders in _by_caveat(drawn):
        quantities = defaultdict(list)
        for topic, quantity in dict.fromkeys((f.topic, f.quantity or f.name) for _, f in holders):
            quantities[topic].append(quantity)
        prefixes = list(dict.fromkeys(prefix for prefix, _ in holders))
        found.append(GroupCaveat(text, prefixes, {f.name for _, f in holders}, dict(quantities)))
    return sorted(found, key=lambda caveat: -len(caveat.scans))


def with_group_caveats(entry: Mapping[str, Any], column: str, scans: Scans) -> dict[str, Any]:
    """A column's entry, with its caveats and, in their order, the scans of each."""
    having = [(prefix, own[column]) for prefix, own in scans.items() if column in own]
    texts, shares = [], []
    for text, holders in _by_caveat(having):
        prefixes = list(dict.fromkeys(prefix for prefix, _ in holders))
        named = f": {listing(prefixes)}" if len(prefixes) < len(having) else ""
        texts.append(text)
        shares.append(f"{len(prefixes)} of {len(having)}{named}")
    return with_caveats(entry, texts) | ({"CaveatScans": shares} if shares else {})


def _by_caveat(figures: Iterable[tuple[str, Figure]]) -> list[tuple[str, list[tuple[str, Figure]]]]:
    """Texts that differ only in their numbers are one caveat, or each scan might have its own."""
    texts, holders = defaultdict(set), defaultdict(list)
    for holder in figures:
        for text in holder[1].caveats:
            texts[words := _words(text)].add(text)
            holders[words].append(holder)
    return [(_merged(frozenset(texts[words])), own) for words, own in holders.items()]


@cache
def _words(text: str) -> tuple[str, ...]:
    return tuple(_NUMBER.split(text)[::2])


@cache
def _merged(texts: frozenset[str]) -> str:
    """One text, with the range of each number in which they differ."""
    return "".join(map(_range, zip(*map(_NUMBER.split, texts), strict=True)))


def _range(parts: Sequence[str]) -> str:
    if len(set(parts)) == 1:
        return parts[0]
    return f"[{min(parts, key=float)} to {max(parts, key=float)}]"
