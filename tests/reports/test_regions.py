"""The values of labelled regions, from the label image to the group table."""

from functools import partial

import nibabel as nib
import numpy as np
import pytest

from bids_mcdpc.cli.bundles import main
from bids_mcdpc.cli.run import main as app
from bids_mcdpc.simulate.phantoms import BUNDLE_T2
from tests.findings import logged
from tests.reports.crossing import GRIDS, SHAPE, Page, bundle, save, status, table

run = partial(status, main)
LABELS = np.zeros(SHAPE, np.int16)
LABELS[[0, 1, 6, 7], 2:6], LABELS[2:6, [0, 1, 6, 7]] = 3, 41
NAMES = "index\tname\n3\talong x\n41\t=<b>y</b>\n"


def atlas(folder, labels=LABELS, affine=GRIDS["oblique"], names=NAMES):
    nib.Nifti1Image(labels, affine).to_filename(folder / "sub-01_dseg.nii.gz")
    (folder / "dseg.tsv").write_text(names)
    return folder / "sub-01_dseg.nii.gz"


def rows(study):
    return table(study.out / "sub-01/dwi/sub-01_regions/regions.tsv")


def test_each_region_has_its_fibres_and_voxels_values(copy, tmp_path):
    assert run(copy, "--regions", atlas(tmp_path)) == 0
    assert [row["name"] for row in rows(copy)] == ["along x", "'=<b>y</b>"]
    for row, truth in zip(rows(copy), BUNDLE_T2, strict=True):
        inside = int(row["index"]) == LABELS
        t2 = copy.map("pooled", "t2", "median")[inside]
        weight = copy.map("mcdpc", "weight", "median")[inside]
        assert float(row["t2_mean"]) == pytest.approx(np.average(t2, weights=weight), rel=1e-4)
        assert float(row["t2_mean"]) == pytest.approx(truth, rel=0.07)
        assert float(row["t2_lower"]) < float(row["t2_mean"]) < float(row["t2_upper"])
        voxels = copy.map("dtd", "t2", "median")[inside]
        assert float(row["t2_voxel"]) == pytest.approx(voxels.mean(), rel=1e-4)
        assert row["voxels"] == "32"
        for name in ("fa", "ufa", "mki", "mka"):
            mean = copy.map("dtd", name, "median")[inside].mean()
            assert float(row[f"{name}_voxel"]) == pytest.approx(mean, rel=1e-4)


def test_labels_on_a_finer_grid_in_another_order_give_the_same(copy, tmp_path):
    assert run(copy, "--regions", atlas(tmp_path)) == 0
    expected = rows(copy)
    fine = np.kron(LABELS, np.ones((3, 3, 3), np.int16))
    affine = GRIDS["oblique"] @ nib.affines.from_matvec(np.eye(3) / 3, [-1 / 3] * 3)
    image = nib.Nifti1Image(fine, affine).as_reoriented([[2, -1], [0, 1], [1, -1]])
    assert run(copy, "--regions", atlas(tmp_path, np.asarray(image.dataobj), image.affine)) == 0
    assert rows(copy) == expected


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"labels": LABELS / 2}, "nearest-neighbour"),
        ({"labels": 0 * LABELS}, "0 labels"),
        ({"affine": nib.affines.from_matvec(np.eye(3), [500, 0, 0])}, "scanner space"),
        ({"names": "a\nb\n"}, "index and name"),
        ({"names": NAMES + "3\tagain\n"}, "two names"),
    ],
)
def test_bad_labels_are_refused_and_change_nothing(copy, tmp_path, capsys, fault, words):
    assert run(copy, "--regions", atlas(tmp_path)) == 0
    before = rows(copy)
    assert run(copy, "--regions", atlas(tmp_path, **fault)) != 0
    said = capsys.readouterr().err
    assert words in said and "dseg" in said and rows(copy) == before


