import numpy as np
import pytest

from bids_mcdpc.preproc.drift import estimate_drift, mimics_relaxation
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import white_matter

SORTED = protocol("short-t2")
SHUFFLED = SORTED.select(np.lexsort((np.random.default_rng(0).random(len(SORTED)), SORTED.te)))
TIMES = np.linspace(0, 1, len(SORTED))


def means(acquisition, gains=1.0, scatter=0.002, seed=0):
    """Of one crossing, which depends on direction far more than a brain does."""
    rng = np.random.default_rng(seed)
    signal = white_matter(rng, 2).signal(acquisition)
    return signal * gains * rng.normal(1, scatter, len(signal))


@pytest.mark.parametrize("gains", [1 - 0.08 * TIMES, 1 + 0.05 * TIMES**2])
def test_drift_is_found_across_echo_times_that_follow_each_other(gains):
    values = means(SHUFFLED, gains)
    values[[5, 150]] *= 0.8
    values[70] = np.nan
    drift = estimate_drift(values, SHUFFLED, 900 * TIMES)
    assert drift.outcome == "corrected" and np.abs(drift.gains - gains).max() < 0.01
    assert np.isnan(drift.observed[[5, 70, 150]]).all()


@pytest.mark.parametrize("acquisition", [SORTED, SHUFFLED])
def test_steady_data_stay_as_they_are(acquisition):
    for seed in range(4):
        gains = np.where(acquisition.te > 0.1, 0.9, 1)  # only relaxation could say otherwise
        drift = estimate_drift(means(acquisition, gains, seed=seed), acquisition, TIMES)
        assert (drift.gains == 1).all()


def test_shells_that_are_never_repeated_say_nothing():
    drift = estimate_drift(means(SORTED, 1 - 0.08 * TIMES, 0.015), SORTED, TIMES)
    assert drift.outcome == "undetermined" and (drift.gains == 1).all()
    assert mimics_relaxation(SORTED, TIMES)
    assert not mimics_relaxation(protocol("designed"), np.arange(224.0))


def test_a_drift_that_restarts_with_each_series():
    mixed = SORTED.select(np.random.default_rng(1).permutation(len(SORTED)))
    series, within = np.divmod(np.arange(len(mixed)), 53)
    gains = 1 - 0.04 * within / 53
    drift = estimate_drift(means(mixed, gains), mixed, TIMES, series=series)
    assert np.abs(drift.gains - gains).max() < 0.007


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_no_signal(value):
    assert estimate_drift(np.full(len(SORTED), value), SORTED, TIMES).outcome == "undetermined"
