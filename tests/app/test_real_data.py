"""The command on real scans, and on the authors' own results."""

import nibabel as nib
import numpy as np
import pytest

from bids_mcdpc.cli import importer
from bids_mcdpc.io.images import bvec_to_scanner
from tests.command import angles


def thinned(study, path, count):
    """A mask of some voxels spread over another, and its file."""
    image = nib.load(path)
    inside = np.flatnonzero(image.get_fdata() > 0)
    mask = np.zeros(image.shape, bool)
    mask.flat[inside[:: max(1, len(inside) // count)]] = True
    return mask, study.mask(mask, image.affine)


def test_brain_agrees_with_mrtrix(study, shared, capfd):
    data = shared / "data"
    mask, file = thinned(study, data / "masks/brain-two-echo_high-fa.nii.gz", 80)
    assert study.run("--mask", file, "--n-bootstraps", 96, bids=data / "brain-two-echo") == 0

    found = study.map("mcdpc", "count")[mask] > 0
    assert found.mean() > 0.95
    tensor = nib.load(data / "peers/brain-two-echo_tensor-direction.nii.gz").get_fdata()
    strongest = study.map("mcdpc", "direction")[mask][found, :3]
    assert np.median(angles(strongest, tensor[mask][found])) < 8
    # Across these fibres at b = 2000, the two echoes' signals give 66 ms without any model.
    assert 0.058 < np.median(study.map("mcdpc", "t2", "median")[mask][found, 0]) < 0.076
    assert not [name for name in study.maps() if "t1" in name or "r1" in name]
    assert not study.record().warnings
    assert "Fitting P(D,R2): echo times span 31" in capfd.readouterr().err


def test_liquid_crystal_is_all_thin(study, shared):
    data = shared / "data"
    mask, file = thinned(study, data / "masks/liquid-crystal.nii.gz", 40)
    assert study.run("--mask", file, "--n-bootstraps", 32, bids=data / "liquid-crystal") == 0

    def median(param):
        return np.median(study.map("dtd", param, "median")[mask])

    assert median("diso") == pytest.approx(0.43, abs=0.04)
    assert median("ddelta2") == pytest.approx(0.72, abs=0.06)
    assert median("ufa") > 0.95 and median("mki") < 0.2  # DIPY's QTI: 1.01 and -0.15
    assert (median("fa"), median("mka")) == pytest.approx((0.61, 2.36), rel=0.2)
    assert median("fthin") > 0.95 and not study.record().warnings
    assert not [name for name in study.maps() if "t2" in name or "r2" in name]


@pytest.mark.parametrize(("name", "rate"), [("t2-crossing", "r2"), ("t1-crossing", "r1")])
def test_authors_solutions_give_their_clusters(study, shared, inversions, name, rate):
    folder = shared / "data/published" / name
    files = ["--nifti", folder / "0_data/data.nii.gz", "--xps", folder / "0_data/data_xps.mat"]
    assert not importer.main([*map(str, [study.bids, "--participant-label", "01", *files])])
    assert study.run("--solutions", folder / "1_bootstrap", "--method", "published") == 0

    theirs = nib.load(folder / "4_clustering/cluster_median_orientations.nii.gz")
    frame = bvec_to_scanner(nib.load(folder / "0_data/data.nii.gz").affine)
    their_axes = np.nan_to_num(theirs.get_fdata()).reshape(8, -1, 3) @ frame.T
    our_axes = study.map("mcdpc", "direction").reshape(8, -1, 3)
    for ours, stored in zip(our_axes, their_axes, strict=True):
        ours, stored = ours[ours.any(axis=1)], stored[stored.any(axis=1)]
        assert len(ours) == len(stored) > 0
        assert angles(ours[:, None], stored[None]).min(axis=1).max() < 1.5
    assert inversions.count == 0
    assert study.map("mcdpc", rate, "median")[..., 0].min() > 0
    assert study.record().settings["n_bootstraps"] == 100
    assert "mutation_rounds" not in study.record().settings
