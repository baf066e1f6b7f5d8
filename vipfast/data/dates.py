"""Holidays that a user lists, in Python or in a file."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from vipfast.baked.calendar import DAY
from vipfast.baked.reading import ReadingRecord
from vipfast.data.formats import small_table
from vipfast.data.limits import Allowance, within
from vipfast.data.tables.cells import plain_name
from vipfast.data.time import parse_stamps
from vipfast.data.time.grammar import is_weekday, looks_like_date
from vipfast.errors import VipfastError, some
from vipfast.files import PathLike

_MOST_DATES, _MOST_BYTES = 20_000, 1 << 20
_SHORTEST_CALENDAR = 60  # days
_TRUTHS = dict.fromkeys(("1", "true", "t", "yes", "y", "x", "ja", "oui", "si", "s\u00ed"), True)
_TRUTHS |= dict.fromkeys(("0", "false", "f", "no", "n", "", "nein", "non"), False)
_STATES = {"open", "closed", "on", "off", "work", "working", "workday"}
# Names of columns.
_SAYS_OFF = re.compile(r"(is ?)?(a |public |bank )?(holiday|(day ?)?off( ?day)?|feiertag|closed)")
_SAYS_WORKED = re.compile(r"(is ?)?(a )?(work(ing)?|business) ?day|arbeitstag")
_DESCRIBES = re.compile(
    r"(.* )?((local)?name|title|description|holiday|event|occasion|summary|note|comment|remark)s?"
    r"( \w\w)?|(week ?)?day( of( the)? week)?|dow|month|year|id|no|nr|#|feiertag|nom|nombre"
)
_SELECTS = re.compile(
    r".*(region|state|province|canton|county|counties|country|division|land|city|local?e|location"
    r"|site|applies|type|kind|categor|scope|days|duration|length).*"
)


def dates_in(path: PathLike) -> list[str]:
    """Return the dates in one row of a file, or in a column. Only the first row may be a header."""
    with within(Allowance(file_bytes=_MOST_BYTES, purpose="holidays")):
        rows = [row for row in small_table(path, trim=False)[0] if any(row)]
    _check_count(sum(map(len, rows)) if len(rows) == 1 else len(rows) - 1)
    dated = [[cell for cell in row if _is_date(cell)] for row in rows]
    if len(rows) <= 1:
        return [cell for cells in dated for cell in cells]
    if any(len(set(cells)) > 1 for cells in dated):
        raise VipfastError(f"{path} has several dates in a row; give each day a row of its own")
    header = [] if dated[0] else rows[0]
    rows, dated = rows[bool(header) :], dated[bool(header) :]
    dates = [cells[0] if cells else " ".join(row) for cells, row in zip(dated, rows, strict=True)]
    if not all(dated):
        return dates  # `as_days` names the one that is none
    is_off = _marked_off(header, rows, path)
    return [date for date, keep in zip(dates, is_off, strict=True) if keep]


def _marked_off(header: list[str], rows: list[list[str]], path: PathLike) -> list[bool]:
    """Return which rows are holidays. A column that could say otherwise is used, or is refused."""
    is_off, has_names = np.ones(len(rows), bool), False
    columns = list(zip_longest(*rows, fillvalue=""))
    for title, cells in zip_longest(header[: len(columns)], columns, fillvalue=""):
        name, counts = plain_name(title), Counter(cell.casefold() for cell in cells)
        is_flag = counts.keys() <= _TRUTHS.keys() and any(counts)
        if is_flag and (_SAYS_OFF.fullmatch(name) or _SAYS_WORKED.fullmatch(name)):
            marks = np.array([_TRUTHS[cell.casefold()] for cell in cells])
            is_off &= marks == bool(_SAYS_OFF.fullmatch(name))
        elif any(map(_is_date, cells)) or all(map(is_weekday, counts)):
            continue
        elif "window" in name:  # as in Prophet's tables, so many days more on either side
            if counts.keys() - {"0", ""}:
                raise _may_bear(path, title, cells)
        elif _DESCRIBES.fullmatch(name) and not is_flag and not _SELECTS.fullmatch(name):
            if name.endswith("holiday") and 2 * counts[""] > len(cells):  # a whole calendar
                is_off &= np.array(cells, bool)
        elif len(counts) == 1 and (counts.keys() & {"1", ""} or not cells[0].isdecimal()):
            continue
        elif has_names or is_flag or _SELECTS.fullmatch(name) or not _could_be_names(counts):
            raise _may_bear(path, title, cells)
        else:
            has_names = True
    return is_off.tolist()


def _may_bear(path: PathLike, title: str, cells: Iterable[str]) -> VipfastError:
    return VipfastError(
        f"{path} has a column {f'{title!r} ' * bool(title)}with {some(sorted(set(cells)), 3)}, "
        "which may bear on what days are off; keep only the rows of your own holidays, one for "
        "each day, and remove that column"
    )


def _could_be_names(counts: Counter[str]) -> bool:
    """Return whether the cells are many and different, where regions or kinds of day are few."""
    is_text = not any(cell.isdecimal() or cell in _STATES for cell in counts)
    return is_text and max(counts.values()) <= max(counts.total() / 3, 1)


def _is_date(cell: str) -> bool:
    return looks_like_date(cell) or (cell.isdecimal() and len(cell) > 4)


def _check_count(count: int) -> None:
    if count > _MOST_DATES:
        raise VipfastError(f"over {_MOST_DATES:,} holidays are listed, which is the limit")


def as_days(dates: Iterable[Any], dayfirst: bool | None) -> list[int]:
    """Return the dates in order, counted from 1970-01-01."""
    if isinstance(dates, pd.DataFrame):
        raise VipfastError("holidays takes a list of dates; give the table's column of them")
    written = [str(date).strip() for date in islice(dates, _MOST_DATES + 1)]
    _check_count(len(written))
    wall = parse_stamps(written, ReadingRecord(dayfirst=dayfirst).date_order, None).wall
    if np.isnan(wall).any():
        raise VipfastError(
            f"the holiday {written[np.isnan(wall).argmax()]!r} is no date like 2024-12-25"
        )
    days = np.unique(wall // DAY).astype(int)
    if len(days) > _SHORTEST_CALENDAR and len(days) > np.ptp(days):
        raise VipfastError("the holidays hold every day of their span; list only the days off")
    return days.tolist()
