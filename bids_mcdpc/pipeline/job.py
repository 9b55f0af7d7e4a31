"""A job, which is one scan on its way through the pipeline, and a stage of that."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

from bids_mcdpc.core.codes import ERROR
from bids_mcdpc.core.findings import Finding, InputError
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.derivatives.outputs import MODELS
from bids_mcdpc.derivatives.qc import is_done_or_ignored
from bids_mcdpc.derivatives.record import Record
from bids_mcdpc.derivatives.solutions import SavedSolutions
from bids_mcdpc.io.bids.scan import Scan
from bids_mcdpc.io.mddmri import MdDmriSolutions
from bids_mcdpc.method.dwi import Dwi
from bids_mcdpc.physics.components import field_count
from bids_mcdpc.physics.relaxation import Dimensions
from bids_mcdpc.pipeline.store import MemoryStore, Store

GB = 2**30
PROCESS_GB = 0.3
"""A process with the libraries and the compiled code loaded."""

_CHUNK_SECONDS = 4  # about the most work that an interruption costs each process
_CHUNK_VOXELS = 128
_CHUNK_GB = 0.01
_SPECTRA_BYTES = 7000  # of a volume, in a voxel that has its own gradients
_WORKING_COPIES = 12  # of a chunk's solutions, while they are summarised


class Product(NamedTuple):
    """What a stage made of the whole scan, and what it found."""

    value: Any
    findings: list[Finding]


@dataclass(frozen=True, eq=False)
class Job:
    """Attributes
    ----------
    given : the files of a scan, or the arrays of a program.
    record : what is known so far, with all findings.
    source : the solutions that the user brings.
    threads : of a stage that can use several.
    as_stored : whether raw series are looked at without any correction, as in a dry run.
    models : those whose maps are wanted.
    atlas : the value of ``--atlas``.
    out : where the stages that write put the outputs.
    passed : the stages that are behind it.
    """

    given: Scan | Dwi
    settings: Settings
    dimensions: Dimensions
    record: Record
    source: SavedSolutions | MdDmriSolutions | None = None
    store: Store = field(default_factory=MemoryStore)
    threads: int = 1
    as_stored: bool = False
    models: tuple[str, ...] = tuple(MODELS)
    atlas: str = "none"
    out: Path = Path()
    passed: frozenset[str] = frozenset()

    @property
    def has_files(self) -> bool:
        return isinstance(self.given, Scan)

    @property
    def scan(self) -> Scan:
        assert isinstance(self.given, Scan)
        return self.given

    @property
    def is_corrected_here(self) -> bool:
        return self.has_files and not self.scan.preprocessed and not self.as_stored

    @property
    def dwi(self) -> Dwi:
        """With the voxels to fit, once they are chosen."""
        return self.made("select")

    def made(self, stage: str) -> Any:
        return self.store.get(stage).value

    def wants(self, correction: str) -> bool:
        return correction not in self.record.ignore

    def noting(self, findings: Iterable[Finding] = (), **facts: Any) -> "Job":
        """With more in its record."""
        return replace(self, record=replace(self.record, **facts).finding(findings))

    def refuse(self, findings: Iterable[Finding]) -> None:
        """Files are refused for an error. Programs have always had maps of any arrays."""
        if self.has_files and (errors := [own.text for own in findings if own.level == ERROR]):
            raise InputError(errors)

    @property
    def floor_is_settled(self) -> bool:
        """Whether our preprocessing removed it, or was told not to. A noise map reopens that."""
        if not self.has_files or "noise_map" in self.scan.auxiliary:
            return False
        done = "rician" in (*self.record.steps, *self.record.ignore)
        return done or is_done_or_ignored(self.scan, "rician")

    @property
    def assumed_channels(self) -> float:
        """Whose floor the fit allows for unless preprocessing removes it; 0 if it does not."""
        allows = self.settings.method == "default" and self.settings.noise_floor == "auto"
        return self.settings.noise_channels if allows and not self.floor_is_settled else 0.0

    # Rough costs in time, memory and disk. They size chunks and batches, and never change a map.

    @property
    def image_gb(self) -> float:
        return prod(self.given.shape) * len(self.given.acquisition) * 4 / GB

    @property
    def voxel_seconds(self) -> float:
        """The whole fit of one voxel on one core."""
        volumes, solutions = len(self.given.acquisition) / 686, self.settings.n_bootstraps / 96
        volumes *= 1 + self.dimensions.frequency
        if self.settings.method == "published":
            return 0.4 * (0.2 + 0.8 * volumes) * solutions
        return 0.0055 * (1 + volumes) * (0.8 + 0.2 * solutions)

    def solutions_gb(self, voxels: int) -> float:
        """With padding, as in memory. On disk they take less."""
        components = voxels * self.settings.n_bootstraps * self.settings.max_components
        return components * field_count(self.dimensions) * 4 / GB

    @property
    def largest_chunk(self) -> int:
        by_time, by_memory = _CHUNK_SECONDS / self.voxel_seconds, _CHUNK_GB / self.solutions_gb(1)
        return max(1, int(min(_CHUNK_VOXELS, by_time, by_memory)))

    @property
    def chunk_gb(self) -> float:
        """A process that works through chunks."""
        own = _SPECTRA_BYTES * len(self.given.acquisition) * self.dimensions.frequency / GB
        own *= self.largest_chunk
        return PROCESS_GB + _WORKING_COPIES * self.solutions_gb(self.largest_chunk) + own


@dataclass(frozen=True, eq=False)
class Stage:
    """One step of the pipeline, and one node of its graph.

    Attributes
    ----------
    run : ``run(job, folder, findings)`` returns its product, writes any files of that to the
        folder, and adds to the findings. If ``per_chunk``, it is ``run(job, chunk)``.
    needs : the stages whose products it reads, where they apply.
    applies : whether a job has this stage.
    settings : the last of the groups of ``Settings`` on which its product depends.
    key : all else on which that depends. None marks a product that serves one run only.
    then : gives the job with what the product tells of it. Later stages wait for that.
    lasting : of the product of a chunk, what is worth its memory once the chunk is finished.
    mem_gb, threaded, light : what it asks of a plugin. A light one is not worth a cluster's queue.
    passing : whether its product goes once the stages that read it are done.
    """

    name: str
    run: Callable[..., Any]
    needs: tuple[str, ...] = ()
    applies: Callable[[Job], bool] = lambda job: True
    settings: str | None = None
    key: Callable[[Job], Any] | None = lambda job: ()
    then: Callable[[Job], Job] | None = None
    per_chunk: bool = False
    lasting: Callable[[Any], Any] = lambda product: product
    mem_gb: Callable[[Job], float] = lambda job: PROCESS_GB
    threaded: bool = False
    light: bool = False
    passing: bool = False
