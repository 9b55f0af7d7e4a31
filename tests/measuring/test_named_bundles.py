"""From a simulated whole brain to its named bundles, by the command and by the interface."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

from bids_mcdpc import open_fit
from bids_mcdpc.cli.bundles import main as bundles_command
from bids_mcdpc.interfaces import NamedBundles
from bids_mcdpc.io.atlas import atlas_folder
from bids_mcdpc.io.tractograms import tck_bytes
from bids_mcdpc.measuring.atlas import AtlasRequest, add_atlas
from bids_mcdpc.reports.figures import named_bundles
from bids_mcdpc.tracts.registration import Image, sample
from tests.command import Study
from tests.findings import found
from tests.measuring.brain import ATLAS, BRAIN, LEFT, RIGHT, SPACE, output, points, rows, save_image
from tests.reports.crossing import Page, mrtrix, needs_mrtrix


def distance(ours, name):
    return np.median(KDTree(BRAIN.streamlines(name).points).query(ours)[0])


def test_each_bundle_lies_in_its_place_and_has_its_own_t2(brain):
    folder = output(brain, "atlas-HCP1065_bundles")
    table, truth = rows(folder), {row["bundle"]: row for row in BRAIN.bundle_truth()}
    assert len(table) >= 40 and not output(brain, "bundles").exists()
    for name in (LEFT, RIGHT, "ArcuateFasciculusR", "ForcepsMajor"):
        assert distance(points(folder / f"{name}.tck"), name) < 3
    assert table.t2axon_mean[LEFT] > 1.1 * table.t2axon_mean[RIGHT]
    assert table.t2axon_mean[RIGHT] == pytest.approx(truth[RIGHT]["t2axon"], rel=0.15)
    assert table.fa_voxel[LEFT] > 0.3 and table.coverage[LEFT] > 0.7
    assert table.partner[LEFT].startswith(("Cortico", "Thalamic", "Medial"))
    assert np.isnan(table.t2axon_mean["VerticalOccipitalFasciculusL"])
    found(brain.record().findings, "little-overlap", "ArcuateFasciculusL")


def test_the_nodes_are_the_atlases(brain):
    profiles = pd.read_csv(output(brain, "atlas-HCP1065_bundles/profiles.tsv"), sep="\t")
    for name in (LEFT, "ForcepsMinor"):
        nodes = BRAIN.to_template(profiles[profiles.bundle == name][list("xyz")].to_numpy())
        assert np.median(np.linalg.norm(nodes - ATLAS.nodes(name, 50), axis=1)) < 4


@needs_mrtrix
def test_mrtrix_applies_the_transforms_both_ways(brain, tmp_path):
    there, back = (
        output(brain, f"from-{a}_to-{b}_mode-image_xfm.nii.gz")
        for a, b in (("dwi", SPACE), (SPACE, "dwi"))
    )
    (tmp_path / "theirs.tck").write_bytes(tck_bytes(ATLAS.bundles[LEFT]))
    mrtrix("tcktransform", tmp_path / "theirs.tck", there, tmp_path / "ours.tck")
    assert distance(points(tmp_path / "ours.tck"), LEFT) < 3
    template = atlas_folder("auto") / "template.nii.gz"
    mrtrix("mrtransform", template, "-warp", back, tmp_path / "moved.nii")
    moved = nib.load(tmp_path / "moved.nii")
    moved = Image(np.nan_to_num(moved.get_fdata()), moved.affine)
    true = sample(ATLAS.template, BRAIN.to_template(moved.centres()))
    assert np.corrcoef(moved.values[true > 0], true[true > 0])[0, 1] > 0.85


@needs_mrtrix
def test_mrtrix_reads_the_templates_fixels_and_missing_ones_are_nan(brain, tmp_path):
    file = output(brain, f"space-{SPACE}_fixels/t2axon.nii")
    mrtrix("fixel2voxel", file, "none", tmp_path / "t2.nii")
    image = nib.load(tmp_path / "t2.nii")
    first = Image(image.get_fdata()[..., 0], image.affine)
    left, right, far = (
        sample(first, ATLAS.bundles[name].points, 0)
        for name in (LEFT, RIGHT, "VerticalOccipitalFasciculusL")
    )
    assert np.isnan(far[far != 0]).all() and np.isnan(far).any()
    assert np.quantile(left[left > 0], 0.8) > 1.2 * np.quantile(right[right > 0], 0.8)
    assert nib.load(file).shape == (ATLAS.peaks.any(axis=-1).sum(), 1, 1)


def test_the_report_shows_the_registration_and_credits_the_atlas_after_a_lesion(brain, tmp_path):
    shutil.copytree(brain.out, tmp_path / "out")
    lesion = save_image(
        tmp_path / "lesion.nii", Image(np.ones((2, 2, 2)), np.diag([20, 20, 20, 1]))
    )
    assert bundles_command([str(tmp_path / "out"), "--within", str(lesion)]) == 0
    assert LEFT in (drawn := named_bundles(open_fit(tmp_path / "out")))
    assert f"{LEFT}_lesion_inside" not in drawn
    study = Study(brain.root, reports=True)
    assert study.run("--reports-only", out=tmp_path / "out") == 0
    text = Page(tmp_path / "out/sub-01.html").text
    assert all(words in text for words in ("Registration to HCP1065", LEFT, "Yeh"))


def write_own_atlas(folder, scale):
    """Two bundles and the template, without fixels, in a space of another size."""
    folder.mkdir()
    affine = np.diag([scale, scale, scale, 1]) @ ATLAS.template.affine
    nib.Nifti1Image(ATLAS.template.values, affine).to_filename(folder / "template.nii.gz")
    for own, name in (("left", LEFT), ("right", RIGHT), ("callosum", "CorpusCallosum_Body")):
        lines = ATLAS.bundles[name]
        (folder / f"{own}.tck").write_bytes(tck_bytes(lines.moved(scale * lines.points)))
    return folder


def test_the_interface_takes_a_users_own_atlas(brain, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    inputs = {
        "dwi_files": output(brain, "desc-preproc_dwi.nii.gz"),
        "maps": sorted(brain.out.rglob("*_dwimap.nii.gz")),
        "atlas": str(write_own_atlas(tmp_path / "mine", 0.8)),
    }
    made = NamedBundles(**inputs).run().outputs
    assert made.accepted and made.bundles_dir.endswith("sub-01_atlas-mine_bundles")
    ours = pd.read_csv(made.bundles_file, sep="\t", index_col="bundle").t2axon_mean
    theirs = rows(output(brain, "atlas-HCP1065_bundles")).t2axon_mean
    assert list(ours[["left", "right"]]) == pytest.approx(list(theirs[[LEFT, RIGHT]]), rel=0.05)


def test_an_atlas_of_another_size_is_refused_and_replaces_nothing(brain, tmp_path, capsys):
    shutil.copytree(brain.out, out := tmp_path / "out")
    before, mouse = sorted(out.rglob("*")), write_own_atlas(tmp_path / "mouse", 0.07)
    assert bundles_command([str(out), "--participant-label", "01", "--atlas", str(mouse)]) == 1
    assert "mouse" in capsys.readouterr().err and sorted(out.rglob("*")) == before


def test_a_second_atlas_cannot_take_the_space_of_the_first(brain, tmp_path, capsys):
    write_own_atlas(atlas := tmp_path / "extra", 1)
    (atlas / "atlas.json").write_text(json.dumps({"Space": SPACE}))
    before = (fixels := output(brain, f"space-{SPACE}_fixels/directions.nii")).read_bytes()
    assert bundles_command([str(brain.out), "--atlas", str(atlas)]) == 1
    assert str(atlas) in capsys.readouterr().err and fixels.read_bytes() == before


def test_swapped_gradients_get_no_bundles_but_an_overlay(brain, tmp_path):
    shutil.copytree(brain.out, out := tmp_path / "out")
    folder = out / "sub-01/dwi"
    shutil.rmtree(folder / "sub-01_atlas-HCP1065_bundles")
    scan = open_fit(out, "01")
    scan.acquisition = scan.acquisition.rotated(np.eye(3)[[1, 2, 0]])
    bundles, findings = add_atlas(scan, AtlasRequest("HCP1065"))
    assert bundles is None and found(findings, "no-named-bundles", "HCP1065").level == "warning"
    verdict = json.loads((folder / "sub-01_atlas-HCP1065_registration.json").read_text())
    assert not verdict["accepted"] and verdict["angle"] > 40
    assert (folder / "sub-01_atlas-HCP1065_registration.png").is_file()
    assert not [*folder.glob("*_bundles"), *folder.glob("*-MNI*")]


def test_a_phantom_keeps_its_maps_and_is_told_why_it_has_no_bundles(clean):
    assert found(clean.record().findings, "no-named-bundles", "HCP1065", "mL").level == "note"
    assert not list(clean.out.rglob("*atlas*"))


@pytest.mark.parametrize("fault", ["template.nii.gz", "left.tck"])
def test_a_faulty_atlas_is_refused_before_the_fit(study, fault, capsys):
    study.add()
    folder = write_own_atlas(study.root / "mine", 1)
    if fault == "left.tck":
        lines = ATLAS.bundles[LEFT]
        (folder / fault).write_bytes(tck_bytes(lines.moved(lines.points + 300)))
    else:
        (folder / fault).unlink()
    assert study.run("--atlas", folder) != 0 and not study.maps()
    assert fault in capsys.readouterr().err


def test_a_registration_that_fails_costs_no_maps(study, monkeypatch):
    def broken(folder):
        raise RuntimeError("no template")

    monkeypatch.setattr("bids_mcdpc.pipeline.template.read_template", broken)
    study.add()
    assert study.run() == 0 and study.record().complete
    assert found(study.record().findings, "no-named-bundles", "no template").level == "warning"
