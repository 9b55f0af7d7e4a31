from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage
from scipy.special import expit

from benchmarks.head import Head, displacement
from benchmarks.objects import uniform_object
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.preproc.denoise import denoise
from bids_mcdpc.preproc.motion import Registrations, estimate_motion, inverse_bands, likeliest
from bids_mcdpc.preproc.references import Extrapolator, shell_members
from bids_mcdpc.preproc.resampling import Group, Resampler, Spline, Stack
from bids_mcdpc.simulate.brain import random_motion
from bids_mcdpc.simulate.phantoms import smooth
from bids_mcdpc.simulate.protocols import protocol, spread_axes
from bids_mcdpc.simulate.tissue import add_noise, paper_crossing, white_matter

HEAD = Head((30, 36, 14), 5.5)
PAPER = protocol("paper")
# The first volume, and some of each of six shells up to b = 4000 and TE = 150 ms.
SHELLS = [
    (0.08, 0, 0, 2),
    (0.08, 1, 0.1, 4),
    (0.08, 1, 0.7, 6),
    (0.08, 0, 2, 6),
    (0.08, 1, 4, 14),
    (0.15, 0, 0.7, 4),
]
SOME = PAPER.select(
    np.concatenate(
        [[0]]
        + [
            np.flatnonzero(np.isclose(np.c_[PAPER.te, PAPER.bdelta, PAPER.b], shell).all(axis=1))[
                :count
            ]
            for *shell, count in SHELLS
        ]
    )
)


@cache
def still():
    return HEAD.scan(SOME, 100)


def estimated(data, acquisition=SOME, affine=HEAD.affine, pe_axis=1, threads=1):
    return estimate_motion(Group([Stack(data, affine, pe_axis)], acquisition), threads)


def shell_errors(motion, truth, acquisition=SOME):
    errors = displacement(motion.transforms, truth, HEAD.brain, HEAD.affine)
    return np.array([np.median(errors[shell]) for shell in shell_members(acquisition)])


def test_splines_are_scipys():
    rng = np.random.default_rng(0)
    volume, voxels = rng.random((7, 6, 5)), rng.uniform(0, 4, (3, 600))
    expected = ndimage.map_coordinates(volume, voxels, mode="mirror")
    np.testing.assert_allclose(Spline(volume, np.eye(4)).at(voxels), expected, atol=1e-5)


@pytest.mark.parametrize("blur", [0, 1.5])
def test_blurred_splines_are_scipys_after_a_gaussian(blur):
    rng, zooms = np.random.default_rng(0), np.array([1, 2, 3])
    volume, voxels = rng.random((7, 6, 5)), rng.uniform(0, 4, (3, 600))
    blurred = ndimage.gaussian_filter(volume, blur / zooms, mode="nearest", truncate=3)
    expected = ndimage.map_coordinates(blurred, voxels, mode="nearest", prefilter=False)
    found = Spline(np.asfortranarray(volume), np.diag([*zooms, 1]), blur).at_voxels(voxels)
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("name", ["paper", "saturation", "inversion-t2"])
def test_references_predict_a_tissue_that_they_were_not_made_from(name):
    signal = np.abs(paper_crossing().signal(protocol(name)))
    usable = np.ones(len(signal), bool)
    predicted = Extrapolator(protocol(name)).from_others(signal[:, None], usable)[:, 0]
    assert np.median(np.abs(predicted / signal - 1)) < 0.03


@pytest.mark.parametrize("name", ["paper", "short", "inversion-t2"])
def test_a_reference_is_the_regression_on_the_other_usable_volumes(name):
    extrapolator, rng = Extrapolator(protocol(name)), np.random.default_rng(0)
    signals = extrapolator.signals
    images = (signals[-5:].T + rng.normal(0, 0.02, signals[-5:].T.shape)).astype(np.float32)
    usable = np.arange(len(images)) % 7 != 3
    images[~usable] = 0
    moments = signals.T @ signals / len(signals)
    covariance = moments + np.diag(0.02**2 + 0.04**2 * np.diag(moments))
    predicted = extrapolator.from_others(images, usable)
    for v in (0, 3, 50, len(images) - 1):
        others = usable & (np.arange(len(images)) != v)
        weights = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, v])
        np.testing.assert_allclose(predicted[v], weights @ images[others], atol=2e-4)


@pytest.mark.parametrize("pe_axis", [1, None])
def test_motion_and_eddy_currents_are_found_in_every_shell(pe_axis):
    poses, truth = random_motion(SOME, seed=1)
    motion, obstacle = estimated(HEAD.scan(SOME, 100, (poses, truth)), pe_axis=pe_axis)
    assert obstacle is None and not np.any(motion.dropout) and not motion.guessed.any()
    assert np.median(displacement(np.eye(4), truth, HEAD.brain, HEAD.affine)) > 0.4
    assert shell_errors(motion, truth).max() < 0.2


