"""The scale in which departures multiply. It serves NumPy arrays and PyTorch tensors alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vipfast.baked.model import Floats

_FLOOR_SHARE = 0.1  # of a location's mean, so that a quiet hour's 3 for 1 is not a tripling
_QUIETEST = 0.01  # of the typical location's mean
_SIGNED_UNIT = 2.0  # typical spreads, which count as much as a doubling does
_MOST_WEIGHT = 1.5
_FURTHEST = 15.0  # units at a mean reading or above, so that a wild reading is only a large one


@dataclass(frozen=True)
class Scale:
    """How far a reading is from a usual one. `floor` has an entry for each column.

        change = (reading - usual) / unit(usual)

    Counts and concentrations go `by_ratio`. Their unit is usual + floor, and a departure is
    4 ((1 + change)^¼ - 1): nearly a logarithm, but finite for a reading of 0. Signed readings have
    the floor as their unit, and their departure is the change itself.
    """

    by_ratio: bool
    floor: Any

    @staticmethod
    def suiting(level: Floats, spread: Floats, by_ratio: bool) -> "Scale":
        if not by_ratio:
            return Scale(False, np.full_like(level, _SIGNED_UNIT * np.median(spread)))
        quietest = _QUIETEST * max(np.median(level), np.median(spread))
        return Scale(True, _FLOOR_SHARE * np.maximum(level, quietest))

    def at(self, columns: Any) -> "Scale":
        return Scale(self.by_ratio, self.floor[columns])

    def unit(self, usual: Any) -> Any:
        return usual.clip(min=0) + self.floor if self.by_ratio else 0 * usual + self.floor

    def weight(self, usual: Any) -> Any:
        """How much a departure says: 1 at a location's mean, and less in its quiet hours."""
        if not self.by_ratio:
            return 0 * usual + 1
        return (self.unit(usual) * (_FLOOR_SHARE / self.floor)).clip(max=_MOST_WEIGHT)

    def change(self, readings: Any, usual: Any) -> Any:
        usual = usual.clip(min=0) if self.by_ratio else usual
        furthest = _FURTHEST / self.weight(usual).clip(max=1)
        return ((readings - usual) / self.unit(usual)).clip(-furthest, furthest)

    def root(self, change: Any) -> Any:
        """From a change to a departure."""
        return 4 * (((1 + change).clip(min=0) ** 0.5) ** 0.5 - 1) if self.by_ratio else change

    def departure(self, readings: Any, usual: Any) -> Any:
        return self.root(self.change(readings, usual))

    def reading(self, departure: Any, usual: Any) -> Any:
        """The inverse of `departure`."""
        if not self.by_ratio:
            return usual + self.floor * departure
        return (self.unit(usual) * _factor(departure) - self.floor).clip(min=0)

    def usual(self, departure: Any, readings: Any) -> Any:
        """What the readings would have been without a departure."""
        return readings / _factor(departure) if self.by_ratio else readings - self.floor * departure

    def moved(self, readings: Any, change: Any) -> Any:
        moved = readings + change * self.unit(readings)
        return moved.clip(min=0) if self.by_ratio else moved


def _factor(departure: Any) -> Any:
    return ((1 + departure / 4).clip(min=0) ** 2) ** 2
