"""The signal of grey matter, learnt from the voxels of a scan that hold nothing else."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from bids_mcdpc.method.encoding.protocol import Protocol
from bids_mcdpc.method.pooling import kept
from bids_mcdpc.method.pooling.kept import DIRECTION
from bids_mcdpc.method.results import Maps
from bids_mcdpc.method.tissue.optimiser import Rows, minimise, new_fits
from bids_mcdpc.method.tissue.parts import (
    AMPLITUDE,
    GREY,
    LOG_DISO,
    LOG_R1,
    LOG_R2,
    LOGIT,
    WATER,
    Variant,
    of_both,
)
from bids_mcdpc.method.tissue.priors import make_prior
from bids_mcdpc.method.tissue.voxel import Workspace

FEWEST, MOST = 200, 2000
"""The voxels of grey matter that it takes, and those that are used."""
_FLUID = 0.25  # the most that they hold, as a share of the unweighted signal
_ALIKE = 0.001  # of the unweighted signal: the fit need not follow their mean more closely


class Response(NamedTuple):
    voxels: int  # of grey matter in the scan
    values: np.ndarray | None = None  # of the part ``GREY``; None leaves them to the prior

    def facts(self, nominal: Protocol) -> dict[str, Any]:
        """For the record. The values are means over its two tensors, by their signal."""
        facts = {"source": "prior" if self.values is None else "scan", "voxels": self.voxels}
        if self.values is None:
            return facts
        shares = expit(self.values[LOGIT] * np.array([1, -1]))
        diso, r2, r1 = (
            shares @ np.exp(self.values[of_both(f)]) for f in (LOG_DISO, LOG_R2, LOG_R1)
        )
        found = {"diso": diso, "t2": nominal.dimensions.r2 / r2, "t1": nominal.dimensions.r1 / r1}
        return facts | {name: float(f"{value:.3g}") for name, value in found.items() if value}


def is_grey(maps: Maps) -> np.ndarray:
    """Which voxels have no fibre, and little fluid."""
    amplitudes = kept.parts_in(maps, np.arange(len(maps[DIRECTION])), 0).values[..., AMPLITUDE]
    return np.asarray(
        ~maps[DIRECTION].any(axis=1) & (amplitudes[:, WATER] < _FLUID * amplitudes.sum(axis=1))
    )


def learn_response(maps: Maps, voxels: int, space: Workspace) -> Response:
    """Fit grey matter and water to the mean signal of these voxels, a sample of so many.

    Only the middle half by their signal counts. White matter in which no fibre was found lies
    above that, and the fluid at the surface of the brain below.
    """
    (rows, _), nominal = kept.rows_in(maps, np.arange(len(maps[DIRECTION]))), space.nominal
    precisions = rows.weights.astype(float) ** 2
    order = np.argsort(np.average(rows.targets, 1, precisions), kind="stable")
    used = order[len(order) // 4 : -(len(order) // 4)]
    total = precisions[used].sum(axis=0, keepdims=True) + 1e-30
    target = np.sum(rows.targets[used] * precisions[used], axis=0) / total
    weights = (1 / total + _ALIKE**2) ** -0.5
    mean = Rows(target.astype("f4"), weights.astype("f4"), rows.floors[:1], rows.channels)
    played = kept.played_in(maps, used)
    played = replace(played, **{n: a.mean(axis=0, keepdims=True) for n, a in played.arrays.items()})
    protocol = next(played.protocols(nominal.acquisition, nominal.dimensions))
    prior = make_prior(0, Variant(), nominal.dimensions, nominal.fits_efficiency)
    values, frames = kept.parts_in(maps, used, 0)
    fits = new_fits(np.median(values, axis=0, keepdims=True), frames[:1], prior.mean[None])
    minimise(fits, prior, mean, space.blocks(protocol), space.scratch, np.inf)
    return Response(voxels, fits.values[0, GREY])
