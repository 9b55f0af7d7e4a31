"""The grids and streamlines of the crossing phantom, and readers of what is made from it."""

import csv
import shutil
import subprocess
from html.parser import HTMLParser

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

SHAPE = (8, 8, 2)
_TILT = Rotation.from_euler("xyz", (20, -15, 25), degrees=True).as_matrix()
GRIDS = {
    "plain": np.diag([2.0, 2.0, 2.0, 1.0]),
    # Tilted, with unequal voxels, stored with its axes swapped and so left-handed.
    "oblique": nib.affines.from_matvec(_TILT[:, [1, 0, 2]] * (2, 2.5, 3), (-11, 7, 30)),
}

needs_mrtrix = pytest.mark.skipif(not shutil.which("tckgen"), reason="needs MRtrix")


def mrtrix(*words):
    command = [*map(str, words), "-quiet", "-nthreads", "0"]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def status(main, study, *words):
    """The exit status of a command that works on an output folder."""
    try:
        return main([str(study.out), *map(str, words)])
    except SystemExit as stop:
        return stop.code


def directions(affine):
    """The grid's axes in scanner space, as rows."""
    return (affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)).T


def bundle(axis, affine=GRIDS["oblique"]):
    """Straight streamlines through the bundle along an axis of the grid; every other backwards."""
    lines = []
    for number, across in enumerate(np.linspace(1.62, 5.36, 10)):
        line = np.zeros((12, 3))
        line[:, axis], line[:, 1 - axis] = np.linspace(-0.45, 7.45, 12), across
        line[:, 2] = number / 9
        lines.append(nib.affines.apply_affine(affine, line[:: (-1) ** number]))
    return lines


def save(path, lines, **options):
    tractogram = nib.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4))
    nib.streamlines.save(tractogram, str(path), **options)
    return path


def table(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


class Page(HTMLParser):
    """A page's ``text``, and its ``tags`` with their attributes."""

    def __init__(self, html):
        super().__init__()
        self.text, self.tags = "", []
        self.feed(html if isinstance(html, str) else html.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def values(self, tag, attribute):
        return [found.get(attribute) for name, found in self.tags if name == tag]
