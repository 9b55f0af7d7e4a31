"""Draws figures.png from a fit of the simulated brain: python docs/images/figures.py OUTPUT_DIR"""

import io
import sys
from pathlib import Path

from PIL import Image

from bids_mcdpc import open_fit, plot_bundles, plot_fibres

HEIGHT = 620


def main(folder: str) -> None:
    fit, colours = open_fit(folder, "01"), {"limits": (60, 110)}
    bundles = ["CorticospinalTract?", "Arcuate*", "CorpusCallosum_Body"]
    figures = (
        plot_fibres(fit, "t2axon", plane="coronal", **colours),
        plot_bundles(fit, "t2axon", bundles=bundles, views=["back"], **colours),
    )
    panels = [Image.open(io.BytesIO(figure.encoded())) for figure in figures]
    panels = [own.resize((own.width * HEIGHT // own.height, HEIGHT)) for own in panels]
    sheet = Image.new("RGB", (sum(own.width for own in panels), HEIGHT))
    sheet.paste(panels[0])
    sheet.paste(panels[1], (panels[0].width, 0))
    sheet.quantize(dither=Image.Dither.NONE).save(Path(__file__).with_suffix(".png"))


if __name__ == "__main__":
    main(sys.argv[1])
