"""A scan's ``pooled`` maps: its grey matter, the model of each stretch, and then the rounds."""

from itertools import pairwise, starmap
from typing import Any

import numpy as np

from bids_mcdpc.method.encoding.acquisition import Acquisition
from bids_mcdpc.method.pooling import grey_matter
from bids_mcdpc.method.pooling.kept import DIRECTION, KEPT, Mapper, Reader, Scan, nominal_protocol
from bids_mcdpc.method.pooling.neighbourhood import Lattice, around_heaviest, make_lattice
from bids_mcdpc.method.pooling.pooled_values import pooled_keys
from bids_mcdpc.method.pooling.rounds import Pool
from bids_mcdpc.method.results import MapKey, Maps, joined
from bids_mcdpc.method.settings import Settings
from bids_mcdpc.method.tissue.voxel import Workspace

_BLOCK = 512  # voxels that are read and fitted at a time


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
    scan = Scan(read, spans, nominal, settings, each)
    directions, paired, sharing, residuals, is_grey = (
        np.concatenate(parts) for parts in zip(*(_first_look(read(s)) for s in spans), strict=True)
    )
    response, directions = _grey_matter(scan, is_grey), directions.reshape(len(positions), -1, 3)

    def lattice_of(rows: np.ndarray) -> Lattice:
        reach = voxel_size, settings.pool_reach, settings.pool_angle
        return make_lattice(directions[rows], positions[rows], *reach)

    if len(inside := np.flatnonzero(directions.any(axis=(1, 2)))):
        choices = around_heaviest(paired[inside, None], lattice_of(inside))[0][:, 0] > 0.5
        for choice in np.unique(choices).tolist():
            rows = inside[choices == choice]
            pool = Pool(scan, rows, lattice_of(rows), choice, response.values, maps)
            pool.run(sharing[rows], residuals[rows])
    return maps, response.facts(nominal)


def _first_look(maps: Maps) -> list[np.ndarray]:
    keys = DIRECTION, MapKey(KEPT, "paired"), MapKey(KEPT, "sharing"), MapKey(KEPT, "residual")
    return [*(maps[key].copy() for key in keys), grey_matter.is_grey(maps)]


def _grey_matter(scan: Scan, is_grey: np.ndarray) -> grey_matter.Response:
    if len(rows := np.flatnonzero(is_grey)) < grey_matter.FEWEST:
        return grey_matter.Response(len(rows))
    used = np.isin(np.arange(len(is_grey)), rows[:: -(-len(rows) // grey_matter.MOST)])
    sample = joined([
        {key: values[used[span]] for key, values in scan.read(span).items()}
        for span in scan.spans
        if used[span].any()
    ])  # fmt: skip
    return grey_matter.learn_response(sample, len(rows), Workspace(scan.nominal, scan.settings))
