"""Turns whatever stopped a scan into words for the user."""

import errno
import re
import textwrap
import traceback
from collections.abc import Callable
from typing import Any

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.execution.options import Options

_NO_ROOM = (
    rf"\[Errno ({errno.ENOSPC}|{errno.EDQUOT}|{errno.EFBIG})\] [\w ]+"
    r"|\d+ requested and \d+ written"  # NumPy's words for the same
)
_AGAIN = "and run the same command again; it resumes from the finished chunks."


class NodeFailure(Exception):
    """A node failed in another process. The argument is its traceback, as text."""


def noting_failures(on_status: Callable[[Any, str], None]) -> tuple[Callable, list]:
    """A status callback for Nipype's plugins, and the list that it fills with failed nodes."""
    failed = []

    def note(node: Any, status: str) -> None:
        if status == "exception":
            failed.append(node)
        on_status(node, status)

    return note, failed


def explain(error: Exception, options: Options) -> list[str]:
    """What went wrong, and the fix. Nipype hands on a node's exception only as text."""
    if isinstance(error, InputError):
        return error.messages
    text = "".join(traceback.format_exception(error))
    text = str(error) if isinstance(error, NodeFailure) else text
    if full := re.search(_NO_ROOM, text):
        return [
            f"A file could not be written: {full[0]}. Make room for {options.work_dir} and "
            f"{options.output_dir}, {_AGAIN}"
        ]
    if re.search(r"^\s*\S*MemoryError\b", text, re.MULTILINE):
        return [f"Out of memory. Give the job more or lower --nprocs, {_AGAIN}"]
    if worded := re.search(r"^(\t*)\S*(?:InputError|ChildProcessError): ", text, re.MULTILINE):
        return textwrap.dedent(worded[1] + text[worded.end() :]).strip().splitlines()
    last = text.strip().splitlines()[-1].strip()
    if re.match(r"\w+Error: \[Errno", last):
        return [f"{last.partition(': ')[2]}. Mend that, {_AGAIN}"]
    return [f"Unexpected error: {last}. Add -v to see the details, and please report it."]
