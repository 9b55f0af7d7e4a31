"""NIfTI and MGH images: their grids and frames, a quick check, and their volumes one at a time."""

import gzip
import math
import os
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import Any, Self

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.freesurfer.mghformat import MGHError, MGHImage
from nibabel.orientations import aff2axcodes, io_orientation
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError
from numpy.typing import DTypeLike

from bids_mcdpc.core.findings import Finding, InputError
from bids_mcdpc.io.text import MAX_VALUES, MAX_VOLUMES, MAX_VOXELS, require_file


def voxel_to_scanner(affine: np.ndarray) -> np.ndarray:
    """The orthogonal matrix (3, 3) that turns a vector along the voxel axes into scanner space."""
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    left, _, right = np.linalg.svd(axes)  # a shear must not change a b-tensor's size or shape
    return left @ right


def bvec_to_scanner(affine: np.ndarray) -> np.ndarray:
    """The same for a .bvec, whose first axis is reversed if the voxel axes are right-handed."""
    rotation = voxel_to_scanner(affine)
    return rotation * [-1, 1, 1] if np.linalg.det(rotation) > 0 else rotation


# --- Voxel grids that are the same but for the order and direction of their axes.

TOLERANCE = 0.05
"""Two grids are the same if no voxel lies further than this, in voxels, from its twin."""


def same_grid(
    shape: tuple[int, ...],
    affine: np.ndarray,
    other_shape: tuple[int, ...],
    other_affine: np.ndarray,
) -> bool:
    """Whether both have the same voxels in scanner space, in whatever order."""
    mapping = np.linalg.solve(other_affine, affine)[:3]
    steps = np.round(mapping[:, :3])
    if not np.array_equal(steps @ steps.T, np.eye(3)):
        return False
    size, other_size = np.array(shape[:3]), np.array(other_shape[:3])
    if not np.array_equal(np.abs(steps) @ size, other_size):
        return False
    origin = np.where(steps.sum(axis=1) < 0, other_size - 1, 0)
    corners = np.array(list(product(*[(-0.5, n - 0.5) for n in size])))
    errors = corners @ (mapping[:, :3] - steps).T + mapping[:, 3] - origin
    return bool(np.abs(errors).max() <= TOLERANCE)


def same_grid_in_any_unit(
    shape: tuple[int, ...],
    affine: np.ndarray,
    other_shape: tuple[int, ...],
    other_affine: np.ndarray,
) -> bool:
    """The same, if one may be in microns or metres: tools copy an affine and drop its unit."""
    units = (np.diag([length, length, length, 1]) for length in (1, 1e-3, 1e3))
    return any(same_grid(shape, unit @ affine, other_shape, other_affine) for unit in units)


def to_grid(array: np.ndarray, affine: np.ndarray, target_affine: np.ndarray) -> np.ndarray:
    """A view of an array (x, y, z, ...) in the axis order of a grid that is the same."""
    steps = np.linalg.solve(target_affine, affine)[:3, :3]
    steps = np.round(steps / np.abs(steps).max())
    order = np.abs(steps).argmax(axis=1).tolist()
    reordered = array.transpose(*order, *range(3, array.ndim))
    return np.flip(reordered, tuple(np.flatnonzero(steps.sum(axis=1) < 0)))


def voxel_ids(
    positions: tuple[np.ndarray, ...], shape: tuple[int, ...], affine: np.ndarray
) -> np.ndarray:
    """The flat index of voxels in the grid turned to RAS, which no order of storage changes."""
    orientation = io_orientation(affine)
    axes = np.argsort(orientation[:, 0])
    turned = [positions[a] if orientation[a, 1] > 0 else shape[a] - 1 - positions[a] for a in axes]
    return np.asarray(np.ravel_multi_index(turned, [shape[axis] for axis in axes]), np.int64)


def describe_grid(shape: tuple[int, ...], affine: np.ndarray) -> str:
    sizes = "×".join(f"{size:.4g}" for size in np.linalg.norm(affine[:3, :3], axis=0))
    origin = ", ".join(f"{value:.1f}" for value in affine[:3, 3])
    axes = "".join(aff2axcodes(affine))
    return f"{'×'.join(map(str, shape[:3]))} voxels of {sizes} mm, {axes}, from ({origin})"


