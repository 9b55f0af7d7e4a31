import nibabel as nib
import numpy as np
import pytest

from bids_mcdpc.io.bids.scan import iter_joined
from tests.findings import codes, found
from tests.io.datasets import LAS, SHAPE, only_scan, refusal, write_image, write_series

TRUE = np.arange(1, 193.0).reshape(*SHAPE, 8)
MIRRORED = TRUE[::-1]  # or the second series would be the first one's twin


def pair(root, first, second, names=("run-1", "run-2")):
    for name, fields in zip(names, (first, second), strict=True):
        write_series(root, f"sub-01_{name}_dwi", **fields)


def philips(floating, rescale, scale, true=TRUE):
    return {
        "data": true * (1 if floating else rescale * scale),
        "UsePhilipsFloatNotDisplayScaling": floating,
        "PhilipsRescaleSlope": rescale,
        "PhilipsScaleSlope": scale,
    }


@pytest.mark.parametrize("flags", [(0, 0), (0, 1), (1, 0), (1, 1), (False, False)])
def test_philips_series_come_on_one_scale(tmp_path, flags):
    pair(tmp_path, philips(flags[0], 1.4, 0.002), philips(flags[1], 0.9, 0.011, MIRRORED))
    scan = only_scan(tmp_path)
    first, second = np.split(np.array(list(iter_joined(scan))), 2)
    np.testing.assert_allclose(second[:, ::-1], first, rtol=1e-5)
    assert scan.series[0].scale == 1 and not scan.warnings


def test_the_headers_slope_shows_which_philips_scale_was_applied(tmp_path):
    pair(tmp_path, philips(1, 1.4, 0.5), philips(1, 3.0, 2.0) | {"PhilipsRWVSlope": 7.0})
    image = nib.Nifti1Image((2 * MIRRORED).astype("i2"), LAS)
    image.header.set_slope_inter(7, 0)
    image.to_filename(tmp_path / "sub-01/dwi/sub-01_run-2_dwi.nii.gz")
    first, second = np.split(np.array(list(iter_joined(only_scan(tmp_path)))), 2)
    np.testing.assert_allclose(second[:, ::-1], first, rtol=1e-5)


@pytest.mark.parametrize(
    ("first", "second", "code", "named"),
    [
        (
            philips(0, 1, 2),
            philips(0, 1, 3, MIRRORED) | {"PhilipsScaleSlope": None},
            "intensity-scale",
            "PhilipsScaleSlope",
        ),
        ({"FlipAngle": 90}, {"FlipAngle": 70}, "intensity-scale", "FlipAngle (90 and 70)"),
        (
            {"ReceiveCoilName": "Head_32"},
            {"ReceiveCoilName": "Body"},
            "intensity-scale",
            "Head_32 and Body",
        ),
        ({}, {"ScanningSequence": "EP\\IR"}, "timing", "InversionTime"),
        ({"FlipAngle": 60}, {"FlipAngle": 60, "RepetitionTime": 1}, "flip-angle", "60°"),
        ({}, {"RepetitionTime": 1, "ScanOptions": "CG\\FS"}, "timing", "ScanOptions"),
        ({}, {"RepetitionTimeExcitation": 1}, "timing", "RepetitionTimeExcitation"),
        (
            {"PhaseEncodingAxis": "i"},
            {"PhaseEncodingAxis": "j"},
            "mixed-distortion",
            "PhaseEncodingDirection",
        ),
    ],
)
def test_settings_that_falsify_a_fit_are_told(tmp_path, first, second, code, named):
    pair(tmp_path, first, second)
    (warning,) = only_scan(tmp_path).warnings
    found([warning], code, "sub-01_run-", named)


def test_settings_that_all_series_share_are_not(tmp_path):
    fields = {"FlipAngle": 78, "ScanOptions": "CG", "RepetitionTimeExcitation": 3.5, "TE": 80}
    pair(tmp_path, fields, fields | {"FlipAngle": "78.0", "ReceiveCoilName": "Head"})
    assert not only_scan(tmp_path).warnings


