"""An atlas's folder: a template, its fixels and its bundles. Ours and a user's have one layout."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.io.bids.companions import Owner, read_companion_image
from bids_mcdpc.io.images import EXTENSIONS as IMAGE_EXTENSIONS
from bids_mcdpc.io.images import require_grid, to_grid
from bids_mcdpc.io.text import read_json
from bids_mcdpc.io.tractograms import EXTENSIONS, open_tractogram, tractogram_stem
from bids_mcdpc.tracts.atlas import Atlas, peaks_of
from bids_mcdpc.tracts.registration import Image, sample
from bids_mcdpc.tracts.streamlines import Streamlines

PACKAGED = Path(__file__).parents[1] / "atlases"
HUMAN = "HCP1065"
MOST_BUNDLES = 500
_MOST_STREAMLINES = 1000  # of a bundle; more are thinned evenly
_LAYOUT = (
    "An atlas is a folder with template.nii.gz, an FA image without the skull, and a .tck, .trk or "
    ".trx file for each bundle in its space."
)


def atlas_folder(choice: str | Path) -> Path:
    """That of a value of ``--atlas`` other than none."""
    return PACKAGED / HUMAN if choice in ("auto", HUMAN) else Path(choice)


def atlas_labels(folder: Path) -> tuple[str, str]:
    """Its name and its space, as labels for file names: from atlas.json, or the folder's name."""
    path = folder / "atlas.json"
    stated = read_json(path) if path.is_file() else {}
    name = re.sub("[^0-9A-Za-z]", "", str(stated.get("Name") or folder.absolute().name))[:40]
    space = re.sub("[^0-9A-Za-z]", "", str(stated.get("Space") or name))[:40]
    if not name or not space or (name == HUMAN and not folder.samefile(PACKAGED / HUMAN)):
        raise InputError(
            f'{folder} needs a name of its own in letters and digits. Give it as "Name" in {path}.'
        )
    return name, space


def read_template(folder: Path) -> Image:
    path = _image(folder, "template")
    if path is None:
        raise InputError(f"{folder} has no template.nii.gz. {_LAYOUT}")
    values, affine, _ = read_companion_image(path, Owner(""), volumes=1)
    template = Image(np.maximum(np.nan_to_num(values, posinf=0, neginf=0), 0), affine)
    if not 0 < np.mean(template.values > 0) < 1 or min(values.shape) < 8:
        raise InputError(f"{path} must show a whole brain, and be 0 outside it. {_LAYOUT}")
    return template


def read_atlas(folder: Path, scratch: Path | None = None) -> Atlas:
    """Raises InputError if a part is missing, or the parts do not lie on each other."""
    (name, space), template = atlas_labels(folder), read_template(folder)
    (values, affine), bundles = template, dict(_bundles(folder, template, scratch))
    if not bundles:
        raise InputError(f"{folder} has no bundles. {_LAYOUT}")
    if (path := _image(folder, "peaks")) is None:
        return Atlas(name, space, template, peaks_of(bundles.values(), template), bundles)
    peaks, own, _ = read_companion_image(path, Owner("", space=space))
    require_grid(path, peaks.shape[:3], own, values.shape, affine, "the template")
    if peaks.ndim < 4 or peaks.shape[3] % 3:
        raise InputError(f"{path} must have three volumes for each peak, as sh2peaks writes them.")
    peaks = np.nan_to_num(to_grid(peaks, own, affine)).reshape(*values.shape, -1, 3)
    return Atlas(name, space, template, peaks, bundles)


def _image(folder: Path, stem: str) -> Path | None:
    return next((p for end in IMAGE_EXTENSIONS if (p := folder / f"{stem}{end}").exists()), None)


def _bundles(
    folder: Path, template: Image, scratch: Path | None
) -> Iterator[tuple[str, Streamlines]]:
    listed = sorted(path for own in (folder, folder / "bundles") for path in own.glob("[!.]*"))
    files = [path for path in listed if path.name.lower().endswith(EXTENSIONS)]
    if len(files) > MOST_BUNDLES:
        raise InputError(f"{folder} has {len(files)} bundles. Give up to {MOST_BUNDLES}.")
    named: dict[str, Path] = {}
    for path in files:
        name = re.sub(r"[^\w-]+", "_", tractogram_stem(path)).strip("_-")[:80] or "bundle"
        if (twin := named.setdefault(name.lower(), path)) != path:
            raise InputError(f"{twin} and {path.name} both give the name {name}. Rename one.")
        with open_tractogram(path, Owner(""), scratch) as file:
            members = np.flatnonzero(file.counts > 1)
            lines = file.select(members[:: -(-max(len(members), 1) // _MOST_STREAMLINES)])
        if not lines.lengths().any() or np.mean(sample(template, lines.points) > 0) < 0.5:
            raise InputError(f"{path} is empty, or lies mostly outside the template. {_LAYOUT}")
        yield name, Streamlines.of([line for line in lines if np.ptp(line, axis=0).any()])
