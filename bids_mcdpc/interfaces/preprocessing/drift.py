"""The step of preprocessing that finds the drift of the scanner's gain. It changes no image."""

from pathlib import Path

import numpy as np

from bids_mcdpc.interfaces.preprocessing.motion import FieldInputs
from bids_mcdpc.interfaces.preprocessing.step import Step
from bids_mcdpc.io.bids.timeline import read_schedule
from bids_mcdpc.io.work.step_files import (
    DistortionGroups,
    Notes,
    read_motions,
    write_figures,
    write_gains,
)
from bids_mcdpc.preproc.drift import LEAST_DRIFT, estimate_drift, mimics_relaxation, tissue_means
from bids_mcdpc.preproc.mppca import LEAST_VOXELS

_LEFT = "Signal drift was not corrected, and any that there is passes for relaxation: "
_UNORDERED = _LEFT + (
    "the sidecars do not tell when each series began. Give each its own AcquisitionTime."
)
_UNDETERMINED = _LEFT + (
    "the order of the volumes cannot tell the two apart. Spread each shell, or some b=0 volumes, "
    "over the scan."
)
_HELD_BACK = (
    "The signal drifts, but {done}, as more could do harm: the sidecars and the data leave open "
    "when the volumes were taken, or how the gain went from one series to the next. Relaxation "
    "times or diffusivities may be off by about {left:.0%}. Give the series as the scanner wrote "
    "them, with their AcquisitionTime and AcquisitionDuration, or interleave the shells."
)


class EstimateDrift(Step):
    """The gain of each volume, from tissue that is followed through the head's motion."""

    input_spec = FieldInputs

    def _run_step(self, layout: DistortionGroups, folder: Path) -> Notes:
        scan, notes = layout.scan, Notes()
        write_gains(folder, np.ones(len(scan.acquisition)))
        if not self._wants("drift") or np.prod(scan.shape) < LEAST_VOXELS:
            return notes
        counts = [s.n_volumes for s in scan.series]
        series = np.repeat(np.arange(len(counts)), counts)
        schedule = read_schedule([s.metadata for s in scan.series], counts, scan.acquisition)
        if schedule is None:
            return Notes([_UNORDERED] * mimics_relaxation(scan.acquisition, series))
        groups = layout.groups(Path(self.inputs.images_dir))
        motions = read_motions(Path(self.inputs.motion_dir), len(groups))
        places = [layout.find(index) for index in range(len(scan.series))]
        means = {g: tissue_means(groups[g], motions[g]) for g in {place[0] for place in places}}
        drift = estimate_drift(
            np.concatenate([means[group][own] for group, _, own in places]),
            scan.acquisition,
            schedule,
            np.array([group for group, _, _ in places])[series],
        )
        write_gains(folder, drift.gains)
        if drift.outcome == "undetermined" and mimics_relaxation(scan.acquisition, drift.times):
            return Notes([_UNDETERMINED])
        if drift.left > LEAST_DRIFT:
            done = (
                "only a part was corrected" if drift.outcome == "corrected" else "was not corrected"
            )
            notes.warnings.append(_HELD_BACK.format(done=done, left=drift.left))
        if drift.outcome in ("corrected", "absent"):
            write_figures(folder, drift=np.stack([drift.times, drift.observed, drift.gains]))
        if drift.outcome == "corrected":
            largest = drift.gains[np.argmax(np.abs(drift.gains - 1))] - 1
            notes.steps["drift"] = {"method": "repeated shells", "largest_change": float(largest)}
        return notes
