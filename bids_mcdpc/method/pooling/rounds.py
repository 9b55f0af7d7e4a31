"""A scan's ``pooled`` maps: in turn, each voxel's evidence around μ, and μ from the neighbours'.

``pooled_maps`` learns the scan's grey matter, and sorts the voxels by whether their neighbourhood
prefers two-compartment fibres. ``Pooling`` then takes each kind through the rounds.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice, pairwise, starmap
from typing import Any, NamedTuple

import numpy as np

from bids_mcdpc.core.quantities import QUANTITIES, MapKey, of_kind
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.pooling import fit_state, neighbourhood
from bids_mcdpc.method.pooling.evidence import (
    Batch,
    Pooled,
    Sharing,
    evidence_of,
    fibre_shares,
    fit_freely,
    likelihood,
    pooled_from,
    widest_prior,
)
from bids_mcdpc.method.pooling.fit_state import (
    DIRECTION,
    STATE,
    Mapper,
    Reader,
    StoredStates,
    nominal_protocol,
)
from bids_mcdpc.method.pooling.hierarchy import (
    USUAL_SIZE,
    Gaussians,
    Hierarchy,
    make_hierarchy,
    noise_sharing,
    shared_size,
    size_evidence,
    smooth_terms,
)
from bids_mcdpc.method.pooling.neighbourhood import (
    MEAN,
    VARIANCE,
    FibreLattice,
    Quadratics,
    around_heaviest,
    make_lattice,
    neighbours_mean,
    new_links,
    sum_evidence,
)
from bids_mcdpc.method.tissue.compartments import (
    AMPLITUDE,
    DDELTA,
    GREY,
    INEFFICIENCY,
    INNER,
    LOGIT,
    OUTER,
    WATER,
    Compartments,
    fibre_values,
    tensor_weights,
)
from bids_mcdpc.method.tissue.priors import FREE_DIFFUSIVITY
from bids_mcdpc.method.tissue.signal import shortest_echo
from bids_mcdpc.method.tissue.voxel import Workspace
from bids_mcdpc.method.voxels import Maps, joined
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.physics.relaxation import Dimensions

Z90 = 1.6449
"""Half the width of a 90% interval, in SD."""
POOLED_DESCS = ("median", "voxelsd", "typicalsd", "noisesd", "data")
"""A value; the SD of its voxel's own error, of its bundle's, and of the part of that which changes
from scan to scan; and the share of a change in the truth that it shows."""
ROUNDS = 4
_NUDGE = 1e-4  # of θ, for the Jacobian of the quantities
_BLOCK = 1024  # voxels that are read and fitted at a time; with fewer, NumPy's calls cost most


def pooled_maps(
    read: Reader, positions: np.ndarray, voxel_size: np.ndarray, acquisition: Acquisition,
    settings: Settings, each: Mapper = map,
) -> tuple[Maps, dict[str, Any]]:  # fmt: skip
    """The ``pooled`` maps of the voxels at ``positions`` (voxels, 3), and facts on grey matter.

    ``read`` gives some rows of the fibre stage's maps. ``each`` may work through blocks of voxels
    on several threads, which changes no result.
    """
    nominal = nominal_protocol(read(slice(0, 1)), acquisition)
    keys = pooled_keys(nominal.dimensions)
    maps = {key: np.zeros((len(positions), settings.max_fibres), np.float32) for key in keys}
    spans = list(starmap(slice, pairwise([*range(0, len(positions), _BLOCK), len(positions)])))
    scan = StoredStates(read, spans, nominal, settings, each)
    directions, two_compartment, sharing, residuals, is_grey = (
        np.concatenate(columns)
        for columns in zip(*each(lambda span: _first_look(read(span)), spans), strict=True)
    )
    response, directions = _grey_matter(scan, is_grey), directions.reshape(len(positions), -1, 3)

    def lattice_of(rows: np.ndarray) -> FibreLattice:
        reach = voxel_size, settings.pool_reach, settings.pool_angle
        return make_lattice(directions[rows], positions[rows], *reach)

    if len(inside := np.flatnonzero(directions.any(axis=(1, 2)))):
        choices = around_heaviest(two_compartment[inside, None], lattice_of(inside))[0][:, 0] > 0.5
        for choice in np.unique(choices).tolist():
            rows = inside[choices == choice]
            pool = Pooling(scan, rows, lattice_of(rows), choice, response.values, maps)
            pool.run(sharing[rows], residuals[rows])
    return maps, response.facts(nominal)


def _first_look(maps: Maps) -> list[np.ndarray]:
    keys = DIRECTION, MapKey(STATE, "paired"), MapKey(STATE, "sharing"), MapKey(STATE, "residual")
    return [*(maps[key].copy() for key in keys), fit_state.is_grey(maps)]


def _grey_matter(scan: StoredStates, is_grey: np.ndarray) -> fit_state.Response:
    if len(rows := np.flatnonzero(is_grey)) < fit_state.FEWEST_GREY_VOXELS:
        return fit_state.Response(len(rows))
    used = np.isin(np.arange(len(is_grey)), rows[:: -(-len(rows) // fit_state.MOST)])
    sample = joined([
        {key: values[used[span]] for key, values in scan.read(span).items()}
        for span in scan.spans
        if used[span].any()
    ])  # fmt: skip
    return fit_state.learn_response(sample, len(rows), Workspace(scan.nominal, scan.settings))


# --- From θ to the maps' quantities, with their errors.


def pooled_names(dimensions: Dimensions) -> tuple[str, ...]:
    return of_kind("mean", "tissue", "surroundings", fitted=dimensions.names)


def pooled_keys(dimensions: Dimensions) -> list[MapKey]:
    descs = *POOLED_DESCS, "lower", "upper"
    return [MapKey("pooled", name, desc) for name in pooled_names(dimensions) for desc in descs]


def limits_of(name: str) -> tuple[float, float]:
    """Those of a quantity's interval. Noise can take ``fgrey`` below 0, and its means need that."""
    highest = FREE_DIFFUSIVITY if name == "daxon" else 1 if QUANTITIES[name].share else np.inf
    return -np.inf if name == "fgrey" or QUANTITIES[name].signed else 0, highest


