"""Nipype's Slurm plugin, with resources for each job and care for a shared controller."""

import logging
import os
import re
import subprocess
import time
from contextlib import suppress
from math import ceil
from pathlib import Path
from typing import Any

from nipype import Node
from nipype.pipeline.plugins import SLURMPlugin

from bids_mcdpc.core.findings import InputError

LOG = logging.getLogger("bids_mcdpc")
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
