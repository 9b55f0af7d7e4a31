"""What a stage of the fit made of each chunk of voxels: one uncompressed file a chunk."""

import json
import zipfile
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.io.atomic import remove, replacing
from bids_mcdpc.method.voxels import MapKey, Maps, Solutions
from bids_mcdpc.physics.components import N_FIELDS, WEIGHT
from bids_mcdpc.physics.protocol import Calibration
from bids_mcdpc.physics.relaxation import Dimensions


class ChunkStore:
    """A folder of chunks. A file that is there is finished."""

    def __init__(self, folder: Path | str) -> None:
        self.folder = Path(folder)

    def _path(self, chunk: int) -> Path:
        return self.folder / f"chunk-{chunk:06d}.npz"

    def __contains__(self, chunk: int) -> bool:
        return zipfile.is_zipfile(self._path(chunk))  # a power cut can leave a file short

    def _write(self, chunk: int, **arrays: Any) -> None:
        with replacing(self._path(chunk)) as partial, partial.open("wb") as file:
            np.savez(file, **arrays)

    def _read(self, chunk: int) -> dict[str, np.ndarray]:
        path = self._path(chunk)
        try:
            with path.open("rb") as file, np.load(file) as arrays:
                return dict(arrays)
        except (zipfile.BadZipFile, ValueError, EOFError):
            remove(path)
            raise InputError(
                f"{path} was damaged and has been removed. Run the same command again."
            ) from None

    def write_solutions(self, chunk: int, solutions: Solutions) -> None:
        counts, components = packed(solutions)
        width, rates = solutions.components.shape[2], tuple(solutions.dimensions)
        calibration = solutions.calibration.stored
        self._write(
            chunk, counts=counts, components=components, width=width, rates=rates, **calibration
        )

    def read_packed(self, chunk: int) -> tuple[np.ndarray, np.ndarray, Calibration]:
        """The solutions as ``packed`` gives them, and what they were fitted under."""
        stored = self._read(chunk)
        return stored["counts"], stored["components"], Calibration.from_stored(stored)

    def read_solutions(self, chunk: int) -> Solutions:
        stored = self._read(chunk)
        padded = unpacked(stored["counts"], stored["components"], int(stored["width"]))
        return Solutions(
            padded, Dimensions(*stored["rates"].tolist()), Calibration.from_stored(stored)
        )

    def write_maps(self, chunk: int, maps: Maps) -> None:
        """All maps go in one table, which is many times quicker than an array each."""
        layout = json.dumps([(key, values.shape[1:]) for key, values in maps.items()])
        self._write(chunk, layout=layout.encode(), table=as_table(maps))

    def read_maps(self, chunk: int) -> Maps:
        stored = self._read(chunk)
        return {key: stored["table"][:, own] for key, own in _columns(stored["layout"].item())}


@lru_cache(8)
def _columns(layout: bytes) -> list[tuple[MapKey, slice | int]]:
    columns, start = [], 0
    for key, shape in json.loads(layout):
        columns.append((MapKey(*key), slice(start, start + shape[0]) if shape else start))
        start += shape[0] if shape else 1
    return columns


def as_table(maps: Maps) -> np.ndarray:
    """Maps side by side, as float32 (voxels, volumes of all maps)."""
    return np.column_stack(list(maps.values())).astype(np.float32)


def packed(solutions: Solutions) -> tuple[np.ndarray, np.ndarray]:
    """The number of components (voxels, solutions), and the components (all, 8) unpadded."""
    used = solutions.components[..., WEIGHT] != 0
    every = solutions.components.reshape(-1, N_FIELDS)
    return used.sum(axis=2).astype(np.int16), np.compress(used.ravel(), every, axis=0)


def unpacked(counts: np.ndarray, components: np.ndarray, width: int) -> np.ndarray:
    """The reverse of ``packed``: (voxels, solutions, width, 8)."""
    padded = np.zeros((*counts.shape, width, N_FIELDS), np.float32)
    whole = np.dtype((np.void, padded.itemsize * N_FIELDS))  # which copies several times faster
    given = np.ascontiguousarray(components, np.float32).view(whole)
    padded.view(whole)[..., 0][np.arange(width) < counts[..., None]] = given[:, 0]
    return padded
