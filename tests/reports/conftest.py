import shutil

import pytest

from bids_mcdpc.simulate.phantoms import bundles
from tests.command import Study, two_echoes
from tests.reports.crossing import GRIDS, SHAPE, directions


@pytest.fixture(scope="session")
def crossings(tmp_path_factory):
    """By the name of a grid, a finished run of two crossing bundles, which tests only read."""
    made = {}

    def finished(grid):
        if grid not in made:
            study = Study(tmp_path_factory.mktemp(grid), reports=grid == "oblique")
            data = 1000 * bundles(SHAPE).image(two_echoes(), 90)
            turned = two_echoes().rotated(directions(GRIDS[grid]).T)
            study.add(data=data, affine=GRIDS[grid], acquisition=turned)
            assert study.run("--n-bootstraps", 16) == 0
            made[grid] = study
        return made[grid]

    return finished


@pytest.fixture(scope="session")
def crossing(crossings):
    """The run on the oblique grid, with its report."""
    return crossings("oblique")


@pytest.fixture
def copy(crossing, tmp_path):
    """A copy of that run to write to."""
    study = Study(tmp_path, reports=True)
    shutil.copytree(crossing.bids, study.bids)
    shutil.copytree(crossing.out, study.out)
    return study


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path, reports=True)
