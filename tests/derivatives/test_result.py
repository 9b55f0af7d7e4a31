"""``open_fit``: a finished folder as the type that ``fit`` returns."""

import json

import nibabel as nib
import numpy as np
import pytest

from bids_mcdpc import Fit, fit, open_fit
from bids_mcdpc.derivatives.record import Record, note_failure
from bids_mcdpc.io.bids.scan import iter_joined
from tests.findings import codes, found, issued
from tests.io.datasets import only_scan


def test_it_gives_the_maps_of_the_files_with_the_caveats_of_their_sidecars(clean):
    result = open_fit(str(clean.out), "sub-01")
    assert isinstance(result, Fit) and len(result.names) == len(clean.maps()) > 100
    for name in result.names:
        image = nib.load(path := clean.path(*name))
        np.testing.assert_array_equal(result.map(*name), image.get_fdata(), str(name))
        sidecar = json.loads(path.with_suffix("").with_suffix(".json").read_text("utf-8"))
        caveats = result.caveats(*name[:2])
        assert sidecar.get("CaveatCodes", []) == [own.code for own in caveats]
        assert sidecar.get("Caveats", []) == [own.text for own in caveats]
    np.testing.assert_array_equal(result.affine, image.affine)
    found(result.caveats("dtd", "t2"), "two-times")
    for slip in (("t2", "dtd"), ("dtd", "T2")):
        with pytest.raises(KeyError, match="no map"):
            result.caveats(*slip)
    with pytest.raises(KeyError, match="no map"):
        result.fibres("t1")


def test_fit_gives_the_same_for_the_same_data_and_affine(clean):
    saved, scan = open_fit(clean.out), only_scan(clean.bids, preprocessed=True)
    data = np.stack(list(iter_joined(scan)), axis=-1)
    with issued():
        again = fit(data, saved.acquisition, saved.mask, saved.settings, affine=saved.affine)
    assert saved.count.any() and saved.settings.n_bootstraps == 8
    for name in saved.names:
        np.testing.assert_array_equal(again.map(*name), saved.map(*name), str(name))
    told = [*codes(again.findings, "caveat", "warning", "note"), "no-named-bundles"]
    assert told == [finding.code for finding in saved.findings]

    for result in (saved, again):  # and a changed array does not change the next
        for read in (lambda r: r.map("dtd", "s0"), lambda r: r.directions, lambda r: r.count):
            read(result)[:] = 0
            assert read(result).any()


def test_labels_that_leave_no_finished_scan_are_refused(clean, tmp_path):
    with pytest.raises(ValueError, match="holds no results"):
        open_fit(tmp_path)
    with pytest.raises(ValueError, match=r"no such scan.*sub-01"):
        open_fit(clean.out, "02")
    for label in ("01", "02"):
        record = Record(subject=label, prefix=f"sub-{label}", folder=f"sub-{label}")
        note_failure(tmp_path, record, ["No gradients."])
    with pytest.raises(ValueError, match=r"several.*sub-01, sub-02"):
        open_fit(tmp_path)
    with pytest.raises(ValueError, match="No gradients"):
        open_fit(tmp_path, "02")
