"""The stages of preprocessing that work on each image as it was acquired: denoise and gibbs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bids_mcdpc.checks.gains import noise_levels, unlike_noise
from bids_mcdpc.core.findings import Finding
from bids_mcdpc.io.bids.scan import (
    Series,
    brightness,
    iter_series,
    read_phase,
    slice_axis,
    stated_slice_axis,
)
from bids_mcdpc.io.images import VolumeFile, same_grid, to_grid
from bids_mcdpc.numerics.parallel import in_order
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.pipeline.job import Job
from bids_mcdpc.preproc.denoise import (
    Denoised,
    brightest_voxels,
    denoise,
    interleaved,
    keeps_signal,
    not_raw,
    real_part,
    subsets,
)
from bids_mcdpc.preproc.mppca import patch_shape
from bids_mcdpc.preproc.ringing import (
    LEAST_WIDTH,
    PROBED_SLICES,
    PROBED_VOLUMES,
    Reconstruction,
    examine,
    unring,
)
from bids_mcdpc.preproc.zero_filling import Lattice, Sampling, find_sampling, sort_by_matrix

_MOST_BURIED = 0.4
_NO_PLANE = (
    "Gibbs ringing was not removed from {}, and slices that lost signal may be missed: its header, "
    "sidecar and grid do not tell the plane of the slices, or disagree on it. Give the "
    'SliceEncodingDirection ("i", "j" or "k") of the image as it is stored, and the same dim_info.'
)


class Step(NamedTuple):
    """What a step of preprocessing found, facts about its parts that ran, and arrays to draw."""

    found: Any
    facts: dict[str, dict[str, Any]]
    figures: dict[str, np.ndarray]


@dataclass(frozen=True)
class Acquired:
    """An image between the steps. If it was zero-filled, it is held at its acquired voxels.

    ``interpolated`` is whether it was found not to be raw. ``noise`` holds the maps of denoising.
    """

    stack: VolumeFile
    lattice: Lattice
    interpolated: bool = False
    noise: dict[str, np.ndarray] = field(default_factory=dict)


def images_of(job: Job) -> list[Series]:
    """The scan's series, and then the fieldmaps that are used."""
    scan = job.scan
    return [*scan.series, *(scan.fieldmaps if scan.fields and job.wants("fieldmaps") else ())]


def _as_it_came(image: Series, path: Path, interpolated: bool) -> Acquired:
    stack = VolumeFile.filled(path, iter_series(image), image.n_volumes)
    return Acquired(stack, Lattice(image.shape, image.shape), interpolated)


def denoise_images(job: Job, folder: Path, findings: list[Finding]) -> Step:
    """MP-PCA and removal of the noise floor, across all series that were acquired on one grid."""
    done, facts = dict[int, Acquired](), dict[str, dict[str, Any]]()
    wanted = any(map(job.wants, ("denoise", "rician", "gibbs")))
    for pool in _pools(job.scan.series if wanted else ()):
        found, levels, own = _denoise(job, pool, findings)
        for (index, image, part), level in zip(pool, levels, strict=True):
            done[index] = _keep(pool, image, part, found, level, folder / f"image-{index}.npy")
        if 2 * pool.data.shape[3] >= len(job.scan.acquisition) or not facts:
            facts |= own
        del pool, found
    filled = [done[index].lattice for index in sorted(done) if done[index].lattice.zero_filled]
    for index, image in enumerate(images_of(job)):
        if index not in done:  # it may be zero-filled too
            alike = any(sorted(lattice.stored) == sorted(image.shape) for lattice in filled)
            done[index] = _as_it_came(image, folder / f"image-{index}.npy", alike)
    if filled:
        facts = {"zero_filling": {"stored": filled[0].stored, "acquired": filled[0].shape}} | facts
    return Step([done[index] for index in sorted(done)], facts, {})


