"""The table of auxiliary files: the maps and lists that tell how a scan was measured.

Flags, Nipype traits, keywords of ``fit``, the search in datasets and the report follow from it. A
new image is a row here, a field of ``Calibration``, and its place in the signal equation.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple


class Auxiliary(NamedTuple):
    """One kind of file.

    Attributes
    ----------
    name : its trait, its key in records, and with dashes its flag.
    title, help : for the report, and for the flag and the trait.
    place : where a session holds it unasked: its usual folder, and the end of its name.
    array : its keyword of ``fit`` and its field of ``Calibration``. A list has none.
    shape : of its values in one voxel.
    limits : the open range of values that can be measurements.
    nominal, assumed : what is taken where it has no value, and what that does.
    affects : the quantities or tags that such an assumption can bias.
    fix, array_fix : what to give in the place of a file or an array that is refused.
    """

    name: str
    title: str
    help: str
    place: tuple[str, str]
    array: str = ""
    shape: tuple[int, ...] = ()
    limits: tuple[float, float] = (-float("inf"), float("inf"))
    nominal: float = 0
    assumed: str = ""
    affects: tuple[str, ...] = ()
    fix: str = ""
    array_fix: str = ""

    @property
    def option(self) -> str:
        return self.name.replace("_", "-")

    @property
    def flag(self) -> str:
        return f"--{self.option}"

    @property
    def suffix(self) -> str:
        return self.place[1]

    @property
    def extensions(self) -> tuple[str, ...]:
        return (".nii", ".nii.gz") if self.array else (".txt", ".tsv")


_ROWS = (
    Auxiliary(
        "noise_map",
        "Noise before denoising",
        "For data that other software denoised: the noise SD before that, as from dwidenoise "
        "-noise",
        ("dwi", "noise"),
        array="noise_map",
        limits=(0, float("inf")),
        assumed="the data are taken as not denoised, which may bias T2 and narrow its intervals",
        affects=("T2",),
        fix="the noise SD before denoising, in the units of the series",
        array_fix="a positive noise SD, in the units of the data",
    ),
    Auxiliary(
        "b1_map",
        "Transmit field",
        "The transmit field, in per cent or with 1 as nominal, for T1",
        ("fmap", "TB1map"),
        array="b1",
        limits=(0.3, 1.7),  # beyond them a spin echo has under 5% of its signal left
        nominal=1,
        assumed="B1 is taken as nominal, which may bias T1",
        affects=("T1",),
        fix="the transmit field in per cent of the nominal one, or with 1 as that",
        array_fix="values from 0.3 to 1.7, with 1 as nominal",
    ),
    Auxiliary(
        "grad_dev",
        "Gradient deviation",
        "The gradients' nonlinearity, in nine volumes, as FSL, TORTOISE or DESIGNER write it",
        ("dwi", "graddev"),
        array="grad_dev",
        shape=(3, 3),
        assumed="the gradients are taken as linear, which may bias diffusivities",
        affects=("Diso", "daxon"),
        fix="the deviation as FSL, TORTOISE or DESIGNER write it",
        array_fix="a finite L, with 0 for linear gradients",
    ),
    Auxiliary(
        "exclude",
        "List of excluded volumes",
        "Volumes to leave out, in lines such as 'volumes 3, 8-11 of sub-01_dwi.nii.gz', counted "
        "from 0",
        ("dwi", "exclude"),
    ),
)
AUXILIARY = {row.name: row for row in _ROWS}
IMAGES = {row.array: row for row in _ROWS if row.array}
"""Those that are maps, by the name of their array."""
FOUND_FILES = (*(row.option for row in _ROWS), "mask", "t1w")
"""The kinds of file that are found unasked, by the name that ``--ignore`` takes."""


def files_among(named: Mapping[str, Any]) -> dict[str, Path]:
    """The auxiliary files among options or inputs."""
    return {name: Path(named[name]) for name in AUXILIARY if named.get(name)}
