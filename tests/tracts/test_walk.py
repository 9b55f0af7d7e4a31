"""The compiled walk, against plain twins."""

from itertools import pairwise, product

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial import KDTree

from bids_mcdpc.tracts import streamlines
from bids_mcdpc.tracts.streamlines import Streamlines, batches, centre_line, cut_step, model_lines
from bids_mcdpc.tracts.tractometry import FibreField, Follower, _nodes
from tests.reports.crossing import GRIDS

SHAPE, AFFINE = (7, 6, 4), GRIDS["oblique"]


def random_field(rng):
    directions = rng.normal(size=(*SHAPE, 3, 3))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    fitted = rng.random(SHAPE) < 0.8
    directions *= (fitted[..., None] & (rng.random((*SHAPE, 3)) < 0.6))[..., None]
    values = rng.random((*SHAPE, 3))[directions.any(axis=-1)]
    return FibreField(AFFINE, directions.astype("f4"), fitted, {"t2": values}, {}, {}, 0 * values)


def in_mm(voxels):
    return nib.affines.apply_affine(AFFINE, voxels)


def plain_cuts(origin, move, longest):
    low, high = -origin / move, (SHAPE - origin) / move
    enter, leave = max(0, *np.minimum(low, high)), min(1, *np.maximum(low, high))
    if leave <= enter:
        return np.zeros(1)
    parts = int(np.ceil((leave - enter) * np.linalg.norm(move) / longest))
    faces = np.concatenate([(np.arange(1, n) - origin[a]) / move[a] for a, n in enumerate(SHAPE)])
    inner = faces[(faces > enter) & (faces < leave)]
    cuts = np.sort(np.append(np.linspace(enter, leave, parts + 1), inner))
    return cuts[np.diff(cuts, prepend=-1) > 1e-12]


def plain_walk(lines, field, centres, angle):
    """The lengths (streamlines, nodes, fibres + 1); the last is of fitted voxels."""
    section = np.linalg.norm(np.diff(centres, axis=0), axis=1).mean()
    longest, tree = np.clip(section / 3 / 2, 0.05, 1), KDTree(centres)
    numbers = np.cumsum(field.directions.any(axis=-1)).reshape(*SHAPE, -1) - 1
    found = np.zeros((len(lines), len(centres), numbers.max() + 2))
    for line, own in zip(lines, found, strict=True):
        for start, end in pairwise(line.astype("f4").astype(float)):
            origin, goal = nib.affines.apply_affine(np.linalg.inv(AFFINE), [start, end]) + 0.5
            length = np.linalg.norm(end - start)
            for before, after in pairwise(plain_cuts(origin, goal - origin, longest)):
                middle, mm = (before + after) / 2, (after - before) * length
                voxel = tuple((origin + middle * (goal - origin)).astype(int))
                node = tree.query(start + middle * (end - start))[1]
                own[node, -1] += mm * field.fitted[voxel]
                cosines = np.abs(field.directions[voxel] @ (end - start)) / length
                if cosines.max() >= np.cos(np.radians(angle)):
                    own[node, numbers[voxel][cosines.argmax()]] += mm
    return found


@pytest.mark.parametrize("longest", [1, 0.3, 0.05])
def test_a_step_is_cut_at_faces_and_into_equal_parts(longest):
    cuts = np.empty(400)
    for start, end in np.random.default_rng(0).uniform(-3, np.add(SHAPE, 3), (200, 2, 3)):
        expected = plain_cuts(start, end - start, longest)
        count = cut_step(tuple(start), tuple(end - start), SHAPE, longest, cuts)
        assert count == len(expected) - 1
        assert not count or np.allclose(cuts[: count + 1], expected)


