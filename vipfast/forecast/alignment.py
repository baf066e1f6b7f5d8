"""Lining new data up with a model: its ids, its clock and its zone."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vipfast.baked.calendar import describe_step
from vipfast.baked.model import BakedModel
from vipfast.data.assemble import Usual
from vipfast.data.formats import Source, open_sheets
from vipfast.data.formats.text import TextInMemory
from vipfast.data.gather import opening_checksum, to_readings
from vipfast.data.notes import Notes, repaired, taking_notes
from vipfast.data.options import ReadOptions, split_missing
from vipfast.data.readings import Readings
from vipfast.data.tables.cells import plain_name
from vipfast.data.tables.columns import Roles
from vipfast.data.tables.dropping import check_patterns, without_dropped
from vipfast.data.tables.layouts import read_sheet
from vipfast.data.tables.long import DAY_ROWS
from vipfast.data.tables.sheet import Sheet, column_named, has_columns
from vipfast.data.tables.time_columns import uses_format
from vipfast.errors import VipfastError, some, warn
from vipfast.forecast.local_time import has_assumed_offset, in_model_zone


def read_for_model(
    source: Source | TextInMemory, model: BakedModel, wanted: list[str], given: dict[str, Any]
) -> Readings:
    """The `wanted` locations, read with the survey's options except where `given` has others."""
    given = {name: value for name, value in given.items() if name not in ("graph", "coords")}
    if "missing" in given:
        given |= split_missing(given["missing"])
    remembered = {
        f.name: model.reading[f.name] for f in fields(ReadOptions) if f.name in model.reading
    }
    remembered |= {
        "start": None,
        "missing": model.config.missing_codes,
        "sheet": None,
        "decimal": None,
    }
    usual = Usual(model.config.step_seconds)
    if has_assumed_offset(model):  # so times with an offset of their own keep it for now
        usual = replace(usual, zone=remembered.pop("timezone"))
    options = ReadOptions(**remembered | given)
    with taking_notes() as notes:
        sheets = open_sheets(source, options)
        check_patterns(sheets, given.get("drop", ()))
        tables = [
            read_sheet(
                s, _dated_as_the_survey(_applicable(options, s, given), s, model), set(wanted)
            )
            for s in sheets
        ]
        ids = [name for table in tables for name in table.ids]
        if any(table.places is None for table in tables) or set(ids).isdisjoint(model.sensor_ids):
            sensor_columns(ids, model.sensor_ids)
        _refuse_misspelled([*ids, *(name for t in tables for name in t.skipped_ids)], model)
        _warn_of_other_readings(options.value, sheets[0], notes)
        if tables[0].times is None and options.start is None:
            options = replace(options, start=_survey_start(sheets[0], options, model))
        return to_readings(tables, options, notes, usual)


def _dated_as_the_survey(options: ReadOptions, sheet: Sheet, model: BakedModel) -> ReadOptions:
    """A feed may have other times too, such as when each row was received."""
    name = model.reading.get("time_column")
    if options.time or options.start is not None or not name:
        return options
    sheet = without_dropped(sheet, options.drop)
    column = column_named(sheet, name)
    # If the reader finds it anyway, it may be half of a date and a time of day.
    if column is None or column in Roles(sheet, options).time:
        return options
    return replace(options, time=name)


def _warn_of_other_readings(remembered: str | None, sheet: Sheet, notes: Notes) -> None:
    """A long table may call its readings something else, or it may hold another quantity."""
    found = notes.understood.get("value_column")
    if (
        remembered
        and found
        and found.lower() != "value"
        and column_named(sheet, remembered) is None
    ):
        repaired(
            f"the survey's readings were in the column {remembered!r}, which {sheet.source} lacks; "
            f"took {found!r} for them"
        )


def _survey_start(sheet: Sheet, options: ReadOptions, model: BakedModel) -> str | None:
    """Only the survey starts when the survey did; that start would misdate any other rows."""
    opening = opening_checksum(read_sheet(sheet, _applicable(options, sheet, {}), set(model.ids)))
    return model.reading.get("start") if opening == model.reading.get("opening") else None


def _applicable(options: ReadOptions, sheet: Sheet, given: dict[str, Any]) -> ReadOptions:
    """A remembered column name or time format applies only to a table that has it."""

    def has(name: str) -> bool:
        return column_named(sheet, name) is not None

    absent: dict[str, Any] = {}
    if not (options.id and has_columns(sheet, options.id)):
        absent |= {"id": None, "value": None}
    if not (options.value and has(options.value)):
        absent["value"] = None
    if options.time and not has_columns(sheet, options.time):
        absent["time"] = None
    if options.time_format and not uses_format(sheet, options):
        absent["time_format"] = None
    absent["where"] = {name: value for name, value in options.where.items() if has(name)}
    return replace(options, **{key: value for key, value in absent.items() if key not in given})


def check_step(step_seconds: int, model: BakedModel) -> None:
    if step_seconds != model.config.step_seconds:
        raise VipfastError(
            f"the data has a step of {describe_step(step_seconds)}, and the model was fitted on a "
            f"step of {describe_step(model.config.step_seconds)}"
        )


def sensor_columns(ids: list[str], sensors: list[str]) -> list[int]:
    place = {name: position for position, name in enumerate(ids)}
    if absent := [name for name in sensors if name not in place]:
        others = sorted(place.keys() - set(sensors))
        raise VipfastError(
            f"the data has no column for the sensors {some(absent)}"
            + (f", but has {some(others)}" if others else "")
            + "; if a sensor is down, give it empty readings"
        )
    return [place[name] for name in sensors]


def latest_window(data: Readings, model: BakedModel) -> tuple[NDArray[np.float32], pd.Timestamp]:
    """The sensors' last `history` steps, and the time of the last."""
    history, sensors = model.config.history, model.sensor_ids
    check_step(data.step_seconds, model)
    columns = pd.Index(data.ids).get_indexer(sensors)
    # A dead sensor has no rows in a long table, where a wide one has an empty column.
    if data.notes.understood.get("layout", "wide") == "wide" or (columns < 0).all():
        sensor_columns(data.ids, sensors)
    _refuse_misspelled(data.ids, model)
    rows = len(data.times)
    if data.notes.understood.get("layout") == DAY_ROWS:  # the rest of the day is still to come
        rows = int(np.flatnonzero(~np.isnan(data.values).all(axis=1)).max(initial=0)) + 1
    recent = data.values[max(rows - history, 0) : rows]
    if rows < history:
        warn(f"the model reads {history} rows and got {rows}; the earlier ones count as missing")
    window = np.full((history, len(sensors)), np.nan, np.float32)
    window[-len(recent) :, columns >= 0] = recent[:, columns[columns >= 0]]
    return window, in_model_zone(data.times[:rows], model)[-1]


def _refuse_misspelled(ids: list[str], model: BakedModel) -> None:
    """A sensor under another spelling, such as 7 for 007, must not pass for a dead one."""

    def loosely(name: str) -> str:
        return plain_name(name).removesuffix(".0").lstrip("0")

    absent = {loosely(name): name for name in set(model.sensor_ids).difference(ids)}
    for name in set(ids).difference(model.ids) if absent else ():
        if sensor := absent.get(loosely(name)):
            raise VipfastError(f"the data has {name!r}, where the model's sensor is {sensor!r}")
