"""Real pulses, a voxel's own b-tensors and times that follow b, against a simulator of its own."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.real_data import read_voxel_table
from benchmarks.real_scans import scanned, shells
from bids_mcdpc import Acquisition
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.physics.kernel import predictions
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.physics.relaxation import Pulses, choose_dimensions, recovery
from bids_mcdpc.simulate.planning import Score
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import (
    PAPER,
    SPIN_ECHO,
    PulseSequence,
    add_noise,
    paper_crossing,
    white_matter,
)
from tests.checks.fits import fitted
from tests.findings import codes, found

RATES = np.array([0.25, 1.0, 3.0])


def nominal(acquisition):
    return Protocol.nominal(acquisition, choose_dimensions(acquisition)[0], real=True)


def mixed_times():
    """With and without an inversion, at a TR so short that every term counts."""
    return Acquisition(
        np.zeros((4, 3, 3)), [0.05, 0.2] * 2, [0.6, 0.9] * 2, [np.nan] * 2 + [0.3] * 2
    )


@pytest.mark.parametrize(("b1", "efficiency"), [(1, 1), (0.7, 0.8), (1.3, 0.95)])
def test_the_steady_state_is_where_repeated_pulses_settle(b1, efficiency):
    calibration = PulseSequence(b1=b1, efficiency=efficiency).magnetisation(mixed_times(), RATES)
    closed = recovery(mixed_times(), RATES, Pulses(True, b1, efficiency))
    np.testing.assert_allclose(closed, calibration, atol=1e-7)


def test_ideal_pulses_are_the_papers():
    acquisition, rates = mixed_times(), RATES[:, None]
    rest, waited = np.exp(-rates * acquisition.tr), np.exp(-rates * acquisition.ti)
    paper = np.where(np.isnan(waited), 1 - rest, 1 - 2 * waited + rest)
    np.testing.assert_allclose(recovery(acquisition, RATES), paper)
    np.testing.assert_allclose(PAPER.magnetisation(acquisition, RATES), paper)


def test_a_second_pool_looks_like_a_lower_efficiency_once_it_has_mixed():
    late = Acquisition(np.zeros((3, 3, 3)), 0.0, None, [1.0, 1.5, 2.0])
    two = PulseSequence(bound=0.25).magnetisation(late, RATES)
    np.testing.assert_allclose(two, recovery(late, RATES, Pulses(True, 1, 0.8)), atol=1e-4)


@pytest.mark.parametrize("name", ["saturation-t2", "inversion-t2"])
def test_the_inversions_kernel_plays_real_pulses(name):
    tissue, acquisition = paper_crossing(), protocol(name)
    design = nominal(acquisition).with_pulses(b1=0.75, efficiency=0.8).design
    fast = predictions(tissue.components[None].astype("f4"), design, 1.0)[0, : len(acquisition)]
    calibration = tissue.signal(acquisition, PulseSequence(b1=0.75, efficiency=0.8))
    np.testing.assert_allclose(fast, calibration, atol=2e-6)


@pytest.mark.parametrize(
    ("name", "b1", "efficiency"),
    [("saturation-t2", 0.7, 1), ("saturation", 1.3, 1), ("inversion", 0.8, 0.7)],
)
def test_t1_is_right_under_real_pulses(name, b1, efficiency):
    sequence = PulseSequence(b1=b1, efficiency=efficiency)
    data, tissues = scanned(protocol(name), 1, 16, 400, sequence)
    maps, said = fitted(data, protocol(name), b1=np.full(16, b1))
    score = Score(maps, tissues)
    assert not said and abs(score.bias("t1axon")) < 0.03 and score.coverage("t1axon") >= 0.6
    if "t2" in name:
        assert abs(score.bias("t2axon")) < 0.03
    if name == "inversion":
        assert maps[MapKey("sm", "efficiency")] == pytest.approx(efficiency, abs=0.02)


def test_the_papers_equation_is_kept_on_request_and_where_tr_is_no_echos():
    acquisition = protocol("saturation")
    data, tissues = scanned(acquisition, 1, 8, 400, PAPER)
    maps, said = fitted(data, acquisition, pulses="ideal")
    assert not said and abs(Score(maps, tissues).bias("t1axon")) < 0.03
    short = Acquisition(acquisition.btensors, 0.9, acquisition.tr / 2)
    data, tissues = scanned(Acquisition(short.btensors, None, short.tr), 1, 8, 400, PAPER)
    assert abs(Score(fitted(data, short)[0], tissues).bias("t1axon")) < 0.05


def test_each_voxel_is_fitted_under_its_own_tensors():
    acquisition = protocol("designed")
    deviations = 0.07 * np.eye(3) + np.random.default_rng(0).normal(0, 0.04, (12, 3, 3))
    data, tissues = scanned(acquisition, 1, 12, 1000, deviations=deviations)
    right, wrong = (
        Score(fitted(data, acquisition, grad_dev=given)[0], tissues) for given in (deviations, None)
    )
    assert abs(right.bias("diso")) < 0.02 and right.error("axis") < 0.4
    assert wrong.bias("diso") > 0.08 and wrong.error("axis") > 1


def test_a_tr_that_grows_with_te_is_told_and_the_advice_mends_t2():
    designed, rng = protocol("designed"), np.random.default_rng(0)
    acquisition = replace(designed, tr=2 + 15 * (designed.te - designed.te.min()))
    tissues = [white_matter(rng, t1axon=(1, 1), t2axon=(0.08, 0.08)) for _ in range(24)]
    clean = [SPIN_ECHO.signals(tissue.components, acquisition).sum(axis=0) for tissue in tissues]
    data = add_noise(np.array(clean), 1 / 400, rng)
    maps, said = fitted(data, acquisition)
    found(said, "unfitted-rate", "+11%", "r2r1")
    assert Score(maps, tissues).bias("t2axon") == pytest.approx(0.11, abs=0.04)
    mended = Score(fitted(data, acquisition, dimensions="r2r1")[0], tissues)
    assert abs(mended.bias("t2axon")) < 0.04 and mended.coverage("t2axon") > 0.8


def test_a_real_cords_tissue_is_no_artefact_but_a_dark_volume_of_it_is(shared):
    signals, acquisition = read_voxel_table(shared / "data/voxels/cat-cord.tsv")
    signals = signals[::2]
    assert "residuals" not in codes(fitted(signals, acquisition)[1])
    along = int(np.argmax(acquisition.b * np.abs(acquisition.axes[:, 2])))
    signals[:, along] /= 2
    found(fitted(signals, acquisition)[1], "residuals", f"volume {along}: darker")


def test_a_misfit_soon_after_an_inversion_is_put_down_to_magnetisation_transfer():
    times = np.array([0.02, 0.1, 0.2, 0.4, 0.7, 1.2, 2, 4])
    acquisition = shells([1000] * len(times), 12, te=0.06, tr=7.0, ti=times)
    sequence = PulseSequence(efficiency=0.95, bound=0.4)
    said = fitted(scanned(acquisition, 1, 12, 300, sequence)[0], acquisition)[1]
    found(said, "residuals", "magnetisation transfer")
    sound = scanned(acquisition, 1, 12, 300, replace(sequence, bound=0))[0]
    assert "residuals" not in codes(fitted(sound, acquisition)[1])


@pytest.mark.parametrize(
    ("times", "label"),
    [({"te": 0.08}, "P(D)"), ({"te": [0.06, 0.091], "tr": [7.1, 7.8]}, "P(D,R2)"),
     ({"te": [0.08, 0.081], "tr": [1, 5]}, "P(D,R1)"), ({"tr": 6, "ti": [0.2, 2]}, "P(D,R1)"),
     ({"te": [0.06, 0.12], "tr": [2, 5]}, "P(D,R2)"),
     ({"te": [0.06, 0.12, 0.06, 0.12], "tr": [1, 1, 5, 5]}, "P(D,R2,R1)")],
)  # fmt: skip
def test_only_what_the_protocol_resolves_is_fitted(times, label):
    tensors = protocol("short-t2").btensors
    times = {name: np.resize(values, len(tensors)) for name, values in times.items()}
    assert choose_dimensions(Acquisition(tensors, **times))[0].label == label
