"""From one sheet, in any layout, to its readings with their ids and their times as written."""

from collections.abc import Collection
from dataclasses import replace

from vipfast.data.notes import understood
from vipfast.data.options import ReadOptions
from vipfast.data.tables.cells import first_named
from vipfast.data.tables.columns import Roles
from vipfast.data.tables.dropping import without_dropped
from vipfast.data.tables.long import read_long, read_times_across
from vipfast.data.tables.rows import RowLoader
from vipfast.data.tables.sheet import Sheet
from vipfast.data.tables.sheet_readings import SheetReadings
from vipfast.data.tables.time_columns import is_utc_name
from vipfast.data.tables.times_across import find_times_across
from vipfast.data.tables.wide import read_wide
from vipfast.data.time.given_format import check_format

_ZONE_NAMES = ("tz", "timezone", "time zone")


def read_sheet(sheet: Sheet, options: ReadOptions, only: Collection[str] | None) -> SheetReadings:
    """With `only`, a wide table's other columns are not read, and so cannot be at fault."""
    if options.time_format is not None:
        check_format(options.time_format)
    header, sheet = sheet.names, without_dropped(sheet, options.drop)
    if only:
        only = {*only, *(old for old, new in options.rename.items() if new in only)}
    roles = Roles(sheet, options, only)
    across = find_times_across(roles, header)
    if across and across.are_dated:  # any other date is about the location, such as its opening
        roles.time = []
    if roles.time:
        roles.cast(roles.time, "time", "it holds dates or times")
        understood(time_column=" + ".join(sheet.names[c] or "(unnamed)" for c in roles.time))
    if (column := first_named(sheet.names, _ZONE_NAMES)) is not None and column in roles.text:
        understood(stated_zone=sheet.sample(column)[0])
    if across:
        table = read_times_across(roles, across)
    elif id_columns := roles.id_columns(RowLoader(roles).times):
        table = read_long(roles, id_columns)
    else:
        table = read_wide(roles)
    table = replace(table.renamed(options.rename), numbering=table.numbering or roles.numbering)
    return replace(table, in_utc=any(is_utc_name(sheet.names[column]) for column in roles.time))
