"""Reads streamlines from .tck, .trk and .trx files, in scanner millimetres, a few at a time."""

import gzip
import json
import os
import re
import shutil
import sys
import tempfile
import warnings
import zipfile
from array import array
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, Literal

import nibabel as nib
import numpy as np
from nibabel.streamlines.trk import TrkFile, get_affine_trackvis_to_rasmm

from bids_mcdpc.core.findings import Finding, InputError
from bids_mcdpc.io.bids.companions import Owner, check_owner
from bids_mcdpc.io.text import require_file
from bids_mcdpc.tracts.streamlines import Streamlines

EXTENSIONS = (".tck", ".trk", ".trx", ".tck.gz", ".trk.gz")
_TCK_TYPES = {"float32le": "<f4", "float32be": ">f4", "float64le": "<f8", "float64be": ">f8"}
_BLOCK = 1 << 18  # points
_FURTHEST = 1e6  # mm


@dataclass(eq=False)
class Tractogram:
    """An open file, and where its streamlines are. Streamlines without points keep their place.

    From byte ``start`` on, the file holds numbers of one ``dtype``. Each streamline has ``head``
    of them, then ``width`` for each of its points, and then ``tail``.

    Attributes
    ----------
    counts : the points of each streamline.
    affine : from the file's coordinates to scanner space, if they differ.
    groups : the members of each group of a .trx.
    source : the image that the header names as tracked.
    """

    path: Path
    file: IO[bytes]
    start: int
    dtype: np.dtype
    counts: np.ndarray
    head: int = 0
    width: int = 3
    tail: int = 0
    affine: np.ndarray | None = None
    groups: dict[str, np.ndarray] = field(default_factory=dict)
    source: str = ""
    warnings: list[Finding] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._ends = np.append(0, np.cumsum(self.head + self.width * self.counts + self.tail))

    def select(self, members: np.ndarray) -> Streamlines:
        ends = np.append(0, np.cumsum(self._ends[members + 1] - self._ends[members]))
        numbers = np.empty(ends[-1], self.dtype)
        runs = np.append(np.flatnonzero(np.diff(members, prepend=-2) != 1), len(members))
        for first, end in zip(runs[:-1].tolist(), runs[1:].tolist(), strict=True):
            room = numbers[ends[first] : ends[end]]
            place = self.start + self._ends[members[first]] * self.dtype.itemsize
            if os.preadv(self.file.fileno(), [room.view(np.uint8).data], place) < room.nbytes:
                raise InputError(f"{self.path} changed while it was read. Run the command again.")
        of_points = np.ones(len(numbers), bool)
        of_points[ends[:-1, None] + np.arange(self.head)] = False
        of_points[ends[1:, None] - 1 - np.arange(self.tail)] = False
        points = numbers[of_points].reshape(-1, self.width)[:, :3]
        with np.errstate(all="ignore"):
            if self.affine is not None:
                points = nib.affines.apply_affine(self.affine, points)
            points = np.ascontiguousarray(points, np.float32)
        if not np.abs(points).max(initial=0) < _FURTHEST:
            raise InputError(
                f"{self.path} has points that are not finite, or miles off. Make it again."
            )
        return Streamlines(points, np.append(0, np.cumsum(self.counts[members])))


@contextmanager
def open_tractogram(path: Path, owner: Owner, scratch: Path | None = None) -> Iterator[Tractogram]:
    """A compressed file is unpacked into the folder ``scratch`` for as long as it is open."""
    if not path.name.lower().endswith(EXTENSIONS):
        raise InputError(f"{path} is no .tck, .trk or .trx file. Convert it with tckconvert.")
    is_trx = path.suffix.lower() == ".trx"
    if not (is_trx and path.is_dir()):
        require_file(path)
    with ExitStack() as stack:

        def plain(file: IO[bytes], packed: bool) -> IO[bytes]:
            stack.enter_context(file)
            if not packed:
                return file
            unpacked = stack.enter_context(tempfile.TemporaryFile(dir=scratch))
            shutil.copyfileobj(file, unpacked)
            unpacked.seek(0)
            return unpacked

        with _reading(path):
            if is_trx:
                tractogram = _index_trx(path, plain)
            else:
                packed = path.suffix.lower() == ".gz"
                opened: Any = gzip.open(path) if packed else path.open("rb")  # noqa: SIM115
                file = plain(opened, packed)
                is_trk = file.read(5) == TrkFile.MAGIC_NUMBER
                file.seek(0)
                tractogram = _index_trk(path, file) if is_trk else _index_tck(path, file)
        tractogram.warnings += check_owner(path, owner, tractogram.source)
        yield tractogram


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # a damaged file gives errors of many kinds
        if isinstance(error, OSError) and error.errno and not isinstance(error, FileNotFoundError):
            raise InputError(f"{path} could not be read or unpacked: {error.strerror}.") from error
        raise InputError(
            f"{path} is damaged, cut off or no tractogram ({error}). Copy or make it again."
        ) from error


def _check_count(listed: int, counts: np.ndarray) -> None:
    if listed not in (0, len(counts), np.count_nonzero(counts)):
        raise ValueError(f"its header lists {listed} streamlines, but it has {len(counts)}")