@pytest.mark.parametrize("name", ["saturation", "inversion"])
def test_motion_is_found_although_t1_weighting_changes_the_contrast(name):
    whole = protocol(name)
    acquisition = whole.select(np.flatnonzero((np.abs(whole.bdelta) < 0.1) & (whole.b < 1.5))[::2])
    poses, truth = random_motion(acquisition, seed=2)
    motion, _ = estimated(HEAD.scan(acquisition, 100, (poses, truth)), acquisition)
    assert shell_errors(motion, truth, acquisition).max() < 0.2


def test_a_still_head_stays_still_at_any_scale_and_on_any_threads():
    motion, _ = estimated(still() * np.float32(1e-9))
    assert shell_errors(motion, np.eye(4)).max() < 0.1
    threaded, _ = estimated(still() * np.float32(1e-9), threads=3)
    assert np.array_equal(threaded.transforms, motion.transforms)


def test_dropout_is_found_and_gaps_are_survived():
    data = still().copy()
    data[:, :, 6, 15] *= 0.5
    data[:, :, 3:5, 25] *= 0.2
    data[..., 30], data[10:12, 10:12, 7] = 0, np.nan
    motion, _ = estimated(data * np.float32(1e9))
    lost = np.array(motion.dropout)
    assert lost[30].all() and motion.guessed[30]
    assert np.argwhere(np.delete(lost, 30, axis=0)).tolist() == [[15, 6], [25, 3], [25, 4]]
    assert shell_errors(motion, np.eye(4)).max() < 0.1


@pytest.mark.parametrize(
    ("name", "slices", "snr"),
    [
        ("bottle", 1, 30),
        ("bottle", 8, 30),
        ("bottle", 1, np.inf),
        ("bottle", 8, np.inf),
        ("box", 8, 15),
        ("tubes", 1, 60),
        ("ball", 22, 30),
    ],
)
def test_a_uniform_object_does_not_move(name, slices, snr):
    density, affine = uniform_object(name, slices), np.diag([3.0, 3, 3, 1])
    data = add_noise(density[..., None] * np.exp(-SOME.b), 1 / snr, np.random.default_rng(1))
    motion, _ = estimated(data, affine=affine)
    moved = displacement(motion.transforms, np.eye(4), density > 0, affine)
    assert np.median(moved) == 0 and moved.max() < 0.2 and not np.any(motion.dropout)


def test_a_small_jump_of_an_otherwise_still_head_is_kept():
    poses = np.tile(np.eye(4), (len(SOME), 1, 1))
    poses[10:, 0, 3] = 0.3 * HEAD.zoom
    poses[24, 2, 3] = 0.4 * HEAD.zoom
    motion, _ = estimated(HEAD.scan(SOME, 100, (poses, poses)))
    assert displacement(motion.transforms, poses, HEAD.brain, HEAD.affine).max() < 0.2


@pytest.mark.parametrize("shape", [(2, 2, 2), (18, 18, 1)])
def test_an_image_without_an_outline_is_skipped_with_a_reason(shape):
    motion, obstacle = estimated(smooth(shape).image(SOME, 30))
    assert obstacle and np.all(motion.transforms == np.eye(4))


def test_resampling_leaves_out_lost_slices_and_what_is_out_of_view():
    stack = Stack(still()[..., :1], HEAD.affine, 1)
    resampler = Resampler(stack, HEAD.shape, HEAD.affine, None)
    assert np.array_equal(resampler.volume(0, np.eye(4)), stack.data[..., 0])
    lifted = np.eye(4)
    lifted[2, 3] = 1.4 * HEAD.zoom
    volume = resampler.volume(0, lifted, np.arange(14) == 6)
    assert np.flatnonzero(np.isnan(volume).all(axis=(0, 1))).tolist() == [4, 5, 13]
    assert np.nanmin(volume) >= 0


FEW = Acquisition.from_gradients([0] * 2 + [300] * 3 + [1000] * 12, spread_axes(17), te=0.08)


@pytest.mark.parametrize(
    ("width", "slice_axis", "floor"), [(21, 2, True), (21, 0, False), (30, 2, False)]
)
def test_a_lost_slice_is_found_and_the_faint_ends_of_an_object_are_not(width, slice_axis, floor):
    x, y, z = np.indices((width, width, 15)) - np.reshape([width / 2, width / 2, 7], (3, 1, 1, 1))
    depth = np.minimum(0.37 * width - np.hypot(x, 1.2 * y), 5.4 - np.abs(z))
    clean = expit(3 * depth)[..., None] * np.exp(-0.8 * FEW.b)
    clean[:, :, 6, 3] *= 0.5
    clean[:, :, 9, 8] *= 0.4
    rng = np.random.default_rng(0)
    data = add_noise(clean, 0.01, rng) if floor else clean + rng.normal(0, 0.003, clean.shape)
    stack = Stack(np.swapaxes(data, 2, slice_axis), np.diag([2.0, 2, 2, 1]), 1, 0, slice_axis)
    motion, _ = estimate_motion(Group([stack], FEW))
    assert np.argwhere(motion.dropout).tolist() == [[3, 6], [8, 9]]


