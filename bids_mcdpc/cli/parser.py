"""The arguments of ``bids-mcdpc``. Imports nothing heavy, so that --help comes at once."""

import argparse
import os
import re
from dataclasses import fields
from pathlib import Path
from typing import Any

from bids_mcdpc._commit import commit, release_name
from bids_mcdpc._version import __version__
from bids_mcdpc.core.auxiliary import AUXILIARY, FOUND_FILES
from bids_mcdpc.core.settings import CORRECTIONS, STAGES, Settings

_STAGE_TITLES = ("Inversion", "Voxel maps and ODF", "Fibres", "Pooling")
_LEAST_MEMORY = 200 * 2**20


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bids-mcdpc",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR LEVEL [options]",
        description="Measure each fibre population in a voxel from tensor-valued "
        "diffusion-relaxation MRI, by Monte-Carlo density-peak clustering (MC-DPC).",
        epilog="Options may be spelled with underscores. Exit status: 0 if every subject "
        "succeeded, 2 for bad arguments, otherwise 1. The same command resumes a stopped run.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "bids_dir",
        type=existing_folder,
        metavar="BIDS_DIR",
        help="The dataset; it is never written to",
    )
    add("output_dir", type=_path, metavar="OUTPUT_DIR", help="Where the derivatives go")
    add("level", choices=("participant", "group"), help="Fit each subject, or sum up their results")
    add("--version", action="version", version=f"bids-mcdpc {release_name(__version__, commit())}")
    _add_input(parser.add_argument_group("Input").add_argument)
    _add_steps(parser.add_argument_group("Steps").add_argument)
    _add_tests(parser.add_argument_group("Tests at the group level").add_argument)
    _add_running(parser.add_argument_group("Running").add_argument)
    for stage, title in zip(STAGES, _STAGE_TITLES, strict=True):
        _add_settings(parser.add_argument_group(title).add_argument, stage)
    return parser


def with_dashes(arguments: list[str]) -> list[str]:
    """Spell ``--n_cpus`` as ``--n-cpus``, and so every option."""
    return [re.sub(r"^--\w[\w-]*", lambda m: m[0].replace("_", "-"), word) for word in arguments]


# fmt: off
def _add_input(add: Any) -> None:
    many = {"nargs": "+", "action": "extend", "default": []}
    add("--participant-label", "--participant-labels", dest="participants", metavar="LABEL",
        type=lambda label: label.removeprefix("sub-"), **many,
        help="Subjects to process, with or without 'sub-' (default: all)")
    add("--session-label", "--session-id", dest="sessions", metavar="LABEL",
        type=lambda label: label.removeprefix("ses-"), **many,
        help="Sessions to process, with or without 'ses-' (default: all)")
    add("--bids-filter-file", dest="filter_file", type=_file, metavar="FILE",
        help="JSON file of entity filters that choose the series, as in fMRIPrep")
    add("--skip-bids-validation", dest="validate", action="store_false",
        help="No warnings on departures from BIDS; the checks of the data still run")
    add("--mask", type=_file, metavar="FILE",
        help="The voxels to fit; preprocessing still sees the whole image "
        "(default: from --derivatives, or computed)")
    add("-d", "--derivatives", type=_named_folder, metavar="DIR", **many,
        help="Derivative datasets in which to look for brain masks, and for the files below")
    for kind in AUXILIARY.values():
        ending = ".nii[.gz]" if kind.array else kind.extensions[0]
        add(kind.flag, type=_file, metavar="FILE",
            help=f"{kind.help} (default: {kind.place[0]}/*_{kind.suffix}{ending})")


def _add_steps(add: Any) -> None:
    add("--preprocessed", action="store_true",
        help="The input is corrected already: change nothing in it")
    add("--ignore", choices=(*CORRECTIONS, *FOUND_FILES), nargs="+", action="extend", default=[],
        metavar="STEP", help=f"Steps of preprocessing to leave out: {', '.join(CORRECTIONS)}; or "
        f"files not to look for: {', '.join(FOUND_FILES)}")
    add("--atlas", type=atlas_choice, default="auto", metavar=ATLASES,
        help="The atlas of named bundles. auto is HCP1065 where the scan is a human brain that "
        "registers; DIR holds your own template and bundles (default: auto)")
    add("--solutions", type=existing_path, metavar="PATH",
        help="Skip the inversion and use saved solutions: our file, an output folder that holds "
        "such files, or md-dmri's folder of N/mfs.mat")
    add("--save-solutions", action="store_true",
        help="Keep the bootstrap solutions among the outputs")
    add("--reports-only", action="store_true",
        help="Fit nothing: draw the subjects' reports again from the outputs")
    add("--no-reports", dest="reports", action="store_false",
        help="Draw no subject's report, and remove any that describes earlier maps")
    add("--dry-run", action="store_true",
        help="Check the input, print what was understood and what it would cost; write nothing")


