"""The report's viewer in a real browser, against the maps as NiBabel reads them."""

import io
import json
import re

import nibabel as nib
import numpy as np
import pytest
from matplotlib.image import imread

from bids_mcdpc import open_fit
from bids_mcdpc.reports import subject
from bids_mcdpc.reports.page import Block
from bids_mcdpc.reports.viewer import viewer_data
from tests.reports.crossing import GRIDS, SHAPE

SLICE, BUNDLES, SECOND = "canvas.slice", "canvas.bundles", "section ~ h1 ~ h1 ~ section"


@pytest.fixture(scope="module")
def page(named):
    """The scan with named bundles twice over, and without the pictures."""
    with pytest.MonkeyPatch.context() as patch:
        records = subject.read_records(named.out)
        patch.setattr(subject, "read_records", lambda *_: 2 * records)
        patch.setattr(subject, "atlas_blocks", lambda scan: [])
        patch.setattr(Block, "draw", lambda *_, **__: None)
        assert not subject.write_subject_report(named.out, "01")
    return named.out / "sub-01.html"


@pytest.fixture
def opened(browser, page):
    browser.open(page)
    yield browser
    assert not browser.told("Runtime.exceptionThrown") and not browser.told("Log.entryAdded")
    asked = {own["request"]["url"] for own in browser.told("Network.requestWillBeSent")}
    assert {url for url in asked if not url.startswith("data:")} == {page.as_uri()}


def numbers(text):
    return re.findall(r"-?\d+\.?\d*", text)


def reading(browser, within=""):
    """The voxel, its place in mm and the fibre, counted from 0."""
    words = numbers(browser.get(f"{within} .fibre"))
    return tuple(map(int, words[:3])), np.array(words[3:6], float), int(words[6]) - 1


def assert_is_the_maps(text, study, model, param, factor, place):
    for shown, desc in zip(numbers(text), ("median", "lower", "upper"), strict=True):
        mapped = factor * nib.load(study.path(model, param, desc)).get_fdata()[place]
        last = 10.0 ** -len(shown.partition(".")[2])
        assert abs(float(shown) - mapped) <= 0.501 * last and last < 0.02 * mapped


def test_a_fibre_that_is_pointed_at_shows_the_maps_values(opened, named):
    opened.press("[name=value]", "ArrowDown")
    axes = nib.load(named.path("mcdpc", "direction")).get_fdata().reshape(*SHAPE, -1, 3)
    # The grid's second axis runs to the right in 8 steps of 2.5 mm, and its first up in 8 of 2 mm.
    for right, up in ((2, 5), (4, 3)):
        for along, (more_right, more_up) in ((1, (0.6, 0)), (0, (0, 0.6))):
            x, y = 2.5 * (right - 3.5) + more_right, 2 * (up - 3.5) + more_up
            opened.mouse("Moved", SLICE, 0.5 + x / 20, 0.5 - y / 20)
            voxel, mm, fibre = reading(opened)
            assert voxel[:2] == (up, right)
            assert mm == pytest.approx(nib.affines.apply_affine(GRIDS["oblique"], voxel), abs=0.06)
            assert np.abs(axes[voxel][fibre] @ GRIDS["oblique"][:3, :3]).argmax() == along
            label, _, text = opened.get(".fibre b").partition(":")
            assert label == "Axonal T2 (ms), pooled"
            assert_is_the_maps(text, named, "pooled", "t2axon", 1000, (*voxel, fibre))
    rows = dict(row.split("\t")[:2] for row in opened.get(".voxel").splitlines())
    assert_is_the_maps(rows["DΔ²"], named, "mcdpc", "ddelta2", 1, (*voxel, 0))


