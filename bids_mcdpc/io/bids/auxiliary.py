"""Maps of the noise, the transmit field and the gradients' deviation: found, and read rightly.

Each comes out as ``Calibration`` holds it, whichever program made it.
"""

import filecmp
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_mcdpc.checks.calibration import PLAUSIBLE, Brightest
from bids_mcdpc.core.auxiliary import Auxiliary
from bids_mcdpc.core.findings import Finding, InputError, Problems
from bids_mcdpc.io.bids.companions import (
    Companion,
    Owner,
    belonging,
    companion_header,
    read_companion_image,
    strongest,
)
from bids_mcdpc.io.bids.scan import Scan
from bids_mcdpc.io.bids.sidecars import Name, Sidecar, Tree
from bids_mcdpc.io.images import bvec_to_scanner, iter_volumes, read_mask, voxel_to_scanner
from bids_mcdpc.io.text import parse_number

_SCANNER_SPACES = (None, "orig", "native", "scanner")
_LEAST_SHARE = 1e-3  # of the weights of interpolation, that must fall on known values


def candidates(kind: Auxiliary, dataset: Path, session: Path) -> list[Name]:
    """The files of a kind in a session's folder, which is given below the dataset's."""
    tree = Tree(dataset)
    names = [name for folder in ("dwi", "fmap") for name in tree.names(dataset / session / folder)]
    return [n for n in names if n.suffix == kind.suffix and n.extension in kind.extensions]


def own_files(
    kind: Auxiliary, scan: Scan, datasets: Sequence[Path], problems: Problems
) -> Iterator[list[Name]]:
    """The files of a kind that belong to the scan, in each of the datasets."""
    for dataset in dict.fromkeys(datasets):
        yield belonging(candidates(kind, dataset, scan.folder.parent), scan, dataset, problems)


def find_map(
    kind: Auxiliary, scan: Scan, datasets: Sequence[Path], problems: Problems
) -> Path | None:
    """The scan's map in the first dataset that has one. Others that differ are named."""
    chosen: Path | None = None
    for names in own_files(kind, scan, datasets, problems):
        placed = [name for name in names if _in_space_of(name, scan)]
        if names and not placed and not chosen:
            problems.warn(
                "file-unused",
                f"{names[0].path} is not used, as its name does not state the scan's space "
                f"({scan.space or 'scanner'}). Register it to the scan, and give it with "
                f"{kind.flag}.",
            )
        if placed and not chosen:
            chosen, *ties = strongest(placed, scan)
            if rival := next((path for path in ties if not _equal(path, chosen)), None):
                # Datasets have long held several maps of B1, and without one the fit says so.
                problems.warn(
                    "file-unused",
                    f"{chosen} and {rival.name} could both belong to {scan.prefix}, so neither is "
                    f"used. Choose one with {kind.flag}, or give --ignore {kind.option}.",
                    refuse=kind.array != "b1",
                )
                return None
        if chosen and (unused := [name.path for name in placed if not _equal(name.path, chosen)]):
            problems.warn(
                "file-unused",
                f"{chosen} serves all series of {scan.prefix}, and so these are not used: "
                f"{', '.join(map(str, unused))}. Choose with {kind.flag}.",
            )
    return chosen


def _in_space_of(name: Name, scan: Scan) -> bool:
    space = name.entities.get("space")
    return space == scan.space or (space in _SCANNER_SPACES and scan.space in _SCANNER_SPACES)


def _equal(a: Path, b: Path) -> bool:
    """Whether two images hold the same. One that cannot be read equals only itself."""
    with Problems().gather():
        if a == b or (a.is_file() and b.is_file() and filecmp.cmp(a, b, shallow=False)):
            return True
        one, other = (read_companion_image(path, Owner("")) for path in (a, b))
        same_place = np.allclose(one.affine, other.affine)
        return same_place and np.array_equal(one.values, other.values, equal_nan=True)
    return False


def read_auxiliary(kind: Auxiliary, path: Path, scan: Scan) -> Companion:
    """On its own grid and as ``Calibration`` holds it, with NaN where it is unknown."""
    image = read_companion_image(path, Owner.of(scan), volumes=math.prod(kind.shape))
    known = np.isfinite(image.values) & (image.values > min(kind.limits[0], 0))
    if not known.any():
        raise refusal(kind, path, "holds no usable value")
    image = image._replace(values=np.where(known, image.values, np.nan))
    convert = {"b1": _relative_b1, "grad_dev": _deviation}.get(kind.array)
    return convert(kind, path, image, _head(image, scan)) if convert else image


def refusal(kind: Auxiliary, path: Path, fault: str) -> InputError:
    return InputError(
        f"{path} {fault}. Give {kind.flag} {kind.fix}. To do without a map that was found, give "
        f"--ignore {kind.option}."
    )


