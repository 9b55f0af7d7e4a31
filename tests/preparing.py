"""Takes a raw dataset through the stages of preprocessing, without the fit."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np

from bids_mcdpc import Acquisition, Finding, Settings
from bids_mcdpc.core.findings import distinct
from bids_mcdpc.io.bids.dataset import find_scans
from bids_mcdpc.method.dwi import Dwi
from bids_mcdpc.pipeline.driver import run
from bids_mcdpc.pipeline.plan import plan_scan
from bids_mcdpc.pipeline.store import FolderStore
from bids_mcdpc.simulate.protocols import spread_axes

SIX = Acquisition.from_gradients([0] + [700] * 6, [[0, 0, 0], *spread_axes(6)], te=0.08, tr=4)
READOUT = 0.025


class Corrected(NamedTuple):
    """The product of the last of those stages, with what all of them found."""

    dwi: Dwi
    figures: dict[str, np.ndarray]
    outputs: list[Path]
    findings: list[Finding]


def planned(bids, *ignore):
    """The job of a dataset's one scan."""
    (scan,) = find_scans(bids).scans
    return plan_scan(scan, Settings(), ignore=ignore)


def prepare(bids, folder, *ignore):
    job = run(replace(planned(bids, *ignore), store=FolderStore(folder)), ["resample"])
    prepared, findings = job.store.get("resample")
    return Corrected(*prepared, distinct(findings))


def output(prepared, ending):
    (path,) = (path for path in prepared.outputs if path.name.endswith(ending))
    return np.genfromtxt(path, names=True) if ending == ".tsv" else nib.load(path).get_fdata()


def encoding(direction, **more):
    return {"PhaseEncodingDirection": direction, "TotalReadoutTime": READOUT, **more}
