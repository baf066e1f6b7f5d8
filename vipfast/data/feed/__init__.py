"""Data for a fitted model: read by its survey's schema, and matched to its locations."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from difflib import get_close_matches
from shlex import quote
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import describe_step
from vipfast.baked.model import BakedModel, Floats
from vipfast.baked.reading import LONG, WIDE, ReadingRecord, TableSchema, Time
from vipfast.data.assemble import Expected, assemble, opening_checksum
from vipfast.data.feed.local_time import has_assumed_offset
from vipfast.data.formats import Posted, Source
from vipfast.data.read import typed_options
from vipfast.data.readings import Readings, repaired, taking_notes
from vipfast.data.survey import check_steps, named_by_file, read_each, read_survey, settled_table
from vipfast.data.tables import Table, read_table
from vipfast.data.tables.cells import cell_text, plain_name
from vipfast.data.tables.layout import Columns, Layout, flags_of
from vipfast.data.tables.sheet import KEPT_HEADERS, Names, Sheet
from vipfast.data.tables.time_columns import uses_format
from vipfast.data.time.zones import is_fixed_offset
from vipfast.errors import VipfastError, rename_flags, some

_PLAIN_SCHEMAS = [
    *(TableSchema(WIDE, (time,)) for time in ("time", "")),
    TableSchema(LONG, ("time",), ("id",), "value"),
]


class _Header(NamedTuple):
    """What depends on a sheet's names alone, and so is kept from one feed to the next."""

    located: list[int]  # the wanted locations' columns, in the model's order
    others: list[int]  # the columns of no location
    new: set[str]  # names that the survey did not have
    flags: list[int]
    layout: Layout | None  # by a schema, if it has that one's columns and no others


class ModelReader:
    """Reads the `wanted` locations with the survey's options, except where `given` has others.

    A table with the survey's columns, or the plain ones, is read by that schema. Any other's layout
    is worked out.
    """

    def __init__(
        self, model: BakedModel, wanted: list[str], given: Mapping[str, Any], is_live: bool = False
    ) -> None:
        self.model, self.wanted, self.given = model, wanted, typed_options(given)
        options, zone = _remembered(model, self.given), None
        if has_assumed_offset(model):  # so times with an offset of their own keep it for now
            zone, options = options.timezone, replace(options, timezone=self.given.get("timezone"))
        self.options = replace(options, timezone_given=options.timezone is not None)
        tick = pd.Timestamp(model.training.validation_until or 0).tz_localize(None).timestamp()
        self.expected = Expected(model.config.step_seconds, zone, tick, is_live)
        surveyed = [options.schema] if options.schema else []
        is_overruled = self.given.keys() & {"time", "id", "value"}
        self.schemas = [] if is_overruled else [*surveyed, *_PLAIN_SCHEMAS]
        self.roles = options.schema.roles if options.schema else {}
        self.places = {*model.place_ids, *options.rename}
        self.rank = rank = {name: place for place, name in enumerate(wanted)}
        rank |= {old: rank[new] for old, new in options.rename.items() if new in rank}
        by_file = options.named_by_file or "value" in self.given
        self.site_files = {name.partition("/")[0] for name in self.places if by_file}
        self.headers: dict[Names, _Header] = {}

    def read(self, source: Source | Posted) -> Readings:
        model, options = self.model, self.options
        with taking_notes():
            tables = read_each(source, options, self._table, self.given.get("drop", ()))
            first, *more = tables = [table.renamed(options.rename) for table in tables]
            skipped = [name for table in tables for name in table.skipped_ids]
            if more or first.ids != self.wanted:
                ids = [name for table in tables for name in table.ids] + skipped
                _check_sensors(ids, any(table.places is None for table in tables), model)
            if first.times is None and options.start is None:
                options = replace(options, start=_survey_start(first.sheet, model))
            time = " + ".join(first.sheet.names[column] for column in first.layout.time)
            options = replace(options, schema=TableSchema(first.layout.kind), time_column=time)
            data = assemble(tables, options, self.expected)
            if not self.expected.is_live:
                warn_of_ignored(skipped, model)
                if not (options.freq or model.reading.freq):
                    check_steps(data)
        return data

    def _header(self, sheet: Sheet) -> _Header:
        names = sheet.names
        located = [column for column, name in enumerate(names) if name in self.rank]
        located.sort(key=lambda column: self.rank[names[column]])
        if twice := [x for x, count in Counter(names[c] for c in located).items() if count > 1]:
            raise VipfastError(f"{sheet.source} has more than one column named {some(twice)}")
        others = [column for column, name in enumerate(names) if name not in self.places]
        filters = set(map(sheet.column, sheet.options.where))
        flags = [c for c in flags_of(sheet) if c not in filters and names[c] not in self.places]
        new = {names[column] for column in {*others} - {*flags, *filters}} - self.roles.keys()
        for schema in self.schemas:
            parts = schema.time, schema.id, [schema.value] if schema.value else []
            is_all_there = schema.time and new == {name for part in parts for name in part}
            if is_all_there and schema.layout == (WIDE if located else LONG):
                time, ids, value = ([names.index(name) for name in part] for part in parts)
                rest = [c for c in others if names[c] not in new and c not in flags]
                layout = Layout(schema.layout, time, ids, located or value, flags, rest)
                return _Header(located, others, new, flags, layout)
        return _Header(located, others, new, flags, None)

    def _table(self, sheet: Sheet) -> Table:
        sheet, is_live = sheet.without(self.options.drop), self.expected.is_live
        sheet.options = _applicable(sheet, self.given)
        if self.site_files and sheet.file_name in self.site_files:
            roles = {name: role for name, role in self.roles.items() if role != "sum"}
            value = None if None in sheet.listed(self.options.value or "") else self.options.value
            sheet.options = replace(sheet.options, value=value, roles=roles | self.options.roles)
            return named_by_file(settled_table(sheet, {}))
        if (header := self.headers.get(sheet.names)) is None:
            header = self._header(sheet)
            self.headers = dict([*self.headers.items(), (sheet.names, header)][-KEPT_HEADERS:])
        if header.layout:
            return read_table(sheet, header.layout, self.rank, is_live)
        if sheet.options.id or not header.located:
            layout = self._columns(sheet).layout()
            self._check_readings(sheet, layout)
            return read_table(sheet, layout, self.rank, is_live)
        time = [header.others[column] for column in self._columns(sheet.only(header.others)).time]
        table = read_table(sheet, Layout(WIDE, time, (), header.located, header.flags), (), is_live)
        return table._replace(skipped_ids=header.new - {"", *(sheet.names[c] for c in time)})

    def _columns(self, sheet: Sheet) -> Columns:
        """Find a sheet's columns. It may have other times than the survey's, such as of receipt."""
        columns, name = Columns(sheet), self.options.time_column
        is_open = not (sheet.options.time or sheet.options.start)
        column = sheet.column(name) if name and is_open else None
        if column is None or column in columns.time:  # it may be half of a date and a time of day
            return columns
        sheet.options = replace(sheet.options, time=name)
        return Columns(sheet)

    def _check_readings(self, sheet: Sheet, layout: Layout) -> None:
        """Refuse a table without the sensors, or with readings that may be another quantity."""
        if layout.kind == WIDE:
            sensor_columns([sheet.names[column] for column in layout.readings], self.model)
        surveyed, found = self.options.value, sheet.names[layout.readings[0]]
        is_renamed = surveyed and found.lower() != "value" and sheet.column(surveyed) is None
        if layout.kind == LONG and is_renamed:
            raise VipfastError(
                f"the survey's readings were in the column {surveyed!r}, which {sheet.source} "
                f"lacks; if {found!r} holds the same quantity, name it 'value', or give --value "
                f"{quote(found)}"
            )


