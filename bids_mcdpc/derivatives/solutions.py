"""Saved bootstrap solutions: one .npz file a scan, laid out as docs/outputs.md says."""

import json
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcdpc.core.auxiliary import IMAGES
from bids_mcdpc.core.findings import InputError
from bids_mcdpc.derivatives.outputs import SOLUTIONS
from bids_mcdpc.derivatives.record import Record
from bids_mcdpc.io.bids.scan import Scan
from bids_mcdpc.io.images import same_grid_in_any_unit, voxel_ids
from bids_mcdpc.method.dwi import Dwi
from bids_mcdpc.method.voxels import Solutions, Voxels
from bids_mcdpc.physics.components import FIELDS, WEIGHT, field_count
from bids_mcdpc.physics.protocol import Calibration
from bids_mcdpc.physics.relaxation import Dimensions

FORMAT = "bids-mcdpc solutions"
FORMAT_VERSION = 3
"""Version 2 knew only plain components. Version 1 also knew no ``Calibration``: its pulses are
ideal, and it had no maps."""
_SAME_SIGNAL = 1e-3  # relative; far above rounding, far below the noise of another scan


@dataclass(frozen=True, eq=False)
class SavedSolutions:
    """A checked file. ``settings`` are those of the inversion that made it, where known.

    ``mended`` is whether they were fitted to data whose faulty values were mended or left out.
    ``calibration`` has a row for each of ``ids``; ``auxiliary`` and ``excluded`` are the record's.
    """

    path: Path
    dimensions: Dimensions
    settings: dict[str, Any]
    n_solutions: int
    width: int
    block_size: int
    ids: np.ndarray
    signal: np.ndarray
    mended: bool = False
    calibration: Calibration = field(default_factory=Calibration)
    auxiliary: dict[str, str] = field(default_factory=dict)
    excluded: dict[str, list[int]] = field(default_factory=dict)

    @property
    def files(self) -> list[Path]:
        return [self.path]

    def mask(self, shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
        """The voxels that the file holds."""
        return np.isin(voxel_ids(tuple(np.indices(shape)), shape, affine), self.ids)

    def read(self, voxels: Voxels, imputed: bool = False) -> Solutions:
        """The solutions of voxels, all 0 for those that the file lacks.

        Values that the fit left out may be ``imputed`` without a mark, and then add to the signal.
        """
        shape = len(voxels), self.n_solutions, self.width, field_count(self.dimensions)
        components = np.zeros(shape, np.float32)
        _, places, rows = np.intersect1d(voxels.ids, self.ids, True, return_indices=True)
        stored, given = self.signal[rows], _fingerprint(voxels)[places]
        if not np.allclose(
            stored, np.minimum(stored, given) if imputed else given, _SAME_SIGNAL, 0
        ):
            raise InputError(
                f"{self.path} was fitted to other signals than this scan's. Give the same input, "
                "--preprocessed, --ignore and --exclude as when it was saved. If another version "
                "corrected the scan then, give that run's output folder as the input, with "
                "--preprocessed."
            )
        own = np.zeros(len(voxels), int)
        own[places] = rows
        self._require_same_maps(voxels.calibration[places], self.calibration[rows])
        blocks, within = np.divmod(rows, self.block_size)
        with _reading(self.path) as file:
            for block in np.unique(blocks):
                whole = _unpacked(file[f"counts_{block}"], file[f"components_{block}"], self.width)
                components[places[blocks == block]] = whole[within[blocks == block]]
        return Solutions(components, self.dimensions, self.calibration[own])

    def _require_same_maps(self, given: Calibration, stored: Calibration) -> None:
        for name, values in given.arrays.items():
            theirs = stored.arrays.get(name)
            if theirs is None or not np.allclose(values, theirs, _SAME_SIGNAL, _SAME_SIGNAL / 10):
                raise InputError(
                    f"{self.path} was fitted under {'no' if theirs is None else 'another'} map for "
                    f"{IMAGES[name].flag}, which cannot be applied afterwards. Invert again, "
                    "without --solutions, or leave that map out."
                )


@contextmanager
def _reading(path: Path) -> Iterator[Any]:
    try:
        with path.open("rb") as raw, np.load(raw) as file:
            yield file
    except (OSError, EOFError, KeyError, ValueError, TypeError, zipfile.BadZipFile):
        raise InputError(
            f"{path} is not a whole file of saved solutions. Give --solutions a *_{SOLUTIONS} "
            "made by --save-solutions, or md-dmri's folder of N/mfs.mat."
        ) from None


def _fingerprint(voxels: Voxels) -> np.ndarray:
    """The mean absolute signal (voxels,), by which solutions are matched to their data."""
    signals = np.nan_to_num(voxels.signals, nan=0, posinf=0, neginf=0)
    return np.abs(signals).mean(axis=1, dtype=np.float64)


def find_saved(path: Path, scan: Scan | Record) -> Path:
    """The file itself, or the scan's file in an output folder or one of its subfolders."""
    if not path.is_dir():
        return path
    name = f"{scan.prefix}_{SOLUTIONS}"
    parts = Path(scan.folder).parts
    for depth in range(len(parts) + 1):
        if (candidate := path.joinpath(*parts[depth:], name)).is_file():
            return candidate
    raise InputError(
        f"{path} holds neither {Path(*parts, name)} nor md-dmri's N/mfs.mat. "
        "Give --solutions the output of a run with --save-solutions, or md-dmri's bootstrap folder."
    )


def open_saved(path: Path, scan: Scan | None = None) -> SavedSolutions:
    """Check the format, and that the grid is that of ``scan``."""
    with _reading(path) as file:
        header = json.loads(file["header"].item())
        if header["format"] != FORMAT:
            raise ValueError
        if header["version"] not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{path} has format version {header['version']}, and this release reads "
                f"up to version {FORMAT_VERSION}. Update bids-mcdpc."
            )
        saved = SavedSolutions(
            path=path,
            dimensions=Dimensions(**header["dimensions"]),
            settings=header["settings"] | ({"pulses": "ideal"} if header["version"] == 1 else {}),
            **{name: header[name] for name in ("n_solutions", "width", "block_size")},
            ids=file["ids"],
            signal=file["signal"],
            mended=bool(header.get("mended")),
            calibration=Calibration.from_stored(file),
            auxiliary=dict(header.get("played", {})),
            excluded=dict(header.get("excluded", {})),
        )
        grid = tuple(header["shape"]), np.array(header["affine"])
    if scan and not same_grid_in_any_unit(*grid, scan.shape, scan.affine):
        raise InputError(
            f"{path} lies on another grid than {scan.series[0].path}. "
            "Give --solutions the file that was saved for this scan."
        )
    return saved


