"""How often the group level finds something where there is nothing, and how its intervals hold.

    python -m benchmarks.null_studies [--studies 1000] [--flips 200] [--designs WORD ...]

Values are drawn, not fitted: each has a part that the whole scan shares, one of its bundle, and one
that is smooth along the bundle. Every term but the tested one has an effect.
"""

import argparse
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from benchmarks.tables import percent, print_header, print_row
from bids_mcdpc.stats.familywise import correct, sign_flips
from bids_mcdpc.stats.formula import Design, Variable, factor, parse
from bids_mcdpc.stats.linear import Subjects

BUNDLES, PROFILES, NODES, FIXELS = 50, 6, 25, 256


class Null(NamedTuple):
    """The model's last term is tested. ``spreads`` are the groups' standard deviations.

    ``absent`` is the share of scans that did not take place, and ``gaps`` that of the other values
    which the patients lack; controls lack half as many.
    """

    model: str = "group"
    sizes: tuple[int, int] = (20, 20)
    spreads: tuple[float, float] = (1, 1)
    sessions: int = 1
    absent: float = 0
    gaps: float = 0
    skewed: bool = False


NULLS = {
    "Two groups of 20": Null(),
    "Two groups of 8": Null(sizes=(8, 8)),
    "Two groups of 3": Null(sizes=(3, 3)),
    "Age goes with the group (r = 0.6)": Null("age + group"),
    "30 and 10, the 10 with twice the SD": Null(sizes=(30, 10), spreads=(1, 2)),
    "30 and 10, the 30 with twice the SD": Null(sizes=(30, 10), spreads=(2, 1)),
    "Two sessions: `group`": Null("session + group", sessions=2),
    "Two sessions: `session`": Null("group + session", sessions=2),
    "Two sessions: `group:session`": Null("group * session", sessions=2),
    "The same, a fifth of the scans absent": Null("age + group * session", sessions=2, absent=0.2),
    "Missing values: 15% and 30%": Null("age + group", gaps=0.3),
    "Skewed values, 20 and 20": Null(skewed=True),
    "Skewed values, 30 and 10": Null(sizes=(30, 10), skewed=True),
}


def noise(rng: np.random.Generator, bundles: int, nodes: int, scans: int) -> np.ndarray:
    """(bundles × nodes, scans), of unit variance."""
    along = gaussian_filter1d(rng.normal(size=(bundles, nodes, scans)), 2, axis=1, mode="wrap")
    shared = 0.5 * (rng.normal(size=scans) + rng.normal(size=(bundles, 1, scans)))
    return (shared + 0.5**0.5 * along / along.std()).reshape(-1, scans)


def study(null: Null, bundles: int, nodes: int, flips: int, seed: int) -> tuple[bool, float]:
    """Whether anything was found, and the share of the intervals that hold 0."""
    rng, count = np.random.default_rng(seed), sum(null.sizes)
    scans = np.flatnonzero(rng.random(count * null.sessions) >= null.absent)
    owner, session = np.divmod(scans, null.sessions)
    patient = 1 * (owner >= null.sizes[0])
    age = rng.normal(size=count)[owner] + 1.5 * patient
    values = 0.7**0.5 * noise(rng, bundles, nodes, count)[:, owner]
    values += 0.3**0.5 * noise(rng, bundles, nodes, len(owner))
    values = np.exp(0.3 * values) / 0.3 if null.skewed else values  # a skewness of 0.95
    values *= np.take(null.spreads, patient)
    formula, columns = parse(null.model), {"group": patient, "session": session, "age": age}
    values += sum(columns[name] for (name,) in formula.terms[:-1])
    lacking = rng.uniform(0, 2 * null.gaps, (len(values), 1)) * (1 + patient) / 2
    values[rng.random(values.shape) < lacking] = np.nan

    variables = {name: factor(own.astype(str).tolist()) for name, own in columns.items()}
    design = Design(formula, formula.terms, variables | {"age": Variable(age[None])})
    subjects, lengths = Subjects(owner), [nodes] * bundles if nodes > 1 else None
    signs, tested = sign_flips(len(subjects), flips, seed), design.of(formula.terms[-1])
    ((effects, p_fwe),) = correct(values, design.matrix, subjects, tested, signs, lengths)
    return bool(np.any(p_fwe < 0.05)), float(np.mean(effects.p[np.isfinite(effects.p)] > 0.05))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=1000)
    parser.add_argument("--flips", type=int, default=200)
    parser.add_argument("--designs", nargs="+", default=[""], help="words of their names")
    parsed = parser.parse_args()
    families = (BUNDLES, 1), (PROFILES, NODES), (FIXELS, 1)
    titles = f"{BUNDLES} bundles", f"{PROFILES} profiles", f"{FIXELS} fixels"
    print_header("Design", *titles, "Intervals that hold")
    for number, (name, null) in enumerate(NULLS.items()):
        if any(word in name for word in parsed.designs):
            seeds = range(number * parsed.studies, (number + 1) * parsed.studies)
            shares = np.mean(
                [[study(null, *f, parsed.flips, s) for f in families] for s in seeds], 0
            )
            print_row([name, *map(percent, shares[:, 0]), percent(shares[0, 1])])


if __name__ == "__main__":
    main()
