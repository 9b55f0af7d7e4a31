import json
import pickle
from importlib import import_module

import pytest

from bids_mcdpc import Finding
from bids_mcdpc.core.codes import CODES

CHANGED = Finding("gain", "Series a is brighter.", ["Diso"], ["dtd"], "error")


@pytest.mark.parametrize("finding", [*(Finding(code, "So.") for code in CODES), CHANGED], ids=repr)
def test_a_finding_survives_pickle_and_json(finding):
    stored = json.loads(json.dumps(finding.stored()))
    for copy in (pickle.loads(pickle.dumps(finding)), Finding.from_stored(stored)):
        assert vars(copy) == vars(finding) and str(copy) == finding.text
        assert type(copy) is Finding.category(finding.code) and isinstance(copy, UserWarning)


def test_it_concerns_the_quantities_of_its_tags_in_its_models():
    assert CHANGED.concerns("dtd", "diso") and CHANGED.concerns("dtd", "disothin")
    assert not CHANGED.concerns("mcdpc", "diso") and not CHANGED.concerns("dtd", "t2")


def test_a_code_of_a_later_release_is_kept_but_is_no_category():
    stored = CHANGED.stored() | {"code": "new", "affects": ["newer"]}
    assert pickle.loads(pickle.dumps(Finding.from_stored(stored))).stored() == stored
    with pytest.raises(ValueError, match=r"'new' is no code.*one-shell"):
        Finding.category("new")


def test_a_category_is_found_in_its_module_by_its_name():
    kind = type(CHANGED)
    assert getattr(import_module(kind.__module__), kind.__name__) is kind
    assert not hasattr(import_module(kind.__module__), "Finding[new]")
