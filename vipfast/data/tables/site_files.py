"""One file for each location, all with the same header."""

import re
from dataclasses import replace

import pandas as pd

from vipfast.data.notes import repaired
from vipfast.data.options import ReadOptions
from vipfast.data.tables.sheet import file_name
from vipfast.data.tables.sheet_readings import SheetReadings
from vipfast.errors import VipfastError


def are_site_files(tables: list[SheetReadings]) -> bool:
    """Whether they share most of their times, and mostly disagree there."""
    ids, series = tables[0].ids, []
    for table in tables if tables[1:] and ids else ():
        if table.times is None or table.places is not None or set(table.ids) != set(ids):
            return False
        first = pd.Series(table.values[:, table.ids.index(ids[0])])
        series.append(first.groupby(table.times.codes).mean().set_axis(table.times.texts()))
    if not series:
        return False
    by_time, names = pd.concat(series).groupby(level=0), {file_name(t.sheet) for t in tables}
    if 2 * (by_time.nunique() > 1).sum() > max(min(map(len, series)), (by_time.count() > 1).sum()):
        if len(names) < len(tables):
            raise VipfastError("the files differ under one header; name each after its location")
        repaired("each file names its own location, as they differ; --rename can join two")
        return True
    if len(ids) == 1 and len({re.sub(r"\d", "", name) for name in names}) > 1:
        repaired(f"joined the files into {ids[0]!r}; if each is a location, name its column so")
    return False


def named_by_file(table: SheetReadings, options: ReadOptions) -> SheetReadings:
    name = file_name(table.sheet)
    ids = [f"{name}/{column}" for column in table.ids] if table.ids[1:] else [name]
    return replace(table, ids=ids).renamed(options.rename)
