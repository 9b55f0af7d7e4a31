"""From a series' gradient files and sidecar to its checked b-tensors and times, and back."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcdpc.core.axes import AXES
from bids_mcdpc.core.findings import Finding, InputError, Problems
from bids_mcdpc.io.bids.sidecars import (
    SHAPES,
    SPECTRA,
    SPECTRUM,
    SPECTRUM_HERTZ,
    TIMES,
    Sidecar,
    meant_field,
)
from bids_mcdpc.io.images import bvec_to_scanner
from bids_mcdpc.io.text import parse_number, read_table
from bids_mcdpc.physics.acquisition import B_ZERO, Acquisition
from bids_mcdpc.physics.spectra import FREQUENCIES, on_grid

SAME_TE = "SameEchoTime"
"""Our sidecar field that, set to true, stands in for an echo time that is unknown but constant."""

PLAUSIBLE = {
    **{
        key: (0.001, axis.longest)
        for axis in AXES.values()
        for key in (axis.field, axis.list_field)
    },
    "TotalReadoutTime": (1e-5, 1.0),
    "EstimatedTotalReadoutTime": (1e-5, 1.0),
    "EffectiveEchoSpacing": (1e-7, 0.02),
}
"""The range of each time, in s."""


def read_times(sidecar: Sidecar, n: int) -> dict[str, np.ndarray]:
    """Those of ``AXES`` that are given, (n,) in s. TI is NaN where there is no inversion."""
    problems, times = Problems(), {}
    keys = {name: _first_given(sidecar, axis.list_field, axis.field) for name, axis in AXES.items()}
    with problems.gather():
        sidecar.check_spelling(TIMES)
    for name, key in keys.items():
        with problems.gather():
            if (values := read_seconds(sidecar, key, n)) is not None:
                times[name] = values
    problems.raise_errors()
    te, tr, ti = (times.get(name, np.nan) for name in ("te", "tr", "ti"))
    if np.any(ti >= tr):
        raise sidecar.error(keys["ti"], f"is not shorter than {keys['tr']}. Give both in seconds.")
    if keys["tr"] == "RepetitionTime" and np.any(te >= tr):
        raise sidecar.error("EchoTime", "is not shorter than RepetitionTime. Give both in seconds.")
    return times


def require_echo_time(sidecar: Sidecar) -> None:
    """Series of unknown echo times might differ in them, and T2 would then pass for diffusion."""
    if not sidecar.has("EchoTime") and sidecar.values.get(SAME_TE) is not True:
        raise sidecar.error(
            "EchoTime",
            "is missing. Add the echo time in seconds, as one number or one per volume. If it is "
            f'unknown but the same in all series, add "{SAME_TE}": true to each instead.',
        )


def read_phase_encoding(
    sidecar: Sidecar, shape: tuple[int, ...]
) -> tuple[int | None, int, float | None]:
    """The voxel axis and sign of phase encoding, and the total readout time."""
    key = "PhaseEncodingDirection"
    if not sidecar.has(key):
        return None, 1, None
    direction = str(sidecar.values[key]).strip().lower()
    if direction not in [axis + sign for axis in "ijk" for sign in ("", "-", "+")]:
        raise sidecar.error(key, f"is {direction[:20]!r}. Give one of i, j, k, i-, j- or k-.")
    axis = "ijk".index(direction[0])
    source = _first_given(
        sidecar, "TotalReadoutTime", "EffectiveEchoSpacing", "EstimatedTotalReadoutTime"
    )
    time = read_seconds(sidecar, source, 1)
    lines = max(shape[axis] - 1, 1) if source == "EffectiveEchoSpacing" else 1
    return axis, -1 if "-" in direction else 1, None if time is None else float(time[0]) * lines


def _first_given(sidecar: Sidecar, *keys: str) -> str:
    return next(filter(sidecar.has, keys), keys[-1])


def read_seconds(sidecar: Sidecar, key: str, n: int, kind: str = "") -> np.ndarray | None:
    """A field's times (n,), within the range of the BIDS field ``kind`` or else its own."""
    kind = kind or key
    gaps = kind.startswith("Inversion")
    times = sidecar.per_volume(key, n, gaps)
    if times is None:
        return None
    if gaps:
        times[times == 0] = np.nan  # as some scanners mark the absence of an inversion pulse
    low, high = PLAUSIBLE[kind]
    if np.any(times > high):
        value = np.nanmax(times)
        raise sidecar.error(
            key, f"is {value:g}, which looks like ms. Give it in seconds: {value / 1000:g}."
        )
    if np.any(times < low):
        raise sidecar.error(
            key, f"is {np.nanmin(times):g}. Give it in seconds, between {low:g} and {high:g}."
        )
    return times


