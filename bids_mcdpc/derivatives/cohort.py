"""The tables and template fixels of many scans together. Only what is asked for is in memory."""

import re
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.derivatives.tables import Rows, describe_column, describe_region_column
from bids_mcdpc.io.atomic import content_key, replacing, write_json
from bids_mcdpc.io.text import MISSING, column, number, tsv_line

BUNDLES, PROFILES, REGIONS, FIXELS = "bundles", "profiles", "regions", "fixels"
KEYS = {
    BUNDLES: ("atlas", "bundle"),
    PROFILES: ("atlas", "bundle", "node"),
    REGIONS: ("atlas", "index", "name"),
}
OWN = "own"
"""The ``atlas`` of the user's own bundles."""

Item = tuple[str, ...]
"""The cells under the ``KEYS``, which name a bundle, a node or a region."""


class _Part(NamedTuple):
    """Some rows of one scan."""

    titles: tuple[str, ...]
    items: np.ndarray
    start: int
    size: int


class LongTable:
    """A row for each scan and item. The rows wait in a nameless file in ``folder``.

    ``withheld`` names, by scan, the bundles whose rows are written but give no ``numbers``.
    """

    def __init__(self, kind: str, folder: Path) -> None:
        self.kind, self.keys = kind, KEYS[kind]
        self.items: dict[Item, int] = {}
        self.titles = dict.fromkeys(self.keys)
        self.withheld: dict[int, list[Item]] = defaultdict(list)
        self._parts: dict[int, list[_Part]] = defaultdict(list)
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def close(self) -> None:
        self._file.close()

    def add(self, scan: int, rows: Rows, atlas: str | None = None) -> None:
        """``atlas`` is that of rows which do not name theirs."""
        if not rows:
            return
        titles, lead = (("atlas", *rows[0]), f"{atlas}\t") if atlas else (tuple(rows[0]), "")
        keys = ((atlas or row["atlas"], *map(row.__getitem__, self.keys[1:])) for row in rows)
        items = np.array([self.items.setdefault(key, len(self.items)) for key in keys], np.int32)
        text = "\n".join(lead + "\t".join(row.values()) for row in rows).encode()
        self.titles |= dict.fromkeys(titles)
        self._parts[scan].append(
            _Part(titles, items, self._file.seek(0, 2), self._file.write(text))
        )

    def _lines(self, part: _Part) -> list[str]:
        self._file.seek(part.start)
        return self._file.read(part.size).decode().split("\n")

    def rows(self, scan: int) -> Iterator[tuple[int, dict[str, str]]]:
        """Each of a scan's items, with its cells."""
        for part in self._parts.get(scan, ()):
            for item, line in zip(part.items.tolist(), self._lines(part), strict=True):
                yield item, dict(zip(part.titles, line.split("\t"), strict=True))

    def holds(self, scans: Sequence[int]) -> np.ndarray:
        """Whether there is a row (items, scans)."""
        found = np.zeros((len(self.items), len(scans)), bool)
        for place, scan in enumerate(scans):
            for part in self._parts.get(scan, ()):
                found[part.items, place] = True
        return found

    def numbers(self, title: str, scans: Sequence[int]) -> np.ndarray:
        """A column as (items, scans), with NaN for what a scan lacks."""
        found, bundles = np.full((len(self.items), len(scans)), np.nan), self.by_bundle()
        for place, scan in enumerate(scans):
            for part in (own for own in self._parts.get(scan, ()) if title in own.titles):
                at = part.titles.index(title)
                cells = (line.split("\t", at + 1)[at] for line in self._lines(part))
                found[part.items, place] = list(map(number, cells))
            for bundle in self.withheld.get(scan, ()):
                found[bundles[bundle], place] = np.nan
        return found

    def by_bundle(self) -> dict[Item, list[int]]:
        """The items of each atlas and bundle: in a table of profiles, its nodes in their order."""
        found = defaultdict(list)
        for item, place in sorted(self.items.items(), key=lambda pair: number(pair[0][-1])):
            found[item[:2]].append(place)
        return dict(sorted(found.items()))

    def describe(self, title: str) -> dict[str, Any]:
        if title == "atlas" and self.kind != REGIONS:
            return column(f"The atlas that the bundle is from, or {OWN} for one that you gave")
        try:
            return (describe_region_column if self.kind == REGIONS else describe_column)(title)
        except (KeyError, ValueError):
            return column("As in the scan's own table")

    def write(
        self, path: Path, columns: Mapping[str, Any], scans: Sequence[Mapping[str, Any]]
    ) -> None:
        """Each row starts with its scan's cells. ``columns`` describes those, and then ours."""
        titles = tuple(self.titles)
        leading = [name for name in columns if name not in self.titles]
        with (
            replacing(path) as partial,
            partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
        ):
            file.write(tsv_line([*leading, *titles]) + "\n")
            for scan, parts in self._parts.items():
                start = tsv_line(map(scans[scan].get, leading))
                for part in parts:
                    places = [part.titles.index(t) if t in part.titles else -1 for t in titles]
                    as_stored = part.titles == titles
                    for line in self._lines(part):
                        if not as_stored:
                            line = "\t".join(map([*line.split("\t"), MISSING].__getitem__, places))
                        line = tsv_line(line.split("\t")) if '"' in line else line
                        file.write(f"{start}\t{line}\n")
        write_json(path.with_suffix(".json"), columns)


