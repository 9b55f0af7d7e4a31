"""Voxels of known content, the pulses that they see, and their noisy signals.

The pulses are played one by one, and a dispersed fibre is a plain sum over many axes. Neither owes
anything to the closed forms that the fit uses, and so both can disagree with those.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation
from scipy.special import j1, jvp, spherical_jn

from bids_mcdpc.core.quantities import of_kind
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.voxels import Voxels
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.components import (
    AXIAL,
    AXIS,
    R1,
    R2,
    RADIAL,
    WEIGHT,
    ddelta,
    decays,
    diso,
    spectral_exponent,
)
from bids_mcdpc.physics.relaxation import choose_dimensions
from bids_mcdpc.physics.spectra import FREQUENCIES

# --- The pulses of a spin echo, played until the magnetisation repeats itself.

_MOST_REPETITIONS, _SETTLED = 500, 1e-9


@dataclass(frozen=True)
class PulseSequence:
    """Attributes
    ----------
    refocuses : False leaves the refocusing pulse out of the recovery, as the paper does.
    b1 : the factor of the flip angles, 90° and 180°. Their effect on the echo's size is in S0.
    efficiency : the share of the water's magnetisation that the inversion turns over.
    bound : the size of a second pool, of macromolecules, relative to the water's.
    exchange : the rate in 1/s at which the two pools' magnetisations approach each other.
    spared : the share of the second pool's magnetisation that an inversion leaves. The
        excitation and the refocusing pulse leave it alone.
    """

    refocuses: bool = True
    b1: float = 1.0
    efficiency: float = 1.0
    bound: float = 0.0
    exchange: float = 12.0
    spared: float = 0.0

    def signals(self, components: np.ndarray, acquisition: Acquisition) -> np.ndarray:
        """The signed signal (k, n) of each of some components (k, 8). An R1 of 0 is left out."""
        relaxed = components.copy()
        relaxed[:, R1] = 0
        signals = components[:, [WEIGHT]] * decays(relaxed, acquisition)
        if not components[:, R1].any():
            return signals
        rates, own = np.unique(components[:, R1], return_inverse=True)
        return signals * np.where(rates[:, None], self.magnetisation(acquisition, rates), 1)[own]

    def magnetisation(self, acquisition: Acquisition, r1: np.ndarray) -> np.ndarray:
        """The water's, along the field and just before the excitation: (k, n) for rates (k,)."""
        zero = np.zeros(len(acquisition))
        half = zero if acquisition.te is None else acquisition.te / 2
        inverted = zero > 0 if acquisition.ti is None else ~np.isnan(acquisition.ti)
        ti = zero if acquisition.ti is None else np.nan_to_num(acquisition.ti)
        rest = 1e6 if acquisition.tr is None else acquisition.tr - ti - half
        pools = seen = np.ones((2, len(r1), len(zero)))
        for repetition in range(_MOST_REPETITIONS):
            pools = pools * np.where(inverted, [[[-self.efficiency]], [[self.spared]]], 1)
            before, seen = seen, self._relaxed(pools, r1, ti)
            if repetition and np.abs(seen - before).max() < _SETTLED:
                break
            pools = self._relaxed(_turned(seen, 90 * self.b1), r1, half)
            pools = self._relaxed(_turned(pools, 180 * self.b1 * self.refocuses), r1, rest)
        return seen[0]

    def _relaxed(self, pools: np.ndarray, r1: np.ndarray, time: np.ndarray | float) -> np.ndarray:
        """Both pools have the same R1, which is then also that of their joint, slow recovery."""
        mean = (pools[0] + self.bound * pools[1]) / (1 + self.bound)
        mixed = mean + (pools - mean) * np.exp(-self.exchange * time)
        return 1 - (1 - mixed) * np.exp(-r1[:, None] * time)


def _turned(pools: np.ndarray, degrees: float) -> np.ndarray:
    """What is tipped into the plane is spoiled."""
    return pools * [[[np.cos(np.radians(degrees))]], [[1]]]


SPIN_ECHO, PAPER = PulseSequence(), PulseSequence(refocuses=False)


# --- Water between walls, in the approximation of a Gaussian phase (Stepišnik, Physica B 1993).

CYLINDER, SPHERE = 2, 3
CELL_DIFFUSIVITY = 2.5
"""Within round cells, in µm²/ms."""