# --- .bval and .bvec files: reading them in any layout, and writing them with their sidecar fields.

UPPER = np.triu_indices(3)
"""The order of a BTensor's terms: xx xy xz yy yz zz."""
_FAINTEST = 1e-7  # s/mm², of a spectrum that is written


def read_bvals(path: Path, n: int, image: Path) -> np.ndarray:
    """The n b-values of an image, from a row or a column."""
    table = read_table(path, b_values=True)
    if min(table.shape) > 1:
        raise InputError(
            f"{path} has {len(table)} rows of {table.shape[1]} numbers. Give one row of b-values."
        )
    if table.size != n:
        raise InputError(
            f"{path} has {table.size} b-values, but {image.name} has {n} volumes. Give one b-value "
            "per volume."
        )
    if not np.all(np.isfinite(table) & (table >= 0)):
        raise InputError(f"{path} has a b-value that is negative or not finite. Mend it.")
    return table.ravel()


def read_bvecs(path: Path, n: int, image: Path) -> list[np.ndarray]:
    """The readings (n, 3) of a file: one, or for three volumes two, that of BIDS first."""
    table = read_table(path)
    readings = [vectors for vectors in (table.T, table) if vectors.shape == (n, 3)]
    if not readings:
        rows, columns = table.shape
        count = rows if columns == 3 else columns
        found = f"{count} vectors" if 3 in table.shape else f"{rows} rows of {columns} numbers"
        raise InputError(
            f"{path} has {found}, but {image.name} has {n} volumes. Give three rows, with one "
            "number per volume in each."
        )
    return [np.where(np.isfinite(one).all(axis=1, keepdims=True), one, 0) for one in readings]


def gradient_files(acquisition: Acquisition, affine: np.ndarray) -> tuple[str, str, dict[str, Any]]:
    """The text of the .bval and .bvec, and the sidecar fields, of a scanner-space acquisition."""
    stored = acquisition.rotated(bvec_to_scanner(affine).T)
    b = np.maximum(stored.b, 0)
    weighted = b > 0
    shapes = np.round(np.clip(stored.bdelta, -0.5, 1), 6) + 0.0
    # BIDS wants a unit vector for every weighted volume, spherical ones too.
    vectors = np.where(shapes[:, None] == 0, [1.0, 0, 0], stored.axes) * weighted[:, None]
    shapes[~weighted] = shapes[weighted][0] if weighted.any() else 1
    fields: dict[str, Any] = {"BDelta": _compact(shapes)}
    if not is_axisymmetric(stored, 1e-5):
        fields["BTensor"] = np.round(1000 * stored.btensors[:, *UPPER], 6).tolist()
    if stored.spectra is not None:
        fields |= _spectrum_fields(stored.spectra)
    return _rows(1000 * b[None], 6), _rows(vectors.T, 9), fields | _time_fields(acquisition)


def _spectrum_fields(spectra: np.ndarray) -> dict[str, Any]:
    """Faint high frequencies weigh much in the root mean square, so each keeps four digits."""
    terms = 1000 * spectra[..., *UPPER]
    sizes = np.abs(terms).max(axis=2, keepdims=True)
    used = np.flatnonzero((sizes > _FAINTEST).any(axis=(0, 2)) | (FREQUENCIES == 0))
    scales = 10.0 ** np.clip(3 - np.floor(np.log10(sizes + _FAINTEST)), 2, -np.log10(_FAINTEST))
    rounded = (np.round(terms * scales) / scales + 0.0)[:, used]
    return {SPECTRUM_HERTZ: FREQUENCIES[used].tolist(), SPECTRUM: rounded.tolist()}


