"""The files that repeat what pyproject.toml, the parser or the version say must keep up."""

import json
import subprocess
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from bids_mcdpc import __version__
from bids_mcdpc.cli.parser import build_parser
from scripts.boutiques_descriptor import describe

ROOT = Path(__file__).parents[2]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
RUNTIME = PYPROJECT["project"]["dependencies"]
WANTED = {
    "runtime": RUNTIME,
    "dev": RUNTIME + PYPROJECT["project"]["optional-dependencies"]["dev"],
    **PYPROJECT["dependency-groups"],
}


def pins(lock):
    """Fails on any line that is not a pin, such as an index or a path."""
    lines = (ROOT / "requirements" / f"{lock}.txt").read_text().splitlines()
    found = {}
    for requirement in (Requirement(line) for line in lines if not line.startswith("#")):
        (pin,) = requirement.specifier
        assert pin.operator == "=="
        found[requirement.name, str(requirement.marker)] = pin.version
    return found


@pytest.mark.parametrize("lock", WANTED)
def test_the_lock_covers_pyproject(lock):
    pinned = pins(lock)
    for wanted in map(Requirement, WANTED[lock]):
        versions = [v for (name, _), v in pinned.items() if name == canonicalize_name(wanted.name)]
        assert versions and all(v in wanted.specifier for v in versions), f"make lock: {wanted}"


def test_the_tests_run_on_the_versions_that_ship():
    shipped = {(name, version) for (name, _), version in pins("runtime").items()}
    assert shipped <= {(name, version) for (name, _), version in pins("dev").items()}, "make lock"


def test_the_citation_names_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == __version__


def test_the_compose_demo_is_make_demo():
    made = subprocess.check_output(["make", "--dry-run", "demo"], cwd=ROOT, text=True)
    lines = [line.split() for line in made.replace("\\\n", "").splitlines()]
    wanted = [[Path(first).name, *rest] for first, *rest in lines if "/bids-mcdpc" in first]
    (script,) = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]["demo"][
        "command"
    ]
    assert [part.split() for part in script.replace(" /demo", " demo").split(";")[1:]] == wanted


def test_the_stored_descriptor_has_the_parsers_options():
    def outline(descriptor):
        inputs = [item | {"description": None} for item in descriptor["inputs"]]
        return descriptor["tool-version"], descriptor["command-line"], inputs

    stored = json.loads((ROOT / "boutiques.json").read_text())
    assert outline(stored) == outline(describe()), "make boutiques"


def test_the_parser_takes_a_value_of_each_described_type(tmp_path):
    words = []
    for item in describe()["inputs"]:
        flag = item.get("command-line-flag")
        path = tmp_path if item["id"] in ("bids_dir", "derivatives") else __file__
        value = {"File": path, "String": "900", "Number": 2 if item.get("integer") else 0.5}
        value["String"] = "none" if item["id"] == "atlas" else value["String"]
        values = item.get("value-choices", [value.get(item["type"])])[:1]
        words += [flag] * bool(flag)
        words += values * item.get("min-list-entries", item["type"] != "Flag")
    parsed = build_parser().parse_args(list(map(str, words)))
    assert (parsed.bids_dir, parsed.n_bootstraps, parsed.r2_range) == (tmp_path, 2, [0.5, 0.5])
