"""The spaces from which files reach a scan: its own, its T1w's, and the template of each atlas."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcdpc.core.findings import Finding, InputError
from bids_mcdpc.derivatives.atlas import REGISTRATION, own_space, registrations, transform_ending
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.derivatives.tables import source_findings
from bids_mcdpc.io.atlas import HUMAN, PACKAGED, atlas_labels
from bids_mcdpc.io.atomic import write_json, write_text
from bids_mcdpc.io.bids.companions import Owner, companion_header, is_own_space, label_in, space_in
from bids_mcdpc.io.images import read_header, read_volumes, same_grid
from bids_mcdpc.tracts.registration import Image, moved, sample

FORMAT_VERSION = 1
T1W = "T1w"
VERDICT, OVERLAY = (f"space-{T1W}_{REGISTRATION}{end}" for end in (".json", ".png"))
_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # ITK's axes


def t1w_endings(scan: SavedFit) -> list[str]:
    """Of the transform that takes images to the T1w, its reverse, the verdict and the overlay."""
    ways = (own_space(scan), T1W), (T1W, own_space(scan))
    return [*(transform_ending(*way, ".txt") for way in ways), VERDICT, OVERLAY]


def write_t1w(stem: str, scan: SavedFit, verdict: Mapping[str, Any]) -> None:
    """With the transforms in ITK's format, if it has a ``pose`` from the scan's mm to the T1w's."""
    write_json(Path(f"{stem}_{VERDICT}"), {"version": FORMAT_VERSION, **verdict})
    if (pose := verdict.get("pose")) is None:
        return
    for ending, way in zip(t1w_endings(scan), (np.linalg.inv(pose), pose), strict=False):
        matrix = _LPS @ way @ _LPS
        numbers = " ".join(f"{value:.12g}" for value in (*matrix[:3, :3].ravel(), *matrix[:3, 3]))
        write_text(
            Path(f"{stem}_{ending}"),
            "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
            f"Parameters: {numbers}\nFixedParameters: 0 0 0\n",
        )


def read_t1w(scan: SavedFit) -> dict[str, Any]:
    """The verdict on the T1w's registration; empty if none was tried."""
    if not (path := scan.path(VERDICT)).is_file():
        return {}
    try:
        stored = json.loads(path.read_bytes())
        if stored["version"] != FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer release. Update bids-mcdpc.")
        pose = None if stored["reason"] else np.array(stored["pose"], float).reshape(4, 4)
        return {**stored, "file": Path(stored["file"]), "pose": pose}
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged. Run bids-mcdpc-bundles --t1w again.") from None


class Space:
    """The scan's own. Points are (..., 3) in mm, and ``files`` are those of the transforms."""

    files: tuple[Path, ...] = ()

    def to_scan(self, points: np.ndarray) -> np.ndarray:
        return points

    def from_scan(self, points: np.ndarray) -> np.ndarray:
        return points


@dataclass(eq=False)
class _Rigid(Space):
    pose: np.ndarray
    files: tuple[Path, ...]

    def to_scan(self, points: np.ndarray) -> np.ndarray:
        return moved(np.linalg.inv(self.pose), points)

    def from_scan(self, points: np.ndarray) -> np.ndarray:
        return moved(self.pose, points)


@dataclass(eq=False)
class _Warped(Space):
    """Beyond a deformation field, its affine part goes on, with the bend of its edge."""

    files: tuple[Path, ...]

    @cached_property
    def _fields(self) -> list[tuple[np.ndarray, Image]]:
        parts = []
        for path in self.files:
            places, grid = read_volumes(path), read_header(path).affine
            centres = Image(places, grid).centres()
            design = np.insert(centres.reshape(-1, 3)[::17].astype(float), 3, 1, axis=1)
            affine = np.linalg.lstsq(design, places.reshape(-1, 3)[::17])[0].T
            parts.append((affine, Image(np.asfortranarray(places - moved(affine, centres)), grid)))
        return parts

    def _through(self, way: int, points: np.ndarray) -> np.ndarray:
        affine, bends = self._fields[way]
        return np.asarray(moved(affine, points) + sample(bends, points, outside=None))

    def to_scan(self, points: np.ndarray) -> np.ndarray:
        return self._through(0, points)

    def from_scan(self, points: np.ndarray) -> np.ndarray:
        return self._through(1, points)


