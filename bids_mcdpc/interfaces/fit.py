"""The stages of the fit. Each takes a batch of chunks, and skips those that it finds finished."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    SimpleInterface,
    Str,
    TraitedSpec,
    traits,
)

from bids_mcdpc.checks.ranges import with_open_ends
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.derivatives.solutions import open_saved
from bids_mcdpc.interfaces.kernels import load_kernels
from bids_mcdpc.io import mddmri
from bids_mcdpc.io.atomic import replacing
from bids_mcdpc.io.bids.scan import Scan
from bids_mcdpc.io.work.chunks import ChunkStore
from bids_mcdpc.io.work.voxels import Selection, read_selection
from bids_mcdpc.method.descriptors import voxel_maps
from bids_mcdpc.method.fibres import fibre_maps
from bids_mcdpc.method.inversion.invert import invert
from bids_mcdpc.method.odf import odf_maps
from bids_mcdpc.numerics.parallel import in_order
from bids_mcdpc.physics.relaxation import Dimensions

# Once glibc has freed a block this large, it reuses smaller ones instead of asking the system for
# fresh pages at every chunk. That halves the cost of reading and writing them.
_REUSED_BYTES = 30 * 2**20


class StageInputs(BaseInterfaceInputSpec):
    voxels_dir = Str(mandatory=True, desc="the selection of voxels")
    chunks = traits.List(traits.Int, mandatory=True, desc="the chunks of this batch")
    settings = traits.Dict(mandatory=True, desc="the fields of Settings")
    out_dir = Str(mandatory=True, desc="the store of this stage's chunks")
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="chunks at a time")


class StageOutputs(TraitedSpec):
    out_dir = Str(desc="the store, which now holds the chunks of this batch")


class _Stage(SimpleInterface):
    input_spec = StageInputs
    output_spec = StageOutputs

    def _run_interface(self, runtime: Any) -> Any:
        selection, store = read_selection(self.inputs.voxels_dir), ChunkStore(self.inputs.out_dir)
        settings = Settings(**self.inputs.settings)
        np.empty(_REUSED_BYTES, np.uint8)
        if chunks := [chunk for chunk in self.inputs.chunks if chunk not in store]:
            load_kernels(settings.method)
            work = partial(self._run_chunk, selection=selection, settings=settings, store=store)
            list(in_order(work, chunks, self.inputs.num_threads))
        self._results["out_dir"] = self.inputs.out_dir
        return runtime

    def _run_chunk(
        self, chunk: int, selection: Selection, settings: Settings, store: ChunkStore
    ) -> None:
        raise NotImplementedError


class InvertBatch(_Stage):
    """The Monte-Carlo inversion: signals in, bootstrap solutions out."""

    def _run_chunk(
        self, chunk: int, selection: Selection, settings: Settings, store: ChunkStore
    ) -> None:
        voxels, acquisition = selection.read_voxels(chunk), selection.prepared.acquisition
        store.write_solutions(chunk, invert(voxels, acquisition, settings))


class _ReadSolutionsInputs(StageInputs):
    source = Str(mandatory=True, desc="our file of solutions, or the folder of UnpackMdDmri")


class ReadSolutions(_Stage):
    """Takes the place of the inversion when the user brings its solutions."""

    input_spec = _ReadSolutionsInputs

    def _run_chunk(
        self, chunk: int, selection: Selection, settings: Settings, store: ChunkStore
    ) -> None:
        source = Path(self.inputs.source)
        if source.is_dir():
            indices = np.ravel_multi_index(selection.positions_of(chunk), selection.shape)
            solutions = mddmri.read_unpacked(source, np.asarray(indices))
        else:
            solutions = open_saved(source).read(selection.read_voxels(chunk))
        store.write_solutions(chunk, solutions)


class _OdfBatchInputs(StageInputs):
    solutions_dir = Str(mandatory=True, desc="the store of solutions")


class OdfBatch(_Stage):
    """The voxel descriptors, the ODF and its peaks."""

    input_spec = _OdfBatchInputs

    def _run_chunk(
        self, chunk: int, selection: Selection, settings: Settings, store: ChunkStore
    ) -> None:
        solutions = ChunkStore(self.inputs.solutions_dir).read_solutions(chunk)
        voxels, acquisition = selection.read_voxels(chunk), selection.prepared.acquisition
        maps = voxel_maps(solutions, voxels, acquisition, settings)
        store.write_maps(chunk, maps | odf_maps(solutions, settings))


class _FibresBatchInputs(_OdfBatchInputs):
    odf_dir = Str(mandatory=True, desc="the store of OdfBatch")


class FibresBatch(_Stage):
    """MC-DPC: the fibres of each voxel, with their values and uncertainties."""

    input_spec = _FibresBatchInputs

    def _run_chunk(
        self, chunk: int, selection: Selection, settings: Settings, store: ChunkStore
    ) -> None:
        solutions = ChunkStore(self.inputs.solutions_dir).read_solutions(chunk)
        odf = ChunkStore(self.inputs.odf_dir).read_maps(chunk)
        denoised = (
            selection.prepared.rank is not None or solutions.calibration.noise_map is not None
        )
        voxels = selection.read_voxels(chunk, neighbours=denoised)
        acquisition = selection.prepared.acquisition
        maps = fibre_maps(solutions, odf, voxels, acquisition, settings)
        store.write_maps(chunk, with_open_ends(maps, solutions, settings))


class _UnpackMdDmriInputs(BaseInterfaceInputSpec):
    scan_file = File(exists=True, mandatory=True, desc="the scan, as JSON")
    voxels_dir = Str(mandatory=True, desc="the selection of voxels")
    source = Str(mandatory=True, desc="md-dmri's folder of N/mfs.mat")
    dimensions = traits.Tuple(traits.Bool, traits.Bool, mandatory=True, desc="R2 and R1 fitted?")
    out_dir = Str(mandatory=True, desc="where to unpack")


class UnpackMdDmri(SimpleInterface):
    """md-dmri keeps a file for each solution; sort their content by voxel."""

    input_spec = _UnpackMdDmriInputs
    output_spec = StageOutputs

    def _run_interface(self, runtime: Any) -> Any:
        scan = Scan.from_json(Path(self.inputs.scan_file).read_text())
        dimensions = Dimensions(*self.inputs.dimensions)
        source = mddmri.open_solutions(Path(self.inputs.source), scan, dimensions)
        with replacing(Path(self.inputs.out_dir)) as folder:
            folder.mkdir()
            source.unpack(read_selection(self.inputs.voxels_dir).read_mask(), folder)
        self._results["out_dir"] = self.inputs.out_dir
        return runtime
