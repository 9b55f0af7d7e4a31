"""From the command line to checked options."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any

from bids_mcdpc.cli.folders import check_folders, default_work_dir
from bids_mcdpc.cli.parser import build_parser, with_dashes
from bids_mcdpc.cli.plugin import LOCAL, read_plugin
from bids_mcdpc.cli.resources import available_bytes, available_cpus
from bids_mcdpc.core.findings import InputError
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.execution.options import Options

_MEMORY_SHARE = 0.9
_JOB_THREADS = 4  # the submitting machine may have more cores than any node


def parse_options(arguments: list[str]) -> Options:
    """Exits with status 2, and says why, if the arguments are bad."""
    parser = build_parser()
    parsed = parser.parse_args(with_dashes(arguments))
    if parsed.reports_only and not parsed.reports:
        parser.error("--reports-only and --no-reports exclude each other")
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
