"""The warnings of `fit`: each fault is named, and sound data get none."""

import re
from dataclasses import replace

import numpy as np
import pytest

from bids_mcdpc import Settings, fit
from bids_mcdpc.checks.protocol import check_protocol
from bids_mcdpc.checks.residuals import check_scatter, gather_evidence, review
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.method.inversion.invert import invert
from bids_mcdpc.method.voxels import Voxels
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.relaxation import choose_dimensions
from bids_mcdpc.pipeline.arrays import fit_voxels
from bids_mcdpc.simulate.protocols import one_shell, protocol
from bids_mcdpc.simulate.tissue import Tissue, component, free_water, noisy_voxels, white_matter
from tests.findings import codes, found, issued

SHORT = protocol("short")
N = len(SHORT)


def echoes(*times, tr=None):
    tensors = np.tile(SHORT.btensors, (len(times), 1, 1))
    return Acquisition(tensors, np.repeat(times, N), None if tr is None else np.repeat(tr, N))


THREE = echoes(0.06, 0.09, 0.13)


def fibre(diso=0.8, ddelta2=0.7, t2=0.07, t1=1.0):
    return Tissue((component(0.95, diso, ddelta2, t2, t1),), free_water(0.05))


def signals(tissue, acquisition=THREE, snr=150, count=8):
    return 1000 * noisy_voxels(tissue, acquisition, snr, count)[0].signals


def fitted(data, acquisition=THREE, **changes):
    """The result, and its warnings but for those of the protocol."""
    with issued() as findings:
        result = fit(data, acquisition, n_bootstraps=6, n_threads=1, **changes)
    of_protocol = check_protocol(acquisition, choose_dimensions(acquisition)[0])
    return result, [own for own in findings if own not in of_protocol]


def advised(findings):
    pairs = re.findall(r"(\w+)=(\(.*?\)|[\d.]*\d)", found(findings, "out-of-range").text)
    numbers = {name: tuple(map(float, re.findall(r"[\d.e-]+", value))) for name, value in pairs}
    return {name: value if len(value) > 1 else value[0] for name, value in numbers.items()}


@pytest.mark.parametrize("snr", [15, 100, np.inf])
@pytest.mark.parametrize("name", ["short-t2", "inversion"])
def test_sticks_and_water_at_the_edges_are_no_fault(name, snr):
    water = Tissue((), component(1, 2.0, t2=2.5, t1=12))
    data = [signals(tissue, protocol(name), snr, 4) for tissue in (white_matter, water)]
    assert fitted(np.vstack(data), protocol(name))[1] == []


@pytest.mark.parametrize("value", [0, 500])
def test_blank_volumes_are_left_out(value):
    data = signals(fibre())
    data[:, 2 * N + 8 : 2 * N + 60] = value
    result, said = fitted(data)
    assert found(said, "blank-volumes", f"volumes {2 * N + 8}–{2 * N + 59},")
    assert "residuals" not in codes(said)
    assert np.median(result.fibres("t2")[:, 0]) == pytest.approx(0.07, abs=0.004)


def test_python_warns_of_a_poor_protocol_as_the_command_does():
    acquisition = one_shell(40, 2000)
    with issued() as findings:
        result = fit(signals(fibre(), acquisition, count=1), acquisition, n_bootstraps=4)
    assert found(findings, "one-shell") and found(findings, "one-shape", "linear")
    assert result.fibres("daxon")[0, 0] == result.map("sm", "daxon")[0, 0] > 0


@pytest.mark.parametrize(
    ("volumes", "factor", "named"),
    [
        ([10], 0.6, "volume 10: darker"),
        ([N + 3], 1.4, f"volume {N + 3}: brighter"),
        (slice(8, 18), 0.65, r"volumes 8–17: \d+% darker"),
        (slice(N, 2 * N), 1.25, rf"volumes {N}–{2 * N - 1}: \d+% brighter"),
    ],
)
def test_residuals_name_the_volumes(volumes, factor, named):
    data = signals(fibre(), count=16)
    data[:, volumes] *= factor
    assert re.search(named, found(fitted(data)[1], "residuals").text)


