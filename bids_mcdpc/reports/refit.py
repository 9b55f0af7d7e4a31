"""Single voxels fitted again, to get at what the maps leave out."""

import tempfile
from dataclasses import fields
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bids_mcdpc.checks.residuals import expected_signals
from bids_mcdpc.core.findings import InputError
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.derivatives import outputs
from bids_mcdpc.derivatives.qc import read_fitted_voxels
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.derivatives.solutions import find_saved, open_saved
from bids_mcdpc.io import mddmri
from bids_mcdpc.method.fibres import VoxelFibres, voxel_fibres, workspace_for
from bids_mcdpc.method.inversion.invert import invert
from bids_mcdpc.method.odf import odf_maps
from bids_mcdpc.method.voxels import Maps, Solutions, Voxels
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.relaxation import Dimensions


class Explained(NamedTuple):
    """All that is known of one voxel. ``note`` says if it does not agree with the stored maps."""

    signal: np.ndarray
    fit: np.ndarray
    acquisition: Acquisition
    settings: Settings
    solutions: Solutions
    odf: Maps
    fibres: VoxelFibres
    title: str
    note: str = ""


def explain(
    voxel: Voxels,
    acquisition: Acquisition,
    settings: Settings,
    title: str,
    solutions: Solutions | None = None,
) -> Explained:
    """Raises ValueError for a voxel that cannot be fitted."""
    solutions = invert(voxel, acquisition, settings) if solutions is None else solutions
    odf = odf_maps(solutions, settings)
    found = dict(
        voxel_fibres(solutions, odf, voxel, workspace_for(solutions, acquisition, settings))
    )
    if not found:
        raise ValueError(f"{title} cannot be fitted: it has too few finite, positive values")
    fit = expected_signals(solutions, voxel, acquisition, settings)[0]
    return Explained(voxel.signals[0], fit, acquisition, settings, solutions, odf, found[0], title)


class Refit:
    """Voxels of a finished scan, at ``positions`` (voxels, 3), read in one pass over the image."""

    def __init__(self, scan: SavedFit, positions: np.ndarray) -> None:
        self.scan, self.positions = scan, positions
        self.voxels, self.acquisition = read_fitted_voxels(scan.output_dir, scan.record, positions)
        known = {item.name for item in fields(Settings)}
        self.settings = Settings(**{k: v for k, v in scan.record.settings.items() if k in known})
        self.stored = _stored_solutions(scan, self.voxels, positions)

    def explained(self, row: int) -> Explained:
        scan, where, rows = self.scan, tuple(self.positions[row].tolist()), slice(row, row + 1)
        mm = ", ".join(f"{x:.1f}" for x in (scan.header.affine @ (*where, 1))[:3])
        title = f"{scan.record.prefix}, voxel {where} at ({mm}) mm"
        stored = None if self.stored is None else self.stored[rows]
        found = explain(self.voxels[rows], self.acquisition, self.settings, title, stored)
        estimates = found.fibres.estimates
        mapped = [scan.volumes("mcdpc", "weight", desc)[where] for desc in ("median", "iqr")]
        mapped = [values[scan.present[where]] for values in mapped]
        again = estimates.median[:, 0], estimates.iqr[:, 0]
        if len(again[0]) == len(mapped[0]) and np.allclose(again, mapped, 1e-3, 1e-6):
            return found
        note = "This repeat of the fit differs from the maps, as on another release or processor."
        return found._replace(note=note)


def _stored_solutions(scan: SavedFit, voxels: Voxels, positions: np.ndarray) -> Solutions | None:
    """None if the voxels must be inverted again, which gives the same solutions."""
    record, header = scan.record, scan.header
    if scan.has(outputs.SOLUTIONS) and scan.path(outputs.SOLUTIONS).is_file():
        path = scan.path(outputs.SOLUTIONS)
    elif not record.solutions:
        return None
    elif not (path := Path(record.solutions)).exists():
        raise InputError(f"{path}, whose solutions gave these maps, is gone. Put it back.")
    if not mddmri.is_mddmri_folder(path):
        _, first, inverse = np.unique(voxels.ids, return_index=True, return_inverse=True)
        return open_saved(find_saved(path, record)).read(voxels[first])[inverse]
    dimensions = Dimensions("r2" in scan.measures, "r1" in scan.measures)
    chosen = np.zeros(header.shape, bool)
    chosen[tuple(positions.T)] = True
    with tempfile.TemporaryDirectory() as folder:
        mddmri.open_solutions(path, header, dimensions).unpack(chosen, Path(folder))
        indices = np.ravel_multi_index(tuple(positions.T), header.shape)
        return mddmri.read_unpacked(Path(folder), indices)


def typical_voxels(scan: SavedFit, most: int) -> np.ndarray:
    """For no, one, two and more fibres, the voxel nearest to the medians of its kind.

    The commonest kinds are taken, and a kind that is rare is not typical. Voxels with fibres come
    from the thinnest quarter of their kind, which in a brain is white matter.
    """
    kinds = np.where(scan.fitted, np.minimum(scan.volume("mcdpc", "count"), 3), -1)
    sizes = [np.count_nonzero(kinds == kind) for kind in range(4)]
    common = sorted(range(4), key=lambda kind: (kind == 0, -sizes[kind]))
    common = [kind for kind in common if sizes[kind] > 0.002 * sum(sizes)][:most]
    chosen = []
    for kind in sorted(common, key=lambda kind: kind or 4):
        own, thin = kinds == kind, scan.volume("dtd", "fthin")
        if kind:
            own &= thin >= np.percentile(thin[own], 75)
        traits = [scan.volume("dtd", name) for name in ("fthin", "diso", "rmse", "s0")]
        traits.append(scan.volumes("mcdpc", "cone").max(axis=-1))
        table = np.column_stack([trait[own] for trait in traits])
        apart = np.abs(table - np.median(table, axis=0))
        distance = (apart / (apart.mean(axis=0) + 1e-12)).sum(axis=1)
        chosen.append(np.argwhere(own)[np.argmin(distance)])
    return np.array(chosen)
