"""Means and deviations of readings with gaps, a block of locations at a time."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

from vipfast.baked.model import Floats

_BLOCK = 512  # locations, which bounds the working memory
_SPREAD_FLOOR = 0.01  # of a typical location's, for those that barely vary
_FURTHEST_FROM_ZERO = 15.0  # spreads


def column_blocks(count: int) -> Iterator[slice]:
    return (slice(start, start + _BLOCK) for start in range(0, count, _BLOCK))


def some_columns(count: int, most: int) -> slice:
    """At most `most` of `count` locations, evenly spaced."""
    return slice(None, None, max(math.ceil(count / most), 1))


def column_moments(values: Floats) -> tuple[NDArray[np.float64], ...]:
    """Count, mean and variance of each column's readings; zeros for an empty column."""
    blocks: list[ArrayLike] = [np.empty((3, 0))]
    for columns in column_blocks(values.shape[1]):
        block = values[:, columns].astype(np.float64)
        count = (~np.isnan(block)).sum(0)
        mean = np.nansum(block, 0) / np.maximum(count, 1)
        blocks.append([count, mean, np.nansum((block - mean) ** 2, 0) / np.maximum(count, 1)])
    return tuple(np.concatenate(blocks, axis=1))


def overall_moments(values: Floats) -> tuple[float, float]:
    """Mean and standard deviation of all readings. Constant data gets a deviation of 1."""
    return _pooled(*column_moments(values))


def _pooled(*moments: NDArray[np.float64]) -> tuple[float, float]:
    count, mean, variance = moments
    overall = float(np.average(mean, weights=count))
    deviation = float(np.average(variance + (mean - overall) ** 2, weights=count) ** 0.5)
    return overall, deviation if deviation > 1e-7 * abs(overall) else 1.0


def level_and_spread(values: Floats) -> tuple[Floats, Floats]:
    """Each column's mean and deviation. An empty column borrows from the others."""
    count, mean, variance = column_moments(values)
    overall, deviation = _pooled(count, mean, variance)
    typical = np.median(variance[count > 0]) ** 0.5 or deviation
    spread = np.maximum(np.where(count > 1, variance**0.5, typical), _SPREAD_FLOOR * typical)
    return np.where(count > 0, mean, overall).astype(np.float32), spread.astype(np.float32)


def can_halve(readings: Floats) -> bool:
    return not (readings < 0).any() and scales_from_zero(*level_and_spread(readings))


def scales_from_zero(level: Floats, spread: Floats) -> bool:
    """Whether readings that are never negative can halve, as counts, concentrations and speeds can.
    Air pressure cannot."""
    return bool(np.median(level / spread) <= _FURTHEST_FROM_ZERO)


def are_counts(readings: Floats) -> bool:
    """Whether the readings are whole numbers, and not just zeros."""
    sample = np.nan_to_num(readings[:, some_columns(readings.shape[1], _BLOCK)])
    return bool(sample.any() and not (sample % 1).any())
