"""--write-graph."""

import re

import numpy as np
import pytest

from tests.command import SHAPE

CORRECTIONS = {"denoise", "gibbs", "motion", "fields", "drift", "resample"}
ALWAYS = {"inspect", "select", "invert", "odf", "fibres", "review", "register"}
ALWAYS |= {"write_data", "write_maps"}


def drawn(study):
    """The names of the nodes, and the edges between them."""
    text = (study.work / "mcdpc_wf/sub-01/graph.dot").read_text()
    nodes = re.findall(r"mcdpc_wf_(\w+)\[label=", text)
    return sorted(nodes), set(re.findall(r"mcdpc_wf_(\w+) -> mcdpc_wf_(\w+)", text))


@pytest.mark.parametrize("dry", [True, False], ids=["dry run", "run"])
@pytest.mark.parametrize(
    ("preprocessed", "own"), [(True, {"join"}), (False, CORRECTIONS)], ids=["corrected", "raw"]
)
def test_the_graph_has_a_node_for_each_stage(study, capfd, dry, preprocessed, own):
    study.add()
    options = "--mask", study.mask(np.arange(32).reshape(SHAPE) == 0), *["--dry-run"] * dry
    assert study.run("--write-graph", *options, preprocessed=preprocessed) == 0
    nodes, edges = drawn(study)
    assert nodes == sorted(ALWAYS | own | {"pool"})
    assert {("join" if preprocessed else "resample", "select"), ("pool", "write_maps")} <= edges
    assert str(study.work / "mcdpc_wf/sub-01/graph.") in capfd.readouterr().err
    assert study.out.exists() != dry


def test_the_graph_follows_the_options(study):
    study.add()
    assert study.run("--write-graph", "--dry-run", "--method", "published", "--save-solutions") == 0
    assert drawn(study)[0] == sorted(ALWAYS | {"join", "write_solutions"})
    assert study.run("--write-graph", "--dry-run", "--atlas", "none") == 0
    assert "register" not in drawn(study)[0]