@pytest.mark.parametrize(
    ("origin", "move", "expected"),
    [
        ((-1.0, 2.0, 0.5), (4.0, 0.0, 0.0), [0.25, 0.5, 0.75, 1]),  # along a face
        ((2.0, 2.0, 2.0), (-2.0, 0.0, 0.0), [0, 0.5, 1]),  # from a corner, backwards
        ((1.0, 1.0, 1.5), (2.0, 2.0, 0.0), [0, 1 / 3, 0.5, 2 / 3, 1]),  # through edges
    ],
)
def test_steps_on_faces_and_edges_lose_no_length(origin, move, expected):
    cuts = np.empty(400)
    assert cuts[: cut_step(origin, move, SHAPE, 1.0, cuts) + 1] == pytest.approx(expected)


def test_the_nearest_node_of_any_point_is_among_those_of_its_voxel():
    rng = np.random.default_rng(0)
    field, turn = random_field(rng), np.linspace(0, 4, 40)
    centres = in_mm(np.column_stack([3 + 2 * np.cos(turn), 3 + 2 * np.sin(turn), turn / 2]))
    nodes, voxels = _nodes(field, centres), np.flatnonzero(field.fitted)
    within = np.vstack([list(product((-0.499, 0.499), repeat=3)), rng.uniform(-0.5, 0.5, (50, 3))])
    nearest = KDTree(centres).query(in_mm(np.argwhere(field.fitted)[:, None] + within))[1]
    assert np.all(nodes.first[voxels] <= nearest.min(axis=1))
    assert np.all(nodes.end[voxels] > nearest.max(axis=1))
    assert np.median((nodes.end - nodes.first)[voxels]) < 15


@pytest.mark.parametrize(("nodes", "angle"), [(2, 30), (12, 60), (150, 45)])
def test_a_bundle_holds_the_fibres_that_the_plain_walk_finds(nodes, angle):
    rng = np.random.default_rng(nodes)
    field = random_field(rng)
    lines = [in_mm(rng.uniform(-1, SHAPE, (count, 3))) for count in (5, 0, 1, 6, 2, 4)]
    centres = centre_line(Streamlines.of(lines[:1]), nodes)
    expected, follower = plain_walk(lines, field, centres, angle), Follower(field, centres, angle)
    each = [follower.follow(Streamlines.of(part)) for part in (lines[:3], lines[3:])]
    found, along = follower.membership(), expected[..., :-1].sum(axis=1)
    assert along.any()
    assert np.allclose(found.weights.toarray(), expected[..., :-1].sum(axis=0))
    assert np.allclose(found.fitted, expected[..., -1].sum(axis=0))
    followed, t2 = (np.concatenate([part[name] for part in each]) for name in ("followed", "t2"))
    assert np.allclose(followed, along.sum(axis=1))
    assert np.allclose(np.nan_to_num(t2) * followed, along @ field.values["t2"])
    lengths = [np.linalg.norm(np.diff(line, axis=0), axis=1).sum() for line in lines]
    assert Streamlines.of(lines).lengths() == pytest.approx(lengths, rel=1e-5)


@pytest.mark.parametrize("counts", [[], [0], [3, 0, 40, 2, 2, 9, 0]])
def test_batches_hold_each_streamline_once(monkeypatch, counts):
    monkeypatch.setattr(streamlines, "_BATCH", 10)
    spans = [range(span.start, span.stop) for span in batches(np.array(counts, int))]
    assert all(spans) and [line for span in spans for line in span] == list(range(len(counts)))


def test_the_centre_of_an_arch_runs_from_left_to_right_whatever_its_streamlines_do():
    turn = np.linspace(0, np.pi, 60)
    arch = np.column_stack([np.cos(turn), 0 * turn, 2 * np.sin(turn)])
    lines = [(radius * arch)[:: (-1) ** radius] for radius in range(20, 26)]
    lines += [22 * arch[:10], 22 * arch[40:]]
    model = Streamlines.of([lines[n] for n in model_lines(Streamlines.of(lines).lengths())])
    centres = centre_line(model, 21)
    assert np.all(np.diff(centres[:, 0]) > 0)
    assert centres[10] == pytest.approx((0, 0, 47), abs=0.3)
