"""Pictures of an atlas in a scan: its registration, its bundles' nodes, and their profiles."""

from collections.abc import Iterator, Mapping
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from matplotlib.transforms import Transform
from scipy.spatial import ConvexHull

from bids_mcdpc.core.quantities import QUANTITIES
from bids_mcdpc.derivatives import outputs
from bids_mcdpc.derivatives.atlas import registrations
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.derivatives.tables import PLOT, atlases_of, read_bundles
from bids_mcdpc.io.text import MISSING, number
from bids_mcdpc.reports.page import Block
from bids_mcdpc.reports.slices import Scale, choose_views, map_row
from bids_mcdpc.reports.style import (
    ACCENT,
    MUTED,
    WIDTH,
    Plot,
    main_tissue_measures,
    plotting,
    span,
)
from bids_mcdpc.tracts.atlas import MOST_ANGLE, Atlas
from bids_mcdpc.tracts.registration import Anatomy, Image, Warp, sample
from bids_mcdpc.tracts.streamlines import Streamlines
from bids_mcdpc.tracts.tractometry import Tract

_COLUMNS, _MOST_TILES, _MOST_LINES = 6, 120, 40
_WHITE = 0.75  # the quantile of the template's anisotropy whose edge is drawn


def registration_figure(atlas: Atlas, warp: Warp, anatomy: Anatomy) -> Plot:
    """The scan's anisotropy, with the edge of the template's white matter."""
    (values, affine), template = anatomy.anisotropy, atlas.template
    warped = sample(template, warp.to_template(anatomy.anisotropy.centres()))
    edge = np.quantile(template.values[template.values > 0], _WHITE)
    scale = Scale("Anisotropy", (0, span(values[anatomy.brain], high=99.5)[1]))
    return map_row(choose_views(anatomy.brain, affine, 3), values, scale, warped > edge)


