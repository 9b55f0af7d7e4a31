from dataclasses import replace

import numpy as np
import pytest
from bids_mcdpc.io.metadata.caveats import describe_shells

from bids_mcdpc.checks.protocol import protocol_caveats
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.physics.relaxation import choose_dimensions
from bids_mcdpc.simulate.protocols import protocol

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
