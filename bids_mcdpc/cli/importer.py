"""The command ``bids-mcdpc-import``."""

import argparse
import os
import re
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bids_mcdpc._commit import commit, release_name
from bids_mcdpc._version import __version__
from bids_mcdpc.cli.parser import with_dashes
from bids_mcdpc.core.axes import AXES
from bids_mcdpc.core.findings import Finding, InputError

if TYPE_CHECKING:
    from bids_mcdpc.io.importing import Source

_FILES = {
    "xps": "md-dmri's protocol of each image; by default NAME_xps.mat beside it",
    "bval": "b-values in s/mm², in place of --xps; by default NAME.bval",
    "bvec": "directions, for planar encoding the normals; by default NAME.bvec",
}
_VALUES = {
    "bdelta": ("BDelta", "1 for linear, 0 for spherical and -0.5 for planar encoding"),
    **{
        axis.noun.replace(" ", "_"): (axis.list_field, f"in seconds; {axis.remark}".strip("; "))
        for axis in AXES.values()
    },
}
_NEGATIVE_LIST = re.compile(r"-[\d.]+,[-\d.,]*")


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    parser = _parser()
    given = with_dashes(list(sys.argv[1:] if arguments is None else arguments))
    # argparse would take a list such as -0.5,1 for an option.
    parsed = parser.parse_args([f" {a}" if _NEGATIVE_LIST.fullmatch(a) else a for a in given])
    from bids_mcdpc.io.importing import import_series

    try:
        prefix, sources = _prefix(parsed), _sources(parsed)
    except InputError as error:
        parser.error(str(error))
    warnings: list[Finding] = []
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it is undone
    try:
        written = import_series(parsed.bids_dir, prefix, sources, warnings)
    except KeyboardInterrupt:
        return _fail(["Interrupted."])
    except InputError as error:
        return _fail(error.messages)
    except OSError as error:
        where = error.filename or parsed.bids_dir
        return _fail([f"{where}: {error.strerror}. Give a writable folder with enough space."])
    finally:
        signal.signal(signal.SIGTERM, before)
    for warning in warnings:
        print(f"WARNING: {warning} [{warning.code}]", file=sys.stderr)
    for path in written:
        print(f"Wrote {path}")
    return 0


def _fail(messages: Sequence[str]) -> int:
    for message in (*messages, "Nothing was imported."):
        print(f"ERROR: {message}", file=sys.stderr)
    return 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bids-mcdpc-import",
        description="Add NIfTI images, with md-dmri's xps.mat or with .bval and .bvec files, to a "
        "BIDS dataset as its next runs. Nothing in the dataset is overwritten. The fields of a "
        "NAME.json beside an image are kept.",
        allow_abbrev=False,
    )
    parser.add_argument("bids_dir", type=Path, help="the dataset, which is started if it is new")
    parser.add_argument("--participant-label", required=True, metavar="LABEL")
    parser.add_argument("--session-label", metavar="LABEL")
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    paths: dict[str, Any] = several | {"type": Path, "metavar": "FILE"}
    parser.add_argument("--nifti", required=True, help="the images", **paths)
    for name, text in _FILES.items():
        parser.add_argument(f"--{name}", help=text, **paths)
    group = parser.add_argument_group(
        "shapes and times",
        "One value for all images or one for each, set apart by blanks or commas. A value is a "
        "number, or a text file with one number per volume.",
    )
    for name, (_, text) in _VALUES.items():
        group.add_argument(_option(name), metavar="VALUE", help=text, **several)
    parser.add_argument(
        "--version", action="version", version=f"%(prog)s {release_name(__version__, commit())}"
    )
    return parser


def _option(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _prefix(parsed: argparse.Namespace) -> str:
    parts = []
    for key, name in (("sub", "participant_label"), ("ses", "session_label")):
        if (label := getattr(parsed, name)) is not None:
            if not re.fullmatch(rf"({key}-)?[0-9A-Za-z]+", label):
                raise InputError(f"{_option(name)} is {label!r}. Use only letters and digits.")
            parts.append(f"{key}-{label.removeprefix(f'{key}-')}")
    return "_".join(parts)


def _sources(parsed: argparse.Namespace) -> list["Source"]:
    from bids_mcdpc.io.importing import Source

    if parsed.xps and (parsed.bval or parsed.bvec or parsed.bdelta):
        raise InputError("--xps holds the whole encoding. Omit --bval, --bvec and --bdelta.")
    n = len(parsed.nifti)
    files = {name: _per_image(name, getattr(parsed, name), n) for name in _FILES}
    values = {name: _per_image(name, _values(name, getattr(parsed, name)), n) for name in _VALUES}
    return [
        Source(
            nifti,
            **{name: files[name][i] for name in _FILES},
            fields={
                key: (values[name][i], _option(name))
                for name, (key, _) in _VALUES.items()
                if values[name][i] is not None
            },
        )
        for i, nifti in enumerate(parsed.nifti)
    ]


def _per_image(name: str, given: list[Any], n: int) -> list[Any]:
    """One file is never shared between images, as forgetting the others is the likelier cause."""
    if len(given) not in ((0, n) if name in _FILES else (0, 1, n)):
        raise InputError(f"{_option(name)} has {len(given)} values for {n} images. Give one each.")
    return given if len(given) == n else (given or [None]) * n


def _values(name: str, words: list[str]) -> list[Any]:
    from bids_mcdpc.io.text import parse_number, read_table

    values: list[Any] = []
    for word in words:
        for item in [word] if os.path.isfile(word) else filter(None, word.split(",")):
            number = parse_number(item)
            if number is None and not os.path.isfile(item):
                raise InputError(f"{_option(name)}: {item!r} is neither a number nor a file.")
            values.append(read_table(Path(item)).tolist() if number is None else number)
    return values
