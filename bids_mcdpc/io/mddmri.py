"""md-dmri's files: a protocol (xps.mat), and a finished inversion (a folder of N/mfs.mat)."""

import json
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcdpc.core.findings import InputError, Problems
from bids_mcdpc.io.atomic import replacing, write_json
from bids_mcdpc.io.bids.encoding import read_seconds, tensors_along, with_spectra
from bids_mcdpc.io.bids.scan import Scan
from bids_mcdpc.io.bids.sidecars import FREQUENCY, SATURATION, Sidecar
from bids_mcdpc.io.bids.timeline import SOURCE_SERIES
from bids_mcdpc.io.images import Header, bvec_to_scanner, check_size, require_grid, to_grid
from bids_mcdpc.io.text import require_file
from bids_mcdpc.method.voxels import Solutions
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.components import (
    AXIAL,
    AXIAL_RATE,
    AXIS,
    D0,
    FIELDS,
    N_FIELDS,
    R1,
    R2,
    RADIAL,
    RADIAL_RATE,
    WEIGHT,
    field_count,
)
from bids_mcdpc.physics.relaxation import Dimensions
from bids_mcdpc.physics.spectra import FREQUENCIES, on_grid


def read_struct(path: Path, name: str) -> dict[str, Any]:
    """The fields of the struct of that name. Arrays lose their axes of length 1."""
    from pymatreader import read_mat  # brings h5py, which most runs do not need

    require_file(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # on fields of types that are not used here
            struct = read_mat(str(path), variable_names=[name]).get(name)
    except Exception as error:  # SciPy and h5py raise many kinds on a damaged file
        raise InputError(
            f"{path} is cut off, or no MATLAB file ({error or type(error).__name__}). Save it "
            "again with -v7 or -v7.3."
        ) from error
    if not isinstance(struct, dict):
        raise InputError(f"{path} holds no struct called {name}. Give md-dmri's {name}.mat.")
    return struct


# --- md-dmri's description of a protocol, xps.mat, which is in SI units.

_ROWS, _COLUMNS = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]
_FACTORS = np.sqrt([1, 1, 1, 2, 2, 2])
_SMALLEST_SI_B = 2e5  # s/m²; a protocol that stays below this is in other units
_MOMENTS = {"rmsomega": "one number", "mt": "six terms", "gwf_spectral_M1": "six terms"}


def read_xps(path: Path) -> tuple[Acquisition, dict[str, Any]]:
    """The acquisition, in its image's .bvec frame; and sidecar fields for the rest of the sequence.

    md-dmri's tr is the time between excitations, as ours is. Its ts is the time from saturation
    to excitation: that alone weights the signal, so it takes the place of TR and is marked.
    """
    xps = read_struct(path, "xps")
    spectra = _spectra(path, xps)
    tensors = _tensors(path, xps, spectra)
    n = len(tensors)
    check_size(path, (1,), n)
    largest = np.abs(tensors).max(initial=0)
    if 0 < largest < _SMALLEST_SI_B:
        raise InputError(
            f"{path}: the b-tensors reach only {largest:g}. Give xps.bt in s/m², as md-dmri does: "
            "1000 s/mm² is 1e9."
        )
    te = _times(path, xps, "te", "EchoTime", n)
    tr, ts = (_times(path, xps, key, "RepetitionTime", n) for key in ("tr", "ts"))
    ti = _times(path, xps, "ti", "InversionTime", n)
    fields: dict[str, Any] = {}
    if ts is not None:
        tr, fields[SATURATION] = ts, True
    try:
        acquisition = Acquisition(tensors / 1e9, te, tr, ti)
    except ValueError as error:
        raise InputError(
            f"{path}: xps.bt holds no valid b-tensors. Give finite rows of xx yy zz √2xy √2xz √2yz "
            "in s/m²."
        ) from error
    if spectra is not None:
        acquisition = with_spectra(
            acquisition, spectra[1], f"{path}: {spectra[0]} does not go with xps.bt."
        )
    if np.isfinite(hertz := _frequencies(path, xps, acquisition)).any():
        fields[FREQUENCY] = [
            round(value, 2) if np.isfinite(value) else None for value in hertz.tolist()
        ]
    if (merged := _numbers(path, xps, "s_ind")).shape == (n,) and np.isfinite(merged).all():
        fields[SOURCE_SERIES] = merged.tolist()
    return acquisition, fields


