"""The errors to expect from a protocol: of simulated voxels' fits, and of any unbiased fit."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment

from bids_mcdpc.core.quantities import QUANTITIES, fibre_model
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.method.model import fit_voxels
from bids_mcdpc.method.tissue.compartments import sm_names
from bids_mcdpc.method.voxels import MapKey, Maps
from bids_mcdpc.numerics.probability import QUARTILE
from bids_mcdpc.numerics.sphere import angle_between, tangents
from bids_mcdpc.physics.acquisition import Acquisition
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
from bids_mcdpc.physics.relaxation import choose_dimensions
from bids_mcdpc.simulate.phantoms import CASES
from bids_mcdpc.simulate.tissue import Tissue, noisy_voxels, white_matter

# --- Fitted fibres beside the true ones.

MATCH_ANGLE = 25.0
"""A true fibre with no fitted one within this many degrees was missed."""


class Score:
    """Fitted maps beside the truth of their voxels. Per-fibre results cover the fibres found."""

    def __init__(self, maps: Maps, tissues: Sequence[Tissue]) -> None:
        self.maps, self.tissues = maps, tissues
        self._truths = [tissue.truth() for tissue in tissues]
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
    return Score(fit_voxels(voxels, acquisition, settings), tissues)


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
    names = sm_names(choose_dimensions(acquisition, settings.dimensions)[0])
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
