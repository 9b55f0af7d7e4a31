"""Draws demo.png from what `make demo` left: python docs/images/demo.py [FOLDER]"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_mcdpc.core.quantities import QUANTITIES
from bids_mcdpc.reports.slices import DIRECTIONS, Glyphs, Scale, choose_views, draw_fibres, draw_key
from bids_mcdpc.reports.style import direction_colours, plotting

WIDTH, HEIGHT = 2.75, 3.25


def main(folder: Path) -> None:
    truth, result = folder / "bids/derivatives/truth", folder / "out"

    def image(root: Path, model: str, param: str) -> nib.Nifti1Image:
        desc = "" if param == "direction" else "_desc-median"
        name = f"sub-01_model-{model}_param-{param}{desc}_dwimap.nii.gz"
        return nib.load(root / "sub-01/dwi" / name)

    s0 = image(result, "dtd", "s0")
    middle = np.zeros(s0.shape, bool)
    middle[:, :, s0.shape[2] // 2] = True
    view = choose_views(middle, s0.affine, axial=1)[0]
    under = np.clip(s0.get_fdata() / 1600, 0, 1)
    scale = Scale("", (60, 130), QUANTITIES["t2"].colours)
    panels = (
        ("Fibres found", result, None),
        ("Their axonal T2, pooled (ms)", result, "pooled"),
        ("True axonal T2 (ms)", truth, "sm"),
    )
    with plotting(10.3, 3.65, 110, dark=True) as figure:
        for place, (title, root, model) in enumerate(panels):
            axes = image(root, "mcdpc", "direction").get_fdata().reshape(*s0.shape, -1, 3)
            axes += 0.01 * axes.any(axis=-1, keepdims=True)  # one seen end on still gets a dot
            lengths = 0.95 * image(root, "mcdpc", "weight").get_fdata() ** 0.25
            colours = 0.2 + 0.8 * direction_colours(axes)
            if model:
                colours = scale(1000 * image(root, model, "t2axon").get_fdata())
            left = 0.1 + 3.4 * place
            corner = figure.place(left, 0.08, min(np.array([WIDTH, HEIGHT]) / view.size))
            draw_fibres(figure, corner, view, Glyphs(under, axes, lengths), view.cut(colours), 1.7)
            figure.text(0, 0, title, size=10, weight="bold", transform=figure.place(left, 3.4))
            draw_key(figure, scale if model else DIRECTIONS, left + WIDTH + 0.05, 0.7, 1.9)
    Path(__file__).with_suffix(".png").write_bytes(figure.encoded())


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "demo"))
