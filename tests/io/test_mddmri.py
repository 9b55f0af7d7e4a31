import nibabel as nib
import numpy as np
import pytest

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.io import mddmri
from bids_mcdpc.io.images import bvec_to_scanner
from bids_mcdpc.io.mddmri import read_xps
from bids_mcdpc.physics.components import AXIS, R1, R2, WEIGHT, predict
from bids_mcdpc.physics.relaxation import Dimensions, choose_dimensions
from tests.io.datasets import LAS, VECTORS, B, only_scan, restored, tensors, write_series
from tests.io.matlab_files import bt, write_mat

GRID = (3, 1, 2)
BOTH = Dimensions(True, True)


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_xps_gives_bt_whatever_u_says(tmp_path, version):
    roots = np.random.default_rng(0).normal(size=(8, 3, 3))
    full = roots @ roots.swapaxes(1, 2)
    fields = {
        "bt": bt(full),
        "u": VECTORS * np.nan,
        "te": 0.07,
        "ts": np.arange(1, 9),
        "x": {"y": 1},
    }
    acquisition = read_xps(write_mat(tmp_path / "xps.mat", "xps", fields, version))[0]
    np.testing.assert_allclose(acquisition.btensors, full)
    assert acquisition.te.tolist() == [0.07] * 8 and acquisition.tr.tolist() == [*range(1, 9)]


def test_xps_without_bt_is_read_where_u_is_the_axis(tmp_path):
    path = write_mat(tmp_path / "xps.mat", "xps", {"b": B * 1e6, "u": VECTORS, "b_delta": 1})
    np.testing.assert_allclose(read_xps(path)[0].btensors, tensors(frame=np.eye(3)), atol=1e-12)


@pytest.mark.parametrize(
    ("name", "fields", "cause"),
    [
        ("xps", {"bt": bt(tensors()) / 1e6}, "in s/m²"),
        ("xps", {"bt": bt(tensors()), "te": 80}, "xps.te is 80, which looks like ms"),
        ("xps", {"bt": bt(tensors()), "te": [0.08] * 3}, "xps.te has 3 values"),
        ("xps", {"bt": -bt(tensors())}, "no valid b-tensors"),
        ("xps", {"b": B * 1e6, "u": VECTORS, "b_delta": -0.5}, "xps.bt is missing"),
        ("other", {"bt": 1}, "no struct called xps"),
    ],
)
def test_a_faulty_xps_is_refused(tmp_path, name, fields, cause):
    with pytest.raises(InputError, match=cause):
        read_xps(write_mat(tmp_path / "xps.mat", name, fields))


def test_a_real_xps_has_the_shapes_that_it_states(shared):
    acquisition = read_xps(shared / "data" / "liquid-crystal_all-series_xps.mat")[0]
    assert len(acquisition) == 377
    assert set(acquisition.bdelta[acquisition.b > 0.05].round(2)) == {1, 0, -0.5}


@pytest.mark.parametrize("name", ["t2-crossing", "t1-crossing"])
def test_the_authors_solutions_predict_their_signals(shared, name):
    folder = shared / "data" / "published" / name
    image = nib.load(folder / "0_data" / "data.nii.gz")
    acquisition = read_xps(folder / "0_data" / "data_xps.mat")[0].rotated(
        bvec_to_scanner(image.affine)
    )
    solutions = mddmri.read_solutions(folder, image.affine, choose_dimensions(acquisition)[0])
    assert solutions.components.shape[:2] == (8, 100)
    first = solutions.components[:, 0]
    residuals = predict(first, acquisition) - image.get_fdata().reshape(8, -1)
    noise = first[..., WEIGHT].sum(axis=1) / nib.load(folder / "SNR_map.nii.gz").get_fdata().ravel()
    assert np.all(residuals.std(axis=1) < 1.3 * noise + 0.003)


