"""The one way in for files that are laid over a scan: masks, labels, tractograms and maps.

Such a file is placed by its own header, so it is doubted if that does not tell left from right,
or if the file says that it is someone else's. These are warnings: a file that was registered to
the scan may have kept its name.
"""

import math
import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import ndimage

from bids_mcdpc.checks.calibration import PLAUSIBLE, Brightest
from bids_mcdpc.checks.stored_values import can_do_without
from bids_mcdpc.core.auxiliary import Auxiliary
from bids_mcdpc.core.findings import Finding, InputError, Problems
from bids_mcdpc.io.bids.scan import Scan
from bids_mcdpc.io.bids.sidecars import Name, Sidecar, Tree
from bids_mcdpc.io.images import (
    EXTENSIONS,
    MGH_EXTENSIONS,
    Header,
    bvec_to_scanner,
    read_header,
    read_mask,
    read_volumes,
    same_grid,
)
from bids_mcdpc.io.text import MAX_TABLE_BYTES, read_json, read_text

_OF_THE_SCANNER = ("orig", "native", "scanner")
_OF_THE_SERIES = ("dwi", "dwiref", "diff", "diffusion", "b0")
_OF_THE_SUBJECT = (*_OF_THE_SCANNER, "acpc", "t1w", "t2w", "anat", "individual", "fsnative")
_PLAIN_MNI = re.compile(r"(?<![a-z0-9-])mni(152|305)?(?![a-z0-9])", re.IGNORECASE)
_MOVED = re.compile(r"from|to|native|dwi|diff|subj|warp|reg", re.IGNORECASE)


class Owner(NamedTuple):
    """Whose maps these are. Labels lack their ``sub-``, ``ses-`` and ``space-``.

    An empty ``subject`` is unknown, and a ``space`` of None is the scanner's.
    """

    subject: str
    session: str | None = None
    space: str | None = None

    @classmethod
    def of(cls, scan: Scan) -> "Owner":
        space = scan.space or read_header(scan.series[0].path, whole=False).template
        return cls(scan.subject, scan.session, space)


class Companion(NamedTuple):
    """``values`` are (x, y, z), or (x, y, z, volumes) if there are several; ``affine`` is in mm."""

    values: np.ndarray
    affine: np.ndarray
    warnings: list[Finding]


def read_companion_image(
    path: Path, owner: Owner, volumes: int | None = None, dtype: DTypeLike = np.float32
) -> Companion:
    """An image on its own grid. It is refused unread unless it has that many ``volumes``."""
    header = companion_header(path)
    if volumes not in (None, header.n_volumes):
        wanted = "one 3D image" if volumes == 1 else f"an image of {volumes} volumes"
        raise InputError(f"{path} has {header.n_volumes} volumes. Give {wanted}.")
    values = read_volumes(path, dtype)
    warnings = [*header.warnings, *check_owner(path, owner, header.description, header.template)]
    return Companion(values[..., 0] if header.n_volumes == 1 else values, header.affine, warnings)


def companion_header(path: Path) -> Header:
    return read_header(path, extensions=EXTENSIONS + MGH_EXTENSIONS)


def check_owner(
    path: Path, owner: Owner, description: str = "", template: str | None = None
) -> list[Finding]:
    """A warning if a file states another subject, session or space than the owner's.

    ``description`` is the free text of its header, and ``template`` the space that this states.
    """
    claims = [*_other_scan(path, owner, description), *_other_space(path, owner, template)]
    text = (
        f"{path}: {'; '.join(claims)}. It is used as it lies, without registration. Give the file "
        "of this scan, or correct what it states if it does fit."
    )
    return [Finding("foreign-file", text)] if claims else []


def _label(key: str, text: str) -> str | None:
    found = re.search(rf"(?<![0-9A-Za-z]){key}-([0-9A-Za-z+]+)", text)
    return found[1] if found else None


def _other_scan(path: Path, owner: Owner, description: str) -> Iterator[str]:
    """The name counts first. Tools such as FreeSurfer name only the folder after the subject."""
    if not owner.subject:
        return
    folders = Path(os.path.abspath(path)).parent.parts
    top = max(
        (n for n, name in enumerate(folders) if name.startswith("sub-")), default=len(folders)
    )
    places = {"name": path.name, "folder": "/".join(folders[top:]), "header": description}
    for key, ours in (("sub", owner.subject), ("ses", owner.session)):
        stated = ((place, label) for place, text in places.items() if (label := _label(key, text)))
        place, label = next(stated, ("", ours))
        if label != ours:
            scan = f"{key}-{ours}" if ours else "of no session"
            yield f"its {place} states {key}-{label}, but the scan is {scan}"


