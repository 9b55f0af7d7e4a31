"""``fit``: its maps, its findings, and awkward input."""

import inspect
import pickle
import warnings

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import bids_mcdpc
from bids_mcdpc import Acquisition, Finding, Settings, fit
from bids_mcdpc.derivatives.outputs import ROWS
from bids_mcdpc.io.bids.dataset import find_scans
from bids_mcdpc.io.bids.scan import iter_joined
from bids_mcdpc.method.descriptors import voxel_maps
from bids_mcdpc.method.voxels import Solutions, Voxels
from bids_mcdpc.numerics.sphere import angle_between
from bids_mcdpc.physics.components import WEIGHT
from bids_mcdpc.physics.relaxation import Dimensions
from bids_mcdpc.simulate.phantoms import CASES
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import component, noisy_voxels
from tests.checks.test_gradient_axes import RING, SHORT, X, Y, Z, sticks
from tests.checks.test_review import THREE, fibre, signals
from tests.findings import codes, found, issued

ACQUISITION = protocol("short-t2")
SIGNALS = noisy_voxels(CASES["two-90"], ACQUISITION, 100, 6)[0].signals
QUICK = {"n_bootstraps": 12, "proliferation_rounds": 5, "mutation_rounds": 5}
both_methods = pytest.mark.parametrize("method", ["default", "published"])


def all_maps(result):
    assert len(result.names) > 50
    return {name: result.map(*name) for name in result.names}


def test_released_names_stay():
    assert {"Acquisition", "Fit", "Settings", "fit"} <= set(bids_mcdpc.__all__)
    assert all(getattr(bids_mcdpc, name) for name in bids_mcdpc.__all__)
    assert list(inspect.signature(fit).parameters)[:4] == [
        "data",
        "acquisition",
        "mask",
        "settings",
    ]


def test_shapes_and_names():
    result = fit(SIGNALS.reshape(2, 3, -1), ACQUISITION, np.eye(2, 3), **QUICK)
    np.testing.assert_array_equal(result.count, 2 * np.eye(2, 3))
    assert result.directions.shape == (2, 3, 4, 3) and result.fibres("t2").shape == (2, 3, 4)
    assert result.fibres("t2", "pdiff")[0, 1].tolist() == [1] * 6
    assert (np.diff(result.fibres("weight"), axis=-1) <= 0).all()
    assert set(result.names) <= set(ROWS)
    cosines = np.cos(np.radians(result.fibres("b0angle")[0, 0, :2]))
    np.testing.assert_allclose(cosines, result.directions[0, 0, :2, 2], atol=1e-5)
    with pytest.raises(KeyError, match="no map"):
        result.fibres("t1")
    assert fit(SIGNALS[0], ACQUISITION, **QUICK).count == 2


@both_methods
def test_maps_depend_on_the_seed_but_not_on_threads_or_mask(method):
    options = {"method": method, **QUICK}
    whole = all_maps(fit(SIGNALS, ACQUISITION, n_threads=1, **options))
    part = all_maps(fit(SIGNALS, ACQUISITION, np.arange(6) > 2, n_threads=3, **options))
    for name, values in whole.items():
        np.testing.assert_array_equal(part[name][3:], values[3:], str(name))
    other = fit(SIGNALS, ACQUISITION, random_seed=1, **options)
    assert (other.map("dtd", "diso") != whole["dtd", "diso", "median"]).all()


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
def test_any_intensity_scale(scale):
    plain, scaled = (fit(factor * SIGNALS, ACQUISITION, **QUICK) for factor in (1, scale))
    np.testing.assert_allclose(scaled.fibres("t2"), plain.fibres("t2"), rtol=1e-4)
    np.testing.assert_allclose(scaled.map("dtd", "s0"), scale * plain.map("dtd", "s0"), rtol=1e-4)


