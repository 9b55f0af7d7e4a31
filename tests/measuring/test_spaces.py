"""The subject's T1w, and files in its space or the template's."""

import json
import shutil
from functools import partial

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from bids_mcdpc import open_fit
from bids_mcdpc.cli.bundles import main
from bids_mcdpc.core.findings import InputError
from bids_mcdpc.derivatives.spaces import Spaces
from bids_mcdpc.io.bids.companions import Owner, find_t1w
from bids_mcdpc.io.tractograms import tck_bytes
from bids_mcdpc.reports.atlas import t1w_blocks
from bids_mcdpc.tracts.registration import Image, moved
from tests.command import Study
from tests.findings import codes, found
from tests.measuring.brain import (
    ATLAS,
    BRAIN,
    LEFT,
    POSE,
    RIGHT,
    SPACE,
    T1W,
    output,
    rows,
    save_image,
)
from tests.reports.crossing import mrtrix, needs_mrtrix, status

run = partial(status, main)
TRUE = BRAIN.streamlines(LEFT)


@pytest.fixture
def own(brain, tmp_path):
    """A copy of the outputs to write to."""
    shutil.copytree(brain.out, tmp_path / "out")
    return Study(tmp_path)


def save_lines(path, lines):
    path.write_bytes(tck_bytes(lines))
    return path


def load(path):
    image = nib.load(path)
    return Image(image.get_fdata(), image.affine)


@needs_mrtrix
@pytest.mark.parametrize(
    ("way", "truth"), [("T1w_to-dwi", POSE), ("dwi_to-T1w", np.linalg.inv(POSE))]
)
def test_mrtrix_applies_the_t1w_s_transforms(brain, tmp_path, way, truth):
    """An image of the source's coordinates shows from where each voxel was taken."""
    grid = Image(np.empty((8, 8, 8)), nib.affines.from_matvec(12 * np.eye(3), [-42] * 3))
    source = Image(grid.values, POSE @ grid.affine if way.startswith("T1w") else grid.affine)
    save_image(tmp_path / "a.nii", Image(source.centres(), source.affine))
    itk = output(brain, f"from-{way}_mode-image_xfm.txt")
    mrtrix("transformconvert", itk, "itk_import", tmp_path / "m.txt")
    mrtrix("mrtransform", tmp_path / "a.nii", "-linear", tmp_path / "m.txt", tmp_path / "b.nii")
    taken = load(tmp_path / "b.nii")
    assert np.linalg.norm(taken.values - moved(truth, taken.centres()), axis=-1).max() < 2


def test_the_report_shows_the_t1w(brain):
    (block,) = t1w_blocks(open_fit(brain.out, "01"))
    assert "sub-01_T1w.nii" in block.title and len(block.pictures) == 1
    assert "t1w-unregistered" not in codes(brain.record().findings)


def test_files_in_each_space_give_the_values_of_the_scan_s_own(own, tmp_path, capsys):
    shutil.rmtree(output(own, "atlas-HCP1065_bundles"))
    fine = nib.affines.from_matvec(2.5 * np.eye(3), [-75, -75, -75])
    centres = Image(np.empty((60, 60, 60)), fine).centres()
    words = []
    for space, affine, places, lines in (
        ("dwi", fine, centres, TRUE),
        ("T1w", POSE @ fine, centres, TRUE.moved(moved(POSE, TRUE.points))),
        (SPACE, fine, BRAIN.to_scan(centres), ATLAS.bundles[LEFT]),
    ):
        name, left, above = space[:3], places[..., 0] < 0, places[..., 2] > 5
        images = {"--regions": 1 + left, "--connectome": 1 + above, "--within": above}
        for option, values in (images | {"--map": places[..., 2]}).items():
            path = save_image(tmp_path / f"space-{space}_{option[2:]}.nii", Image(values, affine))
            words += [option, f"{name}={path}"]
        words.append(f"{name}={save_lines(tmp_path / f'space-{space}_cst.tck', lines)}")
    assert run(own, *words, "--nodes", 2) == 0 and "foreign-file" not in capsys.readouterr().err
    table = rows(output(own, "bundles"))
    regions = pd.read_csv(
        output(own, "regions/regions.tsv"), sep="\t", index_col=["atlas", "index"]
    )
    counts = [np.loadtxt(p, delimiter=",") for p in own.out.rglob("dwi_connectome.*/count.csv")]
    assert len(counts) == 3 and np.ptp(counts, axis=0).max() < 0.2 * counts[0].max()
    for name in ("T1w", "MNI"):
        assert table.t2axon_mean[name] == pytest.approx(table.t2axon_mean["dwi"], rel=0.05)
        assert table[f"{name}_mean"]["dwi"] == pytest.approx(table.dwi_mean["dwi"], abs=3)
        shares = table.share[[f"dwi_{name}_inside", "dwi_dwi_inside"]]
        assert shares.min() > 0.1 and np.ptp(shares) < 0.04
        assert list(regions.voxels[name]) == pytest.approx(list(regions.voxels["dwi"]), rel=0.1)