def read_as_surveyed(source: Source, model: BakedModel, keywords: dict[str, Any]) -> Readings:
    """Read a new survey with the options of the model's own, except where `keywords` has others."""
    graph, coords = keywords.pop("graph", None), keywords.pop("coords", None)
    given, reading = typed_options(keywords), model.reading
    options = _remembered(model, given)
    options = replace(options, coarsened=False, freq=options.freq or reading.freq)
    if not reading.timezone_given and is_fixed_offset(reading.timezone):  # it was one season's
        options = replace(options, timezone=given.get("timezone"))

    def options_for(sheet: Sheet) -> ReadingRecord:
        own = _applicable(sheet, given)
        if reading.named_by_file and reading.value:
            own = replace(own, value=options.value)
        if start := own.start or (reading.start and _survey_start(sheet, model)):
            own = replace(own, start=start, freq=own.freq or f"{model.config.step_seconds}s")
        return own

    inherited = {*options.rename, *reading.roles, *reading.drop} - given.get("rename", {}).keys()
    return read_survey(source, options, graph, coords, options_for, inherited)


def _remembered(model: BakedModel, given: dict[str, Any]) -> ReadingRecord:
    """Return the survey's options under the `given` ones, without those of its own file alone."""
    reading, config = model.reading, model.config
    # An id may have been stored with a space that is now read as a plain one.
    spelled = {cell_text(x): x for x in (*model.place_ids, *reading.rename) if not x.isascii()}
    rename = {plain: x for plain, x in spelled.items() if plain != x} | reading.rename
    freq = f"{config.step_seconds}s" if reading.coarsened else None
    own: dict[str, Any] = dict.fromkeys(("start", "since", "until", "decimal", "sheet", "opening"))
    if "freq" in given and not (reading.schema or reading.coarsened or reading.repeats == "sum"):
        own["repeats"] = None  # "mean" was once the default, and would gather counts wrongly
    own |= {"missing": config.missing_codes, "freq": freq} | given
    return replace(reading, **own | {"rename": rename | given.get("rename", {})})


