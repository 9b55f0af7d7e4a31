"""A finished scan, as reports, bundles and the group level read it from the output folder."""

import json
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.derivatives import outputs
from bids_mcdpc.derivatives.qc import read_qc
from bids_mcdpc.derivatives.record import Record, read_records
from bids_mcdpc.io.bids.companions import Owner
from bids_mcdpc.io.images import Header, read_header, read_volumes
from bids_mcdpc.io.work.prepared import acquisition_from
from bids_mcdpc.method.voxels import MapKey
from bids_mcdpc.physics.acquisition import Acquisition

MEASURES = ("diso", "ddelta2", "r2", "t2", "r1", "t1")


@dataclass(frozen=True, eq=False)
class SavedFit:
    """Files are read on first use. Without ``desc``, a map is the median if there is one."""

    output_dir: Path
    record: Record
    _maps: dict[Path, np.ndarray] = field(default_factory=dict, repr=False)
    _caveats: dict[tuple[str, str], tuple[str, ...]] = field(default_factory=dict, repr=False)

    def path(self, ending: str) -> Path:
        return self.record.path(self.output_dir, ending)

    @property
    def owner(self) -> Owner:
        return Owner(self.record.subject, self.record.session, self.record.space)

    def has(self, ending: str) -> bool:
        return self.path(ending).name in self.record.files

    def map_path(self, model: str, param: str, desc: str | None = None) -> Path:
        key = MapKey(model, param, desc)
        key = key if key in outputs.ROWS else key._replace(desc="median")
        name = outputs.map_stem(self.record.prefix, key) + ".nii.gz"
        return self.output_dir / self.record.folder / name

    def volumes(self, model: str, param: str, desc: str | None = None) -> np.ndarray:
        """A map as (x, y, z, volumes), with 0 in place of any value that is not finite."""
        path = self.map_path(model, param, desc)
        if path not in self._maps:
            self._maps[path] = np.nan_to_num(read_volumes(path), nan=0, posinf=0, neginf=0)
        return self._maps[path]

    def volume(self, model: str, param: str, desc: str | None = None) -> np.ndarray:
        """A 3D map."""
        return self.volumes(model, param, desc)[..., 0]

    @cached_property
    def measures(self) -> list[str]:
        """Those of ``MEASURES`` that were fitted."""
        return [name for name in MEASURES if self.map_path("mcdpc", name).name in self.record.files]

    @cached_property
    def tissue_measures(self) -> list[str]:
        """The tissue model's values. The paper's method and the first release have none."""
        files = self.record.files
        return [name for name in outputs.SM_QUANTITIES if self.map_path("sm", name).name in files]

    @cached_property
    def moments(self) -> list[str]:
        """FA, µFA and the kurtoses. Releases before 0.3.0 have none."""
        files = self.record.files
        return [name for name in outputs.MOMENTS if self.map_path("dtd", name).name in files]

    def fibres(self, param: str, desc: str | None = None) -> np.ndarray:
        """A value of each fibre (x, y, z, fibres), of whichever model has it."""
        return self.volumes(*outputs.fibre_key(param, desc))

    @cached_property
    def pooled_measures(self) -> list[str]:
        names, files = outputs.POOLED_QUANTITIES, self.record.files
        return [name for name in names if self.map_path("pooled", name).name in files]

    def caveats(self, model: str, param: str) -> tuple[str, ...]:
        """Those in a map's sidecar; none if the scan has no such map."""
        if (model, param) not in self._caveats:
            image = self.map_path(model, param)
            path = image.with_suffix("").with_suffix(".json")
            try:
                sidecar = json.loads(path.read_bytes()) if image.name in self.record.files else {}
                self._caveats[model, param] = tuple(sidecar.get("Caveats", ()))
            except (OSError, ValueError, AttributeError, TypeError):
                fix = "Run bids-mcdpc on this scan again."
                raise InputError(f"{path} is missing or damaged. {fix}") from None
        return self._caveats[model, param]

    @cached_property
    def header(self) -> Header:
        return read_header(self.map_path("dtd", "s0"))

    @cached_property
    def mask(self) -> np.ndarray:
        return read_volumes(self.path(f"{outputs.MASK}.nii.gz"))[..., 0] > 0

    @cached_property
    def fitted(self) -> np.ndarray:
        return self.volume("dtd", "s0") > 0

    @cached_property
    def directions(self) -> np.ndarray:
        """(x, y, z, fibres, 3), in scanner space."""
        return self.volumes("mcdpc", "direction").reshape(*self.header.shape, -1, 3)

    @cached_property
    def present(self) -> np.ndarray:
        """Which fibres (x, y, z, fibres) exist."""
        return np.arange(self.directions.shape[3]) < self.volumes("mcdpc", "count")

    @cached_property
    def qc(self) -> dict[str, np.ndarray]:
        return read_qc(self.output_dir, self.record)

    @cached_property
    def acquisition(self) -> Acquisition:
        return acquisition_from(self.qc)


def choose_scan(
    output_dir: Path, participant: str | None, session: str | None, acq: str | None
) -> SavedFit:
    """The one scan that the labels leave. Raises InputError if they leave none, or several."""
    records = read_records(output_dir)
    if not records:
        raise InputError(
            f"{output_dir} holds no results of bids-mcdpc. Give the OUTPUT_DIR of a run at the "
            "participant level."
        )
    wanted = [
        (name, label.removeprefix(f"{key}-"))
        for name, key, label in (
            ("subject", "sub", participant), ("session", "ses", session), ("group", "acq", acq)
        )
        if label is not None
    ]  # fmt: skip
    matching = [r for r in records if all(getattr(r, name) == label for name, label in wanted)]
    matching = [record for record in matching if record.complete] or matching
    if len(matching) != 1:
        names = [record.prefix for record in matching or records]
        listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
        what = "several such scans" if matching else "no such scan"
        raise InputError(
            f"{output_dir} holds {what}. Choose one of {listed} by its participant, session and "
            "acq labels."
        )
    (record,) = matching
    if not record.complete:
        raise InputError([f"{record.prefix} has no maps, as its run failed:", *record.failure])
    return SavedFit(output_dir, record)
