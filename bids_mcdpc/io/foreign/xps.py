"""md-dmri's description of a protocol, xps.mat, which is in SI units."""

from pathlib import Path
from typing import Any

import numpy as np

from bids_mcdpc.io.files.errors import InputError
from bids_mcdpc.io.files.images import check_size
from bids_mcdpc.io.files.matlab import read_struct
from bids_mcdpc.io.metadata.encoding import tensors_along
from bids_mcdpc.io.metadata.sidecars import Sidecar
from bids_mcdpc.io.metadata.spelling import FREQUENCY, SATURATION
from bids_mcdpc.io.metadata.timing import read_seconds
from bids_mcdpc.io.metadata.volume_order import SOURCE_SERIES
from bids_mcdpc.method.encoding.acquisition import Acquisition

_ROWS, _COLUMNS = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]
_FACTORS = np.sqrt([1, 1, 1, 2, 2, 2])
_SMALLEST_SI_B = 2e5  # s/m²; a protocol that stays below this is in other units
_SPECTRA = {
    "rmsomega": "one number",
    "mt": "six terms",
    "gwf_spectral_M1": "six terms",
    "btomega": "six spectra, and their step as xps.domega,",
}


def read_xps(path: Path) -> tuple[Acquisition, dict[str, Any]]:
    """The acquisition, in its image's .bvec frame; and sidecar fields for the rest of the sequence.

    md-dmri's tr is the time between excitations, as ours is. Its ts is the time from saturation
    to excitation: that alone weights the signal, so it takes the place of TR and is marked.
    """
    xps = read_struct(path, "xps")
    tensors = _tensors(path, xps)
    n = len(tensors)
    check_size(path, (1,), n)
    largest = np.abs(tensors).max(initial=0)
    if 0 < largest < _SMALLEST_SI_B:
        raise InputError(
            f"{path}: the b-tensors reach only {largest:g}. Give xps.bt in s/m², as md-dmri does: "
            "1000 s/mm² is 1e9."
        )
    te = _times(path, xps, "te", "EchoTime", n)
    tr, ts = (_times(path, xps, key, "RepetitionTime", n) for key in ("tr", "ts"))
    ti = _times(path, xps, "ti", "InversionTime", n)
    fields: dict[str, Any] = {}
    if ts is not None:
        tr, fields[SATURATION] = ts, True
    try:
        acquisition = Acquisition(tensors / 1e9, te, tr, ti)
    except ValueError as error:
        raise InputError(
            f"{path}: xps.bt holds no valid b-tensors. Give finite rows of xx yy zz √2xy √2xz √2yz "
            "in s/m²."
        ) from error
    if np.isfinite(hertz := _frequencies(path, xps, 1e9 * acquisition.b)).any():
        fields[FREQUENCY] = [
            round(value, 2) if np.isfinite(value) else None for value in hertz.tolist()
        ]
    if (merged := _numbers(path, xps, "s_ind")).shape == (n,) and np.isfinite(merged).all():
        fields[SOURCE_SERIES] = merged.tolist()
    return acquisition, fields


def _numbers(path: Path, xps: dict[str, Any], key: str) -> np.ndarray:
    try:
        return np.atleast_1d(np.asarray(xps.get(key, []), float))
    except (TypeError, ValueError) as error:
        raise InputError(f"{path}: xps.{key} does not hold numbers. Mend it.") from error


def _tensors(path: Path, xps: dict[str, Any]) -> np.ndarray:
    terms = np.atleast_2d(_numbers(path, xps, "bt"))
    if not terms.size:
        return _from_axes(path, xps)
    if terms.ndim != 2 or terms.shape[1] != 6:
        raise InputError(f"{path}: xps.bt has the shape {terms.shape}. Give 6 columns.")
    tensors = np.zeros((len(terms), 3, 3))
    tensors[:, _ROWS, _COLUMNS] = tensors[:, _COLUMNS, _ROWS] = terms / _FACTORS
    return tensors


def _from_axes(path: Path, xps: dict[str, Any]) -> np.ndarray:
    """Without bt, only where u is sure to be the axis: in real files it may lie in the plane."""
    b, u, shapes = (_numbers(path, xps, key) for key in ("b", "u", "b_delta"))
    missing = InputError(
        f"{path}: xps.bt is missing, and b, b_delta and u do not fix the tensors. Add xps.bt."
    )
    if not b.size or np.any(shapes < -0.02) or np.any(_numbers(path, xps, "b_eta") > 0.02):
        raise missing
    u = np.nan_to_num(np.atleast_2d(u))
    try:
        Acquisition.from_gradients(np.where(b > 1e8, 1000, 0), u, shapes)
        return 1e3 * tensors_along(b, u, shapes)
    except ValueError as error:
        raise missing from error


def _frequencies(path: Path, xps: dict[str, Any], b: np.ndarray) -> np.ndarray:
    """Each volume's root mean square frequency in Hz, or NaN: 2πf = √(∫ ω² b(ω) dω / b).

    rmsomega is that root in rad/s. The integral is the trace of mt, which md-dmri itself calls
    gwf_spectral_M1. btomega holds b(ω) in steps of domega, term after term of the tensor.
    """
    n = len(b)
    key = next((key for key in _SPECTRA if _numbers(path, xps, key).any()), None)
    if key is None:
        return np.full(n, np.nan)
    values, step = _numbers(path, xps, key), _numbers(path, xps, "domega")
    try:
        with np.errstate(all="ignore"):
            if key == "rmsomega":
                omega = np.abs(np.broadcast_to(values, n))
            elif key == "btomega":
                power = values.reshape(n, 6, -1)[:, :3].sum(axis=1)
                steps = np.sqrt(power @ np.arange(power.shape[1]) ** 2 / power.sum(axis=1))
                omega = steps * np.broadcast_to(step, n)
            else:
                omega = np.sqrt(values.reshape(n, 6)[:, :3].sum(axis=1) / b)
    except ValueError as error:
        raise InputError(
            f"{path}: xps.{key} has the shape {values.shape}, for {n} volumes. Give "
            f"{_SPECTRA[key]} for each, or remove it."
        ) from error
    return np.where(b > 0, omega / (2 * np.pi), np.nan)


def _times(path: Path, xps: dict[str, Any], key: str, kind: str, n: int) -> np.ndarray | None:
    values = _numbers(path, xps, key)
    values = np.where(np.isfinite(values), values, 0)  # NaN and infinity mark a time not set
    if not values.any():
        return None
    fields = Sidecar(path)
    fields.update({f"xps.{key}": values.tolist()}, path)
    return read_seconds(fields, f"xps.{key}", n, kind)
