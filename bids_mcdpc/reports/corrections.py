"""The section of a scan's report that shows its mask and its preprocessing."""

from collections.abc import Iterator

from bids_mcdpc.io.finished import Finished
from bids_mcdpc.reports.page import Block
from bids_mcdpc.reports.slices import Scale, map_row
from bids_mcdpc.reports.style import span
from bids_mcdpc.reports.views import choose_views


def corrections(scan: Finished) -> Iterator[Block]:
    reference = scan.qc["reference"]
    views = choose_views(scan.mask, scan.header.affine, axial=4)
    scale = Scale("Signal", (0, span(reference[scan.mask])[1]))
    block = Block("Mask", "The voxels to fit, outlined on the mean of the brightest shell.")
    block.draw("", map_row, views, reference, scale, scan.mask)
    yield block
