"""Figures for a paper: a slice of fibres and bundles in 3D, coloured by any value."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from nibabel.affines import apply_affine, voxel_sizes
from nibabel.orientations import inv_ornt_aff, io_orientation
from scipy import ndimage

from bids_mcdpc.core.codes import NOTE
from bids_mcdpc.core.findings import Finding, InputError
from bids_mcdpc.core.quantities import QUANTITIES, MapKey
from bids_mcdpc.derivatives import outputs
from bids_mcdpc.derivatives.result import Fit, SavedFit, open_fit
from bids_mcdpc.derivatives.tables import PART_OF, atlases_of, read_sources
from bids_mcdpc.io.bids.companions import Owner
from bids_mcdpc.io.tractograms import EXTENSIONS, open_tractogram
from bids_mcdpc.reports.slices import (
    DIRECTIONS,
    ENDS,
    PLANES,
    Glyphs,
    Key,
    Scale,
    View,
    choose_views,
    draw_key,
    fibre_slice,
    upright,
)
from bids_mcdpc.reports.style import direction_colours, plotting, span
from bids_mcdpc.tracts.streamlines import Streamlines, evenly
from bids_mcdpc.tracts.tractometry import MAX_ANGLE

DIRECTION = "direction"
_MODELS = {"pooled": ", pooled", "sm": "", "mcdpc": "", "dtd": " of the voxel"}
"""In the order in which they are searched for a value, each with what it adds to the label."""


# --- What colours the fibres.


class Colouring(NamedTuple):
    """``values`` (x, y, z, fibres) are in the units of the scale."""

    key: MapKey
    values: np.ndarray
    scale: Scale


def value_keys(fit: Fit, model: str | None = None) -> dict[str, MapKey]:
    """The map of each quantity that can colour fibres."""
    names, found = set(fit.names), dict[str, MapKey]()
    for own in [model] if model else _MODELS:
        layout = outputs.VOXEL if own == "dtd" else outputs.PER_FIBRE
        for key, row in outputs.ROWS.items():
            if key.model == own and row.layout is layout and key in names:
                found.setdefault(key.param, key)
    return found


def present_fibres(fit: Fit) -> np.ndarray:
    if isinstance(fit, SavedFit):
        return fit.present
    return np.arange(fit.directions.shape[-2]) < fit.count[..., None]


def colouring(fit: Fit, name: str, model: str | None = None) -> Colouring:
    """On a scale that spans most fibres of the scan."""
    if model not in (None, *_MODELS):
        raise ValueError(f"There is no model {model!r}; give one of {', '.join(_MODELS)}")
    if name not in (keys := value_keys(fit, model)):
        raise ValueError(
            f"This fit has no value {name!r}{f' of {model}' * bool(model)}; give one of "
            f"{', '.join([DIRECTION, *keys])}"
        )
    key, shown, present = keys[name], QUANTITIES[name], present_fibres(fit)
    values = shown.factor * fit.map(*key).reshape(*present.shape[:-1], -1)
    values = np.broadcast_to(values, present.shape)
    own = values[present]
    signed = shown.signed or np.any(own < 0)  # then a multiple of the median says nothing
    limits = (0, 90) if name == "b0angle" else span(own, medians=None if signed else 2.5)
    if not shown.label:
        units = shown.units not in (None, "s", "deg") and f" ({shown.units})"
        shown = replace(shown, label=name + (units or ""), units=None if units else shown.units)
    colours = "viridis" if shown.colours in ("gray", "magma") else shown.colours  # no black sticks
    return Colouring(key, values, Scale(shown.axis_label + _MODELS[key.model], limits, colours))


def axis_colours(axes: np.ndarray) -> np.ndarray:
    """Lightened, since pure blue is too dark on black."""
    return 0.2 + 0.8 * direction_colours(axes)


def fibre_glyphs(fit: Fit) -> Glyphs:
    """Over the non-thin fraction. Lengths go with the root of the weight, so light fibres show."""
    weights, present = fit.map("mcdpc", "weight"), present_fibres(fit)
    lengths = np.sqrt(np.clip(weights / span(weights[present], high=90)[1], 0, 1)) * present
    background = (1 - fit.map("dtd", "fthin")) * (fit.map("dtd", "s0") > 0)
    return Glyphs(background, fit.directions, lengths)


def _as_asked(fit: Fit, name: str, model: str | None, limits: Any, cmap: Any) -> Colouring | None:
    """None for colours by direction. Warns of what the findings say of the map."""
    if name == DIRECTION:
        if any(given is not None for given in (model, limits, cmap)):
            raise ValueError("Colours by direction have no range, map or model; name a value")
        _warn(fit.caveats("mcdpc", DIRECTION))
        return None
    found = colouring(fit, name, model)
    scale = found.scale
    if limits is not None:
        if np.shape(limits) != (2,) or not -np.inf < limits[0] < limits[1] < np.inf:
            raise ValueError(f"The range is {limits}; give a lower and a higher number")
        scale = scale._replace(limits=(limits[0], limits[1]))
        values = found.values[present_fibres(fit)]
        if values.size and not (limits[0] <= values.max() and values.min() <= limits[1]):
            low, high = span(values)
            raise ValueError(
                f"No fibre lies in the range {limits[0]:g} to {limits[1]:g}. Give it in the units "
                f"of the colour bar: most have {scale.label} from {low:.3g} to {high:.3g}"
            )
    if cmap is not None:
        if not isinstance(cmap, Colormap) and cmap not in mpl.colormaps:
            raise ValueError(f"Matplotlib has no colour map {cmap!r}; give one such as viridis")
        scale = scale._replace(colours=cmap)
    _warn(fit.caveats(*found.key[:2]))
    return found._replace(scale=scale)


def _warn(findings: Sequence[Finding]) -> None:
    for finding in findings:
        if finding.level != NOTE:
            warnings.warn(finding.reworded(finding.text), stacklevel=4)


@contextmanager
def _opened(source: Fit | str | os.PathLike, *labels: str | None) -> Iterator[Fit]:
    if isinstance(source, Fit) and any(label is not None for label in labels):
        raise ValueError("A Fit is one scan; give participant, session and acq only with a folder")
    fit = source if isinstance(source, Fit) else open_fit(source, *labels)
    try:
        if fit.mask.ndim != 3:
            raise ValueError(f"The fit's voxels are {fit.mask.shape}; fit three spatial axes")
        yield fit
    except InputError as error:
        raise ValueError(str(error)) from error


# --- A slice of fibres.


def plot_fibres(
    source: Fit | str | os.PathLike,
    value: str = DIRECTION,
    *,
    plane: str | None = None,
    index: int | None = None,
    mm: Sequence[float] | None = None,
    width: float | None = None,
    cones: bool = False,
    limits: tuple[float, float] | None = None,
    cmap: str | Colormap | None = None,
    model: str | None = None,
    participant: str | None = None,
    session: str | None = None,
    acq: str | None = None,
) -> Figure:
    """Draw a slice of fibres as sticks, over the fraction that is not thin, as the paper does.

    The subject's left is on the left, however the image is stored. A ``fit`` without an ``affine``
    has no sides to mark: its array's axes are taken for x, y and z, and its voxels for cubes of
    2 mm. Findings that concern the value are issued as warnings.

    Parameters
    ----------
    source : Fit or path
        From ``fit`` on three spatial axes or from ``open_fit``; or an output folder of the command.
    value : str
        "direction", or the quantity that gives the colours, such as "t2axon" or "fa".
    plane : str, optional
        "axial", "coronal" or "sagittal": the grid's nearest. By default axial, or a slab's own.
    index : int, optional
        The slice in the maps as stored, from 0. By default one near the middle of the mask.
    mm : (3,) array, optional
        In the place of ``index``, a point in scanner space through which the slice passes.
    width : float, optional
        Show only a square of so many mm, about ``mm`` or else where most fibres cross.
    cones : bool
        Draw the cones of uncertainty in the place of sticks.
    limits : (low, high), optional
        The ends of the colour bar, in its units: **times are in ms**. By default most fibres of
        the scan lie between them.
    cmap : str or Colormap, optional
        Any of Matplotlib's.
    model : str, optional
        "pooled", "sm", "mcdpc", or "dtd" for the whole voxel's value. By default the first of
        these that has the quantity.
    participant, session, acq : str, optional
        For a folder, as in ``open_fit``.

    Returns
    -------
    matplotlib.figure.Figure
        It shows itself in a notebook.

    Raises
    ------
    ValueError
        For a value that the fit lacks, a range without any fibre, or a slice that was not fitted.

    Examples
    --------
    >>> from bids_mcdpc import plot_fibres
    >>> figure = plot_fibres("out", "t2axon", plane="coronal", limits=(60, 110))  # doctest: +SKIP
    >>> figure.savefig("t2axon.pdf")  # doctest: +SKIP
    """
    with _opened(source, participant, session, acq) as fit:
        view = choose_slice(fit, plane, index, mm, width)
        chosen, glyphs = _as_asked(fit, value, model, limits, cmap), fibre_glyphs(fit)
        glyphs = glyphs._replace(cones=fit.map("mcdpc", "cone") if cones else None)
        if chosen:
            return fibre_slice(view, glyphs, chosen.values, chosen.scale)
        key = DIRECTIONS if view.sided else dict(zip("xyz", DIRECTIONS.values(), strict=True))
        return fibre_slice(view, glyphs, axis_colours(glyphs.directions), key)


def to_stored(fit: Fit, affine: np.ndarray) -> np.ndarray:
    """The affine from the indices of ``upright`` to those of the maps."""
    return np.asarray(inv_ornt_aff(io_orientation(affine), fit.mask.shape))


def choose_slice(
    fit: Fit, plane: str | None, index: int | None, mm: Sequence[float] | None, width: float | None
) -> View:
    affine = np.diag([2.0, 2, 2, 1]) if fit.affine is None else fit.affine
    usual, mask = choose_views(fit.mask, affine, axial=1), upright(fit.mask, affine)
    if (plane := plane or usual[0].plane) not in PLANES:
        raise ValueError(f"There is no plane {plane!r}; give one of {', '.join(PLANES)}")
    normal, turning = PLANES.index(plane), to_stored(fit, affine)
    filled = np.nonzero(mask)[normal]
    stored = int(np.abs(turning[:3, normal]).argmax())
    sign, first = turning[stored, [normal, 3]]
    place, point = (
        next((v.index for v in usual if v.plane == plane), filled[len(filled) // 2]),
        None,
    )
    if mm is not None:
        if index is not None or np.shape(mm) != (3,) or not np.isfinite(mm).all():
            raise ValueError("Give either the slice's index, or a point's x, y and z in mm")
        point = np.linalg.solve(affine @ turning, [*mm, 1])[:3].round()
        if np.any((point < 0) | (point >= mask.shape)):
            middle = apply_affine(affine, (np.array(fit.mask.shape) - 1) / 2).round().tolist()
            raise ValueError(f"{list(mm)} mm lies outside the image, whose middle is at {middle}")
        place = point[normal]
    elif index is not None:
        place = sign * (index - first)
    if place not in filled:
        ends = sorted(first + sign * np.array([filled.min(), filled.max()]))
        raise ValueError(
            f"The {plane} slice {first + sign * place:g} holds no fitted voxel; those that do lie "
            f"from {ends[0]:g} to {ends[1]:g}"
        )
    view = replace(usual[0], normal=normal, index=int(place), sided=fit.affine is not None)
    if width is None:
        return view
    if not 0 < width < np.inf:
        raise ValueError(f"The width is {width}; give a size in mm above 0")
    sides = np.maximum(np.minimum(width / view.spacing, view.cells).round().astype(int), 1)
    if point is None:
        return view.zoomed(np.maximum(fit.count - 0.8, 0), sides)
    window = list(view.window)
    for axis, side in zip(np.delete(range(3), normal), sides, strict=True):
        start = int(np.clip(point[axis] - side // 2, 0, mask.shape[axis] - side))
        window[axis] = slice(start, start + side)
    return replace(view, window=tuple(window))


# --- Bundles in 3D.

SIDES = {
    "left": (90, 0), "right": (-90, 0), "front": (0, 0), "back": (180, 0),
    "top": (180, 90), "bottom": (0, -90),
}  # fmt: skip
"""The azimuth, from the front towards the subject's left, and the elevation in degrees."""

