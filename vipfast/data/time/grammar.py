"""How dates, times of day and zones are spelled. Finding, joining and parsing times all use this.

stamp = [weekday] date [clock] [zone]
"""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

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
# These two are quick to test on a whole column, and spare most columns the patterns above.
MAY_BE_ZONED = r"\d(?::\d\d|[T ]\d\d).*(?:[A-Z)\]]|[+-]\d\d?(?::?\d\d)?)$"
ISO_START = r"\d{4}-\d\d-\d\d|\d{8}[T ]"

_STARTS_WITH_DATE = re.compile(_DATE, re.IGNORECASE)
_ONE_CLOCK = re.compile(rf"(?:0 days )?{_CLOCK}", re.IGNORECASE)
_MIDNIGHT = re.compile(r"(?i)[ T](0?0:00(:00(\.0+)?)?(Z|\+00:?00)?|12:00(:00)? ?AM)$")


def looks_like_date(text: str) -> bool:
    """Whatever follows the date."""
    return bool(_STARTS_WITH_DATE.match(text))


def looks_like_clock(text: str) -> bool:
    return ":" in text and clock_seconds(text) is not None


def is_weekday(text: str) -> bool:
    return bool(re.fullmatch(r"(?i)(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?", text))


def has_time_of_day(text: str) -> bool:
    """Midnight does not count, since spreadsheets add it to a date."""
    return ":" in _MIDNIGHT.sub("", text)


def seconds_of_day(clock: re.Match[str]) -> float:
    """NaN if there is no such time. 24:00 ends the day."""
    hour, minute = int(clock["hour"] or 0), int(clock["minute"] or 0)
    seconds = float((clock["seconds"] or "0").replace(",", "."))
    if clock["half"] and hour <= 12:
        hour = hour % 12 + 12 * (clock["half"] in "Pp")
    total = 3600 * hour + 60 * minute + seconds
    return total if total <= DAY and minute < 60 and seconds <= 60 else np.nan


def clock_seconds(text: str) -> float | None:
    """Of a time of day such as 8:00 or 8 AM, or of the start of a period such as 8:00-9:00."""
    clocks = [_ONE_CLOCK.fullmatch(part.strip()) for part in re.split("[-\u2013]", text)]
    start, end = clocks[0], clocks[-1]
    if len(clocks) > 2 or not (start and end) or not (":" in end[0] or end["half"]):
        return None
    first, last = seconds_of_day(start), seconds_of_day(end)
    if end["half"] and not start["half"]:  # 11:00-12:00 PM starts before noon
        return (last - (last - first) % (DAY / 2)) % DAY
    return first


def could_be_times(cells: pd.Index) -> NDArray[np.bool_]:
    """Dates and numbers, and not blanks or notes. Whether they can be read is found later."""
    numbered = np.array(cells.str.match(rf"(?i)({_WEEKDAY},? )?([a-z]{{3,9}}[-. ]+)?\d"))
    # Words before or after a number make a note, unless the whole is a date.
    worded = np.flatnonzero(cells.str.contains(r"(?i)^[a-z]|^\d+ [a-z]{3}") & numbered)
    numbered[worded] = [looks_like_date(cell) for cell in cells[worded]]
    return numbered


def joined(*cells: str) -> str:
    """One stamp from a date and a time of day, or from a year, month, day, hour and minute."""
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
