from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.head import Head, displacement
from benchmarks.objects import uniform_object
from bids_mcdpc.preproc.motion import estimate_motion
from bids_mcdpc.preproc.references import Extrapolator, shell_members
from bids_mcdpc.preproc.resampling import Group, Resampler, Spline, Stack
from bids_mcdpc.simulate.brain import random_motion
from bids_mcdpc.simulate.phantoms import smooth
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import add_noise, paper_crossing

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
