"""From a BIDS folder, or from a list of images, to checked scans."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from bids_mcdpc.core.auxiliary import AUXILIARY
from bids_mcdpc.core.findings import Finding, InputError, Problems, distinct
from bids_mcdpc.io.bids import layout, qsiprep
from bids_mcdpc.io.bids.auxiliary import candidates
from bids_mcdpc.io.bids.companions import check_mask, find_mask
from bids_mcdpc.io.bids.consistency import check_scan, is_weighted, on_common_scale, without_twins
from bids_mcdpc.io.bids.fieldmaps import FieldFinder
from bids_mcdpc.io.bids.layout import (
    Filters,
    is_series,
    list_skipped,
    name_warnings,
    session_of,
    stray_warnings,
)
from bids_mcdpc.io.bids.scan import Scan, Series
from bids_mcdpc.io.bids.series import (
    ImageFile,
    group_labels,
    is_corrected,
    measurements,
    read_series,
)
from bids_mcdpc.io.bids.sidecars import Name, Sidecar, Tree, is_bids_name, stem_of
from bids_mcdpc.io.images import EXTENSIONS, read_header, read_mask

Groups = dict[str | None, list[ImageFile]]


@dataclass(frozen=True, kw_only=True)
class Request:
    """The dataset, the program that made it, and how the user wants it read."""

    tree: Tree
    generator: str
    filters: Filters
    mask: Path | None
    derivatives: Sequence[Path]
    preprocessed: bool
    fieldmaps: bool
    masks: bool
    validate: bool


class SessionReader:
    """Reads one session, and notes in ``problems`` all that is wrong with it."""

    def __init__(
        self, request: Request, subject: str, session: str | None, names: Sequence[Name],
        problems: Problems,
    ) -> None:  # fmt: skip
        self._request, self._subject, self._session = request, subject, session
        self._names, self._problems = names, problems
        self._notes: list[Finding] = []
        self._reasons: dict[Path, str] = {}

    def scans(self) -> list[Scan]:
        names = [n for n in self._names if is_series(n) and session_of(n) == self._session]
        kept = [name for name in names if self._request.filters.passes(name)]
        images = self._images(kept, self._problems)
        chosen = measurements(images, self._notes, self._request.tree, self._reasons)
        read = self._read(chosen)
        groups = self._groups(chosen, [name for name in names if name not in kept])
        spare = self._set_aside_unweighted(groups, read)
        scans = []
        for label, group in groups.items():
            with self._problems.gather():
                if len(images) == len(kept) and all(image in read for image in group):
                    others = [image for image in chosen if image not in group]
                    scans.append(self._scan(label, {i: read[i] for i in group}, others, spare))
                elif self._request.mask:  # its faults are listed with those of the series
                    header = read_header(group[0].path)
                    read_mask(self._request.mask, header.shape, header.affine)
        if not scans:
            self._problems.warnings += self._notes
        return scans

    def _groups(self, chosen: list[ImageFile], dropped: list[Name]) -> Groups:
        """Series that the filter drops still count, so that no filter renames the outputs."""
        named = [i for i in self._images(dropped, Problems()) if i.sidecar.has("MultipartID")]
        ours = self._request.generator == "bids-mcdpc" and all(map(is_corrected, chosen))
        return {
            label: members
            for label, group in group_labels(chosen + named, ours).items()
            if (members := [image for image in group if image in chosen])
        }

    def _set_aside_unweighted(
        self, groups: Groups, read: dict[ImageFile, Series]
    ) -> list[ImageFile]:
        """Take out the groups of b=0 runs, which can serve only as fieldmaps, if others remain."""
        labels = [
            label
            for label, group in groups.items()
            if all(image in read and not is_weighted([read[image]]) for image in group)
        ]
        if len(labels) == len(groups):
            return []
        spare = [image for label in labels for image in groups.pop(label)]
        reason = "no weighted series shares its MultipartID"
        self._notes += [
            Finding("file-unused", f"{image.path} is not fitted: {reason}.") for image in spare
        ]
        self._reasons |= {image.path: reason for image in spare}
        return spare

    def _images(self, names: Sequence[Name], problems: Problems) -> list[ImageFile]:
        request, images = self._request, []
        raw = partial(qsiprep.raw_datasets, request.tree.root, request.derivatives)
        for name in names:
            with problems.gather():
                images.append(_image(name, request.tree, request.generator, raw))
        return images

    def _is_preprocessed(self, image: ImageFile) -> bool:
        return self._request.preprocessed or is_corrected(image)

    def _read(self, images: Sequence[ImageFile]) -> dict[ImageFile, Series]:
        read = {}
        for image in images:
            with self._problems.gather():
                read[image] = read_series(image, self._request.tree, self._is_preprocessed(image))
        return read

    def _scan(
        self,
        label: str | None,
        members: dict[ImageFile, Series],
        others: list[ImageFile],
        spare: list[ImageFile],
    ) -> Scan:
        request, problems = self._request, Problems(warnings=list(self._notes))
        first = next(iter(members))
        scan = Scan(
            subject=self._subject,
            session=self._session,
            group=label,
            series=tuple(members.values()),
            preprocessed=self._is_preprocessed(first),
        )
        with problems.gather():
            scan = replace(scan, mask=self._mask(scan, is_corrected(first), problems))
        if not is_corrected(first):
            paths = [image.path for image in members]
            problems.warnings += name_warnings(request.tree.root, paths, request.validate)
        helpers = None
        if request.fieldmaps and not scan.preprocessed:
            helpers = others + _field_images(self._field_names(), self._images, problems)
        scan = _assemble(scan, members, helpers, spare, request.tree, problems)
        left = list_skipped(scan, request.tree, request.filters, request.fieldmaps, self._reasons)
        return replace(scan, skipped=left)

    def _field_names(self) -> list[Name]:
        return [
            name
            for name in self._names
            if not is_series(name)
            and name.entities.get("part", "mag") == "mag"
            and (name.suffix == "sbref" or self._request.filters.passes(name))
        ]

    def _mask(self, scan: Scan, has_own: bool, problems: Problems) -> Path | None:
        request = self._request
        datasets = [*request.derivatives, *([request.tree.root] if has_own else [])]
        datasets *= request.masks
        path = request.mask or find_mask(scan, datasets, problems)
        if datasets and not path:
            folder = datasets[0] / scan.folder
            problems.warn(
                "mask", f"{folder} has no *_desc-brain_mask.nii.gz, so a mask is computed."
            )
        return path


def _assemble(
    scan: Scan,
    members: dict[ImageFile, Series],
    helpers: Sequence[ImageFile] | None,
    spare: Sequence[ImageFile],
    tree: Tree,
    problems: Problems,
) -> Scan:
    """Check a scan, and add its scale, its fields and all that was noticed. Raises InputError.

    ``helpers`` and ``spare`` are as for ``FieldFinder``. Without helpers, no field is sought.
    """
    with problems.gather():
        scan = without_twins(scan, problems)
    kept = {series.path: series for series in scan.series}
    members = {image: kept[image.path] for image in members if image.path in kept}
    images = list(members)
    check_scan(scan, problems)
    scan = on_common_scale(scan, problems)
    with problems.gather():
        problems.warnings += check_mask(scan.mask, scan) if scan.mask else []
    if images[0].from_qsiprep and not problems.errors:
        qsiprep.check_relaxation_kept(scan)
        problems.warnings += qsiprep.bias_warnings(scan)
    if helpers is not None:
        fields, extra = FieldFinder([*members.items()], helpers, spare, tree, problems).find()
        scan = replace(scan, fields=fields, fieldmaps=tuple(read for _, read in extra))
        images += [image for image, _ in extra]
    problems.raise_errors()
    warnings = distinct(*(image.warnings for image in images), problems.warnings)
    sources = dict.fromkeys([*(path for image in images for path in image.sources), scan.mask])
    return replace(scan, warnings=tuple(warnings), sources=tuple(filter(None, sources)))


def _image(
    name: Name, tree: Tree, generator: str, raw_datasets: Callable[[], list[Path]]
) -> ImageFile:
    from_qsiprep = qsiprep.is_derivative(name, generator)
    datasets = raw_datasets() if from_qsiprep else []
    return ImageFile(name, Sidecar.inherited(name, tree), None, from_qsiprep, raw_datasets=datasets)


def _field_images(
    names: Iterable[Name],
    read: Callable[[list[Name], Problems], list[ImageFile]],
    problems: Problems,
) -> list[ImageFile]:
    """A broken sidecar may belong to another modality's fieldmap, and so only warns."""
    images = read(list(names), unread := Problems())
    for error in unread.errors:
        problems.warn("fieldmap", f"{error} Until then its image is not used.")
    return images


