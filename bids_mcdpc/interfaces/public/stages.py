"""The four public interfaces. docs/nipype.md describes them."""

from dataclasses import fields, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from nipype.interfaces.base import (
    Directory,
    File,
    InputMultiObject,
    SimpleInterface,
    isdefined,
    traits,
)
from threadpoolctl import threadpool_limits

from bids_mcdpc._version import __version__
from bids_mcdpc.core.settings import STAGES, Settings
from bids_mcdpc.derivatives import outputs
from bids_mcdpc.derivatives.maps import RESIDUALS
from bids_mcdpc.derivatives.qc import beside
from bids_mcdpc.derivatives.record import add_twins
from bids_mcdpc.interfaces.plan import Plan, make_plan
from bids_mcdpc.interfaces.preprocessing.corrections import CORRECTIONS
from bids_mcdpc.interfaces.public.inputs import MASK, InputFile, ScanInputs, setting_traits
from bids_mcdpc.interfaces.public.outputs import ScanOutputs, map_results, map_traits, new_folder
from bids_mcdpc.interfaces.public.scan_job import ScanJob
from bids_mcdpc.io.atomic import remove
from bids_mcdpc.io.bids.dataset import dataset_of, output_prefix, read_scan
from bids_mcdpc.io.bids.scan import PlayedFiles
from bids_mcdpc.method.voxels import MapKey


class _ScanInterface(SimpleInterface):
    """Reads the scan, does one stage's work in a scratch folder, and keeps that stage's files."""

    _folder: str
    _preprocessed = True
    _version = __version__

    def _run_interface(self, runtime: Any) -> Any:
        plan, cwd = self._plan(), Path(runtime.cwd).absolute()
        folder = new_folder(cwd, self._folder)
        try:
            # As in the command, BLAS gets one thread: more would change its rounding.
            with threadpool_limits(1), TemporaryDirectory(prefix="scratch-", dir=cwd) as scratch:
                job = ScanJob(plan, Path(scratch), self.inputs.num_threads)
                job.write_mask(folder)
                found = self._run_stage(job, folder, plan.record.prefix)
                add_twins(folder, plan.record)
        except BaseException:
            remove(folder)
            raise
        mask = str(folder / f"{plan.record.prefix}_{MASK}")
        self._results = found | {"mask_file": mask, "warnings": job.warnings}
        return runtime

    def _plan(self) -> Plan:
        given = {name: value for name, value in self.inputs.trait_get().items() if isdefined(value)}
        images, ignore = list(map(Path, given["dwi_files"])), given.get("ignore", [])
        mask, solutions = (
            Path(given[name]) if name in given else None for name in ("mask_file", "solutions_file")
        )
        if not mask and not solutions and len(images) == 1:
            mask = beside(images[0], MASK)
        fieldmaps = list(map(Path, given.get("fieldmap_files", [])))
        scan = read_scan(
            images,
            preprocessed=self._preprocessed,
            mask=mask,
            fieldmaps=None if "fieldmaps" in ignore else fieldmaps,
        )
        settings = Settings(**{f.name: given[f.name] for f in fields(Settings) if f.name in given})
        plan = make_plan(
            scan,
            settings,
            solutions=solutions,
            ignore=ignore,
            calibration=PlayedFiles.among(given),
            datasets=list(filter(None, [dataset_of(scan.series[0].path)])),
        )
        return replace(plan, record=replace(plan.record, prefix=output_prefix(scan)))

    def _run_stage(self, job: ScanJob, folder: Path, prefix: str) -> dict[str, Any]:
        """Write the files, and return the outputs that name them."""
        raise NotImplementedError


class _PreprocessInputs(ScanInputs):
    fieldmap_files = InputMultiObject(
        InputFile(), desc="images of opposite phase encoding; by default those of a BIDS dataset"
    )
    ignore = traits.List(traits.Enum(*CORRECTIONS), desc="the corrections to leave out")


