"""The last step of preprocessing: one interpolation, and the prepared scan."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from nibabel.affines import voxel_sizes
from nipype.interfaces.base import Directory, Str

from bids_mcdpc.derivatives.maps import write_confounds, write_fields, write_noise
from bids_mcdpc.interfaces.preprocessing.motion import FieldInputs
from bids_mcdpc.interfaces.preprocessing.step import Step
from bids_mcdpc.io.atomic import remove
from bids_mcdpc.io.bids.scan import Scan
from bids_mcdpc.io.work.prepared import write_prepared
from bids_mcdpc.io.work.step_files import (
    DistortionGroups,
    Notes,
    read_figures,
    read_gains,
    read_motions,
    read_placement,
)
from bids_mcdpc.io.work.volumes import VolumeFile
from bids_mcdpc.preproc.corrected_scan import CorrectedScan, CorrectedSeries, well_covered
from bids_mcdpc.preproc.mask import brain_mask
from bids_mcdpc.preproc.motion import Motion
from bids_mcdpc.preproc.susceptibility import Placement


class _ResampleInputs(FieldInputs):
    fields_dir = Directory(exists=True, mandatory=True, desc="the folder of EstimateFields")
    drift_dir = Directory(exists=True, mandatory=True, desc="the folder of EstimateDrift")
    prepared_dir = Str(mandatory=True, desc="where to write the prepared scan")


class Resample(Step):
    """Apply all transforms and gains at once, and write the scan with its mask and by-products."""

    input_spec = _ResampleInputs

    def _run_step(self, layout: DistortionGroups, folder: Path) -> Notes:
        scan, inputs = layout.scan, self.inputs
        earlier = Path(inputs.images_dir), Path(inputs.motion_dir), Path(inputs.fields_dir)
        drift_dir = Path(inputs.drift_dir)
        notes, gains = Notes.read(*earlier, drift_dir), read_gains(drift_dir)
        placed = read_placement(earlier[2], len(layout.links))
        corrected = _read_corrections(layout, earlier[0], earlier[1], placed)
        file = VolumeFile.create(folder / "data.npy", (*scan.shape, len(scan.acquisition)))
        for index, volume in enumerate(corrected.volumes(inputs.num_threads)):
            file.write(index, volume / gains[index])
        mask, mean = _survey(file, scan, voxel_sizes(scan.affine), notes)
        maps = _noise_maps(corrected, earlier[0])
        table = corrected.confounds() | {"drift_gain": gains}
        _note_motion(table, notes)

        extras = folder / "outputs"
        extras.mkdir(exist_ok=True)
        names = [series.path.name for series in scan.series for _ in range(series.n_volumes)]
        write_confounds(extras, table, names)
        fields = [corrected.on_grid(field) for field in placed.fields if field is not None]
        write_fields(extras, fields, scan.affine)
        images = placed.qc | read_figures(earlier[0])
        qc = {name: corrected.on_grid(image) for name, image in images.items()}
        qc |= {"mean_before": corrected.uncorrected_mean(), "mean_after": mean}
        qc |= read_figures(drift_dir)
        if maps["channels"] is not None and mask.any():
            qc["channels"] = maps["channels"] * mask
            notes.steps["rician"]["channels"] = round(float(np.median(maps["channels"][mask])), 1)
        if maps["sigma"] is not None:
            maps["sigma"] /= gains.mean()
        if maps["noise"] is not None:
            write_noise(extras, maps["noise"], scan.affine)
        denoised = "denoise" in notes.steps
        if denoised and maps["spacing"] is not None and maps["spacing"].max() > 1:
            qc["spacing"] = maps["spacing"]
        write_prepared(
            Path(inputs.prepared_dir),
            file,
            scan.affine,
            corrected.rotated(scan.acquisition),
            mask=mask,
            sigma=maps["sigma"] if denoised else None,
            rank=maps["rank"] if denoised else None,
            warnings=list(dict.fromkeys(notes.warnings)),
            steps=notes.steps,
            outputs={path.name: path for path in extras.iterdir()},
            qc=qc,
        )
        remove(file.path)
        return notes


def _read_corrections(
    layout: DistortionGroups, images_dir: Path, motion_dir: Path, placed: Placement
) -> CorrectedScan:
    groups = layout.groups(images_dir)
    motions = read_motions(motion_dir, len(groups))
    poses, fields = placed.poses, placed.fields
    field_of = {g: f for link, f in zip(layout.links, fields, strict=True) for g in link.targets}
    parts = []
    for index in range(len(layout.scan.series)):
        group, place, own = layout.find(index)
        motion = motions[group]
        motion = Motion(
            motion.transforms[own] @ poses[group], motion.dropout[own], motion.guessed[own]
        )
        parts.append(CorrectedSeries(groups[group].stacks[place], motion, field_of.get(group)))
    return CorrectedScan(parts, layout.scan.shape, layout.scan.affine)


def _noise_maps(corrected: CorrectedScan, images_dir: Path) -> dict[str, np.ndarray | None]:
    paths = [images_dir / f"noise-{index}.npz" for index in range(len(corrected.parts))]
    stored: Sequence[dict] = [dict(np.load(path)) if path.exists() else {} for path in paths]
    names = ("noise", "sigma", "rank", "channels")
    found = {name: corrected.pooled_map([maps.get(name) for maps in stored]) for name in names}
    strides = [maps.get("strides", np.zeros(3)) for maps in stored]
    return found | {"spacing": corrected.spacing(strides)}


def _survey(
    file: VolumeFile, scan: Scan, zooms: np.ndarray, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """The mask and the mean image. Warns of voxels that were out of view."""
    brain, covered = brain_mask(file.mapped(), zooms), well_covered(file.mapped(), scan.acquisition)
    if lost := int(np.sum(brain & ~covered)):
        notes.warnings.append(
            f"{lost} voxels are missing from half of the volumes, or from nearly all with some TE, "
            "TR or TI, as when they are out of view. They are not in the computed mask; within a "
            "mask of your own, do not trust their maps."
        )
    mask = brain & covered
    total, count = np.zeros(scan.shape), np.zeros(scan.shape)
    for volume in file:
        finite = np.isfinite(volume)
        total += np.where(finite, volume, 0)
        count += finite
    return mask, (total / np.maximum(count, 1)).astype(np.float32)


def _note_motion(table: dict[str, np.ndarray], notes: Notes) -> None:
    if "motion" not in notes.steps:
        return
    steps, lost = table["framewise_displacement"][1:], int(table["dropout"].sum())
    notes.steps["motion"] |= {
        "mean_framewise_displacement": float(steps.sum() / max(len(steps), 1)),
        "largest_framewise_displacement": float(steps.max(initial=0)),
        "volumes_with_dropout": lost,
    }
    if lost:
        notes.warnings.append(
            f"{lost} volumes lost signal in {table['dropout_slices'].sum()} slices, which the fit "
            "leaves out. The confounds list them."
        )
    if guessed := int(table["motion_guessed"].sum()):
        notes.warnings.append(
            f"{guessed} volumes have too little signal to be registered, and were given a pose "
            "between those of their neighbours in time."
        )