# --- From a BIDS folder to all of its checked scans, and all that is wrong with the others.


@dataclass
class Found:
    """``errors`` are by subject, and a subject that has any has no scans."""

    scans: list[Scan] = field(default_factory=list)
    errors: dict[str, list[str]] = field(default_factory=dict)
    warnings: list[Finding] = field(default_factory=list)


def list_subjects(bids_dir: Path) -> list[str]:
    """The labels of all subjects, without sub-."""
    return layout.labels_in(bids_dir, "sub")


def find_scans(
    bids_dir: Path,
    *,
    participants: Sequence[str] = (),
    sessions: Sequence[str] = (),
    filter_file: Path | None = None,
    mask: Path | None = None,
    derivatives: Sequence[Path] = (),
    preprocessed: bool = False,
    fieldmaps: bool = True,
    masks: bool = True,
    validate: bool = True,
) -> Found:
    """Read and check the chosen subjects, from headers and small files.

    Raises InputError for what is wrong with the request as a whole. ``validate`` adds the checks
    of the dataset's description and file names, on which reading does not depend. ``fieldmaps`` and
    ``masks`` are whether those are sought.
    """
    root = _absolute(bids_dir)
    existing = list_subjects(root)
    if not existing:
        raise InputError(f"{root} has no sub-* folder. Give the top folder of a BIDS dataset.")
    problems = Problems()
    with problems.gather():
        subjects = layout.choose_labels(participants, existing, "sub", root)
        if sessions:
            known = {
                s for label in subjects for s in layout.labels_in(root / f"sub-{label}", "ses")
            }
            sessions = layout.choose_labels(sessions, sorted(known), "ses", root)
    with problems.gather():
        filters = Filters.read(Path(filter_file)) if filter_file else Filters()
    generator = ""
    with (problems if validate else Problems()).gather():
        generator = layout.generator(root)
    with problems.gather():
        if mask:
            read_header(Path(mask))
    problems.errors += [
        f"{path} is not a folder. Give -d/--derivatives the top folder of a derivative dataset."
        for path in derivatives
        if not os.path.isdir(path)
    ]
    problems.raise_errors()
    request = Request(
        tree=Tree(root),
        generator=generator,
        filters=filters,
        mask=_absolute(mask) if mask else None,
        derivatives=[_absolute(path) for path in derivatives],
        preprocessed=preprocessed,
        fieldmaps=fieldmaps,
        masks=masks,
        validate=validate,
    )
    found = _read_subjects(request, subjects, sessions, named=bool(participants))
    if not found.scans and not found.errors:
        raise InputError(
            [*map(str, found.warnings), f"{root}: no subject has a dwi series to fit."]
        )
    if validate:
        found.warnings += layout.description_warnings(root)
    if mask and len({(scan.subject, scan.session) for scan in found.scans}) > 1:
        found.warnings.append(
            Finding(
                "shared-file",
                f"{mask} is used for several subjects or sessions. Give each its own with -d.",
            )
        )
    return found


