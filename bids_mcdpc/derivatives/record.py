"""A scan's record of what ran, and putting its finished files in the place of its old ones."""

import json
import os
import re
import shutil
from collections.abc import Collection, Iterable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, fields, replace
from datetime import datetime
from glob import escape
from pathlib import Path
from typing import Any

from bids_mcdpc._commit import commit, generated_by, release_name
from bids_mcdpc._version import __version__
from bids_mcdpc.core.codes import CAVEAT, ERROR, UNCODED, WARNING
from bids_mcdpc.core.findings import Finding, InputError, distinct
from bids_mcdpc.derivatives.outputs import OF_AN_ATLAS, RECORD, ROWS, SOLUTIONS, map_stem
from bids_mcdpc.io.atomic import PARTIAL, locked, partial_name, remove, write_json, write_text

FORMAT = "bids-mcdpc record"
FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class Record:
    """Attributes
    ----------
    prefix, folder : the start of the scan's file names, and their place in the output folder.
        A subject whose input was refused has one record, with the prefix and folder ``sub-X``.
    complete : whether all ``files`` are there. The other fields then describe them.
    failure : why the latest run failed. Complete files beside it are those of an earlier run.
    software_commit : None where it was unknown, and in records from before 0.3.0.
    sources : the images that were fitted, below ``bids_dir``; without one, their whole paths.
    skipped : the other files of the session, likewise, each with the reason why it was not used.
    space : the label of the input's ``space-``. Each image then has a twin with that in its name.
    main_field : the direction of B0 in world space, or None if it is unknown.
    mended : whether blank volumes, or wrapped or clipped values, were left out or restored.
    played : the files of ``AUXILIARY`` under which the solutions were fitted, by their kind.
    excluded : the volumes that the user left out, by the name of their series.
    protocol : the shells, in words. The b-tensors and times are among the QC arrays.
    sequence : sidecar fields for what else the sequence played, as ``joined_fields`` gives them.
    scanner : the sidecars' fields of ``SCANNER``. Empty in records of 0.3.0 and before.
    dimensions, reason : the rates that were fitted, such as ``P(D,R2)``, and why.
    settings : the fields of ``Settings``, less those unknown for solutions made elsewhere.
    solutions : the path given by ``--solutions``.
    steps : the preprocessing that ran, in order, with facts about each step.
    grey_matter : whether pooling took its signal from the scan or the prior, and from how many
        voxels. Empty without pooling, and in records of 0.3.0 and before.
    counts : of voxels; docs/outputs.md lists them.
    findings : all that was found. The file also lists the sentences of its ``warnings`` and
        ``caveats``, as the first release did.
    coded : False in records of 0.3.0 and before, which held only those sentences.
    inversion_key : equal for two runs only if they have the same solutions.
    files : what the run wrote, below ``folder``.
    """

    subject: str
    session: str | None = None
    group: str | None = None
    prefix: str
    folder: str
    complete: bool = False
    failure: list[str] = field(default_factory=list)
    software_version: str = __version__
    software_commit: str | None = field(default_factory=commit)
    date: str = field(default_factory=lambda: datetime.now().astimezone().isoformat("T", "seconds"))
    command: list[str] = field(default_factory=list)
    bids_dir: str = ""
    sources: list[str] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    space: str | None = None
    main_field: list[float] | None = field(default_factory=lambda: [0.0, 0.0, 1.0])
    mended: bool = False
    preprocessed: bool = False
    ignore: list[str] = field(default_factory=list)
    mask: str | None = None
    played: dict[str, str] = field(default_factory=dict)
    excluded: dict[str, list[int]] = field(default_factory=dict)
    protocol: list[str] = field(default_factory=list)
    sequence: dict[str, Any] = field(default_factory=dict)
    scanner: dict[str, Any] = field(default_factory=dict)
    dimensions: str = ""
    reason: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    solutions: str | None = None
    steps: dict[str, dict[str, Any]] = field(default_factory=dict)
    grey_matter: dict[str, Any] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    coded: bool = True
    inversion_key: str = ""
    files: list[str] = field(default_factory=list)

    @property
    def release(self) -> str:
        return release_name(self.software_version, self.software_commit)

    @property
    def frequencies(self) -> list[float]:
        """In Hz, if D(ω) was fitted: that of the maps, and the other one of the slopes."""
        return list(self.settings["frequencies"]) if "ω" in self.dimensions else []

    @property
    def warnings(self) -> list[str]:
        return [finding.text for finding in self.findings if finding.level in (ERROR, WARNING)]

    @property
    def caveats(self) -> list[str]:
        """What the protocol cannot support."""
        return [finding.text for finding in self.findings if finding.level == CAVEAT]

    def finding(self, more: Iterable[Finding]) -> "Record":
        """With further findings."""
        return replace(self, findings=distinct(self.findings, more))

    def path(self, output_dir: Path, ending: str = RECORD) -> Path:
        """The scan's file whose name has this ending after the prefix."""
        return output_dir / self.folder / f"{self.prefix}_{ending}"


