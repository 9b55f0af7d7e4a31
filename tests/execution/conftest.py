import pytest

from tests.command import Study


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path, forks=True)
