import numpy as np
import pytest

from bids_mcdpc.checks.gains import check_relaxation
from bids_mcdpc.simulate.phantoms import bundles
from bids_mcdpc.simulate.protocols import PROTOCOLS, protocol


@pytest.mark.parametrize("name", PROTOCOLS)
def test_only_series_that_were_rescaled_are_reported(name):
    acquisition, mask = protocol(name), np.ones((4, 4, 1), bool)
    data = bundles(mask.shape).image(acquisition, 50)
    assert check_relaxation(data, mask, acquisition) is None
    times = [t for t in (acquisition.te, acquisition.tr, acquisition.ti) if t is not None]
    series = np.unique(np.column_stack(times), axis=0, return_inverse=True)[1].ravel()
    for label in set(series):
        data[..., series == label] /= data[..., (series == label) & (acquisition.b < 0.11)].mean()
    assert bool(check_relaxation(data, mask, acquisition)) == (series.max() > 0)
