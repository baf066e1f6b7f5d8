"""The numbers that agencies write in place of a reading."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from vipfast.data.readings import repaired

USUAL_CODES = np.array(
    [
        *(-1, -9, -99, -99.9, -200, -999, -999.9, -9999, -32768, -99999),
        *(999, 999.9, 9999, 9999.9, 32767, 65535, 99999, 999999),
    ],
    np.float32,
)
_SIGNED_SHARE = 0.01
_BLOCK_CELLS = 1 << 18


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
