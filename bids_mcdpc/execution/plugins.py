"""What runs a graph: a plugin of our own, Nipype's for one machine, or a cluster."""

import gc
import logging
import multiprocessing
import os
import re
import signal
import subprocess
import threading
import time
import traceback
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from math import ceil
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from multiprocessing.util import register_after_fork
from pathlib import Path
from typing import Any

import networkx as nx
from nipype import Node, Workflow
from nipype.pipeline import plugins
from nipype.pipeline.plugins import SLURMPlugin
from nipype.pipeline.plugins.base import PluginBase

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.execution.failure import NodeFailure, noting_failures
from bids_mcdpc.execution.options import Options
from bids_mcdpc.pipeline.job import PROCESS_GB


def run_workflow(
    workflow: Workflow,
    base_dir: Path,
    options: Options,
    on_status: Callable[[Node, str], None] = lambda node, status: None,
) -> None:
    """``on_status`` hears of each node that starts or ends. Raises NodeFailure."""
    workflow.base_dir = str(base_dir)
    workflow.config["execution"] |= {
        "check_version": False,
        "create_report": False,
        "crashdump_dir": str(base_dir),
        "crashfile_format": "txt",
        "hash_method": "timestamp",
        "remove_node_directories": False,
        "remove_unnecessary_outputs": False,
        "write_provenance": False,
    }
    limits = {"n_procs": options.nprocs, "memory_gb": options.mem_gb - PROCESS_GB}
    gc.freeze()  # or a child's collector would copy every page, and Nipype's go through them all
    try:
        if options.plugin and not all(n.run_without_submitting for n in workflow._get_all_nodes()):
            run_on_cluster(workflow, options, on_status)
        elif options.local_plugin:
            run_with_stock_plugin(workflow, options, on_status)
        else:
            workflow.run(plugin=ForkPlugin({**limits, "status_callback": on_status}))
    finally:
        gc.unfreeze()


# --- A Nipype plugin that runs each node in a process of its own, on this machine.
#
# Nipype's MultiProc polls, starts its workers from nothing, and cannot go on once the system has
# killed one. Here a node starts the moment another ends, in a fork that has the libraries and the
# compiled code loaded already, and gives all its memory back when it is done.

LOG = logging.getLogger("bids_mcdpc")
_ATTEMPTS = 3


@dataclass(frozen=True)
class _Running:
    node: Node
    process: BaseProcess


class ForkPlugin(PluginBase):
    """Takes ``n_procs``, ``memory_gb`` (for the nodes together) and ``status_callback``."""

    def run(self, graph: nx.DiGraph, config: Any, updatehash: bool = False) -> None:
        """Raises NodeFailure for the first node that fails, once those under way have ended."""
        depth = {n: i for i, layer in enumerate(nx.topological_generations(graph)) for n in layer}
        self._waiting = dict(graph.in_degree())
        self._running: dict[Any, _Running] = {}
        self._kills: Counter[Node] = Counter()
        failures: list[str] = []
        try:
            while self._running or (self._waiting and not failures):
                ready = [node for node, count in self._waiting.items() if not (count or failures)]
                # Finish a batch before starting the next, so that progress is steady.
                for node in sorted(ready, key=lambda node: (-depth[node], _order(node))):
                    if not self._has_room(node):
                        break
                    self._start(node)
                for pipe in wait(list(self._running)):
                    failures += self._collect(pipe, graph)
        finally:
            for job in self._running.values():
                job.process.kill()
                job.process.join()
        if failures:
            raise NodeFailure(failures[0])

    def _has_room(self, node: Node) -> bool:
        """A node that is too large for the limits runs alone, as does one that was killed."""
        nodes = [node, *(job.node for job in self._running.values())]
        return not self._running or (
            sum(one.n_procs for one in nodes) <= self.plugin_args["n_procs"]
            and sum(one.mem_gb for one in nodes) <= self.plugin_args["memory_gb"]
            and not any(self._kills[one] for one in nodes)
        )

    def _start(self, node: Node) -> None:
        context = multiprocessing.get_context("fork")
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(target=_work, args=(node, sender), name=node.name)
        process.start()
        sender.close()
        del self._waiting[node]
        self._running[receiver] = _Running(node, process)
        if self._status_callback:
            self._status_callback(node, "start")

    def _collect(self, pipe: Any, graph: nx.DiGraph) -> list[str]:
        job = self._running.pop(pipe)
        try:
            with pipe:
                error = pipe.recv()
        except (EOFError, OSError):
            job.process.join()
            return self._retry(job)
        job.process.join()
        if error:
            return [error]
        for successor in graph.successors(job.node):
            self._waiting[successor] -= 1
        if self._status_callback:
            self._status_callback(job.node, "end")
        return []

    def _retry(self, job: _Running) -> list[str]:
        code = job.process.exitcode or 0
        cause = signal.Signals(-code).name if code < 0 else f"status {code}"
        hint = ", most likely for lack of memory" if code == -signal.SIGKILL else ""
        self._kills[job.node] += 1
        if self._kills[job.node] == _ATTEMPTS:
            return [
                f"ChildProcessError: The process of step {job.node.name} was killed {_ATTEMPTS} "
                f"times ({cause}){hint}. Give the job more memory or lower --nprocs, and run the "
                "same command again."
            ]
        LOG.warning("Step %s was killed (%s)%s; trying it alone.", job.node.name, cause, hint)
        self._waiting[job.node] = 0
        return []


