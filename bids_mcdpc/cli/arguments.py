"""From the command line to checked options."""

import argparse
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import fields
from math import ceil
from multiprocessing import get_all_start_methods
from pathlib import Path
from typing import Any

import psutil

from bids_mcdpc.cli.parser import build_parser, with_dashes
from bids_mcdpc.core.auxiliary import files_among
from bids_mcdpc.core.findings import InputError
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.derivatives.record import is_foreign
from bids_mcdpc.execution.options import Options
from bids_mcdpc.numerics.parallel import usable_cores

_MEMORY_SHARE = 0.9
_JOB_THREADS = 4  # the submitting machine may have more cores than any node


def parse_options(arguments: list[str]) -> Options:
    """Exits with status 2, and says why, if the arguments are bad."""
    parser = build_parser()
    parsed = parser.parse_args(with_dashes(arguments))
    if parsed.reports_only and not parsed.reports:
        parser.error("--reports-only and --no-reports exclude each other")
    testing = parsed.model is not None or parsed.tests
    if parsed.level != "group" and (testing or parsed.quantities):
        parser.error("--model, --test and --quantities belong to the group level")
    if parsed.stats_dir and not testing:
        parser.error("--stats-dir needs --model or --test")
    if not 100 <= parsed.permutations <= 100_000:
        parser.error("--permutations must be from 100 to 100000")
    try:
        options = _options(parsed, arguments)
        check_folders(options)
    except InputError as error:
        parser.error(str(error))
    return options


def _options(parsed: argparse.Namespace, arguments: list[str]) -> Options:
    name, plugin_args = read_plugin(parsed.plugin_file) if parsed.plugin_file else (None, {})
    plugin, local_plugin = (None, name) if name in LOCAL else (name, None)
    nprocs = parsed.nprocs or plugin_args.get("n_procs") or available_cpus()
    memory = parsed.mem or 2**30 * plugin_args.get("memory_gb", 0)
    threads = parsed.threads or (min(nprocs, _JOB_THREADS) if plugin else nprocs)
    decided: dict[str, Any] = {
        "work_dir": parsed.work_dir or default_work_dir(parsed.bids_dir, parsed.output_dir),
        "participants": tuple(dict.fromkeys(parsed.participants)),
        "sessions": tuple(dict.fromkeys(parsed.sessions)),
        "derivatives": tuple[Path, ...](parsed.derivatives),
        "auxiliary": files_among(vars(parsed)),
        "ignore": frozenset(parsed.ignore),
        "settings": _settings(parsed),
        "nprocs": nprocs,
        "threads": threads if plugin else min(threads, nprocs),
        "mem_gb": (memory or _MEMORY_SHARE * available_bytes()) / 2**30,
        "plugin": plugin,
        "local_plugin": local_plugin,
        "plugin_args": plugin_args,
        "command": tuple(arguments),
    }
    as_given = [item.name for item in fields(Options) if item.name not in decided]
    return Options(**decided, **{name: getattr(parsed, name) for name in as_given})


def _settings(parsed: argparse.Namespace) -> Settings:
    try:
        return Settings(**{item.name: getattr(parsed, item.name) for item in fields(Settings)})
    except ValueError as error:
        name, _, rest = str(error).partition(" ")
        known = hasattr(parsed, name)
        raise InputError(f"--{name.replace('_', '-')} {rest}" if known else str(error)) from None


# --- Checks of the output and work folders, before anything is written.


def default_work_dir(bids_dir: Path, output_dir: Path) -> Path:
    """./work; or, when that would be in the raw data or cannot be written, a hidden output."""
    try:
        usual = Path.cwd() / "work"
    except OSError:
        return output_dir / ".work"
    return output_dir / ".work" if _is_raw(usual, bids_dir) or _unwritable(usual) else usual


