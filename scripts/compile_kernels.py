"""Fills numba's cache, so that parallel tests do not each compile the fit."""

from bids_mcdpc.core.settings import Settings
from bids_mcdpc.pipeline.kernels import compile_kernels

for method in ("default", "published"):
    compile_kernels(Settings(method=method))
