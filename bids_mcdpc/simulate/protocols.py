"""Acquisition protocols, built from their shells with evenly spread directions."""

from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from bids_mcdpc.numerics.sphere import make_mesh, tangents
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.spectra import GYROMAGNETIC_RATIO

_MOST_REPELLED = 200  # a spiral of more axes is as even, and far quicker

ShellCounts = dict[float, dict[float, int]]
"""bΔ -> b in s/mm² -> number of volumes."""

_FOUR_B = {100.0: 6, 700.0: 6, 1400.0: 12, 2000.0: 30}
_SHAPED = {100.0: 6, 700.0: 6, 1400.0: 10, 2000.0: 16}
_LATE: ShellCounts = {1: _FOUR_B, 0.5: _SHAPED, -0.5: _SHAPED, 0: {0: 4, 100: 4, 700: 4, 1400: 4}}
_PAPER: dict[float, ShellCounts] = {
    0.06: {0: {0: 1}, 1: _FOUR_B},
    0.08: {
        0: {0: 11, 100: 4, 300: 36, 700: 4, 1000: 36, 1400: 4, 2000: 36},
        1: {100: 12, 700: 6, 800: 6, 1400: 12, 1900: 16, 2000: 30, 4000: 50},
        0.5: _SHAPED,
        -0.5: _SHAPED,
    },
    0.11: _LATE,
    0.15: _LATE,
}
_RECOVERY: ShellCounts = {
    1: {100: 6, 700: 6, 1400: 16, 2000: 30},
    0: {100: 6, 700: 6, 1400: 10, 2000: 10},
    -0.5: {100: 6, 1000: 10, 2000: 15},
}
_SHORT: ShellCounts = {
    1: {0: 2, 100: 6, 700: 10, 1400: 12, 2000: 30},
    -0.5: {100: 6, 700: 10, 2000: 30},
}
_DESIGNED: dict[float, ShellCounts] = {  # --design --volumes 224 --snr 200, from the paper's
    0.06: {0: {0: 5}, 1: {100: 6, 700: 10, 2000: 36}},
    0.08: {0: {0: 6}, 1: {4000: 31}, 0.5: {2000: 19}, -0.5: {2000: 6}},
    0.11: {0: {0: 2}, 1: {700: 12}},
    0.15: {0: {0: 4}, 1: {700: 12, 2000: 75}},
}

# Each block is (TE, TR, TI, shells).
_PROTOCOLS: dict[str, list[tuple[float, float, float, ShellCounts]]] = {
    "paper": [(te, 4.0, np.nan, shells) for te, shells in _PAPER.items()],
    "designed": [(te, 4.0, np.nan, shells) for te, shells in _DESIGNED.items()],
    "saturation": [(0.12, tr, np.nan, _RECOVERY) for tr in (1.0, 2.0, 5.0)],
    "inversion": [(0.08, 6.0, ti, _RECOVERY) for ti in (0.15, 0.45, 1.2, 3.0)],
    "saturation-t2": [
        (te, tr, np.nan, _RECOVERY)
        for te, tr in ((0.06, 0.8), (0.06, 2.0), (0.06, 5.0), (0.1, 5.0), (0.14, 5.0))
    ],
    "inversion-t2": [
        (te, 6.0, ti, _RECOVERY)
        for te, ti in ((0.06, 0.15), (0.06, 1.2), (0.06, 3.0), (0.1, 3.0), (0.14, 3.0))
    ],
    "short": [(0.091, 3.2, np.nan, _SHORT)],
    "short-t2": [(te, 4.0, np.nan, _SHORT) for te in (0.06, 0.12)],
}

# A waveform lasts T, and along each of its axes q(t) is sin(k π t / T). Different k are orthogonal,
# so one k makes a linear b-tensor, two a planar and three a spherical one, and k / 2T is in Hz.
# Each block is (TE, TR, T, the k, b in s/mm² -> number of volumes).
_Waveforms = list[tuple[float, float, float, tuple[int, ...], dict[float, int]]]
_STRONG = {100.0: 4, 1000.0: 12, 2500.0: 20, 5000.0: 30}
_WAVEFORMS: dict[str, _Waveforms] = {
    "frequency-clinical": [
        (0.09, 4.0, 0.066, (1,), {0: 4, **_FOUR_B}),
        (0.09, 4.0, 0.057, (1, 2, 3), _SHAPED),
        (0.09, 4.0, 0.068, (6,), {100: 6, 700: 12, 1400: 20}),
    ],
    "frequency-preclinical": [
        (te, 3.0, 0.02, harmonics, counts)
        for te in (0.025, 0.06)
        for harmonics, counts in (
            ((2,), {0.0: 3, **_STRONG}),
            ((6,), _STRONG),
            ((3, 4, 5), {1000.0: 6, 2500.0: 10}),
        )
    ],
}
_SAMPLES = 200
PROTOCOLS = (*_PROTOCOLS, *_WAVEFORMS)


