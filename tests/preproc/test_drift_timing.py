"""Scans whose files do not show when each volume was taken. benchmarks/drift.py sweeps them."""

import json

import numpy as np
import pytest

from bids_mcdpc.cli import importer
from bids_mcdpc.io.bids.timeline import read_schedule
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.preproc.drift import estimate_drift
from tests.findings import found
from tests.io.datasets import only_scan, write_image
from tests.io.matlab_files import bt, write_mat
from tests.preproc import raw

RNG, N, TR = np.random.default_rng(0), 64, 4.0
B = np.tile([0.0, 300, 1000, 1000, 1000, 2000, 2000, 2000], 2 * N // 8)
BOTH = Acquisition.from_gradients(B, RNG.normal(size=(2 * N, 3)), 1, np.repeat([0.06, 0.1], N), TR)
CLEAN = np.exp(-BOTH.te / 0.07 - 0.7 * BOTH.b - 0.1 * BOTH.btensors[:, 0, 0])
CLEAN *= RNG.normal(1, 3e-4, 2 * N)
PLAYED = np.arange(2 * N)
STEADILY, TOGETHER = 1 - 0.06 * PLAYED / (2 * N), 1 - 0.05 * (PLAYED % N) / N
BY_B = np.lexsort((B, BOTH.te))


def pair(apart, **fields):
    """The sidecars of the two series. A tuple holds a value for each."""
    fields |= {"EchoTime": (0.06, 0.1)}
    if apart is not None:
        fields["AcquisitionTime"] = "10:00:00", "10:%02d:%06.3f" % divmod(apart, 60)  # noqa: UP031
    return [{k: v[i] if isinstance(v, tuple) else v for k, v in fields.items()} for i in (0, 1)]


def corrected(sidecars, gains, order=PLAYED):
    """The drift that is found, and the T2 in ms that the b=0 volumes then give."""
    stored, means = BOTH.select(order), (CLEAN * gains)[order]
    schedule = read_schedule(sidecars, [2 * N // len(sidecars)] * len(sidecars), stored)
    drift = estimate_drift(means, stored, schedule)
    b0 = stored.b == 0
    return drift, -1000 / np.polyfit(stored.te[b0], np.log(means / drift.gains)[b0], 1)[0]


@pytest.mark.parametrize(
    ("sidecars", "gains", "order", "doubted"),
    [
        (pair(260), STEADILY, PLAYED, False),
        (pair(None, SeriesNumber=(3, 4)), STEADILY, PLAYED, False),
        (pair(260, ImagingFrequency=123.25), STEADILY, PLAYED, False),
        (pair(1030, AcquisitionDuration=1024), STEADILY, PLAYED, False),
        (pair(1030, NumberShots=2, NumberOfAverages="2"), STEADILY, PLAYED, False),
        (pair(1030, AcquisitionDuration=1024000), STEADILY, PLAYED, True),
        (pair(1030), STEADILY, PLAYED, True),
        (pair(260, Manufacturer="Philips", SoftwareVersions="5.4.1"), STEADILY, BY_B, False),
        (pair(260), STEADILY, np.lexsort((B > 0, BOTH.te)), False),
        (pair(0.04, SeriesNumber=(5, 6)), TOGETHER, PLAYED, False),
        (pair(0, SeriesNumber=5), TOGETHER, PLAYED, False),
        (pair(None, SeriesNumber=5, EchoNumber=(None, 2)), TOGETHER, PLAYED, False),
        (pair(0, SeriesNumber=(5, 6)), TOGETHER, PLAYED, True),
    ],
)
def test_t2_is_right_however_the_volumes_were_timed(sidecars, gains, order, doubted):
    drift, t2 = corrected(sidecars, gains, order)
    assert drift.outcome == "corrected" and t2 == pytest.approx(70, rel=0.006)
    assert (drift.left > 0.01) == doubted


def test_a_scanner_that_keeps_the_order_may_play_shell_after_shell():
    gains = STEADILY[np.argsort(BY_B)]
    drift, t2 = corrected(pair(260, Manufacturer="Siemens"), gains, BY_B)
    assert t2 == pytest.approx(70, rel=0.02) and drift.outcome == "corrected"


@pytest.mark.parametrize(
    ("sidecars", "gains", "order"),
    [
        ([{}], STEADILY, np.roll(PLAYED, N)),
        ([{"SourceSeries": [1] * N + [2] * N}], STEADILY, np.roll(PLAYED, N)),
        (pair(260, ImagingFrequency=(123.25, 123.25004)), TOGETHER, PLAYED),
        (pair(3000), TOGETHER, PLAYED),
    ],
)
def test_what_could_do_harm_is_left_and_said(sidecars, gains, order):
    drift, _ = corrected(sidecars, gains, order)
    assert (drift.gains == 1).all() and drift.left > 0.01


@pytest.mark.parametrize("sidecar", [{"SourceSeries": 1}, {"AcquisitionDuration": 2 * N * TR}])
def test_a_file_that_is_known_to_be_one_series_is_corrected(sidecar):
    assert corrected([sidecar], STEADILY)[1] == pytest.approx(70, rel=0.006)


def test_a_bend_that_repeats_shows_that_the_gain_is_restored():
    gains = 0.94 + 0.06 * np.exp(-2 * (PLAYED % N) / N)
    assert np.abs(corrected(pair(260), gains)[0].gains - gains).max() < 0.004


def imported(folder, data, **xps):
    write_image(folder / "a.nii", data)
    write_mat(folder / "a_xps.mat", "xps", {"bt": bt(BOTH.btensors), "tr": TR} | xps)
    words = [folder / "bids", "--participant-label", "01", "--nifti", folder / "a.nii"]
    assert importer.main(list(map(str, words))) == 0
    return folder / "bids"


def test_an_import_that_is_split_by_inversion_time_keeps_its_order(tmp_path):
    ti = np.tile([0.2, 2.5], N)
    scan = only_scan(imported(tmp_path, RNG.random((2, 2, 2, 2 * N)), te=0.06, ti=ti))
    schedule = read_schedule([s.metadata for s in scan.series], [N, N], scan.acquisition)
    np.testing.assert_allclose(schedule.timelines[0], TR * np.r_[0 : 2 * N : 2, 1 : 2 * N : 2])
    assert schedule.blocks is None


def test_the_step_warns_of_a_merged_import_and_leaves_it(tmp_path):
    data = 1000 * CLEAN * np.roll(STEADILY, N) + RNG.normal(0, 1, (8, 8, 6, 2 * N))
    bids = imported(tmp_path, data, te=BOTH.te, s_ind=1 + PLAYED // N)
    assert json.loads(next(bids.rglob("*_dwi.json")).read_text())["SourceSeries"][-1] == 2
    prepared, findings = raw.corrected(
        bids, tmp_path / "work", "denoise", "rician", "motion", "gibbs"
    )
    found(findings, "drift-uncorrected", "AcquisitionDuration")
    (table,) = (path for path in prepared.outputs if path.suffix == ".tsv")
    assert np.genfromtxt(table, names=True)["drift_gain"].tolist() == [1] * 2 * N
