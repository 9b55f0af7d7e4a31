"""Encoding spectra b(ω), and the ways in which diffusion depends on frequency.

A waveform with q(t) = γ ∫ g dt has the spectrum b_ij(ω) = Re q_i(ω) q_j(ω)*, which sums to its
b-tensor. Diffusion with the spectrum D(ω) then gives the signal exp(-Σ b(ω) : D(ω)).

All spectra are kept on the one grid ``FREQUENCIES``, so that any series can be joined, and so that
each D(ω) is a constant table.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import jnp_zeros

FREQUENCIES = np.append(0, 2 ** (np.arange(73) / 6))
"""In Hz: 0, and six to the octave from 1 to 4096."""
OMEGAS = 2 * np.pi * FREQUENCIES

GYROMAGNETIC_RATIO = 2.6752218744e8  # of the proton, in rad/s/T
_PADDING = 8  # times a waveform's length: the FFT repeats it, and so far apart that does not matter
_UNREFOCUSED, _IDLE_Q = 0.02, 100.0  # of the largest |q|; and a q in rad/m that weights nothing
_STRONGEST, _COARSEST, _LONGEST = 30.0, 0.01, 10.0  # T/m, and s for a step and for a waveform
_SLOWEST, _FASTEST = 0.5, 3000.0  # Hz, of the root mean square frequency
_LEAST_B = 0.1  # ms/µm², from which a volume's frequency is judged


def on_grid(spectra: ArrayLike, frequencies: ArrayLike) -> np.ndarray:
    """Spectra (volumes, k, 3, 3) at k frequencies in Hz, checked and moved onto ``FREQUENCIES``."""
    values, hertz = np.array(spectra, float), np.array(frequencies, float)
    if hertz.ndim != 1 or values.shape[1:] != (len(hertz), 3, 3) or not values.size:
        raise ValueError(
            f"spectra has shape {values.shape} and frequencies {hertz.shape}; give (volumes, "
            "frequencies, 3, 3) and (frequencies,)"
        )
    if not np.all(np.isfinite(hertz) & (hertz >= 0)):
        raise ValueError("frequencies must be finite and not negative; give them in Hz, from 0 up")
    if not np.isfinite(values).all():
        raise ValueError("spectra holds NaN or infinity; give finite numbers")
    symmetric = (values + values.swapaxes(2, 3)) / 2
    lopsided = np.abs(values - symmetric).sum(axis=1).max(axis=(1, 2))
    negative = -np.minimum(np.linalg.eigvalsh(symmetric)[..., 0], 0).sum(axis=1)
    slack = 0.02 * np.abs(values.sum(axis=1)).max(axis=(1, 2)) + 2e-3  # tables are rounded
    if (faulty := np.maximum(lopsided, negative) > slack).any():
        raise ValueError(
            f"The spectra of volume {faulty.argmax() + 1} are not symmetric and positive; check "
            "the order of their terms"
        )
    rms = rms_frequencies(symmetric, hertz)[np.einsum("nkii->n", values) > _LEAST_B]
    if len(rms) and not _SLOWEST <= rms.max() <= _FASTEST:
        raise ValueError(
            f"The spectra reach a root mean square frequency of {rms.max():.3g}, outside "
            f"{_SLOWEST:g} to {_FASTEST:g} Hz; give the frequencies in Hz"
        )
    return (_shares(hertz) @ symmetric.reshape(len(values), -1, 9)).reshape(len(values), -1, 3, 3)


def _shares(hertz: np.ndarray) -> np.ndarray:
    """(grid, k): each frequency goes to its two neighbours, in shares that keep its ω²."""
    places = np.interp(hertz**2, FREQUENCIES**2, np.arange(len(FREQUENCIES)))
    return np.maximum(1 - np.abs(np.arange(len(FREQUENCIES))[:, None] - places), 0)


def rms_frequencies(spectra: np.ndarray, hertz: np.ndarray = FREQUENCIES) -> np.ndarray:
    """√(Σ f² b(f) / b) of each volume, in Hz; 0 without any weighting."""
    power = np.maximum(np.einsum("nkii->nk", spectra), 0)
    return np.sqrt(power @ hertz**2 / (power.sum(axis=1) + 1e-30))


def of_waveforms(gradients: ArrayLike, dt: ArrayLike) -> np.ndarray:
    """The spectra in ms/µm² of effective gradients (volumes, samples, 3) in T/m, dt s apart."""
    g, steps = np.asarray(gradients, float), np.asarray(dt, float).ravel()
    if g.ndim != 3 or g.shape[2] != 3 or not g.size or len(steps) not in (1, len(g)):
        raise ValueError(
            f"gradients has shape {g.shape} and dt {len(steps)} values; give (volumes, samples, 3) "
            "and one dt, or one for each volume"
        )
    if not np.abs(g).max() <= _STRONGEST:
        raise ValueError(f"gradients reaches {np.abs(g).max():g}; give finite numbers in T/m")
    if not np.all((steps > 0) & (steps <= min(_COARSEST, _LONGEST / g.shape[1]))):
        raise ValueError(f"dt is {steps.max():g} for {g.shape[1]} samples; give it in seconds")
    length, spectra = _PADDING * g.shape[1], np.zeros((len(g), len(FREQUENCIES), 9))
    for step in np.unique(steps):
        shares = _shares(np.fft.rfftfreq(length, step))
        shares[:, 1:-1] *= 2  # for the negative frequencies
        for volume in np.flatnonzero(np.broadcast_to(steps, len(g)) == step).tolist():
            q = np.fft.rfft(_dephasing(g[volume], step, volume), length, axis=0)
            products = np.real(q[:, :, None] * q[:, None].conj()).reshape(-1, 9)
            spectra[volume] = 1e-9 * step / length * (shares @ products)
    return spectra.reshape(len(g), -1, 3, 3)


def _dephasing(g: np.ndarray, step: float, volume: int) -> np.ndarray:
    """q in rad/m, in the middle of each step."""
    q = GYROMAGNETIC_RATIO * step * np.cumsum(g, axis=0)
    sizes = np.linalg.norm(q, axis=1)
    if sizes[-1] > _UNREFOCUSED * sizes.max() + _IDLE_Q:
        raise ValueError(
            f"The gradients of volume {volume + 1} do not refocus: q ends at "
            f"{sizes[-1] / sizes.max():.0%} of its peak. Give the effective waveform, whose sign "
            "changes at each refocusing pulse"
        )
    return q - GYROMAGNETIC_RATIO * step * g / 2


def passed(spectra: np.ndarray, rises: np.ndarray) -> np.ndarray:
    """Σ b(ω) Λ(ω) for each row Λ of ``rises``, as (rows, 6, volumes): xx, yy, zz, xy, xz, yz."""
    terms = spectra[..., [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]].transpose(1, 2, 0)
    return (rises @ terms.reshape(len(terms), -1)).reshape(len(rises), 6, -1)


# --- Rises Λ(ω), from 0 at ω = 0 to 1. Rates and ω are in rad/s.


def lorentzian(rate: ArrayLike, omega: ArrayLike = OMEGAS) -> np.ndarray:
    """ω² / (Γ² + ω²), with an axis of ω after those of the rates Γ."""
    square = np.square(omega)
    return square / (np.add.outer(np.square(rate), square) + 1e-30)


@cache
def _cylinder_roots() -> np.ndarray:
    return jnp_zeros(1, 60)


def across_cylinder(rate: ArrayLike, omega: ArrayLike = OMEGAS) -> np.ndarray:
    """D⊥(ω) / D0 = Σ 2 / (μ² - 1) Λ(ω; μ² D0 / R²) over the zeros μ of J₁′, for rates D0 / R²."""
    squares = _cylinder_roots() ** 2
    return np.tensordot(2 / (squares - 1), lorentzian(np.multiply.outer(squares, rate), omega), 1)


def around_cells(omega: ArrayLike = OMEGAS) -> np.ndarray:
    """ω / (ω + ω₀), at first in proportion to ω as among disordered walls (Burcaw et al. 2015)."""
    return np.asarray(omega) / (np.asarray(omega) + REFERENCE)


REFERENCE = 2 * np.pi * 100
"""The ω₀ of ``around_cells``, at which a cylinder's width is stated too."""
WIDTHS = np.array([0, 0.01, 0.03, 0.06, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9])
"""Of the cylinders that are tabulated: their D⊥ / D0 at ω₀. Others are mixtures of two."""


@cache
def _cylinder_rates() -> np.ndarray:
    rates = np.geomspace(1e5, 0.1, 400)
    return np.append(np.inf, np.interp(WIDTHS[1:], across_cylinder(rates, REFERENCE), rates))


@cache
def cylinder_rises(omegas: tuple[float, ...] = tuple(OMEGAS)) -> np.ndarray:
    """(widths, ω) for each of ``WIDTHS``."""
    return across_cylinder(_cylinder_rates(), omegas)


def cylinder_rise(width: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """For any widths at one ω, or one width at any ω.

    A negative width has a negative rise, so that noise can err both ways.
    """
    each = cylinder_rises(tuple(omega.flat)).T
    rises = np.sign(width) * np.array([np.interp(np.abs(width), WIDTHS, own) for own in each])
    return rises.reshape(np.broadcast_shapes(width.shape, omega.shape))
