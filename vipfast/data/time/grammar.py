"""How dates, times of day and zones are spelled. Finding, joining and parsing times all use this.

stamp = [weekday] date [clock] [zone], unless the user gives a format as for `strptime`.
"""

import re
from datetime import datetime, timedelta

import numpy as np

from vipfast.baked.calendar import DAY
from vipfast.errors import VipfastError

SPREADSHEET_EPOCH = -25_569  # 1899-12-30, in days
SERIAL_DAYS = (20_000, 80_000)  # numbers that are taken for days since then
MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_MONTH = rf"(?:{'|'.join(MONTHS)})[A-Z]*\.?"
_WEEKDAY = r"(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*\.?"
_DATES = (
    # Three numbers, of which the first or the last is the year.
    r"(?P<first>(?P<century>\d\d)?(?(century)\d\d|\d\d?))(?P<mark>[-/.\u5e74])(?P<second>\d\d?)"
    r"(?:(?P=mark)|\u6708)(?P<third>(?(century)\d\d?|(?:\d{4}|\d\d)))(?!\d)\u65e5?",
    rf"(?P<before>\d{{4}}|\d\d?)[-/. ]*(?P<month>{_MONTH})[-/, ]+(?P<after>\d{{4}}|\d\d?)(?!\d)",
    r"(?P<compact>\d{8})(?=[T ]\d\d)",
    rf"{_MONTH}[- ]+\d\d?\b(?=.*\d{{4}})",  # the year may follow the clock, so pandas parses these
)
_DATE = rf"(?:{_WEEKDAY},? )?(?:{'|'.join(_DATES)})"
_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:.H](?P<minute>\d\d)(?:[:.](?P<seconds>\d\d(?:[.,]\d+)?))?)?"
    r" ?(?:(?P<half>[AP])\.?M\.?)?"
)
_OFFSET = r"(?:UTC|GMT)[+-]\d\d?(?::?\d\d)?|[+-]\d\d(?::?\d\d)?"
_ZONE_NAME = r"Z|UTC|MES?Z|MSK|[A-Z]{2,3}T|[A-Z]+(?:/[A-Z_+-]+)+"

STAMP = re.compile(rf"{_DATE}(?:[T ,_]*{_CLOCK})?", re.IGNORECASE)
ZONED = re.compile(
    r"(?P<wall>.*?(?:\d:\d\d|\d[T ]\d{4}(?:\d\d)?|\dT\d\d)(?:[.,]\d+)?(?: ?[AP]M)?)"
    rf" ?(?P<offset>{_OFFSET})? ?[(\[]?(?P<name>{_ZONE_NAME})?[)\]]?",
    re.IGNORECASE,
)
ISO = re.compile(
    r"\d{4}-?\d\d-?\d\d(?:[T ]\d\d(?::?\d\d(?::?\d\d(?:\.\d+)?)?)?(?:Z|[+-]\d\d:\d\d)?)?"
)

_EXAMPLE = datetime.fromisoformat("2024-03-21 08:05+00:00")
_NUMBERED = re.compile(r"\d(?!\d* [a-z]{3})", re.IGNORECASE)  # "2 rows selected" is a note
_STARTS_WITH_DATE = re.compile(_DATE, re.IGNORECASE)
_ONE_CLOCK = re.compile(rf"(?:0 days )?{_CLOCK}", re.IGNORECASE)
_MIDNIGHT = re.compile(r"(?i)[ T](0?0:00(:00(\.0+)?)?(Z|\+00:?00)?|12:00(:00)? ?AM)$")


def looks_like_date(text: str) -> bool:
    """Return whether a text starts with a date, whatever follows."""
    return bool(_STARTS_WITH_DATE.match(text))


def looks_like_clock(text: str) -> bool:
    return ":" in text and clock_seconds(text) is not None


def is_weekday(text: str) -> bool:
    return bool(re.fullmatch(r"(?i)(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?", text))


def has_time_of_day(text: str) -> bool:
    """Return whether a stamp has a clock. Spreadsheets add midnight, so that is none."""
    return ":" in _MIDNIGHT.sub("", text)


