"""Small BIDS datasets, written by hand so that the readers are not judged by our own writers."""

import json

import nibabel as nib
import numpy as np

from bids_mcdpc.io.bids.dataset import find_scans

LAS = np.diag([-2.0, 2.0, 2.0, 1.0])
SHAPE = (4, 3, 2)
B = np.array([0.0, 1000, 1000, 1000, 2000, 2000, 2000, 2000])
VECTORS = np.random.default_rng(1).normal(size=(8, 3))
VECTORS *= (B > 0)[:, None] / np.linalg.norm(VECTORS, axis=1, keepdims=True)


def write_image(path, data, affine=LAS):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(np.asarray(data, np.float32), affine).to_filename(path)
    return path


def write_series(
    root, stem="sub-01_dwi", b=B, vectors=VECTORS, affine=LAS, data=None, ext=".nii.gz", **fields
):
    """Returns the path without its extension. A field of None is left out."""
    levels = [part for part in stem.split("_") if part.startswith(("sub-", "ses-"))]
    base = root.joinpath(*levels, "fmap" if stem.endswith("epi") else "dwi", stem)
    if data is None:
        data = np.random.default_rng(list(stem.encode())).uniform(1, 2, (*SHAPE, len(b)))
    write_image(base.with_suffix(ext), data, affine)
    np.savetxt(base.with_suffix(".bval"), [b], "%.10g")
    np.savetxt(base.with_suffix(".bvec"), np.transpose(vectors), "%.10f")
    fields = {"EchoTime": 0.08, "RepetitionTime": 4.0} | fields
    write_json(base.with_suffix(".json"), {k: v for k, v in fields.items() if v is not None})
    if not (root / "dataset_description.json").exists():
        write_json(root / "dataset_description.json", {"Name": "test", "BIDSVersion": "1.10.0"})
    return base


def write_json(path, content):
    path.write_text(json.dumps(content, default=lambda array: array.tolist()))
    return path


def tensors(b=B, vectors=VECTORS, bdelta=1.0, frame=LAS[:3, :3] / 2):
    """In scanner space and ms/µm², by default for an image that is stored LAS."""
    u = np.asarray(vectors) @ frame.T
    shape = np.broadcast_to(bdelta, len(b))[:, None, None]
    unit = (1 - shape) / 3 * np.eye(3) + shape * u[:, :, None] * u[:, None, :]
    return np.asarray(b)[:, None, None] / 1000 * unit


def six(full):
    """Tensors in ms/µm² as a BTensor field."""
    return 1000 * full.reshape(-1, 9)[:, [0, 1, 2, 4, 5, 8]]


def only_scan(root, **options):
    found = find_scans(root, **options)
    assert not found.errors
    (scan,) = found.scans
    return scan


def refusal(root, **options):
    """All errors of a dataset in which no scan is usable, as one text."""
    found = find_scans(root, **options)
    assert not found.scans
    return "\n".join(message for messages in found.errors.values() for message in messages)


def restored(data, affine, order, flips):
    """The same image with its axes in another order and direction."""
    image = nib.Nifti1Image(data, affine).as_reoriented(np.column_stack([order, flips]))
    return np.asarray(image.dataobj), image.affine
