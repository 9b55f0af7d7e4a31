from dataclasses import replace

import numpy as np
import pytest

from benchmarks.real_scans import shells
from bids_mcdpc import Finding, fit
from bids_mcdpc.checks.protocol import check_protocol, check_unknown_b1, prior_notes
from bids_mcdpc.physics.acquisition import describe_shells
from bids_mcdpc.physics.relaxation import choose_dimensions
from bids_mcdpc.simulate.protocols import PROTOCOLS, protocol
from bids_mcdpc.simulate.tissue import (
    paper_crossing,
)
from tests.findings import found
from tests.physics.test_played import nominal

PAPER, SHORT = protocol("paper"), protocol("short")


def caveats(acquisition):
    return check_protocol(acquisition, choose_dimensions(acquisition)[0])


@pytest.mark.parametrize("name", ["paper", "saturation", "inversion", "short"])
def test_a_good_protocol_has_none(name):
    assert caveats(protocol(name)) == []


@pytest.mark.parametrize(
    ("acquisition", "code", "named", "doubted", "spared"),
    [
        (
            SHORT.select((SHORT.b > 1.9) | (SHORT.b == 0)),
            "one-shell",
            "",
            "dtd diso",
            "mcdpc direction",
        ),
        (SHORT.select((SHORT.b > 1.9) | (SHORT.b == 0)), "one-shell", "", "pooled faxon", None),
        (PAPER.select(PAPER.bdelta > 0.9), "one-shape", "linear", "mcdpc ddelta2", "mcdpc t2"),
        (PAPER.select(PAPER.b > 0.5), "no-low-b", "700", "dtd fbig", "mcdpc direction"),
        (PAPER.select(PAPER.b < 1.1), "no-high-b", "s/mm²", "mcdpc count", "dtd t2"),
        (PAPER.select(np.abs(PAPER.bdelta) < 0.1), "few-directions", " 0 ", "odf sh", "dtd t2"),
        (
            replace(PAPER, te=0.08 + PAPER.te / 10),
            "narrow-times",
            " 9 ms",
            "mcdpc t2",
            "mcdpc ddelta2",
        ),
        (replace(PAPER, te=0.08 + PAPER.te / 30), "unfitted-rate", "R2", "dtd diso", None),
        (
            PAPER.select((PAPER.te == 0.08) | (PAPER.b == 0)),
            "confounded-rate",
            "T2",
            "mcdpc t2",
            "dtd t2",
        ),
        (protocol("short-t2"), "two-times", "R2", "dtd varr2", "mcdpc r2"),
        (replace(SHORT, tr=2 + np.arange(106) % 3), "narrow-times", "13%", "dtd t1", "dtd diso"),
    ],
)
def test_a_poor_protocol_names_the_maps_not_to_trust(acquisition, code, named, doubted, spared):
    caveat = found(caveats(acquisition), code, named)
    assert caveat.concerns(*doubted.split())
    assert not (spared and caveat.concerns(*spared.split()))


def test_shells_are_described_by_times_and_shape():
    assert describe_shells(SHORT) == [
        "TE 91 ms, TR 3200 ms, planar: b = 100 ×6, 700 ×10, 2000 ×30",
        "TE 91 ms, TR 3200 ms, unweighted: b = 0 ×2",
        "TE 91 ms, TR 3200 ms, linear: b = 100 ×6, 700 ×10, 1400 ×12, 2000 ×30",
    ]


def test_an_unknown_b1_or_efficiency_is_told_where_t1_rests_on_it():
    (caveat,) = check_unknown_b1(nominal(protocol("saturation")), "b1")
    assert caveat.concerns("sm", "t1axon") and not caveat.concerns("sm", "odi")
    assert not check_unknown_b1(nominal(protocol("inversion")), "b1")
    with pytest.warns(Finding.category("unknown-b1")):
        fit(paper_crossing().signal(protocol("saturation")), protocol("saturation"), n_bootstraps=2)
    two = shells([1000, 2000] * 2, te=0.08, tr=6, ti=[0.2, 0.2, 3, 3])
    for acquisition, told in ((two, True), (protocol("inversion"), False)):
        notes = [c for c in prior_notes(nominal(acquisition)) if "efficiency" in c.affects]
        assert [c.concerns("mcdpc", "t1") for c in notes] == [True] * told


@pytest.mark.parametrize(
    ("acquisition", "time"),
    [
        (shells([700, 1400, 2100], te=[0.075, 0.092, 0.104]), "t2"),
        (shells([1000, 3000], te=[0.06, 0.09]), "t2"),
        (shells([500, 1000, 2000, 3000, 5000], te=[0.055, 0.063, 0.075, 0.085, 0.1]), "t2"),
        (shells([700, 1400, 2100], te=0.08, tr=[1, 2, 5]), "t1"),
        (shells([1000, 2000, 1200, 2300], 30, te=[0.07, 0.07, 0.11, 0.11]), None),
        *((protocol(name), None) for name in PROTOCOLS),
    ],
)
def test_times_that_follow_b_are_found(acquisition, time):
    confounds = [own for own in caveats(acquisition) if own.code == "confounded-rate"]
    assert [own.affects & {"t2", "t1"} for own in confounds] == [{time}] * bool(time)


def test_fit_warns_of_echo_times_that_follow_b():
    acquisition = shells([700, 1400, 2100], te=[0.075, 0.092, 0.104])
    with pytest.warns(Finding.category("confounded-rate"), match="T2"):
        fit(paper_crossing().signal(acquisition), acquisition, n_bootstraps=2)
