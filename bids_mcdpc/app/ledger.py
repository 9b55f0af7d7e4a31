"""The names under which a call enters its bundles or atlases, so that none takes another's row."""

import filecmp
import os
import re
from pathlib import Path
from typing import Any

from bids_mcdpc.core.findings import InputError, Problems
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.derivatives.tables import bias_warning, plain_name
from bids_mcdpc.io.images import describe_grid

LEAST_SHARE = 0.5
"""Of a bundle or an atlas that lies in fitted voxels, below which its space is doubted."""
CHECK_SPACE = "Check that it is in the scanner space of the maps."


def name_of(given: str | None, stem: str, default: str = "bundle") -> str:
    """The given name, or the file's without what differs between subjects."""
    return plain_name(given or re.sub(r"(^|_)(sub|ses)-[0-9A-Za-z]+", "", stem), default)


class Ledger(Problems):
    """The items of one call, beside the ``stored`` ones of earlier calls.

    ``sources`` holds each item's file and options, and the warnings that stay with its values.
    """

    def __init__(self, scan: SavedFit, stored: dict[str, Any]) -> None:
        super().__init__()
        self._scan, self._stored = scan, stored
        self.sources: dict[str, dict[str, Any]] = {}
        self._empty: dict[str, str] = {}

    def enter(self, name: str, named: bool, path: Path, doubts: list[str], **options: Any) -> None:
        """The row of another file that still exists is replaced only if the user ``named`` it."""
        if twin := next((n for n in self.sources if n.lower() == name.lower()), None):
            raise InputError(
                f"{path} and {self.sources[twin]['file']} both give the name {name}. "
                "Name them as NAME=FILE."
            )
        earlier = self._stored.get(name, {}).get("file", str(path))
        if earlier != str(path) and not _same_content(earlier, path):
            if os.path.exists(earlier) and not named:
                raise InputError(
                    f"{path} gives the name {name}, which the values of {earlier} have. Give it "
                    f"as NAME=FILE to keep both, or as {name}=FILE to replace those."
                )
            self.warnings.append(f"{name} is now {path}, in the place of {earlier}.")
        self.sources[name] = {"file": str(path), **options, "warnings": list(doubts)}
        self.warnings += [doubt for doubt in doubts if doubt not in self.warnings]

    def leave_empty(self, name: str, reason: str) -> None:
        """Note an item without values. The reason is a clause that begins with "it"."""
        self._empty[name] = f"{self.sources[name]['file']}: {name} has no values, as {reason}."
        self.sources[name]["warnings"].append(self._empty[name])
        self.warnings.append(self._empty[name])

    def to_write(self) -> dict[str, dict[str, Any]]:
        """The sources. A call without any values adds its rows, but replaces none."""
        self.raise_errors()
        kept = self._stored if self._is_void() else {}
        return {name: source for name, source in self.sources.items() if name not in kept}

    def conclude(self) -> list[str]:
        """The warnings. Raises InputError if the call gave no values at all."""
        if self._is_void():
            header, prefix = self._scan.header, self._scan.record.prefix
            fix = (
                f"Nothing was measured. Give files that lie in the scanner space of the maps of "
                f"{prefix} ({describe_grid(header.shape, header.affine)})."
            )
            raise InputError([*self.warnings, fix])
        return [*bias_warning(self._scan), *self.warnings]

    def note_removed(self, stale: list[str]) -> None:
        if lost := [name for name in stale if name not in self.sources]:
            self.warnings.append(f"Removed the values of earlier maps for {', '.join(lost)}.")

    def _is_void(self) -> bool:
        return self._empty.keys() == self.sources.keys()


def _same_content(earlier: str, path: Path) -> bool:
    return os.path.isfile(earlier) and filecmp.cmp(earlier, path, shallow=False)
