"""Where the products of the stages are kept: in memory, or in a work folder.

In a work folder, each product lies under a name made from all that it depends on, and appears whole
or not at all. So whatever is found there can be used, however the run that made it ended. Products
are pickled, and serve only the release that made them.
"""

import copyreg
import io
import pickle
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.io.atomic import PARTIAL, content_key, is_whole, key_of, remove, replacing
from bids_mcdpc.method.voxels import Solutions
from bids_mcdpc.physics.components import WEIGHT, distinct

_PRODUCT = "product.zip"
_MAPPED_BYTES = 2**20  # a larger array gets a file of its own, and is read only where it is used


@cache
def code_key() -> str:
    """Follows the source of this package, and the versions of the libraries that compute."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return key_of(content_key(sources), [version(name) for name in ("numpy", "scipy", "numba")])


class Store(Protocol):
    """A stage has one product, or one for each ``chunk`` of voxels."""

    def name(self, stage: str, key: Callable[[], Any]) -> str:
        """Fix a stage's place by what its product depends on, or by None if it serves one run."""

    def has(self, stage: str, chunk: int | None = None) -> bool: ...

    def get(self, stage: str, chunk: int | None = None) -> Any: ...

    def put(self, stage: str, chunk: int, product: Any) -> None: ...

    def making(self, stage: str) -> AbstractContextManager[tuple[Path, list[Any]]]:
        """Yields a folder for the product's files, and a list to which to add the product."""

    def drop(self, stage: str) -> None: ...

    def take(self, stage: str, chunk: int) -> Any:
        """Remove and return a product that another process could not find here; or else None."""


class MemoryStore:
    """``folder`` is for the few stages that need files."""

    def __init__(self, folder: Path = Path()) -> None:
        self._folder, self._products = folder, dict[tuple[str, int | None], Any]()

    def name(self, stage: str, key: Callable[[], Any]) -> str:
        return stage

    def has(self, stage: str, chunk: int | None = None) -> bool:
        return (stage, chunk) in self._products

    def get(self, stage: str, chunk: int | None = None) -> Any:
        return self._products[stage, chunk]

    def put(self, stage: str, chunk: int | None, product: Any) -> None:
        self._products[stage, chunk] = product

    @contextmanager
    def making(self, stage: str) -> Iterator[tuple[Path, list[Any]]]:
        yield self._folder, (made := list[Any]())
        self.put(stage, None, *made)

    def drop(self, stage: str) -> None:
        self._products.pop((stage, None), None)

    def take(self, stage: str, chunk: int) -> Any:
        return self._products.pop((stage, chunk))


class FolderStore:
    """Unless it ``resumes``, the folder serves one run, and nothing is hashed."""

    def __init__(self, root: Path, resumes: bool = False) -> None:
        self.root, self._resumes = root, resumes
        self._places, self._loaded = dict[str, Path](), dict[str, Any]()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_loaded": {}}

    @property
    def scratch(self) -> Path:
        """What serves one run only."""
        return self.root / "scratch"

    def tidy(self) -> None:
        """Delete that, and what an interrupted run left half done."""
        partial = [path for depth in ("", "*/") for path in self.root.glob(f"{depth}.*{PARTIAL}")]
        for path in [self.scratch, *partial]:
            remove(path)

    def name(self, stage: str, key: Callable[[], Any]) -> str:
        if stage not in self._places:
            parts = key() if self._resumes else None
            lasting = parts is not None and self.root / f"{stage}-{key_of(code_key(), parts)}"
            self._places[stage] = lasting or self.scratch / stage
        return self._places[stage].name

    def _file(self, stage: str, chunk: int | None) -> Path:
        return self._places[stage] / (_PRODUCT if chunk is None else f"chunk-{chunk:06d}.zip")

    def has(self, stage: str, chunk: int | None = None) -> bool:
        """Clusters purge old files, and a power cut can leave one short."""
        if chunk is None:
            return is_whole(self._places[stage])
        return zipfile.is_zipfile(self._file(stage, chunk))

    def get(self, stage: str, chunk: int | None = None) -> Any:
        if chunk is not None:
            return self._read(self._file(stage, chunk))
        if stage not in self._loaded:
            self._loaded[stage] = self._read(self._file(stage, None))
        return self._loaded[stage]

    def put(self, stage: str, chunk: int, product: Any) -> None:
        with replacing(self._file(stage, chunk)) as partial:
            _write(partial, product)

    @contextmanager
    def making(self, stage: str) -> Iterator[tuple[Path, list[Any]]]:
        place, arrays = self._places[stage], list[np.ndarray]()

        def refer(value: Any) -> tuple[str, str] | None:
            """Files are named from the root, so that the folder may be renamed or moved."""
            if type(value) is np.ndarray and value.nbytes > _MAPPED_BYTES:
                arrays.append(value)
                np.save(folder / (name := f"array-{len(arrays)}.npy"), value)
                return "array", str((place / name).relative_to(self.root))
            if isinstance(value, Path) and value.is_relative_to(self.root):
                final = place / value.relative_to(folder) if value.is_relative_to(folder) else value
                return "path", str(final.relative_to(self.root))
            return None

        with replacing(place) as folder:
            folder.mkdir()
            yield folder, (made := list[Any]())
            _write(folder / _PRODUCT, made[0], refer)

    def drop(self, stage: str) -> None:
        self._loaded.pop(stage, None)
        remove(self._places[stage])

    def take(self, stage: str, chunk: int) -> None:
        return None

    def _read(self, path: Path) -> Any:
        root = self.root

        class Reader(pickle.Unpickler):
            def persistent_load(self, reference: tuple[str, str]) -> Any:
                kind, name = reference
                return np.asarray(np.load(root / name, "c")) if kind == "array" else root / name

        try:
            with zipfile.ZipFile(path) as archive:
                content = archive.read("pickle")  # whole, so that its checksum is tested first
        except (zipfile.BadZipFile, KeyError, ValueError, EOFError):
            remove(path)
            raise InputError(
                f"{path} was damaged and has been removed. Run the same command again."
            ) from None
        return Reader(io.BytesIO(content)).load()


def _write(path: Path, product: Any, refer: Callable[[Any], Any] | None = None) -> None:
    class Writer(pickle.Pickler):
        dispatch_table = copyreg.dispatch_table | {Solutions: _each_once}  # type: ignore[operator]
        if refer:
            persistent_id = staticmethod(refer)

    with zipfile.ZipFile(path, "w") as archive, archive.open("pickle", "w", force_zip64=True) as to:
        Writer(to, pickle.HIGHEST_PROTOCOL).dump(product)


def _each_once(solutions: Solutions) -> tuple[Any, ...]:
    """Each distinct component is stored once, which halves the bytes."""
    rows = np.ascontiguousarray(solutions.components).reshape(-1, solutions.components.shape[-1])
    firsts, places = distinct(rows)
    weights = solutions.components[..., WEIGHT].copy()
    parts = rows.take(firsts, axis=0), places.astype(np.min_scalar_type(len(firsts))), weights
    return _whole, (*parts, solutions.dimensions, solutions.calibration)


def _whole(rows: np.ndarray, places: np.ndarray, weights: np.ndarray, *others: Any) -> Solutions:
    components = rows.take(places.reshape(weights.shape), axis=0)
    components[..., WEIGHT] = weights
    return Solutions(components, *others)
