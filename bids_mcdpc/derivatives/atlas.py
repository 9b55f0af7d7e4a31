"""What an atlas leaves beside a scan's maps: transforms, a verdict, and the template's fixels.

Its folder of bundles is written and read like the user's own.
"""

import json
from collections.abc import Iterator, Mapping
from glob import escape
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcdpc._commit import commit
from bids_mcdpc._version import __version__
from bids_mcdpc.core.findings import InputError
from bids_mcdpc.core.quantities import QUANTITIES
from bids_mcdpc.derivatives import outputs
from bids_mcdpc.derivatives.maps import caveat_fields, write_fixel_index, write_fixel_list
from bids_mcdpc.derivatives.record import generated_by
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.derivatives.tables import column_caveats
from bids_mcdpc.io.atomic import write_json
from bids_mcdpc.io.images import write_nifti
from bids_mcdpc.io.text import column
from bids_mcdpc.tracts.atlas import Atlas
from bids_mcdpc.tracts.registration import Image, Warp, unit

FORMAT_VERSION = 1
REGISTRATION = "registration"


def own_space(scan: SavedFit) -> str:
    """The scan's label in the names of transforms."""
    return "".join(filter(str.isalnum, scan.record.space or "")) or "dwi"


def transform_ending(source: str, target: str, extension: str = ".nii.gz") -> str:
    return f"from-{source}_to-{target}_mode-image_xfm{extension}"


def atlas_endings(scan: SavedFit, name: str, space: str) -> Iterator[str]:
    """Of all files and folders that an atlas may leave."""
    yield from (outputs.bundles_ending(name), f"space-{space}_{outputs.FIXELS}")
    yield from (f"atlas-{name}_{REGISTRATION}{extension}" for extension in (".json", ".png"))
    for way in ((own_space(scan), space), (space, own_space(scan))):
        yield from (transform_ending(*way, extension) for extension in (".nii.gz", ".json"))


def write_transforms(stem: str, scan: SavedFit, atlas: Atlas, warp: Warp) -> None:
    """As MRtrix's deformation fields: each voxel of the target holds its place in the source."""
    ours = Image(scan.fitted, scan.affine)
    for source, target, grid, way in (
        (own_space(scan), atlas.space, atlas.template, warp.to_scan),
        (atlas.space, own_space(scan), ours, warp.to_template),
    ):
        places = way(grid.centres())
        path = Path(f"{stem}_{transform_ending(source, target)}")
        write_nifti(path, np.moveaxis(places, 3, 0), places.shape, grid.affine)
        about = {
            "Description": f"Each voxel of {target} holds its place in {source}, as x, y and z in "
            f"RAS mm. With mrtransform -warp it takes images from {source} to {target}, and with "
            "tcktransform it takes streamlines the other way.",
            "GeneratedBy": [generated_by(__version__, commit())],
        }
        write_json(Path(f"{stem}_{transform_ending(source, target, '.json')}"), about)


def write_template_fixels(
    stem: str, scan: SavedFit, atlas: Atlas, values: Mapping[str, np.ndarray], fibres: np.ndarray
) -> None:
    """``fibres`` has the scan's fibre for each of the template's fixels, or -1."""
    (folder := Path(f"{stem}_space-{atlas.space}_{outputs.FIXELS}")).mkdir()
    present = atlas.peaks.any(axis=-1)
    write_fixel_index(
        folder, present.sum(axis=-1), unit(atlas.peaks[present]), atlas.template.affine
    )
    caveats, described = column_caveats(scan, (f"{name}_mean" for name in values)), {}
    for name, own in values.items():
        write_fixel_list(folder / f"{name}.nii", np.append(own, np.nan)[fibres])
        text = f"The fibre's {QUANTITIES[name].text}; NaN where the scan has no such fibre"
        described[f"{name}.nii"] = column(text, QUANTITIES[name].units) | caveat_fields(
            caveats[f"{name}_mean"]
        )
    write_json(folder / "contents.json", described)


def write_registration(stem: str, verdict: Mapping[str, Any]) -> None:
    path = Path(f"{stem}_atlas-{verdict['atlas']}_{REGISTRATION}.json")
    write_json(path, {"version": FORMAT_VERSION, **verdict})


def registrations(scan: SavedFit) -> list[dict[str, Any]]:
    """The verdict on each atlas that was registered to the scan, with its ``picture`` or None."""
    found, pattern = [], f"{escape(scan.record.prefix)}_atlas-*_{REGISTRATION}.json"
    for path in sorted(scan.path(outputs.RECORD).parent.glob(pattern)):
        try:
            stored = json.loads(path.read_bytes())
            if stored["version"] != FORMAT_VERSION:
                raise InputError(f"{path} was written by a newer release. Update bids-mcdpc.")
            verdict = {
                key: stored[key] for key in ("atlas", "space", "accepted", "reason", "angle")
            }
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path} is damaged. Run bids-mcdpc-bundles --atlas again.") from None
        picture = path.with_suffix(".png")
        found.append(stored | verdict | {"picture": picture if picture.is_file() else None})
    return found


def read_registration(scan: SavedFit) -> dict[str, Any]:
    """The first that was accepted, or else the first; empty if no atlas was tried."""
    return max(registrations(scan), key=lambda own: bool(own["accepted"]), default={})