# --- NIfTI and MGH images: a quick check of each, and their volumes one at a time.

EXTENSIONS = (".nii", ".nii.gz")
MGH_EXTENSIONS = (".mgz", ".mgh")

_DAMAGE = (OSError, EOFError, ValueError, OverflowError, zlib.error)
_BAD_HEADER = (ImageFileError, HeaderDataError, WrapStructError, MGHError, KeyError, TypeError)
_BLOCK = 1 << 22
_BEST_COMPRESSION = 1032  # of the deflate format
_UNITS = {1: ("metres", 1e3), 3: ("microns", 1e-3)}  # by NIfTI's code, with their length in mm
_TEMPLATES = {3: "Talairach", 4: "MNI152", 5: "template"}  # by NIfTI's code of a transform
_MGH_RAS_FLAG = slice(28, 30)  # the bytes that say whether the header holds an orientation
_FINEST, _COARSEST = 0.005, 30.0  # mm; no MR image has a finest voxel side beyond these


@dataclass(frozen=True, eq=False)
class Header:
    """The grid of an image and its number of volumes. ``dtype`` holds its values once scaled.

    ``affine`` is in mm, whatever the file's unit. ``slope`` scales the stored values.
    ``template`` is the standard space that the header states, and ``description`` its free text.
    """

    shape: tuple[int, int, int]
    n_volumes: int
    affine: np.ndarray
    dtype: np.dtype
    warnings: tuple[Finding, ...]
    slope: float = 1.0
    template: str | None = None
    description: str = ""


def read_header(path: Path, whole: bool = True, extensions: tuple[str, ...] = EXTENSIONS) -> Header:
    """Check that an image is within the limits, placed in space and whole, without loading it."""
    require_file(path)
    if not path.name.endswith(extensions):
        *others, last = extensions
        raise InputError(
            f"{path} is not a {', '.join(others)} or {last} file. Convert it to NIfTI."
        )
    image, header = _open(path)
    values = math.prod(header.shape) * header.n_volumes
    expected = image.dataobj.offset + values * image.dataobj.dtype.itemsize
    if whole and not _holds(path, expected):
        raise _cut_off(path)
    return header


def check_size(name: str | Path, shape: tuple[int, ...], n_volumes: int) -> None:
    """Refuse data past the limits."""
    voxels = math.prod(shape)
    for count, limit, what, fix in (
        (n_volumes, MAX_VOLUMES, "volumes", "Use fewer series"),
        (voxels, MAX_VOXELS, "voxels a volume", "Crop the image"),
        (voxels * n_volumes, MAX_VALUES, "values", "Crop the image"),
    ):
        if count > limit:
            raise InputError(f"{name} has {count:,} {what}, past the limit of {limit:,}. {fix}.")


def iter_volumes(path: Path, dtype: DTypeLike = np.float32) -> Iterator[np.ndarray]:
    """Each volume (x, y, z), in one pass through the file."""
    yield from _volumes(path, *_open(path), dtype)


def _volumes(path: Path, image: Any, header: Header, dtype: DTypeLike) -> Iterator[np.ndarray]:
    stored = image.dataobj
    size = math.prod(header.shape) * stored.dtype.itemsize
    with _reading(path), gzip.open(path) if _is_gzip(path) else path.open("rb") as file:
        file.seek(stored.offset)
        for index in range(header.n_volumes):
            content = file.read(size)
            if len(content) < size:
                raise _cut_off(path)
            if index == header.n_volumes - 1:
                file.read(_BLOCK)  # gzip tests its checksum only at the end
            volume = np.frombuffer(content, stored.dtype).reshape(header.shape, order="F")
            with np.errstate(over="ignore", invalid="ignore"):
                if (stored.slope, stored.inter) != (1, 0):
                    volume = volume * np.float64(stored.slope) + stored.inter
                volume = volume.astype(dtype)
            yield volume


