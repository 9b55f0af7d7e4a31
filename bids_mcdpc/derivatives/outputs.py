"""The table of outputs. File names, sidecars and the tables of the manual come from it.

``python -m bids_mcdpc.io.derivatives.outputs docs/outputs.md`` rewrites those tables.
"""

import re
import sys
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

from bids_mcdpc.method.voxels import MapKey

MASK = "desc-brain_mask"
PREPROCESSED = "desc-preproc_dwi"
SOLUTIONS = "model-dtd_solutions.npz"
RECORD = "record.json"
QC = "qc.npz"
POOLED = "model-pooled_fibres.npz"
FIXELS = "fixels"
BUNDLES = "bundles"
REGIONS = "regions"

BIDSIGNORE = (
    "*.html", "logs", "figures", "*_dwimap.*", "*.bval", "*.bvec", "*_timeseries.*", "*_fixels",
    "*_fieldmap.*", "*_solutions.npz", f"*_{RECORD}", f"*_{QC}", f"*_{BUNDLES}",
    f"*_{REGIONS}", f"*_{POOLED}", "/group.*",
)  # fmt: skip

MODELS = {
    "dtd": "Nonparametric distribution of axially symmetric diffusion tensors and relaxation "
    "rates, from a Monte-Carlo inversion with bootstrapping",
    "odf": "Orientation distribution of the thin components of that inversion, and its peaks",
    "mcdpc": "Fibre populations from Monte-Carlo density-peak clustering (MC-DPC) of the "
    "anisotropic components of all bootstrap solutions",
    "sm": "The Standard Model of white matter for each MC-DPC fibre: sticks and a coaxial tensor, "
    "each with its own relaxation, in a Bingham fan",
    "pooled": "The Standard Model of each fibre, fitted with the evidence of its bundle in nearby "
    "voxels by a hierarchical model",
}


class Layout(NamedTuple):
    """What the volumes of a map are, in words and as BEP016's orientation encoding."""

    text: str
    encoding: str | None = None


VOXEL = Layout("3D")
PER_PEAK = Layout("1 per peak, highest first", "scalar")
PER_FIBRE = Layout("1 per fibre, heaviest first", "scalar")
PER_PAIR = Layout("1 per pair of fibres: 1-2, 1-3, ..., 2-3, ...", "scalar")
PEAK_VECTORS = Layout("3 per peak, highest first", "3vector")
FIBRE_VECTORS = Layout("3 per fibre, heaviest first", "3vector")
FIBRE_AXES = Layout("3 per fibre, heaviest first", "unit3vector")
HARMONICS = Layout("1 per coefficient", "sh")


class Quantity(NamedTuple):
    text: str
    units: str | None = None


@dataclass(frozen=True)
class Row:
    """Maps of one model: each of ``params`` with each of ``descs``.

    ``text`` describes one map, with ``{}`` for its quantity. ``fill`` stands where nothing is.
    """

    model: str
    params: dict[str, Quantity]
    descs: tuple[str | None, ...]
    layout: Layout
    text: str = "{}"
    fill: float = 0
    integer: bool = False


_UM2 = "um^2/ms"
_MEANS = {
    "diso": Quantity("isotropic diffusivity Diso", _UM2),
    "ddelta2": Quantity("squared normalised anisotropy DΔ²"),
    "r2": Quantity("transverse relaxation rate R2", "1/s"),
    "t2": Quantity("transverse relaxation time T2", "s"),
    "r1": Quantity("longitudinal relaxation rate R1", "1/s"),
    "t1": Quantity("longitudinal relaxation time T1", "s"),
}
MOMENTS = {
    "fa": Quantity("fractional anisotropy FA"),
    "ufa": Quantity("microscopic fractional anisotropy µFA"),
    "mki": Quantity("isotropic kurtosis MKi"),
    "mka": Quantity("anisotropic kurtosis MKa"),
}
_SPREAD = {name: _MEANS[name] for name in ("diso", "ddelta2", "r2", "r1")}
_BINS = ("thin", "thick", "big")
FIBRE_QUANTITIES = {"weight": Quantity("weight (fraction of S0)"), **_MEANS}


SM_QUANTITIES = {
    "t2axon": Quantity("T2 within the axons", "s"),
    "t2extra": Quantity("T2 around the axons", "s"),
    "t1axon": Quantity("T1 within the axons", "s"),
    "t1extra": Quantity("T1 around the axons", "s"),
    "daxon": Quantity("diffusivity along the axons", _UM2),
    "faxon": Quantity("axonal fraction (of the fibre's S0)"),
    "odi": Quantity("orientation dispersion index"),
}


MISFIT = 20
"""Up to this ``misfit``, the tissue model fits as well as the distribution."""


