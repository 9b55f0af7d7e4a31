"""Markdown tables for the benchmarks."""

from collections.abc import Iterable


def print_header(*cells: str) -> None:
    print()
    print_row(cells)
    print("|" + "---|" * len(cells))


def print_row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def percent(fraction: float, digits: int = 1, sign: str = "") -> str:
    return "" if fraction != fraction else f"{100 * fraction:{sign}.{digits}f}"
