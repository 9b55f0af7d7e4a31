"""The package as users install it, far from the checkout. ``make install-test`` runs these."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from bids_mcdpc._commit import commit
from tests.shipping.sample import check_outputs, check_truth

pytestmark = pytest.mark.install
ROOT = Path(__file__).parents[2]


def wheel():
    (path,) = (ROOT / "dist").glob("*.whl")
    return path


def test_the_wheel_holds_every_file_of_the_package():
    tracked = subprocess.check_output(["git", "ls-files", "bids_mcdpc"], cwd=ROOT, text=True)
    with zipfile.ZipFile(wheel()) as archive:
        assert tracked and set(tracked.splitlines()) <= set(archive.namelist())


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_main_job_runs_from(source, tmp_path):
    """The installer finds the dependencies from the package's own metadata, at locked versions."""
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    environment["NUMBA_CACHE_DIR"] = str(tmp_path / "cache")
    scripts = tmp_path / "venv" / "bin"

    def run(*words):
        subprocess.run(list(map(str, words)), cwd=tmp_path, env=environment, check=True)

    package = wheel() if source == "wheel" else f"git+{ROOT.as_uri()}"
    run(sys.executable, "-m", "venv", "venv")
    lock = ROOT / "requirements" / "runtime.txt"
    run(scripts / "pip", "install", "-qq", "--no-compile", "--constraint", lock, package)
    said = subprocess.check_output([scripts / "bids-mcdpc-import", "--version"], env=environment)
    assert f"(commit {commit()[:7]}" in said.decode()
    run(scripts / "bids-mcdpc-simulate", "bids", "--shape", 8, 8, 3)
    run(scripts / "bids-mcdpc", "bids", "out", "participant")
    run(scripts / "bids-mcdpc", "bids", "out", "group")
    check_outputs(tmp_path / "out")
    check_truth(tmp_path / "out", tmp_path / "bids")
    assert (tmp_path / "out" / "group.html").is_file()
