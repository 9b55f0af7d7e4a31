"""What was understood of the input: one checked acquisition and the files that hold it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bids_mcdpc.checks.stored_values import Repairs
from bids_mcdpc.core.findings import Finding
from bids_mcdpc.io.bids.sidecars import IMPUTED
from bids_mcdpc.io.images import iter_volumes, read_header, read_volumes, require_grid, to_grid
from bids_mcdpc.physics.acquisition import Acquisition

SCANNER_Z = (0.0, 0.0, 1.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Series:
    """One image file.

    Attributes
    ----------
    shape, affine : the grid (x, y, z), and its voxel-to-scanner matrix (4, 4) in mm.
    acquisition : of its volumes, in scanner space.
    metadata : its sidecars, merged.
    phase : the phase image, on the same grid and with as many volumes.
    pe_axis, pe_sign : the voxel axis of phase encoding in this file, and +1 or -1 ("j-" is 1, -1).
        The axis is None if unknown.
    readout_time : TotalReadoutTime in s, or None if unknown.
    scale : the factor that makes the file's values comparable with the first series'.
    space : the label of a corrected image's ``space-``; None for the scanner's own.
    b0_direction : the main field's unit vector in the space of ``affine``, or None if unknown.
    excluded : the volumes that the user asked to leave out.
    twins : other files with the same values, which are not fitted.
    repairs : what is mended as it is read.
    """

    path: Path
    shape: tuple[int, int, int]
    affine: np.ndarray
    acquisition: Acquisition
    metadata: dict[str, Any] = field(default_factory=dict)
    phase: Path | None = None
    pe_axis: int | None = None
    pe_sign: int = 1
    readout_time: float | None = None
    scale: float = 1.0
    space: str | None = None
    b0_direction: tuple[float, ...] | None = SCANNER_Z
    excluded: tuple[int, ...] = ()
    twins: tuple[Path, ...] = ()
    repairs: Repairs = field(default_factory=Repairs)

    @property
    def n_volumes(self) -> int:
        return len(self.acquisition)

    @property
    def pe_direction(self) -> np.ndarray | None:
        """The unit vector of phase encoding in scanner space, which is comparable across grids."""
        if self.pe_axis is None:
            return None
        step = self.affine[:3, self.pe_axis]
        return self.pe_sign * step / np.linalg.norm(step)


@dataclass(frozen=True, eq=False, kw_only=True)
class Fieldmap(Series):
    """An EPI image that only serves to estimate the field. Without a .bval, its b is estimated."""


@dataclass(frozen=True)
class Field:
    """Images of opposite phase encoding that estimate one field, and the series that it corrects.

    ``sources`` are paths of a scan's series or fieldmaps, ``targets`` paths of its series.
    """

    sources: tuple[Path, ...]
    targets: tuple[Path, ...]


@dataclass(frozen=True)
class Skipped:
    """A file or folder of a session that a scan does not use. ``reason`` is a clause."""

    path: Path
    reason: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Scan:
    """The series that are fitted together.

    Attributes
    ----------
    subject, session, group : labels without their ``sub-``, ``ses-`` and ``acq-``.
    series : in file-name order. The first one's grid is that of the outputs.
    fieldmaps, fields : what corrects susceptibility. A series is the target of at most one field.
    mask : the voxels to fit, if the user gave them.
    auxiliary, exclusion_lists : the maps that the plan chose, by their kind, and the lists.
    preprocessed : whether the series are corrected already. Then all lie on one grid, up to the
        order and direction of its axes.
    warnings : for the log and the report.
    sources : every file that was read for this scan, sidecars and gradients included.
    skipped : all else in its session.
    """

    subject: str
    session: str | None = None
    group: str | None = None
    series: tuple[Series, ...]
    fieldmaps: tuple[Fieldmap, ...] = ()
    fields: tuple[Field, ...] = ()
    mask: Path | None = None
    auxiliary: dict[str, Path] = field(default_factory=dict)
    exclusion_lists: tuple[Path, ...] = ()
    preprocessed: bool = False
    warnings: tuple[Finding, ...] = ()
    sources: tuple[Path, ...] = ()
    skipped: tuple[Skipped, ...] = ()

    @property
    def prefix(self) -> str:
        """The start of every output's name: ``sub-X[_ses-Y][_acq-GROUP]``."""
        labels = {"sub": self.subject, "ses": self.session, "acq": self.group}
        return "_".join(f"{key}-{label}" for key, label in labels.items() if label)

    @property
    def folder(self) -> Path:
        """Where the outputs go, below the output folder: ``sub-X/[ses-Y/]dwi``."""
        return Path(f"sub-{self.subject}", f"ses-{self.session}" if self.session else "", "dwi")

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.series[0].shape

    @property
    def affine(self) -> np.ndarray:
        return self.series[0].affine

    @property
    def space(self) -> str | None:
        """The label of the first series' ``space-``; None for the scanner's own."""
        return self.series[0].space

    @property
    def b0_direction(self) -> np.ndarray | None:
        """The main field's unit vector in world space: the mean of the series that tell it."""
        known = np.array([s.b0_direction for s in self.series if s.b0_direction is not None])
        if not len(known):
            return None
        total = np.where(known @ known[0] < 0, -1, 1) @ known
        return total / np.linalg.norm(total)

    @cached_property
    def acquisition(self) -> Acquisition:
        """That of all series, joined."""
        return Acquisition.joined([series.acquisition for series in self.series])

    @property
    def slices(self) -> list[slice]:
        """Where each series lies among the joined volumes."""
        ends = np.cumsum([series.n_volumes for series in self.series]).tolist()
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    @property
    def excluded(self) -> list[int]:
        """Among the joined volumes."""
        pairs = zip(self.series, self.slices, strict=True)
        return [part.start + volume for series, part in pairs for volume in series.excluded]

    @property
    def names(self) -> tuple[tuple[str, int], ...]:
        """The name of each series, with its number of volumes."""
        return tuple((series.path.name, series.n_volumes) for series in self.series)


