"""The section of a scan's report that shows its mask and its preprocessing."""

from collections.abc import Iterator

import numpy as np

from bids_mcdpc.derivatives.maps import NOISE
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.io.images import read_volumes
from bids_mcdpc.reports.charts import stacked
from bids_mcdpc.reports.methods import matrix
from bids_mcdpc.reports.page import Block
from bids_mcdpc.reports.slices import Scale, View, choose_views, map_row
from bids_mcdpc.reports.style import ALERT, INK, MUTED, SERIES, WIDTH, Plot, plotting, span
from bids_mcdpc.reports.summary import left_out, read_confounds

_BACKGROUND = 0.12  # of the bright end of the image
_POLARITIES = {"one": "#ffa040", "other": "#40a0ff", "both": "#d0d0d0"}


def corrections(scan: SavedFit) -> Iterator[Block]:
    """Preprocessing sees the whole head, so all of it is shown, however small the mask."""
    reference, affine = scan.qc["reference"], scan.header.affine
    head = scan.mask | (reference > _BACKGROUND * span(reference)[1])
    block = Block("Mask", "The voxels to fit, outlined on the mean of the brightest shell.")
    through_mask = choose_views(scan.mask, affine, axial=4, frame=head)
    block.draw("", map_row, through_mask, reference, _grey(reference, head), scan.mask)
    yield block
    views = choose_views(head, affine, axial=4)
    if "zero_filling" in scan.record.steps:
        yield _zero_filling(**scan.record.steps["zero_filling"])
    if scan.has(f"{NOISE}.nii.gz"):
        yield _noise(scan, views, head)
    if scan.record.steps.get("rician", {}).get("method") == "method of moments":
        yield _floor(scan, views)
    if "ringing" in scan.qc:
        yield _ringing(scan, views, head)
    if "motion" in scan.record.steps:
        yield _motion(scan, views, head)
    if "distortion_before" in scan.qc:
        yield _distortion(scan, views, head)
    if "drift" in scan.qc:
        yield _drift(scan)


def _grey(image: np.ndarray, head: np.ndarray) -> Scale:
    return Scale("Signal", (0, span(np.abs(image[head]), high=99)[1]))


def _zero_filling(stored: list[int], acquired: list[int]) -> Block:
    return Block(
        "Zero filling",
        f"The images are stored at {matrix(stored)} voxels, but their noise shows that about "
        f"{matrix(acquired)} were acquired; compare that with your protocol. They were corrected "
        "at that resolution. The maps lie on the stored grid, whose neighbouring voxels are not "
        "independent measurements.",
    )


def _noise(scan: SavedFit, views: list[View], head: np.ndarray) -> Block:
    block = Block("Noise", "The noise level should vary smoothly, and show little anatomy.")
    noise = read_volumes(scan.path(f"{NOISE}.nii.gz"))[..., 0]
    scale = Scale("Noise SD", (0, span(noise[head])[1]), "magma")
    block.draw("Noise level of the raw data", map_row, views, noise, scale)
    if "rank" in scan.qc:
        scale = Scale("Components", (0, span(scan.qc["rank"][head])[1]), "viridis")
        block.draw("Components that denoising kept", map_row, views, scan.qc["rank"], scale)
    return block


def _floor(scan: SavedFit, views: list[View]) -> Block:
    if "channels" not in scan.qc:
        return Block("Noise floor", "Nothing shows a floor above that of one channel: the Rician.")
    block = Block(
        "Noise floor",
        "The effective number of coils whose floor was removed. It should vary smoothly, and not "
        "exceed the number that the scanner combined.",
    )
    channels = np.where(scan.qc["channels"] > 0, scan.qc["channels"], np.nan)
    scale = Scale("Channels", (0, 1.2 * float(np.nanmax(channels))), "viridis")
    block.draw("", map_row, views, channels, scale)
    return block


def _ringing(scan: SavedFit, views: list[View], head: np.ndarray) -> Block:
    block = Block(
        "Gibbs ringing",
        "The brightest volume of the first series. What was removed should be fine stripes along "
        "sharp edges, such as the ventricles'.",
    )
    before, after = np.nan_to_num(scan.qc["ringing"], posinf=0, neginf=0)
    block.draw("Before", map_row, views, before, _grey(before, head))
    block.draw("After", map_row, views, after, _grey(before, head))
    most = span(np.abs(before - after)[head])[1]
    block.draw("Removed", map_row, views, before - after, Scale("Signal", (-most, most), "RdBu_r"))
    return block


