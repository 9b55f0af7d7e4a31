"""The tissue model's signal, derivatives and optimiser, against sums over axes and SciPy."""

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.spatial.transform import Rotation

from bids_mcdpc import Acquisition
from bids_mcdpc.method.tissue import compartments as P
from bids_mcdpc.method.tissue.compartments import fibre_values
from bids_mcdpc.method.tissue.derivatives import add_constituent, make_blocks
from bids_mcdpc.method.tissue.optimiser import (
    SIGNED,
    LikelihoodRows,
    minimise,
    new_fits,
    new_scratch,
)
from bids_mcdpc.method.tissue.posterior import orientational_order
from bids_mcdpc.method.tissue.priors import make_prior, prior_means
from bids_mcdpc.method.tissue.signal import bingham_signal, constituent_signal, signal_and_jacobian
from bids_mcdpc.numerics.simd import padded
from bids_mcdpc.numerics.sphere import make_mesh
from bids_mcdpc.physics.components import predict
from bids_mcdpc.physics.noise_floor import rice_mean
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.physics.relaxation import Pulses, choose_dimensions
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import Bundle, voxel_of


def any_tensors(count, largest, rng):
    turns = Rotation.random(count, rng=rng).as_matrix()
    sizes = largest * rng.random((count, 3)) ** 4
    return turns * sizes[:, None] @ turns.transpose(0, 2, 1)


@pytest.mark.parametrize(
    "spread", [None, [[0.02, 0], [0, 0.02]], [[0.3, 0.1], [0.1, 0.1]], [[5, 0], [0, 0.02]]]
)
def test_the_closed_form_is_the_mean_over_a_bingham_fan(spread):
    tensors, axes = any_tensors(30, 60, np.random.default_rng(0)), make_mesh(20000).axes
    density = np.ones(len(axes))
    if spread is not None:
        spread = np.array(spread)
        density = np.exp(-np.sum(axes[:, :2] @ np.linalg.inv(spread) * axes[:, :2], axis=1))
    summed = np.exp(-np.einsum("ki,nij,kj->nk", axes, tensors, axes)) @ density / density.sum()
    np.testing.assert_allclose(bingham_signal(tensors, spread), summed, atol=2e-4)


def test_a_fan_without_spread_is_one_stick():
    tensors = any_tensors(200, 100, np.random.default_rng(1))
    exact = np.exp(-tensors[:, 2, 2])
    np.testing.assert_allclose(bingham_signal(tensors, np.zeros((2, 2))), exact, atol=2e-5)


@pytest.mark.parametrize("odi", [0.03, 0.2])
def test_the_model_and_the_simulator_mean_the_same_bundle(odi):
    acquisition, bundle = protocol("inversion-t2"), Bundle(odi=odi)
    dimensions, turn = choose_dimensions(acquisition)[0], Rotation.random(rng=0).as_matrix()
    signals = np.exp(-0.06 / np.array([bundle.t2axon, bundle.t2extra])) / 2
    values = prior_means(1)
    values[0, :2] = signals.sum(), np.log(signals[0] / signals[1])
    values[0, P.INNER : P.INNER + 4] = (
        np.log(0.7),
        1,
        -np.log(bundle.t2axon),
        -np.log(bundle.t1axon),
    )
    values[0, P.OUTER : P.OUTER + 4] = np.log(1.1), 0.3 / 1.1, -np.log(bundle.t2extra), 0
    spreads = np.tan(np.pi / 2 * odi) * np.array([1.9**0.5, 1.9**-0.5])
    values[0, P.LOG_SPREAD : P.ANISOTROPY_2] = np.log(spreads.mean()), 0.45 / 1.9**0.5

    ours = constituent_signal(values[0], turn.T, P.BINGHAM, 2, Protocol(acquisition, dimensions))
    np.testing.assert_allclose(ours, predict(bundle.components(1, turn), acquisition), atol=5e-5)
    truth = voxel_of([bundle], [1], [turn], water=0).truth()
    modelled = fibre_values(values.T, 0.06, dimensions, 0.5)
    assert {"t2axon", "t1axon", "faxon", "odi"} <= modelled.keys()
    for name, value in modelled.items():
        assert value == pytest.approx(truth[name]), name


def random_parts(prior, rng):
    values = prior_means(len(prior.kinds) - 2)
    values.flat[prior.free] += 0.1 * rng.standard_normal(len(prior.free))
    values[:, P.AMPLITUDE], values[:, P.TILT_1 :] = 0.25, 0
    values[: P.WATER, P.ANISOTROPY_1 : P.TILT_1] = 0.4, -0.7
    values.flat[prior.free] = np.clip(values.flat[prior.free], prior.low, prior.high)
    return P.Compartments(values, Rotation.random(len(values), rng=rng).as_matrix())


