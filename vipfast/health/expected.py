"""What some columns should read, to hold their readings against."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, Calendar, day_of_rows, day_starts, slots_per_day
from vipfast.baked.model import BakedModel, Floats
from vipfast.baked.scale import Scale
from vipfast.data.moments import can_halve, column_blocks, level_and_spread, scales_from_zero

Seconds = NDArray[np.int64]
# Of a column's readings, the first that are passed over. So of two levels, the later is the usual
# one once it has held for eleven days in four weeks.
_OUTDATED = 0.25
OWN_RISE = 20.0  # times what the network implies, past which one column is in another unit
_LARGEST_RISES = 7.0, 20.0


@dataclass(frozen=True)
class Expected:
    calendar: Calendar
    at_slots: Callable[[NDArray[np.int64], Any], Floats]  # and at some of the columns
    scale: Scale
    errors: Floats  # how far each usually is from it, when it reads its mean
    is_own: bool = False  # it comes from the very readings that are held against it

    def usual(self, seconds: Seconds, columns: Any = np.s_[:]) -> Floats:
        """(*seconds.shape, columns)."""
        return self.at_slots(self.calendar.slots(seconds), columns)

    def week(self, columns: Any) -> Floats:
        return self.at_slots(np.arange(7 * slots_per_day(self.calendar.step_seconds)), columns)

    def noise(self, usual: Floats) -> Floats:
        return np.asarray(self.errors * np.sqrt(self.scale.weight(usual)))

    @cached_property
    def largest_rise(self) -> float:
        """How many times its usual the whole network can read. Smog goes further than traffic."""
        departure = np.median(self.errors / self.scale.floor) / 11  # the unit at a mean reading
        return float(np.clip(np.exp(4 * departure), *_LARGEST_RISES))

    def at(self, columns: NDArray[np.intp]) -> "Expected":
        def at_slots(slots: NDArray[np.int64], some: Any) -> Floats:
            return self.at_slots(slots, columns[some])

        return Expected(self.calendar, at_slots, self.scale.at(columns), self.errors[columns])

    @staticmethod
    def of(model: BakedModel, places: NDArray[np.integer]) -> "Expected":
        """By the profile of a model, which must have its weights."""
        arrays = model.arrays
        level, spread = arrays["profile_level"][places], arrays["profile_spread"][places]
        weights = np.ascontiguousarray(arrays["profile_weights"][places].T * spread)

        def at_slots(slots: NDArray[np.int64], some: Any) -> Floats:
            return np.asarray(arrays["profile_basis"][slots] @ weights[:, some] + level[some])

        if (record := model.training.statistics) and "statistics_floor" in arrays:
            scale = Scale(record.by_ratio, arrays["statistics_floor"][places])
            errors = record.usual_departure * scale.unit(level)
        else:
            by_ratio = model.bounds[0] >= 0 and scales_from_zero(level, spread)
            scale = Scale.suiting(level, spread, by_ratio)
            errors = np.minimum(arrays["scale"][places], spread)
        return Expected(model.config.calendar, at_slots, scale, errors)

    @staticmethod
    def of_own(readings: Floats, seconds: Seconds, calendar: Calendar) -> "Expected":
        """By each column's own medians, for working days, the day of rest and other days off."""
        step, starts, n = calendar.step_seconds, day_starts(seconds), readings.shape[1]
        per_day, day, slot = (
            slots_per_day(step),
            day_of_rows(starts, len(seconds)),
            seconds % DAY // step,
        )
        kinds = calendar.is_weekend * 1 + (np.arange(7) == calendar.rest_day)
        kind_of_day = kinds[calendar.weekdays(seconds[starts] // DAY)]
        medians, errors = np.empty((3, per_day, n), np.float32), np.empty(n, np.float32)
        for block in column_blocks(n):
            part = readings[:, block]
            by_day = np.full((len(starts), per_day, part.shape[1]), np.nan, np.float32)
            by_day[day, slot] = part
            # Two of four Sundays may be faulty. Then the sound ones are nearer to a working day.
            working = median(later_part(by_day[kind_of_day == 0]))
            middles = (middle_two(by_day[kind_of_day == kind]) for kind in (1, 2))
            own = np.stack([working, *(np.minimum(np.fmax(working, a), b) for a, b in middles)])
            for rougher in (median(own), median(part), 0):
                own = np.where(np.isnan(own), rougher, own)
            medians[..., block] = own
            missed = np.abs(part - own[kind_of_day[day], slot])
            errors[block] = 2 * np.nan_to_num(median(np.where(missed > 0, missed, np.nan)))
        table = medians.reshape(-1, n)

        def at_slots(slots: NDArray[np.int64], some: Any) -> Floats:
            return np.asarray(table[:, some][kinds[slots // per_day] * per_day + slots % per_day])

        level, spread = level_and_spread(table)
        level, spread = np.maximum(level, errors), np.maximum(spread, errors)  # for sparse counts
        scale = Scale.suiting(level, spread, can_halve(readings))
        return Expected(calendar, at_slots, scale, np.maximum(errors, 0.1 * scale.floor), True)


def later_part(values: Floats) -> Floats:
    """Return the values with NaN for the outdated ones, along the first axis."""
    so_far = np.cumsum(~np.isnan(values), axis=0, dtype=np.int32)
    return np.where(so_far > _OUTDATED * so_far[-1], values, np.nan)


def middle_two(values: Floats) -> tuple[Floats, Floats]:
    """Return the two middle values along the first axis, past any NaN. They may be the same."""
    values = values if len(values) else np.full((1, *values.shape[1:]), np.nan, np.float32)
    ordered, count = np.sort(values, axis=0), (~np.isnan(values)).sum(0, keepdims=True)
    low, high = (np.take_along_axis(ordered, k // 2, 0) for k in ((count - 1).clip(min=0), count))
    return low[0], high[0]


def median(values: Floats) -> Floats:
    """As `np.nanmedian` along the first axis, but quicker, and with no warning."""
    low, high = middle_two(values)
    return np.asarray(low / 2 + high / 2)