_UNFOLLOWED = 0.45  # the grey of a streamline where it follows no fibre
_LINES, _FEWEST_LINES = 6000, 100  # in a figure, and of each bundle that has so many
_MOST_VECTORS = 30_000  # steps; more become an image within a PDF or SVG
_POINTS = 100  # along a line as long as the mask's diagonal


class BundleFile(NamedTuple):
    """A file of streamlines, and the angle in degrees within which they follow a fibre."""

    path: Path
    max_angle: float = MAX_ANGLE


def named_bundles(fit: Fit) -> dict[str, BundleFile]:
    """Those of the scan's atlases. With several atlases, each name begins with its own."""
    found: dict[str, BundleFile] = {}
    if isinstance(fit, SavedFit):
        for atlas in (atlases := atlases_of(fit)):
            folder, start = (
                fit.path(outputs.bundles_ending(atlas)),
                f"{atlas}_" * (len(atlases) > 1),
            )
            for name, source in read_sources(fit, folder, outputs.BUNDLES)[0].items():
                if PART_OF not in source:
                    found[start + name] = BundleFile(folder / f"{name}.tck", source["max_angle"])
    return found


class Course(NamedTuple):
    """A bundle's streamlines, and the fibre that each step follows.

    ``fibres`` are flat indices into (x, y, z, fibres), in C order, and -1 for none.
    """

    lines: Streamlines
    fibres: np.ndarray


