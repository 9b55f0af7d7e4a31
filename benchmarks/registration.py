"""How far the template lands from its place in a real brain, once that is turned, cut or diseased.

python -m benchmarks.registration SERIES.nii.gz [CASE ...]

Each case changes the series in a known way. The shift is that of the template's deep white matter
against where the registration of the unchanged series put it, carried through that change.
"""

import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_mcdpc.io.atlas import atlas_folder, read_atlas
from bids_mcdpc.io.bids.dataset import read_scan
from bids_mcdpc.io.bids.scan import iter_joined
from bids_mcdpc.io.images import read_volumes
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.tracts import atlas as placing
from bids_mcdpc.tracts.registration import (
    Image,
    Warp,
    anatomy_of,
    fit_affine,
    fit_warp,
    moved,
    sample,
)

ATLAS = read_atlas(atlas_folder("auto"))
CORE = ATLAS.core.centres()[ATLAS.core.values.any(axis=-1)].astype(float)


class Case(NamedTuple):
    """``back`` takes its places to the unchanged series'."""

    image: Image
    acquisition: Acquisition
    back: Callable[[np.ndarray], np.ndarray] = lambda points: points


def register(case: Case) -> tuple[Warp, placing.Agreement, int]:
    """With the number of bundles that are refused."""
    anatomy = anatomy_of(np.moveaxis(case.image.values, 3, 0), case.acquisition, case.image.affine)
    affine = fit_affine(anatomy.anisotropy, anatomy.brain, ATLAS.template)
    warp = fit_warp(anatomy.anisotropy, ATLAS.template, affine)
    angles = [placing.bundle_angle(ATLAS, own, warp, anatomy) for own in ATLAS.bundles.values()]
    return (
        warp,
        placing.agreement(ATLAS, warp, anatomy),
        sum(a > placing.MOST_BUNDLE_ANGLE for a in angles),
    )


def cases(plain: Case, warp: Warp) -> Iterator[tuple[str, Case]]:
    (data, affine), acquisition, _ = plain
    places = plain.image.centres().astype(float)
    there = warp.to_template(places)
    turn = np.eye(4)
    turn[:3] = np.column_stack([Rotation.from_rotvec([1.9, -1.1, 0.7]).as_matrix(), [80, -200, 50]])
    turned = Image(data, turn @ affine), acquisition.rotated(turn[:3, :3])
    yield "pose", Case(*turned, lambda points: moved(np.linalg.inv(turn), points))
    order = np.array([[0, -1, 0, data.shape[0] - 1], [0, 0, 1, 0], [1, 0, 0, 0], [0, 0, 0, 1]])
    yield "storage", Case(Image(data[::-1].transpose(2, 0, 1, 3), affine @ order), acquisition)
    pairs = data[:, :, : data.shape[2] // 2 * 2].reshape(*data.shape[:2], -1, 2, data.shape[3])
    thick = affine @ np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 2, 0.5], [0, 0, 0, 1]])
    yield "thick", Case(Image(pairs.mean(axis=3), thick), acquisition)
    middle = moved(np.linalg.inv(affine), warp.to_scan(np.array([[0, -20, -15.0], [0, -20, 15]])))
    low, high = np.sort(middle[:, 2].astype(int))
    for name, end in (("cut", None), ("slab", high)):
        shifted = affine @ np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, low], [0, 0, 0, 1]])
        yield name, Case(Image(data[:, :, low:end], shifted), acquisition)

    fluid = np.quantile(data[..., 0], 0.995) * np.exp(-3 * acquisition.b)
    noise = np.abs(np.random.default_rng(0).normal(0, np.median(data[..., 1:]), data.shape))
    lesion = np.linalg.norm(there - [-30, -15, 22], axis=-1) < 28
    yield (
        "lesion",
        Case(Image(np.where(lesion[..., None], fluid + noise, data), affine), acquisition),
    )

    ventricles = Image(
        read_volumes(atlas_folder("auto") / "ventricles.nii.gz")[..., 0], ATLAS.template.affine
    )
    apart = ndimage.distance_transform_edt(sample(ventricles, there) < 0.5, plain.image.sizes)
    apart = Image(apart, affine).smoothed(3).values
    slopes = np.stack(np.gradient(apart), axis=-1) @ np.linalg.inv(affine[:3, :3])
    inward = Image(
        -slopes * np.minimum(apart, 8 * np.clip(1.2 - apart / 40, 0, 1))[..., None], affine
    )
    widened = np.where(
        (apart < 7)[..., None], fluid + noise, sample(plain.image, places + inward.values)
    )
    yield "ventricles", Case(Image(widened, affine), acquisition, lambda p: p + sample(inward, p))
    for axis, name in enumerate(("flipped-x", "flipped-y")):
        yield (
            name,
            Case(
                plain.image, acquisition.rotated(np.diag(np.where(np.arange(3) == axis, 1.0, -1)))
            ),
        )


def main(path: Path, chosen: list[str]) -> None:
    scan = read_scan([path.absolute()], preprocessed=True)
    plain = Case(Image(np.stack(list(iter_joined(scan)), axis=3), scan.affine), scan.acquisition)
    started = time.process_time()
    first, found, refused = register(plain)
    print(
        f"plain: {found.angle:.1f}°, {refused} bundles refused, "
        f"{time.process_time() - started:.0f} s"
    )
    for name, case in cases(plain, first):
        if name in chosen or not chosen:
            warp, found, refused = register(case)
            places = warp.to_scan(CORE)
            seen = (
                sample(Image(np.ones(case.image.values.shape[:3]), case.image.affine), places) > 0
            )
            shifts = np.linalg.norm(case.back(places) - first.to_scan(CORE), axis=1)[seen]
            print(
                f"{name}: {found.angle:.1f}°, {found.seen:.0%} seen, {refused} bundles refused; "
                f"shift {np.median(shifts):.1f} mm, and {np.quantile(shifts, 0.95):.1f} at the "
                "95th centile",
                flush=True,
            )


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
