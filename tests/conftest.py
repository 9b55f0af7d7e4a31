import gc
from pathlib import Path

import pytest

from bids_mcdpc.pipeline import stages
from tests.command import Study

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_collection_finish():
    gc.set_threshold(100_000, 10, 10)  # as the command does


def pytest_sessionfinish():
    gc.freeze()  # or pytest's last collections take longer than xdist waits for a worker


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's data beside the checkout, which is read in place."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the real scans in ../shared/data are absent")
    return SHARED


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path)


@pytest.fixture(scope="session")
def clean(tmp_path_factory):
    """An undisturbed run of the usual dataset, which tests only read."""
    study = Study(tmp_path_factory.mktemp("clean é"), forks=True)
    study.add()
    assert study.run("--save-solutions") == 0
    assert len(study.maps()) > 100  # or any run without maps would equal it
    return study


class Inversions:
    """Notes each voxel that any process inverts, and calls ``hook`` before each chunk."""

    def __init__(self, path):
        self.path = path
        self.hook = lambda: None
        path.touch()

    @property
    def count(self):
        return self.path.stat().st_size


@pytest.fixture
def inversions(tmp_path, monkeypatch):
    spy, invert = Inversions(tmp_path / "inversions"), stages.invert

    def noting(voxels, acquisition, settings):
        spy.hook()
        solutions = invert(voxels, acquisition, settings)
        with spy.path.open("ab") as file:
            file.write(b"." * len(voxels))
        return solutions

    monkeypatch.setattr(stages, "invert", noting)
    return spy
