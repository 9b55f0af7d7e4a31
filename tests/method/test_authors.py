"""Against the authors' own stored simulations."""

from itertools import product

import nibabel as nib
import numpy as np
import pytest
from pymatreader import read_mat

from bids_mcdpc import Settings, fit
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.io.mddmri import read_solutions, read_xps
from bids_mcdpc.method.fibres import fibre_maps
from bids_mcdpc.method.odf import median_odf, odf_maps, odf_metrics, thin_part
from bids_mcdpc.method.voxels import Voxels
from bids_mcdpc.numerics.sphere import angle_between
from bids_mcdpc.physics.relaxation import choose_dimensions

RATES = {"t2-crossing": "r2", "t1-crossing": "r1"}
PLAIN = np.diag([-1.0, 1, 1, 1])  # an image whose .bvec frame is the scanner's, but for x
TO_THEIRS = np.array([-1, 1, 1])


class Stored:
    def __init__(self, shared, name):
        self.folder, self.rate = shared / "data/published" / name, RATES[name]
        self.signals = nib.load(self.folder / "0_data/data.nii.gz").get_fdata().reshape(8, -1)
        self.acquisition = read_xps(self.folder / "0_data/data_xps.mat")[0]
        dimensions = choose_dimensions(self.acquisition)[0]
        self.solutions = read_solutions(self.folder / "1_bootstrap", PLAIN, dimensions)

    def clusters(self):
        """The axes and median rates of each voxel's clusters."""
        cells = read_mat(self.folder / "4_clustering/cluster_metrics.mat")["map_cluster_metrics"]
        for x, y, z in product(range(2), repeat=3):
            cell = cells[x][y][z]
            axes = np.reshape(cell["median_orientations"], (-1, 3))[: int(cell["n"])]
            yield axes, np.array([np.nanmedian(rates) for rates in cell[self.rate]])


@pytest.fixture(scope="module")
def stored(shared):
    return {name: Stored(shared, name) for name in RATES}


def test_clusters_from_their_solutions(stored):
    settings, agreeing = Settings(method="published"), 0
    for case in stored.values():
        odf, voxels = odf_maps(case.solutions, settings), Voxels(case.signals, np.arange(8))
        maps = fibre_maps(case.solutions, odf, voxels, case.acquisition, settings)
        for v, (axes, rates) in enumerate(case.clusters()):
            count = int(maps[MapKey("mcdpc", "count")][v])
            ours = maps[MapKey("mcdpc", "direction")][v].reshape(-1, 3)[:count] * TO_THEIRS
            angles = angle_between(axes[:, None], ours)
            our_rates = maps[MapKey("mcdpc", case.rate, "median")][v, angles.argmin(axis=1)]
            close = angles.min(axis=1).max() < 1.5 and np.allclose(our_rates, rates, rtol=0.02)
            agreeing += count == len(axes) and close
    print(f"{agreeing} of 16 voxels agree")
    assert agreeing >= 15


@pytest.mark.parametrize("name", RATES)
def test_odfs_from_their_solutions(stored, name):
    case = stored[name]
    theirs = read_mat(case.folder / "3_odfs/odf_bsmedian_1000.mat")["odf_bsmedian"]
    nodes = np.column_stack([theirs[axis] for axis in "xyz"]) * TO_THEIRS
    settings, amplitudes = Settings(kappa=theirs["kappa"]), theirs["w_bin"].reshape(8, -1)
    for ours, stored_odf in zip(
        median_odf(thin_part(case.solutions, settings), nodes), amplitudes, strict=True
    ):
        assert np.corrcoef(ours, stored_odf)[0, 1] > 0.9999
    metrics = odf_metrics(thin_part(case.solutions, settings), np.tile(nodes, (8, 1, 1)))
    for ours, key in ((case.rate, f"{case.rate}_bin"), ("ddelta2", "sqddelta_bin")):
        assert np.median(np.abs(metrics[ours] / theirs[key].reshape(8, -1) - 1)) < 1e-3


def test_r1_from_their_signals_is_no_worse_than_theirs(stored):
    case = stored["t1-crossing"]
    truth = read_mat(case.folder / "ground_truth_three_way_crossing_fiber.mat")["ground_truth"]
    theta, phi = truth["theta"], truth["phi"]
    true_axes = np.c_[np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]

    def errors(voxels):
        """Each true fibre against the nearest one found."""
        found = [rates[angle_between(true_axes[:, None], axes).argmin(1)] for axes, rates in voxels]
        return np.abs(np.array(found) / truth["r"] - 1)

    result = fit(case.signals, case.acquisition, n_threads=1, pulses="ideal")
    rows = zip(result.directions, result.fibres("r1"), result.count, strict=True)
    ours, theirs = errors((u[:n], r1[:n]) for u, r1, n in rows), errors(case.clusters())
    print(f"R1 error: median {np.median(ours):.1%} against {np.median(theirs):.1%}, ", end="")
    print(f"mean {ours.mean():.1%} against {theirs.mean():.1%}")
    assert np.median(ours) <= np.median(theirs) and ours.mean() <= theirs.mean()
