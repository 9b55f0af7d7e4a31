"""The stages of a job as a Nipype graph, with a node for each stage and each batch of chunks."""

import logging
import pickle
import shutil
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from itertools import product
from math import ceil
from pathlib import Path
from typing import Any

import networkx as nx
from nipype import Node, Workflow
from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    DynamicTraitedSpec,
    SimpleInterface,
    Str,
    TraitedSpec,
    traits,
)

from bids_mcdpc._jit import start_compiler
from bids_mcdpc.execution.options import Options
from bids_mcdpc.execution.plugins import run_workflow
from bids_mcdpc.execution.progress import Progress, doing, progress_line, telling
from bids_mcdpc.io.atomic import replacing
from bids_mcdpc.method.moments import estimator_for
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.pipeline.driver import Todo, make_ready, needs_of, run_stage, stages_for
from bids_mcdpc.pipeline.job import PROCESS_GB, Job, Stage
from bids_mcdpc.pipeline.kernels import load_kernels
from bids_mcdpc.pipeline.stages import STAGES

LOG = logging.getLogger("bids_mcdpc")

_LOCAL_SECONDS = (1.5, 20)  # a batch is worth starting, yet moves the progress bar
_JOB_MINUTES = 10  # worth a place in a cluster's queue
_MOST_BATCHES = 200  # Nipype's own time and memory grow with the graph


class _StageInputs(DynamicTraitedSpec, BaseInterfaceInputSpec):
    """An input ``after_<node>`` makes a node wait for another."""

    job_file = Str(mandatory=True, desc="the job, pickled")
    stage = Str(mandatory=True, desc="its name")
    chunks = traits.List(traits.Int, usedefault=True, desc="of this batch, if it has chunks")
    num_threads = traits.Int(1, usedefault=True, desc="the result does not depend on them")


class _StageOutputs(TraitedSpec):
    done = Str(desc="the stage, whose product is now in the job's store")


class RunStage(SimpleInterface):
    input_spec = _StageInputs
    output_spec = _StageOutputs

    def _run_interface(self, runtime: Any) -> Any:
        job = pickle.loads(Path(self.inputs.job_file).read_bytes())
        if self.inputs.chunks:
            make_ready(job)
        stage = STAGES[self.inputs.stage]
        run_stage(replace(job, threads=self.inputs.num_threads), stage, self.inputs.chunks)
        self._results["done"] = stage.name
        return runtime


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


def _wire(name: str, job: Job, nodes: dict[Stage, list[Node]]) -> Workflow:
    """A batch's node waits for its own batch alone, and any other node for all of them."""
    needs = nx.DiGraph((need, s) for s in STAGES.values() for need in needs_of(s, job))
    order = nx.transitive_reduction(nx.transitive_closure_dag(needs).subgraph(nodes))
    workflow, connections = Workflow(name), []
    workflow.add_nodes([node for own in nodes.values() for node in own])
    for before, after in order.edges:
        pairing: Any = zip if before.per_chunk and after.per_chunk else product
        pairs = pairing(nodes[before], nodes[after])
        connections += [(a, b, [("done", f"after_{a.name}")]) for a, b in pairs]
    workflow.connect(connections)
    return workflow


def write_graph(job: Job, targets: Sequence[str], folder: Path) -> Path:
    """With one node for each stage, as a .dot file, and as a picture if Graphviz is installed."""
    nodes = {stage: [Node(RunStage(), stage.name)] for stage in stages_for(job, targets)}
    folder.mkdir(parents=True, exist_ok=True)
    kind = "svg" if shutil.which("dot") else "dot"
    _wire("mcdpc_wf", job, nodes).write_graph(str(folder / "graph.dot"), "colored", kind)
    return folder / f"graph.{kind}"


