"""The Monte-Carlo inversion: from each voxel's signal to its bootstrap solutions."""

from dataclasses import replace

import numpy as np

from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.inversion.candidates import make_ranges
from bids_mcdpc.method.inversion.default_search import DefaultSearch
from bids_mcdpc.method.inversion.published_search import PublishedSearch
from bids_mcdpc.method.inversion.restoration import PolarityRestoration
from bids_mcdpc.method.voxels import Solutions, Voxels, measurements
from bids_mcdpc.numerics.simd import padded
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.components import N_FIELDS, WEIGHT
from bids_mcdpc.physics.kernel import Repeats
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.physics.relaxation import can_be_spin_echo, choose_dimensions


def invert(voxels: Voxels, acquisition: Acquisition, settings: Settings) -> Solutions:
    """Solve S = K w, w ≥ 0, for each voxel and each bootstrap replicate, on one thread."""
    dimensions, _ = choose_dimensions(acquisition, settings.dimensions)
    real = settings.real_pulses and can_be_spin_echo(acquisition)
    nominal = Protocol.nominal(acquisition, dimensions, real)
    ranges = make_ranges(settings, dimensions)
    restoration = PolarityRestoration(settings, ranges, nominal)
    search: PublishedSearch | DefaultSearch
    if settings.method == "published":
        search = PublishedSearch(settings, ranges, padded(len(acquisition)))
    else:
        search = DefaultSearch(settings, ranges, restoration.problem, Repeats(nominal.design))
    shape = (len(voxels), settings.n_bootstraps, settings.max_components, N_FIELDS)
    components = np.zeros(shape, np.float32)
    real, efficiency = nominal.pulses.real, np.full(len(voxels), nominal.pulses.efficiency)
    calibration = replace(
        voxels.calibration, real_pulses=real, b1=voxels.calibration.b1 if real else None
    )
    given = Solutions(components, dimensions, calibration)
    # Python is slow just after a search has emptied the caches, so all that can wait does.
    measured = dict(measurements(voxels, acquisition, given, settings))
    scales = np.ones(len(voxels), np.float32)
    rngs = [np.random.default_rng([settings.random_seed, int(voxels.ids[v])]) for v in measured]
    for (v, voxel), rng in zip(measured.items(), rngs, strict=True):
        voxel, signal = restoration.restore(voxel, rng)
        search.run(components[v], voxel, signal, rng)
        scales[v], efficiency[v] = voxel.scale, voxel.protocol.pulses.efficiency
    components[..., WEIGHT] *= scales[:, None, None]
    if nominal.fits_efficiency:
        calibration = replace(calibration, efficiency=efficiency)
    return Solutions(components, dimensions, calibration)
