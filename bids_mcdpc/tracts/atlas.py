"""x"""
from typing import NamedTuple
class Atlas(NamedTuple):
    name: str
    space: str
    template: object
    peaks: object
    bundles: dict
def peaks_of(): pass
