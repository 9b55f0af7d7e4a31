"""The four public interfaces and the public workflow's outputnode; see docs/nipype.md."""

import os
from collections.abc import Collection, Iterable, Iterator
from dataclasses import fields, replace
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from nipype import logging
from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    Directory,
    File,
    InputMultiObject,
    SimpleInterface,
    Str,
    TraitedSpec,
    Undefined,
    isdefined,
    traits,
)

from bids_mcdpc._version import __version__
from bids_mcdpc.core.auxiliary import AUXILIARY, FOUND_FILES, files_among
from bids_mcdpc.core.findings import Finding
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.core.settings import CORRECTIONS, STAGES, Settings
from bids_mcdpc.derivatives import outputs
from bids_mcdpc.derivatives.maps import RESIDUALS, write_mask
from bids_mcdpc.derivatives.outputs import MODELS, SOLUTIONS
from bids_mcdpc.derivatives.qc import beside
from bids_mcdpc.derivatives.record import add_twins
from bids_mcdpc.io.atomic import content_key, key_of, remove
from bids_mcdpc.io.bids.dataset import companions, dataset_of, output_prefix, read_scan
from bids_mcdpc.io.images import EXTENSIONS
from bids_mcdpc.pipeline.driver import run
from bids_mcdpc.pipeline.job import Job
from bids_mcdpc.pipeline.plan import plan_scan
from bids_mcdpc.pipeline.store import FolderStore, code_key

MASK = f"{outputs.MASK}.nii.gz"


class InputFile(File):
    """Made absolute at once, as nodes run elsewhere. A link stays, with the files beside it."""

    def __init__(self, **metadata: Any) -> None:
        super().__init__(exists=True, **metadata)

    def validate(self, owner: Any, name: str, value: Any, return_pathlike: bool = False) -> str:
        return os.path.abspath(super().validate(owner, name, value))


class _Setting(traits.TraitType):
    """A field of Settings, which checks the value as soon as it is set."""

    default_value = Undefined

    def validate(self, owner: Any, name: str, value: Any) -> Any:
        if not isdefined(value):
            return value
        try:
            return getattr(Settings(**{self.field: value}), self.field)
        except ValueError as error:
            raise traits.TraitError(str(error)) from None


def setting_traits(*stages: str) -> dict[str, Any]:
    """An input for each setting of these stages, and for ``method``, which concerns all."""
    return {
        item.name: _Setting(
            field=item.name, desc=f"{item.metadata['help']} (default: {item.default})"
        )
        for item in fields(Settings)
        if item.metadata["stage"] in stages or item.name == "method"
    }


class ScanInputs(BaseInterfaceInputSpec):
    dwi_files = InputMultiObject(
        InputFile(),
        mandatory=True,
        desc="the NIfTI series of one scan, each with its .bval, .bvec and .json beside it",
    )
    mask_file = InputFile(desc="the voxels to fit, on the grid of the first series by name")
    vars().update({name: InputFile(desc=kind.help) for name, kind in AUXILIARY.items()})
    ignore = traits.List(traits.Enum(*FOUND_FILES), desc="the kinds of file not to look for")
    num_threads = traits.Range(
        low=1, value=1, usedefault=True, nohash=True, desc="cores; the result is the same with any"
    )

    def get_hashval(self, hash_method: str | None = None) -> tuple[list, str]:
        """Nipype's hash of the inputs, with their names, the files beside them, and our code."""
        listed, digest = super().get_hashval(hash_method)
        given = [getattr(self, name, None) for name in ("dwi_files", "fieldmap_files")]
        state = []
        for image in _paths(given):
            ours = filter(None, (beside(image, ending) for ending in (outputs.QC, MASK)))
            files = [path for path in (*companions(image), *ours) if path.is_file()]
            state.append([image.name, {p.name: self._digest(p, hash_method) for p in files}])
        extra = [("beside_the_images", state), ("code", code_key())]
        return [*listed, *extra], key_of(digest, extra)

    def _digest(self, path: Path, hash_method: str | None) -> str:
        """An edit of a small file may keep its size and date, so its content counts."""
        if path.name.endswith(EXTENSIONS):
            return str(self._get_sorteddict(str(path), hash_method=hash_method))
        return content_key([path])


def _paths(value: Any) -> Iterator[Path]:
    """A MapNode nests the lists."""
    if isinstance(value, list):
        for item in value:
            yield from _paths(item)
    elif isinstance(value, str):
        yield Path(value)


# --- Outputs, and the folder that holds their files.