def write_inversion(folder, rates, version="5", axes=((0, 1, 2), (1, 1, 1))):
    """Voxel v of solution s has v % 3 components of weight 10 s + v, each along (1, 1, 0)."""
    for solution in (1, 2, 10):
        m = np.zeros((6, 1 + 42 * (5 + len(rates))))
        for v in range(6):
            row = [v % 3] + v % 3 * [2e-9, 1e-10, np.pi / 2, np.pi / 4, *rates, 10 * solution + v]
            m[v, : len(row)] = row
        m, affine = restored(m.reshape(*GRID, -1), LAS, *axes)
        rows = {f"srow_{axis}": row for axis, row in zip("xyz", affine, strict=False)}
        header = {"dim": [4, *m.shape[:3], 8], "sform_code": 1} | rows
        write_mat(folder / str(solution) / "mfs.mat", "mfs", {"m": m, "nii_h": header}, version)
    return folder


@pytest.fixture
def scan(tmp_path):
    write_series(tmp_path / "bids", data=np.ones((*GRID, 8)))
    return only_scan(tmp_path / "bids")


@pytest.mark.parametrize(
    ("rates", "dimensions", "version"),
    [
        ((), Dimensions(False, False), "5"),
        ((12,), Dimensions(True, False), "7.3"),
        ((0.9,), Dimensions(False, True), "5"),
        ((12, 0.9), BOTH, "7.3"),
        ((0.9, 12), BOTH, "5"),
    ],
)
def test_chunks_come_from_the_store_alone(tmp_path, scan, rates, dimensions, version):
    folder = write_inversion(tmp_path / "md" / "bootstraps", rates, version)
    opened = mddmri.open_solutions(folder.parent, scan, dimensions)
    opened.unpack(np.arange(6).reshape(GRID) != 1, tmp_path / "store")
    folder.rename(tmp_path / "gone")
    found = mddmri.read_unpacked(tmp_path / "store", np.array([5, 3, 4])).components
    assert found[..., 0, WEIGHT].tolist() == [[15, 25, 105], [0, 0, 0], [14, 24, 104]]
    assert (found[:, 0, :, WEIGHT] > 0).sum(axis=1).tolist() == [2, 0, 1]
    expected = [2, 0.1, -(0.5**0.5), 0.5**0.5, 0, 12 * dimensions.r2, 0.9 * dimensions.r1]
    np.testing.assert_allclose(found[0, 0, 1, :WEIGHT], expected, atol=1e-6)


def test_solutions_keep_the_frame_of_the_image_that_they_were_fitted_to(tmp_path, scan):
    folder = write_inversion(tmp_path / "md", (12, 0.9), axes=((0, 1, 2), (1, 1, -1)))
    mddmri.open_solutions(folder, scan, BOTH).unpack(np.ones(GRID, bool), tmp_path / "store")
    first = mddmri.read_unpacked(tmp_path / "store", np.array([1])).components[0, 0, 0]
    assert first[WEIGHT] == 11
    np.testing.assert_allclose(first[AXIS], [0.5**0.5, 0.5**0.5, 0], atol=1e-6)


def test_alike_rates_are_told_apart_only_by_the_name_of_the_method(tmp_path, scan):
    folder = write_inversion(tmp_path / "md", (2, 3))
    with pytest.raises(InputError, match="too alike"):
        mddmri.open_solutions(folder, scan, BOTH)
    assert mddmri.open_solutions(folder.rename(tmp_path / "dtr1r2d"), scan, BOTH).rates == (R1, R2)


def test_solutions_that_do_not_suit_the_scan_are_refused(tmp_path, scan):
    folder = write_inversion(tmp_path / "md", (12,))
    with pytest.raises(InputError, match="has 1 relaxation rate"):
        mddmri.open_solutions(folder, scan, BOTH)
    write_series(tmp_path / "other")
    with pytest.raises(InputError, match="another grid"):
        mddmri.open_solutions(folder, only_scan(tmp_path / "other"), Dimensions(True, False))
    first = folder / "1" / "mfs.mat"
    first.write_bytes(first.read_bytes()[:500])
    with pytest.raises(InputError, match="cut off"):
        mddmri.open_solutions(folder, scan, BOTH)
    first.unlink()
    with pytest.raises(InputError, match=r"1/mfs\.mat is missing"):
        mddmri.open_solutions(folder, scan, BOTH)
