"""Which of a voxel's proposed fibres are real, and their most probable values.

The search drops or adds one fibre at a time. A fibre stays if the cost, -2 log posterior, rises
without it by more than an F-test allows. After each change the noise is estimated again.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, expit, fdtri

from bids_mcdpc._jit import leaf
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.clustering import Proposals
from bids_mcdpc.method.magnitude import floor_sigma
from bids_mcdpc.method.tissue.compartments import (
    AMPLITUDE,
    ANISOTROPY_1,
    ANISOTROPY_2,
    DDELTA,
    GREY,
    INNER,
    LOG_SPREAD,
    LOGIT,
    OUTER,
    WATER,
    Compartments,
    Variant,
    frame_of,
    principal_spreads,
)
from bids_mcdpc.method.tissue.optimiser import minimise, new_fits
from bids_mcdpc.method.tissue.priors import Prior, make_prior
from bids_mcdpc.method.tissue.voxel import (
    Likelihood,
    Voxel,
    denoising_variance,
    first_noise,
    fit_variances,
    make_likelihood,
)
from bids_mcdpc.numerics.simd import LOG2_E, exp2
from bids_mcdpc.numerics.sphere import make_mesh, sh_basis
from bids_mcdpc.physics.noise_floor import combined_moments

# --- One fit, and the noise that its residuals show.

_NOISE_ROUNDS, _SETTLED = 8, 0.15  # of the log variance; a further round changes far less


class Mode(NamedTuple):
    """The posterior's maximum, and its shape there. Vectors have a row for each free value."""

    likelihood: Likelihood
    compartments: Compartments
    variant: Variant
    prior: Prior
    cost: float  # -2 log posterior
    gradient: np.ndarray  # of half the cost, downhill; not 0 at a limit
    information: np.ndarray  # JᵀJ
    covariance: np.ndarray  # the inverse of the Hessian of half the cost, JᵀJ + P
    log_determinant: float  # of the Hessian
    freedom: float  # how many values the data determine: the trace of (JᵀJ + P)⁻¹ JᵀJ
    row_signal: np.ndarray
    row_residual: np.ndarray  # weighted
    row_slope: np.ndarray  # of the weighted, expected measurement in the signal
    row_jacobian: np.ndarray  # J (free, rows), weighted; empty unless the noise needs it

    @property
    def signal(self) -> np.ndarray:
        return self.row_signal[self.likelihood.merged.rows]

    @property
    def residual(self) -> np.ndarray:
        merged = self.likelihood.merged
        return merged.deviations + merged.by_volume(self.row_residual)

    @property
    def shape_jacobian(self) -> np.ndarray:
        """The Jacobian (k, volumes) of the fibres' axes and spreads."""
        return self.likelihood.merged.by_volume(self.row_jacobian[self.prior.of_shape])

    @property
    def residual_freedom(self) -> float:
        """The residuals' degrees of freedom."""
        return max(self.likelihood.voxel.measurement.volumes - self.freedom, 1)

    @property
    def misfit(self) -> float:
        """The χ² by which the model would predict a new scan worse than the distribution.

        As in Mallows' Cp, each one's χ² gains twice the noise that it fitted.
        """
        likelihood = self.likelihood
        squares = likelihood.merged.scatter + float(self.row_residual @ self.row_residual)
        error = squares * (2 * likelihood.voxel.measurement.volumes / self.residual_freedom - 1)
        return error - likelihood.distribution_error

    @property
    def overdispersion(self) -> float:
        """The factor 1 + misfit / freedom, by which the model's own errors raise each variance.

        The misfit is what they amount to in the ways in which the distribution can move. They are
        taken to be as large in each way in which the model can.
        """
        return 1 + max(self.misfit, 0) / max(self.likelihood.distribution_freedom, self.freedom, 1)


def find_mode(
    likelihood: Likelihood, start: Compartments, variant: Variant, goal: float = np.inf
) -> Mode:
    """With a ``goal``, a fit whose cost stays far above that is left unfinished."""
    voxel = likelihood.voxel
    protocol, scratch = voxel.measurement.protocol, voxel.space.scratch
    prior = make_prior(start.n_fibres, variant, protocol.dimensions, protocol.fits_efficiency)
    fits, count = (
        new_fits(start.values[None], start.frames[None], prior.mean[None]),
        len(prior.free),
    )
    minimise(fits, prior, likelihood.rows, voxel.blocks, scratch, goal)
    freedom = count - float(np.vdot(fits.covariances, prior.precision))
    stored = count if len(voxel.scatter) or voxel.measurement.channels > 1 else 0
    return Mode(
        likelihood, Compartments(fits.values[0], fits.frames[0]), variant, prior, fits.costs.item(),
        fits.gradients[0], scratch.information[:count, :count].copy(), fits.covariances[0],
        fits.log_determinants.item(), freedom, scratch.signal.copy(), scratch.residual.copy(),
        scratch.slope.copy(), scratch.weighted[:stored].copy(),
    )  # fmt: skip


