"""The limits of the local plugin, the batches, and jobs on a stand-in for Slurm."""

import os
import time
from pathlib import Path

import pytest
from nipype import Function, Merge, Node, Workflow

from bids_mcdpc.execution.graph import split_batches
from bids_mcdpc.execution.options import Options
from bids_mcdpc.execution.plugins import SlurmPlugin, run_workflow, slurm_resources
from bids_mcdpc.execution.progress import Progress
from tests.command import finish, wait_for


def options(**fields):
    return Options(bids_dir=Path(), output_dir=Path(), work_dir=Path(), **fields)


def most_at_once(folder, expected, node, **limits):
    """Each node waits until the expected number have started, and then for any more."""

    def overlap(folder, expected):
        import os
        import time
        from pathlib import Path

        mark = Path(folder, f"running-{os.getpid()}")
        mark.touch()
        Path(folder, f"started-{os.getpid()}").touch()
        deadline = time.monotonic() + 60
        while len(list(Path(folder).glob("started-*"))) < expected and time.monotonic() < deadline:
            time.sleep(0.01)
        time.sleep(0.1)
        Path(folder, f"saw-{len(list(Path(folder).glob('running-*')))}").touch()
        time.sleep(0.1)
        mark.unlink()

    workflow = Workflow(name="wf")
    for number in range(4):
        interface = Function(function=overlap)
        interface.inputs.trait_set(folder=str(folder), expected=expected)
        workflow.add_nodes([Node(interface, name=f"node{number}", **node)])
    run_workflow(workflow, folder / "work", options(**limits))
    return max(int(path.name[4:]) for path in folder.glob("saw-*"))


@pytest.mark.parametrize(
    ("node", "limits", "expected"),
    [
        ({"mem_gb": 1}, {"nprocs": 3, "mem_gb": 16}, 3),
        ({"mem_gb": 1}, {"nprocs": 4, "mem_gb": 2.5}, 2),
        ({"mem_gb": 1, "n_procs": 2}, {"nprocs": 4, "mem_gb": 16}, 2),
        ({"mem_gb": 8}, {"nprocs": 4, "mem_gb": 2}, 1),
    ],
)
def test_cores_and_memory_are_honoured(tmp_path, node, limits, expected):
    assert most_at_once(tmp_path, expected, node, **limits) == expected


@pytest.mark.parametrize("nprocs", [1, 2, 64])
@pytest.mark.parametrize("count", [0, 1, 5, 550, 20_000])
def test_batches_cover_the_chunks_and_keep_the_cores_busy(count, nprocs):
    batches = split_batches(list(range(count)), 1.6, options(nprocs=nprocs))
    assert [chunk for batch in batches for chunk in batch] == list(range(count))
    assert len(batches) < 250 + 10 * nprocs
    busy = [0] * nprocs
    for batch in batches:
        busy[busy.index(min(busy))] += len(batch)
    assert max(busy) <= count / nprocs + 2


def test_the_time_left_ignores_what_an_earlier_run_did(monkeypatch, caplog):
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    progress = Progress("sub-01: fitting", total=1000, finished=500)
    clock[0] = 60
    with caplog.at_level("INFO", "bids_mcdpc"):
        progress.advance(100)
    assert caplog.messages == ["sub-01: fitting, 600/1000 voxels (60%), about 4 min left"]


def test_the_count_of_voxels_never_falls(caplog):
    progress = Progress("sub-01", total=1000, finished=0)
    assert progress.line(150).startswith("sub-01, 150/1000 voxels (15%), ")
    with caplog.at_level("INFO", "bids_mcdpc"):
        progress.advance(100)
    assert not caplog.text  # a line was just given
    assert "150/1000 voxels" in progress.line()