def read_volumes(path: Path, dtype: DTypeLike = np.float32) -> np.ndarray:
    """The whole image (x, y, z, volumes), in Fortran order."""
    image, header = _open(path)
    data = np.empty((*header.shape, header.n_volumes), dtype, order="F")
    for index, volume in enumerate(_volumes(path, image, header, dtype)):
        data[..., index] = volume
    return data


def read_mask(path: Path, shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    """The finite, positive voxels of a mask, in the axis order of the given grid."""
    header = read_header(path)
    if header.n_volumes != 1:
        raise InputError(f"{path} has {header.n_volumes} volumes. Give a 3D image as the mask.")
    try:
        require_grid(path, header.shape, header.affine, shape, affine)
    except InputError as error:  # a lost orientation is then the likely cause
        raise InputError([*error.messages, *map(str, header.warnings)]) from None
    values = read_volumes(path)[..., 0]
    mask = np.isfinite(values) & (values > 0)
    if not mask.any():
        raise InputError(f"{path}: the mask is empty. Give one with voxels above 0.")
    return np.ascontiguousarray(to_grid(mask, header.affine, affine))


def require_grid(
    path: Path,
    shape: tuple[int, ...],
    affine: np.ndarray,
    target_shape: tuple[int, ...],
    target_affine: np.ndarray,
    target: str = "the first series",
    fix: str = "Resample it to that grid, for instance with `mrgrid regrid -template`.",
) -> None:
    if not same_grid_in_any_unit(shape, affine, target_shape, target_affine):
        mine, theirs = describe_grid(shape, affine), describe_grid(target_shape, target_affine)
        if mine == theirs:
            mine += ", at another tilt"
        raise InputError(f"{path} is on another grid ({mine}) than {target} ({theirs}). {fix}")


def _open(path: Path) -> tuple[Any, Header]:
    require_file(path)
    if _is_gzip(path) != (path.suffix in (".gz", ".mgz")):
        raise InputError(
            f"{path}: the content is cut off or does not match the extension. Name a compressed "
            "image .nii.gz or .mgz, and a plain one .nii or .mgh."
        )
    with _reading(path):
        image: Any = nib.load(path)
    size = (*map(int, image.shape), 1, 1)[: max(3, len(image.shape))]
    if min(size) < 1 or sum(n > 1 for n in size[3:]) > 1:
        raise InputError(f"{path} has the dimensions {image.shape}. Give a 3D or 4D image.")
    if image.get_data_dtype().kind not in "iuf":
        raise InputError(
            f"{path} holds {image.get_data_dtype()} values. Give real numbers; split complex data "
            "into part-mag and part-phase."
        )
    shape, n_volumes = (size[0], size[1], size[2]), math.prod(size[3:])
    check_size(path, shape, n_volumes)
    affine = np.array(image.affine, float)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(f"{path}: its sform or qform is degenerate. Convert the image again.")
    scaled = (image.dataobj.slope, image.dataobj.inter) != (1, 0)
    dtype = np.dtype(np.float32) if scaled else image.get_data_dtype()
    if isinstance(image, MGHImage):
        return image, Header(shape, n_volumes, affine, dtype, tuple(_mgh_warnings(path)))
    warnings = list(_orientation_warnings(path, image))
    affine[:3] *= _unit_in_mm(path, affine, int(image.header["xyzt_units"]) & 7, warnings)
    template = _TEMPLATES.get(int(image.header["sform_code"]) or int(image.header["qform_code"]))
    slope, text = float(image.dataobj.slope), image.header["descrip"].item().decode("latin-1")
    return image, Header(shape, n_volumes, affine, dtype, tuple(warnings), slope, template, text)


def _unit_in_mm(path: Path, affine: np.ndarray, code: int, warnings: list[Finding]) -> float:
    """The header's unit of length, unless only millimetres give voxels that can exist."""
    name, length = _UNITS.get(code, ("mm", 1.0))
    side = np.linalg.norm(affine[:3, :3], axis=0).min()
    if _FINEST <= side * length <= _COARSEST:
        return length
    taken = 1.0 if _FINEST <= side <= _COARSEST else length
    warnings.append(
        Finding(
            "voxel-size",
            f"{path} has voxels of {side:.4g} {name}, which is no size of an MR image. They are "
            f"taken as {side * taken:.4g} mm. Correct the header's unit (xyzt_units) or its voxel "
            "size.",
        )
    )
    return taken


def _orientation_warnings(path: Path, image: Any) -> Iterator[Finding]:
    sform, qform = int(image.header["sform_code"]), int(image.header["qform_code"])
    if not sform and not qform:
        yield (
            Finding(
                "orientation",
                f"{path} has neither an sform nor a qform, so its axes are taken as LAS and left "
                "and right may be swapped. Convert the image again to keep its orientation.",
            )
        )
    elif sform and qform and _qform_differs(image):
        yield (
            Finding(
                "orientation",
                f"{path}: its sform and qform give different orientations, and the sform is used. "
                "Check left and right, and any gradients, against it, and make the two agree.",
            )
        )


def _mgh_warnings(path: Path) -> Iterator[Finding]:
    with _reading(path), gzip.open(path) if _is_gzip(path) else path.open("rb") as file:
        flag = file.read(_MGH_RAS_FLAG.stop)[_MGH_RAS_FLAG]
    if int.from_bytes(flag, "big", signed=True) <= 0:
        yield (
            Finding(
                "orientation",
                f"{path} states no orientation, so its place is a guess and left and right may be "
                "swapped. Convert the image again to keep its orientation.",
            )
        )


def _qform_differs(image: Any) -> bool:
    try:
        sform, qform = image.affine[:3, :3], image.header.get_qform()[:3, :3]
    except (ValueError, HeaderDataError):
        return True
    lengths = np.linalg.norm(sform, axis=0) * np.linalg.norm(qform, axis=0)
    return not np.all(np.sum(sform * qform, axis=0) > 0.99 * lengths)


def _is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def _holds(path: Path, expected: int) -> bool:
    """Whether a file has that many bytes once unpacked. Most gzip files say so at their end."""
    size = path.stat().st_size
    if not _is_gzip(path):
        return size >= expected
    if expected > _BEST_COMPRESSION * size:
        return False
    with _reading(path), path.open("rb") as file:
        file.seek(-4, 2)
        if int.from_bytes(file.read(4), "little") == expected % 2**32:
            return True
        file.seek(0)
        with gzip.open(file) as unpacked:
            reached = unpacked.seek(expected)
            unpacked.read(_BLOCK)
    return reached == expected


def _cut_off(path: Path) -> InputError:
    return InputError(
        f"{path} is cut off: it holds less data than its header states. Copy or convert it again."
    )


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except EOFError as error:
        raise _cut_off(path) from error
    except _DAMAGE + _BAD_HEADER as error:
        raise InputError(
            f"{path} is damaged, cut off or no NIfTI image ({error}). Copy or convert it again."
        ) from error


# --- Writes compressed NIfTI images quickly, one volume at a time.

_GZIP = 31  # zlib's window bits for a gzip file; it holds no date, so equal maps are equal files


def write_nifti(
    path: Path,
    volumes: Iterable[np.ndarray],
    shape: tuple[int, ...],
    affine: np.ndarray,
    dtype: DTypeLike = np.float32,
) -> None:
    """Write a .nii.gz of ``shape`` (3D or 4D) from its volumes (x, y, z)."""
    header = _header(tuple(shape), np.asarray(affine, float).tobytes(), np.dtype(dtype))
    # Noise has no repeats to search for. Run lengths catch the background, several times as fast.
    packer = zlib.compressobj(1, wbits=_GZIP, memLevel=9, strategy=zlib.Z_RLE)
    with path.open("wb") as file:
        file.write(packer.compress(header))
        for volume in volumes:
            file.write(packer.compress(np.asarray(volume, dtype).tobytes("F")))
        file.write(packer.flush())


@lru_cache(16)
def _header(shape: tuple[int, ...], packed_affine: bytes, dtype: np.dtype) -> bytes:
    """A scan's hundreds of maps share a few."""
    affine = np.frombuffer(packed_affine).reshape(4, 4)
    header = nib.Nifti1Header() if max(shape) < 2**15 else nib.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm", "sec")
    header.set_slope_inter(1, 0)
    header.set_data_offset(header.single_vox_offset)
    return bytes(header.binaryblock.ljust(header.single_vox_offset, b"\0"))


# --- An uncompressed 4D work file that is written and read in parts.

_TYPE = np.dtype("<f4")


@dataclass(frozen=True)
class VolumeFile:
    """Float32 (x, y, z, volumes) in a .npy file, volume after volume as in NIfTI.

    It is read and written by plain system calls, which threads may share. Unlike a memory map,
    they keep the file out of the process's memory, and raise an error when the disk is full.
    """

    path: Path
    shape: tuple[int, ...]
    offset: int

    @classmethod
    def create(cls, path: Path, shape: tuple[int, ...]) -> Self:
        """A new file of zeros."""
        np.lib.format.open_memmap(path, "w+", _TYPE, tuple(map(int, shape)), fortran_order=True)
        return cls.open(path)

    @classmethod
    def filled(cls, path: Path, volumes: Iterable[np.ndarray], count: int) -> Self:
        """A new file of so many volumes, of which one is held at a time."""
        for index, volume in zip(range(count), volumes, strict=True):
            if index == 0:
                file = cls.create(path, (*volume.shape, count))
            file.write(index, volume)
        return file

    @classmethod
    def open(cls, path: Path) -> Self:
        mapped = np.load(path, mmap_mode="r")
        return cls(Path(path), mapped.shape, mapped.offset)

    def __len__(self) -> int:
        return self.shape[-1]

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.read, range(len(self)))

    @property
    def _voxels(self) -> int:
        return math.prod(self.shape[:-1])

    def _position(self, volume: int, voxel: int = 0) -> int:
        if not 0 <= volume < len(self):
            raise IndexError(f"{self.path} has no volume {volume}")
        return self.offset + _TYPE.itemsize * (int(volume) * self._voxels + int(voxel))

    def write(self, index: int, volume: np.ndarray) -> None:
        if volume.shape != self.shape[:-1]:
            raise ValueError(f"A volume of shape {volume.shape} does not fit {self.shape}")
        with self.path.open("r+b") as file:
            file.seek(self._position(index))
            file.write(np.asarray(volume, _TYPE).tobytes("F"))

    def write_voxels(self, first: int, values: np.ndarray) -> None:
        """Write (voxels, volumes) to consecutive voxels, counted in Fortran order."""
        with self.path.open("r+b") as file:
            for index, column in enumerate(np.asarray(values, _TYPE).T):
                file.seek(self._position(index, first))
                file.write(column.tobytes())

    def read(self, index: int) -> np.ndarray:
        flat = np.fromfile(self.path, _TYPE, self._voxels, offset=self._position(index))
        return flat.reshape(self.shape[:-1], order="F")

    def at(self, indices: np.ndarray) -> Iterator[np.ndarray]:
        """Each volume's values at flat Fortran-order indices, however many."""
        return (volume.ravel("F")[indices] for volume in self)

    def read_voxels(self, indices: np.ndarray) -> np.ndarray:
        """The values (voxels, volumes) at flat Fortran-order indices; quick for near ones."""
        first = int(indices.min())
        within, size = indices - first, (int(indices.max()) - first + 1) * _TYPE.itemsize
        values = np.empty((len(indices), len(self)), np.float32)
        start, step = self._position(0, first), self._voxels * _TYPE.itemsize
        with self.path.open("rb", buffering=0) as file:
            for index in range(len(self)):
                span = os.pread(file.fileno(), size, start + index * step)
                values[:, index] = np.frombuffer(span, _TYPE)[within]
        return values

    def mapped(self) -> np.ndarray:
        """The whole image as a read-only memory map."""
        return np.load(self.path, mmap_mode="r")
