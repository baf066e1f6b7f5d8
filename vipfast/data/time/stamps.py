"""Timestamps in any usual spelling, as wall-clock times and UTC offsets."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY
from vipfast.data.notes import repaired
from vipfast.data.time import grammar
from vipfast.data.time.date_order import Order, UnclearDates, days_since_1970, settle_order
from vipfast.data.time.zone_suffixes import split_zones
from vipfast.data.time.zones import zone_name

_EPOCH_SECONDS = (1e8, 1e10)
_SAMPLED = 200


@dataclass(frozen=True)
class Stamps:
    """Parsed timestamps, with the zone and the order of their numbers if they showed one."""

    wall: NDArray[np.float64]  # seconds since 1970 on the local clock; NaN if unreadable
    offset: NDArray[np.float64]  # seconds ahead of UTC; NaN if not given
    zone: str | None = None
    order: Order | None = None


def _seconds(times: pd.DatetimeIndex) -> NDArray[np.float64]:
    since_1970 = times.to_numpy().astype("datetime64[ms]") - np.datetime64(0, "ms")
    return since_1970 / np.timedelta64(1, "s")


def parse_files(columns: list[pd.Index], order: Order | None, zone: str | None) -> list[Stamps]:
    """One file's dates may settle the order for the others, or those of several together."""
    found: list[Stamps | None] = []
    for values in columns:
        try:
            found.append(parse_stamps(values, order, zone, guess=False))
        except UnclearDates:
            found.append(None)
    if unclear := [values for values, s in zip(columns, found, strict=True) if s is None]:
        order = next((s.order for s in found if s and s.order not in (None, "year last")), None)
        order = order or parse_stamps(unclear[0].append(unclear[1:]), None, zone).order
    return [s or parse_stamps(v, order, zone) for s, v in zip(found, columns, strict=True)]


def parse_stamps(
    values: pd.Index, order: Order | None, zone: str | None, guess: bool = True
) -> Stamps:
    """`zone` only says what an abbreviation such as CST means."""
    no_offset = np.full(len(values), np.nan)
    if isinstance(values, pd.DatetimeIndex):
        wall = _seconds(values.tz_localize(None))
        if values.tz is None:
            return Stamps(wall, no_offset)
        return Stamps(wall, wall - _seconds(values.tz_convert(None)), zone_name(values.tz))
    text = pd.Series(values, dtype="str").str.normalize("NFKC").str.strip().str.upper()
    if 2 * text.str.fullmatch(r"\d+([.,]\d*)?(E\+?\d+)?").sum() > text.ne("").sum():
        as_numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce")
        return _from_numbers(as_numbers.to_numpy(float))
    text = _range_starts(text.str.replace(r"([AP])\.M\.?", r"\1M", regex=True))
    text, offset, named = split_zones(text, zone)
    wall = no_offset.copy()
    iso = text.str.match(grammar.ISO_START).to_numpy()
    wall[iso] = _with_pandas(text[iso], "ISO8601")
    if (rest := np.isnan(wall)).any():
        wall[rest], order = _from_other_spellings(text[rest], order, guess)
    return Stamps(wall, offset, named, order)


def _range_starts(text: pd.Series) -> pd.Series:
    """08:00-09:00 is a period, and not an offset, if the second part moves with the first."""
    if not text.str.contains(r":\d\d ?- ?\d\d?:\d\d$").any():
        return text
    parts = text.str.extract(r"^(.*?(\d\d?):(\d\d)) ?- ?(\d\d?):(\d\d)$").dropna()
    start, end = (60 * parts[i].astype(int) + parts[i + 1].astype(int) for i in (1, 3))
    if end.nunique() > 1 and ((end - start) % 1440).nunique() == 1:
        return parts[0].reindex(text.index).fillna(text)
    return text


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
    by_digits = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
    layout = by_digits.get(len(f"{middle:.0f}"))
    if layout and f"{middle:.0f}".startswith(("19", "20")):
        wall = _with_pandas(pd.Series([f"{number:.0f}" for number in numbers]), layout)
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
    """2403010800 is also a count of seconds, but a run of such does not step by whole minutes."""
    text = pd.Series([f"{number:.0f}" for number in numbers[:_SAMPLED]])
    layout = {10: "%y%m%d%H%M", 12: "%y%m%d%H%M%S"}.get(len(text[0]))
    if not layout or len(text) < 3 or not (np.diff(numbers[:_SAMPLED]) % 60).any():
        return False
    wall = _with_pandas(text, layout)
    return not (np.isnan(wall).any() or (np.diff(wall) % 300).any())


def _from_other_spellings(
    text: pd.Series, order: Order | None, guess: bool
) -> tuple[NDArray[np.float64], Order | None]:
    cells = text.tolist()
    first, second, third, of_day, month_is_named = np.array([_numbers(c) for c in cells]).T
    day_first = days_since_1970(third, second, first)
    by_order: dict[Order, NDArray[np.float64]] = {
        "dmy": day_first,
        "mdy": np.where(month_is_named, day_first, days_since_1970(third, first, second)),
        "ymd": days_since_1970(first, second, third),
    }
    days = by_order["ymd"].copy()
    if (unsettled := first < 100).any():
        among = {name: found[unsettled] for name, found in by_order.items()}
        order = settle_order(among, order, cells[unsettled.argmax()], guess)
        days[unsettled] = among.get(order or "dmy", among["dmy"])
    wall = days * DAY + of_day
    worded = np.isnan(first) & text.str.contains("[A-Z]{3}.*[0-9]").to_numpy(bool)
    worded[worded] = [grammar.looks_like_date(cell) for cell in text[worded]]
    wall[worded] = _with_pandas(text[worded], "mixed")
    return wall, order


def _numbers(cell: str) -> tuple[float, ...]:
    """A date's three numbers as written, the seconds since midnight, and whether the month is
    named."""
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
