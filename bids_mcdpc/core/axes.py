"""The table of an acquisition's axes: what is set for each volume beside its b-tensor.

Checking, selecting, joining, storing, grouping, importing and describing follow from it. A new axis
is a row here, a field of ``Acquisition``, and its place in the signal equation.
"""

from typing import NamedTuple


class Axis(NamedTuple):
    """A time in s.

    Attributes
    ----------
    name : the field of ``Acquisition``, the array in stored files, and the column of a table.
    noun : what sentences call it. The importer's option is named after it.
    field, list_field : the sidecar's field for one value, and for a value for each volume.
    longest : the largest value that can be meant; a larger number is in ms.
    serves : the quantities or tags that are measured by varying it.
    optional : whether single volumes may be without it, which NaN marks.
    remark : for the importer's help.
    tolerance : how far values that count as equal may differ, absolutely or relatively.
    """

    name: str
    noun: str
    field: str
    list_field: str
    longest: float
    serves: tuple[str, ...]
    optional: bool = False
    remark: str = ""
    tolerance: tuple[float, float] = (5e-4, 0.005)

    @property
    def label(self) -> str:
        return self.name.upper()


# fmt: off
_ROWS = (
    Axis("te", "echo time", "EchoTime", "EchoTime", 1.0, ("T2",),
         remark="omit it if it is unknown but the same throughout"),
    Axis("tr", "repetition time", "RepetitionTime", "RepetitionTimePreparation", 60.0, ("T1",)),
    Axis("ti", "inversion time", "InversionTime", "InversionTimes", 20.0, ("T1",), optional=True,
         remark="0 for no inversion pulse"),
)
# fmt: on
AXES = {axis.name: axis for axis in _ROWS}