def _drift(scan: SavedFit) -> Block:
    block = Block(
        "Signal drift",
        "Each volume's mean signal against what its shell and direction predict. "
        + (
            "The data were divided by the line, which should follow the points."
            if "drift" in scan.record.steps
            else "There is no drift to correct."
        ),
    )
    block.draw("", _drift_chart, *scan.qc["drift"])
    return block


def _drift_chart(times: np.ndarray, observed: np.ndarray, gains: np.ndarray) -> Plot:
    order = np.argsort(times)
    with plotting(WIDTH, 2.1) as figure:
        (axes,) = stacked(figure, ["Change (%)"], 0.7, "Time (min)")
        axes.plot(times / 60, 100 * (observed - 1), ".", color=MUTED, markersize=3)
        axes.plot(times[order] / 60, 100 * (gains[order] - 1), color=ALERT)
    return figure


def _motion(scan: SavedFit, views: list[View], head: np.ndarray) -> Block:
    block = Block(
        "Motion and eddy currents",
        "The head's pose against the first volume; grey lines part the series. Shifts along the "
        "phase encoding include those by eddy currents. Where the head moved, the mean of all "
        "volumes should be sharper after the corrections.",
    )
    block.draw("", _motion_chart, scan)
    scale = _grey(scan.qc["mean_after"], head)
    for when in ("before", "after"):
        block.draw(f"Mean {when}", map_row, views, scan.qc[f"mean_{when}"], scale)
    return block


def _motion_chart(scan: SavedFit) -> Plot:
    table, files = read_confounds(scan)
    labels = ["Shift (mm)", "Rotation (°)", "Moved (mm)", "Left out (%)"]
    with plotting(WIDTH, 5.2) as figure:
        strips = stacked(figure, labels, 0.7, "Volume, from 0 in file-name order")
        shifts, turns, steps, lost = strips
        for axis, colour in zip("xyz", (ALERT, SERIES[2], SERIES[0]), strict=True):
            shifts.plot(table[f"trans_{axis}"], color=colour, linewidth=0.9, label=axis)
            turns.plot(np.degrees(table[f"rot_{axis}"]), color=colour, linewidth=0.9)
        steps.plot(table["framewise_displacement"], color=INK, linewidth=0.9, label="framewise")
        steps.plot(
            table["eddy_displacement"], color=SERIES[1], linewidth=0.9, label="eddy currents"
        )
        share = 100 * left_out(scan)
        lost.plot(share, color=MUTED, linewidth=0.9, label="of the fitted voxels")
        for name, mark, label in (
            ("dropout", "x", "dropout"),
            ("motion_guessed", "o", "pose guessed"),
        ):
            if len(marked := np.flatnonzero(table[name] > 0)):
                lost.plot(marked, share[marked], mark, color=ALERT, ms=4, mfc="none", label=label)
        lost.set_ylim(0, 1.05 * max(share.max(), 1))
        for axes in strips:
            axes.set_xlim(-1, len(share))
            for start in np.flatnonzero(files[1:] != files[:-1]):
                axes.axvline(start + 0.5, color=MUTED, linewidth=0.5)
        for axes in (shifts, steps, lost):
            low, high = axes.get_ylim()
            axes.set_ylim(low, high + 0.2 * (high - low))
            axes.legend(loc="upper right", ncols=3, borderaxespad=0, borderpad=0)
    return figure


def _distortion(scan: SavedFit, views: list[View], head: np.ndarray) -> Block:
    block = Block(
        "Susceptibility distortion",
        "Images of opposite phase encoding, one in orange and the other in blue. They add up to "
        "grey where they agree, so the coloured fringes should be gone after the correction.",
    )
    stacks = [np.nan_to_num(scan.qc[f"distortion_{when}"]) for when in ("before", "after")]
    levels = np.array([span(image[head], high=97)[1] for image in stacks[1]])[:, None, None, None]
    before, after = (stack / levels for stack in stacks)
    other = np.argmax([np.abs(image - before[0])[head].mean() for image in before])
    for title, images in (("Before", before), ("After", after)):
        one, two = np.sqrt(np.clip(images[[0, other]], 0, 1))
        overlay = np.stack([one, (one + two) / 2, two], axis=-1)
        block.draw(title, map_row, views, overlay, _POLARITIES)
    most = span(np.abs(scan.qc["field"][head]), high=99.5)[1]
    scale = Scale("Field (Hz)", (-most, most), "RdBu_r")
    block.draw("Field", map_row, views, np.where(head, scan.qc["field"], np.nan), scale)
    return block
