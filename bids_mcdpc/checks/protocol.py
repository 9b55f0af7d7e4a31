"""The maps that a protocol is too poor for, or leaves to the prior."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bids_mcdpc.core.findings import Finding
from bids_mcdpc.core.quantities import QUANTITIES
from bids_mcdpc.method.moments import LOW_B, RECOVERED, Information
from bids_mcdpc.method.pooling.fit_state import FEWEST_GREY_VOXELS
from bids_mcdpc.method.tissue.signal import SNR, ProtocolResolution
from bids_mcdpc.physics.acquisition import B_ZERO, Acquisition, shape_name
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.physics.relaxation import (
    EFFICIENCY_RANGE,
    EFFICIENCY_SD,
    Dimensions,
    Pulses,
    can_be_spin_echo,
    choose_dimensions,
    frequency_band,
    is_wide,
    recovery,
)

_HIGH_B = 1.3  # ms/µm²
_DIRECTIONS = 24
_TENSOR_DIRECTIONS, _CROSSING_DIRECTIONS = 6, 15  # the harmonics up to degree 2, and up to 4
_TE_SPAN, _RECOVERY_SPAN = 0.02, 0.25
_BEYOND = 1.5  # by this factor, spectra reach well beyond their root mean square frequencies
_B1_ERROR = 0.2  # by about this much the transmit field varies over a head at 3 T
_NEGLIGIBLE = 0.02  # of T1 or T2
_UNMODELLED = 0.02  # of the signal
_T1, _T2 = 1.0, 0.08  # s, of typical tissue
_EFFICIENCIES, _RATES = np.linspace(0, EFFICIENCY_RANGE[1], 49), np.geomspace(0.15, 6, 150)
_WEAKER = 2 * EFFICIENCY_SD  # the intervals allow for less, within the efficiency's range
_NOISE_REACH = 0.2  # of the largest signal; one that is more negative has kept its sign
_T1_ERROR, _MOST_VOXELS = 0.05, 48
_TIMES = {"t2": "echo time", "t1": "repetition or inversion time"}


def check_protocol(acquisition: Acquisition, dimensions: Dimensions) -> list[Finding]:
    """The caveats that follow from the b-tensors and times alone."""
    protocol = Protocol.nominal(acquisition, dimensions, can_be_spin_echo(acquisition))
    information = Information(protocol)
    return [
        *_moment_caveats(acquisition, information),
        *_diffusion_caveats(acquisition),
        *_relaxation_caveats(acquisition, dimensions, information),
        *_confounds(protocol),
    ]


def _shown(share: float, what: str) -> str:
    return f"at an SNR of {SNR}, a fit would show about {abs(share):.0%} of a change in {what}"


def _moment_caveats(acquisition: Acquisition, information: Information) -> Iterator[Finding]:
    weighted = acquisition.select(acquisition.b >= min(LOW_B + 1e-9, acquisition.b.max()))
    if (share := information.of_bend()) < RECOVERED:
        more = ""
        if np.ptp(weighted.b) > 2 * B_ZERO:
            more = f" Its other b-values add too little: {_shown(share, 'the kurtosis')}."
        yield Finding(
            "one-shell",
            f"The protocol has {'in effect ' * bool(more)}only one shell, which does not determine "
            "a distribution of diffusivities: do not trust diso, ddelta2, their variances, ufa, "
            f"mki, mka, daxon, faxon, the bin fractions or the fibres' weights.{more} The map fa "
            "is that of one tensor, as in DTI.",
        )
    if (share := information.of_anisotropy()) < RECOVERED:
        main = weighted.shapes == np.bincount(weighted.shapes, weighted.b**2).argmax()
        shape = shape_name(weighted.bdelta[main].mean())
        more = f" Its other shapes add too little: {_shown(share, 'µFA')}."
        if main.all():
            more = " A series without BDelta or BTensor counts as linear." * (shape == "linear")
        yield Finding(
            "one-shape",
            f"The protocol has {'' if main.all() else 'in effect '}only {shape} encoding, which "
            "cannot tell anisotropy from a spread of diffusivities: do not trust ufa, mki, mka, "
            f"ddelta2, vardiso, the thin and thick bins or the fibres' weights.{more}",
        )


def _diffusion_caveats(acquisition: Acquisition) -> Iterator[Finding]:
    b, directed = acquisition.b, acquisition.b * np.abs(acquisition.bdelta) > 0.15
    count, strong = (
        _count_directions(acquisition.axes[own]) for own in (directed, directed & (b >= _HIGH_B))
    )
    if b.min() > LOW_B:
        yield Finding(
            "no-low-b",
            f"The lowest b-value is {1000 * b.min():.0f} s/mm², so fast diffusion is hardly seen: "
            "do not trust s0, diso, fa, ufa, mki, mka, the bin fractions or the fibres' weights.",
        )
    if b.max() < _HIGH_B or strong < min(count, _CROSSING_DIRECTIONS):
        lack = f"Only {strong} directions reach a b-value of {1000 * _HIGH_B:.0f} s/mm², too few"
        if b.max() < _HIGH_B:
            lack = f"The highest b-value is {1000 * b.max():.0f} s/mm², too low"
        yield Finding(
            "no-high-b",
            f"{lack} to separate crossing fibres well: do not trust the number of fibres or their "
            "values where they cross.",
        )
    if count < _DIRECTIONS:
        yield Finding(
            "few-directions",
            f"The protocol has only {count} directions, and crossing fibres need {_DIRECTIONS} or "
            "more: do not trust the ODF or the fibre maps.",
        )
    if count < _TENSOR_DIRECTIONS:
        text = f"With fewer than {_TENSOR_DIRECTIONS} directions, do not trust fa."
        yield Finding("few-directions", text, ["fa"], models=())


def _count_directions(axes: np.ndarray) -> int:
    """How many axes lie over 5° from each other, counted no further than is enough."""
    count = 0
    while len(axes) and count < _DIRECTIONS:
        axes, count = axes[np.abs(axes @ axes[0]) < np.cos(np.radians(5))], count + 1
    return count


def _relaxation_caveats(
    acquisition: Acquisition, dimensions: Dimensions, information: Information
) -> Iterator[Finding]:
    """Over a narrow span, a small error of the gain passes for relaxation, whatever the noise."""
    te = np.zeros(len(acquisition)) if acquisition.te is None else acquisition.te
    recovered = recovery(acquisition, 1.0, Pulses(can_be_spin_echo(acquisition)))
    lacks = {}
    if np.ptp(te) < _TE_SPAN - 1e-9:
        lacks["r2"] = (
            f"The echo times span only {1000 * np.ptp(te):.3g} ms, and a precise T2 needs "
            f"{1000 * _TE_SPAN:g}"
        )
    if np.ptp(recovered) < _RECOVERY_SPAN:
        lacks["r1"] = f"TR and TI vary the signal by only {np.ptp(recovered):.0%} at a T1 of 1 s"
    for rate in dimensions._replace(frequency=False).names:
        time, times = f"t{rate[1]}", _TIMES[f"t{rate[1]}"]
        if rate not in lacks and (share := information.of_rate(rate)) < RECOVERED:
            shown = _shown(share, time.upper())
            lacks[rate] = f"Too few volumes of a like b-value differ in their {times} ({shown})"
        if rate in lacks:
            text = f"{lacks[rate]}: do not trust the {rate} and {time} maps, nor s0."
            yield Finding("narrow-times", text, [time.upper(), "s0"])
        if information.of_spread(rate) < RECOVERED:
            yield Finding(
                "two-times",
                f"With only two values of the {times}, or others that add too little, the spread "
                f"of {rate.upper()} within a voxel is not determined, and it biases the voxel's "
                f"maps: do not trust var{rate}, and expect bias in the dtd maps of s0, {rate}, "
                f"{time} and the bin fractions.",
                [time.upper(), "s0", "fractions"],
            )
    yield from _unfitted_rates(acquisition, dimensions)


def _confounds(protocol: Protocol) -> list[Finding]:
    """A fibre's T2 or T1 that cannot be told from its diffusion."""
    if not any(protocol.dimensions.rates):
        return []
    caveats = []
    for name, share in ProtocolResolution(protocol).fibre_rate_shares().items():
        if share < RECOVERED:
            text = (
                f"The {_TIMES[name]} hardly varies among volumes that have a direction and a like "
                f"b-value, so a fibre's {name.upper()} cannot be told from its diffusion: do not "
                f"trust the fibres' r{name[1]}, {name}, diffusivities and fractions, nor their "
                "intervals. To measure them, acquire some shell at two such times, well apart."
            )
            affected = name.upper(), "diso", "ddelta2", "daxon", "faxon", "weight"
            caveats.append(Finding("confounded-rate", text, affected))
    return caveats


