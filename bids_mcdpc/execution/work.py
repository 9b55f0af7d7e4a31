"""A scan's place in the work folder.

Each result lies in a folder named after all that it depends on, and appears whole or not at all.
So whatever is found there can be used, however the run that made it ended.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from bids_mcdpc.derivatives.outputs import QC
from bids_mcdpc.derivatives.qc import beside
from bids_mcdpc.execution.options import Options
from bids_mcdpc.interfaces.plan import Plan
from bids_mcdpc.io.atomic import PARTIAL, remove
from bids_mcdpc.io.work.keys import content_key, key_of, scan_key


def scan_root(work_dir: Path, prefix: str) -> Path:
    return work_dir / "mcdpc_wf" / prefix


@dataclass(frozen=True)
class Work:
    """``solutions``, ``odf``, ``fibres`` and ``pooled`` are stores of chunks."""

    root: Path
    prepared: Path
    voxels: Path
    solutions: Path
    odf: Path
    fibres: Path
    pooled: Path

    @classmethod
    def of(cls, plan: Plan, options: Options) -> Self:
        """Reads every input file, to name the folders after their content."""
        scan, settings = plan.scan, plan.settings
        brought = content_key(plan.source.files) if plan.source else None
        mask = content_key([scan.mask]) if scan.mask else plan.saved_file and brought
        companions = filter(None, (beside(series.path, QC) for series in scan.series))
        keys = {"prepared": key_of(scan_key(scan, plan.record.ignore), content_key(companions))}
        maps = {kind: content_key([path]) for kind, path in vars(scan.calibration).items() if path}
        chosen = mask, maps, plan.largest_chunk, plan.assumed_channels
        keys["voxels"] = key_of(keys["prepared"], *chosen)
        keys["solutions"] = key_of(keys["voxels"], brought, settings.up_to("inversion"))
        keys["odf"] = key_of(keys["solutions"], settings.up_to("odf"))
        keys["fibres"] = key_of(keys["odf"], settings.up_to("fibres"))
        keys["pooled"] = key_of(keys["fibres"], settings.up_to("pooling"))
        root = scan_root(options.work_dir, scan.prefix)
        return cls(root, **{name: root / f"{name}-{key}" for name, key in keys.items()})

    @property
    def preparing(self) -> Path:
        """Nipype's folders while the scan is prepared; its own cache resumes single steps."""
        return self.prepared.with_name(f"{self.prepared.name}-steps")

    @property
    def unpacked(self) -> Path:
        return self.solutions.with_name(f"{self.solutions.name}-unpacked")

    @property
    def scratch(self) -> Path:
        """What serves one run only."""
        return self.root / "scratch"

    @property
    def scan_file(self) -> Path:
        return self.root / "scan.json"

    @property
    def stage(self) -> Path:
        """The outputs, until all are written."""
        return self.scratch / "stage"

    def tidy(self) -> None:
        """Delete what an interrupted run left half done."""
        partial = [path for depth in ("", "*/") for path in self.root.glob(f"{depth}.*{PARTIAL}")]
        for path in [self.scratch, *partial]:
            remove(path)
