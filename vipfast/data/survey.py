"""Reading a survey: what each file and column is, and the schema that its model remembers."""

import re
from calendar import month_name
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import lcm
from shlex import quote
from typing import Any

import numpy as np
import pandas as pd

from vipfast.baked.calendar import DAY, describe_step
from vipfast.baked.model import Floats
from vipfast.baked.reading import LONG, WIDE, ReadingRecord, TableSchema, as_one_text
from vipfast.data.assemble import Expected, assemble
from vipfast.data.formats import Posted, Source, open_sheet, parts_of, reading, small_table
from vipfast.data.readings import Readings, repaired, taking_notes, understood
from vipfast.data.tables import Table, check_ids, read_table
from vipfast.data.tables.cells import first_named
from vipfast.data.tables.layout import Columns, given_roles
from vipfast.data.tables.roles import QUANTITY, are_yes_or_no, role_by_name, sums, wide_roles
from vipfast.data.tables.sheet import NoRows, Sheet, matching
from vipfast.data.tables.time_columns import is_utc_name
from vipfast.data.time import parse_stamps
from vipfast.data.time.zones import as_times, is_fixed_offset
from vipfast.errors import VipfastError, some
from vipfast.host.installation import needing_full_install

Roles = dict[str, tuple[str, str]]  # by column, with the reason
# A long table of just two locations has a time for every second row, or a few more if it has gaps.
# A wide table that was pasted twice repeats its times too, but with one version of each row.
_MOST_TIMES_PER_LONG_ROW, _MOST_VERSIONS_PER_TIME = 0.6, 1.5
_COMPARED_COLUMNS, _FEWEST_READINGS = 16, 8
_MOST_SITE_COLUMNS = 4  # such as directions; more are likelier to be locations
_MONTHS = "|".join(f"{name[:3]}(?:{name[3:]})?" for name in month_name[1:])
_DATE_IN_A_NAME = re.compile(rf"(?i)(19|20)\d\d(\D?\d\d){{0,2}}|({_MONTHS})(?![a-z])|[\W_]")
_QUALITY_STEMS = "[qk][uv]alit|calidad|g[uü]e?te|coverage|capture|completeness|dekning|verif"
_QUALITY = re.compile(rf"(?i)(?<!air )(?<![a-z])((?:{_QUALITY_STEMS})[^\W\d_]*)(?! ?[a-z]{{6}})")
_MEASURE = re.compile(rf"{QUANTITY.pattern}|count|value|volume|total|reading|in|out")


def read_survey(
    source: Source,
    options: ReadingRecord,
    graph: Any,
    coords: Any,
    options_for: Callable[[Sheet], ReadingRecord] = lambda sheet: sheet.options,
    inherited: Collection[str] = (),
) -> Readings:
    """Read files as one survey. It may lack the columns that `inherited` options speak of."""
    roles: Roles = {}

    def read(sheet: Sheet) -> Table:
        sheet.options = options_for(sheet)
        return settled_table(sheet.without(options.drop), roles)

    with taking_notes() as notes:
        tables = read_each(source, options, read, [x for x in options.drop if x not in inherited])
        # A file may be too short to show a key or a calendar part that another shows.
        spare = {name for name, (role, _) in roles.items() if role in ("key", "calendar")}
        tables, options = [_without(t, spare) for t in tables], tables[0].sheet.options
        if by_file := _are_site_files(tables):
            tables = list(map(named_by_file, tables))
        options = replace(options, named_by_file=by_file, timezone_given=bool(options.timezone))
        data = assemble([table.renamed(options.rename) for table in tables], options, Expected())
        known = {*inherited, *data.ids, *(name for table in tables for name in table.ids)}
        unknown = [name for name in (*options.rename, *options.roles) if name not in known]
        if unknown := [x for x in unknown if all(t.sheet.column(x) is None for t in tables)]:
            raise VipfastError(f"the data has no {some(unknown)}, for --rename or --role")
        roles |= {name: (role, "it was given") for name, role in options.roles.items()}
        for column, reason in sums(data.ids, data.values).items():
            if (name := data.ids[column]) not in options.roles:
                roles[name] = "sum", reason
                repaired("found sums, which get no sensor unless --keep names them: {}", name)
        notes.roles |= roles
        data = replace(data, options=_with_schema(data.options, tables, roles), notes=notes)
        _check_times(data)
        if not options.freq:
            check_steps(data)
        return data if graph is None and coords is None else _placed(data, graph, coords)


