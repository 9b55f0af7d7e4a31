"""An atlas's template laid over a scan. The command does that beside the fit."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bids_mcdpc.derivatives import outputs
from bids_mcdpc.io.atlas import atlas_folder, read_atlas, read_template
from bids_mcdpc.io.images import iter_volumes, read_header
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.pipeline.job import Job
from bids_mcdpc.tracts.atlas import Agreement, Atlas, agreement, volume_of
from bids_mcdpc.tracts.registration import Anatomy, Warp, anatomy_of, fit_affine, fit_warp

_LEAST_FITTED = 0.05  # of the template's brain
_SIZES = (0.3, 2.5)  # likewise; an adult has 0.55 to 0.85 of ICBM's, and a newborn 0.2
_HOPELESS = 40.0  # degrees after the affine transform alone, which no warp mends


class LaidAtlas(NamedTuple):
    atlas: Atlas
    warp: Warp
    anatomy: Anatomy
    agreement: Agreement


def register_atlas(
    source: Path, volumes: Iterable[np.ndarray], acquisition: Acquisition, fitted: np.ndarray,
    affine: np.ndarray, scratch: Path,
) -> LaidAtlas | str:  # fmt: skip
    """The atlas in a folder; or the reason why the scan's size rules that out."""
    template = read_template(source)
    whole = volume_of(template.values > 0, template.affine)
    if (size := volume_of(fitted, affine)) < _LEAST_FITTED * whole:
        return _wrong_size("the fitted voxels fill", size, whole)
    anatomy = anatomy_of(volumes, acquisition, affine)
    if not _SIZES[0] < (size := volume_of(anatomy.brain, affine)) / whole < _SIZES[1]:
        return _wrong_size("what was scanned fills", size, whole)
    atlas = read_atlas(source, scratch)
    warp = Warp(fit_affine(anatomy.anisotropy, anatomy.brain, template))
    if (found := agreement(atlas, warp, anatomy)).angle < _HOPELESS:
        warp = fit_warp(anatomy.anisotropy, template, warp.affine)
        found = agreement(atlas, warp, anatomy)
    return LaidAtlas(atlas, warp, anatomy, found)


def _wrong_size(what: str, volume: float, whole: float) -> str:
    return (
        f"{what} {volume / 1000:.4g} mL, and its template's brain {whole / 1000:.4g} mL. This is a "
        "phantom, a slab, a small mask, or a brain of another size. For an infant or an animal, "
        "give --atlas a template of its own"
    )


def register(job: Job, folder: Path, _: Any) -> LaidAtlas | str | None:
    """The stage. A failure must not cost the maps, so it is left to recur once they are made."""
    dwi, image = job.dwi, job.out / f"{job.record.prefix}_{outputs.PREPROCESSED}.nii.gz"
    with suppress(Exception):
        given = iter_volumes(image), dwi.acquisition, dwi.mask, read_header(image).affine
        return register_atlas(atlas_folder(job.atlas), *given, folder)
    return None
