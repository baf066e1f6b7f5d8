"""Which columns hold the time, and joining them when there are several."""

import re
from collections.abc import Iterable, Sequence
from itertools import islice

from vipfast.data.tables.cells import first_named, mostly, plain_name
from vipfast.data.tables.sheet import SAMPLE_ROWS, Labels, Sheet, combined
from vipfast.data.time.grammar import (
    has_clock,
    has_time_of_day,
    in_format,
    joined,
    looks_like_clock,
    looks_like_date,
    rewritten,
)

_TIME_NAME = re.compile(
    r"(date ?(/|&|and)? ?time|time ?stamp|date|time|day|ds|ts|epoch|datum|zeit|fecha"
    r"|\u65e5\u671f|\u65f6\u95f4)"
    r"( \(?(utc|local|m?s)\)?)?"
)
_UTC = re.compile(r"\b(utc|gmt)\b")
_HOUR_NAMES = (
    *("hour", "hour of day", "hr", "time"),
    *("heure", "hora", "stunde", "uhrzeit", "\u5c0f\u65f6"),
)
_MINUTE_NAMES = ("minute", "min")
_DATE_PART_NAMES = (
    ("year", "yyyy", "yr", "ano", "a\u00f1o", "anno", "ann\u00e9e", "annee", "jahr", "jaar"),
    ("month", "m", "mm", "mes", "m\u00eas", "mese", "mois", "monat", "maand"),
    ("day", "d", "dd", "dia", "d\u00eda", "giorno", "jour", "tag", "dag"),
)
CALENDAR_NAMES = {name for names in (_HOUR_NAMES, *_DATE_PART_NAMES) for name in names if name[2:]}
_SEARCHED_COLUMNS, _SEARCHED_ROWS = 40, 8  # for a given format


def is_time_name(plain: str) -> bool:
    return bool(_TIME_NAME.fullmatch(plain))


def find_time_columns(
    sheet: Sheet, given: str | None, layout: str | None, textual: list[int]
) -> list[int]:
    """Return one column, or a date and a time of day, or a year, month, day, hour and minute."""
    if given is not None:
        columns = sheet.required(given, "--time")
        if not layout and (parts := _date_parts([sheet.names[c] for c in columns[:3]])):
            return [*(columns[part] for part in parts), *columns[3:]]
        whole = len(columns) > 1 or (layout and has_clock(layout))
        return columns if whole else _with_time_of_day(sheet, columns[0], textual)
    for column in range(min(len(sheet.names), _SEARCHED_COLUMNS) if layout else 0):
        if layout and _follows(layout, sheet.sample(column)[:_SEARCHED_ROWS]):
            return [column] if has_clock(layout) else _with_time_of_day(sheet, column, textual)
    dates = [column for column in textual if mostly(looks_like_date, sheet.sample(column))]
    if dates:
        found = _with_time_of_day(sheet, max(dates, key=lambda c: _promise(sheet, c)), textual)
        stamp = first_named(sheet.names, ("timestamp", "time stamp", "epoch"))
        only_a_day = len(found) == 1 and not any(map(has_time_of_day, sheet.sample(found[0])))
        return [stamp] if only_a_day and stamp is not None and stamp not in textual else found
    if parts := _date_parts(sheet.names):
        rest = ["" if column in parts else name for column, name in enumerate(sheet.names)]
        clock = [first_named(rest, (*_HOUR_NAMES, "hh")), first_named(rest, (*_MINUTE_NAMES, "mm"))]
        return [*parts, *(column for column in clock if column is not None)]
    named = [column for column, name in enumerate(sheet.names) if is_time_name(plain_name(name))]
    return _with_time_of_day(sheet, named[0], textual) if named else []


def _date_parts(names: Sequence[str]) -> list[int]:
    """Return where the year, the month and the day are, if all three are."""
    found = [first_named(names, spellings) for spellings in _DATE_PART_NAMES]
    return [] if None in found else [column for column in found if column is not None]


def _promise(sheet: Sheet, column: int) -> tuple[bool, bool, bool, int]:
    """Rank a column of dates. A file may also list UTC, or the day that a sensor was installed."""
    name, cells = plain_name(sheet.names[column]), sheet.sample(column)
    plainly_time = not name or is_time_name(name) or bool(_UTC.search(name))
    varies = len(set(cells)) > 1 and any(map(has_time_of_day, cells))
    return "local" in name, varies, plainly_time, len(set(cells))


def is_utc_name(name: str) -> bool:
    return bool(_UTC.search(plain_name(name)))


def _with_time_of_day(sheet: Sheet, date: int, textual: list[int]) -> list[int]:
    if any(map(has_time_of_day, sheet.sample(date))):
        return [date]
    clocks = [c for c in textual if c != date and mostly(looks_like_clock, sheet.sample(c))]
    if clocks:
        return [date, min(clocks, key=lambda column: (column < date, abs(column - date)))]
    hour, minute = (first_named(sheet.names, names) for names in (_HOUR_NAMES, _MINUTE_NAMES))
    if hour is None or hour == date:
        return [date]
    return [date, hour] if minute is None else [date, hour, minute]


def join_time_columns(parts: list[Labels], layout: str | None) -> Labels:
    """Return one text for each distinct combination, such as "01/02/2024 7:00". A given `layout`
    is that of the first column, or of the first few with spaces between."""
    for count in range(1, len(parts) + 1) if layout and isinstance(parts[0].values, list) else ():
        whole = combined(parts[:count], _spaced)
        if layout and (count == len(parts) or _follows(layout, whole.texts)):
            parts = [Labels.of(whole.codes, rewritten(whole.texts, layout)), *parts[count:]]
            break
    return parts[0] if len(parts) == 1 else combined(parts, joined)


def uses_format(sheet: Sheet, given: str | None) -> bool:
    """Return whether the times follow `time_format`, be they in columns or in the header."""
    layout, every = str(sheet.options.time_format), list(range(len(sheet.names)))
    columns = find_time_columns(sheet, given, layout, every[:_SEARCHED_COLUMNS])
    parts = sheet.load(columns).labels
    joins = (combined(parts[:count], _spaced).texts for count in range(1, len(parts) + 1))
    return _follows(layout, sheet.names[-_SEARCHED_ROWS:]) or any(
        _follows(layout, x) for x in joins
    )


def _spaced(*cells: str) -> str:
    return " ".join(cells).strip()


def _follows(layout: str, cells: Iterable[str]) -> bool:
    return any(in_format(cell, layout) for cell in islice(cells, SAMPLE_ROWS))
