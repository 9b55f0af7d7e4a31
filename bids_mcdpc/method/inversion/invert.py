"""The Monte-Carlo inversion: from each voxel's signal to its bootstrap solutions."""

import numpy as np

from bids_mcdpc.method.encoding.acquisition import Acquisition
from bids_mcdpc.method.encoding.components import N_FIELDS, WEIGHT
from bids_mcdpc.method.encoding.dimensions import choose_dimensions
from bids_mcdpc.method.encoding.kernel import make_design
from bids_mcdpc.method.encoding.repeats import Repeats
from bids_mcdpc.method.inversion.candidates import make_ranges
from bids_mcdpc.method.inversion.default_search import DefaultSearch
from bids_mcdpc.method.inversion.published_search import PublishedSearch
from bids_mcdpc.method.inversion.restoration import Restorer
from bids_mcdpc.method.numerics.simd import padded
from bids_mcdpc.method.results import Solutions, Voxels
from bids_mcdpc.method.settings import Settings
from bids_mcdpc.method.signal.measurement import measurements


def invert(voxels: Voxels, acquisition: Acquisition, settings: Settings) -> Solutions:
    """Solve S = K w, w ≥ 0, for each voxel and each bootstrap replicate, on one thread."""
    dimensions, _ = choose_dimensions(acquisition, settings.dimensions)
    ranges = make_ranges(settings, dimensions)
    restorer = Restorer(settings, ranges, acquisition)
    search: PublishedSearch | DefaultSearch
    if settings.method == "published":
        search = PublishedSearch(settings, ranges, padded(len(acquisition)))
    else:
        repeats = Repeats(make_design(acquisition, dimensions))
        search = DefaultSearch(settings, ranges, restorer.problem, repeats)
    shape = (len(voxels), settings.n_bootstraps, settings.max_components, N_FIELDS)
    components = np.zeros(shape, np.float32)
    for v, voxel in measurements(voxels, acquisition, dimensions, settings):
        rng = np.random.default_rng([settings.random_seed, int(voxels.ids[v])])
        search.run(components[v], voxel.design, restorer.restored_signal(voxel, rng), rng)
        components[v, ..., WEIGHT] *= voxel.scale
    return Solutions(components, dimensions)