def with_own_noise(mode: Mode) -> Mode:
    """Take the noise from a fit's residuals and fit again, until the two agree.

    So must the floor. The first fit has none, and its residuals say little of a fit that has one.
    """
    for _ in range(_NOISE_ROUNDS):
        old, new = mode.likelihood, _own_likelihood(mode)
        mode = find_mode(new, mode.compartments, mode.variant)
        lifted = abs(new.floor - old.floor) * (2 * new.rows.channels - 1) ** 0.5
        settled = abs(np.log(new.noise.thermal / old.noise.thermal)) < _SETTLED
        if settled and lifted <= _SETTLED * old.floor:
            break
    return mode


def _own_likelihood(mode: Mode) -> Likelihood:
    voxel, noise = mode.likelihood.voxel, mode.likelihood.noise
    own = voxel.measurement
    squares = (
        mode.residual**2
        * (noise.variances + noise.denoising)
        * (own.volumes / mode.residual_freedom)
    )
    noise = fit_variances(voxel, noise, mode.signal, squares)
    if len(voxel.scatter):
        variance = denoising_variance(voxel, mode.shape_jacobian, len(mode.gradient))
        noise = noise._replace(denoising=variance)
    floor = own.known_floor / voxel.unit or noise.thermal**0.5 * own.floored
    if own.floored and own.channels > 1 and not own.known_floor:
        floor = _floor_of_channels(mode, floor)
    return make_likelihood(voxel, noise, floor)


def _floor_of_channels(mode: Mode, scatter: float) -> float:
    """The noise SD of many channels, from the floor's level and from the residuals' ``scatter``.

    The level counts as far as the model's own values cannot mimic it.
    """
    voxel, sigma = mode.likelihood.voxel, mode.likelihood.floor
    own = voxel.measurement
    if not sigma:
        return floor_sigma(own, voxel.unit * mode.signal) / voxel.unit
    mean, _ = combined_moments(mode.signal / sigma, own.channels)
    slope = mode.likelihood.weights * (2 * own.channels - 0.5) / mean
    shared = mode.row_jacobian @ mode.likelihood.merged.by_row(slope[None].astype(float))[0]
    spread = 2 * own.volumes / sigma**2
    level = max(slope @ slope - shared @ mode.covariance @ shared, 0)
    step = (slope @ mode.residual + spread * (scatter - sigma)) / (level + spread)
    return float(np.clip(sigma + step, sigma / 2, 2 * sigma))


# --- The search over the fibres.

_FULL = Variant()
_FIBRE_FREEDOM = 6  # of a faint fibre: its axis, amplitude, spread, size and rate
_SEED = 0.1  # the share of the signal with which a constituent starts whose size is unknown


def select_fibres(voxel: Voxel, proposals: Proposals) -> Mode:
    """The fullest variant's fit, with just the fibres that the signal confirms."""
    settings, weights = voxel.space.settings, proposals.weights
    # About half of a fibre is thin. A lighter proposal is left for ``_grown`` to try.
    least = max(settings.min_cluster_weight * weights.sum(), settings.min_fibre_fraction / 2)
    heavy = min(int(np.count_nonzero(weights > least)), settings.max_fibres)
    start = voxel.start(proposals.axes[:heavy], (1 - _SEED) * weights[:heavy] / weights.sum())
    mode = with_own_noise(find_mode(make_likelihood(voxel, first_noise(voxel)), start, _FULL))
    while (smaller := _pruned(mode, settings)) is not mode:
        mode = with_own_noise(smaller)
    for _ in range(settings.max_fibres - mode.compartments.n_fibres):
        if (larger := _grown(mode, proposals, settings)) is None:
            break
        mode = with_own_noise(larger)
    return mode


def _pruned(mode: Mode, settings: Settings) -> Mode:
    """The fit without its unfit fibres; or else without one, if it then hardly suffers."""
    compartments = mode.compartments
    while (fibre := _unfit(compartments, settings)) is not None:
        compartments = without_fibre(compartments, fibre)
    if compartments is not mode.compartments:
        return find_mode(mode.likelihood, compartments, _FULL)
    if not compartments.n_fibres:
        return mode
    goal = mode.cost + _evidence(mode, settings)
    smaller = find_mode(
        mode.likelihood, without_fibre(compartments, _least_certain(mode)), _FULL, goal
    )
    return mode if smaller.cost > goal else smaller


