"""The maps that a protocol is too poor for, or leaves to the prior."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bids_mcdpc.core.findings import Finding
from bids_mcdpc.core.quantities import QUANTITIES
from bids_mcdpc.method.pooling.fit_state import FEWEST_GREY_VOXELS
from bids_mcdpc.method.tissue.signal import SNR, ProtocolResolution
from bids_mcdpc.physics.acquisition import Acquisition, shape_name
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.physics.relaxation import Dimensions, Pulses, can_be_spin_echo, recovery

_LOW_B, _HIGH_B = 0.3, 1.3  # ms/µm²
_SHELL_RATIO = 1.25  # b-values closer than this tell no more than one does
_SHAPE_SPAN = 0.3
_DIRECTIONS, _TENSOR_DIRECTIONS = 24, 6
_TE_SPAN, _RECOVERY_SPAN = 0.02, 0.25
_ALIKE_HZ, _ALIKE_SHARE = 10, 0.2  # waveforms whose frequencies lie within either are alike
_RECOVERED = 0.5  # of a change in a value; with less, the prior decides more than the data do
_B1_ERROR = 0.2  # by about this much the transmit field varies over a head at 3 T
_NEGLIGIBLE = 0.02  # of T1 or T2
_UNMODELLED = 0.02  # of the signal
_T1, _T2 = 1.0, 0.08  # s, of typical tissue


def check_protocol(acquisition: Acquisition, dimensions: Dimensions) -> list[Finding]:
    """The caveats that follow from the b-tensors and times alone."""
    return [
        *_diffusion_caveats(acquisition),
        *_relaxation_caveats(acquisition, dimensions),
        *_confounds(Protocol.nominal(acquisition, dimensions, can_be_spin_echo(acquisition))),
    ]


def _diffusion_caveats(acquisition: Acquisition) -> Iterator[Finding]:
    b, shapes = acquisition.b, acquisition.bdelta
    weighted = b > _LOW_B
    if not weighted.any() or b.max() < _SHELL_RATIO * b[weighted].min():
        yield Finding(
            "one-shell",
            "The protocol has only one shell, which does not determine a distribution of "
            "diffusivities: do not trust diso, ddelta2, their variances, ufa, mki, mka, the bin "
            "fractions or the fibres' weights.",
        )
    if weighted.any() and np.ptp(shapes[weighted]) < _SHAPE_SPAN:
        shape = shape_name(shapes[weighted].mean())
        assumed = " A series without BDelta or BTensor counts as linear." * (shape == "linear")
        yield Finding(
            "one-shape",
            f"The protocol has only {shape} encoding, which cannot tell anisotropy from a spread "
            "of diffusivities: do not trust ufa, mki, mka, ddelta2, vardiso, the thin and thick "
            f"bins or the fibres' weights.{assumed}",
        )
    if b.min() > _LOW_B:
        yield Finding(
            "no-low-b",
            f"The lowest b-value is {1000 * b.min():.0f} s/mm², so fast diffusion is hardly seen: "
            "do not trust s0, diso, fa, ufa, mki, mka, the bin fractions or the fibres' weights.",
        )
    if b.max() < _HIGH_B:
        yield Finding(
            "no-high-b",
            f"The highest b-value is {1000 * b.max():.0f} s/mm², too low to separate crossing "
            "fibres well: do not trust the number of fibres or their values where they cross.",
        )
    if (count := _count_directions(acquisition)) < _DIRECTIONS:
        yield Finding(
            "few-directions",
            f"The protocol has only {count} directions, and crossing fibres need {_DIRECTIONS} or "
            "more: do not trust the ODF or the fibre maps.",
        )
    if count < _TENSOR_DIRECTIONS:
        text = f"With fewer than {_TENSOR_DIRECTIONS} directions, do not trust fa."
        yield Finding("few-directions", text, ["fa"], models=())


def _relaxation_caveats(acquisition: Acquisition, dimensions: Dimensions) -> Iterator[Finding]:
    te = np.zeros(len(acquisition)) if acquisition.te is None else acquisition.te
    recovered = recovery(acquisition, 1.0, Pulses(can_be_spin_echo(acquisition)))
    if dimensions.r2 and np.ptp(te) < _TE_SPAN - 1e-9:
        yield Finding(
            "narrow-times",
            f"The echo times span only {1000 * np.ptp(te):.3g} ms, and a precise T2 needs "
            f"{1000 * _TE_SPAN:g}: do not trust the r2 and t2 maps, nor s0.",
            ["T2", "s0"],
        )
    if dimensions.r1 and np.ptp(recovered) < _RECOVERY_SPAN:
        yield Finding(
            "narrow-times",
            f"TR and TI vary the signal by only {np.ptp(recovered):.0%} at a T1 of 1 s: do not "
            "trust the r1 and t1 maps, nor s0.",
            ["T1", "s0"],
        )
    yield from _unfitted_rates(acquisition, dimensions)
    if dimensions.r2:
        yield from _two_value_caveats(2, "echo time", np.exp(-(te - te.min()) / 0.08))
    if dimensions.r1:
        yield from _two_value_caveats(1, "repetition or inversion time", recovered)


def _two_value_caveats(index: int, times: str, weighting: np.ndarray) -> Iterator[Finding]:
    """``weighting`` (n,) is the relative signal of typical tissue."""
    steps = np.round(10 * (weighting - weighting.min()) / max(np.ptp(weighting), 1e-12))
    if len(np.unique(steps)) == 2:
        yield Finding(
            "two-times",
            f"With only two values of the {times}, the spread of R{index} within a voxel is not "
            f"determined, and it biases the voxel's maps: do not trust varr{index}, and expect "
            f"bias in the dtd maps of s0, r{index}, t{index} and the bin fractions.",
            [f"T{index}", "s0", "fractions"],
        )


def _directed(acquisition: Acquisition) -> np.ndarray:
    return acquisition.b * np.abs(acquisition.bdelta) > 0.15


def _count_directions(acquisition: Acquisition) -> int:
    """How many axes lie over 5° from each other, counted no further than is enough."""
    axes, count = acquisition.axes[_directed(acquisition)], 0
    while len(axes) and count < _DIRECTIONS:
        axes, count = axes[np.abs(axes @ axes[0]) < np.cos(np.radians(5))], count + 1
    return count


def _confounds(protocol: Protocol) -> list[Finding]:
    """A fibre's T2 or T1 that cannot be told from its diffusion."""
    if not any(protocol.dimensions):
        return []
    caveats, times = [], {"t2": "echo time", "t1": "repetition or inversion time"}
    for name, share in ProtocolResolution(protocol).fibre_rate_shares().items():
        if share < _RECOVERED:
            text = (
                f"The {times[name]} hardly varies among volumes that have a direction and a like "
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


def check_frequencies(acquisition: Acquisition, hertz: np.ndarray) -> list[Finding]:
    """``hertz`` (n,) is the typical frequency of each volume's waveform, or NaN."""
    hertz = hertz[(acquisition.b > _LOW_B) & np.isfinite(hertz)]
    if not len(hertz) or np.ptp(hertz) < max(_ALIKE_HZ, _ALIKE_SHARE * hertz.min()):
        return []
    text = (
        f"The waveforms differ in frequency content, from {hertz.min():.0f} to {hertz.max():.0f} "
        "Hz, but are fitted as if diffusion did not depend on frequency. Where it is restricted, "
        "that biases diffusivities, shapes and fractions, and can bias relaxation. Fit waveforms "
        "of like frequency together."
    )
    return [Finding("mixed-frequencies", text)]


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
        if share >= _RECOVERED:
            where, share = "Where fibres cross, ", crossing[name]
        if share < _RECOVERED:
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
        if share < _RECOVERED
    ]
    text = (
        f"The mask holds fewer than {FEWEST_GREY_VOXELS} voxels of pure grey matter, so its signal "
        "is left to the prior. Grey matter within a bundle then reads in part as a loss of axons. "
        "Fit with a mask that takes in the cortex."
    )
    return caveats + [Finding("no-grey-matter", text)] * (grey["source"] == "prior")