@cache
def spread_axes(count: int) -> np.ndarray:
    """Axes (count, 3) that repel each other and their opposites."""
    if count > _MOST_REPELLED:
        return make_mesh(2 * count).axes
    axes = np.random.default_rng(count).normal(size=(count, 3))
    for step in np.geomspace(0.3, 0.003, 150):
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        apart = axes[:, None] - np.vstack([axes, -axes])
        force = np.sum(apart / (np.sum(apart**2, axis=2, keepdims=True) + 1e-9) ** 1.5, axis=1)
        force -= axes * np.sum(force * axes, axis=1, keepdims=True)
        axes += step * force / (np.abs(force).max() + 1e-6)
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def spread_shells(counts: Iterable[int]) -> list[np.ndarray]:
    """Even axes for each shell, turned so that they also keep away from the other shells'."""
    turns, shells = Rotation.random(64, rng=0).as_matrix(), [np.zeros((0, 3))]
    for count in counts:
        turned, others = spread_axes(count) @ turns, np.concatenate(shells)[-_MOST_REPELLED:]
        crowding = [np.sum((axes @ others.T) ** 64) for axes in turned]
        shells.append(turned[np.argmin(crowding)])
        turns = np.roll(turns, 1, axis=0)
    return shells[1:]


def whole_sphere(acquisition: Acquisition) -> np.ndarray:
    """The axes (n, 3), with signs that spread each shell over both halves of the sphere.

    The signal is blind to the sign, but a correction of eddy currents needs opposite gradients.
    The signs keep the odd moments Σu and Σu⊗u⊗u small, in each shell and over all of them.
    """
    axes, shells = acquisition.axes, acquisition.shells
    cubes = np.einsum("ni,nj,nk->nijk", axes, axes, axes).reshape(len(axes), -1)
    moments = np.hstack([2 * axes, cubes]) * (np.abs(acquisition.bdelta) > 0.01)[:, None]
    signs, sums = np.zeros(len(axes)), np.zeros((shells.max() + 1, moments.shape[1]))
    for index in np.tile(np.arange(len(axes)), 4):
        own = sums[shells[index]]
        own -= signs[index] * moments[index]
        signs[index] = -1 if moments[index] @ (own + sums.sum(axis=0) / 4) > 0 else 1
        own += signs[index] * moments[index]
    return signs[:, None] * axes


def scan_order(acquisition: Acquisition) -> np.ndarray:
    """An order of the volumes in which a slow drift cannot pass for relaxation or diffusion.

    A scanner mostly needs a series for each set of times. So the sets follow each other in four
    passes: forth, back, back and forth, which cancels a drift up to its square. Each pass has a
    quarter of every shell, spread over its length.
    """
    shells, place = acquisition.shells, np.zeros(len(acquisition))
    for shell in range(shells.max() + 1):
        own = shells == shell
        place[own] = (np.arange(own.sum()) + (0.5 + 0.618 * shell) % 1) / own.sum()
    lap, times = (4 * place).astype(int), acquisition.time_sets
    return np.lexsort((place, np.where(np.isin(lap, (1, 2)), -times, times), lap))


def _build(blocks: Iterable[tuple[float, float, float, ShellCounts]]) -> Acquisition:
    rng = np.random.default_rng(0)
    rows = [
        (b, *axis, shape, te, tr, ti)
        for te, tr, ti, shells in blocks
        for shape, counts in shells.items()
        for b, count in counts.items()
        for axis in Rotation.random(rng=rng).apply(spread_axes(count))
    ]
    table = np.array(rows)
    return Acquisition.from_gradients(table[:, 0], table[:, 1:4], *table[:, 4:].T)


def sine_waveform(duration: float, harmonics: Sequence[int], b: float) -> np.ndarray:
    """Gradients (samples, 3) in T/m along z, x and y in turn, for a b-value in s/mm²."""
    times, gradients = np.linspace(0, 1, _SAMPLES + 1), np.zeros((_SAMPLES, 3))
    q = np.sin(np.pi * np.outer(times, harmonics)) * np.sqrt(2e6 * b / duration / len(harmonics))
    gradients[:, [2, 0, 1][: len(harmonics)]] = np.diff(q, axis=0) * _SAMPLES / duration
    return gradients / GYROMAGNETIC_RATIO


def of_sines(blocks: _Waveforms) -> Acquisition:
    """Each waveform is turned so that its z lies along evenly spread axes."""
    rng, gradients, times = np.random.default_rng(0), [], []
    for te, tr, duration, harmonics, counts in blocks:
        for b, count in counts.items():
            axes = Rotation.random(rng=rng).apply(spread_axes(count))
            frames = np.concatenate([tangents(axes), axes[:, None]], axis=1)
            gradients.append(sine_waveform(duration, harmonics, b) @ frames)
            times += [(duration / _SAMPLES, te, tr)] * count
    return Acquisition.from_waveforms(np.concatenate(gradients), *np.transpose(times))


@cache
def protocol(name: str = "paper") -> Acquisition:
    """One of ``PROTOCOLS``.

    'paper' is the paper's 686 volumes at four echo times, 'saturation' has the shells of the
    authors' 363 volumes at three repetition times, and 'short' has 106 volumes at one echo time.
    The two of 'frequency-' have spectra, of 7.6 to 44 Hz and of 50 to 150 Hz.
    """
    if name in _WAVEFORMS:
        return of_sines(_WAVEFORMS[name])
    if name not in _PROTOCOLS:
        raise ValueError(f"No protocol is called {name!r}; choose one of {', '.join(PROTOCOLS)}")
    built = _build(_PROTOCOLS[name])
    return built.select(scan_order(built)) if name == "designed" else built


def one_shell(directions: int, b: float) -> Acquisition:
    """The commonest protocol: one b=0, and one linear shell at ``b`` in s/mm²."""
    return linear_shells({0: 1, b: directions})


def linear_shells(counts: dict[float, int], echo_times: Iterable[float] = (0.09,)) -> Acquisition:
    """So many volumes for each b in s/mm², at each echo time."""
    return _build([(te, 6.0, np.nan, {1: counts}) for te in echo_times])
