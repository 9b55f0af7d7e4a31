"""BIDS file names, and the sidecars that an image inherits, under any spelling of their fields."""

import json
import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

import numpy as np

from bids_mcdpc.core.axes import AXES
from bids_mcdpc.core.findings import InputError
from bids_mcdpc.io.images import EXTENSIONS
from bids_mcdpc.io.text import parse_number, read_json

_BIDS_STEM = re.compile(r"sub-[0-9A-Za-z+]+(_[a-z]+-[0-9A-Za-z+]+)*_(dwi|epi|sbref)")
_INDICES = ("run", "echo", "inv", "flip", "chunk")


@dataclass(frozen=True, eq=False)
class Name:
    """A path taken apart. Only the file's own name counts, never the folders above it."""

    path: Path
    stem: str
    entities: dict[str, str]
    suffix: str
    extension: str

    @classmethod
    def of(cls, path: Path) -> Self:
        head, _, tail = path.name.rpartition("_")
        suffix, dot, extension = tail.partition(".")
        pairs = (part.partition("-") for part in head.split("_") if part)
        entities = {key: normal_label(key, label) for key, _, label in pairs}
        return cls(path, path.name.removesuffix(dot + extension), entities, suffix, dot + extension)

    def without(self, *keys: str) -> dict[str, str]:
        return {key: label for key, label in self.entities.items() if key not in keys}

    def applies_to(self, other: "Name") -> bool:
        return self.suffix == other.suffix and self.entities.items() <= other.entities.items()


def stem_of(image: Path) -> str:
    return image.name.removesuffix(".gz").removesuffix(".nii")


def is_bids_name(image: Path) -> bool:
    return bool(_BIDS_STEM.fullmatch(stem_of(image)))


def normal_label(key: str, label: str) -> str:
    """run-01 and run-1 are the same."""
    return (label.lstrip("0") or "0") if key in _INDICES and label.isdigit() else label


class Tree:
    """The files of a dataset, listed one folder at a time and only when asked for."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._listings: dict[Path, list[Name]] = {}

    def names(self, folder: Path) -> list[Name]:
        """All that a folder holds but hidden files. Links without a target are included."""
        if folder not in self._listings:
            try:
                entries = sorted(os.listdir(folder))
            except (FileNotFoundError, NotADirectoryError):
                entries = []
            except OSError as error:
                raise InputError(f"{folder}: {error.strerror}. Make it readable.") from error
            self._listings[folder] = [Name.of(folder / e) for e in entries if e[0] != "."]
        return self._listings[folder]

    def levels(self, image: Name, extension: str) -> list[list[Name]]:
        """The files that apply to an image, by folder from the top, the most specific last.

        The file of another image is left out where the image has one of its own beside it.
        """
        below = image.path.parent.relative_to(self.root)
        levels = []
        for folder in (self.root / part for part in [*reversed(below.parents), below]):
            names = self.names(folder)
            found = [n for n in names if n.extension == extension and n.applies_to(image)]
            found = [n for n in found if not self.is_borrowed(n, image)] or found
            if found:
                levels.append(sorted(found, key=lambda n: (len(n.entities), n.stem == image.stem)))
        return levels

    def nearest(self, image: Name, extension: str) -> Name | None:
        """The one file, such as a .bval, that holds for an image."""
        levels = self.levels(image, extension)
        if not levels:
            return None
        *others, best = levels[-1]
        for other in others:
            if not other.applies_to(best):
                raise InputError(
                    f"{image.path}: both {other.path} and {best.path} apply to it. Give it a "
                    f"{image.stem}{extension} of its own."
                )
        return best

    def is_borrowed(self, file: Name, image: Name) -> bool:
        """Whether a file bears the name of another series than the image's."""
        return file.without("part") != image.without("part") and any(
            name.stem == file.stem and name.extension in EXTENSIONS
            for name in self.names(file.path.parent)
        )


# --- Sidecar fields that we read, under other spellings. None of them may be passed over.

