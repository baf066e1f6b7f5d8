"""`vipfast.read`: wide tables to `Readings`."""

import os
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.data import clock
from vipfast.data.coords import read_coords
from vipfast.data.graph import read_graph
from vipfast.data.readings import Readings
from vipfast.data.tables import open_table
from vipfast.errors import VipfastError, some, warn
from vipfast.files import PathLike

Source: TypeAlias = PathLike | Sequence[PathLike] | pd.DataFrame
_OPENING_ROWS = 4
_TIME_NAMES = {"time", "timestamp", "date", "datetime", "date_time", "date time", "ds"}


def read(
    source: Source,
    graph: Any = None,
    coords: PathLike | pd.DataFrame | None = None,
    start: Any = None,
    freq: Any = None,
    missing: float | Iterable[float] = (),
    *,
    time: str | None = None,
    channel: int | None = None,
    timezone: str | None = None,
    dayfirst: bool | None = None,
) -> Readings:
    """Read a table with one row per time and one column per location.

    Args:
        source: a CSV, Parquet, npz or npy file; several files that continue one another; or a
            DataFrame.
        graph: an edge list or a matrix, as a file, a DataFrame or an array.
        coords: a table of ids, latitudes and longitudes.
        start: the time of the first row, for data without timestamps.
        freq: the time between rows, such as "5min". Found from the timestamps if there are any.
        missing: the codes that mean "no reading", such as 0 or -1.
        time: the column of timestamps, if it cannot be found.
        channel: which channel of a (time, location, channel) array to read.
        timezone: the zone whose wall clock the locations live by.
        dayfirst: whether 01/02/2024 is in February, if the column does not settle it.
    """
    codes = missing_codes(missing)
    table = open_tables(source, channel)
    stamps, table = take_times(table, time, dayfirst, timezone)
    ids = column_ids(table)
    values = to_values(table, codes)
    step = None if freq is None else clock.parse_step(freq)
    if stamps is None:
        if start is None or step is None:
            raise clock.NoTimestamps(
                "found no timestamps; name their column with --time, or date the rows with "
                "--start and --freq (such as --start 2016-07-01 --freq 5min)"
            )
        times = clock.make_clock(_parse_start(start, dayfirst, timezone), len(values), step)
    else:
        if start is not None:
            raise VipfastError("the data has its own timestamps; leave out --start")
        times, places, step = clock.regular_clock(stamps, step)
        values = _placed(values, places, len(times))
    options = {
        "start": None if start is None else times[0].isoformat(),
        "opening": None if start is None else opening_checksum(table),
        "missing": codes,
        "time": time,
        "channel": channel,
        "timezone": clock.zone_name(times),
        "dayfirst": dayfirst,
    }
    return Readings(
        values,
        times,
        ids,
        step,
        None if graph is None else read_graph(graph, ids),
        None if coords is None else read_coords(coords, ids),
        options,
    )


def opening_checksum(table: pd.DataFrame) -> int:
    """Recognises a table without timestamps by its first rows, and so by its start."""
    opening = table.iloc[:_OPENING_ROWS].select_dtypes("number")
    return zlib.crc32(np.nan_to_num(opening.to_numpy("<f4", na_value=np.nan)).tobytes())


def missing_codes(missing: float | Iterable[float]) -> list[float]:
    listed = (
        missing if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]
    )
    try:
        codes = {float(code) for code in listed}
    except (TypeError, ValueError):
        raise VipfastError(f"missing codes must be numbers, such as 0 or -1: {missing!r}") from None
    return sorted(code for code in codes if np.isfinite(code))


def open_tables(source: Source, channel: int | None) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    paths = [source] if isinstance(source, str | os.PathLike) else source
    if not isinstance(paths, Sequence) or not all(isinstance(p, str | os.PathLike) for p in paths):
        raise VipfastError(f"expected a path, paths or a DataFrame, not {type(source).__name__}")
    if not paths:
        raise VipfastError("no data file was given")
    tables = [open_table(path, channel) for path in paths]
    if len(tables) == 1:
        return tables[0]
    for path, table in zip(paths, tables, strict=True):
        if differing := set(column_ids(table)) ^ set(column_ids(tables[0])):
            raise VipfastError(
                f"{path} and {paths[0]} differ in the columns {some(sorted(differing))}"
            )
    return pd.concat(tables)


