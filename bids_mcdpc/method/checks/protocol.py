"""The maps that a protocol is too poor for."""

from collections.abc import Iterator

import numpy as np

from bids_mcdpc.method.checks.caveats import FIBRES, Caveat, confound_caveats, unfitted_rate_caveats
from bids_mcdpc.method.encoding.acquisition import Acquisition
from bids_mcdpc.method.encoding.dimensions import Dimensions
from bids_mcdpc.method.encoding.protocol import Protocol
from bids_mcdpc.method.encoding.pulses import Pulses, can_be_spin_echo, recovery

LOW_B, _HIGH_B = 0.3, 1.3  # ms/µm²
_SHELL_RATIO = 1.25  # b-values closer than this tell no more than one does
_SHAPE_SPAN = 0.3
_DIRECTIONS, _TENSOR_DIRECTIONS = 24, 6
_TE_SPAN, _RECOVERY_SPAN = 0.02, 0.25

_BINNED = r"\w+(thin|thick)"
_MICROSCOPIC = "ufa|mki|mka"
_DIFFUSION = rf"{_BINNED}|{_MICROSCOPIC}|\w*(diso|ddelta2)\w*|\w+big|weight"


def protocol_caveats(acquisition: Acquisition, dimensions: Dimensions) -> list[Caveat]:
    return [
        *_diffusion_caveats(acquisition),
        *_relaxation_caveats(acquisition, dimensions),
        *confound_caveats(Protocol.nominal(acquisition, dimensions, can_be_spin_echo(acquisition))),
    ]


def shape_name(bdelta: float) -> str:
    names = {1.0: "linear", 0.0: "spherical", -0.5: "planar"}
    return names.get(round(bdelta, 1), f"bΔ {bdelta:.2g}")


def _diffusion_caveats(acquisition: Acquisition) -> Iterator[Caveat]:
    b, shapes = acquisition.b, acquisition.bdelta
    weighted = b > LOW_B
    if not weighted.any() or b.max() < _SHELL_RATIO * b[weighted].min():
        yield Caveat(
            "The protocol has only one shell, which does not determine a distribution of "
            "diffusivities: do not trust diso, ddelta2, their variances, ufa, mki, mka, the bin "
            "fractions or the fibres' weights.",
            _DIFFUSION,
        )
    if weighted.any() and np.ptp(shapes[weighted]) < _SHAPE_SPAN:
        shape = shape_name(shapes[weighted].mean())
        assumed = " A series without BDelta or BTensor counts as linear." * (shape == "linear")
        yield Caveat(
            f"The protocol has only {shape} encoding, which cannot tell anisotropy from a spread "
            "of diffusivities: do not trust ufa, mki, mka, ddelta2, vardiso, the thin and thick "
            f"bins or the fibres' weights.{assumed}",
            rf"{_BINNED}|{_MICROSCOPIC}|\w*ddelta2\w*|(var|cov)diso\w*|weight",
        )
    if b.min() > LOW_B:
        yield Caveat(
            f"The lowest b-value is {1000 * b.min():.0f} s/mm², so fast diffusion is hardly seen: "
            "do not trust s0, diso, fa, ufa, mki, mka, the bin fractions or the fibres' weights.",
            rf"s0|fa|{_MICROSCOPIC}|(var|cov)?diso(r.|ddelta2)?|\w+big|fthin|fthick|weight",
        )
    if b.max() < _HIGH_B:
        yield Caveat(
            f"The highest b-value is {1000 * b.max():.0f} s/mm², too low to separate crossing "
            "fibres well: do not trust the number of fibres or their values where they cross.",
            models=FIBRES,
        )
    if (count := _count_directions(acquisition)) < _DIRECTIONS:
        yield Caveat(
            f"The protocol has only {count} directions, and crossing fibres need {_DIRECTIONS} or "
            "more: do not trust the ODF or the fibre maps.",
            models=FIBRES,
        )
    if count < _TENSOR_DIRECTIONS:
        yield Caveat(f"With fewer than {_TENSOR_DIRECTIONS} directions, do not trust fa.", "fa")


def _relaxation_caveats(acquisition: Acquisition, dimensions: Dimensions) -> Iterator[Caveat]:
    te = np.zeros(len(acquisition)) if acquisition.te is None else acquisition.te
    recovered = recovery(acquisition, 1.0, Pulses(can_be_spin_echo(acquisition)))
    if dimensions.r2 and np.ptp(te) < _TE_SPAN - 1e-9:
        yield Caveat(
            f"The echo times span only {1000 * np.ptp(te):.3g} ms, and a precise T2 needs "
            f"{1000 * _TE_SPAN:g}: do not trust the r2 and t2 maps, nor s0.",
            r"\w*(r2|t2)\w*|s0",
        )
    if dimensions.r1 and np.ptp(recovered) < _RECOVERY_SPAN:
        yield Caveat(
            f"TR and TI vary the signal by only {np.ptp(recovered):.0%} at a T1 of 1 s: do not "
            "trust the r1 and t1 maps, nor s0.",
            r"\w*(r1|t1)\w*|s0",
        )
    yield from unfitted_rate_caveats(acquisition, dimensions)
    if dimensions.r2:
        yield from _two_value_caveats(2, "echo time", np.exp(-(te - te.min()) / 0.08))
    if dimensions.r1:
        yield from _two_value_caveats(1, "repetition or inversion time", recovered)


def _two_value_caveats(index: int, times: str, weighting: np.ndarray) -> Iterator[Caveat]:
    """``weighting`` (n,) is the relative signal of typical tissue."""
    steps = np.round(10 * (weighting - weighting.min()) / max(np.ptp(weighting), 1e-12))
    if len(np.unique(steps)) == 2:
        yield Caveat(
            f"With only two values of the {times}, the spread of R{index} within a voxel is not "
            f"determined, and it biases the voxel's maps: do not trust varr{index}, and expect "
            f"bias in the dtd maps of s0, r{index}, t{index} and the bin fractions.",
            rf"\w*[rt]{index}\w*|s0|f(thin|thick|big)",
            "dtd",
        )


def _directed(acquisition: Acquisition) -> np.ndarray:
    return acquisition.b * np.abs(acquisition.bdelta) > 0.15


def _count_directions(acquisition: Acquisition) -> int:
    """How many axes lie over 5° from each other, counted no further than is enough."""
    axes, count = acquisition.axes[_directed(acquisition)], 0
    while len(axes) and count < _DIRECTIONS:
        axes, count = axes[np.abs(axes @ axes[0]) < np.cos(np.radians(5))], count + 1
    return count
