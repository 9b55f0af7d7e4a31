"""Finding a dataset's subjects and images with pybids, and telling which files are not used."""

import json
import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from bids_mcdpc.core.auxiliary import AUXILIARY
from bids_mcdpc.core.findings import Finding, InputError
from bids_mcdpc.io.bids.scan import Scan, Skipped
from bids_mcdpc.io.bids.sidecars import Name, Tree, normal_label
from bids_mcdpc.io.images import EXTENSIONS
from bids_mcdpc.io.text import read_json

_DESCRIPTION = "dataset_description.json"
_SUFFIXES = {"dwi": ("dwi", "sbref"), "fmap": ("epi", "dwi")}


def labels_in(folder: Path, key: str) -> list[str]:
    """The labels of the sub- or ses- folders within a folder."""
    try:
        entries = [entry for entry in os.scandir(folder) if entry.name.startswith(f"{key}-")]
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Give a readable BIDS folder.") from error
    return sorted(entry.name.removeprefix(f"{key}-") for entry in entries if entry.is_dir())


def choose_labels(
    wanted: Sequence[str], existing: Sequence[str], key: str, root: Path
) -> list[str]:
    """The wanted labels without their prefix, or all if none is wanted."""
    labels = sorted({label.rstrip("/").removeprefix(f"{key}-") for label in wanted})
    missing = [f"{key}-{label}" for label in labels if label not in existing]
    if missing:
        option = "--participant-label" if key == "sub" else "--session-label"
        more = f" and {len(existing) - 50} more" if len(existing) > 50 else ""
        listed = ", ".join(f"{key}-{label}" for label in existing[:50]) + more
        fix = f"Give {option} one of: {listed}." if existing else f"There are none: omit {option}."
        raise InputError(f"{root} has no {', '.join(missing)}. {fix}")
    return labels or list(existing)


def generator(root: Path) -> str:
    """The name, in lower case, of the program that made a dataset; empty if unknown."""
    description = read_description(root)
    made_by = description.get("GeneratedBy") or description.get("PipelineDescription")
    first = made_by[0] if isinstance(made_by, list) else made_by
    return str(first.get("Name", "")).lower() if isinstance(first, dict) else ""


def is_derivative(root: Path) -> bool:
    return read_description(root).get("DatasetType") == "derivative"


def index_images(tree: Tree, subjects: Sequence[str]) -> dict[str, list[Name]]:
    """Each subject's diffusion and EPI images in file-name order. No other folder is entered."""
    from bids.config import get_option  # takes most of a second
    from bids.layout import BIDSLayout, BIDSLayoutIndexer

    wanted = "|".join(map(re.escape, subjects))
    elsewhere = re.compile(rf"^(?!/sub-({wanted})(/ses-[^/]+)?(/(dwi|fmap)(/[^/]+\.nii[.gz]*)?)?$)")
    indexer = BIDSLayoutIndexer(validate=False, index_metadata=False, ignore=[elsewhere])
    indexed: set[Path] = set()
    # pybids fails in many ways on an odd description; add_unindexed then finds the same files.
    with warnings.catch_warnings(action="ignore"), suppress(Exception):
        config = json.loads(Path(get_option("config_paths")["bids"]).read_bytes())
        asked = [own for own in config["entities"] if own["name"] == "suffix"]  # each takes 8 ms
        # With validation, pybids would drop echo- and inv- files without a word.
        layout = BIDSLayout(tree.root, False, indexer=indexer, config=config | {"entities": asked})
        files = layout.get(suffix=[s for group in _SUFFIXES.values() for s in group])
        indexed = {Path(file.path) for file in files}
    images: dict[str, list[Name]] = {subject: [] for subject in subjects}
    for path in sorted(indexed):
        if _is_wanted(name := Name.of(path)):
            images[path.relative_to(tree.root).parts[0].removeprefix("sub-")].append(name)
    return images


def add_unindexed(tree: Tree, subject: str, images: list[Name]) -> list[Name]:
    """Add what pybids passes over, such as links to annexed files that were never fetched."""
    known = {name.path for name in images}
    listed = (name for folder in data_folders(tree, subject) for name in tree.names(folder))
    missed = [name for name in listed if _is_wanted(name) and name.path not in known]
    return sorted(images + missed, key=lambda name: name.path)


def data_folders(tree: Tree, subject: str) -> list[Path]:
    top = tree.root / f"sub-{subject}"
    sessions = [top, *(top / f"ses-{label}" for label in labels_in(top, "ses"))]
    return [session / datatype for session in sessions for datatype in _SUFFIXES]


