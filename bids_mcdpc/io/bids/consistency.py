"""Checks that series which are sound one by one also make one acquisition, on one scale."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import nibabel as nib
import numpy as np
from scipy.spatial.distance import cdist

from bids_mcdpc.core.findings import Finding, Problems
from bids_mcdpc.io.bids.scan import Scan, Series
from bids_mcdpc.io.bids.sidecars import Name, is_bids_name, terms
from bids_mcdpc.io.images import (
    check_size,
    iter_volumes,
    read_header,
    read_volumes,
    require_grid,
    same_grid,
    to_grid,
)
from bids_mcdpc.io.text import parse_number
from bids_mcdpc.physics.acquisition import B_ZERO, Acquisition
from bids_mcdpc.physics.relaxation import recovery

# --- Philips' two intensity scales, of which only the floating-point one holds across series.
#
# With the rescale slope RS and the scale slope SS, a displayed value is RS × SS times the floating-
# point value (dcm2niix, Philips/README.md).

FLAG = "UsePhilipsFloatNotDisplayScaling"
FIELDS = (FLAG, "PhilipsRescaleSlope", "PhilipsScaleSlope", "PhilipsRWVSlope")
SAME = 1e-4
"""Factors within this share of each other are equal: sidecars hold six digits."""


def display_factor(fields: Mapping[str, Any], stored_slope: float = 1.0) -> float | None:
    """An image's values over the floating-point ones. None if the fields do not tell.

    A NIfTI header's own slope, if it has one, shows what was applied, and so wins over the flag.
    """
    rescale, scale, world = (_positive(fields.get(key)) for key in FIELDS[1:])
    if scale and stored_slope != 1:
        for slope in filter(None, (1 / scale, rescale, world)):
            if math.isclose(stored_slope, slope, rel_tol=SAME):
                return _positive(slope * scale)
    if is_displayed(fields):
        return _positive(rescale * scale) if rescale and scale else None
    return 1.0 if fields.get(FLAG) is not None else None


def is_displayed(fields: Mapping[str, Any]) -> bool:
    flag = str(fields.get(FLAG)).strip().lower()
    return flag == "false" or parse_number(flag) == 0


def _positive(value: Any) -> float | None:
    number = parse_number(str(value))
    return number if number and 1e-15 < number < 1e15 else None


# --- Settings of the scanner, as dcm2niix reports them, that change what series can be compared by.

_INTENSITY_FIELDS = (
    *("MagneticFieldStrength", "DeviceSerialNumber", "FlipAngle", "MTState", "DiffusionScheme"),
    *("ReceiveCoilName", "ReceiveCoilActiveElements", "CoilString", "CoilCombinationMethod"),
    "NonlinearGradientCorrection",
)
_OTHER_REPETITIONS = ("RepetitionTimeExcitation", "RepetitionTimeInversion")
_GATED = {"CG", "PPG", "RG"}  # DICOM's scan options for cardiac, pulse and respiratory gating
_UNSET = (None, "", "n/a")
_T1_WEIGHTED = 0.01  # the span of the recovered signal at a T1 of 1 s
_SATURATING = 0.1  # the share of the magnetisation that an excitation may leave along z


def on_common_scale(scan: Scan, problems: Problems) -> Scan:
    """With the ``scale`` that undoes Philips' display scaling, relative to the first series."""
    series = scan.series
    if len(series) < 2 or not any(key in one.metadata for one in series for key in FIELDS):
        return scan
    told = [display_factor(s.metadata, read_header(s.path, False).slope) for s in series]
    factors = [factor for factor in told if factor]
    if len(factors) < len(series):
        if any(is_displayed(one.metadata) for one in series):
            problems.warn(
                "intensity-scale",
                f"{series[told.index(None)].path} lacks {FLAG}, PhilipsRescaleSlope or "
                "PhilipsScaleSlope, so Philips' display scaling cannot be undone, and the "
                "series may differ in scale. Convert all again with dcm2niix -p y.",
            )
        return scan
    if np.ptp(np.log(factors)) <= SAME:
        return scan
    if scan.preprocessed:
        problems.warn(
            "intensity-scale",
            f"{series[0].path} and the other series are in Philips' display scaling, and are "
            f"brought to one scale. If that was done before, set {FLAG} to 1.",
        )
    scaled = (replace(s, scale=factors[0] / f) for s, f in zip(series, factors, strict=True))
    return replace(scan, series=tuple(scaled))


