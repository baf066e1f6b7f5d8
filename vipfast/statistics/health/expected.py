"""What some sensors should read, to hold their readings against."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import Calendar
from vipfast.baked.model import BakedModel, Floats
from vipfast.statistics.moments import scales_from_zero
from vipfast.statistics.pulse import Panel
from vipfast.statistics.scale import Scale


@dataclass(frozen=True)
class Expected:
    calendar: Calendar
    at_slots: Callable[[NDArray[np.int64], Any], Floats]  # and at some of the sensors
    scale: Scale
    errors: Floats  # how far each usually is from it, when it reads its mean

    def usual(self, seconds: NDArray[np.int64], sensors: Any = np.s_[:]) -> Floats:
        """(*seconds.shape, sensors)."""
        return self.at_slots(self.calendar.slots(seconds), sensors)

    def noise(self, usual: Floats) -> Floats:
        return np.asarray(self.errors * np.sqrt(self.scale.weight(usual)))

    @staticmethod
    def of_week(week: Floats, calendar: Calendar, panel: Panel) -> "Expected":
        """`week` is (slots, sensors)."""
        errors = panel.usual_departure * panel.scale.unit(week.mean(0))
        return Expected(calendar, lambda slots, some: week[:, some][slots], panel.scale, errors)

    @staticmethod
    def of(model: BakedModel) -> "Expected":
        """Of its sensors. It must have its weights."""
        arrays, sensors = model.arrays, model.arrays["sensors"]
        level, spread = arrays["profile_level"][sensors], arrays["profile_spread"][sensors]
        weights = np.ascontiguousarray(arrays["profile_weights"][sensors].T * spread)

        def at_slots(slots: NDArray[np.int64], some: Any) -> Floats:
            return np.asarray(arrays["profile_basis"][slots] @ weights[:, some] + level[some])

        if (record := model.training.statistics) and "statistics_floor" in arrays:
            scale = Scale(record.by_ratio, arrays["statistics_floor"][sensors])
            errors = record.usual_departure * scale.unit(level)
        else:
            can_halve = model.bounds[0] >= 0 and scales_from_zero(level, spread)
            scale = Scale.suiting(level, spread, can_halve)
            errors = np.minimum(arrays["scale"][sensors], spread)
        return Expected(model.config.calendar, at_slots, scale, errors)
