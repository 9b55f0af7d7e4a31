import pickle

import numpy as np
import pytest

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.io.bids.dataset import find_scans
from tests.findings import found
from tests.io.datasets import SHAPE, only_scan, write_image, write_json, write_series


def test_all_that_is_left_out_has_a_reason_and_no_warning(tmp_path):
    write_series(tmp_path, "sub-01_acq-a_dwi")
    write_series(tmp_path, "sub-01_acq-b_dwi")
    write_series(tmp_path, "sub-01_dir-PA_epi", IntendedFor="func/sub-01_bold.nii")
    expected = {
        "anat": "only dwi/ and fmap/",
        "dwi/notes.txt": "no NIfTI image",
        "dwi/sub-01_acq-a_FA.nii": "computed map",
        "dwi/sub-01_acq-a_sbref.nii": "not linked",
        "dwi/sub-01_acq-b_dwi.nii.gz": "--bids-filter-file",
        "fmap/sub-01_dir-PA_epi.nii.gz": "not linked",
        "fmap/sub-01_phasediff.nii": "gradient-echo",
    }
    top = tmp_path / "sub-01"
    for name in ("anat/sub-01_T1w.nii", *(name for name in expected if name.endswith(".nii"))):
        write_image(top / name, np.ones(SHAPE))
    (top / "dwi/notes.txt").write_text("moved")
    path = write_json(tmp_path / "filter.json", {"dwi": {"acq": "a"}})
    scan = pickle.loads(pickle.dumps(only_scan(tmp_path, filter_file=path)))
    reasons = {left.path.relative_to(top).as_posix(): left.reason for left in scan.skipped}
    assert reasons.keys() == expected.keys() and not scan.warnings
    assert all(expected[name] in reason for name, reason in reasons.items())


@pytest.mark.parametrize(
    "name",
    [
        *("sub-01_run-2_dwi.nii.gz", "anat/sub-01_run-2_dwi.nii", "dwi/b/sub-01_run-2_dwi.nii"),
        *("dwi/sub-01_run-2_dwi.mif", "dwi/sub-01_run-2_dwi.NII", "dwi/sub-01_run-2_dwi.json"),
        "dwi/sub-01_run-1_dwi.echotime",
    ],
)
def test_a_file_that_suggests_a_missed_series_is_warned_of(tmp_path, name):
    write_series(tmp_path, "sub-01_run-1_dwi")
    (path := tmp_path / "sub-01" / name).parent.mkdir(exist_ok=True)
    path.write_text("1")
    (warning,) = find_scans(tmp_path).warnings
    found([warning], "file-unused", path)


def test_a_filter_label_that_matches_nothing_is_told(tmp_path):
    for stem in ("sub-01_acq-l060", "sub-01_acq-p060", "sub-02_acq-l060", "sub-02_acq-l090"):
        write_series(tmp_path, f"{stem}_dwi")

    def warnings(*labels):
        path = write_json(tmp_path / "filter.json", {"dwi": {"acquisition": labels}})
        return [scan.warnings for scan in find_scans(tmp_path, filter_file=path).scans]

    assert warnings("l060", "l090") == warnings("l060", "p060", "l090", "spare") == [(), ()]
    first, second = warnings("l060", "l090", "p60")
    assert found(first, "filter-unmatched", "'p60'", "acq-p060") and not second
    with pytest.raises(InputError, match=r"'P060'.*write 'p060'"):
        warnings("l060", "P060")