def _index_tck(path: Path, file: IO[bytes]) -> Tractogram:
    """A point of NaN ends each streamline, and an infinite one the file."""
    if not file.readline(80).startswith(b"mrtrix tracks"):
        raise ValueError("it does not begin as one")
    header: dict[str, str] = {}
    while (line := file.readline(1 << 20)).strip() != b"END":
        if not line:
            raise ValueError("its header has no end")
        key, _, value = line.decode("latin-1").partition(":")
        header[key.strip().lower()] = value.strip()
    start = int(header["file"].removeprefix(".")) if "file" in header else file.tell()
    dtype = np.dtype(_TCK_TYPES[header.get("datatype", "Float32LE").lower()])
    file.seek(start)
    breaks, rows, last = [np.array([-1])], 0, np.zeros(3)
    while len(block := np.frombuffer(file.read(3 * _BLOCK * dtype.itemsize), dtype).reshape(-1, 3)):
        marked = np.flatnonzero(np.isnan(block[:, 0]))
        breaks.append(rows + marked[np.isnan(block[marked]).all(axis=1)])
        rows, last = rows + len(block), block[-1]
    ends = np.concatenate(breaks)
    if not np.isinf(last).all() or ends[-1] != rows - 2:
        raise ValueError("it lacks the mark of its end")
    counts = np.diff(ends) - 1
    _check_count(int(header.get("count", 0)), counts)
    return Tractogram(path, file, start, dtype, counts, tail=3, source=header.get("source", ""))


def _index_trk(path: Path, file: IO[bytes]) -> Tractogram:
    """Each streamline is its count, its points with their scalars, and its properties."""
    with warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always")
        header = TrkFile._read_header(file)
        affine = get_affine_trackvis_to_rasmm(header)
    said = " ".join(str(remark.message) for remark in remarks)
    if "vox_to_ras" in said:
        raise InputError(
            f"{path} does not say where it lies in scanner space (it has no vox_to_ras). "
            "Save it again with a reference image."
        )
    order: Literal["little", "big"] = "little" if header["endianness"] == "<" else "big"
    width, tail = (
        3 + int(header["nb_scalars_per_point"]),
        int(header["nb_properties_per_streamline"]),
    )
    if width < 3 or tail < 0:
        raise ValueError("its header has negative counts")
    listed, found = int(header["nb_streamlines"]), array("q")
    size, place = file.seek(0, os.SEEK_END), file.seek(TrkFile.HEADER_SIZE)
    while place < size and len(found) < (listed or sys.maxsize):
        found.append(int.from_bytes(file.read(4), order))
        place += 4 * (1 + width * found[-1] + tail)
        if place > size:
            raise ValueError("its last streamline has no end")
        file.seek(place)
    counts, dtype = np.array(found, np.int64), np.dtype(header["endianness"] + "f4")
    _check_count(listed, counts)
    tractogram = Tractogram(path, file, TrkFile.HEADER_SIZE, dtype, counts, 1, width, tail, affine)
    if "Voxel order" in said:
        tractogram.warnings.append(
            Finding(
                "orientation",
                f"{path} states no orientation (voxel_order), so LPS is taken and left and right "
                "may be swapped. Save it again with a reference image.",
            )
        )
    return tractogram


def _index_trx(path: Path, plain: Any) -> Tractogram:
    """A zip file or folder of raw arrays, each named ``name[.columns].type``."""
    root: Any = path if path.is_dir() else zipfile.Path(path)

    def arrays(folder: Any) -> dict[str, tuple[Any, np.dtype]]:
        files = [f for f in folder.iterdir() if f.is_file() and not f.name.startswith(".")]
        parts = [(file, *file.name.rsplit(".", 1)) for file in files]
        return {
            name: (file, np.dtype(kind).newbyteorder("<"))
            for file, name, kind in parts
            if kind != "json"
        }

    def whole(file: Any, dtype: np.dtype) -> np.ndarray:
        return np.frombuffer(file.read_bytes(), dtype).astype(np.int64)

    header = json.loads((root / "header.json").read_bytes())
    count, vertices = header["NB_STREAMLINES"], header["NB_VERTICES"]
    if not count:
        file = plain((root / "header.json").open("rb"), False)
        return Tractogram(path, file, 0, np.dtype("<f4"), np.zeros(0, np.int64))
    stored = arrays(root)
    positions, dtype = stored["positions.3"]
    file = plain(positions.open("rb"), not path.is_dir())
    if file.seek(0, os.SEEK_END) != 3 * vertices * dtype.itemsize:
        raise ValueError("its positions do not match its header")
    offsets = np.append(whole(*stored["offsets"])[:count], int(vertices))
    listed = arrays(root / "groups") if (root / "groups").exists() else {}
    groups = {name: whole(*listed[name]) for name in sorted(listed)}
    stray = any(np.any((members < 0) | (members >= count)) for members in groups.values())
    if len(offsets) != count + 1 or offsets[0] or np.any(np.diff(offsets) < 0) or stray:
        raise ValueError("its offsets or groups do not match its header")
    return Tractogram(path, file, 0, dtype, np.diff(offsets), groups=groups)


def tck_bytes(lines: Streamlines) -> bytes:
    """The content of a .tck file."""
    rows = np.insert(lines.points.astype("<f4"), lines.offsets[1:], np.nan, axis=0)
    head = f"mrtrix tracks\ndatatype: Float32LE\ncount: {len(lines):010d}\nfile: . 72\nEND\n"
    return head.encode().ljust(72, b"\0") + rows.tobytes() + np.full(3, np.inf, "<f4").tobytes()


def tractogram_stem(path: Path) -> str:
    return re.sub(r"(?i)\.(tck|trk|trx)(\.gz)?$", "", path.name)
