"""Fills numba's cache, so that parallel tests do not each compile the fit."""

from bids_mcdpc.numerics.parallel import usable_cores
from bids_mcdpc.pipeline.kernels import load_kernels

for method in ("default", "published"):
    load_kernels(method, usable_cores())
