"""Which fibres count for each other, and the kernels' sums against plain ones."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_mcdpc.method.pooling import neighbourhood
from bids_mcdpc.method.pooling.neighbourhood import (
    BIAS,
    MEAN,
    MOST_NEIGHBOURS,
    VARIANCE,
    WEIGHT,
    Quadratics,
    around_heaviest,
    make_lattice,
    neighbours_mean,
    new_links,
    sum_evidence,
)

SIZE, REACH, ANGLE = np.array([2.0, 2.0, 3.0]), 5.0, 26


class Scattered:
    """Voxels with holes between them, each with one to three fibres of three bundles."""

    def __init__(self):
        rng = np.random.default_rng(0)
        self.places = np.argwhere(rng.random((5, 4, 3)) < 0.8)
        self.counts = rng.integers(1, 4, n := len(self.places))
        axes = np.eye(3)[rng.permuted(np.tile([0, 1, 2], (n, 1)), axis=1)]
        axes = axes * rng.choice([-1, 1], (n, 3, 1)) + rng.normal(0, 0.2, (n, 3, 3))
        axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
        self.axes = axes * (np.arange(3) < self.counts[:, None])[..., None]
        self.lattice = make_lattice(self.axes, self.places, SIZE, REACH, ANGLE)
        self.summaries, self.singles = rng.uniform(0.1, 1, (2, self.counts.sum(), 4, 2)).astype(
            "f4"
        )
        self.summaries[:, MEAN] *= 4
        self.first = np.cumsum(self.counts) - self.counts

    def links(self, own):
        """Each neighbour, with (our fibre, theirs, weight) for all partners."""
        distances = np.linalg.norm((self.places - self.places[own]) * SIZE, axis=1) / REACH
        reached = np.zeros((len(self.places), 3), bool)
        for other in np.argsort(distances):
            distance, apart = distances[other], np.abs(self.places - self.places[other]).max(axis=1)
            chained = reached[(apart == 1) & (distances < distance)].any(axis=0) | (other == own)
            cosines, found = np.abs(self.axes[own] @ self.axes[other].T), []
            for a, b in np.argwhere(cosines > np.cos(np.radians(ANGLE))):
                nearest = cosines[a, b] == max(*cosines[a], *cosines[:, b])
                if distance < 1 and nearest and chained[a]:
                    reached[other, a] = True
                    one, two = self.summaries[self.first[[own, other]] + [a, b]]
                    variance = one[VARIANCE] + two[VARIANCE] + np.abs(one[BIAS] - two[BIAS])
                    apart = np.max((one[MEAN] - two[MEAN]) ** 2 / variance)
                    found.append((a, b, np.interp(apart, [3, 10], [1, 0]) * (1 - distance**4)))
            yield other, found


def test_estimates_are_averaged_as_a_plain_loop_does():
    scan = Scattered()
    for own, k in enumerate(scan.counts):
        terms = [[] for _ in range(k)]
        for other, found in scan.links(own):
            for a, b, weight in found:
                one, two = scan.singles[scan.first[[own, other]] + [a, b]]
                terms[a].append([*two[:WEIGHT], weight / (one[WEIGHT] + two[WEIGHT])])
        got = neighbourhood.averaged(np.array([own]), k, scan.singles, scan.summaries, scan.lattice)
        for summary, rows in zip(got, terms, strict=True):
            mean, variance, pull, weights = np.swapaxes(rows, 0, 1)
            shares = weights / weights.sum(axis=0)
            plain = np.sum([shares * mean, shares**2 * variance, shares * pull], axis=1)
            np.testing.assert_allclose(summary[:WEIGHT], plain, rtol=1e-3)


def test_evidence_is_summed_as_a_plain_loop_does():
    scan, rng = Scattered(), np.random.default_rng(1)
    blocks = Quadratics(*(rng.random((np.sum(scan.counts**p), 6), "f4") for p in (2, 1)))
    joints = np.split(blocks.joint, np.cumsum(scan.counts**2))
    for own, k in enumerate(scan.counts):
        plain, weights, singles = np.zeros((k, k, 6)), np.zeros(k), np.zeros((k, 6))
        for other, found in scan.links(own):
            theirs = scan.counts[other]
            together = min(weight for *_, weight in found) if len(found) == theirs else 0
            for a, b, weight in found:
                weights[a] += weight
                singles[a] += weight * blocks.single[scan.first[other] + b]
                plain[a, a] += (weight - together) * blocks.single[scan.first[other] + b]
                for c, d, _ in found:
                    plain[a, c] += together * joints[other][b * theirs + d]
        sums, voxel = np.zeros((1, k, k, 6), "f4"), np.array([own])
        rest = blocks, scan.summaries, scan.lattice, new_links(scan.lattice, k)
        sum_evidence(sums, voxel, *rest)
        np.testing.assert_allclose(sums[0], plain, atol=1e-3)
        means, counts = neighbours_mean(blocks.single, scan.lattice, scan.summaries, voxel)
        np.testing.assert_allclose(counts[0], weights, atol=1e-3)
        np.testing.assert_allclose(means[0], singles / weights[:, None], atol=1e-3)


def test_two_fibres_never_share_one_partner():
    fork = Rotation.from_euler("z", [[-15], [22], [0]], degrees=True).apply([1, 0, 0])
    axes = np.array([fork[:2], [fork[2], np.zeros(3)]])
    lattice = make_lattice(axes, np.array([[0, 0, 0], [1, 0, 0]]), SIZE, 1000, ANGLE)
    singles = np.ones((3, 4, 1), "f4")
    singles[2, MEAN] = 2
    means = neighbourhood.averaged(np.array([0]), 2, singles, singles, lattice)[:, MEAN, 0]
    np.testing.assert_allclose(means, [1.5, 1], rtol=1e-4)


@pytest.mark.parametrize("between", [None, [0, 1, 0]], ids=["no voxel", "another bundle"])
def test_nothing_passes_a_gap(between):
    places = np.argwhere(np.ones((5, 3, 3)))
    axes = np.where(places[:, :1] == 2, between or 0, [1.0, 0, 0])[:, None]
    places, axes = (table[axes.any(axis=(1, 2))] for table in (places, axes))
    beyond = (places[:, :1] > 2).astype(float)
    means, _ = around_heaviest(beyond, make_lattice(axes, places, SIZE, 12, ANGLE))
    np.testing.assert_allclose(means, beyond, atol=1e-6)


def test_the_reach_is_in_millimetres_and_bounded():
    def steps(size):
        corners, axes = np.array([[0, 0, 0], [99, 99, 99]]), np.ones((2, 1, 3))
        return len(make_lattice(axes, corners, np.array(size), 3, ANGLE).steps)

    assert steps([2, 2, 2]) == 19 and steps([2, 2, 7]) == 9
    assert MOST_NEIGHBOURS / 2 < steps([0.1, 0.1, 0.1]) <= MOST_NEIGHBOURS
