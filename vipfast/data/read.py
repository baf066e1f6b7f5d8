"""`vipfast.read`: files and frames to `Readings`."""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from vipfast.data.assemble import assemble
from vipfast.data.formats import Source, open_sheets
from vipfast.data.graph.adjacency import graph_from_coords, read_graph
from vipfast.data.graph.coords import read_coords
from vipfast.data.notes import Notes, taking_notes
from vipfast.data.options import ReadOptions, split_missing
from vipfast.data.readings import Readings
from vipfast.data.tables.missing import blank_missing, warn_of_undeclared_codes
from vipfast.data.tables.sheet_readings import SheetReadings, read_sheet
from vipfast.errors import VipfastError
from vipfast.files import PathLike

_OPENING_ROWS = 4


def read(
    source: Source,
    graph: Any = None,
    coords: PathLike | pd.DataFrame | None = None,
    start: Any = None,
    freq: Any = None,
    missing: float | str | Iterable[float | str] = (),
    *,
    time: str | Sequence[str] | None = None,
    id: str | None = None,
    value: str | None = None,
    where: Mapping[str, Any] | None = None,
    channel: int | None = None,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Readings:
    """Read a survey. Whatever is repaired on the way gives a `VipfastWarning`.

    Args:
        source: a file, several files that make one set, or a DataFrame. A table is wide, with a
            column for each location, or long, with a row for each time and location.
        graph: an edge list, a matrix or coordinates, as a file, a DataFrame or an array.
        coords: a table of ids, latitudes and longitudes.
        start: the time of the first row, for data without timestamps.
        freq: the time between rows, such as "5min". Found from the timestamps if there are any.
        missing: the numbers and words that mean "no reading", such as 0, -1 or "Calm".
        time: the column of timestamps, or the columns of dates and of times.
        id: a long table's column of locations.
        value: a long table's column of readings.
        where: keep the rows in which these columns have these values.
        channel: which channel of a (time, location, channel) array to read.
        timezone: the zone whose wall clock the locations live by.
        dayfirst: whether 01/02/2024 is in February, if the column does not settle it.
        decimal: "." or ",", if the numbers do not settle it.
        encoding: of a text file that is not in Unicode, such as "cp1251".
        sheet: of a workbook or an HDF5 file that holds several tables.
    """
    options = ReadOptions(
        start=start,
        freq=freq,
        time=",".join(map(str, time)) if isinstance(time, list | tuple) else _name(time),
        id=_name(id),
        value=_name(value),
        where=where or {},
        channel=channel,
        timezone=_name(timezone),
        dayfirst=None if dayfirst is None else bool(dayfirst),
        decimal=decimal,
        encoding=encoding,
        sheet=_name(sheet),
        **split_missing(missing),
    )
    with taking_notes() as notes:
        tables = [read_sheet(found, options, None) for found in open_sheets(source, options)]
        data = to_readings(tables, options, notes)
        if not data.ids:
            raise VipfastError("the data has no column of readings")
        warn_of_undeclared_codes(data.values)
        positions = None if coords is None else read_coords(coords, data.ids, options)
        if graph is not None:
            return replace(data, graph=read_graph(graph, data.ids, options), coords=positions)
        return (
            data
            if positions is None
            else replace(data, graph=graph_from_coords(positions), coords=positions)
        )


def _name(name: Any) -> str | None:
    return None if name is None else str(name)


def opening_checksum(table: SheetReadings) -> int:
    """Recognises a table without timestamps by its first rows, and so by its start."""
    opening = np.nan_to_num(table.values[:_OPENING_ROWS]).astype("<f4")
    return zlib.crc32(opening.tobytes())


def to_readings(
    tables: list[SheetReadings], options: ReadOptions, notes: Notes, usual_step: int | None = None
) -> Readings:
    opening = opening_checksum(tables[0])
    for table in tables:
        blank_missing(table.values, options.missing)
    grid = assemble(tables, options, usual_step)
    remembered = asdict(replace(options, start=None, freq=None, where={})) | {
        "where": {
            str(k): list(map(str, v)) if isinstance(v, list | tuple) else str(v)
            for k, v in options.where.items()
        },
        "id": options.id or notes.understood.get("id_column"),
        "value": options.value or notes.understood.get("value_column"),
        "channel": None if options.channel is None else int(options.channel),
        "timezone": grid.zone,
        "dayfirst": grid.dayfirst,
    }
    if options.start is not None:
        remembered |= {"start": grid.times[0].isoformat(), "opening": opening}
    return Readings(grid.values, grid.times, grid.ids, grid.step, options=remembered, notes=notes)
