"""The tissue model's signal in plain NumPy, and which of its values a protocol determines.

It serves for planning, and as the twin of ``derivatives``.

The mean of exp(-nᵀA n) over unit vectors n is, up to a constant, the inverse Laplace transform at
1 of det(sI + A)^(-1/2). So the signal of a Bingham distribution K under any b-tensor B is the
ratio of that transform for A = K + (D∥ - D⊥) B and for A = K, and the determinant is a cubic in
s.
"""

from itertools import product

import numpy as np
from scipy.special import expit

from bids_mcdpc.method.tissue.compartments import (
    AMPLITUDE,
    BINGHAM,
    INEFFICIENCY,
    INNER,
    LOG_DISO,
    LOG_R1,
    LOG_R2,
    LOG_SPREAD,
    LOGIT,
    OUTER,
    POWDER,
    TILT_1,
    TILT_2,
    WIDTH,
    Compartments,
    Variant,
    cell_diffusivity_at,
    eigenvalues_at,
    sm_names,
    spread_matrix,
)
from bids_mcdpc.method.tissue.priors import FIBRE_SD, Prior, make_prior, prior_means
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.components import AXIAL, N_FIELDS, R1, R2, RADIAL
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.physics.relaxation import Dimensions
from bids_mcdpc.physics.spectra import FREQUENCIES

NODES = np.array([2.278198 + 1.150228j, 1.037304 + 3.479213j, -1.912015 + 5.945869j])
WEIGHTS = np.array([1.1007505 + 6.4581602j, -1.2632691 - 2.0907763j, 0.162286 + 0.1308693j])
"""A minimax rule for that transform. Signals are right to 2e-5 of S0, from sharp to powder."""

_DIFFERENCE = 1e-5


def transform(c0: np.ndarray, c1: np.ndarray, c2: np.ndarray, c3: np.ndarray) -> np.ndarray:
    """The inverse Laplace transform of (c0 + c1 s + c2 s² + c3 s³)^(-1/2), whose roots are ≤ 0."""
    cubic = sum(np.multiply.outer(c, NODES**k) for k, c in enumerate((c0, c1, c2, c3)))
    return np.real(1 / (1j * np.sqrt(-cubic)) @ WEIGHTS)


def bingham_signal(tensors: np.ndarray, spread: np.ndarray | None) -> np.ndarray:
    """The mean of exp(-nᵀA n) over a Bingham distribution about z, for tensors A (..., 3, 3).

    ``spread`` (2, 2) is the inverse of its concentrations across z; None is a powder.
    """
    size = np.trace(tensors, axis1=-2, axis2=-1)
    cofactors = np.cross(np.roll(tensors, -1, axis=-2), np.roll(tensors, -2, axis=-2))
    minors = np.trace(cofactors, axis1=-2, axis2=-1)
    volume = np.sum(tensors[..., 0, :] * cofactors[..., 0, :], axis=-1)
    zero, one = np.zeros(()), np.ones(())
    if spread is None:
        return transform(volume, minors, size, one) / transform(zero, zero, zero, one)
    total, product = np.trace(spread), np.linalg.det(spread)
    adjugate = total * np.eye(2) - spread
    linear, square = (
        np.sum(adjugate * x[..., :2, :2], axis=(-2, -1)) for x in (tensors, cofactors)
    )
    c0 = tensors[..., 2, 2] + square + product * volume
    c1 = 1 + total * size - linear + product * minors
    return transform(c0, c1, total + product * size, product) / transform(zero, one, total, product)


def shortest_echo(acquisition: Acquisition, dimensions: Dimensions) -> float:
    """The echo time at which amplitudes hold; 0 if R2 is not fitted."""
    return float(acquisition.te.min()) if dimensions.r2 and acquisition.te is not None else 0.0