def test_normalised_and_plain_series_are_not_pooled(tmp_path):
    pair(tmp_path, {"ImageType": ["ORIGINAL"]}, {"ImageTypeText": ["ORIGINAL", "NORM"]})
    assert "run-2_dwi.nii.gz is normalised" in refusal(tmp_path)


@pytest.mark.parametrize(("flip", "signs"), [(1, [-1, 1]), (-1, [1, -1])])
def test_names_give_the_polarity_that_the_sidecars_lack(tmp_path, flip, signs):
    fields = {"PhaseEncodingAxis": "j", "affine": LAS * [1, flip, 1, 1]}
    pair(tmp_path, fields, fields, ("dir-AP", "dir-PA"))
    scan = only_scan(tmp_path)
    assert [s.pe_sign for s in scan.series] == signs and len(scan.fields) == 1
    assert len(scan.warnings) == 1
    found(scan.warnings, "fieldmap", "sub-01_dir-", "PhaseEncodingAxis")


@pytest.mark.parametrize(
    ("names", "fields"),
    [
        (("dir-AP", "dir-PA"), {}),
        (("dir-AP", "dir-PA"), {"PhaseEncodingAxis": "i"}),
        (("dir-AP", "dir-PA"), {"PhaseEncodingDirection": "j"}),
        (("dir-up", "dir-down"), {"PhaseEncodingAxis": "j"}),
        (("acq-b1000AP", "acq-b1000PA"), {"PhaseEncodingAxis": "j"}),
    ],
)
def test_other_opposite_series_are_not_pooled_in_silence(tmp_path, names, fields):
    pair(tmp_path, fields, fields, names)
    found(only_scan(tmp_path).warnings, "mixed-distortion", *names)
    assert not only_scan(tmp_path, preprocessed=True).warnings


@pytest.mark.parametrize(
    "fields",
    [
        {"ImageType": ["DERIVED", "PRIMARY", "DIFFUSION", "TENSOR_B0"]},
        {"ImageType": ["DERIVED", "PRIMARY", "DIFFUSION", "CALC", "BVALUE"]},
        {"ImageType": "DERIVED\\SECONDARY\\PROCESSED"},
        {"ImageType": ["ORIGINAL", "PRIMARY", "ADC_UNSPECIFIED"]},
        {"ImageTypeText": ["DERIVED", "DIFFUSION", "FA"]},
        {"SeriesDescription": "dti_TENSOR_B0", "ProtocolName": "dti"},
        {"RawImage": False},
    ],
)
@pytest.mark.parametrize("inherits", [False, True])
def test_computed_maps_do_not_fail_the_subject(tmp_path, fields, inherits):
    kept = write_series(tmp_path, "sub-01_run-1_dwi", ImageType=["DERIVED", "DIFFUSION", "NONE"])
    base = write_series(tmp_path, "sub-01_run-2_dwi", **fields)
    image = write_image(base.with_suffix(".nii.gz"), np.ones(SHAPE))
    for extension in (".bval", ".bvec"):
        base.with_suffix(extension).unlink()
        if inherits:
            kept.with_suffix(extension).rename(tmp_path / f"dwi{extension}")
    scan = only_scan(tmp_path)
    assert len(scan.series) == 1 and [left.path for left in scan.skipped] == [image]


@pytest.mark.parametrize(
    ("fields", "marked"),
    [
        ({"DeepLearning": True}, True),
        ({"DeepLearningDetails": "0.75\\High"}, True),
        ({"ImageTypeText": ["ORIGINAL", "PRIMARY", "DRB", "NORM"]}, True),
        ({"DeepLearning": False, "ImageType": ["ORIGINAL", "DIFFUSION"]}, False),
    ],
)
def test_denoising_on_the_scanner_is_told(tmp_path, fields, marked):
    write_series(tmp_path, **fields)
    warnings = only_scan(tmp_path).warnings
    assert codes(warnings) == ["denoised"] * marked
    assert not marked or found(warnings, "denoised", "sub-01_dwi.nii.gz", "deep learning")
