"""Figures for a paper, judged by their pixels and by the maps as NiBabel reads them."""

import io

import matplotlib as mpl
import nibabel as nib
import numpy as np
import pytest
from matplotlib.image import imread

from bids_mcdpc import Finding, Fit, open_fit, plot_bundles, plot_fibres
from bids_mcdpc.cli.figure import main
from bids_mcdpc.core.quantities import MapKey
from tests.reports.crossing import GRIDS, bundle, directions, save, status
from tests.reports.test_slices import ORDERS, SHAPE, TILT, grid

RAMP = mpl.colors.LinearSegmentedColormap.from_list("ramp", ["#ff00ff", "#00ffff"])
SHORT, LONG = (1, 0, 1), (0, 1, 1)


def made(affine, places, findings=()):
    """Fibres that run from left to right, whose T2 is 50 ms on the left and else 100 ms."""
    ones = np.ones(np.prod(SHAPE))
    maps = {
        ("dtd", "s0", "median"): ones,
        ("dtd", "fthin", "median"): ones,
        ("dtd", "fa", "median"): np.linspace(0, 1, len(ones)),
        ("mcdpc", "count", None): ones,
        ("mcdpc", "direction", None): np.outer(ones, TILT[:, 0]),
        ("mcdpc", "weight", "median"): ones[:, None],
        ("mcdpc", "t2", "median"): np.where(places @ TILT[:, 0] < 0, 0.05, 0.1).reshape(-1, 1),
    }
    maps = {MapKey(*key): rows for key, rows in maps.items()}
    return Fit(maps, np.arange(len(ones)), np.ones(SHAPE, bool), None, findings, None, affine)


def across(figure, colour):
    """The mean place from the left of the pixels of a colour, beside the colour bar."""
    image = imread(io.BytesIO(figure.encoded()))[:, : -round(0.8 * figure.dpi), :3]
    return np.argwhere(np.abs(image - colour).max(axis=-1) < 0.02)[:, 1].mean()


def marks(figure):
    texts = [*figure.texts, *(text for axes in figure.axes for text in axes.texts)]
    return {text.get_text(): text.get_window_extent().x0 for text in texts}


def stick_colours(figure):
    return next(own for own in figure.artists if hasattr(own, "get_segments")).get_colors()[:, :3]


@pytest.mark.parametrize(("order", "signs"), ORDERS[22::11])
def test_the_left_side_lies_at_its_mark_in_a_slice_and_in_3d(order, signs, tmp_path):
    affine, places = grid(order, signs)
    fit, centre = made(affine, places), nib.affines.apply_affine(affine, (np.array(SHAPE) - 1) / 2)
    path = save(tmp_path / "a.tck", [centre + np.outer((-6, 6), TILT[:, 0])])
    colours = {"limits": (50, 100), "cmap": RAMP}
    for figure, left_first in (
        (plot_fibres(fit, "t2", plane="coronal", **colours), True),
        (plot_bundles(fit, "t2", bundles=path, views="top", **colours), True),
        (plot_bundles(fit, "t2", bundles=path, views="front", **colours), False),
    ):
        figure.set_dpi(200 if figure.axes else 60)
        at = marks(figure)
        assert (across(figure, SHORT) < across(figure, LONG)) == (at["L"] < at["R"]) == left_first
        assert "T2 (ms)" in at


@pytest.mark.parametrize(("order", "signs"), ORDERS[4::15])
def test_a_slice_is_chosen_by_its_stored_index_or_by_a_point(order, signs):
    affine, places = grid(order, signs)
    fit, voxel, colours = made(affine, places), (1, 2, 6), {"limits": (0, 1), "cmap": RAMP}
    point = nib.affines.apply_affine(affine, voxel)
    for axis, normal in enumerate(order):
        plane = ("sagittal", "coronal", "axial")[normal]
        wanted = np.sort(fit.map("dtd", "fa").take(voxel[axis], axis).ravel())
        for choice in ({"index": voxel[axis]}, {"mm": point}):
            drawn = stick_colours(plot_fibres(fit, "fa", plane=plane, **colours, **choice))
            assert np.sort(drawn[:, 1]) == pytest.approx(wanted, abs=0.005)
    (one,) = stick_colours(plot_fibres(fit, "fa", mm=point, width=1, **colours))
    assert one[1] == pytest.approx(fit.map("dtd", "fa")[voxel], abs=0.005)


def test_without_an_affine_no_side_is_claimed_and_a_finding_is_told():
    fit = made(None, grid(*ORDERS[0])[1], [Finding("mask", "Mind T2", ["t2"])])
    assert set(marks(plot_fibres(fit))) == {"x", "y", "z"}
    with pytest.warns(Finding.category("mask"), match="Mind T2"):
        assert not {"L", "R", "A"} & set(marks(plot_fibres(fit, "t2")))
    with pytest.raises(ValueError, match="affine"):
        plot_bundles(fit)


