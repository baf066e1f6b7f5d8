"""Which columns hold the time, and joining them when there are several."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from vipfast.data.options import ReadOptions
from vipfast.data.tables.cells import (
    first_named,
    looks_like_clock,
    looks_like_date,
    plain_name,
)
from vipfast.data.tables.sheet import Labels, Sheet, column_named, required_column
from vipfast.errors import VipfastError

_TIME_NAME = re.compile(
    r"(date ?(/|&|and)? ?time|time ?stamp|date|time|day|ds|ts|epoch|datum|zeit|fecha"
    r"|\u65e5\u671f|\u65f6\u95f4)"
    r"( \(?(utc|local|m?s)\)?)?"
)
_MIDNIGHT = re.compile(r"(?i)[ T](0?0:00(:00(\.0+)?)?(Z|\+00:?00)?|12:00(:00)? ?AM)$")
_UTC = re.compile(r"\b(utc|gmt)\b")
_HOUR_NAMES = (
    "hour",
    "hour of day",
    "hr",
    "time",
    "heure",
    "hora",
    "stunde",
    "uhrzeit",
    "\u5c0f\u65f6",
)
_MINUTE_NAMES = ("minute", "min")


def is_time_name(plain: str) -> bool:
    return bool(_TIME_NAME.fullmatch(plain))


def mostly(test: Callable[[str], bool], cells: list[str]) -> bool:
    present = [cell for cell in cells if cell]
    return bool(present) and 2 * sum(map(test, present)) > len(present)


def find_time_columns(sheet: Sheet, options: ReadOptions, textual: list[int]) -> list[int]:
    """One column, or a date and a time of day, or a year, month, day, hour and minute."""
    if options.time is not None:
        whole = column_named(sheet, options.time) is not None
        names = [options.time] if whole else options.time.split(",")
        columns = [required_column(sheet, name, "--time") for name in names]
        return columns if len(columns) > 1 else _with_time_of_day(sheet, columns[0], textual)
    dates = [column for column in textual if mostly(looks_like_date, sheet.sample(column))]
    if dates:
        found = _with_time_of_day(sheet, max(dates, key=lambda c: _promise(sheet, c)), textual)
        stamp = first_named(sheet.names, ("timestamp", "time stamp", "epoch"))
        only_a_day = len(found) == 1 and not any(map(_has_time_of_day, sheet.sample(found[0])))
        return [stamp] if only_a_day and stamp is not None and stamp not in textual else found
    parts = [first_named(sheet.names, [name]) for name in ("year", "month", "day")]
    if None not in parts:
        parts += [first_named(sheet.names, names) for names in (_HOUR_NAMES, _MINUTE_NAMES)]
        return [column for column in parts if column is not None]
    named = [column for column, name in enumerate(sheet.names) if is_time_name(plain_name(name))]
    return _with_time_of_day(sheet, named[0], textual) if named else []


def _promise(sheet: Sheet, column: int) -> tuple[bool, bool, bool, int]:
    """Beside its timestamps, a file may list UTC, or the day that a sensor was installed."""
    name, cells = plain_name(sheet.names[column]), sheet.sample(column)
    plainly_time = not name or is_time_name(name) or bool(_UTC.search(name))
    varies = len(set(cells)) > 1 and any(map(_has_time_of_day, cells))
    return "local" in name, varies, plainly_time, len(set(cells))


def is_utc_name(name: str) -> bool:
    return bool(_UTC.search(plain_name(name)))


def _has_time_of_day(cell: str) -> bool:
    return ":" in _MIDNIGHT.sub("", cell)


def _with_time_of_day(sheet: Sheet, date: int, textual: list[int]) -> list[int]:
    if any(map(_has_time_of_day, sheet.sample(date))):
        return [date]
    clocks = [c for c in textual if c != date and mostly(looks_like_clock, sheet.sample(c))]
    if clocks:
        return [date, min(clocks, key=lambda column: (column < date, abs(column - date)))]
    hour, minute = (first_named(sheet.names, names) for names in (_HOUR_NAMES, _MINUTE_NAMES))
    if hour is None or hour == date:
        return [date]
    return [date, hour] if minute is None else [date, hour, minute]


def join_time_columns(parts: list[Labels]) -> Labels:
    """One text for each distinct combination, such as "01/02/2024 7:00"."""
    if len(parts) == 1:
        return parts[0]
    codes, combinations = pd.factorize(pd.MultiIndex.from_arrays([part.codes for part in parts]))
    texts = [
        part.values.astype("str").fillna("")[combinations.get_level_values(i)]
        for i, part in enumerate(parts)
    ]
    return Labels(
        codes.astype(np.int32),
        pd.Index([_joined(*cells) for cells in zip(*texts, strict=True)], dtype="str"),
    )


def _joined(*cells: str) -> str:
    date, *rest = (cell.removesuffix(".0") for cell in cells)
    if len(date) == 4 and date.isdecimal() and len(rest) >= 2:
        date, rest = "-".join([date, *rest[:2]]), rest[2:]
    elif len(date) == 8 and date.isdecimal():
        date = f"{date[:4]}-{date[4:6]}-{date[6:]}"
    if not rest or not looks_like_date(date) or _has_time_of_day(date):
        return date
    if len(rest) > 2:
        raise VipfastError("--time takes a date and a time, or a year, month, day, hour and minute")
    clock = rest[0].removeprefix("0 days ")
    if clock.isdecimal():
        hour, minute = (
            divmod(int(clock), 100) if len(clock) > 2 else (clock, rest[1] if rest[1:] else 0)
        )
        clock = f"{hour}:{str(minute).zfill(2)}"
    return f"{_MIDNIGHT.sub('', date)} {clock or '?'}"
