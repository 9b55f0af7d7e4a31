"""One scan in one process: the command's own interfaces, called in turn on a scratch folder."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from nipype import logging
from nipype.interfaces.base import SimpleInterface

from bids_mcdpc.derivatives.maps import write_mask
from bids_mcdpc.interfaces.derivatives import WriteData, WriteSolutions, count_warnings, write_fit
from bids_mcdpc.interfaces.fit import FibresBatch, InvertBatch, OdfBatch, ReadSolutions
from bids_mcdpc.interfaces.inputs import SelectVoxels
from bids_mcdpc.interfaces.inspection import inspected
from bids_mcdpc.interfaces.plan import Plan, after_preparing
from bids_mcdpc.interfaces.pooling import PoolFibres
from bids_mcdpc.interfaces.preprocessing.chain import preparing_chain, run_chain
from bids_mcdpc.interfaces.review import review_fit
from bids_mcdpc.io.atomic import remove, write_text
from bids_mcdpc.io.work.chunks import ChunkStore
from bids_mcdpc.io.work.voxels import read_selection
from bids_mcdpc.method.voxels import MapKey

LOG = logging.getLogger("nipype.interface")


class ScanJob:
    """Starts by preparing the scan and choosing its voxels. Each warning is logged as it arises."""

    def __init__(self, plan: Plan, scratch: Path, threads: int) -> None:
        plan = inspected(plan)
        self.plan, self._scratch, self._threads = plan, scratch, threads
        self.warnings: list[str] = []
        self._warn([*plan.record.warnings, *plan.record.caveats])
        scan_file, prepared, steps = (scratch / name for name in ("scan.json", "prepared", "steps"))
        write_text(scan_file, plan.scan.to_json())
        chain = preparing_chain(plan.scan, scan_file, prepared, plan.record.ignore)
        run_chain(chain, steps, threads)
        remove(steps)
        self._voxels = str(scratch / "voxels")
        SelectVoxels(
            scan_file=str(scan_file),
            prepared_dir=str(prepared),
            saved_file=str(plan.saved_file or ""),
            largest_chunk=plan.largest_chunk,
            channels=plan.assumed_channels,
            voxels_dir=self._voxels,
        ).run()
        self._selection = selection = read_selection(self._voxels)
        self.plan = after_preparing(plan, selection.prepared.steps)
        self._warn([*selection.prepared.warnings, *selection.warnings])
        self._solutions = str(scratch / "solutions")
        self._maps: list[str] = []

    def solve(self) -> None:
        """Invert, or read the solutions that the plan brings."""
        if self.plan.saved_file:
            self._run(ReadSolutions, self._solutions, source=str(self.plan.saved_file))
        else:
            self._run(InvertBatch, self._solutions)

    def review(self) -> None:
        """Check the solutions, as writing maps does too."""
        found = review_fit(self._selection, ChunkStore(self._solutions), self.plan.record)
        self._warn(found.warnings)

    def find_peaks(self) -> None:
        self._maps.append(str(self._scratch / "odf"))
        self._run(OdfBatch, self._maps[-1], solutions_dir=self._solutions)

    def cluster(self) -> None:
        self._maps.append(str(self._scratch / "fibres"))
        self._run(FibresBatch, self._maps[-1], solutions_dir=self._solutions, odf_dir=self._maps[0])
        if self.plan.settings.method == "default":
            self._maps.append(str(self._scratch / "pooled"))
            self._run(PoolFibres, self._maps[-1], fibres_dir=self._maps[-2])

    def write_mask(self, folder: Path) -> None:
        write_mask(folder, self._selection, self.plan.record)

    def write_data(self, folder: Path) -> None:
        self._write(WriteData, folder)

    def write_solutions(self, folder: Path) -> None:
        self._write(WriteSolutions, folder, solutions_dir=self._solutions)

    def write_maps(self, folder: Path, wanted: Callable[[MapKey], bool]) -> None:
        selection, record = self._selection, self.plan.record
        solutions, *stores = map(ChunkStore, (self._solutions, *self._maps))
        counts, found = write_fit(folder, selection, solutions, stores, record, wanted)
        self._warn([*count_warnings(self.plan.scan, record, selection.counts | counts), *found])

    def _run(self, stage: type[SimpleInterface], store: str, **inputs: Any) -> None:
        stage(
            voxels_dir=self._voxels,
            chunks=list(self._selection.chunks),
            settings=asdict(self.plan.settings),
            num_threads=self._threads,
            out_dir=store,
            **inputs,
        ).run()

    def _write(self, writer: type[SimpleInterface], folder: Path, **inputs: Any) -> None:
        record = asdict(self.plan.record)
        writer(voxels_dir=self._voxels, record=record, stage_dir=str(folder), **inputs).run()

    def _warn(self, warnings: list[str]) -> None:
        for warning in warnings:
            if warning not in self.warnings:
                LOG.warning("%s: %s", self.plan.record.prefix, warning)
                self.warnings.append(warning)