def is_series(name: Name) -> bool:
    """A dwi image in fmap/ serves as an epi image does."""
    return name.suffix == "dwi" and name.path.parent.name != "fmap"


def session_of(name: Name) -> str | None:
    folder = name.path.parent.parent.name
    return folder.removeprefix("ses-") if folder.startswith("ses-") else None


def description_warnings(root: Path) -> Iterator[Finding]:
    if not {"Name", "BIDSVersion"} <= read_description(root).keys():
        yield Finding(
            "not-bids", f"{root / _DESCRIPTION} is missing, or lacks Name or BIDSVersion. Add both."
        )


def name_warnings(root: Path, images: Sequence[Path], validate: bool) -> Iterator[Finding]:
    """For raw images whose names BIDS does not allow."""
    from bids_validator import BIDSValidator

    for path in images:
        extra = [f"{key}-" for key in ("echo", "inv") if key in Name.of(path).entities]
        if extra:
            yield (
                Finding(
                    "not-bids",
                    f"{path}: BIDS allows no {' or '.join(extra)} entity in a dwi name. The series "
                    "is read all the same, but other tools may drop it: rename it with acq- or "
                    "run-.",
                )
            )
        elif validate and not BIDSValidator().is_bids(f"/{path.relative_to(root).as_posix()}"):
            yield Finding(
                "not-bids",
                f"{path} is not a valid BIDS name. The series is read all the same; rename it.",
            )


def read_description(root: Path) -> dict[str, Any]:
    """Empty if the dataset has none."""
    return read_json(root / _DESCRIPTION) if os.path.lexists(root / _DESCRIPTION) else {}


def _is_wanted(name: Name) -> bool:
    return (
        name.suffix in _SUFFIXES.get(name.path.parent.name, ())
        and name.extension in EXTENSIONS
        and not name.path.name.startswith(".")
    )


# --- The file of --bids-filter-file, in the format of fMRIPrep and QSIPrep.

_QUERIES = ("dwi", "fmap")
_OF_OTHER_APPS = ("t1w", "t2w", "flair", "bold", "sbref", "roi", "pet", "asl", "m0scan", "anat")
_SHORT = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
}
_OTHER_KEYS = (
    *("task", "run", "echo", "inv", "flip", "part", "chunk", "space", "res", "desc"),
    *("datatype", "suffix", "extension"),
)
_SPELLINGS = {"<Query.NONE: 1>": None, "<Query.ANY: 2>": "*", "<Query.REQUIRED: 2>": "*"}

Rules = dict[str, list[re.Pattern[str] | None]]
"""Entity -> the labels that it may have; None stands for its absence."""


@dataclass(frozen=True)
class Filters:
    """The rules for the files of dwi/ and of fmap/. Without rules, all files pass.

    ``labels`` holds the query, entity and text of each label that is to be matched to the letter.
    """

    rules: dict[str, Rules] = field(default_factory=dict)
    labels: tuple[tuple[str, str, str], ...] = ()
    path: Path | None = None

    @classmethod
    def read(cls, path: Path) -> Self:
        rules, labels = {}, []
        for query, entities in read_json(path).items():
            if query.lower() not in _QUERIES + _OF_OTHER_APPS or not isinstance(entities, dict):
                raise InputError(
                    f"{path}: {query!r} is not a query with its entities. Write the filter file "
                    'as {"dwi": {"acquisition": "label"}, "fmap": {...}}.'
                )
            if query.lower() in _QUERIES:
                rules[query.lower()], named = _rules(path, entities)
                labels += [(query.lower(), key, label) for key, label in named]
        return cls(rules, tuple(labels), path)

    def unmatched(self, names: Sequence[Name]) -> Iterator[tuple[Finding, list[Name]]]:
        """A warning on each label that no file bears, with the files that it may have meant.

        Raises InputError if a label is a file's but for its letter case.
        """
        for query, key, label in self.labels:
            own = [n for n in names if n.path.parent.name == query and key in n.entities]
            patterns = self.rules[query].get(key, [])
            if any(_matches(_pattern(Path(), key, label, False), n.entities[key]) for n in own):
                continue
            dropped = [n for n in own if not any(_matches(p, n.entities[key]) for p in patterns)]
            present = list(dict.fromkeys(name.entities[key] for name in dropped))
            fault = f"{self.path}: no {query} file has the {key} label {label[:40]!r}"
            for other in (one for one in present if one.lower() == _bare(key, label).lower()):
                raise InputError(f"{fault}. Letter case counts: write {other!r}.")
            if dropped:
                listed = ", ".join(f"{key}-{one}" for one in present[:10])
                yield (
                    Finding(
                        "filter-unmatched",
                        f"{fault}, while {listed} is left out. Check its spelling.",
                    ),
                    dropped,
                )

    def passes(self, name: Name) -> bool:
        datatype = name.path.parent.name
        labels = name.entities | {
            "datatype": datatype,
            "suffix": name.suffix,
            "extension": name.extension.lstrip("."),
        }
        return all(
            any(_matches(pattern, labels.get(key)) for pattern in patterns)
            for key, patterns in self.rules.get(datatype, {}).items()
        )