def take_times(
    table: pd.DataFrame, name: str | None, dayfirst: bool | None, zone: str | None
) -> tuple[pd.DatetimeIndex | None, pd.DataFrame]:
    """Split a table into its timestamps, if it has any, and its other columns."""
    if not len(table):
        raise VipfastError("the data has no rows")
    names = [str(column) for column in table.columns]
    if name in names:
        position: int | None = names.index(str(name))
    elif _holds_times(index := table.index.to_series()):
        return clock.in_zone(clock.parse_times(index, dayfirst, zone), zone), table
    elif name is not None:
        raise VipfastError(f"there is no column {name!r}; the columns are {some(names)}")
    else:
        position = _time_column(table, names)
    if position is None:
        return None, table
    times = clock.parse_times(table.iloc[:, position], dayfirst, zone)
    return clock.in_zone(times, zone), table.iloc[:, np.arange(len(names)) != position]


def _time_column(table: pd.DataFrame, names: list[str]) -> int | None:
    for position, dtype in enumerate(table.dtypes):
        if names[position].lower() in _TIME_NAMES:
            return position
        if not pd.api.types.is_numeric_dtype(dtype) and _holds_times(table.iloc[:, position]):
            return position
    return None


def _holds_times(column: pd.Series) -> bool:
    return pd.api.types.is_datetime64_any_dtype(column) or clock.looks_like_time(
        str(column.iloc[0])
    )


def _parse_start(start: Any, dayfirst: bool | None, zone: str | None) -> pd.Timestamp:
    return clock.in_zone(clock.parse_times(pd.Series([start], name="start"), dayfirst, zone), zone)[
        0
    ]


def column_ids(table: pd.DataFrame) -> list[str]:
    ids = [str(column) for column in table.columns]
    if repeated := [name for name, count in Counter(ids).items() if count > 1]:
        raise VipfastError(
            f"more than one column is named {some(repeated)}; the first row must name each "
            "location once"
        )
    return ids


def to_values(table: pd.DataFrame, codes: Sequence[float]) -> NDArray[np.float32]:
    """The table as float32, with NaN for every missing reading."""
    if not table.shape[1]:
        raise VipfastError("the data has no column of readings")
    if "" in table.columns:
        raise VipfastError("a column has no name; name it in the first row or remove it")
    if others := [name for name, dtype in table.dtypes.items() if dtype.kind not in "fiub"]:
        table = table.copy(deep=False)
        for name in others:
            table[name] = _to_numbers(table[name])
    with np.errstate(over="ignore"):
        values = np.array(table.to_numpy(np.float32, na_value=np.nan), order="C")
    if (infinite := np.isinf(values)).any():
        warn(f"{infinite.sum()} readings are infinite and count as missing")
        values[infinite] = np.nan
    for code in codes:
        values[values == np.float32(code)] = np.nan
    return values


def _to_numbers(column: pd.Series) -> pd.Series:
    text = column.astype("string").str.strip()
    numbers = pd.to_numeric(text, errors="coerce")
    if (bad := np.flatnonzero(numbers.isna() & text.fillna("").ne(""))).size:
        raise VipfastError(
            f"column {column.name!r} holds {text.iloc[bad[0]]!r} in row {bad[0] + 1}, which is "
            "not a number; each column but the time must hold one location's readings"
        )
    return numbers


def _placed(
    values: NDArray[np.float32], places: NDArray[np.int64], rows: int
) -> NDArray[np.float32]:
    if np.array_equal(places, np.arange(rows)):
        return values
    placed = np.full((rows, values.shape[1]), np.nan, np.float32)
    placed[places] = values
    return placed