@cache
def _wall_roots(kind: int) -> np.ndarray:
    """The zeros of J₁′ or j₁′. The kth lies between (k - 1/2) π and k π."""
    slope = partial(jvp, 1) if kind == CYLINDER else partial(spherical_jn, 1, derivative=True)
    return np.array([brentq(slope, (k - 0.5) * np.pi, k * np.pi) for k in range(1, 41)])


def between_walls(kind: int, radius: float, d0: float, hertz: np.ndarray) -> np.ndarray:
    """D(ω) = D0 Σ 2 / (μ² - d + 1) ω² / (a² + ω²) with a = D0 (μ / R)², for a radius in µm."""
    roots, squares = _wall_roots(kind)[:, None], (2e-3 * np.pi * hertz) ** 2
    rises = squares * radius**4 / ((d0 * roots**2) ** 2 + squares * radius**4)
    return d0 * np.sum(2 / (roots**2 - kind + 1) * rises, axis=0)


# --- Voxels as sets of components.

PAPER_T2 = {1: (0.070, 0.100, 0.090), 2: (0.100, 0.065, 0.080), 3: (0.060, 0.075, 0.090)}
"""The T2 of the three fibres in each of the paper's configurations, in s."""
_DIFFUSION_TIME = 20.0  # ms; without spectra, a cylinder is seen by narrow pulses this far apart


def component(
    weight: float,
    d_iso: float,
    ddelta2: float = 0.0,
    t2: float = 0.08,
    t1: float = 1.0,
    axis: np.ndarray | tuple[float, float, float] = (0, 0, 1),
) -> np.ndarray:
    """One component, as a set (1, 8)."""
    shape = np.sqrt(ddelta2)
    unit = np.asarray(axis) / np.linalg.norm(axis)
    return np.array([[d_iso * (1 + 2 * shape), d_iso * (1 - shape), *unit, 1 / t2, 1 / t1, weight]])


def free_water(weight: float) -> np.ndarray:
    """The paper's isotropic component."""
    return component(weight, 2.0, t2=0.5, t1=3.0)


