"""Markdown tables for the benchmarks."""

import argparse
from collections.abc import Callable, Iterable


def print_header(*cells: str) -> None:
    print()
    print_row(cells)
    print("|" + "---|" * len(cells))


def print_row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def percent(fraction: float, digits: int = 1, sign: str = "") -> str:
    return "" if fraction != fraction else f"{100 * fraction:{sign}.{digits}f}"


def print_chosen(parser: argparse.ArgumentParser, *tables: Callable) -> None:
    """Those that ``--tables`` names, or all. Each gets the parsed arguments."""
    named = {table.__name__: table for table in tables}
    parser.add_argument("--tables", nargs="+", choices=named, default=named)
    parsed = parser.parse_args()
    for name in parsed.tables:
        named[name](parsed)