def _other_space(path: Path, owner: Owner, template: str | None) -> Iterator[str]:
    ours = (owner.space or "scanner").lower()
    same = (*_OF_THE_SERIES, *(_OF_THE_SCANNER if ours in _OF_THE_SCANNER else [ours]))
    but = f"but the scan is in {owner.space or 'scanner'} space"
    named = _label("space", path.name) or _label("tpl", path.name)
    if named and named.lower() not in same:
        yield f"its name states the space {named}, {but}"
    elif ours in _OF_THE_SUBJECT and template:
        yield f"its header states {template} space, {but}"
    elif ours in _OF_THE_SUBJECT and not named and _says_mni(path.name):
        yield f"its name states MNI space, {but}"


def _says_mni(name: str) -> bool:
    """As in CST_mni.tck, but not in atlas_mni_to_dwi.nii."""
    words = re.split(r"[\W_]+", name)
    return bool(_PLAIN_MNI.search(name)) and not any(map(_MOVED.match, words))


# --- Choosing and checking the mask that the user or an earlier pipeline gave.


def find_mask(scan: Scan, datasets: Sequence[Path]) -> Path | None:
    """The scan's brain mask in the first of some derivative datasets that has one."""
    for dataset in datasets:
        names = [
            name
            for name in Tree(dataset).names(dataset / scan.folder)
            if name.suffix == "mask"
            and name.extension in EXTENSIONS
            and name.entities.get("desc", "brain") == "brain"
            and "label" not in name.entities
        ]
        if names:
            return _best(scan, names)
    return None


def check_mask(path: Path, scan: Scan) -> list[Finding]:
    """Refuse a mask that cannot be used. Returns the warnings on one that can."""
    count = int(read_mask(path, scan.shape, scan.affine).sum())
    values, _, warnings = read_companion_image(path, Owner.of(scan))
    odd = int(np.sum(~np.isfinite(values) | (values < 0)))
    partial = int(np.sum((values > 0) & (values < 0.5)))
    if odd:
        warnings.append(
            Finding(
                "mask", f"{path}: {odd} voxels are negative, NaN or infinite, and are left out."
            )
        )
    if 0 < partial < count:
        warnings.append(
            Finding(
                "mask",
                f"{path}: {partial} of its {count} voxels lie between 0 and 0.5, and count as "
                "inside. Threshold the mask if they should not.",
            )
        )
    return warnings


def _best(scan: Scan, names: list[Name]) -> Path:
    first = Name.of(scan.series[0].path).entities

    def rank(name: Name) -> tuple[bool, bool, int, bool]:
        header = read_header(name.path)
        entities = name.without("desc").items()
        return (
            same_grid(header.shape, header.affine, scan.shape, scan.affine),
            scan.group is not None and name.entities.get("acq") == scan.group,
            sum(1 if first.get(key) == label else -1 for key, label in entities),
            "desc" in name.entities,
        )

    ranks = [rank(name) for name in names]
    best = [name.path for name, own in zip(names, ranks, strict=True) if own == max(ranks)]
    if len(best) > 1 and max(ranks)[0]:
        raise InputError(
            f"{best[0]} and {best[1].name} could both be the mask of {scan.prefix}. Choose one "
            "with --mask."
        )
    return best[0]


# --- Finding the files that tell how a scan was measured: its noise, B1, gradients and bad volumes.

_SCANNER_SPACES = (None, "orig", "native", "scanner")


def candidates(kind: Auxiliary, dataset: Path, session: Path) -> list[Name]:
    """The files of a kind in a session's folder, which is given below the dataset's."""
    tree = Tree(dataset)
    names = [name for folder in ("dwi", "fmap") for name in tree.names(dataset / session / folder)]
    return [n for n in names if n.suffix == kind.suffix and n.extension in kind.extensions]


def find_auxiliary(
    kind: Auxiliary, scan: Scan, datasets: Sequence[Path], problems: Problems
) -> Path | None:
    """The scan's file in the first dataset that has one. One that may be another's is not used."""
    for dataset in datasets:
        names = candidates(kind, dataset, scan.folder.parent)
        placed = [name for name in names if not kind.array or _in_space_of(name, scan)]
        if names and not placed:
            problems.warn(
                "file-unused",
                f"{names[0].path} is not used, as its name does not state the scan's space "
                f"({scan.space or 'scanner'}). Register it to the scan, and give it with "
                f"{kind.flag}.",
            )
        if not placed:
            continue
        ranks = [_rank(name, scan, Tree(dataset)) for name in placed]
        best = [name.path for name, rank in zip(placed, ranks, strict=True) if rank == max(ranks)]
        if len(best) == 1:
            return best[0]
        # Datasets have long held several maps of B1, and without one the fit says what it assumes.
        problems.warn(
            "file-unused",
            f"{best[0]} and {best[1].name} could both belong to {scan.prefix}, so neither is "
            f"used. Choose one with {kind.flag}.",
            refuse=kind.array != "b1",
        )
        break
    return None