# --- The values of a scan's images: its volumes in order, and a series' phase.

_UNWEIGHTED = 0.8  # of the brightest volume; drift and the approach to steady state take less
_FAINTEST = 0.01
_TYPICAL_D = 1.0  # µm²/ms


def iter_series(series: Series) -> Iterator[np.ndarray]:
    """Each volume of a series, on the scale of its scan, with NaN for what is left out."""
    marks = series.metadata.get(IMPUTED)
    imputed = marks if isinstance(marks, list) and len(marks) == series.n_volumes else None
    for index, stored in enumerate(iter_volumes(series.path)):
        volume = series.repairs.apply(stored, index)
        if index in series.excluded or (imputed and imputed[index] is True):
            volume[:] = np.nan
        yield volume if series.scale == 1 else volume * np.float32(series.scale)


def iter_joined(scan: Scan) -> Iterator[np.ndarray]:
    """Each volume of a scan whose series share a grid, in the first series' axis order."""
    for series in scan.series:
        require_grid(series.path, series.shape, series.affine, scan.shape, scan.affine)
        for volume in iter_series(series):
            yield to_grid(volume, series.affine, scan.affine)


def brightness(volume: np.ndarray) -> float:
    """The mean of the voxels that are no darker than the average, which leaves out the air."""
    values = np.abs(np.nan_to_num(volume, posinf=0, neginf=0), dtype=float)
    return float(values[values >= min(values.mean(), values.max())].mean())


def estimate_b_values(path: Path) -> np.ndarray:
    """Rough b-values in s/mm², from each volume's brightness against the brightest's."""
    levels = np.maximum([brightness(volume) for volume in iter_volumes(path)], 1e-30)
    shares = np.maximum(levels / levels.max(), _FAINTEST)
    return np.where(shares < _UNWEIGHTED, -1000 * np.log(shares) / _TYPICAL_D, 0)


