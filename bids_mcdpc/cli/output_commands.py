"""What the commands that work on an output folder share."""

import argparse
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from bids_mcdpc._commit import commit, release_name
from bids_mcdpc._version import __version__
from bids_mcdpc.cli.parser import existing_folder, with_dashes
from bids_mcdpc.cli.run import FAILURE, SUCCESS, set_environment
from bids_mcdpc.core.findings import InputError

if TYPE_CHECKING:
    from bids_mcdpc.derivatives.result import SavedFit


def scan_parser(name: str, description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=name, description=description, allow_abbrev=False)
    add = parser.add_argument
    add("output_dir", type=existing_folder, metavar="OUTPUT_DIR", help="The output of bids-mcdpc")
    add("--version", action="version", version=f"%(prog)s {release_name(__version__, commit())}")
    group = parser.add_argument_group("Which scan, if the folder holds several")
    for kind in ("participant", "session", "acq"):
        group.add_argument(f"--{kind}-label", dest=kind, metavar="LABEL")
    return parser


def run_on_scan(
    parser: argparse.ArgumentParser,
    arguments: Sequence[str] | None,
    work: Callable[["SavedFit", argparse.Namespace], None],
) -> int:
    """Returns the exit status. ``work`` raises ArgumentTypeError for a bad argument."""
    words = with_dashes(list(sys.argv[1:] if arguments is None else arguments))
    parsed = parser.parse_intermixed_args(words)
    set_environment()
    from bids_mcdpc.derivatives.result import choose_scan

    try:
        scan = choose_scan(parsed.output_dir, parsed.participant, parsed.session, parsed.acq)
    except InputError as error:
        parser.error(str(error))
    try:
        work(scan, parsed)
    except argparse.ArgumentTypeError as error:
        parser.error(str(error))
    except InputError as error:
        messages = error.messages
    except OSError as error:
        messages = [f"{error.filename or parsed.output_dir}: {error.strerror or error}."]
    except KeyboardInterrupt:
        messages = ["Interrupted."]
    else:
        return SUCCESS
    for message in messages:
        print(f"ERROR: {message}", file=sys.stderr)
    return FAILURE
