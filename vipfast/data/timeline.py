"""From the times that tables write to instants, without the rows that are cut or misdated."""

import re
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import DAY, parse_zone
from vipfast.baked.reading import ReadingRecord
from vipfast.data.readings import repaired
from vipfast.data.tables import Mask, Table
from vipfast.data.tables.sheet import Labels
from vipfast.data.tables.time_columns import is_utc_name
from vipfast.data.time import Order, Stamps, Written, clock, parse_stamps, zones
from vipfast.data.time.clock import Seconds
from vipfast.errors import VipfastError

_YEAR_1700, _YEAR_9999 = -8.6e9, 2.534e11
_SAMPLED_ROWS = 1 << 18
_ABSENT_ROWS = 2  # that a feed may lack before an empty one


@dataclass(frozen=True)
class Timeline:
    """All tables' distinct times, in UTC if there is a zone, and which of them each row has."""

    tables: list[Table]
    seconds: Seconds
    codes: list[NDArray[np.int32]]
    zone: str | None
    order: Order | None
    is_local: bool  # no time had an offset
    at_end: bool  # rows are stamped at the end of their step

    def only(self, keep: Mask) -> "Timeline":
        if keep.all():
            return self
        ranks = (np.cumsum(keep) - 1).astype(np.int32)
        tables = [t.rows(keep[codes]) for t, codes in zip(self.tables, self.codes, strict=True)]
        codes = [ranks[codes[keep[codes]]] for codes in self.codes]
        return replace(self, tables=tables, seconds=self.seconds[keep], codes=codes)

    def shown(self, seconds: float) -> pd.Timestamp:
        return zones.as_times(clock.wall_clock(np.array([seconds]), self.zone))[0]

    def counts(self, of_readings: bool) -> NDArray[np.intp]:
        """Return how many rows each time has, or how many readings."""
        counts = np.zeros(len(self.seconds), np.intp)
        for table, codes in zip(self.tables, self.codes, strict=True):
            np.add.at(counts, codes, (~np.isnan(table.values)).sum(axis=1) if of_readings else 1)
        return counts


def make_timeline(
    tables: list[Table], stamps: list[Stamps], options: ReadingRecord, usual_zone: str | None
) -> Timeline:
    labels, at_end = [table.times for table in tables if table.times], False
    in_utc = [any(is_utc_name(t.sheet.names[c]) for c in t.layout.time) for t in tables]
    for i, (table, written, each) in enumerate(zip(tables, labels, stamps, strict=True)):
        _check_read(each.wall, written.values, table.sheet.source)
        if in_utc[i] and (options.timezone or usual_zone or not all(in_utc)):
            each = each._replace(offset=np.nan_to_num(each.offset))
        wall, ends_days = _with_days_ended(table, written, each.wall)
        stamps[i], at_end = each._replace(wall=wall), at_end or ends_days
    zone, seconds, codes = zone_of(stamps, options.timezone, usual_zone), np.empty(0), []
    for parts in zip(tables, labels, stamps, strict=True):
        own_seconds, own_codes = _instants(*parts, zone)
        codes.append(own_codes + np.int32(len(seconds)) if len(seconds) else own_codes)
        seconds = np.concatenate([seconds, own_seconds])
    order = next((each.order for each in stamps if each.order), options.date_order)
    is_local = all(np.isnan(each.offset).all() for each in stamps)
    return Timeline(tables, seconds, codes, zone, order, is_local, at_end)


def _check_read(wall: Seconds, written: Written, source: str) -> None:
    if not (is_read := (wall > _YEAR_1700) & (wall < _YEAR_9999)).all():
        raise VipfastError(
            f"cannot read {str(written[is_read.argmin()])!r} in {source} as a time; write it like "
            "2024-03-01 08:05, or give its layout with --time-format"
            + ("" if is_read.any() else ". If it is no time, date the rows with --start and --freq")
        )


def _with_days_ended(table: Table, labels: Labels, wall: Seconds) -> tuple[Seconds, bool]:
    """Return the times, and whether each midnight ends its date: it is written 24:00, its column is
    named like `end_time`, or it follows that date's evening in rows that are otherwise in order."""
    if not 0 < np.count_nonzero(is_midnight := wall % DAY == 0) < len(wall):
        return wall, False
    own = wall[labels.codes[:_SAMPLED_ROWS]]
    own = own if table.places is None else own[table.places[:_SAMPLED_ROWS] == table.places[0]]
    own = own[np.diff(own, prepend=np.nan) != 0]  # lanes repeat each time
    own = own[::-1] if 2 * (np.diff(own) < 0).sum() >= len(own) else own  # if newest first
    gaps, at = np.diff(own), np.flatnonzero(own % DAY == 0)
    # Such a midnight follows its date's last step, and no row of that date follows it.
    step, after = np.median(np.abs(gaps)) if len(gaps) else 0, np.append(gaps, DAY)[at]
    before = np.append(-DAY + step if table.sheet.options.stamped_at_end else 0, gaps)[at]
    is_late = (np.abs(before + DAY - step) <= step / 2) & ((after < 0) | (after >= DAY))
    if 2 * is_late.sum() >= len(at) > 0 and (gaps < 0).sum() <= 2 * len(at) <= len(gaps) * 0.6:
        repaired("took each 00:00 for the end of its date, as the order of the rows shows")
        return wall + DAY * is_midnight, True
    names, written = " ".join(table.sheet.names[c] for c in table.layout.time), labels.values
    if re.search(r"(\b|_)(?i:end(ing)?)(\b|_|T)|[a-z]End\b", names) and not (wall % 300).any():
        return wall, True
    texts = (written[i] if isinstance(written, list) else "" for i in np.flatnonzero(is_midnight))
    return wall, all(re.search(r"(?<![\d:-])24[:.h]00", text) for text in texts)


