"""One coefficient of a linear model, for many tests at once, each with the scans that it has.

Independent scans are fitted by least squares. Where subjects have several, each subject has a
random intercept, and errors are judged between subjects, by the bias-reduced sandwich (CR2) and its
degrees of freedom (Bell and McCaffrey 2002).

Arrays are (tests, scans), or (columns, tests, scans). A subject's scans follow each other.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

_ROUNDING = 1e-9
_MOST_RATIO = 1e6  # of the variance between subjects to that within


class Subjects:
    """Whose each scan is. With ``fixed``, each subject has an intercept that is a parameter."""

    def __init__(self, owners: np.ndarray, fixed: bool = False) -> None:
        self.starts = np.flatnonzero(np.append(True, owners[1:] != owners[:-1]))
        self.sizes = np.diff(self.starts, append=len(owners))
        self.repeated, self.fixed = len(self.starts) < len(owners), fixed

    def __len__(self) -> int:
        return len(self.starts)

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts, axis=-1) if self.repeated else values

    def each(self, values: np.ndarray) -> np.ndarray:
        """A subject's value for each of its scans."""
        return np.repeat(values, self.sizes, axis=-1)


class Effects(NamedTuple):
    """(tests,) each, with the 95% interval. NaN where the scans of a test do not determine it."""

    n: np.ndarray
    subjects: np.ndarray
    effect: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    p: np.ndarray


