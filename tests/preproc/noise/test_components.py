import numpy as np
import pytest

from bids_mcdpc.preproc.mppca import principal_components


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize(("rows", "rank"), [(10, 1), (60, 12), (200, 40)])
def test_components_are_those_of_numpys_svd(rows, rank, scale):
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(rows, rank)) * np.geomspace(1e4, 3, rank)
    wide = scale * (signal @ rng.normal(size=(rank, 300)) + rng.normal(size=(rows, 300)))
    spread, eigenvalues, vectors = principal_components(wide)
    assert spread == pytest.approx(scale, rel=0.08) and rank <= len(eigenvalues) <= rank + 2
    ways, sizes, _ = np.linalg.svd(wide, full_matrices=False)
    ways, sizes = ways[:, : len(eigenvalues)], sizes[: len(eigenvalues)]
    np.testing.assert_allclose(eigenvalues[::-1], sizes**2, rtol=1e-4)
    np.testing.assert_allclose(vectors @ vectors.T, ways @ ways.T, atol=1e-4)


@pytest.mark.parametrize("wide", [np.ones((60, 90)), np.eye(60, 90), np.zeros((60, 90))])
def test_a_matrix_without_noise_is_survived(wide):
    vectors = principal_components(wide, least=1).vectors
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(vectors.shape[1]), atol=1e-9)