def _applicable(sheet: Sheet, given: dict[str, Any]) -> ReadingRecord:
    """Return the sheet's options, without remembered columns or formats that it does not have."""
    options, absent = sheet.options, dict[str, Any]()
    for name in ("time", "id", "value"):
        if (columns := getattr(options, name)) and None in sheet.listed(columns):
            absent[name] = None
    if options.value and not absent.get("id", options.id):
        absent["value"] = None
    if options.time_format and not uses_format(sheet, absent.get("time", options.time)):
        absent["time_format"] = None
    if where := options.where:
        absent["where"] = {name: where[name] for name in where if sheet.column(name) is not None}
    absent = {name: value for name, value in absent.items() if name not in given}
    return replace(options, **absent) if absent else options


def _survey_start(sheet: Sheet, model: BakedModel) -> Time:
    """Return the survey's start if the sheet opens with its rows. It would misdate any others."""
    ids = set(model.ids)
    columns = [column for column, name in enumerate(sheet.names) if name in ids]
    opening = opening_checksum(read_table(sheet, Layout(WIDE, (), (), columns)))
    return model.reading.start if opening == model.reading.opening else None


def check_step(step_seconds: int, model: BakedModel) -> None:
    if step_seconds != model.config.step_seconds:
        raise VipfastError(
            f"the data has a step of {describe_step(step_seconds)}, and the model was fitted on a "
            f"step of {describe_step(model.config.step_seconds)}"
        )


def warn_of_ignored(ids: list[str], model: BakedModel) -> None:
    if ignored := sorted(set(ids).difference(model.place_ids)):
        repaired("ignored {}, which the model has no location for", *ignored)


def sensor_columns(ids: list[str], model: BakedModel) -> list[int]:
    place, sensors = {name: position for position, name in enumerate(ids)}, model.sensor_ids
    if absent := [name for name in sensors if name not in place]:
        others = sorted(place.keys() - set(sensors))
        raise VipfastError(
            f"the data has no column for the sensors {some(absent)}"
            + (f", but has {some(others)}" if others else "")
            + f"; if a sensor is down, give it empty readings{_rename_advice(absent, ids, model)}"
        )
    return [place[name] for name in sensors]


def _rename_advice(absent: list[str], ids: list[str], model: BakedModel) -> str:
    new, pairs = sorted(set(ids).difference(model.place_ids))[:1000], []
    for sensor in absent[:3]:
        for name in get_close_matches(sensor, new, 1, 0 if len(new) <= len(absent) else 0.4):
            new.remove(name)
            pairs.append(f"{name}={sensor}")
    return f". If it has a new id, say so as with {rename_flags(pairs)}" if pairs else ""


def _check_sensors(ids: list[str], is_wide: bool, model: BakedModel) -> None:
    """Refuse data without the sensors. A long table may lack a dead one, but one under another
    spelling, such as 7 for 007, must not pass for that."""

    def loosely(name: str) -> str:
        return plain_name(name).removesuffix(".0").lstrip("0")

    if not (absent := {loosely(name): name for name in set(model.sensor_ids).difference(ids)}):
        return
    if is_wide or set(ids).isdisjoint(model.sensor_ids):
        sensor_columns(ids, model)
    advice = _rename_advice(sorted(absent.values()), ids, model)
    for name in set(ids).difference(model.place_ids):
        if sensor := absent.get(loosely(name)):
            raise VipfastError(
                f"the data has {name!r}, where the model's sensor is {sensor!r}{advice}"
            )
    if advice:
        repaired(f"the data has no rows for the sensors {some(sorted(absent.values()))}{advice}")


def record_columns(data: Readings, model: BakedModel, wanted: list[str]) -> NDArray[np.intp]:
    """Return each `wanted` id's column, or -1."""
    check_step(data.step_seconds, model)
    if data.ids == wanted:
        return np.arange(len(wanted))
    _check_sensors(data.ids, (data.options.schema or TableSchema(WIDE)).layout == WIDE, model)
    place = {name: column for column, name in enumerate(data.ids)}
    return np.array([place.get(name, -1) for name in wanted])


def record_values(
    data: Readings, model: BakedModel, rows: slice, columns: NDArray[np.intp]
) -> Floats:
    """Return a copy at some of `record_columns`, with NaN for what the model takes as missing."""
    values = data.values[rows].take(columns, axis=1).astype(np.float32)
    values[model.config.missing(values) | (columns < 0)] = np.nan
    return values
