"""The real scans that validation uses, and measures of agreement that need no truth."""

from pathlib import Path

import nibabel as nib
import numpy as np

from bids_mcdpc import Acquisition, Fit, Settings, fit
from bids_mcdpc.io.bids.dataset import find_scans
from bids_mcdpc.io.bids.scan import iter_joined

MATCH_ANGLE = 20


class Brain:
    """The Microstructure Diffusion Toolbox's example (Harms, Roebroeck and colleagues)."""

    def __init__(self, folder: Path) -> None:
        (scan,) = find_scans(folder / "brain-two-echo", preprocessed=True).scans
        self.acquisition, self.affine = scan.acquisition, scan.affine
        self.data = np.stack(list(iter_joined(scan)), axis=-1)
        self.mask, self.high_fa = (
            nib.load(folder / f"masks/brain-two-echo{end}.nii.gz").get_fdata() > 0
            for end in ("", "_high-fa")
        )

    def white_matter(self, count: int | None = None) -> np.ndarray:
        """A mask of the 35% of the brain that keeps most signal above b = 2500, or of a sample."""
        b, late = self.acquisition.b, self.acquisition.te > 0.08
        strong, unweighted = (self.data[..., late & pick].mean(-1) for pick in (b > 2.5, b < 0.06))
        kept = strong / np.maximum(unweighted, 1)
        return sample(self.mask & (kept > np.percentile(kept[self.mask], 65)), count)


def sample(mask: np.ndarray, count: int | None) -> np.ndarray:
    chosen = np.zeros(mask.shape, bool)
    chosen.flat[np.random.default_rng(0).permutation(np.flatnonzero(mask))[:count]] = True
    return chosen


def read_voxel_table(path: Path) -> tuple[np.ndarray, Acquisition]:
    """The signals (voxels, volumes) of a table with the columns bval, x, y, z, te, v0, v1, ..."""
    table = np.genfromtxt(path, names=True)
    names, axes = table.dtype.names, np.column_stack([table[axis] for axis in "xyz"])
    te = table["te"] if "te" in names else None
    signals = np.array([table[name] for name in names if name.startswith("v")])
    return signals, Acquisition.from_gradients(table["bval"], axes, te=te)


def matched(one: Fit, other: Fit) -> tuple[tuple, tuple]:
    """Indices into per-fibre maps of each, for the fibres that both have."""
    cosines = np.abs(one.directions @ np.swapaxes(other.directions, -1, -2))
    first = np.nonzero(cosines.max(axis=-1) > np.cos(np.radians(MATCH_ANGLE)))
    return first, (*first[:-1], cosines.argmax(axis=-1)[first])


def agreement(one: Fit, other: Fit, model: str, param: str) -> tuple[float, float, float]:
    """The median relative difference, the correlation, and the share within the intervals.

    That is, within the root sum of squares of the two parts of the intervals that face each other.
    """
    (a, a_low, a_high), (b, b_low, b_high) = (
        [result.map(model, param, desc)[fibres] for desc in ("median", "lower", "upper")]
        for result, fibres in zip((one, other), matched(one, other), strict=True)
    )
    reach = np.where(a > b, np.hypot(a - a_low, b_high - b), np.hypot(a_high - a, b - b_low))
    difference = np.median(2 * np.abs(a - b) / (a + b + 1e-12))
    return float(difference), float(np.corrcoef(a, b)[0, 1]), float(np.mean(np.abs(a - b) <= reach))


def fit_halves(
    data: np.ndarray, acquisition: Acquisition, settings: Settings, mask: np.ndarray | None = None
) -> list[Fit]:
    """Deal the volumes, sorted by shell, into two halves, and fit each."""
    order = np.argsort(acquisition.shells, kind="stable")
    halves = order[::2], order[1::2]
    return [fit(data[..., half], acquisition.select(half), mask, settings) for half in halves]
