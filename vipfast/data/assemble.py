"""Putting the tables of a data set on one clock, with one column for each id."""

import re
import zlib
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, describe_step, parse_zone
from vipfast.baked.reading import ReadingRecord
from vipfast.data import limits
from vipfast.data.readings import Readings, repaired
from vipfast.data.repeats import fill_grid, gathered, repeats_error
from vipfast.data.tables.sheet import Labels
from vipfast.data.tables.table import Table
from vipfast.data.tables.time_columns import is_utc_name
from vipfast.data.time import clock, zones
from vipfast.data.time.clock import Seconds, Ticks
from vipfast.data.time.stamps import Order, Stamps, Written, parse_files, parse_stamps
from vipfast.data.usual_codes import blank_missing
from vipfast.errors import VipfastError

Mask = NDArray[np.bool_]
_YEARS_1700_TO_9999 = (-8.6e9, 2.534e11)
_ABSENT_ROWS = 2  # that a feed may lack before an empty one
_ON_THE_CLOCK, _OFF_IN_A_SURVEY = 0.7, 0.02  # the least share of rows, and the most of times
_SAMPLED_ROWS, _OPENING_ROWS = 1 << 18, 4


@dataclass(frozen=True)
class Expected:
    """The clock of a model's survey, to go by where the rows do not show another."""

    step: int | None = None
    zone: str | None = None
    tick: float | None = None  # any time on it, by the wall clock
    is_live: bool = False  # a forecast goes on without rows that any other read would refuse


def assemble(tables: list[Table], options: ReadingRecord, expected: Expected) -> Readings:
    """Return the tables' readings, with `options` that hold what their times showed."""
    opening = opening_checksum(tables[0]) if options.start is not None else None
    for table in tables:
        blank_missing(table.values, options.missing or ())
    labels = [table.times for table in tables if table.times is not None]
    try:
        local = options.timezone or expected.zone
        stamps = parse_files([each.values for each in labels], options.date_order, local)
    except zones.UnknownZone:
        if options.start is None:
            raise
        stamps = []
    # Beside a given start, a column called "time" may just count the rows.
    if not labels or (options.start is not None and all(np.isnan(s.wall).all() for s in stamps)):
        data = _undated(tables, options, expected)
    elif len(labels) < len(tables):
        raise VipfastError("some of the files have timestamps and some have none")
    elif options.start and _moment("start", options).wall[0] != stamps[0].wall[labels[0].codes[0]]:
        raise VipfastError("the data has its own timestamps; leave out --start")
    else:
        data = _Timeline(tables, labels, stamps, options, expected).readings()
    return (
        data if opening is None else replace(data, options=replace(data.options, opening=opening))
    )


def opening_checksum(table: Table) -> int:
    """Return what tells a table without timestamps by its first rows, and so by its start."""
    return zlib.crc32(np.nan_to_num(table.values[:_OPENING_ROWS]).astype("<f4").tobytes())


def _moment(option: str, options: ReadingRecord) -> Stamps:
    given = getattr(options, option)
    written = pd.DatetimeIndex([given]) if isinstance(given, datetime) else [given.strip()]
    stamps = parse_stamps(written, options.date_order, options.timezone)
    _check_read(stamps, written, f"--{option}")
    return stamps


def _instant(stamps: Stamps, zone: str | None) -> float:
    """Return one time in UTC, or by the wall clock if there is no zone."""
    if zone and np.isnan(stamps.offset[0]):
        return float(zones.instants(stamps.wall, stamps.zone or zone, True, True)[0])
    return float(stamps.wall[0] - (stamps.offset[0] if zone else 0))


def _in_span(seconds: Seconds, options: ReadingRecord, zone: str | None, margin: float = 0) -> Mask:
    """Return which times lie from `since` on, and before `until`."""
    since, until = (
        _instant(_moment(option, options), zone) if getattr(options, option) else end
        for option, end in (("since", -np.inf), ("until", np.inf))
    )
    if not (inside := (seconds >= since - margin) & (seconds < until + margin)).any():
        first, last = zones.as_times(clock.wall_clock(np.sort(seconds)[[0, -1]], zone))
        raise VipfastError(f"--since and --until leave no row; the data is from {first} to {last}")
    return inside