def sidecar_text(fields: dict[str, Any]) -> str:
    """JSON in which each volume's spectrum takes a single line, and so a third of the room."""
    text = json.dumps({k: v for k, v in fields.items() if k != SPECTRUM}, indent=2)
    if SPECTRUM not in fields:
        return text + "\n"
    rows = ",\n    ".join(json.dumps(row, separators=(",", ":")) for row in fields[SPECTRUM])
    return f'{text[:-2]},\n  "{SPECTRUM}": [\n    {rows}\n  ]\n}}\n'


def is_axisymmetric(acquisition: Acquisition, tolerance: float) -> bool:
    """Whether b, shape and axis give each tensor to within this share of the largest b."""
    gaps = np.diff(np.linalg.eigvalsh(acquisition.btensors), axis=1)
    return bool(gaps.min(axis=1).max() <= tolerance * acquisition.b.max())


def _time_fields(acquisition: Acquisition) -> dict[str, Any]:
    """BIDS allows no list as RepetitionTime or InversionTime, so lists go by other names."""
    fields: dict[str, Any] = {SAME_TE: True} if acquisition.te is None else {}
    for name, times in acquisition.times.items():
        value = _compact(np.round(times, 7))
        fields[AXES[name].list_field if isinstance(value, list) else AXES[name].field] = value
    return fields


def _compact(values: np.ndarray) -> float | list[float | None]:
    if np.all(values == values[0]):
        return float(values[0])
    return [None if np.isnan(value) else value for value in values.tolist()]


def _rows(table: np.ndarray, decimals: int) -> str:
    rounded = np.round(table, decimals) + 0.0
    return "".join(
        " ".join(np.format_float_positional(value, trim="-") for value in row) + "\n"
        for row in rounded
    )


# --- What the header of Lund's free-waveform sequence for Siemens says of the b-tensor's shape.
#
# In its first version, dcm2niix's FWF_alFree[54] to [59] hold xx, yy, zz, xy, xz and yz in s/mm²,
# and a zero is left out (seq_from_json.m in fwf_sequence_tools). The second version does not use
# them. As the layout is not documented, they may question a stated shape, but never replace it.

_TERMS = np.array([[54, 57, 58], [57, 55, 59], [58, 59, 56]])
_LEAST_B = 0.2  # ms/µm²; below it, crushers and rounding change the shape
_ALIKE = 0.1  # of b: how far the eigenvalues may differ


def shape_warnings(sidecar: Sidecar, acquisition: Acquisition) -> list[Finding]:
    """The header has one waveform, so in a merged file it need only match some volumes."""
    header, weighted = _header_tensor(sidecar), acquisition.b > _LEAST_B
    if header is None or not weighted.any():
        return []
    stated = acquisition.select(weighted)
    own, theirs = (np.linalg.eigvalsh(a.btensors) / a.b[:, None] for a in (stated, header))
    if np.abs(own - theirs).max(axis=1).min() <= _ALIKE:
        return []
    key = "BTensor" if sidecar.has("BTensor") else "BDelta"
    given, found = (round(float(np.median(a.bdelta)), 2) + 0 for a in (stated, header))
    return [
        Finding(
            "gradient-table",
            f"{sidecar.origins.get(key, sidecar.path)}: {key} gives the shape {given:g}, but the "
            f"sequence's own header (FWF_alFree[54] to [59]) gives {found:g}. The stated shape is "
            "used. Check it, as with a wrong one all maps are wrong.",
        )
    ]


def _header_tensor(sidecar: Sidecar) -> Acquisition | None:
    """None unless the numbers make a b-tensor."""
    terms = [parse_number(str(sidecar.values.get(f"FWF_alFree[{i}]", 0))) for i in _TERMS.flat]
    try:
        header = Acquisition(np.array(terms, float).reshape(1, 3, 3) / 1000)
    except ValueError:
        return None
    return header if header.b[0] > _LEAST_B else None


# --- From a series' gradient files and sidecar to its checked b-tensors and times.

_LARGEST_B = 2e5  # s/mm²; a larger number is in s/m²
_AIMLESS_B = 100  # s/mm²; up to here a volume may lack a direction
_SPHERICAL = 0.02
_ROUNDED, _FAR = 0.02, 0.1  # a vector's distance from unit length: passed over, and refused