@dataclass(frozen=True)
class Tissue:
    """The content of a voxel: a set of components (k, 8) for each fibre, and one for the rest.

    A component without radial diffusivity is an axon. With a ``radius`` in µm, one for
    all fibres or one for each, it is a cylinder. A component of the rest that does not diffuse at
    all is a sphere of the radius ``cells``, which only an acquisition with spectra sees.
    ``odi`` is that of each fibre, if they have Bingham dispersion.
    """

    fibres: tuple[np.ndarray, ...]
    rest: np.ndarray
    odi: tuple[float, ...] = ()
    radius: float | tuple[float, ...] = 0.0
    cells: float = 0.0

    @property
    def components(self) -> np.ndarray:
        return np.vstack([*self.fibres, self.rest])

    def rotated(self, rotation: np.ndarray) -> "Tissue":
        def turn(components: np.ndarray) -> np.ndarray:
            turned = components.copy()
            turned[:, AXIS] = components[:, AXIS] @ rotation.T
            return turned

        return replace(self, fibres=tuple(map(turn, self.fibres)), rest=turn(self.rest))

    def signal(self, acquisition: Acquisition, sequence: PulseSequence = SPIN_ECHO) -> np.ndarray:
        """The signed signal (n,), weighted by just the rates that the protocol resolves."""
        dimensions, _ = choose_dimensions(acquisition)
        components = self.components
        components[:, R2] *= dimensions.r2
        components[:, R1] *= dimensions.r1
        signals = sequence.signals(components, acquisition)
        if not (self.radius or self.cells):
            return signals.sum(axis=0)
        if acquisition.spectra is not None:
            axial, radial = self.rises(FREQUENCIES)
            walls = spectral_exponent(components[:, AXIS], axial, radial, acquisition)
            return np.sum(signals * np.exp(-walls), axis=0)
        axes, inside = components[:, AXIS], components[:, [RADIAL]] == 0
        across = acquisition.b - np.einsum("ki,nij,kj->kn", axes, acquisition.btensors, axes)
        phase = (self._radii[:, None] + 1e-9) * np.sqrt(np.maximum(across, 1e-9) / _DIFFUSION_TIME)
        walls = np.where(inside, (2 * j1(phase) / phase) ** 2, 1)
        return np.sum(signals * walls, axis=0)

    @property
    def _radii(self) -> np.ndarray:
        """That of each component's fibre, or 0."""
        each = [*np.broadcast_to(self.radius, len(self.fibres)), 0.0]
        return np.repeat(each, [*map(len, self.fibres), len(self.rest)])

    def rises(self, hertz: np.ndarray) -> np.ndarray:
        """What walls add to D∥ and D⊥ at some frequencies: (2, components, frequencies)."""
        components = self.components
        rises, axons = np.zeros((2, len(components), len(hertz))), components[:, RADIAL] == 0
        kinds = np.column_stack([self._radii, components[:, AXIAL]])
        for radius, d0 in np.unique(kinds[axons], axis=0):
            own = axons & np.all(kinds == (radius, d0), axis=1)
            if d0:
                rises[1, own] = between_walls(CYLINDER, radius, d0, hertz)
            else:
                rises[:, own] = between_walls(SPHERE, self.cells, CELL_DIFFUSIVITY, hertz)
        return rises

    def components_at(self, hertz: float) -> np.ndarray:
        """With their diffusivities at a frequency."""
        components = self.components
        components[:, [AXIAL, RADIAL]] += self.rises(np.array([hertz]))[..., 0].T
        return components

    def truth(self, frequencies: tuple[float, ...] = ()) -> dict[str, np.ndarray]:
        """Each fibre's ``direction`` (fibres, 3), and what its maps should hold (fibres,).

        The values of ``sm`` are NaN for a fibre without axons. With two ``frequencies``, all
        hold at the first, and the axons' D⊥ and its slope are among them.
        """
        low, high = map(self.components_at, frequencies) if frequencies else [self.components] * 2
        slopes = (high - low)[:, RADIAL] / (np.ptp(frequencies) if frequencies else 1)
        ends, s0 = np.cumsum([len(fibre) for fibre in self.fibres], dtype=int), low[:, WEIGHT].sum()
        each = zip(self.fibres, np.split(low, ends), np.split(slopes, ends), strict=False)
        rows = [_fibre_truth(own, fibre[:, RADIAL] == 0, slope, s0) for fibre, own, slope in each]
        fitted = ("r2", "r1", *["frequency"] * bool(frequencies))
        names = of_kind("weight", "mean", "tissue", fitted=fitted)
        truth = {name: np.array([row.get(name, np.nan) for row in rows]) for name in names}
        truth["odi"] = np.array(self.odi or [np.nan] * len(rows))
        return truth | {"direction": np.reshape([row["direction"] for row in rows], (-1, 3))}


def _fibre_truth(
    fibre: np.ndarray, axon: np.ndarray, slopes: np.ndarray, s0: float
) -> dict[str, np.ndarray]:
    weights = fibre[:, WEIGHT]
    thin = ddelta(fibre) > Settings().thin_ddelta
    own = weights * (thin | ~thin.any())
    values = {"diso": diso(fibre), "ddelta2": ddelta(fibre) ** 2}
    values |= {"r2": fibre[:, R2], "t2": 1 / fibre[:, R2]}
    values |= {"r1": fibre[:, R1], "t1": 1 / fibre[:, R1]}
    means = {name: np.average(value, weights=own) for name, value in values.items()}
    if axon.any():
        means["faxon"] = np.average(axon, weights=weights)
        inside = {"daxon": fibre[:, AXIAL], "dperp": fibre[:, RADIAL], "dperpslope": slopes}
        means |= {name: np.average(own, weights=weights * axon) for name, own in inside.items()}
        for time in ("t2", "t1"):
            means[f"{time}axon"] = np.average(values[time], weights=weights * axon)
            means[f"{time}extra"] = np.average(values[time], weights=weights * ~axon)
    scatter = (fibre[:, AXIS].T * own) @ fibre[:, AXIS]
    return means | {"weight": own.sum() / s0, "direction": np.linalg.eigh(scatter)[1][:, 2]}


def paper_crossing(configuration: int = 1) -> Tissue:
    """The paper's three orthogonal fibres with 10% free water. The T1 values are our own."""
    shapes = zip((0.9, 0.8, 0.7), (0.75, 0.8, 0.85), strict=True)
    rows = zip(shapes, PAPER_T2[configuration], (0.8, 1.0, 1.2), np.eye(3), strict=True)
    fibres = tuple(component(0.3, *shape, t2, t1, axis) for shape, t2, t1, axis in rows)
    return Tissue(fibres, free_water(0.1))