def _numbers(path: Path, xps: dict[str, Any], key: str) -> np.ndarray:
    try:
        return np.atleast_1d(np.asarray(xps.get(key, []), float))
    except (TypeError, ValueError) as error:
        raise InputError(f"{path}: xps.{key} does not hold numbers. Mend it.") from error


def _spectra(path: Path, xps: dict[str, Any]) -> tuple[str, np.ndarray] | None:
    """The name of their source, and the spectra as ``Acquisition`` holds them."""
    for key, read in (("btomega", _from_btomega), ("gwf_x", _from_waveforms)):
        if _numbers(path, xps, key).size:
            try:
                return f"xps.{key}", read(partial(_numbers, path, xps)).arrays["spectra"]
            except ValueError as error:
                raise InputError(
                    f"{path}: xps.{key} gives no spectra. {error}. An xps holds btomega in s/m², "
                    "domega in rad/s, and waveforms in T/m and s. Mend it, or remove it."
                ) from error
    return None


def _from_btomega(field: Callable[[str], np.ndarray]) -> Acquisition:
    """Each row holds one term of the tensor after another, at ω = 0, domega, 2 domega, ..."""
    values, steps = np.atleast_2d(field("btomega")), field("domega").ravel()
    if values.ndim > 2 or values.shape[1] % 6 or len(steps) not in (1, len(values)):
        raise ValueError(
            f"It has the shape {values.shape}, and xps.domega {len(steps)} values; give six "
            "spectra for each volume, and their step"
        )
    spectra = _unpacked(values.reshape(len(values), 6, -1).swapaxes(1, 2)) / 1e9
    hertz = np.outer(np.broadcast_to(steps, len(values)), np.arange(spectra.shape[1])) / (2 * np.pi)
    gridded = np.zeros((len(values), len(FREQUENCIES), 3, 3))
    for step in np.unique(steps):
        own = np.broadcast_to(steps, len(values)) == step
        if not step > 0:
            raise ValueError(f"xps.domega is {step:g}")
        gridded[own] = on_grid(spectra[own], hertz[own][0])
    return Acquisition.from_spectra(gridded, FREQUENCIES)


def _from_waveforms(field: Callable[[str], np.ndarray]) -> Acquisition:
    """Each has a row of samples for each volume. The times may be one row for all."""
    *axes, times = (np.atleast_2d(field(f"gwf_{axis}")) for axis in "xyzt")
    shapes = [own.shape for own in (*axes, times)]
    if (
        len(set(shapes[:3])) > 1
        or shapes[3] not in (shapes[0], (1, shapes[0][1]))
        or times.size < 2
    ):
        raise ValueError(
            f"gwf_x, gwf_y, gwf_z and gwf_t have the shapes {shapes}; give (volumes, samples)"
        )
    steps = np.diff(times, axis=1)
    if not np.allclose(steps, steps[:, :1], rtol=0.01, atol=0):
        raise ValueError("The times of gwf_t are not evenly spaced")
    return Acquisition.from_waveforms(np.stack(axes, axis=-1), steps.mean(axis=1))


def _tensors(path: Path, xps: dict[str, Any], spectra: tuple[str, np.ndarray] | None) -> np.ndarray:
    terms = np.atleast_2d(_numbers(path, xps, "bt"))
    if not terms.size:
        return _from_axes(path, xps) if spectra is None else 1e9 * spectra[1].sum(axis=1)
    if terms.ndim != 2 or terms.shape[1] != 6:
        raise InputError(f"{path}: xps.bt has the shape {terms.shape}. Give 6 columns.")
    return _unpacked(terms)


