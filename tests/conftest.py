from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's data beside the checkout, which is read in place."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the real scans in ../shared/data are absent")
    return SHARED
