import os
import pickle

import numpy as np
import pytest

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.io.bids.dataset import find_scans
from bids_mcdpc.io.bids.layout import index_images
from bids_mcdpc.io.bids.sidecars import Tree
from tests.findings import codes, found
from tests.io.datasets import (
    LAS,
    SHAPE,
    B,
    only_scan,
    refusal,
    tensors,
    write_image,
    write_json,
    write_series,
)

SHIFTED = LAS + np.eye(4, k=3)


def stems(scan):
    return [series.path.name.partition(".")[0] for series in scan.series]


@pytest.mark.parametrize(
    ("name", "n", "shapes"),
    [("brain-two-echo", 217, {1}), ("liquid-crystal", 106, {1, -0.5}), ("brain-ap-pa", 42, {1})],
)
def test_real_datasets_are_read_without_a_warning(shared, name, n, shapes):
    scan = pickle.loads(pickle.dumps(only_scan(shared / "data" / name)))
    assert (len(scan.acquisition), scan.warnings) == (n, ())
    assert set(scan.acquisition.bdelta[scan.acquisition.b > 0].round(3)) == shapes


def test_sidecars_and_gradients_are_inherited(tmp_path):
    base = write_series(tmp_path, "sub-01_ses-a_acq-x_run-01_dwi", RepetitionTime=None)
    base.with_suffix(".bval").rename(tmp_path / "dwi.bval")
    base.with_suffix(".bvec").rename(tmp_path / "sub-01" / "sub-01_run-1_dwi.bvec")
    write_json(tmp_path / "dwi.json", {"EchoTime": 0.05, "RepetitionTime": 3, "BDelta": 0})
    write_json(tmp_path / "acq-x_dwi.json", {"BDelta": -0.5})
    write_json(tmp_path / "acq-y_dwi.json", {"RepetitionTime": 9})
    scan = only_scan(tmp_path)
    np.testing.assert_allclose(scan.acquisition.btensors, tensors(bdelta=-0.5), atol=1e-8)
    assert (scan.acquisition.te[0], scan.acquisition.tr[0], len(scan.sources)) == (0.08, 3, 6)


def test_a_series_keeps_its_own_files_beside_a_plainly_named_one(tmp_path):
    write_series(tmp_path, "sub-01_dwi", BDelta=0, InversionTime=0.5)
    named = write_series(tmp_path, "sub-01_acq-x_dwi", b=2 * B)
    own, plain = (series.acquisition for series in only_scan(tmp_path).series)
    np.testing.assert_allclose(own.btensors, tensors(2 * B), atol=1e-8)
    np.testing.assert_allclose(plain.btensors, tensors(bdelta=0), atol=1e-8)
    assert own.ti is None
    named.with_suffix(".bval").unlink()
    found(only_scan(tmp_path).warnings, "shared-file", named, "sub-01_dwi.bval")


def test_rival_sidecars_are_refused(tmp_path):
    write_series(tmp_path, "sub-01_acq-x_run-1_dwi")
    write_json(tmp_path / "acq-x_dwi.json", {"BDelta": 1})
    write_json(tmp_path / "run-1_dwi.json", {"BDelta": 0})
    assert "differ in BDelta" in refusal(tmp_path)


@pytest.mark.parametrize("validate", [True, False])
def test_echo_and_inv_names_are_read_with_a_warning(tmp_path, validate):
    write_series(tmp_path, "sub-01_echo-1_dwi")
    write_series(tmp_path, "sub-01_inv-2_dwi", ext=".nii")
    write_series(tmp_path, "sub-01_shell-2_dwi")
    scan = only_scan(tmp_path, validate=validate)
    assert len(scan.series) == 3 and codes(scan.warnings) == ["not-bids"] * (2 + validate)
    for entity in ("echo-1", "inv-2", *["shell-2"] * validate):
        found(scan.warnings, "not-bids", f"sub-01_{entity}_dwi")


def test_only_measurements_are_fitted(tmp_path):
    base = write_series(tmp_path, "sub-01_part-mag_dwi")
    phase = write_image(base.with_name("sub-01_part-phase_dwi.nii"), np.ones((*SHAPE, 8)))
    for name in ("sub-01_ADC", "sub-01_sbref", "sub-01_acq-trace_dwi", "sub-01_rec-ADC_dwi"):
        write_image(base.with_name(f"{name}.nii.gz"), np.ones(SHAPE))
    write_series(tmp_path, "sub-01_run-2_dwi", ImageType=["DERIVED", "DIFFUSION", "TRACEW"])
    write_series(tmp_path, "sub-01_run-3_dwi", ImageType=["ORIGINAL", "PRIMARY", "P"])
    for ending in (".nii.gz", ".json", ".bval"):
        base.with_name(f"._sub-01_run-4_dwi{ending}").write_bytes(b"\0\5\26\7")
    write_series(tmp_path, "sub-01_rec-trace_dwi", BDelta=0)
    scan = only_scan(tmp_path)
    assert (
        stems(scan) == ["sub-01_part-mag_dwi", "sub-01_rec-trace_dwi"]
        and scan.series[0].phase == phase
    )
    assert codes(scan.warnings) == ["file-unused"] * 4


