"""The stages of preprocessing that find motion, fields and drift, and the one that applies all."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes

from bids_mcdpc.core.axes import AXES
from bids_mcdpc.core.findings import Finding
from bids_mcdpc.core.settings import CORRECTIONS
from bids_mcdpc.derivatives.maps import write_confounds, write_fields, write_noise
from bids_mcdpc.io.bids.scan import Scan, Series, slice_axis
from bids_mcdpc.io.bids.timeline import read_schedule
from bids_mcdpc.io.images import VolumeFile
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.pipeline.denoising import Acquired, Step, images_of
from bids_mcdpc.pipeline.job import Job
from bids_mcdpc.pipeline.selection import Prepared, dwi_of
from bids_mcdpc.preproc.corrected_scan import (
    CorrectedScan,
    CorrectedSeries,
    nominal_radius,
    well_covered,
)
from bids_mcdpc.preproc.drift import LEAST_DRIFT, estimate_drift, mimics_relaxation, tissue_means
from bids_mcdpc.preproc.mask import brain_mask
from bids_mcdpc.preproc.motion import Motion, estimate_motion
from bids_mcdpc.preproc.mppca import LEAST_VOXELS
from bids_mcdpc.preproc.resampling import Group, Stack
from bids_mcdpc.preproc.susceptibility import FieldLink, Placement, place_groups

STEPS = ("denoise", "gibbs", "motion", "fields", "drift")
"""The stages before resampling."""

USUAL_READOUT = 0.05
"""The total readout time in s if no image states one. It scales the field, not the correction."""

_PARALLEL = 0.9  # the cosine from which two directions of phase encoding count as the same
_ALIKE = 0.02  # the share by which distortions of one group may differ
_NOISE_SECONDS_PER_GB, _RESAMPLING_SECONDS_PER_GB = 190.0, 70.0
_SECONDS_PER_VOLUME = 0.04  # of registrations, whatever the grid

_ACROSS = (
    "These two are encoded along different axes, and a field takes opposite directions along one. "
    "Correct them beforehand and give --preprocessed"
)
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


def planned_corrections(job: Job) -> list[str]:
    """What will be tried on a scan. A step may yet find that the data do not allow it."""
    possible = (name for name in CORRECTIONS if name != "fieldmaps" or job.scan.fields)
    return [name for name in possible if job.wants(name) and not job.scan.preprocessed]


def preprocessing_seconds(job: Job) -> float:
    """The CPU time that a raw scan's preprocessing takes, roughly."""
    steps = planned_corrections(job)
    per_gb = _RESAMPLING_SECONDS_PER_GB + sum(CORRECTIONS[step].seconds_per_gb for step in steps)
    per_gb += _NOISE_SECONDS_PER_GB * bool({"denoise", "rician"} & set(steps))
    per_volume = _SECONDS_PER_VOLUME * ("motion" in steps)
    return 5 + per_volume * len(job.scan.acquisition) + per_gb * job.image_gb


