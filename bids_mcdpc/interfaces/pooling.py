"""Pools the fibres of a whole fit, once all of its chunks are there."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes
from nipype.interfaces.base import SimpleInterface, Str, traits

from bids_mcdpc.core.settings import Settings
from bids_mcdpc.interfaces.fit import StageInputs, StageOutputs
from bids_mcdpc.interfaces.kernels import load_kernels
from bids_mcdpc.io.atomic import write_json
from bids_mcdpc.io.work.chunks import ChunkStore
from bids_mcdpc.io.work.voxels import read_selection
from bids_mcdpc.method.pooling.fit_state import pooling_inputs
from bids_mcdpc.method.pooling.rounds import pooled_maps
from bids_mcdpc.method.voxels import Maps, joined
from bids_mcdpc.numerics.parallel import in_order

_GREY_MATTER = "grey_matter.json"


class _PoolFibresInputs(StageInputs):
    fibres_dir = Str(mandatory=True, desc="the store of FibresBatch")
    batches = traits.Any(desc="connected to the batches, to wait for them")


class PoolFibres(SimpleInterface):
    """The ``pooled`` maps of all chunks. It does nothing if it finds them finished."""

    input_spec = _PoolFibresInputs
    output_spec = StageOutputs

    def _run_interface(self, runtime: Any) -> Any:
        selection, store = read_selection(self.inputs.voxels_dir), ChunkStore(self.inputs.out_dir)
        settings, size = Settings(**self.inputs.settings), selection.chunk_size
        if not all(chunk in store for chunk in self.inputs.chunks):
            load_kernels(settings.method)
            maps, grey = pooled_maps(
                partial(_read_rows, ChunkStore(self.inputs.fibres_dir), size),
                np.transpose(np.unravel_index(selection.indices, selection.shape, order="F")),
                voxel_sizes(selection.prepared.affine),
                selection.prepared.acquisition,
                settings,
                partial(in_order, threads=self.inputs.num_threads),
            )
            write_json(store.folder / _GREY_MATTER, grey)
            for chunk in self.inputs.chunks:
                rows = slice(chunk * size, (chunk + 1) * size)
                store.write_maps(chunk, {key: values[rows] for key, values in maps.items()})
        self._results["out_dir"] = self.inputs.out_dir
        return runtime


def read_grey_matter(folder: Path) -> dict[str, Any]:
    """Which grey matter ``PoolFibres`` took for the maps in its folder."""
    return dict(json.loads((folder / _GREY_MATTER).read_bytes()))


def _read_rows(store: ChunkStore, size: int, rows: slice) -> Maps:
    """From chunks of ``size`` voxels."""
    chunks, skipped = range(rows.start // size, -(-rows.stop // size)), rows.start % size
    maps = joined([pooling_inputs(store.read_maps(chunk)) for chunk in chunks])
    return {key: values[skipped : skipped + rows.stop - rows.start] for key, values in maps.items()}