def _read_subjects(
    request: Request, subjects: Sequence[str], sessions: Sequence[str], named: bool
) -> Found:
    found, seen = Found(), []
    for subject, indexed in layout.index_images(request.tree, subjects).items():
        problems, scans = Problems(), []
        with problems.gather():
            names = layout.add_unindexed(request.tree, subject, indexed)
            seen += [n for n in names if layout.session_of(n) in sessions or not sessions]
            problems.warnings += stray_warnings(request.tree, subject)
            present = dict.fromkeys(layout.session_of(n) for n in names if layout.is_series(n))
            for session in (s for s in present if s in sessions or not sessions):
                with problems.gather():
                    scans += SessionReader(request, subject, session, names, problems).scans()
            if not scans and not problems.errors:
                # Sessions differ between subjects, so to lack the chosen one is no fault.
                fails = named and not (sessions and present)
                text = _nothing_to_fit(request, subject, names, sessions)
                problems.warn("nothing-to-fit", text, refuse=fails)
        found.warnings += problems.warnings
        if problems.errors:
            found.errors[subject] = list(dict.fromkeys(problems.errors))
        else:
            found.scans += scans
    for warning, dropped in request.filters.unmatched(seen):
        _warn_where(found, warning, {name.path.parent.parent for name in dropped}, request.tree)
    return found


