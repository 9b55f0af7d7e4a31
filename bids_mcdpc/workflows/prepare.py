"""From the series of a scan to data that is ready to fit."""

from pathlib import Path

from nipype import Node, Workflow

from bids_mcdpc.interfaces.preprocessing.chain import preparing_chain
from bids_mcdpc.interfaces.preprocessing.corrections import CORRECTIONS
from bids_mcdpc.io.bids.scan import Scan
from bids_mcdpc.io.work import costs

_NOISE_SECONDS_PER_GB, _RESAMPLING_SECONDS_PER_GB = 190.0, 70.0
_SECONDS_PER_VOLUME = 0.04  # of registrations, whatever the grid


def init_prepare_wf(
    scan: Scan, *, scan_file: Path, prepared_dir: Path, ignore: frozenset[str], nprocs: int
) -> Workflow:
    """The workflow that writes ``prepared_dir``, from ``scan`` as stored in ``scan_file``.

    It runs in a folder named after the content of the input, ``ignore`` and the code, so Nipype's
    cache is safe to resume from. Its result must not depend on ``nprocs`` or on ``scan.mask``.
    """
    workflow = Workflow(name="prepare_wf")
    nodes: dict[str, Node] = {}
    for link in preparing_chain(scan, scan_file, prepared_dir, ignore):
        nodes[link.name] = node = Node(
            link.interface,
            link.name,
            mem_gb=link.mem_gb,
            n_procs=nprocs if link.threaded else None,
            run_without_submitting=scan.preprocessed,
        )
        workflow.add_nodes([node])
        for field, step in link.needs.items():
            workflow.connect(nodes[step], "folder", node, field)
    return workflow


def _steps(scan: Scan, ignore: frozenset[str]) -> list[str]:
    return [s for s in CORRECTIONS if s not in ignore and (s != "fieldmaps" or scan.fields)]


def planned_steps(scan: Scan, ignore: frozenset[str]) -> list[str]:
    """What will be tried on a raw scan. A step may yet find that the data do not allow it."""
    return [CORRECTIONS[step].title for step in _steps(scan, ignore)]


def estimated_seconds(scan: Scan, ignore: frozenset[str]) -> float:
    """The CPU time that a raw scan's preprocessing takes, roughly."""
    steps = _steps(scan, ignore)
    per_gb = _RESAMPLING_SECONDS_PER_GB + sum(CORRECTIONS[step].seconds_per_gb for step in steps)
    per_gb += _NOISE_SECONDS_PER_GB * bool({"denoise", "rician"} & set(steps))
    per_volume = _SECONDS_PER_VOLUME * ("motion" in steps)
    return 5 + per_volume * len(scan.acquisition) + per_gb * costs.image_gb(scan)
