"""Jobs on a real Slurm. ``make slurm-test`` starts a private one, and runs these beside it."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.command import Study, finish, wait_for

pytestmark = pytest.mark.slurm
EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
JOB_MINUTES = 1e-6  # so that each chunk is a batch
FIELDS = ("id", "name", "state", "cpus", "memory")


@pytest.fixture(scope="module", autouse=True)
def private_slurm():
    """Never submit to, or cancel on, somebody's cluster."""
    configuration = Path(os.environ.get("SLURM_CONF", os.devnull)).read_text()
    assert "ClusterName=bids-mcdpc-test" in configuration, "run these with make slurm-test"


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("local"), forks=True)
    study.add()
    assert study.run() == 0
    return study


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = Study(tmp_path, forks=True)
    study.add()
    return study


def jobs(after=0):
    """All that Slurm remembers, oldest first."""
    command = ["squeue", "--noheader", "--states=all", "--sort=i", "--format=%i %j %T %C %m"]
    plain = {name: os.environ[name] for name in ("PATH", "SLURM_CONF")}
    lines = subprocess.check_output(command, text=True, env=plain).splitlines()
    return [dict(zip(FIELDS, line.split(), strict=True)) for line in lines[after:]]


def plugin(study, **arguments):
    """While the file ``gate`` exists, the first batch's ODF job waits."""
    template = f"""#!/bin/bash
        while [[ $SLURM_JOB_NAME == odf_0001* && -e {study.root}/gate ]]; do sleep 0.1; done"""
    usual = {"job_minutes": JOB_MINUTES, "poll_seconds": 0.2, "job_finished_timeout": 0.1}
    content = {"plugin": "SLURM", "plugin_args": usual | {"template": template} | arguments}
    (study.root / "plugin.yml").write_text(yaml.safe_dump(content))
    return "--use-plugin", study.root / "plugin.yml"


def start_until_gate(study):
    """The run, and its job that waits."""

    def waiting():
        return [job for job in jobs() if (job["name"], job["state"]) == ("odf_0001", "RUNNING")]

    (study.root / "gate").touch()
    process = study.start(*plugin(study))
    wait_for(lambda: waiting() or not process.is_alive())
    (job,) = waiting()
    return process, job


def test_a_cancelled_job_is_made_up_and_the_maps_equal_the_local_ones(study, local, capfd):
    before = len(jobs())
    process, job = start_until_gate(study)
    subprocess.run(["scancel", job["id"]], check=True)
    assert finish(process) == 1
    assert "odf_0001 ended without a result" in capfd.readouterr().err
    assert not study.maps()
    first = jobs(before)
    assert {job["name"].split("_")[0] for job in first} == {"invert", "odf", "fibres"}
    assert [job["name"] for job in first if job["state"] != "COMPLETED"] == ["odf_0001"]
    assert {(job["cpus"], job["memory"]) for job in first} == {("1", "1G")}

    (study.root / "gate").unlink()
    assert study.run(*plugin(study)) == 0
    assert [job["name"] for job in jobs(before + len(first))] == ["odf_0001", "fibres_0001", "pool"]
    assert study.maps() == local.maps()


def test_stopping_the_run_withdraws_its_jobs(study):
    process, job = start_until_gate(study)
    os.kill(process.pid, signal.SIGTERM)
    assert finish(process) == 1
    wait_for(lambda: not subprocess.check_output(["squeue", "--noheader"]))
    assert job | {"state": "CANCELLED"} in jobs()


def test_raw_data_on_a_node_that_has_to_compile(study, monkeypatch):
    """The submitting machine has more cores than a node, and a cache that the node cannot use."""
    raw = [word for word in study.arguments() if word != "--preprocessed"]
    monkeypatch.setattr(Study, "arguments", lambda _, *options: [*raw, *map(str, options)])
    assert study.run() == 0
    expected, before = study.maps(), len(jobs())
    shutil.rmtree(study.out)
    monkeypatch.setenv("SQUEUE_STATES", "all")  # a user's habits
    monkeypatch.setenv("SQUEUE_FORMAT", "%j")
    elsewhere = f"--export=ALL,NUMBA_CACHE_DIR={study.root}/cache"
    options = plugin(study, sbatch_args=elsewhere, job_minutes=10)
    assert finish(study.start("--clean-workdir", "--nprocs", 64, *options), 900) == 0
    assert {job["state"] for job in jobs(before)} == {"COMPLETED"}
    assert max(int(job["cpus"]) for job in jobs(before)) == 4
    assert not list(study.root.glob("slurm-*.out"))
    assert study.maps() == expected


def test_a_refused_submission_says_why(study, capfd):
    assert study.run(*plugin(study, sbatch_args="--partition=absent", max_tries=0)) == 1
    said = capfd.readouterr().err
    assert "invalid partition" in said.lower() and "Unexpected" not in said


def test_the_job_array_of_the_manual(study, local, monkeypatch):
    study.add("sub-02")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    submit = ["sbatch", "--wait", "--array=1-2", "--cpus-per-task=1", "--mem=2G"]
    folders, options = [study.bids, study.out, study.work], ["--preprocessed", "--n-bootstraps=8"]
    done = subprocess.run([*submit, EXAMPLES / "cohort.sbatch", *folders, *options])
    logs = [path.read_text() for path in study.root.glob("slurm-*.out")]
    assert done.returncode == 0, logs
    assert len(logs) == 2 and all("up to 1 core and 1.8 GB" in log for log in logs)
    assert local.maps().items() < study.maps().items() and study.record("02").complete
    assert not any(study.work.iterdir())