class Scores(NamedTuple):
    """All that the robust statistic needs, were the signs s of the subjects' residuals changed.

    t = s·b[-1] / √(c + Σₖ (s·b[k]) (s·d[k])), for b and d (columns, tests, subjects).
    A test without a statistic has NaN ``freedom``, and gives 0.
    """

    b: np.ndarray
    d: np.ndarray
    c: np.ndarray
    freedom: np.ndarray

    def z(self, signs: np.ndarray) -> np.ndarray:
        """(tests, flips), for signs (subjects, flips).

        Each t becomes a normal deviate (Wallace 1959), or tests of few scans would drown the rest.
        """
        variance = np.repeat(self.c[:, None], signs.shape[1], axis=1)
        for b, d in zip(self.b, self.d, strict=True):
            variance += (effect := b @ signs) * (d @ signs)
        np.maximum(variance, _ROUNDING * self.c[:, None], out=variance)
        freedom = np.nan_to_num(self.freedom, nan=1)[:, None]
        return np.copysign(
            np.sqrt((freedom - 0.5) * np.log1p(effect**2 / (variance * freedom))), effect
        )


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def _residual(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return values - np.einsum("kt,kti->ti", _dot(basis, values), basis)


def orthonormal(columns: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
    """By Gram and Schmidt. A column is 0 if, against its size ``before``, nothing of it is new."""
    basis, whole = np.zeros(columns.shape), columns if before is None else before
    for k, own in enumerate(columns):
        new = _residual(_residual(own, basis[:k]), basis[:k])
        size = np.sqrt(_dot(new, new))
        kept = size > _ROUNDING * np.sqrt(_dot(whole[k], whole[k]))
        basis[k] = new / np.where(kept, size, np.inf)[:, None]
    return basis


def _rank(basis: np.ndarray) -> np.ndarray:
    return basis.any(axis=-1).sum(axis=0)


@np.errstate(divide="ignore", invalid="ignore")
def fit(
    values: np.ndarray, design: np.ndarray, k: int, subjects: Subjects
) -> tuple[Effects, Scores]:
    """The coefficient of the design's column k. A NaN leaves that scan out of that test."""
    design = np.roll(design, -1 - k, axis=0)  # it comes last
    used = np.isfinite(values) & np.isfinite(design).all(axis=0)
    raw, columns = np.where(used, values, 0.0).astype(float), np.where(used, design, 0.0)
    y, x = _decorrelated(raw, columns, used, subjects) if subjects.repeated else (raw, columns)
    basis = orthonormal(x, columns)
    null = _residual(y, basis[:-1])
    flat = _dot(null, null) <= _ROUNDING**2 * _dot(raw, raw)
    scale = np.where(basis[-1].any(axis=1), 1 / _dot(basis[-1], x[-1]), np.nan)
    effect, left = scale * _dot(basis[-1], null), _residual(null, basis[-1:])

    weights, alone = _sandwich_weights(basis, subjects)
    shares = subjects.sums(weights * basis)
    overlap = np.einsum("ktg,ltg->tkl", shares, shares)
    freedom = _freedom(subjects.sums(weights**2), shares, overlap)
    tested = np.isfinite(scale) & ~alone & ~flat
    own, b = subjects.sums(weights * null), subjects.sums(basis * null) * tested[:, None]
    d = np.einsum("tkl,ltg->ktg", overlap, b) - 2 * own * shares
    c = _dot(own, own) + _ROUNDING**2 * _dot(null, null)
    scores = Scores(b, d, np.where(tested, c, 1), np.where(tested, freedom, np.nan))

    n = used.sum(axis=1)
    if subjects.repeated:
        errors, freedom = subjects.sums(weights * left), scores.freedom
        se = scale * np.sqrt(_dot(errors, errors))
    else:
        freedom = np.where((n > _rank(basis)) & ~flat, n - _rank(basis), np.nan)
        se = scale * np.sqrt(_dot(left, left) / freedom)
    reach, p = se * special.stdtrit(freedom, 0.975), 2 * special.stdtr(freedom, -abs(effect / se))
    present = np.count_nonzero(subjects.sums(1 * used), axis=1)
    return Effects(n, present, effect, effect - reach, effect + reach, p), scores


def _decorrelated(
    y: np.ndarray, x: np.ndarray, used: np.ndarray, subjects: Subjects
) -> tuple[np.ndarray, np.ndarray]:
    """Less θ times each subject's mean: θ = 1 − 1 / √(1 + scans × between / within).

    The variances between and within subjects are those of Henderson's third method.
    """
    counts = subjects.sums(1.0 * used)

    def less(values: np.ndarray, theta: float | np.ndarray) -> np.ndarray:
        return values - used * subjects.each(theta * subjects.sums(values) / np.maximum(counts, 1))

    if subjects.fixed:
        return less(y, 1), less(x, 1)
    n, overall, inner = used.sum(axis=1), orthonormal(x), orthonormal(less(x, 1), x)
    spare = n - np.count_nonzero(counts, axis=1) - _rank(inner)
    within = np.sum(_residual(less(y, 1), inner) ** 2, axis=1) / spare
    excess = np.sum(_residual(y, overall) ** 2, axis=1) - (n - _rank(overall)) * within
    between = excess / (n - np.sum(subjects.sums(overall) ** 2, axis=(0, 2)))
    ratio = np.clip(np.nan_to_num(np.where(spare > 0, between / within, 1), nan=1), 0, _MOST_RATIO)
    theta = 1 - 1 / np.sqrt(1 + counts * ratio[:, None])
    return less(y, theta), less(x, theta)


def _sandwich_weights(basis: np.ndarray, subjects: Subjects) -> tuple[np.ndarray, np.ndarray]:
    """(I − H)^(−½) times the last column, for each subject's block H of the hat matrix.

    Also whether a test rests on a subject that the model fits exactly, whose noise is then unknown.
    """
    weights, alone = np.zeros(basis.shape[1:]), np.zeros(basis.shape[1], bool)
    for size in np.unique(subjects.sizes):
        scans = subjects.starts[subjects.sizes == size, None] + np.arange(size)
        own = basis[..., scans]
        rest = np.eye(size) - np.einsum("ktgi,ktgj->tgij", own, own)
        free, axes = np.linalg.eigh(rest) if size > 1 else (rest[..., 0], np.ones_like(rest))
        along, exact = np.einsum("tgij,tgi->tgj", axes, own[-1]), free < _ROUNDING
        alone |= np.any(exact & (along**2 > _ROUNDING), axis=(1, 2))
        along /= np.sqrt(np.where(exact, np.inf, free))
        weights[:, scans] = np.einsum("tgij,tgj->tgi", axes, along)
    return weights, alone


def _freedom(sizes: np.ndarray, shares: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """Satterthwaite's (tr Γ)² / tr Γ², for Γ = diag(sizes) − sharesᵀ shares."""
    explained = np.sum(shares**2, axis=0)
    squared = _dot(sizes, sizes - 2 * explained) + np.sum(overlap**2, axis=(1, 2))
    return np.fmax(np.sum(sizes - explained, axis=1) ** 2 / squared, 1)
