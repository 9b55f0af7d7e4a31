import gzip
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.io.bids.scan import read_phase
from bids_mcdpc.io.images import read_header, read_mask, read_volumes
from tests.findings import codes, found
from tests.io.datasets import LAS, SHAPE, only_scan, write_image, write_series

DATA = np.random.default_rng(0).uniform(-50, 1000, (9, 8, 7, 6))


@pytest.mark.parametrize("extension", [".nii", ".nii.gz"])
@pytest.mark.parametrize("dtype", ["u1", "i2", ">i2", "f4", "f8"])
@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
def test_volumes_are_those_that_nibabel_reads(tmp_path, extension, dtype, kind):
    path = tmp_path / f"a{extension}"
    header = kind.header_class(endianness=">" if ">" in dtype else "<")
    kind(DATA, LAS, header, dtype=dtype).to_filename(path)
    assert read_header(path).n_volumes == 6
    np.testing.assert_allclose(read_volumes(path), nib.load(path).get_fdata(), rtol=1e-6)


@pytest.mark.parametrize(("shape", "n"), [((4, 3, 2), 1), ((4, 3, 2, 1), 1), ((4, 3, 2, 1, 5), 5)])
def test_volumes_may_lie_on_any_one_axis(tmp_path, shape, n):
    assert read_volumes(write_image(tmp_path / "a.nii", np.ones(shape))).shape == (4, 3, 2, n)


def test_a_qform_stands_in_for_the_sform_and_doubts_are_told(tmp_path):
    image, path = nib.Nifti1Image(DATA, None), tmp_path / "a.nii"
    image.to_filename(path)
    found(read_header(path).warnings, "orientation", path, "LAS")
    image.set_qform(np.diag([2, -2, 3, 1]), 1)
    image.to_filename(path)
    np.testing.assert_allclose(read_header(path).affine, np.diag([2, -2, 3, 1]))
    assert not read_header(path).warnings
    image.set_sform(LAS, 1)
    image.to_filename(path)
    found(read_header(path).warnings, "orientation", path, "sform and qform")


@pytest.mark.parametrize("extension", [".nii", ".nii.gz"])
@pytest.mark.parametrize("kept", [1, 40, 400, 5000, -4])
def test_a_cut_off_image_is_found_with_its_header(tmp_path, extension, kept):
    path = write_image(tmp_path / f"a{extension}", DATA)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"a\.nii.*cut off"):
        read_header(path)


def test_a_gzip_file_in_several_parts_is_whole(tmp_path):
    content = write_image(tmp_path / "a.nii", DATA).read_bytes()
    (tmp_path / "b.nii.gz").write_bytes(gzip.compress(content[:999]) + gzip.compress(content[999:]))
    assert read_header(tmp_path / "b.nii.gz").shape == DATA.shape[:3]


def test_a_damaged_byte_is_found_by_the_checksum(tmp_path):
    content = bytearray(gzip.compress(write_image(tmp_path / "a.nii", DATA).read_bytes(), 0))
    content[5000] ^= 1
    (tmp_path / "b.nii.gz").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read_volumes(tmp_path / "b.nii.gz")


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on address space")
def test_huge_input_is_refused_within_a_gigabyte(tmp_path):
    shapes = [(4, 4, 4, 30_000), (900, 900, 900, 8), (400, 400, 400, 900), (200, 200, 200, 900)]
    for subject, shape in enumerate(shapes):
        header = nib.Nifti1Image(np.ones(SHAPE, "f4"), LAS).header
        header.set_data_shape(shape)
        base = write_series(tmp_path, f"sub-{subject}_dwi")
        base.with_suffix(".nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(999)))
    with write_series(tmp_path, "sub-4_dwi").with_suffix(".json").open("w") as sparse:
        sparse.write("{")
        sparse.truncate(2**32)
    script = (
        "import os, resource, sys; os.environ['OPENBLAS_NUM_THREADS'] = '1'\n"
        "resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))\n"
        "from bids_mcdpc.io.bids.dataset import find_scans\n"
        "for errors in find_scans(sys.argv[1]).errors.values(): print(errors)"
    )
    lines = subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True)
    causes = ["volumes, past", "voxels a volume, past", "values, past", "cut off", "limit of 8 MB"]
    assert all(cause in line for cause, line in zip(causes, lines.splitlines(), strict=True))


@pytest.mark.parametrize(
    ("per_turn", "offset"), [(2 * np.pi, 0), (8192, 0), (4096, 2048), (360, 0)]
)
def test_phase_comes_in_radians(tmp_path, per_turn, offset):
    turns = np.linspace(-0.5, 0.4998, 192).reshape(*SHAPE, 8)
    write_series(tmp_path, "sub-01_part-mag_dwi")
    write_series(tmp_path, "sub-01_part-phase_dwi", data=turns * per_turn + offset)
    phase = read_phase(only_scan(tmp_path).series[0])
    np.testing.assert_allclose(phase - phase.min(), 2 * np.pi * (turns + 0.5), atol=0.01)


def test_a_mask_holds_its_finite_positive_voxels(tmp_path):
    values = np.zeros(SHAPE)
    values.flat[:5] = 1, 255, -1, np.nan, np.inf
    mask = read_mask(write_image(tmp_path / "m.nii", values[..., None]), SHAPE, LAS)
    assert np.flatnonzero(mask).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("unit", "side", "mm", "doubted"),
    [("micron", 100, 0.1, False), ("meter", 0.002, 2, False), ("unknown", 2, 2, False),
     ("meter", 2, 2, True), ("micron", 2, 2, True), ("unknown", 100, 100, True)],
)  # fmt: skip
def test_lengths_come_in_millimetres(tmp_path, unit, side, mm, doubted):
    def grid(size):
        return nib.affines.from_matvec(size * np.diag([-1, 1, 1]), size * np.array([3, 4, 5]))

    image = nib.Nifti1Image(DATA, grid(side))
    image.header.set_xyzt_units(unit, "sec")
    image.to_filename(tmp_path / "a.nii")
    header = read_header(tmp_path / "a.nii")
    np.testing.assert_allclose(header.affine, grid(mm), rtol=1e-6)
    assert codes(header.warnings) == ["voxel-size"] * doubted
    unitless = write_image(tmp_path / "mask.nii", DATA[..., 0], grid(side))
    np.testing.assert_array_equal(read_mask(unitless, DATA.shape[:3], grid(mm)), DATA[..., 0] > 0)