@settings(derandomize=True, max_examples=8, deadline=None, database=None)
@given(st.integers(0, 2**32))
def test_rotating_the_input_rotates_the_fibres(seed):
    turn = Rotation.random(rng=seed).as_matrix()
    before = fit(SIGNALS[0], ACQUISITION, n_bootstraps=32)
    after = fit(SIGNALS[0], ACQUISITION.rotated(turn), n_bootstraps=32)
    assert after.count == 2
    angles = angle_between((before.directions[:2] @ turn.T)[:, None], after.directions[:2])
    assert angles.min(axis=1).max() < 1


@both_methods
def test_odd_voxels_give_finite_maps(method):
    n, rng = len(ACQUISITION), np.random.default_rng(0)
    holes = np.where(np.arange(n) % 9 == 0, [[np.nan], [np.inf]], SIGNALS[:2])
    unfit = [np.zeros(n), -np.ones(n), np.full(n, np.nan), np.where(np.arange(n) < 9, 1, np.nan)]
    strange = [np.ones(n), np.eye(n)[0], np.eye(n)[50] - 0.5, *rng.normal(size=(8, n))]
    clean = [CASES[name].signal(ACQUISITION) for name in ("two-90", "water", "sticks")]
    result = fit(np.vstack([holes, unfit, strange, clean]), ACQUISITION, method=method, **QUICK)
    assert all(np.isfinite(values).all() for values in all_maps(result).values())
    assert not result.map("dtd", "s0")[2:6].any() and not result.count[2:6].any()
    if method == "default":
        assert result.count[:2].tolist() == [2, 2] and result.count[-3:].tolist() == [2, 0, 0]


@both_methods
@pytest.mark.parametrize(
    "changes",
    [{"n_bootstraps": 2}, {"max_fibres": 1}, {"max_fibres": 8}, {"max_components": 1},
     {"max_components": 60}, {"dimensions": "none"}, {"thin_ddelta": 1}, {"thin_ddelta": 0},
     {"mesh_points": 200, "sh_order": 12}, {"inherited": 1, "candidates": 2},
     {"fibre_evidence": 0, "min_fibre_fraction": 0, "min_cluster_weight": 0, "min_separation": 0}],
)  # fmt: skip
def test_extreme_settings_give_finite_maps(method, changes):
    result = fit(SIGNALS[:2], ACQUISITION, method=method, **QUICK | changes)
    assert all(np.isfinite(values).all() for values in all_maps(result).values())
    assert result.count.max() <= result.settings.max_fibres


@both_methods
@pytest.mark.parametrize("volumes", [np.arange(7), np.arange(0, 106, 7), np.arange(30, 60)])
def test_poor_protocols_give_finite_maps(method, volumes):
    result = fit(SIGNALS[:, volumes], ACQUISITION.select(volumes), method=method, **QUICK)
    assert all(np.isfinite(values).all() for values in all_maps(result).values())
    assert result.map("dtd", "s0").min() > 0