def _unpacked(terms: np.ndarray) -> np.ndarray:
    tensors = np.zeros((*terms.shape[:-1], 3, 3))
    tensors[..., _ROWS, _COLUMNS] = tensors[..., _COLUMNS, _ROWS] = terms / _FACTORS
    return tensors


def _from_axes(path: Path, xps: dict[str, Any]) -> np.ndarray:
    """Without bt, only where u is sure to be the axis: in real files it may lie in the plane."""
    b, u, shapes = (_numbers(path, xps, key) for key in ("b", "u", "b_delta"))
    missing = InputError(
        f"{path}: xps.bt is missing, and b, b_delta and u do not fix the tensors. Add xps.bt."
    )
    if not b.size or np.any(shapes < -0.02) or np.any(_numbers(path, xps, "b_eta") > 0.02):
        raise missing
    u = np.nan_to_num(np.atleast_2d(u))
    try:
        Acquisition.from_gradients(np.where(b > 1e8, 1000, 0), u, shapes)
        return 1e3 * tensors_along(b, u, shapes)
    except ValueError as error:
        raise missing from error


def _frequencies(path: Path, xps: dict[str, Any], acquisition: Acquisition) -> np.ndarray:
    """Each volume's root mean square frequency in Hz, or NaN: 2πf = √(∫ ω² b(ω) dω / b).

    rmsomega is that root in rad/s. The integral is the trace of mt, which md-dmri itself calls
    gwf_spectral_M1.
    """
    n, b = len(acquisition), 1e9 * acquisition.b
    key = next((key for key in _MOMENTS if _numbers(path, xps, key).any()), None)
    if key is None:
        return np.where(b > 0, acquisition.rms_frequency, np.nan)
    values = _numbers(path, xps, key)
    try:
        with np.errstate(all="ignore"):
            if key == "rmsomega":
                omega = np.abs(np.broadcast_to(values, n))
            else:
                omega = np.sqrt(values.reshape(n, 6)[:, :3].sum(axis=1) / b)
    except ValueError as error:
        raise InputError(
            f"{path}: xps.{key} has the shape {values.shape}, for {n} volumes. Give "
            f"{_MOMENTS[key]} for each, or remove it."
        ) from error
    return np.where(b > 0, omega / (2 * np.pi), np.nan)


def _times(path: Path, xps: dict[str, Any], key: str, kind: str, n: int) -> np.ndarray | None:
    values = _numbers(path, xps, key)
    values = np.where(np.isfinite(values), values, 0)  # NaN and infinity mark a time not set
    if not values.any():
        return None
    fields = Sidecar(path)
    fields.update({f"xps.{key}": values.tolist()}, path)
    return read_seconds(fields, f"xps.{key}", n, kind)


# --- One bootstrap solution of md-dmri: an mfs.mat.
#
# ``mfs.m[x, y, z]`` holds a count, then per component D∥ and D⊥ in m²/s, θ, φ, none to two rates
# and the weight. The file does not say how many rates there are, or which. Methods such as dtod and
# dtor1r2d have D0 in m²/s, and Γ∥ and Γ⊥ in rad/s, before their rates, of which R1 is the first.

_WITHOUT_RATES = 5
_OF_FREQUENCY = (D0, AXIAL_RATE, RADIAL_RATE)
_LARGEST_SI_D = 1e-6  # m²/s
_DISTINCT = 2.0  # the ratio of two rates' medians from which the larger is surely R2
_SAMPLE = 5000  # voxels from which a file's layout is told


