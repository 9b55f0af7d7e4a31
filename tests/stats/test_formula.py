"""Formulas, and columns as people type them."""

import pytest

from bids_mcdpc.stats.formula import ModelError, parse, tidy, variable
from tests.findings import codes, found


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("~ 1 + group+age + group", ["group", "age"]),
        ("a * (b + C(c))", ["a", "b", "c", "a:b", "a:c"]),
        ("a + b:center(c)", ["a", "b:c"]),
        ("`Age (years)` + Größe + d.x", ["Age (years)", "Größe", "d.x"]),
    ],
)
def test_terms(text, terms):
    formula = parse(text)
    assert list(map(formula.label, formula.terms)) == terms


@pytest.mark.parametrize(
    "text",
    [
        "", "1", "a +", "a b", "a - 1", "0 + a", "(a", "a)", "t2 ~ a", "a + (1|subject)", "a:a",
        "I(a**2)", "np.log(a)", "{a}", "a; b", "C(a, Sum)", "(" * 500, "*".join("abcdefghij"),
    ],
)  # fmt: skip
def test_other_formulas_are_refused(text):
    with pytest.raises(ModelError, match="The formula"):
        parse(text)


def test_a_formula_is_never_run(tmp_path):
    with pytest.raises(ModelError, match="'open'"):
        parse(f"group + open('{tmp_path}/made', 'w')")
    assert not any(tmp_path.iterdir())


def read(cells, is_factor=False):
    notes = []
    tidied = [cell for cell in tidy("mine", cells.split("|"), notes) if cell != "n/a"]
    return variable("mine", tidied, is_factor, notes), notes


@pytest.mark.parametrize(
    ("cells", "values", "levels", "named"),
    [
        ("M|m|F| M |N/A|", [1, 1, 0, 1], ("F", "M"), "'m' as 'M'"),
        ("Patient|control|NaN", [1, 0], ("control", "Patient"), None),
        ("31,5|40|NA|−2.5|-", [31.5, 40, -2.5], (), "'31,5' as '31.5'"),
        ("+|-|+", [0, 1, 0], ("+", "-"), None),
        ("M|male|F", [1, 2, 0], ("F", "M", "male"), "'M' and 'male'"),
        ("1|2|3|1|2|3", [1, 2, 3] * 2, (), "C(mine)"),
        ("31|-999|40", [31, -999, 40], (), "-999"),
    ],
)
def test_columns_are_read_rightly_or_named(cells, values, levels, named):
    own, notes = read(cells)
    assert (own.values[0].tolist(), own.levels) == (values, levels)
    assert found(notes, "typed-column", "mine", named) if named else not codes(notes)


@pytest.mark.parametrize(
    ("cells", "named"),
    [("31|89+|40", "89+"), ("1,200|950", "1,200"), ("031Y|040Y|052Y", "031Y"), ("a|A|n/a", "a")],
)
def test_columns_that_cannot_be_read_are_refused(cells, named):
    with pytest.raises(ModelError, match="column mine") as refusal:
        read(cells)
    assert repr(named) in str(refusal.value)


def test_numbers_can_be_categories():
    assert read("2|1|3T", is_factor=True)[0].levels == ("1", "2", "3T")
