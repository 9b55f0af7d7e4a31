import numpy as np
import pytest

from bids_mcdpc.checks.gains import check_relaxation
from bids_mcdpc.simulate.phantoms import bundles
from bids_mcdpc.simulate.protocols import PROTOCOLS, protocol
from bids_mcdpc.simulate.tissue import Tissue, component, free_water
from tests.findings import codes


@pytest.mark.parametrize("name", PROTOCOLS)
def test_only_series_that_were_rescaled_are_reported(name):
    acquisition, mask = protocol(name), np.ones((4, 4, 1), bool)
    data = bundles(mask.shape).image(acquisition, 50)
    assert check_relaxation(data, mask, acquisition) == []
    times = [t for t in (acquisition.te, acquisition.tr, acquisition.ti) if t is not None]
    series = np.unique(np.column_stack(times), axis=0, return_inverse=True)[1].ravel()
    for label in set(series):
        data[..., series == label] /= data[..., (series == label) & (acquisition.b < 0.11)].mean()
    assert codes(check_relaxation(data, mask, acquisition)) == ["rescaled-series"] * int(
        series.max() > 0
    )


@pytest.mark.parametrize("t1", [0.2, 0.3, 0.4, 0.6, 2.5])
def test_a_t1_with_its_null_elsewhere_is_not_taken_for_rescaling(t1):
    acquisition = protocol("inversion")
    signal = Tissue((component(1, 0.8, 0.7, t1=t1),), free_water(0)).signal(acquisition)
    data = np.abs(signal).reshape(1, 1, 1, -1)
    assert check_relaxation(data, np.ones((1, 1, 1), bool), acquisition) == []