@dataclass(frozen=True, eq=False)
class Mfs:
    """``m`` is (x, y, z, parameters) in the scan's axis order; ``rotation`` is to scanner space."""

    path: Path
    m: np.ndarray
    rotation: np.ndarray

    def rate_columns(self, dimensions: Dimensions) -> tuple[int, ...]:
        """The fields of a component that the file holds between its angles and its weight."""
        fitted = np.argwhere(self.m[..., 0] > 0)
        rows = self.m[*fitted[:: max(1, len(fitted) // _SAMPLE)].T]
        n_rates = self._stride(rows) - _WITHOUT_RATES
        spectral = n_rates >= len(_OF_FREQUENCY)
        n_rates -= spectral * len(_OF_FREQUENCY)
        if n_rates != sum(dimensions.rates):
            raise InputError(
                f"{self.path} has {n_rates} relaxation rates a component, but {dimensions.label} "
                "is being fitted. Check that the solutions and the echo and repetition times "
                "belong to this scan, or set --dimensions to what md-dmri fitted."
            )
        if spectral:
            return _OF_FREQUENCY + (R1,) * dimensions.r1 + (R2,) * dimensions.r2
        if n_rates < 2:
            return (R2,) * dimensions.r2 + (R1,) * dimensions.r1
        first, second = np.median(rows[:, 5:7], axis=0)
        if max(first, second) > _DISTINCT * min(first, second):
            return (R2, R1) if first > second else (R1, R2)
        for fork, order in (("dtr2r1d", (R2, R1)), ("dtr1r2d", (R1, R2))):
            if fork in str(self.path.absolute()):
                return order
        raise InputError(
            f"{self.path}: its two rates are too alike to tell R2 from R1. Put the method that "
            "made it, dtr2r1d or dtr1r2d, in the name of its folder."
        )

    def components(self, mask: np.ndarray, rates: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The count in each voxel of the mask, and all their components (total, fields)."""
        rows = self.m[mask]
        stride = _WITHOUT_RATES + len(rates)
        most = (rows.shape[1] - 1) // stride
        table = rows[:, 1 : 1 + most * stride].reshape(len(rows), most, stride)
        used = (np.arange(most) < rows[:, :1]) & (table[..., -1] > 0) & np.isfinite(table).all(2)
        found = table[used].astype(float)
        diffusivities = found[:, [0, 1, 4] if D0 in rates else [0, 1]]
        if np.any(diffusivities > _LARGEST_SI_D) or np.any(diffusivities < 0):
            raise InputError(
                f"{self.path}: mfs.m does not hold diffusivities in m²/s where they belong. Give "
                "the solutions of one md-dmri method, such as dtd, dtr2d, dtr1d, dtr2r1d or "
                "dtor1r2d."
            )
        theta, phi = found[:, 2], found[:, 3]
        axes = [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
        components = np.zeros((len(found), len(FIELDS) if D0 in rates else N_FIELDS), np.float32)
        components[:, [AXIAL, RADIAL]] = 1e9 * found[:, :2]
        components[:, AXIS] = (self.rotation @ axes).T
        components[:, [*rates, WEIGHT]] = found[:, 4:]
        components[:, D0:AXIAL_RATE] *= 1e9
        components[:, AXIAL_RATE:] = np.abs(components[:, AXIAL_RATE:])
        return used.sum(axis=1), components

    def _stride(self, rows: np.ndarray) -> int:
        """The numbers per component: with the right one, diffusivities recur and the rest is 0."""
        if not len(rows):
            raise InputError(f"{self.path} has no fitted voxel. Give a finished inversion.")
        values, index = np.nan_to_num(rows[:, 1:]), np.arange(rows.shape[1] - 1)
        for stride in range(_WITHOUT_RATES, _WITHOUT_RATES + len(_OF_FREQUENCY) + 3):
            inside = index < stride * rows[:, :1]
            diffusivities = values[inside & (index % stride < 2)]
            sound = np.all((diffusivities >= 0) & (diffusivities <= _LARGEST_SI_D))
            if len(index) % stride == 0 and sound and not values[~inside].any():
                return stride
        raise InputError(
            f"{self.path}: mfs.m is not laid out as a count and its components. Give the solutions "
            "of md-dmri's dtd, dtr2d, dtr1d, dtr2r1d, dtr1r2d, dtod or dtor1r2d."
        )


def read_mfs(path: Path, shape: tuple[int, ...] | None, affine: np.ndarray) -> Mfs:
    """Load a file that belongs to a grid. Without ``shape``, the file's own is taken."""
    struct = read_struct(path, "mfs")
    m = np.asarray(struct.get("m", []))
    if m.dtype.kind not in "fiu" or not m.size:
        raise InputError(f"{path} has no mfs.m. Give the solutions of a Monte-Carlo inversion.")
    own_shape, own_affine = _stored_grid(struct.get("nii_h"))
    own_shape = own_shape or shape or (*m.shape[:-1], 1, 1, 1)[:3]
    own_affine = affine if own_affine is None else own_affine
    if [n for n in own_shape if n > 1] != [n for n in m.shape[:-1] if n > 1]:
        raise InputError(
            f"{path}: mfs.m has the dimensions {m.shape}, but the image has {tuple(own_shape)} "
            "voxels. Give the solutions of this scan."
        )
    if shape:
        fix = "Give the solutions of this scan."
        require_grid(path, own_shape, own_affine, shape, affine, fix=fix)
    m = m.reshape(*own_shape, -1)
    return Mfs(path, to_grid(m, own_affine, affine) if shape else m, bvec_to_scanner(own_affine))


def _stored_grid(header: Any) -> tuple[tuple[int, ...] | None, np.ndarray | None]:
    """What md-dmri kept of the header of the image that it fitted."""
    if not isinstance(header, dict) or np.size(header.get("dim", [])) < 4:
        return None, None
    shape = tuple(max(int(n), 1) for n in np.ravel(header["dim"])[1:4])
    rows = [np.ravel(header.get(f"srow_{axis}", [])) for axis in "xyz"]
    if not np.any(header.get("sform_code", 0)) or any(len(row) != 4 for row in rows):
        return shape, None
    affine = np.array([*rows, [0, 0, 0, 1]], float)
    return shape, affine if abs(np.linalg.det(affine)) > 0 else None


# --- A finished inversion of md-dmri: a folder of N/mfs.mat, one for each bootstrap solution.
#
# Each file holds all voxels and cannot be read in part, while a chunk needs few voxels of all
# files. So the files are unpacked once, one after the other, into a store that is read by voxel.

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class MdDmriSolutions:
    """The files of an inversion, checked against the grid and the rates of a scan."""

    files: tuple[Path, ...]
    shape: tuple[int, ...]
    affine: np.ndarray
    dimensions: Dimensions
    rates: tuple[int, ...]

    @property
    def n_solutions(self) -> int:
        return len(self.files)

    def unpack(self, mask: np.ndarray, folder: Path) -> None:
        """Store the voxels of a mask (x, y, z) for ``read_unpacked``, a file at a time."""
        folder.mkdir(parents=True, exist_ok=True)
        counts = np.zeros((self.n_solutions, int(mask.sum())), np.int64)
        with replacing(folder / "components.f32") as temporary, temporary.open("wb") as store:
            for index, path in enumerate(self.files):
                mfs = read_mfs(path, self.shape, self.affine)
                counts[index], components = mfs.components(mask, self.rates)
                store.write(components.astype("<f4").tobytes())
        if not counts.any():
            raise InputError(
                f"{self.files[0].parents[1]} has no solution within the mask. Give the mask that "
                "md-dmri used."
            )
        starts = np.concatenate([[0], np.cumsum(counts)])
        for name, array in (("starts", starts), ("voxels", np.flatnonzero(mask))):
            with replacing(folder / f"{name}.npy") as temporary, temporary.open("wb") as file:
                np.save(file, array)
        facts = {"solutions": self.n_solutions, "most": int(counts.max())}
        write_json(
            folder / "store.json",
            {"version": FORMAT_VERSION, "dimensions": list(self.dimensions), **facts},
        )


def is_mddmri_folder(path: Path) -> bool:
    """Whether the folder, or one just below it, holds N/mfs.mat."""
    return bool(_bootstrap_folders(path))


def open_solutions(path: Path, scan: Scan | Header, dimensions: Dimensions) -> MdDmriSolutions:
    """List the files, and check by the first that they can belong to the scan."""
    files = _files(path)
    rates = read_mfs(files[0], scan.shape, scan.affine).rate_columns(dimensions)
    return MdDmriSolutions(
        files, scan.shape, scan.affine, dimensions._replace(frequency=D0 in rates), rates
    )


def read_unpacked(folder: Path, indices: np.ndarray) -> Solutions:
    """The solutions, in scanner space, of unpacked voxels given by their flat C-order indices."""
    facts = json.loads((folder / "store.json").read_text(encoding="utf-8"))
    if facts["version"] != FORMAT_VERSION:
        raise InputError(f"{folder} is from another version. Give a new --work-dir.")
    voxels = np.load(folder / "voxels.npy")
    rows = np.minimum(np.searchsorted(voxels, indices), len(voxels) - 1)
    if not np.array_equal(voxels[rows], indices):
        raise ValueError(f"{folder} was unpacked for another mask")
    starts = np.load(folder / "starts.npy", mmap_mode="r")
    dimensions = Dimensions(*facts["dimensions"])
    store = np.memmap(folder / "components.f32", "<f4", "r").reshape(-1, field_count(dimensions))
    cells = rows[:, None] + len(voxels) * np.arange(facts["solutions"])
    positions = starts[cells][..., None] + np.arange(facts["most"])
    used = positions < starts[cells + 1][..., None]
    components = np.zeros((*used.shape, store.shape[1]), np.float32)
    components[used] = store[positions[used]]
    return Solutions(components, dimensions)


def read_solutions(path: Path, affine: np.ndarray, dimensions: Dimensions) -> Solutions:
    """All voxels of a small inversion at once, in C order and in scanner space."""
    loaded = [read_mfs(file, None, affine) for file in _files(path)]
    rates = loaded[0].rate_columns(dimensions)
    parts = [mfs.components(np.ones(mfs.m.shape[:3], bool), rates) for mfs in loaded]
    counts = np.array([count for count, _ in parts])
    used = np.arange(counts.max()) < counts[..., None]
    dimensions = dimensions._replace(frequency=D0 in rates)
    components = np.zeros((*used.shape, field_count(dimensions)), np.float32)
    components[used] = np.concatenate([found for _, found in parts])
    return Solutions(np.ascontiguousarray(components.swapaxes(0, 1)), dimensions)


def _bootstrap_folders(path: Path) -> Sequence[Path]:
    for pattern in ("*/mfs.mat", "*/*/mfs.mat"):
        numbered = (file.parent for file in path.glob(pattern) if file.parent.name.isdecimal())
        if folders := sorted({folder.parent for folder in numbered}):
            return folders
    return []


def _files(path: Path) -> tuple[Path, ...]:
    folders = _bootstrap_folders(path)
    if len(folders) != 1:
        found = f"holds several inversions ({', '.join(f.name for f in folders)})"
        raise InputError(
            f"{path} {found if folders else 'holds no N/mfs.mat'}. Give --solutions the folder of "
            "md-dmri's numbered bootstrap folders."
        )
    numbered = [entry for entry in folders[0].iterdir() if entry.name.isdecimal()]
    files = tuple(entry / "mfs.mat" for entry in sorted(numbered, key=lambda e: int(e.name)))
    problems = Problems()
    for file in files:
        with problems.gather():
            if not file.is_symlink() and not file.exists():
                raise InputError(f"{file} is missing. Finish that solution, or remove its folder.")
            require_file(file)
    problems.raise_errors()
    if len(files) < 2:
        raise InputError(f"{folders[0]} holds one solution. Give at least two; the paper has 96.")
    return files
