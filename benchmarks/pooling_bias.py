"""Why pooling needs its two safeguards: each is taken out in turn, under one shell.

    python -m benchmarks.pooling_bias

A cell is the bias of a bundle's mean and its interval's half-width, in per cent.
"""

from itertools import product
from unittest import mock

import numpy as np

from benchmarks.calibration import LINEAR, REFERENCE, SETTINGS, scan_of
from benchmarks.tables import print_header, print_row
from bids_mcdpc.method.pooling import evidence
from bids_mcdpc.method.tissue.compartments import AMPLITUDE, LOG_SPREAD

SNRS, NAMES = (200, 30), ("daxon", "faxon")
VOXELS = evidence._voxels


def without(own_priors: bool, own_slopes: bool):
    """What stands in for ``evidence._voxels``."""

    def voxels(batch, columns, compartments, mu, sharing, terms):
        expected = batch.expected_values(mu, compartments)
        if own_slopes:
            expected[..., LOG_SPREAD:] = compartments.values[..., LOG_SPREAD:]
            expected[..., AMPLITUDE] = compartments.values[..., AMPLITUDE]
        if own_priors:
            sharing = sharing._replace(voxels=np.ones_like(sharing.voxels))
        with mock.patch.object(type(batch), "expected_values", lambda *_: expected):
            return VOXELS(batch, columns, compartments, mu, sharing, terms)

    return voxels


def main() -> None:
    scans = [scan_of((REFERENCE,), LINEAR["One shell, b = 1000"], snr) for snr in SNRS]
    titles = (f"`{name}`, SNR {snr}" for name, snr in product(NAMES, SNRS))
    print_header("Priors count", "Slopes of", *titles)
    for own_priors, own_slopes in product((True, False), repeat=2):
        with mock.patch.object(evidence, "_voxels", without(own_priors, own_slopes)):
            for scan in scans:
                scan.pool(SETTINGS, threads=1)
        errors = (100 * scan.errors(name)[:2, 0] for name, scan in product(NAMES, scans))
        cells = (
            "In each voxel" if own_priors else "Once",
            "Each voxel" if own_slopes else "The typical voxel",
        )
        print_row([*cells, *(f"{bias:+.0f}, ±{width:.0f}" for bias, width in errors)])


if __name__ == "__main__":
    main()