def _in_space_of(name: Name, scan: Scan) -> bool:
    space = name.entities.get("space")
    return space == scan.space or (space in _SCANNER_SPACES and scan.space in _SCANNER_SPACES)


def _rank(name: Name, scan: Scan, tree: Tree) -> tuple[bool, bool, int]:
    """By IntendedFor, by the group's label, and by the entities shared with the first series."""
    first, intended = Name.of(scan.series[0].path), ""
    with Problems().gather():
        intended = str(Sidecar.inherited(name, tree).values.get("IntendedFor", ""))
    return (
        any(Name.of(series.path).stem in intended for series in scan.series),
        scan.group is not None and name.entities.get("acq") == scan.group,
        sum(1 if first.entities.get(key) == label else -1 for key, label in name.entities.items()),
    )


# --- Maps of the noise, the transmit field and the gradients' deviation, on the grid of a scan.

_PER_CENT_FROM = 10  # no field is ten times the nominal one, or a tenth of it
_LEAST_SHARE = 1e-3  # of the weights of interpolation, that must fall on known values


def read_auxiliary(kind: Auxiliary, path: Path, scan: Scan) -> Companion:
    """On its own grid and as ``Calibration`` holds it, with NaN where it is unknown."""
    image = read_companion_image(path, Owner.of(scan), volumes=math.prod(kind.shape))
    known = np.isfinite(image.values) & (image.values > min(kind.limits[0], 0))
    if not known.any():
        raise refusal(kind, path, "holds no usable value")
    values = np.where(known, image.values, np.nan)
    if convert := _CONVERSIONS.get(kind.array):
        values = convert(kind, path, values, scan)
    return image._replace(values=values)


def refusal(kind: Auxiliary, path: Path, fault: str) -> InputError:
    return InputError(f"{path} {fault}. Give {kind.flag} {kind.fix}.")


def require_plausible(
    kind: Auxiliary, path: Path, values: np.ndarray, brightest: Brightest = lambda: np.ones(1)
) -> None:
    try:
        PLAUSIBLE[kind.array](values, brightest)
    except ValueError as error:
        raise refusal(kind, path, str(error)) from None


def _relative_b1(kind: Auxiliary, path: Path, values: np.ndarray, _: Scan) -> np.ndarray:
    """With 1 as nominal. An angle of 80° cannot be told from 80% by its value."""
    sidecar = path.with_name(path.name.removesuffix(".gz")).with_suffix(".json")
    units = str(read_json(sidecar).get("Units", "")).lower() if sidecar.is_file() else ""
    if units.startswith(("deg", "rad", "°")):
        raise refusal(kind, path, f"holds flip angles, as {sidecar.name} says")
    values /= 100 if np.nanmedian(values) > _PER_CENT_FROM else 1
    known = (values > kind.limits[0]) & (values < kind.limits[1])
    if known.sum() < 0.1 * np.isfinite(values).sum():
        require_plausible(kind, path, values[np.isfinite(values)])
    return np.where(known, values, np.nan)


def _deviation(kind: Auxiliary, path: Path, values: np.ndarray, scan: Scan) -> np.ndarray:
    """L (x, y, z, 3, 3) in scanner space."""
    frame = bvec_to_scanner(scan.affine).astype(np.float32)
    by_columns = values.reshape(*values.shape[:3], 3, 3)
    values = frame @ by_columns.swapaxes(-1, -2) @ frame.T
    if np.nanmedian(np.trace(values, axis1=-2, axis2=-1)) > 1.5:
        require_plausible(kind, path, values[np.isfinite(values).all(axis=(-2, -1))])
    return values


_CONVERSIONS = {"b1": _relative_b1, "grad_dev": _deviation}


