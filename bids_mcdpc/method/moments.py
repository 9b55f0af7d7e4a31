"""FA, µFA, MKi and MKa: their posterior, given a signal's harmonics and a broad prior.

A fitted distribution has no negative weights, so noise can only widen it and make its tensors
thinner. The harmonics are linear in the signal, and keep their noise symmetric. They hold all
that the signal says of these measures at low b, and a prior over whole tensors, unlike a cumulant
expansion, stays true at any b. One shell does not show how the signal bends towards b = 0, and FA
is then that of the tensor which fits the signal.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from bids_mcdpc.core.quantities import of_kind
from bids_mcdpc.method.moment_prior import (
    DDELTA,
    DISO,
    DRAWS,
    GAMMA,
    R1_GRID,
    R2_GRID,
    PriorDraws,
    draw_spectra,
    draw_voxels,
)
from bids_mcdpc.method.tissue.signal import SNR, shortest_echo
from bids_mcdpc.method.voxels import grouped
from bids_mcdpc.numerics.probability import QUARTILE
from bids_mcdpc.physics.acquisition import B_ZERO
from bids_mcdpc.physics.components import (
    AXIAL,
    AXIS,
    N_FIELDS,
    R1,
    R2,
    RADIAL,
    WEIGHT,
    ddelta,
    diso,
    eigenvalues,
)
from bids_mcdpc.physics.kernel import predictions
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.physics.spectra import lorentzian

# --- The measures of q-space trajectory imaging (Westin et al., NeuroImage 2016).
#
# With ⟨·⟩ the mean over a voxel's tensors, MD = ⟨Diso⟩, and V(D) the variance of D's eigenvalues:
#
#     FA²  = 3/2 V(⟨D⟩) / (V(⟨D⟩) + MD²)          MKi = 3 (⟨Diso²⟩ - MD²) / MD²
#     µFA² = 3/2 ⟨V(D)⟩ / (⟨V(D)⟩ + ⟨Diso²⟩)      MKa = 6/5 ⟨V(D)⟩ / MD²
#
# An axially symmetric tensor has V = 2 (Diso DΔ)².

NAMES = of_kind("moment")
LARGEST = np.array([1, 1, np.inf, np.inf])


def measures(
    shares: np.ndarray, diso: np.ndarray, ddelta: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """(..., 4) in the order of ``NAMES``, of tensors (..., k) whose shares add up to 1.

    ``order`` is the order parameter ⟨P₂⟩ of each tensor's axes, along the anisotropy of ⟨D⟩.
    """
    md, square = np.sum(shares * diso, axis=-1), np.sum(shares * diso**2, axis=-1)
    micro = 2 * np.sum(shares * (diso * ddelta) ** 2, axis=-1)
    macro = 2 * np.sum(shares * diso * ddelta * order, axis=-1) ** 2
    fa, ufa = np.sqrt(1.5 * macro / (macro + md**2)), np.sqrt(1.5 * micro / (micro + square))
    return np.stack([fa, ufa, 3 * (square / md**2 - 1), 1.2 * micro / md**2], axis=-1)


# --- A signal's spherical harmonics of degrees 0 and 2, shell by shell.
#
# A tensor with the axis n gives a volume with the axis u the signal Σ (2l + 1) K_l P_l(u·n), where
#
#     K_l = ∫₀¹ exp(-b Diso [1 + 2 bΔ DΔ P₂(t)]) P_l(t) dt × its relaxation.
#
# Degree 0 is the powder average. Each harmonic is scaled to have the noise of one volume.

_NODES, _WEIGHTS = (half[12:] for half in np.polynomial.legendre.leggauss(24))
_P2 = (1.5 * _NODES**2 - 0.5).astype(np.float32)
_QUADRATURE = np.column_stack([_WEIGHTS, 5**0.5 * _WEIGHTS * _P2]).astype(np.float32)


def degree_two(axes: np.ndarray) -> np.ndarray:
    """The five harmonics Y (..., 5) of unit axes, scaled so that Y(u)·Y(n) = P₂(u·n)."""
    x, y, z = np.moveaxis(axes, -1, 0)
    others = 3**0.5 * np.stack([x * y, x * z, y * z, (x * x - y * y) / 2], axis=-1)
    return np.concatenate([others, 1.5 * z[..., None] ** 2 - 0.5], axis=-1)


def rounded(gains: np.ndarray) -> np.ndarray:
    """To shares of 1, 1/2, 1/4, ... of a shell's volumes, so that voxels can share a posterior.

    That biases no harmonic, and misjudges a shell's noise by under a fifth.
    """
    halvings = np.rint(2 * np.log2(np.where(gains > 0, gains, 1)))
    return np.asarray((gains > 0) * np.exp2(halvings / 2), np.float32)


class Shells:
    """The shells of a protocol, each with the encoding of one of its volumes."""

    def __init__(self, protocol: Protocol) -> None:
        acquisition = protocol.acquisition
        self._volumes = np.lexsort((acquisition.bdelta, acquisition.b, acquisition.shells))
        self._counts = counts = np.bincount(acquisition.shells)
        self._starts = np.cumsum(counts) - counts
        self.protocol = protocol.select(self._volumes[self._starts + counts // 2])
        self.roots = np.sqrt(counts).astype(np.float32)
        angular = np.column_stack(
            [np.ones(len(acquisition)), 5**0.5 * degree_two(acquisition.axes)]
        )
        self._angular = (angular / self.roots[acquisition.shells, None])[self._volumes]
        own = self.protocol.acquisition
        encodings = np.column_stack([own.b, own.b * own.bdelta]).round(3).astype(np.float32)
        self._encodings, self._which = np.unique(encodings, axis=0, return_inverse=True)
        if protocol.dimensions.frequency and own.spectra is not None:
            _, firsts, self._which = np.unique(
                np.column_stack([encodings, own.waveforms]), True, True, axis=0
            )
            self._encodings, power = encodings[firsts], np.einsum("nkii->nk", own.spectra[firsts])
            self.spectra = power / (power.sum(axis=1, keepdims=True) + 1e-30)

    def diffusion(self, size: np.ndarray, shape: np.ndarray) -> np.ndarray:
        """The scaled K₀ and K₂ (2, ..., shells) of Diso and DΔ (...), without relaxation."""
        b, directed = self._encodings.T
        per_size = b[:, None] + shape[..., None, None] * (2 * directed[:, None] * _P2)
        decays = np.exp(-np.minimum(size[..., None, None] * per_size, 50), dtype=np.float32)
        kernels = decays @ _QUADRATURE
        return np.moveaxis(kernels, -1, 0)[..., self._which.ravel()] * self.roots

    def spectral_diffusion(self, eigenvalues: np.ndarray) -> np.ndarray:
        """The same, of the D∥ and D⊥ (..., 2, spectra) that each of ``spectra`` sees."""
        axial, radial = np.moveaxis(eigenvalues.astype(np.float32), -2, 0)
        b, directed = self._encodings.T
        excess = (axial - radial)[..., None] * (b[:, None] + 2 * directed[:, None] * _P2) / 3
        decays = np.exp(-np.minimum((b * radial)[..., None] + excess, 50))
        return np.moveaxis(decays @ _QUADRATURE, -1, 0)[..., self._which.ravel()] * self.roots

    def rises(self, rates: np.ndarray) -> np.ndarray:
        """The mean (..., spectra) of the Lorentzians of Γ (...) over each of ``spectra``."""
        return lorentzian(rates) @ self.spectra.T

    def transverse(self, r2: np.ndarray) -> np.ndarray:
        """exp(-TE R2) (..., shells), or 1 if R2 is not fitted."""
        if (te := self.protocol.acquisition.te) is None or not self.protocol.dimensions.r2:
            te = np.zeros(1)
        return np.exp(-r2[..., None] * te).astype(np.float32)

    def longitudinal(self, r1: np.ndarray) -> np.ndarray:
        """M(R1) (..., shells), or 1 if R1 is not fitted."""
        if not self.protocol.dimensions.r1:
            return np.ones((*r1.shape, 1), np.float32)
        return self.protocol.recovery(np.where(r1 > 0, r1, 1)).astype(np.float32)

    def gains(self, measured: np.ndarray) -> np.ndarray:
        """What is left of each shell's SNR (..., shells), with the measured (..., volumes)."""
        counts = np.add.reduceat(measured[..., self._volumes], self._starts, axis=-1, dtype=int)
        return np.sqrt(counts / self._counts, dtype=np.float32)

    def harmonics(
        self, components: np.ndarray, residuals: np.ndarray, gains: np.ndarray
    ) -> np.ndarray:
        """(voxels, shells, 1 + 5), from a fit (voxels, k, 8) and what it leaves (voxels, volumes).

        The fit's harmonics are exact, and the residuals' take its bias off again. So uneven
        directions, missing values and a voxel's own b-tensors or pulses do not pass for tissue.
        """
        weights = components[..., WEIGHT, None] * self.transverse(components[..., R2])
        weights = weights * self.longitudinal(components[..., R1])
        if self.protocol.dimensions.frequency:
            powder, second = weights * self.spectral_diffusion(eigenvalues(components, self.rises))
        else:
            powder, second = weights * self.diffusion(diso(components), ddelta(components))
        oriented = np.swapaxes(second, 1, 2) @ degree_two(components[..., AXIS])
        fitted = np.concatenate([powder.sum(axis=1)[..., None], oriented], axis=-1)
        terms = residuals[:, self._volumes, None] * self._angular
        left = np.add.reduceat(terms, self._starts, axis=1)
        whole = fitted + left / np.where(gains > 0, gains**2, np.inf)[..., None]
        return whole * rounded(gains)[..., None]


