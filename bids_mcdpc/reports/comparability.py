"""What keeps the scans of a group from being compared: their protocols, processing and names."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from bids_mcdpc.core.auxiliary import IMAGES
from bids_mcdpc.core.axes import AXES
from bids_mcdpc.core.findings import Finding
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.derivatives.tables import Rows, plain_name
from bids_mcdpc.io.bids.sidecars import encoding_frequencies, saturation_recovery
from bids_mcdpc.io.text import parse_number
from bids_mcdpc.physics.acquisition import B_ZERO, Acquisition

_MOST_LISTED = 10
_ANGLE, _COMMIT, _FIELD = "--max-angle of ", "the commit", "the field strength"
_SCANNER = {
    "Manufacturer": "the scanner's maker",
    "ManufacturersModelName": "the scanner's model",
    "DeviceSerialNumber": "the scanner's serial number",
}
_IF_KNOWN = (_ANGLE, _COMMIT, _FIELD, *_SCANNER.values())  # scans without are not judged by them
_SHAPE, _B = (0.05, 0.0), (0.02, 0.02)
"""How far, absolutely or relatively, a scanner's reports of one setting may differ; b in ms/µm²."""
_HERTZ = (1.0, 0.05)


class ProtocolKind:
    """Equal to another if their volumes pair off in times, shape and b, to a scanner's rounding.

    The order of the volumes does not count, nor do their directions, which turn with the head.
    What ``sequence`` states of the kind of recovery and of the waveforms' frequencies does.
    """

    def __init__(self, acquisition: Acquisition, sequence: Mapping[str, Any]) -> None:
        unknown = np.full(len(acquisition), np.nan)
        times = (acquisition.times.get(name, unknown) for name in AXES)
        columns = [acquisition.b, acquisition.bdelta, *times]
        columns += [saturation_recovery(sequence, len(acquisition)).astype(float)]
        stated = encoding_frequencies(sequence, len(acquisition))
        columns += [stated if acquisition.spectra is None else acquisition.rms_frequency]
        self._volumes = np.nan_to_num(np.column_stack(columns), nan=-1)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ProtocolKind) or len(other._volumes) != len(self._volumes):
            return False
        partners = [other._like(volume) for volume in self._volumes]
        ends, count = np.cumsum([0, *map(len, partners)]), len(partners)
        pairs = csr_array((np.ones(ends[-1], bool), np.concatenate(partners), ends), (count, count))
        return bool(np.all(maximum_bipartite_matching(pairs) >= 0))

    def _like(self, volume: np.ndarray) -> np.ndarray:
        times = (axis.tolerance for axis in AXES.values())
        absolute, relative = np.transpose([_B, _SHAPE, *times, (0, 0), _HERTZ])
        near = np.abs(self._volumes - volume) <= np.maximum(absolute, relative * volume)
        near[:, [1, -1]] |= volume[0] <= B_ZERO + _B[0]  # an unweighted volume has no waveform
        return np.flatnonzero(near.all(axis=1))


def field_strength(scanner: Mapping[str, Any]) -> float | None:
    """In tesla. Old scanners state it in gauss, and some converters add the unit."""
    stated = parse_number(str(scanner.get("MagneticFieldStrength")).rstrip("Tt "))
    if not stated or not 0 < stated < 1e6:
        return None
    return stated / 1e4 if stated > 100 else stated


def traits_of(scan: SavedFit, bundles: Mapping[str, Any]) -> dict[str, Any]:
    """All in which scans should be equal, under the words that name it. ``bundles`` are sources."""
    record = scan.record
    settings, scanner = dict(record.settings), record.scanner
    tesla = field_strength(scanner)
    if "R1" not in record.dimensions:
        settings.pop("pulses", None)
    if not record.frequencies:
        settings.pop("frequencies", None)
    for name in ("random_seed", "frequency_dependence"):
        settings.pop(name, None)
    sizes = np.linalg.norm(scan.header.affine[:3, :3], axis=0)
    return {
        "the release": record.software_version,
        **({_COMMIT: record.software_commit} if record.software_commit else {}),
        **{
            text: str(scanner[key]).strip().lower()
            for key, text in _SCANNER.items()
            if key in scanner
        },
        **({_FIELD: round(2 * tesla)} if tesla else {}),  # a 3 T magnet may state 2.89
        "the fitted distribution": record.dimensions,
        "the protocol": ProtocolKind(scan.acquisition, record.sequence),
        "the voxel size": sorted(f"{size:.3g}" for size in sizes),
        "the space": record.space,
        "--preprocessed": record.preprocessed,
        **dict.fromkeys((f"--ignore {step}" for step in record.ignore), True),
        **{kind.flag: True for kind in IMAGES.values() if kind.name in record.played},
        # Drift is a step only in the scans that have some.
        "the steps of preprocessing": {
            step: facts.get("method") for step, facts in record.steps.items() if step != "drift"
        },
        **{f"--{name.replace('_', '-')}": value for name, value in settings.items()},
        **{f"{_ANGLE}{name}": source.get("max_angle") for name, source in bundles.items()},
    }


def unlike(traits: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    """For each scan, the traits in which it is not like most."""
    found: list[list[str]] = [[] for _ in traits]
    for name in dict.fromkeys(name for own in traits for name in own):
        kinds: list[list[int]] = []
        for scan, own in enumerate(traits):
            if name in own or not name.startswith(_IF_KNOWN):
                alike = (kind for kind in kinds if traits[kind[0]].get(name) == own.get(name))
                if (kind := next(alike, None)) is None:
                    kinds.append(kind := [])
                kind.append(scan)
        kinds.remove(max(kinds, key=len))
        for scan in (scan for kind in kinds for scan in kind):
            found[scan].append(name)
    return found


def listing(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more


def by_scans(items: Mapping[str, Sequence[str]]) -> Iterator[tuple[str, list[str]]]:
    """Turn each scan's items into lists of scans, each with the items that just those have."""
    scans, shared = defaultdict(list), defaultdict(list)
    for scan, own in items.items():
        for item in own:
            scans[item].append(scan)
    for item, having in scans.items():
        shared[tuple(having)].append(item)
    return ((listing(having), own) for having, own in shared.items())


def keep_names_apart(rows: Rows) -> list[Finding]:
    """Where scans give one label different names, add the name to its index. Returns warnings.

    The index goes into the titles of a region's columns, so each name then has its own.
    """
    names: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    for row in rows:
        known, name = names[row["atlas"], row["index"]], row["name"]
        if name not in known:
            title = f"{row['index']}_{plain_name(name, 'region')}"
            known[name] = f"{title}-{len(known) + 1}" if title in known.values() else title
    for row in rows:
        if len(known := names[row["atlas"], row["index"]]) > 1:
            row["index"] = known[row["name"]]
    clashes = defaultdict(list)
    for (atlas, index), known in names.items():
        if len(known) > 1:
            clashes[atlas].append(f"{index} ({' or '.join(known)})")
    return [
        Finding(
            "label-names",
            f"The scans give different names to labels of {atlas}: {listing(labels)}. Each name "
            "has columns of its own. If they are the same regions, measure them with one table of "
            "names.",
        )
        for atlas, labels in clashes.items()
    ]