def _add_tests(add: Any) -> None:
    many = {"nargs": "+", "action": "extend", "default": []}
    add("--model", metavar="FORMULA",
        help="A linear model in columns of the long tables, such as 'group + age' or "
        "'group * session' (default: the terms of --test)")
    add("--test", dest="tests", metavar="TERM", **many,
        help="The terms to test, such as group or group:session (default: the model's first)")
    add("--quantities", metavar="NAME", **many,
        help="The values to test and to show, such as t2axon or fa_voxel "
        "(default: t2axon and faxon)")
    add("--permutations", type=_count, default=5000, metavar="N",
        help="Random flips of the subjects' signs, for the corrected p-values (default: 5000)")
    add("--stats-dir", type=_path, metavar="DIR",
        help="Where the tests' results go (default: OUTPUT_DIR/stats)")


def _add_running(add: Any) -> None:
    add("-w", "--work-dir", type=_path, metavar="DIR",
        help="Where intermediate results go, from which a run resumes (default: ./work)")
    add("--clean-workdir", action="store_true",
        help="First delete what the work folder holds of these scans")
    add("--nprocs", "--n-procs", "--n-cpus", "--nthreads", type=_count, metavar="N",
        help="Cores to use (default: all that this job may use)")
    add("--omp-nthreads", dest="threads", type=_count, metavar="N",
        help="Most threads of one preprocessing step (default: --nprocs, up to 4 on a cluster)")
    add("--mem", "--mem-mb", type=_memory, metavar="SIZE",
        help="Memory for all processes together, in MB or as 8G "
        "(default: 90%% of what this job may use)")
    add("--mem-gb", dest="mem", type=lambda text: _memory(text, "G"), metavar="GB",
        help="The same, in GB")
    add("--use-plugin", "--nipype-plugin-file", dest="plugin_file", type=_file, metavar="FILE",
        help="YAML file with a Nipype 'plugin' and its 'plugin_args', to fit on a cluster")
    add("--write-graph", action="store_true",
        help="Write the graph of each scan's stages to its work folder, also in a dry run")
    add("--notrack", action="store_true",
        help="Accepted for scripts written for fMRIPrep; nothing is ever sent")
    add("-v", "--verbose", dest="verbosity", action="count", default=0,
        help="Say more: -v adds details and tracebacks, -vv Nipype's log")
# fmt: on


def _add_settings(add: Any, stage: str) -> None:
    """A flag for each field of Settings, which checks the values itself."""
    for item in fields(Settings):
        if item.metadata["stage"] != stage:
            continue
        default: Any = item.default
        if isinstance(default, tuple):
            how = {"type": float, "nargs": 2, "metavar": ("LOW", "HIGH")}
        elif "choices" in item.metadata:
            how = {"type": type(default), "choices": item.metadata["choices"]}
        else:
            how = {"type": type(default), "metavar": "N" if isinstance(default, int) else "X"}
        shown = " ".join(map(str, default)) if isinstance(default, tuple) else default
        text = item.metadata["help"].replace("%", "%%") + f" (default: {shown})" * (default != ())
        add(f"--{item.name.replace('_', '-')}", default=default, help=text, **how)


def _path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(os.path.abspath(os.path.expanduser(text)))


def existing_path(text: str) -> Path:
    path = _path(text)
    if os.path.islink(path) and not os.path.exists(path):
        raise argparse.ArgumentTypeError(f"{path} is a broken link; with DataLad, 'datalad get' it")
    if not os.path.exists(path):
        raise argparse.ArgumentTypeError(f"{path} does not exist")
    return path


def _file(text: str) -> Path:
    if (path := existing_path(text)).is_dir():
        raise argparse.ArgumentTypeError(f"{path} is a folder; give a file")
    return path


ATLASES = "{auto,none,HCP1065,DIR}"


def atlas_choice(text: str) -> str:
    known = {name.lower(): name for name in ("auto", "none", "HCP1065")}
    if text.lower() not in known and not os.path.isdir(text):
        raise argparse.ArgumentTypeError(
            f"{text} is no folder; give auto, none, HCP1065 or a folder"
        )
    return known.get(text.lower()) or os.path.abspath(text)


def existing_folder(text: str) -> Path:
    if not (path := existing_path(text)).is_dir():
        raise argparse.ArgumentTypeError(f"{path} is not a folder")
    return path


def _named_folder(text: str) -> Path:
    """fMRIPrep's NAME=DIR, or a plain folder."""
    return existing_folder(text if os.path.exists(text) else re.sub(r"^[\w-]+=", "", text))


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def _memory(text: str, unit: str = "M") -> float:
    """In bytes."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?(?:([KMGT])I?B?)?", text.strip().upper())
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 8000, 8000M or 8G")
    size = float(match[1]) * 1024 ** (1 + "KMGT".index(match[2] or unit))
    if size < _LEAST_MEMORY:
        raise argparse.ArgumentTypeError(
            f"{text!r} is too little to start; a bare --mem is in MB, so write 8 GB as 8G"
        )
    return size
