"""Every fibre's pooled values with the parts of their errors, from which the tables are made.

``places`` (4, fibres) holds each fibre's x, y, z and place in its voxel, in ascending order. Each
quantity is an array (5, fibres) of the ``PARTS`` of ``pooled_values``.
"""

import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcdpc.io.files.errors import InputError
from bids_mcdpc.io.work.chunks import ChunkStore
from bids_mcdpc.io.work.voxels import Selection
from bids_mcdpc.method.pooling.pooled_values import PARTS
from bids_mcdpc.method.results import MapKey

FORMAT_VERSION = 2
BIASED_VERSION = 1
"""That of release 0.3.0. It has only the first three rows, and its values are biased."""
_AGAIN = "Run bids-mcdpc on this scan again."


def write_pooled(path: Path, selection: Selection, store: ChunkStore) -> dict[str, float]:
    """Returns the data's share in each quantity, at the median of any fibres."""
    places, tables = [], []
    for chunk in selection.chunks:
        maps = store.read_maps(chunk)
        names = list(dict.fromkeys(key.param for key in maps))
        rows, fibres = np.nonzero(maps[MapKey("pooled", "diso", "median")])
        places.append([*np.array(selection.positions_of(chunk))[:, rows], fibres])
        table = np.array([[maps[MapKey("pooled", name, part)] for part in PARTS] for name in names])
        tables.append(table[..., rows, fibres])
    order = np.lexsort((every := np.hstack(places))[::-1])
    arrays: dict[str, Any] = dict(zip(names, np.dstack(tables)[..., order], strict=True))
    np.savez(path, version=FORMAT_VERSION, places=every[:, order].astype(np.int32), **arrays)
    data = PARTS.index("data")
    return {name: float(np.median(rows[data])) for name, rows in arrays.items() if len(order)}


def read_pooled(path: Path, present: np.ndarray) -> dict[str, np.ndarray]:
    """The arrays of the quantities, for the fibres that are ``present`` (x, y, z, fibres)."""
    with _opened(path) as (stored, names):
        places, arrays = stored.get("places"), {name: stored[name] for name in names}
    if places is None or not np.array_equal(places, np.nonzero(present)):
        raise InputError(f"{path} holds other fibres than the maps beside it. {_AGAIN}")
    return arrays


def pooled_contents(path: Path) -> tuple[int, list[str]]:
    """The file's version and its quantities, whose arrays are not read."""
    with _opened(path) as (stored, names):
        return int(stored["version"]), names


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Mapping[str, np.ndarray], list[str]]]:
    try:
        with path.open("rb") as file, np.load(file) as stored:
            if known := stored["version"] in range(1, FORMAT_VERSION + 1):
                yield stored, [name for name in stored if name not in ("version", "places")]
    except (OSError, zipfile.BadZipFile, ValueError, EOFError, KeyError):
        raise InputError(f"{path} is missing or damaged. {_AGAIN}") from None
    if not known:
        raise InputError(f"{path} was written by a newer release. Update bids-mcdpc.")
