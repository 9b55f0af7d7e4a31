"""The one driver: it takes a job through the stages that it needs, doing only what is not done."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bids_mcdpc.core.codes import NOTE
from bids_mcdpc.core.findings import Finding
from bids_mcdpc.numerics.parallel import in_order, spread
from bids_mcdpc.pipeline.job import Job, Product, Stage
from bids_mcdpc.pipeline.kernels import compile_kernels, load_kernels
from bids_mcdpc.pipeline.stages import STAGES

Todo = dict[Stage, list[int]]
"""Stages in their order, each with the chunks that it lacks; none for a stage of the whole scan."""
Executor = Callable[[Job, Todo], None]

# Once glibc has freed a block this large, it reuses smaller ones instead of asking the system for
# fresh pages at every chunk. That halves the cost of reading and writing them.
_REUSED_BYTES = 30 * 2**20


def needs_of(stage: Stage, job: Job) -> list[Stage]:
    return [STAGES[name] for name in stage.needs if STAGES[name].applies(job)]


def stages_for(job: Job, targets: Collection[str]) -> list[Stage]:
    """Those that it takes to make the targets which apply to the job, in their order."""
    wanted = {name for name in targets if STAGES[name].applies(job)}
    for stage in reversed(STAGES.values()):
        if stage.name in wanted:
            wanted |= {need.name for need in needs_of(stage, job)}
    return [stage for stage in STAGES.values() if stage.name in wanted]


def name_product(job: Job, stage: Stage) -> str:
    """Its name in the store, which follows all that it depends on."""

    def key() -> Any:
        if stage.key is None:
            return None
        needs = [name_product(job, need) for need in needs_of(stage, job)]
        return needs, stage.key(job), stage.settings and job.settings.up_to(stage.settings)

    return job.store.name(stage.name, key)


def run(
    job: Job,
    targets: Collection[str],
    execute: Executor | None = None,
    tell: Callable[[Finding], None] = lambda finding: None,
) -> Job:
    """Make the products of the targets, and return the job with all that they told of it.

    ``tell`` hears of each new finding but a note. Raises InputError if a scan is refused.
    """
    phase: list[Stage] = []
    stages = [stage for stage in stages_for(job, targets) if stage.name not in job.passed]
    for stage in stages:
        phase.append(stage)
        if stage.then or stage is stages[-1]:
            known, job = len(job.record.findings), _run_phase(job, phase, execute or run_here)
            for finding in job.record.findings[known:]:
                if finding.level != NOTE:
                    tell(finding)
            phase = []
    return job


def _run_phase(job: Job, stages: list[Stage], execute: Executor) -> Job:
    for stage in stages:
        name_product(job, stage)
    if todo := _unfinished(job, stages):
        execute(job, todo)
    for stage in stages:
        if stage.passing:
            job.store.drop(stage.name)
        elif not stage.per_chunk:
            job = job.noting(job.store.get(stage.name).findings)
    job = replace(job, passed=job.passed | {stage.name for stage in stages})
    return stages[-1].then(job) if stages[-1].then else job


def _unfinished(job: Job, stages: list[Stage]) -> Todo:
    todo: Todo = {}
    for stage in reversed(stages):
        if stage.passing and not any(stage.name in later.needs for later in todo):
            continue
        if not stage.per_chunk:
            todo |= {} if job.store.has(stage.name) else {stage: []}
        elif chunks := [chunk for chunk in job.dwi.chunks if not job.store.has(stage.name, chunk)]:
            todo[stage] = chunks
    return dict(reversed(todo.items()))


def run_stage(job: Job, stage: Stage, chunks: Iterable[int] = ()) -> None:
    """Make and store a stage's product, or those of some chunks."""
    if stage.per_chunk:
        for chunk in chunks:
            job.store.put(stage.name, chunk, stage.run(job, chunk))
        return
    with job.store.making(stage.name) as (folder, made):
        findings: list[Finding] = []
        made.append(Product(stage.run(job, folder, findings), findings))
        job.refuse(findings)


def make_ready(job: Job) -> None:
    """For a process that is to fit the chunks of a scan."""
    np.empty(_REUSED_BYTES, np.uint8)
    load_kernels(job.settings.method)


def run_here(job: Job, todo: Todo, slim: bool = True) -> None:
    """The executor without Nipype. Each chunk goes through all its stages before the next.

    Chunks of files are spread over threads, which any worker of a plugin may start. Those of arrays
    are spread over processes if that is safe, and with ``slim`` only what lasts of them is kept.
    """
    chunked = {stage: set(chunks) for stage, chunks in todo.items() if stage.per_chunk}

    def work(chunk: int) -> list[tuple[str, int, Any]]:
        stages = [stage for stage, own in chunked.items() if chunk in own]
        for stage in stages:
            run_stage(job, stage, [chunk])
        taken = ((stage, job.store.take(stage.name, chunk)) for stage in stages)
        return [(s.name, chunk, s.lasting(own) if slim else own) for s, own in taken if own]

    with threadpool_limits(1):  # more would change the rounding of BLAS
        for stage in todo:
            if not stage.per_chunk:
                run_stage(job, stage)
            elif stage is next(iter(chunked)):
                chunks = sorted(set().union(*chunked.values()))
                if job.has_files:
                    make_ready(job)
                    results = list(in_order(work, chunks, job.threads))
                else:
                    results = spread(
                        work, chunks, job.threads, partial(compile_kernels, job.settings)
                    )
                for product in (product for products in results for product in products):
                    job.store.put(*product)