def _warn_where(found: Found, warning: Finding, sessions: set[Path], tree: Tree) -> None:
    """Add a warning to the scans of some sessions' folders, or else to those of the dataset."""
    hit = [scan for scan in found.scans if (tree.root / scan.folder).parent in sessions]
    found.scans = [
        replace(scan, warnings=(*scan.warnings, warning)) if scan in hit else scan
        for scan in found.scans
    ]
    if not hit:
        found.warnings.append(warning)


def _nothing_to_fit(
    request: Request, subject: str, names: Sequence[Name], sessions: Sequence[str]
) -> str:
    series = [name for name in names if layout.is_series(name)]
    if series and not any(map(request.filters.passes, series)):
        listed = ", ".join(name.path.name for name in series[:5])
        reason = f"no dwi series that passes --bids-filter-file. Let it match one of: {listed}"
    elif series and sessions:
        reason = f"no dwi series in ses-{', ses-'.join(sessions)}"
    else:
        reason = "no dwi series to fit. They belong in [ses-*/]dwi/*_dwi.nii[.gz]"
    return f"{request.tree.root / f'sub-{subject}'} has {reason}."


def _absolute(path: Path) -> Path:
    """Links stay as they are: an annexed file's target has another name and no neighbours."""
    return Path(os.path.abspath(path))


# --- A scan from images that the user lists, under any names and in or outside a BIDS dataset.

_OWNER = re.compile(r"sub-([0-9A-Za-z+]+)(?:_ses-([0-9A-Za-z+]+))?")
_CORRECTED = "_desc-preproc_dwi"


class _Anywhere(Tree):
    """In a dataset an image inherits, as for the command. Elsewhere it has only its own files."""

    def __init__(self) -> None:
        super().__init__(Path("/"))

    def levels(self, image: Name, extension: str) -> list[list[Name]]:
        if root := dataset_of(image.path):
            return Tree(root).levels(image, extension)
        own = image.path.with_name(image.stem + extension)
        return [[replace(image, path=own, extension=extension)]] if os.path.lexists(own) else []

    def is_borrowed(self, file: Name, image: Name) -> bool:
        return bool(dataset_of(image.path)) and super().is_borrowed(file, image)


def read_scan(
    images: Sequence[Path],
    *,
    preprocessed: bool,
    mask: Path | None = None,
    fieldmaps: Sequence[Path] | None = (),
) -> Scan:
    """The images as one checked scan, in file-name order. All paths are absolute.

    ``fieldmaps`` are images of opposite phase encoding. If there are none, those that a dataset
    links to the series are used; with None, no field is.
    """
    tree, problems = _Anywhere(), Problems()
    listed = [*images, *(p for image in images for p in _phase_of(image) if p not in images)]
    read = _images(map(_name, listed), problems)
    problems.raise_errors()
    chosen = measurements(read, problems.warnings, tree)
    if not chosen:
        raise InputError(
            [*map(str, problems.warnings), "There is no series to fit. Give a dwi image."]
        )
    corrected = preprocessed or is_corrected(chosen[0])
    members: dict[ImageFile, Series] = {}
    for image in chosen:
        with problems.gather():
            members[image] = read_series(image, tree, corrected)
    problems.raise_errors()
    owner = _OWNER.match(chosen[0].path.name)
    scan = Scan(
        subject=owner[1] if owner else "",
        session=owner[2] if owner else None,
        series=tuple(members.values()),
        mask=mask,
        preprocessed=corrected,
    )
    helpers, given = None, []
    if fieldmaps is not None and not corrected:
        given = _images(map(_name, fieldmaps), problems)
        helpers = given or _field_images(_linked_names(chosen[0].path), _images, problems)
    scan = _assemble(scan, members, helpers, given, tree, problems)
    used = [image.path for image in (*scan.series, *scan.fieldmaps)]
    problems.errors += [
        f"{image.path} corrects no series. Give it and the series a PhaseEncodingDirection, "
        "along one axis and opposite to each other."
        for image in given
        if image.path not in used
    ]
    problems.raise_errors()
    return scan


