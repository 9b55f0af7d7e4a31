"""What the viewer in a subject's report shows of a scan, packed for ``templates/viewer.js``.

Voxels are those of the mask's box in the nearest RAS order, listed in C order. Fibres follow their
voxels.
"""

import base64
import json
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from nibabel.affines import from_matvec

from bids_mcdpc.core.quantities import QUANTITIES
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.reports.figures import (
    DIRECTION,
    colouring,
    courses,
    fibre_glyphs,
    named_bundles,
    to_stored,
    value_keys,
)
from bids_mcdpc.reports.slices import choose_views, upright

_LEVELS = 60  # of an axis's components, a stick's length, the grey behind it, and a colour map
_LINES, _FEWEST_LINES, _POINTS = 2400, 4, 80
_FINE, _COARSE = 100, 30  # the fewest steps of rounding in a typical value


def viewer_data(scan: SavedFit, room: int) -> dict[str, Any]:
    """In about ``room`` characters: values are rounded further, and then left out, to fit."""
    views, glyphs = choose_views(scan.mask, scan.affine, axial=1), fibre_glyphs(scan)
    window = views[0].window

    def boxed(image: np.ndarray) -> np.ndarray:
        return upright(image, scan.affine)[window]

    present, fitted = boxed(scan.present), boxed(scan.fitted)
    fibres = boxed(np.arange(scan.present.size).reshape(scan.present.shape))[present]
    where = np.unravel_index(fibres, scan.present.shape)
    corner = np.array([own.start for own in window])
    stored = to_stored(scan, scan.affine) @ from_matvec(np.eye(3), corner)
    slices = np.array(fitted.shape) // 2
    for view in views:
        slices[view.normal] = view.index - corner[view.normal]
    data = {
        "shape": fitted.shape,
        "toStored": stored[:3].tolist(),
        "toScanner": (scan.affine @ stored)[:3].tolist(),
        "normal": views[0].normal,
        "cursor": slices.tolist(),
        "levels": _LEVELS,
        "counts": _packed(present.sum(axis=-1) + fitted - 1),
        "background": _packed(_LEVELS * boxed(glyphs.background)),
        "axes": _packed(_LEVELS * glyphs.directions[where]),
        "lengths": _packed(np.ceil(_LEVELS / 4 * glyphs.lengths[where]) * 4),
        "bundles": list(_bundles(scan, fibres)),
        "caveats": [str(finding) for finding in scan.caveats("mcdpc", DIRECTION)],
    }
    return data | _values(scan, where, room - len(json.dumps(data)))


def _packed(values: np.ndarray) -> str:
    """Rounded to whole numbers, with the sign in the lowest bit, byte plane by byte plane."""
    whole = np.rint(np.clip(values, -1e9, 1e9)).astype("<i4").ravel()
    folded = (whole << 1) ^ (whole >> 31)
    width = max((int(folded.max(initial=0)).bit_length() + 7) // 8, 1)
    planes = folded.view(np.uint8).reshape(-1, 4).T[:width]
    packer = zlib.compressobj(strategy=zlib.Z_RLE)  # noise has no repeats worth a search
    content = packer.compress(bytes([width]) + planes.tobytes()) + packer.flush()
    return base64.b64encode(content).decode()


def _values(scan: SavedFit, where: tuple[np.ndarray, ...], room: int) -> dict[str, Any]:
    """The tissue model's main values first, and then the times."""
    keys = value_keys(scan) if len(where[0]) else {}
    rows = [q for q in QUANTITIES.values() if q.label and q.name in keys]
    rows = [row for row in rows if keys[row.name].model != "dtd"]
    rows = [row for row in rows if row.name != "b0angle" or scan.record.main_field]
    rows.sort(key=lambda row: (not row.main, row.units != "s"))
    described, numbers = list[dict[str, Any]](), []
    for row in rows:
        key, values, scale = colouring(scan, row.name)
        ends = [key._replace(desc=end) for end in ("lower", "upper")]
        interval = [row.factor * scan.map(*end)[where] for end in ends if end in scan.names]
        numbers.append(np.array([values[where], *interval], float))
        described.append(
            {
                "name": row.name,
                "label": scale.label,
                "limits": scale.limits,
                "colours": np.rint(255 * scale(np.linspace(*scale.limits, _LEVELS))).tolist(),
                "caveats": [str(finding) for finding in scan.caveats(*key[:2])],
            }
        )
    room -= len(json.dumps(described))
    for steps in (_FINE, _COARSE):
        kept, left = list[dict[str, Any]](), room
        for about, own in zip(described, numbers, strict=True):
            rounded = _rounded(own, QUANTITIES[about["name"]].share, steps)
            if (left := left - sum(map(len, rounded["numbers"]))) < 0 and kept:
                break
            kept.append(about | rounded)
        else:
            break
    omitted = [own["label"] for own in described[len(kept) :]]
    return {"values": kept, "coarse": steps == _COARSE, "omitted": omitted}


def _rounded(numbers: np.ndarray, share: bool, steps: int) -> dict[str, Any]:
    """The value in units of its last decimal, the step to its lower end, and the asymmetry."""
    typical = 0.5 if share else np.median(np.abs(numbers[0])) or 1
    decimals = int(min(np.ceil(np.log10(steps / typical)), 12))
    whole = np.rint(numbers * 10.0**decimals)
    whole[1:] -= whole[0]
    whole[2:] += whole[1:2]
    return {"decimals": decimals, "numbers": [_packed(own) for own in whole]}


def _bundles(scan: SavedFit, fibres: np.ndarray) -> Iterator[dict[str, Any]]:
    """Points are in tenths of a mm. They and each step's fibre are told from the one before."""
    if not (named := named_bundles(scan)):
        return
    listed = np.full(scan.present.size + 1, -1)
    listed[fibres] = np.arange(len(fibres))
    most = max(_LINES // len(named), _FEWEST_LINES)
    for name, own in zip(named, courses(scan, list(named.values()), most, _POINTS), strict=True):
        if own:
            yield {
                "name": name,
                "counts": np.diff(own.lines.offsets).tolist(),
                "points": _packed(np.diff(np.rint(10 * own.lines.points), axis=0, prepend=0)),
                "fibres": _packed(np.diff(listed[own.fibres], prepend=0)),
            }