def constituent_signal(
    values: np.ndarray,
    frame: np.ndarray,
    kind: int,
    tensors: int,
    protocol: Protocol,
) -> np.ndarray:
    """The signed signal (n,) of one constituent. Its tilts must be small."""
    acquisition, dimensions = protocol.acquisition, protocol.dimensions
    protocol = protocol.with_pulses(efficiency=1 - values[INEFFICIENCY])
    a, b = values[TILT_1], values[TILT_2]
    frame = np.array([[1, 0, -a], [0, 1, -b], [a, b, 1]]) @ frame
    local = frame @ acquisition.btensors @ frame.T
    spread = None if kind == POWDER else spread_matrix(values) * (kind == BINGHAM)
    inner = expit(values[LOGIT]) if tensors == 2 else 1.0
    signal = np.zeros(len(acquisition))
    if dimensions.frequency and acquisition.spectra is not None:
        axial, radial = eigenvalues_at(values[:, None], FREQUENCIES)
        if kind == POWDER:
            axial[1] = radial[1] = cell_diffusivity_at(values, FREQUENCIES)
        excess, even = (
            np.tensordot(d, acquisition.spectra, (1, 1)) for d in (axial - radial, radial)
        )
    for t, (first, share) in enumerate([(INNER, inner), (OUTER, 1 - inner)][:tensors]):
        log_diso, shape, log_r2, log_r1 = values[first : first + 4]
        diso = np.exp(log_diso)
        exponent, directed = acquisition.b * diso * (1 - shape), 3 * diso * shape * local
        if dimensions.frequency:
            exponent, directed = np.einsum("nii->n", even[t]), frame @ excess[t] @ frame.T
        own = np.exp(-exponent) * bingham_signal(directed, spread)
        if dimensions.r2 and acquisition.te is not None:
            own *= np.exp(-np.exp(log_r2) * (acquisition.te - acquisition.te.min()))
        signal += share * own * (protocol.recovery(np.exp(log_r1)) if dimensions.r1 else 1)
    return values[AMPLITUDE] * signal


def signal_and_jacobian(
    compartments: Compartments, prior: Prior, protocol: Protocol
) -> tuple[np.ndarray, np.ndarray]:
    """The signal (n,), and by differences its Jacobian (free, n) in the free values."""
    n = len(protocol.acquisition)
    total, jacobian = np.zeros(n), np.zeros((len(prior.free), n))
    for p, values in enumerate(compartments.values):
        rest = compartments.frames[p], prior.kinds[p], prior.tensors[p], protocol
        total += (signal := constituent_signal(values, *rest))
        for value in np.flatnonzero(prior.rows[p] >= 0):
            nudged = values + _DIFFERENCE * (np.arange(len(values)) == value)
            jacobian[prior.rows[p, value]] = (
                constituent_signal(nudged, *rest) - signal
            ) / _DIFFERENCE
    return total, jacobian


# --- Which of the tissue model's values a protocol determines, and which it leaves to the prior.

SNR = 50
"""Of the unweighted signal at the shortest echo time: a good clinical scan's."""
FIELDS = {
    "t2axon": INNER + LOG_R2,
    "t2extra": OUTER + LOG_R2,
    "t1axon": INNER + LOG_R1,
    "t1extra": OUTER + LOG_R1,
    "daxon": INNER + LOG_DISO,
    "faxon": LOGIT,
    "odi": LOG_SPREAD,
    "dperp": INNER + WIDTH,
    "dperpslope": INNER + WIDTH,
}
"""The field of a fibre on which each value mainly depends."""
_FRAMES = np.array([[1, 2, 2], [2, 1, -2], [-2, 2, -1]]) / 3  # oblique to the usual gradients

# How far tissue may lie outside the model. A fibre's logarithm gains terms in b and b² of these
# SD, and beside it stand isotropic components of any D, R2 and R1, each with that SD of weight.
_BY_B, _BY_B_SQUARED, _BESIDE = 0.5, 0.1, 0.3
_ISOTROPIC = list(product((0.1, 0.4, 1.0, 3.0), (2.0, 12.0, 30.0), (0.3, 1.0, 2.0)))


