import numpy as np
import pytest
from scipy.special import expit

from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.preproc.motion import Motion
from bids_mcdpc.preproc.resampling import Group, Resampler, Stack
from bids_mcdpc.preproc.susceptibility import FieldLink, place_groups
from bids_mcdpc.simulate.tissue import add_noise

SHAPE, AFFINE = (20, 24, 16), np.diag([2.0, 2, 2, 1])


def egg(te, bump=0.0, offset=0.0):
    """A small object with a cyst, moved along y by a bump and an offset, both in voxels."""
    x, y, z = np.indices(SHAPE) - np.reshape([9.5, 11.5, 7.5], (3, 1, 1, 1))
    origin = y.copy()
    for _ in range(20):
        origin = y - offset - bump * np.exp(-(x**2 + (origin + 2) ** 2 + z**2) / 50)
    body = expit(20 * (1 - np.sqrt((x / 7) ** 2 + (origin / 9) ** 2 + (z / 5.5) ** 2)))
    cyst = expit(2 * (2.5 - np.sqrt((x - 2) ** 2 + (origin + 3) ** 2 + (z - 1) ** 2)))
    signal = (1 - cyst) * np.exp(-te / 0.08) + cyst * np.exp(-te)
    return body * signal * np.gradient(origin, axis=1)


def group(image, te, readout):
    acquisition = Acquisition.from_gradients([0], [[0, 0, 0]], te=te)
    return Group([Stack(image[..., None].astype(np.float32), AFFINE, 1, readout)], acquisition)


@pytest.mark.parametrize(("bump", "offset"), [(0.6, 0), (-1.5, 1.5)])
def test_each_run_is_mended_by_its_own_fieldmap_which_has_a_noise_floor(bump, offset):
    rng, runs = np.random.default_rng(0), [(0.06, 1.5, 0), (0.12, bump, offset)]
    groups = [group(egg(*run) + rng.normal(0, 0.003, SHAPE), run[0], 0.05) for run in runs]
    groups += [group(3 * add_noise(egg(te, -a, -b), 0.015, rng), te, -0.05) for te, a, b in runs]
    links = [FieldLink((0, 2), (0,)), FieldLink((1, 3), (1,))]
    placed = place_groups(groups, [*map(Motion.none, groups)], links, align=True)
    for index, (te, size, _) in enumerate(runs):
        resampler = Resampler(groups[index].stacks[0], SHAPE, AFFINE, placed.fields[index])
        truth = egg(te)
        after, before = (
            np.linalg.norm((image - truth)[truth > 0.1])
            for image in (resampler.volume(0, placed.poses[index]), egg(te, size))
        )
        assert after < 0.45 * before
