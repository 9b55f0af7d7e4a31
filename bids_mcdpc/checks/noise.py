"""Whether the noise is as the fit assumes: not denoised, and with the floor of so many coils."""

from typing import NamedTuple

import numpy as np

from bids_mcdpc.core.findings import Finding
from bids_mcdpc.method.dwi import Dwi
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.components import (
    AXIAL,
    AXIS,
    N_FIELDS,
    R1,
    R2,
    RADIAL,
    decays,
    with_random_rises,
)
from bids_mcdpc.preproc.coils import apparent_channels
from bids_mcdpc.preproc.denoise import is_signed
from bids_mcdpc.preproc.mppca import LEAST_VOLUMES, LEAST_VOXELS

# --- Whether an image was denoised, so that the residuals of a fit no longer show its noise.
#
# Thermal noise is independent from volume to volume, and stays so however each volume is moved or
# interpolated. So once the signal's patterns are projected out, what is left of a voxel points in a
# random direction among m dimensions, with the same variance along each. Denoisers break that.
# Local PCA confines what is left of nearby voxels to the same few directions. Regression on the
# other volumes, as in Patch2Self, leaves some directions without any variance.

DENOISED = Finding(
    "denoised",
    "The data seem to have been denoised by other software, though uncorrected motion can look "
    "alike. Denoising hides the noise from the fit: T2 can be a tenth too low, and the intervals "
    "are too narrow. Give the noise SD from before it, as dwidenoise -noise writes it, with "
    "--noise-map (noise_map in Python); or give data that were not denoised.",
)

_FEWEST_VOLUMES, MOST_VOLUMES = 30, 400
_REACH = 20  # voxels from the centre: the block that is looked at
_MOST_VOXELS, _FEWEST_PAIRS = 3000, 30
_SLABS = 3
_CONFINED = 1.6  # times the variance of chance
_EMPTY = 0.3  # of the usual variance
_ROUNDING = 1e-5  # of the signal
_NOISELESS = 3e-4  # of the signal, in the directions that tissue all but lacks
_SD_PER_MAD = 1.4826


def check_denoising(dwi: Dwi) -> list[Finding]:
    """Motion can mimic the signs of denoising, so they are sought in aligned data where possible.

    Our own MP-PCA leaves those signs too. If it found most components to be noise, the data had
    theirs. Otherwise the raw series are judged.
    """
    image, acquisition = dwi.data.mapped(), dwi.acquisition
    if dwi.raw is None or (dwi.rank is None and "motion" in dwi.steps):
        return [DENOISED] * (not dwi.denoised and looks_denoised(image, acquisition))
    if dwi.rank is not None and 2 * np.median(dwi.rank[dwi.rank > 0]) < len(acquisition):
        return []
    return [DENOISED] * looks_denoised(*dwi.raw(central_block(image[..., 0])))


def looks_denoised(image: np.ndarray, acquisition: Acquisition) -> bool:
    """For an image (x, y, z, volumes). One with too few voxels or volumes never does."""
    left = noise_structure(image[central_block(image[..., 0])], acquisition)
    return left.confinement > _CONFINED or left.emptiest < _EMPTY


def central_block(volume: np.ndarray) -> tuple[slice, ...]:
    """The part of an image (x, y, z) around the centre of its signal."""
    weights = np.abs(np.nan_to_num(volume, posinf=0, neginf=0), dtype=float) + 1e-30
    profiles = (weights.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1)))
    centres = (round(np.average(np.arange(len(p)), weights=p)) for p in profiles)
    return tuple(slice(max(centre - _REACH, 0), centre + _REACH) for centre in centres)


class NoiseStructure(NamedTuple):
    """Of what tissue cannot give, once all volumes have the same noise variance.

    Attributes
    ----------
    confinement : the variance of the cosine between nearby voxels' residuals over 1/m.
    emptiest : the variance along the directions that have least, over that along the middle ones.
        Both ratios are 1 for thermal noise.
    scatter, spread : the SD between neighbours, and the SD outside the directions that hold most.
        Both are the noise SD for thermal noise, and 0 if unknown.
    """

    confinement: float = 1.0
    emptiest: float = 1.0
    scatter: float = 0.0
    spread: float = 0.0


