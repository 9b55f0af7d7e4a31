"""The folder of a model's results: a table for bundles, profiles and regions, and fixel files."""

import json
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bids_mcdpc._commit import commit, generated_by
from bids_mcdpc._version import __version__
from bids_mcdpc.core.findings import Finding
from bids_mcdpc.core.quantities import QUANTITIES
from bids_mcdpc.derivatives.cohort import FIXELS, GRID, KEYS, LongTable, Source, TemplateFixels
from bids_mcdpc.derivatives.maps import write_fixel_list
from bids_mcdpc.derivatives.tables import plain_name
from bids_mcdpc.io.atomic import remove, write_json
from bids_mcdpc.io.text import column, write_described
from bids_mcdpc.stats.formula import ModelError
from bids_mcdpc.stats.linear import Effects

FORMAT, FORMAT_VERSION = "bids-mcdpc tests", 1
RECORD, PAGE = "model.json", "report.html"
ALPHA = 0.05

_NAMES = {
    "quantity": column("What was tested"),
    "term": column("The tested term of the model"),
    "contrast": column("What the effect is the difference of, or the slope in"),
    "units": column("Those of the quantity"),
}
_NUMBERS = {
    "n": column("Number of scans in this test"),
    "subjects": column("Number of subjects in this test"),
    "effect": column("The term's coefficient, in the quantity's units"),
    "lower": column("Lower end of the effect's 95% interval"),
    "upper": column("Upper end of the effect's 95% interval"),
    "p": column("Two-sided p-value of this test alone"),
    "p_fwe": column("Two-sided p-value, corrected for the family-wise error"),
}


class Tested(NamedTuple):
    """One coefficient in each item of a source. ``family`` says what it is corrected over."""

    source: Source
    quantity: str
    term: str
    contrast: str
    effects: Effects
    p_fwe: np.ndarray
    family: str

    @property
    def units(self) -> str | None:
        return units_of(self.quantity)

    @property
    def numbers(self) -> dict[str, np.ndarray]:
        return self.effects._asdict() | {"p_fwe": self.p_fwe}


def units_of(quantity: str) -> str | None:
    name, _, statistic = quantity.partition("_")
    if name in QUANTITIES and statistic != "data":
        return QUANTITIES[name].units
    return "mm" if name == "length" else None


@dataclass
class Analysis:
    """``scans`` are the places in the group of those that entered the model.

    ``factors`` are the model's, of which the first ``telling`` set apart the groups of figures.
    """

    folder: Path
    model: str
    scans: list[int]
    subjects: int
    fixed: bool
    flips: int
    seed: int
    factors: list[str]
    telling: int
    results: list[Tested]
    findings: list[Finding]


def earlier_files(folder: Path) -> list[Path]:
    """What an earlier model left there. Raises ModelError if other files are in the way."""
    try:
        stored = json.loads((folder / RECORD).read_bytes())
        names = stored["files"] if stored["format"] == FORMAT else []
        ours = [
            folder / n for n in names if not Path(n).is_absolute() and ".." not in Path(n).parts
        ]
    except (OSError, ValueError, KeyError, TypeError):
        ours = []
    tables = (f"{kind}.{ending}" for kind in KEYS for ending in ("tsv", "json"))
    for path in (
        *(folder / name for name in (RECORD, PAGE, *tables)),
        *folder.glob(f"{FIXELS}*/*"),
    ):
        if os.path.lexists(path) and path not in ours and not (ours and path.parent != folder):
            raise ModelError(f"{path} is not a result of ours. Give --stats-dir another folder.")
    return ours


def write_analysis(
    analysis: Analysis, prefixes: Sequence[str], caveats: Mapping[str, Mapping[str, Any]]
) -> None:
    """In the place of an earlier model's. ``caveats`` are by kind of table, and by quantity."""
    folder, sources = analysis.folder, dict.fromkeys(own.source for own in analysis.results)
    record = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "generated_by": generated_by(__version__, commit()),
        "model": analysis.model,
        "scans": [prefixes[scan] for scan in analysis.scans],
        "flips": analysis.flips,
        "random_seed": analysis.seed,
        "families": list(dict.fromkeys(own.family for own in analysis.results)),
        "findings": [finding.stored() for finding in analysis.findings],
    }
    files: dict[Path, Any] = {}
    for source in sources:
        results, place = [own for own in analysis.results if own.source is source], folder
        if isinstance(source, TemplateFixels):
            taken = folder / FIXELS / GRID[0] in files
            place = folder / (f"{FIXELS}_space-{source.space}" if taken else FIXELS)
            files |= _fixel_files(place, source, results)
        files[place / f"{source.kind}.tsv"] = results
    names = [*files, *(path.with_suffix(".json") for path in files if path.suffix == ".tsv")]
    listed = [RECORD, PAGE, *(path.relative_to(folder).as_posix() for path in names)]
    for path in earlier_files(folder):
        remove(path)
        if path.parent != folder and path.parent.is_dir() and not any(path.parent.iterdir()):
            path.parent.rmdir()
    write_json(folder / RECORD, record | {"files": listed})
    for path, content in files.items():
        path.parent.mkdir(exist_ok=True)
        if isinstance(content, Path):
            shutil.copyfile(content, path)
        elif isinstance(content, np.ndarray):
            write_fixel_list(path, content)
        elif isinstance(content, dict):
            write_json(path, content)
        else:
            _write_table(path, content, caveats.get(path.stem, {}))


def _fixel_files(place: Path, source: TemplateFixels, results: Sequence[Tested]) -> dict[Path, Any]:
    files: dict[Path, Any] = {place / name: source.grid / name for name in GRID}
    contents: dict[str, Any] = {}
    for own in results:
        alike = [r.contrast for r in results if (r.quantity, r.term) == (own.quantity, own.term)]
        stem = f"{plain_name(own.quantity)}_{plain_name(own.term.replace(':', '-by-'), 'term')}"
        stem += f"-{alike.index(own.contrast) + 1}" * (len(alike) > 1)
        while f"{stem}_p.nii" in contents:
            stem += "-again"
        for name, values in own.numbers.items():
            units = own.units if name in ("effect", "lower", "upper") else None
            entry = column(_NUMBERS[name]["Description"], units) | {"Contrast": own.contrast}
            contents[f"{stem}_{name}.nii"] = (
                entry | {"Family": own.family} if name == "p_fwe" else entry
            )
            files[place / f"{stem}_{name}.nii"] = values
    return files | {place / "contents.json": contents}


def _write_table(path: Path, results: Sequence[Tested], caveats: Mapping[str, Any]) -> None:
    source = results[0].source
    if isinstance(source, LongTable):
        keys, items = {key: source.describe(key) for key in source.keys}, list(source.items)
    else:
        keys = {"fixel": column(f"The fixel's place in the lists of space {source.space}, from 0")}
        items = [(str(fixel),) for fixel in source.items]
    columns: dict[str, Any] = keys | _NAMES | _NUMBERS
    columns["p_fwe"] = columns["p_fwe"] | {"Families": [*dict.fromkeys(r.family for r in results)]}
    columns["quantity"] = columns["quantity"] | ({"Levels": caveats} if caveats else {})

    def rows() -> Iterator[dict[str, Any]]:
        for own in results:
            names = own.quantity, own.term, own.contrast, own.units
            for item, *cells in zip(
                items, *(v.tolist() for v in own.numbers.values()), strict=True
            ):
                yield dict(zip(columns, (*item, *names, *cells), strict=True))

    write_described(path, columns, rows())
