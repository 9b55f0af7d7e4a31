import numpy as np
import pytest

from bids_mcdpc.simulate.protocols import linear_shells
from bids_mcdpc.tracts import registration
from bids_mcdpc.tracts.registration import Image
from tests.command import Study
from tests.measuring.brain import BRAIN, T1W, save_image, t1w_of


@pytest.fixture(scope="package", autouse=True)
def coarse_warp():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(registration, "_CELLS", 17)
        yield


@pytest.fixture(scope="package")
def brain(tmp_path_factory, coarse_warp):
    """Stored sagittally and from right to left, and fitted around the internal capsules."""
    study = Study(tmp_path_factory.mktemp("brain"))
    acquisition = linear_shells({0: 1, 1000: 10, 2500: 14}, (0.06, 0.12))
    order = np.array([[0, 0, -1, BRAIN.shape[0] - 1], [1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
    data = 1000 * BRAIN.image(acquisition, 300)[::-1].transpose(1, 2, 0, 3)
    stored = Image(data, BRAIN.affine @ order)
    study.add(data=data, affine=stored.affine, acquisition=acquisition)
    places = BRAIN.to_template(stored.centres())
    mask = study.mask((np.abs(places - [0, -20, 12]) < [36, 17, 28]).all(axis=-1), stored.affine)
    save_image(study.bids / T1W, t1w_of(BRAIN))
    assert study.run("--mask", mask, "--n-bootstraps", 4, "--founders", 1) == 0
    return study
