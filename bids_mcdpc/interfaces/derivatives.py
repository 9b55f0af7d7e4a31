"""Interfaces that write a scan's outputs to a staging folder, from which they are published."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, SimpleInterface, Str, TraitedSpec, traits

from bids_mcdpc.checks.noise import DENOISED
from bids_mcdpc.checks.protocol import (
    Caveat,
    b1_caveats,
    ideal_pulse_caveats,
    pooling_caveats,
    prior_caveats,
    protocol_caveats,
)
from bids_mcdpc.core.findings import InputError
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.derivatives import maps, outputs
from bids_mcdpc.derivatives.maps import write_fixels, write_residuals
from bids_mcdpc.derivatives.qc import is_done_or_ignored, write_qc
from bids_mcdpc.derivatives.record import Record
from bids_mcdpc.derivatives.solutions import save_solutions
from bids_mcdpc.derivatives.tables import write_pooled
from bids_mcdpc.interfaces.plan import B1_OPTION
from bids_mcdpc.interfaces.pooling import read_grey_matter
from bids_mcdpc.interfaces.review import review_fit
from bids_mcdpc.io.bids.scan import Scan
from bids_mcdpc.io.bids.sidecars import SATURATION
from bids_mcdpc.io.metadata.caveats import frequency_caveats, main_field_caveats
from bids_mcdpc.io.work.chunks import ChunkStore
from bids_mcdpc.io.work.voxels import Selection, read_selection
from bids_mcdpc.method.voxels import MapKey
from bids_mcdpc.physics.protocol import Protocol


class _WriterInputs(BaseInterfaceInputSpec):
    voxels_dir = Str(mandatory=True, desc="the selection of voxels")
    record = traits.Dict(mandatory=True, desc="the fields of the scan's Record")
    stage_dir = Str(mandatory=True, desc="the staging folder")


class _WriterOutputs(TraitedSpec):
    stage_dir = Str(desc="the staging folder")


class WriteData(SimpleInterface):
    """All that does not wait for the fit: the data, the mask, and preprocessing's by-products."""

    input_spec = _WriterInputs
    output_spec = _WriterOutputs

    def _run_interface(self, runtime: Any) -> Any:
        selection, record = read_selection(self.inputs.voxels_dir), Record(**self.inputs.record)
        stage, prepared = Path(self.inputs.stage_dir), selection.prepared
        maps.write_mask(stage, selection, record)
        maps.write_preprocessed(stage, prepared, record)
        write_qc(stage / f"{record.prefix}_{outputs.QC}", prepared, selection.calibration)
        for path in prepared.outputs:
            (stage / f"{record.prefix}_{path.name}").write_bytes(path.read_bytes())
        self._results["stage_dir"] = str(stage)
        return runtime


class _WriteFitInputs(_WriterInputs):
    solutions_dir = Str(mandatory=True, desc="the store of solutions")
    batches = traits.Any(desc="connected to the nodes before, to wait for them")


class _WriteMapsInputs(_WriteFitInputs):
    map_dirs = traits.List(Str, mandatory=True, desc="the stores of maps")


class _WriteMapsOutputs(_WriterOutputs):
    counts = traits.Dict(desc="the voxels that were fitted, and those with non-finite maps")
    warnings = traits.List(Str, desc="what the checks of the fit found")


class WriteMaps(SimpleInterface):
    """Gather the chunks into images, each with its sidecar, and into MRtrix's fixel folder."""

    input_spec = _WriteMapsInputs
    output_spec = _WriteMapsOutputs

    def _run_interface(self, runtime: Any) -> Any:
        selection, record = read_selection(self.inputs.voxels_dir), Record(**self.inputs.record)
        stage, stores = Path(self.inputs.stage_dir), list(map(ChunkStore, self.inputs.map_dirs))
        solutions = ChunkStore(self.inputs.solutions_dir)
        counts, warnings = write_fit(stage, selection, solutions, stores, record)
        self._results.update(stage_dir=str(stage), counts=counts, warnings=warnings)
        return runtime