# --- The posterior of some values y, given features x in Gaussian noise and draws of both.
#
# The draws are cut into cells of like x, and each cell is taken as one Gaussian. For a cell with
# the covariances C, and for noise of variance σ², the evidence and the posterior are
#
#     x ~ N(x̄, Cxx + σ² I),    y | x ~ N(ȳ + G (x - x̄), Cyy - G Cxy),    G = Cyx (Cxx + σ² I)⁻¹.
#
# Along the eigenvectors of Cxx all of that is diagonal, so any σ costs the same.

_HALVINGS = 7
_STRATA = 4


class Mixture:
    def __init__(
        self, features: np.ndarray, values: np.ndarray, cells: np.ndarray | None = None
    ) -> None:
        """From draws (draws, features) and (draws, values), whose number is a power of 2.

        ``cells`` has rows of draws that no cell may mix.
        """
        self.cells = cells = _cells(
            features, np.arange(len(features))[None] if cells is None else cells
        )
        x, y = features[cells].astype(float), values[cells]
        centres, self._means = x.mean(axis=1), y.mean(axis=1)
        x, y, size = x - centres[:, None], y - self._means[:, None], cells.shape[1]
        variances, axes = np.linalg.eigh(np.swapaxes(x, 1, 2) @ x / size)
        axes = np.swapaxes(axes, 1, 2)
        self._variances = np.maximum(variances, 0).astype(np.float32)
        self._axes = axes.reshape(-1, features.shape[1]).astype(np.float32)
        self._centres = (axes @ centres[..., None])[..., 0].astype(np.float32)
        self._covariances = (axes @ np.swapaxes(x, 1, 2) @ y / size).astype(np.float32)
        self._spreads = np.mean(y**2, axis=1)

    def posterior(self, features: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and SDs (voxels, values), for features (voxels, features) and their noise SD.

        Each voxel has products of its own, so that no rounding depends on the others.
        """
        along = self._axes @ features.astype(np.float32)[..., None]
        offsets = along.reshape(-1, *self._centres.shape) - self._centres
        precisions = 1 / (self._variances + np.square(noise, dtype=np.float32)[:, None, None])
        scaled = offsets * precisions
        costs = np.sum(offsets * scaled - np.log(precisions), axis=-1, dtype=float)
        shares = np.exp((costs.min(axis=1, keepdims=True) - costs) / 2)
        shares = (shares / shares.sum(axis=1, keepdims=True))[..., None]
        means = self._means + (scaled[:, :, None] @ self._covariances)[:, :, 0]
        variances = self._spreads - (precisions[:, :, None] @ self._covariances**2)[:, :, 0]
        mean = np.sum(shares * means, axis=1)
        variance = np.sum(shares * (variances + (means - mean[:, None]) ** 2), axis=1)
        return mean, np.sqrt(np.maximum(variance, 0))


def _cells(features: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Rows (cells, draws in each). Each cell is halved again and again, across its longest axis."""
    while len(cells) < 2**_HALVINGS:
        x = features[cells]
        x -= x.mean(axis=1, keepdims=True)
        longest = np.linalg.eigh(np.swapaxes(x, 1, 2) @ x)[1][..., -1:]
        ranks = np.argpartition((x @ longest)[..., 0], cells.shape[1] // 2, axis=1)
        cells = np.take_along_axis(cells, ranks, axis=1).reshape(2 * len(cells), -1)
    return cells


# --- What a protocol's volumes determine, to first order about typical tissue.
#
# Diffusivities with the mean MD and the variance V = Vi + bΔ² Va, in a gamma distribution, give
#
#     S = (1 + b V / MD)^(-MD² / V) × its relaxation
#
# (Lasič et al., Front Phys 2014). Each term below is the change of log S with one property. A fit
# of them all reports the share I / (1 + I) of a change in one, where I is its squared size in units
# of the noise, less all that the other terms can mimic. The prior above would not do for this: by
# its correlations, a protocol could seem to show µFA even where no volume can.

_MD, _VI, _VA, _R2, _R1 = 0.9, 0.1, 0.2, 12.5, 1.0
_UNKNOWN = 100.0  # the SD of a term of which nothing is assumed
_OF_FIBRES = 0.2  # the SD of each harmonic of a voxel's MD, and of its V
_BY_FREQUENCY = 0.2  # likewise of the change in V with the logarithm of frequency, as in cells
_SPARED = 2  # the weighted volumes that tell most do not count, as an artefact could be in them

# The changes that a protocol should show.
_OF_V = 0.3 * _MD**2 / 3  # a kurtosis of 0.3
_OF_VA = 0.4 * _MD**2 * 0.4**2 / (1.5 - 0.4**2)  # from round cells to a µFA of 0.4
_OF_RATE = 0.06  # of itself
_OF_RISE = 0.1 * _MD  # over the band of frequencies
_OF_CURVE = 0.1  # of the span of the relaxation's weighting, halfway along it

LOW_B = 0.3
"""Up to this b, in ms/µm², flow and free water bend the signal more than tissue does."""
RECOVERED = 0.5
"""Of a change in a value. With less, the prior decides more than the data do."""


class Information:
    """Each method gives the share of a change that would show, at an unweighted SNR of ``SNR``."""

    def __init__(self, protocol: Protocol) -> None:
        acquisition = protocol.acquisition
        b, self._shapes = acquisition.b, acquisition.bdelta**2
        spread = _VI + self._shapes * _VA
        x = b * spread / _MD
        slowed = b / (1 + x)
        decay = SNR * (1 + x) ** -(_MD**2 / spread)
        te = np.zeros(len(b))
        if protocol.dimensions.r2 and acquisition.te is not None:
            te = acquisition.te - shortest_echo(acquisition, protocol.dimensions)
        nudges = 1 + 0.01 * np.array([[-1], [0], [1]])
        by_r2 = np.exp(-_R2 * nudges * te)
        by_r1 = protocol.recovery(_R1 * nudges[:, 0]) if protocol.dimensions.r1 else 1 + 0 * by_r2
        signal = decay * by_r2[1] * by_r1[1]
        self._rates, self._curves = {}, {}
        for name, factors, other in (("r2", by_r2, by_r1[1]), ("r1", by_r1, by_r2[1])):
            self._rates[name] = decay * other * (factors[2] - factors[0]) / 0.02
            rise, span = factors[1] - factors[1].min(), np.ptp(factors[1]) + 1e-30
            self._curves[name] = decay * other * np.array([4 * rise * (1 - rise / span), rise])
        bend = (_MD / spread) ** 2 * (np.log1p(x) - x / (1 + x))
        self._bend, self._signal, self._slowed = signal * bend, signal, slowed
        self._second = _OF_FIBRES * 5**0.5 * acquisition.bdelta * degree_two(acquisition.axes).T
        self._b, self._low = b, b <= LOW_B + 1e-9

    def of_bend(self, measured: np.ndarray | float = 1.0) -> float:
        """Of V, by which the signal bends with b. Shapes that differ do not stand in for shells."""
        weights = measured * self._bend**2
        usual = weights @ self._shapes / (weights.sum() + 1e-30)
        apart = _UNKNOWN * self._bend * (self._shapes - usual)
        lowest = np.where(measured, self._b, np.inf).min()
        flow = _UNKNOWN * self._signal * self._low * (self._b > lowest + B_ZERO)
        others = [apart, flow, *self._unknown_rates()]
        return self._share(_OF_V * self._bend * ~self._low, others, measured)

    def of_anisotropy(self, hertz: np.ndarray | None = None) -> float:
        """Of Va, which only the shapes tell from Vi. With ``hertz`` (n,), Vi may follow them."""
        others = [_UNKNOWN * self._bend, *self._unknown_rates()]
        if hertz is not None:
            others.append(_BY_FREQUENCY * self._bend * np.log(np.maximum(hertz, 1)))
        return self._share(_OF_VA * self._bend * self._shapes, others)

    def of_rise(self, places: np.ndarray) -> float:
        """Of MD with frequency, given each volume's place (n,) in the band, from 0 to 1."""
        others = [self._bend, self._bend * self._shapes, *self._unknown_rates()]
        others += map(self._uneven, self._rates.values())
        return self._share(_OF_RISE * self._signal * self._slowed * places, others)

    def of_rate(self, name: str) -> float:
        """Of "r2" or "r1" at b = 1000 s/mm²."""
        own = self._rates[name]
        others = [self._bend, *self._uneven(own), *self._unknown_rates(but=name)]
        return self._share(_OF_RATE * own, others)

    def of_spread(self, name: str) -> float:
        """Of the curve that a spread of "r2" or "r1" adds between the ends of its weighting."""
        curve, line = self._curves[name]
        others = [self._bend, _UNKNOWN * line, *self._uneven(curve), *self._uneven(line)]
        return self._share(_OF_CURVE * curve, [*others, *self._unknown_rates(but=name)])

    def _uneven(self, term: np.ndarray) -> np.ndarray:
        """Relaxation differs between a voxel's compartments, and so with b and the direction."""
        return _OF_FIBRES * term * np.vstack([self._slowed - 1, self._slowed * self._second])

    def _unknown_rates(self, but: str = "") -> list[np.ndarray]:
        return [_UNKNOWN * rate for name, rate in self._rates.items() if name != but]

    def _share(
        self, change: np.ndarray, others: list[np.ndarray], measured: np.ndarray | float = 1.0
    ) -> float:
        """S0 and the mean tensor are never known, nor how V depends on the direction."""
        by_md = self._signal * self._slowed
        always = _UNKNOWN * self._signal, _UNKNOWN * by_md, by_md * self._second
        terms = measured * np.vstack([change, *others, *always, self._bend * self._second])
        precision = terms @ terms.T + np.eye(len(terms))
        influence = np.abs(np.linalg.inv(precision)[0] @ terms) * ~self._low
        spared = (terms * ~self._low)[:, np.argsort(influence)[-_SPARED:]]
        return float(1 - np.linalg.inv(precision - spared @ spared.T)[0, 0])


# --- The one tensor that fits a signal, by weighted least squares on its logarithm.

_ROOT2, _ROOT6 = 2**-0.5, 6**-0.5
_TENSOR_BASIS = np.array([
    np.eye(3).ravel() / 3**0.5,
    *_ROOT2 * np.array([[0, 1, 0, 1, 0, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0, 1, 0, 0]]),
    *_ROOT2 * np.array([[0, 0, 0, 0, 0, 1, 0, 1, 0], [1, 0, 0, 0, -1, 0, 0, 0, 0]]),
    _ROOT6 * np.diag([1, 1, -2]).ravel(),
])  # fmt: skip
_TENSOR_PRIOR = np.diag([1, 1e-2, 1, 1, 1, 1, 1])  # a precision, far wider than tissue
_FAINTEST = 1e-3  # of the largest signal; weaker and negative ones count as that
_REWEIGHTINGS = 2  # as in MRtrix


def tensor_fa(
    signals: np.ndarray, measured: np.ndarray, noise: np.ndarray, fits: np.ndarray,
    protocols: Sequence[Protocol],
) -> np.ndarray:  # fmt: skip
    """FA and its IQR (voxels, 2), of signals (voxels, volumes) up to 1.

    The components (voxels, k, 8) of ``fits`` give their relaxation, and S0 if no volume shows that.
    Their residuals' SD is ``noise``. They can fit a few volumes exactly, so the tensor's count too.
    """
    still = fits[:, None, :, :N_FIELDS].copy()
    still[..., [AXIAL, RADIAL]] = 0
    each = [
        predictions(own, protocol.design, 1.0)
        for own, protocol in zip(still, protocols, strict=True)
    ]
    unweighted = np.abs(np.vstack(each)[:, : signals.shape[1]], dtype=float) + 1e-30
    btensors = np.array([protocol.acquisition.btensors for protocol in protocols])
    design = np.insert(-btensors.reshape(*signals.shape, 9) @ _TENSOR_BASIS.T, 0, 1, axis=2)
    expected = np.maximum(signals, _FAINTEST, dtype=float)
    logs = np.log(expected / unweighted)[..., None]
    precision = _TENSOR_PRIOR * np.maximum(noise, 1e-4)[:, None, None] ** 2
    for _ in range(1 + _REWEIGHTINGS):
        weighted = design.swapaxes(1, 2) * (measured * expected**2)[:, None]
        inverse = np.linalg.inv(weighted @ design + precision)
        terms = inverse @ (weighted @ logs)
        expected = np.minimum(unweighted * np.exp(np.minimum(design @ terms, 50))[..., 0], 1)
    size, length = terms[:, 1:2], np.linalg.norm(terms[:, 2:], axis=1, keepdims=True) + 1e-30
    norm = np.hypot(size, length)
    slopes = 1.5**0.5 * size / norm**3 * np.hstack([-length, size * terms[:, 2:] / length])
    freedom = np.maximum(measured.sum(axis=1) - design.shape[2], 1)
    left = np.sum(measured * (signals - expected) ** 2, axis=1) / freedom
    variance = np.maximum(slopes.swapaxes(1, 2) @ inverse[:, 1:, 1:] @ slopes, 0).ravel()
    reach = np.outer([-QUARTILE, 0, QUARTILE], np.sqrt(np.maximum(noise**2, left) * variance))
    low, fa, high = np.clip(1.5**0.5 * np.ravel(length / norm) + reach, 0, 1)
    return np.column_stack([fa, high - low])


# --- The estimator of one protocol.

_RANKS = 14, 6  # principal components that are kept of each degree, over shells
_BLOCK = 512  # draws at a time
_POWERS = np.array([1, 1, 2, 2])  # a kurtosis is skewed, and its root nearly Gaussian
_PATTERNS = 32  # of missing volumes, whose mixtures are kept


_Drawn = tuple[Callable[[slice], np.ndarray], np.ndarray, np.ndarray]


def _plain_draws(shells: Shells) -> _Drawn:
    """What gives some draws' K₀ and K₂ (2, draws, tensors, shells); and all draws' Diso and DΔ."""
    draws, grid = draw_voxels(), np.meshgrid(DISO, DDELTA, indexing="ij")
    table = np.ascontiguousarray(shells.diffusion(*np.array(grid, np.float32).reshape(2, -1)))
    places = draws.diso * len(DDELTA) + draws.ddelta
    return lambda rows: table.take(places[rows], axis=1), DISO[draws.diso], DDELTA[draws.ddelta]


def _spectral_draws(shells: Shells, hertz: float) -> _Drawn:
    """Only the tensors that are there and do rise need signals of their own."""
    (still, rises, places), plain = draw_spectra(), _plain_draws(shells)[0]
    own = (draw_voxels().shares > 0) & (places.min(axis=-1) < len(GAMMA) - 1)
    table = shells.rises(GAMMA).astype(np.float32)

    def kernels(rows: slice) -> np.ndarray:
        low, rise, place = (each[rows][own[rows]] for each in (still, rises, places))
        found, seen = plain(rows), low[..., None] + rise[..., None] * table[place]
        found[:, own[rows]] = shells.spectral_diffusion(seen)
        return found

    axial, radial = np.moveaxis(still + rises * lorentzian(GAMMA, 2 * np.pi * hertz)[places], -1, 0)
    return kernels, (axial + 2 * radial) / 3, (axial - radial) / (axial + 2 * radial)


class Estimator:
    """For one protocol. Building it takes a tenth of a second, and longer for many shells.

    Where diffusion depends on frequency, the measures are those at ``hertz``.
    """

    def __init__(self, protocol: Protocol, hertz: float = 0) -> None:
        self.shells = shells = Shells(protocol)
        draws, spectral = draw_voxels(), protocol.dimensions.frequency
        diffusion, sizes, shapes = (
            _spectral_draws(shells, hertz) if spectral else _plain_draws(shells)
        )
        transverse, longitudinal = shells.transverse(R2_GRID), shells.longitudinal(R1_GRID)

        def harmonics(start: int) -> np.ndarray:
            own = PriorDraws(*(field[start : start + _BLOCK] for field in draws))
            kernels = diffusion(slice(start, start + _BLOCK))
            kernels *= transverse.take(own.r2, axis=0) * longitudinal.take(own.r1, axis=0)
            weights = np.stack([own.shares, own.shares * own.order])
            both = (weights[:, :, None] @ kernels)[:, :, 0]
            return both / (np.linalg.norm(both[0], axis=-1, keepdims=True) + 1e-30)

        self._bases = [_basis(*pair) for pair in zip(harmonics(0), _RANKS, strict=True)]
        features = [
            [own @ basis for own, basis in zip(both, self._bases, strict=True)]
            for both in map(harmonics, range(0, DRAWS, _BLOCK))
        ]
        self._features = [np.vstack(degree) for degree in zip(*features, strict=True)]
        values = np.maximum(measures(draws.shares, sizes, shapes, draws.order), 0)
        self._values = values ** (1 / _POWERS)
        # Round cells lie so near to anisotropic tissue that one Gaussian must not span both.
        by_ufa = np.argsort(values[:, NAMES.index("ufa")], kind="stable") if spectral else None
        self._strata = None if by_ufa is None else by_ufa.reshape(_STRATA, -1)
        self._mixture = Mixture(np.hstack(self._features), self._values, self._strata)
        self._information = Information(protocol)
        self._share = lru_cache(_PATTERNS)(self._share_with)
        self._remaining = lru_cache(_PATTERNS)(self._with_gains)

    def _with_gains(self, packed: bytes) -> tuple[list[np.ndarray], Mixture]:
        """The bases and the mixture of the protocol that missing volumes leave.

        Its harmonics are the whole one's times the gains, so the draws need no new signals.
        """
        gains = np.frombuffer(packed, np.float32)
        if np.all(gains == 1):
            return self._bases, self._mixture
        bases, features = [], []
        for basis, own in zip(self._bases, self._features, strict=True):
            span, factor = np.linalg.qr(gains[:, None] * basis)
            turn = _basis(own[:_BLOCK] @ factor.T, len(factor))
            bases.append(span @ turn)
            features.append(own @ (factor.T @ turn))
        scale = np.linalg.norm(features[0], axis=1, keepdims=True) + 1e-30
        cells = self._mixture.cells if gains.all() else self._strata
        return bases, Mixture(np.hstack(features) / scale, self._values, cells)

    def estimate(
        self, components: np.ndarray, residuals: np.ndarray, noise: np.ndarray, measured: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The posterior's medians and IQRs (voxels, 4), of a fit, its residuals and their SD.

        ``measured`` (voxels, volumes) tells which volumes each voxel has.
        """
        gains = self.shells.gains(measured)
        harmonics = self.shells.harmonics(components, residuals, gains)
        mean, sd = np.zeros((2, len(noise), len(NAMES)))
        patterns = [own.tobytes() for own in rounded(gains)]
        for rows in grouped(patterns):
            bases, mixture = self._remaining(patterns[rows[0]])
            powder = (harmonics[rows, None, :, 0] @ bases[0])[:, 0]
            second = _along_main_axis(bases[1].T @ harmonics[rows, :, 1:], noise[rows])
            scale = np.linalg.norm(powder, axis=1) + 1e-30
            features = np.hstack([powder, second]) / scale[:, None]
            relative = np.clip(noise[rows] / scale, 1e-4, 1e4)
            mean[rows], sd[rows] = mixture.posterior(features, relative)
        low, median, high = (
            np.clip(mean + z * sd, 0, LARGEST) ** _POWERS for z in (-QUARTILE, 0, QUARTILE)
        )
        return median, high - low

    def share_of_tensor(self, measured: np.ndarray) -> float:
        """The share of ``tensor_fa`` in FA: all with one shell, and none with a good second one.

        It falls gradually, so that no single missing volume makes a step in the map.
        """
        return self._share(measured.tobytes())

    def _share_with(self, packed: bytes) -> float:
        shown = self._information.of_bend(np.frombuffer(packed, bool))
        return float(np.interp(shown, (RECOVERED, RECOVERED + 0.1), (1, 0)))


def _basis(rows: np.ndarray, rank: int) -> np.ndarray:
    """The first principal axes (shells, rank) of rows, signed so that their mean is positive."""
    axes = np.linalg.eigh(rows.T.astype(float) @ rows)[1][:, ::-1][:, :rank]
    return (axes * np.where(rows.mean(axis=0) @ axes < 0, -1, 1)).astype(np.float32)


def _along_main_axis(second: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Degree 2 (voxels, rank, 5) along its first component, which no rotation changes.

    The noise of the four harmonics across it adds 4σ² to that component's squared length.
    """
    length = np.linalg.norm(second[:, 0], axis=-1)
    along = np.sum(second * second[:, :1], axis=-1) / (length[:, None] + 1e-30)
    along[:, 0] = np.sqrt(np.maximum(length**2 - 4 * noise**2, 0))
    return along


class _ByValue:
    """A protocol as the key of a cache."""

    def __init__(self, protocol: Protocol) -> None:
        arrays = ((name, rows.tobytes()) for name, rows in protocol.acquisition.arrays.items())
        self.protocol, self._key = protocol, (*arrays, protocol.dimensions, protocol.pulses)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: Any) -> bool:
        return self._key == other._key


@lru_cache(16)
def _built(key: _ByValue, hertz: float) -> Estimator:
    return Estimator(key.protocol, hertz)


def estimator_for(protocol: Protocol, hertz: float = 0) -> Estimator:
    return _built(_ByValue(protocol), hertz)
