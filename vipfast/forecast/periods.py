"""Which periods a record has totals for, and the rows that complete them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, day_starts, describe_hours, wall_seconds
from vipfast.baked.model import BakedModel
from vipfast.data.feed.local_time import longer_clock
from vipfast.data.readings import Readings
from vipfast.errors import VipfastError, some, warn
from vipfast.statistics.unsurveyed import Unsurveyed, in_hours

Rows = NDArray[np.bool_]
_PANDAS_PERIODS = {"day": "D", "week": "W", "month": "M", "year": "Y"}
_MOST_DAYS = {"day": 1, "week": 7, "month": 31, "year": 366}
_NEARLY = 0.9  # of a period
_LONGEST_GAP = 14 * DAY  # between readings, that still counts as covered
_LEAST_READ = 0.5  # of a record, or it is a sample, and its gaps are no outages


@dataclass(frozen=True)
class Periods:
    """A record with blank rows at its ends, and the total that each of its days belongs to."""

    record: Readings
    added: int  # rows before the first that was given
    of_day: NDArray[np.intp]  # a position in `starts`, or -1
    starts: pd.DatetimeIndex
    is_counted: Rows  # for each row; not at times that nobody ever reads


def day_clock(model: BakedModel, data: Readings, seconds: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return when each row's step begins, since that says which day it belongs to."""
    readings = model.reading, data.options
    at_end = any(each.stamped_at_end and not each.coarsened for each in readings)
    return seconds - model.config.step_seconds * at_end


def whole_periods(
    model: BakedModel, data: Readings, is_read: Rows, period: str, per_day: bool
) -> Periods:
    """Complete the periods that the rows with sound readings nearly cover; leave out the others.

    The data's times are on the model's clock.
    """
    if period not in (*_PANDAS_PERIODS, "all"):
        raise VipfastError(f"totals are by {', '.join(_PANDAS_PERIODS)} or all; not by {period!r}")
    stamps = wall_seconds(data.times)
    unread = _never_read(model, stamps, is_read)
    if per_day and unread:
        raise VipfastError(
            f"neither the survey nor this data has readings {describe_hours(unread)}, so a whole "
            "day's mean is not known; without --per-day, totals are of the other hours"
        )
    if unread:
        warn(f"the totals leave out the hours {describe_hours(unread)}, which nobody read")
    if period != "all":
        return _nearly_covered(model, data, is_read, period, unread)
    if per_day:  # part of a day says little of a whole one
        days = _nearly_covered(model, data, is_read, "day", unread)
        return replace(days, of_day=days.of_day.clip(max=0), starts=days.starts[:1])
    seconds = day_clock(model, data, stamps)
    start = pd.to_datetime(seconds[:1], unit="s").rename("time")
    is_counted = is_read | ~(in_hours(stamps, unread) | Unsurveyed(model).on_days(stamps))
    return Periods(data, 0, np.zeros(len(day_starts(seconds)), np.intp), start, is_counted)


def _never_read(model: BakedModel, seconds: NDArray[np.int64], is_read: Rows) -> list[int]:
    """Return the hours of the day that the survey lacks, and that the data mostly lacks too."""
    read = np.bincount(seconds % DAY // 3600, is_read, 24)
    return [hour for hour in Unsurveyed(model).hours if read[hour] < _LEAST_READ * read.max()]


def _nearly_covered(
    model: BakedModel, data: Readings, is_read: Rows, period: str, unread: list[int]
) -> Periods:
    step, given = model.config.step_seconds, len(data.times)
    margin = (_MOST_DAYS[period] + 1) * DAY // step
    times = longer_clock(data, margin, model)
    stamps = wall_seconds(times)
    seconds = day_clock(model, data, stamps)
    starts = day_starts(seconds)
    dates = pd.to_datetime(seconds[starts] // DAY, unit="D")
    of_day, periods = pd.factorize(dates.to_period(_PANDAS_PERIODS[period]))
    of_row = of_day.repeat(np.diff(starts, append=len(seconds)))

    is_due, is_read = ~in_hours(stamps, unread), np.pad(is_read, margin)
    # A kind of day that the survey never saw cannot be estimated without its readings.
    can_fill = _in_short_gaps(is_read, _LONGEST_GAP // step) & ~Unsurveyed(model).on_days(stamps)
    can_fill &= np.sum(is_read & is_due) >= _LEAST_READ * np.sum((is_read | can_fill) & is_due)
    covered = np.bincount(of_row, (is_read | can_fill) & is_due)
    shares = covered / np.bincount(of_row, is_due).clip(min=1)
    is_whole, is_partial = shares >= _NEARLY, (shares > 0) & (shares < _NEARLY)
    names = [f"{periods[i].start_time:%Y-%m-%d}" for i in np.flatnonzero(is_partial)]
    if not is_whole.any():
        raise VipfastError(
            f"the data covers no whole {period}, but at most {shares.max():.0%} of one. Give more "
            "of it, or ask for a shorter period; --totals all adds up the data's own span"
        )
    if names:
        warn(f"left out the {period}s from {some(names)}, which the data covers only in part")

    wanted = np.flatnonzero(is_whole[of_row])
    first, stop = min(wanted[0], margin), max(wanted[-1] + 1, margin + given)
    added = margin - first, stop - margin - given
    if any(added):
        values = np.pad(data.values, [added, (0, 0)], constant_values=np.nan)
        data = replace(data, values=values, times=times[first:stop])
    positions = np.where(is_whole, np.cumsum(is_whole) - 1, -1)[of_row[first:stop]]
    starts_at = pd.DatetimeIndex(periods[is_whole].start_time, name="time")
    of_day = positions[day_starts(seconds[first:stop])]
    return Periods(data, int(added[0]), of_day, starts_at, (is_due | is_read)[first:stop])


def _in_short_gaps(is_read: Rows, longest: int) -> Rows:
    """Return which rows lie between two readings that are at most so many blank rows apart."""
    gap = np.cumsum(is_read)
    return np.asarray((gap > 0) & (gap < gap[-1]) & (np.bincount(gap, ~is_read)[gap] <= longest))
