"""Which columns hold no location's readings. Their values tell first, and their names second."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.data.tables.cells import plain_name
from vipfast.data.tables.time_columns import CALENDAR_NAMES

Numbers = NDArray[np.float32]
COUNTER_NAME = re.compile(r"|unnamed: \d+|index|id|no\.?|#|row|time ?step|step")
TOTAL_NAME = re.compile(r"(?i)(grand |sub ?)?(total|sum)s?\b")
_PLACE = r"(sensor|station|location|site|detector|counter|node|device|monitor|link|segment|road)"
ID_NAME = re.compile(rf"id|unique id|estaci[o\u00f3]n|{_PLACE}( ?(id|code|name|number|no))?")
QUANTITY = re.compile(r"(?i)pm[ _]?(1|10|2[.,_]?5)|no[2x]?|o3|so2|co2?|aqi|flow|speed|occupancy")
_NAMES = {
    "key": rf"{COUNTER_NAME.pattern}|(object|record|row|[ofg]|[gu]u) ?(id|no|number)|key|pk|seq",
    "calendar": r"year|quarter|month|(iso )?week|(week ?)?day( of (week|month|year))?|do[wy]|hour"
    r"|kw|minute|(is )?(weekend|holiday|(work|week)(ing )?day)|season",
    "detail": r"(.* )?(lat(itude)?|lon(g(itude)?)?|lng|easting|northing|elevation|altitude|id"
    r"|no\.?|nr\.?|number|code|capacity|zip|postcode|interval|duration)|[xy]",
}
_NAMED = re.compile("|".join(f"(?P<{role}>{names})" for role, names in _NAMES.items()))
_EXACT = 0.85  # of the rows; in the others a part may be missing
ENOUGH_ROWS = 24  # for values to tell by themselves
_SAMPLED_ROWS, _REGULAR_STEPS, _MOST_QUANTITIES, _MOST_PARTS = 64, 4, 3, 8


def role_by_name(name: str) -> str | None:
    match = _NAMED.fullmatch(plain := plain_name(name))
    return "calendar" if plain in CALENDAR_NAMES else match and match.lastgroup


def wide_roles(
    names: Sequence[str], values: Numbers, times: Callable[[], pd.DatetimeIndex | None]
) -> Iterator[tuple[int, str, str]]:
    """Yield each column that is no location, with its role and the reason."""
    with np.errstate(invalid="ignore"):
        steps = np.sort(np.abs(np.diff(values[:_SAMPLED_ROWS], axis=0)), axis=0)
    is_regular = (steps[1:] > steps[:-1]).sum(0) < _REGULAR_STEPS
    # One that is named as the others are, such as s5 beside s4, is a location whatever it reads.
    families = [re.sub(r"\d+|^[^xy]$", "0", name) for name in names]
    sizes, times = Counter(families), cache(times)
    can_tell = len(values) >= ENOUGH_ROWS and not is_regular.all()
    for column, name in enumerate(names):
        if sizes[families[column]] > 1 and not COUNTER_NAME.fullmatch(name.lower()):
            continue
        named, own = role_by_name(name), values[:, column]
        present = own[np.isfinite(own)].astype(float)
        if name and named in ("calendar", "detail") and not len(present):
            yield column, named, "it is empty, and named so"
        if not (len(present) > 1 and (named or (is_regular[column] and can_tell))):
            continue
        is_constant = (present == present[0]).all()
        # Parsing the times takes long, and a dead counter is regular too.
        is_tidy = len(np.unique(np.diff(present))) <= 3 * _REGULAR_STEPS or named == "calendar"
        may_be_part = 1900 < present[0] < 2200 if is_constant else is_tidy and present.mean() > 0.1
        if part := _calendar_part(own, times()) if may_be_part else None:
            yield column, "calendar", f"it is the {part} of each row's time"
        elif _counts_up(present, is_named=named == "key" and name.upper() != "NO"):  # a gas
            yield column, "key", "it counts the rows"
        elif named == "calendar" and not (present % 1).any() and is_regular[column]:
            yield column, "calendar", "it is named so, and goes by the calendar"
        elif is_constant and named and (named != "key" or not is_regular.all()):
            yield column, "detail", "it never changes, and is named like a detail of the site"
        elif is_constant and can_tell and _is_no_reading(present[0], values[:, ~is_regular]):
            yield column, "detail", "it never changes, and is unlike any reading"


def _counts_up(numbers: NDArray[np.float64], is_named: bool) -> bool:
    """Return whether numbers go by an even stride, or are named so and all differ."""
    strides, rounding = np.diff(numbers), 2 * np.spacing(np.float32(np.abs(numbers).max()))
    if len(numbers) < ENOUGH_ROWS:
        return bool((strides == 1).all())
    is_even = (np.abs(strides - np.median(strides)) <= rounding).mean() > 0.9
    is_even &= (strides >= 0).all() or (strides <= 0).all()
    goes_far = abs(numbers[-1] - numbers[0]) >= len(numbers) - 1
    are_distinct = is_named and len(np.unique(numbers)) == len(numbers)
    return bool(((is_even and goes_far) or are_distinct) and not (numbers % 1).any())


def _calendar_part(column: Numbers, times: pd.DatetimeIndex | None) -> str | None:
    if times is None:
        return None
    known, day = ~np.isnan(column) & times.notna(), times.day_of_week
    spellings = {
        **{name: [getattr(times, name)] for name in ("year", "quarter", "month", "day", "minute")},
        "day of the year": [times.day_of_year],
        "week": [times.isocalendar().week.astype(float)],
        "weekday": [day, day + 1, (day + 1) % 7, (day + 1) % 7 + 1, day >= 5, day < 5],
        "hour": [times.hour, times.hour + 1, 100 * times.hour + times.minute],
        "date": [np.float32(10_000 * times.year + 100 * times.month + times.day)],
    }
    for name, ways in spellings.items():
        if any((np.asarray(way) == column)[known].all() for way in ways) and known.any():
            return name
    return None


def _is_no_reading(value: float, others: Numbers) -> bool:
    """Return whether a constant is unlike a few other columns. Among many, such a one is stuck."""
    if others.shape[1] > _MOST_QUANTITIES:
        return False
    return bool(value > 2 * np.nanmax(others) or (value % 1 and not np.nansum(others % 1)))


def sums(ids: list[str], values: Numbers) -> dict[int, str]:
    """Return the locations that add up all the others, or some beside them, with the reason."""
    found = {c: "it is named so" for c, name in enumerate(ids) if TOTAL_NAME.fullmatch(name)}
    rows = np.nan_to_num(values[:: max(len(values) // _SAMPLED_ROWS * 2, 1)]).T.astype(float)
    running, every = np.vstack([0 * rows[:1], np.cumsum(rows, axis=0)]), np.arange(len(ids))
    # Each is some columns, and the span of columns that each may add up, itself among them.
    trials = [(every, 0 * every, 0 * every + len(ids))]
    for parts in range(2, min(_MOST_PARTS + 1, len(ids))):
        first, last = every[:-parts], every[parts:]
        trials += [(first, first, last + 1), (last, first, last + 1)]
    for columns, starts, stops in trials:
        own = rows[columns]
        fits = _adds_up(own, running[stops] - running[starts]).sum(1) > (own != 0).sum(1) / 2
        for column, start, stop in zip(columns[fits], starts[fits], stops[fits], strict=True):
            span = values[np.nan_to_num(values[:, column]) != 0, start:stop]
            exact = _adds_up(span[:, column - start], np.nansum(span, 1))
            is_copy = (np.nan_to_num(span) != 0).sum(1).mean() < 2.5
            if exact.sum() >= max(_EXACT * len(span), ENOUGH_ROWS / 2) and not is_copy:
                found[int(column)] = "it adds up other locations"
    return found


def _adds_up(own: Numbers, with_the_others: Numbers) -> NDArray[np.bool_]:
    return np.asarray(np.abs(with_the_others - 2 * own) < 1e-3 * np.abs(own))
