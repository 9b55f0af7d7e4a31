"""A raw scan between the steps of preprocessing: its images, and what each step found."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, astuple, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from bids_mcdpc.io.atomic import write_json
from bids_mcdpc.io.bids.scan import Scan, Series, join_acquisitions, slice_axis
from bids_mcdpc.io.work.volumes import VolumeFile
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.preproc.motion import Motion
from bids_mcdpc.preproc.resampling import Group, Stack
from bids_mcdpc.preproc.susceptibility import Link, Placement
from bids_mcdpc.preproc.zero_filling import Lattice

USUAL_READOUT = 0.05
"""The total readout time in s if no image states one. It scales the field, not the correction."""

_PARALLEL = 0.9  # the cosine from which two directions of phase encoding count as the same
_ALIKE = 0.02  # the share by which distortions of one group may differ


@dataclass
class Notes:
    """The warnings of a step, and the facts about those of its parts that ran."""

    warnings: list[str] = field(default_factory=list)
    steps: dict[str, dict[str, Any]] = field(default_factory=dict)

    def write(self, folder: Path) -> None:
        write_json(folder / "notes.json", asdict(self))

    @classmethod
    def read(cls, *folders: Path) -> Self:
        notes = cls()
        for folder in folders:
            stored = json.loads((folder / "notes.json").read_text())
            notes.warnings += stored["warnings"]
            notes.steps |= stored["steps"]
        return notes


def write_stack(folder: Path, index: int, count: int, volumes: Iterable[np.ndarray]) -> None:
    """Store the volumes of the image that has this index among the series and fieldmaps."""
    for number, volume in enumerate(volumes):
        if number == 0:
            file = VolumeFile.create(folder / f"image-{index}.npy", (*volume.shape, count))
        file.write(number, volume)


def write_lattice(folder: Path, index: int, lattice: Lattice) -> None:
    """Say that an image's stack and noise maps are not on the grid of its file."""
    np.save(folder / f"lattice-{index}.npy", astuple(lattice))


def read_lattice(folder: Path, index: int, image: Series) -> Lattice:
    if not (path := folder / f"lattice-{index}.npy").exists():
        return Lattice(image.shape, image.shape)
    stored, shape, start = np.load(path)
    return Lattice(tuple(map(int, stored)), tuple(map(int, shape)), tuple(start.tolist()))


def open_stack(folder: Path, index: int) -> VolumeFile:
    return VolumeFile.open(folder / f"image-{index}.npy")


def interpolated_mark(folder: Path, index: int) -> Path:
    """The file that exists if denoising found an image not to be raw."""
    return folder / f"interpolated-{index}"


def write_figures(folder: Path, **arrays: np.ndarray) -> None:
    """Arrays for the report, which join those of the prepared scan."""
    np.savez(folder / "figures.npz", allow_pickle=False, **arrays)


def read_figures(*folders: Path) -> dict[str, np.ndarray]:
    figures: dict[str, np.ndarray] = {}
    for path in (folder / "figures.npz" for folder in folders):
        if path.exists():
            with np.load(path) as stored:
                figures |= stored
    return figures


def write_gains(folder: Path, gains: np.ndarray) -> None:
    np.save(folder / "gains.npy", gains)


def read_gains(folder: Path) -> np.ndarray:
    return np.asarray(np.load(folder / "gains.npy"), np.float32)


class DistortionGroups:
    """The images of a scan, sorted into groups that are distorted alike.

    ``images`` are its series and then its fieldmaps. ``members`` holds the indices of each group's
    images; the first group begins with the first series. ``links`` are the scan's fields.
    """

    def __init__(self, scan: Scan, fieldmaps: bool) -> None:
        self.scan, fields = scan, scan.fields if fieldmaps else ()
        self.images: list[Series] = [*scan.series, *(scan.fieldmaps if fields else ())]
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
        self.links = [Link(self._groups_of(f.sources), self._groups_of(f.targets)) for f in fields]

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

    def _stack(self, folder: Path, index: int) -> Stack:
        image, data = self.images[index], open_stack(folder, index).mapped()
        lattice = read_lattice(folder, index, image)
        affine, step = image.affine @ lattice.to_stored, lattice.steps[image.pe_axis or 0]
        return Stack(data, affine, image.pe_axis, self._shift(image) / step, slice_axis(image))

    def _acquisition(self, index: int) -> Acquisition:
        """An image's own, with the first series' times for those that a fieldmap does not state."""
        own, first = self.images[index].acquisition, self.scan.series[0].acquisition
        times = {name: getattr(first, name) for name in ("te", "tr") if getattr(own, name) is None}
        return replace(own, **{name: t[:1] for name, t in times.items() if t is not None})

    def groups(self, folder: Path) -> list[Group]:
        """The groups, with their images mapped from where ``write_stack`` put them."""
        stacks = [self._stack(folder, index) for index in range(len(self.images))]
        return [
            Group(
                [stacks[i] for i in members], join_acquisitions([*map(self._acquisition, members)])
            )
            for members in self.members
        ]

    def find(self, index: int) -> tuple[int, int, slice]:
        """The group of an image, its place among the group's images, and its volumes there."""
        group = next(g for g, members in enumerate(self.members) if index in members)
        place = self.members[group].index(index)
        first = sum(self.images[i].n_volumes for i in self.members[group][:place])
        return group, place, slice(first, first + self.images[index].n_volumes)


def write_motions(folder: Path, motions: Sequence[Motion]) -> None:
    for group, motion in enumerate(motions):
        np.savez(
            folder / f"motion-{group}.npz",
            transforms=motion.transforms,
            dropout=np.concatenate(motion.dropout),
            ends=np.cumsum([len(slices) for slices in motion.dropout]),
            guessed=motion.guessed,
        )


def read_motions(folder: Path, count: int) -> list[Motion]:
    motions = []
    for group in range(count):
        with np.load(folder / f"motion-{group}.npz") as stored:
            dropout = np.split(stored["dropout"], stored["ends"][:-1])
            motions.append(Motion(stored["transforms"], dropout, stored["guessed"]))
    return motions


def write_placement(folder: Path, placement: Placement) -> None:
    found = {f"field{i}": f for i, f in enumerate(placement.fields) if f is not None}
    np.savez(folder / "placement.npz", allow_pickle=False, poses=placement.poses, **found)
    np.savez(folder / "qc.npz", allow_pickle=False, **placement.qc)


def read_placement(folder: Path, links: int) -> Placement:
    with np.load(folder / "placement.npz") as stored, np.load(folder / "qc.npz") as qc:
        fields = [stored.get(f"field{index}") for index in range(links)]
        return Placement(stored["poses"], fields, qc=dict(qc))