class DistortionGroups:
    """The images of a scan, sorted into groups that are distorted alike.

    ``images`` are its series and then its fieldmaps. ``members`` holds the indices of each group's
    images; the first group begins with the first series. ``links`` are the scan's fields.
    """

    def __init__(self, job: Job) -> None:
        self.scan, self.images = job.scan, images_of(job)
        self.acquired: list[Acquired] = job.made("gibbs").found
        fields = job.scan.fields if job.wants("fieldmaps") else ()
        stated = [image.readout_time for image in self.images if image.readout_time]
        self._readout = stated[0] if stated else USUAL_READOUT
        roles = [
            [(image.path in f.sources, image.path in f.targets) for f in fields]
            for image in self.images
        ]
        self.members: list[list[int]] = []
        for index, role in enumerate(roles):
            for members in self.members:
                if roles[members[0]] == role and self._alike(members[0], index, bool(fields)):
                    members.append(index)
                    break
            else:
                self.members.append([index])
        self.links = [
            FieldLink(self._groups_of(f.sources), self._groups_of(f.targets)) for f in fields
        ]

    def _alike(self, one: int, other: int, by_amount: bool) -> bool:
        a, b = self.images[one], self.images[other]
        if other >= len(self.scan.series) or a.pe_direction is None or b.pe_direction is None:
            return other < len(self.scan.series) and a.pe_axis is None and b.pe_axis is None
        amounts = [np.linalg.norm(self._shift(i) * i.affine[:3, i.pe_axis]) for i in (a, b)]
        same_amount = not by_amount or abs(amounts[0] / amounts[1] - 1) < _ALIKE
        return bool(a.pe_direction @ b.pe_direction > _PARALLEL and same_amount)

    def _groups_of(self, paths: Sequence[Path]) -> tuple[int, ...]:
        firsts = [self.images[members[0]].path for members in self.members]
        return tuple(group for group, path in enumerate(firsts) if path in paths)

    def _shift(self, image: Series) -> float:
        """In stored voxels per Hz."""
        return image.pe_sign * (image.readout_time or self._readout)

    def _stack(self, index: int) -> Stack:
        image, own = self.images[index], self.acquired[index]
        data, lattice = own.stack.mapped(), own.lattice
        affine, step = image.affine @ lattice.to_stored, lattice.steps[image.pe_axis or 0]
        return Stack(data, affine, image.pe_axis, self._shift(image) / step, slice_axis(image))

    def _acquisition(self, index: int) -> Acquisition:
        """An image's own, with the first series' times for those that a fieldmap does not state."""
        own, first = self.images[index].acquisition, self.scan.series[0].acquisition
        lacking = (name for name in first.times.keys() - own.times if not AXES[name].optional)
        return replace(own, **{name: first.times[name][:1] for name in lacking})

    def groups(self) -> list[Group]:
        stacks = [self._stack(index) for index in range(len(self.images))]
        return [
            Group(
                [stacks[i] for i in members], Acquisition.joined([*map(self._acquisition, members)])
            )
            for members in self.members
        ]

    def find(self, index: int) -> tuple[int, int, slice]:
        """The group of an image, its place among the group's images, and its volumes there."""
        group = next(g for g, members in enumerate(self.members) if index in members)
        place = self.members[group].index(index)
        first = sum(self.images[i].n_volumes for i in self.members[group][:place])
        return group, place, slice(first, first + self.images[index].n_volumes)


def find_motion(job: Job, _: Path, findings: list[Finding]) -> Step:
    """Motion, eddy currents and dropout, within each group of series that are distorted alike."""
    step = Step([], {}, {})
    for group in DistortionGroups(job).groups():
        motion = Motion.none(group)
        if job.wants("motion"):
            motion, obstacle = estimate_motion(group, job.threads)
            if obstacle:
                text = f"Motion was not corrected: {obstacle}."
                findings.append(Finding("motion-uncorrected", text))
            else:
                step.facts["motion"] = {"method": "extrapolated references"}
        step.found.append(motion)
    return step


def find_fields(job: Job, _: Path, findings: list[Finding]) -> Step:
    """The off-resonance fields, and the pose of each group relative to the first."""
    layout, motions = DistortionGroups(job), job.made("motion").found
    placed = place_groups(layout.groups(), motions, layout.links, job.wants("motion"))
    findings += [Finding("fieldmap", text) for text in placed.warnings]
    step = Step(placed, {}, {})
    found = [link for link, f in zip(layout.links, placed.fields, strict=True) if f is not None]
    if found:
        step.facts["fieldmaps"] = {"method": "opposite phase encoding", "fields": len(found)}
        findings += _check_readouts(layout)
    findings += _check_pooling(layout, {group for link in found for group in link.targets})
    return step


def _check_readouts(layout: DistortionGroups) -> list[Finding]:
    unstated = [i.path.name for i in layout.images if i.pe_axis is not None and not i.readout_time]
    return [
        Finding(
            "fieldmap",
            f"{name} has no TotalReadoutTime, so all images are taken to be distorted equally, and "
            "the field is not in true Hz. Add it to the sidecar.",
        )
        for name in unstated[:1]
    ]


