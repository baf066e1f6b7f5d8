"""Cells that cannot be readings, such as an overflowed counter or an unlisted code like -9999.

Size alone does not tell them from real peaks. But the smaller peaks lead up to a real one, where a
wild cell lies beyond a wide gap from everything else that its location has read.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vipfast.data.readings import Readings
from vipfast.statistics.moments import column_blocks, some_columns

WILD_GAP = 10.0
_SURGE_GAP = 5.0  # times that gap, up to which readings that rise and fall are taken as real
_MOST_WILD = 0.05  # of a location's readings; more are part of how it behaves
_TYPICAL_QUANTILE, _TYPICAL_LOCATIONS = 0.9, 256
_NAMED = 3


@dataclass(frozen=True)
class WildCells:
    """Their places in a (rows, n) array of readings, in time order."""

    rows: NDArray[np.int64]
    columns: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.rows)

    def describe(self, data: Readings) -> str:
        cells = ", ".join(
            f"{data.values[row, column]:.10g} at {data.ids[column]!r} on {data.times[row]}"
            for row, column in zip(self.rows[:_NAMED], self.columns[:_NAMED], strict=True)
        )
        more = f" and {len(self) - _NAMED} more" if len(self) > _NAMED else ""
        count = "1 wild cell" if len(self) == 1 else f"{len(self)} wild cells"
        return f"{count}, far beyond all else that was read there: {cells}{more}"


def find_wild(values: NDArray[np.float32], gap: float = WILD_GAP) -> WildCells:
    """A cell is wild if it is `gap` times as far from its location's median as the next nearer
    one, and as a typical location's readings go. So is every cell that lies further still."""
    wild = np.zeros(values.shape, bool)
    if gap and (typical := _typical_reach(values)):
        for columns in column_blocks(values.shape[1]):
            wild[:, columns] = _wild_in(values[:, columns], typical, gap)
    return WildCells(*np.nonzero(wild))


def _distances(values: NDArray[np.float32]) -> NDArray[np.float64]:
    """From each location's median, and 0 where there is no reading."""
    present = np.isfinite(values)
    ordered = np.sort(np.where(present, values, np.inf), axis=0)
    median = np.take_along_axis(ordered, np.maximum(present.sum(0)[None] - 1, 0) // 2, 0)
    return np.abs(np.subtract(values, median, np.zeros(values.shape), where=present, dtype=float))


def _typical_reach(values: NDArray[np.float32]) -> float:
    """Among readings that differ from the median, or sparse counts would reach nowhere."""
    sample = _distances(values[:, some_columns(values.shape[1], _TYPICAL_LOCATIONS)])
    differing = [column[column > 0] for column in sample.T if column.any()]
    reaches = [np.quantile(column, _TYPICAL_QUANTILE, method="lower") for column in differing]
    return float(np.quantile(reaches, 0.5, method="lower")) if reaches else 0.0


def _wild_in(values: NDArray[np.float32], typical: float, gap: float) -> NDArray[np.bool_]:
    distances = _distances(values)
    if distances.max() <= gap * typical:
        return np.zeros(values.shape, bool)
    ordered = np.maximum(np.sort(distances, axis=0), typical)
    beyond = np.arange(len(values) - 1, 0, -1)[:, None]  # cells past each gap
    few = beyond <= np.ceil(_MOST_WILD * np.isfinite(values).sum(0))
    gaps = few & (ordered[1:] > gap * ordered[:-1])
    furthest_real = np.where(gaps, ordered[:-1], np.inf).min(0, initial=np.inf)
    suspect = distances > furthest_real

    plausible = suspect & (distances < _SURGE_GAP * gap * furthest_real)
    changing = plausible[1:] & plausible[:-1] & (values[1:] != values[:-1])  # a code would repeat
    suspect[1:] &= ~changing
    suspect[:-1] &= ~changing
    return suspect
