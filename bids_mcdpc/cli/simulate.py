"""The command ``bids-mcdpc-simulate``."""

import argparse
import math
import os
import re
import sys
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from bids_mcdpc._commit import commit, release_name
from bids_mcdpc._version import __version__
from bids_mcdpc.cli.parser import with_dashes
from bids_mcdpc.core.findings import Finding, InputError
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.io.text import MAX_VOLUMES

if TYPE_CHECKING:
    from bids_mcdpc.physics.acquisition import Acquisition

_MOST_VOXELS = 500_000
_SHAPES = {"head": (34, 40, 8), "brain": (56, 68, 52)}
_CHANGED = "CorticospinalTractL"
_WIDTHS = (14, 7, 7, 7)


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    parser = _parser()
    parsed = parser.parse_args(with_dashes(list(sys.argv[1:] if arguments is None else arguments)))
    parsed.shape = parsed.shape or _SHAPES.get(parsed.phantom, (12, 12, 3))
    if fault := _fault(parsed):
        parser.error(fault)
    from bids_mcdpc.simulate.protocol_files import read_protocol

    try:
        notes: list[Finding] = []
        acquisition = read_protocol(parsed.protocol, notes)
        for note in notes:
            print(note, file=sys.stderr)
        if parsed.phantom == "walls" and acquisition.spectra is None:
            raise InputError(
                f"{parsed.protocol} has no spectra, which --phantom walls needs. Give "
                "--protocol frequency-clinical, frequency-preclinical, or your own."
            )
        if parsed.design:
            acquisition = _design(parsed, acquisition)
        if parsed.bids_dir:
            _write(parsed, acquisition)
        if parsed.expected_errors:
            _report(parsed, acquisition)
    except KeyboardInterrupt:
        messages = ["Interrupted."]
    except InputError as error:
        messages = error.messages
    except OSError as error:
        where = error.filename or parsed.bids_dir or parsed.design
        messages = [f"{where}: {error.strerror}. Give a writable folder with enough space."]
    else:
        return 0
    print("\n".join(f"ERROR: {message}" for message in messages), file=sys.stderr)
    return 1


# fmt: off
def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bids-mcdpc-simulate",
        description="Write a phantom as a BIDS dataset, with its true fibres in derivatives/truth; "
        "report the errors to expect from a protocol; or design a shorter one.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("bids_dir", type=Path, nargs="?", metavar="BIDS_DIR",
        help="The dataset, which is started if it is new; nothing in it is overwritten")
    add("--protocol", default="paper", metavar="SOURCE",
        help="paper (default), designed, short, short-t2, saturation, saturation-t2, inversion, "
        "inversion-t2, frequency-clinical or frequency-preclinical; or your own: a BIDS dataset, "
        "an xps.mat, a .bval with its .bvec and .json, "
        "or a table with the columns bval, x, y, z, bdelta, te, tr, ti")
    add("--snr", type=float, default=90.0,
        help="S0 over the noise SD, with S0 at TE = 0 if T2 is fitted (default: 90; inf: no noise)")
    add("--random-seed", type=int, default=0, metavar="N",
        help="Seed of the noise, and of all that is random in the tissue: another seed is another "
        "subject, not a rescan (default: 0)")
    add("--phantom", default="bundles",
        choices=("bundles", "crossings", "smooth", "white-matter", "walls", "head", "brain"),
        help="Two bundles that cross (default); the paper's three fibres, turned at random in "
        "each voxel or turning smoothly; one to three realistic bundles in each voxel; axons of "
        "two widths that cross among round cells; a head that moves, with curved tracts and a "
        "lesion; or a whole brain with the atlas's bundles")
    add("--shape", type=int, nargs=3, metavar=("X", "Y", "Z"),
        help="Voxels of 2 mm along each axis (default: 12 12 3); for a head, of 3 mm (34 40 8). "
        "A brain is always whole, so they set its voxels' size (56 68 52, for 3 mm)")
    add("--pulses", choices=("real", "ideal"), default="real",
        help="Play a spin echo pulse by pulse (default), or follow the paper's equation for T1")
    add("--b1", type=float, default=1.0, metavar="X",
        help="The phantom's transmit field. Other than the nominal 1, it is written as a TB1map")
    add("--inversion-efficiency", type=float, default=1.0, metavar="X",
        help="The share of the phantom's magnetisation that an inversion turns over (default: 1)")
    add("--participant-label", default="01", metavar="LABEL",
        type=lambda label: label.removeprefix("sub-"), help="The subject to add (default: 01)")
    add("--groups", type=int, metavar="N",
        help="Write a study of heads or brains: N controls, N patients in whom one tract's "
        "axonal T2 is longer, and their participants.tsv")
    add("--sessions", type=int, default=1, metavar="N",
        help="Scan each subject so many times, with new noise and motion (default: 1)")
    add("--sites", type=int, default=1, metavar="N",
        help="With --groups: deal each group to so many scanners, which differ in T2 and SNR")
    add("--change", type=float, nargs="+", metavar="PERCENT",
        help="With --groups: the patients' change in axonal T2, for all sessions or for each "
        "(default: 15)")
    add("--stretch", action="store_true",
        help="With --groups: change one stretch of the longitudinal tract, and not the forceps")
    add("--bundle", metavar="NAME",
        help=f"With --groups of brains: the named bundle that changes (default: {_CHANGED})")
    add("--patient-motion", type=float, default=1.0, metavar="X",
        help="With --groups: patients move so many times as far as controls (default: 1)")
    add("--expected-errors", action="store_true",
        help="Fit typical voxels under the protocol, and print the errors of each fibre")
    add("--draws", type=int, default=100, metavar="N",
        help="Noisy voxels of each kind for --expected-errors (default: 100)")
    add("--design", type=Path, metavar="FILE",
        help="Choose --volumes from the shells of --protocol, for the most precise fibre values at "
        "--snr, and write them to this new table. A phantom or --expected-errors then uses them")
    add("--volumes", type=int, metavar="N", help="How many volumes --design may take")
    add("--version", action="version", version=f"%(prog)s {release_name(__version__, commit())}")
    return parser
