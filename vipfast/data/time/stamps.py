"""Timestamps in any usual spelling, as wall-clock times and UTC offsets."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY
from vipfast.data.notes import repaired
from vipfast.data.tables.cells import looks_like_date
from vipfast.data.time.zones import zone_name
from vipfast.errors import VipfastError

_OFFSET = r"^(.*\d:\d\d(?:[.,]\d+)?(?: ?[AP]M)?) ?(Z|UTC|GMT|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?)$"
_NUMERIC = (
    r"^(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4})"
    r"(?:[T ,_]+(\d\d?)(?:[:.H](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?)? ?([AP]M)?)?$"
)
_SPREADSHEET_EPOCH = -25_569  # 1899-12-30, in days
_SERIAL_DAYS, _EPOCH_SECONDS = (20_000, 80_000), (1e8, 1e10)


class UnclearDates(VipfastError):
    """Nothing shows whether the day or the month comes first."""


@dataclass(frozen=True)
class Stamps:
    """Parsed timestamps, with the zone and the order of day and month if they showed one."""

    wall: NDArray[np.float64]  # seconds since 1970 on the local clock; NaN if unreadable
    offset: NDArray[np.float64]  # seconds ahead of UTC; NaN if not given
    zone: str | None = None
    dayfirst: bool | None = None


def _seconds(times: pd.DatetimeIndex) -> NDArray[np.float64]:
    return (times.to_numpy().astype("datetime64[ms]") - np.datetime64(0, "ms")) / np.timedelta64(
        1, "s"
    )


def parse_stamps(values: pd.Index, dayfirst: bool | None) -> Stamps:
    no_offset = np.full(len(values), np.nan)
    if isinstance(values, pd.DatetimeIndex):
        wall = _seconds(values.tz_localize(None))
        if values.tz is None:
            return Stamps(wall, no_offset)
        return Stamps(wall, wall - _seconds(values.tz_convert(None)), zone_name(values.tz))
    text = pd.Series(values, dtype="str").str.normalize("NFKC").str.strip().str.upper()
    if 2 * text.str.fullmatch(r"\d+([.,]\d*)?(E\+?\d+)?").sum() > text.ne("").sum():
        return _from_numbers(
            pd.to_numeric(text.str.replace(",", "."), errors="coerce").to_numpy(float)
        )
    text, offset = _range_starts(text.str.replace(r"([AP])\.M\.?", r"\1M", regex=True)), no_offset
    if text.str.contains(r":\d\d.*(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$").any():
        parts = text.str.extract(_OFFSET)
        text, offset = (
            parts[0].fillna(text),
            parts[1].map(_offset_seconds, "ignore").to_numpy(float),
        )
    wall = no_offset.copy()
    iso = text.str.match(r"\d{4}-\d\d-\d\d|\d{8}[T ]").to_numpy()
    wall[iso] = _with_pandas(text[iso], "ISO8601")
    if (rest := np.isnan(wall)).any():
        wall[rest], dayfirst = _from_other_spellings(text[rest], dayfirst)
    return Stamps(wall, offset, None, dayfirst)


def _range_starts(text: pd.Series) -> pd.Series:
    """08:00-09:00 is a period, and not an offset, if the second part moves with the first."""
    if not text.str.contains(r":\d\d ?- ?\d\d?:\d\d$").any():
        return text
    parts = text.str.extract(r"^(.*?(\d\d?):(\d\d)) ?- ?(\d\d?):(\d\d)$").dropna()
    start, end = (60 * parts[i].astype(int) + parts[i + 1].astype(int) for i in (1, 3))
    if end.nunique() > 1 and ((end - start) % 1440).nunique() == 1:
        return parts[0].reindex(text.index).fillna(text)
    return text


def _offset_seconds(text: str) -> float:
    match = re.search(r"([+-])(\d\d):?(\d\d)?", text)
    return int(f"{match[1]}1") * (int(match[2]) * 3600 + int(match[3] or 0) * 60) if match else 0


def _with_pandas(text: pd.Series, layout: str) -> NDArray[np.float64]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            times = pd.DatetimeIndex(pd.to_datetime(text, format=layout, errors="coerce"))
    except (ValueError, OverflowError):
        return np.full(len(text), np.nan)
    # An offset that is still there is in a spelling that we do not know.
    return _seconds(times) if times.tz is None else np.full(len(text), np.nan)


def _from_numbers(numbers: NDArray[np.float64]) -> Stamps:
    nothing, known = np.full(len(numbers), np.nan), ~np.isnan(numbers)
    middle = float(np.median(numbers[known]))
    layout = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}.get(
        len(f"{middle:.0f}")
    )
    if layout and f"{middle:.0f}".startswith(("19", "20")):
        wall = _with_pandas(pd.Series([f"{number:.0f}" for number in numbers]), layout)
        if np.isnan(wall[known]).mean() < 0.01:
            return Stamps(wall, nothing)
    if _SERIAL_DAYS[0] <= middle <= _SERIAL_DAYS[1]:
        repaired("read the times as a spreadsheet's day numbers")
        return Stamps(np.round((numbers + _SPREADSHEET_EPOCH) * DAY), nothing)
    for per_second in (1, 1e3, 1e6, 1e9):
        if _EPOCH_SECONDS[0] <= middle / per_second <= _EPOCH_SECONDS[1]:
            return Stamps(numbers / per_second, 0 * numbers, "UTC")
    return Stamps(nothing, nothing)


def _from_other_spellings(
    text: pd.Series, dayfirst: bool | None
) -> tuple[NDArray[np.float64], bool | None]:
    text = (
        text.str.replace("[\u5e74\u6708]", "-", regex=True)
        .str.replace("\u65e5 ?", " ", regex=True)
        .str.strip()
    )
    text = text.str.replace(r"^(MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*,? ", "", regex=True)
    parts = text.str.extract(_NUMERIC)
    first, second, third, hour, minute, seconds = (
        pd.to_numeric(parts[i].astype("str").str.replace(",", ".")).to_numpy(float)
        for i in range(6)
    )
    hour = np.where(parts[6].notna() & (hour <= 12), hour % 12 + 12 * parts[6].eq("PM"), hour)
    of_day = np.nan_to_num(hour * 3600) + np.nan_to_num(minute * 60) + np.nan_to_num(seconds)
    of_day[(of_day > DAY) | (minute > 59) | (seconds > 60)] = np.nan  # 24:00 ends the day

    year = np.where(third < 69, third + 2000, np.where(third < 100, third + 1900, third))
    year_first = first > 31
    by_order = {
        order: np.where(year_first, _days(first, second, third), _days(year, *month_day))
        for order, month_day in ((True, (second, first)), (False, (first, second)))
    }
    if dayfirst is None and (~year_first & ~np.isnan(first)).any():
        dayfirst = _settle_order(by_order, text[~year_first & ~np.isnan(first)].iloc[0])
    wall = by_order[bool(dayfirst)] * DAY + of_day
    named = (
        np.isnan(first) & text.map(looks_like_date) & text.str.contains("[A-Z]{3}.*[0-9]")
    ).to_numpy(bool)
    wall[named] = _with_pandas(text[named], "mixed")
    return wall, dayfirst


def _days(*year_month_day: NDArray[np.float64]) -> NDArray[np.float64]:
    """Days since 1970, or NaN for a date that does not exist."""
    year, month, day = (np.nan_to_num(part).astype(np.int64) for part in year_month_day)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1)
    real = (year >= 1000) & (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
    return np.where(real, dates.astype(np.int64), np.nan)


def _settle_order(by_order: dict[bool, NDArray[np.float64]], example: str) -> bool | None:
    """Day first? By which order makes real dates, or else an unbroken run of days."""
    real = {order: (~np.isnan(days)).sum() for order, days in by_order.items()}
    if real[True] != real[False]:
        return bool(real[True] > real[False])
    if np.array_equal(by_order[True], by_order[False], equal_nan=True):
        return None
    if re.match(r"\d+\.", example):  # dots are not written month first
        return True
    distinct = {order: np.unique(days[~np.isnan(days)]) for order, days in by_order.items()}
    unbroken = [
        order for order, days in distinct.items() if len(days) > 1 and np.ptp(days) < len(days)
    ]
    if len(unbroken) != 1:
        raise UnclearDates(
            f"dates such as {example!r} could be day first or month first; say which with "
            "--dayfirst or --no-dayfirst"
        )
    repaired(
        f"read dates such as {example!r} as {'day' if unbroken[0] else 'month'} first, since only "
        "then do the days follow one another; --dayfirst or --no-dayfirst overrules this"
    )
    return unbroken[0]
