"""The checks of a finished inversion, for the command and the public interfaces alike."""

from dataclasses import fields
from typing import NamedTuple

import numpy as np

from bids_mcdpc.checks.protocol import Caveat
from bids_mcdpc.checks.ranges import edge_warning
from bids_mcdpc.checks.residuals import (
    Review,
    gather_evidence,
    misfit_warnings,
    noise_warnings,
    review,
    sampled,
)
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.derivatives.record import Record
from bids_mcdpc.io.work.chunks import ChunkStore
from bids_mcdpc.io.work.voxels import Selection

_MOST_CHUNKS = 100  # that are read
_WEIGHTED = r"s0|rmse|f(thin|thick|big)|weight"
_CONCERNED = {
    "r2": rf"\w*[rt]2(thin|thick|big|r1)?|{_WEIGHTED}",
    "r1": rf"\w*[rt]1(thin|thick|big)?|{_WEIGHTED}",
    "diffusivity": rf"\w*(diso|ddelta2)\w*|\w+(thin|thick|big)|{_WEIGHTED}",
}


class Findings(NamedTuple):
    """``caveats`` are those of the ``warnings`` that concern certain maps."""

    review: Review
    warnings: list[str]
    caveats: list[Caveat]


def review_fit(selection: Selection, solutions: ChunkStore, record: Record) -> Findings:
    known = {item.name for item in fields(Settings)}
    settings = Settings(**{k: v for k, v in record.settings.items() if k in known})
    acquisition, series = selection.prepared.acquisition, selection.series
    chunks = selection.chunks[:: -(-len(selection.chunks) // _MOST_CHUNKS)]
    ends = np.cumsum([len(selection.indices_of(chunk)) for chunk in chunks])
    parts = []
    for chunk, rows in zip(chunks, np.split(sampled(ends[-1]), ends[:-1]), strict=True):
        found, voxels = solutions.read_solutions(chunk)[rows], selection.read_voxels(chunk)[rows]
        parts.append(gather_evidence(found, voxels, acquisition, settings))
    result = review(parts, acquisition, settings, series)
    warnings = misfit_warnings(result.misfits, series)
    if not record.steps.keys() & {"denoise", "rician"}:  # those compare the noise themselves
        warnings = warnings or noise_warnings(result.residuals, acquisition, series)
    caveats = []
    if result.advice.shares:
        text = edge_warning(result.advice, settings, options=True)
        params = "|".join(_CONCERNED[edge.quantity] for edge in result.advice.shares)
        caveats.append(Caveat(text, params, "dtd|odf|mcdpc"))
    return Findings(result, [*(caveat.text for caveat in caveats), *warnings], caveats)
