"""One checked description of how each volume was encoded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from bids_mcdpc.core.axes import AXES, Axis
from bids_mcdpc.physics.spectra import FREQUENCIES, of_waveforms, on_grid, rms_frequencies

B_ZERO = 0.06
"""Volumes up to this b-value, in ms/µm², count as unweighted when volumes are grouped."""

_SMALLEST_B, _LARGEST_B = 2e-4, 200.0  # ms/µm²


@dataclass(frozen=True, eq=False)
class Acquisition:
    """The b-tensor and the times of each of n volumes.

    Parameters
    ----------
    btensors : (n, 3, 3) array
        In ms/µm² (1 ms/µm² is 1000 s/mm²). Fibres come out in their frame.
    te, tr, ti : number or (n,) array, optional
        The echo, repetition and inversion time in s. One number holds for all volumes. ``ti`` is
        NaN for a volume without an inversion pulse. A time that is not given is taken to be the
        same throughout.
    spectra : array, optional
        As the attribute. ``from_spectra`` and ``from_waveforms`` make it.

    Attributes
    ----------
    btensors : (n, 3, 3) array
        As given, made exactly symmetric.
    te, tr, ti : (n,) array or None
        In s.
    spectra : (n, 74, 3, 3) array or None
        The share of each b-tensor at 0 Hz, and at six frequencies to the octave from 1 to 4096 Hz.

    Raises
    ------
    ValueError
        For wrong units, lengths or shapes.

    Examples
    --------
    >>> import numpy as np
    >>> from bids_mcdpc import Acquisition
    >>> spheres = np.multiply.outer([0, 1, 2], np.eye(3) / 3)
    >>> Acquisition(spheres, te=[0.06, 0.06, 0.12]).b.round(3).tolist()
    [0.0, 1.0, 2.0]
    """

    btensors: np.ndarray
    te: np.ndarray | None = None
    tr: np.ndarray | None = None
    ti: np.ndarray | None = None
    spectra: np.ndarray | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "btensors", _checked_tensors(self.btensors))
        for name, axis in AXES.items():
            object.__setattr__(self, name, _checked_times(axis, getattr(self, name), len(self)))
        if self.spectra is not None:
            object.__setattr__(self, "spectra", _checked_spectra(self.spectra, self.btensors))

    @classmethod
    def from_gradients(
        cls,
        bvals: ArrayLike,
        bvecs: ArrayLike,
        bdelta: ArrayLike = 1.0,
        te: ArrayLike | None = None,
        tr: ArrayLike | None = None,
        ti: ArrayLike | None = None,
    ) -> Self:
        """Build axially symmetric tensors, B = b [(1 - bΔ)/3 I + bΔ u uᵀ].

        Parameters
        ----------
        bvals : (n,) array
            In s/mm², as in a .bval file.
        bvecs : (n, 3) array
            The axes u; for planar encoding, the normals. A zero vector is allowed for spherical
            encoding and for b up to 100 s/mm².
        bdelta : number or (n,) array
            1 for linear, 0 for spherical and -0.5 for planar encoding.
        te, tr, ti : number or (n,) array, optional
            In s, as for the class.

        Examples
        --------
        >>> from bids_mcdpc import Acquisition
        >>> made = Acquisition.from_gradients([0, 2000], [[0, 0, 0], [1, 0, 0]], te=0.08)
        >>> made.btensors[1].diagonal().tolist()
        [2.0, 0.0, 0.0]
        """
        b = np.asarray(bvals, float).ravel() / 1000
        u = np.asarray(bvecs, float)
        u = u.T if u.shape == (3, len(b)) and len(b) != 3 else u
        if u.shape != (len(b), 3):
            raise ValueError(f"bvecs has shape {u.shape}; give 3 numbers for each of {len(b)} b")
        if 0 < b.max(initial=0) < 0.02:
            raise ValueError(f"The largest b-value is {b.max() * 1000:g}; give bvals in s/mm²")
        shape = _per_volume("bdelta", bdelta, len(b))
        if not np.all((shape >= -0.501) & (shape <= 1.001)):
            raise ValueError("bdelta must lie between -0.5 (planar) and 1 (linear)")
        length = np.linalg.norm(u, axis=1)
        aimless = ~(length > 1e-6)
        if np.any(aimless & (b > 0.1) & (np.abs(shape) > 0.02)):
            raise ValueError("A weighted, non-spherical volume has a zero vector; give its axis")
        u = np.where(aimless[:, None], 0, u / np.where(aimless, 1, length)[:, None])
        shape = np.where(aimless, 0, shape)[:, None, None]
        tensors = (1 - shape) / 3 * np.eye(3) + shape * u[:, :, None] * u[:, None, :]
        return cls(b[:, None, None] * tensors, *_as_arrays(te, tr, ti))

    @classmethod
    def from_spectra(
        cls,
        spectra: ArrayLike,
        frequencies: ArrayLike,
        te: ArrayLike | None = None,
        tr: ArrayLike | None = None,
        ti: ArrayLike | None = None,
    ) -> Self:
        """Build it from encoding spectra b(ω), so that diffusion can depend on frequency.

        Parameters
        ----------
        spectra : (n, k, 3, 3) array
            In ms/µm². Summed over the k frequencies, with no factor of their step, they are the
            b-tensors.
        frequencies : (k,) array
            In Hz, and not negative.
        te, tr, ti : number or (n,) array, optional
            In s, as for the class.

        Examples
        --------
        >>> import numpy as np
        >>> from bids_mcdpc import Acquisition
        >>> spheres = np.multiply.outer([[2, 0], [0, 2]], np.eye(3) / 3)
        >>> Acquisition.from_spectra(spheres, [10, 50]).rms_frequency.round(1).tolist()
        [10.0, 50.0]
        """
        return cls._of_spectra("spectra", on_grid(spectra, frequencies), te, tr, ti)

    @classmethod
    def from_waveforms(
        cls,
        gradients: ArrayLike,
        dt: ArrayLike,
        te: ArrayLike | None = None,
        tr: ArrayLike | None = None,
        ti: ArrayLike | None = None,
    ) -> Self:
        """Build it, with its spectra, from gradient waveforms.

        Parameters
        ----------
        gradients : (n, samples, 3) array
            In T/m. They are the effective ones, whose sign changes at each refocusing pulse, and
            must refocus. Pad shorter ones with zeros.
        dt : number or (n,) array
            The time between samples, in s.
        te, tr, ti : number or (n,) array, optional
            In s, as for the class.

        Examples
        --------
        >>> import numpy as np
        >>> from bids_mcdpc import Acquisition
        >>> pulses = np.repeat([0.06, 0, -0.06], 200)[None, :, None] * [1, 0, 0]
        >>> Acquisition.from_waveforms(pulses, 1e-4).b.round(2).tolist()
        [3.44]
        """
        return cls._of_spectra("gradients and dt", of_waveforms(gradients, dt), te, tr, ti)

    @classmethod
    def _of_spectra(cls, given: str, spectra: np.ndarray, *times: ArrayLike | None) -> Self:
        tensors, (te, tr, ti) = spectra.sum(axis=1), _as_arrays(*times)
        if (size := np.abs(tensors).max()) and not _SMALLEST_B <= size <= _LARGEST_B:
            raise ValueError(
                f"The {given} give b-tensors of up to {size:.3g} ms/µm²; give spectra in ms/µm² "
                "(s/mm² / 1000), gradients in T/m and dt in s"
            )
        return cls(tensors, te, tr, ti, spectra)

    def __len__(self) -> int:
        return len(self.btensors)

    @cached_property
    def b(self) -> np.ndarray:
        """The b-values (n,), in ms/µm²."""
        return np.trace(self.btensors, axis1=1, axis2=2)

    @cached_property
    def _symmetry(self) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = np.linalg.eigh(self.btensors)
        excess = values - self.b[:, None] / 3
        odd = np.where(excess[:, 2] >= -excess[:, 0], 2, 0)
        rows = np.arange(len(self))
        return 1.5 * excess[rows, odd] / np.maximum(self.b, 1e-12), vectors[rows, :, odd]

    @property
    def bdelta(self) -> np.ndarray:
        """The shapes (n,): 1 is linear, 0 spherical (or b = 0) and -0.5 planar."""
        return self._symmetry[0]

    @property
    def axes(self) -> np.ndarray:
        """The unit axes of symmetry (n, 3); for planar encoding, the normals."""
        return self._symmetry[1]

    @cached_property
    def rms_frequency(self) -> np.ndarray:
        """The root mean square frequency (n,) of each spectrum in Hz; NaN without spectra."""
        return np.full(len(self), np.nan) if self.spectra is None else rms_frequencies(self.spectra)

    @cached_property
    def shells(self) -> np.ndarray:
        """A label (n,) from 0 that volumes share when they differ in direction alone."""
        sizes = _group(self.b * (self.b > B_ZERO), 0.04, 0.04)
        return _labels(self.time_sets, self.shapes, self.waveforms, sizes)

    @cached_property
    def waveforms(self) -> np.ndarray:
        """A label (n,) that volumes of like frequency share, and all that are unweighted."""
        return _group(np.where(self.b > B_ZERO, self.rms_frequency, np.nan), 1, 0.1)

    @cached_property
    def shapes(self) -> np.ndarray:
        """A label (n,) that volumes of like shape share. Unweighted ones count as spherical."""
        return _group(self.bdelta * (self.b > B_ZERO), 0.1, 0)

    @cached_property
    def time_sets(self) -> np.ndarray:
        """A label (n,) from 0 that volumes share when all their times are equal."""
        return _labels(np.zeros(len(self), int), *map(self.alike_in, self.times))

    def alike_in(self, axis: str) -> np.ndarray:
        """A label (n,) from 0 that volumes share when one of their ``times`` is equal."""
        return _group(self.times[axis], *AXES[axis].tolerance)

    @property
    def times(self) -> dict[str, np.ndarray]:
        """Those of ``AXES`` that are known, by name."""
        return {name: values for name in AXES if (values := getattr(self, name)) is not None}

    @property
    def arrays(self) -> dict[str, Any]:
        """All that it takes to make it again, by name. Each has a row for each volume."""
        spectra = {} if self.spectra is None else {"spectra": self.spectra}
        return {"btensors": self.btensors, **self.times, **spectra}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        """Other arrays than its own are passed over."""
        return cls(**{item.name: arrays[item.name] for item in fields(cls) if item.name in arrays})

    @classmethod
    def joined(cls, parts: Sequence["Acquisition"]) -> Self:
        """One after the other. What some part lacks is unknown in the whole.

        A part without diffusion weighting needs no spectra: it is taken to lie at 0 Hz.
        """
        if any(part.spectra is not None for part in parts):
            parts = [part._with_idle_spectra() for part in parts]
        gaps = [name for name, axis in AXES.items() if axis.optional]
        each = [{name: np.full(len(part), np.nan) for name in gaps} | part.arrays for part in parts]
        shared = (name for name in each[0] if all(name in own for own in each))
        return cls(**{name: np.concatenate([own[name] for own in each]) for name in shared})

    def _with_idle_spectra(self) -> "Acquisition":
        if self.spectra is not None or self.b.max() > B_ZERO:
            return self
        return replace(self, spectra=self.btensors[:, None] * (FREQUENCIES == 0)[:, None, None])

    def agrees_with(self, other: "Acquisition") -> bool:
        """Whether two are the same, but for the rounding of gradient files and sidecars."""
        return self.arrays.keys() == other.arrays.keys() and all(
            rows.shape == other.arrays[name].shape
            and np.allclose(rows, other.arrays[name], 0, 1e-4, equal_nan=True)
            for name, rows in self.arrays.items()
        )

    def select(self, volumes: np.ndarray | slice) -> Self:
        """The acquisition of some of the volumes.

        Parameters
        ----------
        volumes : array of indices or of booleans, or a slice
        """
        return self.from_arrays({name: rows[volumes] for name, rows in self.arrays.items()})

    def rotated(self, rotation: np.ndarray) -> Self:
        """The acquisition in another frame: each tensor B becomes R B Rᵀ, and so does b(ω).

        Parameters
        ----------
        rotation : (3, 3) or (n, 3, 3) array
            One orthogonal matrix R, or one for each volume.
        """
        tensors, spectra = rotation @ self.btensors @ np.swapaxes(rotation, -1, -2), self.spectra
        if spectra is not None:
            both = np.einsum("...ik,...jl->...klij", rotation, rotation)
            turned = spectra.reshape(len(self), -1, 9) @ both.reshape(*both.shape[:-4], 9, 9)
            spectra = turned.reshape(spectra.shape)
        return replace(self, btensors=tensors, spectra=spectra)


def shape_name(bdelta: float) -> str:
    names = {1.0: "linear", 0.0: "spherical", -0.5: "planar"}
    return names.get(round(bdelta, 1), f"bΔ {bdelta:.2g}")


def describe_shells(acquisition: Acquisition) -> list[str]:
    """One line for each set of times, shape and waveform, with its b-values and their volumes."""
    lines: dict[str, list[str]] = {}
    for label in range(acquisition.shells.max() + 1):
        shell = acquisition.select(acquisition.shells == label)
        words = [f"{AXES[name].label} {1000 * t.mean():.5g} ms" for name, t in shell.times.items()]
        words.append(shape_name(shell.bdelta.mean()) if shell.b.max() > B_ZERO else "unweighted")
        if shell.spectra is not None and shell.b.max() > B_ZERO:
            alike = acquisition.waveforms == acquisition.waveforms[acquisition.shells == label][0]
            words.append(f"{acquisition.rms_frequency[alike].mean():.3g} Hz")
        lines.setdefault(", ".join(words), []).append(f"{1000 * shell.b.mean():.0f} ×{len(shell)}")
    return [f"{key}: b = {', '.join(shells)}" for key, shells in lines.items()]


def outline_shells(acquisition: Acquisition, most: int) -> list[str]:
    """The shells in at most so many lines: if need be as ranges, by their times or all in one."""
    if len(lines := describe_shells(acquisition)) <= most:
        return lines
    sets = acquisition.time_sets * (acquisition.time_sets.max() < most)
    return [_ranges(acquisition.select(sets == label)) for label in range(sets.max() + 1)]


def _ranges(part: Acquisition) -> str:
    def span(values: np.ndarray, digits: int) -> str:
        ends = np.round([np.nanmin(values), np.nanmax(values)], digits) + 0.0
        return " to ".join(dict.fromkeys(f"{end:g}" for end in ends))

    words = [f"{AXES[name].label} {span(1000 * t, 1)} ms" for name, t in part.times.items()]
    if (weighted := part.b > B_ZERO).any():
        words.append(f"bΔ {span(part.bdelta[weighted], 2)}")
        if part.spectra is not None:
            words.append(f"{span(part.rms_frequency[weighted], 0)} Hz")
    return f"{', '.join(words)}: b = {span(1000 * part.b, 0)}, {len(part)} volumes"


def _labels(*keys: np.ndarray) -> np.ndarray:
    return np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()


def _group(values: np.ndarray, absolute: float, relative: float) -> np.ndarray:
    """Label values so that a group spans at most twice the tolerance and has no gap above it."""
    values = np.nan_to_num(values, nan=-1.0)
    labels = np.zeros(len(values), int)
    label, first, previous = -1, -np.inf, -np.inf
    for i in np.argsort(values):
        tolerance = max(absolute, relative * values[i])
        if values[i] - previous > tolerance or values[i] - first > 2 * tolerance:
            label, first = label + 1, values[i]
        labels[i], previous = label, values[i]
    return labels


def _as_arrays(*values: ArrayLike | None) -> list[np.ndarray | None]:
    return [None if own is None else np.asarray(own, float) for own in values]


def _per_volume(name: str, values: ArrayLike, n: int) -> np.ndarray:
    array = np.array(values, float).ravel()
    if len(array) not in (1, n):
        raise ValueError(
            f"{name} has {len(array)} values; give one, or one for each of {n} volumes"
        )
    return np.broadcast_to(array, n).copy()


def _checked_tensors(btensors: ArrayLike) -> np.ndarray:
    tensors = np.array(btensors, float)
    if tensors.ndim != 3 or tensors.shape[1:] != (3, 3) or not len(tensors):
        raise ValueError(f"btensors has shape {tensors.shape}; give (volumes, 3, 3)")
    if not np.isfinite(tensors).all():
        raise ValueError("btensors holds NaN or infinity; give a finite tensor for each volume")
    size = np.abs(tensors).max(axis=(1, 2))
    if size.max() > _LARGEST_B:
        raise ValueError(f"btensors reaches {size.max():g}; give it in ms/µm² (s/mm² / 1000)")
    symmetric = (tensors + tensors.transpose(0, 2, 1)) / 2
    slack = 0.02 * size + 2e-3  # tables are rounded
    lopsided = np.abs(tensors - symmetric).max(axis=(1, 2)) > slack
    if np.any(lopsided | (np.linalg.eigvalsh(symmetric)[:, 0] < -slack)):
        raise ValueError("A b-tensor is not symmetric and positive; check the order of its terms")
    return symmetric


def _checked_spectra(spectra: ArrayLike, btensors: np.ndarray) -> np.ndarray:
    values = np.asarray(spectra, float)
    if values.shape != (len(btensors), len(FREQUENCIES), 3, 3):
        raise ValueError(f"spectra has shape {values.shape}; make it with Acquisition.from_spectra")
    sums, b = values.sum(axis=1), np.trace(btensors, axis1=1, axis2=2)
    apart = np.abs(sums - btensors).max(axis=(1, 2))
    if (faulty := ~(apart <= 0.02 * b + 5e-3)).any():  # tables are rounded
        v = faulty.argmax()
        raise ValueError(
            f"The spectra of volume {v + 1} do not sum to its b-tensor: b is {1000 * b[v]:.4g} "
            f"s/mm², their sum has {1000 * np.trace(sums[v]):.4g}, and a term differs by "
            f"{1000 * apart[v]:.4g}"
        )
    return values


def _checked_times(axis: Axis, values: ArrayLike | None, n: int) -> np.ndarray | None:
    if values is None:
        return None
    times = _per_volume(axis.name, values, n)
    given = times[~np.isnan(times)] if axis.optional else times
    if not np.all((given >= 0) & (given <= axis.longest)):
        raise ValueError(f"{axis.name} must lie between 0 and {axis.longest:g}; give it in seconds")
    return times if len(given) else None