# fmt: on


def _fault(parsed: argparse.Namespace) -> str | None:
    size_is_fine = min(parsed.shape) > 0 and math.prod(parsed.shape) <= _MOST_VOXELS
    rules = {
        "Give BIDS_DIR, --expected-errors or --design.": (
            parsed.bids_dir or parsed.expected_errors or parsed.design
        ),
        "--design and --volumes go together.": (parsed.design is None) == (parsed.volumes is None),
        f"--volumes must be from 1 to {MAX_VOLUMES:,}.": (
            parsed.volumes is None or 0 < parsed.volumes <= MAX_VOLUMES
        ),
        "--groups takes 1 to 49, with --phantom head or brain, and no --participant-label.": (
            parsed.groups is None
            or (
                0 < parsed.groups < 50
                and parsed.phantom in _SHAPES
                and parsed.participant_label == "01"
            )
        ),
        "--sites, --change, --stretch and --patient-motion go with --groups.": (
            parsed.groups
            or not (parsed.change or parsed.stretch or {parsed.sites, parsed.patient_motion} - {1})
        ),
        "--bundle goes with --groups and --phantom brain.": (
            not parsed.bundle or (parsed.groups and parsed.phantom == "brain")
        ),
        "A brain takes no --stretch or --patient-motion, and a --shape of at least 20 20 20.": (
            parsed.phantom != "brain"
            or (not parsed.stretch and parsed.patient_motion == 1 and min(parsed.shape) >= 20)
        ),
        "--sessions must be from 1 to 9.": 0 < parsed.sessions < 10,
        "--sites must be from 1 to 9, and no more than --groups.": (
            0 < parsed.sites <= min(parsed.groups or 9, 9)
        ),
        "--change takes one value from -50 to 100, or one for each session.": (
            len(parsed.change or [0]) in (1, parsed.sessions)
            and all(-50 <= change <= 100 for change in parsed.change or ())
        ),
        "--patient-motion must be from 0.1 to 4.": 0.1 <= parsed.patient_motion <= 4,
        "--snr must be above 0.": parsed.snr > 0,
        "--b1 must be from 0.5 to 1.5.": 0.5 <= parsed.b1 <= 1.5,
        "--inversion-efficiency must be from 0.5 to 1.": 0.5 <= parsed.inversion_efficiency <= 1,
        "--pulses ideal goes with no --b1 or --inversion-efficiency.": (
            parsed.pulses == "real" or parsed.b1 == parsed.inversion_efficiency == 1
        ),
        "--random-seed must be 0 or more.": 0 <= parsed.random_seed < 2**63,
        "--draws must be from 1 to 100,000.": 0 < parsed.draws <= 100_000,
        f"--shape must hold from 1 to {_MOST_VOXELS:,} voxels.": size_is_fine,
        "A head needs a --shape of at least 16 16 2.": (
            parsed.phantom != "head" or (min(parsed.shape[:2]) >= 16 and parsed.shape[2] > 1)
        ),
        "--participant-label takes only letters and digits.": re.fullmatch(
            "[0-9A-Za-z]+", parsed.participant_label
        ),
    }
    return " ".join(message for message, kept in rules.items() if not kept) or None