MAIN_FIELD = "MainFieldDirection"
SPACE = "SpaceLabel"
IMPUTED = "ImputedVolumes"
SATURATION = "SaturationRecovery"
FREQUENCY = "EncodingFrequency"
SPECTRUM, SPECTRUM_HERTZ = SPECTRA = ("BSpectrum", "BSpectrumFrequencies")
TIMES = (
    *dict.fromkeys(key for axis in AXES.values() for key in (axis.field, axis.list_field)),
    "SameEchoTime",
)
SHAPES = ("BDelta", "BTensor")
DISTORTION = (
    *("PhaseEncodingDirection", "PhaseEncodingAxis", "SliceEncodingDirection"),
    *("TotalReadoutTime", "EstimatedTotalReadoutTime", "EffectiveEchoSpacing"),
    *("B0FieldIdentifier", "B0FieldSource", "IntendedFor"),
)
GENERAL = (
    *("MultipartID", "ImageType", MAIN_FIELD, SATURATION, FREQUENCY, "SourceMetadata"),
    *("UsePhilipsFloatNotDisplayScaling", "PhilipsRescaleSlope", "PhilipsScaleSlope"),
)

_SHORT = {
    **{name: axis.field for name, axis in AXES.items()},
    "inversiondelay": "InversionTime",
    "invtime": "InversionTime",
    "bshape": "BDelta",
    "btensorshape": "BDelta",
    "btens": "BTensor",
    "bspectra": SPECTRUM,
    "btomega": SPECTRUM,
    "phaseencodingdir": "PhaseEncodingDirection",
}
_UNIT = re.compile(r"(in)?(ms|msec|milliseconds|s|sec|seconds)$")
_LETTERS_PER_SLIP = 7  # a name may hold one slip of the pen for so many of its letters


def _fold(key: str) -> str:
    return re.sub(r"[\W_]", "", key).lower()


_FIELDS = {_fold(key): key for key in (*TIMES, *SHAPES, *SPECTRA, *DISTORTION, *GENERAL)}


def respelled(values: dict[str, Any]) -> dict[str, Any]:
    """With our names for those that differ from them only in letter case, blanks, _ or -.

    Shapes are not among these: b_delta may as well be meant as a pulse timing.
    """
    result: dict[str, Any] = {}
    for key, value in values.items():
        ours = _FIELDS.get(_fold(key), key)
        result[key if ours in SHAPES or ours in values or ours in result else ours] = value
    return result


