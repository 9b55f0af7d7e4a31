"""What a run did to one scan, kept beside its maps so that reports need no work folder."""

import json
from dataclasses import asdict, dataclass, field, fields
from datetime import datetime
from pathlib import Path
from typing import Any

from bids_mcdpc._commit import commit, release_name
from bids_mcdpc._version import __version__
from bids_mcdpc.io.derivatives.outputs import RECORD
from bids_mcdpc.io.files.atomic import write_json
from bids_mcdpc.io.files.errors import InputError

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
    played : the files of ``PlayedFiles`` under which the solutions were fitted, by their kind.
    excluded : the volumes that the user left out, by the name of their series.
    protocol : the shells, in words. The b-tensors and times are among the QC arrays.
    sequence : sidecar fields for what else the sequence played, as ``joined_fields`` gives them.
    dimensions, reason : the rates that were fitted, such as ``P(D,R2)``, and why.
    settings : the fields of ``Settings``, less those unknown for solutions made elsewhere.
    solutions : the path given by ``--solutions``.
    steps : the preprocessing that ran, in order, with facts about each step.
    grey_matter : whether pooling took its signal from the scan or the prior, and from how many
        voxels. Empty without pooling, and in records of 0.3.0 and before.
    counts : of voxels; docs/outputs.md lists them.
    caveats : what the protocol cannot support.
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
    dimensions: str = ""
    reason: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    solutions: str | None = None
    steps: dict[str, dict[str, Any]] = field(default_factory=dict)
    grey_matter: dict[str, Any] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    inversion_key: str = ""
    files: list[str] = field(default_factory=list)

    @property
    def release(self) -> str:
        return release_name(self.software_version, self.software_commit)

    def path(self, output_dir: Path, ending: str = RECORD) -> Path:
        """The scan's file whose name has this ending after the prefix."""
        return output_dir / self.folder / f"{self.prefix}_{ending}"


def write_record(path: Path, record: Record) -> None:
    write_json(path, {"format": FORMAT, "version": FORMAT_VERSION, **asdict(record)})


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
        return Record(**{f.name: stored[f.name] for f in fields(Record) if f.name in stored})
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def read_records(output_dir: Path, subject: str = "*") -> list[Record]:
    """The records of one subject or of all, in the order of their names."""
    paths = sorted(output_dir.glob(f"sub-{subject}/**/sub-*_{RECORD}"))
    found = ((path, read_record(path)) for path in paths)
    return [record for path, record in found if record and record.path(output_dir) == path]
