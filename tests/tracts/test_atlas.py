"""The packaged atlas, its registration to a real brain, and the geometry of placing its bundles."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_mcdpc.io.atlas import atlas_folder, read_atlas
from bids_mcdpc.io.bids.dataset import read_scan
from bids_mcdpc.io.bids.scan import iter_joined
from bids_mcdpc.tracts.atlas import MOST_ANGLE, Guide, agreement, overlaps
from bids_mcdpc.tracts.registration import Warp, anatomy_of, fit_affine, moved
from bids_mcdpc.tracts.streamlines import Streamlines
from bids_mcdpc.tracts.tractometry import FibreField

ATLAS = read_atlas(atlas_folder("auto"))


def test_the_atlas_is_small_credited_and_has_left_on_the_left():
    folder = atlas_folder("HCP1065")
    assert sum(path.stat().st_size for path in folder.rglob("*.*")) < 3e6
    assert "CC BY-SA 4.0" in (folder / "README.md").read_text()
    sides = {name: name.split("_")[0][-1] for name in ATLAS.bundles}
    assert len(sides) >= 40 and list(sides.values()).count("L") > 20
    for name, side in sides.items():
        if side in "LR":
            assert (ATLAS.bundles[name].points[:, 0].mean() < 0) == (side == "L"), name


def test_a_real_brain_is_found_in_any_pose_and_at_any_size(shared):
    path = shared / "data/brain-five-repeats/sub-01/ses-ortho/dwi/sub-01_ses-ortho_dwi.nii.gz"
    scan = read_scan([path], preprocessed=True)
    turn, pose = Rotation.from_rotvec([1.9, -1.1, 0.7]).as_matrix(), np.eye(4)
    pose[:3] = np.column_stack([turn / 10, [8, -20, 5]])
    places = []
    for change, acquisition in (
        (np.eye(4), scan.acquisition),
        (pose, scan.acquisition.rotated(turn)),
    ):
        anatomy = anatomy_of(iter_joined(scan), acquisition, change @ scan.affine)
        warp = Warp(fit_affine(anatomy.anisotropy, anatomy.brain, ATLAS.template))
        assert agreement(ATLAS, warp, anatomy).angle < MOST_ANGLE
        landed = warp.to_scan(ATLAS.bundles["CorticospinalTractL"].points)
        places.append(moved(np.linalg.inv(change), landed))
    assert np.median(np.linalg.norm(places[0] - places[1], axis=1)) < 2


def test_refinement_brings_a_streamline_onto_its_fibres_and_not_onto_those_across():
    directions = np.zeros((30, 12, 5, 2, 3))
    directions[:, 5:7, :, 0, 0] = directions[:, 8:10, :, 0, 1] = 1
    count, fitted = int(directions.sum()), np.ones(directions.shape[:3], bool)
    field = FibreField(np.eye(4), directions, fitted, {}, {}, {}, np.zeros(count))
    x = np.arange(3.0, 27)
    line = np.column_stack([x, 6.8 + 0.6 * np.sin(x / 2), 2 + 0 * x])
    (refined,) = Guide(field).refined(Streamlines.of([line]))
    assert refined[:, 1].mean() < 6.5 and refined[:, 1].std() < line[:, 1].std() / 2
    assert refined[:, 0] == pytest.approx(x, abs=1)


def test_overlaps_are_shares_of_each_bundles_own_length():
    followed = [([0, 1], [3.0, 1.0]), ([1, 2], [5.0, 5.0]), ([3], [2.0])]
    shared = overlaps([tuple(map(np.array, own)) for own in followed], 4)
    assert shared == pytest.approx(np.array([[0.25, 0.25, 0], [0.5, 0.5, 0], [0, 0, 0]]))
