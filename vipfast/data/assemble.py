"""Putting the tables of a data set on one clock, with one column for each id."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import describe_step
from vipfast.data import limits
from vipfast.data.notes import repaired
from vipfast.data.options import ReadOptions
from vipfast.data.tables.sheet import Labels
from vipfast.data.tables.sheet_readings import SheetReadings, mixed_rows
from vipfast.data.time.clock import (
    NoTimestamps,
    make_clock,
    parse_step,
    regular_clock,
    usual_step,
)
from vipfast.data.time.stamps import Stamps, UnclearDates, parse_stamps
from vipfast.data.time.zones import as_times, in_zone, offsets_in_zone, parse_zone, zone_of_offsets
from vipfast.errors import VipfastError

_YEARS_1700_TO_9999 = (-8.6e9, 2.534e11)
_AGREEMENT = 0.3  # of the readings' own variation
_EXPLAINED = 0.95  # of the repeats, past which a column is taken to be their cause


@dataclass(frozen=True)
class Grid:
    """(time, n) readings on a regular clock, and what was settled about that clock."""

    values: NDArray[np.float32]
    times: pd.DatetimeIndex
    ids: list[str]
    step: int
    zone: str | None
    dayfirst: bool | None


def assemble(tables: list[SheetReadings], options: ReadOptions, usual: int | None) -> Grid:
    """`usual` is the step to assume where the rows do not show one."""
    step = None if options.freq is None else parse_step(options.freq)
    labels = [table.times for table in tables if table.times is not None]
    stamps = _parse_all(labels, options.dayfirst)
    # A column called "time" may just count the rows.
    if not labels or (options.start is not None and all(np.isnan(s.wall).all() for s in stamps)):
        return _undated(tables, options, step or usual)
    if len(labels) < len(tables):
        raise VipfastError("some of the files have timestamps and some have none")
    if options.start is not None:
        raise VipfastError("the data has its own timestamps; leave out --start")
    for table, label, parsed in zip(tables, labels, stamps, strict=True):
        _check_read(parsed, label.values, table.sheet.source)

    if options.timezone:
        stamps = [
            replace(s, offset=np.nan_to_num(s.offset)) if table.in_utc else s
            for table, s in zip(tables, stamps, strict=True)
        ]
    zone = _zone(stamps, options.timezone)
    timed = [_seconds(*each, zone) for each in zip(tables, labels, stamps, strict=True)]
    seconds = np.concatenate([distinct for distinct, _ in timed])
    step = step or usual_step(seconds) or usual
    if step is None:
        raise VipfastError("a single time does not show the step; give it with --freq")
    times, places = regular_clock(seconds, step, zone)
    if absent := len(times) - len(np.unique(places)):
        repaired(f"{absent} of {len(times)} times have no row; their readings count as missing")
    by_table = np.split(
        places.astype(np.int32), np.cumsum([len(distinct) for distinct, _ in timed])
    )
    rows = [place[codes] for place, (_, codes) in zip(by_table, timed, strict=False)]
    ids = list(dict.fromkeys(name for table in tables for name in table.ids))
    _check_size(tables, times, len(ids), step)
    dayfirst = next((s.dayfirst for s in stamps if s.dayfirst is not None), options.dayfirst)
    return Grid(_fill(tables, rows, len(times), ids), times, ids, step, zone, dayfirst)


def _parse_all(labels: list[Labels], dayfirst: bool | None) -> list[Stamps]:
    """One file's dates may settle the order of day and month for the others."""
    found: list[Stamps | None] = []
    for label in labels:
        try:
            found.append(parse_stamps(label.values, dayfirst))
        except UnclearDates:
            found.append(None)
    settled = next((s.dayfirst for s in found if s and s.dayfirst is not None), None)
    return [
        s or parse_stamps(label.values, settled) for s, label in zip(found, labels, strict=True)
    ]


def _check_read(stamps: Stamps, written: pd.Index, source: str) -> None:
    bad = ~((stamps.wall > _YEARS_1700_TO_9999[0]) & (stamps.wall < _YEARS_1700_TO_9999[1]))
    if bad.any():
        raise VipfastError(
            f"cannot read {str(written[bad][0])!r} in {source} as a time; write it like "
            "2024-03-01 08:05, or date the rows with --start and --freq"
        )


def _zone(stamps: list[Stamps], asked: str | None) -> str | None:
    offsets = np.concatenate([s.offset for s in stamps])
    if asked is not None:
        parse_zone(asked)
        return asked
    if np.isnan(offsets).all():
        return None
    if np.isnan(offsets).any():
        raise VipfastError("some timestamps have a UTC offset and some have none; give --timezone")
    if len(named := {s.zone for s in stamps}) == 1 and stamps[0].zone:
        return named.pop()
    return zone_of_offsets(np.concatenate([s.wall for s in stamps]) - offsets, offsets)


