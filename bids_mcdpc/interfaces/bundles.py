"""The public interface from a scan's maps to its named bundles."""

import logging
import os
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    Directory,
    File,
    InputMultiObject,
    SimpleInterface,
    Str,
    TraitedSpec,
    traits,
)

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.derivatives import outputs
from bids_mcdpc.derivatives.atlas import REGISTRATION, own_space, transform_ending
from bids_mcdpc.derivatives.record import Record
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.interfaces.stages import InputFile, new_folder
from bids_mcdpc.io.atlas import atlas_folder, atlas_labels
from bids_mcdpc.io.bids.dataset import read_scan
from bids_mcdpc.io.bids.scan import iter_joined
from bids_mcdpc.io.images import require_grid
from bids_mcdpc.measuring.atlas import MAX_ANGLE, NODES, AtlasRequest, measure_atlas

LOG = logging.getLogger("nipype.interface")
_NEEDED = (MapKey("dtd", "s0", "median"), MapKey("mcdpc", "direction"))


class _Inputs(BaseInterfaceInputSpec):
    dwi_files = InputMultiObject(InputFile(), mandatory=True, desc="the corrected series")
    maps = traits.List(InputFile(), mandatory=True, desc="those of OdfPeaks and ClusterFibres")
    atlas = Str(
        "auto", usedefault=True, desc="auto, HCP1065, or the whole path of an atlas's folder"
    )
    nodes = traits.Range(2, 1000, NODES, usedefault=True, desc="sections of a profile")
    max_angle = traits.Range(
        0.0, 90.0, MAX_ANGLE, exclude_low=True, usedefault=True, desc="in degrees"
    )


class _Outputs(TraitedSpec):
    accepted = traits.Bool(desc="whether the atlas fits the scan")
    bundles_dir = Directory(exists=True, desc="the tables, and each bundle's streamlines")
    bundles_file = File(exists=True, desc="a row for each bundle")
    profiles_file = File(exists=True, desc="a row for each bundle and node")
    fixels_dir = Directory(exists=True, desc="the values on the template's fixels")
    to_template = File(exists=True, desc="the deformation field that takes images to the template")
    from_template = File(exists=True, desc="the one that takes them to the scan")
    overlay_file = File(exists=True, desc="a picture of the registration")
    warnings = traits.List(Str, desc="why there are no bundles, or doubts about some")
    codes = traits.List(Str, desc="the code of each of the warnings")


class NamedBundles(SimpleInterface):
    """Registers an atlas to a fitted scan, and measures its bundles.

    Parameters
    ----------
    dwi_files : list of paths
        The corrected series, as the stages of the fit took them.
    maps : list of paths
        The ``maps`` of ``OdfPeaks`` and ``ClusterFibres``, or of the workflow. The files beside
        them are read too.
    atlas : str
        As the command's ``--atlas``, but not ``none``.
    nodes, max_angle
        As for ``bids-mcdpc-bundles``.

    Returns
    -------
    accepted : bool
        Whether the atlas fits. If not, ``warnings`` says why, and the files below are undefined.
    bundles_dir, bundles_file, profiles_file : path
        The folder of the bundles, and its two tables.
    fixels_dir : path
        The values on the template's fixels.
    to_template, from_template, overlay_file : path
        The transforms for ``mrtransform -warp``, and a picture of the registration.

    Examples
    --------
    >>> from bids_mcdpc.interfaces import NamedBundles
    >>> NamedBundles(dwi_files=fitted.dwi_file, maps=fitted.maps).run()  # doctest: +SKIP
    """

    input_spec = _Inputs
    output_spec = _Outputs

    def _run_interface(self, runtime: Any) -> Any:
        given, cwd = self.inputs, Path(runtime.cwd).absolute()
        dwi = read_scan(list(map(Path, given.dwi_files)), preprocessed=True)
        name, space = atlas_labels(atlas_folder(given.atlas))
        with TemporaryDirectory(prefix="scratch-", dir=cwd) as scratch:
            scan = _gathered(
                list(map(Path, given.maps)), Path(scratch), dwi.space, dwi.b0_direction
            )
            require_grid(
                dwi.series[0].path,
                dwi.shape,
                dwi.affine,
                scan.fitted.shape,
                scan.affine,
                "the maps",
            )
            scan.acquisition, folder = dwi.acquisition, new_folder(cwd, "mcdpc_bundles")
            request = AtlasRequest(given.atlas, given.nodes, given.max_angle)
            accepted, findings = measure_atlas(scan, request, folder, iter_joined(dwi))
        endings = {
            "bundles_dir": (tables := outputs.bundles_ending(name)),
            "bundles_file": f"{tables}/bundles.tsv",
            "profiles_file": f"{tables}/profiles.tsv",
            "fixels_dir": f"space-{space}_{outputs.FIXELS}",
            "to_template": transform_ending(own_space(scan), space),
            "from_template": transform_ending(space, own_space(scan)),
            "overlay_file": f"atlas-{name}_{REGISTRATION}.png",
        }
        paths = {field: folder / f"{scan.record.prefix}_{end}" for field, end in endings.items()}
        found: dict[str, Any] = {field: str(path) for field, path in paths.items() if path.exists()}
        for finding in findings:
            LOG.warning("%s: %s [%s]", scan.record.prefix, finding, finding.code)
        told = {"warnings": list(map(str, findings)), "codes": [own.code for own in findings]}
        self._results = found | told | {"accepted": accepted}
        return runtime


def _gathered(maps: list[Path], folder: Path, space: str | None, main_field: Any) -> SavedFit:
    """The maps of several stages, linked into one folder as if the command had written them."""
    endings = [f"{outputs.map_stem('', key)}.nii.gz" for key in _NEEDED]
    prefixes = [{p.name.removesuffix(end) for p in maps if p.name.endswith(end)} for end in endings]
    if not prefixes[0] or len(shared := set.intersection(*prefixes)) == 0:
        raise InputError("maps must hold those of both OdfPeaks and ClusterFibres, for one scan.")
    prefix = min(shared, key=len)  # the others are the same maps under the name of their space
    if len(folders := {path.parent for path in maps}) > 2:
        raise InputError(f"maps lie in {len(folders)} folders. Give those of one scan.")
    files = {
        p.name: p
        for own in folders
        for p in own.glob("*_model-*")
        if p.name.startswith(f"{prefix}_model-")
    }
    for name, path in files.items():
        os.symlink(path, folder / name)
    field = None if main_field is None else main_field.tolist()
    record = Record(
        subject="",
        prefix=prefix,
        folder="",
        files=list(files),
        space=space,
        main_field=field,
        coded=False,
    )
    return SavedFit(folder, record)