def write_record(path: Path, record: Record) -> None:
    content = {"format": FORMAT, "version": FORMAT_VERSION, **vars(record)}
    content |= {"findings": [finding.stored() for finding in record.findings]}
    write_json(path, content | {"warnings": record.warnings, "caveats": record.caveats})


def read_record(path: Path) -> Record | None:
    """None if there is no such file, or it is not a record."""
    try:
        stored = json.loads(path.read_text("utf-8"))
        if stored["format"] != FORMAT:
            return None
        if stored["version"] != FORMAT_VERSION:
            raise InputError(
                f"{path} was written by a newer release. Update bids-mcdpc, "
                "or give another output folder."
            )
        stored.setdefault("software_commit", None)
        if stored.get("settings"):  # before there was a choice, all pulses were ideal
            stored["settings"].setdefault("pulses", "ideal")
        if "findings" in stored:
            stored["findings"] = list(map(Finding.from_stored, stored["findings"]))
        else:
            stored |= {"coded": False, "findings": _uncoded(stored)}
        return Record(**{f.name: stored[f.name] for f in fields(Record) if f.name in stored})
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def _uncoded(stored: dict[str, Any]) -> list[Finding]:
    levels = {"warnings": WARNING, "caveats": CAVEAT}
    return [Finding(UNCODED, t, level=levels[key]) for key in levels for t in stored.get(key, [])]


def read_records(output_dir: Path, subject: str = "*") -> list[Record]:
    """The records of one subject or of all, in the order of their names."""
    paths = sorted(output_dir.glob(f"sub-{subject}/**/sub-*_{RECORD}"))
    found = ((path, read_record(path)) for path in paths)
    return [record for path, record in found if record and record.path(output_dir) == path]


# --- Second names, with ``space-``, for the images of a scan that is not in the scanner's space.

_OF_AN_IMAGE = (".nii.gz", ".json", ".bval", ".bvec")


def add_twins(folder: Path, record: Record) -> None:
    """For each image in a folder of the scan's files, and for its sidecar and gradients."""
    if not (label := re.sub(r"[^0-9A-Za-z+]", "", record.space or "")):
        return
    for image in sorted(folder.glob("*.nii.gz")):
        stem = image.name.removesuffix(".nii.gz")
        twin = f"{record.prefix}_space-{label}{stem.removeprefix(record.prefix)}"
        for extension in _OF_AN_IMAGE:
            if (path := folder / f"{stem}{extension}").is_file():
                link_or_copy(path, folder / f"{twin}{extension}")


