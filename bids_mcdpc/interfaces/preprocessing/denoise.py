"""The first step of preprocessing: from the raw images to denoised ones, as they were acquired."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from bids_mcdpc.checks.gains import noise_levels, noise_warning
from bids_mcdpc.interfaces.preprocessing.step import Step
from bids_mcdpc.io.bids.scan import Series, iter_series, join_acquisitions, read_phase, slice_axis
from bids_mcdpc.io.images import same_grid, to_grid
from bids_mcdpc.io.work.step_files import (
    DistortionGroups,
    Notes,
    interpolated_mark,
    read_lattice,
    write_lattice,
    write_stack,
)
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
from bids_mcdpc.preproc.zero_filling import Lattice, Sampling, find_sampling, sort_by_matrix

_MOST_BURIED = 0.4


class _Pool:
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

    def make_real(self, notes: Notes) -> bool:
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
        notes.warnings.append(f"The phase images were not used: {reason}.")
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


class Denoise(Step):
    """MP-PCA and removal of the noise floor, across all series that were acquired on one grid.

    Series that were zero-filled are handed on at their acquired voxels.
    """

    def _run_step(self, layout: DistortionGroups, folder: Path) -> Notes:
        notes, series = Notes(), layout.scan.series
        wanted = any(map(self._wants, ("denoise", "rician", "gibbs")))
        for pool in _pools(series if wanted else ()):
            found = self._run_pool(pool, folder)
            notes.warnings += found.warnings
            if 2 * pool.data.shape[3] >= len(layout.scan.acquisition):
                notes.steps |= found.steps
            elif not notes.steps:
                notes.steps = found.steps
            del pool
        lattices = [read_lattice(folder, index, image) for index, image in enumerate(series)]
        filled = [lattice for lattice in lattices if lattice.zero_filled]
        for index in range(len(series) * wanted, len(layout.images)):
            image = layout.images[index]
            write_stack(folder, index, image.n_volumes, iter_series(image))
            if any(sorted(lattice.stored) == sorted(image.shape) for lattice in filled):
                interpolated_mark(folder, index).touch()  # it may be zero-filled too
        if filled:
            facts = {"stored": filled[0].stored, "acquired": filled[0].shape}
            notes.steps = {"zero_filling": facts} | notes.steps
        return notes

    def _run_pool(self, pool: _Pool, folder: Path) -> Notes:
        notes, smooth, debias = Notes(), self._wants("denoise"), self._wants("rician")
        pool.sampling, pool.data = find_sampling(pool.data)
        data, strides = pool.data, pool.sampling.strides
        real = debias and pool.make_real(notes)
        found, levels, some = Denoised(data), np.ones(len(pool.parts)), data[subsets(strides)[0]]
        if not (pool.sampling.raw or real) and (smooth or debias):
            found = not_raw(data, "their noise lacks the finest scales")
        elif smooth or debias:
            levels = noise_levels(some, pool.parts)
            for part, level in zip(pool.parts, levels, strict=True):
                if level != 1:
                    data[..., part] /= level  # MP-PCA needs one level of noise; it is undone below
            denoiser = partial(
                denoise,
                acquisition=join_acquisitions([image.acquisition for image in pool.series]),
                smooth=smooth,
                debias=debias,
                real=real,
                threads=self.inputs.num_threads,
            )
            found = interleaved(denoiser, data, strides)
        _write(pool, found, levels, folder)
        for image, level in zip(pool.series, levels, strict=True):
            if level != 1 and found.sigma is not None:
                notes.warnings.append(noise_warning(image.path.name, level))
        notes.warnings += found.notes
        if found.buried > _MOST_BURIED:
            notes.warnings.append(
                f"{found.buried:.0%} of the signals are under half as high as the noise floor of "
                "the coils. It cannot be removed precisely enough for them, and T2 may be off by "
                "a tenth or more. Export the scan with an adaptive or SENSE combination of coils."
            )
        if found.rank is not None:
            notes.steps["denoise"] = {"method": "MP-PCA", "patch": patch_shape(some.shape)}
            if max(strides) > 1:
                notes.steps["denoise"]["strides"] = strides
        if debias and found.unbiased:
            how = "phase" if real else "none needed" if found.notes else "method of moments"
            notes.steps["rician"] = {"method": how}
        return notes


def _pools(series: Sequence[Series]) -> Iterator[_Pool]:
    """The series that share a grid and an acquired matrix, read one set at a time."""
    grids: dict[int, dict[int, Series]] = {}
    for index, image in enumerate(series):
        same = (same_grid(s.shape, s.affine, image.shape, image.affine) for s in series)
        grids.setdefault(list(same).index(True), {})[index] = image
    for members in grids.values():
        pool, items = _Pool(members), list(members.items())
        sets = sort_by_matrix([pool.data[..., part] for part in pool.parts])
        if len(sets) == 1:
            yield pool
        del pool
        if len(sets) > 1:
            yield from (_Pool(dict(items[i] for i in chosen)) for chosen in sets)


def _write(pool: _Pool, found: Denoised, levels: np.ndarray, folder: Path) -> None:
    for (index, image, part), level in zip(pool, levels, strict=True):
        if found.interpolated:
            write_stack(folder, index, image.n_volumes, iter_series(image))
            interpolated_mark(folder, index).touch()
            continue
        volumes = np.moveaxis(pool.own(found.data[..., part], image), 3, 0)
        write_stack(folder, index, image.n_volumes, (v * np.float32(level) for v in volumes))
        lattice, strides, _ = pool.own_sampling(image)
        if lattice.zero_filled:
            write_lattice(folder, index, lattice)
        if found.sigma is not None and found.noise is not None:
            maps = {"sigma": found.sigma * level, "noise": found.noise * level}
            more = {"rank": found.rank, "channels": found.channels}
            own = {name: pool.own(m, image) for name, m in (maps | more).items() if m is not None}
            if lattice.zero_filled or max(strides) > 1:
                own["strides"] = np.array(strides)
            np.savez(folder / f"noise-{index}.npz", allow_pickle=False, **own)
