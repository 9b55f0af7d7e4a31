"""The table of quantities. Names of maps, sidecars, labels, tables and the manual follow from it.

A new quantity is a row here, and its physics in the stage of its model.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

_DIFFUSIVITY = "um^2/ms"
_SLOPE = "um^2/ms/Hz"
_SHOWN_UNITS = {_DIFFUSIVITY: "µm²/ms", _SLOPE: "µm²/ms/Hz", "s": "ms", "deg": "°"}
RAINBOW = "mcdpc-turbo"
"""The colour map that ``reports.style`` registers."""


class MapKey(NamedTuple):
    """The ``model-``, ``param-`` and ``desc-`` of a map's file name."""

    model: str
    param: str
    desc: str | None = None


@dataclass(frozen=True)
class Quantity:
    """What a map's ``param-`` holds.

    Attributes
    ----------
    kind : the set that it belongs to, for which ``derivatives.outputs`` lists the maps.
    text, units : as in sidecars. A pure number has no units.
    label, colours : as in figures, which leave out a quantity without a label.
    needs : the dimension that must be fitted for it.
    tags : the families that it belongs to, by which a finding names what it affects.
    pooled : whether it has ``pooled`` maps.
    share : whether it lies about 0 to 1 and is compared by differences, and not by ratios.
    signed : whether noise can take it below 0, so that it too is compared by differences.
    main : whether reports give it maps and profiles, among the tissue model's values.
    """

    name: str
    kind: str
    text: str
    units: str | None = None
    label: str = ""
    colours: str = "viridis"
    needs: str | None = None
    tags: tuple[str, ...] = ()
    pooled: bool = False
    share: bool = False
    signed: bool = False
    main: bool = False

    @property
    def by_ratio(self) -> bool:
        return not (self.share or self.signed)

    @property
    def factor(self) -> float:
        """Figures give times in ms, and files in s."""
        return 1000 if self.units == "s" else 1

    @property
    def axis_label(self) -> str:
        units = "fraction of S0" if self.name == "weight" else _SHOWN_UNITS.get(self.units or "")
        return f"{self.label} ({units})" if units else self.label


def _time(name: str, kind: str, text: str, label: str, main: bool = False) -> Quantity:
    needs, tag = f"r{name[1]}", name[:2].upper()
    return Quantity(name, kind, text, "s", label, RAINBOW, needs, (tag,), pooled=True, main=main)


