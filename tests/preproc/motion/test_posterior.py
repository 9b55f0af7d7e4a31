from dataclasses import replace

import numpy as np
import pytest

from bids_mcdpc.preproc.motion import Registrations, inverse_bands, likeliest
from bids_mcdpc.simulate.protocols import protocol

SHORT = protocol("short")
N, ZOOM = len(SHORT), 2.0
MEMBERS = SHORT.shells[:, None] == np.unique(SHORT.shells)
# Five ways of the head's alone, the shift along the phase encoding, and a shear.
BY_HEAD, BY_EDDY = np.arange(7) < 6, np.arange(7) >= 5


def registered(truth, understated=1):
    """Amounts with errors of each volume and of each shell, both of which grow with b."""
    rng = np.random.default_rng(0)
    own, references = 0.01 + 0.05 * SHORT.b, MEMBERS * 0.05 * SHORT.b[:, None]
    errors = understated * own * rng.normal(size=(7, N))
    errors += rng.normal(size=(7, MEMBERS.shape[1])) @ references.T
    variances, references = np.tile(own**2, (7, 1)), np.tile(references, (7, 1, 1))
    return Registrations(truth + errors, variances, references, BY_HEAD, BY_EDDY)


def left(found, truth):
    """The share of the registrations' RMS error that the posterior leaves."""
    errors = likeliest(found, SHORT, ZOOM) - truth
    return np.linalg.norm(errors - errors[:, :1]) / np.linalg.norm(found.amounts - truth)


@pytest.mark.parametrize("understated", [1, 3])
def test_errors_are_not_taken_for_motion_even_if_they_are_understated(understated):
    assert left(registered(np.zeros((7, N)), understated), 0) < 0.3


def test_anisotropy_is_not_taken_for_motion():
    found = registered(np.zeros((7, N)))
    mimicked = 0.2 * (SHORT.btensors[:, 0, 0] - SHORT.btensors[:, 1, 1])
    assert left(replace(found, amounts=found.amounts + mimicked), 0) < 0.3


@pytest.mark.parametrize(("kind", "most"), [("jump", 0.4), ("drift", 0.7), ("shaking", 1.25)])
def test_motion_and_eddy_currents_are_kept(kind, most):
    rng, truth = np.random.default_rng(1), np.zeros((7, N))
    if kind == "jump":
        truth[:2, 50:] = 1
    elif kind == "drift":
        truth[:6] = np.linspace(0, 1, N)
    else:
        truth[:6] = rng.normal(size=(6, N))
        truth[5:] += np.sqrt(SHORT.b) * rng.normal(size=(2, N))
    assert left(registered(truth), truth) < most


def test_a_volume_that_was_not_registered_lies_between_its_neighbours():
    truth = np.outer(BY_HEAD, np.linspace(0, 5, N))
    found = registered(truth)
    found.amounts[:, 20:23], found.variances[:, 20:23] = -3, [np.inf, 1e24, np.inf]
    assert np.abs(likeliest(found, SHORT, ZOOM) - truth)[:, 20:23].max() < 0.3


@pytest.mark.parametrize("count", [2, 3])
def test_exact_registrations_of_a_few_volumes_stand(count):
    amounts = np.outer(BY_HEAD, np.arange(count))
    exact = Registrations(amounts, 0 * amounts, np.zeros((7, count, 1)), BY_HEAD, BY_EDDY)
    found = likeliest(exact, SHORT.select(slice(count)), ZOOM)
    np.testing.assert_allclose(found, amounts, atol=1e-3)


@pytest.mark.parametrize("size", [1, 2, 40])
def test_the_bands_of_an_inverse_are_numpys(size):
    own = 10 ** np.random.default_rng(0).uniform(-3, 3, size + 1)
    bands = np.array([0.01 + own[:-1] + own[1:], -own[1:]])
    beside = np.diag(bands[1, :-1], 1)
    matrix = np.diag(bands[0]) + beside + beside.T
    inverse = np.linalg.inv(matrix)
    root = np.linalg.cholesky(matrix)
    diagonal, band = inverse_bands(np.diag(root) ** 2, np.diag(root, -1) / np.diag(root)[:-1])
    np.testing.assert_allclose(diagonal, np.diag(inverse), rtol=1e-6)
    np.testing.assert_allclose(band, np.diag(inverse, 1), rtol=1e-6)