def _matches(pattern: re.Pattern[str] | None, label: str | None) -> bool:
    if pattern is None or label is None:
        return pattern is None and label is None
    return pattern.search(label) is not None


def _rules(path: Path, entities: dict[str, Any]) -> tuple[Rules, list[tuple[str, str]]]:
    """The rules, and the entity and text of each plain label."""
    regex = str(entities.pop("regex_search", False)).lower() == "true"
    rules, named = {}, []
    for entity, wanted in entities.items():
        key = _SHORT.get(entity, entity)
        if key not in (*_SHORT.values(), *_OTHER_KEYS):
            known = ", ".join([*_SHORT, *_OTHER_KEYS])
            raise InputError(f"{path}: {entity!r} is not an entity. Filter by {known}.")
        labels = wanted if isinstance(wanted, list) else [wanted]
        rules[key] = [_pattern(path, key, label, regex) for label in labels]
        plain = (label for label in labels if not regex and key != "sub")
        texts = (str(int(x) if isinstance(x, float) else x).strip() for x in plain if x is not None)
        named += [(key, text) for text in texts if text not in ("*", *_SPELLINGS)]
    return rules, named


def _pattern(path: Path, key: str, label: Any, regex: bool) -> re.Pattern[str] | None:
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    if isinstance(label, dict | list | bool | float):
        raise InputError(
            f'{path}: {key} is {str(label)[:40]}. Give a label, a list of labels, null or "*".'
        )
    text = None if label is None else _SPELLINGS.get(str(label), str(label).strip())
    if text is None:
        return None
    if text == "*":
        return re.compile("")
    if not regex:
        return re.compile(f"^{re.escape(normal_label(key, _bare(key, text)))}$")
    try:
        return re.compile(text, re.IGNORECASE)
    except (re.error, OverflowError, RecursionError) as error:
        raise InputError(f"{path}: {key} is no regular expression ({error}). Mend it.") from error


def _bare(key: str, label: str) -> str:
    return label.lstrip(".") if key == "extension" else label.removeprefix(f"{key}-")


# --- Every file of a session that a scan does not use, with the reason.

_MAPS = ("ADC", "FA", "colFA", "expADC", "S0map", "trace", "TRACE", "dwimap", "cnr")
_AUXILIARY = [kind.suffix for kind in AUXILIARY.values()]
_KNOWN = ("dwi", "sbref", "mask", "dwiref", "dseg", *_MAPS, *_AUXILIARY)
_GRADIENT_ECHO = (
    "phasediff",
    "phase1",
    "phase2",
    "fieldmap",
    "magnitude",
    "magnitude1",
    "magnitude2",
)
_COMPANIONS = (".json", ".bval", ".bvec", ".b")
_OTHER_FORMATS = (".nii", ".mif", ".mih", ".nrrd", ".nhdr", ".mgz", ".mgh", ".img", ".dcm", ".par")
_UNREAD = (".json", ".bval", ".bvec", ".echotime")


def list_skipped(
    scan: Scan, tree: Tree, filters: Filters, fieldmaps: bool, reasons: Mapping[Path, str]
) -> tuple[Skipped, ...]:
    """An image stands for its sidecar and gradients, and a folder for all that it holds.

    ``reasons`` are those found while reading; ``fieldmaps`` is whether any were looked for.
    """
    session, used = (tree.root / scan.folder).parent, set(scan.sources)
    skipped = []
    for entry in tree.names(session):
        if entry.path.name not in ("dwi", "fmap"):
            if entry.path not in used and not entry.path.name.startswith("ses-"):
                skipped.append(Skipped(entry.path, "only dwi/ and fmap/ are read"))
            continue
        names = tree.names(entry.path)
        stems = {name.stem for name in names if name.extension in EXTENSIONS}
        for name in names:
            if name.path in used or (name.stem in stems and name.extension in _COMPANIONS):
                continue
            reason = reasons.get(name.path) or _reason(name, scan, filters, fieldmaps)
            skipped.append(Skipped(name.path, reason))
    return tuple(skipped)


