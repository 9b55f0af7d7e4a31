"""The simulator's cylinders and spheres, against walkers that bounce off walls."""

import numpy as np
import pytest

from bids_mcdpc import Acquisition
from bids_mcdpc.physics.spectra import GYROMAGNETIC_RATIO
from bids_mcdpc.simulate.protocols import sine_waveform
from bids_mcdpc.simulate.tissue import CELL_DIFFUSIVITY, Tissue, component

DURATION, STEPS, WALKERS = 0.02, 4, 6000  # steps for each sample of a waveform
WAVEFORMS = np.array([sine_waveform(DURATION, k, 500) for k in ((1,), (3,), (6,), (1, 2, 3))])


def walk(radius, closed):
    """The signal of each waveform, between walls that close the last so many axes."""
    rng, dt = np.random.default_rng(0), DURATION / WAVEFORMS.shape[1] / STEPS
    places = rng.normal(size=(3, WALKERS))
    within, phases = places[-closed:], np.zeros((len(WAVEFORMS), WALKERS))
    within *= radius * rng.random(WALKERS) ** (1 / closed) / np.linalg.norm(within, axis=0)
    for gradients in np.repeat(WAVEFORMS, STEPS, axis=1).swapaxes(0, 1):
        places += rng.normal(0, np.sqrt(2e3 * CELL_DIFFUSIVITY * dt), places.shape)
        within *= np.minimum(2 * radius / np.linalg.norm(within, axis=0) - 1, 1)
        phases += GYROMAGNETIC_RATIO * 1e-6 * dt * gradients @ places
    return np.cos(phases).mean(axis=1)


@pytest.mark.parametrize("radius", [2.5, 6.0])
@pytest.mark.parametrize("closed", [2, 3])
def test_walls_slow_water_as_they_do_in_a_random_walk(radius, closed):
    if closed == 3:
        tissue = Tissue((), component(1, 0), cells=radius)
    else:
        axon = np.array([[CELL_DIFFUSIVITY, 0, 1, 0, 0, 0, 0, 1]])
        tissue = Tissue((axon,), np.zeros((0, 8)), radius=radius)
    acquisition = Acquisition.from_waveforms(WAVEFORMS, DURATION / WAVEFORMS.shape[1])
    walked, simulated = walk(radius, closed), tissue.signal(acquisition)
    np.testing.assert_allclose(-np.log(simulated), -np.log(walked), rtol=0.12, atol=0.002)
    assert simulated[0] > simulated[2] + 0.1
