"""The default --nprocs and --mem, under made-up cgroup files and Slurm variables."""

import os
from types import SimpleNamespace

import psutil
import pytest

from bids_mcdpc.cli.arguments import available_bytes, available_cpus

GB = 2**30
V1 = "4:memory:/job\n3:cpu,cpuacct:/job\n"


@pytest.mark.parametrize(
    ("cgroup", "files", "environ", "cpus", "gb"),
    [
        ("", {}, {}, 16, 64),
        ("0::/\n", {"cpu.max": "max 100000", "memory.max": "max"}, {}, 16, 64),
        ("0::/\n", {"cpu.max": "250000 100000", "memory.max": 4 * GB}, {}, 3, 4),
        ("0::/job/step\n", {"job/memory.max": 2 * GB, "job/step/memory.max": "max"}, {}, 16, 2),
        (V1, {"cpu/job/cpu.cfs_quota_us": -1, "cpu/job/cpu.cfs_period_us": 100000}, {}, 16, 64),
        (V1, {"cpu/cpu.cfs_quota_us": 200000, "cpu/cpu.cfs_period_us": 100000}, {}, 2, 64),
        (V1, {"memory/job/memory.limit_in_bytes": 3 * GB}, {}, 16, 3),
        ("", {}, {"SLURM_CPUS_PER_TASK": "4", "SLURM_MEM_PER_CPU": "2048"}, 4, 8),
        ("", {}, {"SLURM_CPUS_ON_NODE": "6", "SLURM_MEM_PER_NODE": "5120"}, 6, 5),
        ("", {}, {"SLURM_CPUS_ON_NODE": "128", "SLURM_MEM_PER_NODE": "0"}, 16, 64),
    ],
)
def test_the_tightest_limit_holds(tmp_path, monkeypatch, cgroup, files, environ, cpus, gb):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(16)), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=64 * GB))
    tree = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": cgroup, **tree}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    assert available_cpus(tmp_path, environ) == cpus
    assert available_bytes(tmp_path, environ) == gb * GB