def save_solutions(
    path: Path, dwi: Dwi, chunks: Iterable[Solutions], settings: dict[str, Any], record: Record
) -> None:
    """Gather the chunks in one file, holding one at a time."""
    signal, calibrations = [], []
    with zipfile.ZipFile(path, "w") as file:
        for chunk, solutions in enumerate(chunks):
            calibrations.append(solutions.calibration)
            signal.append(_fingerprint(dwi.voxels(chunk)))
            for name, array in zip(("counts", "components"), _packed(solutions), strict=True):
                _add(file, f"{name}_{chunk}", array)
        _add(file, "ids", dwi.ids)
        _add(file, "signal", np.concatenate(signal))
        for name, value in Calibration.joined(calibrations).stored.items():
            _add(file, name, np.asarray(value))
        header = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "fields": FIELDS[: field_count(solutions.dimensions)],
            "dimensions": solutions.dimensions._asdict(),
            "n_solutions": solutions.components.shape[1],
            "block_size": dwi.chunk_size,
            "width": solutions.components.shape[2],
            "settings": settings,
            "mended": record.mended,
            "played": record.played,
            "excluded": record.excluded,
            "shape": dwi.shape,
            "affine": dwi.world.tolist(),
        }
        _add(file, "header", np.array(json.dumps(header)))


def _packed(solutions: Solutions) -> tuple[np.ndarray, np.ndarray]:
    """The number of components (voxels, solutions), and the components (all, fields) unpadded."""
    used = solutions.components[..., WEIGHT] != 0
    every = solutions.components.reshape(-1, solutions.components.shape[-1])
    return used.sum(axis=2).astype(np.int16), np.compress(used.ravel(), every, axis=0)


def _unpacked(counts: np.ndarray, components: np.ndarray, width: int) -> np.ndarray:
    """The reverse of ``_packed``: (voxels, solutions, width, fields)."""
    padded = np.zeros((*counts.shape, width, components.shape[1]), np.float32)
    whole = np.dtype((np.void, 4 * components.shape[1]))  # which copies several times faster
    given = np.ascontiguousarray(components, np.float32).view(whole)
    padded.view(whole)[..., 0][np.arange(width) < counts[..., None]] = given[:, 0]
    return padded


def _add(file: zipfile.ZipFile, name: str, array: np.ndarray) -> None:
    with file.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
        np.lib.format.write_array(member, array, allow_pickle=False)
