"""Zeros of series that do not cover a voxel, and what the corrected image holds in their place."""

import json

import nibabel as nib
import numpy as np
import pytest

from tests.command import AFFINE, signals, two_echoes
from tests.findings import codes, found
from tests.io.datasets import restored

STEM = "sub-01/dwi/sub-01_desc-preproc_dwi"


@pytest.mark.parametrize("raw", [False, True])
def test_a_series_that_misses_some_voxels_is_left_out_there_and_filled_in(study, raw):
    data, mask = signals(shape=(6, 6, 3)), np.zeros((6, 6, 3), bool)
    mask[2, 2] = True
    cut = data.copy()
    cut[:, :, 2, 106:] = 0
    study.add("sub-01_run-1", cut[..., :106], acquisition=two_echoes().select(np.s_[:106]))
    late = restored(cut[..., 106:], AFFINE, [0, 1, 2], [1, 1, -1])
    study.add("sub-01_run-2", *late, two_echoes().select(np.s_[106:]))
    (listed := study.root / "list.txt").write_text("volume 40 of sub-01_run-1_dwi")
    options = "--mask", study.mask(mask), "--exclude", listed, "--ignore", "motion", "gibbs"
    assert study.run(*options, preprocessed=not raw) == 0
    assert "run-1" not in found(study.record().findings, "zeros", "run-2", "36 voxels").text
    found(study.record().findings, "lost-encoding", "1 of the 3 voxels", "120 ms")

    written = nib.load(study.out / f"{STEM}.nii.gz").get_fdata()
    assert written[..., 40].mean() == pytest.approx(
        data[..., 40].mean(), abs=float(data.max()) / 20
    )
    assert written[:, :, 2, 106:].mean() == pytest.approx(data[:, :, 2, 106:].mean(), rel=0.3)
    marks = json.loads((study.out / f"{STEM}.json").read_text())["ImputedVolumes"]
    assert np.flatnonzero(marks).tolist() == [40]

    first, again = study.maps(), study.out.rename(study.root / "corrected")
    assert study.run(bids=again) == 0
    first.pop("sub-01_model-mppca_param-noise_dwimap.nii.gz", None)
    assert study.maps() == first and "zeros" not in codes(study.record().findings)
