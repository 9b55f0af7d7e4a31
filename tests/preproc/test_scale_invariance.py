"""Scaling the voxel size in the header changes nothing, once results are given in voxels."""

from functools import cache

import numpy as np
import pytest

from benchmarks.head import Head, displacement
from bids_mcdpc.preproc.corrected_scan import nominal_radius
from bids_mcdpc.preproc.mask import brain_mask, mask_radius
from bids_mcdpc.preproc.motion import estimate_motion
from bids_mcdpc.preproc.resampling import Group, Stack
from bids_mcdpc.preproc.susceptibility import Opposed, estimate_field
from bids_mcdpc.simulate.brain import random_motion
from bids_mcdpc.simulate.protocols import protocol

HEAD, READOUT = Head((30, 36, 14), 5.5), 0.025
PAPER = protocol("paper")
LINEAR = np.isclose(PAPER.te, 0.08) & np.isclose(PAPER.bdelta, 1)
FEW = PAPER.select(
    np.r_[0, *(np.flatnonzero(LINEAR & np.isclose(PAPER.b, b))[:5] for b in (0.1, 0.7))]
)
MOTION = random_motion(FEW, eddy=0.1)
scales = pytest.mark.parametrize("scale", [0.02, 0.1, 0.25, 10])


def header(scale):
    return (np.diag([scale] * 3 + [1]) @ HEAD.affine).astype(np.float32).astype(float)


@cache
def moving():
    return HEAD.scan(FEW, 100, MOTION)


@cache
def distorted(readout):
    return HEAD.scan(FEW.select(slice(1)), 100, readout=readout)


@cache
def transforms(scale):
    """In the space of the unscaled head."""
    motion, _ = estimate_motion(Group([Stack(moving(), header(scale), 1)], FEW))
    back = HEAD.affine @ np.linalg.inv(header(scale))
    return back @ motion.transforms @ np.linalg.inv(back)


@cache
def field(scale):
    """The shift in voxels, within the brain."""
    up, down = (Stack(distorted(time), header(scale), 1, time) for time in (READOUT, -READOUT))
    poses, mask = np.tile(np.eye(4), (2, 1, 1)), brain_mask(up.data, up.zooms)
    return READOUT * estimate_field([Opposed(up, down)], poses, up, mask, True)[0][HEAD.brain]


@scales
def test_motion_and_eddy_currents(scale):
    def apart(one, other):
        return displacement(one, other, HEAD.brain, HEAD.affine)

    assert apart(transforms(scale), transforms(1)).max() < 0.02
    assert apart(transforms(scale), MOTION[1]).mean() < 0.5 * apart(np.eye(4), MOTION[1]).mean()


@scales
def test_the_field(scale):
    assert np.abs(field(1)).max() > 0.5
    assert np.abs(field(scale) - field(1)).max() < 0.02


@scales
@pytest.mark.parametrize("zooms", [(3, 3, 3), (2, 2, 5)])
def test_the_mask(scale, zooms):
    scaled = np.float32(scale) * np.float32(zooms)
    assert np.array_equal(brain_mask(moving(), scaled), brain_mask(moving(), zooms))


def test_the_radius_of_a_ball_is_its_rms_one():
    points = (np.indices((50, 50, 25)).T - [24.5, 24.5, 12]) * [1, 1, 2]
    ball = np.linalg.norm(points, axis=-1).T < 20
    assert mask_radius(ball, np.array([1, 1, 2])) == pytest.approx(20 * 0.6**0.5, rel=0.01)


@pytest.mark.parametrize(("scale", "radius"), [(1.2, 50), (0.6, 50), (0.14, 5), (0.07, 5)])
def test_rotations_count_alike_in_adults_and_newborns_and_in_rats_and_mice(scale, radius):
    assert nominal_radius(HEAD.brain, np.full(3, scale * HEAD.zoom)) == pytest.approx(radius)
