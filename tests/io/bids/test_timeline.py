import numpy as np
import pytest

from bids_mcdpc.io.bids.timeline import timelines

TWO = [np.full(2, 10.0), np.full(3, 5.0)]


@pytest.mark.parametrize(
    ("key", "values", "expected"),
    [
        ("AcquisitionTime", ["09:01:00.000000", "09:00:0.000000"], [60, 70, 0, 5, 10]),
        ("AcquisitionTime", ["23:59:30", "00:00:30"], [0, 10, 60, 65, 70]),
        (
            "AcquisitionDateTime",
            ["2000-01-01T09:00:00", "2000-01-01T09:01:00"],
            [0, 10, 60, 65, 70],
        ),
        (
            "AcquisitionDateTime",
            ["2000-01-02T09:00:00", "2000-01-01T10:00:00"],
            [82800, 82810, 0, 5, 10],
        ),
        ("SeriesNumber", [9, 4], [15, 25, 0, 5, 10]),
        ("AcquisitionTime", ["00:00:00", "00:00:00"], None),
        ("AcquisitionTime", ["09:00:00", "n/a"], None),
        ("SeriesNumber", [4, 4], None),
    ],
)
def test_series_are_placed_by_their_sidecars(key, values, expected):
    times = timelines([{key: value} for value in values], TWO)
    assert (times[0].tolist() if times else None) == expected


def test_one_series_needs_no_clock():
    assert np.all(np.diff(timelines([{}], [np.full(4, np.nan)])[0]) > 0)