def _check_pooling(layout: DistortionGroups, corrected: set[int]) -> list[Finding]:
    """Series whose distortions differ and remain do not show the same tissue in a voxel."""
    series = layout.scan.series
    left = [s for index, s in enumerate(series) if layout.find(index)[0] not in corrected]
    aimed = [(s.path.name, s.pe_direction) for s in left if s.pe_direction is not None]
    if others := [(name, d) for name, d in aimed if np.dot(d, aimed[0][1]) < _PARALLEL]:
        across = [name for name, d in others if np.dot(d, aimed[0][1]) > -_PARALLEL]
        remedy = _ACROSS if across else "Let the field be estimated"
        return [
            Finding(
                "mixed-distortion",
                "SERIES OF OPPOSITE OR DIFFERENT PHASE ENCODING ARE POOLED WITHOUT SUSCEPTIBILITY "
                f"CORRECTION ({aimed[0][0]} and {across[0] if across else others[0][0]}). Wherever "
                "the image is distorted, a voxel mixes different tissue and its maps are wrong. "
                f"{remedy}, or fit one direction with --bids-filter-file.",
            )
        ]
    if left and corrected:
        return [
            Finding(
                "mixed-distortion",
                f"{left[0].path.name} has no field, but is pooled with series whose distortion was "
                "corrected. Give it a PhaseEncodingDirection and a B0FieldSource.",
            )
        ]
    return []


def find_drift(job: Job, _: Path, findings: list[Finding]) -> Step:
    """The gain of each volume, from tissue that is followed through the head's motion."""
    scan, layout = job.scan, DistortionGroups(job)
    step = Step(np.ones(len(scan.acquisition)), {}, {})
    if not job.wants("drift") or np.prod(scan.shape) < LEAST_VOXELS:
        return step
    counts = [s.n_volumes for s in scan.series]
    series = np.repeat(np.arange(len(counts)), counts)
    schedule = read_schedule([s.metadata for s in scan.series], counts, scan.acquisition)
    if schedule is None:
        if mimics_relaxation(scan.acquisition, series):
            findings.append(Finding("drift-uncorrected", _UNORDERED))
        return step
    groups, motions = layout.groups(), job.made("motion").found
    places = [layout.find(index) for index in range(len(scan.series))]
    means = {g: tissue_means(groups[g], motions[g]) for g in {place[0] for place in places}}
    drift = estimate_drift(
        np.concatenate([means[group][own] for group, _, own in places]),
        scan.acquisition,
        schedule,
        np.array([group for group, _, _ in places])[series],
    )
    step = step._replace(found=drift.gains)
    if drift.outcome == "undetermined" and mimics_relaxation(scan.acquisition, drift.times):
        findings.append(Finding("drift-uncorrected", _UNDETERMINED))
        return step
    if drift.left > LEAST_DRIFT:
        done = "only a part was corrected" if drift.outcome == "corrected" else "was not corrected"
        findings.append(Finding("drift-uncorrected", _HELD_BACK.format(done=done, left=drift.left)))
    if drift.outcome in ("corrected", "absent"):
        step.figures["drift"] = np.stack([drift.times, drift.observed, drift.gains])
    if drift.outcome == "corrected":
        largest = drift.gains[np.argmax(np.abs(drift.gains - 1))] - 1
        step.facts["drift"] = {"method": "repeated shells", "largest_change": float(largest)}
    return step