def test_descriptors_of_a_known_distribution():
    parts = [component(5, 0.8, 0.81, 0.05), component(3, 1.0, 0.04, 0.1), component(2, 3.0, 0, 1)]
    components = np.tile(np.vstack(parts), (1, 3, 1, 1)).astype(np.float32)
    components[0, :, :, WEIGHT] *= [[0.9], [1], [1.1]]
    components[..., 6] = 0
    voxels, solutions = (
        Voxels(SIGNALS[:1], np.zeros(1)),
        Solutions(components, Dimensions(True, False)),
    )
    maps = voxel_maps(solutions, voxels, ACQUISITION, Settings())
    spread = np.cov([[0.8, 1, 3], [20, 10, 1]], aweights=[5, 3, 2], ddof=0)
    expected = {"s0": 10, "fthin": 0.5, "fthick": 0.3, "fbig": 0.2, "diso": 1.3, "t2": 0.255}
    expected |= {
        "r2": 13.2,
        "ddelta2thin": 0.81,
        "vardiso": spread[0, 0],
        "covdisor2": spread[0, 1],
    }
    assert {name: maps["dtd", name, "median"][0] for name in expected} == pytest.approx(
        expected, 1e-5
    )
    assert maps["dtd", "s0", "iqr"] == pytest.approx(1, 1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [(lambda: fit(SIGNALS.T, ACQUISITION), "212 volumes on the last axis"),
     (lambda: fit(SIGNALS, ACQUISITION, np.zeros(6)), "hold a voxel"),
     (lambda: fit(SIGNALS, ACQUISITION, np.ones(5)), "mask has the shape"),
     (lambda: fit(nib.Nifti1Image(SIGNALS, None), ACQUISITION), "get_fdata"),
     (lambda: fit(SIGNALS, ACQUISITION, dimensions="r1"), "Cannot fit P"),
     (lambda: Settings(n_bootstraps=0.5), "whole number"),
     (lambda: Settings(r2_range=(30, 1)), "lower end first"),
     (lambda: Acquisition(1000 * ACQUISITION.btensors), "ms/µm²"),
     (lambda: Acquisition(ACQUISITION.btensors, te=80), "in seconds"),
     (lambda: Acquisition.from_gradients([0, 1, 2], np.eye(3)), "s/mm²"),
     (lambda: Acquisition.from_gradients([1000], [[0, 0, 0]]), "zero vector")],
)  # fmt: skip
def test_bad_input_says_what_to_do(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_bottle_of_water_has_no_fibres(shared):
    (scan,) = find_scans(shared / "data/water", preprocessed=True).scans
    mask = nib.load(shared / "data/masks/water.nii.gz").get_fdata() > 0
    result = fit(np.stack(list(iter_joined(scan)), -1)[mask], scan.acquisition, n_threads=1)
    assert np.mean(result.count == 0) >= 0.95
    assert np.median(result.map("dtd", "diso")) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"b1": [100, 100]}, "b1 holds 100"),
        ({"b1": [1, 1, 1]}, r"give it \(2,\)"),
        ({"b1": [1, np.nan]}, "b1 holds nan"),
        ({"grad_dev": np.eye(3)}, r"I \+ L"),
        ({"grad_dev": np.zeros((2, 9))}, r"give it \(2, 3, 3\)"),
        ({"noise_map": [0, 1]}, "noise_map holds 0"),
        ({"noise_map": 50}, "SNR of 0.02"),
    ],
)
def test_maps_that_cannot_be_meant_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        fit(np.ones((2, 106)), protocol("short"), **given)


def test_a_blank_echo_of_two_is_refused():
    with pytest.raises(ValueError, match="volumes 106–211"):
        fit(SIGNALS * (np.arange(212) < 106), ACQUISITION)


def told(data, acquisition=ACQUISITION, mask=None, **more):
    """A brief fit. What it issues must be what it lists, but for notes."""
    with issued() as findings:
        result = fit(data, acquisition, mask, n_threads=1, n_bootstraps=4, founders=2, **more)
    assert findings == [own for own in result.findings if own.level != "note"]
    return result


def assert_same_maps(one, other):
    assert one.names == other.names
    for name, values in all_maps(one).items():
        np.testing.assert_array_equal(other.map(*name), values, str(name))


def rescaled():
    late, low = ACQUISITION.te > 0.1, ACQUISITION.b < 0.11
    return SIGNALS * np.where(
        late, SIGNALS[:, low & ~late].mean() / SIGNALS[:, low & late].mean(), 1
    )


def test_series_that_were_rescaled_to_a_common_b0_are_told_with_the_maps_that_suffer():
    assert codes(told(SIGNALS).findings) == ["two-times"]
    result = told(rescaled())
    finding = found(result.findings, "rescaled-series")
    assert {"t2", "r2", "t2axon", "s0"} <= finding.affects and "diso" not in finding.affects
    assert finding in result.caveats("sm", "t2axon") and finding not in result.caveats("sm", "odi")