class ScanOutputs(TraitedSpec):
    mask_file = File(exists=True, desc="the voxels to fit, as given or computed")
    warnings = traits.List(Str, desc="doubts about the input, and limits of the protocol")
    codes = traits.List(Str, desc="the code of each of the warnings")


def map_field(key: MapKey) -> str:
    return "_".join(filter(None, key))


def map_traits(models: Collection[str]) -> dict[str, Any]:
    """An output for each map of these models, and the lists of those that a run writes."""
    named = {
        map_field(key): File(exists=True, desc=outputs.description(key))
        for key in outputs.ROWS
        if key.model in models
    }
    return named | {
        "maps": traits.List(File(exists=True), desc="every map, as NIfTI"),
        "sidecars": traits.List(File(exists=True), desc="the JSON sidecar of each"),
    }


def map_results(files: Iterable[str | Path], prefix: str) -> dict[str, Any]:
    """The values of ``map_traits``, for the maps among some files."""
    paths = {Path(file).name: str(file) for file in files}
    names = {key: f"{outputs.map_stem(prefix, key)}.nii.gz" for key in outputs.ROWS}
    named = {map_field(key): paths[name] for key, name in names.items() if name in paths}
    sidecars = [path.removesuffix(".nii.gz") + ".json" for path in named.values()]
    return named | {"maps": list(named.values()), "sidecars": sidecars}


def new_folder(cwd: Path, name: str) -> Path:
    """A folder for a run's files, which never holds those of another.

    Nipype deletes the files of a node that no connected output names, and with them an image's
    gradients, noise maps and sidecar. It spares the node's ``_nipype``, so the files lie there.
    They are named through a link, as DataSink would take that name for a parameter's folder.
    """
    in_node = (cwd / "_node.pklz").exists()
    for number in count(1):
        folder = cwd / (name if number == 1 else f"{name}_{number}")
        real = cwd / "_nipype" / folder.name if in_node else folder
        try:
            real.mkdir(parents=True)
        except FileExistsError:
            continue
        break
    try:
        if in_node:
            folder.symlink_to(real.relative_to(cwd))
    except OSError:
        return real
    return folder


# --- The four public interfaces. docs/nipype.md describes them.

LOG = logging.getLogger("nipype.interface")

_OF_VOXELS = ("dtd", "odf")
_OF_FIBRES = tuple(model for model in outputs.MODELS if model not in _OF_VOXELS)


class _ScanInterface(SimpleInterface):
    """Runs some of the command's stages in a scratch folder, and keeps what they write."""

    _folder: str
    _targets: tuple[str, ...] = ("write_maps",)
    _models: tuple[str, ...] = ()
    _preprocessed = True
    _version = __version__

    def _run_interface(self, runtime: Any) -> Any:
        job, cwd, told = self._plan(), Path(runtime.cwd).absolute(), list[Finding]()
        folder, prefix = new_folder(cwd, self._folder), job.record.prefix

        def tell(finding: Finding) -> None:
            LOG.warning("%s: %s [%s]", prefix, finding, finding.code)
            told.append(finding)

        for finding in job.record.findings:
            tell(finding)
        try:
            with TemporaryDirectory(prefix="scratch-", dir=cwd) as scratch:
                job = replace(
                    job, store=FolderStore(Path(scratch)), out=folder, models=self._models
                )
                job = run(replace(job, threads=self.inputs.num_threads), self._targets, tell=tell)
                write_mask(folder, job.dwi, job.record)
            self._results = self._found(folder, prefix)
            add_twins(folder, job.record)
        except BaseException:
            remove(folder)
            raise
        self._results["mask_file"] = str(folder / f"{prefix}_{MASK}")
        self._results |= {"warnings": list(map(str, told)), "codes": [own.code for own in told]}
        return runtime

    def _plan(self) -> Job:
        given = {name: value for name, value in self.inputs.trait_get().items() if isdefined(value)}
        images, ignore = list(map(Path, given["dwi_files"])), given.get("ignore", [])
        mask, solutions = (
            Path(given[name]) if name in given else None for name in ("mask_file", "solutions_file")
        )
        if not mask and not solutions and len(images) == 1 and "mask" not in ignore:
            mask = beside(images[0], MASK)
        fieldmaps = list(map(Path, given.get("fieldmap_files", [])))
        scan = read_scan(
            images,
            preprocessed=self._preprocessed,
            mask=mask,
            fieldmaps=None if "fieldmaps" in ignore else fieldmaps,
        )
        settings = Settings(**{f.name: given[f.name] for f in fields(Settings) if f.name in given})
        job = plan_scan(
            scan,
            settings,
            solutions=solutions,
            ignore=ignore,
            auxiliary=files_among(given),
            datasets=list(filter(None, [dataset_of(scan.series[0].path)])),
        )
        return job.noting(prefix=output_prefix(scan))

    def _found(self, folder: Path, prefix: str) -> dict[str, Any]:
        """The outputs that name the files."""
        return map_results(folder.iterdir(), prefix)


