"""MRtrix, DIPY and pybids take the outputs as they are."""

import json

import nibabel as nib
import numpy as np
import pytest
from bids import BIDSLayout

from bids_mcdpc.io.images import to_grid
from bids_mcdpc.simulate.tissue import add_noise
from tests.command import angles, two_echoes
from tests.reports.crossing import GRIDS, SHAPE, directions, mrtrix, needs_mrtrix

on_both_grids = pytest.mark.parametrize("grid", GRIDS)


def read(path, grid):
    image = nib.load(path)
    return np.nan_to_num(to_grid(image.get_fdata(), image.affine, GRIDS[grid]))


@needs_mrtrix
@on_both_grids
def test_fixel_commands_return_the_maps(crossings, grid, tmp_path):
    study = crossings(grid)
    fixels = study.out / "sub-01/dwi/sub-01_fixels"
    mrtrix("fixel2peaks", fixels / "weight.nii", tmp_path / "peaks.nii", "-number", 4)
    assert np.allclose(read(tmp_path / "peaks.nii", grid), study.map("mcdpc", "peaks"), atol=1e-6)
    mrtrix("fixel2voxel", fixels / "t2.nii", "count", tmp_path / "count.nii")
    assert np.array_equal(read(tmp_path / "count.nii", grid), study.map("mcdpc", "count"))
    for name, key in {"t2": ("t2", "median"), "diso_lower": ("diso", "lower")}.items():
        mrtrix("fixel2voxel", fixels / f"{name}.nii", "none", tmp_path / f"{name}.nii")
        theirs, ours = read(tmp_path / f"{name}.nii", grid), study.map("mcdpc", *key)
        assert np.array_equal(theirs, ours[..., :2]) and not ours[..., 2:].any()


def test_every_map_with_a_value_per_fibre_has_its_fixel_file(crossing):
    fixels, present = crossing.out / "sub-01/dwi/sub-01_fixels", crossing.map("mcdpc", "count")
    sidecars = crossing.out.rglob("*_dwimap.json")
    per_fibre = [
        p for p in sidecars if "1 per fibre" in json.loads(p.read_text()).get("Volumes", "")
    ]
    described = json.loads((fixels / "contents.json").read_text())
    assert len(described) == len(per_fibre) > 20 and described["t2_upper.nii"]["Units"] == "s"
    for name in described:
        image = nib.load(fixels / name)
        assert isinstance(image, nib.Nifti2Image) and image.shape == (present.sum(), 1, 1)


@needs_mrtrix
@on_both_grids
def test_sh2peaks_finds_our_peaks(crossings, grid, tmp_path):
    study = crossings(grid)
    mrtrix("sh2peaks", study.path("odf", "sh"), tmp_path / "peaks.nii", "-num", 2)
    theirs = read(tmp_path / "peaks.nii", grid).reshape(*SHAPE, 2, 3)
    ours = study.map("odf", "peaks").reshape(*SHAPE, 4, 3)
    where = np.nonzero(np.linalg.norm(ours, axis=-1) > 0.15)
    assert len(where[0]) >= 120
    errors = angles(ours[where][:, None], theirs[where[:3]]).min(axis=1)
    assert np.median(errors) < 0.75 and errors.max() < 6  # order 8 smooths a lopsided peak


def test_dipy_finds_the_bundles_in_the_harmonics(crossing):
    shm = pytest.importorskip("dipy.reconst.shm")
    from dipy.data import default_sphere
    from dipy.direction import peak_directions

    sphere = default_sphere.subdivide(n=2)
    sh = crossing.map("odf", "sh")[3, 4, 0]
    odf = shm.sh_to_sf(sh, sphere, sh_order_max=8, basis_type="tournier07", legacy=False)
    peaks = peak_directions(odf, sphere)[0]
    assert len(peaks) == 2
    assert angles(directions(GRIDS["oblique"])[:2, None], peaks).min(axis=1).max() < 4


@needs_mrtrix
@on_both_grids
@pytest.mark.parametrize("axis", [0, 1])
def test_fact_follows_each_bundle_through_the_crossing(crossings, grid, axis, tmp_path):
    study, start = crossings(grid), [3.5, 3.5, 0.5, 1]
    start[axis] = 0
    seeds = ",".join(map(str, [*(GRIDS[grid] @ start)[:3], 1]))
    options = "-algorithm", "FACT", "-seed_sphere", seeds, "-select", 20
    mrtrix("tckgen", study.path("mcdpc", "peaks"), tmp_path / "a.tck", *options, "-minlength", 0)
    lines = nib.streamlines.load(tmp_path / "a.tck").streamlines
    assert len(lines) == 20
    for line in lines:
        extent = np.ptp(nib.affines.apply_affine(np.linalg.inv(GRIDS[grid]), line), axis=0)
        assert extent[axis] > 7 and np.delete(extent, axis).max() < 0.4


def test_a_scan_without_fibres_has_an_empty_index(study):
    water = np.tile(np.exp(-2 * two_echoes().b - two_echoes().te), (2, 2, 1, 1))
    study.add(data=1000 * add_noise(water, 0.005, np.random.default_rng(0)))
    assert study.run() == 0
    index = nib.load(study.out / "sub-01/dwi/sub-01_fixels/index.nii")
    assert index.shape == (2, 2, 1, 2) and not index.get_fdata().any()
    report = (study.out / "sub-01.html").read_text("utf-8")
    assert "No fibre was found" in report and "could not be shown" not in report


def test_pybids_finds_each_map_with_its_own_sidecar(crossing):
    config = ["bids", "derivatives", str(crossing.out / "code/pybids.json")]
    layout = BIDSLayout(crossing.out, validate=False, is_derivative=True, config=config)
    paths = list(crossing.out.rglob("*_dwimap.nii.gz"))
    assert len(paths) > 100
    for path in paths:
        named = dict(part.split("-") for part in path.name.split("_")[1:-1])
        query = {"desc": None, **named, "suffix": "dwimap", "extension": ".nii.gz"}
        (found,) = layout.get(subject="01", **query)
        own = json.loads(path.with_name(path.name.replace(".nii.gz", ".json")).read_text("utf-8"))
        assert found.path == str(path) and found.get_metadata() == own
    assert layout.build_path(found.entities, validate=False) == str(path)
