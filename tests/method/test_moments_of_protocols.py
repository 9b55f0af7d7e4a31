"""The moments with missing volumes and with one shell."""

from dataclasses import replace

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel

from benchmarks.moments import TISSUES, USUAL, ours
from bids_mcdpc.method.voxels import Voxels
from bids_mcdpc.simulate.protocols import linear_shells, one_shell
from bids_mcdpc.simulate.tissue import noisy_voxels, white_matter

EVERY = np.arange(len(USUAL))


def moments(signals, acquisition):
    return ours(Voxels(signals, np.arange(len(signals))), acquisition, 2)


def dipys_fa(signals, acquisition):
    table = gradient_table(1000 * acquisition.b, bvecs=acquisition.axes)
    return TensorModel(table).fit(signals).fa


@pytest.mark.parametrize(
    "kept",
    [
        USUAL.bdelta > 0.5,
        (USUAL.bdelta > 0.5) | (EVERY % 12 == 0),
        (USUAL.b < 0.3) | (USUAL.b > 1.5),
        EVERY % 5 < 3,
    ],
    ids=["a shape", "most of a shape", "two shells", "scattered"],
)
def test_missing_volumes_give_the_moments_of_the_protocol_that_remains(kept):
    signals = noisy_voxels(TISSUES["Tumour"], USUAL, 40, 24)[0].signals
    removed = moments(signals[:, kept], USUAL.select(kept))
    missing = moments(np.where(kept, signals, np.nan), USUAL)
    assert missing.mean(axis=1) == pytest.approx(removed.mean(axis=1), abs=0.02, rel=0.1)


def test_a_voxel_does_not_depend_on_what_its_neighbours_lack():
    signals = noisy_voxels(white_matter, USUAL, 40, 4)[0].signals
    whole = moments(signals, USUAL)
    signals[1, 70:] = signals[2, ::3] = np.nan
    assert moments(signals, USUAL)[:, [0, 3]] == pytest.approx(whole[:, [0, 3]], abs=1e-3)


@pytest.mark.parametrize("acquisition", [one_shell(20, 2000), one_shell(60, 1000)])
def test_one_shell_gives_the_tensors_fa_and_its_noise(acquisition):
    tissue = white_matter(np.random.default_rng(0))
    signals = noisy_voxels(tissue, acquisition, 30, 100)[0].signals
    fa, iqr = moments(signals, acquisition)[..., 0]
    assert fa.mean() == pytest.approx(dipys_fa(signals, acquisition).mean(), rel=0.03)
    assert 0.5 < np.median(iqr) / np.ptp(np.percentile(fa, (25, 75))) < 2


def test_relaxation_does_not_enter_the_tensors_fa():
    both = linear_shells({0: 2, 1000: 30}, (0.06, 0.12))
    decays = np.exp(-np.einsum("nii,i->n", both.btensors, [1.7, 0.35, 0.35]))
    signals = np.tile(decays * np.exp(-both.te / 0.07), (4, 1))
    expected = dipys_fa(decays, replace(both, te=None))
    assert moments(signals, both)[0, :, 0] == pytest.approx(expected, abs=0.02)
