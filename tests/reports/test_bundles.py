"""Bundle values through crossings."""

import json
import zipfile
from functools import partial

import nibabel as nib
import numpy as np
import pytest

from bids_mcdpc.cli.bundles import main
from bids_mcdpc.io.bids.companions import Owner
from bids_mcdpc.io.text import number
from bids_mcdpc.io.tractograms import open_tractogram
from bids_mcdpc.simulate.phantoms import BUNDLE_T2
from bids_mcdpc.tracts.streamlines import add_lengths, bound_nodes, walk
from bids_mcdpc.tracts.tractometry import compile_walk
from tests.findings import logged
from tests.reports.crossing import (
    GRIDS,
    SHAPE,
    Page,
    bundle,
    mrtrix,
    needs_mrtrix,
    save,
    status,
    table,
)

AFFINE = GRIDS["oblique"]


run = partial(status, main)


def folder(study):
    return study.out / "sub-01/dwi/sub-01_bundles"


@pytest.fixture
def files(tmp_path):
    return [save(tmp_path / f"sub-01_{name}.tck", bundle(axis)) for axis, name in enumerate("ab")]


def test_each_bundle_has_its_own_t2_inside_the_crossing(copy, files):
    assert run(copy, *files, "--nodes", 8) == 0
    whole, profiles = table(folder(copy) / "bundles.tsv"), table(folder(copy) / "profiles.tsv")
    for row, name, truth in zip(whole, "ab", BUNDLE_T2, strict=True):
        assert row["bundle"] == name and float(row["coverage"]) == pytest.approx(1)
        assert float(row["crossing"]) == pytest.approx(0.5, abs=0.02)
        assert float(row["t2_crossing"]) == pytest.approx(truth, rel=0.05)
        inside = [r for r in profiles if r["bundle"] == name and float(r["crossing"]) > 0.9]
        assert [r["node"] for r in inside] == ["3", "4", "5", "6"]
        assert np.mean([float(r["t2_mean"]) for r in inside]) == pytest.approx(truth, rel=0.05)
        assert np.mean([float(r["t2_voxel"]) for r in inside]) != pytest.approx(truth, rel=0.1)
        assert float(row["t2axon_crossing"]) == pytest.approx(truth, rel=0.1)
        assert np.loadtxt(folder(copy) / f"{name}_odi.txt").max() < 0.1
        each = np.loadtxt(folder(copy) / f"{name}_t2.txt")
        assert len(each) == 10 and each.mean() == pytest.approx(float(row["t2_mean"]), rel=1e-4)
    for name, rows in (("bundles", whole), ("profiles", profiles)):
        assert list(json.loads((folder(copy) / f"{name}.json").read_text())) == list(rows[0])
    assert (folder(copy) / "profiles.png").read_bytes().startswith(b"\x89PNG")


@needs_mrtrix
def test_values_per_streamline_are_tcksample_s_on_a_map_of_the_right_fibre(copy, files, tmp_path):
    assert run(copy, files[0]) == 0
    fibres = copy.map("mcdpc", "direction").reshape(*SHAPE, 4, 3)
    along = np.abs(fibres @ AFFINE[:3, 0]).argmax(axis=-1)[..., None]
    t2 = np.take_along_axis(copy.map("pooled", "t2", "median"), along, -1)[..., 0]
    nib.Nifti1Image(t2, AFFINE).to_filename(tmp_path / "t2.nii")
    options = "-stat_tck", "mean", "-precise"
    mrtrix("tcksample", files[0], tmp_path / "t2.nii", tmp_path / "t2.txt", *options)
    ours = folder(copy) / "a_t2.txt"
    assert np.allclose(np.loadtxt(ours), np.loadtxt(tmp_path / "t2.txt"), rtol=0.002)

    ends = np.ones(SHAPE, np.int32)
    ends[4:] = 2
    nib.Nifti1Image(ends, AFFINE).to_filename(tmp_path / "ends.nii")
    options = "-scale_file", ours, "-stat_edge", "mean"
    mrtrix("tck2connectome", files[0], tmp_path / "ends.nii", tmp_path / "edges.csv", *options)
    edges = np.loadtxt(tmp_path / "edges.csv", delimiter=",")
    assert edges[0, 1] == pytest.approx(np.loadtxt(ours).mean(), rel=1e-4)


