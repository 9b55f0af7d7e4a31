"""What is on the subject's left is drawn at the mark L, however the image is stored."""

import io
from itertools import permutations, product

import nibabel as nib
import numpy as np
import pytest
from matplotlib.image import imread
from scipy.spatial.transform import Rotation

from bids_mcdpc.reports.slices import DIRECTIONS, Glyphs, choose_views, fibre_slice, map_row

TILT = Rotation.from_euler("xyz", (12, -9, 15), degrees=True).as_matrix()
ORDERS = list(product(permutations(range(3)), product((1, -1), repeat=3)))
SHAPE = (7, 8, 9)


def grid(order, signs):
    """An affine, and each voxel's place in scanner space about the centre."""
    matrix = TILT[:, order] * signs * (2, 2.5, 3)
    places = (np.moveaxis(np.indices(SHAPE), 0, -1) - (np.array(SHAPE) - 1) / 2) @ matrix.T
    return nib.affines.from_matvec(matrix), places


@pytest.mark.parametrize(("order", "signs"), ORDERS)
def test_every_storage_order_is_shown_the_same_way(order, signs):
    affine, places = grid(order, signs)
    views = choose_views(np.ones(SHAPE, bool), affine, axial=1)
    assert [view.plane for view in views] == ["axial", "coronal", "sagittal"]
    for view, axes in zip(views, ([0, 1], [0, 2], [1, 2]), strict=True):
        shown = view.cut(places)
        steps = np.array([shown[1, 0] - shown[0, 0], shown[0, 1] - shown[0, 0]])
        assert np.allclose(steps / view.spacing[:, None], TILT.T[axes])
        assert np.allclose(view.projected(steps), np.diag(view.spacing))


def pixels(figure, colour):
    """The places (right, up) of the pixels of a colour."""
    image = imread(io.BytesIO(figure.encoded()))[::-1, :, :3]
    return np.argwhere(np.abs(image - colour).max(axis=-1) < 0.02)[:, ::-1]


@pytest.mark.parametrize(("order", "signs"), ORDERS[::13])
def test_the_left_side_and_a_slanting_fibre_in_the_pixels(order, signs):
    affine, places = grid(order, signs)
    view = choose_views(np.ones(SHAPE, bool), affine, axial=1)[0]
    figure = map_row([view], (places[..., :1] < -3) * np.array([1.0, 0, 1]), DIRECTIONS)
    left = pixels(figure, (1, 0, 1)).mean(axis=0)
    marks = {t.get_text(): t.get_window_extent().p0 for t in figure.texts}
    assert abs(left[0] - marks["L"][0]) < abs(left[0] - marks["R"][0]) / 2

    lengths = np.zeros((*SHAPE, 1))
    view.cut(lengths)[3, 3] = 4
    fibres = np.broadcast_to(TILT @ (0.866, 0.5, 0), (*SHAPE, 1, 3))
    colours = np.broadcast_to((1.0, 0, 1), fibres.shape)
    figure = fibre_slice(view, Glyphs(np.zeros(SHAPE), fibres, lengths), colours, DIRECTIONS)
    assert np.polyfit(*pixels(figure, (1, 0, 1)).T, 1)[0] == pytest.approx(0.577, abs=0.03)


@pytest.mark.parametrize(("thin", "plane"), [(0, "sagittal"), (1, "coronal"), (2, "axial")])
def test_a_single_slice_is_shown_in_its_own_plane(thin, plane):
    mask = np.zeros(SHAPE, bool)
    np.moveaxis(mask, thin, 0)[2] = True
    (view,) = choose_views(mask, np.diag([-2.0, 2, 2, 1]), axial=4)
    assert view.plane == plane and view.cut(mask).all()
