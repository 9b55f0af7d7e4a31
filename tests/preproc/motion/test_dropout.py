import numpy as np
import pytest
from scipy.special import expit

from benchmarks.objects import uniform_object
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.preproc.denoise import denoise
from bids_mcdpc.preproc.motion import estimate_motion
from bids_mcdpc.preproc.resampling import Group, Stack
from bids_mcdpc.simulate.protocols import protocol, spread_axes
from bids_mcdpc.simulate.tissue import add_noise, white_matter

# Two shells are too small for a slice to be compared with its peers.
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
