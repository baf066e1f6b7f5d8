"""A region's calendar, from the `holidays` package."""

import re
import statistics
import warnings
from collections import defaultdict
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

from vipfast.baked.calendar import HOLIDAY_LIMITS, WEEKEND
from vipfast.errors import VipfastError, some

_YEARS_BEFORE, _YEARS_AHEAD = 10, 25  # of the data; `estimate` may look back
_REGION = re.compile(r"([A-Za-z]{2,3})(?:[-_](.+))?")
_EPOCH = date(1970, 1, 1)
# Of the median part's holidays on working days. GB lacks 0.3 of them, IN 0.2, and DE 0.1.
_MOST_LACKING = 0.25
_COMPARED_YEARS = 7  # so that a date falls on each day of the week
_REGULAR_YEARS = 5  # a holiday that came in each of the last so many is expected to go on
_DECREED = 2  # kinds of day that a government only announces a year ahead, such as bridging days


@dataclass(frozen=True)
class Holidays:
    """`days`, `weekend` and `worked_days` are as in `Calendar`."""

    days: tuple[int, ...] = ()
    region: str | None = None
    years: tuple[int, int] | None = None  # the first and the last that `days` cover in full
    weekend: tuple[int, ...] = WEEKEND
    worked_days: tuple[int, ...] = ()


def of_region(name: str, first: int, last: int) -> Holidays:
    """Return the holidays of a region such as DE-NW, for data from one year to another."""
    found = of_calendar(_open(*_country_and_part(name)), first, last)
    if not found.years:
        raise VipfastError(f"no holidays of {name} are known in these years; list the dates")
    return replace(found, region=name)


def of_calendar(calendar: Any, first: int, last: int) -> Holidays:
    """Return the holidays of one of the package's calendars, which fills years as it is asked."""
    calendar, known = deepcopy(calendar), []
    years = range(first - _YEARS_BEFORE, max(last, date.today().year) + _YEARS_AHEAD + 1)
    for year in years:
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            calendar.get(date(min(max(year, date.min.year), date.max.year), 1, 1))
        known += [year] * (not any(doubt.category is UserWarning for doubt in doubts))
    latest = _last_full_year(calendar, years[-1])
    known = sorted({day.year for day in calendar if day.year <= latest}.intersection(known))
    if not known:
        return Holidays()
    worked = set(getattr(calendar, "weekend_workdays", ())).difference(calendar)
    weekend = _weekend(calendar, last)
    return Holidays(_days(calendar), None, (known[0], known[-1]), weekend, _days(worked))


def require_the_part(name: str, year: int) -> None:
    """Refuse a whole country if the days that all its parts share leave out many of each one's."""
    import holidays

    country, part = _country_and_part(name)
    if part or not (parts := holidays.list_supported_countries()[country]):
        return

    def days_off(part: str | None) -> set[date]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            calendar = _open(country, part, range(year + 1 - _COMPARED_YEARS, year + 1))
        return {day for day in calendar if day.weekday() not in calendar.weekend}

    shared = days_off(None)
    lacking = [len(own - shared) / max(len(own), 1) for own in map(days_off, parts)]
    if statistics.median(lacking) > _MOST_LACKING:
        raise VipfastError(
            f"the holidays of {country} differ much between its parts, so give --holidays one of "
            f"{', '.join(f'{country}-{part}' for part in parts)}"
        )


def _country_and_part(name: str) -> tuple[str, str | None]:
    import holidays

    match, known = _REGION.fullmatch(name.strip()), holidays.list_supported_countries()
    if not match or (country := match[1].upper()) not in known:
        raise VipfastError(
            f"--holidays takes a country such as IE, a region such as DE-NW, or a file of dates, "
            f"and {name!r} is none of them"
        )
    parts = {each.upper(): each for each in known[country]}
    return country, parts.get((match[2] or "").upper(), match[2])


def _open(country: str, part: str | None, years: Iterable[int] = ()) -> Any:
    import holidays

    try:
        return holidays.country_holidays(country, subdiv=part, years=years)
    except NotImplementedError:
        parts = holidays.list_supported_countries()[country]
        choices = f"; it has {some(parts, 60)}" if parts else ""
        raise VipfastError(f"{country} has no region {part!r} for --holidays{choices}") from None


def _last_full_year(calendar: Any, furthest: int) -> int:
    """Return the year after which regular holidays vanish, as when a lunar table runs out."""
    years_of, now = defaultdict(set), date.today().year
    for day in calendar:
        for name in calendar.get_list(day):
            years_of[re.split(r"\s*[(\uff08]", name)[0]].add(day.year)  # without "(observed)"
    lately = set(range(now - _REGULAR_YEARS, now))
    ends = [max(years) for years in years_of.values() if years >= lately]
    ends = [end for end in ends if end < furthest - _COMPARED_YEARS]
    return min((end for end in ends if end > now + 1 or len(ends) > _DECREED), default=furthest)


def _weekend(calendar: Any, year: int) -> tuple[int, ...]:
    """Return that year's weekend. Some countries have moved theirs; an old package cannot say."""
    if not hasattr(calendar, "is_weekend"):
        return tuple(sorted(calendar.weekend))
    week = (date(year, 7, day) for day in range(1, 8))
    return tuple(sorted(day.weekday() for day in week if calendar.is_weekend(day))) or WEEKEND


def _days(dates: Iterable[date]) -> tuple[int, ...]:
    days = sorted((day - _EPOCH).days for day in dates)
    return tuple(day for day in days if HOLIDAY_LIMITS[0] <= day < HOLIDAY_LIMITS[1])
