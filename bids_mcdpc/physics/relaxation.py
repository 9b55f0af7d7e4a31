"""The longitudinal magnetisation that a volume's pulses leave for its excitation.

A spin echo is an optional inversion, a wait of TI, an excitation by α, and TE/2 later a refocusing
by β, which inverts what has recovered by then. With E(t) = exp(-t R1), its steady state is

    M = [1 - (1 - η) E(TI) - η (1 - cos β) E(TR - TE/2) - η cos β E(TR)] / [1 - η cos α cos β E(TR)]

where η is -ε after an inversion of efficiency ε, and 1 without one. The paper's equation is the
case of cos α = 0, cos β = 1 and ε = 1, in which the echo does not disturb the recovery.

``steady_state`` alone knows these factors. ``recovery`` sums its terms in NumPy, and two kernels do
so in float32: ``kernel.fill_column``, and the tissue model's ``derivatives``.
"""

from typing import NamedTuple

import numpy as np

from bids_mcdpc.core.settings import Settings
from bids_mcdpc.physics.acquisition import Acquisition

USUAL_EFFICIENCY, EFFICIENCY_SD, EFFICIENCY_RANGE = 0.93, 0.12, (0.3, 1.2)
"""The prior of ε. Its range passes 1, or else noise could only lower a perfect inversion's."""


class Pulses(NamedTuple):
    """``real`` pulses are a spin echo's, with α = 90° B1 and β = 180° B1."""

    real: bool = False
    b1: float = 1.0
    efficiency: float = 1.0


IDEAL = Pulses()


class SteadyState(NamedTuple):
    """M = [1 + inverted E(ti) + refocused E(since_echo) + rested E(tr)] / [1 + kept E(tr)].

    Each field is (n,). A term whose time is unknown has the factor 0.
    """

    ti: np.ndarray
    since_echo: np.ndarray
    tr: np.ndarray
    inverted: np.ndarray
    refocused: np.ndarray
    rested: np.ndarray
    kept: np.ndarray


def steady_state(acquisition: Acquisition, pulses: Pulses) -> SteadyState:
    times, zeros = acquisition.times, np.zeros(len(acquisition))
    te, tr, ti = (times.get(name, zeros) for name in ("te", "tr", "ti"))
    eta = np.where(np.isnan(ti) | (acquisition.ti is None), 1, -pulses.efficiency)
    cos_a, cos_b = np.cos(np.pi * pulses.b1 * np.array([0.5, 1])) if pulses.real else (0.0, 1.0)
    before = -eta * (acquisition.tr is not None)  # the factor of the last repetition's terms
    factors = eta - 1, before * (1 - cos_b), before * cos_b, before * cos_a * cos_b
    return SteadyState(np.nan_to_num(ti), (tr - te / 2) * pulses.real, tr, *factors)


def recovery(
    acquisition: Acquisition, r1: np.ndarray | float, pulses: Pulses = IDEAL
) -> np.ndarray:
    """M (..., n), with its sign, for rates (...)."""
    terms, rate = steady_state(acquisition, pulses), np.asarray(r1, float)[..., None]
    rest = np.exp(-rate * terms.tr)
    total = 1 + terms.inverted * np.exp(-rate * terms.ti) + terms.rested * rest
    if not pulses.real:
        return total
    return (total + terms.refocused * np.exp(-rate * terms.since_echo)) / (1 + terms.kept * rest)


def can_be_spin_echo(acquisition: Acquisition) -> bool:
    """A TR that is no longer than its TE can only be a time of recovery, as in the paper."""
    te, tr = acquisition.te, acquisition.tr
    return te is None or tr is None or bool(np.all(tr > te))


# --- Which relaxation rates a protocol can resolve, and whether it resolves frequency.

MIN_TE_SPAN = 0.005
"""Echo times must span this many seconds for R2: 6% of signal at a T2 of 80 ms."""

MIN_RECOVERY_SPAN = 0.1
"""The recovered signal of tissue with a T1 of 1 s must vary by this much for R1."""

MIN_HERTZ_SPAN, MIN_HERTZ_SHARE = 10.0, 0.2
"""Frequencies must span so many Hz, and this share of the lowest, for D(ω)."""
_WEIGHTED, _SPARED = 0.3, 2  # ms/µm²; and the volumes at each end that do not count


