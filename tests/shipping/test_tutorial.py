"""docs/tutorial.md runs as it is written, on fewer and smaller heads, and finds what it says."""

import shutil

import pytest

from bids_mcdpc.simulate.study import AFFECTED, CHANGE
from scripts.tutorial import blocks, run
from tests.command import IN_PROCESS
from tests.reports.crossing import table

BUNDLES = "out/sub-01/dwi/sub-01_bundles/bundles.tsv"


def quicker(words):
    if words[0] == "bids-mcdpc-simulate":
        return [*words, "--groups", "2", "--shape", "18", "18", "2"]
    if words[0] == "bids-mcdpc":
        return [*words, "--n-bootstraps", "4", "--founders", "1", "--no-reports", *IN_PROCESS]
    return [*words, "--nodes", "4"]


def test_the_tutorial_finds_the_change_in_its_own_bundle(tmp_path):
    *study, tracking = blocks()
    run(tmp_path, study, quicker)
    means = {r["bundle"]: r["t2axon_mean"] for r in table(tmp_path / BUNDLES)}
    changes = {
        r["bundle"]: float(r["effect"]) / float(means[r["bundle"]])
        for r in table(tmp_path / "out/stats/bundles.tsv")
        if r["effect"] != "n/a"
    }
    assert changes.pop(AFFECTED) == pytest.approx(CHANGE, abs=0.08)
    assert abs(changes["longitudinal"]) < 0.07 and (tmp_path / "out/group.html").is_file()
    if shutil.which("tckgen"):
        run(tmp_path, [tracking], quicker)
        rows = {r["bundle"]: r for r in table(tmp_path / BUNDLES)}
        tracked, true = (float(rows[name]["t2axon_mean"]) for name in ("tracked", AFFECTED))
        assert tracked == pytest.approx(true, rel=0.15)
