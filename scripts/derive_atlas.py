"""Derives the packaged atlas from the HCP1065 sources: ``python -m scripts.derive_atlas SOURCES``.

SOURCES is the folder ICBM152_adult of frankyeh/data-atlas. The README beside the result has the
credit and the terms.
"""

import gzip
import io
import json
import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.io import loadmat

from bids_mcdpc.io.atlas import PACKAGED
from bids_mcdpc.io.tractograms import tck_bytes
from bids_mcdpc.tracts.streamlines import Streamlines, evenly

TARGET = PACKAGED / "HCP1065"
LIKE_FA = 0.65
"""The power of QA that spans the range of FA, and has its contrast."""
CORE, FIXEL = 0.17, 0.08
"""The QA along a streamline at which its ends are cut, and that of the weakest template fixel."""
STEP, ROUNDING, MOST, SHORTEST = 3.0, 1 / 8, 120, 20.0  # mm, mm, streamlines, mm
UNMEASURABLE = re.compile(
    # Thinner than a voxel, or among nuclei where the template's own fibres do not follow them.
    "CranialNerve|AnteriorCommissure|Alveus|Fornix|Ansa|Fasciculus(Lenticularis|Subthalamicus)|"
    "Acoustic|MedialForebrain|Reticular|Dentatorubro|InferiorCerebellar|_Cerebellum[LR]|Vermis|"
    "_Parahippocampal$"
)


def _matlab(path: Path) -> dict[str, np.ndarray]:
    return loadmat(io.BytesIO(gzip.decompress(path.read_bytes())))


def read_template(sources: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The peaks (x, y, z, 3, 3), as long as their QA and in RAS; the isotropic map; the affine."""
    stored = _matlab(sources / "ICBM152_adult.fib.gz")
    shape, affine = stored["dimension"][0], stored["trans"].T.astype(float)

    def volume(name: str) -> np.ndarray:
        return stored[name].ravel("F").reshape(shape, order="F")

    axes = stored["odf_vertices"].T * np.sign(affine.diagonal()[:3])
    peaks = [axes[volume(f"index{k}").astype(int)] * volume(f"fa{k}")[..., None] for k in range(3)]
    return np.stack(peaks, axis=3), volume("iso"), affine


def read_streamlines(sources: Path) -> Iterator[tuple[str, np.ndarray]]:
    """Each one's bundle, and its points in RAS mm."""
    stored = _matlab(sources / "ICBM152_adult.tt.gz")
    names = (sources / "ICBM152_adult.tt.gz.txt").read_text().split()
    content, at = stored["track"].tobytes(), 0
    for cluster in stored["cluster"].ravel():
        count = int(np.frombuffer(content, "<u4", 1, at)[0])
        first = np.frombuffer(content, "<i4", 3, at + 4)
        steps = np.frombuffer(content, "i1", count - 3, at + 16).reshape(-1, 3)
        at += 13 + count
        voxels = np.cumsum(np.vstack([first, steps]), axis=0) / 32
        yield names[cluster], apply_affine(stored["trans_to_mni"].reshape(4, 4), voxels)


def core_of(line: np.ndarray, peaks: np.ndarray, affine: np.ndarray) -> np.ndarray | None:
    """Without its ends in and near the cortex, where brains differ most. None if it strays."""
    line = evenly(line, 1.0)
    tangents = np.gradient(line, axis=0)
    own = peaks[tuple(np.rint(apply_affine(np.linalg.inv(affine), line)).astype(int).T)]
    sizes, along = np.linalg.norm(own, axis=2), np.abs(np.einsum("nki,ni->nk", own, tangents))
    qa = np.where(along > np.cos(np.radians(30)) * sizes, sizes, 0).max(axis=1)
    strong = np.flatnonzero(ndimage.uniform_filter1d(qa, 5) > CORE)
    if len(strong) < SHORTEST or np.mean(qa[strong[0] : strong[-1]] > FIXEL) < 0.7:
        return None
    return np.rint(evenly(line[strong[0] : strong[-1] + 1], STEP) / ROUNDING) * ROUNDING


def _save(name: str, values: np.ndarray, affine: np.ndarray, dtype: type, step: float) -> None:
    image = nib.Nifti1Image(np.rint(values / step).astype(dtype), affine)
    image.header.set_slope_inter(step, 0)
    image.header.set_xyzt_units("mm")
    image.set_sform(affine, "mni")
    image.set_qform(affine, "mni")
    (TARGET / name).write_bytes(gzip.compress(image.to_bytes(), mtime=0))


def main(sources: Path) -> None:
    peaks, iso, affine = read_template(sources)
    sizes = np.linalg.norm(peaks, axis=-1)
    brain = ndimage.binary_fill_holes(ndimage.binary_opening(iso > 0.45))
    (TARGET / "bundles").mkdir(parents=True, exist_ok=True)
    _save(
        "template.nii.gz",
        np.maximum(sizes[..., 0], 0.01) ** LIKE_FA * brain,
        affine,
        np.uint8,
        1 / 255,
    )
    kept = peaks * (brain[..., None] & (sizes > FIXEL))[..., None]
    _save("peaks.nii.gz", kept.reshape(*brain.shape, 9), affine, np.int16, 1 / 512)
    deep = ndimage.binary_erosion(brain, iterations=12)
    dark = iso / np.maximum(ndimage.median_filter(iso, 11), 0.1) < 0.9
    labels = ndimage.label(deep & dark & (sizes[..., 0] < 0.12))[0]
    large = np.flatnonzero(np.bincount(labels.ravel()) > 200)[1:]
    _save("ventricles.nii.gz", np.isin(labels, large), affine, np.uint8, 1)

    bundles = defaultdict(list)
    for name, line in read_streamlines(sources):
        if not UNMEASURABLE.search(name) and (core := core_of(line, peaks, affine)) is not None:
            bundles[re.sub(r"^[^_]+_(CorpusCallosum_(?=Forceps))?", "", name)].append(core)
    for old in (TARGET / "bundles").iterdir():
        old.unlink()
    for name, lines in bundles.items():
        chosen = np.unique(np.linspace(0, len(lines) - 1, MOST).round().astype(int))
        content = tck_bytes(Streamlines.of([lines[index] for index in chosen]))
        (TARGET / "bundles" / f"{name}.tck.gz").write_bytes(gzip.compress(content, mtime=0))
    description = {"Name": "HCP1065", "Space": "MNI152NLin2009aAsym"}
    (TARGET / "atlas.json").write_text(json.dumps(description, indent=2) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
