"""The cores and memory that this process may use: the machine's, or a container's or a job's."""

import os
from collections.abc import Iterator, Mapping
from math import ceil
from pathlib import Path

import psutil

from bids_mcdpc.numerics.parallel import usable_cores


def available_cpus(root: Path = Path("/"), environ: Mapping[str, str] = os.environ) -> int:
    """The least of the CPU affinity, the cgroups' quotas and Slurm's allocation."""
    limits = [usable_cores()]
    for folder in _cgroups(root, "cpu"):
        version_1 = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        quota = _numbers(folder / "cpu.max") or version_1
        if len(quota) == 2:
            limits.append(ceil(quota[0] / quota[1]))
    return min(limits + _slurm_cpus(environ))


def available_bytes(root: Path = Path("/"), environ: Mapping[str, str] = os.environ) -> int:
    """The least of the machine's memory, the cgroups' limits and Slurm's allocation."""
    limits = [psutil.virtual_memory().total]
    for folder in _cgroups(root, "memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(folder / name)
    limits += [mb * 2**20 for mb in _positive(environ.get("SLURM_MEM_PER_NODE", ""))]
    for mb in _positive(environ.get("SLURM_MEM_PER_CPU", "")):
        limits.append(mb * 2**20 * min(_slurm_cpus(environ), default=1))
    return min(limits)


def _slurm_cpus(environ: Mapping[str, str]) -> list[int]:
    return _positive(environ.get("SLURM_CPUS_PER_TASK") or environ.get("SLURM_CPUS_ON_NODE", ""))


def _cgroups(root: Path, controller: str) -> Iterator[Path]:
    """This process's cgroup and all above it, in version 1 or 2: each of them can limit it."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            mount = root / "sys/fs/cgroup" / (controller if controllers else "")
            yield from (mount / folder for folder in (own, *own.parents))


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _numbers(path: Path) -> list[int]:
    return _positive(_text(path))


def _positive(text: str) -> list[int]:
    """The words that are limits; "max", -1 and 0 mean that there is none."""
    return [int(word) for word in text.split() if word.isdecimal() and int(word)]