def resample(job: Job, folder: Path, findings: list[Finding]) -> Prepared:
    """Apply all transforms and gains in one interpolation, and add the mask and the by-products."""
    scan, layout, placed = job.scan, DistortionGroups(job), job.made("fields").found
    findings += [finding for name in STEPS for finding in job.store.get(name).findings]
    steps = {name: dict(own) for step in STEPS for name, own in job.made(step).facts.items()}
    corrected = _corrected(layout, job.made("motion").found, placed)
    gains = np.asarray(job.made("drift").found, np.float32)
    volumes = (v / gain for v, gain in zip(corrected.volumes(job.threads), gains, strict=True))
    data = VolumeFile.filled(folder / "data.npy", volumes, len(gains))
    brain, mean = _survey(data, scan, findings)
    maps = _noise_maps(corrected, layout.acquired[: len(scan.series)])
    radius = nominal_radius(brain, voxel_sizes(scan.affine))
    table = corrected.confounds(radius) | {"drift_gain": gains}
    if "motion" in steps:
        steps["motion"]["head_radius"] = radius
        findings += _note_motion(table, steps["motion"])

    (extras := folder / "outputs").mkdir()
    write_confounds(extras, table, [name for name, count in scan.names for _ in range(count)])
    fields = [corrected.on_grid(field) for field in placed.fields if field is not None]
    write_fields(extras, fields, scan.affine)
    if maps["noise"] is not None:
        write_noise(extras, maps["noise"], scan.affine)
    images = placed.qc | job.made("gibbs").figures
    figures = {name: corrected.on_grid(image) for name, image in images.items()}
    figures |= {"mean_before": corrected.uncorrected_mean(), "mean_after": mean}
    if maps["channels"] is not None and brain.any():
        figures["channels"] = maps["channels"] * brain
        steps["rician"]["channels"] = round(float(np.median(maps["channels"][brain])), 1)

    dwi = replace(dwi_of(scan, data, corrected.rotated(scan.acquisition)), brain=brain, steps=steps)
    if "denoise" in steps:
        maps["sigma"] /= gains.mean()
        spacing = (
            maps["spacing"] if maps["spacing"] is not None and maps["spacing"].max() > 1 else None
        )
        dwi = replace(dwi, sigma=maps["sigma"], rank=maps["rank"], spacing=spacing)
    return Prepared(dwi, figures | job.made("drift").figures, sorted(extras.iterdir()))


def _corrected(layout: DistortionGroups, motions: list[Motion], placed: Placement) -> CorrectedScan:
    groups, poses, fields = layout.groups(), placed.poses, placed.fields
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


def _noise_maps(corrected: CorrectedScan, images: Sequence[Acquired]) -> dict[str, Any]:
    names = ("noise", "sigma", "rank", "channels")
    found = {name: corrected.pooled_map([own.noise.get(name) for own in images]) for name in names}
    strides = [own.noise.get("strides", np.zeros(3)) for own in images]
    return found | {"spacing": corrected.spacing(strides)}


def _survey(data: VolumeFile, scan: Scan, findings: list[Finding]) -> tuple[np.ndarray, np.ndarray]:
    """The brain, without the voxels that were out of view, and the mean image."""
    brain = brain_mask(data.mapped(), voxel_sizes(scan.affine))
    covered = well_covered(data.mapped(), scan.acquisition)
    if lost := int(np.sum(brain & ~covered)):
        text = (
            f"{lost} voxels are missing from half of the volumes, or from nearly all with some TE, "
            "TR or TI, as when they are out of view. They are not in the computed mask; within a "
            "mask of your own, do not trust their maps."
        )
        findings.append(Finding("out-of-view", text))
    total, count = np.zeros(scan.shape), np.zeros(scan.shape)
    for volume in data:
        finite = np.isfinite(volume)
        total += np.where(finite, volume, 0)
        count += finite
    return brain & covered, (total / np.maximum(count, 1)).astype(np.float32)


def _note_motion(table: dict[str, np.ndarray], facts: dict[str, Any]) -> Iterator[Finding]:
    steps, lost = table["framewise_displacement"][1:], int(table["dropout"].sum())
    facts |= {
        "mean_framewise_displacement": float(steps.sum() / max(len(steps), 1)),
        "largest_framewise_displacement": float(steps.max(initial=0)),
        "volumes_with_dropout": lost,
    }
    if lost:
        yield Finding(
            "dropout",
            f"{lost} volumes lost signal in {table['dropout_slices'].sum()} slices, which the fit "
            "leaves out. The confounds list them.",
        )
    if guessed := int(table["motion_guessed"].sum()):
        yield Finding(
            "motion-uncorrected",
            f"{guessed} volumes have too little signal to be registered, and were given a pose "
            "between those of their neighbours in time.",
        )
