"""The noise model's kernels, against plain NumPy and SciPy."""

import numpy as np
from scipy import optimize, stats

from bids_mcdpc.method.tissue.likelihood import _fit_variances, _orthonormalise


def test_the_variances_are_those_of_greatest_likelihood():
    rng, sigma = np.random.default_rng(0), 0.01
    signal = np.geomspace(0.002, 1, 400)
    shape = stats.rice.var(np.minimum(signal / sigma, 20))
    squares = (sigma**2 * shape + (0.03 * signal) ** 2) * rng.chisquare(1, 400)

    def model(logs):
        return np.exp(logs[0]) * shape + np.exp(logs[1]) * signal**2

    best = optimize.minimize(lambda x: np.sum(np.log(model(x)) + squares / model(x)), [-9, -7]).x
    variances, thermal, measured = np.full(400, 1e-4), 1e-4, np.ones(400, np.float32)
    for _ in range(3):
        thermal = _fit_variances(
            variances, thermal, signal, squares, measured, True, sigma, 0.0, 1.0
        )
    np.testing.assert_allclose(variances, model(best), rtol=0.02)


def test_orthonormal_rows_span_what_the_rows_did():
    rows = np.random.default_rng(0).normal(size=(4, 30))
    rows[2] = 0
    projector = np.linalg.pinv(rows) @ rows
    _orthonormalise(rows)
    np.testing.assert_allclose(rows.T @ rows, projector, atol=1e-10)