@pytest.mark.parametrize("variant", [P.Variant(), P.Variant(False, False, False)])
@pytest.mark.parametrize(
    "name", ["short", "saturation-t2", "inversion-t2", "frequency-preclinical", "any tensors"]
)
def test_the_kernel_matches_its_twin(name, variant):
    rng = np.random.default_rng(2)
    acquisition = protocol(name) if " " not in name else Acquisition(any_tensors(70, 20, rng))
    dimensions, n = choose_dimensions(acquisition)[0], len(acquisition)
    seen = Protocol(acquisition, dimensions, Pulses(real=variant.two_compartment, b1=0.75))
    prior, blocks = make_prior(2, variant, dimensions, seen.fits_efficiency), make_blocks(seen)
    compartments, scratch = random_parts(prior, rng), new_scratch(4, padded(n))
    for p in np.flatnonzero(prior.tensors):
        own = (
            compartments.values[p],
            compartments.frames[p],
            prior.kinds[p],
            prior.tensors[p],
            prior.rows[p],
        )
        add_constituent(scratch.signal, scratch.jacobian, blocks, *own)
    signal, jacobian = signal_and_jacobian(compartments, prior, seen)
    np.testing.assert_allclose(scratch.signal[:n], signal, atol=1e-5)
    np.testing.assert_allclose(scratch.jacobian[: len(jacobian), :n], jacobian, 3e-4, 2e-4)


def test_scipy_finds_nothing_better_than_the_optimiser():
    rng, acquisition = np.random.default_rng(3), protocol("short-t2")
    dimensions, n = choose_dimensions(acquisition)[0], len(acquisition)
    prior = make_prior(1, P.Variant(grey=False), dimensions)
    compartments, seen = random_parts(prior, rng), Protocol(acquisition, dimensions)
    target, weights = np.zeros((2, padded(n)), np.float32)
    target[:n] = signal_and_jacobian(compartments, prior, seen)[0]
    target[:n] += rng.normal(0, 0.005, n)
    weights[:n] = 200
    compartments.values[0] = prior_means(1)[0] + 0.1 * (np.arange(P.N_VALUES) == P.AMPLITUDE)
    workspace = make_blocks(seen), new_scratch(3, padded(n))
    fits = new_fits(compartments.values[None], compartments.frames[None], prior.mean[None])
    data = LikelihoodRows(target[None], weights[None], np.array([SIGNED]), 1.0)
    minimise(fits, prior, data, *workspace, np.inf)
    compartments, cost = P.Compartments(fits.values[0], fits.frames[0]), fits.costs[0]

    def residuals(free):
        values = compartments.values.copy()
        values.flat[prior.free] = free
        each = zip(values, compartments.frames, prior.kinds, prior.tensors, strict=True)
        signal = sum(constituent_signal(*part, seen) for part in each)
        root = np.linalg.cholesky(prior.precision).T
        return np.append(200 * (signal - target[:n]), root @ (free - prior.mean))

    found = compartments.values.flat[prior.free]
    assert np.sum(residuals(found) ** 2) == pytest.approx(cost, abs=0.05)
    theirs = optimize.least_squares(residuals, found, bounds=(prior.low, prior.high))
    assert cost < 2 * theirs.cost + 0.5
    jacobian = optimize.approx_fprime(found, residuals, 1e-6)
    log_determinant = np.linalg.slogdet(jacobian.T @ jacobian)[1]
    assert fits.log_determinants[0] == pytest.approx(log_determinant, abs=0.1)


@pytest.mark.parametrize("signal", [-3.0, 0.1, 1.0, 7.0, 30.0])
def test_the_expected_magnitude_is_that_of_rice(signal):
    def mean(value):
        return stats.rice.mean(abs(value) / 2, scale=2)

    expected, slope = rice_mean(signal, 2.0)
    assert expected == pytest.approx(mean(signal), rel=2e-4)
    assert slope == pytest.approx((mean(signal + 0.01) - mean(signal - 0.01)) / 0.02, abs=0.01)


def test_order_is_none_for_a_powder_and_less_than_one_bundles_for_three():
    def order(*amplitudes):
        values = prior_means(3)
        values[:, P.AMPLITUDE] = amplitudes
        frames = np.array([np.roll(np.eye(3), turn, axis=0) for turn in range(5)])
        return orientational_order(values[None], frames[None])[0]

    assert order(0, 0, 0, 0, 1) == 0
    assert 0.3 < order(1, 1, 1, 0, 0) < order(1, 0, 0, 0, 0) / 2
    assert order(1, 0, 0, 5, 0) == pytest.approx(order(1, 0, 0, 0, 0))
