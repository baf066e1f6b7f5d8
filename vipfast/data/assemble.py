"""Putting the tables of a data set on one clock, with one column for each id."""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vipfast.baked.calendar import DAY, SHORTEST_STEP, describe_step
from vipfast.baked.reading import ReadingRecord
from vipfast.data import limits
from vipfast.data.moments import blank_missing
from vipfast.data.readings import Readings, repaired
from vipfast.data.repeats import Steps, fill_grid, gathered, repeats_error
from vipfast.data.tables import WITHDRAWN, Mask, Table
from vipfast.data.time import clock, parse_files, zones
from vipfast.data.time.clock import Ticks
from vipfast.data.timeline import (
    Timeline,
    given_time,
    in_span,
    instant,
    make_timeline,
    without_misdated,
    zone_of,
)
from vipfast.errors import VipfastError

_MOST_OFF_IN_A_FEED, _MOST_OFF = 0.3, 0.02  # of a live feed's rows, and of any other's times
_SAMPLED_ROWS, _OPENING_ROWS = 1 << 18, 4


class Expected(NamedTuple):
    """The clock of a model's survey, to go by where the rows do not show another."""

    step: int | None = None
    zone: str | None = None
    tick: float | None = None  # any time on it, by the wall clock
    is_live: bool = False  # a forecast goes on without rows that any other read would refuse


def assemble(tables: list[Table], options: ReadingRecord, expected: Expected) -> Readings:
    """Return the tables' readings, with `options` that hold what their times showed."""
    if options.start is not None:
        options = replace(options, opening=opening_checksum(tables[0]))
    # Where a later reading replaces an earlier one, so does a later code.
    for table in tables if options.repeats != "last" else ():
        blank_missing(table.values, options.missing or ())
    written, order = [table.times.values for table in tables if table.times], options.date_order
    try:
        stamps = parse_files(written, order, options.timezone or expected.zone)
    except zones.UnknownZone:
        if options.start is None:
            raise
        stamps = []
    # Beside a given start, a column called "time" may just count the rows.
    if not written or (options.start is not None and all(np.isnan(s.wall).all() for s in stamps)):
        return _undated(tables, options, expected)
    if len(written) < len(tables):
        raise VipfastError("some of the files have timestamps and some have none")
    if options.start and given_time("start", options).wall[0] != stamps[0].wall[0]:
        raise VipfastError("the data has its own timestamps; leave out --start")
    return _dated(make_timeline(tables, stamps, options, expected.zone), options, expected)


def opening_checksum(table: Table) -> int:
    """Return what tells a table without timestamps by its first rows, and so by its start."""
    return zlib.crc32(np.nan_to_num(table.values[:_OPENING_ROWS]).astype("<f4").tobytes())


