"""Lists of volumes to leave out: how they are written, and which series they are for."""

import numpy as np
import pytest

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.pipeline.plan import plan_scan
from tests.findings import codes, found
from tests.io.datasets import VECTORS, B, only_scan, write_json, write_series

NAME = "sub-01_dwi.nii.gz"


def add(root, stem="sub-01_dwi", eights=16):
    return write_series(root, stem, np.tile(B, eights), np.tile(VECTORS, (eights, 1)))


def planned(root, lists, datasets=(), **options):
    """The record of the only scan, with these lists in the last of the datasets."""
    for stem, text in lists.items():
        ([root, *datasets][-1] / f"sub-01/dwi/sub-01{stem}_exclude.txt").write_text(text)
    return plan_scan(only_scan(root), Settings(), datasets=[*datasets, root], **options).record


@pytest.mark.parametrize(
    "text",
    [
        "3,100,101",
        "003 100 101",
        "3 100-101  # by eye",
        "volume\treason\n3\tspike in slice 12\n100-101\t\n",
        "reason\tvolume\trater\nmotion\t3\t1\n\t100, 101\t2\n",
        'volume,comment\n3,"dark, 2 slices"\n100,moved, coughed\n101,\n',
        f"series;volumes;note\n{NAME};3;as in sub-02_dwi\n{NAME};100-101;7\n",
        f"series_description\tvolumes with artefacts\n{NAME}\t3, 100-101\n",
        "artefacts\n3\n100\n101\n",
        f"{NAME}\t3\tmotion\n{NAME}\t100-101\tsignal loss\n",
    ],
)
def test_remarks_are_passed_over_and_volumes_never(tmp_path, text):
    add(tmp_path)
    record = planned(tmp_path, {"": text})
    assert record.excluded == {NAME: [3, 100, 101]}
    found(record.findings, "excluded-volumes", "sub-01_exclude.txt", "volumes 3, 100–101")


@pytest.mark.parametrize("text", ["1,021", "5,1,021", "1 021", "1'021", "1,121", "volume\n1,021"])
def test_a_number_that_may_have_thousands_is_refused(tmp_path, text):
    add(tmp_path, eights=150)
    with pytest.raises(InputError, match=r"exclude.txt, line \d, has 1.[01]21, which may be"):
        planned(tmp_path, {"": text})


@pytest.mark.parametrize("pair", [("run-1", "run-2"), ("dir-AP", "dir-PA"), ("acq-a", "acq-b")])
def test_each_series_may_have_its_own_list_beside_the_scans(tmp_path, pair):
    one, two = (add(tmp_path, f"sub-01_{own}_dwi").name + ".nii.gz" for own in pair)
    lists = {f"_{pair[0]}": "2", f"_{pair[1]}": "5", "": f"volume 7 of {two}"}
    assert planned(tmp_path, lists).excluded == {one: [2], two: [5, 7]}
    ignored = planned(tmp_path, lists, ignore=["exclude"])
    assert not ignored.excluded and not ignored.ignore
    assert list(ignored.skipped.values()) == ["--ignore exclude was given"] * 3


def test_a_list_of_a_series_that_is_not_there_is_named(tmp_path):
    add(tmp_path, "sub-01_run-1_dwi")
    record = planned(tmp_path, {"_run-2": "2"})
    assert not record.excluded and found(record.findings, "file-unused", "run-2_exclude.txt")


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize(
    ("raw", "eights", "holds"),
    [([""], 16, True), ([""], 15, False), (["_run-1", "_run-2"], 32, False)],
    ids=["a copy", "less some volumes", "merged"],
)
def test_a_raw_series_list_holds_only_for_its_own_copy(tmp_path, named, raw, eights, holds):
    for label in raw:
        add(tmp_path / "raw", f"sub-01{label}_dwi")
    add(root := tmp_path / "corrected", "sub-01_desc-preproc_dwi", eights)
    write_json(root / "dataset_description.json", {"Name": "a", "DatasetType": "derivative"})
    text = "volume 5" + f" of sub-01{raw[-1]}_dwi.nii.gz" * named
    record = planned(root, {raw[-1]: text}, [tmp_path / "raw"])
    assert list(record.excluded.values()) == [[5]] * holds
    assert codes(record.findings).count("file-unused") == (not holds)
