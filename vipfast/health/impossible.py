"""Cells that cannot be readings: codes such as -999, overflows, and values past the bounds.

Size alone does not tell them from real peaks. But smaller peaks lead up to a real one, where a wild
cell lies beyond a wide gap from everything else that its location has read.
"""

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.model import Floats
from vipfast.data.moments import USUAL_CODES, are_signed, column_blocks, some_columns
from vipfast.health.faults import Fault, Flags

WILD_GAP = 10.0
_SURGE_GAP = 5.0  # times that gap, up to which readings that rise and fall are taken as real
_CODE_GAP = 2.0  # is enough for one of the usual codes
_MOST_WILD = 0.05  # of a location's readings; more, unless all alike, are part of how it behaves
_TYPICAL_QUANTILE, _TYPICAL_LOCATIONS = 0.9, 256


def faults_at(flags: Flags, readings: Floats, first_column: int = 0) -> list[Fault]:
    """Return a fault for each column with flagged cells."""
    cells = ((column, np.flatnonzero(flags[:, column])) for column in np.flatnonzero(flags.any(0)))
    return [
        Fault.at(first_column + column, "impossible", rows, readings[rows[0], column])
        for column, rows in cells
    ]


def past_bounds(readings: Floats, lowest: float | None, highest: float) -> list[Fault]:
    """Without a `lowest`, it is 0 unless the readings show that they can be negative."""
    if lowest is None:
        lowest = -np.inf if are_signed(readings) else 0.0
    slack = 1e-6 * np.abs([lowest, highest])  # for a bound that float32 cannot hold
    return faults_at((readings < lowest - slack[0]) | (readings > highest + slack[1]), readings)


def wild_cells(
    readings: Floats, gap: float, usual: tuple[Floats, Floats] | None = None
) -> list[Fault]:
    """Find the cells that are `gap` times as far from their location's median as the next nearer
    one, and as a typical location's readings go. A model gives its `usual` levels and peaks."""
    typical, faults = _typical_reach(readings), []
    for block in column_blocks(readings.shape[1] if gap and (typical or usual) else 0):
        part, reach = readings[:, block], np.asarray(typical)
        is_code = np.isin(part, USUAL_CODES)
        if usual:
            level, peaks = (each[block] for each in usual)
            distances, reach = (
                np.nan_to_num(np.abs(part - level.astype(float))),
                np.maximum(peaks - level, typical),
            )
        else:
            distances = _distances(part, is_code)
        faults += faults_at(_wild(part, distances, is_code, reach, gap), part, block.start)
    return faults


def _distances(readings: Floats, is_code: Flags) -> NDArray[np.float64]:
    """From the median of each location's readings that are no codes, and 0 where there is none."""
    ordinary = ~(np.isnan(readings) | is_code)
    ordered = np.sort(np.where(ordinary, readings, np.inf), axis=0)
    median = np.take_along_axis(ordered, np.maximum(ordinary.sum(0)[None] - 1, 0) // 2, 0)
    median[np.isinf(median)] = 0
    return np.nan_to_num(np.abs(np.subtract(readings, median, dtype=float)), copy=False)


def _typical_reach(readings: Floats) -> float:
    """Among readings that differ from the median, or sparse counts would reach nowhere."""
    sample = readings[:, some_columns(readings.shape[1], _TYPICAL_LOCATIONS)]
    is_code = np.isin(sample, USUAL_CODES)
    differing = [x[x > 0] for x in (_distances(sample, is_code) * ~is_code).T if x.any()]
    reaches = [np.quantile(column, _TYPICAL_QUANTILE, method="lower") for column in differing]
    return float(np.quantile(reaches, 0.5, method="lower")) if reaches else 0.0


def _wild(
    readings: Floats, distances: NDArray[np.float64], is_code: Flags, reach: Floats, gap: float
) -> Flags:
    if (distances.max(0) <= np.where(is_code.any(0), _CODE_GAP, gap) * reach).all():
        return np.zeros(readings.shape, bool)
    ordered = np.maximum(np.pad(np.sort(distances * ~is_code, axis=0), [(1, 0), (0, 0)]), reach)
    beyond = np.arange(len(readings), 0, -1)[:, None]  # cells past each gap
    few = beyond <= np.ceil(_MOST_WILD * (~np.isnan(readings)).sum(0))
    gaps = (few | (ordered[1:] == ordered[-1])) & (ordered[1:] > gap * ordered[:-1])
    furthest_real = np.minimum(
        np.where(gaps, ordered[:-1], np.inf).min(0, initial=np.inf), ordered[-1]
    )
    suspect = (distances > furthest_real) & ~is_code

    plausible = suspect & (distances < _SURGE_GAP * gap * furthest_real)
    changing = plausible[1:] & plausible[:-1] & (readings[1:] != readings[:-1])  # a code repeats
    suspect[1:] &= ~changing
    suspect[:-1] &= ~changing
    return np.asarray(suspect | (is_code & (distances > _CODE_GAP * furthest_real)))
