"""The table of outputs. File names, sidecars and the tables of the manual come from it."""

from dataclasses import dataclass
from typing import NamedTuple

from bids_mcdpc.core.quantities import QUANTITIES, MapKey, fibre_model, of_kind

MASK = "desc-brain_mask"
PREPROCESSED = "desc-preproc_dwi"
SOLUTIONS = "model-dtd_solutions.npz"
RECORD = "record.json"
QC = "qc.npz"
POOLED = "model-pooled_fibres.npz"
FIXELS = "fixels"
BUNDLES = "bundles"
REGIONS = "regions"
OF_AN_ATLAS = (
    f"atlas-*_{BUNDLES}", "atlas-*_registration.*", f"space-*_{FIXELS}",
    "from-*_to-*_mode-image_xfm.*", "space-T1w_registration.*",
)  # fmt: skip

BIDSIGNORE = (
    "*.html", "logs", "figures", "*_dwimap.*", "*.bval", "*.bvec", "*_timeseries.*", "*_fixels",
    "*_fieldmap.*", "*_solutions.npz", f"*_{RECORD}", f"*_{QC}", f"*_{BUNDLES}",
    f"*_{REGIONS}", f"*_{POOLED}", "*_xfm.*", "*_registration.*", "/group.*",
    "/group_*", "/stats",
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


@dataclass(frozen=True)
class Row:
    """Maps of one model: each of ``params`` with each of ``descs``.

    ``text`` describes one map, with ``{}`` for its quantity. ``fill`` stands where nothing is.
    """

    model: str
    params: tuple[str, ...]
    descs: tuple[str | None, ...]
    layout: Layout
    text: str = "{}"
    fill: float = 0
    integer: bool = False


MISFIT = 20
"""Up to this ``misfit``, the tissue model fits as well as the distribution."""

FIBRE_QUANTITIES, SM_QUANTITIES = of_kind("weight", "mean"), of_kind("tissue")
POOLED_QUANTITIES = tuple(name for name, quantity in QUANTITIES.items() if quantity.pooled)
_MEDIAN, _PLAIN = ("median", "iqr"), (None,)

# fmt: off
TABLE = (
    Row("dtd", ("s0",), _MEDIAN, VOXEL),
    Row("dtd", ("rmse",), _MEDIAN, VOXEL),
    Row("dtd", of_kind("mean"), _MEDIAN, VOXEL, "The voxel's {}"),
    Row("dtd", of_kind("slope"), _MEDIAN, VOXEL, "The voxel's {}"),
    Row("dtd", of_kind("moment"), _MEDIAN, VOXEL, "The voxel's {}"),
    Row("dtd", of_kind("fraction"), _MEDIAN, VOXEL, "Fraction of S0 in the {}"),
    Row("dtd", of_kind("bin"), _MEDIAN, VOXEL, "Mean {}"),
    Row("dtd", of_kind("variance"), _MEDIAN, VOXEL, "Variance within the voxel of {}"),
    Row("dtd", of_kind("covariance"), _MEDIAN, VOXEL, "Covariance within the voxel of {}"),

    Row("odf", ("sh",), _PLAIN, HARMONICS, "The ODF as real spherical harmonics in MRtrix's basis"),
    Row("odf", ("peaks",), _PLAIN, PEAK_VECTORS,
        "Peaks of the ODF; the length is the amplitude as a fraction of S0"),
    Row("odf", ("count",), _PLAIN, VOXEL, "Number of peaks of the ODF", integer=True),
    Row("odf", ("shcount",), _PLAIN, VOXEL, "Number of peaks of the ODF's harmonics", integer=True),
    Row("odf", of_kind("mean"), _PLAIN, PER_PEAK, "Each peak's {}"),

    Row("mcdpc", ("count",), _PLAIN, VOXEL, "Number of fibres", integer=True),
    Row("mcdpc", ("direction",), _PLAIN, FIBRE_AXES, "Axis of each fibre, a unit vector"),
    Row("mcdpc", ("peaks",), _PLAIN, FIBRE_VECTORS, "Axis of each fibre, scaled by its weight"),
    Row("mcdpc", ("cone",), _PLAIN, PER_FIBRE,
        "Cone of uncertainty: the half-angle of the 50% cone about a fibre's axis"),
    Row("mcdpc", ("cone",), ("upper",), PER_FIBRE,
        "Half-angle of the 90% cone about a fibre's axis"),
    Row("mcdpc", ("b0angle",), _PLAIN, PER_FIBRE, "Angle between a fibre and the main field"),
    Row("mcdpc", FIBRE_QUANTITIES, (*_MEDIAN, "lower", "upper"), PER_FIBRE, "Each fibre's {}"),
    Row("mcdpc", FIBRE_QUANTITIES, ("pdiff", "pmannwhitney"), PER_PAIR,
        "P-value that two fibres differ in {}", fill=1),
    Row("mcdpc", FIBRE_QUANTITIES, ("pkruskal",), VOXEL,
        "P-value that any fibres differ in {}", fill=1),

    Row("sm", SM_QUANTITIES, ("median", "lower", "upper"), PER_FIBRE, "Each fibre's {}"),
    Row("sm", SM_QUANTITIES, ("pdiff",), PER_PAIR, "P-value that two fibres differ in {}", fill=1),
    Row("sm", ("misfit",), _PLAIN, VOXEL, "The χ² by which the tissue model predicts the signal "
        f"worse than the distribution does. Up to about {MISFIT} it fits as well"),
    Row("sm", ("efficiency",), _PLAIN, VOXEL, "Efficiency of the inversion pulse: the share of the "
        "magnetisation that it turns over, as the later inversion times show it"),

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
    return MapKey(fibre_model(param), param, desc)


def bundles_ending(atlas: str | None) -> str:
    """Of the folder of an atlas's bundles, or of the user's own."""
    return f"atlas-{atlas}_{BUNDLES}" if atlas else BUNDLES


def report_name(subject: str) -> str:
    return f"sub-{subject}.html"


def description(key: MapKey) -> str:
    quantity = QUANTITIES[key.param]
    text = ROWS[key].text.format(quantity.text)
    descs = _POSTERIOR if quantity.kind == "moment" else DESCS
    return f"{text}. {descs[key.desc]}." if key.desc and key.param != "cone" else f"{text}."


def units(key: MapKey) -> str | None:
    """None for a pure number."""
    return None if ROWS[key].fill or key.desc == "data" else QUANTITIES[key.param].units
