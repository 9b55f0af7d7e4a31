"""Planning a study: the errors to expect from a protocol, and a protocol of a given length."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from bids_mcdpc.core.quantities import QUANTITIES, MapKey, fibre_model
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.tissue.compartments import (
    AMPLITUDE,
    INNER,
    LOG_R2,
    OUTER,
    TILT_1,
    TILT_2,
    Compartments,
    Variant,
    sm_names,
)
from bids_mcdpc.method.tissue.priors import make_prior, prior_means
from bids_mcdpc.method.tissue.signal import FIELDS, shortest_echo, signal_and_jacobian
from bids_mcdpc.method.voxels import Maps
from bids_mcdpc.numerics.probability import QUARTILE
from bids_mcdpc.numerics.sphere import angle_between, tangents
from bids_mcdpc.physics.acquisition import B_ZERO, Acquisition
from bids_mcdpc.physics.components import (
    AXIAL,
    AXIS,
    R1,
    R2,
    RADIAL,
    WEIGHT,
    ddelta,
    diso,
    quantity_names,
)
from bids_mcdpc.physics.noise_floor import rice_derivative, rice_variance
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.physics.relaxation import (
    Dimensions,
    choose_dimensions,
    recovery,
    stated_frequencies,
)
from bids_mcdpc.pipeline.arrays import fit_voxels
from bids_mcdpc.simulate.phantoms import AXON_RADII, CASES, CELL_RADIUS
from bids_mcdpc.simulate.protocols import scan_order, spread_axes, spread_shells
from bids_mcdpc.simulate.tissue import (
    Tissue,
    crossing_frames,
    noisy_voxels,
    round_cells,
    white_matter,
)

# --- Fitted fibres beside the true ones.

MATCH_ANGLE = 25.0
"""A true fibre with no fitted one within this many degrees was missed."""


class Score:
    """Fitted maps beside the truth of their voxels. Per-fibre results cover the fibres found."""

    def __init__(
        self, maps: Maps, tissues: Sequence[Tissue], frequencies: tuple[float, ...] = ()
    ) -> None:
        self.maps, self.tissues = maps, tissues
        self._truths = [tissue.truth(frequencies) for tissue in tissues]
        counts = maps[MapKey("mcdpc", "count")].astype(int)
        true_counts = np.array([len(tissue.fibres) for tissue in tissues])
        directions = maps[MapKey("mcdpc", "direction")].reshape(len(tissues), -1, 3)
        matches = []
        for v, truth in enumerate(self._truths):
            angles = angle_between(truth["direction"][:, None], directions[v, : counts[v]])
            pairs = zip(*linear_sum_assignment(angles), strict=True)
            matches += [(v, t, f, angles[t, f]) for t, f in pairs if angles[t, f] < MATCH_ANGLE]
        table = np.reshape(matches, (-1, 4))
        self.voxel, self.true_fibre, self.fibre = table[:, :3].T.astype(int)
        self.angles = table[:, 3]
        self.right_count = float(np.mean(counts == true_counts))
        self.invented = float(np.mean(counts > true_counts))
        self.found = len(table) / max(true_counts.sum(), 1)

    def fitted(self, param: str, desc: str | None = "median") -> np.ndarray:
        return self.maps[MapKey(fibre_model(param), param, desc)][self.voxel, self.fibre]

    def true(self, param: str) -> np.ndarray:
        pairs = zip(self.voxel, self.true_fibre, strict=True)
        return np.array([self._truths[v][param][t] for v, t in pairs])

    def errors(self, param: str) -> np.ndarray:
        """Signed errors as fractions of the truth."""
        return self.fitted(param) / self.true(param) - 1

    def error(self, param: str) -> float:
        """The median absolute error: in degrees for 'axis', otherwise as a fraction."""
        return _median(self.angles if param == "axis" else np.abs(self.errors(param)))

    def bias(self, param: str) -> float:
        return _median(self.errors(param))

    def coverage(self, param: str) -> float:
        """How often the 90% interval, or for 'axis' the 90% cone, holds the truth."""
        if param == "axis":
            return _share(self.angles <= self.fitted("cone", "upper"))
        true = self.true(param)
        return _share((self.fitted(param, "lower") <= true) & (true <= self.fitted(param, "upper")))

    def iqr_coverage(self, param: str) -> float:
        """How often the truth is within half an IQR of the median, or for 'axis' in the cone."""
        if param == "axis":
            return _share(self.angles <= self.fitted("cone", None))
        miss = np.abs(self.fitted(param) - self.true(param))
        return _share(miss <= self.fitted(param, "iqr") / 2)


def score_tissue(
    tissue: Tissue | Callable[[np.random.Generator], Tissue],
    acquisition: Acquisition,
    snr: float,
    count: int,
    settings: Settings,
) -> Score:
    """Fit ``noisy_voxels`` of a tissue. The settings' seed draws those too."""
    voxels, tissues = noisy_voxels(tissue, acquisition, snr, count, settings.random_seed)
    dimensions, _ = choose_dimensions(acquisition, "auto", settings.frequency_dependence)
    stated = stated_frequencies(acquisition, settings) if dimensions.frequency else ()
    return Score(fit_voxels(voxels, acquisition, settings), tissues, stated)