def _undated(tables: list[Table], options: ReadingRecord, expected: Expected) -> Readings:
    step = clock.parse_step(options.freq) if options.freq else expected.step
    if options.start is None or step is None:
        raise clock.NoTimestamps(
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
    limits.check_size(len(values), 1, "the data")
    stamps = given_time("start", options)
    zone = zone_of([stamps], options.timezone, expected.zone)
    start = zones.as_time(instant(stamps, zone), zone)
    times = clock.make_clock(start, len(values), step)
    first, last = np.flatnonzero(in_span(zones.as_seconds(times), options, zone))[[0, -1]]
    blank_missing(values, options.missing or ())
    found = replace(options, timezone=zone, start=start.isoformat(), since=None, until=None)
    return Readings(values[first : last + 1], times[first : last + 1], ids, step, options=found)


def _dated(whole: Timeline, options: ReadingRecord, expected: Expected) -> Readings:
    line, zone, is_cut = whole, whole.zone, bool(options.since or options.until)
    dayfirst = {"dmy": True, "mdy": False}.get(line.order or "")
    settled: dict[str, Any] = {
        "dayfirst": dayfirst,
        "yearfirst": line.order and line.order == "ymd",
    }
    if is_cut:  # roughly, until the times are on their clock
        options = replace(options, **settled)
        line = line.only(in_span(line.seconds, options, zone, clock.reach(DAY)))
    line = without_misdated(line, expected.step if expected.is_live else None)
    # A feed's steps must not move whenever it holds a midnight.
    at_end = bool(options.stamped_at_end) if options.coarsened else line.at_end
    if short_step := _step_to_gather(line, options):
        line, ticks = _in_longer_steps(line, short_step, at_end, options)
    else:
        line, ticks = _on_a_clock(line, options, expected)
    times, places = ticks.clock(zone)
    if is_cut:
        inside = in_span(zones.as_seconds(times), options, zone)[places]
        line, (times, places) = line.only(inside), ticks.only(inside).clock(zone)
    if absent := len(times) - np.count_nonzero(np.bincount(places)):
        repaired(f"{absent} of {len(times)} times have no row; their readings count as missing")

    rows = places
    if short_step:  # rows that are to be gathered first fill a grid of their own times
        own_times, firsts, ranks = np.unique(line.seconds, return_index=True, return_inverse=True)
        steps = Steps(own_times, places[firsts], times, short_step, ticks.step)
        rows = ranks.astype(np.int32)
    _check_stretch(line.tables, times, int(rows.max()) + 1, ticks.step)
    values, ids, conflicts = fill_grid(line.tables, [rows[x] for x in line.codes], bool(short_step))
    if len(conflicts) and options.repeats is None:
        when = times[np.unique(conflicts[:, 0])]
        if zone or ticks.step == DAY or not zones.are_doubled_somewhere(when.to_pydatetime()):
            raise repeats_error(whole.tables, ids[conflicts[0, 1]], when[0])
    if options.repeats == "last":
        blank_missing(values, (*(options.missing or ()), WITHDRAWN))
    if short_step:
        values = gathered(values, steps, str(options.repeats))
    is_long = zone and ticks.step < DAY and clock.can_follow_wall_clock(ticks.step)
    found: dict[str, Any] = {"timezone": zone, "since": None, "until": None, **settled}
    found["start"] = times[0].isoformat() if options.start else None
    found |= {"coarsened": bool(short_step), "stamped_at_end": at_end or None}
    found["on_wall_clock"] = True if is_long and (ticks.by_wall_clock or line.is_local) else None
    return Readings(values, times, ids, ticks.step, options=replace(options, **found))


def _own_step(line: Timeline) -> float | None:
    """Return the step of the location with the most rows, since each may jitter by itself."""
    series = []
    for table, codes in zip(line.tables, line.codes, strict=True):
        if table.places is not None and len(places := table.places[:_SAMPLED_ROWS]):
            codes = codes[:_SAMPLED_ROWS][places == np.bincount(places).argmax()]
        series.append(codes)
    longest = max(series, key=len)
    return clock.usual_step(line.seconds[longest] if len(longest) > 3 else line.seconds)


def _likely_steps(line: Timeline, expected: Expected) -> Iterator[float | None]:
    yield expected.step
    yield _own_step(line)
    yield clock.usual_step(line.seconds)


def _on_a_clock(
    line: Timeline, options: ReadingRecord, expected: Expected
) -> tuple[Timeline, Ticks]:
    """Put the times on the first clock that fits, and leave out a few that lie too far off it."""
    rows = line.counts(of_readings=False) if expected.is_live else np.ones(len(line.seconds), int)
    most_off = rows.sum() * (_MOST_OFF_IN_A_FEED if expected.is_live else _MOST_OFF)
    given, ticks = [clock.parse_step(options.freq)] if options.freq else [], None
    for found in filter(None, given or _likely_steps(line, expected)):
        step = clock.checked_step(found, "the usual gap between rows")
        tick = expected.tick if step == expected.step else None
        ticks = clock.nearest_ticks(line.seconds, rows, step, line.zone, tick)
        if not (given or expected.is_live) and (shorter := ticks.shorter_step()):
            ticks = clock.nearest_ticks(line.seconds, rows, shorter, line.zone, None)
        held = set(ticks.seconds[~ticks.is_off][:_SAMPLED_ROWS].tolist())
        is_longer = len(held) > 3 and not any(time + ticks.step in held for time in held)
        if rows[ticks.is_off].sum() <= most_off and not is_longer:
            break
    if ticks is None:
        raise VipfastError("a single time does not show the step; give it with --freq")
    is_off, name = ticks.is_off, f"the {describe_step(ticks.step)} clock"
    if rows[is_off].sum() > most_off:
        raise VipfastError(
            f"the time {line.shown(line.seconds[is_off][0])} is not on {name} of the others. If "
            "the clocks changed, name the zone with --timezone; or resample the data"
        )
    if not options.repeats and rows[more := is_off | _crowded_out(line, ticks)].sum() <= most_off:
        is_off = more
    if (furthest := np.abs(ticks.late[~is_off]).max()) >= 1:
        repaired(f"moved times by up to {furthest:.0f} s onto {name}")
    if is_off.any():
        repaired(f"{is_off.sum()} times lie too far off {name}; their rows count as missing")
    return line.only(~is_off), ticks.only(~is_off)


def _crowded_out(line: Timeline, ticks: Ticks) -> Mask:
    """Return the times in a file of one location whose tick has a reading of its own."""
    is_near, is_out = np.abs(ticks.late) <= clock.JITTER, np.zeros(len(line.seconds), bool)
    for table, codes in zip(line.tables, line.codes, strict=True):
        if len(table.ids) == 1:
            taken = ticks.seconds[codes[is_near[codes] & ~np.isnan(table.values[:, 0])]]
            is_out[codes] = ~is_near[codes] & np.isin(ticks.seconds[codes], taken)
    return is_out


def _step_to_gather(line: Timeline, options: ReadingRecord) -> float | None:
    """Return the data's own step, or that of a part of it, if several make one of `freq`."""
    if not options.freq or not (own := _own_step(line)):
        return None
    if (freq := clock.parse_step(options.freq)) <= own:
        rows = np.ones(len(line.seconds), int)
        own = clock.nearest_ticks(line.seconds, rows, freq, line.zone, None).shorter_step() or own
    if own >= freq or abs(freq / own - round(freq / own)) > 0.01:
        return None
    if options.repeats is None:
        raise VipfastError(
            f"--freq {describe_step(freq)} gathers rows that are {own / 60:g} min apart; give "
            "--repeats sum for counts, or --repeats mean for other readings"
        )
    return own


def _in_longer_steps(
    line: Timeline, own: float, at_end: bool, options: ReadingRecord
) -> tuple[Timeline, Ticks]:
    """Put the times on their `own` clock, and return the step of `freq` in which each begins."""
    seconds, step = line.seconds, clock.parse_step(str(options.freq))
    if own >= SHORTEST_STEP:
        fine = clock.nearest_ticks(seconds, np.ones(len(seconds), int), int(own), line.zone, None)
        seconds = np.round(seconds - fine.late * ~fine.is_off)
    wall = clock.wall_clock(begun := seconds - own * at_end, line.zone)
    by_wall_clock = bool(line.zone) and clock.can_follow_wall_clock(step)
    ticks = np.round((wall if by_wall_clock else begun) - wall % step)
    return replace(line, seconds=seconds), Ticks(ticks, 0 * ticks, step, by_wall_clock)


def _check_stretch(tables: list[Table], times: pd.DatetimeIndex, rows: int, step: int) -> None:
    given, rows = sum(table.values.size for table in tables), max(rows, len(times))
    width = len({x for table in tables for x in table.ids}) if tables[1:] else len(tables[0].ids)
    if rows * width > max(limits.SMALL_CELLS, limits.MOST_STRETCH * given):
        raise VipfastError(
            f"{given:,} readings would be spread over {len(times):,} steps of "
            f"{describe_step(step)} ({times[0]} to {times[-1]}) and {width:,} locations; look for "
            "a mistyped date or the wrong --id"
        )
    limits.check_size(rows, width, "the data")