def test_the_users_own_slurm_resources_win():
    node = Node(Merge(1), name="node", mem_gb=0.5, n_procs=2)
    assert slurm_resources(node, "--constraint=x") == "--cpus-per-task=2 --mem=1024M"
    assert slurm_resources(node, "-c 4 --mem-per-cpu=1G") == ""


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """An sbatch that runs its script at once, unless a file says to drop the job."""
    tools = tmp_path / "tools"
    tools.mkdir()
    scripts = {
        "sbatch": f'echo "$@" >> {tools}/jobs\n'
        f'[ -e {tools}/drop ] || bash "${{@: -1}}" > /dev/null 2>&1\n'
        'echo "Submitted batch job $$"',
        "squeue": f'[ ! -e {tools}/stuck ] || echo "$@" | tee {tools}/asked',
        "scancel": f'echo "$@" > {tools}/cancelled',
    }
    for name, text in scripts.items():
        (tools / name).write_text(f"#!/bin/bash\n{text}\n")
        (tools / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tools}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    monkeypatch.delenv("LOGNAME", raising=False)
    (tools / "plugin.yml").write_text(
        "plugin: SLURM\n"
        "plugin_args: {sbatch_args: --time=30, poll_seconds: 0.05, job_finished_timeout: 0.1}\n"
    )
    return tools


def test_chunks_go_to_the_cluster_and_a_lost_job_is_made_up(study, clean, slurm, capfd):
    study.add()
    (slurm / "drop").touch()
    assert study.run("--use-plugin", slurm / "plugin.yml") == 1
    assert "invert_0001 ended without a result" in capfd.readouterr().err

    (slurm / "drop").unlink()
    (slurm / "jobs").unlink()
    assert study.run("--use-plugin", slurm / "plugin.yml") == 0
    assert study.maps() == clean.maps()
    jobs = (slurm / "jobs").read_text().splitlines()
    names = [job.split(" -J ")[1].split()[0].split("_")[0] for job in jobs]
    assert names == ["invert", "odf", "fibres", "pool"]
    assert all(job.startswith("--time=30 --cpus-per-task=1 --mem=") for job in jobs)


def test_a_stopped_run_cancels_its_jobs(study, slurm):
    study.add()
    for name in ("drop", "stuck", "asked"):
        (slurm / name).touch()
    run = study.start("--use-plugin", slurm / "plugin.yml")
    asked = []
    wait_for(lambda: asked.extend((slurm / "asked").read_text().split()) or asked)
    run.terminate()
    assert finish(run) == 1
    assert (slurm / "cancelled").read_text().split() == asked[-1:]


def test_one_squeue_serves_all_jobs_and_its_failure_ends_none(slurm):
    plugin = SlurmPlugin({})
    plugin._pending = {7: "", 17: "", 71: ""}
    squeue = slurm / "squeue"
    squeue.write_text("#!/bin/bash\necho 'Unable to contact slurm controller' >&2; exit 1\n")
    assert [plugin._is_pending(job) for job in plugin._pending] == [True, True, True]
    squeue.write_text(f"#!/bin/bash\necho call >> {slurm}/calls; echo 17\n")
    assert [plugin._is_pending(job) for job in plugin._pending] == [False, True, False]
    assert (slurm / "calls").read_text() == "call\n"


@pytest.mark.parametrize("answer", ["Submitted batch job 7 on cluster %s", "7;%s"])
def test_jobs_are_followed_and_cancelled_on_their_own_clusters(slurm, monkeypatch, answer):
    """Two clusters give the same number, and only the job on the second still runs."""
    scripts = {
        "sbatch": f'printf "{answer}\\n" "$(basename "${{@: -1}}")"',
        "squeue": '[ "$1" = --clusters=far ] && printf "CLUSTER: far\\n${@: -1}\\n" && exit\n'
        "echo 'Invalid job id specified' >&2; exit 1",
        "scancel": f'echo "$@$SCANCEL_STATE" >> {slurm}/cancelled',
    }
    for name, text in scripts.items():
        (slurm / name).write_text(f"#!/bin/bash\n{text}\n")
    monkeypatch.setenv("SCANCEL_STATE", "PENDING")
    plugin = SlurmPlugin({"sbatch_args": "-M near,far", "max_tries": 0})
    node = Node(Merge(1), "step", base_dir=str(slurm))
    tasks = [plugin._submit_batchtask(str(slurm / name), node) for name in ("near", "far")]
    assert [plugin._is_pending(task) for task in tasks] == [False, True]
    plugin.cancel()
    assert (slurm / "cancelled").read_text() == "--clusters=near 7\n--clusters=far 7\n"