def check_folders(options: Options) -> None:
    """Raises InputError with all that is wrong."""
    problems = []
    advised = options.bids_dir / "derivatives" / "bids-mcdpc"
    folders = {"OUTPUT_DIR": options.output_dir, "--work-dir": options.work_dir}
    folders |= {"--stats-dir": options.stats_dir} if options.stats_dir else {}
    for name, path in folders.items():
        if _is_raw(path, options.bids_dir):
            fix = f"one outside it, or {advised}" if name == "OUTPUT_DIR" else "one outside it"
            problems.append(
                f"{name} {path} lies in the input dataset, which is never written to. Give {fix}."
            )
        elif reason := _unwritable(path):
            problems.append(f"{name} {path} is not writable: {reason}. Give another folder.")
    if not problems and is_foreign(options.output_dir):
        problems.append(
            f"OUTPUT_DIR {options.output_dir} holds another dataset (see its "
            "dataset_description.json), whose files could be overwritten. Give a new folder."
        )
    if options.plugin and re.search(r"[^\w/.+@=,:~-]", os.path.realpath(options.work_dir)):
        problems.append(
            f"--work-dir {options.work_dir} has spaces or punctuation, which Nipype cannot pass "
            f"to {options.plugin}. Give a plainer path."
        )
    if problems:
        raise InputError(problems)


def _is_raw(path: Path, bids_dir: Path) -> bool:
    """Whether a path is in the dataset, links followed, other than in its derivatives/."""
    real, root = Path(os.path.realpath(path)), bids_dir.resolve()
    return real.is_relative_to(root) and not real.is_relative_to(root / "derivatives")


def _unwritable(path: Path) -> str | None:
    """Why the folder can be neither written to nor made."""
    existing = next(folder for folder in (path, *path.parents) if os.path.lexists(folder))
    if not os.path.isdir(existing):
        return f"{existing} is not a folder"
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        return f"{error.strerror} in {existing}"
    return None


# --- Reads the file of ``--use-plugin``.

LOCAL = ("MultiProc", "LegacyMultiProc", "Linear")
_SUBMITTERS = {
    "SLURM": "sbatch",
    "SGE": "qsub",
    "PBS": "qsub",
    "LSF": "bsub",
    "OAR": "oarsub",
    "Condor": "condor_qsub",
}
_NUMBERS = ("memory_gb", "job_minutes", "poll_seconds", "job_finished_timeout")
_WHOLE_NUMBERS = ("n_procs", "max_jobs")


def read_plugin(path: Path) -> tuple[str, dict[str, Any]]:
    """Nipype's name of the plugin, and its arguments."""
    import yaml

    try:
        content = yaml.safe_load(path.read_bytes())
        name, arguments = str(content["plugin"]), dict(content.get("plugin_args") or {})
    except (OSError, yaml.YAMLError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{path} is not a plugin file. Write YAML with 'plugin: SLURM' and a mapping "
            "'plugin_args'."
        ) from None
    arguments = {key: value for key, value in arguments.items() if value is not None}
    for key in arguments.keys() & {*_NUMBERS, *_WHOLE_NUMBERS}:
        kinds = (int,) if key in _WHOLE_NUMBERS else (int, float)
        if type(arguments[key]) not in kinds or not 0 < arguments[key] < float("inf"):
            raise InputError(f"{path}: {key} is {arguments[key]!r}; give a positive number.")
    if name in LOCAL:
        if arguments.get("mp_context") not in (None, *(ways := get_all_start_methods())):
            raise InputError(
                f"{path}: mp_context is {arguments['mp_context']!r}; give one of {', '.join(ways)}."
            )
        return name, arguments | ({"n_procs": 1} if name == "Linear" else {})
    if name not in _SUBMITTERS:
        raise InputError(
            f"{path}: plugin {name!r} cannot be used, as the run must wait for its jobs. "
            f"Choose one of {', '.join([*_SUBMITTERS, *LOCAL])}."
        )
    if not shutil.which(_SUBMITTERS[name]):
        raise InputError(
            f"{path}: plugin {name} needs the command {_SUBMITTERS[name]}. "
            "Run on a machine that can submit jobs, outside any container."
        )
    return name, arguments


# --- The cores and memory that this process may use: the machine's, or a container's or a job's.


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
