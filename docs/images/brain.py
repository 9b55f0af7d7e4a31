"""Draws the pictures of the tutorial's simulated brain: python docs/images/brain.py OUTPUT_DIR"""

import io
import sys
from pathlib import Path

from PIL import Image

from bids_mcdpc import open_fit, plot_bundles, plot_fibres

HEIGHT = 520
BUNDLES = ["Corticospinal*", "Arcuate*", "Forceps*"]


def save(name: str, *figures) -> None:
    panels = [Image.open(io.BytesIO(figure.encoded())) for figure in figures]
    panels = [own.resize((own.width * HEIGHT // own.height, HEIGHT)) for own in panels]
    sheet, left = Image.new("RGB", (sum(own.width for own in panels), HEIGHT)), 0
    for panel in panels:
        sheet.paste(panel, (left, 0))
        left += panel.width
    sheet.quantize(method=Image.Quantize.FASTOCTREE).save(Path(__file__).with_name(name))


def main(folder: str) -> None:
    fit, limits = open_fit(folder, "01"), (70, 92)
    save(
        "brain.png",
        plot_fibres(fit, "t2axon", plane="coronal", limits=limits),
        plot_bundles(fit, "t2axon", bundles=BUNDLES, views=["left"], limits=limits),
    )
    save("named-bundles.png", plot_bundles(fit, "t2axon", bundles=BUNDLES))


if __name__ == "__main__":
    main(sys.argv[1])
