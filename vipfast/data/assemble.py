"""Putting the tables of a data set on one clock, with one column for each id."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, describe_step, parse_zone
from vipfast.data import limits
from vipfast.data.notes import repaired
from vipfast.data.options import ReadOptions
from vipfast.data.repeats import fill_grid
from vipfast.data.tables.sheet import Labels
from vipfast.data.tables.sheet_readings import SheetReadings
from vipfast.data.time.clock import (
    NoTimestamps,
    are_finer,
    can_follow_wall_clock,
    far_strays,
    make_clock,
    parse_step,
    regular_clock,
    usual_step,
)
from vipfast.data.time.date_order import Order
from vipfast.data.time.jitter import nearest_ticks
from vipfast.data.time.repeated_hour import second_passes
from vipfast.data.time.stamps import Stamps, parse_files, parse_stamps
from vipfast.data.time.zone_suffixes import UnknownZone
from vipfast.data.time.zones import as_times, in_zone, offsets_in_zone, zone_of_offsets
from vipfast.errors import VipfastError

_YEARS_1700_TO_9999 = (-8.6e9, 2.534e11)
_FEW_TIMES = 3  # so few cannot tell a longer step from gaps
_ABSENT_ROWS = 2  # that a feed may lack before an empty one


@dataclass(frozen=True)
class Grid:
    """(time, n) readings on a regular clock, and what was settled about that clock."""

    values: NDArray[np.float32]
    times: pd.DatetimeIndex
    ids: list[str]
    step: int
    zone: str | None
    order: Order | None
    coarsened: bool = False
    stamped_at_end: bool = False
    on_wall_clock: bool = False


@dataclass(frozen=True)
class Usual:
    """The step and the zone to assume where the rows do not show one."""

    step: int | None = None
    zone: str | None = None
    tick: float = 0  # any time on that clock, in seconds since 1970


def assemble(tables: list[SheetReadings], options: ReadOptions, usual: Usual) -> Grid:
    local = options.timezone or usual.zone
    step = None if options.freq is None else parse_step(options.freq)
    labels = [table.times for table in tables if table.times is not None]
    if not labels or (options.start is not None and not _any_readable(labels, options)):
        return _undated(tables, options, step or usual.step, usual.zone)
    if len(labels) < len(tables):
        raise VipfastError("some of the files have timestamps and some have none")
    stamps = parse_files([label.values for label in labels], options.date_order, local)
    if options.start is not None and _start(options).wall[0] != stamps[0].wall[labels[0].codes[0]]:
        raise VipfastError("the data has its own timestamps; leave out --start")
    for table, label, parsed in zip(tables, labels, stamps, strict=True):
        _check_read(parsed, label.values, table.sheet.source)

    if local or not all(table.in_utc for table in tables):
        stamps = [
            replace(s, offset=np.nan_to_num(s.offset)) if table.in_utc else s
            for table, s in zip(tables, stamps, strict=True)
        ]
    zone = _zone(stamps, options.timezone, usual.zone)
    timed = [_seconds(*each, zone) for each in zip(tables, labels, stamps, strict=True)]
    seconds = np.concatenate([distinct for distinct, _ in timed])
    table_ends = np.cumsum([len(distinct) for distinct, _ in timed])

    def leave_out(is_stray: NDArray[np.bool_]) -> None:
        strays = np.split(is_stray, table_ends[:-1])
        for table, (_, codes), own in zip(tables, timed, strays, strict=True):
            table.values[own[codes]] = np.nan

    if options.is_live and (is_stray := _outvoted(far_strays(seconds)[0], tables, timed)).any():
        repaired(f"left out {is_stray.sum()} rows whose times lie months from the others")
        leave_out(is_stray)
        seconds = np.where(is_stray, seconds[~is_stray].max(), seconds)
    # Days are not all as long, and go by the wall clock. So may other long steps.
    offsets = np.concatenate(
        [s.wall - x[: len(s.wall)] for s, (x, _) in zip(stamps, timed, strict=True)]
    )
    is_long = usual.step == DAY or (can_follow_wall_clock(usual.step or 0) and np.ptp(offsets))
    if options.is_live and step is None and usual.step and not is_long:
        counts = np.concatenate([np.bincount(codes, minlength=len(x)) for x, codes in timed])
        if steadied := nearest_ticks(seconds, counts, usual.step, usual.tick):
            (seconds, is_stray), step = steadied, usual.step
            leave_out(is_stray)
    step = step or _step_shown(seconds, usual.step)
    if step is None:
        raise VipfastError("a single time does not show the step; give it with --freq")
    finer = options.freq is not None and are_finer(seconds, step)
    at_end = options.stamped_at_end
    if at_end is None:
        at_end = any(_ends_at_24(x.values, s) for x, s in zip(labels, stamps, strict=True))
    if finer and at_end:  # a row belongs to the longer step in which its own begins
        seconds = seconds - (usual_step(seconds) or 0)
    times, places, on_wall_clock = regular_clock(seconds, step, zone, finer)
    is_local = finer or all(np.isnan(s.offset).all() for s in stamps)
    on_wall_clock = bool(zone) and can_follow_wall_clock(step) and (on_wall_clock or is_local)
    if absent := len(times) - len(np.unique(places)):
        repaired(f"{absent} of {len(times)} times have no row; their readings count as missing")
    by_table = np.split(places.astype(np.int32), table_ends)
    rows = [place[codes] for place, (_, codes) in zip(by_table, timed, strict=False)]
    ids = list(dict.fromkeys(name for table in tables for name in table.ids))
    _check_size(tables, times, len(ids), step)
    order = next((s.order for s in stamps if s.order), options.date_order)
    values = fill_grid(tables, rows, times, ids, options.repeats)
    if options.is_live and (kept := _before_empty_strays(values, places)) < len(times):
        repaired(f"left out the row at {times[-1]}, which lies apart and has no sensor's reading")
        values, times = values[:kept], times[:kept]
    return Grid(values, times, ids, step, zone, order, finer, at_end, on_wall_clock)


def _outvoted(
    is_apart: NDArray[np.bool_], tables: list[SheetReadings], timed: list[tuple[Any, Any]]
) -> NDArray[np.bool_]:
    """Return the times that are apart, or else the rest, if they hold clearly fewer readings."""
    if not is_apart.any():
        return is_apart
    counts = np.concatenate(
        [
            np.bincount(codes, np.isfinite(table.values).sum(1), len(distinct))
            for table, (distinct, codes) in zip(tables, timed, strict=True)
        ]
    )
    sides = (side for side in (is_apart, ~is_apart) if 3 * counts[side].sum() <= counts.sum())
    return next(sides, np.zeros_like(is_apart))


def _before_empty_strays(values: NDArray[np.float32], places: NDArray[np.int64]) -> int:
    """Return how many rows remain without the empty ones at the end that follow absent ones."""
    given, read = np.unique(places), np.flatnonzero(~np.isnan(values).all(1))
    is_stray = (np.diff(given) > 1 + _ABSENT_ROWS) & (given[:-1] >= read.max(initial=0))
    return int(given[is_stray.argmax()]) + 1 if is_stray.any() and len(read) else len(values)


def _ends_at_24(written: pd.Index, stamps: Stamps) -> bool:
    """Return whether every midnight is written as the end of its day."""
    midnights = written[stamps.wall % DAY == 0].astype(str)
    return len(midnights) > 0 and bool(midnights.str.contains(r"(?<![\d:-])24[:.h]00").all())


def _any_readable(labels: list[Labels], options: ReadOptions) -> bool:
    """A column called "time" may just count the rows."""
    try:
        by_file = [label.values for label in labels]
        stamps = parse_files(by_file, options.date_order, options.timezone)
    except UnknownZone:
        return False
    return not all(np.isnan(each.wall).all() for each in stamps)


def _start(options: ReadOptions) -> Stamps:
    given = options.start
    written = pd.DatetimeIndex([given]) if isinstance(given, datetime) else pd.Index([str(given)])
    stamps = parse_stamps(written, options.date_order, options.timezone)
    _check_read(stamps, written, "--start")
    return stamps


def _step_shown(seconds: NDArray[np.float64], usual: int | None) -> int | None:
    distinct = np.unique(seconds)
    if usual and len(distinct) <= _FEW_TIMES and not (np.diff(distinct) % usual).any():
        return usual
    return usual_step(distinct) or usual


def _check_read(stamps: Stamps, written: pd.Index, source: str) -> None:
    bad = ~((stamps.wall > _YEARS_1700_TO_9999[0]) & (stamps.wall < _YEARS_1700_TO_9999[1]))
    if bad.any():
        raise VipfastError(
            f"cannot read {str(written[bad][0])!r} in {source} as a time; write it like "
            "2024-03-01 08:05, or give its layout with --time-format"
            + (". If it is no time, date the rows with --start and --freq" if bad.all() else "")
        )


def _zone(stamps: list[Stamps], asked: str | None, usual: str | None) -> str | None:
    offsets = np.concatenate([s.offset for s in stamps])
    if asked is not None:
        parse_zone(asked)
        return asked
    if len(named := {s.zone for s in stamps}) == 1 and stamps[0].zone:
        return named.pop()
    if np.isnan(offsets).all() or (usual and np.isnan(offsets).any()):
        return usual
    if np.isnan(offsets).any():
        raise VipfastError("some times are in UTC or have an offset, and some not; give --timezone")
    instants = np.concatenate([s.wall for s in stamps]) - offsets
    if found := zone_of_offsets(instants, offsets) or usual:
        return found
    raise VipfastError(
        "the timestamps have several UTC offsets; name the local zone with --timezone"
    )


def _seconds(
    table: SheetReadings, labels: Labels, stamps: Stamps, zone: str | None
) -> tuple[NDArray[np.float64], NDArray[np.int32]]:
    """A table's distinct times, as instants if there is a zone, and which one each row has."""
    wall, codes = stamps.wall, labels.codes
    if zone is None:
        return wall, codes
    naive = np.isnan(stamps.offset)
    first, second = wall - stamps.offset, wall - stamps.offset
    # A table with a column for each hour has one for the hour that the clocks skip, too.
    blank = np.zeros(len(wall), bool)
    if table.per_row > 1:
        blank = np.bincount(codes, ~np.isnan(table.values[:, 0]), len(wall)) == 0
    # So has one whose long steps go by the wall clock.
    step = np.diff(np.unique(wall)).min(initial=DAY)
    blank |= step == DAY or can_follow_wall_clock(step)
    for instants, second_time in ((first, False), (second, True)):
        own = stamps.zone or zone
        instants[naive] = wall[naive] - offsets_in_zone(wall[naive], own, second_time, blank[naive])
    if np.array_equal(first, second):
        return first, codes
    later = second_passes(wall[codes], (first != second)[codes], table.places)
    doubled, new_codes = np.unique(codes[later], return_inverse=True)
    codes = codes.copy()
    codes[later] = len(first) + new_codes
    return np.append(first, second[doubled]), codes


