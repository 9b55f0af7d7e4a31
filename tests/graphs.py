"""For the tests of the public interfaces and workflow: plain files in, and maps to compare."""

import json
from pathlib import Path

import numpy as np

from bids_mcdpc.io.bids.encoding import gradient_files
from bids_mcdpc.io.images import write_nifti
from tests.command import AFFINE, SHAPE, signals, two_echoes


def write_series(folder, stem, data, acquisition, **metadata):
    folder.mkdir(parents=True, exist_ok=True)
    write_nifti(folder / f"{stem}.nii.gz", np.moveaxis(data, 3, 0), data.shape, AFFINE)
    bval, bvec, fields = gradient_files(acquisition, AFFINE)
    for end, text in {"bval": bval, "bvec": bvec, "json": json.dumps(fields | metadata)}.items():
        (folder / f"{stem}.{end}").write_text(text)
    return folder / f"{stem}.nii.gz"


def write_echoes(folder, stems=("scan_te.a", "scan_te.b")):
    """The usual dataset as a series for each echo time, under names that are not BIDS."""
    parts = np.split(np.arange(len(two_echoes())), 2)
    return [
        write_series(folder, stem, signals()[..., part], two_echoes().select(part))
        for stem, part in zip(stems, parts, strict=True)
    ]


def write_mask(path, where=(1, 1)):
    mask = np.zeros(SHAPE, np.uint8)
    mask[where] = 1
    write_nifti(path, [mask], SHAPE, AFFINE, "u1")
    return path


def by_entities(paths):
    """The bytes of the fit's maps, by the part of their names from model- on."""
    found = {Path(path).name.partition("_model-")[2]: Path(path).read_bytes() for path in paths}
    return {name: content for name, content in found.items() if not name.startswith("mppca")}


def command_maps(study):
    maps = by_entities(study.out.rglob("*_dwimap.nii.gz"))
    assert maps
    return maps


def run(workflow, folder, plugin="Linear", **plugin_args):
    """The outputs of each node, by its name."""
    workflow.base_dir = str(folder)
    workflow.config["execution"] |= {"crashdump_dir": str(folder), "poll_sleep_duration": 0.05}
    return {node.name: node.result.outputs for node in workflow.run(plugin, plugin_args)}
