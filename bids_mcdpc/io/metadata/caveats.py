"""A protocol in words, and the caveats that only its sidecars can show."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bids_mcdpc.checks.protocol import LOW_B, Caveat, shape_name
from bids_mcdpc.io.bids.sidecars import encoding_frequencies
from bids_mcdpc.physics.acquisition import B_ZERO, Acquisition

_ALIKE_HZ, _ALIKE_SHARE = 10, 0.2  # waveforms whose frequencies lie within either are alike


def main_field_caveats(direction: Sequence[float] | None) -> list[Caveat]:
    text = (
        "The direction of the main field in this image's space is unknown, so b0angle holds the "
        "angle to the world's z, which is not that to B0. State MainFieldDirection in the sidecar "
        "or, for QSIPrep's output, give the raw dataset with -d."
    )
    return [Caveat(text, "b0angle")] if direction is None else []


def frequency_caveats(acquisition: Acquisition, fields: Mapping[str, Any]) -> list[Caveat]:
    """``fields`` are sidecar fields of all volumes."""
    hertz = encoding_frequencies(fields, len(acquisition))
    hertz = hertz[(acquisition.b > LOW_B) & np.isfinite(hertz)]
    if not len(hertz) or np.ptp(hertz) < max(_ALIKE_HZ, _ALIKE_SHARE * hertz.min()):
        return []
    text = (
        f"The waveforms differ in frequency content, from {hertz.min():.0f} to {hertz.max():.0f} "
        "Hz, but are fitted as if diffusion did not depend on frequency. Where it is restricted, "
        "that biases diffusivities, shapes and fractions, and can bias relaxation. Fit waveforms "
        "of like frequency together."
    )
    return [Caveat(text)]


def describe_shells(acquisition: Acquisition) -> list[str]:
    """One line for each set of times and shape, with its b-values and their volumes."""
    lines: dict[str, list[str]] = {}
    for label in range(acquisition.shells.max() + 1):
        shell = acquisition.select(acquisition.shells == label)
        times = {"TE": shell.te, "TR": shell.tr, "TI": shell.ti}
        words = [f"{name} {1000 * t.mean():.5g} ms" for name, t in times.items() if t is not None]
        words.append(shape_name(shell.bdelta.mean()) if shell.b.max() > B_ZERO else "unweighted")
        lines.setdefault(", ".join(words), []).append(f"{1000 * shell.b.mean():.0f} ×{len(shell)}")
    return [f"{key}: b = {', '.join(shells)}" for key, shells in lines.items()]


def outline_shells(acquisition: Acquisition, most: int) -> list[str]:
    """The shells in at most so many lines: if need be as ranges, by their times or all in one."""
    if len(lines := describe_shells(acquisition)) <= most:
        return lines
    sets = replace(acquisition, btensors=0 * acquisition.btensors).shells
    sets = sets * (sets.max() < most)
    return [_ranges(acquisition.select(sets == label)) for label in range(sets.max() + 1)]


def _ranges(part: Acquisition) -> str:
    def span(values: np.ndarray, digits: int) -> str:
        ends = np.round([np.nanmin(values), np.nanmax(values)], digits) + 0.0
        return " to ".join(dict.fromkeys(f"{end:g}" for end in ends))

    times = {"TE": part.te, "TR": part.tr, "TI": part.ti}
    words = [f"{name} {span(1000 * t, 1)} ms" for name, t in times.items() if t is not None]
    if (weighted := part.b > B_ZERO).any():
        words.append(f"bΔ {span(part.bdelta[weighted], 2)}")
    return f"{', '.join(words)}: b = {span(1000 * part.b, 0)}, {len(part)} volumes"
