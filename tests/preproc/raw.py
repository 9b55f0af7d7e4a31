"""A raw dataset through the corrections, without the fit."""

from dataclasses import replace

from bids_mcdpc import Settings
from bids_mcdpc.pipeline.driver import run
from bids_mcdpc.pipeline.plan import plan_scan
from bids_mcdpc.pipeline.selection import prepared
from bids_mcdpc.pipeline.store import MemoryStore
from tests.io.datasets import only_scan


def corrected(bids, folder, *ignore):
    """What preprocessing made of the dataset's one scan, and all findings."""
    folder.mkdir()
    job = plan_scan(only_scan(bids), Settings(), ignore=ignore)
    job = run(replace(job, store=MemoryStore(folder)), ["resample"])
    return prepared(job), job.record.findings
