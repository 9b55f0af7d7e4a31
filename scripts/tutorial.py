"""Runs the code of docs/tutorial.md, for its test and for its figures."""

import re
import subprocess
import tomllib
from collections.abc import Callable, Iterator
from contextlib import chdir
from pathlib import Path
from pkgutil import resolve_name

ROOT = Path(__file__).parents[1]
COMMANDS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]


def blocks() -> list[str]:
    """The code of each block that is not marked as left out."""
    page = (ROOT / "docs/tutorial.md").read_text()
    found = re.findall(r"(<!-- not run -->\n)?^```sh\n(.*?)^```", page, re.M | re.S)
    return [code for left_out, code in found if not left_out]


def _calls(code: str) -> Iterator[list[str]]:
    """Run a block in bash, which only notes the calls of our commands, as each is slow to load."""
    noting = "".join(f'{name}() {{ printf "%s\\t" {name} "$@"; echo; }}\n' for name in COMMANDS)
    for line in subprocess.check_output(["bash", "-ec", noting + code], text=True).splitlines():
        if (words := line.split("\t")[:-1]) and words[0] in COMMANDS:
            yield words


def run(
    folder: Path,
    chosen: list[str],
    change: Callable[[list[str]], list[str]] = lambda words: words,
) -> None:
    """``change`` edits each call of our commands."""
    with chdir(folder):
        for code in chosen:
            for name, *arguments in map(change, _calls(code)):
                if status := resolve_name(COMMANDS[name])(arguments):
                    raise RuntimeError(f"{name} {' '.join(arguments)} ended with {status}")
