"""Reads the file of ``--use-plugin``."""

import shutil
from multiprocessing import get_all_start_methods
from pathlib import Path
from typing import Any

from bids_mcdpc.core.findings import InputError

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