def _median(values: np.ndarray) -> float:
    return float(np.median(values)) if len(values) else np.nan


def _share(held: np.ndarray) -> float:
    return float(np.mean(held)) if len(held) else np.nan


# --- Cramér-Rao bounds.

_PARAMETERS = ("weight", "diso", "ddelta2", "r2", "r1", "tilt1", "tilt2")
_DIFFERENCE = 1e-6


def median_error_bounds(
    tissue: Tissue, acquisition: Acquisition, snr: float
) -> dict[str, np.ndarray]:
    """For fibres of one component: the median errors (fibres,) at the bound, under Gaussian noise.

    They are fractions of the truth, and degrees for 'axis'. An isotropic component is known to be
    one. What the protocol does not determine has a bound in the hundreds or more.
    """
    components = tissue.components
    signal = Tissue((), components).signal(acquisition)
    derivatives = [
        Tissue((), _nudged(components, c, name)).signal(acquisition) - signal
        for c in range(len(components))
        for name in _PARAMETERS
    ]
    sd = _least_sd(snr / _DIFFERENCE * np.array(derivatives))
    sd = sd.reshape(len(components), -1)[: len(tissue.fibres)].T
    bounds = dict(zip(_PARAMETERS[:5], QUARTILE * sd[:5], strict=True))
    axis = np.degrees(np.sqrt(np.log(2) * (sd[5] ** 2 + sd[6] ** 2)))
    return bounds | {"t2": bounds["r2"], "t1": bounds["r1"], "axis": axis}


def _least_sd(jacobian: np.ndarray) -> np.ndarray:
    """The bound of each value, from the Jacobian (values, volumes) in units of the noise."""
    return np.sqrt(np.diag(np.linalg.inv(jacobian @ jacobian.T + 1e-6 * np.eye(len(jacobian)))))


def _nudged(components: np.ndarray, c: int, name: str) -> np.ndarray:
    """The components with one value larger by a small fraction, or one axis slightly turned."""
    nudged = components.copy()
    own, factor = nudged[c], 1 + _DIFFERENCE
    if name == "ddelta2":
        size, shape = diso(own), ddelta(own) * np.sqrt(factor)
        own[AXIAL], own[RADIAL] = size * (1 + 2 * shape), size * (1 - shape)
    elif name.startswith("tilt"):
        own[AXIS] += _DIFFERENCE * tangents(own[AXIS])[int(name[-1]) - 1]
    else:
        own[{"weight": [WEIGHT], "diso": [AXIAL, RADIAL], "r2": [R2], "r1": [R1]}[name]] *= factor
    return nudged


def sm_error_bounds(tissue: Tissue, acquisition: Acquisition, snr: float) -> dict[str, np.ndarray]:
    """As ``median_error_bounds``, for fibres of axons and water around them: the values of ``sm``.

    Each fibre's axis and dispersion are unknown, and the free water is known but for its amount.
    """

    def signal(components: np.ndarray) -> np.ndarray:
        return Tissue((), components).signal(acquisition)

    derivatives, rows = [signal(tissue.rest) / (tissue.rest[:, WEIGHT].sum() + 1e-30)], []
    for fibre, axis in zip(tissue.fibres, tissue.truth()["direction"], strict=True):
        plain, changes = signal(fibre), _changed_fibres(fibre, axis)
        rows.append({name: len(derivatives) + place for place, name in enumerate(changes)})
        derivatives += [(signal(changed) - plain) / _DIFFERENCE for changed in changes.values()]
    sd = _least_sd(snr * np.array(derivatives))
    return {name: QUARTILE * sd[[row[name] for row in rows]] for name in rows[0]}


