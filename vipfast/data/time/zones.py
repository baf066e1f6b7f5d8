"""Time zones: naming one, finding one from offsets, and the hours when its clocks change."""

import re
from datetime import datetime, timedelta, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, UTC_OFFSET, parse_zone
from vipfast.data.readings import repaired
from vipfast.errors import VipfastError

# Many zones share one set of rules. These are tried first, to give the set a familiar name.
_FAMILIAR = (
    *("Europe/Paris", "Europe/London", "Europe/Athens", "Australia/Sydney", "Pacific/Auckland"),
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
)
# Hours ahead of UTC. Those with several meanings, such as CST, IST and BST, need --timezone.
_ABBREVIATIONS = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "MSK": 3, "SAST": 2, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9},
    **{"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AKST": -9, "AKDT": -8, "HST": -10},
}


class UnknownZone(VipfastError):
    """The times end in a zone that cannot be told."""


def suffix_offset(offset: str | None, name: str | None, zone: str | None) -> float:
    """Return the seconds ahead of UTC that a time's suffix means. `zone` tells what CST is."""
    if offset and (match := re.search(r"([+-])(\d\d?):?(\d\d)?$", offset)):
        return int(f"{match[1]}1") * (int(match[2]) * 3600 + int(match[3] or 0) * 60)
    if name is None or "/" in name:
        return np.nan
    for month in (1, 7) if zone else ():
        moment = datetime(datetime.now().year, month, 15, tzinfo=parse_zone(str(zone)))
        if moment.tzname() == name and (ahead := moment.utcoffset()) is not None:
            return ahead.total_seconds()
    if name not in _ABBREVIATIONS:
        raise UnknownZone(
            f"cannot tell which zone {name!r} stands for; name the one that uses it with "
            "--timezone, such as Europe/London or America/Chicago"
        )
    return 3600 * _ABBREVIATIONS[name]


def named_zone(names: set[str | None]) -> str | None:
    """Return the zone that the times' suffixes name, such as ASIA/TOKYO."""
    zones = [name for name in names if name and "/" in name]
    if not zones:
        return None
    known = {name.upper(): name for name in available_timezones()}
    if len(names) > 1 or zones[0] not in known:
        raise UnknownZone(f"the times must all be in one known zone; some are in {zones[0]}")
    return known[zones[0]]


def zone_name(zone: tzinfo) -> str | None:
    """Return a name that `parse_zone` accepts, if the zone has one."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if name := zone_in_text(str(getattr(zone, "_filename", ""))):  # dateutil's
        return name
    offset = zone.utcoffset(None)
    return None if offset is None else offset_name(offset.total_seconds())


def zone_in_text(text: str) -> str | None:
    """Return the zone that a name, or a path such as /usr/share/zoneinfo/Japan, ends in."""
    parts, known = text.split("/"), available_timezones() if text else set()
    return next((name for i in range(len(parts)) if (name := "/".join(parts[i:])) in known), None)


def is_fixed_offset(name: str | None) -> bool:
    return name == "UTC" or bool(name and UTC_OFFSET.fullmatch(name))


def offset_name(seconds: float) -> str:
    hours, minutes = divmod(round(abs(seconds) / 60), 60)
    return f"{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}" if seconds else "UTC"


def zone_of_offsets(seconds: NDArray[np.float64], offsets: NDArray[np.float64]) -> str | None:
    """Return a zone whose clock has these offsets at these instants, if there is one."""
    order = seconds.argsort()
    seconds, offsets = seconds[order], offsets[order]
    changes = np.flatnonzero(np.diff(offsets))
    if not len(changes):
        return offset_name(offsets[0])
    # Both sides of each change, and a spread of the rest.
    throughout = np.linspace(0, len(order) - 1, 50).astype(int)
    checked = np.unique([*changes[:100], *(changes[:100] + 1), *throughout])
    evidence = list(zip(seconds[checked].tolist(), offsets[checked].tolist(), strict=True))
    for zone in known_zones():
        if all(
            datetime.fromtimestamp(at, zone).utcoffset() == timedelta(seconds=by)
            for at, by in evidence
        ):
            repaired(
                "the UTC offset changes as in {}, so that zone is used; see --timezone", zone.key
            )
            return zone.key
    return None


def as_times(seconds: NDArray[np.float64]) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.round(seconds * 1e6).astype(np.int64).view("datetime64[us]"))


def as_seconds(times: pd.DatetimeIndex) -> NDArray[np.float64]:
    """Return the seconds since 1970: in UTC if the times have a zone, and NaN for NaT."""
    return (times.asi8.view(f"M8[{times.unit}]") - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def as_time(seconds: float, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(round(seconds * 1e6), unit="us", tz=parse_zone(zone) if zone else None)


def instants(
    wall: NDArray[np.float64], zone: str, blank: NDArray[np.bool_] | bool
) -> list[NDArray[np.float64]]:
    """Return wall-clock times in UTC: with a doubled hour's first pass, and with its second.

    Only a time that is `blank`, and so adds nothing, may be one that the clocks skip.
    """
    naive, rules = as_times(wall), parse_zone(zone)
    if not np.isnan(seconds := as_seconds(naive.tz_localize(rules, "NaT", "NaT"))).any():
        return [seconds, seconds]
    passes = [np.full(len(wall), is_first) for is_first in (True, False)]
    if (skipped := naive.tz_localize(rules, passes[0], "NaT").isna() & np.logical_not(blank)).any():
        raise VipfastError(
            f"{naive[skipped][0]} does not exist in {zone}, where the clocks went forward; if "
            "the data keeps one offset all year, give that as --timezone, such as +01:00"
        )
    return [as_seconds(naive.tz_localize(rules, each, "shift_forward")) for each in passes]


def second_passes(
    wall: NDArray[np.float64], is_twice: NDArray[np.bool_], places: NDArray[np.int32] | None
) -> NDArray[np.intp]:
    """Return the rows of a doubled hour's second pass. Each argument has an entry for each row."""
    twice = np.flatnonzero(is_twice)
    twice = twice[::-1] if np.sign(np.diff(wall)).sum() < 0 else twice
    rows = pd.DataFrame({"wall": wall[twice], "place": 0 if places is None else places[twice]})
    passes = [rows["place"], rows["wall"] // DAY]
    goes_back = rows["wall"].groupby(passes).diff() <= 0
    returns = goes_back.groupby(passes).transform("sum")
    # A window may start in the second pass, and then has no row before that hour.
    starts_there = (rows["wall"] < wall[~is_twice].min(initial=np.inf)) & (not is_twice.all())
    is_second = np.select(
        [returns == 0, returns == 1],
        [starts_there, goes_back.groupby(passes).cummax()],
        rows.duplicated(),  # rows in no order
    )
    return twice[is_second.astype(bool)]


def are_doubled_somewhere(times: list[datetime]) -> bool:
    """Return whether some zone's clocks show all these times twice, as a step's start or end."""

    def is_doubled(time: datetime, zone: tzinfo) -> bool:
        first, second = (time.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
        return first < second

    return any(
        all(is_doubled(t, zone) or is_doubled(t - timedelta(seconds=1), zone) for t in times)
        for zone in known_zones()
    )


@cache
def known_zones() -> list[ZoneInfo]:
    return [ZoneInfo(name) for name in (*_FAMILIAR, *sorted(available_timezones()))]


def in_zone(times: pd.DatetimeIndex, zone: str | None) -> pd.DatetimeIndex:
    """Convert instants to `zone`. Times without a zone are its wall clock already, and stay."""
    return times if zone is None or times.tz is None else times.tz_convert(parse_zone(zone))