def test_odd_folders_and_annexed_files(tmp_path):
    root = tmp_path / "sub-99" / "étude [1]_run-2 ses-x.d"
    base, annex = write_series(root), root / ".git" / "annex"
    annex.mkdir(parents=True)
    for index, path in enumerate(sorted(base.parent.iterdir())):
        path.symlink_to(os.path.relpath(path.rename(annex / f"MD5E-{index}"), path.parent))
    write_series(root, "sub-01_run-2_dwi")
    assert stems(only_scan(root)) == ["sub-01_dwi", "sub-01_run-2_dwi"]
    assert len(index_images(Tree(root), ["01"])["01"]) == 2
    for index in (3, 2, 0):
        content = (annex / f"MD5E-{index}").rename(annex / "away")
        assert "datalad get" in refusal(root)
        content.rename(annex / f"MD5E-{index}")


def test_subjects_and_sessions_may_differ(tmp_path):
    for stem in ("sub-01_ses-a", "sub-01_ses-b", "sub-010", "sub-02_ses-b"):
        write_series(tmp_path, f"{stem}_dwi")
    (tmp_path / "sub-03" / "anat").mkdir(parents=True)

    def prefixes(**options):
        read = find_scans(tmp_path, **options)
        return [scan.prefix for scan in read.scans], list(read.errors)

    assert prefixes() == (["sub-01_ses-a", "sub-01_ses-b", "sub-010", "sub-02_ses-b"], [])
    assert prefixes(participants=["sub-01", "02"], sessions=["ses-a"]) == (["sub-01_ses-a"], [])
    assert prefixes(participants=["010", "03"]) == (["sub-010"], ["03"])
    with pytest.raises(InputError, match=r"no sub-1\..*sub-01, sub-010, sub-02, sub-03"):
        prefixes(participants=["1"])
    with pytest.raises(InputError, match=r"no ses-c\..*ses-a, ses-b"):
        prefixes(sessions=["c"])
    with pytest.raises(InputError, match="top folder"):
        find_scans(tmp_path / "sub-01")


def test_no_other_subject_is_entered(tmp_path, monkeypatch):
    write_series(tmp_path, "sub-01_dwi")
    write_series(tmp_path, "sub-02_dwi")
    entered, scandir = [], os.scandir
    monkeypatch.setattr(os, "scandir", lambda path: entered.append(str(path)) or scandir(path))
    assert only_scan(tmp_path, participants=["01"]).subject == "01"
    assert {"sub-01", "sub-02"} & {os.path.basename(path) for path in entered} == {"sub-01"}


def test_all_problems_are_listed_and_spare_the_other_subjects(tmp_path):
    write_series(tmp_path, "sub-01_run-1_dwi", EchoTime=80, BDelta=2).with_suffix(".bval").unlink()
    write_series(tmp_path, "sub-01_run-2_dwi").with_suffix(".json").write_text("{")
    write_series(tmp_path, "sub-01_run-3_dwi", EchoTime=None)
    write_series(tmp_path, "sub-02_dwi")
    write_series(tmp_path, "sub-03_dwi")
    write_series(tmp_path, "sub-03_dwi", ext=".nii")
    read = find_scans(tmp_path)
    assert [scan.subject for scan in read.scans] == ["02"]
    assert {subject: len(errors) for subject, errors in read.errors.items()} == {"01": 5, "03": 1}


def test_a_cut_off_image_hides_no_other_problem(tmp_path):
    image = write_series(tmp_path, "sub-01_run-2_dwi", ext=".nii", BDelta=3).with_suffix(".nii")
    image.write_bytes(image.read_bytes()[:-9])
    write_series(tmp_path, "sub-01_run-1_dwi")
    text = refusal(tmp_path, mask=write_image(tmp_path / "mask.nii", np.zeros(SHAPE)))
    assert "cut off" in text and "BDelta is 3" in text and "mask is empty" in text


def test_sessions_in_one_folder_are_not_pooled(tmp_path):
    folder = write_series(tmp_path, "sub-01_ses-a_dwi").parent
    for path in write_series(tmp_path, "sub-01_ses-b_dwi").parent.iterdir():
        path.rename(folder / path.name)
    assert "names another subject or session" in refusal(tmp_path)


@pytest.mark.parametrize("content", ["{", "[1]", ""])
def test_a_broken_description_stops_only_validation(tmp_path, content):
    write_series(tmp_path)
    (tmp_path / "dataset_description.json").write_text(content)
    assert only_scan(tmp_path, validate=False).subject == "01"
    with pytest.raises(InputError, match="dataset_description"):
        find_scans(tmp_path)


