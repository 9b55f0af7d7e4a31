import numpy as np
import pytest

from bids_mcdpc.io.bids.dataset import find_scans
from tests.findings import codes, found
from tests.io.datasets import SHAPE, only_scan, refusal, write_series


def series(root, name, direction, **fields):
    return write_series(root, f"sub-01_{name}", PhaseEncodingDirection=direction, **fields)


def epi(root, name, direction, levels=1.5, **fields):
    data = np.multiply.outer(np.ones(SHAPE), levels)
    base = series(root, f"{name}_epi", direction, data=data, EchoTime=None, **fields)
    base.with_suffix(".bval").unlink()
    base.with_suffix(".bvec").unlink()
    return base


def links(scan):
    def names(paths):
        return sorted(path.name.removeprefix("sub-01_").partition(".")[0] for path in paths)

    return [(names(field.sources), names(field.targets)) for field in scan.fields]


def test_opposite_series_correct_each_other_without_any_link(tmp_path):
    series(tmp_path, "dir-AP_dwi", "j-", EffectiveEchoSpacing=0.001)
    series(tmp_path, "dir-PA_dwi", "j", TotalReadoutTime="0.05")
    scan = only_scan(tmp_path)
    assert links(scan) == [(["dir-AP_dwi", "dir-PA_dwi"],) * 2]
    encodings = [(s.pe_axis, s.pe_sign, s.readout_time) for s in scan.series]
    assert encodings == [(1, -1, 0.002), (1, 1, 0.05)]


def test_directions_are_compared_in_scanner_space(tmp_path):
    series(tmp_path, "run-1_dwi", "j-")
    series(tmp_path, "run-2_dwi", "j", affine=np.diag([-2.0, -2, 2, 1]))
    assert links(only_scan(tmp_path)) == []


@pytest.mark.parametrize("start", ["bids::sub-01/", ""])
def test_intended_for_links_a_fieldmap(tmp_path, start):
    series(tmp_path, "dwi", "j-")
    epi(tmp_path, "dir-PA", "j", IntendedFor=[f"{start}dwi/sub-01_dwi.nii.gz"])
    epi(tmp_path, "acq-func_dir-PA", "j", IntendedFor="func/sub-01_task-a_bold.nii.gz")
    scan = only_scan(tmp_path)
    assert links(scan) == [(["dir-PA_epi", "dwi"], ["dwi"])]
    assert [fieldmap.acquisition.b.tolist() for fieldmap in scan.fieldmaps] == [[0]]
    assert scan.fieldmaps[0].path in scan.sources


def test_identifiers_keep_fields_apart(tmp_path):
    for run in "12":
        series(tmp_path, f"run-{run}_dwi", "j-", B0FieldSource=f"field{run}")
        epi(tmp_path, f"dir-AP_run-{run}", "j-", B0FieldIdentifier=f"field{run}")
        epi(tmp_path, f"dir-PA_run-{run}", "j", B0FieldIdentifier=[f"field{run}"])
    assert links(only_scan(tmp_path)) == [
        ([f"dir-AP_run-{run}_epi", f"dir-PA_run-{run}_epi"], [f"run-{run}_dwi"]) for run in "12"
    ]


def test_an_unweighted_run_outside_the_groups_serves_as_fieldmap(tmp_path):
    series(tmp_path, "dir-AP_dwi", "j-", MultipartID="a")
    series(tmp_path, "dir-PA_dwi", "j", b=[0, 0], vectors=np.zeros((2, 3)))
    scan = only_scan(tmp_path)
    assert links(scan) == [(["dir-AP_dwi", "dir-PA_dwi"], ["dir-AP_dwi"])]
    assert len(scan.series) == len(scan.fieldmaps) == 1


@pytest.mark.parametrize(
    ("of_series", "direction", "of_epi", "named"),
    [
        ({}, "j", {}, ("dir-x_epi", "B0FieldIdentifier", "IntendedFor")),
        (
            {"B0FieldSource": "a"},
            "j",
            {"B0FieldIdentifier": "b"},
            ("sub-01_dwi.json", "B0FieldSource", "'a'"),
        ),
        (
            {"B0FieldSource": "a"},
            "j-",
            {"B0FieldIdentifier": "a"},
            ("dir-x_epi", "PhaseEncodingDirection"),
        ),
        (
            {},
            "j",
            {"IntendedFor": "dwi/sub-01_old_dwi.nii.gz"},
            ("dir-x_epi", "sub-01_old_dwi"),
        ),
    ],
)
def test_a_fieldmap_that_cannot_be_used_is_told(tmp_path, of_series, direction, of_epi, named):
    series(tmp_path, "dwi", "j-", **of_series)
    epi(tmp_path, "dir-x", direction, **of_epi)
    scan = only_scan(tmp_path)
    assert not scan.fields and found(scan.warnings, "fieldmap", *named)


def test_a_broken_fieldmap_matters_only_if_it_is_used(tmp_path):
    series(tmp_path, "dwi", "j-")
    base = epi(tmp_path, "dir-PA", "j", IntendedFor="dwi/sub-01_dwi.nii.gz")
    base.with_suffix(".nii.gz").write_bytes(b"")
    assert "--ignore fieldmaps" in refusal(tmp_path)
    assert find_scans(tmp_path, fieldmaps=False).scans
    assert find_scans(tmp_path, preprocessed=True).scans


@pytest.mark.parametrize(
    ("levels", "weighted", "said"),
    [
        ([1.6, 1.5, 1.5], [0, 0, 0], None),
        ([0.4, 1.5, 0.9], [1, 0, 1], "2 of its 3"),
        ([0.4, 0.4, 0.4], [0, 0, 0], "b=0"),
    ],
)
def test_weighted_volumes_of_a_fieldmap_do_not_pass_for_b0(tmp_path, levels, weighted, said):
    series(tmp_path, "dwi", "j-")
    epi(tmp_path, "dir-PA", "j", levels, IntendedFor="dwi/sub-01_dwi.nii.gz")
    scan = only_scan(tmp_path)
    assert (scan.fieldmaps[0].acquisition.b > 0.2).tolist() == weighted
    assert codes(scan.warnings) == ["fieldmap"] * bool(said)
    assert not said or found(scan.warnings, "fieldmap", "dir-PA_epi", said)


def test_a_dwi_image_in_fmap_serves_as_fieldmap(tmp_path):
    series(tmp_path, "dwi", "j-")
    base = series(tmp_path, "dir-PA_dwi", "j", IntendedFor="dwi/sub-01_dwi.nii.gz")
    (fmap := tmp_path / "sub-01" / "fmap").mkdir()
    for path in list(base.parent.glob("*dir-PA*")):
        path.rename(fmap / path.name)
    scan = only_scan(tmp_path)
    assert links(scan) == [(["dir-PA_dwi", "dwi"], ["dwi"])] and len(scan.series) == 1
    found(scan.warnings, "fieldmap", fmap / "sub-01_dir-PA_dwi")