def _check_size(
    tables: list[SheetReadings], times: pd.DatetimeIndex, locations: int, step: int
) -> None:
    given = sum(table.values.size for table in tables)
    if len(times) * locations > max(limits.SMALL_CELLS, limits.MOST_STRETCH * given):
        raise VipfastError(
            f"{given:,} readings would be spread over {len(times):,} steps of "
            f"{describe_step(step)} "
            f"({times[0]} to {times[-1]}) and {locations:,} locations; look for a mistyped date "
            "or the wrong --id"
        )
    limits.check_shape(len(times), locations, "the data")


def _undated(
    tables: list[SheetReadings], options: ReadOptions, step: int | None, usual_zone: str | None
) -> Grid:
    if options.start is None or step is None:
        raise NoTimestamps(
            "found no timestamps; name their column with --time, or date the rows with --start "
            "and --freq (such as --start 2016-07-01 --freq 5min)"
        )
    if len(set(ids := tables[0].ids)) < len(ids):
        raise VipfastError("--rename can only join two columns of a table that has timestamps")
    if any(set(table.ids) != set(ids) for table in tables):
        raise VipfastError(
            "files without timestamps are read one after another, so they need the same columns"
        )
    values = tables[0].values
    if len(tables) > 1:
        values = np.concatenate([t.values[:, pd.Index(t.ids).get_indexer(ids)] for t in tables])
    if len(values) > limits.most_rows():
        raise limits.too_many_times("the data")
    stamps, order = _start(options), options.date_order
    zone, start = _zone([stamps], options.timezone, usual_zone), as_times(stamps.wall)
    if zone:
        offset = stamps.offset
        if np.isnan(offset[0]):
            offset = offsets_in_zone(stamps.wall, stamps.zone or zone, False)
        start = in_zone(as_times(stamps.wall - offset).tz_localize("UTC"), zone)
    return Grid(values, make_clock(start[0], len(values), step), ids, step, zone, order)