def read_each(
    source: Source | Posted,
    options: ReadingRecord,
    read: Callable[[Sheet], Table],
    patterns: Collection[str],
) -> list[Table]:
    """Open and `read` each file. One without rows is skipped, unless all are so."""
    tables, parts = [], parts_of(source)
    for part in parts:
        try:
            sheet = open_sheet(part, options)
            with reading(sheet.source, "a table"):
                tables.append(read(sheet))
        except NoRows:
            if part is parts[-1] and not tables:
                raise
            repaired("skipped {}, with no rows of readings", str(part))
    for pattern in patterns:
        if not any(matching(table.sheet.all_names, pattern) for table in tables):
            names = some(tables[0].sheet.all_names, 12)
            raise VipfastError(f"--drop {pattern!r} matches no column; there are {names}")
    return tables


def settled_table(sheet: Sheet, roles: Roles) -> Table:
    """Work out a sheet's layout and read it. Add what its columns are to `roles`."""
    layout, names = (columns := Columns(sheet)).layout(), sheet.names
    if layout.kind == WIDE:
        _check_names(sheet, [names[column] for column in layout.readings if names[column]])
    table = read_table(sheet, layout)
    for column in layout.others:
        role = "key" if columns.keys.get(column) else role_by_name(names[column]) or "detail"
        roles[names[column]] = role, "it is no time, id or reading"
        marks = set(sheet.sample(column)) if layout.kind == LONG and role == "detail" else set()
        if len(marks) > 1 and are_yes_or_no(marks):
            repaired("kept every row, whatever {} says; --where can choose by it", names[column])
    for part, role, reason in (
        (layout.time, "time", "it holds dates or times"),
        (layout.id, "id", "it tells the rows of one time apart"),
        (layout.flags, "flag", "it is named so"),
        (layout.readings if layout.kind == LONG else (), "reading", "it holds them"),
    ):
        roles |= {names[column]: (role, reason) for column in part}
    if layout.kind != WIDE:
        check_ids(table.ids)
        return table
    table = table if sheet.options.value else _locations(table, roles)
    _check_one_row_for_each_time(table)
    return table


def _locations(table: Table, roles: Roles) -> Table:
    """Return a wide table without the columns of numbers that are no locations."""
    sheet, layout, given = table.sheet, table.layout, given_roles(table.sheet)
    if layout.others:
        repaired("ignored the text columns {}", *(sheet.names[column] for column in layout.others))
    found = wide_roles(table.ids, table.values, partial(_row_times, table))
    spare = {table.ids[i]: (role, why) for i, role, why in found if layout.readings[i] not in given}
    if spare:
        roles |= spare
        advice = f"; keep a location as with --role {quote(f'{max(spare)}=reading')}" * any(spare)
        repaired(f"ignored {{}}, which count rows, tell the date or never change{advice}", *spare)
    unnamed = [i for i, name in enumerate(table.ids) if not name and "" not in spare]
    if not np.isnan(table.values[:, unnamed]).all():
        raise VipfastError(f"{sheet.source} has a column of readings without a name; name it")
    if not (table := _without(table, {*spare, ""})).ids:
        raise VipfastError(f"{sheet.source} has no column of readings, only {some(sheet.names)}")
    return table


def _check_names(sheet: Sheet, names: list[str]) -> None:
    """Refuse names that repeat, and columns that say how good each station's readings are."""
    matches = (_QUALITY.search(name) for name in names if name not in sheet.options.roles)
    for word, count in Counter(match[1] for match in matches if match).most_common(1):
        if 1 < count < len(names) <= 4 * count:
            raise VipfastError(
                f"{sheet.source} has a column of {word!r} for each station, which holds no "
                f"readings; leave those out with --drop {quote(f'*{word}*')}"
            )
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise VipfastError(
            f"{sheet.source} has more than one column named {some(repeated)}. If they are "
            "locations, give each a name of its own; if they hold each station's quality or the "
            f"like, leave them out as with --drop {quote(repeated[-1])}"
        )


def _without(table: Table, names: Collection[str]) -> Table:
    spare = [i for i, name in enumerate(table.ids) if name in names and table.places is None]
    ids = [name for name in table.ids if name not in names]
    return table._replace(ids=ids, values=np.delete(table.values, spare, 1)) if spare else table