def zone_of(stamps: list[Stamps], asked: str | None, usual: str | None) -> str | None:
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


def _instants(
    table: Table, labels: Labels, stamps: Stamps, zone: str | None
) -> tuple[Seconds, NDArray[np.int32]]:
    """Return a table's distinct times, with both passes of a doubled hour, and each row's."""
    wall, codes, naive = stamps.wall, labels.codes, np.isnan(stamps.offset)
    if zone is None or not naive.any():
        return wall if zone is None else wall - stamps.offset, codes
    # A table may have a blank place for the hour that the clocks skip. So may long steps.
    blank = np.bincount(codes, ~np.isnan(table.values).all(axis=1), len(wall)) == 0
    blank |= clock.can_follow_wall_clock(np.diff(np.unique(wall)).min(initial=DAY))
    first, second = wall - stamps.offset, wall - stamps.offset
    first[naive], second[naive] = zones.instants(wall[naive], stamps.zone or zone, blank[naive])
    if np.array_equal(first, second):
        return first, codes
    later = zones.second_passes(wall[codes], (first != second)[codes], table.places)
    doubled, new_codes = np.unique(codes[later], return_inverse=True)
    codes = codes.copy()
    codes[later] = len(first) + new_codes
    return np.append(first, second[doubled]), codes


def given_time(option: str, options: ReadingRecord) -> Stamps:
    given = getattr(options, option)
    written = pd.DatetimeIndex([given]) if isinstance(given, datetime) else [given.strip()]
    stamps = parse_stamps(written, options.date_order, options.timezone)
    if not _YEAR_1700 < stamps.wall[0] < _YEAR_9999:
        raise VipfastError(f"cannot read --{option} {given!r}; write it like 2024-03-01 08:05")
    return stamps


def instant(stamps: Stamps, zone: str | None) -> float:
    """Return one time in UTC, or by the wall clock if there is no zone."""
    if zone and np.isnan(stamps.offset[0]):
        return float(zones.instants(stamps.wall, stamps.zone or zone, True)[0][0])
    return float(stamps.wall[0] - (stamps.offset[0] if zone else 0))


def in_span(seconds: Seconds, options: ReadingRecord, zone: str | None, margin: float = 0) -> Mask:
    """Return which times lie from `since` on, and before `until`."""
    since, until = (
        instant(given_time(option, options), zone) if getattr(options, option) else end
        for option, end in (("since", -np.inf), ("until", np.inf))
    )
    if not (inside := (seconds >= since - margin) & (seconds < until + margin)).any():
        first, last = zones.as_times(clock.wall_clock(np.sort(seconds)[[0, -1]], zone))
        raise VipfastError(f"--since and --until leave no row; the data is from {first} to {last}")
    return inside


def without_misdated(line: Timeline, live_step: int | None) -> Timeline:
    """Refuse times that lie months from the rest. A live feed goes on without a minority of such
    readings, and without empty last rows that follow absent ones."""
    seconds, (is_apart, gap) = line.seconds, clock.far_strays(line.seconds)
    if live_step and (not (counts := line.counts(of_readings=True)).all() or is_apart.any()):
        sides = [side for side in (is_apart, ~is_apart) if 3 * counts[side].sum() <= counts.sum()]
        is_stray = sides[0] if sides else np.zeros_like(is_apart)
        if not is_stray.any() and counts.any():
            tail = np.unique(seconds[seconds >= seconds[counts > 0].max()])
            resumed = tail[1:][np.diff(tail) > (1.5 + _ABSENT_ROWS) * live_step]
            is_stray = seconds >= resumed.min(initial=np.inf)
        if is_stray.any():
            repaired(
                "left out the rows at {}, which lie apart", str(line.shown(seconds[is_stray][0]))
            )
            return without_misdated(line.only(~is_stray), live_step)
    if is_apart.any():
        more = f", as do {n:,} more" if (n := len(np.unique(seconds[is_apart])) - 1) else ""
        raise VipfastError(
            f"the time {line.shown(seconds[is_apart][0])} lies {gap / DAY:,.0f} days from the "
            f"others{more}; correct that, or give --since or --until"
        )
    return line