def _changed_fibres(fibre: np.ndarray, axis: np.ndarray) -> dict[str, np.ndarray]:
    """The fibre with each of its values larger by a small fraction."""
    axon, weights = fibre[:, RADIAL] == 0, fibre[:, WEIGHT]
    share = np.average(axon, weights=weights)
    changes = {
        "s0": (WEIGHT, 1),
        "faxon": (WEIGHT, np.where(axon, 1, -share / (1 - share))),
        "daxon": (AXIAL, axon), "t2axon": (R2, axon), "t1axon": (R1, axon),
        "along": (AXIAL, ~axon), "across": (RADIAL, ~axon),
        "t2extra": (R2, ~axon), "t1extra": (R1, ~axon),
    }  # fmt: skip
    # A Bingham density changes by a quadratic form in the axis, which also turns it.
    (x, y), z = tangents(axis) @ fibre[:, AXIS].T, fibre[:, AXIS] @ axis
    forms = x * x, y * y, x * y, x * z, y * z
    changes |= {f"bingham{k}": (WEIGHT, form) for k, form in enumerate(forms)}
    changed = {name: fibre.copy() for name in changes}
    for name, (field, amount) in changes.items():
        changed[name][:, field] *= 1 + _DIFFERENCE * np.asarray(amount, float)
    return changed


# --- The tables of errors.

_TITLES = {
    "grey": "grey matter",
    "one": "one fibre",
    "two-90": "two at 90°",
    "two-45": "two at 45°",
    "three": "three at 90°",
}
_BOUND_ORIENTATIONS = 9

LEGEND = """\
count: voxels with the right number of fibres. found: voxels in which that fibre was found.
Then each fibre's median absolute error, with the Cramér-Rao bound in brackets: the least for an
unbiased fit that knows the model. An error below its bound owes more to the ranges and priors of
the fit than to the data. Voxels are fitted singly; denoising an image lowers errors further."""


def white_matter_errors(
    acquisition: Acquisition, snr: float, count: int, settings: Settings
) -> Iterator[list[str]]:
    """The rows of a table, its header first, for one, two and three fibres of adult tissue."""
    names = sm_names(choose_dimensions(acquisition, settings.dimensions, "off")[0])
    yield ["white matter", "count", "found", "axis", *names]
    for fibres in (1, 2, 3):
        score = score_tissue(partial(white_matter, count=fibres), acquisition, snr, count, settings)
        some = score.tissues[:_BOUND_ORIENTATIONS]
        bounds = [sm_error_bounds(tissue, acquisition, min(snr, 1e6)) for tissue in some]
        row = [
            f"{fibres} bundle{'s' * (fibres > 1)}",
            f"{score.right_count:.0%}",
            f"{score.found:.0%}",
        ]
        for name in ("axis", *names) if score.found else ():
            row.append(_shown(name, score.error(name)))
            if name in bounds[0]:
                row[-1] += f" ({_shown(name, np.median([each[name] for each in bounds]))})"
        yield row


def _of_two_widths(rng: np.random.Generator) -> Tissue:
    return replace(white_matter(rng, 2), radius=AXON_RADII)


