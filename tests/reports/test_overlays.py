"""Masks and images along bundles, and connectomes."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from bids_mcdpc.cli.bundles import main
from bids_mcdpc.cli.run import main as app
from tests.findings import logged
from tests.reports.crossing import GRIDS, SHAPE, bundle, mrtrix, needs_mrtrix, save, status

AFFINE = GRIDS["oblique"]
FINE = AFFINE @ nib.affines.from_matvec(np.eye(3) / 2, [-0.25] * 3)
X = np.indices(2 * np.array(SHAPE))[0]


@pytest.fixture(autouse=True)
def no_plot(monkeypatch):
    class Blank:
        encoded = bytes

    monkeypatch.setattr("bids_mcdpc.reports.charts.profile_chart", lambda *_: Blank)


def run(study, *words):
    return status(main, study, "--nodes", 4, *words)


def image(path, values, affine=FINE):
    nib.Nifti1Image(np.asarray(values, np.float32), affine).to_filename(path)
    return path


def folder(study):
    return study.out / "sub-01/dwi/sub-01_bundles"


def read(study, name="bundles"):
    return pd.read_csv(folder(study) / f"{name}.tsv", sep="\t", index_col="bundle")


def test_the_parts_of_a_bundle_are_those_of_streamlines_cut_at_the_mask(copy, tmp_path):
    edge = nib.affines.apply_affine(np.linalg.inv(AFFINE), bundle(0))
    edge[..., 0] = np.minimum(edge[..., 0], 3)
    cut = save(tmp_path / "cut.tck", list(nib.affines.apply_affine(AFFINE, edge)))
    assert run(copy, save(tmp_path / "a.tck", bundle(0)), cut) == 0
    before = read(copy)
    assert run(copy, "--within", image(tmp_path / "sub-01_space-orig_lesion.nii", X < 7)) == 0
    table = read(copy)
    pd.testing.assert_frame_equal(
        table.loc[before.index, before.columns], before, check_dtype=False
    )
    inside, outside = table.loc["a_lesion_inside"], table.loc["a_lesion_outside"]
    for title in ("length", "t2_mean", "t2axon_lower", "fa_voxel", "crossing"):
        assert inside[title] == pytest.approx(table[title]["cut"], rel=0.03)
    assert inside.share == pytest.approx(3.45 / 7.9, abs=0.01) and inside.streamlines == 10
    mixed = inside.share * inside.t2_mean + outside.share * outside.t2_mean
    assert mixed == pytest.approx(table.t2_mean["a"], rel=1e-4)
    profile = read(copy, "profiles").loc["a_lesion_inside"]
    assert list(profile.t2_mean.notna()) == [True, True, False, False]
    assert list(profile.x) == list(read(copy, "profiles").x["a"])


@needs_mrtrix
def test_an_image_along_a_bundle_is_tcksample_s(copy, tmp_path):
    values = (
        1 + 20 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(60,) * 3), 2) ** 2
    )
    path = image(tmp_path / "MTR.nii", values, nib.affines.from_matvec(np.eye(3), [-35, -15, 5]))
    lines = save(tmp_path / "a.tck", bundle(0))
    assert run(copy, lines, "--map", path) == 0
    mrtrix("tckresample", lines, "-num_points", 400, tmp_path / "b.tck")
    mrtrix("tcksample", tmp_path / "b.tck", path, tmp_path / "each.txt")
    each, row = np.loadtxt(tmp_path / "each.txt"), read(copy).loc["a"]
    assert row.MTR_mean == pytest.approx(each.mean(), rel=1e-3) and row.MTR_sampled == 1
    assert row.MTR_sd == pytest.approx(each.std(), rel=0.03)
    each[1::2] = each[1::2, ::-1]
    quarters = each.reshape(10, 4, -1).mean(axis=(0, 2))
    ours = read(copy, "profiles").MTR_mean.to_numpy()
    assert min(np.abs(way / quarters - 1).max() for way in (ours, ours[::-1])) < 0.003


def test_masks_and_images_add_up_reach_the_group_and_go_stale(copy, tmp_path, capsys):
    a, b = (save(tmp_path / f"{name}.tck", bundle(axis)) for axis, name in enumerate("ab"))
    ramp, mask = (
        image(tmp_path / "ramp.nii", np.where(X < 12, X, np.nan)),
        image(tmp_path / "m.nii", X < 2),
    )
    assert (
        run(copy, a, "--within", mask) == 0 and run(copy, "--map", ramp) == 0 and run(copy, b) == 0
    )
    table = read(copy)
    assert list(table.index) == [f"{n}{p}" for n in "ab" for p in ("", "_m_inside", "_m_outside")]
    assert table.ramp_mean["a_m_inside"] < 1 and table.ramp_sampled["a"] == pytest.approx(
        0.72, abs=0.03
    )
    assert (
        table.ramp_mean["b"] == table.ramp_mean["b_m_outside"]
        and "inside" in table.note["b_m_inside"]
    )
    assert list(json.loads((folder(copy) / "bundles.json").read_text()))[1:] == list(table.columns)

    image(mask, X < 9)
    assert app([str(copy.bids), str(copy.out), "group"]) == 0
    logged(capsys.readouterr().err, "stale-table", mask)
    group = pd.read_csv(copy.out / "group_bundles.tsv", sep="\t", index_col="bundle")
    pd.testing.assert_series_equal(group.ramp_mean, table.ramp_mean)
    assert run(copy, a) == 0
    logged(capsys.readouterr().err, "stale-table", mask)
    assert (
        "a_m_inside" not in read(copy).index and read(copy).ramp_mean["a"] == table.ramp_mean["a"]
    )
    save(b, bundle(0))
    assert run(copy, "--within", mask) == 0
    logged(capsys.readouterr().err, "stale-table", b)
    assert read(copy).share["a_m_inside"] > 0.5 and read(copy).share["b_m_inside"] == 0


def test_a_controls_empty_mask_raises_no_doubt_about_its_space(copy, tmp_path, capsys):
    empty = image(tmp_path / "lesion.nii", 0 * X)
    assert run(copy, save(tmp_path / "a.tck", bundle(0)), "--within", empty) == 0
    told = capsys.readouterr().err
    assert "[little-overlap]" not in told
    logged(told, "mask", empty)
    assert read(copy).share["a_lesion_outside"] == 1
    assert run(copy, f"a_lesion_outside={tmp_path / 'a.tck'}") == 1


def test_what_cannot_be_laid_over_bundles_changes_nothing(copy, tmp_path, capsys):
    good, lines = image(tmp_path / "m.nii", X < 7), save(tmp_path / "a.tck", bundle(0))
    assert run(copy, "--within", good) == 1 and "no bundles" in capsys.readouterr().err
    assert run(copy, lines, f"a_m_inside={lines}") == 0
    before = (folder(copy) / "bundles.tsv").read_bytes()
    for *words, named in (
        ("--map", f"t2={good}", "name t2"),
        ("--map", f"my_map={good}", "my_map"),
        ("--map", image(tmp_path / "series.nii", np.ones((4, 4, 4, 2))), "series.nii"),
        ("--within", image(tmp_path / "space-T1w_m.nii", X), "--t1w"),
        ("--within", good, "a_m_inside"),
    ):
        assert run(copy, *words) == 1 and named in capsys.readouterr().err
        assert (folder(copy) / "bundles.tsv").read_bytes() == before
    assert run(copy, "--connectome", good) == 2


@needs_mrtrix
@pytest.mark.parametrize(("radius", "theirs"), [(4, ()), (0, ("-assignment_end_voxels",))])
def test_a_connectome_is_mrtrix_s_without_the_streamlines_that_have_no_value(
    copy, tmp_path, monkeypatch, radius, theirs
):
    monkeypatch.setattr("bids_mcdpc.tracts.streamlines._BATCH", 200)
    rng = np.random.default_rng(0)
    ends = rng.uniform([-1, -1, -1], [8, 8, 2], (600, 2, 3))
    lines = list(nib.affines.apply_affine(AFFINE, ends))
    labels = rng.choice([1, 2, 3, 6], X.shape) * ((X < 5) | (X > 12))
    nodes = tmp_path / "nodes.nii"
    nib.Nifti1Image(labels.astype(np.int32), FINE).to_filename(nodes)
    words = save(tmp_path / "all.tck", lines), "--connectome", nodes, "--search-radius", radius
    assert run(copy, *words) == 0

    def ours(name):
        return pd.read_csv(folder(copy) / f"all_connectome.nodes/{name}.csv", header=None).values

    def connectome(tracks, *options):
        out = tmp_path / "edges.csv"
        mrtrix("tck2connectome", tracks, nodes, out, "-symmetric", "-force", *theirs, *options)
        return np.loadtxt(out, delimiter=",")

    assert np.array_equal(ours("count"), connectome(tmp_path / "all.tck"))
    t2 = np.loadtxt(folder(copy) / "all_t2.txt")
    some = save(tmp_path / "some.tck", [lines[n] for n in np.flatnonzero(np.isfinite(t2))])
    np.savetxt(tmp_path / "t2.txt", t2[np.isfinite(t2)])
    counts, means = (
        connectome(some),
        connectome(some, "-scale_file", tmp_path / "t2.txt", "-stat_edge", "mean"),
    )
    assert np.array_equal(ours("followed"), counts) and 0 < counts.sum() < ours("count").sum()
    assert np.allclose(ours("t2"), np.where(counts, means, np.nan), rtol=1e-4, equal_nan=True)
    mrtrix(
        "connectomeedit",
        folder(copy) / "all_connectome.nodes/t2.csv",
        "transpose",
        tmp_path / "t.csv",
    )


def test_connectomes_stay_only_with_their_streamlines(copy, tmp_path, capsys):
    lines, labels = save(tmp_path / "a.tck", bundle(0)), np.where(X < 8, 17, 3000)
    for name in "pq":
        assert run(copy, lines, "--connectome", image(tmp_path / f"{name}.nii", labels)) == 0
    kept = folder(copy) / "a_connectome.p"
    assert list(pd.read_csv(kept / "nodes.tsv", sep="\t")["index"]) == [17, 3000]
    assert (kept / "count.csv").read_text() == "0,10\n10,0\n"
    assert run(copy, save(lines, bundle(1))) == 0 and not list(folder(copy).glob("*connectome*"))
    logged(capsys.readouterr().err, "stale-table", "p, q")
