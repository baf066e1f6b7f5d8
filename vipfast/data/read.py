"""`vipfast.read`: files and frames to `Readings`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from vipfast.data.options import ReadOptions, as_one_text, is_listed, split_missing
from vipfast.data.readings import Readings
from vipfast.files import PathLike
from vipfast.host.installation import needing_full_install

if TYPE_CHECKING:
    import pandas as pd

    from vipfast.data.formats import Source


def read(
    source: Source,
    graph: Any = None,
    coords: PathLike | pd.DataFrame | None = None,
    start: Any = None,
    freq: Any = None,
    missing: float | str | Iterable[float | str] = (),
    *,
    time: str | Sequence[str] | None = None,
    id: str | Sequence[str] | None = None,
    value: str | None = None,
    where: Mapping[str, Any] | None = None,
    channel: int | None = None,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    time_format: str | None = None,
    drop: str | Iterable[str] = (),
    rename: Mapping[str, str] | None = None,
    repeats: str = "mean",
    roles: Mapping[str, str] | None = None,
) -> Readings:
    """Read a survey. Whatever is repaired on the way gives a `VipfastWarning`.

    Args:
        source: a file, several files that make one set, or a DataFrame. A table is wide, with a
            column for each location, or long, with a row for each time and location. Its columns
            may also be times: of the day, with a row for each location and day, or in full.
        graph: an edge list, a matrix or coordinates, as a file, a DataFrame or an array.
        coords: a table of ids, latitudes and longitudes.
        start: the time of the first row, for data without timestamps.
        freq: the time between rows, such as "5min". Found from the timestamps if there are any.
        missing: the numbers and words that mean "no reading", such as 0, -1 or "Calm".
        time: the column of timestamps, those of a date and a time, or year, month, day and hour.
        id: the column of locations, or several whose values are joined with '/'.
        value: a long table's column of readings.
        where: keep the rows in which these columns have these values.
        channel: which channel of a (time, location, channel) array to read.
        timezone: the zone whose wall clock the locations live by.
        dayfirst: whether 01/02/2024 is in February, if the column does not settle it.
        decimal: "." or ",", if the numbers do not settle it.
        encoding: of a text file that is not in Unicode, such as "cp1251".
        sheet: of a workbook or an HDF5 file that holds several tables.
        time_format: how the times are written, such as "%d.%m.%y %H:%M", as for `strptime`.
        drop: columns to leave out, by name or by a pattern such as "*_total".
        rename: each old id's new one. Two that then share an id become one location.
        repeats: the "mean" or the "sum" of the readings that share a time and a location.
        roles: a column's "reading", "sum", "flag", "key", "calendar" or "detail", if misjudged.
    """
    with needing_full_install():
        from vipfast.data.gather import read_survey

    options = ReadOptions(
        start=start,
        freq=freq,
        time=as_one_text(time),
        id=as_one_text(id),
        value=_name(value),
        where=where or {},
        channel=channel,
        timezone=_name(timezone),
        dayfirst=None if dayfirst is None else bool(dayfirst),
        decimal=decimal,
        encoding=encoding,
        sheet=_name(sheet),
        time_format=_name(time_format),
        drop=tuple(map(str, drop if is_listed(drop) else [] if drop is None else [drop])),
        rename=rename or {},
        repeats=repeats,
        roles=roles or {},
        **split_missing(missing),
    )
    return read_survey(source, options, graph, coords)


def _name(name: Any) -> str | None:
    return None if name is None else str(name)