def _unfitted_rates(acquisition: Acquisition, dimensions: Dimensions) -> list[Finding]:
    """Times that weight the signal while their rate is not fitted."""
    te = np.zeros(len(acquisition)) if acquisition.te is None else acquisition.te
    recovered = recovery(acquisition, 1 / _T1, Pulses(can_be_spin_echo(acquisition)))
    texts = []
    if not dimensions.r2 and (span := -np.expm1(-np.ptp(te) / _T2)) > _UNMODELLED:
        texts.append(
            f"The echo time varies the signal of tissue by about {span:.0%}, but R2 is not fitted: "
            "there are no r2 or t2 maps, and the others may be biased."
        )
    if not dimensions.r1 and (span := np.ptp(recovered)) > _UNMODELLED:
        texts.append(
            f"The time for recovery varies the signal of tissue by about {span:.0%}, but R1 is not "
            "fitted: there are no r1 or t1 maps, and the others may be biased."
        )
        if dimensions.r2 and recovered.min() > 0:
            slope = np.polyfit(te, np.log(recovered), 1)[0]  # what passes for less R2
            if abs(error := 1 / max(1 - slope * _T2, 0.1) - 1) >= _NEGLIGIBLE:
                texts[-1] += (
                    f" As it changes with the echo time, a T2 of {1000 * _T2:g} ms is off by about "
                    f"{error:+.0%} at a T1 of {_T1:g} s, which its intervals do not include."
                )
                if np.ptp(recovery(acquisition, 1 / _T1)) > 0:
                    texts[-1] += " --dimensions r2r1 (dimensions in Python) allows for that."
    return [Finding("unfitted-rate", text) for text in texts]


