"""From the command line to options, or to status 2 with the reason."""

import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

from bids_mcdpc.cli.arguments import parse_options
from bids_mcdpc.cli.parser import build_parser
from bids_mcdpc.core.settings import Settings


@pytest.fixture
def parse(tmp_path, monkeypatch):
    (tmp_path / "bids/sub-01").mkdir(parents=True)
    monkeypatch.chdir(tmp_path)
    return lambda text, out="out": parse_options(["bids", out, "participant", *text.split()])


@pytest.fixture
def refusal(parse, capsys):
    def refuse(*arguments):
        with pytest.raises(SystemExit) as stop:
            parse(*arguments)
        assert stop.value.code == 2
        return capsys.readouterr().err

    return refuse


@pytest.mark.parametrize(
    ("text", "name", "value"),
    [
        ("--participant_label sub-01 02 --participant-label 01", "participants", ("01", "02")),
        ("--session-id ses-a", "sessions", ("a",)),
        ("--skip_bids_validation", "validate", False),
        ("--n_cpus 3", "nprocs", 3),
        ("--nthreads=3 --omp-nthreads 8 --notrack", "threads", 3),
        ("--mem 2048", "mem_gb", 2),
        ("--mem_mb 512", "mem_gb", 0.5),
        ("--mem 1.5gb", "mem_gb", 1.5),
        ("--mem_gb 6", "mem_gb", 6),
        ("--ignore motion denoise --ignore rician", "ignore", {"motion", "denoise", "rician"}),
        ("-vv", "verbosity", 2),
    ],
)
def test_spellings(parse, text, name, value):
    assert getattr(parse(text), name) == value


def test_paths_are_absolute_and_keep_their_underscores(parse, tmp_path):
    options = parse("--work_dir=my_work -d masks=bids")
    assert (options.work_dir, options.derivatives) == (tmp_path / "my_work", (tmp_path / "bids",))
    assert not options.work_dir.exists() and not options.output_dir.exists()


def test_every_setting_is_a_flag(parse):
    words = []
    for item in fields(Settings):
        values = item.default if isinstance(item.default, tuple) else [item.default]
        words += [f"--{item.name}", *map(str, values)] if values else []
    assert parse(" ".join(words)).settings == parse("").settings == Settings()
    changed = parse("--method published --r2-range 2 40 --sh-order 6").settings
    assert changed == Settings(method="published", r2_range=(2, 40), sh_order=6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("--n-bootstraps 1", "--n-bootstraps is 1; give a whole number from 2"),
        ("--r2-range 30 1", "lower end first"),
        ("--kappa nan", "--kappa is nan"),
        ("--nprocs 0", "1 or more"),
        ("--mem 8", "write 8 GB as 8G"),
        ("--mem lots", "not a size"),
        ("--mask nothing.nii", "nothing.nii does not exist"),
        ("--mask bids", "is a folder"),
        ("--ignore all", "invalid choice"),
        ("--pre", "unrecognized"),
        ("-w bids/work", "lies in the input dataset"),
    ],
)
def test_bad_arguments(refusal, text, message):
    assert message in refusal(text)


def test_the_output_may_lie_in_derivatives_but_not_among_the_raw_data(parse, refusal, tmp_path):
    (tmp_path / "link").symlink_to("bids/sub-01")
    for folder in ("bids", "bids/out", "link/out", "bids/derivatives/../code"):
        assert "lies in the input dataset" in refusal("", folder)
    assert parse("-w bids/derivatives/work", "bids/derivatives/mcdpc").output_dir.name == "mcdpc"


def test_unwritable_folders_are_listed_together(refusal, tmp_path):
    (tmp_path / "file").touch()
    message = refusal("-w file/work", "file")
    assert message.count("is not writable") == 2


def test_another_dataset_is_not_overwritten(refusal, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/dataset_description.json").write_text('{"GeneratedBy": [{"Name": "other"}]}')
    assert "holds another dataset" in refusal("")


def test_the_default_work_folder_avoids_the_raw_data(parse, tmp_path, monkeypatch):
    assert parse("").work_dir == tmp_path / "work"
    monkeypatch.chdir("bids")
    options = parse_options([".", "derivatives/mcdpc", "participant"])
    assert options.work_dir == options.output_dir / ".work"


def test_a_local_plugin_file_sets_the_limits(parse):
    Path("plugin.yml").write_text("plugin: MultiProc\nplugin_args: {n_procs: 5, memory_gb: 3}")
    options = parse("--use-plugin plugin.yml")
    assert (options.local_plugin, options.nprocs, options.mem_gb) == ("MultiProc", 5, 3)
    assert options.plugin is None


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "not a plugin file"),
        ("plugin: [", "not a plugin file"),
        ("plugin: SLURMGraph", "must wait for its jobs"),
        ("plugin: SLURM", "needs the command sbatch"),
        ("plugin: MultiProc\nplugin_args: {n_procs: many}", "n_procs is 'many'"),
        ("plugin: MultiProc\nplugin_args: {mp_context: thread}", "mp_context is 'thread'"),
    ],
)
def test_bad_plugin_files(refusal, monkeypatch, content, message):
    monkeypatch.setenv("PATH", "")
    Path("plugin.yml").write_text(content)
    assert message in refusal("--use-plugin plugin.yml")


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_imports_nothing_heavy(flag):
    command = [sys.executable, "-X", "importtime", "-m", "bids_mcdpc", flag]
    result = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    loaded = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert result.returncode == 0 and "bids-mcdpc" in result.stdout
    assert "argparse" in loaded and not loaded & {"numpy", "nipype", "numba", "bids"}


def test_the_manual_names_every_option_but_the_methods_constants():
    manual = (Path(__file__).parents[2] / "docs/usage.md").read_text("utf-8")
    described = {"help", *(item.name for item in fields(Settings))}
    actions = [action for action in build_parser()._actions if action.dest not in described]
    assert [flag for a in actions for flag in a.option_strings if f"`{flag}" not in manual] == []