class _PreprocessInputs(ScanInputs):
    fieldmap_files = InputMultiObject(
        InputFile(), desc="images of opposite phase encoding; by default those of a BIDS dataset"
    )
    ignore = traits.List(
        traits.Enum(*CORRECTIONS, *FOUND_FILES),
        desc="corrections to leave out, and kinds of file not to look for",
    )


class _PreprocessOutputs(ScanOutputs):
    dwi_file = File(exists=True, desc="the corrected series, joined; for the stages of the fit")
    files = traits.List(
        File(exists=True), desc="it, and all beside it: gradients, noise maps, confounds and so on"
    )


class Preprocess(_ScanInterface):
    """Correct the raw series of a scan for noise, motion and distortion, and find the brain.

    Parameters
    ----------
    dwi_files : list of paths
        The NIfTI series of one scan, each with its .bval, .bvec and .json beside it.
    mask_file : path, optional
        The voxels to fit, on the grid of the first series by name.
    noise_map, b1_map, grad_dev, exclude : path, optional
        As the command's options of these names.
    fieldmap_files : list of paths, optional
        Images of opposite phase encoding. By default those that a BIDS dataset links to the series.
    ignore : list of str, optional
        Corrections to leave out.
    num_threads : int
        Cores. The result is the same with any.

    Returns
    -------
    dwi_file : path
        The corrected series, joined (x, y, z, volumes).
    files : list of paths
        It, and all that lies beside it.
    mask_file : path
        The voxels to fit, as given or computed. Every interface gives this and the next two.
    warnings, codes : list of str
        The sentences of each finding but the notes, and its code.

    Examples
    --------
    >>> from bids_mcdpc.interfaces import Preprocess
    >>> corrected = Preprocess(dwi_files=["ap.nii.gz", "pa.nii.gz"]).run().outputs  # doctest: +SKIP
    """

    input_spec = _PreprocessInputs
    output_spec = _PreprocessOutputs
    _folder = "mcdpc_preprocess"
    _targets, _preprocessed = ("write_data",), False

    def _found(self, folder: Path, prefix: str) -> dict[str, Any]:
        image = folder / f"{prefix}_{outputs.PREPROCESSED}.nii.gz"
        return {"dwi_file": str(image), "files": sorted(map(str, folder.iterdir()))}


class _InversionInputs(ScanInputs):
    vars().update(setting_traits("inversion"))


class _InversionOutputs(ScanOutputs):
    solutions_file = File(exists=True, desc="the bootstrap solutions, as from --save-solutions")


class MonteCarloInversion(_ScanInterface):
    """Invert each voxel of corrected series into bootstrap solutions of its distribution.

    Parameters
    ----------
    dwi_files, mask_file, noise_map, b1_map, grad_dev, exclude, num_threads
        As for ``Preprocess``.
    **settings
        The fields of ``Settings`` that ``--help`` lists under "Inversion".

    Returns
    -------
    solutions_file : path
        In the format of ``--save-solutions``.

    Examples
    --------
    >>> from bids_mcdpc.interfaces import MonteCarloInversion
    >>> MonteCarloInversion(dwi_files="dwi.nii.gz", n_bootstraps=48).run()  # doctest: +SKIP
    """

    input_spec = _InversionInputs
    output_spec = _InversionOutputs
    _folder = "mcdpc_inversion"
    _targets = ("review", "write_solutions")

    def _found(self, folder: Path, prefix: str) -> dict[str, Any]:
        return {"solutions_file": str(folder / f"{prefix}_{outputs.SOLUTIONS}")}


class _OdfPeaksInputs(ScanInputs):
    solutions_file = InputFile(
        mandatory=True, desc="of these series, from MonteCarloInversion or --save-solutions"
    )
    vars().update(setting_traits("odf"))


class _OdfPeaksOutputs(ScanOutputs):
    vars().update(map_traits(_OF_VOXELS))