def courses(
    fit: Fit, bundles: Sequence[BundleFile], most: int, points: int
) -> Iterator[Course | None]:
    """Up to ``most`` streamlines of each, in equal steps; None for a bundle without any.

    As in the tables, a step follows the fibre of its voxel that is closest in direction.
    """
    affine: Any = fit.affine
    axes, inverse = fit.directions, np.linalg.inv(affine)
    diagonal = np.linalg.norm((np.ptp(np.argwhere(fit.mask), axis=0) + 1) * voxel_sizes(affine))
    for path, max_angle in bundles:
        with open_tractogram(path, fit.owner if isinstance(fit, SavedFit) else Owner("")) as file:
            _warn(file.warnings)
            if not len(members := np.flatnonzero(file.counts > 1)):
                yield None
                continue
            spread = np.linspace(0, len(members) - 1, min(most, len(members))).round().astype(int)
            lines = file.select(members[spread])
        lines = Streamlines.of([evenly(line, float(diagonal) / points) for line in lines])
        _, middles, steps = lines.segments()
        voxels = np.floor(apply_affine(inverse, middles) + 0.5).astype(int)
        inside = np.all((voxels >= 0) & (voxels < fit.mask.shape), axis=1)
        where = tuple(voxels.T * inside)
        along = np.abs(np.einsum("nfi,ni->nf", axes[where], steps))
        least = np.cos(np.radians(max_angle)) * np.linalg.norm(steps, axis=1)
        fibres = np.ravel_multi_index((*where, along.argmax(axis=1)), axes.shape[:4])
        yield Course(lines, np.where(inside & (along.max(axis=1) > least), fibres, -1))


