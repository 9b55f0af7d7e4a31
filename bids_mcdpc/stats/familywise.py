"""P-values that are corrected over a family of tests, by its largest statistic under the null.

The residuals of the model without the tested column are given random signs, one for each subject
and the same in all tests. No value leaves its scan, so each keeps its covariates, its variance, its
subject and its gaps.
"""

from collections.abc import Callable, Sequence

import numpy as np

from bids_mcdpc.stats.linear import Effects, Subjects, fit

_AT_ONCE, _CELLS = 256, 2**16  # tests; and tests times flips, which fit a processor's cache
_TIE = 1e-4


def sign_flips(subjects: int, most: int, seed: int = 0) -> np.ndarray:
    """(subjects, flips), of which the first changes nothing. All there are, if they are few.

    A flip and its opposite give one two-sided statistic, so they count as one.
    """
    if 2 ** (subjects - 1) <= most:
        flipped = np.arange(2 ** (subjects - 1)) >> np.arange(subjects)[:, None] & 1
    else:
        flipped = np.random.default_rng(seed).integers(2, size=(subjects, most), dtype=np.int8)
        flipped[:, 0] = 0
    return 1 - 2 * flipped.astype(np.float32)


def enhanced(z: np.ndarray) -> np.ndarray:
    """TFCE along the first axis, for each sign: ∫ √(extent at h) h² dh, from 0 to a node's |z|.

    A run of nodes is a cluster from the height of its higher neighbour up to that of its own lowest
    node. So the integral is a sum over runs, and needs no steps of height.
    """
    nodes, steps = len(z), np.zeros((len(z) + 1, *z.shape[1:]), np.float32)
    cubes = (z * z * z / 3).astype(np.float32)
    for heights in (np.maximum(cubes, 0), np.maximum(-cubes, 0)):
        padded, lowest = np.pad(heights, [(1, 1)] + [(0, 0)] * (z.ndim - 1)), heights
        for length in range(1, nodes + 1):
            beside = np.maximum(padded[: -length - 1], padded[length + 1 :])
            gain = length**0.5 * np.maximum(lowest - beside, 0)
            steps[:-length] += gain
            steps[length:] -= gain
            if not (lowest := np.minimum(lowest[:-1], heights[length:])).any():
                break
    return np.cumsum(steps[:-1], axis=0)


def correct(
    values: np.ndarray,
    design: Callable[[slice], np.ndarray],
    subjects: Subjects,
    tested: Sequence[int],
    signs: np.ndarray,
    profiles: Sequence[int] | None = None,
    advance: Callable[[int], None] = lambda tests: None,
) -> list[tuple[Effects, np.ndarray]]:
    """For each ``tested`` column its effects, and their p-values corrected over all of them.

    ``values`` are (tests, scans), and ``design`` gives the columns for a slice of the tests. If the
    tests are the nodes of profiles, ``profiles`` has the length of each.
    """
    ends = [*range(0, len(values), _AT_ONCE), len(values)]
    ends = ends if profiles is None else [0, *np.cumsum(profiles).tolist()]
    statistic: Callable[[np.ndarray], np.ndarray] = np.abs if profiles is None else enhanced
    largest, found = np.zeros(signs.shape[1]), []
    for part in map(slice, ends, ends[1:]):
        columns, step = design(part), max(_CELLS // (part.stop - part.start), 1)
        for k in tested:
            effects, scores = fit(values[part], columns, k, subjects)
            for start in range(0, len(largest), step):
                flips = slice(start, start + step)
                own = statistic(scores.z(signs[:, flips]))
                np.maximum(largest[flips], own.max(axis=0), out=largest[flips])
                if not start:
                    found.append([*effects, np.where(np.isnan(scores.freedom), np.nan, own[:, 0])])
        advance(part.stop - part.start)
    largest.sort()
    results = []
    for k in range(len(tested)):
        *joined, observed = map(np.concatenate, zip(*found[k :: len(tested)], strict=True))
        p = 1 - np.searchsorted(largest, (1 - _TIE) * observed) / len(largest)
        effects = Effects(*joined)  # a correction never makes a test more significant
        results.append((effects, np.where(np.isnan(observed), np.nan, np.fmax(p, effects.p))))
    return results
