"""FA, µFA, MKi and MKa against the truth, beside DIPY's QTI on the same voxels.

    python -m benchmarks.moments [--voxels N] [--cases NAME ...] [--data FOLDER]

Each cell is our bias and RMS error, then QTI's. With several echo times, QTI takes the volumes of
the one that has most, and is judged by the truth at that echo time.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst import qti

from benchmarks.tables import percent, print_header, print_row
from bids_mcdpc import Acquisition, Settings
from bids_mcdpc.io.bids.dataset import find_scans
from bids_mcdpc.io.bids.scan import iter_joined
from bids_mcdpc.method.descriptors import voxel_maps
from bids_mcdpc.method.inversion.invert import invert
from bids_mcdpc.method.moments import NAMES
from bids_mcdpc.method.voxels import Voxels
from bids_mcdpc.physics.components import AXIAL, AXIS, R2, RADIAL, WEIGHT
from bids_mcdpc.simulate.phantoms import along
from bids_mcdpc.simulate.protocols import protocol, spread_axes, spread_shells
from bids_mcdpc.simulate.tissue import Tissue, component, noisy_voxels, white_matter

TITLES = ("FA", "µFA", "MKi", "MKa")


def shells(*rows: tuple[float, dict[int, int]]) -> Acquisition:
    """At one echo time, from each bΔ with the number of volumes at each b."""
    table = [(shape, b, count) for shape, counts in rows for b, count in counts.items()]
    shapes, bvals, counts = np.array(table).T
    axes, counts = np.vstack(spread_shells(counts.astype(int))), counts.astype(int)
    return Acquisition.from_gradients(
        np.repeat(bvals, counts), axes, np.repeat(shapes, counts), 0.09
    )


LINEAR = (1, {0: 2, 100: 6, 700: 10, 1400: 16, 2000: 30})
USUAL = shells(LINEAR, (0, {100: 6, 700: 10, 1400: 14, 2000: 16}))
HIGH_B = shells((1, {0: 4, 1000: 15, 2500: 25, 5000: 36}), (0, {500: 6, 1000: 10, 2500: 14}))
CASES = {
    "usual": (USUAL, 30),
    "SNR 15": (USUAL, 15),
    "SNR 100": (USUAL, 100),
    "planar": (protocol("short"), 30),
    "high b": (HIGH_B, 30),
    "echo times": (protocol("paper"), 80),
}


def grey_matter(rng: np.random.Generator) -> Tissue:
    """Neurites on all axes alike, cells and the space around them, and up to a fifth of water."""
    neurites, water = rng.uniform(0.2, 0.45), rng.uniform(0, 0.2)
    sticks = component(neurites * (1 - water), rng.uniform(0.5, 0.8), 1, rng.uniform(0.07, 0.1))
    parts = [along(sticks, spread_axes(60)), component(water, 3.0, t2=1.0, t1=3.5)]
    for share, size in zip((0.3, 0.7), (rng.uniform(0.3, 0.7), rng.uniform(0.9, 1.3)), strict=True):
        parts.append(component(share * (1 - neurites) * (1 - water), size, t2=0.09))
    return Tissue((), np.vstack(parts))


def tumour(rng: np.random.Generator) -> Tissue:
    """Round cells whose density varies, so that Diso has a wide gamma distribution."""
    sizes = np.minimum(rng.gamma(4, rng.uniform(0.2, 0.35), 30), 3)
    return Tissue((), np.vstack([component(1 / 30, size, t2=0.12) for size in sizes]))


TISSUES: dict[str, Callable[[np.random.Generator], Tissue]] = {
    "One bundle": white_matter,
    "Two bundles": partial(white_matter, count=2),
    "Three bundles": partial(white_matter, count=3),
    "Lesion": partial(white_matter, kind="lesion"),
    "Grey matter": grey_matter,
    "Tumour": tumour,
}


def _of_qti(fit: qti.QtiFit) -> np.ndarray:
    """(voxels, 4). Where noise makes µFA² negative, QTI is given 0, which is the nearest."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.stack([fit.fa, fit.ufa, fit.k_bulk, fit.k_mu], axis=-1))


