"""FA, µFA, MKi and MKa against DIPY: its definitions, and its QTI on the same voxels."""

import numpy as np
import pytest

from benchmarks.moments import TISSUES, USUAL, by_qti, errors, ours, truth
from bids_mcdpc import Acquisition, fit
from bids_mcdpc.checks.protocol import check_protocol
from bids_mcdpc.method.moments import NAMES, Mixture, measures
from bids_mcdpc.method.voxels import Voxels
from bids_mcdpc.physics.components import WEIGHT, ddelta, diso
from bids_mcdpc.physics.protocol import Calibration
from bids_mcdpc.physics.relaxation import Dimensions
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import Tissue, component, noisy_voxels


def rms(error):
    return np.sqrt(np.mean(error**2, axis=0))


def test_the_definitions_are_dipys():
    parts = np.vstack([component(0.5, 0.7, 1), component(0.4, 1.1, 0.1), component(0.1, 3)])
    own = measures(parts[:, WEIGHT], diso(parts), ddelta(parts), np.ones(3))
    assert own == pytest.approx(truth(Tissue((), parts)))


def test_the_mixture_gives_the_posterior_of_a_gaussian():
    x = np.random.default_rng(0).standard_normal((2**15, 2)).astype(np.float32)
    mean, sd = Mixture(x, x[:, :1] + x[:, 1:]).posterior(np.array([[1.0, 0.5]]), np.ones(1))
    assert (mean.item(), sd.item()) == pytest.approx((0.75, 1), abs=0.05)


@pytest.mark.parametrize("tissue", ["One bundle", "Two bundles", "Lesion", "Grey matter"])
def test_they_are_as_close_to_the_truth_as_qti(tissue):
    """The margins are those of so few voxels."""
    own, iqrs, theirs = errors(tissue, "usual", 80, solutions=2)
    assert np.all(rms(own) < 1.2 * rms(theirs)) and np.all(rms(own)[:2] < rms(theirs)[:2])
    assert np.all(np.abs(own.mean(axis=0)) < np.abs(theirs.mean(axis=0)) + 0.4 * rms(theirs))
    assert 0.3 < np.mean(np.abs(own) < iqrs / 2) < 0.75


@pytest.mark.parametrize("name", ["designed", "inversion"])
def test_relaxation_does_not_pass_for_diffusion(name):
    voxels, tissues = noisy_voxels(TISSUES["One bundle"], protocol(name), 100, 10)
    error = ours(voxels, protocol(name), 2)[0] - [truth(tissue) for tissue in tissues]
    assert np.all(rms(error) < [0.08, 0.1, 0.7, 0.25])


def test_a_voxels_own_b_tensors_and_missing_values_are_allowed_for():
    deviation = np.diag([0.15, -0.1, 0.0])
    sticks = Tissue((), TISSUES["Grey matter"](np.random.default_rng(0)).rest)
    signals = noisy_voxels(sticks, USUAL.rotated(np.eye(3) + deviation), 200, 8)[0].signals
    signals[:, ::7] = np.nan
    calibration = Calibration(grad_dev=np.tile(deviation, (8, 1, 1)))
    blind, told = (
        ours(Voxels(signals, np.arange(8), calibration=p), USUAL, 2)[0]
        for p in (Calibration(), calibration)
    )
    assert np.median(told[:, 0]) < 0.04 and np.median(blind[:, 0]) > 0.12


def test_the_maps_reach_python_and_unfitted_voxels_hold_zero():
    signals = noisy_voxels(TISSUES["One bundle"], USUAL, 200, 4)[0].signals
    signals[0] = 0
    result = fit(signals, USUAL, n_bootstraps=4)
    assert result.map("dtd", "fa")[1:] == pytest.approx(by_qti(signals[1:], USUAL)[:, 0], abs=0.12)
    for name in NAMES:
        assert (result.map("dtd", name, "iqr") > 0).tolist() == [False, True, True, True]
        assert result.map("dtd", name)[0] == 0


@pytest.mark.parametrize(
    ("shapes", "doubted"), [((1, 0), ""), ((1, 1), "ufa mki mka"), ((0, 0), "fa ufa mki mka")]
)
def test_one_shape_gets_a_caveat(shapes, doubted):
    acquisition = Acquisition.from_gradients(1000 * USUAL.b, USUAL.axes, np.resize(shapes, 110))
    caveats = check_protocol(acquisition, Dimensions(False, False))
    hit = [n for n in NAMES if any(c.concerns("dtd", n) for c in caveats)]
    assert hit == doubted.split()