def test_a_signal_that_fades_along_a_bundle_is_no_dropout():
    """Without the noise floor, next to nothing is left of it, and any error is a large share."""
    designed, rng = protocol("designed"), np.random.default_rng(0)
    acquisition = designed.select(designed.te < 0.1)
    signal = white_matter(rng, 1).signal(acquisition)
    clean = uniform_object("bottle", 6)[..., None] * signal
    across = int(np.argmax(signal * (acquisition.b > 0.9 * acquisition.b.max())))
    clean[:, :, 2, across] *= 0.4
    data = denoise(add_noise(clean, 1 / 40, rng), acquisition).data
    motion, _ = estimate_motion(Group([Stack(data, np.diag([3.0, 3, 3, 1]), 1)], acquisition))
    assert np.argwhere(motion.dropout).tolist() == [[across, 2]]


SHORT = protocol("short")
N, ZOOM = len(SHORT), 2.0
MEMBERS = SHORT.shells[:, None] == np.unique(SHORT.shells)
# Five ways of the head's alone, the shift along the phase encoding, and a shear.
BY_HEAD, BY_EDDY = np.arange(7) < 6, np.arange(7) >= 5


def registered(truth, understated=1):
    """Amounts with errors of each volume and of each shell, both of which grow with b."""
    rng = np.random.default_rng(0)
    own, references = 0.01 + 0.05 * SHORT.b, MEMBERS * 0.05 * SHORT.b[:, None]
    errors = understated * own * rng.normal(size=(7, N))
    errors += rng.normal(size=(7, MEMBERS.shape[1])) @ references.T
    variances, references = np.tile(own**2, (7, 1)), np.tile(references, (7, 1, 1))
    return Registrations(truth + errors, variances, references, BY_HEAD, BY_EDDY)


def left(found, truth):
    """The share of the registrations' RMS error that the posterior leaves."""
    errors = likeliest(found, SHORT, ZOOM) - truth
    return np.linalg.norm(errors - errors[:, :1]) / np.linalg.norm(found.amounts - truth)


@pytest.mark.parametrize("understated", [1, 3])
def test_errors_are_not_taken_for_motion_even_if_they_are_understated(understated):
    assert left(registered(np.zeros((7, N)), understated), 0) < 0.3


def test_anisotropy_is_not_taken_for_motion():
    found = registered(np.zeros((7, N)))
    mimicked = 0.2 * (SHORT.btensors[:, 0, 0] - SHORT.btensors[:, 1, 1])
    assert left(replace(found, amounts=found.amounts + mimicked), 0) < 0.3


@pytest.mark.parametrize(("kind", "most"), [("jump", 0.4), ("drift", 0.7), ("shaking", 1.25)])
def test_motion_and_eddy_currents_are_kept(kind, most):
    rng, truth = np.random.default_rng(1), np.zeros((7, N))
    if kind == "jump":
        truth[:2, 50:] = 1
    elif kind == "drift":
        truth[:6] = np.linspace(0, 1, N)
    else:
        truth[:6] = rng.normal(size=(6, N))
        truth[5:] += np.sqrt(SHORT.b) * rng.normal(size=(2, N))
    assert left(registered(truth), truth) < most


def test_a_volume_that_was_not_registered_lies_between_its_neighbours():
    truth = np.outer(BY_HEAD, np.linspace(0, 5, N))
    found = registered(truth)
    found.amounts[:, 20:23], found.variances[:, 20:23] = -3, [np.inf, 1e24, np.inf]
    assert np.abs(likeliest(found, SHORT, ZOOM) - truth)[:, 20:23].max() < 0.3


@pytest.mark.parametrize("count", [2, 3])
def test_exact_registrations_of_a_few_volumes_stand(count):
    amounts = np.outer(BY_HEAD, np.arange(count))
    exact = Registrations(amounts, 0 * amounts, np.zeros((7, count, 1)), BY_HEAD, BY_EDDY)
    found = likeliest(exact, SHORT.select(slice(count)), ZOOM)
    np.testing.assert_allclose(found, amounts, atol=1e-3)


@pytest.mark.parametrize("size", [1, 2, 40])
def test_the_bands_of_an_inverse_are_numpys(size):
    own = 10 ** np.random.default_rng(0).uniform(-3, 3, size + 1)
    bands = np.array([0.01 + own[:-1] + own[1:], -own[1:]])
    beside = np.diag(bands[1, :-1], 1)
    matrix = np.diag(bands[0]) + beside + beside.T
    inverse = np.linalg.inv(matrix)
    root = np.linalg.cholesky(matrix)
    diagonal, band = inverse_bands(np.diag(root) ** 2, np.diag(root, -1) / np.diag(root)[:-1])
    np.testing.assert_allclose(diagonal, np.diag(inverse), rtol=1e-6)
    np.testing.assert_allclose(band, np.diag(inverse, 1), rtol=1e-6)
