"""A protocol without its images, from wherever a user has it written down."""

from pathlib import Path

import numpy as np

from bids_mcdpc.io.bids.dataset import find_scans, list_subjects
from bids_mcdpc.io.files.errors import InputError
from bids_mcdpc.io.files.text import read_json, read_table
from bids_mcdpc.io.foreign.protocol_columns import AXIAL, COLUMNS, TENSOR, TIMES, read_columns
from bids_mcdpc.io.foreign.xps import read_xps
from bids_mcdpc.io.metadata.caveats import frequency_caveats
from bids_mcdpc.io.metadata.encoding import read_acquisition
from bids_mcdpc.io.metadata.sidecars import Sidecar
from bids_mcdpc.method.encoding.acquisition import Acquisition
from bids_mcdpc.simulate.protocols import PROTOCOLS, protocol


def read_protocol(source: str, warnings: list[str]) -> Acquisition:
    """A built-in name, a BIDS dataset, an xps.mat, a .bval with its siblings, or a table."""
    path = Path(source)
    if source in PROTOCOLS:
        return protocol(source)
    if not path.exists():
        raise InputError(f"{path} does not exist. Give a file, or one of {', '.join(PROTOCOLS)}.")
    if path.is_dir():
        return _from_dataset(path, warnings)
    if path.suffix.lower() == ".mat":
        acquisition, fields = read_xps(path)
        warnings += [caveat.text for caveat in frequency_caveats(acquisition, fields)]
        return acquisition
    if path.suffix in (".bval", ".bvec"):
        return _from_gradient_files(path.with_suffix(".bval"), warnings)
    return _from_table(path)


def _from_dataset(folder: Path, warnings: list[str]) -> Acquisition:
    """The first scan of the first subject that has one."""
    errors: list[str] = []
    for subject in list_subjects(folder):
        try:
            found = find_scans(folder, participants=[subject], fieldmaps=False, validate=False)
        except InputError as error:
            errors = errors or error.messages
            continue
        if found.scans:
            warnings.append(f"The protocol is that of {found.scans[0].prefix} in {folder}.")
            return found.scans[0].acquisition
        errors = errors or found.errors.get(subject, [])
    raise InputError(errors or f"{folder} has no dwi. Give the top folder of a BIDS dataset.")


def _from_gradient_files(bval: Path, warnings: list[str]) -> Acquisition:
    sidecar = Sidecar(bval.with_suffix(".json"))
    if sidecar.path.exists():
        sidecar.update(read_json(sidecar.path), sidecar.path)
    count = read_table(bval).size
    return read_acquisition(bval, count, bval, bval.with_suffix(".bvec"), sidecar, warnings)


def _from_table(path: Path) -> Acquisition:
    columns = read_columns(path)
    times = [columns.get(name) for name in TIMES]
    if times[2] is not None:
        times[2] = np.where(times[2] > 0, times[2], np.nan)
    try:
        if columns.keys() >= set(TENSOR):
            tensors = np.column_stack([columns[name] for name in TENSOR]).reshape(-1, 3, 3)
            if np.abs(tensors).max() < 20:
                raise ValueError("Its b-tensors are below 20; give them in s/mm²")
            return Acquisition(tensors / 1000, *times)
        if columns.keys() >= set(AXIAL):
            vectors = np.column_stack([columns[name] for name in "xyz"])
            shapes = columns.get("bdelta", 1.0)
            return Acquisition.from_gradients(columns["bval"], vectors, shapes, *times)
    except ValueError as error:
        raise InputError(f"{path}: {error}.") from error
    wanted = TENSOR if columns.keys() & set(TENSOR) else AXIAL
    lacking = ", ".join(dict.fromkeys(name for name in wanted if name not in columns))
    raise InputError(f"{path} lacks columns: {lacking}. Its first line must name {COLUMNS}.")