def check_settings(scan: Scan, problems: Problems) -> None:
    _check_normalisation(scan, problems)
    problems.warnings += _intensity_warnings(scan.series)
    _check_repetitions(scan.series, problems)
    problems.warnings += _recovery_warnings(scan)
    problems.warnings += _deep_learning_warnings(scan.series)
    if not scan.preprocessed:
        problems.warnings += _polarity_warnings(scan.series)


def _check_normalisation(scan: Scan, problems: Problems) -> None:
    """Siemens' prescan normalisation multiplies an image by a smooth field."""
    typed = [(s, terms(s.metadata, "ImageType", "ImageTypeText")) for s in scan.series]
    kinds = {"NORM" in words: one.path for one, words in typed if words}
    if len(kinds) > 1:
        problems.warn(
            "intensity-scale",
            f"{kinds[True]} is normalised for the coil's sensitivity (NORM in ImageType), but "
            f"{kinds[False].name} is not, so their intensities cannot be compared. Export all "
            "series in one way, or choose one kind with --bids-filter-file.",
            refuse=not scan.preprocessed,
        )


def _intensity_warnings(series: Sequence[Series]) -> Iterator[Finding]:
    for key in _INTENSITY_FIELDS:
        stated = {_plain(s.metadata[key]): s for s in series if s.metadata.get(key) not in _UNSET}
        if len(stated) > 1:
            a, b, *_ = stated.values()
            yield (
                Finding(
                    "intensity-scale",
                    f"{a.path} and {b.path.name} differ in {key} ({str(a.metadata[key])[:40]} and "
                    f"{str(b.metadata[key])[:40]}). That changes the signal in a way that the fit "
                    "takes for relaxation or diffusion: check that the series belong together.",
                )
            )


def _deep_learning_warnings(series: Sequence[Series]) -> Iterator[Finding]:
    """GE's AIR Recon DL and Siemens' Deep Resolve denoise in the reconstruction."""
    marks = {one.path.name: mark for one in series if (mark := _deep_learning(one.metadata))}
    if marks:
        some = " The other series are not, so their noise floor differs." * (
            len(marks) < len(series)
        )
        yield Finding(
            "denoised",
            f"{', '.join(marks)}: the scanner denoised this by deep learning "
            f"({next(iter(marks.values()))}).{some} That hides the noise from the fit, and changes "
            "weak signals in an unknown way: T2 can be off, and the intervals too narrow. Export "
            "the plain reconstruction too, and fit that.",
        )


def _deep_learning(fields: Mapping[str, Any]) -> str:
    """Where a sidecar says so, if it does."""
    stated = str(fields.get("DeepLearning")).strip().lower()
    if stated in ("true", "1", "yes") or (stated == "none" and fields.get("DeepLearningDetails")):
        return "DeepLearning in its sidecar"
    words = sorted({"DRB", "DRG", "DRS"} & terms(fields, "ImageType", "ImageTypeText"))
    return f"{words[0]} in its ImageType" if words else ""


def _plain(value: Any) -> str | float:
    number = parse_number(str(value))
    return str(value).strip().lower() if number is None else round(number, 1)


def _number(series: Series, key: str) -> float | None:
    return parse_number(str(series.metadata.get(key)))


def excitation_angle(series: Series) -> float:
    """In degrees. Some scanners state the refocusing pulse's as FlipAngle."""
    angle = _number(series, "FlipAngle") or 90
    return angle if 0 < angle < 135 else 90