def _design(parsed: argparse.Namespace, offered: "Acquisition") -> "Acquisition":
    from bids_mcdpc.physics.acquisition import describe_shells
    from bids_mcdpc.simulate.planning import design_protocol
    from bids_mcdpc.simulate.protocol_files import write_protocol_table

    if os.path.lexists(parsed.design):
        raise InputError(f"{parsed.design} exists already. Give --design a new file.")
    if offered.spectra is not None:
        raise InputError(
            f"{parsed.protocol} has spectra, which --design cannot choose among. Give a table of "
            "its shells."
        )
    try:
        designed = design_protocol(offered, parsed.volumes, parsed.snr)
    except ValueError as error:
        raise InputError(f"{parsed.protocol}: {error}.") from None
    write_protocol_table(parsed.design, designed)
    print("\n".join([*describe_shells(designed), f"Wrote {parsed.design}"]))
    return designed


def _write(parsed: argparse.Namespace, acquisition: "Acquisition") -> None:
    from bids_mcdpc.cli.run import logging_run
    from bids_mcdpc.execution.progress import Progress
    from bids_mcdpc.simulate.brain import Brain
    from bids_mcdpc.simulate.datasets import rescans, write_head, write_phantom, write_whole_brain
    from bids_mcdpc.simulate.phantoms import PHANTOMS
    from bids_mcdpc.simulate.study import CHANGE, Cohort, write_study
    from bids_mcdpc.simulate.tissue import PulseSequence
    from bids_mcdpc.simulate.whole_brain import WholeBrain, bundle_names

    subject, seed, shape = parsed.participant_label, parsed.random_seed, tuple(parsed.shape)
    sequence = PulseSequence(parsed.pulses == "real", parsed.b1, parsed.inversion_efficiency)
    if parsed.groups:
        count, changes = 2 * parsed.groups, [c / 100 for c in parsed.change or ()] or [CHANGE]
        each = tuple(changes * (parsed.sessions // len(changes)))
        bundle = parsed.bundle or (_CHANGED if parsed.phantom == "brain" else None)
        if bundle and bundle not in bundle_names():
            raise InputError(f"--bundle {bundle} is not one of {', '.join(bundle_names())}.")
        design = each, parsed.stretch, parsed.sites, parsed.patient_motion, bundle
        cohort = Cohort(parsed.groups, *design)
        scan = acquisition, parsed.snr, seed, sequence
        with logging_run(0), closing(Progress("Simulating", count, 0, unit="subjects")) as progress:
            truth = write_study(parsed.bids_dir, cohort, shape, *scan, progress.advance)
        print(f"Wrote {count} subjects in {parsed.bids_dir}, and their truth in {truth}")
        return
    for session, noise in rescans(parsed.sessions, seed):
        scan = acquisition, parsed.snr, noise, sequence
        if parsed.phantom == "head":
            truth = write_head(parsed.bids_dir, subject, Brain(shape, seed=seed), *scan, session)
        elif parsed.phantom == "brain":
            brain = WholeBrain(shape, seed)
            truth = write_whole_brain(parsed.bids_dir, subject, brain, *scan, session)
        else:
            phantom = PHANTOMS[parsed.phantom](shape, seed)
            truth = write_phantom(parsed.bids_dir, subject, phantom, *scan, session)
        print(f"Wrote {parsed.bids_dir / f'sub-{subject}'}, and its truth in {truth}")


def _report(parsed: argparse.Namespace, acquisition: "Acquisition") -> None:
    from bids_mcdpc.checks.protocol import check_band, check_protocol, check_unknown_b1, prior_notes
    from bids_mcdpc.physics.protocol import Protocol
    from bids_mcdpc.physics.relaxation import choose_dimensions
    from bids_mcdpc.simulate.planning import (
        LEGEND,
        expected_errors,
        wall_errors,
        white_matter_errors,
    )

    dimensions, reason = choose_dimensions(acquisition)
    print(f"{len(acquisition)} volumes at SNR {parsed.snr:g}. {reason}")
    nominal = Protocol.nominal(acquisition, dimensions, real=True)
    for caveat in [*check_protocol(acquisition, dimensions), *check_band(nominal, ())]:
        print(f"WARNING: {caveat} [{caveat.code}]")
    for caveat in [*prior_notes(nominal), *check_unknown_b1(nominal, "the fit a map of B1")]:
        print(caveat.text)
    settings = Settings(random_seed=parsed.random_seed)
    for table in (white_matter_errors, expected_errors, *[wall_errors] * dimensions.frequency):
        print(flush=True)
        for row in table(acquisition, parsed.snr, parsed.draws, settings):
            widths = _WIDTHS + (16,) * len(row)
            print("".join(map(str.ljust, row, widths)).rstrip(), flush=True)
    print(f"\n{LEGEND}")
