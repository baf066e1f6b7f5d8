"""A network's own weekend, and the day of rest that its holidays are like."""

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, SUNDAY, Calendar
from vipfast.baked.model import Floats
from vipfast.data.moments import some_columns
from vipfast.health.expected import median

_SAMPLE, _LATEST_DAYS = 64, 112  # locations, and days
_WEEKENDS = [
    tuple(day % 7 for day in range(first, first + n)) for n in (1, 2) for first in range(7)
]
# To overrule the calendar, its day of rest must lie nearer to the working days than so much of the
# way to the days off, and those must lie so many times as far from them as they do from each other.
_WORKED, _STAND_OUT = 0.35, 1.5
_FULLY_WORKED = 0.15  # the same for its other day, if the day of rest stays
_ALIKE = 0.55  # of that distance, between one such day and another
_FEWEST_DATES, _CLEARLY = 3, 2.5  # in fewer weeks, or in daily data, so many times further still


def find_weekend(
    readings: Floats, seconds: NDArray[np.int64], calendar: Calendar
) -> tuple[int, ...]:
    """Return the days off, with the day of rest last.

    They are the `calendar`'s, unless one of those is plainly worked, or another plainly off.
    """
    days, weekdays = _days(readings, seconds, calendar)
    if len(np.unique(weekdays)) < 7:
        return calendar.weekend

    def apart(some: NDArray[np.bool_]) -> Floats:
        """Return each date's distance from the typical one of `some`, at the median location."""
        gaps = np.abs(days - median(days[some]))
        counts = (~np.isnan(gaps)).sum(1)
        return np.nan_to_num(median((np.nansum(gaps, 1) / np.where(counts, counts, np.nan)).T))

    def misfit(weekend: tuple[int, ...]) -> float:
        is_off = np.isin(weekdays, weekend)
        return float(np.where(is_off, apart(is_off), apart(~is_off)).sum())

    def ordered(weekend: tuple[int, ...]) -> tuple[int, ...]:
        oddity = apart(~np.isin(weekdays, weekend))
        return tuple(sorted(weekend, key=lambda d: (d == SUNDAY, median(oddity[weekdays == d]))))

    usual, best = ordered(calendar.weekend), ordered(min(_WEEKENDS, key=misfit))
    dropped, added = set(usual) - set(best), set(best) - set(usual)
    rests = weekdays == (min(added) if added and not dropped else best[-1])
    oddity, is_off = apart(~np.isin(weekdays, best)), np.isin(weekdays, best)
    working, off = np.sort(oddity[~is_off]), np.sort(oddity[rests])
    typical = median(working)
    reach = typical + (_WORKED if usual[-1] in dropped else _FULLY_WORKED) * (median(off) - typical)
    tested = dropped & {usual[-1]} or dropped
    are_worked = all(median(oddity[weekdays == day]) < reach for day in tested)
    # A spell of weather also sets some dates apart, but not every week's, nor in the same way.
    least = _STAND_OUT * (1 if len(off) >= _FEWEST_DATES and days.shape[1] > 1 else _CLEARLY)
    bar = max(np.quantile(working, 0.8), least * typical)
    stands_out = len(off) > 1 and off[len(off) // 8] > bar
    recurs = np.mean(apart(rests)[rests]) < _ALIKE * median(off)
    return best if are_worked and stands_out and recurs else usual


def _days(
    readings: Floats, seconds: NDArray[np.int64], calendar: Calendar
) -> tuple[Floats, NDArray[np.int64]]:
    """Return some (dates, hours, locations) of standardised means, and each date's weekday."""
    is_recent = seconds > seconds[-1] - _LATEST_DAYS * DAY
    kept = is_recent & ~np.isin(seconds // DAY, calendar.holidays)
    readings, seconds = readings[:, some_columns(readings.shape[1], _SAMPLE)][kept], seconds[kept]
    dates, date = np.unique(seconds // DAY, return_inverse=True)
    hours, hour = np.unique(seconds % DAY // 3600, return_inverse=True)
    sums, counts = np.zeros((2, len(dates), len(hours), readings.shape[1]), np.float32)
    spread = median(np.abs(readings - median(readings)))
    standard = readings / np.where(spread > 0, spread, np.nan)
    np.add.at(sums, (date, hour), np.nan_to_num(standard))
    np.add.at(counts, (date, hour), ~np.isnan(standard))
    is_read = counts.any((1, 2))
    return (sums / np.where(counts, counts, np.nan))[is_read], calendar.weekdays(dates[is_read])