def test_every_atlas_and_label_has_its_row(copy, tmp_path, capsys):
    for name in "abc":
        (tmp_path / name).mkdir()
    beyond = np.pad(LABELS, [(0, 1), (0, 0), (0, 0)], constant_values=5)
    first = atlas(tmp_path / "a", beyond, names=NAMES + "5\tbeyond\n6\tabsent\n")
    lesion = atlas(tmp_path / "b", 0 * LABELS, names="index\tname\n1\tlesion\n")
    assert run(copy, "--regions", first, "--regions", f"lesions={lesion}") == 0
    assert [(r["atlas"], r["index"], r["voxels"], r["note"][:17]) for r in rows(copy)] == [
        ("dseg", "3", "32", "n/a"),
        ("dseg", "5", "0", "The region lies b"),
        ("dseg", "6", "0", "The label is not "),
        ("dseg", "41", "32", "n/a"),
        ("lesions", "1", "0", "The label is not "),
    ]
    logged(capsys.readouterr().err, "empty-item", "dseg", ": beyond.")

    before, namesake = rows(copy), atlas(tmp_path / "c")
    assert run(copy, "--regions", namesake) == 1 and rows(copy) == before
    assert "NAME=FILE to keep both" in capsys.readouterr().err
    assert run(copy, "--regions", f"dseg={namesake}") == 0 and len(rows(copy)) == 3
    logged(capsys.readouterr().err, "replaced-item", namesake, first)
    both = "--regions", f"x={first}", "--regions", f"y={first}"
    assert run(copy, *both, "--region-names", tmp_path / "a/dseg.tsv") == 2


def test_doubts_about_a_file_are_told_and_reach_the_group(copy, tmp_path, capsys):
    image = nib.Nifti1Image(LABELS, GRIDS["oblique"])
    image.set_qform(np.diag([-1, 1, 1, 1]) @ GRIDS["oblique"], "scanner")
    image.to_filename(tmp_path / "sub-02_dseg.nii")
    tract = save(tmp_path / "sub-01_space-MNI152NLin6Asym_CST.tck", bundle(1))
    for command in (
        partial(run, copy, tract, "--regions", tmp_path / "sub-02_dseg.nii"),
        partial(app, [str(copy.bids), str(copy.out), "group"]),
    ):
        assert command() == 0
        said = capsys.readouterr().err
        logged(said, "orientation", "sub-02_dseg.nii")
        logged(said, "foreign-file", "sub-02_dseg.nii", "states sub-02")
        logged(said, "foreign-file", tract.name, "space MNI152")


def test_a_table_goes_stale_with_what_it_was_made_from(copy, tmp_path, capsys):
    def group():
        capsys.readouterr()
        assert app([str(copy.bids), str(copy.out), "group"]) == 0
        return capsys.readouterr().err

    path = atlas(tmp_path)
    assert run(copy, "--regions", path) == 0
    path.touch()
    assert "[stale-table]" not in group()
    atlas(tmp_path, LABELS[::-1, ::-1].swapaxes(0, 1), names=NAMES.replace("along", "across"))
    said = group()
    assert logged(said, "stale-table", path) and logged(said, "stale-table", "dseg.tsv")
    image = nib.load(voxels := copy.path("dtd", "t2", "median"))
    nib.Nifti1Image(2 * image.get_fdata(), image.affine).to_filename(voxels)
    logged(group(), "stale-table", "earlier maps")
    assert not any(name.startswith("region_") for name in table(copy.out / "group.tsv")[0])


def test_regions_and_error_bars_reach_the_group_table(copy, tmp_path):
    tract = save(tmp_path / "CST.tck", bundle(1))
    assert run(copy, tract, "--regions", f"mine={atlas(tmp_path)}") == 0
    assert app([str(copy.bids), str(copy.out), "group"]) == 0
    (scan,), own = table(copy.out / "group.tsv"), rows(copy)[1]
    for theirs, ours in {"t2": "t2_mean", "t2_lower": "t2_lower", "t2_voxel": "t2_voxel"}.items():
        assert float(scan[f"region_mine_41_{theirs}"]) == pytest.approx(float(own[ours]), rel=1e-3)
    assert float(scan["bundle_CST_t2_lower"]) < float(scan["bundle_CST_t2_upper"])
    page = Page(copy.out / "group.html")
    assert "<b>y</b>" in page.text
    assert copy.run("--reports-only") == 0
    assert "CST: Lower end" not in Page(copy.out / "sub-01.html").text
