from dataclasses import replace

import numpy as np
import pytest
from bids_mcdpc.io.metadata.caveats import describe_shells

from benchmarks.real_scans import shells
from bids_mcdpc import fit
from bids_mcdpc.checks.protocol import b1_caveats, confound_caveats, prior_caveats, protocol_caveats
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.physics.relaxation import choose_dimensions
from bids_mcdpc.simulate.protocols import PROTOCOLS, protocol
from bids_mcdpc.simulate.tissue import (
    PAPER,
    paper_crossing,
)
from tests.physics.test_played import nominal

PAPER, SHORT = protocol("paper"), protocol("short")


def caveats(acquisition):
    return protocol_caveats(acquisition, choose_dimensions(acquisition)[0])


@pytest.mark.parametrize("name", ["paper", "saturation", "inversion", "short"])
def test_a_good_protocol_has_none(name):
    assert caveats(protocol(name)) == []


@pytest.mark.parametrize(
    ("acquisition", "cause", "doubted", "spared"),
    [
        (
            SHORT.select((SHORT.b > 1.9) | (SHORT.b == 0)),
            "one shell",
            "dtd diso",
            "mcdpc direction",
        ),
        (PAPER.select(PAPER.bdelta > 0.9), "only linear", "mcdpc ddelta2", "mcdpc t2"),
        (PAPER.select(PAPER.b > 0.5), "lowest b-value", "dtd fbig", "mcdpc direction"),
        (PAPER.select(PAPER.b < 1.1), "highest b-value", "mcdpc count", "dtd t2"),
        (PAPER.select(np.abs(PAPER.bdelta) < 0.1), "only 0 directions", "odf sh", "dtd t2"),
        (replace(PAPER, te=0.08 + PAPER.te / 10), "span only 9 ms", "mcdpc t2", "mcdpc ddelta2"),
        (replace(PAPER, te=0.08 + PAPER.te / 30), "R2 is not fitted", "dtd diso", None),
        (PAPER.select((PAPER.te == 0.08) | (PAPER.b == 0)), "hardly varies", "mcdpc t2", "dtd t2"),
        (protocol("short-t2"), "two values of the echo time", "dtd varr2", "mcdpc r2"),
        (replace(SHORT, tr=2 + np.arange(106) % 3), "by only 13%", "dtd t1", "dtd diso"),
    ],
)
def test_a_poor_protocol_names_the_maps_not_to_trust(acquisition, cause, doubted, spared):
    (caveat,) = [caveat for caveat in caveats(acquisition) if cause in caveat.text]
    assert caveat.concerns(MapKey(*doubted.split()))
    assert not (spared and caveat.concerns(MapKey(*spared.split())))


def test_shells_are_described_by_times_and_shape():
    assert describe_shells(SHORT) == [
        "TE 91 ms, TR 3200 ms, planar: b = 100 ×6, 700 ×10, 2000 ×30",
        "TE 91 ms, TR 3200 ms, unweighted: b = 0 ×2",
        "TE 91 ms, TR 3200 ms, linear: b = 100 ×6, 700 ×10, 1400 ×12, 2000 ×30",
    ]


def test_an_unknown_b1_or_efficiency_is_told_where_t1_rests_on_it():
    (caveat,) = b1_caveats(nominal(protocol("saturation")), "b1")
    assert caveat.concerns(MapKey("sm", "t1axon")) and not caveat.concerns(MapKey("sm", "odi"))
    assert not b1_caveats(nominal(protocol("inversion")), "b1")
    with pytest.warns(UserWarning, match="B1 is unknown"):
        fit(paper_crossing().signal(protocol("saturation")), protocol("saturation"), n_bootstraps=2)
    two = shells([1000, 2000] * 2, te=0.08, tr=6, ti=[0.2, 0.2, 3, 3])
    for acquisition, told in ((two, True), (protocol("inversion"), False)):
        caveats = [c for c in prior_caveats(nominal(acquisition)) if "efficiency" in c.text]
        assert [c.concerns(MapKey("mcdpc", "t1")) for c in caveats] == [True] * told


@pytest.mark.parametrize(
    ("acquisition", "words"),
    [
        (shells([700, 1400, 2100], te=[0.075, 0.092, 0.104]), "echo time"),
        (shells([1000, 3000], te=[0.06, 0.09]), "echo time"),
        (shells([500, 1000, 2000, 3000, 5000], te=[0.055, 0.063, 0.075, 0.085, 0.1]), "echo time"),
        (shells([700, 1400, 2100], te=0.08, tr=[1, 2, 5]), "repetition or inversion time"),
        (shells([1000, 2000, 1200, 2300], 30, te=[0.07, 0.07, 0.11, 0.11]), None),
        *((protocol(name), None) for name in PROTOCOLS),
    ],
)
def test_times_that_follow_b_are_found(acquisition, words):
    caveats = confound_caveats(nominal(acquisition))
    assert [words in caveat.text for caveat in caveats] == [True] * bool(words)


def test_fit_warns_of_echo_times_that_follow_b():
    acquisition = shells([700, 1400, 2100], te=[0.075, 0.092, 0.104])
    with pytest.warns(UserWarning, match="echo time"):
        fit(paper_crossing().signal(acquisition), acquisition, n_bootstraps=2)
