"""The protocol as one voxel saw it. Every signal that the method predicts comes from this value.

A ``Calibration`` says how each voxel's measurement departs from the acquisition as it was planned,
and gives each voxel its ``Protocol``.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.components import decays
from bids_mcdpc.physics.kernel import make_design
from bids_mcdpc.physics.relaxation import IDEAL, USUAL_EFFICIENCY, Dimensions, Pulses, recovery

FLOORS = ("kept", "squares", "removed")
"""What other software did to the noise floor: nothing, √(S² - σ²), or all that it takes."""


@dataclass(frozen=True, eq=False)
class Protocol:
    """The voxel's own b-tensors and pulses, and the rates that are fitted."""

    acquisition: Acquisition
    dimensions: Dimensions
    pulses: Pulses = IDEAL

    @classmethod
    def nominal(cls, acquisition: Acquisition, dimensions: Dimensions, real: bool) -> "Protocol":
        """That of a voxel of which nothing is known. Without R1, the pulses do not matter."""
        real = real and dimensions.r1
        return cls(acquisition, dimensions, Pulses(True, 1.0, USUAL_EFFICIENCY) if real else IDEAL)

    @property
    def fits_efficiency(self) -> bool:
        return self.pulses.real and self.dimensions.r1 and self.acquisition.ti is not None

    @cached_property
    def design(self) -> np.ndarray:
        """As the inversion's kernels take it."""
        return make_design(self.acquisition, self.dimensions, self.pulses)

    def recovery(self, r1: np.ndarray | float) -> np.ndarray:
        return recovery(self.acquisition, r1, self.pulses)

    def decays(self, components: np.ndarray) -> np.ndarray:
        return decays(components, self.acquisition, self.pulses)

    def with_pulses(self, **changes: float) -> "Protocol":
        return replace(self, pulses=self.pulses._replace(**changes))  # type: ignore[arg-type]

    def select(self, volumes: np.ndarray) -> "Protocol":
        return replace(self, acquisition=self.acquisition.select(volumes))


@dataclass(frozen=True, eq=False)
class Calibration:
    """Arrays have a row for each voxel. None stands for the nominal value.

    Attributes
    ----------
    real_pulses : whether the pulses are a spin echo's, and not those of the paper's equation.
    b1, efficiency : the transmit field, with 1 as nominal, and the inversion's ε.
    grad_dev : (voxels, 3, 3) the gradients' deviation L, which makes B into (I + L) B (I + L)ᵀ.
    noise_map : the noise SD before other software denoised the data, or 0 where it did not.
    floor : one of ``FLOORS``, for such data.
    """

    real_pulses: bool = False
    b1: np.ndarray | None = None
    efficiency: np.ndarray | None = None
    grad_dev: np.ndarray | None = None
    noise_map: np.ndarray | None = None
    floor: str = FLOORS[0]

    @property
    def arrays(self) -> dict[str, Any]:
        """Those that are given, by name."""
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    @property
    def stored(self) -> dict[str, Any]:
        """All that is given, for an .npz file."""
        return {name: value for name, value in vars(self).items() if value is not None}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Calibration":
        found = {item.name: stored[item.name] for item in fields(cls) if item.name in stored}
        return cls(**{name: value if value.ndim else value.item() for name, value in found.items()})

    @staticmethod
    def joined(parts: Sequence["Calibration"]) -> "Calibration":
        """Those of consecutive groups of voxels as one."""
        arrays: dict[str, Any] = {
            name: np.concatenate([part.arrays[name] for part in parts]) for name in parts[0].arrays
        }
        return replace(parts[0], **arrays)

    def __getitem__(self, rows: Any) -> "Calibration":
        return replace(self, **{name: array[rows] for name, array in self.arrays.items()})

    def protocols(self, acquisition: Acquisition, dimensions: Dimensions) -> Iterator[Protocol]:
        """Each voxel's in turn. Voxels that saw the nominal one share it, and its design."""
        nominal = Protocol.nominal(acquisition, dimensions, self.real_pulses)
        pulses = {
            name: array for name, array in self.arrays.items() if name in nominal.pulses._fields
        }
        for v in count():
            own = nominal
            if self.grad_dev is not None:
                own = replace(own, acquisition=acquisition.rotated(np.eye(3) + self.grad_dev[v]))
            if pulses and nominal.pulses.real:
                own = own.with_pulses(**{name: float(array[v]) for name, array in pulses.items()})
            yield own