def plot_bundles(
    source: Fit | str | os.PathLike,
    value: str = DIRECTION,
    *,
    bundles: Sequence[str | os.PathLike] = ("*",),
    views: Sequence[str | tuple[float, float]] = ("left", "top"),
    limits: tuple[float, float] | None = None,
    cmap: str | Colormap | None = None,
    model: str | None = None,
    participant: str | None = None,
    session: str | None = None,
    acq: str | None = None,
) -> Figure:
    """Draw bundles in 3D, within the outline of the mask.

    Each step of a streamline has the value of the fibre that it follows, and is grey where it
    follows none. Large bundles are thinned evenly.

    Parameters
    ----------
    source : Fit or path
        As in ``plot_fibres``. A ``fit`` needs its ``affine``, and has no named bundles.
    value, limits, cmap, model, participant, session, acq
        As in ``plot_fibres``.
    bundles : sequence of str or path
        Names of the scan's named bundles, in which ``*`` stands for anything; or .tck, .trk and
        .trx files in scanner space. All named bundles by default.
    views : sequence of str or (azimuth, elevation)
        A panel for each: from the "left", "right", "front", "back", "top" or "bottom". Or from
        angles in degrees, where (0, 0) is the front and (90, 0) the subject's left.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    ValueError
        As ``plot_fibres`` does, and for bundles that the scan lacks or that lie outside it.

    Examples
    --------
    >>> from bids_mcdpc import plot_bundles
    >>> figure = plot_bundles("out", "t2axon", bundles=["Corticospinal*"])  # doctest: +SKIP
    >>> figure.savefig("tracts.png", dpi=300)  # doctest: +SKIP
    """
    cameras = [_camera(view) for view in ([views] if isinstance(views, str) else views)]
    if not cameras:
        raise ValueError(f"Give a view, such as {', '.join(SIDES)}")
    with _opened(source, participant, session, acq) as fit:
        if fit.affine is None:
            raise ValueError("Streamlines lie in scanner space; give fit the image's affine")
        chosen = _as_asked(fit, value, model, limits, cmap)
        files = _chosen(fit, [bundles] if isinstance(bundles, str | os.PathLike) else bundles)
        most = max(_LINES // len(files), _FEWEST_LINES)
        drawn = [own for own in courses(fit, files, most, _POINTS) if own]
        if not any(np.any(own.fibres >= 0) for own in drawn):
            raise ValueError(
                f"No streamline of {', '.join(str(own.path) for own in files[:3])} follows a "
                "fibre. Give bundles in the scanner space of the maps"
            )
        _, middles, steps = map(
            np.concatenate, zip(*(c.lines.segments() for c in drawn), strict=True)
        )
        colours = axis_colours(steps)
        if chosen:
            fibres = np.concatenate([own.fibres for own in drawn])
            colours = chosen.scale(chosen.values.ravel()[fibres])
            colours[fibres < 0] = _UNFOLLOWED
        ends = middles[:, None] + steps[:, None] * [[-0.54], [0.54]]  # overlaps hide the joints
        return _bundles_figure(fit, ends, colours, chosen.scale if chosen else DIRECTIONS, cameras)


def _chosen(fit: Fit, wanted: Sequence[str | os.PathLike]) -> list[BundleFile]:
    named, found = named_bundles(fit), []
    for word in map(str, wanted or [""]):
        if word.lower().endswith(EXTENSIONS):
            found.append(BundleFile(Path(word)))
        elif matching := [b for n, b in named.items() if fnmatchcase(n.lower(), word.lower())]:
            found += matching
        elif named:
            raise ValueError(f"No bundle is named {word!r}; give a file, or of {', '.join(named)}")
        else:
            raise ValueError(
                "This scan has no named bundles. Give .tck, .trk or .trx files; or, for a brain, "
                "add them with bids-mcdpc-bundles --atlas HCP1065"
            )
    return list(dict.fromkeys(found))


def _camera(view: Any) -> np.ndarray:
    """The page's right, its top and the way to the eye, as rows in scanner space."""
    angles: Any = SIDES.get(view) if isinstance(view, str) else view
    if np.shape(angles) != (2,) or not np.isfinite(angles).all():
        raise ValueError(f"There is no view {view!r}; give {', '.join(SIDES)}, or two angles")
    (sin, rise), (cos, level) = np.sin(np.radians(angles)), np.cos(np.radians(angles))
    right, eye = np.array([-cos, -sin, 0]), np.array([-sin * level, cos * level, rise])
    return np.array([right, np.cross(eye, right), eye])


def _bundles_figure(
    fit: Fit, ends: np.ndarray, colours: np.ndarray, key: Key, cameras: list[np.ndarray]
) -> Figure:
    """``ends`` (steps, 2, 3) are in scanner space. All panels have one scale."""
    voxels, cell = apply_affine(fit.affine, np.argwhere(fit.mask)), voxel_sizes(fit.affine).max()
    every = np.vstack([voxels, ends[:, 0]])
    margin = 0.06 * np.ptp(every, axis=0).max() + 2 * cell
    flat = [every @ camera[:2].T for camera in cameras]
    lows = np.array([own.min(axis=0) for own in flat]) - margin
    sizes = np.array([own.max(axis=0) for own in flat]) + margin - lows
    inches = min(6.3 / sizes[:, 0].sum(), 4.5 / sizes[:, 1].max())  # two columns of a journal
    width, height = inches * sizes[:, 0].sum(), max(inches * sizes[:, 1].max(), 1.4)
    with plotting(width + 0.8, height, 200, dark=True) as figure:
        lefts = inches * (np.cumsum(sizes[:, 0]) - sizes[:, 0])
        for camera, low, size, left in zip(cameras, lows, sizes, lefts, strict=True):
            axes = figure.panel(left, (height - inches * size[1]) / 2, *inches * size)
            _draw_outline(axes, voxels @ camera[:2].T, low, size, cell)
            _draw_steps(axes, ends @ camera.T, colours, isinstance(key, dict), inches)
            for letters, way in zip(ENDS, camera[:2].T, strict=True):
                for letter, sign in zip(letters, (-1, 1), strict=True):
                    if np.hypot(*way) > 0.6:
                        place = low + size / 2 + sign * way / abs(way).max() * (size - margin) / 2
                        axes.text(place[0], place[1], letter, ha="center", va="center_baseline")
            axes.set(xlim=(low[0], low[0] + size[0]), ylim=(low[1], low[1] + size[1]))
            axes.set_axis_off()
        bar = min(height - 0.4, 2.2)
        draw_key(figure, key, width + 0.08, (height - bar) / 2, bar)
    return figure


def _draw_outline(
    axes: Axes, places: np.ndarray, low: np.ndarray, size: np.ndarray, cell: float
) -> None:
    """The shadow of voxels, whose centres are at these places of the page."""
    edges = [np.arange(a, a + b, cell / 3) for a, b in zip(low, size, strict=True)]
    depth = ndimage.gaussian_filter(np.histogramdd(places, edges)[0], 2.5)
    centres = [own[:-1] + cell / 6 for own in edges]
    axes.contourf(*centres, depth.T, [min(1 / 18, depth.max() / 2), np.inf], colors="#1b2027")


def _draw_steps(
    axes: Axes, ends: np.ndarray, colours: np.ndarray, shaded: bool, inches: float
) -> None:
    """From back to front. Values keep the colours of their bar, and only their edges are dark."""
    ends, colours = (own[np.argsort(ends[..., 2].sum(axis=1))] for own in (ends, colours))
    steps = ends[:, 1] - ends[:, 0]
    lengths = np.linalg.norm(steps, axis=1) + 1e-9
    step = float(np.median(lengths))
    if shaded:
        cells = tuple(((ends[:, 0, :2] - ends[:, 0, :2].min(axis=0)) / step * 2).astype(int).T)
        front = np.full([own.max() + 1 for own in cells], ends[..., 2].min())
        np.maximum.at(front, cells, ends[:, 0, 2])
        behind = np.maximum(ndimage.gaussian_filter(front, 2)[cells] - ends[:, 0, 2], 0)
        lit = 1 - (steps @ (-0.35, 0.45, 0.82) / lengths) ** 2
        colours = colours * ((0.45 + 0.55 * lit) * (0.35 + 0.65 / (1 + behind / step)))[:, None]
    line_width = float(np.clip(72 * inches * step / 4, 0.4, 1.2))
    lines: Any = np.repeat(ends[..., :2], 2, axis=0)
    axes.add_collection(
        LineCollection(
            lines,
            colors=np.clip(colours[:, None] * [[0.35], [1]], 0, 1).reshape(-1, 3),
            linewidths=(1.6 * line_width, line_width),
            rasterized=len(lines) > _MOST_VECTORS,
        ),
        autolim=False,
    )