def interval(name: str, median: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The two ends of the 90% interval: by a ratio, or else by a difference."""
    reach = Z90 * np.multiply.outer((-1, 1), sd)
    ends = median * np.exp(reach / median) if QUANTITIES[name].by_ratio else median + reach
    return np.asarray(np.clip(ends, *limits_of(name)))


class PooledValue(NamedTuple):
    values: np.ndarray  # (voxels, fibres)
    jacobian: np.ndarray  # (voxels, fibres, values of θ)

    def sd(self, covariances: np.ndarray) -> np.ndarray:
        return np.sqrt(np.abs(np.sum(self.jacobian @ covariances * self.jacobian, axis=2)))

    def share_shown(self, resolution: np.ndarray, scatter: np.ndarray) -> np.ndarray:
        """Of a change in it, along the way in which it differs most easily between voxels."""
        way = self.jacobian * scatter
        shown, true = (np.sum(s * way, axis=2) for s in (self.jacobian @ resolution, self.jacobian))
        return np.asarray(np.clip(shown / (true + 1e-30), 0, 1))


def quantities_at(
    theta: np.ndarray,
    compartments: Compartments,
    hierarchy: Hierarchy,
    nominal: Protocol,
    thin_ddelta: float,
    frequencies: tuple[float, ...] = (),
) -> dict[str, PooledValue]:
    """For voxels whose other values are these ``compartments``. The Jacobian is by differences."""
    fields, tissue = hierarchy.fields, hierarchy.is_tissue
    theta = np.clip(theta, hierarchy.low, hierarchy.high)
    # Values jump where a tensor becomes thin, so no nudge may cross that limit.
    shapes = np.zeros(len(tissue), bool)
    shapes[tissue] = np.tile(np.isin(fields, (INNER + DDELTA, OUTER + DDELTA)), hierarchy.n_fibres)
    nudges = np.where(shapes & (theta <= thin_ddelta), -_NUDGE, _NUDGE)
    nudged = hierarchy.by_fibre(theta[:, None] + nudges[:, None] * np.eye(len(tissue) + 1)[:, 1:])
    nudged, shares = nudged.transpose(3, 2, 0, 1), fibre_shares(compartments).T[..., None]
    points = np.repeat(compartments.values.T[..., None], len(tissue) + 1, axis=3)
    points[fields, :WATER] = nudged[:WATER]
    points[AMPLITUDE, WATER:] = np.sum(shares * nudged[WATER:], axis=1)
    points[AMPLITUDE, :WATER] = shares * np.maximum(1 - points[AMPLITUDE, WATER:].sum(0), 0.01)
    points[LOGIT, hierarchy.voxel.tensors == 1] = np.inf
    if LOGIT not in fields:
        points[OUTER:INEFFICIENCY, :WATER] = points[INNER:OUTER, :WATER]
    echo_time = shortest_echo(nominal.acquisition, nominal.dimensions)
    found = fibre_values(points, echo_time, nominal.dimensions, thin_ddelta, frequencies)
    grey = tensor_weights(points, echo_time)[:, GREY].sum(axis=0)
    found["fgrey"] = np.broadcast_to(grey, found.pop("weight").shape)
    tables = {name: table.swapaxes(0, 1) for name, table in found.items()}
    return {
        name: PooledValue(table[..., 0], (table[..., 1:] - table[..., :1]) / nudges[:, None])
        for name, table in tables.items()
    }


# --- The rounds.


@dataclass(eq=False)
class _Stratum:
    """The voxels of one block that have the same number of fibres."""

    hierarchy: Hierarchy
    rows: np.ndarray  # in the scan
    voxels: np.ndarray  # in the lattice
    fibres: np.ndarray
    pairs: np.ndarray
    compartments: Compartments = field(init=False)  # of the latest fits
    mu: np.ndarray = field(init=False)  # μ
    sharing: Sharing = field(init=False)


class Pooling:
    """The state between passes over some voxels. In a pass, strata write only their own rows."""

    def __init__(
        self, scan: StoredStates, rows: np.ndarray, lattice: FibreLattice, two_compartment: bool,
        grey: np.ndarray | None, maps: Maps,
    ) -> None:  # fmt: skip
        self.scan, self.lattice, self.grey, self.maps = scan, lattice, grey, maps
        nominal, counts = scan.nominal, np.diff(lattice.first_fibre)
        self.blocks = [list[_Stratum]() for _ in scan.spans]
        for span, strata in zip(scan.spans, self.blocks, strict=True):
            within = np.arange(*np.searchsorted(rows, (span.start, span.stop)))
            for k in np.unique(counts[within]).tolist():
                voxels = within[counts[within] == k]
                fibres = (lattice.first_fibre[voxels, None] + np.arange(k)).ravel()
                pairs = (lattice.first_pair[voxels, None] + np.arange(k * k)).ravel()
                hierarchy = make_hierarchy(
                    k, two_compartment, nominal.dimensions, nominal.fits_efficiency
                )
                strata.append(_Stratum(hierarchy, rows[voxels], voxels, fibres, pairs))
        self.single = make_hierarchy(
            1, two_compartment, nominal.dimensions, nominal.fits_efficiency
        )
        space = Workspace(nominal, scan.settings)
        self.terms = smooth_terms(nominal.select(space.repeats.firsts))
        self.frequencies = space.frequencies
        self.summaries = np.zeros((len(lattice.axes), 4, len(self.single.fields)), np.float32)
        d, firsts = self.single.width, (lattice.first_pair, lattice.first_fibre)
        self.evidence = Quadratics(*(np.zeros((f[-1], d * d + d), np.float32) for f in firsts))

    def run(self, denoised: np.ndarray, residuals: np.ndarray) -> None:
        """Fill in the maps, given each voxel's ``sharing`` and ``residual`` from its fit state."""
        shown = noise_sharing(*around_heaviest(residuals, self.lattice))
        self.find_borders(denoised, np.maximum(shown / denoised, 1))
        self.for_each(partial(self.start, np.maximum(shown, denoised)))
        for done in range(1, ROUNDS):
            self.fit_each(self.take_evidence)
            self.for_each(self.update)
            if done == 1:
                self.size_shared_error()
        self.conclude()

    def for_each(self, step: Callable[[_Stratum], None]) -> None:
        list(self.scan.each(lambda strata: list(map(step, strata)), self.blocks))

    def fit_each(self, step: Callable[[_Stratum, Batch], None]) -> None:
        def fit_block(index: int) -> None:
            for stratum, batch in self._batches(index):
                step(stratum, batch)

        list(self.scan.each(fit_block, [i for i, strata in enumerate(self.blocks) if strata]))

    def _batches(self, index: int) -> Iterator[tuple[_Stratum, Batch]]:
        read, spans, nominal, settings, _ = self.scan
        maps, space = read(spans[index]), Workspace(nominal, settings)
        for stratum in self.blocks[index]:
            rows = stratum.rows - spans[index].start
            if not hasattr(stratum, "compartments"):
                stratum.compartments = fit_state.compartments_in(
                    maps, rows, stratum.hierarchy.n_fibres
                )
            calibration = fit_state.calibration_in(maps, rows)
            protocols = calibration.protocols(nominal.acquisition, nominal.dimensions)
            blocks = list(
                map(space.blocks, islice(protocols, len(rows) if calibration.arrays else 1))
            )
            data = fit_state.rows_in(maps, rows)
            yield stratum, Batch(stratum.hierarchy, self.grey, *data, blocks, space.scratch)

    def _mean_around(self, stratum: _Stratum, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return neighbours_mean(table, self.lattice, self.summaries, stratum.voxels)

    def find_borders(self, denoised: np.ndarray, correlated: np.ndarray) -> None:
        """From each voxel's own fit to the summaries that weigh neighbours.

        Noise that is ``correlated`` beyond what denoising explains averages out that much less.
        """
        singles = np.zeros_like(self.summaries)

        def alone(stratum: _Stratum, batch: Batch) -> None:
            stratum.compartments, posterior = fit_freely(batch, stratum.compartments, None)
            sharing = denoised[stratum.voxels]
            singles[stratum.fibres] = neighbourhood.own_summaries(
                posterior, stratum.hierarchy, sharing
            )

        def average(last: np.ndarray, near: FibreLattice, stratum: _Stratum) -> None:
            found = neighbourhood.averaged(
                stratum.voxels, stratum.hierarchy.n_fibres, singles, last, near
            )
            found[:, VARIANCE] *= np.repeat(correlated[stratum.voxels], stratum.hierarchy.n_fibres)[
                :, None
            ]
            found[:, VARIANCE] += least[stratum.fibres]
            self.summaries[stratum.fibres] = found

        self.fit_each(alone)
        scatter = self.single.scatter[self.single.is_tissue]
        averaging, least = neighbourhood.texture(singles, self.lattice, scatter)
        singles[:, VARIANCE] += averaging
        self.summaries[:] = singles
        self.summaries[:, VARIANCE] += least
        for reach in neighbourhood.STAGES:
            self.for_each(partial(average, self.summaries.copy(), self.lattice.nearest(reach)))

    def start(self, noise_sharing: np.ndarray, stratum: _Stratum) -> None:
        """A first μ, and what each fibre shares with its neighbourhood."""
        hierarchy, size = stratum.hierarchy, len(stratum.rows)
        mu = np.zeros((size, len(hierarchy.mean)))
        mu[:, hierarchy.is_tissue] = self.summaries[stratum.fibres, MEAN].reshape(size, -1)
        stratum.mu = np.clip(mu, hierarchy.low, hierarchy.high)
        counts = self._mean_around(stratum, self._new_table(0))[1]
        noise = np.minimum(noise_sharing[stratum.voxels], counts[:, 0])
        usual = np.full(counts.shape, USUAL_SIZE)
        stratum.sharing = Sharing(counts, usual, noise[:, None])

    def take_evidence(self, stratum: _Stratum, batch: Batch) -> None:
        linear = likelihood(batch, stratum.compartments, stratum.mu, stratum.sharing, self.terms)
        found = evidence_of(linear, stratum.mu, stratum.hierarchy, stratum.sharing.voxels)
        self.evidence.joint[stratum.pairs], self.evidence.single[stratum.fibres] = found

    def update(self, stratum: _Stratum) -> None:
        stratum.mu = self._pooled(stratum).mu

    def _pooled(self, stratum: _Stratum) -> Pooled:
        hierarchy, own = stratum.hierarchy, self.evidence.joint[stratum.pairs]
        sums = np.zeros_like(own).reshape(
            len(stratum.rows), hierarchy.n_fibres, hierarchy.n_fibres, -1
        )
        links = new_links(self.lattice, hierarchy.n_fibres)
        sum_evidence(sums, stratum.voxels, self.evidence, self.summaries, self.lattice, links)
        return pooled_from(sums, own, stratum.mu, hierarchy, stratum.sharing.voxels)

    def size_shared_error(self) -> None:
        """From the neighbourhood's mean residual, as far as no μ would take it away."""
        terms = self.terms
        table = self._new_table(len(terms.isotropic) + len(terms.directed) + 2)

        def weigh(stratum: _Stratum, batch: Batch) -> None:
            linear = likelihood(
                batch, stratum.compartments, stratum.mu, stratum.sharing, terms, True
            )
            prior, first = np.zeros(linear.information.shape), -stratum.mu.shape[1]
            counts = stratum.sharing.voxels
            prior[:, first:, first:] = np.linalg.inv(widest_prior(stratum.hierarchy, counts))
            means, covariances = linear.posterior(prior)
            weights = Gaussians(means[:, :first], covariances[:, :first, :first])
            table[stratum.fibres] = size_evidence(weights, terms, counts)

        def size(stratum: _Stratum) -> None:
            size = shared_size(self._mean_around(stratum, table)[0])
            stratum.sharing = stratum.sharing._replace(size=size)

        self.fit_each(weigh)
        self.for_each(size)

    def conclude(self) -> None:
        """A fibre has its neighbourhood's mean, plus what its own fit has more than the others'.

        Whatever bias a single voxel's fit has, its neighbours have too, and so it cancels.
        """
        names = pooled_names(self.scan.nominal.dimensions)
        departures, influences = self._new_table(self.single.width), self._new_table(2 * len(names))

        def depart(stratum: _Stratum, batch: Batch) -> None:
            self.take_evidence(stratum, batch)
            stratum.compartments, own = fit_freely(batch, stratum.compartments, stratum.mu)
            departures[stratum.fibres] = (own.means - stratum.mu).reshape(len(stratum.fibres), -1)
            apart = np.sqrt(1 - 1 / stratum.sharing.voxels)
            for name, quantity in self._quantities(stratum, own.means).items():
                self._write(stratum, name, voxelsd=apart * quantity.sd(own.covariances))

        def write(stratum: _Stratum) -> None:
            pooled, usual = self._pooled(stratum), self._mean_around(stratum, departures)[0]
            own = departures[stratum.fibres].reshape(usual.shape) - usual
            found = self._quantities(stratum, pooled.mean.means + own.reshape(len(own), -1))
            for index, name in enumerate(names):
                median, shared = found[name].values, found[name].sd(pooled.mean.covariances)
                voxel = self.maps[MapKey("pooled", name, "voxelsd")][
                    stratum.rows, : shared.shape[1]
                ]
                lower, upper = interval(name, median, np.hypot(voxel, shared))
                data = found[name].share_shown(pooled.resolution, stratum.hierarchy.scatter)
                self._write(stratum, name, median=median, lower=lower, upper=upper)
                self._write(stratum, name, typicalsd=shared, data=data)
                moved = np.ravel(found[name].jacobian @ pooled.influence[..., None])
                influences[stratum.fibres, index :: len(names)] = np.column_stack([moved, moved**2])

        def measure_noise(stratum: _Stratum) -> None:
            """That of the neighbourhood's mean, from the scatter of its voxels' influence on it."""
            moments, counts = self._mean_around(stratum, influences)
            for index, name in enumerate(names):
                mean, square = np.moveaxis(moments[..., index :: len(names)], 2, 0)
                variance = np.maximum(square - mean**2, 0) * stratum.sharing.noise / counts
                self._write(stratum, name, noisesd=np.sqrt(variance))

        self.fit_each(depart)
        self.for_each(write)
        self.for_each(measure_noise)

    def _new_table(self, columns: int) -> np.ndarray:
        return np.zeros((len(self.lattice.axes), columns), np.float32)

    def _quantities(self, stratum: _Stratum, theta: np.ndarray) -> dict[str, PooledValue]:
        nominal, thin = self.scan.nominal, self.scan.settings.thin_ddelta
        return quantities_at(
            theta, stratum.compartments, stratum.hierarchy, nominal, thin, self.frequencies
        )

    def _write(self, stratum: _Stratum, name: str, **tables: np.ndarray) -> None:
        for desc, table in tables.items():
            self.maps[MapKey("pooled", name, desc)][stratum.rows, : table.shape[1]] = table
