"""The step that removes Gibbs ringing: after denoising, before any interpolation."""

import os
import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from nipype.interfaces.base import Directory

from bids_mcdpc.interfaces.preprocessing.step import Step, StepInputs
from bids_mcdpc.io.bids.scan import Series, brightness, iter_series, stated_slice_axis
from bids_mcdpc.io.work.step_files import (
    DistortionGroups,
    Notes,
    interpolated_mark,
    open_stack,
    read_lattice,
    write_figures,
    write_stack,
)
from bids_mcdpc.numerics.parallel import in_order
from bids_mcdpc.preproc.ringing import (
    LEAST_WIDTH,
    PROBED_SLICES,
    PROBED_VOLUMES,
    Reconstruction,
    examine,
    unring,
)
from bids_mcdpc.preproc.zero_filling import Lattice

_NO_PLANE = (
    "Gibbs ringing was not removed from {}, and slices that lost signal may be missed: its header, "
    "sidecar and grid do not tell the plane of the slices, or disagree on it. Give the "
    'SliceEncodingDirection ("i", "j" or "k") of the image as it is stored, and the same dim_info.'
)


class _UnringInputs(StepInputs):
    denoised_dir = Directory(exists=True, mandatory=True, desc="the folder of Denoise")


class Unring(Step):
    """Its folder holds all that Denoise's does. Images acquired alike are treated alike."""

    input_spec = _UnringInputs

    def _run_step(self, layout: DistortionGroups, folder: Path) -> Notes:
        earlier, images = Path(self.inputs.denoised_dir), layout.images
        notes, pools = Notes.read(earlier), dict[tuple, list[int]]()
        lattices = [read_lattice(earlier, index, image) for index, image in enumerate(images)]
        axes = [stated_slice_axis(image) for image in images]
        for index, image in enumerate(images if self._wants("gibbs") else ()):
            key = lattices[index], axes[index], image.pe_axis, _partial_fourier(image)
            pools.setdefault(key, []).append(index)
        for pool in pools.values():
            first, axis = images[pool[0]], axes[pool[0]]
            if any(interpolated_mark(earlier, index).exists() for index in pool):
                continue
            if axis is None:
                if np.sort(lattices[pool[0]].shape)[1] >= LEAST_WIDTH:
                    notes.warnings.append(_NO_PLANE.format(first.path.name))
                continue
            found = _examine([images[index] for index in pool], lattices[pool[0]], axis)
            if found.filtered:
                notes.warnings.append(
                    f"Gibbs ringing was not removed from {first.path.name}: {found.filtered}."
                )
            if not found.rings:
                continue
            step = partial(unring, slice_axis=axis, zero_filling=found.zero_filling)
            for index in pool:
                volumes = in_order(step, open_stack(earlier, index), self.inputs.num_threads)
                write_stack(folder, index, images[index].n_volumes, volumes)
            if pool[0] < len(layout.scan.series):
                facts = {"method": "subvoxel shifts", "partial_fourier": bool(found.zero_filling)}
                notes.steps.setdefault("gibbs", facts)
            if pool[0] == 0:
                before, after = open_stack(earlier, 0), open_stack(folder, 0)
                shown = int(np.argmax([brightness(volume) for volume in before]))
                write_figures(folder, ringing=np.stack([before.read(shown), after.read(shown)]))
        for path in earlier.glob("*.np[yz]"):
            if not (folder / path.name).exists():
                _share(path, folder / path.name)
        return notes


def _share(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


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