def test_all_formats_of_dipy_give_the_same_streamlines(crossing, tmp_path):
    io = pytest.importorskip("dipy.io.streamline")
    from dipy.io.stateful_tractogram import Space, StatefulTractogram

    lines = [line.astype(np.float32) for line in bundle(0)]
    tractogram = StatefulTractogram(lines, str(crossing.path("dtd", "s0", "median")), Space.RASMM)
    for ending in ("tck", "trk", "trx"):
        io.save_tractogram(tractogram, str(tmp_path / f"a.{ending}"))
        with open_tractogram(tmp_path / f"a.{ending}", Owner("01")) as file:
            read = file.select(np.arange(len(file.counts)))
        assert not file.warnings
        assert np.allclose(read.points, np.vstack(lines), atol=1e-3)
        assert np.array_equal(read.offsets, 12 * np.arange(11))


@pytest.mark.parametrize("unpacked", [False, True])
def test_the_groups_of_a_trx_are_bundles(copy, tmp_path, unpacked):
    trx = pytest.importorskip("trx.trx_file_memmap")
    lines = nib.streamlines.Tractogram(bundle(0) + bundle(1), affine_to_rasmm=np.eye(4))
    kinds = {"positions": np.float16, "offsets": np.uint64, "dpv": {}, "dps": {}}
    both = trx.TrxFile.from_tractogram(lines, str(copy.path("dtd", "s0", "median")), kinds)
    both.groups = {"x": np.arange(10, dtype="u4"), "=y": np.arange(10, 20, dtype="u4")}
    trx.save(both, str(path := tmp_path / "all.trx"), zipfile.ZIP_DEFLATED)
    if unpacked:
        zipfile.ZipFile(path).extractall(path := tmp_path / "folder/all.trx")
        (path / "groups/z.uint32").touch()
    assert run(copy, path) == 0
    t2 = {row["bundle"]: number(row["t2_mean"]) for row in table(folder(copy) / "bundles.tsv")}
    assert list(t2) == ["all", "all_x", "all_y", *["all_z"] * unpacked]
    assert (t2["all_x"], t2["all_y"]) == pytest.approx(BUNDLE_T2, rel=0.05)


def test_streamlines_that_follow_nothing_keep_their_place(copy, tmp_path, capsys):
    good = bundle(0)[0]
    across = nib.affines.apply_affine(AFFINE, [(3, 3, -0.4), (3, 3, 1.4)])
    lines = [across, good[:1], good + 500, good, np.repeat(good, 2, axis=0)]
    assert run(copy, f"odd={save(tmp_path / 'a.tck', lines)}") == 0
    each = np.loadtxt(folder(copy) / "odd_t2.txt")
    assert np.isnan(each[:3]).all() and each[3] == each[4] > 0
    assert table(folder(copy) / "odd_streamlines.tsv")[0]["t2"] == "n/a"


def test_unusable_files_are_all_named_and_nothing_is_written(copy, files, tmp_path, capsys):
    bad = []
    for name, lost in (("cut.tck", 40), ("cut.trk", 4 + 12 * 12)):
        bad.append(save(tmp_path / name, bundle(0)))
        bad[-1].write_bytes(bad[-1].read_bytes()[:-lost])
    for name in ("text.trx", "text.tck", "text.vtk"):
        bad.append(tmp_path / name)
        bad[-1].write_text("not streamlines")
    bad.append(save(tmp_path / "A.tck", bundle(0)))
    assert run(copy, *files, *bad) == 1
    errors = capsys.readouterr().err.splitlines()
    assert len(errors) == len(bad) and not folder(copy).exists()
    assert all(str(path) in error for path, error in zip(bad, errors, strict=True))


@pytest.mark.parametrize("words", [("--nodes", 1), ("--max-angle", "nan"), ("--acq-label", "x")])
def test_bad_arguments(copy, files, words):
    assert run(copy, *files, *words) == 2


