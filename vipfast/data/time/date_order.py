"""Which of a date's three numbers is the day, the month and the year."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from vipfast.data.notes import repaired
from vipfast.errors import VipfastError

# "year last" leaves open whether the day or the month is first, as dates such as 01-Mar-24 do.
Order = Literal["dmy", "mdy", "ymd", "year last"]
Days = NDArray[np.float64]  # since 1970, and NaN for a date that does not exist
_MOSTLY = 0.9
_OVERRULE = "--time-format overrules this, such as --time-format '%y/%m/%d %H:%M'"


class UnclearDates(VipfastError):
    """Nothing shows in which order the numbers come."""


def days_since_1970(year: Days, month: Days, day: Days) -> Days:
    year = np.where(year < 69, year + 2000, np.where(year < 100, year + 1900, year))
    y, m, d = (np.nan_to_num(part).astype(np.int64) for part in (year, month, day))
    months = ((y - 1970) * 12 + m - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (d - 1)
    real = (y >= 1000) & (m >= 1) & (m <= 12) & (dates.astype("datetime64[M]") == months)
    return np.where(real, dates.astype(np.int64), np.nan)


def settle_order(
    by_order: dict[Order, Days], given: Order | None, example: str, guess: bool
) -> Order | None:
    """None if all orders agree. A lone date such as 13/03/24 ends in its year, but only as a
    `guess`, since other files may show more."""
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
        repaired(f"read dates such as {example!r} as year, month and day; {_OVERRULE}")
        return "ymd"
    if given == "mdy":
        return given
    same = any(np.array_equal(by_order["ymd"], by_order[o], equal_nan=True) for o in rivals)
    tied = spans.get("ymd") == shortest and not same and given != "year last"
    if tied and not guess:
        raise UnclearDates(example)
    order = _day_or_month_first(by_order, real, example)
    if tied:
        repaired(f"took the last number of dates such as {example!r} for the year; {_OVERRULE}")
    return order or ("year last" if real["ymd"] and not same else None)


def _day_or_month_first(
    by_order: dict[Order, Days], real: dict[Order, int], example: str
) -> Order | None:
    """By which order makes real dates, or else an unbroken run of days."""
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
        f"read dates such as {example!r} as {'day' if unbroken[0] == 'dmy' else 'month'} first, "
        "since only then do the days follow one another; --dayfirst or --no-dayfirst overrules this"
    )
    return unbroken[0]