POOLED_QUANTITIES = {name: _MEANS[name] for name in ("t2", "t1", "diso")} | SM_QUANTITIES
POOLED_QUANTITIES["fgrey"] = Quantity("share of grey matter in the voxel (of its S0)")
_TABULATED = FIBRE_QUANTITIES | POOLED_QUANTITIES | MOMENTS


def _moment(text: str, *quantities: Quantity) -> Quantity:
    units = [f"({quantity.units})" for quantity in quantities if quantity.units]
    return Quantity(text, "*".join(units) or None)


_FRACTIONS = {f"f{name}": Quantity(f"{name} bin") for name in _BINS}
_BIN_MEANS = {
    name + kind: Quantity(f"{quantity.text} in the {kind} bin", quantity.units)
    for kind in _BINS
    for name, quantity in _MEANS.items()
}
_VARIANCES = {f"var{name}": _moment(q.text, q, q) for name, q in _SPREAD.items()}
_COVARIANCES = {
    f"cov{a}{b}": _moment(f"{p.text} and {q.text}", p, q)
    for (a, p), (b, q) in combinations(_SPREAD.items(), 2)
}
_MEDIAN = ("median", "iqr")
_PLAIN = (None,)


def _one(param: str, text: str, units: str | None = None) -> dict[str, Quantity]:
    return {param: Quantity(text, units)}


# fmt: off
TABLE = (
    Row("dtd", _one("s0", "Signal without diffusion weighting or fitted relaxation", "arbitrary"),
        _MEDIAN, VOXEL),
    Row("dtd", _one("rmse", "Root-mean-square residual over all measured volumes", "arbitrary"),
        _MEDIAN, VOXEL),
    Row("dtd", _MEANS, _MEDIAN, VOXEL, "The voxel's {}"),
    Row("dtd", MOMENTS, _MEDIAN, VOXEL, "The voxel's {}"),
    Row("dtd", _FRACTIONS, _MEDIAN, VOXEL, "Fraction of S0 in the {}"),
    Row("dtd", _BIN_MEANS, _MEDIAN, VOXEL, "Mean {}"),
    Row("dtd", _VARIANCES, _MEDIAN, VOXEL, "Variance within the voxel of {}"),
    Row("dtd", _COVARIANCES, _MEDIAN, VOXEL, "Covariance within the voxel of {}"),
    Row("odf", _one("sh", "The ODF as real spherical harmonics in MRtrix's basis"),
        _PLAIN, HARMONICS),
    Row("odf", _one("peaks", "Peaks of the ODF; the length is the amplitude as a fraction of S0"),
        _PLAIN, PEAK_VECTORS),
    Row("odf", _one("count", "Number of peaks of the ODF"), _PLAIN, VOXEL, integer=True),
    Row("odf", _one("shcount", "Number of peaks of the ODF's harmonics"),
        _PLAIN, VOXEL, integer=True),
    Row("odf", _MEANS, _PLAIN, PER_PEAK, "Each peak's {}"),
    Row("mcdpc", _one("count", "Number of fibres"), _PLAIN, VOXEL, integer=True),
    Row("mcdpc", _one("direction", "Axis of each fibre, a unit vector"), _PLAIN, FIBRE_AXES),
    Row("mcdpc", _one("peaks", "Axis of each fibre, scaled by its weight"), _PLAIN, FIBRE_VECTORS),
    Row("mcdpc", _one("cone", "Cone of uncertainty: the half-angle of the 50% cone about a "
                      "fibre's axis", "deg"), _PLAIN, PER_FIBRE),
    Row("mcdpc", _one("cone", "Half-angle of the 90% cone about a fibre's axis", "deg"),
        ("upper",), PER_FIBRE),
    Row("mcdpc", _one("b0angle", "Angle between a fibre and the main field", "deg"),
        _PLAIN, PER_FIBRE),
    Row("mcdpc", FIBRE_QUANTITIES, (*_MEDIAN, "lower", "upper"), PER_FIBRE, "Each fibre's {}"),
    Row("mcdpc", FIBRE_QUANTITIES, ("pdiff", "pmannwhitney"), PER_PAIR,
        "P-value that two fibres differ in {}", fill=1),
    Row("mcdpc", FIBRE_QUANTITIES, ("pkruskal",), VOXEL,
        "P-value that any fibres differ in {}", fill=1),
    Row("sm", SM_QUANTITIES, ("median", "lower", "upper"), PER_FIBRE, "Each fibre's {}"),
    Row("sm", SM_QUANTITIES, ("pdiff",), PER_PAIR, "P-value that two fibres differ in {}", fill=1),
    Row("sm", _one("misfit", "The χ² by which the tissue model predicts the signal worse than the "
                   f"distribution does. Up to about {MISFIT} it fits as well"), _PLAIN, VOXEL),
    Row("sm", _one("efficiency", "Efficiency of the inversion pulse: the share of the "
                   "magnetisation that it turns over, as the later inversion times show it"),
        _PLAIN, VOXEL),
    Row("pooled", POOLED_QUANTITIES, ("median", "lower", "upper", "data"), PER_FIBRE,
        "Each fibre's {}, pooled along its bundle"),
)
# fmt: on