@lru_cache(maxsize=4096)
def meant_field(key: str) -> str | None:
    """The field of ours that another name abbreviates or misspells."""
    folded = _fold(key)
    if key in _FIELDS.values() or folded[-1:].isdigit():  # EchoTime1 is a field of its own
        return None
    for name in (folded, _UNIT.sub("", folded)):
        if found := _FIELDS.get(name) or _SHORT.get(name):
            return found
    near = [
        (slips, field)
        for name, field in _FIELDS.items()
        if abs(len(name) - len(folded)) <= (most := min(2, len(name) // _LETTERS_PER_SLIP or 1))
        and (slips := _slips(name, folded)) <= most
        and name[0] == folded[0]
    ]
    return min(near)[1] if near else None


def _slips(a: str, b: str) -> int:
    """How many letters were added, dropped, changed, or swapped with their neighbour."""
    rows = [list(range(len(b) + 1))]
    for i, letter in enumerate(a, 1):
        row = [i]
        for j, other in enumerate(b, 1):
            row.append(min(row[-1] + 1, rows[-1][j] + 1, rows[-1][j - 1] + (letter != other)))
            if i > 1 and j > 1 and (letter, other) == (b[j - 2], a[i - 2]):
                row[-1] = min(row[-1], rows[-2][j - 2] + 1)
        rows.append(row)
    return rows[-1][-1]


# --- The merged JSON sidecars of an image, with each field's file at hand for messages.


@dataclass
class Sidecar:
    """``path`` is the image's own sidecar, whether it exists or not: missing fields go there."""

    path: Path
    values: dict[str, Any] = field(default_factory=dict)
    origins: dict[str, Path | str] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)

    @classmethod
    def inherited(cls, image: Name, tree: Tree) -> Self:
        """Merge all sidecars that apply, the lower and more specific over the others."""
        sidecar = cls(image.path.with_name(f"{image.stem}.json"))
        for level in tree.levels(image, ".json"):
            setters: dict[str, Name] = {}
            for name in level:
                values = respelled(read_json(name.path))
                for key, value in values.items():
                    rival = setters.get(key)
                    if rival and not rival.applies_to(name) and sidecar.values[key] != value:
                        raise InputError(
                            f"{image.path}: {rival.path} and {name.path} both apply to it, and "
                            f"differ in {key}. Keep that field in only one of them."
                        )
                    setters[key] = name
                sidecar.update(values, name.path)
                sidecar.files.append(name.path)
        return sidecar

    @classmethod
    def of_file(cls, path: Path) -> Self:
        """That of any file. It inherits if it lies in its subject's folder of a dataset."""
        name = Name.of(Path(os.path.abspath(path)))
        subject = path.name.partition("_")[0]
        above = (top for top in name.path.parents[:3] if subject.startswith("sub-"))
        if root := next((top.parent for top in above if top.name == subject), None):
            return cls.inherited(name, Tree(root))
        sidecar = cls(path.with_name(path.name.removesuffix(".gz")).with_suffix(".json"))
        if sidecar.path.is_file():
            sidecar.update(read_json(sidecar.path), sidecar.path)
        return sidecar

    def update(self, values: dict[str, Any], origin: Path | str) -> None:
        values = respelled(values)
        self.values |= values
        self.origins |= dict.fromkeys(values, origin)

    def has(self, key: str) -> bool:
        return self.values.get(key) not in (None, "", "n/a")

    def error(self, key: str, text: str) -> InputError:
        return InputError(f"{self.origins.get(key, self.path)}: {key} {text}")

    def check_spelling(self, fields: Collection[str]) -> None:
        """Refuse a name that seems to mean one of these fields, unless it only repeats that."""
        faults = [
            f"{self.origins.get(key, self.path)}: {key} is no field that is read, but looks like "
            f"{meant}, which {'differs' if self.has(meant) else 'is missing'}. Give it as {meant}, "
            "with any time in seconds, or remove it."
            for key in self.values
            if (meant := meant_field(key)) and meant in fields and not self._repeats(key, meant)
        ]
        if faults:
            raise InputError(faults)

    def _repeats(self, key: str, meant: str) -> bool:
        if not self.words(key) or self.words(key) == self.words(meant):
            return True
        try:
            theirs = self.array(key, gaps=True)
            kin = (k for k in TIMES + SHAPES + DISTORTION if k.startswith(meant) and self.has(k))
            given = [self.array(k, gaps=True) for k in kin]
            unset = "Time" in meant and not np.nan_to_num(theirs).any()
            return unset or any(
                np.allclose(theirs, unit * ours, rtol=0.01, equal_nan=True)
                for ours in given
                for unit in (1, 1000)
            )
        except (InputError, ValueError):  # a word, such as a shape's name, cannot be compared
            return self.has(meant) and parse_number(self.words(key)[0]) is None

    def words(self, key: str) -> list[str]:
        """A field that is a string or a list of strings."""
        value = self.values[key] if self.has(key) else []
        return [str(item).strip() for item in (value if isinstance(value, list) else [value])]

    def array(self, key: str, gaps: bool = False) -> np.ndarray:
        """A field's finite numbers, which may be strings. With ``gaps``, null is read as NaN."""

        def convert(value: Any, depth: int) -> Any:
            if isinstance(value, list) and depth < 3:
                return [convert(item, depth + 1) for item in value]
            if gaps and value in (None, "n/a"):
                return np.nan
            number = parse_number(str(value))
            if number is None or not np.isfinite(number):
                shown = json.dumps(value, ensure_ascii=False)[:40]
                raise self.error(
                    key,
                    f"holds {shown}, which is not a number. Give a number or a list of "
                    "numbers, with a decimal point and no unit.",
                )
            return number

        try:
            return np.array(convert(self.values[key], 0), float)
        except ValueError as error:
            raise self.error(key, "has rows of different lengths. Give each as many.") from error

    def per_volume(self, key: str, n: int, gaps: bool = False) -> np.ndarray | None:
        """A field (n,) that holds one number or one per volume; None if it is absent."""
        if not self.has(key):
            return None
        values = np.squeeze(self.array(key, gaps))
        if values.ndim > 1 or values.size not in (1, n):
            each = f", or one for each of the {n} volumes of {self.path.stem}" if n > 1 else ""
            raise self.error(key, f"has {values.size} values. Give one number{each}.")
        return np.broadcast_to(values, n).copy()


# --- Our sidecar fields for what a sequence played, beside its b-tensors and times.

_TRUTH = {"true": True, "1": True, "false": False, "0": False}


def sequence_fields(sidecar: Sidecar, n: int) -> dict[str, list[Any]]:
    """Those that a sidecar has, checked, and with one value for each of its n volumes."""
    sidecar.check_spelling((SATURATION, FREQUENCY))
    fields: dict[str, list[Any]] = {}
    if sidecar.has(SATURATION):
        flags = [_TRUTH.get(word.lower()) for word in sidecar.words(SATURATION)]
        if None in flags or len(flags) not in (1, n):
            raise sidecar.error(SATURATION, "is unclear. Give true or false, or one per volume.")
        fields[SATURATION] = flags * (n // len(flags))
    if (hertz := sidecar.per_volume(FREQUENCY, n, gaps=True)) is not None:
        if np.any(hertz < 0):
            raise sidecar.error(FREQUENCY, "is negative. Give it in Hz, or null where unknown.")
        fields[FREQUENCY] = [None if np.isnan(value) else value for value in hertz.tolist()]
    return fields


def saturation_recovery(metadata: Mapping[str, Any], n: int) -> np.ndarray:
    """(n,): whether a volume's TR is the time from saturation to excitation."""
    return np.broadcast_to(np.array(metadata.get(SATURATION) or False, bool), n)


def encoding_frequencies(metadata: Mapping[str, Any], n: int) -> np.ndarray:
    """(n,): the root mean square frequency of each volume's encoding spectrum in Hz, or NaN."""
    return np.broadcast_to(np.array(metadata.get(FREQUENCY), float), n)


def joined_fields(parts: Sequence[tuple[Mapping[str, Any], int]]) -> dict[str, Any]:
    """For one image of several series, each given by its metadata and its number of volumes."""
    saturated = np.concatenate([saturation_recovery(*part) for part in parts])
    hertz = np.concatenate([encoding_frequencies(*part) for part in parts])
    fields: dict[str, Any] = {}
    if saturated.any():
        fields[SATURATION] = bool(saturated.all()) or saturated.tolist()
    if np.isfinite(hertz).any():
        fields[FREQUENCY] = [None if np.isnan(value) else value for value in hertz.tolist()]
    return fields


SCANNER = {
    "Manufacturer": "scanner_manufacturer",
    "ManufacturersModelName": "scanner_model",
    "DeviceSerialNumber": "scanner_serial",
    "SoftwareVersions": "scanner_software",
    "MagneticFieldStrength": "field_strength",
}
"""The fields that tell scanners apart, with their columns in the group's tables."""


def scanner_fields(sidecars: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Each of ``SCANNER`` as the first of some sidecars states it."""
    return {
        key: fields[key]
        for fields in reversed(sidecars)
        for key in SCANNER
        if isinstance(fields.get(key), str | int | float) and fields[key] not in ("", "n/a")
    }


def terms(fields: Mapping[str, Any], *keys: str) -> set[str]:
    """The words of fields such as ImageType, which converters join and split in several ways."""
    return set(re.findall(r"[A-Z0-9]+", " ".join(str(fields.get(k) or "") for k in keys).upper()))
