"""A simulated study of heads or whole brains: two groups, with rescans and sites."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.io.text import column, write_described
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.simulate.brain import TRACTS, Brain
from bids_mcdpc.simulate.datasets import MOTION, TRUTH, rescans, write_head, write_whole_brain
from bids_mcdpc.simulate.tissue import SPIN_ECHO, Bundle, PulseSequence
from bids_mcdpc.simulate.whole_brain import WholeBrain, bundle_names

AFFECTED, STRETCHED, CHANGE = "forceps", "longitudinal", 0.15
_BETWEEN_SUBJECTS = 0.015  # the relative SD of each tract's axonal T2 and fraction
_BETWEEN_SESSIONS = 0.005
_SITE_T2, _SITE_SNR = 0.97, 0.85  # of each site, over those of the one before


def _departures(tracts: int, subject: list[int], session: int, site: int) -> np.ndarray:
    """The factors (tracts, 2) on the axonal T2 and fraction of one scan."""
    factors = np.random.default_rng(subject).normal(1, _BETWEEN_SUBJECTS, (tracts, 2))
    if session:
        day = np.random.default_rng([*subject, session])
        factors *= day.normal(1, _BETWEEN_SESSIONS, factors.shape)
    factors[:, 0] *= _SITE_T2**site
    return factors


@dataclass(frozen=True)
class Subject(Brain):
    """``seed`` draws what the subjects share, and ``number`` how this one departs from it.

    ``change`` is the share by which the axonal T2 of the forceps is longer. With ``stretch`` it is
    that of a stretch of the longitudinal tract instead, which takes the lesion's place.
    ``session`` and ``site`` count from 0.
    """

    number: int = 0
    session: int = 0
    site: int = 0
    change: float = 0.0
    stretch: bool = False

    def lesion_at(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.abs(y - 0.2) < 0.2 if self.stretch else super().lesion_at(x, y, z)

    @cached_property
    def bundles(self) -> list[Bundle]:
        factors = _departures(len(TRACTS), [self.seed, self.number], self.session, self.site)
        own = {
            tract: replace(bundle, t2axon=t2 * bundle.t2axon, faxon=share * bundle.faxon)
            for tract, bundle, (t2, share) in zip(
                TRACTS, Brain(seed=self.seed).bundles, factors, strict=True
            )
        }
        changed, before = ("lesion", own[STRETCHED]) if self.stretch else (AFFECTED, own[AFFECTED])
        own[changed] = replace(before, t2axon=(1 + self.change) * before.t2axon)
        return list(own.values())


@dataclass(frozen=True)
class Cohort:
    """So many controls, and as many patients. Each group is dealt to the sites in turn.

    ``changes`` holds the patients' change in each session, and ``restless`` how many times as far
    they move. With a ``bundle`` of the atlas they are whole brains, in which that one changes.
    """

    size: int
    changes: tuple[float, ...] = (CHANGE,)
    stretch: bool = False
    sites: int = 1
    restless: float = 1.0
    bundle: str | None = None


def write_study(
    bids_dir: Path,
    cohort: Cohort,
    shape: tuple[int, int, int],
    acquisition: Acquisition,
    snr: float,
    seed: int,
    sequence: PulseSequence = SPIN_ECHO,
    advance: Callable[[int], None] = lambda subjects: None,
) -> Path:
    """A new dataset. Returns the folder of its truth."""
    if taken := [*bids_dir.glob("sub-*"), *bids_dir.glob("participants.*")]:
        raise InputError(f"{taken[0]} exists already. Give --groups a new folder.")
    ages, rows = np.random.default_rng(seed).integers(20, 70, 2 * cohort.size).tolist(), []
    for number, age in enumerate(ages, 1):
        patient, place = divmod(number - 1, cohort.size)
        label, site = f"{number:02d}", place % cohort.sites
        model = {"ManufacturersModelName": f"Simulated scanner {site + 1}"}
        scanner = model if cohort.sites > 1 else None
        for session, (name, noise) in enumerate(rescans(len(cohort.changes), seed + number)):
            change = patient * cohort.changes[session]
            scan = acquisition, snr * _SITE_SNR**site, noise, sequence, name
            if cohort.bundle:
                names = bundle_names()
                factors = _departures(len(names), [seed, number], session, site)[:, 0]
                factors[names.index(cohort.bundle)] *= 1 + change
                brain = WholeBrain(
                    shape, 100 * seed + number, dict(zip(names, factors, strict=True))
                )
                write_whole_brain(bids_dir, label, brain, *scan, scanner)
                continue
            head = Subject(
                shape, seed=seed, number=number, session=session, site=site, change=change,
                stretch=cohort.stretch,
            )  # fmt: skip
            write_head(bids_dir, label, head, *scan, MOTION * cohort.restless**patient, scanner)
        group = "patient" if patient else "control"
        rows.append(
            {
                "participant_id": f"sub-{label}",
                "group": group,
                "age": age,
                "site": f"site{site + 1}",
            }
        )
        advance(1)
    where = (
        f"a stretch of the {STRETCHED} tract"
        if cohort.stretch
        else f"the {cohort.bundle or AFFECTED}"
    )
    changes = ", then ".join(f"{100 * change:+g}%" for change in cohort.changes)
    columns = {
        "participant_id": column("The subject"),
        "group": column(f"In patients, the axonal T2 of {where} differs by {changes}"),
        "age": column("Drawn at random, and without effect", "year"),
    }
    if cohort.sites > 1:
        columns["site"] = column(
            f"Each site has {_SITE_T2:g} times the axonal T2, and {_SITE_SNR:g} times the SNR, of "
            "the one before"
        )
    write_described(bids_dir / "participants.tsv", columns, rows)
    return bids_dir / TRUTH
