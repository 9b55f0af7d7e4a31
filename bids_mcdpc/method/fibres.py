"""MC-DPC: from each voxel's solutions to its fibres, and their maps.

The published method clusters the solutions' thin components. The default method takes these steps:

1. ``propose``: the density peaks of the solutions' components.
2. ``make_voxel``: the signal in the tissue model's units, and starts for its fits.
3. ``Selector``: the noise, the fibres that the signal confirms, and the mode of each variant.
4. ``posterior_of``: draws of each value, over the variants of the model.
5. ``corrected_estimates``: the maps' values, from those draws and the clusters' means.
6. ``fit_state_of``: what pooling needs to fit the voxel again.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.clustering import (
    ClusterMeans,
    Clusters,
    Estimates,
    Points,
    Proposals,
    bootstrap_estimates,
    cluster_means,
    gather_points,
    kruskal_wallis,
    memberships,
    no_clusters,
    propose,
    published_clusters,
)
from bids_mcdpc.method.pooling.fit_state import FitState, as_maps, fit_state_of
from bids_mcdpc.method.tissue.compartments import mcdpc_names, sm_names
from bids_mcdpc.method.tissue.posterior import (
    Mode,
    Posterior,
    corrected_estimates,
    mode_in,
    posterior_of,
)
from bids_mcdpc.method.tissue.priors import FULL
from bids_mcdpc.method.tissue.selection import Selector
from bids_mcdpc.method.tissue.voxel import Voxel, Workspace, make_voxel
from bids_mcdpc.method.voxels import (
    Maps,
    Measurement,
    Solutions,
    Voxels,
    grouped,
    measurements,
    neighbour_scatters,
)
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.components import at_frequency
from bids_mcdpc.physics.protocol import Protocol

_BLOCK = 32  # voxels, whose draws the cache can hold


class VoxelFibres(NamedTuple):
    """All that is known of one voxel's fibres, heaviest first."""

    points: Points
    clusters: Clusters
    mode: Mode | None = None  # the tissue model's likeliest
    means: ClusterMeans = ClusterMeans(np.zeros((0, 1, 3)), np.zeros((0, 1, 1)))
    estimates: Estimates = Estimates(np.zeros((0, 3)), *np.zeros((7, 0, 1)))
    state: FitState | None = None  # for pooling


def workspace_for(solutions: Solutions, acquisition: Acquisition, settings: Settings) -> Workspace:
    nominal = Protocol.nominal(acquisition, solutions.dimensions, solutions.calibration.real_pulses)
    return Workspace(nominal, settings)


def voxel_fibres(
    solutions: Solutions, odf: Maps, voxels: Voxels, space: Workspace
) -> Iterator[tuple[int, VoxelFibres]]:
    """The row and the fibres of each voxel that was fitted."""
    peaks = np.maximum(odf[MapKey("odf", "count")], odf[MapKey("odf", "shcount")])
    acquisition, settings = space.nominal.acquisition, space.settings
    tested = []
    for v, measurement in measurements(voxels, acquisition, solutions, settings):
        if settings.method == "default" and solutions.fitted[v]:
            tested.append((v, measurement, solutions.rows[v]))
        else:
            plain = at_frequency(solutions.rows[v], space.frequencies[0])
            yield v, _heaviest_first(_published(space, plain, int(peaks[v])))
    if not tested:
        return
    selector = Selector(space)
    for start in range(0, len(tested), _BLOCK):
        rows, *given = zip(*tested[start : start + _BLOCK], strict=True)
        yield from zip(rows, map(_heaviest_first, _tested(selector, *given)), strict=True)


def _tested(
    selector: Selector, measured: Sequence[Measurement], solutions: Sequence[np.ndarray]
) -> list[VoxelFibres]:
    """All voxels take a step before any takes the next, so that its code stays in the cache."""
    space, settings = selector.space, selector.space.settings
    thinnest = [at_frequency(own, space.lowest_frequency) for own in solutions]
    points = [gather_points(own, 0) for own in thinnest]
    proposals = [propose(own, settings) for own in points]
    if space.dimensions.frequency:  # the stated one changes the fibres' values, and not the fibres
        stated = (at_frequency(own, space.frequencies[0]) for own in solutions)
        points = [gather_points(own, 0, low) for own, low in zip(stated, thinnest, strict=True)]
    voxels = list(
        map(partial(make_voxel, space), measured, solutions, neighbour_scatters(measured))
    )
    fits = list(map(partial(_selected, selector), measured, voxels, proposals))
    found, posteriors = list[VoxelFibres](), {}
    for own, (*_, graph), (full, posterior, state) in zip(points, proposals, fits, strict=True):
        if posterior:
            posteriors[len(found)], axes = posterior, posterior.mean_axes
            clusters = Clusters(memberships(own, axes, settings), axes, graph)
            found.append(VoxelFibres(own, clusters, posterior.best, state=state))
        else:
            found.append(VoxelFibres(own, no_clusters(own, graph), full, state=state))
    for alike in grouped(len(own.clusters.centres) for own in found):
        if alike[0] in posteriors:
            clustered = [found[v].clusters for v in alike]
            means = cluster_means([points[v] for v in alike], clustered, space.dimensions)
            estimates = corrected_estimates(space, means, [posteriors[v] for v in alike])
            for place, (v, *fields) in enumerate(zip(alike, *estimates, strict=True)):
                found[v] = found[v]._replace(means=means.take(place), estimates=Estimates(*fields))
    return found