class GraphExecutor:
    """Runs stages through the plugin that the options choose, and tells how far they are."""

    def __init__(self, options: Options, scratch: Path) -> None:
        self._options, self._scratch = options, scratch

    def __call__(self, job: Job, todo: Todo) -> None:
        if "select" in job.passed:
            self._fit(job, todo)
        elif "inspect" in job.passed:
            self._prepare(job, todo)
        else:
            self._run("inspect_wf", job, todo)

    def _prepare(self, job: Job, todo: Todo) -> None:
        prefix, started, states = job.record.prefix, time.monotonic(), dict[str, str]()
        activity = f"{prefix}: {'reading' if job.scan.preprocessed else 'preprocessing'}"
        if len(todo) > 1:
            LOG.info("%s", activity)

        def line() -> str:
            now = ", ".join(name for name, status in states.items() if status == "start")
            count = list(states.values()).count("end"), len(todo), "steps"
            task = activity + f" ({now})" * bool(now)
            return progress_line(task, time.monotonic() - started, count)

        start_compiler()
        with telling(line):
            self._run(
                "prepare_wf", job, todo, (), lambda n, status: states.update({n.name: status})
            )

    def _fit(self, job: Job, todo: Todo) -> None:
        dwi, prefix, options, last_batch = (
            job.dwi,
            job.record.prefix,
            self._options,
            time.monotonic(),
        )

        def voxels_in(chunks: Sequence[int]) -> int:
            return sum(len(dwi.indices[dwi.rows(chunk)]) for chunk in chunks)

        def on_status(node: Node, status: str) -> None:
            nonlocal last_batch
            if status == "end" and node.inputs.stage == "fibres":
                progress.advance(voxels_in(node.inputs.chunks))
                last_batch = time.monotonic()

        def so_far() -> str:
            if left := voxels_in([c for c in unfinished if not job.store.has("fibres", c)]):
                return progress.line(total - left)
            task = f"{prefix}: pooling and writing the maps"
            return progress_line(task, time.monotonic() - last_batch)

        total, unfinished = len(dwi.indices), todo.get(STAGES["fibres"], [])
        finished = total - voxels_in(unfinished)
        inverted = total - voxels_in(todo.get(STAGES["invert"], []))
        earlier = f"; earlier runs inverted {inverted} and finished {finished}" if inverted else ""
        LOG.info("%s: %d voxels to fit%s", prefix, total, earlier)
        with doing("Compiling the fit"):
            load_kernels(job.settings.method, 1 if options.plugin else options.nprocs)
        if STAGES["odf"] in todo:  # or each batch's process would build its own
            real = job.settings.real_pulses
            estimator_for(Protocol.nominal(dwi.acquisition, job.dimensions, real))
        chunks = sorted({chunk for own in todo.values() for chunk in own})
        batches = split_batches(chunks, job.voxel_seconds * dwi.chunk_size, options)
        progress = Progress(f"{prefix}: fitting", total, finished, options.nprocs)
        with closing(progress), telling(so_far):
            self._run("fit_wf", job, todo, batches, on_status)

    def _run(
        self, name: str, job: Job, todo: Todo, batches: Sequence[list[int]] = (), *on_status: Any
    ) -> None:
        options, job_file = self._options, self._scratch / f"{name}.pickle"
        with replacing(job_file) as partial:
            partial.write_bytes(pickle.dumps(job))

        def node(stage: Stage, name: str, chunks: list[int]) -> Node:
            return Node(
                RunStage(job_file=str(job_file), stage=stage.name, chunks=chunks),
                name,
                mem_gb=stage.mem_gb(job),
                n_procs=job.threads if stage.threaded else 1,
                run_without_submitting=stage.light or (stage.per_chunk and not chunks),
            )

        nodes = {stage: [node(stage, stage.name, [])] for stage in todo if not stage.per_chunk}
        for stage, own in ((stage, set(own)) for stage, own in todo.items() if stage.per_chunk):
            nodes[stage] = [
                node(stage, f"{stage.name}_{number:04d}", [c for c in batch if c in own])
                for number, batch in enumerate(batches, start=1)
            ]
        largest = max((own[0] for own in nodes.values()), key=lambda node: node.mem_gb)
        if (need := PROCESS_GB + largest.mem_gb) > options.mem_gb and not options.plugin:
            LOG.warning(
                "Step %s may need %.1f GB, and the limit (--mem) is %.1f GB. It will run alone.",
                *(largest.name, need, options.mem_gb),
            )
        run_workflow(_wire(name, job, nodes), self._scratch, options, *on_status)