class Spaces:
    """Those for which a scan has transforms."""

    def __init__(self, scan: SavedFit) -> None:
        self._scan, self._t1w, self._atlases = scan, read_t1w(scan), registrations(scan)
        self._known: dict[str, Space] = {}
        for space in (verdict["space"] for verdict in self._atlases if verdict["accepted"]):
            ways = (own_space(scan), space), (space, own_space(scan))
            self._known[space] = _Warped(tuple(scan.path(transform_ending(*way)) for way in ways))
        if self._t1w and not self._t1w["reason"]:
            self._known[T1W] = _Rigid(self._t1w["pose"], (scan.path(t1w_endings(scan)[1]),))

    def of(
        self, path: Path, is_image: bool = True, lenient: bool = False
    ) -> tuple[Space, Owner, list[Finding]]:
        """The space that a file's name states, whose file it should be, and doubts about that.

        If ``lenient``, and nothing was ever registered to the scan, the file is taken as it lies.
        """
        stated, owner = space_in(path.name), self._scan.owner
        if not stated or is_own_space(stated, owner):
            return Space(), owner, self._unstated(path) if is_image and not stated else []
        label = next((own for own in self._known if own.lower() == stated.lower()), None)
        if label == T1W:
            return self._known[T1W], *self._of_t1w(path, is_image)
        if label:
            return self._known[label], owner._replace(space=label), []
        if lenient and not (self._t1w or self._atlases):
            return Space(), owner, []
        raise InputError(
            f"{path} states the space {stated}, from which {self._scan.record.prefix} has no "
            f"transform. {self._fix(stated)} If it lies on the maps already, name it space-dwi."
        )

    def _fix(self, stated: str) -> str:
        if stated.lower() == T1W.lower():
            why = f"Its T1w was refused, as {self._t1w['reason']}. " if self._t1w else ""
            return f"{why}Register the image that it was drawn on with --t1w FILE."
        for verdict in self._atlases:
            if verdict["space"].lower() == stated.lower():
                return f"The atlas was refused, as {verdict['reason']}."
        template = atlas_labels(PACKAGED / HUMAN)[1]
        if stated.lower() == template.lower():
            return f"Give --atlas {HUMAN} too."
        spaces = ", ".join(dict.fromkeys([*self._known, T1W, template]))
        variants = "The variants of MNI space differ. " * stated.lower().startswith("mni")
        return f"{variants}Bring it to one of {spaces}, and state that in its name."

    def _on_t1w_grid(self, path: Path) -> bool:
        header, theirs = companion_header(path), np.array(self._t1w["affine"])
        return same_grid(header.shape, header.affine, self._t1w["shape"], theirs)

    def _unstated(self, path: Path) -> list[Finding]:
        """Tools such as fMRIPrep leave ``space-`` out of the names of what lies on the T1w."""
        if T1W not in self._known or not self._on_t1w_grid(path):
            return []
        text = (
            f"{path} has the grid of {self._t1w['file'].name}, but no space-{T1W} in its name, so "
            f"it is used as it lies. Name it space-{T1W} to move it as that image, or space-dwi."
        )
        return [Finding("foreign-file", text)]

    def _of_t1w(self, path: Path, is_image: bool) -> tuple[Owner, list[Finding]]:
        """Each of a subject's T1w has a space of its own, and all go by one label."""
        t1w, owner = self._t1w["file"], self._scan.owner
        stated, theirs = label_in("ses", path.name), label_in("ses", t1w.name)
        fix = "Register the image that it was drawn on with --t1w FILE."
        if stated not in (None, theirs, owner.session):
            raise InputError(f"{path} states ses-{stated}, but the registered T1w is {t1w}. {fix}")
        doubts = [own for own in source_findings(self._t1w) if own.code == "stale-table"]
        sure = (stated and stated == theirs) or (is_image and self._on_t1w_grid(path))
        if self._t1w.get("others") and not sure:
            text = f"{path} is moved as {t1w.name}, which is one of the subject's several T1w."
            doubts.append(Finding("foreign-file", f"{text} Check that it lies on that one."))
        return Owner(owner.subject, stated or owner.session, T1W), doubts
