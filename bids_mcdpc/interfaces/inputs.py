"""Interfaces that turn the input into voxels to fit."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, File, SimpleInterface, Str, TraitedSpec

from bids_mcdpc.io.images import iter_joined
from bids_mcdpc.io.prepared import write_prepared
from bids_mcdpc.io.scan import Scan


class _JoinSeriesInputs(BaseInterfaceInputSpec):
    scan_file = File(exists=True, mandatory=True, desc="the scan, as JSON")
    prepared_dir = Str(mandatory=True, desc="where to write the prepared scan")


class _JoinSeriesOutputs(TraitedSpec):
    prepared_dir = Str(desc="the prepared scan")


class JoinSeries(SimpleInterface):
    """Join series that are corrected already, and change nothing in them."""

    input_spec = _JoinSeriesInputs
    output_spec = _JoinSeriesOutputs

    def _run_interface(self, runtime: Any) -> Any:
        scan = Scan.from_json(Path(self.inputs.scan_file).read_text())
        folder = Path(self.inputs.prepared_dir)
        write_prepared(folder, iter_joined(scan), scan.affine, scan.acquisition)
        self._results["prepared_dir"] = str(folder)
        return runtime