def test_a_volume_of_another_direction_is_named_although_its_mean_is_right():
    data = signals(fibre(), count=32)
    data[:, 40] = np.roll(data[:, 40], 1)
    found(fitted(data)[1], "residuals", "(volume 40: further")


@pytest.mark.parametrize("gain", [0.5, 1, 1.8])
def test_a_gain_that_passes_for_relaxation_shows_in_the_noise(gain):
    acquisition, series = echoes(0.06, 0.12), [("early", N), ("late", N)]
    voxels = Voxels(signals(fibre(t2=0.09), acquisition, 100, 16), np.arange(16))
    voxels.signals[:, N:] *= gain
    settings = Settings(n_bootstraps=4)
    evidence = gather_evidence(invert(voxels, acquisition, settings), voxels, acquisition, settings)
    residuals = review([evidence], acquisition, settings, series).residuals
    findings = check_scatter(residuals, acquisition, series)
    assert codes(findings) == ["gain"] * (gain != 1)
    noisier = [re.search("early|late", own.text)[0] for own in findings]
    assert noisier == {0.5: ["early"], 1: [], 1.8: ["late"]}[gain]


FIXED = echoes(0.015, 0.025, 0.04, 0.015, 0.015, tr=(2, 2, 2, 0.2, 0.5))
FIXED = replace(FIXED, btensors=4 * FIXED.btensors)


@pytest.mark.parametrize(
    ("tissue", "acquisition", "given", "options", "param", "truth"),
    [
        (fibre(t2=0.018), echoes(0.015, 0.04), {}, {"r2_range"}, "t2thin", 0.018),
        (fibre(t2=0.2), THREE, {"r2_range": (10, 30)}, {"r2_range"}, "t2thin", 0.2),
        (fibre(t1=0.3), protocol("inversion"), {}, {"r1_range"}, "t1thin", 0.3),
        (fibre(t1=2.5), protocol("inversion"), {"r1_range": (0.8, 2)}, {"r1_range"}, "t1thin", 2.5),
        (fibre(), SHORT, {"diffusivity_range": (0.1, 1.2)}, {"diffusivity_range"}, "disothin", 0.8),
        (
            lambda rng: white_matter(rng, 1, "fixed"), FIXED, {},
            {"r2_range", "r1_range", "diffusivity_range", "big_diso"}, "r1thin", 3.0,
        ),
    ],
)  # fmt: skip
def test_the_advised_ranges_hold_the_tissue(tissue, acquisition, given, options, param, truth):
    data = signals(tissue, acquisition)
    advice = advised(fitted(data, acquisition, b1=1, **given)[1])
    assert advice.keys() == options
    result, said = fitted(data, acquisition, b1=1, **advice)
    assert said == []
    assert np.median(result.map("dtd", param)) == pytest.approx(truth, rel=0.2)


def test_the_papers_intervals_are_open_only_where_they_touch_an_edge():
    acquisition = echoes(0.015, 0.04, 0.09)
    data = np.vstack([signals(fibre(t2=t2), acquisition, count=2) for t2 in (0.018, 0.07)])
    settings = Settings(method="published", n_bootstraps=8)
    maps = fit_voxels(Voxels(data, np.arange(4)), acquisition, settings, 1)
    t2 = {d: maps[MapKey("mcdpc", "t2", d)][:, 0] for d in ("lower", "median", "upper")}
    assert np.all(t2["median"][:2] > 0.033) and np.all(t2["lower"][:2] < 0.018)
    assert np.all(maps[MapKey("mcdpc", "r2", "upper")][:2, 0] > 1 / 0.018)
    assert np.all(t2["lower"][2:] > 0.05) and np.all(t2["upper"] < 0.5)
    assert not maps[MapKey("mcdpc", "t2", "lower")][:, -1].any()
