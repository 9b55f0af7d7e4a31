"""MATLAB files as MATLAB writes them."""

import h5py
import numpy as np
from scipy.io import savemat


def write_mat(path, name, fields, version="5"):
    path.parent.mkdir(parents=True, exist_ok=True)
    if version == "5":
        savemat(path, {name: fields}, oned_as="column")
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        _add_struct(file, name, fields)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def _add_struct(parent, name, fields):
    group = parent.create_group(name)
    group.attrs["MATLAB_class"] = np.bytes_("struct")
    for key, value in fields.items():
        if isinstance(value, dict):
            _add_struct(group, key, value)
        else:
            group[key] = np.atleast_2d(np.asarray(value, float).T)
            group[key].attrs["MATLAB_class"] = np.bytes_("double")


def bt(tensors):
    """Tensors in ms/µm² as md-dmri's rows."""
    return 1e9 * tensors.reshape(-1, 9)[:, [0, 4, 8, 1, 2, 5]] * np.sqrt([1, 1, 1, 2, 2, 2])
