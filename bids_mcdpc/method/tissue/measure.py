"""From a voxel's proposed fibres to the real ones, with the posterior of their values."""

from typing import NamedTuple

import numpy as np

from bids_mcdpc.method.clustering.proposals import Proposals
from bids_mcdpc.method.signal.measurement import Measurement
from bids_mcdpc.method.tissue.order import orientational_order
from bids_mcdpc.method.tissue.posterior import posterior_draws
from bids_mcdpc.method.tissue.selection import select_bundles
from bids_mcdpc.method.tissue.values import bundle_values
from bids_mcdpc.method.tissue.voxel_fit import VoxelFit, Workspace

_SURE = 1.645  # SD, for a probability of 95%
_THINNED = 31  # every so many draws show the orientational order well enough


class Bundles(NamedTuple):
    axes: np.ndarray  # (draws, bundles, 3)
    values: dict[str, np.ndarray]  # (draws, bundles)
    misfit: float
    doubt: float  # the factor by which that misfit raised the variances


def measure_bundles(
    space: Workspace, voxel: Measurement, solutions: np.ndarray, proposals: Proposals
) -> Bundles:
    fit, settings = VoxelFit(space, voxel, solutions), space.settings
    mode = select_bundles(fit, proposals, settings)
    if mode.parts.bundles:
        draws = posterior_draws(fit, mode)
        frames = draws.frames[draws.variant[::_THINNED]]
        order = orientational_order(draws.values[::_THINNED], frames)
        if order.mean() - _SURE * order.std() >= settings.min_order:
            thin = settings.thin_ddelta
            values = bundle_values(draws.values, space.echo_time, space.dimensions, thin)
            return Bundles(draws.axes, values, fit.misfit(draws.best), fit.doubt(draws.best))
    return Bundles(np.zeros((1, 0, 3)), {}, fit.misfit(mode), 1.0)
