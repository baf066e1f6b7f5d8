"""The holidays of a fit: those of a region, or dates that the user lists."""

import os
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, HOLIDAY_LIMITS
from vipfast.baked.model import BakedModel
from vipfast.data.readings import Readings
from vipfast.data.sites.dates import as_days, dates_in
from vipfast.errors import VipfastError, some, warn

_YEARS_BEFORE, _YEARS_AHEAD = 10, 25  # of the data; `estimate` may look back
_REGION = re.compile(r"([A-Za-z]{2,3})(?:[-_](.+))?")
_EPOCH = date(1970, 1, 1)


@dataclass(frozen=True)
class Holidays:
    days: tuple[int, ...] = ()  # as in `Calendar`
    region: str | None = None
    years: tuple[int, int] | None = None  # the first and the last that `days` cover


def resolve_holidays(given: Any, data: Readings) -> Holidays:
    if given is None:
        return Holidays()
    first, last = data.times[0].year, data.times[-1].year
    years = range(first - _YEARS_BEFORE, max(last, date.today().year) + _YEARS_AHEAD + 1)
    if isinstance(given, os.PathLike) or (isinstance(given, str) and os.path.isfile(given)):
        given = dates_in(given)
    elif isinstance(given, str) and not given[:1].isdecimal():
        return _of_region(given, years)
    elif hasattr(given, "expand"):  # the package's own calendar holds only the years asked of it
        given = given[date(years[0], 1, 1) : date(years[-1] + 1, 1, 1)]
    elif isinstance(given, str) or not isinstance(given, Iterable):
        given = str(given).split(",")
    if not (days := as_days(given, data.options.get("dayfirst"))):
        return Holidays()
    if not HOLIDAY_LIMITS[0] <= days[0] <= days[-1] < HOLIDAY_LIMITS[1]:
        raise VipfastError("a holiday lies outside the years 1900 to 2500")
    covered = _year_of(days[0]), _year_of(days[-1])
    if covered[0] > first or covered[1] < last:
        warn(
            f"the holidays are from {covered[0]} to {covered[1]}, and the data from {first} to "
            f"{last}; if it holds any others, list those too"
        )
    return Holidays(tuple(days), None, covered)


def _of_region(name: str, years: range) -> Holidays:
    import holidays

    match, known = _REGION.fullmatch(name.strip()), holidays.list_supported_countries()
    if not match or (country := match[1].upper()) not in known:
        raise VipfastError(
            f"--holidays takes a country such as IE, a region such as DE-NW, or a file of dates, "
            f"and {name!r} is none of them"
        )
    part = {each.upper(): each for each in known[country]}.get((match[2] or "").upper(), match[2])
    try:
        with warnings.catch_warnings():  # of the years that it does not know, which are cut below
            warnings.simplefilter("ignore")
            calendar = holidays.country_holidays(country, subdiv=part, years=years)
    except NotImplementedError:
        choices = f"; it has {some(known[country], 60)}" if known[country] else ""
        raise VipfastError(f"{country} has no region {part!r} for --holidays{choices}") from None
    days = sorted((day - _EPOCH).days for day in calendar)
    days = [day for day in days if HOLIDAY_LIMITS[0] <= day < HOLIDAY_LIMITS[1]]
    if not days:
        raise VipfastError(f"no holidays of {name} are known in these years; list the dates")
    return Holidays(tuple(days), name, (_year_of(days[0]), _year_of(days[-1])))


def as_given(model: BakedModel) -> str | list[date] | None:
    """For fitting again. A region's dates are then looked up anew, and so reach further."""
    dates = np.array(model.config.holidays, "datetime64[D]").tolist()
    return model.training.holiday_region or dates or None


def warn_beyond_holidays(model: BakedModel, seconds: NDArray[np.int64]) -> None:
    """`seconds` are wall-clock times in order."""
    if not (years := model.training.holiday_years):
        return
    if not years[0] <= _year_of(seconds[0] // DAY) <= _year_of(seconds[-1] // DAY) <= years[1]:
        region = model.training.holiday_region
        warn(
            f"the model knows the holidays of {years[0]} to {years[1]} only, and takes all others "
            f"for ordinary days; {'update it' if region else 'fit it with more dates'}"
        )


def _year_of(day: int) -> int:
    return 1970 + int(np.datetime64(int(day), "D").astype("datetime64[Y]").astype(int))
