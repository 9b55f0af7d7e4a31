"""Spectra against closed forms and integrals in time, and the kernel that takes them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from bids_mcdpc import Acquisition
from bids_mcdpc.physics.components import decays
from bids_mcdpc.physics.kernel import make_design, predictions
from bids_mcdpc.physics.protocol import Calibration
from bids_mcdpc.physics.relaxation import choose_dimensions
from bids_mcdpc.physics.spectra import GYROMAGNETIC_RATIO
from bids_mcdpc.simulate.protocols import protocol, sine_waveform

DT = 1e-4
PULSES = np.repeat([0.06, 0, -0.06], [100, 200, 100])[None, :, None] * [0, 0.6, 0.8]
WAVEFORMS = np.array([sine_waveform(0.02, own, 2000) for own in ((1,), (2, 5), (1, 2, 3))])
LINES = np.multiply.outer([[2, 0], [0, 2]], np.eye(3) / 3)


def test_two_pulses_have_the_b_of_stejskal_and_tanner():
    b = 1e-9 * (GYROMAGNETIC_RATIO * 0.06 * 0.01) ** 2 * (0.03 - 0.01 / 3)
    (tensor,) = Acquisition.from_waveforms(PULSES, DT).btensors
    np.testing.assert_allclose(tensor, b * np.outer([0, 0.6, 0.8], [0, 0.6, 0.8]), atol=1e-4 * b)


@pytest.mark.parametrize("rate", [50, 400, 3000])
def test_a_lorentzian_gives_the_phase_of_water_in_a_harmonic_well(rate):
    """Its positions have the covariance D0 / Γ exp(-Γ |t|)."""
    g = GYROMAGNETIC_RATIO * DT / 10 * np.repeat(np.linalg.norm(PULSES[0], axis=1), 10)
    g[2000:] *= -1
    earlier = lfilter([1], [1, -np.exp(-rate * DT / 10)], g)
    variance = 2e-9 / rate * (2 * g @ earlier - g @ g)
    component = np.array([0, 0, 1, 0, 0, 0, 0, 1, 2, rate, rate])
    found = -np.log(decays(component, Acquisition.from_waveforms(PULSES, DT)))
    assert found == pytest.approx(variance / 2, rel=0.01)


def test_spectra_turn_and_deviate_as_their_gradients_do():
    acquisition, turns = Acquisition.from_waveforms(WAVEFORMS, DT), Rotation.random(3, rng=0)
    turned = Acquisition.from_waveforms(WAVEFORMS @ turns.inv().as_matrix(), DT)
    np.testing.assert_allclose(
        acquisition.rotated(turns.as_matrix()).spectra, turned.spectra, 0, 1e-9
    )
    deviation = np.random.default_rng(0).normal(0, 0.1, (1, 3, 3))
    dimensions = choose_dimensions(acquisition)[0]
    seen = next(Calibration(grad_dev=deviation).protocols(acquisition, dimensions)).acquisition
    played = Acquisition.from_waveforms(WAVEFORMS @ (np.eye(3) + deviation[0]).T, DT)
    np.testing.assert_allclose(seen.spectra, played.spectra, atol=1e-9)


@pytest.mark.parametrize(
    ("gradients", "dt", "cause"),
    [
        (np.abs(PULSES), DT, "volume 1 do not refocus"),
        (1000 * PULSES, DT, "T/m"),
        (100 * PULSES, DT, "T/m"),
        (PULSES, 0.1, "dt is 0.1 .* seconds"),
        (PULSES[0], DT, "gradients has shape"),
        (PULSES * np.nan, DT, "finite"),
    ],
)
def test_faulty_waveforms_are_refused(gradients, dt, cause):
    with pytest.raises(ValueError, match=cause):
        Acquisition.from_waveforms(gradients, dt)


@pytest.mark.parametrize(
    ("spectra", "hertz", "cause"),
    [
        (1000 * LINES, [10, 50], "ms/µm²"),
        (1e-9 * LINES, [10, 50], "ms/µm²"),
        (LINES, [0.01, 0.05], "in Hz"),
        (LINES, [-10, 50], "negative"),
        (LINES, [10, 50, 90], "shape"),
        (-LINES, [10, 50], "volume 1 are not symmetric and positive"),
    ],
)
def test_faulty_spectra_are_refused(spectra, hertz, cause):
    with pytest.raises(ValueError, match=cause):
        Acquisition.from_spectra(spectra, hertz)


def test_spectra_must_sum_to_their_tensors():
    acquisition = Acquisition.from_spectra(LINES, [10, 50])
    with pytest.raises(ValueError, match="volume 2 do not sum"):
        replace(acquisition, btensors=acquisition.btensors * [[[1]], [[1.1]]])


def test_waveforms_have_shells_of_their_own_and_decide_what_is_fitted():
    apart, alike = (Acquisition.from_spectra(LINES, hertz) for hertz in ([10, 50], [50, 52]))
    assert (apart.shells.max(), alike.shells.max()) == (1, 0)
    assert choose_dimensions(apart)[0].frequency and not choose_dimensions(alike)[0].frequency
    assert not choose_dimensions(apart, frequency="off")[0].frequency
    with pytest.raises(ValueError, match="no spectra"):
        choose_dimensions(Acquisition(apart.btensors), frequency="on")


def test_only_an_unweighted_series_may_lack_spectra():
    acquisition = Acquisition.from_spectra(LINES, [10, 50])
    assert Acquisition.joined([acquisition, Acquisition(np.zeros((1, 3, 3)))]).spectra is not None
    assert Acquisition.joined([acquisition, Acquisition(acquisition.btensors)]).spectra is None


@pytest.mark.parametrize("name", ["frequency-clinical", "frequency-preclinical"])
def test_the_kernel_matches_its_twin(name):
    rng, acquisition = np.random.default_rng(0), protocol(name)
    axes = Rotation.random(60, rng=rng).apply([0, 0, 1])
    sizes, rates = rng.uniform(0.05, 3, (3, 60)), 10 ** rng.uniform(-1, 5, (2, 60))
    dimensions = choose_dimensions(acquisition)[0]
    rest = np.tile([10.0 * dimensions.r2, 0, 1], (60, 1))
    components = np.column_stack([*sizes[:2], axes, rest, sizes[2], *rates]).astype(np.float32)
    found = predictions(components[:, None].copy(), make_design(acquisition, dimensions), 1.0)
    np.testing.assert_allclose(
        found[:, : len(acquisition)], decays(components, acquisition), atol=3e-3
    )