class OdfPeaks(_ScanInterface):
    """From solutions to each voxel's descriptors, its ODF, and the peaks of that.

    Parameters
    ----------
    dwi_files, mask_file, noise_map, b1_map, grad_dev, exclude, num_threads
        As for ``Preprocess``.
    solutions_file : path
        Of these series, from ``MonteCarloInversion`` or ``--save-solutions``.
    **settings
        ``method``, and the fields that ``--help`` lists under "Voxel maps and ODF".

    Returns
    -------
    maps, sidecars : list of paths
        The ``dtd`` and ``odf`` maps. Each is also an output by a name such as ``dtd_ufa_median``.

    Examples
    --------
    >>> from bids_mcdpc.interfaces import OdfPeaks
    >>> OdfPeaks(dwi_files="dwi.nii.gz", solutions_file="saved.npz").run()  # doctest: +SKIP
    """

    input_spec = _OdfPeaksInputs
    output_spec = _OdfPeaksOutputs
    _folder, _models = "mcdpc_odf", _OF_VOXELS


class _ClusterFibresInputs(_OdfPeaksInputs):
    vars().update(setting_traits(*STAGES[STAGES.index("fibres") :]))


class _ClusterFibresOutputs(ScanOutputs):
    fixels_dir = Directory(exists=True, desc="the per-fibre maps as MRtrix's fixel folder")
    residuals_file = File(exists=True, desc="each volume's residual, averaged over voxels")
    vars().update(map_traits(_OF_FIBRES))


class ClusterFibres(_ScanInterface):
    """MC-DPC: from solutions to each voxel's fibres, with their values and intervals.

    It finds the ODF's peaks again, which takes little time, and so needs no OdfPeaks before it.

    Parameters
    ----------
    dwi_files, mask_file, noise_map, b1_map, grad_dev, exclude, num_threads, solutions_file
        As for ``OdfPeaks``.
    **settings
        Those of ``OdfPeaks``, and the fields that ``--help`` lists under "Fibres" and "Pooling".

    Returns
    -------
    maps, sidecars : list of paths
        The ``mcdpc``, ``sm`` and ``pooled`` maps. Each is also an output by a name such as
        ``pooled_t2axon_median``.
    fixels_dir : path
        The maps of fibres as MRtrix's fixel folder.
    residuals_file : path
        Each volume's residual, averaged over voxels.

    Examples
    --------
    >>> from bids_mcdpc.interfaces import ClusterFibres
    >>> ClusterFibres(dwi_files="dwi.nii.gz", solutions_file="saved.npz").run()  # doctest: +SKIP
    """

    input_spec = _ClusterFibresInputs
    output_spec = _ClusterFibresOutputs
    _folder, _models = "mcdpc_fibres", _OF_FIBRES

    def _found(self, folder: Path, prefix: str) -> dict[str, Any]:
        return map_results(folder.iterdir(), prefix) | {
            "fixels_dir": str(folder / f"{prefix}_{outputs.FIXELS}"),
            "residuals_file": str(folder / f"{prefix}_{RESIDUALS}.tsv"),
        }


# --- The outputnode of the public workflow.

_FILES = {
    "mask_file": File(exists=True, desc="the voxels that were to be fitted"),
    "solutions_file": File(exists=True, desc="the bootstrap solutions"),
    "fixels_dir": Directory(exists=True, desc="the per-fibre maps as MRtrix's fixel folder"),
    "residuals_file": File(exists=True, desc="each volume's residual, averaged over voxels"),
    "dwi_file": File(exists=True, desc="of raw input, the corrected series"),
    "preproc_files": traits.List(File(exists=True), desc="of raw input, all that Preprocess wrote"),
}


class _CollectInputs(BaseInterfaceInputSpec):
    maps = traits.List(File(exists=True), mandatory=True, desc="of all stages")
    warnings = traits.List(Str, mandatory=True, desc="of all stages")
    codes = traits.List(Str, mandatory=True, desc="of the warnings")
    vars().update(_FILES)


class _CollectOutputs(ScanOutputs):
    vars().update(_FILES | map_traits(MODELS))


class Collect(SimpleInterface):
    """Hands on what the stages made.

    Unlike an IdentityInterface it stays in the graph that is run. So its result can be read, and
    no stage runs again when another of its outputs is connected.
    """

    input_spec = _CollectInputs
    output_spec = _CollectOutputs
    _always_run = True  # Nipype's hash holds no paths, and these outputs are nothing else

    def _run_interface(self, runtime: Any) -> Any:
        given = {name: value for name, value in self.inputs.trait_get().items() if isdefined(value)}
        prefix = Path(given["solutions_file"]).name.removesuffix(f"_{SOLUTIONS}")
        codes = dict(zip(given["warnings"], given["codes"], strict=True))
        told = {"warnings": list(codes), "codes": list(codes.values())}
        self._results = given | map_results(given["maps"], prefix) | told
        return runtime
