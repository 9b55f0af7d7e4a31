"""The steps of preprocessing that find where the head is in each volume. They change no image."""

from pathlib import Path

import numpy as np
from nipype.interfaces.base import Directory

from bids_mcdpc.interfaces.preprocessing.step import Step, StepInputs
from bids_mcdpc.io.work.step_files import (
    DistortionGroups,
    Notes,
    read_motions,
    write_motions,
    write_placement,
)
from bids_mcdpc.preproc.motion import Motion, estimate_motion
from bids_mcdpc.preproc.susceptibility import place_groups

_PARALLEL = 0.9  # the cosine from which two directions of phase encoding share an axis
_ACROSS = (
    "These two are encoded along different axes, and a field takes opposite directions along one. "
    "Correct them beforehand and give --preprocessed"
)


class MotionInputs(StepInputs):
    images_dir = Directory(exists=True, mandatory=True, desc="the folder of Unring")


class EstimateMotion(Step):
    """Motion, eddy currents and dropout, within each group of series that are distorted alike."""

    input_spec = MotionInputs

    def _run_step(self, layout: DistortionGroups, folder: Path) -> Notes:
        notes, motions = Notes(), []
        for group in layout.groups(Path(self.inputs.images_dir)):
            motion = Motion.none(group)
            if self._wants("motion"):
                motion, obstacle = estimate_motion(group, self.inputs.num_threads)
                if obstacle:
                    notes.warnings.append(f"Motion was not corrected: {obstacle}.")
                else:
                    notes.steps["motion"] = {"method": "extrapolated references"}
            motions.append(motion)
        write_motions(folder, motions)
        return notes


class FieldInputs(MotionInputs):
    motion_dir = Directory(exists=True, mandatory=True, desc="the folder of EstimateMotion")


class EstimateFields(Step):
    """The off-resonance fields, and the pose of each group relative to the first."""

    input_spec = FieldInputs

    def _run_step(self, layout: DistortionGroups, folder: Path) -> Notes:
        groups = layout.groups(Path(self.inputs.images_dir))
        motions = read_motions(Path(self.inputs.motion_dir), len(groups))
        placed = place_groups(groups, motions, layout.links, self._wants("motion"))
        write_placement(folder, placed)
        notes = Notes(placed.warnings)
        found = [link for link, f in zip(layout.links, placed.fields, strict=True) if f is not None]
        if found:
            notes.steps["fieldmaps"] = {"method": "opposite phase encoding", "fields": len(found)}
            notes.warnings += _readout_warnings(layout)
        corrected = {group for link in found for group in link.targets}
        notes.warnings += _pooling_warnings(layout, corrected)
        return notes


def _readout_warnings(layout: DistortionGroups) -> list[str]:
    unstated = [i.path.name for i in layout.images if i.pe_axis is not None and not i.readout_time]
    return [
        f"{name} has no TotalReadoutTime, so all images are taken to be distorted equally, and "
        "the field is not in true Hz. Add it to the sidecar."
        for name in unstated[:1]
    ]


def _pooling_warnings(layout: DistortionGroups, corrected: set[int]) -> list[str]:
    """Series whose distortions differ and remain do not show the same tissue in a voxel."""
    series = layout.scan.series
    left = [s for index, s in enumerate(series) if layout.find(index)[0] not in corrected]
    aimed = [(s.path.name, s.pe_direction) for s in left if s.pe_direction is not None]
    if others := [(name, d) for name, d in aimed if np.dot(d, aimed[0][1]) < _PARALLEL]:
        across = [name for name, d in others if np.dot(d, aimed[0][1]) > -_PARALLEL]
        remedy = _ACROSS if across else "Let the field be estimated"
        return [
            "SERIES OF OPPOSITE OR DIFFERENT PHASE ENCODING ARE POOLED WITHOUT SUSCEPTIBILITY "
            f"CORRECTION ({aimed[0][0]} and {across[0] if across else others[0][0]}). Wherever the "
            "image is distorted, a voxel mixes different tissue and its maps are wrong. "
            f"{remedy}, or fit one direction with --bids-filter-file."
        ]
    if left and corrected:
        return [
            f"{left[0].path.name} has no field, but is pooled with series whose distortion was "
            "corrected. Give it a PhaseEncodingDirection and a B0FieldSource."
        ]
    return []