def _row_times(table: Table) -> pd.DatetimeIndex | None:
    with suppress(VipfastError):  # it comes up again, unless another file settles it
        if times := table.times:
            wall = parse_stamps(times.values, table.sheet.options.date_order, None, False).wall
            return as_times(np.where(np.abs(wall) < 1e11, wall, np.nan))[times.codes]
    return None


def _check_one_row_for_each_time(table: Table) -> None:
    times, values = table.times, table.values
    if not times or len(times.values) >= _MOST_TIMES_PER_LONG_ROW * len(values):
        return
    rows = pd.DataFrame(values[:, :_COMPARED_COLUMNS]).assign(time=times.codes)
    if len(rows.drop_duplicates()) <= _MOST_VERSIONS_PER_TIME * len(times.values):
        return
    kinds = rows.nunique()  # a column of ids has no more than there are rows for one time
    could_be_ids = (kinds > 1) & (kinds <= 2 * np.bincount(times.codes).max())
    if not table.sheet.options.repeats or table.layout.others or could_be_ids.iloc[:-1].any():
        raise VipfastError(
            f"{table.sheet.source} has many rows for each time. If the time of day is in a column "
            "of its own, name both with --time DATE,TIME; if a column says what was measured, "
            "choose one kind with --where; if it has a row for each location, name their column "
            "with --id; if they are lanes, --drop their column and give --repeats sum"
        )


def _are_site_files(tables: list[Table]) -> bool:
    """Return whether each wide file is a location, and not more times at the same locations."""
    options, ids = tables[0].sheet.options, tables[0].ids
    if any(t.places is not None or t.times is None or set(t.ids) != set(ids) for t in tables):
        return bool(options.value) and any(table.places is None for table in tables)
    if not tables[1:]:
        return bool(options.value)
    stems, differs = [table.sheet.file_name for table in tables], _differing_columns(tables)
    # The files are of the same places if their header names those, or if their names say so.
    is_named_alike = len({_DATE_IN_A_NAME.sub("", stem) for stem in stems}) == 1
    names_no_place = all(_MEASURE.fullmatch(name.lower()) for name in ids)
    if options.repeats == "last" and not options.value and (is_named_alike or not names_no_place):
        return False
    if options.value or (differs and all(differs) and len(ids) <= _MOST_SITE_COLUMNS):
        if any(differs) and len(set(stems)) < len(stems):
            raise VipfastError("the files differ under one header; name each after its location")
        repaired("each file names its own location; --rename can join two")
        return True
    ask = "if each is a location, name its column of readings with --value"
    if differs and 2 * sum(differs) >= len(differs):
        raise VipfastError(
            f"the files differ under one header, {some(ids, 8)}; {ask}; if later ones correct "
            "earlier ones, give --repeats last"
        )
    may_name_none = len(ids) == 1 and len({re.sub(r"\d", "", stem) for stem in stems}) > 1
    if not (differs or is_named_alike) and (names_no_place or may_name_none):
        raise VipfastError(
            f"{some(stems)} have the same header and other times; {ask}. If they are one, also "
            f"join them as with --rename {quote(f'{stems[-1]}={stems[0]}')}"
        )
    return False


