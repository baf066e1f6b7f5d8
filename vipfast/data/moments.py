"""Plain facts about arrays of readings with gaps: their moments, and the codes among them."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from vipfast.baked.model import Floats
from vipfast.data.readings import repaired

_BLOCK = 512  # locations, which bounds the working memory
_SPREAD_FLOOR = 0.01  # of a typical location's, for those that barely vary
_FURTHEST_FROM_ZERO = 15.0  # spreads
USUAL_CODES = np.array(
    [
        *(-1, -9, -99, -99.9, -200, -999, -999.9, -9999, -32768, -99999),
        *(999, 999.9, 9999, 9999.9, 32767, 65535, 99999, 999999),
    ],
    np.float32,
)
_SIGNED_SHARE = 0.01
_BLOCK_CELLS = 1 << 18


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


def are_signed(readings: NDArray[np.float32]) -> bool:
    """Return whether (rows, columns) readings go below 0 for real: often, or by degrees.

    Codes repeat one value, and a counter's glitch is a lone cell, or at one location.
    """
    if not (negative := readings < 0).any():
        return False
    negative[negative] = ~np.isin(readings[negative], USUAL_CODES)
    values = readings[negative]
    if not len(values) or values.min() == values.max():
        return False
    dips = (negative[1:] & negative[:-1] & (readings[1:] != readings[:-1])).any(0).sum()
    is_common = len(values) >= _SIGNED_SHARE * np.count_nonzero(~np.isnan(readings))
    return bool(is_common or dips >= (1 if (values % 1).any() else 2))


def blank_missing(values: NDArray[np.float32], codes: Sequence[float]) -> None:
    """Blank codes and infinities in place, before they could enter a mean or a sum."""
    rows = max(1, _BLOCK_CELLS // max(values.shape[1], 1))
    for start in range(0, len(values), rows):
        block = values[start : start + rows]
        if (blank := np.isinf(block)).any():
            repaired("some readings are infinite, and count as missing")
        for code in codes:
            blank |= block == np.float32(code)
        block[blank] = np.nan


def undeclared_codes(values: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return the usual codes that occur, and lie apart from all other readings."""
    is_code = np.isin(values, USUAL_CODES)
    found, ordinary = np.unique(values[is_code]), values[~is_code & ~np.isnan(values)]
    low, high = (ordinary.min(), ordinary.max()) if len(ordinary) else (0, 0)
    reach = high - low
    return found[(found < (0 if low >= 0 else low - reach)) | (found > high + reach)]
