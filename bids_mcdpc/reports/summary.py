"""The numbers that sum up a scan, for its report and for its row of the group's table."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bids_mcdpc.core.findings import Finding
from bids_mcdpc.core.quantities import BINS, QUANTITIES, fibre_model, of_kind
from bids_mcdpc.derivatives import outputs
from bids_mcdpc.derivatives.maps import CONFOUNDS
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.io.text import number, read_tsv
from bids_mcdpc.tracts.tractometry import weighted_median

QUALITY, TISSUE, FIBRES, BUNDLES = "Quality", "Tissue", "Fibres", "Bundles"
REGIONS, ERRORS = "Regions", "Errors"  # the latter are in the table, but are not drawn
_FIRST = (
    "snr", "fd_mean", "fd_max", "dropout", "residual", "misfit", "values_left_out", "volumes",
    "voxels", "voxels_left_out",
)  # fmt: skip
_TYPICAL = (*outputs.SM_QUANTITIES, "t2", "t1", "diso", "ddelta2")
_MOTION = (
    ("fd_mean", "mean_framewise_displacement", "Mean framewise displacement", "mm"),
    ("fd_max", "largest_framewise_displacement", "Largest framewise displacement", "mm"),
    ("dropout", "volumes_with_dropout", "Volumes in which slices lost signal", None),
)


class Statistic(NamedTuple):
    """One number. ``name`` is its column; NaN means that the scan has nothing to give it.

    ``caveats`` are those of its map. ``quantity`` is what a bundle's or a region's number is of.
    """

    topic: str
    name: str
    value: float
    text: str
    units: str | None = None
    caveats: tuple[Finding, ...] = ()
    quantity: str | None = None

    def shown(self) -> "Statistic":
        """As the pages give it: times in ms, like their pictures. Files hold seconds."""
        return self._replace(value=1000 * self.value, units="ms") if self.units == "s" else self


def headline(figures: list[Statistic]) -> dict[str, list[Statistic]]:
    """What a subject's summary shows, in the order in which to check it."""
    by_name = {figure.name: figure.shown() for figure in figures}
    chosen = {
        "Is the scan good?": [*_FIRST],
        "Are the fibres plausible?": [*(f"count_{n}" for n in range(4)), "fibre_cone"],
        "Typical values": [*of_kind("moment"), *(f"fibre_{name}" for name in _TYPICAL)],
    }
    return {title: [by_name[n] for n in own if n in by_name] for title, own in chosen.items()}


def summarise(scan: SavedFit) -> list[Statistic]:
    return [*_quality(scan), *_tissue(scan), *_fibres(scan)]


def read_confounds(scan: SavedFit) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The columns as numbers, and the series of each volume."""
    rows = read_tsv(scan.path(f"{CONFOUNDS}.tsv"))
    table = {name: np.array([number(row[name]) for row in rows]) for name in rows[0]}
    return table, np.array([row["original_file"] for row in rows])


def left_out(scan: SavedFit) -> np.ndarray:
    """The share (volumes,) of the fitted voxels whose measurement was left out of the fit."""
    fitted = np.packbits(scan.fitted.ravel("F"))
    return np.bitwise_count(scan.qc["missing"] & fitted).sum(axis=1) / scan.fitted.sum()


def _median(values: np.ndarray) -> float:
    return float(np.median(values)) if values.size else np.nan


def _quality(scan: SavedFit) -> Iterator[Statistic]:
    s0, rmse = (scan.map("dtd", name)[scan.fitted] for name in ("s0", "rmse"))
    yield Statistic(QUALITY, "volumes", len(scan.acquisition), "Volumes")
    yield Statistic(QUALITY, "voxels", len(s0), "Fitted voxels")
    unfitted = int(np.count_nonzero(scan.mask & ~scan.fitted))
    yield Statistic(QUALITY, "voxels_left_out", unfitted, "Voxels of the mask without a fit")
    missing = 100 * float(left_out(scan).mean())
    yield Statistic(QUALITY, "values_left_out", missing, "Measurements left out of the fit", "%")
    of_s0, text = scan.caveats("dtd", "s0"), "Median RMS residual over S0"
    of_both = tuple(dict.fromkeys(scan.caveats("dtd", "rmse") + of_s0))
    yield Statistic(QUALITY, "residual", _median(100 * rmse / s0), text, "%", of_both)
    if scan.tissue_measures:
        share = 100 * float(np.mean(scan.map("sm", "misfit")[scan.fitted] > outputs.MISFIT))
        text = "Voxels where the tissue model misfits"
        yield Statistic(QUALITY, "misfit", share, text, "%", scan.caveats("sm", "misfit"))
    if "sigma" in scan.qc:
        sigma = scan.qc["sigma"][scan.fitted]
        snr = _median(s0[sigma > 0] / sigma[sigma > 0])
        text = "SNR: median S0 over the noise SD before denoising"
        yield Statistic(QUALITY, "snr", snr, text, caveats=of_s0)
    if motion := scan.record.steps.get("motion"):
        for name, fact, text, units in _MOTION:
            yield Statistic(QUALITY, name, motion[fact], text, units)


def _tissue(scan: SavedFit) -> Iterator[Statistic]:
    fractions = np.array([scan.map("dtd", f"f{kind}")[scan.fitted] for kind in BINS])
    for kind, own in zip(BINS, fractions, strict=True):
        name, text = f"f{kind}", f"Mean fraction of the {kind} bin"
        yield Statistic(TISSUE, name, float(own.mean()), text, caveats=scan.caveats("dtd", name))
    tissue = fractions[BINS.index("big")] < 0.5
    for name in (*scan.moments, *scan.slopes):
        text = f"Median {QUANTITIES[name].text}, in voxels that are not mostly fluid"
        value = _median(scan.map("dtd", name)[scan.fitted][tissue])
        yield Statistic(
            TISSUE, name, value, text, QUANTITIES[name].units, scan.caveats("dtd", name)
        )
    for kind, own in zip(BINS, fractions, strict=True):
        for name in scan.measures:
            value = _median(scan.map("dtd", name + kind)[scan.fitted][own > 0.5])
            text, units = QUANTITIES[name].text, QUANTITIES[name].units
            text = f"Median {text} of the {kind} bin, in voxels where it holds over half of S0"
            caveats = scan.caveats("dtd", name + kind)
            yield Statistic(TISSUE, f"{kind}_{name}", value, text, units, caveats)


def _fibres(scan: SavedFit) -> Iterator[Statistic]:
    counts = np.minimum(scan.map("mcdpc", "count")[scan.fitted], 3)
    caveats = scan.caveats("mcdpc", "count")
    for count, words in enumerate(("no fibre", "one fibre", "two fibres", "three or more fibres")):
        share = 100 * float(np.mean(counts == count))
        yield Statistic(FIBRES, f"count_{count}", share, f"Voxels with {words}", "%", caveats)
    weights = scan.map("mcdpc", "weight")[scan.present]
    for name in (*scan.measures, "cone", *scan.tissue_measures):
        text, units = QUANTITIES[name].text, QUANTITIES[name].units
        value = weighted_median(scan.fibres(name)[scan.present], weights)
        text = f"Fibres' {text}, median by weight"
        caveats = scan.caveats(fibre_model(name), name)
        yield Statistic(FIBRES, f"fibre_{name}", value, text, units, caveats)
