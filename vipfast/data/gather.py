"""The steps of a read: open the files, read each sheet, put them on a clock, add the graph."""

import zlib
from collections.abc import Collection
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from vipfast.baked.records import ReadingRecord
from vipfast.data.assemble import Usual, assemble
from vipfast.data.formats import Source, open_sheets
from vipfast.data.notes import Notes, cast, repaired, taking_notes
from vipfast.data.options import ReadOptions
from vipfast.data.readings import Readings
from vipfast.data.tables.dropping import check_patterns
from vipfast.data.tables.layouts import read_sheet
from vipfast.data.tables.roles import sums
from vipfast.data.tables.sheet import Sheet, has_columns
from vipfast.data.tables.sheet_readings import SheetReadings
from vipfast.data.tables.site_files import are_site_files, named_by_file
from vipfast.data.time.clock import warn_of_mixed_steps
from vipfast.data.time.zones import is_fixed_offset
from vipfast.data.usual_codes import blank_missing
from vipfast.errors import VipfastError, some
from vipfast.files import PathLike
from vipfast.host.installation import needing_full_install

_OPENING_ROWS = 4


def read_survey(
    source: Source, options: ReadOptions, graph: Any, coords: PathLike | pd.DataFrame | None
) -> Readings:
    with taking_notes() as notes:
        sheets = open_sheets(source, options)
        check_patterns(sheets, options.drop)
        return survey_in(sheets, options, notes, (graph, coords))


def survey_in(
    sheets: list[Sheet],
    options: ReadOptions,
    notes: Notes,
    geography: tuple[Any, Any],
    may_lack: Collection[str] = (),
) -> Readings:
    """Read the sheets as one survey. It `may_lack` some columns that the options speak of."""
    tables = [read_sheet(sheet, options, None) for sheet in sheets]
    if tables[1:] and (spare := _spare_elsewhere(tables, notes)):
        alike = replace(options, roles=spare | dict(options.roles))
        tables = [read_sheet(sheet, alike, None) for sheet in sheets]
    if are_site_files(tables):
        options = replace(options, named_by_file=True)
        tables = [named_by_file(table, options) for table in tables]
    data = to_readings(tables, options, notes, Usual())
    if not data.ids:
        raise VipfastError("the data has no column of readings")
    warn_of_mixed_steps(data.values, data.ids, data.step_seconds)
    _settle_roles(data, tables, options, may_lack)
    return data if all(x is None for x in geography) else _placed(data, *geography, options)


def _placed(data: Readings, graph: Any, coords: Any, options: ReadOptions) -> Readings:
    with needing_full_install():  # a serving install has no SciPy
        from vipfast.data.graph.adjacency import graph_from_coords, read_graph
        from vipfast.data.graph.coords import read_coords

    positions = None if coords is None else read_coords(coords, data.ids, options)
    if graph is not None:
        graph = read_graph(graph, data.ids, options)
    elif positions is not None:
        graph = graph_from_coords(positions)
    return replace(data, graph=graph, coords=positions)


def _spare_elsewhere(tables: list[SheetReadings], notes: Notes) -> dict[str, str]:
    """The keys and calendar parts that one file was too short to show."""
    ids = {name for table in tables if table.places is None for name in table.ids}
    roles = {name: role for name, (role, _) in notes.roles.items() if name in ids}
    return {name: role for name, role in roles.items() if role in ("key", "calendar")}


def _settle_roles(
    data: Readings, tables: list[SheetReadings], options: ReadOptions, may_lack: Collection[str]
) -> None:
    unknown = [old for old in options.rename if not any(old in t.old_ids for t in tables)]
    for name, role in options.roles.items():
        cast([name], role, "it was given")
        if name not in data.ids and not any(has_columns(t.sheet, name) for t in tables):
            unknown.append(name)
    if unknown := [name for name in unknown if name not in may_lack]:
        raise VipfastError(f"the data has no {some(unknown)}, for --rename or --role")
    for column, reason in sums(data.ids, data.values).items():
        if (name := data.ids[column]) not in options.roles:
            cast([name], "sum", reason)
            repaired(f"{name!r} is a sum: {reason}. It gets no sensor unless --keep names it")


def opening_checksum(table: SheetReadings) -> int:
    """Recognises a table without timestamps by its first rows, and so by its start."""
    opening = np.nan_to_num(table.values[:_OPENING_ROWS]).astype("<f4")
    return zlib.crc32(opening.tobytes())


def to_readings(
    tables: list[SheetReadings], options: ReadOptions, notes: Notes, usual: Usual
) -> Readings:
    opening = opening_checksum(tables[0])
    for table in tables:
        blank_missing(table.values, options.missing)
    grid = assemble(tables, options, usual)
    stated = notes.understood.get("stated_zone")
    if stated and grid.zone and stated != grid.zone and not is_fixed_offset(grid.zone):
        repaired(
            f"the file speaks of {stated}, and times without an offset were taken to be in "
            f"{grid.zone}; if they keep one offset all year, give that as --timezone, such as UTC"
        )
    as_given = ("missing_words", "time", "decimal", "encoding", "sheet", "time_format", "repeats")
    undated, understood = options.start is not None, notes.understood
    record = ReadingRecord(
        **{name: getattr(options, name) for name in as_given},
        start=grid.times[0].isoformat() if undated else None,
        opening=opening if undated else None,
        time_column=None if undated else understood.get("time_column"),
        id=options.id or understood.get("id_column"),
        value=options.value or understood.get("value_column"),
        where={str(column): _as_text(wanted) for column, wanted in options.where.items()},
        channel=None if options.channel is None else int(options.channel),
        timezone=grid.zone,
        timezone_given=options.timezone is not None,
        dayfirst={"dmy": True, "mdy": False}.get(grid.order or ""),
        yearfirst=None if grid.order is None else grid.order == "ymd",
        numbering=tables[0].numbering,
        drop=list(options.drop),
        rename=dict(options.rename),
        roles=dict(options.roles),
        named_by_file=options.named_by_file,
        coarsened=grid.coarsened,
        stamped_at_end=grid.stamped_at_end or None,
        on_wall_clock=grid.on_wall_clock or None,
    )
    remembered = asdict(record) | {"freq": None, "missing": options.missing}
    return Readings(grid.values, grid.times, grid.ids, grid.step, options=remembered, notes=notes)


def _as_text(wanted: Any) -> str | list[str]:
    return list(map(str, wanted)) if isinstance(wanted, list | tuple) else str(wanted)
