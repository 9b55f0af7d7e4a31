"""The tables against the source that uses them, and the examples of the public API."""

import ast
import doctest
import inspect
from collections import Counter
from functools import cache
from pathlib import Path

import pytest

import bids_mcdpc
from bids_mcdpc.core.codes import CODES, TOPICS, UNCODED
from bids_mcdpc.core.quantities import QUANTITIES
from bids_mcdpc.derivatives.outputs import POOLED_QUANTITIES, ROWS
from bids_mcdpc.method.pooling.rounds import POOLED_DESCS
from bids_mcdpc.simulate.phantoms import crossings
from bids_mcdpc.simulate.protocols import protocol
from tests.findings import issued


@cache
def nodes():
    paths = Path(bids_mcdpc.__file__).parent.rglob("*.py")
    return [node for path in paths for node in ast.walk(ast.parse(path.read_bytes()))]


def test_the_codes_of_the_source_are_those_of_the_table():
    calls = (node for node in nodes() if isinstance(node, ast.Call) and node.args)
    firsts = (c.args[0] for c in calls if ast.unparse(c.func).endswith(("Finding", ".warn")))
    used = {first.value for first in firsts if isinstance(first, ast.Constant)}
    assert used | {UNCODED} == CODES.keys()
    assert len(CODES) == sum(map(len, TOPICS.values()))


def test_no_class_name_stands_twice():
    names = Counter(node.name for node in nodes() if isinstance(node, ast.ClassDef))
    assert names["Finding"] and [name for name, count in names.items() if count > 1] == []


def test_every_map_of_a_fit_has_a_row_and_every_row_is_some_fits():
    made = set()
    for name, method in (
        ("inversion-t2", "default"),
        ("inversion-t2", "published"),
        ("frequency-clinical", "default"),
    ):
        data = crossings((1, 1, 1)).image(acquisition := protocol(name), 100)
        with issued():
            made |= set(bids_mcdpc.fit(data, acquisition, method=method, n_bootstraps=2).names)
    assert ROWS.keys() <= made
    for model, param, desc in made - ROWS.keys():  # those that only the file of pooled values holds
        assert model == "pooled" and (desc in POOLED_DESCS or param not in POOLED_QUANTITIES), (
            param,
            desc,
        )
    assert {param for _, param, _ in made} == QUANTITIES.keys()


@pytest.mark.parametrize("name", sorted(set(bids_mcdpc.__all__) - {"__version__"}))
def test_the_examples_of_the_public_api_run(name):
    runner, public = doctest.DocTestRunner(), inspect.unwrap(getattr(bids_mcdpc, name))
    tests = doctest.DocTestFinder().find(public, globs={})
    assert name == "Settings" or any(test.examples for test in tests)
    for test in tests:
        assert not runner.run(test).failed
