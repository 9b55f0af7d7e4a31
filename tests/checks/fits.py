"""Fits whose findings are looked at."""

from benchmarks.real_scans import SETTINGS
from bids_mcdpc import fit
from bids_mcdpc.core.quantities import MapKey
from tests.findings import issued


def fitted(data, acquisition, mask=None, **given):
    """The maps of the voxels in the mask, and the findings that were issued."""
    with issued() as findings:
        result = fit(data, acquisition, mask, SETTINGS, n_threads=1, **given)
    return {MapKey(*name): result.map(*name)[result.mask] for name in result.names}, findings