def _reason(name: Name, scan: Scan, filters: Filters, fieldmaps: bool) -> str:
    if twin := next((one for one in scan.series if name.path in one.twins), None):
        return f"it holds the same data as {twin.path.name}"
    if name.suffix in _AUXILIARY:
        return "this fit needs no such file, or has another"
    if name.extension not in EXTENSIONS:
        if name.extension in _COMPANIONS:
            return "it holds for no image that is used"
        return "it is no NIfTI image, sidecar, .bval or .bvec"
    if name.suffix in ("dwi", "epi") and not filters.passes(name):
        return "it does not pass --bids-filter-file"
    if name.suffix in _MAPS:
        return "it is a computed map"
    if name.suffix in _GRADIENT_ECHO:
        return "gradient-echo fieldmaps are not used"
    if name.suffix == "mask":
        return "a mask is used only from --mask, -d or a derivative dataset, and only one"
    if name.suffix not in ("dwi", "epi", "sbref"):
        return "only _dwi, _epi and _sbref images are read"
    if name.entities.get("part", "mag") != "mag":
        return f"part-{name.entities['part']} serves only in denoising a raw series that is fitted"
    if name.suffix == "dwi" and name.path.parent.name == "dwi":
        return "it belongs to another acquisition of the session"
    if scan.preprocessed:
        return "the series are corrected already"
    if not fieldmaps:
        return "--ignore fieldmaps was given"
    return "it is not linked to these series as one of two opposite phase encodings"


def stray_warnings(tree: Tree, subject: str) -> Iterator[Finding]:
    """Files that suggest a series, or a part of one, which would be missed without a word."""
    for folder in data_folders(tree, subject):
        if folder.name == "dwi":
            yield from _misnamed(tree.names(folder))
            yield from _misplaced(tree, folder.parent)


def _misnamed(names: list[Name]) -> Iterator[Finding]:
    images = [name for name in names if name.extension in EXTENSIONS]
    stems = {image.stem for image in images}
    for name in names:
        ending, of_series = name.extension.lower(), name.suffix.lower() == "dwi"
        if name in images:
            if name.suffix not in _KNOWN and "desc" not in name.entities:
                yield Finding(
                    "file-unused",
                    f"{name.path} is left out. End its name in _dwi to have it fitted.",
                )
        elif name.extension in _COMPANIONS:
            matters = name.extension == ".bval" or (of_series and name.extension == ".json")
            lone_bval = any(n.stem == name.stem and n.extension == ".bval" for n in names)
            told = name.extension == ".json" and lone_bval
            if matters and not told and not any(map(name.applies_to, images)):
                yield Finding(
                    "file-unused", f"{name.path} belongs to no image. Check that none is missing."
                )
        elif of_series and ending.startswith(_OTHER_FORMATS) and name.stem not in stems:
            yield Finding(
                "file-unused",
                f"{name.path} is left out. Give it as .nii or .nii.gz to have it fitted.",
            )
        elif of_series and ending.startswith(_UNREAD):
            proper = ending[:5] if ending[:5] in _COMPANIONS else None
            if not any(n.stem == name.stem and n.extension == proper for n in names):
                yield Finding(
                    "file-unused",
                    f"{name.path} is not read. Only .json, .bval and .bvec describe a series.",
                )


def _misplaced(tree: Tree, session: Path) -> Iterator[Finding]:
    """Series in the session's folder, in a sibling of dwi/, or in a folder below dwi/."""
    entries = [*tree.names(session), *tree.names(session / "dwi")]
    folders = [
        entry.path
        for entry in entries
        if entry.path not in (session / "dwi", session / "fmap")
        and not entry.path.name.startswith("ses-")
        and os.path.isdir(entry.path)
        and os.access(entry.path, os.R_OK)
    ]
    for name in (name for folder in (session, *folders) for name in tree.names(folder)):
        if name.suffix == "dwi" and name.extension in EXTENSIONS:
            yield Finding(
                "file-unused",
                f"{name.path} is left out. Move it to {session / 'dwi'} to have it fitted.",
            )
