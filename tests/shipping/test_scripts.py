"""The programs beside the package, most of which no other test runs, keep up with its names."""

import runpy
from pathlib import Path

import pytest

from scripts.reference import DOCS, pages

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("folder", ["benchmarks", "docs/images"])
def test_each_script_loads(folder, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / folder)  # as when one is run by its path
    paths = sorted((ROOT / folder).glob("*.py"))
    assert paths
    for path in paths:
        runpy.run_path(str(path), run_name=path.stem)


def test_the_generated_parts_of_the_manual_are_current():
    current = pages()
    assert "<!-- maps -->" in current[DOCS / "outputs.md"]
    assert "<!-- codes -->" in current[DOCS / "findings.md"]
    stale = [path.name for path, text in current.items() if path.read_text("utf-8") != text]
    assert not stale, "run: make reference"
