"""Timestamps in any usual spelling, as wall-clock times and UTC offsets."""

import re
import unicodedata
from datetime import datetime
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY
from vipfast.data.readings import repaired
from vipfast.data.time import grammar
from vipfast.data.time.zones import as_seconds, named_zone, suffix_offset, zone_name
from vipfast.errors import VipfastError

# "year last" leaves open whether the day or the month is first, as dates such as 01-Mar-24 do.
Order = Literal["dmy", "mdy", "ymd", "year last"]
Days = NDArray[np.float64]  # since 1970, and NaN for a date that does not exist
Written: TypeAlias = list[str] | pd.DatetimeIndex
_NUMBER = re.compile(r"\d+([.,]\d*)?(E\+?\d+)?", re.IGNORECASE)
_PERIOD = re.compile(r"(.*?(\d\d?):(\d\d)) ?- ?(\d\d?):(\d\d)")
_EPOCH, _EPOCH_SECONDS = datetime(1970, 1, 1), (1e8, 1e10)
_SAMPLED, _MOSTLY = 200, 0.9
_OVERRULE = "--time-format overrules this, such as --time-format '%y/%m/%d %H:%M'"


class Stamps(NamedTuple):
    """Parsed timestamps, with the zone and the order of their numbers if they showed one."""

    wall: NDArray[np.float64]  # seconds since 1970 on the local clock; NaN if unreadable
    offset: NDArray[np.float64]  # seconds ahead of UTC; NaN if not given
    zone: str | None = None
    order: Order | None = None


class UnclearDates(VipfastError):
    """Nothing shows in which order the numbers come."""


def parse_files(columns: list[Written], order: Order | None, zone: str | None) -> list[Stamps]:
    """Parse each file's times. One's dates may settle the order for the others, or several's."""
    found: list[Stamps | None] = []
    for values in columns:
        try:
            found.append(parse_stamps(values, order, zone, guess=False))
        except UnclearDates:
            found.append(None)
    if unclear := [x for xs, s in zip(columns, found, strict=True) if s is None for x in xs]:
        order = next((s.order for s in found if s and s.order not in (None, "year last")), None)
        order = order or parse_stamps(unclear, None, zone).order
    return [s or parse_stamps(v, order, zone) for s, v in zip(found, columns, strict=True)]