@pytest.mark.parametrize(("excess", "level"), [(1.2, "warning"), (2, "error")])
def test_a_series_gain_is_told_and_even_an_error_leaves_maps(excess, level):
    result = told(rescaled() * np.where(ACQUISITION.te > 0.1, excess, 1))
    finding = found(result.findings, "gain")
    assert finding.level == level and "t2" in finding.affects
    assert result.map("dtd", "s0").all()


def test_flipped_gradient_axes_are_told_if_there_is_an_affine():
    data, mask = sticks((-Y, X, 0 * Z), RING), np.zeros(RING.shape, bool)
    mask[4, 12, 4], flipped = True, SHORT.rotated(np.diag([1, -1, 1]))
    finding = found(told(data, flipped, mask, affine=np.eye(4)).findings, "gradient-axes")
    assert "direction" in finding.affects and "diso" not in finding.affects
    for result in (told(data, SHORT, mask, affine=np.eye(4)), told(data, flipped, mask)):
        assert "gradient-axes" not in codes(result.findings)


@pytest.mark.parametrize("affine", [np.eye(3), np.zeros((4, 4)), np.full((4, 4), np.nan)])
def test_an_affine_that_places_nothing_is_refused(affine):
    with pytest.raises(ValueError, match="affine must be"):
        fit(SIGNALS.reshape(1, 2, 3, -1), ACQUISITION, affine=affine)


def test_one_code_is_ignored_while_the_others_come_from_the_callers_line():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", category=Finding.category("two-times"))
        result, line = fit(rescaled(), ACQUISITION, **QUICK), inspect.currentframe().f_lineno
    said = codes(own.message for own in caught)
    assert "rescaled-series" in said and "two-times" not in said
    assert {(own.filename, own.lineno) for own in caught} == {(__file__, line)}
    assert all(issubclass(own.category, UserWarning) for own in caught)
    assert found(result.findings, "two-times")
    assert_same_maps(result, copy := pickle.loads(pickle.dumps(result)))
    assert copy.findings == result.findings


def test_one_code_is_raised_before_any_voxel_is_fitted(inversions):
    with issued() as findings:
        warnings.filterwarnings("error", category=Finding.category("rescaled-series"))
        with pytest.raises(Finding) as raised:
            fit(rescaled(), ACQUISITION, **QUICK)
    assert raised.value.code == "rescaled-series" and codes(findings) == ["two-times"]
    assert not inversions.count


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_volumes_that_are_not_finite_are_left_out_as_blank_ones_are(value):
    lost = np.isin(range(212), [3, 8])
    zero, odd = (told(np.where(lost, own, SIGNALS).reshape(1, 2, 3, -1)) for own in (0, value))
    single = told(np.where(lost, value, SIGNALS[0]))
    for result in (zero, odd, single):
        assert sorted(codes(result.findings)) == ["blank-volumes", "two-times"]
        found(result.findings, "blank-volumes", "volumes 3, 8,")
        assert np.all(result.count == 2)
    assert_same_maps(zero, odd)


def test_a_volume_of_zeros_and_one_of_nan_are_told_together():
    data = SIGNALS.copy()
    data[:, 3], data[:, 8] = 0, np.nan
    assert "volumes 3, 8," in found(told(data).findings, "blank-volumes").text


def test_zeros_in_a_voxels_last_volumes_count_as_missing():
    lost = (np.arange(6) == 2)[:, None] & (np.arange(212) >= 190)
    zero, missing = (told(np.where(lost, own, SIGNALS)) for own in (0, np.nan))
    found(zero.findings, "zeros", " 1 voxels")
    assert_same_maps(zero, missing)


