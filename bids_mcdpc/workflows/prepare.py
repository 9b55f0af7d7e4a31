"""From the series of a scan to data that is ready to fit."""

from pathlib import Path

from nipype import Node, Workflow

from bids_mcdpc.interfaces.inputs import JoinSeries
from bids_mcdpc.io.scan import Scan


def init_prepare_wf(
    scan: Scan, *, scan_file: Path, prepared_dir: Path, ignore: frozenset[str], nprocs: int
) -> Workflow:
    """The workflow that writes ``prepared_dir``, from ``scan`` as stored in ``scan_file``.

    It runs in a folder named after the content of the input, ``ignore`` and the code, so Nipype's
    cache is safe to resume from. Its result must not depend on ``nprocs`` or on ``scan.mask``.
    """
    if not scan.preprocessed:
        raise NotImplementedError("Raw input cannot be corrected yet. Pass --preprocessed.")
    workflow = Workflow(name="prepare_wf")
    join = JoinSeries(scan_file=str(scan_file), prepared_dir=str(prepared_dir))
    workflow.add_nodes([Node(join, name="join", mem_gb=0.3, run_without_submitting=True)])
    return workflow
