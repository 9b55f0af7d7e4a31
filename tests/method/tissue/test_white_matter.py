"""The default method on realistic tissue. Limits leave room for the few voxels that tests afford.

``python -m benchmarks.white_matter`` measures the same with more.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest

from benchmarks.white_matter import equal_but_for_shape
from bids_mcdpc import Acquisition, Settings, fit
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.method.descriptors import voxel_maps
from bids_mcdpc.method.fibres import fibre_maps
from bids_mcdpc.method.inversion.invert import invert
from bids_mcdpc.method.odf import odf_maps
from bids_mcdpc.method.tissue.signal import ProtocolResolution
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.physics.relaxation import choose_dimensions
from bids_mcdpc.pipeline.arrays import fit_voxels
from bids_mcdpc.simulate.planning import Score
from bids_mcdpc.simulate.protocols import one_shell, protocol
from bids_mcdpc.simulate.tissue import Tissue, component, free_water, noisy_voxels, white_matter

QUICK = Settings(n_bootstraps=12, founders=4)  # the model needs little of the solutions


def scored(tissue, snr, count, acquisition=None):
    acquisition = acquisition or protocol()
    voxels, tissues = noisy_voxels(tissue, acquisition, snr, count, seed=11)
    return Score(fit_voxels(voxels, acquisition, QUICK, 1), tissues)


@cache
def adult(bundles, snr):
    return scored(partial(white_matter, count=bundles), snr, 60)


@pytest.mark.parametrize(
    ("bundles", "snr", "error"), [(1, 100, 0.045), (2, 100, 0.07), (3, 300, 0.05)]
)
def test_counts_and_axonal_t2(bundles, snr, error):
    score = adult(bundles, snr)
    assert score.right_count >= 0.9
    assert score.error("t2axon") <= error


@pytest.mark.parametrize(
    "name", ["axis", "t2", "diso", "t2axon", "t2extra", "daxon", "faxon", "odi"]
)
def test_intervals_hold(name):
    held = [adult(*case).coverage(name) for case in ((1, 100), (2, 100), (3, 300))]
    assert np.average(held, weights=(1, 2, 3)) >= 0.84


def test_intervals_of_axonal_t2_are_not_needlessly_wide():
    score = adult(3, 300)
    half = np.log(score.fitted("t2axon", "upper") / score.fitted("t2axon", "lower")) / 2
    assert np.median(np.abs(score.errors("t2axon")) / half) > 0.25  # 0.41 if they are just right


@pytest.mark.parametrize(("bundles", "odi"), [(1, 0.2), (2, 0.2), (3, 0.14)])
def test_the_widest_fans_are_counted(bundles, odi):
    assert scored(partial(white_matter, count=bundles, odi=(odi, odi)), 300, 12).right_count > 0.8


def test_a_fibre_is_sooner_missed_than_invented():
    assert scored(partial(white_matter, count=2), 30, 30).invented < 0.1


def test_equal_fibres_of_other_dispersion_and_weight_do_not_differ():
    maps = scored(equal_but_for_shape, 300, 50).maps
    for key in (("mcdpc", "t2"), ("sm", "t2axon"), ("sm", "faxon")):
        assert np.mean(maps[MapKey(*key, "pdiff")][:, 0] < 0.05) <= 0.12
    assert np.mean(maps[MapKey("sm", "odi", "pdiff")][:, 0] < 0.05) > 0.8


@pytest.mark.parametrize("kind", ["lesion", "newborn", "fixed", "bending", "three-compartments"])
def test_other_tissue_needs_no_preset(kind):
    paper = protocol()
    acquisition = Acquisition(4 * paper.btensors, paper.te / 3) if kind == "fixed" else paper
    score = scored(partial(white_matter, kind=kind), 100, 40, acquisition)
    assert score.right_count >= 0.9
    assert score.error("t2axon") <= 0.1 and score.coverage("t2axon") >= 0.75


def test_axonal_t1():
    score = scored(partial(white_matter, count=2), 100, 20, protocol("inversion"))
    assert score.error("t1axon") <= 0.04 and score.coverage("t1axon") >= 0.75


def test_a_tensor_of_low_anisotropy_is_a_fibre_with_its_own_values():
    score = scored(Tissue((component(1, 0.8, 0.09, t2=0.2),), free_water(0)), 200, 6)
    assert score.right_count == 1
    assert max(score.error("t2"), score.error("diso")) < 0.03 and score.error("ddelta2") < 0.1


@pytest.mark.parametrize("search", ["default", "published"])
@pytest.mark.parametrize(("directions", "b"), [(30, 1000), (60, 2000)])
def test_one_shell_with_one_b0(directions, b, search):
    """The paper's resamples, like those of solutions that the first release saved, may lack it."""
    acquisition, settings = one_shell(directions, b), Settings()
    voxels, tissues = noisy_voxels(white_matter, acquisition, 30, 20)
    brief = Settings(method=search, n_bootstraps=48, proliferation_rounds=4, mutation_rounds=4)
    solutions = invert(voxels, acquisition, brief)
    maps = fibre_maps(solutions, odf_maps(solutions, settings), voxels, acquisition, settings)
    assert Score(maps, tissues).right_count >= 0.85
    rmse = voxel_maps(solutions, voxels, acquisition, settings)[MapKey("dtd", "rmse", "median")]
    assert 0.6 < 30 * np.median(rmse) < 1.5


def test_few_volumes_are_not_all_spent_on_fibres():
    score = scored(partial(white_matter, odi=(0.1, 0.2)), 60, 40, one_shell(20, 2000))
    assert score.invented < 0.1 < 0.8 < score.right_count


def test_misfit_shows_what_the_model_cannot_be():
    """Flat tensors are no bundle, but are within the distribution's reach."""
    flat = Tissue((), np.array([[0.1, 1.5, 0, 0, 1, 12, 1, 1]]))
    key = MapKey("sm", "misfit")
    assert np.median(scored(flat, 300, 5).maps[key]) > 30 > np.median(adult(1, 100).maps[key])


def test_without_bias_correction_the_medians_are_the_clusters():
    signals = noisy_voxels(white_matter, protocol(), 100, 6)[0].signals
    model, raw = (
        fit(signals, protocol(), settings=replace(QUICK, bias_correction=c)) for c in (1, 0)
    )
    assert raw.fibres("ddelta2").max() < 0.95 < np.median(model.fibres("ddelta2")[:, 0])
    assert np.all(raw.fibres("ddelta2", "lower") <= raw.fibres("ddelta2"))
    assert np.all(raw.fibres("ddelta2", "upper") >= model.fibres("ddelta2"))
    np.testing.assert_array_equal(raw.map("sm", "t2axon"), model.map("sm", "t2axon"))


def test_the_published_method_has_no_sm_maps():
    result = fit(np.ones(106), protocol("short"), method="published", n_bootstraps=2)
    assert {model for model, _, _ in result.names} == {"dtd", "odf", "mcdpc"}


def test_one_shell_leaves_to_the_prior_what_the_papers_protocol_measures():
    rich, poor = (
        ProtocolResolution(
            Protocol(acquisition, choose_dimensions(acquisition)[0])
        ).shares_recovered()
        for acquisition in (protocol(), one_shell(30, 1000))
    )
    assert min(rich.values()) > 0.9 and max(poor["daxon"], poor["faxon"]) < 0.5