def on_grid(image: Companion, shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    """Linear interpolation between the known values; NaN further than a voxel from all of them."""
    values = image.values.reshape(*image.values.shape[:3], -1)
    known = np.isfinite(values).all(axis=-1)
    mapping = np.linalg.solve(image.affine, affine)

    def moved(volume: np.ndarray) -> np.ndarray:
        own = np.where(known, volume, 0).astype(np.float32)
        return np.asarray(
            ndimage.affine_transform(
                own, mapping, output_shape=shape, order=1, mode="grid-constant"
            )
        )

    weights = moved(known)
    weights[weights < _LEAST_SHARE] = np.nan
    volumes = [moved(volume) / weights for volume in np.moveaxis(values, -1, 0)]
    return np.stack(volumes, axis=-1).reshape(*shape, *image.values.shape[3:])


# --- The user's list of volumes to leave out, in the words of our warnings or as a table.

_EXAMPLE = (
    "Write lines such as 'volumes 3, 8-11 of sub-01_dwi.nii.gz', counting from 0. Titles take the "
    "first line, and remarks follow a #."
)
_SERIES = re.compile(r"""[^\s,;:"'()]*(\.nii(\.gz)?|_dwi)(?![\w.]*\w)""")
_VERDICT = re.compile(r":\s*(\d+% )?(brighter|darker|further)\b.*")
_RANGE = re.compile(r"(\d{1,9})(?:\.0\b|\s*[-–—−]\s*(\d{1,9}))?", re.ASCII)
_SLICE = re.compile(r"\d\s*:\s*\d")  # with its end in MRtrix and MATLAB, but without it in Python
_FILLERS = re.compile(r"""\b(volumes?|of|in|and)\b|[\s,;:"'()]""", re.IGNORECASE)
_CLAUSE_END = re.compile(r";(?=\s*volume)")


def with_exclusions(scan: Scan, path: Path, datasets: Collection[Path]) -> Scan:
    """The list may hold other scans' series too, if one of ``datasets`` has them."""
    stems = [_stem(series.path.name) for series in scan.series]
    excluded: list[set[int]] = [set() for _ in stems]
    for place, name, runs in _entries(path):
        if name is None and len(stems) > 1:
            raise InputError(f"{place} names no series, and {scan.prefix} has several. {_EXAMPLE}")
        if name is not None and _stem(name) not in stems:
            if not any(_holds(dataset, name) for dataset in datasets):
                raise InputError(
                    f"{place} names {name}, which is no series of the input. "
                    f"Those of {scan.prefix} are {', '.join(s.path.name for s in scan.series)}."
                )
            continue
        own = 0 if name is None else stems.index(_stem(name))
        series = scan.series[own]
        for first, last in runs:
            if not first <= last < series.n_volumes:
                raise InputError(
                    f"{place} names {first}{f'-{last}' * (last != first)}, but {series.path.name} "
                    f"has the volumes 0-{series.n_volumes - 1}. {_EXAMPLE}"
                )
            excluded[own] |= set(range(first, last + 1))
    pairs = zip(scan.series, excluded, strict=True)
    scan = replace(scan, series=tuple(replace(s, excluded=tuple(sorted(own))) for s, own in pairs))
    if not can_do_without(np.isin(range(len(scan.acquisition)), scan.excluded), scan.acquisition):
        raise InputError(
            f"{path} leaves under half of the volumes of {scan.prefix}, or too few to resolve the "
            "same relaxation. Exclude fewer, or leave out whole series with --bids-filter-file."
        )
    return scan


def _entries(path: Path) -> Iterator[tuple[str, str | None, list[tuple[int, int]]]]:
    """Each one's place in words, its series if it names one, and its first and last volumes."""
    lines = enumerate(read_text(path, MAX_TABLE_BYTES).splitlines(), start=1)
    filled = [(number, text) for number, line in lines if (text := line.partition("#")[0].strip())]
    titles = []
    if filled and not re.search(r"\d", filled[0][1]) and not _SERIES.search(filled[0][1]):
        titles = re.findall(r"[^\t,;]*\w[^\t,;]*", filled.pop(0)[1])
    if re.fullmatch(r"[01](\W+[01]){3,}", " ".join(line for _, line in filled)):
        raise InputError(f"{path} marks volumes with 0 and 1, but must number them. {_EXAMPLE}")
    for number, line in filled:
        for clause in _CLAUSE_END.split(line):
            place, text = f"{path}, line {number},", _VERDICT.sub("", clause)
            names = [found[0] for found in _SERIES.finditer(text)]
            text = _SERIES.sub(" ", text).strip().removesuffix(".")
            runs = [(int(first), int(last or first)) for first, last in _RANGE.findall(text)]
            rest = _FILLERS.sub("", _RANGE.sub(" ", text))
            if rest or _SLICE.search(text) or len(names) > 1 or (names and not runs):
                raise InputError(f"{place} is unclear: {clause.strip()[:80]!r}. {_EXAMPLE}")
            if len(runs) > 1 and len(titles) > 1 + len(names):
                raise InputError(
                    f"{place} has numbers under the titles {', '.join(titles)[:80]}, and not all "
                    "may be volumes. Keep only a column of series and one of volumes."
                )
            if runs:
                yield place, names[0] if names else None, runs


def _stem(name: str) -> str:
    return re.split(r"[/\\]", name)[-1].removesuffix(".gz").removesuffix(".nii")


def _holds(dataset: Path, name: str) -> bool:
    stem = _stem(name)
    entities = Name.of(Path(stem)).entities
    folders = [f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities]
    return any(own.stem == stem for own in Tree(dataset).names(Path(dataset, *folders, "dwi")))
