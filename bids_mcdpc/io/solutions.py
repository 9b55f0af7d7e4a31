"""Saved bootstrap solutions: one HDF5 file a scan, laid out as docs/outputs.md says."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from bids_mcdpc.io.chunks import ChunkStore, packed, unpacked
from bids_mcdpc.io.errors import InputError
from bids_mcdpc.io.grids import same_grid
from bids_mcdpc.io.outputs import SOLUTIONS
from bids_mcdpc.io.scan import Scan
from bids_mcdpc.io.voxels import Selection, voxel_ids
from bids_mcdpc.method.components import FIELDS, N_FIELDS
from bids_mcdpc.method.dimensions import Dimensions
from bids_mcdpc.method.results import Solutions, Voxels

FORMAT = "bids-mcdpc solutions"
FORMAT_VERSION = 1
_SAME_SIGNAL = 1e-3  # relative; far above rounding, far below the noise of another scan


@dataclass(frozen=True, eq=False)
class SavedSolutions:
    """An open file. ``settings`` are those of the inversion that made it, where known."""

    path: Path
    dimensions: Dimensions
    settings: dict[str, Any]
    n_solutions: int
    width: int
    ids: np.ndarray

    @property
    def files(self) -> list[Path]:
        return [self.path]

    def mask(self, shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
        """The voxels that the file holds."""
        return np.isin(voxel_ids(tuple(np.indices(shape)), shape, affine), self.ids)

    def read(self, voxels: Voxels) -> Solutions:
        """The solutions of voxels, all 0 for those that the file lacks."""
        components = np.zeros((len(voxels), self.n_solutions, self.width, N_FIELDS), np.float32)
        rows = np.flatnonzero(np.isin(self.ids, voxels.ids))
        places = {voxel: place for place, voxel in enumerate(voxels.ids.tolist())}
        with h5py.File(self.path, "r", locking=False) as file:
            counts, starts, signals = (file[name][rows] for name in ("counts", "starts", "signal"))
            stored, found = file["components"], _fingerprint(voxels)
            for row, count, start, signal in zip(rows, counts, starts, signals, strict=True):
                place = places[self.ids[row]]
                if not np.allclose(signal, found[place], rtol=_SAME_SIGNAL, atol=0):
                    raise InputError(
                        f"{self.path} was fitted to other signals than this scan's. Give the "
                        "same input, --preprocessed and --ignore as when it was saved."
                    )
                own = stored[start : start + int(count.sum())]
                components[place] = unpacked(count, own, self.width)
        return Solutions(components, self.dimensions)


def _fingerprint(voxels: Voxels) -> np.ndarray:
    """The mean absolute signal (voxels,), by which solutions are matched to their data."""
    signals = np.nan_to_num(voxels.signals, nan=0, posinf=0, neginf=0)
    return np.abs(signals).mean(axis=1, dtype=np.float64)


def find_saved(path: Path, scan: Scan) -> Path:
    """The file itself, or the scan's file in an output folder or one of its subfolders."""
    if not path.is_dir():
        return path
    name = f"{scan.prefix}_{SOLUTIONS}"
    parts = scan.folder.parts
    for depth in range(len(parts) + 1):
        if (candidate := path.joinpath(*parts[depth:], name)).is_file():
            return candidate
    raise InputError(
        f"{path} holds neither {scan.folder / name} nor md-dmri's N/mfs.mat. "
        "Give --solutions the output of a run with --save-solutions, or md-dmri's bootstrap folder."
    )


def open_saved(path: Path, scan: Scan | None = None) -> SavedSolutions:
    """Check the format, and that the grid is that of ``scan``."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            header = json.loads(file.attrs["header"])
            if header["format"] != FORMAT:
                raise ValueError
            if header["version"] != FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {header['version']}, and this release reads "
                    f"version {FORMAT_VERSION}. Update bids-mcdpc."
                )
            saved = SavedSolutions(
                path,
                Dimensions(**header["dimensions"]),
                header["settings"],
                file["counts"].shape[1],
                header["width"],
                file["ids"][:],
            )
            grid = tuple(header["shape"]), np.array(header["affine"])
    except (OSError, KeyError, ValueError, TypeError):
        raise InputError(
            f"{path} is not a whole file of saved solutions. Give --solutions a *_{SOLUTIONS} "
            "made by --save-solutions, or md-dmri's folder of N/mfs.mat."
        ) from None
    if scan and not same_grid(*grid, scan.shape, scan.affine):
        raise InputError(
            f"{path} lies on another grid than {scan.series[0].path}. "
            "Give --solutions the file that was saved for this scan."
        )
    return saved


def save_solutions(
    path: Path, selection: Selection, store: ChunkStore, settings: dict[str, Any]
) -> None:
    """Gather the chunks in one file, holding one at a time."""
    first, size = store.read_solutions(0), len(selection.indices)
    header = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "fields": FIELDS,
        "dimensions": first.dimensions._asdict(),
        "width": first.components.shape[2],
        "settings": settings,
        "shape": selection.shape,
        "affine": selection.prepared.affine.tolist(),
    }
    # Through a Python file, a full disk is an ordinary OSError.
    with path.open("w+b") as raw, h5py.File(raw, "w") as file:
        file.attrs["header"] = json.dumps(header)
        ids, starts = (file.create_dataset(name, (size,), "i8") for name in ("ids", "starts"))
        signal = file.create_dataset("signal", (size,), "f8")
        counts = file.create_dataset("counts", (size, first.components.shape[1]), "i2")
        components = file.create_dataset(
            "components", (0, N_FIELDS), "f4", maxshape=(None, N_FIELDS), chunks=(2048, N_FIELDS)
        )
        for chunk in selection.chunks:
            voxels, (count, own) = selection.read_voxels(chunk), packed(store.read_solutions(chunk))
            rows = slice(chunk * selection.chunk_size, chunk * selection.chunk_size + len(voxels))
            totals, end = count.sum(axis=1, dtype=np.int64), len(components)
            ids[rows], signal[rows], counts[rows] = voxels.ids, _fingerprint(voxels), count
            starts[rows] = end + np.cumsum(totals) - totals
            components.resize(end + len(own), axis=0)
            components[end:] = own
