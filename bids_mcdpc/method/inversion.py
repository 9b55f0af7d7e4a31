"""The Monte-Carlo inversion: from each voxel's signal to its bootstrap solutions."""

import numpy as np

from bids_mcdpc.method.acquisition import Acquisition
from bids_mcdpc.method.candidates import make_ranges
from bids_mcdpc.method.components import N_FIELDS, WEIGHT
from bids_mcdpc.method.dimensions import choose_dimensions
from bids_mcdpc.method.kernel import make_design
from bids_mcdpc.method.measurement import measurements
from bids_mcdpc.method.published_search import PublishedSearch
from bids_mcdpc.method.results import Solutions, Voxels
from bids_mcdpc.method.settings import Settings


def invert(voxels: Voxels, acquisition: Acquisition, settings: Settings) -> Solutions:
    """Solve S = K w, w ≥ 0, for each voxel and each bootstrap replicate, on one thread."""
    dimensions, _ = choose_dimensions(acquisition, settings.dimensions)
    design = make_design(acquisition, dimensions)
    search = PublishedSearch(settings, make_ranges(settings, dimensions), design.shape[1])
    shape = (len(voxels), settings.n_bootstraps, settings.max_components, N_FIELDS)
    components = np.zeros(shape, np.float32)
    for v, voxel in measurements(voxels, acquisition, design, settings):
        rng = np.random.default_rng([settings.random_seed, int(voxels.ids[v])])
        search.run(components[v], voxel.design, voxel.signal, rng)
        components[v, ..., WEIGHT] *= voxel.scale
    return Solutions(components, dimensions)
