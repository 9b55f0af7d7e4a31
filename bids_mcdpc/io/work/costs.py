"""Rough costs in time, memory and disk. They size chunks and jobs, and never change a map."""

from math import prod

from bids_mcdpc.core.settings import Settings
from bids_mcdpc.io.bids.scan import Scan
from bids_mcdpc.physics.components import N_FIELDS

GB = 2**30
PROCESS_GB = 0.3
"""A process with the libraries and the compiled code loaded."""

_CHUNK_SECONDS = 4  # about the most work that an interruption costs each process
_CHUNK_VOXELS = 64
_CHUNK_GB = 0.01
_WORKING_COPIES = 12  # of a chunk's solutions, while they are summarised


def voxel_seconds(settings: Settings, n_volumes: int) -> float:
    """The whole fit of one voxel on one core."""
    volumes, solutions = n_volumes / 686, settings.n_bootstraps / 96
    if settings.method == "published":
        return 0.4 * (0.2 + 0.8 * volumes) * solutions
    return 0.0055 * (1 + volumes) * (0.8 + 0.2 * solutions)


def solutions_gb(settings: Settings, n_voxels: int) -> float:
    """With padding, as in memory. On disk they take less."""
    return n_voxels * settings.n_bootstraps * settings.max_components * N_FIELDS * 4 / GB


def image_gb(scan: Scan) -> float:
    return prod(scan.shape) * len(scan.acquisition) * 4 / GB


def largest_chunk(settings: Settings, n_volumes: int) -> int:
    by_time = _CHUNK_SECONDS / voxel_seconds(settings, n_volumes)
    return max(1, int(min(_CHUNK_VOXELS, by_time, _CHUNK_GB / solutions_gb(settings, 1))))


def pooling_gb(n_voxels: int, threads: int) -> float:
    """Pooling holds some 5.5 kB of each voxel with a crossing, and each thread a block's fits."""
    return PROCESS_GB + 5500 * n_voxels / GB + 0.04 * threads


def chunk_gb(settings: Settings, chunk_size: int) -> float:
    """A process that works through chunks."""
    return PROCESS_GB + _WORKING_COPIES * solutions_gb(settings, chunk_size)