def _check_repetitions(series: Sequence[Series], problems: Problems) -> None:
    """Where such a field is written, RepetitionTime may be the time between volumes."""
    if any("RepetitionTimePreparation" in one.metadata for one in series):
        return
    for key in _OTHER_REPETITIONS:
        times = [(one, _number(one, key), _number(one, "RepetitionTime")) for one in series]
        odd = [one for one, own, tr in times if own and not (tr and abs(own - tr) < 0.01 * tr)]
        left = np.exp(-np.abs([(own or tr or np.inf, tr or np.inf) for _, own, tr in times]))
        inverted = any(one.acquisition.ti is not None for one in series)
        if odd and (inverted or np.ptp(left, axis=0).max() > _T1_WEIGHTED):
            given = odd[0].acquisition.tr is not None
            problems.warn(
                "timing",
                f"{odd[0].path}: {key} is {odd[0].metadata[key]}, but the time for recovery is "
                f"taken from RepetitionTime, which {'differs' if given else 'is missing'}. Give "
                "the time between two excitations of a slice as RepetitionTimePreparation.",
                refuse=not given,
            )


def _recovery_warnings(scan: Scan) -> Iterator[Finding]:
    for one in scan.series if len(scan.series) > 1 else ():
        unstated = not {"InversionTime", "InversionTimes"} & one.metadata.keys()
        if unstated and "IR" in terms(one.metadata, "ScanningSequence"):
            yield (
                Finding(
                    "timing",
                    f"{one.path}: ScanningSequence marks an inversion recovery, but InversionTime "
                    "is missing. Add it, or 0 if the pulse only suppresses fat.",
                )
            )
    if np.ptp(recovery(scan.acquisition, 1.0)) <= _T1_WEIGHTED:
        return
    for one in scan.series:
        angle = excitation_angle(one)
        if abs(np.cos(np.radians(angle))) > _SATURATING:
            yield (
                Finding(
                    "flip-angle",
                    f"{one.path}: FlipAngle is {angle:g}°, but recovery is modelled for an "
                    "excitation of 90°. At short repetition times that biases T1.",
                )
            )
            break
    gated = [one for one in scan.series if _GATED & terms(one.metadata, "ScanOptions")]
    if gated and "RepetitionTimePreparation" not in gated[0].metadata:
        yield (
            Finding(
                "timing",
                f"{gated[0].path}: ScanOptions marks a gated scan, whose RepetitionTime is "
                "nominal. Give the true time for recovery as RepetitionTimePreparation.",
            )
        )


def _encoding_marks(name: Name, fields: dict) -> dict[str, str]:
    """All else that tells two phase encodings apart, by where it stands."""
    ending = re.search(r"(^|(?<=[^A-Z]))(AP|PA|LR|RL)$|^(ap|pa)$", name.entities.get("acq", ""))
    marks = {"name": name.entities.get("dir", ending[0] if ending else "").upper()}
    for key in ("PhaseEncodingAxis", "PhaseEncodingPolarityGE", "PhaseEncodingDirectionDisplayed"):
        marks[key] = str(fields.get(key) or "")
    return {where: mark for where, mark in marks.items() if mark}


def _polarity_warnings(series: Sequence[Series]) -> Iterator[Finding]:
    """Series that seem to differ in phase encoding, which their directions do not show."""
    marked = [(one, _encoding_marks(Name.of(one.path), one.metadata)) for one in series]
    for index, (a, marks) in enumerate(marked):
        for b, others in marked[:index]:
            differing = [where for where, mark in marks.items() if others.get(where, mark) != mark]
            if not differing:
                continue
            if a.pe_direction is None or b.pe_direction is None:
                fault = "is missing"
            elif a.pe_direction @ b.pe_direction > 0.9 and not marks.get("name", "").isdigit():
                fault = "is the same"
            else:
                continue
            yield (
                Finding(
                    "mixed-distortion",
                    f"{b.path} and {a.path.name} differ in phase encoding by their {differing[0]}, "
                    f"but PhaseEncodingDirection {fault}. They are pooled as if equally distorted, "
                    "which mixes different tissue. Give each its true PhaseEncodingDirection.",
                )
            )
            return


# --- Checks that series which are sound one by one also make one acquisition.

