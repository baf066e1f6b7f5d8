"""The holidays of a fit: those of a region, or dates that the user lists."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, HOLIDAY_LIMITS
from vipfast.baked.model import BakedModel
from vipfast.data.dates import as_days, dates_in
from vipfast.data.feed.local_time import is_on_utc_clock
from vipfast.data.readings import Readings
from vipfast.errors import VipfastError, warn
from vipfast.statistics.public_holidays import Holidays, of_calendar, of_region, require_the_part


def resolve_holidays(given: Any, data: Readings, is_settled: bool = False) -> Holidays:
    """Look up or read the holidays. Those of an earlier fit are settled, and draw no question."""
    if isinstance(given, Holidays):  # a region's are looked up anew, and so reach further
        return resolve_holidays(given.region, data, True) if given.region else given
    if given is None or (isinstance(given, str) and given.lower() == "none"):
        return Holidays()
    first, last = data.times[0].year, data.times[-1].year
    if isinstance(given, os.PathLike) or (isinstance(given, str) and os.path.isfile(given)):
        found = _listed(dates_in(given), data)
    elif isinstance(given, str) and not given[:1].isdecimal():
        found = of_region(given, first, last)
        if not is_settled:
            require_the_part(given, last)
    elif hasattr(given, "expand"):
        found = of_calendar(given, first, last)
    else:
        is_list = isinstance(given, Iterable) and not isinstance(given, str)
        found = _listed(given if is_list else str(given).split(","), data)
    if not found.years or is_settled:
        return found
    if is_on_utc_clock(data.options, by_title=True):
        raise VipfastError(
            "holidays begin at local midnight, and the data's times are in UTC; name the "
            "locations' zone with --timezone, such as Australia/Sydney, or UTC if they live by it"
        )
    if found.years[0] > first or found.years[1] < last:
        known = f"from {found.years[0]} to {found.years[1]}, and the data is from {first} to {last}"
        if found.region:
            raise VipfastError(f"the holidays of {given} are known {known}; list the dates")
        warn(f"the holidays are {known}; if it holds any others, list those too")
    return found


def _listed(dates: Iterable[Any], data: Readings) -> Holidays:
    if not (days := as_days(dates, data.options.dayfirst)):
        return Holidays()
    if not HOLIDAY_LIMITS[0] <= days[0] <= days[-1] < HOLIDAY_LIMITS[1]:
        raise VipfastError("a holiday lies outside the years 1900 to 2500")
    return Holidays(tuple(days), None, (_year_of(days[0]), _year_of(days[-1])))


def holidays_of(model: BakedModel) -> Holidays:
    """Return a model's holidays, for fitting again."""
    calendar, training = model.config.calendar, model.training
    known = training.holiday_region, training.holiday_years
    return Holidays(calendar.holidays, *known, calendar.weekend, calendar.worked_days)


def warn_beyond_holidays(model: BakedModel, seconds: NDArray[np.int64]) -> None:
    """Warn if these wall-clock times, which are in order, leave the years that the model knows."""
    if not (years := model.training.holiday_years):
        return
    if not years[0] <= _year_of(seconds[0] // DAY) <= _year_of(seconds[-1] // DAY) <= years[1]:
        region = model.training.holiday_region
        advice = (
            "update it, with a newer `holidays` package" if region else "fit it with more dates"
        )
        warn(
            f"the model knows the holidays of {years[0]} to {years[1]} only, and takes others for "
            f"ordinary days; {advice}"
        )


def _year_of(day: int) -> int:
    return 1970 + int(np.datetime64(int(day), "D").astype("datetime64[Y]").astype(int))
