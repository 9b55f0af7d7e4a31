"""Checks of the output and work folders, before anything is written."""

import os
import re
import tempfile
from pathlib import Path

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.derivatives.record import is_foreign
from bids_mcdpc.execution.options import Options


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
    for name, path in (("OUTPUT_DIR", options.output_dir), ("--work-dir", options.work_dir)):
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
