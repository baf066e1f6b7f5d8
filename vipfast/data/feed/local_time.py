"""The wall clock that a model's locations live by."""

from datetime import datetime, timedelta
from functools import lru_cache

import pandas as pd

from vipfast.baked.model import BakedModel
from vipfast.baked.reading import ReadingRecord
from vipfast.data.readings import Readings
from vipfast.data.tables.time_columns import is_utc_name
from vipfast.data.time.clock import make_clock
from vipfast.data.time.zones import in_zone, is_fixed_offset, known_zones, offset_name, zone_name
from vipfast.errors import VipfastError, warn

_UTC_NAMES = {"UTC", "Etc/UTC", "GMT", "Etc/GMT"}
_MOST_SAVED = timedelta(hours=1)
# They put their clocks back to UTC for Ramadan, which would pass a feed in UTC for local time.
_MOVED = {"Africa/Casablanca", "Africa/El_Aaiun"}


def has_assumed_offset(model: BakedModel) -> bool:
    """Return whether the model's zone is only the offset that one season of a survey showed."""
    reading = model.reading
    assumed = is_fixed_offset(reading.timezone) and not reading.timezone_given
    return assumed and model.training.validation_until is not None


def is_on_utc_clock(reading: ReadingRecord, by_title: bool = False) -> bool:
    """Return whether a file's times are in UTC, while nobody said that its locations live by it."""
    if reading.timezone is None:
        stated = reading.schema.stated_zone if by_title and reading.schema else None
        return is_utc_name(f"{reading.time_column} {stated}")
    return reading.timezone in _UTC_NAMES and not reading.timezone_given


def local_times(data: Readings, model: BakedModel) -> pd.DatetimeIndex:
    """Return the data's times on the model's clock."""
    if model.reading.timezone is None and not is_on_utc_clock(model.reading):
        if data.options.timezone_given:
            return data.times
        if is_on_utc_clock(data.options):
            raise _needs_a_zone()
    return in_model_zone(data.times, model)


def longer_clock(data: Readings, rows: int, model: BakedModel) -> pd.DatetimeIndex:
    """Return the data's times with so many more rows at either end."""
    times, step = data.times, model.config.step_seconds
    by_wall_clock = bool(model.reading.on_wall_clock or data.options.on_wall_clock)
    before = make_clock(times[0], 0, step, rows, by_wall_clock)
    return before.append([times, make_clock(times[-1], rows + 1, step, 0, by_wall_clock)[1:]])


def _needs_a_zone() -> VipfastError:
    return VipfastError(
        "these times are in UTC, and the model's survey had local times without a zone. Give local "
        "times, or name the locations' zone with --timezone, such as Europe/Berlin"
    )


def in_model_zone(
    times: pd.DatetimeIndex, model: BakedModel, quiet: bool = False
) -> pd.DatetimeIndex:
    zone = model.reading.timezone
    if times.tz is None or not len(times) or times.hasnans:
        return in_zone(times, zone)
    if zone is None and is_on_utc_clock(model.reading):
        return in_zone(times, "UTC")
    if zone is None and zone_name(times.tz) in _UTC_NAMES:
        raise _needs_a_zone()
    if zone is None:
        warn(f"the model was fitted without a time zone; taking {times.tz} as its local time")
    if not has_assumed_offset(model) or zone_name(times.tz) == zone:
        return in_zone(times, zone)

    surveyed = datetime.fromisoformat(model.training.surveyed_until or "")
    then, now = surveyed.utcoffset() or timedelta(), times[-1].utcoffset()
    if not is_fixed_offset(zone_name(times.tz)):
        return times if surveyed.astimezone(times.tz).utcoffset() == then else in_zone(times, zone)
    this_hour = times[-1].tz_convert("UTC").floor("h").to_pydatetime()
    possible = _offsets_since(surveyed, then, this_hour)
    advice = "if the clocks change there, name the zone with --timezone, such as Europe/Berlin"
    if now in possible:
        if not quiet:
            warn(
                f"the survey's times were at {zone} and these are at "
                f"{offset_name(now.total_seconds())}, so their own wall clock is followed; {advice}"
            )
        return times
    if possible and zone != "UTC":
        raise VipfastError(
            f"the survey's times were at {zone}, and some places have changed their clocks since, "
            f"so times at {offset_name(now.total_seconds())} do not tell the local hour. Give "
            f"local times, or name the zone with --timezone, such as Europe/Berlin or {zone}"
        )
    return in_zone(times, zone)


@lru_cache(64)
def _offsets_since(surveyed: datetime, then: timedelta, now: datetime) -> set[timedelta]:
    """Return where the clocks that had the survey's offset `then` have changed to by `now`."""
    zones = [z for z in known_zones() if surveyed.astimezone(z).utcoffset() == then]
    offsets = {now.astimezone(z).utcoffset() or timedelta() for z in zones if z.key not in _MOVED}
    return {offset for offset in offsets if timedelta() < abs(offset - then) <= _MOST_SAVED}