def _differing_columns(tables: list[Table]) -> list[bool]:
    """Return whether the files mostly differ, for each column in which they share enough times."""
    ids, frames = tables[0].ids[:: len(tables[0].ids) // _COMPARED_COLUMNS + 1], []
    for table in tables:
        times, values = _row_times(table), table.values[:, pd.Index(table.ids).get_indexer(ids)]
        if table.times and times is None:
            times = np.array(table.times.texts, object)[table.times.codes]
        frames.append(pd.DataFrame(values).groupby(np.asarray(times)).last())
    by_time = pd.concat(frames).groupby(level=0, sort=False)
    is_shared = (by_time.count() > 1) & (by_time.max() != 0)
    shared, differing = is_shared.sum(), (is_shared & (by_time.max() > by_time.min())).sum()
    is_enough = shared >= max(min(_FEWEST_READINGS * 3, min(map(len, frames)) / 2), 2)
    return list(2 * differing[is_enough] > shared[is_enough])


def named_by_file(table: Table) -> Table:
    name = table.sheet.file_name
    ids = [f"{name}/{column}" for column in table.ids] if table.ids[1:] else [name]
    return table if table.places is not None else table._replace(ids=ids)


def _with_schema(options: ReadingRecord, tables: list[Table], roles: Roles) -> ReadingRecord:
    """Return the options with the first file's schema, and note it for `inspect`."""
    sheet, layout = tables[0].sheet, tables[0].layout
    time, ids = (tuple(sheet.names[c] for c in part) for part in (layout.time, layout.id))
    zone = first_named(sheet.names[:64], ("tz", "timezone", "time zone"))
    schema = TableSchema(
        layout.kind,
        time,
        ids,
        sheet.names[layout.readings[0]] if layout.kind == LONG else None,
        {x: role for x, (role, _) in roles.items() if role not in ("time", "id", "reading")},
        sheet.separator,
        options.decimal or next((table.decimal for table in tables if table.decimal), None),
        sheet.stated_zone or (None if zone is None else next(iter(sheet.sample(zone)), None)),
    )
    time_column = " + ".join(name or "(unnamed)" for name in time)
    id_column = as_one_text(ids) if ids[1:] else "".join(ids)
    facts = {"layout": layout.kind, "time_column": time_column, "id_column": id_column}
    facts |= {"value_column": schema.value, "stated_zone": schema.stated_zone}
    facts |= {"decimal_mark": sheet.separator and (schema.decimal or ".")}
    understood(**{name: fact for name, fact in facts.items() if fact})
    return replace(
        options,
        schema=schema,
        time_column=None if options.start else time_column or None,
        id=options.id or id_column or None,
        value=options.value or schema.value,
        numbering=tables[0].numbering,
    )


def _check_times(data: Readings) -> None:
    """Refuse days in UTC that may be the locations' next days, and warn of a zone passed over."""
    options, zone = data.options, data.options.timezone
    stated = options.schema and options.schema.stated_zone
    if stated and zone and stated != zone and not is_fixed_offset(zone):
        repaired(
            f"the file speaks of {stated}, and times without an offset were taken to be in {zone}; "
            "if they keep one offset all year, give that as --timezone, such as UTC"
        )
    in_utc = zone == "UTC" or (zone is None and is_utc_name(options.time_column or ""))
    is_late = data.times[0].hour >= 10 and not data.times[0].minute % 15  # a midnight further east
    if data.step_seconds == DAY and in_utc and is_late and not options.timezone_given:
        raise VipfastError(
            f"each day is stamped {data.times[0]:%H:%M} in UTC, which may be the next day's local "
            "midnight; name the locations' zone with --timezone, such as Europe/Madrid, or UTC"
        )


def check_steps(data: Readings) -> None:
    """Refuse locations that read at a longer step than the rest."""
    every, step, present = {}, data.step_seconds, ~np.isnan(data.values)
    if present.all():
        return
    is_alone = present[1:-1] & ~(present[:-2] | present[2:])
    for column in np.flatnonzero(np.count_nonzero(is_alone, axis=0) >= _FEWEST_READINGS):
        if 1 < (rows := _longer_step(data.values[:, column])) <= DAY / step:  # longer ones sample
            every[data.ids[column]] = rows
    if every:
        steps = 1, max(every.values()), lcm(*every.values())
        usual, longest, common = (describe_step(step * rows) for rows in steps)
        raise VipfastError(
            f"{some(list(every))} read only every {longest}, in data with a step of {usual}. To "
            f"bring all to one step, give --freq {common} with --repeats sum for counts, or mean "
            f"for other readings. If each reading holds for {usual} alone, give that as --freq"
        )


def _longer_step(series: Floats) -> int:
    """Return the rows between readings: all through, or in a stretch whose readings are totals."""
    gaps = np.diff(read := np.flatnonzero(~np.isnan(series)))
    if (rows := int(np.gcd.reduce(gaps))) > 1:
        return rows
    rows, sizes = int(np.bincount(gaps[gaps > 1]).argmax()), np.abs(series[read[:-1]])
    is_in_run = np.convolve(gaps == rows, np.ones(_FEWEST_READINGS), "same") == _FEWEST_READINGS
    if is_in_run.sum() < _FEWEST_READINGS or not (gaps == 1).any():
        return 1
    return rows if sizes[is_in_run].mean() > (1 + rows) / 2 * sizes[gaps == 1].mean() else 1


def _placed(data: Readings, graph: Any, coords: Any) -> Readings:
    with needing_full_install():  # a serving install has no SciPy
        from vipfast.data.graph import coords_from_rows, graph_from_coords, read_graph

    if coords is not None:
        coords = coords_from_rows(small_table(coords, data.options.encoding)[0], data.ids)
    if graph is None:
        return replace(data, graph=graph_from_coords(coords), coords=coords)
    return replace(data, graph=read_graph(graph, data.ids, data.options), coords=coords)