class _SharedGrid:
    """Series on one grid, by their indices. ``data`` joins them in the axis order of the first."""

    def __init__(self, series: dict[int, Series]) -> None:
        self.indices, self.series = list(series), list(series.values())
        self.first, ends = self.series[0], np.cumsum([s.n_volumes for s in self.series])
        self.parts = [slice(e - s.n_volumes, e) for s, e in zip(self.series, ends, strict=True)]
        self.sampling = Sampling(Lattice(self.first.shape, self.first.shape))
        self.data = np.empty((*self.first.shape, ends[-1]), np.float32)
        self.read()

    def __iter__(self) -> Iterator[tuple[int, Series, slice]]:
        return zip(self.indices, self.series, self.parts, strict=True)

    def own(self, array: np.ndarray, image: Series) -> np.ndarray:
        """A view in the axis order of one of the series."""
        return to_grid(array, self.first.affine, image.affine)

    def own_sampling(self, image: Series) -> Sampling:
        axes = np.rint(np.linalg.solve(image.affine, self.first.affine)[:3, :3]).astype(int)
        lattice, strides, raw = self.sampling
        return Sampling(lattice.turned(axes), tuple((np.abs(axes) @ strides).tolist()), raw)

    def read(self) -> None:
        for _, image, part in self:
            view, lattice = self.own(self.data[..., part], image), self.own_sampling(image).lattice
            for number, volume in enumerate(iter_series(image)):
                view[..., number] = lattice.sample(volume)

    def make_real(self, findings: list[Finding]) -> bool:
        """Turn the data into real-valued ones, if phase images allow that."""
        if not any(image.phase for image in self.series):
            return False
        if not all(image.phase for image in self.series):
            reason = "some series lack one"
        elif any(image.acquisition.ti is not None for image in self.series):
            reason = "after an inversion pulse the phase holds the sign of each tissue"
        elif rough := next((i for _, i, part in self if not self._rotate(i, part)), None):
            reason = f"the phase of {rough.path.name} is too rough to be removed"
            self.read()
        else:
            return True
        findings.append(Finding("phase-unused", f"The phase images were not used: {reason}."))
        return False

    def _rotate(self, image: Series, part: slice) -> bool:
        view, phase, axis = (
            self.own(self.data[..., part], image),
            read_phase(image),
            slice_axis(image),
        )
        lattice, strides, _ = self.own_sampling(image)
        magnitudes = view[bright := brightest_voxels(view)]
        for number, volume in enumerate(iter_series(image)):
            magnitude, angle = volume, phase[..., number]
            if lattice.zero_filled:
                signal = lattice.sample(volume * np.exp(1j * angle))
                magnitude, angle = np.abs(signal), np.nan_to_num(np.angle(signal))
            for subset in subsets(strides):
                view[..., number][subset] = real_part(magnitude[subset], angle[subset], axis)
        return keeps_signal(magnitudes, view[bright])


def _pools(series: Sequence[Series]) -> Iterator[_SharedGrid]:
    """The series that share a grid and an acquired matrix, read one set at a time."""
    grids: dict[int, dict[int, Series]] = {}
    for index, image in enumerate(series):
        same = (same_grid(s.shape, s.affine, image.shape, image.affine) for s in series)
        grids.setdefault(list(same).index(True), {})[index] = image
    for members in grids.values():
        pool, items = _SharedGrid(members), list(members.items())
        sets = sort_by_matrix([pool.data[..., part] for part in pool.parts])
        if len(sets) == 1:
            yield pool
        del pool
        if len(sets) > 1:
            yield from (_SharedGrid(dict(items[i] for i in chosen)) for chosen in sets)


def _denoise(
    job: Job, pool: _SharedGrid, findings: list[Finding]
) -> tuple[Denoised, np.ndarray, dict[str, dict[str, Any]]]:
    """Also returns each series' level of noise, by which it was divided, and the facts."""
    smooth, debias, facts = job.wants("denoise"), job.wants("rician"), dict[str, dict[str, Any]]()
    pool.sampling, pool.data = find_sampling(pool.data)
    data, strides = pool.data, pool.sampling.strides
    real = debias and pool.make_real(findings)
    found, levels, some = Denoised(data), np.ones(len(pool.parts)), data[subsets(strides)[0]]
    if not (pool.sampling.raw or real) and (smooth or debias):
        found = not_raw(data, "their noise lacks the finest scales")
    elif smooth or debias:
        levels = noise_levels(some, pool.parts)
        for part, level in zip(pool.parts, levels, strict=True):
            if level != 1:
                data[..., part] /= level  # MP-PCA needs one level of noise
        acquisition = Acquisition.joined([image.acquisition for image in pool.series])
        how = {"smooth": smooth, "debias": debias, "real": real, "threads": job.threads}
        found = interleaved(partial(denoise, acquisition=acquisition, **how), data, strides)  # type: ignore[arg-type]
    for image, level in zip(pool.series, levels, strict=True):
        if level != 1 and found.sigma is not None:
            findings.append(unlike_noise(image.path.name, level))
    findings += [Finding("noise-uncorrected", note) for note in found.notes]
    if found.buried > _MOST_BURIED:
        text = (
            f"{found.buried:.0%} of the signals are under half as high as the noise floor of the "
            "coils. It cannot be removed precisely enough for them, and T2 may be off by a tenth "
            "or more. Export the scan with an adaptive or SENSE combination of coils."
        )
        findings.append(Finding("noise-floor", text))
    if found.rank is not None:
        facts["denoise"] = {"method": "MP-PCA", "patch": patch_shape(some.shape)}
        facts["denoise"] |= {"strides": strides} if max(strides) > 1 else {}
    if debias and found.unbiased:
        method = "phase" if real else "none needed" if found.notes else "method of moments"
        facts["rician"] = {"method": method}
    return found, levels, facts