def write_fit(
    folder: Path,
    selection: Selection,
    solutions: ChunkStore,
    stores: Sequence[ChunkStore],
    record: Record,
    wanted: Callable[[MapKey], bool] = lambda key: True,
) -> tuple[dict[str, int], list[str]]:
    """All that follows the last chunk, and so may see the whole image.

    The last of the ``stores`` is pooling's, if any. Returns counts of voxels, and warnings.
    """
    first = solutions.read_solutions(0)
    dimensions, calibration = first.dimensions, first.calibration
    nominal = Protocol.nominal(selection.measured, dimensions, calibration.real_pulses)
    findings = review_fit(selection, solutions, record)
    limits = protocol_caveats(selection.measured, dimensions)
    caveats = [*limits, *findings.caveats, *main_field_caveats(record.main_field)]
    caveats += frequency_caveats(selection.prepared.acquisition, record.sequence)
    caveats += b1_caveats(nominal, B1_OPTION) if calibration.b1 is None else []
    if not record.sequence.get(SATURATION):
        caveats += ideal_pulse_caveats(nominal)
    caveats += [Caveat(DENOISED)] * (DENOISED in (*record.warnings, *selection.warnings))
    if record.settings["method"] != "published" and wanted(MapKey("sm", "misfit")):
        shown = write_pooled(folder / f"{record.prefix}_{outputs.POOLED}", selection, stores[-1])
        caveats += prior_caveats(nominal)
        caveats += pooling_caveats(shown, read_grey_matter(stores[-1].folder))
    counts = maps.write_maps(folder, selection, stores, record, caveats, wanted)
    if not counts["fitted"]:
        cause = f"{record.solutions} has none" if record.solutions else "too few finite values"
        raise InputError(
            f"No voxel of {record.prefix} has a solution ({cause}). Check the image and the mask."
        )
    if wanted(MapKey("mcdpc", "count")):
        write_fixels(folder, record.prefix)
    residuals, misfits, _ = findings.review
    write_residuals(folder, record.prefix, residuals, misfits, selection.series)
    new = [limit.text for limit in limits if selection.absent and limit.text not in record.caveats]
    return counts, [
        *findings.warnings,
        *(f"Without the volumes that were left out: {text}" for text in new),
    ]


def count_warnings(scan: Scan, record: Record, counts: dict[str, int]) -> list[str]:
    """What is odd in the counts of the selection and of ``write_fit``."""
    counts = counts | {"left_out": counts["mask"] - counts["fitted"]}
    unsolved = "no saved solution" if record.solutions else "too few finite values"
    texts = {
        "left_out": "{left_out} of {mask} voxels were left out and hold 0: {no_signal} have no "
        f"positive signal, and {counts['left_out'] - counts['no_signal']} have {unsolved}.",
        "with_missing_values": "{with_missing_values} voxels have NaN or infinite values in "
        "some volumes, which their fit leaves out.",
        "non_finite_maps": "{non_finite_maps} voxels gave a value that is not finite in some map, "
        "which is written as absent.",
    }
    if not scan.preprocessed or is_done_or_ignored(scan, "motion"):
        # The raw series' own holes have been told, and any motion takes some values out of view.
        del texts["with_missing_values"]
    return [text.format(**counts) for name, text in texts.items() if counts[name]]


class WriteSolutions(SimpleInterface):
    """Gather the chunks of solutions in one file."""

    input_spec = _WriteFitInputs
    output_spec = _WriterOutputs

    def _run_interface(self, runtime: Any) -> Any:
        selection, record = read_selection(self.inputs.voxels_dir), Record(**self.inputs.record)
        inversion = set(Settings().up_to("inversion"))
        if record.solutions:  # the method of this run then says nothing of the inversion
            inversion.remove("method")
        save_solutions(
            Path(self.inputs.stage_dir, f"{record.prefix}_{outputs.SOLUTIONS}"),
            selection,
            ChunkStore(self.inputs.solutions_dir),
            {name: value for name, value in record.settings.items() if name in inversion},
            record,
        )
        self._results["stage_dir"] = self.inputs.stage_dir
        return runtime