class _PreprocessOutputs(ScanOutputs):
    dwi_file = File(exists=True, desc="the corrected series, joined; for the stages of the fit")
    files = traits.List(
        File(exists=True), desc="it, and all beside it: gradients, noise maps, confounds and so on"
    )


class Preprocess(_ScanInterface):
    """Correct the raw series of a scan for noise, motion and distortion, and find the brain."""

    input_spec = _PreprocessInputs
    output_spec = _PreprocessOutputs
    _folder = "mcdpc_preprocess"
    _preprocessed = False

    def _run_stage(self, job: ScanJob, folder: Path, prefix: str) -> dict[str, Any]:
        job.write_data(folder)
        image = folder / f"{prefix}_{outputs.PREPROCESSED}.nii.gz"
        return {"dwi_file": str(image), "files": sorted(map(str, folder.iterdir()))}


class _InversionInputs(ScanInputs):
    vars().update(setting_traits("inversion"))


class _InversionOutputs(ScanOutputs):
    solutions_file = File(exists=True, desc="the bootstrap solutions, as from --save-solutions")


class MonteCarloInversion(_ScanInterface):
    """Invert each voxel of corrected series into bootstrap solutions of its distribution."""

    input_spec = _InversionInputs
    output_spec = _InversionOutputs
    _folder = "mcdpc_inversion"

    def _run_stage(self, job: ScanJob, folder: Path, prefix: str) -> dict[str, Any]:
        job.solve()
        job.review()
        job.write_solutions(folder)
        return {"solutions_file": str(folder / f"{prefix}_{outputs.SOLUTIONS}")}


def _precedes_clustering(key: MapKey) -> bool:
    return key.model in ("dtd", "odf")


def _follows_clustering(key: MapKey) -> bool:
    return not _precedes_clustering(key)


class _OdfPeaksInputs(ScanInputs):
    solutions_file = InputFile(
        mandatory=True, desc="of these series, from MonteCarloInversion or --save-solutions"
    )
    vars().update(setting_traits("odf"))


class _OdfPeaksOutputs(ScanOutputs):
    vars().update(map_traits(_precedes_clustering))


class OdfPeaks(_ScanInterface):
    """From solutions to each voxel's descriptors, its ODF, and the peaks of that."""

    input_spec = _OdfPeaksInputs
    output_spec = _OdfPeaksOutputs
    _folder = "mcdpc_odf"

    def _run_stage(self, job: ScanJob, folder: Path, prefix: str) -> dict[str, Any]:
        job.solve()
        job.find_peaks()
        job.write_maps(folder, _precedes_clustering)
        return map_results(folder.iterdir(), prefix)


class _ClusterFibresInputs(_OdfPeaksInputs):
    vars().update(setting_traits(*STAGES[STAGES.index("fibres") :]))


class _ClusterFibresOutputs(ScanOutputs):
    fixels_dir = Directory(exists=True, desc="the per-fibre maps as MRtrix's fixel folder")
    residuals_file = File(exists=True, desc="each volume's residual, averaged over voxels")
    vars().update(map_traits(_follows_clustering))


class ClusterFibres(_ScanInterface):
    """MC-DPC: from solutions to each voxel's fibres, with their values and intervals.

    It finds the ODF's peaks again, which takes little time, and so needs no OdfPeaks before it.
    """

    input_spec = _ClusterFibresInputs
    output_spec = _ClusterFibresOutputs
    _folder = "mcdpc_fibres"

    def _run_stage(self, job: ScanJob, folder: Path, prefix: str) -> dict[str, Any]:
        job.solve()
        job.find_peaks()
        job.cluster()
        job.write_maps(folder, _follows_clustering)
        return map_results(folder.iterdir(), prefix) | {
            "fixels_dir": str(folder / f"{prefix}_{outputs.FIXELS}"),
            "residuals_file": str(folder / f"{prefix}_{RESIDUALS}.tsv"),
        }