def _grown(mode: Mode, proposals: Proposals, settings: Settings) -> Mode | None:
    """The fit with one more fibre, if the signal confirms it: a proposal, or a split."""
    compartments, close = mode.compartments, np.cos(np.radians(settings.min_separation))
    unused = proposals.axes[
        np.abs(proposals.axes @ compartments.axes.T).max(axis=1, initial=0) < close
    ]
    starts = []
    if len(unused):
        starts.append(
            with_fibre(mode.likelihood.voxel.start(unused[:1], np.array([_SEED])), compartments)
        )
    if compartments.n_fibres and (halves := split_widest(compartments, settings.min_separation)):
        starts.append(halves)
    goal = mode.cost - settings.fibre_evidence
    confirmed = [
        larger
        for larger in (find_mode(mode.likelihood, start, _FULL, goal) for start in starts)
        if larger.cost < goal
        and _unfit(larger.compartments, settings) is None
        and mode.cost - larger.cost > _evidence(larger, settings)
    ]
    return min(confirmed, key=lambda larger: larger.cost, default=None)


def _evidence(mode: Mode, settings: Settings) -> float:
    """By how much the cost of this fit must rise without one of its fibres.

    The noise is known only from the residual degrees of freedom. So the setting, which
    is a χ², becomes the F-test's value of the same level.
    """
    level = max(chdtrc(_FIBRE_FREEDOM, settings.fibre_evidence), 1e-12)
    allowing = _FIBRE_FREEDOM * fdtri(_FIBRE_FREEDOM, mode.residual_freedom, 1 - level)
    return max(float(allowing), settings.fibre_evidence) * mode.overdispersion


def _unfit(compartments: Compartments, settings: Settings) -> int | None:
    """The lightest fibre that is too light, or too close to a heavier one, to count as a fibre."""
    if not compartments.n_fibres:
        return None
    amplitudes = (compartments.values[:, AMPLITUDE] * alignment(compartments.values))[
        :WATER
    ].tolist()
    least = max(
        settings.min_fibre_fraction * compartments.values[:, AMPLITUDE].sum(),
        settings.min_cluster_weight * sum(amplitudes),
    )
    close = (
        np.abs(compartments.axes @ compartments.axes.T)
        > np.cos(np.radians(settings.min_separation))
    ).tolist()
    for own, fibre in sorted(zip(amplitudes, range(compartments.n_fibres), strict=True)):
        heavier = (
            near and own < other for near, other in zip(close[fibre], amplitudes, strict=True)
        )
        if own <= least or any(heavier):
            return fibre
    return None


def _least_certain(mode: Mode) -> int:
    """The fibre whose amplitude is the fewest standard errors from 0."""
    variances = mode.covariance.diagonal()[mode.prior.rows[:WATER, AMPLITUDE]]
    return int(np.argmin(mode.compartments.values[:WATER, AMPLITUDE] ** 2 / variances))


# --- Starts for a fit with one fibre more or fewer.
#
# A dispersed fibre is taken by the mean of n nᵀ over its axes. With λ an eigenvalue of its spread
# V, that has roughly λ / (λ + 1.5) across the axis for each 1 along it, which is enough to start a
# fit.


def with_fibre(new: Compartments, compartments: Compartments) -> Compartments:
    """With the fibre of ``new`` first. The others make room for it."""
    values, frames = (
        np.concatenate([a[:WATER], b]) for a, b in zip(new, compartments, strict=True)
    )
    values[1:, AMPLITUDE] *= 1 - values[0, AMPLITUDE]
    return Compartments(values, frames)


def without_fibre(compartments: Compartments, fibre: int) -> Compartments:
    """The nearest other fibre widens to take the lost one in; the last goes to grey matter."""
    others = [b for b in range(compartments.n_fibres) if b != fibre]
    smaller, amplitudes = compartments.take(others), compartments.values[:, AMPLITUDE] + 1e-9
    nearest = int(np.argmax(np.abs(smaller.axes @ compartments.axes[fibre]))) if others else GREY
    smaller.values[nearest, AMPLITUDE] += amplitudes[fibre]
    if others:
        scatter = np.zeros((3, 3))
        for b in (others[nearest], fibre):
            spreads, frame = principal_spreads(compartments.values[b], compartments.frames[b])
            scatter += amplitudes[b] * (frame.T * _moments(*spreads)) @ frame
        moments, vectors = np.linalg.eigh(scatter)
        ratios = (min(max(moment / moments[2], 1e-4), 0.6) for moment in moments[:2])
        smaller.frames[nearest] = vectors.T
        _set_spread(smaller.values[nearest], *(1.5 * ratio / (1 - ratio) for ratio in ratios))
    return smaller


