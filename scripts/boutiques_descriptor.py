"""Writes the Boutiques descriptor of the main command, from its parser.

Usage: python -m scripts.boutiques_descriptor FILE [IMAGE]
"""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

from bids_mcdpc import __version__
from bids_mcdpc.cli.parser import build_parser

_INPUT_FOLDERS = {"bids_dir", "derivatives", "solutions"}
_NO_INPUTS = (argparse._HelpAction, argparse._VersionAction)


def describe(image: str = "bids-mcdpc") -> dict[str, Any]:
    parser = build_parser()
    inputs = [_input(action) for action in parser._actions if not isinstance(action, _NO_INPUTS)]
    return {
        "name": parser.prog,
        "tool-version": __version__,
        "schema-version": "0.5",
        "description": parser.description,
        "author": "The bids-mcdpc developers",
        "tags": {"domain": ["neuroimaging", "dmri"], "application-type": "bids"},
        "container-image": {"type": "docker", "image": image},
        "command-line": " ".join([parser.prog, *(item["value-key"] for item in inputs)]),
        "inputs": inputs,
        "output-files": [
            {"id": "derivatives_dataset", "name": "Derivatives", "path-template": "[OUTPUT_DIR]"}
        ],
        "error-codes": [
            {"code": 1, "description": "A subject was refused or failed"},
            {"code": 2, "description": "Bad arguments"},
        ],
    }


def _input(action: argparse.Action) -> dict[str, Any]:
    flag = next((name for name in action.option_strings if name.startswith("--")), None)
    name = flag[2:].replace("-", "_") if flag else action.dest
    name = {"level": "analysis_level"}.get(name, name)  # as other BIDS Apps call it
    item: dict[str, Any] = {
        "id": name,
        "name": name.replace("_", " "),
        "description": (action.help or "").replace("%%", "%"),
        "value-key": f"[{name.upper()}]",
        "type": _kind(action),
        "optional": bool(flag),
    }
    if flag:
        item["command-line-flag"] = flag
    if item["type"] == "Number":
        item["integer"] = action.metavar == "N" or action.type is int
    if action.choices:
        item["value-choices"] = list(action.choices)
    if action.nargs:
        item["list"] = True
        if isinstance(action.nargs, int):
            item["min-list-entries"] = item["max-list-entries"] = action.nargs
    return item


def _kind(action: argparse.Action) -> str:
    if action.nargs == 0:
        return "Flag"
    if action.dest in _INPUT_FOLDERS or action.metavar == "FILE":
        return "File"
    return "Number" if action.type in (int, float) or action.metavar == "N" else "String"


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps(describe(*sys.argv[2:]), indent=2) + "\n")
