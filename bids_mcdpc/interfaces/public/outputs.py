"""The outputs of the public interfaces, and the folder that holds their files."""

from collections.abc import Callable, Iterable
from itertools import count
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, Str, TraitedSpec, traits

from bids_mcdpc.derivatives import outputs
from bids_mcdpc.method.voxels import MapKey


class ScanOutputs(TraitedSpec):
    mask_file = File(exists=True, desc="the voxels to fit, as given or computed")
    warnings = traits.List(Str, desc="doubts about the input, and limits of the protocol")


def map_field(key: MapKey) -> str:
    return "_".join(filter(None, key))


def map_traits(wanted: Callable[[MapKey], bool]) -> dict[str, Any]:
    """An output for each such map in the table, and the lists of those that a run writes."""
    named = {
        map_field(key): File(exists=True, desc=outputs.description(key))
        for key in outputs.ROWS
        if wanted(key)
    }
    return named | {
        "maps": traits.List(File(exists=True), desc="every map, as NIfTI"),
        "sidecars": traits.List(File(exists=True), desc="the JSON sidecar of each"),
    }


def map_results(files: Iterable[str | Path], prefix: str) -> dict[str, Any]:
    """The values of ``map_traits``, for the maps among some files."""
    paths = {Path(file).name: str(file) for file in files}
    names = {key: f"{outputs.map_stem(prefix, key)}.nii.gz" for key in outputs.ROWS}
    named = {map_field(key): paths[name] for key, name in names.items() if name in paths}
    sidecars = [path.removesuffix(".nii.gz") + ".json" for path in named.values()]
    return named | {"maps": list(named.values()), "sidecars": sidecars}


def new_folder(cwd: Path, name: str) -> Path:
    """A folder for a run's files, which never holds those of another.

    Nipype deletes the files of a node that no connected output names, and with them an image's
    gradients, noise maps and sidecar. It spares the node's ``_nipype``, so the files lie there.
    They are named through a link, as DataSink would take that name for a parameter's folder.
    """
    in_node = (cwd / "_node.pklz").exists()
    for number in count(1):
        folder = cwd / (name if number == 1 else f"{name}_{number}")
        real = cwd / "_nipype" / folder.name if in_node else folder
        try:
            real.mkdir(parents=True)
        except FileExistsError:
            continue
        break
    try:
        if in_node:
            folder.symlink_to(real.relative_to(cwd))
    except OSError:
        return real
    return folder
