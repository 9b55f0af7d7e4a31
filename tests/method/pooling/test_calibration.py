"""A quick part of benchmarks/calibration.py, and of the checks on real scans."""

import warnings

import numpy as np
import pytest

from benchmarks import real_pooling
from benchmarks.calibration import LINEAR, PROTOCOLS, REFERENCE, drawn_scan, names_in, scan_of
from benchmarks.real_data import Brain, agreement
from bids_mcdpc import Settings, fit
from bids_mcdpc.io.bids.dataset import find_scans
from bids_mcdpc.io.bids.scan import iter_joined

QUICK = Settings(n_bootstraps=4, founders=2)


def mean(scan, name, desc="median"):
    return scan.means(scan.values(name, desc))[0]


def test_intervals_hold_over_protocols_tissues_and_departures():
    rows = []
    for draw, (title, acquisition) in enumerate(PROTOCOLS.items()):
        if title != "`paper`":
            scan = drawn_scan(acquisition, 1 + (draw in (2, 6)), draw, width=4)
            rows += [scan.errors(name) for name in names_in(scan)]
    _, _, held, each = np.hstack(rows)
    assert held.mean() >= 0.8 and np.mean(each > 0.5) >= 0.85


def test_what_one_shell_leaves_open_keeps_its_width_among_more_voxels():
    few, many = (scan_of((REFERENCE,), LINEAR["One shell, b = 1000"], 60, width=w) for w in (3, 6))
    for name in ("daxon", "faxon"):
        bias, width, held, _ = many.errors(name)[:, 0]
        assert abs(bias) < 0.25 and held and width > 0.25
        assert mean(many, name, "typicalsd") > 0.85 * mean(few, name, "typicalsd")
    assert mean(many, "daxon", "data") < 0.5


@pytest.mark.parametrize("title", ["One shell, b = 1000", "Two shells"])
def test_a_mean_does_not_move_with_the_snr(title):
    noisy, clean = (scan_of((REFERENCE,), LINEAR[title], snr) for snr in (30, 200))
    assert mean(noisy, "faxon") == pytest.approx(mean(clean, "faxon"), rel=0.05)
    assert mean(noisy, "daxon") == pytest.approx(mean(clean, "daxon"), rel=0.08)


def test_daxon_of_a_real_callosum_keeps_off_its_limit(shared):
    (scan,) = find_scans(shared / "data/callosum", preprocessed=True).scans
    data = np.stack(list(iter_joined(scan)), axis=-1)[:, ::2]
    with warnings.catch_warnings(action="ignore"):  # other software has denoised it
        result = fit(data, scan.acquisition, None, QUICK, n_threads=1)
    ends = (result.map("sm", "daxon", end) for end in ("lower", "upper"))
    on_limit, outside = real_pooling.at_limit(result.map("pooled", "daxon"), *ends)
    assert on_limit < 0.05 and outside < 0.25
    assert result.map("pooled", "daxon", "upper").max() <= 3


def test_a_real_brains_means_stand_more_noise_fewer_shells_and_a_known_change(shared):
    brain, patch = Brain(shared / "data"), np.s_[58:72, 46:62, 1]
    acquisition, mask = brain.acquisition, np.zeros_like(brain.mask)
    mask[patch], low = brain.white_matter()[patch], acquisition.b < 3.1

    def fitted(data, used=slice(None)):
        with warnings.catch_warnings(action="ignore"):
            return fit(data[..., used], acquisition.select(used), mask, QUICK, n_threads=1)

    whole, noisier = fitted(brain.data), fitted(real_pooling.with_more_noise(brain, mask))
    assert real_pooling.ratio_of_means(whole, noisier, "t2axon") == pytest.approx(1, abs=0.1)
    fewer = fitted(brain.data, low)
    assert np.mean([agreement(whole, fewer, "pooled", n)[2] for n in real_pooling.NAMES]) > 0.8
    faster = fitted(brain.data * np.exp(-real_pooling.RISE * acquisition.te))
    assert 0.8 < real_pooling.share_of_rise(whole, faster, "t2axon") < 1.2
