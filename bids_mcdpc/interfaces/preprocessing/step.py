"""What the steps of preprocessing share."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    Directory,
    File,
    SimpleInterface,
    Str,
    TraitedSpec,
    traits,
)

from bids_mcdpc.io.bids.scan import Scan
from bids_mcdpc.io.work.step_files import DistortionGroups, Notes


class StepInputs(BaseInterfaceInputSpec):
    scan_file = File(exists=True, mandatory=True, desc="the scan, as JSON")
    ignore = traits.List(Str, usedefault=True, desc="the steps to leave out")
    num_threads = traits.Int(
        1, usedefault=True, nohash=True, desc="the result does not depend on them"
    )


class _StepOutputs(TraitedSpec):
    folder = Directory(exists=True, desc="what the step found, with its notes")


class Step(SimpleInterface):
    """A step that reads the folders of earlier ones and fills a folder of its own."""

    input_spec = StepInputs
    output_spec = _StepOutputs

    def _run_interface(self, runtime: Any) -> Any:
        scan = Scan.from_json(Path(self.inputs.scan_file).read_text())
        folder = Path(runtime.cwd, "found")
        folder.mkdir(exist_ok=True)
        self._run_step(DistortionGroups(scan, self._wants("fieldmaps")), folder).write(folder)
        self._results["folder"] = str(folder)
        return runtime

    def _wants(self, step: str) -> bool:
        return step not in self.inputs.ignore

    def _run_step(self, layout: DistortionGroups, folder: Path) -> Notes:
        raise NotImplementedError