def test_the_keyboard_and_the_wheel_move_one_viewer_alone(opened):
    (i, j, k), _, _ = reading(opened)
    other = opened.get(f"{SECOND} .fibre")
    opened.press(SLICE, "ArrowLeft", "ArrowDown", "PageDown", "PageDown", " ")
    assert reading(opened)[::2] == ((i - 1, j - 1, 0), 1) and opened.get(".index") == "0"
    opened.mouse("Wheel", SLICE, 0.5, 0.5, deltaX=0, deltaY=-120)
    assert reading(opened)[0][2] == 1
    opened.press("[name=plane]", "ArrowDown")
    opened.press(SLICE, "PageUp", "ArrowDown")
    assert reading(opened)[0] == (i, j - 1, 0) and opened.get(".index") == str(i)
    assert opened.get(f"{SECOND} .fibre") == other and reading(opened, SECOND)[0] == (i, j, k)


def coloured(browser, canvas, channel):
    """The places (down, across) of the pixels in which red, green or blue stands out, as shares."""
    image = imread(io.BytesIO(browser.picture(canvas)))[..., :3]
    others = np.delete(image, channel, axis=-1).max(axis=-1)
    return np.argwhere(image[..., channel] > others + 0.25) / len(image)


def test_colours_follow_the_value_and_its_range(opened):
    opened.press("[name=value]", "ArrowDown")
    # The bundle with the longer T2 runs across the page, and the other one up.
    (down, across), blue = np.ptp(coloured(opened, SLICE, 0), axis=0), coloured(opened, SLICE, 2)
    assert across > 1.5 * down and len(blue) > 1000
    opened.get("[name=high]", "value = 500")
    opened.get("[name=high]", "dispatchEvent(new Event('change'))")
    assert not len(coloured(opened, SLICE, 0)) and not len(coloured(opened, BUNDLES, 0))


def test_bundles_turn_and_tell_their_names_and_values(opened):
    assert opened.get(".names").split() == ["First", "Second"]
    opened.press("[name=value]", "ArrowDown")
    before = opened.picture(BUNDLES)
    opened.press(BUNDLES, *["ArrowDown"] * 6, *["ArrowLeft"] * 6)  # from the top
    from_top = opened.picture(BUNDLES)
    down, across = np.linalg.eigh(np.cov(coloured(opened, BUNDLES, 0).T))[1][:, -1]
    x, y = GRIDS["oblique"][:2, 1]
    assert np.arctan(-down / across) == pytest.approx(np.arctan(y / x), abs=0.2)
    for channel, name, t2 in ((0, "Second", 100), (2, "First", 70)):
        places, seen = coloured(opened, BUNDLES, channel), []
        for down, across in places[:: len(places) // 5]:
            opened.mouse("Moved", BUNDLES, across, down)
            seen += re.findall(rf"{name}\n.*: ([\d.]+)", opened.get("output.bundle"))
        assert seen and np.median(np.array(seen, float)) == pytest.approx(t2, rel=0.12)
    opened.mouse("Pressed", BUNDLES, 0.5, 0.5, button="left")
    opened.mouse("Moved", BUNDLES, 0.6, 0.5, button="left")
    opened.mouse("Released", BUNDLES, 0.6, 0.5, button="left")
    assert len({before, from_top, opened.picture(BUNDLES)}) == 3
    opened.press(".names", "ArrowDown")
    assert len(coloured(opened, BUNDLES, 2)) and not len(coloured(opened, BUNDLES, 0))


def test_without_scripts_the_page_says_so_and_shows_no_dead_control(browser, page):
    browser.open(page, scripts=False)
    assert "needs JavaScript" in browser.get(".viewer") and browser.get(SLICE, "clientWidth") == 0
    browser.open(page)
    assert "needs JavaScript" not in browser.get(".viewer")


def test_values_are_rounded_further_and_then_left_out_to_fit(crossing):
    scan = open_fit(crossing.out)
    whole = viewer_data(scan, 10**7)
    size, labels = len(json.dumps(whole)), [value["label"] for value in whole["values"]]
    coarse, short = viewer_data(scan, size - 1000), viewer_data(scan, size - 8000)
    assert not whole["omitted"] and not coarse["omitted"] and not whole["bundles"]
    assert len(json.dumps(coarse)) < size - 1000 and len(json.dumps(short)) < size - 8000
    assert (
        short["omitted"] and [own["label"] for own in short["values"]] + short["omitted"] == labels
    )
    assert [own["name"] for own in viewer_data(scan, 0)["values"]] == ["t2axon"]