def add_noise(
    clean: np.ndarray,
    sigma: float | np.ndarray,
    rng: np.random.Generator,
    channels: float | np.ndarray = 1,
) -> np.ndarray:
    """The root sum of squares of channels with complex Gaussian noise. SNR is S0 / sigma."""
    real, imaginary = sigma * rng.standard_normal((2, *clean.shape), dtype=np.float32)
    if np.any(channels > 1):
        imaginary = np.hypot(imaginary, sigma * np.sqrt(rng.gamma(channels - 1, 2, clean.shape)))
    return np.hypot(clean + real, imaginary).astype(np.float32)


def noisy_voxels(
    tissue: Tissue | Callable[[np.random.Generator], Tissue],
    acquisition: Acquisition,
    snr: float,
    count: int,
    seed: int = 0,
    sequence: PulseSequence = SPIN_ECHO,
) -> tuple[Voxels, list[Tissue]]:
    """Copies of a tissue at random orientations, or draws of one, with Rician noise; and those."""
    rng = np.random.default_rng(seed)
    if isinstance(tissue, Tissue):
        tissues = [tissue.rotated(turn) for turn in Rotation.random(count, rng=rng).as_matrix()]
    else:
        tissues = [tissue(rng) for _ in range(count)]
    clean = np.array([turned.signal(acquisition, sequence) for turned in tissues])
    return Voxels(add_noise(clean, 1 / snr, rng), np.arange(count)), tissues


# --- White matter: fibres with Bingham dispersion, and water in and around their axons.

Span = tuple[float, float]


@dataclass(frozen=True)
class Bundle:
    """The tissue of a bundle: sticks and a coaxial tensor about z, dispersed most along x."""

    faxon: float = 0.5
    daxon: float = 2.1
    along: float = 1.7
    across: float = 0.8
    t2axon: float = 0.085
    t2extra: float = 0.06
    t1axon: float = 0.9
    t1extra: float = 1.0
    odi: float = 0.1
    anisotropy: float = 1.9  # the ratio of the two Bingham concentrations
    bend: float = 0.0  # the degrees by which the bundle turns within the voxel

    def components(self, weight: float, frame: np.ndarray) -> np.ndarray:
        """Its fibre in one voxel, as a set of components, turned by a rotation matrix."""
        axes, shares = bingham_axes(self.odi, self.anisotropy)
        if self.bend:
            turns = Rotation.from_euler("y", self.bend * np.linspace(-0.4, 0.4, 5)[:, None], True)
            axes, shares = np.vstack([turn.apply(axes) for turn in turns]), np.tile(shares / 5, 5)
        sticks = [self.daxon, 0, 0, 0, 0, 1 / self.t2axon, 1 / self.t1axon, self.faxon]
        rates = 1 / self.t2extra, 1 / self.t1extra
        around = [self.along, self.across, 0, 0, 0, *rates, 1 - self.faxon]
        components = np.repeat([sticks, around], len(axes), axis=0)
        components[:, AXIS] = np.tile(axes @ frame.T, (2, 1))
        components[:, WEIGHT] *= weight * np.tile(shares, 2)
        return components


def bingham_axes(odi: float, anisotropy: float) -> tuple[np.ndarray, np.ndarray]:
    """Axes (n, 3) about z, with shares. The ODI is that of the concentrations' geometric mean."""
    kappa = np.array([anisotropy**-0.5, anisotropy**0.5]) / np.tan(np.pi / 2 * odi)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    widest = min(1.0, 12 / kappa.min())  # of 1 - z; the ODF holds nothing beyond
    z, azimuth = np.meshgrid(1 - widest * (nodes + 1) / 2, np.arange(14) * np.pi / 7)
    x, y = np.sqrt(1 - z**2) * [np.cos(azimuth), np.sin(azimuth)]
    shares = (weights * np.exp(-kappa[0] * x**2 - kappa[1] * y**2)).ravel()
    return np.column_stack([x.ravel(), y.ravel(), z.ravel()]), shares / shares.sum()


