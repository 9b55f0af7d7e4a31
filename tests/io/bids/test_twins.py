"""A series that is there twice, and repeats that only look so."""

import nibabel as nib
import numpy as np
import pytest

from tests.findings import codes, found
from tests.io.datasets import LAS, VECTORS, B, only_scan, restored, write_series

RANDOM = np.random.default_rng(0)
CLEAN = RANDOM.uniform(200, 900, (6, 5, 4, 1)) * np.exp(-B / 1500)
DATA, REPEAT = (CLEAN + RANDOM.normal(0, 3, (2, *CLEAN.shape))).astype("f4")
SORTED = [7, 2, 0, 5, 1, 6, 3, 4]
TURNED, TURNED_AFFINE = restored(DATA, LAS, [1, 0, 2], [1, -1, 1])
TWINS = {
    "copied": {"data": DATA},
    "scaled": {"data": DATA / 7},
    "rounded": {"data": np.rint(DATA).astype("i2")},
    "cut off": {"data": DATA.astype("i2")},
    "with a slope": {"data": DATA, "dtype": "i2"},
    "shorter": {"data": DATA[..., :7], "b": B[:7], "vectors": VECTORS[:7]},
    "rounded gradients": {"data": DATA, "b": B * 0.995, "vectors": VECTORS.round(3)},
    "sorted": {"data": DATA[..., SORTED], "b": B[SORTED], "vectors": VECTORS[SORTED]},
    "other axes": {
        "data": TURNED,
        "affine": TURNED_AFFINE,
        "vectors": VECTORS[:, [1, 0, 2]] * [-1, 1, 1],
    },
}


def scan_with(root, data, dtype=None, affine=LAS, **second):
    write_series(root, "sub-01_run-1_dwi", data=DATA)
    base = write_series(root, "sub-01_run-2_dwi", data=data, affine=affine, **second)
    nib.Nifti1Image(data, affine, dtype=dtype or data.dtype).to_filename(f"{base}.nii.gz")
    return only_scan(root)


@pytest.mark.parametrize("twin", TWINS.values(), ids=TWINS)
def test_a_twin_counts_once_and_both_files_are_named(tmp_path, twin):
    scan = scan_with(tmp_path, **twin)
    found(scan.warnings, "duplicate-series", "run-1_dwi", "run-2_dwi", "count once")
    assert [series.path.name for series in scan.series] == ["sub-01_run-1_dwi.nii.gz"]
    assert "sub-01_run-2_dwi.nii.gz" in [left.path.name for left in scan.skipped]


@pytest.mark.parametrize(
    "repeat",
    [
        {"data": REPEAT},
        {"data": np.rint(REPEAT).astype("i2")},
        {"data": np.concatenate([DATA[..., :1], REPEAT[..., 1:]], axis=3)},
        {"data": REPEAT[..., SORTED], "b": B[SORTED], "vectors": VECTORS[SORTED]},
        {"data": DATA / 2, "EchoTime": 0.12},
    ],
    ids=["float", "integer", "one b=0 for both", "sorted", "a simulated later echo"],
)
def test_a_true_repeat_stays(tmp_path, repeat):
    scan = scan_with(tmp_path, **repeat)
    assert len(scan.series) == 2 and "duplicate-series" not in codes(scan.warnings)


def test_the_same_data_under_another_protocol_are_named(tmp_path):
    scan = scan_with(tmp_path, DATA, EchoTime=0.12)
    assert len(scan.series) == 2 and found(scan.warnings, "duplicate-series", "mislabelled")
