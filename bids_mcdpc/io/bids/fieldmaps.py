"""Which images estimate a susceptibility field by opposite phase encoding, and for which series."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from bids_mcdpc.core.findings import Finding, InputError, Problems
from bids_mcdpc.io.bids.scan import Field, Fieldmap, Series, brightness
from bids_mcdpc.io.bids.series import ImageFile, read_fieldmap
from bids_mcdpc.io.bids.sidecars import Tree
from bids_mcdpc.io.images import iter_volumes
from bids_mcdpc.physics.acquisition import B_ZERO

_PARALLEL = 0.9  # the cosine from which two directions of phase encoding share an axis
_AS_BRIGHT = 0.5  # of a b=0 volume; a b-value of 1000 leaves less
_TYPICAL_R2 = 10.0  # 1/s
_NO_FIELD = "It is not used to correct distortion."


class FieldFinder:
    """Links a scan's series to fields: by B0FieldSource, else IntendedFor, else among themselves.

    ``others`` are the subject's EPI images and the session's series outside the scan; ``spare``
    are those among them that are unweighted series of no acquisition.
    """

    def __init__(
        self,
        members: Sequence[tuple[ImageFile, Series]],
        others: Sequence[ImageFile],
        spare: Sequence[ImageFile],
        tree: Tree,
        problems: Problems,
    ) -> None:
        self._members = [image for image, _ in members]
        self._others, self._spare = others, list(spare)
        self._tree, self._problems = tree, problems
        self._read: dict[Path, Series] = {series.path: series for _, series in members}

    def find(self) -> tuple[tuple[Field, ...], list[tuple[ImageFile, Fieldmap]]]:
        """The fields, and the images outside the scan that they need."""
        targets: dict[tuple[Path, ...], list[Path]] = {}
        links = {image.path: self._links(image) for image in self._members}
        for image in self._members:
            linked = links[image.path]
            peers = [other for other in self._members if links[other.path] == linked]
            if sources := self._sources(image, linked, peers):
                targets.setdefault(sources, []).append(image.path)
        used = {path for sources in targets for path in sources}
        if not targets:
            self._problems.warnings += self._unlinked()
        fields = tuple(Field(sources, tuple(paths)) for sources, paths in targets.items())
        extra = [(image, self._read[image.path]) for image in self._others if image.path in used]
        self._problems.warnings += self._doubts(used)
        return fields, [(image, read) for image, read in extra if isinstance(read, Fieldmap)]

    def _links(self, image: ImageFile) -> list[ImageFile]:
        wanted = image.sidecar.words("B0FieldSource") or image.sidecar.words("B0FieldIdentifier")
        session = [other for other in self._others if _in_session(other, image)]
        for identifier in wanted:
            named = [
                other
                for other in [*self._members, *session]
                if identifier in other.sidecar.words("B0FieldIdentifier")
            ]
            if named:
                return named
        if wanted:
            self._problems.warn(
                "fieldmap",
                f"{image.sidecar.origins['B0FieldSource']}: B0FieldSource is {wanted[0]!r}, "
                "but no dwi or fmap/*_epi image has that B0FieldIdentifier. Other kinds of "
                "fieldmap are not used; check the identifier.",
            )
        return [other for other in self._others if image.name.stem in _intended(other)]

    def _sources(
        self, image: ImageFile, linked: list[ImageFile], peers: list[ImageFile]
    ) -> tuple[Path, ...]:
        """The first of ever wider sets of images that holds opposite directions."""
        target = self._read[image.path]
        if target.pe_direction is None:
            if linked:
                self._problems.warn(
                    "fieldmap",
                    f"{image.sidecar.path}: PhaseEncodingDirection is missing, so the series' "
                    "fieldmap cannot be applied. Add it.",
                )
            return ()
        for images in (linked, linked + peers if linked else [], self._members + self._spare):
            read = filter(None, map(self._series, dict.fromkeys(images)))
            aimed = [series for series in read if series.pe_direction is not None]
            opposed = [a for a in aimed if any(_cosine(a, b) < -_PARALLEL for b in aimed)]
            if opposed:
                return tuple(series.path for series in opposed)
        if any(other is not image for other in linked):
            self._problems.warn(
                "fieldmap",
                f"{linked[-1].path} is linked to {image.path.name}, but gives no opposite "
                f"PhaseEncodingDirection. {_NO_FIELD}",
            )
        return ()

    def _series(self, image: ImageFile) -> Series | None:
        if image.path not in self._read:
            try:
                self._read[image.path] = read_fieldmap(image, self._tree)
            except InputError as error:
                self._problems.errors += [
                    f"{message} Or do without it: --ignore fieldmaps." for message in error.messages
                ]
        return self._read.get(image.path)

    def _doubts(self, used: set[Path]) -> Iterator[Finding]:
        """What was assumed of the images from which fields are estimated."""
        images = [image for image in (*self._members, *self._others) if image.path in used]
        named = [i for i in images if i.sidecar.origins["PhaseEncodingDirection"] == i.path]
        for image in named[:1]:
            yield (
                Finding(
                    "fieldmap",
                    f"{image.path} has only PhaseEncodingAxis, so the direction for correcting "
                    "distortion is taken from its name. Add PhaseEncodingDirection to the "
                    "sidecars.",
                )
            )
        for image in (image for image in images if image.path.parent.name == "fmap"):
            if image.name.suffix == "dwi":
                yield (
                    Finding(
                        "fieldmap",
                        f"{image.path} is used to correct distortion, but is not fitted. End its "
                        "name in _epi, as BIDS has it, or move it to dwi/ to have it fitted too.",
                    )
                )
            if not self._tree.nearest(image.name, ".bval") and self._is_dark(image):
                yield (
                    Finding(
                        "fieldmap",
                        f"{image.path} has no .bval and is taken as b=0, but is far darker than "
                        "the series' b=0. If it is diffusion-weighted, add its .bval and .bvec.",
                    )
                )

    def _is_dark(self, image: ImageFile) -> bool:
        """Whether even its brightest volume is, against the first unweighted one of the series."""
        for series in (self._read[member.path] for member in self._members):
            for index in np.flatnonzero(series.acquisition.b <= B_ZERO)[:1]:
                expected = brightness(next(islice(iter_volumes(series.path), index, None)))
                te, own_te = series.acquisition.te, self._read[image.path].acquisition.te
                if te is not None and own_te is not None:
                    expected *= np.exp(_TYPICAL_R2 * (te[index] - own_te[0]))
                return max(map(brightness, iter_volumes(image.path))) < _AS_BRIGHT * expected
        return False

    def _unlinked(self) -> Iterator[Finding]:
        for other in self._others:
            if other.path.parent.name != "fmap" or not _in_session(other, self._members[0]):
                continue
            present = {name.stem for name in self._tree.names(self._members[0].path.parent)}
            if lost := [s for s in _intended(other) if s.endswith("_dwi") and s not in present]:
                yield Finding(
                    "fieldmap",
                    f"{other.path}: IntendedFor names {lost[0]}, which is not there. {_NO_FIELD}",
                )
            if not other.sidecar.has("IntendedFor") and not other.sidecar.has("B0FieldIdentifier"):
                yield (
                    Finding(
                        "fieldmap",
                        f"{other.path} has neither B0FieldIdentifier nor IntendedFor. {_NO_FIELD} "
                        "Add one of them to have it used.",
                    )
                )


def _in_session(image: ImageFile, other: ImageFile) -> bool:
    return image.path.parent.parent == other.path.parent.parent


def _intended(fieldmap: ImageFile) -> list[str]:
    """File names are unique in a dataset, so URIs and relative paths are compared by them."""
    targets = (path.replace("\\", "/") for path in fieldmap.sidecar.words("IntendedFor"))
    return [path.rpartition("/")[2].partition(".nii")[0] for path in targets]


def _cosine(a: Series, b: Series) -> float:
    assert a.pe_direction is not None and b.pe_direction is not None
    return float(a.pe_direction @ b.pe_direction)
