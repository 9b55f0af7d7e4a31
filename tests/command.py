"""Runs the main command on small datasets, for the tests of the command and of its workflow."""

import json
import multiprocessing
import os
import sys
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_mcdpc.cli.run import main
from bids_mcdpc.derivatives.record import read_records
from bids_mcdpc.io.importing import write_description, write_raw_scan
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.simulate.phantoms import bundles
from bids_mcdpc.simulate.protocols import protocol

AFFINE = np.diag([2.0, 2.0, 2.0, 1.0])
SHAPE = (4, 4, 2)
IN_PROCESS = ["--use-plugin", str(Path(__file__).with_name("linear.yml"))]


@cache
def two_echoes():
    tensors = protocol("short").btensors
    return Acquisition.joined([Acquisition(tensors, te, 6.0) for te in (0.06, 0.12)])


def signals(seed=0, shape=SHAPE):
    return 1000 * bundles(shape).image(two_echoes(), 100, seed)


@dataclass
class Study:
    """A dataset with an output and a work folder beside it.

    Reports take time, so are optional. So is the default plugin, which ``forks`` for each stage.
    """

    root: Path
    reports: bool = False
    forks: bool = False

    @property
    def bids(self):
        return self.root / "bids"

    @property
    def out(self):
        return self.root / "out"

    @property
    def work(self):
        return self.root / "work"

    def add(self, prefix="sub-01", data=None, affine=AFFINE, acquisition=None, **metadata):
        write_description(self.bids, "Test")
        data = signals() if data is None else data
        acquisition = acquisition or two_echoes()
        return write_raw_scan(self.bids, prefix, data, affine, acquisition, metadata)[0]

    def mask(self, values, affine=AFFINE, name="mask.nii.gz"):
        nib.Nifti1Image(np.asarray(values, np.uint8), affine).to_filename(self.root / name)
        return self.root / name

    def arguments(self, *options, bids=None, out=None, preprocessed=True):
        """Later options win, so a test can replace these."""
        usual = ["--n-bootstraps", 8, "--nprocs", 1, "-w", self.work]
        usual += ["--preprocessed"] if preprocessed else []
        usual += [] if self.reports else ["--no-reports"]
        usual += [] if self.forks else IN_PROCESS
        words = [bids or self.bids, out or self.out, "participant", *usual, *options]
        return [str(word) for word in words]

    def run(self, *options, **folders):
        """The exit status of a run in this process."""
        try:
            return main(self.arguments(*options, **folders))
        except SystemExit as stop:
            return stop.code

    def start(self, *options, before=lambda: None, **folders):
        """A run in a process group of its own. As a fork, it has the test's patches."""

        def run():
            self.forks = True
            os.setsid()
            before()
            sys.exit(self.run(*options, **folders))

        process = multiprocessing.get_context("fork").Process(target=run)
        process.start()
        return process

    def path(self, model, param, desc=None, prefix="sub-01"):
        desc = f"_desc-{desc}" if desc else ""
        name = f"{prefix}_model-{model}_param-{param}{desc}_dwimap.nii.gz"
        return self.out / prefix.split("_")[0] / "dwi" / name

    def map(self, *key, **scan):
        return nib.load(self.path(*key, **scan)).get_fdata()

    def sidecar(self, *key):
        return json.loads(self.path(*key).with_suffix("").with_suffix(".json").read_bytes())

    def caveat_codes(self, *key):
        return self.sidecar(*key).get("CaveatCodes", [])

    def maps(self):
        """The bytes of every map, by name."""
        return {path.name: path.read_bytes() for path in self.out.rglob("*_dwimap.nii.gz")}

    def record(self, subject="01"):
        (record,) = read_records(self.out, subject)
        return record


def finish(process, seconds=300):
    """The exit status; a run that hangs is killed and fails the test."""
    process.join(seconds)
    if process.is_alive():
        os.killpg(process.pid, 9)
        raise AssertionError("the run hangs")
    return process.exitcode


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)


def angles(a, b):
    """Between axes (..., 3), in degrees."""
    cosine = np.sum(a * b, axis=-1) / np.linalg.norm(a, axis=-1) / np.linalg.norm(b, axis=-1)
    return np.degrees(np.arccos(np.minimum(np.abs(cosine), 1)))
