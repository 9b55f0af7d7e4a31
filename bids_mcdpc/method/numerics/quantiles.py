"""Statistics across bootstrap solutions, some of which may lack the quantity (NaN)."""

from collections.abc import Sequence

import numpy as np


def quantiles(values: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """As ``np.nanquantile`` over the last axis but far faster, and 0 where all is NaN."""
    ordered, length = np.sort(values, axis=-1).ravel(), values.shape[-1]
    last = np.maximum(length - 1 - np.isnan(values).sum(axis=-1), 0)
    places = np.multiply.outer(np.asarray(levels), last)
    below, starts = places.astype(int), length * np.arange(last.size).reshape(last.shape)
    low, high = ordered[starts + below], ordered[starts + np.minimum(below + 1, last)]
    return np.where(np.isnan(low), 0, low + (high - low) * (places - below))


def median_and_iqr(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, median, high = quantiles(values, (0.25, 0.5, 0.75))
    return median, high - low


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The quotient, or NaN where the denominator is 0."""
    return numerator / np.where(denominator > 0, denominator, np.nan)
