"""Caveats that follow from what the volumes determine."""

import numpy as np
import pytest

from bids_mcdpc import Acquisition, fit
from bids_mcdpc.checks.protocol import check_inversion, check_protocol
from bids_mcdpc.io.bids.dataset import find_scans
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.physics.relaxation import Dimensions, choose_dimensions
from bids_mcdpc.simulate.protocols import PROTOCOLS, protocol, spread_axes
from tests.findings import codes, found, issued


def made(*shells):
    """Each shell is its count and b, and then any of bΔ, TE, TR and TI."""
    usual = [0, 0, 1, 0.07, 6, np.nan]
    table = np.array([[*shell, *usual[len(shell) :]] for shell in shells])
    counts = table[:, 0].astype(int)
    b, *rest = np.repeat(table[:, 1:], counts, axis=0).T
    return Acquisition.from_gradients(b, np.vstack([spread_axes(n) for n in counts]), *rest)


def caveats(acquisition):
    return check_protocol(acquisition, choose_dimensions(acquisition)[0])


def shells(*times):
    return [(count, b, 1, *times) for count, b in ((4, 0), (30, 1000), (30, 2000))]


@pytest.mark.parametrize(
    ("base", "token", "ample", "code", "word"),
    [
        (shells(), [(60, 400, 0)], [(20, 2000, 0)], "one-shape", "linear"),
        (shells(), [(3, 2000, 0)], [(20, 1400, 0)], "one-shape", "linear"),
        (shells(), [(4, 2000, -0.5)], [(30, 2000, -0.5)], "one-shape", "linear"),
        (shells()[::2], [(4, 1000)], [(30, 1000)], "one-shell", "shell"),
        (shells()[::2], [(30, 300)], [(30, 700)], "one-shell", "shell"),
        (shells()[:2], [(30, 1150)], [(30, 2500)], "one-shell", "shell"),
        (shells()[:2], [(4, 3000)], [(20, 3000)], "no-high-b", "4 directions"),
        (shells(), [(3, 0, 1, 0.12)], shells(0.12), "narrow-times", "T2"),
        (shells(), [(3, 1000, 1, 0.12)], shells(0.12), "narrow-times", "T2"),
        (shells(), [(1, 0, 1, 0.07, 1)], shells(0.07, 1), "narrow-times", "T1"),
        (shells(), [(1, 1000, 1, 0.07, 6, 0.2)], shells(0.07, 6, 0.2), "narrow-times", "T1"),
        (shells() + shells(0.14), [(3, 0, 1, 0.1)], shells(0.1), "two-times", "R2"),
    ],
)
def test_a_token_does_not_lift_a_caveat(base, token, ample, code, word):
    found(caveats(made(*base, *token)), code, word)
    assert code not in codes(caveats(made(*base, *ample)))


@pytest.mark.parametrize("name", PROTOCOLS)
def test_the_released_protocols_determine_enough(name):
    assert codes(caveats(protocol(name))) == ["two-times"] * (
        name in ("short-t2", "frequency-preclinical")
    )


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("liquid-crystal", []),
        ("callosum", ["one-shape"]),
        ("brain-two-echo", ["one-shape", "two-times"]),
        ("brain-ap-pa", ["one-shell", "one-shape", "few-directions"]),
    ],
)
def test_real_protocols(shared, name, expected):
    scan = find_scans(shared / "data" / name, preprocessed=name != "brain-ap-pa").scans[0]
    assert codes(caveats(scan.acquisition)) == expected


def recovering(times, efficiency):
    """Magnitudes of a T1 of 0.9 s, at an SNR of 100."""
    acquisition = made(*(shell for ti in times for shell in shells(0.07, 10, ti)))
    signal = np.exp(-np.einsum("nii,i->n", acquisition.btensors, [1.7, 0.4, 0.4]))
    signal *= 1 - (1 + efficiency) * np.exp(-acquisition.ti / 0.9)
    noise = np.random.default_rng(0).normal(0, 0.01, (2, 8, len(signal)))
    return np.hypot(signal + noise[0], noise[1]), acquisition


@pytest.mark.parametrize(
    ("times", "efficiency", "told"),
    [
        ((0.3, 1.2, 3), 0, True),
        ((0.05, 0.15, 0.3), 0.6, True),
        ((0.15, 0.45, 1.2, 3), 0.1, True),
        ((0.15, 0.45, 1.2, 3), 0.95, False),
    ],
)
def test_a_weak_inversion_is_named(times, efficiency, told):
    with issued() as findings:
        result = fit(*recovering(times, efficiency), n_bootstraps=2, n_threads=1)
    assert ("weak-inversion" in codes(findings)) == told
    if told:
        assert found(findings, "weak-inversion", "inversion").concerns("sm", "t1axon")
    else:
        assert np.median(result.map("sm", "t1axon")[:, 0]) == pytest.approx(0.9, rel=0.05)


def test_missing_values_do_not_hide_a_weak_inversion():
    signals, acquisition = recovering((0.3, 1.2, 3), 0)
    signals[:, ::5] = np.nan
    nominal = Protocol.nominal(acquisition, Dimensions(False, True), True)
    assert codes(check_inversion(nominal, signals, np.full(8, 0.93))) == ["weak-inversion"]