class ProtocolResolution:
    """The fit of typical fibres at right angles, linearised.

    With J the signal's Jacobian in units of the noise and P the prior's precision, a small
    change dS of the signal moves the values by (JᵀJ + P)⁻¹ Jᵀ dS.
    """

    def __init__(self, protocol: Protocol, n_fibres: int = 1) -> None:
        values = prior_means(n_fibres)
        values[:, AMPLITUDE] = *[0.95 / n_fibres] * n_fibres, 0.05, 0
        values[:, INEFFICIENCY] = 1 - protocol.pulses.efficiency
        frames = np.array([np.roll(_FRAMES, turn, axis=0) for turn in range(len(values))])
        self.protocol, self.compartments = protocol, Compartments(values, frames)
        self.prior = make_prior(
            n_fibres, Variant(grey=False), protocol.dimensions, protocol.fits_efficiency
        )
        self.jacobian = SNR * signal_and_jacobian(self.compartments, self.prior, protocol)[1]
        self.gain = np.linalg.solve(
            self.jacobian @ self.jacobian.T + self.prior.precision, self.jacobian
        )

    def shares_recovered(self) -> dict[str, float]:
        """For each value of ``sm``, the share of a small change in it alone that the fit reports.

        This is the diagonal of the resolution matrix. The efficiency changes in all constituents at
        once.
        """
        resolution, rows = self.gain @ self.jacobian.T, self.prior.rows
        names = sm_names(self.protocol.dimensions)
        shares = {name: float(resolution.diagonal()[rows[0, FIELDS[name]]]) for name in names}
        if self.protocol.fits_efficiency:
            every = rows[rows[:, INEFFICIENCY] >= 0, INEFFICIENCY]
            shares["efficiency"] = float(resolution[every[0], every].sum())
        return shares

    def fibre_rate_shares(self) -> dict[str, float]:
        """The same for a fibre's ``t2`` and ``t1``, in tissue that need not follow the model.

        Where the times follow b, only the model's own decay with b tells the two apart, and the
        unweighted images speak for the fibre only if the model knows all else in the voxel.
        """
        protocol, rows = self.protocol, self.prior.rows[0]
        fields = zip(("t2", "t1"), (LOG_R2, LOG_R1), protocol.dimensions.rates, strict=True)
        rates = {
            name: FIBRE_SD[field] * self.jacobian[rows[[INNER + field, OUTER + field]]].sum(axis=0)
            for name, field, fitted in fields
            if fitted
        }
        others = self._without_rates()
        fibre, b = SNR * self._signal(protocol, count=1), protocol.acquisition.b
        decays = fibre * _BY_B * b, fibre * _BY_B_SQUARED * b**2
        jacobian = np.vstack([*rates.values(), others, *decays, SNR * _BESIDE * self._isotropic()])
        variances = np.linalg.inv(jacobian @ jacobian.T + np.eye(len(jacobian))).diagonal()
        return {name: float(1 - variance) for name, variance in zip(rates, variances, strict=False)}

    def t1_bias(self, b1: float) -> float:
        """The relative error of the axons' T1, if a field of ``b1`` is taken for the protocol's."""
        change = self._signal(self.protocol.with_pulses(b1=b1)) - self._signal(self.protocol)
        return float(np.expm1(-SNR * self.gain[self.prior.rows[0, FIELDS["t1axon"]]] @ change))

    def _signal(self, protocol: Protocol, count: int | None = None) -> np.ndarray:
        each = list(zip(*self.compartments, self.prior.kinds, self.prior.tensors, strict=True))
        return np.sum([constituent_signal(*own, protocol) for own in each[:count]], axis=0)

    def _without_rates(self) -> np.ndarray:
        """The Jacobian for values of unit SD that span the prior, while all rates are held."""
        rates = [first + field for first in (INNER, OUTER) for field in (LOG_R2, LOG_R1)]
        kept = ~np.isin(self.prior.free % self.compartments.values.shape[1], rates)
        root = np.linalg.cholesky(self.prior.precision[np.ix_(kept, kept)])
        return np.linalg.solve(root, self.jacobian[kept])

    def _isotropic(self) -> np.ndarray:
        """Signals (components, n), each 1 at the shortest echo time and full recovery."""
        protocol, components = self.protocol, np.zeros((len(_ISOTROPIC), N_FIELDS))
        components[:, [AXIAL, R2, R1]] = np.multiply(_ISOTROPIC, [1, *protocol.dimensions.rates])
        components[:, RADIAL] = components[:, AXIAL]
        echo = shortest_echo(protocol.acquisition, protocol.dimensions)
        return protocol.decays(components) * np.exp(components[:, [R2]] * echo)