def output_prefix(scan: Scan) -> str:
    """The subject and session in the first image's name, or else that name, made plain."""
    stem = stem_of(scan.series[0].path)
    if not scan.subject:
        return re.sub(r"\W+", "_", stem.removesuffix(_CORRECTED).removesuffix("_dwi")) or "scan"
    ours = re.fullmatch(rf"({re.escape(scan.prefix)}_acq-[^\W_]+)(_space-\w+)?{_CORRECTED}", stem)
    return ours[1] if ours else scan.prefix


def companions(image: Path) -> list[Path]:
    """The files that may be read along with an image, whether they are sound or not."""
    tree, found = _Anywhere(), set()
    for name in [*map(_name, [image, *_phase_of(image)]), *_linked_names(image)]:
        beside = [other.path for other in tree.names(name.path.parent)]
        found |= {path for path in beside if path.name.startswith(f"{name.stem}.")}
        if name.entities.get("desc") == "preproc":
            found |= {path for path in beside if path.match("*confounds*.tsv")}
        for extension in (".json", ".bval", ".bvec"):
            found |= {file.path for level in tree.levels(name, extension) for file in level}
    if root := dataset_of(image):
        found.add(root / "dataset_description.json")
        session = image.parent.parent.relative_to(root)
        found |= {
            name.path for kind in AUXILIARY.values() for name in candidates(kind, root, session)
        }
    return sorted(found - {image})


def _images(names: Iterable[Name], problems: Problems) -> list[ImageFile]:
    images: list[ImageFile] = []
    for name in names:
        root, generator = dataset_of(name.path), ""
        with Problems().gather():  # reading does not depend on a sound description
            generator = layout.generator(root) if root else ""
        with problems.gather():
            if twin := next((i for i in images if i.path.resolve() == name.path.resolve()), None):
                raise InputError(f"{twin.path} and {name.path} are the same file. Give it once.")
            raw = partial(qsiprep.raw_datasets, root, ()) if root else list
            images.append(_image(name, _Anywhere(), generator, raw))
    return images


def _linked_names(series: Path) -> Iterator[Name]:
    """The images of a series' session that may give a field."""
    if root := dataset_of(series):
        for folder, suffix in (("dwi", "sbref"), ("fmap", "epi"), ("fmap", "dwi")):
            for name in Tree(root).names(series.parent.parent / folder):
                magnitude = name.entities.get("part", "mag") == "mag"
                if name.suffix == suffix and name.extension in EXTENSIONS and magnitude:
                    yield _name(name.path)


def _phase_of(image: Path) -> list[Path]:
    if _name(image).entities.get("part") != "mag":
        return []
    stem = stem_of(image).replace("_part-mag_", "_part-phase_")
    return [path for end in EXTENSIONS if os.path.lexists(path := image.with_name(stem + end))]


def _name(image: Path) -> Name:
    """Nothing is read into a name that is not BIDS: the image is a series of its own."""
    stem = stem_of(image)
    if is_bids_name(image):
        return Name.of(image)
    corrected = {"desc": "preproc"} if stem.endswith(_CORRECTED) else {}
    entities = {"file": str(image), **corrected}
    return Name(image, stem, entities, "dwi", image.name.removeprefix(stem))


def dataset_of(image: Path) -> Path | None:
    """The top of the dataset, for an image with a BIDS name in sub-X/[ses-Y/]<datatype>."""
    if is_bids_name(image):
        subject = image.name.partition("_")[0]
        return next((top.parent for top in image.parents[1:3] if top.name == subject), None)
    return None