MIN_VOLUMES = 7
"""S0 and one tensor have seven unknowns."""

_VERSIONS = ("rec", "desc", "space", "res")


def is_weighted(series: Sequence[Series]) -> bool:
    return any(one.acquisition.b.max() > B_ZERO for one in series)


def check_scan(scan: Scan, problems: Problems) -> None:
    first = scan.series[0]
    where = f"{first.path}{' with its other series' * (len(scan.series) > 1)}"
    n = sum(series.n_volumes for series in scan.series)
    with problems.gather():
        check_size(where, scan.shape, n)
    if not is_weighted(scan.series):
        largest = 1000 * max(series.acquisition.b.max() for series in scan.series)
        problems.errors.append(
            f"{where} has no diffusion weighting: the largest b-value is {largest:g}. Give the "
            ".bval in s/mm², not ms/µm², and include the weighted series."
        )
    elif n < MIN_VOLUMES:
        problems.errors.append(
            f"{where} has only {n} volumes, and a fit needs at least {MIN_VOLUMES}. Include the "
            "other series, and check their MultipartID."
        )
    _check_owner(scan.series, problems)
    _check_times(scan.series, problems)
    _check_versions(scan.series, problems)
    check_settings(scan, problems)
    fix = "Corrected series must share a grid: resample it, or give the raw data to be aligned."
    for series in scan.series[1:] if scan.preprocessed else ():
        with problems.gather():
            require_grid(
                series.path, series.shape, series.affine, scan.shape, scan.affine,
                first.path.name, fix,
            )  # fmt: skip


def _check_owner(series: Sequence[Series], problems: Problems) -> None:
    """A misplaced file would pool two people or two days."""
    first, *others = (Name.of(one.path) for one in series)
    problems.errors += [
        f"{name.path} names another subject or session than {first.path.name} beside it. Move "
        "each series to its own sub-*/ses-*/dwi folder."
        for name in others
        if any(name.entities.get(key) != first.entities.get(key) for key in ("sub", "ses"))
    ]


def _check_times(series: Sequence[Series], problems: Problems) -> None:
    if any(one.acquisition.te is not None for one in series):
        problems.errors += [
            f"{one.path}: EchoTime is missing, but other series have it. Add it to the sidecar."
            for one in series
            if one.acquisition.te is None
        ]
    known = [one.acquisition.tr for one in series if one.acquisition.tr is not None]
    inverted = any(one.acquisition.ti is not None for one in series)
    varies = bool(known) and np.ptp(np.exp(-np.concatenate(known))) > 0.01
    for one in series:
        if one.acquisition.tr is not None:
            continue
        missing = f"{one.path}: RepetitionTime is missing"
        if varies or (known and inverted):
            problems.errors.append(
                f"{missing}, but the other series differ in T1 weighting. Add it to the sidecar."
            )
        elif known or inverted:
            taken = "to be that of the other series" if known else "to allow full recovery"
            problems.warn("timing", f"{missing}, and is taken {taken}. Add it to the sidecar.")


def _check_versions(series: Sequence[Series], problems: Problems) -> None:
    """The same measurement twice would narrow every interval."""
    seen: dict[frozenset, Series] = {}
    for one in series:
        twin = seen.setdefault(frozenset(Name.of(one.path).without(*_VERSIONS).items()), one)
        named = is_bids_name(one.path) and is_bids_name(twin.path)  # no other name can tell
        if named and twin is not one and twin.n_volumes == one.n_volumes:
            problems.warn(
                "duplicate-series",
                f"{twin.path} and {one.path.name} may be two versions of one measurement, and "
                "both are fitted. If they are, choose one with --bids-filter-file.",
            )


# --- A series that was converted or copied twice, under two names.

_FEWEST_VALUES = 16  # different ones, for two images to be equal by no chance


