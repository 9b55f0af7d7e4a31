import shutil

import pytest

from bids_mcdpc.cli import bundles as measuring
from bids_mcdpc.simulate.phantoms import bundles
from tests.command import Study, two_echoes
from tests.reports.browser import CHROMIUM, browsing
from tests.reports.crossing import GRIDS, SHAPE, bundle, directions, save, status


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


@pytest.fixture(scope="session")
def named(crossing, tmp_path_factory):
    """That run with its bundles as an atlas's: First and Second, along those axes of the grid."""
    study = Study(tmp_path_factory.mktemp("named"))
    shutil.copytree(crossing.out, study.out)
    lines = {"First": bundle(0), "Second": bundle(1), "Empty": []}
    files = [save(study.out.parent / f"{name}.tck", own) for name, own in lines.items()]
    assert status(measuring.main, study, *files) == 0
    own = study.out / "sub-01/dwi/sub-01_bundles"
    folder = own.rename(own.with_name("sub-01_atlas-Test_bundles"))
    for path in files:
        shutil.copy(path, folder)
    return study


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    if not CHROMIUM:
        pytest.skip("needs Chromium")
    with browsing(tmp_path_factory.mktemp("profile")) as opened:
        yield opened