def _order(node: Node) -> tuple[bool, str]:
    """Small nodes first: at the end they would keep one core busy and the others idle."""
    return not node.run_without_submitting, node.name


def _work(node: Node, pipe: Connection) -> None:
    """Run in the child; send None, or the traceback."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C for all
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    end_with_parent()
    try:
        node.run()
    except BaseException:
        pipe.send(traceback.format_exc())
    else:
        pipe.send(None)


def end_with_parent() -> None:
    """End when the parent does, even by SIGKILL: an orphan would hold the scan's lock."""

    def follow() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow, daemon=True).start()


# --- Runs a workflow on this machine through Nipype's Linear, MultiProc or LegacyMultiProc.

_LOCAL_POLL_SECONDS = 0.2  # Nipype's 2 s would leave a core idle after each batch


def run_with_stock_plugin(
    workflow: Workflow, options: Options, on_status: Callable[[Node, str], None]
) -> None:
    """A node that is too large for the limits runs alone, unless ``plugin_args`` forbid that."""
    note, failed = noting_failures(on_status)
    limits = {"n_procs": options.nprocs, "memory_gb": options.mem_gb}  # flags win over the file
    arguments = {"raise_insufficient": False, **options.plugin_args, **limits}
    poll_seconds = arguments.get("poll_seconds", _LOCAL_POLL_SECONDS)
    workflow.config["execution"]["poll_sleep_duration"] = poll_seconds
    register_after_fork(note, lambda _: end_with_parent())  # for as long as ``note`` lives
    try:
        workflow.run(options.local_plugin, arguments | {"status_callback": note})
    except Exception as error:
        if not failed:
            raise
        # Of several failures, the first is the cause of what Nipype raises.
        lines = traceback.format_exception(error.__cause__ or error, chain=False)
        raise NodeFailure("".join(getattr(failed[0], "_traceback", None) or lines)) from None
    if failed:  # older releases of Nipype do not raise for a node that ran in this process
        raise NodeFailure("".join(failed[0]._traceback))


# --- Sends the large nodes of a workflow to a cluster, through one of Nipype's own plugins.

_POLL_SECONDS = 5
_under_way: list["SlurmPlugin"] = []


def run_on_cluster(
    workflow: Workflow, options: Options, on_status: Callable[[Node, str], None]
) -> None:
    """Nodes marked ``run_without_submitting`` run in this process."""
    note, failed = noting_failures(on_status)
    os.environ.setdefault("LOGNAME", "bids-mcdpc")  # Nipype names jobs after it
    arguments = {**options.plugin_args, "status_callback": note}
    if options.plugin == "SLURM":
        plugin = SlurmPlugin(arguments)
        _under_way.append(plugin)
    else:
        plugin = getattr(plugins, f"{options.plugin}Plugin")(plugin_args=arguments)
    workflow.config["execution"] |= {
        "poll_sleep_duration": arguments.get("poll_seconds", _POLL_SECONDS),
        "job_finished_timeout": arguments.get("job_finished_timeout", 15),
    }
    try:
        workflow.run(plugin=plugin)
    except Exception:
        cancel_jobs()
        if not failed:
            raise
    finally:
        _under_way.clear()
    # Nipype raises for a failed job, but not for a node that failed in this process.
    if failed:
        raise NodeFailure(_why(failed[0]))


def _why(node: Node) -> str:
    text = "".join(getattr(node, "_traceback", None) or [])
    if text and "results file does not exist" not in text:
        return text
    return (
        f"ChildProcessError: The job of step {node.name} ended without a result: it was cancelled, "
        f"or ran out of time or memory. Its output is below {node.base_dir}. Run the same command "
        "again to make up for it."
    )


def cancel_jobs() -> None:
    """Withdraw the Slurm jobs that this run has submitted and not yet collected."""
    for plugin in _under_way:
        plugin.cancel()


# --- Nipype's Slurm plugin, with resources for each job and care for a shared controller.

_MEMORY_MARGIN = 2  # Slurm kills a job at its limit
_LEAST_GB = 1  # a job may have to compile


