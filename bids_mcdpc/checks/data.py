"""The checks of a scan's data before the fit. Each gives findings from what a ``Dwi`` holds."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from bids_mcdpc.checks.gains import check_gains, check_relaxation
from bids_mcdpc.checks.gradient_axes import check_gradient_axes
from bids_mcdpc.checks.noise import check_denoising, check_floor
from bids_mcdpc.checks.stored_values import can_do_without, numbered
from bids_mcdpc.core.axes import AXES
from bids_mcdpc.core.findings import Finding
from bids_mcdpc.method.dwi import Dwi
from bids_mcdpc.physics.acquisition import B_ZERO, Acquisition, shape_name

_COMPARED = 3000  # voxels, in which the series are compared
_MOST_NAMED = 4


def survey(dwi: Dwi) -> tuple[Dwi, np.ndarray]:
    """With its counts and absent volumes; and the indices of the mask's voxels that have signal."""
    asked = np.flatnonzero(dwi.mask.ravel("F"))
    positive, negative, zero, missing = np.zeros((4, len(asked)), bool)
    absent = []
    for index, values in enumerate(dwi.data.at(asked)):
        if not (finite := np.isfinite(values)).any():
            absent.append(index)
            continue
        positive |= finite & (values > 0)
        negative |= finite & (values < 0)
        zero |= values == 0
        missing |= ~finite
    kinds = {
        "no_signal": ~positive,
        "with_missing_values": positive & missing,
        "with_negative_values": positive & negative,
        "with_zeros": positive & zero,
    }
    counts = {"mask": len(asked)} | {name: int(voxels.sum()) for name, voxels in kinds.items()}
    lacking = tuple(absent) if positive.any() else ()  # without a voxel to fit, none lacks any
    return replace(dwi, counts=counts, absent=lacking), asked[positive]


def volumes_by_series(dwi: Dwi, volumes: Sequence[int]) -> str:
    """As in 'a.nii (volumes 3, 8–11), b.nii (volume 0)'."""
    series, places = dwi.series, []
    for index, (name, _) in enumerate(dwi.names):
        first = int(np.argmax(series == index))
        if own := [volume - first for volume in volumes if series[volume] == index]:
            places.append(f"{name} ({numbered(own)})" if name else numbered(own))
    return ", ".join(places)


def check_remaining(dwi: Dwi) -> Iterator[Finding]:
    """Whether the volumes that have values can carry the fit that was planned."""
    if not can_do_without(np.isin(range(len(dwi.acquisition)), dwi.absent), dwi.acquisition):
        yield Finding(
            "too-few-volumes",
            f"There is no signal in {volumes_by_series(dwi, dwi.absent)}: these volumes are blank "
            "or excluded, and the rest are under half of the scan or do not resolve the same "
            "relaxation. Export them again, or remove them; --bids-filter-file leaves out a "
            "series.",
        )


def check_lost_encodings(dwi: Dwi) -> Iterator[Finding]:
    """A time or a shape of which no volume is left, in the whole scan or in some voxels."""
    if not dwi.absent and not dwi.counts["with_missing_values"]:
        return
    groups = list(_encodings(dwi.acquisition))
    seen = np.zeros((len(groups), len(dwi.indices)), bool)
    for index, values in enumerate(dwi.data.at(dwi.indices)):
        seen[[g for g, (_, _, own) in enumerate(groups) if own[index]]] |= np.isfinite(values)
    if gone := [name for (name, _, _), own in zip(groups, seen, strict=True) if not own.any()]:
        text = f"No volume is left of {_some(gone)}, so the fit rests on the others alone."
        yield Finding("lost-encoding", text)
    partly = np.flatnonzero(seen.any(axis=1) & ~seen.all(axis=1))
    if len(partly):
        yield Finding(
            "lost-encoding",
            f"In {np.sum(~seen[partly].all(axis=0))} of the {len(dwi.indices)} voxels, no value is "
            f"left of {_some([groups[g][0] for g in partly])}. Their maps rest on a poorer "
            "protocol than the others', and what it cannot tell comes from the prior.",
            [tag for g in partly for tag in groups[g][1]],
        )


def _encodings(acquisition: Acquisition) -> Iterator[tuple[str, tuple[str, ...], np.ndarray]]:
    """Each time, shape and waveform of several volumes: its name, what it serves, and those."""
    weighted = acquisition.b > B_ZERO
    for axis, times in acquisition.times.items():
        for own in _shared(acquisition.alike_in(axis), np.isfinite(times)):
            name = f"the {AXES[axis].noun} of {1000 * times[own].mean():.5g} ms"
            yield name, AXES[axis].serves, own
    for own in _shared(acquisition.shapes, weighted):
        name = f"the {shape_name(acquisition.bdelta[own].mean())} shape of encoding"
        yield name, ("shape", "microscopic", "faxon"), own
    for own in _shared(acquisition.waveforms, weighted & (acquisition.spectra is not None)):
        yield f"the waveform of {acquisition.rms_frequency[own].mean():.0f} Hz", ("slope",), own


def _shared(labels: np.ndarray, among: np.ndarray) -> Iterator[np.ndarray]:
    groups = (among & (labels == label) for label in np.unique(labels[among]))
    return (own for own in groups if own.sum() > 1)


def _some(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return " or ".join(names[:_MOST_NAMED]) + f" or {more} more" * (more > 0)


def _fitted(dwi: Dwi) -> np.ndarray:
    chosen = np.zeros(dwi.shape, bool)
    chosen[dwi.positions()] = True
    return chosen


def _gradient_axes(dwi: Dwi) -> Iterable[Finding]:
    if dwi.affine is None:
        return []
    return check_gradient_axes(dwi.data.mapped(), _fitted(dwi), dwi.affine, dwi.acquisition)


def _relaxation(dwi: Dwi) -> Iterable[Finding]:
    return check_relaxation(dwi.data.mapped(), _fitted(dwi), dwi.acquisition)


def _noise(dwi: Dwi) -> Iterable[Finding]:
    """Both checks need an image, and a noise map answers them."""
    if dwi.voxel_size is None or dwi.calibration.noise_map is not None:
        return []
    return check_denoising(dwi) or check_floor(dwi)


def _gains(dwi: Dwi) -> Iterable[Finding]:
    where = dwi.indices if dwi.brain is None else np.flatnonzero(dwi.brain.ravel("F"))
    signals = np.column_stack(list(dwi.data.at(where[:: len(where) // _COMPARED + 1])))
    names = [name or "the data" for name, _ in dwi.names]
    return check_gains(signals, dwi.acquisition, dwi.series, names)


CHECKS: tuple[Callable[[Dwi], Iterable[Finding]], ...] = (
    check_lost_encodings,
    _gradient_axes,
    _relaxation,
    _noise,
    _gains,
)
"""What every entry point runs, once the voxels are chosen."""
