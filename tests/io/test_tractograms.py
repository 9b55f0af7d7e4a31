"""Tractograms as other programs write them."""

import gzip

import nibabel as nib
import numpy as np
import pytest

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.io.bids.companions import Owner
from bids_mcdpc.io.tractograms import open_tractogram
from tests.findings import found
from tests.reports.crossing import GRIDS, mrtrix, needs_mrtrix, save

LINES = [np.random.default_rng(n).uniform(-9, 9, (n, 3)).astype("f4") for n in (4, 1, 7, 2)]
OWNER = Owner("01")


def read(path, members=None):
    with open_tractogram(path, OWNER) as file:
        lines = file.select(np.arange(len(file.counts)) if members is None else np.array(members))
        return np.split(lines.points, lines.offsets[1:-1]), file.warnings


def assert_same(ours, lines):
    assert list(map(len, ours)) == list(map(len, lines))
    assert np.allclose(np.vstack(ours), np.vstack(lines), atol=1e-4)


def write_tck(path, lines, kind="Float32LE", dtype="<f4", more=""):
    rows = [row for line in lines for row in (*line, [np.nan] * 3)] + [[np.inf] * 3]
    header = f"mrtrix tracks\ndatatype: {kind}\ncount: {len(lines)}\n{more}file: . 130\nEND\n"
    path.write_bytes(header.encode().ljust(130, b"\0") + np.array(rows, dtype).tobytes())
    return path


@pytest.mark.parametrize(
    ("kind", "dtype"), [("Float32LE", "<f4"), ("Float32BE", ">f4"), ("Float64LE", "<f8")]
)
def test_streamlines_without_points_keep_their_place(tmp_path, kind, dtype):
    lines = [np.zeros((0, 3)), *LINES[:2], np.zeros((0, 3)), *LINES[2:], np.zeros((0, 3))]
    path = write_tck(tmp_path / "a.tck", lines, kind, dtype)
    assert_same(read(path)[0], lines)
    assert_same(read(path, [4, 0, 1, 2, 2])[0], [lines[n] for n in (4, 0, 1, 2, 2)])
    (tmp_path / "a.tck.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert_same(read(tmp_path / "a.tck.gz")[0], lines)


@needs_mrtrix
def test_a_file_of_mrtrix_is_read_as_nibabel_reads_it(tmp_path):
    mrtrix("tckresample", save(tmp_path / "a.tck", LINES), "-step_size", 1, tmp_path / "b.tck")
    ours = [line for line in read(tmp_path / "b.tck")[0] if len(line)]
    assert_same(ours, list(nib.streamlines.load(tmp_path / "b.tck").streamlines))


def test_a_trk_with_scalars_properties_and_an_empty_streamline(tmp_path):
    extras = {"data_per_point": {"c": [line[:, :2] for line in LINES]}}
    extras["data_per_streamline"] = {"w": np.ones((4, 3))}
    tractogram = nib.streamlines.Tractogram(LINES, affine_to_rasmm=np.eye(4), **extras)
    header = {"voxel_to_rasmm": GRIDS["oblique"], "voxel_sizes": (2, 2.5, 3), "voxel_order": "LPS"}
    nib.streamlines.save(tractogram, path := tmp_path / "a.trk", header=header)
    assert_same(read(path)[0], LINES)
    content = bytearray(path.read_bytes())
    content[988] = 5  # the count
    path.write_bytes(content[:1000] + bytes(4 * 4) + content[1000:])
    assert_same(read(path)[0], [np.zeros((0, 3)), *LINES])
    assert not read(path)[1]

    path.write_bytes(path.read_bytes().replace(b"LPS\0", bytes(4), 1))
    found(read(path)[1], "orientation", path, "voxel_order")
    path.write_bytes(content[:440] + bytes(64) + content[504:])
    with pytest.raises(InputError, match="vox_to_ras"):
        read(path)


def test_a_tractogram_of_another_subject_is_told(tmp_path):
    path = save(tmp_path / "sub-02_CST.trk", LINES)
    found(read(path)[1], "foreign-file", path, "states sub-02")
    path = write_tck(tmp_path / "CST.tck", LINES, more="source: sub-03_wmfod.mif\n")
    found(read(path)[1], "foreign-file", path, "sub-03")


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30])
def test_a_point_that_is_nowhere_is_refused(tmp_path, value):
    with pytest.raises(InputError, match="not finite"):
        read(write_tck(tmp_path / "a.tck", [[[0, 0, 0], [value, 1, 1]]]))
