"""From a prepared scan to its outputs, over batches of chunks of voxels."""

from collections.abc import Sequence
from dataclasses import asdict
from math import ceil

from nipype import Merge, Node, Workflow

from bids_mcdpc.derivatives.record import Record
from bids_mcdpc.execution.options import Options
from bids_mcdpc.execution.work import Work
from bids_mcdpc.interfaces.derivatives import WriteData, WriteMaps, WriteSolutions
from bids_mcdpc.interfaces.fit import (
    FibresBatch,
    InvertBatch,
    OdfBatch,
    ReadSolutions,
    UnpackMdDmri,
)
from bids_mcdpc.interfaces.inputs import SelectVoxels
from bids_mcdpc.interfaces.plan import Plan
from bids_mcdpc.interfaces.pooling import PoolFibres
from bids_mcdpc.io.work import costs
from bids_mcdpc.io.work.chunks import ChunkStore
from bids_mcdpc.io.work.voxels import read_selection

_LOCAL_SECONDS = (1.5, 20)  # a batch is worth starting, yet moves the progress bar
_JOB_MINUTES = 10  # worth a place in a cluster's queue
_MOST_BATCHES = 200  # Nipype's own time and memory grow with the graph


def init_select_wf(plan: Plan, work: Work) -> Workflow:
    """Finds the voxels to fit. The size of the next graph depends on their number."""
    select = SelectVoxels(
        scan_file=str(work.scan_file),
        prepared_dir=str(work.prepared),
        saved_file=str(plan.saved_file or ""),
        largest_chunk=plan.largest_chunk,
        channels=plan.assumed_channels,
        voxels_dir=str(work.voxels),
    )
    mem_gb = costs.PROCESS_GB + costs.image_gb(plan.scan)
    workflow = Workflow(name="select_wf")
    workflow.add_nodes([Node(select, name="select", mem_gb=mem_gb, run_without_submitting=True)])
    return workflow


def init_unpack_wf(plan: Plan, work: Work) -> Workflow:
    """Reads md-dmri's solutions, once for all batches."""
    unpack = UnpackMdDmri(
        scan_file=str(work.scan_file),
        voxels_dir=str(work.voxels),
        source=plan.record.solutions,
        dimensions=tuple(plan.dimensions),
        out_dir=str(work.unpacked),
    )
    workflow = Workflow(name="unpack_wf")
    workflow.add_nodes([Node(unpack, name="unpack", mem_gb=1, run_without_submitting=True)])
    return workflow


def unfinished(work: Work, chunks: Sequence[int]) -> list[int]:
    stores = [ChunkStore(folder) for folder in (work.fibres, work.odf, work.solutions)]
    return [chunk for chunk in chunks if not all(chunk in store for store in stores)]


def split_batches(chunks: list[int], chunk_seconds: float, options: Options) -> list[list[int]]:
    """Local batches shrink towards the end, so that all processes finish together."""
    job_seconds = 60 * options.plugin_args.get("job_minutes", _JOB_MINUTES)
    shortest, longest = (job_seconds, job_seconds) if options.plugin else _LOCAL_SECONDS
    least = ceil(shortest / chunk_seconds)
    if not options.plugin:
        least = min(least, ceil(len(chunks) / options.nprocs))
    most = max(ceil(longest / chunk_seconds), ceil(len(chunks) / _MOST_BATCHES))
    batches = []
    while chunks:
        size = max(least, min(most, len(chunks) // (2 * options.nprocs - 1)))
        batches.append(chunks[:size])
        chunks = chunks[size:]
    return batches


def init_fit_wf(
    plan: Plan,
    work: Work,
    record: Record,
    batches: list[list[int]],
    *,
    save_solutions: bool,
    threads: int = 1,
) -> Workflow:
    """Each batch is inverted, summarised and clustered. Pooling waits for all of them.

    Then the outputs go to ``work.stage``.
    """
    workflow = Workflow(name="fit_wf")
    staging = {"voxels_dir": str(work.voxels), "record": asdict(record)}
    staging["stage_dir"] = str(work.stage)
    small = {"mem_gb": costs.PROCESS_GB, "run_without_submitting": True}
    fitted = {**staging, "solutions_dir": str(work.solutions)}

    pools = plan.settings.method == "default"
    stores = [work.odf, work.fibres, *[work.pooled] * pools]
    write_maps = Node(WriteMaps(**fitted, map_dirs=list(map(str, stores))), "write_maps", **small)
    writers = [Node(WriteData(**staging), name="write_data", **small), write_maps]
    waiting = [_pool_node(plan, work, threads) if pools else write_maps]
    if save_solutions:
        writers.append(Node(WriteSolutions(**fitted), name="write_solutions", **small))
        waiting.append(writers[-1])
    workflow.add_nodes(writers)
    if pools:
        workflow.connect(waiting[0], "out_dir", write_maps, "batches")
    if not batches:
        return workflow

    gather = Node(Merge(len(batches)), name="gather", **small)
    connections = [(gather, node, [("out", "batches")]) for node in waiting]
    for number, chunks in enumerate(batches, start=1):
        invert, odf, fibres = _batch_nodes(plan, work, number, chunks)
        connections += [
            (invert, odf, [("out_dir", "solutions_dir")]),
            (odf, fibres, [("out_dir", "odf_dir")]),
            (fibres, gather, [("out_dir", f"in{number}")]),
        ]
    workflow.connect(connections)
    return workflow


def _pool_node(plan: Plan, work: Work, threads: int) -> Node:
    selection, store = read_selection(work.voxels), ChunkStore(work.pooled)
    pool = PoolFibres(
        voxels_dir=str(work.voxels),
        chunks=list(selection.chunks),
        settings=asdict(plan.settings),
        fibres_dir=str(work.fibres),
        out_dir=str(work.pooled),
        num_threads=threads,
    )
    return Node(
        pool,
        name="pool",
        n_procs=threads,
        mem_gb=costs.pooling_gb(len(selection.indices), threads),
        run_without_submitting=all(chunk in store for chunk in selection.chunks),
    )


def _batch_nodes(plan: Plan, work: Work, number: int, chunks: list[int]) -> list[Node]:
    common = {"voxels_dir": str(work.voxels), "chunks": chunks, "settings": asdict(plan.settings)}
    solutions = str(work.solutions)
    if plan.source:
        source = str(plan.saved_file or work.unpacked)
        first = ReadSolutions(**common, source=source, out_dir=solutions)
    else:
        first = InvertBatch(**common, out_dir=solutions)
    stages = {
        "invert": first,
        "odf": OdfBatch(**common, out_dir=str(work.odf)),
        "fibres": FibresBatch(**common, solutions_dir=solutions, out_dir=str(work.fibres)),
    }
    return [
        Node(
            interface,
            name=f"{name}_{number:04d}",
            mem_gb=costs.chunk_gb(plan.settings, plan.largest_chunk),
            run_without_submitting=all(c in ChunkStore(interface.inputs.out_dir) for c in chunks),
        )
        for name, interface in stages.items()
    ]
