"""All that the command line decides, in one frozen object. Imports nothing heavy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids_mcdpc.core.settings import Settings


@dataclass(frozen=True, kw_only=True)
class Options:
    """Paths are absolute, and labels lack their ``sub-`` or ``ses-``.

    Attributes
    ----------
    nprocs, mem_gb : what all local processes together may use; a GB is 2³⁰ bytes, as in Nipype.
    threads : the most threads of one preprocessing step.
    plugin, plugin_args : Nipype's name of a cluster plugin and its arguments. None runs locally.
    local_plugin : Nipype's name of a plugin for this machine, which takes ``plugin_args`` then.
        None runs our own.
    auxiliary : the files of ``AUXILIARY`` that were given, by their kind.
    atlas : the value of ``--atlas``; a folder is absolute.
    model, tests, quantities : as typed. Without the first two, the group level tests nothing.
    command : the arguments as typed.
    """

    bids_dir: Path
    output_dir: Path
    work_dir: Path
    level: str = "participant"
    participants: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    filter_file: Path | None = None
    validate: bool = True
    mask: Path | None = None
    auxiliary: Mapping[str, Path] = field(default_factory=dict)
    derivatives: tuple[Path, ...] = ()
    preprocessed: bool = False
    ignore: frozenset[str] = frozenset()
    solutions: Path | None = None
    save_solutions: bool = False
    atlas: str = "auto"
    settings: Settings = field(default_factory=Settings)
    model: str | None = None
    tests: Sequence[str] = ()
    quantities: Sequence[str] = ()
    permutations: int = 5000
    stats_dir: Path | None = None
    nprocs: int = 1
    threads: int = 1
    mem_gb: float = 4.0
    plugin: str | None = None
    local_plugin: str | None = None
    plugin_args: Mapping[str, Any] = field(default_factory=dict)
    clean_workdir: bool = False
    reports: bool = True
    reports_only: bool = False
    dry_run: bool = False
    write_graph: bool = False
    verbosity: int = 0
    command: tuple[str, ...] = ()