_NOT_VALID = (
    "as in the paper. It takes bootstrap solutions for independent observations, so it is often "
    "small for equal fibres: use `pdiff` to draw conclusions"
)
DESCS = {
    "median": "Median over the bootstrap solutions. For fibres, the default method takes off its "
    "bias by the tissue model; for `sm` and `pooled`, it is the median of that model's posterior",
    "iqr": "Interquartile range over the bootstrap solutions",
    "lower": "Lower end of the 90% interval",
    "upper": "Upper end of the 90% interval",
    "data": "How much of it is data: the share of a change in its bundle's true value that it "
    "would show. The prior gives the rest",
    "pdiff": "Two-sided test of the difference against its uncertainty",
    "pmannwhitney": f"Mann-Whitney test, {_NOT_VALID}",
    "pkruskal": f"Kruskal-Wallis test, {_NOT_VALID}",
}
_POSTERIOR = {
    "median": "Median of its posterior, given the signal and a broad prior over tensors",
    "iqr": "Interquartile range of its posterior",
}

ROWS = {
    MapKey(row.model, param, desc): row
    for row in TABLE
    for param in row.params
    for desc in row.descs
}
"""The row of every map that a run can write."""


def map_stem(prefix: str, key: MapKey) -> str:
    """A map's file name, less its ``.nii.gz`` or ``.json``."""
    desc = f"_desc-{key.desc}" if key.desc else ""
    return f"{prefix}_model-{key.model}_param-{key.param}{desc}_dwimap"


def fibre_key(param: str, desc: str | None = "median") -> MapKey:
    """A fibre's value by its name alone, as the tables and the fixel folder give it."""
    return MapKey("sm" if param in SM_QUANTITIES else "mcdpc", param, desc)


def report_name(subject: str) -> str:
    return f"sub-{subject}.html"


def description(key: MapKey) -> str:
    row = ROWS[key]
    text = row.text.format(row.params[key.param].text)
    descs = _POSTERIOR if key.param in MOMENTS else DESCS
    return f"{text}. {descs[key.desc]}." if key.desc and key.param != "cone" else f"{text}."


def units(key: MapKey) -> str | None:
    """None for a pure number."""
    row = ROWS[key]
    return None if row.fill or key.desc == "data" else row.params[key.param].units


def column(text: str, unit: str | None = None) -> dict[str, str]:
    """An entry of a table's JSON dictionary."""
    return {"Description": text, **({"Units": unit} if unit else {})}


def statistic_column(name: str, statistics: dict[str, str]) -> dict[str, str]:
    """The entry of a column such as ``t2_mean``, given the text of each statistic."""
    param, statistic = name.split("_")
    quantity = _TABULATED[param]
    unit = None if statistic == "data" else quantity.units
    return column(statistics[statistic].format(quantity.text), unit)


def markdown() -> str:
    """The tables of the manual."""

    def code(names: "tuple[str | None, ...] | dict[str, Quantity]") -> str:
        return ", ".join(f"`{name}`" for name in names if name)

    lines = ["| `model-` | `param-` | `desc-` | Volumes | Content |", "|---|---|---|---|---|"]
    for row in TABLE:
        first, *others = row.params.values()
        text = row.text.format(first.text) + (", and likewise the others" if others else "")
        cells = f"`{row.model}`", code(row.params), code(row.descs), row.layout.text, text
        lines.append(f"| {' | '.join(cells)} |")
    lines += ["", "| Quantity | Meaning | Units |", "|---|---|---|"]
    lines += [f"| `{n}` | {q.text} | {q.units or ''} |" for n, q in _TABULATED.items()]
    lines += ["", "| `desc-` | Meaning |", "|---|---|"]
    lines += [f"| `{name}` | {text} |" for name, text in DESCS.items()]
    return "\n".join(lines)


def with_tables(page: str) -> str:
    """A page with current tables between its two markers."""
    between = r"(?s)(?<=<!-- maps -->\n).*(?=<!-- /maps -->)"
    return re.sub(between, lambda _: markdown() + "\n", page)


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(with_tables(Path(sys.argv[1]).read_text("utf-8")), "utf-8")