def wall_errors(
    acquisition: Acquisition, snr: float, count: int, settings: Settings
) -> Iterator[list[str]]:
    """Likewise for what depends on frequency, in round cells and in axons of two widths."""
    (low, high), cells = stated_frequencies(acquisition, settings), round_cells(CELL_RADIUS)
    yield [f"{low:g} to {high:g} Hz", " radius", "", "", "value", "true", "median", "error"]
    maps = score_tissue(cells, acquisition, snr, count, settings).maps
    first, last = (diso(own) @ own[:, WEIGHT] for own in map(cells.components_at, (low, high)))
    rows = [
        ("round cells", CELL_RADIUS, name, true, maps[MapKey("dtd", name, "median")])
        for name, true in (
            ("ufa", 0),
            ("diso", first),
            ("disoslope", (last - first) / (high - low)),
        )
    ]
    score = score_tissue(_of_two_widths, acquisition, snr, count, settings)
    for fibre, name in product(np.unique(score.true_fibre), ("faxon", "dperp", "dperpslope")):
        true, fitted = (own(name)[score.true_fibre == fibre] for own in (score.true, score.fitted))
        rows.append(("crossing axons", AXON_RADII[fibre], name, true, fitted))
    for title, radius, name, true, fitted in rows:
        values = (f"{np.median(own):.2g}" for own in (true, fitted, np.abs(fitted - true)))
        yield [title, f" {radius:g} µm", "", "", name, *values]


def expected_errors(
    acquisition: Acquisition, snr: float, count: int, settings: Settings
) -> Iterator[list[str]]:
    """Likewise with a row for each fibre of the paper's kind: one tensor, without dispersion."""
    fitted = quantity_names(choose_dimensions(acquisition, settings.dimensions)[0])
    labels = {"axis": "axis"} | {name: QUANTITIES[name].label for name in fitted}
    names = [name for name, label in labels.items() if label]
    yield ["voxel", "count", "fibre", "found", *(labels[name] for name in names)]
    for case, title in _TITLES.items():
        score = score_tissue(CASES[case], acquisition, snr, count, settings)
        start = [title, f"{score.right_count:.0%}"]
        if not CASES[case].fibres:
            yield [*start, "none"]
            continue
        turned = score.tissues[:_BOUND_ORIENTATIONS]
        bounds = [median_error_bounds(tissue, acquisition, min(snr, 1e6)) for tissue in turned]
        for fibre in range(len(CASES[case].fibres)):
            own, cells = score.true_fibre == fibre, []
            for name in names:
                errors = (score.angles if name == "axis" else np.abs(score.errors(name)))[own]
                bound = np.median([each[name][fibre] for each in bounds])
                error = _shown(name, np.median(errors)) if len(errors) else "-"
                cells.append(f"{error} ({_shown(name, bound)})")
            yield [*start, str(fibre + 1), f"{own.sum() / count:.0%}", *cells]
            start = ["", ""]


def _shown(name: str, error: float) -> str:
    if name == "axis":
        return f"{error:.1f}°" if error < 90 else ">90°"
    return f"{error:.1%}" if error < 1 else ">100%"


# --- A protocol of a given length, from shells that a scanner can do.
#
# Each shell tells a known amount about typical voxels: its Fisher information under the tissue
# model. Some volumes are set aside for the distribution and for preprocessing. The others go, one
# step at a time, where they shrink the errors of the fibres' values most.

MOST_SHELLS = 500
FEWEST_DIRECTIONS = 6
"""A shell with a direction has at least so many volumes, or none."""
_IMPORTANCE = {"t2axon": 6.0, "t1axon": 6.0}  # every other value, and the axis, counts 1
_VOXELS = (1, 2, 2, 3) * 3  # their fibres
_PROBES = 24  # directions over which a shell's information is averaged
_MOST_ANCHORS = 4
_SHORTEST_TIME = 0.001  # s


class OfferedShells(NamedTuple):
    one_each: Acquisition
    directed: np.ndarray
    times: np.ndarray  # the label of each one's set of times
    brightness: np.ndarray  # of unweighted tissue at those times


class TypicalVoxel(NamedTuple):
    """A typical voxel."""

    information: np.ndarray  # (shells, free, free), of one volume
    prior: np.ndarray  # the precision
    rows: np.ndarray  # of the values that matter
    importance: np.ndarray


