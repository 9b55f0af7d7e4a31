"""The one way in for files that are laid over a scan: masks, labels, tractograms and maps.

Such a file is placed by its own header, so it is doubted if that does not tell left from right,
or if the file says that it is someone else's. These are warnings: a file that was registered to
the scan may have kept its name.
"""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from bids_mcdpc.core.findings import Finding, InputError, Problems
from bids_mcdpc.io.bids.scan import Scan
from bids_mcdpc.io.bids.sidecars import Name, Sidecar, Tree
from bids_mcdpc.io.images import (
    EXTENSIONS,
    MGH_EXTENSIONS,
    Header,
    read_header,
    read_mask,
    read_volumes,
    same_grid,
)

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


def label_in(key: str, text: str) -> str | None:
    found = re.search(rf"(?<![0-9A-Za-z]){key}-([0-9A-Za-z+]+)", text)
    return found[1] if found else None


def space_in(name: str) -> str | None:
    return label_in("space", name) or label_in("tpl", name)


def is_own_space(label: str, owner: Owner) -> bool:
    ours = (owner.space or "scanner").lower()
    same = _OF_THE_SCANNER if ours in _OF_THE_SCANNER else (ours,)
    return label.lower() in (*_OF_THE_SERIES, *same)


def is_subject_space(label: str | None) -> bool:
    """Whether the brain has its own shape and size there, unlike in a template's."""
    return (label or "scanner").lower() in _OF_THE_SUBJECT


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
        stated = (
            (place, label) for place, text in places.items() if (label := label_in(key, text))
        )
        place, label = next(stated, ("", ours))
        if label != ours:
            scan = f"{key}-{ours}" if ours else "of no session"
            yield f"its {place} states {key}-{label}, but the scan is {scan}"


def _other_space(path: Path, owner: Owner, template: str | None) -> Iterator[str]:
    but = f"but the scan is in {owner.space or 'scanner'} space"
    named = space_in(path.name)
    if named and not is_own_space(named, owner):
        yield f"its name states the space {named}, {but}"
    elif is_subject_space(owner.space) and template:
        yield f"its header states {template} space, {but}"
    elif is_subject_space(owner.space) and not named and _says_mni(path.name):
        yield f"its name states MNI space, {but}"


def _says_mni(name: str) -> bool:
    """As in CST_mni.tck, but not in atlas_mni_to_dwi.nii."""
    words = re.split(r"[\W_]+", name)
    return bool(_PLAIN_MNI.search(name)) and not any(map(_MOVED.match, words))


# --- Which of a session's files belong to a scan.

_NOT_OF_THE_MEASUREMENT = ("sub", "ses", "space", "desc", "res", "den", "part")


def measurement(name: Name) -> dict[str, str]:
    """The entities that tell a session's measurements apart, and that corrected copies keep."""
    return name.without(*_NOT_OF_THE_MEASUREMENT)


def series_in(dataset: Path, session: Path) -> list[Name]:
    """Those of a session, whose folder is given below the dataset's."""
    names = Tree(dataset).names(dataset / session / "dwi")
    return [name for name in names if name.suffix == "dwi" and name.extension in EXTENSIONS]


class Claim(NamedTuple):
    """How strongly a file is tied to a series. Claims compare as their fields do, in order."""

    intended: bool
    shared: int
    agrees: bool

    @classmethod
    def of(cls, file: Name, series: Name, group: str | None = None) -> "Claim":
        """By ``IntendedFor``, and by the entities that the two share, or that differ."""
        own, theirs = measurement(file), measurement(series)
        if group and (own.get("acq") == group or "acq" not in theirs):
            theirs["acq"] = group
        intended: list[str] = []
        with Problems().gather():
            intended = Sidecar.of_file(file.path).words("IntendedFor")
        targets = (Name.of(Path(re.split(r"[/\\:]", target)[-1])) for target in intended)
        return cls(
            any(t.suffix == "dwi" and measurement(t) == measurement(series) for t in targets),
            sum(theirs.get(key) == label for key, label in own.items()),
            all(theirs.get(key, label) == label for key, label in own.items()),
        )


def claims(file: Name, scan: Scan) -> list[Claim]:
    """That of each of the scan's series."""
    return [
        max(Claim.of(file, Name.of(path), scan.group) for path in (series.path, *series.twins))
        for series in scan.series
    ]


