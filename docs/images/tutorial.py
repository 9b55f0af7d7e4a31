"""Runs the tutorial in a folder, and draws its figures: make tutorial

The pictures of the reports need Chromium, and the last steps MRtrix.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

from bids_mcdpc.core.quantities import QUANTITIES
from bids_mcdpc.derivatives.result import choose_scan
from bids_mcdpc.reports.figures import fibre_glyphs
from bids_mcdpc.reports.slices import (
    DIRECTIONS,
    Scale,
    choose_views,
    draw_fibres,
    draw_key,
    draw_slice,
)
from bids_mcdpc.reports.style import direction_colours, plotting
from scripts.tutorial import blocks, run

HERE = Path(__file__).parent


def draw_maps(out: Path) -> None:
    scan = choose_scan(out, "01", None, None)
    middle = scan.mask & (np.arange(scan.mask.shape[2]) == scan.mask.shape[2] // 2)
    view, sticks = choose_views(middle, scan.header.affine, axial=1)[0], fibre_glyphs(scan)
    grey, times = Scale("", (0, 1)), Scale("", (60, 130), QUANTITIES["t2"].colours)
    panels = (
        ("FA", grey(scan.map("dtd", "fa")), grey),
        ("µFA", grey(scan.map("dtd", "ufa")), grey),
        ("Fibres", 0.2 + 0.8 * direction_colours(scan.directions), DIRECTIONS),
        ("Axonal T2, pooled (ms)", times(1000 * scan.map("pooled", "t2axon")), times),
    )
    with plotting(11.4, 2.9, 110, dark=True) as figure:
        for place, (title, colours, key) in enumerate(panels):
            left = 0.1 + 2.82 * place
            corner = figure.place(left, 0.08, min(np.array([2.15, 2.5]) / view.size))
            if key is grey:
                draw_slice(figure, corner, view, view.cut(colours))
            else:
                draw_fibres(figure, corner, view, sticks, view.cut(colours), 1.7)
            figure.text(0, 0, title, size=10, weight="bold", transform=figure.place(left, 2.66))
            draw_key(figure, key, left + 2.2, 0.5, 1.6)
    (HERE / "tutorial-maps.png").write_bytes(figure.encoded())


def draw_figures(folder: Path) -> None:
    draw_maps(folder / "out")
    if browser := shutil.which("chromium"):
        options = "--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=1140,640"
        for name, page in (("report", "sub-01.html"), ("groups", "stats/report.html")):
            picture, address = HERE / f"tutorial-{name}.png", (folder / "out" / page).as_uri()
            subprocess.run([browser, *options, f"--screenshot={picture}", address], check=True)


def main(folder: Path) -> None:
    folder.mkdir(parents=True)
    run(folder, [block for block in blocks() if shutil.which("tckgen") or "tckgen" not in block])
    draw_figures(folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