def design_protocol(offered: Acquisition, volumes: int, snr: float) -> Acquisition:
    """Raises ValueError if the shells or the volumes are too few, or the shells too many.

    Likewise if the times of some shell cannot be played.
    """
    _require_playable(offered)
    shells = _shells_of(offered)
    if len(shells.times) > MOST_SHELLS or not shells.directed.any():
        raise ValueError(
            f"it has {len(shells.times)} shells, {shells.directed.sum()} of them with a direction. "
            f"Give up to {MOST_SHELLS}, with a direction in some"
        )
    counts = _reserved(shells, volumes)
    if volumes < (least := counts.sum() + 4 * FEWEST_DIRECTIONS):
        raise ValueError(f"a design from it takes at least {least} volumes. Raise --volumes")
    rng, dimensions = np.random.default_rng(0), choose_dimensions(offered)[0]
    voxels = [
        _typical_voxel(shells, dimensions, n_fibres, min(snr, 1e4), rng) for n_fibres in _VOXELS
    ]
    counts = _allotted(counts, volumes, shells, voxels)
    used = np.flatnonzero(counts)
    used = used[np.argsort(-counts[used] * shells.directed[used], kind="stable")]
    designed = _along(shells.one_each, used, spread_shells(counts[used].tolist()))
    return designed.select(scan_order(designed))


def _require_playable(offered: Acquisition) -> None:
    """The inversion, the excitation and the echo must follow each other within one TR."""
    unknown = {"te": _SHORTEST_TIME, "tr": np.inf, "ti": np.nan}
    te, tr, ti = (offered.times.get(name, np.full(len(offered), unknown[name])) for name in unknown)
    faults = {
        "te and ti must be at least 1 ms": (te < _SHORTEST_TIME) | (ti < _SHORTEST_TIME),
        "tr must be longer than te, and than ti + te": np.nan_to_num(ti) + te >= tr,
    }
    for rule, broken in faults.items():
        if broken.any():
            first = int(np.argmax(broken))
            times = ", ".join(f"{name} {own[first]:g}" for name, own in offered.times.items())
            raise ValueError(
                f"the times of volume {first + 1} ({times}) cannot be played, as {rule}. Mend "
                "them, in seconds, or leave that shell out"
            )