def seconds_of_day(clock: re.Match[str]) -> float:
    """Return a clock's seconds, or NaN if there is no such time. 24:00 ends the day."""
    hour, minute = int(clock["hour"] or 0), int(clock["minute"] or 0)
    seconds = float((clock["seconds"] or "0").replace(",", "."))
    if clock["half"] and hour <= 12:
        hour = hour % 12 + 12 * (clock["half"] in "Pp")
    total = 3600 * hour + 60 * minute + seconds
    return total if total <= DAY and minute < 60 and seconds <= 60 else np.nan


def clock_seconds(text: str) -> float | None:
    """Return the seconds of a time such as 8 AM, or of the start of a period such as 8:00-9:00."""
    clocks = [_ONE_CLOCK.fullmatch(part.strip()) for part in re.split("[-\u2013]", text)]
    start, end = clocks[0], clocks[-1]
    if len(clocks) > 2 or not (start and end) or not (":" in end[0] or end["half"]):
        return None
    first, last = seconds_of_day(start), seconds_of_day(end)
    if end["half"] and not start["half"]:  # 11:00-12:00 PM starts before noon
        return (last - (last - first) % (DAY / 2)) % DAY
    return first


def could_be_time(cell: str) -> bool:
    """Return whether a cell is a date or a number, and not a blank or a note."""
    return bool(_NUMBERED.match(cell)) or looks_like_date(cell)


def joined(*cells: str) -> str:
    """Join a date and a time of day, or a year, month, day, hour and minute, into one stamp."""
    date, *rest = (cell.removesuffix(".0") for cell in cells)
    if len(date) in (2, 4) and date.isdecimal() and len(rest) >= 2:
        century = "" if len(date) == 4 else "20" if date < "69" else "19"
        date, rest = "-".join([century + date, *rest[:2]]), rest[2:]
    elif len(date) == 8 and date.isdecimal():
        date = f"{date[:4]}-{date[4:6]}-{date[6:]}"
    elif len(date) == 5 and date.isdecimal() and SERIAL_DAYS[0] <= int(date) <= SERIAL_DAYS[1]:
        date = str(np.datetime64(int(date) + SPREADSHEET_EPOCH, "D"))
    if not rest or not looks_like_date(date) or has_time_of_day(date):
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


def check_format(layout: str) -> None:
    named = set(re.findall("%(.)", layout))
    has_day = named & set("jcx") or (named & set("mbB") and "d" in named) or named & set("UWV")
    if not (named & set("YyGcx") and has_day):
        raise VipfastError(
            f"the time format {layout!r} needs a year, a month and a day, as in '%d.%m.%Y %H:%M'"
        )
    if "%Z" in layout[:-2]:
        raise VipfastError("%Z can only end a time format")
    if "I" in named and "p" not in named:
        raise VipfastError("%I in a time format needs %p, for AM or PM; %H counts 24 hours")
    try:
        datetime.strptime(_EXAMPLE.strftime(layout), layout)
    except (ValueError, re.error) as error:
        raise VipfastError(f"cannot use the time format {layout!r}: {error}") from None


def has_clock(layout: str) -> bool:
    return bool(re.search("%[HIcX]", layout))


def in_format(cell: str, layout: str) -> str | None:
    """Return the same time in ISO 8601, or None if `cell` has another layout."""
    zone = ""
    if layout.endswith("%Z") and (match := re.fullmatch(r"(.*?) ?([A-Za-z_/]+)", cell)):
        layout, cell, zone = layout[:-2].rstrip(), match[1], f" {match[2]}"
    next_day = re.sub(r"(?<=[ T])24(?=[:.h]?00\b)", "00", cell)
    for text, days in ((cell, 0), (next_day, 1)):
        try:
            return (datetime.strptime(text, layout) + timedelta(days)).isoformat(" ") + zone
        except (ValueError, OverflowError):
            continue
    return None


def rewritten(cells: list[str], layout: str) -> list[str]:
    """Return the times in ISO 8601. Blanks and notes stay as they are."""
    found = [in_format(cell, layout) for cell in cells]
    for text, cell in zip(found, cells, strict=True):
        if text is None and (could_be_time(cell) or not any(found)):
            raise VipfastError(f"the time {cell!r} does not match --time-format {layout!r}")
    return [text or cell for text, cell in zip(found, cells, strict=True)]