def without_twins(scan: Scan, problems: Problems) -> Scan:
    """Of two series with the same values and protocol, the one with more volumes stays.

    Twice the same noise would pass for signal in denoising, and would narrow the intervals.
    """
    kept: list[Series] = []
    firsts = {s.path: next(iter_volumes(s.path)) for s in scan.series} if scan.series[1:] else {}
    for one in sorted(scan.series, key=lambda series: -series.n_volumes):
        for index, other in enumerate(kept):
            alike, ratio = _alike(one.acquisition, other.acquisition), None
            if _ratio(one, other, [(firsts[one.path], firsts[other.path])]) is not None:
                pairs = zip(iter_volumes(one.path), iter_volumes(other.path), strict=False)
                ratio = _ratio(one, other, pairs, _FEWEST_VALUES)
            in_order = alike.diagonal().all()
            if ratio if in_order else _is_shuffled(one, other, alike):
                text = "hold the same data, so they count once: the second is not fitted. Remove it"
                problems.warn("duplicate-series", f"{other.path} and {one.path.name} {text}.")
                kept[index] = replace(other, twins=(*other.twins, one.path))
                break
            if ratio and math.isclose(ratio, 1, rel_tol=SAME):
                problems.warn(
                    "duplicate-series",
                    f"{other.path} and {one.path.name} hold the same data, but their gradients or "
                    "times differ, so one is mislabelled. Both are fitted: remove the wrong one.",
                )
        else:
            kept.append(one)
    order = [series.path for series in scan.series]
    return replace(scan, series=tuple(sorted(kept, key=lambda series: order.index(series.path))))


def _alike(a: Acquisition, b: Acquisition) -> np.ndarray:
    """Which volumes of one (rows) and the other are the same, but for converters' rounding."""
    apart = cdist(a.btensors.reshape(-1, 9), b.btensors.reshape(-1, 9))
    alike = apart <= 0.01 + 0.02 * b.b
    for axis in a.times.keys() & b.times.keys():
        alike &= np.isclose(a.times[axis][:, None], b.times[axis], 0.005, 5e-4, equal_nan=True)
    hertz = a.rms_frequency[:, None], b.rms_frequency
    return np.asarray(alike & ~(abs(hertz[0] - hertz[1]) > 1 + 0.05 * hertz[1]))


def _is_shuffled(a: Series, b: Series, alike: np.ndarray) -> bool:
    """Whether two hold the same volumes in another order, as when a converter sorts them by b."""
    if a.n_volumes != b.n_volumes or not alike.any(axis=1).all():
        return False
    theirs = read_volumes(b.path)

    def paired(volume: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs = [(volume, theirs[..., v]) for v in np.flatnonzero(own)]
        return next((pair for pair in pairs if _ratio(a, b, [pair]) is not None), pairs[0])

    return bool(_ratio(a, b, map(paired, iter_volumes(a.path), alike), _FEWEST_VALUES))


def _ratio(
    a: Series, b: Series, volumes: Iterable[tuple[np.ndarray, np.ndarray]], fewest: int = 0
) -> float | None:
    """a over b, if all their volumes have that one ratio but for rounding; 0 if they are blank."""
    reordered = same_grid(a.shape, a.affine, b.shape, b.affine)
    if not reordered and a.shape != b.shape:
        return None
    ratio, seen, steps = 0.0, set[float](), (_step(a), _step(b))
    for pair in volumes:
        x, y = (np.nan_to_num(volume, posinf=0, neginf=0).astype(float) for volume in pair)
        x = to_grid(x, a.affine, b.affine) if reordered else x
        ratio = ratio or float(np.vdot(x, y) / max(np.vdot(y, y), 1e-300))
        rounding = 1e-5 * np.abs(x).max() + steps[0] + abs(ratio) * steps[1]
        if np.abs(x - ratio * y).max() > rounding:
            return None
        if len(seen) < fewest:  # in steps so coarse that rounding makes no two images alike
            seen |= set(np.unique(np.rint(x / max(3 * rounding, 1e-300))).tolist())
    return ratio if len(seen) >= fewest else None


def _step(series: Series) -> float:
    """How far storing may have moved a value, which some programs cut off and do not round."""
    image: Any = nib.load(series.path)
    return 1.1 * abs(image.dataobj.slope) if image.get_data_dtype().kind in "iu" else 0.0