def _shells_of(offered: Acquisition) -> OfferedShells:
    members = [np.flatnonzero(offered.shells == s) for s in range(offered.shells.max() + 1)]
    one_each = offered.select(np.array([m[np.argsort(offered.b[m])[len(m) // 2]] for m in members]))
    decay = 1 if one_each.te is None else np.exp(-one_each.te / 0.08)
    directed = (one_each.b > B_ZERO) & (np.abs(one_each.bdelta) > 0.1)
    return OfferedShells(one_each, directed, one_each.time_sets, decay * recovery(one_each, 1.0))


def _along(one_each: Acquisition, shells: np.ndarray, axes: list[np.ndarray]) -> Acquisition:
    each = one_each.select(np.repeat(shells, [len(own) for own in axes]))
    return Acquisition.from_gradients(
        1000 * each.b, np.concatenate(axes), each.bdelta, **each.times
    )


def _anchor(shells: OfferedShells, times: int) -> int:
    """The least weighted shell of a set of times."""
    return int(np.argmin(np.where(shells.times == times, shells.one_each.b, np.inf)))


def _reserved(shells: OfferedShells, volumes: int) -> np.ndarray:
    """What the fibres' values alone would not ask for.

    The distribution needs S0 at several times, and a second shape. The drift needs repeats of a
    bright volume, and motion correction a ladder of b-values to extrapolate along.
    """
    b, shape = shells.one_each.b, shells.one_each.bdelta
    anchors = np.unique([_anchor(shells, times) for times in shells.times])
    anchors = anchors[np.argsort(shells.brightness[anchors])]
    counts = np.zeros(len(b), int)
    counts[anchors[np.rint(np.linspace(0, len(anchors) - 1, _MOST_ANCHORS)).astype(int)]] = 2
    counts[anchors[-1]] = max(4, volumes // 40)
    dimness = 1 - shells.brightness / shells.brightness.max()
    for rung in (0.1, 0.7):
        misses = np.abs(np.log((b + 1e-3) / rung)) + dimness + 1 - shape
        ladder = np.argmin(np.where(shells.directed, misses, np.inf))
        counts[ladder] = max(counts[ladder], FEWEST_DIRECTIONS)
    if (other := (b > 1) & (np.abs(shape - shape[ladder]) > 0.3)).any():
        second = np.argmax(
            np.where(other, b * np.abs(shape - shape[ladder]) * (1 - dimness), -np.inf)
        )
        counts[second] = max(counts[second], FEWEST_DIRECTIONS)
    return counts


def _typical_voxel(
    shells: OfferedShells,
    dimensions: Dimensions,
    n_fibres: int,
    snr: float,
    rng: np.random.Generator,
) -> TypicalVoxel:
    """Tissue is drawn from a third of the prior's spread, and fitted under twice that spread.

    So the design suits most tissue, and does not lean on the prior.
    """
    prior, values = make_prior(n_fibres, Variant(grey=False), dimensions), prior_means(n_fibres)
    spread = np.linalg.cholesky(np.linalg.inv(prior.precision)) @ rng.standard_normal(
        len(prior.mean)
    )
    values.flat[prior.free] = np.clip(prior.mean + spread / 3, prior.low, prior.high)
    rates = np.exp(values[:, [INNER + LOG_R2, OUTER + LOG_R2]].mean(axis=1))
    values[:, AMPLITUDE], values[:, TILT_1:] = [*[0.95 / n_fibres] * n_fibres, 0.05, 0], 0
    values[:, AMPLITUDE] *= np.exp(-rates * shortest_echo(shells.one_each, dimensions))
    frames = np.concatenate([crossing_frames(rng, n_fibres).transpose(0, 2, 1), [np.eye(3)] * 2])
    count = len(shells.times)
    probes = _along(shells.one_each, np.arange(count), [spread_axes(_PROBES)] * count)
    signal, jacobian = signal_and_jacobian(
        Compartments(values, frames), prior, Protocol.nominal(probes, dimensions, real=True)
    )
    jacobian *= (
        snr * rice_derivative(snr * np.abs(signal)) / np.sqrt(rice_variance(snr * signal) * _PROBES)
    )
    by_shell = jacobian.reshape(len(jacobian), count, _PROBES).transpose(1, 0, 2)

    fields = {field: _IMPORTANCE.get(name, 1.0) for name, field in FIELDS.items()}
    fields |= {TILT_1: 0.5, TILT_2: 0.5}
    rows = prior.rows[:n_fibres, list(fields)]
    importance = np.broadcast_to(list(fields.values()), rows.shape)[rows >= 0] / n_fibres
    information = by_shell @ by_shell.transpose(0, 2, 1)
    return TypicalVoxel(information, prior.precision / 4, rows[rows >= 0], importance)


def _gains(counts: np.ndarray, voxels: list[TypicalVoxel]) -> np.ndarray:
    """For each shell, how fast its volumes lower the weighted sum of the log variances."""
    gains = np.zeros(len(counts))
    for voxel in voxels:
        covariance = np.linalg.inv(voxel.prior + np.tensordot(counts, voxel.information, 1))
        own = covariance[voxel.rows]
        weights = voxel.importance / covariance[voxel.rows, voxel.rows]
        gains += np.tensordot(voxel.information, (own.T * weights) @ own)
    return gains


def _allotted(
    reserved: np.ndarray, volumes: int, shells: OfferedShells, voxels: list[TypicalVoxel]
) -> np.ndarray:
    """The best shares by multiplicative steps, then whole volumes, in shells that are not tiny."""
    least = np.where(shells.directed, FEWEST_DIRECTIONS, 2)
    shares = np.ones(len(reserved))
    while True:
        spare = volumes - reserved.sum()
        for _ in range(40):
            shares *= _gains(reserved + spare * shares / shares.sum(), voxels)
            shares *= spare / shares.sum()
        tiny = (shares > 0) & (reserved + shares < least)
        if tiny.any() and np.count_nonzero(shares) > 1:
            shares[tiny & (shares <= np.median(shares[tiny])) & (shares < shares.max())] = 0
            continue
        anchors = [_anchor(shells, times) for times in np.unique(shells.times[shares > 0])]
        lacking = [anchor for anchor in anchors if not reserved[anchor]]
        if not lacking or spare - len(lacking) < FEWEST_DIRECTIONS:
            break
        reserved = reserved + np.isin(np.arange(len(reserved)), lacking)
    whole = np.floor(shares).astype(int)
    whole[np.argsort(whole - shares)[: spare - whole.sum()]] += 1
    return reserved + whole
