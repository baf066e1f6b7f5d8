"""Time zones: naming them, finding one from offsets, and moving times into one."""

from datetime import datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import UTC_OFFSET, parse_zone
from vipfast.data.notes import repaired
from vipfast.errors import VipfastError

# Many zones share one set of rules. These are tried first, to give the set a familiar name.
_FAMILIAR = (
    *("Europe/Paris", "Europe/London", "Europe/Athens", "Australia/Sydney", "Pacific/Auckland"),
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
)


def zone_name(zone: tzinfo) -> str | None:
    """A name that `parse_zone` accepts, if the zone has one."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if name := zone_in_text(str(getattr(zone, "_filename", ""))):  # dateutil's
        return name
    offset = zone.utcoffset(None)
    return None if offset is None else offset_name(offset.total_seconds())


def zone_in_text(text: str) -> str | None:
    """The zone that a name or the path of its file ends in, such as /usr/share/zoneinfo/Japan."""
    parts, known = text.split("/"), available_timezones() if text else set()
    return next((name for i in range(len(parts)) if (name := "/".join(parts[i:])) in known), None)


def is_fixed_offset(name: str | None) -> bool:
    return name == "UTC" or bool(name and UTC_OFFSET.fullmatch(name))


def offset_name(seconds: float) -> str:
    hours, minutes = divmod(round(abs(seconds) / 60), 60)
    return f"{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}" if seconds else "UTC"


def zone_of_offsets(instants: NDArray[np.float64], offsets: NDArray[np.float64]) -> str | None:
    """A zone whose clock has these offsets at these instants, if there is one."""
    order = instants.argsort()
    instants, offsets = instants[order], offsets[order]
    changes = np.flatnonzero(np.diff(offsets))
    if not len(changes):
        return offset_name(offsets[0])
    # Both sides of each change, and a spread of the rest.
    throughout = np.linspace(0, len(order) - 1, 50).astype(int)
    checked = np.unique([*changes[:100], *(changes[:100] + 1), *throughout])
    evidence = list(zip(instants[checked].tolist(), offsets[checked].tolist(), strict=True))
    for name in (*_FAMILIAR, *sorted(available_timezones())):
        zone = ZoneInfo(name)
        if all(
            datetime.fromtimestamp(at, zone).utcoffset() == timedelta(seconds=by)
            for at, by in evidence
        ):
            repaired(
                f"the UTC offset changes as in {name}, so that zone is used; --timezone names "
                "another"
            )
            return name
    return None


def as_times(seconds: NDArray[np.float64]) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.round(seconds * 1e6).astype(np.int64).view("datetime64[us]"))


def offsets_in_zone(
    wall: NDArray[np.float64], zone: str, second_time: bool, blank: NDArray[np.bool_] | bool = False
) -> NDArray[np.float64]:
    """The offsets of wall-clock times. When the clocks go back, an hour has a second time. Only a
    time that is `blank`, and so adds nothing wherever it lands, may be one that the clocks skip."""
    naive, rules, first = as_times(wall), parse_zone(zone), np.full(len(wall), not second_time)
    local = naive.tz_localize(rules, first, "NaT")
    if (skipped := local.isna() & np.logical_not(blank)).any():
        raise VipfastError(
            f"{naive[skipped][0]} does not exist in {zone}, where the clocks went forward; if "
            "the data keeps one offset all year, give that as --timezone, such as +01:00"
        )
    if local.hasnans:
        local = naive.tz_localize(rules, first, "shift_forward")
    return (naive - local.tz_convert(None)).total_seconds().to_numpy()


def in_zone(times: pd.DatetimeIndex, zone: str | None) -> pd.DatetimeIndex:
    """Convert instants to `zone`. Times without a zone are its wall clock already, and stay."""
    return times if zone is None or times.tz is None else times.tz_convert(parse_zone(zone))
