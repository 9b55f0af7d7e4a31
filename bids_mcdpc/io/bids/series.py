"""Reading one series, and telling which of a session's images are measurements of one scan."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from bids_mcdpc.core.findings import Finding, InputError, Problems
from bids_mcdpc.io.bids.encoding import (
    read_acquisition,
    read_bvals,
    read_bvecs,
    read_phase_encoding,
    read_times,
    require_echo_time,
    tensors_along,
)
from bids_mcdpc.io.bids.qsiprep import read_derivative
from bids_mcdpc.io.bids.scan import SCANNER_Z, Fieldmap, Series, estimate_b_values
from bids_mcdpc.io.bids.sidecars import (
    DISTORTION,
    FREQUENCY,
    GENERAL,
    MAIN_FIELD,
    SATURATION,
    SPACE,
    SPECTRA,
    Name,
    Sidecar,
    Tree,
    sequence_fields,
    terms,
)
from bids_mcdpc.io.images import Header, bvec_to_scanner, read_header, require_grid
from bids_mcdpc.io.text import parse_number
from bids_mcdpc.physics.acquisition import Acquisition

_TOWARDS = {"LR": (1, 0, 0), "PA": (0, 1, 0), "IS": (0, 0, 1), "FH": (0, 0, 1)}
_ALONG = 0.7  # the cosine from which a voxel axis lies nearest to an axis of the body


def named_direction(name: Name, sidecar: Sidecar, affine: np.ndarray) -> str | None:
    """A PhaseEncodingDirection, if a label such as dir-AP lies along PhaseEncodingAxis."""
    label = name.entities.get("dir", "").upper()
    axis = " ".join(sidecar.words("PhaseEncodingAxis")).lower()
    towards = _TOWARDS.get(label) or _TOWARDS.get(label[::-1])
    if towards is None or axis not in ("i", "j", "k"):
        return None
    step = affine[:3, "ijk".index(axis)]
    cosine = step @ towards / np.linalg.norm(step) * (1 if label in _TOWARDS else -1)
    return None if abs(cosine) < _ALONG else axis + "-" * bool(cosine < 0)


# --- Reading one series: its header, sidecars, gradients and phase image.

SeriesType = TypeVar("SeriesType", bound=Series)

_NOT_KEPT = ("BTensor", *SPECTRA, "SourceMetadata", SATURATION, FREQUENCY)  # large, or checked
_UNTURNED = ("orig", "scanner", "native")


@dataclass(eq=False)
class ImageFile:
    """An image file with its sidecars, and all that reading it has consulted and noticed.

    ``raw_datasets`` may hold the series from which QSIPrep made it.
    """

    name: Name
    sidecar: Sidecar
    phase: Path | None = None
    from_qsiprep: bool = False
    files: list[Path] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)
    raw_datasets: Sequence[Path] = ()

    @property
    def path(self) -> Path:
        return self.name.path

    @property
    def sources(self) -> list[Path]:
        return [self.path, *filter(None, [self.phase]), *self.sidecar.files, *self.files]


def read_series(image: ImageFile, tree: Tree, preprocessed: bool) -> Series:
    """A series to fit. Of a corrected one, neither phase nor phase encoding is read."""
    problems = Problems()
    header = read_header(image.path, whole=False)
    with problems.gather():
        read_header(image.path)
    image.warnings += header.warnings
    bval, bvec = _gradient_paths(image, tree)
    encoding: tuple[int | None, int, float | None] = (None, 1, None)
    with problems.gather():
        if image.from_qsiprep:
            acquisition = read_derivative(
                image.name, header, bval, bvec, image.sidecar, image.files, image.warnings,
                image.raw_datasets,
            )  # fmt: skip
        else:
            acquisition = read_acquisition(
                image.path, header.n_volumes, bval, bvec, image.sidecar, image.warnings
            ).rotated(bvec_to_scanner(header.affine))
    if not (image.from_qsiprep and problems.errors):
        with problems.gather():
            require_echo_time(image.sidecar)
    with problems.gather():
        image.sidecar.check_spelling(GENERAL)
    with problems.gather():
        space, b0_direction = _placement(image)
    with problems.gather():
        stated = sequence_fields(image.sidecar, header.n_volumes)
    if preprocessed:
        image.phase = None
    else:
        with problems.gather():
            encoding = _phase_encoding(image, header)
        with problems.gather():
            _check_phase(image, header)
    problems.raise_errors()
    series = _record(Series, image, header, acquisition, encoding)
    return replace(
        series, space=space, b0_direction=b0_direction, metadata=series.metadata | stated
    )


def read_fieldmap(image: ImageFile, tree: Tree) -> Fieldmap:
    """An image that serves only to estimate a field, and so needs no gradients or times."""
    header = read_header(image.path)
    image.warnings += header.warnings
    image.phase = None
    n = header.n_volumes
    bval, bvec = _gradient_paths(image, tree)
    b = read_bvals(bval, n, image.path) if bval else _unstated_b_values(image, n)
    vectors = read_bvecs(bvec, n, image.path)[0] if bvec else np.zeros((n, 3))
    try:
        acquisition = Acquisition(
            tensors_along(b, vectors, np.ones(n)), **read_times(image.sidecar, n)
        )
    except ValueError as error:
        raise InputError(f"{bval}: the b-values reach {b.max():g}. Give them in s/mm².") from error
    acquisition = acquisition.rotated(bvec_to_scanner(header.affine))
    return _record(Fieldmap, image, header, acquisition, _phase_encoding(image, header))


def _unstated_b_values(image: ImageFile, n: int) -> np.ndarray:
    b = estimate_b_values(image.path) if n > 1 else np.zeros(1)
    if b.any():
        image.warnings.append(
            Finding(
                "fieldmap",
                f"{image.path} has no .bval, but {np.count_nonzero(b)} of its {n} volumes are "
                "darker than the others, and are taken as diffusion-weighted. Add its .bval and "
                ".bvec.",
            )
        )
    return b


def _phase_encoding(image: ImageFile, header: Header) -> tuple[int | None, int, float | None]:
    sidecar, key = image.sidecar, "PhaseEncodingDirection"
    sidecar.check_spelling(DISTORTION)
    if not sidecar.has(key) and (named := named_direction(image.name, sidecar, header.affine)):
        sidecar.update({key: named}, image.path)
    return read_phase_encoding(sidecar, header.shape)


def _placement(image: ImageFile) -> tuple[str | None, tuple[float, ...] | None]:
    """An image's space, and the main field's direction in it."""
    sidecar, space = image.sidecar, image.name.entities.get("space") or None
    space = space or next(iter(sidecar.words(SPACE)), None)  # our own, under its plain name
    if sidecar.has(MAIN_FIELD):
        vector = np.clip(sidecar.array(MAIN_FIELD), -1e9, 1e9)
        if vector.shape != (3,) or np.linalg.norm(vector) < 1e-6:
            raise sidecar.error(MAIN_FIELD, "is no direction. Give [x, y, z] in world space.")
        return space, tuple((vector / np.linalg.norm(vector)).tolist())
    unknown = MAIN_FIELD in sidecar.values or (space and space.lower() not in _UNTURNED)
    return space, None if unknown else SCANNER_Z


def _record(
    kind: type[SeriesType],
    image: ImageFile,
    header: Header,
    acquisition: Acquisition,
    encoding: tuple[int | None, int, float | None],
) -> SeriesType:
    return kind(
        path=image.path,
        shape=header.shape,
        affine=header.affine,
        acquisition=acquisition,
        metadata={k: v for k, v in image.sidecar.values.items() if k not in _NOT_KEPT},
        phase=image.phase,
        pe_axis=encoding[0],
        pe_sign=encoding[1],
        readout_time=encoding[2],
    )


def _gradient_paths(image: ImageFile, tree: Tree) -> tuple[Path | None, Path | None]:
    bval, bvec = (tree.nearest(image.name, extension) for extension in (".bval", ".bvec"))
    used = [name for name in (bval, bvec) if name]
    image.files += [name.path for name in used]
    for name in [*used, *map(Name.of, image.sidecar.files)]:
        if tree.is_borrowed(name, image.name):
            image.warnings.append(
                Finding(
                    "shared-file",
                    f"{image.path} has no {name.extension} file of its own, so it inherits "
                    f"{name.path.name} from another series. Add its own if the two differ.",
                )
            )
    return bval.path if bval else None, bvec.path if bvec else None


def _check_phase(image: ImageFile, header: Header) -> None:
    if image.phase is None:
        return
    phase = read_header(image.phase)
    fix = "Convert both again, or remove the phase image."
    require_grid(
        image.phase, phase.shape, phase.affine, header.shape, header.affine, image.path.name, fix
    )
    if phase.n_volumes != header.n_volumes:
        raise InputError(
            f"{image.phase} has {phase.n_volumes} volumes, but {image.path.name} has "
            f"{header.n_volumes}. {fix}"
        )


# --- Which of a session's dwi images are measurements, and which of those belong together.

_TRACES = {"TRACE", "TRACEW", "ISOTROPIC", "ISODWI"}
_MAPS = _TRACES | {"ADC", "EADC", "EXPADC", "FA", "COLFA", "TENSORB0", "CALCBVAL", "CALCBVALUE"}
_OTHER_TYPES = {"EXP", "TENSOR", "CALC", "ANISO", "ATTNTD", "MIP", "PROJECTION", "SCREEN"}
_PHASE_TYPES = {"P", "PHASE"}
_MAP_ENDING = re.compile(r"_(ADC|FA|COLFA|EXP|TRACEW|TENSOR(_B0)?|CALC_BVAL(UE)?)$", re.IGNORECASE)


def measurements(
    images: Sequence[ImageFile],
    warnings: list[Finding],
    tree: Tree | None = None,
    reasons: dict[Path, str] | None = None,
) -> list[ImageFile]:
    """Those to fit, each with its phase image noted. Maps that the scanner computed are not.

    Why each of the others is left out is added to ``reasons``, and to ``warnings``. Without the
    dataset's ``tree``, no image is judged by its gradient files.
    """
    left: dict[Path, str] = {}
    if any(is_corrected(image) for image in images):
        raw = (image for image in images if not is_corrected(image))
        left = {image.path: "desc-preproc series stand beside it" for image in raw}
        images = [image for image in images if is_corrected(image)]
    if twins := [image for image in images if _is_twin(image, images)]:
        images = [image for image in images if image not in twins]
        if reasons is not None:
            reasons |= {i.path: "it is a second name of a series that is fitted" for i in twins}
    parts: dict[frozenset, dict[str, ImageFile]] = defaultdict(dict)
    for image in images:
        if reason := _not_measured(image, tree):
            left[image.path] = reason
            continue
        siblings = parts[frozenset(image.name.without("part").items())]
        twin = siblings.setdefault(image.name.entities.get("part", "mag"), image)
        if twin is not image:
            raise InputError(f"{twin.path} and {image.path.name} name the same series. Keep one.")
    chosen = [_data_part(siblings, left) for siblings in parts.values()]
    warnings += [
        Finding("file-unused", f"{path} is left out: {reason}.") for path, reason in left.items()
    ]
    if reasons is not None:
        reasons |= left
    return sorted(filter(None, chosen), key=lambda image: image.path.name)


def is_corrected(image: ImageFile) -> bool:
    return image.name.entities.get("desc") == "preproc"


def _is_twin(image: ImageFile, images: Sequence[ImageFile]) -> bool:
    """Whether it is one of our own outputs, which is among the images without its ``space-``."""
    space = image.name.entities.get("space")
    if not space or image.sidecar.words(SPACE) != [space]:
        return False
    plain = image.path.with_name(image.path.name.replace(f"_space-{space}", ""))
    return any(other.path == plain for other in images)


def group_labels(images: Sequence[ImageFile], ours: bool) -> dict[str | None, list[ImageFile]]:
    """The acquisitions among a session's series, by the label that their outputs bear.

    In our own outputs each series is one acquisition already.
    """
    if ours:
        return {image.name.entities.get("acq"): [image] for image in images}
    groups: dict[str | None, list[ImageFile]] = defaultdict(list)
    spelled: dict[str, str] = {}
    for image in images:
        identifiers = image.sidecar.words("MultipartID")
        if not identifiers:
            groups[None].append(image)
        for identifier in dict.fromkeys(identifiers):
            label = re.sub(r"[^0-9A-Za-z]", "", identifier.removeprefix("acq-"))
            if not label or spelled.setdefault(label.lower(), identifier) != identifier:
                raise image.sidecar.error(
                    "MultipartID",
                    f"is {identifier!r}, which gives its outputs no name of their own. Let the "
                    "identifiers of a session differ in their letters or digits.",
                )
            groups[label].append(image)
    return dict(groups) if len(groups) != 1 else {None: list(images)}


def _not_measured(image: ImageFile, tree: Tree | None) -> str | None:
    fields, part = image.sidecar.values, image.name.entities.get("part", "mag")
    types = terms(fields, "ImageType", "ImageTypeText")
    derived = "DERIVED" in types or fields.get("RawImage") is False
    # Spherical encoding is also called trace encoding.
    stated = {parse_number(word) for word in image.sidecar.words("BDelta")} == {0}
    maps = _MAPS - _TRACES if stated and not derived else _MAPS
    if found := types & (maps | _OTHER_TYPES):
        return f"its ImageType, {min(found)}, marks a computed map"
    if types & _PHASE_TYPES and part != "phase":
        return "its ImageType marks a phase image. Name it part-phase to have it used in denoising"
    if "IMAGINARY" in types and part != "imag":
        return "its ImageType marks an imaginary part"
    for key in ("acq", "rec", "desc"):
        label = image.name.entities.get(key, "")
        if label.upper() in maps:
            return f"{key}-{label} marks a computed map. Rename it if it holds measurements"
    # Siemens appends a map's kind to the name of the protocol.
    described = " ".join(image.sidecar.words("SeriesDescription"))
    protocol = " ".join(image.sidecar.words("ProtocolName"))
    if (ending := _MAP_ENDING.search(described)) and (derived or described == protocol + ending[0]):
        return f"its SeriesDescription ends in {ending[0]}, which marks a computed map"
    if derived and part == "mag" and tree and not _has_gradients(image, tree):
        return "it is marked as DERIVED, and has no gradients that fit it"
    return None


def _has_gradients(image: ImageFile, tree: Tree) -> bool:
    """DERIVED alone says little, as scanners give it to averaged and filtered measurements too."""
    if image.sidecar.has("BTensor"):
        return True
    bval, bvec = (tree.nearest(image.name, extension) for extension in (".bval", ".bvec"))
    if bval is None or bvec is None:
        return bval is not bvec
    try:
        n = read_header(image.path, whole=False).n_volumes
        b, vectors = read_bvals(bval.path, n, image.path), read_bvecs(bvec.path, n, image.path)[0]
    except InputError:  # a fault in its own files is told when it is read
        return bval.stem == image.name.stem
    return image.sidecar.has("BDelta") or bool(np.all(b <= 100) or vectors.any())


def _data_part(parts: dict[str, ImageFile], left: dict[Path, str]) -> ImageFile | None:
    if "mag" in parts:
        parts["mag"].phase = parts["phase"].path if "phase" in parts else None
        return parts["mag"]
    if "real" in parts and "imag" in parts:
        raise InputError(
            f"{parts['real'].path} has an imaginary part, but no magnitude. Convert the two to "
            "part-mag and part-phase."
        )
    if "real" not in parts:
        left |= {image.path: "it has no magnitude image" for image in parts.values()}
    return parts.get("real")
