"""Fills numba's cache, so that parallel tests do not each compile the fit."""

from bids_mcdpc.method.model import compile_kernels
from bids_mcdpc.method.settings import Settings

for method in ("default", "published"):
    compile_kernels(Settings(method=method))