_SHAPE_KEY = re.compile(r"fwf.*|b[_ -]?(delta|shape|tensor|tens|matrix)s?", re.IGNORECASE)
_SHAPE_WORD = re.compile(
    r"(?i:fwf|free.?wave|spherical|(?<!echo)(?<!echo.)planar|b.?tens)"
    r"|(?<![A-Za-z])(ste|pte|qti)(?=$|[^a-z]|(te|b)\d)|(?<![A-Z])(STE|PTE|QTI)(?=$|[^A-Z]|TE\d)"
)
_SEQUENCE_FIELDS = (
    "PulseSequenceDetails",
    "SequenceName",
    "PulseSequenceName",
    "ProtocolName",
    "SeriesDescription",
)
_MEANING = "1 for linear, 0 for spherical and -0.5 for planar encoding"
_SHAPE_FILES = (".bdelta", ".btens", ".bshape")


def read_acquisition(
    image: Path,
    n: int,
    bval: Path | None,
    bvec: Path | None,
    sidecar: Sidecar,
    warnings: list[Finding],
) -> Acquisition:
    """The acquisition of an image's n volumes, in the frame of its .bvec."""
    problems = Problems()
    with problems.gather():
        times = read_times(sidecar, n)
    with problems.gather():
        if sidecar.has("BTensor"):
            tensors = _full_tensors(image, n, bval, bvec, sidecar, warnings)
        else:
            tensors = _symmetric_tensors(image, n, bval, bvec, sidecar, warnings)
    problems.raise_errors()
    acquisition = with_stated_spectra(Acquisition(tensors, **times), sidecar)
    warnings += shape_warnings(sidecar, acquisition)
    return acquisition


def with_stated_spectra(acquisition: Acquisition, sidecar: Sidecar) -> Acquisition:
    """With those of the sidecar, if it has any."""
    sidecar.check_spelling(SPECTRA)
    if not any(map(sidecar.has, SPECTRA)):
        return acquisition
    if lacking := [key for key in SPECTRA if not sidecar.has(key)]:
        raise sidecar.error(lacking[0], f"is missing. Give both {' and '.join(SPECTRA)}.")
    terms, hertz = sidecar.array(SPECTRUM), np.atleast_1d(sidecar.array(SPECTRUM_HERTZ))
    if terms.shape != (len(acquisition), len(hertz), 6):
        raise sidecar.error(
            SPECTRUM,
            f"has the shape {'×'.join(map(str, terms.shape)) or 1}. Give xx xy xz yy yz zz for "
            f"each of {len(acquisition)} volumes and each of the {len(hertz)} {SPECTRUM_HERTZ}.",
        )
    spectra = np.zeros((*terms.shape[:2], 3, 3))
    spectra[..., *UPPER] = spectra[..., *UPPER[::-1]] = terms / 1000
    try:
        spectra = on_grid(spectra, hertz)
    except ValueError as error:
        raise sidecar.error(SPECTRUM, f"or {SPECTRUM_HERTZ} is faulty. {error}.") from error
    source = f"{sidecar.origins[SPECTRUM]}: {SPECTRUM} does not go with the b-tensors."
    return with_spectra(acquisition, spectra, source)


def drop_spectra(image: Path, sidecars: list[Sidecar]) -> list[Finding]:
    """For an image that QSIPrep has turned, with its own sidecar and those of its sources."""
    stated = any(sidecar.has(SPECTRUM) for sidecar in sidecars)
    for sidecar in sidecars:
        sidecar.values = {key: own for key, own in sidecar.values.items() if key not in SPECTRA}
    text = (
        f"{image}: QSIPrep has turned the image without its {SPECTRUM}, so diffusion is fitted as "
        "if it did not depend on frequency. Give bids-mcdpc the raw dataset."
    )
    return [Finding("mixed-frequencies", text)] * stated


def with_spectra(acquisition: Acquisition, spectra: np.ndarray, fault: str) -> Acquisition:
    """``fault`` starts the error if they do not sum to its b-tensors."""
    if len(spectra) != len(acquisition):
        raise InputError(f"{fault} It has {len(spectra)} volumes. Give it {len(acquisition)}.")
    try:
        return replace(acquisition, spectra=spectra)
    except ValueError as error:
        raise InputError(
            f"{fault} {error}. Give both in the same units and frame, with no factor of the "
            "frequencies' step, or remove the spectra."
        ) from error