def test_a_space_without_a_transform_is_refused(own, tmp_path, capsys):
    for name in ("space-MNI152NLin6Asym", "tpl-MNI152NLin2009cAsym", "space-ACPC"):
        path = save_lines(tmp_path / f"{name}_cst.tck", ATLAS.bundles[RIGHT])
        assert run(own, path) == 1 and not output(own, "bundles").exists()
        said = capsys.readouterr().err
        assert path.name in said and SPACE in said and "space-dwi" in said


def test_names_that_may_mean_another_t1w_are_doubted(own, brain, tmp_path):
    with pytest.raises(InputError, match=r"ses-later.*--t1w"):
        Spaces(open_fit(own.out, "01")).of(tmp_path / "sub-01_ses-later_space-T1w_cst.tck", False)
    verdict = output(own, "space-T1w_registration.json")
    verdict.write_text(json.dumps(json.loads(verdict.read_text()) | {"others": ["another"]}))
    spaces, t1w = Spaces(open_fit(own.out, "01")), load(brain.bids / T1W)
    found(spaces.of(tmp_path / "space-T1w_cst.tck", False)[2], "foreign-file", "several")
    assert not spaces.of(save_image(tmp_path / "space-T1w_dseg.nii", t1w))[2]
    space, _, doubts = spaces.of(save_image(tmp_path / "dseg.nii", t1w))
    assert not space.files and found(doubts, "foreign-file", "dseg.nii", "sub-01_T1w.nii")


def test_another_brain_is_refused_and_the_right_one_is_registered(own, brain, tmp_path, capsys):
    t1w, transform = load(brain.bids / T1W), output(own, "from-T1w_to-dwi_mode-image_xfm.txt")
    folds = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=t1w.values.shape), 1.5)
    other = ndimage.gaussian_filter(t1w.values, 2) * (1 + 0.2 * folds / folds.std())
    before = transform.read_text()
    for path in own.out.rglob("*T1w*_xfm.txt"):
        path.unlink()
    assert run(own, "--t1w", save_image(tmp_path / "b.nii", Image(other, t1w.affine))) == 1
    assert "b.nii" in capsys.readouterr().err and not list(own.out.rglob("*T1w*_xfm.txt"))
    assert run(own, save_lines(tmp_path / "space-T1w_cst.tck", TRUE)) == 1
    assert "correlates" in capsys.readouterr().err
    assert run(own, "--t1w", "auto") == 0 and transform.read_text() == before


def test_a_t1w_that_cannot_be_used_leaves_the_maps(study):
    study.add()
    (study.bids / T1W).parent.mkdir()
    (study.bids / T1W).write_text("no image")
    assert study.run() == 0 and study.maps()
    found(study.record().findings, "t1w-unregistered", T1W)
    save_image(study.bids / T1W, Image(np.random.default_rng(0).random((9, 9, 9)), np.eye(4)))
    assert run(study, "--t1w", "auto") == 1 and not list(study.out.rglob("*_xfm.*"))
    assert study.run("--ignore", "t1w") == 0 and not list(study.out.rglob("*T1w*"))
    assert "t1w-unregistered" not in codes(study.record().findings)


@pytest.mark.parametrize(
    ("names", "space", "first"),
    [
        (["ses-a/ses-a", "ses-b/ses-b", ""], None, "ses-b/ses-b"),
        (["ses-a/ses-a", ""], None, ""),
        (["ses-a/ses-a", "ses-c/ses-c"], None, "ses-a/ses-a"),
        (["run-1", "run-2", "run-3"], None, "run-2"),
        (["acq-x", "acq-x_part-phase", "acq-y_rec-z"], None, "acq-x"),
        (["desc-preproc", "space-MNI152NLin6Asym"], None, "desc-preproc"),
        (["desc-preproc", "space-ACPC_desc-preproc"], "ACPC", None),
        (["desc-preproc", ""], "ACPC", ""),
    ],
)
def test_which_t1w_is_the_scan_s(tmp_path, names, space, first):
    paths = {}
    for name in names:
        folder, _, entities = name.rpartition("/")
        stem = "_".join(filter(None, ["sub-01", entities, "T1w"]))
        paths[name] = tmp_path / "sub-01" / folder / "anat" / f"{stem}.nii.gz"
        paths[name].parent.mkdir(parents=True, exist_ok=True)
        paths[name].touch()
    chosen = find_t1w(tmp_path, Owner("01", "b", space), ["sub-01_ses-b_run-02_dwi.nii"], None)
    assert next(iter(chosen), None) == paths.get(first)