def belonging(
    files: Sequence[Name], scan: Scan, dataset: Path, problems: Problems, strict: bool = True
) -> list[Name]:
    """Those of a dataset's files to which no other series of the session has a stronger claim.

    If ``strict``, one whose labels contradict every series of the scan is not taken either. A file
    that no series of the input can use is named in a warning.
    """
    ours = [measurement(Name.of(path)) for one in scan.series for path in (one.path, *one.twins)]
    beside = Tree(dataset).names(scan.series[0].path.parent)
    inputs = [name for name in beside if name.suffix == "dwi" and name.extension in EXTENSIONS]
    others = [
        n for n in inputs + series_in(dataset, scan.folder.parent) if measurement(n) not in ours
    ]
    kept = []
    for file in files:
        claim = max(claims(file, scan))
        rivals = [other for other in others if Claim.of(file, other)[:2] > claim[:2]]
        foreign = strict and file.path.parent.name == "dwi" and not (claim.agrees or claim.intended)
        if not rivals and not foreign:
            kept.append(file)
        elif not any(rival in inputs for rival in rivals):
            owner = rivals[0].path.name if rivals else "another series"
            problems.warn(
                "file-unused",
                f"{file.path} is not used for {scan.prefix}, as it is named for {owner}. If it "
                "does hold for this scan, rename it, or give it by its option.",
            )
    return kept


def strongest(files: Sequence[Name], scan: Scan) -> list[Path]:
    """The files that are tied most strongly to the scan, and then to its first series."""

    def rank(file: Name) -> tuple[bool, bool, Claim, int]:
        own = claims(file, scan)
        of_group = scan.group is not None and file.entities.get("acq") == scan.group
        return max(own).intended, of_group, own[0], -len(measurement(file))

    ranks = list(map(rank, files))
    return [file.path for file, own in zip(files, ranks, strict=True) if own == max(ranks)]


def find_t1w(dataset: Path, owner: Owner, series: Sequence[str], group: str | None) -> list[Path]:
    """A subject's T1w in the scanner's space, the likeliest first for a scan of these series.

    The session's come first, then the subject's, then those of other sessions. Beside a scan that a
    pipeline has moved, one with ``desc-`` has been moved too, whether or not its name says so.
    """
    subject, unmoved = dataset / f"sub-{owner.subject}", Owner("")
    sessions = [subject / f"ses-{owner.session}"] if owner.session else []
    folders = dict.fromkeys([*sessions, subject, *sorted(subject.glob("ses-*"))])

    def usable(name: Name) -> bool:
        return (
            name.suffix == "T1w"
            and name.extension in EXTENSIONS
            and name.entities.get("part", "mag") == "mag"
            and name.entities.get("space", "orig") in _OF_THE_SCANNER
            and ("desc" not in name.entities or is_own_space(owner.space or "orig", unmoved))
        )

    def rank(name: Name) -> tuple[Claim, int]:
        claim = max(Claim.of(name, Name.of(Path(own)), group) for own in series)
        return claim, -len(name.entities)

    each = (filter(usable, Tree(dataset).names(folder / "anat")) for folder in folders)
    return [name.path for names in each for name in sorted(names, key=rank, reverse=True)]


# --- Choosing and checking the mask that the user or an earlier pipeline gave.


def find_mask(scan: Scan, datasets: Sequence[Path], problems: Problems) -> Path | None:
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
        if names := belonging(names, scan, dataset, problems, strict=False):
            return _best_mask(scan, names)
    return None


def _best_mask(scan: Scan, names: list[Name]) -> Path:
    headers = [read_header(name.path) for name in names]
    fitting = [
        name
        for name, header in zip(names, headers, strict=True)
        if same_grid(header.shape, header.affine, scan.shape, scan.affine)
    ]
    best = list(map(Name.of, strongest(fitting or names, scan)))
    first = Name.of(scan.series[0].path).entities
    for key in ("space", "res"):
        best = [name for name in best if name.entities.get(key) == first.get(key)] or best
    best = [name for name in best if "desc" in name.entities] or best
    if len(best) > 1 and fitting:
        raise InputError(
            f"{best[0].path} and {best[1].path.name} could both be the mask of {scan.prefix}. "
            "Choose one with --mask."
        )
    return best[0].path


def check_mask(path: Path, scan: Scan) -> list[Finding]:
    """Refuse a mask that cannot be used. Returns the warnings on one that can."""
    read_mask(path, scan.shape, scan.affine)
    values, _, warnings = read_companion_image(path, Owner.of(scan))
    return warnings + mask_doubts(path, values)


def mask_doubts(path: Path, values: np.ndarray) -> list[Finding]:
    """Its finite voxels above 0 are inside."""
    count, warnings = int(np.sum(np.isfinite(values) & (values > 0))), []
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