def require_plausible(
    kind: Auxiliary, path: Path, values: np.ndarray, brightest: Brightest = lambda: np.ones(1)
) -> None:
    try:
        PLAUSIBLE[kind.array](values, brightest)
    except ValueError as error:
        raise refusal(kind, path, str(error)) from None


def _head(image: Companion, scan: Scan) -> tuple[np.ndarray, ...]:
    """A map's known voxels in the scan's mask, or where its first volume is bright; else all.

    A map's units are judged there, since in air it may hold anything.
    """
    if scan.mask:
        inside = read_mask(scan.mask, scan.shape, scan.affine)
    else:
        first = np.abs(np.nan_to_num(next(iter_volumes(scan.series[0].path)), posinf=0, neginf=0))
        inside = first >= min(first.mean(), first.max())
    places = np.rint(apply_affine(np.linalg.solve(image.affine, scan.affine), np.argwhere(inside)))
    places = places[((places >= 0) & (places < image.values.shape[:3])).all(axis=1)].astype(int)
    known = np.isfinite(image.values).reshape(*image.values.shape[:3], -1).all(axis=-1)
    places = places[known[tuple(places.T)]]
    return tuple(places.T) if len(places) else np.nonzero(known)


def on_grid(image: Companion, shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    """Linear interpolation between the known values; NaN further than a voxel from all of them."""
    values = image.values.reshape(*image.values.shape[:3], -1)
    known = np.isfinite(values).all(axis=-1)
    mapping = np.linalg.solve(image.affine, affine)

    def moved(volume: np.ndarray) -> np.ndarray:
        own = np.where(known, volume, 0).astype(np.float32)
        return np.asarray(
            ndimage.affine_transform(
                own, mapping, output_shape=shape, order=1, mode="grid-constant"
            )
        )

    weights = moved(known)
    weights[weights < _LEAST_SHARE] = np.nan
    volumes = [moved(volume) / weights for volume in np.moveaxis(values, -1, 0)]
    return np.stack(volumes, axis=-1).reshape(*shape, *image.values.shape[3:])


# --- The transmit field, which scanners give in per cent, as a ratio, or as a flip angle.

_PER_CENT_FROM = 10  # no field is ten times the nominal one, or a tenth of it
_DEGREES_PER = {"deg": 1.0, "°": 1.0, "rad": 180 / np.pi}
_RELATIVE = re.compile(r"per.?cent|%|\b(p\.?u|ratio|relative|fraction)\b", re.IGNORECASE)
_ANGLES = re.compile(r"flip.?angle|\bfa.?map|famp|\bdeg(rees?)?\b|°", re.IGNORECASE)
_DESCRIPTIONS = ("Units", "ImageType", "ImageTypeText", "ImageComments", "Description")


def _relative_b1(kind: Auxiliary, path: Path, image: Companion, head: tuple) -> Companion:
    """With 1 as nominal."""
    large = bool(np.median(image.values[head]) > _PER_CENT_FROM)
    nominal = _nominal_angle(kind, path, large, image.warnings)
    values = image.values / (nominal or (100 if large else 1))
    require_plausible(kind, path, values[head])
    known = (values > kind.limits[0]) & (values < kind.limits[1])
    return image._replace(values=np.where(known, values, np.nan))


def _nominal_angle(
    kind: Auxiliary, path: Path, large: bool, findings: list[Finding]
) -> float | None:
    """In the map's own unit, if it holds angles. An angle of 80° looks like 80%.

    Without a stated unit it is refused: Siemens stores tenths of a degree, and states the angle
    of the readout in place of the one that is mapped. Values that are not ``large`` are no
    degrees, whatever a description says of the method.
    """
    sidecar = Sidecar.of_file(path)
    units = " ".join(sidecar.words("Units")).lower()
    degrees = next((size for unit, size in _DEGREES_PER.items() if units.startswith(unit)), None)
    angle = parse_number(" ".join(sidecar.words("FlipAngle")))
    if degrees and angle and 0 < angle <= 180:
        text = (
            f"{path} holds flip angles, as {sidecar.origins['Units']} says, and is divided by its "
            f"FlipAngle of {angle:g}°. Check that this is the nominal angle of the pulse that was "
            "mapped."
        )
        findings.append(Finding("flip-angle", text))
        return angle / degrees
    marks = {
        f"{key} in {Path(sidecar.origins[key]).name}": " ".join(sidecar.words(key))
        for key in _DESCRIPTIONS
        if sidecar.has(key)
    }
    marks |= {
        "its name": path.name.replace("_", " "),
        "its header": companion_header(path).description,
    }
    for where, text in marks.items():
        marked = _ANGLES.search(text) and not _RELATIVE.search(f"{units} {text}")
        if degrees or (large and marked):
            raise refusal(
                kind,
                path,
                f"holds flip angles, as {where} says. State their Units as degree and the nominal "
                "one as FlipAngle in its sidecar; or its Units as percent, if it was converted",
            )
    return None


# --- The gradients' deviation L. All makers store it by columns, along the map's own voxel axes.
#
# FSL leaves the identity out, and reverses x where those axes are right-handed. TORTOISE, and so
# QSIPrep, stores I + L and never reverses x. DESIGNER stores I + L; its header names the axes.

_CURL = 0.1  # of the variation of L: more than differences on a grid leave of a true Jacobian


def _deviation(kind: Auxiliary, path: Path, image: Companion, head: tuple) -> Companion:
    """L (x, y, z, 3, 3) in scanner space."""
    stored = image.values.reshape(*image.values.shape[:3], 3, 3).swapaxes(-1, -2)
    has_identity = abs(np.median(np.trace(stored[head], axis1=1, axis2=2)) - 3) < 1.5
    if has_identity:
        masked = ~stored.any(axis=(-2, -1), keepdims=True)
        stored = np.where(masked, np.nan, stored - np.eye(3, dtype=np.float32))
    header, fsl = companion_header(path).description.lower(), bvec_to_scanner(image.affine)
    of_tortoise = "tortoise" in header or Sidecar.of_file(path).has("GradientCoefficientFile")
    of_fsl = "fsl axes" in header or not (has_identity or of_tortoise)
    frame = fsl if of_fsl else voxel_to_scanner(image.affine)
    stated = "fsl axes" in header or of_tortoise == has_identity
    if not stated and not np.allclose(frame, fsl):
        text = (
            f"{path} is read along its voxel axes, as TORTOISE and QSIPrep write it, though it "
            "does not show for sure that it is theirs. If it came from FSL, give FSL's own file."
        )
        image.warnings.append(Finding("gradient-deviation", text))
    values = _filled(frame @ stored @ frame.T).astype(np.float32)
    require_plausible(kind, path, np.nan_to_num(values[head]))
    image.warnings.extend(_check_jacobian(path, values, image.affine, frame))
    return image._replace(values=values)


def _filled(values: np.ndarray) -> np.ndarray:
    """TORTOISE leaves NaN at the isocentre. A lone hole takes the mean of its six neighbours."""
    holes = ~np.isfinite(values).all(axis=(-2, -1))
    nearby = ndimage.convolve(holes.astype(int), np.ones((3, 3, 3), int), mode="constant")
    steps = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    for place in np.argwhere(holes & (nearby == 1) & (holes.size > 1)):
        around = np.clip(place + steps, 0, np.array(holes.shape) - 1)
        values[tuple(place)] = np.nanmean(values[tuple(around.T)], axis=0)
    return values


def _check_jacobian(
    path: Path, values: np.ndarray, affine: np.ndarray, frame: np.ndarray
) -> Iterator[Finding]:
    """Each column of L is the gradient of one coil's field, so ∂ₖL(r, c) = ∂ᵣL(k, c).

    A map that breaks this as it is read, and keeps it under another convention, is doubted.
    """
    step = max(values.shape[:3]) // 32 + 1
    coarse = values[::step, ::step, ::step]
    if min(coarse.shape[:3]) < 3:
        return
    coarse = np.where(coarse.any(axis=(-2, -1), keepdims=True), coarse, np.nan)
    along_axes = np.stack(np.gradient(coarse, axis=(0, 1, 2)), axis=-1)[1:-1, 1:-1, 1:-1]
    slopes = (along_axes @ np.linalg.inv(affine[:3, :3])).reshape(-1, 3, 3, 3)
    slopes = slopes[np.isfinite(slopes).all(axis=(1, 2, 3))]
    mirror = frame @ np.diag([-1, 1, 1]) @ frame.T
    mirrored = np.einsum("ra,nabk,cb->nrck", mirror, slopes, mirror)
    readings = {
        "": slopes,
        "by rows": slopes.swapaxes(1, 2),
        "with x reversed": mirrored,
        "by rows and with x reversed": mirrored.swapaxes(1, 2),
    }
    curls = {how: np.linalg.norm(own - own.swapaxes(1, 3)) for how, own in readings.items()}
    best = min(curls, key=lambda how: float(curls[how]))
    if 3 * curls[best] < _CURL * np.linalg.norm(slopes) < curls[""]:
        yield Finding(
            "gradient-deviation",
            f"{path} varies as no coil's field can, but would if it were read {best}. It is used "
            "as its maker's convention says. Check how it was written, or give --ignore grad-dev.",
        )