def _check_read(stamps: Stamps, written: Written, source: str) -> None:
    if (
        bad := ~((stamps.wall > _YEARS_1700_TO_9999[0]) & (stamps.wall < _YEARS_1700_TO_9999[1]))
    ).any():
        raise VipfastError(
            f"cannot read {str(written[bad.argmax()])!r} in {source} as a time; write it like "
            "2024-03-01 08:05, or give its layout with --time-format"
            + (". If it is no time, date the rows with --start and --freq" if bad.all() else "")
        )


def _zone(stamps: list[Stamps], asked: str | None, usual: str | None) -> str | None:
    if asked is not None:
        parse_zone(asked)
        return asked
    if len(named := {s.zone for s in stamps}) == 1 and stamps[0].zone:
        return named.pop()
    offsets = np.concatenate([s.offset for s in stamps])
    if (is_naive := np.isnan(offsets)).all() or (usual and is_naive.any()):
        return usual
    if is_naive.any():
        raise VipfastError("some times are in UTC or have an offset, and some not; give --timezone")
    seconds = np.concatenate([s.wall for s in stamps]) - offsets
    if found := zones.zone_of_offsets(seconds, offsets) or usual:
        return found
    raise VipfastError("the times have several UTC offsets; name the local zone with --timezone")


def _with_order(options: ReadingRecord, order: Order | None, **found: object) -> ReadingRecord:
    dayfirst, yearfirst = {"dmy": True, "mdy": False}.get(order or ""), order and order == "ymd"
    return replace(options, dayfirst=dayfirst, yearfirst=yearfirst, **found)  # type: ignore[arg-type]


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
    zone = _zone([stamps := _moment("start", options)], options.timezone, expected.zone)
    start = zones.as_times(np.array([_instant(stamps, zone)]))
    start = zones.in_zone(start.tz_localize("UTC"), zone) if zone else start
    times = clock.make_clock(start[0], len(values), step)
    first, last = np.flatnonzero(_in_span(zones.as_seconds(times), options, zone))[[0, -1]]
    found, rows = (
        replace(options, timezone=zone, start=start[0].isoformat()),
        slice(first, last + 1),
    )
    return Readings(values[rows], times[rows], ids, step, options=found)


