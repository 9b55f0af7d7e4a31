"""Sends the large nodes of a workflow to a cluster, through one of Nipype's own plugins."""

import os
import re
import subprocess
from collections.abc import Callable
from contextlib import suppress
from math import ceil

from nipype import Node, Workflow
from nipype.pipeline import plugins

from bids_mcdpc.workflows.failure import NodeFailure
from bids_mcdpc.workflows.options import Options

_POLL_SECONDS = 5
_MEMORY_MARGIN = 2  # a scheduler kills a job at its limit, and a job may have to compile
_under_way: list[plugins.SLURMPlugin] = []


def run_on_cluster(
    workflow: Workflow, options: Options, on_status: Callable[[Node, str], None]
) -> None:
    """Nodes marked ``run_without_submitting`` run in this process."""
    failed: list[Node] = []

    def note(node: Node, status: str) -> None:
        if status == "exception":
            failed.append(node)
        on_status(node, status)

    os.environ.setdefault("LOGNAME", "bids-mcdpc")  # Nipype names jobs after it
    arguments = {**options.plugin_args, "status_callback": note}
    plugin = getattr(plugins, f"{options.plugin}Plugin")(plugin_args=arguments)
    if options.plugin == "SLURM":
        given = f"{arguments.get('sbatch_args', '')} {plugin._template}"
        for node in map(workflow.get_node, workflow.list_node_names()):
            node.plugin_args = {"sbatch_args": slurm_resources(node, given)}
        _under_way.append(plugin)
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


def slurm_resources(node: Node, given: str) -> str:
    """The sbatch options for a node's cores and memory, unless the user's own set them."""
    wanted = []
    if not re.search(r"(?<!\S)(--cpus-per-task|-c)", given):
        wanted.append(f"--cpus-per-task={node.n_procs}")
    if "--mem" not in given:
        wanted.append(f"--mem={ceil(node.mem_gb * _MEMORY_MARGIN * 1024)}M")
    return " ".join(wanted)


def cancel_jobs() -> None:
    """Withdraw the Slurm jobs that this run has submitted and not yet collected."""
    jobs = [str(job) for plugin in _under_way for job in plugin._pending]
    if jobs:
        with suppress(OSError, subprocess.SubprocessError):
            subprocess.run(["scancel", *jobs], capture_output=True, timeout=20)