def read_btensor(sidecar: Sidecar, n: int) -> np.ndarray:
    """The sidecar's BTensor (n, 3, 3), in ms/µm²."""
    terms = sidecar.array("BTensor")
    terms = terms[None] if terms.ndim == 1 else terms
    if terms.shape == (n, 6):
        tensors = np.zeros((n, 3, 3))
        tensors[:, *UPPER] = tensors[:, *UPPER[::-1]] = terms
    elif terms.shape == (n, 3, 3):
        tensors = terms
    else:
        raise sidecar.error(
            "BTensor",
            f"has the shape {'×'.join(map(str, terms.shape)) or 1}. Give {n} lists, one per volume "
            f"of {sidecar.path.stem}, of xx xy xz yy yz zz.",
        )
    _check_units(f"{sidecar.origins['BTensor']}: BTensor", np.trace(tensors, 0, 1, 2), varied=True)
    try:
        return Acquisition(tensors / 1000).btensors
    except ValueError as error:
        raise sidecar.error(
            "BTensor", "has a tensor with a negative eigenvalue. Give xx xy xz yy yz zz, in s/mm²."
        ) from error


def tensors_along(b: np.ndarray, vectors: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Axially symmetric tensors (n, 3, 3) in ms/µm², from b-values in s/mm² however low."""
    unit = Acquisition.from_gradients(np.full(len(b), _AIMLESS_B), vectors, shapes)
    return unit.btensors * (b / _AIMLESS_B)[:, None, None]


def _full_tensors(
    image: Path,
    n: int,
    bval: Path | None,
    bvec: Path | None,
    sidecar: Sidecar,
    warnings: list[Finding],
) -> np.ndarray:
    sidecar.check_spelling(["BTensor"])
    tensors = read_btensor(sidecar, n)
    if bvec:
        read_bvecs(bvec, n, image)
    traces = 1000 * np.trace(tensors, 0, 1, 2)
    if bval and not np.allclose(read_bvals(bval, n, image), traces, rtol=0.1, atol=60):
        warnings.append(
            Finding(
                "gradient-table",
                f"{bval} differs from the traces of BTensor in {sidecar.origins['BTensor']}, which "
                "is used. Check that BTensor is xx xy xz yy yz zz in s/mm².",
            )
        )
    return tensors


def _symmetric_tensors(
    image: Path,
    n: int,
    bval: Path | None,
    bvec: Path | None,
    sidecar: Sidecar,
    warnings: list[Finding],
) -> np.ndarray:
    problems = Problems()
    b = None
    with problems.gather():
        b = read_bvals(bval or _missing(image, sidecar, ".bval"), n, image)
    with problems.gather():
        readings = read_bvecs(bvec or _missing(image, sidecar, ".bvec"), n, image)
    with problems.gather():
        shapes = _shapes(sidecar, n, weighted=b is None or b.max() > 1000 * B_ZERO)
    problems.raise_errors()
    assert b is not None
    aimed = (b > 1000 * B_ZERO) & (np.abs(shapes) > _SPHERICAL)
    faults = [_length_faults(vectors, b) * aimed for vectors in readings]
    usable = [i for i, fault in enumerate(faults) if fault.max() <= _ROUNDED]
    best = usable[0] if usable else int(np.argmin([fault.max() for fault in faults]))
    vectors = readings[best]
    axes = np.unique(np.round(vectors[(b > 0) & vectors.any(axis=1)], 2), axis=0)
    with problems.gather():
        _check_units(f"{bval}: the b-value", b, len(axes) >= 3 or bool(np.any(shapes != 1)))
    with problems.gather():
        _check_lengths(bvec, vectors, b, faults[best], warnings)
    problems.raise_errors()
    tensors = tensors_along(b, vectors, shapes)
    if len(usable) > 1 and not np.allclose(
        tensors[aimed], tensors_along(b, readings[1], shapes)[aimed], atol=0.02
    ):
        warnings.append(
            Finding(
                "gradient-table",
                f"{bvec}: its three vectors could be the rows or the columns. They are read as "
                "columns, as BIDS has them; transpose the file if they are not.",
            )
        )
    return tensors


def _missing(image: Path, sidecar: Sidecar, extension: str) -> Path:
    raise InputError(
        f"{image} has no {extension} file. Put its gradients in {sidecar.path.stem}{extension} "
        "beside it."
    )


def _shapes(sidecar: Sidecar, n: int, weighted: bool) -> np.ndarray:
    shapes = sidecar.per_volume("BDelta", n)
    if shapes is None:
        if weighted:
            refuse_unstated_shape(sidecar)
        return np.ones(n)
    sidecar.check_spelling(SHAPES)
    outside = shapes[(shapes < -0.501) | (shapes > 1.001)]
    if len(outside):
        raise sidecar.error("BDelta", f"is {outside[0]:g}, outside -0.5 to 1. Give {_MEANING}.")
    return np.clip(shapes, -0.5, 1)


def refuse_unstated_shape(sidecar: Sidecar) -> None:
    """For a weighted series without BDelta or BTensor, which is linear unless there is a doubt."""
    if hint := _waveform_hint(sidecar):
        raise sidecar.error(
            "BDelta",
            f"is missing, but {hint} hints at free waveforms, whose shape the gradient files do "
            f"not tell. Add BDelta ({_MEANING}) or BTensor.",
        )


def _waveform_hint(sidecar: Sidecar) -> str | None:
    for key in sidecar.values:
        if _SHAPE_KEY.fullmatch(key) or meant_field(key) in SHAPES:
            return f"the field {key}"
    for key in _SEQUENCE_FIELDS:
        if _SHAPE_WORD.search(" ".join(sidecar.words(key))):
            return f"its {key}"
    if "FWF" in " ".join(sidecar.words("WipMemBlock")):
        return "its WipMemBlock"
    if _SHAPE_WORD.search(re.sub(r"(sub|ses)-[^_]*", "", sidecar.path.stem)):
        return "the file's name"
    beside = (sidecar.path.with_suffix(extension) for extension in _SHAPE_FILES)
    return next((path.name for path in beside if path.exists()), None)


def _check_units(what: str, b: np.ndarray, varied: bool) -> None:
    """``varied`` tells small numbers that are shells from the low b of an unweighted run."""
    if b.max() > _LARGEST_B:
        raise InputError(
            f"{what} reaches {b.max():g}, which looks like s/m². Give it in s/mm²: divide by 1e6."
        )
    if varied and b.max() <= 30 and np.any((b >= 0.05) & (b < 4.5)):
        raise InputError(
            f"{what} reaches only {b.max():g}, which looks like ms/µm². Give it in s/mm²: multiply "
            "by 1000. If the series is unweighted, write 0."
        )


def _length_faults(vectors: np.ndarray, b: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(np.clip(vectors, -1e9, 1e9), axis=1)
    return np.where((lengths < 1e-6) & (b <= _AIMLESS_B), 0, np.abs(lengths - 1))


def _check_lengths(
    bvec: Path | None,
    vectors: np.ndarray,
    b: np.ndarray,
    faults: np.ndarray,
    warnings: list[Finding],
) -> None:
    worst = int(faults.argmax())
    length = np.linalg.norm(np.clip(vectors[worst], -1e9, 1e9))
    where = f"{bvec}: the vector of volume {worst + 1} (b = {b[worst]:g})"
    if faults[worst] > _FAR and length < 1e-6:
        raise InputError(
            f"{where} is zero or NaN. Give its direction; or, for spherical encoding, BDelta 0 in "
            "the sidecar; or, if it is a trace or ADC map, remove the volume."
        )
    if faults[worst] > _FAR:
        raise InputError(
            f"{where} has the length {length:.3g}. Give unit vectors; if their lengths scale the "
            "weighting, multiply each b-value by the squared length."
        )
    if faults[worst] > _ROUNDED:
        warnings.append(
            Finding(
                "gradient-table",
                f"{where} has the length {length:.3g}. Vectors are normalised and the b-values "
                "kept; if the lengths scale the weighting, multiply each b-value by the squared "
                "length.",
            )
        )