def link_or_copy(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:  # the file system has no hard links
        shutil.copyfile(source, target)


# --- The output folder: a scan's finished files take the place of its old ones, all together.


def publish(stage: Path, output_dir: Path, record: Record, keep: Collection[str] = ()) -> Record:
    """Move the files of ``stage`` to the scan's folder, and delete its others except ``keep``.

    All that needs room comes first, under hidden names, so a full disk leaves the old maps whole.
    Until the last file has its name, the record says that the scan is not complete.
    """
    folder = output_dir / record.folder
    names = sorted(str(path.relative_to(stage)) for path in stage.rglob("*") if path.is_file())
    record = replace(record, complete=True, files=sorted({*names, *keep}))
    with _subject_lock(output_dir, record):
        folder.mkdir(parents=True, exist_ok=True)
        for left in folder.glob(f".{escape(record.prefix)}_*{PARTIAL}"):
            remove(left)
        hidden = {name: partial_name(folder / Path(name).parts[0]) for name in names}
        finished = partial_name(record.path(output_dir))
        try:
            _move_all({stage / name: hidden[name] for name in names})
            write_record(finished, record)
            _withdraw_old(output_dir, record, keep)
            for name in names:
                (folder / name).parent.mkdir(exist_ok=True)
                hidden[name].replace(folder / name)
            finished.replace(record.path(output_dir))
        finally:
            for path in (*hidden.values(), finished):
                remove(path)
    return record


def _move_all(targets: dict[Path, Path]) -> None:
    """Two names of one file stay so, also on another file system."""
    moved: dict[int, Path] = {}
    linked = {source: s.st_ino for source in targets if (s := source.stat()).st_nlink > 1}
    for source, target in targets.items():
        if source in linked and moved.setdefault(linked[source], target) != target:
            link_or_copy(moved[linked[source]], target)
        else:
            shutil.move(source, target, copy_function=shutil.copyfile)


def _withdraw_old(output_dir: Path, record: Record, keep: Collection[str]) -> None:
    """Delete what earlier runs made of the same images, also under another grouping."""
    old = read_record(record.path(output_dir))
    listed = sorted({*record.files, *(old.files if old else ())})
    failure = ["The run was stopped while it wrote the outputs. Run the same command again."]
    pending = replace(record, complete=False, failure=failure, files=listed)
    write_record(record.path(output_dir), pending)
    _delete_files(output_dir, pending, keep)
    for other in read_records(output_dir, record.subject):
        regrouped = other.folder == record.folder and set(other.sources) & set(record.sources)
        if regrouped and other.prefix != record.prefix:
            _delete_files(output_dir, other)
            remove(other.path(output_dir))


def _delete_files(output_dir: Path, record: Record, keep: Collection[str] = ()) -> None:
    """Only what the record lists and the table names is ours; a user's files stay."""
    folder = output_dir / record.folder
    maps = [map_stem(record.prefix, key) + end for key in ROWS for end in (".nii.gz", ".json")]
    for pattern in OF_AN_ATLAS:  # bids-mcdpc-bundles may have added these since
        for path in folder.glob(f"{escape(record.prefix)}_{pattern}"):
            remove(path)
    for name in {*record.files, *maps, f"{record.prefix}_{SOLUTIONS}"} - set(keep):
        path = folder / name
        if name.startswith(f"{record.prefix}_") and ".." not in path.parts and not path.is_dir():
            remove(path)
            if path.parent != folder:
                with suppress(OSError):
                    path.parent.rmdir()


def note_failure(output_dir: Path, record: Record, messages: list[str]) -> None:
    """Record why a run failed. The maps of an earlier run stay, and so does their description."""
    with _subject_lock(output_dir, record):
        old = read_record(record.path(output_dir))
        standing = old if old and old.files else record
        write_record(record.path(output_dir), replace(standing, failure=messages))


def subject_record(subject: str) -> Record:
    """The record of a subject whose input was refused before its scans were known."""
    return Record(subject=subject, prefix=f"sub-{subject}", folder=f"sub-{subject}")


def _subject_lock(output_dir: Path, record: Record) -> AbstractContextManager[None]:
    return locked(output_dir / f".sub-{record.subject}.lock")


# --- The top-level files of the output dataset.

NAME = "bids-mcdpc"


def is_foreign(output_dir: Path) -> bool:
    """Whether the folder is a dataset that something else made."""
    path = output_dir / "dataset_description.json"
    try:
        return all(by["Name"] != NAME for by in json.loads(path.read_bytes())["GeneratedBy"])
    except (OSError, ValueError, KeyError, TypeError):
        return path.is_file()


def describe_dataset(output_dir: Path, bids_dir: Path, ignored: Sequence[str]) -> None:
    """Write the top-level files, keeping what the user has added to them."""
    with locked(output_dir / ".lock"):
        path = output_dir / "dataset_description.json"
        description = {"Name": "MC-DPC fibre maps", "BIDSVersion": "1.10.0"}
        old = json.loads(path.read_bytes()) if path.is_file() else {}
        others = [by for by in old.get("GeneratedBy", []) if by["Name"] != NAME]
        ours = {
            "DatasetType": "derivative",
            "GeneratedBy": [generated_by(__version__, commit()), *others],
            "DatasetLinks": {**old.get("DatasetLinks", {}), "raw": bids_dir.as_uri()},
        }
        write_json(path, description | old | ours)
        config = Path(__file__).with_name("pybids.json")
        write_text(output_dir / "code" / config.name, config.read_text("utf-8"))
        path = output_dir / ".bidsignore"
        lines = path.read_text("utf-8", "replace").splitlines() if path.is_file() else []
        write_text(path, "\n".join([*lines, *(p for p in ignored if p not in lines)]) + "\n")