# --- The values on a template's fixels.

GRID = ("index.nii", "directions.nii")


def template_folders(scan: SavedFit) -> Iterator[tuple[str, Path]]:
    """Each space in which the scan has values on a template's fixels, with their folder."""
    pattern = re.compile(rf"{re.escape(scan.record.prefix)}_space-([^_]+)_{FIXELS}")
    for path in sorted(scan.path(FIXELS).parent.iterdir()):
        if (named := pattern.fullmatch(path.name)) and all((path / n).is_file() for n in GRID):
            yield named[1], path


class TemplateFixels:
    """The ``folders`` of one space, by scan. Those on other fixels than most are ``strangers``."""

    kind, keys = FIXELS, ("fixel",)

    def __init__(self, space: str, folders: Mapping[int, Path]) -> None:
        grids = defaultdict(list)
        for scan, folder in folders.items():
            grids[content_key(folder / name for name in GRID)].append(scan)
        self.folders = {scan: folders[scan] for scan in max(grids.values(), key=len)}
        self.strangers = [folder for scan, folder in folders.items() if scan not in self.folders]
        self.space, self.grid = space, next(iter(self.folders.values()))
        self.items = range(len(_read(self.grid / GRID[1])))
        files = (path for folder in self.folders.values() for path in sorted(folder.glob("*.nii")))
        self.titles = dict.fromkeys(path.stem for path in files if path.name not in GRID)

    def numbers(self, title: str, scans: Iterable[int]) -> np.ndarray:
        """A quantity as (fixels, scans), with NaN for what a scan lacks."""
        paths = [scan in self.folders and self.folders[scan] / f"{title}.nii" for scan in scans]
        found = np.full((len(paths), len(self.items)), np.nan, np.float32)
        for row, path in zip(found, paths, strict=True):
            if path and path.is_file():
                row[:] = _read(path, len(row)).ravel()
        return found.T

    def voxels(self) -> tuple[np.ndarray, np.ndarray]:
        """Each fixel's voxel (fixels, 3), and the affine."""
        index = _read(self.grid / GRID[0]).astype(int)
        filled = np.argwhere(index[..., 0])
        counts, firsts = index[tuple(filled.T)].T
        order, image = np.argsort(firsts), nib.load(self.grid / GRID[0])
        return np.repeat(filled[order], counts[order], axis=0), image.affine  # type: ignore[attr-defined]


Source = LongTable | TemplateFixels


def title_of(name: str, source: Source) -> str | None:
    """The column that a name stands for: t2axon is t2axon_mean, and fa is fa_voxel."""
    titles = f"{name}_mean", name, f"{name}_voxel", name.removesuffix("_mean")
    return next((t for t in titles if t in source.titles and t not in source.keys), None)


def _read(path: Path, size: int | None = None) -> np.ndarray:
    try:
        values = np.asarray(nib.load(path, mmap=False).dataobj)  # type: ignore[attr-defined]
        return values.reshape(size) if size else values
    except Exception:
        raise InputError(f"{path} is damaged. Run bids-mcdpc-bundles on that scan again.") from None