def _tiles(figure: Plot, names: list[str], height: float) -> Iterator[tuple[str, float, float]]:
    """Each name with the corner of its tile in inches. It is written above that."""
    for index, name in enumerate(names):
        left = index % _COLUMNS * WIDTH / _COLUMNS
        bottom = figure.get_figheight() - 0.3 - (index // _COLUMNS + 1) * height
        figure.text(
            0.06,
            height - 0.16,
            name[:60],
            size=min(7, 215 / len(name[:60])),
            transform=figure.place(left, bottom),
        )
        yield name, left, bottom


def _sheet(count: int, height: float) -> Any:
    return plotting(WIDTH, -(-count // _COLUMNS) * height + 0.35, 110)


def _caption(figure: Plot, text: str) -> None:
    figure.text(0.06, figure.get_figheight() - 0.2, text, transform=figure.place(0, 0))


def nodes_figure(
    bundles: Mapping[str, tuple[Streamlines, np.ndarray]], brain: np.ndarray, affine: np.ndarray
) -> Plot:
    """Each bundle's streamlines and nodes, in the plane in which its centre line is longest."""
    points, names = Image(brain, affine).centres()[brain][::7], list(bundles)[:_MOST_TILES]
    middle, inches = (
        (points.min(axis=0) + points.max(axis=0)) / 2,
        1.4 / np.ptp(points, axis=0).max(),
    )
    planes = [(1, 2), (0, 2), (0, 1)]
    hulls = {p: points[:, p][ConvexHull(points[:, p], qhull_options="QJ").vertices] for p in planes}
    with _sheet(len(names), 1.6) as figure:
        _caption(figure, "The nodes of each profile, from the first (dark) to the last (yellow)")
        for name, left, bottom in _tiles(figure, names, 1.6):
            lines, nodes = bundles[name]
            plane = planes[int(np.argmin(np.ptp(nodes, axis=0)))]
            centre, place = middle[list(plane)], figure.place(left + 0.9, bottom + 0.7, inches)
            drawn = [
                line[:, plane] - centre for line in list(lines)[:: len(lines) // _MOST_LINES + 1]
            ]
            figure.add_artist(
                PolyCollection([hulls[plane] - centre], fc="#eef1f4", transform=place)
            )
            figure.add_artist(
                LineCollection(drawn, colors=MUTED, lw=0.3, alpha=0.6, transform=place)
            )
            _draw_nodes(figure, place, nodes[:, plane] - centre)
            sides = "{} → {}".format(*("LR", "PA")[plane[0]])
            figure.text(
                0.06, 0.05, sides, size=6, color=MUTED, transform=figure.place(left, bottom)
            )
    return figure


def _draw_nodes(figure: Plot, place: Transform, nodes: np.ndarray) -> None:
    colours = mpl.colormaps["viridis"](np.linspace(0, 1, len(nodes) - 1))
    steps = list(np.stack([nodes[:-1], nodes[1:]], axis=1))
    figure.add_artist(
        LineCollection(steps, colors=colours, lw=2.5, capstyle="round", transform=place)
    )
    for node in (1, (len(nodes) + 1) // 2, len(nodes)):
        figure.text(nodes[node - 1, 0], nodes[node - 1, 1], f" {node}", size=6.5, transform=place)


def profiles_figure(tracts: Mapping[str, Tract]) -> Plot:
    """One quantity along each bundle, with its 90% interval, all on one scale."""
    names, columns = list(tracts)[:_MOST_TILES], next(iter(tracts.values())).profile
    quantity = next(name for name in ("t2axon", "t2", "faxon", "diso") if f"{name}_mean" in columns)
    ends = {
        name: QUANTITIES[quantity].factor
        * np.array(
            [tracts[name].profile[f"{quantity}_{end}"] for end in ("mean", "lower", "upper")]
        )
        for name in names
    }
    low, high = span(np.concatenate(list(ends.values()), axis=1), 0.5, 99.5)
    with _sheet(len(names), 0.95) as figure:
        label = QUANTITIES[quantity].axis_label
        _caption(figure, f"{label} from the first node to the last, with its 90% interval")
        for name, left, bottom in _tiles(figure, names, 0.95):
            place = figure.place(left + 0.35, bottom + 0.08)
            mean, lower, upper = 0.65 * np.clip((ends[name] - low) / (high - low), 0, 1)
            x = np.linspace(0, 1.35, len(mean))
            bars = list(np.stack([np.column_stack([x, end]) for end in (lower, upper)], axis=1))
            figure.add_artist(
                LineCollection(bars, colors="#c9dcee", lw=100 / len(x), transform=place)
            )
            figure.add_artist(Line2D(x, mean, color=ACCENT, lw=1.2, transform=place))
            figure.add_artist(
                Line2D([0, 0, 1.35], [0.65, 0, 0], color=MUTED, lw=0.6, transform=place)
            )
            for y, value in ((0, low), (0.58, high)) if not left else ():
                figure.text(-0.04, y, f"{value:.3g}", size=6.5, ha="right", transform=place)
    return figure


def atlas_blocks(scan: SavedFit) -> Iterator[Block]:
    """The report's section on named bundles."""
    for verdict in registrations(scan):
        text = (
            f"The template's fibres lie {verdict['angle']:.0f}° from the scan's at the median, "
            f"where up to {MOST_ANGLE:.0f}° is sound. The registration did not use these "
            "directions."
            if verdict["accepted"]
            else f"It was refused: {verdict['reason']}."
        )
        block = Block(
            f"Registration to {verdict['atlas']}",
            f"{text} The red edge is the template's white matter, and should enclose the scan's.",
        )
        block.show("", verdict["picture"])
        yield block
    for atlas in atlases_of(scan):
        if rows := read_bundles(scan, atlas).whole:
            block = Block(
                f"The bundles of {atlas}",
                "Means of the fibres that each bundle follows. A fibre is shared if another bundle "
                "follows it too, so that the two cannot be told apart there.",
                table=_table(rows, main_tissue_measures(scan.tissue_measures) or ["diso"]),
            )
            for picture in ("nodes.png", PLOT):
                block.show("", scan.path(outputs.bundles_ending(atlas)) / picture)
            yield block


def _table(rows: list[dict[str, str]], names: list[str]) -> list[list[Any]]:
    shares = {"fitted": "Fitted (%)", "coverage": "Follows a fibre (%)", "shared": "Shared (%)"}
    columns = {title: (head, 100.0) for title, head in shares.items()}
    columns |= {f"{n}_mean": (QUANTITIES[n].axis_label, QUANTITIES[n].factor) for n in names}
    columns |= {"fa_voxel": ("FA", 1.0)} if "fa_voxel" in rows[0] else {}
    table: list[list[Any]] = [["Bundle", *(head for head, _ in columns.values()), "Note"]]
    for row in rows:
        values = [factor * number(row[title]) for title, (_, factor) in columns.items()]
        table.append([row["bundle"], *values, row["note"].replace(MISSING, "")])
    return table
