"""Diffusion that depends on frequency, fitted to cylinders and spheres."""

from dataclasses import replace

import numpy as np
import pytest

from bids_mcdpc import Settings, fit
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.physics.components import WEIGHT, diso
from bids_mcdpc.simulate.planning import score_tissue
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import (
    Bundle,
    component,
    crossing_frames,
    noisy_voxels,
    round_cells,
    voxel_of,
)
from tests.findings import codes, found, issued

CLINICAL, PRECLINICAL = protocol("frequency-clinical"), protocol("frequency-preclinical")
SETTINGS = Settings(n_bootstraps=24)
FIXED = Bundle(0.55, 1.0, 0.9, 0.4, t2axon=0.05, t2extra=0.035, odi=0.05)


def crossing(radius, cells=0.0):
    def draw(rng):
        tissue = voxel_of([FIXED] * 2, np.ones(2), crossing_frames(rng, 2), water=0)
        rest = component(0.25 * bool(cells), 0, t2=0.05)
        return replace(tissue, radius=radius, rest=rest, cells=cells)

    return draw


def fitted(signals, acquisition, **options):
    with issued():
        return fit(signals, acquisition, settings=SETTINGS, n_threads=1, **options)


def true_diso(tissue, hertz):
    components = tissue.components_at(hertz)
    return diso(components) @ components[:, WEIGHT]


@pytest.mark.parametrize("radius", [5.0, 8.0])
def test_round_cells_stay_round_and_show_their_slope(radius):
    cells = round_cells(radius)
    result = fitted(noisy_voxels(cells, CLINICAL, 50, 12)[0].signals, CLINICAL)
    low, high = true_diso(cells, 7.6), true_diso(cells, 44)
    assert np.median(result.map("dtd", "ufa")) < 0.3
    assert np.median(result.map("dtd", "diso")) == pytest.approx(low, rel=0.15)
    assert np.median(result.map("dtd", "disoslope")) == pytest.approx((high - low) / 36.4, rel=0.4)
    assert not {"confounded-shape", "mixed-frequencies"} & set(codes(result.findings))


@pytest.mark.parametrize("method", ["default", "published"])
def test_maps_are_taken_at_the_stated_frequency(method):
    cells = round_cells(6.0)
    signals = noisy_voxels(cells, CLINICAL, 200, 2)[0].signals
    result = fitted(signals, CLINICAL, frequencies=(40, 200), method=method, n_bootstraps=8)
    assert result.map("dtd", "diso").mean() == pytest.approx(true_diso(cells, 40), rel=0.1)
    found(result.caveats("dtd", "disoslope"), "narrow-frequencies", "200 Hz")
    assert "narrow-frequencies" not in codes(result.caveats("dtd", "diso"))


def test_the_stated_frequency_changes_the_values_and_not_the_fibres():
    signals = noisy_voxels(crossing((0.3, 3.0)), PRECLINICAL, 200, 4)[0].signals
    low, high = (fitted(signals, PRECLINICAL, frequencies=own) for own in ((), (300, 900)))
    assert low.count.all() and np.array_equal(low.count, high.count)
    assert np.all(high.fibres("dperp").max(axis=1) > low.fibres("dperp").max(axis=1))


@pytest.mark.parametrize("cells", [0.0, 5.0])
def test_each_of_two_crossing_fibres_has_its_own_slope(cells):
    score = score_tissue(crossing((0.3, 2.0), cells), PRECLINICAL, 200, 12, SETTINGS)
    wide, slopes = score.true_fibre == 1, score.fitted("dperpslope")
    assert score.found > 0.9
    assert np.median(score.errors("dperpslope")[wide]) == pytest.approx(0, abs=0.3)
    assert abs(np.median(slopes[~wide])) < np.median(slopes[wide]) / 5
    assert abs(score.bias("t2axon")) < 0.04 and abs(score.bias("faxon")) < 0.2
    assert min(score.coverage("dperp"), score.coverage("dperpslope")) > 0.65


def test_without_walls_the_slopes_hold_zero():
    score = score_tissue(crossing(0.0), PRECLINICAL, 200, 12, SETTINGS)
    assert not score.true("dperpslope").any() and score.coverage("dperpslope") > 0.65
    slope, iqr = (score.maps[MapKey("dtd", "disoslope", desc)] for desc in ("median", "iqr"))
    assert np.mean(np.abs(slope) < 1.22 * iqr) > 0.5


def test_spectra_follow_the_gradients_deviation():
    deviation, tissue = np.diag([0.15, 0.1, 0.2]), crossing((2.0, 2.0))(np.random.default_rng(0))
    signals = noisy_voxels(lambda _: tissue, PRECLINICAL.rotated(np.eye(3) + deviation), 500, 3)
    result = fitted(signals[0].signals, PRECLINICAL, grad_dev=deviation)
    for name in ("dperp", "dperpslope", "daxon"):
        true = tissue.truth((50, 150))[name][0]
        assert np.median(result.fibres(name)[:, :2]) == pytest.approx(true, rel=0.1), name


def test_a_shape_that_comes_with_its_own_frequency_is_a_caveat():
    usual = CLINICAL.select(CLINICAL.rms_frequency < 30)
    result = fitted(noisy_voxels(round_cells(8.0), usual, 50, 1)[0].signals, usual)
    for key in (("dtd", "ufa"), ("dtd", "mka"), ("dtd", "disoslope"), ("sm", "faxon")):
        found(result.caveats(*key), "confounded-shape", "restriction")


def test_a_dependence_that_is_switched_off_is_a_caveat():
    signals = noisy_voxels(round_cells(8.0), CLINICAL, 50, 1)[0].signals
    result = fitted(signals, CLINICAL, frequency_dependence="off", frequencies=(10, 40))
    found(result.caveats("dtd", "diso"), "mixed-frequencies", "8 to 44 Hz")
    found(result.findings, "option-unused", "frequencies")
    assert not any("slope" in key[1] for key in result.names)
