"""What users may change: the method's constants, and which corrections are made."""

import math
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, NamedTuple

STAGES = ("inversion", "odf", "fibres", "pooling")
"""Each stage depends on its own settings and on those of the stages before it."""


class Correction(NamedTuple):
    """Its name in a plan, and its CPU seconds per GB of float32 data."""

    title: str
    seconds_per_gb: float


CORRECTIONS = {
    "denoise": Correction("MP-PCA denoising", 0.0),  # these two share the cost of one estimate
    "rician": Correction("Rician correction", 0.0),
    "gibbs": Correction("Gibbs ringing removal", 80.0),
    "motion": Correction("motion and eddy currents", 400.0),
    "fieldmaps": Correction("susceptibility correction", 30.0),
    "drift": Correction("drift correction", 10.0),
}
"""Those that users can leave out, by the name that ``--ignore`` takes."""


def _setting(default: Any, stage: str, text: str, **limits: Any) -> Any:
    """``limits`` is ``choices``, or ``within``: the closed range of each number."""
    return field(default=default, metadata={"stage": stage, "help": text, **limits})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The constants of the method that can be changed. The tissue model's priors cannot.

    It is frozen, and takes keywords only. Its fields are the command's flags with underscores.
    Diffusivities are in µm²/ms, rates in 1/s and angles in degrees. A range is a pair of numbers.
    "default:" or "published:" marks a field that only that method reads.

    Raises
    ------
    ValueError
        For a value that is not allowed.

    Examples
    --------
    >>> from bids_mcdpc import Settings
    >>> Settings(r2_range=(1, 200), n_bootstraps=48).r2_range
    (1.0, 200.0)
    """

    method: str = _setting(
        "default", "inversion", "'published' is the paper's search and clustering",
        choices=("default", "published"),
    )  # fmt: skip
    n_bootstraps: int = _setting(96, "inversion", "Bootstrap solutions per voxel", within=(2, 2000))
    random_seed: int = _setting(0, "inversion", "Seed of the search", within=(0, 2**63 - 1))
    dimensions: str = _setting(
        "auto", "inversion", "Rates fitted beside D; 'auto' takes those that the protocol resolves",
        choices=("auto", "none", "r2", "r1", "r2r1"),
    )  # fmt: skip
    frequency_dependence: str = _setting(
        "auto", "inversion",
        "Whether D depends on frequency; 'auto' fits that where the waveforms' spectra resolve it",
        choices=("auto", "on", "off"),
    )  # fmt: skip
    pulses: str = _setting(
        "real", "inversion",
        "default: 'real' models T1 for a spin echo with its B1 and an imperfect inversion; 'ideal' "
        "is the paper's equation",
        choices=("real", "ideal"),
    )  # fmt: skip
    diffusivity_range: tuple[float, float] = _setting(
        (0.05, 5.0), "inversion", "Range of axial and radial diffusivity", within=(1e-6, 100)
    )
    r2_range: tuple[float, float] = _setting(
        (1.0, 30.0), "inversion", "Range of R2", within=(1e-3, 1000)
    )
    r1_range: tuple[float, float] = _setting(
        (0.1, 2.0), "inversion", "Range of R1", within=(1e-3, 100)
    )
    max_components: int = _setting(20, "inversion", "Components kept per solution", within=(1, 60))

    proliferation_rounds: int = _setting(
        20, "inversion", "published: rounds of random components", within=(1, 1000)
    )
    mutation_rounds: int = _setting(
        20, "inversion", "published: rounds of mutants", within=(0, 1000)
    )
    candidates: int = _setting(
        200, "inversion", "published: new components per round", within=(2, 5000)
    )
    mutation_step: float = _setting(
        0.1, "inversion", "published: relative SD of a mutant's diffusivities and rates",
        within=(0, 1),
    )  # fmt: skip
    mutation_angle: float = _setting(
        36.0, "inversion", "published: SD of a mutant's polar angles", within=(0, 180)
    )
    founders: int = _setting(
        10,
        "inversion",
        "default: searches, among which the solutions are shared out",
        within=(1, 2000),
    )
    founder_rounds: int = _setting(
        3, "inversion", "default: a founder ends after this many rounds that gain little",
        within=(2, 1000),
    )  # fmt: skip
    inherited: int = _setting(
        96, "inversion", "default: most components that a founder hands to its solutions",
        within=(1, 5000),
    )  # fmt: skip
    heir_rounds: int = _setting(
        1,
        "inversion",
        "default: a founder's further rounds, each on a resample of its own",
        within=(1, 1000),
    )
    noise_floor: str = _setting(
        "auto", "inversion",
        "default: 'auto' allows for the Rician floor in voxels that look like plain magnitudes",
        choices=("auto", "off"),
    )  # fmt: skip
    noise_channels: float = _setting(
        1.0, "inversion",
        "default: effective number of coils in a root sum of squares; 1 is Rician. Raw scans "
        "have theirs measured",
        within=(1, 256),
    )  # fmt: skip

    frequencies: tuple[float, ...] = _setting(
        (), "odf",
        "Hz: where D depends on frequency, maps are taken at the first, and slopes between the "
        "two. If not given, they are the ends of the protocol's band",
        within=(0, 4096),
    )  # fmt: skip
    big_diso: float = _setting(2.5, "odf", "Diso above which a component is big", within=(0, 100))
    thin_ddelta: float = _setting(0.5, "odf", "DΔ from which a component is thin", within=(0, 1))
    mesh_points: int = _setting(1000, "odf", "Points of the ODF's mesh", within=(200, 20000))
    kappa: float = _setting(14.9, "odf", "Concentration of the ODF's kernel", within=(1, 80))
    peak_threshold: float = _setting(
        0.1, "odf", "Lowest ODF peak, relative to the highest", within=(0, 1)
    )
    sh_order: int = _setting(8, "odf", "Order of the ODF's harmonics", choices=(2, 4, 6, 8, 10, 12))
    max_fibres: int = _setting(4, "odf", "Most peaks and fibres per voxel", within=(1, 8))

    min_cluster_weight: float = _setting(
        0.1, "fibres", "A fibre needs more than this share of all fibres' weight", within=(0, 0.99)
    )
    fibre_evidence: float = _setting(
        18.0, "fibres", "default: the rise in χ² without a fibre that confirms it", within=(0, 1e6)
    )
    min_fibre_fraction: float = _setting(
        0.08, "fibres", "default: a fibre needs this share of the unweighted signal", within=(0, 1)
    )
    min_order: float = _setting(
        0.18, "fibres", "default: no fibre unless anisotropic tissue surely has this much order",
        within=(0, 1),
    )  # fmt: skip
    min_separation: float = _setting(
        36.0, "fibres", "default: closer fibres count as one that fans", within=(0, 90)
    )
    cutoff_angle: float = _setting(
        7.0, "fibres", "default: SD of the kernel that gives the density", within=(0.5, 30)
    )
    cluster_radius: float = _setting(
        90.0, "fibres", "default: a component further from every fibre is an outlier (90: none is)",
        within=(5, 90),
    )  # fmt: skip
    bias_correction: float = _setting(
        1.0, "fibres", "default: how far a fibre's medians may move to the tissue model's values",
        within=(0, 1),
    )  # fmt: skip
    pool_reach: float = _setting(
        12.0, "pooling", "default: mm over which a fibre is pooled, up to 400 voxels in all",
        within=(0, 50),
    )  # fmt: skip
    pool_angle: float = _setting(
        26.0, "pooling", "default: fibres of nearby voxels this close are the same bundle",
        within=(0, 45),
    )  # fmt: skip

    def __post_init__(self) -> None:
        for item in fields(self):
            value = _checked(item.name, getattr(self, item.name), item.default, item.metadata)
            object.__setattr__(self, item.name, value)

    @property
    def real_pulses(self) -> bool:
        return self.pulses == "real" and self.method == "default"

    def up_to(self, stage: str) -> dict[str, Any]:
        """The settings on which the result of a stage depends."""
        stages = STAGES[: STAGES.index(stage) + 1]
        return {
            f.name: getattr(self, f.name) for f in fields(self) if f.metadata["stage"] in stages
        }


def _checked(name: str, value: Any, default: Any, limits: Any) -> Any:
    if "choices" in limits:
        if value not in limits["choices"]:
            choices = ", ".join(map(str, limits["choices"]))
            raise ValueError(f"{name} is {value!r}; choose one of {choices}")
        return type(default)(value)
    if isinstance(default, tuple):
        if not default and (value is None or (isinstance(value, tuple | list) and not value)):
            return ()
        if not hasattr(value, "__len__") or len(value) != 2:
            raise ValueError(f"{name} is {value!r}; give two numbers")
        low, high = (_checked(name, end, 0.0, limits) for end in value)
        if low >= high:
            raise ValueError(f"{name} is {value!r}; give the lower end first")
        return low, high
    low, high = limits["within"]
    whole = isinstance(default, int)
    number: Any = value if isinstance(value, Integral if whole else Real) else math.nan
    if not low <= number <= high:
        kind = "a whole number" if whole else "a number"
        raise ValueError(f"{name} is {value!r}; give {kind} from {low} to {high}")
    return type(default)(value)
