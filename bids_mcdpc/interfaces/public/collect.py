"""The outputnode of the public workflow."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    Directory,
    File,
    SimpleInterface,
    Str,
    isdefined,
    traits,
)

from bids_mcdpc.derivatives.outputs import SOLUTIONS
from bids_mcdpc.interfaces.public.outputs import ScanOutputs, map_results, map_traits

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
    vars().update(_FILES)


class _CollectOutputs(ScanOutputs):
    vars().update(_FILES | map_traits(lambda key: True))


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
        warnings = list(dict.fromkeys(given["warnings"]))
        self._results = given | map_results(given["maps"], prefix) | {"warnings": warnings}
        return runtime