def test_bundles_add_up_and_do_not_outlive_their_maps(copy, files, capsys):
    assert run(copy, files[1]) == 0 and run(copy, files[0]) == 0 and run(copy, files[0]) == 0
    assert [row["bundle"] for row in table(folder(copy) / "bundles.tsv")] == ["a", "b"]
    assert copy.run("--reports-only") == 0
    assert "Follows a fibre" in Page(copy.out / "sub-01.html").text

    assert copy.run("--n-bootstraps", 2) == 0
    text = Page(copy.out / "sub-01.html").text
    assert logged(text, "stale-table", "b, a") and "Follows a fibre" not in text
    assert run(copy, files[0]) == 0
    assert [row["bundle"] for row in table(folder(copy) / "bundles.tsv")] == ["a"]
    assert list(folder(copy).glob("a_*")) and not list(folder(copy).glob("b_*"))
    logged(capsys.readouterr().err, "stale-table", "for b.")


def test_empty_bundles_have_their_rows_and_stop_no_other(copy, files, tmp_path, capsys):
    empty = {
        "far": ([line + 500 for line in bundle(0)], "no fitted voxel"),
        "none": ([], "no streamline"),
        "dots": ([line[:1] for line in bundle(0)], "two distinct points"),
    }
    paths = [save(tmp_path / f"{name}.tck", lines) for name, (lines, _) in empty.items()]
    assert run(copy, paths[0], files[0], *paths[1:], "--nodes", 4) == 0
    rows, said = (
        {r["bundle"]: r for r in table(folder(copy) / "bundles.tsv")},
        capsys.readouterr().err,
    )
    assert float(rows["a"]["t2_mean"]) > 0 and rows["a"]["note"] == "n/a"
    for name, (lines, reason) in empty.items():
        assert rows[name]["t2_mean"] == "n/a" and reason in rows[name]["note"]
        logged(said, "empty-item", f"{name}.tck", reason)
        assert (folder(copy) / f"{name}_t2.txt").read_text() == "nan\n" * len(lines)
    assert len(table(folder(copy) / "profiles.tsv")) == 16

    # A call without any values fails. It adds its rows, but replaces none.
    assert run(copy, f"a={paths[0]}", f"new={paths[1]}") == 1
    assert "scanner space" in capsys.readouterr().err
    after = {row["bundle"]: row for row in table(folder(copy) / "bundles.tsv")}
    assert after.pop("new")["streamlines"] == "0" and after == rows
    assert not list(folder(copy).parent.glob(".*"))


def test_the_prebuilt_kernels_are_those_that_the_command_calls(copy, files):
    compile_walk()
    assert run(copy, files[0], "--nodes", 2) == 0
    assert [len(k.entry.signatures) for k in (walk, add_lengths, bound_nodes)] == [1, 1, 1]


def test_batches_change_no_value_and_progress_is_shown(copy, files, monkeypatch, capsys):
    def tables():
        assert run(copy, files[0], "--nodes", 4) == 0
        return [table(folder(copy) / f"{name}.tsv") for name in ("profiles", "a_streamlines")]

    whole = tables()
    assert not capsys.readouterr().err
    monkeypatch.setattr("bids_mcdpc.tracts.streamlines._BATCH", 30)
    monkeypatch.setattr("bids_mcdpc.measuring.bundles._MANY", 10)
    monkeypatch.setattr("bids_mcdpc.measuring.bundles._SETTLING", 1)
    assert tables() == whole and "/10 streamlines" in capsys.readouterr().err


def test_b0sin4_is_that_of_the_bundle_s_axis(copy, files):
    assert run(copy, *files) == 0
    for row, axis in zip(table(folder(copy) / "bundles.tsv"), AFFINE[:3, :2].T, strict=True):
        sin2 = 1 - axis[2] ** 2 / (axis @ axis)
        assert float(row["b0sin4"]) == pytest.approx(sin2**2, abs=0.03)


@pytest.mark.parametrize(
    ("changes", "words"),
    [(None, "damaged"), ({"version": 9}, "newer"), ({"places": np.zeros((4, 1))}, "other fibres")],
)
def test_pooled_values_that_cannot_be_used_are_named(copy, files, capsys, changes, words):
    (path,) = copy.out.rglob("*_model-pooled_fibres.npz")
    if changes:
        np.savez(path, **dict(np.load(path)) | changes)
    else:
        path.write_bytes(path.read_bytes()[:200])
    assert run(copy, files[0]) == 1
    message = capsys.readouterr().err
    assert path.name in message and words in message