class Dimensions(NamedTuple):
    """What is fitted beside the diffusion tensor: two rates, and its dependence on frequency."""

    r2: bool
    r1: bool
    frequency: bool = False

    @property
    def rates(self) -> tuple[bool, bool]:
        return self.r2, self.r1

    @property
    def names(self) -> tuple[str, ...]:
        """Those that are fitted."""
        return tuple(name for name, fitted in self._asdict().items() if fitted)

    @property
    def label(self) -> str:
        return "P(D" + "(ω)" * self.frequency + ",R2" * self.r2 + ",R1" * self.r1 + ")"


def choose_dimensions(
    acquisition: Acquisition, requested: str = "auto", frequency: str = "auto"
) -> tuple[Dimensions, str]:
    """What to fit, and the reason in words. Raises ValueError if a request cannot be met."""
    te = acquisition.times.get("te", np.zeros(len(acquisition)))
    recovered = recovery(acquisition, 1.0)
    te_span, t1_span = np.ptp(te), np.ptp(recovered)
    facts = (
        f"echo times span {te_span * 1000:.3g} ms (R2 needs {MIN_TE_SPAN * 1000:g}), and TR and TI "
        f"vary the signal by {t1_span:.0%} at a T1 of 1 s (R1 needs {MIN_RECOVERY_SPAN:.0%})"
    )
    spectral, more = _choose_frequency(acquisition, frequency)
    if requested != "auto":
        chosen = Dimensions("r2" in requested, "r1" in requested, spectral)
        if (chosen.r2 and te_span == 0) or (chosen.r1 and t1_span == 0):
            raise ValueError(f"Cannot fit {chosen.label}: {facts}. Set dimensions to 'auto'")
        return chosen, f"Fitting {chosen.label} as requested; {facts}.{more}"
    r2, r1 = bool(te_span >= MIN_TE_SPAN - 1e-9), bool(t1_span >= MIN_RECOVERY_SPAN)
    if r2 and r1 and _tied(te, recovered):
        r2 = bool(te_span / 0.08 >= t1_span / np.abs(recovered).max())
        r1 = not r2
        facts += ", but the two change together, so only the stronger weighting is fitted"
    chosen = Dimensions(r2, r1, spectral)
    return chosen, f"Fitting {chosen.label}: {facts}.{more}"


def _tied(te: np.ndarray, recovered: np.ndarray) -> bool:
    """Whether the T1 weighting is all but a function of the echo time."""
    weighting = np.log(np.maximum(np.abs(recovered), 0.05))
    unexplained = weighting - np.polyval(np.polyfit(te, weighting, 1), te)
    return bool(np.ptp(unexplained) < MIN_RECOVERY_SPAN / 2)


def frequency_band(acquisition: Acquisition) -> np.ndarray:
    """The ends of the weighted volumes' frequencies, to two digits; NaN if unknown."""
    hertz = acquisition.rms_frequency
    known = np.sort(hertz[(acquisition.b > _WEIGHTED) & np.isfinite(hertz)])
    spared = _SPARED * (len(known) > 10 * _SPARED)
    ends = known[[spared, -1 - spared]] if len(known) else [np.nan] * 2
    return np.array([float(f"{end:.2g}") for end in ends])


def is_wide(band: np.ndarray) -> bool:
    return bool(np.ptp(band) >= max(MIN_HERTZ_SPAN, MIN_HERTZ_SHARE * band[0]))


def stated_frequencies(acquisition: Acquisition, settings: Settings) -> tuple[float, float]:
    """Maps are taken at the first, in Hz, and slopes between the two."""
    low, high = settings.frequencies or frequency_band(acquisition).tolist()
    return low, high


def _choose_frequency(acquisition: Acquisition, requested: str) -> tuple[bool, str]:
    low, high = band = frequency_band(acquisition)
    if requested == "on" and not low < high:
        lack = "there are no spectra" if acquisition.spectra is None else "all have one frequency"
        raise ValueError(
            f"Cannot fit D(ω) of the waveforms: {lack}. Set frequency_dependence to 'auto'"
        )
    chosen = is_wide(band) if requested == "auto" else requested == "on"
    why = f"D(ω) needs {MIN_HERTZ_SPAN:g} Hz and {MIN_HERTZ_SHARE:.0%}"
    why = why if requested == "auto" else f"D(ω) is {requested}, as requested"
    return chosen, f" The waveforms span {low:g} to {high:g} Hz ({why})." * bool(low <= high)
