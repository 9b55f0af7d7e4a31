"""The sections of a scan's report that show its fit. Each yields blocks."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from bids_mcdpc.checks.calibration import describe_floor
from bids_mcdpc.checks.stored_values import numbered
from bids_mcdpc.core.auxiliary import AUXILIARY, IMAGES
from bids_mcdpc.core.codes import NOTE
from bids_mcdpc.core.quantities import QUANTITIES
from bids_mcdpc.derivatives.maps import RESIDUALS, read_residuals
from bids_mcdpc.derivatives.outputs import MISFIT
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.derivatives.tables import Bundles, quantity_of, read_bundles, read_regions
from bids_mcdpc.io.bids.sidecars import SATURATION
from bids_mcdpc.io.text import number
from bids_mcdpc.physics.protocol import Calibration
from bids_mcdpc.reports import charts
from bids_mcdpc.reports.figures import axis_colours, colouring, fibre_glyphs
from bids_mcdpc.reports.page import Block
from bids_mcdpc.reports.slices import (
    DIRECTIONS,
    Key,
    Scale,
    View,
    choose_views,
    fibre_slice,
    map_row,
)
from bids_mcdpc.reports.style import (
    Plot,
    main_tissue_measures,
    shown_measures,
    span,
)
from bids_mcdpc.reports.voxel import refit, typical_voxels
from bids_mcdpc.reports.voxel_figure import Explained, voxel_figure

_BIN_COLOURS = {"thin": "#ff5050", "thick": "#40e040", "big": "#6f8cff"}
_ZOOM = 20  # voxels
_FEW_VOXELS = 50


class Sections:
    def __init__(self, scan: SavedFit) -> None:
        self.scan = scan

    @cached_property
    def views(self) -> list[View]:
        return choose_views(self.scan.mask, self.scan.header.affine, axial=4)

    @cached_property
    def _planes(self) -> list[View]:
        return choose_views(self.scan.mask, self.scan.header.affine, axial=1)

    @property
    def _valued(self) -> list[View]:
        """Values are drawn in one plane, since pictures of sticks are large. The viewer has all."""
        return [view for view in self._planes if view.plane == self._planes[0].plane]

    @cached_property
    def bundle_tables(self) -> Bundles:
        return read_bundles(self.scan)

    @cached_property
    def _typical(self) -> np.ndarray:
        return typical_voxels(self.scan, 1 if self.scan.fitted.sum() < _FEW_VOXELS else 4)

    @cached_property
    def _refit(self) -> list[Explained]:
        return refit(self.scan, self._typical)

    def _map(self, values: np.ndarray, scale: Scale) -> Plot:
        return map_row(self.views, np.where(self.scan.fitted, values, np.nan), scale)

    def protocol(self) -> Iterator[Block]:
        block = Block(
            "The protocol as understood",
            "Left: the shells, larger for more directions. Right: each volume, with its axis "
            "(Θ, Φ) in scanner space. bΔ is 1 for linear, 0 for spherical and −0.5 for planar "
            "encoding. Check this against the scanner's protocol.",
            table=[
                ["Shells, with b in s/mm² × volumes"],
                *([s] for s in self.scan.record.protocol),
            ],
        )
        block.draw("", charts.protocol_chart, self.scan.acquisition)
        yield block
        if skipped := self.scan.record.skipped:
            yield Block(
                "Files that were not used", table=[["File", "Reason"], *map(list, skipped.items())]
            )

    def calibration(self) -> Iterator[Block]:
        return calibration_blocks(self.scan, self._map)

    def residuals(self) -> Iterator[Block]:
        scan = self.scan
        block = Block(
            "Residuals",
            "What the fit does not explain should look like noise. Edges or stripes in the map "
            "suggest motion or artefacts. By volume, the mean and SD over a sample of voxels: a "
            "lone volume off zero is corrupt, and a step between series (grey lines) is a change "
            "of gain. Volumes that contradict the protocol are red.",
        )
        s0 = np.where(scan.fitted, scan.map("dtd", "s0"), 1)
        relative = 100 * scan.map("dtd", "rmse") / s0
        scale = Scale("% of S0", (0, span(relative[scan.fitted], medians=4)[1]), "magma")
        block.draw("RMS residual", self._map, relative, scale)
        if scan.has(f"{RESIDUALS}.tsv"):
            block.draw("By volume", self._residual_chart)
        yield block

    def _residual_chart(self) -> Plot:
        return charts.residual_chart(read_residuals(self.scan.path(f"{RESIDUALS}.tsv")))

    def voxel_maps(self) -> Iterator[Block]:
        scan = self.scan
        block = Block(
            "Voxel means",
            "Medians across the solutions, over all of a voxel's content. A little free water "
            "dominates a mean T2 or T1, and noise raises and speckles it. For tissue, read the "
            "fibres' values, or the maps of R2 and R1.",
        )
        s0 = scan.map("dtd", "s0")
        block.draw("S0", self._map, s0, Scale("S0", (0, span(s0[scan.fitted])[1])))
        for name in shown_measures(scan.measures):
            shown = QUANTITIES[name]
            values = shown.factor * scan.map("dtd", name)
            limits = span(values[scan.fitted], medians=None if name == "ddelta2" else 3)
            block.draw(
                shown.label, self._map, values, Scale(shown.axis_label, limits, shown.colours)
            )
        yield block
        if scan.moments:
            yield self._moments()
        if scan.slopes:
            yield self._slopes()
        block = Block(
            "Bin fractions",
            "In a brain, thin components are white matter, thick ones grey matter and big ones "
            "free water.",
        )
        fractions = np.stack([scan.map("dtd", f"f{kind}") for kind in _BIN_COLOURS], axis=-1)
        block.draw("All three", map_row, self.views, fractions, _BIN_COLOURS)
        for kind, values in zip(_BIN_COLOURS, np.moveaxis(fractions, -1, 0), strict=True):
            block.draw(kind.capitalize(), self._map, values, Scale("Fraction of S0", (0, 1)))
        yield block

    def _moments(self) -> Block:
        scan = self.scan
        block = Block(
            "Anisotropy and kurtosis",
            "FA falls where fibres cross or fan, and µFA does not. MKa is the kurtosis that comes "
            "from the shape of the tensors, and MKi that from the spread of their sizes, which is "
            "high where tissue meets fluid.",
        )
        for name in scan.moments:
            shown, values = QUANTITIES[name], scan.map("dtd", name)
            limits = 0, 1 if name in ("fa", "ufa") else max(span(values[scan.fitted])[1], 1)
            title = shown.label + " (see the warnings)" * bool(scan.caveats("dtd", name))
            block.draw(title, self._map, values, Scale(shown.axis_label, limits, shown.colours))
        return block

    def _slopes(self) -> Block:
        scan = self.scan
        block = Block(
            "Dependence on frequency",
            "All other maps hold at {:g} Hz, and these show the change up to {:g} Hz. Diso rises "
            "where water meets walls, as in cells or wide axons.".format(*scan.record.frequencies),
        )
        for name in scan.slopes:
            shown, values = QUANTITIES[name], scan.map("dtd", name)
            title = shown.label + " (see the warnings)" * bool(scan.caveats("dtd", name))
            scale = Scale(shown.axis_label, span(values[scan.fitted]), shown.colours)
            block.draw(title, self._map, values, scale)
        return block

    def fibres(self) -> Iterator[Block]:
        scan, present = self.scan, self.scan.present
        block = Block("Fibre count", "" if present.any() else "No fibre was found in any voxel.")
        scale = Scale("Fibres", (-0.5, present.shape[3] + 0.5), "viridis", whole=True)
        block.draw("", self._map, scan.map("mcdpc", "count"), scale)
        yield block
        if not present.any():
            return
        times: list[str] = [name for name in ("t2", "t1") if name in scan.measures]
        angles = ["b0angle"] if scan.record.main_field else []
        yield self._fibre_slices([*(times or ["diso"]), *angles])
        block = Block("Fibre values")
        block.draw("", charts.fibre_histograms, scan, shown_measures(scan.measures))
        if times and angles:
            title = "Against the angle to B0, with the median and quartiles of each 10°"
            block.draw(title, charts.angle_chart, scan, times)
        yield block

    def _fibre_slices(self, names: list[str]) -> Block:
        scan = self.scan
        block = Block(
            "Fibre maps",
            "Length grows with a fibre's weight, and grey is the fraction that is not thin. In a "
            "brain, sticks must follow their bundles: the corpus callosum red and the "
            "corticospinal tract blue. A cone holds a fibre's axis with a probability of "
            "50%; cones are shown where most fibres cross. Click to "
            "enlarge.",
        )

        sticks = fibre_glyphs(scan)
        cones = sticks._replace(cones=scan.map("mcdpc", "cone"))
        by_direction = axis_colours(scan.directions)
        colourings: dict[str, tuple[np.ndarray, Key]] = {"Direction": (by_direction, DIRECTIONS)}
        colourings |= {QUANTITIES[name].label: colouring(scan, name)[1:] for name in names}
        crossed = np.maximum(scan.present.sum(axis=-1) - 0.8, 0)
        for view in self._planes:
            kind = "jpeg" if view.cells.max() > _ZOOM else "png"
            for title, colours in list(colourings.items())[: None if view in self._valued else 1]:
                block.draw(f"{title}, {view.plane}", fibre_slice, view, sticks, *colours, kind=kind)
            title, close = f"Cones of uncertainty, {view.plane}", view.zoomed(crossed, _ZOOM)
            block.draw(title, fibre_slice, close, cones, *colourings["Direction"])
        return block

    def tissue_model(self) -> Iterator[Block]:
        scan, names = self.scan, self.scan.tissue_measures
        if not names:
            return
        block = Block(
            "Where the model misfits",
            "The χ² by which the tissue model predicts the signal worse than the distribution "
            f"does. Above about {MISFIT}, distrust its values: the intervals are then wider, and "
            "the fibres' values are more those of the distribution.",
        )
        scale = Scale("Misfit (χ²)", (0, 5 * MISFIT), "viridis")
        block.draw("", self._map, scan.map("sm", "misfit"), scale)
        yield block
        if not scan.present.any():
            return
        left = self._notes("sm")
        if left:
            rows = [[QUANTITIES[name].label, " ".join(texts)] for name, texts in left.items()]
            yield Block("What the protocol leaves to the prior", table=[["Value", "Caveat"], *rows])
        if scan.record.grey_matter:
            yield self._pooled_values()
            left = self._notes("pooled")
        block = Block("Axons and their fans", "Sticks are drawn as in the fibre maps.")
        sticks, main = fibre_glyphs(scan), main_tissue_measures(names)
        for view in self._valued:
            kind = "jpeg" if view.cells.max() > _ZOOM else "png"
            for name in main:
                title = (
                    f"{QUANTITIES[name].label}{' (see its caveat)' * (name in left)}, {view.plane}"
                )
                block.draw(title, fibre_slice, view, sticks, *colouring(scan, name)[1:], kind=kind)
        for row in (main, [name for name in names if name not in main]):
            block.draw("", charts.fibre_histograms, scan, row)
        yield block

    def _notes(self, model: str) -> dict[str, list[str]]:
        """By quantity of the tissue model. The summary has told all other findings."""
        each = {name: self.scan.caveats(model, name) for name in self.scan.tissue_measures}
        notes = {name: [c.text for c in own if c.level == NOTE] for name, own in each.items()}
        return {name: own for name, own in notes.items() if own}

    def _pooled_values(self) -> Block:
        scan, grey = self.scan, self.scan.record.grey_matter
        block = Block(
            "How much of each pooled value is data",
            "Medians over all fibres. The data's share is that of a change in the value which "
            "would show; the prior gives the rest. The signal of grey matter is taken from the "
            f"{grey['source']}. The mask holds {grey['voxels']} voxels of it.",
            table=[["Value", "Median", "90% interval, from", "To", "Data (%)", "Caveats"]],
        )
        for name in (*scan.tissue_measures, "fgrey"):
            *values, data = (
                float(np.median(scan.map("pooled", name, desc)[scan.present]))
                for desc in ("median", "lower", "upper", "data")
            )
            own = (
                str(caveat) for caveat in scan.caveats("pooled", name) if caveat not in scan.bias
            )
            shown, caveats = QUANTITIES[name], " ".join(own)
            block.table.append(
                [shown.axis_label, *(shown.factor * v for v in values), 100 * data, caveats]
            )
        return block

    def voxels(self) -> Iterator[Block]:
        block = Block(
            "Typical voxels",
            "One for each common number of fibres. In the last row, dots are single solutions, "
            "the circle and bar are the fibre's value and 90% interval, and the square is the "
            "value at the ODF's peak. With the default method, the circle is the tissue model's "
            "unless that misfits, so it need not lie among the dots. bids-mcdpc-voxel draws this "
            "for any voxel.",
        )
        for row in range(len(self._typical)):
            block.draw("", lambda row: voxel_figure(self._refit[row]), row)
        yield block

    def bundles(self) -> Iterator[Block]:
        tables, names = self.bundle_tables, shown_measures(self.scan.measures)
        names += main_tissue_measures(self.scan.tissue_measures)
        if not tables.whole:
            return
        block = Block("Bundles", "Means along the streamlines, of the fibres that they follow.")
        heads = ["Bundle", "Streamlines", "Follows a fibre (%)", "Of that, in crossings (%)"]
        block.table.append([*heads, *(QUANTITIES[name].axis_label for name in names)])
        for row in tables.whole:
            shares = [100 * number(row[name]) for name in ("coverage", "crossing")]
            means = [QUANTITIES[name].factor * number(row[f"{name}_mean"]) for name in names]
            block.table.append([row["bundle"], number(row["streamlines"]), *shares, *means])
        block.draw("", charts.profile_chart, tables.profiles, self.scan)
        yield block

    def table_caveats(self) -> Iterator[Block]:
        tables = {"bundles": self.bundle_tables.caveats, "regions": read_regions(self.scan).caveats}
        quantities: dict[str, dict[str, None]] = {}
        for title, texts in (tables["bundles"] | tables["regions"]).items():
            for text in texts:
                quantities.setdefault(str(text), {})[quantity_of(title)] = None
        if quantities:
            rows = [[text, ", ".join(own)] for text, own in quantities.items()]
            yield Block(
                f"In the tables of {' and '.join(kind for kind in tables if tables[kind])}",
                "A column has the caveats of the map that it was taken from. A quantity stands "
                "for all its statistics, and _voxel marks the values of whole voxels.",
                table=[["Caveat", "Quantities"], *rows],
            )


# --- What was known of the scanner and of earlier processing: for the report, and for its methods.


def calibration_blocks(
    scan: SavedFit, draw: Callable[[np.ndarray, Scale], Plot]
) -> Iterator[Block]:
    record, calibration = scan.record, Calibration.from_stored(scan.qc)
    if not (sentences := describe_calibration(scan)):
        return
    rows = [[AUXILIARY[kind].title, path] for kind, path in record.played.items()]
    rows += [[f"Excluded from {name}", numbered(own, 100)] for name, own in record.excluded.items()]
    block = Block("What the fit assumed", " ".join(sentences))
    block.table += [["Input", "As given"], *rows] if rows else []

    def add(title: str, values: np.ndarray, label: str, nominal: float) -> None:
        """Colours lie evenly about the nominal value."""
        reach = max(float(np.quantile(np.abs(values[scan.fitted] - nominal), 0.99)), 1.0)
        block.draw(
            title, draw, values, Scale(label, (nominal - reach, nominal + reach), "coolwarm")
        )

    if calibration.noise_map is not None:
        limits = 0, span(calibration.noise_map[scan.fitted])[1]
        block.draw(
            IMAGES["noise_map"].title,
            draw,
            calibration.noise_map,
            Scale("Noise SD", limits, "magma"),
        )
    if calibration.b1 is not None:
        add(IMAGES["b1"].title, 100 * calibration.b1, "% of nominal", 100)
    if calibration.grad_dev is not None:
        gain = np.sum((np.eye(3) + calibration.grad_dev) ** 2, axis=(-2, -1)) / 3
        add("The b-value, as a mean over directions", 100 * gain, "% of nominal", 100)
    if _has_efficiency(scan):
        values = 100 * scan.map("sm", "efficiency")
        scale = Scale("%", (min(span(values[scan.fitted])[0], 80), 105), "viridis")
        block.draw("Efficiency of the inversion", draw, values, scale)
    yield block


def describe_calibration(scan: SavedFit) -> list[str]:
    record, sentences = scan.record, []
    if count := sum(map(len, record.excluded.values())):
        sentences.append(
            f"{count} volume{' was' if count == 1 else 's were'} excluded by the user."
        )
    if "noise_map" in record.played and record.settings["method"] != "published":
        floor = ""
        if "noise_map" in scan.qc and record.settings.get("noise_floor") == "auto":
            floor = f" Their noise floor fitted best as {describe_floor(str(scan.qc['floor']))}."
        sentences.append(
            "The data had been denoised by other software, and a map of the noise from before that "
            f"entered the fit and its intervals.{floor}"
        )
    if "grad_dev" in record.played:
        sentences.append(
            "Each voxel was fitted under its own b-tensors, (I + L) B (I + L)ᵀ, with L from a map "
            "of the gradients' nonlinearity."
        )
    return sentences + (_pulses(scan) if "r1" in scan.measures else [])


def _has_efficiency(scan: SavedFit) -> bool:
    return bool(scan.having("sm", ["efficiency"]))


def _pulses(scan: SavedFit) -> list[str]:
    record = scan.record
    if record.settings["pulses"] == "ideal":
        saturated = record.sequence.get(SATURATION)
        time = "the time from saturation to excitation" if saturated else "all of TR"
        return [f"T1 weighting was modelled for ideal pulses, with recovery during {time}."]
    b1 = "scaled by a map of B1" if "b1_map" in record.played else "taken as nominal"
    return [
        "T1 weighting was modelled as the steady state of a single spin echo, with flip angles of "
        f"90° and 180° {b1}, and without magnetisation transfer.",
        *["The inversion's efficiency was fitted in each voxel."] * _has_efficiency(scan),
    ]
