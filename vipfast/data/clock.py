"""Parsing timestamps and putting rows on a regular clock."""

import re
import warnings
from datetime import timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.tseries.api import guess_datetime_format

from vipfast.data.calendar import DAY, SHORTEST_STEP
from vipfast.errors import VipfastError, warn

# Gaps may stretch the clock this many times past the rows given, so a stray date fails quickly.
MOST_STRETCH = 100
_OFFSET = re.compile(r"(?:UTC)?([+-])(\d\d):?(\d\d)")
_YEAR_FIRST = re.compile(r"\d{4}")


class NoTimestamps(VipfastError):
    """The data has no timestamps, and no start was given."""


def parse_zone(name: str) -> tzinfo:
    try:
        if match := _OFFSET.fullmatch(name):
            offset = timedelta(hours=int(match[2]), minutes=int(match[3]))
            return timezone(offset if match[1] == "+" else -offset)
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise VipfastError(
            f"unknown time zone {name!r}; write it like Europe/Paris or +05:30"
        ) from None


def zone_name(times: pd.DatetimeIndex) -> str | None:
    """A name for the index's zone that `parse_zone` accepts."""
    if times.tz is None:
        return None
    if name := getattr(times.tz, "key", None) or getattr(times.tz, "zone", None):
        return str(name)
    if times.tz.utcoffset(None) is None:
        raise VipfastError(f"the time zone {times.tz} has no name; give one with --timezone")
    offset = times[0].strftime("%z")
    return "UTC" if offset == "+0000" else f"{offset[:3]}:{offset[3:5]}"


def parse_step(freq: Any) -> int:
    text = str(freq).strip()
    try:
        # "D" and "h" are pandas frequencies but not durations.
        seconds = pd.Timedelta(text if text[:1].isdigit() else f"1{text}").total_seconds()
    except ValueError:
        raise VipfastError(f"cannot read the step {freq!r}; write it like 5min, 1h or 1D") from None
    return _checked_step(seconds, f"the step {freq!r}")


def _checked_step(seconds: float, subject: str) -> int:
    if not SHORTEST_STEP <= seconds <= DAY or seconds % 1:
        raise VipfastError(
            f"{subject} is {seconds:g} s; steps must be whole seconds, from 1min to 1D. "
            "Resample the data first"
        )
    return int(seconds)


def describe_step(seconds: int) -> str:
    for unit, length in (("D", DAY), ("h", 3600), ("min", 60)):
        if seconds % length == 0:
            return f"{seconds // length}{unit}"
    return f"{seconds}s"


def looks_like_time(text: str) -> bool:
    return bool(re.match(r"\s*(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ][A-Za-z]{3})", text))


def parse_times(column: pd.Series, dayfirst: bool | None, zone: str | None) -> pd.DatetimeIndex:
    """Read one column of timestamps, in one format throughout."""
    if column.isna().any():
        row = int(np.flatnonzero(column.isna())[0]) + 1
        raise VipfastError(f"row {row} has no timestamp in column {column.name!r}")
    if pd.api.types.is_datetime64_any_dtype(column):
        return pd.DatetimeIndex(column)
    text = column.astype(str).str.strip()
    if _YEAR_FIRST.match(text.iloc[0]):
        orders = [False]
    else:
        orders = [True, False] if dayfirst is None else [dayfirst]
    parsed = [_parse_in_order(text, order, zone) for order in orders]
    whole = [times for times in parsed if not times.hasnans]
    if not whole:
        row = max(int(np.flatnonzero(times.isna())[0]) for times in parsed)
        raise VipfastError(
            f"cannot read {text.iloc[row]!r} (row {row + 1} of column {column.name!r}) as a time; "
            "write every row like 2024-03-01 08:05"
        )
    if len(whole) == 2 and not whole[0].equals(whole[1]):
        raise VipfastError(
            f"dates such as {text.iloc[-1]!r} could be day first or month first; "
            "say which with --dayfirst or --no-dayfirst"
        )
    return whole[0]


def _parse_in_order(text: pd.Series, dayfirst: bool, zone: str | None) -> pd.DatetimeIndex:
    first = text.iloc[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # pandas warns when only one order fits
        layout = guess_datetime_format(first, dayfirst=dayfirst)
    if re.match(r"\d{4}-\d\d-\d\d(?!.*[AaPp][Mm])", first):
        layout = "ISO8601"
    if layout is None:
        return pd.DatetimeIndex([pd.NaT] * len(text))
    try:
        return pd.DatetimeIndex(pd.to_datetime(text, format=layout, errors="coerce"))
    except ValueError:
        if not text.str.contains(r"(?:Z|[+-]\d\d:?\d\d)$").all():
            raise VipfastError("some timestamps have a UTC offset and some have none") from None
        if zone is None:
            raise VipfastError(
                "the timestamps' UTC offset changes; name their zone with --timezone"
            ) from None
        return pd.DatetimeIndex(pd.to_datetime(text, format=layout, errors="coerce", utc=True))


def in_zone(times: pd.DatetimeIndex, zone: str | None) -> pd.DatetimeIndex:
    """Convert instants to `zone`, or take times without a zone as its wall clock."""
    if zone is None:
        return times
    if times.tz is not None:
        return times.tz_convert(parse_zone(zone))
    try:
        # An hour that occurs twice but is listed once is taken as its first occurrence.
        return times.tz_localize(parse_zone(zone), ambiguous=~times.duplicated())
    except ValueError as error:
        raise VipfastError(f"a timestamp does not exist in {zone}: {error}") from None


def make_clock(start: pd.Timestamp, rows: int, step_seconds: int) -> pd.DatetimeIndex:
    # "D" keeps midnight across daylight-saving changes, where 86,400 s would not.
    return pd.date_range(
        start, periods=rows, freq="D" if step_seconds == DAY else f"{step_seconds}s"
    )


def regular_clock(
    times: pd.DatetimeIndex, step_seconds: int | None
) -> tuple[pd.DatetimeIndex, NDArray[np.int64], int]:
    """The regular clock that covers `times`, each row's place on it, and its step."""
    if times.has_duplicates:
        raise VipfastError(
            f"the time {times[times.duplicated()][0]} occurs more than once; give one row per "
            "time and one column per location, and --timezone if the clocks went back then"
        )
    step = step_seconds or usual_step(times)
    ticks = times.tz_localize(None) if step == DAY else times
    elapsed = (ticks - ticks.min()).total_seconds().to_numpy()
    if (off_clock := np.flatnonzero(elapsed % step)).size:
        raise VipfastError(
            f"the time {times[off_clock[0]]} is not on the {describe_step(step)} clock that "
            f"starts at {times.min()}; resample the data or give the step with --freq"
        )
    places = (elapsed // step).astype(np.int64)
    rows = int(places.max()) + 1
    if rows > MOST_STRETCH * len(times):
        raise VipfastError(
            f"{len(times)} rows run from {times.min()} to {times.max()}, which is {rows} steps "
            f"of {describe_step(step)}; look for a mistyped date"
        )
    if rows > len(times):
        warn(f"{rows - len(times)} of {rows} times have no row; their readings count as missing")
    return make_clock(times.min(), rows, step), places, step


def usual_step(times: pd.DatetimeIndex) -> int:
    if len(times) < 2:
        raise VipfastError("one row does not show the time step; give it with --freq")
    ordered = times.sort_values()
    gaps, counts = np.unique((ordered[1:] - ordered[:-1]).total_seconds(), return_counts=True)
    return _checked_step(float(gaps[counts.argmax()]), "the usual gap between rows")
