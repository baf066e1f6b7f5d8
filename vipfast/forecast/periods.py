"""Which periods a record has totals for, and the rows that complete them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, day_starts, wall_seconds
from vipfast.baked.model import BakedModel
from vipfast.data.feed import local_times, longer_clock
from vipfast.data.readings import Readings, reading_record
from vipfast.errors import VipfastError, some, warn
from vipfast.statistics.unsurveyed import Unsurveyed

_PANDAS_PERIODS = {"day": "D", "week": "W", "month": "M", "year": "Y"}
_MOST_DAYS = {"day": 1, "week": 7, "month": 31, "year": 366}
_NEARLY = 0.9  # of a period
_LONGEST_GAP = 14 * DAY  # without any reading, that still counts as covered


@dataclass(frozen=True)
class Periods:
    """A record with blank rows at its ends, and the total that each of its days belongs to."""

    record: Readings
    added: int  # rows before the first that was given
    of_day: NDArray[np.intp]  # a position in `starts`, or -1
    starts: pd.DatetimeIndex


def day_clock(model: BakedModel, data: Readings, seconds: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return when each row's step begins, since that says which day it belongs to."""
    readings = model.reading, reading_record(data)
    at_end = any(each.stamped_at_end and not each.coarsened for each in readings)
    return seconds - model.config.step_seconds * at_end


def whole_periods(model: BakedModel, data: Readings, period: str, per_day: bool) -> Periods:
    """Complete the periods that the record nearly covers, and leave out the others."""
    if period not in (*_PANDAS_PERIODS, "all"):
        raise VipfastError(f"totals are by {', '.join(_PANDAS_PERIODS)} or all; not by {period!r}")
    if period != "all":
        return _nearly_covered(model, data, period)
    if per_day:  # part of a day says little of a whole one
        days = _nearly_covered(model, data, "day")
        return replace(days, of_day=days.of_day.clip(max=0), starts=days.starts[:1])
    seconds = day_clock(model, data, wall_seconds(local_times(data, model)))
    start = pd.to_datetime(seconds[:1], unit="s").rename("time")
    return Periods(data, 0, np.zeros(len(day_starts(seconds)), np.intp), start)


def _nearly_covered(model: BakedModel, data: Readings, period: str) -> Periods:
    step, given = model.config.step_seconds, len(data.times)
    margin = (_MOST_DAYS[period] + 1) * DAY // step
    times = longer_clock(local_times(data, model), margin, model, data)
    stamps = wall_seconds(times)
    seconds = day_clock(model, data, stamps)
    starts = day_starts(seconds)
    dates = pd.to_datetime(seconds[starts] // DAY, unit="D")
    of_day, periods = pd.factorize(dates.to_period(_PANDAS_PERIODS[period]))
    of_row = of_day.repeat(np.diff(starts, append=len(seconds)))

    # A record of the hours that were surveyed lacks nothing.
    is_due = ~Unsurveyed(model).in_hours(stamps)
    is_covered = np.pad(_covered_rows(data, _LONGEST_GAP // step), margin)
    shares = np.bincount(of_row, is_covered & is_due) / np.bincount(of_row, is_due).clip(min=1)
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
    return Periods(data, int(added[0]), positions[day_starts(seconds[first:stop])], starts_at)


def _covered_rows(data: Readings, longest_gap: int) -> NDArray[np.bool_]:
    """Return which rows lie outside the long stretches that have no reading at all."""
    is_blank = np.isnan(np.fmax.reduce(data.values, axis=1, initial=np.nan))
    stretch = np.cumsum(~is_blank)
    return np.asarray(~is_blank | (np.bincount(stretch, is_blank)[stretch] <= longest_gap))