def split_widest(compartments: Compartments, least_angle: float) -> Compartments | None:
    """The most dispersed fibre as two, if they would lie so many degrees apart."""
    spreads = list(map(principal_spreads, compartments.values[:WATER], compartments.frames))
    fibre = max(range(compartments.n_fibres), key=lambda b: spreads[b][0][0])
    (wide, narrow), (across, _, axis) = spreads[fibre]
    turn = np.arcsin(np.sqrt(_moments(wide, narrow)[0]))
    if 2 * turn < np.radians(least_angle):
        return None
    larger = compartments.take([*range(compartments.n_fibres), fibre])
    for half, side in ((fibre, 1), (compartments.n_fibres, -1)):
        larger.frames[half] = frame_of(np.cos(turn) * axis + side * np.sin(turn) * across)
        larger.values[half, AMPLITUDE] /= 2
        _set_spread(larger.values[half], narrow, narrow)
    return larger


def _moments(first: float, second: float) -> np.ndarray:
    """The eigenvalues of the mean of n nᵀ: across the axis for these two spreads, and along it."""
    moments = first / (first + 1.5), second / (second + 1.5), 1.0
    return np.array(moments) / sum(moments)


def _set_spread(values: np.ndarray, first: float, second: float) -> None:
    """Along the two tangents of the constituent's frame."""
    values[LOG_SPREAD] = np.log((first + second) / 2)
    values[ANISOTROPY_1], values[ANISOTROPY_2] = (first - second) / (2 * (first * second) ** 0.5), 0


# --- How well a voxel's fibres are aligned, singly and all together.

_F = np.float32
_MESH_POINTS, _NARROWEST = 600, 0.02  # the least spread that this mesh resolves


def alignment(values: np.ndarray) -> np.ndarray:
    """Roughly a fibre's order parameter, the mean of P₂ about its axis: 1 if it is sharp."""
    return 1 / (1 + 2 * np.exp(values[..., LOG_SPREAD]))


@cache
def _harmonics() -> tuple[np.ndarray, np.ndarray]:
    axes = make_mesh(_MESH_POINTS).axes
    basis = sh_basis(axes, 4)[:, 1:] * np.sqrt(4 * np.pi / 5)
    return axes.T.astype(_F, order="C"), basis.astype(_F)


def orientational_order(values: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """How far the anisotropic tissue is from a powder, for values (draws, constituents, 20).

    It is the RMS departure of its ODF from a sphere in degrees 2 and 4, on the scale of the order
    parameter. Three fibres at right angles have nothing in degree 2.
    """
    inner = expit(values[..., LOGIT])
    shapes = inner * values[..., INNER + DDELTA] + (1 - inner) * values[..., OUTER + DDELTA]
    weights = values[..., AMPLITUDE] * shapes
    (nodes, basis), values = _harmonics(), np.ascontiguousarray(values, np.float32)
    odfs = np.zeros((len(values) + 1, nodes.shape[1]), np.float32)
    _add_odfs(odfs[1:], odfs[0], nodes, values, frames, np.ascontiguousarray(weights, np.float32))
    return np.linalg.norm(odfs[1:] @ basis, axis=1) / (weights.sum(axis=1) + 1e-30)


@leaf
def _add_odfs(
    odfs: np.ndarray, density: np.ndarray, nodes: np.ndarray, values: np.ndarray,
    frames: np.ndarray, weights: np.ndarray,
) -> None:  # fmt: skip
    """Share out each fibre's weight over the nodes, by exp(-uᵀV⁻¹u) for u in its tangent plane."""
    for d in range(len(odfs)):
        for b in range(values.shape[1] - 2):
            p, q, frame = values[d, b, ANISOTROPY_1], values[d, b, ANISOTROPY_2], frames[d, b]
            root = np.sqrt(_F(1) + p * p + q * q)
            rate = _F(LOG2_E * root / max(np.exp(values[d, b, LOG_SPREAD]), _NARROWEST))
            least, total = _F(np.inf), _F(0)
            for i in range(len(density)):
                x = y = _F(0)
                for k in range(3):
                    x, y = x + _F(frame[0, k]) * nodes[k, i], y + _F(frame[1, k]) * nodes[k, i]
                density[i] = rate * (((root - p) * x - _F(2) * q * y) * x + (root + p) * y * y)
            for i in range(len(density)):
                least = min(least, density[i])
            for i in range(len(density)):
                density[i] = exp2(least - density[i])
                total += density[i]
            for i in range(len(density)):
                odfs[d, i] += weights[d, b] / total * density[i]