def parse_stamps(
    values: Written, order: Order | None, zone: str | None, guess: bool = True
) -> Stamps:
    """Parse distinct times. `zone` only says what an abbreviation such as CST means."""
    if isinstance(values, pd.DatetimeIndex):
        if values.tz is None:
            return Stamps(as_seconds(values), np.full(len(values), np.nan))
        wall = as_seconds(values.tz_localize(None))
        return Stamps(wall, np.round(wall - as_seconds(values)), zone_name(values.tz))
    sample = list(filter(None, values[:: len(values) // _SAMPLED + 1]))
    if 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in sample) > len(sample):
        as_numbers = pd.to_numeric([cell.replace(",", ".") for cell in values], errors="coerce")
        return _from_numbers(as_numbers.astype(float))
    cells = _period_starts(values, sample)
    wall, offset = np.array(list(map(_from_iso, cells))).reshape(-1, 2).T
    if not len(rest := np.flatnonzero(np.isnan(wall))):
        return Stamps(wall, offset, None, order)
    texts, suffixes = zip(*(_split_zone(cells[i]) for i in rest.tolist()), strict=True)
    offsets = {(ahead, name): suffix_offset(ahead, name, zone) for ahead, name in set(suffixes)}
    offset[rest] = [offsets[suffix] for suffix in suffixes]
    wall[rest], order = _from_other_spellings(texts, order, guess)
    return Stamps(wall, offset, named_zone({name for _, name in offsets}), order)


def _from_iso(cell: str) -> tuple[float, float]:
    """Return the wall-clock seconds and the offset. Python alone would take 08.30 for 08:00."""
    try:
        time = datetime.fromisoformat(cell if grammar.ISO.fullmatch(cell) else "")
    except ValueError:
        return np.nan, np.nan
    if (ahead := time.utcoffset()) is None:
        return (time - _EPOCH).total_seconds(), np.nan
    return time.timestamp() + ahead.total_seconds(), ahead.total_seconds()


def _split_zone(cell: str) -> tuple[str, tuple[str | None, str | None]]:
    cell = re.sub(r"([AP])\.M\.?", r"\1M", unicodedata.normalize("NFKC", cell).strip().upper())
    match = grammar.ZONED.fullmatch(cell)
    return (match["wall"], (match["offset"], match["name"])) if match else (cell, (None, None))


def _period_starts(cells: list[str], sample: list[str]) -> list[str]:
    """Take 08:00-09:00 for a period, and not an offset, if the second part moves with the first."""
    if not any("-" in cell[-7:] and _PERIOD.fullmatch(cell) for cell in sample):
        return cells
    periods = list(map(_PERIOD.fullmatch, cells))
    minutes = [[60 * int(p[i]) + int(p[i + 1]) for i in (2, 4)] for p in periods if p]
    if len({end for _, end in minutes}) > 1 and len({(b - a) % 1440 for a, b in minutes}) == 1:
        return [period[1] if period else cell for period, cell in zip(periods, cells, strict=True)]
    return cells


def _with_pandas(cells: list[str], layout: str) -> NDArray[np.float64]:
    try:
        times = pd.DatetimeIndex(pd.to_datetime(cells, format=layout, errors="coerce"))
    except (ValueError, OverflowError):
        return np.full(len(cells), np.nan)
    # An offset that is still there is in a spelling that we do not know.
    return as_seconds(times) if times.tz is None else np.full(len(cells), np.nan)


def _from_numbers(numbers: NDArray[np.float64]) -> Stamps:
    nothing, known = np.full(len(numbers), np.nan), ~np.isnan(numbers)
    middle = float(np.median(numbers[known]))
    by_digits = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
    layout = by_digits.get(len(f"{middle:.0f}"))
    if layout and f"{middle:.0f}".startswith(("19", "20")):
        wall = _with_pandas([f"{number:.0f}" for number in numbers], layout)
        if np.isnan(wall[known]).mean() < 0.01:
            return Stamps(wall, nothing)
    if layout and _has_short_years(numbers[known]):
        return Stamps(nothing, nothing)
    if grammar.SERIAL_DAYS[0] <= middle <= grammar.SERIAL_DAYS[1]:
        repaired("read the times as a spreadsheet's day numbers")
        return Stamps(np.round((numbers + grammar.SPREADSHEET_EPOCH) * DAY), nothing)
    for per_second in (1, 1e3, 1e6, 1e9):
        if _EPOCH_SECONDS[0] <= middle / per_second <= _EPOCH_SECONDS[1]:
            return Stamps(numbers / per_second, 0 * numbers, "UTC")
    return Stamps(nothing, nothing)


def _has_short_years(numbers: NDArray[np.float64]) -> bool:
    """Tell 2403010800 from a count of seconds, which would step by whole minutes."""
    text = [f"{number:.0f}" for number in numbers[:_SAMPLED]]
    layout = {10: "%y%m%d%H%M", 12: "%y%m%d%H%M%S"}.get(len(text[0]))
    if not layout or len(text) < 3 or not (np.diff(numbers[:_SAMPLED]) % 60).any():
        return False
    wall = _with_pandas(text, layout)
    return not (np.isnan(wall).any() or (np.diff(wall) % 300).any())


def _from_other_spellings(
    cells: tuple[str, ...], order: Order | None, guess: bool
) -> tuple[NDArray[np.float64], Order | None]:
    first, second, third, of_day, month_is_named = np.array([_numbers(c) for c in cells]).T
    day_first = _days_since_1970(third, second, first)
    by_order: dict[Order, Days] = {
        "dmy": day_first,
        "mdy": np.where(month_is_named, day_first, _days_since_1970(third, first, second)),
        "ymd": _days_since_1970(first, second, third),
    }
    days = by_order["ymd"].copy()
    if (unsettled := first < 100).any():
        among = {name: found[unsettled] for name, found in by_order.items()}
        order = _settle_order(among, order, cells[unsettled.argmax()], guess)
        days[unsettled] = among.get(order or "dmy", among["dmy"])
    wall, unread = days * DAY + of_day, np.flatnonzero(np.isnan(first)).tolist()
    dated = [i for i in unread if grammar.looks_like_date(cells[i])]
    if iso := [i for i in dated if grammar.ISO.fullmatch(cells[i])]:  # which had a suffix
        wall[iso] = [_from_iso(cells[i])[0] for i in iso]
    if worded := [i for i in dated if re.search("[A-Z]{3}.*[0-9]", cells[i])]:
        wall[worded] = _with_pandas([cells[i] for i in worded], "mixed")
    return wall, order


def _numbers(cell: str) -> tuple[float, ...]:
    """Return a date's three numbers, the seconds since midnight, and if the month is named."""
    match = grammar.STAMP.fullmatch(cell)
    if not match or not (match["first"] or match["month"] or match["compact"]):
        return (np.nan, np.nan, np.nan, np.nan, False)
    if month := match["month"]:
        parts = match["before"], str(grammar.MONTHS.index(month[:3]) + 1), match["after"]
    elif digits := match["compact"]:
        parts = digits[:4], digits[4:6], digits[6:]
    else:
        parts = match["first"], match["second"], match["third"]
    return (*map(float, parts), grammar.seconds_of_day(match), bool(month))


def _days_since_1970(year: Days, month: Days, day: Days) -> Days:
    year = np.where(year < 69, year + 2000, np.where(year < 100, year + 1900, year))
    y, m, d = (np.nan_to_num(part).astype(np.int64) for part in (year, month, day))
    months = ((y - 1970) * 12 + m - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (d - 1)
    real = (y >= 1000) & (m >= 1) & (m <= 12) & (dates.astype("datetime64[M]") == months)
    return np.where(real, dates.astype(np.int64), np.nan)


def _settle_order(
    by_order: dict[Order, Days], given: Order | None, example: str, guess: bool
) -> Order | None:
    """Return the order of a date's numbers, or None if all agree. A lone date such as 13/03/24
    ends in its year, but only as a `guess`, since other files may show more."""
    real = {order: int((~np.isnan(days)).sum()) for order, days in by_order.items()}
    if given == "dmy" or (given == "ymd" and real["ymd"]):
        return given
    rivals: list[Order] = ["mdy"] if given == "mdy" else ["dmy", "mdy"]
    spans = {
        order: np.nanmax(days) - np.nanmin(days)
        for order, days in by_order.items()
        if real[order] > _MOSTLY * len(days)
    }
    # Taken for years, the days of a month lie decades apart.
    shortest = min(spans.get(order, np.inf) for order in rivals)
    if spans.get("ymd", np.inf) < shortest and (shortest > 364 or given in (None, "ymd")):
        repaired(f"read dates such as {{}} as year, month and day; {_OVERRULE}", example)
        return "ymd"
    if given == "mdy":
        return given
    same = any(np.array_equal(by_order["ymd"], by_order[o], equal_nan=True) for o in rivals)
    tied = spans.get("ymd") == shortest and not same and given != "year last"
    if tied and not guess:
        raise UnclearDates(example)
    order = _day_or_month_first(by_order, real, example)
    if tied:
        repaired(f"took the last number of dates such as {{}} for the year; {_OVERRULE}", example)
    return order or ("year last" if real["ymd"] and not same else None)


def _day_or_month_first(
    by_order: dict[Order, Days], real: dict[Order, int], example: str
) -> Order | None:
    """Return the order that makes real dates, or else an unbroken run of days."""
    if real["dmy"] != real["mdy"]:
        return "dmy" if real["dmy"] > real["mdy"] else "mdy"
    if np.array_equal(by_order["dmy"], by_order["mdy"], equal_nan=True):
        return None
    if example.lstrip("0123456789").startswith("."):  # dots are not written month first
        return "dmy"
    distinct = {order: np.unique(days[~np.isnan(days)]) for order, days in by_order.items()}
    year_last = {
        order: days for order, days in distinct.items() if order != "ymd" and len(days) > 1
    }
    unbroken = [order for order, days in year_last.items() if np.ptp(days) < len(days)]
    if len(unbroken) != 1:
        raise UnclearDates(
            f"dates such as {example!r} could be day first or month first; say which with "
            "--dayfirst or --no-dayfirst"
            + (". If the year comes first, give --time-format instead" if real["ymd"] else "")
        )
    repaired(
        f"read dates such as {{}} as {'day' if unbroken[0] == 'dmy' else 'month'} first, since "
        "only then do the days follow one another; --dayfirst or --no-dayfirst overrules this",
        example,
    )
    return unbroken[0]