@pytest.mark.parametrize(("model", "stored"), [(None, "pooled"), ("sm", "sm")])
def test_sticks_have_the_values_of_the_files(crossing, model, stored):
    values = nib.load(crossing.path(stored, "t2axon", "median")).get_fdata()[:, :, 1]
    figure = plot_fibres(crossing.out, "t2axon", index=1, model=model, limits=(0, 200), cmap=RAMP)
    drawn = np.sort(200 * stick_colours(figure)[:, 1])
    assert drawn == pytest.approx(np.sort(1000 * values[values > 0]), abs=0.8)
    assert ("Axonal T2 (ms), pooled" in marks(figure)) == (model is None)


def test_each_bundle_keeps_its_own_value_through_the_crossing(named, tmp_path):
    def values(*bundles):
        figure = plot_bundles(fit, "t2", bundles=bundles, views="top", limits=(0, 200), cmap=RAMP)
        colours = figure.axes[0].collections[-1].get_colors()[1::2]
        return np.where(colours[:, 2] == 1, 200 * colours[:, 1], np.nan)

    fit = open_fit(named.out)
    assert np.nanpercentile(values("first"), (5, 95)) == pytest.approx(70, rel=0.12)
    assert np.nanpercentile(values("S*"), (5, 95)) == pytest.approx(100, rel=0.12)
    upwards = [line[5] + np.outer((-1, 1), directions(GRIDS["oblique"])[2]) for line in bundle(0)]
    alone, both = values("First"), values("First", save(tmp_path / "up.tck", upwards))
    assert len(both) > len(alone) and np.isfinite(both).sum() == np.isfinite(alone).sum()


@pytest.mark.parametrize(
    ("name", "start", "words"),
    [
        ("a.pdf", b"%PDF", ["--value", "cone", "--plane", "sagittal", "--slice", 3, "--cones"]),
        ("a.svg", b"<?xml", ["--bundles", "--view", "left", "30,20"]),
        ("a.PNG", b"\x89PNG", ["--value", "r2", "--range", 5, 20, "--cmap", "magma", "--dpi", 60]),
    ],
)
def test_the_command_writes_each_format_and_overwrites_nothing(named, tmp_path, name, start, words):
    assert status(main, named, "-o", tmp_path / name, *words) == 0
    assert (content := (tmp_path / name).read_bytes()).startswith(start)
    assert status(main, named, "-o", tmp_path / name) == 2
    assert (tmp_path / name).read_bytes() == content


def test_the_command_tells_a_value_s_caveats(crossing, tmp_path, capsys):
    assert status(main, crossing, "-o", tmp_path / "a.svg", "--value", "t2extra") == 0
    caveats, said = open_fit(crossing.out).caveats("pooled", "t2extra"), capsys.readouterr().err
    assert caveats and all(said.count(finding.text) == 1 for finding in caveats)


@pytest.mark.parametrize(
    ("words", "told"),
    [
        ("--value t1", "t2axon"),
        ("--value t2axon --model mcdpc", "of mcdpc"),
        ("--value t2 --range 0.06 0.11", "T2 (ms)"),
        ("--value t2 --range 90 60", "lower and a higher"),
        ("--value t2 --cmap sunset", "sunset"),
        ("--range 1 2", "name a value"),
        ("--slice 2", "from 0 to 1"),
        ("--slice -1", "from 0 to 1"),
        ("--mm 900 0 0", "outside the image"),
        ("--width 0", "above 0"),
        ("--bundles Third", "First, Second"),
        ("--bundles Empty", "Empty.tck"),
        ("--bundles --slice 0", "not both"),
        ("--view under", "bottom"),
    ],
)
def test_a_wrong_choice_is_told_what_there_is(named, tmp_path, capsys, words, told):
    assert status(main, named, "-o", tmp_path / "a.png", *words.split()) == 2
    assert told in capsys.readouterr().err.partition("error:")[2] and not list(tmp_path.iterdir())


def test_bundles_that_are_absent_or_damaged(crossing, tmp_path, capsys):
    assert status(main, crossing, "-o", tmp_path / "a.png", "--bundles") == 2
    assert "--atlas" in capsys.readouterr().err
    (path := tmp_path / "cut.tck").write_text("mrtrix tracks\n")
    assert status(main, crossing, "-o", tmp_path / "a.png", "--bundles", path) == 1
    assert str(path) in capsys.readouterr().err