class SlurmPlugin(SLURMPlugin):
    """Nipype's own asks about each job apart, and takes a failed squeue for a finished job."""

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args=plugin_args)
        self._answers: dict[int, bool] = {}
        self._elsewhere: dict[int, tuple[str, int]] = {}  # a task's cluster, and its job there
        self._silent: set[str] = set()

    def cancel(self) -> None:
        """Withdraw the jobs that were submitted and not yet collected."""
        for cluster, jobs in self._jobs().items():
            with suppress(OSError, subprocess.SubprocessError):
                _ask("scancel", cluster, *jobs.values(), timeout=20)

    def _jobs(self) -> dict[str, dict[int, str]]:
        """For each cluster, the job of each pending task. The default cluster has no name."""
        jobs: dict[str, dict[int, str]] = {}
        for task in self._pending:
            cluster, job = self._elsewhere.get(task, ("", task))
            jobs.setdefault(cluster, {})[task] = str(job)
        return jobs

    def _note(self, answer: str, node: Node) -> int | None:
        """The task of the job that sbatch's answer names. Two clusters may give the same number."""
        job = re.search(self._jobid_re, answer) or re.search(r"(?m)^(\d+)(;\S+)?$", answer)
        if not job:
            return None
        task = int(job[1])
        if named := re.search(rf"(?m)(?:{task} on cluster |^{task};)(\S+)", answer):
            task = -1 - len(self._elsewhere)
            self._elsewhere[task] = named[1], int(job[1])
        self._pending[task] = node.output_dir()
        return task

    def _submit_batchtask(self, scriptfile: str, node: Node) -> int:
        own = self._sbatch_args or ""
        given = f"{own} {' '.join(re.findall('(?m)^#SBATCH(.*)', self._template))}"
        words = ["sbatch", own, slurm_resources(node, given)]
        if not _has_option(given, "-o", "--output"):
            words.append(f"--output={Path(scriptfile).with_name(f'{node.name}-%j.out')}")
        command = " ".join([*words, "-J", node.name, scriptfile])
        for attempt in range(self._max_tries + 1):
            time.sleep(self._retry_timeout if attempt else 0)
            done = subprocess.run(command, shell=True, capture_output=True, text=True)
            if task := self._note(done.stdout, node):
                return task
        raise InputError(
            f"Slurm refused the job of step {node.name}: {' '.join(done.stderr.split())}. Check "
            f"sbatch_args and max_jobs in the file of --use-plugin. The command was: {command}"
        )

    def _report_crash(self, node: Node, result: Any = None) -> str:
        """Nipype fails on a lost job's traceback unless it is a list, and stops all other jobs."""
        lines = "".join(result["traceback"]).splitlines(keepends=True)
        return super()._report_crash(node, result | {"traceback": lines})

    def _is_pending(self, taskid: int) -> bool:
        """One squeue answers for all jobs of a cluster, and each answer is used once."""
        if taskid not in self._answers:
            self._answers = {}
            for cluster, jobs in self._jobs().items():
                queued = self._queued(cluster, list(jobs.values()))
                self._answers |= {task: job in queued for task, job in jobs.items()}
        return self._answers.pop(taskid)

    def _queued(self, cluster: str, jobs: list[str]) -> list[str]:
        done = _ask("squeue", cluster, "--noheader", "--format=%i", "--jobs", ",".join(jobs))
        if not done.returncode or "Invalid job id" in done.stderr:
            self._silent.discard(cluster)
            return done.stdout.split()
        if cluster not in self._silent:
            LOG.warning("Waiting for Slurm to answer again: %s", done.stderr.strip())
        self._silent.add(cluster)
        return jobs


def _ask(
    tool: str, cluster: str, *words: str, timeout: float | None = None
) -> subprocess.CompletedProcess[str]:
    """Without the user's default options for that tool, which could hide jobs from it."""
    command = [tool, *[f"--clusters={cluster}"] * bool(cluster), *words]
    plain = {k: value for k, value in os.environ.items() if not k.startswith(f"{tool.upper()}_")}
    return subprocess.run(command, capture_output=True, text=True, env=plain, timeout=timeout)


def slurm_resources(node: Node, given: str) -> str:
    """The sbatch options for a node's cores and memory, unless the user's own set them."""
    wanted = []
    if not _has_option(given, "-c", "--cpus-per-task"):
        wanted.append(f"--cpus-per-task={node.n_procs}")
    if not re.search(r"--mem(-per-[cg]pu)?[= ]", given):
        wanted.append(f"--mem={ceil(max(node.mem_gb * _MEMORY_MARGIN, _LEAST_GB) * 1024)}M")
    return " ".join(wanted)


def _has_option(given: str, *spellings: str) -> bool:
    return any(word.startswith(spellings) for word in given.split())