ADULT: dict[str, Span] = {
    "faxon": (0.35, 0.7), "daxon": (1.7, 2.5), "along": (1.3, 2.1), "across": (0.6, 1.0),
    "t2axon": (0.065, 0.11), "t2extra": (0.045, 0.075), "t1axon": (0.7, 1.1),
    "t1extra": (0.8, 1.3), "odi": (0.03, 0.2),
}  # fmt: skip
KINDS: dict[str, dict[str, Span]] = {
    "adult": ADULT,
    "lesion": ADULT | {
        "faxon": (0.15, 0.3), "along": (2.0, 2.5), "across": (1.2, 1.6), "t2extra": (0.12, 0.18),
        "t1extra": (1.3, 2.0),
    },
    "newborn": ADULT | {
        "faxon": (0.1, 0.3), "along": (1.7, 2.2), "across": (1.0, 1.4), "t2axon": (0.2, 0.3),
        "t2extra": (0.2, 0.3), "t1axon": (1.8, 2.6), "t1extra": (2.0, 3.0),
    },
    "fixed": ADULT | {
        "daxon": (0.43, 0.63), "along": (0.33, 0.53), "across": (0.15, 0.25),
        "t2axon": (0.028, 0.04), "t2extra": (0.02, 0.03), "t1axon": (0.25, 0.4),
        "t1extra": (0.3, 0.45),
    },
    "bending": ADULT | {"odi": (0.03, 0.08), "bend": (30, 60)},
}  # fmt: skip
"""The range of each value of a ``Bundle``. Only the bending one is outside the fit's model."""


def draw_bundle(rng: np.random.Generator, kind: str = "adult", **spans: Span) -> Bundle:
    spans = KINDS.get(kind, ADULT) | spans
    return Bundle(**{name: rng.uniform(*span) for name, span in spans.items()})


def voxel_of(
    bundles: list[Bundle], weights: np.ndarray, frames: np.ndarray, water: float = 0.05
) -> Tissue:
    """A fibre of each bundle, turned by its frame. They share by weight what the water leaves."""
    shares = (1 - water) * np.asarray(weights) / np.sum(weights)
    fibres = tuple(map(Bundle.components, bundles, shares, frames))
    odi = tuple(np.nan if bundle.bend else bundle.odi for bundle in bundles)
    return Tissue(fibres, component(water, 3.0, t2=1.0, t1=3.5), odi)


def crossing_frames(rng: np.random.Generator, count: int) -> np.ndarray:
    """Two fibres cross at 60° to 90°, and three at right angles. Each is spun about its axis."""
    second = rng.uniform(60, 90) if count == 2 else 90
    aims = Rotation.from_rotvec([[0, 0, 0], [0, second, 0], [90, 0, 0]][:count], degrees=True)
    spins = Rotation.from_euler("z", rng.uniform(0, np.pi, (count, 1)))
    return (Rotation.random(rng=rng) * aims * spins).as_matrix()


def white_matter(
    rng: np.random.Generator, count: int = 1, kind: str = "adult", **spans: Span
) -> Tissue:
    """A random voxel of one to three fibres.

    ``kind`` is one of ``KINDS``, or "cylinders" or "three-compartments", which are outside the
    fit's model. ``spans`` replace ranges. Three fibres have an ODI of at most 0.15.
    """
    spans = ({"odi": (0.03, 0.15)} if count == 3 and kind != "bending" else {}) | spans
    bundles = [draw_bundle(rng, kind, **spans) for _ in range(count)]
    weights, water = rng.uniform(1, 1.5, count), rng.uniform(0, 0.1)
    tissue = voxel_of(bundles, weights, crossing_frames(rng, count), water)
    if kind == "cylinders":
        return replace(tissue, radius=rng.uniform(1, 2.5))
    if kind == "three-compartments":
        return replace(tissue, fibres=tuple(with_glia(fibre, rng) for fibre in tissue.fibres))
    return tissue


def round_cells(radius: float, share: float = 0.3) -> Tissue:
    """Spheres of a radius in µm, in water that is hindered alike at all frequencies."""
    return Tissue((), np.vstack([component(share, 0), component(1 - share, 1.0)]), cells=radius)


def with_glia(fibre: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A fifth to a third of the water around the axons is in small cells, and hardly moves."""
    around, share = fibre[:, RADIAL] > 0, rng.uniform(0.2, 0.33)
    cells = component(share * fibre[around, WEIGHT].sum(), 1, t2=rng.uniform(0.04, 0.08))
    cells[:, [AXIAL, RADIAL]] = rng.uniform(0.15, 0.4)
    fibre[around, WEIGHT] *= 1 - share
    return np.vstack([fibre, cells])