# fmt: off
_ROWS = (
    Quantity("s0", "signal", "Signal without diffusion weighting or fitted relaxation",
             "arbitrary"),
    Quantity("rmse", "signal", "Root-mean-square residual over all measured volumes", "arbitrary"),
    Quantity("weight", "weight", "weight (fraction of S0)", label="Weight", share=True),

    Quantity("diso", "mean", "isotropic diffusivity Diso", _DIFFUSIVITY, "Diso", tags=("Diso",),
             pooled=True),
    Quantity("ddelta2", "mean", "squared normalised anisotropy DΔ²", None, "DΔ²", "cividis",
             tags=("shape",), share=True),
    Quantity("r2", "mean", "transverse relaxation rate R2", "1/s", needs="r2", tags=("T2",)),
    _time("t2", "mean", "transverse relaxation time T2", "T2"),
    Quantity("r1", "mean", "longitudinal relaxation rate R1", "1/s", needs="r1", tags=("T1",)),
    _time("t1", "mean", "longitudinal relaxation time T1", "T1"),

    Quantity("disoslope", "slope", "change of Diso with frequency", _SLOPE, "Slope of Diso",
             "magma", "frequency", ("Diso", "slope"), signed=True),
    Quantity("ddelta2slope", "slope", "change of DΔ² with frequency", "1/Hz", "Slope of DΔ²",
             "magma", "frequency", ("shape", "slope"), signed=True),

    Quantity("fa", "moment", "fractional anisotropy FA", None, "FA", "gray"),
    Quantity("ufa", "moment", "microscopic fractional anisotropy µFA", None, "µFA", "gray",
             tags=("microscopic",)),
    Quantity("mki", "moment", "isotropic kurtosis MKi", None, "MKi", "magma",
             tags=("microscopic",)),
    Quantity("mka", "moment", "anisotropic kurtosis MKa", None, "MKa", "magma",
             tags=("microscopic",)),

    _time("t2axon", "tissue", "T2 within the axons", "Axonal T2", main=True),
    _time("t2extra", "tissue", "T2 around the axons", "Extra-axonal T2"),
    _time("t1axon", "tissue", "T1 within the axons", "Axonal T1", main=True),
    _time("t1extra", "tissue", "T1 around the axons", "Extra-axonal T1"),
    Quantity("daxon", "tissue", "diffusivity along the axons", _DIFFUSIVITY, "Axonal diffusivity",
             pooled=True),
    Quantity("faxon", "tissue", "axonal fraction (of the fibre's S0)", None, "Axonal fraction",
             RAINBOW, pooled=True, share=True, main=True),
    Quantity("odi", "tissue", "orientation dispersion index", None, "ODI", RAINBOW, pooled=True,
             share=True, main=True),
    Quantity("dperp", "tissue", "diffusivity across the axons", _DIFFUSIVITY, "Axonal D⊥", "magma",
             "frequency", ("walls",), pooled=True, signed=True),
    Quantity("dperpslope", "tissue", "change of the axons' D⊥ with frequency", _SLOPE,
             "Slope of axonal D⊥", "magma", "frequency", ("walls", "slope"), pooled=True,
             signed=True, main=True),
    Quantity("fgrey", "surroundings", "share of grey matter in the voxel (of its S0)", None,
             "Share of grey matter", pooled=True, share=True),

    # The table of outputs describes each map of these.
    Quantity("sh", "other", "ODF", tags=("direction",)),
    Quantity("peaks", "other", "peaks", tags=("direction",)),
    Quantity("direction", "other", "axis", tags=("direction",)),
    Quantity("b0angle", "other", "angle to the main field", "deg", "Angle to B0", "cool",
             tags=("direction",)),
    Quantity("cone", "other", "cone of uncertainty", "deg"),
    Quantity("count", "other", "number of fibres"),
    Quantity("shcount", "other", "number of peaks"),
    Quantity("misfit", "other", "misfit of the tissue model"),
    Quantity("efficiency", "other", "the inversion's efficiency", needs="r1"),
)
# fmt: on
BINS = ("thin", "thick", "big")
"""As white matter, grey matter and free water."""


def _descriptors() -> Iterator[Quantity]:
    """What describes a voxel's distribution beside its means: its bins and its spread."""
    means = [row for row in _ROWS if row.kind == "mean"]
    for name in BINS:
        yield Quantity(f"f{name}", "fraction", f"{name} bin", tags=(name, "fractions"))
    for name in BINS:
        for row in means:
            text, tags = f"{row.text} in the {name} bin", (*row.tags, name)
            own = replace(row, name=row.name + name, kind="bin", text=text, tags=tags)
            yield replace(own, label="", pooled=False)
    spread = [row for row in means if row.units != "s"]
    for row in spread:
        yield _second_moment(f"var{row.name}", "variance", row.text, row, row)
    for a, b in combinations(spread, 2):
        yield _second_moment(f"cov{a.name}{b.name}", "covariance", f"{a.text} and {b.text}", a, b)


def _second_moment(name: str, kind: str, text: str, *rows: Quantity) -> Quantity:
    units = "*".join(f"({row.units})" for row in rows if row.units) or None
    tags = tuple(tag for row in rows for own in row.tags for tag in (own, f"spread of {own}"))
    return Quantity(name, kind, text, units, tags=tags)


QUANTITIES = {row.name: row for row in (*_ROWS, *_descriptors())}


def of_kind(*kinds: str, fitted: Collection[str] | None = None) -> tuple[str, ...]:
    """The names of these kinds; with ``fitted``, those that these dimensions allow."""
    rows = (row for kind in kinds for row in QUANTITIES.values() if row.kind == kind)
    return tuple(row.name for row in rows if fitted is None or row.needs in (None, *fitted))


def tagged(*words: str) -> frozenset[str]:
    """The names of the quantities that have any of these names or tags. "all" stands for each."""
    names = set[str]()
    for word in words:
        found = {name for name, row in QUANTITIES.items() if word in ("all", name, *row.tags)}
        if not found:
            raise ValueError(f"{word!r} is neither a quantity nor a tag")
        names |= found
    return frozenset(names)


def fibre_model(name: str) -> str:
    """The model whose map holds each fibre's own value of a quantity."""
    return "sm" if name in of_kind("tissue") else "mcdpc"
