"""Pooling: in turn, each voxel's evidence from a fit around μ, and μ from the neighbours'."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import numpy as np

from bids_mcdpc.method.pooling import borders, kept, shared_error
from bids_mcdpc.method.pooling.evidence import Pooled, evidence_of, pooled_from, widest_prior
from bids_mcdpc.method.pooling.hierarchy import Gaussians, Hierarchy, make_hierarchy
from bids_mcdpc.method.pooling.kept import Scan
from bids_mcdpc.method.pooling.linearised import Sharing, likelihood
from bids_mcdpc.method.pooling.neighbourhood import (
    MEAN,
    VARIANCE,
    Lattice,
    Quadratics,
    around_heaviest,
    neighbours_mean,
    new_links,
    sum_evidence,
)
from bids_mcdpc.method.pooling.pooled_values import Quantity, interval, pooled_names, quantities_at
from bids_mcdpc.method.pooling.refit import Batch, fit_freely
from bids_mcdpc.method.results import MapKey, Maps
from bids_mcdpc.method.tissue.parts import Parts
from bids_mcdpc.method.tissue.voxel import Workspace

ROUNDS = 4


@dataclass(eq=False)
class _Group:
    """The voxels of one block that have the same number of bundles."""

    hierarchy: Hierarchy
    rows: np.ndarray  # in the scan
    voxels: np.ndarray  # in the lattice
    fibres: np.ndarray
    pairs: np.ndarray
    parts: Parts = field(init=False)  # of the latest fits
    typical: np.ndarray = field(init=False)  # μ
    sharing: Sharing = field(init=False)


class Pool:
    """The state between passes over some voxels. In a pass, groups write only their own rows."""

    def __init__(
        self, scan: Scan, rows: np.ndarray, lattice: Lattice, paired: bool,
        grey: np.ndarray | None, maps: Maps,
    ) -> None:  # fmt: skip
        self.scan, self.lattice, self.grey, self.maps = scan, lattice, grey, maps
        nominal, counts = scan.nominal, np.diff(lattice.first_fibre)
        self.blocks = [list[_Group]() for _ in scan.spans]
        for span, groups in zip(scan.spans, self.blocks, strict=True):
            within = np.arange(*np.searchsorted(rows, (span.start, span.stop)))
            for k in np.unique(counts[within]).tolist():
                voxels = within[counts[within] == k]
                fibres = (lattice.first_fibre[voxels, None] + np.arange(k)).ravel()
                pairs = (lattice.first_pair[voxels, None] + np.arange(k * k)).ravel()
                hierarchy = make_hierarchy(k, paired, nominal.dimensions, nominal.fits_efficiency)
                groups.append(_Group(hierarchy, rows[voxels], voxels, fibres, pairs))
        self.single = make_hierarchy(1, paired, nominal.dimensions, nominal.fits_efficiency)
        distinct = nominal.select(Workspace(nominal, scan.settings).repeats.firsts)
        self.terms = shared_error.smooth_terms(distinct)
        self.summaries = np.zeros((len(lattice.axes), 4, len(self.single.fields)), np.float32)
        d, firsts = self.single.width, (lattice.first_pair, lattice.first_fibre)
        self.evidence = Quadratics(*(np.zeros((f[-1], d * d + d), np.float32) for f in firsts))

    def run(self, denoised: np.ndarray, residuals: np.ndarray) -> None:
        """Fill in the maps, given each voxel's ``sharing`` and ``residual`` as they were kept."""
        shown = shared_error.noise_sharing(*around_heaviest(residuals, self.lattice))
        self.find_borders(denoised, np.maximum(shown / denoised, 1))
        self.for_each(partial(self.start, np.maximum(shown, denoised)))
        for done in range(1, ROUNDS):
            self.fit_each(self.take_evidence)
            self.for_each(self.update)
            if done == 1:
                self.size_shared_error()
        self.conclude()

    def for_each(self, step: Callable[[_Group], None]) -> None:
        list(self.scan.each(lambda groups: list(map(step, groups)), self.blocks))

    def fit_each(self, step: Callable[[_Group, Batch], None]) -> None:
        def fit_block(index: int) -> None:
            for group, batch in self._batches(index):
                step(group, batch)

        list(self.scan.each(fit_block, [i for i, groups in enumerate(self.blocks) if groups]))

    def _batches(self, index: int) -> Iterator[tuple[_Group, Batch]]:
        read, spans, nominal, settings, _ = self.scan
        maps, space = read(spans[index]), Workspace(nominal, settings)
        for group in self.blocks[index]:
            rows = group.rows - spans[index].start
            if not hasattr(group, "parts"):
                group.parts = kept.parts_in(maps, rows, group.hierarchy.bundles)
            played = kept.played_in(maps, rows)
            protocols = played.protocols(nominal.acquisition, nominal.dimensions)
            blocks = list(map(space.blocks, islice(protocols, len(rows) if played.arrays else 1)))
            data = kept.rows_in(maps, rows)
            yield group, Batch(group.hierarchy, self.grey, *data, blocks, space.scratch)

    def _mean_around(self, group: _Group, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return neighbours_mean(table, self.lattice, self.summaries, group.voxels)

    def find_borders(self, denoised: np.ndarray, correlated: np.ndarray) -> None:
        """From each voxel's own fit to the summaries that weigh neighbours.

        Noise that is ``correlated`` beyond what denoising explains averages out that much less.
        """
        singles = np.zeros_like(self.summaries)

        def alone(group: _Group, batch: Batch) -> None:
            group.parts, posterior = fit_freely(batch, group.parts, None)
            sharing = denoised[group.voxels]
            singles[group.fibres] = borders.own_summaries(posterior, group.hierarchy, sharing)

        def average(last: np.ndarray, near: Lattice, group: _Group) -> None:
            found = borders.averaged(group.voxels, group.hierarchy.bundles, singles, last, near)
            found[:, VARIANCE] *= np.repeat(correlated[group.voxels], group.hierarchy.bundles)[
                :, None
            ]
            found[:, VARIANCE] += least[group.fibres]
            self.summaries[group.fibres] = found

        self.fit_each(alone)
        scatter = self.single.scatter[self.single.is_tissue]
        averaging, least = borders.texture(singles, self.lattice, scatter)
        singles[:, VARIANCE] += averaging
        self.summaries[:] = singles
        self.summaries[:, VARIANCE] += least
        for reach in borders.STAGES:
            self.for_each(partial(average, self.summaries.copy(), self.lattice.nearest(reach)))

    def start(self, noise_sharing: np.ndarray, group: _Group) -> None:
        """A first μ, and what each fibre shares with its neighbourhood."""
        hierarchy, size = group.hierarchy, len(group.rows)
        typical = np.zeros((size, len(hierarchy.mean)))
        typical[:, hierarchy.is_tissue] = self.summaries[group.fibres, MEAN].reshape(size, -1)
        group.typical = np.clip(typical, hierarchy.low, hierarchy.high)
        counts = self._mean_around(group, self._new_table(0))[1]
        noise = np.minimum(noise_sharing[group.voxels], counts[:, 0])
        usual = np.full(counts.shape, shared_error.USUAL_SIZE)
        group.sharing = Sharing(counts, usual, noise[:, None])

    def take_evidence(self, group: _Group, batch: Batch) -> None:
        linear = likelihood(batch, group.parts, group.typical, group.sharing, self.terms)
        found = evidence_of(linear, group.typical, group.hierarchy, group.sharing.voxels)
        self.evidence.joint[group.pairs], self.evidence.single[group.fibres] = found

    def update(self, group: _Group) -> None:
        group.typical = self._pooled(group).typical

    def _pooled(self, group: _Group) -> Pooled:
        hierarchy, own = group.hierarchy, self.evidence.joint[group.pairs]
        sums = np.zeros_like(own).reshape(len(group.rows), hierarchy.bundles, hierarchy.bundles, -1)
        links = new_links(self.lattice, hierarchy.bundles)
        sum_evidence(sums, group.voxels, self.evidence, self.summaries, self.lattice, links)
        return pooled_from(sums, own, group.typical, hierarchy, group.sharing.voxels)

    def size_shared_error(self) -> None:
        """From the neighbourhood's mean residual, as far as no μ would take it away."""
        terms = self.terms
        table = self._new_table(len(terms.isotropic) + len(terms.directed) + 2)

        def weigh(group: _Group, batch: Batch) -> None:
            linear = likelihood(batch, group.parts, group.typical, group.sharing, terms, True)
            prior, first = np.zeros(linear.information.shape), -group.typical.shape[1]
            counts = group.sharing.voxels
            prior[:, first:, first:] = np.linalg.inv(widest_prior(group.hierarchy, counts))
            means, covariances = linear.posterior(prior)
            weights = Gaussians(means[:, :first], covariances[:, :first, :first])
            table[group.fibres] = shared_error.size_evidence(weights, terms, counts)

        def size(group: _Group) -> None:
            size = shared_error.shared_size(self._mean_around(group, table)[0])
            group.sharing = group.sharing._replace(size=size)

        self.fit_each(weigh)
        self.for_each(size)

    def conclude(self) -> None:
        """A fibre has its neighbourhood's mean, plus what its own fit has more than the others'.

        Whatever bias a single voxel's fit has, its neighbours have too, and so it cancels.
        """
        names = pooled_names(self.scan.nominal.dimensions)
        departures, influences = self._new_table(self.single.width), self._new_table(2 * len(names))

        def depart(group: _Group, batch: Batch) -> None:
            self.take_evidence(group, batch)
            group.parts, own = fit_freely(batch, group.parts, group.typical)
            departures[group.fibres] = (own.means - group.typical).reshape(len(group.fibres), -1)
            apart = np.sqrt(1 - 1 / group.sharing.voxels)
            for name, quantity in self._quantities(group, own.means).items():
                self._write(group, name, voxelsd=apart * quantity.sd(own.covariances))

        def write(group: _Group) -> None:
            pooled, usual = self._pooled(group), self._mean_around(group, departures)[0]
            own = departures[group.fibres].reshape(usual.shape) - usual
            found = self._quantities(group, pooled.mean.means + own.reshape(len(own), -1))
            for index, name in enumerate(names):
                median, shared = found[name].values, found[name].sd(pooled.mean.covariances)
                voxel = self.maps[MapKey("pooled", name, "voxelsd")][group.rows, : shared.shape[1]]
                lower, upper = interval(name, median, np.hypot(voxel, shared))
                data = found[name].share_shown(pooled.resolution, group.hierarchy.scatter)
                self._write(group, name, median=median, lower=lower, upper=upper)
                self._write(group, name, typicalsd=shared, data=data)
                moved = np.ravel(found[name].slopes @ pooled.influence[..., None])
                influences[group.fibres, index :: len(names)] = np.column_stack([moved, moved**2])

        def measure_noise(group: _Group) -> None:
            """That of the neighbourhood's mean, from the scatter of its voxels' influence on it."""
            moments, counts = self._mean_around(group, influences)
            for index, name in enumerate(names):
                mean, square = np.moveaxis(moments[..., index :: len(names)], 2, 0)
                variance = np.maximum(square - mean**2, 0) * group.sharing.noise / counts
                self._write(group, name, noisesd=np.sqrt(variance))

        self.fit_each(depart)
        self.for_each(write)
        self.for_each(measure_noise)

    def _new_table(self, columns: int) -> np.ndarray:
        return np.zeros((len(self.lattice.axes), columns), np.float32)

    def _quantities(self, group: _Group, theta: np.ndarray) -> dict[str, Quantity]:
        nominal, thin = self.scan.nominal, self.scan.settings.thin_ddelta
        return quantities_at(theta, group.parts, group.hierarchy, nominal, thin)

    def _write(self, group: _Group, name: str, **tables: np.ndarray) -> None:
        for desc, table in tables.items():
            self.maps[MapKey("pooled", name, desc)][group.rows, : table.shape[1]] = table