def noise_structure(block: np.ndarray, acquisition: Acquisition) -> NoiseStructure:
    """Directions are judged in one slab and found in the others, so that chance favours none."""
    varied = [np.ptp(v[np.isfinite(v)]) > 0 if np.isfinite(v).any() else False for v in block.T]
    volumes = np.flatnonzero(varied)[:MOST_VOLUMES]
    if (n := len(volumes)) < _FEWEST_VOLUMES:
        return NoiseStructure()
    block = block[..., volumes]
    whole = np.isfinite(block).all(axis=-1) & (np.mean(block != 0, axis=-1) > 0.5)
    block = np.where(whole[..., None], block, 0).astype(np.float32)
    brightest = block.max(axis=-1)
    tissue = whole & (brightest > brightest[whole].mean() / 3 if whole.any() else False)
    if tissue.sum() < 4 * _FEWEST_PAIRS:
        return NoiseStructure()
    patterns, sample = _tissue_signals(acquisition.select(volumes)), _thinned(block[tissue])
    signal = float(brightest[tissue].mean())
    if np.abs(sample @ _directions(patterns)[:, :3]).mean() < _NOISELESS * signal:
        return NoiseStructure()  # a simulation
    rounding = _ROUNDING * signal
    scales = _equalising_scales(sample, rounding)
    block *= scales
    outside = _directions(patterns * scales)[:, : n * 3 // 4]
    scatter = _scatter(block, tissue, outside)
    spreads, empties, lefts = [], [], []
    for slab in _slabs(tissue):
        known, inside = _thinned(block[tissue & ~slab]), block[slab]
        m = outside.shape[1] - min(n, len(known)) // 4
        residuals = inside @ (outside @ _directions(known @ outside)[:, :m]).astype(np.float32)
        sizes = np.linalg.norm(residuals, axis=-1)
        if np.median(sizes) < rounding * m**0.5:
            return NoiseStructure(1, 0, scatter)  # the image is no larger than the denoiser's patch
        lefts.append(np.median(sizes) / m**0.5)
        quiet = sizes <= np.quantile(sizes, 0.75)  # at edges, motion outweighs noise
        variances = np.median((inside[quiet] @ _directions(known).astype(np.float32)) ** 2, axis=0)
        empties.append(np.median(variances[: n // 10]) / np.median(variances[n // 3 : -n // 3]))
        units, chosen = np.zeros((*slab.shape, m), np.float32), slab.copy()
        units[slab], chosen[slab] = residuals / (sizes[:, None] + 1e-30), quiet
        spreads += [(m - 1) * s for a in range(3) if (s := _cosine_variance(units, chosen, a))]
    return NoiseStructure(
        float(np.median(spreads or [1])),
        float(np.median(empties)),
        scatter,
        float(np.median(lefts)),
    )


def _scatter(block: np.ndarray, tissue: np.ndarray, directions: np.ndarray) -> float:
    """The SD along some directions (n, m), from the differences between neighbours."""
    steps = []
    for axis in range(3):
        values, own = np.moveaxis(block, axis, 0), np.moveaxis(tissue, axis, 0)
        pairs = _thinned(np.argwhere(own[1:] & own[:-1])).astype(int).T
        steps.append((values[1:][tuple(pairs)] - values[:-1][tuple(pairs)]) @ directions)
    squares = np.mean(np.vstack(steps) ** 2, axis=1)
    return float(np.sqrt(np.median(squares) / 2)) if len(squares) else 0.0


def _thinned(rows: np.ndarray) -> np.ndarray:
    return rows[:: len(rows) // _MOST_VOXELS + 1].astype(float)


def _directions(rows: np.ndarray) -> np.ndarray:
    """Orthonormal columns, from the one along which the rows are smallest to the largest."""
    return np.linalg.eigh(rows.T @ rows)[1]


def _slabs(tissue: np.ndarray) -> list[np.ndarray]:
    """The tissue in parts of like size, cut across its longest axis."""
    places = np.argwhere(tissue)
    axis = int(np.ptp(places, axis=0).argmax())
    cuts = np.quantile(places[:, axis], np.arange(1, _SLABS) / _SLABS)
    part = np.searchsorted(cuts, np.indices(tissue.shape)[axis])
    slabs = (tissue & (part == own) for own in range(_SLABS))
    return [slab for slab in slabs if 0 < slab.sum() < len(places)]


def _equalising_scales(rows: np.ndarray, rounding: float) -> np.ndarray:
    """Factors near 1 that make each volume as hard to predict from the others as the next.

    Interpolation, the floor and the receiver's gain give each volume a variance of its own.
    """
    scales = np.ones(rows.shape[1])
    for _ in range(6):
        variances, ways = np.linalg.eigh(np.outer(scales, scales) * (rows.T @ rows) / len(rows))
        ridge = variances[-min(rows.shape) // 4] + rounding**2
        precisions = ways**2 @ (1 / (np.abs(variances) + ridge))
        scales *= np.sqrt(precisions / np.median(precisions))
    return scales.astype(np.float32)


def _cosine_variance(units: np.ndarray, chosen: np.ndarray, axis: int) -> float | None:
    """Robustly, between voxels that lie too far apart along an axis to share their samples."""
    units, chosen = np.moveaxis(units, axis, 0), np.moveaxis(chosen, axis, 0)

    def cosines(lag: int) -> np.ndarray:
        pairs = chosen[lag:] & chosen[:-lag]
        return np.asarray(np.sum(units[lag:][pairs] * units[:-lag][pairs], axis=-1))

    if len(nearest := cosines(1)) < _FEWEST_PAIRS:
        return None
    # A correlation of exp(-lag² / width²) is down to 2% at twice the width.
    width = (-np.log(np.clip(np.median(nearest), 0.01, 0.95))) ** -0.5
    if len(apart := cosines(max(2, round(2 * width + 0.4)))) < _FEWEST_PAIRS:
        return None
    # A spline's negative lobe varies with a voxel's place between the samples.
    middle = float(np.median(apart))
    return float(_SD_PER_MAD * np.median(np.abs(apart - middle))) ** 2 - min(middle, 0) ** 2 / 2


def _tissue_signals(acquisition: Acquisition) -> np.ndarray:
    """Rows (4n, n) that span what tissue can give."""
    rng, components = np.random.default_rng(0), np.zeros((4 * len(acquisition), N_FIELDS))
    ranges = (0.5, 0.01, 1, 0.3), (3, 1.5, 25, 1.5)
    components[:, [AXIAL, RADIAL, R2, R1]] = rng.uniform(*ranges, (len(components), 4))
    components[:, RADIAL] *= components[:, AXIAL] * rng.uniform(size=len(components)) / 1.5
    axes = rng.normal(size=(len(components), 3))
    components[:, AXIS] = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    return np.abs(decays(with_random_rises(components, acquisition, rng), acquisition), dtype=float)


# --- Whether the floor of corrected magnitudes is that of the channels which the fit will assume.

_PLAINLY = 2.0  # the factor by which the channels must surely differ


def check_floor(dwi: Dwi) -> list[Finding]:
    if "rician" not in dwi.steps:
        return check_channels(dwi.data.mapped(), dwi.channels) if dwi.channels else []
    text = (
        "--noise-channels has no effect on a raw scan. Its floor was measured, as that of "
        f"{dwi.steps['rician'].get('channels', 1):g} effective channels, and removed."
    )
    return [Finding("option-unused", text)] * (dwi.channels > 1)


def check_channels(data: np.ndarray, stated: float) -> list[Finding]:
    """Whether the floor of ``data`` (x, y, z, volumes) is plainly not that of so many."""
    if data.shape[3] < LEAST_VOLUMES or np.prod(data.shape[:3]) < LEAST_VOXELS:
        return []
    if is_signed(np.moveaxis(data, 3, 0)) or (found := apparent_channels(data)) is None:
        return []
    fewest, typical, most = found
    if fewest > _PLAINLY * stated:
        assumed = "Rician noise" if stated == 1 else f"the noise of {stated:g} channels"
        text = (
            f"The noise floor is far higher than that of {assumed}, as after a sum of squares "
            "over many coils, or after denoising that left the floor. This biases T2 and the "
            f"diffusivities. Give --noise-channels {typical:.0f} for the first, --noise-map for "
            "the second, or the raw data."
        )
        return [Finding("noise-floor", text)]
    if most < stated / _PLAINLY:
        text = (
            f"The noise floor is that of about {max(typical, 1):.0f} channels, far lower than "
            f"--noise-channels {stated:g} says. Give the effective number, not that of the coils."
        )
        return [Finding("noise-floor", text)]
    return []