class _Timeline:
    """All tables' distinct times in one array, in UTC if there is a zone. `codes` say which one
    each row has, and `keep` which of them stay."""

    def __init__(
        self,
        tables: list[Table],
        labels: list[Labels],
        stamps: list[Stamps],
        options: ReadingRecord,
        expected: Expected,
    ) -> None:
        self.tables, self.expected, self.at_end = tables, expected, False
        in_utc = [any(is_utc_name(t.sheet.names[c]) for c in t.layout.time) for t in tables]
        has_zone = bool(options.timezone or expected.zone) or not all(in_utc)
        for i, (table, label, each) in enumerate(zip(tables, labels, stamps, strict=True)):
            _check_read(each, label.values, table.sheet.source)
            offset = np.nan_to_num(each.offset) if in_utc[i] and has_zone else each.offset
            stamps[i] = replace(each, wall=self._days_ended(each.wall, label.values), offset=offset)
        self.zone = _zone(stamps, options.timezone, expected.zone)
        self.is_local = all(np.isnan(each.offset).all() for each in stamps)
        order = next((each.order for each in stamps if each.order), options.date_order)
        self.options = _with_order(options, order)
        timed = [self._seconds(*each) for each in zip(tables, labels, stamps, strict=True)]
        self.seconds = np.concatenate([seconds for seconds, _ in timed])
        self.starts = np.cumsum([0, *(len(seconds) for seconds, _ in timed)]).tolist()
        self.codes = [codes for _, codes in timed]
        self.keep = _in_span(self.seconds, self.options, self.zone, clock.reach(DAY))

    def _days_ended(self, wall: Seconds, written: Written) -> Seconds:
        """Return the times with each 00:00 that follows its own date's evening moved a day on.

        Those, and 24:00, show that rows are stamped at the end of their step.
        """
        if not (is_midnight := wall % DAY == 0).any() or is_midnight.all():
            return wall
        moved = wall + DAY * is_midnight
        before, after = (min((x < 0).sum(), (x > 0).sum()) for x in map(np.diff, (wall, moved)))
        if (
            after < before
            and after <= len(wall) / 100
            and np.abs(np.diff(moved)).sum() < np.abs(np.diff(wall)).sum()
        ):
            repaired("took each 00:00 for the end of its date, since it follows that date's rows")
            self.at_end = True
            return moved
        midnights = (str(written[i]) for i in np.flatnonzero(is_midnight))
        self.at_end |= all(re.search(r"(?<![\d:-])24[:.h]00", text) for text in midnights)
        return wall

    def _seconds(
        self, table: Table, labels: Labels, stamps: Stamps
    ) -> tuple[Seconds, NDArray[np.int32]]:
        """Return a table's distinct times, with both passes of a doubled hour, and each row's."""
        wall, codes, naive = stamps.wall, labels.codes, np.isnan(stamps.offset)
        if self.zone is None or not naive.any():
            return wall if self.zone is None else wall - stamps.offset, codes
        # A table may have a blank place for the hour that the clocks skip. So may long steps.
        blank = np.bincount(codes, ~np.isnan(table.values).all(axis=1), len(wall)) == 0
        blank |= clock.can_follow_wall_clock(np.diff(np.unique(wall)).min(initial=DAY))
        first, second = wall - stamps.offset, wall - stamps.offset
        for seconds in (first, second):
            own = stamps.zone or self.zone
            seconds[naive] = zones.instants(wall[naive], own, seconds is first, blank[naive])
        if np.array_equal(first, second):
            return first, codes
        later = zones.second_passes(wall[codes], (first != second)[codes], table.places)
        doubled, new_codes = np.unique(codes[later], return_inverse=True)
        codes = codes.copy()
        codes[later] = len(first) + new_codes
        return np.append(first, second[doubled]), codes

    def _per_time(self, weigh_readings: bool) -> NDArray[np.intp]:
        """Return how many rows, or how many readings, each time has."""
        counts = []
        for table, codes, size in zip(self.tables, self.codes, np.diff(self.starts), strict=True):
            weights = (~np.isnan(table.values)).sum(axis=1) if weigh_readings else None
            counts.append(np.bincount(codes, weights, size))
        return np.concatenate(counts)

    def readings(self) -> Readings:
        options, zone = self.options, self.zone
        self._leave_out_far_strays()
        freq = clock.parse_step(options.freq) if options.freq else None
        own = self._own_step() if freq else None
        if is_gathered := bool(
            freq and own and own < freq and abs(freq / own - round(freq / own)) < 0.01
        ):
            ticks, rows = self._gathering_ticks(freq or 0, own or 0)
        else:
            ticks = self._ticks(freq)
        times, places = ticks.clock(zone)
        if absent := len(times) - np.count_nonzero(np.bincount(places)):
            repaired(f"{absent} of {len(times)} times have no row; their readings count as missing")
        values, ids = self._grid(rows if is_gathered else places, times, is_gathered, ticks.step)
        if is_gathered:
            values = gathered(
                values, places[np.unique(rows, return_index=True)[1]], times, str(options.repeats)
            )
        if options.since or options.until:
            inside = _in_span(zones.as_seconds(times), options, zone)
            values, times = values[inside], times[inside.argmax() :][: inside.sum()]
        is_long = bool(zone) and ticks.step < DAY and clock.can_follow_wall_clock(ticks.step)
        on_wall_clock = is_long and (ticks.by_wall_clock or self.is_local or is_gathered)
        found = replace(
            options,
            timezone=zone,
            start=times[0].isoformat() if options.start else None,
            coarsened=is_gathered,
            stamped_at_end=self.at_end or None,
            on_wall_clock=on_wall_clock or None,
        )
        return Readings(values, times, ids, ticks.step, options=found)

    def _leave_out_far_strays(self) -> None:
        """Refuse times that lie months from the rest. A live feed goes on without a minority of
        them, and without empty last rows that follow absent ones."""
        seconds = self.seconds[self.keep]
        is_apart, gap = clock.far_strays(seconds)
        if self.expected.is_live and self.expected.step:
            counts = self._per_time(weigh_readings=True)[self.keep]
            sides = (
                side for side in (is_apart, ~is_apart) if 3 * counts[side].sum() <= counts.sum()
            )
            is_stray = next(sides, np.zeros_like(is_apart)) if is_apart.any() else is_apart
            last = seconds[(counts > 0) & ~is_stray].max(initial=-np.inf)
            tail = np.unique(seconds[(seconds >= last) & ~is_stray]) if np.isfinite(last) else []
            if (
                len(tail) > 1
                and (is_gap := np.diff(tail) > (1.5 + _ABSENT_ROWS) * self.expected.step).any()
            ):
                is_stray = is_stray | (seconds > tail[is_gap.argmax()])
            if is_stray.any():
                repaired(
                    f"left out the rows of {is_stray.sum()} times that lie apart from the others"
                )
                self.keep[self.keep] = ~is_stray
                return self._leave_out_far_strays()
        if is_apart.any():
            time, more = self._shown(seconds[is_apart][0]), len(np.unique(seconds[is_apart])) - 1
            raise VipfastError(
                f"the time {time} lies {gap / DAY:,.0f} days from the others"
                f"{f', as do {more:,} more' * bool(more)}; correct or remove {'them' if more else 'it'}, "
                "or cut the data with --since and --until"
            )

    def _shown(self, seconds: float) -> pd.Timestamp:
        return zones.as_times(clock.wall_clock(np.array([seconds]), self.zone))[0]

    def _own_step(self) -> float | None:
        """Return the step of the location with the most rows, as each may jitter by itself."""
        series = []
        for table, codes, start in zip(self.tables, self.codes, self.starts, strict=False):
            if table.places is not None:
                places = table.places[:_SAMPLED_ROWS]
                codes = codes[:_SAMPLED_ROWS][places == np.bincount(places).argmax()]
            series.append(self.seconds[start + codes][self.keep[start + codes]])
        longest = max(series, key=len)
        return clock.usual_step(longest if len(longest) > 3 else self.seconds[self.keep])

    def _ticks(self, freq: int | None) -> Ticks:
        """Put the times on the first clock that fits: the model's, one location's, or that of all.
        The few that lie too far off it are left out."""
        seconds, (step, _, tick, is_live) = self.seconds[self.keep], vars(self.expected).values()
        rows = (
            self._per_time(weigh_readings=False)[self.keep]
            if is_live
            else np.ones(len(seconds), int)
        )
        ticks = None
        for find in (
            [lambda: freq]
            if freq
            else [lambda: step, self._own_step, lambda: clock.usual_step(seconds)]
        ):
            if found := find():
                found = clock.checked_step(found, "the usual gap between rows")
                ticks = clock.nearest_ticks(
                    seconds, rows, found, self.zone, tick if found == step else None
                )
                gaps = np.diff(np.unique(ticks.seconds[~ticks.is_off]))
                is_longer = len(gaps) > 2 and gaps.min() > 1.5 * found  # fewer cannot tell
                if rows[~ticks.is_off].sum() >= _ON_THE_CLOCK * rows.sum() and not is_longer:
                    break
        if ticks is None:
            raise VipfastError("a single time does not show the step; give it with --freq")
        return self._without_those_off(ticks, seconds, rows)

    def _without_those_off(self, ticks: Ticks, seconds: Seconds, rows: NDArray[np.intp]) -> Ticks:
        is_off, name = ticks.is_off, f"the {describe_step(ticks.step)} clock"
        most = 1 - _ON_THE_CLOCK if self.expected.is_live else _OFF_IN_A_SURVEY
        if rows[is_off].sum() > most * rows.sum():
            raise VipfastError(
                f"the time {self._shown(seconds[is_off][0])} is not on {name} of the others. If the "
                "clocks changed, name the zone with --timezone; or give the step with --freq"
            )
        if (furthest := np.abs(ticks.late[~is_off]).max()) >= 1:
            repaired(f"moved times by up to {furthest:.0f} s onto {name}")
        if is_off.any():
            off = f"over {clock.reach(ticks.step):.0f} s off {name}"
            repaired(f"{is_off.sum()} times lie {off}; their rows count as missing")
            self.keep[self.keep] = ~is_off
            return replace(ticks, seconds=ticks.seconds[~is_off], late=ticks.late[~is_off])
        return ticks

    def _gathering_ticks(self, step: int, own: float) -> tuple[Ticks, NDArray[np.int32]]:
        """Return the longer step in which each time's own begins, and its rank among the times."""
        if self.options.repeats is None:
            raise VipfastError(
                f"--freq {describe_step(step)} gathers rows that are {own / 60:g} min apart; give "
                "--repeats sum for counts, or --repeats mean for other readings"
            )
        seconds = self.seconds[self.keep]
        if own >= 60:
            fine = clock.nearest_ticks(
                seconds, np.ones(len(seconds), int), int(own), self.zone, None
            )
            seconds = np.round(seconds - np.where(fine.is_off, 0, fine.late))
        if self.options.coarsened:  # or the steps would move whenever a feed holds a midnight
            self.at_end = bool(self.options.stamped_at_end)
        begun = seconds - own * self.at_end
        wall = clock.wall_clock(begun, self.zone)
        by_wall_clock = bool(self.zone) and clock.can_follow_wall_clock(step)
        ticks = np.round((wall if by_wall_clock else begun) - wall % step)
        ranks = np.unique(seconds, return_inverse=True)[1].astype(np.int32)
        return Ticks(ticks, 0 * ticks, step, by_wall_clock), ranks

    def _grid(
        self, kept_rows: NDArray[np.int32], times: pd.DatetimeIndex, is_gathered: bool, step: int
    ) -> tuple[NDArray[np.float32], list[str]]:
        """Fill a grid in which each kept time has its row of `kept_rows`."""
        row_of = np.full(len(self.keep), -1, np.int32)
        row_of[self.keep], tables, rows = kept_rows, [], []
        for table, codes, start in zip(self.tables, self.codes, self.starts, strict=False):
            row = row_of[start:][codes]
            if not self.keep.all():
                table, row = table.rows(row >= 0), row[row >= 0]
            tables, rows = [*tables, table], [*rows, row]
        count, given = int(kept_rows.max()) + 1, sum(table.values.size for table in tables)
        width = len(tables[0].ids) if len(tables) == 1 else len({x for t in tables for x in t.ids})
        if max(count, len(times)) * width > max(limits.SMALL_CELLS, limits.MOST_STRETCH * given):
            raise VipfastError(
                f"{given:,} readings would be spread over {len(times):,} steps of {describe_step(step)} "
                f"({times[0]} to {times[-1]}) and {width:,} locations; look for a mistyped date or the wrong --id"
            )
        limits.check_size(max(count, len(times)), width, "the data")

        def check_conflicts(
            at: NDArray[np.intp], columns: NDArray[np.intp], ids: list[str]
        ) -> None:
            """Let only the hour that is doubled when the clocks go back pass."""
            when = times[np.unique(at)]
            if self.zone or step == DAY or not zones.are_doubled_somewhere(when.to_pydatetime()):
                raise repeats_error(self.tables, ids[columns[0]], when[0])

        return fill_grid(tables, rows, count, is_gathered, check_conflicts)
