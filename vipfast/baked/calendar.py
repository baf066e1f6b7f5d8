"""Where a wall-clock time falls in the week."""

import re
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from functools import cached_property
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from vipfast.errors import VipfastError

if TYPE_CHECKING:
    import pandas as pd

DAY = 86_400
SHORTEST_STEP = 60
EPOCH_WEEKDAY = 3  # 1970-01-01 was a Thursday, and Monday is 0
SUNDAY = 6
WEEKEND, LONGEST_WEEKEND = (5, SUNDAY), 3
UTC_OFFSET = re.compile(r"(?:UTC)?([+-])(\d\d):?(\d\d)")
HOLIDAY_LIMITS = (-25_567, 193_944)  # the years 1900 to 2500, which keeps their table small


def slots_per_day(step_seconds: int) -> int:
    return -(-DAY // step_seconds)


def describe_step(seconds: int) -> str:
    for unit, length in (("D", DAY), ("h", 3600), ("min", 60)):
        if seconds % length == 0:
            return f"{seconds // length}{unit}"
    return f"{seconds}s"


def describe_hours(hours: list[int]) -> str:
    """Such as "from 19:00 to 07:00", for some but not all of a day's."""
    spans = []
    for start in (hour for hour in hours if (hour - 1) % 24 not in hours):
        stop = next(hour for hour in range(start, start + 24) if hour % 24 not in hours)
        spans.append(f"from {start:02}:00 to {stop % 24:02}:00")
    return " and ".join(spans)


def parse_zone(name: str) -> tzinfo:
    try:
        if match := UTC_OFFSET.fullmatch(name):
            offset = timedelta(hours=int(match[2]), minutes=int(match[3]))
            return timezone(offset if match[1] == "+" else -offset)
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        raise VipfastError(
            f"unknown time zone {name!r}; write it like Europe/Paris or +05:30"
        ) from None


def wall_seconds(times: "pd.DatetimeIndex") -> NDArray[np.int64]:
    """Local wall-clock time as seconds since 1970-01-01 00:00."""
    wall = times if times.tz is None else times.tz_localize(None)
    return np.asarray(wall.values.astype("datetime64[s]").view(np.int64))


def day_starts(seconds: NDArray[np.int64]) -> NDArray[np.intp]:
    """The first row of each calendar day. A clock that goes back at midnight starts none."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(seconds // DAY), prepend=-np.inf))


def day_of_rows(starts: NDArray[np.intp], rows: int) -> NDArray[np.intp]:
    """Each row's position among the `day_starts`."""
    return np.searchsorted(starts, np.arange(rows), "right") - 1


@dataclass(frozen=True)
class Calendar:
    """Which day of the week each date counts as. Dates are counted from 1970-01-01, and rise.

    A holiday counts as the day of rest, which is the last of the `weekend`. A weekend day that is
    worked, to make up for a holiday, counts as a day in the middle of the working week.
    """

    step_seconds: int
    holidays: tuple[int, ...] = ()
    weekend: tuple[int, ...] = WEEKEND
    worked_days: tuple[int, ...] = ()

    @property
    def rest_day(self) -> int:
        return self.weekend[-1]

    @property
    def first_day(self) -> int:
        """The date of the first entry of `day_shifts`."""
        return min(self.holidays[:1] + self.worked_days[:1], default=1) - 1

    @cached_property
    def day_shifts(self) -> NDArray[np.int32]:
        """What to add to each date's day of the week. Both ends are 0, as are all dates beyond."""
        last = max(self.holidays[-1:] + self.worked_days[-1:], default=-1)
        table = np.zeros(last + 2 - self.first_day, np.int32)
        midweek = next(day for day in (1, 2, 3, 0) if day not in self.weekend)
        for dates, weekday in ((self.worked_days, midweek), (self.holidays, self.rest_day)):
            days = np.array(dates, int)
            table[days - self.first_day] = weekday - (days + EPOCH_WEEKDAY) % 7
        return table

    @property
    def has_shifts(self) -> bool:
        return bool(self.holidays or self.worked_days)

    def weekdays(self, days: NDArray[np.int64]) -> NDArray[np.int64]:
        weekdays = (days + EPOCH_WEEKDAY) % 7
        if not self.has_shifts:
            return weekdays
        return weekdays + self.day_shifts.take(days - self.first_day, mode="clip")

    def are_off(self, days: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Return which dates are weekend days or holidays."""
        return self.is_weekend[self.weekdays(days)]

    @cached_property
    def is_weekend(self) -> NDArray[np.bool_]:
        """Return which days of the week are off."""
        return np.isin(np.arange(7), self.weekend)

    def on_the_rest_day(self, seconds: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return the same times of day, on the day of rest of their week."""
        return seconds + (self.rest_day - (seconds // DAY + EPOCH_WEEKDAY) % 7) * DAY

    def slots(self, seconds: NDArray[np.int64]) -> NDArray[np.int64]:
        """Steps since Monday 00:00, with each day starting a new slot."""
        step = self.step_seconds
        return self.weekdays(seconds // DAY) * slots_per_day(step) + seconds % DAY // step

    def hours_by_kind(self, slots: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return each slot's hour of the day, plus 24 on a day off."""
        weekday, step_of_day = np.divmod(slots, slots_per_day(self.step_seconds))
        return np.asarray(24 * self.is_weekend[weekday] + step_of_day * self.step_seconds // 3600)

    def window_slots(
        self, last: NDArray[np.int64], history: int, horizon: int
    ) -> NDArray[np.int64]:
        """(batch, history + horizon), for the windows whose last input row is at `last`."""
        return self.slots(last[:, None] + np.arange(1 - history, horizon + 1) * self.step_seconds)