@pytest.mark.parametrize(
    ("size", "reach", "alone"),
    [(12, 12, True), ((2, 12, 15), 12, True), (12, 13, False), (12, 0, False)],
)
def test_a_reach_that_holds_no_neighbour_is_told(size, reach, alone):
    result = told(SIGNALS[:4].reshape(1, 2, 2, -1), voxel_size=size, pool_reach=reach)
    assert ("no-neighbours" in codes(result.findings)) == alone
    assert not alone or found(result.findings, "no-neighbours", "12 mm", "pool_reach")


LOSSES = pytest.mark.parametrize(
    ("lost", "name", "left", "affected"),
    [
        (THREE.te == 0.09, "echo time of 90 ms", "two-times", "t2"),
        ((THREE.bdelta < -0.4) & (THREE.b > 0), "planar", "one-shape", "ufa"),
    ],
    ids=["echo time", "shape"],
)


@LOSSES
@pytest.mark.parametrize("value", [0, np.nan])
def test_a_lost_encoding_is_named_with_the_caveats_of_what_remains(
    lost, name, left, affected, value
):
    result = told(np.where(lost, value, signals(fibre(), count=4)), THREE)
    assert found(result.findings, "lost-encoding", name) and found(result.findings, "blank-volumes")
    caveat = found(result.findings, left)
    assert caveat.level == "warning" and caveat in result.caveats("dtd", affected)


@LOSSES
def test_an_encoding_that_some_voxels_lack_is_named_with_their_number(lost, name, left, affected):
    data = signals(fibre(), count=5)
    data[:2, lost] = np.nan
    findings = told(data, THREE).findings
    assert affected in found(findings, "lost-encoding", name, "2 of the 5").affects
    assert found(findings, "missing-values", "2 voxels") and left not in codes(findings)


def test_an_echo_of_two_that_is_not_finite_is_an_error_that_leaves_maps():
    result = told(np.where(np.arange(212) < 106, SIGNALS, np.nan))
    assert found(result.findings, "too-few-volumes", "106–211").level == "error"
    assert found(result.findings, "lost-encoding", f"{1000 * ACQUISITION.te[-1]:g} ms")
    assert np.all(result.count == 2)


@pytest.mark.parametrize("value", [0, np.nan])
@pytest.mark.parametrize("shape", [(), (5,), (2, 2, 2)])
def test_data_without_any_signal_give_zero_maps(shape, value):
    result = told(np.full((*shape, 212), value))
    assert found(result.findings, "no-signal").level == "error"
    for name, values in all_maps(result).items():
        assert np.all(values == (ROWS[name].fill if name in ROWS else 0)), name


@pytest.mark.parametrize("shape", [(), (4,), (2, 2), (2, 1, 2), (2, 1, 1, 2)])
def test_integers_of_any_number_of_axes_give_the_maps_of_floats_in_their_places(shape):
    scales = 1000 * 2 ** np.arange(np.prod(shape, dtype=int)).reshape(*shape, 1)
    data = np.rint(scales * SIGNALS[: scales.size].reshape(*shape, -1)).astype(np.int16)
    result = told(data)
    assert result.count.shape == shape and result.directions.shape == (*shape, 4, 3)
    np.testing.assert_allclose(result.map("dtd", "s0"), scales[..., 0], rtol=0.3)
    assert any(model == "pooled" for model, _, _ in result.names) == (len(shape) == 3)
    assert_same_maps(result, told(data.astype(np.float32)))


def test_wrapped_and_clipped_integers_are_mended_in_a_copy():
    data = np.rint(SIGNALS * (40_000 / SIGNALS.max())).astype(np.uint16)
    wrapped, clipped = data.astype(np.int16), np.minimum(data, 32767)
    wrapped.flags.writeable = clipped.flags.writeable = False
    found((result := told(wrapped)).findings, "wrapped-values")
    assert_same_maps(result, told(data))
    found((result := told(clipped)).findings, "clipped-values", 32767)
    assert_same_maps(result, told(np.where(data < 32767, data, np.float32(np.nan))))