def read_phase(series: Series) -> np.ndarray:
    """A series' phase (x, y, z, volumes) in radians. Other units are taken to span one turn."""
    if series.phase is None:
        raise ValueError(f"{series.path} has no phase image")
    phase = to_grid(read_volumes(series.phase), read_header(series.phase).affine, series.affine)
    np.nan_to_num(phase, copy=False, posinf=0, neginf=0)
    low, high = float(phase.min()), float(phase.max())
    if max(-low, high) > 2.01 * np.pi and high > low:
        levels = 2.0 ** math.ceil(math.log2(high - low))  # scanners store 12 or 13 bits
        phase *= 2 * np.pi / (levels if high - low > 0.9 * levels else high - low)
    return phase


# --- Which voxel axis lies across the slices. An image that was reoriented has it anywhere.

_EQUAL = 0.01  # lengths that differ by a smaller share are the same
_SLAB = 2 / 3  # of the other axes: no head fills so few slices


def stated_slice_axis(series: Series) -> int | None:
    """By the sidecar, the header and the grid; None if they do not tell, or contradict each other.

    A tool that reorients an image may leave any of the first two as it was.
    """
    possible = {0, 1, 2} - {series.pe_axis}
    told = [axes for axes in _statements(series) if axes]
    agreed, sizes = possible.intersection(*told), np.linalg.norm(series.affine[:3, :3], axis=0)
    thick = _odd_one(sizes)
    if len(agreed) == 1:
        explicit = _axis(series, "SliceEncodingDirection") == agreed
        return min(agreed) if explicit or thick in (None, *agreed) else None
    suggested = _odd_one(1 / np.array(series.shape)) if thick is None else thick
    if suggested is None and series.shape[2] <= _SLAB * min(series.shape[:2]):
        suggested = 2
    return suggested if suggested in (agreed or possible & set().union(*told)) else None


def slice_axis(series: Series) -> int:
    """The same, or else the usual one. For steps that find out by themselves if it is wrong."""
    usual = 2 if series.pe_axis != 2 else int(np.argmin(series.shape[:2]))
    return usual if (stated := stated_slice_axis(series)) is None else stated


def _statements(series: Series) -> Iterator[set[int]]:
    """The axes that each source allows; none if it is silent."""
    yield _axis(series, "SliceEncodingDirection")
    yield {0, 1, 2} - _axis(series, "PhaseEncodingAxis")
    header: Any = nib.load(series.path).header
    frequency, phase, across = header.get_dim_info()
    yield {0, 1, 2} - {frequency, phase} if across is None else {across}
    yield {a for a in range(3) if series.shape[a] == len(_numbers(series, "SliceTiming"))}
    if len(cosines := _numbers(series, "ImageOrientationPatientDICOM")) == 6:
        normal = np.cross(cosines[:3], cosines[3:]) * [-1, -1, 1]  # DICOM's axes are LPS
        steps = series.affine[:3, :3] / np.linalg.norm(series.affine[:3, :3], axis=0)
        yield set(np.flatnonzero(np.abs(normal @ steps) > 1 - _EQUAL).tolist())


def _axis(series: Series, key: str) -> set[int]:
    letter = str(series.metadata.get(key, "")).strip().lower()[:1]
    return {axis for axis in range(3) if "ijk"[axis] == letter}


def _numbers(series: Series, key: str) -> list[float]:
    values = series.metadata.get(key)
    usable = isinstance(values, list) and all(isinstance(v, int | float) for v in values)
    return [min(max(v, -1e9), 1e9) for v in values or ()] if usable else []


def _odd_one(sizes: np.ndarray) -> int | None:
    """The axis that differs while the others are equal, if it is larger or is stored last."""
    for axis in range(3):
        one, other = np.log(np.delete(sizes, axis) / sizes[axis])
        if abs(one - other) < _EQUAL < (abs(one) if axis == 2 else -one):
            return axis
    return None