def truth(tissue: Tissue, te: float = 0) -> np.ndarray:
    """(4,), by DIPY's definitions, from the exact mean and covariance of the tensors."""
    parts = tissue.components
    outer = parts[:, AXIS, None] * parts[:, None, AXIS]
    axial, radial = parts[:, AXIAL, None, None], parts[:, RADIAL, None, None]
    vectors = qti.from_3x3_to_6x1(radial * np.eye(3) + (axial - radial) * outer)[..., 0]
    weights = parts[:, WEIGHT] * np.exp(-te * parts[:, R2])
    mean = np.average(vectors, axis=0, weights=weights)
    covariance = (vectors - mean).T * weights @ (vectors - mean) / weights.sum()
    terms = qti.from_6x6_to_21x1((covariance + covariance.T) / 2)[:, 0]
    return _of_qti(qti.QtiFit(np.concatenate([[0], mean, terms])[None]))[0]


def by_qti(signals: np.ndarray, acquisition: Acquisition) -> np.ndarray:
    with warnings.catch_warnings():  # linear and spherical tensors leave some other terms open
        warnings.simplefilter("ignore")
        table = gradient_table(
            acquisition.b, bvecs=acquisition.axes, btens=acquisition.btensors, b0_threshold=0
        )
        return _of_qti(qti.QtiModel(table, fit_method="WLS").fit(np.maximum(signals, 1e-6)))


def ours(voxels: Voxels, acquisition: Acquisition, solutions: int = 96) -> np.ndarray:
    """The values and their IQRs, (2, voxels, 4)."""
    settings = replace(Settings(), n_bootstraps=solutions)
    maps = voxel_maps(invert(voxels, acquisition, settings), voxels, acquisition, settings)
    return np.array([[maps["dtd", n, d] for n in NAMES] for d in ("median", "iqr")]).swapaxes(1, 2)


def errors(tissue: str, case: str, count: int, solutions: int = 96) -> np.ndarray:
    """Our errors, our IQRs and QTI's errors, (3, voxels, 4)."""
    acquisition, snr = CASES[case]
    voxels, tissues = noisy_voxels(TISSUES[tissue], acquisition, snr, count, seed=7)
    times, counts = np.unique(acquisition.te, return_counts=True)
    te = times[counts.argmax()]
    used = acquisition.te == te
    theirs = by_qti(voxels.signals[:, used], acquisition.select(used))
    values, iqrs = ours(voxels, acquisition, solutions)
    true, seen = (np.array([truth(t, at) for t in tissues]) for at in (0, te * (len(times) > 1)))
    return np.array([values - true, iqrs, theirs - seen])


def _cell(error: np.ndarray) -> str:
    return f"{error.mean():+.3f} ± {np.sqrt(np.mean(error**2)):.3f}"


def liquid_crystal(folder: Path) -> None:
    (scan,) = find_scans(folder / "liquid-crystal", preprocessed=True).scans
    mask = nib.load(folder / "masks/liquid-crystal.nii.gz").get_fdata() > 0
    signals = np.stack([volume[mask] for volume in iter_joined(scan)], axis=-1)
    print_header("Liquid crystal: median (quartiles)", *TITLES)
    own = ours(Voxels(signals, np.arange(len(signals))), scan.acquisition)[0]
    for name, values in (("Ours", own), ("QTI", by_qti(signals, scan.acquisition))):
        quartiles = np.percentile(values, (50, 25, 75), axis=0).T
        print_row([name, *("{:.2f} ({:.2f} to {:.2f})".format(*own) for own in quartiles)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--voxels", type=int, default=200)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--data", type=Path, help="the folder that holds liquid-crystal")
    arguments = parser.parse_args()
    for case in arguments.cases:
        print_header(case, *TITLES, "Truth within the IQR, %")
        for tissue in TISSUES:
            own, iqrs, theirs = errors(tissue, case, arguments.voxels)
            cells = [f"{_cell(a)} / {_cell(b)}" for a, b in zip(own.T, theirs.T, strict=True)]
            print_row([tissue, *cells, percent(np.mean(np.abs(own) < iqrs / 2), 0)])
    if arguments.data:
        liquid_crystal(arguments.data)


if __name__ == "__main__":
    main()