def check_unknown_b1(protocol: Protocol, option: str) -> list[Finding]:
    """For real pulses without a map of B1, which ``option`` would give."""
    if not protocol.pulses.real:
        return []
    resolution = ProtocolResolution(protocol)
    low, high = (resolution.t1_bias(1 + sign * _B1_ERROR) for sign in (-1, 1))
    if max(abs(low), abs(high)) < _NEGLIGIBLE:
        return []
    text = (
        "The transmit field B1 is unknown, and is taken as nominal. Where it is "
        f"{_B1_ERROR:.0%} lower or higher, as in parts of a head at 3 T, T1 is off by about "
        f"{low:+.0%} or {high:+.0%}, which its intervals do not include. Give {option}."
    )
    return [Finding("unknown-b1", text)]


def check_inversion(
    protocol: Protocol, signals: np.ndarray, efficiency: np.ndarray
) -> list[Finding]:
    """Whether a weaker inversion and another T1 explain the recovery as well as the fit's do.

    The prior and the search keep the ``efficiency`` (voxels,) near a good pulse's. And magnitudes
    lose the sign that would tell such a pulse from a saturation.
    """
    brightness = np.where(np.isfinite(signals), np.abs(signals), 0).mean(axis=1)
    brighter = np.flatnonzero((brightness >= np.median(brightness)) & (brightness > 0))
    if not len(brighter):
        return []
    rows = brighter[:: -(-len(brighter) // _MOST_VOXELS)]
    costs = _recovery_costs(protocol, signals[rows].astype(float))
    rates, costs = _RATES[costs.argmin(axis=2)], costs.min(axis=2)
    each, used = np.arange(len(rows)), efficiency[rows]
    taken = np.abs(_EFFICIENCIES - used[:, None]).argmin(axis=1)
    weaker = np.maximum(used - _WEAKER, EFFICIENCY_RANGE[0])[:, None] > _EFFICIENCIES
    other = np.where(weaker, costs, np.inf).argmin(axis=1)
    error = np.median(rates[each, other] / rates[each, taken]) - 1
    if np.median(costs[each, other] - costs[each, taken]) > 1 or abs(error) < _T1_ERROR:
        return []
    text = (
        f"The fit takes the inversion's efficiency for {np.median(used):.2f}, but one of "
        f"{np.median(_EFFICIENCIES[other]):.2f} explains the signal as well or better (0 is a "
        f"saturation). T1 would then be off by roughly {error:+.0%}, which its intervals may not "
        "include. If the pulse is a saturation, give its delay as RepetitionTime, with "
        "SaturationRecovery and no InversionTime. Otherwise, check the pulse, and acquire two "
        "inversion times before the signal's null and two after it."
    )
    return [Finding("weak-inversion", text)]


def _recovery_costs(protocol: Protocol, signals: np.ndarray) -> np.ndarray:
    """-2 log likelihood (voxels, efficiencies, rates) of a single T1.

    The volumes of each b, shape and echo time have their own amplitude, and their own scatter,
    which takes in their directions.
    """
    acquisition = protocol.acquisition
    _, firsts, sets = np.unique(acquisition.time_sets, return_index=True, return_inverse=True)
    few = protocol.select(firsts)
    curves = np.vstack([few.with_pulses(efficiency=e).recovery(_RATES) for e in _EFFICIENCIES])
    signals = np.where(measured := np.isfinite(signals), signals, 0)
    signals = signals / np.abs(signals).max(axis=1, keepdims=True)
    signed = signals.min(axis=1, keepdims=True) < -_NOISE_REACH
    groups, costs = Acquisition(acquisition.btensors, acquisition.te).shells, np.zeros(())
    for group in range(groups.max() + 1):
        own, present = signals[:, groups == group], measured[:, groups == group]
        if len(np.unique(sets[groups == group])) > 1:
            members = np.eye(len(firsts))[sets[groups == group]]
            along = np.where(signed, own @ members @ curves.T, abs(own) @ members @ abs(curves.T))
            fitted = along**2 / (present @ members @ curves.T**2 + 1e-30)
            left = np.sum(own**2, axis=1, keepdims=True) - fitted
            count = np.maximum(present.sum(axis=1, keepdims=True), 1)
            costs = costs + (count - 1) * np.log(left + count * _UNMODELLED**2)
    costs = np.broadcast_to(costs, (len(signals), len(curves)))
    return costs.reshape(len(signals), len(_EFFICIENCIES), len(_RATES))


def check_frequencies(
    acquisition: Acquisition, hertz: np.ndarray, dimensions: Dimensions | None = None
) -> list[Finding]:
    """``hertz`` (n,) is each waveform's typical frequency or NaN, for want of spectra.

    Without ``dimensions``, the protocol chooses them.
    """
    hertz = hertz if acquisition.spectra is None else acquisition.rms_frequency
    if not len(known := hertz[(acquisition.b > LOW_B) & np.isfinite(hertz)]):
        return []
    dimensions, caveats = dimensions or choose_dimensions(acquisition)[0], []
    if is_wide(np.array([known.min(), known.max()])) and not dimensions.frequency:
        fix = "Import their spectra, or fit" if acquisition.spectra is None else "Fit D(ω), or"
        text = (
            f"The waveforms differ in frequency content, from {known.min():.0f} to "
            f"{known.max():.0f} Hz, but are fitted as if diffusion did not depend on frequency. "
            "Where it is restricted, that biases diffusivities, shapes and fractions, and can bias "
            f"relaxation. {fix} waveforms of like frequency together."
        )
        caveats.append(Finding("mixed-frequencies", text))
    information = Information(
        Protocol.nominal(acquisition, dimensions, can_be_spin_echo(acquisition))
    )
    share = information.of_anisotropy(np.nan_to_num(hertz, nan=np.median(known)))
    if share < RECOVERED <= information.of_anisotropy():
        text = (
            "The shape of the b-tensor and the frequency of the waveform change together, so "
            "anisotropy cannot be told from restriction, and round cells can pass for thin ones: "
            "do not trust ufa, mka, mki, ddelta2, faxon, dperp, the slopes or the thin and thick "
            "bins. To tell them apart, acquire one shape at two frequencies, or two shapes at one."
        )
        caveats.append(Finding("confounded-shape", text))
    return caveats


def check_band(protocol: Protocol, frequencies: tuple[float, ...]) -> list[Finding]:
    """Whether the waveforms show D(ω), and do so at the ``frequencies`` that the settings state."""
    if not protocol.dimensions.frequency:
        text = (
            "The frequencies that were given have no effect, as D(ω) is not fitted. That needs "
            "spectra, and waveforms that differ enough or --frequency-dependence on."
        )
        return [Finding("option-unused", text)] * bool(frequencies)
    (low, high), caveats = frequency_band(protocol.acquisition), []
    places = np.interp(protocol.acquisition.rms_frequency, (low, high), (0, 1))
    if (share := Information(protocol).of_rise(places)) < RECOVERED:
        text = (
            "Too few strongly weighted volumes of like times differ in frequency "
            f"({_shown(share, 'Diso with frequency')}): do not trust the slopes."
        )
        caveats.append(Finding("narrow-frequencies", text))
    for place, hertz in enumerate(frequencies):
        if not low / _BEYOND <= hertz <= high * _BEYOND:
            text = (
                f"The waveforms span {low:g} to {high:g} Hz, so diffusion at {hertz:g} Hz is an "
                "extrapolation. Choose frequencies within that band."
            )
            of_maps = () if place else ("Diso", "shape", "fa", "microscopic", "fractions")
            caveats.append(Finding("narrow-frequencies", text, ["slope", "walls", *of_maps]))
    return caveats


def pulse_notes(protocol: Protocol) -> list[Finding]:
    text = (
        "T1 follows the paper's equation, for ideal pulses that leave all of TR for recovery. "
        "On a scanner, the echo, an unknown B1 and an inversion of unknown efficiency can each "
        "move it by a tenth or more, which its intervals do not include."
    )
    return [Finding("ideal-pulses", text)] * (protocol.dimensions.r1 and not protocol.pulses.real)


def prior_notes(protocol: Protocol) -> list[Finding]:
    """The values of the tissue model that the protocol leaves to its prior, alone or in crossings.

    Most protocols leave some, so these belong in sidecars and reports, and are no warnings.
    """
    alone, crossing = (ProtocolResolution(protocol, count).shares_recovered() for count in (1, 2))
    caveats = []
    for name in alone:
        where, share = "", alone[name]
        if share >= RECOVERED:
            where, share = "Where fibres cross, ", crossing[name]
        if share < RECOVERED:
            what = QUANTITIES[name].text if name == "efficiency" else name
            text = (
                f"{where}{'t' if where else 'T'}he protocol leaves {what} mostly to the prior: at "
                f"an SNR of {SNR} in the unweighted image, the map shows about {share:.0%} of a "
                "change in it. "
            )
            if name == "efficiency":
                text += "T1 rests on that, and only the fibres' intervals allow for it."
                caveats.append(Finding("prior", text, [name, "T1"]))
            else:
                caveats.append(
                    Finding("prior", f"{text}Read it with its interval.", [name], ["sm"])
                )
    return caveats


def pooling_notes(shown: Mapping[str, float], grey: Mapping[str, Any]) -> list[Finding]:
    """From the data's median share in each pooled value, and from which grey matter was taken."""
    caveats = [
        Finding(
            "prior",
            f"The scan leaves the pooled {name} mostly to the prior: at the median, it shows about "
            f"{share:.0%} of a change in it. Read it with its interval.",
            [name],
            ["pooled"],
        )
        for name, share in shown.items()
        if share < RECOVERED
    ]
    text = (
        f"The mask holds fewer than {FEWEST_GREY_VOXELS} voxels of pure grey matter, so its signal "
        "is left to the prior. Grey matter within a bundle then reads in part as a loss of axons. "
        "Fit with a mask that takes in the cortex."
    )
    return caveats + [Finding("no-grey-matter", text)] * (grey["source"] == "prior")
