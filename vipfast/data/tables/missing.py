"""Blanking missing readings, and noticing codes that nobody declared."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from vipfast.data.notes import repaired

_USUAL_CODES = (-1, -9, -99, -200, -999, -9999, -99999, 999, 9999, 99999)
_ZERO_RUN = 12  # steps
_BLOCK_CELLS, _SAMPLE_CELLS = 1 << 18, 1 << 22


def blank_missing(values: NDArray[np.float32], codes: Sequence[float]) -> None:
    """In place. This comes before repeats are averaged, so that a code never enters a mean."""
    infinite, rows = 0, max(1, _BLOCK_CELLS // max(values.shape[1], 1))
    for start in range(0, len(values), rows):
        block = values[start : start + rows]
        blank = np.isinf(block)
        infinite += int(np.count_nonzero(blank))
        for code in codes:
            blank |= block == np.float32(code)
        block[blank] = np.nan
    if infinite:
        repaired(f"{infinite} readings are infinite and count as missing")


def warn_of_undeclared_codes(values: NDArray[np.float32]) -> None:
    sample = np.ascontiguousarray(values[:, :: values.size // _SAMPLE_CELLS + 1])
    readings = sample[~np.isnan(sample)]
    ordinary = readings[~np.isin(readings, _USUAL_CODES)]
    if not ordinary.size:
        return
    low, high = ordinary.min(), ordinary.max()
    extremes = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    for code in _USUAL_CODES:
        far = code < low - (high - low) / 2 or code > high + (high - low) or code < 0 <= low
        if far and (code in extremes or code in readings):
            repaired(
                f"{code} lies apart from the other readings; if it means none, give --missing "
                f"{code}"
            )
    runs = np.cumsum(sample == 0, axis=0, dtype=np.int32)
    stuck = (runs[_ZERO_RUN:] - runs[:-_ZERO_RUN] == _ZERO_RUN).any(axis=0)
    if (stuck & (2 * runs[-1] < len(sample))).any():
        repaired("some locations have long runs of 0; if that means no reading, give --missing 0")