def test_folders_may_be_links(tmp_path):
    write_series(tmp_path / "elsewhere")
    (tmp_path / "bids").mkdir()
    (tmp_path / "bids" / "sub-01").symlink_to(tmp_path / "elsewhere" / "sub-01")
    (tmp_path / "link").symlink_to(tmp_path / "bids")
    read = find_scans(tmp_path / "link")
    assert len(read.scans) == 1 and found(read.warnings, "not-bids", "dataset_description.json")


def test_multipart_groups_keep_their_names_under_a_filter(tmp_path):
    write_series(tmp_path, "sub-01_run-1_dwi", MultipartID="dwi_1")
    assert only_scan(tmp_path).prefix == "sub-01"
    write_series(tmp_path, "sub-01_run-2_dwi", MultipartID="other")
    write_series(tmp_path, "sub-01_run-3_dwi", MultipartID="dwi_1")
    groups = {scan.prefix: len(scan.series) for scan in find_scans(tmp_path).scans}
    assert groups == {"sub-01_acq-dwi1": 2, "sub-01_acq-other": 1}
    path = write_json(tmp_path / "filter.json", {"dwi": {"run": 2}})
    assert only_scan(tmp_path, filter_file=path).prefix == "sub-01_acq-other"
    write_series(tmp_path, "sub-01_run-4_dwi", MultipartID="dwi-1")
    assert "MultipartID is 'dwi-1'" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("rule", "kept"),
    [
        ({"acquisition": "a", "datatype": "dwi", "suffix": "dwi"}, [0]),
        ({"acq": ["ab", None]}, [1, 2]),
        ({"acquisition": "*"}, [0, 1]),
        ({"run": [1, "002"]}, [0, 1]),
        ({"acquisition": "b$", "regex_search": "true"}, [1]),
    ],
)
def test_the_filter_file_chooses_series(tmp_path, rule, kept):
    names = ["sub-01_acq-a_run-01_dwi", "sub-01_acq-ab_run-2_dwi", "sub-01_run-3_dwi"]
    for index, name in enumerate(names):
        write_series(tmp_path, name, EchoTime=0.08 if index in kept else "broken")
    path = write_json(tmp_path / "filter.json", {"t1w": {"run": 9}, "dwi": rule})
    assert stems(only_scan(tmp_path, filter_file=path)) == [names[index] for index in kept]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"acquisition": "a"}, "not a query"),
        ({"dwi": {"aquisition": "a"}}, "not an entity"),
        ({"dwi": {"run": {"a": 1}}}, "Give a label"),
        ({"dwi": {"run": 7}}, "passes --bids-filter-file"),
    ],
)
def test_a_useless_filter_file_is_refused(tmp_path, content, cause):
    write_series(tmp_path)
    with pytest.raises(InputError, match=cause):
        find_scans(tmp_path, filter_file=write_json(tmp_path / "filter.json", content))


def test_only_raw_series_may_lie_on_different_grids(tmp_path):
    write_series(tmp_path, "sub-01_run-1_dwi")
    write_series(tmp_path, "sub-01_run-2_dwi", affine=SHIFTED)
    assert len(only_scan(tmp_path).series) == 2
    assert "run-2_dwi.nii.gz is on another grid" in refusal(tmp_path, preprocessed=True)


@pytest.mark.parametrize(
    ("values", "affine", "cause"),
    [
        (np.ones(SHAPE), SHIFTED, "another grid"),
        (np.ones((4, 3, 3)), LAS, "another grid"),
        (np.zeros(SHAPE), LAS, "empty"),
        (np.ones((*SHAPE, 2)), LAS, "3D"),
    ],
)
def test_an_unusable_mask_is_refused(tmp_path, values, affine, cause):
    write_series(tmp_path)
    assert cause in refusal(tmp_path, mask=write_image(tmp_path / "mask.nii", values, affine))


def test_masks_come_from_derivatives_unless_one_is_named(tmp_path):
    write_series(tmp_path)
    others = tmp_path / "derivatives" / "masks"
    folder, ones = others / "sub-01" / "dwi", np.ones(SHAPE)
    write_image(folder / "sub-01_desc-lesion_mask.nii", ones)
    found(only_scan(tmp_path, derivatives=[others]).warnings, "mask", others)
    write_image(folder / "sub-01_space-T1w_desc-brain_mask.nii", ones, SHIFTED)
    assert "another grid" in refusal(tmp_path, derivatives=[others])
    fitting = write_image(folder / "sub-01_desc-brain_mask.nii.gz", ones)
    assert only_scan(tmp_path, derivatives=[others]).mask == fitting
    named = write_image(tmp_path / "mask.nii", ones)
    assert only_scan(tmp_path, derivatives=[others], mask=named).mask == named