def _seconds(
    table: SheetReadings, labels: Labels, stamps: Stamps, zone: str | None
) -> tuple[NDArray[np.float64], NDArray[np.int32]]:
    """A table's distinct times, as instants if there is a zone, and which one each row has."""
    wall, codes = stamps.wall, labels.codes
    if zone is None:
        return wall, codes
    naive = np.isnan(stamps.offset)
    first, second = wall - stamps.offset, wall - stamps.offset
    for instants, second_time in ((first, False), (second, True)):
        instants[naive] = wall[naive] - offsets_in_zone(wall[naive], zone, second_time)
    if np.array_equal(first, second):
        return first, codes
    # In the hour that happens twice, a location's later row is the second time.
    twice = np.flatnonzero((first != second)[codes])
    keys = pd.DataFrame(
        {"time": codes[twice], "place": 0 if table.places is None else table.places[twice]}
    )
    later = twice[keys.duplicated(keep="last" if wall[codes[0]] > wall[codes[-1]] else "first")]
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


def _fill(
    tables: list[SheetReadings], rows: list[NDArray[np.int32]], length: int, ids: list[str]
) -> NDArray[np.float32]:
    if len(tables) == 1 and tables[0].places is None and np.array_equal(rows[0], np.arange(length)):
        return tables[0].values
    index = pd.Index(ids)
    cells = []
    for table, row in zip(tables, rows, strict=True):
        columns = index.get_indexer(table.ids).astype(np.int32)
        cells.append(
            (
                row[:, None],
                columns[None] if table.places is None else columns[table.places][:, None],
            )
        )
    values = np.full((length, len(ids)), np.nan, np.float32)
    for table, cell in zip(tables, cells, strict=True):
        values[cell] = table.values
    given = sum(np.count_nonzero(~np.isnan(table.values)) for table in tables)
    if np.count_nonzero(~np.isnan(values)) == given:
        return values

    # Some cell was written twice.
    counts = np.zeros(values.shape, np.int32)
    values[:] = 0
    for table, cell in zip(tables, cells, strict=True):
        np.add.at(values, cell, np.nan_to_num(table.values))
        np.add.at(counts, cell, ~np.isnan(table.values))
    with np.errstate(invalid="ignore"):
        values /= counts
    message = f"averaged repeated readings at {np.count_nonzero(counts > 1)} times and locations"
    if len(tables) > 1 and np.count_nonzero(counts > 1) > 0.9 * np.count_nonzero(counts):
        _refuse_rival_files(tables, cells, values)
    for table, row, cell in zip(tables, rows, cells, strict=True):
        if cause := _cause_of_repeats(table, row):
            # Twin monitors agree with each other. Two quantities do not, and have no mean.
            repeated = (counts[cell] > 1) & ~np.isnan(table.values)
            readings = table.values[repeated]
            disagreement = np.abs(readings - values[cell][repeated]).sum()
            if (
                readings.size
                and disagreement > _AGREEMENT * np.abs(readings - readings.mean()).sum()
            ):
                raise mixed_rows(table.sheet, *cause)
            message += f"; --where could choose by {table.sheet.names[cause[0]]!r} instead"
    repaired(message)
    return values


def _refuse_rival_files(
    tables: list[SheetReadings], cells: list[Any], means: NDArray[np.float32]
) -> None:
    """Files that cover the same times and ids with other readings are different locations."""
    for table, cell in zip(tables, cells, strict=True):
        if (np.abs(table.values - means[cell]) > 1e-5 * np.abs(means[cell])).mean() > 0.5:
            raise VipfastError(
                f"the files give different readings for the same times and the same ids, such as "
                f"{table.ids[0]!r}; if each is another location, name its column after it"
            )


def _cause_of_repeats(
    table: SheetReadings, rows: NDArray[np.int32]
) -> tuple[int, list[str]] | None:
    """A column that tells a long table's repeated rows apart, and its values."""
    if table.places is None or not table.unused:
        return None
    keys = pd.DataFrame({"time": rows, "place": table.places})
    repeats = keys.duplicated().sum()
    for column, labels in table.sheet.load(table.unused, []).labels.items():
        labels = labels if table.kept is None else labels.rows(table.kept)
        left = keys.assign(kind=labels.codes).duplicated().sum()
        common = repeats > len(keys) / 20 and len(labels.values) < len(keys) / 2
        if common and left < (1 - _EXPLAINED) * repeats:
            return column, list(labels.values.astype("str"))
    return None


def _undated(tables: list[SheetReadings], options: ReadOptions, step: int | None) -> Grid:
    if options.start is None or step is None:
        raise NoTimestamps(
            "found no timestamps; name their column with --time, or date the rows with --start "
            "and --freq (such as --start 2016-07-01 --freq 5min)"
        )
    ids = tables[0].ids
    if any(set(table.ids) != set(ids) for table in tables):
        raise VipfastError(
            "files without timestamps are read one after another, so they need the same columns"
        )
    values = tables[0].values
    if len(tables) > 1:
        values = np.concatenate([t.values[:, pd.Index(t.ids).get_indexer(ids)] for t in tables])
    written = pd.Index([str(options.start)], dtype="str")
    stamps = parse_stamps(written, options.dayfirst)
    _check_read(stamps, written, "--start")
    zone, start = _zone([stamps], options.timezone), as_times(stamps.wall)
    if zone:
        offset = (
            offsets_in_zone(stamps.wall, zone, False)
            if np.isnan(stamps.offset[0])
            else stamps.offset
        )
        start = in_zone(as_times(stamps.wall - offset).tz_localize("UTC"), zone)
    return Grid(values, make_clock(start[0], len(values), step), ids, step, zone, options.dayfirst)