def _selected(
    selector: Selector, measurement: Measurement, voxel: Voxel, proposals: Proposals
) -> tuple[Mode, Posterior | None, FitState]:
    work, noise = selector.run(voxel, measurement.protocol, proposals)
    full = mode_in(selector.space, work, FULL)
    posterior = posterior_of(selector.space, measurement, work, noise, full)
    return full, posterior, fit_state_of(work, noise, full, posterior)


def _published(space: Workspace, solutions: np.ndarray, peaks: int) -> VoxelFibres:
    points = gather_points(solutions, space.settings.thin_ddelta)
    clusters = published_clusters(points, peaks, space.settings)
    if not len(clusters.centres):
        return VoxelFibres(points, clusters)
    means = cluster_means([points], [clusters], space.dimensions).take(0)
    return VoxelFibres(points, clusters, None, means, bootstrap_estimates(means))


def _heaviest_first(found: VoxelFibres) -> VoxelFibres:
    points, clusters, mode, means, estimates, state = found
    if (weights := estimates.median[:, 0].tolist()) == sorted(weights, reverse=True):
        return found
    order = np.argsort(-estimates.median[:, 0], kind="stable")
    labels = np.append(np.argsort(order), -1)[clusters.labels]
    clusters = Clusters(labels, clusters.centres[order], clusters.graph)
    means = means.take(order)
    state = state and state._replace(compartments=state.compartments.take(order.tolist()))
    return VoxelFibres(points, clusters, mode, means, estimates.reordered(order), state)


def fibre_maps(
    solutions: Solutions, odf: Maps, voxels: Voxels, acquisition: Acquisition, settings: Settings
) -> Maps:
    """The per-fibre maps. Absent fibres hold 0, and absent pairs a p-value of 1."""
    tested, size, most = settings.method == "default", len(solutions), settings.max_fibres
    theirs = [("mcdpc", name) for name in mcdpc_names(solutions.dimensions)]
    every = theirs + [("sm", name) for name in sm_names(solutions.dimensions)] * tested
    pairs = list(combinations(range(most), 2)) or [(0, 1)]
    count, misfit, efficiency = np.zeros((3, size))
    direction, (cone, cone90) = np.zeros((size, most, 3)), np.zeros((2, size, most))
    values = {desc: np.zeros((size, most, len(every))) for desc in ("median", "lower", "upper")}
    values |= {"iqr": np.zeros((size, most, len(theirs))), "pkruskal": np.ones((size, len(theirs)))}
    values["pdiff"] = np.ones((size, len(pairs), len(every)))
    values["pmannwhitney"] = np.ones((size, len(pairs), len(theirs)))

    space, states = workspace_for(solutions, acquisition, settings), {}
    for v, (*_, mode, means, found, state) in voxel_fibres(solutions, odf, voxels, space):
        if state:
            states[v] = state
        if mode:
            misfit[v], efficiency[v] = mode.misfit, mode.compartments.efficiency
        count[v] = k = len(found.direction)
        if k == 0:
            continue
        direction[v, :k], cone[v, :k], cone90[v, :k] = found.direction, found.cone, found.cone90
        for desc in ("median", "iqr", "lower", "upper"):
            values[desc][v, :k] = getattr(found, desc)
        for p, (a, b) in enumerate(pairs):
            if b < k:
                values["pdiff"][v, p] = found.pdiff[a, b]
                values["pmannwhitney"][v, p] = kruskal_wallis(means.values[[a, b]])
        if k > 1:  # for two fibres, both tests are the same
            pair = values["pmannwhitney"][v, 0]
            values["pkruskal"][v] = pair if k == 2 else kruskal_wallis(means.values)

    direction *= np.where(direction[..., 2:] < 0, -1, 1)
    b0_angle = np.degrees(np.arctan2(np.hypot(*direction.T[:2]).T, np.abs(direction[..., 2])))
    maps = {
        MapKey("mcdpc", "count"): count,
        MapKey("mcdpc", "direction"): direction.reshape(size, 3 * most),
        MapKey("mcdpc", "peaks"): (direction * values["median"][..., :1]).reshape(size, 3 * most),
        MapKey("mcdpc", "cone"): cone,
        MapKey("mcdpc", "cone", "upper"): cone90,
        MapKey("mcdpc", "b0angle"): b0_angle,
    }
    for desc, table in values.items():
        maps |= {MapKey(*every[q], desc): table[..., q] for q in range(table.shape[-1])}
    if tested:
        maps[MapKey("sm", "misfit")] = misfit
        maps |= as_maps(states, solutions, space)
        if solutions.calibration.efficiency is not None:
            maps[MapKey("sm", "efficiency")] = efficiency
    return {key: table.astype(np.float32) for key, table in maps.items()}