def _keep(
    pool: _SharedGrid, image: Series, part: slice, found: Denoised, level: float, path: Path
) -> Acquired:
    if found.interpolated:
        return _as_it_came(image, path, True)
    volumes = np.moveaxis(pool.own(found.data[..., part], image), 3, 0)
    stack = VolumeFile.filled(path, (v * np.float32(level) for v in volumes), image.n_volumes)
    (lattice, strides, _), noise = pool.own_sampling(image), {}
    if found.sigma is not None and found.noise is not None:
        maps = {"sigma": found.sigma * level, "noise": found.noise * level}
        more = {"rank": found.rank, "channels": found.channels}
        noise = {name: pool.own(m, image) for name, m in (maps | more).items() if m is not None}
        if lattice.zero_filled or max(strides) > 1:
            noise["strides"] = np.array(strides)
    whole = Lattice(image.shape, image.shape)
    return Acquired(stack, lattice if lattice.zero_filled else whole, False, noise)


def unring_images(job: Job, folder: Path, findings: list[Finding]) -> Step:
    """Remove Gibbs ringing, before any interpolation. Images acquired alike are treated alike."""
    before, images = job.made("denoise").found, images_of(job)
    step, pools = Step(after := list(before), {}, {}), dict[tuple, list[int]]()
    axes = [stated_slice_axis(image) for image in images]
    for index, image in enumerate(images if job.wants("gibbs") else ()):
        key = before[index].lattice, axes[index], image.pe_axis, _partial_fourier(image)
        pools.setdefault(key, []).append(index)
    for (lattice, axis, *_), pool in pools.items():
        name = images[pool[0]].path.name
        if any(before[index].interpolated for index in pool):
            continue
        if axis is None:
            if np.sort(lattice.shape)[1] >= LEAST_WIDTH:
                findings.append(Finding("ringing-uncorrected", _NO_PLANE.format(name)))
            continue
        found = _examine([images[index] for index in pool], lattice, axis)
        if found.filtered:
            text = f"Gibbs ringing was not removed from {name}: {found.filtered}."
            findings.append(Finding("ringing-uncorrected", text))
        if not found.rings:
            continue
        remove = partial(unring, slice_axis=axis, zero_filling=found.zero_filling)
        for index in pool:
            volumes, path = in_order(remove, before[index].stack, job.threads), f"image-{index}.npy"
            stack = VolumeFile.filled(folder / path, volumes, images[index].n_volumes)
            after[index] = replace(before[index], stack=stack)
        if pool[0] < len(job.scan.series):
            facts = {"method": "subvoxel shifts", "partial_fourier": bool(found.zero_filling)}
            step.facts.setdefault("gibbs", facts)
        if pool[0] == 0:
            shown = int(np.argmax([brightness(volume) for volume in before[0].stack]))
            step.figures["ringing"] = np.stack(
                [own[0].stack.read(shown) for own in (before, after)]
            )
    return step


def _partial_fourier(image: Series) -> float | None:
    stated = image.metadata.get("PartialFourier")
    return float(stated) if isinstance(stated, int | float) else None


def _examine(images: Sequence[Series], lattice: Lattice, axis: int) -> Reconstruction:
    """From the middle slices of some raw volumes, which still have their noise."""
    first, total = images[0], sum(image.n_volumes for image in images)
    stride = -(-total // PROBED_VOLUMES)
    start = max((lattice.shape[axis] - PROBED_SLICES) // 2, 0)
    volumes = (volume for image in images for volume in iter_series(image))
    slabs = [
        np.moveaxis(lattice.sample(volume), axis, 2)[..., start : start + PROBED_SLICES].copy()
        for index, volume in enumerate(volumes)
        if index % stride == 0
    ]
    pe_axis = None if first.pe_axis is None else first.pe_axis - (first.pe_axis > axis)
    return examine(np.stack(slabs, axis=3), pe_axis, _partial_fourier(first))
